"""Blocks that are given as similarities or distances between the rows, and what kernels refuse."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Positions, dense
from rcpca._text import count, listing, show
from rcpca.data import limits
from rcpca.data.containers import UserTable
from rcpca.data.encode.columns import read_cells
from rcpca.errors import DataError
from rcpca.preprocess.kernels import KernelKind, UndefinedDistanceError
from rcpca.preprocess.similarity import NOT_NEGATIVE
from rcpca.spec.options import MOST_KERNEL_ROWS
from rcpca.spec.values import quote

# A matrix that was written to a file with six digits is symmetric to this share of its largest
# cell.
_ROUNDED = 1e-5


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


def numbers_of(name: str, table: UserTable, kernel: str) -> Array:
    """Return the cells of a given matrix, which must all be numbers."""
    limits.check_copy(len(table.rows), {name: 3 * len(table.columns)}, f"kernel={kernel}")
    values = np.asarray(dense(read_cells(name, table, known={}).values), dtype=float)
    wrong = ~np.isfinite(values)
    fault, remedy = (
        "is missing or infinite",
        "Give every cell a number, on both sides of the diagonal.",
    )
    if not wrong.any() and kernel == "distance":
        wrong = values < -_ROUNDED * values.max(initial=0)
        fault, remedy = (
            "is negative, which no distance is",
            "For similarities, use kernel=precomputed.",
        )
    if wrong.any():
        i, j = np.unravel_index(wrong.argmax(), wrong.shape)
        cell = f"row {show(table.rows[int(i)])}, column {show(table.columns[int(j)])}"
        raise DataError(f"the matrix {show(name)}, {cell} {fault}. {remedy}")
    return values


def square_matrix(name: str, table: UserTable, kernel: str) -> Array:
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
    values = numbers_of(name, table, kernel)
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


def check_rows(name: str, kind: KernelKind, n: int) -> None:
    """Refuse an exact kernel on more rows than an eigendecomposition can serve."""
    if not kind.is_identity and kind.landmarks_of(n) > MOST_KERNEL_ROWS:
        kernel = "" if kind.name == "rbf" else f", kernel={kind.name}"
        raise DataError(
            f"an exact kernel takes at most {MOST_KERNEL_ROWS:,} rows, and block {show(name)} has "
            f"{n:,}. Ask for a low-rank one with rank=, as in K({quote(name)}{kernel}, rank=500)."
        )


def check_signs(
    x: Array,
    places: Sequence[slice],
    kinds: Mapping[int, KernelKind],
    names: Sequence[str],
    rows: pd.Index,
) -> None:
    """Refuse negative values under a metric that is for amounts."""
    for b, kind in kinds.items():
        if kind.name in NOT_NEGATIVE and (negative := (x[:, places[b]] < 0).any(axis=1)).any():
            raise DataError(
                f"kernel={kind.name} is for amounts such as counts, and block {show(names[b])} has "
                f"a negative value in the row {listing(rows[np.flatnonzero(negative)])}. Pass the "
                "amounts themselves, or choose another kernel."
            )


@contextmanager
def naming_the_row(names: Sequence[str], rows: pd.Index) -> Iterator[None]:
    """Turn a distance that is undefined into an error that says where."""
    try:
        yield
    except UndefinedDistanceError as error:
        raise DataError(
            f"the kernel of block {show(names[error.block])} is undefined for the row "
            f"{show(rows[error.row])}, as many are for a row of zeros or of one value. Leave the "
            "row out, or choose another kernel."
        ) from None


def taken_as_variables(tables: Mapping[str, UserTable], given: Collection[str]) -> str | None:
    """Warn of a block that looks like distances between its rows, unless it is `given` as such."""
    for name, table in tables.items():
        if name in given or not 3 < len(table.rows) == len(table.columns):
            continue
        if not isinstance(table.values, pd.DataFrame | np.ndarray) or table.only_dtype is None:
            continue
        x = np.asarray(table.values)
        if x.dtype.kind in "iuf" and not x.diagonal().any() and np.allclose(x, x.T):
            return (
                f"Block {show(name)} looks like distances between the rows, and its columns were "
                f"taken as variables. If it is, write K({quote(name)}, kernel=distance)."
            )
    return None
