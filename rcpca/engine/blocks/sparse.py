"""Sparse blocks: Mode A blocks whose weights also obey an l0 or an l1 bound.

With a = X'z, the covariance of X w with z is a'w. So the block update depends on a alone: it is a
hard threshold of a under an l0 bound (`keep` in a spec), and a soft threshold under an l1 bound.
Neither constraint is invariant to a rotation of the variables, so a sparse block keeps its original
columns through the reduction.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, norm_by_row
from rcpca.engine.blocks.base import BlockConstraint
from rcpca.engine.blocks.ellipsoid import BlockUpdate, Ellipsoid
from rcpca.engine.implicit import take_columns

# Entries of a that differ by less than this fraction of the largest are tied. Those of duplicate
# columns are equal only up to rounding.
_TIE_TOL = 1e-11

# Added to a divisor, it makes 0 / 0 equal 0 and changes nothing else.
_TINY = 1e-300

# Above this many columns, it pays to multiply by the selected columns only.
_WIDE_BLOCK_SIZE = 1000


@dataclass(frozen=True)
class SparsityConstraint(BlockConstraint):
    """A sparsity constraint, with the thresholding that gives a block's weights from a = X'z.

    `later_constraints` has those of the following components, if they differ. The last of them
    applies to all remaining components.
    """

    later_constraints: tuple["SparsityConstraint", ...] = field(default=(), kw_only=True)

    is_sparse: ClassVar[bool] = True

    # Whether the weights are a continuous function of a.
    is_continuous: ClassVar[bool] = False

    def make_block(self, ellipsoid: Ellipsoid) -> "SparseBlock":
        return SparseBlock(ellipsoid, self)

    @property
    @abstractmethod
    def typical_support_size(self) -> int:
        """A number of nonzero weights that an update seldom exceeds."""

    @abstractmethod
    def threshold(self, a: Array) -> Array:
        """Return, for each row of a, the feasible weights w with the largest a'w."""

    def compute_max_covariances(self, a: Array) -> Array:
        """Return, for each row of a, the maximum of a'w over the feasible weights w."""
        return np.asarray(np.einsum("ij,ij->i", a, self.threshold(a)))

    def find_tie(self, a: Array) -> tuple[int, int] | None:
        """Return a selected and a rejected variable, if only their order decided between them."""
        return None


@dataclass(frozen=True)
class L0Bound(SparsityConstraint):
    """Weights of norm 1, of which at most `n_nonzero` are not 0. A tie goes to the first."""

    n_nonzero: int

    @property
    def typical_support_size(self) -> int:
        return self.n_nonzero

    def threshold(self, a: Array) -> Array:
        weights = a * self._select(a)[0]
        weights /= norm_by_row(weights)[:, None] + _TINY
        return weights

    def compute_max_covariances(self, a: Array) -> Array:
        n_nonzero = min(self.n_nonzero, a.shape[1])
        squares = a * a
        squares.partition(-n_nonzero)
        return np.asarray(np.sqrt(np.add.reduce(squares[:, -n_nonzero:], axis=1)))

    def find_tie(self, a: Array) -> tuple[int, int] | None:
        (is_selected,), (is_borderline,) = self._select(a[None])
        selected = np.flatnonzero(is_borderline & is_selected)
        rejected = np.flatnonzero(is_borderline & ~is_selected)
        # A tie among zeros does not affect the weights.
        if not len(rejected) or abs(a[rejected[0]]) <= 1e-6 * np.abs(a).max():
            return None
        return int(selected[-1]), int(rejected[0])

    def _select(self, a: Array) -> tuple[Mask, Mask]:
        """Return which entries of each row are selected, and which are tied with the cutoff."""
        n_nonzero = min(self.n_nonzero, a.shape[1])  # a resample may have lost variables
        absolute = np.abs(a)
        largest = np.partition(absolute, -n_nonzero, axis=1)[:, -n_nonzero:]
        cutoff = largest[:, :1]
        margin = _TIE_TOL * largest.max(axis=1, keepdims=True)
        is_above = absolute > cutoff + margin
        is_selected = absolute >= cutoff - margin
        is_borderline = is_selected & ~is_above
        if np.count_nonzero(is_selected) > n_nonzero * len(a):
            n_vacant = n_nonzero - is_above.sum(axis=1, keepdims=True)
            is_selected = is_above | (is_borderline & (is_borderline.cumsum(axis=1) <= n_vacant))
        return is_selected, is_borderline


