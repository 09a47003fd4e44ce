"""Group factor analysis by variational Bayes, on standardised variables with gaps.

A cell is shift_j + w_j'z_i + noise. The factors z_i have variance 1, and each variable has a noise
of its own. A block's loadings on a factor have a normal prior whose variance is learnt, and goes
to 0 where the block lacks the factor. Factors are added while the residuals show more than noise,
and one that all blocks lack is dropped, which finds the rank. Nothing is random, so the order of
the rows cannot change the answer.

Klami, Virtanen, Leppäaho and Kaski (2015). Group factor analysis. IEEE Transactions on Neural
Networks and Learning Systems 26, 2136-2147.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Mask, Positions, column_squares, norm, short_gram, slices
from rcpca._memory import require_memory
from rcpca.engine import better_turn, chunks

_MOST_STEPS = 500

# On the root mean square change of the fitted cells, in standard deviations: before looking for
# more factors, and at the end.
_ROUGH, _FINE = 3e-3, 3e-4

# A factor is dropped once the data tell less than this share of its variance.
_LEAST_KNOWN = 0.05

# The least share of a block's variance that is expected to be noise.
_LEAST_NOISE = 0.01

# The steps alone turn the factors very slowly, so at every few they are turned outright.
_STEPS_PER_TURN = 3

# How many arrays of variables x factors x factors a step holds at once.
_COPIES = 7


class GroupFactors(NamedTuple):
    """Each variable's shift, its loadings and their variances, and the variance of its noise."""

    shifts: Array
    loadings: Array
    variances: Array
    noise: Array
    converged: bool


@dataclass(frozen=True)
class _Cells:
    """The values, with 0 for a gap; 1 where each is `seen`; and the width of each block.

    A row counts for `worth`, which is less than 1 since means and any groups were taken out.
    """

    values: Array
    seen: Array
    widths: Positions
    worth: float

    @cached_property
    def counts(self) -> Array:
        return np.asarray(self.seen.sum(axis=0))

    @property
    def firsts(self) -> Positions:
        """Where each block begins."""
        return np.asarray(self.widths.cumsum() - self.widths)


@dataclass(frozen=True)
class _State:
    """What one step hands to the next, of K factors.

    Attributes
    ----------
    factors : (n, K) their posterior means.
    sums : (J, K, K) of the expected zz', over the rows that have each variable.
    squares : (K,) the expected mean square of each factor.
    priors : (blocks, K) the prior variance of the loadings.
    shifts, noise : (J,).
    fitted : (n, J) the factors' part of each cell.
    """

    factors: Array
    sums: Array
    squares: Array
    priors: Array
    shifts: Array
    noise: Array
    fitted: Array

    @property
    def rank(self) -> int:
        return len(self.squares)


def group_factors(
    values: Array, missing: Mask, widths: Positions, most: int, used: int
) -> GroupFactors:
    """Fit at `most` so many factors to blocks of these widths.

    The values are standardised, have 0 for a gap, and have lost `used` degrees of freedom.
    """
    n, width = values.shape
    cells = _Cells(values, (~missing).astype(float), widths, max(n - used, 1) / n)
    state = _State(
        factors=np.zeros((n, 0)),
        sums=np.zeros((width, 0, 0)),
        squares=np.zeros(0),
        priors=np.zeros((len(widths), 0)),
        shifts=np.zeros(width),
        noise=np.ones(width),
        fitted=np.zeros_like(values),
    )
    while (rank := state.rank) < most:
        candidates = _candidates(cells, state)[:, : most - rank]
        if not candidates.size:
            break
        state, _ = _settled(cells, _with_more(cells, state, candidates), _ROUGH)
        if state.rank <= rank:
            break
    state, converged = _settled(cells, state, _FINE)

    means, covariances, _ = _loadings(cells, state)
    belief = _belief(cells, means, covariances, state.priors)[:, None]
    variances = np.einsum("jkk->jk", covariances)
    return GroupFactors(
        belief[:, 0] * state.shifts, belief * means, belief * variances, state.noise, converged
    )


