"""What is known of rows besides their variables: groups, covariates, weights and subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Positions, norm, ratio
from rcpca.engine import singular_basis

# New rows of a group that the fit did not see are centred on their own, if there are this many.
# A subject is not scaled on its own, and was as small in the fit.
_LEAST_NEW_GROUP, _LEAST_NEW_SUBJECT = 5, 2


@dataclass(frozen=True)
class Context:
    """Each of these is None where the model has no such thing.

    Attributes
    ----------
    groups : (n,) the number of each row's group. In new rows, groups that are new come last.
    covariates : (n, q) with an indicator for each level.
    weights : (n,) as they were given, and in a draw times how often each row was drawn.
    subjects : (n,) the number of each training row's subject.
    is_multilevel : whether the groups are the subjects, or parts of them.
    """

    groups: Positions | None = None
    covariates: Array | None = None
    weights: Array | None = None
    subjects: Positions | None = None
    is_multilevel: bool = False

    @property
    def least_new_group(self) -> int:
        """The rows that it takes to centre a group that the fit did not see."""
        return _LEAST_NEW_SUBJECT if self.is_multilevel else _LEAST_NEW_GROUP

    @property
    def adjusts(self) -> bool:
        """Whether more than the mean is taken from the variables."""
        return self.groups is not None or self.covariates is not None

    @property
    def is_plain(self) -> bool:
        """Whether rows are centred and counted as they are in the paper."""
        return not self.adjusts and self.weights is None

    def codes(self, n: int) -> Positions:
        """Return the groups of n rows. Without groups they are all of one."""
        return np.zeros(n, np.intp) if self.groups is None else self.groups

    def covariates_of(self, n: int) -> Array:
        """Return the covariates of n rows, which may be none."""
        return np.empty((n, 0)) if self.covariates is None else self.covariates

    def take(self, rows: Positions | slice, counts: Positions | None = None) -> "Context":
        """Return the context of some rows, each standing `counts` times."""
        weights = None if self.weights is None else self.weights[rows]
        if counts is not None:
            weights = counts.astype(float) if weights is None else weights * counts
        return Context(
            None if self.groups is None else self.groups[rows],
            None if self.covariates is None else self.covariates[rows],
            weights,
            None if self.subjects is None else renumbered(self.subjects[rows]),
            self.is_multilevel,
        )

    def independent_rows(self, x: Array) -> Array:
        """Return weighted rows with one fewer for each degree of freedom that was used up.

        Taking out group means or covariates makes rows depend on each other, in the same way in
        every block, which looks like agreement. A reflection turns each such direction into one
        row, which is dropped. It changes the other rows little, so each keeps its own noise.
        """
        n = len(x)
        roots = np.ones(n) if self.weights is None else np.sqrt(self.weights / self.weights.max())
        codes, covariates = self.codes(n), self.covariates_of(n)
        covariates = (covariates - covariates.mean(axis=0)) * roots[:, None]
        order = np.flatnonzero(roots)[np.argsort(codes[roots > 0], kind="stable")]
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        x, left = (
            np.vstack([_without_direction(a[rows], roots[rows]) for rows in groups])
            for a in (x, covariates)
        )
        if left.size:
            sizes = np.sqrt(np.sum(covariates**2, axis=0)).clip(1e-300)
            directions = singular_basis(left, 1e4 * sizes).left
            while directions.shape[1]:
                first = directions[:, 0]
                x, directions = (_without_direction(a, first) for a in (x, directions[:, 1:]))
        return x


def _without_direction(x: Array, direction: Array) -> Array:
    """Reflect the direction onto the row in which it is largest, and drop that row."""
    u, k = direction / norm(direction), int(np.abs(direction).argmax())
    x = x - np.outer(u, u @ x)
    x -= np.outer(u, x[k] * np.sign(u[k]) / (1 + abs(u[k])))
    return np.delete(x, k, axis=0)


def renumbered(codes: Positions) -> Positions:
    """Return codes that run from 0 up without a gap, in the same order."""
    return np.unique(codes, return_inverse=True)[1]


def numbered_rows(values: NDArray[Any]) -> Positions:
    """Return such a code for each row, which equal rows share."""
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()


def strata_of_subjects(strata: Positions, subjects: Positions) -> Positions:
    """Return each subject's stratum, from its rows'.

    Those that lie in several, or have one to themselves, make up one further stratum, -1.
    """
    own = np.empty(subjects.max() + 1, np.intp)
    own[subjects] = strata
    own[subjects[own[subjects] != strata]] = -1
    return np.where(np.bincount(own + 1)[own + 1] > 1, own, -1)


def shares_of(masses: Array | None, n: int) -> Array:
    """Return each row's share of the whole."""
    if masses is None:
        return np.full(n, 1 / n)
    relative = ratio(masses, float(masses.max(initial=0)))  # so that the sum cannot overflow
    return ratio(relative, float(relative.sum()))


def weighted(x: Array, masses: Array | None) -> Array:
    """Return centred rows, each times a factor that makes plain sums of products weighted ones."""
    return x if masses is None else x * np.sqrt(shares_of(masses, len(x)) * len(x))[:, None]


def group_means(x: Array, codes: Positions, shares: Array, groups: int) -> Array:
    """Return the weighted mean of each group's rows; 0 for a group that has no weight."""
    from scipy.sparse import csr_array  # slow to import

    within = ratio(shares, np.bincount(codes, shares, groups)[codes])
    return np.asarray(csr_array((within, (codes, np.arange(len(codes)))), (groups, len(codes))) @ x)
