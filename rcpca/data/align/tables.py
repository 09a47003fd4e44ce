"""Matching the rows of the blocks by label."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._linalg import Mask, Positions
from rcpca._text import count, listing, show
from rcpca.data.containers import UserTable
from rcpca.data.numbering import Beside, beside, check_levels, has_row_numbers, is_default
from rcpca.data.rows import Rows
from rcpca.errors import DataError

_GIVE_LABELS = (
    "Give every block its row labels: set_index() in pandas, obs_names in AnnData, or a column of "
    "them in its file. If the row numbers are the labels, name each index: rename_axis('row')."
)
_TRANSPOSE = (
    "Rows must be individuals and columns variables: transpose a DataFrame with .T, and a file "
    "with transpose=True (--transpose), or without it if it was given."
)

_PADDING = re.compile(r"(?<!\d)(?<!\d[.,])0+(?=\d)")

# Among fewer rows than this, it means nothing that few are shared.
_FEW_ROWS = 6

# More than a panel tastes, and fewer than an assay measures.
_MANY_ROWS = 50


@dataclass(frozen=True)
class Alignment:
    """Every row that some block has, in the first block's order.

    `positions` says where each row is in each block: -1 where it is absent, and None for a block
    that is in that order already.
    """

    rows: pd.Index
    positions: dict[str, NDArray[np.intp] | None]
    warning: str | None = None

    @property
    def absent(self) -> Mask:
        """Which rows some block lacks."""
        absent = np.zeros(len(self.rows), dtype=bool)
        for positions in self.positions.values():
            if positions is not None:
                absent |= positions < 0
        return absent


def align(tables: Mapping[str, UserTable], allow_absent: bool) -> Alignment:
    """Match rows by label; a table without labels is matched by position."""
    labelled = {name: table for name, table in tables.items() if table.has_rows}
    lead = next(iter(labelled or tables))
    rows = tables[lead].rows
    check_levels({f"block {show(name)}": table.rows for name, table in labelled.items()})
    differing = [name for name, table in labelled.items() if not _same(table.rows, rows)]
    for name in differing:
        _check_not_mistaken(lead, name, tables)
    doubt = _check_row_numbers(labelled) if differing else None
    for name in differing:
        _check_comparable(lead, name, tables, allow_absent)
    for name, table in tables.items():
        if not table.has_rows:
            _check_positional(lead, name, tables, differing)
    if not differing:
        return Alignment(rows, dict.fromkeys(tables))

    for name in differing:
        extra = tables[name].rows[_find(rows, tables[name].rows) < 0]
        rows = rows.append(extra).set_names(rows.names) if len(extra) else rows
    positions = {name: _find(table.rows, rows) for name, table in tables.items()}
    absent = {name: rows[where < 0] for name, where in positions.items() if (where < 0).any()}
    if doubt and not allow_absent:
        raise DataError(f"{doubt} {_GIVE_LABELS}")
    turned = next(filter(None, (_same_columns(lead, name, tables) for name in differing)), None)
    if absent and (not allow_absent or (turned and turned.is_certain)):
        raise _unmatched(absent, tables, len(rows), turned)
    in_order = np.arange(len(rows))
    moves = {
        b: None if np.array_equal(where, in_order) else where for b, where in positions.items()
    }
    if doubt:
        return Alignment(rows, moves, f"The rows were matched by number: {doubt}")
    return Alignment(rows, moves, turned.message if turned and turned.is_likely else None)


def positions_beside(rows: Rows, lead: str, name: str, table: UserTable) -> Positions:
    """Return where each of the rows is in one more table, or -1. Its other rows are ignored.

    Rows that `na` left out take part in the matching, since it may go by position. Errors name
    the rows by their `lead` block.
    """
    ours = UserTable(None, rows.given, pd.Index([]), has_rows=rows.labelled)
    alignment = align({lead: ours, name: table}, allow_absent=True)
    if alignment.warning:  # a gap in row numbers cannot be told from a table that is shifted
        align({lead: ours, name: table}, allow_absent=False)
    positions, kept = alignment.positions[name], np.flatnonzero(rows.kept)
    return kept if positions is None else positions[kept]


def _same(one: pd.Index, other: pd.Index) -> bool:
    if one is other or one.equals(other):
        return True
    # Some versions of pandas tell equal text apart by how it is stored.
    return one.dtype != other.dtype and _objects(one).equals(_objects(other))


def _find(index: pd.Index, labels: pd.Index) -> NDArray[np.intp]:
    # As objects, so that pandas does not read text as a date to make it match.
    return _objects(index).get_indexer(_objects(labels))


def _objects(index: pd.Index) -> pd.Index:
    return index.to_flat_index().astype(object)


def _check_positional(
    lead: str, name: str, tables: Mapping[str, UserTable], differing: list[str]
) -> None:
    table, n = tables[name], len(tables[lead].rows)
    if differing:
        raise DataError(
            f"block {show(name)} has no row labels, and blocks {show(lead)} and "
            f"{show(differing[0])} differ in their rows or their order, so its rows cannot be "
            f"matched. Make {show(name)} a DataFrame with an index."
        )
    if len(table.rows) != n:
        _check_not_transposed(lead, name, tables)
        raise DataError(
            f"{_lengths(name, lead, tables)}. Without row labels, blocks need the same rows in the "
            "same order; make them DataFrames with an index to match rows by label."
        )


def _check_not_mistaken(lead: str, name: str, tables: Mapping[str, UserTable]) -> None:
    """Where the labels cannot be what pairs the rows, see whether a block is transposed."""
    one, other = tables[lead].rows, tables[name].rows
    disjoint = not _objects(one).isin(_objects(other)).any()
    if len(one) and len(other) and (disjoint or (is_default(one) and is_default(other))):
        _check_not_transposed(lead, name, tables)


def _check_row_numbers(tables: Mapping[str, UserTable]) -> str | None:
    """Refuse row numbers beside identifiers, whatever `na` says, and return any lesser doubt."""
    numbered = [name for name, table in tables.items() if has_row_numbers(table.rows)]
    if not numbered:
        return None
    lead = max(numbered, key=lambda name: (is_default(tables[name].rows), len(tables[name].rows)))
    numbers, doubt = tables[lead].rows, None
    for name, table in tables.items():
        verdict = beside(numbers, table.rows)
        if verdict is Beside.IDENTIFIERS:
            raise DataError(
                f"block {show(lead)} has the default index, which counts rows from 0, and block "
                f"{show(name)} has labels such as {listing(table.rows[:3])}. {_GIVE_LABELS} If the "
                "rows are in the same order, you can also pass to_numpy()."
            )
        if verdict is Beside.IN_DOUBT and doubt is None:
            doubt = (
                f"{_lengths(lead, name, tables)}, and their labels look like the default index. "
                "That pairs them rightly only if both count the same rows from 0, with none taken "
                "out beforehand."
            )
            # A DataFrame without its last rows has a default index too, so there it only warns.
            if isinstance(numbers[0], str) and is_default(numbers) and is_default(table.rows):
                raise DataError(f"{doubt} {_GIVE_LABELS}")
    return doubt


def _check_comparable(
    lead: str, name: str, tables: Mapping[str, UserTable], allow_absent: bool
) -> None:
    """Refuse labels that would match wrongly or not at all, whatever `na` says."""
    ours, theirs = _objects(tables[lead].rows), _objects(tables[name].rows)
    only_ours, only_theirs = ours[~ours.isin(theirs)], theirs[~theirs.isin(ours)]
    if not len(ours) or not len(theirs):
        return
    check_spelling(lead, name, only_ours, only_theirs)
    if not allow_absent or len(only_ours) == len(ours):  # otherwise the screening warns of it
        check_padding(lead, name, only_ours, only_theirs)
    for block, labels in ((lead, ours), (name, theirs)):
        if labels.hasnans or labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            fault = "has a row with no label" if labels.hasnans else f"repeats the label {repeated}"
            raise DataError(
                f"block {show(block)} {fault}, so the rows of {show(lead)} and {show(name)} cannot "
                "be matched. Give each row its own label, or give all blocks the same index. For "
                "a long table, use rcpca.from_long (--rows and --blocks)."
            )
    if len(only_ours) == len(ours):
        raise DataError(
            f"blocks {show(lead)} and {show(name)} share no row: one has {listing(ours, 3)}, the "
            f"other {listing(theirs, 3)}. Label the same individuals alike in both, or if they "
            "are in the same order, pass to_numpy(). To predict different individuals, give each "
            "block in a call of its own."
        )


def check_spelling(lead: str, name: str, ours: pd.Index, theirs: pd.Index) -> None:
    """Refuse labels that were meant to meet, among those that only one of two blocks has."""
    loose = {_loosely(label): label for label in ours}
    for label in theirs:
        if _loosely(label) not in loose:
            continue
        twin = loose[_loosely(label)]
        if not (isinstance(label, str) and isinstance(twin, str)):
            how, remedy = "type", "Give both indexes the same type, such as index.astype(str)."
        elif label.casefold() == twin.casefold():
            how, remedy = "case", "Write them alike, such as with index.str.lower()."
        elif "".join(label.casefold().split()) == "".join(twin.casefold().split()):
            how, remedy = "spaces", "Write them alike, such as with index.str.strip()."
        else:
            how, remedy = "punctuation or zeros", "Write them alike."
        raise DataError(
            f"row {show(twin)} of block {show(lead)} and row {show(label)} of block {show(name)} "
            f"differ only in {how}. {remedy}"
        )


def check_padding(lead: str, name: str, ours: pd.Index, theirs: pd.Index) -> None:
    """Refuse labels that would meet but for the zeros before their numbers."""
    bare = {unpadded(label): label for label in ours}
    for label in theirs:
        if unpadded(label) in bare:
            raise DataError(
                f"row {show(bare[unpadded(label)])} of block {show(lead)} and row {show(label)} of "
                f"block {show(name)} differ only in leading zeros. Write them alike."
            )


def unpadded(label: object) -> object:
    """Return a label without the zeros that pad any number in it: 'Pr 01' as 'Pr 1'."""
    if isinstance(label, tuple):
        return tuple(map(unpadded, label))
    return _PADDING.sub("", label) if isinstance(label, str) else label


def _loosely(label: Any) -> object:
    if isinstance(label, tuple):
        return tuple(map(_loosely, label))
    text = "".join(str(label).removesuffix(" 00:00:00").casefold().split())
    digits = text.removesuffix(".0")
    return digits.lstrip("0") if digits.isdecimal() else re.sub(r"(?<=\w)[-_/](?=\w)", ".", text)


def _check_not_transposed(lead: str, name: str, tables: Mapping[str, UserTable]) -> None:
    one, other = tables[lead], tables[name]
    if _columns_are_rows(other, one):
        subject = f"block {show(name)} looks transposed: its columns match the rows of {show(lead)}"
    elif _columns_are_rows(one, other):
        others = (table for key, table in tables.items() if key != lead and table.has_rows)
        if any(_objects(table.rows).isin(_objects(one.rows)).mean() > 0.5 for table in others):
            raise DataError(
                f"the rows of block {show(name)} are the columns of {show(lead)}, so it describes "
                "variables and not individuals. Leave it out."
            )
        subject = f"block {show(lead)} looks transposed: its columns match the rows of {show(name)}"
    elif (shared := _shared_columns(one, other)) and not is_default(one.rows):
        subject = (
            f"blocks {show(lead)} and {show(name)} share no row but {shared}, so either they look "
            "transposed or they are about different individuals"
        )
    else:
        return
    raise DataError(f"{subject} ({_lengths(lead, name, tables)}). {_TRANSPOSE}")


def _shared_columns(one: UserTable, other: UserTable) -> str | None:
    """Say how far two tables have the same columns, if they have most of them in common."""
    if not one.has_columns or not other.has_columns or are_invented(one.columns):
        return None
    shared, fewer = len(set(one.names) & set(other.names)), min(len(one.names), len(other.names))
    if shared < 3 or shared <= fewer / 2:
        return None
    are_all = shared == len(one.names) == len(other.names)
    return "all their columns" if are_all else f"{shared:,} columns"


def are_invented(names: pd.Index) -> bool:
    """Whether names are 0, 1, ... or V1, V2, ..., which any two tables may share."""
    are_numbers = is_default(names.to_flat_index().rename(None))
    return are_numbers or all(re.fullmatch(r"V\d+", str(name)) for name in names)


class _Turned(NamedTuple):
    """That two blocks look transposed, and whether to warn of it or refuse even if `na` is set."""

    message: str
    is_likely: bool
    is_certain: bool


def _same_columns(lead: str, name: str, tables: Mapping[str, UserTable]) -> _Turned | None:
    """See whether two blocks have the same columns and only some of their rows in common."""
    one, other = tables[lead], tables[name]
    common = int(_objects(one.rows).isin(_objects(other.rows)).sum())
    fewer, more = sorted([len(one.rows), len(other.rows)])
    if common == more or not (shared := _shared_columns(one, other)):
        return None
    message = (
        f"Blocks {show(lead)} and {show(name)} share {shared} ({listing(one.columns, 3)}) but only "
        f"{count(common, 'row')}, so they look transposed. {_TRANSPOSE}"
    )
    # The assessors of a panel have the same columns too, and may each lack a product or two.
    is_long = more > 2 * len(one.columns) and (common < 0.8 * more or more >= _MANY_ROWS)
    is_likely = is_long or common < 0.8 * fewer
    return _Turned(message, is_likely and more >= _FEW_ROWS, common < 3 and fewer >= _FEW_ROWS)


def _columns_are_rows(table: UserTable, other: UserTable) -> bool:
    if is_default(table.columns) or is_default(other.rows):
        return len(table.columns) == len(other.rows) != len(table.rows)
    shared = len(set(table.names) & {str(label) for label in other.rows})
    return shared > min(len(table.columns), len(other.rows)) / 2


def _lengths(one: str, other: str, tables: Mapping[str, UserTable]) -> str:
    return (
        f"block {show(one)} has {count(len(tables[one].rows), 'row')} and "
        f"block {show(other)} has {len(tables[other].rows):,}"
    )


def _unmatched(
    absent: Mapping[str, pd.Index],
    tables: Mapping[str, UserTable],
    total: int,
    turned: _Turned | None,
) -> DataError:
    clauses = [
        f"{listing(labels, 8)} {'is' if len(labels) == 1 else 'are'} missing from block "
        f"{show(name)}, which has {len(tables[name].rows):,}"
        for name, labels in list(absent.items())[:4]
    ]
    if len(absent) > 4:
        clauses.append(f"and rows are missing from {count(len(absent) - 4, 'more block')}")
    missing = f"the blocks have {total:,} rows between them: {'; '.join(clauses)}."
    if turned is None:
        return DataError(
            f"{missing}\nAdd the rows, or use na=drop to keep the rows that all blocks share, or "
            "na=model to keep them all."
        )
    otherwise = "add the rows" if turned.is_certain else "add the rows, or see the option na"
    return DataError(
        f"{turned.message}\nAs they stand, {missing} If the rows are the individuals, as in a "
        f"panel, {otherwise}."
    )
