"""Array types, and the linear algebra that the whole package shares."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]

# Up to this order a dense eigensolver is quicker than Lanczos.
MAX_DENSE_ORDER = 150

# The Lanczos iteration restarts after this many steps.
_MAX_LANCZOS_STEPS = 80

# Up to this order SciPy's LAPACK starts no threads, which would contend with those of NumPy's.
_MAX_SERIAL_ORDER = 64

# A standard deviation or a singular value is rounding error if it is below this fraction of the
# magnitude of the raw values.
ROUNDING_TOL = 1e-13

# Outside this range, a sum of squares may overflow or underflow.
MIN_SQUARABLE = 1e-140
MAX_SQUARABLE = 1e140


def norm(a: Array) -> float:
    """Return the Euclidean norm of a vector, or the Frobenius norm of a matrix."""
    flat = a.ravel("K")
    return math.sqrt(flat @ flat)


def norm_by_column(a: Array) -> Array:
    """Return the Euclidean norm of each column, or of a vector."""
    result: Array = np.sqrt(np.add.reduce(a * a))
    return result


def norm_by_row(a: Array) -> Array:
    """Return the Euclidean norm of each row."""
    result: Array = np.sqrt(np.add.reduce(a * a, axis=-1))
    return result


def sum_of_squares(a: Array) -> Array:
    """Return each column's sum of squares, without a temporary the size of `a`."""
    squares: Array = np.einsum("ij,ij->j", a, a)
    return squares


def safe_root_mean_square(a: Array, divisor: NDArray[Any] | float = 1.0) -> Array:
    """Return sqrt(sum of squares / divisor) for each column, even if a square would overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        roots: Array = np.sqrt(sum_of_squares(a) / divisor)
    extreme = np.flatnonzero(~((roots >= MIN_SQUARABLE) & (roots <= MAX_SQUARABLE)))
    if len(extreme):
        scales = compute_binary_scale(a[:, extreme], axis=0)
        divisors = np.broadcast_to(divisor, roots.shape)[extreme]
        roots[extreme] = scales * np.sqrt(sum_of_squares(a[:, extreme] / scales) / divisors)
    return roots


def compute_binary_scale(a: Array, axis: int | None = None) -> Array:
    """Return the power of 2 just below the largest absolute value, ignoring NaN.

    Dividing by it is exact, and leaves values that can be squared.
    """
    _, exponents = np.frexp(np.fmax.reduce(np.abs(a), axis=axis, initial=0))
    return np.asarray(np.ldexp(0.5, exponents))


def normalize_columns(stack: Array) -> Array:
    """Scale each column of a matrix, or of a stack of matrices, to norm 1. Zero columns stay 0."""
    return safe_divide(stack, np.sqrt(np.einsum("...ih,...ih->...h", stack, stack))[..., None, :])


def safe_divide(numerator: NDArray[Any], denominator: NDArray[Any] | float) -> Array:
    """Return the quotient, and 0 where the denominator is 0."""
    quotient: Array = numerator / np.where(denominator, denominator, np.inf)
    return quotient


def find_largest_abs(values: Array, number: int) -> list[int]:
    """Return the indices of the `number` largest absolute values; near ties keep their order."""
    return [int(j) for j in np.argsort(-np.abs(values).round(9), kind="stable")[:number]]


def to_dense(values: Any) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return values.toarray() if hasattr(values, "toarray") else values


def make_slices(sizes: Iterable[int]) -> list[slice]:
    """Return consecutive slices of these sizes, starting at 0."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def slices_to_mask(block_slices: Iterable[slice], n_columns: int) -> Mask:
    """Return a mask over `n_columns` that is True within any of the slices."""
    columns = np.zeros(n_columns, dtype=bool)
    for block_slice in block_slices:
        columns[block_slice] = True
    return columns


def multiply_blocks(x: Array, block_slices: Sequence[slice], weights: Array) -> Array:
    """Return X_b W_b for each block b of x's columns, as blocks x rows x columns of W."""
    stack = as_stack(x, block_slices)
    if stack is not None:
        block_weights = weights.reshape(*stack.shape[:2], -1)
        return np.asarray(block_weights.swapaxes(1, 2) @ stack).swapaxes(1, 2)
    return np.array(
        [weights[block_slice].T @ x[:, block_slice].T for block_slice in block_slices]
    ).swapaxes(1, 2)


def multiply_transposed_blocks(x: Array, block_slices: Sequence[slice], scores: Array) -> Array:
    """Return X_b' Y_b for each block b of x's columns, stacked vertically. Y_b is `scores[b]`."""
    stack = as_stack(x, block_slices)
    if stack is not None:
        return np.asarray(stack @ scores).reshape(x.shape[1], scores.shape[-1])
    return np.concatenate([(y.T @ x[:, b]).T for b, y in zip(block_slices, scores, strict=True)])


def as_stack(x: Array, block_slices: Sequence[slice]) -> Array | None:
    """Return a view of blocks x columns x rows, or None if the blocks differ in size."""
    n_columns = block_slices[0].stop
    if n_columns * len(block_slices) != x.shape[1] or any(
        b.stop - b.start != n_columns for b in block_slices
    ):
        return None
    return x.T.reshape(len(block_slices), n_columns, len(x))


def smaller_gram(a: Array) -> Array:
    """Return a'a or aa', whichever is smaller. They have the same non-zero eigenvalues."""
    return a.T @ a if a.shape[1] <= a.shape[0] else a @ a.T


