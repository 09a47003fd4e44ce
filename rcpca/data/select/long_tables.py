# isort: off
from rcpca.data.selection import suggest_from_long as long_hint  # noqa
