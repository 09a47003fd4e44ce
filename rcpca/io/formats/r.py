"""Reading the data frames and matrices in R's .rds and .rda files.

A vector that is stored with the tables, such as the response in ``list(X = X, y = y)``, becomes
their metadata.
"""

import contextlib
from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple

import pandas as pd

from rcpca._text import join_labels, quote_label
from rcpca.data import spellings
from rcpca.errors import DataError
from rcpca.io.formats.r_objects import (
    SAVE_REMEDY,
    ObjectPath,
    RObjects,
    RTable,
    RVector,
    parse_r_file,
)
from rcpca.io.formats.recipes import describe_r_containers
from rcpca.io.labels import extract_labels
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import (
    Sheet,
    SheetLoaders,
    find_text_columns,
    make_typed_sheet,
)
from rcpca.io.values import as_text_index


class _RowIdentifiers(NamedTuple):
    """A table's row labels as they will be read, and its row names in R; as text, or None."""

    labels: pd.Index | None
    row_names: pd.Index | None = None

    @property
    def preferred(self) -> pd.Index | None:
        """The labels, or else the row names."""
        return self.row_names if self.labels is None else self.labels


def open_r_file(raw: bytes, origin: str, stem: str, encoding: str | None) -> SheetLoaders:
    """Return a loader for each data frame and matrix in an R file."""
    objects = parse_r_file(raw, origin, encoding)
    container_remedy = describe_r_containers(objects.classes, stem)
    if not objects.tables:
        names = join_labels(name or stem for name in (*objects.vectors, *objects.unsupported))
        remedy = container_remedy or SAVE_REMEDY
        raise DataError(f"{origin} holds no data frame or matrix, only {names}. {remedy}")
    _label_time_series(objects)
    issued_warnings: set[str] = set()

    @cache
    def identify_rows(id_columns: tuple[str, ...] | None, transpose: bool) -> list[_RowIdentifiers]:
        return [_identify_rows(table, id_columns, transpose) for table in objects.tables]

    def load(k: int, options: ReadOptions) -> Sheet:
        """Return table k as a sheet, with the vectors that belong to it as metadata."""
        table = objects.tables[k]
        table_origin = f"{quote_label('$'.join(table.path))} of {origin}" if table.path else origin
        frame = table.frame
        if options.transpose and table.times is not None:  # times identify only individuals
            frame = frame.reset_index(drop=True)
        sheet = make_typed_sheet(frame, table_origin, objects.find_vectors(table), options)
        if sheet.metadata and not options.long:
            rows = identify_rows(options.id_columns, options.transpose)[k]
            # On the command line, one table can be transposed and another not.
            all_rows = [
                *identify_rows(options.id_columns, False),
                *identify_rows(options.id_columns, True),
            ]
            allow_positional = _is_order_consistent(rows, all_rows)
            sheet.metadata, messages = _align_vectors(
                sheet.metadata, rows, allow_positional, origin
            )
            sheet.warnings += [message for message in messages if message not in issued_warnings]
            issued_warnings.update(messages)
        sheet.metadata |= table.sibling_columns
        if k == 0 and objects.unsupported:
            sheet.notes.append(f"skipped {join_labels(objects.unsupported)}, which is not a table")
            if container_remedy:
                sheet.warnings.append(f"Part of {origin} was skipped. {container_remedy}")
        return sheet

    table_names = _name_tables([table.path for table in objects.tables], stem, origin)
    return {name: partial(load, k) for k, name in enumerate(table_names)}


def _name_tables(paths: list[ObjectPath], stem: str, origin: str) -> list[str]:
    """Return each table's own name, or its whole path if another table has that name too."""
    short_names = [path[-1] if path else stem for path in paths]
    names = []
    for name, path in zip(short_names, paths, strict=True):
        names.append(name if short_names.count(name) == 1 else ".".join(path))
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"{origin} has two tables called {quote_label(name)}. Rename one in R.")
    return names


def _label_time_series(objects: RObjects) -> None:
    """Make the times of each time series its row labels, so that series are matched by time.

    If all the series have the same times, their order is enough. They then stay without labels if
    the times only number the rows, or if another table has no times to be matched by.
    """
    series: list[RTable | RVector] = [*objects.tables, *objects.vectors.values()]
    all_times = [each.times for each in series if each.times is not None]
    is_timed = [table.times is not None for table in objects.tables]
    if not any(is_timed):
        return
    first = all_times[0]
    are_row_numbers = first.equals(pd.RangeIndex(1, len(first) + 1))
    if all(map(first.equals, all_times)) and (are_row_numbers or not all(is_timed)):
        return
    for k, table in enumerate(objects.tables):
        if table.times is None:
            continue
        labels = _identify_rows(table, None, False).labels
        has_time_column = labels is not None and labels.equals(as_text_index(table.times))
        if not has_time_column:
            objects.tables[k] = table._replace(frame=table.frame.set_axis(table.times))
    for name, vector in objects.vectors.items():
        if vector.times is not None:
            objects.vectors[name] = vector._replace(values=vector.values.set_axis(vector.times))


