"""Group factor analysis of incomplete data, by variational Bayes. It is the model of na=model.

The model of a standardised cell is x_ij = intercept_j + w_j'z_i + e_ij. The factor scores z_i have
variance 1, and each variable has its own noise variance. A block's loadings on a factor have a
normal prior whose variance is estimated, and tends to 0 where the block lacks the factor (automatic
relevance determination). To choose the rank, factors are added while the residuals show more than
noise, and a factor that all blocks lack is pruned. Nothing is random, so the result does not depend
on the order of the rows.

There are n rows, J variables and K factors. Each variable has K x K matrices of its own. They are
held as (K, K, J), so that one NumPy operation serves all the variables.

Klami, Virtanen, Leppäaho and Kaski (2015). Group factor analysis. IEEE Transactions on Neural
Networks and Learning Systems 26, 2136-2147.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rcpca._distributions import noise_eigenvalue_quantile
from rcpca._linalg import Array, Mask, make_slices, safe_divide, smaller_gram
from rcpca._memory import require_memory
from rcpca.engine import compute_sweep_rotation, iter_row_chunks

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

# They also separate a weak factor from the noise very slowly, so the loadings are extrapolated
# along their last step, by up to this multiple of it (Nesterov's momentum).
_MAX_MOMENTUM = 0.9

# MacKay's update of the prior variances starts after this many iterations, so that it cannot remove
# a factor before its scores are found. It may differ from the EM update by at most this factor, and
# takes a variance no lower than the floor, from which a factor can still return to a block.
_N_EM_ITERATIONS = 8
_MAX_PRIOR_FACTOR = 4
_MIN_PRIOR_VARIANCE = 1e-4

# The 1% critical value of the Tracy-Widom distribution, rounded.
_TRACY_WIDOM_CRITICAL = 2

# On very wide data, a component is significant long before it helps to impute. So a new factor also
# needs this multiple of the noise's mean eigenvalue, where two thirds of a loading are still noise.
_MIN_EIGENVALUE_RATIO = 1.5

# Smaller eigenvalues of the residuals are rounding error.
_EIGENVALUE_TOL = 1e-9

# The number of (K, K, J) arrays that an iteration holds at once.
_N_WORK_ARRAYS = 5


class GroupFactorFit(NamedTuple):
    """The estimates for each standardised variable. `loading_variances` are posterior variances."""

    intercepts: Array
    loadings: Array
    loading_variances: Array
    noise_variances: Array
    converged: bool


@dataclass(frozen=True)
class _FactorData:
    """The standardised variables of all the blocks.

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
    block_sizes: Sequence[int]
    row_weight: float

    @cached_property
    def n_observed(self) -> Array:
        """The number of observed cells of each variable."""
        return np.asarray(self.observed.sum(axis=0))

    @cached_property
    def block_slices(self) -> list[slice]:
        return make_slices(self.block_sizes)

    def average_by_block(self, x: Array) -> Array:
        """Replace the last axis of x, which runs over the variables, by a first one of blocks."""
        return np.array([x[..., block].mean(axis=-1) for block in self.block_slices])

    def repeat_by_block(self, x: Array) -> Array:
        """Replace the first axis of x, which runs over the blocks, by a last one of variables."""
        return x.T.repeat(self.block_sizes, axis=-1)


@dataclass(frozen=True)
class _VariationalState:
    """The estimates that pass from one iteration to the next.

    Attributes
    ----------
    scores : (n, K) the posterior means of the factor scores z.
    score_moments : (K, K, J) the sum of E[zz'] over the rows in which each variable is observed.
    mean_squares : (K,) the mean of E[z^2] over all rows.
    loadings : (K, J) the posterior means, without momentum.
    prior_variances : (blocks, K) of the loadings.
    intercepts, noise_variances : (J,).
    """

    scores: Array
    score_moments: Array
    mean_squares: Array
    loadings: Array
    prior_variances: Array
    intercepts: Array
    noise_variances: Array

    @property
    def rank(self) -> int:
        return len(self.mean_squares)


