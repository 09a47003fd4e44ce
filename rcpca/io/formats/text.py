"""Reading delimited text files, such as CSV and TSV.

The separator and the header are inferred from a preview of the first lines. pandas then parses the
body: directly if it is regular, and otherwise after the csv module has checked every line.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._text import pluralize, quote_label
from rcpca._warnings import ignore_warnings
from rcpca.data import spellings
from rcpca.data.spellings import infer_decimal_marks, looks_numeric
from rcpca.errors import DataError
from rcpca.io.formats.encoding import to_utf8
from rcpca.io.formats.verbatim import find_late_codes, find_verbatim_columns, has_numeric_chunk
from rcpca.io.header import N_PREVIEW_ROWS, parse_header
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Row, Sheet, find_text_columns, search_cells, trimmed_length

# A space can be the separator too, but spaces also occur inside cells, so it is the last resort.
_SEPARATORS = ("\t", ";", ",", "|")

# If the lines are long, the preview ends after this many bytes, though not before this many lines.
_MAX_PREVIEW_BYTES = 500_000
_MIN_PREVIEW_LINES = 8

# A file that is truncated to `max_bytes` also keeps only this many columns.
_MAX_TRUNCATED_COLUMNS = 1000

# With longer lines than this, pandas is slower if it reads in chunks (`low_memory`).
_MAX_CHUNKED_LINE_BYTES = 10_000

# The common spellings of a missing value, which pandas converts itself. Any other spelling leaves
# its column as text, which values.py parses cell by cell.
_NA_VALUES = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL"]

_QUOTED_LINE = re.compile(r'"((?:[^"]++|"")*+)"[,;\t]*')


class _TextBody(NamedTuple):
    """The part of a UTF-8 text that is below its header.

    Attributes
    ----------
    text : the whole text.
    offset : the number of bytes before the body.
    n_lines_above : the number of lines before the body in the file.
    path : a file with exactly this text, if there is one. From a path, pandas can use every core.
    """

    text: bytes
    offset: int
    n_lines_above: int
    path: Path | None


def read_text(raw: bytes, origin: str, path: Path | None, options: ReadOptions) -> Sheet:
    """Read the table in a text file. `path`, if given, is a file that has exactly these bytes."""
    max_bytes = options.max_bytes or len(raw)
    is_truncated = len(raw) > max_bytes
    if is_truncated:
        raw = _truncate(raw, max_bytes, options.n_leading_lines + _MIN_PREVIEW_LINES)
        path = None

    # Normalise the text, and find its separator.
    text, notes, encoding_warnings = to_utf8(raw, origin, options.encoding)
    if re.search(rb"\r(?!\n)", text[:_MAX_PREVIEW_BYTES].removesuffix(b"\r")):
        text = _rewrite_lines(text)  # the line ends of classic Mac OS
    lines, line_sizes = _read_preview(text, options)
    if _are_quoted_lines(lines[options.skip :]):
        text = _rewrite_lines(text, _unquote_line)
        lines, line_sizes = _read_preview(text, options)
        notes.append("each line was in quotes as a whole")
    separator, n_skipped = _find_separator(lines, options)
    unstripped_lines = lines
    if separator == " ":
        text = _rewrite_lines(text, str.strip)
        lines, line_sizes = _read_preview(text, options)
    if is_truncated and lines[-1].count(separator) > _MAX_TRUNCATED_COLUMNS:
        text = _rewrite_lines(text, lambda line: _truncate_columns(line, separator))
        lines, line_sizes = _read_preview(text, options)

    # Find the header. A record can span several lines, if a quoted cell has a line break.
    records = [(line, list[str]()) for line in range(1, min(n_skipped, len(lines)) + 1)]
    records += _iter_records(lines, separator, origin, n_skipped)
    rows = [row for _, row in records]
    sheet = parse_header(rows, origin, options)
    n_lines_above = records[sheet.body_start - 1][0] if sheet.body_start else 0
    body_rows = rows[sheet.body_start :]
    n_names = trimmed_length(sheet.header)
    if separator == " " and sheet.header:
        header_line = unstripped_lines[n_lines_above - 1]
        _check_hidden_empty_cells(header_line, unstripped_lines[n_lines_above:], origin)

    # Parse the body.
    offset = sum(line_sizes[:n_lines_above])
    decimal = _infer_decimal_mark(body_rows)
    body_lines = lines[n_lines_above:]
    verbatim_columns = find_verbatim_columns(body_rows, sheet.header, body_lines, options)
    body = None
    if verbatim_columns is not None:
        verbatim_columns |= find_late_codes(
            text, sum(line_sizes), separator, sheet.header, body_rows
        )
        source = _TextBody(text, offset, n_lines_above, path if text is raw else None)
        body = _parse_regular_body(source, separator, decimal, verbatim_columns, options)
    if body is not None and _matches_header(body, sheet.header):
        sheet.decimal = decimal
        max_length = body.shape[1]
    else:
        source = _TextBody(_rewrite_lines(text[offset:]), 0, n_lines_above, None)
        body, max_length = _parse_irregular_body(
            source, separator, verbatim_columns, n_names, origin, options
        )

    # R omits the name of the column of row labels.
    if sheet.header and n_names == body.shape[1] - 1 and len(sheet.header) < max_length:
        _check_decimal_comma_ambiguity(body, separator, origin, options)
        sheet.header.insert(0, "")
        if sheet.blocks:
            sheet.blocks.insert(0, "")
    sheet.set_body(body)
    sheet.separator = separator
    sheet.is_truncated = is_truncated
    sheet.notes = notes + sheet.notes
    sheet.warnings = encoding_warnings + sheet.warnings
    return sheet


# Lines and records


def _truncate(raw: bytes, max_bytes: int, min_lines: int) -> bytes:
    """Cut a text at the first line end that is past both `max_bytes` and `min_lines` lines."""
    end = len(raw)
    for n_lines, line_end in enumerate(re.finditer(rb"(?:\r\n?|\n)\0?", raw), 1):
        if n_lines >= min_lines and line_end.end() >= max_bytes:
            end = line_end.end()
            break
    if raw[end - 1] == 0:  # UTF-16, which needs an even number of bytes
        end -= end % 2
    return raw[:end]


def _truncate_columns(line: str, separator: str) -> str:
    pattern = " +" if separator == " " else re.escape(separator)  # a run of spaces is one separator
    cells = re.split(pattern, line, maxsplit=_MAX_TRUNCATED_COLUMNS)
    return separator.join(cells[:_MAX_TRUNCATED_COLUMNS])


def _rewrite_lines(text: bytes, rewrite: Callable[[str], str] = str) -> bytes:
    """Give a text Unix line ends, and apply a function to each line."""
    return "\n".join(map(rewrite, re.sub(r"\r+\n?", "\n", text.decode()).split("\n"))).encode()


def _read_preview(text: bytes, options: ReadOptions) -> tuple[list[str], list[int]]:
    """Return the first lines of a text, and the size of each in bytes, with its line end."""
    lines = []
    line_sizes = []
    n_leading = options.n_leading_lines
    n_bytes = 0
    for line in io.BytesIO(text):
        lines.append(line.decode().rstrip("\r\n"))
        line_sizes.append(len(line))
        if len(lines) > n_leading:
            n_bytes += len(line)
        n_wanted = N_PREVIEW_ROWS if n_bytes < _MAX_PREVIEW_BYTES else _MIN_PREVIEW_LINES
        if len(lines) >= n_leading + n_wanted:
            break
    return lines or [""], line_sizes


def _are_quoted_lines(lines: list[str]) -> bool:
    """Return True if each line is quoted as one cell, as Excel saves a file that it misread."""
    nonempty = [line for line in lines if line.strip()]
    if not nonempty or not all(map(_QUOTED_LINE.fullmatch, nonempty)):
        return False
    unquoted = list(map(_unquote_line, nonempty))
    shared_separators = set(_SEPARATORS).intersection(*unquoted)
    return bool(shared_separators)


def _unquote_line(line: str) -> str:
    match = _QUOTED_LINE.fullmatch(line)
    return match[1].replace('""', '"') if match else line


def _iter_records(
    lines: list[str], separator: str, origin: str, n_skipped: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each record's last line, counted from 1, and the record's cells."""
    source = (line + "\n" for line in islice(lines, n_skipped, None))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        for row in reader:
            yield n_skipped + reader.line_num, row
    except csv.Error as error:
        raise DataError(
            f"{origin} cannot be read near line {n_skipped + reader.line_num}: {error}. "
            "Check its quotes."
        ) from None


