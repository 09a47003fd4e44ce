"""Regularized Consensus PCA: components of several tables about the same individuals.

    wine = rcpca.datasets.load("wine")
    result = rcpca.fit("super ~ A(rest) + B(visual) | m=4, tau_super=0, scale=true", wine)
    print(result.summary())

The names in `__all__`, and `rcpca.sklearn`, are the public interface. All else is private.
"""

import importlib.util as _importing
import typing as _typing
from importlib import import_module as _import_module

from rcpca._version import __version__

__all__ = [
    "Bootstrap",
    "Comparison",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Description",
    "Diagnosis",
    "Model",
    "Multigroup",
    "PermutationTest",
    "RcpcaError",
    "RcpcaWarning",
    "Result",
    "Rotation",
    "SpecError",
    "Stability",
    "Summary",
    "Tuning",
    "Validation",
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
    "multigroup",
    "network",
    "parse",
    "permutation_test",
    "plot",
    "read",
    "rotate",
    "save",
    "stability",
    "tune",
    "validate",
]

# The module of each function and class, which is imported when the name is first used.
_MODULE_BY_NAME = {
    "Bootstrap": "inference.bootstrap",
    "Comparison": "inference.compare",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "DataWarning": "errors",
    "Description": "inference.describe",
    "Diagnosis": "inference.diagnose",
    "Model": "spec.model",
    "Multigroup": "inference.multigroup",
    "PermutationTest": "inference.permutation_test.result",
    "RcpcaError": "errors",
    "RcpcaWarning": "errors",
    "Result": "result",
    "Rotation": "inference.rotate",
    "SpecError": "errors",
    "Stability": "inference.stability",
    "Summary": "report.summary",
    "Tuning": "inference.tune",
    "Validation": "inference.validate",
    "bootstrap": "inference.bootstrap",
    "catalog": "spec.catalog",
    "certify": "fitting",
    "compare": "inference.compare",
    "describe": "inference.describe",
    "diagnose": "inference.diagnose",
    "export": "exporting.export",
    "fit": "fitting",
    "from_long": "io.reshaping",
    "from_wide": "io.reshaping",
    "load": "storing",
    "multigroup": "inference.multigroup",
    "network": "inference.network",
    "parse": "spec.parser",
    "permutation_test": "inference.permutation_test",
    "read": "io.reading",
    "rotate": "inference.rotate",
    "save": "storing",
    "stability": "inference.stability",
    "tune": "inference.tune",
    "validate": "inference.validate",
}

if _typing.TYPE_CHECKING:  # the same names, for editors and type checkers
    from rcpca import datasets, plot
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
    from rcpca.inference.bootstrap import Bootstrap, bootstrap
    from rcpca.inference.compare import Comparison, compare
    from rcpca.inference.describe import Description, describe
    from rcpca.inference.diagnose import Diagnosis, diagnose
    from rcpca.inference.multigroup import Multigroup, multigroup
    from rcpca.inference.network import network
    from rcpca.inference.permutation_test import permutation_test
    from rcpca.inference.permutation_test.result import PermutationTest
    from rcpca.inference.rotate import Rotation, rotate
    from rcpca.inference.stability import Stability, stability
    from rcpca.inference.tune import Tuning, tune
    from rcpca.inference.validate import Validation, validate
    from rcpca.io.reading import read
    from rcpca.io.reshaping import from_long, from_wide
    from rcpca.report.summary import Summary
    from rcpca.result import Result
    from rcpca.spec.catalog import catalog
    from rcpca.spec.model import Model
    from rcpca.spec.parser import parse
    from rcpca.storing import load, save
else:

    def __getattr__(name: str) -> object:
        if name in _MODULE_BY_NAME:
            globals()[name] = getattr(_import_module(f"rcpca.{_MODULE_BY_NAME[name]}"), name)
            return globals()[name]
        if name.isidentifier() and name[0] != "_" and _importing.find_spec(f"rcpca.{name}"):
            return _import_module(f"rcpca.{name}")
        raise AttributeError(f"module 'rcpca' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
