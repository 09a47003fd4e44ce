"""Reading a series matrix of the Gene Expression Omnibus (GEO).

It is a text table of probes by samples, below lines of metadata about the samples.
"""

import csv
import itertools
import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from rcpca.errors import DataError
from rcpca.io.formats.encoding import to_utf8
from rcpca.io.formats.text import read_text
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet
from rcpca.io.values import parse_metadata

# A spreadsheet program may have quoted these lines, or padded them with tabs.
_TABLE_BEGIN = re.compile(rb"!series_matrix_table_begin[^\r\n]*(?:\r*\n|\r)")
_TABLE_END = b"!series_matrix_table_end"
_TABLE_LINE = re.compile(rb'[\r\n]"?[^!"\s]')


class _Column(NamedTuple):
    """The identity of a column of metadata.

    Attributes
    ----------
    field : the name of its line, without "!Sample_".
    key : "sex" for a characteristic such as "sex: male", and otherwise "".
    occurrence : the number of earlier values that a sample has with this field and key.
    """

    field: str
    key: str
    occurrence: int


def is_series_matrix(raw: bytes) -> bool:
    """Return True if a text file starts as a GEO series matrix does, in any encoding."""
    ascii_start = raw[:200].decode("ascii", "ignore").replace("\0", "")
    return ascii_start.lstrip('" \t\r\n').startswith("!Series_")


def read_series_matrix(raw: bytes, origin: str, options: ReadOptions) -> Sheet:
    """Read the table. If it is to be transposed, the lines about the samples become metadata."""
    text, notes, warnings = to_utf8(raw, origin, options.encoding)
    begin = _TABLE_BEGIN.search(text)
    if begin is None:
        if _TABLE_LINE.search(text):  # the user has removed the lines around the table
            return read_text(raw, origin, None, options)
        raise DataError(f"{origin} is truncated: it ends before its table. Fetch it again.")
    end_marker = text.rfind(_TABLE_END)
    if end_marker < 0:
        warnings.append(
            f"{origin} seems truncated, since it lacks the closing line {_TABLE_END.decode()}. "
            "Only its complete lines were read, so probes may be missing. Fetch it again."
        )
    stop = len(text) if end_marker < 0 else end_marker
    end = max(text.rfind(line_end, begin.start(), stop) for line_end in (b"\n", b"\r")) + 1

    # Empty lines in place of the preamble keep the line numbers in messages right.
    preamble = re.split(r"\r*\n|\r", text[: begin.start()].decode())
    table = b"\n" * len(preamble) + memoryview(text)[begin.end() : end]
    try:
        sheet = read_text(table, origin, None, replace(options, skip=len(preamble), encoding=None))
    except DataError as error:
        raise DataError(" ".join([str(error), *warnings])) from None
    sheet.notes = notes + sheet.notes
    sheet.warnings = warnings + sheet.warnings
    if options.transpose:
        columns = _read_sample_lines(preamble, samples=sheet.header[1:])
        cells = pd.DataFrame(_name_columns(columns), dtype=object).fillna("")
        sheet.decimal = options.decimal or sheet.decimal
        metadata = parse_metadata(cells, sheet)
        sheet.metadata = {str(name): column for name, column in metadata.items()}
    else:
        sheet.warnings.append(f"{origin} has a sample in each column, and was not transposed.")
    return sheet


def _read_sample_lines(preamble: list[str], samples: list[str]) -> dict[_Column, dict[str, str]]:
    """Return the values of the "!Sample_" lines, by column and then by sample.

    A characteristic, such as "sex: male", goes to the column of its key, since GEO does not keep
    each on one line.
    """
    columns: dict[_Column, dict[str, str]] = {}
    n_seen: Counter[tuple[str, str, str]] = Counter()
    lines = (line for line in preamble if line.startswith(("!Sample_", '"!Sample_')))
    for line_name, *cells in csv.reader(lines, delimiter="\t"):
        field = line_name.removeprefix("!Sample_")
        has_keys = field.startswith("characteristics") and any(": " in cell for cell in cells)
        for sample, cell in zip(samples, cells, strict=False):
            if has_keys and not cell:
                continue
            key, value = cell.split(": ", 1) if has_keys and ": " in cell else ("", cell)
            column = _Column(field, key, n_seen[field, key, sample])
            n_seen[field, key, sample] += 1
            if value:
                columns.setdefault(column, {})[sample] = value
    return columns


def _name_columns(columns: dict[_Column, dict[str, str]]) -> dict[str, dict[str, str]]:
    """Name each column by its key, or else by its field. Repeats of a name get .1, .2, ...

    A field that has the name of a key, such as "status", keeps its prefix: "Sample_status".
    """
    keys = {column.key for column in columns}
    named: dict[str, dict[str, str]] = {}
    for (field, key, _), values in columns.items():
        name = key or (f"Sample_{field}" if field in keys else field)
        # In a dye swap, each sample has its characteristic in just one of the two channels.
        if key and named.get(name, {}).keys().isdisjoint(values):
            named.setdefault(name, {}).update(values)
            continue
        if name in named:
            numbered = (f"{name}.{k}" for k in itertools.count(1))
            name = next(new for new in numbered if new not in named and new not in keys)
        named[name] = values
    return named
