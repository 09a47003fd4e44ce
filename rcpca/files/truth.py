"""Columns of True and False, which have one type whatever the format."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype


def with_booleans(frame: pd.DataFrame) -> pd.DataFrame:
    """Give True and False the type bool, or "boolean" with gaps. Among numbers they are 1 and 0."""
    places = np.flatnonzero((frame.dtypes == np.dtype(object)).to_numpy()).tolist()
    if not places:
        return frame
    others = np.delete(np.arange(frame.shape[1]), places)
    parts = [_typed(cells).to_frame() for _, cells in frame.iloc[:, places].items()]
    parts.append(frame.iloc[:, others])
    typed = pd.concat(parts, axis=1).iloc[:, np.argsort([*places, *others])]
    return typed.set_axis(frame.columns, axis=1)


def _typed(cells: pd.Series) -> pd.Series:
    if cells.isna().all():  # as an empty column of a text file
        return pd.Series(np.nan, cells.index)
    kind = infer_dtype(cells)
    if kind == "boolean":
        return cells.astype("boolean") if cells.hasnans else cells.astype(bool)
    if kind.startswith("mixed"):
        return cells.map(lambda cell: float(cell) if isinstance(cell, bool) else cell)
    return cells
