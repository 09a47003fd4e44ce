"""Memmaps and sparse matrices as a Store, centred and scaled as they are read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Positions, column_squares, dense, slices
from rcpca.data.backends.kinds import kind_of
from rcpca.engine import Store, chunks


class Moments(NamedTuple):
    """Each column's mean, standard deviation and signature.

    The signature weighs row i by cos(i), so unlike the other two it changes when rows swap places.
    Dask input also has `peaks`, the farthest that each column lies from its mean.
    """

    means: Array
    spreads: Array
    signature: Array
    peaks: Array | None = None


@dataclass(frozen=True)
class Piece:
    """A block as it came, with the means and factors of those `columns` of it that vary."""

    raw: Any
    columns: Any
    means: Array
    factors: Array

    def read(self, rows: slice, columns: slice = slice(None)) -> Array:
        """Return some of the block, centred and scaled."""
        chosen = self.columns[columns]
        tile = read_tile(self.raw, rows, slice(chosen[0], chosen[-1] + 1))
        if tile.shape[1] > len(chosen):
            tile = tile[:, chosen - chosen[0]]
        tile -= self.means[columns]
        tile *= self.factors[columns]
        return tile


@dataclass(frozen=True)
class SomeRows:
    """Some rows of a memmap, which are read only a tile at a time."""

    whole: Any
    rows: Positions

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.whole.shape[1]

    def __getitem__(self, tile: tuple[slice, slice]) -> Any:
        return self.whole[self.rows[tile[0]], tile[1]]


def read_tile(raw: Any, rows: slice, columns: slice) -> Array:
    """Return a new float64 array of part of an array, a memmap or a sparse matrix."""
    return np.array(dense(raw[rows, columns]), dtype=np.float64)


def moments(block: Any) -> Moments:
    """Return a block's moments, from one pass over it."""
    n, width = block.shape
    if kind_of(block) == "sparse":
        means = np.bincount(block.indices, block.data, width) / n
        deviations = block.data - means[block.indices]
        zeros = n - np.bincount(block.indices, minlength=width)
        squares = np.bincount(block.indices, np.square(deviations, out=deviations), width)
        # A sparse block is our own copy, so it needs no signature.
        return Moments(means, np.sqrt((squares + zeros * means**2) / n), np.zeros(width))
    first = read_tile(block, slice(1), slice(None))[0]
    means, squares, signature = np.zeros((3, width))
    for rows in chunks(n, width):  # Chan, Golub and LeVeque's merging of sums of squares
        tile = read_tile(block, rows, slice(None))
        tile -= first
        signature += np.cos(np.arange(rows.start, rows.stop)) @ tile
        own = tile.mean(axis=0)
        tile -= own
        share = len(tile) / rows.stop
        squares += column_squares(tile) + (own - means) ** 2 * rows.start * share
        means += (own - means) * share
    return Moments(first + means, np.sqrt(squares / n), signature / np.sqrt(n))


class Tiled(Store):
    """Memmaps and sparse matrices, centred and scaled one tile at a time."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        self.places = slices(len(piece.columns) for piece in pieces)
        self.shape = pieces[0].raw.shape[0], self.places[-1].stop

    def block(self, columns: slice) -> Self:
        return type(self)([self.pieces[self.places.index(columns)]])

    def tiles(self, across: bool) -> Iterator[Array]:
        n, width = self.shape
        if across:
            for piece in self.pieces:
                yield from (piece.read(slice(None), c).T for c in chunks(len(piece.columns), n))
        else:
            yield from (np.hstack([p.read(rows) for p in self.pieces]) for rows in chunks(n, width))

    def times(self, weights: Array) -> Any:
        if (parts := self.sparse()) is None:
            return super().times(weights)
        raw, means, factors = parts
        weights = weights * factors[:, None]
        return raw @ weights - means @ weights

    def transposed_times(self, scores: Array) -> Array:
        if (parts := self.sparse()) is None:
            return super().transposed_times(scores)
        raw, means, factors = parts
        return np.asarray((raw.T @ scores - np.outer(means, scores.sum(axis=0))) * factors[:, None])

    def sparse(self) -> tuple[Any, Array, Array] | None:
        piece = self.pieces[0]
        if len(self.pieces) > 1 or not hasattr(piece.raw, "toarray"):
            return None
        whole = len(piece.columns) == piece.raw.shape[1]
        return piece.raw if whole else piece.raw[:, piece.columns], piece.means, piece.factors
