"""Implicit (matrix-free) matrices, for Mode A blocks with many rows and many columns.

Centring and deflation both subtract a matrix of low rank. Storing that correction separately keeps
sparse data sparse, and saves a copy of dense data for every component. The functions at the end
accept any `Matrix`: an array, an implicit matrix, or a concatenation of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np

from rcpca._linalg import (
    ROUNDING_TOL,
    Array,
    Indices,
    make_slices,
    smaller_gram,
    sum_of_squares,
    to_dense,
)
from rcpca.engine.stores import iter_row_chunks

# A SciPy sparse matrix with more cells than this is never made dense.
_MAX_DENSE_CELLS = 2e7

# A sum of squares that subtraction has reduced to this fraction has lost half of its digits.
_MIN_DOWNDATED_FRACTION = 1e-8


@dataclass(frozen=True)
class _TransposedOperator:
    """The `.T` of an implicit matrix, which supports only `@`."""

    product: Callable[[Array], Array]

    def __matmul__(self, other: Array) -> Array:
        return self.product(other)


@dataclass(frozen=True)
class ImplicitMatrix:
    """The matrix diag(row_scales) @ base @ diag(scales) - left @ right.T.

    Attributes
    ----------
    base : an array or a SciPy sparse matrix, which is never modified.
    squares : the column sums of squares of the whole matrix.
    summed_squares : each of `squares` as it was when last summed, before any downdating.
    row_scales : None if the rows have no weights.
    cache : products of `base` that deflation leaves valid. All matrices derived from this one share
        it.
    """

    base: Any
    scales: Array
    left: Array
    right: Array
    squares: Array
    summed_squares: Array
    row_scales: Array | None = None
    cache: dict[str, Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> _TransposedOperator:
        return _TransposedOperator(self._multiply_transposed)

    def __matmul__(self, v: Array) -> Array:
        product = self.scale_rows(self.base @ (v.T * self.scales).T)
        return np.asarray(product - self.left @ (self.right.T @ v))

    def __mul__(self, factor: float) -> Self:
        return replace(
            self,
            scales=self.scales * factor,
            left=self.left * factor,
            squares=self.squares * factor**2,
            summed_squares=self.summed_squares * factor**2,
        )

    def scale_rows(self, x: Any) -> Any:
        """Return diag(row_scales) @ x, for a vector or a matrix."""
        return x if self.row_scales is None else (x.T * self.row_scales).T

    def subtract_outer(self, left: Array, right: Array, product: Array | None = None) -> Self:
        """Return the matrix minus the outer product of two vectors. `product` is self.T @ left."""
        if product is None:
            product = self.T @ left
        result = replace(
            self,
            left=np.column_stack([self.left, left]),
            right=np.column_stack([self.right, right]),
            squares=self.squares + right * (right * (left @ left) - 2 * product),
            summed_squares=self.summed_squares.copy(),
        )
        # Whether a block is exhausted depends on these sums, so the inaccurate ones are redone.
        inaccurate = np.flatnonzero(result.squares < _MIN_DOWNDATED_FRACTION * self.summed_squares)
        for chunk in iter_row_chunks(len(inaccurate), len(left)):
            columns = inaccurate[chunk]
            squares = sum_of_squares(take_columns(result, columns))
            result.squares[columns] = squares
            result.summed_squares[columns] = squares
        return result

    def project_on(self, basis: Array) -> Array:
        """Return basis.T @ self. The data is not read if `basis` is that of the previous call."""
        if self.cache.get("basis") is not basis:
            self.cache.update(basis=basis, projected=self.scale_rows(basis).T @ self.base)
        return self.cache["projected"] * self.scales - basis.T @ self.left @ self.right.T

    def compute_inflated_gram(self) -> Array:
        """Return the Gram matrix, with enough added to its diagonal to cover its rounding error."""
        if "gram" not in self.cache:
            base = self.scale_rows(self.base)
            self.cache["gram"] = to_dense(base.T @ base)
        gram = self.cache["gram"] * self.scales
        gram *= self.scales[:, None]
        rounding = ROUNDING_TOL * np.trace(gram)
        # With B the scaled base and C = B'L - R L'L / 2, (B - LR')'(B - LR') = B'B - CR' - RC'.
        overlap = self.right @ (self.left.T @ self.left)
        c = (self.scale_rows(self.left).T @ self.base * self.scales).T - overlap / 2
        gram -= np.hstack([c, self.right]) @ np.hstack([self.right, c]).T
        gram.flat[:: len(gram) + 1] += rounding
        return np.asarray(gram)

    def _multiply_transposed(self, y: Array) -> Array:
        product = (self.scale_rows(y).T @ self.base * self.scales).T
        return np.asarray(product - self.right @ (self.left.T @ y))


class ConcatenatedMatrix:
    """Matrices side by side, of which some are implicit."""

    def __init__(self, parts: Sequence["Matrix"]) -> None:
        self.parts = parts
        self.part_slices = make_slices(part.shape[1] for part in parts)
        self.shape: tuple[int, int] = (parts[0].shape[0], self.part_slices[-1].stop)

    @property
    def T(self) -> _TransposedOperator:
        return _TransposedOperator(lambda y: np.concatenate([part.T @ y for part in self.parts]))

    def __matmul__(self, v: Array) -> Array:
        pairs = zip(self.parts, self.part_slices, strict=True)
        return np.asarray(sum(part @ v[columns] for part, columns in pairs))

    def __mul__(self, factor: float) -> "ConcatenatedMatrix":
        return ConcatenatedMatrix([part * factor for part in self.parts])


Matrix: TypeAlias = Array | ImplicitMatrix | ConcatenatedMatrix


def concatenate_columns(parts: Sequence[Matrix]) -> Matrix:
    """Return the parts side by side as one matrix, which is an array if they all are."""
    if len(parts) == 1:
        return parts[0]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    if len(arrays) == len(parts):
        return np.concatenate(arrays, axis=1)
    return ConcatenatedMatrix(parts)


def get_parts(x: Matrix) -> Sequence[Matrix]:
    """Return the parts of a concatenated matrix, or else x alone."""
    return x.parts if isinstance(x, ConcatenatedMatrix) else [x]


def sum_column_squares(x: Matrix) -> Array:
    """Return each column's sum of squares."""
    if isinstance(x, ConcatenatedMatrix):
        return np.concatenate([sum_column_squares(part) for part in x.parts])
    return x.squares if isinstance(x, ImplicitMatrix) else sum_of_squares(x)


