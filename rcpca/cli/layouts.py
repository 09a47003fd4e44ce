"""Recognising files that can be read as they are, but are not yet tables of individuals.

These are a long table, a table with a feature in each row, and a file of counts for each sample.
Only `inspect` looks for them, and only to give advice: nothing here changes how a file is read.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Indices
from rcpca._text import join_labels, quote_label
from rcpca.cli.files import InputFiles
from rcpca.data import spellings
from rcpca.io.formats import get_stem
from rcpca.io.loading import ParsedSheet, get_tables
from rcpca.io.matching import find_unmatched_tables
from rcpca.io.sheet import Table

# The keys of a long table are sought among this many columns.
_MAX_KEY_COLUMNS = 30

# Of the combinations of two keys, the first proportion must occur, and of those the second must
# have the same number of lines. Two categorical variables are seldom so balanced.
_MIN_COVERAGE = 0.5
_MIN_BALANCE = 0.9

# A factor of an experiment seldom has more levels than this, or a long table more kinds of value.
_MAX_FACTOR_LEVELS = 10
_MAX_VALUE_COLUMNS = 5

# A column with more categories than this is not encoded, if that would take this many cells.
_MAX_CATEGORIES = 50
_MAX_INDICATOR_CELLS = 1_000_000

# This much of a file is enough to locate its columns.
_MAX_PREVIEW_BYTES = 20_000

_COUNT_HEADER = re.compile(r"(?:(?:est|expected|raw|read)_)?counts?|numreads|unstranded", re.I)


class Advice(NamedTuple):
    """What seems wrong with the layout of a block, and the reading flags, if any, that mend it."""

    message: str
    flags: tuple[str, ...] = ()


class _Key(NamedTuple):
    """A column whose values repeat, with the code of each line's value."""

    name: str
    codes: Indices
    n_levels: int


def advise_on_features(name: str, frame: pd.DataFrame) -> Advice | None:
    """Return advice to transpose a block whose columns annotate features."""
    annotations = spellings.find_feature_annotations(frame.columns)
    if not annotations:
        return None
    return Advice(
        f"{quote_label(name)} has the columns {join_labels(annotations)}, so its rows seem to be "
        "features. The rows must be the individuals: give --transpose.",
        ("--transpose",),
    )


# A long table


def advise_on_long_table(name: str, frame: pd.DataFrame, ignored: Collection[str]) -> Advice | None:
    """Return advice for a block that seems long, or has too many categories to be encoded quickly.

    The `ignored` columns will be no variables.
    """
    keys = [key for key in _find_keys(frame) if key.name not in ignored]
    if not keys:
        return None
    # A name on each line means an individual on each line, whereas integers may number the lines.
    if str(frame.index[0]).isdecimal() or not frame.index.is_unique:
        pairs = sorted(combinations(keys, 2), key=_rank_pair, reverse=True)
        for first, second in pairs:
            if advice := _advise_on_key_pair(name, frame, *_assign_roles(first, second), keys):
                return advice
    for key in keys:
        is_costly = key.n_levels * len(frame) > _MAX_INDICATOR_CELLS
        is_text = key.name in frame and frame[key.name].dtype.kind == "O"
        if is_text and key.n_levels > _MAX_CATEGORIES and is_costly:
            return Advice(
                f"{quote_label(key.name)} has {key.n_levels:,} different values in "
                f"{quote_label(name)}, and a fit would make a variable of each. If the table is "
                "long, name its columns with --rows, --variables and --values. Otherwise, leave "
                "that column out with --exclude."
            )
    return None


