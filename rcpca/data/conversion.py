"""Convert one table to a numeric array, and reject what cannot be a variable.

Each column is inferred to be numeric or categorical. Identifiers, dates and formatted numbers such
as "12%" are errors. A precomputed similarity or distance matrix has further checks, at the end.
"""

import datetime
import decimal
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, to_dense
from rcpca._text import join_labels, join_words, pluralize, quote_label
from rcpca.data import spellings
from rcpca.data.containers import UserTable, is_lazy, to_float_array
from rcpca.data.limits import check_dense_memory, make_dask_category_error
from rcpca.errors import DataError

_CATEGORY_ADVICE = (
    "If they are levels of a category, use astype('category'), or factor(...) in a spec."
)
_IDENTIFIER_ADVICE = "Leave it out, or make it the row labels: set_index() in pandas."

# The only level of a text column that is entirely missing. Any value in new data gets this level.
EMPTY_LEVEL = "(no value)"

# A column may have this many distinct values without being suspected of holding something other
# than levels: identifiers, or measurements.
_MAX_PLAUSIBLE_LEVELS = 10

# Text such as "5 mg" is a quantity if it has more distinct values than a set of doses would, and
# at most this many distinct suffixes. With more suffixes, it is a code.
_MAX_DOSE_LEVELS = 8
_MAX_UNITS = 2

# The number of values that an error quotes.
_MAX_EXAMPLES = 3

# A matrix that was written to a file with six digits is accurate to this, relative to its maximum.
_MATRIX_TOL = 1e-5


@dataclass(frozen=True)
class NumericTable:
    """A table as one numeric array, before its categorical columns are one-hot encoded.

    Attributes
    ----------
    values : (n, n_columns) with NaN for missing values. A categorical column holds level codes,
        and -1 for a level that the fit did not see. This may be the user's own array.
    categories : the levels of each categorical column, keyed by the column's position.
    unseen_level_errors : for each column with an unseen level, the error to raise unless its rows
        are dropped.
    n_missing : (n,) the number of missing values in each row, or None if there are none.
    has_deferred_missing : whether there are missing values that `n_missing` does not count, because
        `na` is applied to them only after the block's transforms.
    """

    values: Any
    categories: dict[int, list[object]] = field(default_factory=dict)
    unseen_level_errors: dict[int, DataError] = field(default_factory=dict)
    n_missing: Indices | None = None
    has_deferred_missing: bool = False

    def check_unseen_levels(self, allow_unseen: bool) -> list[str]:
        """Raise a DataError for a level that the fit did not see, or if allowed return warnings."""
        warnings = []
        for j, error in self.unseen_level_errors.items():
            if not np.any(self.values[:, j] == -1):
                continue
            if not allow_unseen:
                raise error
            problem = str(error).partition("\n")[0]
            warnings.append(f"In the new rows, {problem} It counts as none of the known levels.")
        return warnings


