"""A fit's signature, as omics uses the word: its selected or most strongly loading variables.

Variable indices in this module count only the non-constant variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask
from rcpca._statistics import (
    MIN_CORRELATION_ROWS,
    count_complete_pairs,
    standardize_columns,
    weighted_correlations,
)
from rcpca._text import shorten_labels
from rcpca.model.record import FitRecord

# The number of variables that a signature takes from a block that is not sparse.
N_TOP_VARIABLES = 50


def get_selected_mask(record: FitRecord, components: Sequence[int] | slice = slice(None)) -> Mask:
    """Return False for the variables that a sparse block leaves out of all these components."""
    selected = np.ones(record.pipeline.n_varying, dtype=bool)
    for b in record.settings.sparse_blocks:
        weights = record.solution.weights.blocks[b][:, components]
        selected[record.pipeline.varying_slices[b]] = weights.any(axis=1)
    return selected


def get_predictor_mask(record: FitRecord) -> Mask:
    """Return False for the variables of a response, and True for all others."""
    first_predictor = record.pipeline.varying_slices[record.fitted.predictor_blocks[0]].start
    return np.asarray(np.arange(record.pipeline.n_varying) >= first_predictor)


def get_observed_response(record: FitRecord) -> pd.Series | None:
    """Return the response's first column in the training rows; None if it is not available."""
    response = record.model.response
    if response is None or response in record.schema.matrix_encodings or record.training is None:
        return None
    record.training.check_unchanged("reading the response")
    values = record.predictor.get_observed(0, record.training)
    # Inverting the scaling leaves rounding errors, which would make equal values differ.
    magnitude = np.abs(values[:, 0]).max() or 1
    values = values.round(11 - int(np.log10(magnitude))) + 0.0
    encoding = record.schema.encodings[response]
    first_column = encoding.decode_table(values, record.rows.labels).iloc[:, 0]
    return first_column.rename(encoding.get_display_names(response)[0])


@dataclass(frozen=True)
class Signature:
    """A subset of a fit's variables, given by their `indices`."""

    record: FitRecord
    indices: Indices

    @classmethod
    def from_record(cls, record: FitRecord, with_response: bool = False) -> Self:
        """Take the selected variables of each sparse block, and the top ones of each other block.

        `with_response` adds the response's numeric variables, but never its class indicators.
        """
        pipeline = record.pipeline
        eligible = get_predictor_mask(record)
        if with_response:
            eligible |= ~pipeline.schema.is_indicator[pipeline.varying]
        eligible &= get_selected_mask(record)
        indices = []
        for b, variables in enumerate(pipeline.varying_slices):
            block_signature = cls(record, variables.start + np.flatnonzero(eligible[variables]))
            if b not in record.settings.sparse_blocks:
                block_signature = block_signature.take_top(N_TOP_VARIABLES)
            indices.append(block_signature.indices)
        return cls(record, np.concatenate(indices))

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def blocks(self) -> Indices:
        """The index of each variable's block."""
        block_ends = [variables.stop for variables in self.record.pipeline.varying_slices]
        return np.searchsorted(block_ends, self.indices, side="right")

    @property
    def labels(self) -> pd.Index:
        """The variables' labels, without their blocks."""
        return self.record.schema.variable_index[self._schema_indices].get_level_values("variable")

    def shorten_labels(self, limit: int = 30) -> list[str]:
        """Return the labels shortened to `limit`, still distinct from the fit's other labels."""
        all_labels = self.record.schema.variable_index.get_level_values("variable")
        return shorten_labels(self.labels, limit, all_labels)

    @property
    def loadings(self) -> Array:
        """Variables x components: the correlations with the consensus."""
        return self.record.solution.loadings.consensus[self.indices]

    @property
    def ranking(self) -> Indices:
        """The order of the variables by their largest absolute loading, from the largest down."""
        return np.argsort(-np.abs(self.loadings).max(axis=1).round(9), kind="stable")

    def take_top(self, n_variables: int) -> Self:
        """Return the signature of the `n_variables` variables with the largest loadings."""
        return type(self)(self.record, np.sort(self.indices[self.ranking[:n_variables]]))

    def get_standardized_values(self, caller: str) -> Array:
        """Return rows x variables: the preprocessed values with variance 1, NaN where missing."""
        x = self.record.require_training(caller).get_observed_values(self._schema_indices, caller)
        return standardize_columns(x, self.record.rows.sample_weight)

    @property
    def _schema_indices(self) -> Indices:
        """The variables' indices among all the variables, the constant ones included."""
        return np.flatnonzero(self.record.pipeline.varying)[self.indices]


def correlate_variables(x: Array, y: Array, sample_weight: Array) -> tuple[Array, Array]:
    """Return the correlations of x's columns with y's, and the number of rows behind each.

    A correlation of fewer than three rows is NaN.
    """
    n_rows = count_complete_pairs(x, y)
    correlations = weighted_correlations(x, y, sample_weight)
    return np.where(n_rows >= MIN_CORRELATION_ROWS, correlations, np.nan), n_rows
