"""Taking out of a sheet the rows and columns that are not data."""

import re

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import listing
from rcpca.errors import DataError
from rcpca.io.sheet import Sheet, found_in, text_columns

_SUMMARY = r"(?i)^ *(?:grand )?(?:totals?|sum|mean|average|median):? *$"

# These may be names, so they count only below one of the above.
_STATISTIC = re.compile(
    r"(?:s\.?d\.?|st\.?d?\.? ?(?:dev)?|sem?|min|max|(?:cv|rsd) ?%?|n|count):?", re.I
)

# What an instrument says of each assay, below an empty row.
_LIMITS = r"(?i)^ *(?:[lu]?lo[dq]|limit of .*|.*\bmissing\b.*) *$"


def trim(sheet: Sheet) -> pd.DataFrame:
    """Return the body, less empty rows and columns, comments, and what follows the table."""
    body = sheet.body
    filled = filled_cells(body)
    counts, in_use = filled.sum(axis=1), filled.any(axis=0)
    keep: Mask = counts > 0
    if keep.any():
        margin = int(in_use.argmax())
        leads = body[margin]
        alone = (counts == 1) & filled[:, margin] & (in_use.sum() > 1)
        keep[np.flatnonzero(alone)[found_in(leads[alone], r"^\s*#")]] = False
        if alone[0] and not sheet.header[margin]:  # pandas gives the index's name a row of its own
            sheet.header[margin], keep[0] = _lead(leads, 0), False
        _drop_footer(sheet, keep, leads, alone)
    if not keep.any():
        raise DataError(f"{sheet.where} has no rows below its header.")
    if not keep.all():
        body, in_use = body.loc[keep], filled[keep].any(axis=0)
    used = in_use | (np.array(sheet.header) != "")
    return body if used.all() else body.loc[:, used]


def filled_cells(body: pd.DataFrame) -> Mask:
    """Return which cells hold anything but spaces."""
    filled: Mask = body.notna().to_numpy(copy=True)
    for j in text_columns(body):
        cells = body.iloc[:, j]
        if isinstance(cells.dtype, pd.StringDtype):
            filled[(cells.str.isspace() | (cells == "")).to_numpy(bool, na_value=False), j] = False
        else:
            filled[found_in(cells, r"^\s*$"), j] = False
    return filled


def inner_gaps(sheet: Sheet, kept: pd.Index) -> list[int]:
    """Return how many rows were kept before each skipped row that lies within the table."""
    places = sheet.body.index.get_indexer(kept)
    if gaps := [int(k) + 1 for k in np.flatnonzero(np.diff(places) > 1)]:
        sheet.warnings.append(
            f"{sheet.where} has no row labels, and an empty row after its row {listing(gaps)}. "
            "It was skipped; if it is an individual, write NA in it, or the rows below shift."
        )
    return gaps


def _lead(leads: pd.Series, i: int) -> str:
    return str(leads.iloc[i]).strip()


def _drop_footer(sheet: Sheet, keep: Mask, leads: pd.Series, alone: Mask) -> None:
    footer: list[int] = []
    pending: list[int] = []
    summaries = found_in(leads, _SUMMARY)
    below_gap = max(np.flatnonzero(keep[1:] & ~keep[:-1]) + 1, default=len(keep))
    if len(keep) - below_gap <= 8 and found_in(leads[below_gap:], _LIMITS).any():
        summaries = summaries | (np.arange(len(keep)) >= below_gap)
    for i in reversed(np.flatnonzero(keep)[1:].tolist()):
        is_remark = alone[i] and (not re.fullmatch(r"[\w.-]+", _lead(leads, i)) or not keep[i - 1])
        if is_remark or summaries[i]:
            footer, pending = [i, *pending, *footer], []
        elif _STATISTIC.fullmatch(_lead(leads, i)):
            pending.insert(0, i)
        else:
            break
    keep[footer] = False
    if footer:
        sheet.warnings.append(
            f"The last rows of {sheet.where} ({listing(_lead(leads, i) for i in footer)}) were "
            "left out as remarks or summaries. If one is an individual, rename it."
        )
    if inside := [_lead(leads, int(i)) for i in np.flatnonzero(summaries & keep)]:
        sheet.warnings.append(
            f"{sheet.where} has a row called {listing(inside)}, which was kept as an individual. "
            "Remove it if it is a summary of other rows."
        )
