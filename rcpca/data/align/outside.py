"""A variable from outside the blocks, such as a grouping, put in the order of a fit's rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rcpca._text import count, listing
from rcpca.data import numbering
from rcpca.data.backends.kinds import is_lazy
from rcpca.data.rows import Rows
from rcpca.errors import DataError

# Numbers with no more different values than this are the codes of groups.
_MOST_CODES = 10


def is_quantity(values: pd.Series) -> bool:
    """Whether the values measure something, and do not name groups."""
    return values.dtype.kind in "iuf" and values.nunique() > _MOST_CODES


def along(values: Any, members: Rows | pd.Index, what: str, complete: bool = False) -> pd.Series:
    """Match a Series or a mapping by label, and anything else by position.

    `members` are a fit's rows, or the names of its blocks.
    """
    labels, unit = (members.labels, "rows") if isinstance(members, Rows) else (members, "blocks")
    if is_lazy(values):
        values = _computed(values, what)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(members, Rows):
        _check_pairing(values, members, what)
        if isinstance(values, pd.Series) and values.index.equals(members.given):
            values = values[members.kept]  # so labels may repeat, also where `na` left rows out
    if isinstance(values, Mapping):
        values = pd.Series(dict(values))
    if isinstance(values, pd.Series):
        matched = values if values.index.equals(labels) else _by_label(values, labels, what, unit)
    elif np.ndim(np.asarray(values, dtype=object)) != 1:
        raise DataError(
            f"{what} must have one value for each of the {unit}: pass a Series such as "
            "wine.metadata['Soil'], not its name or a 2-D array."
        )
    else:
        matched = pd.Series(values)
        if len(matched) != len(labels):
            raise DataError(
                f"{what} has {count(len(matched), 'value')}, and the fit has {len(labels):,} "
                f"{unit}. Pass a Series with their labels."
            )
    if complete and len(gaps := labels[matched.isna().to_numpy()]):
        raise DataError(f"{what} has no value for {listing(gaps)}. Give every one a value.")
    return matched.set_axis(labels)


def _computed(values: Any, what: str) -> Any:
    """Return Dask values with their labels, which are all that can pair shuffled ones."""
    from rcpca.data.backends.dask_frames import identifies, is_shuffled

    computed = values.compute()
    if is_shuffled(values) and not (hasattr(computed, "index") and identifies(computed.index)):
        raise DataError(
            f"{what} is Dask data that has been merged, shuffled or sorted, and has no index that "
            "identifies its rows. Call persist() on the data, and fit again."
        )
    return computed


def _check_pairing(values: object, rows: Rows, what: str) -> None:
    if rows.label_warning:
        raise DataError(f"{what} cannot be matched with the fit's rows. {rows.label_warning}")
    if not isinstance(values, pd.Series):
        return
    index, labels = values.index, rows.labels
    numbering.check_levels({"the fit": labels, what: index})
    # Rows that na=drop left out are part of the numbering.
    ours = labels if rows.gaps is None else labels.append(rows.gaps.rows).unique()
    if index.equals(labels) or not labels.isin(index).all():
        return
    if not rows.labelled and not numbering.is_default(index):
        raise DataError(
            f"the fit's rows have no labels, and {what} has labels such as {listing(index[:3])}. "
            "If it is in their order, pass to_numpy(); if those are row numbers, sort_index()."
        )
    for numbers, other in ((index, ours), (ours, index)):
        if (
            numbering.has_row_numbers(numbers)
            and numbering.beside(numbers, other) is numbering.Beside.IDENTIFIERS
        ):
            raise DataError(
                f"of {what} and the fit, one has the default index, which counts rows from 0, and "
                f"the other has labels such as {listing(other[:3])}. Label {what} like the fit's "
                "rows, or pass to_numpy() if it is in their order."
            )


def _by_label(values: pd.Series, labels: pd.Index, what: str, unit: str) -> pd.Series:
    absent = labels[~labels.isin(values.index)]
    if len(absent) or values.index.has_duplicates:
        fault = f"lacks {listing(absent)}" if len(absent) else "repeats some labels"
        raise DataError(
            f"the index of {what} {fault}. Label it like the fit's {unit}, or pass to_numpy() if "
            "it is in their order."
        )
    return values.reindex(labels)