# Aligning vectors with the rows of a table


def _identify_rows(
    table: RTable, id_columns: tuple[str, ...] | None, transpose: bool
) -> _RowIdentifiers:
    """Return the identifiers that a table's individuals have when it is read with these options."""
    frame = table.frame
    if transpose:
        numeric_columns = frame.columns.delete(find_text_columns(frame))
        individuals = [
            name for name in numeric_columns if not spellings.ANNOTATION_HEADER.fullmatch(str(name))
        ]
        return _RowIdentifiers(as_text_index(individuals))
    row_names = None if table.row_names is None else as_text_index(table.row_names)
    # The column that the user names may be in only some of the tables.
    for options in (ReadOptions(id_columns=id_columns), ReadOptions()):
        with contextlib.suppress(DataError):
            sheet = make_typed_sheet(frame, "", {}, options)
            labels, _ = extract_labels(sheet, sheet.body, options, set())
            has_labels = not isinstance(labels, pd.RangeIndex)
            return _RowIdentifiers(as_text_index(labels) if has_labels else None, row_names)
    return _RowIdentifiers(None, row_names)


def _is_order_consistent(rows: _RowIdentifiers, all_rows: Iterable[_RowIdentifiers]) -> bool:
    """Return True unless an equally long table has some of these individuals in another order."""
    ours = rows.preferred
    if ours is None:
        return True
    for other in all_rows:
        theirs = other.preferred
        if theirs is None or len(theirs) != len(ours):
            continue
        if not theirs.equals(ours) and theirs.isin(ours).any():
            return False
    return True


def _align_vectors(
    vectors: dict[str, pd.Series], rows: _RowIdentifiers, allow_positional: bool, origin: str
) -> tuple[dict[str, pd.Series], list[str]]:
    """Return the vectors that can be aligned with a table's rows, and any warnings.

    A returned vector is indexed by row labels, or has a RangeIndex and is in the table's order.
    """
    aligned = {}
    unaligned = []
    messages = []
    for name, vector in vectors.items():
        if not isinstance(vector.index, pd.RangeIndex):
            vector, problem = _resolve_names(vector.set_axis(as_text_index(vector.index)), rows)
            if problem:
                messages.append(f"The names of {quote_label(name)} in {origin} {problem}")
        if allow_positional or not isinstance(vector.index, pd.RangeIndex):
            aligned[name] = vector
        else:
            unaligned.append(name)
    if unaligned:
        messages.append(
            f"The tables of {origin} have their rows in different orders, so "
            f"{join_labels(unaligned)} was skipped. In R, give it the individuals' labels: "
            "names(y) <- rownames(X), or names(y) <- X$id if they are in a column."
        )
    return aligned, messages


def _resolve_names(vector: pd.Series, rows: _RowIdentifiers) -> tuple[pd.Series, str]:
    """Keep a vector's names if they are row labels. Otherwise put it in row order, without names.

    Also return the end of a warning that starts "The names of y", or "" if there is none.
    """
    names = vector.index
    labels, row_names = rows
    n_matching_labels = 0 if labels is None else labels.isin(names).sum()
    if names.has_duplicates:
        if n_matching_labels and not names.equals(labels):
            return vector.iloc[:0], "repeat, so it was skipped. Give each individual a unique name."
        return vector.reset_index(drop=True), ""
    if row_names is not None:
        n_matching_row_names = row_names.isin(names).sum()
        all_row_names_match = n_matching_row_names == min(len(names), len(row_names))
        if all_row_names_match and n_matching_row_names > n_matching_labels:
            return vector.reindex(row_names).reset_index(drop=True), ""
        if n_matching_labels and names.equals(row_names) and not names.equals(labels):
            return vector, "were taken for labels. If they are row numbers, use unname() in R."
    if labels is not None:
        return vector, ""
    problem = ""
    if all(map(str.isdecimal, names)) and not names.map(int).is_monotonic_increasing:
        problem = (
            "are numbers out of order, and the table has no such row names, so it was matched by "
            "position. If that is wrong, give the table its row names in R."
        )
    return vector.reset_index(drop=True), problem
