"""A block under the constraint w'Mw = 1: its update, equations (18) to (20), and its deflation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import (
    Array,
    Mask,
    make_slices,
    multiply_blocks,
    norm,
    norm_by_column,
    norm_by_row,
    safe_divide,
    sum_of_squares,
)
from rcpca.engine.factorization import MAX_CONDITION, compute_compact_svd, try_cholesky
from rcpca.engine.implicit import Matrix, project_on, subtract_outer, sum_column_squares, to_array

# A component is accurate to about 1e-10, so a smaller fraction of a block than this is numerical
# error, not data.
NEGLIGIBLE = 1e-8

# A direction that deflation shrinks below this length counts as removed. Mode B rescales whatever
# remains of a direction, so this needs a wider margin than NEGLIGIBLE.
_DIRECTION_TOL = 1e-7

# Fewer blocks are quicker to update one by one.
_MIN_BATCH_SIZE = 8


class BlockUpdate(NamedTuple):
    """The weights w that maximise cov(X w, z), the component X w, and that covariance.

    All three are zero if the block is orthogonal to z.
    """

    weights: Array
    score: Array
    covariance: float


@dataclass(frozen=True)
class Ellipsoid:
    """The components X w with w'Mw = 1: those P v with |v| = 1, for P = X M^(-1/2) (Section 2.2).

    Attributes
    ----------
    x : (d, k) the block divided by sqrt(n), as deflated so far. So x'x is its covariance matrix,
        and the inner product of two components is their covariance. d and k count the rows and the
        columns after the reduction.
    p : (d, r) the whitened block, x @ whitener.
    whitener : (k, r) M^(-1/2), up to a rotation, on the row space of x. None for the identity.
    tau : the shrinkage constant.
    initial_squares : (r,) the column sums of squares of p before any deflation.
    norm : the Frobenius norm of p, and 0 once deflation has exhausted the block. For a Mode A
        superblock that is concatenated from deflated blocks, it is the norm before deflation.
    zero_tol : a covariance up to this fraction of `norm` counts as 0.
    """

    x: Matrix
    p: Matrix
    whitener: Array | None
    tau: float
    initial_squares: Array
    norm: float
    zero_tol: float

    @classmethod
    def whiten(
        cls,
        x: Matrix,
        tau: float,
        variances: Array,
        magnitudes: Array,
        zero_tol: float = NEGLIGIBLE,
    ) -> Self:
        """Factorise M = tau I + (1 - tau) x'x; `variances` and `magnitudes` are of x undeflated."""
        if tau == 1:
            return cls(x, x, None, tau, variances, math.sqrt(variances.sum()), zero_tol)
        p, whitener = _whiten(to_array(x), tau, variances, magnitudes)
        squares = sum_of_squares(p)
        return cls(x, p, whitener, tau, squares, math.sqrt(squares.sum()), zero_tol)

    def update(self, z: Array) -> BlockUpdate:
        """Return the weights (18), the component (19) and its covariance with z (20)."""
        v = self.p.T @ z
        covariance = math.sqrt(v.dot(v))
        if covariance <= self.zero_tol * self.norm * math.sqrt(z.dot(z)):
            return BlockUpdate(np.zeros(self.x.shape[1]), np.zeros_like(z), 0.0)
        return self.make_update(v / covariance, covariance)

    def make_update(self, v: Array, covariance: float = math.nan) -> BlockUpdate:
        """Return the weights w = M^(-1/2) v and the component y = P v of a unit vector v."""
        weights = v if self.whitener is None else self.whitener @ v
        return BlockUpdate(weights, self.p @ v, covariance)

    def update_scores(self, zs: Array) -> Array:
        """Return the component (19) for each row of zs, as rows."""
        v = self.p.T @ zs.T
        covariances = norm_by_column(v)
        covariances[self.is_orthogonal(covariances, zs)] = 0
        return (self.p @ safe_divide(v, covariances)).T

    def compute_max_covariances(self, a: Array) -> Array:
        """Return the covariance (20) for each row a = P'z."""
        return norm_by_row(a)

    def is_orthogonal(self, covariances: Array, zs: Array) -> Mask:
        """Return for which rows of zs the `covariances` |P'z| count as 0."""
        return covariances <= self.zero_tol * self.norm * norm_by_row(zs)

    def scale(self, factor: float) -> Self:
        """Multiply P by a factor, for use inside a solver: x and the whitener are unchanged."""
        if factor == 1:
            return self
        return replace(self, p=self.p * factor, norm=self.norm * factor)

    @cached_property
    def row_basis(self) -> Array:
        """An orthonormal basis A of P's row space, so that P A has full rank and P's range."""
        _, singular_values, right = np.linalg.svd(to_array(self.p), full_matrices=False)
        return np.asarray(right[singular_values > NEGLIGIBLE * singular_values[0]].T)

    @cached_property
    def column_basis(self) -> Array:
        """An orthonormal basis whose span contains all the block's components."""
        return np.asarray(np.linalg.qr(to_array(self.p))[0])

    def project_on(self, basis: Array) -> Self:
        """Return the whitened block in the coordinates of an orthonormal basis.

        Its covariances with any vector in the span of the basis are unchanged, and so is the
        threshold below which they count as 0. Its weights are the unit vectors v.
        """
        p = project_on(self.p, basis)
        return type(self)(p, p, None, 1, self.initial_squares, self.norm, self.zero_tol)

    # An ellipsoid is itself a `Block`, with no further constraint.

    @property
    def ellipsoid(self) -> Self:
        return self

    def replace_ellipsoid(self, ellipsoid: "Ellipsoid") -> "Ellipsoid":
        return ellipsoid

    def advance_constraint(self) -> Self:
        return self

    def deflate(self, y: Array) -> Self:
        """Return the residual of the block's regression on y (Section 4).

        M loses a term of rank one, in the direction P'y, so only that direction is whitened again.
        """
        t = y / (norm(y) or 1.0)
        direction = self.p.T @ t
        if not norm(direction):
            return self
        p = subtract_outer(self.p, t, direction, product=direction)
        if self.whitener is None:
            return self._replace_matrices(p, p, None)

        direction /= norm(direction)
        score = p @ direction
        weights = self.whitener @ direction
        length = math.sqrt(self.tau * weights @ weights + (1 - self.tau) * score @ score)
        is_removed = length <= _DIRECTION_TOL
        correction = 1.0 if is_removed else 1 - 1 / length
        whitener = to_array(subtract_outer(self.whitener, correction * weights, direction))
        if is_removed:  # x now maps `weights` to 0, and minimum-norm weights are orthogonal to it
            null_vector = weights / norm(weights)
            whitener -= np.outer(null_vector, null_vector @ whitener)
        x = subtract_outer(self.x, t, self.x.T @ t)
        return self._replace_matrices(x, subtract_outer(p, correction * score, direction), whitener)

    def deflate_loading(self, y: Array) -> Self:
        """Return the block with the loading X'y projected out of its variable space.

        On the remaining subspace X and M act as before, and w is orthogonal to X'y if and only if
        v is orthogonal to P'y.
        """
        x = _remove_direction(self.x, self.x.T @ y)
        if self.whitener is None:
            return self._replace_matrices(x, x, None)
        v = self.p.T @ y
        p = _remove_direction(self.p, v)
        return self._replace_matrices(x, p, to_array(_remove_direction(self.whitener, v)))

    def _replace_matrices(self, x: Matrix, p: Matrix, whitener: Array | None) -> Self:
        """Return the block with these deflated matrices, zeroed if only rounding error remains."""
        squares = sum_column_squares(p)
        if (squares <= NEGLIGIBLE**2 * self.initial_squares).all():
            x = x * 0.0
            p = p * 0.0
            p_norm = 0.0
        else:
            p_norm = math.sqrt(squares.sum())
        return type(self)(x, p, whitener, self.tau, self.initial_squares, p_norm, self.zero_tol)


