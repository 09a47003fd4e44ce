"""Algorithm 1: the recurrence (12), and the loop that follows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, norm
from rcpca.engine.acceleration import Accelerator
from rcpca.engine.problem import Problem, lengths, levels
from rcpca.engine.schemes import coefficients
from rcpca.engine.settings import Settings

_PLAIN_STEPS = 2

# The cosine between two iterates beyond which they count as one.
_SAME_HILL = 1 - 1e-4


@dataclass(frozen=True)
class Run:
    """Where one start ended.

    Attributes
    ----------
    v : the last iterate, which is always a plain step from `previous`.
    levels : Psi^(1/m) at the start and after each step.
    residuals : that of (17) before each step.
    converged : whether the residual of (17) fell to the tolerance.
    period : the length of the cycle that a scheme fell into, or 0.
    restless : whether a scheme's residual had stopped falling, though no cycle was seen.
    """

    v: Array
    previous: Array
    levels: list[float]
    residuals: list[float]
    converged: bool
    period: int = 0
    restless: bool = False

    @property
    def level(self) -> float:
        """Psi^(1/m) at the end."""
        return self.levels[-1]


class _Step(NamedTuple):
    """The starts that were still running at one step, with their norms and residuals."""

    running: NDArray[np.intp]
    norms: Array
    residuals: Array


def step(problem: Problem, settings: Settings, u: Array, norms: Array) -> Array:
    """Return f(v) of equation (12) for each column, given u = Q v and each |Q_b v|.

    A block whose norm is given as 0 takes no part.
    """
    inverses = 1 / np.where(norms, norms, np.inf)  # for (4)
    spreads = norms
    if settings.scheme is not None:
        parts = zip(problem.scaled_blocks, problem.rows, strict=True)
        spreads = np.array([lengths(p @ u[rows]) for p, rows in parts]) * inverses
    shares = coefficients(settings.scheme, settings.m, norms, spreads)
    gradient = problem.backward(problem.spread(shares * inverses) * u)  # (7)
    return gradient / lengths(gradient)


def climb(problem: Problem, settings: Settings, starts: Array) -> list[Run]:
    """Iterate from each column of `starts` until (17) holds, a scheme cycles, or `max_iter` is up.

    The starts step together. One that runs into an earlier one is on the same hill, and is dropped.
    """
    accelerated = not settings.plain and settings.scheme is None
    accelerator, cycle = None, _CycleWatch()
    v = starts / lengths(starts)
    y = problem.score(v)
    u = problem.p.T @ y
    running = np.arange(v.shape[1])
    path: list[_Step] = []
    runs = {}
    while True:
        norms, size = problem.norms(u), lengths(y)
        heard = norms * (norms > problem.floors(size))
        f = step(problem, settings, u, heard)
        next_y = problem.score(f)
        residuals = lengths(next_y - y) / size
        path.append(_Step(running, norms, residuals))
        # The margin is for f, whose own residual is the one that gets reported.
        converged = residuals <= settings.tol / 2
        period = cycle.period(y[:, 0], residuals[0]) if settings.scheme else 0
        going = ~converged & (len(path) < settings.max_iter and not period)
        for k in () if going.all() else np.flatnonzero(~going):
            history, errors = _trace(
                path, running[k], problem.norms(problem.p.T @ next_y[:, k]), settings.m
            )
            restless = settings.scheme is not None and _is_restless(errors)
            runs[running[k]] = Run(
                f[:, k], v[:, k], history, errors, bool(converged[k]), period, restless
            )
        if len(running) > 1:
            going &= (np.abs(f.T @ f) > _SAME_HILL).argmax(axis=0) == np.arange(len(running))
        if not going.all():
            if not going.any():
                return [runs[start] for start in sorted(runs)]
            running = running[going]
            v, f, next_y, heard = (array[:, going] for array in (v, f, next_y, heard))
        # The first steps are plain, so that each start settles on its own hill.
        if accelerated and len(path) > _PLAIN_STEPS:
            accelerator = accelerator or Accelerator(problem, settings.m, v)
            v, u = accelerator.improve(v, f, heard)
            y = problem.score(v)
        else:
            v, y, u = f, next_y, problem.p.T @ next_y


def _trace(path: list[_Step], start: int, last: Array, m: float) -> tuple[list[float], list[float]]:
    """Return one start's levels and residuals, given its `last` norms."""
    steps = [(step, step.running.searchsorted(start)) for step in path]
    norms = np.array([*(step.norms[:, k] for step, k in steps), last])
    return levels(norms.T, m).tolist(), [float(step.residuals[k]) for step, k in steps]


def _is_restless(residuals: list[float]) -> bool:
    """Whether the residual goes up and down, and is no lower now than a while ago."""
    if len(residuals) < 200:
        return False
    _, earlier, _, latest = np.array_split(residuals, 4)
    wavers = np.mean(np.diff(latest) > 0) > 0.1
    return bool(wavers and latest.max() > max(0.9 * earlier.max(), 1e-6))


class _CycleWatch:
    """Brent's method: compare each iterate with one that is kept for ever longer."""

    def __init__(self) -> None:
        self.kept: Array | None = None
        self.age = 0
        self.patience = 1

    def period(self, y: Array, residual: float) -> int:
        self.age += 1
        # An oscillation that dies out this slowly would need 1e8 steps. Rounding is no cycle.
        close = 1e-8 * residual * norm(y)
        if self.kept is not None and residual > 1e-6 and norm(y - self.kept) <= close:
            return self.age
        if self.age == self.patience:
            self.kept, self.age, self.patience = y, 0, min(2 * self.patience, 128)
        return 0
