"""Dask frames as arrays whose rows come in the same order every time that they are computed.

A fit reads its data several times. After a merge, a shuffle or a sort, Dask gives the rows of a
partition in a new order each time, so nothing that was computed separately may be paired by
position. Each frame is therefore read once for its labels and a hash of each row, and every later
reading is held against that. This module is imported only once Dask input has been seen.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._extras import require
from rcpca._linalg import Array
from rcpca._text import show
from rcpca.data import numbering
from rcpca.data.backends.kinds import categorical_on_dask, is_lazy
from rcpca.data.containers import UserTable, floats_of
from rcpca.errors import DataError
from rcpca.spec.support import not_on_dask

dask = require("dask", "dask", "Dask input")
da = require("dask.array", "dask", "Dask input")

# Tasks of Dask's shuffles on disk and between workers, which keep rows in the order of arrival.
_SHUFFLE_TASKS = ("zpartd", "shuffle-transfer", "hash-join-transfer")

_PERSIST = "Call persist() on it before choosing its columns"

_UNTRACEABLE = (
    "The Dask data has been merged, shuffled or sorted, so its rows come in a new order each time, "
    "and its index does not identify them. These scores cannot be matched to its rows: call "
    "persist() on it first, or set_index() with a column of identifiers."
)


def is_shuffled(collection: Any) -> bool:
    """Whether a Dask frame or array is made by a step that does not keep its rows in one order."""
    names = {key[0] if isinstance(key, tuple) else key for key in collection.__dask_graph__()}
    return any(task in str(name) for name in names for task in _SHUFFLE_TASKS)


def identifies(labels: pd.Index) -> bool:
    """Whether labels go with their rows through a shuffle, and are not counted afresh after it."""
    return labels.is_unique and not numbering.is_default(labels)


def with_fixed_rows(tables: Mapping[str, UserTable]) -> dict[str, UserTable]:
    """Return the tables, with each Dask frame as an array whose row order is fixed."""
    by_parent: dict[int, dict[str, UserTable]] = {}
    for name, table in tables.items():
        if is_lazy(table.values):
            _check_numeric(name, table)
            by_parent.setdefault(id(table.parent_columns[0]), {})[name] = table
    fixed = dict(tables)
    for siblings in by_parent.values():
        others = [table for name, table in tables.items() if name not in siblings]
        fixed |= _fix(siblings, others)
    labelled = [table.rows for table in fixed.values() if table.has_rows]
    if all(rows.equals(labelled[0]) for rows in labelled):
        return fixed
    # read_csv numbers each partition from 0, where pandas would number the whole file.
    return {
        name: replace(table, rows=pd.RangeIndex(len(table.rows)))
        if is_lazy(table.values) and numbering.restarts(table.rows)
        else table
        for name, table in fixed.items()
    }


def _check_numeric(name: str, table: UserTable) -> None:
    values = table.values
    if not hasattr(values, "dtypes"):
        chunk = type(da.utils.meta_from_array(values))
        if chunk not in (np.ndarray, np.memmap):
            raise not_on_dask(f"A chunk of type {chunk.__name__} (block {show(name)})")
    if others := [j for j, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"]:
        raise categorical_on_dask(name, table.columns[others[0]])


def _fix(siblings: Mapping[str, UserTable], others: list[UserTable]) -> dict[str, UserTable]:
    """Fix the rows of the blocks that come from one frame or array. They are read together."""
    name, first = next(iter(siblings.items()))
    parent = first.parent_columns[0]
    is_frame, shuffled = hasattr(parent, "dtypes"), is_shuffled(parent)
    if not is_frame and not shuffled:
        return dict(siblings)
    used = sorted({j for table in siblings.values() for j in table.parent_columns[1]})
    chosen = parent.iloc[:, used] if is_frame else parent[:, used].rechunk({1: -1})
    partitions = list(np.ravel(chosen.to_delayed()))
    reader = _Reader(name, hashes_labels=bool(others), may_reorder=not others)
    labels, hashes = zip(*dask.compute(*map(dask.delayed(reader.survey), partitions)), strict=True)
    rows = labels[0].append(list(labels[1:]))

    identified = identifies(rows)
    # Unique labels in sorted order, as set_index leaves them, allow just one order.
    if identified and (rows.is_monotonic_increasing or all(table.has_rows for table in others)):
        reader = replace(reader, may_reorder=True)
    elif shuffled and others:
        raise DataError(
            f"block {show(name)} is Dask data that has been merged, shuffled or sorted, so its "
            "rows come in a new order each time, and they cannot be paired with the other blocks' "
            f"by position. {_PERSIST}; or pass it as one flat frame, and define the blocks in the "
            "spec; or give every block an index of identifiers."
        )
    chunks = [
        da.from_delayed(dask.delayed(reader.read)(partition, known), (len(known), len(used)), float)
        for partition, known in zip(partitions, hashes, strict=True)
        if len(known)
    ]
    array = da.concatenate(chunks) if chunks else da.empty((0, len(used)))
    place = {j: k for k, j in enumerate(used)}
    return {
        block: replace(
            table,
            values=array[:, [place[j] for j in table.parent_columns[1]]].rechunk({1: -1}),
            rows=rows if is_frame else table.rows,
            stored_as=table.dtypes,
            taken_from=None,
            label_warning=_UNTRACEABLE if shuffled and not identified else None,
        )
        for block, table in siblings.items()
    }


@dataclass(frozen=True)
class _Reader:
    """Reads the partitions of one frame.

    Beside other data a row's label is what pairs it, so the label is part of its hash. A frame that
    is the whole data needs no pairing, and rows with equal values may stand for each other.
    """

    block: str
    hashes_labels: bool
    may_reorder: bool

    def survey(self, partition: Any) -> tuple[pd.Index, NDArray[np.uint64]]:
        """Return a partition's labels, and the hash of each row."""
        frame = pd.DataFrame(partition)
        return frame.index, self._hashes(floats_of(frame), frame.index)

    def read(self, partition: Any, known: NDArray[np.uint64]) -> Array:
        """Return a partition's values, in the order that its survey found."""
        frame = pd.DataFrame(partition)
        values = floats_of(frame)
        found = self._hashes(values, frame.index)
        if np.array_equal(found, known):
            return values
        order = np.argsort(found, kind="stable")
        if not self.may_reorder or not np.array_equal(found[order], np.sort(known)):
            raise DataError(
                f"block {show(self.block)} is Dask data that gave other rows, or another order, "
                f"when it was computed again. {_PERSIST}, or write it to a file; then fit again."
            )
        restored = np.empty_like(values)
        restored[np.argsort(known, kind="stable")] = values[order]
        return restored

    def _hashes(self, values: Array, labels: pd.Index) -> NDArray[np.uint64]:
        cells = pd.util.hash_array(values.ravel()).reshape(values.shape)
        # An odd factor for each column tells (a, b) from (b, a). The sum wraps around.
        factors = pd.util.hash_array(np.arange(1, values.shape[1] + 1)) | np.uint64(1)
        hashes: NDArray[np.uint64] = cells @ factors
        if self.hashes_labels:
            hashes += pd.util.hash_pandas_object(labels).to_numpy()
        return hashes
