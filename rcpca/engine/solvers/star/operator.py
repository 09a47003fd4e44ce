"""Problem (6) as an operator: Q_b = P_b' P_(B+1), for all the blocks of a star at once."""

from functools import cached_property

import numpy as np

from rcpca._linalg import (
    DENSE_ORDER,
    ROUNDING,
    Array,
    lanczos,
    lengths,
    norm,
    short_gram,
    slices,
    top_eigenpairs,
)
from rcpca.engine.blocks import NEGLIGIBLE, Ellipsoid, FreeComponent
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.implicit import (
    Matrix,
    explicit,
    minus_outer,
    parts_of,
    side_by_side,
    too_large,
)
from rcpca.engine.solvers.runs import TIE
from rcpca.engine.solvers.star.spectra import MOST_ORDER, Pieces

# The residual at which Lanczos has an eigenvalue to full precision, though not its vector.
_VALUE_TOLERANCE = 1e-7


class Star:
    """The ellipsoids that are not used up, stacked, against the superblock.

    In a star without one, the hub takes its place: a response, say. A link's weight c goes into its
    block as the factor c^(1/m). Where the superblock is a free component, v is that component
    itself: problem (1). A method that takes a vector also takes several, as columns.

    Attributes
    ----------
    p, s : the blocks' P side by side, and the superblock's; None for a free component.
    unit : turns |Q_b v| into a covariance. It is 1 unless the data's units could overflow.
    superblock_unit : likewise turns `consensus` into the superblock's component.
    """

    def __init__(self, deflated: DeflatedBlocks) -> None:
        design, superblock = deflated.settings.design, deflated.hub
        spokes, link_weights = design.neighbours[deflated.hub_position]
        # Under a scheme m is NaN and every weight is 1, which has the root 1.
        factors = (link_weights ** (1 / deflated.settings.rule.m)).tolist()
        pairs = zip((deflated.blocks[b].ellipsoid for b in spokes), factors, strict=True)
        self.blocks = [block.times(factor) for block, factor in pairs if block.norm]
        whole = len(self.blocks) == len(deflated.blocks) and set(factors) == {1}
        self.p = deflated.stacked if whole else side_by_side([block.p for block in self.blocks])
        self.s, self._free = None, FreeComponent()
        if isinstance(superblock, Ellipsoid):
            self.s, s_norm = superblock.p, superblock.norm
        else:
            self._free, s_norm = superblock, 1.0
        self._s_over_p = 1.0 if self.s is self.p else None  # where one is a multiple of the other
        self._block_norms: Array = np.array([block.norm for block in self.blocks])
        self.unit = self.superblock_unit = 1.0
        p_norm = norm(self._block_norms)
        if not 1e-15 < p_norm * s_norm < 1e15:
            self.p, self._block_norms = self.p * (1 / p_norm), self._block_norms / p_norm
            self.s = None if self.s is None else self.s * (1 / s_norm)
            self.unit, self.superblock_unit = p_norm * s_norm, s_norm
            if self._s_over_p is not None:
                self._s_over_p = p_norm / s_norm
        self.order: int = self.p.shape[0] if self.s is None else self.s.shape[1]
        widths = [block.p.shape[1] for block in self.blocks]
        self.widths = np.array(widths)
        self.rows = slices(widths)
        self._firsts = np.array([rows.start for rows in self.rows])
        self._dense_order = deflated.settings.accuracy.dense_order

    def consensus(self, v: Array) -> Array:
        """Return the superblock component of v."""
        return self._free.project(v) if self.s is None else self.s @ v

    def transposed(self, z: Array) -> Array:
        """Return P_(B+1)' z."""
        return self._free.project(z) if self.s is None else self.s.T @ z

    def forward(self, v: Array) -> Array:
        """Return every Q_b v, stacked."""
        return self.p.T @ self.consensus(v)

    def backward(self, u: Array) -> Array:
        """Return the sum of Q_b' u_b."""
        return self.transposed(self.p @ u)

    def sums(self, stacked: Array) -> Array:
        """Add up the rows that belong to each block."""
        return np.add.reduceat(stacked, self._firsts, axis=0)

    def repeat(self, values: Array) -> Array:
        """Repeat each block's value down its rows."""
        return values.repeat(self.widths, axis=0)

    def norms(self, u: Array) -> Array:
        """Return each |u_b|."""
        norms: Array = np.sqrt(self.sums(u * u))
        return norms

    def floors(self, y_lengths: Array) -> Array:
        """Return the |Q_b v| up to which a block is orthogonal to components of these lengths."""
        return np.multiply.outer(self._block_norms, NEGLIGIBLE * y_lengths)

    def nonzero_norms(self, y: Array) -> Array:
        """Return each |Q_b v| for the consensus y, or 0 where it is negligible."""
        norms = self.norms(self.p.T @ y)
        return np.where(norms > self.floors(lengths(y)), norms, 0.0)

    def positive_norms(self, y: Array) -> Array:
        """Return the same, kept above 0."""
        return np.maximum(self.norms(self.p.T @ y), self.floors(lengths(y)))

    def start(self, tol: float) -> tuple[float, Array, bool]:
        """Return `top` for equal weights: the start of Comment 1."""
        if self._s_over_p is None:
            return self.top(np.ones(len(self.blocks)), tol)
        value, v, tied = _top_singular(self.p, tol, self._dense_order)  # here Q'Q = (P'P)^2
        return (value * self._s_over_p) ** 2, v, tied

    def top(self, weights: Array, tol: float = _VALUE_TOLERANCE) -> tuple[float, Array, bool]:
        """Return the top eigenvalue and vector of sum_b weights_b Q_b'Q_b, and if a tie is seen."""
        by_row = self.repeat(weights)
        if self._q is not None:
            return _top_singular(self._q * np.sqrt(by_row)[:, None], tol, DENSE_ORDER)
        value, v = lanczos(lambda v: self.backward(by_row * self.forward(v)), self.order, tol)
        return value, v, False

    def leading(self, b: int, tol: float) -> tuple[float, Array]:
        """Return the largest |Q_b v|^2, and the v that reaches it.

        With Mode B on both sides a whole subspace does. The direction in it that the other blocks
        share most is taken then, since an arbitrary one would depend on the order of the columns.
        """
        block = self.blocks[b]
        p, width = block.p, block.p.shape[1]
        if self.s is None and self._free.earlier is None and block.tau == 0:
            v = self._most_shared(explicit(p), tol)
        elif width > self._dense_order:
            _, u = lanczos(
                lambda u: p.T @ self.consensus(self.transposed(p @ u)) / block.norm**2, width, tol
            )
            v = self.transposed(p @ u)
        else:
            q = self.transposed(explicit(p))
            values, vectors = top_eigenpairs(q.T @ q, 2)
            v = q @ vectors[:, 0]
            if width > 1 and values[1] >= values[0] * (1 - TIE):
                values, vectors = top_eigenpairs(q.T @ q, width)
                v = self._most_shared(q @ vectors[:, values >= values[0] * (1 - TIE)], tol)
        v = v / (norm(v) or 1.0)
        return (norm(p.T @ self.consensus(v)) * self._block_norms[b] / block.norm) ** 2, v

    def beside(self, v: Array, u: Array) -> Pieces | None:
        """Return Z, in blocks, with Z'Z = Q (I - vv') Q' or just above; None if it is too large.

        u is Q v. Z is (I - vv') Q', in whichever coordinates give it the fewest rows.
        """
        parts, (rows, width) = parts_of(self.p), self.p.shape
        if self.s is None and not isinstance(self.p, np.ndarray):
            if len(parts) != len(self.blocks) or self.widths.max() > MOST_ORDER:
                return None
            for y in (*self._free.components, v):
                parts = [minus_outer(part, y, part.T @ y) for part in parts]
            return Pieces(parts)
        hubs = [] if self.s is None else parts_of(self.s)
        if too_large([*parts, *hubs]) or min(rows, self.order, width) > MOST_ORDER:
            return None
        p = explicit(self.p)
        if self.s is None:
            return Pieces.of(explicit(minus_outer(self._free.project(p), v, u)), self.widths)
        s = p if self.s is self.p else explicit(self.s)
        if self.order <= rows:
            return Pieces.of(explicit(minus_outer(s.T @ p, v, u)), self.widths)
        y = self.consensus(v)
        inner = s @ s.T
        ridge = 10 * ROUNDING * np.trace(inner)  # since S (I - vv') S' is singular
        inner -= np.outer(y, y)
        inner.flat[:: rows + 1] += ridge
        return Pieces.of((p.T @ np.linalg.cholesky(inner)).T, self.widths)

    def _most_shared(self, basis: Array, tol: float) -> Array:
        width = basis.shape[1]
        if width <= self._dense_order:
            return basis @ _top_singular(self.forward(basis), tol, DENSE_ORDER)[1]
        _, mix = lanczos(lambda u: self.backward(self.forward(basis @ u)) @ basis, width, tol)
        return basis @ mix

    @cached_property
    def _q(self) -> Array | None:
        """Q itself, where one of its sides is short."""
        is_short = min(self.order, self.p.shape[1]) <= self._dense_order
        if not is_short or not isinstance(self.p, np.ndarray):
            return None
        return self.transposed(self.p).T


def _top_singular(a: Matrix, tol: float, dense_order: int) -> tuple[float, Array, bool]:
    """Return the top eigenvalue and vector of a'a, and whether a tie is seen."""
    if min(a.shape) > dense_order or not isinstance(a, np.ndarray):
        return *lanczos(lambda v: a.T @ (a @ v), a.shape[1], tol), False
    values, vectors = top_eigenpairs(short_gram(a), 2)
    v = vectors[:, 0] if len(vectors) == a.shape[1] else a.T @ vectors[:, 0]
    tied = len(values) > 1 and values[1] >= values[0] * (1 - TIE)
    return float(values[0]), v / (norm(v) or 1.0), bool(tied)
