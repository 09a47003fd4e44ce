"""The Savitzky-Golay filter for evenly spaced points, accurate at any order of the polynomial.

SciPy's filter solves a Vandermonde system, which loses all its digits at window=201, order=7. Here
the polynomials are orthonormal on the window, by the Arnoldi process, so no system is solved.
"""

from functools import lru_cache

import numpy as np

from rcpca._linalg import Array, norm


def filter_rows(x: Array, window: int, order: int, deriv: int) -> Array:
    """Return each row smoothed, or its derivative per column.

    Each end uses the polynomial of its last window. A row that is shorter than the window gets one
    polynomial, whose order is below the row's length.
    """
    from scipy.ndimage import correlate1d  # slow to import

    window = min(window, x.shape[1])
    basis, derivatives = _make_basis(window, min(order, window - 1), deriv)
    if window == x.shape[1]:
        return x @ basis @ derivatives.T
    middle = window // 2
    filtered: Array = correlate1d(x, basis @ derivatives[middle], axis=1)
    filtered[:, :middle] = x[:, :window] @ basis @ derivatives[:middle].T
    filtered[:, x.shape[1] - middle :] = x[:, -window:] @ basis @ derivatives[middle + 1 :].T
    return filtered


def compute_noise_gain(window: int, order: int, deriv: int) -> float:
    """Return the largest factor by which the filter multiplies the standard deviation of noise."""
    with np.errstate(over="ignore", invalid="ignore"):
        _, derivatives = _make_basis(window, min(order, window - 1), deriv)
        return norm(derivatives[0])


@lru_cache(maxsize=16)
def _make_basis(window: int, order: int, deriv: int) -> tuple[Array, Array]:
    """Return orthonormal polynomials on the window, and their derivatives, as points x degrees."""
    points = np.arange(window) - (window - 1) / 2
    values = np.zeros((deriv + 1, window, order + 1))  # the polynomials, then each derivative
    values[0, :, 0] = window**-0.5
    for k in range(order):
        # The d-th derivative of t q(t) is t q^(d)(t) + d q^(d - 1)(t).
        product = points * values[:, :, k]
        product[1:] += np.arange(1, deriv + 1)[:, None] * values[:-1, :, k]
        for _ in range(2):  # twice, to remove rounding errors
            product -= values[:, :, : k + 1] @ (product[0] @ values[0, :, : k + 1])
        values[:, :, k + 1] = product / norm(product[0])
    return values[0], values[deriv]