def _find_keys(frame: pd.DataFrame) -> list[_Key]:
    """Return the row labels and the columns that hold names or codes, if their values repeat."""
    candidates: dict[str, pd.Index | pd.Series] = {}
    if frame.index.name:
        candidates[str(frame.index.name)] = frame.index
    for name, column in frame.iloc[:, :_MAX_KEY_COLUMNS].items():
        is_code = column.dtype.kind in "iuf" and _has_key_header(str(name))
        if column.dtype.kind == "O" or is_code:
            candidates[str(name)] = column
    keys = []
    for name, values in candidates.items():
        try:
            codes, levels = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # an unhashable value, which is refused when the column is encoded
            continue
        if 1 < len(levels) <= len(frame) / 2 and not spellings.REPLICATE_HEADER.fullmatch(name):
            keys.append(_Key(name, codes, len(levels)))
    return keys


def _has_key_header(name: str) -> bool:
    return bool(spellings.KEY_HEADER.fullmatch(name)) or spellings.is_explicit_label_header(name)


def _names_blocks(key: _Key) -> bool:
    """Return True if a key has a header such as "judge"."""
    return bool(spellings.BLOCK_HEADER.fullmatch(key.name)) and not _names_variables(key)


def _names_variables(key: _Key) -> bool:
    """Return True if a key has a header such as "attribute"."""
    return bool(spellings.VARIABLE_HEADER.fullmatch(key.name))


def _names_individuals(key: _Key) -> bool:
    """Return True if a key has a header such as "SampleID" or "product"."""
    name = key.name
    is_key = spellings.INDIVIDUAL_HEADER.fullmatch(name) or spellings.KEY_HEADER.fullmatch(name)
    return bool(is_key) and not spellings.BLOCK_HEADER.fullmatch(name)


def _rank_pair(pair: tuple[_Key, _Key]) -> tuple[bool, int]:
    """Return a sort key that prefers a pair that names blocks, and then one with many levels."""
    return any(map(_names_blocks, pair)), pair[0].n_levels * pair[1].n_levels


def _assign_roles(first: _Key, second: _Key) -> tuple[_Key, _Key]:
    """Return the key of the individuals and the other. Unless a header says, the first is that."""
    is_reversed = spellings.BLOCK_HEADER.fullmatch(first.name) or (
        _names_individuals(second) and not _names_individuals(first)
    )
    return (second, first) if is_reversed else (first, second)


def _advise_on_key_pair(
    name: str, frame: pd.DataFrame, rows: _Key, other: _Key, keys: list[_Key]
) -> Advice | None:
    """Return the flags for a table with a line for each combination of two keys; else None."""
    if spellings.BLOCK_HEADER.fullmatch(rows.name) or rows.n_levels < 3:
        return None
    n_combinations = rows.n_levels * other.n_levels
    if len(frame) < _MIN_COVERAGE * n_combinations:
        return None
    n_lines = np.bincount(rows.codes * other.n_levels + other.codes)
    n_lines = n_lines[n_lines > 0]
    coverage = len(n_lines) / n_combinations
    balance = np.bincount(n_lines).max() / len(n_lines)
    # Groups of samples are covered and balanced too, but each sample is in only one.
    is_nested = len(n_lines) == max(rows.n_levels, other.n_levels)
    if coverage < _MIN_COVERAGE or balance < _MIN_BALANCE or is_nested:
        return None
    values = _find_value_columns(frame, rows, other)
    if not values:
        return None

    message = (
        f"{quote_label(name)} looks long: each {quote_label(rows.name)} is repeated for each "
        f"{quote_label(other.name)}. Give --rows the column of the individuals"
    )
    if _names_blocks(other):
        flags = ["--rows", rows.name, "--blocks", other.name]
        variables = next(filter(_names_variables, keys), None)
        if variables is not None:
            flags += ["--variables", variables.name, "--values", values[0]]
        return Advice(f"{message}, and --blocks that of the blocks.", tuple(flags))

    # A factorial experiment and repeated measures have crossed columns too.
    has_few_values = len(values) <= _MAX_VALUE_COLUMNS
    has_identifiers = rows.n_levels > _MAX_FACTOR_LEVELS or _has_key_header(rows.name)
    has_many_levels = other.n_levels > _MAX_FACTOR_LEVELS
    has_variables = other.n_levels > _MAX_CATEGORIES or _names_variables(other)
    if not (has_variables or (has_few_values and (has_identifiers or has_many_levels))):
        return None
    flags = ["--rows", rows.name, "--variables", other.name, "--values", values[0]]
    if n_lines.max() > 1:
        flags.append("--average")
    return Advice(
        f"{message}, --variables that of the variables' names, and --values that of their values. "
        f"There are numbers in {join_labels(values)}.",
        tuple(flags),
    )


