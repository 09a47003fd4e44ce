"""Encode the selected tables as `Blocks`, in the same way for training rows and new rows.

`encode` aligns the rows, converts each table to numbers, applies the option `na` to the rows with
missing values, and writes the one-hot encoded blocks side by side. Imputation comes later, in
`rcpca.preprocess`. A parameter `fit_schema` is None for training rows, and is the schema of the fit
for new rows.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, to_dense
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data import covariates, limits
from rcpca.data.alignment import align_rows, locate_rows
from rcpca.data.backends.source import StreamingSource, can_stream, compute_table, pin_row_order
from rcpca.data.blocks import Blocks
from rcpca.data.containers import SelectedTables, UserTable, is_lazy, is_streamed
from rcpca.data.conversion import (
    EMPTY_LEVEL,
    NumericTable,
    convert_matrix,
    convert_table,
    convert_training_matrix,
)
from rcpca.data.rows import MissingCounts, Rows
from rcpca.data.schema import Encoding, Schema
from rcpca.errors import DataError
from rcpca.spec.model import Model, find_deferred_missing_blocks, get_kernel_terms
from rcpca.spec.options import PRECOMPUTED_KERNELS, imputes_missing
from rcpca.spec.values import quote_name

# Appended to an error about new rows whose remedy is a change to the spec.
REFIT_ADVICE = " Any change to the spec takes a new fit."

# An array with this many elements fits in the processor's cache, and is cheap to transpose.
_MAX_CACHED_SIZE = 50_000

# The encoding of a block that is a precomputed matrix, which has no variables.
_EMPTY_ENCODING = Encoding(pd.Index([], dtype=object), {}, np.empty(0), None)


def encode(
    selected: SelectedTables,
    model: Model,
    dense_reason: str | None,
    fit_schema: Schema | None = None,
    allow_unseen: bool = False,
) -> Blocks:
    """Encode training rows, or new rows by the `fit_schema`.

    `dense_reason` names the option or function that needs the data as one dense array, if any does.
    With `allow_unseen`, a level that the fit did not see, or a new group with too few rows to be
    centred, gives a warning instead of an error.
    """
    na = model.options.na
    is_streaming = can_stream(selected.blocks, dense_reason, model)
    tables = pin_row_order(selected.blocks)
    if fit_schema is None:
        limits.check_table_sizes(tables, model, is_streaming)

    # A precomputed matrix goes through the alignment as a single column of its row positions.
    matrices = _convert_matrices(tables, model, is_training=fit_schema is None)
    tables_to_align = tables | {name: _make_position_table(tables[name]) for name in matrices}
    rows, numeric_tables, frames = _align_and_convert(
        tables_to_align, selected.covariate_tables, model, fit_schema
    )
    context, group_labels, covariate_encodings = covariates.encode_covariates(
        frames, selected.covariate_tables, model, fit_schema
    )
    matrix_rows = {name: _get_matrix_rows(name, numeric_tables[name], rows) for name in matrices}

    if fit_schema is None:
        encodings, matrix_encodings = _make_encodings(tables, numeric_tables, matrix_rows)
        schema = Schema(encodings, matrix_encodings, group_labels, covariate_encodings)
        matrices = {name: matrix[:, matrix_rows[name]] for name, matrix in matrices.items()}
        limits.check_encoded_sizes(schema, rows, context, tables, model, is_streaming)
        covariates.check_group_sizes(model, context, group_labels or [])
        _check_unique_variables(encodings, tables_to_align)
    else:
        schema = fit_schema
        warnings = _check_new_rows(rows, numeric_tables, na, allow_unseen)
        warnings += covariates.check_unseen_covariate_levels(frames, schema, allow_unseen)
        warnings += covariates.check_unseen_groups(context, group_labels, schema, allow_unseen)
        rows.warnings.extend([*warnings, *selected.warnings])
    rows = replace(rows, groups=context.groups, weights=context.weights, subjects=context.subjects)

    has_deferred_missing = any(table.has_deferred_missing for table in numeric_tables.values())
    if is_streaming and len(rows) and not has_deferred_missing:
        arrays = [_expand_levels(numeric_tables[name], schema.encodings[name]) for name in tables]
        row_labels = [table.rows for table in tables.values()]
        source = StreamingSource.from_arrays(arrays, schema, row_labels)
        return Blocks(np.empty((len(rows), 0)), schema, rows, context, source=source)

    values = _concatenate_blocks(numeric_tables, schema, len(rows))
    missing = None
    if has_deferred_missing or (rows.missing_counts is not None and imputes_missing(na)):
        missing = np.isnan(values)
        observed_blocks = schema.find_observed_blocks(missing) if imputes_missing(na) else None
        rows = replace(rows, observed_blocks=observed_blocks)
    kernel_inputs = {name: matrix[matrix_rows[name]] for name, matrix in matrices.items()}
    return Blocks(values, schema, rows, context, missing, kernel_inputs)


def encode_target(name: str, table: UserTable, encoding: Encoding, predictors: Blocks) -> Array:
    """Encode the observed values of a block that is to be predicted, in the rows of `predictors`.

    Missing and infinite values and absent rows are NaN. The block is encoded separately so that its
    missing values cannot affect which rows the predictors have.
    """
    table = compute_table(table, name)
    numeric = convert_table(name, table, encoding.categories)
    if numeric.unseen_level_errors:
        raise next(iter(numeric.unseen_level_errors.values()))
    # The extra last row stays NaN. It is where the position -1 of an absent row points.
    values = np.full((len(table.rows) + 1, encoding.n_variables), np.nan)
    encoding.write_variables(numeric.values, values[:-1])
    values[~np.isfinite(values)] = np.nan
    return values[locate_rows(predictors.rows, predictors.schema.block_names[0], name, table)]


def _align_and_convert(
    tables: Mapping[str, UserTable],
    covariate_tables: Mapping[tuple[str, str], UserTable],
    model: Model,
    fit_schema: Schema | None,
) -> tuple[Rows, dict[str, NumericTable], covariates.CovariateFrames]:
    """Return the rows that `na` retains, and the blocks and covariate tables in those rows."""
    na = model.options.na
    is_training = fit_schema is None
    first_block = next(iter(tables))
    alignment = align_rows(tables, allow_absent=na != "error")
    rows = Rows(
        alignment.rows.copy(deep=True),
        has_labels=any(table.has_row_labels for table in tables.values()),
        warnings=[alignment.warning] if alignment.warning else [],
        label_warning=tables[first_block].label_warning,
    )
    frames = covariates.align_covariates(covariate_tables, rows, first_block)
    lacks_covariate = covariates.find_incomplete_rows(frames, len(rows), fit_schema, na)
    fit_encodings = {} if fit_schema is None else fit_schema.encodings
    numeric_tables = {
        name: _convert_block(name, table, alignment.positions[name], fit_encodings.get(name), model)
        for name, table in tables.items()
    }

    unimputable_rows = {}
    # A response is never imputed, because that would use the very blocks that are to predict it.
    lacks_response = np.zeros(len(rows), dtype=bool)
    n_missing = numeric_tables[first_block].n_missing
    if first_block == model.response and n_missing is not None:
        lacks_response = n_missing > 0
    if imputes_missing(na):
        unimputable_rows["in the response"] = lacks_response
    groupings = "a group, a subject" if model.options.subject else "a group"
    unimputable_rows[f"in {groupings} or a covariate"] = lacks_covariate
    rows = _apply_na_option(rows, numeric_tables, alignment.is_absent, unimputable_rows, na)

    if is_training:
        limits.check_min_rows(rows, int(np.sum(lacks_response | lacks_covariate)))
        if model.options.series:
            _check_time_order(rows, tables)
    if rows.is_dropped is not None:
        numeric_tables = {
            name: _retain_rows(numeric, rows.is_retained, is_training)
            for name, numeric in numeric_tables.items()
        }
        frames = {
            key: frame.iloc[np.flatnonzero(rows.is_retained)] for key, frame in frames.items()
        }
    return rows, numeric_tables, frames


def _convert_block(
    name: str,
    table: UserTable,
    positions: Indices | None,
    fit_encoding: Encoding | None,
    model: Model,
) -> NumericTable:
    """Convert a block to numbers, count its missing values, and reorder its rows by `positions`."""
    numeric = convert_table(name, table, None if fit_encoding is None else fit_encoding.categories)
    missing = _find_missing_values(name, table, numeric.values, model)
    n_missing = None
    if missing is not None:
        if name in find_deferred_missing_blocks(model):
            # Only a row without any value is certain to be incomplete after the transforms too.
            missing = missing & missing.all(axis=1, keepdims=True)
            numeric = replace(numeric, has_deferred_missing=True)
        _check_missing_values(name, table, missing, model, is_training=fit_encoding is None)
        n_missing = missing.sum(axis=1) if missing.any() else None
    if positions is None:
        return numeric if n_missing is None else replace(numeric, n_missing=n_missing)

    feature = f"Matching rows that differ from block to block ({quote_label(name)})"
    limits.check_not_lazy(numeric.values, feature)
    if n_missing is None:
        n_missing = np.zeros(len(table.rows), np.intp)
    # An absent row has the position -1, and lacks every column.
    n_missing = np.append(n_missing, len(table.columns))[positions]
    values = _reindex_rows(numeric.values, positions)
    return replace(numeric, values=values, n_missing=n_missing if n_missing.any() else None)


def _reindex_rows(values: Any, positions: Indices) -> Any:
    """Return the rows at `positions`, with a row of NaN for the position -1."""
    is_present = positions >= 0
    if is_present.all():
        return values[positions]
    reindexed = np.full((len(positions), values.shape[1]), np.nan)
    reindexed[is_present] = to_dense(values[positions[is_present]])
    return reindexed


def _make_encodings(
    tables: Mapping[str, UserTable],
    numeric_tables: Mapping[str, NumericTable],
    matrix_rows: Mapping[str, Indices],
) -> tuple[dict[str, Encoding], dict[str, Encoding]]:
    """Return the encodings of the training blocks, and those of the precomputed matrices."""
    encodings = {}
    matrix_encodings = {}
    for name, table in tables.items():
        if name in matrix_rows:
            # The matrix of new rows needs a column for each training row that was retained.
            columns = table.rows[matrix_rows[name]]
            matrix_encodings[name] = Encoding(columns, {}, np.zeros(len(columns)), table.origin)
            encodings[name] = _EMPTY_ENCODING
        else:
            categories = numeric_tables[name].categories
            columns = table.copy_column_labels()
            encodings[name] = Encoding(columns, categories, table.rounding_errors, table.origin)
    return encodings, matrix_encodings


def _expand_levels(numeric: NumericTable, encoding: Encoding) -> object:
    """Return a block's variables, without a copy unless it has categorical columns."""
    if not encoding.categories:
        return numeric.values
    return encoding.write_variables(
        numeric.values, np.empty((len(numeric.values), encoding.n_variables))
    )


