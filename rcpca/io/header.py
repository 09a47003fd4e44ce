"""Locating the header of a text file or a worksheet, and classifying the rows around it.

Above the header there may be a title or a row of block names. Below it there may be units, or a
second axis such as wavenumbers below wavelengths. Around the header of a transposed table there may
be rows of metadata about the individuals.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data import spellings
from rcpca.data.spellings import is_possible_label_header, is_word, looks_numeric
from rcpca.errors import DataError
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Row, Sheet, trimmed_length

# The header is inferred from this many rows, beyond those that `skip` and `header_row` name.
N_PREVIEW_ROWS = 200

# This many columns are enough to classify a row.
_MAX_SAMPLED_COLUMNS = 200

# A candidate header is compared with this many rows below it.
_N_ROWS_BELOW_HEADER = 5

# A candidate row of units or second axis is compared with this many rows below it.
_N_ROWS_BELOW_AXIS = 20

_MAX_TITLE_ROWS = 20


def parse_header(rows: Sequence[Row], origin: str, options: ReadOptions) -> Sheet:
    """Return a sheet with its header rows and `body_start` set, and without a body.

    `rows` are the first rows of the file, in which those that the user skips are empty.
    """
    rows = [list(map(str.strip, row)) for row in rows]
    for line in options.header_rows:
        if line > len(rows) or not trimmed_length(rows[line - 1]):
            raise DataError(f"row {line} of {origin} is empty, so it cannot be the header.")
    if options.header is not False:
        survey_sheet = _parse_qualtrics_header(rows, origin, options)
        if survey_sheet is not None:
            return survey_sheet
    if options.header_rows:
        top = options.header_rows[-1] - 1
    else:
        top = _find_table_start(rows, origin, options.header)
    rows_above = _drop_empty_rows(rows[:top])
    # The last rows of the preview are the most likely to be data.
    numeric_columns = _sample_numeric_columns(_drop_empty_rows(rows[top + 1 :])[-3:])

    sheet = Sheet(origin, list(rows[top]), body_start=top + 1)
    if options.header is False:
        sheet = Sheet(origin, [], body_start=top)
    elif not options.transpose:
        _extract_block_names(sheet, rows, rows_above, numeric_columns, options.header_rows)
        _skip_units_and_axes(sheet, rows, numeric_columns, bool(options.header_rows))
    elif len(options.header_rows) < 2:
        _extract_metadata_rows(sheet, rows, rows_above, numeric_columns)
    else:
        raise DataError(f"transposed, {origin} takes one header row: that of the individuals.")
    if rows_above:
        titles = [" ".join(row[:20]).strip() for row in rows_above]
        sheet.notes.insert(0, f"skipped {join_labels(titles, 2)} above the header")
    return sheet


def _parse_qualtrics_header(rows: Sequence[Row], origin: str, options: ReadOptions) -> Sheet | None:
    """Return the sheet of a Qualtrics export, or None for any other file.

    Qualtrics writes three header rows: names, questions, and codes such as {"ImportId":"QID1"}.
    """
    is_code_row = [_get_cell(row, 0)[2:10] == "ImportId" for row in rows[:9]]
    if not any(is_code_row) or len(options.header_rows) == 2:
        return None
    code_row = is_code_row.index(True)
    name_row = max(code_row - 2, options.skip)
    if options.header_rows:
        name_row = options.header_rows[-1] - 1
    if name_row >= code_row:
        return None
    notes = ["skipped the other header rows"]
    return Sheet(origin, list(rows[name_row]), body_start=code_row + 1, notes=notes)


# The first row of the table


def _find_table_start(rows: Sequence[Row], origin: str, has_header: bool | None) -> int:
    """Return the position of the table's first row, below any title.

    If `has_header` is None and that row could be data, raise a DataError.
    """
    nonempty = [i for i, row in enumerate(rows) if trimmed_length(row)]
    if not nonempty:
        raise DataError(f"{origin} is empty.")
    # The table's shape is taken from the lower half, which is below any title.
    lower_half = [rows[i] for i in nonempty[len(nonempty) // 2 :]]
    frequency = Counter(map(trimmed_length, lower_half))
    width = max(frequency, key=lambda length: (frequency[length], length))
    first_column = min(map(_count_leading_empty_cells, lower_half))

    # R omits the name of the first column, so a header may be one cell short.
    candidates = [i for i in nonempty if trimmed_length(rows[i]) >= width - 1]
    candidate_rows = [rows[i][first_column:] for i in candidates]
    n_titles = _count_title_rows(candidate_rows, width - first_column)
    top = candidates[n_titles]
    rows_below = candidate_rows[n_titles + 1 :][:_N_ROWS_BELOW_HEADER]
    if has_header is None and not _is_header(candidate_rows[n_titles], rows_below):
        cells = rows[top][: trimmed_length(rows[top])]
        raise DataError(
            f"{origin} starts with numbers ({join_labels(cells, 4)}), which could be names or data."
        )
    return top


def _count_title_rows(rows: Sequence[Row], width: int) -> int:
    """Count the rows that are nearly as wide as the table, and yet are above its header.

    The first row is the header unless a better one follows it, before any row of data.
    """
    for k, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        rows_below = rows[k + 1 : k + 1 + _N_ROWS_BELOW_HEADER]
        has_numbers_below = any(map(_has_number, rows_below))
        if width == 1:
            if not rows_below or looks_numeric(rows_below[0][0]):
                return k if has_numbers_below else 0
            continue
        cells = row[: trimmed_length(row)]
        has_label_header = bool(cells) and is_possible_label_header(cells[0])
        is_sentence = not has_label_header and " " in row[0]
        if is_sentence and rows_below and _is_labelled_header(rows_below[0]):
            continue  # a sentence with commas can be as wide as the table
        if len(cells) < width or not all(cells[1:]):
            continue
        is_data = _has_number(cells) or any(
            spellings.is_missing(cell, numeric_column=False) for cell in cells if cell
        )
        follows_sentences = k > 0 and all(" " in above[0] for above in rows[:k])
        is_header = (has_label_header or not is_data) and (has_numbers_below or follows_sentences)
        return k if is_header else 0
    return 0


def _is_labelled_header(row: Row) -> bool:
    """Return True if a row starts with a header such as "sample", and has no number."""
    return bool(row[0]) and is_possible_label_header(row[0]) and not _has_number(row)


def _is_header(row: Row, rows_below: Sequence[Row]) -> bool:
    """Return True if a row holds names and not data.

    Names may be numbers, such as wavelengths, if they are evenly spaced or monotonic and the next
    row is not.
    """
    cells = row[: trimmed_length(row)]
    if (
        not rows_below
        or is_possible_label_header(row[0])
        or trimmed_length(rows_below[0]) > len(cells)
    ):
        return True
    numeric_columns = [j for j, cell in enumerate(cells) if looks_numeric(cell)]
    if not numeric_columns:
        return True
    for j, cell in enumerate(cells):
        is_name = not looks_numeric(cell) and not spellings.is_missing(cell, numeric_column=True)
        if is_name and any(looks_numeric(_get_cell(below, j)) for below in rows_below):
            return True
    steps = np.diff(_parse_numbers(cells, numeric_columns))
    steps_below = np.diff(_parse_numbers(rows_below[0], numeric_columns))
    is_evenly_spaced = (
        len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0) and steps[0] != 0
    )
    if is_evenly_spaced and not np.allclose(steps_below, steps):
        return True
    if len(steps) > 7 and _have_one_sign(steps) and not _have_one_sign(steps_below):
        return True
    return cells in (["0"], ["0", "1"])  # pandas' default names, too few to be seen as a sequence


# A row of block names


def _extract_block_names(
    sheet: Sheet,
    rows: Sequence[Row],
    rows_above: list[Row],
    numeric_columns: Sequence[int],
    header_rows: Sequence[int],
) -> None:
    """Set the sheet's blocks if it has two header rows: blocks, and below them variables.

    The row taken for the header so far may be either of the two. A row that is used is removed from
    `rows_above`. `header_rows` are the line numbers that the user gave, if any.
    """
    header = sheet.header
    below = _peek_body_row(sheet, rows)
    name_row: Row = header
    if len(header_rows) == 2:
        block_row = rows[header_rows[0] - 1]
        rows_above.remove(block_row)
    elif header_rows:
        return
    elif rows_above and _is_block_row(rows_above[-1], header, numeric_columns):
        block_row = rows_above.pop()
    elif below is not None and _is_name_row(rows[below], header, numeric_columns):
        block_row = header
        name_row = rows[below]
        sheet.body_start = below + 1
    else:
        return
    sheet.header, sheet.blocks = _combine_header_rows(block_row, name_row)

    # pandas writes the names of the index in a separate row.
    below = _peek_body_row(sheet, rows)
    if below is not None:
        n_index_names = trimmed_length(rows[below])
        if not any(sheet.blocks[:n_index_names]):
            sheet.header[:n_index_names] = rows[below][:n_index_names]
            sheet.body_start = below + 1
    n_blocks = len(set(sheet.blocks) - {""})
    sheet.notes.append(f"two header rows, of which the first names {pluralize(n_blocks, 'block')}")


def _combine_header_rows(block_row: Row, name_row: Row) -> tuple[list[str], list[str]]:
    """Return the name and the block of each column. A block's name extends to the next one."""
    names = []
    blocks = []
    current_block = ""
    for j in range(max(len(block_row), len(name_row))):
        block = spellings.UNNAMED_LEVEL.sub("", _get_cell(block_row, j))
        name = spellings.UNNAMED_LEVEL.sub("", _get_cell(name_row, j))
        # A first cell that differs from the second is the title of its row, such as "judge".
        is_row_title = j == 0 and _get_cell(block_row, 1) not in ("", block)
        if not name:  # one name spans both rows, so the column is in no block
            name = block
            current_block = ""
        elif block and not is_row_title:
            current_block = block
        names.append(name)
        blocks.append(current_block)
    return names, blocks


