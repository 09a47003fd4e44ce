"""Finding the header among the first rows of a file."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rcpca._text import listing
from rcpca.data import spellings
from rcpca.data.files.numbers import looks_numeric
from rcpca.errors import DataError

# How many rows are looked at.
HEAD = 200

Row = Sequence[str]


def extent(row: Row) -> int:
    """Return the number of cells up to the last one that is filled."""
    return next((j + 1 for j in range(len(row) - 1, -1, -1) if row[j].strip()), 0)


def find_top(rows: Sequence[Row], where: str, header: bool | None) -> int:
    """Return the position of the table's first row, below any title.

    Unless `header` is False, that row is the header.
    """
    filled = [i for i, row in enumerate(rows) if extent(row)]
    if not filled:
        raise DataError(f"{where} is empty.")
    later = filled[len(filled) // 2 :]
    extents = Counter(extent(rows[i]) for i in later)
    width = max(extents, key=lambda size: (extents[size], size))
    margin = min(next(j for j, cell in enumerate(rows[i]) if cell.strip()) for i in later)
    # R leaves the first name out, so a header may be one cell short.
    wide = [i for i in filled if extent(rows[i]) >= width - 1]
    while len(wide) > 1 and _is_title(rows[wide[0]], [rows[i] for i in wide[1:6]], margin, width):
        del wide[0]
    top = rows[wide[0]]
    if header is None and not _is_header(top[margin:], [rows[i][margin:] for i in wide[1:6]]):
        raise DataError(
            f"{where} starts with numbers ({listing(top[: extent(top)], 4)}), which could be names "
            "or data. Add a header row, or say which with header=True or False "
            "(--header yes or no)."
        )
    return wide[0]


def _is_title(row: Row, below: Sequence[Row], margin: int, width: int) -> bool:
    if row[0].lstrip().startswith("#") and below[0][0].lstrip().startswith("#"):
        return True
    following = [cell for cell in below[0] if cell.strip()]
    words = [cell for cell in row if cell.strip()]
    if width - margin == 1:
        return (
            len(below) > 1 and not looks_numeric(following[0]) and looks_numeric(below[1][margin])
        )
    # A short row is R's header if data follows it, and a title if a header does.
    is_short = extent(row) < width or len(words) <= (width - margin) / 2
    names_follow = not any(looks_numeric(cell) for cell in following) or _starts_a_header(
        below[0][margin:]
    )
    numbers_later = any(looks_numeric(cell) for later in below[1:] for cell in later)
    a_sentence = len(words) == 1 and extent(row) < width and " " in words[0].strip()
    return is_short and extent(below[0]) >= width and names_follow and (numbers_later or a_sentence)


def _starts_a_header(row: Row) -> bool:
    first = row[0].strip()
    return bool(spellings.ID_HEADER.fullmatch(first) or spellings.LABEL_HEADER.fullmatch(first))


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    """Tell names from data. Names may be numbers, such as wavelengths, if they run in order."""
    cells = [cell.strip() for cell in row[: extent(row)]]
    numeric = [j for j, cell in enumerate(cells) if looks_numeric(cell)]
    if not numeric or not below or _starts_a_header(row) or extent(below[0]) > len(cells):
        return True
    for j, cell in enumerate(cells):
        over_numbers = any(j < len(later) and looks_numeric(later[j]) for later in below)
        if j not in numeric and over_numbers and not spellings.is_missing(cell, True):
            return True
    steps = _steps(cells, numeric)
    even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0) and steps[0] != 0
    below_is_even = np.allclose(_steps(below[0], numeric), steps)
    ordered = len(steps) > 7 and _one_way(steps) and not _one_way(_steps(below[0], numeric))
    return bool((even and not below_is_even) or ordered or cells in (["0"], ["0", "1"]))


def _steps(row: Row, columns: Sequence[int]) -> np.ndarray:
    texts = [row[j].strip().replace(",", ".") if j < len(row) else "" for j in columns]
    return np.diff([float(text) if spellings.NUMBER.fullmatch(text) else np.nan for text in texts])


def _one_way(steps: np.ndarray) -> bool:
    return bool((steps > 0).all() or (steps < 0).all())
