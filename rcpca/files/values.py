"""The cells of a sheet as numbers, categories and missing values."""

import contextlib
from dataclasses import replace

import pandas as pd

from rcpca.errors import DataError
from rcpca.files import labels
from rcpca.files.hints import Hints
from rcpca.files.numbers import read_columns
from rcpca.files.sheet import Sheet, positions, text_columns, tidy


def read_values(sheet: Sheet, body: pd.DataFrame, hints: Hints, unwanted: set[str]) -> pd.DataFrame:
    """Read the cells. One that spells a known category is that, though it looks like NA or 1."""
    if sheet.typed:
        return body
    places, as_written = positions(body), {}
    columns = {places[k]: body[places[k]] for k in text_columns(body)}
    for j in [j for j in columns if sheet.header[j] in hints.keys]:
        as_written[j] = pd.Series(
            labels.index_of(labels.texts_of(columns.pop(j)), None), body.index
        )
    for j in [j for j in columns if sheet.header[j] in unwanted]:
        with contextlib.suppress(DataError):  # it may have been excluded for its odd numbers
            as_written |= read_columns(replace(sheet, notes=[], warnings=[]), {j: columns[j]}, None)
        del columns[j]
    known = {}
    for j, cells in columns.items():
        if categories := hints.variables.get(sheet.header[j]):
            spelled = {tidy(str(category)): category for category in categories}
            exact = {str(category): category for category in categories}
            found = [exact.get(str(cell), spelled.get(tidy(str(cell)))) for cell in cells]
            known[j] = pd.Series(found, cells.index, dtype=object)
    others = {j: c.where(known[j].isna()) if j in known else c for j, c in columns.items()}
    values = read_columns(sheet, others, hints.decimal) | as_written
    values |= {j: found.where(found.notna(), values[j]) for j, found in known.items()}
    if not values:
        return body
    read = pd.DataFrame({j: cells.to_numpy() for j, cells in values.items()}, body.index)
    return pd.concat([body.drop(columns=list(values)), read], axis=1)[places]
