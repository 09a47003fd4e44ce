"""Taking out of a sheet the rows and columns that are not data."""

import re
from itertools import compress

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import listing
from rcpca.errors import DataError
from rcpca.files.sheet import Sheet, text_columns

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|median):?", re.IGNORECASE)

# These may be names, so they count only below one of the above.
_STATISTIC = re.compile(
    r"(?:s\.?d\.?|st\.?d?\.? ?(?:dev)?|sem?|min|max|(?:cv|rsd) ?%?|n|count):?", re.I
)


def trim(sheet: Sheet) -> pd.DataFrame:
    """Return the body, less empty rows and columns, comments, and what follows the table."""
    body = sheet.body
    filled = filled_cells(body)
    keep: Mask = np.asarray(filled.any(axis=1))
    if keep.any():
        margin = int(filled.any(axis=0).argmax())
        leads = [str(cell).strip() for cell in body[margin].tolist()]
        alone = (filled.sum(axis=1) == 1) & filled[:, margin] & (filled.any(axis=0).sum() > 1)
        keep[[i for i in np.flatnonzero(alone) if leads[i].startswith("#")]] = False
        if alone[0] and not sheet.header[margin]:  # pandas gives the index's name a row of its own
            sheet.header[margin], keep[0] = leads[0], False
        _drop_footer(sheet, keep, leads, alone)
    if not keep.any():
        raise DataError(f"{sheet.where} has no rows below its header.")
    used = filled[keep].any(axis=0) | np.array([bool(name) for name in sheet.header])
    body = body if keep.all() else body.loc[keep]
    return body if used.all() else body.loc[:, used]


def filled_cells(body: pd.DataFrame) -> Mask:
    """Return which cells hold anything but spaces."""
    filled: Mask = body.notna().to_numpy(copy=True)
    for j in text_columns(body):
        cells = body.iloc[:, j].tolist()
        filled[[isinstance(cell, str) and not cell.strip() for cell in cells], j] = False
    return filled


def inner_gaps(sheet: Sheet, kept: pd.Index) -> list[int]:
    """Return how many rows were kept before each skipped row that lies within the table."""
    places = sheet.body.index.get_indexer(kept)
    return [int(k) + 1 for k in np.flatnonzero(np.diff(places) > 1)]


def _drop_footer(sheet: Sheet, keep: Mask, leads: list[str], alone: Mask) -> None:
    footer: list[int] = []
    pending: list[int] = []
    for i in np.flatnonzero(keep)[:0:-1].tolist():
        is_remark = alone[i] and (not re.fullmatch(r"[\w.-]+", leads[i]) or not keep[i - 1])
        if is_remark or _SUMMARY.fullmatch(leads[i]):
            footer, pending = [i, *pending, *footer], []
        elif _STATISTIC.fullmatch(leads[i]):
            pending.insert(0, i)
        else:
            break
    keep[footer] = False
    if footer:
        sheet.warnings.append(
            f"The last rows of {sheet.where} ({listing(leads[i] for i in footer)}) were left out "
            "as remarks or summaries. If one is an individual, rename it."
        )
    if inside := list(filter(_SUMMARY.fullmatch, compress(leads, keep.tolist()))):
        sheet.warnings.append(
            f"{sheet.where} has a row called {listing(inside)}, which was kept as an individual. "
            "Remove it if it is a summary of other rows."
        )
