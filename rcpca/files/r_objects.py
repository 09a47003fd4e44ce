"""R's .rds and .rda files. rdata parses them; here their tables are picked out.

rdata's own conversion fails on a whole file for one object, such as a data frame with a matrix of
spectra as a column, and it loses columns that share a name.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rcpca._extras import require
from rcpca._text import listing, show
from rcpca.errors import DataError
from rcpca.files.formats import check_size
from rcpca.files.hints import Hints
from rcpca.files.sheet import Sheet, Sheets
from rcpca.files.typed import typed_sheet

_VECTORS = ("LGL", "INT", "REAL", "STR")
_SAVE = (
    "In R, save a data frame, a matrix, or a named list of them: saveRDS(list(a = A, b = B), f)."
)


def read_r(raw: bytes, where: str, stem: str, encoding: str | None) -> Sheets:
    """Return each data frame and matrix. Vectors beside them describe their rows."""
    rdata = require("rdata", "r", "Reading an R file")
    is_workspace = raw.startswith(b"RD")
    expansions = {
        name: partial(_expand, expand, where) if name.startswith(b"compact") else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's suffix
            parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expansions)
            encoding = encoding or parsed.extra.encoding or "utf-8"
            found = _Contents(partial(rdata.conversion.convert_char, default_encoding=encoding))
            for name, node in found.pairs(parsed.object) if is_workspace else [("", parsed.object)]:
                found.add(name, node)
    except DataError:
        raise
    except Exception as error:  # damage, or an object that rdata does not know
        raise DataError(
            f"{where} is an R file that cannot be read: {show(repr(error))}. {_SAVE}"
        ) from None
    if not found.tables:
        held = listing(name or stem for name in (*found.vectors, *found.others))
        raise DataError(f"{where} holds no data frame or matrix, only {held}. {_SAVE}")

    def load(k: int, hints: Hints) -> Sheet:
        path, frame = found.tables[k]
        what = f"{show('$'.join(path))} of {where}" if path else where
        # A vector without names can only go by position, which needs the tables to agree on one.
        orders = [each.columns if hints.transpose else each.index for _, each in found.tables]
        own = orders[k]
        is_one_order = all(
            o.equals(own) or len(o) != len(own) or not o.isin(own).any() for o in orders
        )
        vectors = {
            n: v
            for n, v in found.vectors.items()
            if is_one_order or not isinstance(v.index, pd.RangeIndex)
        }
        sheet = typed_sheet(frame, what, vectors, hints)
        if k == 0 and (unmatched := [name for name in found.vectors if name not in vectors]):
            sheet.warnings.append(
                f"The tables of {where} have their rows in different orders, so "
                f"{listing(unmatched)} "
                "was left out. In R, give it the individuals' names: names(y) <- rownames(X)."
            )
        if k == 0 and found.others:
            sheet.notes.append(f"passed over {listing(found.others)}, which is no table")
        return sheet

    # A table is called by its own name, or by its whole path if another has that name too.
    ends = [path[-1] if path else stem for path, _ in found.tables]
    names = [
        end if ends.count(end) == 1 else ".".join(path)
        for end, (path, _) in zip(ends, found.tables, strict=True)
    ]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"{where} has two tables called {show(twice[0])}. Rename one in R.")
    return {name: partial(load, k) for k, name in enumerate(names)}


def _expand(expand: Callable[[Any], Any], where: str, state: Any) -> Any:
    """R stores 1:n as three numbers."""
    check_size(40 * state.value[0], where, "Save the tables alone.")
    return expand(state)


def _kind(node: Any) -> str:
    return str(node.info.type.name)


@dataclass
class _Contents:
    """What has been found in a file, each table with the names of the lists that it is in."""

    decode: Callable[[Any], Any]
    tables: list[tuple[tuple[str, ...], pd.DataFrame]] = field(default_factory=list)
    vectors: dict[str, pd.Series] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)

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
            self.tables.append((path, self.matrix(node)))
        elif _kind(node) in _VECTORS and "dist" in classes:
            self.tables.append((path, self.distances(node)))
        elif _kind(node) in _VECTORS and len(shape) < 2:
            key = ".".join(path) if name in self.vectors else name
            self.vectors[key] = pd.Series(self.values(node), self.texts(attributes.get("names")))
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
        if inner:
            self.vectors |= {str(column.name): column for column in plain}
        self.tables += inner or ([(path, pd.concat(plain, axis=1))] if plain else [])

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
        """Return a vector's elements, with NaN or None for NA."""
        if (texts := self.texts(node)) is not None:
            return np.array(texts, dtype=object)
        attributes, numbers = self.attributes(node), np.ma.asarray(node.value)
        classes = self.texts(attributes.get("class")) or []
        if "factor" in classes:
            levels = np.array([None, *(self.texts(attributes["levels"]) or ())], dtype=object)
            return pd.Categorical(levels[np.ma.filled(numbers, 0)], pd.Index(levels).dropna())
        if "integer64" in classes:  # whole numbers in the bits of doubles
            whole = numbers.data.astype(np.float64).view(np.int64)
            numbers = np.ma.masked_equal(whole, np.iinfo(np.int64).min)
        values = (
            np.ma.filled(numbers.astype(float), np.nan)
            if np.ma.is_masked(numbers)
            else numbers.data
        )
        if "Date" in classes or "POSIXct" in classes:
            return pd.to_datetime(values, unit="D" if "Date" in classes else "s")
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
