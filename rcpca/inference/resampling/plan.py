"""The one plan of draws: with replacement, into folds, and the flips and shuffles of a null."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rcpca._linalg import Array, Mask, Positions
from rcpca.data.context import renumbered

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
    """Independent members to draw, rows or blocks, and the strata within which every draw stays.

    `codes` has the number of each member's stratum, from 0 up.
    """

    codes: Positions

    @cached_property
    def counts(self) -> Positions:
        """The number of members in each stratum."""
        return np.bincount(self.codes)

    @property
    def units(self) -> int:
        """How many independent units there are."""
        return len(self.codes)

    @property
    def in_words(self) -> str:
        """What a summary adds to the number of draws: " within 3 strata", or nothing."""
        return f" within {len(self.counts):,} strata" if len(self.counts) > 1 else ""

    def with_replacement(self, rng: np.random.Generator, bootknife: bool = False) -> Any:
        """Draw as many members from each stratum as it has.

        Drawing from k members gives only (k - 1) / k of the variance, which matters in small
        strata. Setting one member aside first, as in Hesterberg's bootknife, restores it. That
        is done wherever there are strata, or else on request.
        """
        drawn = []
        for members in self.members:
            pool = members
            if (bootknife or len(self.counts) > 1) and len(members) > 1:
                pool = np.delete(members, rng.integers(len(members)))
            drawn.append(pool[rng.integers(len(pool), size=len(members))])
        return np.concatenate(drawn)

    def half(self, rng: np.random.Generator) -> Positions:
        """Draw half of each stratum, without replacement. An odd member is in half of the draws."""
        sizes = (self.counts + rng.integers(2, size=len(self.counts))) // 2
        pairs = zip(self.members, sizes, strict=True)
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
            order = np.concatenate([rng.permutation(members) for members in self.members])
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

    @cached_property
    def leaders(self) -> Positions:
        """For each member, the one whose sign it takes."""
        firsts = self._order[self._starts]
        return np.where(self.flipped_alone, np.arange(len(self.codes)), firsts[self.codes])

    def signs(self, number: int, rng: np.random.Generator) -> Array:
        """Draw a sign for each member, `number` times."""
        signs = rng.integers(2, size=(number, len(self.codes))) * 2.0 - 1
        return signs.take(self.leaders, axis=1)

    def orders(self, number: int, rng: np.random.Generator, classes: Positions | None) -> Positions:
        """Draw `number` orders of the members, each within its stratum and within any `classes`."""
        codes = self.codes if classes is None else self.codes * (classes.max() + 1) + classes
        orders = np.empty((number, len(codes)), dtype=np.intp)
        orders[:, np.argsort(codes, kind="stable")] = np.argsort(codes + rng.random(orders.shape))
        return orders

    def donors(self, number: int, rng: np.random.Generator) -> Positions:
        """Draw, `number` times, the member from which each takes a response that is unrelated."""
        return self.orders(number, rng, None)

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
    def members(self) -> list[Positions]:
        """Those of each stratum, in order."""
        return np.split(self._order, self._starts[1:])


def crossed(one: Positions, other: Positions | None) -> Positions:
    """Return the number of each member's pair of codes."""
    if other is None:
        return one
    return renumbered(one * (other.max() + 1) + other)
