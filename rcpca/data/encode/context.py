# isort: off
from rcpca.data.covariates import check_group_sizes as check_groups  # noqa
from rcpca.data.covariates import factorize_groups as numbered_groups  # noqa
