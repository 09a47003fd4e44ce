"""Locating the header of a text file or a worksheet, and classifying the rows around it.

Above the header there may be a title or a row of block names. Below it there may be units, or a
second axis such as wavenumbers below wavelengths. Around the header of a transposed table there may
be rows of metadata about the individuals.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rcpca._text import join_labels, pluralize
from rcpca.data import spellings
from rcpca.data.spellings import is_possible_label_header, looks_numeric
from rcpca.errors import DataError
from rcpca.io.options import ReadOptions
from rcpca.io.rows import (
    MAX_SAMPLED_COLUMNS,
    count_leading_empty_cells,
    drop_empty_rows,
    get_cell,
    has_label_like_others,
    has_number,
    have_one_sign,
    is_text_row,
    parse_numbers,
    peek_body_row,
    sample_numeric_columns,
)
from rcpca.io.sheet import Row, Sheet, trimmed_length
from rcpca.io.subheader import skip_units_and_axes

# The header is inferred from this many rows, beyond those that `skip` and `header_row` name.
N_PREVIEW_ROWS = 200

# A candidate header is compared with this many rows below it.
_N_ROWS_BELOW_HEADER = 5

_MAX_TITLE_ROWS = 20

_MAX_SURVEY_HEADER_ROW = 9

# The first two header rows of the columns that Qualtrics adds to every survey.
_QUALTRICS_HEADERS = {
    ("StartDate", "Start Date"),
    ("EndDate", "End Date"),
    ("RecordedDate", "Recorded Date"),
    ("ResponseId", "Response ID"),
    ("V1", "ResponseID"),
}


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
    rows_above = drop_empty_rows(rows[:top])
    # The last rows of the preview are the most likely to be data.
    numeric_columns = sample_numeric_columns(drop_empty_rows(rows[top + 1 :])[-3:])

    sheet = Sheet(origin, list(rows[top]), body_start=top + 1)
    if options.header is False:
        sheet = Sheet(origin, [], body_start=top)
    elif not options.transpose:
        _extract_block_names(sheet, rows, rows_above, numeric_columns, options.header_rows)
        skip_units_and_axes(sheet, rows, numeric_columns, bool(options.header_rows))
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
    Its workbooks and its older exports lack the codes.
    """
    if len(options.header_rows) == 2:
        return None
    top_rows = rows[:_MAX_SURVEY_HEADER_ROW]
    code_rows = [i for i, row in enumerate(top_rows) if get_cell(row, 0)[2:10] == "ImportId"]
    question_rows = [i for i in range(1, len(top_rows)) if _is_question_row(rows, i)]
    if code_rows:
        last_row = code_rows[0]
        name_row = max(last_row - 2, options.skip)
    elif question_rows:
        last_row = question_rows[0]
        name_row = last_row - 1
    else:
        return None
    if options.header_rows:
        name_row = options.header_rows[-1] - 1
    if name_row >= last_row:
        return None
    notes = ["skipped the other header rows"]
    return Sheet(origin, list(rows[name_row]), body_start=last_row + 1, notes=notes)


def _is_question_row(rows: Sequence[Row], i: int) -> bool:
    """Return True if row i spells out the names that Qualtrics gives to its own columns."""
    next_row = rows[i + 1] if i + 1 < len(rows) else []
    columns = zip(rows[i - 1][:MAX_SAMPLED_COLUMNS], rows[i], strict=False)
    for j, (name, cell) in enumerate(columns):
        if (name, cell) in _QUALTRICS_HEADERS:
            return True
        # In a survey in another language, only the codes of the responses are recognisable.
        is_above_responses = name == "ResponseId" and get_cell(next_row, j).startswith("R_")
        if is_above_responses and cell and not re.search(r"^R_|\d", cell):
            return True
    return False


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
    first_column = min(map(count_leading_empty_cells, lower_half))

    # R omits the name of the first column, so a header may be one cell short.
    candidates = [i for i in nonempty if trimmed_length(rows[i]) >= width - 1]
    candidate_rows = [rows[i][first_column:] for i in candidates]
    n_titles = _count_title_rows(candidate_rows, width - first_column)
    top = candidates[n_titles]
    rows_below = candidate_rows[n_titles + 1 :][:_N_ROWS_BELOW_HEADER]
    if has_header is None and not _is_header(candidate_rows[n_titles], rows_below):
        cells = rows[top][: trimmed_length(rows[top])]
        raise DataError(
            f"{origin} starts with numbers ({join_labels(cells, 4)}), which could be names or "
            "data. Say which with the option header."
        )
    return top


