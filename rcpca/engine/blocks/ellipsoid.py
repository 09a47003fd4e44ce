"""A block under a shrinkage constant tau: its best answer (18, 19), and how it is deflated."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rcpca._linalg import Array, Mask, column_squares, lengths, norm, ratio, row_lengths
from rcpca.engine.blocks.answer import NEGLIGIBLE, Answer
from rcpca.engine.factors import SAFE_CONDITION, safe_cholesky, singular_basis
from rcpca.engine.implicit import Matrix, explicit, minus_outer, squares_of

# Mode B rescales whatever deflation leaves of a direction, so it needs a wider margin.
_DIRECTION_GONE = 1e-7


@dataclass(frozen=True)
class Ellipsoid:
    """The components X w with w'Mw = 1: those P v with |v| = 1, for P = X M^(-1/2) (Section 2.2).

    Attributes
    ----------
    x : (d, k) the block over sqrt(n), as deflated so far. So x'x is its covariance matrix, and the
        inner product of two components is their covariance.
    p : (d, r) equal to x @ whitener.
    whitener : (k, r) M^(-1/2), up to a rotation, on the row space of x. None for the identity.
    tau : the shrinkage constant.
    squares : (r,) the column sums of squares of p before any deflation.
    norm : the Frobenius norm of p, and 0 once deflation has used the block up. For a Mode A
        superblock that is put together from deflated blocks, it is the norm before deflation.
    floor : a covariance up to this share of `norm` counts as 0.
    """

    x: Matrix
    p: Matrix
    whitener: Array | None
    tau: float
    squares: Array
    norm: float
    floor: float

    @classmethod
    def whiten(
        cls, x: Matrix, tau: float, variances: Array, magnitudes: Array, floor: float = NEGLIGIBLE
    ) -> Self:
        """Factorise M = tau I + (1 - tau) x'x; `variances` and `magnitudes` are of x undeflated."""
        if tau == 1:
            return cls(x, x, None, tau, variances, math.sqrt(variances.sum()), floor)
        p, whitener = _whiten(explicit(x), tau, variances, magnitudes)
        squares = column_squares(p)
        return cls(x, p, whitener, tau, squares, math.sqrt(squares.sum()), floor)

    def best_answer(self, z: Array) -> Answer:
        """Return the weights (18), the component (19) and its covariance with z (20)."""
        v = self.p.T @ z
        covariance = math.sqrt(v.dot(v))
        if covariance <= self.floor * self.norm * math.sqrt(z.dot(z)):
            return Answer(np.zeros(self.x.shape[1]), np.zeros_like(z), 0.0)
        return self.at(v / covariance, covariance)

    def best_scores(self, zs: Array) -> Array:
        """Return the component (19) for each row of zs."""
        v = self.p.T @ zs.T
        covariances = lengths(v)
        covariances[self.is_orthogonal(covariances, zs)] = 0
        return (self.p @ ratio(v, covariances)).T

    def best_covariances(self, a: Array) -> Array:
        """Return the covariance (20) for each row a = P'z."""
        return row_lengths(a)

    def is_orthogonal(self, covariances: Array, zs: Array) -> Mask:
        """Return for which rows of zs the `covariances` |P'z| count as 0."""
        return covariances <= self.floor * self.norm * row_lengths(zs)

    def times(self, factor: float) -> Self:
        """Return the ellipsoid with every component so many times as long, for a search alone."""
        return self if factor == 1 else replace(self, p=self.p * factor, norm=self.norm * factor)

    def at(self, v: Array, covariance: float = math.nan) -> Answer:
        """Return the weights and the component of a unit vector v."""
        return Answer(v if self.whitener is None else self.whitener @ v, self.p @ v, covariance)

    @cached_property
    def axes(self) -> Array:
        """The orthonormal columns A for which P A has full rank, and all of P's components."""
        _, values, right = np.linalg.svd(explicit(self.p), full_matrices=False)
        return np.asarray(right[values > NEGLIGIBLE * values[0]].T)

    @property
    def ellipsoid(self) -> Self:
        return self

    def within(self, ellipsoid: "Ellipsoid") -> "Ellipsoid":
        return ellipsoid

    def for_next_component(self) -> Self:
        return self

    def without_component(self, y: Array) -> Self:
        """Return the residual of the block's regression on y (Section 4).

        M loses a term of rank one, along P'y, so only that direction is whitened anew.
        """
        t = y / (norm(y) or 1.0)
        along = self.p.T @ t
        if not norm(along):
            return self
        p = minus_outer(self.p, t, along)
        if self.whitener is None:
            return self._holding(p, p, None)
        along /= norm(along)
        score, weights = p @ along, self.whitener @ along
        length = math.sqrt(self.tau * weights @ weights + (1 - self.tau) * score @ score)
        gone = length <= _DIRECTION_GONE
        change = 1.0 if gone else 1 - 1 / length
        whitener = explicit(minus_outer(self.whitener, change * weights, along))
        if gone:  # x now sends `weights` to 0, and weights of least norm have no part along it
            null = weights / norm(weights)
            whitener -= np.outer(null, null @ whitener)
        x = minus_outer(self.x, t, self.x.T @ t)
        return self._holding(x, minus_outer(p, change * score, along), whitener)

    def without_loading(self, y: Array) -> Self:
        """Return the block with the direction X'y projected out of its variable space.

        On what remains X and M act as before, and w is orthogonal to X'y just when v is to P'y.
        """
        x = _project_out(self.x, self.x.T @ y)
        if self.whitener is None:
            return self._holding(x, x, None)
        v = self.p.T @ y
        return self._holding(x, _project_out(self.p, v), explicit(_project_out(self.whitener, v)))

    def _holding(self, x: Matrix, p: Matrix, whitener: Array | None) -> Self:
        """Return the block with what a deflation left of it."""
        squares = squares_of(p)
        if (squares <= NEGLIGIBLE**2 * self.squares).all():
            return type(self)(x * 0.0, p * 0.0, whitener, self.tau, self.squares, 0.0, self.floor)
        return type(self)(
            x, p, whitener, self.tau, self.squares, math.sqrt(squares.sum()), self.floor
        )


