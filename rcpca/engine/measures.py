"""What is measured on a solution: loadings, signs, explained variance and residuals."""

from collections.abc import Sequence

import numpy as np

from rcpca._linalg import Array, column_squares, norm, ratio
from rcpca.engine.projection import PerBlock
from rcpca.engine.stage import Component, Stage

# Correlations closer than this tie for the sign rule, since rounding could order them either way.
_NEAR_TIE = 1e-8


def loadings(x: Array, blocks: Sequence[slice], scores: PerBlock) -> PerBlock:
    """Return the correlation of each column of x with each component; 0 for a zero component."""
    lengths = np.sqrt(column_squares(x))

    def correlations(b: slice, y: Array) -> Array:
        cosines = ratio((y.T @ x[:, b]).T, np.outer(lengths[b], np.sqrt(column_squares(y))))
        return cosines.clip(-1, 1)

    own = [correlations(b, y) for b, y in zip(blocks, scores.blocks, strict=True)]
    return PerBlock(own, correlations(slice(None), scores.superblock))


def signs(correlations: Array) -> Array:
    """Return the signs that make each component's strongest variable correlate positively."""
    strength = np.abs(correlations)
    first = np.argmax(strength >= strength.max(axis=0) - _NEAR_TIE, axis=0)
    return np.where(correlations[first, np.arange(len(first))] < 0, -1.0, 1.0)


def explained(x: Array, scores: Array) -> Array:
    """Return the variance of each column of x that each score explains beyond the earlier ones."""
    basis = np.zeros_like(scores)
    for h, score in enumerate(scores.T):
        new = score
        for _ in range(2):  # the second pass removes the first one's rounding
            new = new - basis @ (new @ basis)
        if norm(new) > 1e-8 * norm(score):
            basis[:, h] = new / norm(new)
    return (x.T @ basis) ** 2


def residuals(stage: Stage, components: Sequence[Component], scores: PerBlock) -> Array:
    """Put the returned `scores` into (19) for each block, and (17) for the superblock.

    The deflations are replayed from the undeflated `stage`, so no deflated copy is kept. A zero
    component satisfies its equation by definition.
    """
    table = np.zeros((len(stage.blocks) + 1, len(components)))
    for h in range(len(components)):
        if h > 0:
            stage = stage.after(components[h - 1])
        y = scores.superblock[:, h]
        right, _ = stage.right_side(y)
        if stage.settings.scheme is not None:
            right = right / norm(right)
        lefts = [*(block[:, h] for block in scores.blocks), y]
        rights = [*(response.score for response in stage.responses(y)), right]
        for b, (left, right) in enumerate(zip(lefts, rights, strict=True)):
            table[b, h] = norm(left - right) / norm(left) if left.any() else 0.0
    return table
