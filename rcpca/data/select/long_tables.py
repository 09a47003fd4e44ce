"""Noticing a long table that is about to be fitted as it is."""

from itertools import permutations

import pandas as pd

from rcpca._linalg import Positions
from rcpca._text import show
from rcpca.data import spellings
from rcpca.data.containers import UserData

_MOST_KEYS = 6


def long_hint(user_data: UserData) -> str | None:
    """Return advice if the data is one table with a line for each individual and block."""
    if user_data.flat is None and len(user_data.blocks) != 1:
        return None
    frame = user_data.flat.values if user_data.flat else next(iter(user_data.blocks.values()))
    if not isinstance(frame, pd.DataFrame):
        return None
    keys = _keys(frame)
    # Two crossed factors are also how an experiment describes its individuals. They are suspect
    # by their names, or where nothing else says which row is which.
    has_labels = frame.index.is_unique and not isinstance(
        frame.index, pd.RangeIndex | pd.MultiIndex
    )
    is_whole_block = user_data.flat is None and not has_labels
    named = [name for name in keys if spellings.BLOCK_HEADER.fullmatch(name)]
    variable = next((name for name in named if spellings.VARIABLE_HEADER.fullmatch(name)), None)
    others = [name for name in keys if name != variable]
    others = [name for name in others if not spellings.REPLICATE_HEADER.fullmatch(name)]
    pairs = sorted(permutations(others, 2), key=lambda p: (p[0] not in named, keys[p[0]].max()))
    for blocks, rows in pairs:
        sizes = [int(keys[name].max()) + 1 for name in (blocks, rows)]
        cells = len(pd.unique(keys[blocks] * sizes[1] + keys[rows]))
        is_fitted = is_whole_block and blocks not in frame.index.names
        is_suspect = blocks in named or variable is not None or is_fitted
        if is_suspect and sizes[1] >= 3 and cells >= 0.8 * sizes[0] * sizes[1]:
            chosen = {"rows": rows, "blocks": blocks, "variables": variable}
            given = {role: show(name) for role, name in chosen.items() if name}
            return (
                f"The table looks long: each {show(rows)} comes again for each {show(blocks)}. For "
                f"a block for each, use rcpca.from_long(table, "
                f"{', '.join(f'{role}={name}' for role, name in given.items())}), or in the "
                f"command {' '.join(f'--{role} {name}' for role, name in given.items())}."
            )
    return None


def _keys(frame: pd.DataFrame) -> dict[str, Positions]:
    """Return the codes of the first few columns and index levels whose values repeat."""
    index, start = frame.index, frame.iloc[:, : 2 * _MOST_KEYS]
    columns: list[tuple[object, pd.Index | pd.Series]] = [
        (name, index.get_level_values(k)) for k, name in enumerate(index.names) if name is not None
    ]
    for j, (name, dtype) in enumerate(zip(start.columns, start.dtypes, strict=True)):
        if dtype.kind == "O" or (dtype.kind in "iuf" and spellings.KEY_HEADER.fullmatch(str(name))):
            columns.append((name, start.iloc[:, j]))
    keys = {}
    for label, values in columns[:_MOST_KEYS]:
        try:
            codes, levels = pd.factorize(values, use_na_sentinel=False)
        except TypeError:  # cells such as lists, which are refused elsewhere
            continue
        if 1 < len(levels) <= len(frame) / 2:
            keys[str(label)] = codes
    return keys
