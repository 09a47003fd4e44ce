# isort: off
from rcpca.data.rows import RowContext as Context  # noqa
from rcpca.data.rows import compute_group_means as group_means  # noqa
from rcpca.data.rows import normalise_weights as shares_of  # noqa
from rcpca.data.rows import factorize_rows as numbered_rows  # noqa
from rcpca.data.rows import renumber_codes as renumbered  # noqa
from rcpca.data.rows import weight_rows as weighted  # noqa
from rcpca.data.rows import assign_subject_strata as strata_of_subjects  # noqa
