"""Converting the cells of a sheet to numbers, booleans, categories, missing values and labels."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from rcpca._text import quote_label
from rcpca.data import spellings
from rcpca.data.spellings import infer_decimal_marks, looks_numeric, normalize_text, parse_number
from rcpca.errors import DataError
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet, find_text_columns, get_column_numbers


def parse_values(
    sheet: Sheet, body: pd.DataFrame, options: ReadOptions, excluded_columns: set[str]
) -> pd.DataFrame:
    """Parse the text columns of a sheet's body.

    A cell that spells a known category of its variable becomes that category, even if it looks like
    a missing value or a number. The excluded columns are parsed without notes, warnings or errors.
    The sheet keeps the decimal mark of its variables, for any metadata that is parsed later.
    """
    if sheet.is_typed:
        return body
    sheet_columns = get_column_numbers(body)
    parsed = {}
    unparsed = {}
    excluded = {}
    matched_categories = {}
    for position in find_text_columns(body):
        j = sheet_columns[position]
        name = sheet.header[j]
        cells = body[j]
        if name in options.key_columns:
            parsed[j] = pd.Series(make_index(format_label_column(cells), None), body.index)
        elif name in excluded_columns:
            excluded[j] = cells
        elif options.known_variables.get(name):
            matched_categories[j] = _match_categories(cells, options.known_variables[name])
            unparsed[j] = cells.where(matched_categories[j].isna())
        else:
            unparsed[j] = cells
    parsed |= _parse_columns(sheet, unparsed, options.decimal)
    for j, cells in excluded.items():
        parsed[j] = _parse_metadata_column(cells, sheet)
    for j, matched in matched_categories.items():
        parsed[j] = matched.where(matched.notna(), parsed[j])
    if not parsed:
        return body
    frame = pd.DataFrame({j: cells.to_numpy() for j, cells in parsed.items()}, body.index)
    return pd.concat([body.drop(columns=list(parsed)), frame], axis=1)[sheet_columns]


def parse_metadata(cells: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Parse metadata from outside a sheet's body."""
    columns = {j: _parse_metadata_column(cells.iloc[:, j], sheet) for j in range(cells.shape[1])}
    return pd.DataFrame(columns, cells.index).set_axis(cells.columns, axis=1)


def _parse_metadata_column(cells: pd.Series, sheet: Sheet) -> pd.Series:
    """Parse a column that is no variable, without notes or warnings.

    A number such as 1.200 is read with the sheet's decimal mark, unless the column's other numbers
    imply the other mark. If neither settles it, the column stays text.
    """
    silent_sheet = replace(sheet, header=[""], notes=[], warnings=[])
    try:
        return _parse_columns(silent_sheet, {0: cells}, None)[0]
    except DataError:
        return cells


def _match_categories(cells: pd.Series, categories: Sequence[object]) -> pd.Series:
    """Return the category that each cell spells, exactly or after normalisation; or else None."""
    exact = {str(category): category for category in categories}
    normalized = {normalize_text(text): category for text, category in exact.items()}
    matched = [exact.get(str(cell), normalized.get(normalize_text(str(cell)))) for cell in cells]
    return pd.Series(matched, cells.index, dtype=object)


def _parse_columns(
    sheet: Sheet, columns: Mapping[int, pd.Series], decimal: str | None
) -> dict[int, pd.Series]:
    """Parse columns of text, given by their numbers in the sheet.

    If `decimal` is None, the decimal mark is inferred for each column. Text that is no number,
    boolean or missing value stays text, for `fit` to encode or refuse. A mark that is given, or
    that all the numbers agree on, is recorded in the sheet.
    """
    # Each distinct value is parsed once.
    factorized = {j: pd.factorize(cells) for j, cells in columns.items()}
    column_marks = {j: infer_decimal_marks(uniques) for j, (_, uniques) in factorized.items()}
    sheet_marks = set(sheet.decimal or ()).union(*column_marks.values())
    parsed = {}
    for j, (codes, uniques) in factorized.items():
        mark = decimal or _choose_decimal_mark(sheet, j, columns[j], column_marks[j], sheet_marks)
        if not decimal and not column_marks[j]:
            _report_thousands(sheet, j, list(uniques), spellings.THOUSANDS_MARK[mark])
        values = [_parse_cell(cell, mark) for cell in uniques]
        is_numeric = any(isinstance(v, float | bool) and not np.isnan(v) for v in values)
        if is_numeric:
            for k, value in enumerate(values):
                if isinstance(value, str) and spellings.is_missing(value, numeric_column=True):
                    values[k] = np.nan
        dtype = float if all(isinstance(value, float) for value in values) else object
        # The code of a missing cell is -1, which selects the appended NaN.
        parsed[j] = pd.Series(np.array([*values, np.nan], dtype=dtype)[codes], columns[j].index)
    if not decimal and "," in sheet_marks:
        sheet.notes.append("numbers have decimal commas")
    if decimal:
        sheet.decimal = decimal
    elif len(sheet_marks) == 1:
        sheet.decimal = sheet_marks.pop()
    return parsed


