"""Acceleration of Algorithm 1: a Newton step within the span of its recent steps.

The span holds the plain step f(v), and Q is applied once to each new direction, so an accelerated
step costs the same two products as a plain one. It is taken only if Psi ends at least as high as
after the plain step, which keeps Proposition 1(a). All the starts share one span.
"""

import numpy as np

from rcpca._linalg import Array, as_stack, lengths, ratio
from rcpca.engine.rules import criterion_roots
from rcpca.engine.solvers.star.operator import Star

# The span is the whole space up to this order, and otherwise is cut back when it gets this large.
_DIRECTIONS = 28
_KEPT_AXES = 6

# Step lengths to try. They are short, to keep a start on its own hill.
_RADII = np.array([0.25, 0.05, 0.005])[:, None, None]

# Near the top, Psi is flat to the last digits while the residual still falls.
_ROUNDING = 1e-15


class Accelerator:
    """An orthonormal basis, its image under Q, and each block's quadratic form Q_b'Q_b in it."""

    def __init__(self, star: Star, m: float, v: Array) -> None:
        self.star, self.m = star, m
        whole = star.order <= _DIRECTIONS
        basis = np.eye(star.order) if whole else np.linalg.qr(v)[0]
        self._set(basis, star.forward(basis))

    def improve(self, v: Array, f: Array, norms: Array) -> tuple[Array, Array]:
        """Return unit columns at least as good as the plain steps f from v, and their images."""
        gradient = f / np.add.reduce(v * f) - v  # of log(Psi) / m on the sphere, by (8)
        if self.basis.shape[1] < self.star.order:
            self._extend(gradient)
        here, slope = v.T @ self.basis, gradient.T @ self.basis  # a row for each start
        curvatures, axes = np.linalg.eigh(self._curvatures(here, slope, norms.T))
        # Absolute curvatures turn the step away from a saddle instead of towards it.
        damped = np.maximum(np.abs(curvatures), lengths(slope.T)[:, None] / _RADII + 1e-300)
        newton = (axes @ ((slope[:, None] @ axes)[:, 0] / damped)[..., None])[..., 0]
        tries = (here + np.concatenate([newton, slope[None]])).reshape(-1, here.shape[1]).T
        tries /= lengths(tries)
        images = self.image @ tries
        roots = criterion_roots(self.star.norms(images), self.m).reshape(-1, len(here))
        first_good = (roots >= roots[-1] * (1 - _ROUNDING)).argmax(axis=0)
        chosen = first_good * len(here) + np.arange(len(here))
        result = self.basis @ tries[:, chosen], images[:, chosen]
        if self.star.order > here.shape[1] >= _DIRECTIONS + len(here):
            # The flattest axes are the slow ones, so those are kept.
            kept = np.linalg.qr(np.hstack([tries[:, chosen], here.T, axes[0, :, :_KEPT_AXES]]))[0]
            self._set(self.basis @ kept, self.image @ kept)
        return result

    def _set(self, basis: Array, image: Array) -> None:
        self.basis, self.image = basis, image
        if (stack := as_stack(image.T, self.star.rows)) is None:
            self.forms = np.array([image[rows].T @ image[rows] for rows in self.star.rows])
        else:
            self.forms = stack.swapaxes(1, 2).copy() @ stack

    def _extend(self, directions: Array) -> None:
        basis = self.basis
        for direction in ratio(directions, lengths(directions)).T:
            for _ in range(2):  # the second pass removes the first one's rounding
                direction = direction - basis @ (direction @ basis)
            if (length := lengths(direction)) > 1e-10:
                basis = np.column_stack([basis, direction / length])
        new = basis[:, self.basis.shape[1] :]
        self._set(basis, np.hstack([self.image, self.star.forward(new)]))

    def _curvatures(self, here: Array, slope: Array, norms: Array) -> Array:
        """Return minus the Hessian of log(Psi) / m on the sphere, in the basis, for each start."""
        m, order = self.m, here.shape[1]
        shares = (norms / np.maximum.reduce(norms, axis=1, keepdims=True)) ** m
        shares /= np.add.reduce(shares, axis=1, keepdims=True)
        inverses = np.where(norms > 0, norms, np.inf) ** -2
        hessian = ((shares * inverses) @ self.forms.reshape(-1, order**2)).reshape(-1, order, order)
        slopes = (self.forms @ here.T).transpose(2, 0, 1) * inverses[:, :, None]
        hessian += (slopes.swapaxes(1, 2) * ((m - 2) * shares)[:, None]) @ slopes
        hessian -= (m * slope)[:, :, None] * slope[:, None]
        identity = np.eye(order)
        tangent = identity - here[:, :, None] * here[:, None]
        return np.asarray(identity - tangent @ hessian @ tangent)
