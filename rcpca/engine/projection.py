"""Scores of any rows, training or new, straight from their undeflated variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, ratio, times_by_block
from rcpca.engine.reduction import Reduced
from rcpca.engine.settings import Settings
from rcpca.engine.stores import InMemory, Store


@dataclass(frozen=True)
class PerBlock:
    """An array for each block and one for the consensus, each with a column per component.

    In the star the consensus is the superblock's component. Signs, plots and scores of new rows go
    by the consensus, and need not know which design it came from.
    """

    blocks: list[Array]
    consensus: Array

    def stacked(self) -> Array:
        """Return scores as one array of blocks x rows x components, with the consensus last."""
        return np.array([each.T for each in (*self.blocks, self.consensus)]).swapaxes(1, 2)

    def times(self, factors: Array | float) -> "PerBlock":
        """Return the arrays with each component multiplied by its factor, and no negative zero."""
        return PerBlock(
            [block * factors + 0.0 for block in self.blocks], self.consensus * factors + 0.0
        )


@dataclass(frozen=True)
class Projection:
    """The linear map from preprocessed rows to scores.

    The consensus is Y = X @ direct.consensus, and the scores of block b are
    X_b @ direct.blocks[b] - Y @ carried[b]. The second term is there under global deflation
    alone, where a block's components leave its own space.
    """

    direct: PerBlock
    carried: list[Array]

    def scores(self, x: Store, blocks: Sequence[slice], lazy: bool = False) -> PerBlock:
        """Return the scores of the rows of x; if `lazy`, as a lazy store gives them."""
        ncomp = self.direct.consensus.shape[1]
        if isinstance(x, InMemory):  # the same, for all the blocks at once
            weights = np.hstack([np.concatenate(self.direct.blocks), self.direct.consensus])
            stack = times_by_block(x.dense(), blocks, weights).swapaxes(1, 2)
            whole = stack[:, ncomp:].sum(axis=0)
            own = stack[:, :ncomp] - np.swapaxes(self.carried, 1, 2) @ whole
            return PerBlock(list(own.swapaxes(1, 2).copy()), whole.T.copy())
        both = [
            x.block(b).times(np.concatenate([direct, self.direct.consensus[b]], axis=1))
            for b, direct in zip(blocks, self.direct.blocks, strict=True)
        ]
        both = both if lazy else x.compute(both)
        y = sum((part[:, ncomp:] for part in both[1:]), both[0][:, ncomp:])
        parts = zip(both, self.carried, strict=True)
        return PerBlock([part[:, :ncomp] - y @ carried for part, carried in parts], y)

    def of_blocks(self, given: Sequence[int], blocks: Sequence[slice]) -> "Projection":
        """Return the map from the `given` blocks alone. The others must add nothing to Y."""
        if len(given) == len(blocks):
            return self
        consensus = np.vstack([self.direct.consensus[blocks[b]] for b in given])
        own = [self.direct.blocks[b] for b in given]
        return Projection(PerBlock(own, consensus), [self.carried[b] for b in given])

    def first(self, ncomp: int, live: Sequence[int], blocks: int) -> "Projection":
        """Return the first components' map, as that of so many `blocks`, if it is of the `live`.

        The others have no columns.
        """
        consensus = self.direct.consensus[:, :ncomp]
        ncomp = consensus.shape[1]
        own, carried = [np.empty((0, ncomp))] * blocks, [np.zeros((ncomp, ncomp))] * blocks
        for k, b in enumerate(live):
            own[b], carried[b] = self.direct.blocks[k][:, :ncomp], self.carried[k][:ncomp, :ncomp]
        return Projection(PerBlock(own, consensus), carried)

    def of_own_variables(self, scores: PerBlock) -> list[Array]:
        """Return each X_b @ direct.blocks[b], given the `scores` of the same rows."""
        pairs = zip(scores.blocks, self.carried, strict=True)
        return [own + scores.consensus @ carried for own, carried in pairs]

    def signed(self, signs: Array) -> "Projection":
        """Return the map with each component multiplied by its sign."""
        flips = np.outer(signs, signs)
        return Projection(self.direct.times(signs), list(np.array(self.carried) * flips))


def undeflate(
    reduced: Reduced,
    weights: PerBlock,
    scores: PerBlock,
    settings: Settings,
) -> Projection:
    """Fold the deflations into `weights`, which act on the reduced blocks as deflated."""
    ncomp, strategy = scores.consensus.shape[1], settings.deflation
    nothing = [np.zeros((ncomp, ncomp))] * len(reduced.factors)
    # Under loading deflation, later weights are orthogonal to all that was removed.
    if strategy in ("loading", "simultaneous") or ncomp == 1:
        return Projection(weights, nothing)
    both = reduced.times_by_block(np.hstack([np.concatenate(weights.blocks), weights.consensus]))
    own, shares = both[..., :ncomp], both[..., ncomp:]
    if (response := settings.design.response) is not None:
        own[response] = 0  # nothing was taken from it, so nothing is to be folded in
    if strategy != "block":
        whole = weights.consensus @ _unmixing(scores.consensus, shares.sum(axis=0))
    if strategy == "super":
        return Projection(PerBlock(weights.blocks, whole), nothing)
    if strategy == "global":
        return Projection(PerBlock(weights.blocks, whole), list(_earlier(scores.consensus, own)))
    block_scores = np.array(scores.blocks)
    direct = [
        w @ each for w, each in zip(weights.blocks, _unmixing(block_scores, own), strict=True)
    ]
    if strategy == "block":
        taken = zip(direct, _earlier(block_scores, shares), strict=True)
        whole = weights.consensus - np.vstack([block @ earlier for block, earlier in taken])
    return Projection(PerBlock(direct, whole), nothing)


def _earlier(scores: Array, targets: Array) -> Array:
    """Regress each column of `targets` on the earlier ones of the uncorrelated `scores`.

    Either may be a stack of matrices, one for each block.
    """
    squares = np.add.reduce(scores * scores, axis=-2)
    slopes, order = scores.swapaxes(-1, -2) @ targets, np.arange(scores.shape[-1])
    return np.where(order[:, None] < order, ratio(slopes, squares[..., None]), 0.0)


def _unmixing(scores: Array, undeflated: Array) -> Array:
    """Return U with undeflated @ U = scores, where the data was deflated on those scores."""
    return np.asarray(np.linalg.inv(_earlier(scores, undeflated) + np.eye(scores.shape[-1])))
