"""One bootstrap draw, of rows or of blocks, as one array of every quantity.

Its rows are the blocks' weights, the superblock's weights, the blocks' loadings and the
superblock's loadings, each for every variable, and then the contributions. A draw of blocks adds
the superblock scores. Its columns are the components, matched to the fit's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca.engine import measures
from rcpca.engine.extraction import Extraction
from rcpca.engine.projection import PerBlock
from rcpca.engine.reduction import Data, Reduced
from rcpca.engine.settings import Settings
from rcpca.engine.solve import scores_and_loadings
from rcpca.engine.stage import Component, Stage
from rcpca.inference.refit import RefitError, Sampler, refit


def per_variable(weights: PerBlock, loadings: PerBlock) -> Array:
    """Return the four tables that have a row for each variable, as a stack."""
    return np.array(
        [a for each in (weights, loadings) for a in (np.concatenate(each.blocks), each.superblock)]
    )


def draw(strata: list[Any], rng: np.random.Generator) -> Any:
    """Draw as many members from each stratum as it has, with replacement.

    Drawing from k members gives only (k - 1) / k of the variance, which matters in small strata.
    Setting one member aside first, as in Hesterberg's bootknife, restores it.
    """
    drawn = []
    for group in strata:
        pool = (
            np.delete(group, rng.integers(len(group)))
            if min(len(strata), len(group)) > 1
            else group
        )
        drawn.append(pool[rng.integers(len(pool), size=len(group))])
    return np.concatenate(drawn)


def match(target: Array, scores: Array) -> tuple[Any, Array]:
    """Return the order and signs that make the columns of `scores` most like those of `target`."""
    likeness = ratio(
        target.T @ scores, np.sqrt(np.outer(column_squares(target), column_squares(scores)))
    )
    order = np.abs(likeness).argmax(axis=1)
    if len(set(order.tolist())) < len(order):
        from scipy.optimize import linear_sum_assignment  # slow to import

        order = linear_sum_assignment(-np.abs(likeness))[1]
    return order, np.where(likeness[np.arange(len(order)), order] < 0, -1.0, 1.0)


@dataclass(frozen=True)
class RowDraws:
    """Draws rows with replacement, within each of `strata`; `target` has the fit's scores."""

    sampler: Sampler
    settings: Settings
    strata: list[Any]
    target: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Array | str:
        # Each distinct row goes in once, with a weight: quicker, and it keeps wide blocks regular.
        counts = np.bincount(draw(self.strata, rng))
        rows = np.flatnonzero(counts)
        try:
            sample, extraction = self.sampler.fit(rows, self.settings, counts[rows])
        except RefitError as error:
            return str(error)
        data, small = sample.data, extraction.scores
        if extraction.reduced.rows is None:
            weights, scores = extraction.weights(), small.superblock
            loadings = measures.loadings(
                data.x, data.blocks, data.spreads * np.sqrt(len(rows)), small
            )
        else:
            weights, projection = extraction.carry_back(small)
            scores = data.x.times(projection.direct.superblock)
            loadings = scores_and_loadings(data, extraction.reduced, projection)[1]
        target = self.target[rows] - counts[rows] @ self.target[rows] / len(self.target)
        order, signs = match(target * np.sqrt(counts[rows])[:, None], scores)

        tables, varying = per_variable(weights, loadings), sample.scaling.varying
        if not varying.all():
            tables, live = np.zeros((4, len(varying), len(order))), tables
            tables[:, varying] = live
        contributions = np.zeros((len(self.settings.taus), len(order)))
        contributions[sample.live] = extraction.agreement(small)[2]
        return np.concatenate(
            [tables.reshape(-1, len(order))[:, order] * signs, contributions[:, order]]
        )


@dataclass(frozen=True)
class BlockDraws:
    """Draws blocks with replacement, and finds their consensus.

    Every block of the fit then answers that consensus by (18), drawn or not, so each has weights,
    loadings and a contribution in every draw. `reduced` has a row for each individual.
    """

    data: Data
    reduced: Reduced
    first: Stage
    strata: list[Any]
    target: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Array | str:
        drawn = draw(self.strata, rng)
        settings = replace(
            self.first.settings, taus=tuple(self.first.settings.taus[b] for b in drawn)
        )
        try:
            panel = replace(self.reduced, factors=[self.reduced.factors[b] for b in drawn])
            consensus = refit(panel, settings).scores.superblock
        except RefitError as error:
            return str(error)
        order, signs = match(self.target, consensus)
        consensus = consensus[:, order] * signs

        stage = self.first
        components: list[Component] = []
        for y in consensus.T:
            stage = stage.after(components[-1]) if components else stage
            responses = stage.normalised(stage.responses(y))
            components.append(Component(y, np.zeros(len(stage.sizes)), responses))
        extraction = Extraction(self.reduced, components, [self.first])
        scores, root = extraction.scores, np.sqrt(self.reduced.n)
        loadings = measures.loadings(
            self.data.x, self.data.blocks, self.data.spreads * root, scores
        )
        tables = per_variable(extraction.weights(), loadings).reshape(-1, len(order))
        return np.concatenate([tables, extraction.agreement(scores)[2], consensus * root])
