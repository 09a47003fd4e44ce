"""Reading the command's files, each with the flags that are for it."""

import argparse
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from rcpca import datasets
from rcpca._text import did_you_mean, listing, show
from rcpca.cli.console import say
from rcpca.cli.inputs import Inputs
from rcpca.errors import DataError, SpecError
from rcpca.files import joining
from rcpca.files.formats import chosen, open_sheets, stem_of
from rcpca.files.hints import Hints, make_hints, make_long
from rcpca.files.sheet import Sheet, Table
from rcpca.files.table import as_table, check_excluded

# Whether a table of this name with two header rows is to stay one block.
StaysWhole = Callable[[str, pd.DataFrame], bool]
# What makes a table of a sheet, given its loader, its flags and the names that it goes by.
ReadTable = Callable[[Callable[[Hints], Sheet], Hints, Sequence[str]], Table]

_LONG = ("rows", "blocks", "variables", "values")


def read_inputs(
    arguments: argparse.Namespace,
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
        return Inputs(dict(dataset), dataset.metadata)
    if not arguments.files:
        return None
    reader = _Reader(arguments.reading, stays_whole, read_table, named)
    for argument in arguments.files:
        reader.add_file(argument)
    about = {path: reader.read_metadata(path) for path in arguments.metadata}
    reader.check_flags()
    tables = {name: table for name, table in reader.tables.items() if isinstance(table, Table)}
    own_labels = [table.frame.index for table in tables.values()]
    if arguments.by_position and tables:
        tables = joining.by_position(tables)
        say("matched the rows by position")
    elif not any(said.get("id") is False for said in arguments.reading.values()):
        joining.check_unlabelled(tables)
    if tables:
        rows = next(iter(tables.values())).frame.index if arguments.by_position else None
        for path, table in about.items():
            tables[f"--metadata {path}"] = _matched(path, table, own_labels, rows)
    tables = joining.by_label(tables)
    blocks: dict[str, object] = {}
    for name, read in reader.tables.items():
        if isinstance(read, DataError):
            blocks[name] = read
        elif tables[name].frame.shape[1]:  # or else all its columns were set aside
            blocks[name] = tables[name].frame
    return Inputs(
        blocks, joining.joint_metadata({k: table.metadata for k, table in tables.items()})
    )


def _matched(path: str, table: Table, labels: list[pd.Index], rows: pd.Index | None) -> Table:
    """Check metadata against the blocks' `labels`. Under --by-position, give it their `rows`."""
    own = table.metadata.index.map(str)
    shared = [
        0 if isinstance(each, pd.RangeIndex) else int(each.map(str).isin(own).sum())
        for each in labels
    ]
    theirs, is_labelled = labels[shared.index(max(shared))], joining.is_labelled(table)
    if is_labelled and max(shared):
        if (absent := theirs[~theirs.map(str).isin(own)]).size:
            say(f"warning: {show(path)} has no row for {listing(absent)}.")
        if rows is None:
            return table
        if own.is_unique:
            about = table.metadata.set_axis(own).reindex(theirs.map(str))
            return joining.with_rows(Table(about, about), rows)
    are_numbered = not is_labelled and isinstance(theirs, pd.RangeIndex)
    if (rows is not None or are_numbered) and len(own) == len(theirs):
        return joining.with_rows(table, theirs if rows is None else rows)
    raise DataError(
        f"the {len(own):,} rows of {show(path)} ({listing(own[:2])}, ...) cannot be matched with "
        f"the {len(theirs):,} of the data ({listing(theirs[:2])}, ...). Label them alike, or if "
        "they are in the same order, add --by-position."
    )


class _Reader:
    """Reads one file after another, each with the flags that are for it."""

    def __init__(
        self,
        flags: Mapping[str, Mapping[str, Any]],
        stays_whole: StaysWhole,
        read_table: ReadTable,
        named: Collection[str],
    ) -> None:
        self.flags, self.stays_whole, self.read_table = flags, stays_whole, read_table
        self.named = named
        self.tables: dict[str, Table | DataError] = {}
        self.read_under: dict[str, list[Table]] = {}  # by each name that --for could give

    def add_file(self, argument: str) -> None:
        name, equals, path = argument.partition("=")
        if not equals or os.path.exists(argument):
            name, path = "", argument
        names = [stem_of(path), os.path.basename(path), path, argument, name]
        loaded = list(self._load(path, ["", *names]))
        if name and len(loaded) > 1:
            raise DataError(
                f"{show(path)} has several sheets, which name its blocks; drop {name}=."
            )
        for sheet, table, hints in loaded:
            is_chosen = len(loaded) > 1 or "sheet" in self._said(["", *names])
            is_named = sheet in self.named and stem_of(path) not in self.named
            block = name or (sheet if is_chosen or is_named else stem_of(path))
            if isinstance(table, DataError) or table.frame.columns.nlevels == 1:
                self._add(block, table)
                continue
            is_asked = bool(hints.grouping or hints.long or len(hints.header_rows) == 2)
            is_one_of_many = bool(name) or len(loaded) > 1
            if not is_asked and (is_one_of_many or self.stays_whole(block, table.frame)):
                self._add(block, replace(table, frame=joining.as_one_block(table.frame)))
                continue
            clashes = table.frame.columns.get_level_values(0).isin(list(self.tables)).any()
            before = f"{block}." if is_one_of_many or clashes else ""
            for own, frame in joining.split(table.frame, before).items():
                self._add(own, replace(table, frame=frame))
                table = replace(table, metadata=table.metadata.iloc[:, :0])

    def read_metadata(self, argument: str) -> Table:
        """Read a table that is all metadata. Only the flags after its own --for hold for it."""
        names = [stem_of(argument), os.path.basename(argument), argument]
        # A workbook may hold both the blocks and the metadata, and then its name is the blocks'.
        names = [name for name in names if name not in self.read_under]
        (sheet, table, _), *others = self._load(argument, ["metadata", *names])
        if others or isinstance(table, DataError):
            raise DataError(
                f"{show(argument)} has several sheets. Name the one with the metadata: "
                f"--for metadata --sheet {show(sheet)}."
            )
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

    def _load(self, path: str, scopes: list[str]) -> Iterator[tuple[str, Table | DataError, Hints]]:
        scopes = scopes[:1] + [scope for scope in scopes[1:] if scope]
        said = self._said(scopes)
        sheets = chosen(open_sheets(path, said.get("encoding")), tuple(said.get("sheet", ())), path)
        for sheet, load in sheets.items():
            own = [*scopes, sheet] if sheet not in scopes else scopes
            if sheet not in scopes and "sheet" in self.flags.get(sheet, {}):
                raise SpecError(f"{show(sheet)} is a sheet. Put --sheet after --for and its file.")
            hints = _hints(self._said(own))
            for scope in own:
                self.read_under.setdefault(scope, [])
            try:
                table = self.read_table(load, hints, own)
            except DataError as error:
                if len(sheets) == 1:
                    raise
                yield sheet, error, hints
                continue
            for scope in own:
                self.read_under[scope].append(table)
            for note in table.frame.attrs["notes"]:
                say(f"read {note}")
            yield sheet, table, hints

    def _add(self, block: str, table: Table | DataError) -> None:
        if block in self.tables:
            raise DataError(f"two tables are called {show(block)}. Name them as NAME=FILE.")
        self.tables[block] = table


def _hints(flags: Mapping[str, Any]) -> Hints:
    said = {name: value for name, value in flags.items() if name not in ("sheet", *_LONG)}
    if "header" in said:
        said["header"] = said["header"] == "yes"
    if "header_row" in said:
        said["header_row"] = said["header_row"].split(",")
    if flags.keys() & set(_LONG):
        said["long"] = make_long(*map(flags.get, _LONG))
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
