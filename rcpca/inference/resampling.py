"""The one plan of draws: with replacement, into folds, and the flips and shuffles of a null."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, column_squares, ratio
from rcpca._text import count, show
from rcpca.data.align.outside import along
from rcpca.data.context import renumbered, strata_of_subjects
from rcpca.data.rows import Rows
from rcpca.errors import DataError
from rcpca.model.record import FitRecord
from rcpca.spec.model import Model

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


# Runs are kept short enough for a series to have so many.
_FEWEST_RUNS = 5


def persistence(values: Array) -> float:
    """Return the largest correlation of a column with itself one row later, but at least 0."""
    x = values - values.mean(axis=0)
    return float(ratio(np.sum(x[1:] * x[:-1], axis=0), column_squares(x)).max(initial=0))


def run_length(values: Array) -> int:
    """Return the rows in a run, for a series with these columns.

    It is the length that best gives the variance of the mean of an autoregression of order 1
    (Politis and White, 2004), and at least the cube root of the rows.
    """
    n, r = len(values), persistence(values)
    best = (n * max(6 * (r / (1 - r * r)) ** 2, 1)) ** (1 / 3)
    return max(min(round(best), n // _FEWEST_RUNS), 1)


@dataclass(frozen=True)
class Series(Plan):
    """Draws take runs of `run` rows, from a series whose end is joined to its start."""

    run: int = 1

    @property
    def units(self) -> int:
        return len(self.codes) // self.run

    @property
    def in_words(self) -> str:
        return super().in_words if len(self._stretches) > 1 else ""

    def with_replacement(self, rng: np.random.Generator, bootknife: bool = False) -> Any:
        drawn = []
        for rows in self._stretches:
            run = self._run_in(rows)
            starts = rng.integers(len(rows), size=(math.ceil(len(rows) / run), 1))
            drawn.append(rows.take(starts + np.arange(run), mode="wrap").ravel()[: len(rows)])
        return np.concatenate(drawn)

    def half(self, rng: np.random.Generator) -> Positions:
        drawn = []
        for rows in self._stretches:
            number = max(len(rows) // (2 * self._run_in(rows)), 1)
            runs = np.array_split(np.roll(rows, rng.integers(len(rows))), 2 * number)
            drawn += [runs[k] for k in rng.permutation(2 * number)[:number]]
        return np.sort(np.concatenate(drawn))

    def folds(
        self, number: int, seed: int, repeat: int = 0, groups: Positions | None = None
    ) -> list[Fold]:
        """Each fold is one stretch, or one of each stratum. A repeat cuts at other places."""
        if groups is not None:
            return super().folds(number, seed, repeat, groups)
        turn = np.random.default_rng([seed, repeat]).random() if repeat else 0.0
        fold_of, first = np.empty(len(self.codes), np.intp), 0
        for rows in self._stretches:
            parts = min(number, len(rows))
            own = np.arange(len(rows)) * parts // len(rows)
            fold_of[rows] = (first + np.roll(own, int(turn * len(rows)))) % number
            first += parts
        return [
            Fold(np.flatnonzero(fold_of != k), np.flatnonzero(fold_of == k)) for k in range(number)
        ]

    def donors(self, number: int, rng: np.random.Generator) -> Positions:
        """Each row takes the response of one that is the same time later, a run or more."""
        donors = np.empty((number, len(self.codes)), np.intp)
        for rows in self._stretches:
            run = self._run_in(rows)
            shifts = rng.integers(run, max(len(rows) - run, run), (number, 1), endpoint=True)
            donors[:, rows] = rows.take(shifts + np.arange(len(rows)), mode="wrap")
        return donors

    @cached_property
    def _stretches(self) -> list[Positions]:
        """The strata, if they follow each other. Any that alternate are in every run anyway."""
        if np.count_nonzero(np.diff(self.codes)) < len(self.counts):
            return self.members
        return [np.arange(len(self.codes))]

    def _run_in(self, rows: Positions) -> int:
        return min(self.run, math.ceil(len(rows) / 3))


@dataclass(frozen=True)
class Subjects(Plan):
    """`subjects` has the number of each row's subject, from 0 up. A subject may span strata."""

    subjects: Positions

    @cached_property
    def among(self) -> Plan:
        """The plan whose members are the subjects."""
        return Plan(renumbered(strata_of_subjects(self.codes, self.subjects)))

    @cached_property
    def within(self) -> Plan:
        """The plan of the rows whose strata are the subjects."""
        return Plan(self.subjects)

    @property
    def units(self) -> int:
        return self.among.units

    @property
    def in_words(self) -> str:
        return self.among.in_words

    @cached_property
    def leaders(self) -> Positions:
        return np.unique(self.subjects, return_index=True)[1][self.subjects]

    def with_replacement(self, rng: np.random.Generator, bootknife: bool = True) -> Any:
        """Subjects are often few, so one is set aside first even without strata."""
        return self._rows_of(self.among.with_replacement(rng, bootknife))

    def half(self, rng: np.random.Generator) -> Positions:
        return self._rows_of(self.among.half(rng))

    def folds(
        self, number: int, seed: int, repeat: int = 0, groups: Positions | None = None
    ) -> list[Fold]:
        """Any `groups` must consist of whole subjects."""
        return super().folds(number, seed, repeat, self.subjects if groups is None else groups)

    def donors(self, number: int, rng: np.random.Generator) -> Positions:
        """Each subject takes the rows of another, shuffled, and repeated if those are fewer.

        So what was constant within subjects stays so. Rows are paired in order of their strata.
        """
        n, sizes = len(self.codes), self.within.counts
        starts = sizes.cumsum() - sizes
        places = np.argsort(np.lexsort((self.codes, self.subjects))) - starts[self.subjects]
        donors = np.empty((number, n), np.intp)
        for each, order in zip(donors, self.among.donors(number, rng), strict=True):
            shuffled = np.lexsort((rng.random(n), self.codes, self.subjects))
            other = order[self.subjects]
            each[:] = shuffled[starts[other] + places % sizes[other]]
        return donors

    def _rows_of(self, drawn: Positions) -> Positions:
        times = np.bincount(drawn, minlength=self.units)
        return np.repeat(np.arange(len(self.codes)), times[self.subjects])


