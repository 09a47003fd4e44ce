"""Dropping the rows and columns of a sheet that are not data: empty ones, comments and footers."""

import re

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import join_labels
from rcpca.data.spellings import resembles_labels
from rcpca.errors import DataError
from rcpca.io.rows import N_COMPARED_ROWS
from rcpca.io.sheet import Sheet, find_nonempty_cells, search_cells

# The label of a summary row.
_SUMMARY = r"(?i)^ *(?:grand )?(?:totals?|sum|mean|average|median):? *$"

# These could be the names of individuals, so they count only below a summary row or a remark.
_STATISTIC = re.compile(
    r"(?:s\.?d\.?|st\.?d?\.? ?(?:dev)?|sem?|min|max|(?:cv|rsd) ?%?|n|count):?", re.I
)

# Instruments list each assay's detection limits and missing rate in a few rows below an empty one.
_DETECTION_LIMIT = r"(?i)^ *(?:[lu]?lo[dq]|limit of .*|.*\bmissing\b.*) *$"
_MAX_DETECTION_LIMIT_ROWS = 8


def trim_body(sheet: Sheet) -> pd.DataFrame:
    """Return the body without empty rows, empty unnamed columns, comments and the footer."""
    body = sheet.body
    nonempty = find_nonempty_cells(body)
    n_nonempty = nonempty.sum(axis=1)
    has_values = nonempty.any(axis=0)
    keep: Mask = n_nonempty > 0
    if keep.any():
        first_column = int(has_values.argmax())
        first_cells = body[first_column]
        has_first_cell_only = (n_nonempty == 1) & nonempty[:, first_column] & (has_values.sum() > 1)
        is_comment = search_cells(first_cells[has_first_cell_only], r"^\s*#")
        keep[np.flatnonzero(has_first_cell_only)[is_comment]] = False
        # pandas writes the name of the index in a separate row.
        if has_first_cell_only[0] and not sheet.header[first_column]:
            label = _get_text(first_cells, 0)
            if not resembles_labels(label, map(str, first_cells.iloc[1:N_COMPARED_ROWS])):
                sheet.header[first_column] = label
                keep[0] = False
        _drop_footer(sheet, keep, first_cells, has_first_cell_only)
    if not keep.any():
        raise DataError(f"{sheet.origin} has no rows below its header.")
    if not keep.all():
        body = body.loc[keep]
        has_values = nonempty[keep].any(axis=0)
    keep_columns = has_values | (np.array(sheet.header) != "")
    return body if keep_columns.all() else body.loc[:, keep_columns]


def find_skipped_rows(sheet: Sheet, data_lines: pd.Index) -> list[int]:
    """Return the number of data rows above each run of skipped rows inside the table, and warn.

    This is for tables without row labels, where a skipped individual shifts all the rows below it.
    `data_lines` is the index of the trimmed body.
    """
    positions = sheet.body.index.get_indexer(data_lines)
    skipped = [int(k) + 1 for k in np.flatnonzero(np.diff(positions) > 1)]
    if skipped:
        sheet.warnings.append(
            f"{sheet.origin} has no row labels, and an empty row after its row "
            f"{join_labels(skipped)}. It was skipped; if it is an individual, write NA in it, or "
            "the rows below shift."
        )
    return skipped


def _drop_footer(
    sheet: Sheet, keep: Mask, first_cells: pd.Series, has_first_cell_only: Mask
) -> None:
    """Clear `keep`, in place, for the remarks and summary rows that end the sheet.

    Warn of those, and of any summary row inside the table, which is kept.
    """
    n_rows = len(keep)
    is_summary = search_cells(first_cells, _SUMMARY)
    section_starts = np.flatnonzero(keep[1:] & ~keep[:-1]) + 1
    last_section = max(section_starts, default=n_rows)
    is_short = n_rows - last_section <= _MAX_DETECTION_LIMIT_ROWS
    if is_short and search_cells(first_cells[last_section:], _DETECTION_LIMIT).any():
        is_summary = is_summary | (np.arange(n_rows) >= last_section)

    footer: list[int] = []
    statistics: list[int] = []  # these join the footer only if a summary or a remark is above them
    for i in reversed(np.flatnonzero(keep)[1:].tolist()):
        text = _get_text(first_cells, i)
        # A single word directly below the data is the label of an individual without values.
        could_be_label = keep[i - 1] and re.fullmatch(r"[\w.-]+", text)
        is_remark = has_first_cell_only[i] and not could_be_label
        if is_remark or is_summary[i]:
            footer = [i, *statistics, *footer]
            statistics = []
        elif _STATISTIC.fullmatch(text):
            statistics.insert(0, i)
        else:
            break
    keep[footer] = False
    if footer:
        labels = [_get_text(first_cells, i) for i in footer]
        sheet.warnings.append(
            f"The last rows of {sheet.origin} ({join_labels(labels)}) were dropped as remarks or "
            "summaries. If one is an individual, rename it."
        )
    inner_summaries = [_get_text(first_cells, int(i)) for i in np.flatnonzero(is_summary & keep)]
    if inner_summaries:
        sheet.warnings.append(
            f"{sheet.origin} has a row called {join_labels(inner_summaries)}, which was kept as an "
            "individual. Remove it if it is a summary of other rows."
        )


def _get_text(cells: pd.Series, i: int) -> str:
    return str(cells.iloc[i]).strip()