def _settled(cells: _Cells, state: _State, tolerance: float) -> tuple[_State, bool]:
    """Take steps until the fitted cells stand still, and say whether they did."""
    for step in range(_MOST_STEPS):
        if not state.rank:
            return state, True
        before, state = state, _without_unknown(_step(cells, state, step % _STEPS_PER_TURN == 0))
        change = norm(state.fitted - before.fitted) / np.sqrt(cells.values.size)
        if change <= tolerance and state.rank == before.rank:
            return state, True
    return state, False


def _step(cells: _Cells, state: _State, turns: bool) -> _State:
    """Update the loadings and the noise, the priors, and then the factors."""
    means, covariances, noise = _loadings(cells, state)
    squares = covariances + _outer(means)

    # A change of the factors' origin, scale or directions leaves the fitted cells as they are.
    # Each is chosen to raise the bound on the likelihood, with the priors that suit it best.
    offsets = state.factors.mean(axis=0) - cells.seen.T @ state.factors / cells.counts[:, None]
    shifts = np.einsum("jk,jk->j", offsets, means)
    shares = np.add.reduceat(squares, cells.firsts) / cells.widths[:, None, None]
    change = np.diag(np.sqrt(state.squares))
    if turns:
        change = change @ better_turn(change @ shares @ change, cells.widths.astype(float))
    priors = np.einsum("bkk->bk", change.T @ shares @ change)
    means, squares = means @ change, change.T @ squares @ change

    # Each row's observed cells are regressed on their loadings.
    n, information = len(cells.values), squares / noise[:, None, None]
    factors = ((cells.values - shifts) * cells.seen) @ (means / noise[:, None])
    sums, totals = np.zeros_like(information), np.zeros(state.rank)
    for rows in chunks(n, state.rank**2):
        doubts = np.linalg.inv(_summed(cells.seen[rows], information) + np.eye(state.rank))
        factors[rows] = np.einsum("ikl,il->ik", doubts, factors[rows])
        expected = doubts + _outer(factors[rows])
        sums += _summed(cells.seen[rows].T, expected)
        totals += np.einsum("ikk->k", expected)
    return _State(factors, sums, totals / n, priors, shifts, noise, factors @ means.T)


def _loadings(cells: _Cells, state: _State) -> tuple[Array, Array, Array]:
    """Regress each variable on the factors: the posterior mean and covariance, and the noise."""
    centred = (cells.values - state.shifts) * cells.seen
    products, weights = centred.T @ state.factors, cells.worth / state.noise
    precisions = weights[:, None, None] * state.sums
    precisions += np.eye(state.rank) / state.priors.repeat(cells.widths, axis=0)[:, None]
    covariances = np.asarray(np.linalg.inv(precisions), dtype=float)
    means = weights[:, None] * np.einsum("jkl,jl->jk", covariances, products)
    errors = column_squares(centred) - 2 * np.einsum("jk,jk->j", means, products)
    errors += np.einsum("jkl,jkl->j", state.sums, covariances + _outer(means))
    # The prior is worth two cells with the block's mean noise, so that no noise can vanish.
    usual = np.maximum(np.add.reduceat(state.noise, cells.firsts) / cells.widths, _LEAST_NOISE)
    errors = cells.worth * errors + 2 * usual.repeat(cells.widths)
    return means, covariances, errors / (cells.worth * cells.counts + 2)


def _without_unknown(state: _State) -> _State:
    live = np.mean(state.factors**2, axis=0) > _LEAST_KNOWN * state.squares
    if live.all():
        return state
    return replace(
        state,
        factors=state.factors[:, live],
        sums=state.sums[:, live][:, :, live],
        squares=state.squares[live],
        priors=state.priors[:, live],
    )


