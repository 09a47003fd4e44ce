"""The serial dependence of rows that are in time order."""

import numpy as np

from rcpca._linalg import Array, safe_divide, sum_of_squares

# The run length is capped so that a time series has at least this many runs.
_MIN_RUNS = 5


def compute_autocorrelation(values: Array) -> float:
    """Return the largest lag-1 autocorrelation among the columns, or 0 if none is positive."""
    x = values - values.mean(axis=0)
    return float(safe_divide(np.sum(x[1:] * x[:-1], axis=0), sum_of_squares(x)).max(initial=0))


def choose_run_length(values: Array) -> int:
    """Return the run length for a block bootstrap of the time series in the columns of `values`.

    This is the optimal length for estimating the variance of the mean of an AR(1) process
    (Politis and White, 2004), and at least the cube root of the number of rows.
    """
    n_rows = len(values)
    r = compute_autocorrelation(values)
    optimal = (n_rows * max(6 * (r / (1 - r * r)) ** 2, 1)) ** (1 / 3)
    return max(min(round(optimal), n_rows // _MIN_RUNS), 1)
