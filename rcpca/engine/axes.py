"""A block's own principal components, and how they correlate with given components."""

import numpy as np

from rcpca._linalg import DENSE_ORDER, Array, lanczos, lengths, ratio, top_eigenpairs
from rcpca.engine.stores import Store

# A Gram matrix knows nothing of a direction with less than this share of the first one's variance.
_ROUNDING = 1e-12


def principal_axes(x: Store, ys: Array, number: int) -> tuple[Array, Array]:
    """Return the first principal components' sums of squares, and their correlations with the ys.

    Each is signed to agree with the y that it follows most. One that x does not hold is NaN.
    """
    n, width = x.shape
    units = ratio(ys, lengths(ys))
    by_products = x.sparse() is not None and min(n, width) > DENSE_ORDER
    if by_products:
        squares, vectors = _by_products(x, min(number, n, width))
    else:
        squares, vectors = top_eigenpairs(x.gram(across=n < width), number)
    held = np.flatnonzero(squares > _ROUNDING * squares[0])
    if by_products or n >= width:  # the vectors are weights, and else the components themselves
        found = vectors[:, held].T @ x.transposed_times(units) / np.sqrt(squares[held, None])
    else:
        found = vectors[:, held].T @ units
    found *= np.sign(found[np.arange(len(held)), np.abs(found).argmax(axis=1)] + 1e-300)[:, None]
    sums, correlations = np.full(number, np.nan), np.full((number, ys.shape[1]), np.nan)
    sums[held], correlations[held] = squares[held], found.clip(-1, 1)
    return sums, correlations


def _by_products(x: Store, number: int) -> tuple[Array, Array]:
    """Return the top eigenvalues and vectors of x'x, one after the other."""
    squares, vectors = np.zeros(number), np.zeros((x.shape[1], number))

    def product(v: Array) -> Array:
        whole = x.transposed_times(x.times(v[:, None]))[:, 0]
        return np.asarray(whole - vectors @ (squares * (v @ vectors)))

    for k in range(number):
        squares[k], vectors[:, k] = lanczos(product, x.shape[1], 1e-10)
    return squares, vectors
