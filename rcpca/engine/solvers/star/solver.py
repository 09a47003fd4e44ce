"""For a star of ellipsoids: which starts to climb from, and what can be proved."""

from itertools import islice

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.blocks import Ellipsoid
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.rules import criterion_roots
from rcpca.engine.solvers.runs import TIE, Found, Runs
from rcpca.engine.solvers.star import bounds, cuts, proof
from rcpca.engine.solvers.star.climb import FastRun, climb
from rcpca.engine.solvers.star.starts import StarStarts

_RANDOM_STARTS_TOGETHER = 8


def solve(deflated: DeflatedBlocks) -> Found | None:
    """Climb from the first start, and from others unless a bound shows that none is better."""
    if (starts := StarStarts.of(deflated)) is None:
        return None
    searcher, settings = _Searcher(starts), deflated.settings
    searcher.try_the_usual_starts()
    # For m < 2 the bound steers the search, so it is needed even where it is not wanted.
    bound = searcher.bound() if settings.accuracy.with_bound or settings.rule.m < 2 else np.inf
    runs, best = searcher.runs, searcher.runs.best
    if not isinstance(hub := deflated.hub, Ellipsoid):  # the weights of (26) are of the step to v
        component = deflated.component_after(starts.star.consensus(best.previous))
    elif settings.design.has_superblock:
        component = deflated.component_of(hub.at(best.v))
    else:
        centre = hub.at(best.v)
        answers = deflated.answers_to(centre.score)
        answers[deflated.hub_position] = centre
        component = deflated.component_from(answers)
    return Found(component, best.converged, lambda: runs.report(bound, starts.tied))


class _Searcher:
    def __init__(self, starts: StarStarts) -> None:
        self.starts, self.star, self.settings = starts, starts.star, starts.settings
        self.m = self.settings.rule.m
        self.runs: Runs[FastRun] = Runs(self.settings, self.star.unit)
        self.tested: tuple[FastRun, float] | None = None

    def try_the_usual_starts(self) -> None:
        has_local_optima = self.m > 2 and not self.starts.is_eigenproblem
        if has_local_optima and proof.applies(self.m):
            self.climb([self.starts.first])
            if not self.runs.is_proved_by(self.proved_bound()):
                self.climb(self.starts.of_blocks())
        elif has_local_optima:
            self.climb([self.starts.first, *self.starts.of_blocks()])
        else:
            self.climb([self.starts.first])
        random = self.starts.random()
        while together := list(islice(random, _RANDOM_STARTS_TOGETHER)):
            self.climb(together)

    def bound(self) -> float:
        """Return a bound on Psi^(1/m), trying further starts where it proves nothing."""
        if self.m < 2 and not self.starts.is_eigenproblem:
            return self.concave_bound()
        if self.runs.is_proved_by(self.proved_bound()):
            return self.proved_bound()
        bound = min(self.proved_bound(), self.starts.bound_near(self.runs.best.consensus))
        gap = self.settings.gap
        if gap is None or self.starts.is_eigenproblem or self.runs.is_proved_by(bound):
            return bound
        bound = min(bound, cuts.tighten(self.star, self.m, gap, self.starts.peaks, self.offer))
        return min(bound, self.proved_bound())  # the cuts may have led to a better maximum

    def proved_bound(self) -> float:
        """Return what proof.py makes of the best run so far; infinity if that is nothing."""
        if not proof.applies(self.m) or self.starts.is_eigenproblem:
            return np.inf
        if self.tested is None or self.tested[0] is not self.runs.best:
            self.tested = self.runs.best, proof.bound(self.star, self.m, self.runs.best.v)
        return self.tested[1]

    def concave_bound(self) -> float:
        bound, rival = bounds.concave_bound(self.star, self.m, self.best_norms())
        if self.runs.is_proved_by(bound):
            return bound
        further = (self.runs.best.v + rival / 2, rival, *self.starts.of_blocks())
        self.climb([self.nudged(v) for v in further])
        bound = min(bound, self.starts.bound_near(self.runs.best.consensus))
        if self.settings.gap is not None and not self.runs.is_proved_by(bound):
            tightest, rival = bounds.tightest_concave_bound(self.star, self.m, self.best_norms())
            self.climb([self.nudged(rival)])
            bound = min(bound, tightest)
        return bound

    def best_norms(self) -> Array:
        return self.star.positive_norms(self.runs.best.consensus)

    def nudged(self, v: Array) -> Array:
        """Move v off any block that is orthogonal to it.

        For m < 2 such a point is never a maximum, yet the recurrence cannot leave it.
        """
        if self.star.nonzero_norms(self.star.consensus(v)).all():
            return v
        noise = np.random.default_rng(0).normal(size=len(v))
        return v + 0.01 * noise / norm(noise)

    def climb(self, starts: list[Array]) -> None:
        """Run from each start that some block covaries with."""
        columns = np.array(starts).T
        if len(starts) > 1 or self.runs.starts:  # the first of all is known to be such a start
            columns = columns[:, self.star.nonzero_norms(self.star.consensus(columns)).any(axis=0)]
        if columns.size:
            self.runs.add(climb(self.star, self.settings, columns), columns.shape[1])

    def offer(self, v: Array) -> float:
        """Climb from v if it is better than the best so far, and return the best Psi^(1/m)."""
        root = float(criterion_roots(self.star.norms(self.star.forward(v)), self.m))
        if self.runs.excess(root) > TIE:
            self.climb([v])
        return self.runs.best.criterion_root
