"""rcpca.read: a file to a DataFrame with its row labels, and a workbook's sheets side by side."""

import os
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import pandas as pd

from rcpca._arguments import flag
from rcpca._memory import within_memory
from rcpca._text import show
from rcpca.data import containers
from rcpca.data.align.tables import align
from rcpca.data.encode.columns import read_cells
from rcpca.errors import DataError, DataWarning, warn
from rcpca.io import joining
from rcpca.io.formats import chosen
from rcpca.io.hints import as_names, make_hints
from rcpca.io.meeting import how_they_meet
from rcpca.io.remedies.attempt import Attempt, Source, Stage
from rcpca.io.remedies.changes import Change
from rcpca.io.remedies.search import with_remedies
from rcpca.io.sheet import Table
from rcpca.io.table import check_excluded
from rcpca.io.values import with_booleans


@within_memory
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
    """Read a table, or the blocks in one file. Each keyword overrides what would be found out.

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
        The lines to pass over at the top.
    header
        Whether the table's first row holds names. Without one, columns are V1, V2, ...
    sep, decimal, encoding
        The separator, the decimal mark (``"."`` or ``","``) and the text encoding.
    header_row
        The header's row, counted from 1; or two, of which the first names the blocks.
    transpose
        Whether the file has a feature in each row, and an individual in each column. Columns that
        annotate the features are left out, and rows that describe the individuals are set aside.
    exclude
        Columns to set aside, in whose names ``*`` stands for any text. A name that no column has is
        looked for among the rows, and ``"type=blank"`` leaves out the rows with that value.
    only
        The same the other way round: the columns to keep, besides the labels.
    every, prefix
        Make blocks of the columns, as `from_wide` does.
    by_position
        Match the rows of several sheets by their order, whatever their labels.
    metadata
        Return what was set aside about the individuals, in place of the variables.
    label_pattern
        A regular expression. Each row label is cut to what it, or its first group, finds there:
        ``r"S\\d+"`` takes S01 out of ``raw/S01_run3.mzML``.
    number_names
        Number the columns that share a name, however many do. A column without a name takes that
        of the one to its left, as in a survey's grid of questions.

    Returns
    -------
    DataFrame
        Indexed by the row labels. Several sheets, or two header rows, give two-level columns, of
        which the first are the blocks. ``frame.attrs["notes"]`` says what was decided, such as
        where the labels were.

    Raises
    ------
    DataError
        The file cannot be read, or the rows of its sheets do not meet. The message names any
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
        "by_position": flag("by_position", by_position),
        "label_pattern": label_pattern,
        "number_names": number_names,
    }
    attempt, wants_metadata = Attempt(), flag("metadata", metadata)

    def rehearse(change: Change, trial: Attempt) -> None:
        frame = _read(path, keywords | _keywords(change, keywords, attempt), wants_metadata, trial)
        if not wants_metadata:
            read_cells("", containers.as_table(frame, "the table"))

    def spell(change: Change) -> str:
        changed = _keywords(change, keywords, attempt)
        return ", ".join(f"{name}={value!r}" for name, value in changed.items())

    try:
        return _read(path, keywords, wants_metadata, attempt)
    except DataError as error:
        raise with_remedies(error, attempt, rehearse, spell) from None


def _keywords(change: Change, given: Mapping[str, Any], failed: Attempt) -> dict[str, Any]:
    """Return a change as keywords, which hold for all the sheets."""
    changed = {name: value for keywords in change.values() for name, value in keywords.items()}
    if "exclude" in changed:
        more = (name for keywords in change.values() for name in keywords.get("exclude", ()))
        changed["exclude"] = list(dict.fromkeys([*as_names(given["exclude"]), *more]))
    if changed.get("id"):  # each sheet takes the first of these names that it has
        ids = [name for keywords in change.values() for name in keywords.get("id") or ()]
        ids += [str(t.frame.index.name or "") for s, t in failed.tables.items() if s not in change]
        changed["id"] = ids[0] if len(set(ids)) == 1 else list(dict.fromkeys(ids))
    return changed


def _read(
    path: str | os.PathLike[str], keywords: dict[str, Any], wants_metadata: bool, attempt: Attempt
) -> pd.DataFrame:
    hints = make_hints(**{k: v for k, v in keywords.items() if k not in ("sheet", "by_position")})
    sheets = chosen(attempt.sheets(path, hints.encoding), as_names(keywords["sheet"]), path)
    sources = {name: Source(str(path), name, tuple(sheets)) for name in sheets}
    results = {name: attempt.read(sources[name], load, hints) for name, load in sheets.items()}
    asides = {} if keywords["sheet"] else attempt.asides()
    tables: dict[str, Table] = {}
    for name, result in results.items():
        if sources[name] in asides:
            why = asides[sources[name]]
            warn(f"Passed over the sheet {show(name)}, which {why}.", DataWarning)
        elif isinstance(result, DataError):
            raise result
        else:
            tables[name] = result
    check_excluded(hints.exclude, list(tables.values()))
    attempt.stage = Stage.MEETING
    if keywords["by_position"]:
        tables = joining.by_position(tables)
    notes = [note for table in tables.values() for note in table.frame.attrs["notes"]]
    if len(tables) > 1:
        tables = joining.by_label(tables)
    if wants_metadata:
        frame = joining.joint_metadata({name: table.metadata for name, table in tables.items()})
        if frame is None:
            raise DataError(
                f"nothing was set aside from {show(str(path))}, so it has no metadata. Name the "
                "columns that describe the individuals with exclude=."
            )
    elif len(tables) == 1:
        frame = next(iter(tables.values())).frame
    else:
        frame = _side_by_side(tables, show(str(path)), hints.grouping is not None, attempt)
        notes.append(
            "matched the rows by position" if keywords["by_position"] else how_they_meet(tables)
        )
    attempt.stage = Stage.ENCODING
    frame.attrs["notes"] = notes
    return frame


def _side_by_side(
    tables: Mapping[str, Table], where: str, split: bool, attempt: Attempt
) -> pd.DataFrame:
    """Join the sheets. Each is one block, unless its columns were asked to `split` into several."""
    blocks: dict[str, pd.DataFrame] = {}
    for name, table in tables.items():
        if split:
            blocks |= joining.split(table.frame, f"{name}.")
        else:
            blocks[name] = joining.as_one_block(table.frame)
    given = {name: containers.as_table(frame, name) for name, frame in blocks.items()}
    aligned = cache(lambda: align(given, allow_absent=True))
    try:
        attempt.match(tables, {}, aligned)
    except DataError as error:
        message = f"the sheets of {where} are not blocks about the same rows: {error}"
        raise DataError(message) from None
    rows = aligned().rows
    if warning := aligned().warning:
        warn(warning, DataWarning)
    frames = {k: f if f.index.equals(rows) else f.reindex(rows) for k, f in blocks.items()}
    return with_booleans(pd.concat(frames, axis=1))
