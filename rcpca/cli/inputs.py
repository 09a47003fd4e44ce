"""Combining the tables of the files into blocks and metadata, and matching their rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from rcpca._text import did_you_mean, join_labels, quote_label
from rcpca.cli.console import print_note
from rcpca.cli.files import InputBlock, InputFiles
from rcpca.data.containers import UserData, UserTable, as_table
from rcpca.errors import DataError, SpecError
from rcpca.io.loading import as_one_block, find_auxiliary_sheets
from rcpca.io.matching import (
    DEFAULT_RULES,
    MatchRules,
    check_unlabelled_tables,
    describe_match,
    has_overlap,
    has_row_labels,
    join_metadata,
    match_by_position,
    match_rows,
    relabel_rows,
    unify_label_types,
)
from rcpca.io.sheet import Table

# In `Inputs.tables`, the key of a file of metadata is this prefix followed by its path.
_METADATA_PREFIX = "--metadata "

# If the tables have more cells than this, the files are not kept in memory during the fit.
_MAX_RETAINED_CELLS = 5_000_000


@dataclass
class Inputs:
    """The blocks and metadata that a subcommand works on.

    Attributes
    ----------
    blocks : a DataFrame for each block. A sheet that could not be parsed is represented by its
        error, which is raised if the block is used.
    metadata : the columns that describe the rows and are in no block.
    tables : the blocks and the files of metadata, as they were read.
    auxiliary_sheets : the blocks that seem to be sheets of notes, each with the reason.
    files : where the tables came from; None for a bundled data set.
    rules : how closely the rows of the tables must match.
    match_note : how the rows were matched; "" for one table, and None before `check_row_match`.
    """

    blocks: dict[str, object]
    metadata: pd.DataFrame | None = None
    tables: dict[str, Table] = field(default_factory=dict)
    auxiliary_sheets: dict[str, str] = field(default_factory=dict)
    files: InputFiles | None = None
    rules: MatchRules = DEFAULT_RULES
    match_note: str | None = None

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        """The blocks that could be parsed."""
        return {name: b for name, b in self.blocks.items() if isinstance(b, pd.DataFrame)}

    def to_user_data(self, flat: bool = False) -> UserData:
        """Return the data as a fit takes it. With `flat`, the only block becomes a flat table."""
        metadata = None if self.metadata is None else as_table(self.metadata, "the metadata")
        data = UserData(dict(self.blocks), metadata=metadata)
        if flat:
            return UserData(flat=data.get_table(next(iter(self.blocks))), metadata=metadata)
        return data

    def drop_auxiliary_sheets(self, keep: Collection[str]) -> None:
        """Remove the auxiliary sheets from the blocks with a warning, except those in `keep`."""
        for name, reason in self.auxiliary_sheets.items():
            if name in self.blocks and name not in keep:
                del self.blocks[name]
                print_note(f"warning: Skipped the sheet {quote_label(name)}, which {reason}.")

    def get_column(self, name: str, flag: str) -> pd.Series:
        """Return the column that a flag names.

        It is sought among the metadata, the blocks' columns, the blocks of one column, and the row
        labels, in that order.
        """
        blocks = self.frames
        frames = list(blocks.values())
        if self.metadata is not None:
            frames.insert(0, self.metadata)
        for frame in frames:
            if name in frame:
                return frame[name]
        if name in blocks and blocks[name].shape[1] == 1:
            return blocks[name].iloc[:, 0].rename(name)
        for frame in frames:
            if name in frame.index.names:
                return pd.Series(frame.index.get_level_values(name), frame.index)

        columns: list[str] = []
        for frame in frames:
            columns += map(str, frame.columns)
        raise SpecError(
            f"{flag} names {quote_label(name)}, which is no column of the data"
            f"{did_you_mean(name, columns)} A file that describes the rows goes in with "
            "--metadata FILE."
        )

    def move_to_metadata(self, name: str, flag: str, protected_blocks: Sequence[str]) -> None:
        """Move the column that a flag names from the blocks to the metadata."""
        column = self.get_column(name, flag)
        for block_name, block in self.frames.items():
            if block_name in protected_blocks:
                continue
            if block.shape[1] == 1 and name in (block_name, *block):
                del self.blocks[block_name]
            elif name in block:
                self.blocks[block_name] = block.drop(columns=name)
            else:
                continue
            print_note(f"excluded {quote_label(name)} from {quote_label(block_name)}, for {flag}")
            if self.metadata is None:
                self.metadata = join_metadata({block_name: column.to_frame()})
            elif name not in self.metadata:
                self.metadata = join_metadata({"": self.metadata, block_name: column.to_frame()})

    def check_row_match(
        self, used: Mapping[str, UserTable], columns: Iterable[str], na: str
    ) -> None:
        """Check that the rows of the tables in use match, and print how they do.

        `used` are the blocks that the model takes, `columns` are the other columns that it needs,
        such as covariates, and `na` is its option for missing values.
        """
        # A term may take only some columns of a block, so its table is found by its rows.
        used_indexes = [table.rows for table in used.values()]
        blocks = {
            name: table
            for name, table in self.tables.items()
            if name in self.blocks and any(map(table.frame.index.equals, used_indexes))
        }
        column_tables = {self._find_table_name(column) for column in columns}
        metadata_tables = {
            name.removeprefix(_METADATA_PREFIX): table
            for name, table in self.tables.items()
            if name not in blocks and (name in column_tables or name.startswith(_METADATA_PREFIX))
        }
        match_rows(blocks, metadata_tables, used, allow_absent=na != "error", rules=self.rules)

        tables = blocks | metadata_tables
        self.match_note = ""
        if self.files is None:
            return
        if sum(table.frame.size for table in tables.values()) > _MAX_RETAINED_CELLS:
            self.files.release()
        if self.files.arguments.by_position:
            self.match_note = "matched the rows by position"
        elif len(blocks) + len(metadata_tables) > 1:
            self.match_note = describe_match(tables)
        if self.match_note:
            print_note(self.match_note)

    def _find_table_name(self, column: str) -> str:
        """Return the name of the table that `get_column` takes a column from."""
        for name, table in self.tables.items():
            if column in table.metadata:
                return name
        for name, table in self.tables.items():
            if column in table.frame:
                return name
        return column  # a block of one column


def combine_tables(
    files: InputFiles, blocks: Mapping[str, InputBlock], rules: MatchRules = DEFAULT_RULES
) -> Inputs:
    """Give the blocks and the files of metadata comparable row labels, and join their metadata."""
    reasons = find_auxiliary_sheets(files.sheets, rules.min_overlap)
    auxiliary = {
        name: reasons[block.sheet_id]
        for name, block in blocks.items()
        if block.sheet_id in reasons and block.sheet_id not in files.requested_sheets
    }
    tables = {name: b.table for name, b in blocks.items() if isinstance(b.table, Table)}
    block_indexes = [table.frame.index for table in tables.values()]

    main_tables = {name: table for name, table in tables.items() if name not in auxiliary}
    positional_labels = None
    if files.arguments.by_position and main_tables:
        tables |= match_by_position(main_tables)
        positional_labels = tables[next(iter(main_tables))].frame.index
    elif not any(flags.get("id") is False for flags in files.flags.values()):
        check_unlabelled_tables(main_tables)

    for path, (sheet,) in files.metadata_files.items():
        if isinstance(sheet.result, Table) and block_indexes:
            table = _as_metadata(sheet.result)
            tables[_METADATA_PREFIX + path] = _match_metadata(
                path, table, block_indexes, positional_labels
            )
    tables = unify_label_types(tables)

    frames: dict[str, object] = {}
    for name, block in blocks.items():
        if isinstance(block.table, DataError):
            frames[name] = block.table
        elif tables[name].frame.shape[1] > 0:  # otherwise all its columns were excluded
            frames[name] = tables[name].frame
    metadata = join_metadata({name: table.metadata for name, table in tables.items()})
    return Inputs(frames, metadata, tables, auxiliary, files, rules)


def _as_metadata(table: Table) -> Table:
    """Return the table with all its variables added to its metadata."""
    return replace(table, metadata=pd.concat([as_one_block(table.frame), table.metadata], axis=1))


def _match_metadata(
    path: str, table: Table, block_indexes: list[pd.Index], positional_labels: pd.Index | None
) -> Table:
    """Return a table of metadata, after warning of any rows that it lacks.

    Under --by-position the table gets the `positional_labels` that all the blocks have been given.
    If it matches one of the blocks' original `block_indexes`, it first gets that block's order.
    """
    labels = table.metadata.index.map(str)
    overlaps = [
        0 if isinstance(index, pd.RangeIndex) else int(index.map(str).isin(labels).sum())
        for index in block_indexes
    ]
    if has_row_labels(table) and max(overlaps) > 0:
        block_index = block_indexes[overlaps.index(max(overlaps))]
        if has_overlap(set(labels), set(map(str, block_index))):
            block_labels = block_index.map(str)
            absent = block_index[~block_labels.isin(labels)]
            if len(absent) > 0:
                print_note(f"warning: {quote_label(path)} has no row for {join_labels(absent)}.")
            if positional_labels is not None and labels.is_unique:
                reordered = table.metadata.set_axis(labels).reindex(block_labels)
                return relabel_rows(Table(reordered, reordered), positional_labels)
    if positional_labels is not None and len(labels) == len(positional_labels):
        return relabel_rows(table, positional_labels)
    return table
