"""New rows, put through what was learnt from the training rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import count, listing
from rcpca.data import limits, streaming
from rcpca.data.alignment import align
from rcpca.data.columns import read_cells
from rcpca.data.containers import UserTable
from rcpca.data.gathering import Offered, gather
from rcpca.data.recipe import Recipe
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
    warnings: list[str]
    moved: Mask | None = None


def prepare_new(
    tables: Mapping[str, UserTable],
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
    recipe, tables = whole.of_blocks(given), streaming.with_fixed_rows(tables)
    kinds = {streaming.kind_of(table.values) for table in tables.values()}
    if "Dask" in kinds and (dense_for or na != "error"):
        raise streaming.unsupported(dense_for or f"na={na}")
    streams = kinds != {None} and recipe.imputer is None and not dense_for
    if not streams:
        limits.check_copy(
            max(len(table.rows) for table in tables.values()), recipe.widths, dense_for
        )
    gathered = gather(tables, na, recipe.encodings)
    warnings = [warning for warning in (gathered.warning, gathered.label_warning) if warning]
    for error in gathered.unseen_categories():
        if not allow_unseen:
            raise error
        fault = str(error).partition("\n")[0]
        warnings.append(f"In the new rows, {fault} It counts as none of the known levels.")
    if recipe.imputer is None and gathered.gaps is not None:
        dropped = gathered.gaps.rows
        warnings.append(f"na=drop left out {count(len(dropped), 'new row')}: {listing(dropped)}.")
    if streams and len(gathered.rows):
        blocks = streaming.own_copies(gathered.encoded(recipe.encodings))
        store = streaming.store(blocks, recipe.places, recipe.scaling)
        return NewRows(store, given, recipe, gathered.rows, gathered.offered, warnings)
    x = gathered.side_by_side(recipe.encodings)
    moved = recipe.scaling.moved(x)
    store = InMemory(recipe.scaling.apply(x, recipe.imputer))
    return NewRows(store, given, recipe, gathered.rows, gathered.offered, warnings, moved)


def observed_beside(name: str, table: UserTable, whole: Recipe, new: NewRows) -> Array:
    """Return a block's variables in each of the new rows, in their own units; NaN for a gap.

    It is read apart from the predictors, so that not even its gaps can change their rows.
    """
    (table,) = streaming.with_fixed_rows({name: table}).values()
    if streaming.kind_of(table.values) == "Dask":
        table = replace(table, values=table.values.compute())
    encoding = whole.encodings[name]
    cells = read_cells(name, table, encoding.categories)
    for error in cells.unseen.values():
        raise error
    values = np.full((len(table.rows) + 1, encoding.width), np.nan)  # the last is for absent rows
    encoding.write(cells.values, values[:-1])
    values[~np.isfinite(values)] = np.nan
    # Rows that na=drop left out take part in the matching, since it may go by position.
    offered, other = new.offered, next(iter(new.recipe.encodings))
    ours = UserTable(None, offered.labels, pd.Index([]), has_rows=offered.labelled)
    positions = align({other: ours, name: table}, allow_absent=True).positions[name]
    values = (values if positions is None else values[positions])[: len(offered.labels)]
    return values[offered.kept]
