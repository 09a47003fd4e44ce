"""The tables by which an MFA is read, and those of a fit's groups. Each takes the data to make."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Mask, Positions, column_squares, columns_in, norm, ratio
from rcpca.data.blocks import Blocks
from rcpca.data.context import shares_of, weighted
from rcpca.engine import Store, new_parts, principal_axes
from rcpca.model.fitted import FittedModel


class RowViews(NamedTuple):
    """Each predictor's partial scores, predictors x rows x components, and the rows' cos^2."""

    partial: Array
    cos2: Array


class BlockAxes(NamedTuple):
    """Each block's first H principal components; NaN where it has fewer.

    Attributes
    ----------
    shares : (B, H) of the block's variance.
    correlations : (B, H, H) with the consensus' components.
    """

    shares: Array
    correlations: Array


class GroupTables(NamedTuple):
    """Within each group: loadings, groups x variables x components, and the variance explained."""

    loadings: Array
    explained: Array


def row_views(fitted: FittedModel, x: Store, covariant: Store, y: Array) -> RowViews:
    """Return the views of the rows x. The rows `covariant` have their covariances, and consensus y.

    A component's axis is the direction of its covariances with the variables, at right angles to
    the earlier axes. In a PCA, and so in an MFA, that is its weights.
    """
    places = [fitted.pipeline.column_places[b] for b in fitted.predictors]
    direct, ncomp = fitted.projection.direct.consensus, y.shape[1]
    axes = np.zeros_like(direct)
    covariances = [covariant.block(place).transposed_times(y) for place in places]
    axes[columns_in(places, len(axes))] = new_parts(np.vstack(covariances)[None])[0]
    both = [x.block(place).times(np.hstack([direct[place], axes[place]])) for place in places]
    *parts, squares = x.compute([*both, sum(x.block(place).row_squares() for place in places)])
    terms, along = np.split(np.array(parts), [ncomp], axis=2)
    return RowViews(len(places) * terms, ratio(along.sum(axis=0) ** 2, squares[:, None]).clip(0, 1))


def block_axes(fitted: FittedModel, covariant: Store, y: Array, variances: Array) -> BlockAxes:
    """Return the blocks' axes. `variances` are those of the columns, times the rows' divisor."""
    places = fitted.pipeline.column_places
    found = [principal_axes(covariant.block(place), y, y.shape[1]) for place in places]
    shares = [
        squares / variances[place].sum() for (squares, _), place in zip(found, places, strict=True)
    ]
    return BlockAxes(np.array(shares), np.array([correlations for _, correlations in found]))


def block_shares(fitted: FittedModel, loadings: Array, training: Callable[[], Blocks]) -> Array:
    """Return blocks x H x H: the products of a block's covariances with two consensus components.

    They are over the block's variance, and the components have variance 1, so a diagonal cell is
    the share that one explains. The consensus' `loadings` tell that, except of a kernel.
    """
    pipeline, spreads = fitted.pipeline, fitted.pipeline.column_sizes[0]
    if pipeline.stand_ins:
        x = training().weighted("rotate")
        y = x.times(fitted.projection.direct.consensus)
        covariances = x.transposed_times(ratio(y, np.sqrt(len(y) * column_squares(y))))
    else:
        covariances = spreads[:, None] * loadings
    relative = [covariances[place] / norm(spreads[place]) for place in pipeline.column_places]
    return np.array([each.T @ each for each in relative])


def group_tables(fitted: FittedModel, training: Blocks, codes: Positions, y: Array) -> GroupTables:
    """Return the tables within each group, whose rows are centred on the group's own means.

    No loading counts a filled cell. A variable that a group never had is no part of its variance.
    """
    weights, pipeline = training.context.weights, fitted.pipeline
    spreads = pipeline.varying_spreads
    x, variables = training.store.dense(), training.variables
    predictors = columns_in([pipeline.column_places[b] for b in fitted.predictors], x.shape[1])
    loadings, explained = [], []
    for rows in np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]):
        masses = None if weights is None else weights[rows]
        observed, measured = np.ones((len(rows), 1), dtype=bool), predictors
        if training.gaps is not None:
            observed = ~training.gaps[rows][:, pipeline.varying]
            measured = predictors & pipeline.columns_of(np.asarray(observed.any(axis=0)))
        loadings.append(_correlations(variables[rows], y[rows], observed, masses, spreads))
        columns, scores = (
            weighted(a - np.average(a, axis=0, weights=masses), masses)
            for a in (x[rows][:, measured], y[rows])
        )
        parts = column_squares(columns.T @ new_parts(scores[None])[0])
        explained.append(ratio(parts, float(column_squares(columns).sum())))
    return GroupTables(np.clip(loadings, -1, 1), np.array(explained))


def _correlations(
    x: Array, y: Array, observed: Mask, masses: Array | None, spreads: Array
) -> Array:
    """Correlate each variable with each column of y, over the rows in which it is `observed`."""
    shares = shares_of(masses, len(x))
    cells = shares[:, None] * observed
    cells = ratio(cells, cells.sum(axis=0))
    x, y = x - np.sum(cells * x, axis=0), y - shares @ y
    own = np.sqrt(np.sum(cells * x**2, axis=0))
    own[own <= 1e-9 * spreads] = 0  # a variable that is constant in the group leaves only rounding
    theirs = np.sqrt((cells.T @ y**2 - (cells.T @ y) ** 2).clip(0))
    correlations = ratio((cells * x).T @ y, own[:, None] * theirs)
    too_few = observed.sum(axis=0) < min(3, len(x))
    return np.where(too_few[:, None], np.nan, correlations)
