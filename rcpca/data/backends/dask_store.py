"""The superblock as Dask arrays. This module is imported only once Dask input has been seen."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._extras import require
from rcpca._linalg import Array, slices
from rcpca._text import listing
from rcpca.data.backends.tiled import Moments, Piece
from rcpca.engine import Store, chunks
from rcpca.errors import DataError

dask = require("dask", "dask", "Dask input")
da = require("dask.array", "dask", "Dask input")


def as_dask(raw: Any) -> Any:
    """Return a block as a float64 Dask array."""
    array = raw if isinstance(raw, da.Array) else da.from_array(raw, name=False)
    return array.astype(np.float64)


def by_rows(array: Any, function: Callable[[Array, pd.Index], Array], rows: pd.Index) -> Any:
    """Return what a function makes of each chunk of whole rows and their labels, lazily."""
    if len(array.chunks[1]) > 1:
        array = array.rechunk({0: "auto", 1: -1})
    starts = np.cumsum([0, *array.chunks[0]])

    def of_chunk(chunk: Array, block_id: tuple[int, int]) -> Array:
        return function(np.array(chunk), rows[starts[block_id[0]] : starts[block_id[0] + 1]])

    return array.map_blocks(of_chunk, meta=np.empty((0, 0)), name=f"transform-{uuid.uuid4().hex}")


def moments(arrays: Sequence[Any]) -> list[Moments]:
    """Return each block's moments, from one pass over them all."""
    # Measuring from the first row keeps the digits of a small spread around a large mean.
    firsts = dask.compute(*(array[0] for array in arrays))
    lazy = []
    for array, first in zip(arrays, firsts, strict=True):
        shifted, n = array - first, len(array)
        waves = da.cos(da.arange(n, chunks=(array.chunks[0],))) / np.sqrt(n)
        signature = (waves[:, None] * shifted).sum(axis=0)
        mean = shifted.mean(axis=0)
        peaks = da.maximum(shifted.max(axis=0) - mean, mean - shifted.min(axis=0))
        lazy.append((first + mean, shifted.std(axis=0), signature, peaks))
    with np.errstate(all="ignore"):
        return [Moments(*found) for found in dask.compute(*lazy)]


def first_bad_row(array: Any, column: int) -> int:
    """Return where a column first holds NaN or infinity."""
    return int(da.argmin(da.isfinite(array[:, column])).compute())


def lazy_frame(values: Any, rows: pd.Index, columns: Sequence[str]) -> Any:
    """Return scores as a Dask DataFrame, without computing them."""
    frames = require("dask.dataframe", "dask", "Scores of Dask input")
    array = as_dask(values).rechunk({1: -1})
    parts = zip(array.to_delayed().ravel(), slices(array.chunks[0]), strict=True)
    delayed = [dask.delayed(_frame)(part, rows[place], list(columns)) for part, place in parts]
    return frames.from_delayed(
        delayed, meta=pd.DataFrame(np.empty((0, len(columns))), rows[:0], list(columns))
    )


def _frame(scores: Array, rows: pd.Index, columns: list[str]) -> pd.DataFrame:
    check_finite(scores, rows)
    return pd.DataFrame(scores, rows, columns)


def check_finite(scores: Array, rows: pd.Index) -> None:
    """Refuse a gap in new rows, which comes to light only when their scores are computed."""
    if len(bad := rows[np.flatnonzero(~np.isfinite(scores).all(axis=1))]):
        raise DataError(
            f"row {listing(bad)} has a missing or infinite cell. Fill it in or drop the row."
        )


class DaskStore(Store):
    """Each product is a Dask operation, so it runs wherever the scheduler puts it."""

    is_lazy = True

    def __init__(self, blocks: Sequence[Any]) -> None:
        self.blocks = blocks
        self.places = slices(block.shape[1] for block in blocks)
        self.shape = blocks[0].shape[0], self.places[-1].stop

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> Self:
        """Centre and scale the blocks, lazily."""
        return cls(
            [
                ((p.raw if len(p.columns) == p.raw.shape[1] else p.raw[:, p.columns]) - p.means)
                * p.factors
                for p in pieces
            ]
        )

    def block(self, columns: slice) -> Self:
        return type(self)([self.blocks[self.places.index(columns)]])

    def tiles(self, across: bool) -> Iterator[Array]:
        x = self._long(across)
        return (x[rows].compute() for rows in chunks(*x.shape))

    def dense(self) -> Array:
        return np.asarray(self._whole.compute())

    def gram(self, across: bool) -> Array:
        x = self._long(across)
        order = x.shape[1]
        parts = x.map_blocks(_gram, chunks=(1, order, order), new_axis=2, dtype=np.float64)
        return np.asarray(parts.sum(axis=0).compute())

    def triangle(self, across: bool) -> Array:
        return np.asarray(da.linalg.tsqr(self._long(across))[1].compute())

    def times(self, weights: Array) -> Any:
        return self._whole @ weights

    def transposed_times(self, scores: Array) -> Array:
        return np.asarray((self._whole.T @ scores).compute())

    def row_squares(self) -> Any:
        return (self._whole**2).sum(axis=1)

    def compute(self, arrays: Sequence[Any]) -> list[Array]:
        return list(dask.compute(*arrays))

    @property
    def _whole(self) -> Any:
        return da.concatenate(self.blocks, axis=1)

    def _long(self, across: bool) -> Any:
        """Return X or X' in chunks that span its short side."""
        x = (self._whole.T if across else self._whole).rechunk({1: -1})
        return x.rechunk({0: "auto"}) if x.chunksize[0] * x.shape[1] > 32_000_000 else x


def _gram(chunk: Array) -> Array:
    return (chunk.T @ chunk)[None]
