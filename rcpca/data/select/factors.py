"""Columns of codes that a spec wants read as categories, with factor(...)."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from rcpca.data.backends.kinds import check_transforms
from rcpca.data.containers import UserTable, is_value
from rcpca.spec.transforms import Call


def as_categories(
    name: str, table: UserTable, calls: Sequence[Call] = (Call("factor"),)
) -> UserTable:
    """Return the table with every column a category, and a gap for any code that is `missing`."""
    check_transforms(name, table.values, calls[::-1])
    frame = pd.DataFrame(table.values).copy()
    gaps = [call.argument("value") for call in calls if call.name == "missing"]
    for j in range(frame.shape[1]):
        cells = frame.iloc[:, j]
        for value in gaps:
            cells = cells.mask(is_value(pd.to_numeric(cells, errors="coerce").astype(float), value))
        if cells.dtype.kind == "f" and (cells.dropna().abs() < 2**53).all():
            cells = cells.convert_dtypes()  # whole numbers with a gap among them are floats
        if cells.dtype.kind in "biuf":
            cells = cells.astype(object)
        frame.isetitem(j, pd.Categorical(cells))
    return replace(table, values=frame, stored_as=None)
