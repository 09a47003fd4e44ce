"""Find a fit's blocks, columns and covariates in new data, for `transform` and `predict`."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Mask, make_slices
from rcpca._text import did_you_mean, find_near_miss, join_labels, pluralize, quote_label
from rcpca.data.containers import (
    SelectedTables,
    UserData,
    UserTable,
    as_table,
    as_user_data,
    is_streamed,
)
from rcpca.data.labels import match_name_variants, restore_column_names, restore_levels
from rcpca.data.schema import Encoding, Schema
from rcpca.data.selection import as_categorical, find_column
from rcpca.errors import DataError
from rcpca.spec.model import Model, get_covariate_references, get_design_kind, get_terms
from rcpca.spec.values import as_name_tuple, quote_name

# If more columns than this are absent, a similar name is another variable and not a misspelling.
_MAX_MISSPELLED_COLUMNS = 3


class _ColumnConflict(NamedTuple):
    """Two blocks of a fit, and a column name that both have."""

    block: str
    other_block: str
    column: str


class NewData:
    """New data, in which the tables of a fit can be looked up.

    Parameters
    ----------
    data : the user's new data, in any container. A Series is taken as a single row.
    model, schema : the resolved model of the fit, and its schema before preprocessing.
    predictors : the blocks to be read together. A block that is to be predicted is not among them.
    required_columns : for each block with a filter, a mask of the columns that new rows must have.
    """

    def __init__(
        self,
        data: object,
        model: Model,
        schema: Schema,
        predictors: Sequence[str],
        required_columns: Mapping[str, Mask],
    ) -> None:
        self.schema = schema
        self.encodings = schema.input_encodings
        self.response = model.response
        self.predictors = predictors
        self.required_columns = required_columns
        self.group_levels = schema.get_group_levels(as_name_tuple(model.options.groups))
        self.terms = dict(zip(model.blocks, get_terms(model), strict=True))
        # The blocks that the spec defines by selecting columns, as in A(x = a:f).
        self.defined_blocks = {name for name, term in self.terms.items() if term.selections}
        # The blocks that are one column of the same name, as in y ~ a + b on a flat table.
        self.column_blocks = {
            name
            for name, encoding in self.encodings.items()
            if len(encoding.columns) == 1 and str(encoding.columns[0]) == name
        }
        # The names that the options groups, adjust, row_weights and subject refer to.
        self.covariate_names = {
            *(name for _, name in get_covariate_references(model)),
            *schema.covariate_encodings,
        }
        self.is_list = isinstance(data, list | tuple)

        user_data = as_user_data(_series_to_row(data) if isinstance(data, pd.Series) else data)
        flat = user_data.flat
        if self.is_list:
            user_data = self._name_list_items(user_data)
        elif flat and not flat.has_column_labels and not self.defined_blocks:
            has_superblock = get_design_kind(model) == "super"
            user_data = self._split_array(flat, data, has_superblock) or user_data
        self.user_data = self._restore_names(user_data)

    def select_all_predictors(self, remedy: str = "") -> SelectedTables:
        """Select the table of every predictor. If one is absent, the error ends with `remedy`."""
        self._check_no_column_conflict()
        absent = [
            name
            for name in self.predictors
            if name not in self.defined_blocks and not self._has_named_table(name)
        ]
        if absent and self.user_data.flat is None:
            raise DataError(
                f"the new data lacks the block {join_labels(absent)}"
                f"{self._describe_unknown_blocks(absent[0])} It needs "
                f"{join_labels(self.predictors, 8)}.{remedy}"
            )
        tables = {name: self._select_block(name) for name in self.predictors}
        return SelectedTables(tables, self._select_covariate_tables())

    def select_available_predictors(self) -> SelectedTables:
        """Select the tables of the predictors that are present and not entirely missing."""
        self._check_no_column_conflict()
        absent = [name for name in self.predictors if not self._has_block(name)]
        if absent and self.is_list:
            raise DataError(
                "a list cannot say which blocks it lacks. Pass a mapping of block names to tables, "
                f"such as {{{self.predictors[0]!r}: table}}."
            )
        tables = {name: self._select_block(name) for name in self.predictors if name not in absent}
        tables = {name: table for name, table in tables.items() if not _is_all_missing(table)}
        if not tables:
            note = " A response is never used to predict." if self.response else ""
            raise DataError(
                f"the new data has no value of any block that could be used"
                f"{self._describe_unknown_blocks(self.predictors[0])} It needs one of "
                f"{join_labels(self.predictors, 8)}.{note}"
            )
        warnings = self._list_misnamed_block_warnings(absent)
        return SelectedTables(tables, self._select_covariate_tables(), warnings)

    def find_target(self, name: str) -> UserTable | None:
        """Return the table of a block to be predicted; None if absent, all missing or ambiguous."""
        if not self._has_block(name):
            return None
        if self.user_data.flat and self._find_column_conflict([*self.predictors, name]):
            return None
        table = self._select_block(name)
        return None if _is_all_missing(table) else table

    # Matching the data's names with those of the fit

    def _name_list_items(self, user_data: UserData) -> UserData:
        """Name a list's items after the predictors, if the fit's blocks are X1, X2, ...

        The list may omit the block to be predicted, which shifts the numbers of later items.
        """
        list_names = [f"X{b}" for b in range(1, len(self.encodings) + 1)]
        if len(user_data.blocks) != len(self.predictors) or set(list_names) != set(self.encodings):
            return user_data
        names = [name for name in list_names if name in self.predictors]
        return UserData(dict(zip(names, user_data.blocks.values(), strict=True)))

    def _split_array(
        self, flat: UserTable, container: object, has_superblock: bool
    ) -> UserData | None:
        """Split an array without column names into the predictors, in the order of the spec.

        Return None if the fit's blocks were themselves cut from a wider array of this kind, in
        which case their columns are looked up by number.
        """
        if set(self.predictors) <= self.column_blocks.intersection(flat.column_names):
            return None
        all_sizes = {name: len(encoding.columns) for name, encoding in self.encodings.items()}
        if has_superblock and len(flat.columns) == sum(all_sizes.values()):
            block_sizes = all_sizes  # the array includes the block that is to be predicted
        else:
            block_sizes = {name: all_sizes[name] for name in self.predictors}
        n_columns = sum(block_sizes.values())
        flat = _transpose_if_single_row(flat, container, [""] * n_columns)

        fit_columns: set[str] = set()
        for name in block_sizes:
            fit_columns.update(map(str, self.encodings[name].columns))
        if (
            has_superblock
            and len(fit_columns) == n_columns
            and fit_columns < set(flat.column_names)
        ):
            return None

        # A design of links can name the blocks in another order than that of the fitted list.
        numbers = [int(name[1:]) for name in self.predictors if re.fullmatch(r"X[0-9]{1,9}", name)]
        is_order_ambiguous = not has_superblock and numbers != sorted(numbers)
        if len(flat.columns) != n_columns or is_order_ambiguous:
            raise DataError(
                f"the new data is one array of {pluralize(len(flat.columns), 'column')} without "
                f"names. That must be {join_labels(self.predictors, 8)} side by side, which is "
                f"{n_columns:,}, in an order that the spec makes unambiguous. Pass a mapping of "
                "block names to tables."
            )
        blocks: dict[str, object] = {}
        for name, block_slice in zip(block_sizes, make_slices(block_sizes.values()), strict=True):
            blocks[name] = flat.take_columns(range(block_slice.start, block_slice.stop))
        return UserData(blocks)

    def _restore_names(self, user_data: UserData) -> UserData:
        """Replace block and column names that a file has altered by the fit's own spellings."""
        new_names = match_name_variants(list(user_data.blocks), self._fit_block_names)
        blocks = {
            str(new_names.get(b, name)): block
            for b, (name, block) in enumerate(user_data.blocks.items())
        }
        for name, block in blocks.items():
            fit_columns = self.encodings[name].columns if name in self.encodings else None
            if not isinstance(block, pd.DataFrame) or block.columns.equals(fit_columns):
                continue
            if fit_columns is None or name in self.defined_blocks:
                candidates = self._fit_columns
            else:
                candidates = [*fit_columns.tolist(), *self._covariate_columns]
            blocks[name] = restore_column_names(as_table(block, name), candidates)
        flat = user_data.flat
        if flat:
            flat = restore_column_names(flat, self._fit_columns)
        metadata = user_data.metadata
        # Only covariates and the response are looked up in the metadata.
        if metadata and (self._covariate_columns or self.response):
            metadata = restore_column_names(metadata, self._fit_columns)
        return UserData(blocks, flat, metadata)

    @property
    def _fit_block_names(self) -> set[str]:
        """Every name under which the fit may look for a table."""
        origins = [e.origin for e in self.encodings.values() if e.origin is not None]
        return {*self.encodings, *self.covariate_names, *origins}

    @property
    def _covariate_columns(self) -> list[object]:
        """The names that options such as `groups` give, and the columns of the covariates."""
        columns: list[object] = list(self.covariate_names)
        for encoding in self.schema.covariate_encodings.values():
            columns.extend(encoding.columns)
        return columns

    @cached_property
    def _fit_columns(self) -> list[object]:
        """The labels of all the columns that the fit uses."""
        columns = self._covariate_columns
        for encoding in self.encodings.values():
            columns.extend(encoding.columns.tolist())
        return columns

    # Finding the blocks

    def _has_named_table(self, name: str) -> bool:
        """Return True if the data has a table named after a block, or after the block's origin."""
        blocks = self.user_data.blocks
        return name in blocks or self.encodings[name].origin in blocks

    def _has_block(self, name: str) -> bool:
        """Return True if the data has a block's name, all its columns, or one unique to it."""
        if name in self.user_data.blocks:
            return True
        columns = set(map(str, self.encodings[name].columns))
        present: set[str] = set()
        for table in self._list_candidate_tables(name):
            present |= columns.intersection(table.column_names)
        if present == columns:
            return True
        for other_name, encoding in self.encodings.items():
            if other_name != name:
                present.difference_update(map(str, encoding.columns))
        return bool(present)

    def _list_candidate_tables(self, name: str) -> list[UserTable]:
        """Return the tables of the data that could hold a block's columns."""
        user_data = self.user_data
        encoding = self.encodings[name]
        if self._has_named_table(name):
            key = encoding.origin if encoding.origin in user_data.blocks else name
            table = user_data.get_table(key)
            return [_transpose_if_single_row(table, user_data.blocks[key], encoding.columns)]
        is_found_by_columns = user_data.flat is not None or name in self.defined_blocks
        tables = list(user_data.tables.values()) if is_found_by_columns else []
        if name == self.response and user_data.metadata:
            return [user_data.metadata, *tables]
        return tables

    def _select_block(self, name: str) -> UserTable:
        """Select a block's columns from the candidate table that has the most of them."""
        encoding = self.encodings[name]
        candidates = self._list_candidate_tables(name)
        table = candidates[0]
        if len(candidates) > 1:
            columns = set(map(str, encoding.columns))
            table = max(candidates, key=lambda other: len(columns.intersection(other.column_names)))
        # A defined block is never matched by position, because it may have reordered its columns.
        is_positional = (
            not table.has_column_labels
            and not self.user_data.flat
            and name not in self.defined_blocks
        )
        required = self.required_columns.get(name)
        table = _select_columns(name, table, encoding, is_positional, required)
        term = self.terms[name]
        return as_categorical(name, table, term.calls) if term.is_factor else table

    def _select_covariate_tables(self) -> dict[tuple[str, str], UserTable]:
        """Select the groups and covariates. New rows need neither weights nor subjects."""
        tables = {}
        for name, levels in self.group_levels.items():
            table = self._find_option_table("groups", name, [name])
            categories = {0: levels} if len(table.columns) == 1 else {}
            tables["groups", name] = restore_levels(table, categories)
        for name, encoding in self.schema.covariate_encodings.items():
            table = self._find_option_table("adjust", name, list(map(str, encoding.columns)))
            is_single_column = len(table.columns) == len(encoding.columns) == 1
            is_positional = not table.has_column_labels or is_single_column
            tables["adjust", name] = _select_columns(name, table, encoding, is_positional)
        return tables

    def _find_option_table(self, option: str, name: str, columns: list[str]) -> UserTable:
        """Return the block `name`, a table that has all of `columns`, or the column `name`."""
        user_data = self.user_data
        if name in user_data.blocks:
            return _transpose_if_single_row(
                user_data.get_table(name), user_data.blocks[name], columns
            )
        for table in (user_data.metadata, user_data.flat):
            if table and len(columns) > 1 and set(columns) <= set(table.column_names):
                return table
        column = find_column(name, user_data)
        if column is None:
            raise DataError(
                f"the fit has {option}={quote_name(name)}, so the new rows need it too. Add it to "
                "the new data, as a block or a column of that name."
            )
        return column

    # Errors and warnings

    def _list_unknown_blocks(self) -> list[str]:
        """Return the blocks of the new data that the fit does not use."""
        fit_names = self._fit_block_names
        return [name for name in self.user_data.blocks if name not in fit_names]

    def _describe_unknown_blocks(self, absent: str) -> str:
        """Return the end of a sentence about an absent block, with what the data has instead."""
        unknown = self._list_unknown_blocks()
        if unknown and find_near_miss(absent, unknown) is None:
            return f". It has {join_labels(unknown)}, which the fit does not know."
        return did_you_mean(absent, unknown)

    def _list_misnamed_block_warnings(self, absent: list[str]) -> list[str]:
        """Return a warning if unknown blocks or columns could be an `absent` block, renamed."""
        if not absent:
            return []
        unknown = self._list_unknown_blocks()
        flat = self.user_data.flat
        if flat:
            fit_columns: set[str] = set()
            for encoding in self.encodings.values():
                fit_columns.update(map(str, encoding.columns))
            unknown = [column for column in flat.column_names if column not in fit_columns]
            min_block_size = min(len(self.encodings[name].columns) for name in absent)
            if 2 * len(unknown) < min_block_size:  # too few columns to be one of those blocks
                return []
        if not unknown:
            return []
        return [
            f"The new data lacks the block {join_labels(absent)}, and has "
            f"{join_labels(unknown, 3)}, which the fit does not know. If that is the same block, "
            "name it as in the fit."
        ]

    def _find_column_conflict(self, names: Sequence[str]) -> _ColumnConflict | None:
        """Find a column name in two of the blocks `names`, which is ambiguous in a flat table.

        Two blocks that the spec defines by their columns may share one.
        """
        selecting_blocks = self.defined_blocks | self.column_blocks
        block_by_column: dict[str, str] = {}
        for name in names:
            for column in map(str, self.encodings[name].columns):
                other_name = block_by_column.setdefault(column, name)
                if other_name != name and not {name, other_name} <= selecting_blocks:
                    return _ColumnConflict(other_name, name, column)
        return None

    def _check_no_column_conflict(self) -> None:
        """Reject a flat table if two predictors have a column of the same name."""
        if self.user_data.flat is None:
            return
        conflict = self._find_column_conflict(self.predictors)
        if conflict:
            raise DataError(
                f"the new data is one flat table, and blocks {quote_label(conflict.block)} and "
                f"{quote_label(conflict.other_block)} both have a column "
                f"{quote_label(conflict.column)}. Pass a mapping of block names to tables."
            )


