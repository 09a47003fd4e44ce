"""scikit-learn estimators that wrap `rcpca.fit`. They need the extra `sklearn`."""

from rcpca import _extras

_extras.import_optional("sklearn", "sklearn", "rcpca.sklearn")

from rcpca.sklearn._supervised import RCPCAClassifier, RCPCARegressor  # noqa: E402
from rcpca.sklearn._transformer import RCPCA  # noqa: E402

__all__ = ["RCPCA", "RCPCAClassifier", "RCPCARegressor"]
