# isort: off
from rcpca.data.limits import check_not_lazy as refuse_if_lazy  # noqa
