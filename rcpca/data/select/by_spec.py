"""Finding the blocks and columns that a spec names in the data."""

import contextlib
import fnmatch
import glob
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import pandas as pd
from pandas.api.types import infer_dtype

from rcpca._text import listing, shorten, show
from rcpca.data.backends.kinds import is_streamed
from rcpca.data.containers import Tables, UserData, UserTable
from rcpca.data.select.factors import as_categories
from rcpca.data.select.long_tables import long_hint
from rcpca.errors import DataError, Span, SpecError
from rcpca.spec.model import Model, excluded_from, named_beside, override, spell_out, terms_of
from rcpca.spec.syntax import suggest
from rcpca.spec.terms import SUPER, Name, Pattern, Range, Selection, Term
from rcpca.spec.values import quote, within_factor


def check_names(model: Model, user_data: UserData) -> None:
    """Raise a SpecError unless the data has the blocks that the model takes whole."""
    whole = [term for term in terms_of(model) if not term.selections]
    by_name = [term for term in whole if not term.name or term.name.text != model.response]
    if user_data.flat is not None and by_name:
        raise _needs_columns(by_name[0], user_data.flat, long_hint(user_data))
    for name in (*(term.name for term in by_name if term.name), *excluded_from(model)):
        if name.text not in user_data.blocks:
            raise SpecError(
                f"unknown block {show(name.text)}{suggest(name.text, user_data.blocks)} "
                f"The data has {listing(user_data.blocks, 8)}.",
                name.span,
            )
    dot = next((term for term in terms_of(model) if term.name is None), None)
    if dot and SUPER in user_data.blocks and Name(SUPER) not in excluded_from(model):
        raise SpecError(
            "the data has a block called 'super', which is the superblock's name. "
            "Rename it, or leave it out with '. - super'.",
            dot.span,
        )


def with_sums_read(model: Model, user_data: UserData) -> Model:
    """Take the keyword groups="site + batch" as a spec would, unless the data has that name."""
    for option in ("groups", "adjust"):
        if isinstance(text := getattr(model.options, option), str) and "+" in text:
            known, parts = set(names_in(user_data)), [part.strip() for part in text.split("+")]
            if text not in known and all({p, within_factor(p)} & known for p in parts):
                model = override(model, {option: parts})
    return model


def select(model: Model, user_data: UserData) -> tuple[Model, Tables]:
    """Return the spelled-out model, and the tables that it names."""
    check_names(model, user_data)
    spelled = spell_out(model, list(user_data.blocks))
    pool = _Pool(user_data)
    tables = {}
    for block, term in zip(spelled.blocks, terms_of(spelled), strict=True):
        if term.selections:
            tables[block] = _define(block, term, pool)
        elif block in user_data.blocks:
            tables[block] = user_data.table(block)
        else:
            tables[block] = _response_column(term.name or Name(block), user_data)
    if spelled.response is not None:
        _check_response_is_apart(spelled, tables)
    beside = _beside(spelled, tables, user_data)
    for block, term in zip(spelled.blocks, terms_of(spelled), strict=True):
        if term.is_factor:
            tables[block] = as_categories(block, tables[block], term.calls)
        elif block == spelled.response:
            tables[block] = _with_booleans_as_levels(tables[block])
    return spelled, Tables(tables, beside)


def _beside(
    model: Model, tables: Mapping[str, UserTable], user_data: UserData
) -> dict[tuple[str, str], UserTable]:
    """Return the groups, covariates, weights and subjects, by their option and their name."""
    beside = {}
    for setting, written in named_beside(model):
        name = within_factor(written) if setting.name == "adjust" else None
        if name is None or written in user_data.blocks or column_called(written, user_data):
            name = written
        if (setting.name, name) in beside or (name != written and ("groups", name) in beside):
            raise SpecError(f"{show(name)} is taken out twice; keep one.", setting.span)
        table = apart_from(tables, name, user_data, setting.name, setting.span)
        beside[setting.name, name] = table if name == written else as_categories(name, table)
    return beside


