"""Runs (one ascent from one start), the choice of the best, and what a solver returns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.deflation import Component
from rcpca.engine.settings import EngineSettings

# Eigenvalues, or values of the criterion, with a smaller relative difference count as equal.
TIE_TOL = 1e-9


@dataclass(frozen=True)
class SolverReport:
    """The convergence and optimality of one component. Under a scheme, values of Psi are NaN.

    Attributes
    ----------
    history : the criterion Psi at the start of the best run, and after each of its steps.
    relative_history : `history` divided by its last value, which cannot overflow.
    residuals, converged, period, oscillating : those of the best `Run`.
    n_starts : the number of starts that were tried.
    local_maxima : each distinct local maximum that a run reached, as a fraction of the best.
    optimality_gap : the upper bound divided by the criterion, minus 1.
    certified : whether the upper bound shows that the maximum is global.
    tied : whether another component was seen to reach the same criterion.
    """

    history: Array
    relative_history: Array
    residuals: Array
    converged: bool
    period: int
    oscillating: bool
    n_starts: int
    local_maxima: tuple[float, ...]
    optimality_gap: float
    certified: bool
    tied: bool


class SolverResult(NamedTuple):
    """A solver's component. The report is made on request, because a refit does not need it."""

    component: Component
    converged: bool
    make_report: Callable[[], SolverReport]


@dataclass(frozen=True, kw_only=True)
class Run:
    """The outcome of the ascent from one start.

    Attributes
    ----------
    consensus : the scores by which runs are told apart. They are the consensus under a superblock,
        and otherwise those of the hub (in the star solver) or of the last block.
    criterion_roots : Psi^(1/m) at the start and after each step.
    residuals : the relative residual of the stationary equation (17) before each step.
    converged : whether the residual fell to the tolerance.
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
        """Psi^(1/m) at the end of the run."""
        return self.criterion_roots[-1]


RunT = TypeVar("RunT", bound=Run)


class RunCollection(Generic[RunT]):
    """The runs so far, and the best of them.

    `covariance_scale` converts their criterion roots to the data's units, if a solver rescaled it.
    """

    best: RunT

    def __init__(self, settings: EngineSettings, covariance_scale: float = 1.0) -> None:
        self.settings = settings
        self.covariance_scale = covariance_scale
        self.runs: list[RunT] = []
        self.n_starts = 0

    def add(self, runs: Iterable[RunT], n_starts: int) -> None:
        """Record the runs that remain of `n_starts` starts. A tie goes to the first to converge."""
        self.n_starts += n_starts
        for run in runs:
            gain = self.compute_relative_gain(run.criterion_root) if self.runs else np.inf
            self.runs.append(run)
            if gain > TIE_TOL or (gain > -TIE_TOL and run.converged and not self.best.converged):
                self.best = run

    def compute_relative_gain(self, criterion_root: float) -> float:
        """Return Psi / (the best run's Psi) - 1, for the Psi that has this m-th root."""
        try:
            return math.pow(criterion_root / self.best.criterion_root, self.settings.rule.m) - 1
        except OverflowError:
            return math.inf

    def is_certified(self, bound: float) -> bool:
        """Whether an upper bound on Psi^(1/m) certifies the best run as the global maximum."""
        max_gap = self.settings.gap or self.settings.tolerances.certificate_gap
        return self.compute_relative_gain(bound) <= max_gap

    def make_report(self, bound: float, tied: bool) -> SolverReport:
        """Summarise the runs, given an upper bound on Psi^(1/m) and whether a tie is known."""
        best = self.best
        m = self.settings.rule.m
        if bound < best.criterion_root * (1 - 1e-7):  # an eigenvalue was missed, so it is invalid
            bound = np.inf
        with np.errstate(over="ignore", under="ignore"):
            history = (np.array(best.criterion_roots) * self.covariance_scale) ** m
            relative_history = (np.array(best.criterion_roots) / best.criterion_root) ** m

        # Runs stop anywhere within the tolerance, which must not be taken for distinct maxima.
        min_separation = max(1e-6, 100 * self.settings.tolerances.tol)
        converged_runs = [run for run in self.runs if run.converged]
        gains = [self.compute_relative_gain(run.criterion_root) for run in converged_runs]
        local_maxima: list[float] = []
        for value in sorted((1 + gain for gain in gains), reverse=True):
            if not local_maxima or value < local_maxima[-1] - min_separation:
                local_maxima.append(value)
        maximizers = [
            run.consensus / norm(run.consensus)
            for run, gain in zip(converged_runs, gains, strict=True)
            if abs(gain) <= TIE_TOL and run.consensus.any()
        ]
        return SolverReport(
            history=history,
            relative_history=relative_history,
            residuals=np.array(best.residuals),
            converged=best.converged,
            period=best.period,
            oscillating=best.oscillating,
            n_starts=self.n_starts,
            local_maxima=tuple(local_maxima),
            optimality_gap=float(np.maximum(self.compute_relative_gain(bound), 0)),
            certified=self.is_certified(bound),
            tied=tied or any(abs(y @ maximizers[0]) < 1 - min_separation for y in maximizers),
        )
