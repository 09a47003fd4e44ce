"""Weighted statistics that several packages share. A missing value is NaN."""

import numpy as np

from rcpca._linalg import ROUNDING_TOL, Array, safe_divide

# Two rows always lie on a line, so a correlation needs three.
MIN_CORRELATION_ROWS = 3

# A standardised column whose variance on a subset of the rows is below this is constant there.
_VARIANCE_TOL = 1e-12


def compute_kish_size(sample_weight: Array) -> float:
    """Return Kish's effective sample size, for weights that sum to 1."""
    return 1 / float(sample_weight @ sample_weight)


def standardize_columns(x: Array, sample_weight: Array) -> Array:
    """Return each column with weighted mean 0 and variance 1 over its non-missing rows.

    Missing values stay NaN, and a column that is constant but for rounding becomes 0.
    """
    observed = ~np.isnan(x)
    cell_weights = sample_weight[:, None] * observed
    cell_weights = safe_divide(cell_weights, cell_weights.sum(axis=0))
    x = np.where(observed, x, 0.0)
    centred = (x - np.sum(cell_weights * x, axis=0)) * observed
    max_deviations = np.abs(centred).max(axis=0, initial=0)
    is_varying = max_deviations > ROUNDING_TOL * np.abs(x).max(axis=0, initial=0)
    # Scaling to at most 1 first keeps the squares from overflowing or underflowing.
    centred = safe_divide(centred, np.where(is_varying, max_deviations, 0))
    stds = np.sqrt(np.sum(cell_weights * centred**2, axis=0))
    return np.where(observed, safe_divide(centred, stds), np.nan)


def count_complete_pairs(x: Array, y: Array) -> Array:
    """Return, for each column of x and each of y, the number of rows that have both values."""
    counts: Array = (~np.isnan(x)).T.astype(float) @ (~np.isnan(y)).astype(float)
    return counts


def weighted_correlations(x: Array, y: Array, sample_weight: Array) -> Array:
    """Return the weighted Pearson correlation of each column of x with each column of y.

    Each pair of columns uses the rows in which both are observed, as R's "pairwise.complete.obs"
    does. The correlation is NaN if either column is constant on those rows.
    """
    if np.isnan(x).any() or np.isnan(y).any():
        return _correlate_pairwise(x, y, sample_weight)
    weights = sample_weight / sample_weight.sum()
    x = x - weights @ x
    y = y - weights @ y
    std_products = np.outer(np.sqrt(weights @ x**2), np.sqrt(weights @ y**2))
    std_products[std_products == 0] = np.nan
    correlations: Array = x.T @ (weights[:, None] * y) / std_products
    return correlations.clip(-1, 1)


def _correlate_pairwise(x: Array, y: Array, sample_weight: Array) -> Array:
    """Return the correlations from each pair's moments over its complete rows."""
    x_observed = (~np.isnan(x)).astype(float)
    y_observed = (~np.isnan(y)).astype(float)
    # Standardising first keeps E[x^2] - E[x]^2 from cancelling.
    x = np.nan_to_num(standardize_columns(x, sample_weight))
    y = np.nan_to_num(standardize_columns(y, sample_weight))
    total_weights = (x_observed.T * sample_weight) @ y_observed

    def mean_product(left: Array, right: Array) -> Array:
        return safe_divide((left.T * sample_weight) @ right, total_weights)

    x_means = mean_product(x, y_observed)
    y_means = mean_product(x_observed, y)
    x_variances = mean_product(x**2, y_observed) - x_means**2
    y_variances = mean_product(x_observed, y**2) - y_means**2
    covariances = mean_product(x, y) - x_means * y_means
    both_vary = np.minimum(x_variances, y_variances) > _VARIANCE_TOL
    std_products = np.sqrt(np.where(both_vary, x_variances * y_variances, np.nan))
    return (covariances / std_products).clip(-1, 1)
