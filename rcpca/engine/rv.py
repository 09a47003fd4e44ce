"""Escoufier's RV coefficient between centred matrices, plain and adjusted for their shape.

With K = XX' for each matrix, RV is the cosine between two Ks. The diagonal of K is large and
positive whatever the data, and the more so the more columns X has, so unrelated wide matrices have
an RV near 1. The adjusted coefficient is the cosine after Székely and Rizzo's U-centring, which
drops the diagonal and centres the rest. Its numerator is unbiased, and 0 for unrelated matrices.
"""

from collections.abc import Sequence

import numpy as np

from rcpca._linalg import Array, column_squares, norm, slices


def products(xs: Sequence[Array]) -> Array:
    """Return trace(K L) for each two of the matrices, with each K scaled to a trace of 1."""
    xs = [x / (norm(x) or 1.0) for x in xs]
    widths = [x.shape[1] for x in xs]
    if len(xs) * len(xs[0]) ** 2 < max(widths) * sum(widths):  # the Ks are the smaller products
        flat = np.array([(x @ x.T).ravel() for x in xs])
        return np.asarray(flat @ flat.T)
    joined, firsts = np.hstack(xs), [place.start for place in slices(widths)]
    traces = np.array([np.add.reduceat(column_squares(x.T @ joined), firsts) for x in xs])
    return np.asarray((traces + traces.T) / 2)


def u_centred(traces: Array, n: int, diagonals: Sequence[Array] | None) -> Array:
    """Return the `products` of the U-centred Ks, from the plain ones and the Ks' diagonals.

    Without the diagonals, every row is taken to be as long as every other. NaN for 3 rows or fewer.
    """
    if n <= 3:
        return np.full_like(traces, np.nan)
    if diagonals is None:
        on_diagonal = np.full_like(traces, 1 / n)
    else:
        shares = np.array([diagonal / (diagonal.sum() or 1.0) for diagonal in diagonals])
        on_diagonal = shares @ shares.T
    centred = traces - n / (n - 2) * on_diagonal + 1 / ((n - 1) * (n - 2))
    # Nothing is left of a K that is only a diagonal, such as that of a level with one row.
    left = centred.diagonal() > 1e-10 * traces.diagonal()
    return np.where(np.outer(left, left & traces.any(axis=0)), centred, 0.0)


def cosines(inner: Array) -> Array:
    """Return the cosines that belong to a matrix of inner products; NaN where a length is 0."""
    lengths = np.sqrt(np.where(inner.diagonal() > 0, inner.diagonal(), np.nan))
    return np.asarray((inner / np.outer(lengths, lengths)).clip(-1, 1))


def with_the_rest(between: Array, lengths: Array) -> Array:
    """Return each K's cosine with the sum of the others, from their cosines and lengths."""
    inner = np.nan_to_num(between * np.outer(lengths, lengths) / (lengths.max() or 1.0) ** 2)
    found = np.full(len(inner), np.nan)
    for b in range(len(inner)):
        others = np.arange(len(inner)) != b
        squares = inner[b, b] * inner[np.ix_(others, others)].sum()
        if squares > 0 and not np.isnan(between[b, others]).all():
            found[b] = inner[b, others].sum() / np.sqrt(squares)
    return found.clip(-1, 1)
