"""What a solver returns, and the choice among its runs."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.deflated import Component
from rcpca.engine.settings import Settings

# Eigenvalues, or values of the criterion, that are closer than this share count as equal.
TIE = 1e-9


@dataclass(frozen=True)
class Search:
    """What the search for one component found. Under a scheme there are no values of Psi (NaN).

    Attributes
    ----------
    history : Psi at the winning start and after each of its steps.
    progress : the same as a share of the last, which cannot overflow.
    residuals, converged, period, oscillating : as in the winning `Run`.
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
    oscillating: bool
    starts: int
    optima: tuple[float, ...]
    excess: float
    proved: bool
    tied: bool


class Found(NamedTuple):
    """A solver's component. Its `report` is worked out on request: a refit has no use for it."""

    component: Component
    converged: bool
    report: Callable[[], Search]


@dataclass(frozen=True, kw_only=True)
class Run:
    """Where one start ended.

    Attributes
    ----------
    consensus : the component of the superblock, or of the last block. It tells runs apart.
    criterion_roots : Psi^(1/m) at the start and after each step.
    residuals : that of (17) before each step.
    converged : whether that residual fell to the tolerance.
    period : the length of the cycle that a scheme fell into, or 0.
    oscillating : whether a scheme's residual had stopped falling, though no cycle was seen.
    """

    consensus: Array
    criterion_roots: list[float]
    residuals: list[float]
    converged: bool
    period: int = 0
    oscillating: bool = False

    @property
    def criterion_root(self) -> float:
        """Psi^(1/m) at the end."""
        return self.criterion_roots[-1]


AnyRun = TypeVar("AnyRun", bound=Run)


class Runs(Generic[AnyRun]):
    """The runs so far, and the best of them. `unit` turns their roots into covariances."""

    best: AnyRun

    def __init__(self, settings: Settings, unit: float = 1.0) -> None:
        self.settings, self.unit = settings, unit
        self.runs: list[AnyRun] = []
        self.starts = 0

    def add(self, runs: Iterable[AnyRun], starts: int) -> None:
        """Take the runs from so many starts. Among equals, the first that converged is the best."""
        self.starts += starts
        for run in runs:
            gain = self.excess(run.criterion_root) if self.runs else np.inf
            self.runs.append(run)
            if gain > TIE or (gain > -TIE and run.converged and not self.best.converged):
                self.best = run

    def excess(self, criterion_root: float) -> float:
        """Return by what share the Psi that has this root is above the best run's."""
        try:
            return math.pow(criterion_root / self.best.criterion_root, self.settings.rule.m) - 1
        except OverflowError:
            return math.inf

    def is_proved_by(self, bound: float) -> bool:
        """Whether a bound on Psi^(1/m) is close enough to the best run's."""
        return self.excess(bound) <= (self.settings.gap or self.settings.accuracy.proof_gap)

    def report(self, bound: float, tied: bool) -> Search:
        """Return what is known, given a bound on Psi^(1/m) and whether a tie is known already."""
        best, m = self.best, self.settings.rule.m
        if bound < best.criterion_root * (1 - 1e-7):  # an eigenvalue was missed: it bounds nothing
            bound = np.inf
        with np.errstate(over="ignore", under="ignore"):
            history = (np.array(best.criterion_roots) * self.unit) ** m
            progress = (np.array(best.criterion_roots) / best.criterion_root) ** m
        # Runs stop anywhere within the tolerance, which must not pass for distinct optima.
        apart = max(1e-6, 100 * self.settings.accuracy.tol)
        ends = [(self.excess(run.criterion_root), run) for run in self.runs if run.converged]
        optima: list[float] = []
        for share in sorted((1 + excess for excess, _ in ends), reverse=True):
            if not optima or share < optima[-1] - apart:
                optima.append(share)
        best_ends = (run.consensus for excess, run in ends if abs(excess) <= TIE)
        equals = [y / norm(y) for y in best_ends if y.any()]
        return Search(
            history=history,
            progress=progress,
            residuals=np.array(best.residuals),
            converged=best.converged,
            period=best.period,
            oscillating=best.oscillating,
            starts=self.starts,
            optima=tuple(optima),
            excess=float(np.maximum(self.excess(bound), 0)),
            proved=self.is_proved_by(bound),
            tied=tied or any(abs(y @ equals[0]) < 1 - apart for y in equals),
        )
