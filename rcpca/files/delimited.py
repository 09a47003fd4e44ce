"""Text files with a separator between the cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from rcpca._text import count, show
from rcpca.errors import DataError
from rcpca.files.decoding import decode
from rcpca.files.layout import HEAD, extent, find_top, title_note
from rcpca.files.numbers import looks_numeric
from rcpca.files.sheet import Hints, Sheet

_SEPARATORS = ("\t", ";", ",", "|", " ")


def read_delimited(raw: bytes, where: str, hints: Hints) -> Sheet:
    """Return the table in a text file."""
    text, note = decode(raw, where, hints.encoding)
    lines = re.sub(r"\r+\n?", "\n", text).split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])  # Excel's way to name the separator
    if declared:
        lines[0] = ""
    lines[: hints.skip] = [""] * len(lines[: hints.skip])
    separator = hints.sep or (declared[1] if declared else _sniff(lines))
    if separator == " ":
        lines = [line.strip() for line in lines]
    head = list(islice(_records(lines, separator, where), HEAD))
    top = find_top([row for _, row in head], where, hints.header)
    first = top if hints.header is False else top + 1
    start = head[first - 1][0] if first else 0
    header = [] if hints.header is False else [cell.strip() for cell in head[top][1]]
    numbers, width, most = _survey(lines, start, separator, where, extent(header))
    # Only where no number can have a decimal comma may pandas read the numbers itself.
    body_text = "\n".join(lines[start:])
    comma = r'"[^",\n]*\d,\d' if separator == "," else r"\d,\d"
    as_text = separator == ";" or hints.decimal == "," or re.search(comma, body_text)
    words = {j for _, row in head[first:] for j, c in enumerate(row) if re.match(r"\s*0\d", c)}
    if any(hints.variables.values()):  # a category such as 1.10 must stay as it is written
        words = set(range(most))
    try:
        body = pd.read_csv(
            io.StringIO(body_text),
            sep=separator,
            header=None,
            names=range(most),
            dtype=object if as_text else dict.fromkeys({0, *words}, object),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
            low_memory=False,
        )
    except ValueError as error:
        raise DataError(f"{where} cannot be read as a table: {error}. Check its quotes.") from None
    body = body.iloc[: len(numbers), :width].set_axis(numbers[: len(body)])
    if hints.header is False:
        header = [f"V{j}" for j in range(1, width + 1)]
    elif extent(header) == width - 1 and len(header) < most:
        _check_not_one_column(body, separator, where, hints)
        header = ["", *header]  # R leaves out the name of the row labels
    header = (header + [""] * width)[:width]
    notes = ([note] if note else []) + title_note([row for _, row in head[:top]])
    return Sheet(where, header, body, separator, notes)


def _records(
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


def _sniff(lines: list[str]) -> str:
    """Choose the separator that cuts the lines most evenly, and into numbers."""
    sample = [line.strip(" ") for line in islice(filter(str.strip, lines), 60)]

    def merit(separator: str) -> float:
        try:
            rows = [row for _, row in _records(sample, separator, "")]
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
    return best if merit(best) else " " if merit(" ") > 1.1 else ","


def _survey(
    lines: list[str], start: int, separator: str, where: str, named: int
) -> tuple[list[int], int, int]:
    """Return each record's line, the columns in use and the most cells in a line.

    A line with too many or too few cells is refused, since its values may be in the wrong columns.
    """
    shapes = [
        (number, len(row), extent(row)) for number, row in _records(lines, separator, where, start)
    ]
    data = [shape for shape in shapes if shape[2]]
    if not data:
        raise DataError(f"{where} has no rows below its header.")
    usual = Counter(length for _, length, _ in data).most_common(1)[0][0]
    width = max(named, max(filled for _, length, filled in data if length == usual))
    last_full = max((number for number, _, filled in data if filled >= width - 1), default=0)
    for number, length, filled in data:
        is_remark = (filled == 1 and number > last_full) or lines[number - 1].startswith("#")
        if (filled > width or length < width) and not (is_remark and length < width):
            raise DataError(
                f"line {number} of {where} has {count(length, 'cell')} where the table has "
                f"{width}. Quote any cell that holds {show(separator)}, and write each missing "
                "value as NA."
            )
    return (
        [number for number, _, _ in shapes],
        width,
        max(width, *(length for _, length, _ in shapes)),
    )


def _check_not_one_column(body: pd.DataFrame, separator: str, where: str, hints: Hints) -> None:
    if separator != "," or hints.sep or body.shape[1] != 2:
        return
    rows = body[body[0].fillna("") != ""]
    numbered = rows[0].tolist() == [str(k) for k in range(1, len(rows) + 1)]
    if not numbered and all(re.fullmatch(r"-?\d+,\d*", f"{a},{b}") for a, b in rows.to_numpy()):
        raise DataError(
            f"{where} could be one column with decimal commas, or labels and whole numbers. "
            "Give the separator: sep=';' (--sep ';') for the first, or ',' for the second."
        )
