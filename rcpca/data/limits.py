"""Reject data that has too few rows, exceeds the memory, or is unsupported by its backend."""

from collections.abc import Mapping, Sequence

import numpy as np

from rcpca._memory import require_memory
from rcpca._text import pluralize, quote_label
from rcpca.data.containers import UserTable, get_backend, is_lazy
from rcpca.data.rows import RowContext, Rows
from rcpca.data.schema import Schema
from rcpca.engine import can_be_matrix_free
from rcpca.errors import DataError, RcpcaError
from rcpca.spec.model import (
    Model,
    get_kernel_terms,
    get_tau_super,
    get_taus,
    get_terms,
    get_transforms,
)
from rcpca.spec.options import MAX_KERNEL_ROWS, PRECOMPUTED_KERNELS, imputes_missing
from rcpca.spec.support import make_dask_error, make_sparse_matrix_error
from rcpca.spec.terms import Term
from rcpca.spec.transforms import TransformCall
from rcpca.spec.values import quote_name

MIN_ROWS = 3

# Peak memory of a fit, in float64 copies of the data: without and with imputation, and the extra
# for transforms and for groups or covariates.
_N_COPIES = 1.5
_N_COPIES_WITH_IMPUTATION = 6.0
_N_EXTRA_COPIES_FOR_TRANSFORMS = 1
_N_EXTRA_COPIES_FOR_ADJUSTMENT = 4.0

# The engine holds about this many copies of its reduced form of the data.
_N_REDUCED_COPIES = 10

# The regression on covariates holds this many copies of them, mostly for its SVD.
_N_COVARIATE_COPIES = 8

# The dense columns to allow for a sparse block that the engine uses only in matrix products.
_N_MATRIX_FREE_COLUMNS = 50

_STREAMING_ADVICE = (
    "Data with both many rows and many variables needs a dense matrix, except for sparse blocks in "
    "Mode A with tau_super=1, or with tau_super=0 and a deflation other than own."
)


def check_table_sizes(tables: Mapping[str, UserTable], model: Model, is_streaming: bool) -> None:
    """Reject training tables that are empty or too large, before anything is allocated."""
    for name, table in tables.items():
        if not len(table.rows) or not len(table.columns):
            raise DataError(
                f"block {quote_label(name)} is empty: it has {pluralize(len(table.rows), 'row')} "
                f"and {pluralize(len(table.columns), 'column')}. Leave it out of the spec."
            )
    n_rows = min(len(table.rows) for table in tables.values())
    block_sizes = {name: len(table.columns) for name, table in tables.items()}
    for name, term in get_kernel_terms(model).items():
        if term.kernel in PRECOMPUTED_KERNELS:
            _check_kernel_size(name, term, n_rows)
            block_sizes[name] = 1
    _check_input_memory(n_rows, block_sizes, 0, tables, model, is_streaming)


def check_encoded_sizes(
    schema: Schema,
    rows: Rows,
    context: RowContext,
    tables: Mapping[str, UserTable],
    model: Model,
    is_streaming: bool,
) -> None:
    """Check the training data's size again, once the retained rows and the levels are known."""
    if context.weights is not None:
        n_weighted_rows = np.count_nonzero(context.weights)
        if n_weighted_rows < MIN_ROWS:
            raise DataError(
                f"there are {n_weighted_rows:,} rows with a weight above 0, and a fit needs "
                f"{MIN_ROWS}. Check row_weights."
            )
    for name, term in get_kernel_terms(model).items():
        _check_kernel_size(name, term, len(rows))
    n_indicators = int(schema.is_indicator.sum())
    _check_input_memory(len(rows), schema.block_sizes, n_indicators, tables, model, is_streaming)


def check_filtered_sizes(
    schema: Schema, n_rows: int, streamed_arrays: Sequence[object], model: Model
) -> None:
    """Check the training data's size a last time, once the filters have chosen their variables."""
    require_memory(*_estimate_fit_memory(n_rows, schema.block_sizes, 0, streamed_arrays, model))


