"""Algorithm 1: the recurrence (12), followed from one start."""

from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, column_squares, norm, ratio
from rcpca.engine.acceleration import Accelerator
from rcpca.engine.problem import Problem, level
from rcpca.engine.schemes import coefficients
from rcpca.engine.settings import Settings


@dataclass(frozen=True)
class Run:
    """Where one start ended.

    Attributes
    ----------
    v : the last iterate, which is always a plain step from `previous`.
    levels : Psi^(1/m) at the start and after each step.
    converged : whether the residual of (17) fell to the tolerance.
    period : the length of the cycle that a scheme fell into, or 0.
    restless : whether a scheme's residual had stopped falling, though no cycle was seen.
    """

    v: Array
    previous: Array
    levels: list[float]
    converged: bool
    period: int = 0
    restless: bool = False

    @property
    def level(self) -> float:
        """Psi^(1/m) at the end."""
        return self.levels[-1]


def step(problem: Problem, settings: Settings, y: Array, u: Array) -> Array:
    """Return f(v) of equation (12), given the component y of v and u = Q v."""
    norms = problem.norms(u)
    norms[norms <= problem.floors(y)] = 0
    block_weights = ratio(u, problem.spread(norms))  # (4)
    lengths = norms
    if settings.scheme is not None:
        lengths = np.sqrt(column_squares(problem.sums((problem.p * block_weights).T).T))
    shares = coefficients(settings.scheme, settings.m, norms, lengths)
    gradient = problem.backward(problem.spread(shares) * block_weights)  # (7)
    return gradient / norm(gradient)


def climb(problem: Problem, settings: Settings, v: Array) -> Run:
    """Iterate from the unit vector v until (17) holds, a scheme cycles, or `max_iter` is up."""
    accelerated = not settings.plain and settings.scheme is None
    accelerator = None
    cycle = _CycleWatch()
    y = problem.score(v)
    u = problem.p.T @ y
    levels = [level(problem.norms(u), settings.m)]
    while True:
        f = step(problem, settings, y, u)
        next_y = problem.score(f)
        residual = norm(next_y - y) / norm(y)
        # The margin is for f, whose own residual is the one that gets reported.
        converged = residual <= settings.tol / 2
        period = cycle.period(y, residual) if settings.scheme and not converged else 0
        last = converged or period > 0 or len(levels) == settings.max_iter
        previous = v
        if accelerated and not last:
            accelerator = accelerator or Accelerator(problem, settings.m, v, u)
            v, u = accelerator.improve(v, f)
            y = problem.score(v)
        else:
            v, y, u = f, next_y, problem.p.T @ next_y
        levels.append(level(problem.norms(u), settings.m))
        if last:
            return Run(v, previous, levels, converged, period, cycle.restless and not converged)


class _CycleWatch:
    """Brent's method: compare each iterate with one that is kept for ever longer."""

    def __init__(self) -> None:
        self.kept: Array | None = None
        self.age = 0
        self.patience = 1
        self.residuals: list[float] = []

    @property
    def restless(self) -> bool:
        """Whether the residual goes up and down, and is no lower now than a while ago."""
        if len(self.residuals) < 200:
            return False
        _, earlier, _, latest = np.array_split(self.residuals, 4)
        wavers = np.mean(np.diff(latest) > 0) > 0.1
        return bool(wavers and latest.max() > max(0.9 * earlier.max(), 1e-6))

    def period(self, y: Array, residual: float) -> int:
        self.age += 1
        self.residuals.append(residual)
        # An oscillation that dies out this slowly would need 1e8 steps. Rounding is no cycle.
        close = 1e-8 * residual * norm(y)
        if self.kept is not None and residual > 1e-6 and norm(y - self.kept) <= close:
            return self.age
        if self.age == self.patience:
            self.kept, self.age, self.patience = y, 0, min(2 * self.patience, 128)
        return 0