def _is_block_row(row: Row, header: Row, numeric_columns: Sequence[int]) -> bool:
    """Return True if the row above a header names blocks, and is not a title."""
    names, blocks = _combine_header_rows(row, header)
    if len(set(blocks) - {""}) < 2 or trimmed_length(row) > trimmed_length(header):
        return False
    if any(cell.endswith((":", "=")) for cell in row):  # as in "Operator:"
        return False
    if not _is_valid_header_pair(row, header):
        return False
    if _has_duplicates(header):
        return True
    # A title starts in the first column, and leaves some numeric columns without a block.
    is_indented = not row[0] or not header[0]
    return is_indented and all(
        _get_cell(blocks, j) or spellings.ID_HEADER.fullmatch(_get_cell(names, j))
        for j in numeric_columns
    )


def _is_name_row(row: Row, header: Row, numeric_columns: Sequence[int]) -> bool:
    """Return True if the row below a header names the variables, and the header their blocks."""
    if not _has_duplicates(header):
        return False
    has_empty_corner = not _get_cell(row, 0) and not header[0]
    could_be_names = _is_text_row(row, numeric_columns) or has_empty_corner
    return could_be_names and _is_valid_header_pair(header, row)


def _is_valid_header_pair(block_row: Row, name_row: Row) -> bool:
    """Return True if all (name, block) pairs are unique, and some block has several columns."""
    names, blocks = _combine_header_rows(block_row, name_row)
    pairs = [(name, block) for name, block in zip(names, blocks, strict=True) if block]
    n_blocks = len({block for _, block in pairs})
    return n_blocks < len(pairs) and len(set(pairs)) == len(pairs)


