"""The calls that a spec may put around a block, each declared once, with what it can do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rcpca.errors import Span, SpecError
from rcpca.spec.options import Setting
from rcpca.spec.values import Kind, Number, Whole

MOST_NESTED = 10


class Argument(NamedTuple):
    default: float
    kind: Kind


@dataclass(frozen=True)
class Declaration:
    """What a transform gives, and its arguments.

    Attributes
    ----------
    keeps_zeros : whether a sparse matrix stays sparse. A logarithm does that with an offset of 1.
    is_lazy : whether it needs nothing but each row's own numbers, and so works on Dask.
    changes_gaps : whether it makes gaps, fills them, or drops variables that may have some.
    evens_rows : whether it takes out each row's size, such as its total.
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
    "log2": Declaration("The same to base 2", _OFFSET, is_lazy=True),
    "log10": Declaration("The same to base 10", _OFFSET, is_lazy=True),
    "sqrt": Declaration("The square root of each value", keeps_zeros=True, is_lazy=True),
    "prop": Declaration(
        "Each row brought to that sum",
        {"total": Argument(1.0, Number(low=0, strict=True))},
        keeps_zeros=True,
        is_lazy=True,
        evens_rows=True,
    ),
    "cpm": Declaration(
        "Each row brought to a million", keeps_zeros=True, is_lazy=True, evens_rows=True
    ),
    "hellinger": Declaration(
        "The root of each row's proportions", keeps_zeros=True, is_lazy=True, evens_rows=True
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
        "The variables that are present, and not 0, in at least that share of the block's rows",
        {"share": Argument(0.2, Number(low=0, high=1))},
        keeps_zeros=True,
        changes_gaps=True,
    ),
    "missing": Declaration(
        "That value as a gap", {"value": Argument(0.0, Number(low=-math.inf))}, changes_gaps=True
    ),
    "censored": Declaration(
        "Each gap as its variable's smallest training value", changes_gaps=True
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
        if self.name.startswith("log"):
            return bool(self.argument("offset") == 1)
        return self.declared.keeps_zeros

    def argument(self, name: str) -> Any:
        """Return the value that it is given, or else the default."""
        given = (setting.value for setting in self.settings if setting.name == name)
        return next(given, self.declared.arguments[name].default)

    def around(self, block: str) -> str:
        """Return it as a spec writes it around this text."""
        return f"{self.name}({', '.join([block, *map(str, self.settings)])})"

    def __str__(self) -> str:
        return f"{self.name}({', '.join(map(str, self.settings))})" if self.settings else self.name


def check_calls(calls: tuple[Call, ...]) -> None:
    """Refuse calls, the innermost first, that contradict each other or themselves."""
    names = [call.name for call in calls]
    if "factor" in names and (names[-1] != "factor" or set(names[:-1]) - {"missing"}):
        raise SpecError(
            "factor(...) takes the values as they are, and gives categories. Only missing(...) can "
            "stand inside it, and only a mode around it.",
            calls[names.index("factor")].span,
        )
    for call in calls:
        if call.name == "savgol":
            window, order, deriv = map(call.argument, ("window", "order", "deriv"))
            if window % 2 == 0:
                raise SpecError(
                    "savgol needs an odd window, since an even one moves a spectrum by half a "
                    f"step. Use window={window + 1}.",
                    call.span,
                )
            if not deriv <= order < window:
                raise SpecError(
                    f"savgol needs deriv <= order < window, and has deriv={deriv}, order={order} "
                    f"and window={window}. Widen the window, or change the order.",
                    call.span,
                )