def convert_table(
    block: str, table: UserTable, fit_categories: Mapping[int, list[object]] | None = None
) -> NumericTable:
    """Convert a table to numbers and level codes. Errors call it `block`.

    By default the type of each column is inferred. For new rows, `fit_categories` has the levels of
    the fit's categorical columns, and every other column must be numeric.
    """
    values = table.values
    if is_lazy(values):
        _check_dask_columns(block, table, fit_categories)
        return NumericTable(values)
    if isinstance(values, pd.DataFrame):
        frame = values
        dtypes = table.dtypes
    elif values.dtype.kind in "biuf" and not fit_categories:
        return NumericTable(values)
    else:
        frame = pd.DataFrame(to_dense(values))
        dtypes = frame.dtypes.tolist()

    if fit_categories is None:
        for j in _find_identifier_candidates(table.columns, dtypes):
            _check_not_numeric_identifier(block, table.columns[j], frame.iloc[:, j])
    if not fit_categories:
        if isinstance(table.common_dtype, np.dtype) and table.common_dtype.kind in "biuf":
            return NumericTable(frame.to_numpy(dtype=np.float64))
        # Testing each distinct dtype once keeps a table of 20,000 columns quick.
        if all(dtype.kind in "biuf" for dtype in set(dtypes)):
            return NumericTable(to_float_array(frame))

    is_numeric = np.array([dtype.kind in "biuf" for dtype in dtypes])
    if fit_categories:
        is_numeric[list(fit_categories)] = False
    array = np.empty(frame.shape, order="F")
    array[:, is_numeric] = to_float_array(frame.iloc[:, is_numeric])
    categories = {}
    unseen_level_errors = {}
    for j in np.flatnonzero(~is_numeric).tolist():
        fit_levels = None if fit_categories is None else fit_categories.get(j)
        column = _ColumnConverter(block, table.columns[j], table.rows, frame.iloc[:, j], fit_levels)
        if fit_categories is None:
            array[:, j], levels = column.fit_transform()
        else:
            array[:, j] = column.transform(fit_levels)
            levels = fit_levels
        if levels is not None:
            categories[j] = levels
        if column.unseen_level_error is not None:
            unseen_level_errors[j] = column.unseen_level_error
    return NumericTable(array, categories, unseen_level_errors)


def _check_dask_columns(
    block: str, table: UserTable, fit_categories: Mapping[int, list[object]] | None
) -> None:
    """Reject Dask input with an identifier column, or with a column that the fit had as levels."""
    if fit_categories:
        raise make_dask_category_error(block, table.columns[min(fit_categories)])
    if fit_categories is None and table.has_column_labels:
        for j in _find_identifier_candidates(table.columns, table.dtypes):
            column = pd.Series(table.values[:, j].compute()).convert_dtypes()
            _check_not_numeric_identifier(block, table.columns[j], column)


def _find_identifier_candidates(columns: pd.Index, dtypes: Sequence[Any]) -> list[int]:
    """Return the positions of the numeric columns whose name suggests that they label the rows."""
    n_columns = len(dtypes)
    # Float columns are examined only where identifiers usually are, and integer ones everywhere.
    positions = {j for j in (0, 1, n_columns - 1) if j < n_columns and dtypes[j].kind == "f"}
    is_one_float_dtype = bool(positions) and dtypes.count(dtypes[0]) == n_columns
    if not is_one_float_dtype:
        integer_dtypes = {dtype for dtype in set(dtypes) if dtype.kind in "iu"}
        positions.update(j for j, dtype in enumerate(dtypes) if dtype in integer_dtypes)
    # Indexing a list is quicker than indexing an Index, unless only a few labels are needed.
    labels = columns.tolist() if len(positions) > 3 else columns
    candidates = []
    for j in sorted(positions):
        if spellings.is_possible_label_header(str(labels[j])):
            candidates.append(j)
    return candidates


def _check_not_numeric_identifier(block: str, label: object, column: pd.Series) -> None:
    """Reject a column of unique integers that are consecutive, or are named like an identifier."""
    column = column.dropna()
    if len(column) <= 2 or not column.is_unique or not (column.astype(float) % 1 == 0).all():
        return
    if (
        spellings.is_explicit_label_header(str(label))
        or column.max() - column.min() == len(column) - 1
    ):
        raise _make_column_error(
            block,
            label,
            f"looks like an identifier ({join_labels(column, 3)})",
            f"{_IDENTIFIER_ADVICE} If it is a measurement, rename it.",
        )


def _make_column_error(block: str, label: object, problem: str, remedy: str) -> DataError:
    return DataError(
        f"block {quote_label(block)}, column {quote_label(label)} {problem}.\n{remedy}"
    )


