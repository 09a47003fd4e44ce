"""The cells of a sheet as numbers, booleans, categories, labels and missing values."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rcpca._text import show
from rcpca.data import spellings
from rcpca.data.spellings import looks_numeric, number_in, proved_marks, tidy
from rcpca.errors import DataError
from rcpca.io.hints import Hints
from rcpca.io.sheet import Sheet, positions, text_columns


def read_values(sheet: Sheet, body: pd.DataFrame, hints: Hints, unwanted: set[str]) -> pd.DataFrame:
    """Read the cells. One that spells a known category is that, though it looks like NA or 1."""
    if sheet.typed:
        return body
    places = positions(body)
    values, variables, known = {}, {}, {}
    for j in (places[k] for k in text_columns(body)):
        name, cells = sheet.header[j], body[j]
        if name in hints.keys:
            values[j] = pd.Series(index_of(texts_of(cells), None), body.index)
        elif name in unwanted:
            with contextlib.suppress(DataError):  # it may have been excluded for its odd numbers
                values |= read_columns(replace(sheet, notes=[], warnings=[]), {j: cells}, None)
        elif categories := hints.variables.get(name):
            known[j] = _as_categories(cells, categories)
            variables[j] = cells.where(known[j].isna())
        else:
            variables[j] = cells
    values |= read_columns(sheet, variables, hints.decimal)
    values |= {j: found.where(found.notna(), values[j]) for j, found in known.items()}
    if not values:
        return body
    read = pd.DataFrame({j: cells.to_numpy() for j, cells in values.items()}, body.index)
    return pd.concat([body.drop(columns=list(values)), read], axis=1)[places]


def _as_categories(cells: pd.Series, categories: Sequence[object]) -> pd.Series:
    """Return the category that each cell spells, exactly or once it is tidied; or else None."""
    exact = {str(category): category for category in categories}
    tidied = {tidy(text): category for text, category in exact.items()}
    found = [exact.get(str(cell), tidied.get(tidy(str(cell)))) for cell in cells]
    return pd.Series(found, cells.index, dtype=object)


def read_columns(
    sheet: Sheet, columns: Mapping[int, pd.Series], decimal: str | None
) -> dict[int, pd.Series]:
    """Turn text into numbers and missing values. Any other text stays, for `fit` to judge."""
    distinct = {j: pd.factorize(cells) for j, cells in columns.items()}
    proved = {j: proved_marks(values) for j, (_, values) in distinct.items()}
    overall = set(sheet.decimal or ()).union(*proved.values())
    done = {}
    for j, (codes, values) in distinct.items():
        mark = decimal or _decimal_mark(sheet, j, columns[j], proved[j], overall)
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


def read_descriptions(cells: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Read text that stands beside a sheet's table. Numbers in doubt stay text."""
    columns = {j: column for j, (_, column) in enumerate(cells.items())}
    with contextlib.suppress(DataError):
        columns = read_columns(
            Sheet(sheet.where, list(cells.columns), cells), columns, sheet.decimal
        )
    return pd.DataFrame(columns, cells.index).set_axis(cells.columns, axis=1)


def _tell_of_thousands(sheet: Sheet, j: int, values: list[object], sign: str) -> None:
    """Say so where only the other columns show that a sign sets thousands apart."""
    numbers = [value for value in values if isinstance(value, str) and looks_numeric(value)]
    if marked := [number for number in numbers if sign in number]:
        text = f"column {show(sheet.header[j])}, {show(marked[0])} was read as thousands"
        if len(marked) < len(numbers):
            sheet.notes.append(f"in {text}")
        else:
            sheet.warnings.append(f"In {sheet.where}, {text}. If it has decimals, rewrite them.")


def _decimal_mark(sheet: Sheet, j: int, cells: pd.Series, own: set[str], overall: set[str]) -> str:
    """Return the mark that a column proves, or else the others; or say that it cannot be told."""
    proved = own or overall
    if len(proved) == 1:
        return next(iter(proved))
    usual, unusual = (",", ".") if sheet.separator == ";" else (".", ",")
    # With no proof, the mark that goes with the separator is believed, and the other is not.
    suspects = ".," if proved else unusual
    for line, cell in cells.items():
        if not isinstance(cell, str) or not looks_numeric(cell):
            continue
        if any(mark in cell for mark in suspects):
            fault = "mixes decimal points and commas" if own else "could have decimals or thousands"
            raise DataError(
                f"column {show(sheet.header[j])} of {sheet.where} {fault}: line {line} has "
                f"{show(cell)}. Write its numbers one way."
            )
    return usual


def _read(value: object, mark: str) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if not isinstance(value, str):
        return value
    text = tidy(value)
    number = number_in(text, mark)
    if number is not None:
        return number
    if spellings.is_missing(text, False):
        return np.nan
    return spellings.BOOLEANS.get(text.casefold(), text)


def with_booleans(frame: pd.DataFrame) -> pd.DataFrame:
    """Give True and False the type bool, or "boolean" with gaps. Among numbers they are 1 and 0."""
    places = np.flatnonzero((frame.dtypes == np.dtype(object)).to_numpy()).tolist()
    if not places:
        return frame
    others = np.delete(np.arange(frame.shape[1]), places)
    parts = [_typed(cells).to_frame() for _, cells in frame.iloc[:, places].items()]
    parts.append(frame.iloc[:, others])
    typed = pd.concat(parts, axis=1).iloc[:, np.argsort([*places, *others])]
    return typed.set_axis(frame.columns, axis=1)


def _typed(cells: pd.Series) -> pd.Series:
    if cells.isna().all():  # as an empty column of a text file
        return pd.Series(np.nan, cells.index)
    kind = infer_dtype(cells)
    if kind == "boolean":
        return cells.astype("boolean") if cells.hasnans else cells.astype(bool)
    if kind.startswith("mixed"):
        return cells.map(lambda cell: float(cell) if isinstance(cell, bool) else cell)
    return cells


def share_of_numbers(cells: pd.Series) -> float:
    """Return how much of what a column of text holds is numbers; NaN if it holds nothing."""
    return float(pd.to_numeric(cells.dropna().astype(object), errors="coerce").notna().mean())


def index_of(texts: list[str], name: str | None) -> pd.Index:
    """Return whole numbers if all the labels are written as such, and otherwise text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts):
        return pd.Index(np.array(texts, dtype=np.int64), name=name)
    return pd.Index(texts, name=name)


def texts_of(cells: pd.Series) -> list[str]:
    """Return the cells as labels are written."""
    texts = [_text(cell) for cell in cells.tolist()]
    if all(re.fullmatch(r"\d+[.,]00?", text) for text in texts):  # whole numbers, saved as floats
        return [re.sub(r"[.,]0+", "", text) for text in texts]
    return texts


def as_text(labels: Iterable[object]) -> pd.Index:
    """Write labels alike, be they numbers or text. R names the number 100000 "1e+05"."""
    texts = [_text(label) for label in labels]
    whole = [f"{float(t):.0f}" if re.fullmatch(r"\de\+\d\d", t) else t for t in texts]
    return pd.Index(whole, dtype=object)


def _text(cell: object) -> str:
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell)
    return tidy(str(cell)).removesuffix(" 00:00:00")
