"""Fitting a model again to some of its rows, inside the engine: no labels, no spec, no proof."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, norm, slices
from rcpca.data import limits, streaming
from rcpca.data.imputation import Imputer, learn_imputer
from rcpca.data.scaling import Scaler, Scaling
from rcpca.data.stores import InMemory
from rcpca.engine.extraction import Extraction, extract
from rcpca.engine.reduction import Data, Reduced, reduce
from rcpca.engine.search import best_run
from rcpca.engine.settings import SaturatedBlockError, Settings, TooManyComponentsError
from rcpca.engine.stage import Component, Stage
from rcpca.report.record import FitRecord


class RefitError(Exception):
    """A refit has no answer; the text says why, to follow a count of such refits."""


def for_resampling(settings: Settings, tol: float = 1e-5) -> Settings:
    """Return the settings with no bound, and a tolerance that is still far below sampling error."""
    return replace(settings, quick=True, gap=None, tol=max(settings.tol, tol))


def refit(reduced: Reduced, settings: Settings) -> Extraction:
    """Take the components of reduced data from the same starts as a fit does."""
    try:
        return extract(reduced, settings, find)
    except SaturatedBlockError:
        raise RefitError("a Mode B block had too few distinct rows, and fitted anything") from None
    except TooManyComponentsError:
        raise RefitError("the rows held too few components") from None


def find(stage: Stage) -> Component | None:
    """Return the best component of a stage."""
    if (found := best_run(stage)) is None:
        return None
    if not found[1].converged:
        raise RefitError("the iteration did not converge")
    return stage.component(found[1].v, found[1].previous)


def training_rows(record: FitRecord, function: str) -> Array:
    """Return the preprocessed rows of a fit in memory, which must not be written to."""
    store = record.prepared.x
    if isinstance(store, InMemory):
        return store.dense()
    if store.is_lazy:
        raise streaming.unsupported(function)
    limits.check_copy(
        store.shape[0], record.prepared.recipe.widths, f"{function} on sparse or memmap input"
    )
    return record.prepared.unchanged(function).dense()


@dataclass(frozen=True)
class Sample:
    """Some rows, preprocessed afresh. `live` are the blocks that still vary among them."""

    data: Data
    scaling: Scaling
    imputer: Imputer | None
    live: list[int]

    def settings(self, settings: Settings) -> Settings:
        """Return the settings for the live blocks."""
        return replace(settings, taus=tuple(settings.taus[b] for b in self.live))

    def others(self, x: Array) -> Array:
        """Preprocess other rows in the same way, in place."""
        return self.scaling.apply(x, self.imputer)


@dataclass(frozen=True)
class Sampler:
    """Rows from which samples are taken, with NaN where a cell is to be imputed.

    `rank` is that of the imputation, and None to choose it afresh. `sizes` are what the columns'
    rounding is in proportion to, if the rows have been centred already.
    """

    x: Array
    scaler: Scaler
    impute: bool
    rank: int | None = None
    sizes: Array | None = None

    @classmethod
    def of(cls, record: FitRecord, x: Array) -> Self:
        """Return the sampler of a fit's `training_rows`.

        Scaling a second time gives what scaling the raw rows would, except for indicators, which
        go back to 0 and 1 because their scale follows their share.
        """
        prepared = record.prepared
        scaling, blocks = prepared.recipe.scaling, prepared.recipe.blocks
        varying, scaler = scaling.varying, scaling.scaler
        indicators, sizes = scaler.indicators[varying], scaling.sizes[varying]
        gaps = prepared.imputed
        if indicators.any() or gaps is not None:
            x = x.copy()
            factors, means = (
                scaling.factors[varying][indicators],
                scaling.means[varying][indicators],
            )
            x[:, indicators] = (x[:, indicators] / factors + means).round(12)
            sizes[indicators] /= factors
        if gaps is not None:
            x[gaps[:, varying]] = np.nan
        scaler = replace(
            scaler, blocks=blocks, indicators=indicators, rounding=scaler.rounding[varying]
        )
        rank = prepared.recipe.imputer.rank if prepared.recipe.imputer else None
        return cls(x, scaler, gaps is not None, rank, sizes)

    def take(self, rows: Any, counts: Any = None) -> Sample:
        """Preprocess the distinct `rows`, each as if it stood `counts` times."""
        x, imputer = self.x[rows], None
        if self.impute:
            imputer = learn_imputer(x if counts is None else x.repeat(counts, axis=0), self.rank)
            imputer.fill(x)
        shares = None if counts is None else counts / counts.sum()
        scaling = self.scaler.standardise(x, shares)
        varying = scaling.varying
        widths = np.add.reduceat(varying, [block.start for block in self.scaler.blocks], dtype=int)
        if not widths.any():
            raise RefitError("no column varied")
        store = InMemory(x if varying.all() else x[:, varying])
        data = Data.scaled(store, slices(widths[widths > 0].tolist()), scaling)
        sizes = data.sizes if self.sizes is None else (self.sizes * scaling.factors)[varying]
        data = replace(data, sizes=sizes, constant=None if shares is None else np.sqrt(shares))
        return Sample(data, scaling, imputer, np.flatnonzero(widths).tolist())

    def fit(self, rows: Any, settings: Settings, counts: Any = None) -> tuple[Sample, Extraction]:
        """Preprocess and fit the rows."""
        sample = self.take(rows, counts)
        settings = sample.settings(settings)
        return sample, refit(reduce(sample.data, settings), settings)


def folds(n: int, number: int, seed: int) -> list[Any]:
    """Split range(n) at random into `number` parts of nearly equal size."""
    return [
        np.sort(part) for part in np.array_split(np.random.default_rng(seed).permutation(n), number)
    ]


def whitening(scores: Array) -> Array:
    """Return the upper triangle T that makes scores @ T uncorrelated, each of mean square 1.

    A column that adds nothing to the earlier ones becomes 0.
    """
    turn = np.eye(scores.shape[1])
    for h, column in enumerate(scores.T):
        turn[:, h] -= turn[:, :h] @ (column @ scores @ turn[:, :h]) / len(scores)
        length = norm(scores @ turn[:, h])
        turn[:, h] *= np.sqrt(len(scores)) / length if length > 1e-6 * norm(column) else 0.0
    return turn
