"""Prewhitening: a time series is tested on its AR(1) innovations, x[t] - phi x[t - 1].

Slow series have few effectively independent rows, so they correlate strongly by chance, and a test
of their levels has little power. Their innovations are nearly independent. A linear filter leaves
unrelated series unrelated, and the shifts of the null model allow for any autocorrelation that
remains, so the AR(1) model need not be right.

All blocks have the same filter. A shared factor then stays one factor, and the covariates and the
strata need to be filtered only once, as in a Cochrane-Orcutt regression.

Filtering does harm if a random gain multiplies each row of several blocks, as a dilution or a lamp
does. The innovations are then mostly the change of gain times the level, and agree whenever the
levels correlate by chance. Such series are tested unfiltered.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import (
    Array,
    Indices,
    Mask,
    norm_by_row,
    normalize_columns,
    safe_divide,
    sum_of_squares,
)
from rcpca.data.rows import centre_and_weight_rows, weight_rows
from rcpca.engine import EngineData, InMemoryStore, compute_compact_svd
from rcpca.inference.resampling import ResamplingPlan, TimeSeriesPlan
from rcpca.model.record import FitRecord

# A column that keeps less than this proportion of its sum of squares is only rounding error.
_MIN_RESIDUAL_PROPORTION = 1e-20

# The critical value of the one-sided test for a common gain, at the 5% level.
_MAX_GAIN_Z = 1.645

# Beside values of up to 1, a change in norm beyond this many decimals is rounding error.
_NORM_DECIMALS = 10

# A series is not filtered if that would leave fewer innovations than this, besides the covariates.
_MIN_INNOVATIONS = 5


@dataclass(frozen=True)
class Observations:
    """What the tests take as their observations: here, the rows of the fit as they are.

    Attributes
    ----------
    rows : (n,) the position of each observation among the rows of the fit.
    plan : the observations' strata and resampling units.
    weights : (n,) their weights, or None.
    covariates : (n, n_covariates) the directions that do not count as shared, besides the strata.
    n_covariates : the degrees of freedom that those use.
    autocorrelation : the coefficient phi of the filter; 0 if there is none.
    """

    rows: Indices
    plan: ResamplingPlan
    weights: Array | None
    covariates: Array
    n_covariates: int
    autocorrelation: float

    def transform(self, x: Array) -> Array:
        """Return the observations of x, which has the rows of the fit. Neither is weighted."""
        return x

    def transform_weighted(self, x: Array) -> Array:
        """Return the weighted observations of x, which has the weighted rows of the fit."""
        return x


@dataclass(frozen=True)
class Innovations(Observations):
    """The AR(1) innovations of a series as observations.

    Attributes
    ----------
    predecessors : (n_rows,) the row before each row of the fit; itself if there is none.
    row_weights : (n_rows,) the weights of the rows of the fit, or None.
    """

    predecessors: Indices
    row_weights: Array | None

    def transform(self, x: Array) -> Array:
        """Filter x, and return its residuals on a constant and the filtered covariates."""
        filtered = x[self.rows] - self.autocorrelation * x[self.predecessors[self.rows]]
        root_weights = weight_rows(np.ones((len(self.rows), 1)), self.weights)
        fitted = self._nuisance_basis @ (self._nuisance_basis.T @ (filtered * root_weights))
        residuals = filtered - fitted / root_weights
        varies = sum_of_squares(residuals) > _MIN_RESIDUAL_PROPORTION * sum_of_squares(x)
        return np.where(varies, residuals, 0.0)

    def transform_weighted(self, x: Array) -> Array:
        return weight_rows(self.transform(unweight_rows(x, self.row_weights)), self.weights)

    def forecast_missing(self, x: Array, observed: Mask) -> Array:
        """Replace each value that was not observed by its forecast, so that its innovation is 0.

        Any other imputation leaves a jump in proportion to the level of the series. Blocks that
        lack values at the same times would then seem to agree.
        """
        x = x.copy()
        for row, previous in enumerate(self.predecessors):
            x[row] = np.where(observed[row], x[row], self.autocorrelation * x[previous])
        return x

    def forecast_missing_columns(self, data: EngineData, observed: Mask) -> EngineData:
        """Return the input of a fit with its missing values replaced by their forecasts."""
        x = self.forecast_missing(unweight_rows(data.x.to_dense(), self.row_weights), observed)
        x = centre_and_weight_rows(x, self.row_weights)
        return replace(data, x=InMemoryStore(x), stds=np.sqrt(sum_of_squares(x) / len(x)))

    @cached_property
    def _nuisance_basis(self) -> Array:
        """An orthonormal basis of the weighted constant and covariates."""
        design = np.hstack([np.ones((len(self.rows), 1)), self.covariates])
        return compute_column_basis(weight_rows(design, self.weights))


def compute_column_basis(x: Array, reference: Array | None = None) -> Array:
    """Return an orthonormal basis of the columns of x.

    A column counts as 0 if it is negligible beside the same column of `reference`, or else of x.
    """
    norms = np.sqrt(sum_of_squares(x if reference is None else reference)).clip(1e-300)
    # The factor raises the rank tolerance well above the rounding error of earlier projections.
    return compute_compact_svd(x, 1e4 * norms).left


def make_observations(
    record: FitRecord, plan: ResamplingPlan, data: EngineData, observed: Mask
) -> Observations:
    """Return the innovations of a series that prewhitening suits, and otherwise the rows.

    `data` is the input of the fit, and `observed` marks its values that were not imputed.
    """
    n_rows = len(record.rows)
    weights = record.rows.weights
    covariates = record.require_training("permutation_test").context.covariates
    if covariates is None:
        covariates = np.empty((n_rows, 0))
    covariates = covariates - record.rows.sample_weight @ covariates
    # Preprocessing uses one degree of freedom for each group's mean, and one for each covariate.
    n_covariates = record.pipeline.dof_used - len(record.schema.group_labels or [None])
    unfiltered = Observations(np.arange(n_rows), plan, weights, covariates, n_covariates, 0.0)
    if not isinstance(plan, TimeSeriesPlan):
        return unfiltered

    has_weight = record.rows.sample_weight > 0
    included = observed & has_weight[:, None]
    predecessors = _find_predecessors(plan, has_weight)
    # A row says nothing of agreement unless two blocks have values in it.
    n_blocks_present = sum(included[:, columns].any(axis=1) for columns in data.block_slices)
    rows = np.flatnonzero((predecessors != np.arange(n_rows)) & (n_blocks_present >= 2))

    x = unweight_rows(data.x.to_dense(), weights)
    autocorrelations = [
        _estimate_autocorrelation(x[:, columns], included[:, columns], plan, predecessors)
        for columns in data.block_slices
    ]
    # A stronger filter than either block of a pair needs would amplify that block's noise.
    is_linked = record.settings.design.comparable_pairs
    phi = min(float(np.minimum.outer(autocorrelations, autocorrelations)[is_linked].max()), 1.0)
    # The first stratum needs no indicator, because the innovations are centred.
    indicators = plan.strata[:, None] == np.arange(1, len(plan.stratum_sizes))
    design = np.hstack([covariates, indicators])
    if phi <= 0 or len(rows) < design.shape[1] + _MIN_INNOVATIONS:
        return unfiltered

    innovations = Innovations(
        rows=rows,
        plan=TimeSeriesPlan(np.zeros(len(rows), np.intp)),
        weights=None if weights is None else weights[rows],
        covariates=design[rows] - phi * design[predecessors[rows]],
        n_covariates=n_covariates + indicators.shape[1],
        autocorrelation=phi,
        predecessors=predecessors,
        row_weights=weights,
    )
    if not observed.all():
        x = innovations.forecast_missing(x, observed)
    changes = [_compute_norm_changes(x[:, columns], innovations) for columns in data.block_slices]
    return unfiltered if _has_common_gain(np.transpose(changes), is_linked) else innovations


def unweight_rows(x: Array, weights: Array | None) -> Array:
    """Undo `weight_rows`. A row of weight 0 stays 0."""
    return safe_divide(x, weight_rows(np.ones((len(x), 1)), weights))


def _find_predecessors(plan: TimeSeriesPlan, has_weight: Mask) -> Indices:
    """Return the row before each row in its segment, or itself. Rows of weight 0 are skipped."""
    predecessors = np.arange(len(has_weight))
    for segment in plan.segments:
        rows = segment[has_weight[segment]]
        predecessors[rows[1:]] = rows[:-1]
    return predecessors


def _estimate_autocorrelation(
    x: Array, included: Mask, plan: ResamplingPlan, predecessors: Indices
) -> float:
    """Return a block's AR(1) coefficient within the strata, pooled over its `included` values."""
    x = safe_divide(x * included, np.abs(x).max())  # so that the squares cannot overflow
    means = safe_divide(plan.stratum_means(x.T), plan.stratum_means(included.T.astype(float)))
    centred = (x - means.T) * included
    rows = np.flatnonzero(predecessors != np.arange(len(x)))
    previous = centred[predecessors[rows]] * included[rows]
    if not previous.any():
        return 0.0
    slope = np.sum(centred[rows] * previous) / np.sum(previous**2)
    # Centring biases the slope by about -(1 + 3 phi) / n (Kendall's approximation).
    return float(slope + (1 + 3 * slope) / (len(rows) + 1))


def _compute_norm_changes(x: Array, innovations: Innovations) -> Array:
    """Return how the norm of a block's row changes at each step, apart from its main direction.

    That direction is left out because a shared factor also changes the norms of several blocks.
    """
    rows = innovations.rows
    previous_rows = innovations.predecessors[rows]
    x = safe_divide(x, np.abs(x).max())
    direction = np.linalg.svd(x[rows] - x[previous_rows], full_matrices=False)[2][0]
    norms = norm_by_row(x - np.outer(x @ direction, direction))
    return np.round(norms[rows] - norms[previous_rows], _NORM_DECIMALS)


def _has_common_gain(changes: Array, is_linked: Mask) -> bool:
    """Return True if a rise in the norm of one block tends to precede a fall in a linked block.

    A gain leaves that trace since it lasts for one row. `changes` has a column for each block.
    """
    ranks = pd.DataFrame(changes).rank().to_numpy()
    ranks = normalize_columns(ranks - ranks.mean(axis=0))
    lagged_correlations = (ranks[1:].T @ ranks[:-1])[is_linked]
    z = -lagged_correlations.sum() * np.sqrt(len(ranks) / len(lagged_correlations))
    return bool(z > _MAX_GAIN_Z)
