"""Example tables, and functions that write them to files in the working directory."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import xlwt

import rcpca
from tests.helpers import table

WINE_CSV = (
    "wine,Acidité,price,soil\nCôte "
    "1,3.125,1200.5,clay\nw2,-0.5,NA,sand\nw3,2,950,clay\nw4,1e-3,12,sand\n"
)
WINE_TABLE = pd.DataFrame(
    {
        "Acidité": [3.125, -0.5, 2, 0.001],
        "price": [1200.5, np.nan, 950, 12],
        "soil": ["clay", "sand"] * 2,
    },
    index=["Côte 1", "w2", "w3", "w4"],
)


def write_text_file(content):
    path = Path("table.csv").absolute()
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_equals_wine_table(frame):
    pd.testing.assert_frame_equal(frame, WINE_TABLE, check_names=False, check_dtype=False)
    assert frame["price"].dtype == float


def to_bytes(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def read_bytes(content, **options):
    Path("file").write_bytes(content)
    return rcpca.read("file", **options)


WAVELENGTHS = np.arange(1000, 1400, 10)
SPECTRA = (table(20, 40) / 10 + 0.5).round(4).set_axis(list(map(str, WAVELENGTHS)), axis=1)
GENES = table(12, 30, "gene")
GROUPS = ["ctl", "trt"] * 6


def write_rows(rows, name="t.csv"):
    width = max(map(len, rows))
    frame = pd.DataFrame([[*row, *[""] * (width - len(row))] for row in rows], dtype=object)
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(name, header=False, index=False)
    return name


def to_labelled_rows(frame):
    return [[label, *values] for label, values in zip(frame.index, frame.to_numpy(), strict=True)]


def to_sheet_rows(frame):
    return [
        ["id", *frame.columns],
        *([k, *row] for k, row in zip(frame.index, frame.to_numpy().tolist(), strict=True)),
    ]


def iter_cells(rows, merged):
    """Yield each cell's row, column, value and last merged cell; None if another covers it."""
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            span = next(
                (m for m in merged if m[0] <= i <= m[2] and m[1] <= j <= m[3]), (i, j, i, j)
            )
            yield i, j, value, span[2:] if span[:2] == (i, j) else None


def write_xls(sheets, merged=()):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for i, j, value, last in iter_cells(rows, merged):
            if last == (i, j):
                sheet.write(i, j, value)
            elif last:
                sheet.write_merge(i, last[0], j, last[1], value)
    book.save("book.xls")
    return "book.xls"
