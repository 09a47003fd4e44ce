"""Matrix factorisations: fast ones for well-conditioned matrices, accurate ones for the rest."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rcpca._linalg import ROUNDING_TOL, Array, normalize_columns, safe_divide
from rcpca.engine.stores import Store

# A Gram matrix loses digits in proportion to its condition number. This limit keeps ten.
MAX_CONDITION = 1e6

# A unit column whose residual on the earlier columns is shorter than this is dependent on them.
_DEPENDENCE_TOL = 1e-8

# This ridge lets Cholesky pass a singular correlation matrix. A pivot is then the length of a unit
# column's residual on the earlier ones, and a column with a smaller one than this is set apart.
_RIDGE = 1e-10
_MIN_PIVOT = 1e-2


def try_cholesky(gram: Array, diagonal: Array) -> Array | None:
    """Return the upper triangular R with R'R = gram, or None if `gram` is ill conditioned.

    The matrix is first equilibrated by `diagonal`, so the columns' units do not count.
    """
    scales = np.sqrt(diagonal)
    equilibrated = gram / scales / scales[:, None]
    one_norm = max(float(np.abs(equilibrated).sum(axis=0).max()), 1.0)
    # NumPy and SciPy each bring a BLAS with its own threads, and work that alternates between the
    # two waits on the other's. So whatever runs in parallel goes through NumPy.
    try:
        upper = np.linalg.cholesky(equilibrated).T
    except np.linalg.LinAlgError:
        return None
    reciprocal_condition = lapack.dpocon(upper, one_norm)[0]
    return upper * scales if reciprocal_condition > 1 / MAX_CONDITION else None


def try_partial_cholesky(gram: Array, x: Store) -> Array | None:
    """Return a square R with R'R = X'X = gram, or None unless few columns make it ill conditioned.

    Class indicators, log-ratios and totals each add a column that depends on the earlier ones.
    Write X = [A, B] for the independent and the dependent columns, and B = A C + E for their
    regression. Then R = [[R_A, R_A C], [0, R_E]], where R_A is the Cholesky factor of A'A. The Gram
    matrix cannot resolve the residuals E, so they are computed from the rows, and factorised by QR.
    R is therefore as accurate as that of a QR of X in the directions that decide a rank.
    """
    scales = np.sqrt(gram.diagonal())
    ridged = gram / scales / scales[:, None] + _RIDGE * np.eye(len(gram))
    try:
        is_dependent = np.linalg.cholesky(ridged).diagonal() < _MIN_PIVOT
    except np.linalg.LinAlgError:
        return None
    a = np.flatnonzero(~is_dependent)
    b = np.flatnonzero(is_dependent)
    upper = try_cholesky(gram[np.ix_(a, a)], scales[a] ** 2) if 0 < len(b) <= len(a) else None
    if upper is None:
        return None

    def regress(products: Array) -> Array:
        return np.asarray(scipy.linalg.cho_solve((upper, False), products[a], check_finite=False))

    residual_weights = np.zeros((len(gram), len(b)))  # E = X @ residual_weights
    residual_weights[b] = np.eye(len(b))
    residual_weights[a] = -regress(gram[:, b])
    # One step of iterative refinement restores the digits that the normal equations lose.
    products = np.zeros_like(residual_weights)
    for tile in x.iter_tiles(transposed=False):
        products += tile.T @ (tile @ residual_weights)
    residual_weights[a] -= regress(products)
    residual_factor = np.empty((0, len(b)))
    for tile in x.iter_tiles(transposed=False):
        stacked = np.vstack([residual_factor, tile @ residual_weights])
        residual_factor = np.asarray(np.linalg.qr(stacked, "r"))

    factor = np.zeros_like(gram)
    factor[: len(a), a] = upper
    factor[: len(a), b] = -upper @ residual_weights[a]
    factor[len(a) :, b] = residual_factor
    return factor


class SVD(NamedTuple):
    """A singular value decomposition: x = left @ diag(values) @ right.T."""

    left: Array
    values: Array
    right: Array


def compute_compact_svd(x: Array, magnitudes: Array) -> SVD:
    """Return the SVD of x, truncated at its numerical rank.

    The rank is that of the columns divided by their `magnitudes`, so it does not depend on units.
    """
    left, scaled_values, right = _compute_thin_svd(x / magnitudes)
    rank = int(np.sum(scaled_values > ROUNDING_TOL * np.sqrt(len(magnitudes))))
    core = right[:, :rank] * scaled_values[:rank] * magnitudes[:, None]
    right, values, rotation = _compute_thin_svd(core)
    if rank and values[-1] < 1e-3 * values[0] * scaled_values[rank - 1] / scaled_values[0]:
        # The units have widened the range of the singular values, and only Jacobi's method computes
        # the small ones to high relative accuracy.
        values, right, rotation, work, _, _ = lapack.dgejsv(core, joba=2, jobr=0, jobp=0)
        values = values * (work[0] / work[1])
    return SVD(left[:, :rank] @ rotation, values, right)


def _compute_thin_svd(x: Array) -> SVD:
    """Return the thin SVD, by QR iteration if divide and conquer fails to converge."""
    if x.shape[0] < x.shape[1]:  # LAPACK is quicker on a tall matrix
        right, values, left = _compute_thin_svd(x.T)
        return SVD(left, values, right)
    try:
        left, values, right = np.linalg.svd(x, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(x, full_matrices=False, lapack_driver="gesvd")
    return SVD(left, values, right.T)


def orthonormalize(stack: Array) -> Array:
    """Apply Gram-Schmidt to the columns of each matrix in a stack. A dependent column becomes 0."""
    basis = normalize_columns(stack).swapaxes(1, 2)
    for h in range(1, basis.shape[1]):
        residual = basis[:, h : h + 1]
        earlier = basis[:, :h]
        for _ in range(2):  # the second pass removes the first one's rounding error
            coefficients = (earlier @ residual.swapaxes(1, 2))[..., 0]
            residual = residual - np.einsum("bki,bk->bi", earlier, coefficients)[:, None]
        norms = np.sqrt(residual @ residual.swapaxes(1, 2))
        basis[:, h : h + 1] = safe_divide(residual, np.where(norms > _DEPENDENCE_TOL, norms, 0))
    return basis.swapaxes(1, 2)


def compute_orthonormalizer(stack: Array) -> Array:
    """Return the upper triangular T with A @ T = orthonormalize(A), for each A in a stack."""
    upper = np.triu(orthonormalize(stack).swapaxes(1, 2) @ stack)
    is_independent = upper.diagonal(axis1=1, axis2=2)[:, None] != 0
    invertible = np.where(is_independent, upper, np.eye(upper.shape[1]))
    return np.asarray(np.linalg.inv(invertible) * is_independent)
