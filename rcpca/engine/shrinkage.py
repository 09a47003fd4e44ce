"""Estimates of the shrinkage constant tau.

Every sum over pairs of variables is computed through the smaller of X'X and XX'.
"""

import numpy as np

from rcpca._linalg import Array, norm, smaller_gram, sum_of_squares


def schafer_strimmer(x: Array) -> float:
    """Return Schäfer and Strimmer's shrinkage intensity for the correlations of centred x.

    It is the sum of the estimated variances of the r_ij over the sum of their squares, for i != j.
    """
    n, n_columns = x.shape
    z = x / np.sqrt(sum_of_squares(x))  # so that r_ij is the sum over rows of z_i z_j
    squared_correlations = norm(smaller_gram(z)) ** 2 - n_columns
    if n_columns == 1 or squared_correlations <= 0:
        return 1.0
    z *= z
    # The sum of (z_i z_j)^2 over rows and i != j.
    squared_products = norm(z.sum(axis=1)) ** 2 - norm(z) ** 2
    variances = n / (n - 1) * (squared_products - squared_correlations / n)
    return float(np.clip(variances / squared_correlations, 0, 1))


def ledoit_wolf(x: Array) -> tuple[float, float]:
    """Return tau and 1 - tau such that M is proportional to Ledoit and Wolf's estimate.

    That estimate is delta mu I + (1 - delta) S, where mu is the mean variance. The two numbers are
    computed separately because in large units tau rounds to 1.
    """
    n, n_columns = x.shape
    if n_columns == 1:
        return 0.0, 1.0
    row_squares = sum_of_squares(x.T)
    mu = row_squares.sum() / (n * n_columns)
    squared_norm = norm(smaller_gram(x) / (n * mu)) ** 2  # of S / mu
    squared_distance = squared_norm - n_columns  # from S / mu to I
    sampling_variance = (np.mean((row_squares / mu) ** 2) - squared_norm) / n
    delta = 1.0
    if squared_distance > 0:
        delta = float(np.clip(sampling_variance / squared_distance, 0, 1))
    total = delta * mu + (1 - delta)
    return float(delta * mu / total), float((1 - delta) / total)
