"""Problem (6) as a linear operator: Q_b = P_b' P_(B+1), for all the blocks of a star at once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rcpca._linalg import (
    MAX_DENSE_ORDER,
    Array,
    lanczos,
    make_slices,
    norm,
    norm_by_column,
    smaller_gram,
    top_eigenpairs,
)
from rcpca.engine.blocks import NEGLIGIBLE, AuxiliaryVariable, Ellipsoid
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.implicit import Matrix, concatenate_columns, to_array
from rcpca.engine.solvers.runs import TIE_TOL

# The residual at which Lanczos has an eigenvalue to full precision, though not its vector.
_EIGENVALUE_TOL = 1e-7


class TopEigenpair(NamedTuple):
    """The largest eigenvalue, its unit eigenvector, and whether the next one was seen to tie."""

    value: float
    vector: Array
    tied: bool


class StarOperator:
    """The matrix Q that stacks the Q_b of the blocks that deflation has not exhausted.

    In a star without a superblock the hub, such as a response, takes the superblock's place. A
    link's weight c is absorbed into its block as the factor c^(1/m). If the superblock is an
    auxiliary variable, v is that variable itself: problem (1). A method that takes a vector also
    takes several, as columns. Throughout, u = Q v, and u_b = Q_b v is block b's part of it.

    Attributes
    ----------
    p : the concatenation of the blocks' P.
    hub_p : the hub's P, which is P_(B+1); None for an auxiliary variable.
    auxiliary : the auxiliary variable, which is used only if `hub_p` is None.
    order : the length of v.
    block_sizes, block_slices : the number and the positions of each block's rows of Q.
    covariance_scale : converts |Q_b v| to a covariance. It is 1 unless the units could overflow.
    hub_scale : likewise converts the result of `apply_hub` to the hub's component.
    """

    def __init__(self, deflated: DeflatedBlocks) -> None:
        settings = deflated.settings
        neighbours, link_weights = settings.design.neighbours[deflated.hub_position]
        # Under a scheme m is NaN and every weight is 1, and 1 ** NaN is 1.
        link_scales = (link_weights ** (1 / settings.rule.m)).tolist()
        ellipsoids = [deflated.blocks[b].ellipsoid for b in neighbours]
        pairs = zip(ellipsoids, link_scales, strict=True)
        self.blocks = [block.scale(scale) for block, scale in pairs if block.norm]
        if len(self.blocks) == len(deflated.blocks) and set(link_scales) == {1}:
            self.p = deflated.p
        else:
            self.p = concatenate_columns([block.p for block in self.blocks])

        hub = deflated.hub
        self.hub_p: Matrix | None
        if isinstance(hub, Ellipsoid):
            self.hub_p = hub.p
            self.auxiliary = AuxiliaryVariable()
            hub_norm = hub.norm
        else:
            self.hub_p = None
            self.auxiliary = hub
            hub_norm = 1.0
        # The c with hub_p = c p, if the two are proportional, as they are when all is in Mode A.
        self._hub_ratio = 1.0 if self.hub_p is self.p else None

        self._block_norms: Array = np.array([block.norm for block in self.blocks])
        self.covariance_scale = 1.0
        self.hub_scale = 1.0
        p_norm = norm(self._block_norms)
        if not 1e-15 < p_norm * hub_norm < 1e15:  # rescale, lest powers overflow or underflow
            self.p = self.p * (1 / p_norm)
            self._block_norms = self._block_norms / p_norm
            if self.hub_p is not None:
                self.hub_p = self.hub_p * (1 / hub_norm)
            self.covariance_scale = p_norm * hub_norm
            self.hub_scale = hub_norm
            if self._hub_ratio is not None:
                self._hub_ratio = p_norm / hub_norm

        self.order: int = self.p.shape[0] if self.hub_p is None else self.hub_p.shape[1]
        block_sizes = [block.p.shape[1] for block in self.blocks]
        self.block_sizes = np.array(block_sizes)
        self.block_slices = make_slices(block_sizes)
        self._offsets = np.array([rows.start for rows in self.block_slices])
        self._max_dense_order = settings.tolerances.max_dense_order

    def apply_hub(self, v: Array) -> Array:
        """Return the hub's component y = P_(B+1) v."""
        return self.auxiliary.residualize(v) if self.hub_p is None else self.hub_p @ v

    def apply_hub_transposed(self, z: Array) -> Array:
        """Return P_(B+1)' z."""
        return self.auxiliary.residualize(z) if self.hub_p is None else self.hub_p.T @ z

    def apply(self, v: Array) -> Array:
        """Return u = Q v: every Q_b v, stacked."""
        return self.p.T @ self.apply_hub(v)

    def apply_transposed(self, u: Array) -> Array:
        """Return Q'u: the sum of the Q_b' u_b."""
        return self.apply_hub_transposed(self.p @ u)

    def sum_by_block(self, u: Array) -> Array:
        """Add up the rows of u that belong to each block."""
        return np.add.reduceat(u, self._offsets, axis=0)

    def repeat_by_block(self, values: Array) -> Array:
        """Repeat each block's value once for each of its rows of Q."""
        return values.repeat(self.block_sizes, axis=0)

    def compute_norms(self, u: Array) -> Array:
        """Return each |u_b|."""
        norms: Array = np.sqrt(self.sum_by_block(u * u))
        return norms

    def compute_zero_thresholds(self, y_norms: Array) -> Array:
        """Return the |Q_b v| up to which a block counts as orthogonal to a y of each norm."""
        return np.multiply.outer(self._block_norms, NEGLIGIBLE * y_norms)

    def compute_thresholded_norms(self, y: Array) -> Array:
        """Return each |Q_b v| for the hub's component y, with 0 for those that are negligible."""
        norms = self.compute_norms(self.p.T @ y)
        return np.where(norms > self.compute_zero_thresholds(norm_by_column(y)), norms, 0.0)

    def compute_positive_norms(self, y: Array) -> Array:
        """Return each |Q_b v| for the hub's component y, but at least its zero threshold."""
        norms = self.compute_norms(self.p.T @ y)
        return np.maximum(norms, self.compute_zero_thresholds(norm_by_column(y)))

    def compute_spectral_start(self, tol: float) -> TopEigenpair:
        """Return the top eigenpair of sum_b Q_b'Q_b, whose vector is the start of Comment 1."""
        if self._hub_ratio is None:
            return self.compute_top_eigenpair(np.ones(len(self.blocks)), tol)
        # Here Q'Q is proportional to (P'P)^2.
        value, v, tied = _compute_top_gram_eigenpair(self.p, tol, self._max_dense_order)
        return TopEigenpair((value * self._hub_ratio) ** 2, v, tied)

    def compute_top_eigenpair(self, weights: Array, tol: float = _EIGENVALUE_TOL) -> TopEigenpair:
        """Return the top eigenpair of sum_b weights_b Q_b'Q_b."""
        row_weights = self.repeat_by_block(weights)
        if self._dense_q is not None:
            weighted = self._dense_q * np.sqrt(row_weights)[:, None]
            return _compute_top_gram_eigenpair(weighted, tol, MAX_DENSE_ORDER)

        def multiply(v: Array) -> Array:
            return self.apply_transposed(row_weights * self.apply(v))

        return TopEigenpair(*lanczos(multiply, self.order, tol), tied=False)

    def maximize_block(self, b: int, tol: float) -> tuple[float, Array]:
        """Return the maximum of |Q_b v|^2 over unit vectors v, and the v that attains it.

        With Mode B on both sides a whole subspace attains it. The direction in that subspace that
        covaries most with the other blocks is then taken, since an arbitrary one would depend on
        the order of the columns.
        """
        block = self.blocks[b]
        p = block.p
        n_columns = p.shape[1]

        def multiply(u: Array) -> Array:  # by Q_b Q_b', up to a factor
            y = self.apply_hub(self.apply_hub_transposed(p @ u))
            product: Array = p.T @ y / block.norm**2
            return product

        if self.hub_p is None and self.auxiliary.earlier_basis is None and block.tau == 0:
            v = self._maximize_in_subspace(to_array(p), tol)
        elif n_columns > self._max_dense_order:
            _, u = lanczos(multiply, n_columns, tol)
            v = self.apply_hub_transposed(p @ u)
        else:
            q = self.apply_hub_transposed(to_array(p))  # Q_b'
            values, vectors = top_eigenpairs(q.T @ q, 2)
            v = q @ vectors[:, 0]
            if n_columns > 1 and values[1] >= values[0] * (1 - TIE_TOL):
                values, vectors = top_eigenpairs(q.T @ q, n_columns)
                is_tied = values >= values[0] * (1 - TIE_TOL)
                v = self._maximize_in_subspace(q @ vectors[:, is_tied], tol)
        v = v / (norm(v) or 1.0)
        # The block's own P has not been rescaled as `self.p` may have been.
        maximum = (norm(p.T @ self.apply_hub(v)) * self._block_norms[b] / block.norm) ** 2
        return maximum, v

    def _maximize_in_subspace(self, basis: Array, tol: float) -> Array:
        """Return the v that maximises |Q v| among the unit combinations of the basis's columns."""
        dimension = basis.shape[1]
        if dimension <= self._max_dense_order:
            return (
                basis @ _compute_top_gram_eigenpair(self.apply(basis), tol, MAX_DENSE_ORDER).vector
            )
        _, coefficients = lanczos(
            lambda c: self.apply_transposed(self.apply(basis @ c)) @ basis, dimension, tol
        )
        return basis @ coefficients

    @cached_property
    def _dense_q(self) -> Array | None:
        """Q as an array, if it has few rows or few columns."""
        is_small = min(self.order, self.p.shape[1]) <= self._max_dense_order
        if not is_small or not isinstance(self.p, np.ndarray):
            return None
        return self.apply_hub_transposed(self.p).T


def _compute_top_gram_eigenpair(a: Matrix, tol: float, max_dense_order: int) -> TopEigenpair:
    """Return the top eigenpair of a'a. Lanczos, which serves large matrices, cannot see a tie."""
    if min(a.shape) > max_dense_order or not isinstance(a, np.ndarray):
        return TopEigenpair(*lanczos(lambda v: a.T @ (a @ v), a.shape[1], tol), tied=False)
    values, vectors = top_eigenpairs(smaller_gram(a), 2)
    v = vectors[:, 0] if len(vectors) == a.shape[1] else a.T @ vectors[:, 0]
    tied = len(values) > 1 and values[1] >= values[0] * (1 - TIE_TOL)
    return TopEigenpair(float(values[0]), v / (norm(v) or 1.0), bool(tied))
