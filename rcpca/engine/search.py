"""The search for one component: which starts to try, which run wins, and what can be proved."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine import bounds, cuts
from rcpca.engine.ascent import Run, climb
from rcpca.engine.problem import TIE, VALUE_TOLERANCE, Problem, lengths, level, levels
from rcpca.engine.settings import Settings
from rcpca.engine.stage import Component, Stage

_MOST_BLOCK_STARTS = 8
_TOGETHER = 8

# Unless a gap is asked for, a bound proves the optimum when it is within this share of it.
_PROVED = 1e-8


@dataclass(frozen=True)
class Search:
    """What the search for one component found. Under a scheme there are no values of Psi (NaN).

    Attributes
    ----------
    history : Psi at the winning start and after each of its steps.
    progress : the same as a share of the last, which cannot overflow.
    residuals : that of (17) before each of those steps.
    optima : each distinct local maximum that a start reached, as a share of the best.
    excess : the upper bound over the criterion, less 1.
    proved : whether the bound shows the maximum to be global.
    tied : whether another component was seen to reach the same criterion.
    """

    history: Array
    progress: Array
    residuals: Array
    converged: bool
    period: int
    restless: bool
    starts: int
    optima: tuple[float, ...]
    excess: float
    proved: bool
    tied: bool


def search(stage: Stage) -> tuple[Component, Search] | None:
    """Return the best component of a stage, and what is known of it; None if there is none."""
    searcher = _searched(stage)
    if searcher is None:
        return None
    bound = np.nan if stage.settings.scheme else searcher.bound()
    if bound < searcher.best.level * (1 - 1e-7):  # an eigenvalue was missed, so it bounds nothing
        bound = np.inf
    return stage.component(searcher.best.v, searcher.best.previous), searcher.report(bound)


def best_run(stage: Stage) -> tuple[Problem, Run] | None:
    """Return the run that `search` would choose, with a bound only where it steers the search."""
    searcher = _searched(stage)
    if searcher is None:
        return None
    if searcher.m < 2 and not stage.settings.scheme:
        searcher.bound()
    return searcher.problem, searcher.best


def _searched(stage: Stage) -> "_Searcher | None":
    if stage.used_up:
        return None
    searcher = _Searcher(Problem(stage), stage.settings)
    if not searcher.heard(searcher.start).any():
        return None
    searcher.try_the_usual_starts()
    return searcher


class _Searcher:
    best: Run

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.m = problem, settings, settings.m
        self.is_eigenproblem = (self.m == 2 or len(problem.blocks) == 1) and not settings.scheme
        self.may_add_starts = not settings.plain or settings.gap is not None
        self.rough = 1e-3 if settings.quick else VALUE_TOLERANCE
        exact = self.is_eigenproblem or settings.plain
        tol = (
            min(settings.tol / (4 if settings.quick else 100), self.rough) if exact else self.rough
        )
        self.total, self.start, tied = problem.start(max(tol, 1e-14))  # Comment 1
        self.tied = tied and self.is_eigenproblem
        self.starts = 0
        self.runs: list[Run] = []

    def try_the_usual_starts(self) -> None:
        problem, starts = self.problem, [self.start]
        if self.m > 2 and self.may_add_starts and not self.is_eigenproblem:
            starts += self.block_starts()
        self.climb(starts)
        if self.settings.starts:
            rng = np.random.default_rng(self.settings.seed)
            for done in range(0, self.settings.starts, _TOGETHER):
                noise = rng.normal(
                    size=(min(_TOGETHER, self.settings.starts - done), problem.p.shape[1])
                )
                self.climb(list(problem.backward(noise.T).T))

    def bound(self) -> float:
        """Return a bound on Psi^(1/m), trying further starts where it proves nothing."""
        if self.is_eigenproblem:
            return float(np.sqrt(self.total))  # Comment 3
        return self.convex_bound() if self.m > 2 else self.concave_bound()

    def convex_bound(self) -> float:
        peaks = np.array([peak for peak, _ in self.leading])
        bound = bounds.convex_bound(self.m, self.total, peaks)
        if self.settings.gap is not None and not self.proves(bound):
            bound = min(
                bound, cuts.tighten(self.problem, self.m, self.settings.gap, peaks, self.offer)
            )
        return bound

    def concave_bound(self) -> float:
        bound, rival = bounds.concave_bound(self.problem, self.m, self.guess())
        if not self.may_add_starts or self.proves(bound):
            return bound
        self.climb([self.nudged(v) for v in (self.best.v + rival / 2, rival, *self.block_starts())])
        bound = min(bound, bounds.concave_bound(self.problem, self.m, self.guess())[0])
        if self.settings.gap is not None and not self.proves(bound):
            tightest, rival = bounds.tightest_concave_bound(self.problem, self.m, self.guess())
            self.climb([self.nudged(rival)])
            bound = min(bound, tightest)
        return bound

    @cached_property
    def leading(self) -> list[tuple[float, Array]]:
        return [self.problem.leading(b, self.rough) for b in range(len(self.problem.blocks))]

    def block_starts(self) -> list[Array]:
        """Return the blocks' own leading directions; the most promising, if they are many."""
        starts = [v for _, v in self.leading]
        if len(starts) <= _MOST_BLOCK_STARTS:
            return starts
        promise = levels(self.problem.norms(self.problem.forward(np.array(starts).T)), self.m)
        return [starts[b] for b in np.argsort(-promise)[:_MOST_BLOCK_STARTS]]

    def nudged(self, v: Array) -> Array:
        """Move v off any block that is orthogonal to it.

        For m < 2 such a point is never a maximum, yet the recurrence cannot leave it.
        """
        if self.heard(v).all():
            return v
        noise = np.random.default_rng(0).normal(size=len(v))
        return v + 0.01 * noise / norm(noise)

    def climb(self, starts: list[Array]) -> None:
        """Run from each start, and keep the best run."""
        columns = np.array(starts).T
        if len(starts) > 1 or self.runs:
            columns = columns[:, self.heard(columns).any(axis=0)]
        self.starts += columns.shape[1]
        for run in climb(self.problem, self.settings, columns) if columns.size else ():
            gain = self.excess(run.level) if self.runs else np.inf
            self.runs.append(run)
            if gain > TIE or (gain > -TIE and run.converged and not self.best.converged):
                self.best = run

    def offer(self, v: Array) -> float:
        """Climb from v if it is better than the best so far, and return the best Psi^(1/m)."""
        if self.excess(level(self.problem.norms(self.problem.forward(v)), self.m)) > TIE:
            self.climb([v])
        return self.best.level

    def heard(self, v: Array) -> Array:
        """Return each |Q_b v|, or 0 where it is negligible."""
        y = self.problem.score(v)
        norms = self.problem.norms(self.problem.p.T @ y)
        return np.where(norms > self.problem.floors(lengths(y)), norms, 0.0)

    def guess(self) -> Array:
        """Return the best solution's |Q_b v|, kept above 0."""
        v = self.best.v
        return np.maximum(self.heard(v), self.problem.floors(lengths(self.problem.score(v))))

    def excess(self, other: float) -> float:
        """Return by what share the Psi of the level `other` is above the best run's."""
        try:
            return math.pow(other / self.best.level, self.m) - 1
        except OverflowError:
            return math.inf

    def proves(self, bound: float) -> bool:
        enough = self.settings.tol if self.settings.quick else _PROVED
        return self.excess(bound) <= (self.settings.gap or enough)

    def report(self, bound: float) -> Search:
        best = self.best
        with np.errstate(over="ignore", under="ignore"):
            history = (np.array(best.levels) * self.problem.unit) ** self.m
            progress = (np.array(best.levels) / best.level) ** self.m
        # Runs stop anywhere within the tolerance, which must not pass for distinct optima.
        apart = max(1e-6, 100 * self.settings.tol)
        ends = [run for run in self.runs if run.converged]
        optima: list[float] = []
        for share in sorted((1 + self.excess(run.level) for run in ends), reverse=True):
            if not optima or share < optima[-1] - apart:
                optima.append(share)
        equals = [self.problem.score(run.v) for run in ends if abs(self.excess(run.level)) <= TIE]
        equals = [y / norm(y) for y in equals]
        return Search(
            history=np.full_like(history, np.nan) if self.settings.scheme else history,
            progress=progress,
            residuals=np.array(best.residuals),
            converged=best.converged,
            period=best.period,
            restless=best.restless,
            starts=self.starts,
            optima=tuple(optima),
            excess=float(np.maximum(self.excess(bound), 0)),
            proved=self.proves(bound),
            tied=self.tied or any(abs(y @ equals[0]) < 1 - apart for y in equals),
        )
