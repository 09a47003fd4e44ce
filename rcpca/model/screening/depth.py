# isort: off
from rcpca.model.screening.rows import compute_count_totals as totals_of_counts  # noqa
