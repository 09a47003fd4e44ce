"""Some of a fit's rows, prepared afresh as if they were all the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from rcpca._linalg import Array, Positions
from rcpca.data.blocks import Blocks
from rcpca.data.context import weighted
from rcpca.engine import Data, Design, PerBlock, Refit, RefitError, Refitter, Settings
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Offsets, Predictor, Target
from rcpca.model.settings import design_of, settings_for
from rcpca.model.variables import loadings_of
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model


class _Fit(Protocol):
    """What a sampler needs of a FitRecord, which itself takes samples to calibrate its classes."""

    @property
    def model(self) -> Model: ...

    @property
    def pipeline(self) -> Pipeline: ...

    def in_memory(self, function: str) -> Blocks: ...


@dataclass(frozen=True)
class Sample:
    """The `rows` of a draw or a fold, the pipeline learnt from them, and what it made of them."""

    rows: Positions
    pipeline: Pipeline
    prepared: Blocks

    @cached_property
    def data(self) -> Data:
        """The columns of the live blocks, with the weights worked in."""
        return self.pipeline.for_engine(self.prepared)

    @cached_property
    def targets(self) -> Array | None:
        """The variables as they are predicted, likewise; None if those are the columns."""
        return self.pipeline.targets(self.prepared)

    @cached_property
    def live(self) -> list[int]:
        """The blocks that still vary among these rows."""
        return [b for b, width in enumerate(self.pipeline.column_widths) if width]

    def fit(self, settings: Settings) -> Refit:
        """Fit the live blocks."""
        self.check_holds(settings.design)
        if len(self.live) < len(settings.kinds):
            settings = settings.for_blocks(self.live)
        return Refitter(self.data, only_for=settings).fit(settings)

    def fit_anew(self, model: Model, widths: Sequence[int], fewer_will_do: bool) -> Refit:
        """Fit a model as `fit` would, with any tau estimated again: see `settings_for`.

        If `fewer_will_do`, it has no more components than these rows hold.
        """
        self.check_holds(design_of(model))
        settings = settings_for(model, widths, self.data.x, self.pipeline.column_places)
        refitter = Refitter(self.data, only_for=settings)
        while True:
            try:
                return refitter.fit(settings, fewer_will_do=True)
            except RefitError as error:
                if not (fewer_will_do and 0 < error.most < settings.ncomp):
                    raise
                settings = replace(settings, ncomp=error.most)

    def predictor(
        self, model: Model, refit: Refit, block: int = 0, ncomp: int | None = None
    ) -> Predictor:
        """Return what predicts one block from a refit, or from its first `ncomp` components."""
        blocks = len(model.blocks)
        projection = refit.projection.first(ncomp or model.options.ncomp, self.live, blocks)
        fitted = FittedModel(model, self.pipeline, projection)
        offsets: list[Offsets] = [{}] * blocks
        if self.prepared.context.adjusts:
            offsets[block] = Target.of(self.pipeline, block).among_offsets(self.prepared)
        targets = self.targets
        if targets is None and self.prepared.source is None:  # a source must not be made dense
            targets = self.data.x.dense()
        if targets is not None:  # nothing after the block is predicted, and a response is the first
            targets = targets[:, : self.pipeline.varying_places[block].stop]
        return Predictor(fitted, fitted.covariances(self.data.x, targets), offsets)

    def prepare(self, held_out: Blocks, blocks: Sequence[int]) -> Blocks:
        """Return some blocks of other rows, prepared so that nothing can see the rest."""
        return self.pipeline.of_blocks(blocks).apply(held_out.of_blocks(blocks))

    def check_holds(self, design: Design) -> None:
        """Raise a RefitError if the model cannot do without the blocks that do not vary."""
        if not design.holds_together(self.live):
            raise RefitError("the response, or a block that joins others, did not vary")

    def like_its_rows(self, values: Array) -> Array:
        """Return these rows of a table of all the rows, centred and weighted as `data` is."""
        own, weights = values[self.rows], self.prepared.context.weights
        return weighted(own - np.average(own, axis=0, weights=weights), weights)

    def loadings(self, refit: Refit) -> PerBlock:
        """Return the variables' loadings in a refit of the live blocks."""
        if not self.pipeline.stand_ins:
            return refit.loadings
        scores = refit.scores
        own = dict(zip(self.live, scores.blocks, strict=True))
        nothing = np.zeros_like(scores.consensus)
        blocks = [own.get(b, nothing) for b in range(len(self.pipeline.schema.names))]
        return loadings_of(self.pipeline, self.prepared, PerBlock(blocks, scores.consensus))


@dataclass(frozen=True)
class Sampler:
    """The raw rows that samples start from. Each learns again the steps of a `fit`.

    A draw keeps the fit's choices, such as its variables. A sample `in_folds` makes its own.
    """

    raw: Blocks
    model: Model
    fit: Pipeline
    in_folds: bool = False

    @classmethod
    def of(cls, record: _Fit, function: str) -> Self:
        """Return the sampler of a fit's rows."""
        return cls(record.pipeline.raw(record.in_memory(function)), record.model, record.pipeline)

    def take(self, rows: Positions, counts: Positions | None = None) -> Sample:
        """Prepare the distinct `rows`, each as if it stood `counts` times."""
        blocks = self.raw.take(rows, rows, counts)
        if (weights := blocks.context.weights) is not None and np.count_nonzero(weights) < 2:
            raise RefitError("too few rows had any weight")
        sample = Sample(rows, *self.fit.learn_again(blocks, self.model, self.in_folds))
        if not sample.live or sample.pipeline.freedom(len(rows), weights) < 1:
            raise RefitError("no column varied")
        return sample

    def held_out(self, rows: Positions, sample: Sample) -> Blocks:
        """Return other raw rows, for the sample's pipeline."""
        return self.raw.take(rows, sample.rows)

    def by_variable(self, sample: Sample, values: Array) -> Array:
        """Return a row for each varying variable of the fit, from one for each of the sample's.

        The rows are along the last axis but one. A variable that is constant in the sample gets 0.
        """
        own = sample.pipeline.varying
        if np.array_equal(own, self.fit.varying):
            return values
        every = np.zeros((*values.shape[:-2], len(own), values.shape[-1]), values.dtype)
        every[..., own, :] = values
        return every[..., self.fit.varying, :]
