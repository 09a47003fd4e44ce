"""Blocks that stay as they came, and are read again whenever they are needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import ROUNDING, Array, Positions, dense
from rcpca._stored import Numbers
from rcpca._text import show
from rcpca.data.backends import tiled
from rcpca.data.backends.kinds import check_transforms, is_lazy, kind_of
from rcpca.data.backends.tiled import Moments, Piece
from rcpca.data.containers import UserTable
from rcpca.data.copies import check_copy
from rcpca.data.schema import Schema
from rcpca.engine import Projection, Store
from rcpca.errors import DataError
from rcpca.spec.model import Model, transforms_of
from rcpca.spec.support import not_on_dask
from rcpca.spec.terms import SUPER


def with_fixed_rows(tables: Mapping[str, UserTable]) -> dict[str, UserTable]:
    """Return the tables, with the labels of any Dask frame read and the order of its rows fixed."""
    if not any(is_lazy(table.values) for table in tables.values()):
        return dict(tables)
    from rcpca.data.backends import dask_frames

    return dask_frames.with_fixed_rows(tables)


def computed_with_labels(table: UserTable, name: str) -> UserTable:
    """Return a table in memory. The rows of a Dask frame stay with their labels."""
    (table,) = with_fixed_rows({name: table}).values()
    return replace(table, values=table.values.compute()) if is_lazy(table.values) else table


def stay_as_they_are(tables: Mapping[str, UserTable], dense_for: str | None, model: Model) -> bool:
    """Whether the tables become a Source. What needs them `dense_for` it gets that, if it can."""
    kinds = {kind_of(table.values) for table in tables.values()}
    if kinds == {None}:
        return False
    na, transforms = model.options.na, transforms_of(model)
    lazy = next((table.values for table in tables.values() if is_lazy(table.values)), None)
    for name in transforms.keys() & tables.keys():  # beside a block of Dask's, all become so
        values, calls = tables[name].values, transforms[name]
        check_transforms(name, values if lazy is None else lazy, calls)
        stays = kind_of(values) == "sparse" or lazy is not None
        makes_gaps = any(call.name == "missing" for call in calls)
        if makes_gaps or (kind_of(values) == "memmap" and not stays):
            dense_for = dense_for or f"{calls[0].name}(...)"
    if "Dask" in kinds and (dense_for or na != "error"):
        raise not_on_dask(dense_for or f"na={na}")
    if dense_for:
        widths = {name: len(table.columns) for name, table in tables.items()}
        n = min(len(table.rows) for table in tables.values())
        kind = "memmap" if "memmap" in kinds else "sparse"
        check_copy(n, widths, f"{dense_for} on {kind} input")
    return not dense_for


def checked_scores(scores: Array, x: Store, rows: pd.Index) -> Array:
    """Return what was computed from x. Only then can a gap in new Dask rows be refused."""
    if x.is_lazy:
        from rcpca.data.backends.dask_store import check_finite

        check_finite(scores, rows)
    return scores


@dataclass(frozen=True)
class Source:
    """Each block's variables, as an array of any kind. With one of Dask's, all are Dask's.

    `labels` are each block's own for its rows, by which an error names them.
    """

    arrays: Sequence[Any]
    schema: Schema
    labels: Sequence[pd.Index] = ()

    @classmethod
    def of(cls, arrays: Sequence[Any], schema: Schema, labels: Sequence[pd.Index]) -> Self:
        """Copy what is in memory, so that the caller cannot change it."""
        kinds = [kind_of(array) for array in arrays]
        if "Dask" in kinds and "sparse" in kinds:
            raise not_on_dask("A sparse block")
        copies = list(map(_own_copy, arrays))
        if "Dask" in kinds:
            from rcpca.data.backends.dask_store import as_dask

            copies = list(map(as_dask, copies))
        return cls(copies, schema, labels)

    def at_hand(self, name: str) -> Any:
        """Return a copy of a block's variables; of lazy ones, no rows."""
        array = self.arrays[self.schema.names.index(name)]
        return np.empty((0, array.shape[1])) if is_lazy(array) else array.copy()

    def by_rows(
        self,
        functions: Mapping[str, Callable[[Any, pd.Index], Any]],
        rows: pd.Index,
        schema: Schema,
    ) -> Self:
        """Return the source with this schema, which some blocks get from a function of their rows.

        That takes any rows, which it may write over, and their labels.
        """
        arrays = list(self.arrays)
        for b, name in enumerate(schema.names):
            if name in functions and is_lazy(arrays[b]):
                from rcpca.data.backends.dask_store import by_rows

                arrays[b] = by_rows(arrays[b], functions[name], rows)
            elif name in functions:
                arrays[b] = functions[name](arrays[b].copy(), rows)
        return replace(self, arrays=arrays, schema=schema)

    def dense(self) -> Array:
        """Return all the variables as one new array."""
        return np.hstack([dense(array) for array in self.arrays], dtype=np.float64)

    def variables(self, chosen: Positions) -> Array:
        """Return some of the variables, which are given in order, as one new array."""
        parts = [np.empty((self.arrays[0].shape[0], 0))]
        for array, place in zip(self.arrays, self.schema.places, strict=True):
            if len(own := chosen[(place.start <= chosen) & (chosen < place.stop)]):
                parts.append(np.asarray(dense(array[:, own - place.start])))
        return np.hstack(parts)

    @cached_property
    def moments(self) -> list[Moments]:
        """Each block's moments, when they were first asked for."""
        return self._moments_now()

    def means_and_spreads(self) -> tuple[Array, Array]:
        """Return those of all the variables, or refuse a cell that is not a number."""
        for b, (name, encoding) in enumerate(self.schema.encodings.items()):
            finite = np.isfinite(self.moments[b].means + self.moments[b].spreads)
            if finite.all():
                continue
            j, fault = int(finite.argmin()), " is too large to square"
            if is_lazy(self.arrays[b]):  # other input was checked when it was read
                from rcpca.data.backends.dask_store import first_bad_row

                row = self.labels[b][first_bad_row(self.arrays[b], j)]
                fault = f", row {show(row)} is missing (NaN) or infinite"
            where = f"block {show(name)}, column {show(encoding.variables[j])}"
            raise DataError(f"{where}{fault}. Replace it with a number.")
        return (
            np.concatenate([each.means for each in self.moments]),
            np.concatenate([each.spreads for each in self.moments]),
        )

    @property
    def is_quick_to_read(self) -> bool:
        """Whether a pass over it may be made before anyone asks for its result."""
        return not is_lazy(self.arrays[0])

    @property
    def may_change(self) -> bool:
        """Whether any of it is not our own copy."""
        return any(kind_of(array) in ("Dask", "memmap") for array in self.arrays)

    def take(self, rows: Positions) -> Self:
        """Return the source of some rows, which are given in order. A memmap stays on its disk."""
        arrays = [
            tiled.SomeRows(a, rows) if kind_of(a) == "memmap" else a[rows] for a in self.arrays
        ]
        return replace(self, arrays=arrays, labels=[each[rows] for each in self.labels])

    def of_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the source of some of the blocks, which are given in order."""
        arrays, labels = [self.arrays[b] for b in blocks], self.labels
        labels = [labels[b] for b in blocks] if labels else labels
        return replace(self, arrays=arrays, schema=self.schema.of_blocks(blocks), labels=labels)

    @property
    def peaks(self) -> Array | None:
        """The farthest that each variable lies from its mean, if that is known without a pass."""
        peaks = [each.peaks for each in self.moments if each.peaks is not None]
        return np.concatenate(peaks) if peaks else None

    def store(self, means: Array, factors: Array, only: int | None = None) -> Store:
        """Return the blocks, or `only` one, centred and scaled, less the columns of factor 0."""
        pieces = []
        for b in range(len(self.arrays)) if only is None else [only]:
            place = self.schema.places[b]
            kept = np.flatnonzero(factors[place])
            pieces.append(Piece(self.arrays[b], kept, means[place][kept], factors[place][kept]))
        if not is_lazy(self.arrays[0]):
            return tiled.Tiled(pieces)
        from rcpca.data.backends.dask_store import DaskStore

        return DaskStore.of(pieces)

    def lazy_scores(
        self,
        x: Store,
        places: Sequence[slice],
        projection: Projection,
        rows: pd.Index,
        components: Sequence[str],
    ) -> dict[str, Any]:
        """Return the scores of its store x as Dask frames. It must be lazy."""
        from rcpca.data.backends.dask_store import lazy_frame

        scores = projection.scores(x, places, lazy=True)
        pairs = zip([*self.schema.names, SUPER], [*scores.blocks, scores.consensus], strict=True)
        return {name: lazy_frame(values, rows, components) for name, values in pairs}

    def check_unchanged(self, function: str) -> None:
        """Refuse to go on with a memmap, or the source of a Dask array, that holds other data."""
        pairs = zip(self.moments, self._moments_now(), strict=True)
        for name, array, (then, now) in zip(self.schema.encodings, self.arrays, pairs, strict=True):
            allowed = 1e-9 * then.spreads + ROUNDING * np.abs(then.means)
            if not (np.abs(np.subtract(now[:3], then[:3])) <= allowed).all():
                raise DataError(
                    f"the {kind_of(array)} data of block {show(name)} has changed since the fit. "
                    f"Fit again before {function}."
                )

    def check_copy(self, function: str) -> None:
        """Refuse a function that needs a dense copy, where there can be none."""
        if is_lazy(self.arrays[0]):
            raise not_on_dask(function)
        purpose = f"{function} on sparse or memmap input"
        check_copy(self.arrays[0].shape[0], self.schema.widths, purpose)

    def check_can_be_stored(self) -> None:
        """Refuse to store what is lazy, or has changed."""
        if is_lazy(self.arrays[0]):
            raise not_on_dask("Saving with data=True")
        self.check_unchanged("saving with data=True")

    def written(self) -> list[Any]:
        """Return the arrays for a stored fit, in which a sparse block stays sparse."""
        return [
            {"values": a.data, "columns": a.indices, "starts": a.indptr}
            if kind_of(a) == "sparse"
            else a
            for a in self.arrays
        ]

    @classmethod
    def read(cls, stored: Sequence[Any], schema: Schema, n: int) -> Self:
        """Return the source of n rows that gave `written`."""
        pairs = zip(stored, schema.widths.values(), strict=True)
        return cls([_read(each, n, width) for each, width in pairs], schema)

    def _moments_now(self) -> list[Moments]:
        if is_lazy(self.arrays[0]):
            from rcpca.data.backends import dask_store

            return dask_store.moments(self.arrays)
        with np.errstate(all="ignore"):
            return list(map(tiled.moments, self.arrays))


def _own_copy(array: Any) -> Any:
    kind = kind_of(array)
    if kind is None:
        return np.array(array, dtype=np.float64)
    if kind != "sparse":
        return array
    copy = array.copy()
    copy.sum_duplicates()  # in its own type, as toarray does: True + True is True
    return copy.astype(np.float64, copy=False)


def _read(stored: Any, n: int, width: int) -> Any:
    if not isinstance(stored, dict):
        return Numbers("n", "width", kinds="biuf").read(stored, {"n": n, "width": width})
    from scipy.sparse import csr_array  # slow to import

    columns, starts = (Numbers(None, kinds="i").read(stored[k], {}) for k in ("columns", "starts"))
    matrix = csr_array((Numbers(None).read(stored["values"], {}), columns, starts), (n, width))
    matrix.check_format(full_check=True)  # SciPy's compiled code trusts these positions
    return matrix
