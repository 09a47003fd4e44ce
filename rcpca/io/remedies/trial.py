"""A trial: reading the first rows of the files again with changed options, to see how far it gets.

Trials use the loaders of the failed read, which hold the files' contents. No file is opened again,
so a pipe gets the same remedies as a file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Self

from rcpca.errors import DataError
from rcpca.io.loading import ParsedSheet, SheetId, TableReader, get_tables, try_read_sheet
from rcpca.io.matching import MIN_OVERLAP, AlignmentError, MatchRules, find_unmatched_tables
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet, SheetLoader, Table

# For each sheet, the keywords of `rcpca.read` that get new values.
Change = dict[SheetId, dict[str, Any]]

# A trial parses at most this many bytes and cells of a sheet, but at least this many rows.
_MAX_BYTES = 400_000
_MAX_CELLS = 50_000
_MIN_ROWS = 8

# Of a table that the failed read parsed in full, trials use at most this many rows.
_MAX_CACHED_ROWS = 30_000


class Stage(IntEnum):
    """The stages of reading data, in order. A read that fails stops at one of them."""

    PARSING = 0  # the cells of each sheet, to a table
    MATCHING = 1  # checking that the tables are about the same individuals
    ALIGNING = 2  # putting the rows of the blocks in one order
    CONVERTING = 3  # the columns, to numbers
    DONE = 4


class Progress(NamedTuple):
    """How far a trial got, as a sort key: a later stage, then fewer faulty sheets, is better."""

    stage: Stage
    minus_n_faults: int


@dataclass(frozen=True)
class TrialSheet(ParsedSheet):
    """A parsed sheet, with its header row and whether it lacks its later rows."""

    header: tuple[str, ...] = ()
    is_truncated: bool = False

    def load_preview(self, header_rows: tuple[int, ...]) -> Sheet:
        """Load the start of the sheet with these rows as its header; with none if it is empty."""
        header = None if header_rows else False
        return self.load(
            replace(
                self.options, header_rows=header_rows, header=header, max_bytes=_MAX_BYTES // 10
            )
        )

    def truncate(self) -> Self:
        """Return the sheet with only the first rows of its table, if that is long."""
        table = self.result
        if isinstance(table, DataError) or len(table.frame) <= _MAX_CACHED_ROWS:
            return self
        head = replace(
            table, frame=table.frame[:_MAX_CACHED_ROWS], metadata=table.metadata[:_MAX_CACHED_ROWS]
        )
        return replace(self, result=head, is_truncated=True)


# The sheets that were parsed without error, by `_make_cache_key`.
SheetCache = dict[tuple[SheetId, str], TrialSheet]


@dataclass
class Trial:
    """One reading of the files under a change of options, and its outcome.

    Attributes
    ----------
    change : the options that differ from the user's.
    cache : shared between trials, so that a sheet is parsed once for each set of options.
    sheets : the sheets that this trial has parsed.
    stage : the stage that it has reached.
    error : the message of the error that stopped it, if any.
    """

    change: Change
    cache: SheetCache
    sheets: dict[SheetId, TrialSheet] = field(default_factory=dict)
    stage: Stage = Stage.PARSING
    error: str = ""

    @classmethod
    def from_failure(
        cls, error: Exception, sheets: Mapping[SheetId, ParsedSheet], stage: Stage
    ) -> Self:
        """Return the user's own failed read as a trial with no change."""
        trial_sheets = {
            sheet_id: TrialSheet(sheet_id, sheet.load, sheet.options, sheet.result)
            for sheet_id, sheet in sheets.items()
        }
        trial = cls({}, _make_cache(trial_sheets), trial_sheets, stage)
        trial.record_error(error)
        return trial

    def truncate(self) -> Self:
        """Return a copy of the trial, and of its cache, with only the first rows of long tables."""
        sheets = {sheet_id: sheet.truncate() for sheet_id, sheet in self.sheets.items()}
        return replace(self, sheets=sheets, cache=_make_cache(sheets))

    @property
    def tables(self) -> dict[SheetId, Table]:
        """The tables of the sheets that were parsed without error."""
        return get_tables(self.sheets)

    @property
    def n_truncated(self) -> int:
        """The number of sheets that lack their later rows."""
        return sum(sheet.is_truncated for sheet in self.sheets.values())

    @property
    def changed_keywords(self) -> set[str]:
        """The keywords that are changed for any sheet."""
        return set().union(*self.change.values())

    @property
    def match_rules(self) -> MatchRules:
        """The rules for matching the rows of the sheets that have been parsed."""
        # Two truncated tables may start with different individuals, and still match in full.
        min_overlap = 0.0 if self.n_truncated > 1 else MIN_OVERLAP
        return MatchRules(min_overlap, allow_absent=self.n_truncated > 0, strict=True)

    @property
    def progress(self) -> Progress:
        """How far the trial got."""
        n_faults = 0
        if self.stage is Stage.PARSING:
            n_faults = len(self.sheets) - len(self.tables)
        elif self.stage is Stage.MATCHING:
            n_faults = len(find_unmatched_tables(self.tables, self.match_rules.min_overlap))
        return Progress(self.stage, -n_faults)

    def try_read_sheet(
        self, sheet_id: SheetId, load: SheetLoader, options: ReadOptions, read: TableReader
    ) -> TrialSheet:
        """Parse the first rows of a sheet, or take it from the cache. This is a `SheetReader`."""
        key = _make_cache_key(sheet_id, options)
        sheet = self.cache.get(key) or _parse_first_rows(sheet_id, load, options, read)
        if isinstance(sheet.result, Table):
            self.cache[key] = sheet
        self.sheets[sheet_id] = sheet
        return sheet

    def record_error(self, error: Exception) -> None:
        """Keep the error that stopped the trial, and correct the stage if the error shows it."""
        self.error = str(error)
        for cause in (error, error.__cause__):
            if isinstance(cause, AlignmentError):
                self.stage = Stage.ALIGNING
            # The error of a sheet is raised only later, when the sheet is used.
            elif any(cause is sheet.result for sheet in self.sheets.values()):
                self.stage = Stage.PARSING


