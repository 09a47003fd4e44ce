"""The step of na=model, which imputes from a group factor analysis fitted by variational Bayes.

The model of a standardised cell is x_ij = intercept_j + w_j'z_i + e_ij. The factor scores z_i have
variance 1, and each variable has its own noise variance. A block's loadings on a factor have a
normal prior whose variance is estimated, and tends to 0 where the block lacks the factor (automatic
relevance determination). To choose the rank, factors are added while the residuals show more than
noise, and a factor that all blocks lack is pruned. Nothing is random, so the result does not depend
on the order of the rows.

Klami, Virtanen, Leppäaho and Kaski (2015). Group factor analysis. IEEE Transactions on Neural
Networks and Learning Systems 26, 2136-2147.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices, Mask, make_slices, norm, smaller_gram, sum_of_squares
from rcpca._memory import require_memory
from rcpca._stored import ArrayEntry, Attribute, Entry
from rcpca._text import pluralize
from rcpca.data.schema import Schema
from rcpca.engine import compute_sweep_rotation, iter_row_chunks
from rcpca.preprocess.imputation import Imputation, standardize_observed
from rcpca.spec.model import Model

_MAX_RANK = 30
_MAX_ITER = 500

# The tolerances for the root mean square change of the fitted cells, in standard deviations: before
# each search for more factors, and at the end.
_COARSE_TOL = 3e-3
_FINAL_TOL = 3e-4

# A factor is pruned once the data determine less than this proportion of its variance.
_MIN_RELIABILITY = 0.05

# The prior of a noise variance counts as this many cells with the block's mean noise variance, so
# that no noise variance can vanish. That mean is taken to be at least `_MIN_PRIOR_NOISE`.
_NOISE_PRIOR_CELLS = 2
_MIN_PRIOR_NOISE = 0.01

# Coordinate updates rotate the factors very slowly, so every few iterations rotate them explicitly.
_ROTATION_INTERVAL = 3

# The 1% critical value of the Tracy-Widom distribution, rounded.
_TRACY_WIDOM_CRITICAL = 2

# Smaller eigenvalues of the residuals are rounding error.
_EIGENVALUE_TOL = 1e-9

# Row sums whose range is below this many standard deviations count as constant.
_CONSTANT_SUM_TOL = 1e-6

# The number of (variables, factors, factors) arrays that an iteration holds at once.
_N_WORK_ARRAYS = 7


@dataclass(frozen=True)
class FactorModel(Imputation):
    """The fitted factor model, in the form of an `Imputation`.

    `scales` are the standard deviations of the noise, so `noise_variance` is 1. In those units,
    `loading_variances` are the posterior variances of the `loadings`.
    """

    loading_variances: Array = field(kw_only=True)

    name = "factor model"
    stored: ClassVar[Mapping[str, Entry]] = {
        **Imputation.stored,
        "factors": Attribute("loadings", ArrayEntry("J", "rank")),
        "doubts": Attribute("loading_variances", ArrayEntry("J", "rank")),
    }

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return "na=model" if model.options.na == "model" else None

    @classmethod
    def from_means(cls, means: Array, scales: Array) -> Self:
        no_factors = np.zeros((len(means), 0))
        return cls(means, scales, no_factors, 1.0, loading_variances=no_factors)

    @classmethod
    def fit_array(
        cls,
        x: Array,
        schema: Schema,
        dof_used: int,
        rank: int | None = None,
        n_response_columns: int = 0,
    ) -> Self:
        """Fit the factor model to x, which has NaN for missing cells. `rank` is an upper limit."""
        means, stds, z, missing = standardize_observed(x, n_response_columns)
        varying = stds > 0
        if varying.sum() < 2 or rank == 0:
            return cls.from_means(means, stds)
        n_rows, n_variables = x.shape
        max_rank = min(rank or _MAX_RANK, max(n_rows - dof_used - 1, 1), z.shape[1] - 1)
        block_sizes = np.array([varying[block_slice].sum() for block_slice in schema.block_slices])
        fit = _fit_group_factors(z, missing, block_sizes[block_sizes > 0], max_rank, dof_used)
        n_factors = fit.loadings.shape[1]

        # Each row holds a variable's mean and then its loadings, in the variable's original unit.
        coefficients = np.zeros((n_variables, 1 + n_factors))
        coefficients[varying] = stds[varying, None] * np.column_stack(
            [fit.intercepts, fit.loadings]
        )
        coefficients[:, 0] += means
        noise_stds = stds.copy()
        noise_stds[varying] *= np.sqrt(fit.noise_variances)

        # Enforce each sum constraint, by correcting the variables in proportion to their noise.
        for variables, total in _find_constant_sums(x, schema, stds):
            excess = coefficients[variables].sum(axis=0)
            excess[0] -= total
            variances = (noise_stds[variables] / noise_stds[variables].max()) ** 2
            coefficients[variables] -= np.outer(variances / variances.sum(), excess)

        loadings = np.zeros((n_variables, n_factors))
        loadings[varying] = coefficients[varying, 1:] / noise_stds[varying, None]
        loading_variances = np.zeros((n_variables, n_factors))
        loading_variances[varying] = fit.loading_variances / fit.noise_variances[:, None]
        return cls(
            means=coefficients[:, 0].copy(),
            scales=noise_stds,
            loadings=loadings,
            noise_variance=1.0,
            converged=fit.converged,
            loading_variances=loading_variances,
        )

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        if self.rank:
            yield "Missing values", f"imputed by a model of {pluralize(self.rank, 'factor')}"
        else:
            yield "Missing values", "imputed by means, as the model found no factor"

    def compute_penalty(self, missing: Mask) -> Array:
        """Return a penalty per row, which grows with the uncertainty of its observed loadings."""
        diagonals = 1 + ~missing @ self.loading_variances
        return np.asarray(diagonals[:, None] * np.eye(self.rank))


def _find_constant_sums(x: Array, schema: Schema, stds: Array) -> Iterator[tuple[slice, float]]:
    """Yield each slice of variables with the same sum in every complete row, and that sum.

    Examples are the indicators of a categorical column, and a composition. Imputed rows must keep
    the sum, or the block would gain a dimension that only they have.
    """
    for encoding, block in zip(schema.encodings.values(), schema.block_slices, strict=True):
        candidates = []
        for j in encoding.categories:
            indicators = encoding.variable_slices[j]
            candidates.append(slice(block.start + indicators.start, block.start + indicators.stop))
        candidates.append(block)
        for variables in candidates:
            sums = x[:, variables].sum(axis=1)
            sums = sums[~np.isnan(sums)]
            if len(sums) > 2 and np.ptp(sums) < _CONSTANT_SUM_TOL * stds[variables].max(initial=0):
                yield variables, float(sums.mean())


@dataclass(frozen=True)
class _FactorData:
    """The data of a group factor analysis, of n rows and J standardised variables.

    Attributes
    ----------
    values : (n, J) with 0 in missing cells.
    observed : (n, J) 1 in observed cells, and 0 in missing cells.
    block_sizes : the number of variables in each block.
    row_weight : the weight of a row in the likelihood. It is below 1, to account for the degrees
        of freedom used by the means and any adjustment.
    """

    values: Array
    observed: Array
    block_sizes: Indices
    row_weight: float

    @cached_property
    def n_observed(self) -> Array:
        """The number of observed cells of each variable."""
        return np.asarray(self.observed.sum(axis=0))

    @property
    def block_starts(self) -> Indices:
        """The position of each block's first variable."""
        return np.asarray(self.block_sizes.cumsum() - self.block_sizes)