def _whiten(x: Array, tau: float, variances: Array, magnitudes: Array) -> tuple[Array, Array]:
    """Return P and M^(-1/2): from the smaller Gram matrix if well conditioned, else from an SVD."""
    d, k = x.shape
    if k <= d:
        metric = (1 - tau) * (x.T @ x)
        metric.flat[:: k + 1] += tau
        upper = try_cholesky(metric, tau + (1 - tau) * variances)
        if upper is not None:
            whitener = np.asarray(np.linalg.inv(upper))
            return (whitener.T @ x.T).T, whitener
    elif tau * MAX_CONDITION > (1 - tau) * variances.sum():
        eigenvalues, left = np.linalg.eigh(x @ x.T)
        is_nonzero = eigenvalues > 1e-14 * eigenvalues[-1]
        smallest = eigenvalues[is_nonzero][:1].sum()  # 0 if there is none
        if smallest * MAX_CONDITION > eigenvalues[-1] > 0:
            eigenvalues = eigenvalues[is_nonzero]
            left = left[:, is_nonzero]
            metric = tau + (1 - tau) * eigenvalues
            p = left * np.sqrt(eigenvalues / metric)
            return p, x.T @ (left / np.sqrt(eigenvalues * metric))
    # M is diagonal in the basis of right singular vectors. With tau = 0 this gives the projector of
    # (32) and (33), whatever the rank, and minimum-norm weights.
    left, singular_values, right = compute_compact_svd(x, magnitudes)
    inverse_root = 1 / np.sqrt(tau + (1 - tau) * singular_values**2)
    return left * (singular_values * inverse_root), right * inverse_root