def _find_value_columns(frame: pd.DataFrame, *keys: _Key) -> list[str]:
    """Return the numeric columns that none of the keys determines, those with fractions first."""
    fractional = []
    whole = []
    for name, column in frame.iloc[:, :_MAX_KEY_COLUMNS].items():
        if column.dtype.kind not in "iuf" or spellings.REPLICATE_HEADER.fullmatch(str(name)):
            continue
        if _has_key_header(str(name)):
            continue
        if all(column.groupby(key.codes).nunique().max() > 1 for key in keys):
            if _has_fractions(column):
                fractional.append(str(name))
            else:
                whole.append(str(name))
    return fractional + whole


def _has_fractions(column: pd.Series) -> bool:
    values = column.dropna().to_numpy(float)
    return not np.array_equal(values, values.round())


# A file for each sample


def make_joining_code(files: InputFiles) -> str | None:
    """Return a line of Python that joins text files of one sample's counts each; else None."""
    sheets = {key: sheet for key, sheet in files.sheets.items() if not key.is_metadata}
    tables = get_tables(sheets)
    if len(sheets) < 2 or len(tables) < len(sheets):
        return None
    count_columns = [_find_count_column(table) for table in tables.values()]
    if None in count_columns or find_unmatched_tables(tables):
        return None
    if len(sheets) == len(set(count_columns)) == 2:  # more likely two variables
        return None
    calls = set(map(_format_read_call, sheets.values(), tables.values(), count_columns))
    if len(calls) > 1 or None in calls:
        return None

    paths = [key.path for key in sheets]
    labels = [get_stem(path) for path in paths]
    if len(set(labels)) < len(labels):  # the samples are named by their folders
        labels = paths
    return (
        f"import pandas as pd; files = {dict(zip(labels, paths, strict=True))!r}; "
        f"pd.concat({{name: {calls.pop()} for name, path in files.items()}}, axis=1)"
        ".rename_axis(None).T.rename_axis('id').to_csv('joined_counts.csv')"
    )


def _find_count_column(table: Table) -> str | None:
    """Return the name of the column of counts, if the table could be those of one sample."""
    frame = table.frame
    if isinstance(frame.index, pd.RangeIndex) or not frame.index.is_unique:
        return None
    numeric = [
        str(name)
        for name, dtype in frame.dtypes.items()
        if dtype.kind in "iuf" and not spellings.ANNOTATION_HEADER.fullmatch(str(name))
    ]
    named = list(filter(_COUNT_HEADER.fullmatch, numeric))
    if named:
        return named[0]
    if len(numeric) != 1 or numeric[0] not in frame:
        return None
    column = frame[numeric[0]]
    return None if _has_fractions(column) or column.min() < 0 else numeric[0]


def _format_read_call(parsed: ParsedSheet, table: Table, count_column: str | None) -> str | None:
    """Return the call of pandas that reads a file's counts, or None if it is not plain text."""
    sheet = parsed.load(replace(parsed.options, max_bytes=_MAX_PREVIEW_BYTES))
    label_column = table.frame.index.name or ""
    if sheet.separator is None or not {label_column, count_column} <= set(sheet.header):
        return None
    separator = r"\s+" if sheet.separator == " " else sheet.separator
    return (
        f"pd.read_csv(path, sep={separator!r}, header=None, skiprows={sheet.body_start})"
        f".set_index({sheet.header.index(str(label_column))})"
        f"[{sheet.header.index(str(count_column))}]"
    )
