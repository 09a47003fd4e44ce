"""`Blocks`: the numeric data that passes from encoding through preprocessing to the engine."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask
from rcpca._memory import require_memory
from rcpca.data.backends.source import StreamingSource
from rcpca.data.rows import RowContext, Rows, weight_store
from rcpca.data.schema import Schema
from rcpca.engine import InMemoryStore, Store


@dataclass(frozen=True)
class Blocks:
    """The blocks' variables for a set of rows: training rows, new rows, a fold or a resample.

    Each preprocessing step takes `Blocks` and returns `Blocks`. In the methods, `caller` is the
    name of the public function that an error should mention.

    Attributes
    ----------
    values : (n, n_variables) the blocks side by side, in an array that the package owns. It has no
        columns if the blocks are streamed from `source`.
    schema : what each variable is.
    rows : the labels and other records of the whole data set.
    context : the groups, covariates, weights and subjects of these rows.
    missing : (n, n_variables) a mask of the values that were missing, even after imputation. None
        if the data is complete.
    kernel_inputs : what a block's kernel reads instead of `values`, such as a precomputed matrix.
    source : the arrays of Dask, memmap or sparse input that is not copied into `values`.
    row_positions : the positions of these rows within `rows`, if they are a subset.
    read_rows : computes the variables of the rows at some positions, for blocks that serve only to
        `take` subsets from. `values` then has no columns.

    The preprocessing steps set the other attributes:

    unadjusted_stds : the variables' standard deviations before group or covariate effects were
        removed.
    varying : a mask of the schema's variables that remain in `values`, without the constant ones.
    engine_columns : the matrix that the engine fits, if it differs from `values`.
    raw : the blocks as they were encoded, if the preprocessing cannot be inverted.
    """

    values: Array
    schema: Schema
    rows: Rows
    context: RowContext
    missing: Mask | None = None
    kernel_inputs: Mapping[str, Array] = field(default_factory=dict)
    source: StreamingSource | None = None
    row_positions: Indices | None = None
    read_rows: Callable[[Indices], Array] | None = None
    unadjusted_stds: Array | None = None
    varying: Mask | None = None
    engine_columns: Store | None = None
    raw: "Blocks | None" = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> pd.Index:
        """The labels of these rows."""
        if self.row_positions is None:
            return self.rows.labels
        return self.rows.labels[self.row_positions]

    @property
    def store(self) -> Store:
        """The matrix that the engine fits, without row weights."""
        return InMemoryStore(self.values) if self.engine_columns is None else self.engine_columns

    @property
    def dense_values(self) -> Array:
        """The preprocessed variables as a dense array, which must not be modified."""
        return self.values if self.source is None else self.store.to_dense()

    def preserve_raw(self) -> Self:
        """Copy `values` for a step to overwrite, and save the originals in `raw`.

        If `raw` is already set, return these blocks without a copy.
        """
        if self.raw is not None:
            return self
        return replace(self, values=self.values.copy("K"), raw=self)

    def mask_imputed_values(self) -> Array:
        """Return a copy of `values` with NaN in place of every imputed value."""
        return np.where(False if self.missing is None else self.missing, np.nan, self.values)

    def find_absent_blocks(self, names: Sequence[str]) -> Mask | None:
        """Return an (n, len(names)) mask of where a row lacks every value of a block.

        Return None if no row lacks any of the named blocks.
        """
        if self.missing is None:
            return None
        block_slices = dict(zip(self.schema.block_names, self.schema.block_slices, strict=True))
        columns = []
        for name in names:
            missing = self.missing[:, block_slices[name]]
            # `any` excludes a precomputed matrix, which has no variables and is never absent.
            columns.append(missing.all(axis=1) & missing.any(axis=1))
        is_absent = np.column_stack(columns)
        return is_absent if is_absent.any() else None

    def take(self, rows: Indices, training_rows: Indices, counts: Indices | None = None) -> Self:
        """Return a subset of the rows of blocks that are not yet preprocessed.

        The subset is for a model fitted on `training_rows`, which become the columns of any
        precomputed matrix. `counts` is the multiplicity of each row in a bootstrap replicate.
        """
        return replace(
            self,
            values=self.values[rows] if self.read_rows is None else self.read_rows(rows),
            read_rows=None,
            context=self.context.take(rows, counts),
            missing=None if self.missing is None else self.missing[rows],
            kernel_inputs={
                name: x[np.ix_(rows, training_rows)] for name, x in self.kernel_inputs.items()
            },
            source=None if self.source is None else self.source.take(rows),
            row_positions=rows,
        )

    def drop_rows(self, dropped: Mask) -> Self:
        """Remove the rows that `na` drops from a whole data set, and record them in `rows`."""
        retained = np.flatnonzero(~dropped)
        rows = self.rows.drop(dropped)
        return replace(
            self,
            values=self.values[retained],
            rows=rows,
            context=self.context.take(retained),
            missing=None if self.missing is None else self.missing[retained],
            kernel_inputs={name: matrix[retained] for name, matrix in self.kernel_inputs.items()},
            raw=replace(self.raw.drop_rows(dropped), rows=rows) if self.raw else self.raw,
        )

    def prune_schema(self, is_retained: Mask) -> Self:
        """Complete `drop_rows` for training data, where the rows also define the schema.

        Remove the groups that are now empty, and the dropped rows' columns in precomputed
        matrices. `is_retained` is a mask over the rows before they were dropped.
        """
        schema = self.schema
        context = self.context
        if context.groups is not None and schema.group_labels is not None:
            used_groups, codes = np.unique(context.groups, return_inverse=True)
            schema = replace(schema, group_labels=[schema.group_labels[g] for g in used_groups])
            context = replace(context, groups=codes)
        matrix_encodings = {
            name: encoding.select_columns(is_retained)
            for name, encoding in schema.matrix_encodings.items()
        }
        return replace(
            self,
            schema=replace(schema, matrix_encodings=matrix_encodings),
            context=context,
            rows=replace(self.rows, groups=context.groups),
            kernel_inputs={
                name: matrix[:, is_retained] for name, matrix in self.kernel_inputs.items()
            },
            raw=self.raw.prune_schema(is_retained) if self.raw else self.raw,
        )

    def select_blocks(self, blocks: Sequence[int]) -> Self:
        """Copy the blocks at these increasing positions, before they are preprocessed."""
        schema = self.schema.select_blocks(blocks)
        mask = self.schema.get_variable_mask(blocks)
        return replace(
            self,
            values=_copy_columns(self.values, mask) if self.source is None else self.values,
            source=None if self.source is None else self.source.select_blocks(blocks),
            schema=schema,
            missing=None if self.missing is None else self.missing[:, mask],
            kernel_inputs={name: self.kernel_inputs[name] for name in schema.matrix_encodings},
        )

    def check_unchanged(self, caller: str) -> None:
        """Raise a DataError if streamed data has changed since the fit."""
        if self.source is not None:
            self.source.check_unchanged(caller)

    def get_verified_store(self, caller: str) -> Store:
        """Return `store`, after checking that streamed data has not changed since the fit."""
        self.check_unchanged(caller)
        return self.store

    def get_weighted_store(self, caller: str) -> Store:
        """Return the verified `store`, with each row scaled by the square root of its weight."""
        return weight_store(self.get_verified_store(caller), self.context.weights)

    def get_observed_values(self, variables: Indices, caller: str) -> Array:
        """Copy some preprocessed variables, with NaN in place of imputed values.

        `variables` are increasing positions in the schema. Streamed variables are returned neither
        centred nor scaled.
        """
        description = f"{len(variables):,} variables in {len(self):,} rows, for {caller},"
        n_floats = 4 * len(self) * len(variables)
        require_memory(n_floats, description, "Fit fewer rows, or select fewer.")
        if self.source is not None:
            self.source.check_unchanged(caller)
            return self.source.take_variables(variables)
        positions = variables if self.varying is None else self.varying.cumsum()[variables] - 1
        missing = False if self.missing is None else self.missing[:, variables]
        return np.where(missing, np.nan, self.values[:, positions])

    def load_into_memory(self, caller: str) -> Self:
        """Return the preprocessed blocks with any streamed data copied into `values`."""
        if self.source is None:
            return self
        self.source.check_dense_copy(caller)
        values = self.get_verified_store(caller).to_dense()
        raw = self.raw
        if raw is not None and raw.source is not None:
            raw = replace(raw, values=raw.source.to_dense(), source=None)
        return replace(self, values=values, source=None, engine_columns=None, raw=raw)


def _copy_columns(values: Array, mask: Mask) -> Array:
    """Copy some columns. Adjacent ones are sliced, which is three times quicker than a mask."""
    columns = np.flatnonzero(mask)
    if len(columns) and columns[-1] - columns[0] == len(columns) - 1:
        return values[:, columns[0] : columns[-1] + 1].copy("K")
    return values[:, mask]
