"""The solver for a star of ellipsoids: which starts to ascend from, and which bound to report."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np

from rcpca._linalg import MAX_DENSE_ORDER, Array, norm, norm_by_column
from rcpca.engine.blocks import Ellipsoid
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.rules import compute_criterion_roots
from rcpca.engine.solvers.runs import TIE_TOL, RunCollection, SolverResult
from rcpca.engine.solvers.star.ascent import StarRun, ascend, take_step
from rcpca.engine.solvers.star.certificate import (
    compute_certificate_bound,
    compute_concave_bound,
    compute_convex_bound,
    compute_cutting_plane_bound,
    has_certificate,
    minimize_concave_bound,
)
from rcpca.engine.solvers.star.operator import StarOperator

_MAX_BLOCK_STARTS = 8
_RANDOM_BATCH_SIZE = 8


def solve(deflated: DeflatedBlocks) -> SolverResult | None:
    """Ascend from the spectral start, and from others unless a bound shows that none is better."""
    problem = deflated.project_on_response() if _has_narrow_response(deflated) else deflated
    starts = StarStarts.from_blocks(problem)
    if starts is None:
        return None
    settings = deflated.settings
    search = _StarSearch(starts)
    search.try_starts()
    # For m < 2 the bound guides the search, so it is needed even if it is not to be reported.
    needs_bound = settings.tolerances.needs_bound or settings.rule.m < 2
    bound = search.compute_bound() if needs_bound else np.inf

    runs = search.runs
    best = runs.best
    hub = problem.hub
    if not isinstance(hub, Ellipsoid):  # the weights of (26) come from the step that led to v
        component = deflated.make_component_by_step(starts.star.apply_hub(best.previous_v))
    elif settings.design.has_superblock:
        component = deflated.make_component_from_consensus(hub.make_update(best.v))
    else:
        hub_update = hub.make_update(best.v)
        updates = problem.update_blocks(hub_update.score)
        updates[deflated.hub_position] = hub_update
        if problem is not deflated:
            pairs = zip(deflated.blocks, updates, strict=True)
            updates = [
                block.ellipsoid.make_update(update.weights, update.covariance)
                for block, update in pairs
            ]
        component = deflated.make_component_from_blocks(updates)
    return SolverResult(component, best.converged, lambda: runs.make_report(bound, starts.tied))


def _has_narrow_response(deflated: DeflatedBlocks) -> bool:
    """Whether the hub is a response with so few columns that X'Y is cheaper to work with than X."""
    if not deflated.settings.design.is_response_star:
        return False
    n_rows, n_columns = deflated.blocks[deflated.hub_position].ellipsoid.p.shape
    return bool(n_columns <= min(n_rows // 2, MAX_DENSE_ORDER))


class StarStarts:
    """Starting vectors v for problem (6), and the upper bounds that their eigenvalues give.

    Attributes
    ----------
    is_eigenproblem : whether `spectral` already solves problem (6), as in Comment 3.
    spectral : the start of Comment 1, the top eigenvector of the sum of the Q_b'Q_b.
    top_eigenvalue : the eigenvalue of `spectral`.
    tied : whether the eigenproblem has more than one solution.
    """

    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.star = StarOperator(deflated)
        self.settings = settings = deflated.settings
        rule = settings.rule
        self.is_eigenproblem = rule.has_criterion and (rule.m == 2 or len(self.star.blocks) == 1)
        must_be_exact = self.is_eigenproblem or settings.use_algorithm1
        tol = (
            settings.tolerances.strict_eigen_tol if must_be_exact else settings.tolerances.eigen_tol
        )
        self.top_eigenvalue, self.spectral, tied = self.star.compute_spectral_start(tol)
        self.tied = tied and self.is_eigenproblem

    @classmethod
    def from_blocks(cls, deflated: DeflatedBlocks) -> Self | None:
        """Return the starts, or None if no block covaries with the hub any more."""
        if deflated.is_exhausted:
            return None
        starts = cls(deflated)
        y = starts.star.apply_hub(starts.spectral)
        return starts if starts.star.compute_thresholded_norms(y).any() else None

    def iter_random(self) -> Iterator[Array]:
        """Yield the random starts that the settings ask for."""
        if not self.settings.n_random_starts:
            return
        rng = np.random.default_rng(self.settings.seed)
        for _ in range(self.settings.n_random_starts):
            v = self.star.apply_transposed(rng.normal(size=(self.star.p.shape[1],)))
            yield v / norm_by_column(v)

    def select_block_starts(self) -> list[Array]:
        """Return the maximiser of each |Q_b v|. If there are many, keep those with highest Psi."""
        starts = [v for _, v in self._block_solutions]
        if len(starts) <= _MAX_BLOCK_STARTS:
            return starts
        norms = self.star.compute_norms(self.star.apply(np.array(starts).T))
        roots = compute_criterion_roots(norms, self.settings.rule.m)
        return [starts[b] for b in np.argsort(-roots)[:_MAX_BLOCK_STARTS]]

    @property
    def block_maxima(self) -> Array:
        """The maximum of each |Q_b v|^2."""
        return np.array([maximum for maximum, _ in self._block_solutions])

    def compute_eigenvalue_bound(self, y: Array) -> float:
        """Bound Psi^(1/m) without the certificate. Only m < 2 uses y, a guess at the maximiser."""
        m = self.settings.rule.m
        if self.is_eigenproblem:
            return float(np.sqrt(self.top_eigenvalue))
        if m > 2:
            return compute_convex_bound(m, self.top_eigenvalue, self.block_maxima)
        return compute_concave_bound(self.star, m, self.star.compute_positive_norms(y))[0]

    def compute_best_bound(self, y: Array) -> float:
        """Return the lower of the eigenvalue bound and the certificate's, at the hub's scores y."""
        m = self.settings.rule.m
        bound = self.compute_eigenvalue_bound(y)
        if self.is_eigenproblem or not has_certificate(m):
            return bound
        u = self.star.p.T @ y
        v = take_step(self.star, m, u, self.star.compute_norms(u))
        return min(bound, compute_certificate_bound(self.star, m, v))

    @cached_property
    def _block_solutions(self) -> list[tuple[float, Array]]:
        """The maximum of each |Q_b v|^2, with its maximiser."""
        tol = self.settings.tolerances.eigen_tol
        return [self.star.maximize_block(b, tol) for b in range(len(self.star.blocks))]


class _StarSearch:
    """The runs for one component. Further starts are tried until a bound certifies the best."""

    def __init__(self, starts: StarStarts) -> None:
        self.starts = starts
        self.star = starts.star
        self.settings = starts.settings
        self.m = self.settings.rule.m
        self.runs: RunCollection[StarRun] = RunCollection(self.settings, self.star.covariance_scale)
        self._cached_run: StarRun | None = None
        self._cached_bound = np.inf

    def try_starts(self) -> None:
        """Ascend from the spectral start, the blocks' starts if m > 2, and any random starts."""
        has_local_maxima = self.m > 2 and not self.starts.is_eigenproblem
        if has_local_maxima and has_certificate(self.m):
            self._ascend([self.starts.spectral])
            if not self.runs.is_certified(self._compute_certificate_bound()):
                self._ascend(self.starts.select_block_starts())
        elif has_local_maxima:
            self._ascend([self.starts.spectral, *self.starts.select_block_starts()])
        else:
            self._ascend([self.starts.spectral])
        random_starts = self.starts.iter_random()
        while batch := list(islice(random_starts, _RANDOM_BATCH_SIZE)):
            self._ascend(batch)

    def compute_bound(self) -> float:
        """Return an upper bound on Psi^(1/m), trying further starts while it leaves a gap."""
        if self.m < 2 and not self.starts.is_eigenproblem:
            return self._search_with_concave_bound()
        bound = self._compute_certificate_bound()
        if self.runs.is_certified(bound):
            return bound
        bound = min(bound, self.starts.compute_eigenvalue_bound(self.runs.best.consensus))
        gap = self.settings.gap
        if gap is None or self.starts.is_eigenproblem or self.runs.is_certified(bound):
            return bound
        cutting_plane_bound = compute_cutting_plane_bound(
            self.star, self.m, gap, self.starts.block_maxima, self._try_start
        )
        # The cuts may have led to a higher maximum, which may have a certificate.
        return min(bound, cutting_plane_bound, self._compute_certificate_bound())

    def _compute_certificate_bound(self) -> float:
        """Return the certificate's bound at the best run so far, or infinity. It is cached."""
        if not has_certificate(self.m) or self.starts.is_eigenproblem:
            return np.inf
        if self._cached_run is not self.runs.best:
            self._cached_run = self.runs.best
            self._cached_bound = compute_certificate_bound(self.star, self.m, self.runs.best.v)
        return self._cached_bound

    def _search_with_concave_bound(self) -> float:
        """Return Hoelder's bound for m < 2. If it leaves a gap, its eigenvector is a good start."""
        norms = self.star.compute_positive_norms(self.runs.best.consensus)
        bound, eigenvector = compute_concave_bound(self.star, self.m, norms)
        if self.runs.is_certified(bound):
            return bound
        further_starts = [self.runs.best.v + eigenvector / 2, eigenvector]
        further_starts += self.starts.select_block_starts()
        self._ascend([self._perturb_if_orthogonal(v) for v in further_starts])
        bound = min(bound, self.starts.compute_eigenvalue_bound(self.runs.best.consensus))
        if self.settings.gap is not None and not self.runs.is_certified(bound):
            norms = self.star.compute_positive_norms(self.runs.best.consensus)
            tightest, eigenvector = minimize_concave_bound(self.star, self.m, norms)
            self._ascend([self._perturb_if_orthogonal(eigenvector)])
            bound = min(bound, tightest)
        return bound

    def _perturb_if_orthogonal(self, v: Array) -> Array:
        """Add noise to v if some block is orthogonal to it.

        For m < 2 such a point is never a maximum, yet the recurrence cannot leave it.
        """
        if self.star.compute_thresholded_norms(self.star.apply_hub(v)).all():
            return v
        noise = np.random.default_rng(0).normal(size=len(v))
        return v + 0.01 * noise / norm(noise)

    def _ascend(self, starts: list[Array]) -> None:
        """Ascend from each start that has Psi > 0, and record the runs."""
        columns = np.array(starts).T
        if len(starts) > 1 or self.runs.n_starts:  # the spectral start is known to have Psi > 0
            norms = self.star.compute_thresholded_norms(self.star.apply_hub(columns))
            columns = columns[:, norms.any(axis=0)]
        if columns.size:
            self.runs.add(ascend(self.star, self.settings, columns), columns.shape[1])

    def _try_start(self, v: Array) -> float:
        """Ascend from v if it is better than the best run so far, and return the best Psi^(1/m)."""
        root = float(compute_criterion_roots(self.star.compute_norms(self.star.apply(v)), self.m))
        if self.runs.compute_relative_gain(root) > TIE_TOL:
            self._ascend([v])
        return self.runs.best.criterion_root
