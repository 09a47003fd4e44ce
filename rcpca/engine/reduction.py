"""Reduction: small arrays that hold all of the data's covariances.

Block b becomes a factor F_b with X_b / sqrt(n) = U F_b V_b', for a U and V_b that keep lengths.
U shortens tall data to J rows, and V_b narrows a wide block to n columns. Neither changes the
problem, since a weight vector has the same length and gives the same covariances on both sides.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rcpca._linalg import Array, column_squares
from rcpca.engine.factors import row_factor, safe_cholesky, singular_basis


@dataclass(frozen=True)
class Factor:
    """One reduced block.

    Attributes
    ----------
    matrix : (d, k) F_b.
    sizes : (k,) what each column's rounding error is in proportion to.
    expand : takes (k, h) reduced weights to the block's (J_b, h) weights.
    """

    matrix: Array
    sizes: Array
    expand: Callable[[Array], Array] = np.asarray


@dataclass(frozen=True)
class Reduced:
    """The factors of all the blocks. `rows` is the J x J stand-in for tall data, else None."""

    n: int
    factors: list[Factor]
    rows: Array | None


def reduce(x: Array, blocks: Sequence[slice], sizes: Array) -> Reduced:
    """Reduce the centred (n, J) superblock x, whose columns were `sizes` large before centring."""
    n, width = x.shape
    if n >= 2 * width:
        rows = row_factor(x) / np.sqrt(n)
        return Reduced(n, [Factor(rows[:, b], sizes[b]) for b in blocks], rows)
    factors = [
        _narrow(x[:, b], sizes[b])
        if b.stop - b.start > n
        else Factor(x[:, b] / np.sqrt(n), sizes[b])
        for b in blocks
    ]
    return Reduced(n, factors, None)


def _narrow(x: Array, sizes: Array) -> Factor:
    n = len(x)
    gram = x @ x.T / n
    # Centring leaves the constant vector with eigenvalue 0. Give it the mean eigenvalue for the
    # factorisation, and centre the factor to take it out again.
    level = np.trace(gram) / n
    upper = safe_cholesky(gram + level / n, np.full(n, level))
    if upper is None:
        left, values, right = singular_basis(x, sizes * np.sqrt(n))
        values = values / np.sqrt(n)
        return Factor(left * values, values, lambda weights: right @ weights)

    def expand(weights: Array) -> Array:
        dual = scipy.linalg.solve_triangular(upper, weights, check_finite=False) / np.sqrt(n)
        return np.asarray((dual.T @ x).T)

    matrix = upper.T - upper.T.mean(axis=0)
    return Factor(matrix, np.sqrt(column_squares(matrix)), expand)
