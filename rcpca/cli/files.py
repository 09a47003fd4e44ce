"""Reading the command's files, each with the flags that are for it."""

import argparse
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from rcpca import datasets
from rcpca._text import did_you_mean, listing, show
from rcpca.cli.console import say
from rcpca.cli.inputs import Inputs
from rcpca.errors import DataError, SpecError
from rcpca.io import joining, meeting
from rcpca.io.formats import chosen, stem_of
from rcpca.io.hints import Hints, make_hints, make_long
from rcpca.io.remedies.attempt import Attempt, Load, Source, Stage
from rcpca.io.sheet import Table
from rcpca.io.table import as_table, check_excluded

# Whether a table of this name with two header rows is to stay one block.
StaysWhole = Callable[[str, pd.DataFrame], bool]
# What makes a table of a sheet, given its loader, its flags and the names that it goes by.
ReadTable = Callable[[Load, Hints, Sequence[str]], Table]

_LONG = ("rows", "blocks", "variables", "values", "average")


def read_inputs(
    arguments: argparse.Namespace,
    attempt: Attempt,
    stays_whole: StaysWhole = lambda name, frame: False,
    read_table: ReadTable = lambda load, hints, names: as_table(load(hints), hints),
    named: Collection[str] = (),
) -> Inputs | None:
    """Read each FILE or NAME=FILE, and say what was decided.

    A file's only sheet goes by the file's name, unless just the sheet's is among those `named`.
    """
    if arguments.dataset:
        if arguments.files or arguments.reading or arguments.metadata or arguments.by_position:
            raise DataError(
                "--dataset takes the place of files and their flags; give one or the other."
            )
        dataset = datasets.load(arguments.dataset)
        return Inputs(attempt, dict(dataset), dataset.metadata)
    if not arguments.files:
        return None
    reader = _Reader(arguments.reading, attempt, stays_whole, read_table, named)
    blocks = _by_name([block for file in arguments.files for block in reader.blocks_in(file)])
    about = {path: reader.read_metadata(path) for path in arguments.metadata}
    for source, reading in attempt.readings.items():
        if reading.error and (len(source.sheets) == 1 or source.is_metadata):
            raise reading.error
    reader.check_flags()
    attempt.stage = Stage.MEETING
    asides = {s: why for s, why in attempt.asides().items() if s not in reader.singled_out}
    tables = {name: b.table for name, b in blocks.items() if isinstance(b.table, Table)}
    own_labels, rows = [table.frame.index for table in tables.values()], None
    main = {name: table for name, table in tables.items() if blocks[name].source not in asides}
    if arguments.by_position and main:
        tables |= joining.by_position(main)
        rows = tables[next(iter(main))].frame.index
    elif not any(said.get("id") is False for said in arguments.reading.values()):
        joining.check_unlabelled(main)
    for path, table in about.items():
        if isinstance(table, Table) and tables:
            tables[f"--metadata {path}"] = _matched(path, table, own_labels, rows)
    tables = joining.by_label(tables)
    frames: dict[str, object] = {}
    for name, block in blocks.items():
        if isinstance(block.table, DataError):
            frames[name] = block.table
        elif tables[name].frame.shape[1]:  # or else all its columns were set aside
            frames[name] = tables[name].frame
    return Inputs(
        attempt,
        frames,
        joining.joint_metadata({name: table.metadata for name, table in tables.items()}),
        tables,
        {name: asides[block.source] for name, block in blocks.items() if block.source in asides},
        arguments.by_position,
    )


def _matched(path: str, table: Table, labels: list[pd.Index], rows: pd.Index | None) -> Table:
    """Warn of rows that metadata lacks. Under --by-position, give it the blocks' `rows`."""
    own = table.metadata.index.map(str)
    shared = [
        0 if isinstance(each, pd.RangeIndex) else int(each.map(str).isin(own).sum())
        for each in labels
    ]
    theirs = labels[shared.index(max(shared))]
    if joining.is_labelled(table) and max(shared) and meeting.meet(set(own), set(map(str, theirs))):
        if (absent := theirs[~theirs.map(str).isin(own)]).size:
            say(f"warning: {show(path)} has no row for {listing(absent)}.")
        if rows is None:
            return table
        if own.is_unique:
            about = table.metadata.set_axis(own).reindex(theirs.map(str))
            return joining.with_rows(Table(about, about), rows)
    return joining.with_rows(table, rows) if rows is not None and len(own) == len(rows) else table


class _Block(NamedTuple):
    """A table under its name. `whole` names the table that it was split from, if it was."""

    name: str
    table: Table | DataError
    source: Source
    whole: str = ""


def _by_name(blocks: list[_Block]) -> dict[str, _Block]:
    """Where several files have a block of one name, put the file's name before each of them."""
    times = Counter(block.name for block in blocks)
    named: dict[str, _Block] = {}
    for block in blocks:
        name = block.name
        if times[name] > 1 and block.whole:
            name = f"{block.whole}.{name}"
            say(f"read the block {show(block.name)} as {show(name)}, since another has that name")
        if named.setdefault(name, block) is not block:
            raise DataError(f"two tables are called {show(name)}. Name them as NAME=FILE.")
    return named


def scopes_of(argument: str) -> list[str]:
    """Return the names that --for can give a FILE or NAME=FILE. A later one overrules."""
    name, path = _name_and_path(argument)
    return list(filter(None, [stem_of(path), os.path.basename(path), path, argument, name]))


def _name_and_path(argument: str) -> tuple[str, str]:
    name, equals, path = argument.partition("=")
    return ("", argument) if not equals or os.path.exists(argument) else (name, path)


