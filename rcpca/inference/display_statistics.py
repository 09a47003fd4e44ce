"""Statistics that appear only in plots and exported reports, and in no table of a result.

They are computed here so that `rcpca.plot` and `rcpca.exporting` only display numbers.
"""

from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices, Mask, safe_divide
from rcpca._statistics import weighted_correlations
from rcpca._text import quote_label
from rcpca.data.rows import normalize_weights
from rcpca.errors import DataError
from rcpca.inference.bootstrap import compute_ellipses
from rcpca.inference.describe import correlate_with_scores, read_supplementary_variables
from rcpca.inference.held_out import HeldOutPredictions
from rcpca.inference.validate import (
    Validation,
    get_baseline_predictions,
    get_row_context,
)
from rcpca.model.metrics import evaluate_auc, evaluate_r2, evaluate_rmse
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, correlate_variables

# The 95% quantile of the chi-square distribution with 2 degrees of freedom.
_CHI2_QUANTILE = -2 * np.log(0.05)


class EllipseGeometry(NamedTuple):
    """An ellipse: its centre, the full lengths of its axes, and its angle in degrees."""

    x: float
    y: float
    width: float
    height: float
    angle: float


class RegressionMetrics(NamedTuple):
    """The root mean squared error, and R², which is None if the observed values are constant."""

    rmse: float
    r2: float | None


class RocCurve(NamedTuple):
    """The vertices of a ROC curve, from (0, 0) to (1, 1), and the area under it."""

    false_positive_rate: Array
    true_positive_rate: Array
    auc: float


def correlate_pair(points: Array, sample_weight: Array) -> float:
    """Return the weighted correlation of the two columns of `points`; 0 if one is constant."""
    r = weighted_correlations(points[:, :1], points[:, 1:], sample_weight)
    return float(np.nan_to_num(r[0, 0]))


def correlate_supplementary(
    record: FitRecord, variables: object, scores: Array
) -> dict[object, Array]:
    """Return each supplementary variable's correlations with scores of the training rows."""
    sample_weight = record.rows.sample_weight
    by_variable = {}
    for label, (values, levels) in read_supplementary_variables(variables, record.rows).items():
        is_constant = len(np.unique(values[~np.isnan(values) & (sample_weight > 0)])) < 2
        if is_constant or levels not in (None, [False, True]):
            raise DataError(
                f"the supplementary variable {quote_label(label)} is not numeric, or is constant. "
                "Exclude it."
            )
        by_variable[label] = np.nan_to_num(correlate_with_scores(values, scores, sample_weight))
    return by_variable


def correlate_with_response(record: FitRecord, values: Array, caller: str) -> Array:
    """Return the correlation of each standardised column of `values` with the response.

    The response is represented by its first variable, which must not be constant. `caller` is
    named in the error if the training data is unavailable.
    """
    response = Signature(record, np.zeros(1, np.intp)).get_standardized_values(caller)
    r, _ = correlate_variables(values, response, record.rows.sample_weight)
    return r[:, 0]


def find_highest_classes(values: Array, codes: Array, sample_weight: Array) -> Array:
    """Return, for each column of `values`, the code of the class with the highest weighted mean.

    Missing values are excluded, and so is a class in which a column is never observed.
    """
    class_weights = (codes == np.arange(codes.max() + 1)[:, None]) * sample_weight
    observed_weights = class_weights @ ~np.isnan(values)
    means = safe_divide(class_weights @ np.nan_to_num(values), observed_weights)
    return np.asarray(np.where(observed_weights > 0, means, -np.inf).argmax(axis=0))


def compute_lg(record: FitRecord, components: list[int]) -> Array:
    """Return Escofier and Pagès' Lg coefficients, blocks x components.

    Lg is the variance of a block that a component explains, over the block's largest eigenvalue.
    Both count any imputed values.
    """
    explained = record.completed_explained_variance
    if explained is None:
        explained = record.solution.explained_variance
    return explained[:-1, components] / record.partial_axes.explained_variance[:, :1]


def compute_data_ellipse(points: Array, weights: Array) -> EllipseGeometry | None:
    """Return the 95% ellipse of a bivariate normal with the points' weighted moments.

    There is none for fewer than three points of positive weight, or if one has all the weight.
    """
    if np.count_nonzero(weights) < 3 or weights.max() > (1 - 1e-12) * weights.sum():
        return None
    covariance = np.cov(points.T, aweights=weights)
    width, height, angle = compute_ellipses(covariance[None], _CHI2_QUANTILE)
    x, y = np.average(points, axis=0, weights=weights)
    return EllipseGeometry(x, y, width[0], height[0], angle[0])