def _remove_direction(matrix: Matrix, direction: Array) -> Matrix:
    """Project a direction out of each row, twice: one pass's rounding can swamp a small column."""
    unit = direction / norm(direction)
    once = subtract_outer(matrix, matrix @ unit, unit)
    return subtract_outer(once, once @ unit, unit)


@dataclass(frozen=True)
class EllipsoidBatch:
    """`Ellipsoid.update` vectorised over many blocks, such as a panel of a hundred assessors.

    `p` is the concatenation of the blocks' P.
    """

    blocks: list[Ellipsoid]
    p: Array

    @classmethod
    def from_blocks(cls, blocks: Sequence[object], p: Matrix) -> Self | None:
        """Return a batch if the blocks are many, all ellipsoids, and in one array; else None."""
        ellipsoids = [block for block in blocks if isinstance(block, Ellipsoid)]
        if len(ellipsoids) < len(blocks) or len(blocks) < _MIN_BATCH_SIZE:
            return None
        if not isinstance(p, np.ndarray) or not all(block.p.shape[1] for block in ellipsoids):
            return None
        return cls(ellipsoids, p)

    def update(self, z: Array) -> list[BlockUpdate]:
        """Return every block's update for z: equations (18) to (20)."""
        block_sizes = [block.p.shape[1] for block in self.blocks]
        block_slices = make_slices(block_sizes)
        v = self.p.T @ z
        covariances = np.sqrt(np.add.reduceat(v * v, [columns.start for columns in block_slices]))
        thresholds = np.array([block.zero_tol * block.norm for block in self.blocks]) * norm(z)
        covariances[covariances <= thresholds] = 0
        v = safe_divide(v, covariances.repeat(block_sizes)) + 0.0  # + 0.0 clears negative zeros
        scores = multiply_blocks(self.p, block_slices, v[:, None])[..., 0]
        updates = []
        for block, columns, y, covariance in zip(
            self.blocks, block_slices, scores, covariances.tolist(), strict=True
        ):
            weights = v[columns] if block.whitener is None else block.whitener @ v[columns]
            updates.append(BlockUpdate(weights, y, covariance))
        return updates
