"""Correcting the percentile intervals of the weights and contributions for the bias from noise.

By (18), a block's weights are its covariances with the inner component, normalised. Let the squared
length of those covariances be S + N: S in the population, and N from sampling noise, which grows
with the number of variables. Resampling adds as much noise again, so a replicate has S + 2N. The
estimate is therefore biased, and a percentile interval has the bias twice.

- Weights. A replicate is on average r times the estimate, with r^2 = (S + N) / (S + 2N). It is
  sqrt(S / (S + 2N)) = sqrt(2 r^2 - 1) times the true weights, so the limits are divided by that.
  This holds in any mode, since the normalisation only multiplies a block's weights by a number.
- Contributions. By (20) and (22), a contribution is proportional to (S + N)^(m/2). On the scale of
  the power 2/m the noise is additive, and twice the bootstrap's estimate of it is subtracted.
"""

from collections.abc import Mapping

import numpy as np

from rcpca._linalg import Array, Mask, norm_by_column, safe_divide
from rcpca.data.rows import weight_rows
from rcpca.inference import parallel
from rcpca.inference.bootstrap.replicates import Replicate
from rcpca.model.record import FitRecord

WEIGHT_TABLES = ("weights", "super_weights")

# Below this, the proportion of signal S / (S + 2N) is poorly estimated. It is then taken to lie
# anywhere in a range that is centred on its estimate and ends here.
_MIN_RELIABLE_SIGNAL = 0.25

# A floor under that proportion, which keeps the limits finite.
_MIN_SIGNAL = 1e-4


