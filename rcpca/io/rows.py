"""Examining the first rows of a sheet, while their cells are still text."""

from collections.abc import Sequence

import numpy as np

from rcpca.data import spellings
from rcpca.data.spellings import is_word, looks_numeric
from rcpca.io.sheet import Row, Sheet, trimmed_length

# This many columns are enough to classify a row.
MAX_SAMPLED_COLUMNS = 200

# A candidate row of units or second axis is compared with this many rows below it.
N_COMPARED_ROWS = 20


def get_cell(row: Row, j: int) -> str:
    """Return cell j of a row, or "" if the row is too short."""
    return row[j] if j < len(row) else ""


def drop_empty_rows(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if trimmed_length(row)]


def count_leading_empty_cells(row: Row) -> int:
    return next(j for j, cell in enumerate(row) if cell)


def peek_body_row(sheet: Sheet, rows: Sequence[Row]) -> int | None:
    """Return the position of the body's first non-empty row, or None unless another follows it."""
    nonempty = (i for i in range(sheet.body_start, len(rows)) if trimmed_length(rows[i]))
    first = next(nonempty, None)
    second = next(nonempty, None)
    return None if second is None else first


def sample_numeric_columns(data_rows: Sequence[Row]) -> list[int]:
    """Return those of an evenly spaced sample of columns in which any of the rows has a number."""
    n_columns = max(map(len, data_rows), default=0)
    numeric_columns = []
    for j in range(0, n_columns, n_columns // MAX_SAMPLED_COLUMNS + 1):
        if any(looks_numeric(get_cell(row, j)) for row in data_rows):
            numeric_columns.append(j)
    return numeric_columns


def has_number(row: Row) -> bool:
    return any(map(looks_numeric, row))


def is_text_row(row: Row, numeric_columns: Sequence[int]) -> bool:
    """Return True if a row has more words than numbers in the columns where the data is numeric."""
    cells = [get_cell(row, j) for j in numeric_columns]
    return sum(map(is_word, cells)) > sum(map(looks_numeric, cells))


def parse_numbers(row: Row, columns: Sequence[int]) -> np.ndarray:
    """Return some cells of a row as floats, with NaN for any that is not a plain number."""
    texts = [get_cell(row, j).replace(",", ".") for j in columns]
    return np.array([float(text) if spellings.NUMBER.fullmatch(text) else np.nan for text in texts])


def have_one_sign(steps: np.ndarray) -> bool:
    """Return True if the differences of a sequence show that it is strictly monotonic."""
    return bool((steps > 0).all() or (steps < 0).all())


def has_label_like_others(rows: Sequence[Row], i: int, j: int) -> bool:
    """Return True if cell j of row i resembles the labels in that column of the rows below."""
    # Only rows with numbers count, since several rows of units or comments may share a label.
    rows_below = rows[i + 1 : i + 1 + N_COMPARED_ROWS]
    labels_below = [get_cell(row, j) for row in rows_below if has_number(row)]
    return spellings.resembles_labels(get_cell(rows[i], j), labels_below)
