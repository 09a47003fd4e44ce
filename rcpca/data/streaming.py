"""Blocks that are never copied into one dense array: Dask arrays, memmaps and sparse matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rcpca._linalg import DENSE_ORDER, Array, column_squares, lanczos, top_eigenpairs
from rcpca._text import show
from rcpca.data.containers import Table, library_of
from rcpca.data.scaling import Scaler, Scaling
from rcpca.data.stores import Piece, Store, Tiled, read_tile, steps
from rcpca.errors import DataError


def kind_of(values: object) -> str | None:
    """Return "Dask", "memmap" or "sparse", and None for data that is simply in memory."""
    if isinstance(values, np.memmap):
        return "memmap"
    return {"dask": "Dask", "scipy": "sparse"}.get(library_of(values))


def unsupported(what: str) -> DataError:
    """Return the error for something that Dask input cannot have."""
    return DataError(
        f"{what} is not supported on Dask input. Do without it, or bring the data into memory "
        "with compute()."
    )


def own_copies(blocks: Sequence[Any]) -> list[Any]:
    """Copy what is in memory, so that the caller cannot change it; with any Dask, all is Dask."""
    kinds = [kind_of(block) for block in blocks]
    if "Dask" in kinds and "sparse" in kinds:
        raise unsupported("A sparse block")
    copies = []
    for block, kind in zip(blocks, kinds, strict=True):
        if kind == "sparse":
            block = block.astype(np.float64, copy=True)
            block.sum_duplicates()
        copies.append(np.array(block, dtype=np.float64) if kind is None else block)
    if "Dask" not in kinds:
        return copies
    from rcpca.data.dask_store import as_dask

    return [as_dask(block) for block in copies]


def standardise(tables: Mapping[str, Table], blocks: Sequence[Any], scaler: Scaler) -> Scaling:
    """Find the scaling of the blocks, as `Scaler.standardise` does for an array."""
    lazy = kind_of(blocks[0]) == "Dask"
    if lazy:
        from rcpca.data import dask_store

        found = dask_store.moments(blocks)
    else:
        with np.errstate(all="ignore"):
            found = [_moments(block) for block in blocks]
    for (name, table), block, (means, spreads) in zip(tables.items(), blocks, found, strict=True):
        if not (finite := np.isfinite(means + spreads)).all():
            j = int(finite.argmin())
            fault = " is too large to square"
            if lazy:
                row = table.rows[dask_store.first_bad_row(block, j)]
                fault = f", row {show(row)} is missing (NaN) or infinite"
            where = f"block {show(name)}, column {show(table.columns[j])}"
            raise DataError(f"{where}{fault}. Replace it with a number.")
    means, spreads = (np.concatenate(column) for column in zip(*found, strict=True))
    scaling = scaler.from_moments(means, np.zeros_like(means), spreads)
    if scaler.block_scale == "lambda1":
        for block, place in zip(blocks, scaler.blocks, strict=True):
            if scaling.factors[place].any():
                scaling.factors[place] /= np.sqrt(
                    _largest_variance(store([block], [place], scaling))
                )
    return scaling


def store(blocks: Sequence[Any], places: Sequence[slice], scaling: Scaling) -> Store:
    """Return the blocks centred and scaled, without their constant columns."""
    pieces = []
    for block, place in zip(blocks, places, strict=True):
        columns = np.flatnonzero(scaling.factors[place])
        means = (scaling.means[place] + scaling.remainders[place])[columns]
        pieces.append(Piece(block, columns, means, scaling.factors[place][columns]))
    if kind_of(blocks[0]) != "Dask":
        return Tiled(pieces)
    from rcpca.data.dask_store import DaskStore

    return DaskStore.of(pieces)


def _moments(block: Any) -> tuple[Array, Array]:
    n, width = block.shape
    if kind_of(block) == "sparse":
        means = np.bincount(block.indices, block.data, width) / n
        deviations = block.data - means[block.indices]
        zeros = n - np.bincount(block.indices, minlength=width)
        squares = np.bincount(block.indices, np.square(deviations, out=deviations), width)
        return means, np.sqrt((squares + zeros * means**2) / n)
    first = read_tile(block, slice(1), slice(None))[0]
    means, squares = np.zeros(width), np.zeros(width)
    for rows in steps(n, width):  # Chan, Golub and LeVeque's merging of sums of squares
        tile = read_tile(block, rows, slice(None))
        tile -= first
        own = tile.mean(axis=0)
        tile -= own
        share = len(tile) / rows.stop
        squares += column_squares(tile) + (own - means) ** 2 * rows.start * share
        means += (own - means) * share
    return first + means, np.sqrt(squares / n)


def _largest_variance(x: Store) -> float:
    n, width = x.shape
    if x.sparse() is not None and min(n, width) > DENSE_ORDER:
        return lanczos(lambda v: x.transposed_times(x.times(v[:, None]))[:, 0], width)[0] / n
    return float(top_eigenpairs(x.gram(across=n < width), 1)[0][0]) / n
