"""New rows, put through what was learnt from the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import count, listing
from rcpca.data import limits, streaming
from rcpca.data.containers import UserTable
from rcpca.data.context import Context
from rcpca.data.encode.columns import read_cells
from rcpca.data.encode.context import ContextReader, ContextTables, about_new_groups
from rcpca.data.encode.gaps import Gathered, Matched, Offered, gather, positions_beside
from rcpca.data.encode.matrices import (
    as_positions,
    check_signs,
    naming_the_row,
    numbers_of,
    rows_at,
)
from rcpca.data.recipe import Recipe
from rcpca.data.schema import Encoding
from rcpca.engine import InMemory, Store


@dataclass(frozen=True)
class NewRows:
    """The preprocessed new rows, like `Training.x`, of some of the fit's blocks.

    Attributes
    ----------
    given : the positions of those blocks in the fit.
    recipe : is of those blocks alone, so it tells where each lies in x.
    moved : for rows in one array, the cells of constant variables that have another value.
    """

    x: Store
    given: list[int]
    recipe: Recipe
    rows: pd.Index
    offered: Offered
    context: Context
    warnings: list[str]
    moved: Mask | None = None


def prepare_new(
    tables: Mapping[str, UserTable],
    beside: ContextTables,
    whole: Recipe,
    na: str,
    dense_for: str = "",
    allow_unseen: bool = False,
) -> NewRows:
    """Preprocess the tables of some blocks as the fit did. The other blocks play no part.

    `dense_for` names a function that needs them as one array. With `allow_unseen`, a level that
    the fit did not see gives a warning in place of an error.
    """
    given = [b for b, name in enumerate(whole.encodings) if name in tables]
    recipe, kinds = whole.of_blocks(given), {streaming.kind_of(t.values) for t in tables.values()}
    if not recipe.only_scales:
        dense_for = dense_for or "A fit with a kernel, groups or covariates"
    if "Dask" in kinds and (dense_for or na != "error"):
        raise streaming.unsupported(dense_for or f"na={na}")
    tables, streams = (
        streaming.with_fixed_rows(tables),
        kinds != {None} and recipe.imputer is None and not dense_for,
    )
    if not streams:
        n = max(len(table.rows) for table in tables.values())
        widths = (place.stop - place.start for place in recipe.columns)
        limits.check_copy(n, dict(zip(recipe.encodings, widths, strict=True)), dense_for)
    matched = Matched.of(
        {**tables, **{name: as_positions(tables[name]) for name in recipe.matrices}}, na
    )
    reader = ContextReader(beside, matched.offered, recipe.context)
    gathered = gather(matched, recipe.encodings, incomplete=reader.incomplete(na))
    context, encoding = reader.read(gathered.offered.kept)
    warnings = _remarks(gathered, recipe, allow_unseen)
    if note := about_new_groups(context, encoding.groups or [], len(recipe.context.groups or [])):
        warnings.append(note)
    rows, offered = gathered.rows, gathered.offered
    if streams and len(rows):
        blocks = streaming.own_copies(gathered.encoded(recipe.encodings))
        store = streaming.store(blocks, recipe.places, recipe.scaling)
        return NewRows(store, given, recipe, rows, offered, context, warnings)
    names, against = list(recipe.encodings), {}
    for b, kernel in recipe.kernels.items():
        if kernel.kind.is_given:
            kept = rows_at(names[b], gathered.cells[names[b]].values, rows)
            against[b] = numbers_of(names[b], tables[names[b]], kernel.kind.name)[kept]
    x = gathered.side_by_side(recipe.encodings)
    check_signs(
        x, recipe.places, {b: kernel.kind for b, kernel in recipe.kernels.items()}, names, rows
    )
    moved = recipe.scaling.moved(x) if recipe.adjustment is None else None
    with naming_the_row(names, rows):
        columns = recipe.apply(x, replace(context, matrices=against))
    return NewRows(InMemory(columns), given, recipe, rows, offered, context, warnings, moved)


def _remarks(gathered: Gathered, recipe: Recipe, allow_unseen: bool) -> list[str]:
    warnings = [warning for warning in (gathered.warning, gathered.label_warning) if warning]
    for error in gathered.unseen_categories():
        if not allow_unseen:
            raise error
        fault = str(error).partition("\n")[0]
        warnings.append(f"In the new rows, {fault} It counts as none of the known levels.")
    if recipe.imputer is None and gathered.gaps is not None:
        dropped = gathered.gaps.rows
        warnings.append(f"na=drop left out {count(len(dropped), 'new row')}: {listing(dropped)}.")
    return warnings


def observed_beside(name: str, table: UserTable, encoding: Encoding, new: NewRows) -> Array:
    """Return a block's variables in each of the new rows, in their own units; NaN for a gap.

    It is read apart from the predictors, so that not even its gaps can change their rows.
    """
    (table,) = streaming.with_fixed_rows({name: table}).values()
    if streaming.kind_of(table.values) == "Dask":
        table = replace(table, values=table.values.compute())
    cells = read_cells(name, table, encoding.categories)
    for error in cells.unseen.values():
        raise error
    values = np.full((len(table.rows) + 1, encoding.width), np.nan)  # the last is for absent rows
    encoding.write(cells.values, values[:-1])
    values[~np.isfinite(values)] = np.nan
    # Rows that na=drop left out take part in the matching, since it may go by position.
    return values[positions_beside(new.offered, name, table)[new.offered.kept]]
