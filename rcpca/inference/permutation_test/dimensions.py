"""Counting the shared dimensions by sequential Monte Carlo tests.

Test h is for at least h shared dimensions, and runs on blocks deflated of the first h - 1. In a
small sample the first test combines the usual statistic with a second one: see `SmallSampleTest`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices, safe_divide
from rcpca.inference import parallel
from rcpca.inference.permutation_test.null_model import NullModel, Randomization, SignFlips
from rcpca.inference.permutation_test.statistics import BlockTest, DimensionTest
from rcpca.inference.resampling import TimeSeriesPlan

# The significance level.
ALPHA = 0.05

# Counting stops here, unless the fit has more components.
MAX_DIMENSIONS = 20

# Up to this many rows, the first dimension is tested by `SmallSampleTest`.
MAX_SMALL_SAMPLE_ROWS = 100

# U-centring solves a linear system with one unknown for each pair of rows that share a sign.
_MAX_CENTRING_PAIRS = 600

# Two subspaces count as equal if the cosines of all their principal angles are at least this.
_MIN_SUBSPACE_COSINE = 0.95

# The limits on the resamples in one batch, and on the floats that they hold.
_MAX_BATCH_RESAMPLES = 25
_MAX_BATCH_FLOATS = 4_000_000

# Relative differences below this are rounding error.
_RELATIVE_TOL = 1e-7

# Standardised statistics that differ by less than this are tied.
_Z_SCORE_TOL = 1e-4


class DimensionOutcome(NamedTuple):
    """The outcome of testing one dimension, with the statistic of each resample."""

    statistic: float
    null_distribution: Array
    pvalue: float


class DimensionCount(NamedTuple):
    """The outcome of the sequence of tests.

    Attributes
    ----------
    outcomes : one for each dimension that was tested.
    shared_basis : (n_shared, n_rows) an orthonormal basis of the significant dimensions.
    is_small_sample : whether the first dimension was tested by `SmallSampleTest`.
    is_undeflated : whether the count comes from the eigenvalues of the undeflated blocks.
    """

    outcomes: list[DimensionOutcome]
    shared_basis: Array
    is_small_sample: bool
    is_undeflated: bool


@dataclass(frozen=True)
class NullSampler:
    """Samples the null distribution of a test in batches, which may run in parallel."""

    n_resamples: int
    seed: int
    n_jobs: int | None

    def sample(self, test: "DimensionTest | SmallSampleTest | BlockTest", label: str) -> Array:
        """Return the null statistics, with a row per resample. `label` names the progress bar."""
        batch_size = int(np.clip(_MAX_BATCH_FLOATS // test.resample_size, 1, _MAX_BATCH_RESAMPLES))
        n_batches = math.ceil(self.n_resamples / batch_size)
        task = _NullBatchTask(test.sample_null, self.n_resamples, batch_size)
        return np.concatenate(
            list(parallel.run_tasks(task, n_batches, 1, self.seed, self.n_jobs, label))
        )


@dataclass(frozen=True)
class _NullBatchTask:
    """A picklable task that samples one batch of a null distribution. The last may be shorter."""

    sample_null: Callable[[int, np.random.Generator], Array]
    n_resamples: int
    batch_size: int

    def __call__(self, index: int, rng: np.random.Generator) -> Array:
        n_remaining = self.n_resamples - index * self.batch_size
        return self.sample_null(min(self.batch_size, n_remaining), rng)


def compute_pvalues(observed: Array | float, null_distribution: Array) -> Array:
    """Return the Monte Carlo p-values (1 + k) / (1 + n), for n resamples along the first axis.

    k counts the resamples whose statistic is at least the observed one, up to rounding error.
    """
    n_extreme = np.sum(null_distribution >= observed * (1 - _RELATIVE_TOL), axis=0)
    return np.asarray((1 + n_extreme) / (1 + len(null_distribution)))


def compute_min_p_pvalue(observed: Array, null_distribution: Array) -> float:
    """Combine several statistics into one p-value, by the min-P (Tippett) method.

    `null_distribution` has shape (n_resamples, n_statistics). The data and the resamples are ranked
    by their smallest p-value. That leaves many ties, which the largest z-score breaks.
    """
    statistics = np.vstack([observed, null_distribution])
    tolerances = _RELATIVE_TOL * np.abs(statistics).max(axis=0)
    n_smaller = [
        np.searchsorted(np.sort(column), column - tolerance)
        for column, tolerance in zip(statistics.T, tolerances, strict=True)
    ]
    ranks = np.max(n_smaller, axis=0)
    stds = statistics.std(axis=0)
    stds = np.where(stds > tolerances, stds, 0)
    max_z_scores = safe_divide(statistics - statistics.mean(axis=0), stds).max(axis=1)
    wins_tie = (ranks == ranks[0]) & (max_z_scores >= max_z_scores[0] - _Z_SCORE_TOL)
    return float(np.mean((ranks > ranks[0]) | wins_tie))


def count_dimensions(
    first_test: DimensionTest,
    preprocessed_blocks: Sequence[Array],
    fixed_block: int | None,
    ncomp: int,
    sampler: NullSampler,
) -> DimensionCount:
    """Test `ncomp` dimensions, and then further ones until one is not significant.

    `preprocessed_blocks` are the blocks before whitening, and `fixed_block` is the index of one
    that may hold class labels. Both are needed for `SmallSampleTest`.
    """
    null_model = first_test.null_model
    n_nuisance = len(null_model.nuisance)
    dof = null_model.n_rows - len(null_model.plan.stratum_sizes) - n_nuisance
    max_tests = min(max(ncomp, MAX_DIMENSIONS), max(dof - 1, 1))

    is_small_sample = _can_use_small_sample_test(null_model)
    if is_small_sample:
        combined_test = SmallSampleTest.from_blocks(first_test, preprocessed_blocks, fixed_block)
        outcomes = [_run_small_sample_test(combined_test, sampler)]
    else:
        outcomes = [_run_test(first_test, sampler, [])]

    test = first_test
    shared_basis = null_model.nuisance[n_nuisance:]  # empty so far
    while True:
        test = test.deflate()
        if outcomes[-1].pvalue <= ALPHA:
            shared_basis = test.null_model.nuisance[n_nuisance:]
        if _should_stop(outcomes, ncomp, max_tests) or not test.has_links:
            break
        outcomes.append(_run_test(test, sampler, outcomes))
    count = DimensionCount(outcomes, shared_basis, is_small_sample, is_undeflated=False)

    # The recount needs a complete graph: in a chain, one factor gives two large eigenvalues. With
    # two blocks it is needless, since a shared factor is then shared by all.
    if len(shared_basis) and first_test.is_fully_linked and len(preprocessed_blocks) > 2:
        return _recount_undeflated(first_test, count, ncomp, max_tests)
    return count


def _should_stop(outcomes: list[DimensionOutcome], ncomp: int, max_tests: int) -> bool:
    if len(outcomes) >= max_tests:
        return True
    return len(outcomes) >= ncomp and outcomes[-1].pvalue > ALPHA


def _run_test(
    test: DimensionTest, sampler: NullSampler, previous: list[DimensionOutcome]
) -> DimensionOutcome:
    null_distribution = sampler.sample(test, f"dimension {len(previous) + 1}")
    return _build_outcome(test.statistic, null_distribution, previous)


def _run_small_sample_test(test: "SmallSampleTest", sampler: NullSampler) -> DimensionOutcome:
    """Return the eigenvalue statistic and its null distribution, with the combined p-value."""
    null_distribution = sampler.sample(test, "dimension 1")
    pvalue = compute_min_p_pvalue(test.statistics, null_distribution)
    return DimensionOutcome(test.dimension_test.statistic, null_distribution[:, 0], pvalue)


def _build_outcome(
    statistic: float, null_distribution: Array, previous: list[DimensionOutcome]
) -> DimensionOutcome:
    """Return the outcome of a test, with a p-value no smaller than that of the previous test.

    The hypotheses are nested: at least h + 1 shared dimensions implies at least h.
    """
    pvalue = float(compute_pvalues(statistic, null_distribution))
    if previous:
        pvalue = max(pvalue, previous[-1].pvalue)
    return DimensionOutcome(statistic, null_distribution, pvalue)


def _recount_undeflated(
    first_test: DimensionTest, count: DimensionCount, ncomp: int, max_tests: int
) -> DimensionCount:
    """Count again without deflation, by the max-T method, and keep the count that is larger.

    Every eigenvalue of the undeflated matrix is compared with the null distribution of the largest.
    This helps where two factors are shared by different subsets of the blocks. The top eigenvector
    then mixes the factors, and deflating each block on its block scores removes both at once.
    """
    n_shared = len(count.shared_basis)
    outcomes = count.outcomes[:n_shared]
    null_distribution = count.outcomes[0].null_distribution
    spectrum = first_test.iterate_eigenvalues()
    eigenvalues = []
    directions = []
    for eigenvalue, direction in islice(spectrum, n_shared):
        eigenvalues.append(eigenvalue)
        directions.append(direction)

    while not _should_stop(outcomes, ncomp, max_tests):
        eigenvalue, direction = next(spectrum)
        outcomes.append(_build_outcome(eigenvalue, null_distribution, outcomes))
        if outcomes[-1].pvalue <= ALPHA:
            directions.append(direction)
        elif len(directions) == n_shared:  # no further dimension, so the first count stands
            break
    basis = np.linalg.qr(np.transpose(directions))[0].T
    if len(basis) > n_shared:
        return DimensionCount(outcomes, basis, count.is_small_sample, is_undeflated=True)

    # The counts agree. But deflation may have left only a trace of a factor, which is significant
    # and yet no longer points in the factor's direction. The undeflated basis is then the better.
    cosines = np.linalg.svd(basis @ count.shared_basis.T, compute_uv=False)
    spans_differ = cosines.min() < _MIN_SUBSPACE_COSINE
    if spans_differ and compute_pvalues(eigenvalues[-1], null_distribution) <= ALPHA:
        return count._replace(shared_basis=basis)
    return count


def _can_use_small_sample_test(null_model: NullModel) -> bool:
    """Return True if the rows are sign-flipped, and few enough for U-centring."""
    plan = null_model.plan
    if null_model.resample != "flip" or isinstance(plan, TimeSeriesPlan):
        return False
    if null_model.n_rows > MAX_SMALL_SAMPLE_ROWS:
        return False
    cluster_sizes = np.bincount(plan.sign_clusters)
    n_pairs = cluster_sizes @ (cluster_sizes + 1) // 2
    return bool(n_pairs <= _MAX_CENTRING_PAIRS)


@dataclass(frozen=True)
class UCentring:
    """The U-centring of Székely and Rizzo (2014), extended to nuisance directions and clusters.

    A cluster is a set of rows that are flipped together. U-centring projects a Gram matrix onto the
    matrices that are orthogonal to the null model's basis, and 0 for any two rows of one cluster.
    With independent rows and only the mean as nuisance, it makes the margins and the diagonal 0.
    """

    null_model: NullModel

    def __call__(self, grams: Array) -> Array:
        """Return a stack of Gram matrices U-centred and scaled to norm 1; 0 if nothing remains."""
        i, j = self._cluster_pairs
        corrections = self._residualize(grams)[:, i, j] @ self._correction_map
        centred = grams.copy()
        centred[:, i, j] -= corrections
        centred[:, j, i] -= corrections
        centred = self._residualize(centred)
        norms = _compute_frobenius_norms(centred)
        is_nonzero = norms > _RELATIVE_TOL * _compute_frobenius_norms(grams)
        centred *= safe_divide(is_nonzero, norms)[:, None, None]
        return centred

    def _residualize(self, grams: Array) -> Array:
        """Return M G M for each Gram matrix G, where M = I - B'B and B is the null model's basis.

        It is computed as the low-rank update G - B'A - A'B, with A = B G - B G B'B / 2.
        """
        basis = self.null_model.basis
        a = basis @ grams
        a -= a @ basis.T @ basis / 2
        b = np.broadcast_to(basis, a.shape)
        return np.asarray(grams - np.hstack([b, a]).swapaxes(1, 2) @ np.hstack([a, b]))

    @cached_property
    def _cluster_pairs(self) -> tuple[Indices, ...]:
        """The indices (i, j), with i <= j, of all pairs of rows within a cluster."""
        clusters = self.null_model.plan.sign_clusters
        return np.nonzero(np.triu(clusters[:, None] == clusters))

    @cached_property
    def _correction_map(self) -> Array:
        """Maps the within-cluster entries of M G M to the changes in G that make them 0."""
        i, j = self._cluster_pairs
        basis = self.null_model.basis
        m = np.eye(basis.shape[1]) - basis.T @ basis
        effects = m[np.ix_(i, i)] * m[np.ix_(j, j)] + m[np.ix_(i, j)] * m[np.ix_(j, i)]
        return np.asarray(np.linalg.pinv(effects, 1e-8, hermitian=True), float)


@dataclass(frozen=True)
class SmallSampleTest:
    """The test of the first dimension with a second statistic, which has power in small samples.

    With few rows, the top eigenvalue mostly reflects the norms of the rows, which no sign flip
    changes. U-centring removes the norms from a block's Gram matrix, and leaves the similarities
    between different rows. The second statistic is the sum, over linked blocks, of the inner
    products of their U-centred Gram matrices, divided by its standard error. Both statistics are
    computed on the same resamples.

    Attributes
    ----------
    grams : (n_blocks, n_rows, n_rows) the U-centred Gram matrices.
    fixed_block : a block that may hold class labels, or None. For the second statistic it keeps its
        signs, and the other blocks are flipped relative to it. Flipping class labels would change
        the class sizes, and unequal classes give a smaller statistic than equal ones: 3 rows
        against 3 would then have a type I error rate of 10%.
    """

    dimension_test: DimensionTest
    centring: UCentring
    grams: Array
    fixed_block: int | None

    @classmethod
    def from_blocks(
        cls, dimension_test: DimensionTest, blocks: Sequence[Array], fixed_block: int | None
    ) -> Self:
        """Set up the test from the preprocessed, unwhitened blocks, each (n_rows, n_columns)."""
        null_model = dimension_test.null_model
        centring = UCentring(null_model)
        residuals = (null_model.residualize(x.T / np.abs(x).max()) for x in blocks)
        grams = np.array([residual.T @ residual for residual in residuals])
        return cls(dimension_test, centring, centring(grams), fixed_block)

    @property
    def resample_size(self) -> int:
        """The approximate number of floats that one resample holds in memory."""
        return self.dimension_test.resample_size + 2 * self.grams.size

    @property
    def statistics(self) -> Array:
        """The observed top eigenvalue and studentised statistic."""
        eigenvalue = self.dimension_test.statistic
        (studentized,) = self._compute_studentized(self.grams[:, None])
        return np.array([eigenvalue, studentized])

    def sample_null(self, n_resamples: int, rng: np.random.Generator) -> Array:
        """Return both statistics under the null hypothesis: (n_resamples, 2)."""
        flips = self.dimension_test.sample_randomizations(n_resamples, rng)
        eigenvalues = self.dimension_test.compute_null_statistics(flips, n_resamples)
        if self.fixed_block is not None:
            ones = np.ones((1, 1, self.grams.shape[1]))
            fixed_signs = flips[self.fixed_block].apply(ones)
            flips = [SignFlips(flip.apply(fixed_signs)[:, 0]) for flip in flips]
        grams = np.array(list(map(self._resample_gram, self.grams, flips)))
        return np.column_stack([eigenvalues, self._compute_studentized(grams)])

    def _resample_gram(self, gram: Array, flips: Randomization) -> Array:
        """Flip both the rows and the columns of a Gram matrix, and U-centre it again."""
        return self.centring(flips.apply(flips.apply(gram[None]).swapaxes(1, 2)))

    def _compute_studentized(self, grams: Array) -> Array:
        """Return each resample's second statistic, from (n_blocks, n_resamples, n_rows, n_rows).

        The statistic is a sum with one term for each pair of clusters. Under the null hypothesis
        the terms are uncorrelated, so the sum of their squares estimates the variance of their sum.
        """
        linked_grams = np.tensordot(self.dimension_test.adjacency.astype(float), grams, 1)
        terms = np.einsum("bdij,bdij->dij", grams, linked_grams)
        row_clusters = self.dimension_test.null_model.plan.sign_clusters
        clusters = np.unique(row_clusters)
        if len(clusters) < len(row_clusters):
            indicators = (clusters[:, None] == row_clusters).astype(float)
            terms = indicators @ terms @ indicators.T
        standard_errors = _compute_frobenius_norms(terms)
        standard_errors = np.where(standard_errors > _RELATIVE_TOL**2, standard_errors, 0)
        return safe_divide(terms.sum(axis=(1, 2)), standard_errors)


def _compute_frobenius_norms(matrices: Array) -> Array:
    """Return the Frobenius norm of each matrix in a stack."""
    return np.asarray(np.sqrt(np.einsum("dij,dij->d", matrices, matrices)))
