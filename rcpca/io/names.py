# isort: off
from rcpca.io.table import is_symmetric as is_symmetric  # noqa
