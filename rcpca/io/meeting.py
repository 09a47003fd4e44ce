"""Whether the rows of tables from files are the same individuals, or share a few labels by chance.

A file's labels are a guess, and some of a wrong column's cells may equal another table's labels.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set
from itertools import permutations
from typing import TypeVar

import pandas as pd

from rcpca._text import count, listing, series, show
from rcpca.errors import DataError
from rcpca.io.joining import is_labelled
from rcpca.io.sheet import Table
from rcpca.io.values import as_text, texts_of

Key = TypeVar("Key", bound=Hashable)

# Two tables meet if they share this much of the smaller one's labels.
MOST = 0.5

# Labels stand among so many columns at either side of a table.
_MARGIN = 20


def labels_of(rows: pd.Index) -> Set[str]:
    """Return labels as text. Rows without any meet as many rows that are numbered from 0."""
    numbering = {f"\0{len(rows)}"}
    if isinstance(rows, pd.RangeIndex):
        return numbering
    labels = set(map(str, rows.tolist()))
    is_numbered = rows.dtype.kind == "i" and rows.equals(pd.RangeIndex(len(rows)))
    return labels | numbering if is_numbered else labels


def meet(ours: Set[str], theirs: Set[str], share: float = MOST) -> bool:
    """Whether two sets of labels have that share of the smaller in common, and more than a few."""
    fewer = min(len(ours), len(theirs))
    return len(ours & theirs) >= max(share * fewer, min(fewer, 2))


def strangers(tables: Mapping[Key, Table], share: float = MOST) -> list[Key]:
    """Return the tables outside the largest group whose rows meet; of equal groups, the first."""
    if are_alike(tables.values()):
        return []
    groups: list[tuple[list[Key], set[str]]] = []
    for key, table in tables.items():
        keys, labels = [key], set(labels_of(table.frame.index))
        joined = [k for k, (_, theirs) in enumerate(groups) if meet(labels, theirs, share)]
        for others, theirs in (groups.pop(k) for k in reversed(joined)):
            keys, labels = others + keys, labels | theirs
        groups.insert(min(joined, default=len(groups)), (keys, labels))
    largest = max((keys for keys, _ in groups), key=len)
    return [key for key in tables if key not in largest]


def are_alike(tables: Iterable[Table]) -> bool:
    """Whether all the tables have the same rows in the same order."""
    rows = [table.frame.index for table in tables]
    return all(each.equals(rows[0]) for each in rows[1:])


def possible_labels(table: Table) -> dict[str, list[str]]:
    """Return the columns that could label the rows: words or whole numbers, nearly all distinct."""
    found = {}
    for frame in (table.metadata, table.frame):
        width = frame.shape[1]
        for j in (j for j in range(width) if min(j, width - 1 - j) < _MARGIN):
            cells = frame.iloc[:, j]
            is_measured = cells.dtype.kind == "f" and (cells % 1 > 0).any()
            if not is_measured and cells.nunique() > 0.9 * len(cells):
                found[str(frame.columns.get_level_values(-1)[j])] = texts_of(cells)
    return found


def check_best_labels(tables: Mapping[str, Table]) -> None:
    """Refuse labels that were guessed, if another column of a table is more like the others'."""
    labels = {name: labels_of(t.frame.index) for name, t in tables.items() if is_labelled(t)}
    times = Counter(label for own in labels.values() for label in own)
    headers = {tables[name].frame.index.name for name in labels} - {None}
    for name, ours in labels.items():
        table, shared = tables[name], sum(times[label] > 1 for label in ours)
        fewer = min(len(ours), len(times) - len(ours) + shared)
        is_poor = shared < 0.8 * fewer
        called = {h for h in headers if h in table.frame or h in table.metadata}
        if not (table.has_guessed_labels and shared and (is_poor or called)):
            continue
        for column, cells in possible_labels(table).items():
            better = sum(times[cell] > (cell in ours) for cell in set(cells))
            is_closer = is_poor and 2 * (fewer - better) <= fewer - shared
            is_namesake = column in called and better >= shared
            if (is_closer or is_namesake) and cells != list(as_text(table.frame.index)):
                raise DataError(
                    f"the labels of {show(name)} are in doubt: {shared:,} of its {_rows(table)} "
                    f"are in the other tables, and so are {better:,} cells of {show(column)}."
                )


def apart(name: str, table: Table, lead: str, other: Table) -> str:
    """Say what was seen of two tables that do not meet."""
    shared = len(labels_of(table.frame.index) & labels_of(other.frame.index))
    message = (
        f"the {_rows(table)} of {show(name)} cannot be matched with the {_rows(other)} of "
        f"{show(lead)}"
    )
    if is_labelled(table) and is_labelled(other):
        message += f": they share {count(shared, 'label') if shared else 'no label'}"
    for (one, ours), (two, theirs) in permutations([(name, table), (lead, other)]):
        if describes_columns(ours, theirs):
            return f"{message}. The rows of {show(one)} are the columns of {show(two)}."
    return f"{message}."


def describes_columns(table: Table, other: Table) -> bool:
    """Whether a table has a row for each column of the other."""
    return meet(labels_of(table.frame.index), labels_of(other.frame.columns.get_level_values(-1)))


def how_they_meet(tables: Mapping[str, Table]) -> str:
    """Say how many rows all the tables share, and what pairs them."""
    first = next(iter(tables.values()))
    how = "label" if is_labelled(first) else "position, as they have no labels"
    if are_alike(tables.values()):
        return f"matched all {count(len(first.frame), 'row')} of {listing(tables)} by {how}"
    labels = {name: set(map(str, table.frame.index.tolist())) for name, table in tables.items()}
    shared = len(set.intersection(*labels.values()))
    sizes = [f"{show(name)} has {len(own):,}" for name, own in labels.items() if len(own) > shared]
    more = [f"{len(sizes) - 5:,} others have more"] if len(sizes) > 5 else []
    others = f"; {series(sizes[:5] + more)}" if sizes else ""
    return f"matched {count(shared, 'row')} of {listing(tables)} by {how}{others}"


def _rows(table: Table) -> str:
    rows = table.frame.index
    seen = f"{listing(rows[:2])}, ..." if is_labelled(table) else "without labels"
    return f"{count(len(rows), 'row')} ({seen})"
