"""Row labels that look alike and are not: row numbers beside identifiers, and swapped levels."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rcpca._text import listing
from rcpca.errors import DataError


def is_default(index: pd.Index) -> bool:
    """Whether the labels only number the rows: 0, 1, ... in pandas, or '0', '1', ... in AnnData."""
    if index.name is not None or index.nlevels > 1:
        return False
    if index.dtype.kind == "i":
        return index.equals(pd.RangeIndex(len(index)))
    is_text = len(index) > 0 and isinstance(index[0], str)
    return is_text and all(label == str(number) for number, label in enumerate(index))


def restarts(index: pd.Index) -> bool:
    """Whether the labels count from 0 more than once, as those of a Dask frame's partitions do."""
    if index.name is not None or index.dtype.kind != "i" or index.is_unique:
        return False
    numbers = index.to_numpy()
    return bool(numbers[0] == 0 and np.all((numbers[1:] == 0) | (np.diff(numbers) == 1)))


def are_identifiers(labels: pd.Index, default: pd.Index) -> bool:
    """Whether labels cannot be trusted to be some of the row numbers in `default`.

    Filtering or sorting a table keeps its row numbers, and those may be matched. But the same
    numbers under a name are identifiers, and so are numbers that begin at 1: to match them would
    pair individual 1 with the second row.
    """
    if is_default(labels) or not len(labels) or labels.equals(default):
        return False
    own, numbers = (set(index.to_flat_index().astype(object)) for index in (labels, default))
    if labels.name is not None or not own <= numbers:
        return True
    return default[0] not in own and default[1] in own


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
