"""Recognise a table in long format, so that a message can say how to reshape it."""

from itertools import permutations

import pandas as pd

from rcpca._linalg import Indices
from rcpca._text import quote_label
from rcpca.data import spellings
from rcpca.data.containers import UserData

# The number of columns that are examined as possible keys of a long table.
_MAX_KEY_COLUMNS = 6

# The proportion of the combinations of two keys that must occur for a table to look long.
_MIN_KEY_COVERAGE = 0.8


def find_long_format_hint(user_data: UserData) -> str | None:
    """Return advice to use `from_long`, if the data is one table that seems to be in long format.

    A long table has two crossed key columns, one for the individuals and one for the blocks. But a
    factorial experiment has crossed columns too. So a pair counts only if the column names suggest
    a long table, or if the table is fitted as one block and has no row labels.
    """
    if user_data.flat is None and len(user_data.blocks) != 1:
        return None
    frame = user_data.flat.values if user_data.flat else next(iter(user_data.blocks.values()))
    if not isinstance(frame, pd.DataFrame):
        return None
    index = frame.index
    has_row_labels = index.is_unique and not isinstance(index, pd.RangeIndex | pd.MultiIndex)
    is_unlabelled_block = user_data.flat is None and not has_row_labels

    codes = _factorize_key_columns(frame)
    n_levels = {name: int(column.max()) + 1 for name, column in codes.items()}
    block_keys = [name for name in codes if spellings.BLOCK_HEADER.fullmatch(name)]
    variable_key = next(filter(spellings.VARIABLE_HEADER.fullmatch, block_keys), None)
    candidates = [
        name
        for name in codes
        if name != variable_key and not spellings.REPLICATE_HEADER.fullmatch(name)
    ]
    # For the blocks, prefer a column with a suggestive name, and then one with few levels.
    pairs = sorted(
        permutations(candidates, 2), key=lambda pair: (pair[0] not in block_keys, n_levels[pair[0]])
    )
    for block_key, row_key in pairs:
        has_suggestive_names = block_key in block_keys or variable_key is not None
        is_key_fitted = is_unlabelled_block and block_key not in index.names
        if not (has_suggestive_names or is_key_fitted):
            continue
        n_blocks = n_levels[block_key]
        n_rows = n_levels[row_key]
        n_combinations = len(pd.unique(codes[block_key] * n_rows + codes[row_key]))
        if n_rows >= 3 and n_combinations >= _MIN_KEY_COVERAGE * n_blocks * n_rows:
            return _format_long_advice(row_key, block_key, variable_key)
    return None


def _factorize_key_columns(frame: pd.DataFrame) -> dict[str, Indices]:
    """Return integer codes for the first few index levels and columns whose values repeat."""
    index = frame.index
    candidates: list[tuple[object, pd.Index | pd.Series]] = [
        (name, index.get_level_values(k)) for k, name in enumerate(index.names) if name is not None
    ]
    leading = frame.iloc[:, : 2 * _MAX_KEY_COLUMNS]
    for j, (name, dtype) in enumerate(zip(leading.columns, leading.dtypes, strict=True)):
        is_numeric_key = dtype.kind in "iuf" and spellings.KEY_HEADER.fullmatch(str(name))
        if dtype.kind == "O" or is_numeric_key:
            candidates.append((name, leading.iloc[:, j]))
    codes_by_name = {}
    for label, values in candidates[:_MAX_KEY_COLUMNS]:
        try:
            codes, levels = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # an unhashable value, which is rejected when the column is converted
            continue
        if 1 < len(levels) <= len(frame) / 2:
            codes_by_name[str(label)] = codes
    return codes_by_name


def _format_long_advice(row_key: str, block_key: str, variable_key: str | None) -> str:
    keys = {"rows": row_key, "blocks": block_key, "variables": variable_key}
    arguments = {role: quote_label(name) for role, name in keys.items() if name}
    keywords = ", ".join(f"{role}={name}" for role, name in arguments.items())
    flags = " ".join(f"--{role} {name}" for role, name in arguments.items())
    return (
        f"The table looks long: each {quote_label(row_key)} is repeated for each "
        f"{quote_label(block_key)}. For a block for each, use rcpca.from_long(table, {keywords}), "
        f"or in the command {flags}."
    )
