"""The cells below a text file's header. pandas reads them, at once if the lines are regular."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._text import count, show
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io.hints import Hints
from rcpca.io.sheet import extent, found_in, text_columns

# The spellings that large files use. Any other makes its column text, which is read cell by cell.
_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL"]

# Past this many bytes a line, pandas is slower for reading a file in stretches.
_LONG_LINE = 10_000


class Rest(NamedTuple):
    """What follows so many bytes and lines of a text. From a `path`, pandas can use every core."""

    text: bytes
    offset: int
    lines: int
    path: Path | None


def read_regular(
    rest: Rest, separator: str, proved: str | None, words: set[int], hints: Hints
) -> pd.DataFrame | None:
    """Return the cells, with the columns `words` as text, or None if anything needs a closer look.

    Regular means that each line is a row of data, that all have the same number of cells, and that
    there is one decimal mark: the one given, or `proved` by the first rows, or else the usual one.
    """
    decimal = hints.decimal or proved or ("," if separator == ";" else ".")
    tail = rest.text[-1000:]
    end = len(rest.text) - len(tail) + len(tail.rstrip(b"\r\n"))
    if end <= rest.offset:
        return None
    characters = np.frombuffer(rest.text, np.uint8)[rest.offset : end]
    lines = np.count_nonzero(characters == ord("\n")) + 1
    options: dict[str, Any] = {"sep": separator, "low_memory": len(characters) < _LONG_LINE * lines}
    options["na_values"] = _MISSING
    body = _parse(rest, decimal=decimal, dtype=dict.fromkeys(words, str) or None, **options)
    if body is None or len(body) != lines:
        return None
    body = body.copy()  # which joins the columns of one type, so that wide tables are quick too
    gaps, texts = body.isna().to_numpy(), text_columns(body)
    if gaps.shape[1] < 2 or (gaps.any() and (gaps.sum(axis=1) > gaps.shape[1] - 2).any()):
        return None  # an empty row, or a remark
    if gaps[:, -1].any():  # pandas pads a line that is too short
        if separator == " " and rest.text.find(b"  ", rest.offset) >= 0:
            return None  # a run of spaces is one separator, so they cannot be counted
        quoted = sum(cell.count(separator) for j in texts for cell in _with(body[j], separator))
        between = np.count_nonzero(characters == ord(separator)) - quoted
        if decimal == separator or between != len(body) * (body.shape[1] - 1):
            return None
    other = "." if decimal == "," else ","
    can_occur = other != separator or b'"' in rest.text
    with_other = (cell for j in texts for cell in _with(body[j], other))
    if not hints.decimal and can_occur and any(map(looks_numeric, with_other)):
        return None
    # Among words, NA may be one: the label of Namibia.
    if lost := [j for j in texts if gaps[:, j].any()]:
        written = _parse(rest, usecols=lost, dtype=str, na_filter=False, **options)
        if written is None:
            return None
        for j in lost:
            body[j] = written[j]
    return body.set_axis(range(rest.lines + 1, rest.lines + 1 + len(body)))


def read_irregular(
    rest: Rest, separator: str, words: set[int] | None, named: int, where: str, hints: Hints
) -> tuple[pd.DataFrame, int]:
    """Return the cells, whatever their shape, and the most in any line."""
    text = rest.text.decode()
    lines = [""] * rest.lines + text.split("\n")
    numbers, width, most = _survey(lines, rest.lines, separator, where, named)
    # Only where no number can have a decimal comma may pandas read the numbers itself.
    comma = r'"[^",\n]*\d,\d' if separator == "," else r"\d,\d"
    as_text = separator == ";" or hints.decimal == "," or re.search(comma, text)
    dtype = object if as_text or words is None else dict.fromkeys({0, *words}, object)
    options = {"names": range(most), "skip_blank_lines": False, "low_memory": False}
    if (body := _parse(rest, sep=separator, dtype=dtype, **options)) is None:
        raise DataError(f"{where} cannot be read as a table. Check its quotes.")
    return body.iloc[: len(numbers), :width].set_axis(numbers[: len(body)]), most


def _survey(
    lines: list[str], start: int, separator: str, where: str, named: int
) -> tuple[list[int], int, int]:
    """Return each record's line, the columns in use and the most cells in a line.

    A line with too many or too few cells is refused, since its values may be in the wrong columns.
    """
    shapes = [
        (number, len(row), extent(row)) for number, row in records(lines, separator, where, start)
    ]
    data = [shape for shape in shapes if shape[2]]
    if not data:
        raise DataError(f"{where} has no rows below its header.")
    usual = Counter(length for _, length, _ in data).most_common(1)[0][0]
    width = max(named, max(filled for _, length, filled in data if length == usual))
    last_full = max((number for number, _, filled in data if filled >= width - 1), default=0)
    for number, length, filled in data:
        line = lines[number - 1]
        # Between spaces, a lone number could belong to any column.
        is_alone = filled == 1 and not (separator == " " and looks_numeric(line))
        is_remark = (is_alone and number > last_full) or line.startswith("#")
        if filled > width or (length < width and not is_remark):
            raise DataError(
                f"line {number} of {where} has {count(length, 'cell')} where the table has "
                f"{width}. Quote any cell that holds {show(separator)}, and write each missing "
                "value as NA."
            )
    numbers, lengths, _ = zip(*shapes, strict=True)
    return list(numbers), width, max(width, *lengths)


def records(
    lines: list[str], separator: str, where: str, start: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the number of its last line."""
    source = (line + "\n" for line in islice(lines, start, None))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=separator != "\t")
    try:
        for row in reader:
            yield start + reader.line_num, row
    except csv.Error as error:
        raise DataError(
            f"{where} cannot be read near line {start + reader.line_num}: {error}. "
            "Check its quotes."
        ) from None


def _parse(rest: Rest, **options: Any) -> pd.DataFrame | None:
    source = io.BytesIO(rest.text)
    source.seek(rest.offset)
    try:
        with warnings.catch_warnings():
            # A column with text in one stretch and numbers in another is read cell by cell later.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            body: pd.DataFrame = pd.read_csv(
                rest.path.absolute() if rest.path else source,
                skiprows=rest.lines if rest.path else 0,
                compression=None,
                header=None,
                keep_default_na=False,
                skipinitialspace=options["sep"] != "\t",
                **options,
            )
    except (ValueError, OSError):
        return None
    return body


def _with(cells: pd.Series, sign: str) -> list[str]:
    found: list[str] = cells[found_in(cells, re.escape(sign))].tolist()
    return found
