# isort: off
from rcpca.data.labels import normalise_label as plain  # noqa
from rcpca.data.labels import list_label_variants as spellings_of  # noqa
