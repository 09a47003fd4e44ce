"""A block under its metric M: what it does with a component (18, 19), and how it is deflated."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from rcpca._linalg import Array, column_squares, norm
from rcpca.engine.factors import safe_cholesky, singular_basis

# A component is known to about 1e-10, so a share of a block below this is its error, not data.
NEGLIGIBLE = 1e-8

# Mode B rescales whatever deflation leaves of a direction, so it needs a wider margin.
_DIRECTION_GONE = 1e-7


class Response(NamedTuple):
    """A block's best answer to a vector y; all zero where the block is orthogonal to y."""

    weights: Array
    score: Array
    covariance: float


@dataclass(frozen=True)
class Block:
    """A reduced block X and its whitened form P = X M^(-1/2) of Section 2.2.

    Attributes
    ----------
    x : (d, k) the block, as deflated so far.
    p : (d, r) equal to x @ root.
    root : (k, r) M^(-1/2), up to a rotation, on the row space of x. None stands for the identity.
    tau : the shrinkage constant.
    squares : (r,) the column sums of squares of p before any deflation.
    """

    x: Array
    p: Array
    root: Array | None
    tau: float
    squares: Array

    @classmethod
    def whiten(cls, x: Array, tau: float, variances: Array, sizes: Array) -> Self:
        """Factorise M = tau I + (1 - tau) x'x; `variances` and `sizes` are of x undeflated."""
        if tau == 1:
            return cls(x, x, None, tau, variances)
        upper = None
        if x.shape[1] <= x.shape[0]:
            identity = np.eye(x.shape[1])
            metric = tau * identity + (1 - tau) * (x.T @ x)
            upper = safe_cholesky(metric, tau + (1 - tau) * variances)
        if upper is not None:
            root = scipy.linalg.solve_triangular(upper, identity, check_finite=False)
            p = x @ root
        else:
            # M is diagonal in the singular basis. With tau = 0 this gives the projector of (32)
            # and (33), whatever the rank, and weights of least norm.
            left, values, right = singular_basis(x, sizes)
            inverse_root = 1 / np.sqrt(tau + (1 - tau) * values**2)
            root, p = right * inverse_root, left * (values * inverse_root)
        return cls(x, p, root, tau, column_squares(p))

    @property
    def used_up(self) -> bool:
        """Whether deflation has left nothing."""
        return not self.p.any()

    def respond(self, y: Array, negligible: float = NEGLIGIBLE) -> Response:
        """Return the weights (18), the component (19) and its covariance with y (20)."""
        v = self.p.T @ y
        covariance = norm(v)
        if covariance <= negligible * norm(self.p) * norm(y):
            return Response(np.zeros(self.x.shape[1]), np.zeros_like(y), 0.0)
        v /= covariance
        return Response(v if self.root is None else self.root @ v, self.p @ v, covariance)

    def without_component(self, y: Array) -> Self:
        """Return the residual of the block's regression on y (Section 4).

        M loses a term of rank one, along P'y, so only that direction is whitened anew.
        """
        if not (self.p.T @ y).any():
            return self
        t = y / norm(y)
        x = self.x - np.outer(t, t @ self.x)
        if self.root is None:
            return self._with(x, x, None)
        along = self.p.T @ t
        p = self.p - np.outer(t, along)
        along /= norm(along)
        score, weights = p @ along, self.root @ along
        length = np.sqrt(self.tau * weights @ weights + (1 - self.tau) * score @ score)
        gone = length <= _DIRECTION_GONE
        change = -1.0 if gone else 1 / length - 1
        p += np.outer(change * score, along)
        root = self.root + np.outer(change * weights, along)
        if gone:  # x now sends `weights` to 0, and weights of least norm have no part along it
            null = weights / norm(weights)
            root -= np.outer(null, null @ root)
        return self._with(x, p, root)

    def without_loading(self, y: Array) -> Self:
        """Return the block with the direction X'y projected out of its variable space.

        On what remains X and M act as before, and w is orthogonal to X'y just when v is to P'y.
        """
        x = _project_out(self.x, self.x.T @ y)
        if self.root is None:
            return self._with(x, x, None)
        v = self.p.T @ y
        return self._with(x, _project_out(self.p, v), _project_out(self.root, v))

    def _with(self, x: Array, p: Array, root: Array | None) -> Self:
        if np.all(column_squares(p) <= NEGLIGIBLE**2 * self.squares):
            x, p = np.zeros_like(x), np.zeros_like(p)
        return replace(self, x=x, p=p, root=root)


def _project_out(matrix: Array, direction: Array) -> Array:
    """Remove a direction from each row, twice: the first rounding could swamp a small column."""
    unit = direction / norm(direction)
    result = matrix - np.outer(matrix @ unit, unit)
    result -= np.outer(result @ unit, unit)
    return result