# Inference from the preview


def _find_separator(lines: list[str], options: ReadOptions) -> tuple[str, int]:
    """Return the separator, and the number of lines to skip at the top of the file."""
    if declaration := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):  # Excel's convention
        return options.sep or declaration[1], max(options.skip, 1)
    return options.sep or _sniff_separator(lines[options.skip :]), options.skip


def _sniff_separator(lines: list[str]) -> str:
    """Return the separator that splits the lines most evenly, and into the most numbers."""
    sample = [line.strip(" ") for line in islice(filter(str.strip, lines), 60)]
    scores = {separator: _score_separator(separator, sample) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] > 0:
        return best
    if _score_separator(" ", sample) > 1.1:  # equal lengths alone are not enough
        return " "
    n_lines_with_tab = sum("\t" in line for line in sample)
    return "\t" if n_lines_with_tab > len(sample) / 2 else ","


def _score_separator(separator: str, lines: list[str]) -> float:
    """Return the proportion of rows of the modal length, plus the proportion of numeric cells.

    The score is 0 unless at least half of the rows have one length of two cells or more.
    """
    if not any(separator in line for line in lines):
        return 0.0
    try:
        rows = [row for _, row in _iter_records(lines, separator, "")]
    except DataError:
        return 0.0
    rows = rows[len(rows) // 3 :]  # the first ones may be a title
    if not rows:
        return 0.0
    modal_length, n_modal = Counter(map(len, rows)).most_common(1)[0]
    if modal_length < 2 or n_modal < len(rows) / 2:
        return 0.0
    cells = list(chain.from_iterable(row[:200] for row in rows[:10]))
    return n_modal / len(rows) + sum(map(looks_numeric, cells)) / len(cells)


def _infer_decimal_mark(rows: list[list[str]]) -> str | None:
    """Return the decimal mark that the first rows imply, or None if they imply neither or both."""
    marks = infer_decimal_marks(chain.from_iterable(row[:100] for row in rows[:20]))
    return marks.pop() if len(marks) == 1 else None


def _check_hidden_empty_cells(header_line: str, lines: list[str], origin: str) -> None:
    """Raise a DataError if every line of a space-separated file may have one empty cell.

    pandas and R give the column of labels no name, so such lines would seem to match the header.
    """
    lines = [line for line in lines if line.strip()]
    is_from_pandas = re.match(r" \S", header_line) and not any(line[0] == " " for line in lines)
    is_from_r = all(line.startswith('"') for line in (header_line, *lines))
    if not lines or not (is_from_pandas or is_from_r):
        return
    # Split the lines both ways: at every space, and at every run of spaces.
    names, *strict_rows = csv.reader([header_line.removeprefix(" "), *lines], delimiter=" ")
    records = _iter_records([line.strip() for line in lines], " ", origin)
    lengths = {len(row) for _, row in records}
    strict_lengths = {len(row) for row in strict_rows}
    if all(names) and lengths == {len(names)} and strict_lengths == {len(names) + 1}:
        raise DataError(
            f"each line of {origin} has a space too many, which may be an empty cell. Write each "
            "missing value as NA, or save the table with commas."
        )


# The body


def _parse_regular_body(
    source: _TextBody,
    separator: str,
    inferred_decimal: str | None,
    verbatim_columns: set[int],
    options: ReadOptions,
) -> pd.DataFrame | None:
    """Parse the body with pandas alone, or return None if it is not regular.

    Regular means that each line is a row of data, that all have the same number of cells, and that
    there is one decimal mark: the user's, or else the inferred one, or else a comma if the
    separator is a semicolon and a point otherwise.
    """
    default_decimal = "," if separator == ";" else "."
    decimal = options.decimal or inferred_decimal or default_decimal
    tail = source.text[-1000:]
    end = len(source.text) - len(tail) + len(tail.rstrip(b"\r\n"))  # without trailing line ends
    if end <= source.offset:
        return None
    characters = np.frombuffer(source.text, np.uint8)[source.offset : end]
    n_lines = np.count_nonzero(characters == ord("\n")) + 1
    keywords: dict[str, Any] = {
        "na_values": _NA_VALUES,
        "low_memory": len(characters) < _MAX_CHUNKED_LINE_BYTES * n_lines,
    }
    dtype = dict.fromkeys(verbatim_columns, str) or None
    body = _read_csv(source, separator, decimal=decimal, dtype=dtype, **keywords)
    if body is None or len(body) != n_lines:
        return None
    body = body.copy()  # consolidates the columns of each dtype, so that wide tables are fast too
    n_columns = body.shape[1]
    missing = body.isna().to_numpy()
    text_columns = find_text_columns(body)
    if n_columns < 2 or (missing.any() and (missing.sum(axis=1) >= n_columns - 1).any()):
        return None  # an empty row, or a remark

    # pandas pads a short line with missing values, so count the separators to rule that out.
    if missing[:, -1].any():
        if separator == " " and source.text.find(b"  ", source.offset) >= 0:
            return None  # a run of spaces is one separator, so they cannot be counted
        quoted_cells = _iter_matching_cells(body, text_columns, separator)
        n_quoted = sum(cell.count(separator) for cell in quoted_cells)
        n_separators = np.count_nonzero(characters == ord(separator)) - n_quoted
        if decimal == separator or n_separators != len(body) * (n_columns - 1):
            return None

    # pandas leaves a column as text if one of its numbers has the other mark, point or comma.
    other_mark = spellings.THOUSANDS_MARK[decimal]
    can_have_other_mark = other_mark != separator or b'"' in source.text
    if not options.decimal and can_have_other_mark:
        marked_cells = _iter_matching_cells(body, text_columns, other_mark)
        if any(map(looks_numeric, marked_cells)):
            return None

    # In a column of text, "NA" may be a value, such as the code of Namibia, and so may 007.
    altered_columns = [j for j in text_columns if missing[:, j].any() or has_numeric_chunk(body[j])]
    if altered_columns:
        raw_cells = _read_csv(
            source, separator, usecols=altered_columns, dtype=str, na_filter=False, **keywords
        )
        if raw_cells is None:
            return None
        for j in altered_columns:
            body[j] = raw_cells[j]
    first_line = source.n_lines_above + 1
    return body.set_axis(range(first_line, first_line + len(body)))


def _iter_matching_cells(body: pd.DataFrame, columns: list[int], character: str) -> Iterator[str]:
    """Yield the text cells of these columns that contain a character."""
    for j in columns:
        cells = body[j]
        yield from cells[search_cells(cells, re.escape(character))].tolist()


def _matches_header(body: pd.DataFrame, header: Row) -> bool:
    """Return True if every name has a column, and no column is due to trailing separators."""
    if len(header) < body.shape[1]:
        return bool(body.iloc[:, -1].notna().any())
    return trimmed_length(header) <= body.shape[1]


def _parse_irregular_body(
    source: _TextBody,
    separator: str,
    verbatim_columns: set[int] | None,
    n_names: int,
    origin: str,
    options: ReadOptions,
) -> tuple[pd.DataFrame, int]:
    """Parse a body that may have empty lines, remarks or mixed number formats.

    Return the cells, and the length of the longest record. `n_names` is the length of the header.
    """
    text = source.text.decode()
    lines = [""] * source.n_lines_above + text.split("\n")
    line_numbers, n_columns, max_length = _measure_records(
        lines, source.n_lines_above, separator, n_names, origin
    )
    # pandas may convert the numbers itself only if none can have a decimal comma.
    comma_pattern = r'"[^",\n]*\d,\d' if separator == "," else r"\d,\d"
    may_have_comma = separator == ";" or options.decimal == "," or re.search(comma_pattern, text)
    dtype: type | dict[int, type] = object
    if verbatim_columns is not None and not may_have_comma:
        dtype = dict.fromkeys({0, *verbatim_columns}, object)
    body = _read_csv(
        source,
        separator,
        dtype=dtype,
        names=range(max_length),
        skip_blank_lines=False,
        low_memory=False,
    )
    if body is None:
        raise DataError(f"{origin} cannot be read as a table. Check its quotes.")
    body = body.iloc[: len(line_numbers), :n_columns]
    return body.set_axis(line_numbers[: len(body)]), max_length


def _measure_records(
    lines: list[str], n_skipped: int, separator: str, n_names: int, origin: str
) -> tuple[list[int], int, int]:
    """Return each record's line number, the table's number of columns and the greatest length.

    Raise a DataError for a record with more or fewer cells than the table, since its values may be
    in the wrong columns. A comment, or a remark below the table, may be shorter.
    """
    # For each record: its line, and its number of cells with and without the trailing empty ones.
    shapes = [
        (line, len(row), trimmed_length(row))
        for line, row in _iter_records(lines, separator, origin, n_skipped)
    ]
    nonempty = [(line, length, n_used) for line, length, n_used in shapes if n_used > 0]
    if not nonempty:
        raise DataError(f"{origin} has no rows below its header.")
    modal_length, _ = Counter(length for _, length, _ in nonempty).most_common(1)[0]
    n_used_columns = max(n_used for _, length, n_used in nonempty if length == modal_length)
    n_columns = max(n_names, n_used_columns)
    data_lines = (line for line, _, n_used in nonempty if n_used >= n_columns - 1)
    last_data_line = max(data_lines, default=0)
    for line, length, n_used in nonempty:
        text = lines[line - 1]
        # With spaces as separators, a single number could belong to any column.
        is_single_cell = n_used == 1 and not (separator == " " and looks_numeric(text))
        is_remark = (is_single_cell and line > last_data_line) or text.startswith("#")
        if n_used > n_columns or (length < n_columns and not is_remark):
            raise DataError(
                f"line {line} of {origin} has {pluralize(length, 'cell')} where the table has "
                f"{n_columns}. Quote any cell that holds {quote_label(separator)}, and write each "
                "missing value as NA."
            )
    line_numbers, lengths, _ = zip(*shapes, strict=True)
    return list(line_numbers), n_columns, max(n_columns, *lengths)


def _read_csv(source: _TextBody, separator: str, **keywords: Any) -> pd.DataFrame | None:
    """Call `pandas.read_csv` on the body, and return None if that fails."""
    buffer = io.BytesIO(source.text)
    buffer.seek(source.offset)
    try:
        with ignore_warnings(pd.errors.DtypeWarning):
            # A column with text in one chunk and numbers in another is parsed cell by cell later.
            body: pd.DataFrame = pd.read_csv(
                source.path.absolute() if source.path else buffer,
                sep=separator,
                skiprows=source.n_lines_above if source.path else 0,
                compression=None,
                header=None,
                keep_default_na=False,
                skipinitialspace=separator != "\t",
                **keywords,
            )
    except (ValueError, OSError):
        return None
    return body


def _check_decimal_comma_ambiguity(
    body: pd.DataFrame, separator: str, origin: str, options: ReadOptions
) -> None:
    """Raise a DataError if two columns under one name could be one column with decimal commas."""
    if separator != "," or options.sep or body.shape[1] != 2:
        return
    rows = body[body[0].fillna("") != ""]
    if rows[0].tolist() == [str(k) for k in range(1, len(rows) + 1)]:
        return  # R's row numbers
    if all(re.fullmatch(r"-?\d+,\d*", f"{left},{right}") for left, right in rows.to_numpy()):
        raise DataError(f"{origin} could be one column with decimal commas, or labels and numbers.")
