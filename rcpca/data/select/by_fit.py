"""Finding a fit's blocks and their columns in new data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np
import pandas as pd

from rcpca._linalg import Mask, slices
from rcpca._text import count, did_you_mean, listing, show
from rcpca.data.backends.kinds import is_streamed
from rcpca.data.containers import Tables, UserData, UserTable, as_table, as_user_data
from rcpca.data.schema import Encoding, Schema
from rcpca.data.select.by_spec import column_called
from rcpca.data.select.factors import as_categories
from rcpca.data.select.respelling import known_names, with_known_levels, with_known_names
from rcpca.errors import DataError
from rcpca.spec.model import Model, kind_of_design, named_beside, terms_of
from rcpca.spec.values import names_in, quote


class NewData:
    """New data, and what the fit knows of each block.

    `wanted` are the blocks to be read together: the predictors, less any that is to be predicted.
    `needed` has the columns that new rows must have, for a block of which a filter drops others.
    """

    def __init__(
        self,
        data: object,
        model: Model,
        schema: Schema,
        wanted: Sequence[str],
        needed: Mapping[str, Mask],
    ) -> None:
        self.encodings, self.response, self.wanted = schema.inputs, model.response, wanted
        self.groups, self.schema = schema.group_levels(names_in(model.options.groups)), schema
        self.terms, self.needed = dict(zip(model.blocks, terms_of(model), strict=True)), needed
        self.defined = {name for name, term in self.terms.items() if term.selections}
        self.beside_names = {*(name for _, name in named_beside(model)), *schema.covariates}
        self.is_list = isinstance(data, list | tuple)
        self.user_data = as_user_data(_one_row(data) if isinstance(data, pd.Series) else data)
        flat = self.user_data.flat
        if self.is_list:
            self.user_data = self._from_list(self.user_data)
        elif flat and not flat.has_columns and not self.defined:
            self.user_data = self._from_array(flat, data, kind_of_design(model) == "super")
        self.user_data = self._as_the_fit_spells(self.user_data)

    def all_wanted(self, remedy: str = "") -> Tables:
        """Return the tables of the wanted blocks. `remedy` follows the error if one is absent."""
        self._check_flat_is_clear()
        absent = [b for b in self.wanted if b not in self.defined and not self._is_named(b)]
        if absent and self.user_data.flat is None:
            raise DataError(
                f"the new data lacks the block {listing(absent)}"
                f"{did_you_mean(absent[0], self._unknown_blocks())} It needs "
                f"{listing(self.wanted, 8)}.{remedy}"
            )
        return Tables({name: self._table(name) for name in self.wanted}, self._context())

    def any_wanted(self) -> Tables:
        """Return the wanted blocks that are there, and any doubt that the others are absent."""
        self._check_flat_is_clear()
        lacking = [name for name in self.wanted if not self._is_there(name)]
        if lacking and self.is_list:
            raise DataError(
                "a list cannot say which blocks it lacks. Pass a mapping of block names to tables, "
                f"such as {{{self.wanted[0]!r}: table}}."
            )
        tables = {name: self._table(name) for name in self.wanted if name not in lacking}
        if not (tables := {name: table for name, table in tables.items() if not _is_empty(table)}):
            unread = " A response is never used to predict." if self.response else ""
            raise DataError(
                f"the new data has no value of any block that could be used"
                f"{did_you_mean(self.wanted[0], self._unknown_blocks())} It needs one of "
                f"{listing(self.wanted, 8)}.{unread}"
            )
        doubt = self._doubt(lacking)
        return Tables(tables, self._context(), [doubt] if doubt else [])

    def beside(self, name: str) -> UserTable | None:
        """Return a block that is not among the wanted ones, if the data has any value of it."""
        if not self._is_there(name) or (self.user_data.flat and self._clash([*self.wanted, name])):
            return None
        return None if _is_empty(table := self._table(name)) else table

    def _context(self) -> dict[tuple[str, str], UserTable]:
        """Return the groups and the covariates of the new rows. They need no weight or subject."""
        tables = {}
        for name, levels in self.groups.items():
            table = self._named("groups", name, [name])
            labels = {0: levels} if len(table.columns) == 1 else {}
            tables["groups", name] = with_known_levels(table, labels)
        for name, encoding in self.schema.covariates.items():
            table = self._named("adjust", name, list(map(str, encoding.columns)))
            in_order = not table.has_columns or len(table.columns) == len(encoding.columns) == 1
            tables["adjust", name] = _columns_of(name, table, encoding, in_order)
        return tables

    def _as_the_fit_spells(self, user_data: UserData) -> UserData:
        """Return the data with the fit's own names for its blocks and columns."""
        beside: list[object] = [*self.beside_names]
        for encoding in self.schema.covariates.values():
            beside.extend(encoding.columns)

        @cache
        def every_column() -> list[object]:
            columns = (each.columns.tolist() for each in self.encodings.values())
            return [*beside, *chain.from_iterable(columns)]

        names = known_names(list(user_data.blocks), self._known_blocks())
        blocks = {
            str(names.get(b, n)): each for b, (n, each) in enumerate(user_data.blocks.items())
        }
        for name, block in blocks.items():
            own = self.encodings[name].columns if name in self.encodings else None
            if isinstance(block, pd.DataFrame) and not block.columns.equals(own):
                if own is None or name in self.defined:
                    known = every_column()
                else:
                    known = [*own.tolist(), *beside]
                blocks[name] = with_known_names(as_table(block, name), known)
        flat, metadata = user_data.flat, user_data.metadata
        if flat:
            flat = with_known_names(flat, every_column())
        if metadata and (beside or self.response):  # nothing else is looked for in it
            metadata = with_known_names(metadata, every_column())
        return UserData(blocks, flat, metadata)

    def _named(self, option: str, name: str, columns: list[str]) -> UserTable:
        """Return a block of this name, or else its columns from wherever they are."""
        user_data = self.user_data
        if name in user_data.blocks:
            return _as_rows(user_data.table(name), user_data.blocks[name], columns)
        for table in filter(None, (user_data.metadata, user_data.flat)):
            if len(columns) > 1 and set(columns) <= set(table.names):
                return table
        if (column := column_called(name, user_data)) is None:
            raise DataError(
                f"the fit has {option}={quote(name)}, so the new rows need it too. Add it to the "
                "new data, as a block or a column of that name."
            )
        return column

    def _from_list(self, user_data: UserData) -> UserData:
        """A list has the fit's blocks X1, X2, ... in order, or only the wanted ones of them."""
        numbered = [f"X{b}" for b in range(1, len(self.encodings) + 1)]
        if len(user_data.blocks) != len(self.wanted) or set(numbered) != set(self.encodings):
            return user_data
        names = (name for name in numbered if name in self.wanted)
        return UserData(dict(zip(names, user_data.blocks.values(), strict=True)))

    def _from_array(self, flat: UserTable, raw: object, has_superblock: bool) -> UserData:
        """Columns without names can only be the wanted blocks side by side, in the spec's order."""
        widths = {name: len(self.encodings[name].columns) for name in self.wanted}
        every = {name: len(each.columns) for name, each in self.encodings.items()}
        if has_superblock and len(flat.columns) == sum(every.values()):
            widths = every  # the one that is to be predicted may stand among them
        flat = _as_rows(flat, raw, [""] * sum(widths.values()))
        # Links name the blocks in any order, which need not be that of the list that was fitted.
        numbers = [int(name[1:]) for name in self.wanted if re.fullmatch(r"X[0-9]{1,9}", name)]
        is_in_doubt = not has_superblock and numbers != sorted(numbers)
        labels = {str(column) for name in widths for column in self.encodings[name].columns}
        if has_superblock and len(labels) == sum(widths.values()) and labels < set(flat.names):
            return self.user_data  # the blocks were cut from such an array, and go by its numbers
        if len(flat.columns) != sum(widths.values()) or is_in_doubt:
            raise DataError(
                f"the new data is one array of {count(len(flat.columns), 'column')} without names. "
                f"That must be {listing(self.wanted, 8)} side by side, which is "
                f"{sum(widths.values()):,}, in an order that the spec leaves in no doubt. Pass a "
                "mapping of block names to tables."
            )
        parts = (flat.take(range(place.start, place.stop)) for place in slices(widths.values()))
        return UserData(dict(zip(widths, parts, strict=True)))

    def _known_blocks(self) -> set[str]:
        origins = (each.origin for each in self.encodings.values() if each.origin is not None)
        return {*self.encodings, *self.beside_names, *origins}

    def _unknown_blocks(self) -> list[str]:
        known = self._known_blocks()
        return [name for name in self.user_data.blocks if name not in known]

    def _doubt(self, lacking: list[str]) -> str | None:
        """Return a warning if the data has something unknown that could be a block it lacks."""
        if not lacking:
            return None
        unknown = self._unknown_blocks()
        if flat := self.user_data.flat:
            known = {str(column) for each in self.encodings.values() for column in each.columns}
            unknown = [column for column in flat.names if column not in known]
            if 2 * len(unknown) < min(len(self.encodings[name].columns) for name in lacking):
                return None
        if not unknown:
            return None
        return (
            f"The new data lacks the block {listing(lacking)}, and has {listing(unknown, 3)}, "
            "which the fit does not know. If that is the same block, name it as in the fit."
        )

    def _is_named(self, name: str) -> bool:
        return not self.user_data.blocks.keys().isdisjoint((name, self.encodings[name].origin))

    def _is_there(self, name: str) -> bool:
        """A block that goes by its columns is there if any is, unless it is another block's too."""
        if name in self.user_data.blocks:
            return True
        wanted = set(map(str, self.encodings[name].columns))
        found = wanted & {column for table in self._sources(name) for column in table.names}
        others = (each.columns for other, each in self.encodings.items() if other != name)
        return found == wanted or bool(found.difference(*(map(str, each) for each in others)))

    def _sources(self, name: str) -> list[UserTable]:
        """Return the tables that could hold a block's columns."""
        user_data, encoding = self.user_data, self.encodings[name]
        if self._is_named(name):
            block = encoding.origin if encoding.origin in user_data.blocks else name
            wanted = [str(label) for label in encoding.columns]
            return [_as_rows(user_data.table(block), user_data.blocks[block], wanted)]
        by_columns = user_data.flat is not None or name in self.defined
        tables = list(user_data.tables.values()) if by_columns else []
        if name == self.response and user_data.metadata:
            return [user_data.metadata, *tables]
        return tables

    def _table(self, name: str) -> UserTable:
        wanted = set(map(str, self.encodings[name].columns))
        table = max(self._sources(name), key=lambda table: len(wanted.intersection(table.names)))
        # A defined block may have reordered its columns.
        in_order = not table.has_columns and not self.user_data.flat and name not in self.defined
        table = _columns_of(name, table, self.encodings[name], in_order, self.needed.get(name))
        term = self.terms[name]
        return as_categories(name, table, term.calls) if term.is_factor else table

    def _clash(self, names: Sequence[str]) -> tuple[str, str, str] | None:
        """Return two blocks and a column of both, which one flat table could not tell apart."""
        owners: dict[str, str] = {}
        for name in names:
            for column in map(str, self.encodings[name].columns):
                other = owners.setdefault(column, name)
                if other != name and not {name, other} <= self.defined:
                    return other, name, column
        return None

    def _check_flat_is_clear(self) -> None:
        if self.user_data.flat is not None and (clash := self._clash(self.wanted)):
            one, other, column = map(show, clash)
            raise DataError(
                f"the new data is one flat table, and blocks {one} and {other} both have a column "
                f"{column}. Pass a mapping of block names to tables."
            )


