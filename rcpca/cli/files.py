"""Parsing the command's files, each with the reading flags that apply to it, and naming the blocks.

A *scope* is a name that can follow --for: a file, its NAME, a sheet, or the word "metadata". The
scope "" holds the flags that come before any --for, and applies to all the files of blocks.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from rcpca._text import did_you_mean, quote_label
from rcpca.cli.console import print_note
from rcpca.errors import DataError, SpecError
from rcpca.io.formats import get_stem, open_sheets, select_sheets
from rcpca.io.loading import (
    ParsedSheet,
    SheetId,
    SheetReader,
    as_one_block,
    read_table,
    split_blocks,
    try_read_sheet,
)
from rcpca.io.options import ReadOptions, make_long_layout, make_read_options
from rcpca.io.sheet import SheetLoader, SheetLoaders, Table
from rcpca.io.table import check_exclusions

# The values of the reading flags, by scope and then by keyword.
FlagsByScope = dict[str, dict[str, Any]]

_LONG_TABLE_FLAGS = ("rows", "blocks", "variables", "values", "average")


class Expectations:
    """What a subcommand knows about the data before it is read. This base class knows nothing."""

    def is_block_name(self, name: str) -> bool:
        """Return True if a whole table is expected under this name."""
        return False

    def is_one_block(self, name: str, frame: pd.DataFrame) -> bool:
        """Return True if a table with two header rows must not be split into blocks."""
        return False

    def read_table(self, scopes: Sequence[str], load: SheetLoader, options: ReadOptions) -> Table:
        """Load and interpret a sheet. Its `scopes` include every name that its block may get."""
        return read_table(load, options)


class InputBlock(NamedTuple):
    """A block of a file, under the name that a spec can use.

    Attributes
    ----------
    table : the block, or the error of a sheet that could not be parsed.
    parent : the name of the table that the block was split from; "" if it is a whole table.
    """

    name: str
    table: Table | DataError
    sheet_id: SheetId
    parent: str = ""


class InputFiles:
    """The files that the arguments name. The constructor opens and parses them.

    To parse the files again without opening them, pass the `loaders` of an earlier instance.

    Attributes
    ----------
    loaders : by path, the sheets of each opened file. A pipe can be opened only once.
    sheets : every sheet that was parsed.
    data_files : each FILE or NAME=FILE, with its sheets.
    metadata_files : the sheets of each file of --metadata, by path.
    tables_by_scope : the tables that each possible scope applies to.
    requested_sheets : the sheets that the user named with --sheet or --for.
    """

    def __init__(
        self,
        arguments: argparse.Namespace,
        expectations: Expectations,
        loaders: Mapping[str, SheetLoaders] | None = None,
        read_sheet: SheetReader = try_read_sheet,
    ) -> None:
        self.arguments = arguments
        self.expectations = expectations
        self.flags: FlagsByScope = arguments.reading
        self.loaders = dict(loaders or {})
        self.sheets: dict[SheetId, ParsedSheet] = {}
        self.data_files: list[tuple[str, list[ParsedSheet]]] = []
        self.metadata_files: dict[str, list[ParsedSheet]] = {}
        self.tables_by_scope: dict[str, list[Table]] = {}
        self.requested_sheets: set[SheetId] = set()

        for argument in arguments.files:
            _, path = split_file_argument(argument)
            sheets = self._parse_file(path, ["", *list_scopes(argument)], read_sheet)
            self.data_files.append((argument, sheets))
        for path in arguments.metadata:
            # A workbook may hold both the blocks and the metadata. Its name then means the blocks.
            names = [get_stem(path), os.path.basename(path), path]
            free_names = [name for name in names if name not in self.tables_by_scope]
            self.metadata_files[path] = self._parse_file(
                path, ["metadata", *free_names], read_sheet
            )

    def collect_blocks(self) -> dict[str, InputBlock]:
        """Return the blocks by name, after checking the files and the flags.

        A sheet of a workbook that could not be parsed is an error only if it is used later.
        """
        blocks: list[InputBlock] = []
        for argument, sheets in self.data_files:
            blocks += self._split_file(argument, sheets)
        blocks_by_name = _assign_unique_names(blocks)
        for path, sheets in self.metadata_files.items():
            if len(sheets) > 1:
                raise DataError(
                    f"{quote_label(path)} has several sheets, and the metadata must be one."
                )
        for sheet_id, sheet in self.sheets.items():
            if isinstance(sheet.result, DataError) and not sheet_id.is_one_of_several:
                raise sheet.result
        self._check_flags()
        return blocks_by_name

    def release(self) -> None:
        """Free the files' contents and tables. No remedy can be sought afterwards."""
        self.loaders.clear()
        self.sheets.clear()
        self.data_files.clear()
        self.metadata_files.clear()
        self.tables_by_scope.clear()

    def _parse_file(self, path: str, scopes: list[str], parse: SheetReader) -> list[ParsedSheet]:
        """Parse the chosen sheets of a file with the flags of its scopes, and print the notes."""
        file_flags = self._merge_flags(scopes)
        if path not in self.loaders:
            self.loaders[path] = open_sheets(path, file_flags.get("encoding"))
        loaders = select_sheets(self.loaders[path], tuple(file_flags.get("sheet", ())), path)

        sheets = []
        for name, load in loaders.items():
            has_sheet_scope = name in self.flags and name not in scopes
            if has_sheet_scope and "sheet" in self.flags[name]:
                raise SpecError(
                    f"{quote_label(name)} is a sheet. Put --sheet after --for and its file."
                )
            sheet_id = SheetId(path, name, tuple(loaders), is_metadata=scopes[0] == "metadata")
            if has_sheet_scope or "sheet" in file_flags:
                self.requested_sheets.add(sheet_id)

            sheet_scopes = scopes if name in scopes else [*scopes, name]
            options = _to_read_options(self._merge_flags(sheet_scopes))
            sheet = self.sheets.get(sheet_id)  # a file may be given twice, under two names
            if sheet is None or sheet.options != options:
                read = partial(self.expectations.read_table, sheet_scopes)
                sheet = self.sheets[sheet_id] = parse(sheet_id, load, options, read)
            sheets.append(sheet)

            for scope in sheet_scopes:
                self.tables_by_scope.setdefault(scope, [])
            if isinstance(sheet.result, Table):
                for scope in sheet_scopes:
                    self.tables_by_scope[scope].append(sheet.result)
                for note in sheet.result.frame.attrs["notes"]:
                    print_note(f"read {note}")
        return sheets

    def _merge_flags(self, scopes: Sequence[str]) -> dict[str, Any]:
        """Return the flags of some scopes. A later scope overrides, but exclusions accumulate."""
        merged: dict[str, Any] = {}
        excluded: list[str] = []
        for scope in dict.fromkeys(scopes):
            flags = self.flags.get(scope, {})
            merged |= flags
            excluded += flags.get("exclude", ())
        return merged | {"exclude": excluded}

    def _split_file(self, argument: str, sheets: list[ParsedSheet]) -> Iterator[InputBlock]:
        """Yield the blocks of a FILE or NAME=FILE: its sheets, or the blocks within each sheet."""
        alias, path = split_file_argument(argument)
        if alias and len(sheets) > 1:
            raise DataError(
                f"{quote_label(path)} has several sheets, which name its blocks; drop {alias}=."
            )
        needs_prefix = bool(alias) or len(sheets) > 1
        for sheet in sheets:
            name = alias or self._choose_name(argument, sheet.id)
            table = sheet.result
            if isinstance(table, DataError) or table.frame.columns.nlevels == 1:
                yield InputBlock(name, table, sheet.id)
                continue

            options = sheet.options
            is_split_requested = bool(
                options.grouping or options.long or len(options.header_rows) == 2
            )
            if not is_split_requested and (
                needs_prefix or self.expectations.is_one_block(name, table.frame)
            ):
                yield InputBlock(name, replace(table, frame=as_one_block(table.frame)), sheet.id)
                continue
            prefix = f"{name}." if needs_prefix else ""
            for block_name, frame in split_blocks(table.frame, prefix).items():
                yield InputBlock(block_name, replace(table, frame=frame), sheet.id, parent=name)
                # Only the first block carries the table's metadata.
                table = replace(table, metadata=table.metadata.iloc[:, :0])

    def _choose_name(self, argument: str, sheet_id: SheetId) -> str:
        """Return a table's name: that of its sheet, or by default of its file if it is alone."""
        if sheet_id.is_one_of_several or "sheet" in self._merge_flags(["", *list_scopes(argument)]):
            return sheet_id.name
        stem = get_stem(sheet_id.path)
        is_expected = self.expectations.is_block_name
        return sheet_id.name if is_expected(sheet_id.name) and not is_expected(stem) else stem

    def _check_flags(self) -> None:
        """Raise for a --for that names no file or has no flag, and an --exclude without a match."""
        for scope, flags in self.flags.items():
            if scope not in self.tables_by_scope:
                valid_scopes = [name for name in self.tables_by_scope if name]
                raise SpecError(
                    f"--for names {quote_label(scope)}, which is none of the files or sheets"
                    f"{did_you_mean(scope, valid_scopes)}"
                )
            if not flags:
                raise SpecError(
                    f"no flag follows --for {quote_label(scope)}. Put its flags after it."
                )
            check_exclusions(flags.get("exclude", ()), self.tables_by_scope[scope])


