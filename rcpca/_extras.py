"""Optional dependencies, imported on use."""

import importlib
from types import ModuleType

from rcpca.errors import RcpcaError


class MissingExtraError(RcpcaError, ImportError):
    """A feature needs a package that is not installed."""


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = {"sklearn": "scikit-learn", "python_calamine": "python-calamine"}.get(top, top)
        raise MissingExtraError(
            f"{purpose} needs {package}. Install it with: pip install {package} "
            f'(or, in a clone of rcpca: pip install ".[{extra}]")'
        ) from error
