"""Reading a series matrix of the Gene Expression Omnibus (GEO).

It is a text table of probes by samples, below lines of metadata about the samples.
"""

import csv
from dataclasses import replace

import pandas as pd

from rcpca.io.formats.text import read_text
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Sheet
from rcpca.io.values import parse_metadata

_TABLE_BEGIN = b"\n!series_matrix_table_begin"
_TABLE_END = b"!series_matrix_table_end"


def is_series_matrix(raw: bytes) -> bool:
    """Return True if a text file is a GEO series matrix."""
    return raw.startswith(b"!Series_") and _TABLE_BEGIN in raw


def read_series_matrix(raw: bytes, origin: str, options: ReadOptions) -> Sheet:
    """Read the table. If it is to be transposed, the lines about the samples become metadata."""
    preamble = raw[: raw.index(_TABLE_BEGIN)].decode(errors="replace").split("\n")
    end = raw.rfind(_TABLE_END) if _TABLE_END in raw[-100:] else len(raw)
    sheet = read_text(raw[:end], origin, None, replace(options, skip=len(preamble) + 1))
    if options.transpose:
        metadata = parse_metadata(_read_sample_lines(preamble, samples=sheet.header[1:]), sheet)
        sheet.metadata = {str(name): column for name, column in metadata.items()}
    else:
        sheet.warnings.append(f"{origin} has a sample in each column, and was not transposed.")
    return sheet


def _read_sample_lines(preamble: list[str], samples: list[str]) -> pd.DataFrame:
    """Return the "!Sample_" lines as text, samples x fields.

    A characteristic, such as "sex: male", goes to the column of its own name, since GEO does not
    keep each on one line.
    """
    fields: dict[str, dict[str, str]] = {}
    lines = (line.removeprefix("!Sample_") for line in preamble if line.startswith("!Sample_"))
    for field, *cells in csv.reader(lines, delimiter="\t"):
        for sample, cell in zip(samples, cells, strict=False):
            name, colon, value = cell.partition(": ")
            if not (colon and field.startswith("characteristics")):
                name = field
                value = cell
            if value:
                fields.setdefault(name, {}).setdefault(sample, value)
    return pd.DataFrame(fields, dtype=object).fillna("")
