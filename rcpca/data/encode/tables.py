# isort: off
from rcpca.data.encoding import encode as encode  # noqa
from rcpca.data.encoding import encode_target as encode_beside  # noqa