@dataclass(frozen=True)
class _VariationalState:
    """The estimates that pass from one iteration to the next, for K factors.

    Attributes
    ----------
    scores : (n, K) the posterior means of the factor scores z.
    score_moments : (J, K, K) the sum of E[zz'] over the rows in which each variable is observed.
    mean_squares : (K,) the mean of E[z^2] over all rows.
    prior_variances : (blocks, K) of the loadings.
    intercepts, noise_variances : (J,).
    fitted : (n, J) the scores times the loadings.
    """

    scores: Array
    score_moments: Array
    mean_squares: Array
    prior_variances: Array
    intercepts: Array
    noise_variances: Array
    fitted: Array

    @property
    def rank(self) -> int:
        return len(self.mean_squares)


class _GroupFactorFit(NamedTuple):
    """The estimates for each standardised variable. `loading_variances` are posterior variances."""

    intercepts: Array
    loadings: Array
    loading_variances: Array
    noise_variances: Array
    converged: bool


def _fit_group_factors(
    values: Array, missing: Mask, block_sizes: Indices, max_rank: int, dof_used: int
) -> _GroupFactorFit:
    """Fit a group factor analysis to standardised values, which are 0 in missing cells."""
    n_rows, n_variables = values.shape
    row_weight = max(n_rows - dof_used, 1) / n_rows
    data = _FactorData(values, (~missing).astype(float), block_sizes, row_weight)
    state = _VariationalState(
        scores=np.zeros((n_rows, 0)),
        score_moments=np.zeros((n_variables, 0, 0)),
        mean_squares=np.zeros(0),
        prior_variances=np.zeros((len(block_sizes), 0)),
        intercepts=np.zeros(n_variables),
        noise_variances=np.ones(n_variables),
        fitted=np.zeros_like(values),
    )
    while state.rank < max_rank:
        previous_rank = state.rank
        candidates = _propose_factors(data, state)[:, : max_rank - previous_rank]
        if not candidates.size:
            break
        state, _ = _iterate(data, _add_factors(data, state, candidates), _COARSE_TOL)
        if state.rank <= previous_rank:
            break
    state, converged = _iterate(data, state, _FINAL_TOL)

    loadings, covariances, _ = _update_loadings(data, state)
    inclusion = _compute_inclusion_probabilities(data, loadings, covariances, state.prior_variances)
    return _GroupFactorFit(
        intercepts=inclusion * state.intercepts,
        loadings=inclusion[:, None] * loadings,
        loading_variances=inclusion[:, None] * np.einsum("jkk->jk", covariances),
        noise_variances=state.noise_variances,
        converged=converged,
    )


