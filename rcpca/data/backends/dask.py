"""The Dask backend. This module is imported only once Dask input has been seen.

It has two parts. `pin_dask_tables` converts Dask frames to arrays whose rows come in the same order
every time that they are computed. `DaskStore` presents such arrays to the engine.

The order matters because a fit reads its data several times. After a merge, a shuffle or a sort,
Dask returns the rows of a partition in a new order each time, so results that were computed
separately cannot be matched by position. Each frame is therefore read once for its labels and a
hash of each row, and every later reading is checked against those hashes.
"""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._extras import import_optional
from rcpca._linalg import Array, make_slices
from rcpca._text import join_labels, quote_label
from rcpca.data.backends.tiled import BlockMoments, ScaledBlock
from rcpca.data.containers import UserTable, is_lazy, to_float_array
from rcpca.data.labels import has_restarting_numbers, is_default_index
from rcpca.data.limits import make_dask_category_error
from rcpca.engine import Store, iter_row_chunks
from rcpca.errors import DataError
from rcpca.spec.support import make_dask_error

dask = import_optional("dask", "dask", "Dask input")
da = import_optional("dask.array", "dask", "Dask input")

# The tasks of Dask's shuffles on disk and between workers, which leave rows in order of arrival.
_SHUFFLE_TASKS = ("zpartd", "shuffle-transfer", "hash-join-transfer")

# A chunk with more elements than this (256 MB) is split.
_MAX_CHUNK_SIZE = 32_000_000

_PERSIST_ADVICE = "Call persist() on it before choosing its columns"

_UNRELIABLE_LABELS_WARNING = (
    "The Dask data has been merged, shuffled or sorted, so its rows come in a new order each time, "
    "and its index does not identify them. These scores cannot be matched to its rows: call "
    "persist() on it first, or set_index() with a column of identifiers."
)


# Pinning the order of the rows


def is_shuffled(collection: Any) -> bool:
    """Return True if a Dask frame or array depends on a task that does not preserve row order."""
    names = {key[0] if isinstance(key, tuple) else key for key in collection.__dask_graph__()}
    return any(_is_shuffle_task(str(name)) for name in names)


def has_identifiers(index: pd.Index) -> bool:
    """Return True if labels identify their rows, and were not just renumbered after a shuffle."""
    return index.is_unique and not is_default_index(index)


def pin_dask_tables(tables: Mapping[str, UserTable]) -> dict[str, UserTable]:
    """Replace each Dask frame by a Dask array with row labels and a reproducible row order."""
    tables_by_parent: dict[int, dict[str, UserTable]] = {}
    for name, table in tables.items():
        if is_lazy(table.values):
            _check_numeric(name, table)
            tables_by_parent.setdefault(id(table.parent_columns.container), {})[name] = table
    pinned = dict(tables)
    for siblings in tables_by_parent.values():
        other_tables = [table for name, table in tables.items() if name not in siblings]
        pinned |= _pin_siblings(siblings, other_tables)

    indexes = [table.rows for table in pinned.values() if table.has_row_labels]
    if all(index.equals(indexes[0]) for index in indexes):
        return pinned
    # Dask's read_csv numbers each partition from 0, where pandas would number the whole file.
    for name, table in pinned.items():
        if is_lazy(table.values) and has_restarting_numbers(table.rows):
            pinned[name] = replace(table, rows=pd.RangeIndex(len(table.rows)))
    return pinned


def _is_shuffle_task(name: str) -> bool:
    return any(task in name for task in _SHUFFLE_TASKS)


def _check_numeric(name: str, table: UserTable) -> None:
    """Reject a Dask table with a non-numeric column, or with chunks that are not NumPy arrays."""
    if not hasattr(table.values, "dtypes"):
        chunk_type = type(da.utils.meta_from_array(table.values))
        if chunk_type not in (np.ndarray, np.memmap):
            raise make_dask_error(
                f"A chunk of type {chunk_type.__name__} (block {quote_label(name)})"
            )
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biuf":
            raise make_dask_category_error(name, table.columns[j])


