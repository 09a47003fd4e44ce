"""What a report says, apart from how it is rendered. Every string here is plain text."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class TextTable:
    """Formatted cells. The first `labels` columns hold words and the others numbers."""

    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Document:
    """A title, what the reader must know first, the facts, the tables and the numbered notes.

    `peers` are lists of names from which a label must stay distinct if it is shortened.
    """

    title: str
    alerts: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[TextTable] = ()
    notes: Sequence[str] = ()
    peers: Sequence[Iterable[object]] = ()


def cut_caption(caption: str, which: str, shown: int, total: int) -> str:
    """Return a caption that says, if a table was cut short, `which` of its rows are shown."""
    return f"{caption} (the {which} {shown} of {total:,})" if shown < total else caption


def figure(value: float) -> str:
    """Format a number of any size to four significant digits."""
    return "-" if math.isnan(value) else f"{value:#.4g}".removesuffix(".")


def decimals(value: float, places: int = 3) -> str:
    """Format a correlation or the like."""
    return "-" if math.isnan(value) else f"{value:z.{places}f}"


def whole_number(value: int) -> str:
    """Format a count."""
    return f"{value:,}"


def percent(value: float) -> str:
    """Format a share."""
    return "-" if math.isnan(value) else f"{value:z.1%}"


def probability(value: float) -> str:
    """Format a p-value."""
    if math.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def tiny(value: float) -> str:
    """Format a residual, of which only the order matters."""
    return f"{value:.0e}"
