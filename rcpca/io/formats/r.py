"""Reading the data frames and matrices in R's .rds and .rda files.

rdata parses a file into a tree of nodes, which are converted here. rdata's own conversion fails on
a whole file because of one object, such as a data frame with a matrix of spectra as a column, and
it loses columns that share a name.

A vector that is stored with the tables, such as the response in ``list(X = X, y = y)``, becomes
their metadata.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rcpca._extras import import_optional
from rcpca._text import join_labels, quote_label
from rcpca.data import spellings
from rcpca.errors import DataError
from rcpca.io.formats.detection import check_unpacked_size, translate_errors
from rcpca.io.labels import extract_labels
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import (
    Sheet,
    SheetLoaders,
    find_text_columns,
    make_default_names,
    make_typed_sheet,
)
from rcpca.io.values import as_text_index

# R's internal types of logical, integer, double and character vectors. A list is "VEC".
_ATOMIC_TYPES = ("LGL", "INT", "REAL", "STR")

_SAVE_REMEDY = (
    "In R, save a data frame, a matrix, or a named list of them: saveRDS(list(a = A, b = B), f)."
)

# The names that lead to an object through nested lists: ("data", "X") for data$X.
_ObjectPath = tuple[str, ...]


class _RTable(NamedTuple):
    """A data frame or a matrix.

    Attributes
    ----------
    row_names : R's row names (by default 1, 2, ...) of a data frame, or of the data frame that has
        this matrix as a column. None for any other matrix.
    sibling_columns : for a matrix that is a column of a data frame, that data frame's vectors.
    """

    path: _ObjectPath
    frame: pd.DataFrame
    row_names: pd.Index | None
    sibling_columns: dict[str, pd.Series]


class _RVector(NamedTuple):
    """A vector, with the path of the list that holds it."""

    parent: _ObjectPath
    values: pd.Series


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
    objects = _parse_file(raw, origin, encoding)
    if not objects.tables:
        names = join_labels(name or stem for name in (*objects.vectors, *objects.unsupported))
        raise DataError(f"{origin} holds no data frame or matrix, only {names}. {_SAVE_REMEDY}")
    issued_warnings: set[str] = set()

    @cache
    def identify_rows(id_columns: tuple[str, ...] | None, transpose: bool) -> list[_RowIdentifiers]:
        return [_identify_rows(table, id_columns, transpose) for table in objects.tables]

    def load(k: int, options: ReadOptions) -> Sheet:
        """Return table k as a sheet, with the vectors that belong to it as metadata."""
        table = objects.tables[k]
        table_origin = f"{quote_label('$'.join(table.path))} of {origin}" if table.path else origin
        sheet = make_typed_sheet(table.frame, table_origin, objects.find_vectors(table), options)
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
        return sheet

    table_names = _name_tables([table.path for table in objects.tables], stem, origin)
    return {name: partial(load, k) for k, name in enumerate(table_names)}


def _name_tables(paths: list[_ObjectPath], stem: str, origin: str) -> list[str]:
    """Return each table's own name, or its whole path if another table has that name too."""
    short_names = [path[-1] if path else stem for path in paths]
    names = []
    for name, path in zip(short_names, paths, strict=True):
        names.append(name if short_names.count(name) == 1 else ".".join(path))
    for name in names:
        if names.count(name) > 1:
            raise DataError(f"{origin} has two tables called {quote_label(name)}. Rename one in R.")
    return names


# Converting rdata's nodes


def _parse_file(raw: bytes, origin: str, encoding: str | None) -> "_RObjects":
    """Parse an .rds or .rda file, and convert its tables and vectors."""
    rdata = import_optional("rdata", "r", "Reading an R file")
    # R stores some vectors in a compact form (ALTREP). Three of rdata's expansions need correcting.
    expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for key in (b"compact_intseq", b"compact_realseq"):
        expanders[key] = partial(_expand_sequence, expanders[key], origin)
    expanders[b"deferred_string"] = partial(_expand_deferred_string, expanders[b"deferred_string"])
    with translate_errors(origin, "an R file", _SAVE_REMEDY), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the file's suffix
        parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expanders)
        encoding = encoding or parsed.extra.encoding or "utf-8"
        objects = _RObjects(partial(rdata.conversion.convert_char, default_encoding=encoding))
        if raw.startswith(b"RD"):  # a workspace of named objects
            for name, node in objects.iter_pairlist(parsed.object):
                objects.add(name, node)
        else:
            objects.add("", parsed.object)
    return objects


def _expand_sequence(expand: Callable[[Any], Any], origin: str, state: Any) -> tuple[Any, Any]:
    """Expand a compact sequence such as 1:n. rdata's `expand` truncates one that decreases."""
    length, start, step = state.value
    check_unpacked_size(40 * length, origin, "Save the tables alone.")
    info, first_value = expand(replace(state, value=[1, start, step]))
    return info, (start + step * np.arange(length)).astype(first_value.dtype)


