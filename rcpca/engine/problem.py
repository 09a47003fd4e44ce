"""Problem (6) as an operator: Q_b = P_b' P_(B+1) for all the blocks at once."""

from functools import cached_property

import numpy as np

from rcpca._linalg import DENSE_ORDER, Array, lanczos, norm, ratio, slices, top_eigenpairs
from rcpca.engine.block import NEGLIGIBLE, Block

# Eigenvalues, or values of the criterion, that are closer than this share count as equal.
TIE = 1e-9


class Problem:
    """The blocks that are not used up, stacked, against the superblock.

    Both sides are divided by their size, so that no unit of the data can overflow; `unit` turns
    |Q_b v| back into a covariance. Without a superblock, v is the component itself: problem (1).
    """

    def __init__(self, blocks: list[Block], superblock: Block | None) -> None:
        self.blocks = [block for block in blocks if not block.used_up]
        self.p = np.hstack([block.p for block in self.blocks])
        self.unit = norm(self.p)
        self.p /= self.unit
        self.sizes: Array = np.array([norm(block.p) for block in self.blocks]) / self.unit
        self.s = None
        if superblock is not None:
            self.s = superblock.p / norm(superblock.p)
            self.unit *= norm(superblock.p)
        self.order: int = len(self.p) if self.s is None else self.s.shape[1]
        self.widths = np.array([block.p.shape[1] for block in self.blocks])
        self.rows = slices(self.widths)
        self._firsts = np.array([rows.start for rows in self.rows])

    def score(self, v: Array) -> Array:
        """Return the superblock component of v."""
        return v if self.s is None else self.s @ v

    def pull(self, z: Array) -> Array:
        """Return P_(B+1)' z."""
        return z if self.s is None else self.s.T @ z

    def forward(self, v: Array) -> Array:
        """Return every Q_b v, stacked."""
        return self.p.T @ self.score(v)

    def backward(self, u: Array) -> Array:
        """Return the sum of Q_b' u_b."""
        return self.pull(self.p @ u)

    def sums(self, stacked: Array) -> Array:
        """Add up the rows that belong to each block."""
        return np.add.reduceat(stacked, self._firsts, axis=0)

    def spread(self, values: Array) -> Array:
        """Repeat each block's value down its rows."""
        return np.repeat(values, self.widths)

    def norms(self, u: Array) -> Array:
        """Return each |u_b|."""
        norms: Array = np.sqrt(self.sums(u * u))
        return norms

    def floors(self, y: Array) -> Array:
        """Return the |Q_b v| up to which a block counts as orthogonal to the component y."""
        return NEGLIGIBLE * norm(y) * self.sizes

    def top(self, weights: Array) -> tuple[float, Array, bool]:
        """Return the top eigenvalue and vector of sum_b weights_b Q_b'Q_b, and if a tie is seen."""
        spread = self.spread(weights)
        if min(self.order, len(spread)) > DENSE_ORDER:
            value, v = lanczos(lambda v: self.backward(spread * self.forward(v)), self.order)
            return value, v, False
        q = self._q * np.sqrt(spread)[:, None]
        if self.order <= len(q):
            values, vectors = top_eigenpairs(q.T @ q, 2)
            v = vectors[:, 0]
        else:
            values, vectors = top_eigenpairs(q @ q.T, 2)
            v = q.T @ vectors[:, 0]
        tied = len(values) > 1 and values[1] >= values[0] * (1 - TIE)
        return float(values[0]), ratio(v, norm(v)), bool(tied)

    def leading(self, b: int) -> tuple[float, Array]:
        """Return the largest |Q_b v|^2, and the v that reaches it.

        With Mode B on both sides a whole subspace does. The direction in it that the other blocks
        share most is taken then, since an arbitrary one would depend on the order of the columns.
        """
        p = self.p[:, self.rows[b]]
        if self.s is None and self.blocks[b].tau == 0:
            tied = p
        elif p.shape[1] <= DENSE_ORDER:
            q = self.pull(p)
            values, vectors = np.linalg.eigh(q.T @ q)
            tied = q @ vectors[:, values >= values[-1] * (1 - TIE)]
        else:
            _, u = lanczos(lambda u: p.T @ self.score(self.pull(p @ u)), p.shape[1])
            tied = self.pull(p @ u)[:, None]
        v = tied[:, 0]
        if tied.shape[1] > DENSE_ORDER:
            v = (
                tied
                @ lanczos(lambda u: self.backward(self.forward(tied @ u)) @ tied, len(tied.T))[1]
            )
        elif tied.shape[1] > 1:
            shared = self.forward(tied)
            v = tied @ top_eigenpairs(shared.T @ shared, 1)[1][:, 0]
        v = ratio(v, norm(v))
        return norm(p.T @ self.score(v)) ** 2, v

    @cached_property
    def _q(self) -> Array:
        return self.pull(self.p).T


def level(norms: Array, m: float) -> float:
    """Return Psi^(1/m), which orders solutions as Psi does and cannot overflow."""
    largest = norms.max()
    return float(largest * np.sum((norms / largest) ** m) ** (1 / m)) if largest > 0 else 0.0