def cluster_variables(values: Array, sample_weight: Array) -> tuple[Array, Indices]:
    """Cluster the standardised columns of `values`, with each row counting by its weight."""
    return cluster_rows(values.T * np.sqrt(sample_weight / sample_weight.max()))


def cluster_rows(values: Array) -> tuple[Array, Indices]:
    """Cluster standardised rows by Ward's method; return the linkage matrix and the leaf order.

    A missing value is imputed by 0, the mean.
    """
    from scipy.cluster import hierarchy  # slow to import

    if len(values) < 2:
        return np.empty((0, 4)), np.arange(len(values))
    linkage = hierarchy.linkage(np.nan_to_num(values), "ward")
    return linkage, hierarchy.leaves_list(linkage).astype(np.intp)


def compute_weighted_accuracy(observed: Indices, predicted: Indices, weights: Array) -> float:
    """Return the weighted proportion of rows whose predicted class code is the observed one."""
    return float(np.average(observed == predicted, weights=weights))


def compute_regression_metrics(
    observed: Array, predicted: Array, weights: Array
) -> RegressionMetrics:
    """Return the weighted RMSE and R² of the predictions of one variable."""
    sample_weight = normalize_weights(weights, len(observed))
    squared_errors = (predicted - observed) ** 2
    rmse = evaluate_rmse(squared_errors, sample_weight).value
    if np.ptp(observed[sample_weight > 0]) == 0:
        return RegressionMetrics(rmse, None)
    squared_deviations = (observed - sample_weight @ observed) ** 2
    r2 = evaluate_r2(squared_errors, squared_deviations, sample_weight).value
    return RegressionMetrics(rmse, r2)


def is_scored_within_subjects(validation: Validation) -> bool:
    """Return True if a validation scores only the changes of the response within subjects."""
    return "rmse" in validation.scores.index and get_row_context(validation).is_multilevel


def compute_baseline_auc(validation: Validation, column: int) -> float:
    """Return the AUC of one categorical column, from groups and covariates; at least 0.5."""
    curves = compute_roc_curves(get_baseline_predictions(validation), column)
    return max(compute_macro_auc(curves), 0.5)


def compute_roc_curves(held_out: HeldOutPredictions, column: int) -> dict[int, RocCurve]:
    """Return the one-vs-rest ROC curves of a categorical column of the response, by class code.

    Each curve is averaged over the repeats. A class whose rows have no weight has no curve.
    """
    encoding = held_out.encoding
    sample_weight = held_out.sample_weight
    true_classes = encoding.decode_levels(held_out.observed, column)
    probabilities = [repeat[:, encoding.variable_slices[column]] for repeat in held_out.predicted]
    curves = {}
    for k in np.flatnonzero(np.bincount(true_classes, sample_weight)).tolist():
        is_positive = true_classes == k
        by_repeat = [_compute_roc_curve(p[:, k], is_positive, sample_weight) for p in probabilities]
        curves[k] = _average_roc_curves(by_repeat)
    return curves


def compute_macro_auc(curves: dict[int, RocCurve]) -> float:
    """Return the unweighted mean of the classes' areas under the curve."""
    return float(np.mean([curve.auc for curve in curves.values()]))


def _compute_roc_curve(probabilities: Array, is_positive: Mask, sample_weight: Array) -> RocCurve:
    """Return the weighted ROC curve, with a vertex for each distinct probability."""
    _, ranks = np.unique(-probabilities, return_inverse=True)
    false_positives = np.append(0, np.bincount(ranks, sample_weight * ~is_positive).cumsum())
    true_positives = np.append(0, np.bincount(ranks, sample_weight * is_positive).cumsum())
    return RocCurve(
        false_positives / false_positives[-1],
        true_positives / true_positives[-1],
        evaluate_auc(probabilities, is_positive, sample_weight).value,
    )


def _average_roc_curves(curves: list[RocCurve]) -> RocCurve:
    """Average ROC curves vertically.

    Both the left and the right limit are averaged at each step, so that the area under the mean
    curve is the mean of the areas.
    """
    grid = np.unique(np.concatenate([curve.false_positive_rate for curve in curves]))
    left_limits = np.mean([np.interp(-grid, -x[::-1], y[::-1]) for x, y, _ in curves], axis=0)
    right_limits = np.mean([np.interp(grid, x, y) for x, y, _ in curves], axis=0)
    mean_auc = float(np.mean([curve.auc for curve in curves]))
    return RocCurve(grid.repeat(2), np.column_stack([left_limits, right_limits]).ravel(), mean_auc)
