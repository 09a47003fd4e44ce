"""The one plan of draws: with replacement, into folds, and the flips and shuffles of a null."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions
from rcpca.data.align.outside import along
from rcpca.data.rows import Rows
from rcpca.errors import DataError

# Once centred, the rows of a small stratum nearly mirror each other, and flipping them apart would
# cost much of a test's power. So a stratum is flipped as a whole if it has up to 3 rows, or up to
# 10 and at most an eighth of them all, which leaves signs enough to draw.
_WHOLE_ALWAYS, _WHOLE_AT_MOST, _WHOLE_SHARE = 3, 10, 1 / 8


class Fold(NamedTuple):
    """The rows to fit to, and those that are held out."""

    training: Positions
    held_out: Positions


@dataclass(frozen=True)
class Plan:
    """The members to draw, rows or blocks, and the strata within which every draw stays.

    `codes` has the number of each member's stratum, from 0 up.
    """

    codes: Positions

    @classmethod
    def of(cls, members: Rows | pd.Index, strata: object = None) -> Self:
        """Read the argument `strata` for a fit's rows, or its blocks. None puts all in one.

        Every draw of rows also stays within the fit's own groups.
        """
        codes = np.zeros(len(members), np.intp)
        if strata is not None:
            codes = pd.factorize(along(strata, members, "strata", complete=True))[0]
        if isinstance(members, Rows) and members.groups is not None:
            codes = crossed(codes, members.groups)
        if codes.max() + 1 == len(codes):
            unit = "rows" if isinstance(members, Rows) else "blocks"
            cause = "there is one block" if len(codes) == 1 else "each stratum has one member"
            raise DataError(
                f"{cause}, so every draw would be the same. Resample larger groups of {unit}."
            )
        return cls(codes)

    @cached_property
    def counts(self) -> Positions:
        """The number of members in each stratum."""
        return np.bincount(self.codes)

    @property
    def in_words(self) -> str:
        """What a summary adds to the number of draws: " within 3 strata", or nothing."""
        return f" within {len(self.counts):,} strata" if len(self.counts) > 1 else ""

    def with_replacement(self, rng: np.random.Generator) -> Any:
        """Draw as many members from each stratum as it has.

        Drawing from k members gives only (k - 1) / k of the variance, which matters in small
        strata. Setting one member aside first, as in Hesterberg's bootknife, restores it.
        """
        drawn = []
        for members in self._members:
            pool = members
            if len(self.counts) > 1 and len(members) > 1:
                pool = np.delete(members, rng.integers(len(members)))
            drawn.append(pool[rng.integers(len(pool), size=len(members))])
        return np.concatenate(drawn)

    def half(self, rng: np.random.Generator) -> Positions:
        """Draw half of each stratum, without replacement. An odd member is in half of the draws."""
        sizes = (self.counts + rng.integers(2, size=len(self.counts))) // 2
        pairs = zip(self._members, sizes, strict=True)
        return np.sort(np.concatenate([rng.permutation(members)[:size] for members, size in pairs]))

    def folds(
        self, number: int, seed: int, repeat: int = 0, groups: Positions | None = None
    ) -> list[Fold]:
        """Split the members at random into folds, each with a nearly equal share of every stratum.

        The members of one of the `groups`, which are numbered from 0, stay together.
        """
        everyone = np.arange(len(self.codes))
        rng = np.random.default_rng([seed, repeat] if repeat else seed)
        if groups is not None:
            parts = self._by_group(number, groups, rng)
        elif len(self.counts) == 1:
            parts = np.array_split(rng.permutation(everyone), number)
        else:  # dealt out like cards, one stratum after the other
            order = np.concatenate([rng.permutation(members) for members in self._members])
            parts = [order[k::number] for k in range(number)]
        return [Fold(np.delete(everyone, part), np.sort(part)) for part in parts]

    def _by_group(
        self, number: int, groups: Positions, rng: np.random.Generator
    ) -> list[Positions]:
        """Put each group, the largest first, into the fold that has least of the group's strata."""
        shares = np.zeros((groups.max() + 1, len(self.counts)))
        np.add.at(shares, (groups, self.codes), 1 / self.counts[self.codes])
        order = rng.permutation(len(shares))
        # Sizes count only roughly, so that groups of nearly one size mix from repeat to repeat.
        order = order[np.argsort(-np.log2(np.bincount(groups))[order].round(), kind="stable")]
        filled, fold_of = np.zeros((number, len(self.counts))), np.zeros(len(shares), np.intp)
        for group in order:
            fold_of[group] = np.lexsort((filled.sum(axis=1), (filled @ shares[group]).round(12)))[0]
            filled[fold_of[group]] += shares[group]
        return [np.flatnonzero(fold_of[groups] == k) for k in range(number)]

    @cached_property
    def flipped_alone(self) -> Mask:
        """The members that get a sign of their own. The others share their stratum's."""
        small = np.clip(len(self.codes) * _WHOLE_SHARE, _WHOLE_ALWAYS, _WHOLE_AT_MOST)
        return np.asarray((self.counts[self.codes] > small) | (len(self.counts) == 1))

    def signs(self, number: int, rng: np.random.Generator) -> Array:
        """Draw a sign for each member, `number` times."""
        signs = rng.integers(2, size=(number, len(self.codes))) * 2.0 - 1
        if self.flipped_alone.all():
            return signs
        firsts = self._order[self._starts]
        return np.where(self.flipped_alone, signs, signs[:, firsts[self.codes]])

    def orders(self, number: int, rng: np.random.Generator, classes: Positions | None) -> Positions:
        """Draw `number` orders of the members, each within its stratum and within any `classes`."""
        codes = self.codes if classes is None else self.codes * (classes.max() + 1) + classes
        orders = np.empty((number, len(codes)), dtype=np.intp)
        orders[:, np.argsort(codes, kind="stable")] = np.argsort(codes + rng.random(orders.shape))
        return orders

    def sums(self, x: Array) -> Array:
        """Add up each stratum's members, along the last axis of x."""
        if len(self.counts) == 1:
            return np.asarray(x.sum(axis=-1, keepdims=True))
        return np.add.reduceat(x[..., self._order], self._starts, axis=-1)

    def means(self, x: Array) -> Array:
        """Return each member's stratum's mean, in a form that can be subtracted from x."""
        means = self.sums(x) / self.counts
        return means if len(self.counts) == 1 else means[..., self.codes]

    @cached_property
    def _order(self) -> Positions:
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def _starts(self) -> Positions:
        return np.asarray(self.counts.cumsum() - self.counts)

    @cached_property
    def _members(self) -> list[Positions]:
        return np.split(self._order, self._starts[1:])


def crossed(one: Positions, other: Positions | None) -> Positions:
    """Return the number of each member's pair of codes."""
    if other is None:
        return one
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


def check_groups(rows: Rows, function: str, least: int) -> None:
    """Refuse a fit with over a quarter of its rows in groups of fewer than `least`.

    A draw may take a single row of such a group, and nothing is left of that once it is centred.
    """
    if rows.groups is None:
        return
    few = int((np.bincount(rows.groups)[rows.groups] < least).sum())
    if 4 * few > len(rows):
        raise DataError(
            f"{function} draws within the fit's groups, which takes {least} rows in a group, and "
            f"{few:,} of the {len(rows):,} rows are in smaller ones. Merge groups; or for pairs, "
            "fit their differences without groups=."
        )
