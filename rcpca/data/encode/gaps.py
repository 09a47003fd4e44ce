"""Blocks read into numbers with their rows in one order, and the `na` option applied to rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, dense, slices
from rcpca._text import count, listing, show
from rcpca.data import limits
from rcpca.data.align.tables import Alignment, align
from rcpca.data.containers import UserTable
from rcpca.data.encode.columns import Cells, read_cells
from rcpca.data.schema import Encoding
from rcpca.data.streaming import kind_of, unsupported
from rcpca.errors import DataError

# So many cells stay in the processor's cache.
_CACHED = 50_000


@dataclass(frozen=True)
class Gaps:
    """What was missing: the cells in each block, and the rows that had any."""

    cells: dict[str, int]
    absent_rows: int
    rows: pd.Index


class Offered(NamedTuple):
    """The rows that any block had, whether they came with labels, and which of them were kept.

    `lead` is the first block, by which errors name these rows.
    """

    labels: pd.Index
    labelled: bool
    kept: Mask
    lead: str


@dataclass(frozen=True)
class Gathered:
    """The blocks' cells, row for row. Under na=drop, the rows of `gaps` are gone.

    `warning` is about how the rows were matched, and `label_warning` about their labels.
    """

    rows: pd.Index
    cells: dict[str, Cells]
    gaps: Gaps | None
    offered: Offered
    warning: str | None
    label_warning: str | None

    def unseen_categories(self) -> list[DataError]:
        """Return an error for each column in which a kept row has a level that the fit lacks."""
        return [
            error
            for cells in self.cells.values()
            for j, error in cells.unseen.items()
            if np.any(cells.values[:, j] == -1)
        ]

    def side_by_side(self, encodings: Mapping[str, Encoding]) -> Array:
        """Return a new array of all the variables."""
        places = slices(encoding.width for encoding in encodings.values())
        # The engine works block by block, so by columns is quicker. But to turn a large array that
        # lies by rows would cost more than it saves.
        arrays = [c.values for c in self.cells.values() if isinstance(c.values, np.ndarray)]
        by_rows = sum(a.size for a in arrays if a.strides[0] > a.strides[1] and a.size > _CACHED)
        by_columns = 2 * by_rows < len(self.rows) * places[-1].stop
        x = np.empty((len(self.rows), places[-1].stop), order="F" if by_columns else "C")
        for (name, encoding), place in zip(encodings.items(), places, strict=True):
            if encoding.width:
                encoding.write(self.cells[name].values, x[:, place])
        return x

    def encoded(self, encodings: Mapping[str, Encoding]) -> list[Any]:
        """Return each block's variables; a block without categories stays as it came."""
        return [
            encoding.write(self.cells[name].values, np.empty((len(self.rows), encoding.width)))
            if encoding.categories
            else self.cells[name].values
            for name, encoding in encodings.items()
        ]


class Matched(NamedTuple):
    """Tables whose rows have been matched, as the option `na` allows."""

    tables: Mapping[str, UserTable]
    alignment: Alignment
    offered: Offered
    na: str

    @classmethod
    def of(cls, tables: Mapping[str, UserTable], na: str) -> Self:
        alignment = align(tables, allow_absent=na != "error")
        labelled = any(table.has_rows for table in tables.values())
        every = np.ones(len(alignment.rows), dtype=bool)
        return cls(
            tables, alignment, Offered(alignment.rows, labelled, every, next(iter(tables))), na
        )


def positions_beside(offered: Offered, name: str, table: UserTable) -> Positions:
    """Return where each offered row is in one more table, or -1. Its other rows are ignored."""
    ours = UserTable(None, offered.labels, pd.Index([]), has_rows=offered.labelled)
    alignment = align({offered.lead: ours, name: table}, allow_absent=True)
    if alignment.warning:  # a gap in row numbers cannot be told from a table that is shifted
        align({offered.lead: ours, name: table}, allow_absent=False)
    positions = alignment.positions[name]
    return np.arange(len(offered.labels)) if positions is None else positions[: len(offered.labels)]


