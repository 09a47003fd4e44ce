"""rcpca.read: a file to a DataFrame with its row labels, and a workbook's sheets side by side."""

import os
import warnings
from collections.abc import Sequence

import pandas as pd

from rcpca._text import did_you_mean, show
from rcpca.data.alignment import align
from rcpca.data.containers import as_table
from rcpca.errors import DataError, DataWarning
from rcpca.files.opening import make_hints, open_tables


def read(
    path: str | os.PathLike[str],
    *,
    id: str | Sequence[str] | bool | None = None,
    sheet: str | None = None,
    skip: int = 0,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file. Each keyword overrides what would be found out.

    Parameters
    ----------
    id
        The column of row labels, or several names of which the file has one; False for none.
    sheet
        The one sheet of a workbook to read.
    skip
        The lines to pass over at the top.
    header
        Whether the table's first row holds names. Without one, columns are V1, V2, ...
    sep, decimal, encoding
        The separator, the decimal mark (``"."`` or ``","``) and the text encoding.

    Returns
    -------
    DataFrame
        Indexed by the row labels. A workbook with several sheets gives two-level columns, a sheet
        a block. ``frame.attrs["notes"]`` says what was decided, such as where the labels were.
    """
    tables = open_tables(path, make_hints(id, header, sep, decimal, encoding, skip))
    if sheet is not None:
        if not isinstance(sheet, str) or sheet not in tables:
            raise DataError(
                f"{show(str(path))} has no sheet {show(sheet)}{did_you_mean(str(sheet), tables)}"
            )
        tables = {sheet: tables[sheet]}
    frames = {name: load() for name, load in tables.items()}
    if len(frames) == 1:
        return next(iter(frames.values()))
    try:
        rows = align({name: as_table(f, name) for name, f in frames.items()}, allow_absent=True)
    except DataError as error:
        raise DataError(
            f"the sheets of {show(str(path))} are not blocks about the same rows; to read just "
            f"one, name it with sheet=.\n{error}"
        ) from None
    if rows.warning:
        warnings.warn(rows.warning, DataWarning, stacklevel=2)
    aligned = {
        k: f if f.index.equals(rows.rows) else f.reindex(rows.rows) for k, f in frames.items()
    }
    joined = pd.concat(aligned, axis=1)
    joined.attrs["notes"] = [note for frame in frames.values() for note in frame.attrs["notes"]]
    return joined
