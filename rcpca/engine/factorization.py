"""Matrix factorisations: fast ones for well-conditioned matrices, accurate ones for the rest."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rcpca._linalg import ROUNDING_TOL, Array, normalize_columns, safe_divide

# A Gram matrix loses digits in proportion to its condition number. This limit keeps ten.
MAX_CONDITION = 1e6

# A unit column whose residual on the earlier columns is shorter than this is dependent on them.
_DEPENDENCE_TOL = 1e-8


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
