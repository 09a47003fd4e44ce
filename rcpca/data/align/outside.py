# isort: off
from rcpca.data.alignment import align_variable as along  # noqa
from rcpca.data.alignment import is_quantitative as is_quantity  # noqa
