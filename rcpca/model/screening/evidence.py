"""What the checks are given to look at, and how they tell a user to leave columns out."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import printable, series, show
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserTable
from rcpca.data.schema import Schema
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, terms_of
from rcpca.spec.values import quote

# Of a block with more than twice so many columns, only the names at each end are read. That is
# where programs and people put what is no measurement.
ENDS = 100

# A first look is at about so many rows. Only the columns that it suspects are then read whole.
PROBE = 12

# No remedy spells out more columns.
_MOST_NAMED = 20


class Column(NamedTuple):
    """One of the user's columns: its block, and its position there."""

    block: str
    position: int


class Finding(NamedTuple):
    """What a check of a fit has to say. One that is usual in sound data is only for the summary."""

    text: str
    warns: bool = True


@dataclass(frozen=True)
class Raw:
    """The blocks as they were encoded, with NaN for gaps, and the tables that they came from."""

    blocks: Blocks
    model: Model
    tables: Mapping[str, UserTable]

    @cached_property
    def probe(self) -> Array:
        """A few evenly spaced rows. They have no columns if the blocks stay in their source."""
        return self.blocks.values[:: max(len(self.blocks) // PROBE, 1)].copy()

    @cached_property
    def names(self) -> dict[str, dict[str, int]]:
        """The names at the ends of each block whose columns have any, with their positions."""
        names = {}
        for block, encoding in self.blocks.schema.encodings.items():
            labels, width = encoding.columns, len(encoding.columns)
            if isinstance(labels, pd.RangeIndex):
                continue
            ends = list(range(min(width, 2 * ENDS)))
            if width > 2 * ENDS:
                ends[ENDS:] = range(width - ENDS, width)
                labels = labels[ends]
            names[block] = dict(zip(map(str, labels.tolist()), ends, strict=True))
        return names

    def values_of(self, column: Column) -> Array:
        """Return a column's variables: itself, or the indicators of its levels."""
        schema = self.blocks.schema
        encoding, j = schema.encodings[column.block], column.position
        block = self.blocks.values[:, schema.places[schema.names.index(column.block)]]
        return block[:, encoding.places[j] if encoding.categories else slice(j, j + 1)]


@dataclass(frozen=True)
class Prepared:
    """The blocks after their pipeline.

    `totals` has those of raw counts, and `selected` the variables that a sparse fit uses.
    """

    blocks: Blocks
    model: Model
    pipeline: Pipeline
    totals: Mapping[str, Array]
    selected: Mask | None = None


def column_of(schema: Schema, variable: int | np.intp) -> Column:
    """Return the column that one of all the variables came from."""
    b = bisect_right(schema.places, int(variable), key=lambda place: place.stop)
    encoding, j = schema.encodings[schema.names[b]], int(variable) - schema.places[b].start
    if encoding.categories:
        j = bisect_right(encoding.places, j, key=lambda place: place.stop)
    return Column(schema.names[b], j)


def label_of(schema: Schema, column: Column) -> object:
    """Return a column's label."""
    return schema.encodings[column.block].columns[column.position]


def leave_out(columns: Iterable[Column], schema: Schema, model: Model) -> str:
    """Return the words, to end a sentence, on what a spec must say to do without some columns."""
    by_block: dict[str, list[str]] = {}
    for column in sorted(set(columns)):
        by_block.setdefault(column.block, []).append(str(label_of(schema, column)))
    terms = dict(zip(model.blocks, terms_of(model), strict=True))
    steps, definitions = [], []
    for block, names in by_block.items():
        if len(names) == len(schema.encodings[block].columns):
            steps.append(f"leave out block {show(block)}")
            continue
        if len(names) > _MOST_NAMED:
            steps.append(f"leave all such columns out of block {show(block)}")
            continue
        kept = " ".join(f"{'-' if s.remove else '+'} {s.columns}" for s in terms[block].selections)
        removed = " - ".join(map(quote, names))
        definition = f"{quote(block)} = {kept[2:] or '*'} - {removed}"
        for call in terms[block].calls:
            definition = call.around(definition)
        definitions.append(definition if terms[block].calls else f"({definition})")
    if definitions:
        steps.append(f"write {printable(series(definitions))} in the spec")
    return series(steps)
