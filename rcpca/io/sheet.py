"""What the readers of the file formats take and give."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca.errors import DataError
from rcpca.io.hints import Hints

Row = Sequence[str]


@dataclass
class Sheet:
    """One table of a file, before its cells are interpreted.

    Attributes
    ----------
    where : how messages name it.
    header : a name for each column of `body`; "" where there is none.
    body : the cells below the header, indexed by their line in the file. Columns count from 0.
    first : how many rows stand above the body.
    blocks : from a second header row, the block of each column; "" where there is none.
    beside : the rows of text around the header of a transposed table, nearest first.
    separator, decimal : those of a text file; the decimal mark only if its numbers prove one.
    typed : whether the format knows numbers from text, so that no cell needs interpreting.
    labels : the row labels, if the format keeps them apart.
    descriptions : what the format keeps about the individuals, apart from the table.
    is_cut : whether the later rows were not read.
    notes : what was decided on the way, to tell the user.
    warnings : the same, for what may be a wrong reading.
    """

    where: str
    header: list[str]
    body: pd.DataFrame = field(default_factory=pd.DataFrame)
    first: int = 0
    blocks: list[str] = field(default_factory=list)
    beside: list[Row] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None
    typed: bool = False
    labels: pd.Index | None = None
    descriptions: dict[str, pd.Series] = field(default_factory=dict)
    is_cut: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def set_body(self, body: pd.DataFrame) -> None:
        """Put cells below the header rows, and give those the same width."""
        width = body.shape[1]

        def padded(row: Row) -> list[str]:
            return [*row, *[""] * (width - len(row))][:width]

        self.body = body.set_axis(range(width), axis=1)
        self.header = padded(self.header or [f"V{j}" for j in range(1, width + 1)])
        self.blocks = padded(self.blocks) if self.blocks else []
        self.beside = [padded(row) for row in self.beside]


# The tables of a file by name. One is read only when it is asked for, and as the hints say.
Sheets = dict[str, Callable[[Hints], Sheet]]


@dataclass(frozen=True)
class Table:
    """A table as it was read.

    Attributes
    ----------
    frame : the variables; its columns have two levels if it holds blocks.
    metadata : what was set aside about the same rows.
    excluded : which of the names to exclude it had.
    has_guessed_labels : whether it was the reader that chose them, and not the user.
    """

    frame: pd.DataFrame
    metadata: pd.DataFrame
    excluded: frozenset[str] = frozenset()
    has_guessed_labels: bool = True


def positions(body: pd.DataFrame) -> list[int]:
    """Return where in their sheet the columns of a part of its body stand."""
    places: list[int] = body.columns.to_numpy().tolist()
    return places


def text_columns(frame: pd.DataFrame) -> list[int]:
    """Return the positions of the columns that can hold text."""
    return [j for j, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]


def found_in(cells: pd.Series, pattern: str) -> Mask:
    """Return which cells are text in which a regular expression is found."""
    if isinstance(cells.dtype, pd.StringDtype):  # with Arrow, many times faster than a loop
        return cells.str.contains(pattern).to_numpy(dtype=bool, na_value=False)
    if cells.dtype.kind != "O":
        return np.zeros(len(cells), dtype=bool)
    search = re.compile(pattern).search
    return np.array([isinstance(c, str) and bool(search(c)) for c in cells.tolist()], dtype=bool)


def extent(row: Row) -> int:
    """Return the number of cells up to the last one that is filled."""
    return next((j + 1 for j in range(len(row) - 1, -1, -1) if row[j].strip()), 0)


def typed_sheet(
    frame: pd.DataFrame, where: str, descriptions: Mapping[str, pd.Series], hints: Hints
) -> Sheet:
    """Return a DataFrame as a sheet. An index that only numbers the rows is no label."""
    if hints.skip or hints.header_rows or hints.header is False:
        raise DataError(
            f"{where} keeps its column names apart, so skip, header and header_row do not apply. "
            "Leave them out, or give them to the other files alone (--for FILE)."
        )
    if not len(frame):
        raise DataError(f"{where} has no rows below its header.")
    if frame.columns.nlevels > 2:
        raise DataError(f"the columns of {where} have more than two levels. Give them one or two.")
    blocks = frame.columns.get_level_values(0) if frame.columns.nlevels == 2 else ()
    is_numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    return Sheet(
        where,
        [str(name) for name in frame.columns.get_level_values(-1)],
        frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1)),
        blocks=list(map(str, blocks)),
        typed=True,
        labels=None if is_numbered else frame.index,
        descriptions=dict(descriptions),
    )
