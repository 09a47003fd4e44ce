"""What is measured on a solution: loadings, signs and explained variance."""

from collections.abc import Sequence

import numpy as np

from rcpca._linalg import Array, ratio
from rcpca.engine.projection import PerBlock
from rcpca.engine.reduction import Reduced
from rcpca.engine.stores import Store

# Correlations closer than this tie for the sign rule, since rounding could order them either way.
_NEAR_TIE = 1e-8


def loadings(x: Store, blocks: Sequence[slice], lengths: Array, scores: PerBlock) -> PerBlock:
    """Return the correlation of each column of x, of the given length, with each component.

    It is 0 for a zero component.
    """
    ncomp = scores.consensus.shape[1]
    own = unit_columns(scores.stacked())
    products = x.transposed_by_block(blocks, _beside(own[:-1], own[-1]))
    cosines = (products / lengths[:, None]).clip(-1, 1)
    return PerBlock([cosines[b, :ncomp] for b in blocks], cosines[:, ncomp:])


def signs(correlations: Array) -> Array:
    """Return the signs that make each component's strongest variable correlate positively."""
    strength = np.abs(correlations)
    first = np.argmax(strength >= strength.max(axis=0) - _NEAR_TIE, axis=0)
    return np.where(correlations[first, np.arange(len(first))] < 0, -1.0, 1.0)


def explained(
    reduced: Reduced, variances: Array, scores: PerBlock, superblock: list[int]
) -> tuple[Array, Array]:
    """Return the share of each block's variance that a component explains beyond the earlier ones.

    The first table is for the consensus, with a last row for the blocks `superblock` together. The
    second is for each block's own components.
    """
    parts = new_parts(scores.stacked())
    products = reduced.transposed_by_block(_beside(parts[:-1], parts[-1]))
    by_own, by_super = np.hsplit(np.add.reduceat(products**2, [b.start for b in reduced.places]), 2)
    with_total = np.vstack([by_super, by_super[superblock].sum(axis=0)])
    totals = np.append(variances, variances[superblock].sum())
    return _shares(with_total, totals), _shares(by_own, variances)


def unit_columns(stack: Array) -> Array:
    return ratio(stack, np.sqrt(np.einsum("...ih,...ih->...h", stack, stack))[..., None, :])


def new_parts(stack: Array) -> Array:
    """Orthonormalise the columns of each matrix in turn; one that adds nothing becomes 0."""
    basis = unit_columns(stack).swapaxes(1, 2)
    for h in range(1, basis.shape[1]):
        new, earlier = basis[:, h : h + 1], basis[:, :h]
        for _ in range(2):  # the second pass removes the first one's rounding
            along = (earlier @ new.swapaxes(1, 2))[..., 0]
            new = new - np.einsum("bki,bk->bi", earlier, along)[:, None]
        lengths = np.sqrt(new @ new.swapaxes(1, 2))
        basis[:, h : h + 1] = ratio(new, np.where(lengths > 1e-8, lengths, 0))
    return basis.swapaxes(1, 2)


def _beside(own: Array, shared: Array) -> Array:
    """Return each block's own columns with the shared ones after them."""
    both = np.empty((len(own), 2 * own.shape[2], own.shape[1])).swapaxes(1, 2)
    both[..., : own.shape[2]], both[..., own.shape[2] :] = own, shared
    return both


def _shares(parts: Array, totals: Array) -> Array:
    shares = parts / totals[:, None]
    sums = shares.sum(axis=1, keepdims=True)
    # With every component taken, rounding can carry the total just past 1.
    return shares / np.where(np.abs(sums - 1) < 1e-12, sums * (1 + 1e-15), 1.0)
