# isort: off
from rcpca.model.screening.rows import check_row_independence as dependent_rows  # noqa
