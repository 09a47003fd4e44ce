"""Statistics for interpreting a fit: partial scores, cos^2, partial axes, VIP, and group tables.

The first three are the usual aids to interpretation of multiple factor analysis (MFA). In shapes,
n is the number of rows, B that of the blocks, and H that of the components.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices, Mask, norm, safe_divide, slices_to_mask, sum_of_squares
from rcpca._statistics import MIN_CORRELATION_ROWS, weighted_correlations
from rcpca.data.blocks import Blocks
from rcpca.data.rows import centre_and_weight_rows, normalize_weights
from rcpca.engine import PerBlock, Solution, Store, correlate_principal_axes, orthonormalize
from rcpca.model.explained_variance import ObservedBlock, iter_observed_blocks
from rcpca.model.fitted import FittedModel

# Within a group, a variable whose standard deviation is below this fraction of its overall one is
# constant but for rounding.
_CONSTANT_TOL = 1e-9

# Deflation has exhausted a variable if it leaves less than this proportion of its variance.
_EXHAUSTED_TOL = 1e-12


class RowStatistics(NamedTuple):
    """Where each block puts the rows, and how well the components represent them.

    Attributes
    ----------
    partial_scores : (predictor blocks, n, H).
    cos2 : (n, H), the proportion of a row's squared norm that lies along each component's axis.
    """

    partial_scores: Array
    cos2: Array


class PartialAxes(NamedTuple):
    """Each block's first H principal components; NaN where it has fewer.

    Attributes
    ----------
    explained_variance : (B, H), as proportions of the block's variance.
    correlations : (B, H, H), with the components of the consensus.
    """

    explained_variance: Array
    correlations: Array


class GroupTables(NamedTuple):
    """Statistics within each group of rows.

    Attributes
    ----------
    loadings : (groups, variables, H).
    explained_variance : (groups, H), as proportions of the group's variance.
    """

    loadings: Array
    explained_variance: Array


def compute_row_statistics(
    fitted: FittedModel, x: Store, x_compact: Store, y_compact: Array
) -> RowStatistics:
    """Return the partial scores and the cos^2 of the rows x.

    `x_compact` is any matrix whose cross-products are proportional to the covariances of x, and
    `y_compact` is its consensus. A component's axis is the direction of its covariances with the
    variables, orthogonal to the earlier axes. In a PCA, and so in an MFA, that is its weights.
    """
    block_slices = [fitted.pipeline.column_slices[b] for b in fitted.predictor_blocks]
    weights = fitted.projection.weights.consensus
    ncomp = y_compact.shape[1]
    covariances = [x_compact.select_block(columns).rmatmat(y_compact) for columns in block_slices]
    axes = np.zeros_like(weights)
    axes[slices_to_mask(block_slices, len(axes))] = orthonormalize(np.vstack(covariances)[None])[0]

    # One pass over the data gives each block's products with the weights and with the axes.
    products = [
        x.select_block(columns).matmat(np.hstack([weights[columns], axes[columns]]))
        for columns in block_slices
    ]
    squared_norms = sum(x.select_block(columns).sum_row_squares() for columns in block_slices)
    *products, squared_norms = x.compute([*products, squared_norms])
    consensus_terms, axis_terms = np.split(np.array(products), [ncomp], axis=2)
    cos2 = safe_divide(axis_terms.sum(axis=0) ** 2, squared_norms[:, None]).clip(0, 1)
    return RowStatistics(len(block_slices) * consensus_terms, cos2)


def compute_consensus_covariances(fitted: FittedModel, solution: Solution) -> Array:
    """Return (H, H): the covariances of the consensus with its standardised components.

    The diagonal has the standard deviations. Since Y = XW, they follow from the loadings without
    a pass over the rows. That requires a fit without kernel blocks.
    """
    variable_covariances = fitted.pipeline.varying_stds[:, None] * solution.loadings.consensus
    return np.asarray(fitted.projection.weights.consensus.T @ variable_covariances)


def compute_row_contributions(consensus: Array, sample_weight: Array) -> Array:
    """Return rows x components: each row's proportion of a component's variance."""
    squares = sample_weight[:, None] * consensus**2
    return np.asarray(squares / squares.sum(axis=0))


def compute_partial_axes(
    fitted: FittedModel, x_compact: Store, y_compact: Array, sums_of_squares: Array
) -> PartialAxes:
    """Return each block's principal components, correlated with the consensus.

    `x_compact` is any matrix whose cross-products are proportional to the data's covariances,
    `y_compact` is its consensus, and `sums_of_squares` are those of its columns.
    """
    explained = []
    correlations = []
    for columns in fitted.pipeline.column_slices:
        eigenvalues, block_correlations = correlate_principal_axes(
            x_compact.select_block(columns), y_compact, y_compact.shape[1]
        )
        explained.append(eigenvalues / sums_of_squares[columns].sum())
        correlations.append(block_correlations)
    return PartialAxes(np.array(explained), np.array(correlations))


def compute_explained_variance_matrices(
    fitted: FittedModel, loadings: Array, get_training: Callable[[], Blocks]
) -> Array:
    """Return (B, H, H): for each block, C'C divided by the block's total variance.

    C holds the covariances of the block's columns with the standardised consensus components. So
    for a unit vector t, t'(C'C)t is the variance explained by that combination of the components.
    C follows from the consensus' `loadings`; only kernel blocks need the training rows.
    """
    pipeline = fitted.pipeline
    stds = pipeline.column_scales.stds
    if pipeline.has_kernels:
        x = get_training().get_weighted_store("rotate")
        y = x.matmat(fitted.projection.weights.consensus)
        covariances = x.rmatmat(safe_divide(y, np.sqrt(len(y) * sum_of_squares(y))))
    else:
        covariances = stds[:, None] * loadings
    matrices = []
    for columns in pipeline.column_slices:
        relative = covariances[columns] / norm(stds[columns])
        matrices.append(relative.T @ relative)
    return np.array(matrices)


def compute_vip(
    fitted: FittedModel,
    solution: Solution,
    taus: Sequence[float],
    response_covariances: Array | None,
) -> Array:
    """Return Wold's variable importance in the projection, for each variable of the predictors.

    The weights of a block with tau below 1 undo its variables' covariances, so they favour small
    units and collinear noise. Its variables' correlations with the response take their place.
    Without `response_covariances`, a block's inner component stands for the response's component.
    The two are proportional unless the predictors are linked to each other.
    """
    pipeline = fitted.pipeline
    weights = solution.weights.consensus.copy()
    for b in fitted.predictor_blocks:
        if taus[b] < 1:
            variables = pipeline.varying_slices[b]
            # The consensus weights are the block's weights times its coefficient in the consensus.
            squared_coefficients = safe_divide(
                sum_of_squares(weights[variables]), sum_of_squares(solution.weights.blocks[b])
            )
            if response_covariances is None:
                covariances = _derive_inner_covariances(fitted, solution, b, taus[b])
            else:
                covariances = response_covariances[variables]
            correlations = safe_divide(covariances, _compute_deflated_stds(fitted, solution, b))
            correlations = safe_divide(correlations, np.sqrt(sum_of_squares(correlations)))
            weights[variables] = correlations * np.sqrt(squared_coefficients)
    is_predictor = pipeline.schema.get_variable_mask(fitted.predictor_blocks)
    squared_weights = pipeline.insert_constants(weights)[is_predictor] ** 2
    response_explained = solution.explained_variance[0]
    importance = safe_divide(squared_weights, squared_weights.sum(axis=0)) @ response_explained
    return np.asarray(np.sqrt(importance / importance.mean()))


def compute_response_covariances(fitted: FittedModel, x: Store, scores: PerBlock) -> Array:
    """Return the covariances of the deflated predictors with the response's components, (J, H).

    x and the `scores` are of the training rows, scaled by the square roots of their weights.
    """
    pipeline = fitted.pipeline
    response = scores.blocks[0]
    is_global = fitted.model.options.deflation == "global"
    covariances = np.zeros((pipeline.n_varying, response.shape[1]))
    for b in fitted.predictor_blocks:
        # Deflating the response's component has the same effect as deflating the variables.
        basis = orthonormalize((scores.consensus if is_global else scores.blocks[b])[None])[0]
        deflated = response - basis @ np.triu(basis.T @ response, 1)
        block = x.select_block(pipeline.column_slices[b])
        covariances[pipeline.varying_slices[b]] = block.rmatmat(deflated) / len(response)
    return covariances


def _derive_inner_covariances(fitted: FittedModel, solution: Solution, b: int, tau: float) -> Array:
    """Return cov(X, z) up to a factor, for deflated block b and its inner component z.

    No data is needed. By the block update (19), it is proportional to tau w + (1 - tau) cov(X, y),
    for the block's component y = Xw, and the loadings give cov(X, y).
    """
    stds = fitted.pipeline.varying_stds[fitted.pipeline.varying_slices[b], None]
    weights = solution.weights.blocks[b]
    loadings = solution.loadings.blocks[b]
    component_stds = np.sum(weights * stds * loadings, axis=0)
    return np.asarray(tau * weights + (1 - tau) * stds * loadings * component_stds)


def _compute_deflated_stds(fitted: FittedModel, solution: Solution, b: int) -> Array:
    """Return the standard deviations of block b's variables, as deflated for each component."""
    variables = fitted.pipeline.varying_slices[b]
    loadings = solution.loadings.blocks[b]
    if fitted.model.options.deflation == "global":
        loadings = solution.loadings.consensus[variables]
    # The components on which the block is deflated are uncorrelated.
    remaining = 1 - (np.cumsum(loadings**2, axis=1) - loadings**2)
    remaining[remaining < _EXHAUSTED_TOL] = 0
    return np.asarray(fitted.pipeline.varying_stds[variables, None] * np.sqrt(remaining))


