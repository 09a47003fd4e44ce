"""Parsing a sheet's cells into a table with row labels, typed columns and its final layout."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import did_you_mean, join_labels, pluralize, quote_label
from rcpca.data.spellings import normalize_name, normalize_text
from rcpca.errors import DataError, DataWarning, warn
from rcpca.io.labels import apply_label_pattern, extract_labels
from rcpca.io.long import pivot_long
from rcpca.io.options import ReadOptions, match_patterns
from rcpca.io.sheet import Sheet, Table, get_column_numbers
from rcpca.io.transposing import transpose_table
from rcpca.io.trimming import find_skipped_rows, trim_body
from rcpca.io.values import as_text_index, convert_booleans, format_label_column, parse_values
from rcpca.io.wide import assign_blocks


def parse_sheet(sheet: Sheet, options: ReadOptions) -> Table:
    """Parse a sheet into a table, and issue the warnings that the sheet has collected.

    The frame's ``attrs["notes"]`` report the decisions made. In a table without row labels,
    ``attrs["skipped"]`` locates the empty rows that were skipped.
    """
    body = sheet.body
    if not sheet.is_typed:
        sheet.header = [normalize_name(name) for name in sheet.header]
        body = trim_body(sheet)
    data_lines = body.index

    # A pattern of `exclude` is tried on the column names, and failing that on values and labels.
    column_matches = match_patterns(options.exclude, _get_column_names(sheet, body))
    row_patterns = [pattern for pattern in options.exclude if pattern not in column_matches]
    excluded_columns = set().union(*column_matches.values())
    body, value_matches = _exclude_rows_by_value(sheet, body, row_patterns, options)
    if options.transpose:  # a column that flags features is not an individual
        excluded_columns.update(value_matches.values())

    index, body = extract_labels(sheet, body, options, excluded_columns)
    has_labels = not isinstance(index, pd.RangeIndex)
    if options.only and not options.transpose:
        unselected = _find_unselected_columns(sheet, body, options.only)
        excluded_columns |= unselected.difference(options.key_columns)
    skipped_rows = [] if has_labels else find_skipped_rows(sheet, data_lines)
    label_matches = match_patterns(row_patterns, map(str, index)) if has_labels else {}
    excluded_rows = set().union(*label_matches.values())

    frame = parse_values(sheet, body, options, excluded_columns).set_axis(index)
    frame, metadata = _reshape(frame, sheet, options, excluded_columns, excluded_rows)
    is_retained = np.ones(len(frame), dtype=bool)
    if value_matches and not options.transpose and len(body) == len(frame):
        is_retained = data_lines.isin(body.index)
    metadata = convert_booleans(_add_sheet_metadata(metadata, sheet, is_retained))

    if excluded_rows and not options.transpose:
        is_excluded = frame.index.map(str).isin(excluded_rows)
        sheet.notes.append(f"excluded the row {join_labels(frame.index[is_excluded])}")
        frame = frame.loc[~is_excluded]
        metadata = metadata.loc[~is_excluded]
    if options.label_pattern:
        labels = apply_label_pattern(frame.index, options.label_pattern, sheet)
        frame = frame.set_axis(labels)
        metadata = metadata.set_axis(labels)
    if options.header is False and is_symmetric(frame):
        frame = frame.set_axis(frame.index.map(str).rename(None), axis=1)
        sheet.notes.append("symmetric, so the columns have the rows' labels")

    shape = f"{pluralize(len(frame), 'row')}, {pluralize(frame.shape[1], 'column')}"
    note = f"{sheet.origin}: {'; '.join([shape, *sheet.notes])}"
    frame.attrs = {"notes": [note], "skipped": skipped_rows}
    for message in sheet.warnings:
        warn(message, DataWarning)
    return Table(
        frame,
        metadata,
        matched_exclusions=frozenset([*column_matches, *label_matches, *value_matches]),
        has_guessed_labels=options.id_columns is None or options.transpose,
    )


def check_exclusions(patterns: Iterable[str], tables: Sequence[Table]) -> None:
    """Raise a DataError if a pattern of `exclude` matched nothing in any of the tables."""
    for pattern in patterns:
        if any(pattern in table.matched_exclusions for table in tables):
            continue
        names: list[str] = []
        for table in tables:
            names.extend(map(str, table.frame.columns.get_level_values(-1)))
        raise DataError(
            f"there is no column or row {quote_label(pattern)} to "
            f"exclude{did_you_mean(pattern, names)}"
        )


def is_symmetric(frame: pd.DataFrame) -> bool:
    """Return True if a table is a symmetric numeric matrix, such as distances, 3 x 3 or larger."""
    n_rows, n_columns = frame.shape
    if n_rows != n_columns or n_rows <= 2:
        return False
    is_numeric = all(dtype.kind in "if" for dtype in frame.dtypes)
    return is_numeric and np.allclose(frame, frame.T, rtol=1e-4)


def _get_column_names(sheet: Sheet, body: pd.DataFrame) -> list[str]:
    return [sheet.header[j] for j in get_column_numbers(body)]


def _exclude_rows_by_value(
    sheet: Sheet, body: pd.DataFrame, patterns: list[str], options: ReadOptions
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Drop the rows that match a pattern "column=value", or a value of any key of a long table.

    Return the remaining rows, and the name of the column to which each pattern applied. A pattern
    that matches no row applies only to a constant column, such as flags of which none is set;
    elsewhere it is probably misspelt.
    """
    matched_columns = {}
    is_excluded = np.zeros(len(body), dtype=bool)
    for pattern, j in itertools.product(patterns, get_column_numbers(body)):
        name = sheet.header[j]
        names_column = pattern.startswith(f"{name}=")
        if not names_column and name not in options.key_columns:
            continue
        value_pattern = pattern.removeprefix(f"{name}=")
        cells = pd.Index(format_label_column(body[j]))
        matches = match_patterns([value_pattern], cells.unique())
        if matches or (names_column and cells.nunique() == 1):
            matched_columns[pattern] = name
            is_match = cells.isin(matches.get(value_pattern, [])) & ~is_excluded
            sheet.notes.append(
                f"excluded {pluralize(is_match.sum(), 'line')} by {quote_label(name)}"
            )
            is_excluded |= is_match
    if is_excluded.all():
        raise DataError(f"every row of {sheet.origin} is excluded.")
    if is_excluded.any():
        body = body.loc[~is_excluded]
    return body, matched_columns


