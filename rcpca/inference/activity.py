"""The test of whether a rotated component is active in a block.

A component is active if it explains more of the block's variance than it would of a block that is
unrelated to it. The component was fitted to that block too, which the critical value allows for.
All the tables here are blocks x components, and all the variances are proportions of a block's.
"""

import numpy as np

from rcpca._distributions import chi2_isf, noise_eigenvalue_quantile
from rcpca._linalg import Array, Mask, safe_divide
from rcpca.inference.analysis import compute_effective_size
from rcpca.model.record import FitRecord
from rcpca.spec.options import imputes_missing

# The level of each test. It is low, as the tests are many.
_ALPHA = 0.001

# The 99% quantile of the Tracy-Widom distribution, for one test of each block's top eigenvalue.
_TRACY_WIDOM_QUANTILE = 2.02

# A component explains about 1/n of an unrelated block. It is never active below twice that.
_MIN_FACTOR = 2

# A component belongs to one block if that has this much of all the variance that it explains.
_MIN_DOMINANCE = 0.9

# Another block's noise counts with at most this proportion of a component's eigenvalue.
_MAX_NOISE_RATIO = 0.5


def find_active_blocks(record: FitRecord, products: Array, explained: Array) -> Mask:
    """Return whether each component is active in each block.

    `explained` is the variance that a component explains in a block. `products` has each block's
    matrix of `FitRecord.explained_variance_matrices`, in the rotated components.
    """
    rows = record.rows
    is_counted = rows.sample_weight > 0
    effective_size, dof_used = compute_effective_size(record, record.scores.consensus, is_counted)
    n = max(effective_size - dof_used, 1)
    observed, density = _compute_observed_proportions(record)
    block_sizes = np.array(record.pipeline.column_block_sizes)

    noise_variance, n_dimensions = _estimate_noise(explained, block_sizes)
    block_weights = _compute_block_weights(record, explained, noise_variance)
    influence = _compute_influence(noise_variance * block_weights, n_dimensions / (n * observed))
    independent = _compute_independent_critical_values(products, explained, block_sizes, n)
    independent /= observed * density
    fitted = independent / np.maximum((1 - influence).clip(0) ** 2, independent)
    if record.completed_explained_variance is None:
        # An earlier release counted imputed rows, which repeat a chance association without noise.
        fitted /= observed + (1 - observed) * fitted
    # No component explains more of the noise than its first principal component does.
    top_eigenvalue = noise_eigenvalue_quantile(n * observed, n_dimensions, _TRACY_WIDOM_QUANTILE)
    largest = noise_variance * top_eigenvalue / density
    critical_values = np.minimum(fitted, np.maximum(largest, independent))

    passes = explained > np.maximum(critical_values, _MIN_FACTOR / is_counted.sum())
    # A block in large units makes a component nearly alone, so its own test has no power. If
    # another block follows that component, the two are related.
    passes |= (block_weights * explained > _MIN_DOMINANCE) & passes.any(axis=0)
    # A component that passes in only one block may be made of noise, so it must beat all of that.
    is_shared = passes.sum(axis=0) > 1
    return np.asarray(passes & (is_shared | (explained > largest) | (block_weights == 0)))


def _compute_observed_proportions(record: FitRecord) -> tuple[Array, Array]:
    """Return blocks x 1: the proportion of rows that have a block, and of their cells observed.

    A chance explained variance is inversely proportional to both.
    """
    rows = record.rows
    cells = np.ones(len(record.model.blocks))
    if rows.missing_counts is not None and imputes_missing(record.model.options.na):
        for b, (name, encoding) in enumerate(record.schema.encodings.items()):
            n_missing = rows.missing_counts.n_missing_by_block.get(name, 0)
            cells[b] -= n_missing / max(len(rows) * len(encoding.columns), 1)
    cells = cells.clip(1 / len(rows))
    has_block = 1.0 if rows.observed_blocks is None else rows.observed_blocks.mean(axis=0)
    observed = np.maximum(has_block, cells)
    return observed[:, None], (cells / observed)[:, None]


