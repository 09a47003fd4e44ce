"""Text files with a separator between the cells, such as CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import pandas as pd

from rcpca.data import spellings
from rcpca.data.spellings import is_word, looks_numeric, proved_marks
from rcpca.errors import DataError
from rcpca.io.formats.text_body import Rest, read_irregular, read_regular, records
from rcpca.io.formats.text_encoding import as_utf8
from rcpca.io.hints import Hints
from rcpca.io.layout.header import HEAD, find_heading, lines_passed
from rcpca.io.sheet import Row, Sheet, extent

_SEPARATORS = ("\t", ";", ",", "|", " ")

# The head of a file with long lines ends after this many characters, but has at least _FEW lines.
_HEAD_SIZE, _FEW = 500_000, 8

# Of a file that is read in part, so many columns are read.
_WIDE = 1000

_QUOTED_LINE = re.compile(r'"((?:[^"]++|"")*+)"[,;\t]*')


def read_text(raw: bytes, where: str, path: Path | None, hints: Hints) -> Sheet:
    """Return the table in a text file. `path` is where those very bytes can be read again."""
    if is_cut := len(raw) > (size := hints.most_bytes or len(raw)):
        raw, path = _start_of(raw, size, lines_passed(hints) + _FEW), None
    text, notes, doubts = as_utf8(raw, where, hints.encoding)
    if re.search(rb"\r(?!\n)", text[:_HEAD_SIZE].removesuffix(b"\r")):
        text = _by_line(text, str)
    lines, sizes = _first_lines(text, hints)
    if _is_in_quotes(lines[hints.skip :]):
        text = _by_line(text, _unquoted)
        lines, sizes = _first_lines(text, hints)
        notes.append("each line was in quotes as a whole")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])  # Excel's way to name the separator
    if declared:
        passed, separator = max(hints.skip, 1), hints.sep or declared[1]
    else:
        passed, separator = hints.skip, hints.sep or _sniff(lines[hints.skip :])
    if separator == " ":
        written = lines
        text = _by_line(text, str.strip)
        lines, sizes = _first_lines(text, hints)
    if is_cut and lines[-1].count(separator) > _WIDE:
        text = _by_line(text, lambda line: separator.join(line.split(separator, _WIDE)[:_WIDE]))
        lines, sizes = _first_lines(text, hints)
    head = [(number, list[str]()) for number in range(1, min(passed, len(lines)) + 1)]
    head += records(lines, separator, where, passed)
    sheet = find_heading([row for _, row in head], where, hints)
    start = head[sheet.first - 1][0] if sheet.first else 0
    rows, named = [row for _, row in head[sheet.first :]], extent(sheet.header)
    if separator == " " and sheet.header:
        _check_no_gap_in_each_line(written[start - 1], written[start:], where)
    rest = Rest(text, sum(sizes[:start]), start, path if text is raw else None)
    decimal = _proved_mark(rows)
    words = _columns_of_words(rows, sheet.header, lines[start:], hints)
    body = None if words is None else read_regular(rest, separator, decimal, words, hints)
    if body is not None and _fits(body, sheet.header):
        sheet.decimal, most = decimal, body.shape[1]
    else:
        rest = Rest(_by_line(text[rest.offset :], str), 0, start, None)
        body, most = read_irregular(rest, separator, words, named, where, hints)
    if sheet.header and named == body.shape[1] - 1 and len(sheet.header) < most:
        _check_not_one_column(body, separator, where, hints)
        sheet.header.insert(0, "")  # R leaves out the name of the row labels
        if sheet.blocks:
            sheet.blocks.insert(0, "")
    sheet.set_body(body)
    sheet.separator, sheet.is_cut = separator, is_cut
    sheet.notes, sheet.warnings = notes + sheet.notes, doubts + sheet.warnings
    return sheet


def _start_of(raw: bytes, size: int, least: int) -> bytes:
    """Return the whole lines in so many bytes, or else the `least` number of lines."""
    ends = (found.end() for found in re.finditer(rb"(?:\r\n?|\n)\0?", raw))
    end = next((end for k, end in enumerate(ends, 1) if k >= least and end >= size), len(raw))
    return raw[: end - end % 2] if raw[end - 1] == 0 else raw[:end]  # UTF-16 has pairs of bytes


def _fits(body: pd.DataFrame, header: Row) -> bool:
    """Whether the columns match the header, and the last is not just a separator too many."""
    if len(header) < body.shape[1]:
        return bool(body.iloc[:, -1].notna().any())
    return extent(header) <= body.shape[1]


def _by_line(text: bytes, change: Callable[[str], str]) -> bytes:
    """Change each line, and end it as Unix does."""
    return "\n".join(map(change, re.sub(r"\r+\n?", "\n", text.decode()).split("\n"))).encode()


def _first_lines(text: bytes, hints: Hints) -> tuple[list[str], list[int]]:
    """Return the head's lines, and how many bytes each takes."""
    lines, sizes = [], []
    size, passed = 0, lines_passed(hints)
    for line in io.BytesIO(text):
        lines.append(line.decode().rstrip("\r\n"))
        sizes.append(len(line))
        if len(lines) > passed:
            size += len(line)
        if len(lines) >= passed + (HEAD if size < _HEAD_SIZE else _FEW):
            break
    return lines or [""], sizes


