"""Blocks that are never copied into one dense array: Dask arrays, memmaps and sparse matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rcpca._linalg import DENSE_ORDER, ROUNDING, Array, column_squares, lanczos, top_eigenpairs
from rcpca._text import listing, show
from rcpca.data.backends.tiled import Moments, Piece, Tiled, read_tile
from rcpca.data.containers import UserTable, library_of
from rcpca.engine import Store, chunks
from rcpca.errors import DataError
from rcpca.preprocess.scaling import Scaler, Scaling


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


def unsupported_column(block: str, column: object) -> DataError:
    """Return the error for a column of Dask input that is not, or was not, a numeric one."""
    return unsupported(f"A text or categorical column (block {show(block)}, column {show(column)})")


def check_finite(scores: Array, rows: pd.Index) -> None:
    """Refuse a gap in new Dask rows, which comes to light only when their scores are computed."""
    if len(bad := rows[np.flatnonzero(~np.isfinite(scores).all(axis=1))]):
        raise DataError(
            f"row {listing(bad)} has a missing or infinite cell. Fill it in or drop the row."
        )


def with_fixed_rows(tables: Mapping[str, UserTable]) -> dict[str, UserTable]:
    """Return the tables, with the labels of any Dask frame read and the order of its rows fixed."""
    if not any(kind_of(table.values) == "Dask" for table in tables.values()):
        return dict(tables)
    from rcpca.data.backends import dask_frames

    return dask_frames.with_fixed_rows(tables)


def own_copies(blocks: Sequence[Any]) -> list[Any]:
    """Copy what is in memory, so that the caller cannot change it; with any Dask, all is Dask."""
    kinds = [kind_of(block) for block in blocks]
    if "Dask" in kinds and "sparse" in kinds:
        raise unsupported("A sparse block")
    copies = []
    for block, kind in zip(blocks, kinds, strict=True):
        if kind == "sparse":
            block = block.copy()
            block.sum_duplicates()  # in its own type, as toarray does: True + True is True
            block = block.astype(np.float64, copy=False)
        copies.append(np.array(block, dtype=np.float64) if kind is None else block)
    if "Dask" not in kinds:
        return copies
    from rcpca.data.backends.dask_store import as_dask

    return [as_dask(block) for block in copies]


def moments(blocks: Sequence[Any]) -> list[Moments]:
    """Return each block's moments, from one pass over it."""
    if kind_of(blocks[0]) == "Dask":
        from rcpca.data.backends import dask_store

        return dask_store.moments(blocks)
    with np.errstate(all="ignore"):
        return [_moments(block) for block in blocks]


@dataclass(frozen=True)
class Watch:
    """The blocks that are read again whenever they are needed, and their moments at the fit."""

    names: list[str]
    blocks: Sequence[Any]
    at_fit: list[Moments]

    def check_unchanged(self, function: str) -> None:
        """Refuse to go on with a memmap, or the source of a Dask array, that holds other data."""
        pairs = zip(self.at_fit, moments(self.blocks), strict=True)
        for name, block, (then, now) in zip(self.names, self.blocks, pairs, strict=True):
            allowed = 1e-9 * then.spreads + ROUNDING * np.abs(then.means)
            if not (np.abs(np.subtract(now[:3], then[:3])) <= allowed).all():
                raise DataError(
                    f"the {kind_of(block)} data of block {show(name)} has changed since the fit. "
                    f"Fit again before {function}."
                )


def standardise(
    tables: Mapping[str, UserTable], blocks: Sequence[Any], found: Sequence[Moments], scaler: Scaler
) -> Scaling:
    """Find the scaling of the blocks from their moments, as `Scaler.standardise` does."""
    for (name, table), block, each in zip(tables.items(), blocks, found, strict=True):
        if not (finite := np.isfinite(each.means + each.spreads)).all():
            j = int(finite.argmin())
            fault = " is too large to square"
            if kind_of(block) == "Dask":
                from rcpca.data.backends import dask_store

                row = table.rows[dask_store.first_bad_row(block, j)]
                fault = f", row {show(row)} is missing (NaN) or infinite"
            where = f"block {show(name)}, column {show(table.columns[j])}"
            raise DataError(f"{where}{fault}. Replace it with a number.")
    means = np.concatenate([each.means for each in found])
    spreads = np.concatenate([each.spreads for each in found])
    scaling = scaler.from_moments(means, np.zeros_like(means), spreads)
    for b in scaler.by_eigenvalue(scaling):
        place = scaler.blocks[b]
        scaling.factors[place] /= np.sqrt(_largest_variance(store([blocks[b]], [place], scaling)))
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
    from rcpca.data.backends.dask_store import DaskStore

    return DaskStore.of(pieces)


def _moments(block: Any) -> Moments:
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


def _largest_variance(x: Store) -> float:
    n, width = x.shape
    if x.sparse() is not None and min(n, width) > DENSE_ORDER:
        return lanczos(lambda v: x.transposed_times(x.times(v[:, None]))[:, 0], width)[0] / n
    return float(top_eigenpairs(x.gram(across=n < width), 1)[0][0]) / n
