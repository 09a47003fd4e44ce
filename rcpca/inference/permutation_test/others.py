"""The principal components of all the blocks but one, for each block in turn.

All the blocks together are decomposed once. In that basis their covariance is a diagonal D, and
without a block it is D - C'C, where C has the block's few rows. That is quick to multiply by, so
no block needs a decomposition of its own.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from rcpca._linalg import DENSE_ORDER, ROUNDING, Array, column_squares, short_gram, top_eigenpairs

# Eigenvalues that are closer than this share count as one.
_APART = 1e-7


def leading_components(blocks: list[Array], number: int) -> Array:
    """Return the first principal components of blocks that are each directions x rows.

    They are rows too, and each has the length of its singular value.
    """
    stacked = np.concatenate(blocks)
    values, vectors = top_eigenpairs(short_gram(stacked), number)
    if len(vectors) == stacked.shape[1]:
        return np.asarray((vectors * np.sqrt(values.clip(0))).T)
    return np.ascontiguousarray(vectors.T) @ stacked


def leading_without_each(blocks: list[Array], number: int) -> Iterator[Array]:
    """Yield the same for the others of each block. There are fewer if the blocks hold fewer."""
    whole = leading_components(blocks, blocks[0].shape[1])
    values = column_squares(whole.T)
    kept = values > ROUNDING * values[0]
    values, basis = values[kept], whole[kept] / np.sqrt(values[kept])[:, None]
    for block in blocks:
        left, vectors = _top_after_removing(values, block @ basis.T, number)
        yield (vectors * np.sqrt(left.clip(0))).T @ basis


def _top_after_removing(values: Array, c: Array, number: int) -> tuple[Array, Array]:
    """Return the top eigenvalues and vectors of diag(values) - c'c, largest first."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh  # slow to import

    order = len(values)
    if order > max(DENSE_ORDER, 2 * len(c), 4 * number):
        operator = LinearOperator((order, order), lambda v: values * v - c @ v @ c, dtype=float)
        start = np.random.default_rng(0).standard_normal(order)
        with contextlib.suppress(ArpackError):
            found, vectors = eigsh(
                operator, number, which="LA", v0=start, ncv=2 * number + 10, tol=1e-9
            )
            # Lanczos can miss an eigenvalue that is there more than once.
            last = found[0] + _APART * values[0]
            if _count_above(last, values, c) == np.sum(found > last):
                return found[::-1], vectors[:, ::-1]
    return top_eigenpairs(np.diag(values) - c.T @ c, number)


def _count_above(bound: float, values: Array, c: Array) -> int:
    """Count the eigenvalues of diag(values) - c'c above a bound, by Sylvester's law of inertia."""
    complement = np.eye(len(c)) - c / (values - bound) @ c.T
    return int(np.sum(values > bound)) - int(np.sum(np.linalg.eigvalsh(complement) < 0))