def _choose_decimal_mark(
    sheet: Sheet, j: int, cells: pd.Series, column_marks: set[str], sheet_marks: set[str]
) -> str:
    """Return the decimal mark that column j implies, or else the one that its sheet implies.

    Raise a DataError if neither implies a single mark, and the choice would change a number.
    """
    implied = column_marks or sheet_marks
    if len(implied) == 1:
        return next(iter(implied))
    default = "," if sheet.separator == ";" else "."
    # If no number implies a mark, the one that is usual with the separator is accepted as decimal.
    ambiguous_marks = ".," if implied else spellings.THOUSANDS_MARK[default]
    problem = (
        "mixes decimal points and commas" if column_marks else "could have decimals or thousands"
    )
    for line, cell in cells.items():
        if not isinstance(cell, str) or not looks_numeric(cell):
            continue
        if any(mark in cell for mark in ambiguous_marks):
            raise DataError(
                f"column {quote_label(sheet.header[j])} of {sheet.origin} {problem}: line {line} "
                f"has {quote_label(cell)}. Write all its numbers in one format."
            )
    return default


def _report_thousands(sheet: Sheet, j: int, cells: list[object], thousands: str) -> None:
    """Report that a mark in column j was read as a thousands separator because of other columns.

    It is a warning if every number in the column has the mark, and otherwise a note.
    """
    numbers = [cell for cell in cells if isinstance(cell, str) and looks_numeric(cell)]
    marked = [number for number in numbers if thousands in number]
    if not marked:
        return
    message = (
        f"column {quote_label(sheet.header[j])}, {quote_label(marked[0])} was read as thousands"
    )
    if len(marked) < len(numbers):
        sheet.notes.append(f"in {message}")
    else:
        sheet.warnings.append(f"In {sheet.origin}, {message}. If it has decimals, rewrite them.")


def _parse_cell(cell: object, decimal: str) -> object:
    """Return a cell as a float, NaN, a boolean or normalised text. Other types pass through."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    if not isinstance(cell, str):
        return cell
    text = normalize_text(cell)
    number = parse_number(text, decimal)
    if number is not None:
        return number
    if spellings.is_missing(text, numeric_column=False):
        return np.nan
    return spellings.BOOLEANS.get(text.casefold(), text)


def convert_booleans(frame: pd.DataFrame) -> pd.DataFrame:
    """Give the object columns of True and False the dtype bool, or "boolean" if values are missing.

    In a column of mixed types, True and False become 1.0 and 0.0.
    """
    object_columns = np.flatnonzero((frame.dtypes == np.dtype(object)).to_numpy()).tolist()
    if not object_columns:
        return frame
    other_columns = np.delete(np.arange(frame.shape[1]), object_columns)
    parts = [
        _convert_object_column(cells).to_frame()
        for _, cells in frame.iloc[:, object_columns].items()
    ]
    parts.append(frame.iloc[:, other_columns])
    original_order = np.argsort([*object_columns, *other_columns])
    return pd.concat(parts, axis=1).iloc[:, original_order].set_axis(frame.columns, axis=1)


def _convert_object_column(cells: pd.Series) -> pd.Series:
    """Convert the booleans in one column of dtype object."""
    if cells.isna().all():  # float, like an empty column of a text file
        return pd.Series(np.nan, cells.index)
    inferred = infer_dtype(cells)
    if inferred == "boolean":
        return cells.astype("boolean") if cells.hasnans else cells.astype(bool)
    if inferred.startswith("mixed"):
        return cells.map(lambda cell: float(cell) if isinstance(cell, bool) else cell)
    return cells


def compute_numeric_proportion(cells: pd.Series) -> float:
    """Return the proportion of the non-missing cells that are numbers; NaN if all are missing."""
    return float(pd.to_numeric(cells.dropna().astype(object), errors="coerce").notna().mean())


def make_index(labels: list[str], name: str | None) -> pd.Index:
    """Return an integer index if that changes the spelling of no label, and else one of text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels):
        return pd.Index(np.array(labels, dtype=np.int64), name=name)
    return pd.Index(labels, name=name)


def format_label_column(cells: pd.Series) -> list[str]:
    """Return a column of a sheet as the text of row labels; "" for a missing cell."""
    labels = [_format_label(cell) for cell in cells.tolist()]
    if all(re.fullmatch(r"\d+[.,]00?", label) for label in labels):  # integers, saved as floats
        return [re.sub(r"[.,]0+", "", label) for label in labels]
    return labels


def as_text_index(labels: Iterable[object]) -> pd.Index:
    """Convert labels to text, so that numeric and text labels can be compared."""
    texts = [_format_label(label) for label in labels]
    for k, text in enumerate(texts):
        if re.fullmatch(r"\de\+\d\d", text):  # R writes the name 100000 as "1e+05"
            texts[k] = f"{float(text):.0f}"
    return pd.Index(texts, dtype=object)


def _format_label(cell: object) -> str:
    """Return a cell as text: an integral float without ".0", and a date without its midnight."""
    if cell is None or cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)):
        return ""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell)
    return normalize_text(str(cell)).removesuffix(" 00:00:00")
