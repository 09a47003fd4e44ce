"""Row labels that look alike and are not: row numbers beside identifiers, and swapped levels."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from rcpca._text import listing
from rcpca.errors import DataError


class Beside(Enum):
    """What other labels are, beside a table's row numbers."""

    SAME_NUMBERING = auto()
    IN_DOUBT = auto()
    IDENTIFIERS = auto()


def is_default(index: pd.Index) -> bool:
    """Whether the labels only number the rows: 0, 1, ... in pandas, or '0', '1', ... in AnnData."""
    if index.name is not None or not len(index) or index.nlevels > 1 or str(index[0])[:1] != "0":
        return False
    numbers = _whole_numbers(index)
    return numbers is not None and np.array_equal(numbers, np.arange(len(index)))


def has_row_numbers(index: pd.Index) -> bool:
    """Whether the labels are a default index, or what a filter or a sort has left of one."""
    numbers = _whole_numbers(index) if index.name is None else None
    return numbers is not None and numbers.min() == 0


def restarts(index: pd.Index) -> bool:
    """Whether the labels count from 0 more than once, as those of a Dask frame's partitions do."""
    if index.name is not None or index.dtype.kind != "i" or index.is_unique:
        return False
    numbers = index.to_numpy()
    return bool(numbers[0] == 0 and np.all((numbers[1:] == 0) | (np.diff(numbers) == 1)))


def beside(row_numbers: pd.Index, labels: pd.Index) -> Beside:
    """Judge whether labels may be matched with an index that `has_row_numbers`.

    Filtering or sorting a table keeps its row numbers, and those may be matched. But identifiers
    begin at 1 or have a name, and to match them would pair individual 1 with the second row. And
    where two numberings end at different rows, one may have been counted afresh after a filter.
    """
    if not len(labels) or labels.equals(row_numbers):
        return Beside.SAME_NUMBERING
    untouched = is_default(row_numbers)
    ours, theirs = _whole_numbers(row_numbers), _whole_numbers(labels)
    if theirs is None:
        return Beside.IDENTIFIERS if untouched else Beside.SAME_NUMBERING
    first, last, our_last = theirs.min(), theirs.max(), ours.max()
    # Numbers as far apart as 0, 10, 20 are more likely doses or codes.
    is_dense = 2 * len(ours) > our_last
    if labels.name is not None:
        are_identifiers = untouched or first == 1 or (first > 0 and is_dense)
        return Beside.IDENTIFIERS if are_identifiers else Beside.SAME_NUMBERING
    if (untouched and first == 1) or (first > 0 and last > our_last and (untouched or first == 1)):
        return Beside.IDENTIFIERS
    in_doubt = is_dense and (first != 0 or last != our_last)
    return Beside.IN_DOUBT if in_doubt else Beside.SAME_NUMBERING


def check_levels(indexes: Mapping[str, pd.Index]) -> None:
    """Refuse indexes that have a level of the same name in different places.

    The keys say whose each index is, as in "block 'X1'".
    """
    seen: dict[str, tuple[int, str]] = {}
    for owner, index in indexes.items():
        for place, name in enumerate(index.names if index.nlevels > 1 else ()):
            if name is None or index.names.count(name) > 1:
                continue
            first_place, first = seen.setdefault(str(name).casefold(), (place, owner))
            if place != first_place:
                raise DataError(
                    f"{first} and {owner} have the levels of their index in different orders "
                    f"({listing(indexes[first].names)}; {listing(index.names)}). "
                    "Use reorder_levels()."
                )


def _whole_numbers(index: pd.Index) -> Any:
    """Return the labels as numbers, or None unless all are whole numbers or written as such."""
    if not len(index) or index.nlevels > 1 or index.hasnans:
        return None
    if index.dtype.kind in "iuf":
        numbers = index.to_numpy(dtype=float)
        return numbers if np.array_equal(numbers, numbers.round()) else None
    texts = map(str, index)
    if all(text.isdecimal() and len(text) < 16 and text == str(int(text)) for text in texts):
        return np.array([float(str(label)) for label in index])
    return None
