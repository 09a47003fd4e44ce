"""Deciding what each column holds: numbers, categories, or something that is no variable."""

import datetime
import decimal
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._linalg import Array, Positions, dense
from rcpca._text import count, listing, series, show
from rcpca.data import spellings
from rcpca.data.backends.kinds import categorical_on_dask, is_lazy
from rcpca.data.containers import UserTable, floats_of
from rcpca.errors import DataError

_AS_CATEGORY = "If they are levels of a category, use astype('category'), or factor(...) in a spec."
_LEAVE_OUT = "Leave it out, or make it the row labels: set_index() in pandas."

# The one level of a column that could hold text, and is empty. Any new value is read as this.
NO_VALUE = "(no value)"


@dataclass(frozen=True)
class Cells:
    """A block as one numeric array, with NaN for what is missing. It may be the caller's own.

    A categorical column holds positions in its entry of `categories`. One that the fit did not see
    is -1, and `unseen` has the error to raise for that column if such a row is kept. `holes` counts
    each row's missing cells, if there are any. It `has_later_gaps` if there are others, which `na`
    deals with after the block's transforms.
    """

    values: Any
    categories: dict[int, list[object]] = field(default_factory=dict)
    unseen: dict[int, DataError] = field(default_factory=dict)
    holes: Positions | None = None
    has_later_gaps: bool = False

    def about_unseen_levels(self, allowed: bool) -> list[str]:
        """Refuse a level that the fit did not see; or if that is `allowed`, return a warning."""
        errors = [error for j, error in self.unseen.items() if np.any(self.values[:, j] == -1)]
        if errors and not allowed:
            raise errors[0]
        faults = (str(error).partition("\n")[0] for error in errors)
        return [
            f"In the new rows, {each} It counts as none of the known levels." for each in faults
        ]


def read_cells(
    block: str, table: UserTable, known: Mapping[int, list[object]] | None = None
) -> Cells:
    """Read a block. For new rows, `known` has the levels of the fit's categorical columns."""
    values = table.values
    if is_lazy(values):
        _check_dask_columns(block, table, known)
        return Cells(values)
    is_frame = isinstance(values, pd.DataFrame)
    if not is_frame and values.dtype.kind in "biuf" and not known:
        return Cells(values)
    if not is_frame:
        values = pd.DataFrame(dense(values))
    dtypes = table.dtypes if is_frame else values.dtypes.tolist()
    if known is None:
        for j in _possible_identifiers(table.columns, dtypes):
            _refuse_numbered_rows(block, table.columns[j], values.iloc[:, j])
    if not known and isinstance(table.only_dtype, np.dtype) and table.only_dtype.kind in "biuf":
        return Cells(values.to_numpy(dtype=np.float64))
    # Looking at each distinct dtype once keeps a table of 20,000 columns quick.
    if not known and all(dtype.kind in "biuf" for dtype in set(dtypes)):
        return Cells(floats_of(values))
    array = np.empty(values.shape, order="F")
    plain = np.array([d.kind in "biuf" and j not in (known or ()) for j, d in enumerate(dtypes)])
    array[:, plain] = floats_of(values.iloc[:, plain])
    categories, unseen = {}, {}
    for j in np.flatnonzero(~plain).tolist():
        column = _Column(block, table, j, values)
        array[:, j], found = column.learn() if known is None else column.recall(known.get(j))
        if found is not None:
            categories[j] = found
        if column.unseen is not None:
            unseen[j] = column.unseen
    return Cells(array, categories, unseen)


def _check_dask_columns(
    block: str, table: UserTable, known: Mapping[int, list[object]] | None
) -> None:
    if known:
        raise categorical_on_dask(block, table.columns[min(known)])
    if known is None and table.has_columns:
        for j in _possible_identifiers(table.columns, table.dtypes):
            cells = pd.Series(table.values[:, j].compute()).convert_dtypes()
            _refuse_numbered_rows(block, table.columns[j], cells)