def _has_duplicates(row: Row) -> bool:
    names = [name for name in row if name]
    return len(set(names)) < len(names)


# Rows of units, second axes and metadata


def _skip_units_and_axes(
    sheet: Sheet, rows: Sequence[Row], numeric_columns: Sequence[int], is_header_explicit: bool
) -> None:
    """Advance the sheet's `body_start` past rows of units, comments and second axes.

    If the user gave `header_row`, a row that has a label is taken for an individual, unless that
    label marks a comment ("#") or says "units".
    """
    while True:
        i = _peek_body_row(sheet, rows)
        if i is None:
            return
        row = rows[i]
        rows_below = _drop_empty_rows(rows[i + 1 : i + 1 + _N_ROWS_BELOW_AXIS])
        first_column = min(map(_count_leading_empty_cells, rows_below), default=0)
        label = _get_cell(row, first_column)
        has_label_column = first_column not in numeric_columns
        is_label_missing = has_label_column and not label

        value_columns = [j for j in numeric_columns if _get_cell(row, j)]
        cells = [row[j] for j in value_columns]
        has_no_number = bool(cells) and not _has_number(cells)
        is_text = _is_text_row(row, numeric_columns)
        describes_columns = is_label_missing or spellings.UNITS_HEADER.fullmatch(label)
        is_remark = describes_columns and (has_no_number or is_text)
        has_units = is_text and all(map(spellings.UNIT.fullmatch, cells))
        could_be_units = not has_label_column or not is_header_explicit
        could_be_axis = is_label_missing or not is_header_explicit
        axis_columns = [j for j in value_columns if j > first_column]

        if label.startswith("#") and has_no_number:  # such as QIIME's line of types
            sheet.notes.append(f"skipped the line {quote_label(label)}")
        elif is_remark or (has_units and could_be_units):
            sheet.notes.append(f"skipped the row of units ({join_labels(cells, 3)})")
        elif could_be_axis and _is_axis(row, label, rows_below, axis_columns):
            sheet.warnings.append(
                f"Row {i + 1} of {sheet.origin} ({join_labels(filter(None, row), 4)}) looks like a "
                "second axis, and was skipped. To name the columns by it, give "
                f"header_row={i + 1} (--header-row {i + 1}). If it is an individual, give it an "
                "individual's label, and header_row the row of the header."
            )
        else:
            return
        sheet.body_start = i + 1


