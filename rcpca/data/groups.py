"""A variable from outside the blocks, such as a grouping, put in the order of a fit's rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rcpca._text import count, listing
from rcpca.data.numbering import are_identifiers, check_levels, is_default
from rcpca.errors import DataError


def along(
    values: object, labels: pd.Index, what: str, unit: str = "rows", complete: bool = False
) -> pd.Series:
    """Match a Series or a mapping by label, and anything else by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, Mapping):
        values = pd.Series(dict(values))
    if isinstance(values, pd.Series):
        check_levels({"the fit": labels, what: values.index})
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


def _by_label(values: pd.Series, labels: pd.Index, what: str, unit: str) -> pd.Series:
    absent = labels[~labels.isin(values.index)]
    if len(absent) or values.index.has_duplicates:
        fault = f"lacks {listing(absent)}" if len(absent) else "repeats some labels"
        raise DataError(
            f"the index of {what} {fault}. Label it like the fit's {unit}, or pass to_numpy() if "
            "it is in their order."
        )
    for numbers, other in ((values.index, labels), (labels, values.index)):
        if is_default(numbers) and other.isin(numbers).all() and are_identifiers(other, numbers):
            raise DataError(
                f"of {what} and the fit, one has the default index 0, 1, 2, ..., and the other has "
                f"labels such as {listing(other[:3])}. Label {what} like the fit's {unit}, or pass "
                "to_numpy() if it is in their order."
            )
    return values.reindex(labels)