def _concatenate_blocks(
    numeric_tables: Mapping[str, NumericTable], schema: Schema, n_rows: int
) -> Array:
    """Write the variables of all blocks side by side into one new array."""
    # The engine works block by block, so column-major order is quicker. But if most of the data is
    # in large row-major arrays, transposing them would cost more than it saves.
    row_major_size = 0
    for numeric in numeric_tables.values():
        array = numeric.values
        is_row_major = isinstance(array, np.ndarray) and array.strides[0] > array.strides[1]
        if is_row_major and array.size > _MAX_CACHED_SIZE:
            row_major_size += array.size
    n_variables = schema.block_slices[-1].stop
    is_mostly_row_major = 2 * row_major_size >= n_rows * n_variables
    values = np.empty((n_rows, n_variables), order="C" if is_mostly_row_major else "F")
    for (name, encoding), block_slice in zip(
        schema.encodings.items(), schema.block_slices, strict=True
    ):
        if encoding.n_variables:
            encoding.write_variables(numeric_tables[name].values, values[:, block_slice])
    return values


def _check_time_order(rows: Rows, tables: Mapping[str, UserTable]) -> None:
    """Reject a time series whose first labelled block lacks rows, which would be placed last."""
    name = next((name for name, table in tables.items() if table.has_row_labels), None)
    if name is None:
        return
    absent = rows.labels[~rows.labels.isin(tables[name].rows)]
    if len(absent):
        raise DataError(
            f"series=true takes the order of time from block {quote_label(name)}, which lacks the "
            f"row {join_labels(absent)}. Give it such rows in their places, with missing values."
        )


