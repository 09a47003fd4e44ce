"""`rcpca.read`: a file to a DataFrame with row labels, and a workbook's sheets side by side."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from rcpca._arguments import check_boolean
from rcpca._memory import reports_memory_error
from rcpca._text import quote_label
from rcpca._warnings import ignore_warnings
from rcpca.data import containers
from rcpca.data.conversion import convert_table
from rcpca.errors import DataError, DataWarning, RcpcaError, warn
from rcpca.io.formats import open_sheets, select_sheets
from rcpca.io.loading import (
    ParsedSheet,
    SheetId,
    SheetReader,
    as_one_block,
    find_auxiliary_sheets,
    get_tables,
    read_table,
    split_blocks,
    try_read_sheet,
)
from rcpca.io.matching import (
    DEFAULT_RULES,
    MatchRules,
    describe_match,
    join_metadata,
    match_by_position,
    match_rows,
    unify_label_types,
)
from rcpca.io.options import ReadOptions, as_names, make_read_options
from rcpca.io.sheet import SheetLoaders, Table
from rcpca.io.table import check_exclusions
from rcpca.io.values import convert_booleans

if TYPE_CHECKING:
    from rcpca.io.remedies.trial import Change


@reports_memory_error
def read(
    path: str | os.PathLike[str],
    *,
    id: str | Sequence[str] | bool | None = None,
    sheet: str | Sequence[str] | None = None,
    skip: int = 0,
    header: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | tuple[int, int] | None = None,
    transpose: bool = False,
    exclude: str | Sequence[str] | None = None,
    only: str | Sequence[str] | None = None,
    every: int | None = None,
    prefix: str | Sequence[str] | None = None,
    by_position: bool = False,
    metadata: bool = False,
    label_pattern: str | None = None,
    number_names: bool = False,
) -> pd.DataFrame:
    """Read a table, or the blocks in one file. Each keyword overrides what is detected.

    Parameters
    ----------
    path
        Text (CSV, TSV, also compressed), xlsx, xls, ods, Parquet, h5ad, h5mu, rds or rda.
    id
        The column of row labels, or several names of which the file has one; False for none. With
        `transpose`, it is the column that names the variables.
    sheet
        The sheet to read, or several. The tables in an R or h5mu file count as sheets.
    skip
        The number of lines to skip at the top.
    header
        Whether the table's first row holds names. Without one, columns are V1, V2, ...
    sep, decimal, encoding
        The separator, the decimal mark (``"."`` or ``","``) and the text encoding.
    header_row
        The header's row, counted from 1; or two, of which the first names the blocks.
    transpose
        Whether the file has a feature in each row, and an individual in each column. Columns that
        annotate the features are dropped, and rows that describe the individuals become metadata.
    exclude
        Columns to exclude from the variables, which become metadata; ``*`` stands for any text. A
        name that no column has is looked for among the rows, and ``"type=blank"`` excludes the rows
        with that value.
    only
        The columns to keep besides the labels, named as for `exclude`. All others are excluded.
    every, prefix
        Make blocks of the columns, as `from_wide` does.
    by_position
        Match the rows of several sheets by their order, whatever their labels.
    metadata
        Return the metadata, such as the excluded columns, in place of the variables.
    label_pattern
        A regular expression. Each row label is cut to the match, or to its first group:
        ``r"S\\d+"`` takes S01 out of ``raw/S01_run3.mzML``.
    number_names
        Number the columns that share a name, however many do. A column without a name takes that
        of the one to its left, as in a survey's grid of questions.

    Returns
    -------
    DataFrame
        Indexed by the row labels. Several sheets, or two header rows, give two-level columns, of
        which the first level names the blocks. ``frame.attrs["notes"]`` says what was decided, such
        as where the labels were.

    Raises
    ------
    DataError
        The file cannot be read, or the rows of its sheets do not match. The message names any
        keywords that were tried on its first rows, and worked.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> wine["rest"].T.to_csv("smell.csv", sep=";", decimal=",")
    >>> rcpca.read("smell.csv", transpose=True).shape
    (21, 5)
    """
    keywords = {
        "id": id,
        "sheet": sheet,
        "skip": skip,
        "header": header,
        "sep": sep,
        "decimal": decimal,
        "encoding": encoding,
        "header_row": header_row,
        "transpose": transpose,
        "exclude": exclude,
        "only": only,
        "every": every,
        "prefix": prefix,
        "by_position": by_position,
        "metadata": metadata,
        "label_pattern": label_pattern,
        "number_names": number_names,
    }
    request = _ReadRequest.from_keywords(path, **keywords)
    loaders = open_sheets(path, request.options.encoding)
    sheets = _read_sheets(loaders, request)
    try:
        tables = _collect_block_tables(sheets, request)
        return _combine_tables(tables, request)
    except DataError as error:
        raise _add_keyword_remedies(error, path, keywords, loaders, sheets) from None


@dataclass(frozen=True)
class _ReadRequest:
    """The checked arguments of `read`. `options` has those that apply to each sheet."""

    path: str
    sheet_names: tuple[str, ...]
    by_position: bool
    metadata: bool
    options: ReadOptions

    @classmethod
    def from_keywords(
        cls, path: object, sheet: object, by_position: object, metadata: object, **options: Any
    ) -> Self:
        """Check the arguments of `read`."""
        return cls(
            str(path),
            as_names(sheet),
            check_boolean("by_position", by_position),
            check_boolean("metadata", metadata),
            make_read_options(**options),
        )


def _read_sheets(
    loaders: SheetLoaders, request: _ReadRequest, read_sheet: SheetReader = try_read_sheet
) -> dict[SheetId, ParsedSheet]:
    """Parse the requested sheets of an opened file, or all of them if none is named."""
    requested = select_sheets(loaders, request.sheet_names, request.path)
    sheets = {}
    for name, load in requested.items():
        sheet_id = SheetId(request.path, name, tuple(requested))
        sheets[sheet_id] = read_sheet(sheet_id, load, request.options, read_table)
    return sheets


def _collect_block_tables(
    sheets: Mapping[SheetId, ParsedSheet], request: _ReadRequest, rules: MatchRules = DEFAULT_RULES
) -> dict[str, Table]:
    """Return the tables of the sheets that are blocks, or raise the error of one that failed."""
    auxiliary = {} if request.sheet_names else find_auxiliary_sheets(sheets, rules.min_overlap)
    tables = {}
    for sheet_id, sheet in sheets.items():
        if sheet_id in auxiliary:
            reason = auxiliary[sheet_id]
            warn(f"Skipped the sheet {quote_label(sheet_id.name)}, which {reason}.", DataWarning)
        elif isinstance(sheet.result, DataError):
            raise sheet.result
        else:
            tables[sheet_id.name] = sheet.result
    check_exclusions(request.options.exclude, list(tables.values()))
    return tables


def _combine_tables(
    tables: dict[str, Table], request: _ReadRequest, rules: MatchRules = DEFAULT_RULES
) -> pd.DataFrame:
    """Return the one frame that `read` gives for the tables, with its notes."""
    if request.by_position:
        tables = match_by_position(tables)
    notes = []
    for table in tables.values():
        notes += table.frame.attrs["notes"]
    if len(tables) > 1:
        tables = unify_label_types(tables)

    if request.metadata:
        frame = join_metadata({name: table.metadata for name, table in tables.items()})
        if frame is None:
            raise DataError(
                f"no column of {quote_label(request.path)} was excluded, so it has no metadata. "
                "Name the columns that describe the individuals with exclude=."
            )
    elif len(tables) == 1:
        frame = next(iter(tables.values())).frame
    else:
        frame = _join_sheets(tables, request, rules)
        if request.by_position:
            notes.append("matched the rows by position")
        else:
            notes.append(describe_match(tables))
    frame.attrs["notes"] = notes
    return frame


def _join_sheets(
    tables: Mapping[str, Table], request: _ReadRequest, rules: MatchRules
) -> pd.DataFrame:
    """Return the outer join of the sheets. Each is one block, unless `every` or `prefix` is set."""
    blocks: dict[str, pd.DataFrame] = {}
    for name, table in tables.items():
        if request.options.grouping is None:
            blocks[name] = as_one_block(table.frame)
        else:
            blocks |= split_blocks(table.frame, prefix=f"{name}.")

    user_tables = {name: containers.as_table(frame, name) for name, frame in blocks.items()}
    try:
        alignment = match_rows(tables, {}, user_tables, allow_absent=True, rules=rules)
    except DataError as error:
        raise DataError(
            f"the sheets of {quote_label(request.path)} are not blocks about the same rows: {error}"
        ) from error
    if alignment.warning:
        warn(alignment.warning, DataWarning)

    aligned = {
        name: frame if frame.index.equals(alignment.rows) else frame.reindex(alignment.rows)
        for name, frame in blocks.items()
    }
    return convert_booleans(pd.concat(aligned, axis=1))


# After a failure


def _add_keyword_remedies(
    error: DataError,
    path: str | os.PathLike[str],
    keywords: Mapping[str, Any],
    loaders: SheetLoaders,
    sheets: Mapping[SheetId, ParsedSheet],
) -> RcpcaError:
    """Return the error of a failed `read`, extended with the keywords that were found to help."""
    from rcpca.io.remedies.search import add_remedies
    from rcpca.io.remedies.trial import Stage, Trial

    def run_trial(trial: Trial) -> None:
        """Repeat the steps of `read` with changed keywords, and note each stage."""
        changed = _to_keywords(trial.change, keywords, sheets)
        request = _ReadRequest.from_keywords(path, **{**keywords, **changed})
        trial_sheets = _read_sheets(loaders, request, trial.try_read_sheet)
        tables = _collect_block_tables(trial_sheets, request, trial.match_rules)
        trial.stage = Stage.MATCHING
        frame = _combine_tables(tables, request, trial.match_rules)
        trial.stage = Stage.CONVERTING
        if not request.metadata:
            convert_table("", containers.as_table(frame, "the table"))

    def format_change(change: "Change") -> str:
        changed = _to_keywords(change, keywords, sheets)
        return ", ".join(f"{name}={value!r}" for name, value in changed.items())

    # To tell whether `_collect_block_tables` or `_combine_tables` failed, repeat the first, which
    # is cheap because it parses nothing.
    try:
        with ignore_warnings():
            _collect_block_tables(sheets, _ReadRequest.from_keywords(path, **keywords))
    except DataError:
        stage = Stage.PARSING
    else:
        stage = Stage.MATCHING
    return add_remedies(error, sheets, stage, run_trial, format_change)


def _to_keywords(
    change: "Change", original: Mapping[str, Any], sheets: Mapping[SheetId, ParsedSheet]
) -> dict[str, Any]:
    """Merge a change, which is by sheet, into keywords of `read`, which apply to every sheet."""
    merged: dict[str, Any] = {}
    excluded = list(as_names(original["exclude"]))
    ids: list[str] = []
    for keywords in change.values():
        merged |= keywords
        excluded += keywords.get("exclude", ())
        ids += keywords.get("id") or ()

    if "exclude" in merged:
        merged["exclude"] = list(dict.fromkeys(excluded))
    if merged.get("id"):
        # Each sheet takes the first of these names that it has, so list the unchanged sheets' too.
        for sheet_id, table in get_tables(sheets).items():
            if sheet_id not in change:
                ids.append(str(table.frame.index.name or ""))
        ids = list(dict.fromkeys(ids))
        merged["id"] = ids[0] if len(ids) == 1 else ids
    return merged