def _is_in_quotes(lines: list[str]) -> bool:
    """Whether a program took each line for one cell, as Excel does with another separator."""
    filled = [line for line in lines if line.strip()]
    if not filled or not all(map(_QUOTED_LINE.fullmatch, filled)):
        return False
    cells = list(map(_unquoted, filled))
    return any(all(sign in cell for cell in cells) for sign in _SEPARATORS[:-1])


def _unquoted(line: str) -> str:
    match = _QUOTED_LINE.fullmatch(line)
    return match[1].replace('""', '"') if match else line


def _proved_mark(rows: list[list[str]]) -> str | None:
    marks = proved_marks(cell for row in rows[:20] for cell in row[:100])
    return marks.pop() if len(marks) == 1 else None


def _columns_of_words(
    rows: list[list[str]], header: Row, lines: list[str], hints: Hints
) -> set[int] | None:
    """Return the columns that must stay as they are written, or None if all must."""
    if any(hints.variables.values()):  # a category such as 1.10
        return None
    short = bool(rows) and len(header) < len(rows[0])  # as R writes it
    keys = hints.keys
    keys += hints.ids or tuple(filter(None, hints.row_names))
    words = {j for j, name in enumerate(header) if name in keys}
    if short:
        words |= {j + 1 for j in words}
    leads = [row[0].strip() for row in rows if row]
    name = "" if short or not header else header[0]
    are_plain = all(re.fullmatch(r"\d{1,15}", lead) for lead in leads) or all(
        is_word(lead) and lead.lower() not in spellings.BOOLEANS for lead in leads
    )
    if spellings.may_name_rows(name) and not are_plain:  # a label such as 1.10
        words.add(0)
    if any(re.search(r"0\d(?<![\w.+-]..)", line) for line in lines):  # codes such as 007
        padded = re.compile(r"\s*0\d").match
        words |= {j for row in rows for j, cell in enumerate(row) if padded(cell)}
    return words


def _sniff(lines: list[str]) -> str:
    """Choose the separator that cuts the lines most evenly, and into numbers."""
    sample = [line.strip(" ") for line in islice(filter(str.strip, lines), 60)]

    def merit(separator: str) -> float:
        if not any(separator in line for line in sample):
            return 0.0
        try:
            rows = [row for _, row in records(sample, separator, "")]
        except DataError:
            return 0.0
        later = rows[len(rows) // 3 :]
        length, times = Counter(map(len, later)).most_common(1)[0] if later else (0, 0)
        if length < 2 or times < len(later) / 2:
            return 0.0
        cells = [cell for row in later[:10] for cell in row[:200]]
        return times / len(later) + sum(map(looks_numeric, cells)) / len(cells)

    # Spaces also stand inside cells, so they are the last resort.
    best = max(_SEPARATORS[:-1], key=merit)
    if merit(best):
        return best
    if merit(" ") > 1.1:
        return " "
    return "\t" if sum("\t" in line for line in sample) > len(sample) / 2 else ","


def _check_no_gap_in_each_line(header: str, lines: list[str], where: str) -> None:
    """pandas and R give the labels no name, so lines with one empty cell seem to fit the header."""
    lines = [line for line in lines if line.strip()]
    as_pandas = re.match(r" \S", header) and not any(line.startswith(" ") for line in lines)
    as_r = all(line.startswith('"') for line in (header, *lines))
    if not lines or not (as_pandas or as_r):
        return
    names, *rows = csv.reader([header.removeprefix(" "), *lines], delimiter=" ")
    cells = [row for _, row in records([line.strip() for line in lines], " ", where)]
    if all(names) and {len(row) - 1 for row in rows} == set(map(len, cells)) == {len(names)}:
        raise DataError(
            f"each line of {where} has a space too many, which may be an empty cell. Write each "
            "missing value as NA, or save the table with commas."
        )


def _check_not_one_column(body: pd.DataFrame, separator: str, where: str, hints: Hints) -> None:
    if separator != "," or hints.sep or body.shape[1] != 2:
        return
    rows = body[body[0].fillna("") != ""]
    numbered = rows[0].tolist() == [str(k) for k in range(1, len(rows) + 1)]
    if not numbered and all(re.fullmatch(r"-?\d+,\d*", f"{a},{b}") for a, b in rows.to_numpy()):
        raise DataError(f"{where} could be one column with decimal commas, or labels and numbers.")
