# isort: off
from rcpca.data.limits import check_dense_memory as check_copy  # noqa
