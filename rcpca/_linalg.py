"""Array types, and the linear algebra that both preprocessing and the engine need."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.intp]

# Up to this order a dense eigensolver is quicker than Lanczos.
DENSE_ORDER = 150

_MOST_LANCZOS = 80

# Up to this order SciPy's LAPACK starts no threads, which would contend with those of NumPy's.
_SERIAL_ORDER = 64

# A column's spread, or a singular value, below this share of the raw values' magnitude is rounding.
ROUNDING = 1e-13


def norm(a: Array) -> float:
    """Return the Euclidean norm of a vector, or the Frobenius norm of a matrix."""
    flat = a.ravel("K")
    return math.sqrt(flat @ flat)


def lengths(a: Array) -> Array:
    """Return the length of a vector, or of each column."""
    result: Array = np.sqrt(np.add.reduce(a * a))
    return result


def row_lengths(a: Array) -> Array:
    """Return the length of each row."""
    result: Array = np.sqrt(np.add.reduce(a * a, axis=-1))
    return result


def column_squares(a: Array) -> Array:
    """Return each column's sum of squares, without a temporary the size of `a`."""
    squares: Array = np.einsum("ij,ij->j", a, a)
    return squares


def ratio(top: NDArray[Any], bottom: NDArray[Any] | float) -> Array:
    """Return top / bottom, and 0 where bottom is 0."""
    quotient: Array = top / np.where(bottom, bottom, np.inf)
    return quotient


def strongest(values: Array, number: int) -> list[int]:
    """Return the positions of the values largest in size; near ties keep their order."""
    return [int(j) for j in np.argsort(-np.abs(values).round(9), kind="stable")[:number]]


def dense(values: Any) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return values.toarray() if hasattr(values, "toarray") else values


def slices(widths: Iterable[int]) -> list[slice]:
    """Return where each of several pieces lies when they are laid side by side."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]


def columns_in(places: Iterable[slice], width: int) -> Mask:
    """Return which of so many columns lie in any of the places."""
    columns = np.zeros(width, dtype=bool)
    for place in places:
        columns[place] = True
    return columns


def times_by_block(x: Array, places: Sequence[slice], weights: Array) -> Array:
    """Return each block of x's columns times its rows of `weights`: blocks x rows x columns."""
    if (stack := as_stack(x, places)) is not None:
        own = weights.reshape(*stack.shape[:2], -1)
        return np.asarray(own.swapaxes(1, 2) @ stack).swapaxes(1, 2)
    return np.array([weights[place].T @ x[:, place].T for place in places]).swapaxes(1, 2)


def transposed_by_block(x: Array, places: Sequence[slice], scores: Array) -> Array:
    """Return each block of x's columns, transposed, times its own matrix in `scores`; stacked."""
    if (stack := as_stack(x, places)) is not None:
        return np.asarray(stack @ scores).reshape(x.shape[1], scores.shape[-1])
    return np.concatenate([(y.T @ x[:, b]).T for b, y in zip(places, scores, strict=True)])


def as_stack(x: Array, places: Sequence[slice]) -> Array | None:
    """Return a view of blocks x columns x rows, if the blocks are all of one width."""
    width = places[0].stop
    if width * len(places) != x.shape[1] or any(b.stop - b.start != width for b in places):
        return None
    return x.T.reshape(len(places), width, len(x))


def short_gram(a: Array) -> Array:
    """Return a'a or aa', whichever is smaller. They have the same non-zero eigenvalues."""
    return a.T @ a if a.shape[1] <= a.shape[0] else a @ a.T


