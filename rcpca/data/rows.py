"""Everything about the rows except their variables: labels, groups, covariates and weights.

`Rows` describes a whole data set, and is stored with a fit even when the data is not. `RowContext`
holds the arrays that preprocessing needs, and is subset with the values in each fold or resample.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._linalg import Array, Indices, Mask, norm, safe_divide, safe_root_mean_square
from rcpca.engine import CACHED_CELLS, InMemoryStore, Store, WeightedStore, compute_compact_svd

# A group that the fit did not see needs this many new rows to be centred on its own mean.
_MIN_NEW_GROUP_SIZE = 5
# A subject needs fewer: it is not scaled separately, and the training subjects were as small.
_MIN_NEW_SUBJECT_SIZE = 2


@dataclass(frozen=True)
class MissingCounts:
    """How much of the data was missing.

    Attributes
    ----------
    n_missing_by_block : the number of missing values, for each block that has any.
    n_absent_rows : the number of rows that at least one block lacks entirely.
    incomplete_rows : the labels of the rows that have a missing value.
    """

    n_missing_by_block: dict[str, int]
    n_absent_rows: int
    incomplete_rows: pd.Index


@dataclass(frozen=True)
class Rows:
    """The rows of a data set that remain after the option `na` has been applied.

    Attributes
    ----------
    labels : the row labels.
    has_labels : whether the data had row labels. If not, `labels` are row numbers.
    missing_counts : how much was missing, or None if nothing was.
    observed_blocks : (n, n_blocks) True where a row has a block, as defined by
        `Schema.find_observed_blocks`. None if that holds everywhere.
    warnings : the warnings about the data, from encoding, preprocessing and screening. After a fit
        the list also has the screening notes, which appear only in the summary.
    label_warning : a warning that the labels are unreliable, issued with any output by row.
    groups, subjects : (n,) integer codes, if the model has groups or subjects.
    weights : (n,) the row weights as the user gave them, if the model has any.
    is_dropped : a boolean Series over `all_labels`, or None if `na` dropped no row.
    """

    labels: pd.Index
    has_labels: bool
    missing_counts: MissingCounts | None = None
    observed_blocks: Mask | None = None
    warnings: list[str] = field(default_factory=list)
    label_warning: str | None = None
    groups: Indices | None = None
    weights: Array | None = None
    subjects: Indices | None = None
    is_dropped: pd.Series | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def sample_weight(self) -> Array:
        """The row weights normalised to sum to 1; 1/n each if the model has none."""
        return normalize_weights(self.weights, len(self))

    @property
    def all_labels(self) -> pd.Index:
        """The labels of every row that some block had, including the dropped rows."""
        return self.labels if self.is_dropped is None else self.is_dropped.index

    @cached_property
    def is_retained(self) -> Mask:
        """A mask over `all_labels` of the rows that were not dropped."""
        if self.is_dropped is None:
            return np.ones(len(self), bool)
        return ~self.is_dropped.to_numpy()

    def drop(self, dropped: Mask) -> Self:
        """Drop further rows. `dropped` is a mask over the current `labels`."""
        is_dropped = ~self.is_retained
        is_dropped[np.flatnonzero(self.is_retained)[dropped]] = True
        observed = self.observed_blocks
        return replace(
            self,
            labels=self.labels[~dropped],
            observed_blocks=None if observed is None else observed[~dropped],
            warnings=list(self.warnings),
            groups=None if self.groups is None else self.groups[~dropped],
            weights=None if self.weights is None else self.weights[~dropped],
            subjects=None if self.subjects is None else renumber_codes(self.subjects[~dropped]),
            is_dropped=pd.Series(is_dropped, self.all_labels),
        )


@dataclass(frozen=True)
class RowContext:
    """The groups, covariates, weights and subjects of n rows. Each is None if the model has none.

    Attributes
    ----------
    groups : (n,) group codes. In new rows, groups that the fit did not see have the highest codes.
    covariates : (n, q) the design matrix of `adjust`, with an indicator column for each level.
    weights : (n,) the user's row weights, times each row's multiplicity in a bootstrap replicate.
    subjects : (n,) subject codes, for training rows only.
    is_multilevel : whether the groups are the subjects, or are nested within them.
    """

    groups: Indices | None = None
    covariates: Array | None = None
    weights: Array | None = None
    subjects: Indices | None = None
    is_multilevel: bool = False

    @property
    def min_new_group_size(self) -> int:
        """The number of rows needed to centre a group that the fit did not see."""
        return _MIN_NEW_SUBJECT_SIZE if self.is_multilevel else _MIN_NEW_GROUP_SIZE

    @property
    def has_adjustment(self) -> bool:
        """Whether group means or covariate effects are removed from the variables."""
        return self.groups is not None or self.covariates is not None

    @property
    def is_unweighted_and_unadjusted(self) -> bool:
        """Whether the rows have equal weights and no groups or covariates, as in the paper."""
        return not self.has_adjustment and self.weights is None

    def get_group_codes(self, n_rows: int) -> Indices:
        """Return the group codes. Without groups, every row has code 0."""
        return np.zeros(n_rows, np.intp) if self.groups is None else self.groups

    def get_covariates(self, n_rows: int) -> Array:
        """Return the covariate matrix. Without covariates, it has no columns."""
        return np.empty((n_rows, 0)) if self.covariates is None else self.covariates

    def take(self, rows: Indices | slice, counts: Indices | None = None) -> "RowContext":
        """Return the context of a subset of rows, with their weights multiplied by `counts`."""
        weights = None if self.weights is None else self.weights[rows]
        if counts is not None:
            # Only the weights' ratios matter, and huge ones would overflow.
            relative = 1.0 if weights is None else normalize_weights(weights, len(counts))
            weights = counts.astype(np.float64) * relative
        return RowContext(
            groups=None if self.groups is None else self.groups[rows],
            covariates=None if self.covariates is None else self.covariates[rows],
            weights=weights,
            subjects=None if self.subjects is None else renumber_codes(self.subjects[rows]),
            is_multilevel=self.is_multilevel,
        )

    def decorrelate_rows(self, x: Array) -> Array:
        """Reduce weighted residuals `x` to uncorrelated rows, one per residual degree of freedom.

        Removing group means or covariate effects correlates the rows, in the same way in every
        block, which looks like agreement between the blocks. A Householder reflection maps each
        removed direction onto a single row, which is then dropped. The reflection changes the
        other rows little, so each keeps its own noise.
        """
        n_rows = len(x)
        if self.weights is None:
            root_weights = np.ones(n_rows)
        else:
            root_weights = np.sqrt(self.weights / self.weights.max())
        codes = self.get_group_codes(n_rows)
        covariates = self.get_covariates(n_rows)
        covariates = (covariates - covariates.mean(axis=0)) * root_weights[:, None]

        # Remove each group's mean direction. Rows of weight 0 are in no group.
        order = np.flatnonzero(root_weights)[np.argsort(codes[root_weights > 0], kind="stable")]
        group_rows = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        x = np.vstack([_reflect_and_drop_row(x[rows], root_weights[rows]) for rows in group_rows])
        within_covariates = np.vstack(
            [_reflect_and_drop_row(covariates[rows], root_weights[rows]) for rows in group_rows]
        )

        # Remove an orthonormal basis of what the covariates add to the groups.
        if within_covariates.size:
            magnitudes = safe_root_mean_square(covariates).clip(1e-300)
            directions = compute_compact_svd(within_covariates, 1e4 * magnitudes).left
            while directions.shape[1]:
                direction = directions[:, 0]
                x = _reflect_and_drop_row(x, direction)
                directions = _reflect_and_drop_row(directions[:, 1:], direction)
        return x


def _reflect_and_drop_row(x: Array, direction: Array) -> Array:
    """Project `direction` out of the columns of `x`, and return the result with one row fewer.

    A Householder reflection maps the direction onto the row where it is largest, which is dropped.
    """
    unit = direction / norm(direction)
    pivot = int(np.abs(direction).argmax())
    x = x - np.outer(unit, unit @ x)
    x -= np.outer(unit, x[pivot] * np.sign(unit[pivot]) / (1 + abs(unit[pivot])))
    return np.delete(x, pivot, axis=0)


def renumber_codes(codes: Indices) -> Indices:
    """Map integer codes to the consecutive integers 0, 1, ..., preserving their order."""
    return np.unique(codes, return_inverse=True)[1]


def factorize_rows(values: NDArray[Any]) -> Indices:
    """Return a code 0, 1, ... for each row of a 2-D array, in lexicographic order.

    Equal rows have equal codes. This is ten times quicker than np.unique with axis=0.
    """
    codes = np.zeros(len(values), np.intp)
    if values.size:
        order = np.lexsort(values.T[::-1])
        ordered = values[order]
        codes[order[1:]] = np.cumsum(np.any(ordered[1:] != ordered[:-1], axis=1))
    return codes


def assign_subject_strata(strata: Indices, subjects: Indices) -> Indices:
    """Return the stratum of each subject, given the stratum and the subject of each row.

    Subjects that span several strata, or are alone in theirs, are pooled in the stratum -1.
    """
    subject_strata = np.empty(subjects.max() + 1, np.intp)
    subject_strata[subjects] = strata
    spanning_subjects = subjects[subject_strata[subjects] != strata]
    subject_strata[spanning_subjects] = -1
    stratum_sizes = np.bincount(subject_strata + 1)[subject_strata + 1]
    return np.where(stratum_sizes > 1, subject_strata, -1)


def centre_and_weight_rows(x: Array, weights: Array | None) -> Array:
    """Centre the columns on their weighted means, and then apply `weight_rows`."""
    return weight_rows(x - np.average(x, axis=0, weights=weights), weights)


def normalize_weights(weights: Array | None, n_rows: int) -> Array:
    """Scale row weights to sum to 1. None stands for equal weights."""
    if weights is None:
        return np.full(n_rows, 1 / n_rows)
    # Divide by the maximum first, so that the sum cannot overflow.
    relative = safe_divide(weights, float(weights.max(initial=0)))
    return safe_divide(relative, float(relative.sum()))


def weight_rows(x: Array, weights: Array | None) -> Array:
    """Multiply centred rows by the square roots of their weights, normalised to a mean of 1.

    Ordinary cross-products of the result are the weighted cross-products of `x`.
    """
    if weights is None:
        return x
    return x * _compute_row_scales(weights)[:, None]


def weight_store(x: Store, weights: Array | None) -> Store:
    """Return the store of `weight_rows(x, weights)`. Only a small array is copied."""
    if weights is None:
        return x
    store = WeightedStore(x.to_dense(), _compute_row_scales(weights))
    return store if store.x.size > CACHED_CELLS else InMemoryStore(store.to_dense())


def _compute_row_scales(weights: Array) -> Array:
    return np.sqrt(normalize_weights(weights, len(weights)) * len(weights))


def compute_group_means(x: Array, codes: Indices, sample_weight: Array, n_groups: int) -> Array:
    """Return the (n_groups, n_columns) weighted means of `x`; 0 for a group with no weight."""
    return np.asarray(make_averaging_matrix(codes, sample_weight, n_groups) @ x)


def make_averaging_matrix(codes: Indices, sample_weight: Array, n_groups: int) -> Any:
    """Return the sparse (n_groups, n_rows) matrix that maps rows to their groups' means."""
    from scipy.sparse import csr_array  # slow to import

    n_rows = len(codes)
    within_weights = safe_divide(sample_weight, np.bincount(codes, sample_weight, n_groups)[codes])
    return csr_array((within_weights, (codes, np.arange(n_rows))), (n_groups, n_rows))
