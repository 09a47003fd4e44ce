"""The changes of reading options that are worth trying after a failure, the likeliest first."""

import re
from collections.abc import Hashable, Iterator, Mapping, Set
from itertools import islice, product
from typing import Any

import pandas as pd

from rcpca.data.containers import as_table
from rcpca.data.conversion import convert_table
from rcpca.data.labels import strip_leading_zeros
from rcpca.data.spellings import find_feature_annotations, looks_numeric
from rcpca.errors import DataError
from rcpca.io.loading import SheetId, as_one_block
from rcpca.io.matching import (
    find_label_candidates,
    find_unmatched_tables,
    has_overlap,
    has_row_labels,
    to_label_set,
)
from rcpca.io.remedies.trial import Change, Stage, Trial, TrialSheet
from rcpca.io.sheet import Sheet, Table, find_text_columns

# At most this many tables are changed one at a time, and this many columns are tried as labels.
_MAX_CANDIDATES = 4

# The header is sought in this many rows at the top.
_MAX_HEADER_ROW = 6

# Patterns in the row labels are sought in this many labels of each table.
_MAX_LABELS = 2000

# More columns than this that cannot be variables suggest another layout.
_MAX_EXCLUDED = 25


def propose_changes(trial: Trial) -> Iterator[Change]:
    """Yield the changes that could get a trial past the stage at which it failed."""
    if trial.stage is Stage.PARSING:
        yield from _propose_parsing_changes(trial)
    elif trial.stage is Stage.CONVERTING:
        yield from _propose_conversion_changes(trial)
    else:
        yield from _propose_excluding_controls(trial.tables)
        yield from _propose_label_columns(trial.tables, trial.match_rules.min_overlap)
        yield from _propose_transposes(trial)
        yield from _propose_label_patterns(trial.tables)
        yield from _propose_unpadded_labels(trial.tables)


def propose_sheet_subsets(trial: Trial) -> Iterator[Change]:
    """Yield choices of sheets that drop those which cannot be parsed or do not match the others."""
    metadata_sheets = [key for key in trial.sheets if key.is_metadata and key.is_one_of_several]
    if metadata_sheets:  # the metadata must be one sheet
        for sheet_id in metadata_sheets:
            yield {sheet_id: {"sheet": [sheet_id.name]}}
        return

    # The largest tables come first, so that they win a tie.
    tables = dict(sorted(trial.tables.items(), key=lambda item: -item[1].frame.size))
    dropped = [*find_unmatched_tables(tables), *trial.sheets.keys() - tables.keys()]
    one_per_file = {sheet_id.path: sheet_id for sheet_id in dropped}
    change: Change = {}
    for sheet_id in one_per_file.values():
        names = [name for name in sheet_id.all_names if sheet_id._replace(name=name) not in dropped]
        if names:
            change[sheet_id] = {"sheet": names}
    if change:
        yield change


# A sheet cannot be parsed


def _propose_parsing_changes(trial: Trial) -> Iterator[Change]:
    """Yield options that may mend the first failed sheet: for all failed sheets, then for one."""
    failed = [key for key, sheet in trial.sheets.items() if isinstance(sheet.result, DataError)]
    if not failed:
        return
    for keywords in _propose_parsing_keywords(trial.sheets[failed[0]]):
        yield dict.fromkeys(failed, keywords)
        if len(failed) > 1:
            yield {failed[0]: keywords}


def _propose_parsing_keywords(sheet: TrialSheet) -> Iterator[dict[str, Any]]:
    """Yield the keywords that could make a sheet parse."""
    yield from _propose_headers(sheet)
    for mark in ".,":
        yield {"decimal": mark}
    for separator in (";", ",", "tab", " "):
        yield {"sep": separator}
    if sheet.options.long:
        return

    names = [name for name in sheet.header if name]
    for name in names[:_MAX_CANDIDATES]:
        if not looks_numeric(name):
            yield {"id": [name]}
    yield {"id": False}
    for size in (2, 3):  # names that repeat in a cycle, such as x, y, x, y
        if len(names) >= 2 * size and names[-size:] == names[-2 * size : -size]:
            yield {"every": size}
    yield {"number_names": True}
    yield {"transpose": not sheet.options.transpose}


def _propose_headers(sheet: TrialSheet) -> Iterator[dict[str, Any]]:
    """Yield the keywords for each plausible choice of header rows."""
    if not sheet.options.header_rows:
        if _can_first_row_be_data(sheet):
            yield {"header": False}
        yield {"header": True}
    if _can_be_header(sheet, (1, 2)):
        yield {"header_row": (1, 2)}
    for row in range(1, _MAX_HEADER_ROW + 1):
        if _can_be_header(sheet, (row,)):
            yield {"header_row": row}


def _can_first_row_be_data(sheet: TrialSheet) -> bool:
    """Return True if the first row has a number, or a value that recurs in its column."""
    try:
        columns = _sample_columns(sheet.load_preview(()))
    except DataError:
        return False
    return any(looks_numeric(str(first)) or (first and first in rest) for first, *rest in columns)


