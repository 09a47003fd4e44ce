"""What is measured on a solution: loadings, signs, explained variance and residuals."""

from collections.abc import Sequence

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca.data.stores import Store
from rcpca.engine.block import NEGLIGIBLE
from rcpca.engine.implicit import Matrix, squares_of
from rcpca.engine.projection import PerBlock
from rcpca.engine.stage import Component, Stage

# Correlations closer than this tie for the sign rule, since rounding could order them either way.
_NEAR_TIE = 1e-8


def loadings(x: Store, blocks: Sequence[slice], lengths: Array, scores: PerBlock) -> PerBlock:
    """Return the correlation of each column of x, of the given length, with each component.

    It is 0 for a zero component.
    """
    ncomp = scores.superblock.shape[1]
    own, shared = (_unit_columns(y) for y in (np.array(scores.blocks), scores.superblock))
    pairs = zip(blocks, own, strict=True)
    products = [x.block(b).transposed_times(np.concatenate([y, shared], axis=1)) for b, y in pairs]
    cosines = (np.concatenate(products) / lengths[:, None]).clip(-1, 1)
    return PerBlock([cosines[b, :ncomp] for b in blocks], cosines[:, ncomp:])


def signs(correlations: Array) -> Array:
    """Return the signs that make each component's strongest variable correlate positively."""
    strength = np.abs(correlations)
    first = np.argmax(strength >= strength.max(axis=0) - _NEAR_TIE, axis=0)
    return np.where(correlations[first, np.arange(len(first))] < 0, -1.0, 1.0)


def explained(xs: Sequence[Matrix], variances: Array, scores: PerBlock) -> tuple[Array, Array]:
    """Return the share of each block's variance that a component explains beyond the earlier ones.

    The first table is for the superblock's components, with a last row for the superblock itself.
    The second is for each block's own.
    """
    *own, shared = new_parts(np.array([*scores.blocks, scores.superblock]))
    pairs = zip(xs, own, strict=True)
    both = np.array([column_squares(x.T @ np.concatenate([shared, y], axis=1)) for x, y in pairs])
    by_super, by_own = np.hsplit(both, 2)
    with_total = np.vstack([by_super, by_super.sum(axis=0)])
    return _shares(with_total, np.append(variances, variances.sum())), _shares(by_own, variances)


def residuals(stages: Sequence[Stage], components: Sequence[Component], scores: PerBlock) -> Array:
    """Put the returned `scores` into (19) for each block, and (17) for the superblock.

    `stages` may stop short, and the later ones are then deflated again. A zero component satisfies
    its equation by definition.
    """
    lefts = np.array([*scores.blocks, scores.superblock]).transpose(2, 0, 1)
    table, stage = np.zeros(lefts.shape[:2]), stages[0]
    for h, left in enumerate(lefts):
        stage = stages[h] if h < len(stages) else stage.after(components[h - 1])
        responses = stage.responses(left[-1].copy())
        rights = [*(r.score for r in stage.normalised(responses)), stage.right_side(responses)[0]]
        table[h] = np.sqrt(ratio(column_squares((left - rights).T), column_squares(left.T)))
    return table.T


def undeflated_correlations(whitened: Sequence[Matrix], consensus: Array) -> Array:
    """Return each superblock component's correlation with each undeflated block's answer (19)."""
    y, table = _unit_columns(consensus), []
    for p in whitened:
        weights = p.T @ y
        covariances = np.sqrt(column_squares(weights))
        spreads = np.sqrt(column_squares(p @ ratio(weights, covariances)))
        related = covariances > NEGLIGIBLE * np.sqrt(squares_of(p).sum())
        table.append(ratio(covariances, spreads) * related)
    return np.minimum(table, 1)


def _unit_columns(stack: Array) -> Array:
    return ratio(stack, np.sqrt(np.add.reduce(stack * stack, axis=-2, keepdims=True)))


def new_parts(stack: Array) -> Array:
    """Orthonormalise the columns of each matrix in turn; one that adds nothing becomes 0."""
    basis = _unit_columns(stack)
    for h in range(1, basis.shape[2]):
        new, earlier = basis[:, :, h : h + 1], basis[:, :, :h]
        for _ in range(2):  # the second pass removes the first one's rounding
            new = new - earlier @ (earlier.swapaxes(1, 2) @ new)
        lengths = np.sqrt(np.add.reduce(new * new, axis=1, keepdims=True))
        basis[:, :, h : h + 1] = ratio(new, lengths * (lengths > 1e-8))
    return basis


def _shares(parts: Array, totals: Array) -> Array:
    shares = parts / totals[:, None]
    sums = shares.sum(axis=1, keepdims=True)
    # With every component taken, rounding can carry the total just past 1.
    return shares / np.where(np.abs(sums - 1) < 1e-12, sums * (1 + 1e-15), 1.0)
