"""Describe how the user's columns map to numeric variables.

A numeric column is one variable. A categorical column is one-hot encoded: it has an indicator
variable for each level. `Encoding` describes one table, and `Schema` all the tables of a fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, make_slices, slices_to_mask, to_dense
from rcpca._text import join_labels, label_to_text, quote_label

# A message names variables from at most this many blocks.
_MAX_LISTED_BLOCKS = 3

# A row with this many observed cells of a block has that block, however wide it is.
MIN_OBSERVED_CELLS = 20


@dataclass(frozen=True)
class Encoding:
    """The mapping from the columns of one table to its variables.

    Attributes
    ----------
    columns : the user's column labels.
    categories : the levels of each categorical column, keyed by the column's position.
    column_rounding : the relative rounding error of each column.
    origin : the block of the data from which a term of the spec selected these columns.
    """

    columns: pd.Index
    categories: dict[int, list[object]]
    column_rounding: Array
    origin: str | None

    @cached_property
    def n_variables(self) -> int:
        """The number of variables."""
        return len(self.columns) + sum(len(levels) - 1 for levels in self.categories.values())

    @cached_property
    def variable_slices(self) -> list[slice]:
        """The slice of the variables that each column occupies."""
        return make_slices(
            len(self.categories[j]) if j in self.categories else 1 for j in range(len(self.columns))
        )

    @cached_property
    def variable_labels(self) -> pd.Index:
        """The labels of the variables. An indicator is labelled ``column[level]``."""
        if not self.categories:
            return self.columns
        labels: list[object] = []
        for j, column in enumerate(self.columns):
            if j in self.categories:
                labels += [f"{column}[{level}]" for level in self.categories[j]]
            else:
                labels.append(column)
        return pd.Index(labels, tupleize_cols=False)

    @cached_property
    def is_indicator(self) -> Mask:
        """A mask of the variables that are indicators."""
        mask = np.zeros(self.n_variables, dtype=bool)
        for j in self.categories:
            mask[self.variable_slices[j]] = True
        return mask

    @property
    def is_categorical(self) -> bool:
        """Whether there is at least one column, and every column is categorical."""
        return 0 < len(self.categories) == len(self.columns)

    @cached_property
    def rounding_errors(self) -> Array:
        """The relative rounding error of each variable."""
        if not self.categories:
            return self.column_rounding
        n_variables = [column.stop - column.start for column in self.variable_slices]
        return np.repeat(self.column_rounding, n_variables)

    def get_display_names(self, block: str) -> list[str]:
        """Return the column names for display. A single unnamed column is named after `block`."""
        if list(self.columns) == [0]:
            return [block]
        return [label_to_text(column) for column in self.columns]

    def select_columns(self, indexer: Any) -> Self:
        """Return the encoding of a subset of the columns. No column may be categorical."""
        return replace(
            self, columns=self.columns[indexer], column_rounding=self.column_rounding[indexer]
        )

    def write_variables(self, values: Any, out: Array) -> Array:
        """One-hot encode `values` into `out`, and return `out`.

        `values` is (n, n_columns), with level codes in the categorical columns. A missing level is
        NaN in every indicator, and a level that the fit did not see (code -1) is 0 in every one.
        """
        values = to_dense(values)
        if not self.categories:
            out[:] = values
            return out
        out[:, ~self.is_indicator] = np.delete(values, list(self.categories), axis=1)
        for j, levels in self.categories.items():
            out[:, self.variable_slices[j]] = values[:, [j]] == np.arange(len(levels))
            out[np.isnan(values[:, j]), self.variable_slices[j]] = np.nan
        return out

    def decode_levels(self, values: Array, column: int) -> Indices:
        """Return the level with the largest indicator of `column` in each row; -1 if missing."""
        indicators = values[:, self.variable_slices[column]]
        return np.where(np.isnan(indicators[:, 0]), -1, indicators.argmax(axis=1))

    def compute_confusion_matrix(self, observed: Array, predicted: Array, column: int) -> Array:
        """Return the confusion matrix of a categorical column: observed by predicted levels."""
        observed_codes = self.decode_levels(observed, column)
        predicted_codes = self.decode_levels(predicted, column)
        is_observed = observed_codes >= 0
        n_levels = len(self.categories[column])
        counts = np.zeros((n_levels, n_levels))
        np.add.at(counts, (observed_codes[is_observed], predicted_codes[is_observed]), 1)
        return counts

    def decode_table(self, values: Array, rows: pd.Index) -> pd.DataFrame:
        """Convert variables back to the user's columns, choosing the most probable levels."""
        starts = [column.start for column in self.variable_slices]
        frame = pd.DataFrame(values[:, starts], rows.copy(), self.columns.copy())
        for j, levels in self.categories.items():
            labels = pd.Index(levels, tupleize_cols=False)
            frame.isetitem(j, labels.take(self.decode_levels(values, j)).array)
        return frame


