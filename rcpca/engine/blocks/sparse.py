"""Blocks in Mode A that may use only some of their variables.

With a = X'z, the covariance with z is a'w. So a best answer comes from a alone: its largest entries
under `keep`, and a soft threshold of it under an l1 bound. Neither set survives a rotation of the
variables, so such a block keeps its own columns.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, row_lengths
from rcpca.engine.blocks.answer import Answer
from rcpca.engine.blocks.ellipsoid import Ellipsoid
from rcpca.engine.blocks.kinds import BlockKind
from rcpca.engine.implicit import columns_of

# Entries of a that differ by less than this share of the largest tie. Those of duplicate columns
# are equal only up to rounding.
_TIE = 1e-11

# Added to a divisor, it turns 0 / 0 into 0 and changes nothing else.
_TINY = 1e-300


@dataclass(frozen=True)
class SparseKind(BlockKind):
    """A rule that picks a block's weights from a = X'z.

    `later` has any other rules for the components after this one. The last serves all the rest.
    """

    later: tuple["SparseKind", ...] = field(default=(), kw_only=True)

    is_sparse: ClassVar[bool] = True

    # Whether the weights change continuously with a.
    is_smooth: ClassVar[bool] = False

    def block(self, ellipsoid: Ellipsoid) -> "SparseBlock":
        return SparseBlock(ellipsoid, self)

    @property
    @abstractmethod
    def usual_number(self) -> int:
        """A number of variables that an answer seldom exceeds."""

    @abstractmethod
    def weights(self, a: Array) -> Array:
        """Return, for each row of a, the allowed w with the largest a'w."""

    def best_covariances(self, a: Array) -> Array:
        """Return that a'w for each row."""
        return np.asarray(np.einsum("ij,ij->i", a, self.weights(a)))

    def tie(self, a: Array) -> tuple[int, int] | None:
        """Return a variable that is used and one that is not, if only their order decided that."""
        return None


@dataclass(frozen=True)
class Keep(SparseKind):
    """Weights of length 1, of which at most `number` are not 0. Among equals, the first wins."""

    number: int

    @property
    def usual_number(self) -> int:
        return self.number

    def weights(self, a: Array) -> Array:
        kept = a * self._chosen(a)[0]
        kept /= row_lengths(kept)[:, None] + _TINY
        return kept

    def best_covariances(self, a: Array) -> Array:
        squares, number = a * a, min(self.number, a.shape[1])
        squares.partition(-number)
        return np.asarray(np.sqrt(np.add.reduce(squares[:, -number:], axis=1)))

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

    is_smooth: ClassVar[bool] = True

    @property
    def usual_number(self) -> int:
        return int(3 * self.bound**2) + 10  # at least bound^2, and about twice that

    def weights(self, a: Array) -> Array:
        gaps = np.abs(a)
        # Measuring down from the largest entry keeps the digits of entries that nearly tie.
        gaps /= np.maximum.reduce(gaps, axis=1, keepdims=True) + _TINY
        np.subtract(1, gaps, out=gaps)
        gaps[gaps < _TIE] = 0
        deepest = self._deepest_gap(gaps, self.usual_number)
        shrunk = np.maximum(deepest - gaps, 0)
        if not deepest.all():
            shrunk += (deepest == 0) & (gaps == 0)
        divisors = np.maximum(row_lengths(shrunk), np.add.reduce(shrunk, axis=1) / self.bound)
        shrunk /= divisors[:, None] + _TINY
        return np.copysign(shrunk, a, out=shrunk)

    def _deepest_gap(self, all_gaps: Array, most: int) -> Array:
        """Return 1 - t over the largest entry for each row, as a column.

        Only the `most` largest entries are looked at, unless t turns out to lie below them.
        """
        rows, width = all_gaps.shape
        if most >= width:  # after the last entry comes t = 0
            most, ordered = width, np.hstack([np.sort(all_gaps), np.ones((rows, 1))])
        elif width > 8 * most:
            ordered = np.sort(np.partition(all_gaps, most)[:, : most + 1])
        else:
            ordered = np.sort(all_gaps)[:, : most + 1]
        gaps, following = ordered[:, :-1], ordered[:, 1:]
        sums, squares = np.add.accumulate(gaps, axis=1), np.add.accumulate(gaps * gaps, axis=1)
        # With t at the next entry, which are the norms of what is above?
        l1 = np.arange(1.0, most + 1) * following - sums
        exceeds = (l1 * l1 >= self.bound**2 * (following * (l1 - sums) + squares)) & (following > 0)
        last = np.arange(rows), exceeds.argmax(axis=1)
        found = exceeds[last]
        if most < width and not found.all():
            return self._deepest_gap(all_gaps, 4 * most)
        k, total = last[1] + 1.0, sums[last]
        deviations = np.maximum(squares[last] - total * total / k, 0)
        slack = np.maximum(k * (k - self.bound**2), _TINY)
        deepest = np.minimum(total / k + self.bound * np.sqrt(deviations / slack), following[last])
        return np.where(found, deepest, 1.0)[:, None]


@dataclass(frozen=True)
class SparseBlock:
    """The components X w of a Mode A `ellipsoid` whose weights `kind` allows."""

    ellipsoid: Ellipsoid
    kind: SparseKind

    @property
    def is_wide(self) -> bool:
        """Whether it pays to pick out the columns that matter."""
        return bool(self.ellipsoid.x.shape[1] > 1000)

    def best_answer(self, z: Array) -> Answer:
        a = self.covariances(z[None])
        weights = self.kind.weights(a)[0]
        weights[np.abs(weights) < _TIE] = 0  # such as of a variable that deflation has used up
        return Answer(weights, self.scores_of(weights[None])[0], float(a[0] @ weights))

    def best_scores(self, zs: Array) -> Array:
        return self.scores_of(self.kind.weights(self.covariances(zs)))

    def best_covariances(self, a: Array) -> Array:
        return self.kind.best_covariances(a)

    def scores_of(self, weights: Array) -> Array:
        """Return the component of each row of weights; in a wide block, from the columns in use."""
        x = self.ellipsoid.x
        if self.is_wide and 16 * len(used := np.flatnonzero(weights.any(axis=0))) < x.shape[1]:
            return weights[:, used] @ columns_of(x, used).T
        return (x @ weights.T).T

    def within(self, ellipsoid: Ellipsoid) -> Self:
        return replace(self, ellipsoid=ellipsoid)

    def for_next_component(self) -> Self:
        if not (later := self.kind.later):
            return self
        return replace(self, kind=replace(later[0], later=later[1:]))

    def tie(self, z: Array) -> tuple[int, int] | None:
        """Return two variables between which the answer to z chose by their order alone."""
        return self.kind.tie(self.covariances(z[None])[0])

    def covariances(self, zs: Array) -> Array:
        """Return a = X'z for each row of zs, as rows; 0 where the block is orthogonal to z."""
        x = self.ellipsoid.x
        a = zs @ x if isinstance(x, np.ndarray) else np.ascontiguousarray((x.T @ zs.T).T)
        a[self.ellipsoid.is_orthogonal(row_lengths(a), zs)] = 0
        return a