def top_eigenpairs(gram: Array, number: int) -> tuple[Array, Array]:
    """Return the largest eigenvalues of a symmetric matrix, largest first, and their vectors."""
    order = len(gram)
    number = min(number, order)
    n_found = 0
    if order <= _MAX_SERIAL_ORDER:
        values, vectors, n_found, _, _ = lapack.dsyevr(
            gram, range="I", il=order - number + 1, iu=order
        )
    if n_found < number:  # LAPACK's subset driver can also come back short in a tight cluster
        values, vectors = np.linalg.eigh(gram)
        values = values[-number:]
        vectors = vectors[:, -number:]
    largest_first = slice(number - 1, None, -1)
    return np.asarray(values[largest_first], float), np.asarray(vectors[:, largest_first], float)


def lanczos(
    product: Callable[[Array], Array], order: int, tol: float = 1e-13
) -> tuple[float, Array]:
    """Return the top eigenvalue and vector of a symmetric matrix, from its products with vectors.

    It stops once the vector's relative residual is below `tol`; the value's error is about the
    square of that. It replaces ARPACK, which tests for that only between restarts and works
    through SciPy's BLAS; see `_MAX_SERIAL_ORDER`.
    """
    basis = np.empty((min(order, _MAX_LANCZOS_STEPS), order))
    v = np.random.default_rng(0).standard_normal(order)
    while True:
        diagonal, off_diagonal = np.zeros((2, len(basis)))
        w = v
        length = norm(v)
        for k in range(len(basis)):
            basis[k] = w / length
            w = product(basis[k])
            krylov_basis = basis[: k + 1]
            for _ in range(2):  # full reorthogonalisation; twice, to remove rounding errors
                coefficients = krylov_basis @ w
                w = w - coefficients @ krylov_basis
                diagonal[k] += coefficients[k]
            off_diagonal[k] = length = norm(w)
            values, vectors, _ = lapack.dstev(diagonal[: k + 1], off_diagonal[: max(k, 1)])
            if length * abs(vectors[k, k]) <= tol * abs(values[k]) or k + 1 == order:
                return float(values[k]), vectors[:, k] @ krylov_basis
        v = vectors[:, -1] @ basis  # restart from the Ritz vector
        tol *= 2  # so that rounding cannot make it run for ever


def batched_lanczos(product: Callable[[Array], Array], number: int, order: int) -> Array:
    """Return the top eigenvalue of each of several symmetric matrices, to four digits or more.

    `product` multiplies each row of its argument by that row's matrix, so that one pass over the
    data serves them all. A top eigenvalue needs neither a stored basis nor its orthogonality.
    """
    start = np.random.default_rng(0).standard_normal(order)
    v = np.tile(start / norm(start), (number, 1))
    previous = np.zeros((number, order))
    length = np.zeros((number, 1))
    diagonals = []
    off_diagonals = []
    while True:
        w = product(v) - length * previous
        diagonals.append(np.sum(w * v, axis=1))
        w -= diagonals[-1][:, None] * v
        length = np.sqrt(np.sum(w * w, axis=1, keepdims=True))
        off_diagonals.append(length[:, 0])
        previous = v
        v = safe_divide(w, length)
        if len(diagonals) % 10 == 0:
            pairs = zip(np.transpose(diagonals), np.transpose(off_diagonals), strict=True)
            values, residuals = np.transpose([_top_tridiagonal_eigenvalue(*pair) for pair in pairs])
            if (residuals <= 1e-3 * np.abs(values)).all() or len(diagonals) >= order:
                return np.asarray(values)


def _top_tridiagonal_eigenvalue(diagonal: Array, off_diagonal: Array) -> tuple[float, float]:
    """Return the top eigenvalue of the Lanczos tridiagonal matrix, and its vector's residual."""
    values, vectors, _ = lapack.dstev(diagonal, off_diagonal[:-1])
    return values[-1], off_diagonal[-1] * abs(vectors[-1, -1])


def largest_eigenvalue(a: Array) -> float:
    """Return the largest eigenvalue of a'a."""
    if min(a.shape) <= MAX_DENSE_ORDER:
        return float(top_eigenpairs(smaller_gram(a), 1)[0][0])
    return lanczos(lambda v: a.T @ (a @ v), a.shape[1])[0]


def whitening_matrix(scores: Array) -> Array:
    """Return the upper triangular T that makes scores @ T uncorrelated, each of mean square 1.

    This is Gram-Schmidt. A column that depends linearly on the earlier ones becomes 0.
    """
    transform = np.eye(scores.shape[1])
    for h, column in enumerate(scores.T):
        transform[:, h] -= transform[:, :h] @ (column @ scores @ transform[:, :h]) / len(scores)
        length = norm(scores @ transform[:, h])
        transform[:, h] *= np.sqrt(len(scores)) / length if length > 1e-6 * norm(column) else 0.0
    return transform


def compute_masked_grams(mask: Array, x: Array) -> Array:
    """Return (n, K, K): x'x over the rows of x, (J, K), that each row of `mask`, (n, J), selects.

    `mask` holds 0 and 1. No array of J x K x K is formed.
    """
    n_columns = x.shape[1]
    columns = np.ascontiguousarray(x.T)
    grams = np.empty((len(mask), n_columns, n_columns))
    for k in range(n_columns):
        grams[:, k, k:] = grams[:, k:, k] = mask @ (columns[k] * columns[k:]).T
    return grams
