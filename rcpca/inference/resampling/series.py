"""The plan of draws for rows in order of time. Each draw keeps neighbours together."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rcpca._linalg import Array, Positions, column_squares, ratio
from rcpca.inference.resampling.plan import Fold, Plan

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