class _Reader:
    """Reads one file after another, each with the flags that are for it."""

    def __init__(
        self,
        flags: Mapping[str, Mapping[str, Any]],
        attempt: Attempt,
        stays_whole: StaysWhole,
        read_table: ReadTable,
        named: Collection[str],
    ) -> None:
        self.flags, self.stays_whole, self.read_table = flags, stays_whole, read_table
        self.attempt, self.named = attempt, named
        self.read_under: dict[str, list[Table]] = {}  # by each name that --for could give
        self.singled_out: set[Source] = set()  # by --sheet or --for

    def blocks_in(self, argument: str) -> Iterator[_Block]:
        (name, path), scopes = _name_and_path(argument), ["", *scopes_of(argument)]
        loaded = list(self._load(path, scopes))
        if name and len(loaded) > 1:
            raise DataError(
                f"{show(path)} has several sheets, which name its blocks; drop {name}=."
            )
        for source, table, hints in loaded:
            is_chosen = len(loaded) > 1 or "sheet" in self._said(scopes)
            is_named = source.sheet in self.named and stem_of(path) not in self.named
            block = name or (source.sheet if is_chosen or is_named else stem_of(path))
            if isinstance(table, DataError) or table.frame.columns.nlevels == 1:
                yield _Block(block, table, source)
                continue
            is_asked = bool(hints.grouping or hints.long or len(hints.header_rows) == 2)
            is_one_of_many = bool(name) or len(loaded) > 1
            if not is_asked and (is_one_of_many or self.stays_whole(block, table.frame)):
                yield _Block(block, replace(table, frame=joining.as_one_block(table.frame)), source)
                continue
            before = f"{block}." if is_one_of_many else ""
            for own, frame in joining.split(table.frame, before).items():
                yield _Block(own, replace(table, frame=frame), source, block)
                table = replace(table, metadata=table.metadata.iloc[:, :0])

    def read_metadata(self, argument: str) -> Table | DataError:
        """Read a table that is all metadata. Only the flags after its own --for hold for it."""
        names = [stem_of(argument), os.path.basename(argument), argument]
        # A workbook may hold both the blocks and the metadata, and then its name is the blocks'.
        names = [name for name in names if name not in self.read_under]
        (_, table, _), *others = self._load(argument, ["metadata", *names])
        if others:
            raise DataError(f"{show(argument)} has several sheets, and the metadata must be one.")
        if isinstance(table, DataError):
            return table
        metadata = pd.concat([joining.as_one_block(table.frame), table.metadata], axis=1)
        return replace(table, metadata=metadata)

    def check_flags(self) -> None:
        """Refuse a flag that was for no file, or that excluded nothing."""
        for scope, said in self.flags.items():
            if scope not in self.read_under:
                known = [name for name in self.read_under if name]
                raise SpecError(
                    f"--for names {show(scope)}, which is none of the files or sheets"
                    f"{did_you_mean(scope, known)}"
                )
            if not said:
                raise SpecError(f"no flag follows --for {show(scope)}. Put its flags after it.")
            check_excluded(said.get("exclude", ()), self.read_under[scope])

    def _said(self, scopes: Sequence[str]) -> dict[str, Any]:
        """Return the flags of these scopes, of which a later one overrules an earlier."""
        said: dict[str, Any] = {}
        excluded: list[str] = []
        for scope in dict.fromkeys(scopes):
            flags = self.flags.get(scope, {})
            said |= flags
            excluded += flags.get("exclude", ())
        return said | {"exclude": excluded}

    def _load(
        self, path: str, scopes: list[str]
    ) -> Iterator[tuple[Source, Table | DataError, Hints]]:
        said = self._said(scopes)
        sheets = self.attempt.sheets(path, said.get("encoding"))
        sheets = chosen(sheets, tuple(said.get("sheet", ())), path)
        for sheet, load in sheets.items():
            own = [*scopes, sheet] if sheet not in scopes else scopes
            if sheet not in scopes and "sheet" in self.flags.get(sheet, {}):
                raise SpecError(f"{show(sheet)} is a sheet. Put --sheet after --for and its file.")
            source = Source(path, sheet, tuple(sheets), is_metadata=scopes[0] == "metadata")
            if "sheet" in said or sheet in self.flags.keys() - set(scopes):
                self.singled_out.add(source)
            hints = _hints(self._said(own))
            table = self.attempt.read(source, load, hints, partial(self._interpret, own))
            for scope in own:
                self.read_under.setdefault(scope, [])
                if isinstance(table, Table):
                    self.read_under[scope].append(table)
            for note in table.frame.attrs["notes"] if isinstance(table, Table) else ():
                say(f"read {note}")
            yield source, table, hints

    def _interpret(self, names: list[str], load: Load, hints: Hints) -> Table:
        return self.read_table(load, hints, names)


def _hints(flags: Mapping[str, Any]) -> Hints:
    said = {name: value for name, value in flags.items() if name not in ("sheet", *_LONG)}
    if "header" in said:
        said["header"] = said["header"] == "yes"
    if "header_row" in said:
        said["header_row"] = said["header_row"].split(",")
    if flags.keys() & set(_LONG):
        said["long"] = make_long(**{name: flags[name] for name in _LONG if name in flags})
    return make_hints(**said)


def check_not_inputs(targets: Sequence[Path], arguments: argparse.Namespace, *others: str) -> None:
    """Refuse to write over a file that is read."""
    files = [*arguments.files, *arguments.metadata, *others]
    inputs = {
        os.path.realpath(os.path.expanduser(path))
        for file in files
        for path in (file, file.partition("=")[2])
    }
    for target in targets:
        if str(target) in inputs:
            raise DataError(
                f"writing {show(target.name)} would overwrite the data in it. Choose another name."
            )
