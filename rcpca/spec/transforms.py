"""The transforms that a spec may call on a block, such as ``log(X)``, with their arguments.

They are declared here, and computed in `rcpca.preprocess`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rcpca.errors import Span, SpecError
from rcpca.spec.options import Setting
from rcpca.spec.values import Kind, Number, Whole

MOST_NESTED = 10


class Argument(NamedTuple):
    """The default and the allowed values of one argument of a transform."""

    default: float
    kind: Kind


@dataclass(frozen=True)
class Declaration:
    """The description, arguments and properties of a transform.

    Attributes
    ----------
    keeps_zeros : whether a sparse matrix stays sparse. A logarithm does that with an offset of 1.
    supports_dask : whether it needs only each row's own values, and so works on Dask input.
    changes_missing : whether it creates or imputes missing values, or drops variables.
    normalizes_rows : whether it removes each row's overall level, such as its total.
    """

    gives: str
    arguments: Mapping[str, Argument] = field(default_factory=dict)
    keeps_zeros: bool = False
    is_lazy: bool = False
    changes_gaps: bool = False
    evens_rows: bool = False


_OFFSET = {"offset": Argument(0.0, Number(low=0))}

TRANSFORMS = {
    "log": Declaration(
        "The natural logarithm of each value plus the offset", _OFFSET, is_lazy=True
    ),
    "log2": Declaration("The logarithm to base 2", _OFFSET, is_lazy=True),
    "log10": Declaration("The logarithm to base 10", _OFFSET, is_lazy=True),
    "sqrt": Declaration("The square root of each value", keeps_zeros=True, is_lazy=True),
    "prop": Declaration(
        "Each row scaled to sum to the total",
        {"total": Argument(1.0, Number(low=0, strict=True))},
        keeps_zeros=True,
        is_lazy=True,
        evens_rows=True,
    ),
    "cpm": Declaration(
        "Each row scaled to sum to a million", keeps_zeros=True, is_lazy=True, evens_rows=True
    ),
    "hellinger": Declaration(
        "The square root of each row's proportions", keeps_zeros=True, is_lazy=True, evens_rows=True
    ),
    "clr": Declaration(
        "The logarithm, less its mean over the row", _OFFSET, is_lazy=True, evens_rows=True
    ),
    "median_ratio": Declaration(
        "Each row over its median ratio to the training rows' geometric means, as in DESeq2",
        keeps_zeros=True,
        evens_rows=True,
    ),
    "snv": Declaration(
        "Each row less its mean, over its standard deviation", is_lazy=True, evens_rows=True
    ),
    "msc": Declaration(
        "Each row less the intercept, over the slope, of its regression on the training rows' mean",
        evens_rows=True,
    ),
    "savgol": Declaration(
        "A Savitzky-Golay filter, or its derivative, along each row",
        {
            "window": Argument(11, Whole(low=1)),
            "order": Argument(2, Whole(low=0)),
            "deriv": Argument(0, Whole(low=0)),
        },
        is_lazy=True,
    ),
    "top": Declaration(
        "The n variables of largest variance, in their order",
        {"n": Argument(2000, Whole(low=1))},
        keeps_zeros=True,
        changes_gaps=True,
    ),
    "prevalent": Declaration(
        "The variables that are present, and not 0, in at least that proportion of the rows",
        {"share": Argument(0.2, Number(low=0, high=1))},
        keeps_zeros=True,
        changes_gaps=True,
    ),
    "missing": Declaration(
        "That value marked as missing",
        {"value": Argument(0.0, Number(low=-math.inf))},
        changes_gaps=True,
    ),
    "censored": Declaration(
        "Each missing value imputed by its variable's smallest training value", changes_gaps=True
    ),
    "factor": Declaration("Every column as a category"),
}


@dataclass(frozen=True)
class Call:
    """A transform, and the arguments that the spec gives it."""

    name: str
    settings: tuple[Setting, ...] = ()
    span: Span | None = field(default=None, compare=False)

    @property
    def declared(self) -> Declaration:
        return TRANSFORMS[self.name]

    @property
    def keeps_zeros(self) -> bool:
        """Whether it maps 0 to 0, so that a sparse matrix stays sparse."""
        if self.name.startswith("log"):
            return bool(self.argument("offset") == 1)
        return self.declared.keeps_zeros

    def argument(self, name: str) -> Any:
        """Return an argument's value in the spec, or else its default."""
        for setting in self.settings:
            if setting.name == name:
                return setting.value
        return self.declared.arguments[name].default

    def around(self, block: str) -> str:
        """Return the spec text of this call on the text of a block."""
        return f"{self.name}({', '.join([block, *map(str, self.settings)])})"

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.settings))})" if self.settings else self.name


def check_calls(calls: tuple[Call, ...]) -> None:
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


def _check_savgol(call: Call) -> None:
    window = call.argument("window")
    order = call.argument("order")
    deriv = call.argument("deriv")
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
