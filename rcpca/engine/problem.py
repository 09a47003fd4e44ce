"""Problem (6) as an operator: Q_b = P_b' P_(B+1) for all the blocks at once."""

from functools import cached_property

import numpy as np

from rcpca._linalg import DENSE_ORDER, Array, lanczos, norm, short_gram, slices, top_eigenpairs
from rcpca.engine.block import NEGLIGIBLE
from rcpca.engine.implicit import Complement, Matrix, explicit, side_by_side
from rcpca.engine.stage import Stage

# Eigenvalues, or values of the criterion, that are closer than this share count as equal.
TIE = 1e-9

# The residual at which Lanczos has an eigenvalue to full precision, though not its vector.
VALUE_TOLERANCE = 1e-7


class Problem:
    """The blocks that are not used up, stacked, against the superblock.

    `unit` turns |Q_b v| into a covariance; it is 1 unless the data's units could overflow. Without
    a superblock, v is the component itself: problem (1). A method that takes a vector also takes
    several, as columns.
    """

    def __init__(self, stage: Stage) -> None:
        self.blocks = [block for block in stage.blocks if block.size]
        whole = len(self.blocks) == len(stage.blocks)
        self.p = stage.stacked if whole else side_by_side([block.p for block in self.blocks])
        s = None if stage.superblock is None else stage.superblock.p
        self._symmetric = s is self.p
        self.sizes: Array = np.array([block.size for block in self.blocks])
        self.unit = 1.0
        size, super_size = norm(self.sizes), stage.superblock.size if stage.superblock else 1.0
        if not 1e-15 < size * super_size < 1e15:
            self.p, self.sizes, self.unit = (
                self.p * (1 / size),
                self.sizes / size,
                size * super_size,
            )
            s = None if s is None else s * (1 / super_size)
        self.s = s if stage.earlier is None else Complement(stage.earlier)
        self.order: int = self.p.shape[0] if self.s is None else self.s.shape[1]
        widths = [block.p.shape[1] for block in self.blocks]
        self.widths = np.array(widths)
        self.rows = slices(widths)
        self._firsts = np.array([rows.start for rows in self.rows])
        self._dense_order = DENSE_ORDER // 3 if stage.settings.quick else DENSE_ORDER

    @cached_property
    def scaled_blocks(self) -> list[Matrix]:
        """Each block's part of `p`."""
        return [
            block.p * (size / block.size)
            for block, size in zip(self.blocks, self.sizes, strict=True)
        ]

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
        return values.repeat(self.widths, axis=0)

    def norms(self, u: Array) -> Array:
        """Return each |u_b|."""
        norms: Array = np.sqrt(self.sums(u * u))
        return norms

    def floors(self, sizes: Array) -> Array:
        """Return the |Q_b v| up to which a block is orthogonal to components of these lengths."""
        return np.multiply.outer(self.sizes, NEGLIGIBLE * sizes)

    def start(self, tol: float) -> tuple[float, Array, bool]:
        """Return `top` for equal weights: the start of Comment 1."""
        if not self._symmetric:
            return self.top(np.ones(len(self.blocks)), tol)
        value, v, tied = _top_singular(self.p, tol, self._dense_order)  # here Q'Q = (P'P)^2
        return value**2, v, tied

    def top(self, weights: Array, tol: float = VALUE_TOLERANCE) -> tuple[float, Array, bool]:
        """Return the top eigenvalue and vector of sum_b weights_b Q_b'Q_b, and if a tie is seen."""
        spread = self.spread(weights)
        if self._q is not None:
            return _top_singular(self._q * np.sqrt(spread)[:, None], tol, DENSE_ORDER)
        value, v = lanczos(lambda v: self.backward(spread * self.forward(v)), self.order, tol)
        return value, v, False

    def leading(self, b: int, tol: float) -> tuple[float, Array]:
        """Return the largest |Q_b v|^2, and the v that reaches it.

        With Mode B on both sides a whole subspace does. The direction in it that the other blocks
        share most is taken then, since an arbitrary one would depend on the order of the columns.
        """
        block = self.blocks[b]
        p, width = block.p, block.p.shape[1]
        if self.s is None and block.tau == 0:
            v = self._most_shared(explicit(p), tol)
        elif width > self._dense_order:
            _, u = lanczos(lambda u: p.T @ self.score(self.pull(p @ u)) / block.size**2, width, tol)
            v = self.pull(p @ u)
        else:
            q = self.pull(explicit(p))
            values, vectors = top_eigenpairs(q.T @ q, 2)
            v = q @ vectors[:, 0]
            if width > 1 and values[1] >= values[0] * (1 - TIE):
                values, vectors = top_eigenpairs(q.T @ q, width)
                v = self._most_shared(q @ vectors[:, values >= values[0] * (1 - TIE)], tol)
        v = v / (norm(v) or 1.0)
        return (norm(p.T @ self.score(v)) * self.sizes[b] / block.size) ** 2, v

    def _most_shared(self, basis: Array, tol: float) -> Array:
        width = basis.shape[1]
        if width > self._dense_order:
            return (
                basis
                @ lanczos(lambda u: self.backward(self.forward(basis @ u)) @ basis, width, tol)[1]
            )
        return basis @ _top_singular(self.forward(basis), tol, DENSE_ORDER)[1]

    @cached_property
    def _q(self) -> Array | None:
        """Q itself, where one of its sides is short."""
        if min(self.order, self.p.shape[1]) > self._dense_order or not isinstance(
            self.p, np.ndarray
        ):
            return None
        return self.pull(self.p).T


def _top_singular(a: Matrix, tol: float, dense_order: int) -> tuple[float, Array, bool]:
    """Return the top eigenvalue and vector of a'a, and whether a tie is seen."""
    if min(a.shape) > dense_order or not isinstance(a, np.ndarray):
        return *lanczos(lambda v: a.T @ (a @ v), a.shape[1], tol), False
    values, vectors = top_eigenpairs(short_gram(a), 2)
    v = vectors[:, 0] if len(vectors) == a.shape[1] else a.T @ vectors[:, 0]
    tied = len(values) > 1 and values[1] >= values[0] * (1 - TIE)
    return float(values[0]), v / (norm(v) or 1.0), bool(tied)


def lengths(a: Array) -> Array:
    """Return the length of a vector, or of each column."""
    result: Array = np.sqrt(np.add.reduce(a * a))
    return result


def levels(norms: Array, m: float) -> Array:
    """Return Psi^(1/m) for each column: it orders solutions as Psi does, and cannot overflow."""
    largest = np.maximum.reduce(norms)
    result: Array = largest * np.add.reduce((norms / (largest + 1e-300)) ** m) ** (1 / m)
    return result


def level(norms: Array, m: float) -> float:
    """Return Psi^(1/m) for one solution."""
    return float(levels(norms, m))
