"""Screening the rows: for outliers and for serial dependence."""

from collections.abc import Iterator

import numpy as np

from rcpca._distributions import beta_isf
from rcpca._linalg import Array, Indices, norm, safe_divide, top_eigenpairs
from rcpca._statistics import compute_kish_size
from rcpca._text import join_labels, join_words
from rcpca.data.blocks import Blocks
from rcpca.model.record import FitRecord
from rcpca.model.screening.counts import explain_outliers_by_depth
from rcpca.model.screening.inputs import ScreeningMessage
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model

# Outliers that dominate a consensus component

# The level of the test for one outlier. Among very few rows, one often has most of the variance.
_ALPHA = 0.01

# Each row in a group of outliers has a robust z-score above this.
_MIN_ROBUST_Z = 8

# With fewer rows than this, no group of outliers is looked for.
_MIN_ROBUST_ROWS = 12

# Scales the median absolute deviation (MAD) to estimate the standard deviation of normal data.
_MAD_TO_STD = 1.4826

# A median is estimated from about this many rows, and skewness from at most this many variables.
_N_MEDIAN_ROWS = 2000
_MAX_SKEWNESS_VARIABLES = 200

# A distribution with at least this skewness has a long tail.
_MIN_SKEWNESS = 0.5

# A component represents a categorical block if one of its indicators has a loading above this.
_MIN_CATEGORY_LOADING = 0.7

_ONE_OUTLIER_ADVICE = (
    "Check that this outlier is an individual, and not a second header, a total or an erroneous "
    "value; if it is, compare a fit without it."
)
_SEVERAL_OUTLIERS_ADVICE = (
    "Check that these outliers are individuals, and not blanks, a footer or values in another "
    "unit; if they are, compare a fit without them."
)
_SKEWNESS_ADVICE = (
    "The variables are skewed, so their largest values dominate. If those are correct, try a "
    "transform such as log(...)."
)


def check_outliers(record: FitRecord) -> Iterator[ScreeningMessage]:
    """Warn of one row, or a few, that account for most of a consensus component's variance.

    If skewed variables explain that, the message is only a note. If the depth of a library of
    counts does, the warning says so.
    """
    if _can_rule_out_outliers(record):
        return
    # Components x rows: each row's contribution to the variance, up to a constant factor.
    all_contributions = np.square(record.scores.consensus.T, order="C")
    if record.rows.weights is not None:
        all_contributions *= record.rows.sample_weight
    outlier_clauses = []
    skewness_clauses = []
    depth_clauses: dict[str, list[str]] = {}
    advice = _ONE_OUTLIER_ADVICE
    for h, contributions in enumerate(all_contributions):
        outliers = _find_outlier_group(record, h, contributions)
        if not outliers:
            outliers = _find_single_outlier(record, contributions)
        if not outliers:
            continue
        labels = join_labels(record.rows.labels[outliers], 10)
        proportion = contributions[outliers].sum() / contributions.sum()
        subject = f"row {labels} accounts" if len(outliers) == 1 else f"rows {labels} account"
        clause = f"{subject} for {proportion:.0%} of the variance of {record.component_names[h]}"
        # The tail of skewed counts also has large totals, so it is recognised first.
        if _is_skewed_tail(_sample_leading_variables(record, h), outliers):
            skewness_clauses.append(clause)
        elif depth_advice := explain_outliers_by_depth(record, outliers):
            depth_clauses.setdefault(depth_advice, []).append(clause)
        else:
            outlier_clauses.append(clause)
            if len(outliers) > 1:
                advice = _SEVERAL_OUTLIERS_ADVICE
    for depth_advice, clauses in depth_clauses.items():
        yield ScreeningMessage(f"{_join_clauses(clauses)} {depth_advice}")
    if outlier_clauses:
        yield ScreeningMessage(f"{_join_clauses(outlier_clauses)} {advice}")
    if skewness_clauses:
        text = f"{_join_clauses(skewness_clauses)} {_SKEWNESS_ADVICE}"
        yield ScreeningMessage(text, is_warning=False)


def _join_clauses(clauses: list[str]) -> str:
    """Join the first few clauses into a sentence."""
    if len(clauses) > 4:
        clauses = [*clauses[:3], f"so on for {len(clauses) - 3} more"]
    text = join_words(clauses)
    return f"{text[0].upper()}{text[1:]}."


def _can_rule_out_outliers(record: FitRecord) -> bool:
    """Return True if the columns' extremes show that no row has half of a component's variance.

    That saves the pass over streamed blocks that their scores would need.
    """
    source = record.training.source if record.training else None
    if "scores" in record.cache or record.covariance_factor is None or source is None:
        return False
    max_deviations = source.max_deviations
    if max_deviations is None:
        return False
    scaling = record.pipeline.scaling
    weights = record.fitted.projection.weights.consensus
    score_bounds = (max_deviations * scaling.factors)[scaling.varying] @ np.abs(weights)
    variances = np.sum((record.covariance_factor @ weights) ** 2, axis=0)
    return bool(np.all(score_bounds**2 <= len(record.rows) * variances / 2))