def check_min_rows(rows: Rows, n_unimputable: int) -> None:
    """Raise a DataError if the option `na` has left fewer than `MIN_ROWS` rows.

    `n_unimputable` counts the rows that no `na` retains, such as those without a response.
    """
    if len(rows) >= MIN_ROWS:
        return
    n_total = len(rows.all_labels)
    requirement = f"a fit needs at least {MIN_ROWS}"
    if n_total < MIN_ROWS:
        raise DataError(f"the data has {pluralize(n_total, 'row')}, and {requirement}. Add rows.")
    if n_total - n_unimputable < MIN_ROWS:
        raise DataError(
            f"the response, a group, a subject or a covariate is missing in {n_unimputable:,} of "
            f"the {n_total:,} rows, and {requirement} rows that have them. They are never imputed, "
            "so supply more values, or leave that column out of the spec."
        )
    raise DataError(
        f"na=drop left {pluralize(len(rows), 'row')} of {n_total:,}, and {requirement}. Use "
        "na=model, or exclude the columns with the most missing values, as "
        "prevalent(X, share=0.9) does."
    )


def check_covariate_memory(name: str, n_rows: int, n_columns: int) -> None:
    """Raise a DataError if the one-hot encoded covariates would not fit in memory."""
    require_memory(
        _N_COVARIATE_COPIES * n_rows * n_columns,
        f"the {n_columns:,} columns of adjust={name}, one for each number or level, on "
        f"{n_rows:,} rows",
        "Merge some levels. For a single column of levels, use groups= instead, which needs none.",
    )


def check_dense_memory(n_rows: int, block_sizes: Mapping[str, int], reason: str = "") -> None:
    """Raise a DataError if a dense copy of the blocks, needed for `reason`, would not fit."""
    cause = f"A dense copy is needed for {reason}. " if reason else ""
    require_memory(
        _N_COPIES * n_rows * sum(block_sizes.values()),
        _format_shape(n_rows, block_sizes),
        cause + _format_size_advice(block_sizes),
    )


def check_not_lazy(values: object, feature: str) -> None:
    """Raise an error that `feature` is unsupported, if `values` are Dask input."""
    if is_lazy(values):
        raise make_dask_error(feature)


def check_transform_support(block: str, values: object, calls: Sequence[TransformCall]) -> None:
    """Reject a transform that would compute a Dask block or make a sparse block dense."""
    for call in calls:
        if is_lazy(values) and not call.declaration.supports_dask:
            raise make_dask_error(f"{call.name}(...)")
        if get_backend(values) == "sparse" and not call.keeps_zeros:
            raise make_sparse_matrix_error(call.format_call("..."), block)


def make_dask_category_error(block: str, column: object) -> RcpcaError:
    """Return the error for a column of Dask input that is not numeric, or was fitted as levels."""
    return make_dask_error(
        f"A text or categorical column (block {quote_label(block)}, column {quote_label(column)})"
    )


def _count_kernel_columns(term: Term, n_rows: int) -> int:
    """Return an upper bound on the number of columns that a kernel adds to its block."""
    rank = term.get_option("rank")
    if rank is not None:
        return min(int(rank), n_rows)
    return 0 if term.kernel == "linear" else n_rows


def _check_kernel_size(name: str, term: Term, n_rows: int) -> None:
    """Reject an exact kernel on too many rows for an eigendecomposition."""
    if _count_kernel_columns(term, n_rows) > MAX_KERNEL_ROWS:
        kernel = "" if term.kernel == "rbf" else f", kernel={term.kernel}"
        raise DataError(
            f"an exact kernel takes at most {MAX_KERNEL_ROWS:,} rows, and block "
            f"{quote_label(name)} has {n_rows:,}. Ask for a low-rank one with rank=, as in "
            f"K({quote_name(name)}{kernel}, rank=500)."
        )


def _check_input_memory(
    n_rows: int,
    block_sizes: Mapping[str, int],
    n_indicators: int,
    tables: Mapping[str, UserTable],
    model: Model,
    is_streaming: bool,
) -> None:
    """Raise a DataError if the peak memory of a fit is not available.

    What a filter such as top(X) keeps is not known yet. Its block counts only with the copies that
    the transforms need, and `check_filtered_sizes` checks the rest.
    """
    filtered_sizes = {
        name: block_sizes[name]
        for name, calls in get_transforms(model).items()
        if any(call.declaration.is_filter for call in calls)
    }
    streamed_arrays = [table.values for table in tables.values()] if is_streaming else []
    n_floats, description, remedy = _estimate_fit_memory(
        n_rows,
        {**block_sizes, **dict.fromkeys(filtered_sizes, 1)},
        n_indicators,
        streamed_arrays,
        model,
    )
    if filtered_sizes and not is_streaming:
        n_copies = _N_COPIES + _N_EXTRA_COPIES_FOR_TRANSFORMS
        n_floats += n_copies * n_rows * sum(filtered_sizes.values())
        description = f"{_format_shape(n_rows, block_sizes)}, before any filter,"
        remedy = _format_size_advice(block_sizes)
    require_memory(n_floats, description, remedy)


