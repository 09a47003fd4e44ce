"""A block's variables: its numeric columns as they are, and an indicator for each level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, dense, slices


@dataclass(frozen=True)
class Encoding:
    """The user's columns, and the levels of those that are categorical, by position.

    `column_rounding` is each column's rounding error as a share of its magnitude, and `origin` the
    block of the data that a term took the columns from.
    """

    columns: pd.Index
    categories: dict[int, list[object]]
    column_rounding: Array
    origin: str | None

    @cached_property
    def width(self) -> int:
        """The number of variables."""
        return len(self.columns) + sum(
            len(categories) - 1 for categories in self.categories.values()
        )

    @cached_property
    def variables(self) -> pd.Index:
        """The variables' labels; an indicator's is ``column[level]``."""
        if not self.categories:
            return self.columns
        labels: list[object] = []
        for j, column in enumerate(self.columns):
            labels += (
                [f"{column}[{v}]" for v in self.categories[j]] if j in self.categories else [column]
            )
        return pd.Index(labels, tupleize_cols=False)

    @cached_property
    def indicators(self) -> Mask:
        """Which variables are indicators."""
        mask = np.zeros(self.width, dtype=bool)
        for j in self.categories:
            mask[self.places[j]] = True
        return mask

    @property
    def is_categorical(self) -> bool:
        """Whether it has variables, and all are indicators."""
        return 0 < len(self.categories) == len(self.columns)

    @cached_property
    def rounding(self) -> Array:
        """Each variable's rounding error, as a share of its magnitude."""
        if not self.categories:
            return self.column_rounding
        return np.repeat(self.column_rounding, [place.stop - place.start for place in self.places])

    def write(self, cells: Any, out: Array) -> Array:
        """Write the variables of `cells` into `out`, and return it.

        A missing level is NaN in every indicator, and a level that the fit did not see is 0.
        """
        cells = dense(cells)
        if not self.categories:
            out[:] = cells
            return out
        out[:, ~self.indicators] = np.delete(cells, list(self.categories), axis=1)
        for j, categories in self.categories.items():
            out[:, self.places[j]] = cells[:, [j]] == np.arange(len(categories))
            out[np.isnan(cells[:, j]), self.places[j]] = np.nan
        return out

    @cached_property
    def places(self) -> list[slice]:
        """Where each column lies among the variables."""
        return slices(len(self.categories.get(j, [None])) for j in range(len(self.columns)))