def _parse_first_rows(
    sheet_id: SheetId, load: SheetLoader, options: ReadOptions, read: TableReader
) -> TrialSheet:
    """Parse a sheet from as many of its rows as a trial can afford."""
    header: tuple[str, ...] = ()
    is_truncated = False

    def load_first_rows(options: ReadOptions) -> Sheet:
        """Load the start of the sheet, and note its header and whether it was cut."""
        nonlocal header, is_truncated
        sheet = load(replace(options, max_bytes=_MAX_BYTES))
        n_rows = max(_MAX_CELLS // max(sheet.body.shape[1], 1), _MIN_ROWS)
        if len(sheet.body) > n_rows:
            sheet.body = sheet.body.iloc[:n_rows]
            sheet.labels = None if sheet.labels is None else sheet.labels[:n_rows]
            sheet.is_truncated = True
        header = tuple(sheet.header)
        is_truncated = sheet.is_truncated
        return sheet

    result = try_read_sheet(sheet_id, load_first_rows, options, read).result
    return TrialSheet(sheet_id, load, options, result, header, is_truncated)


def _make_cache(sheets: Mapping[SheetId, TrialSheet]) -> SheetCache:
    """Return a cache of those of the sheets that have a table."""
    return {
        _make_cache_key(sheet_id, sheet.options): sheet
        for sheet_id, sheet in sheets.items()
        if isinstance(sheet.result, Table)
    }


def _make_cache_key(sheet_id: SheetId, options: ReadOptions) -> tuple[SheetId, str]:
    """Return a hashable key for a sheet and the options that it is parsed with."""
    # The repr of a compiled pattern is cut short if the pattern is long.
    pattern = "" if options.label_pattern is None else options.label_pattern.pattern
    return sheet_id, repr(options) + pattern
