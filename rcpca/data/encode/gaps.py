"""The blocks' cells with their rows in one order, and the option `na` applied to the rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcpca._linalg import Mask, Positions, dense
from rcpca._text import count, listing, show
from rcpca.data.backends.kinds import is_lazy, is_streamed, refuse_if_lazy
from rcpca.data.containers import UserTable
from rcpca.data.copies import check_copy
from rcpca.data.encode.columns import NO_VALUE, Cells, read_cells
from rcpca.data.rows import Gaps, Rows
from rcpca.data.schema import Encoding
from rcpca.errors import DataError
from rcpca.spec.model import Model, changing_gaps
from rcpca.spec.options import fills_gaps
from rcpca.spec.values import quote

# What follows a remedy that is given for new rows.
NEEDS_A_FIT = " Any change to the spec takes a new fit."


def aligned_cells(
    name: str, table: UserTable, positions: Positions | None, known: Encoding | None, model: Model
) -> Cells:
    """Read a block, by the `known` encoding of a fit, and put its rows at these `positions`."""
    cells = read_cells(name, table, None if known is None else known.categories)
    holes, missing = None, _missing(name, table, cells.values, model)
    if missing is not None:
        if name in changing_gaps(model):  # only a row that lacks the block is sure to lack it still
            missing = missing & missing.all(axis=1, keepdims=True)
            cells = replace(cells, has_later_gaps=True)
        _check_gaps(name, table, missing, model, training=known is None)
        holes = missing.sum(axis=1) if missing.any() else None
    if positions is None:
        return cells if holes is None else replace(cells, holes=holes)
    refuse_if_lazy(cells.values, f"Matching rows that differ from block to block ({show(name)})")
    holes = np.zeros(len(table.rows), np.intp) if holes is None else holes
    holes = np.append(holes, len(table.columns))[positions]  # the last is for an absent row
    values = _take_rows(cells.values, positions)
    return replace(cells, values=values, holes=holes if holes.any() else None)


def apply_na(
    rows: Rows, cells: Mapping[str, Cells], absent: Mask, never_filled: Mapping[str, Mask], na: str
) -> Rows:
    """Return the rows that are kept, and what they lack. `absent` ones are not in every block.

    `never_filled` has the rows to leave out whatever `na` says, by the place of their gap.
    """
    labels, warnings = rows.labels, list(rows.warnings)
    kept = np.ones(len(rows), dtype=bool)
    for where, lacking in never_filled.items():
        if lacking.any():
            kept &= ~lacking
            warnings.append(never_imputed(na, where, labels[lacking]))
    holes = {name: each.holes * kept for name, each in cells.items() if each.holes is not None}
    gaps = None
    if counts := {name: int(found.sum()) for name, found in holes.items() if found.any()}:
        in_each_row = np.sum(list(holes.values()), axis=0)
        gaps = Gaps(counts, int(np.sum(absent & kept)), labels[in_each_row > 0])
        width = sum(each.values.shape[1] for each in cells.values())
        if na == "drop":
            kept &= in_each_row == 0
        else:
            check_no_empty_row(labels[in_each_row == width])
    if kept.all():
        return replace(rows, gaps=gaps)
    left_out = pd.Series(~kept, labels)
    return replace(rows, labels=labels[kept], gaps=gaps, warnings=warnings, left_out=left_out)


def kept_rows(cells: Cells, kept: Mask, training: bool) -> Cells:
    """Return the cells of some rows. In training, a level of the other rows alone is no level."""
    values, categories = cells.values[kept], dict(cells.categories)
    if training:
        for j, levels in cells.categories.items():
            given = ~np.isnan(values[:, j])
            used, values[given, j] = np.unique(values[given, j], return_inverse=True)
            categories[j] = [levels[int(k)] for k in used] or [NO_VALUE]
    return replace(cells, values=values, categories=categories, holes=None)


def about_missing(name: str, rows: pd.Index, columns: pd.Index, missing: Mask) -> str:
    """Return the message that refuses a block's gaps."""
    block = quote(name)
    return (
        f"{_first(name, rows, columns, missing)} is missing (NaN){_more(missing)}.\nFill it in, or "
        "use na=drop to keep the complete rows, or na=model to estimate the missing cells. For "
        f"values below a limit of detection, write censored({block}); "
        f"prevalent({block}, share=0.8) leaves out the emptiest columns."
    )


