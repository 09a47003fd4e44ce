"""The few things that the engine asks of the preprocessed superblock, wherever it is held."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, column_squares, transposed_by_block

# A tile of 16 MB is large enough for BLAS and small enough not to count.
_TILE_CELLS = 2_000_000


class Store(ABC):
    """A centred, scaled matrix X. Its long side is walked in tiles, so none need be whole."""

    shape: tuple[int, int]
    is_lazy = False

    @abstractmethod
    def block(self, columns: slice) -> Self:
        """Return the store of one block."""

    @abstractmethod
    def tiles(self, across: bool) -> Iterator[Array]:
        """Yield X a few rows at a time, or if `across`, X' a few rows at a time."""

    def dense(self) -> Array:
        """Return X in memory. It may be the store's own array, so it must not be written to."""
        x, start = np.empty(self.shape), 0
        for tile in self.tiles(across=False):
            x[start : start + len(tile)] = tile
            start += len(tile)
        return x

    def gram(self, across: bool) -> Array:
        """Return X'X, or if `across`, XX'."""
        total = np.zeros((self._tile_width(across),) * 2)
        for tile in self.tiles(across):
            total += tile.T @ tile
        return total

    def triangle(self, across: bool) -> Array:
        """Return R with R'R = `gram(across)`, by QR, which does not square the condition."""
        factor = np.empty((0, self._tile_width(across)))
        for tile in self.tiles(across):
            factor = np.asarray(np.linalg.qr(np.vstack([factor, tile]), "r"))
        return factor

    def times(self, weights: Array) -> Any:
        """Return X @ weights; a lazy store returns it lazily, and `compute` gets it."""
        if self.shape[0] >= self.shape[1]:
            return np.vstack([tile @ weights for tile in self.tiles(across=False)])
        return self._contract(weights, across=True)

    def transposed_times(self, scores: Array) -> Array:
        """Return X' @ scores."""
        if self.shape[0] < self.shape[1]:
            return np.vstack([tile @ scores for tile in self.tiles(across=True)])
        return self._contract(scores, across=False)

    def transposed_by_block(self, blocks: Sequence[slice], scores: Array) -> Array:
        """Return each X_b' @ scores[b], stacked."""
        pairs = zip(blocks, scores, strict=True)
        return np.concatenate([self.block(b).transposed_times(y) for b, y in pairs])

    def row_squares(self) -> Any:
        """Return each row's sum of squares, lazily if the store is lazy."""
        return np.concatenate([column_squares(tile.T) for tile in self.tiles(across=False)])

    def compute(self, arrays: Sequence[Any]) -> list[Array]:
        """Return in memory what `times` or `row_squares` gave."""
        return list(arrays)

    def sparse(self) -> tuple[Any, Array, Array] | None:
        """Return a sparse block as it came, with its means and factors; None for any other."""
        return None

    def _tile_width(self, across: bool) -> int:
        return self.shape[0] if across else self.shape[1]

    def _contract(self, other: Array, across: bool) -> Array:
        total, start = np.zeros((self._tile_width(across), other.shape[1])), 0
        for tile in self.tiles(across):
            total += tile.T @ other[start : start + len(tile)]
            start += len(tile)
        return total


def chunks(length: int, width: int) -> Iterator[slice]:
    """Yield the rows of each tile of an array with `length` rows of `width` cells."""
    rows = max(_TILE_CELLS // max(width, 1), 1)
    return (slice(start, min(start + rows, length)) for start in range(0, length, rows))


class InMemory(Store):
    """One array."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self.shape = x.shape[0], x.shape[1]

    def block(self, columns: slice) -> Self:
        return type(self)(self.x[:, columns])

    def tiles(self, across: bool) -> Iterator[Array]:
        x = self.x.T if across else self.x
        return (x[rows] for rows in chunks(*x.shape))

    def dense(self) -> Array:
        return self.x

    def gram(self, across: bool) -> Array:
        return self.x @ self.x.T if across else self.x.T @ self.x

    def times(self, weights: Array) -> Array:
        return self.x @ weights

    def transposed_times(self, scores: Array) -> Array:
        return (scores.T @ self.x).T

    def transposed_by_block(self, blocks: Sequence[slice], scores: Array) -> Array:
        return transposed_by_block(self.x, blocks, scores)
