"""Some of a fit's rows, prepared afresh as if they were all the data."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions
from rcpca.data.context import Context, weighted
from rcpca.data.steps import Preparer, Steps
from rcpca.engine import Data, Design, InMemory, PerBlock, Refit, RefitError, Refitter, Settings
from rcpca.model.record import FitRecord
from rcpca.model.variables import loadings_of


def training_rows(record: FitRecord, function: str) -> Array:
    """Return the columns of a fit's rows in memory, which must not be written to."""
    return record.training_for(function).in_memory(function, record.recipe)


@dataclass(frozen=True)
class Sample:
    """Some `rows`, prepared afresh, and what each weighs.

    Attributes
    ----------
    data : the columns, with the masses worked in.
    original : the rows as they came, unless the columns are just those, shifted and scaled.
    """

    data: Data
    steps: Steps
    rows: Positions
    masses: Array | None
    context: Context
    original: Array | None

    @property
    def live(self) -> list[int]:
        """The blocks that still vary among these rows."""
        return [b for b, place in enumerate(self.steps.columns) if place.stop > place.start]

    def fit(self, settings: Settings) -> Refit:
        """Fit the live blocks."""
        self.check_holds(settings.design)
        if len(self.live) < len(settings.kinds):
            settings = settings.for_blocks(self.live)
        return Refitter(self.data, only_for=settings).fit(settings)

    def check_holds(self, design: Design) -> None:
        """Raise a RefitError if the model cannot do without the blocks that do not vary."""
        if not design.holds_together(self.live):
            raise RefitError("the response, or a block that joins others, did not vary")

    def like_its_rows(self, values: Array) -> Array:
        """Return these rows of a table of all the rows, centred and weighted as `data` is."""
        own = values[self.rows]
        return weighted(own - np.average(own, axis=0, weights=self.masses), self.masses)

    def variables(self) -> Array:
        """Return the prepared variables, with the masses worked in."""
        if self.original is None or not self.steps.kernels:
            return self.data.x.dense()
        return weighted(self.steps.variables_of(self.original.copy(), self.context), self.masses)

    def targets(self) -> Array | None:
        """Return the variables as they are predicted, likewise; None if those are the columns."""
        if self.original is None or self.steps.only_scales:
            return None
        return weighted(self.steps.targets_of(self.original.copy(), self.context), self.masses)

    def loadings(self, refit: Refit) -> PerBlock:
        """Return the variables' loadings in a refit of the live blocks."""
        if not self.steps.kernels:
            return refit.loadings
        scores = refit.scores
        own = dict(zip(self.live, scores.blocks, strict=True))
        blocks = [own.get(b, 0 * scores.consensus) for b in range(len(self.steps.blocks))]
        return loadings_of(self.steps, self.variables(), PerBlock(blocks, scores.consensus))


@dataclass(frozen=True)
class Sampler:
    """Rows from which samples are taken, with NaN where a cell is to be imputed.

    Attributes
    ----------
    magnitudes : the columns' own, if the rows have been centred already and no longer show them.
    in_the_fit : which columns of x are the fit's varying variables; None for all.
    """

    x: Array
    preparer: Preparer
    context: Context = field(default_factory=Context)
    magnitudes: Array | None = None
    in_the_fit: Mask | None = None

    @classmethod
    def of(cls, record: FitRecord, function: str) -> Self:
        """Return the sampler of a fit's rows.

        Scaling a second time gives what scaling the raw rows would, so a fit that only scales need
        not keep those. Indicators go back to 0 and 1, because their scale follows their share.
        """
        recipe, training, x = (
            record.recipe,
            record.training_for(function),
            training_rows(record, function),
        )
        scaling, gaps, varying = recipe.scaling, training.imputed, recipe.varying
        places = recipe.blocks if training.original is None else recipe.places
        preparer = Preparer(
            scaling.scaler,
            impute=gaps is not None,
            rank=recipe.imputer.rank if recipe.imputer else None,
            response_width=0 if record.model.response is None else places[0].stop,
            kernels={b: kernel.kind for b, kernel in recipe.kernels.items()},
        )
        if training.original is not None:
            return cls(training.original, preparer, training.context, in_the_fit=varying)
        indicators, magnitudes = recipe.indicators[varying], scaling.magnitudes[varying]
        if indicators.any() or gaps is not None:
            x = x.copy()
            factors, means = (
                each[varying][indicators] for each in (scaling.factors, scaling.means)
            )
            x[:, indicators] = (x[:, indicators] / factors + means).round(12)
            magnitudes[indicators] /= factors
        if gaps is not None:
            x[gaps[:, varying]] = np.nan
        rounding = scaling.scaler.rounding[varying]
        scaler = replace(scaling.scaler, blocks=places, indicators=indicators, rounding=rounding)
        return cls(x, replace(preparer, scaler=scaler), magnitudes=magnitudes)

    def take(self, rows: Positions, counts: Positions | None = None) -> Sample:
        """Prepare the distinct `rows`, each as if it stood `counts` times."""
        x, context = self.x[rows], self.context.take(rows, rows)
        masses, original = context.masses(counts), None
        if masses is not None and np.count_nonzero(masses) < 2:
            raise RefitError("too few rows had any weight")
        if context.is_plain and not self.preparer.kernels:
            steps, data = self._only_scaled(x, counts)
        else:
            original = x.copy()
            steps, columns = self.preparer.learn(x, context, counts)
            data = steps.for_engine(InMemory(columns), masses)
        if not data.blocks or steps.freedom(len(rows), masses) < 1:
            raise RefitError("no column varied")
        return Sample(data, steps, rows, masses, context, original)

    def held_out(self, rows: Positions, sample: Sample) -> tuple[Array, Context]:
        """Return a copy of other rows, and their context, for the sample's `steps.apply`."""
        return self.x[rows], self.context.take(rows, sample.rows)

    def by_variable(self, sample: Sample, values: Array) -> Array:
        """Return a row for each varying variable of the fit, from one for each of the sample's.

        The rows are along the last axis but one. A variable that is constant in the sample gets 0.
        """
        if not (varying := sample.steps.varying).all():
            values, live = (
                np.zeros((*values.shape[:-2], len(varying), values.shape[-1]), values.dtype),
                values,
            )
            values[..., varying, :] = live
        return values if self.in_the_fit is None else values[..., self.in_the_fit, :]

    def _only_scaled(self, x: Array, counts: Positions | None) -> tuple[Steps, Data]:
        """Do what `Preparer.learn` would, but scale and weigh the rows in one pass."""
        imputer = self.preparer.complete(x, counts)
        shares = None if counts is None else counts / counts.sum()
        steps = Steps(self.preparer.scaler.standardise(x, shares), imputer)
        data = steps.for_engine(InMemory(steps.scaling.without_constants(x)))
        if self.magnitudes is not None:
            data = replace(
                data, magnitudes=(self.magnitudes * steps.scaling.factors)[steps.varying]
            )
        return steps, replace(data, constant=None if shares is None else np.sqrt(shares))
