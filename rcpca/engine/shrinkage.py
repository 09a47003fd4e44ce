"""Estimates of tau. Every sum over pairs of variables is taken through the smaller Gram matrix."""

import numpy as np

from rcpca._linalg import Array, column_squares, norm, short_gram


def schafer_strimmer(x: Array) -> float:
    """Return Schäfer and Strimmer's shrinkage intensity for the correlations of centred x."""
    n, width = x.shape
    z = x / np.sqrt(column_squares(x))  # so that r_ij is the sum over rows of z_i z_j
    correlations = norm(short_gram(z)) ** 2 - width
    if width == 1 or correlations <= 0:
        return 1.0
    z *= z
    products = norm(z.sum(axis=1)) ** 2 - norm(z) ** 2  # sum of (z_i z_j)^2 over rows and i != j
    variances = n / (n - 1) * (products - correlations / n)
    return float(np.clip(variances / correlations, 0, 1))


def ledoit_wolf(x: Array) -> tuple[float, float]:
    """Return tau and 1 - tau such that M is proportional to Ledoit and Wolf's estimate.

    That estimate is delta mu I + (1 - delta) S, where mu is the mean variance. The two numbers are
    computed apart because in large units tau rounds to 1.
    """
    n, width = x.shape
    row_squares = column_squares(x.T)
    mu = row_squares.sum() / (n * width)
    squares = norm(short_gram(x) / (n * mu)) ** 2
    distance = squares - width
    noise = (np.mean((row_squares / mu) ** 2) - squares) / n
    if width == 1:
        return 0.0, 1.0
    delta = float(np.clip(noise / distance, 0, 1)) if distance > 0 else 1.0
    total = delta * mu + (1 - delta)
    return float(delta * mu / total), float((1 - delta) / total)
