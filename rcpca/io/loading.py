"""Parsing the sheets of an opened file, and deciding which of them are blocks.

`rcpca.read` and the command share these steps. A text file counts as a workbook with one sheet.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from rcpca._text import quote_label
from rcpca.data.containers import split_by_first_level
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io.matching import find_unmatched_tables, has_row_per_column
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import SheetLoader, Table
from rcpca.io.table import parse_sheet

# Loads a sheet and interprets its cells.
TableReader = Callable[[SheetLoader, ReadOptions], Table]


class SheetId(NamedTuple):
    """The identity of one sheet of a file.

    Attributes
    ----------
    path : the file.
    name : the name of the sheet.
    all_names : the names of all the sheets that are read from the file.
    is_metadata : whether the file was given as metadata, and not as blocks.
    """

    path: str
    name: str
    all_names: tuple[str, ...]
    is_metadata: bool = False

    @property
    def is_one_of_several(self) -> bool:
        """Whether other sheets are read from the same file."""
        return len(self.all_names) > 1


@dataclass(frozen=True)
class ParsedSheet:
    """The result of parsing a sheet with some options: a table, or the error that prevented one.

    The error is not raised at once, since a sheet that is never used may hold anything.
    """

    id: SheetId
    load: SheetLoader
    options: ReadOptions
    result: Table | DataError


# Reads one sheet, and keeps any error as its result. It is `try_read_sheet`, except in the search
# for remedies, where a `Trial` reads only the first rows.
SheetReader = Callable[[SheetId, SheetLoader, ReadOptions, TableReader], ParsedSheet]


def read_table(load: SheetLoader, options: ReadOptions) -> Table:
    """Load a sheet and interpret its cells."""
    return parse_sheet(load(options), options)


def try_read_sheet(
    sheet_id: SheetId, load: SheetLoader, options: ReadOptions, read: TableReader
) -> ParsedSheet:
    """Call `read` on a sheet, and return its table or its DataError as a `ParsedSheet`."""
    try:
        return ParsedSheet(sheet_id, load, options, read(load, options))
    except DataError as error:
        return ParsedSheet(sheet_id, load, options, error)


def get_tables(sheets: Mapping[SheetId, ParsedSheet]) -> dict[SheetId, Table]:
    """Return the tables of the sheets that were parsed without error."""
    return {key: sheet.result for key, sheet in sheets.items() if isinstance(sheet.result, Table)}


def find_auxiliary_sheets(
    sheets: Mapping[SheetId, ParsedSheet], min_overlap: float
) -> dict[SheetId, str]:
    """Return the sheets that hold notes or describe another sheet's columns, and so are no blocks.

    Each comes with its reason, as a clause that can follow "the sheet, which".
    """
    workbooks: dict[str, dict[SheetId, ParsedSheet]] = {}
    for sheet_id, sheet in sheets.items():
        if not sheet_id.is_metadata:
            workbooks.setdefault(sheet_id.path, {})[sheet_id] = sheet

    reasons = {}
    for workbook in workbooks.values():
        if not any(sheet_id.is_one_of_several for sheet_id in workbook):
            continue
        tables = get_tables(workbook)
        data_tables = {key: table for key, table in tables.items() if not _is_prose(table.frame)}
        # The tables of data come first, so that they win a tie.
        unmatched = find_unmatched_tables(data_tables | tables, min_overlap)
        blocks = {key: table for key, table in data_tables.items() if key not in unmatched}
        if not blocks:
            continue
        for sheet_id, sheet in workbook.items():
            if sheet_id in unmatched or sheet_id not in tables:
                reason = _classify_auxiliary_sheet(sheet, blocks)
                if reason is not None:
                    reasons[sheet_id] = reason
    return reasons


def _classify_auxiliary_sheet(sheet: ParsedSheet, blocks: Mapping[SheetId, Table]) -> str | None:
    """Return why a sheet is plainly no block of its workbook, or None if it may be one."""
    table = sheet.result
    if isinstance(table, DataError):
        try:
            cells = sheet.load(ReadOptions(header=False)).body
        except DataError:
            return None
        return "holds explanations" if _is_prose(cells) else None

    # With as many rows as a block, it may be about the same individuals under other labels.
    has_block_length = any(len(table.frame) == len(block.frame) for block in blocks.values())
    is_prose = not has_block_length and _is_prose(table.frame)
    for block_id, block in blocks.items():
        # Of just two such sheets, either may be the one about the individuals.
        if has_row_per_column(table, block) and (len(blocks) > 1 or is_prose):
            return f"describes the columns of {quote_label(block_id.name)}"
    return "holds explanations" if is_prose else None


def _is_prose(cells: pd.DataFrame) -> bool:
    """Return True if most cells are distinct texts, unlike numbers or categories."""
    sample = cells.iloc[:200, :50].to_numpy(object).ravel()
    non_empty = [cell for cell in sample[pd.notna(sample)] if cell != ""]
    texts = {cell for cell in non_empty if isinstance(cell, str) and not looks_numeric(cell)}
    return len(texts) > 0.5 * len(non_empty)


def as_one_block(frame: pd.DataFrame) -> pd.DataFrame:
    """Flatten two-level columns to the variables' names, or to `block.variable` if those repeat."""
    if frame.columns.nlevels == 1:
        return frame
    names = frame.columns.get_level_values(1)
    if names.has_duplicates:
        names = frame.columns.map(lambda pair: f"{pair[0]}.{pair[1]}")
    return frame.set_axis(names, axis=1)


def split_blocks(frame: pd.DataFrame, prefix: str) -> dict[str, pd.DataFrame]:
    """Return the blocks of a frame with two-level columns, with a prefix on each block's name."""
    return {f"{prefix}{name}": block for name, block in split_by_first_level(frame).items()}