def _expand_deferred_string(expand: Callable[[Any], Any], state: Any) -> tuple[Any, Any]:
    """Expand as.character(x), which R stores as the numbers x, to the text that R would print.

    R writes integers in full, and other numbers to 15 significant digits.
    """
    source, scipen = state.value
    numbers = np.ma.filled(np.ma.asarray(source.value).astype(float), np.nan)
    source = replace(source, value=[float(f"{number:.15g}") for number in numbers])
    if _get_type(source) == "INT":
        scipen = replace(scipen, value=100)  # R's penalty on scientific notation
    info, strings = expand(replace(state, value=(source, scipen)))
    for k in np.flatnonzero(np.isnan(numbers)):
        strings[k].value = None
    return info, strings


def _get_type(node: Any) -> str:
    return str(node.info.type.name)


def _to_datetimes(seconds: np.ndarray, time_zone: str | None) -> pd.DatetimeIndex:
    """Convert POSIXct values to naive local times, or to aware ones if those would be ambiguous."""
    times = pd.to_datetime(seconds, unit="s", utc=True)
    try:
        times = times.tz_convert(ZoneInfo(time_zone or "UTC"))
    except (KeyError, ValueError, OSError):  # a time zone that this system does not know
        return times
    naive = times.tz_localize(None)
    return naive if naive.nunique() == times.nunique() else times


