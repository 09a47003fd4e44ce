# isort: off
from rcpca.model.fitted import compute_variable_loadings as loadings_of  # noqa
