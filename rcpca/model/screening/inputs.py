"""What the screening checks share: their inputs, and the way that they refer to columns."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._text import escape_controls, join_words, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserTable
from rcpca.data.schema import Schema
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model, get_terms
from rcpca.spec.values import quote_name

# A check first looks at about this many rows, and then reads in full only the suspect columns.
N_SAMPLE_ROWS = 12

# Only this many column names are read at each end of a block. The ends are where programs and
# people put the columns that are not measurements.
_N_END_COLUMNS = 100

# A suggested spec lists at most this many columns of a block.
_MAX_LISTED_COLUMNS = 20


class ColumnRef(NamedTuple):
    """One of the user's columns: its block, and its position there before encoding."""

    block: str
    position: int


class ScreeningMessage(NamedTuple):
    """A message about a fit: a warning, or for what is common in valid data, a summary's note."""

    text: str
    is_warning: bool = True


@dataclass(frozen=True)
class RawInput:
    """The encoded blocks, with NaN for missing values, and the user's tables that were encoded."""

    blocks: Blocks
    model: Model
    tables: Mapping[str, UserTable]

    @cached_property
    def sample(self) -> Array:
        """A few evenly spaced rows of all the variables. It has no columns for streamed blocks."""
        step = max(len(self.blocks) // N_SAMPLE_ROWS, 1)
        return self.blocks.values[::step].copy()

    @cached_property
    def column_names(self) -> dict[str, dict[str, int]]:
        """For each block with named columns, the position of each name near either end."""
        names = {}
        for block, encoding in self.blocks.schema.encodings.items():
            labels = encoding.columns
            if isinstance(labels, pd.RangeIndex):
                continue
            n_columns = len(labels)
            if n_columns > 2 * _N_END_COLUMNS:
                positions = [*range(_N_END_COLUMNS), *range(n_columns - _N_END_COLUMNS, n_columns)]
                labels = labels[positions]
            else:
                positions = list(range(n_columns))
            names[block] = dict(zip(map(str, labels.tolist()), positions, strict=True))
        return names

    def get_values(self, column: ColumnRef) -> Array:
        """Return a column as rows x variables: one if it is numeric, or its levels' indicators."""
        schema = self.blocks.schema
        encoding = schema.encodings[column.block]
        block = self.blocks.values[:, schema.block_slices[schema.block_names.index(column.block)]]
        j = column.position
        return block[:, encoding.variable_slices[j] if encoding.categories else slice(j, j + 1)]


@dataclass(frozen=True)
class PreprocessedInput:
    """The blocks after preprocessing, and the fitted pipeline.

    Attributes
    ----------
    count_totals : the totals of a sample of rows, for each block of raw counts.
    selected : which variables a sparse fit selected, if there is such a fit with missing values.
    consensus_weights : the map from the engine's columns to the consensus, if there is a fit.
    """

    blocks: Blocks
    model: Model
    pipeline: Pipeline
    count_totals: Mapping[str, Array]
    selected: Mask | None = None
    consensus_weights: Array | None = None


def locate_column(schema: Schema, variable: int | np.intp) -> ColumnRef:
    """Return the user's column that gave a variable, which is numbered across all the blocks."""
    b = bisect_right(schema.block_slices, int(variable), key=lambda columns: columns.stop)
    encoding = schema.encodings[schema.block_names[b]]
    position = int(variable) - schema.block_slices[b].start
    if encoding.categories:
        position = bisect_right(
            encoding.variable_slices, position, key=lambda columns: columns.stop
        )
    return ColumnRef(schema.block_names[b], position)


def get_label(schema: Schema, column: ColumnRef) -> object:
    """Return a column's label in the user's table."""
    return schema.encodings[column.block].columns[column.position]


def suggest_exclusion(columns: Iterable[ColumnRef], schema: Schema, model: Model) -> str:
    """Return a clause on how to exclude columns, such as "write (X = * - id) in the spec"."""
    names_by_block: dict[str, list[str]] = {}
    for column in sorted(set(columns)):
        names_by_block.setdefault(column.block, []).append(str(get_label(schema, column)))
    clauses = []
    new_terms = []
    for block, names in names_by_block.items():
        if len(names) == len(schema.encodings[block].columns):
            clauses.append(f"exclude block {quote_label(block)}")
        elif len(names) > _MAX_LISTED_COLUMNS:
            clauses.append(f"exclude all such columns from block {quote_label(block)}")
        else:
            new_terms.append(_format_reduced_term(block, names, model))
    if new_terms:
        clauses.append(f"write {escape_controls(join_words(new_terms))} in the spec")
    return join_words(clauses)


def _format_reduced_term(block: str, excluded_names: list[str], model: Model) -> str:
    """Write a block's term of the spec, with its transforms, minus some columns."""
    term = get_terms(model)[model.blocks.index(block)]
    signed_selections = [
        f"{'-' if selection.remove else '+'} {selection.columns}" for selection in term.selections
    ]
    selected = " ".join(signed_selections)[2:] or "*"  # without the first sign
    excluded = " - ".join(map(quote_name, excluded_names))
    text = f"{quote_name(block)} = {selected} - {excluded}"
    if not term.calls:
        return f"({text})"
    for call in term.calls:
        text = call.format_call(text)
    return text
