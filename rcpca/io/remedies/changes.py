"""The few changes that a user could make after a failed attempt, the likeliest first."""

import re
from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import islice, product
from typing import Any

import pandas as pd

from rcpca.data.align.tables import unpadded
from rcpca.data.containers import as_table
from rcpca.data.encode.columns import read_cells
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io import meeting
from rcpca.io.joining import as_one_block, is_labelled
from rcpca.io.remedies.attempt import Attempt, Reading, Source, Stage
from rcpca.io.sheet import Table, text_columns

# For each table, the keywords of `rcpca.read` that are to be different.
Change = dict[Source, dict[str, Any]]

# So many tables are changed one at a time, and so many columns are tried as labels.
_FEW = 4

# More columns than this that are no variables suggest another layout.
_MOST_EXCLUDED = 25


def changes_after(attempt: Attempt) -> Iterator[Change]:
    """Yield the changes that could get an attempt past the stage at which it failed."""
    if attempt.stage is Stage.READING:
        failed = {source: each for source, each in attempt.readings.items() if each.error}
        for source, reading in islice(failed.items(), 1):
            for keywords in _ways_to_read(reading):
                yield dict.fromkeys(failed, keywords)
                if len(failed) > 1:
                    yield {source: keywords}
    elif attempt.stage is Stage.ENCODING:
        if exclusion := _exclusion(attempt.tables):
            yield exclusion
            yield from _as_labels(exclusion, attempt.tables)
            return
        for source in islice(attempt.tables, _FEW):
            yield from ({source: keywords} for keywords in _other_headers(attempt.readings[source]))
        yield from _transposings(attempt)
    else:
        yield from _other_labels(attempt.tables, attempt.share)
        yield from _transposings(attempt)
        yield from _label_patterns(attempt.tables)
        yield from _without_padding(attempt.tables)


def leaving_sheets_out(attempt: Attempt) -> Iterator[Change]:
    """Yield the choices of sheets without those that cannot be read, or do not meet the others."""
    about = [s for s in attempt.readings if s.is_metadata and len(s.sheets) > 1]
    yield from ({source: {"sheet": [source.sheet]}} for source in about)
    by_size = dict(sorted(attempt.tables.items(), key=lambda pair: -pair[1].frame.size))
    odd = [*meeting.strangers(by_size), *attempt.readings.keys() - by_size.keys()]
    change: Change = {}
    for source in {source.path: source for source in odd}.values():
        if kept := [name for name in source.sheets if source._replace(sheet=name) not in odd]:
            change[source] = {"sheet": kept}
    if change and not about:
        yield change


def _ways_to_read(reading: Reading) -> Iterator[dict[str, Any]]:
    hints = reading.hints
    yield from _other_headers(reading)
    yield from ({"decimal": mark} for mark in ".,")
    yield from ({"sep": separator} for separator in (";", ",", "tab", " "))
    if hints.long:
        return
    names = list(filter(None, reading.header))
    yield from ({"id": [name]} for name in names[:_FEW] if not looks_numeric(name))
    yield {"id": False}
    for size in (2, 3):
        if len(names) >= 2 * size and names[-size:] == names[-2 * size : -size]:
            yield {"every": size}
    yield {"number_names": True}
    yield {"transpose": not hints.transpose}


def _other_headers(reading: Reading) -> Iterator[dict[str, Any]]:
    if not reading.hints.header_rows:
        if _could_be_data(reading):
            yield {"header": False}
        yield {"header": True}
    for rows in [(1, 2), *((row,) for row in range(1, 7))]:
        if _could_head(reading, rows):
            yield {"header_row": rows if len(rows) > 1 else rows[0]}


def _could_be_data(reading: Reading) -> bool:
    """Whether the first row has a number, or an answer that comes again in its column."""
    try:
        columns = reading.with_header(()).body.iloc[:200, :50].to_numpy(object).T.tolist()
    except DataError:
        return False
    return any(looks_numeric(str(top)) or (top and top in below) for top, *below in columns)


def _could_head(reading: Reading, rows: tuple[int, ...]) -> bool:
    """Whether rows hold names: no numbers but a series, and none of their columns' own answers."""
    try:
        sheet = reading.with_header(rows)
    except DataError:
        return False
    numbers = pd.to_numeric(pd.Series(list(filter(looks_numeric, sheet.header))), errors="coerce")
    in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    if len(numbers) and not (in_order and numbers.is_unique and len(numbers) > 5):
        return False
    below = sheet.body.iloc[:200, :50].to_numpy(object).T.tolist()
    return not any(name and name in cells for name, cells in zip(sheet.header, below, strict=False))