def _check_unique_variables(
    encodings: Mapping[str, Encoding], tables: Mapping[str, UserTable]
) -> None:
    """Reject a block with duplicate labels among its columns, or among its encoded variables."""
    for name, encoding in encodings.items():
        labels = tables[name].columns
        if encoding.categories and not labels.has_duplicates:
            labels = encoding.variable_labels
        if labels.has_duplicates:
            raise DataError(
                f"block {quote_label(name)} has more than one column called "
                f"{join_labels(labels[labels.duplicated()].unique())}. Give each its own name."
            )


def _check_new_rows(
    rows: Rows, numeric_tables: Mapping[str, NumericTable], na: str, allow_unseen: bool
) -> list[str]:
    """Return warnings about unreliable labels, unseen levels (if allowed) and dropped rows."""
    warnings = [rows.label_warning] if rows.label_warning else []
    for numeric in numeric_tables.values():
        warnings += numeric.check_unseen_levels(allow_unseen)
    if na == "drop" and rows.missing_counts is not None:
        warnings.append(format_dropped_rows_warning(rows.missing_counts.incomplete_rows))
    return warnings


# Missing values


def format_missing_value_error(name: str, rows: pd.Index, columns: pd.Index, missing: Mask) -> str:
    """Return the error message for a block that has missing values under na=error."""
    block = quote_name(name)
    return (
        f"{_format_first_location(name, rows, columns, missing)} is missing (NaN)"
        f"{_format_other_count(missing)}.\nSupply the value, or use na=drop to keep the complete "
        "rows, or na=model to impute the missing values. For values below a limit of detection, "
        f"write censored({block}); prevalent({block}, share=0.8) excludes the columns with the "
        "most missing values."
    )


