"""Testing each variable for a correlation with the consensus of the other blocks.

A variable takes no part in that consensus. So unlike its weight or its loading, this correlation is
not inflated by the number of variables, and a parametric test applies without any resampling.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._distributions import f_sf, normal_ppf
from rcpca._linalg import Array, Mask, norm, normalize_columns, safe_divide, sum_of_squares
from rcpca.data.rows import normalize_weights, weight_rows
from rcpca.engine import (
    BlockConstraint,
    Design,
    EngineData,
    EngineSettings,
    RefitError,
    Refitter,
    compute_compact_svd,
    make_rule,
)
from rcpca.inference.permutation_test.prewhitening import Observations
from rcpca.inference.permutation_test.statistics import compute_leave_one_out_components
from rcpca.inference.resampling import ResamplingPlan, SubjectPlan, TimeSeriesPlan, match_components
from rcpca.model.record import FitRecord

# A response's block scores serve as the reference if there are this many rows for each dimension.
_MIN_ROWS_PER_DIMENSION = 4

# Up to this many blocks, refitting without each is faster than one decomposition of them all.
_MAX_REFIT_BLOCKS = 10

# A component with a smaller proportion of the total variance loses its digits in a Gram matrix.
_MIN_VARIANCE_PROPORTION = 1e-6


class ReferenceScores(NamedTuple):
    """The scores against which the variables of one block are tested.

    Attributes
    ----------
    scores : (n_rows, n_components) matched to the fit's components in order and sign.
    subspace_dimension : 1 if the scores were computed without the block. Otherwise the block helped
        to choose them within a subspace of this dimension, which does not depend on the block.
    """

    scores: Array
    subspace_dimension: int = 1


class RowStructure(NamedTuple):
    """The rows' strata and units, their weights (with mean 1), and the number of covariates."""

    plan: ResamplingPlan
    weights: Array
    n_covariates: int


def compute_variable_tests(
    record: FitRecord,
    data: EngineData,
    x: Array,
    observed: Mask,
    refitter: Refitter,
    observations: Observations,
) -> tuple[Array, Array]:
    """Return the correlation and p-value of each non-constant variable: (n_variables, ncomp).

    `x` holds the preprocessed variables, and `observed` marks its values that were not imputed.
    `data` holds the same rows as the input of a fit, and `refitter` refits them.
    """
    n_observations = len(observations.rows)
    weights = normalize_weights(observations.weights, n_observations) * n_observations
    rows = RowStructure(observations.plan, weights, observations.n_covariates)
    references = _compute_references(record, data, refitter, observations.plan)
    correlations = []
    pvalues = []
    for columns, reference in zip(record.pipeline.varying_slices, references, strict=True):
        r, p = compute_correlation_tests(
            observations.transform(x[:, columns]),
            observed[observations.rows, columns],
            reference._replace(scores=observations.transform(reference.scores)),
            rows,
        )
        correlations.append(r)
        pvalues.append(p)
    return np.concatenate(correlations), np.concatenate(pvalues)


def _compute_references(
    record: FitRecord, data: EngineData, refitter: Refitter, plan: ResamplingPlan
) -> Iterator[ReferenceScores]:
    """Yield the reference scores of each block.

    Under a superblock they are the consensus of the same model without the block. For a predictor
    they are the block scores of the response, if that has a low rank. Otherwise, and where only one
    block would remain, they are the principal components of the blocks linked with this one.
    """
    settings = record.settings
    design = settings.design
    n_blocks = design.n_blocks
    consensus = record.scores.consensus
    n_rows = len(consensus)
    root_weights = weight_rows(np.ones((n_rows, 1)), record.rows.weights)

    if not design.has_superblock or n_blocks <= 2:
        settings = _to_pca_settings(settings)
    elif settings.sparse_blocks:
        refitter = Refitter(data, compress_rows=False, sparse_blocks=settings.sparse_blocks)

    response_reference = None
    if design.response is not None:
        rank = len(
            compute_compact_svd(*refitter.get_factors_and_magnitudes()[design.response]).values
        )
        if rank * _MIN_ROWS_PER_DIMENSION <= n_rows - len(plan.stratum_sizes):
            response_reference = ReferenceScores(record.scores.blocks[design.response], rank)

    precomputed: Iterable[Array | None] = [None] * n_blocks
    if n_blocks > _MAX_REFIT_BLOCKS and record.settings.is_pca:
        precomputed = _compute_pca_references(refitter, settings.ncomp)

    for b, (is_linked, scores) in enumerate(zip(design.comparable_pairs, precomputed, strict=True)):
        if response_reference is not None and b != design.response:
            yield response_reference
            continue
        if scores is None:
            linked_blocks = np.flatnonzero(is_linked).tolist()
            scores = _refit_consensus(linked_blocks, refitter, settings, n_rows)
        order, signs = match_components(consensus * root_weights, scores)
        yield ReferenceScores(safe_divide(scores[:, order] * signs, root_weights))


