"""The transforms that a spec may call on a block, such as ``log(X)``, with their arguments.

They are declared here, and computed in `rcpca.preprocess`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rcpca.errors import Span, SpecError
from rcpca.spec.options import Setting
from rcpca.spec.values import IntegerType, NumberType, ValueType

MAX_NESTING = 10

# What `censored` takes the smallest value of.
DETECTION_LIMITS = ("variable", "block")


class Argument(NamedTuple):
    """The default and the allowed values of one argument of a transform."""

    default: float | str
    value_type: ValueType


@dataclass(frozen=True)
class TransformDeclaration:
    """The description, arguments and properties of a transform.

    Attributes
    ----------
    keeps_zeros : whether a sparse matrix stays sparse. A logarithm does that with an offset of 1.
    supports_dask : whether it needs only each row's own values, and so works on Dask input.
    changes_missing : whether it creates or imputes missing values, or drops variables.
    is_filter : whether it drops variables.
    normalizes_rows : whether it removes each row's overall level, such as its total.
    """

    description: str
    arguments: Mapping[str, Argument] = field(default_factory=dict)
    keeps_zeros: bool = False
    supports_dask: bool = False
    changes_missing: bool = False
    is_filter: bool = False
    normalizes_rows: bool = False


_OFFSET = {"offset": Argument(0.0, NumberType(low=0))}

TRANSFORMS = {
    "log": TransformDeclaration(
        "The natural logarithm of each value plus the offset", _OFFSET, supports_dask=True
    ),
    "log2": TransformDeclaration("The logarithm to base 2", _OFFSET, supports_dask=True),
    "log10": TransformDeclaration("The logarithm to base 10", _OFFSET, supports_dask=True),
    "sqrt": TransformDeclaration(
        "The square root of each value", keeps_zeros=True, supports_dask=True
    ),
    "prop": TransformDeclaration(
        "Each row scaled to sum to the total",
        {"total": Argument(1.0, NumberType(low=0, strict=True))},
        keeps_zeros=True,
        supports_dask=True,
        normalizes_rows=True,
    ),
    "cpm": TransformDeclaration(
        "Each row scaled to sum to a million",
        keeps_zeros=True,
        supports_dask=True,
        normalizes_rows=True,
    ),
    "hellinger": TransformDeclaration(
        "The square root of each row's proportions",
        keeps_zeros=True,
        supports_dask=True,
        normalizes_rows=True,
    ),
    "clr": TransformDeclaration(
        "The logarithm, less its mean over the row",
        _OFFSET,
        supports_dask=True,
        normalizes_rows=True,
    ),
    "median_ratio": TransformDeclaration(
        "Each row over its median ratio to the training rows' geometric means, as in DESeq2",
        keeps_zeros=True,
        normalizes_rows=True,
    ),
    "snv": TransformDeclaration(
        "Each row less its mean, over its standard deviation",
        supports_dask=True,
        normalizes_rows=True,
    ),
    "msc": TransformDeclaration(
        "Each row less the intercept, over the slope, of its regression on the training rows' mean",
        normalizes_rows=True,
    ),
    "savgol": TransformDeclaration(
        "A Savitzky-Golay filter, or its derivative, along each row",
        {
            "window": Argument(11, IntegerType(low=1)),
            "order": Argument(2, IntegerType(low=0)),
            "deriv": Argument(0, IntegerType(low=0)),
        },
        supports_dask=True,
    ),
    "top": TransformDeclaration(
        "The n variables of largest variance, in their order",
        {"n": Argument(2000, IntegerType(low=1))},
        keeps_zeros=True,
        changes_missing=True,
        is_filter=True,
    ),
    "prevalent": TransformDeclaration(
        "The variables that are present, and not 0, in at least that proportion of the rows",
        {"share": Argument(0.2, NumberType(low=0, high=1))},
        keeps_zeros=True,
        changes_missing=True,
        is_filter=True,
    ),
    "missing": TransformDeclaration(
        "That value marked as missing",
        {"value": Argument(0.0, NumberType(low=-math.inf))},
        changes_missing=True,
    ),
    "censored": TransformDeclaration(
        "Each missing value imputed by the smallest training value of its variable or, with "
        "limit=block, of the whole block",
        {"limit": Argument("variable", ValueType(DETECTION_LIMITS))},
        changes_missing=True,
    ),
    "factor": TransformDeclaration("Every column as a category"),
}


@dataclass(frozen=True)
class TransformCall:
    """A transform, and the arguments that the spec gives it."""

    name: str
    settings: tuple[Setting, ...] = ()
    span: Span | None = field(default=None, compare=False)

    @property
    def declaration(self) -> TransformDeclaration:
        return TRANSFORMS[self.name]

    @property
    def keeps_zeros(self) -> bool:
        """Whether it maps 0 to 0, so that a sparse matrix stays sparse."""
        if self.name.startswith("log"):
            return bool(self.get_argument("offset") == 1)
        return self.declaration.keeps_zeros

    def get_argument(self, name: str) -> Any:
        """Return an argument's value in the spec, or else its default."""
        for setting in self.settings:
            if setting.name == name:
                return setting.value
        return self.declaration.arguments[name].default

    def format_call(self, block: str) -> str:
        """Return the spec text of this call on the text of a block."""
        return f"{self.name}({', '.join([block, *map(str, self.settings)])})"

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.settings))})" if self.settings else self.name


def check_calls(calls: tuple[TransformCall, ...]) -> None:
    """Raise a SpecError for nested calls, the innermost first, that are inconsistent."""
    names = [call.name for call in calls]
    if "factor" in names and (names[-1] != "factor" or set(names[:-1]) - {"missing"}):
        raise SpecError(
            "factor(...) takes the values as they are, and gives categories. Only missing(...) can "
            "stand inside it, and only a mode around it.",
            calls[names.index("factor")].span,
        )
    for call in calls:
        if call.name == "savgol":
            _check_savgol(call)


def _check_savgol(call: TransformCall) -> None:
    window = call.get_argument("window")
    order = call.get_argument("order")
    deriv = call.get_argument("deriv")
    if window % 2 == 0:
        raise SpecError(
            "savgol needs an odd window, since an even one moves a spectrum by half a step. Use "
            f"window={window + 1}.",
            call.span,
        )
    if not deriv <= order < window:
        raise SpecError(
            f"savgol needs deriv <= order < window, and has deriv={deriv}, order={order} and "
            f"window={window}. Widen the window, or change the order.",
            call.span,
        )