def compute_group_tables(
    fitted: FittedModel, training: Blocks, group_codes: Indices, consensus: Array
) -> GroupTables:
    """Return the loadings and the explained variance within each group, about its own means.

    Both are over the observed cells.
    """
    pipeline = fitted.pipeline
    row_weights = training.context.weights
    variables = training.dense_values
    stds = pipeline.varying_stds
    blocks = list(iter_observed_blocks(fitted, training))
    group_ends = np.bincount(group_codes).cumsum()

    loadings = []
    explained = []
    for rows in np.split(np.argsort(group_codes, kind="stable"), group_ends[:-1]):
        weights = None if row_weights is None else row_weights[rows]
        missing = None if training.missing is None else training.missing[rows][:, pipeline.varying]
        y = consensus[rows]
        loadings.append(_compute_group_loadings(variables[rows], y, missing, weights, stds))

        values = np.hstack([blocks[b].values[rows] for b in fitted.predictor_blocks])
        columns = centre_and_weight_rows(values, weights)
        basis = orthonormalize(centre_and_weight_rows(y, weights)[None])[0]
        if missing is None:
            squares = sum_of_squares(columns.T @ basis)
            explained.append(safe_divide(squares, float(sum_of_squares(columns).sum())))
        else:  # then there are no row weights
            observed = np.hstack([blocks[b].observed[rows] for b in fitted.predictor_blocks])
            group = ObservedBlock(columns, observed)
            explained.append(safe_divide(group.compute_explained_squares(basis), group.total))
    return GroupTables(np.array(loadings), np.array(explained))


def _compute_group_loadings(
    x: Array, y: Array, missing: Mask | None, weights: Array | None, overall_stds: Array
) -> Array:
    """Correlate one group's variables x with its scores y, over the non-missing values.

    A variable that is constant in the group gets 0, and one with under three values NaN.
    """
    sample_weight = normalize_weights(weights, len(x))
    observed = np.ones((len(x), 1), dtype=bool) if missing is None else ~missing
    cell_weights = sample_weight[:, None] * observed
    cell_weights = safe_divide(cell_weights, cell_weights.sum(axis=0))
    x = x - np.sum(cell_weights * x, axis=0)
    is_constant = np.sqrt(np.sum(cell_weights * x**2, axis=0)) <= _CONSTANT_TOL * overall_stds
    if missing is not None:
        x[missing] = np.nan

    loadings = np.nan_to_num(weighted_correlations(x, y, sample_weight))
    loadings[is_constant] = 0
    has_too_few = observed.sum(axis=0) < min(MIN_CORRELATION_ROWS, len(x))
    return np.where(has_too_few[:, None], np.nan, loadings)