def _possible_identifiers(columns: pd.Index, dtypes: Sequence[Any]) -> list[int]:
    """Return the numeric columns whose header suggests that they label the rows."""
    # Identifiers that were saved as floats are looked for only where they usually stand.
    places = {j for j in (0, 1, len(dtypes) - 1) if j < len(dtypes) and dtypes[j].kind == "f"}
    if not places or dtypes.count(dtypes[0]) < len(dtypes):
        whole = {dtype for dtype in set(dtypes) if dtype.kind in "iu"}
        places.update(j for j, dtype in enumerate(dtypes) if dtype in whole)
    labels = columns.tolist() if len(places) > 3 else {j: columns[j] for j in places}
    return [
        j
        for j in sorted(places)
        if spellings.names_rows(str(labels[j])) or spellings.LABEL_HEADER.fullmatch(str(labels[j]))
    ]


def _refuse_numbered_rows(block: str, label: object, cells: pd.Series) -> None:
    cells = cells.dropna()
    distinct = len(cells) > 2 and cells.is_unique and (cells.astype(float) % 1 == 0).all()
    if distinct and (
        spellings.names_rows(str(label)) or cells.max() - cells.min() == len(cells) - 1
    ):
        raise _column_error(
            block,
            label,
            f"looks like an identifier ({listing(cells, 3)})",
            f"{_LEAVE_OUT} If it is a measurement, rename it.",
        )


def _column_error(block: str, label: object, fault: str, remedy: str) -> DataError:
    return DataError(f"block {show(block)}, column {show(label)} {fault}.\n{remedy}")


