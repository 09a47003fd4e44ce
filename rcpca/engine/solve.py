"""The engine's entry: reduce the data, take the components in turn, and carry them back."""

from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.data.stores import InMemory
from rcpca.engine import measures
from rcpca.engine.extraction import extract
from rcpca.engine.implicit import Matrix
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import Data, Reduced, reduce
from rcpca.engine.search import Search, search
from rcpca.engine.settings import Settings
from rcpca.engine.stage import Component, Stage

# Scores of nearly collinear columns cannot be more exact than this, whatever the tolerance.
_ROUNDING_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Solution:
    """A fit, as arrays with a column per component. Tables have a row per block.

    `explained` and `residuals` have a last row for the superblock. `ranks` holds the rank of each
    Mode B block, and None for the others. `scores` is None for tall data, where the fit has no
    need of them. `factors` are the reduced blocks, `whitened` the same under their metrics, and
    `consensus` the reduced superblock scores.
    """

    scores: PerBlock | None
    weights: PerBlock
    loadings: PerBlock
    projection: Projection
    covariances: Array
    correlations: Array
    contributions: Array
    criterion: Array
    explained: Array
    block_explained: Array
    residuals: Array
    converged: Mask
    searches: list[Search]
    ranks: list[int | None]
    factors: list[Matrix]
    whitened: list[Matrix]
    consensus: Array


def solve(data: Data, settings: Settings) -> Solution:
    """Fit the data."""
    searches: list[Search] = []

    def find(stage: Stage) -> Component | None:
        if (found := search(stage)) is None:
            return None
        searches.append(found[1])
        return found[0]

    reduced = reduce(data, settings)
    extraction = extract(reduced, settings, find)
    small_scores = extraction.scores
    weights, projection = extraction.carry_back(small_scores)
    returned, loadings = scores_and_loadings(data, reduced, projection)
    signs = measures.signs(loadings.superblock)
    residuals = measures.residuals(extraction.stages, extraction.components, returned)
    worst = residuals.max(axis=0)
    stopped = np.array([found.converged for found in searches])

    factors = [factor.matrix for factor in reduced.factors]
    variances = np.add.reduceat(data.spreads**2, [block.start for block in data.blocks])
    explained, block_explained = measures.explained(factors, variances, small_scores)
    covariances, correlations, contributions = extraction.agreement(small_scores)
    return Solution(
        scores=returned.signed(signs * np.sqrt(reduced.n)) if reduced.rows is None else None,
        weights=weights.signed(signs),
        loadings=loadings.signed(signs),
        projection=projection.signed(signs),
        covariances=covariances,
        correlations=correlations,
        contributions=contributions,
        criterion=np.array([found.history[-1] for found in searches]),
        explained=explained,
        block_explained=block_explained,
        residuals=residuals,
        converged=(worst <= settings.tol) | (stopped & (worst <= _ROUNDING_RESIDUAL)),
        searches=searches,
        ranks=[b.p.shape[1] if b.tau == 0 else None for b in extraction.stages[0].blocks],
        factors=factors,
        whitened=[block.p for block in extraction.stages[0].blocks],
        consensus=small_scores.superblock,
    )


def scores_and_loadings(
    data: Data, reduced: Reduced, projection: Projection
) -> tuple[PerBlock, PerBlock]:
    """Return the scores that the weights give, in reduced coordinates, and their loadings.

    For tall data the rows of its square factor stand in for the individuals.
    """
    if reduced.rows is None:
        x, root = data.x, np.sqrt(reduced.n)
    else:
        x, root = InMemory(reduced.rows), 1.0
    scores = projection.scores(x, data.blocks)
    loadings = measures.loadings(x, data.blocks, data.spreads * root, scores)
    return scores.signed(np.array(1 / root)), loadings