def _to_pca_settings(settings: EngineSettings) -> EngineSettings:
    """Return settings under which the consensus is the PCA of the concatenated blocks."""
    n_blocks = settings.design.n_blocks
    return replace(
        settings,
        constraints=(BlockConstraint(1.0),) * n_blocks,
        design=Design.star(n_blocks),
        tau_super=1.0,
        rule=make_rule(2, None),
        deflation="global",
    )


def _compute_pca_references(refitter: Refitter, ncomp: int) -> Iterator[Array | None]:
    """Yield for each block the principal components of the others; None if they are inaccurate."""
    blocks = [x.T for x, _ in refitter.get_factors_and_magnitudes()]
    min_variance = _MIN_VARIANCE_PROPORTION * sum(norm(x) ** 2 for x in blocks)
    for components in compute_leave_one_out_components(blocks, ncomp):
        is_accurate = len(components) == ncomp and norm(components[-1]) ** 2 > min_variance
        yield components.T if is_accurate else None


def _refit_consensus(
    block_numbers: list[int], refitter: Refitter, settings: EngineSettings, n_rows: int
) -> Array:
    """Return the consensus scores of a fit to some blocks, with 0 for components that they lack."""
    scores = np.zeros((n_rows, settings.ncomp))
    for ncomp in range(settings.ncomp, 0, -1):
        try:
            scores[:, :ncomp] = refitter.fit_consensus(
                block_numbers, replace(settings, ncomp=ncomp)
            )
            break
        except RefitError:
            continue
    return scores


def compute_correlation_tests(
    x: Array, observed: Mask, reference: ReferenceScores, rows: RowStructure
) -> tuple[Array, Array]:
    """Return one block's correlations within strata, and p-values: (n_variables, n_components).

    Each variable is taken on the rows in which it was `observed`. The p-value is that of Student's
    t for the correlation of normal scores, so that a single outlier in two skewed variables is not
    significant. If the reference's `subspace_dimension` is above 1 it is Scheffé's, which holds
    however the scores were chosen. Subjects and series have fewer degrees of freedom than
    independent rows. Both results are NaN for a component that the reference lacks.
    """
    # 1.0 where a value counts, and 0.0 elsewhere.
    included = (observed & (rows.weights[:, None] > 0)).astype(float)
    root_weights = np.sqrt(rows.weights)[:, None]
    x = _centre_strata(x, included, rows)
    scores = _centre_strata(reference.scores, None, rows)
    correlations = _compute_cosines(x * root_weights, included, scores * root_weights)

    x = _centre_strata(_to_normal_scores(np.where(included, x, np.nan)), included, rows)
    x = x * root_weights
    y = _centre_strata(_to_normal_scores(scores), None, rows) * root_weights
    r = _compute_cosines(x, included, y)

    rank = reference.subspace_dimension
    n_parameters = len(rows.plan.stratum_sizes) + rows.n_covariates + rank
    dof = np.maximum(included.sum(axis=0) - n_parameters, 0)[:, None]
    if isinstance(rows.plan, TimeSeriesPlan):
        dof = np.minimum(dof, (_estimate_effective_size(x, y) - n_parameters).clip(0))
    inflation = _estimate_variance_inflation(x, included, y)
    t_squared = r**2 * dof / (1 - r**2).clip(1e-15) / inflation
    pvalues = f_sf(t_squared / rank, rank, np.maximum(dof, 1))

    if isinstance(rows.plan, SubjectPlan):
        n_parameters = len(rows.plan.subject_plan.stratum_sizes) + rows.n_covariates + rank
        clustered_pvalues = _compute_clustered_pvalues(
            x, included * root_weights, y, rows.plan.rows_by_subject, n_parameters, rank
        )
        pvalues = np.maximum(pvalues, clustered_pvalues)

    has_component = scores.any(axis=0)
    return np.where(has_component, correlations, np.nan), np.where(has_component, pvalues, np.nan)


def _compute_clustered_pvalues(
    x: Array, root_weights: Array, y: Array, subjects: ResamplingPlan, n_parameters: int, rank: int
) -> Array:
    """Return cluster-robust p-values for the slopes of x on y: (n_variables, n_components).

    `root_weights` has the shape of x and is 0 where a value is missing. Both x and y are already
    multiplied by the roots of the weights. The strata of the plan `subjects` are the subjects.
    `rank` is the numerator's degrees of freedom in the F test.
    """
    t_squared = _compute_jackknife_t_squared(x, root_weights, y, subjects)
    n_subjects = np.count_nonzero(subjects.stratum_sums(root_weights.T), axis=1)[:, None]
    dof = (n_subjects - n_parameters).clip(0)
    # If a few subjects account for most of a component, the variance estimate rests on those few.
    # The Satterthwaite approximation gives their effective number.
    sums_of_squares = subjects.stratum_sums(y.T**2).T
    effective_subjects = safe_divide(
        sums_of_squares.sum(axis=0) ** 2, sum_of_squares(sums_of_squares)
    )
    dof = np.minimum(dof, effective_subjects)
    return f_sf(np.where(dof > 0, t_squared, 0.0) / rank, rank, np.maximum(dof, 1))


