"""Resampling plans: which rows go into a bootstrap sample, a subsample, a fold or a permutation.

`ResamplingPlan` treats the rows as independent within strata. Its subclasses respect dependence:
`SubjectPlan` keeps the rows of a subject together, and `TimeSeriesPlan` keeps consecutive rows
together. `make_row_plan` chooses among the three for a fit.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, safe_divide, sum_of_squares
from rcpca._text import pluralize, quote_label
from rcpca.data.alignment import align_variable
from rcpca.data.rows import Rows, assign_subject_strata, renumber_codes
from rcpca.errors import DataError
from rcpca.model.record import FitRecord
from rcpca.model.time_series import choose_run_length
from rcpca.spec.model import Model

# Once centred, the rows of a small stratum nearly mirror each other, and flipping their signs
# separately would cost much of a test's power. So a small stratum gets a single sign. It is small
# if it has up to 3 rows, or up to 10 and at most an eighth of all rows, which leaves enough signs.
_SMALL_STRATUM_SIZE = 3
_MAX_SMALL_STRATUM_SIZE = 10
_MAX_SMALL_STRATUM_FRACTION = 1 / 8

# The run length is capped so that each segment has about this many runs or more.
_MIN_RUNS_PER_SEGMENT = 3


class Fold(NamedTuple):
    """The positions of the training rows and of the held-out rows in one cross-validation fold."""

    training: Indices
    held_out: Indices


@dataclass(frozen=True)
class ResamplingPlan:
    """Stratified resampling of independent members, which are rows or blocks.

    `strata` has each member's stratum as an integer code from 0. Methods that sample members
    return their positions.
    """

    strata: Indices

    @cached_property
    def stratum_sizes(self) -> Indices:
        """The number of members in each stratum."""
        return np.bincount(self.strata)

    @cached_property
    def stratum_members(self) -> list[Indices]:
        """The positions of each stratum's members, in increasing order."""
        return np.split(self._stratum_order, self._stratum_starts[1:])

    @property
    def n_units(self) -> int:
        """The number of independent sampling units."""
        return len(self.strata)

    @property
    def strata_phrase(self) -> str:
        """The phrase " within 3 strata" for a summary; empty if there is one stratum."""
        return f" within {len(self.stratum_sizes):,} strata" if len(self.stratum_sizes) > 1 else ""

    @property
    def uses_bootknife(self) -> bool:
        """Whether `resample` first omits one unit of each stratum, by default."""
        return len(self.stratum_sizes) > 1

    def resample(self, rng: np.random.Generator, bootknife: bool = False) -> Indices:
        """Return a bootstrap sample: from each stratum, as many members as it has.

        Resampling k members gives only (k - 1) / k of the variance, which matters in small
        strata. Omitting one random member first, as in Hesterberg's bootknife, corrects that. The
        bootknife is always used with several strata, and otherwise if `bootknife` is True.
        """
        use_bootknife = bootknife or self.uses_bootknife
        samples = []
        for members in self.stratum_members:
            pool = members
            if use_bootknife and len(members) > 1:
                pool = np.delete(members, rng.integers(len(members)))
            samples.append(pool[rng.integers(len(pool), size=len(members))])
        return np.concatenate(samples)

    def subsample(self, rng: np.random.Generator) -> Indices:
        """Return half of each stratum, without replacement. An odd size is rounded at random."""
        sizes = (self.stratum_sizes + rng.integers(2, size=len(self.stratum_sizes))) // 2
        samples = [
            rng.permutation(members)[:size]
            for members, size in zip(self.stratum_members, sizes, strict=True)
        ]
        return np.sort(np.concatenate(samples))

    def split(
        self, n_folds: int, seed: int, repeat: int = 0, groups: Indices | None = None
    ) -> list[Fold]:
        """Return the folds of a shuffled, stratified K-fold split. Each `repeat` gives new ones.

        Members with the same code in `groups` are held out together, as in scikit-learn's
        StratifiedGroupKFold. These are not the fit's groups, which enter a plan as strata.
        """
        members = np.arange(len(self.strata))
        rng = np.random.default_rng([seed, repeat] if repeat else seed)
        if groups is not None:
            held_out_sets = self._split_groups(n_folds, groups, rng)
        elif len(self.stratum_sizes) == 1:
            held_out_sets = np.array_split(rng.permutation(members), n_folds)
        else:  # round robin, one stratum after the other
            order = np.concatenate([rng.permutation(stratum) for stratum in self.stratum_members])
            held_out_sets = [order[k::n_folds] for k in range(n_folds)]
        return [Fold(np.delete(members, held_out), np.sort(held_out)) for held_out in held_out_sets]

    def _split_groups(
        self, n_folds: int, groups: Indices, rng: np.random.Generator
    ) -> list[Indices]:
        """Return each fold's held-out members, assigning whole groups greedily.

        Each group, largest first, goes to the fold that so far has least of the group's strata.
        """
        n_groups = groups.max() + 1
        n_strata = len(self.stratum_sizes)
        # The proportion of each stratum that lies in each group, and in each fold.
        group_proportions = np.zeros((n_groups, n_strata))
        np.add.at(group_proportions, (groups, self.strata), 1 / self.stratum_sizes[self.strata])
        fold_proportions = np.zeros((n_folds, n_strata))

        # Sizes are rounded to powers of 2, so that groups of similar size mix between repeats.
        order = rng.permutation(n_groups)
        log_sizes = np.log2(np.bincount(groups))[order].round()
        order = order[np.argsort(-log_sizes, kind="stable")]
        fold_codes = np.zeros(n_groups, np.intp)
        for group in order:
            overlaps = (fold_proportions @ group_proportions[group]).round(12)
            fold = np.lexsort((fold_proportions.sum(axis=1), overlaps))[0]  # ties: the smallest
            fold_codes[group] = fold
            fold_proportions[fold] += group_proportions[group]
        return [np.flatnonzero(fold_codes[groups] == k) for k in range(n_folds)]

    @cached_property
    def has_independent_sign(self) -> Mask:
        """Which members get their own sign in a sign flip. A small stratum shares one sign."""
        max_small_size = np.clip(
            len(self.strata) * _MAX_SMALL_STRATUM_FRACTION,
            _SMALL_STRATUM_SIZE,
            _MAX_SMALL_STRATUM_SIZE,
        )
        return np.asarray(
            (self.stratum_sizes[self.strata] > max_small_size) | (len(self.stratum_sizes) == 1)
        )

    @cached_property
    def sign_clusters(self) -> Indices:
        """For each member, the position of the member whose sign it takes in a sign flip."""
        first_members = self._stratum_order[self._stratum_starts]
        return np.where(
            self.has_independent_sign, np.arange(len(self.strata)), first_members[self.strata]
        )

    def sample_signs(self, n_flips: int, rng: np.random.Generator) -> Array:
        """Return random signs, +1 or -1, of shape (n_flips, n_members)."""
        signs = rng.integers(2, size=(n_flips, len(self.strata))) * 2.0 - 1
        return signs.take(self.sign_clusters, axis=1)

    def sample_permutations(
        self, n_permutations: int, rng: np.random.Generator, classes: Indices | None
    ) -> Indices:
        """Return random permutations within the strata and within any `classes`, one to a row."""
        cells = self.strata if classes is None else self.strata * (classes.max() + 1) + classes
        permutations = np.empty((n_permutations, len(cells)), dtype=np.intp)
        # Adding uniform noise to the integer codes shuffles the members within each cell.
        shuffled = np.argsort(cells + rng.random(permutations.shape))
        permutations[:, np.argsort(cells, kind="stable")] = shuffled
        return permutations

    def permute_response(self, n_permutations: int, rng: np.random.Generator) -> Indices:
        """Return, for each permutation and each row, the row from which it takes its response."""
        return self.sample_permutations(n_permutations, rng, None)

    def stratum_sums(self, x: Array) -> Array:
        """Return the sum over each stratum's members, which lie along the last axis of x."""
        if len(self.stratum_sizes) == 1:
            return np.asarray(x.sum(axis=-1, keepdims=True))
        return np.add.reduceat(x[..., self._stratum_order], self._stratum_starts, axis=-1)

    def stratum_means(self, x: Array) -> Array:
        """Return the stratum means along the last axis of x, in a shape that broadcasts to x."""
        means = self.stratum_sums(x) / self.stratum_sizes
        return means if len(self.stratum_sizes) == 1 else means[..., self.strata]

    @cached_property
    def _stratum_order(self) -> Indices:
        """The members, sorted by stratum."""
        return np.argsort(self.strata, kind="stable")

    @cached_property
    def _stratum_starts(self) -> Indices:
        """Where each stratum starts in `_stratum_order`."""
        return np.asarray(self.stratum_sizes.cumsum() - self.stratum_sizes)


