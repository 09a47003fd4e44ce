"""Finding the header among the first rows of a file."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rcpca._text import listing
from rcpca.errors import DataError
from rcpca.files import spellings
from rcpca.files.numbers import looks_numeric
from rcpca.files.sheet import Row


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
    width = max(extents, key=lambda length: (extents[length], length))
    margin = min(next(j for j, cell in enumerate(rows[i]) if cell.strip()) for i in later)
    # R leaves the first name out, so a header may be one cell short.
    wide = [i for i in filled if extent(rows[i]) >= width - 1]
    wide = wide[_titles([rows[i][margin:] for i in wide], width - margin) :]
    top = rows[wide[0]]
    if header is None and not _is_header(top[margin:], [rows[i][margin:] for i in wide[1:6]]):
        raise DataError(
            f"{where} starts with numbers ({listing(top[: extent(top)], 4)}), which could be names "
            "or data. Add a header row, or say which with header=True or False "
            "(--header yes or no; put --for FILE before it if the files differ)."
        )
    return wide[0]


def _titles(rows: Sequence[Row], width: int) -> int:
    """Count the rows that are nearly as wide as the table, and yet stand above its header.

    The first is the header unless a better one follows it, before any row of data.
    """
    for k, row in enumerate(rows[:20]):
        cells = [cell.strip() for cell in row[: extent(row)]]
        is_full = len(cells) >= width and all(cells[1:])
        numbers_later = any(looks_numeric(cell) for later in rows[k + 1 : k + 6] for cell in later)
        is_data = any(looks_numeric(c) or spellings.is_missing(c, False) for c in cells if c)
        starts_well = bool(cells) and _starts_a_header(cells)
        sentences = k > 0 and all(" " in above[0].strip() for above in rows[:k])
        if width == 1:
            if k + 1 == len(rows) or looks_numeric(rows[k + 1][0]):
                return k if numbers_later else 0
        elif not starts_well and " " in row[0].strip() and _is_id_header(rows[k + 1 : k + 2]):
            continue  # a sentence with commas can be as wide as the table
        elif is_full and (starts_well or not is_data) and (numbers_later or sentences):
            return k
        elif is_full:
            break
    return 0


def _is_id_header(rows: Sequence[Row]) -> bool:
    return any(
        row[0].strip() and _starts_a_header(row) and not any(map(looks_numeric, row))
        for row in rows
    )


def _starts_a_header(row: Row) -> bool:
    first = row[0].strip()
    return bool(spellings.ID_HEADER.fullmatch(first) or spellings.LABEL_HEADER.fullmatch(first))


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    """Tell names from data. Names may be numbers, such as wavelengths, if they run in order."""
    cells = [cell.strip() for cell in row[: extent(row)]]
    if not below or _starts_a_header(row) or extent(below[0]) > len(cells):
        return True
    if not (numeric := [j for j, cell in enumerate(cells) if looks_numeric(cell)]):
        return True
    for j, cell in enumerate(cells):
        over_numbers = any(j < len(later) and looks_numeric(later[j]) for later in below)
        if j not in numeric and over_numbers and not spellings.is_missing(cell, True):
            return True
    steps = steps_of(cells, numeric)
    even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-3, atol=0) and steps[0] != 0
    below_is_even = np.allclose(steps_of(below[0], numeric), steps)
    ordered = (
        len(steps) > 7 and runs_one_way(steps) and not runs_one_way(steps_of(below[0], numeric))
    )
    return bool((even and not below_is_even) or ordered or cells in (["0"], ["0", "1"]))


def steps_of(row: Row, columns: Sequence[int]) -> np.ndarray:
    """Return the differences between a row's numbers."""
    return np.diff(numbers_of(row, columns))


def numbers_of(row: Row, columns: Sequence[int]) -> np.ndarray:
    """Return a row's cells as numbers, with NaN for any that is not plainly one."""
    texts = [row[j].strip().replace(",", ".") if j < len(row) else "" for j in columns]
    return np.array([float(text) if spellings.NUMBER.fullmatch(text) else np.nan for text in texts])


def runs_one_way(steps: np.ndarray) -> bool:
    """Whether the steps all rise or all fall."""
    return bool((steps > 0).all() or (steps < 0).all())