def _is_axis(row: Row, label: str, rows_below: Sequence[Row], columns: Sequence[int]) -> bool:
    """Return True if a row's numbers in these columns are an axis, such as wavelengths.

    Either its label says so, or the numbers are monotonic and unlike the data: far outside its
    range, or a long evenly spaced sequence.
    """
    if len(columns) < 3:
        return False
    if (label and spellings.is_explicit_label_header(label)) or spellings.AXIS.fullmatch(label):
        # In a narrow table, "RT" could be an individual's initials and not the retention time.
        could_be_initials = label.isupper() and len(label) <= 2 and label != "ID"
        return not could_be_initials or len(columns) >= 8

    values = _parse_numbers(row, columns)
    if not _have_one_sign(np.diff(values)):
        return False
    values_below = [_parse_numbers(below, columns) for below in rows_below]
    data = np.array(values_below).ravel()
    data = data[np.isfinite(data)]
    if len(columns) < 5 or len(rows_below) < 3 or not data.size or not np.isfinite(values).all():
        return False
    # Wavenumbers are the reciprocals of wavelengths, and either may be the evenly spaced one.
    is_evenly_spaced = _is_evenly_spaced(values) or (values.all() and _is_evenly_spaced(1 / values))
    if is_evenly_spaced and len(columns) >= 20:
        # Data can be evenly spaced too: ranks are, and so is each of a set of straight lines.
        are_ranks = np.array_equal(np.sort(values), np.sort(values_below[0]))
        if not are_ranks and not any(map(_is_evenly_spaced, values_below[:3])):
            return True
    distance_from_data = np.median(np.maximum(values - data.max(), data.min() - values))
    min_relative_distance = 0.5 if is_evenly_spaced else 3
    return bool(distance_from_data > min_relative_distance * np.ptp(data))


def _extract_metadata_rows(
    sheet: Sheet, rows: Sequence[Row], rows_above: list[Row], numeric_columns: Sequence[int]
) -> None:
    """Collect the rows next to a transposed table's header that describe the individuals.

    A row that is used is removed from `rows_above`.
    """
    while rows_above:
        value_columns = [j for j in numeric_columns if j > 0 and _get_cell(rows_above[-1], j)]
        if len(value_columns) < 2:  # a title
            break
        sheet.metadata_rows.append(rows_above.pop())
    while True:
        i = _peek_body_row(sheet, rows)
        if i is None or not _is_text_row(rows[i], numeric_columns):
            return
        sheet.metadata_rows.append(rows[i])
        if not any(sheet.header[:2]):  # then this row names the annotation columns
            sheet.header = [name or _get_cell(rows[i], j) for j, name in enumerate(sheet.header)]
        sheet.body_start = i + 1


# Rows and cells


def _get_cell(row: Row, j: int) -> str:
    """Return cell j of a row, or "" if the row is too short."""
    return row[j] if j < len(row) else ""


def _drop_empty_rows(rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if trimmed_length(row)]


def _count_leading_empty_cells(row: Row) -> int:
    return next(j for j, cell in enumerate(row) if cell)


def _peek_body_row(sheet: Sheet, rows: Sequence[Row]) -> int | None:
    """Return the position of the body's first non-empty row, or None unless another follows it."""
    nonempty = (i for i in range(sheet.body_start, len(rows)) if trimmed_length(rows[i]))
    first = next(nonempty, None)
    second = next(nonempty, None)
    return None if second is None else first


def _sample_numeric_columns(data_rows: Sequence[Row]) -> list[int]:
    """Return those of an evenly spaced sample of columns in which any of the rows has a number."""
    n_columns = max(map(len, data_rows), default=0)
    numeric_columns = []
    for j in range(0, n_columns, n_columns // _MAX_SAMPLED_COLUMNS + 1):
        if any(looks_numeric(_get_cell(row, j)) for row in data_rows):
            numeric_columns.append(j)
    return numeric_columns


def _has_number(row: Row) -> bool:
    return any(map(looks_numeric, row))


def _is_text_row(row: Row, numeric_columns: Sequence[int]) -> bool:
    """Return True if a row has more words than numbers in the columns where the data is numeric."""
    cells = [_get_cell(row, j) for j in numeric_columns]
    return sum(map(is_word, cells)) > sum(map(looks_numeric, cells))


def _parse_numbers(row: Row, columns: Sequence[int]) -> np.ndarray:
    """Return some cells of a row as floats, with NaN for any that is not a plain number."""
    texts = [_get_cell(row, j).replace(",", ".") for j in columns]
    return np.array([float(text) if spellings.NUMBER.fullmatch(text) else np.nan for text in texts])


def _have_one_sign(steps: np.ndarray) -> bool:
    """Return True if the differences of a sequence show that it is strictly monotonic."""
    return bool((steps > 0).all() or (steps < 0).all())


def _is_evenly_spaced(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.allclose(steps, steps.mean(), rtol=0.05, atol=0))