@dataclass(frozen=True)
class SubjectPlan(ResamplingPlan):
    """Cluster resampling for repeated measures: the rows of a subject always stay together.

    `subjects` has each row's subject as an integer code from 0. A subject may span strata.
    """

    subjects: Indices

    @cached_property
    def subject_plan(self) -> ResamplingPlan:
        """The plan whose members are the subjects."""
        return ResamplingPlan(renumber_codes(assign_subject_strata(self.strata, self.subjects)))

    @cached_property
    def rows_by_subject(self) -> ResamplingPlan:
        """The plan whose members are the rows and whose strata are the subjects."""
        return ResamplingPlan(self.subjects)

    @property
    def n_units(self) -> int:
        """The number of subjects."""
        return self.subject_plan.n_units

    @property
    def strata_phrase(self) -> str:
        """The phrase for a summary that counts the strata of the subjects."""
        return self.subject_plan.strata_phrase

    @cached_property
    def sign_clusters(self) -> Indices:
        """For each row, its subject's first row: a subject has one sign in a sign flip."""
        _, first_rows = np.unique(self.subjects, return_index=True)
        return first_rows[self.subjects]

    @property
    def uses_bootknife(self) -> bool:
        return True

    def resample(self, rng: np.random.Generator, bootknife: bool = True) -> Indices:
        """Return a cluster bootstrap sample. Subjects are often few, hence the bootknife."""
        return self._expand_subjects(self.subject_plan.resample(rng, bootknife))

    def subsample(self, rng: np.random.Generator) -> Indices:
        """Return the rows of half of the subjects."""
        return self._expand_subjects(self.subject_plan.subsample(rng))

    def split(
        self, n_folds: int, seed: int, repeat: int = 0, groups: Indices | None = None
    ) -> list[Fold]:
        """Return folds that hold out whole subjects. Any `groups` must not divide a subject."""
        return super().split(n_folds, seed, repeat, self.subjects if groups is None else groups)

    def permute_response(self, n_permutations: int, rng: np.random.Generator) -> Indices:
        """Give each subject the responses of a donor subject, shuffled and recycled if too few.

        A response that is constant within subjects therefore stays so. The rows of the two subjects
        are paired in the order of their strata.
        """
        n_rows = len(self.strata)
        sizes = self.rows_by_subject.stratum_sizes
        starts = sizes.cumsum() - sizes
        rank_in_subject = (
            np.argsort(np.lexsort((self.strata, self.subjects))) - starts[self.subjects]
        )
        donor_rows = np.empty((n_permutations, n_rows), np.intp)
        for k, permutation in enumerate(self.subject_plan.permute_response(n_permutations, rng)):
            shuffled = np.lexsort((rng.random(n_rows), self.strata, self.subjects))
            donors = permutation[self.subjects]
            donor_rows[k] = shuffled[starts[donors] + rank_in_subject % sizes[donors]]
        return donor_rows

    def _expand_subjects(self, sampled: Indices) -> Indices:
        """Return the rows of the `sampled` subjects, each as often as its subject was sampled."""
        multiplicity = np.bincount(sampled, minlength=self.n_units)
        return np.repeat(np.arange(len(self.strata)), multiplicity[self.subjects])


