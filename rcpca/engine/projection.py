"""Scores of any rows, training or new, straight from their undeflated variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rcpca._linalg import Array, column_squares, ratio


@dataclass(frozen=True)
class PerBlock:
    """One array for each block and one for the superblock, each with a column per component."""

    blocks: list[Array]
    superblock: Array

    def signed(self, signs: Array) -> "PerBlock":
        """Return the arrays with each component multiplied by its sign."""
        return PerBlock(
            [block * signs + 0.0 for block in self.blocks], self.superblock * signs + 0.0
        )


@dataclass(frozen=True)
class Projection:
    """The linear map from preprocessed rows to scores.

    The superblock scores are Y = X @ direct.superblock, and those of block b are
    X_b @ direct.blocks[b] - Y @ carried[b]. The second term is there under global deflation
    alone, where a block's components leave its own space.
    """

    direct: PerBlock
    carried: list[Array]

    def scores(self, x: Array, blocks: Sequence[slice]) -> PerBlock:
        """Return the scores of the rows of x."""
        y = x @ self.direct.superblock
        parts = zip(blocks, self.direct.blocks, self.carried, strict=True)
        return PerBlock([x[:, b] @ direct - y @ carried for b, direct, carried in parts], y)

    def signed(self, signs: Array) -> "Projection":
        """Return the map with each component multiplied by its sign."""
        flips = np.outer(signs, signs)
        return Projection(self.direct.signed(signs), [carried * flips for carried in self.carried])


def undeflate(
    x: Array, blocks: Sequence[slice], weights: PerBlock, scores: PerBlock, strategy: str
) -> Projection:
    """Fold the deflations into `weights`, which act on the deflated blocks of x."""
    ncomp = scores.superblock.shape[1]
    nothing = [np.zeros((ncomp, ncomp))] * len(blocks)
    # Under loading deflation, later weights are orthogonal to all that was removed.
    if strategy == "loading" or ncomp == 1:
        return Projection(weights, nothing)
    parts = list(zip(blocks, weights.blocks, scores.blocks, strict=True))
    if strategy == "block":
        direct = [_through_own(x[:, b], w, t) for b, w, t in parts]
        superblock = [
            weights.superblock[b] - own @ _earlier(t, x[:, b] @ weights.superblock[b])
            for (b, _, t), own in zip(parts, direct, strict=True)
        ]
        return Projection(PerBlock(direct, np.vstack(superblock)), nothing)
    whole = _through_own(x, weights.superblock, scores.superblock)
    if strategy == "own":
        direct = [_through_own(x[:, b], w, t) for b, w, t in parts]
        return Projection(PerBlock(direct, whole), nothing)
    carried = [_earlier(scores.superblock, x[:, b] @ w) for b, w, _ in parts]
    return Projection(PerBlock(weights.blocks, whole), carried)


def _earlier(scores: Array, targets: Array) -> Array:
    """Regress each column of `targets` on the earlier ones of the uncorrelated `scores`."""
    return np.triu(ratio(scores.T @ targets, column_squares(scores)[:, None]), 1)


def _through_own(x: Array, weights: Array, scores: Array) -> Array:
    """Return A with x A = scores, where x was deflated on those scores."""
    mixing = _earlier(scores, x @ weights)
    solved = scipy.linalg.solve_triangular(mixing, weights.T, trans="T", unit_diagonal=True)
    return np.asarray(solved.T)