def apart_from(
    tables: Mapping[str, UserTable],
    name: str,
    user_data: UserData,
    option: str,
    span: Span | None = None,
) -> UserTable:
    """Return the block or column that an option names. It must be in none of the `tables`."""
    if name in user_data.blocks:
        table, holder = user_data.table(name), name if name in tables else None
    elif (column := column_called(name, user_data)) is not None:
        table, holder = column, _holder_of(column, tables)
    else:
        known = [*user_data.blocks, *_loose_columns(user_data)]
        raise SpecError(
            f"{option} names {show(name)}, which is no block or column of the data"
            f"{suggest(name, known)} The data has {listing(known, 8)}.",
            span,
        )
    if holder is not None:
        raise SpecError(
            f"{option} names {show(name)}, which is also in the block {show(holder)} of the model. "
            f"Leave the block out, or the column: ({quote(holder)} = ... - {quote(name)}).",
            span,
        )
    return table


def _loose_columns(user_data: UserData) -> list[str]:
    return [name for table in (user_data.metadata, user_data.flat) if table for name in table.names]


def column_called(name: str, user_data: UserData) -> UserTable | None:
    """Return the column of this name: from the metadata, or else from the one table that has it."""
    if user_data.metadata and name in user_data.metadata.names:
        return user_data.metadata.take([user_data.metadata.names.index(name)])
    pool = _Pool(user_data)
    return pool.select(Term(None, None, (Selection(Name(name)),))) if name in pool.places else None


def _response_column(name: Name, user_data: UserData) -> UserTable:
    if (column := column_called(name.text, user_data)) is not None:
        return column
    known = [SUPER, *user_data.blocks, *_loose_columns(user_data)]
    has = f"The data has {listing(known[1:], 8)}."
    raise SpecError(
        f"unknown response {show(name.text)}{suggest(name.text, known)} The left of '~' is "
        f"'super', a block or a column. {has} Columns that rcpca.read set aside come from "
        "read(..., metadata=True); pass the response as one more block.",
        name.span,
    )


def _with_booleans_as_levels(table: UserTable) -> UserTable:
    """True and False in a response are two classes, to be predicted as such."""
    if is_streamed(table.values) or all(d.kind not in "bO" for d in table.dtypes):
        return table
    frame = pd.DataFrame(table.values).copy()
    booleans = [j for j in range(frame.shape[1]) if infer_dtype(frame.iloc[:, j]) == "boolean"]
    for j in booleans:
        frame.isetitem(j, pd.Categorical(frame.iloc[:, j].astype(object)))
    return replace(table, values=frame) if booleans else table


def _check_response_is_apart(model: Model, tables: Mapping[str, UserTable]) -> None:
    """Refuse a predictor that holds a column of the response: it would predict it perfectly."""
    response = tables[str(model.response)]
    places = {column: j for j, column in enumerate(response.names)}
    for (name, table), term in zip(tables.items(), terms_of(model), strict=True):
        if table is response or not (table.has_columns or term.selections):
            continue
        for j, column in enumerate(table.names):
            if column in places and _are_alike(response.take([places[column]]), table.take([j])):
                without = f"{quote(name)} = {'...' if term.selections else '*'} - {quote(column)}"
                raise SpecError(
                    f"block {show(name)} holds the column {show(column)} of the response, which "
                    f"would then predict itself. Leave the block out, or the column: ({without}).",
                    term.span,
                )


def _holder_of(column: UserTable, tables: Mapping[str, UserTable]) -> str | None:
    """Return the block that has this one column among its own."""
    name = column.names[0]
    for block, table in tables.items():
        if name in table.names and _are_alike(column, table.take([table.names.index(name)])):
            return block
    return None


def _are_alike(one: UserTable, other: UserTable) -> bool:
    (parent, places), (other_parent, other_places) = one.parent_columns, other.parent_columns
    if parent is other_parent:
        return list(places) == list(other_places)
    if not isinstance(one.values, pd.DataFrame) or not isinstance(other.values, pd.DataFrame):
        return False
    ours, theirs = one.values.iloc[:, 0], other.values.iloc[:, 0]
    if ours.index.is_unique and theirs.index.is_unique:
        theirs = theirs.reindex(ours.index)
    return bool(ours.nunique() > 1 and ours.astype(object).equals(theirs.astype(object)))


