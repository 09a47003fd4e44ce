"""Numbers written as text, with a decimal point or comma and perhaps their thousands apart."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rcpca._text import show
from rcpca.errors import DataError
from rcpca.files import spellings
from rcpca.files.sheet import Sheet, tidy

_SPACES = (
    " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf|infinity"
    return re.compile(rf"[+\N{{MINUS SIGN}}-]?(?:{number})", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(_SPACES + other), decimal: ".", "\N{MINUS SIGN}": "-"})
    for decimal, other in (".,", ",.")
}


def looks_numeric(text: str) -> bool:
    """Whether text is a number under either convention."""
    return any(pattern.fullmatch(text.strip()) for pattern in _NUMBER.values())


def is_word(text: str) -> bool:
    """Whether trimmed text is no number, nor stands for one that is missing or too small."""
    return not (
        spellings.is_missing(text, True)
        or looks_numeric(text)
        or spellings.DRESSED_NUMBER.fullmatch(text)
        or spellings.CENSORED.fullmatch(text)
    )


def read_columns(
    sheet: Sheet, columns: Mapping[int, pd.Series], decimal: str | None
) -> dict[int, pd.Series]:
    """Turn text into numbers and missing values. Any other text stays, for `fit` to judge.

    A column's decimal mark is the one that its cells prove; failing that, the one that the other
    columns prove.
    """
    distinct = {j: pd.factorize(cells) for j, cells in columns.items()}
    proved = {j: proved_marks(values) for j, (_, values) in distinct.items()}
    overall = set(sheet.decimal or ()).union(*proved.values())
    done = {}
    for j, (codes, values) in distinct.items():
        marks = {decimal} if decimal else proved[j] or overall
        if len(marks) != 1:
            marks = {_settle(sheet, j, columns[j], proved[j], overall)}
        mark = next(iter(marks))
        if not decimal and not proved[j]:
            _tell_of_thousands(sheet, j, list(values), "," if mark == "." else ".")
        read = [_read(value, mark) for value in values]
        if any(isinstance(v, float | bool) and not np.isnan(v) for v in read):
            read = [
                np.nan if isinstance(v, str) and spellings.is_missing(v, True) else v for v in read
            ]
        kind = float if all(isinstance(value, float) for value in read) else object
        done[j] = pd.Series(np.array([*read, np.nan], dtype=kind)[codes], columns[j].index)
    if not decimal and "," in overall:
        sheet.notes.append("numbers have decimal commas")
    return done


def _tell_of_thousands(sheet: Sheet, j: int, values: list[object], sign: str) -> None:
    """Say so where only the other columns show that a sign sets thousands apart."""
    numbers = [value for value in values if isinstance(value, str) and looks_numeric(value)]
    if marked := [number for number in numbers if sign in number]:
        text = f"column {show(sheet.header[j])}, {show(marked[0])} was read as thousands"
        if len(marked) < len(numbers):
            sheet.notes.append(f"in {text}")
        else:
            sheet.warnings.append(f"In {sheet.where}, {text}. If it has decimals, rewrite them.")


def proved_marks(values: Iterable[object]) -> set[str]:
    """Return the decimal marks of the numbers that can be read only one way."""
    texts = [v.strip() for v in values if isinstance(v, str) and ("," in v or "." in v)]
    return {
        mark
        for mark, other in (".,", ",.")
        if any(
            mark in t and _NUMBER[mark].fullmatch(t) and not _NUMBER[other].fullmatch(t)
            for t in texts
        )
        or any(t.count(other) > 1 and _NUMBER[mark].fullmatch(t) for t in texts)
    }


def _settle(sheet: Sheet, j: int, cells: pd.Series, own: set[str], overall: set[str]) -> str:
    """Choose the mark of a column that proves both or neither, or say that it cannot be done."""
    usual = "," if sheet.separator == ";" else "."
    for line, cell in cells.items():
        if not isinstance(cell, str) or not looks_numeric(cell):
            continue
        # With no proof, the mark that goes with the separator is believed, and the other is not.
        suspects = ".," if own or overall else "." if usual == "," else ","
        if any(mark in cell for mark in suspects):
            fault = "mixes decimal points and commas" if own else "could have decimals or thousands"
            raise DataError(
                f"column {show(sheet.header[j])} of {sheet.where} {fault}: line {line} has "
                f"{show(cell)}. Write its numbers one way, or give the decimal mark (--decimal)."
            )
    return usual


def _read(value: object, mark: str) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, str):
        return value
    text = tidy(value)
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_PLAIN[mark]))
    if spellings.is_missing(text, False):
        return np.nan
    return spellings.BOOLEANS.get(text.casefold(), text)
