"""Upper bounds on top eigenvalues that are certain, as a proof needs them."""

import contextlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rcpca._linalg import (
    DENSE_ORDER,
    ROUNDING,
    Array,
    as_stack,
    lanczos,
    ratio,
    short_gram,
    slices,
    top_eigenpairs,
)
from rcpca.engine.implicit import Matrix, explicit, gram_above, too_large

# A bound takes a dense matrix of this order at most: 130 MB, and a second or two.
MOST_ORDER = 4000

# Up to this width, a piece's first eigenvector costs no more than its eigenvalues.
_NARROW = 64

# Lanczos stops at this residual. Its estimate is raised by this share, and put to the test.
_ROUGH, _SLACK = 3e-3, 1e-3


def estimate_of_product(z: Array) -> float:
    """Return a number up to the top eigenvalue of z'z; 0 where that is as quick to bound."""
    if min(z.shape) <= DENSE_ORDER:
        return 0.0
    return lanczos(lambda v: z @ (v @ z), len(z), _ROUGH)[0]


def bound_of_product(z: Array, estimate: float = 0.0) -> float:
    """Bound the top eigenvalue of z'z."""
    return bound_of(short_gram(z), estimate)


def bound_of(gram: Array, estimate: float = 0.0) -> float:
    """Bound the top eigenvalue of a Gram matrix.

    A number is above every eigenvalue just when that number times I, less the matrix, has a
    Cholesky factor. For a large matrix this is far quicker than to find them all.
    """
    rounding = ROUNDING * float(np.trace(gram))
    if len(gram) > DENSE_ORDER:
        estimate = estimate or lanczos(gram.__matmul__, len(gram), _ROUGH)[0]
        shifted = -gram
        shifted.flat[:: len(gram) + 1] += (above := estimate * (1 + _SLACK))
        with contextlib.suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(shifted)
            return above + rounding
    return float(np.linalg.eigvalsh(gram)[-1]) + rounding


def _norm_of_eigenvalues(grams: Array) -> Array:
    """Return their 4-norm, or for a matrix too large to square quickly their 2-norm."""
    power = 4 if grams.shape[-1] <= 2 * DENSE_ORDER else 2
    halves = grams @ grams if power == 4 else grams
    return np.asarray(np.einsum("...ij,...ij", halves, halves) ** (1 / power))


class Pieces:
    """Matrices Z_b with the same rows: a list, or if they are of one width a stack of the Z_b'."""

    def __init__(self, parts: Sequence[Matrix] | Array) -> None:
        self.parts = parts

    @classmethod
    def of(cls, z: Array, widths: Array) -> "Pieces":
        """Cut an array into blocks of columns."""
        places = slices(widths.tolist())
        return cls([z[:, b] for b in places] if (stack := as_stack(z, places)) is None else stack)

    def times(self, u: Array) -> Array:
        """Return each Z_b u_b as a column, for the u_b stacked."""
        if isinstance(self.parts, np.ndarray):
            return np.asarray((u.reshape(len(self.parts), 1, -1) @ self.parts)[:, 0].T)
        places = slices(part.shape[1] for part in self.parts)
        return np.array([z @ u[place] for z, place in zip(self.parts, places, strict=True)]).T

    def rough_bounds(self) -> Array:
        """Bound the top eigenvalue of each Z_b'Z_b by the norm of all its eigenvalues."""
        if isinstance(self._grams, np.ndarray):
            return _norm_of_eigenvalues(self._grams)
        return np.array([_norm_of_eigenvalues(gram) for gram in self._grams])

    def sharp_bounds(self) -> Array:
        """Bound the same to three digits or more."""
        if self.are_narrow:
            return np.array([first for first, _, _ in self._leading])
        return np.array([bound_of(gram) for gram in self._grams])

    @cached_property
    def are_narrow(self) -> bool:
        """Whether all are arrays with few columns, and more rows, so that `split` is quick."""
        pieces = self.parts.swapaxes(1, 2) if isinstance(self.parts, np.ndarray) else self.parts
        return all(isinstance(z, np.ndarray) and z.shape[1] <= min(len(z), _NARROW) for z in pieces)

    def split(self) -> tuple[Array, Array]:
        """Return a column e_b and a number s_b for each piece, with Z_b Z_b' <= e_b e_b' + s_b I.

        s_b is the second eigenvalue, and e_b has what the first one exceeds that by.
        """
        firsts, seconds, vectors = zip(*self._leading, strict=True)
        shares = 1 - ratio(np.array(seconds), np.array(firsts))
        return self.times(np.concatenate(vectors)) * np.sqrt(shares), np.array(seconds)

    @property
    def can_be_joined(self) -> bool:
        """Whether the pieces side by side are small enough to bound as one."""
        if isinstance(self.parts, np.ndarray):
            return min(self.parts.shape[2], self.parts[..., 0].size) <= MOST_ORDER
        rows, width = self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)
        return min(rows, width) <= MOST_ORDER and not too_large(self.parts)

    def joined(self, weights: Array, more: Array) -> Array:
        """Return Z with ZZ' = sum_b weights_b Z_b Z_b' + more more'."""
        roots = np.sqrt(weights)
        if not isinstance(self.parts, np.ndarray):
            pairs = zip(self.parts, roots, strict=True)
            return np.hstack([*(explicit(part) * root for part, root in pairs), more])
        width = self.parts[..., 0].size
        z = np.empty((width + more.shape[1], len(more)))
        np.multiply(self.parts, roots[:, None, None], out=z[:width].reshape(self.parts.shape))
        z[width:] = more.T
        return z.T

    @cached_property
    def _leading(self) -> list[tuple[float, float, Array]]:
        """Bounds on the first two eigenvalues of each Z_b'Z_b, and its first eigenvector."""
        found = []
        for gram in self._grams:
            values, vectors = top_eigenpairs(gram, 2)
            first, second = values[0], max(values[1:].sum(), 0.0)
            rounding = ROUNDING * len(gram) * first
            found.append((first + rounding, second + rounding, vectors[:, 0]))
        return found

    @cached_property
    def _grams(self) -> Array | list[Array]:
        if not isinstance(self.parts, np.ndarray):
            return [gram_above(part) for part in self.parts]
        _, width, rows = self.parts.shape
        short = self.parts if width <= rows else self.parts.swapaxes(1, 2)
        return np.asarray(short @ short.swapaxes(1, 2))
