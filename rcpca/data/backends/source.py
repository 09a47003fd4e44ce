"""`StreamingSource`: blocks that stay in their Dask arrays, memmaps or sparse matrices.

They are read again whenever they are needed. This module dispatches to `tiled` or to `dask`, which
it imports only for Dask input.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import MIN_SQUARABLE, ROUNDING_TOL, Array, Indices, to_dense
from rcpca._stored import ArrayEntry
from rcpca._text import quote_label
from rcpca.data.backends.tiled import (
    BlockMoments,
    MemmapRows,
    ScaledBlock,
    TiledStore,
    compute_moments,
)
from rcpca.data.containers import UserTable, get_backend, is_lazy
from rcpca.data.limits import check_dense_memory, check_transform_support
from rcpca.data.schema import Schema
from rcpca.engine import Projection, Store
from rcpca.errors import DataError
from rcpca.spec.model import Model, get_transforms
from rcpca.spec.support import make_dask_error
from rcpca.spec.terms import SUPER

# Data counts as unchanged if its moments agree to within this many standard deviations.
_CHANGE_TOL = 1e-9


def can_stream(tables: Mapping[str, UserTable], dense_reason: str | None, model: Model) -> bool:
    """Return True if some block is Dask, memmap or sparse, and none needs a dense copy.

    `dense_reason` names an option or function that needs one. If a dense copy is needed but is not
    possible, because the input is Dask or the memory too small, raise an error.
    """
    backends = {get_backend(table.values) for table in tables.values()}
    if backends == {None}:
        return False
    # If one block is a Dask array, all the others become Dask arrays too.
    dask_values = next((table.values for table in tables.values() if is_lazy(table.values)), None)
    transforms = get_transforms(model)
    for name in transforms.keys() & tables.keys():
        values = tables[name].values if dask_values is None else dask_values
        calls = transforms[name]
        check_transform_support(name, values, calls)
        creates_missing_values = any(call.name == "missing" for call in calls)
        if not dense_reason and (creates_missing_values or get_backend(values) == "memmap"):
            dense_reason = f"{calls[0].name}(...)"
    na = model.options.na
    if "Dask" in backends and (dense_reason or na != "error"):
        raise make_dask_error(dense_reason or f"na={na}")
    if not dense_reason:
        return True
    block_sizes = {name: len(table.columns) for name, table in tables.items()}
    n_rows = min(len(table.rows) for table in tables.values())
    backend = "memmap" if "memmap" in backends else "sparse"
    check_dense_memory(n_rows, block_sizes, f"{dense_reason} on {backend} input")
    return False


def pin_row_order(tables: Mapping[str, UserTable]) -> dict[str, UserTable]:
    """Read the row labels of any Dask frames, and make the order of their rows reproducible."""
    if not any(is_lazy(table.values) for table in tables.values()):
        return dict(tables)
    from rcpca.data.backends.dask import pin_dask_tables

    return pin_dask_tables(tables)


def compute_table(table: UserTable, name: str) -> UserTable:
    """Compute a Dask table in the order of its row labels. Return any other table unchanged."""
    table = pin_row_order({name: table})[name]
    return replace(table, values=table.values.compute()) if is_lazy(table.values) else table


def check_lazy_scores(scores: Array, store: Store, rows: pd.Index) -> Array:
    """Return `scores`, after checking that they are finite if they come from a Dask `store`.

    Missing values in new Dask rows can be detected only once something is computed from them.
    """
    if store.is_lazy:
        from rcpca.data.backends.dask import check_finite_scores

        check_finite_scores(scores, rows)
    return scores


@dataclass(frozen=True)
class StreamingSource:
    """The variables of each block, in an array of any backend.

    In the methods, `caller` is the name of the public function that an error should mention.

    Attributes
    ----------
    arrays : one (n, n_variables) array for each block. Either all are Dask arrays, or none is.
    schema : what each variable is.
    row_labels : each block's own row labels, for error messages. Empty after loading a fit.
    """

    arrays: Sequence[Any]
    schema: Schema
    row_labels: Sequence[pd.Index] = ()

    @classmethod
    def from_arrays(
        cls, arrays: Sequence[Any], schema: Schema, row_labels: Sequence[pd.Index]
    ) -> Self:
        """Make a source of the user's arrays, copying those in memory against later changes."""
        backends = [get_backend(array) for array in arrays]
        if "Dask" in backends and "sparse" in backends:
            raise make_dask_error("A sparse block")
        arrays = [_copy_if_in_memory(array) for array in arrays]
        if "Dask" in backends:
            from rcpca.data.backends.dask import as_dask_array

            arrays = [as_dask_array(array) for array in arrays]
        return cls(arrays, schema, row_labels)

    @property
    def is_eager(self) -> bool:
        """Whether the blocks are not Dask arrays, so results may be computed in advance."""
        return not is_lazy(self.arrays[0])

    @property
    def can_change(self) -> bool:
        """Whether some block is a memmap or a Dask array, which can change after the fit."""
        return any(get_backend(array) in ("Dask", "memmap") for array in self.arrays)

    @cached_property
    def moments(self) -> list[BlockMoments]:
        """The moments of each block, as they were on first access."""
        return self._compute_moments()

    @property
    def max_deviations(self) -> Array | None:
        """Each variable's largest absolute deviation from its mean. None except for Dask input."""
        deviations = [m.max_deviations for m in self.moments if m.max_deviations is not None]
        return np.concatenate(deviations) if deviations else None

    def get_means_and_stds(self) -> tuple[Array, Array]:
        """Return the means and standard deviations of all variables, which must be squarable."""
        for b, (name, encoding) in enumerate(self.schema.encodings.items()):
            moments = self.moments[b]
            magnitudes = np.maximum(np.abs(moments.means), moments.stds)
            is_tiny = (magnitudes > 0) & (magnitudes < MIN_SQUARABLE)
            is_invalid = is_tiny | ~np.isfinite(magnitudes)
            if not is_invalid.any():
                continue
            j = int(is_invalid.argmax())
            column = f"block {quote_label(name)}, column {quote_label(encoding.variable_labels[j])}"
            # Input other than Dask's was checked for NaN when it was encoded.
            if is_lazy(self.arrays[b]) and not np.isfinite(moments.means[j]):
                from rcpca.data.backends.dask import find_nonfinite_row

                row = self.row_labels[b][find_nonfinite_row(self.arrays[b], j)]
                raise DataError(
                    f"{column}, row {quote_label(row)} is missing (NaN) or infinite. Replace it "
                    "with a number."
                )
            size = "small" if is_tiny[j] else "large"
            raise DataError(f"{column} is too {size} to square. Change its unit.")
        means = np.concatenate([moments.means for moments in self.moments])
        stds = np.concatenate([moments.stds for moments in self.moments])
        return means, stds

    def take(self, rows: Indices) -> Self:
        """Return a source of the rows at these increasing positions. A memmap stays on disk."""
        arrays = [
            MemmapRows(array, rows) if get_backend(array) == "memmap" else array[rows]
            for array in self.arrays
        ]
        return replace(self, arrays=arrays, row_labels=[labels[rows] for labels in self.row_labels])

    def select_blocks(self, blocks: Sequence[int]) -> Self:
        """Return a source of the blocks at these increasing positions."""
        arrays = [self.arrays[b] for b in blocks]
        row_labels = self.row_labels
        if row_labels:
            row_labels = [row_labels[b] for b in blocks]
        schema = self.schema.select_blocks(blocks)
        return replace(self, arrays=arrays, schema=schema, row_labels=row_labels)

    def copy_block(self, name: str) -> Any:
        """Return a copy of one block. For Dask input, return an array with no rows instead."""
        array = self.arrays[self.schema.block_names.index(name)]
        return np.empty((0, array.shape[1])) if is_lazy(array) else array.copy()

    def take_variables(self, variables: Indices) -> Array:
        """Copy the variables at these increasing positions into one dense array."""
        parts = [np.empty((self.arrays[0].shape[0], 0))]
        for array, block_slice in zip(self.arrays, self.schema.block_slices, strict=True):
            is_in_block = (block_slice.start <= variables) & (variables < block_slice.stop)
            if is_in_block.any():
                columns = variables[is_in_block] - block_slice.start
                parts.append(np.asarray(to_dense(array[:, columns])))
        return np.hstack(parts)

    def to_dense(self) -> Array:
        """Copy all the variables into one dense array."""
        return np.hstack([to_dense(array) for array in self.arrays], dtype=np.float64)

    def map_rows(
        self,
        functions: Mapping[str, Callable[[Any, pd.Index], Any]],
        rows: pd.Index,
        schema: Schema,
    ) -> Self:
        """Apply a row-wise function to each block that has one. `schema` describes the result.

        A function receives any subset of its block's rows, which it may overwrite, and their labels
        from `rows`. On Dask input it is applied lazily.
        """
        arrays = list(self.arrays)
        for b, name in enumerate(schema.block_names):
            if name not in functions:
                continue
            if is_lazy(arrays[b]):
                from rcpca.data.backends.dask import map_row_chunks

                arrays[b] = map_row_chunks(arrays[b], functions[name], rows)
            else:
                arrays[b] = functions[name](arrays[b].copy(), rows)
        return replace(self, arrays=arrays, schema=schema)

    def make_store(self, means: Array, factors: Array, block: int | None = None) -> Store:
        """Return a `Store` of (x - means) * factors, without the variables whose factor is 0.

        `means` and `factors` cover all variables. If `block` is given, use only that block.
        """
        positions = range(len(self.arrays)) if block is None else [block]
        blocks = []
        for b in positions:
            block_means = means[self.schema.block_slices[b]]
            block_factors = factors[self.schema.block_slices[b]]
            columns = np.flatnonzero(block_factors)
            blocks.append(
                ScaledBlock(self.arrays[b], columns, block_means[columns], block_factors[columns])
            )
        if not is_lazy(self.arrays[0]):
            return TiledStore(blocks)
        from rcpca.data.backends.dask import DaskStore

        return DaskStore.from_scaled_blocks(blocks)

    def make_lazy_scores(
        self,
        store: Store,
        block_slices: Sequence[slice],
        projection: Projection,
        rows: pd.Index,
        components: Sequence[str],
    ) -> dict[str, Any]:
        """Return the block and superblock scores of a Dask `store`, as uncomputed Dask frames."""
        from rcpca.data.backends.dask import to_dask_frame

        scores = projection.transform(store, block_slices, lazy=True)
        pairs = zip(
            [*self.schema.block_names, SUPER], [*scores.blocks, scores.consensus], strict=True
        )
        return {name: to_dask_frame(values, rows, components) for name, values in pairs}

    def check_unchanged(self, caller: str) -> None:
        """Raise a DataError if a memmap, or the data behind a Dask array, has changed."""
        for name, array, fitted, current in zip(
            self.schema.encodings, self.arrays, self.moments, self._compute_moments(), strict=True
        ):
            tolerance = _CHANGE_TOL * fitted.stds + ROUNDING_TOL * np.abs(fitted.means)
            differences = np.subtract(
                [current.means, current.stds, current.checksums],
                [fitted.means, fitted.stds, fitted.checksums],
            )
            if not (np.abs(differences) <= tolerance).all():
                raise DataError(
                    f"the {get_backend(array)} data of block {quote_label(name)} has changed since "
                    f"the fit. Fit again before {caller}."
                )

    def check_dense_copy(self, caller: str) -> None:
        """Raise an error if a dense copy is impossible: for Dask input, or for lack of memory."""
        if is_lazy(self.arrays[0]):
            raise make_dask_error(caller)
        reason = f"{caller} on sparse or memmap input"
        check_dense_memory(self.arrays[0].shape[0], self.schema.block_sizes, reason)

    def check_storable(self) -> None:
        """Raise an error if the data cannot be saved, because it is Dask input or has changed."""
        if is_lazy(self.arrays[0]):
            raise make_dask_error("Saving with data=True")
        self.check_unchanged("saving with data=True")

    def serialize(self) -> list[Any]:
        """Return the blocks for a stored fit. A sparse one becomes a dict of its CSR arrays."""
        return [_serialize_block(array) for array in self.arrays]

    @classmethod
    def deserialize(cls, stored: Sequence[Any], schema: Schema, n_rows: int) -> Self:
        """Validate the output of `serialize`, and rebuild the source from it."""
        pairs = zip(stored, schema.block_sizes.values(), strict=True)
        return cls([_deserialize_block(block, n_rows, size) for block, size in pairs], schema)

    def _compute_moments(self) -> list[BlockMoments]:
        if is_lazy(self.arrays[0]):
            from rcpca.data.backends.dask import compute_dask_moments

            return compute_dask_moments(self.arrays)
        with np.errstate(all="ignore"):
            return [compute_moments(array) for array in self.arrays]


