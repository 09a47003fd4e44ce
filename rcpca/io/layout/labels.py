"""Finding the column that labels the rows."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rcpca._text import did_you_mean, listing, show
from rcpca.data import spellings
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io.hints import Hints
from rcpca.io.sheet import Sheet, found_in, positions, text_columns
from rcpca.io.values import index_of, texts_of

# So many cells of a column show whether it holds names or measurements.
_ENOUGH = 1000

_FEW_ROWS = 20


def take_labels(
    sheet: Sheet, body: pd.DataFrame, hints: Hints, unwanted: set[str]
) -> tuple[pd.Index, pd.DataFrame]:
    """Return the row labels, and the other columns. Without labels, the index is a RangeIndex."""
    is_numbered = (
        sheet.labels is not None and sheet.labels.dtype.kind == "i" and not sheet.labels.name
    )
    if is_numbered and hints.ids is None:  # as a sort leaves them; a column of names is better
        called = list(filter(spellings.names_rows, sheet.header))
        hints = replace(hints, ids=tuple(called[:1]) or None)
    if sheet.labels is not None and hints.ids != () and not set(hints.ids or ()) & {*sheet.header}:
        if hints.ids and not set(hints.ids) & set(sheet.labels.names):
            _find(sheet, body, hints.ids)  # to say that there is no such column
        index = sheet.labels
        if index.nlevels == 1:
            index = pd.Index(index.to_numpy(), name=index.name)
        return index, body
    if hints.long and sheet.labels is not None:  # its keys may be in the index
        return sheet.labels, body
    if hints.row_names and hints.ids is None:
        keys = _expected_keys(sheet, body, hints, unwanted)
        if len(keys) > 1:
            sheet.notes.append(f"row labels from column {listing(j + 1 for j in keys)}")
            levels = [_as_index(sheet, j, body[j]) for j in keys]
            return pd.MultiIndex.from_arrays(levels), body.drop(columns=keys)
        hints = replace(hints, ids=tuple(sheet.header[j] for j in keys) or None)
    # A known variable labels no rows, however distinct its few values are.
    barred = unwanted | hints.variables.keys()
    free = [j for j in positions(body) if sheet.header[j] not in barred]
    candidates = body if hints.ids or len(free) == body.shape[1] else body[free]
    position = _find(sheet, candidates, hints.ids) if candidates.shape[1] else None
    if position is None:
        if not hints.long and not hints.transpose:
            sheet.notes.append("no column of row labels")
        return pd.RangeIndex(len(body)), body
    index = _as_index(sheet, position, body[position])
    first, used = positions(body)[0], [position]
    which = f"column {show(index.name)}" if index.name else f"the unnamed column {position + 1}"
    what = "variables' names" if hints.transpose else "row labels"
    sheet.notes.append(f"{what} from {which} ({listing(index[:2])}, ...)")
    if position != first and first in free:
        unnamed = sheet.header[first] in spellings.UNNAMED and _is_whole(body[first])
        if unnamed or (hints.ids is None and is_counter(body[first])):
            used.append(first)
            sheet.notes.append("left out the first column, which numbers the rows")
    return index, body.drop(columns=used)


def _expected_keys(sheet: Sheet, body: pd.DataFrame, hints: Hints, unwanted: set[str]) -> list[int]:
    """Return the columns that label the rows for a stored fit, where the header tells them."""
    names = {j: sheet.header[j] for j in positions(body) if sheet.header[j] not in unwanted}
    header, wanted = list(names.values()), list(hints.row_names)
    free = {j: name for j, name in names.items() if name not in hints.variables}
    leading = list(names)[: len(wanted)]
    is_as_written = header[: len(wanted)] == wanted
    # A key may be a variable too, and then comes twice.
    are_free = all(j in free or header.count(names[j]) > 1 for j in leading)
    if is_as_written and any(wanted) and are_free:
        return leading
    places = {name: j for j, name in free.items() if name}
    if all(name in places for name in wanted):
        return [places[name] for name in wanted]
    if is_as_written and are_free and (len(wanted) > 1 or not is_counter(body[leading[0]])):
        return leading
    if list(free.values()) == header[:1] == [""]:  # row numbers, and nothing better
        return list(free)
    if len(body) >= _FEW_ROWS:
        return []
    # Among so few, a stray column of text may be as distinct as the labels.
    called = (
        j
        for name, j in places.items()
        if spellings.names_rows(name) and name not in spellings.UNNAMED
    )
    return [j for j in called if _can_label(body[j])][:1]


def _find(sheet: Sheet, columns: pd.DataFrame, ids: tuple[str, ...] | None) -> int | None:
    """Return the position of the labels: the column asked for, else the likeliest, else None."""
    names = {j: sheet.header[j] for j in positions(columns)}
    if ids is not None:
        found = [j for wanted in ids for j, name in names.items() if name == wanted]
        if ids and not found:
            raise DataError(
                f"{sheet.where} has no column {listing(ids)} for the row labels"
                f"{did_you_mean(ids[0], names.values())}"
            )
        return found[0] if found else None
    return next(_candidates(names, columns), None)


def _candidates(names: dict[int, str], columns: pd.DataFrame) -> Iterator[int]:
    """Yield the columns that could be the labels, the likeliest first."""
    first, *others = names
    unnamed = names[first] in spellings.UNNAMED
    is_id = bool(spellings.ID_HEADER.fullmatch(names[first]))
    if not unnamed and _is_words(columns[first], repeats=is_id):
        yield first
    if others and is_counter(columns[first]) and _is_words(columns[others[0]]):
        yield others[0]
    for j, name in names.items():
        called_id = name not in spellings.UNNAMED and spellings.ID_HEADER.fullmatch(name)
        if called_id and _can_label(columns[j], repeats=j == first):
            yield j
    if unnamed and not is_counter(columns[first]) and _can_label(columns[first], repeats=True):
        yield first
    for j, name in names.items():
        if spellings.LABEL_HEADER.fullmatch(name) and _is_words(columns[j]):
            yield j
    called_label = spellings.LABEL_HEADER.fullmatch(names[first])
    if others and (is_counter(columns[first]) or (called_label and _can_label(columns[first]))):
        yield first
    places = list(names)
    yield from (places[k] for k in text_columns(columns) if _is_words(columns[places[k]]))
    is_nearly_distinct = columns[first].nunique() > 0.9 * len(columns)  # a control may come twice
    if is_nearly_distinct and _is_words(columns[first], True) and all(texts_of(columns[first])):
        yield first


def _as_index(sheet: Sheet, j: int, cells: pd.Series) -> pd.Index:
    """Return the labels in a column, of which none may be absent."""
    name = sheet.header[j] or None
    if (cells.dtype.kind == "i" and not cells.hasnans) or _are_tidy_words(cells):
        index: pd.Index = pd.Index(cells.array, name=name)
        return index
    texts = texts_of(cells)
    if "" in texts:
        raise DataError(
            f"line {cells.index[texts.index('')]} of {sheet.where} has no row label in column "
            f"{show(sheet.header[j])}. Fill it in, or remove the line if it holds units or totals."
        )
    return index_of(texts, name)


def _are_tidy_words(cells: pd.Series) -> bool:
    """Whether the cells can be labels as they are, without a look at each."""
    if not isinstance(cells.dtype, pd.StringDtype) or cells.hasnans:
        return False
    # Printable ASCII with no space at either end, and no time of day.
    is_tidy = found_in(cells, r"^[!-9;-~]+(?: [!-9;-~]+)*$").all()
    return bool(is_tidy and not all(map(looks_numeric, cells.iloc[:_ENOUGH])))


def is_counter(cells: pd.Series) -> bool:
    """Whether the cells are consecutive whole numbers: in order, or too many for chance."""
    if not _is_whole(cells):
        return False
    if cells.dtype.kind == "i":
        numbers = cells.to_numpy(np.int64)
    else:
        texts = texts_of(cells)
        if any(len(text) >= 19 for text in texts):
            return False
        numbers = np.array(list(map(int, texts)))
    run = numbers.min() + np.arange(len(numbers))
    return np.array_equal(numbers, run) or (len(run) >= 8 and np.array_equal(np.sort(numbers), run))


def _is_whole(cells: pd.Series) -> bool:
    """Whether the cells are all whole numbers."""
    if cells.dtype.kind == "i":
        return bool(not cells.hasnans and cells.min() >= 0)
    start_is_whole = all(map(str.isdecimal, texts_of(cells.iloc[:_ENOUGH])))
    return start_is_whole and all(map(str.isdecimal, texts_of(cells)))


def _can_label(cells: pd.Series, repeats: bool = False) -> bool:
    measured = all(map(looks_numeric, _some(cells))) and not _is_whole(cells)
    return not measured and (repeats or _all_differ(cells))


def _some(cells: pd.Series) -> list[str]:
    return texts_of(cells.iloc[:: len(cells) // _ENOUGH + 1])


def _all_differ(cells: pd.Series) -> bool:
    if len(cells) > _ENOUGH:
        return bool(cells.iloc[:_ENOUGH].is_unique and cells.is_unique)
    return len(set(texts_of(cells))) == len(cells)


def _is_words(cells: pd.Series, repeats: bool = False) -> bool:
    """Whether all the cells differ, and are names rather than measurements with a few faults."""
    if cells.dtype.kind != "O" or not (repeats or _all_differ(cells)):
        return False
    texts = _some(cells)
    padded = all(map(str.isdecimal, texts)) and any(re.fullmatch(r"0\d+", text) for text in texts)
    return padded or sum(map(_is_value, texts)) < len(texts) / 2


def _is_value(text: str) -> bool:
    if looks_numeric(text) or spellings.DRESSED_NUMBER.fullmatch(text):
        return not spellings.DATE.fullmatch(text)
    return text.casefold() in spellings.BOOLEANS
