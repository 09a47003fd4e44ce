"""The content of a report, independent of its output format, and the formats of its numbers.

Every string here is plain text, which the renderers escape.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class TextTable:
    """A table of formatted cells. The first `n_label_columns` hold text, and the others numbers."""

    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_label_columns: int = 1

    @property
    def alignments(self) -> list[str]:
        """For each column, "left" if it holds labels and "right" if it holds numbers."""
        n_number_columns = len(self.headers) - self.n_label_columns
        return ["left"] * self.n_label_columns + ["right"] * n_number_columns


@dataclass(frozen=True)
class Document:
    """A report, with its parts in the order in which they are shown.

    Attributes
    ----------
    warnings : what the reader must know before anything else.
    facts : the (heading, text) lines above the tables, such as ("Spec", "super ~ .").
    notes : the numbered notes below the tables.
    related_labels : sets of labels that are not all shown, such as each block's variables. A label
        that has to be shortened stays distinguishable from them.
    paragraphs : running text, which only the Methods section of an exported report has.
    listing : code that follows the paragraphs, such as a spec.
    references : the works that the paragraphs cite.
    """

    title: str
    warnings: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[TextTable] = ()
    notes: Sequence[str] = ()
    related_labels: Sequence[Iterable[object]] = ()
    paragraphs: Sequence[str] = ()
    listing: str = ""
    references: Sequence[str] = ()


def table_from_columns(
    caption: str, columns: Iterable[tuple[str, Iterable[str]]], n_label_columns: int = 1
) -> TextTable:
    """Return a TextTable from the (header, formatted cells) of each column."""
    headers, cells = zip(*columns, strict=True)
    return TextTable(caption, headers, list(zip(*cells, strict=True)), n_label_columns)


def format_caption(caption: str, selection: str, n_shown: int, n_total: int) -> str:
    """Return the caption, with a suffix such as "(the first 12 of 40)" if rows were omitted."""
    return f"{caption} (the {selection} {n_shown} of {n_total:,})" if n_shown < n_total else caption


def format_number(value: float) -> str:
    """Format a number of any magnitude to four significant digits."""
    return "-" if math.isnan(value) else f"{value:#.4g}".removesuffix(".")


def format_decimal(value: float, digits: int = 3) -> str:
    """Format a number of order 1, such as a correlation, to a fixed number of decimals."""
    return "-" if math.isnan(value) else f"{value:z.{digits}f}"


def format_count(value: int) -> str:
    """Format an integer with thousands separators."""
    return f"{value:,}"


def format_percent(value: float) -> str:
    """Format a proportion as a percentage."""
    return "-" if math.isnan(value) else f"{value:z.1%}"


def format_p_value(value: float) -> str:
    """Format a p-value to three decimals, or as "<0.001"."""
    if math.isnan(value):
        return "-"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def format_residual(value: float) -> str:
    """Format a residual, of which only the order of magnitude matters."""
    return f"{value:.0e}"
