"""rcpca.read: a file to a DataFrame with its row labels, and a workbook's sheets side by side."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd

from rcpca._arguments import flag
from rcpca._memory import within_memory
from rcpca._text import show
from rcpca.data import containers
from rcpca.data.align.tables import align
from rcpca.errors import DataError, DataWarning, warn
from rcpca.files import joining
from rcpca.files.formats import chosen, open_sheets
from rcpca.files.hints import as_names, make_hints
from rcpca.files.table import as_table, check_excluded
from rcpca.files.values import with_booleans


@within_memory
def read(
    path: str | os.PathLike[str],
    *,
    id: str | Sequence[str] | bool | None = None,
    sheet: str | Sequence[str] | None = None,
    skip: int = 0,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | tuple[int, int] | None = None,
    transpose: bool = False,
    exclude: str | Sequence[str] | None = None,
    only: str | Sequence[str] | None = None,
    every: int | None = None,
    prefix: str | Sequence[str] | None = None,
    by_position: bool = False,
    metadata: bool = False,
) -> pd.DataFrame:
    """Read a table, or the blocks in one file. Each keyword overrides what would be found out.

    Parameters
    ----------
    path
        Text (CSV, TSV, also compressed), xlsx, xls, ods, Parquet, h5ad, h5mu, rds or rda.
    id
        The column of row labels, or several names of which the file has one; False for none. With
        `transpose`, it is the column that names the variables.
    sheet
        The sheet to read, or several. The tables in an R or h5mu file count as sheets.
    skip
        The lines to pass over at the top.
    header
        Whether the table's first row holds names. Without one, columns are V1, V2, ...
    sep, decimal, encoding
        The separator, the decimal mark (``"."`` or ``","``) and the text encoding.
    header_row
        The header's row, counted from 1; or two, of which the first names the blocks.
    transpose
        Whether the file has a feature in each row, and an individual in each column. Columns that
        annotate the features are left out, and rows that describe the individuals are set aside.
    exclude
        Columns to set aside, in whose names ``*`` stands for any text. A name that no column has is
        looked for among the rows.
    only
        The same the other way round: the columns to keep, besides the labels.
    every, prefix
        Make blocks of the columns, as `from_wide` does.
    by_position
        Match the rows of several sheets by their order, whatever their labels.
    metadata
        Return what was set aside about the individuals, in place of the variables.

    Returns
    -------
    DataFrame
        Indexed by the row labels. Several sheets, or two header rows, give two-level columns, of
        which the first are the blocks. ``frame.attrs["notes"]`` says what was decided, such as
        where the labels were.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> wine["rest"].T.to_csv("smell.csv", sep=";", decimal=",")
    >>> rcpca.read("smell.csv", transpose=True).shape
    (21, 5)
    """
    hints = make_hints(
        id=id,
        header=header,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        skip=skip,
        header_row=header_row,
        transpose=transpose,
        exclude=exclude,
        only=only,
        every=every,
        prefix=prefix,
    )
    sheets = chosen(open_sheets(path, hints.encoding), as_names(sheet), path)
    tables = {name: as_table(load(hints), hints) for name, load in sheets.items()}
    check_excluded(hints.exclude, list(tables.values()))
    if flag("by_position", by_position):
        tables = joining.by_position(tables)
    notes = [note for table in tables.values() for note in table.frame.attrs["notes"]]
    if len(tables) > 1:
        tables = joining.by_label(tables)
    if flag("metadata", metadata):
        frame = joining.joint_metadata({name: table.metadata for name, table in tables.items()})
        if frame is None:
            raise DataError(
                f"nothing was set aside from {show(str(path))}, so it has no metadata. Name the "
                "columns that describe the individuals with exclude=."
            )
    elif len(tables) == 1:
        frame = next(iter(tables.values())).frame
    else:
        frames = {name: table.frame for name, table in tables.items()}
        frame = _side_by_side(frames, show(str(path)), hints.grouping is not None)
    frame.attrs["notes"] = notes
    return frame


def _side_by_side(frames: Mapping[str, pd.DataFrame], where: str, split: bool) -> pd.DataFrame:
    """Join the sheets. Each is one block, unless its columns were asked to `split` into several."""
    blocks: dict[str, pd.DataFrame] = {}
    for name, frame in frames.items():
        if split:
            blocks |= joining.split(frame, f"{name}.")
        else:
            blocks[name] = joining.as_one_block(frame)
    try:
        tables = {name: containers.as_table(frame, name) for name, frame in blocks.items()}
        rows = align(tables, allow_absent=True)
    except DataError as error:
        raise DataError(
            f"the sheets of {where} are not blocks about the same rows; to read just some, name "
            f"them with sheet=.\n{error}"
        ) from None
    if rows.warning:
        warn(rows.warning, DataWarning)
    aligned = {
        k: f if f.index.equals(rows.rows) else f.reindex(rows.rows) for k, f in blocks.items()
    }
    return with_booleans(pd.concat(aligned, axis=1))
