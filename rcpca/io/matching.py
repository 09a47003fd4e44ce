"""Matching the rows of tables that were read from files.

The reader guesses which column of a file holds the row labels, and some cells of a wrong column
may equal another table's labels by chance. So before the rows are aligned, this module checks that
the tables overlap enough to be about the same individuals.
"""

import contextlib
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import replace
from itertools import combinations, permutations, product
from typing import NamedTuple, TypeVar

import pandas as pd

from rcpca._text import join_labels, join_words, pluralize, quote_label
from rcpca.data.alignment import RowAlignment, align_rows
from rcpca.data.containers import UserTable
from rcpca.data.labels import check_near_matches, check_zero_padding
from rcpca.errors import DataError, DataWarning, warn
from rcpca.io.sheet import Table
from rcpca.io.values import as_text_index, convert_booleans, format_label_column

TableKey = TypeVar("TableKey", bound=Hashable)

# Two tables match if they have this proportion of the smaller one's labels in common.
MIN_OVERLAP = 0.5

# Below this overlap, guessed labels are compared with the table's other columns.
_GOOD_OVERLAP = 0.8

# Row labels are sought among this many columns at either edge of a table.
_N_EDGE_COLUMNS = 20

# At most this many labels of each table are searched for differences in spelling.
_MAX_COMPARED_LABELS = 30_000

# The note on the matching gives the sizes of at most this many tables.
_MAX_LISTED_TABLES = 5


class AlignmentError(DataError):
    """The tables are about the same individuals, but their rows cannot be aligned."""


class MatchRules(NamedTuple):
    """How closely the rows of tables must match.

    Attributes
    ----------
    min_overlap : the proportion of the smaller table's labels that two tables must have in common.
    allow_absent : whether a block may lack rows, whatever the option `na` says.
    strict : whether a low overlap is an error even where it would normally be a warning.
    """

    min_overlap: float = MIN_OVERLAP
    allow_absent: bool = False
    strict: bool = False


DEFAULT_RULES = MatchRules()


def match_rows(
    blocks: Mapping[str, Table],
    metadata_tables: Mapping[str, Table],
    user_tables: Mapping[str, UserTable],
    allow_absent: bool,
    rules: MatchRules,
) -> RowAlignment:
    """Check that the tables are about the same individuals, and align the rows of the blocks.

    `user_tables` are the blocks as the fit will take them, and are what is aligned. Each of the
    `metadata_tables` only has to overlap one block. `allow_absent` lets a block lack some rows.
    """
    allow_absent = allow_absent or rules.allow_absent
    tables = {**blocks, **metadata_tables}
    if not have_same_rows(tables.values()):
        _check_guessed_labels(tables)

    alignment = None
    unmatched = find_unmatched_tables(blocks, rules.min_overlap)
    if unmatched:
        # Blocks may have few rows in common, if the option `na` allows for that.
        with contextlib.suppress(DataError):
            alignment = align_rows(user_tables, allow_absent)
        reference = next(name for name in blocks if name not in unmatched)
        is_allowed = alignment is not None and not rules.strict
        _report_low_overlap(unmatched[0], reference, tables, is_allowed)
    if blocks:
        for name in metadata_tables:
            _check_metadata_overlap(name, tables, blocks, rules)

    if alignment is not None:
        return alignment
    try:
        return align_rows(user_tables, allow_absent)
    except DataError as error:
        raise AlignmentError(str(error)) from None


def describe_match(tables: Mapping[str, Table]) -> str:
    """Return a note on how the rows were matched, and how many of them all the tables have."""
    first = next(iter(tables.values()))
    method = "label" if has_row_labels(first) else "position, as they have no labels"
    if have_same_rows(tables.values()):
        return (
            f"matched all {pluralize(len(first.frame), 'row')} of {join_labels(tables)} by {method}"
        )

    label_sets = {name: set(map(str, table.frame.index.tolist())) for name, table in tables.items()}
    n_shared = len(set.intersection(*label_sets.values()))
    n_rows = len(set.union(*label_sets.values()))
    note = (
        f"matched the rows of {join_labels(tables)} by {method}: {n_shared:,} of {n_rows:,} are in "
        "every table"
    )
    sizes = [
        f"{quote_label(name)} has {len(labels):,}"
        for name, labels in label_sets.items()
        if len(labels) > n_shared
    ]
    if len(sizes) > _MAX_LISTED_TABLES:
        n_unlisted = len(sizes) - _MAX_LISTED_TABLES
        sizes = [*sizes[:_MAX_LISTED_TABLES], f"{n_unlisted:,} others have more"]
    return f"{note}; {join_words(sizes)}" if sizes else note


