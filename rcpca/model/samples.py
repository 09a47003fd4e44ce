"""Refitting on a sample of the rows, such as a bootstrap replicate or the training set of a fold.

The preprocessing is fitted again to each sample, as if its rows were all the data.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rcpca._linalg import Array, Indices
from rcpca.data.blocks import Blocks
from rcpca.data.rows import centre_and_weight_rows
from rcpca.engine import Design, EngineData, EngineSettings, PerBlock, Refit, RefitError, Refitter
from rcpca.model.compression import Cell, compress_cells, take_compressed
from rcpca.model.fitted import FittedModel, compute_variable_loadings
from rcpca.model.prediction import OffsetCovariances, Predictor, Target
from rcpca.model.settings import build_design, estimate_settings, has_estimated_tau
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model


@dataclass(frozen=True)
class Sample:
    """Some rows of the data, with a pipeline that was fitted to them alone.

    Attributes
    ----------
    rows : their indices in the full data.
    preprocessed : those rows after the pipeline.
    is_compressed : whether `preprocessed` has fewer, weighted rows in their place, with the same
        means and cross-products.
    """

    rows: Indices
    pipeline: Pipeline
    preprocessed: Blocks
    is_compressed: bool = False

    @cached_property
    def engine_input(self) -> EngineData:
        """The engine's input: the row-weighted columns of the non-constant blocks."""
        return self.pipeline.make_engine_input(self.preprocessed)

    @cached_property
    def targets(self) -> Array | None:
        """The row-weighted variables as targets of prediction; None if they equal the columns."""
        return self.pipeline.compute_targets(self.preprocessed)

    @cached_property
    def varying_blocks(self) -> list[int]:
        """The indices of the blocks that are not constant in this sample."""
        return [b for b, n_columns in enumerate(self.pipeline.column_block_sizes) if n_columns]

    def refit(self, settings: EngineSettings) -> Refit:
        """Fit the non-constant blocks with the settings of the original fit, its taus included."""
        self.check_connected(settings.design)
        if len(self.varying_blocks) < len(settings.constraints):
            settings = settings.select_blocks(self.varying_blocks)
        return Refitter(self.engine_input, fixed_settings=settings).fit(settings)

    def fit_from_scratch(
        self, model: Model, block_sizes: Sequence[int], allow_low_rank: bool
    ) -> Refit:
        """Fit a model as `rcpca.fit` would, estimating any automatic tau from this sample.

        `block_sizes` count the non-constant variables in all the data. The fit always stops when
        no further component covaries with the response. With `allow_low_rank`, a sample of too low
        a rank also gets fewer components, instead of raising a RefitError.
        """
        self.check_connected(build_design(model))
        settings = estimate_settings(
            model, block_sizes, self.engine_input.x, self.pipeline.column_slices
        )
        refitter = Refitter(self.engine_input, fixed_settings=settings)
        while True:
            try:
                return refitter.fit(settings, allow_fewer=True)
            except RefitError as error:
                if not (allow_low_rank and 0 < error.max_ncomp < settings.ncomp):
                    raise
                settings = replace(settings, ncomp=error.max_ncomp)

    def build_predictor(
        self, model: Model, refit: Refit, blocks: Sequence[int] = (0,), ncomp: int | None = None
    ) -> Predictor:
        """Return the predictor of some blocks from a refit, or its first `ncomp` components."""
        n_blocks = len(model.blocks)
        projection = refit.projection.truncate(
            ncomp or model.options.ncomp, self.varying_blocks, n_blocks
        )
        fitted = FittedModel(model, self.pipeline, projection)

        offset_covariances: list[OffsetCovariances] = [{}] * n_blocks
        if self.preprocessed.context.has_adjustment:
            for b in blocks:
                target = Target(self.pipeline.get_target_pipeline(b, scale_groups=True))
                offset_covariances[b] = target.compute_offset_covariances(self.preprocessed)

        # Skip the variables after `blocks`. For a response, block 0, that is all the others.
        variables = slice(0, self.pipeline.varying_slices[max(blocks)].stop)
        targets = None
        if self.targets is not None:
            targets = self.targets[:, variables]
        elif self.preprocessed.source is None:  # streamed data must not be copied
            targets = self.engine_input.x.select_block(variables).to_dense()
        covariances = fitted.compute_covariances(self.engine_input.x, targets)
        return Predictor(fitted, covariances, offset_covariances)

    def check_connected(self, design: Design) -> None:
        """Raise a RefitError if the design needs a block that is constant in this sample."""
        if not design.is_connected(self.varying_blocks):
            raise RefitError("the response, or a block that joins others, did not vary")

    def take_centred_rows(self, values: Array) -> Array:
        """Return this sample's rows of a full-data matrix, centred and weighted like its data."""
        return centre_and_weight_rows(values[self.rows], self.preprocessed.context.weights)

    def compute_loadings(self, refit: Refit) -> PerBlock:
        """Return the loadings of the original variables in a refit, also for kernel blocks."""
        if not self.pipeline.has_kernels:
            return refit.loadings
        scores = refit.scores
        scores_by_block = dict(zip(self.varying_blocks, scores.blocks, strict=True))
        zeros = np.zeros_like(scores.consensus)
        n_blocks = len(self.pipeline.schema.block_names)
        block_scores = [scores_by_block.get(b, zeros) for b in range(n_blocks)]
        all_scores = PerBlock(block_scores, scores.consensus)
        return compute_variable_loadings(self.pipeline, self.preprocessed, all_scores)


