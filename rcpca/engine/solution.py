"""The engine's entry: reduce the data, take the components in turn, and carry them back."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.engine import measures
from rcpca.engine.agreement import ReducedBlocks
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.extraction import Tie, extract
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import Data, Reduced, reduce
from rcpca.engine.settings import Settings
from rcpca.engine.simultaneous import extract_at_once
from rcpca.engine.solvers import Search
from rcpca.engine.stores import InMemory

# Scores of nearly collinear columns cannot be more exact than this, whatever the tolerance.
_ROUNDING_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Solution:
    """A fit, as arrays with a column per component. Tables have a row per block.

    `explained` and `residuals` have a last row for the superblock. `ranks` holds the rank of each
    Mode B block, and None for the others. `links` has the correlation across each link, and `ties`
    the arbitrary choices of sparse blocks. Nothing here has a row for each individual.
    """

    weights: PerBlock
    loadings: PerBlock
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
    links: Array
    ties: list[Tie]


class Solved(NamedTuple):
    """A solution, its map from rows to scores, and the rows' part.

    Tall data has no `scores`. It has a `factor_rows`: a few rows whose sums of products are its
    covariances.
    """

    solution: Solution
    projection: Projection
    scores: PerBlock | None
    blocks: ReducedBlocks
    factor_rows: Array | None


def solve(data: Data, settings: Settings) -> Solved:
    """Fit the data."""
    searches: list[Search] = []
    reduced = reduce(data, settings)
    take = extract_at_once if settings.is_simultaneous else extract
    first = DeflatedBlocks.first(reduced, settings)
    extraction = take(reduced, first, lambda found: searches.append(found.report()))
    weights, projection = extraction.carry_back()
    scores, loadings = scores_and_loadings(data, reduced, projection)
    signs = measures.signs(loadings.consensus)
    residuals = extraction.residuals(scores)
    worst = residuals.max(axis=0)
    stopped = np.array([search.converged for search in searches])

    factors = [factor.matrix for factor in reduced.factors]
    blocks = extraction.kept[0].blocks
    ellipsoids = [block.ellipsoid for block in blocks]
    variances = np.add.reduceat(data.spreads**2, [block.start for block in data.blocks])
    explained, block_explained = measures.explained(
        reduced, variances, extraction.scores, settings.design.predictors
    )
    covariances, correlations = extraction.with_the_consensus()
    solution = Solution(
        weights=weights.times(signs),
        loadings=loadings.times(signs),
        covariances=covariances,
        correlations=correlations,
        contributions=extraction.contributions(),
        criterion=np.array([search.history[-1] for search in searches]),
        explained=explained,
        block_explained=block_explained,
        residuals=residuals,
        converged=(worst <= settings.accuracy.tol) | (stopped & (worst <= _ROUNDING_RESIDUAL)),
        searches=searches,
        ranks=[each.p.shape[1] if each.tau == 0 else None for each in ellipsoids],
        links=extraction.across_links[1],
        ties=list(extraction.ties()),
    )
    return Solved(
        solution,
        projection.signed(signs),
        scores.times(signs * np.sqrt(reduced.n)) if reduced.rows is None else None,
        ReducedBlocks(reduced.n, factors, blocks, extraction.scores.consensus),
        reduced.rows,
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
    return scores.times(1 / root), loadings
