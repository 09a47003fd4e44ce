"""Some of a fit's rows, prepared afresh as if they were all the data."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, slices
from rcpca.data.imputation import Imputer, learn_imputer
from rcpca.data.scaling import Scaler, Scaling
from rcpca.engine import Data, Design, InMemory, Refit, RefitError, Refitter, Settings
from rcpca.model.record import FitRecord


def training_rows(record: FitRecord, function: str) -> Array:
    """Return the preprocessed rows of a fit in memory, which must not be written to."""
    return record.training_for(function).in_memory(function, record.recipe)


@dataclass(frozen=True)
class Sample:
    """Some rows, preprocessed afresh. `live` are the blocks that still vary among them."""

    data: Data
    scaling: Scaling
    imputer: Imputer | None
    live: list[int]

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

    def others(self, x: Array) -> Array:
        """Preprocess other rows in the same way, in place."""
        return self.scaling.apply(x, self.imputer)


@dataclass(frozen=True)
class Sampler:
    """Rows from which samples are taken, with NaN where a cell is to be imputed.

    `rank` is that of the imputation, and None to choose it afresh. `magnitudes` are the columns'
    own, if the rows have been centred already and no longer show them. A response has the first
    `response_width` columns, and takes no part in the imputation.
    """

    x: Array
    scaler: Scaler
    impute: bool
    rank: int | None = None
    magnitudes: Array | None = None
    response_width: int = 0

    @classmethod
    def of(cls, record: FitRecord, x: Array) -> Self:
        """Return the sampler of a fit's `training_rows`.

        Scaling a second time gives what scaling the raw rows would, except for indicators, which
        go back to 0 and 1 because their scale follows their share.
        """
        scaling, blocks, imputer = (
            record.recipe.scaling,
            record.recipe.blocks,
            record.recipe.imputer,
        )
        varying, scaler = scaling.varying, scaling.scaler
        indicators, magnitudes = scaler.indicators[varying], scaling.magnitudes[varying]
        gaps = record.training_for("resampling").imputed
        if indicators.any() or gaps is not None:
            x = x.copy()
            factors, means = (
                scaling.factors[varying][indicators],
                scaling.means[varying][indicators],
            )
            x[:, indicators] = (x[:, indicators] / factors + means).round(12)
            magnitudes[indicators] /= factors
        if gaps is not None:
            x[gaps[:, varying]] = np.nan
        scaler = replace(
            scaler, blocks=blocks, indicators=indicators, rounding=scaler.rounding[varying]
        )
        rank = imputer.rank if imputer else None
        response = 0 if record.model.response is None else blocks[0].stop
        return cls(x, scaler, gaps is not None, rank, magnitudes, response)

    def take(self, rows: Any, counts: Any = None) -> Sample:
        """Preprocess the distinct `rows`, each as if it stood `counts` times."""
        x, imputer = self.x[rows], None
        if self.impute:
            repeated = x if counts is None else x.repeat(counts, axis=0)
            imputer = learn_imputer(repeated, self.rank, self.response_width)
            imputer.fill(x)
        shares = None if counts is None else counts / counts.sum()
        scaling = self.scaler.standardise(x, shares)
        varying = scaling.varying
        widths = np.add.reduceat(varying, [block.start for block in self.scaler.blocks], dtype=int)
        if not widths.any():
            raise RefitError("no column varied")
        store = InMemory(x if varying.all() else x[:, varying])
        data = scaling.for_engine(store, slices(widths[widths > 0].tolist()))
        magnitudes = (
            data.magnitudes
            if self.magnitudes is None
            else (self.magnitudes * scaling.factors)[varying]
        )
        data = replace(
            data, magnitudes=magnitudes, constant=None if shares is None else np.sqrt(shares)
        )
        return Sample(data, scaling, imputer, np.flatnonzero(widths).tolist())
