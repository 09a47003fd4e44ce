"""Long tables, with a line for each individual and block, and perhaps for each variable."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rcpca._memory import require_memory
from rcpca._text import count, did_you_mean, listing, show
from rcpca.data import spellings
from rcpca.errors import DataError
from rcpca.io.hints import Long
from rcpca.io.layout.labels import is_counter
from rcpca.io.values import share_of_numbers

_AVERAGE = "To average them, say average=True (--average)."


def widen(
    table: pd.DataFrame, long: Long, where: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the individuals by block and variable, and the text that describes each of them.

    All keep the order in which they first appear. What was decided is added to `notes`.
    """
    table = _with_named_columns(table, long, where)
    keys = [*long.rows, *long.blocks]
    variable, measures = _roles(table, long, where)
    if variable:
        keys.append(variable)
    for key in keys:
        absent = (table[key].isna() | (table[key].astype(object) == "")).to_numpy()
        if absent.any():
            raise DataError(
                f"row {absent.argmax() + 1} of {where} has no {show(key)}. Fill it in, or remove "
                "the row."
            )
    others = [name for name in table.columns if name not in (*keys, *measures)]
    if not long.average:
        _check_replicates(table, keys, others, long, where)
    numbers = pd.DataFrame({name: _numbers(table[name], where) for name in measures})
    rows, individuals = _codes(table, long.rows)
    columns, heads = _heads(table, keys[len(long.rows) :])
    require_memory(
        3 * len(individuals) * len(heads) * len(measures),
        f"the {count(len(individuals), 'row')} by {count(len(heads) * len(measures), 'column')} "
        f"that {where} makes",
        f"Check that {listing(keys)} are the right columns: one that has another value in every "
        "line, such as an identifier, names neither blocks nor variables.",
    )
    cells = numbers.groupby([rows, columns])
    means, repeats = cells.mean(), cells.size()
    wide = np.full((len(individuals), len(heads), len(measures)), np.nan)
    wide[means.index.get_level_values(0), means.index.get_level_values(1)] = means.to_numpy()
    if variable is None:
        names = [(*head, measure) for head in heads for measure in measures]
    elif len(measures) == 1:
        names = heads
    else:
        names = [(*block, f"{name}.{each}") for *block, name in heads for each in measures]
    frame = pd.DataFrame(wide.reshape(len(wide), -1), individuals, pd.MultiIndex.from_tuples(names))
    firsts = frame.columns.get_level_values(0)
    notes.append(f"a row for each {listing(long.rows)}")
    if long.blocks:
        frame = frame.iloc[:, np.argsort(pd.factorize(firsts)[0], kind="stable")]
        notes[-1] += f" and a block for each {listing(long.blocks)}"
    else:
        frame = frame.set_axis(firsts, axis=1)
    if repeats.max() > 1:
        least, most = repeats.min(), repeats.max()
        replicates = table.groupby([rows, columns])
        over = [name for name in others if replicates[name].nunique().max() > 1]
        number = most if least == most else f"{least} to {most}"
        differences = f", which differ in {listing(over)}" if over else ""
        notes.append(f"averaged {number} replicates{differences}")
    empty = frame.isna().all().to_numpy()
    if empty.any():
        notes.append(f"left out {listing(frame.columns[empty])}, with no value")
        frame = frame.loc[:, ~empty]
    if absent_cells := int(frame.isna().to_numpy().sum()):
        notes.append(f"no value for {count(absent_cells, 'cell')}")
    if variable is None:
        notes.append(f"the variables are {listing(measures, 30)}")
    if others:
        notes.append(f"left out {listing(others, 12)}")
    described = table[others].groupby(rows)
    fixed = [name for name in others if described[name].nunique().max() == 1]
    return frame, described.first()[fixed].set_axis(individuals)


def _with_named_columns(table: pd.DataFrame, long: Long, where: str) -> pd.DataFrame:
    in_index = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(in_index) if in_index else table
    table = table.reset_index(drop=True).set_axis([str(name) for name in table.columns], axis=1)
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()]
        raise DataError(f"{where} has more than one column called {listing(twice)}. Rename them.")
    for name in (*long.rows, *long.blocks, *long.variables, *long.values):
        if name not in table:
            raise DataError(
                f"{where} has no column {show(name)}{did_you_mean(name, table.columns)} "
                f"It has {listing(table.columns, 8)}."
            )
    if table.empty:
        raise DataError(f"{where} has no rows.")
    return table


