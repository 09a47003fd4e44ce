"""The null hypothesis of the permutation test, and the random row transformations that simulate it.

Under the null hypothesis the blocks are unrelated, so the rows of each can be randomized
independently of the other blocks: by sign flips, by permutations or, in a series, by shifts in
time. Strata means, covariates and the shared dimensions already found are nuisance directions,
which are projected out of the data and of every resample.

Arrays have the resamples along their first axis, and the rows of the data along their last.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices, safe_divide, sum_of_squares
from rcpca.data.rows import factorize_rows, renumber_codes
from rcpca.inference.resampling import ResamplingPlan, SubjectPlan, TimeSeriesPlan

# From this leverage on, a residual is only rounding error and cannot be rescaled.
_MAX_LEVERAGE = 1 - 1e-9


class Randomization(ABC):
    """A batch of random linear maps of a block's rows, one for each resample."""

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Apply the maps to x, of shape (n_resamples or 1, n_directions, n_rows)."""

    @abstractmethod
    def apply_transpose(self, x: Array) -> Array:
        """Apply the transposed maps to x, of shape (n_resamples or 1, n_directions, n_rows)."""

    def list_variants(self, block: Array) -> list["Randomization"]:
        """Return the maps' variants for a block. The statistic is the maximum over them."""
        return [self]


@dataclass(frozen=True)
class SignFlips(Randomization):
    """Multiplies the rows by `signs`, of shape (n_resamples, n_rows).

    Each row keeps its norm, so the rows need not have equal variances.
    """

    signs: Array

    def apply(self, x: Array) -> Array:
        return x * self.signs[:, None]

    def apply_transpose(self, x: Array) -> Array:
        return x * self.signs[:, None]


@dataclass(frozen=True)
class RowPermutations(Randomization):
    """Reorders the rows by `orders`, of shape (n_resamples, n_rows). They must be exchangeable."""

    orders: Any

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self.orders[:, None], axis=-1)

    def apply_transpose(self, x: Array) -> Array:
        return np.take_along_axis(x, self._inverse_orders[:, None], axis=-1)

    @cached_property
    def _inverse_orders(self) -> Any:
        return np.argsort(self.orders)


@dataclass(frozen=True)
class CircularShifts(Randomization):
    """Reads a series from a random start, on the circle formed by the series and its reflection.

    Joining the end directly to the start would put a jump into every resample, which the data
    lacks. Unrelated series with strong autocorrelation would then seem to agree. Innovations jump
    at every step anyway, so they are joined directly: see `sample_rotations`.

    Attributes
    ----------
    positions : (n_resamples, n_rows) on the circle, which has length 2 n_rows.
    factors : (n_resamples, n_rows) multiply the rows after the shift.
    """

    positions: Indices
    factors: Array

    @classmethod
    def sample(cls, n_resamples: int, n_rows: int, rng: np.random.Generator) -> Self:
        """Sample shifts whose starts are uniform on the circle."""
        starts = rng.integers(2 * n_rows, size=(n_resamples, 1))
        positions = (starts + np.arange(n_rows)) % (2 * n_rows)
        return cls(positions, np.ones(positions.shape))

    @classmethod
    def sample_rotations(cls, n_resamples: int, n_rows: int, rng: np.random.Generator) -> Self:
        """Sample shifts that wrap around within the series, or within its reflection.

        They take each row once. Repeated rows inflate the null distribution of wide blocks.
        """
        is_reflected, starts = np.divmod(rng.integers(2 * n_rows, size=(n_resamples, 1)), n_rows)
        positions = is_reflected * n_rows + (starts + np.arange(n_rows)) % n_rows
        return cls(positions, np.ones(positions.shape))

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self._source_rows[:, None], axis=-1) * self.factors[:, None]

    def apply_transpose(self, x: Array) -> Array:
        n_rows = x.shape[-1]
        x = x * self.factors[:, None]
        circle = np.zeros((*x.shape[:-1], 2 * n_rows))
        np.put_along_axis(circle, self.positions[:, None], x, axis=-1)
        return circle[..., :n_rows] + circle[..., ::-1][..., :n_rows]

    def list_variants(self, block: Array) -> list[Randomization]:
        """Return the plain shifts, and shifts that keep the norm of the row at each time point.

        The second variant allows for time points that are noisy in every block.
        """
        row_norms = np.sqrt(sum_of_squares(block))
        return [self, replace(self, factors=safe_divide(row_norms, row_norms[self._source_rows]))]

    @cached_property
    def _source_rows(self) -> Indices:
        """The row of the series that lies at each position."""
        n_rows = self.positions.shape[1]
        return np.asarray(np.minimum(self.positions, 2 * n_rows - 1 - self.positions))


