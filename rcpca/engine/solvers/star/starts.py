"""Where to start, and what the eigenvalues behind those starts say of the maximum."""

from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np

from rcpca._linalg import Array, lengths
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.rules import criterion_roots
from rcpca.engine.solvers.star import bounds, proof
from rcpca.engine.solvers.star.climb import step
from rcpca.engine.solvers.star.operator import Star

_MOST_BLOCK_STARTS = 8


class StarStarts:
    """Starts for the star of the blocks' ellipsoids, each as a unit vector v of problem (6).

    Attributes
    ----------
    is_eigenproblem : whether `first` is the ellipsoids' solution, as by Comment 3.
    first : the start of Comment 1, the top eigenvector of the sum of Q_b'Q_b.
    top_eigenvalue : its eigenvalue.
    tied : whether the eigenproblem has more than one solution.
    """

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.star, self.settings = Star(deflated), deflated.settings
        rule, accuracy = self.settings.rule, self.settings.accuracy
        self.is_eigenproblem = rule.has_criterion and (rule.m == 2 or len(self.star.blocks) == 1)
        exact = self.is_eigenproblem or self.settings.plain
        tol = accuracy.start_tol if exact else accuracy.eigen_tol
        self.top_eigenvalue, self.first, tied = self.star.start(tol)
        self.tied = tied and self.is_eigenproblem

    @classmethod
    def of(cls, deflated: DeflatedBlocks) -> Self | None:
        """Return the starts, or None if no block has any covariance with the superblock left."""
        if deflated.used_up:
            return None
        starts = cls(deflated)
        norms = starts.star.nonzero_norms(starts.star.consensus(starts.first))
        return starts if norms.any() else None

    def random(self) -> Iterator[Array]:
        """Yield the random starts that the settings ask for."""
        if self.settings.starts:
            rng = np.random.default_rng(self.settings.seed)
            for _ in range(self.settings.starts):
                v = self.star.backward(rng.normal(size=(self.star.p.shape[1],)))
                yield v / lengths(v)

    def of_blocks(self) -> list[Array]:
        """Return the blocks' own leading directions; the most promising, if they are many."""
        starts = [v for _, v in self._leading]
        if len(starts) <= _MOST_BLOCK_STARTS:
            return starts
        norms = self.star.norms(self.star.forward(np.array(starts).T))
        promise = criterion_roots(norms, self.settings.rule.m)
        return [starts[b] for b in np.argsort(-promise)[:_MOST_BLOCK_STARTS]]

    @property
    def peaks(self) -> Array:
        """Each block's largest |Q_b v|^2."""
        return np.array([peak for peak, _ in self._leading])

    def bound_near(self, y: Array) -> float:
        """Bound Psi^(1/m). For m < 2 the bound is tight if the consensus y is the maximum."""
        m = self.settings.rule.m
        if self.is_eigenproblem:
            return float(np.sqrt(self.top_eigenvalue))
        if m > 2:
            return bounds.convex_bound(m, self.top_eigenvalue, self.peaks)
        return bounds.concave_bound(self.star, m, self.star.positive_norms(y))[0]

    def any_bound_near(self, y: Array) -> float:
        """Return the same, or the bound of proof.py if that is lower."""
        m, bound = self.settings.rule.m, self.bound_near(y)
        if self.is_eigenproblem or not proof.applies(m):
            return bound
        u = self.star.p.T @ y
        return min(bound, proof.bound(self.star, m, step(self.star, m, u, self.star.norms(u))))

    @cached_property
    def _leading(self) -> list[tuple[float, Array]]:
        tol = self.settings.accuracy.eigen_tol
        return [self.star.leading(b, tol) for b in range(len(self.star.blocks))]
