"""Knowing a fit's names and levels in new data, although a file has spelled them another way.

A file does not keep a label as it was: 'pH ' comes back as 'pH', a date gains or loses its
midnight, and 1100.0 becomes 1100. Another spelling is taken for a label of the fit only where it
could stand for no other.
"""

import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rcpca.data.containers import UserTable
from rcpca.data.spellings import tidy_name

_WHOLE_FLOAT = re.compile(r"-?\d+\.0")
_LONG_FLOAT = re.compile(r"-?(?=[\d.]{8})\d+\.\d+(?:e[+-]\d+)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d[\d.:+Z-]*")


def plain(label: object) -> str:
    """Return a label as text, without the differences that files make."""
    if isinstance(label, tuple):
        return str(tuple(map(plain, label)))
    text = tidy_name(str(label))
    if text in ("TRUE", "FALSE", "true", "false"):
        return text.capitalize()
    if _WHOLE_FLOAT.fullmatch(text):
        return text.removesuffix(".0")
    if _TIME.fullmatch(text):
        with contextlib.suppress(ValueError):
            text = str(pd.Timestamp(text))
    return text.removesuffix(" 00:00:00")


def spellings_of(label: object) -> set[str]:
    """Return the plain forms in which a file may have a label. A number may have lost digits."""
    text = plain(label)
    if isinstance(label, tuple):  # in two header rows, or in one
        return {text, plain(str(label)), plain(str(tuple(map(str, label))))}
    if not _LONG_FLOAT.fullmatch(text) or str(float(text)) != text:
        return {text}
    number = float(text)
    spellings = {text, str(float(f"{number:.16g}")), str(float(f"{number:.15g}"))}
    if abs(number) < 1e16 and f"{float(np.float32(number)):.16g}" == f"{number:.16g}":
        spellings.add(str(np.float32(number)))
    return set(map(plain, spellings))


def known_names(found: Sequence[object], known: Iterable[object]) -> dict[int, object]:
    """Return the known label that each of the `found` stands for, by position, if spelled anew."""
    labels, present = {str(label): label for label in known}, set(map(str, found))
    if present >= labels.keys():
        return {}
    strange = [j for j, label in enumerate(found) if str(label) not in labels]
    meant = _meanings([found[j] for j in strange], list(labels.values()))
    claims = Counter(map(str, meant.values()))
    return {
        strange[k]: label
        for k, label in meant.items()
        if str(label) not in present and claims[str(label)] == 1
    }


def with_known_names(table: UserTable, known: Iterable[object]) -> UserTable:
    """Return the table with its columns spelled as the `known` ones."""
    columns = table.columns.tolist()
    if not table.has_columns or not (names := known_names(columns, known)):
        return table
    columns = [names.get(j, label) for j, label in enumerate(columns)]
    return replace(table, columns=pd.Index(columns, dtype=object, tupleize_cols=False))


def with_known_levels(table: UserTable, categories: Mapping[int, list[object]]) -> UserTable:
    """Return the table with the cells of its categorical columns spelled as their levels."""
    if not isinstance(table.values, pd.DataFrame):
        return table
    for j, levels in categories.items():
        cells = table.values.iloc[:, j]
        try:
            strange = list(set(cells.dropna().unique()) - set(levels))
        except TypeError:  # a cell holds a list, which is refused when the column is read
            continue
        if spelled := {strange[k]: level for k, level in _meanings(strange, levels).items()}:
            frame = table.values.copy(deep=False)
            frame.isetitem(j, pd.Series([spelled.get(c, c) for c in cells], dtype=object).array)
            table = replace(table, values=frame)
    return table


def _meanings(strange: Sequence[object], known: Sequence[object]) -> dict[int, object]:
    """Return, by position, the label that each could stand for, if there is just one."""
    if not strange:
        return {}
    owners: defaultdict[str, set[int]] = defaultdict(set)
    for j, label in enumerate(known):
        for spelling in spellings_of(label):
            owners[spelling].add(j)
    meanings = {}
    for k, label in enumerate(strange):
        candidates = {j for spelling in spellings_of(label) for j in owners[spelling]}
        if len(candidates) == 1:
            meanings[k] = known[candidates.pop()]
    return meanings
