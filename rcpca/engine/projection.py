"""The linear map from undeflated variables to scores, for training rows and new rows alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, make_slices, safe_divide
from rcpca.engine.settings import EngineSettings
from rcpca.engine.stores import InMemoryStore, Store


@dataclass(frozen=True)
class PerBlock:
    """An array for each block and one for the consensus, each with a column per component.

    The consensus is the superblock's component, if there is a superblock. Signs, plots and scores
    of new rows use the consensus, and need not know which design it came from.
    """

    blocks: list[Array]
    consensus: Array

    def stack(self) -> Array:
        """Return scores as one array of blocks x rows x components, with the consensus last."""
        return np.array([array.T for array in (*self.blocks, self.consensus)]).swapaxes(1, 2)

    def pair_with_consensus(self) -> Array:
        """Return scores as blocks x rows x (the block's components, and then the consensus)."""
        n_rows, ncomp = self.consensus.shape
        result = np.empty((len(self.blocks), 2 * ncomp, n_rows))
        result[:, :ncomp] = [block.T for block in self.blocks]
        result[:, ncomp:] = self.consensus.T
        return result.swapaxes(1, 2)

    @classmethod
    def from_paired(cls, products: Array, block_slices: Sequence[slice]) -> "PerBlock":
        """Split the stacked products of each block's columns with `pair_with_consensus`."""
        ncomp = products.shape[1] // 2
        return cls([products[b, :ncomp] for b in block_slices], products[:, ncomp:])

    def scale(self, factors: Array | float) -> "PerBlock":
        """Multiply each component by its factor."""
        blocks = [block * factors + 0.0 for block in self.blocks]  # + 0.0 clears negative zeros
        return PerBlock(blocks, self.consensus * factors + 0.0)


@dataclass(frozen=True)
class Projection:
    """The linear map from preprocessed rows to scores.

    `weights` apply to the undeflated variables, like W* in PLS (`x_rotations_` in scikit-learn).
    The consensus is Y = X @ weights.consensus, and the scores of block b are
    X_b @ weights.blocks[b] - Y @ consensus_slopes[b]. The second term is nonzero only under global
    deflation, where a block's components leave the span of its own variables.
    """

    weights: PerBlock
    consensus_slopes: list[Array]

    def transform(self, x: Store, block_slices: Sequence[slice], lazy: bool = False) -> PerBlock:
        """Return the scores of the rows of x. If `lazy`, a lazy store's are left unevaluated."""
        ncomp = self.weights.consensus.shape[1]
        # One product for each block gives its own scores, and then its term of the consensus.
        if isinstance(x, InMemoryStore):  # vectorised over the blocks
            all_weights = np.hstack([np.concatenate(self.weights.blocks), self.weights.consensus])
            stack = x.matmat_by_block(block_slices, all_weights).swapaxes(1, 2)
            consensus = stack[:, ncomp:].sum(axis=0)
            block_scores = consensus.T @ np.array(self.consensus_slopes)
            np.subtract(stack[:, :ncomp].swapaxes(1, 2), block_scores, out=block_scores)
            return PerBlock(list(block_scores), consensus.T.copy())
        products = [
            x.select_block(b).matmat(
                np.concatenate([block_weights, self.weights.consensus[b]], axis=1)
            )
            for b, block_weights in zip(block_slices, self.weights.blocks, strict=True)
        ]
        if not lazy:
            products = x.compute(products)
        y = sum((product[:, ncomp:] for product in products[1:]), products[0][:, ncomp:])
        pairs = zip(products, self.consensus_slopes, strict=True)
        return PerBlock([product[:, :ncomp] - y @ slopes for product, slopes in pairs], y)

    def select_blocks(self, subset: Sequence[int], block_slices: Sequence[slice]) -> "Projection":
        """Return the map from a subset of the blocks. The others must add nothing to Y."""
        if len(subset) == len(block_slices):
            return self
        consensus = np.vstack([self.weights.consensus[block_slices[b]] for b in subset])
        block_weights = [self.weights.blocks[b] for b in subset]
        return Projection(
            PerBlock(block_weights, consensus), [self.consensus_slopes[b] for b in subset]
        )

    def truncate(self, ncomp: int, positions: Sequence[int], n_blocks: int) -> "Projection":
        """Keep the first `ncomp` components, and place the blocks at `positions` among `n_blocks`.

        The blocks at the other positions have no columns.
        """
        consensus = self.weights.consensus[:, :ncomp]
        ncomp = consensus.shape[1]
        block_weights = [np.empty((0, ncomp))] * n_blocks
        slopes = [np.zeros((ncomp, ncomp))] * n_blocks
        for k, b in enumerate(positions):
            block_weights[b] = self.weights.blocks[k][:, :ncomp]
            slopes[b] = self.consensus_slopes[k][:ncomp, :ncomp]
        return Projection(PerBlock(block_weights, consensus), slopes)

    def compute_within_block_scores(self, scores: PerBlock) -> list[Array]:
        """Return X_b @ weights.blocks[b] for each block, given the `scores` of the same rows."""
        pairs = zip(scores.blocks, self.consensus_slopes, strict=True)
        return [block_scores + scores.consensus @ slopes for block_scores, slopes in pairs]

    def flip_signs(self, signs: Array) -> "Projection":
        """Return the map with each component multiplied by its sign."""
        slopes = np.array(self.consensus_slopes) * np.outer(signs, signs)
        return Projection(self.weights.scale(signs), list(slopes))


def make_projection(
    weights: PerBlock, scores: PerBlock, covariances: PerBlock, settings: EngineSettings
) -> Projection:
    """Convert `weights` that apply to the deflated blocks to a map from the undeflated ones.

    `covariances` are those of the undeflated columns with the `scores`.
    """
    ncomp = scores.consensus.shape[1]
    strategy = settings.deflation
    zero_slopes = [np.zeros((ncomp, ncomp))] * len(weights.blocks)
    # Under loading deflation, later weights are orthogonal to all that was removed.
    if strategy in ("loading", "simultaneous") or ncomp == 1:
        return Projection(weights, zero_slopes)

    block_slices = make_slices(len(w) for w in weights.blocks)
    response = settings.design.response

    def regress(on: Array, products: Array, block_weights: Array) -> Array:
        """Return for each block the slopes of X_b @ block_weights on the earlier scores `on`."""
        cross_products = np.array([products[b].T @ block_weights[b] for b in block_slices])
        if response is not None:
            cross_products[response] = 0  # never deflated, so nothing to correct
        return _regress_on_earlier_scores(on, cross_products)

    if strategy != "block":
        slopes = _regress_on_earlier_scores(
            scores.consensus, covariances.consensus.T @ weights.consensus
        )
        consensus_weights = weights.consensus @ _compute_unmixing(slopes)
    if strategy == "super":
        return Projection(PerBlock(weights.blocks, consensus_weights), zero_slopes)
    if strategy == "global":
        slopes = regress(scores.consensus, covariances.consensus, np.concatenate(weights.blocks))
        return Projection(PerBlock(weights.blocks, consensus_weights), list(slopes))

    block_scores = np.array(scores.blocks)
    block_covariances = np.concatenate(covariances.blocks)
    slopes = regress(block_scores, block_covariances, np.concatenate(weights.blocks))
    block_weights = [w @ u for w, u in zip(weights.blocks, _compute_unmixing(slopes), strict=True)]
    if strategy == "block":
        slopes = regress(block_scores, block_covariances, weights.consensus)
        corrections = [w @ s for w, s in zip(block_weights, slopes, strict=True)]
        consensus_weights = weights.consensus - np.vstack(corrections)
    return Projection(PerBlock(block_weights, consensus_weights), zero_slopes)


def _regress_on_earlier_scores(scores: Array, cross_products: Array) -> Array:
    """Return the slopes of some targets on the earlier of the uncorrelated `scores`.

    `cross_products` is scores.T @ targets. The result is strictly upper triangular. Either argument
    may be a stack, one matrix per block.
    """
    squares = np.add.reduce(scores * scores, axis=-2)
    h = np.arange(scores.shape[-1])
    return np.where(h[:, None] < h, safe_divide(cross_products, squares[..., None]), 0.0)


def _compute_unmixing(slopes: Array) -> Array:
    """Return U with undeflated scores @ U = scores, from the slopes of the first on the second."""
    return np.asarray(np.linalg.inv(slopes + np.eye(slopes.shape[-1])))
