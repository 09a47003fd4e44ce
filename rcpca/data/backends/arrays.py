"""Operations that transforms apply to one block, which is a dense array or a CSR sparse matrix.

None of them allocates a temporary array as large as a dense block.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rcpca._linalg import Array, Mask, safe_divide, safe_root_mean_square
from rcpca.data.containers import get_backend

# A tile with this many elements fits in the processor's cache.
_TILE_CELLS = 100_000


def iter_tile_slices(length: int, width: int) -> Iterator[slice]:
    """Yield slices that split an axis of `length` into tiles. The other axis has size `width`."""
    step = max(_TILE_CELLS // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, length, step))


def get_stored_values(x: Any) -> Array:
    """Return the values of `x` for modification in place, without a sparse matrix's zeros."""
    values: Array = x.data if _is_sparse(x) else x
    return values


def locate_first_value(x: Any, mask: Mask) -> tuple[int, int]:
    """Return the (row, column) of the first True in a mask over `get_stored_values(x)`."""
    k = int(mask.argmax())
    if _is_sparse(x):
        row = int(np.searchsorted(x.indptr, k, side="right")) - 1
        return row, int(x.indices[k])
    return divmod(k, int(x.shape[1]))


def compute_row_sums(x: Any) -> Array:
    """Return the sum of each row's non-missing values; NaN for a row that has none."""
    sums: Array = x @ np.ones(x.shape[1])
    for i in np.flatnonzero(np.isnan(sums)):
        observed = x[i][~np.isnan(x[i])]
        if len(observed):
            sums[i] = observed.sum()
    return sums


def divide_rows(x: Any, divisors: Array) -> None:
    """Divide each row of `x` by its divisor, in place."""
    if _is_sparse(x):
        x.data /= divisors.repeat(np.diff(x.indptr))
    else:
        x /= divisors[:, None]


def compute_column_proportions(
    x: Any, sample_weight: Array, condition: Callable[[Array], Mask]
) -> Array:
    """Return the weighted proportion of each column's values that satisfy `condition`.

    `sample_weight` sums to 1. The condition must be False for 0, which a sparse matrix omits.
    """
    n_rows, n_columns = x.shape
    if _is_sparse(x):
        value_weights = sample_weight.repeat(np.diff(x.indptr))
        return np.bincount(x.indices, value_weights * condition(x.data), n_columns).astype(float)
    tiles = iter_tile_slices(n_columns, n_rows)
    return np.concatenate([sample_weight @ condition(x[:, columns]) for columns in tiles])


def compute_means_and_stds(x: Any, sample_weight: Array) -> tuple[Array, Array]:
    """Return the weighted mean and standard deviation of each column's non-missing values.

    `sample_weight` sums to 1. Both statistics are 0 for a column without values.
    """
    n_rows, n_columns = x.shape
    if _is_sparse(x):
        means = sample_weight @ x
        value_weights = sample_weight.repeat(np.diff(x.indptr))
        # In units of each column's mean absolute value, no square overflows or underflows.
        units = np.bincount(x.indices, value_weights * np.abs(x.data), n_columns)
        deviations = safe_divide(x.data - means[x.indices], units[x.indices])
        stored_squares = np.bincount(x.indices, value_weights * deviations**2, n_columns)
        zero_weights = 1 - np.bincount(x.indices, value_weights, n_columns)
        variances = stored_squares + zero_weights * safe_divide(means, units) ** 2
        return means, units * np.sqrt(variances.clip(0))
    means, stds = np.empty((2, n_columns))
    root_weights = np.sqrt(sample_weight)[:, None]
    for columns in iter_tile_slices(n_columns, n_rows):
        tile = x[:, columns].copy("K")
        missing = np.isnan(tile)
        observed_weights = np.ones(tile.shape[1])
        if missing.any():
            tile[missing] = 0
            observed_weights = sample_weight @ ~missing
        means[columns] = safe_divide(sample_weight @ tile, observed_weights)
        tile -= means[columns]
        tile[missing] = 0
        tile *= root_weights
        stds[columns] = safe_divide(safe_root_mean_square(tile), np.sqrt(observed_weights))
    return means, stds


def compress_columns(x: Any, mask: Mask) -> Any:
    """Return the columns in `mask`. A dense `x` is overwritten, and the result is a view of it."""
    positions = np.flatnonzero(mask)
    if _is_sparse(x):
        return x[:, positions]
    compressed = x[:, : len(positions)]
    for columns in iter_tile_slices(len(positions), len(x)):
        compressed[:, columns] = x[:, positions[columns]]
    return compressed


def _is_sparse(x: object) -> bool:
    return get_backend(x) == "sparse"