def _count_title_rows(rows: Sequence[Row], width: int) -> int:
    """Count the rows that are nearly as wide as the table, and yet are above its header.

    The first row is the header unless a better one follows it, before any row of data.
    """
    for k, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        rows_below = rows[k + 1 : k + 1 + _N_ROWS_BELOW_HEADER]
        has_numbers_below = any(map(has_number, rows_below))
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
        is_data = has_number(cells) or any(
            spellings.is_missing(cell, numeric_column=False) for cell in cells if cell
        )
        follows_sentences = k > 0 and all(" " in above[0] for above in rows[:k])
        is_header = (has_label_header or not is_data) and (has_numbers_below or follows_sentences)
        return k if is_header else 0
    return 0


def _is_labelled_header(row: Row) -> bool:
    """Return True if a row starts with a header such as "sample", and has no number."""
    return bool(row[0]) and is_possible_label_header(row[0]) and not has_number(row)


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
        if is_name and any(looks_numeric(get_cell(below, j)) for below in rows_below):
            return True
    steps = np.diff(parse_numbers(cells, numeric_columns))
    steps_below = np.diff(parse_numbers(rows_below[0], numeric_columns))
    is_evenly_spaced = (
        len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0) and steps[0] != 0
    )
    if is_evenly_spaced and not np.allclose(steps_below, steps):
        return True
    if len(steps) > 7 and have_one_sign(steps) and not have_one_sign(steps_below):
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
    below = peek_body_row(sheet, rows)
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
    below = peek_body_row(sheet, rows)
    if below is not None:
        n_index_names = trimmed_length(rows[below])
        is_individual = has_label_like_others(rows, below, 0)
        if not any(sheet.blocks[:n_index_names]) and not is_individual:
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
        block = spellings.UNNAMED_LEVEL.sub("", get_cell(block_row, j))
        name = spellings.UNNAMED_LEVEL.sub("", get_cell(name_row, j))
        # A first cell that differs from the second is the title of its row, such as "judge".
        is_row_title = j == 0 and get_cell(block_row, 1) not in ("", block)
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
        get_cell(blocks, j) or spellings.ID_HEADER.fullmatch(get_cell(names, j))
        for j in numeric_columns
    )


def _is_name_row(row: Row, header: Row, numeric_columns: Sequence[int]) -> bool:
    """Return True if the row below a header names the variables, and the header their blocks."""
    if not _has_duplicates(header):
        return False
    has_empty_corner = not get_cell(row, 0) and not header[0]
    could_be_names = is_text_row(row, numeric_columns) or has_empty_corner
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


# Rows of metadata


def _extract_metadata_rows(
    sheet: Sheet, rows: Sequence[Row], rows_above: list[Row], numeric_columns: Sequence[int]
) -> None:
    """Collect the rows next to a transposed table's header that describe the individuals.

    A row that is used is removed from `rows_above`.
    """
    while rows_above:
        value_columns = [j for j in numeric_columns if j > 0 and get_cell(rows_above[-1], j)]
        if len(value_columns) < 2:  # a title
            break
        sheet.metadata_rows.append(rows_above.pop())
    while True:
        i = peek_body_row(sheet, rows)
        if i is None or not is_text_row(rows[i], numeric_columns):
            return
        sheet.metadata_rows.append(rows[i])
        if not any(sheet.header[:2]):  # then this row names the annotation columns
            sheet.header = [name or get_cell(rows[i], j) for j, name in enumerate(sheet.header)]
        sheet.body_start = i + 1
