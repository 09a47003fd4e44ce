"""One bootstrap draw, of rows or of blocks, as one array of every quantity.

Its rows are the blocks' weights, the superblock's weights, the blocks' loadings and the
superblock's loadings, each for every variable, and then the contributions. A draw of blocks adds
the superblock scores. Its columns are the components, matched to the fit's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Positions
from rcpca.data.blocks import Blocks
from rcpca.engine import PerBlock, RefitError, Refitter, Settings
from rcpca.inference.resampling.matching import match
from rcpca.inference.resampling.plan import Plan
from rcpca.model.samples import Sampler
from rcpca.model.variables import loadings_of
from rcpca.preprocess.pipeline import Pipeline


class Draw(NamedTuple):
    """That array, and which of the draw's own components stands for each of the fit's."""

    values: Array
    order: Positions


def per_variable(weights: PerBlock, loadings: PerBlock) -> Array:
    """Return the four tables that have a row for each variable, as a stack."""
    return np.array(
        [a for each in (weights, loadings) for a in (np.concatenate(each.blocks), each.consensus)]
    )


@dataclass(frozen=True)
class RowDraws:
    """Draws rows with replacement; `target` has the fit's scores."""

    sampler: Sampler
    settings: Settings
    plan: Plan
    target: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Draw | str:
        # Each distinct row goes in once, with a weight: quicker, and it keeps wide blocks regular.
        counts = np.bincount(self.plan.with_replacement(rng))
        rows = np.flatnonzero(counts)
        try:
            sample = self.sampler.take(rows, counts[rows])
            refit = sample.fit(self.settings)
        except RefitError as error:
            return str(error)
        order, signs = match(sample.like_its_rows(self.target), refit.consensus)
        weights, loadings = sample.pipeline.by_variable(refit.weights), sample.loadings(refit)
        tables = self.sampler.by_variable(sample, per_variable(weights, loadings))
        contributions = np.zeros((len(self.settings.kinds), len(order)))
        contributions[sample.live] = refit.contributions
        matched = [np.concatenate(tables)[:, order] * signs, contributions[:, order]]
        return Draw(np.concatenate(matched), order)


@dataclass(frozen=True)
class BlockDraws:
    """Draws blocks with replacement, and finds their consensus.

    Every block of the fit then answers that consensus by (18), drawn or not, so each has weights,
    loadings and a contribution in every draw.
    """

    refitter: Refitter
    settings: Settings
    plan: Plan
    target: Array
    pipeline: Pipeline
    prepared: Blocks

    def __call__(self, _: int, rng: np.random.Generator) -> Draw | str:
        try:
            consensus = self.refitter.consensus_of(self.plan.with_replacement(rng), self.settings)
        except RefitError as error:
            return str(error)
        order, signs = match(self.target, consensus)
        consensus = consensus[:, order] * signs
        answers = self.refitter.answer(consensus, self.settings)
        if self.pipeline.stand_ins:
            loadings = loadings_of(self.pipeline, self.prepared, answers.scores)
        else:
            loadings = answers.loadings
        tables = np.concatenate(per_variable(self.pipeline.by_variable(answers.weights), loadings))
        return Draw(np.concatenate([tables, answers.contributions, consensus]), order)