def gather(
    matched: Matched,
    known: Mapping[str, Encoding] | None = None,
    response: str | None = None,
    incomplete: Mask | None = None,
) -> Gathered:
    """Read the tables. New rows are read with the `known` encodings of the fit.

    Rows whose context is `incomplete` are left out. So are those with a gap in the `response`,
    which would otherwise be imputed from the very blocks that are to predict it.
    """
    tables, alignment, offered, na = matched
    rows, cells, warning = alignment.rows, {}, alignment.warning
    absent = np.zeros(len(rows), dtype=bool)
    holes: dict[str, Any] = {}
    for name, table in tables.items():
        read = read_cells(name, table, None if known is None else known[name].categories)
        holes[name] = _holes(name, table, read.values, na, training=known is None)
        if (positions := alignment.positions[name]) is not None:
            if kind_of(read.values) == "Dask":
                raise unsupported(f"Matching rows that differ from block to block ({show(name)})")
            absent |= positions < 0
            own = np.broadcast_to(holes[name], len(table.rows))
            holes[name] = np.append(own, len(table.columns))[positions]
            read = replace(read, values=_take_rows(read.values, positions))
        cells[name] = read
    if response is not None and na == "impute" and np.any(lacking := holes[response] > 0):
        offered, warning = _leave_out(offered, lacking, warning, na, "in the response")
    if incomplete is not None and incomplete.any():
        offered, warning = _leave_out(offered, incomplete, warning, na, "in a group or a covariate")
    if not (kept := offered.kept).all():
        cells = {name: _keep_rows(read, kept, known is None) for name, read in cells.items()}
        holes = {name: np.broadcast_to(found, len(kept))[kept] for name, found in holes.items()}
        rows, absent = rows[kept], absent[kept]
    warnings = warning, next(iter(tables.values())).label_warning
    per_row: Any = sum(holes.values())
    if not np.any(per_row):
        return Gathered(rows, cells, None, offered, *warnings)
    counts = {name: int(found.sum()) for name, found in holes.items() if np.any(found)}
    gaps = Gaps(counts, int(absent.sum()), rows[per_row > 0])
    if na == "drop":
        complete, kept = per_row == 0, kept.copy()
        kept[kept] = complete
        cells = {name: _keep_rows(read, complete, known is None) for name, read in cells.items()}
        return Gathered(rows[complete], cells, gaps, offered._replace(kept=kept), *warnings)
    empty = rows[per_row == sum(len(table.columns) for table in tables.values())]
    if len(empty):
        raise DataError(
            f"no block has any value for the row {listing(empty)}, so there is nothing to impute "
            "from. Remove such rows."
        )
    return Gathered(rows, cells, gaps, offered, *warnings)


def _leave_out(
    offered: Offered, lacking: Mask, warning: str | None, na: str, where: str
) -> tuple[Offered, str]:
    left_out = (
        f"na={na} left out {count(int(lacking.sum()), 'row')} with a gap {where}, which is never "
        f"imputed: {listing(offered.labels[lacking])}."
    )
    return offered._replace(kept=offered.kept & ~lacking), " ".join(
        filter(None, (warning, left_out))
    )


def _holes(name: str, table: UserTable, values: Any, na: str, training: bool) -> Any:
    """Return the number of missing cells in each row; refuse them if `na` does, and infinities."""
    # Dask input is checked when its means are taken, to save a pass.
    if kind_of(values) == "Dask" or values.dtype.kind != "f":
        return 0
    with np.errstate(all="ignore"):  # one product finds any NaN or infinity, with no temporary
        finite = np.isfinite(values @ np.ones(values.shape[1], values.dtype))
    if finite.all():
        return 0
    if kind_of(values) is not None and na == "error":  # too large to copy: take the first bad row
        first = slice(finite.argmin(), finite.argmin() + 1)
        table, values = replace(table, rows=table.rows[first]), values[first]
    elif kind_of(values) is not None:
        limits.check_copy(len(table.rows), {name: len(table.columns)}, f"na={na}")
    values = dense(values)
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"{_first(name, table, infinite)} is infinite{_more(infinite)}. Replace it with a "
            "number or NaN; a logarithm of 0 or a division by 0 is the usual cause."
        )
    missing = np.isnan(values)
    if training and len(missing) > 1 and len(empty := table.columns[missing.all(axis=0)]):
        raise DataError(
            f"block {show(name)}, column {listing(empty)} has no value, from row "
            f"{show(table.rows[0])} on. Leave it out; if it holds a workbook's formulas, open and "
            "save the workbook so that they are calculated."
        )
    if na == "error" and missing.any():
        raise DataError(
            f"{_first(name, table, missing)} is missing (NaN){_more(missing)}.\nFill it in, or use "
            "na=drop to keep the complete rows, or na=impute to estimate the missing cells."
            + " Rows that lack a whole block can be predicted in a call of their own."
            * bool(not training and missing.all(axis=1).any())
        )
    return missing.sum(axis=1)


def _first(name: str, table: UserTable, mask: Mask) -> str:
    i, j = np.unravel_index(mask.argmax(), mask.shape)
    row, column = table.rows[int(i)], table.columns[int(j)]
    return f"block {show(name)}, column {show(column)}, row {show(row)}"


def _more(mask: Mask) -> str:
    others = int(mask.sum()) - 1
    return f", like {count(others, 'other cell')} of this block" if others else ""


def _take_rows(values: Any, positions: Any) -> Any:
    if (positions >= 0).all():
        return values[positions]
    taken = np.full((len(positions), values.shape[1]), np.nan)
    taken[positions >= 0] = dense(values[positions[positions >= 0]])
    return taken


def _keep_rows(cells: Cells, keep: Mask, prune_categories: bool) -> Cells:
    values, categories = cells.values[keep], dict(cells.categories)
    for j in categories if prune_categories else ():  # a level of dropped rows alone is no level
        given = ~np.isnan(values[:, j])
        used, values[given, j] = np.unique(values[given, j], return_inverse=True)
        categories[j] = [categories[j][int(k)] for k in used]
    return Cells(values, categories, cells.unseen)
