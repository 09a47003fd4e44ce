"""Compare row labels, column names and levels that look alike.

There are three topics:

- Row numbers, such as pandas' default index, which must not be matched with real identifiers.
- Row labels of two blocks that differ only in case, spaces, type or zeros. These are errors.
- Names and levels that a round trip through a file has changed: 'pH ' comes back as 'pH', a date
  gains or loses its midnight, and 1100.0 becomes 1100. In new data, such a variant is replaced by
  the fit's label, provided that it could be a variant of no other.
"""

import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from rcpca._text import join_labels, quote_label
from rcpca.data.containers import UserTable
from rcpca.data.spellings import normalize_name
from rcpca.errors import DataError

# A float64 holds every integer with this many digits exactly.
_MAX_INTEGER_DIGITS = 15

_LEADING_ZEROS = re.compile(r"(?<!\d)(?<!\d[.,])0+(?=\d)")
_INTEGER_FLOAT = re.compile(r"-?\d+\.0")
_LONG_FLOAT = re.compile(r"-?(?=[\d.]{8})\d+\.\d+(?:e[+-]\d+)?")
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d[\d.:+Z-]*")
_MIDNIGHT = " 00:00:00"


# Row numbers and identifiers


class LabelKind(Enum):
    """What a table's row labels are, relative to the row numbers of another table."""

    SAME_NUMBERING = auto()  # they may be matched with the row numbers
    AMBIGUOUS = auto()  # they are row numbers, but one table may have been renumbered
    IDENTIFIERS = auto()  # they must not be matched with the row numbers


def is_default_index(index: pd.Index) -> bool:
    """Return True for an unnamed index 0, 1, ... as in pandas, or '0', '1', ... as in AnnData."""
    if index.name is not None or not len(index) or index.nlevels > 1:
        return False
    if not str(index[0]).startswith("0"):  # a quick test that rules out most labels
        return False
    numbers = _parse_integers(index)
    return numbers is not None and np.array_equal(numbers, np.arange(len(index)))


def has_row_numbers(index: pd.Index) -> bool:
    """Return True for a default index, also after filtering or sorting that retained row 0."""
    if index.name is not None:
        return False
    numbers = _parse_integers(index)
    return numbers is not None and numbers.min() == 0


def has_restarting_numbers(index: pd.Index) -> bool:
    """Return True if the labels count from 0 more than once, as in a Dask frame's partitions."""
    if index.name is not None or index.dtype.kind != "i" or index.is_unique:
        return False
    numbers = index.to_numpy()
    return bool(numbers[0] == 0 and np.all((numbers[1:] == 0) | (np.diff(numbers) == 1)))


def has_placeholder_names(names: pd.Index) -> bool:
    """Return True for the names 0, 1, ... or V1, V2, ..., which unrelated tables may share."""
    if is_default_index(names.to_flat_index().rename(None)):
        return True
    return all(re.fullmatch(r"V\d+", str(name)) for name in names)


def classify_labels(row_numbers: pd.Index, labels: pd.Index) -> LabelKind:
    """Decide whether `labels` may be matched with an index for which `has_row_numbers` holds.

    Filtering or sorting a table preserves its row numbers, which may then be matched. Identifiers
    start at 1 or have a name, and matching them would pair individual 1 with the second row. If two
    numberings end at different rows, one table may have been renumbered after a filter.
    """
    if not len(labels) or labels.equals(row_numbers):
        return LabelKind.SAME_NUMBERING
    is_default = is_default_index(row_numbers)
    numbers = _parse_integers(row_numbers)
    label_numbers = _parse_integers(labels)
    if label_numbers is None:
        return LabelKind.IDENTIFIERS if is_default else LabelKind.SAME_NUMBERING

    min_label = label_numbers.min()
    max_label = label_numbers.max()
    max_number = numbers.max()
    # Numbers as far apart as 0, 10, 20 are more likely doses or codes than row numbers.
    is_dense = 2 * len(numbers) > max_number
    if labels.name is not None:
        if is_default or min_label == 1 or (min_label > 0 and is_dense):
            return LabelKind.IDENTIFIERS
        return LabelKind.SAME_NUMBERING
    if is_default and min_label == 1:
        return LabelKind.IDENTIFIERS
    is_shifted_up = min_label > 0 and max_label > max_number
    if is_shifted_up and (is_default or min_label == 1):
        return LabelKind.IDENTIFIERS
    if is_dense and (min_label != 0 or max_label != max_number):
        return LabelKind.AMBIGUOUS
    return LabelKind.SAME_NUMBERING