def list_scopes(argument: str) -> list[str]:
    """Return the scopes of a FILE or NAME=FILE, from the weakest to the one that overrides all."""
    alias, path = split_file_argument(argument)
    scopes = [get_stem(path), os.path.basename(path), path, argument, alias]
    return [scope for scope in scopes if scope]


def split_file_argument(argument: str) -> tuple[str, str]:
    """Return the name and the path in NAME=FILE. The name of a plain FILE is ""."""
    alias, equals, path = argument.partition("=")
    if not equals or os.path.exists(argument):
        return "", argument
    return alias, path


def _to_read_options(flags: Mapping[str, Any]) -> ReadOptions:
    """Convert the reading flags of one sheet to the reader's options."""
    long_flags = {name: flags[name] for name in _LONG_TABLE_FLAGS if name in flags}
    keywords = {name: value for name, value in flags.items() if name not in ("sheet", *long_flags)}
    if "header" in keywords:
        keywords["header"] = keywords["header"] == "yes"
    if "header_row" in keywords:
        keywords["header_row"] = keywords["header_row"].split(",")
    if long_flags:
        keywords["long"] = make_long_layout(**long_flags)
    return make_read_options(**keywords)


def _assign_unique_names(blocks: list[InputBlock]) -> dict[str, InputBlock]:
    """Return the blocks by name. Those that share a name get their parent's name as a prefix."""
    name_counts = Counter(block.name for block in blocks)
    blocks_by_name: dict[str, InputBlock] = {}
    for block in blocks:
        name = block.name
        if name_counts[name] > 1 and block.parent:
            name = f"{block.parent}.{name}"
            print_note(
                f"read the block {quote_label(block.name)} as {quote_label(name)}, since another "
                "has that name"
            )
        if name in blocks_by_name:
            raise DataError(f"two tables are called {quote_label(name)}. Name them as NAME=FILE.")
        blocks_by_name[name] = block
    return blocks_by_name


def check_no_overwrite(
    targets: Sequence[Path], arguments: argparse.Namespace, *other_inputs: str
) -> None:
    """Raise if a file to be written is one of those that are read. `targets` are real paths."""
    input_paths = set()
    for argument in (*arguments.files, *arguments.metadata, *other_inputs):
        for path in (argument, argument.partition("=")[2]):
            input_paths.add(os.path.realpath(os.path.expanduser(path)))
    for target in targets:
        if str(target) in input_paths:
            raise DataError(
                f"writing {quote_label(target.name)} would overwrite the data in it. Choose "
                "another name."
            )
