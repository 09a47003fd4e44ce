"""Matrix factorisations that are quick where that is safe, and accurate where it is not."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rcpca._linalg import ROUNDING, Array

# A Gram matrix loses digits in proportion to its condition number. This keeps ten.
_SAFE_CONDITION = 1e6
_CHUNK_CELLS = 2_000_000


def safe_cholesky(gram: Array, diagonal: Array) -> Array | None:
    """Return the upper triangle R with R'R = gram, or None where that would be inaccurate.

    The condition is judged after dividing by `diagonal`, so the columns' units do not count.
    """
    root = np.sqrt(diagonal)
    unit = gram / root / root[:, None]
    size = max(float(np.abs(unit).sum(axis=0).max()), 1.0)
    factor, failed = lapack.dpotrf(unit, clean=1)
    if failed or lapack.dpocon(factor, size)[0] < 1 / _SAFE_CONDITION:
        return None
    return np.asarray(factor * root)


def row_factor(x: Array) -> Array:
    """Return a square R with R'R = x'x, for a tall x: Cholesky where safe, else QR by chunks."""
    gram = x.T @ x
    factor = safe_cholesky(gram, np.diag(gram))
    if factor is None:
        factor = x[:0]
        step = max(_CHUNK_CELLS // x.shape[1], 2 * x.shape[1])
        for start in range(0, len(x), step):
            factor = np.asarray(np.linalg.qr(np.vstack([factor, x[start : start + step]]), "r"))
    return factor


class SingularBasis(NamedTuple):
    """x = left @ diag(values) @ right.T, without the directions that are only rounding."""

    left: Array
    values: Array
    right: Array


def singular_basis(x: Array, sizes: Array) -> SingularBasis:
    """Decompose x, judging its rank on its columns divided by `sizes`, so free of their units."""
    left, standard, right = _svd(x / sizes)
    rank = int(np.sum(standard > ROUNDING * np.sqrt(len(sizes))))
    core = right[:, :rank] * standard[:rank] * sizes[:, None]
    right, values, turn = _svd(core)
    if rank and values[-1] < 1e-3 * values[0] * standard[rank - 1] / standard[0]:
        # The units have spread the singular values, and only Jacobi keeps the small ones' digits.
        scaled, right, turn, work, _, _ = lapack.dgejsv(core, joba=2, jobr=0, jobp=0)
        values = scaled * (work[0] / work[1])
    return SingularBasis(left[:, :rank] @ turn, values, right)


def _svd(x: Array) -> SingularBasis:
    if x.shape[0] < x.shape[1]:  # LAPACK is quicker on the tall side
        right, values, left = _svd(x.T)
        return SingularBasis(left, values, right)
    try:
        left, values, right = np.linalg.svd(x, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = scipy.linalg.svd(x, full_matrices=False, lapack_driver="gesvd")
    return SingularBasis(left, values, right.T)