@dataclass(frozen=True)
class TimeSeriesPlan(ResamplingPlan):
    """Resampling for rows in time order, by runs of `run_length` consecutive rows.

    The series is treated as circular. A run is what the literature on the block bootstrap calls a
    block, a word that here means a set of variables.
    """

    run_length: int = 1

    @property
    def n_units(self) -> int:
        """The number of runs that fit into the series."""
        return len(self.strata) // self.run_length

    @property
    def strata_phrase(self) -> str:
        """The phrase for a summary that counts the strata; empty if resampling ignores them."""
        return super().strata_phrase if len(self.segments) > 1 else ""

    @property
    def uses_bootknife(self) -> bool:
        return False

    def resample(self, rng: np.random.Generator, bootknife: bool = False) -> Indices:
        """Return a circular block bootstrap sample of each segment. `bootknife` is ignored."""
        samples = []
        for rows in self.segments:
            length = self._limit_run_length(rows)
            starts = rng.integers(len(rows), size=(math.ceil(len(rows) / length), 1))
            runs = rows.take(starts + np.arange(length), mode="wrap")
            samples.append(runs.ravel()[: len(rows)])
        return np.concatenate(samples)

    def subsample(self, rng: np.random.Generator) -> Indices:
        """Cut each segment into runs from a random starting row, and return half of the runs."""
        samples = []
        for rows in self.segments:
            n_sampled = max(len(rows) // (2 * self._limit_run_length(rows)), 1)
            runs = np.array_split(np.roll(rows, rng.integers(len(rows))), 2 * n_sampled)
            samples += [runs[k] for k in rng.permutation(2 * n_sampled)[:n_sampled]]
        return np.sort(np.concatenate(samples))

    def split(
        self, n_folds: int, seed: int, repeat: int = 0, groups: Indices | None = None
    ) -> list[Fold]:
        """Return folds that each hold out one contiguous part of every segment.

        Each `repeat` shifts the cut points. With `groups`, whole groups are held out instead.
        """
        if groups is not None:
            return super().split(n_folds, seed, repeat, groups)
        relative_shift = np.random.default_rng([seed, repeat]).random() if repeat else 0.0
        fold_codes = np.empty(len(self.strata), np.intp)
        first_fold = 0
        for rows in self.segments:
            n_parts = min(n_folds, len(rows))
            parts = np.arange(len(rows)) * n_parts // len(rows)
            shift = int(relative_shift * len(rows))
            fold_codes[rows] = (first_fold + np.roll(parts, shift)) % n_folds
            first_fold += n_parts
        return [
            Fold(np.flatnonzero(fold_codes != k), np.flatnonzero(fold_codes == k))
            for k in range(n_folds)
        ]

    def permute_response(self, n_permutations: int, rng: np.random.Generator) -> Indices:
        """Shift the response circularly within each segment, by one run length or more."""
        donor_rows = np.empty((n_permutations, len(self.strata)), np.intp)
        for rows in self.segments:
            min_shift = self._limit_run_length(rows)
            max_shift = max(len(rows) - min_shift, min_shift)
            shifts = rng.integers(min_shift, max_shift, (n_permutations, 1), endpoint=True)
            donor_rows[:, rows] = rows.take(shifts + np.arange(len(rows)), mode="wrap")
        return donor_rows

    @cached_property
    def segments(self) -> list[Indices]:
        """The parts of the series that are resampled separately: the strata, if contiguous.

        Strata that alternate occur in every run anyway, so then the series is one segment.
        """
        n_changes = np.count_nonzero(np.diff(self.strata))
        if n_changes < len(self.stratum_sizes):
            return self.stratum_members
        return [np.arange(len(self.strata))]

    def _limit_run_length(self, segment: Indices) -> int:
        return min(self.run_length, math.ceil(len(segment) / _MIN_RUNS_PER_SEGMENT))


def make_row_plan(record: FitRecord, strata: object = None) -> ResamplingPlan:
    """Return the plan for a fit's rows, stratified by the user's `strata` and the fit's groups."""
    codes = cross_codes(_encode_strata(strata, record.rows), record.rows.groups)
    _check_strata(codes, "rows")
    return make_stratified_plan(record, codes)


def make_stratified_plan(record: FitRecord, strata: Indices) -> ResamplingPlan:
    """Return the plan that suits a fit's options `subject` and `series`, given stratum codes."""
    subjects = record.rows.subjects
    if subjects is not None:
        if not subjects.any():
            raise DataError(
                f"all the rows have the same {quote_label(record.model.options.subject)}, and one "
                "subject cannot be resampled. If its rows are in time order, use series=true "
                "instead."
            )
        return SubjectPlan(strata, subjects)
    if record.model.options.series:
        return TimeSeriesPlan(strata, choose_run_length(record.scores.consensus))
    return ResamplingPlan(strata)


def make_block_plan(model: Model, strata: object) -> ResamplingPlan:
    """Return the plan for resampling a model's blocks, stratified by the user's `strata`."""
    codes = _encode_strata(strata, pd.Index(model.blocks))
    _check_strata(codes, "blocks")
    return ResamplingPlan(codes)


def _encode_strata(strata: object, members: Rows | pd.Index) -> Indices:
    """Return the user's argument `strata` as an integer code for each member."""
    if strata is None:
        return np.zeros(len(members), np.intp)
    return pd.factorize(align_variable(strata, members, "strata", require_complete=True))[0]


def _check_strata(codes: Indices, unit: str) -> None:
    """Raise a DataError if every stratum has a single member."""
    if codes.max() + 1 == len(codes):
        cause = "there is one block" if len(codes) == 1 else "each stratum has one member"
        raise DataError(
            f"{cause}, so every resample would be the same. Resample larger groups of {unit}."
        )


def check_groups_can_be_resampled(record: FitRecord, caller: str, min_size: int) -> None:
    """Raise a DataError if over a quarter of a fit's units are in groups smaller than `min_size`.

    A resample may contain a single unit of so small a group, and centring within the group then
    removes that unit's mean entirely. `caller` is named in the message.
    """
    if record.rows.groups is None:
        return
    plan = make_stratified_plan(record, record.rows.groups)
    unit = "rows"
    if isinstance(plan, SubjectPlan):
        plan = plan.subject_plan
        unit = "subjects"
        if len(plan.stratum_sizes) == 1:
            return
    n_in_small_groups = int((plan.stratum_sizes[plan.strata] < min_size).sum())
    n_units = len(plan.strata)
    if n_in_small_groups > n_units / 4:
        raise DataError(
            f"{caller} resamples within the fit's groups, which takes {min_size} {unit} in a "
            f"group, and {n_in_small_groups:,} of the {n_units:,} {unit} are in smaller ones. "
            "Merge groups; or for the differences within pairs, name the pairs in both groups= and "
            "subject=."
        )


def describe_sampling_unit(model: Model, rows: Rows) -> str:
    """Return a summary's line "Unit", which says what is resampled as one independent unit."""
    if rows.subjects is not None:
        subjects = pluralize(int(rows.subjects.max()) + 1, "whole subject")
        return f"{subjects}, by {quote_label(model.options.subject)}"
    if model.options.series:
        return "runs of consecutive rows, in time order"
    return "rows, taken as independent; if they are not, see the options subject and series"


def cross_codes(codes: Indices, other: Indices | None) -> Indices:
    """Return the codes of the interaction of two factors, or `codes` if `other` is None."""
    if other is None:
        return codes
    return renumber_codes(codes * (other.max() + 1) + other)


def match_components(reference: Array, scores: Array) -> tuple[Indices, Array]:
    """Return the order and the signs that align a refit's components with those of the fit.

    Both arguments are centred scores of the same rows. ``scores[:, order] * signs`` has the largest
    sum of correlations with the columns of `reference`.
    """
    norms = np.sqrt(np.outer(sum_of_squares(reference), sum_of_squares(scores)))
    correlations = safe_divide(reference.T @ scores, norms)
    order = np.abs(correlations).argmax(axis=1)
    if len(set(order.tolist())) < len(order):  # two components have the same best match
        from scipy.optimize import linear_sum_assignment  # slow to import

        _, order = linear_sum_assignment(-np.abs(correlations))
    return order, np.where(correlations[np.arange(len(order)), order] < 0, -1.0, 1.0)
