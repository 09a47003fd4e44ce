"""The names along a table's two sides, where the file's own will not serve as they are."""

import re
from itertools import accumulate, count

import numpy as np
import pandas as pd

from rcpca._text import listing, show
from rcpca.errors import DataError
from rcpca.io.sheet import Sheet
from rcpca.io.values import index_of


def named_after_the_left(
    names: pd.Index, places: list[int], sheet: Sheet, is_asked: bool
) -> pd.Index:
    """A survey's grid of questions has its name above the first column only."""
    if not is_asked or not names[0]:
        nameless = [j + 1 for j in places if not sheet.header[j]]
        raise DataError(f"column {listing(nameless)} of {sheet.where} has no name. Give it one.")
    return pd.Index(list(accumulate(names, lambda left, name: name or left)))


def numbered(columns: pd.Index, sheet: Sheet, is_asked: bool) -> pd.Index:
    """Number the names that repeat. Unasked, only a few: more suggest another layout."""
    repeats = columns.duplicated(keep=False)
    repeated = listing(columns[repeats].unique())
    if "" in columns.get_level_values(-1) or (
        not is_asked and 2 * columns.nunique() <= len(columns)
    ):
        raise DataError(f"{sheet.where} has more than one column called {repeated}.")
    names = list(columns.get_level_values(-1))
    taken, numbers = set(names), {column: count(1) for column in columns[repeats]}
    for j in np.flatnonzero(repeats).tolist():
        names[j] = next(new for k in numbers[columns[j]] if (new := f"{names[j]}.{k}") not in taken)
    sheet.notes.append(f"numbered the variables that share the name {repeated}")
    if columns.nlevels > 1:
        return pd.MultiIndex.from_arrays([columns.get_level_values(0), names])
    index: pd.Index = pd.Index(names)
    return index


def is_symmetric(frame: pd.DataFrame) -> bool:
    """Whether a table could be the distances or similarities between its rows."""
    is_square = len(frame) == frame.shape[1] > 2 and all(d.kind in "if" for d in frame.dtypes)
    return is_square and np.allclose(frame, frame.T, rtol=1e-4)


def cut_labels(labels: pd.Index, pattern: re.Pattern[str], sheet: Sheet) -> pd.Index:
    """Keep of each label what the pattern, or its first group, finds in it, if anything."""
    found = [pattern.search(str(label)) for label in labels]
    if isinstance(labels, pd.RangeIndex | pd.MultiIndex) or not any(found):
        raise DataError(f"no row label of {sheet.where} has the pattern {show(pattern.pattern)}.")
    parts = [match and match[min(pattern.groups, 1)] for match in found]
    cut = index_of([part or str(label) for part, label in zip(parts, labels, strict=True)], None)
    if cut.nunique() < labels.nunique():
        alike = listing(labels[cut.duplicated(keep=False)], 3)
        raise DataError(f"the label pattern does not tell apart {alike} of {sheet.where}.")
    sheet.notes.append(f"cut the labels to {listing(cut, 2)}")
    return cut.rename(labels.name)