def _compute_jackknife_t_squared(
    x: Array, root_weights: Array, y: Array, subjects: ResamplingPlan
) -> Array:
    """Return the squared t statistic of each slope of x on y, by the cluster jackknife.

    The variance of a slope is the sum of its squared changes when each subject is left out. The
    intercept is refitted too, since one large subject can make up most of its class. The arguments
    are those of `_compute_clustered_pvalues`.
    """

    def jackknife_sum(values: Array) -> Array:
        """Sum over the rows: all of them in column 0, then all but one subject's in each other."""
        subject_sums = subjects.stratum_sums(values)
        total = subject_sums.sum(axis=1, keepdims=True)
        return np.hstack([total, total - subject_sums])

    t_squared = np.empty((x.shape[1], y.shape[1]))
    is_included = root_weights.T > 0
    sum_weights = jackknife_sum(root_weights.T**2)
    sum_x = jackknife_sum(x.T * root_weights.T)
    for h, scores in enumerate(y.T):
        sum_y = jackknife_sum(root_weights.T * scores)
        s_xy = jackknife_sum(x.T * scores) - safe_divide(sum_x * sum_y, sum_weights)
        s_yy = jackknife_sum(is_included * scores**2) - safe_divide(sum_y**2, sum_weights)
        # Without some subject, y may be constant up to rounding error. The slope is then 0.
        slopes = safe_divide(s_xy, np.where(s_yy > 1e-9 * s_yy[:, :1], s_yy, 0))
        squared_slope = slopes[:, 0] ** 2
        variance = sum_of_squares((slopes - slopes[:, :1]).T)
        t_squared[:, h] = safe_divide(squared_slope, np.maximum(variance, 1e-15 * squared_slope))
    return t_squared


def _estimate_effective_size(x: Array, y: Array) -> Array:
    """Return the effective sample size for the correlation of each series in x with each in y.

    It is 1 + 1 / the variance of the correlation (Clifford, Richardson and Hémon, 1989). That
    variance is estimated by the mean squared correlation over all circular shifts of one series.
    """
    x_periodograms = np.abs(np.fft.fft(normalize_columns(x), axis=0)) ** 2
    y_periodograms = np.abs(np.fft.fft(normalize_columns(y), axis=0)) ** 2
    return 1 + safe_divide(np.array(len(x) ** 2.0), x_periodograms.T @ y_periodograms)


def _estimate_variance_inflation(x: Array, included: Array, y: Array) -> Array:
    """Return, for each component, the factor by which heteroscedasticity inflates var(x'y).

    The factor is the ratio of a sandwich estimate of that variance to the usual estimate, and at
    least 1. It is above 1 if the rows in which y is large are noisy in every block. A row's noise
    variance is pooled over all the variables of the block, from their residuals on y.
    """
    x = normalize_columns(x)
    y = normalize_columns(y)
    factors = np.ones(y.shape[1])
    if not x.size:
        return factors
    has_values = included.any(axis=1)
    for h, scores in enumerate(y.T):
        leverage = scores**2
        residuals = (x - np.outer(scores, scores @ x)) * included
        row_variances = safe_divide(
            sum_of_squares(residuals.T), included.sum(axis=1) * (1 - leverage)
        )
        homoscedastic_variance = row_variances[has_values].mean() * np.sum(leverage[has_values])
        if homoscedastic_variance > 0:
            factors[h] = max(leverage @ row_variances / homoscedastic_variance, 1)
    return factors


def _centre_strata(x: Array, included: Array | None, rows: RowStructure) -> Array:
    """Centre each column within strata, on its `included` rows. Its other rows become 0."""
    if included is None:
        included = np.ones_like(x)
    x = np.where(included, x, 0.0)
    weights = rows.weights
    means = safe_divide(
        rows.plan.stratum_means(x.T * weights), rows.plan.stratum_means(included.T * weights)
    )
    centred = (x - means.T) * included
    # A column that is constant within every stratum leaves only rounding error.
    return np.where(sum_of_squares(centred) > 1e-20 * sum_of_squares(x), centred, 0.0)


def _compute_cosines(x: Array, included: Array, y: Array) -> Array:
    """Return the cosine of each column of x with each of y, on the rows `included` for x."""
    norms = np.sqrt(sum_of_squares(x))[:, None] * np.sqrt(included.T @ y**2)
    return safe_divide(x.T @ y, norms).clip(-1, 1)


def _to_normal_scores(x: Array) -> Array:
    """Return the van der Waerden scores of each column: the normal quantiles of rank / (n + 1)."""
    ranks = pd.DataFrame(x).rank().to_numpy()
    return normal_ppf(ranks / (1 + np.sum(~np.isnan(x), axis=0)))