class BiasCorrection:
    """Collects what the corrections need from each replicate of the rows, and applies them.

    `estimate` and `layout` are the fit's values and their rows, as in a `Replicate`.
    """

    def __init__(
        self, record: FitRecord, estimate: Array, layout: Mapping[str, slice], max_replicates: int
    ) -> None:
        parallel.check_memory(
            max_replicates, 8 * max_replicates * record.solution.contributions.size
        )
        self._record = record
        self._estimate = estimate
        self._layout = layout
        block_sizes = np.array(record.pipeline.varying_block_sizes)
        self._blocks = np.flatnonzero(block_sizes)  # those that have variables
        self._block_sizes = block_sizes[self._blocks]
        self._block_starts = self._block_sizes.cumsum() - self._block_sizes
        settings = record.settings
        self._taus = {
            "weights": np.repeat(settings.taus, block_sizes)[:, None],
            "super_weights": np.full((block_sizes.sum(), 1), settings.tau_super),
        }
        # The roots of the diagonal of M, so that in Mode B no variable dominates by its unit.
        stds = record.pipeline.varying_stds[:, None]
        self._scales = {
            table: np.hypot(np.sqrt(tau), np.sqrt(1 - tau) * stds)
            for table, tau in self._taus.items()
        }
        self._products: dict[str, list[Array]] = {table: [] for table in WEIGHT_TABLES}
        self._contributions: list[Array] = []
        self._criterion_roots: list[Array] = []

    def add(self, replicate: Replicate) -> None:
        """Add one replicate."""
        for table, products in self._products.items():
            rows = self._layout[table]
            products.append(self._dot_by_block(table, replicate.values[rows], self._estimate[rows]))
        self._contributions.append(replicate.values[self._layout["contributions"]].copy())
        self._criterion_roots.append(replicate.criterion_roots)

    def correct(self, columns: Mapping[str, Array], level: float) -> dict[str, Array]:
        """Return the columns of `ReplicateAccumulator.summarize` with corrected limits."""
        limits = np.array([columns["lower"], columns["upper"]])
        for table in WEIGHT_TABLES:
            rows = self._layout[table]
            signal = self._estimate_signal(table, columns["std_error"]).repeat(self._block_sizes, 0)
            limits[:, rows] = _correct_weights(limits[:, rows], signal, self._get_bounds(table))
        # In Mode B and between the modes a squared covariance is bounded, so its bias is not quite
        # additive. The interval therefore keeps the uncorrected one within it.
        rows = self._layout["contributions"]
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(self._correct_contributions(), tails, axis=0, method="weibull")
        limits[0, rows] = np.minimum(limits[0, rows], lower)
        limits[1, rows] = np.maximum(limits[1, rows], upper)
        return {**columns, "lower": limits[0], "upper": limits[1]}

    def find_noisy_blocks(self, std_error: Array) -> Mask:
        """Return where noise dominates the weights of a block: blocks x components."""
        is_noisy = np.zeros(self._record.solution.contributions.shape, bool)
        is_noisy[self._blocks] = self._estimate_signal("weights", std_error) < _MIN_RELIABLE_SIGNAL
        return is_noisy

    def _dot_by_block(self, table: str, a: Array, b: Array) -> Array:
        """Return the inner products of two tables of weights: blocks x components."""
        scales = self._scales[table]
        return np.add.reduceat((a * scales) * (b * scales), self._block_starts)

    def _estimate_signal(self, table: str, std_error: Array) -> Array:
        """Return S / (S + 2N) for each block and component. It can be negative.

        The slope r is a median, because now and then all the weights of a block change sign. The
        variance of one weight is added to both of its terms, so that it stays near 1 for a few
        weights that are all near 0.
        """
        weights = self._estimate[self._layout[table]]
        errors = std_error[self._layout[table]]
        variance = self._dot_by_block(table, errors, errors) / self._block_sizes[:, None]
        squared_norms = self._dot_by_block(table, weights, weights)
        shortfall = squared_norms - np.median(self._products[table], axis=0)
        slopes = 1 - safe_divide(shortfall, squared_norms + variance)
        return np.asarray(2 * slopes.clip(0, 1) ** 2 - 1)

    def _get_bounds(self, table: str) -> Array:
        """Return the largest size of each weight: 1 / sqrt(tau), under the constraint w'Mw = 1."""
        tau = self._taus[table]
        is_bounded = (tau > 0) & self._record.settings.rule.has_criterion  # a scheme rescales w
        return np.where(is_bounded, safe_divide(np.ones_like(tau), np.sqrt(tau)), np.inf)

    def _correct_contributions(self) -> Array:
        """Return the contributions without their noise: replicates x blocks x components."""
        rule = self._record.settings.rule
        replicates = np.array(self._contributions)
        power = rule.m / 2 if rule.has_criterion else 1
        strengths = replicates.clip(0) ** (1 / power)
        if rule.has_criterion:  # undo the division of (22) by the criterion, relative to the fit's
            fit_roots = _compute_relative_criterion_roots(self._record)
            strengths *= safe_divide(np.array(self._criterion_roots), fit_roots)[:, None] ** 2
        estimate = self._estimate[self._layout["contributions"]]
        bias = strengths.mean(axis=0) - estimate.clip(0) ** (1 / power)
        signal = (strengths - 2 * bias).clip(0)
        terms = safe_divide(signal, signal.max(axis=1, keepdims=True)) ** power
        totals = terms.sum(axis=1, keepdims=True)
        # A replicate that is all noise has nothing to divide among the blocks.
        return np.where(totals > 0, safe_divide(terms, totals), replicates)


def _correct_weights(limits: Array, signal: Array, bounds: Array) -> Array:
    """Divide the lower and upper `limits` by the root of the proportion of signal."""
    largest = np.maximum(signal, _MIN_RELIABLE_SIGNAL)
    smallest = np.maximum(2 * signal - largest, _MIN_SIGNAL)
    candidates = np.concatenate([limits / np.sqrt(largest), limits / np.sqrt(smallest)])
    return np.array([candidates.min(axis=0), candidates.max(axis=0)]).clip(-bounds, bounds)


def _compute_relative_criterion_roots(record: FitRecord) -> Array:
    """Return the fit's own value of `Refit.relative_criterion_roots`."""
    design = record.settings.design
    scores = [*record.scores.blocks, record.scores.consensus]
    norms = np.array([norm_by_column(weight_rows(y, record.rows.weights)) for y in scores])
    stds = norms / np.sqrt(len(record.rows))
    first, second = design.endpoints
    relative = record.solution.link_correlations * stds[first] * safe_divide(stds[second], stds[-1])
    return record.settings.rule.compute_criterion_roots(relative, design)
