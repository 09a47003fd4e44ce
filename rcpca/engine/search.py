"""The search for one component: which starts to try, which run wins, and what can be proved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine import bounds, cuts
from rcpca.engine.ascent import Run, climb
from rcpca.engine.problem import TIE, Problem, level
from rcpca.engine.settings import Settings

_MOST_BLOCK_STARTS = 8

# Unless a gap is asked for, a bound proves the optimum when it is within this share of it.
_PROVED = 1e-8


@dataclass(frozen=True)
class Search:
    """What the search for one component found. Under a scheme there are no values of Psi (NaN).

    Attributes
    ----------
    history : Psi at the winning start and after each of its steps.
    optima : each distinct local maximum that a start reached, as a share of the best.
    excess : the upper bound over the criterion, less 1.
    proved : whether the bound shows the maximum to be global.
    tied : whether another component was seen to reach the same criterion.
    """

    history: Array
    converged: bool
    period: int
    restless: bool
    starts: int
    optima: tuple[float, ...]
    excess: float
    proved: bool
    tied: bool


def search(problem: Problem, settings: Settings) -> tuple[Array, Search] | None:
    """Return the component one step before the best solution; None if Psi is 0 everywhere."""
    searcher = _Searcher(problem, settings)
    if not searcher.heard(searcher.start).any():
        return None
    searcher.climb(searcher.start)
    bound = np.nan if settings.scheme else searcher.explore()
    return problem.score(searcher.best.previous), searcher.report(bound)


class _Searcher:
    best: Run

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.m = problem, settings, settings.m
        self.total, self.start, tied = problem.top(np.ones(len(problem.blocks)))  # Comment 1
        self.tied = tied and (self.m == 2 or len(problem.blocks) == 1) and not settings.scheme
        self.starts = 0
        self.ends: list[tuple[float, Array]] = []

    def explore(self) -> float:
        """Try the other starts, and return a bound on Psi^(1/m)."""
        rng = np.random.default_rng(self.settings.seed)
        for _ in range(self.settings.starts):
            self.climb(self.problem.pull(self.problem.p @ rng.normal(size=self.problem.p.shape[1])))
        if self.m == 2 or len(self.problem.blocks) == 1:
            return float(np.sqrt(self.total))  # Comment 3
        may_add_starts = not self.settings.plain or self.settings.gap is not None
        return (self.explore_convex if self.m > 2 else self.explore_concave)(may_add_starts)

    def explore_convex(self, may_add_starts: bool) -> float:
        if may_add_starts:
            for v in self.block_starts():
                self.climb(v)
        peaks = np.array([peak for peak, _ in self.leading])
        bound = bounds.convex_bound(self.m, self.total, peaks)
        if self.settings.gap is not None and not self.proves(bound):
            bound = min(
                bound, cuts.tighten(self.problem, self.m, self.settings.gap, peaks, self.offer)
            )
        return bound

    def explore_concave(self, may_add_starts: bool) -> float:
        bound, rival = bounds.concave_bound(self.problem, self.m, self.guess())
        if not may_add_starts or self.proves(bound):
            return bound
        for v in (self.best.v + rival / 2, rival, *self.block_starts()):
            self.climb(self.nudged(v))
        bound = min(bound, bounds.concave_bound(self.problem, self.m, self.guess())[0])
        if self.settings.gap is not None and not self.proves(bound):
            tightest, rival = bounds.tightest_concave_bound(self.problem, self.m, self.guess())
            self.climb(self.nudged(rival))
            bound = min(bound, tightest)
        return bound

    @cached_property
    def leading(self) -> list[tuple[float, Array]]:
        return [self.problem.leading(b) for b in range(len(self.problem.blocks))]

    def block_starts(self) -> list[Array]:
        """Return the blocks' own leading directions; the most promising, if they are many."""
        starts = sorted((v for _, v in self.leading), key=self.level_at, reverse=True)
        return starts[:_MOST_BLOCK_STARTS]

    def nudged(self, v: Array) -> Array:
        """Move v off any block that is orthogonal to it.

        For m < 2 such a point is never a maximum, yet the recurrence cannot leave it.
        """
        if self.heard(v).all():
            return v
        noise = np.random.default_rng(0).normal(size=len(v))
        return v + 0.01 * noise / norm(noise)

    def climb(self, v: Array) -> None:
        if not self.heard(v).any():
            return
        run = climb(self.problem, self.settings, v / norm(v))
        self.starts += 1
        if run.converged:
            y = self.problem.score(run.v)
            self.ends.append((run.level, y / norm(y)))
        gain = self.excess(run.level) if self.starts > 1 else np.inf
        if gain > TIE or (gain > -TIE and run.converged and not self.best.converged):
            self.best = run

    def offer(self, v: Array) -> float:
        """Climb from v if it is better than the best so far, and return the best Psi^(1/m)."""
        if self.excess(self.level_at(v)) > TIE:
            self.climb(v)
        return self.best.level

    def heard(self, v: Array) -> Array:
        """Return each |Q_b v|, or 0 where it is negligible."""
        y = self.problem.score(v)
        norms = self.problem.norms(self.problem.p.T @ y)
        return np.where(norms > self.problem.floors(y), norms, 0.0)

    def guess(self) -> Array:
        """Return the best solution's |Q_b v|, kept above 0."""
        v = self.best.v
        return np.maximum(self.heard(v), self.problem.floors(self.problem.score(v)))

    def level_at(self, v: Array) -> float:
        return level(self.problem.norms(self.problem.forward(v)), self.m)

    def excess(self, other: float) -> float:
        """Return by what share the Psi of the level `other` is above the best run's."""
        with np.errstate(over="ignore", under="ignore"):
            return float(np.float64(other / self.best.level) ** self.m - 1)

    def proves(self, bound: float) -> bool:
        return self.excess(bound) <= (self.settings.gap or _PROVED)

    def report(self, bound: float) -> Search:
        best = self.best
        with np.errstate(over="ignore", under="ignore"):
            history = (np.array(best.levels) * self.problem.unit) ** self.m
        # Runs stop anywhere within the tolerance, which must not pass for distinct optima.
        apart = max(1e-6, 100 * self.settings.tol)
        optima: list[float] = []
        for share in sorted((1 + self.excess(end) for end, _ in self.ends), reverse=True):
            if not optima or share < optima[-1] - apart:
                optima.append(share)
        equals = [y for end, y in self.ends if abs(self.excess(end)) <= TIE]
        return Search(
            history=np.full_like(history, np.nan) if self.settings.scheme else history,
            converged=best.converged,
            period=best.period,
            restless=best.restless,
            starts=self.starts,
            optima=tuple(optima),
            excess=float(np.maximum(self.excess(bound), 0)),
            proved=self.proves(bound),
            tied=self.tied or any(abs(y @ equals[0]) < 1 - apart for y in equals),
        )
