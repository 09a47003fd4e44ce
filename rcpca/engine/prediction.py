"""Prediction has one rule: regress what is wanted on what the given blocks yield.

A component is a linear map of the undeflated blocks, so each block yields its part of it. The
parts of the consensus are added up. Where blocks are deflated on their own components, each block
yields those, and they stand side by side. Classes come from the same: see classes.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, ratio, slices
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.stores import Store

# A mix of the standardised yields whose variance is below this is rounding.
_NO_VARIANCE = 1e-12


class Covariances(NamedTuple):
    """Of all the blocks' yields side by side, over the training rows: all that prediction needs.

    Attributes
    ----------
    among : (B H, B H) with each other.
    variables : (J, B H) with each variable.
    consensus : (H, B H) with the consensus.
    """

    among: Array
    variables: Array
    consensus: Array

    @classmethod
    def of(
        cls,
        x: Store,
        blocks: Sequence[slice],
        maps: Sequence[Array],
        consensus: Array,
        variables: Array | None = None,
        divisor: int | None = None,
    ) -> Self:
        """Work them out from centred rows, and the maps from those to the yields and the consensus.

        The `variables` are the columns of x, and the `divisor` its number of rows, unless given.
        """
        pairs = zip(blocks, maps, strict=True)
        parts = x.compute([x.block(b).times(np.hstack([w, consensus[b]])) for b, w in pairs])
        yields = np.hstack([part[:, : maps[0].shape[1]] for part in parts])
        weighted = yields / (divisor or x.shape[0])
        if variables is None:
            products = np.vstack([x.block(place).transposed_times(weighted) for place in blocks])
        else:
            products = variables.T @ weighted
        y = np.sum([part[:, maps[0].shape[1] :] for part in parts], axis=0)
        return cls(yields.T @ weighted, products, y.T @ weighted)


def yields_of(projection: Projection, blocks: Sequence[slice], deflation: str) -> list[Array]:
    """Return the map from each block's variables to what it yields."""
    if _is_by_block(deflation):
        return projection.direct.blocks
    return [projection.direct.consensus[place] for place in blocks]


def _is_by_block(deflation: str) -> bool:
    return deflation in ("block", "own")


@dataclass(frozen=True)
class Regression:
    """What some blocks yield, turned into features that are uncorrelated and have variance 1.

    Attributes
    ----------
    mix : from the given blocks' yields, side by side, to the features.
    maps : from each given block's variables to its term of the features.
    covariances : (J, features) of all the variables with them. These are the slopes too.
    consensus : (H, features) likewise.
    """

    mix: Array
    maps: list[Array]
    covariances: Array
    consensus: Array

    @classmethod
    def on(
        cls, given: Sequence[int], yields: Sequence[Array], known: Covariances, deflation: str
    ) -> Self:
        """Return the regression on the blocks at the positions `given`."""
        ncomp = yields[0].shape[1]
        columns = np.concatenate([np.arange(b * ncomp, (b + 1) * ncomp) for b in given])
        mix = np.eye(len(columns)) if _is_by_block(deflation) else np.eye(ncomp)[columns % ncomp]
        mix = mix @ _whitener(mix.T @ known.among[columns[:, None], columns] @ mix)
        parts = zip(given, slices([ncomp] * len(given)), strict=True)
        maps = [yields[b] @ mix[rows] for b, rows in parts]
        return cls(mix, maps, known.variables[:, columns] @ mix, known.consensus[:, columns] @ mix)

    def features(self, x: Store, blocks: Sequence[slice]) -> Array:
        """Return the features of rows that have the given blocks at these places."""
        pairs = zip(blocks, self.maps, strict=True)
        return np.asarray(sum(x.compute([x.block(place).times(w) for place, w in pairs])))

    def projection(
        self, whole: Projection, given: Sequence[int], blocks: Sequence[slice]
    ) -> Projection:
        """Return the map from the given blocks to their scores, with the consensus predicted."""
        part = whole.of_blocks(given, blocks)
        consensus = np.vstack(self.maps) @ self.consensus.T
        return Projection(PerBlock(part.direct.blocks, consensus), part.carried)


def _whitener(covariance: Array) -> Array:
    """Return T with T'CT = I, on all that has any variance."""
    spreads = np.sqrt(covariance.diagonal().clip(0))
    variances, axes = np.linalg.eigh(ratio(covariance, np.outer(spreads, spreads)))
    kept = variances > _NO_VARIANCE
    return ratio(axes[:, kept] / np.sqrt(variances[kept]), spreads[:, None])