def _find_single_outlier(record: FitRecord, contributions: Array) -> list[int]:
    """Return the row, if any, that has over half of the variance and is a significant outlier."""
    largest = int(contributions.argmax())
    total = contributions.sum()
    if contributions[largest] <= total / 2:
        return []
    sample_weight = record.rows.sample_weight  # sums to 1
    effective_n = compute_kish_size(sample_weight)
    is_significant = contributions[largest] > total * _compute_critical_proportion(effective_n)
    return [largest] if is_significant else []


def _compute_critical_proportion(n: float) -> float:
    """Return the critical value of Grubbs' test, as one row's proportion of the sum of squares.

    For n centred normal scores, one row's proportion times n / (n - 1) is Beta(1 / 2, (n - 2) / 2).
    The level `_ALPHA` is divided among the n rows.
    """
    if n <= 2.5:
        return 1.0
    return beta_isf(_ALPHA / n, 0.5, (n - 2) / 2) * (n - 1) / n


def _find_outlier_group(record: FitRecord, h: int, contributions: Array) -> list[int]:
    """Return a few rows, at least two, that are extreme on component h and dominate it."""
    scores = record.scores.consensus[:, h]
    row_weights = record.rows.weights
    active_scores = scores if row_weights is None else scores[row_weights > 0]
    n = len(active_scores)
    if n < _MIN_ROBUST_ROWS:
        return []
    step = n // _N_MEDIAN_ROWS | 1  # odd, and so at least 1
    median, robust_std = _compute_median_and_mad(active_scores[::step])
    is_outlier = np.abs(scores - median) > _MIN_ROBUST_Z * robust_std
    if not is_outlier.any():
        return []
    # A row that contributes little, or has no weight, is not reported.
    is_outlier &= contributions > contributions.max() / 50
    max_outliers = max(3, min(n // 10, 10), n // 100)
    if not 2 <= np.count_nonzero(is_outlier) <= max_outliers:
        return []
    if contributions[is_outlier].sum() <= contributions.sum() / 2:
        return []
    # Sparse data has long tails. Streamed variables cannot be checked for skewness, so their
    # outliers must be well separated from the other rows.
    if not record.require_training("screening").values.size:
        distances = np.abs(scores - median)
        if distances[is_outlier].min() < 3 * distances[~is_outlier].max():
            return []
    if _is_categorical_component(record, h):  # the rows of a rare level are extreme by nature
        return []
    return np.flatnonzero(is_outlier).tolist()


def _is_categorical_component(record: FitRecord, h: int) -> bool:
    """Return True if an indicator of a categorical block has a high loading on component h."""
    loadings = np.abs(record.solution.loadings.consensus[:, h])
    encodings = record.schema.encodings.values()
    return any(
        encoding.is_categorical and loadings[columns].max() > _MIN_CATEGORY_LOADING
        for encoding, columns in zip(encodings, record.pipeline.varying_slices, strict=True)
    )


def _compute_median_and_mad(x: Array) -> tuple[float, float]:
    """Return the upper median, and the MAD scaled to estimate a standard deviation."""
    middle = len(x) // 2
    median = np.sort(x)[middle]
    return median, _MAD_TO_STD * np.sort(np.abs(x - median))[middle]


def _sample_leading_variables(record: FitRecord, h: int) -> Array:
    """Return the variable with the largest loading on component h, then a sample of its block.

    For streamed blocks, return the component's scores as the only column.
    """
    training = record.require_training("screening")
    if not training.values.size:
        return record.scores.consensus[:, [h]]
    leading = np.abs(record.solution.loadings.consensus[:, h]).argmax()
    block = next(columns for columns in record.pipeline.varying_slices if leading < columns.stop)
    step = (block.stop - block.start) // _MAX_SKEWNESS_VARIABLES + 1
    sampled = np.arange(block.start, block.stop, step)
    return training.values[:, [leading, *sampled[sampled != leading]]]


def _is_skewed_tail(x: Array, outliers: list[int]) -> bool:
    """Return True if the other rows are skewed, and the outliers are a plausible part of that tail.

    The maximum of many skewed values is extreme, and in wide data it often dominates a component.
    The first column of x is the variable with the largest loading on that component.
    """
    if x[outliers, 0].mean() < np.median(x[:, 0]):
        x = -x  # so that the outliers are in the right tail
    inliers = np.delete(x, outliers, axis=0)
    centered = inliers - inliers.mean(axis=0)
    skewness = np.mean(safe_divide(centered, centered.std(axis=0)) ** 3, axis=0)
    if max(skewness[0], np.median(skewness)) < _MIN_SKEWNESS:
        return False

    # Measure each value from its column's minimum, in units of the median excess over that. The
    # median of counts can be 0, so a tenth of the mean is a lower bound.
    minima = inliers.min(axis=0)
    excess = inliers - minima
    typical_excess = np.maximum(np.median(excess, axis=0), excess.mean(axis=0) / 10)
    relative_excess = safe_divide((x - minima).clip(0), typical_excess)
    tail_lengths = safe_divide(excess.max(axis=0), typical_excess)

    # An erroneous value is far beyond the inliers' tails, even on a log scale.
    if relative_excess[outliers, 0].max() > max(tail_lengths[0], np.median(tail_lengths)) ** 3:
        return False
    # An erroneous row is extreme in every column, and so is its mean logarithm.
    log_means = np.log(relative_excess + 0.25).mean(axis=1)
    inlier_log_means = np.delete(log_means, outliers)
    max_deviation = np.abs(log_means[outliers] - inlier_log_means.mean()).max()
    return bool(max_deviation < 5 * inlier_log_means.std())


# Dependence between rows

# Only the first rows are read, and only each block's leading principal components in them.
_MAX_DEPENDENCE_ROWS = 200
_MAX_DEPENDENCE_COMPONENTS = 10

# A block is autocorrelated if its components' median lag-1 autocorrelation exceeds this value, and
# this many standard errors of their mean.
_MIN_AUTOCORRELATION = 0.1
_MIN_AUTOCORRELATION_Z = 2.0


def check_row_independence(
    preprocessed: Blocks, model: Model, pipeline: Pipeline, strata: Indices | None = None
) -> Iterator[str]:
    """Warn of duplicate row labels, or of autocorrelation between adjacent rows in several blocks.

    This is for the analyses that assume independent rows. `strata` has each row's stratum, if the
    analysis resamples within strata; differences between strata are then ignored.
    """
    if model.options.subject or model.options.series:
        return
    labels = preprocessed.labels
    if not labels.is_unique:
        duplicates = join_labels(labels[labels.duplicated()].unique(), 3)
        yield (
            f"Several rows have the label {duplicates}. If those are from one subject they are not "
            "independent, so this analysis can give false positives. Name a column of the subjects "
            "in the spec, with subject=NAME; or else give each row a unique label."
        )
        return
    autocorrelated = _find_autocorrelated_blocks(preprocessed, model, pipeline, strata)
    # Among many blocks, two would seem autocorrelated by chance.
    if len(autocorrelated) >= max(2, len(model.blocks) / 3):
        yield (
            f"Adjacent rows are correlated in the blocks {join_labels(autocorrelated)}. That is "
            "harmless if independent rows were only sorted, as by class. If the rows depend on "
            "each other, this analysis can give false positives: in the spec, add subject=NAME for "
            "repeated measures, series=true for rows in order of time, or groups=NAME for batches."
        )


def _find_autocorrelated_blocks(
    preprocessed: Blocks, model: Model, pipeline: Pipeline, strata: Indices | None
) -> list[str]:
    """Return the blocks in which most leading principal components are autocorrelated at lag 1.

    The median is used since rows that are merely sorted are autocorrelated in only one or two.
    """
    x = preprocessed.store.to_dense()[:_MAX_DEPENDENCE_ROWS]
    codes = np.zeros(len(x), np.intp) if strata is None else strata[:_MAX_DEPENDENCE_ROWS]
    indicators = np.unique(codes)[:, None] == codes  # strata x rows
    nuisance_basis = indicators.T / np.sqrt(indicators.sum(axis=1))
    dof = len(x) - len(indicators) + 1
    autocorrelated = []
    for name, columns in zip(model.blocks, pipeline.column_slices, strict=True):
        components = _compute_residual_components(x[:, columns], nuisance_basis)
        n_components = components.shape[1]
        if n_components == 0:
            continue
        autocorrelations = np.sum(components[1:] * components[:-1], axis=0)
        median = np.quantile(autocorrelations, 0.5, method="lower")
        if median > max(_MIN_AUTOCORRELATION, _MIN_AUTOCORRELATION_Z / np.sqrt(n_components * dof)):
            autocorrelated.append(name)
        # Rows are often sorted by the response, so project it out of the blocks that follow it.
        if name == model.response:
            nuisance_basis = np.hstack([nuisance_basis, components])
    return autocorrelated


def _compute_residual_components(x: Array, nuisance_basis: Array) -> Array:
    """Return the leading left singular vectors of x, after projecting out an orthonormal basis."""
    x_norm = norm(x)
    if not x_norm:
        return x[:, :0]
    residuals = (x - nuisance_basis @ (nuisance_basis.T @ x)) / x_norm
    n_components = max(min(_MAX_DEPENDENCE_COMPONENTS, len(x) // 4, x.shape[1]), 1)
    if len(x) < x.shape[1]:
        eigenvalues, vectors = top_eigenpairs(residuals @ residuals.T, n_components)
    else:
        eigenvalues, vectors = top_eigenpairs(residuals.T @ residuals, n_components)
        vectors = residuals @ vectors / np.sqrt(eigenvalues.clip(1e-300))
    return vectors[:, eigenvalues > 1e-12]
