"""The terms of a spec and their pieces, each of which prints as the text that it parses from."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from rcpca.errors import Span
from rcpca.spec.options import Setting
from rcpca.spec.transforms import Call
from rcpca.spec.values import Tau, quote

SUPER = "super"


@dataclass(frozen=True)
class Name:
    """The name of a block or a column."""

    text: str
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return quote(self.text)


@dataclass(frozen=True)
class Range:
    """The columns from `first` to `last`, both included."""

    first: Name
    last: Name
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.first}:{self.last}"


@dataclass(frozen=True)
class Pattern:
    """The columns whose names are `pieces` with anything between them."""

    pieces: tuple[str, ...]
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return "*".join(piece and quote(piece) for piece in self.pieces)


@dataclass(frozen=True)
class Selection:
    """Columns to add to a block, or to take out of it."""

    columns: Name | Range | Pattern
    remove: bool = False


@dataclass(frozen=True)
class Term:
    """A block and its mode.

    `name` is None for the dot, and `tau` is None where the term takes the option. A term with
    `selections` defines its block from columns. A `sparse` one is in Mode A, and its `bound` is its
    keep or its sparsity, or None where it takes the option. `settings` are its other options, and
    for K(...) they start with its kernel. `calls` are its transforms, the innermost first.
    """

    name: Name | None
    tau: Tau | None = None
    selections: tuple[Selection, ...] = ()
    span: Span | None = field(default=None, compare=False)
    sparse: bool = False
    bound: Setting | None = None
    settings: tuple[Setting, ...] = ()
    calls: tuple[Call, ...] = ()

    @property
    def kernel(self) -> str:
        """The name of its kernel; empty unless it is K(...)."""
        return str(self.option("kernel") or "")

    @property
    def mode(self) -> str:
        """The letter that it is written with; none if it takes the option tau."""
        if self.kernel:
            return "K"
        if self.sparse:
            return "S"
        return "" if self.tau is None else mode_of(self.tau)

    @property
    def is_factor(self) -> bool:
        """Whether its columns are all read as categories."""
        return bool(self.calls) and self.calls[-1].name == "factor"

    def option(self, name: str) -> Any:
        """Return the value of one of its `settings`, or None."""
        return next((setting.value for setting in self.settings if setting.name == name), None)

    @property
    def is_bare(self) -> bool:
        """Whether it is just a name, which may refer to a term that is spelled out elsewhere."""
        return self.tau is None and not (self.selections or self.settings or self.calls)

    def with_bound(self, bound: Setting | None) -> Self:
        """Return a sparse term with this bound, and any other term as it is."""
        return replace(self, bound=bound) if self.sparse else self

    def __str__(self) -> str:
        block = "." if self.name is None else str(self.name)
        if self.selections:
            first, *others = self.selections
            block += f" = {first.columns}"
            block += "".join(f" {'-' if s.remove else '+'} {s.columns}" for s in others)
        for call in self.calls:
            block = call.around(block)
        mode = self.mode
        settings = [each for each in self.settings if each != Setting("kernel", "rbf")]
        if self.bound or (mode in ("R", "K") and self.tau is not None):
            settings.insert(0, self.bound or Setting("tau", self.tau or 0.0))
        if self.is_bare or (self.calls and not mode and not settings):
            return block
        return f"{mode}({', '.join([block, *map(str, settings)])})"


def mode_of(tau: Tau) -> str:
    """Return "A" for tau = 1, "B" for tau = 0 and "R" for any other."""
    if tau == 1:
        return "A"
    return "B" if tau == 0 else "R"
