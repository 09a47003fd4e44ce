"""Finding the header, and the rows around it: a title or blocks above, units or an axis below."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rcpca._text import count, listing, show
from rcpca.data import spellings
from rcpca.data.spellings import is_word, looks_numeric, may_name_rows
from rcpca.errors import DataError
from rcpca.io.hints import Hints
from rcpca.io.sheet import Row, Sheet, extent

# How many rows are looked at, past those that the hints name.
HEAD = 200

# How many columns are enough to tell what a row is.
_PROBES = 200


def lines_passed(hints: Hints) -> int:
    """Return how many lines the hints account for."""
    return max((hints.skip, *hints.header_rows))


def find_heading(rows: Sequence[Row], where: str, hints: Hints) -> Sheet:
    """Return a sheet that has yet to get its body, given a file's rows from its first line on.

    The rows to skip are empty.
    """
    rows = [[cell.strip() for cell in row] for row in rows]
    for line in hints.header_rows:
        if line > len(rows) or not extent(rows[line - 1]):
            raise DataError(f"row {line} of {where} is empty, so it cannot be the header.")
    if hints.header is not False and (survey := _survey_heading(rows, where, hints)):
        return survey
    top = hints.header_rows[-1] - 1 if hints.header_rows else _find_top(rows, where, hints.header)
    above: list[Row] = [row for row in rows[:top] if extent(row)]
    numeric = _numeric_columns([row for row in rows[top + 1 :] if extent(row)][-3:])
    sheet = Sheet(where, list(rows[top]), first=top + 1)
    if hints.header is False:
        sheet = Sheet(where, [], first=top)
    elif not hints.transpose:
        _take_blocks(sheet, rows, above, numeric, hints.header_rows)
        _take_units_and_axes(sheet, rows, numeric, bool(hints.header_rows))
    elif len(hints.header_rows) < 2:
        _take_descriptions(sheet, rows, above, numeric)
    else:
        raise DataError(f"transposed, {where} takes one header row: that of the individuals.")
    if lines := [" ".join(row[:20]).strip() for row in above]:
        sheet.notes.insert(0, f"passed over {listing(lines, 2)} above the header")
    return sheet


def _survey_heading(rows: Sequence[Row], where: str, hints: Hints) -> Sheet | None:
    """Qualtrics writes the names, the questions' wording, and a row of its own codes."""
    last = next((i for i, row in enumerate(rows[:9]) if _at(row, 0)[2:10] == "ImportId"), 0)
    top = hints.header_rows[-1] - 1 if hints.header_rows else max(last - 2, hints.skip)
    if top >= last or len(hints.header_rows) == 2:
        return None
    notes = ["passed over the other header rows"]
    return Sheet(where, list(rows[top]), first=last + 1, notes=notes)


def _at(row: Row, j: int) -> str:
    return row[j] if j < len(row) else ""