def _can_be_header(sheet: TrialSheet, rows: tuple[int, ...]) -> bool:
    """Return True if these rows could hold the column names.

    Names do not recur in their own columns, and are numbers only in a monotonic sequence, as
    wavelengths are.
    """
    try:
        preview = sheet.load_preview(rows)
    except DataError:
        return False
    numeric_names = [name for name in preview.header if looks_numeric(name)]
    if numeric_names:
        numbers = pd.to_numeric(pd.Series(numeric_names), errors="coerce")
        if not (is_monotonic(numbers) and numbers.is_unique and len(numbers) > 5):
            return False
    named_columns = zip(preview.header, _sample_columns(preview), strict=False)
    return not any(name and name in cells for name, cells in named_columns)


def is_monotonic(numbers: pd.Series) -> bool:
    """Return True if the numbers never decrease, or never increase."""
    return numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing


def _sample_columns(sheet: Sheet) -> list[list[Any]]:
    """Return the top left corner of a sheet's body, as a list of cells for each column."""
    columns: list[list[Any]] = sheet.body.iloc[:200, :50].to_numpy(object).T.tolist()
    return columns


# The rows do not match


def _propose_excluding_controls(tables: Mapping[SheetId, Table]) -> Iterator[Change]:
    """Yield excluding the few labels that repeat, unless another table has one as an individual."""
    individuals: set[str] = set()
    change: Change = {}
    for key, table in tables.items():
        labels = table.frame.index.map(str)
        is_repeated = labels.duplicated(keep=False)
        individuals.update(labels[~is_repeated])
        repeated = labels[is_repeated].unique()
        if 0 < len(repeated) <= min(_MAX_EXCLUDED, labels.nunique() // 2):
            change[key] = {"exclude": list(repeated)}
    if change and all(individuals.isdisjoint(keywords["exclude"]) for keywords in change.values()):
        yield change


def _propose_transposes(trial: Trial) -> Iterator[Change]:
    """Yield transposing all the blocks, the unmatched tables, the other blocks, and each table."""
    tables = [key for key in trial.tables if not trial.sheets[key].options.long]
    blocks = tuple(key for key in tables if not key.is_metadata)
    unmatched = tuple(key for key in find_unmatched_tables(trial.tables) if key in tables)
    matched = tuple(key for key in blocks if key not in unmatched)
    singles = [(key,) for key in tables[:_MAX_CANDIDATES]]
    for subset in dict.fromkeys([blocks, unmatched, matched, *singles]):
        if subset:
            yield {key: {"transpose": not trial.sheets[key].options.transpose} for key in subset}


def _propose_label_columns(tables: Mapping[SheetId, Table], min_overlap: float) -> Iterator[Change]:
    """Yield other columns as the row labels.

    Each set of labels, current or possible, is the target in turn, and every table takes the
    column that overlaps it most.
    """
    label_sets = {
        key: to_label_set(table.frame.index)
        for key, table in tables.items()
        if has_row_labels(table)
    }
    candidates: dict[SheetId, dict[str, set[str]]] = {}
    for key, table in tables.items():
        candidates[key] = {name: set(cells) for name, cells in find_label_candidates(table).items()}

    targets = [(tables[key].frame.index.name, labels) for key, labels in label_sets.items()]
    targets = targets[:_MAX_CANDIDATES]
    for columns in islice(candidates.values(), 2):
        targets += islice(columns.items(), _MAX_CANDIDATES)

    for target_name, target in targets:
        change: Change = {}
        n_matching_tables = 0
        for key, columns in candidates.items():
            n_shared = len(label_sets.get(key, set()) & target)
            column = _find_better_column(columns, target, target_name, n_shared)
            if column is None:
                if n_shared > 0:
                    n_matching_tables += 1
            # The best of several columns must overlap more, to rule out chance.
            elif has_overlap(columns[column], target, 1.5 * min_overlap):
                change[key] = {"id": [column]}
                n_matching_tables += 1
        if change and n_matching_tables > 1:
            yield change


def _find_better_column(
    columns: Mapping[str, Set[str]], target: Set[str], target_name: Hashable, n_shared: int
) -> str | None:
    """Return the column that overlaps the target most, if it beats the current `n_shared` labels.

    A column with the target's name wins a tie.
    """
    overlaps = {name: len(cells & target) for name, cells in columns.items()}
    best = max(overlaps, key=lambda name: (overlaps[name], name == target_name), default=None)
    if not best:
        return None
    wins_tie = overlaps[best] == n_shared and best == target_name
    return best if overlaps[best] > n_shared or wins_tie else None


def _propose_label_patterns(tables: Mapping[SheetId, Table]) -> Iterator[Change]:
    """Yield patterns that extract one table's labels from the longer labels of the others."""
    indexes = {
        key: table.frame.index.map(str) for key, table in tables.items() if has_row_labels(table)
    }
    for short_index in islice(indexes.values(), _MAX_CANDIDATES):
        short_labels = set(short_index[:_MAX_LABELS])
        patterns_by_sheet = {}
        for key, index in indexes.items():
            if patterns := _infer_patterns(index, short_labels):
                patterns_by_sheet[key] = patterns
        for choice in zip(*patterns_by_sheet.values(), strict=True):
            pairs = zip(patterns_by_sheet, choice, strict=True)
            yield {key: {"label_pattern": pattern} for key, pattern in pairs}


def _infer_patterns(labels: pd.Index, short_labels: Set[str]) -> list[str]:
    """Return regular expressions that extract a short label from the first label that has one."""
    for label in labels[:10]:
        if label in short_labels:
            continue
        contained = [short for short in short_labels if short in label]
        for short in sorted(contained, key=len, reverse=True):
            # The short label must not adjoin a letter or a digit.
            if match := re.search(rf"(?<![^\W_]){re.escape(short)}(?![^\W_])", label):
                return _generalize_match(label[: match.start()], short, label[match.end() :])
    return []


def _generalize_match(prefix: str, short: str, suffix: str) -> list[str]:
    """Return five regular expressions that extract `short` from `prefix + short + suffix`.

    The first describes the short label itself, with any digits, if it starts with a letter. The
    others describe each side of it, by the adjacent character or by the whole text.
    """
    starts = [f".*{re.escape(prefix[-1:])}" if prefix else "^", re.escape(prefix)]
    ends = [re.escape(suffix[:1]) or "$", f"{re.escape(suffix)}$"]
    by_context = [f"{start}(.+?){end}" for start, end in product(starts, ends)]
    if short[0].isalpha():
        return [re.sub(r"\d+", r"\\d+", re.escape(short)), *by_context]
    return [by_context[0], *by_context]  # five as well, since the caller zips these lists


def _propose_unpadded_labels(tables: Mapping[SheetId, Table]) -> Iterator[Change]:
    """Yield cutting every label to its last number, if the labels differ by leading zeros."""
    label_sets = [to_label_set(table.frame.index[:_MAX_LABELS]) for table in tables.values()]
    unpadded_sets = []
    for labels in label_sets:
        unpadded_sets.append({str(strip_leading_zeros(label)) for label in labels})
    if unpadded_sets == label_sets:
        return
    if all(has_overlap(labels, unpadded_sets[0]) for labels in unpadded_sets[1:]):
        yield {key: {"label_pattern": r"0*(\d+)\D*$"} for key in tables}


# A column cannot be converted to numbers


def _propose_conversion_changes(trial: Trial) -> Iterator[Change]:
    """Yield excluding the invalid columns or making one the labels; or else other layouts."""
    tables = trial.tables
    # Excluding a feature's annotations would leave a table that fits, with the features as rows.
    annotated = [key for key, table in tables.items() if _has_features_in_rows(key, table)]
    if annotated:
        yield {key: {"transpose": True} for key in annotated}
        return
    exclusion = _propose_exclusion(tables)
    if exclusion:
        yield exclusion
        for key, keywords in exclusion.items():
            if not has_row_labels(tables[key]):
                for name in keywords["exclude"][:_MAX_CANDIDATES]:
                    yield {key: {"id": [name]}}
    else:
        for key in islice(tables, _MAX_CANDIDATES):
            for keywords in _propose_headers(trial.sheets[key]):
                yield {key: keywords}
        yield from _propose_transposes(trial)


def _has_features_in_rows(key: SheetId, table: Table) -> bool:
    """Return True if a block has columns that annotate features, such as "Chr" and "Start"."""
    names = table.frame.columns.get_level_values(-1)
    return not key.is_metadata and bool(find_feature_annotations(names))


def _propose_exclusion(tables: Mapping[SheetId, Table]) -> Change:
    """Return the change that excludes the invalid columns; an empty one if there are too many."""
    change = {}
    for key, table in tables.items():
        frame = as_one_block(table.frame)
        invalid = []
        if not key.is_metadata:
            invalid = list(islice(_find_invalid_columns(frame), _MAX_EXCLUDED + 1))
        if len(invalid) > _MAX_EXCLUDED:
            return {}
        if len(invalid) == frame.shape[1] and find_text_columns(frame):
            return {}
        if invalid:
            change[key] = {"exclude": invalid}
    return change


def _find_invalid_columns(frame: pd.DataFrame) -> Iterator[str]:
    """Yield the names of the columns that are empty or cannot be converted to numbers.

    Only the first 30 columns and the first 200 text columns are examined.
    """
    table = as_table(frame, "the table")
    is_empty = frame.isna().all().to_numpy()
    positions = {*find_text_columns(frame)[:200], *range(min(frame.shape[1], 30))}
    for j in sorted(positions):
        try:
            convert_table("", table.take_columns([j]))
        except DataError:
            yield table.column_names[j]
        else:
            if is_empty[j]:
                yield table.column_names[j]