def _find_unselected_columns(sheet: Sheet, body: pd.DataFrame, patterns: Sequence[str]) -> set[str]:
    """Return the names of the columns that no pattern of the option `only` matches."""
    names = _get_column_names(sheet, body)
    matches = match_patterns(patterns, names)
    if not matches:
        raise DataError(
            f"{sheet.origin} has no column {join_labels(patterns)} to "
            f"keep{did_you_mean(patterns[0], names)}"
        )
    return set(names).difference(*matches.values())


def _reshape(
    frame: pd.DataFrame,
    sheet: Sheet,
    options: ReadOptions,
    excluded_columns: set[str],
    excluded_rows: set[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the variables and the metadata, each with one row for each individual.

    `frame` comes with the sheet's column numbers. Its columns are named, and it is transposed,
    pivoted or split into blocks as the options ask.
    """
    sheet_columns = get_column_numbers(frame)
    frame.columns = pd.Index(_get_column_names(sheet, frame))
    blocks = []
    if options.transpose:
        frame, metadata = transpose_table(
            frame, sheet_columns, sheet, options, excluded_columns, excluded_rows
        )
    else:
        if sheet.blocks:
            blocks = [normalize_text(sheet.blocks[j]) for j in sheet_columns]
        if "" in frame.columns and not options.long:
            frame.columns = _forward_fill_names(frame.columns, sheet_columns, sheet, options)
        is_excluded = frame.columns.isin(excluded_columns)
        frame, metadata, blocks = _split_metadata(frame, is_excluded, blocks, sheet)
    frame = convert_booleans(frame)
    if options.long:
        return pivot_long(frame, options.long, sheet.origin, sheet.notes)

    blocks = _choose_blocks(frame, blocks, sheet, options)
    if blocks:
        frame, unassigned, blocks = _split_metadata(frame, np.array(blocks) == "", blocks, sheet)
        metadata = pd.concat([metadata, unassigned], axis=1)
        frame = frame.set_axis(pd.MultiIndex.from_arrays([blocks, frame.columns]), axis=1)
    if frame.columns.has_duplicates:
        frame = frame.set_axis(_deduplicate_names(frame.columns, sheet, options), axis=1)
    if not frame.shape[1] and not metadata.shape[1]:
        raise DataError(
            f"{sheet.origin} has row labels ({join_labels(frame.index[:2])}, ...) and no other "
            "column. Check its quotes."
        )
    return frame, metadata


def _split_metadata(
    frame: pd.DataFrame, is_metadata: Mask, blocks: list[str], sheet: Sheet
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Split the columns by a mask. Return the variables, the metadata and the variables' blocks."""
    if not is_metadata.any():
        return frame, pd.DataFrame(index=frame.index), blocks
    sheet.notes.append(f"kept {join_labels(frame.columns[is_metadata])} as metadata")
    remaining_blocks = list(itertools.compress(blocks, ~is_metadata))
    return frame.loc[:, ~is_metadata], frame.loc[:, is_metadata], remaining_blocks


def _choose_blocks(
    frame: pd.DataFrame, header_blocks: list[str], sheet: Sheet, options: ReadOptions
) -> list[str]:
    """Return the block of each column, from `every` or `prefix`, or else from the header."""
    if not options.grouping:
        return header_blocks
    requested = assign_blocks(frame, options.grouping, sheet.origin)
    if not header_blocks:
        return requested
    # A header row that gives the same partition of the columns has the better names for it.
    pairs = set(zip(requested, header_blocks, strict=True))
    is_same_partition = len(set(requested)) == len(set(header_blocks)) == len(pairs)
    return header_blocks if is_same_partition else requested


def _forward_fill_names(
    names: pd.Index, sheet_columns: list[int], sheet: Sheet, options: ReadOptions
) -> pd.Index:
    """Give each unnamed column the name to its left, if `number_names` allows that.

    A survey's grid of questions has its name above the first column only.
    """
    if not options.number_names or not names[0]:
        unnamed = [j + 1 for j in sheet_columns if not sheet.header[j]]
        raise DataError(
            f"column {join_labels(unnamed)} of {sheet.origin} has no name. Give it one."
        )
    return pd.Index(list(itertools.accumulate(names, lambda left, name: name or left)))


def _deduplicate_names(columns: pd.Index, sheet: Sheet, options: ReadOptions) -> pd.Index:
    """Append .1, .2, ... to the duplicate column names.

    Many duplicates suggest that the layout was misread, so they need the option `number_names`.
    """
    is_duplicate = columns.duplicated(keep=False)
    duplicates = join_labels(columns[is_duplicate].unique())
    has_many_duplicates = 2 * columns.nunique() <= len(columns)
    if "" in columns.get_level_values(-1) or (has_many_duplicates and not options.number_names):
        raise DataError(f"{sheet.origin} has more than one column called {duplicates}.")
    names = list(columns.get_level_values(-1))
    original_names = set(names)
    counters = {column: itertools.count(1) for column in columns[is_duplicate]}
    for j in np.flatnonzero(is_duplicate).tolist():
        for suffix in counters[columns[j]]:
            numbered_name = f"{names[j]}.{suffix}"
            if numbered_name not in original_names:
                names[j] = numbered_name
                break
    sheet.notes.append(f"numbered the variables that share the name {duplicates}")
    if columns.nlevels > 1:
        return pd.MultiIndex.from_arrays([columns.get_level_values(0), names])
    index: pd.Index = pd.Index(names)
    return index


def _add_sheet_metadata(metadata: pd.DataFrame, sheet: Sheet, is_retained: Mask) -> pd.DataFrame:
    """Append the metadata that the file stores outside the table.

    A variable is aligned by label if both it and the table have labels, and otherwise by position.
    `is_retained` marks the sheet's rows that were not excluded by a value.
    """
    if not sheet.metadata:
        return metadata
    row_labels = as_text_index(metadata.index)
    aligned = {}
    unmatched = []
    for name, values in sheet.metadata.items():
        has_labels = values.index.is_unique and not isinstance(values.index, pd.RangeIndex)
        if has_labels and not isinstance(metadata.index, pd.RangeIndex):
            labels = as_text_index(values.index)
            if row_labels.isin(labels).any() and labels.is_unique:
                aligned[name] = values.set_axis(labels).reindex(row_labels)
            elif len(values) == len(row_labels):
                unmatched.append(name)
        elif len(values) == len(is_retained):
            aligned[name] = values.iloc[np.flatnonzero(is_retained)]
    if unmatched:
        sheet.notes.append(
            f"skipped {join_labels(unmatched)}, whose names do not match the row labels"
        )
    if aligned:
        sheet.notes.append(f"kept {join_labels(aligned)} as metadata")
    metadata = metadata.assign(**{name: values.array for name, values in aligned.items()})
    return metadata.loc[:, ~metadata.columns.duplicated()]