def never_imputed(na: str, where: str, rows: pd.Index) -> str:
    """Return the warning of rows that are left out whatever `na` says."""
    return (
        f"na={na} left out {count(len(rows), 'row')} with a gap {where}, which is never imputed: "
        f"{listing(rows)}."
    )


def check_no_empty_row(empty: pd.Index) -> None:
    """Refuse any rows that have no value at all."""
    if len(empty):
        raise DataError(
            f"no block has any value for the row {listing(empty)}, so there is nothing to impute "
            "from. Remove such rows."
        )


def _missing(name: str, table: UserTable, values: Any, model: Model) -> Mask | None:
    """Return which cells are missing, if any is, or refuse an infinite one."""
    # Dask input is checked when its means are taken, to save a pass.
    if is_lazy(values) or values.dtype.kind != "f":
        return None
    with np.errstate(all="ignore"):  # one product finds any NaN or infinity, with no temporary
        finite = np.isfinite(values @ np.ones(values.shape[1], values.dtype))
    if finite.all():
        return None
    rows, na = table.rows, model.options.na
    is_refused = is_streamed(values) and na == "error" and name not in changing_gaps(model)
    if is_refused:  # too large to copy: take the first bad row
        first = slice(finite.argmin(), finite.argmin() + 1)
        rows, values = rows[first], values[first]
    elif is_streamed(values):
        check_copy(len(rows), {name: len(table.columns)}, f"na={na}")
    values = dense(values)
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"{_first(name, rows, table.columns, infinite)} is infinite{_more(infinite)}. Replace "
            "it with a number or NaN; a logarithm of 0 or a division by 0 is the usual cause."
        )
    missing = np.isnan(values)
    if is_refused and missing.any():
        raise DataError(about_missing(name, rows, table.columns, missing))
    return np.asarray(missing) if missing.any() else None


def _check_gaps(name: str, table: UserTable, missing: Mask, model: Model, training: bool) -> None:
    """Refuse an empty column that cannot be set aside, and any gap if `na` does."""
    na, empty = model.options.na, table.columns[np.flatnonzero(missing.all(axis=0))]
    is_set_aside = fills_gaps(na) and name != model.response and not missing.all()
    if training and len(missing) > 1 and len(empty) and not is_set_aside:
        raise DataError(
            f"block {show(name)}, column {listing(empty)} has no value, from row "
            f"{show(table.rows[0])} on. Leave it out, as prevalent({quote(name)}) does; if it "
            "holds a workbook's formulas, open and save the workbook so that they are calculated."
        )
    if na == "error" and missing.any():
        message = about_missing(name, table.rows, table.columns, missing)
        if name in changing_gaps(model):
            rows = listing(table.rows[np.flatnonzero(missing.any(axis=1))])
            message = (
                f"block {show(name)} has no value in the row {rows}, which no transform fills. Use "
                "na=drop to leave such rows out, or na=model to estimate them."
            )
        if not training:
            message += NEEDS_A_FIT
        if not training and missing.all(axis=1).any():
            message += " Rows that lack a whole block can be predicted in a call of their own."
        raise DataError(message)


def _first(name: str, rows: pd.Index, columns: pd.Index, mask: Mask) -> str:
    i, j = np.unravel_index(mask.argmax(), mask.shape)
    return f"block {show(name)}, column {show(columns[int(j)])}, row {show(rows[int(i)])}"


def _more(mask: Mask) -> str:
    others = int(mask.sum()) - 1
    return f", like {count(others, 'other cell')} of this block" if others else ""


def _take_rows(values: Any, positions: Any) -> Any:
    if (positions >= 0).all():
        return values[positions]
    taken = np.full((len(positions), values.shape[1]), np.nan)
    taken[positions >= 0] = dense(values[positions[positions >= 0]])
    return taken