@dataclass(frozen=True)
class L1Bound(SparsityConstraint):
    """Weights of l2 norm at most 1, and of l1 norm at most `bound` >= 1.

    The best w is proportional to the soft threshold sign(a) max(|a| - t, 0), for the smallest
    t >= 0 that satisfies the bound at l2 norm 1. If k entries of |a| lie above t, with mean mu and
    sum of squared deviations S, then l1 = k (mu - t) and l2^2 = S + k (mu - t)^2. So
    l1 = bound * l2 gives

        mu - t = bound * sqrt(S / (k (k - bound^2))).

    If more than bound^2 entries tie for the largest, no t satisfies the bound. They then get equal
    weights, and the l2 norm stays below 1.
    """

    bound: float

    is_continuous: ClassVar[bool] = True

    @property
    def typical_support_size(self) -> int:
        return int(3 * self.bound**2) + 10  # the support is at least bound^2, and about twice that

    def threshold(self, a: Array) -> Array:
        # Working with depths, 1 - |a| / max |a|, keeps the digits of entries that nearly tie for
        # the largest.
        depths = np.abs(a)
        depths /= np.maximum.reduce(depths, axis=1, keepdims=True) + _TINY
        np.subtract(1, depths, out=depths)
        depths[depths < _TIE_TOL] = 0
        threshold_depth = self._find_threshold_depth(depths, self.typical_support_size)
        weights = np.maximum(threshold_depth - depths, 0)
        if not threshold_depth.all():  # entries that tie for the largest get equal weights
            weights[(threshold_depth == 0) & (depths == 0)] = 1
        divisors = np.maximum(norm_by_row(weights), np.add.reduce(weights, axis=1) / self.bound)
        weights /= divisors[:, None] + _TINY
        return np.copysign(weights, a, out=weights)

    def _find_threshold_depth(self, all_depths: Array, n_candidates: int) -> Array:
        """Return the depth of the threshold, 1 - t / max |a|, for each row, as a column.

        Only the `n_candidates` largest entries are examined, unless t proves to lie below them.
        """
        n_rows, n_columns = all_depths.shape
        if n_candidates >= n_columns:  # after the last entry comes t = 0
            n_candidates = n_columns
            ordered = np.hstack([np.sort(all_depths), np.ones((n_rows, 1))])
        elif n_columns > 8 * n_candidates:
            ordered = np.sort(np.partition(all_depths, n_candidates)[:, : n_candidates + 1])
        else:
            ordered = np.sort(all_depths)[:, : n_candidates + 1]
        depths = ordered[:, :-1]
        next_depths = ordered[:, 1:]
        sums = np.add.accumulate(depths, axis=1)
        squares = np.add.accumulate(depths * depths, axis=1)

        # The norms of the thresholded vector, with t at each next entry.
        l1 = np.arange(1.0, n_candidates + 1) * next_depths - sums
        l2_squared = next_depths * (l1 - sums) + squares
        reaches_bound = (l1 * l1 >= self.bound**2 * l2_squared) & (next_depths > 0)
        last_selected = reaches_bound.argmax(axis=1)
        index = (np.arange(n_rows), last_selected)
        is_binding = reaches_bound[index]
        if n_candidates < n_columns and not is_binding.all():
            return self._find_threshold_depth(all_depths, 4 * n_candidates)

        k = last_selected + 1.0
        total = sums[index]
        deviations = np.maximum(squares[index] - total * total / k, 0)  # S
        denominator = np.maximum(k * (k - self.bound**2), _TINY)
        depth = total / k + self.bound * np.sqrt(deviations / denominator)
        return np.where(is_binding, np.minimum(depth, next_depths[index]), 1.0)[:, None]


@dataclass(frozen=True)
class SparseBlock:
    """The components X w of a Mode A `ellipsoid` whose weights obey the `constraint`."""

    ellipsoid: Ellipsoid
    constraint: SparsityConstraint

    @property
    def is_wide(self) -> bool:
        """Whether the block has so many columns that it pays to work with a subset of them."""
        return bool(self.ellipsoid.x.shape[1] > _WIDE_BLOCK_SIZE)

    def update(self, z: Array) -> BlockUpdate:
        """Return the sparse weights and component with the largest covariance with z."""
        a = self.compute_covariances(z[None])
        weights = self.constraint.threshold(a)[0]
        weights[np.abs(weights) < _TIE_TOL] = 0  # such as of a variable exhausted by deflation
        return BlockUpdate(weights, self.compute_scores(weights[None])[0], float(a[0] @ weights))

    def update_scores(self, zs: Array) -> Array:
        return self.compute_scores(self.constraint.threshold(self.compute_covariances(zs)))

    def compute_max_covariances(self, a: Array) -> Array:
        return self.constraint.compute_max_covariances(a)

    def compute_covariances(self, zs: Array) -> Array:
        """Return a = X'z for each row of zs, as rows; 0 where the block is orthogonal to z."""
        x = self.ellipsoid.x
        a = zs @ x if isinstance(x, np.ndarray) else np.ascontiguousarray((x.T @ zs.T).T)
        a[self.ellipsoid.is_orthogonal(norm_by_row(a), zs)] = 0
        return a

    def compute_scores(self, weights: Array) -> Array:
        """Return the component X w for each row w of `weights`, as rows."""
        x = self.ellipsoid.x
        if self.is_wide:
            support = np.flatnonzero(weights.any(axis=0))
            if 16 * len(support) < x.shape[1]:
                return weights[:, support] @ take_columns(x, support).T
        return (x @ weights.T).T

    def replace_ellipsoid(self, ellipsoid: Ellipsoid) -> Self:
        return replace(self, ellipsoid=ellipsoid)

    def advance_constraint(self) -> Self:
        """Return the block under the sparsity constraint of the next component."""
        upcoming = self.constraint.later_constraints
        if not upcoming:
            return self
        return replace(self, constraint=replace(upcoming[0], later_constraints=upcoming[1:]))

    def find_tie(self, z: Array) -> tuple[int, int] | None:
        """Return a selected and a rejected variable that tie in the update for z, if any do."""
        return self.constraint.find_tie(self.compute_covariances(z[None])[0])