def _pin_siblings(
    siblings: Mapping[str, UserTable], other_tables: list[UserTable]
) -> dict[str, UserTable]:
    """Pin the row order of the blocks that come from one frame or array, reading them together."""
    first_name, first_table = next(iter(siblings.items()))
    parent = first_table.parent_columns.container
    is_frame = hasattr(parent, "dtypes")
    is_parent_shuffled = is_shuffled(parent)
    if not is_frame and not is_parent_shuffled:
        return dict(siblings)

    used_columns: set[int] = set()
    for table in siblings.values():
        used_columns.update(table.parent_columns.positions)
    columns = sorted(used_columns)
    subset = parent.iloc[:, columns] if is_frame else parent[:, columns].rechunk({1: -1})
    partitions = list(np.ravel(subset.to_delayed()))
    is_only_data = not other_tables
    reader = _PartitionReader(first_name, hash_labels=not is_only_data, can_reorder=is_only_data)
    scans = dask.compute(*map(dask.delayed(reader.scan), partitions))
    indexes, hashes = zip(*scans, strict=True)
    rows = indexes[0].append(list(indexes[1:]))

    is_identified = has_identifiers(rows)
    are_others_labelled = all(table.has_row_labels for table in other_tables)
    # Unique sorted labels, which set_index produces, allow only one order.
    if is_identified and (rows.is_monotonic_increasing or are_others_labelled):
        reader = replace(reader, can_reorder=True)
    elif is_parent_shuffled and other_tables:
        raise DataError(
            f"block {quote_label(first_name)} is Dask data that has been merged, shuffled or "
            "sorted, so its rows come in a new order each time, and they cannot be paired with the "
            f"other blocks' by position. {_PERSIST_ADVICE}; or pass it as one flat frame, and "
            "define the blocks in the spec; or give every block an index of identifiers."
        )

    row_chunks = []
    for partition, row_hashes in zip(partitions, hashes, strict=True):
        if len(row_hashes):
            chunk = dask.delayed(reader.read)(partition, row_hashes)
            row_chunks.append(da.from_delayed(chunk, (len(row_hashes), len(columns)), float))
    array = da.concatenate(row_chunks) if row_chunks else da.empty((0, len(columns)))

    has_unreliable_labels = is_parent_shuffled and not is_identified
    array_positions = {j: k for k, j in enumerate(columns)}
    pinned = {}
    for name, table in siblings.items():
        positions = [array_positions[j] for j in table.parent_columns.positions]
        pinned[name] = replace(
            table,
            values=array[:, positions].rechunk({1: -1}),
            rows=rows if is_frame else table.rows,
            original_dtypes=table.dtypes,
            parent=None,
            label_warning=_UNRELIABLE_LABELS_WARNING if has_unreliable_labels else None,
        )
    return pinned


@dataclass(frozen=True)
class _PartitionReader:
    """Reads the partitions of one Dask frame in a reproducible row order.

    Attributes
    ----------
    block : the block to name in an error.
    hash_labels : whether a row's hash includes its label, as it must if the label matches the row
        with other data. Otherwise rows with equal values are interchangeable.
    can_reorder : whether rows that arrive in a new order are put back, rather than rejected.
    """

    block: str
    hash_labels: bool
    can_reorder: bool

    def scan(self, partition: Any) -> tuple[pd.Index, NDArray[np.uint64]]:
        """Return a partition's row labels, and the hash of each row."""
        frame = pd.DataFrame(partition)
        return frame.index, self._hash_rows(to_float_array(frame), frame.index)

    def read(self, partition: Any, expected_hashes: NDArray[np.uint64]) -> Array:
        """Return a partition's values, in the order of the hashes that `scan` returned."""
        frame = pd.DataFrame(partition)
        values = to_float_array(frame)
        hashes = self._hash_rows(values, frame.index)
        if np.array_equal(hashes, expected_hashes):
            return values
        order = np.argsort(hashes, kind="stable")
        if not self.can_reorder or not np.array_equal(hashes[order], np.sort(expected_hashes)):
            raise DataError(
                f"block {quote_label(self.block)} is Dask data that gave other rows, or another "
                f"order, when it was computed again. {_PERSIST_ADVICE}, or write it to a file; "
                "then fit again."
            )
        restored = np.empty_like(values)
        restored[np.argsort(expected_hashes, kind="stable")] = values[order]
        return restored

    def _hash_rows(self, values: Array, labels: pd.Index) -> NDArray[np.uint64]:
        """Return a 64-bit hash of each row's values, and of its label if `hash_labels`."""
        value_hashes = pd.util.hash_array(values.ravel()).reshape(values.shape)
        # An odd multiplier for each column distinguishes (a, b) from (b, a). The sum wraps around.
        multipliers = pd.util.hash_array(np.arange(1, values.shape[1] + 1)) | np.uint64(1)
        hashes: NDArray[np.uint64] = value_hashes @ multipliers
        if self.hash_labels:
            hashes += pd.util.hash_pandas_object(labels).to_numpy()
        return hashes


# Computing with Dask arrays


def as_dask_array(values: Any) -> Any:
    """Convert a block to a float64 Dask array."""
    array = values if isinstance(values, da.Array) else da.from_array(values, name=False)
    return array.astype(np.float64)


def map_row_chunks(array: Any, function: Callable[[Array, pd.Index], Array], rows: pd.Index) -> Any:
    """Lazily apply `function` to a copy of each chunk of complete rows, and to their labels."""
    if len(array.chunks[1]) > 1:
        array = array.rechunk({0: "auto", 1: -1})
    starts = np.cumsum([0, *array.chunks[0]])

    def transform_chunk(chunk: Array, block_id: tuple[int, int]) -> Array:
        i = block_id[0]
        return function(np.array(chunk), rows[starts[i] : starts[i + 1]])

    name = f"transform-{uuid.uuid4().hex}"
    return array.map_blocks(transform_chunk, meta=np.empty((0, 0)), name=name)