def _candidates(cells: _Cells, state: _State) -> Array:
    """Return the residuals' principal components that stand above noise; at first, one more.

    If there are none, each block is searched on its own, since a narrow block's factor can be lost
    in a wide block's noise. Those are many looks, so each must pass at the level of 1%.
    """
    residuals = (cells.values - state.shifts - state.fitted) * cells.seen
    residuals /= np.sqrt(state.noise * cells.counts)
    found = _above_noise(residuals, cells.worth * len(residuals), 0, more=int(not state.rank))
    if found.size or len(cells.widths) == 1:
        return found
    in_blocks = [
        _above_noise(residuals[:, place], cells.worth * cells.counts[place].mean(), 2)
        for place in slices(cells.widths)
    ]
    return np.hstack(in_blocks)


def _above_noise(x: Array, n: float, margin: float, more: int = 0) -> Array:
    """Return the components that stand above those of n rows of noise in columns of length 1.

    The `margin` is in the units of Tracy and Widom's law of the largest eigenvalue. A component's
    mean square is the share of it that is not noise.
    """
    roots = np.sqrt([n, x.shape[1]])
    edge = roots.sum() * (roots.sum() + margin * np.cbrt((1 / roots).sum())) / n
    values, vectors = np.linalg.eigh(short_gram(x))
    number = np.count_nonzero(values > edge) + more
    values, vectors = values[::-1][:number], vectors[:, ::-1][:, :number]
    values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
    if len(vectors) == x.shape[1]:
        vectors = x @ vectors / np.sqrt(values)
    known = np.maximum(1 - max(1, x.shape[1] / n) / values, 2 * _LEAST_KNOWN)
    return np.asarray(vectors * np.sqrt(len(x) * known))


def _with_more(cells: _Cells, state: _State, candidates: Array) -> _State:
    factors, old = np.hstack([state.factors, candidates]), state.rank
    require_memory(
        _COPIES * len(cells.counts) * factors.shape[1] ** 2,
        f"the {factors.shape[1]} factors of na=model",
        "Use na=impute, or keep fewer variables, as top(X, n=5000) does.",
    )
    sums = np.zeros((len(cells.counts), factors.shape[1], factors.shape[1]))
    for rows in chunks(len(factors), sums[0].size):
        sums += _summed(cells.seen[rows].T, _outer(factors[rows]))
    sums[:, :old, :old] = state.sums
    sums[:, old:, old:] += cells.counts[:, None, None] * np.diag(1 - np.mean(candidates**2, axis=0))
    ones = np.ones((len(cells.widths), candidates.shape[1]))
    return replace(
        state,
        factors=factors,
        sums=sums,
        squares=np.append(state.squares, ones[0]),
        priors=np.hstack([state.priors, ones]),
    )


def _belief(cells: _Cells, means: Array, covariances: Array, priors: Array) -> Array:
    """Return the probability that each variable has loadings at all, and is not just noise.

    A few values fit some mix of the factors by chance, and their fills would then pass for a
    marker. So the prior odds fall steeply with the values that a variable has fewer than its
    block's fullest, and its own cells must make up for that. Their Bayes factor is Savage and
    Dickey's: the prior's density at 0 over the posterior's.
    """
    fullest = np.maximum.reduceat(cells.counts, cells.firsts).repeat(cells.widths)
    odds_against = (fullest / cells.counts - 1) ** 2
    evidence = np.einsum("jk,jk->j", means, np.linalg.solve(covariances, means[..., None])[..., 0])
    evidence += np.linalg.slogdet(covariances)[1]
    evidence -= np.log(priors).sum(axis=1).repeat(cells.widths)
    return np.asarray(1 / (1 + odds_against * np.exp(-evidence / 2)))


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None, :]


def _summed(weights: Array, matrices: Array) -> Array:
    """Return a weighted sum of the matrices for each row of `weights`."""
    flat = weights @ matrices.reshape(len(matrices), -1)
    return flat.reshape(len(weights), *matrices.shape[1:])