# Row labels and their overlap


def has_row_labels(table: Table) -> bool:
    """Return True if the table was read with row labels."""
    return not isinstance(table.frame.index, pd.RangeIndex)


def relabel_rows(table: Table, labels: pd.Index) -> Table:
    """Return the table and its metadata with new row labels."""
    frame = table.frame.set_axis(labels)
    return replace(table, frame=frame, metadata=table.metadata.set_axis(labels))


def have_same_rows(tables: Iterable[Table]) -> bool:
    """Return True if all the tables have the same row labels in the same order."""
    indexes = [table.frame.index for table in tables]
    return all(index.equals(indexes[0]) for index in indexes[1:])


def to_label_set(index: pd.Index) -> Set[str]:
    """Return the labels of an index as a set of strings.

    An index without labels gives one sentinel that encodes its length. So it overlaps another such
    index of the same length, and also the integer labels 0 to n - 1, which get the sentinel too.
    """
    sentinel = {f"\0{len(index)}"}
    if isinstance(index, pd.RangeIndex):
        return sentinel
    labels = set(map(str, index.tolist()))
    counts_from_zero = index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))
    return labels | sentinel if counts_from_zero else labels


def has_overlap(labels: Set[str], others: Set[str], min_overlap: float = MIN_OVERLAP) -> bool:
    """Return True if two sets have at least `min_overlap` of the smaller one in common.

    One common label is not enough, unless the smaller set has only one.
    """
    n_smaller = min(len(labels), len(others))
    n_required = max(min_overlap * n_smaller, min(n_smaller, 2))
    return len(labels & others) >= n_required


def find_unmatched_tables(
    tables: Mapping[TableKey, Table], min_overlap: float = MIN_OVERLAP
) -> list[TableKey]:
    """Return the keys of the tables outside the largest cluster of overlapping tables.

    Each table in turn is merged with every cluster whose pooled labels it overlaps. Of several
    largest clusters, the first counts.
    """
    if have_same_rows(tables.values()):
        return []
    clusters: list[list[TableKey]] = []
    pooled_labels: list[set[str]] = []
    for key, table in tables.items():
        members = [key]
        labels = set(to_label_set(table.frame.index))
        overlapping = [
            k for k, pool in enumerate(pooled_labels) if has_overlap(labels, pool, min_overlap)
        ]
        for k in reversed(overlapping):
            members = clusters.pop(k) + members
            labels |= pooled_labels.pop(k)
        position = min(overlapping, default=len(clusters))
        clusters.insert(position, members)
        pooled_labels.insert(position, labels)
    largest = max(clusters, key=len)
    return [key for key in tables if key not in largest]


def has_row_per_column(table: Table, other: Table) -> bool:
    """Return True if the row labels of `table` match the column names of `other`."""
    column_names = other.frame.columns.get_level_values(-1)
    return has_overlap(to_label_set(table.frame.index), to_label_set(column_names))


def find_label_candidates(table: Table) -> dict[str, list[str]]:
    """Return the cells, as text, of each column that could hold the row labels.

    Such a column is near an edge of the table, and holds text or integers, nearly all distinct.
    """
    candidates = {}
    for frame in (table.metadata, table.frame):
        n_columns = frame.shape[1]
        for j in range(n_columns):
            if _N_EDGE_COLUMNS <= j < n_columns - _N_EDGE_COLUMNS:
                continue
            cells = frame.iloc[:, j]
            has_fractions = cells.dtype.kind == "f" and (cells % 1 > 0).any()
            if not has_fractions and cells.nunique() > 0.9 * len(cells):
                name = str(frame.columns.get_level_values(-1)[j])
                candidates[name] = format_label_column(cells)
    return candidates


# Giving the tables comparable labels


