"""Excel workbooks: a table on each sheet."""

import io
import warnings

import pandas as pd

from rcpca._extras import require
from rcpca._text import show
from rcpca.errors import DataError
from rcpca.files.layout import HEAD, find_top, title_note
from rcpca.files.numbers import looks_numeric
from rcpca.files.sheet import Hints, Sheet

# A header and three rows.
_LEAST_LINES = 4


def read_grids(raw: bytes, where: str) -> dict[str, pd.DataFrame]:
    """Return the cells of each sheet that is visible and not empty."""
    require("openpyxl", "excel", "Reading a workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl") as book:
                names = [s.title for s in book.book.worksheets if s.sheet_state == "visible"]
                grids = pd.read_excel(book, names, header=None, dtype=object, keep_default_na=False)
    except Exception as error:  # a damaged archive can fail in zipfile, the XML parser or openpyxl
        raise DataError(
            f"{where} cannot be opened as an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    grids = {name: grid for name, grid in grids.items() if not grid.empty}
    if not grids:
        raise DataError(f"{where} has only empty sheets.")
    return {str(name).strip(): grid for name, grid in grids.items()}


def holds_a_table(grid: pd.DataFrame) -> bool:
    """Whether a sheet could be a block, and is not just a few remarks."""
    filled = grid.notna() & (grid != "")
    if filled.any(axis=1).sum() < _LEAST_LINES:
        return False
    if not all(isinstance(cell, str) for cell in grid.to_numpy()[filled.to_numpy()]):
        return True
    # All text: categories repeat, and numbers may have been typed as text. Remarks do neither.
    columns = [cells[filled[j]] for j, cells in grid.items()]
    return any(not c.is_unique or c.map(looks_numeric).sum() > len(c) / 2 for c in columns)


def as_sheet(grid: pd.DataFrame, where: str, name: str, hints: Hints) -> Sheet:
    """Return the table among a sheet's cells."""
    where = f"sheet {show(name)} of {where}"
    grid = grid.set_axis(range(1, len(grid) + 1)).iloc[hints.skip :]
    head = [
        ["" if pd.isna(c) else str(c).strip() for c in row] for row in grid.iloc[:HEAD].to_numpy()
    ]
    top = find_top(head, where, hints.header)
    if hints.header is False:
        return Sheet(where, [f"V{j}" for j in range(1, grid.shape[1] + 1)], grid.iloc[top:])
    return Sheet(where, head[top], grid.iloc[top + 1 :], notes=title_note(head[:top]))