def compute_dask_moments(arrays: Sequence[Any]) -> list[BlockMoments]:
    """Compute the moments of every block in a single pass over the data."""
    # Shifting by the first row avoids cancellation where the means are large.
    first_rows = dask.compute(*(array[0] for array in arrays))
    lazy_moments = []
    for array, first_row in zip(arrays, first_rows, strict=True):
        n_rows = len(array)
        shifted = array - first_row
        checksum_weights = da.cos(da.arange(n_rows, chunks=(array.chunks[0],))) / np.sqrt(n_rows)
        checksums = (checksum_weights[:, None] * shifted).sum(axis=0)
        means = shifted.mean(axis=0)
        max_deviations = da.maximum(shifted.max(axis=0) - means, means - shifted.min(axis=0))
        lazy_moments.append((first_row + means, shifted.std(axis=0), checksums, max_deviations))
    with np.errstate(all="ignore"):
        return [BlockMoments(*moments) for moments in dask.compute(*lazy_moments)]


def find_nonfinite_row(array: Any, column: int) -> int:
    """Return the position of the first row that has NaN or infinity in `column`."""
    return int(da.argmin(da.isfinite(array[:, column])).compute())


def to_dask_frame(scores: Any, rows: pd.Index, columns: Sequence[str]) -> Any:
    """Label an array of scores as a Dask DataFrame, without computing it."""
    dd = import_optional("dask.dataframe", "dask", "Scores of Dask input")
    array = as_dask_array(scores).rechunk({1: -1})
    partitions = [
        dask.delayed(_make_partition)(chunk, rows[row_slice], list(columns))
        for chunk, row_slice in zip(
            array.to_delayed().ravel(), make_slices(array.chunks[0]), strict=True
        )
    ]
    meta = pd.DataFrame(np.empty((0, len(columns))), rows[:0], list(columns))
    return dd.from_delayed(partitions, meta=meta)


def check_finite_scores(scores: Array, rows: pd.Index) -> None:
    """Raise a DataError for non-finite scores, which reveal missing values in new Dask rows."""
    invalid_rows = rows[np.flatnonzero(~np.isfinite(scores).all(axis=1))]
    if len(invalid_rows):
        raise DataError(
            f"row {join_labels(invalid_rows)} has a missing or infinite value. Replace it with a "
            "number, or drop the row."
        )


def _make_partition(scores: Array, rows: pd.Index, columns: list[str]) -> pd.DataFrame:
    check_finite_scores(scores, rows)
    return pd.DataFrame(scores, rows, columns)


class DaskStore(Store):
    """Centred and scaled Dask arrays side by side. Every product runs on Dask's scheduler."""

    is_lazy = True

    def __init__(self, blocks: Sequence[Any]) -> None:
        self.blocks = blocks
        self.block_slices = make_slices(block.shape[1] for block in blocks)
        self.shape = (blocks[0].shape[0], self.block_slices[-1].stop)

    @classmethod
    def from_scaled_blocks(cls, blocks: Sequence[ScaledBlock]) -> Self:
        """Make a store that selects, centres and scales each block's columns lazily."""
        arrays = []
        for block in blocks:
            has_all_columns = len(block.columns) == block.raw.shape[1]
            array = block.raw if has_all_columns else block.raw[:, block.columns]
            arrays.append((array - block.means) * block.factors)
        return cls(arrays)

    def select_block(self, columns: slice) -> Self:
        return type(self)([self.blocks[self.block_slices.index(columns)]])

    def iter_tiles(self, transposed: bool) -> Iterator[Array]:
        x = self._chunk_rows(transposed)
        return (x[rows].compute() for rows in iter_row_chunks(*x.shape))

    def to_dense(self) -> Array:
        return np.asarray(self._matrix.compute())

    def compute_gram(self, transposed: bool) -> Array:
        x = self._chunk_rows(transposed)
        size = x.shape[1]
        grams = x.map_blocks(_compute_gram, chunks=(1, size, size), new_axis=2, dtype=np.float64)
        return np.asarray(grams.sum(axis=0).compute())

    def compute_qr_factor(self, transposed: bool) -> Array:
        _, r = da.linalg.tsqr(self._chunk_rows(transposed))
        return np.asarray(r.compute())

    def matmat(self, weights: Array) -> Any:
        return self._matrix @ weights

    def rmatmat(self, scores: Array) -> Array:
        return np.asarray((self._matrix.T @ scores).compute())

    def sum_row_squares(self) -> Any:
        return (self._matrix**2).sum(axis=1)

    def compute(self, arrays: Sequence[Any]) -> list[Array]:
        return list(dask.compute(*arrays))

    @property
    def _matrix(self) -> Any:
        """The concatenated blocks X."""
        return da.concatenate(self.blocks, axis=1)

    def _chunk_rows(self, transpose: bool) -> Any:
        """Return X, or X' if `transpose`, in chunks of complete rows."""
        x = (self._matrix.T if transpose else self._matrix).rechunk({1: -1})
        return x.rechunk({0: "auto"}) if x.chunksize[0] * x.shape[1] > _MAX_CHUNK_SIZE else x


def _compute_gram(chunk: Array) -> Array:
    """Return the Gram matrix of a chunk, with a leading axis along which the chunks are summed."""
    return (chunk.T @ chunk)[None]
