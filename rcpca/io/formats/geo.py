"""GEO's series matrix: a text table of probes by samples, below lines that describe the samples."""

import csv
from dataclasses import replace

import pandas as pd

from rcpca.io.formats.text import read_text
from rcpca.io.hints import Hints
from rcpca.io.sheet import Sheet
from rcpca.io.values import read_descriptions

TABLE_BEGINS, _TABLE_ENDS = b"\n!series_matrix_table_begin", b"!series_matrix_table_end"


def read_series(raw: bytes, where: str, hints: Hints) -> Sheet:
    """Return the table. Each characteristic, written as in "sex: male", is a description."""
    above = raw[: raw.index(TABLE_BEGINS)].decode(errors="replace").split("\n")
    end = raw.rfind(_TABLE_ENDS) if _TABLE_ENDS in raw[-100:] else len(raw)
    sheet = read_text(raw[:end], where, None, replace(hints, skip=len(above) + 1))
    if not hints.transpose:
        sheet.warnings.append(f"{where} has a sample in each column, and was not transposed.")
        return sheet
    about: dict[str, dict[str, str]] = {}
    lines = (line.removeprefix("!Sample_") for line in above if line.startswith("!Sample_"))
    for field, *cells in csv.reader(lines, delimiter="\t"):
        for sample, cell in zip(sheet.header[1:], cells, strict=False):
            name, colon, value = cell.partition(": ")
            if not (colon and field.startswith("characteristics")):
                name, value = field, cell
            if value:
                about.setdefault(name, {}).setdefault(sample, value)
    described = read_descriptions(pd.DataFrame(about, dtype=object).fillna(""), sheet)
    sheet.descriptions = {str(name): column for name, column in described.items()}
    return sheet
