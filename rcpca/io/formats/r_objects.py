"""Converting the objects in an R file to pandas.

rdata parses a file into a tree of nodes, which are converted here. rdata's own conversion fails on
a whole file because of one object, such as a data frame with a matrix of spectra as a column, and
it loses columns that share a name.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rcpca._extras import import_optional
from rcpca._warnings import ignore_warnings
from rcpca.io.formats.detection import check_unpacked_size, translate_errors
from rcpca.io.sheet import (
    make_default_names,
)

# R's internal types of logical, integer, double and character vectors. A list is "VEC".
_ATOMIC_TYPES = ("LGL", "INT", "REAL", "STR")

# With a margin, the seconds from 1970 that pandas can count in nanoseconds: about 1678 to 2262.
_MAX_NANOSECOND_TIME = 9.2e9

_TIME_DECIMALS = 8

SAVE_REMEDY = (
    "In R, save a data frame, a matrix, or a named list of them: saveRDS(list(a = A, b = B), f)."
)

# The names that lead to an object through nested lists: ("data", "X") for data$X.
ObjectPath = tuple[str, ...]


class RTable(NamedTuple):
    """A data frame or a matrix.

    Attributes
    ----------
    row_names : R's row names (by default 1, 2, ...) of a data frame, or of the data frame that has
        this matrix as a column. None for any other matrix.
    sibling_columns : for a matrix that is a column of a data frame, that data frame's vectors.
        For a data frame, the parts of its `Surv` columns.
    times : the times of the rows of a time series.
    """

    path: ObjectPath
    frame: pd.DataFrame
    row_names: pd.Index | None
    sibling_columns: dict[str, pd.Series]
    times: pd.Index | None = None


class RVector(NamedTuple):
    """A vector, with the path of the list that holds it, and its times if it is a time series."""

    parent: ObjectPath
    values: pd.Series
    times: pd.Index | None = None


def parse_r_file(raw: bytes, origin: str, encoding: str | None) -> "RObjects":
    """Parse an .rds or .rda file, and convert its tables and vectors."""
    rdata = import_optional("rdata", "r", "Reading an R file")
    # R stores some vectors in a compact form (ALTREP). Three of rdata's expansions need correcting.
    expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for key in (b"compact_intseq", b"compact_realseq"):
        expanders[key] = partial(_expand_sequence, expanders[key], origin)
    expanders[b"deferred_string"] = partial(_expand_deferred_string, expanders[b"deferred_string"])
    with translate_errors(origin, "an R file", SAVE_REMEDY), ignore_warnings():
        # The warnings are of the file's suffix.
        parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expanders)
        encoding = encoding or parsed.extra.encoding or "utf-8"
        objects = RObjects(partial(rdata.conversion.convert_char, default_encoding=encoding))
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


def _to_datetimes(numbers: np.ndarray, unit: Literal["D", "s"]) -> pd.DatetimeIndex:
    """Convert days or seconds since 1970 to naive times. An infinite one is missing."""
    if not np.isfinite(numbers).all():
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    seconds = numbers * (86_400.0 if unit == "D" else 1.0)
    if (np.abs(seconds) > _MAX_NANOSECOND_TIME).any():
        return pd.DatetimeIndex(np.round(1000 * seconds).astype("datetime64[ms]"))
    return pd.to_datetime(numbers, unit=unit)


def _to_local_times(seconds: np.ndarray, time_zone: str | None) -> pd.DatetimeIndex:
    """Convert POSIXct values to naive local times, or to aware ones if those would be ambiguous."""
    times = _to_datetimes(seconds, "s").tz_localize("UTC")
    try:
        local_times = times.tz_convert(ZoneInfo(time_zone or "UTC"))
        naive = local_times.tz_localize(None)
    except (KeyError, ValueError, OSError, OverflowError, NotImplementedError):
        return times  # this system does not know the time zone, or not in so late a year
    return naive if naive.nunique() == times.nunique() else local_times


@dataclass
class RObjects:
    """The objects of an R file, which `add` converts to pandas and sorts by kind.

    Attributes
    ----------
    decode : converts a node of characters to text, in the file's encoding.
    unsupported : the names of the objects that are neither tables nor vectors.
    classes : the class of each of those that has one, by its path.
    """

    decode: Callable[[Any], Any]
    tables: list[RTable] = field(default_factory=list)
    vectors: dict[str, RVector] = field(default_factory=dict)
    unsupported: list[str] = field(default_factory=list)
    classes: dict[ObjectPath, str] = field(default_factory=dict)

    def find_vectors(self, table: RTable) -> dict[str, pd.Series]:
        """Return the vectors that may be metadata of a table.

        A vector belongs to the tables in the innermost list around it that holds any table.
        """
        vectors = {}
        for name, (scope, values, _) in self.vectors.items():
            while not any(other.path[: len(scope)] == scope for other in self.tables):
                scope = scope[:-1]
            if table.path[: len(scope)] == scope and name not in table.sibling_columns:
                vectors[name] = values
        return vectors

    def add(self, name: str, node: Any, parent: ObjectPath = ()) -> None:
        """Add an object that is in the list `parent`. If it is a list, add its elements."""
        path = (*parent, name) if name else parent
        attributes = self._get_attributes(node)
        classes = self._get_classes(node)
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
            matrix = self._convert_matrix(node)
            times = self._convert_times(node, matrix.index)
            self.tables.append(RTable(path, matrix, None, {}, times))
        elif is_atomic and "dist" in classes:
            self.tables.append(RTable(path, self._convert_dist(node), None, {}))
        elif is_atomic and n_dimensions < 2:
            key = ".".join(path) if name in self.vectors else name
            # tapply() and table() give a one-dimensional array, whose names are its dimnames.
            dimnames = attributes["dimnames"].value[0] if "dimnames" in attributes else None
            labels = self._to_strings(attributes.get("names", dimnames))
            values = pd.Series(self._convert_vector(node), labels)
            self.vectors[key] = RVector(parent, values, self._convert_times(node, values.index))
        else:
            self.unsupported.append(name)
            if classes:
                self.classes[path] = classes[0]

    def iter_pairlist(self, node: Any) -> Iterator[tuple[str, Any]]:
        """Yield the names and the nodes of a pairlist, which is R's linked list."""
        while node is not None and _get_type(node) == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self.decode(symbol.value), node.value[0]
            node = node.value[1]

    def _add_data_frame(self, path: ObjectPath, node: Any) -> None:
        """Add a data frame as one table, unless it has matrices as columns.

        Then each matrix is a table, and the other columns are vectors. The pls package stores its
        spectra in that way. A `Surv` column is an outcome, so its time and status are metadata.
        """
        attributes = self._get_attributes(node)
        index = self._convert_row_names(attributes["row.names"])
        names = self._to_strings(attributes.get("names")) or []
        columns = []
        frames = []
        outcomes = {}
        has_variables = any("Surv" not in self._get_classes(column) for column in node.value)
        for name, column in zip(names, node.value, strict=True):
            shape = getattr(self._get_attributes(column).get("dim"), "value", ())
            if _get_type(column) not in _ATOMIC_TYPES or len(shape) > 2:
                self.unsupported.append(name)
            elif math.prod(shape[1:]) == 1:  # a vector, or a matrix of one column
                columns.append(pd.Series(self._convert_vector(column), index, name=name))
            elif "Surv" in self._get_classes(column) and has_variables:
                for part, values in self._convert_matrix(column).items():
                    outcomes[f"{name}.{part}"] = values.reset_index(drop=True)
            else:
                matrix = self._convert_matrix(column)
                frames.append(((*path, name), matrix if index is None else matrix.set_axis(index)))
        sibling_columns = {}
        if frames:
            sibling_columns = {str(column.name): column for column in columns}
            for name, column in sibling_columns.items():
                self.vectors[name] = RVector(path[:-1], column)
        elif columns:
            frames = [(path, pd.concat(columns, axis=1))]
        for frame_path, frame in frames:
            row_names = pd.RangeIndex(1, len(frame) + 1) if index is None else pd.Index(index)
            self.tables.append(RTable(frame_path, frame, row_names, sibling_columns | outcomes))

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

    def _convert_times(self, node: Any, rows: pd.Index) -> pd.Index | None:
        """Return the times of a `ts`, `zoo` or `xts`; None for other objects, and for named rows.

        A time of day is in UTC, so that series from different time zones can be matched.
        """
        attributes = self._get_attributes(node)
        classes = self._get_classes(node)
        if not isinstance(rows, pd.RangeIndex) or not len(rows):
            return None
        if "tsp" in attributes:
            start, _, frequency = attributes["tsp"].value
            times = start + np.arange(len(rows)) / frequency
        elif "zoo" in classes and _get_type(attributes["index"]) in _ATOMIC_TYPES:
            index = attributes["index"]
            if "xts" in classes or "POSIXct" in self._get_classes(index):
                times = _to_datetimes(np.asarray(index.value), "s")
                if not times.is_normalized:
                    times = times.tz_localize("UTC")
            else:
                times = self._convert_vector(index)
        else:
            return None
        if times.dtype.kind == "f":  # the same month has other rounding errors in another series
            times = times.round(_TIME_DECIMALS)
            if (times % 1 == 0).all():
                times = times.astype(np.int64)
        labels: pd.Index = pd.Index(times, name="time")
        return labels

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
            return _to_datetimes(values, "D")
        if "POSIXct" in classes:
            time_zones = self._to_strings(attributes.get("tzone"))
            return _to_local_times(values, time_zones[0] if time_zones else None)
        return values

    def _to_strings(self, node: Any) -> list[Any] | None:
        """Return the elements of a character vector, or None for any other node."""
        if node is None or _get_type(node) != "STR":
            return None
        return [
            text.decode("cp1252", "replace") if isinstance(text, bytes) else text
            for text in map(self.decode, node.value)
        ]

    def _get_classes(self, node: Any) -> list[str]:
        return self._to_strings(self._get_attributes(node).get("class")) or []

    def _get_attributes(self, node: Any) -> dict[str, Any]:
        return dict(self.iter_pairlist(node.attributes))
