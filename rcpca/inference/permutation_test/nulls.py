"""The null of the permutation test: each block's rows moved, apart from the others'.

Arrays here have the individuals along their last axis, and the draws along their first.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rcpca._linalg import Array, Positions, column_squares, ratio
from rcpca.data.context import numbered_rows, renumbered
from rcpca.inference.permutation_test.moves import Flips, Move, Shifts, Shuffles
from rcpca.inference.resampling import Plan, Series, Subjects


@dataclass(frozen=True)
class Null:
    """How rows are drawn, and the directions that are kept out of the data and of every draw.

    Attributes
    ----------
    resample : "flip" or "shuffle". A series is shifted instead.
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

    @cached_property
    def basis(self) -> Array:
        """That basis, as rows."""
        strata = self.plan.codes == np.arange(len(self.plan.counts))[:, None]
        return np.vstack([strata / np.sqrt(self.plan.counts)[:, None], self.found])

    def restored(self, p: Array) -> Array:
        """Return a block with each row scaled up, to make good what `residual` takes from a draw.

        For rows of equal noise the factor is 1 / sqrt(1 - leverage). But the projection M also
        moves variance from noisy rows to quiet ones: variances d become (M * M) d. One Jacobi step
        on that gives it back. Without it, noisy rows pass for later shared dimensions.
        """
        if isinstance(self.plan, Subjects):
            return self._restored_subjects(p)
        if isinstance(self.plan, Series):
            return self._restored_frequencies(p)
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

    def draw(self, blocks: list[int], number: int, rng: np.random.Generator) -> Move:
        """Return `number` draws for some blocks that move together."""
        if isinstance(self.plan, Series):
            return Shifts.drawn(number, len(self.plan.codes), rng)
        if self.resample == "flip":
            return Flips(self.plan.signs(number, rng))
        classes = None if self.classes is None else numbered_rows(self.classes[blocks].T)
        return Shuffles(self.plan.orders(number, rng, classes))

    def _restored_subjects(self, p: Array) -> Array:
        """Multiply each subject's rows by (I - H)^(-1/2), where H is their part of the projection.

        With only the mean kept out, that divides their mean by sqrt(1 - their share of the rows).
        """
        restored = p.copy()
        for rows, directions, leverages in self._leverages_by_subject:
            along = np.einsum("jgi,gik->jgk", p[:, rows], directions) * (_gains(leverages) - 1)
            restored[:, rows] += np.einsum("jgk,gik->jgi", along, directions)
        return restored

    @cached_property
    def _leverages_by_subject(self) -> list[tuple[Positions, Array, Array]]:
        """For the subjects of each size: their rows, and the eigenvectors and values of their H."""
        plan, found = self.plan, []
        subjects = Plan(renumbered(plan.leaders))
        # No flip upsets the mean of a stratum that lies within one subject.
        spanning = np.unique(plan.codes[plan.means(subjects.codes.astype(float)) != subjects.codes])
        strata = (plan.codes[:, None] == spanning) / np.sqrt(plan.counts[spanning])
        basis = np.hstack([strata, self.found.T])
        for size in np.unique(subjects.counts):
            rows = np.array([own for own in subjects.members if len(own) == size])
            directions, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
            found.append((rows, directions, values**2))
        return found

    def _restored_frequencies(self, p: Array) -> Array:
        """A shift keeps each frequency's strength, so each has a leverage, as flipped rows do."""
        from scipy.fft import dct, idct  # slow to import

        leverages = column_squares(dct(self.basis, norm="ortho"))
        return np.asarray(idct(dct(p, norm="ortho") * _gains(leverages), norm="ortho"))


def _gains(leverages: Array) -> Array:
    """Return 1 / sqrt(1 - leverage), or 0 where nothing is left to scale up."""
    return ratio(np.ones_like(leverages), np.sqrt(np.where(leverages < 1 - 1e-9, 1 - leverages, 0)))
