"""The tables in a file, each as a DataFrame with its row labels."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from rcpca._arguments import whole
from rcpca._text import count, did_you_mean, listing, show
from rcpca.errors import DataError, DataWarning, SpecError
from rcpca.files import labels, workbook
from rcpca.files.delimited import read_delimited
from rcpca.files.numbers import read_columns
from rcpca.files.sheet import Hints, Sheet, tidy
from rcpca.files.trimming import inner_gaps, trim


def make_hints(
    id: object,
    header: bool | None,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    skip: int | None,
) -> Hints:
    """Check what the user says about a file."""
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and (
        not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n' or not sep.isascii()
    ):
        raise SpecError(f"sep must be one character such as ';', or 'tab', not {show(sep)}.")
    if header is not None and not isinstance(header, bool):
        raise SpecError(f"header must be True or False, not {show(header)}.")
    if decimal is not None and decimal not in (".", ","):
        raise SpecError(f"decimal must be '.' or ',', not {show(decimal)}.")
    ids: tuple[str, ...] | None
    if id is None or isinstance(id, bool):
        ids = () if id is False else None
    else:
        ids = tuple(map(str, id)) if isinstance(id, list | tuple) else (str(id),)
    return Hints(ids, header, sep, decimal, encoding and str(encoding), whole("skip", skip or 0, 0))


def open_tables(
    path: str | os.PathLike[str], hints: Hints
) -> dict[str, Callable[[], pd.DataFrame]]:
    """Return a loader for each table in a file, by its sheet's name or else the file's stem."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not {type(path).__name__}.")
    file, where = Path(os.path.expanduser(path)), show(str(path))
    try:
        raw = file.read_bytes()
    except (OSError, ValueError) as error:
        near = (
            [p.name for p in file.parent.glob("*")] if isinstance(error, FileNotFoundError) else []
        )
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"cannot open {where}: {reason}{did_you_mean(file.name, near)}") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{where} is an old or protected Excel file. Save it as plain xlsx or CSV.")
    if not raw.startswith(b"PK\x03\x04"):
        return {file.stem: lambda: _frame(read_delimited(raw, where, hints), hints)}

    grids = workbook.read_grids(raw, where)
    tables = {name: grid for name, grid in grids.items() if workbook.holds_a_table(grid)} or grids

    def load(name: str) -> pd.DataFrame:
        sheet = workbook.as_sheet(tables[name], where, name, hints)
        if name == next(iter(tables)) and (others := [k for k in grids if k not in tables]):
            sheet.notes.append(f"passed over {listing(others)}, which holds no table")
        return _frame(sheet, hints)

    return {name: partial(load, name) for name in tables}


def _frame(sheet: Sheet, hints: Hints) -> pd.DataFrame:
    sheet.header = [" ".join(tidy(name).split()) for name in sheet.header]
    columns = trim(sheet)
    # A known variable labels no rows, however distinct its few values are.
    unknown = {j: cells for j, cells in columns.items() if sheet.header[j] not in hints.variables}
    position = None
    if unknown or hints.ids:
        position = labels.find_labels(sheet, columns if hints.ids else unknown, hints.ids)
    first, gaps = next(iter(columns)), []
    if position is None:
        index: pd.Index = pd.RangeIndex(len(columns[first]))
        sheet.notes.append("no column of row labels")
        if gaps := inner_gaps(sheet, columns[first]):
            sheet.warnings.append(
                f"{sheet.where} has no row labels, and an empty row after its row {listing(gaps)}. "
                "It was skipped; if it is an individual, write NA in it, or the rows below shift."
            )
    else:
        index = labels.as_index(sheet, position, columns.pop(position))
        which = f"column {show(index.name)}" if index.name else f"the unnamed column {position + 1}"
        sheet.notes.append(f"row labels from {which} ({listing(index[:2])}, ...)")
    if position not in (None, first) and first in unknown:
        unnamed = sheet.header[first] in labels.UNNAMED and labels.is_whole(columns[first])
        if unnamed or (hints.ids is None and labels.is_counter(columns[first])):
            del columns[first]
            sheet.notes.append("left out the first column, which numbers the rows")
    names = pd.Index([sheet.header[j] for j in columns])
    if nameless := [j + 1 for j in columns if not sheet.header[j]]:
        raise DataError(f"column {listing(nameless)} of {sheet.where} has no name. Give it one.")
    if names.has_duplicates:
        raise DataError(
            f"{sheet.where} has more than one column called {listing(names[names.duplicated()])}. "
            "Give each its own name, in a single header row."
        )
    values = _values(sheet, columns, hints)
    frame = pd.DataFrame({sheet.header[j]: cells.to_numpy() for j, cells in values.items()}, index)
    shape = f"{count(len(frame), 'row')}, {count(frame.shape[1], 'column')}"
    frame.attrs["notes"] = [f"{sheet.where}: {'; '.join([shape, *sheet.notes])}"]
    frame.attrs["skipped"] = gaps
    for message in sheet.warnings:
        warnings.warn(message, DataWarning, stacklevel=4)
    return frame


def _values(sheet: Sheet, columns: dict[int, pd.Series], hints: Hints) -> dict[int, pd.Series]:
    """Read the cells. One that spells a known category is that, though it looks like NA or 1."""
    known = {}
    for j, cells in columns.items():
        if categories := hints.variables.get(sheet.header[j]):
            spelled = {tidy(str(category)): category for category in categories}
            found = [spelled.get(tidy(str(cell))) for cell in cells]
            known[j] = pd.Series(found, cells.index, dtype=object)
    others = {j: c.where(known[j].isna()) if j in known else c for j, c in columns.items()}
    values = read_columns(sheet, others, hints.decimal)
    return values | {j: found.where(found.notna(), values[j]) for j, found in known.items()}
