"""Acceleration of Algorithm 1: a Newton step within the span of its recent steps.

The span holds the plain step f(v), and Q is applied once to each new direction, so an accelerated
step costs the same two products as a plain one. It is taken only if Psi ends at least as high as
after the plain step, which keeps Proposition 1(a).
"""

import numpy as np

from rcpca._linalg import Array, norm, ratio
from rcpca.engine.problem import Problem, level

_MOST_DIRECTIONS = 24
_KEPT_DIRECTIONS = 6

# Step lengths to try. They are short so that a start stays on its own hill.
_RADII = (0.25, 0.05, 0.005)

# Near the top, Psi is flat to the last digits while the residual still falls.
_ROUNDING = 1e-15


class Accelerator:
    """An orthonormal basis of recent directions, and its image under Q."""

    def __init__(self, problem: Problem, m: float, v: Array, u: Array) -> None:
        self.problem = problem
        self.m = m
        self.basis = v[:, None]
        self.image = u[:, None]

    def improve(self, v: Array, f: Array) -> tuple[Array, Array]:
        """Return a unit vector at least as good as the plain step f from v, and its image."""
        gradient = f / (v @ f) - v  # of log(Psi) / m on the sphere, by (8)
        self._extend(gradient)
        here, slope = v @ self.basis, gradient @ self.basis
        curvatures, axes = np.linalg.eigh(self._curvature(here, slope))
        best = _unit(here + slope)
        to_beat = self._level(best) * (1 - _ROUNDING)
        for radius in _RADII:
            # Absolute curvatures turn the step away from a saddle instead of towards it.
            damped = np.maximum(np.abs(curvatures), norm(slope) / radius)
            candidate = _unit(here + axes @ ratio(slope @ axes, damped))
            if self._level(candidate) >= to_beat:
                best = candidate
                break
        result = self.basis @ best, self.image @ best
        if len(here) >= _MOST_DIRECTIONS:  # the flattest axes are the slow ones, so keep those
            kept, _ = np.linalg.qr(np.column_stack([best, here, axes[:, :_KEPT_DIRECTIONS]]))
            self.basis, self.image = self.basis @ kept, self.image @ kept
        return result

    def _extend(self, direction: Array) -> None:
        length = norm(direction)
        for _ in range(2):  # the second pass removes the first one's rounding
            direction = direction - self.basis @ (direction @ self.basis)
        if norm(direction) > 1e-10 * length:
            direction = _unit(direction)
            self.basis = np.column_stack([self.basis, direction])
            self.image = np.column_stack([self.image, self.problem.forward(direction)])

    def _level(self, coordinates: Array) -> float:
        return level(self.problem.norms(self.image @ coordinates), self.m)

    def _curvature(self, here: Array, slope: Array) -> Array:
        """Return minus the Hessian of log(Psi) / m on the sphere, in the basis."""
        problem, m = self.problem, self.m
        u = self.image @ here
        norms = problem.norms(u)
        shares = (norms / norms.max()) ** m
        shares /= shares.sum()
        scaled = ratio(self.image, problem.spread(norms)[:, None])
        slopes = problem.sums(scaled * ratio(u, problem.spread(norms))[:, None])
        hessian = scaled.T @ (scaled * problem.spread(shares)[:, None])
        tangent = np.eye(len(here)) - np.outer(here, here)
        slopes = slopes @ tangent
        hessian += (m - 2) * slopes.T @ (slopes * shares[:, None]) - m * np.outer(slope, slope)
        return np.asarray(np.eye(len(here)) - tangent @ hessian @ tangent)


def _unit(x: Array) -> Array:
    return x / norm(x)