class _ColumnConverter:
    """Converts one column that is not plainly numeric, by examining each distinct value once.

    Attributes
    ----------
    uniques : the distinct values, with text trimmed, and None for text that means "missing".
    codes : (n,) the position of each row's value in `uniques`, or -1 for NaN. An array with one
        entry for each of `uniques` and a final NaN can therefore be indexed by `codes`.
    has_categorical_dtype : whether the column has a categorical dtype, so that the user declared
        levels.
    unseen_level_error : set by `transform` if the column has a level that the fit did not see.
    """

    def __init__(
        self,
        block: str,
        label: object,
        rows: pd.Index,
        column: Any,
        fit_levels: Sequence[object] | None,
    ) -> None:
        self.block = block
        self.label = label
        self.rows = rows
        self.unseen_level_error: DataError | None = None
        if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
            # An Arrow dictionary is categorical.
            column = column.array.__arrow_array__().to_pandas()
        if column.dtype.kind == "c":
            raise self._make_error(
                "holds complex numbers", "Pass their real parts or their moduli."
            )

        self.has_categorical_dtype = isinstance(column.dtype, pd.CategoricalDtype)
        if self.has_categorical_dtype:
            column = column.cat.remove_unused_categories()
            self.codes: Indices = column.cat.codes.to_numpy()
            uniques = list(column.cat.categories)
            levels = set(uniques)
        else:
            try:
                self.codes, index = pd.factorize(column.astype(object))
            except TypeError:
                raise self._make_error(
                    "holds lists or other containers", "Give each cell one value."
                ) from None
            uniques = list(index)
            levels = set(fit_levels or ())
        # A declared or fitted level stays a level, even if it looks like "NA" or like a date.
        self.uniques = [_clean_value(value, is_level=value in levels) for value in uniques]
        dates = [
            k for k, value in enumerate(self.uniques) if value not in levels and _is_date(value)
        ]
        if dates:
            raise self._make_error(
                f"holds dates or times: {self._format_examples(dates)}",
                "Leave it out, or turn it into a number such as days since the start. "
                f"{_CATEGORY_ADVICE}",
            )

    def fit_transform(self) -> tuple[Array, list[object] | None]:
        """Infer the column's type. Return (numbers, None), or (level codes, levels)."""
        values = [value for value in self.uniques if value is not None]
        if not values:
            return np.full(len(self.codes), np.nan), [EMPTY_LEVEL]
        numeric = [value for value in values if _parse_number(value) is not None]
        censored = [v for v in values if isinstance(v, str) and spellings.CENSORED.fullmatch(v)]
        has_censored_numbers = len(censored) == len(values) or (numeric and censored)
        has_text_among_measurements = self.has_categorical_dtype and (
            _MAX_PLAUSIBLE_LEVELS < len(numeric) < len(values)
        )
        if has_censored_numbers or has_text_among_measurements:
            self._to_numbers()  # called for its error, which quotes the text among the numbers
        if not self.has_categorical_dtype:
            if numeric:
                if any(map(_has_leading_zero, numeric)):
                    self._check_not_identifier(len(values))
                return self._to_numbers(f" {_CATEGORY_ADVICE}"), None
            self._check_not_formatted_numbers(values)
        levels = list(dict.fromkeys(values))
        self._check_not_identifier(len(levels))
        if not self.has_categorical_dtype:
            levels.sort(key=str)
        return self._to_level_codes(levels), levels

    def transform(self, levels: list[object] | None) -> Array:
        """Return the codes of the fit's `levels`, or numbers if the fit's column had no levels."""
        if levels is None:
            return self._to_numbers()
        if levels == [EMPTY_LEVEL]:
            is_observed = [value is not None for value in self.uniques]
            return np.where([*is_observed, False], 0, np.nan)[self.codes]
        return self._to_level_codes(levels)

    def _to_numbers(self, advice: str = "") -> Array:
        """Parse the column as numbers. Other text is an error, whose message ends with `advice`."""
        parsed: list[float | None] = []
        for value in self.uniques:
            is_missing = value is None or (
                isinstance(value, str) and spellings.is_missing(value, numeric_column=True)
            )
            parsed.append(np.nan if is_missing else _parse_number(value))
        unparsed = [k for k, number in enumerate(parsed) if number is None]
        if unparsed:
            raise self._make_error(
                f"has text in place of numbers: {self._format_examples(unparsed)}",
                f"Replace it with numbers, or with NaN and use na=drop or na=model.{advice}",
            )
        return np.array([*parsed, np.nan], dtype=float)[self.codes]

    def _to_level_codes(self, levels: list[object]) -> Array:
        """Return each row's position in `levels`: NaN if missing, and -1 for any other level."""
        level_codes: dict[object, float] = {level: k for k, level in enumerate(levels)}
        level_codes[None] = np.nan
        unseen = [k for k, value in enumerate(self.uniques) if value not in level_codes]
        if unseen:
            self.unseen_level_error = self._make_error(
                f"has a level that the fit did not see: {self._format_examples(unseen)}",
                f"The levels are {join_labels(levels, 8)}: use one, or refit with this row.",
            )
        unique_codes = [level_codes.get(value, -1) for value in self.uniques]
        return np.array([*unique_codes, np.nan])[self.codes]

    def _check_not_formatted_numbers(self, values: list[object]) -> None:
        """Reject a column whose distinct `values` are mostly text such as "1,5" or "12 mg"."""
        unit_matches = (spellings.NUMBER_WITH_UNIT.fullmatch(str(value)) for value in values)
        units = {match[1] for match in unit_matches if match}
        patterns = [spellings.FORMATTED_NUMBER]
        if len(values) > _MAX_DOSE_LEVELS and len(units) <= _MAX_UNITS:
            patterns.append(spellings.NUMBER_WITH_UNIT)
        formatted = []
        for k, value in enumerate(self.uniques):
            if isinstance(value, str) and any(pattern.fullmatch(value) for pattern in patterns):
                formatted.append(k)
        if len(formatted) > len(values) / 2:
            raise self._make_error(
                f"holds numbers written as text: {self._format_examples(formatted)}",
                "Write them as plain numbers, with a decimal point and no unit. "
                f"{_CATEGORY_ADVICE}",
            )

    def _check_not_identifier(self, n_levels: int) -> None:
        """Reject a column whose values are all distinct, or mostly distinct and not declared."""
        n_observed = int(np.sum(self.codes >= 0))
        is_all_distinct = n_levels == n_observed and n_observed > 2
        is_mostly_distinct = n_levels > max(n_observed / 2, _MAX_PLAUSIBLE_LEVELS)
        if is_all_distinct or (is_mostly_distinct and not self.has_categorical_dtype):
            advice = f" {_CATEGORY_ADVICE}" if n_levels < n_observed else ""
            raise self._make_error(
                f"looks like an identifier: it has {pluralize(n_levels, 'different value')} in "
                f"{pluralize(n_observed, 'row')} "
                f"({self._format_examples(range(len(self.uniques)))})",
                _IDENTIFIER_ADVICE + advice,
            )

    def _format_examples(self, codes: Sequence[int]) -> str:
        """Quote the value and the row label of the first few rows that have one of `codes`."""
        rows = np.flatnonzero(np.isin(self.codes, codes))
        examples = [
            f"{quote_label(self.uniques[self.codes[i]])} in row {quote_label(self.rows[i])}"
            for i in rows[:_MAX_EXAMPLES]
        ]
        if len(rows) > _MAX_EXAMPLES:
            examples.append(f"{len(rows) - _MAX_EXAMPLES:,} more")
        return join_words(examples)

    def _make_error(self, problem: str, remedy: str) -> DataError:
        return _make_column_error(self.block, self.label, problem, remedy)


