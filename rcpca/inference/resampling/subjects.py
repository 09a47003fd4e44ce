"""The plan of draws for rows that come in subjects. Each draw takes a subject whole."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rcpca._linalg import Positions
from rcpca.data.context import renumbered, strata_of_subjects
from rcpca.inference.resampling.plan import Fold, Plan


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
