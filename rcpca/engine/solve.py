"""The engine's entry: reduce the data, take the components in turn, and carry them back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, Mask, column_squares, norm, ratio, slices
from rcpca.engine import measures
from rcpca.engine.factors import singular_basis
from rcpca.engine.problem import Problem
from rcpca.engine.projection import PerBlock, Projection, undeflate
from rcpca.engine.reduction import Factor, Reduced, reduce
from rcpca.engine.search import Search, search
from rcpca.engine.settings import Settings, TooManyComponentsError
from rcpca.engine.stage import Component, Stage

# Scores of nearly collinear columns cannot be more exact than this, whatever the tolerance.
_ROUNDING_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Solution:
    """A fit, as arrays with a column per component. Tables have a row per block.

    `explained` and `residuals` have a last row for the superblock. `ranks` holds the rank of each
    Mode B block, and None for the others.
    """

    scores: PerBlock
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


def solve(x: Array, blocks: Sequence[slice], sizes: Array, settings: Settings) -> Solution:
    """Fit the centred (n, J) superblock x, whose columns were `sizes` large before centring."""
    reduced = reduce(x, blocks, sizes)
    first = Stage.first(reduced, settings)
    if settings.ncomp > min(len(x) - 1, x.shape[1]):
        raise TooManyComponentsError(_most_components(reduced, settings.deflation))
    components, searches = _extract(first)

    small = np.hstack([factor.matrix for factor in reduced.factors])
    parts = slices(factor.matrix.shape[1] for factor in reduced.factors)
    small_weights, small_scores = _gather(components, "weights"), _gather(components, "score")
    folded = undeflate(small, parts, small_weights, small_scores, settings.deflation)
    weights, direct = _expand(reduced.factors, parts, small_weights, folded.direct)
    projection = Projection(direct, folded.carried)
    scores = projection.scores(x, blocks)
    loadings = measures.loadings(x, blocks, scores)
    signs = measures.signs(loadings.superblock)

    if reduced.rows is None:
        returned = scores.signed(np.full(settings.ncomp, len(x) ** -0.5))
    else:
        returned = projection.scores(reduced.rows, blocks)
    residuals = measures.residuals(first, components, returned)
    worst = residuals.max(axis=0)
    stopped = np.array([found.converged for found in searches])

    covariances = np.array([[r.covariance for r in c.blocks] for c in components]).T
    lengths = np.sqrt([column_squares(y) for y in small_scores.blocks])
    correlations = ratio(covariances, lengths * np.sqrt(column_squares(small_scores.superblock)))
    correlations = correlations.clip(0, 1)
    if settings.scheme is None:
        shares = (covariances / covariances.max(axis=0)) ** settings.m
    else:
        shares = correlations**2
    by_column = measures.explained(small, small_scores.superblock)
    own = zip(parts, small_scores.blocks, strict=True)
    return Solution(
        scores=scores.signed(signs),
        weights=weights.signed(signs),
        loadings=loadings.signed(signs),
        projection=projection.signed(signs),
        covariances=covariances,
        correlations=correlations,
        contributions=shares / shares.sum(axis=0),  # (22)
        criterion=np.array([found.history[-1] for found in searches]),
        explained=np.array([_share(by_column[b], small[:, b]) for b in (*parts, slice(None))]),
        block_explained=np.array(
            [_share(measures.explained(small[:, b], y), small[:, b]) for b, y in own]
        ),
        residuals=residuals,
        converged=(worst <= settings.tol) | (stopped & (worst <= _ROUNDING_RESIDUAL)),
        searches=searches,
        ranks=[block.p.shape[1] if block.tau == 0 else None for block in first.blocks],
    )


def _extract(stage: Stage) -> tuple[list[Component], list[Search]]:
    components: list[Component] = []
    searches = []
    for h in range(stage.settings.ncomp):
        if components:
            stage = stage.after(components[-1])
        empty = all(block.used_up for block in stage.blocks)
        if empty or (stage.superblock is not None and stage.superblock.used_up):
            raise TooManyComponentsError(h)
        found = search(Problem(stage.blocks, stage.superblock), stage.settings)
        if found is None:
            raise TooManyComponentsError(h)
        components.append(stage.component(found[0]))
        searches.append(found[1])
    return components, searches


def _most_components(reduced: Reduced, deflation: str) -> int:
    """Count by rank: a component takes one from the superblock, or one from every block."""
    matrices = [(factor.matrix, factor.sizes) for factor in reduced.factors]
    if deflation == "global":
        matrices = [(np.hstack([x for x, _ in matrices]), np.hstack([s for _, s in matrices]))]
    return max(len(singular_basis(x, sizes).values) for x, sizes in matrices)


def _gather(components: Sequence[Component], field: str) -> PerBlock:
    responses = zip(*(component.blocks for component in components), strict=True)
    return PerBlock(
        [np.column_stack([getattr(r, field) for r in block]) for block in responses],
        np.column_stack([getattr(component, field) for component in components]),
    )


def _expand(factors: Sequence[Factor], parts: Sequence[slice], *sets: PerBlock) -> list[PerBlock]:
    """Carry sets of reduced weights back to the variables, with one pass over each wide block."""
    pieces = []
    for b, (factor, part) in enumerate(zip(factors, parts, strict=True)):
        wanted = [array for each in sets for array in (each.blocks[b], each.superblock[part])]
        pieces.append(np.hsplit(factor.expand(np.hstack(wanted)), len(wanted)))
    return [
        PerBlock([piece[2 * s] for piece in pieces], np.vstack([p[2 * s + 1] for p in pieces]))
        for s in range(len(sets))
    ]


def _share(by_column: Array, x: Array) -> Array:
    shares: Array = by_column.sum(axis=0) / norm(x) ** 2
    total = shares.sum()
    # With every component taken, rounding can carry the total just past 1.
    return shares / (total * (1 + 1e-15)) if 1 - 1e-15 < total < 1 + 1e-12 else shares