def _iterate(
    data: _FactorData, state: _VariationalState, tolerance: float
) -> tuple[_VariationalState, bool]:
    """Update until the fitted cells converge. Return the last state, and whether they did."""
    for iteration in range(_MAX_ITER):
        if not state.rank:
            return state, True
        previous = state
        rotate = iteration % _ROTATION_INTERVAL == 0
        state = _prune_factors(_update_state(data, previous, rotate))
        rms_change = norm(state.fitted - previous.fitted) / np.sqrt(data.values.size)
        if rms_change <= tolerance and state.rank == previous.rank:
            return state, True
    return state, False


def _update_state(data: _FactorData, state: _VariationalState, rotate: bool) -> _VariationalState:
    """Run one iteration: update the loadings and the noise, the priors, and then the scores."""
    loadings, covariances, noise_variances = _update_loadings(data, state)
    loading_moments = covariances + _compute_outer_products(loadings)

    # Parameter expansion: shifting, rescaling or rotating the factors leaves the fitted cells
    # unchanged. Each is chosen to raise the evidence lower bound, with the priors at their optimum.
    offsets = state.scores.mean(axis=0) - data.observed.T @ state.scores / data.n_observed[:, None]
    intercepts = np.einsum("jk,jk->j", offsets, loadings)
    block_moments = np.add.reduceat(loading_moments, data.block_starts)
    block_moments /= data.block_sizes[:, None, None]
    basis = np.diag(np.sqrt(state.mean_squares))
    if rotate:
        basis = basis @ compute_sweep_rotation(
            basis @ block_moments @ basis, data.block_sizes.astype(float)
        )
    prior_variances = np.einsum("bkk->bk", basis.T @ block_moments @ basis)
    loadings = loadings @ basis
    loading_moments = basis.T @ loading_moments @ basis

    # A row's scores come from a Bayesian regression of its observed cells on the loadings.
    n_rows = len(data.values)
    information = loading_moments / noise_variances[:, None, None]
    scores = ((data.values - intercepts) * data.observed) @ (loadings / noise_variances[:, None])
    score_moments = np.zeros_like(information)
    sums_of_squares = np.zeros(state.rank)
    for rows in iter_row_chunks(n_rows, state.rank**2):
        score_covariances = np.linalg.inv(
            _sum_matrices(data.observed[rows], information) + np.eye(state.rank)
        )
        scores[rows] = np.einsum("ikl,il->ik", score_covariances, scores[rows])
        row_moments = score_covariances + _compute_outer_products(scores[rows])
        score_moments += _sum_matrices(data.observed[rows].T, row_moments)
        sums_of_squares += np.einsum("ikk->k", row_moments)
    return _VariationalState(
        scores=scores,
        score_moments=score_moments,
        mean_squares=sums_of_squares / n_rows,
        prior_variances=prior_variances,
        intercepts=intercepts,
        noise_variances=noise_variances,
        fitted=scores @ loadings.T,
    )


