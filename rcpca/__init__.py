"""Regularized Consensus PCA: components of several tables about the same individuals.

    wine = rcpca.datasets.load("wine")
    result = rcpca.fit("super ~ A(rest) + B(visual) | m=4, tau_super=0, scale=true", wine)
    print(result.summary())

The names in `__all__`, and `rcpca.sklearn`, are the public interface. All else is private.
"""

import importlib as _importlib

from rcpca import datasets, plot
from rcpca._version import __version__
from rcpca.comparison import Comparison, compare
from rcpca.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    RcpcaError,
    RcpcaWarning,
    SpecError,
)
from rcpca.exporting.export import export
from rcpca.fitting import certify, fit
from rcpca.inference.bootstrap import bootstrap
from rcpca.inference.bootstrap.result import Bootstrap
from rcpca.inference.describe import Description, describe
from rcpca.inference.diagnose import diagnose
from rcpca.inference.diagnose.result import Diagnosis
from rcpca.inference.permutation_test import permutation_test
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.stability import Stability, stability
from rcpca.inference.tune import tune
from rcpca.inference.tune.result import Tuning
from rcpca.reading import read
from rcpca.report.summary import Summary
from rcpca.reshaping import from_long, from_wide
from rcpca.result import Result
from rcpca.spec.catalog import catalog
from rcpca.spec.model import Model
from rcpca.spec.parser import parse
from rcpca.storing import load, save

__all__ = [
    "Bootstrap",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Description",
    "Diagnosis",
    "Model",
    "PermutationTest",
    "RcpcaError",
    "RcpcaWarning",
    "Result",
    "SpecError",
    "Stability",
    "Summary",
    "Tuning",
    "__version__",
    "bootstrap",
    "catalog",
    "certify",
    "compare",
    "datasets",
    "describe",
    "diagnose",
    "export",
    "fit",
    "from_long",
    "from_wide",
    "load",
    "parse",
    "permutation_test",
    "plot",
    "read",
    "save",
    "stability",
    "tune",
]


def __getattr__(name: str) -> object:
    # rcpca.sklearn subclasses scikit-learn's classes, so it cannot be imported without them.
    if name == "sklearn":
        return _importlib.import_module("rcpca.sklearn")
    raise AttributeError(f"module 'rcpca' has no attribute {name!r}")