def _is_empty(table: UserTable) -> bool:
    if is_streamed(table.values) or not len(table.rows):
        return False
    first = getattr(table.values, "iloc", table.values)[:1]  # which settles it for most tables
    return all(np.asarray(pd.isna(part)).all() for part in (first, table.values))


def _columns_of(
    name: str, table: UserTable, encoding: Encoding, in_order: bool, needed: Mask | None = None
) -> UserTable:
    columns = encoding.columns
    if in_order:
        table = _by_position(name, table, columns)
    elif needed is None or set(map(str, columns)) <= set(table.names):
        table = _by_name(name, table, columns)
    else:  # a column that is not needed is not looked at, so any other can stand in for it
        table = _by_name(name, table, columns[needed])
        table = replace(table.take((needed.cumsum() - 1).clip(0).tolist()), columns=columns)
    return with_known_levels(table, encoding.categories)


def _by_position(name: str, table: UserTable, columns: pd.Index) -> UserTable:
    if len(table.columns) != len(columns):
        raise DataError(
            f"new block {show(name)} has {count(len(table.columns), 'column')} without names, and "
            f"the fit has {len(columns):,}. Pass those columns in order, or a DataFrame."
        )
    return replace(table, columns=columns, has_columns=True)


def _by_name(name: str, table: UserTable, columns: pd.Index) -> UserTable:
    if table.columns.equals(columns):
        return table
    wanted = [str(label) for label in columns]
    places = {column: j for j, column in enumerate(table.names)}
    if absent := [column for column in wanted if column not in places]:
        # Among many absent columns, a like name is another variable and no misspelling.
        guess = did_you_mean(absent[0], places.keys() - wanted) if len(absent) <= 3 else "."
        raise DataError(
            f"new block {show(name)} lacks the column {listing(absent, 8)}{guess} It needs every "
            "column of the fit. If they are counts of what was not detected, add them as 0."
        )
    needed = set(wanted)
    if repeated := [c for j, c in enumerate(table.names) if places[c] != j and c in needed]:
        raise DataError(
            f"new block {show(name)} has more than one column called {listing(repeated)}. Keep one."
        )
    return table.take([places[column] for column in wanted])


def _as_rows(table: UserTable, raw: object, wanted: list[str]) -> UserTable:
    """Take a Series or a vector that runs along the variables as one row."""
    if isinstance(raw, pd.Series) and not set(wanted) <= set(table.names):
        if set(wanted) & {str(label) for label in raw.index}:
            frame = _one_row(raw)
            return UserTable(frame, frame.index, frame.columns)
    elif getattr(raw, "ndim", 2) == 1 and len(table.rows) == len(wanted) > 1:
        return UserTable(table.values.T, table.columns, table.rows, False, False)
    return table


def _one_row(cells: pd.Series) -> pd.DataFrame:
    return cells.to_frame().T.infer_objects()
