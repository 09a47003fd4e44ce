"""Array types, and the linear algebra that both preprocessing and the engine need."""

from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

# Up to this order a dense eigensolver is quicker than Lanczos.
DENSE_ORDER = 256

# A column's spread, or a singular value, below this share of the raw values' size is rounding.
ROUNDING = 1e-13


def norm(a: Array) -> float:
    """Return the Euclidean norm of a vector, or the Frobenius norm of a matrix."""
    return float(np.linalg.norm(a))


def column_squares(a: Array) -> Array:
    """Return each column's sum of squares, without a temporary the size of `a`."""
    squares: Array = np.einsum("ij,ij->j", a, a)
    return squares


def ratio(top: Array, bottom: Array | float) -> Array:
    """Return top / bottom, and 0 where bottom is 0."""
    out = np.zeros(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    np.divide(top, bottom, out=out, where=np.not_equal(bottom, 0))
    return out


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return where each of several pieces lies when they are laid side by side."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def short_gram(a: Array) -> Array:
    """Return a'a or aa', whichever is smaller. They have the same non-zero eigenvalues."""
    return a.T @ a if a.shape[1] <= a.shape[0] else a @ a.T


def top_eigenpairs(gram: Array, number: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues of a symmetric matrix, largest first, and their vectors."""
    order = len(gram)
    number = min(number, order)
    values, vectors = scipy.linalg.eigh(
        gram, subset_by_index=(order - number, order - 1), check_finite=False
    )
    if len(values) < number:  # LAPACK's subset driver can come back short in a tight cluster
        values, vectors = np.linalg.eigh(gram)
    return values[::-1][:number].astype(float), vectors[:, ::-1][:, :number].astype(float)


def lanczos(product: Callable[[Array], Array], order: int) -> tuple[float, Array]:
    """Return the largest eigenvalue, and its vector, of a matrix known by its products."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh  # slow to import

    operator = LinearOperator((order, order), product, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(order)
    try:
        values, vectors = eigsh(operator, 1, which="LA", v0=start, tol=1e-13, maxiter=200)
    except ArpackError:
        values, vectors = top_eigenpairs(np.array([product(e) for e in np.eye(order)]), 1)
    return float(values[0]), vectors[:, 0]


def largest_eigenvalue(a: Array) -> float:
    """Return the largest eigenvalue of a'a."""
    if min(a.shape) <= DENSE_ORDER:
        return float(top_eigenpairs(short_gram(a), 1)[0][0])
    return lanczos(lambda v: a.T @ (a @ v), a.shape[1])[0]