def _roles(table: pd.DataFrame, long: Long, where: str) -> tuple[str | None, list[str]]:
    """Return the column that names the variables, if there is one, and those that hold values."""
    keys, variables = [*long.rows, *long.blocks], list(long.variables)
    if long.values:
        if len(variables) > 1:
            raise DataError(
                "with values, variables is the one column that names them, not "
                f"{listing(variables)}."
            )
        return next(iter(variables), None), list(long.values)
    if len(variables) > 1:
        return None, variables
    keys += variables
    rest = [name for name in table.columns if name not in keys]
    numeric = [name for name in rest if _holds_numbers(table[name])]
    measures = [name for name in numeric if not _counts_lines(table, name, keys)]
    if not measures or (variables and len(measures) > 1):
        raise DataError(
            f"{where} has {listing(measures) or 'no column'} with numbers to take. Name the "
            "columns of values with values= (--values); variables= is the column of their names."
        )
    return next(iter(variables), None), measures


def _holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "biuf"
    return not isinstance(column.dtype, pd.CategoricalDtype) and share_of_numbers(column) > 0.5


def _counts_lines(table: pd.DataFrame, name: str, keys: list[str]) -> bool:
    """Whether a column numbers the lines or the replicates: by its name, or by its pattern."""
    if spellings.REPLICATE_HEADER.fullmatch(name) or spellings.ID_HEADER.fullmatch(name):
        return True
    if len(table) >= 8 and is_counter(table[name]):
        return True
    sizes = table.groupby(keys, observed=True).size()
    has_one_each = (
        table[name].nunique() == sizes.max() and not table.duplicated([*keys, name]).any()
    )
    return bool((sizes > 1).sum() >= 8 and has_one_each)


def _check_replicates(
    table: pd.DataFrame, keys: list[str], others: list[str], long: Long, where: str
) -> None:
    """Refuse to average lines that a column of words tells apart: features, say, or phases."""
    if not (repeated := table.duplicated(keys)).any():
        return
    for name in others:
        column = table[name]
        if spellings.REPLICATE_HEADER.fullmatch(name) or column.is_unique:
            continue
        is_key = spellings.VARIABLE_HEADER.fullmatch(name) or not _holds_numbers(column)
        cells = table.groupby(keys, observed=True)[name]
        if is_key and (cells.nunique() > 1).mean() > 0.5:
            raise DataError(
                f"in {where}, {show(name)} tells apart the lines of one individual and block, so "
                f"they may be no replicates. If it names variables, give variables={show(name)}; "
                f"if individuals, add it to rows. {_AVERAGE}"
            )
    if not long.blocks:
        twice = listing(table[keys][repeated].iloc[0])
        raise DataError(f"{where} has several lines for {twice}. {_AVERAGE}")


def _numbers(column: pd.Series, where: str) -> pd.Series:
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    cells = column.astype(object)
    is_filled = cells.notna() & (cells != "")
    numbers = pd.to_numeric(cells.where(is_filled), errors="coerce")
    stray = (numbers.isna() & is_filled) | (column.dtype.kind != "O")
    if stray.any():
        raise DataError(
            f"column {show(column.name)} of {where} has {listing(cells[stray].unique(), 3)}, where "
            "numbers are needed. Replace them, or name the columns to take with values= (--values)."
        )
    return pd.Series(numbers.to_numpy(float))


def _heads(table: pd.DataFrame, keys: list[str]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Return what `_codes` does for the columns that name blocks and variables, if any do."""
    if not keys:
        return np.zeros(len(table), dtype=int), [()]
    codes, heads = _codes(table, keys)
    return codes, [tuple(map(str, head)) if len(keys) > 1 else (str(head),) for head in heads]


def _codes(table: pd.DataFrame, keys: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Number the combinations of some columns as they first appear, and return them too."""
    codes = table.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    codes = pd.factorize(codes)[0]
    firsts = table[list(keys)].iloc[np.unique(codes, return_index=True)[1]]
    if len(keys) > 1:
        return codes, pd.MultiIndex.from_frame(firsts)
    return codes, pd.Index(firsts.iloc[:, 0].tolist(), name=keys[0])
