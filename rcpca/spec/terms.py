"""The terms of a spec, such as ``S(genes = gene_* - gene_7, keep=20)``, and their parts.

The ``str`` of each is spec text that parses back to it. A `span` is its place in the user's spec,
which error messages underline; it takes no part in comparisons.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from rcpca.errors import Span
from rcpca.spec.options import Setting
from rcpca.spec.transforms import TransformCall
from rcpca.spec.values import Tau, quote_name

SUPER = "super"


@dataclass(frozen=True)
class Name:
    """The name of a block or a column."""

    text: str
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return quote_name(self.text)


@dataclass(frozen=True)
class ColumnRange:
    """The columns from `first` to `last`, both included."""

    first: Name
    last: Name
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.first}:{self.last}"


@dataclass(frozen=True)
class ColumnPattern:
    """A wildcard pattern for column names. `pieces` are the literal texts around each ``*``."""

    pieces: tuple[str, ...]
    span: Span | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return "*".join(quote_name(piece) if piece else "" for piece in self.pieces)


@dataclass(frozen=True)
class ColumnSelection:
    """Columns to add to a block, or to take out of it."""

    columns: Name | ColumnRange | ColumnPattern
    remove: bool = False


@dataclass(frozen=True)
class Term:
    """A block and its mode.

    Attributes
    ----------
    name : None for the dot, which stands for all the other blocks.
    tau : None if the term takes the model's option tau.
    selections : the columns that define the block, if the term defines it.
    sparse : whether it is S(...), which is in Mode A.
    bound : a sparse term's keep or sparsity; None if it takes the model's option.
    settings : its other options. For K(...) the kernel is the first.
    calls : its transforms, from the innermost outwards.
    """

    name: Name | None
    tau: Tau | None = None
    selections: tuple[ColumnSelection, ...] = ()
    span: Span | None = field(default=None, compare=False)
    sparse: bool = False
    bound: Setting | None = None
    settings: tuple[Setting, ...] = ()
    calls: tuple[TransformCall, ...] = ()

    @property
    def kernel(self) -> str:
        """The name of its kernel; empty unless it is K(...)."""
        return str(self.get_option("kernel") or "")

    @property
    def mode(self) -> str:
        """The letter of its mode: A, B, R, S or K. It is empty if the option tau decides."""
        if self.kernel:
            return "K"
        if self.sparse:
            return "S"
        return "" if self.tau is None else get_mode_letter(self.tau)

    @property
    def is_factor(self) -> bool:
        """Whether its columns are all read as categories."""
        return bool(self.calls) and self.calls[-1].name == "factor"

    def get_option(self, name: str) -> Any:
        """Return the value that the term itself gives an option, or None."""
        for setting in self.settings:
            if setting.name == name:
                return setting.value
        return None

    @property
    def is_bare(self) -> bool:
        """Whether it is just a name, which may refer to a term written in full elsewhere."""
        return self.tau is None and not (self.selections or self.settings or self.calls)

    def replace_bound(self, bound: Setting | None) -> Self:
        """Return the term with this sparsity bound if it is sparse, and otherwise unchanged."""
        return replace(self, bound=bound) if self.sparse else self

    def __str__(self) -> str:
        block = "." if self.name is None else str(self.name)
        if self.selections:
            first, *others = self.selections
            block += f" = {first.columns}"
            for selection in others:
                block += f" {'-' if selection.remove else '+'} {selection.columns}"
        for call in self.calls:
            block = call.format_call(block)
        mode = self.mode
        settings = [setting for setting in self.settings if setting != Setting("kernel", "rbf")]
        if self.bound:
            settings.insert(0, self.bound)
        elif mode in ("R", "K") and self.tau is not None:
            settings.insert(0, Setting("tau", self.tau or 0.0))
        if self.is_bare or (self.calls and not mode and not settings):
            return block
        return f"{mode}({', '.join([block, *map(str, settings)])})"


def get_mode_letter(tau: Tau) -> str:
    """Return "A" for tau = 1, "B" for tau = 0 and "R" for any other."""
    if tau == 1:
        return "A"
    return "B" if tau == 0 else "R"