def compute_inflated_gram(x: Matrix) -> Array:
    """Return a matrix whose nonzero eigenvalues are those of x'x, or slightly larger."""
    return x.compute_inflated_gram() if isinstance(x, ImplicitMatrix) else smaller_gram(to_array(x))


def project_on(x: Matrix, basis: Array) -> Array:
    """Return the coordinates of x's columns in an orthonormal basis, which is basis.T @ x."""
    return x.project_on(basis) if isinstance(x, ImplicitMatrix) else basis.T @ to_array(x)


def subtract_outer(x: Matrix, left: Array, right: Array, product: Array | None = None) -> Matrix:
    """Return x minus the outer product of two vectors. `product` is x.T @ left, if it is known."""
    if isinstance(x, ConcatenatedMatrix):
        parts = []
        for part, columns in zip(x.parts, x.part_slices, strict=True):
            part_product = None if product is None else product[columns]
            parts.append(subtract_outer(part, left, right[columns], part_product))
        return ConcatenatedMatrix(parts)
    if isinstance(x, ImplicitMatrix):
        return x.subtract_outer(left, right, product)
    result: Array = np.einsum("j,i->ji", right, left).T  # column-major, for concatenating blocks
    return np.subtract(x, result, out=result)


def to_array(x: Matrix) -> Array:
    """Return x as a dense array."""
    if isinstance(x, ConcatenatedMatrix):
        return np.hstack([to_array(part) for part in x.parts])
    if isinstance(x, ImplicitMatrix):
        return np.asarray(x.scale_rows(to_dense(x.base)) * x.scales - x.left @ x.right.T)
    return x


def take_columns(x: Matrix, positions: Indices) -> Array:
    """Return the columns of x at these positions, as a dense array."""
    if not isinstance(x, ImplicitMatrix):
        return to_array(x)[:, positions]
    columns = np.asarray(x.scale_rows(to_dense(x.base[:, positions])), dtype=float)
    columns *= x.scales[positions]
    columns -= x.left @ x.right[positions].T
    return columns


def is_too_large_to_densify(parts: Sequence[Matrix]) -> bool:
    """Whether some part is a SciPy sparse matrix that is too large for `to_array`."""
    for x in parts:
        is_scipy_sparse = isinstance(x, ImplicitMatrix) and hasattr(x.base, "toarray")
        if is_scipy_sparse and x.shape[0] * x.shape[1] > _MAX_DENSE_CELLS:
            return True
    return False
