"""Match rows by label: between blocks, and between a fit and an external variable.

No other module decides which rows are the same individual. Blocks are combined by an outer join on
their row labels. Most of this module detects the cases in which that join would succeed but be
wrong, such as a transposed block, or row numbers matched with identifiers.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Indices, Mask
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data.containers import UserTable, is_lazy
from rcpca.data.labels import (
    LabelKind,
    check_level_order,
    check_near_matches,
    check_zero_padding,
    classify_labels,
    has_placeholder_names,
    has_row_numbers,
    is_default_index,
)
from rcpca.data.rows import Rows
from rcpca.errors import DataError

_LABEL_ADVICE = (
    "Give every block its row labels: set_index() in pandas, obs_names in AnnData, or a column of "
    "them in its file. If the row numbers are the labels, name each index: rename_axis('row')."
)
_TRANSPOSE_ADVICE = (
    "Rows must be individuals and columns variables: transpose a DataFrame with .T, and a file "
    "with transpose=True (--transpose), or without it if it was given."
)

# With fewer rows than this, a small overlap between two blocks is no evidence of transposition.
_MIN_ROWS_FOR_EVIDENCE = 6

# More rows than the products of a sensory panel, and fewer than the features of an assay.
_MIN_ASSAY_ROWS = 50

# Blocks of the same individuals are expected to share at least this proportion of their rows.
_MIN_OVERLAP = 0.8

# The error for absent rows gives details for at most this many blocks.
_MAX_LISTED_BLOCKS = 4

# A numeric variable with at most this many distinct values is treated as group codes.
_MAX_GROUP_CODES = 10


@dataclass(frozen=True)
class RowAlignment:
    """The outer join of the blocks' rows.

    Attributes
    ----------
    rows : the labels of the first labelled block, followed by any that only other blocks have.
    positions : for each block, the position of each of `rows` in it, or -1 where it lacks the row.
        None for a block that already has exactly these rows, in this order.
    warning : a message that the rows may have been matched wrongly.
    """

    rows: pd.Index
    positions: dict[str, Indices | None]
    warning: str | None = None

    @property
    def is_absent(self) -> Mask:
        """A mask of the rows that at least one block lacks."""
        is_absent = np.zeros(len(self.rows), dtype=bool)
        for positions in self.positions.values():
            if positions is not None:
                is_absent |= positions < 0
        return is_absent


class _TransposeEvidence(NamedTuple):
    """Evidence that two blocks are transposed: they share columns, but only some rows."""

    message: str
    is_likely: bool  # warn, where `na` allows absent rows
    is_certain: bool  # raise an error, even where `na` allows absent rows


def align_rows(tables: Mapping[str, UserTable], allow_absent: bool) -> RowAlignment:
    """Match the rows of the tables by label, or by position for a table without row labels.

    Unless `allow_absent` is set, every table must have every row.
    """
    labelled = {name: table for name, table in tables.items() if table.has_row_labels}
    reference = next(iter(labelled or tables))
    rows = tables[reference].rows
    check_level_order(
        {f"block {quote_label(name)}": table.rows for name, table in labelled.items()}
    )
    differing = [name for name, table in labelled.items() if not _is_same_index(table.rows, rows)]
    for name in differing:
        if _has_uninformative_labels(rows, tables[name].rows):
            _check_not_transposed(reference, name, tables)
    numbering_warning = _check_row_numbers(labelled) if differing else None
    for name in differing:
        _check_labels_can_match(reference, name, tables, allow_absent)
    for name, table in tables.items():
        if not table.has_row_labels:
            _check_positional_match(reference, name, tables, differing)
    if not differing:
        return RowAlignment(rows, dict.fromkeys(tables))
    if numbering_warning and not allow_absent:
        raise DataError(f"{numbering_warning} {_LABEL_ADVICE}")

    for name in differing:
        extra_rows = tables[name].rows[_get_indexer(rows, tables[name].rows) < 0]
        if len(extra_rows):
            rows = rows.append(extra_rows).set_names(rows.names)
    positions: dict[str, Indices | None] = {}
    absent_rows = {}
    for name, table in tables.items():
        indexer = _get_indexer(table.rows, rows)
        is_in_order = np.array_equal(indexer, np.arange(len(rows)))
        positions[name] = None if is_in_order else indexer
        if (indexer < 0).any():
            absent_rows[name] = rows[indexer < 0]

    evidence = _find_transpose_evidence(reference, differing, tables)
    is_transposed = evidence is not None and evidence.is_certain
    if absent_rows and (is_transposed or not allow_absent):
        raise _make_absent_rows_error(absent_rows, tables, len(rows), evidence)
    warning = None
    if numbering_warning:
        warning = f"The rows were matched by number: {numbering_warning}"
    elif evidence is not None and evidence.is_likely:
        warning = evidence.message
    return RowAlignment(rows, positions, warning)


def locate_rows(rows: Rows, reference: str, name: str, table: UserTable) -> Indices:
    """Return the position of each of `rows` in a further table, or -1 where it lacks the row.

    Extra rows of the table are ignored. Rows that `na` dropped take part in the matching, because
    it may be by position. Errors call the table `name`, and attribute `rows` to block `reference`.
    """
    reference_table = UserTable(None, rows.all_labels, pd.Index([]), has_row_labels=rows.has_labels)
    tables = {reference: reference_table, name: table}
    alignment = align_rows(tables, allow_absent=True)
    if alignment.warning:
        # Absent row numbers cannot be distinguished from a shifted table, so they are an error.
        align_rows(tables, allow_absent=False)
    positions = alignment.positions[name]
    retained = np.flatnonzero(rows.is_retained)
    return retained if positions is None else positions[retained]


def _as_object_index(index: pd.Index) -> pd.Index:
    """Convert labels to plain objects, so that pandas does not parse text to match a date."""
    return index.to_flat_index().astype(object)


def _get_indexer(index: pd.Index, labels: pd.Index) -> Indices:
    """Return the position of each label in `index`, or -1, without coercing types."""
    return _as_object_index(index).get_indexer(_as_object_index(labels))


def _is_same_index(index: pd.Index, other: pd.Index) -> bool:
    if index is other or index.equals(other):
        return True
    # In some versions of pandas, equal strings compare unequal if their storage differs.
    return index.dtype != other.dtype and _as_object_index(index).equals(_as_object_index(other))


def _has_uninformative_labels(index: pd.Index, other: pd.Index) -> bool:
    """Return True if two non-empty indexes are disjoint, or are both default indexes."""
    if not len(index) or not len(other):
        return False
    is_disjoint = not _as_object_index(index).isin(_as_object_index(other)).any()
    return is_disjoint or (is_default_index(index) and is_default_index(other))


def _check_positional_match(
    reference: str, name: str, tables: Mapping[str, UserTable], differing: list[str]
) -> None:
    """Raise a DataError unless the unlabelled block `name` can be matched by position.

    `differing` names the labelled blocks whose index differs from that of block `reference`.
    """
    if differing:
        raise DataError(
            f"block {quote_label(name)} has no row labels, and blocks {quote_label(reference)} and "
            f"{quote_label(differing[0])} differ in their rows or their order, so its rows cannot "
            f"be matched. Make {quote_label(name)} a DataFrame with an index."
        )
    if len(tables[name].rows) != len(tables[reference].rows):
        _check_not_transposed(reference, name, tables)
        raise DataError(
            f"{_format_row_counts(name, reference, tables)}. Without row labels, blocks need the "
            "same rows in the same order; make them DataFrames with an index to match rows by "
            "label."
        )


def _check_row_numbers(tables: Mapping[str, UserTable]) -> str | None:
    """Raise a DataError if row numbers would be matched with identifiers, whatever `na` is.

    Return a warning if two tables have row numbers that may not count the same rows.
    """
    numbered = [name for name, table in tables.items() if has_row_numbers(table.rows)]
    if not numbered:
        return None
    # The longest default index is the most likely to be the original numbering.
    default = [name for name in numbered if is_default_index(tables[name].rows)]
    reference = max(default or numbered, key=lambda name: len(tables[name].rows))
    numbers = tables[reference].rows
    warning = None
    for name, table in tables.items():
        kind = classify_labels(numbers, table.rows)
        if kind is LabelKind.IDENTIFIERS:
            raise DataError(
                f"block {quote_label(reference)} has the default index, which counts rows from 0, "
                f"and block {quote_label(name)} has labels such as {join_labels(table.rows[:3])}. "
                f"{_LABEL_ADVICE} If the rows are in the same order, you can also pass to_numpy()."
            )
        if kind is LabelKind.AMBIGUOUS and warning is None:
            warning = (
                f"{_format_row_counts(reference, name, tables)}, and their labels look like the "
                "default index. That matches them correctly only if both count the same rows from "
                "0, with none removed beforehand."
            )
            # This is an error only for AnnData's strings. A DataFrame that lost its last rows
            # still has a default index, and is matched correctly.
            if isinstance(numbers[0], str) and reference in default and name in default:
                raise DataError(f"{warning} {_LABEL_ADVICE}")
    return warning


def _check_labels_can_match(
    reference: str, name: str, tables: Mapping[str, UserTable], allow_absent: bool
) -> None:
    """Reject two blocks whose labels nearly match, repeat, are missing or are disjoint."""
    reference_labels = _as_object_index(tables[reference].rows)
    other_labels = _as_object_index(tables[name].rows)
    if not len(reference_labels) or not len(other_labels):
        return
    only_in_reference = reference_labels[~reference_labels.isin(other_labels)]
    only_in_other = other_labels[~other_labels.isin(reference_labels)]
    is_disjoint = len(only_in_reference) == len(reference_labels)
    check_near_matches(reference, name, only_in_reference, only_in_other)
    if not allow_absent or is_disjoint:  # otherwise the screening warns about leading zeros
        check_zero_padding(reference, name, only_in_reference, only_in_other)
    for block, labels in ((reference, reference_labels), (name, other_labels)):
        advice = "Give each row its own label, or give all blocks the same index."
        if labels.hasnans:
            problem = "has a row with no label"
        elif labels.has_duplicates:
            repeated = labels[labels.duplicated()].unique()
            problem = f"repeats the label {join_labels(repeated)}"
            if 2 * len(repeated) > labels.nunique():
                advice += " For a long table, use rcpca.from_long (--rows and --blocks)."
            else:
                advice += (
                    " If those rows are controls or blanks, drop them: from a file, with "
                    f"exclude={quote_label(repeated[0])} (--exclude)."
                )
        else:
            continue
        raise DataError(
            f"block {quote_label(block)} {problem}, so the rows of {quote_label(reference)} and "
            f"{quote_label(name)} cannot be matched. {advice}"
        )
    if is_disjoint:
        raise DataError(
            f"blocks {quote_label(reference)} and {quote_label(name)} share no row: one has "
            f"{join_labels(reference_labels, 3)}, the other {join_labels(other_labels, 3)}. Give "
            "each individual the same label in both, or if they are in the same order, pass "
            "to_numpy(). To predict different individuals, give each block in a call of its own."
        )


def _make_absent_rows_error(
    absent_rows: Mapping[str, pd.Index],
    tables: Mapping[str, UserTable],
    n_rows: int,
    evidence: _TransposeEvidence | None,
) -> DataError:
    """Return the error that lists the rows that each block lacks."""
    clauses = []
    for name, labels in list(absent_rows.items())[:_MAX_LISTED_BLOCKS]:
        verb = "is" if len(labels) == 1 else "are"
        clauses.append(
            f"{join_labels(labels, 8)} {verb} missing from block {quote_label(name)}, which has "
            f"{len(tables[name].rows):,}"
        )
    n_unlisted = len(absent_rows) - _MAX_LISTED_BLOCKS
    if n_unlisted > 0:
        clauses.append(f"and rows are missing from {pluralize(n_unlisted, 'more block')}")
    problem = f"the blocks have {n_rows:,} rows between them: {'; '.join(clauses)}."
    if evidence is None:
        return DataError(
            f"{problem}\nAdd the rows, or use na=drop to keep the rows that all blocks share, or "
            "na=model to keep them all."
        )
    remedy = "add the rows" if evidence.is_certain else "add the rows, or see the option na"
    return DataError(
        f"{evidence.message}\nAs they stand, {problem} If the rows are the individuals, as in a "
        f"panel, {remedy}."
    )


def _format_row_counts(name: str, other_name: str, tables: Mapping[str, UserTable]) -> str:
    return (
        f"block {quote_label(name)} has {pluralize(len(tables[name].rows), 'row')} and "
        f"block {quote_label(other_name)} has {len(tables[other_name].rows):,}"
    )


# Transposed blocks


def _check_not_transposed(reference: str, name: str, tables: Mapping[str, UserTable]) -> None:
    """Raise a DataError if transposition explains why the rows of two blocks do not match."""
    reference_table = tables[reference]
    table = tables[name]
    if _is_transpose(table, reference_table):
        problem = (
            f"block {quote_label(name)} looks transposed: its columns match the rows of "
            f"{quote_label(reference)}"
        )
    elif _is_transpose(reference_table, table):
        if _has_corroborated_rows(reference, tables):
            raise DataError(
                f"the rows of block {quote_label(name)} are the columns of "
                f"{quote_label(reference)}, so it describes variables and not individuals. Leave "
                "it out."
            )
        problem = (
            f"block {quote_label(reference)} looks transposed: its columns match the rows of "
            f"{quote_label(name)}"
        )
    else:
        shared_columns = _describe_shared_columns(reference_table, table)
        if not shared_columns or is_default_index(reference_table.rows):
            return
        problem = (
            f"blocks {quote_label(reference)} and {quote_label(name)} share no row but "
            f"{shared_columns}, so either they look transposed or they are about different "
            "individuals"
        )
    row_counts = _format_row_counts(reference, name, tables)
    raise DataError(f"{problem} ({row_counts}). {_TRANSPOSE_ADVICE}")


def _is_transpose(table: UserTable, other: UserTable) -> bool:
    """Return True if the columns of `table` match the rows of `other`, by label or in number."""
    if is_default_index(table.columns) or is_default_index(other.rows):
        return len(table.columns) == len(other.rows) and len(table.rows) != len(other.rows)
    n_shared = len(set(table.column_names) & {str(label) for label in other.rows})
    return n_shared > min(len(table.columns), len(other.rows)) / 2


def _has_corroborated_rows(reference: str, tables: Mapping[str, UserTable]) -> bool:
    """Return True if most row labels of some other block are rows of block `reference`."""
    reference_labels = _as_object_index(tables[reference].rows)
    return any(
        _as_object_index(table.rows).isin(reference_labels).mean() > 0.5
        for name, table in tables.items()
        if name != reference and table.has_row_labels
    )


def _describe_shared_columns(table: UserTable, other: UserTable) -> str | None:
    """Return "all their columns" or "12 columns" if two tables share most of their column names."""
    if (
        not table.has_column_labels
        or not other.has_column_labels
        or has_placeholder_names(table.columns)
    ):
        return None
    n_shared = len(set(table.column_names) & set(other.column_names))
    if n_shared < 3 or n_shared <= min(len(table.column_names), len(other.column_names)) / 2:
        return None
    if n_shared == len(table.column_names) == len(other.column_names):
        return "all their columns"
    return f"{n_shared:,} columns"


def _find_transpose_evidence(
    reference: str, names: list[str], tables: Mapping[str, UserTable]
) -> _TransposeEvidence | None:
    """Find the first of `names` that shares its columns with `reference`, but not all its rows."""
    reference_table = tables[reference]
    reference_labels = _as_object_index(reference_table.rows)
    for name in names:
        table = tables[name]
        n_shared = int(reference_labels.isin(_as_object_index(table.rows)).sum())
        n_shorter, n_longer = sorted([len(reference_labels), len(table.rows)])
        if n_shared == n_longer:
            continue
        shared_columns = _describe_shared_columns(reference_table, table)
        if not shared_columns:
            continue
        message = (
            f"Blocks {quote_label(reference)} and {quote_label(name)} share {shared_columns} "
            f"({join_labels(reference_table.columns, 3)}) but only {pluralize(n_shared, 'row')}, "
            f"so they look transposed. {_TRANSPOSE_ADVICE}"
        )
        # The assessors of a sensory panel share their columns too, and each may lack a product or
        # two. So the blocks must also have a low overlap, or the shape of a transposed assay.
        is_tall = n_longer > 2 * len(reference_table.columns)
        is_unlike_panel = n_shared < _MIN_OVERLAP * n_longer or n_longer >= _MIN_ASSAY_ROWS
        is_suspicious = (is_tall and is_unlike_panel) or n_shared < _MIN_OVERLAP * n_shorter
        return _TransposeEvidence(
            message,
            is_likely=is_suspicious and n_longer >= _MIN_ROWS_FOR_EVIDENCE,
            is_certain=n_shared < 3 and n_shorter >= _MIN_ROWS_FOR_EVIDENCE,
        )
    return None


# External variables, such as the argument `by` or `strata`


def is_quantitative(values: pd.Series) -> bool:
    """Return True for numbers with too many distinct values to be group codes."""
    return values.dtype.kind in "iuf" and values.nunique() > _MAX_GROUP_CODES


def align_variable(
    values: Any, target: Rows | pd.Index, argument: str, require_complete: bool = False
) -> pd.Series:
    """Return `values` as a Series over `target`: a fit's rows, or the names of its blocks.

    A Series or a mapping is matched by label, and anything else by position. Errors call the values
    `argument`. With `require_complete`, a missing value is an error.
    """
    if is_lazy(values):
        values = _compute_dask_variable(values, argument)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(target, Rows):
        labels = target.labels
        unit = "rows"
        _check_variable_index(values, target, argument)
        if isinstance(values, pd.Series) and values.index.equals(target.all_labels):
            values = values[target.is_retained]  # by position, so that duplicate labels are allowed
    else:
        labels = target
        unit = "blocks"

    if isinstance(values, Mapping):
        values = pd.Series(dict(values))
    if isinstance(values, pd.Series):
        aligned = _reindex_variable(values, labels, argument, unit)
    elif np.ndim(np.asarray(values, dtype=object)) != 1:
        raise DataError(
            f"{argument} must have one value for each of the {unit}: pass a Series such as "
            "wine.metadata['Soil'], not its name or a 2-D array."
        )
    else:
        aligned = pd.Series(values)
        if len(aligned) != len(labels):
            raise DataError(
                f"{argument} has {pluralize(len(aligned), 'value')}, and the fit has "
                f"{len(labels):,} {unit}. Pass a Series with their labels."
            )
    if require_complete:
        missing = labels[aligned.isna().to_numpy()]
        if len(missing):
            raise DataError(
                f"{argument} has no value for {join_labels(missing)}. Give every one a value."
            )
    return aligned.set_axis(labels)


def _compute_dask_variable(values: Any, argument: str) -> Any:
    """Compute Dask values. Shuffled values can be matched only if their index identifies rows."""
    from rcpca.data.backends.dask import has_identifiers, is_shuffled

    computed = values.compute()
    if is_shuffled(values) and not (hasattr(computed, "index") and has_identifiers(computed.index)):
        raise DataError(
            f"{argument} is Dask data that has been merged, shuffled or sorted, and has no index "
            "that identifies its rows. Call persist() on the data, and fit again."
        )
    return computed


def _check_variable_index(values: object, rows: Rows, argument: str) -> None:
    """Raise a DataError if matching `values` with a fit's rows would pair the wrong rows."""
    if rows.label_warning:
        raise DataError(f"{argument} cannot be matched with the fit's rows. {rows.label_warning}")
    if not isinstance(values, pd.Series):
        return
    index = values.index
    check_level_order({"the fit": rows.labels, argument: index})
    # Equal indexes are safe, and absent labels get their own error in `_reindex_variable`.
    if index.equals(rows.labels) or not rows.labels.isin(index).all():
        return
    if not rows.has_labels and not is_default_index(index):
        raise DataError(
            f"the fit's rows have no labels, and {argument} has labels such as "
            f"{join_labels(index[:3])}. If it is in their order, pass to_numpy(); if those are row "
            "numbers, sort_index()."
        )
    fit_labels = rows.labels
    if rows.missing_counts is not None:  # the rows that na=drop removed are part of the numbering
        fit_labels = fit_labels.append(rows.missing_counts.incomplete_rows).unique()
    for numbers, labels in ((index, fit_labels), (fit_labels, index)):
        if has_row_numbers(numbers) and classify_labels(numbers, labels) is LabelKind.IDENTIFIERS:
            raise DataError(
                f"of {argument} and the fit, one has the default index, which counts rows from 0, "
                f"and the other has labels such as {join_labels(labels[:3])}. Label {argument} "
                "like the fit's rows, or pass to_numpy() if it is in their order."
            )


def _reindex_variable(values: pd.Series, labels: pd.Index, argument: str, unit: str) -> pd.Series:
    """Reindex a Series by `labels`, rejecting absent or duplicate labels."""
    if values.index.equals(labels):
        return values
    absent = labels[~labels.isin(values.index)]
    if len(absent) or values.index.has_duplicates:
        problem = f"lacks {join_labels(absent)}" if len(absent) else "repeats some labels"
        raise DataError(
            f"the index of {argument} {problem}. Label it like the fit's {unit}, or pass "
            "to_numpy() if it is in their order."
        )
    return values.reindex(labels)