def _define(name: str, term: Term, pool: "_Pool") -> UserTable:
    """Take the columns from the block of the same name if it has them, else from anywhere."""
    if name in pool.user_data.blocks:
        with contextlib.suppress(SpecError):
            return _Pool(UserData(flat=pool.user_data.table(name))).select(term)
    return pool.select(term)


def names_in(user_data: UserData) -> Iterator[str]:
    """Yield every block and column name, for advice on backticks."""
    yield from user_data.blocks
    yield from user_data.metadata.names if user_data.metadata else ()
    try:
        for table in user_data.tables.values():
            yield from table.names
    except DataError:
        return  # a block that is not a table has no names to offer


class _Pool:
    """All the columns of the data, in order, from which a term defines a block."""

    def __init__(self, user_data: UserData) -> None:
        self.user_data = user_data

    @cached_property
    def columns(self) -> list[tuple[str, str, int]]:
        """Each column's name, table, and position in that table."""
        return [
            (name, owner, position)
            for owner, table in self.user_data.tables.items()
            for position, name in enumerate(table.names)
        ]

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """Where in `columns` each name stands."""
        places: dict[str, list[int]] = {}
        for place, (name, _, _) in enumerate(self.columns):
            places.setdefault(name, []).append(place)
        return places

    def select(self, term: Term) -> UserTable:
        """Return the block that a term defines."""
        chosen: dict[int, None] = {}  # a set that keeps its order
        for selection in term.selections:
            places = self._find(selection.columns)
            if not selection.remove:
                chosen.update(dict.fromkeys(places))
                continue
            if chosen.keys().isdisjoint(places):
                raise SpecError(
                    f"{shorten(str(selection.columns), 60)} is not among the columns before it, "
                    "so it cannot be taken out; remove it from the spec.",
                    selection.columns.span,
                )
            for place in places:
                chosen.pop(place, None)
        if not chosen:
            raise SpecError("this block has no column left; take fewer out.", term.span)
        owners = list(dict.fromkeys(self.columns[place][1] for place in chosen))
        if len(owners) > 1:
            raise SpecError(
                f"this term takes columns from the blocks {listing(owners)}. "
                "Take them from one table, or join the tables first.",
                term.span,
            )
        table = self.user_data.tables[owners[0]].take([self.columns[place][2] for place in chosen])
        return table if self.user_data.flat else replace(table, origin=owners[0])

    def _find(self, columns: Name | Range | Pattern) -> Sequence[int]:
        if isinstance(columns, Name):
            return [self._place(columns)]
        if isinstance(columns, Range):
            first, last = self._place(columns.first), self._place(columns.last)
            if first > last:
                raise SpecError(
                    f"{show(columns.first.text)} comes after {show(columns.last.text)} in the "
                    f"data; write {columns.last}:{columns.first}.",
                    columns.span,
                )
            return range(first, last + 1)
        matches = re.compile(fnmatch.translate("*".join(map(glob.escape, columns.pieces)))).match
        places = [place for place, (name, _, _) in enumerate(self.columns) if matches(name)]
        if not places:
            text = "*".join(columns.pieces)
            raise SpecError(
                f"no column matches {show(text)}{suggest(text.replace('*', ''), self.places)}",
                columns.span,
            )
        return places

    def _place(self, name: Name) -> int:
        places = self.places.get(name.text, [])
        if not places:
            raise SpecError(
                f"unknown column {show(name.text)}{suggest(name.text, self.places)}", name.span
            )
        if len(places) > 1:
            raise SpecError(
                f"the data has {len(places)} columns called {show(name.text)}. Rename them, or "
                "give the term the name of the block to take it from.",
                name.span,
            )
        return places[0]


def _needs_columns(term: Term, flat: UserTable, hint: str | None) -> SpecError:
    names = [quote(name) for name in flat.names] or ["x1"]
    example = shorten(f"A({term.name or 'name'} = {names[0]}:{names[len(names) // 2]})", 90)
    return SpecError(
        f"the data is one flat table, so each term must choose its columns, as in {example}. "
        + (hint or "Or pass a mapping of block names to tables, or see rcpca.from_wide."),
        term.span,
    )