def _update_loadings(data: _FactorData, state: _VariationalState) -> tuple[Array, Array, Array]:
    """Regress each variable on the scores.

    Return the loadings' (J, K) posterior means, their (J, K, K) posterior covariances, and the
    (J,) noise variances.
    """
    centred = (data.values - state.intercepts) * data.observed
    cross_products = centred.T @ state.scores
    noise_precisions = data.row_weight / state.noise_variances
    prior_variances = state.prior_variances.repeat(data.block_sizes, axis=0)
    precisions = noise_precisions[:, None, None] * state.score_moments
    precisions += np.eye(state.rank) / prior_variances[:, None]
    covariances = np.asarray(np.linalg.inv(precisions), dtype=float)
    loadings = noise_precisions[:, None] * np.einsum("jkl,jl->jk", covariances, cross_products)

    # The expected residual sum of squares, combined with the prior of the noise variance.
    rss = sum_of_squares(centred) - 2 * np.einsum("jk,jk->j", loadings, cross_products)
    rss += np.einsum(
        "jkl,jkl->j", state.score_moments, covariances + _compute_outer_products(loadings)
    )
    block_noise = np.add.reduceat(state.noise_variances, data.block_starts) / data.block_sizes
    prior_noise = np.maximum(block_noise, _MIN_PRIOR_NOISE).repeat(data.block_sizes)
    rss = data.row_weight * rss + _NOISE_PRIOR_CELLS * prior_noise
    return loadings, covariances, rss / (data.row_weight * data.n_observed + _NOISE_PRIOR_CELLS)


def _prune_factors(state: _VariationalState) -> _VariationalState:
    """Drop the factors whose scores the data hardly determine."""
    is_active = np.mean(state.scores**2, axis=0) > _MIN_RELIABILITY * state.mean_squares
    if is_active.all():
        return state
    return replace(
        state,
        scores=state.scores[:, is_active],
        score_moments=state.score_moments[:, is_active][:, :, is_active],
        mean_squares=state.mean_squares[is_active],
        prior_variances=state.prior_variances[:, is_active],
    )


def _propose_factors(data: _FactorData, state: _VariationalState) -> Array:
    """Return initial scores for new factors: the residuals' principal components above the noise.

    A model without factors gets one extra. If no component exceeds the noise, each block is
    searched separately, since a narrow block's factor can be lost in a wide block's noise. That
    makes many tests, so each has the level 1%.
    """
    residuals = (data.values - state.intercepts - state.fitted) * data.observed
    residuals /= np.sqrt(state.noise_variances * data.n_observed)
    n_extra = 1 if state.rank == 0 else 0
    candidates = _find_signal_components(residuals, data.row_weight * len(residuals), 0, n_extra)
    if candidates.size or len(data.block_sizes) == 1:
        return candidates
    block_candidates = []
    for block in make_slices(data.block_sizes):
        n_effective = data.row_weight * data.n_observed[block].mean()
        block_candidates.append(
            _find_signal_components(residuals[:, block], n_effective, _TRACY_WIDOM_CRITICAL)
        )
    return np.hstack(block_candidates)