def _estimate_fit_memory(
    n_rows: int,
    block_sizes: Mapping[str, int],
    n_indicators: int,
    streamed_arrays: Sequence[object],
    model: Model,
) -> tuple[float, str, str]:
    """Return the floats that a fit holds at its peak, what they are for, and how to need fewer.

    `streamed_arrays` has the array of each block, or is empty if the blocks are copied.
    """
    kernel_sizes = {}
    for name, term in get_kernel_terms(model).items():
        n_columns = _count_kernel_columns(term, n_rows)
        # A larger kernel gets its own error from `_check_kernel_size`, after rows are dropped.
        if 0 < n_columns <= MAX_KERNEL_ROWS:
            kernel_sizes[name] = n_columns

    description = _format_shape(n_rows, block_sizes)
    remedy = _format_size_advice(block_sizes)
    if n_indicators:
        description += f" ({n_indicators:,} of them indicators of levels)"
    if kernel_sizes:
        description += f", and {pluralize(sum(kernel_sizes.values()), 'column')} of kernels,"
        remedy = f"Give the kernels a lower rank, as in K(X, rank=100). {remedy}"
        block_sizes = {name: size + kernel_sizes.get(name, 0) for name, size in block_sizes.items()}

    if streamed_arrays:
        n_copies = 0.0
        remedy = f"{_STREAMING_ADVICE} {remedy}"
    else:
        n_copies = _N_COPIES_WITH_IMPUTATION if imputes_missing(model.options.na) else _N_COPIES
        if get_transforms(model):
            n_copies += _N_EXTRA_COPIES_FOR_TRANSFORMS
        if model.options.groups or model.options.adjust:
            n_copies += _N_EXTRA_COPIES_FOR_ADJUSTMENT
    reduced_size = _estimate_reduced_size(n_rows, block_sizes, streamed_arrays, model)
    n_floats = n_copies * n_rows * sum(block_sizes.values()) + _N_REDUCED_COPIES * reduced_size
    return n_floats, description, remedy


def _estimate_reduced_size(
    n_rows: int,
    block_sizes: Mapping[str, int],
    streamed_arrays: Sequence[object],
    model: Model,
) -> int:
    """Return the number of floats in the engine's reduced form of the data."""
    options = model.options
    n_variables = sum(block_sizes.values())
    matrix_free_blocks = {
        name
        for name, array, tau in zip(block_sizes, streamed_arrays, get_taus(model), strict=False)
        if get_backend(array) == "sparse"
        and can_be_matrix_free(tau, get_tau_super(model), options.deflation, options.ncomp)
    }
    if n_rows >= 2 * n_variables and not matrix_free_blocks:
        return n_variables * n_variables  # tall data is replaced by a square factor

    selecting_blocks = {
        name for name, term in zip(block_sizes, get_terms(model), strict=True) if term.sparse
    }
    if selecting_blocks and any(map(is_lazy, streamed_arrays)):
        raise make_dask_error("S(...) with fewer than twice as many rows as variables")
    n_reduced_columns = 0
    for name, size in block_sizes.items():
        max_columns = _N_MATRIX_FREE_COLUMNS if name in matrix_free_blocks else n_rows
        n_reduced_columns += min(size, max_columns)
    # A block that selects variables keeps all its columns, in about two further copies.
    n_unreduced_columns = sum(block_sizes[name] for name in selecting_blocks - matrix_free_blocks)
    return n_rows * n_reduced_columns + 2 * n_rows * n_unreduced_columns // _N_REDUCED_COPIES


def _format_shape(n_rows: int, block_sizes: Mapping[str, int]) -> str:
    return f"{pluralize(n_rows, 'row')} by {pluralize(sum(block_sizes.values()), 'variable')}"


def _format_size_advice(block_sizes: Mapping[str, int]) -> str:
    widest = max(block_sizes, key=lambda name: block_sizes[name])
    return (
        f"Use fewer rows or variables; the widest block is {quote_label(widest)}, with "
        f"{block_sizes[widest]:,}."
    )
