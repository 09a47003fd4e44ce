"""`rcpca.from_long` and `rcpca.from_wide`: reshaping one table into blocks."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rcpca._memory import reports_memory_error
from rcpca._text import join_labels, quote_label
from rcpca.data import containers
from rcpca.errors import DataError, DataWarning, SpecError, warn
from rcpca.io.formats import open_sheets
from rcpca.io.loading import read_table
from rcpca.io.long import pivot_long
from rcpca.io.options import make_grouping, make_long_layout, make_read_options
from rcpca.io.wide import assign_blocks


@reports_memory_error
def from_long(
    table: object,
    rows: str | Sequence[str],
    blocks: str | None = None,
    variables: str | Sequence[str] | None = None,
    values: str | Sequence[str] | None = None,
    *,
    average: bool = False,
) -> pd.DataFrame:
    """Pivot a long table into blocks, averaging any replicates; or into one block.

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
        where a text column distinguishes them.

    Returns
    -------
    DataFrame
        A row for each individual, and with `blocks` two-level columns: block, variable. A
        combination that the table lacks is a missing value. ``frame.attrs["notes"]`` says what was
        averaged or excluded.

    Examples
    --------
    >>> import rcpca
    >>> import pandas as pd
    >>> long = pd.DataFrame({"judge": list("AAAB"), "wine": list("ppqp"), "acid": [1, 2, 6, 3]})
    >>> rcpca.from_long(long, rows="wine", blocks="judge")["A", "acid"].to_dict()
    {'p': 1.5, 'q': 6.0}
    """
    layout = make_long_layout(rows, blocks, variables, values, average)
    if isinstance(table, str | os.PathLike):
        loaders = open_sheets(table)
        if len(loaders) > 1:
            raise DataError(
                f"{quote_label(str(table))} has the sheets {join_labels(loaders)}. Pass one of "
                "them: rcpca.read(path, sheet=..., id=False)."
            )
        load = next(iter(loaders.values()))
        return read_table(load, make_read_options(long=layout)).frame
    notes: list[str] = []
    frame, _ = pivot_long(_as_flat_frame(table, "from_long"), layout, "the table", notes)
    frame.attrs = {"notes": ["; ".join(notes)]}
    return frame


@reports_memory_error
def from_wide(
    table: object, *, every: int | None = None, prefix: str | Sequence[str] | None = None
) -> pd.DataFrame:
    """Group the columns of one table into blocks, as for napping (projective mapping).

    Parameters
    ----------
    table
        A DataFrame, a Polars or Arrow table, or an array.
    every
        The number of consecutive numeric columns in each block: 2 for the x and y of each assessor.
        A block is named by the common part of its columns' names, or else block1, block2, ...
    prefix
        Make a block of the columns whose names have the same prefix. Give the separator that ends
        the prefix, such as ``"_"``, or the prefixes themselves, such as ``["rna", "protein"]``.

    Returns
    -------
    DataFrame
        The same rows, and two-level columns: block, variable. Columns that fall in no block are
        dropped with a warning.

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
    frame = _as_flat_frame(table, "from_wide")
    block_names = np.array(assign_blocks(frame, grouping, "the table"), dtype=object)
    has_block = block_names != ""
    if not has_block.all():
        warn(
            f"Left out {join_labels(frame.columns[~has_block])}, which is in no block.", DataWarning
        )
    columns = pd.MultiIndex.from_arrays([block_names[has_block], frame.columns[has_block]])
    return frame.iloc[:, np.flatnonzero(has_block)].set_axis(columns, axis=1)


def _as_flat_frame(table: object, caller: str) -> pd.DataFrame:
    """Convert a table to a DataFrame with one level of columns. Errors name the `caller`."""
    if isinstance(table, str | os.PathLike):
        raise DataError(f"{caller} takes a table. For a file, give rcpca.read the same keywords.")
    values = containers.as_table(table, "the table").values
    if not isinstance(values, pd.DataFrame | np.ndarray):
        raise DataError(f"{caller} takes a dense table in memory. Convert it to a DataFrame.")
    frame: pd.DataFrame = pd.DataFrame(values)
    if frame.columns.nlevels > 1:
        raise DataError("the table has two-level columns, so it is in blocks already. Fit it.")
    return frame
