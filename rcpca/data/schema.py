"""The blocks' variables: numeric columns as they are, and an indicator for each level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, Positions, columns_in, dense, slices
from rcpca._text import listing, show, text_of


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
            if j in self.categories:
                labels += [f"{column}[{level}]" for level in self.categories[j]]
            else:
                labels.append(column)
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

    def titles(self, block: str) -> list[str]:
        """Return what a reader calls the columns. One without a name goes by its block's."""
        return [block] if list(self.columns) == [0] else list(map(text_of, self.columns))

    def of_columns(self, kept: Any) -> Self:
        """Return the encoding of some of the columns, which must all be numbers."""
        return replace(self, columns=self.columns[kept], column_rounding=self.column_rounding[kept])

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

    def classes(self, values: Array, column: int) -> Positions:
        """Return the position of each row's level in a categorical column; -1 if it has none."""
        own = values[:, self.places[column]]
        return np.where(np.isnan(own[:, 0]), -1, own.argmax(axis=1))

    def confusion(self, observed: Array, expected: Array, column: int) -> Array:
        """Count the rows by their observed and their predicted level in a categorical column."""
        truth, guess = self.classes(observed, column), self.classes(expected, column)
        counts = np.zeros((len(self.categories[column]),) * 2)
        np.add.at(counts, (truth[truth >= 0], guess[truth >= 0]), 1)
        return counts

    def table(self, values: Array, rows: pd.Index) -> pd.DataFrame:
        """Return variables as the user's columns, with the likeliest level in a categorical one."""
        firsts = [place.start for place in self.places]
        table = pd.DataFrame(values[:, firsts], rows.copy(), self.columns.copy())
        for j, levels in self.categories.items():
            labels = pd.Index(levels, tupleize_cols=False)
            table.isetitem(j, labels.take(self.classes(values, j)).array)
        return table

    @cached_property
    def places(self) -> list[slice]:
        """Where each column lies among the variables."""
        return slices(len(self.categories.get(j, [None])) for j in range(len(self.columns)))


@dataclass(frozen=True)
class Schema:
    """What the columns of some `Blocks` are. New rows are read by that of the training rows.

    Attributes
    ----------
    encodings : each block's variables; a response comes first. A given matrix has none.
    matrices : the columns of each given matrix, which are the training rows.
    groups : their labels, in the order of their numbers.
    covariates : how each table that `adjust` names was read.
    """

    encodings: dict[str, Encoding]
    matrices: Mapping[str, Encoding] = field(default_factory=dict)
    groups: list[object] | None = None
    covariates: Mapping[str, Encoding] = field(default_factory=dict)

    @property
    def inputs(self) -> dict[str, Encoding]:
        """The columns that each block must have in new data."""
        return self.encodings | dict(self.matrices)

    @cached_property
    def names(self) -> list[str]:
        """The blocks' names."""
        return list(self.encodings)

    @cached_property
    def widths(self) -> dict[str, int]:
        """The number of variables in each block."""
        return {name: encoding.width for name, encoding in self.encodings.items()}

    @cached_property
    def places(self) -> list[slice]:
        """Where each block lies among all the variables."""
        return slices(self.widths.values())

    @cached_property
    def indicators(self) -> Mask:
        """Which of all the variables are indicators."""
        return np.concatenate([encoding.indicators for encoding in self.encodings.values()])

    @cached_property
    def rounding(self) -> Array:
        """Each variable's rounding error, as a share of its magnitude."""
        return np.concatenate([encoding.rounding for encoding in self.encodings.values()])

    @cached_property
    def variable_index(self) -> pd.MultiIndex:
        """The block and the label of each of all the variables."""
        labels = [encoding.variables for encoding in self.encodings.values()]
        first, *others = [each for each in labels if len(each)] or labels[:1]
        blocks = np.repeat(np.array(self.names, object), list(self.widths.values()))
        return pd.MultiIndex.from_arrays(
            [blocks, first.append(others)], names=["block", "variable"]
        )

    def group_levels(self, names: Sequence[str]) -> dict[str, list[object]]:
        """Return the levels of each column that makes the groups. Several give tuples as labels."""
        labels: list[Any] = self.groups or []
        columns = zip(*labels, strict=True) if len(names) > 1 else [labels] * len(names)
        return {name: list(dict.fromkeys(own)) for name, own in zip(names, columns, strict=True)}

    def listing(self, chosen: Mask, limit: int = 5) -> str:
        """Name some of the variables for a message, block by block."""
        named = []
        for (name, encoding), place in zip(self.encodings.items(), self.places, strict=True):
            if chosen[place].all() and encoding.width > limit:
                named.append(f"block {show(name)}")
            elif chosen[place].any():
                variables = listing(encoding.variables[chosen[place]], limit)
                named.append(f"{variables} in block {show(name)}")
        if len(named) > 3:
            named[3:] = [f"and others in {len(named) - 3} more blocks"]
        return "; ".join(named)

    def by_variable(self, flags: Sequence[bool]) -> Mask:
        """Return a flag for each variable, from one for each block."""
        return np.repeat(flags, list(self.widths.values()))

    def observed(self, gaps: Mask) -> Mask | None:
        """Return rows x blocks: where over half of the cells were given. None if that is all."""
        observed = np.column_stack(
            [2 * gaps[:, p].sum(axis=1) < max(p.stop - p.start, 1) for p in self.places]
        )
        return None if observed.all() else observed

    def variables_in(self, blocks: Sequence[int]) -> Mask:
        """Return which variables belong to some blocks."""
        return columns_in([self.places[b] for b in blocks], self.places[-1].stop)

    def places_among(self, kept: Mask) -> list[slice]:
        """Return where each block lies among some of the variables."""
        if kept.all():
            return self.places
        return slices(int(kept[place].sum()) for place in self.places)

    def of_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the schema of some of the blocks, which are given in order."""
        if len(blocks) == len(self.encodings):
            return self
        encodings = {self.names[b]: self.encodings[self.names[b]] for b in blocks}
        matrices = {name: each for name, each in self.matrices.items() if name in encodings}
        return replace(self, encodings=encodings, matrices=matrices)
