# isort: off
from rcpca.data.labels import check_level_order as check_levels  # noqa