def check_level_order(indexes: Mapping[str, pd.Index]) -> None:
    """Raise a DataError if two MultiIndexes have a level of the same name at different positions.

    Each key describes its index for the message, as in "block 'X1'".
    """
    first_uses: dict[str, tuple[int, str]] = {}
    for owner, index in indexes.items():
        if index.nlevels == 1:
            continue
        for position, name in enumerate(index.names):
            if name is None or index.names.count(name) > 1:
                continue
            key = str(name).casefold()
            first_position, first_owner = first_uses.setdefault(key, (position, owner))
            if position != first_position:
                raise DataError(
                    f"{first_owner} and {owner} have the levels of their index in different orders "
                    f"({join_labels(indexes[first_owner].names)}; {join_labels(index.names)}). "
                    "Use reorder_levels()."
                )


def _parse_integers(index: pd.Index) -> Any:
    """Return the labels as a float array if all are integers or integer strings, or else None."""
    if not len(index) or index.nlevels > 1 or index.hasnans:
        return None
    if index.dtype.kind in "iuf":
        numbers = index.to_numpy(dtype=float)
        return numbers if np.array_equal(numbers, numbers.round()) else None
    if all(
        text.isdecimal() and len(text) <= _MAX_INTEGER_DIGITS and text == str(int(text))
        for text in map(str, index)
    ):
        return np.array([float(str(label)) for label in index])
    return None


# Row labels that nearly match


def check_near_matches(
    block: str, other_block: str, labels: pd.Index, other_labels: pd.Index
) -> None:
    """Raise a DataError if unmatched labels of two blocks differ only in type or formatting."""
    labels_by_key = {_make_fuzzy_key(label): label for label in labels}
    for other in other_labels:
        key = _make_fuzzy_key(other)
        if key not in labels_by_key:
            continue
        label = labels_by_key[key]
        if not (isinstance(other, str) and isinstance(label, str)):
            difference = "type"
            remedy = "Give both indexes the same type, such as index.astype(str)."
        elif other.casefold() == label.casefold():
            difference = "case"
            remedy = "Write them identically, such as with index.str.lower()."
        elif "".join(other.casefold().split()) == "".join(label.casefold().split()):
            difference = "spaces"
            remedy = "Write them identically, such as with index.str.strip()."
        else:
            difference = "punctuation or zeros"
            remedy = "Write them identically."
        raise DataError(
            f"row {quote_label(label)} of block {quote_label(block)} and row {quote_label(other)} "
            f"of block {quote_label(other_block)} differ only in {difference}. {remedy}"
        )


def check_zero_padding(
    block: str, other_block: str, labels: pd.Index, other_labels: pd.Index
) -> None:
    """Raise a DataError if unmatched labels of two blocks differ only in leading zeros."""
    labels_by_key = {strip_leading_zeros(label): label for label in labels}
    for other in other_labels:
        key = strip_leading_zeros(other)
        if key in labels_by_key:
            raise DataError(
                f"row {quote_label(labels_by_key[key])} of block {quote_label(block)} and row "
                f"{quote_label(other)} of block {quote_label(other_block)} differ only in leading "
                "zeros. Write them identically."
            )


def strip_leading_zeros(label: object) -> object:
    """Remove the leading zeros of each number in a label, so that 'Pr 01' becomes 'Pr 1'."""
    if isinstance(label, tuple):
        return tuple(map(strip_leading_zeros, label))
    return _LEADING_ZEROS.sub("", label) if isinstance(label, str) else label


def _make_fuzzy_key(label: Any) -> object:
    """Return a key that ignores a label's type, case, spaces, separators and redundant zeros."""
    if isinstance(label, tuple):
        return tuple(map(_make_fuzzy_key, label))
    text = "".join(str(label).removesuffix(_MIDNIGHT).casefold().split())
    digits = text.removesuffix(".0")
    if digits.isdecimal():
        return digits.lstrip("0")
    return re.sub(r"(?<=\w)[-_/](?=\w)", ".", text)


# Names and levels after a round trip through a file


