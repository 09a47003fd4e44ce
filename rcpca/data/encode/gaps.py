# isort: off
from rcpca.data.encoding import REFIT_ADVICE as NEEDS_A_FIT  # noqa
from rcpca.data.encoding import format_missing_value_error as about_missing  # noqa
from rcpca.data.encoding import check_no_empty_rows as check_no_empty_row  # noqa
from rcpca.data.encoding import format_unimputable_warning as never_imputed  # noqa
