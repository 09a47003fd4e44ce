"""Finding the blocks and columns that a spec names in the data."""

import contextlib
import fnmatch
import glob
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from rcpca._text import listing, shorten, show
from rcpca.data.containers import UserData, UserTable
from rcpca.errors import DataError, SpecError
from rcpca.spec.model import Model, excluded_from, spell_out, terms_of
from rcpca.spec.syntax import suggest
from rcpca.spec.terms import SUPER, Name, Pattern, Range, Term, quote


def bind(model: Model, user_data: UserData) -> tuple[Model, dict[str, UserTable]]:
    """Return the spelled-out model, and the table of each of its blocks."""
    for term in terms_of(model):
        if user_data.flat is not None and not term.selections:
            raise _needs_columns(term, user_data.flat)
    named = [term.name for term in terms_of(model) if term.name and not term.selections]
    for name in (*named, *excluded_from(model)):
        if name.text not in user_data.blocks:
            raise SpecError(
                f"unknown block {show(name.text)}{suggest(name.text, user_data.blocks)} "
                f"The data has {listing(user_data.blocks, 8)}.",
                name.span,
            )
    taken = {*model.blocks, *(name.text for name in excluded_from(model))}
    others = [name for name in user_data.blocks if name not in taken]
    dot = next((term for term in terms_of(model) if term.name is None), None)
    if dot and SUPER in others:
        raise SpecError(
            "the data has a block called 'super', which is the superblock's name. "
            "Rename it, or leave it out with '. - super'.",
            dot.span,
        )
    if dot and not others and not model.blocks:
        raise SpecError("no block is left for '.'; take fewer out of it.", dot.span)
    spelled = spell_out(model, others)
    pool = Pool(user_data)
    tables = {
        name: _define(name, term, pool) if term.selections else user_data.table(name)
        for name, term in zip(spelled.blocks, terms_of(spelled), strict=True)
    }
    return spelled, tables


def _define(name: str, term: Term, pool: "Pool") -> UserTable:
    """Take the columns from the block of the same name if it has them, else from anywhere."""
    if name in pool.user_data.blocks:
        with contextlib.suppress(SpecError):
            return Pool(UserData(flat=pool.user_data.table(name))).select(term)
    return pool.select(term)


def names_in(user_data: UserData) -> Iterator[str]:
    """Yield every block and column name, for advice on backticks."""
    yield from user_data.blocks
    try:
        for table in user_data.tables.values():
            yield from table.names
    except DataError:
        return  # a block that is not a table has no names to offer


class Pool:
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


def _needs_columns(term: Term, flat: UserTable) -> SpecError:
    names = [quote(name) for name in flat.names] or ["x1"]
    example = shorten(f"A({term.name or 'name'} = {names[0]}:{names[len(names) // 2]})", 90)
    return SpecError(
        f"the data is one flat table, so each term must choose its columns, as in {example}. "
        "Or pass a mapping of block names to tables.",
        term.span,
    )