def normalize_label(label: object) -> str:
    """Return a canonical string for a label, which a round trip through a file does not change."""
    if isinstance(label, tuple):
        return str(tuple(map(normalize_label, label)))
    text = normalize_name(str(label))
    if text in ("TRUE", "FALSE", "true", "false"):
        return text.capitalize()
    if _INTEGER_FLOAT.fullmatch(text):
        return text.removesuffix(".0")
    if _TIMESTAMP.fullmatch(text):
        with contextlib.suppress(ValueError):
            text = str(pd.Timestamp(text))
    return text.removesuffix(_MIDNIGHT)


def list_label_variants(label: object) -> set[str]:
    """Return the normalised forms that a label may have in a file, where floats can lose digits."""
    text = normalize_label(label)
    if isinstance(label, tuple):  # written in two header rows, or as one string
        parts_as_text = tuple(map(str, label))
        return {text, normalize_label(str(label)), normalize_label(str(parts_as_text))}
    if not _LONG_FLOAT.fullmatch(text) or str(float(text)) != text:
        return {text}
    number = float(text)
    variants = {text, str(float(f"{number:.16g}")), str(float(f"{number:.15g}"))}
    is_float32 = abs(number) < 1e16 and f"{float(np.float32(number)):.16g}" == f"{number:.16g}"
    if is_float32:
        variants.add(str(np.float32(number)))
    return set(map(normalize_label, variants))


def match_name_variants(names: Sequence[object], fit_names: Iterable[object]) -> dict[int, object]:
    """Map the position of each of `names` that is a variant of one of `fit_names` to that name.

    A name of the fit is not matched if it is present as it is, or has several variants in `names`.
    """
    fit_labels = {str(label): label for label in fit_names}
    present = set(map(str, names))
    if present >= fit_labels.keys():
        return {}
    unmatched = [j for j, name in enumerate(names) if str(name) not in fit_labels]
    matches = _find_unique_matches([names[j] for j in unmatched], list(fit_labels.values()))
    n_variants = Counter(map(str, matches.values()))
    return {
        unmatched[k]: label
        for k, label in matches.items()
        if str(label) not in present and n_variants[str(label)] == 1
    }


def restore_column_names(table: UserTable, fit_names: Iterable[object]) -> UserTable:
    """Rename each column whose name is a variant of one of `fit_names`."""
    if not table.has_column_labels:
        return table
    columns = table.columns.tolist()
    new_names = match_name_variants(columns, fit_names)
    if not new_names:
        return table
    columns = [new_names.get(j, label) for j, label in enumerate(columns)]
    return replace(table, columns=pd.Index(columns, dtype=object, tupleize_cols=False))


def restore_levels(table: UserTable, categories: Mapping[int, list[object]]) -> UserTable:
    """Replace variants of the fit's levels by those levels, given by column position."""
    if not isinstance(table.values, pd.DataFrame):
        return table
    for j, levels in categories.items():
        column = table.values.iloc[:, j]
        try:
            unmatched = list(set(column.dropna().unique()) - set(levels))
        except TypeError:  # an unhashable value, which is rejected when the column is converted
            continue
        matches = _find_unique_matches(unmatched, levels)
        if not matches:
            continue
        replacements = {unmatched[k]: level for k, level in matches.items()}
        restored = pd.Series([replacements.get(value, value) for value in column], dtype=object)
        frame = table.values.copy(deep=False)
        frame.isetitem(j, restored.array)
        table = replace(table, values=frame)
    return table


def _find_unique_matches(
    labels: Sequence[object], fit_labels: Sequence[object]
) -> dict[int, object]:
    """Map the position of each label to the one of `fit_labels`, if any, that shares a variant.

    A label that shares a variant with several of `fit_labels` is omitted.
    """
    if not labels:
        return {}
    positions_by_variant: defaultdict[str, set[int]] = defaultdict(set)
    for j, fit_label in enumerate(fit_labels):
        for variant in list_label_variants(fit_label):
            positions_by_variant[variant].add(j)
    matches = {}
    for k, label in enumerate(labels):
        candidates: set[int] = set()
        for variant in list_label_variants(label):
            candidates |= positions_by_variant[variant]
        if len(candidates) == 1:
            matches[k] = fit_labels[candidates.pop()]
    return matches
