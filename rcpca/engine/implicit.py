"""Matrices that are known by their products, for Mode A blocks that are large both ways.

Centring and deflation both subtract a matrix of low rank. Keeping that part aside leaves sparse
data sparse, and saves dense data a copy for every component.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np

from rcpca._linalg import ROUNDING, Array, Positions, column_squares, dense, short_gram, slices


@dataclass(frozen=True)
class _Transposed:
    product: Callable[[Array], Array]

    def __matmul__(self, other: Array) -> Array:
        return self.product(other)


@dataclass(frozen=True)
class Implicit:
    """The matrix base @ diag(factors) - left @ right.T, and its columns' sums of squares.

    `shared` keeps the Gram matrix of `base`, once it is known, for all that is made from this.
    """

    base: Any
    factors: Array
    left: Array
    right: Array
    squares: Array
    shared: dict[str, Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> _Transposed:
        return _Transposed(self._transposed_times)

    def __matmul__(self, v: Array) -> Array:
        return np.asarray(self.base @ (v.T * self.factors).T - self.left @ (self.right.T @ v))

    def __mul__(self, number: float) -> Self:
        factors, left, squares = self.factors * number, self.left * number, self.squares * number**2
        return replace(self, factors=factors, left=left, squares=squares)

    def minus(self, left: Array, right: Array) -> Self:
        """Return the matrix less the outer product of two vectors."""
        squares = self.squares + right * (right * (left @ left) - 2 * (self.T @ left))
        return replace(
            self,
            left=np.column_stack([self.left, left]),
            right=np.column_stack([self.right, right]),
            squares=np.where(squares > 1e-13 * self.squares, squares, 0.0),  # the rest is rounding
        )

    def gram_above(self) -> Array:
        """Return the Gram matrix, with enough on its diagonal to cover its rounding."""
        if "gram" not in self.shared:
            self.shared["gram"] = dense(self.base.T @ self.base)
        gram = self.shared["gram"] * self.factors
        gram *= self.factors[:, None]
        rounding = ROUNDING * np.trace(gram)
        overlap = self.right @ (self.left.T @ self.left)
        half = (self.left.T @ self.base * self.factors).T - overlap / 2
        gram -= np.hstack([half, self.right]) @ np.hstack([self.right, half]).T
        gram.flat[:: len(gram) + 1] += rounding
        return np.asarray(gram)

    def _transposed_times(self, y: Array) -> Array:
        return np.asarray((y.T @ self.base * self.factors).T - self.right @ (self.left.T @ y))


class Joined:
    """Matrices side by side, of which some are implicit."""

    def __init__(self, parts: Sequence["Matrix"]) -> None:
        self.parts = parts
        self.places = slices(part.shape[1] for part in parts)
        self.shape: tuple[int, int] = parts[0].shape[0], self.places[-1].stop

    @property
    def T(self) -> _Transposed:
        return _Transposed(lambda y: np.concatenate([part.T @ y for part in self.parts]))

    def __matmul__(self, v: Array) -> Array:
        return np.asarray(sum(part @ v[b] for part, b in zip(self.parts, self.places, strict=True)))

    def __mul__(self, number: float) -> "Joined":
        return Joined([part * number for part in self.parts])


Matrix: TypeAlias = Array | Implicit | Joined


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    """Return the parts as one matrix."""
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(arrays, axis=1) if len(arrays) == len(parts) else Joined(parts)


def parts_of(x: Matrix) -> Sequence[Matrix]:
    """Return the matrices that x is joined from, or else x alone."""
    return x.parts if isinstance(x, Joined) else [x]


def squares_of(x: Matrix) -> Array:
    """Return each column's sum of squares."""
    if isinstance(x, Joined):
        return np.concatenate([squares_of(part) for part in x.parts])
    return x.squares if isinstance(x, Implicit) else column_squares(x)


def gram_above(x: Matrix) -> Array:
    """Return a matrix whose non-zero eigenvalues are those of x'x, or slightly larger."""
    return x.gram_above() if isinstance(x, Implicit) else short_gram(explicit(x))


def minus_outer(x: Matrix, left: Array, right: Array) -> Matrix:
    """Return x less the outer product of two vectors."""
    if isinstance(x, Joined):
        pairs = zip(x.parts, x.places, strict=True)
        return Joined([minus_outer(part, left, right[b]) for part, b in pairs])
    if isinstance(x, Implicit):
        return x.minus(left, right)
    result: Array = np.einsum("j,i->ji", right, left).T  # by columns, as blocks are joined
    return np.subtract(x, result, out=result)


def explicit(x: Matrix) -> Array:
    """Return x as an array."""
    if isinstance(x, Joined):
        return np.hstack([explicit(part) for part in x.parts])
    if isinstance(x, Implicit):
        return np.asarray(dense(x.base) * x.factors - x.left @ x.right.T)
    return x


def columns_of(x: Matrix, positions: Positions) -> Array:
    """Return some of the columns of x, as an array."""
    if not isinstance(x, Implicit):
        return explicit(x)[:, positions]
    base = np.asarray(dense(x.base[:, positions]), dtype=float)
    base *= x.factors[positions]
    base -= x.left @ x.right[positions].T
    return base


def too_large(parts: Sequence[Matrix]) -> bool:
    """Whether some part is sparse, and too large to be made explicit."""
    return any(
        isinstance(x, Implicit) and hasattr(x.base, "toarray") and x.shape[0] * x.shape[1] > 2e7
        for x in parts
    )