@dataclass
class _RObjects:
    """The objects of an R file, which `add` converts to pandas and sorts by kind.

    Attributes
    ----------
    decode : converts a node of characters to text, in the file's encoding.
    unsupported : the names of the objects that are neither tables nor vectors.
    """

    decode: Callable[[Any], Any]
    tables: list[_RTable] = field(default_factory=list)
    vectors: dict[str, _RVector] = field(default_factory=dict)
    unsupported: list[str] = field(default_factory=list)

    def find_vectors(self, table: _RTable) -> dict[str, pd.Series]:
        """Return the vectors that may be metadata of a table.

        A vector belongs to the tables in the innermost list around it that holds any table.
        """
        vectors = {}
        for name, (scope, values) in self.vectors.items():
            while not any(other.path[: len(scope)] == scope for other in self.tables):
                scope = scope[:-1]
            if table.path[: len(scope)] == scope and name not in table.sibling_columns:
                vectors[name] = values
        return vectors

    def add(self, name: str, node: Any, parent: _ObjectPath = ()) -> None:
        """Add an object that is in the list `parent`. If it is a list, add its elements."""
        path = (*parent, name) if name else parent
        attributes = self._get_attributes(node)
        classes = self._to_strings(attributes.get("class")) or []
        n_dimensions = len(attributes["dim"].value) if "dim" in attributes else 0
        is_list = _get_type(node) == "VEC"
        is_atomic = _get_type(node) in _ATOMIC_TYPES
        if is_list and "data.frame" in classes:
            self._add_data_frame(path, node)
        elif is_list and n_dimensions == 0 and set(classes) <= {"list", "AsIs"}:
            names = self._to_strings(attributes.get("names")) or [""] * len(node.value)
            for k, (element_name, element) in enumerate(zip(names, node.value, strict=True), 1):
                self.add(element_name or f"X{k}", element, path)
        elif is_atomic and n_dimensions == 2:
            self.tables.append(_RTable(path, self._convert_matrix(node), None, {}))
        elif is_atomic and "dist" in classes:
            self.tables.append(_RTable(path, self._convert_dist(node), None, {}))
        elif is_atomic and n_dimensions < 2:
            key = ".".join(path) if name in self.vectors else name
            # tapply() and table() give a one-dimensional array, whose names are its dimnames.
            dimnames = attributes["dimnames"].value[0] if "dimnames" in attributes else None
            labels = self._to_strings(attributes.get("names", dimnames))
            self.vectors[key] = _RVector(parent, pd.Series(self._convert_vector(node), labels))
        else:
            self.unsupported.append(name)

    def iter_pairlist(self, node: Any) -> Iterator[tuple[str, Any]]:
        """Yield the names and the nodes of a pairlist, which is R's linked list."""
        while node is not None and _get_type(node) == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self.decode(symbol.value), node.value[0]
            node = node.value[1]

    def _add_data_frame(self, path: _ObjectPath, node: Any) -> None:
        """Add a data frame as one table, unless it has matrices as columns.

        Then each matrix is a table, and the other columns are vectors. The pls package stores its
        spectra in that way.
        """
        attributes = self._get_attributes(node)
        index = self._convert_row_names(attributes["row.names"])
        names = self._to_strings(attributes.get("names")) or []
        columns = []
        frames = []
        for name, column in zip(names, node.value, strict=True):
            shape = getattr(self._get_attributes(column).get("dim"), "value", ())
            if _get_type(column) not in _ATOMIC_TYPES or len(shape) > 2:
                self.unsupported.append(name)
            elif math.prod(shape[1:]) == 1:  # a vector, or a matrix of one column
                columns.append(pd.Series(self._convert_vector(column), index, name=name))
            else:
                matrix = self._convert_matrix(column)
                frames.append(((*path, name), matrix if index is None else matrix.set_axis(index)))
        sibling_columns = {}
        if frames:
            sibling_columns = {str(column.name): column for column in columns}
            for name, column in sibling_columns.items():
                self.vectors[name] = _RVector(path[:-1], column)
        elif columns:
            frames = [(path, pd.concat(columns, axis=1))]
        for frame_path, frame in frames:
            row_names = pd.RangeIndex(1, len(frame) + 1) if index is None else pd.Index(index)
            self.tables.append(_RTable(frame_path, frame, row_names, sibling_columns))

    def _convert_row_names(self, node: Any) -> Any:
        """Return a data frame's row names as text or integers; None for the default 1, 2, ..."""
        strings = self._to_strings(node)
        if strings is not None:
            return strings
        numbers = np.ma.asarray(node.value)
        # R usually stores the default in a compact form: NA, and the number of rows.
        is_default = np.ma.is_masked(numbers) or (numbers == range(1, len(numbers) + 1)).all()
        return None if is_default else numbers.data.astype(np.int64)

    def _convert_matrix(self, node: Any) -> pd.DataFrame:
        """Convert a matrix. Without column names, its columns are V1, V2, ..."""
        attributes = self._get_attributes(node)
        shape = tuple(attributes["dim"].value)
        dimnames = attributes["dimnames"].value if "dimnames" in attributes else (None, None)
        row_names, column_names = map(self._to_strings, dimnames)
        values = np.asarray(self._convert_vector(node)).reshape(shape, order="F")
        return pd.DataFrame(values, row_names, column_names or make_default_names(shape[1]))

    def _convert_dist(self, node: Any) -> pd.DataFrame:
        """Convert a `dist`, which holds the lower triangle column by column, to a square matrix."""
        from scipy.spatial.distance import squareform  # slow to import

        square = squareform(np.asarray(self._convert_vector(node), dtype=float), checks=False)
        labels = self._to_strings(self._get_attributes(node).get("Labels"))
        return pd.DataFrame(square, labels, labels)

    def _convert_vector(self, node: Any) -> Any:
        """Convert an atomic vector to an array, with NaN or None wherever R's is.na() is true.

        That includes SPSS's codes for missing values, which haven keeps in the attributes
        `na_values` and `na_range`.
        """
        attributes = self._get_attributes(node)
        classes = self._to_strings(attributes.get("class")) or []
        strings = self._to_strings(node)
        if strings is not None:
            na_codes = self._to_strings(attributes.get("na_values")) or ()
            return np.array([None if text in na_codes else text for text in strings], dtype=object)
        numbers = np.ma.asarray(node.value)
        if "factor" in classes:  # its codes count from 1, so 0 is free for NA
            levels = np.array([None, *(self._to_strings(attributes["levels"]) or ())], dtype=object)
            categories = pd.Index(levels).dropna()
            is_ordered = "ordered" in classes
            return pd.Categorical(levels[np.ma.filled(numbers, 0)], categories, is_ordered)
        if "integer64" in classes:  # bit64 stores integers in the bits of doubles
            integers = numbers.data.astype(np.float64).view(np.int64)
            numbers = np.ma.masked_equal(integers, np.iinfo(np.int64).min)
        if "na_values" in attributes:
            numbers = np.ma.masked_where(np.isin(numbers, attributes["na_values"].value), numbers)
        if "na_range" in attributes:
            numbers = np.ma.masked_inside(numbers, *attributes["na_range"].value)
        values = numbers.data
        if np.ma.is_masked(numbers):
            dtype = object if _get_type(node) == "LGL" else float
            values = np.where(numbers.mask, np.nan, values.astype(dtype))
        if "Date" in classes:
            return pd.to_datetime(values, unit="D")
        if "POSIXct" in classes:
            time_zones = self._to_strings(attributes.get("tzone"))
            return _to_datetimes(values, time_zones[0] if time_zones else None)
        return values

    def _to_strings(self, node: Any) -> list[Any] | None:
        """Return the elements of a character vector, or None for any other node."""
        if node is None or _get_type(node) != "STR":
            return None
        return [
            text.decode("cp1252", "replace") if isinstance(text, bytes) else text
            for text in map(self.decode, node.value)
        ]

    def _get_attributes(self, node: Any) -> dict[str, Any]:
        return dict(self.iter_pairlist(node.attributes))


# Aligning vectors with the rows of a table


def _identify_rows(
    table: _RTable, id_columns: tuple[str, ...] | None, transpose: bool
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
