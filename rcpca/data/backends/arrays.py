"""What a transform does to one block, whether that is an array or a sparse matrix in CSR form.

Each works in place, and makes no temporary as large as the block.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rcpca._linalg import Array, Mask, ratio
from rcpca.data.backends.kinds import kind_of

# So many cells stay in the processor's cache.
_TILE_CELLS = 100_000


def tiles(length: int, width: int) -> Iterator[slice]:
    """Yield the rows of each small part of an array with `length` rows of `width` cells."""
    rows = max(_TILE_CELLS // max(width, 1), 1)
    return (slice(start, start + rows) for start in range(0, length, rows))


def cells_of(x: Any) -> Array:
    """Return the values, to be written to. A sparse matrix leaves its zeros out."""
    cells: Array = x.data if _is_sparse(x) else x
    return cells


def first_cell(x: Any, chosen: Mask) -> tuple[int, int]:
    """Return the row and the column of the first that is chosen among `cells_of(x)`."""
    k = int(chosen.argmax())
    if _is_sparse(x):
        return int(np.searchsorted(x.indptr, k, side="right")) - 1, int(x.indices[k])
    return divmod(k, int(x.shape[1]))


def row_sums(x: Any) -> Array:
    """Return each row's sum over the cells that it has; NaN for a row that has none."""
    sums: Array = x @ np.ones(x.shape[1])
    for i in np.flatnonzero(np.isnan(sums)):
        if len(given := x[i][~np.isnan(x[i])]):
            sums[i] = given.sum()
    return sums


def divide_rows(x: Any, divisors: Array) -> None:
    """Divide each row by its own number."""
    if _is_sparse(x):
        x.data /= divisors.repeat(np.diff(x.indptr))
    else:
        x /= divisors[:, None]


def shares_where(x: Any, shares: Array, holds: Callable[[Array], Mask]) -> Array:
    """Return the share of the rows in which something `holds` of each column. It must not of 0."""
    if _is_sparse(x):
        of_cells = shares.repeat(np.diff(x.indptr))
        return np.bincount(x.indices, of_cells * holds(x.data), x.shape[1]).astype(float)
    return np.concatenate([shares @ holds(x[:, part]) for part in tiles(*x.shape[::-1])])


def means_and_variances(x: Any, shares: Array) -> tuple[Array, Array]:
    """Return those of each column, over its observed cells. With no cell, both are 0."""
    if _is_sparse(x):
        means, of_cells = shares @ x, shares.repeat(np.diff(x.indptr))
        squares = np.bincount(x.indices, of_cells * (x.data - means[x.indices]) ** 2, x.shape[1])
        return means, squares + (1 - np.bincount(x.indices, of_cells, x.shape[1])) * means**2
    means, variances = np.empty((2, x.shape[1]))
    for part in tiles(*x.shape[::-1]):
        tile = x[:, part].copy("K")
        gaps, given = np.isnan(tile), np.ones(tile.shape[1])
        if gaps.any():
            tile[gaps], given = 0, shares @ ~gaps
        means[part] = ratio(shares @ tile, given)
        tile -= means[part]
        tile[gaps] = 0
        variances[part] = ratio(shares @ np.square(tile, out=tile), given)
    return means, variances


def keep_columns(x: Any, kept: Mask) -> Any:
    """Return some of the columns. Those of an array are moved to its left, and are a view of it."""
    columns = np.flatnonzero(kept)
    if _is_sparse(x):
        return x[:, columns]
    narrow = x[:, : len(columns)]
    for part in tiles(len(columns), len(x)):
        narrow[:, part] = x[:, columns[part]]
    return narrow


def _is_sparse(x: object) -> bool:
    return kind_of(x) == "sparse"
