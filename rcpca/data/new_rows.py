"""New rows, put through what was learnt from the training rows."""

from dataclasses import dataclass, replace

import pandas as pd

from rcpca._linalg import Mask, slices
from rcpca._text import count, did_you_mean, listing, show
from rcpca.data import limits, streaming
from rcpca.data.containers import UserData, UserTable, as_user_data
from rcpca.data.gathering import gather
from rcpca.data.recipe import Recipe
from rcpca.engine import InMemory, Store
from rcpca.errors import DataError
from rcpca.spec.model import Model, terms_of


@dataclass(frozen=True)
class NewRows:
    """The preprocessed new rows, like `Training.x`.

    `moved` marks, for rows in one array, the cells of constant variables that have another value.
    """

    x: Store
    rows: pd.Index
    warnings: list[str]
    moved: Mask | None = None


def prepare_new(
    data: object, model: Model, recipe: Recipe, dense_for: str = "", allow_unseen: bool = False
) -> NewRows:
    """Find the fit's blocks and columns in `data` by name, and preprocess them as the fit did.

    `dense_for` names a function that needs them as one array. With `allow_unseen`, a level that
    the fit did not see gives a warning in place of an error.
    """
    user_data = as_user_data(_one_row(data) if isinstance(data, pd.Series) else data)
    tables = streaming.with_fixed_rows(_find_blocks(user_data, model, recipe))
    kinds = {streaming.kind_of(table.values) for table in tables.values()}
    if "Dask" in kinds and (dense_for or model.options.na != "error"):
        raise streaming.unsupported(dense_for or f"na={model.options.na}")
    streams = kinds != {None} and recipe.imputer is None and not dense_for
    if not streams:
        limits.check_copy(
            max(len(table.rows) for table in tables.values()), recipe.widths, dense_for
        )
    gathered = gather(tables, model.options.na, recipe.encodings)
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
        return NewRows(
            streaming.store(blocks, recipe.places, recipe.scaling), gathered.rows, warnings
        )
    x = gathered.side_by_side(recipe.encodings)
    moved = recipe.scaling.moved(x)
    return NewRows(
        InMemory(recipe.scaling.apply(x, recipe.imputer)), gathered.rows, warnings, moved
    )


def _find_blocks(user_data: UserData, model: Model, recipe: Recipe) -> dict[str, UserTable]:
    defined = {
        name: bool(t.selections) for name, t in zip(model.blocks, terms_of(model), strict=True)
    }
    flat, widths = user_data.flat, [len(each.columns) for each in recipe.encodings.values()]
    if (
        flat
        and not flat.has_columns
        and not any(defined.values())
        and len(flat.columns) == sum(widths)
    ):
        # Columns without names can only be the blocks side by side, in order.
        parts = (flat.take(range(place.start, place.stop)) for place in slices(widths))
        user_data = UserData(dict(zip(defined, parts, strict=True)))
    if user_data.flat is not None:
        _check_flat_is_clear(recipe, defined)
    elif absent := [b for b in defined if b not in user_data.blocks and not defined[b]]:
        unused = user_data.blocks.keys() - defined
        raise DataError(
            f"the new data lacks the block {listing(absent)}{did_you_mean(absent[0], unused)} "
            f"It needs {listing(defined, 8)}."
        )
    tables = {}
    for name, encoding in recipe.encodings.items():
        wanted = [str(label) for label in encoding.columns]
        block = encoding.origin if encoding.origin in user_data.blocks else name
        if block in user_data.blocks:
            table = _as_rows(user_data.table(block), user_data.blocks[block], wanted)
        else:
            table = max(user_data.tables.values(), key=lambda t: len(set(wanted) & set(t.names)))
        by_position = not table.has_columns and user_data.flat is None
        if by_position and not defined[name]:  # a defined block may have reordered its columns
            tables[name] = _by_position(name, table, encoding.columns)
        else:
            tables[name] = _by_name(name, table, encoding.columns)
    return tables


def _check_flat_is_clear(recipe: Recipe, defined: dict[str, bool]) -> None:
    owners: dict[str, str] = {}
    for name, encoding in recipe.encodings.items():
        for column in map(str, encoding.columns):
            other = owners.setdefault(column, name)
            if other != name and not (defined[name] and defined[other]):
                raise DataError(
                    f"the new data is one flat table, and blocks {show(other)} and {show(name)} "
                    f"both have a column {show(column)}. Pass a mapping of block names to tables."
                )


def _by_position(name: str, table: UserTable, columns: pd.Index) -> UserTable:
    if len(table.columns) != len(columns):
        raise DataError(
            f"new block {show(name)} has {count(len(table.columns), 'column')} without names, and "
            f"the fit has {len(columns):,}. Pass those columns in order, or a DataFrame."
        )
    return replace(table, columns=columns, has_columns=True)


def _by_name(name: str, table: UserTable, columns: pd.Index) -> UserTable:
    if table.columns.equals(columns):
        return table
    wanted = [str(label) for label in columns]
    places = {column: j for j, column in enumerate(table.names)}
    if absent := [column for column in wanted if column not in places]:
        raise DataError(
            f"new block {show(name)} lacks the column {listing(absent, 8)}"
            f"{did_you_mean(absent[0], places.keys() - wanted)} It needs every column of the fit."
        )
    needed = set(wanted)
    if repeated := [c for j, c in enumerate(table.names) if places[c] != j and c in needed]:
        raise DataError(
            f"new block {show(name)} has more than one column called {listing(repeated)}. Keep one."
        )
    return table.take([places[column] for column in wanted])


def _as_rows(table: UserTable, raw: object, wanted: list[str]) -> UserTable:
    """Take a Series or a vector that runs along the variables as one row."""
    if isinstance(raw, pd.Series) and not set(wanted) <= set(table.names):
        if set(wanted) & {str(label) for label in raw.index}:
            frame = _one_row(raw)
            return UserTable(frame, frame.index, frame.columns)
    elif getattr(raw, "ndim", 2) == 1 and len(table.rows) == len(wanted) > 1:
        return UserTable(table.values.T, table.columns, table.rows, False, False)
    return table


def _one_row(cells: pd.Series) -> pd.DataFrame:
    return cells.to_frame().T.infer_objects()
