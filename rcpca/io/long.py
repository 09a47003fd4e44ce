"""Pivoting a long table, with a line for each individual and block or variable, to a wide one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rcpca._memory import require_memory
from rcpca._text import did_you_mean, join_labels, pluralize, quote_label
from rcpca.data import spellings
from rcpca.errors import DataError
from rcpca.io.labels import are_consecutive_integers
from rcpca.io.options import LongLayout
from rcpca.io.values import compute_numeric_proportion

# In fewer lines, or fewer groups of replicates, a measurement can look like a counter by chance.
_MIN_COUNTER_LENGTH = 8

_AVERAGE_REMEDY = "To average them, say average=True (--average)."


def pivot_long(
    table: pd.DataFrame, layout: LongLayout, origin: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pivot a long table to one row for each individual, and average its replicates.

    Return the wide table, and as metadata the unused columns that are constant within each
    individual. Individuals, blocks and variables keep their order of first appearance. The
    decisions made are appended to `notes`, and `origin` names the table in errors.
    """
    table = _validate_table(table, layout, origin)
    variable_column, value_columns = _find_value_columns(table, layout, origin)
    column_keys = list(layout.blocks)
    if variable_column:
        column_keys.append(variable_column)
    keys = [*layout.rows, *column_keys]
    _check_complete_keys(table, keys, origin)
    unused_columns = [name for name in table.columns if name not in (*keys, *value_columns)]
    if not layout.average:
        _check_replicates(table, keys, unused_columns, layout, origin)

    values = pd.DataFrame({name: _to_numeric(table[name], origin) for name in value_columns})
    row_codes, individuals = _factorize(table, layout.rows)
    column_codes, key_labels = _factorize_column_keys(table, column_keys)
    n_columns = len(key_labels) * len(value_columns)
    require_memory(
        3 * len(individuals) * n_columns,
        f"the {pluralize(len(individuals), 'row')} by {pluralize(n_columns, 'column')} that "
        f"{origin} makes",
        f"Check that {join_labels(keys)} are the right columns: one that has a different value in "
        "every line, such as an identifier, names neither blocks nor variables.",
    )
    cells = values.groupby([row_codes, column_codes])
    means = cells.mean()
    n_replicates = cells.size()
    wide = np.full((len(individuals), len(key_labels), len(value_columns)), np.nan)
    wide[means.index.get_level_values(0), means.index.get_level_values(1)] = means.to_numpy()
    columns = _make_column_index(key_labels, variable_column, value_columns)
    frame = pd.DataFrame(wide.reshape(len(wide), -1), individuals, columns)

    first_level = frame.columns.get_level_values(0)
    notes.append(f"a row for each {join_labels(layout.rows)}")
    if layout.blocks:  # make the columns of each block adjacent
        frame = frame.iloc[:, np.argsort(pd.factorize(first_level)[0], kind="stable")]
        notes[-1] += f" and a block for each {join_labels(layout.blocks)}"
    else:
        frame = frame.set_axis(first_level, axis=1)
    if n_replicates.max() > 1:
        replicates = table.groupby([row_codes, column_codes])
        varying = [name for name in unused_columns if replicates[name].nunique().max() > 1]
        notes.append(_describe_averaging(n_replicates.min(), n_replicates.max(), varying))
    is_empty = frame.isna().all().to_numpy()
    if is_empty.any():
        notes.append(f"dropped {join_labels(frame.columns[is_empty])}, with no value")
        frame = frame.loc[:, ~is_empty]
    n_missing = int(frame.isna().to_numpy().sum())
    if n_missing:
        notes.append(pluralize(n_missing, "missing value"))
    if variable_column is None:
        notes.append(f"the variables are {join_labels(value_columns, 30)}")
    if unused_columns:
        notes.append(f"excluded {join_labels(unused_columns, 12)}")

    by_individual = table[unused_columns].groupby(row_codes)
    constant = [name for name in unused_columns if by_individual[name].nunique().max() == 1]
    return frame, by_individual.first()[constant].set_axis(individuals)


def _validate_table(table: pd.DataFrame, layout: LongLayout, origin: str) -> pd.DataFrame:
    """Move named index levels into the columns, and check that the layout's columns all exist."""
    index_levels = [name for name in table.index.names if name is not None and name not in table]
    if index_levels:
        table = table.reset_index(index_levels)
    table = table.reset_index(drop=True).set_axis([str(name) for name in table.columns], axis=1)
    if table.columns.has_duplicates:
        duplicates = join_labels(table.columns[table.columns.duplicated()])
        raise DataError(f"{origin} has more than one column called {duplicates}. Rename them.")
    for name in (*layout.rows, *layout.blocks, *layout.variables, *layout.values):
        if name not in table:
            raise DataError(
                f"{origin} has no column {quote_label(name)}"
                f"{did_you_mean(name, table.columns, list_choices=False)} "
                f"It has {join_labels(table.columns, 8)}."
            )
    if table.empty:
        raise DataError(f"{origin} has no rows.")
    return table


def _find_value_columns(
    table: pd.DataFrame, layout: LongLayout, origin: str
) -> tuple[str | None, list[str]]:
    """Return the column that names the variables, if there is one, and the columns of values."""
    if len(layout.variables) > 1:  # each of these variables has its own column
        if layout.values:
            raise DataError(
                "with values, variables is the one column that names them, not "
                f"{join_labels(layout.variables)}."
            )
        return None, list(layout.variables)
    variable_column = layout.variables[0] if layout.variables else None
    if layout.values:
        return variable_column, list(layout.values)
    keys = [*layout.rows, *layout.blocks, *layout.variables]
    numeric = [name for name in table.columns if name not in keys and _is_numeric(table[name])]
    value_columns = [name for name in numeric if not _is_numbering(table, name, keys)]
    if not value_columns or (layout.variables and len(value_columns) > 1):
        raise DataError(
            f"{origin} has {join_labels(value_columns) or 'no column'} with numeric values. Name "
            "the columns of values with values= (--values); variables= is the column of their "
            "names."
        )
    return variable_column, value_columns


