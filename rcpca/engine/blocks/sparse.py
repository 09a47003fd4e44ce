"""Blocks in Mode A that may use only some of their variables.

With a = X'z, the covariance with z is a'w. So a best answer comes from a alone: its largest entries
under `keep`, and a soft threshold of it under an l1 bound. Neither set survives a rotation of the
variables, so such a block keeps its own columns.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, lengths, ratio
from rcpca.engine.blocks.base import Answer
from rcpca.engine.blocks.ellipsoid import BlockKind, Ellipsoid

# Entries of a that differ by less than this share of the largest tie. Those of duplicate columns
# are equal only up to rounding.
_TIE = 1e-11


@dataclass(frozen=True)
class SparseKind(BlockKind):
    """A rule that picks a block's weights from a = X'z."""

    is_sparse: ClassVar[bool] = True

    def block(self, ellipsoid: Ellipsoid) -> "SparseBlock":
        return SparseBlock(ellipsoid, self)

    @abstractmethod
    def weights(self, a: Array) -> Array:
        """Return, for each row of a, the allowed w with the largest a'w."""

    def tie(self, a: Array) -> tuple[int, int] | None:
        """Return a variable that is used and one that is not, if only their order decided that."""
        return None


@dataclass(frozen=True)
class Keep(SparseKind):
    """Weights of length 1, of which at most `number` are not 0. Among equals, the first wins."""

    number: int

    def weights(self, a: Array) -> Array:
        kept = a * self._chosen(a)[0]
        return ratio(kept, lengths(kept.T)[:, None])

    def tie(self, a: Array) -> tuple[int, int] | None:
        (chosen,), (at_the_cut,) = self._chosen(a[None])
        used, unused = np.flatnonzero(at_the_cut & chosen), np.flatnonzero(at_the_cut & ~chosen)
        if not len(unused) or abs(a[unused[0]]) <= 1e-6 * np.abs(a).max():  # zeros are no choice
            return None
        return int(used[-1]), int(unused[0])

    def _chosen(self, a: Array) -> tuple[Mask, Mask]:
        """Return the entries to keep, and those that are as large as the smallest of them."""
        sizes, number = np.abs(a), min(self.number, a.shape[1])  # a draw may have lost variables
        largest = np.partition(sizes, -number, axis=1)[:, -number:]
        cut, margin = largest[:, :1], _TIE * largest.max(axis=1, keepdims=True)
        above, chosen = sizes > cut + margin, sizes >= cut - margin
        at_the_cut = chosen & ~above
        if np.count_nonzero(chosen) > number * len(a):
            places_left = number - above.sum(axis=1, keepdims=True)
            chosen = above | (at_the_cut & (at_the_cut.cumsum(axis=1) <= places_left))
        return chosen, at_the_cut


@dataclass(frozen=True)
class L1Bound(SparseKind):
    """Weights of length at most 1, whose absolute values add up to at most `bound` >= 1.

    The best w is in proportion to max(|a| - t, 0), with the signs of a, for the least t >= 0 that
    meets the bound at length 1. If k entries lie above t, with mean mu and sum of squared
    deviations S, then l1 = k (mu - t) and l2^2 = S + k (mu - t)^2. So l1 = bound * l2 gives

        mu - t = bound * sqrt(S / (k (k - bound^2))).

    Where more than bound^2 entries tie for the largest, no t does. They then share the bound
    equally, and the length stays below 1.
    """

    bound: float

    def weights(self, a: Array) -> Array:
        sizes = np.abs(a)
        # Measuring down from the largest entry keeps the digits of entries that nearly tie.
        gaps = 1 - ratio(sizes, sizes.max(axis=1, keepdims=True))
        gaps[gaps < _TIE] = 0
        deepest = self._deepest_gap(np.sort(gaps, axis=1))
        shrunk = np.where(deepest > 0, np.maximum(deepest - gaps, 0), gaps == 0)
        divisors = np.maximum(lengths(shrunk.T), shrunk.sum(axis=1) / self.bound)
        return np.asarray(np.sign(a) * ratio(shrunk, divisors[:, None]))

    def _deepest_gap(self, gaps: Array) -> Array:
        """Return 1 - t over the largest entry, for each row of sorted gaps, as a column."""
        counts = np.arange(1.0, gaps.shape[1] + 1)
        sums, squares = gaps.cumsum(axis=1), (gaps * gaps).cumsum(axis=1)
        # With t at the next entry, or at 0 after the last, which are the norms of what is above?
        following = np.append(gaps[:, 1:], np.ones((len(gaps), 1)), axis=1)
        l1 = counts * following - sums
        l2_squared = following * (l1 - sums) + squares
        exceeds = (l1 * l1 >= self.bound**2 * l2_squared) & (following > 0)
        last = exceeds.argmax(axis=1)[:, None]
        k, total = last + 1.0, np.take_along_axis(sums, last, axis=1)
        deviations = (np.take_along_axis(squares, last, axis=1) - total * total / k).clip(0)
        slack = np.maximum(k * (k - self.bound**2), 1e-300)
        deepest = total / k + self.bound * np.sqrt(deviations / slack)
        deepest = np.minimum(deepest, np.take_along_axis(following, last, axis=1))
        return np.where(exceeds.any(axis=1, keepdims=True), deepest, 1.0)


@dataclass(frozen=True)
class SparseBlock:
    """The components X w of a Mode A `ellipsoid` whose weights `kind` allows."""

    ellipsoid: Ellipsoid
    kind: SparseKind

    def best_answer(self, z: Array) -> Answer:
        a = self._covariances(z[None])
        weights = self.kind.weights(a)[0]
        weights[np.abs(weights) < _TIE] = 0  # such as of a variable that deflation has used up
        return Answer(weights, self.ellipsoid.x @ weights, float(a[0] @ weights))

    def best_scores(self, zs: Array) -> Array:
        return (self.ellipsoid.x @ self.kind.weights(self._covariances(zs)).T).T

    def within(self, ellipsoid: Ellipsoid) -> Self:
        return replace(self, ellipsoid=ellipsoid)

    def tie(self, z: Array) -> tuple[int, int] | None:
        """Return two variables between which the answer to z chose by their order alone."""
        return self.kind.tie(self._covariances(z[None])[0])

    def _covariances(self, zs: Array) -> Array:
        a = np.ascontiguousarray((self.ellipsoid.x.T @ zs.T).T)
        a[self.ellipsoid.is_orthogonal(lengths(a.T), zs)] = 0
        return a
