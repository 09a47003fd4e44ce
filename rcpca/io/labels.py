"""Finding the column of row labels, and building the row index from it."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rcpca._text import did_you_mean, join_labels, quote_label
from rcpca.data import spellings
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet, find_text_columns, get_column_numbers, search_cells
from rcpca.io.values import format_label_column, make_index

# This many cells of a column are enough to tell names from measurements.
_SAMPLE_SIZE = 1000

# In fewer rows, any column of text may be unique by chance.
_MIN_ROWS_FOR_UNIQUENESS = 20

# Fewer consecutive integers count as row numbers only if they are in order.
_MIN_SHUFFLED_COUNTER_LENGTH = 8

_MAX_INT64_DIGITS = 18


def extract_labels(
    sheet: Sheet, body: pd.DataFrame, options: ReadOptions, excluded_columns: set[str]
) -> tuple[pd.Index, pd.DataFrame]:
    """Return the row index, and the body without the columns that went into it.

    The labels come from the first of these that applies: the column that the user names, an index
    that the format stores, the columns that a stored fit expects, and the most likely column. If
    there are no labels, the index is a RangeIndex.
    """
    id_columns = options.id_columns
    file_index = sheet.labels
    if file_index is not None:
        # An unnamed integer index is what sorting leaves behind, so a column of IDs is better.
        if id_columns is None and file_index.dtype.kind == "i" and not file_index.name:
            id_headers = tuple(filter(spellings.is_explicit_label_header, sheet.header))
            id_columns = id_headers[:1] or None
        if id_columns is None:
            return _to_plain_index(file_index), body
        if id_columns and set(id_columns).isdisjoint(sheet.header):
            if set(id_columns).isdisjoint(file_index.names):
                _find_label_column(sheet, body, id_columns)  # raises that there is no such column
            return _to_plain_index(file_index), body
        if options.long:  # its keys may be in the index
            return file_index, body

    if options.index_names and id_columns is None:
        columns = _find_expected_columns(sheet, body, options, excluded_columns)
        if len(columns) > 1:
            sheet.notes.append(f"row labels from column {join_labels(j + 1 for j in columns)}")
            levels = [_column_to_index(sheet, j, body[j]) for j in columns]
            return pd.MultiIndex.from_arrays(levels), body.drop(columns=columns)
        id_columns = tuple(sheet.header[j] for j in columns) or None

    # A known variable is never taken for the labels, even if its values are unique.
    ineligible_names = excluded_columns | options.known_variables.keys()
    eligible = [j for j in get_column_numbers(body) if sheet.header[j] not in ineligible_names]
    candidates = body if id_columns or len(eligible) == body.shape[1] else body[eligible]
    column = _find_label_column(sheet, candidates, id_columns) if candidates.shape[1] else None
    if column is None:
        if not options.long and not options.transpose:
            sheet.notes.append("no column of row labels")
        return pd.RangeIndex(len(body)), body

    cells = body[column]
    if options.transpose:
        cells = _complete_feature_names(sheet, body, column)
    index = _column_to_index(sheet, column, cells)
    source = (
        f"column {quote_label(index.name)}" if index.name else f"the unnamed column {column + 1}"
    )
    role = "variables' names" if options.transpose else "row labels"
    sheet.notes.append(f"{role} from {source} ({join_labels(index[:2])}, ...)")
    used_columns = [column]
    first = get_column_numbers(body)[0]
    if column != first and first in eligible:
        is_saved_index = sheet.header[first] in spellings.UNNAMED and _is_integer(body[first])
        if is_saved_index or (id_columns is None and are_consecutive_integers(body[first])):
            used_columns.append(first)
            sheet.notes.append("dropped the first column, which numbers the rows")
    return index, body.drop(columns=used_columns)


def apply_label_pattern(labels: pd.Index, pattern: re.Pattern[str], sheet: Sheet) -> pd.Index:
    """Replace each label by the pattern's match in it, or by the first group if there is one.

    A label without a match is unchanged.
    """
    matches = [pattern.search(str(label)) for label in labels]
    if isinstance(labels, pd.RangeIndex | pd.MultiIndex) or not any(matches):
        raise DataError(
            f"no row label of {sheet.origin} has the pattern {quote_label(pattern.pattern)}."
        )
    group = 1 if pattern.groups else 0
    texts = []
    for label, match in zip(labels, matches, strict=True):
        texts.append(match[group] if match and match[group] else str(label))
    shortened = make_index(texts, None)
    if shortened.nunique() < labels.nunique():
        collisions = join_labels(labels[shortened.duplicated(keep=False)], 3)
        raise DataError(f"the label pattern does not distinguish {collisions} of {sheet.origin}.")
    sheet.notes.append(f"shortened the labels to {join_labels(shortened, 2)}")
    return shortened.rename(labels.name)


def are_consecutive_integers(cells: pd.Series) -> bool:
    """Return True if the cells are consecutive integers: in order, or too many for coincidence."""
    if not _is_integer(cells):
        return False
    if cells.dtype.kind == "i":
        numbers = cells.to_numpy(np.int64)
    else:
        texts = format_label_column(cells)
        if any(len(text) > _MAX_INT64_DIGITS for text in texts):
            return False
        numbers = np.array(list(map(int, texts)))
    consecutive = numbers.min() + np.arange(len(numbers))
    if np.array_equal(numbers, consecutive):
        return True
    is_long = len(numbers) >= _MIN_SHUFFLED_COUNTER_LENGTH
    return is_long and np.array_equal(np.sort(numbers), consecutive)


def _to_plain_index(index: pd.Index) -> pd.Index:
    """Rebuild a single-level index from its values, since a RangeIndex would mean "no labels"."""
    if index.nlevels == 1:
        index = pd.Index(index.to_numpy(), name=index.name)
    return index


def _find_expected_columns(
    sheet: Sheet, body: pd.DataFrame, options: ReadOptions, excluded_columns: set[str]
) -> list[int]:
    """Return the columns that hold the levels of a stored fit's row index, judging by the header.

    The list is empty if the header does not identify them.
    """
    expected = list(options.index_names)
    names = {
        j: sheet.header[j]
        for j in get_column_numbers(body)
        if sheet.header[j] not in excluded_columns
    }
    header = list(names.values())
    non_variables = {j: name for j, name in names.items() if name not in options.known_variables}

    leading = list(names)[: len(expected)]
    # A level of the index may also be a variable, and then its name occurs twice.
    leading_match = header[: len(expected)] == expected and all(
        j in non_variables or header.count(names[j]) > 1 for j in leading
    )
    if leading_match and any(expected):
        return leading
    column_by_name = {name: j for j, name in non_variables.items() if name}
    if all(name in column_by_name for name in expected):
        return [column_by_name[name] for name in expected]
    if leading_match and (len(expected) > 1 or not are_consecutive_integers(body[leading[0]])):
        return leading
    if list(non_variables.values()) == header[:1] == [""]:  # row numbers, and nothing better
        return list(non_variables)
    if len(body) < _MIN_ROWS_FOR_UNIQUENESS:  # the header is then a better guide than the cells
        for name, j in column_by_name.items():
            is_id = spellings.is_explicit_label_header(name) and name not in spellings.UNNAMED
            if is_id and _can_be_labels(body[j]):
                return [j]
    return []


def _find_label_column(
    sheet: Sheet, body: pd.DataFrame, id_columns: tuple[str, ...] | None
) -> int | None:
    """Return the number of the column of labels, or None if there is none.

    It is the first of `id_columns` that the body has. If those are None, it is inferred.
    """
    names = {j: sheet.header[j] for j in get_column_numbers(body)}
    if id_columns is None:
        return next(_iter_candidates(names, body), None)
    for id_column in id_columns:
        for j, name in names.items():
            if name == id_column:
                return j
    if id_columns:
        raise DataError(
            f"{sheet.origin} has no column {join_labels(id_columns)} for the row labels"
            f"{did_you_mean(id_columns[0], names.values())}"
        )
    return None


def _iter_candidates(names: dict[int, str], body: pd.DataFrame) -> Iterator[int]:
    """Yield the columns that could hold the row labels, the most likely first."""
    columns = list(names)
    first, *others = columns
    first_cells = body[first]
    first_is_unnamed = names[first] in spellings.UNNAMED
    first_is_id = bool(spellings.ID_HEADER.fullmatch(names[first]))

    # Names in the first column, or just after a column of row numbers.
    if not first_is_unnamed and _are_text_labels(first_cells, allow_duplicates=first_is_id):
        yield first
    if others and are_consecutive_integers(first_cells) and _are_text_labels(body[others[0]]):
        yield others[0]

    # A column with a header such as "ID".
    for j, name in names.items():
        is_id = name not in spellings.UNNAMED and spellings.ID_HEADER.fullmatch(name)
        if is_id and _can_be_labels(body[j], allow_duplicates=j == first):
            yield j

    # The index that pandas or R saved, unless it only numbers the rows.
    is_saved_index = first_is_unnamed and not are_consecutive_integers(first_cells)
    if is_saved_index and _can_be_labels(first_cells, allow_duplicates=True):
        yield first

    # Names under a header such as "Sample".
    for j, name in names.items():
        if spellings.LABEL_HEADER.fullmatch(name) and _are_text_labels(body[j]):
            yield j

    # Integers in the first column: consecutive, or under a header such as "Sample".
    has_label_header = spellings.LABEL_HEADER.fullmatch(names[first])
    if others and (
        are_consecutive_integers(first_cells) or (has_label_header and _can_be_labels(first_cells))
    ):
        yield first

    # Names in any column.
    for position in find_text_columns(body):
        if _are_text_labels(body[columns[position]]):
            yield columns[position]

    # Names in the first column with a few duplicates, since a control may be measured twice.
    is_nearly_unique = first_cells.nunique() > 0.9 * len(body)
    if (
        is_nearly_unique
        and _are_text_labels(first_cells, allow_duplicates=True)
        and all(format_label_column(first_cells))
    ):
        yield first


def _complete_feature_names(sheet: Sheet, body: pd.DataFrame, column: int) -> pd.Series:
    """Return a column of features' names, with the feature's identifier in each empty cell.

    The identifiers are the labels that the sheet would have without this column.
    """
    cells: pd.Series = body[column]
    if _is_normalized_text(cells):
        return cells
    names = pd.Series(format_label_column(cells), body.index, dtype=object)
    is_empty = names == ""
    if is_empty.all() or not is_empty.any() or body.shape[1] == 1:
        return cells
    if sheet.labels is not None:
        stored_labels = pd.Series(sheet.labels.to_flat_index(), sheet.body.index)
        identifiers = stored_labels.loc[body.index]
    else:
        other_column = _find_label_column(sheet, body.drop(columns=column), None)
        if other_column is None:
            return cells
        identifiers = body[other_column]
    names.loc[is_empty] = np.array(format_label_column(identifiers[is_empty]), dtype=object)
    sheet.notes.append(
        f"kept the identifier {join_labels(names[is_empty], 3)} where "
        f"{quote_label(sheet.header[column])} is empty"
    )
    return names


def _column_to_index(sheet: Sheet, j: int, cells: pd.Series) -> pd.Index:
    """Convert column j to an index, or raise a DataError if a label is missing."""
    name = sheet.header[j] or None
    if (cells.dtype.kind == "i" and not cells.hasnans) or _is_normalized_text(cells):
        index: pd.Index = pd.Index(cells.array, name=name)
        return index
    labels = format_label_column(cells)
    if "" in labels:
        raise DataError(
            f"line {cells.index[labels.index('')]} of {sheet.origin} has no row label in column "
            f"{quote_label(sheet.header[j])}. Enter one, or remove the line if it holds units or "
            "totals."
        )
    return make_index(labels, name)


def _is_normalized_text(cells: pd.Series) -> bool:
    """Return True if the cells can be labels as they are, which saves formatting each one."""
    if not isinstance(cells.dtype, pd.StringDtype) or cells.hasnans:
        return False
    # Printable ASCII, with no space at either end, and no colon, which a time of day would have.
    is_normalized = search_cells(cells, r"^[!-9;-~]+(?: [!-9;-~]+)*$").all()
    return bool(is_normalized and not all(map(looks_numeric, cells.iloc[:_SAMPLE_SIZE])))


def _is_integer(cells: pd.Series) -> bool:
    """Return True if all the cells are non-negative integers, as numbers or as text."""
    if cells.dtype.kind == "i":
        return bool(not cells.hasnans and cells.min() >= 0)
    # Most columns fail on their first cells, which saves formatting the rest.
    if not all(map(str.isdecimal, format_label_column(cells.iloc[:_SAMPLE_SIZE]))):
        return False
    return all(map(str.isdecimal, format_label_column(cells)))


def _can_be_labels(cells: pd.Series, allow_duplicates: bool = False) -> bool:
    """Return True if the cells are text or integers, and are unique unless `allow_duplicates`."""
    is_measurement = all(map(looks_numeric, _sample_labels(cells))) and not _is_integer(cells)
    return not is_measurement and (allow_duplicates or _is_unique(cells))


def _are_text_labels(cells: pd.Series, allow_duplicates: bool = False) -> bool:
    """Return True if most cells are text, and all are unique unless `allow_duplicates`.

    Unlike `_can_be_labels`, this refuses integers, except zero-padded codes such as 007.
    """
    if cells.dtype.kind != "O" or not (allow_duplicates or _is_unique(cells)):
        return False
    texts = _sample_labels(cells)
    if all(map(str.isdecimal, texts)) and any(re.fullmatch(r"0\d+", text) for text in texts):
        return True  # codes such as 007
    return sum(map(_is_number_or_boolean, texts)) < len(texts) / 2


def _sample_labels(cells: pd.Series) -> list[str]:
    """Return at most `_SAMPLE_SIZE` evenly spaced cells, formatted as labels."""
    return format_label_column(cells.iloc[:: len(cells) // _SAMPLE_SIZE + 1])


def _is_unique(cells: pd.Series) -> bool:
    """Return True if no cell repeats. For speed, a long column is compared without formatting."""
    if len(cells) > _SAMPLE_SIZE:
        return bool(cells.iloc[:_SAMPLE_SIZE].is_unique and cells.is_unique)
    return len(set(format_label_column(cells))) == len(cells)


def _is_number_or_boolean(text: str) -> bool:
    """Return True if text is a number or a boolean. A date is neither."""
    if looks_numeric(text) or spellings.FORMATTED_NUMBER.fullmatch(text):
        return not spellings.DATE.fullmatch(text)
    return text.casefold() in spellings.BOOLEANS