class _Regression(NamedTuple):
    """The (K, J) posterior means of the loadings, their (K, K, J) covariances, and the noise."""

    loadings: Array
    covariances: Array
    noise_variances: Array


def fit_group_factors(
    values: Array, missing: Mask, block_sizes: Sequence[int], max_rank: int, dof_used: int
) -> GroupFactorFit:
    """Fit a group factor analysis to standardised values, which are 0 in missing cells."""
    n_rows, n_variables = values.shape
    row_weight = max(n_rows - dof_used, 1) / n_rows
    data = _FactorData(values, (~missing).astype(float), block_sizes, row_weight)
    state = _VariationalState(
        scores=np.zeros((n_rows, 0)),
        score_moments=np.zeros((0, 0, n_variables)),
        mean_squares=np.zeros(0),
        loadings=np.zeros((0, n_variables)),
        prior_variances=np.zeros((len(block_sizes), 0)),
        intercepts=np.zeros(n_variables),
        noise_variances=np.ones(n_variables),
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

    regression = _update_loadings(data, state)
    inclusion = _compute_inclusion_probabilities(data, regression, state.prior_variances)
    return GroupFactorFit(
        intercepts=inclusion * state.intercepts,
        loadings=(inclusion * regression.loadings).T,
        loading_variances=inclusion[:, None] * regression.covariances.diagonal(),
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
        state = _prune_factors(_update_state(data, previous, iteration))
        # The tolerance is for a plain step, which momentum lengthens by up to 1 / (1 - momentum).
        change = (1 - _get_momentum(iteration)) * _compute_change(previous, state)
        if change <= tolerance and state.rank == previous.rank:
            return state, True
    return state, False


def _get_momentum(iteration: int) -> float:
    """Return Nesterov's coefficient. It starts at 0, since new factors have no step to continue."""
    return min(max((iteration - 1) / (iteration + 2), 0), _MAX_MOMENTUM)


def _compute_change(previous: _VariationalState, state: _VariationalState) -> float:
    """Return the root mean square change of the fitted cells, without forming them."""
    scores = np.hstack([state.scores, -previous.scores])
    loadings = np.vstack([state.loadings, previous.loadings])
    sum_squares = np.sum((scores.T @ scores) * (loadings @ loadings.T))
    return float(np.sqrt(max(sum_squares, 0) / (len(scores) * loadings.shape[1])))


def _update_state(data: _FactorData, state: _VariationalState, iteration: int) -> _VariationalState:
    """Run one iteration: update the loadings and the noise, the priors, and then the scores."""
    regression = _update_loadings(data, state)
    loadings, covariances, noise_variances = regression
    extrapolated = loadings + _get_momentum(iteration) * (loadings - state.loadings)

    # Parameter expansion: shifting, rescaling or rotating the factors leaves the fitted cells
    # unchanged. Each is chosen to raise the evidence lower bound, with the priors at their optimum.
    offsets = state.scores.mean(axis=0)[:, None] - state.scores.T @ data.observed / data.n_observed
    intercepts = np.einsum("kj,kj->j", offsets, extrapolated)
    block_moments = _estimate_block_moments(
        data, regression, state.prior_variances, use_mackay=iteration >= _N_EM_ITERATIONS
    )
    basis = np.diag(np.sqrt(state.mean_squares))
    if iteration % _ROTATION_INTERVAL == 0:
        block_weights = np.array(data.block_sizes, dtype=float)
        basis = basis @ compute_sweep_rotation(basis @ block_moments @ basis, block_weights)

    # A row's scores come from a Bayesian regression of its observed cells on the loadings.
    weighted = extrapolated / noise_variances
    scores = (data.values @ weighted.T - data.observed @ (weighted * intercepts).T) @ basis
    information = covariances / noise_variances
    for k in range(state.rank):  # one row at a time, to save a temporary array
        information[k] += weighted[k] * extrapolated
    score_moments = np.zeros_like(information)
    sums_of_squares = np.zeros(state.rank)
    for rows in iter_row_chunks(len(scores), state.rank**2):
        row_information = np.tensordot(data.observed[rows], information, (1, 2))
        score_covariances = np.linalg.inv(basis.T @ row_information @ basis + np.eye(state.rank))
        scores[rows] = np.einsum("ikl,il->ik", score_covariances, scores[rows])
        row_moments = score_covariances + scores[rows, :, None] * scores[rows, None, :]
        score_moments += np.tensordot(row_moments, data.observed[rows], (0, 0))
        sums_of_squares += np.einsum("ikk->k", row_moments)
    return _VariationalState(
        scores=scores,
        score_moments=score_moments,
        mean_squares=sums_of_squares / len(scores),
        loadings=basis.T @ loadings,
        prior_variances=np.einsum("bkk->bk", basis.T @ block_moments @ basis),
        intercepts=intercepts,
        noise_variances=noise_variances,
    )


def _update_loadings(data: _FactorData, state: _VariationalState) -> _Regression:
    """Regress each variable on the scores."""
    cross_products = state.scores.T @ data.values
    cross_products -= state.intercepts * (state.scores.T @ data.observed)
    noise_precisions = data.row_weight / state.noise_variances
    prior_precisions = data.repeat_by_block(1 / state.prior_variances)
    covariances = noise_precisions * state.score_moments
    covariances[np.diag_indices(state.rank)] += prior_precisions
    invert_in_place(covariances)
    loadings = noise_precisions * np.einsum("klj,lj->kj", covariances, cross_products)

    # The expected residual sum of squares, simplified by the normal equations. A variable's
    # observed values have mean 0 and variance 1.
    prior_terms = np.einsum("kj,kj->j", prior_precisions, loadings**2 + covariances.diagonal().T)
    rss = data.n_observed * (1 + state.intercepts**2)
    rss -= np.einsum("kj,kj->j", loadings, cross_products)
    rss += (state.rank - prior_terms) / noise_precisions

    block_noise = np.maximum(data.average_by_block(state.noise_variances), _MIN_PRIOR_NOISE)
    rss = data.row_weight * rss + _NOISE_PRIOR_CELLS * data.repeat_by_block(block_noise)
    n_cells = data.row_weight * data.n_observed + _NOISE_PRIOR_CELLS
    return _Regression(loadings, covariances, rss / n_cells)


def invert_in_place(matrices: Array) -> None:
    """Invert (K, K, J) positive definite matrices, which is faster than J calls of LAPACK.

    This is the bordering method: the inverse of the leading k x k block gives that of the next.
    """
    rank, _, n_matrices = matrices.shape
    for chunk in iter_row_chunks(n_matrices, rank**2):
        a = matrices[:, :, chunk]
        for k in range(rank):
            slopes = np.einsum("ilj,lj->ij", a[:k, :k], a[k, :k])
            a[k, k] = 1 / (a[k, k] - np.einsum("ij,ij->j", slopes, a[k, :k]))
            a[k, :k] = a[:k, k] = -slopes * a[k, k]
            a[:k, :k] -= slopes[:, None] * a[k, :k]


def _estimate_block_moments(
    data: _FactorData, regression: _Regression, priors: Array, use_mackay: bool
) -> Array:
    """Return (blocks, K, K): the second moments of the loadings, whose diagonals are the priors.

    The EM update is the mean of E[ww']. It creeps where the data say little about each loading, so
    `use_mackay` rescales it towards MacKay's update, which has the same fixed points: the mean
    square of the loadings, over the proportion of their prior variance that the data remove.
    """
    by_block = [regression.loadings[:, block] for block in data.block_slices]
    products = np.array([w @ w.T / w.shape[1] for w in by_block])
    covariances = data.average_by_block(regression.covariances)
    if not use_mackay:
        return np.asarray(products + covariances)
    squares = np.einsum("bkk->bk", products)
    variances = np.einsum("bkk->bk", covariances)
    targets = np.maximum(safe_divide(squares, 1 - variances / priors), _MIN_PRIOR_VARIANCE)
    factors = (targets / (squares + variances)).clip(1 / _MAX_PRIOR_FACTOR, _MAX_PRIOR_FACTOR)
    return np.asarray((products + covariances) * np.sqrt(factors[:, :, None] * factors[:, None, :]))


def _prune_factors(state: _VariationalState) -> _VariationalState:
    """Drop the factors whose scores the data hardly determine."""
    is_active = np.mean(state.scores**2, axis=0) > _MIN_RELIABILITY * state.mean_squares
    if is_active.all():
        return state
    return replace(
        state,
        scores=state.scores[:, is_active],
        score_moments=state.score_moments[np.ix_(is_active, is_active)],
        mean_squares=state.mean_squares[is_active],
        loadings=state.loadings[is_active],
        prior_variances=state.prior_variances[:, is_active],
    )


def _propose_factors(data: _FactorData, state: _VariationalState) -> Array:
    """Return initial scores for new factors: the residuals' principal components above the noise.

    A model without factors gets one extra. If no component exceeds the noise, each block is
    searched separately, since a narrow block's factor can be lost in a wide block's noise. That
    makes many tests, so each has the level 1%.
    """
    residuals = (data.values - state.intercepts - state.scores @ state.loadings) * data.observed
    residuals /= np.sqrt(state.noise_variances * data.n_observed)

    def equalize_rows(columns: slice) -> Array:
        """Give the rows equal expected norms, or each of the most complete would be a component."""
        variances = data.observed[:, columns] @ (1 / data.n_observed[columns])
        factors = np.sqrt(safe_divide(variances[variances > 0].mean(), variances))
        return np.asarray(residuals[:, columns] * factors[:, None])

    n_extra = 1 if state.rank == 0 else 0
    n_effective = data.row_weight * len(residuals)
    candidates = _find_signal_components(equalize_rows(slice(None)), n_effective, 0, n_extra)
    if candidates.size or len(data.block_sizes) == 1:
        return candidates
    block_candidates = []
    for block in data.block_slices:
        n_effective = data.row_weight * data.n_observed[block].mean()
        block_candidates.append(
            _find_signal_components(equalize_rows(block), n_effective, _TRACY_WIDOM_CRITICAL)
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
    threshold = float(noise_eigenvalue_quantile(n_effective, n_columns, critical_value))
    threshold = max(threshold, _MIN_EIGENVALUE_RATIO * n_columns / n_effective)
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
    moments = np.array([(scores.T * factor) @ data.observed for factor in scores.T])
    moments[:old_rank, :old_rank] = state.score_moments
    score_covariance = np.diag(1 - np.mean(candidates**2, axis=0))
    moments[old_rank:, old_rank:] += score_covariance[:, :, None] * data.n_observed
    ones = np.ones((len(data.block_sizes), new_rank - old_rank))
    return replace(
        state,
        scores=scores,
        score_moments=moments,
        mean_squares=np.append(state.mean_squares, ones[0]),
        loadings=np.vstack([state.loadings, np.zeros((new_rank - old_rank, n_variables))]),
        prior_variances=np.hstack([state.prior_variances, ones]),
    )


def _compute_inclusion_probabilities(
    data: _FactorData, regression: _Regression, prior_variances: Array
) -> Array:
    """Return the posterior probability that each variable has any loadings, and is not noise.

    A few observed values fit some combination of the factors by chance, and the imputed variable
    would then look like a marker. So the prior odds fall steeply for a variable with fewer values
    than the most complete one in its block, and its observed cells must outweigh that. Their Bayes
    factor is the Savage-Dickey ratio: the prior density at 0 over the posterior density at 0.
    """
    max_observed = np.array([data.n_observed[block].max() for block in data.block_slices])
    prior_null_odds = (data.repeat_by_block(max_observed) / data.n_observed - 1) ** 2
    loadings = regression.loadings.T
    covariances = regression.covariances.T
    solved = np.linalg.solve(covariances, loadings[..., None])[..., 0]
    twice_log_bayes_factor = np.einsum("jk,jk->j", loadings, solved)
    twice_log_bayes_factor += np.linalg.slogdet(covariances)[1]
    twice_log_bayes_factor -= data.repeat_by_block(np.log(prior_variances).sum(axis=1))
    return np.asarray(1 / (1 + prior_null_odds * np.exp(-twice_log_bayes_factor / 2)))
