"""from_long and from_wide: one table to blocks."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rcpca._memory import within_memory
from rcpca._text import listing, show
from rcpca.data import containers
from rcpca.errors import DataError, DataWarning, SpecError, warn
from rcpca.io.formats import open_sheets
from rcpca.io.hints import make_grouping, make_hints, make_long
from rcpca.io.long import widen
from rcpca.io.table import as_table
from rcpca.io.wide import blocks_of


@within_memory
def from_long(
    table: object,
    rows: str | Sequence[str],
    blocks: str | None = None,
    variables: str | Sequence[str] | None = None,
    values: str | Sequence[str] | None = None,
    *,
    average: bool = False,
) -> pd.DataFrame:
    """Turn a long table into blocks, whose replicates are averaged; or into one block.

    Parameters
    ----------
    table
        A DataFrame, a Polars or Arrow table, or the path of a file with one table.
    rows
        The column that names the individuals, such as ``"product"``; or several that do together.
    blocks
        The column that names the block of each line, such as ``"judge"``. Without it, the table
        is one block.
    variables
        The column that names the variable of each line, such as ``"feature"``. If each variable
        has a column of its own, leave it out.
    values
        The column of values, or several. By default, all the other columns of numbers, except any
        that count the replicates or the lines.
    average
        Average the lines of one individual and variable, also in a table that is one block, and
        where a column of words tells them apart.

    Returns
    -------
    DataFrame
        A row for each individual, and with `blocks` two-level columns: block, variable. A
        combination that the table lacks is a missing value. ``frame.attrs["notes"]`` says what was
        averaged or left out.

    Examples
    --------
    >>> import rcpca
    >>> import pandas as pd
    >>> long = pd.DataFrame({"judge": list("AAAB"), "wine": list("ppqp"), "acid": [1, 2, 6, 3]})
    >>> rcpca.from_long(long, rows="wine", blocks="judge")["A", "acid"].to_dict()
    {'p': 1.5, 'q': 6.0}
    """
    long = make_long(rows, blocks, variables, values, average)
    if isinstance(table, str | os.PathLike):
        sheets, hints = open_sheets(table), make_hints(long=long)
        if len(sheets) > 1:
            raise DataError(
                f"{show(str(table))} has the sheets {listing(sheets)}. Pass one of them: "
                "rcpca.read(path, sheet=..., id=False)."
            )
        return as_table(next(iter(sheets.values()))(hints), hints).frame
    notes: list[str] = []
    frame, _ = widen(_frame_of(table, "from_long"), long, "the table", notes)
    frame.attrs = {"notes": ["; ".join(notes)]}
    return frame


@within_memory
def from_wide(
    table: object, *, every: int | None = None, prefix: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Turn the columns of one table into blocks, as for napping.

    Parameters
    ----------
    table
        A DataFrame, a Polars or Arrow table, or an array.
    every
        Make a block of every so many columns of numbers: 2 for the x and y of each assessor. The
        blocks are named by what their columns' names share, or else block1, block2, ...
    prefix
        Make a block of the columns whose names start alike. Give the sign that ends that start,
        such as ``"_"``, or the starts themselves, such as ``["rna", "protein"]``.

    Returns
    -------
    DataFrame
        The same rows, and two-level columns: block, variable. Columns that fall in no block are
        left out with a warning.

    Examples
    --------
    >>> import rcpca
    >>> import pandas as pd
    >>> sheet = pd.DataFrame([[1, 5, 2, 6]], columns=["A.x", "A.y", "B.x", "B.y"])
    >>> rcpca.from_wide(sheet, every=2).columns.tolist()
    [('A', 'A.x'), ('A', 'A.y'), ('B', 'B.x'), ('B', 'B.y')]
    """
    grouping = make_grouping(every, prefix)
    if grouping is None:
        raise SpecError("from_wide needs every=, such as 2, or prefix=, such as '_'.")
    frame = _frame_of(table, "from_wide")
    blocks = np.array(blocks_of(frame, grouping, "the table"), dtype=object)
    loose = blocks == ""
    if loose.any():
        message = f"Left out {listing(frame.columns[loose])}, which is in no block."
        warn(message, DataWarning)
    columns = pd.MultiIndex.from_arrays([blocks[~loose], frame.columns[~loose]])
    return frame.iloc[:, np.flatnonzero(~loose)].set_axis(columns, axis=1)


def _frame_of(table: object, function: str) -> pd.DataFrame:
    if isinstance(table, str | os.PathLike):
        raise DataError(f"{function} takes a table. For a file, give rcpca.read the same keywords.")
    values = containers.as_table(table, "the table").values
    if not isinstance(values, pd.DataFrame | np.ndarray):
        raise DataError(f"{function} takes a dense table in memory. Convert it to a DataFrame.")
    frame: pd.DataFrame = pd.DataFrame(values)
    if frame.columns.nlevels > 1:
        raise DataError("the table has two-level columns, so it is in blocks already. Fit it.")
    return frame
