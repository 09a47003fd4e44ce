"""scikit-learn estimators over `rcpca.fit`. They need scikit-learn (the extra `sklearn`)."""

from rcpca import _extras

_extras.require("sklearn", "sklearn", "rcpca.sklearn")

from rcpca.sklearn._predictors import RCPCAClassifier, RCPCARegressor  # noqa: E402
from rcpca.sklearn._transformer import RCPCA  # noqa: E402

__all__ = ["RCPCA", "RCPCAClassifier", "RCPCARegressor"]
