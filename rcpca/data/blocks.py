"""`Blocks`: some rows of the blocks as numbers, on their way from users' tables to the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions
from rcpca._memory import require_memory
from rcpca.data.backends.source import Source
from rcpca.data.context import Context, weighted
from rcpca.data.rows import Rows
from rcpca.data.schema import Schema
from rcpca.engine import InMemory, Store


@dataclass(frozen=True)
class Blocks:
    """Training rows, new rows, a fold or a draw. Each step of a pipeline takes and gives these.

    Attributes
    ----------
    values : rows x variables, our own copy. It has no columns if the blocks stay in their `source`.
    gaps : which of the schema's variables were missing in each row, also once they are filled. It
        is None if the data has no gap.
    apart : what a kernel reads in place of a block's values, such as a given matrix.
    positions : where these are among the `rows`, if they are only some of them.

    The steps add the others:

    spreads_before : of the variables, if something was taken out of them before they are scaled.
    varying : which of the schema's variables are in `values`, once constant ones are left out.
    columns : what the engine takes, where that is not `values`.
    raw : the blocks as they were encoded, if the steps cannot be undone.
    """

    values: Array
    schema: Schema
    rows: Rows
    context: Context
    gaps: Mask | None = None
    apart: Mapping[str, Array] = field(default_factory=dict)
    source: Source | None = None
    positions: Positions | None = None
    spreads_before: Array | None = None
    varying: Mask | None = None
    columns: Store | None = None
    raw: "Blocks | None" = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def labels(self) -> pd.Index:
        """The labels of these rows."""
        return self.rows.labels if self.positions is None else self.rows.labels[self.positions]

    def keeping_raw(self) -> Self:
        """Return the blocks with values that steps may write over, and these as their `raw`."""
        if self.raw is not None:
            return self
        return replace(self, values=self.values.copy("K"), raw=self)

    def with_gaps_reopened(self) -> Array:
        """Return a copy of the values, with NaN again wherever a gap was filled."""
        return np.where(False if self.gaps is None else self.gaps, np.nan, self.values)

    def absent(self, names: Sequence[str]) -> Mask | None:
        """Return rows x these blocks: where a row had no value of one. None if that is nowhere."""
        if self.gaps is None:
            return None
        places = dict(zip(self.schema.names, self.schema.places, strict=True))
        cells = [self.gaps[:, places[name]] for name in names]
        # A given matrix has no variables, and is never absent.
        absent = np.column_stack([gaps.all(axis=1) & gaps.any(axis=1) for gaps in cells])
        return absent if absent.any() else None

    def take(self, rows: Positions, training: Positions, counts: Positions | None = None) -> Self:
        """Return some raw rows, each `counts` times, for a model of the rows `training`."""
        return replace(
            self,
            values=self.values[rows],
            context=self.context.take(rows, counts),
            gaps=None if self.gaps is None else self.gaps[rows],
            apart={name: matrix[np.ix_(rows, training)] for name, matrix in self.apart.items()},
            source=None if self.source is None else self.source.take(rows),
            positions=rows,
        )

    def without(self, dropped: Mask) -> Self:
        """Return all of some data's rows but those that `na` leaves out."""
        kept = np.flatnonzero(~dropped)
        rows = self.rows.without(dropped)
        return replace(
            self,
            values=self.values[kept],
            rows=rows,
            context=self.context.take(kept),
            gaps=None if self.gaps is None else self.gaps[kept],
            apart={name: matrix[kept] for name, matrix in self.apart.items()},
            raw=self.raw and replace(self.raw.without(dropped), rows=rows),
        )

    def as_training_rows(self, kept: Mask) -> Self:
        """Return the blocks with no trace, in their groups and matrices, of rows not `kept`."""
        schema, context = self.schema, self.context
        if context.groups is not None and schema.groups is not None:
            present, codes = np.unique(context.groups, return_inverse=True)
            schema = replace(schema, groups=[schema.groups[g] for g in present])
            context = replace(context, groups=codes)
        matrices = {name: each.of_columns(kept) for name, each in schema.matrices.items()}
        return replace(
            self,
            schema=replace(schema, matrices=matrices),
            context=context,
            rows=replace(self.rows, groups=context.groups),
            apart={name: matrix[:, kept] for name, matrix in self.apart.items()},
            raw=self.raw and self.raw.as_training_rows(kept),
        )

    def of_blocks(self, blocks: Sequence[int]) -> Self:
        """Return a copy of some of the raw blocks, which are given in order."""
        schema, variables = self.schema.of_blocks(blocks), self.schema.variables_in(blocks)
        return replace(
            self,
            values=self.values[:, variables] if self.source is None else self.values,
            source=None if self.source is None else self.source.of_blocks(blocks),
            schema=schema,
            gaps=None if self.gaps is None else self.gaps[:, variables],
            apart={name: self.apart[name] for name in schema.matrices},
        )

    @property
    def store(self) -> Store:
        """The engine's columns, without any weights."""
        return InMemory(self.values) if self.columns is None else self.columns

    @property
    def variables(self) -> Array:
        """The prepared variables in memory, which must not be written to."""
        return self.values if self.source is None else self.store.dense()

    def unchanged(self, function: str) -> Store:
        """Return `store` for a function that reads it again, if it is still what was fitted."""
        if self.source is not None:
            self.source.check_unchanged(function)
        return self.store

    def observed(self, variables: Positions, function: str) -> Array:
        """Return a copy of some of the schema's prepared variables, in order, with NaN in any gap.

        Those that stay in their source are neither centred nor scaled.
        """
        what = f"{len(variables):,} variables in {len(self):,} rows, for {function},"
        require_memory(4 * len(self) * len(variables), what, "Fit fewer rows, or select fewer.")
        if self.source is not None:
            self.source.check_unchanged(function)
            return self.source.variables(variables)
        places = variables if self.varying is None else self.varying.cumsum()[variables] - 1
        gaps = False if self.gaps is None else self.gaps[:, variables]
        return np.where(gaps, np.nan, self.values[:, places])

    def weighted(self, function: str) -> Store:
        """Return the same with any weights worked in."""
        x, weights = self.unchanged(function), self.context.weights
        return x if weights is None else InMemory(weighted(x.dense(), weights))

    def in_memory(self, function: str) -> Self:
        """Return the prepared blocks as one array, for a function that needs that."""
        if self.source is None:
            return self
        self.source.check_copy(function)
        values, raw = self.unchanged(function).dense(), self.raw
        if raw is not None and raw.source is not None:
            raw = replace(raw, values=raw.source.dense(), source=None)
        return replace(self, values=values, source=None, columns=None, raw=raw)
