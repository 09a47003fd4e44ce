"""What is known of rows apart from their values. A stored fit has this even without its data."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions
from rcpca.data.context import renumbered, shares_of


@dataclass(frozen=True)
class Gaps:
    """What was missing: the cells in each block, and the rows that had any."""

    cells: dict[str, int]
    absent_rows: int
    rows: pd.Index


@dataclass(frozen=True)
class Rows:
    """The rows that were kept.

    Attributes
    ----------
    labelled : whether the data had labels. If not, `labels` only number the rows.
    observed : rows x blocks: whether more than half of a block's cells in a row were given. None if
        that is so everywhere.
    warnings : what reading and preparing them had to say.
    label_warning : what to tell whoever asks for a table with these labels.
    groups, weights, subjects : each row's, if the model has them. Groups and subjects are numbers.
    left_out : if `na` left rows out, whether it did so for each row that any block had.
    """

    labels: pd.Index
    labelled: bool
    gaps: Gaps | None = None
    observed: Mask | None = None
    warnings: list[str] = field(default_factory=list)
    label_warning: str | None = None
    groups: Positions | None = None
    weights: Array | None = None
    subjects: Positions | None = None
    left_out: pd.Series | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def without(self, dropped: Mask) -> Self:
        """Return the rows, with some more of them left out."""
        left_out = ~self.kept
        left_out[np.flatnonzero(self.kept)[dropped]] = True
        return replace(
            self,
            labels=self.labels[~dropped],
            observed=None if self.observed is None else self.observed[~dropped],
            warnings=list(self.warnings),
            groups=None if self.groups is None else self.groups[~dropped],
            weights=None if self.weights is None else self.weights[~dropped],
            subjects=None if self.subjects is None else renumbered(self.subjects[~dropped]),
            left_out=pd.Series(left_out, self.given),
        )

    @property
    def shares(self) -> Array:
        """Each row's share of every mean."""
        return shares_of(self.weights, len(self))

    @property
    def given(self) -> pd.Index:
        """The labels of all the rows that any block had."""
        return self.labels if self.left_out is None else self.left_out.index

    @cached_property
    def kept(self) -> Mask:
        """Which of the `given` rows these are."""
        return np.ones(len(self), bool) if self.left_out is None else ~self.left_out.to_numpy()
