"""An ascent from the proved maximum where directions.py finds one, and else from many starts.

Local optima are common here, and as a rule no bound tells the highest. So many starts climb
roughly, the neighbourhood of the best is tried while that helps, and the few best are finished.
"""

from dataclasses import replace

import numpy as np

from rcpca._linalg import Array
from rcpca.engine.blocks import SparseBlock
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.solvers import plain
from rcpca.engine.solvers.runs import Found, Runs
from rcpca.engine.solvers.search.directions import Peak, highest_peak
from rcpca.engine.solvers.search.sweeps import Ascent, Sweeper
from rcpca.engine.solvers.starts import Starts

# A rough climb ends when a sweep moves it less than this, or after so many sweeps.
_ROUGH, _ROUGH_SWEEPS = 1e-3, 40

# Rough climbs within this share of the best are finished, up to so many.
_CLOSE, _FINALISTS = 0.01, 4

# Starts come in rounds. Small problems are cheap and have the most local optima, so they get more.
# The budget counts cells of the reduced data, not seconds, so that every machine gives one answer.
_FEWEST, _MOST, _CELLS = 12, 96, 4_000_000
_MOST_ROUNDS = 10


def solve(deflated: DeflatedBlocks) -> Found | None:
    """Return the best component that any start reaches."""
    if deflated.used_up:
        return None
    settings, peak = deflated.settings, highest_peak(deflated)
    runs: Runs[plain.PlainRun] = Runs(settings)
    bound, tied = np.inf, False
    if peak is not None and (run := _from_the_peak(deflated, peak)).criterion_root > 0:
        runs.add([run], starts=1)
        bound, tied = peak.bound, peak.tied
    is_proved = runs.starts > 0 and runs.is_proved_by(bound)
    if settings.starts or not is_proved:
        searcher = _Searcher(deflated)
        if not is_proved:
            searcher.try_the_usual_starts()
        searcher.try_random_starts()
        runs.add(map(searcher.finish, searcher.finalists()), searcher.tried)
    if not runs.runs:
        return None
    component = plain.component_of(deflated, runs.best)
    return Found(component, runs.best.converged, lambda: runs.report(bound, tied))


def _from_the_peak(deflated: DeflatedBlocks, peak: Peak) -> plain.PlainRun:
    """Let the predictors answer the peak, and climb what is left. For a refit nothing is."""
    settings, y = deflated.settings, peak.response.score
    answers = [
        peak.response if b == deflated.hub_position else block.best_answer(y)
        for b, block in enumerate(deflated.blocks)
    ]
    scores = np.array([answer.score for answer in answers])
    covariances = scores[settings.design.ends[0]] @ y
    roots = settings.rule.criterion_roots(covariances[:, None], settings.design).tolist()
    if settings.accuracy.with_bound or peak.radius > settings.accuracy.tol:
        return _Searcher(deflated).finish(Ascent(scores, roots, []))
    return plain.PlainRun(
        consensus=scores[-1],
        criterion_roots=roots,
        residuals=[],
        converged=True,
        answers=answers,
        multiples=np.empty(0),
        pulling=[],
    )


class _Searcher:
    def __init__(self, deflated: DeflatedBlocks) -> None:
        self.deflated, self.settings = deflated, deflated.settings
        self.sweeper, self.starts = Sweeper(deflated), Starts(deflated)
        rows, width = deflated.stacked.shape
        cells = rows * (width + len(self.settings.design.links))
        self.size = int(np.clip(_CELLS // cells, _FEWEST, _MOST) * self.settings.accuracy.effort)
        self.ascents: list[Ascent] = []
        self.tried = 0

    def try_the_usual_starts(self) -> None:
        rng, starts = np.random.default_rng(0), self.starts
        self.climb(np.hstack([starts.spectral(_ROUGH), starts.at_random(self.size - 1, rng)]))
        kinds = [block.kind for block in self.deflated.blocks if isinstance(block, SparseBlock)]
        if not self.ascents or not kinds:
            return
        # Under an l1 bound a variable enters by degrees, so hills are broad. If every start has
        # come to the same one, its neighbourhood holds no other.
        if all(kind.is_smooth for kind in kinds) and len(self.sweeper.distinct(self.ascents)) == 1:
            return
        for _ in range(_MOST_ROUNDS):
            best = self.ascents[0]
            self.climb(starts.around(best.scores, self.size, rng))
            if self.ascents[0].roots[-1] <= best.roots[-1] * (1 + _ROUGH**2):
                break

    def try_random_starts(self) -> None:
        rng, number = np.random.default_rng(self.settings.seed), self.settings.starts
        for first in range(0, number, self.size):
            self.climb(self.starts.at_random(min(self.size, number - first), rng))

    def climb(self, state: Array) -> None:
        """Climb roughly from some starts, and keep all the ends so far in order, the best first."""
        self.tried += state.shape[1]
        # The last step is left for `finish`.
        most = min(_ROUGH_SWEEPS, self.settings.max_iter - 1)
        ends = [each for each in self.sweeper.together(state, _ROUGH, most) if each.roots[-1] > 0]
        self.ascents = sorted([*self.ascents, *ends], key=lambda each: -each.roots[-1])

    def finalists(self) -> list[Ascent]:
        """Return the best ends, one from each hill."""
        close = [a for a in self.ascents if a.roots[-1] >= self.ascents[0].roots[-1] * (1 - _CLOSE)]
        most = max(int(_FINALISTS * self.settings.accuracy.effort), 1)
        return self.sweeper.distinct(close)[:most] if close else []

    def finish(self, ascent: Ascent) -> plain.PlainRun:
        """Climb to the top. Plain steps end it, so they are what says that it has converged."""
        settings, tol = self.settings, self.settings.accuracy.tol
        ascent = self.sweeper.extrapolated(ascent, tol / 8, settings.max_iter - 1)
        steps_left = settings.max_iter - len(ascent.movements)
        run = plain.ascend(
            self.deflated.linked, settings.design, settings.rule, ascent.scores, tol, steps_left
        )
        return replace(
            run,
            criterion_roots=ascent.roots + run.criterion_roots[1:],
            residuals=ascent.movements + run.residuals,
        )
