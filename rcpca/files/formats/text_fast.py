"""The body of a regular text file, which pandas can read as it is."""

import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca.files.hints import Hints
from rcpca.files.sheet import found_in, text_columns
from rcpca.files.spellings import looks_numeric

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
    options = {"sep": separator, "low_memory": len(characters) < _LONG_LINE * lines}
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
    return body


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
                na_values=_MISSING,
                skipinitialspace=options["sep"] != "\t",
                **options,
            )
    except (ValueError, OSError):
        return None
    return body


def _with(cells: pd.Series, sign: str) -> list[str]:
    found: list[str] = cells[found_in(cells, re.escape(sign))].tolist()
    return found