@dataclass(frozen=True)
class Schema:
    """The encodings of all the tables of a fit. New rows are encoded with the training schema.

    Attributes
    ----------
    encodings : the encoding of each block, with any response first. A block that is a precomputed
        similarity or distance matrix has no variables.
    matrix_encodings : the columns of each precomputed matrix, which are the training rows.
    group_labels : the label of each group code, or None without groups.
    covariate_encodings : the encoding of each table that `adjust` names.
    """

    encodings: dict[str, Encoding]
    matrix_encodings: Mapping[str, Encoding] = field(default_factory=dict)
    group_labels: list[object] | None = None
    covariate_encodings: Mapping[str, Encoding] = field(default_factory=dict)

    @property
    def input_encodings(self) -> dict[str, Encoding]:
        """The columns that new data must have for each block, including precomputed matrices."""
        return self.encodings | dict(self.matrix_encodings)

    @cached_property
    def block_names(self) -> list[str]:
        """The names of the blocks."""
        return list(self.encodings)

    @cached_property
    def block_sizes(self) -> dict[str, int]:
        """The number of variables in each block."""
        return {name: encoding.n_variables for name, encoding in self.encodings.items()}

    @cached_property
    def block_slices(self) -> list[slice]:
        """The slice of the concatenated variables that each block occupies."""
        return make_slices(self.block_sizes.values())

    @cached_property
    def is_indicator(self) -> Mask:
        """A mask of the concatenated variables that are indicators."""
        return np.concatenate([encoding.is_indicator for encoding in self.encodings.values()])

    @cached_property
    def rounding_errors(self) -> Array:
        """The relative rounding error of each of the concatenated variables."""
        return np.concatenate([encoding.rounding_errors for encoding in self.encodings.values()])

    @cached_property
    def variable_index(self) -> pd.MultiIndex:
        """The (block, variable) labels of the concatenated variables."""
        indexes = [encoding.variable_labels for encoding in self.encodings.values()]
        # An empty index would affect the dtype of the concatenation.
        first, *others = [index for index in indexes if len(index)] or indexes[:1]
        blocks = np.repeat(np.array(self.block_names, object), list(self.block_sizes.values()))
        return pd.MultiIndex.from_arrays(
            [blocks, first.append(others)], names=["block", "variable"]
        )

    def get_group_levels(self, names: Sequence[str]) -> dict[str, list[object]]:
        """Return the levels of each grouping column. With several, group labels are tuples."""
        labels: list[Any] = self.group_labels or []
        columns = zip(*labels, strict=True) if len(names) > 1 else [labels] * len(names)
        return {
            name: list(dict.fromkeys(column)) for name, column in zip(names, columns, strict=True)
        }

    def format_variables(self, mask: Mask, limit: int = 5) -> str:
        """List the variables in `mask` for a message, with at most `limit` from each block."""
        parts = []
        for (name, encoding), block_slice in zip(
            self.encodings.items(), self.block_slices, strict=True
        ):
            block_mask = mask[block_slice]
            if block_mask.all() and encoding.n_variables > limit:
                parts.append(f"block {quote_label(name)}")
            elif block_mask.any():
                variables = join_labels(encoding.variable_labels[block_mask], limit)
                parts.append(f"{variables} in block {quote_label(name)}")
        n_unlisted = len(parts) - _MAX_LISTED_BLOCKS
        if n_unlisted > 0:
            parts[_MAX_LISTED_BLOCKS:] = [f"and others in {n_unlisted} more blocks"]
        return "; ".join(parts)

    def expand_block_flags(self, block_flags: Sequence[bool]) -> Mask:
        """Expand one flag per block to one flag per variable."""
        return np.repeat(block_flags, list(self.block_sizes.values()))

    def count_observed_cells(self, missing: Mask) -> Indices:
        """Return (n, n_blocks): the number of observed cells, given an (n, n_variables) mask.

        All the indicators of a categorical column are one cell.
        """
        counts = []
        for encoding, block_slice in zip(self.encodings.values(), self.block_slices, strict=True):
            block_missing = missing[:, block_slice]
            if encoding.categories:
                block_missing = block_missing[:, [cell.start for cell in encoding.variable_slices]]
            counts.append(block_missing.shape[1] - block_missing.sum(axis=1))
        return np.column_stack(counts)

    def find_observed_blocks(self, missing: Mask) -> Mask | None:
        """Return an (n, n_blocks) mask of the blocks that each row has, or None if all have all.

        A row has a block if more than half of its cells there are observed, or at least
        `MIN_OBSERVED_CELLS`. `missing` is (n, n_variables).
        """
        counts = self.count_observed_cells(missing)
        n_cells = self.count_observed_cells(np.zeros_like(missing[:1]))
        # A precomputed matrix has no cells, and is never absent.
        is_observed = (2 * counts > n_cells) | (counts >= MIN_OBSERVED_CELLS) | (n_cells == 0)
        return None if is_observed.all() else is_observed

    def get_variable_mask(self, blocks: Sequence[int]) -> Mask:
        """Return a mask of the variables that belong to the blocks at these positions."""
        return slices_to_mask([self.block_slices[b] for b in blocks], self.block_slices[-1].stop)

    def get_subset_slices(self, mask: Mask) -> list[slice]:
        """Return the slice that each block occupies once only the variables in `mask` remain."""
        if mask.all():
            return self.block_slices
        return make_slices(int(mask[block_slice].sum()) for block_slice in self.block_slices)

    def select_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the schema of the blocks at these positions, which must be increasing."""
        if len(blocks) == len(self.encodings):
            return self
        encodings = {self.block_names[b]: self.encodings[self.block_names[b]] for b in blocks}
        matrices = {
            name: encoding for name, encoding in self.matrix_encodings.items() if name in encodings
        }
        return replace(self, encodings=encodings, matrix_encodings=matrices)
