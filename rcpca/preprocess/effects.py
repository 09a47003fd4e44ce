"""Means, spreads and slopes of weighted rows in groups. A gap counts for nothing in any of them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.data.context import Context, group_means, shares_of
from rcpca.engine import chunks, singular_basis

# What is left of a variable below this share of its magnitude is the regression's rounding. A
# covariate with as little left within groups is one of the groups, and adds nothing to them.
EXPLAINED = 1e-11

# A mix of the covariates with less than this share of its variance in a variable's observed rows
# gets no slope for that variable.
_UNOBSERVED = 1e-10


@dataclass(frozen=True)
class Averages:
    """Takes averages of rows x variables that have their `gaps`, if any, in the same cells."""

    codes: Positions
    groups: int
    shares: Array
    gaps: Mask | None = None

    @classmethod
    def of(cls, x: Array, context: Context) -> Self:
        """Return the averages over the rows of x, whose gaps are NaN."""
        codes, gaps = context.codes(len(x)), np.isnan(x)
        shares = shares_of(context.weights, len(x))
        return cls(codes, int(codes.max()) + 1, shares, gaps if gaps.any() else None)

    def overall(self, x: Array) -> Array:
        """Return each variable's mean."""
        if self.gaps is None:
            return self.shares @ x
        return ratio(self.shares @ np.where(self.gaps, 0, x), self.shares @ ~self.gaps)

    def by_group(self, x: Array) -> Array:
        """Return groups x variables of means; 0 where a group has no value."""
        if self.gaps is None:
            return self._of_all_cells(x)
        given = self._of_all_cells(np.where(self.gaps, 0.0, 1.0))
        return ratio(self._of_all_cells(np.where(self.gaps, 0, x)), given)

    def spreads(self, centred: Array) -> Array:
        """Return each variable's root mean square."""
        peaks = np.fmax.reduce(np.abs(centred), axis=0, initial=0)  # to keep the squares in range
        return np.asarray(peaks * np.sqrt(self.overall(ratio(centred, peaks) ** 2)))

    def relative_spreads(self, centred: Array, spreads: Array) -> Array:
        """Return groups x variables of root mean squares, as multiples of these `spreads`."""
        return np.sqrt(self.by_group(ratio(centred, spreads) ** 2))

    def have_no_spread(self) -> Mask:
        """Return, for each group and variable, whether gaps leave it under two values."""
        if self.gaps is None:
            return np.zeros((self.groups, 1), dtype=bool)
        counted = (self.shares > 0).astype(float)
        given = group_means((~self.gaps).astype(float), self.codes, counted, self.groups)
        return np.asarray(given * np.bincount(self.codes, counted, self.groups)[:, None] < 1.5)

    def _of_all_cells(self, x: Array) -> Array:
        return group_means(x, self.codes, self.shares, self.groups)


class Slopes(NamedTuple):
    """Covariates x variables, and how many of the covariates are independent within groups."""

    values: Array
    rank: int


def slopes_within_groups(left: Array, covariates: Array, averages: Averages) -> Slopes:
    """Regress variables that are centred within their groups on the covariates."""
    whole = Averages(averages.codes, averages.groups, averages.shares)
    means = whole.overall(covariates)
    centred = covariates - means
    sizes, slopes = whole.spreads(centred), np.zeros((covariates.shape[1], left.shape[1]))
    if not (varying := sizes > EXPLAINED * np.abs(means)).any():
        return Slopes(slopes, 0)
    within = (centred - whole.by_group(centred)[whole.codes])[:, varying] / sizes[varying]
    magnitudes = 100 * np.hypot(means[varying] / sizes[varying], 1)
    _, values, v = singular_basis(within * np.sqrt(whole.shares)[:, None], magnitudes)
    basis = within @ (v / values)  # uncorrelated, and of variance 1
    if averages.gaps is None:
        on_basis = (basis * whole.shares[:, None]).T @ left
    else:
        on_basis = _on_observed_cells(
            np.where(averages.gaps, 0, left), ~averages.gaps, basis, whole
        )
    slopes[varying] = v / values @ on_basis / sizes[varying, None]
    return Slopes(slopes, len(values))


def _on_observed_cells(left: Array, observed: Mask, basis: Array, whole: Averages) -> Array:
    """Solve each variable's own normal equations, in which the basis is centred on its rows."""
    slopes, rank = (basis * whole.shares[:, None]).T @ left, basis.shape[1]
    with_gaps = np.flatnonzero(~observed.all(axis=0))
    group_shares = np.bincount(whole.codes, whole.shares, whole.groups)[:, None]
    for part in chunks(len(with_gaps), len(left) + rank * (rank + whole.groups)):
        columns = with_gaps[part]
        given = observed[:, columns].astype(float)
        present = whole.by_group(given)
        grams = np.empty((len(columns), rank, rank))
        centres = np.empty((len(columns), rank, whole.groups))
        for k, covariate in enumerate(basis.T):
            cells = given * covariate[:, None]
            grams[:, k] = cells.T @ (basis * whole.shares[:, None])
            centres[:, k] = (ratio(whole.by_group(cells), np.sqrt(present)) * group_shares**0.5).T
        variances, axes = np.linalg.eigh(grams - centres @ centres.swapaxes(1, 2))
        along = np.einsum("jkl,kj->jl", axes, slopes[:, columns])
        along = ratio(along, np.where(variances > _UNOBSERVED, variances, 0))
        slopes[:, columns] = np.einsum("jkl,jl->kj", axes, along)
    return np.asarray(slopes)