def _clean_value(value: object, is_level: bool) -> object:
    """Trim text. Return None for text that means "missing", unless it is a level."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if not isinstance(value, str):
        return value
    text = value.strip()
    if not is_level and spellings.is_missing(text, numeric_column=False):
        return None
    return text


def _parse_number(value: Any) -> float | None:
    """Return a number or a numeric string as a float, and None for anything else."""
    if isinstance(value, str):
        return float(value) if spellings.NUMBER.fullmatch(value) else None
    if not isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return None
    try:
        return float(value)
    except OverflowError:
        return np.inf


def _has_leading_zero(value: object) -> bool:
    """Return True for a string of digits such as "007", which is more likely a code."""
    return isinstance(value, str) and value[0] == "0" and value[1:].isdecimal()


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(spellings.DATE.fullmatch(value))
    return isinstance(
        value, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | pd.Period
    )


# Precomputed similarity and distance matrices


def convert_matrix(name: str, table: UserTable, kernel: str) -> Array:
    """Return a precomputed matrix as floats, which must be finite, and not negative if distances.

    `kernel` is "precomputed" or "distance". For new rows, the columns are the training rows.
    """
    check_dense_memory(len(table.rows), {name: 3 * len(table.columns)}, f"kernel={kernel}")
    values = np.asarray(to_dense(convert_table(name, table, fit_categories={}).values), dtype=float)
    is_invalid = ~np.isfinite(values)
    problem = "is missing or infinite. Give every entry a number, on both sides of the diagonal."
    if not is_invalid.any() and kernel == "distance":
        is_invalid = values < -_MATRIX_TOL * values.max(initial=0)
        problem = "is negative, which no distance is. For similarities, use kernel=precomputed."
    if is_invalid.any():
        i, j = np.unravel_index(is_invalid.argmax(), is_invalid.shape)
        entry = (
            f"row {quote_label(table.rows[int(i)])}, column {quote_label(table.columns[int(j)])}"
        )
        raise DataError(f"the matrix {quote_label(name)}, {entry} {problem}")
    return values


def convert_training_matrix(name: str, table: UserTable, kernel: str) -> Array:
    """Return a square precomputed matrix, symmetrised, with its columns ordered like its rows."""
    rows = table.rows
    if len(rows) != len(table.columns):
        raise DataError(
            f"kernel={kernel} takes a square matrix between the rows, and block "
            f"{quote_label(name)} has {pluralize(len(rows), 'row')} and "
            f"{pluralize(len(table.columns), 'column')}. If those are variables, name a kernel for "
            "them, such as kernel=rbf or kernel=braycurtis."
        )
    if table.has_row_labels and table.has_column_labels:
        table = _reorder_matrix_columns(name, table)
    values = convert_matrix(name, table, kernel)
    asymmetry = np.abs(values - values.T)
    tolerance = _MATRIX_TOL * np.abs(values).max()
    if asymmetry.max() > tolerance:
        i, j = map(int, np.unravel_index(asymmetry.argmax(), asymmetry.shape))
        raise DataError(
            f"the matrix {quote_label(name)} is not symmetric: between {quote_label(rows[i])} and "
            f"{quote_label(rows[j])} it has {values[i, j]:g} one way and {values[j, i]:g} the "
            "other. Give both triangles the same values, or average it with its transpose."
        )
    if kernel == "distance" and values.diagonal().max() > tolerance:
        i = int(values.diagonal().argmax())
        raise DataError(
            f"in the matrix {quote_label(name)}, the distance of {quote_label(rows[i])} from "
            f"itself is {values[i, i]:g}, and not 0. For similarities, use kernel=precomputed."
        )
    return (values + values.T) / 2


def _reorder_matrix_columns(name: str, table: UserTable) -> UserTable:
    """Put the columns of a labelled square matrix in the order of its rows."""
    row_names = list(map(str, table.rows))
    if row_names == table.column_names:
        return table
    if sorted(row_names) != sorted(table.column_names) or table.rows.has_duplicates:
        unmatched = table.columns[~pd.Index(table.column_names).isin(row_names)]
        examples = unmatched if len(unmatched) else table.columns
        raise DataError(
            f"the matrix {quote_label(name)} is labelled differently on its two sides: its rows "
            f"are {join_labels(table.rows, 3)}, and among its columns is "
            f"{join_labels(examples, 3)}. Give both sides the same labels, each once."
        )
    positions = {column: j for j, column in enumerate(table.column_names)}
    return table.take_columns([positions[row_name] for row_name in row_names])