class _SubjectLeverages(NamedTuple):
    """The eigendecompositions of the hat matrix's diagonal blocks, for subjects of equal size.

    Attributes
    ----------
    rows : (n_subjects, size) the rows of each subject.
    eigenvectors : (n_subjects, size, rank)
    eigenvalues : (n_subjects, rank)
    """

    rows: Indices
    eigenvectors: Array
    eigenvalues: Array


@dataclass(frozen=True)
class NullModel:
    """How the rows are randomized, and which nuisance directions are projected out.

    Below, H is the hat matrix of the strata and the `nuisance` directions, and M = I - H.

    Attributes
    ----------
    resample : "flip" or "shuffle". A series is shifted instead.
    plan : the strata, and the resampling units: rows, subjects or a series.
    missingness_bins : (n_blocks, n_rows) or None. Each row's bin by its proportion of missing
        values. A shuffle exchanges only rows of the same bin.
    nuisance : (n_directions, n_rows) an orthonormal basis of the covariates, followed by the shared
        dimensions found so far. It is orthogonal to the indicators of the strata.
    is_prewhitened : whether the rows are the innovations of a series.
    """

    resample: str
    plan: ResamplingPlan
    missingness_bins: Array | None
    nuisance: Array
    is_prewhitened: bool = False

    @property
    def n_rows(self) -> int:
        return len(self.plan.strata)

    def add_nuisance(self, direction: Array) -> Self:
        """Return the null model that also projects out `direction`, a unit vector."""
        return replace(self, nuisance=np.vstack([self.nuisance, direction]))

    def residualize(self, x: Array) -> Array:
        """Return x M: x without the strata means and the nuisance directions."""
        x = x - self.plan.stratum_means(x)
        if len(self.nuisance):
            x -= (x @ self.nuisance.T).dot(self.nuisance)
        return x

    @cached_property
    def basis(self) -> Array:
        """The orthonormal rows B for which H = B'B: the strata, then the nuisance directions."""
        indicators = self.plan.strata == np.arange(len(self.plan.stratum_sizes))[:, None]
        return np.vstack([indicators / np.sqrt(self.plan.stratum_sizes)[:, None], self.nuisance])

    def compute_coordinates(self, x: Array) -> Array:
        """Return x @ basis.T, without forming the indicators of the strata."""
        strata_coordinates = self.plan.stratum_sums(x) / np.sqrt(self.plan.stratum_sizes)
        return np.concatenate([strata_coordinates, x @ self.nuisance.T], axis=-1)

    def sample(
        self, block_numbers: list[int], n_resamples: int, rng: np.random.Generator
    ) -> Randomization:
        """Sample the randomization that the given blocks will have in common."""
        if self.is_prewhitened:
            return CircularShifts.sample_rotations(n_resamples, self.n_rows, rng)
        if isinstance(self.plan, TimeSeriesPlan):
            return CircularShifts.sample(n_resamples, self.n_rows, rng)
        if self.resample == "flip":
            return SignFlips(self.plan.sample_signs(n_resamples, rng))
        classes = None
        if self.missingness_bins is not None:
            classes = factorize_rows(self.missingness_bins[block_numbers].T)
        return RowPermutations(self.plan.sample_permutations(n_resamples, rng, classes))

    def correct_leverage(self, block: Array) -> Array:
        """Return a residualized block, (n_directions, n_rows), corrected for leverage.

        A resample is residualized twice, before and after the randomization, so it would vary less
        than the data. As in the wild bootstrap, the residuals are scaled up first to compensate.
        """
        if isinstance(self.plan, SubjectPlan):
            return self._correct_subject_leverage(block)
        if isinstance(self.plan, TimeSeriesPlan):
            return self._correct_frequency_leverage(block)
        return self._correct_row_leverage(block)

    def _correct_row_leverage(self, block: Array) -> Array:
        """Scale each row up to an estimate of its variance before residualizing.

        For rows of equal variance the factor is 1 / sqrt(1 - leverage), the HC2 correction. But M
        also moves variance from noisy rows to quiet ones: variances d become (M * M) d, with an
        elementwise product. Sign flips therefore take one Jacobi step towards solving that system
        for d. Without the step, noisy rows are mistaken for further shared dimensions.
        """
        plan = self.plan
        nuisance = self.nuisance
        # Only a row that is flipped independently of its stratum changes the stratum's mean.
        changes_mean = plan.has_independent_sign & (self.resample == "flip")
        stratum_sizes = plan.stratum_sizes[plan.strata]
        leverage = sum_of_squares(nuisance) + np.where(changes_mean, 1 / stratum_sizes, 0.0)
        m_diagonal = np.where(leverage < _MAX_LEVERAGE, 1 - leverage, 0.0)
        if self.resample == "shuffle":
            return safe_divide(block, np.sqrt(m_diagonal))

        residual_variances = sum_of_squares(block)
        variances = safe_divide(residual_variances, m_diagonal)
        # (M * M) d = (1 - 2 leverage) d + (H * H) d. H is the sum of the hat matrices of the
        # nuisance directions and of the strata, so H * H has three terms.
        nuisance_term = np.sum(nuisance * ((nuisance * variances) @ nuisance.T @ nuisance), axis=0)
        strata_term = plan.stratum_means(variances) / stratum_sizes
        cross_term = 2 * np.sum(nuisance * plan.stratum_means(nuisance * variances), axis=0)
        hat_term = nuisance_term + np.where(changes_mean, strata_term + cross_term, 0.0)
        discrepancy = residual_variances - (1 - 2 * leverage) * variances - hat_term
        variances += safe_divide(discrepancy, m_diagonal**2)
        return block * np.sqrt(
            safe_divide(np.maximum(variances, residual_variances), residual_variances)
        )

    def _correct_subject_leverage(self, block: Array) -> Array:
        """Multiply the rows of each subject s by (I - H_ss)^(-1/2), the CR2 correction.

        If only the overall mean is projected out, this divides the subject's mean by
        sqrt(1 - the subject's proportion of the rows).
        """
        corrected = block.copy()
        for rows, eigenvectors, eigenvalues in self._subject_leverages:
            increase = _compute_leverage_factors(eigenvalues) - 1
            coefficients = np.einsum("jgi,gik->jgk", block[:, rows], eigenvectors) * increase
            corrected[:, rows] += np.einsum("jgk,gik->jgi", coefficients, eigenvectors)
        return corrected

    @cached_property
    def _subject_leverages(self) -> list[_SubjectLeverages]:
        """The eigendecomposition of each subject's H_ss, batched by the size of the subject."""
        plan = self.plan
        # This plan only groups the rows: its strata are the subjects.
        subjects = ResamplingPlan(renumber_codes(plan.sign_clusters))
        # No sign flip changes the mean of a stratum that lies within a single subject.
        is_in_mixed_stratum = plan.stratum_means(subjects.strata.astype(float)) != subjects.strata
        mixed_strata = np.unique(plan.strata[is_in_mixed_stratum])
        strata_basis = (plan.strata[:, None] == mixed_strata) / np.sqrt(
            plan.stratum_sizes[mixed_strata]
        )
        basis = np.hstack([strata_basis, self.nuisance.T])
        batches = []
        for size in np.unique(subjects.stratum_sizes):
            rows = np.array(
                [members for members in subjects.stratum_members if len(members) == size]
            )
            eigenvectors, singular_values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            batches.append(_SubjectLeverages(rows, eigenvectors, singular_values**2))
        return batches

    def _correct_frequency_leverage(self, block: Array) -> Array:
        """Scale each frequency of the discrete cosine transform by 1 / sqrt(1 - its leverage).

        A shift preserves the power at each frequency, as a sign flip preserves each row's norm.
        """
        from scipy.fft import dct, idct  # slow to import

        factors = _compute_leverage_factors(sum_of_squares(dct(self.basis, norm="ortho")))
        return np.asarray(idct(dct(block, norm="ortho") * factors, norm="ortho"))


def _compute_leverage_factors(leverages: Array) -> Array:
    """Return 1 / sqrt(1 - leverage), or 0 where the leverage is 1."""
    m_diagonal = np.where(leverages < _MAX_LEVERAGE, 1 - leverages, 0)
    return safe_divide(np.ones_like(leverages), np.sqrt(m_diagonal))
