"""Workbooks, whatever their format: which sheets hold tables, and where."""

from functools import partial

import numpy as np
import pandas as pd

from rcpca._text import count, listing, show
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io.formats.workbook_cells import Grid, Span, read_grids
from rcpca.io.hints import Hints
from rcpca.io.layout.header import HEAD, find_heading, lines_passed
from rcpca.io.layout.trimming import filled_cells
from rcpca.io.sheet import Row, Sheet, Sheets

# A header and three rows.
_LEAST_LINES = 4


def read_workbook(raw: bytes, where: str, kind: str) -> Sheets:
    """Return the sheets that could be blocks. The first of them tells of the others."""
    grids = read_grids(raw, where, kind)
    trimmed = [name.strip() for name in grids]
    grids = {k.strip() if trimmed.count(k.strip()) == 1 else k: g for k, g in grids.items()}
    filled = {name: grid for name, grid in grids.items() if filled_cells(grid.cells).any()}
    tables = {name: grid for name, grid in filled.items() if _holds_a_table(grid.cells)} or filled
    others = [name for name in grids if name not in tables]
    lost = [_uncalculated(grids[name], name, where) for name in others if grids[name].uncalculated]
    if not tables:
        raise DataError(lost[0] if lost else f"{where} has only empty sheets.")

    def load(name: str, hints: Hints) -> Sheet:
        sheet = _as_sheet(tables[name], where, name, hints)
        if name == next(iter(tables)):
            sheet.warnings += [f"A sheet was left out: {message}" for message in lost]
            if remarks := [k for k in others if k in filled or grids[k].uncalculated]:
                sheet.notes.append(f"passed over {listing(remarks)}, which holds no table")
        return sheet

    return {name: partial(load, name) for name in tables}


def _uncalculated(grid: Grid, name: str, where: str) -> str:
    return (
        f"sheet {show(name)} of {where} has {count(grid.uncalculated, 'formula')} with no stored "
        "value. Open the workbook in Excel or LibreOffice, recalculate it, and save it."
    )


def _holds_a_table(cells: pd.DataFrame) -> bool:
    """Whether a sheet could be a block, and is not just a few remarks."""
    filled = filled_cells(cells)
    if filled.any(axis=1).sum() < _LEAST_LINES:
        return False
    if not all(isinstance(cell, str) for cell in cells.to_numpy()[filled]):
        return True
    # All text: categories repeat, and numbers may have been typed as text. Remarks do neither.
    columns = [column[filled[:, j]] for j, (_, column) in enumerate(cells.items())]
    return any(not c.is_unique or sum(map(looks_numeric, c)) > len(c) / 2 for c in columns)


def _as_sheet(grid: Grid, book: str, name: str, hints: Hints) -> Sheet:
    where = f"sheet {show(name)} of {book}"
    cells = grid.cells.to_numpy(dtype=object, copy=True)
    head = [
        ["" if i < hints.skip else str(cell).strip() for cell in row]
        for i, row in enumerate(cells[: lines_passed(hints) + HEAD])
    ]
    try:
        sheet = find_heading(head, where, hints)
    except DataError:
        if grid.uncalculated:
            raise DataError(_uncalculated(grid, name, book)) from None
        raise
    if filled := _fill(cells, [m for m in grid.merged if m.top >= sheet.first]):
        sheet.notes.append(f"gave every cell of {count(filled, 'merged range')} its value")
    if hints.transpose:  # a group's name is often merged across its individuals
        sheet.beside = [_spread(row, head, grid.merged) for row in sheet.beside]
    if grid.uncalculated:
        sheet.warnings.append(f"Some cells are missing: {_uncalculated(grid, name, book)}")
    lines = range(sheet.first + 1, len(cells) + 1)
    sheet.set_body(pd.DataFrame(cells[sheet.first :], lines, dtype=object))
    return sheet


def _fill(cells: np.ndarray, ranges: list[Span]) -> int:
    """Copy the value of each merged range to all its cells, and count those ranges."""
    done = 0
    for top, left, bottom, right in ranges:
        if top >= len(cells) or left >= cells.shape[1] or cells[top, left] == "":
            continue
        value, is_alone = cells[top, left], np.count_nonzero(cells[top] != "") == 1
        is_remark = isinstance(value, str) and is_alone and right > left + 1
        if not is_remark:
            cells[top:bottom, left:right] = value
            done += 1
    return done


def _spread(row: Row, head: list[list[str]], ranges: list[Span]) -> list[str]:
    line, spread = head.index(list(row)), list(row)
    for top, left, _, right in ranges:
        if top == line and left < len(row):
            spread[left:right] = [row[left]] * len(row[left:right])
    return spread
