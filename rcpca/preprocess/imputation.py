"""Missing values: regularized iterative PCA for na=impute.

The imputation works on the standardised variables of all the blocks together. It alternates two
updates: fit a few principal components to the completed table, each shrunk by the noise variance,
and predict each row's missing cells from its observed cells. The fixed point is that of Josse and
Husson's regularized iterative PCA. The final imputation uses only the stored model, so a row gets
the same values whether it is a training row or a new row.

A component can be tiny in the rows that have a block and huge in those that lack it, and the
block's loadings on it are then an extrapolation. So to impute a block, each score is clipped to its
range among the training rows that have that block.

Any group and covariate effects are first estimated from the observed cells and removed, and are
then added back to the imputed cells.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rcpca._linalg import (
    ROUNDING_TOL,
    Array,
    Mask,
    compute_masked_grams,
    safe_divide,
    safe_root_mean_square,
    smaller_gram,
)
from rcpca._stored import (
    BOOLEAN,
    FLOAT,
    ArrayEntry,
    Attribute,
    Entry,
    ObjectEntry,
    OptionalEntry,
)
from rcpca.data.blocks import Blocks
from rcpca.data.schema import Schema
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.group_averager import GroupAverager
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model

_MAX_RANK = 20
_MAX_ITER = 500

# The tolerance for the root mean square change of the imputed cells, in standard deviations.
_CONVERGENCE_TOL = 1e-5

# A block that is imputed alone is accelerated from this many cells. A smaller one is cheap anyway.
_MIN_ACCELERATED_CELLS = 5_000

# The floor on the noise variance, as a proportion of the total variance.
_MIN_RELATIVE_NOISE = 1e-12

# The maximum number of elements in the temporary arrays for one chunk of rows.
_MAX_CHUNK_CELLS = 4_000_000


@dataclass(frozen=True)
class Imputation(Step):
    """Imputes from the model x = means + scales * (loadings @ t + e), after any `adjustment`.

    The scores t have variance 1, and the noise e has variance `noise_variance`. `loadings` is
    (variables, rank), and `scales` are the variables' standard deviations.
    `score_ranges` is (blocks, 2, rank): the lowest and highest scores that impute each block. If it
    is None, no score is clipped.
    """

    means: Array
    scales: Array
    loadings: Array
    noise_variance: float
    converged: bool = True
    adjustment: Adjustment | None = None
    score_ranges: Array | None = None

    uses_momentum: ClassVar[bool] = False

    name = "imputation"
    stored: ClassVar[Mapping[str, Entry]] = {
        "means": ArrayEntry("J"),
        "spreads": Attribute("scales", ArrayEntry("J")),
        "factors": Attribute("loadings", ArrayEntry("J", "rank")),
        "noise": Attribute("noise_variance", FLOAT),
        "converged": BOOLEAN,
        "adjustment": OptionalEntry(ObjectEntry(Adjustment, Adjustment.stored)),
        "score_ranges": OptionalEntry(ArrayEntry("B", "bounds", "rank", finite=True)),
    }

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        # The step is fitted even to complete data, since new rows may have missing values.
        return "na=impute" if model.options.na == "impute" else None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model, rank: int | None = None) -> tuple[Self, Blocks]:
        """Fit the model and impute the training rows. By default the rank is estimated."""
        x = blocks.values
        context = blocks.context
        if blocks.missing is None and blocks.row_positions is not None:
            # A resample or a fold of complete data never has anything to impute.
            return cls.from_means(np.zeros(x.shape[1]), np.zeros(x.shape[1])), blocks
        adjustment = None
        dof_used = 1
        if context.has_adjustment:
            adjustment = Adjustment.fit_variables(x, blocks, model)
            x = x.copy()
            adjustment.adjust(x, context)
            dof_used = adjustment.design_rank
        if context.weights is not None:  # a resample's counts, since row_weights is refused
            x = x.repeat(context.weights.astype(np.intp), axis=0)
        n_response_columns = 0 if model.response is None else blocks.schema.block_slices[0].stop
        step = cls.fit_array(x, blocks.schema, dof_used, rank, n_response_columns)
        step = replace(step, adjustment=adjustment)
        return step, step.transform(blocks)

    @classmethod
    def fit_array(
        cls,
        x: Array,
        schema: Schema,
        dof_used: int,
        rank: int | None = None,
        n_response_columns: int = 0,
    ) -> Self:
        """Fit the model to x, which has NaN for missing cells and is not modified.

        `dof_used` counts the degrees of freedom of the mean and any adjustment. The first
        `n_response_columns` are ignored, so that the response cannot leak into imputed cells.
        """
        means, stds, z, missing = standardize_observed(x, n_response_columns)
        varying = stds > 0
        if varying.sum() < 2 or rank == 0:
            return cls.from_means(means, stds)
        rank = rank or _choose_rank(z, dof_used)
        pca = _fit_iterative_pca(z, missing, rank, cls.uses_momentum)
        loadings = np.zeros((x.shape[1], rank))
        loadings[varying] = pca.loadings
        means[varying] += pca.means * stds[varying]
        return cls(means, stds, loadings, pca.noise_variance, pca.converged).fit_ranges(x, schema)

    def fit_ranges(self, x: Array, schema: Schema) -> Self:
        """Return the model with the `score_ranges` of the training rows x."""
        scores = np.vstack([self._compute_scores(x[rows]) for rows in self._iter_chunks(x)])
        ranges = [
            (scores[rows].min(axis=0), scores[rows].max(axis=0))
            for rows in _find_reference_rows(np.isnan(x), schema).T
        ]
        return replace(self, score_ranges=np.array(ranges))

    @classmethod
    def fit_means(cls, blocks: Blocks, model: Model) -> Self:
        """Fit a mean imputation, which adds any group and covariate effects to the means."""
        x = blocks.values
        adjustment = (
            Adjustment.fit_variables(x, blocks, model) if blocks.context.has_adjustment else None
        )
        means = GroupAverager.from_data(x, blocks.context).compute_means(x)
        return replace(cls.from_means(means, np.zeros_like(means)), adjustment=adjustment)

    @classmethod
    def from_means(cls, means: Array, scales: Array) -> Self:
        """Return the model of rank 0, which imputes these means."""
        return cls(means, scales, np.zeros((len(means), 0)), 1.0)

    def refit(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        return self.fit(blocks, model, self.rank)

    def transform(self, blocks: Blocks) -> Blocks:
        if blocks.missing is not None:
            _impute_adjusted(blocks, self.adjustment, self.impute)
        return blocks

    def select_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        step = super().select_blocks(schema, blocks)
        if self.score_ranges is not None:
            step = replace(step, score_ranges=self.score_ranges[list(blocks)])
        if self.adjustment is None:
            return step
        return replace(step, adjustment=self.adjustment.select_blocks(schema, blocks))

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        yield "Missing values", f"imputed at rank {self.rank}"

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        if not self.converged:
            yield (
                "The imputation did not converge, which happens when most of a block is missing. "
                "Check the result against na=drop."
            )

    @property
    def rank(self) -> int:
        """The number of components of the imputation model."""
        return int(self.loadings.shape[1])

    def to_mean_imputation(self) -> Self:
        """Return the mean imputation, which uses no information from other blocks."""
        return replace(self.from_means(self.means, self.scales), adjustment=self.adjustment)

    def to_blockwise_imputation(self) -> Step:
        """Return the step that imputes each block from that block alone."""
        return _BlockwiseImputation(self.adjustment)

    def impute(self, x: Array, schema: Schema) -> None:
        """Replace each NaN of x, in place, with its prediction from the row's observed cells."""
        for rows in self._iter_chunks(x):
            chunk = x[rows]
            missing = np.isnan(chunk)
            if not missing.any():
                continue
            scores = self._compute_scores(chunk)
            for b, block in enumerate(schema.block_slices):
                clipped = (
                    scores if self.score_ranges is None else scores.clip(*self.score_ranges[b])
                )
                predicted = self.means[block] + self.scales[block] * (
                    clipped @ self.loadings[block].T
                )
                np.copyto(chunk[:, block], predicted, where=missing[:, block])

    def _iter_chunks(self, x: Array) -> Iterator[slice]:
        """Yield slices of the rows of x that keep the temporary arrays small."""
        chunk_size = max(_MAX_CHUNK_CELLS // (x.shape[1] + self.rank**2 + 1), 1)
        for start in range(0, len(x), chunk_size):
            yield slice(start, start + chunk_size)

    def _compute_scores(self, x: Array) -> Array:
        """Return the (n, rank) scores that the observed cells of x give."""
        missing = np.isnan(x)
        z = safe_divide(np.where(missing, 0, x - self.means), self.scales)
        return _regress_rows(z, missing, self.loadings, self.compute_penalty(missing))

    def compute_penalty(self, missing: Mask) -> Array:
        """Return the (rank, rank) ridge penalty on the scores: one for all rows, or one per row."""
        return self.noise_variance * np.eye(self.rank)


class _AcceleratedImputation(Imputation):
    """The same model, to the same tolerance, in a half to a sixth of the iterations."""

    uses_momentum = True


@dataclass(frozen=True)
class _BlockwiseImputation(Step):
    """Imputes each block separately, for statistics that measure the agreement between blocks.

    A cell that was predicted from the other blocks would inflate their agreement. This step is
    used for na=model too, so that one calibration of the significance tests holds for both.
    """

    adjustment: Adjustment | None

    @classmethod
    def find_requesting_option(cls, model: Model) -> None:
        return None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Fit any adjustment. The blocks' models are fitted anew by each `transform`."""
        adjustment = None
        if blocks.context.has_adjustment:
            adjustment = Adjustment.fit_variables(blocks.values, blocks, model)
        step = cls(adjustment)
        return step, step.transform(blocks)

    def transform(self, blocks: Blocks) -> Blocks:
        """Fit a model to each incomplete block, and impute the block from it."""
        dof_used = 1 if self.adjustment is None else self.adjustment.design_rank

        def impute(x: Array, schema: Schema) -> None:
            for b, block_slice in enumerate(schema.block_slices):
                block = x[:, block_slice]
                if np.isnan(block).any():
                    block_schema = schema.select_blocks([b])
                    is_large = block.size >= _MIN_ACCELERATED_CELLS
                    method = _AcceleratedImputation if is_large else Imputation
                    method.fit_array(block, block_schema, dof_used).impute(block, block_schema)

        _impute_adjusted(blocks, self.adjustment, impute)
        return blocks

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        yield "Missing values", "imputed within each block"


def _impute_adjusted(
    blocks: Blocks, adjustment: Adjustment | None, impute: Callable[[Array, Schema], None]
) -> None:
    """Impute the blocks in place: adjust a copy, call `impute` on it, and invert the adjustment."""
    if adjustment is None:
        impute(blocks.values, blocks.schema)
        return
    adjustment = adjustment.fit_new_groups(blocks.values, blocks.context)
    x = blocks.values.copy()
    adjustment.adjust(x, blocks.context)
    impute(x, blocks.schema)
    completed = adjustment.inverse_transform(x, blocks.context)
    np.copyto(blocks.values, completed, where=np.isnan(blocks.values))


def _find_reference_rows(missing: Mask, schema: Schema) -> Mask:
    """Return an (n, n_blocks) mask of the rows whose scores bound each block's imputation.

    Those are the rows that have the block. In a narrow block with most cells missing they are too
    few to give a range, so the more complete half of the rows with any of its cells is added.
    """
    counts = schema.count_observed_cells(missing)
    has_block = schema.find_observed_blocks(missing)
    if has_block is None:
        return np.ones(counts.shape, dtype=bool)
    medians = [np.median(column[column > 0]) if column.any() else 0 for column in counts.T]
    return np.asarray(has_block | (counts >= medians))


class StandardizedData(NamedTuple):
    """Variables that are standardised over their observed cells.

    `means` and `stds` cover all the variables, and `z` and `missing` only those whose standard
    deviation is positive. `z` is 0 in missing cells.
    """

    means: Array
    stds: Array
    z: Array
    missing: Mask


def standardize_observed(x: Array, n_response_columns: int) -> StandardizedData:
    """Standardise x over its observed cells. The leading response columns count as constant."""
    missing = np.isnan(x)
    n_observed = np.maximum(len(x) - missing.sum(axis=0), 1)
    means = np.nansum(x, axis=0) / n_observed
    centred = np.where(missing, 0, x - means)
    # A second pass corrects the rounding of the means.
    mean_corrections = centred.sum(axis=0) / n_observed
    means += mean_corrections
    np.subtract(centred, mean_corrections, out=centred, where=~missing)
    stds = safe_root_mean_square(centred, n_observed)
    stds[stds <= ROUNDING_TOL * np.abs(means)] = 0
    stds[:n_response_columns] = 0
    varying = stds > 0
    return StandardizedData(means, stds, centred[:, varying] / stds[varying], missing[:, varying])


def _choose_rank(z: Array, dof_used: int) -> int:
    """Count the eigenvalues above the Marchenko-Pastur edge of the noise, and add one.

    Shrinkage makes a spare component cheap. No random split is used, so the result does not depend
    on the order of the rows.
    """
    dof = max(len(z) - dof_used, 1)
    n_variables = z.shape[1]
    full_rank = min(dof, n_variables)
    eigenvalues = np.linalg.eigvalsh(smaller_gram(z))[::-1][:full_rank]
    edge = (1 + np.sqrt(full_rank / max(dof, n_variables))) ** 2  # relative to the mean eigenvalue
    rank = 0
    while rank < full_rank - 1 and eigenvalues[rank] > edge * eigenvalues[rank:].mean():
        rank += 1
    return max(min(rank + 1, full_rank // 2, _MAX_RANK), 1)


class _IterativePCA(NamedTuple):
    """The parameters of a regularized iterative PCA, on the scale of the standardised variables."""

    means: Array
    loadings: Array
    noise_variance: float
    converged: bool


def _fit_iterative_pca(z: Array, missing: Mask, rank: int, use_momentum: bool) -> _IterativePCA:
    """Alternate between a PCA of z and the imputation of its missing cells. z is overwritten.

    Nesterov's momentum continues the last move of the imputed values, and restarts whenever a step
    points against that move.
    """
    observed_proportion = 1 - float(missing.mean())
    is_incomplete = missing.any(axis=1)
    incomplete_missing = missing[is_incomplete]
    cells = np.nonzero(missing)
    means = np.zeros(z.shape[1])
    momentum = np.zeros(len(cells[0]))
    n_aligned_steps = 0
    for _ in range(_MAX_ITER):
        shift = z.mean(axis=0)
        z -= shift
        means += shift
        loadings, noise_variance = _fit_shrunk_pca(z, rank, observed_proportion)
        previous = z[cells]
        z[cells] = 0
        scores = np.zeros((len(z), rank))
        scores[is_incomplete] = _regress_rows(
            z[is_incomplete], incomplete_missing, loadings, noise_variance * np.eye(rank)
        )
        imputed = (scores @ loadings.T)[cells]
        step = imputed - previous
        if step @ step <= _CONVERGENCE_TOL**2 * len(step):
            return _IterativePCA(means, loadings, noise_variance, converged=True)
        if use_momentum:
            move = momentum + step
            n_aligned_steps = n_aligned_steps + 1 if step @ move > 0 else 0
            momentum = n_aligned_steps / (n_aligned_steps + 3) * move
        z[cells] = imputed + momentum
    return _IterativePCA(means, loadings, noise_variance, converged=False)


def _fit_shrunk_pca(z: Array, rank: int, observed_proportion: float) -> tuple[Array, float]:
    """Return the (variables, rank) loadings and the noise variance of a probabilistic PCA of z."""
    n_rows, n_variables = z.shape
    eigenvalues, eigenvectors = np.linalg.eigh(smaller_gram(z) / n_rows)
    total_variance = eigenvalues.sum()
    eigenvalues = eigenvalues[-rank:].clip(0)
    eigenvectors = eigenvectors[:, -rank:]
    if len(eigenvectors) < n_variables:  # the Gram matrix was that of the rows
        eigenvectors = safe_divide(z.T @ eigenvectors, np.sqrt(eigenvalues * n_rows))
    n_discarded = max(min(n_rows - 1, n_variables) - rank, 1)
    # Imputed cells have no residual, so the discarded eigenvalues underestimate the noise.
    noise_variance = (total_variance - eigenvalues.sum()) / n_discarded / observed_proportion
    noise_variance = max(noise_variance, _MIN_RELATIVE_NOISE * total_variance)
    return eigenvectors * np.sqrt((eigenvalues - noise_variance).clip(0)), float(noise_variance)


def _regress_rows(z: Array, missing: Mask, loadings: Array, penalty: Array) -> Array:
    """Return the scores from a ridge regression of each row's observed cells on their loadings.

    z must be 0 in the missing cells.
    """
    grams = compute_masked_grams((~missing).astype(float), loadings) + penalty
    return np.asarray(np.linalg.solve(grams, (z @ loadings)[:, :, None])[:, :, 0])
