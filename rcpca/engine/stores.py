"""The matrix operations through which the engine reads the data, wherever the data is held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, multiply_blocks, multiply_transposed_blocks, sum_of_squares

# A tile of 16 MB is large enough for BLAS to be efficient, and negligible in memory.
_TILE_CELLS = 2_000_000

# So many cells, half a megabyte, stay in the processor's cache through several operations.
CACHED_CELLS = 65_536


class Store(ABC):
    """A centred, scaled matrix X: the preprocessed superblock, or one of its blocks.

    X is read in tiles (chunks of rows or of columns), so it need never be in memory as a whole.
    `matmat` and `rmatmat` are named as in SciPy's LinearOperator.
    """

    shape: tuple[int, int]
    is_lazy = False

    @abstractmethod
    def select_block(self, columns: slice) -> Self:
        """Return the store of the block that has these columns."""

    @abstractmethod
    def iter_tiles(self, transposed: bool) -> Iterator[Array]:
        """Yield X a few rows at a time, or if `transposed`, X' a few rows at a time."""

    def to_dense(self) -> Array:
        """Return X in memory. It may be the store's own array, so it must not be written to."""
        x = np.empty(self.shape)
        start = 0
        for tile in self.iter_tiles(transposed=False):
            x[start : start + len(tile)] = tile
            start += len(tile)
        return x

    def compute_gram(self, transposed: bool) -> Array:
        """Return X'X, or if `transposed`, XX'."""
        order = self._count_tile_columns(transposed)
        total = np.zeros((order, order))
        for tile in self.iter_tiles(transposed):
            total += tile.T @ tile
        return total

    def compute_qr_factor(self, transposed: bool) -> Array:
        """Return the R of the QR decomposition of X, or if `transposed`, of X'.

        R'R is the Gram matrix, but computing R this way does not square the condition number.
        """
        factor = np.empty((0, self._count_tile_columns(transposed)))
        for tile in self.iter_tiles(transposed):
            factor = np.asarray(np.linalg.qr(np.vstack([factor, tile]), "r"))
        return factor

    def matmat(self, weights: Array) -> Any:
        """Return X @ weights. A lazy store returns a lazy array, which `compute` evaluates."""
        if self.shape[0] >= self.shape[1]:
            return np.vstack([tile @ weights for tile in self.iter_tiles(transposed=False)])
        return self._sum_tile_products(weights, transposed=True)

    def rmatmat(self, scores: Array) -> Array:
        """Return X' @ scores."""
        if self.shape[0] < self.shape[1]:
            return np.vstack([tile @ scores for tile in self.iter_tiles(transposed=True)])
        return self._sum_tile_products(scores, transposed=False)

    def rmatmat_by_block(self, block_slices: Sequence[slice], scores: Array) -> Array:
        """Return X_b' @ scores[b] for each block b, stacked vertically."""
        pairs = zip(block_slices, scores, strict=True)
        return np.concatenate([self.select_block(columns).rmatmat(y) for columns, y in pairs])

    def sum_row_squares(self) -> Any:
        """Return each row's sum of squares, as a lazy array if the store is lazy."""
        return np.concatenate(
            [sum_of_squares(tile.T) for tile in self.iter_tiles(transposed=False)]
        )

    def compute(self, arrays: Sequence[Any]) -> list[Array]:
        """Evaluate the possibly lazy results of `matmat` or `sum_row_squares`."""
        return list(arrays)

    def get_sparse_parts(self) -> tuple[Any, Array, Array] | None:
        """Return (S, means, scales) if X = (S - means) * scales for a SciPy sparse S, else None."""
        return None

    def _count_tile_columns(self, transposed: bool) -> int:
        return self.shape[0] if transposed else self.shape[1]

    def _sum_tile_products(self, other: Array, transposed: bool) -> Array:
        """Return X' @ other, or if `transposed`, X @ other, accumulated over the tiles."""
        total = np.zeros((self._count_tile_columns(transposed), other.shape[1]))
        start = 0
        for tile in self.iter_tiles(transposed):
            total += tile.T @ other[start : start + len(tile)]
            start += len(tile)
        return total


def iter_row_chunks(
    n_rows: int, n_columns: int, *, max_cells: int | None = None
) -> Iterator[slice]:
    """Yield the slices of rows that divide an array of this shape into tiles, or smaller chunks."""
    step = max((max_cells or _TILE_CELLS) // max(n_columns, 1), 1)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


class InMemoryStore(Store):
    """A store whose matrix is one NumPy array."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self.shape = (x.shape[0], x.shape[1])

    def select_block(self, columns: slice) -> Self:
        return type(self)(self.x[:, columns])

    def iter_tiles(self, transposed: bool) -> Iterator[Array]:
        x = self.x.T if transposed else self.x
        return (x[rows] for rows in iter_row_chunks(*x.shape))

    def to_dense(self) -> Array:
        return self.x

    def compute_gram(self, transposed: bool) -> Array:
        return self.x @ self.x.T if transposed else self.x.T @ self.x

    def matmat(self, weights: Array) -> Array:
        return self.x @ weights

    def rmatmat(self, scores: Array) -> Array:
        return (scores.T @ self.x).T

    def rmatmat_by_block(self, block_slices: Sequence[slice], scores: Array) -> Array:
        return multiply_transposed_blocks(self.x, block_slices, scores)

    def matmat_by_block(self, block_slices: Sequence[slice], weights: Array) -> Array:
        """Return X_b @ W_b for each block b, as blocks x rows x columns of W."""
        return multiply_blocks(self.x, block_slices, weights)


class WeightedStore(InMemoryStore):
    """The matrix diag(row_scales) @ x, which applies row weights to an array without a copy."""

    def __init__(self, x: Array, row_scales: Array) -> None:
        super().__init__(x)
        self.row_scales = row_scales

    def select_block(self, columns: slice) -> Self:
        return type(self)(self.x[:, columns], self.row_scales)

    def iter_tiles(self, transposed: bool) -> Iterator[Array]:
        x = self.x.T if transposed else self.x
        # With fewer rows than this, adding up the tiles' Gram matrices would take noticeable time.
        max_cells = max(2 * x.shape[1] ** 2, CACHED_CELLS)
        for rows in iter_row_chunks(*x.shape, max_cells=max_cells):
            yield x[rows] * (self.row_scales if transposed else self.row_scales[rows, None])

    def to_dense(self) -> Array:
        return self.x * self.row_scales[:, None]

    def compute_gram(self, transposed: bool) -> Array:
        return Store.compute_gram(self, transposed)

    def matmat(self, weights: Array) -> Array:
        return super().matmat(weights) * self.row_scales[:, None]

    def rmatmat(self, scores: Array) -> Array:
        return super().rmatmat(scores * self.row_scales[:, None])

    def rmatmat_by_block(self, block_slices: Sequence[slice], scores: Array) -> Array:
        return super().rmatmat_by_block(block_slices, scores * self.row_scales[:, None])

    def matmat_by_block(self, block_slices: Sequence[slice], weights: Array) -> Array:
        products = super().matmat_by_block(block_slices, weights)
        products *= self.row_scales[:, None]
        return products