def unify_label_types(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Convert all row labels to text, unless those of every table are integers.

    A file cannot say whether the label 7 is a number or a name.
    """
    unified = dict(tables)
    if all(table.frame.index.dtype.kind == "i" for table in tables.values()):
        return unified
    for name, table in tables.items():
        if has_row_labels(table) and table.frame.index.nlevels == 1:
            unified[name] = relabel_rows(table, table.frame.index.map(str))
    return unified


def match_by_position(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Give all the tables the row labels of the first one that has labels."""
    indexes = {name: table.frame.index for name, table in tables.items() if has_row_labels(table)}
    reference = next(iter(indexes or tables))
    labels = tables[reference].frame.index
    for name, table in tables.items():
        if len(table.frame) != len(labels):
            raise DataError(
                f"{quote_label(reference)} has {pluralize(len(labels), 'row')} and "
                f"{quote_label(name)} has {len(table.frame):,}, so they cannot be matched by "
                "position. Give both their row labels, or the same rows."
            )
    for first, second in combinations(indexes, 2):
        first_labels = indexes[first].map(str)
        second_labels = indexes[second].map(str)
        is_shared = first_labels.isin(second_labels)
        is_moved = is_shared & (first_labels != second_labels)
        if is_shared.mean() > 0.5 and is_moved.any():
            raise DataError(
                f"{quote_label(first)} and {quote_label(second)} have the same row labels in "
                f"another order ({join_labels(first_labels[is_moved], 2)}), so matching by "
                "position would pair different individuals. Match them by label."
            )
    return {name: relabel_rows(table, labels) for name, table in tables.items()}


# Checks


def check_unlabelled_tables(tables: Mapping[str, Table]) -> None:
    """Raise if tables without row labels show signs that their rows are in different orders."""
    frames = {name: table.frame for name, table in tables.items() if not has_row_labels(table)}
    id_columns = {name: _find_id_columns(frame) for name, frame in frames.items()}
    for first, second in combinations(frames, 2):
        if frames[first].attrs["skipped"] != frames[second].attrs["skipped"]:
            raise DataError(
                f"{quote_label(first)} and {quote_label(second)} have no row labels, and have "
                "empty rows in different places, so their rows may not line up. Write NA in such "
                "rows, or remove them."
            )
        for x, y in product(id_columns[first].values(), id_columns[second].values()):
            is_first_column_of_both = (
                x.name == y.name == frames[first].columns[0] == frames[second].columns[0]
            )
            if _are_reordered_ids(x, y) or (is_first_column_of_both and x.isin(y).mean() > 0.5):
                raise DataError(
                    f"{quote_label(first)} and {quote_label(second)} have no row labels, but their "
                    f"columns {quote_label(x.name)} and {quote_label(y.name)} have the same "
                    "values, as labels would."
                )


def _find_id_columns(frame: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """Return the columns without duplicates that could be identifiers, by name.

    The first column may have any type. The second, third and last must hold integers.
    """
    n_columns = frame.shape[1]
    id_columns = {}
    for j in range(n_columns):
        if j < 3 or j == n_columns - 1:
            column = frame.iloc[:, j]
            if (j == 0 or column.dtype.kind == "i") and column.is_unique:
                id_columns[column.name] = column
    return id_columns


def _are_reordered_ids(x: pd.Series, y: pd.Series) -> bool:
    """Return True if two columns hold much the same integer codes, but not row by row."""
    # Ranks and scores have the same values by nature, so the codes must span a wider range.
    has_wide_range = x.dtype.kind == "i" and len(x) >= 5 and x.max() - x.min() > 2 * len(x)
    return bool(has_wide_range and x.isin(y).mean() > 0.8 and not x.equals(y))


def _check_guessed_labels(tables: Mapping[str, Table]) -> None:
    """Raise if another column of a table matches the other tables better than its guessed labels.

    A column is better if it halves the number of unmatched labels of a table with a poor overlap,
    or if it has the name of another table's labels and matches no worse.
    """
    label_sets = {
        name: to_label_set(table.frame.index)
        for name, table in tables.items()
        if has_row_labels(table)
    }
    n_tables: Counter[str] = Counter()  # for each label, the number of tables that have it
    for labels in label_sets.values():
        n_tables.update(labels)
    index_names = {tables[name].frame.index.name for name in label_sets} - {None}

    for name, labels in label_sets.items():
        table = tables[name]
        n_shared = sum(n_tables[label] > 1 for label in labels)
        if not table.has_guessed_labels or n_shared == 0:
            continue
        n_other_labels = len(n_tables) - len(labels) + n_shared
        n_possible = min(len(labels), n_other_labels)
        is_poor = n_shared < _GOOD_OVERLAP * n_possible
        # This table's columns that have the name of some table's row labels.
        id_columns = {key for key in index_names if key in table.frame or key in table.metadata}
        if not is_poor and not id_columns:
            continue
        for column, cells in find_label_candidates(table).items():
            distinct = set(cells)
            # A cell that is one of this table's own labels must occur in a second table.
            n_matches = sum(n_tables[cell] > 1 for cell in distinct & labels)
            n_matches += sum(cell in n_tables for cell in distinct - labels)
            halves_mismatches = is_poor and 2 * (n_possible - n_matches) <= n_possible - n_shared
            is_better = halves_mismatches or (column in id_columns and n_matches >= n_shared)
            if is_better and cells != list(as_text_index(table.frame.index)):
                raise DataError(
                    f"the row labels of {quote_label(name)} are ambiguous: {n_shared:,} of its "
                    f"{_describe_rows(table)} are in the other tables, and so are {n_matches:,} "
                    f"cells of {quote_label(column)}."
                )


def _check_metadata_overlap(
    name: str, tables: Mapping[str, Table], blocks: Mapping[str, Table], rules: MatchRules
) -> None:
    """Raise or warn if the table of metadata `tables[name]` overlaps none of the blocks."""
    table = tables[name]
    for block in blocks.values():
        if not find_unmatched_tables({"block": block, "metadata": table}, rules.min_overlap):
            return
    reference = next(iter(blocks))
    labels = to_label_set(table.frame.index)
    has_common_label = not labels.isdisjoint(to_label_set(blocks[reference].frame.index))
    # Where the user named the column of labels, a few common labels are no accident.
    is_allowed = has_common_label and not table.has_guessed_labels and not rules.strict
    _report_low_overlap(name, reference, tables, is_allowed)


def _report_low_overlap(
    name: str, reference: str, tables: Mapping[str, Table], is_allowed: bool
) -> None:
    """Warn that two of the tables have few rows in common if that is allowed, or else raise."""
    message = _describe_mismatch(name, reference, tables)
    are_labelled = has_row_labels(tables[reference]) and has_row_labels(tables[name])
    if is_allowed:
        if are_labelled:  # for rows that are only numbered, the alignment gives the warning
            warn(f"Most of {message} Check that those are the same individuals.", DataWarning)
        return
    if are_labelled:
        reference_labels = tables[reference].frame.index
        labels = tables[name].frame.index
        only_in_reference = reference_labels.difference(labels, sort=False)[:_MAX_COMPARED_LABELS]
        only_in_table = labels.difference(reference_labels, sort=False)[:_MAX_COMPARED_LABELS]
        try:
            check_near_matches(reference, name, only_in_reference, only_in_table)
            check_zero_padding(reference, name, only_in_reference, only_in_table)
        except DataError as error:
            message += f" The {error}"
    raise DataError(message)


def _describe_mismatch(name: str, reference: str, tables: Mapping[str, Table]) -> str:
    """Return a sentence on two of the tables, whose rows do not match."""
    table = tables[name]
    other = tables[reference]
    message = (
        f"the {_describe_rows(table)} of {quote_label(name)} cannot be matched with the "
        f"{_describe_rows(other)} of {quote_label(reference)}"
    )
    if has_row_labels(table) and has_row_labels(other):
        n_shared = len(to_label_set(table.frame.index) & to_label_set(other.frame.index))
        message += f": they share {pluralize(n_shared, 'label') if n_shared else 'no label'}"
    for first, second in permutations([name, reference]):
        if has_row_per_column(tables[first], tables[second]):
            return (
                f"{message}. The rows of {quote_label(first)} are the columns of "
                f"{quote_label(second)}."
            )
    return f"{message}."


def _describe_rows(table: Table) -> str:
    """Return the number of rows and the first labels, as in "12 rows ('s0' and 's1', ...)"."""
    return f"{pluralize(len(table.frame), 'row')} ({preview_labels(table)})"


def preview_labels(table: Table) -> str:
    """Return the first two row labels for a message, or say that the table has none."""
    return (
        f"{join_labels(table.frame.index[:2])}, ..." if has_row_labels(table) else "without labels"
    )


# Metadata


def join_metadata(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Return the outer join of the tables' metadata, or None if no table has any.

    Columns of the same name are merged. If their values conflict, the later column is kept as
    `table.column`.
    """
    joined: pd.DataFrame | None = None
    for table_name, frame in frames.items():
        if frame.shape[1] == 0:
            continue
        if joined is None:
            joined = frame.copy()
            continue
        if not joined.index.equals(frame.index):
            if not (joined.index.is_unique and frame.index.is_unique):
                raise DataError(
                    f"the metadata in {quote_label(table_name)} cannot be matched with that of the "
                    "other tables, since row labels repeat. Give each row its own label."
                )
            labels = joined.index.append(frame.index[~frame.index.isin(joined.index)])
            joined = joined.reindex(labels)
            frame = frame.reindex(labels)
        for name, column in frame.items():
            if name not in joined:
                joined[name] = column.array
                continue
            earlier = joined[name].astype(object)
            later = column.astype(object)
            is_in_both = (earlier.notna() & later.notna()).to_numpy()
            if (earlier[is_in_both] != later[is_in_both]).any():
                joined[f"{table_name}.{name}"] = column.array
            elif (earlier.isna() & later.notna()).any():
                joined[name] = earlier.where(earlier.notna(), later).infer_objects()
    return None if joined is None else convert_booleans(joined)