class _Column:
    """One column, worked on through its distinct values."""

    def __init__(self, block: str, table: UserTable, position: int, frame: pd.DataFrame) -> None:
        self.block, self.rows, self.label = block, table.rows, table.columns[position]
        self.cells: Any = frame.iloc[:, position]
        if hasattr(getattr(self.cells.dtype, "pyarrow_dtype", None), "index_type"):
            self.cells = self.cells.array.__arrow_array__().to_pandas()  # a dictionary: categories
        self.unseen: DataError | None = None

    def learn(self) -> tuple[Array, list[object] | None]:
        """Return the column as numbers, or as positions in the levels that come second."""
        self._factorize()
        declared = isinstance(self.cells.dtype, pd.CategoricalDtype)
        present = [value for value in self.distinct if value is not None]
        if not present:
            return np.full(len(self.codes), np.nan), [NO_VALUE]
        numeric = [value for value in present if _as_number(value) is not None]
        censored = [isinstance(v, str) and spellings.CENSORED.fullmatch(v) for v in present]
        if all(censored) or (numeric and any(censored)):
            self._numbers("")
        if declared:
            if 10 < len(numeric) < len(present):
                self._numbers("")
        elif numeric:
            if any(isinstance(v, str) and v[0] == "0" and v[1:].isdecimal() for v in numeric):
                self._refuse_identifier(present, declared)
            return self._numbers(f" {_AS_CATEGORY}"), None
        else:
            self._refuse_dressed_text(present)
        categories = list(dict.fromkeys(present))
        self._refuse_identifier(categories, declared)
        categories = categories if declared else sorted(categories, key=str)
        return self._positions(categories), categories

    def recall(self, categories: list[object] | None) -> tuple[Array, list[object] | None]:
        """Read the column as the fit did."""
        self._factorize(categories or ())
        if categories == [NO_VALUE]:
            is_given = [value is not None for value in self.distinct]
            return np.where([*is_given, False], 0, np.nan)[self.codes], categories
        return self._numbers("") if categories is None else self._positions(categories), categories

    def _factorize(self, keep: Sequence[object] = ()) -> None:
        cells = self.cells
        if cells.dtype.kind == "c":
            self._refuse("holds complex numbers", "Pass their real parts or their moduli.")
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.cat.remove_unused_categories()
            self.codes: NDArray[np.intp] = cells.cat.codes.to_numpy()
            distinct = keep = list(cells.cat.categories)
        else:
            try:
                self.codes, uniques = pd.factorize(cells.astype(object))
            except TypeError:
                self._refuse("holds lists or other containers", "Give each cell one value.")
            distinct = list(uniques)
        kept = set(keep)
        self.distinct = [_tidy(value, value in kept) for value in distinct]
        if dates := [k for k, value in enumerate(self.distinct) if _is_date(value, value in kept)]:
            self._refuse(
                f"holds dates or times: {self._cells(dates)}",
                "Leave it out, or turn it into a number such as days since the start. "
                f"{_AS_CATEGORY}",
            )

    def _numbers(self, advice: str) -> Array:
        read = [np.nan if value is None else _as_number(value) for value in self.distinct]
        for k, value in enumerate(self.distinct):
            if isinstance(value, str) and spellings.is_missing(value, among_numbers=True):
                read[k] = np.nan
        if text := [k for k, number in enumerate(read) if number is None]:
            self._refuse(
                f"has text in place of numbers: {self._cells(text)}",
                f"Replace it with numbers, or with NaN and use na=drop or na=model.{advice}",
            )
        return np.array([*read, np.nan], dtype=float)[self.codes]

    def _positions(self, categories: list[object]) -> Array:
        places: dict[object, float] = {category: k for k, category in enumerate(categories)}
        places[None] = np.nan
        if unseen := [k for k, value in enumerate(self.distinct) if value not in places]:
            self.unseen = self._error(
                f"has a level that the fit did not see: {self._cells(unseen)}",
                f"The levels are {listing(categories, 8)}: use one, or refit with this row.",
            )
        return np.array([*(places.get(value, -1) for value in self.distinct), np.nan])[self.codes]

    def _refuse_dressed_text(self, present: list[object]) -> None:
        units = {m[1] for v in present if (m := spellings.NUMBER_WITH_UNIT.fullmatch(str(v)))}
        patterns = [spellings.DRESSED_NUMBER]
        if len(present) > 8 and len(units) <= 2:  # fewer are doses, and more suffixes are codes
            patterns.append(spellings.NUMBER_WITH_UNIT)
        dressed = [
            k
            for k, value in enumerate(self.distinct)
            if isinstance(value, str) and any(pattern.fullmatch(value) for pattern in patterns)
        ]
        if len(dressed) > len(present) / 2:
            self._refuse(
                f"holds numbers written as text: {self._cells(dressed)}",
                f"Write them as plain numbers, with a decimal point and no unit. {_AS_CATEGORY}",
            )

    def _refuse_identifier(self, categories: list[object], declared: bool) -> None:
        filled = int(np.sum(self.codes >= 0))
        mostly_distinct = not declared and len(categories) > max(filled / 2, 10)
        if mostly_distinct or len(categories) == filled > 2:
            self._refuse(
                f"looks like an identifier: it has {count(len(categories), 'different value')} in "
                f"{count(filled, 'row')} ({self._cells(range(len(self.distinct)))})",
                _LEAVE_OUT + (f" {_AS_CATEGORY}" if len(categories) < filled else ""),
            )

    def _cells(self, which: Sequence[int]) -> str:
        rows = np.flatnonzero(np.isin(self.codes, which))
        shown = [
            f"{show(self.distinct[self.codes[i]])} in row {show(self.rows[i])}" for i in rows[:3]
        ]
        return series([*shown, f"{len(rows) - 3:,} more"] if len(rows) > 3 else shown)

    def _refuse(self, fault: str, remedy: str) -> NoReturn:
        raise self._error(fault, remedy) from None

    def _error(self, fault: str, remedy: str) -> DataError:
        return _column_error(self.block, self.label, fault, remedy)


def _tidy(value: object, is_category: bool) -> object:
    """Trim text, and return None for text that means "missing", unless it is a declared level."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if not isinstance(value, str):
        return value
    text = value.strip()
    return None if not is_category and spellings.is_missing(text, among_numbers=False) else text


def _as_number(value: Any) -> float | None:
    if isinstance(value, str):
        return float(value) if spellings.NUMBER.fullmatch(value) else None
    if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return None
    try:
        return float(value)
    except OverflowError:
        return np.inf


def _is_date(value: object, is_category: bool) -> bool:
    if isinstance(value, str):
        return not is_category and bool(spellings.DATE.fullmatch(value))
    kinds = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | pd.Period
    return not is_category and isinstance(value, kinds)