def _copy_if_in_memory(array: Any) -> Any:
    """Return a float64 copy of a dense or sparse array. A memmap or Dask array is not copied."""
    backend = get_backend(array)
    if backend is None:
        return np.array(array, dtype=np.float64)
    if backend != "sparse":
        return array
    copy = array.copy()
    copy.sum_duplicates()  # in the original dtype, as toarray does: True + True is True
    return copy.astype(np.float64, copy=False)


def _serialize_block(array: Any) -> Any:
    if get_backend(array) == "sparse":
        return {"values": array.data, "columns": array.indices, "starts": array.indptr}
    return array


def _deserialize_block(stored: Any, n_rows: int, n_columns: int) -> Any:
    """Validate and return one stored block: an array, or a dict of CSR arrays."""
    if not isinstance(stored, dict):
        return ArrayEntry("n", "width", kinds="biuf").read(
            stored, {"n": n_rows, "width": n_columns}
        )
    from scipy.sparse import csr_array  # slow to import

    indices = ArrayEntry(None, kinds="i").read(stored["columns"], {})
    indptr = ArrayEntry(None, kinds="i").read(stored["starts"], {})
    data = ArrayEntry(None).read(stored["values"], {})
    matrix = csr_array((data, indices, indptr), (n_rows, n_columns))
    matrix.check_format(full_check=True)  # SciPy's compiled code does not check the indices
    return matrix
