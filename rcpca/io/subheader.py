"""Telling the first individual from the units, comments or second axis that may follow a header."""

from collections.abc import Sequence

import numpy as np

from rcpca._text import join_labels, quote_label
from rcpca.data import spellings
from rcpca.data.spellings import is_possible_label_header
from rcpca.io.rows import (
    N_COMPARED_ROWS,
    count_leading_empty_cells,
    drop_empty_rows,
    get_cell,
    has_label_like_others,
    has_number,
    have_one_sign,
    is_text_row,
    parse_numbers,
    peek_body_row,
)
from rcpca.io.sheet import Row, Sheet


def skip_units_and_axes(
    sheet: Sheet, rows: Sequence[Row], numeric_columns: Sequence[int], is_header_explicit: bool
) -> None:
    """Advance the sheet's `body_start` past rows of units, comments and second axes.

    A row whose label resembles those below it is an individual, whatever it holds. If the user gave
    `header_row`, so is any row that has a label, unless that marks a comment ("#") or says "units".
    """
    while True:
        i = peek_body_row(sheet, rows)
        if i is None:
            return
        row = rows[i]
        rows_below = drop_empty_rows(rows[i + 1 : i + 1 + N_COMPARED_ROWS])
        first_column = min(map(count_leading_empty_cells, rows_below), default=0)
        label = get_cell(row, first_column)
        has_label_column = first_column not in numeric_columns
        is_label_missing = has_label_column and not label
        label_header = get_cell(sheet.header, first_column)
        could_be_label = has_label_column or is_possible_label_header(label_header)
        if could_be_label and has_label_like_others(rows, i, first_column):
            return

        value_columns = [j for j in numeric_columns if get_cell(row, j)]
        cells = [row[j] for j in value_columns]
        n_measurements = sum(bool(spellings.MEASUREMENT.match(cell)) for cell in cells)
        has_measurements = 2 * n_measurements > len(cells)
        has_no_number = bool(cells) and not has_number(cells)
        is_text = is_text_row(row, numeric_columns)
        says_units = spellings.UNITS_HEADER.fullmatch(label)
        describes_columns = says_units or (is_label_missing and not has_measurements)
        is_remark = describes_columns and (has_no_number or is_text)
        has_units = is_text and not has_measurements and all(map(spellings.UNIT.fullmatch, cells))
        could_be_axis = is_label_missing or not is_header_explicit
        axis_columns = [j for j in value_columns if j > first_column]
        subject = f"Row {i + 1} of {sheet.origin} ({join_labels(filter(None, row), 4)})"

        if label.startswith("#") and has_no_number:  # such as QIIME's line of types
            sheet.notes.append(f"skipped the line {quote_label(label)}")
        elif is_remark or (has_units and not has_label_column):
            sheet.notes.append(f"skipped the row of units ({join_labels(cells, 3)})")
        elif has_units and not is_header_explicit:
            sheet.warnings.append(
                f"{subject} looks like units, and was skipped. If it is an individual, give "
                "header_row (--header-row) the row of the header."
            )
        elif not could_be_axis:
            return
        elif _is_axis(row, label, rows_below, axis_columns):
            sheet.warnings.append(
                f"{subject} looks like a second axis, and was skipped. To name the columns by it, "
                f"give header_row={i + 1} (--header-row {i + 1}). If it is an individual, give it "
                "an individual's label, and header_row the row of the header."
            )
        else:
            if _is_remote_sequence(row, rows_below, axis_columns):
                sheet.warnings.append(
                    f"{subject} was kept as an individual, although its numbers run in order and "
                    "lie far from the others. If it is a second axis, exclude it, or name the "
                    f"columns by it with header_row={i + 1} (--header-row {i + 1})."
                )
            return
        sheet.body_start = i + 1


def _is_axis(row: Row, label: str, rows_below: Sequence[Row], columns: Sequence[int]) -> bool:
    """Return True if a row's numbers in these columns are an axis, such as wavelengths.

    Either its label says so, or the numbers are a long evenly spaced sequence, or the row has no
    label and is a sequence far from the data.
    """
    if len(columns) < 3:
        return False
    if (label and spellings.is_explicit_label_header(label)) or spellings.AXIS.fullmatch(label):
        # In a narrow table, "RT" could be an individual's initials and not the retention time.
        could_be_initials = label.isupper() and len(label) <= 2 and label != "ID"
        return not could_be_initials or len(columns) >= 8

    values = parse_numbers(row, columns)
    if len(columns) >= 20 and len(rows_below) >= 3 and _is_regular_axis(values):
        # Data can be evenly spaced too: ranks are, and so is each of a set of straight lines.
        values_below = [parse_numbers(below, columns) for below in rows_below[:3]]
        are_ranks = np.array_equal(np.sort(values), np.sort(values_below[0]))
        if not are_ranks and not any(map(_is_evenly_spaced, values_below)):
            return True
    return not label and _is_remote_sequence(row, rows_below, columns)


def _is_remote_sequence(row: Row, rows_below: Sequence[Row], columns: Sequence[int]) -> bool:
    """Return True if a row's numbers are monotonic, and far outside the range of the rows below."""
    values = parse_numbers(row, columns)
    if len(columns) < 5 or len(rows_below) < 3 or not _is_monotonic(values):
        return False
    data = np.array([parse_numbers(below, columns) for below in rows_below])
    data = data[np.isfinite(data)]
    if not data.size:
        return False
    distance_from_data = np.median(np.maximum(values - data.max(), data.min() - values))
    min_relative_distance = 0.5 if _is_regular_axis(values) else 3
    return bool(distance_from_data > min_relative_distance * np.ptp(data))


def _is_regular_axis(values: np.ndarray) -> bool:
    """Return True if values or their reciprocals are evenly spaced, as wavelengths are."""
    if not _is_monotonic(values):
        return False
    return _is_evenly_spaced(values) or bool(values.all() and _is_evenly_spaced(1 / values))


def _is_monotonic(values: np.ndarray) -> bool:
    """Return True if the values are finite, and strictly increase or strictly decrease."""
    return bool(np.isfinite(values).all()) and have_one_sign(np.diff(values))


def _is_evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.allclose(steps, steps.mean(), rtol=0.05, atol=0))
