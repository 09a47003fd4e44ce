"""Finding the column that labels the rows."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from rcpca._text import did_you_mean, listing, show
from rcpca.errors import DataError
from rcpca.files import spellings
from rcpca.files.numbers import looks_numeric
from rcpca.files.sheet import Sheet, tidy

# pandas writes no name over its index, and "Unnamed: 0" once such a file has been read and saved.
UNNAMED = ("", "Unnamed: 0")


def find_labels(
    sheet: Sheet, columns: Mapping[int, pd.Series], ids: tuple[str, ...] | None
) -> int | None:
    """Return the position of the labels: the column asked for, else the likeliest, else None."""
    names = {j: sheet.header[j] for j in columns}
    if ids is not None:
        found = [j for wanted in ids for j, name in names.items() if name == wanted]
        if ids and not found:
            raise DataError(
                f"{sheet.where} has no column {listing(ids)} for the row labels"
                f"{did_you_mean(ids[0], names.values())}"
            )
        return found[0] if found else None
    return next(_candidates(names, columns), None)


def _candidates(names: dict[int, str], columns: Mapping[int, pd.Series]) -> Iterator[int]:
    """Yield the columns that could be the labels, the likeliest first."""
    first, *others = columns
    unnamed = names[first] in UNNAMED
    if not unnamed and _is_words(columns[first]):
        yield first
    if others and is_counter(columns[first]) and _is_words(columns[others[0]]):
        yield others[0]
    for j, name in names.items():
        called_id = name not in UNNAMED and spellings.ID_HEADER.fullmatch(name)
        if called_id and _can_label(columns[j], repeats=j == first):
            yield j
    if unnamed and not is_counter(columns[first]) and _can_label(columns[first], repeats=True):
        yield first
    for j, name in names.items():
        if spellings.LABEL_HEADER.fullmatch(name) and _is_words(columns[j]):
            yield j
    called_label = spellings.LABEL_HEADER.fullmatch(names[first])
    if others and (is_counter(columns[first]) or (called_label and _can_label(columns[first]))):
        yield first
    yield from (j for j, cells in columns.items() if _is_words(cells))


def as_index(sheet: Sheet, j: int, cells: pd.Series) -> pd.Index:
    """Return the labels: whole numbers if all are written as such, and otherwise text."""
    texts = _texts(cells)
    if "" in texts:
        raise DataError(
            f"line {cells.index[texts.index('')]} of {sheet.where} has no row label in column "
            f"{show(sheet.header[j])}. Fill it in, or remove the line if it holds units or totals; "
            "--id takes another column."
        )
    name = sheet.header[j] or None
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts):
        return pd.Index(np.array(texts, dtype=np.int64), name=name)
    return pd.Index(texts, name=name)


def is_counter(cells: pd.Series) -> bool:
    """Whether the cells are consecutive whole numbers: in order, or too many for chance."""
    texts = _texts(cells)
    if not all(text.isdecimal() and len(text) < 19 for text in texts):
        return False
    numbers = [int(text) for text in texts]
    run = list(range(min(numbers), min(numbers) + len(numbers)))
    return numbers == run or (len(run) >= 8 and sorted(numbers) == run)


def is_whole(cells: pd.Series) -> bool:
    """Whether the cells are all whole numbers."""
    return all(text.isdecimal() for text in _texts(cells))


def _can_label(cells: pd.Series, repeats: bool = False) -> bool:
    texts = _texts(cells)
    measured = all(map(looks_numeric, texts)) and not is_whole(cells)
    return not measured and (repeats or len(set(texts)) == len(texts))


def _is_words(cells: pd.Series) -> bool:
    """Whether all the cells differ, and are names rather than measurements with a few faults."""
    if cells.dtype.kind != "O":
        return False
    texts = _texts(cells)
    if len(set(texts)) < len(texts):
        return False
    padded = any(re.fullmatch(r"0\d+", text) for text in texts) and all(map(str.isdecimal, texts))
    quantities = sum(
        bool(looks_numeric(text) or spellings.DRESSED_NUMBER.fullmatch(text))
        and not spellings.DATE.fullmatch(text)
        for text in texts
    )
    return padded or quantities < len(texts) / 2


def _texts(cells: pd.Series) -> list[str]:
    texts = [_text(cell) for cell in cells.tolist()]
    if all(re.fullmatch(r"\d+[.,]00?", text) for text in texts):  # whole numbers, saved as floats
        return [re.sub(r"[.,]0+", "", text) for text in texts]
    return texts


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else str(int(cell)) if cell.is_integer() else str(cell)
    return tidy(str(cell)).removesuffix(" 00:00:00")
