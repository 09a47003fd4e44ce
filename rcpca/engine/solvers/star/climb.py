"""Equation (12) for all the blocks and several starts at once, with acceleration."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Mask, lengths
from rcpca.engine.rules import criterion_roots, relative_powers
from rcpca.engine.settings import Settings
from rcpca.engine.solvers.runs import Run
from rcpca.engine.solvers.star.acceleration import Accelerator
from rcpca.engine.solvers.star.operator import Star

# The first steps are not accelerated, so that each start settles on its own hill.
_PLAIN_STEPS = 2

# The cosine between two iterates beyond which they count as one.
_SAME_HILL = 1 - 1e-4


@dataclass(frozen=True, kw_only=True)
class FastRun(Run):
    """`v` is the last iterate, which is always a plain step from `previous`."""

    v: Array
    previous: Array


class _Step(NamedTuple):
    """The starts that were still running at one step, with their norms and residuals."""

    running: NDArray[np.intp]
    norms: Array
    residuals: Array


def step(star: Star, m: float, u: Array, norms: Array) -> Array:
    """Return f(v) of equation (12) for each column, given u = Q v and each |Q_b v|.

    A block whose norm is given as 0 takes no part.
    """
    gradient = star.backward(star.repeat(relative_powers(norms, m - 2)) * u)  # (7)
    return gradient / lengths(gradient)


def climb(star: Star, settings: Settings, starts: Array) -> list[FastRun]:
    """Iterate from each column of `starts`, all in step, until (17) holds or `max_iter` is up."""
    m, accelerator = settings.rule.m, None
    v = starts / lengths(starts)
    y = star.consensus(v)
    u = star.p.T @ y
    running = np.arange(v.shape[1])
    path: list[_Step] = []
    runs = {}
    while True:
        norms, y_lengths = star.norms(u), lengths(y)
        nonzero_norms = norms * (norms > star.floors(y_lengths))
        f = step(star, m, u, nonzero_norms)
        next_y = star.consensus(f)
        residuals = lengths(next_y - y) / y_lengths
        path.append(_Step(running, norms, residuals))
        # The margin is for f, whose own residual is the one that gets reported.
        converged = residuals <= settings.accuracy.tol / 2
        going = ~converged & (len(path) < settings.max_iter)
        for k in (~going).nonzero()[0]:
            roots, errors = _trace(path, running[k], star.norms(star.p.T @ next_y[:, k]), m)
            runs[running[k]] = FastRun(
                consensus=next_y[:, k],
                criterion_roots=roots,
                residuals=errors,
                converged=bool(converged[k]),
                v=f[:, k],
                previous=v[:, k],
            )
        if len(running) > 1:
            going &= _first_on_its_hill(f)
        if not going.all():
            if not going.any():
                return [runs[start] for start in sorted(runs)]
            running = running[going]
            v, f, next_y, nonzero_norms = (a[:, going] for a in (v, f, next_y, nonzero_norms))
        if settings.plain or len(path) <= _PLAIN_STEPS:
            v, y, u = f, next_y, star.p.T @ next_y
        else:
            accelerator = accelerator or Accelerator(star, m, v)
            v, u = accelerator.improve(v, f, nonzero_norms)
            y = star.consensus(v)


def _first_on_its_hill(v: Array) -> Mask:
    """Return which columns have not run into an earlier one. The others can be dropped."""
    first: Mask = (np.abs(v.T @ v) > _SAME_HILL).argmax(axis=0) == np.arange(v.shape[1])
    return first


def _trace(path: list[_Step], start: int, last: Array, m: float) -> tuple[list[float], list[float]]:
    """Return one start's values of Psi^(1/m) and its residuals, given its `last` norms."""
    steps = [(step, step.running.searchsorted(start)) for step in path]
    norms = np.array([*(step.norms[:, k] for step, k in steps), last])
    return criterion_roots(norms.T, m).tolist(), [float(step.residuals[k]) for step, k in steps]
