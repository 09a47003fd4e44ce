"""One attempt to read some files and match their rows, and how far it got."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import pandas as pd

from rcpca._text import show
from rcpca.data.align.tables import check_padding, check_spelling
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError, DataWarning, warn
from rcpca.io import meeting
from rcpca.io.formats import open_sheets
from rcpca.io.hints import Hints
from rcpca.io.joining import is_labelled
from rcpca.io.sheet import Sheet, Sheets, Table
from rcpca.io.table import as_table

Load = Callable[[Hints], Sheet]

# A trial reads so much of a table, but at least a few rows.
_BYTES, _CELLS, _ROWS = 400_000, 50_000, 8

# Of a table that was read in full, it keeps so many rows.
_KNOWN_ROWS = 30_000

# Beside tables of more cells than this, the files are not kept in memory during the fit.
_LARGE = 5_000_000


class Stage(IntEnum):
    """What an attempt is busy with. The rows of files that meet may still have to be aligned."""

    READING = 0
    MEETING = 1
    ALIGNING = 2
    ENCODING = 3
    DONE = 4


class Source(NamedTuple):
    """One table of a file, among all the `sheets` that are read from it."""

    path: str
    sheet: str
    sheets: tuple[str, ...]
    is_metadata: bool = False


@dataclass
class Reading:
    """What a source gave under some hints. `header` is known once its cells are loaded."""

    load: Load
    hints: Hints
    header: list[str] = field(default_factory=list)
    table: Table | None = None
    error: DataError | None = None
    is_cut: bool = False

    def with_header(self, rows: tuple[int, ...]) -> Sheet:
        """Return the start of the sheet under other header rows, or under none."""
        header = None if rows else False
        return self.load(
            replace(self.hints, header_rows=rows, header=header, most_bytes=_BYTES // 10)
        )


@dataclass
class Attempt:
    """A trial reads only the first rows, and shares what is `opened` and `known` with others."""

    is_trial: bool = False
    opened: dict[str, Sheets] = field(default_factory=dict)
    known: dict[tuple[Source, str], Reading] = field(default_factory=dict)
    readings: dict[Source, Reading] = field(default_factory=dict)
    stage: Stage = Stage.READING

    @property
    def tables(self) -> dict[Source, Table]:
        """The sources that could be read."""
        return {source: each.table for source, each in self.readings.items() if each.table}

    @property
    def share(self) -> float:
        """How much of their labels tables must share. The first rows of two may be other rows."""
        return 0.0 if sum(each.is_cut for each in self.readings.values()) > 1 else meeting.MOST

    @property
    def is_cut(self) -> bool:
        """Whether any table lacks its later rows."""
        return any(each.is_cut for each in self.readings.values())

    def sheets(self, path: str | os.PathLike[str], encoding: str | None) -> Sheets:
        """Open a file, once for all the trials."""
        if str(path) not in self.opened:
            if self.is_trial:
                raise DataError(f"{show(str(path))} is not open.")
            self.opened[str(path)] = open_sheets(path, encoding)
        return self.opened[str(path)]

    def read(
        self,
        source: Source,
        load: Load,
        hints: Hints,
        interpret: Callable[[Load, Hints], Table] = lambda load, hints: as_table(
            load(hints), hints
        ),
    ) -> Table | DataError:
        """Return a source's table, or why there is none."""
        key = source, repr(hints) + getattr(hints.label_pattern, "pattern", "")
        reading = self.known.get(key) or Reading(load, hints)

        def loaded(hints: Hints) -> Sheet:
            sheet = load(replace(hints, most_bytes=_BYTES) if self.is_trial else hints)
            rows = max(_CELLS // max(sheet.body.shape[1], 1), _ROWS)
            if self.is_trial and len(sheet.body) > rows:
                sheet.body, sheet.is_cut = sheet.body.iloc[:rows], True
                sheet.labels = None if sheet.labels is None else sheet.labels[:rows]
            reading.header, reading.is_cut = list(sheet.header), sheet.is_cut
            return sheet

        self.readings[source] = reading
        try:
            reading.table = reading.table or interpret(loaded, hints)
        except DataError as error:
            reading.error = error
            return error
        self.known[key] = reading
        return reading.table

    def shortened(self) -> "Attempt":
        """Return the same with only the first rows of any long table."""
        readings = {source: _shortened(each) for source, each in self.readings.items()}
        known = {key: readings[key[0]] for key in self.known}
        return replace(self, known=known, readings=readings)

    def stopped_by(self, error: Exception) -> None:
        """Note the error. That of a sheet is raised only later, once the sheet is used."""
        if any(error is reading.error for reading in self.readings.values()):
            self.stage = Stage.READING

    def asides(self) -> dict[Source, str]:
        """Return the sheets that explain their workbook's tables or describe their columns."""
        found = {}
        for path in {s.path for s in self.readings if len(s.sheets) > 1 and not s.is_metadata}:
            book = {s: t for s, t in self.tables.items() if s.path == path and not s.is_metadata}
            data = {s: t for s, t in book.items() if not _is_prose(t.frame)}
            odd = meeting.strangers(data | book, self.share)
            main = {s: t for s, t in data.items() if s not in odd}
            for source in (s for s in self.readings if s.path == path and main):
                if source in odd or source not in book:
                    found[source] = _why_aside(self.readings[source], main)
        return {source: why for source, why in found.items() if why and not source.is_metadata}

    def match(
        self,
        blocks: Mapping[str, Table],
        beside: Mapping[str, Table],
        align: Callable[[], object],
    ) -> None:
        """Refuse tables whose rows do not meet. Only the blocks have to `align`."""
        tables = {**blocks, **beside}
        if not meeting.are_alike(tables.values()):
            meeting.check_best_labels(tables)
        self._match_blocks(blocks, align)
        for name, table in beside.items() if blocks else ():
            if all(meeting.strangers({0: b, 1: table}, self.share) for b in blocks.values()):
                lead = next(iter(blocks))
                ours, theirs = (meeting.labels_of(t.frame.index) for t in (table, blocks[lead]))
                is_meant = not table.has_guessed_labels and not ours.isdisjoint(theirs)
                self._doubt(name, lead, tables, is_meant)
        self.stage = Stage.ALIGNING
        align()
        self.stage = Stage.ENCODING
        if not self.is_trial and sum(table.frame.size for table in tables.values()) > _LARGE:
            for held in (self.opened, self.known, self.readings):
                held.clear()

    def _match_blocks(self, blocks: Mapping[str, Table], align: Callable[[], object]) -> None:
        """Blocks may have few rows in common, if the option `na` allows for that."""
        if odd := meeting.strangers(blocks, self.share):
            try:
                align()
                is_allowed = True
            except DataError:
                is_allowed = False
            self._doubt(odd[0], next(b for b in blocks if b not in odd), blocks, is_allowed)

    def _doubt(self, name: str, lead: str, tables: Mapping[str, Table], is_allowed: bool) -> None:
        message = meeting.apart(name, tables[name], lead, tables[lead])
        are_labelled = is_labelled(tables[lead]) and is_labelled(tables[name])
        if is_allowed and not self.is_trial:
            if are_labelled:  # of row numbers, the alignment warns
                warn(f"Most of {message} Check that those are the same individuals.", DataWarning)
            return
        ours, theirs = tables[lead].frame.index, tables[name].frame.index
        if are_labelled:
            lone = ours.difference(theirs, sort=False), theirs.difference(ours, sort=False)
            try:
                for check in (check_spelling, check_padding):
                    check(lead, name, *(labels[:_KNOWN_ROWS] for labels in lone))
            except DataError as error:
                message += f" The {error}"
        raise DataError(message)


def _shortened(reading: Reading) -> Reading:
    if (table := reading.table) is None or len(table.frame) <= _KNOWN_ROWS:
        return reading
    frame, metadata = table.frame[:_KNOWN_ROWS], table.metadata[:_KNOWN_ROWS]
    return replace(reading, table=replace(table, frame=frame, metadata=metadata), is_cut=True)


def _why_aside(reading: Reading, main: Mapping[Source, Table]) -> str:
    """Say what a sheet is, if it is plainly no block beside the `main` ones."""
    if (table := reading.table) is None:
        try:
            cells = reading.load(Hints(header=False)).body
        except DataError:
            return ""
        return "holds explanations" if _is_prose(cells) else ""
    if any(len(table.frame) == len(other.frame) for other in main.values()):
        is_prose = False  # it may be about the same rows, under other labels
    else:
        is_prose = _is_prose(table.frame)
    for source, other in main.items():
        # Of just two such sheets, either may be the one about the individuals.
        if meeting.describes_columns(table, other) and (len(main) > 1 or is_prose):
            return f"describes the columns of {show(source.sheet)}"
    return "holds explanations" if is_prose else ""


def _is_prose(cells: pd.DataFrame) -> bool:
    """Whether the cells are text that seldom repeats, as neither numbers nor categories are."""
    some = cells.iloc[:200, :50].to_numpy(object).ravel()
    filled = [cell for cell in some[pd.notna(some)] if cell != ""]
    words = {cell for cell in filled if isinstance(cell, str) and not looks_numeric(cell)}
    return len(words) > 0.5 * len(filled)