def _find_signal_components(
    x: Array, n_effective: float, critical_value: float, n_extra: int = 0
) -> Array:
    """Return the principal component scores of x that exceed noise, and `n_extra` more.

    The null model is `n_effective` rows of noise in columns of norm 1, and `critical_value` is on
    the Tracy-Widom scale of its largest eigenvalue. Each component is scaled so that its mean
    square is its reliability, the proportion of its variance that is not noise.
    """
    n_rows, n_columns = x.shape
    roots = np.sqrt([n_effective, n_columns])
    margin = critical_value * np.cbrt((1 / roots).sum())
    threshold = roots.sum() * (roots.sum() + margin) / n_effective
    eigenvalues, eigenvectors = np.linalg.eigh(smaller_gram(x))
    n_components = np.count_nonzero(eigenvalues > threshold) + n_extra
    eigenvalues = eigenvalues[::-1][:n_components]
    eigenvectors = eigenvectors[:, ::-1][:, :n_components]
    is_positive = eigenvalues > _EIGENVALUE_TOL
    eigenvalues = eigenvalues[is_positive]
    eigenvectors = eigenvectors[:, is_positive]
    if len(eigenvectors) == n_columns:  # the Gram matrix was that of the columns
        eigenvectors = x @ eigenvectors / np.sqrt(eigenvalues)
    noise_eigenvalue = max(1, n_columns / n_effective)
    reliabilities = np.maximum(1 - noise_eigenvalue / eigenvalues, 2 * _MIN_RELIABILITY)
    return np.asarray(eigenvectors * np.sqrt(n_rows * reliabilities))


def _add_factors(
    data: _FactorData, state: _VariationalState, candidates: Array
) -> _VariationalState:
    """Append factors with the scores `candidates`, a mean square of 1 and prior variances of 1."""
    scores = np.hstack([state.scores, candidates])
    n_variables = data.values.shape[1]
    old_rank = state.rank
    new_rank = scores.shape[1]
    require_memory(
        _N_WORK_ARRAYS * n_variables * new_rank**2,
        f"the {new_rank} factors of na=model",
        "Use na=impute, or keep fewer variables, as top(X, n=5000) does.",
    )
    moments = np.zeros((n_variables, new_rank, new_rank))
    for rows in iter_row_chunks(len(scores), new_rank**2):
        moments += _sum_matrices(data.observed[rows].T, _compute_outer_products(scores[rows]))
    moments[:, :old_rank, :old_rank] = state.score_moments
    score_covariance = np.diag(1 - np.mean(candidates**2, axis=0))
    moments[:, old_rank:, old_rank:] += data.n_observed[:, None, None] * score_covariance
    ones = np.ones((len(data.block_sizes), candidates.shape[1]))
    return replace(
        state,
        scores=scores,
        score_moments=moments,
        mean_squares=np.append(state.mean_squares, ones[0]),
        prior_variances=np.hstack([state.prior_variances, ones]),
    )


def _compute_inclusion_probabilities(
    data: _FactorData, loadings: Array, covariances: Array, prior_variances: Array
) -> Array:
    """Return the posterior probability that each variable has any loadings, and is not noise.

    A few observed values fit some combination of the factors by chance, and the imputed variable
    would then look like a marker. So the prior odds fall steeply for a variable with fewer values
    than the most complete one in its block, and its observed cells must outweigh that. Their Bayes
    factor is the Savage-Dickey ratio: the prior density at 0 over the posterior density at 0.
    """
    max_observed = np.maximum.reduceat(data.n_observed, data.block_starts).repeat(data.block_sizes)
    prior_null_odds = (max_observed / data.n_observed - 1) ** 2
    solved = np.linalg.solve(covariances, loadings[..., None])[..., 0]
    twice_log_bayes_factor = np.einsum("jk,jk->j", loadings, solved)
    twice_log_bayes_factor += np.linalg.slogdet(covariances)[1]
    twice_log_bayes_factor -= np.log(prior_variances).sum(axis=1).repeat(data.block_sizes)
    return np.asarray(1 / (1 + prior_null_odds * np.exp(-twice_log_bayes_factor / 2)))


def _compute_outer_products(rows: Array) -> Array:
    """Return the (n, K, K) outer product of each row with itself."""
    return rows[:, :, None] * rows[:, None, :]


def _sum_matrices(weights: Array, matrices: Array) -> Array:
    """Return a weighted sum of a stack of matrices for each row of `weights`."""
    flat = weights @ matrices.reshape(len(matrices), -1)
    return flat.reshape(len(weights), *matrices.shape[1:])
