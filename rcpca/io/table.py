"""From a sheet's cells to a table with row labels, typed columns and its final layout."""

from collections.abc import Iterable, Sequence
from itertools import compress, product

import numpy as np
import pandas as pd

from rcpca._linalg import Mask
from rcpca._text import count, did_you_mean, listing, show
from rcpca.data.spellings import tidy, tidy_name
from rcpca.errors import DataError, DataWarning, warn
from rcpca.io.hints import Hints, matching
from rcpca.io.layout.labels import take_labels
from rcpca.io.layout.transposing import transpose
from rcpca.io.layout.trimming import inner_gaps, trim
from rcpca.io.long import widen
from rcpca.io.names import cut_labels, is_symmetric, named_after_the_left, numbered
from rcpca.io.sheet import Sheet, Table, positions
from rcpca.io.values import as_text, read_values, texts_of, with_booleans
from rcpca.io.wide import blocks_of


def as_table(sheet: Sheet, hints: Hints) -> Table:
    """Interpret a sheet. The frame's ``attrs["notes"]`` say what was decided."""
    if not sheet.typed:
        sheet.header = [tidy_name(name) for name in sheet.header]
    body = trimmed = sheet.body if sheet.typed else trim(sheet)
    excluded = matching(hints.exclude, [sheet.header[j] for j in positions(body)])
    unwanted = {name for names in excluded.values() for name in names}
    body, by_value = _without_rows(
        sheet, body, [p for p in hints.exclude if p not in excluded], hints
    )
    if hints.transpose:
        unwanted |= set(by_value.values())
    index, body = take_labels(sheet, body, hints, unwanted)
    if hints.only and not hints.transpose:
        names = [sheet.header[j] for j in positions(body)]
        unwanted |= _all_but(hints.only, names, sheet).difference(hints.keys)
    gaps = inner_gaps(sheet, trimmed.index) if isinstance(index, pd.RangeIndex) else []
    frame = read_values(sheet, body, hints, unwanted).set_axis(index)
    places = positions(frame)
    frame.columns = pd.Index([sheet.header[j] for j in places])
    labels = () if isinstance(index, pd.RangeIndex) else map(str, index)
    rows = matching([name for name in hints.exclude if name not in excluded], labels)
    unwanted_rows = {name for names in rows.values() for name in names}
    if hints.transpose:
        frame, metadata = transpose(frame, places, sheet, hints, unwanted, unwanted_rows)
        blocks = []
    else:
        blocks = [tidy(sheet.blocks[j]) for j in places] if sheet.blocks else []
        if "" in frame.columns and not hints.long:
            frame.columns = named_after_the_left(frame.columns, places, sheet, hints.number_names)
        frame, metadata, blocks = _set_aside(frame, frame.columns.isin(unwanted), blocks, sheet)
    frame = with_booleans(frame)
    if hints.long:
        frame, metadata = widen(frame, hints.long, sheet.where, sheet.notes)
    else:
        frame, metadata = _in_blocks(frame, metadata, blocks, sheet, hints)
    metadata = with_booleans(_with_descriptions(metadata, sheet))
    if unwanted_rows and not hints.transpose:
        is_kept = ~frame.index.map(str).isin(unwanted_rows)
        sheet.notes.append(f"left out the row {listing(frame.index[~is_kept])}")
        frame, metadata = frame.loc[is_kept], metadata.loc[is_kept]
    if hints.label_pattern:
        cut = cut_labels(frame.index, hints.label_pattern, sheet)
        frame, metadata = frame.set_axis(cut), metadata.set_axis(cut)
    if hints.header is False and is_symmetric(frame):
        frame = frame.set_axis(frame.index.map(str).rename(None), axis=1)
        sheet.notes.append("symmetric, so the columns have the rows' labels")
    shape = f"{count(len(frame), 'row')}, {count(frame.shape[1], 'column')}"
    frame.attrs = {"notes": [f"{sheet.where}: {'; '.join([shape, *sheet.notes])}"], "skipped": gaps}
    for message in sheet.warnings:
        warn(message, DataWarning)
    return Table(
        frame,
        metadata,
        frozenset([*excluded, *rows, *by_value]),
        hints.ids is None or hints.transpose,
    )