def _is_numeric(column: pd.Series) -> bool:
    """Return True if a column has a numeric dtype, or is text that is mostly numbers."""
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return compute_numeric_proportion(column) > 0.5


def _is_numbering(table: pd.DataFrame, name: str, keys: list[str]) -> bool:
    """Return True if a column's name or values show that it numbers the lines or the replicates."""
    if spellings.REPLICATE_HEADER.fullmatch(name) or spellings.ID_HEADER.fullmatch(name):
        return True
    if len(table) >= _MIN_COUNTER_LENGTH and are_consecutive_integers(table[name]):
        return True
    n_replicates = table.groupby(keys, observed=True).size()
    has_one_value_per_replicate = (
        table[name].nunique() == n_replicates.max() and not table.duplicated([*keys, name]).any()
    )
    return bool((n_replicates > 1).sum() >= _MIN_COUNTER_LENGTH and has_one_value_per_replicate)


def _check_complete_keys(table: pd.DataFrame, keys: list[str], origin: str) -> None:
    """Raise a DataError if a key column has a missing or empty cell."""
    for key in keys:
        is_missing = (table[key].isna() | (table[key].astype(object) == "")).to_numpy()
        if is_missing.any():
            raise DataError(
                f"row {is_missing.argmax() + 1} of {origin} has no {quote_label(key)}. Enter one, "
                "or remove the row."
            )


def _check_replicates(
    table: pd.DataFrame, keys: list[str], unused_columns: list[str], layout: LongLayout, origin: str
) -> None:
    """Raise a DataError if lines with the same keys may not be replicates.

    That is so if a categorical column distinguishes them, such as one of features or phases. In a
    table without blocks, any averaging must be requested.
    """
    is_duplicate = table.duplicated(keys)
    if not is_duplicate.any():
        return
    for name in unused_columns:
        column = table[name]
        if spellings.REPLICATE_HEADER.fullmatch(name) or column.is_unique:
            continue
        could_be_key = spellings.VARIABLE_HEADER.fullmatch(name) or not _is_numeric(column)
        cells = table.groupby(keys, observed=True)[name]
        if could_be_key and (cells.nunique() > 1).mean() > 0.5:
            raise DataError(
                f"in {origin}, {quote_label(name)} distinguishes the lines of one individual and "
                "block, so they may not be replicates. If it names variables, give "
                f"variables={quote_label(name)}; if individuals, add it to rows. {_AVERAGE_REMEDY}"
            )
    if not layout.blocks:
        first_duplicate = join_labels(table[keys][is_duplicate].iloc[0])
        raise DataError(f"{origin} has several lines for {first_duplicate}. {_AVERAGE_REMEDY}")


def _to_numeric(column: pd.Series, origin: str) -> pd.Series:
    """Convert a column of values to floats, or raise a DataError that names what is no number."""
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    cells = column.astype(object)
    is_nonempty = cells.notna() & (cells != "")
    numbers = pd.to_numeric(cells.where(is_nonempty), errors="coerce")
    # Every cell of another dtype, such as dates, is invalid.
    is_invalid = (numbers.isna() & is_nonempty) | (column.dtype.kind != "O")
    if is_invalid.any():
        invalid = join_labels(cells[is_invalid].unique(), 3)
        raise DataError(
            f"column {quote_label(column.name)} of {origin} has {invalid}, where numbers are "
            "needed. Replace them, or name the columns to take with values= (--values)."
        )
    return pd.Series(numbers.to_numpy(float))


def _factorize(table: pd.DataFrame, keys: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Return each line's code, and the distinct combinations of the keys in order of appearance."""
    codes = table.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    codes = pd.factorize(codes)[0]
    _, first_lines = np.unique(codes, return_index=True)
    uniques = table[list(keys)].iloc[first_lines]
    if len(keys) > 1:
        return codes, pd.MultiIndex.from_frame(uniques)
    return codes, pd.Index(uniques.iloc[:, 0].tolist(), name=keys[0])


def _factorize_column_keys(
    table: pd.DataFrame, keys: list[str]
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Return each line's code, and the distinct combinations of the keys as tuples of text.

    The keys are the columns that name the block and the variable. Either or both may be absent.
    """
    if not keys:
        return np.zeros(len(table), dtype=int), [()]
    codes, uniques = _factorize(table, keys)
    if len(keys) == 1:
        return codes, [(str(label),) for label in uniques]
    return codes, [tuple(map(str, labels)) for labels in uniques]


def _make_column_index(
    key_labels: list[tuple[str, ...]], variable_column: str | None, value_columns: list[str]
) -> pd.MultiIndex:
    """Return the wide table's columns: one for each combination of keys and column of values."""
    if variable_column is not None and len(value_columns) == 1:
        return pd.MultiIndex.from_tuples(key_labels)
    names = []
    for labels in key_labels:
        for value_column in value_columns:
            if variable_column is None:
                names.append((*labels, value_column))
            else:
                *block, variable = labels
                names.append((*block, f"{variable}.{value_column}"))
    return pd.MultiIndex.from_tuples(names)


def _describe_averaging(min_replicates: int, max_replicates: int, varying: list[str]) -> str:
    """Return the note on averaged replicates, with the unused columns that vary among them."""
    if min_replicates == max_replicates:
        note = f"averaged {max_replicates} replicates"
    else:
        note = f"averaged {min_replicates} to {max_replicates} replicates"
    if varying:
        note += f", which differ in {join_labels(varying)}"
    return note
