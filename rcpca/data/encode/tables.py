"""`encode`: the selected tables checked, matched by row, and written as numbers side by side."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca._text import count, listing, show
from rcpca.data import limits
from rcpca.data.align.tables import align, positions_beside
from rcpca.data.backends.source import (
    Source,
    computed_with_labels,
    stay_as_they_are,
    with_fixed_rows,
)
from rcpca.data.blocks import Blocks
from rcpca.data.containers import Tables, UserTable
from rcpca.data.encode import context as beside
from rcpca.data.encode import matrices
from rcpca.data.encode.columns import Cells, read_cells
from rcpca.data.encode.gaps import aligned_cells, apply_na, kept_rows
from rcpca.data.rows import Rows
from rcpca.data.schema import Encoding, Schema
from rcpca.errors import DataError
from rcpca.spec.model import Model
from rcpca.spec.options import fills_gaps

# So many cells stay in the processor's cache.
_CACHED = 50_000

_NO_VARIABLES = Encoding(pd.Index([], dtype=object), {}, np.empty(0), None)


def encode(
    selected: Tables,
    model: Model,
    dense_for: str | None,
    known: Schema | None = None,
    allow_unseen: bool = False,
) -> Blocks:
    """Return training rows as Blocks; or new rows, which are read by the `known` schema of a fit.

    `dense_for` names anything that needs them as one array. With `allow_unseen`, a level that the
    fit did not see gives a warning in place of an error.
    """
    streams = stay_as_they_are(selected.blocks, dense_for, model)
    tables = with_fixed_rows(selected.blocks)
    if known is None:
        limits.check_tables(tables, model, streams)
    given = matrices.read(tables, model, training=known is None)
    # A matrix goes through the matching as a column of its rows' positions.
    matched = tables | {name: matrices.as_positions(tables[name]) for name in given}
    rows, cells, frames = _match(replace(selected, blocks=matched), model, known)
    context, groups, covariates = beside.read(frames, selected.beside, model, known)
    positions = {name: matrices.rows_at(name, cells[name].values, rows.labels) for name in given}

    if known is None:
        encodings = {name: _encoding(table, cells[name]) for name, table in matched.items()}
        encodings |= dict.fromkeys(given, _NO_VARIABLES)
        columns = {name: matrices.encoding_of(tables[name], positions[name]) for name in given}
        schema = Schema(encodings, columns, groups, covariates)
        given = {name: matrix[:, positions[name]] for name, matrix in given.items()}
        limits.check_encoded(schema, rows, context, tables, model, streams)
        beside.check_groups(model, context, groups or [])
        _check_distinct(encodings, matched)
    else:
        schema = known
        rows.warnings.extend(_about_new_rows(rows, cells, model.options.na, allow_unseen))
        rows.warnings.extend(beside.about_new_levels(frames, known, allow_unseen))
        rows.warnings.extend(beside.about_new_groups(context, groups, known, allow_unseen))
        rows.warnings.extend(selected.doubts)

    rows = replace(rows, groups=context.groups, weights=context.weights, subjects=context.subjects)
    has_later_gaps = any(each.has_later_gaps for each in cells.values())
    if streams and len(rows) and not has_later_gaps:
        arrays = [_as_it_came(cells[name], schema.encodings[name]) for name in tables]
        source = Source.of(arrays, schema, [table.rows for table in tables.values()])
        return Blocks(np.empty((len(rows), 0)), schema, rows, context, source=source)
    values, gaps = _side_by_side(cells, schema, len(rows)), None
    if has_later_gaps or (rows.gaps is not None and fills_gaps(model.options.na)):
        gaps = np.isnan(values)
        observed = schema.observed(gaps) if fills_gaps(model.options.na) else None
        rows = replace(rows, observed=observed)
    apart = {name: matrix[positions[name]] for name, matrix in given.items()}
    return Blocks(values, schema, rows, context, gaps, apart)


def encode_beside(name: str, table: UserTable, encoding: Encoding, new: Blocks) -> Array:
    """Return one more block's variables in each of the new rows; NaN for a gap.

    It is read apart from the predictors, so that not even its gaps can change their rows.
    """
    table = computed_with_labels(table, name)
    cells = read_cells(name, table, encoding.categories)
    for error in cells.unseen.values():
        raise error
    values = np.full((len(table.rows) + 1, encoding.width), np.nan)  # the last is for absent rows
    encoding.write(cells.values, values[:-1])
    values[~np.isfinite(values)] = np.nan
    return values[positions_beside(new.rows, new.schema.names[0], name, table)]


def _match(
    selected: Tables, model: Model, known: Schema | None
) -> tuple[Rows, dict[str, Cells], beside.Frames]:
    """Return the rows that are kept, and row for row the cells of each block and table beside."""
    tables, na = selected.blocks, model.options.na
    alignment, lead = align(tables, allow_absent=na != "error"), next(iter(tables))
    rows = Rows(
        alignment.rows.copy(deep=True),
        labelled=any(table.has_rows for table in tables.values()),
        warnings=[alignment.warning] if alignment.warning else [],
        label_warning=tables[lead].label_warning,
    )
    frames = beside.match(selected.beside, rows, lead)
    incomplete = beside.incomplete(frames, len(rows), known, na)
    encodings = {} if known is None else known.encodings
    cells = {
        name: aligned_cells(name, table, alignment.positions[name], encodings.get(name), model)
        for name, table in tables.items()
    }
    never_filled = {}
    # A response would be imputed from the very blocks that are to predict it.
    if lead == model.response and fills_gaps(na) and (holes := cells[lead].holes) is not None:
        never_filled["in the response"] = holes > 0
    named = "a group, a subject" if model.options.subject else "a group"
    never_filled[f"in {named} or a covariate"] = incomplete
    rows = apply_na(rows, cells, alignment.absent, never_filled, na)
    if known is None:
        limits.check_rows(len(rows), len(rows.given) - len(rows) if na == "drop" else 0)
    if known is None and model.options.series:
        _check_order_is_known(rows, tables)
    if rows.left_out is not None:
        cells = {name: kept_rows(each, rows.kept, known is None) for name, each in cells.items()}
        frames = {key: frame.iloc[np.flatnonzero(rows.kept)] for key, frame in frames.items()}
    return rows, cells, frames


def _check_order_is_known(rows: Rows, tables: Mapping[str, UserTable]) -> None:
    """The rows that the first labelled block lacks come last, whatever their time."""
    name = next((name for name, table in tables.items() if table.has_rows), None)
    if name is not None and len(lacking := rows.labels[~rows.labels.isin(tables[name].rows)]):
        raise DataError(
            f"series=true takes the order of time from block {show(name)}, which lacks the row "
            f"{listing(lacking)}. Give it such rows in their places, with empty cells."
        )


def _encoding(table: UserTable, cells: Cells) -> Encoding:
    return Encoding(table.own_columns, cells.categories, table.rounding, table.origin)


def _check_distinct(encodings: Mapping[str, Encoding], tables: Mapping[str, UserTable]) -> None:
    for name, encoding in encodings.items():
        labels = tables[name].columns
        if encoding.categories and not labels.has_duplicates:
            labels = encoding.variables
        if labels.has_duplicates:
            raise DataError(
                f"block {show(name)} has more than one column called "
                f"{listing(labels[labels.duplicated()].unique())}. Give each its own name."
            )


def _about_new_rows(
    rows: Rows, cells: Mapping[str, Cells], na: str, allow_unseen: bool
) -> list[str]:
    warnings = [rows.label_warning] if rows.label_warning else []
    for each in cells.values():
        warnings += each.about_unseen_levels(allow_unseen)
    if na == "drop" and rows.gaps is not None:
        dropped = rows.gaps.rows
        warnings.append(f"na=drop left out {count(len(dropped), 'new row')}: {listing(dropped)}.")
    return warnings


def _as_it_came(cells: Cells, encoding: Encoding) -> object:
    """Return a block's variables. Only one with categories is written out."""
    if not encoding.categories:
        return cells.values
    return encoding.write(cells.values, np.empty((len(cells.values), encoding.width)))


def _side_by_side(cells: Mapping[str, Cells], schema: Schema, n: int) -> Array:
    # The engine works block by block, so by columns is quicker. But to turn a large array that lies
    # by rows would cost more than it saves.
    arrays = [each.values for each in cells.values() if isinstance(each.values, np.ndarray)]
    by_rows = sum(a.size for a in arrays if a.strides[0] > a.strides[1] and a.size > _CACHED)
    width = schema.places[-1].stop
    x = np.empty((n, width), order="F" if 2 * by_rows < n * width else "C")
    for (name, encoding), place in zip(schema.encodings.items(), schema.places, strict=True):
        if encoding.width:
            encoding.write(cells[name].values, x[:, place])
    return x