def _without_rows(
    sheet: Sheet, body: pd.DataFrame, patterns: list[str], hints: Hints
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Leave out the rows that "column=value" names, or in a long table the value of any key.

    Return too the column in which each pattern was found.
    """
    found = {}
    for pattern, j in product(patterns, positions(body)):
        name = sheet.header[j]
        if pattern.startswith(f"{name}=") or name in hints.keys:
            cells = pd.Index(texts_of(body[j]))
            for values in matching([pattern.removeprefix(f"{name}=")], cells.unique()).values():
                unwanted, found[pattern] = cells.isin(values), name
                sheet.notes.append(f"left out {count(unwanted.sum(), 'line')} by {show(name)}")
                body = body.loc[~unwanted]
    if not len(body):
        raise DataError(f"every row of {sheet.where} is excluded.")
    return body, found


def _all_but(patterns: Sequence[str], names: list[str], sheet: Sheet) -> set[str]:
    found = matching(patterns, names)
    if not found:
        raise DataError(
            f"{sheet.where} has no column {listing(patterns)} to "
            f"keep{did_you_mean(patterns[0], names)}"
        )
    return set(names).difference(*found.values())


def check_excluded(patterns: Iterable[str], tables: Sequence[Table]) -> None:
    """Refuse a name to exclude that none of the tables had."""
    for pattern in patterns:
        if not any(pattern in table.excluded for table in tables):
            names = (str(n) for table in tables for n in table.frame.columns.get_level_values(-1))
            raise DataError(
                f"there is no column or row {show(pattern)} to "
                f"exclude{did_you_mean(pattern, names)}"
            )


def _set_aside(
    frame: pd.DataFrame, aside: Mask, blocks: list[str], sheet: Sheet
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    if not aside.any():
        return frame, pd.DataFrame(index=frame.index), blocks
    sheet.notes.append(f"set aside {listing(frame.columns[aside])}")
    return frame.loc[:, ~aside], frame.loc[:, aside], list(compress(blocks, ~aside))


def _in_blocks(
    frame: pd.DataFrame, metadata: pd.DataFrame, blocks: list[str], sheet: Sheet, hints: Hints
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the columns their blocks, if they have any, and see that no name comes twice."""
    if hints.grouping:
        asked = blocks_of(frame, hints.grouping, sheet.where)
        # A header row that makes the same blocks has the better names for them.
        pairs = set(zip(asked, blocks, strict=True)) if blocks else set()
        if not blocks or not len(set(asked)) == len(set(blocks)) == len(pairs):
            blocks = asked
    if blocks:
        frame, more, blocks = _set_aside(frame, np.array(blocks) == "", blocks, sheet)
        metadata = pd.concat([metadata, more], axis=1)
        frame = frame.set_axis(pd.MultiIndex.from_arrays([blocks, frame.columns]), axis=1)
    if frame.columns.has_duplicates:
        frame = frame.set_axis(numbered(frame.columns, sheet, hints.number_names), axis=1)
    if not frame.shape[1] and not metadata.shape[1]:
        raise DataError(
            f"{sheet.where} has row labels ({listing(frame.index[:2])}, ...) and no other column. "
            "Check its quotes."
        )
    return frame, metadata


def _with_descriptions(metadata: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    """Add what the file keeps beside the table: by label if it has labels, else by position."""
    if not sheet.descriptions:
        return metadata
    rows, added, strangers = as_text(metadata.index), {}, []
    for name, values in sheet.descriptions.items():
        is_named = values.index.is_unique and not isinstance(values.index, pd.RangeIndex)
        if is_named and not isinstance(metadata.index, pd.RangeIndex):
            names = as_text(values.index)
            if rows.isin(names).any() and names.is_unique:
                added[name] = values.set_axis(names).reindex(rows)
            elif len(values) == len(rows):
                strangers.append(name)
        elif len(values) == len(rows):
            added[name] = values
    if strangers:
        sheet.notes.append(f"passed over {listing(strangers)}, whose names are not the rows'")
    if added:
        sheet.notes.append(f"set aside {listing(added)}")
    metadata = metadata.assign(**{k: column.array for k, column in added.items()})
    return metadata.loc[:, ~metadata.columns.duplicated()]
