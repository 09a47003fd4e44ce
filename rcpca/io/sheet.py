"""The two forms of a table that is being read: a `Sheet` of raw cells, and the parsed `Table`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca.errors import DataError
from rcpca.io.options import ReadOptions

# The cells of one row, as text. An empty cell is "".
Row = Sequence[str]


@dataclass
class Sheet:
    """One table of a file, with its header located and its row labels not yet chosen.

    Columns of plain numbers may already be numeric. Columns of text are not yet parsed.

    Attributes
    ----------
    origin : how messages name the sheet, such as "sheet 'rna' of 'book.xlsx'".
    header : the name of each column of `body`; "" where there is none.
    body : the cells below the header. The index has the line numbers in the file, and the columns
        are numbered from 0.
    body_start : the number of rows above the body.
    blocks : the block of each column, if there are two header rows; "" where there is none.
    metadata_rows : the rows of text around the header of a transposed table, nearest first.
    separator : that of a text file.
    decimal : the decimal mark, if the user gives it or the numbers are unambiguous.
    is_typed : whether the format stores a type for each column, so that no cell needs parsing.
    labels : the row labels, if the format stores them separately from the columns.
    metadata : variables about the individuals that the format stores outside the table.
    is_truncated : whether only the first rows were read.
    notes : the decisions made while reading, which are reported to the user.
    warnings : the decisions that may be wrong, which are issued as warnings.
    """

    origin: str
    header: list[str]
    body: pd.DataFrame = field(default_factory=pd.DataFrame)
    body_start: int = 0
    blocks: list[str] = field(default_factory=list)
    metadata_rows: list[Row] = field(default_factory=list)
    separator: str | None = None
    decimal: str | None = None
    is_typed: bool = False
    labels: pd.Index | None = None
    metadata: dict[str, pd.Series] = field(default_factory=dict)
    is_truncated: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def set_body(self, body: pd.DataFrame) -> None:
        """Set the cells, and pad or truncate the header rows to the same number of columns."""
        n_columns = body.shape[1]

        def resize(row: Row) -> list[str]:
            padding = [""] * (n_columns - len(row))
            return [*row, *padding][:n_columns]

        self.body = body.set_axis(range(n_columns), axis=1)
        self.header = resize(self.header or make_default_names(n_columns))
        self.blocks = resize(self.blocks) if self.blocks else []
        self.metadata_rows = [resize(row) for row in self.metadata_rows]


# Returns the cells of one sheet of an opened file. It can be called again, with other options.
SheetLoader = Callable[[ReadOptions], Sheet]

# The sheets of a file, by name.
SheetLoaders = dict[str, SheetLoader]


@dataclass(frozen=True)
class Table:
    """A parsed table.

    Attributes
    ----------
    frame : the variables. The columns have two levels, block and variable, if there are blocks.
    metadata : the excluded columns and any other metadata, for the same rows.
    matched_exclusions : the patterns of the option `exclude` that matched something in this table.
    has_guessed_labels : whether the row labels were inferred, and not named by the user.
    """

    frame: pd.DataFrame
    metadata: pd.DataFrame
    matched_exclusions: frozenset[str] = frozenset()
    has_guessed_labels: bool = True


def make_typed_sheet(
    frame: pd.DataFrame, origin: str, metadata: Mapping[str, pd.Series], options: ReadOptions
) -> Sheet:
    """Wrap a DataFrame from a typed format as a sheet. A default index gives no row labels."""
    if options.skip or options.header_rows or options.header is False:
        raise DataError(
            f"{origin} stores its column names separately, so skip, header and header_row do not "
            "apply. Leave them out, or give them to the other files alone (--for FILE)."
        )
    if not len(frame):
        raise DataError(f"{origin} has no rows below its header.")
    if frame.columns.nlevels > 2:
        raise DataError(f"the columns of {origin} have more than two levels. Give them one or two.")
    blocks = frame.columns.get_level_values(0) if frame.columns.nlevels == 2 else ()
    has_default_index = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    return Sheet(
        origin,
        header=[str(name) for name in frame.columns.get_level_values(-1)],
        body=frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1)),
        blocks=list(map(str, blocks)),
        is_typed=True,
        labels=None if has_default_index else frame.index,
        metadata=dict(metadata),
    )


def make_default_names(n_variables: int) -> list[str]:
    """Return V1, V2, ..., which is how R names the variables of a table without a header."""
    return [f"V{j}" for j in range(1, n_variables + 1)]


def get_column_numbers(body: pd.DataFrame) -> list[int]:
    """Return the sheet's column numbers for a body from which columns may have been dropped."""
    columns: list[int] = body.columns.to_numpy().tolist()
    return columns


def find_text_columns(frame: pd.DataFrame) -> list[int]:
    """Return the positions of the columns whose dtype can hold text."""
    return [j for j, dtype in enumerate(frame.dtypes) if dtype.kind == "O"]


def search_cells(cells: pd.Series, pattern: str) -> Mask:
    """Return a mask of the cells that are text and contain a regular expression."""
    if isinstance(cells.dtype, pd.StringDtype):  # with Arrow, many times faster than a loop
        return cells.str.contains(pattern).to_numpy(dtype=bool, na_value=False)
    if cells.dtype.kind != "O":
        return np.zeros(len(cells), dtype=bool)
    search = re.compile(pattern).search
    matches = [isinstance(cell, str) and bool(search(cell)) for cell in cells.tolist()]
    return np.array(matches, dtype=bool)


def find_nonempty_cells(body: pd.DataFrame) -> Mask:
    """Return a mask, rows x columns, of the cells that are neither missing nor only whitespace."""
    nonempty: Mask = body.notna().to_numpy(copy=True)
    for j in find_text_columns(body):
        cells = body.iloc[:, j]
        if isinstance(cells.dtype, pd.StringDtype):
            is_blank = (cells.str.isspace() | (cells == "")).to_numpy(bool, na_value=False)
        else:
            is_blank = search_cells(cells, r"^\s*$")
        nonempty[is_blank, j] = False
    return nonempty


def trimmed_length(row: Row) -> int:
    """Return the length of a row without its trailing empty cells; 0 for an empty row."""
    for j in range(len(row) - 1, -1, -1):
        if row[j].strip():
            return j + 1
    return 0
