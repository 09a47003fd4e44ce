"""Finding the columns of a text file whose spelling pandas must not change.

pandas reads numbers much faster than text, but it reads both 7 and 007 as 7.
"""

import re

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rcpca.data import spellings
from rcpca.data.spellings import is_word
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Row

# Small enough to stay in the processor's cache.
_CHUNK_BYTES = 2**17


def find_verbatim_columns(
    rows: list[list[str]], header: Row, lines: list[str], options: ReadOptions
) -> set[int] | None:
    """Return the columns that pandas must leave as text, or None if it must leave them all.

    As a number, a label or category such as 1.10 or 007 would lose its spelling. `rows` and `lines`
    are the body's part of the preview.
    """
    if any(options.known_variables.values()):
        return None
    label_names = options.id_columns or tuple(filter(None, options.index_names))
    key_names = options.key_columns + label_names
    columns = {j for j, name in enumerate(header) if name in key_names}
    is_header_short = bool(rows) and len(header) < len(rows[0])  # as R writes it
    if is_header_short:
        columns |= {j + 1 for j in columns}

    # Labels in the first column survive parsing if they are all integers or all words.
    first_name = "" if is_header_short or not header else header[0]
    if spellings.is_possible_label_header(first_name):
        labels = [row[0].strip() for row in rows if row]
        are_integers = all(re.fullmatch(r"\d{1,15}", label) for label in labels)
        are_words = all(
            is_word(label) and label.lower() not in spellings.BOOLEANS for label in labels
        )
        if not are_integers and not are_words:
            columns.add(0)

    # A search of whole lines for leading zeros usually saves looking at each cell.
    if any(re.search(r"0\d(?<![\w.+-]..)", line) for line in lines):
        has_leading_zero = re.compile(r"\s*0\d").match
        for row in rows:
            columns.update(j for j, cell in enumerate(row) if has_leading_zero(cell))
    return columns


def find_late_codes(
    text: bytes, preview_size: int, separator: str, header: Row, rows: list[list[str]]
) -> set[int]:
    """Return the columns of possible labels that have a code such as 007 only below the preview.

    They have integers in the preview, and are the first column, the one after a column of row
    numbers, or one with a header such as "ID". `rows` are the body's part of the preview, which
    ends at byte `preview_size`.
    """
    if not rows or preview_size >= len(text):
        return set()

    def has_integers(j: int) -> bool:
        cells = (row[j].strip() for row in rows if j < len(row))
        return all(re.fullmatch(r"-?\d*", cell) for cell in cells)

    n_unnamed = int(len(header) < len(rows[0]))  # R omits the first name
    candidates = {0, 1} if has_integers(0) else set()
    for j, name in enumerate(header, n_unnamed):
        if name and spellings.is_possible_label_header(name):
            candidates.add(j)

    candidates = set(filter(has_integers, candidates))
    start = preview_size - 1  # the last line end of the preview
    if not candidates or not _may_have_leading_zero(text, start, separator):
        return set()
    mark = re.escape(separator)
    earlier_cell = rf' *+(?:"[^"]*+")*+[^{mark}\n]*+{mark}'
    columns = set()
    for j in candidates:
        pattern = rf'\n(?:{earlier_cell}){{{j}}}[ "]*+0\d'
        if re.compile(pattern.encode()).search(text, start):
            columns.add(j)
    return columns


def _may_have_leading_zero(text: bytes, start: int, separator: str) -> bool:
    """Return False if no cell starts with 0 and a digit. It is much faster than a pattern."""
    characters = np.frombuffer(text, np.uint8)
    for k in range(start, len(text), _CHUNK_BYTES):
        chunk = characters[k : k + _CHUNK_BYTES + 2]
        before = chunk[:-2]
        after = chunk[2:]
        # In ASCII, line ends, tabs and spaces come before the quote.
        starts_cell = (before <= ord('"')) | (before == separator.encode()[-1])
        is_padded = (chunk[1:-1] == ord("0")) & (after >= ord("0")) & (after <= ord("9"))
        if (starts_cell & is_padded).any():
            return True
    return False


def has_numeric_chunk(cells: pd.Series) -> bool:
    """Return True if pandas, reading in chunks, made numbers of a later part of a text column."""
    return isinstance(cells.iloc[0], str) and infer_dtype(cells) != "string"
