"""The standard error of a score: from the rows' influence values, and a floor under that.

The influence values describe only the errors that occurred. A few rows that are all predicted well
give a standard error near 0, just when the score is most optimistic. The floor guards against that.
Its constants for the RMSE and R2 were set by simulation: see
vignettes/technical/calibration.md.
"""

import numpy as np

from rcpca._linalg import Array, Indices, safe_divide
from rcpca._statistics import compute_kish_size
from rcpca.data.rows import factorize_rows, renumber_codes
from rcpca.model.metrics import (
    BlockCorrelation,
    ClassificationMetric,
    LogLoss,
    Metric,
    OverallAccuracy,
    PredictionMetric,
    RootMeanSquaredError,
    RSquared,
)
from rcpca.model.time_series import choose_run_length

# Even an exact prediction is uncertain by the rounding error.
_EPSILON = float(np.finfo(float).eps)


def compute_std_error(influence: Array, clusters: Indices | None, is_series: bool) -> float:
    """Return a score's standard error from each row's influence; NaN for one independent unit.

    The influence is first summed within any clusters, or within runs of a time series.
    """
    n_rows = len(influence)
    if np.isnan(influence).any():
        return np.nan
    if clusters is not None:
        influence = np.asarray(np.bincount(renumber_codes(clusters), influence), float)
    elif is_series:
        n_runs = n_rows // choose_run_length(influence[:, None])
        runs = np.arange(n_rows) * n_runs // n_rows
        influence = np.asarray(np.bincount(runs, influence), float)
    if len(influence) < 2:
        return np.nan
    return float(np.sqrt(influence.var(ddof=1) * len(influence))) / n_rows


def compute_min_std_error(
    metric: Metric, value: float, sample_weight: Array, clusters: Indices | None
) -> float:
    """Return the floor under the standard error of a score, for rows that trained no fit."""
    units = _find_independent_units(metric, clusters, len(sample_weight))
    n = _count_units(units, sample_weight)
    if isinstance(metric, BlockCorrelation):
        # Normal theory for uncorrelated pairs, as if two more rows showed no correlation.
        r = value * n / (n + 2)
        return float((1 - r**2) / np.sqrt(n * np.triu(metric.pairs).sum()))
    if isinstance(metric, RootMeanSquaredError):
        # This is near the 1 / sqrt(2 n) of normal errors from 20 to 60 rows. It then falls faster,
        # because the influence values become reliable. 1 - R2 is proportional to the RMSE squared.
        relative_error = 7 / (n + 20)
        if isinstance(metric, RSquared):
            return relative_error * 2 * max(1 - value, _EPSILON)
        unit = 1.0 if metric.is_standardized else float(metric.target.scaling.stds.max())
        return relative_error * max(value, _EPSILON * unit)
    if isinstance(metric, LogLoss):
        # An error as rare as 1 in n may not have occurred. Given that probability, it costs log n.
        return float(np.log1p(n) / n)
    if isinstance(metric, ClassificationMetric) and not isinstance(metric, OverallAccuracy):
        n = _count_balanced_units(metric, units, sample_weight)
    # Agresti and Coull's standard error of a proportion, which adds two successes and two failures.
    proportion = (n * value + 2) / (n + 4)
    return float(np.sqrt(proportion * (1 - proportion) / (n + 4)))


def _find_independent_units(metric: Metric, clusters: Indices | None, n_rows: int) -> Indices:
    """Return each row's unit: its cluster if each has one value of the response, or else itself.

    The rows of a patient with one diagnosis may be all right or all wrong. Those of a study are
    not, and a few studies of many rows would otherwise never show anything.
    """
    if clusters is not None and isinstance(metric, PredictionMetric):
        cells = np.column_stack([clusters, factorize_rows(metric.observed)])
        if len(np.unique(cells, axis=0)) == len(np.unique(clusters)):
            return clusters
    return np.arange(n_rows)


def _count_units(units: Indices, weights: Array) -> float:
    """Return Kish's effective number of units, given the weights of their rows."""
    return compute_kish_size(np.bincount(units, weights) / weights.sum())


def _count_balanced_units(
    metric: ClassificationMetric, units: Indices, sample_weight: Array
) -> float:
    """Return the effective number of units when every class has the same total weight.

    For K classes of sizes n_k that is K^2 / sum(1 / n_k). It is averaged over the columns.
    """
    encoding = metric.target.encoding
    sizes = []
    for j in encoding.categories:
        classes = encoding.decode_levels(metric.observed, j)
        class_weights = np.bincount(classes, sample_weight)[classes]
        sizes.append(_count_units(units, safe_divide(sample_weight, class_weights)))
    return float(np.mean(sizes))
