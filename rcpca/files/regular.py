"""The body of a regular text file, which pandas can read as it is."""

import io
from collections.abc import Iterable
from typing import Any

import pandas as pd

from rcpca.files.hints import Hints
from rcpca.files.numbers import looks_numeric
from rcpca.files.sheet import text_columns

# The spellings that large files use. Any other makes its column text, which is read cell by cell.
_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL"]


def read_regular(
    text: str, separator: str, proved: str | None, words: set[int], hints: Hints
) -> pd.DataFrame | None:
    """Return the cells, with the columns `words` as text, or None if anything needs a closer look.

    Regular means that each line is a row of data, that all have the same number of cells, and that
    there is one decimal mark: the one given, or `proved` by the first rows, or else the usual one.
    """
    decimal = hints.decimal or proved or ("," if separator == ";" else ".")
    raw = text.rstrip("\n").encode(errors="surrogatepass")
    body = _parse(raw, separator, decimal=decimal, dtype=dict.fromkeys(words, object))
    if body is None or len(body) != raw.count(b"\n") + 1:
        return None
    gaps = body.isna().to_numpy()
    if (gaps.shape[1] - gaps.sum(axis=1) < 2).any():  # an empty row, or a remark
        return None
    texts = text_columns(body)
    if gaps[:, -1].any():  # pandas pads a line that is too short
        quoted = sum(_occurrences(body[j], separator) for j in texts) if b'"' in raw else 0
        between = raw.count(separator.encode()) - quoted
        if decimal == separator or between != len(body) * (body.shape[1] - 1):
            return None
    other = "." if decimal == "," else ","
    if not hints.decimal and any(_has_mark(body[j].tolist(), other) for j in texts):
        return None
    # Among words, NA may be one: the label of Namibia.
    if lost := [j for j in texts if gaps[:, j].any()]:
        written = _parse(raw, separator, usecols=lost, dtype=object, na_filter=False)
        if written is None:
            return None
        for j in lost:
            body[j] = written[j]
    return body


def _parse(raw: bytes, separator: str, **options: Any) -> pd.DataFrame | None:
    try:
        body: pd.DataFrame = pd.read_csv(
            io.BytesIO(raw),
            sep=separator,
            header=None,
            keep_default_na=False,
            na_values=_MISSING,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
            low_memory=False,
            **options,
        )
    except ValueError:
        return None
    return body


def _occurrences(cells: pd.Series, sign: str) -> int:
    return sum(cell.count(sign) for cell in cells.tolist() if isinstance(cell, str))


def _has_mark(cells: Iterable[object], mark: str) -> bool:
    return any(isinstance(cell, str) and mark in cell and looks_numeric(cell) for cell in cells)
