"""Matrix factorisations that are quick where that is safe, and accurate where it is not."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from rcpca._linalg import ROUNDING, Array
from rcpca.engine.stores import Store

# A Gram matrix loses digits in proportion to its condition number. This keeps ten.
SAFE_CONDITION = 1e6


def safe_cholesky(gram: Array, diagonal: Array) -> Array | None:
    """Return the upper triangle R with R'R = gram, or None where that would be inaccurate.

    The condition is judged after dividing by `diagonal`, so the columns' units do not count.
    """
    root = np.sqrt(diagonal)
    unit = gram / root / root[:, None]
    one_norm = max(float(np.abs(unit).sum(axis=0).max()), 1.0)
    # NumPy and SciPy each bring a BLAS with its own threads, and work that alternates between the
    # two waits on the other's. So whatever runs in parallel goes through NumPy.
    try:
        factor = np.linalg.cholesky(unit).T
    except np.linalg.LinAlgError:
        return None
    return factor * root if lapack.dpocon(factor, one_norm)[0] > 1 / SAFE_CONDITION else None


def row_factor(x: Store) -> Array:
    """Return a square R with R'R = X'X, for a tall X: Cholesky where safe, else QR."""
    gram = x.gram(across=False)
    factor = safe_cholesky(gram, gram.diagonal())
    return x.triangle(across=False) if factor is None else factor


class SingularBasis(NamedTuple):
    """x = left @ diag(values) @ right.T, without the directions that are only rounding."""

    left: Array
    values: Array
    right: Array


def singular_basis(x: Array, magnitudes: Array) -> SingularBasis:
    """Decompose x, judging its rank on its columns over their `magnitudes`, so free of units."""
    left, standard, right = _svd(x / magnitudes)
    rank = int(np.sum(standard > ROUNDING * np.sqrt(len(magnitudes))))
    core = right[:, :rank] * standard[:rank] * magnitudes[:, None]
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