def _whiten(x: Array, tau: float, variances: Array, magnitudes: Array) -> tuple[Array, Array]:
    """Return P and M^(-1/2): through the smaller Gram matrix where safe, else through an SVD."""
    d, k = x.shape
    if k <= d:
        metric = (1 - tau) * (x.T @ x)
        metric.flat[:: k + 1] += tau
        if (upper := safe_cholesky(metric, tau + (1 - tau) * variances)) is not None:
            whitener = np.asarray(np.linalg.inv(upper))
            return (whitener.T @ x.T).T, whitener
    elif tau * SAFE_CONDITION > (1 - tau) * variances.sum():
        squares, left = np.linalg.eigh(x @ x.T)
        kept = squares > 1e-14 * squares[-1]
        if squares[kept][:1].sum() * SAFE_CONDITION > squares[-1] > 0:
            squares, left = squares[kept], left[:, kept]
            metric = tau + (1 - tau) * squares
            return left * np.sqrt(squares / metric), x.T @ (left / np.sqrt(squares * metric))
    # M is diagonal in the singular basis. With tau = 0 this gives the projector of (32) and (33),
    # whatever the rank, and weights of least norm.
    left, values, right = singular_basis(x, magnitudes)
    inverse_root = 1 / np.sqrt(tau + (1 - tau) * values**2)
    return left * (values * inverse_root), right * inverse_root


def _project_out(matrix: Matrix, direction: Array) -> Matrix:
    """Remove a direction from each row, twice: the first rounding could swamp a small column."""
    unit = direction / norm(direction)
    once = minus_outer(matrix, matrix @ unit, unit)
    return minus_outer(once, once @ unit, unit)
