"""Blocks that are given as similarities or distances between the rows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Positions, dense
from rcpca._text import count, listing, show
from rcpca.data.containers import UserTable
from rcpca.data.copies import check_copy
from rcpca.data.encode.columns import read_cells
from rcpca.data.schema import Encoding
from rcpca.errors import DataError
from rcpca.spec.model import Model, kernels_of
from rcpca.spec.options import GIVEN_KERNELS

# A matrix that was written to a file with six digits is symmetric to this share of its largest
# cell.
_ROUNDED = 1e-5


def read(tables: Mapping[str, UserTable], model: Model, training: bool) -> dict[str, Array]:
    """Return the given matrices among the tables. That of new rows has the training rows across."""
    numbers_in = _square_matrix if training else _numbers_of
    return {
        name: numbers_in(name, tables[name], term.kernel)
        for name, term in kernels_of(model).items()
        if term.kernel in GIVEN_KERNELS and name in tables
    }


def encoding_of(table: UserTable, kept: Positions) -> Encoding:
    """Return the columns that the matrix of new rows must have: the training rows that are kept."""
    return Encoding(table.rows[kept], {}, np.zeros(len(kept)), table.origin)


def as_positions(table: UserTable) -> UserTable:
    """Return a table of each row's position, to go through the matching of rows in its place."""
    positions = np.arange(len(table.rows), dtype=float)[:, None]
    return UserTable(positions, table.rows, pd.RangeIndex(1), table.has_rows, False)


def rows_at(name: str, positions: Array, rows: pd.Index) -> Positions:
    """Return the positions that came out of that matching."""
    if (absent := np.isnan(positions[:, 0])).any():
        raise DataError(
            f"the matrix {show(name)} lacks the row {listing(rows[absent])}, and a matrix is not "
            "imputed. Add the row, or use na=drop."
        )
    return positions[:, 0].astype(np.intp)


def _numbers_of(name: str, table: UserTable, kernel: str) -> Array:
    """Return the cells of a given matrix, which must all be numbers."""
    check_copy(len(table.rows), {name: 3 * len(table.columns)}, f"kernel={kernel}")
    values = np.asarray(dense(read_cells(name, table, known={}).values), dtype=float)
    wrong = ~np.isfinite(values)
    fault = "is missing or infinite. Give every cell a number, on both sides of the diagonal."
    if not wrong.any() and kernel == "distance":
        wrong = values < -_ROUNDED * values.max(initial=0)
        fault = "is negative, which no distance is. For similarities, use kernel=precomputed."
    if wrong.any():
        i, j = np.unravel_index(wrong.argmax(), wrong.shape)
        cell = f"row {show(table.rows[int(i)])}, column {show(table.columns[int(j)])}"
        raise DataError(f"the matrix {show(name)}, {cell} {fault}")
    return values


def _square_matrix(name: str, table: UserTable, kernel: str) -> Array:
    """Return a training matrix, with its columns in the order of its rows."""
    rows, columns = table.rows, table.columns
    if len(rows) != len(columns):
        raise DataError(
            f"kernel={kernel} takes a square matrix between the rows, and block {show(name)} has "
            f"{count(len(rows), 'row')} and {count(len(columns), 'column')}. If those are "
            "variables, name a kernel for them, such as kernel=rbf or kernel=braycurtis."
        )
    if table.has_rows and table.has_columns and (labels := list(map(str, rows))) != table.names:
        if sorted(labels) != sorted(table.names) or rows.has_duplicates:
            odd = columns[~pd.Index(table.names).isin(labels)]
            raise DataError(
                f"the matrix {show(name)} is labelled differently on its two sides: its rows are "
                f"{listing(rows, 3)}, and among its columns is "
                f"{listing(odd if len(odd) else columns, 3)}. Give both sides the same labels, "
                "each once."
            )
        places = {column: j for j, column in enumerate(table.names)}
        table = table.take([places[label] for label in labels])
    values = _numbers_of(name, table, kernel)
    gaps, allowed = np.abs(values - values.T), _ROUNDED * np.abs(values).max()
    if gaps.max() > allowed:
        i, j = map(int, np.unravel_index(gaps.argmax(), gaps.shape))
        raise DataError(
            f"the matrix {show(name)} is not symmetric: between {show(rows[i])} and "
            f"{show(rows[j])} it has {values[i, j]:g} one way and {values[j, i]:g} the other. Fill "
            "in both triangles alike, or average it with its transpose."
        )
    if kernel == "distance" and values.diagonal().max() > allowed:
        i = int(values.diagonal().argmax())
        raise DataError(
            f"in the matrix {show(name)}, the distance of {show(rows[i])} from itself is "
            f"{values[i, i]:g}, and not 0. For similarities, use kernel=precomputed."
        )
    return (values + values.T) / 2
