"""A `Store` for memmaps and sparse matrices, which centres and scales one tile at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices, make_slices, sum_of_squares, to_dense
from rcpca.data.containers import get_backend
from rcpca.engine import Store, iter_row_chunks


class BlockMoments(NamedTuple):
    """Summary statistics of each column of a streamed block.

    Attributes
    ----------
    means, stds : the mean, and the standard deviation with divisor n.
    checksums : a sum with weight cos(i) / sqrt(n) for row i, which changes if rows are reordered.
    max_deviations : the largest absolute deviation from the mean, for Dask input only.
    """

    means: Array
    stds: Array
    checksums: Array
    max_deviations: Array | None = None


@dataclass(frozen=True)
class ScaledBlock:
    """A block in its original container, with the centring and scaling to apply on reading.

    Attributes
    ----------
    raw : the block, as an array of any backend.
    columns : the increasing positions of the columns to use, which are the non-constant ones.
    means, factors : for each of `columns`, the value to subtract and then the multiplier.
    """

    raw: Any
    columns: Any
    means: Array
    factors: Array

    def read(self, rows: slice, columns: slice = slice(None)) -> Array:
        """Return a centred and scaled tile. `columns` is a slice of the columns in use."""
        positions = self.columns[columns]
        tile = _read_tile(self.raw, rows, slice(positions[0], positions[-1] + 1))
        if tile.shape[1] > len(positions):
            tile = tile[:, positions - positions[0]]
        tile -= self.means[columns]
        tile *= self.factors[columns]
        return tile


@dataclass(frozen=True)
class MemmapRows:
    """A subset of the rows of a memmap, which stays on disk until a tile of it is indexed."""

    memmap: Any
    rows: Indices

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the subset."""
        return len(self.rows), self.memmap.shape[1]

    def __getitem__(self, tile: tuple[slice, slice]) -> Any:
        rows, columns = tile
        return self.memmap[self.rows[rows], columns]


class TiledStore(Store):
    """Memmaps, sparse matrices and arrays side by side, centred and scaled as they are read."""

    def __init__(self, blocks: Sequence[ScaledBlock]) -> None:
        self.blocks = blocks
        self.block_slices = make_slices(len(block.columns) for block in blocks)
        self.shape = (blocks[0].raw.shape[0], self.block_slices[-1].stop)

    def select_block(self, columns: slice) -> Self:
        return type(self)([self.blocks[self.block_slices.index(columns)]])

    def iter_tiles(self, transposed: bool) -> Iterator[Array]:
        n_rows, n_columns = self.shape
        if transposed:
            for block in self.blocks:
                for columns in iter_row_chunks(len(block.columns), n_rows):
                    yield block.read(slice(None), columns).T
        else:
            for rows in iter_row_chunks(n_rows, n_columns):
                yield np.hstack([block.read(rows) for block in self.blocks])

    def matmat(self, weights: Array) -> Any:
        parts = self.get_sparse_parts()
        if parts is None:
            return super().matmat(weights)
        # Centring would make the matrix dense, so the means are subtracted from the product.
        raw, means, factors = parts
        weights = weights * factors[:, None]
        return raw @ weights - means @ weights

    def rmatmat(self, scores: Array) -> Array:
        parts = self.get_sparse_parts()
        if parts is None:
            return super().rmatmat(scores)
        raw, means, factors = parts
        return np.asarray((raw.T @ scores - np.outer(means, scores.sum(axis=0))) * factors[:, None])

    def get_sparse_parts(self) -> tuple[Any, Array, Array] | None:
        block = self.blocks[0]
        if len(self.blocks) > 1 or not hasattr(block.raw, "toarray"):
            return None
        has_all_columns = len(block.columns) == block.raw.shape[1]
        matrix = block.raw if has_all_columns else block.raw[:, block.columns]
        return matrix, block.means, block.factors


def compute_moments(block: Any) -> BlockMoments:
    """Compute the moments of an array, a memmap or a CSR matrix in one pass over it."""
    n_rows, n_columns = block.shape
    if get_backend(block) == "sparse":
        means = np.bincount(block.indices, block.data, n_columns) / n_rows
        deviations = block.data - means[block.indices]
        n_zeros = n_rows - np.bincount(block.indices, minlength=n_columns)
        squares = np.bincount(block.indices, np.square(deviations, out=deviations), n_columns)
        stds = np.sqrt((squares + n_zeros * means**2) / n_rows)
        # A sparse block is a private copy that cannot change, so it needs no checksums.
        return BlockMoments(means, stds, np.zeros(n_columns))

    # The tiles' sums of squares are merged by the updating formula of Chan, Golub and LeVeque.
    # Shifting by the first row avoids cancellation where the means are large.
    first_row = _read_tile(block, slice(1), slice(None))[0]
    means, squares, checksums = np.zeros((3, n_columns))
    for rows in iter_row_chunks(n_rows, n_columns):
        tile = _read_tile(block, rows, slice(None))
        tile -= first_row
        checksums += np.cos(np.arange(rows.start, rows.stop)) @ tile
        tile_means = tile.mean(axis=0)
        tile -= tile_means
        tile_weight = len(tile) / rows.stop
        squares += sum_of_squares(tile) + (tile_means - means) ** 2 * rows.start * tile_weight
        means += (tile_means - means) * tile_weight
    return BlockMoments(first_row + means, np.sqrt(squares / n_rows), checksums / np.sqrt(n_rows))


def _read_tile(raw: Any, rows: slice, columns: slice) -> Array:
    """Copy part of an array, a memmap or a sparse matrix into a new float64 array."""
    return np.array(to_dense(raw[rows, columns]), dtype=np.float64)
