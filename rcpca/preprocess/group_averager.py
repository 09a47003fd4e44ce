"""Weighted means and standard deviations by group, over the cells that are not missing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, Indices, Mask, safe_divide
from rcpca.data.rows import (
    RowContext,
    compute_group_means,
    make_averaging_matrix,
    normalize_weights,
)
from rcpca.preprocess.scaling import compute_stds


@dataclass(frozen=True)
class GroupAverager:
    """Computes weighted averages of (rows, variables) arrays, overall and by group.

    Attributes
    ----------
    codes : (n,) each row's group, from 0 to `n_groups` - 1.
    sample_weight : (n,) the row weights, which sum to 1.
    missing : (n, J) the cells to ignore in every array, or None if there are none.
    """

    codes: Indices
    n_groups: int
    sample_weight: Array
    missing: Mask | None = None

    @classmethod
    def from_data(cls, x: Array, context: RowContext) -> Self:
        """Return the averager for the rows of x, which ignores the cells where x is NaN."""
        return cls.from_context(context, len(x)).ignore_missing(x)

    @classmethod
    def from_context(cls, context: RowContext, n_rows: int) -> Self:
        """Return the averager for complete arrays with these rows."""
        codes = context.get_group_codes(n_rows)
        return cls(codes, int(codes.max()) + 1, normalize_weights(context.weights, n_rows))

    def ignore_missing(self, x: Array) -> Self:
        """Return the averager that ignores the cells where x is NaN."""
        missing = np.isnan(x)
        return replace(self, missing=missing) if missing.any() else self

    @cached_property
    def is_weighted_group(self) -> Mask:
        """A mask of the groups that have a row of positive weight."""
        return np.bincount(self.codes, self.sample_weight, self.n_groups) > 0

    def compute_means(self, x: Array) -> Array:
        """Return each variable's overall mean."""
        if self.missing is None:
            return self.sample_weight @ x
        sums = self.sample_weight @ np.where(self.missing, 0, x)
        return safe_divide(sums, self.sample_weight @ ~self.missing)

    def compute_group_means(self, x: Array) -> Array:
        """Return the (groups, variables) means, with 0 where a group has no observed value."""
        if self.missing is None:
            return self._average_all_cells(x)
        observed_proportions = self._average_all_cells(np.where(self.missing, 0.0, 1.0))
        return safe_divide(
            self._average_all_cells(np.where(self.missing, 0, x)), observed_proportions
        )

    def compute_stds(self, centred: Array) -> Array:
        """Return the standard deviation of each centred variable."""
        if self.missing is None:
            return compute_stds(centred, self.sample_weight)
        max_abs = np.fmax.reduce(np.abs(centred), axis=0, initial=0)  # so that no square overflows
        return np.asarray(max_abs * np.sqrt(self.compute_means(safe_divide(centred, max_abs) ** 2)))

    def compute_relative_stds(self, centred: Array, reference_stds: Array) -> Array:
        """Return the (groups, variables) standard deviations, divided by `reference_stds`."""
        relative = safe_divide(centred, reference_stds)
        return np.sqrt(self.compute_group_means(np.square(relative, out=relative)))

    def find_undefined_stds(self) -> Mask:
        """Return a (groups, variables) mask of where missing cells leave fewer than two values."""
        if self.missing is None:
            return np.zeros((self.n_groups, 1), dtype=bool)
        is_counted = (self.sample_weight > 0).astype(float)
        observed = (~self.missing).astype(float)
        observed_proportions = compute_group_means(observed, self.codes, is_counted, self.n_groups)
        group_sizes = np.bincount(self.codes, is_counted, self.n_groups)
        n_observed = observed_proportions * group_sizes[:, None]
        return np.asarray(n_observed < 1.5)  # fewer than 2, allowing for rounding

    def _average_all_cells(self, x: Array) -> Array:
        return np.asarray(self._averaging_matrix @ x)

    @cached_property
    def _averaging_matrix(self) -> Any:
        return make_averaging_matrix(self.codes, self.sample_weight, self.n_groups)