def plan_of_rows(record: FitRecord, strata: object = None) -> Plan:
    """Return the plan for the argument `strata`. Every draw also stays within the fit's groups."""
    codes = crossed(_codes(strata, record.rows), record.rows.groups)
    _check_members(codes, "rows")
    return plan_within(record, codes)


def plan_within(record: FitRecord, codes: Positions) -> Plan:
    """Return the plan of a fit's rows, given the number of each one's stratum."""
    if (subjects := record.rows.subjects) is not None:
        if not subjects.any():
            raise DataError(
                f"all the rows have the same {show(record.model.options.subject)}, and one subject "
                "cannot be resampled. If its rows are in order of time, use series=true instead."
            )
        return Subjects(codes, subjects)
    if record.model.options.series:
        return Series(codes, run_length(record.scores.consensus))
    return Plan(codes)


def plan_of_blocks(model: Model, strata: object) -> Plan:
    """Return the plan for drawing a model's blocks."""
    codes = _codes(strata, pd.Index(model.blocks))
    _check_members(codes, "blocks")
    return Plan(codes)


def unit_in_words(model: Model, rows: Rows) -> str:
    """Return what a summary says of the unit."""
    if rows.subjects is not None:
        subjects = count(int(rows.subjects.max()) + 1, "whole subject")
        return f"{subjects}, by {show(model.options.subject)}"
    if model.options.series:
        return "stretches of rows, in order of time"
    return "rows, taken as independent; if they are not, see the options subject and series"


def check_groups(record: FitRecord, function: str, least: int) -> None:
    """Refuse a fit with over a quarter of its units in groups of fewer than `least`.

    A draw may take a single one of such a group, and centring leaves nothing of its level.
    """
    if record.rows.groups is None:
        return
    plan, unit = plan_within(record, record.rows.groups), "rows"
    if isinstance(plan, Subjects):
        plan, unit = plan.among, "subjects"
    few = int((plan.counts[plan.codes] < least).sum())
    if 4 * few > len(plan.codes) and (len(plan.counts) > 1 or unit == "rows"):
        raise DataError(
            f"{function} draws within the fit's groups, which takes {least} {unit} in a group, and "
            f"{few:,} of the {len(plan.codes):,} {unit} are in smaller ones. Merge groups; or for "
            "the differences within pairs, name the pairs in both groups= and subject=."
        )


def _codes(strata: object, members: Rows | pd.Index) -> Positions:
    if strata is None:
        return np.zeros(len(members), np.intp)
    return pd.factorize(along(strata, members, "strata", complete=True))[0]


def _check_members(codes: Positions, unit: str) -> None:
    if codes.max() + 1 == len(codes):
        cause = "there is one block" if len(codes) == 1 else "each stratum has one member"
        raise DataError(
            f"{cause}, so every draw would be the same. Resample larger groups of {unit}."
        )


def match(target: Array, scores: Array) -> tuple[Positions, Array]:
    """Return the order and signs that make the columns of `scores` most like those of `target`."""
    likeness = ratio(
        target.T @ scores, np.sqrt(np.outer(column_squares(target), column_squares(scores)))
    )
    order = np.abs(likeness).argmax(axis=1)
    if len(set(order.tolist())) < len(order):
        from scipy.optimize import linear_sum_assignment  # slow to import

        order = linear_sum_assignment(-np.abs(likeness))[1]
    return order, np.where(likeness[np.arange(len(order)), order] < 0, -1.0, 1.0)
