"""Regularized Consensus PCA: components of several tables about the same individuals.

    wine = rcpca.datasets.load("wine")
    result = rcpca.fit("super ~ A(rest) + B(visual) | m=4, tau_super=0, scale=true", wine)
    print(result.summary())

The names in `__all__` are the public interface. The modules behind them are private.
"""

from rcpca import datasets
from rcpca._version import __version__
from rcpca.comparison import Comparison, compare
from rcpca.data.files.reading import read
from rcpca.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    RcpcaError,
    RcpcaWarning,
    SpecError,
)
from rcpca.fitting import certify, fit
from rcpca.report.summary import Summary
from rcpca.result import Result
from rcpca.spec.catalog import catalog
from rcpca.spec.model import Model
from rcpca.spec.parser import parse

__all__ = [
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Model",
    "RcpcaError",
    "RcpcaWarning",
    "Result",
    "SpecError",
    "Summary",
    "__version__",
    "catalog",
    "certify",
    "compare",
    "datasets",
    "fit",
    "parse",
    "read",
]