def top_eigenpairs(gram: Array, number: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues of a symmetric matrix, largest first, and their vectors."""
    order = len(gram)
    number = min(number, order)
    found = 0
    if order <= _SERIAL_ORDER:
        values, vectors, found, _, _ = lapack.dsyevr(
            gram, range="I", il=order - number + 1, iu=order
        )
    if found < number:  # LAPACK's subset driver can also come back short in a tight cluster
        values, vectors = (array[..., -number:] for array in np.linalg.eigh(gram))
    largest_first = slice(number - 1, None, -1)
    return np.asarray(values[largest_first], float), np.asarray(vectors[:, largest_first], float)


def lanczos(
    product: Callable[[Array], Array], order: int, tol: float = 1e-13
) -> tuple[float, Array]:
    """Return the top eigenvalue and vector of a symmetric matrix, from its products.

    It stops once the vector's relative residual is below `tol`; the value's error is about the
    square of that. It stands in for ARPACK, which tests for that only between restarts and works
    through SciPy's BLAS; see `_SERIAL_ORDER`.
    """
    basis = np.empty((min(order, _MOST_LANCZOS), order))
    v = np.random.default_rng(0).standard_normal(order)
    while True:
        diagonal, beside = np.zeros((2, len(basis)))
        w, length = v, norm(v)
        for k in range(len(basis)):
            basis[k] = w / length
            w, known = product(basis[k]), basis[: k + 1]
            for _ in range(2):  # the second pass removes the first one's rounding
                parts = known @ w
                w = w - parts @ known
                diagonal[k] += parts[k]
            beside[k] = length = norm(w)
            values, vectors, _ = lapack.dstev(diagonal[: k + 1], beside[: max(k, 1)])
            if length * abs(vectors[k, k]) <= tol * abs(values[k]) or k + 1 == order:
                return float(values[k]), vectors[:, k] @ known
        v, tol = vectors[:, -1] @ basis, 2 * tol  # so that rounding cannot make it run for ever


def lanczos_together(product: Callable[[Array], Array], number: int, order: int) -> Array:
    """Return the top eigenvalue of each of several symmetric matrices, to four digits or more.

    `product` multiplies each row of its argument by that row's matrix, so that one pass over the
    data serves them all. A top eigenvalue needs neither a stored basis nor its orthogonality.
    """
    start = np.random.default_rng(0).standard_normal(order)
    v, previous = np.tile(start / norm(start), (number, 1)), np.zeros((number, order))
    diagonals, besides, length = [], [], np.zeros((number, 1))
    while True:
        w = product(v) - length * previous
        diagonals.append(np.sum(w * v, axis=1))
        w -= diagonals[-1][:, None] * v
        length = np.sqrt(np.sum(w * w, axis=1, keepdims=True))
        besides.append(length[:, 0])
        previous, v = v, ratio(w, length)
        if len(diagonals) % 10 == 0:
            pairs = zip(np.transpose(diagonals), np.transpose(besides), strict=True)
            values, residuals = np.transpose([_top_of_tridiagonal(*pair) for pair in pairs])
            if (residuals <= 1e-3 * np.abs(values)).all() or len(diagonals) >= order:
                return np.asarray(values)


def _top_of_tridiagonal(diagonal: Array, beside: Array) -> tuple[float, float]:
    """Return the top eigenvalue of Lanczos' matrix, and the residual of its vector."""
    values, vectors, _ = lapack.dstev(diagonal, beside[:-1])
    return values[-1], beside[-1] * abs(vectors[-1, -1])


def largest_eigenvalue(a: Array) -> float:
    """Return the largest eigenvalue of a'a."""
    if min(a.shape) <= DENSE_ORDER:
        return float(top_eigenpairs(short_gram(a), 1)[0][0])
    return lanczos(lambda v: a.T @ (a @ v), a.shape[1])[0]


def whitening(scores: Array) -> Array:
    """Return the upper triangle T that makes scores @ T uncorrelated, each of mean square 1.

    A column that adds nothing to the earlier ones becomes 0.
    """
    turn = np.eye(scores.shape[1])
    for h, column in enumerate(scores.T):
        turn[:, h] -= turn[:, :h] @ (column @ scores @ turn[:, :h]) / len(scores)
        length = norm(scores @ turn[:, h])
        turn[:, h] *= np.sqrt(len(scores)) / length if length > 1e-6 * norm(column) else 0.0
    return turn
