"""Assigning the columns of a wide table to blocks, by position or by the prefix of their names."""

import re

import pandas as pd

from rcpca._text import common_prefix, did_you_mean, join_labels, pluralize, quote_label
from rcpca.errors import DataError
from rcpca.io.options import Grouping
from rcpca.io.sheet import find_text_columns
from rcpca.io.values import compute_numeric_proportion

# The characters that separate the parts of a column name.
_SEPARATORS = " _.:-"


def assign_blocks(frame: pd.DataFrame, grouping: Grouping, origin: str) -> list[str]:
    """Return the block name of each column; "" for one that is in no block.

    `origin` names the table in errors.
    """
    names = [str(name) for name in frame.columns]
    if isinstance(grouping, int):
        return _assign_by_position(frame, names, grouping, origin)
    is_separator = len(grouping) == 1 and not re.search(r"[^\W_]", grouping[0])
    if is_separator:
        return _assign_by_separator(names, grouping[0], origin)
    return _assign_by_prefix(names, grouping, origin)


def _assign_by_position(
    frame: pd.DataFrame, names: list[str], block_size: int, origin: str
) -> list[str]:
    """Make a block of every `block_size` consecutive numeric columns."""
    # A numeric column with a few cells of text still counts, so that `fit` can report those cells.
    text_columns = {
        j for j in find_text_columns(frame) if compute_numeric_proportion(frame.iloc[:, j]) < 0.5
    }
    numeric_columns = [j for j in range(len(names)) if j not in text_columns]
    numeric_names = [names[j] for j in numeric_columns]
    if not numeric_columns or len(numeric_columns) % block_size:
        raise DataError(
            f"{origin} has {pluralize(len(numeric_columns), 'column')} of numbers "
            f"({join_labels(numeric_names)}), which do not make blocks of {block_size}. Exclude "
            "those that are in no block."
        )
    starts = range(0, len(numeric_names), block_size)
    block_names = _name_blocks([numeric_names[start : start + block_size] for start in starts])
    blocks = [""] * len(names)
    for k, j in enumerate(numeric_columns):
        blocks[j] = block_names[k // block_size]
    return blocks


def _name_blocks(groups: list[list[str]]) -> list[str]:
    """Name each group of columns by their common prefix or suffix, or else block1, block2, ...

    X_Anna and Y_Anna make the block Anna.
    """
    prefixes = [common_prefix(names) for names in groups]
    suffixes = [_find_common_suffix(names) for names in groups]
    word_prefixes = [re.sub(rf"[^{_SEPARATORS}]*$", "", prefix) for prefix in prefixes]
    for affixes in (word_prefixes, prefixes, suffixes):
        block_names = [affix.strip(_SEPARATORS) for affix in affixes]
        are_unique = len(set(block_names)) == len(block_names)
        if are_unique and all(name[:1].isalpha() for name in block_names):
            return block_names
    return [f"block{k}" for k in range(1, len(groups) + 1)]


def _find_common_suffix(names: list[str]) -> str:
    return common_prefix([name[::-1] for name in names])[::-1]


def _assign_by_separator(names: list[str], separator: str, origin: str) -> list[str]:
    """Take the part of each column name before the first separator as its block."""
    blocks = [name.partition(separator)[0] if separator in name else "" for name in names]
    if not any(blocks):
        raise DataError(
            f"no column of {origin} has {quote_label(separator)} in its name "
            f"({join_labels(names, 3)}). Give as prefix the separator that ends the name of a "
            "block, or a list of those names."
        )
    return blocks


def _assign_by_prefix(names: list[str], prefixes: tuple[str, ...], origin: str) -> list[str]:
    """Take the longest of the prefixes that each column name starts with as its block."""
    longest_first = sorted(prefixes, key=len, reverse=True)
    matched = [next(filter(name.startswith, longest_first), "") for name in names]
    for prefix in prefixes:
        if prefix not in matched:
            raise DataError(
                f"no column of {origin} starts with "
                f"{quote_label(prefix)}{did_you_mean(prefix, names)}"
            )
    return [prefix.rstrip(_SEPARATORS) or prefix for prefix in matched]