@dataclass(frozen=True)
class Sampler:
    """Takes samples of the raw rows, and fits the preprocessing to each.

    Attributes
    ----------
    raw : all the rows, encoded but not preprocessed.
    pipeline : the pipeline that was fitted to all the rows.
    for_cross_validation : if False, a sample keeps that pipeline's choices, such as the variables
        that pass a filter, so that replicates are comparable. If True it makes its own, so that
        nothing leaks from the held-out rows.
    cells : sets of the rows that `compress_folds` has compressed.
    """

    raw: Blocks
    model: Model
    pipeline: Pipeline
    for_cross_validation: bool = False
    cells: Sequence[Cell] = ()

    @classmethod
    def for_folds(cls, raw: Blocks, model: Model, pipeline: Pipeline) -> Self:
        """Return a sampler for cross-validation.

        Transforms that every fold would fit alike, such as log(X), are applied here once.
        """
        if pipeline.has_fixed_transforms and raw.source is None:
            raw = replace(pipeline.apply_transforms(raw), raw=None)
            pipeline = pipeline.post_transform_pipeline
        return cls(raw, model, pipeline, for_cross_validation=True)

    def compress_folds(self, folds: Iterable[Indices], models: Sequence[Model]) -> Self:
        """Return a sampler that is quicker for samples that consist of several of these folds.

        Its samples serve only to fit the `models` and to predict other rows. Nothing is compressed
        if a step or an estimate of tau needs more than the means and cross-products.
        """
        needs_rows = not self.pipeline.needs_only_moments or any(map(has_estimated_tau, models))
        if needs_rows or self.raw.missing is not None or self.raw.source is not None:
            return self
        return replace(self, cells=compress_cells(self.raw, folds, models))

    def select_blocks(self, blocks: Sequence[int], model: Model) -> Self:
        """Return a sampler of the blocks at these increasing positions, for a model of those."""
        is_selected = self.raw.schema.get_variable_mask(blocks)
        return replace(
            self,
            raw=self.raw.select_blocks(blocks),
            model=model,
            pipeline=self.pipeline.select_blocks(blocks),
            cells=[cell._replace(values=cell.values[:, is_selected]) for cell in self.cells],
        )

    def take_and_preprocess(self, rows: Indices, counts: Indices | None = None) -> Sample:
        """Refit the preprocessing to distinct `rows`, weighted by `counts`; return the sample."""
        compressed = None
        if self.cells and counts is None:
            compressed = take_compressed(self.raw, rows, self.cells)
        blocks = self.raw.take(rows, rows, counts) if compressed is None else compressed
        weights = blocks.context.weights
        if weights is not None and np.count_nonzero(weights) < 2:
            raise RefitError("too few rows had any weight")
        pipeline, preprocessed = self.pipeline.refit(blocks, self.model, self.for_cross_validation)
        sample = Sample(rows, pipeline, preprocessed, is_compressed=compressed is not None)
        if not sample.varying_blocks or pipeline.count_residual_dof(len(blocks), weights) < 1:
            raise RefitError("no column varied")
        return sample

    def take_preprocessed_rows(self, sample: Sample) -> Blocks:
        """Return a sample's own rows after its pipeline, even if the sample is compressed."""
        if not sample.is_compressed:
            return sample.preprocessed
        return sample.pipeline.transform_training(self.raw.take(sample.rows, sample.rows))

    def take_held_out_rows(self, rows: Indices, sample: Sample) -> Blocks:
        """Return raw rows outside a sample, in the form that the sample's pipeline takes."""
        return self.raw.take(rows, sample.rows)

    def expand_to_all_variables(self, sample: Sample, values: Array) -> Array:
        """Reindex values from a sample's non-constant variables to those of the full data.

        The variables are along the last axis but one. One that is constant in the sample gets 0.
        """
        varies_in_sample = sample.pipeline.varying
        if np.array_equal(varies_in_sample, self.pipeline.varying):
            return values
        shape = (*values.shape[:-2], len(varies_in_sample), values.shape[-1])
        padded = np.zeros(shape, values.dtype)
        padded[..., varies_in_sample, :] = values
        return padded[..., self.pipeline.varying, :]
