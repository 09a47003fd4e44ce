"""The null of the permutation test: each block's rows flipped or shuffled, apart from the others'.

Arrays here have the individuals along their last axis, and the draws along their first.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca.inference.resampling.plan import Plan


@dataclass(frozen=True)
class Flips:
    """A sign for each draw and row. A row keeps its size, so rows may differ in their noise."""

    signs: Array

    def apply(self, x: Array) -> Array:
        return x * self.signs[:, None]

    undo = apply


@dataclass(frozen=True)
class Shuffles:
    """An order of the rows for each draw."""

    orders: Any

    def apply(self, x: Array) -> Array:
        return np.take_along_axis(x, self.orders[:, None], axis=-1)

    def undo(self, x: Array) -> Array:
        return np.take_along_axis(x, self._inverses[:, None], axis=-1)

    @cached_property
    def _inverses(self) -> Any:
        return np.argsort(self.orders)


@dataclass(frozen=True)
class Null:
    """How rows are drawn, and the directions that are kept out of the data and of every draw.

    Attributes
    ----------
    resample : "flip" or "shuffle".
    plan : the means of its strata are kept out.
    classes : blocks x rows, or None. Rows change places only within a class, as well.
    found : (h, n) the shared dimensions so far, orthonormal.
    """

    resample: str
    plan: Plan
    classes: Array | None
    found: Array

    def beyond(self, dimension: Array) -> Self:
        """Return the null for what is left after one more shared dimension, of length 1."""
        return replace(self, found=np.vstack([self.found, dimension]))

    def residual(self, x: Array) -> Array:
        """Return x without the strata's means and the dimensions found."""
        x = x - self.plan.means(x)
        if len(self.found):
            x -= (x @ self.found.T).dot(self.found)
        return x

    def coordinates(self, x: Array) -> Array:
        """Return what `residual` takes from x, in an orthonormal basis."""
        by_stratum = self.plan.sums(x) / np.sqrt(self.plan.counts)
        return np.concatenate([by_stratum, x @ self.found.T], axis=-1)

    def restored(self, p: Array) -> Array:
        """Return a block with each row scaled up, to make good what `residual` takes from a draw.

        For rows of equal noise the factor is 1 / sqrt(1 - leverage). But the projection M also
        moves variance from noisy rows to quiet ones: variances d become (M * M) d. One Jacobi step
        on that gives it back. Without it, noisy rows pass for later shared dimensions.
        """
        # Only a row that is flipped on its own upsets its stratum's mean.
        found, alone = self.found, self.plan.flipped_alone & (self.resample == "flip")
        leverage = column_squares(found) + alone / self.plan.counts[self.plan.codes]
        kept = np.where(leverage < 1 - 1e-9, 1 - leverage, 0.0)
        if self.resample == "shuffle":
            return ratio(p, np.sqrt(kept))
        squares = column_squares(p)
        d = ratio(squares, kept)
        # With M = I - H, this is the sum over j of H_ij^2 d_j.
        mixed = np.sum(found * ((found * d) @ found.T @ found), axis=0) + alone * (
            self.plan.means(d) / self.plan.counts[self.plan.codes]
            + 2 * np.sum(found * self.plan.means(found * d), axis=0)
        )
        d += ratio(squares - (1 - 2 * leverage) * d - mixed, kept**2)
        return p * np.sqrt(ratio(np.maximum(d, squares), squares))

    def draw(self, blocks: list[int], number: int, rng: np.random.Generator) -> Flips | Shuffles:
        """Return `number` draws for some blocks that move together."""
        if self.resample == "flip":
            return Flips(self.plan.signs(number, rng))
        classes = None
        if self.classes is not None:
            classes = np.unique(self.classes[blocks], axis=1, return_inverse=True)[1].ravel()
        return Shuffles(self.plan.orders(number, rng, classes))