def format_unimputable_warning(na: str, location: str, rows: pd.Index) -> str:
    """Return the warning for rows dropped for a missing value in a `location` that is not imputed.

    `location` is a phrase such as "in the response".
    """
    return (
        f"na={na} excluded {pluralize(len(rows), 'row')} with a missing value {location}, which is "
        f"never imputed: {join_labels(rows)}."
    )


def format_dropped_rows_warning(rows: pd.Index) -> str:
    """Return the warning for the new rows that na=drop excluded."""
    return f"na=drop excluded {pluralize(len(rows), 'new row')}: {join_labels(rows)}."


def check_no_empty_rows(empty_rows: pd.Index) -> None:
    """Raise a DataError if there are `empty_rows`: the labels of rows without any value."""
    if len(empty_rows):
        raise DataError(
            f"no block has any value for the row {join_labels(empty_rows)}, so there is nothing to "
            "impute from. Remove such rows."
        )


def _find_missing_values(name: str, table: UserTable, values: Any, model: Model) -> Mask | None:
    """Return a mask of the missing `values`, or None if there are none. Infinity is an error."""
    # Dask input is checked when its means are computed, which saves a pass over the data.
    if is_lazy(values) or values.dtype.kind != "f":
        return None
    with np.errstate(all="ignore"):  # row sums reveal NaN and infinity without a large temporary
        is_finite_row = np.isfinite(values @ np.ones(values.shape[1], values.dtype))
    if is_finite_row.all():
        return None
    rows = table.rows
    na = model.options.na
    is_streamed_error = (
        is_streamed(values) and na == "error" and name not in find_deferred_missing_blocks(model)
    )
    if is_streamed_error:  # the block may be too large to copy, so report on its first bad row
        first_row = slice(is_finite_row.argmin(), is_finite_row.argmin() + 1)
        rows = rows[first_row]
        values = values[first_row]
    elif is_streamed(values):
        limits.check_dense_memory(len(rows), {name: len(table.columns)}, f"na={na}")
    values = to_dense(values)
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"{_format_first_location(name, rows, table.columns, infinite)} is infinite"
            f"{_format_other_count(infinite)}. Replace it with a number or NaN; a logarithm of 0 "
            "or a division by 0 is the usual cause."
        )
    missing = np.isnan(values)
    if is_streamed_error and missing.any():
        raise DataError(format_missing_value_error(name, rows, table.columns, missing))
    return np.asarray(missing) if missing.any() else None


def _check_missing_values(
    name: str, table: UserTable, missing: Mask, model: Model, is_training: bool
) -> None:
    """Reject an empty training column that cannot be excluded, and missing values if na=error."""
    na = model.options.na
    empty_columns = table.columns[np.flatnonzero(missing.all(axis=0))]
    can_exclude_columns = imputes_missing(na) and name != model.response and not missing.all()
    if is_training and len(missing) > 1 and len(empty_columns) and not can_exclude_columns:
        raise DataError(
            f"block {quote_label(name)}, column {join_labels(empty_columns)} has no value, from "
            f"row {quote_label(table.rows[0])} on. Leave it out, as prevalent({quote_name(name)}) "
            "does; if it holds a workbook's formulas, open and save the workbook so that they are "
            "calculated."
        )
    if na != "error" or not missing.any():
        return
    if name in find_deferred_missing_blocks(model):
        rows = join_labels(table.rows[np.flatnonzero(missing.any(axis=1))])
        message = (
            f"block {quote_label(name)} has no value in the row {rows}, which no transform "
            "imputes. Use na=drop to leave such rows out, or na=model to impute them."
        )
    else:
        message = format_missing_value_error(name, table.rows, table.columns, missing)
    if not is_training:
        message += REFIT_ADVICE
        if missing.all(axis=1).any():
            message += " Rows that lack a whole block can be predicted in a call of their own."
    raise DataError(message)