def _compute_block_weights(record: FitRecord, explained: Array, noise_variance: Array) -> Array:
    """Return the factors that turn a block's variance into a proportion of the eigenvalue L.

    A block's tau shrinks a direction of variance v to v / (tau + (1 - tau) v). The stationary
    equation (17) then multiplies the block by its inner weight over its covariance. That is 1 for
    m = 2, but favours noise for a smaller m and in the schemes of Table 3. A greater m counts
    as 2, which is conservative. A response is no part of the consensus, so its factor is 0.
    """
    stds = record.pipeline.column_scales.stds
    weights = np.zeros_like(explained)
    for b in record.fitted.predictor_blocks:
        total = np.sum(stds[record.pipeline.column_slices[b]] ** 2)
        variances = total * np.maximum(explained[b], noise_variance[b])
        tau = record.settings.taus[b]
        weights[b] = safe_divide(np.full_like(variances, total), tau + (1 - tau) * variances)
    rule = record.settings.rule
    if rule.m < 2 or np.isnan(rule.m):
        covariances = np.sqrt(weights * explained.clip(0))
        score_stds = np.sqrt(weights * np.maximum(explained, noise_variance))
        for h in range(explained.shape[1]):
            inner_weights = rule.compute_inner_weights(covariances[:, h], score_stds[:, [h]])
            weights[:, h] *= safe_divide(inner_weights, covariances[:, h])
    return safe_divide(weights, np.sum(weights * explained, axis=0))


def _compute_influence(noise_ratios: Array, aspect_ratios: Array) -> Array:
    """Return each h for which the fit multiplies a block's chance correlation by 1 / (1 - h).

    A component is an eigenvector of eigenvalue L, and for noise of eigenvalue l alone, h is l / L.
    These are the `noise_ratios`. Noise of p dimensions in n rows, as in `aspect_ratios`, has
    eigenvalues that are greater by 1 + p / n when weighted by themselves. It also overlaps the
    noise of each other block, in the proportion p / n of that block, which amplifies it in turn.
    """
    ratios = noise_ratios.clip(max=_MAX_NOISE_RATIO)
    overlaps = aspect_ratios * ratios / (1 - ratios)
    other_overlaps: Array = overlaps.sum(axis=0) - overlaps
    return noise_ratios * (1 + aspect_ratios + other_overlaps)


def _estimate_noise(explained: Array, block_sizes: Array) -> tuple[Array, Array]:
    """Return the mean eigenvalue and the dimension of the noise under each null hypothesis.

    The noise is what is left of a block by the components that explain more of it than this one.
    """
    is_stronger = explained[:, None, :] > explained[:, :, None]
    residual = 1 - np.sum(is_stronger * explained[:, None, :], axis=2)
    n_dimensions = np.maximum(block_sizes[:, None] - is_stronger.sum(axis=2), 1)
    return residual.clip(0) / n_dimensions, n_dimensions


def _compute_independent_critical_values(
    products: Array, explained: Array, block_sizes: Array, n: float
) -> Array:
    """Return blocks x 1: the critical values for a component that was not fitted to the block.

    Its explained variance is a sum of chi-squares, weighted by the block's eigenvalues, over n. The
    Satterthwaite approximation replaces the sum by one chi-square, which has few degrees of freedom
    if the block is narrow or has a strong factor. The variance that the components leave
    unexplained is assumed to be isotropic.
    """
    unexplained = 1 - explained.sum(axis=1)
    sum_squared_eigenvalues = np.sum(products**2, axis=(1, 2)) + unexplained**2 / block_sizes
    dof = np.minimum(1 / sum_squared_eigenvalues, block_sizes)
    return np.asarray(chi2_isf(_ALPHA, dof) / dof / n)[:, None]