def _select_columns(
    name: str,
    table: UserTable,
    encoding: Encoding,
    is_positional: bool,
    required: Mask | None = None,
) -> UserTable:
    """Return the columns of `encoding` from `table`, with the fit's spelling of their levels.

    If a mask of the `required` columns is given, the others may be absent.
    """
    columns = encoding.columns
    if is_positional:
        table = _select_by_position(name, table, columns)
    elif required is None or set(map(str, columns)) <= set(table.column_names):
        table = _select_by_name(name, table, columns)
    else:
        # The filter discards the other columns unread, so a required one serves as placeholder.
        table = _select_by_name(name, table, columns[required])
        positions = (required.cumsum() - 1).clip(0).tolist()
        table = replace(table.take_columns(positions), columns=columns)
    return restore_levels(table, encoding.categories)


def _select_by_position(name: str, table: UserTable, columns: pd.Index) -> UserTable:
    if len(table.columns) != len(columns):
        raise DataError(
            f"new block {quote_label(name)} has {pluralize(len(table.columns), 'column')} without "
            f"names, and the fit has {len(columns):,}. Pass those columns in order, or a DataFrame."
        )
    return replace(table, columns=columns, has_column_labels=True)


def _select_by_name(name: str, table: UserTable, columns: pd.Index) -> UserTable:
    """Select `columns` by their labels as strings. Each must occur exactly once in `table`."""
    if table.columns.equals(columns):
        return table
    names = [str(label) for label in columns]
    positions = {column: j for j, column in enumerate(table.column_names)}
    absent = [column for column in names if column not in positions]
    if absent:
        suggestion = "."
        if len(absent) <= _MAX_MISSPELLED_COLUMNS:
            suggestion = did_you_mean(absent[0], positions.keys() - names, list_choices=False)
        raise DataError(
            f"new block {quote_label(name)} lacks the column {join_labels(absent, 8)}{suggestion} "
            "It needs every column of the fit, even those of weight 0. Add a column as 0 only if "
            "it is a count of something that was looked for and not detected. If it was not "
            "measured, zeros would give wrong results: fit the model to the measured columns."
        )
    required = set(names)
    duplicates = [
        column
        for j, column in enumerate(table.column_names)
        if positions[column] != j and column in required
    ]
    if duplicates:
        raise DataError(
            f"new block {quote_label(name)} has more than one column called "
            f"{join_labels(duplicates)}. Keep one."
        )
    return table.take_columns([positions[column] for column in names])


def _is_all_missing(table: UserTable) -> bool:
    """Return True if an in-memory table has rows, and every value in them is missing."""
    if is_streamed(table.values) or not len(table.rows):
        return False
    first_row = getattr(table.values, "iloc", table.values)[:1]  # decides most tables quickly
    return all(np.asarray(pd.isna(values)).all() for values in (first_row, table.values))


def _transpose_if_single_row(
    table: UserTable, container: object, columns: Collection[object]
) -> UserTable:
    """Return `table` as one row, if its 1-D `container` has a value for each of `columns`."""
    if getattr(container, "ndim", 2) != 1:
        return table
    names = set(map(str, columns))
    if isinstance(container, pd.Series) and not names <= set(table.column_names):
        if names & {str(label) for label in container.index}:
            frame = _series_to_row(container)
            return UserTable(frame, frame.index, frame.columns)
    elif len(table.rows) == len(columns) > 1:
        return UserTable(
            table.values.T, table.columns, table.rows, has_row_labels=False, has_column_labels=False
        )
    return table


def _series_to_row(series: pd.Series) -> pd.DataFrame:
    return series.to_frame().T.infer_objects()
