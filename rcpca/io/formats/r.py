"""R's .rds and .rda files. rdata parses them; here their tables are picked out.

rdata's own conversion fails on a whole file for one object, such as a data frame with a matrix of
spectra as a column, and it loses columns that share a name.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rcpca._extras import require
from rcpca._text import listing, show
from rcpca.errors import DataError
from rcpca.io.formats.r_vectors import Individuals, individuals_of, is_one_order, pair
from rcpca.io.formats.unpacking import check_size, opening
from rcpca.io.hints import Hints, Names
from rcpca.io.sheet import Sheet, Sheets, typed_sheet

_VECTORS = ("LGL", "INT", "REAL", "STR")
_SAVE = (
    "In R, save a data frame, a matrix, or a named list of them: saveRDS(list(a = A, b = B), f)."
)


def read_r(raw: bytes, where: str, stem: str, encoding: str | None) -> Sheets:
    """Return each data frame and matrix. Vectors beside them describe their rows."""
    rdata = require("rdata", "r", "Reading an R file")
    is_workspace = raw.startswith(b"RD")
    expansions = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    for key in (b"compact_intseq", b"compact_realseq"):
        expansions[key] = partial(_sequence, expansions[key], where)
    expansions[b"deferred_string"] = partial(_numbers_as_text, expansions[b"deferred_string"])
    with opening(where, "an R file", _SAVE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's suffix
        parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expansions)
        encoding = encoding or parsed.extra.encoding or "utf-8"
        found = _Contents(partial(rdata.conversion.convert_char, default_encoding=encoding))
        for name, node in found.pairs(parsed.object) if is_workspace else [("", parsed.object)]:
            found.add(name, node)
    if not found.tables:
        held = listing(name or stem for name in (*found.vectors, *found.others))
        raise DataError(f"{where} holds no data frame or matrix, only {held}. {_SAVE}")
    told: set[str] = set()

    @cache
    def individuals(ids: Names | None, transpose: bool) -> list[Individuals]:
        return [individuals_of(t.frame, t.row_names, ids, transpose) for t in found.tables]

    def load(k: int, hints: Hints) -> Sheet:
        table = found.tables[k]
        what = f"{show('$'.join(table.path))} of {where}" if table.path else where
        sheet = typed_sheet(table.frame, what, found.beside(table), hints)
        if sheet.descriptions and not hints.long:
            own = individuals(hints.ids, hints.transpose)[k]
            # The command can transpose one table and not another.
            others = [*individuals(hints.ids, False), *individuals(hints.ids, True)]
            one_order = is_one_order(own.names, (other.names for other in others))
            sheet.descriptions, doubts = pair(sheet.descriptions, own, one_order, where)
            sheet.warnings += [doubt for doubt in doubts if doubt not in told]
            told.update(doubts)
        sheet.descriptions |= table.own
        if k == 0 and found.others:
            sheet.notes.append(f"passed over {listing(found.others)}, which is no table")
        return sheet

    # A table is called by its own name, or by its whole path if another has that name too.
    paths = [table.path for table in found.tables]
    ends = [path[-1] if path else stem for path in paths]
    names = [
        end if ends.count(end) == 1 else ".".join(path)
        for end, path in zip(ends, paths, strict=True)
    ]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"{where} has two tables called {show(twice[0])}. Rename one in R.")
    return {name: partial(load, k) for k, name in enumerate(names)}


def _sequence(expand: Callable[[Any], Any], where: str, state: Any) -> tuple[Any, Any]:
    """R stores 1:n as three numbers. rdata cuts short a sequence that falls."""
    length, start, step = state.value
    check_size(40 * length, where, "Save the tables alone.")
    info, values = expand(replace(state, value=[1, start, step]))
    return info, (start + step * np.arange(length)).astype(values.dtype)


def _numbers_as_text(expand: Callable[[Any], Any], state: Any) -> tuple[Any, Any]:
    """R stores as.character(x) as x. It writes integers in full, and other numbers to 15 digits."""
    source, penalty = state.value
    numbers = np.ma.filled(np.ma.asarray(source.value).astype(float), np.nan)
    source = replace(source, value=[float(f"{number:.15g}") for number in numbers])
    if _kind(source) == "INT":
        penalty = replace(penalty, value=100)  # against scientific notation
    info, texts = expand(replace(state, value=(source, penalty)))
    for k in np.flatnonzero(np.isnan(numbers)):
        texts[k].value = None
    return info, texts


def _times(seconds: np.ndarray, zone: str | None) -> pd.DatetimeIndex:
    """Return times as the clocks of their zone show them; with the offset if that is not enough."""
    times = pd.to_datetime(seconds, unit="s", utc=True)
    try:
        times = times.tz_convert(ZoneInfo(zone or "UTC"))
    except (KeyError, ValueError, OSError):  # a zone that is unknown here
        return times
    clock = times.tz_localize(None)
    return clock if clock.nunique() == times.nunique() else times


class _Table(NamedTuple):
    """A table, with the names of the lists that it is in, and the vectors of its own data frame."""

    path: tuple[str, ...]
    frame: pd.DataFrame
    row_names: pd.Index | None
    own: dict[str, pd.Series]


def _kind(node: Any) -> str:
    return str(node.info.type.name)


@dataclass
class _Contents:
    """What has been found in a file. Each vector has the names of the lists that it is in."""

    decode: Callable[[Any], Any]
    tables: list[_Table] = field(default_factory=list)
    vectors: dict[str, tuple[tuple[str, ...], pd.Series]] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)

    def beside(self, table: _Table) -> dict[str, pd.Series]:
        """Return the vectors that may describe a table: no other table is in a nearer list."""
        found = {}
        for name, (within, vector) in self.vectors.items():
            while not any(other.path[: len(within)] == within for other in self.tables):
                within = within[:-1]
            if table.path[: len(within)] == within and name not in table.own:
                found[name] = vector
        return found

    def add(self, name: str, node: Any, within: tuple[str, ...] = ()) -> None:
        """Sort one object, and all that it holds."""
        path, attributes = (*within, name) if name else within, self.attributes(node)
        classes = self.texts(attributes.get("class")) or []
        shape = attributes["dim"].value if "dim" in attributes else ()
        if _kind(node) == "VEC" and "data.frame" in classes:
            self.add_data_frame(path, node)
        elif _kind(node) == "VEC" and not len(shape) and set(classes) <= {"list", "AsIs"}:
            names = self.texts(attributes.get("names")) or [""] * len(node.value)
            for k, (own, item) in enumerate(zip(names, node.value, strict=True), 1):
                self.add(own or f"X{k}", item, path)
        elif _kind(node) in _VECTORS and len(shape) == 2:
            self.tables.append(_Table(path, self.matrix(node), None, {}))
        elif _kind(node) in _VECTORS and "dist" in classes:
            self.tables.append(_Table(path, self.distances(node), None, {}))
        elif _kind(node) in _VECTORS and len(shape) < 2:
            key = ".".join(path) if name in self.vectors else name
            # What tapply() and table() give is an array, whose names are its dimnames.
            labels = attributes["dimnames"].value[0] if "dimnames" in attributes else None
            labels = self.texts(attributes.get("names", labels))
            self.vectors[key] = within, pd.Series(self.values(node), labels)
        else:
            self.others.append(name)

    def add_data_frame(self, path: tuple[str, ...], node: Any) -> None:
        """A matrix among the columns, as the pls package has its spectra, is a table of its own."""
        attributes = self.attributes(node)
        stored = attributes["row.names"]
        rows: Any = self.texts(stored)
        if rows is None:  # numbers; NA and a count stand for 1, 2, ...
            numbers = np.ma.asarray(stored.value)
            is_count = np.ma.is_masked(numbers) or (numbers == range(1, len(numbers) + 1)).all()
            rows = None if is_count else numbers.data.astype(np.int64)
        plain, inner = [], []
        for name, column in zip(self.texts(attributes.get("names")) or [], node.value, strict=True):
            shape = getattr(self.attributes(column).get("dim"), "value", ())
            if _kind(column) not in _VECTORS or len(shape) > 2:
                self.others.append(name)
            elif math.prod(shape[1:]) == 1:
                plain.append(pd.Series(self.values(column), rows, name=name))
            else:
                matrix = self.matrix(column)
                inner.append(((*path, name), matrix if rows is None else matrix.set_axis(rows)))
        own = {str(column.name): column for column in plain} if inner else {}
        self.vectors |= {name: (path[:-1], column) for name, column in own.items()}
        if plain and not inner:
            inner = [(path, pd.concat(plain, axis=1))]
        for place, frame in inner:
            row_names = pd.RangeIndex(1, len(frame) + 1) if rows is None else pd.Index(rows)
            self.tables.append(_Table(place, frame, row_names, own))

    def matrix(self, node: Any) -> pd.DataFrame:
        """Return a matrix, whose columns are V1, V2, ... if they have no names."""
        attributes = self.attributes(node)
        shape = tuple(attributes["dim"].value)
        names = attributes["dimnames"].value if "dimnames" in attributes else (None, None)
        rows, columns = map(self.texts, names)
        values = np.asarray(self.values(node)).reshape(shape, order="F")
        return pd.DataFrame(values, rows, columns or [f"V{j}" for j in range(1, shape[1] + 1)])

    def distances(self, node: Any) -> pd.DataFrame:
        """Return the square matrix of which a `dist` holds the lower half, column by column."""
        from scipy.spatial.distance import squareform  # slow to import

        square = squareform(np.asarray(self.values(node), dtype=float), checks=False)
        labels = self.texts(self.attributes(node).get("Labels"))
        return pd.DataFrame(square, labels, labels)

    def values(self, node: Any) -> Any:
        """Return a vector's elements, with NaN or None for what R's is.na() finds."""
        attributes = self.attributes(node)
        classes = self.texts(attributes.get("class")) or []
        if (texts := self.texts(node)) is not None:
            codes = self.texts(attributes.get("na_values")) or ()
            return np.array([None if text in codes else text for text in texts], dtype=object)
        numbers = np.ma.asarray(node.value)
        if "factor" in classes:
            levels = np.array([None, *(self.texts(attributes["levels"]) or ())], dtype=object)
            known = pd.Index(levels).dropna()
            return pd.Categorical(levels[np.ma.filled(numbers, 0)], known, "ordered" in classes)
        if "integer64" in classes:  # whole numbers in the bits of doubles
            whole = numbers.data.astype(np.float64).view(np.int64)
            numbers = np.ma.masked_equal(whole, np.iinfo(np.int64).min)
        if "na_values" in attributes:  # SPSS's codes for a missing value, as haven keeps them
            numbers = np.ma.masked_where(np.isin(numbers, attributes["na_values"].value), numbers)
        if "na_range" in attributes:
            numbers = np.ma.masked_inside(numbers, *attributes["na_range"].value)
        values = numbers.data
        if np.ma.is_masked(numbers):
            kind = object if _kind(node) == "LGL" else float
            values = np.where(numbers.mask, np.nan, values.astype(kind))
        if "Date" in classes:
            return pd.to_datetime(values, unit="D")
        if "POSIXct" in classes:
            zones = self.texts(attributes.get("tzone"))
            return _times(values, zones[0] if zones else None)
        return values

    def texts(self, node: Any) -> list[Any] | None:
        """Return the elements of a character vector, or None for anything else."""
        if node is None or _kind(node) != "STR":
            return None
        texts = map(self.decode, node.value)
        return [
            text.decode("cp1252", "replace") if isinstance(text, bytes) else text for text in texts
        ]

    def attributes(self, node: Any) -> dict[str, Any]:
        """Return an object's attributes by name."""
        return dict(self.pairs(node.attributes))

    def pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        """Yield the names and values in a pair list."""
        while node is not None and _kind(node) == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self.decode(symbol.value), node.value[0]
            node = node.value[1]