def _apply_na_option(
    rows: Rows,
    numeric_tables: Mapping[str, NumericTable],
    is_absent: Mask,
    unimputable_rows: Mapping[str, Mask],
    na: str,
) -> Rows:
    """Decide which rows to drop, and count the missing values.

    `is_absent` marks the rows that some block lacks. `unimputable_rows` marks rows that are dropped
    under any `na`, keyed by where their value is missing, such as "in the response".
    """
    labels = rows.labels
    warnings = list(rows.warnings)
    is_retained = np.ones(len(rows), dtype=bool)
    for location, is_unimputable in unimputable_rows.items():
        if is_unimputable.any():
            is_retained &= ~is_unimputable
            warnings.append(format_unimputable_warning(na, location, labels[is_unimputable]))

    n_missing_by_block = {}
    n_missing_by_row = np.zeros(len(rows), np.intp)
    for name, numeric in numeric_tables.items():
        if numeric.n_missing is None:
            continue
        n_missing = np.where(is_retained, numeric.n_missing, 0)
        if n_missing.any():
            n_missing_by_block[name] = int(n_missing.sum())
            n_missing_by_row += n_missing
    counts = None
    if n_missing_by_block:
        n_absent_rows = int(np.sum(is_absent & is_retained))
        counts = MissingCounts(n_missing_by_block, n_absent_rows, labels[n_missing_by_row > 0])
        if na == "drop":
            is_retained &= n_missing_by_row == 0
        else:
            n_columns = sum(numeric.values.shape[1] for numeric in numeric_tables.values())
            check_no_empty_rows(labels[n_missing_by_row == n_columns])

    if is_retained.all():
        return replace(rows, missing_counts=counts)
    is_dropped = pd.Series(~is_retained, labels)
    return replace(
        rows,
        labels=labels[is_retained],
        missing_counts=counts,
        warnings=warnings,
        is_dropped=is_dropped,
    )


def _retain_rows(numeric: NumericTable, is_retained: Mask, is_training: bool) -> NumericTable:
    """Subset a table's rows. In training, also remove the levels that only dropped rows had."""
    values = numeric.values[is_retained]
    categories = dict(numeric.categories)
    if is_training:
        for j, levels in numeric.categories.items():
            is_observed = ~np.isnan(values[:, j])
            used_codes, new_codes = np.unique(values[is_observed, j], return_inverse=True)
            values[is_observed, j] = new_codes
            categories[j] = [levels[int(code)] for code in used_codes] or [EMPTY_LEVEL]
    return replace(numeric, values=values, categories=categories, n_missing=None)


def _format_first_location(name: str, rows: pd.Index, columns: pd.Index, mask: Mask) -> str:
    """Name the block, column and row of the first True in `mask`."""
    i, j = np.unravel_index(mask.argmax(), mask.shape)
    return (
        f"block {quote_label(name)}, column {quote_label(columns[int(j)])}, row "
        f"{quote_label(rows[int(i)])}"
    )


def _format_other_count(mask: Mask) -> str:
    """Return a clause that counts the Trues in `mask` after the first, or "" if there are none."""
    n_others = int(mask.sum()) - 1
    return f", like {pluralize(n_others, 'other value')} of this block" if n_others else ""


# Precomputed similarity and distance matrices


def _convert_matrices(
    tables: Mapping[str, UserTable], model: Model, is_training: bool
) -> dict[str, Array]:
    """Return the blocks that are precomputed matrices, as validated arrays."""
    convert = convert_training_matrix if is_training else convert_matrix
    return {
        name: convert(name, tables[name], term.kernel)
        for name, term in get_kernel_terms(model).items()
        if term.kernel in PRECOMPUTED_KERNELS and name in tables
    }


def _make_position_table(table: UserTable) -> UserTable:
    """Return a table with the rows of `table`, whose only column is 0, 1, ..., n - 1."""
    positions = np.arange(len(table.rows), dtype=float)[:, None]
    return UserTable(
        positions,
        table.rows,
        pd.RangeIndex(1),
        has_row_labels=table.has_row_labels,
        has_column_labels=False,
    )


def _get_matrix_rows(name: str, position_table: NumericTable, rows: Rows) -> Indices:
    """Return the position of each of `rows` in a matrix, from its aligned position table."""
    positions: Array = position_table.values[:, 0]
    is_absent = np.isnan(positions)
    if is_absent.any():
        raise DataError(
            f"the matrix {quote_label(name)} lacks the row {join_labels(rows.labels[is_absent])}, "
            "and a matrix is not imputed. Add the row, or use na=drop."
        )
    return positions.astype(np.intp)