def _numeric_columns(data: Sequence[Row]) -> list[int]:
    """Return some of the columns in which these rows have numbers, from all across the table."""
    width = max(map(len, data), default=0)
    probes = range(0, width, width // _PROBES + 1)
    return [j for j in probes if any(looks_numeric(_at(row, j)) for row in data)]


def _is_text(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has words where the data has numbers."""
    cells = [_at(row, j) for j in numeric]
    return sum(map(is_word, cells)) > sum(map(looks_numeric, cells))


def _next_row(sheet: Sheet, rows: Sequence[Row]) -> int | None:
    """Return the position of the first row below the heading, unless it is the only one."""
    filled = (i for i in range(sheet.first, len(rows)) if extent(rows[i]))
    first, second = next(filled, None), next(filled, None)
    return None if second is None else first


def _take_descriptions(
    sheet: Sheet, rows: Sequence[Row], above: list[Row], numeric: Sequence[int]
) -> None:
    """Keep the rows that say something of each column, which is to become an individual."""
    while above and sum(bool(_at(above[-1], j)) for j in numeric if j) > 1:
        sheet.beside.append(above.pop())
    while (i := _next_row(sheet, rows)) is not None and _is_text(rows[i], numeric):
        sheet.beside.append(rows[i])
        if not any(sheet.header[:2]):  # then this row names the annotations
            sheet.header = [own or _at(rows[i], j) for j, own in enumerate(sheet.header)]
        sheet.first = i + 1


def _take_blocks(
    sheet: Sheet,
    rows: Sequence[Row],
    above: list[Row],
    numeric: Sequence[int],
    named: Sequence[int],
) -> None:
    """Find a row of block names: over every column, or over the first column of each block."""
    header: Row = sheet.header
    below = _next_row(sheet, rows)
    if len(named) == 2:
        upper = rows[named[0] - 1]
        above.remove(upper)
    elif named:
        return
    elif above and _spans_blocks(above[-1], header, numeric):
        upper = above.pop()
    elif below is not None and _repeats(header) and _names_variables(header, rows[below], numeric):
        upper, header, sheet.first = header, rows[below], below + 1
    else:
        return
    sheet.header, sheet.blocks = _two_levels(upper, header)
    # pandas gives the names of the row labels a row of their own.
    i = _next_row(sheet, rows)
    if i is not None and not any(sheet.blocks[: extent(rows[i])]):
        sheet.header[: extent(rows[i])] = rows[i][: extent(rows[i])]
        sheet.first = i + 1
    blocks = list(dict.fromkeys(filter(None, sheet.blocks)))
    sheet.notes.append(f"two header rows, of which the first names {count(len(blocks), 'block')}")


def _two_levels(upper: Row, lower: Row) -> tuple[list[str], list[str]]:
    """Return each column's name and block. A block's name holds until the next one."""
    names, blocks, current = [], [], ""
    for j in range(max(len(upper), len(lower))):
        block, name = (spellings.NO_NAME.sub("", _at(row, j)) for row in (upper, lower))
        if not name:  # one name for both rows
            block, name, current = "", block, ""
        elif j == 0 and _at(upper, 1) not in ("", block):  # it says what the row holds
            block = ""
        current = block or current
        names.append(name)
        blocks.append(current)
    return names, blocks


def _repeats(names: Row) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) < len(filled)


def _tells_apart(upper: Row, lower: Row) -> bool:
    """Whether the rows make blocks, not all of one column, in which no name comes twice."""
    pairs = [pair for pair in zip(*_two_levels(upper, lower), strict=True) if pair[1]]
    return len({block for _, block in pairs}) < len(pairs) == len(set(pairs))


def _spans_blocks(upper: Row, header: Row, numeric: Sequence[int]) -> bool:
    names, blocks = _two_levels(upper, header)
    if len(set(blocks) - {""}) < 2 or extent(upper) > extent(header):
        return False
    # A title starts in the margin, and leaves some of the numbers without a block.
    covers = all(_at(blocks, j) or spellings.ID_HEADER.fullmatch(_at(names, j)) for j in numeric)
    starts_inside = not upper[0] or not header[0]
    if any(cell.endswith((":", "=")) for cell in upper):  # as in "Operator:"
        return False
    return _tells_apart(upper, header) and (_repeats(header) or (covers and starts_inside))


def _names_variables(header: Row, row: Row, numeric: Sequence[int]) -> bool:
    has_no_label = not _at(row, 0) and not header[0]
    return (_is_text(row, numeric) or has_no_label) and _tells_apart(header, row)


def _take_units_and_axes(
    sheet: Sheet, rows: Sequence[Row], numeric: Sequence[int], is_named: bool
) -> None:
    while (i := _next_row(sheet, rows)) is not None:
        row = rows[i]
        later = [each for each in rows[i + 1 : i + 21] if extent(each)]
        margin = min((_margin(each) for each in later), default=0)
        lead, cells = _at(row, margin), [_at(row, j) for j in numeric if _at(row, j)]
        lacks_a_label = not lead and margin not in numeric
        is_about_columns = lacks_a_label or spellings.UNITS_HEADER.fullmatch(lead)
        has_no_number = bool(cells) and not any(map(looks_numeric, cells))
        are_units = _is_text(row, numeric) and all(map(spellings.UNIT.fullmatch, cells))
        is_remark = is_about_columns and (has_no_number or _is_text(row, numeric))
        columns = [j for j in numeric if j > margin and _at(row, j)]
        if lead.startswith("#") and has_no_number:  # such as QIIME's line of types
            sheet.notes.append(f"passed over the line {show(lead)}")
        elif is_remark or (are_units and (margin in numeric or not is_named)):
            sheet.notes.append(f"passed over the row of units ({listing(cells, 3)})")
        elif (lacks_a_label or not is_named) and _is_axis(row, later, columns, lead):
            sheet.warnings.append(
                f"Row {i + 1} of {sheet.where} ({listing(filter(None, row), 4)}) looks like a "
                "second axis, and was left out. To name the columns by it, give "
                f"header_row={i + 1} (--header-row {i + 1}). If it is an individual, give it an "
                "individual's label, and header_row the row of the header."
            )
        else:
            return
        sheet.first = i + 1


def _margin(row: Row) -> int:
    return next(j for j, cell in enumerate(row) if cell)


def _is_axis(row: Row, later: Sequence[Row], columns: Sequence[int], lead: str) -> bool:
    """Whether a row is the wavelengths or the like: in order, and on a scale of its own."""
    is_header = lead != "" and spellings.names_rows(lead)
    # The name must not be that of an individual with the initials R. T., or of "sample 1".
    if len(columns) >= 3 and (is_header or spellings.AXIS.fullmatch(lead)):
        return not lead.isupper() or len(lead) > 2 or lead == "ID" or len(columns) >= 8
    if len(columns) < 3 or not _runs_one_way(_steps_of(row, columns)):
        return False
    values = _numbers_of(row, columns)
    data = np.array([_numbers_of(each, columns) for each in later]).ravel()
    data = data[np.isfinite(data)]
    if len(columns) < 5 or len(later) < 3 or not data.size or not np.isfinite(values).all():
        return False
    outside = np.median(np.maximum(values - data.max(), data.min() - values))
    is_even = _is_even(values) or (bool(values.all()) and _is_even(1 / values))
    # Ranks are even too, and so is each of a set of straight lines.
    others = [_numbers_of(each, columns) for each in later[:3]]
    is_rank = np.array_equal(np.sort(values), np.sort(others[0]))
    is_long_and_even = (
        is_even and len(columns) >= 20 and not is_rank and not any(map(_is_even, others))
    )
    return bool(is_long_and_even or outside > (0.5 if is_even else 3) * np.ptp(data))


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.allclose(steps, steps.mean(), rtol=0.05, atol=0))


def _find_top(rows: Sequence[Row], where: str, header: bool | None) -> int:
    """Return the position of the table's first row, below any title.

    Unless `header` is False, that row is the header.
    """
    filled = [i for i, row in enumerate(rows) if extent(row)]
    if not filled:
        raise DataError(f"{where} is empty.")
    later = filled[len(filled) // 2 :]
    extents = Counter(extent(rows[i]) for i in later)
    width = max(extents, key=lambda length: (extents[length], length))
    margin = min(_margin(rows[i]) for i in later)
    # R leaves the first name out, so a header may be one cell short.
    wide = [i for i in filled if extent(rows[i]) >= width - 1]
    wide = wide[_titles([rows[i][margin:] for i in wide], width - margin) :]
    top = rows[wide[0]]
    if header is None and not _is_header(top[margin:], [rows[i][margin:] for i in wide[1:6]]):
        raise DataError(
            f"{where} starts with numbers ({listing(top[: extent(top)], 4)}), which could be names "
            "or data."
        )
    return wide[0]


def _titles(rows: Sequence[Row], width: int) -> int:
    """Count the rows that are nearly as wide as the table, and yet stand above its header.

    The first is the header unless a better one follows it, before any row of data.
    """
    for k, row in enumerate(rows[:20]):
        cells = row[: extent(row)]
        is_full = len(cells) >= width and all(cells[1:])
        numbers_later = any(looks_numeric(cell) for later in rows[k + 1 : k + 6] for cell in later)
        is_data = any(looks_numeric(c) or spellings.is_missing(c, False) for c in cells if c)
        starts_well = bool(cells) and may_name_rows(cells[0])
        sentences = k > 0 and all(" " in above[0] for above in rows[:k])
        if width == 1:
            if k + 1 == len(rows) or looks_numeric(rows[k + 1][0]):
                return k if numbers_later else 0
        elif not starts_well and " " in row[0] and any(map(_is_id_header, rows[k + 1 : k + 2])):
            continue  # a sentence with commas can be as wide as the table
        elif is_full and (starts_well or not is_data) and (numbers_later or sentences):
            return k
        elif is_full:
            break
    return 0


def _is_id_header(row: Row) -> bool:
    return bool(row[0]) and may_name_rows(row[0]) and not any(map(looks_numeric, row))


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    """Tell names from data. Names may be numbers, such as wavelengths, if they run in order."""
    cells = row[: extent(row)]
    if not below or may_name_rows(row[0]) or extent(below[0]) > len(cells):
        return True
    if not (numeric := [j for j, cell in enumerate(cells) if looks_numeric(cell)]):
        return True
    for j, cell in enumerate(cells):
        over_numbers = any(j < len(later) and looks_numeric(later[j]) for later in below)
        if over_numbers and not looks_numeric(cell) and not spellings.is_missing(cell, True):
            return True
    steps = _steps_of(cells, numeric)
    even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0) and steps[0] != 0
    below_is_even = np.allclose(_steps_of(below[0], numeric), steps)
    ordered = (
        len(steps) > 7 and _runs_one_way(steps) and not _runs_one_way(_steps_of(below[0], numeric))
    )
    return bool((even and not below_is_even) or ordered or cells in (["0"], ["0", "1"]))


def _steps_of(row: Row, columns: Sequence[int]) -> np.ndarray:
    """Return the differences between a row's numbers."""
    return np.diff(_numbers_of(row, columns))


def _numbers_of(row: Row, columns: Sequence[int]) -> np.ndarray:
    """Return a row's cells as numbers, with NaN for any that is not plainly one."""
    texts = [_at(row, j).replace(",", ".") for j in columns]
    return np.array([float(text) if spellings.NUMBER.fullmatch(text) else np.nan for text in texts])


def _runs_one_way(steps: np.ndarray) -> bool:
    """Whether the steps all rise or all fall."""
    return bool((steps > 0).all() or (steps < 0).all())