def _transposings(attempt: Attempt) -> Iterator[Change]:
    """Yield the turning of all the blocks, of the odd ones, and of each table."""
    tables = [source for source in attempt.tables if not attempt.readings[source].hints.long]
    blocks = [source for source in tables if not source.is_metadata]
    odd = [source for source in meeting.strangers(attempt.tables) if source in tables]
    choices = [blocks, odd, [s for s in blocks if s not in odd], *([s] for s in tables[:_FEW])]
    for sources in filter(None, dict.fromkeys(map(tuple, choices))):
        yield {s: {"transpose": not attempt.readings[s].hints.transpose} for s in sources}


def _other_labels(tables: Mapping[Source, Table], share: float) -> Iterator[Change]:
    """For each table's labels, and each column like them, yield the columns that match best."""
    labels = {s: meeting.labels_of(t.frame.index) for s, t in tables.items() if is_labelled(t)}
    columns = {
        source: {name: set(cells) for name, cells in meeting.possible_labels(table).items()}
        for source, table in tables.items()
    }
    targets = [(tables[source].frame.index.name, own) for source, own in labels.items()][:_FEW]
    targets += [pair for own in islice(columns.values(), 2) for pair in islice(own.items(), _FEW)]
    for called, target in targets:
        change, met = {}, 0
        for source, own in columns.items():
            best = max(own, key=lambda c: (len(own[c] & target), c == called), default=None)
            as_it_is = len(labels.get(source, set()) & target)
            if best and (len(own[best] & target), best == called) > (as_it_is, False):
                if meeting.meet(own[best], target, 1.5 * share):
                    change[source], met = {"id": [best]}, met + 1
            elif as_it_is:
                met += 1
        if change and met > 1:
            yield change


def _label_patterns(tables: Mapping[Source, Table]) -> Iterator[Change]:
    """Yield patterns that cut one table's labels out of the longer ones of the others."""
    labelled = {s: t.frame.index.map(str) for s, t in tables.items() if is_labelled(t)}
    for short in islice(labelled.values(), _FEW):
        ours = set(short[:2000])
        longer = {s: found for s, rows in labelled.items() if (found := _patterns(rows, ours))}
        for patterns in zip(*longer.values(), strict=True):
            yield {s: {"label_pattern": p} for s, p in zip(longer, patterns, strict=True)}


def _patterns(labels: pd.Index, names: Set[str]) -> list[str]:
    """Return ways to find a name in a label, as the first label that holds one suggests."""
    for label in (label for label in labels[:10] if label not in names):
        for name in sorted((name for name in names if name in label), key=len, reverse=True):
            if not (found := re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", label)):
                continue
            before, after = label[: found.start()], label[found.end() :]
            starts = [re.escape(before), f".*{re.escape(before[-1:])}" if before else "^"]
            ends = [f"{re.escape(after)}$", re.escape(after[:1]) or "$"]
            around = [f"{start}(.+?){end}" for start, end in product(starts[::-1], ends[::-1])]
            return [
                re.sub(r"\d+", r"\\d+", re.escape(name)) if name[0].isalpha() else around[0],
                *around,
            ]
    return []


def _without_padding(tables: Mapping[Source, Table]) -> Iterator[Change]:
    """Yield the cutting of all labels to their last number, if zeros before it keep them apart."""
    labels = [meeting.labels_of(table.frame.index[:2000]) for table in tables.values()]
    bare = [{str(unpadded(label)) for label in own} for own in labels]
    if bare != labels and all(meeting.meet(own, bare[0]) for own in bare[1:]):
        yield {source: {"label_pattern": r"0*(\d+)\D*$"} for source in tables}


def _as_labels(exclusion: Change, tables: Mapping[Source, Table]) -> Iterator[Change]:
    """Yield as the labels a column that is no variable, of a table that has none."""
    for source, keywords in exclusion.items():
        if not is_labelled(tables[source]):
            yield from ({source: {"id": [name]}} for name in keywords["exclude"][:_FEW])


def _exclusion(tables: Mapping[Source, Table]) -> Change:
    """Return the exclusion of the columns that can be no variables, if those are few."""
    change = {}
    for source, table in tables.items():
        frame = as_one_block(table.frame)
        names = [] if source.is_metadata else list(islice(_refused(frame), _MOST_EXCLUDED + 1))
        texts = set(frame.columns[text_columns(frame)])
        if len(names) > _MOST_EXCLUDED or (len(names) == frame.shape[1] and texts):
            return {}
        if names:
            change[source] = {"exclude": names}
    return change


def _refused(frame: pd.DataFrame) -> Iterable[str]:
    table, is_empty = as_table(frame, "the table"), frame.isna().all().to_numpy()
    places = {*text_columns(frame)[:200], *range(min(frame.shape[1], 30))}
    for j in sorted(places):
        try:
            read_cells("", table.take([j]))
        except DataError:
            yield table.names[j]
        else:
            if is_empty[j]:
                yield table.names[j]
