"""Excel workbooks. openpyxl reads the cells; what it does not tell of them is in the XML."""

import io
import re
import warnings
from typing import Any, cast

import numpy as np
import pandas as pd

from rcpca._extras import require
from rcpca.errors import DataError
from rcpca.files.formats import damaged
from rcpca.files.grid import Grid, Merged, check_area

_TAG = rb"<(?:\w+:)?"
_CELL = _TAG + rb'c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>'
_FILLED = re.compile(_CELL + rb"(?!\s*</)")
_MERGED = re.compile(_TAG + rb'mergeCell\s+ref="([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)"')
_FORMULA = re.compile(
    rb"(" + _CELL + rb")\s*" + _TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*"
    rb"(?:" + _TAG + rb"v\b[^>]*>([^<]*))?"
)
_ASKS_FOR_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_xlsx(raw: bytes, where: str) -> dict[str, Grid]:
    """Return each sheet that is visible."""
    require("openpyxl", "excel", "Reading a workbook")
    from openpyxl.reader.excel import ExcelReader

    grids = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never about values
            reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            reader.read()
            parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
            book_xml = reader.archive.read(reader.parser.workbook_part_name)
            is_stale = bool(_ASKS_FOR_CALCULATION.search(book_xml))
            with pd.ExcelFile(cast(Any, reader.wb), engine="openpyxl") as book:
                for name in [s.title for s in reader.wb.worksheets if s.sheet_state == "visible"]:
                    xml = reader.archive.read(parts[name])
                    check_area(*_reach(xml), name, where)
                    cells = pd.read_excel(
                        book, name, header=None, dtype=object, keep_default_na=False
                    )
                    grids[name] = _grid(cells, xml, is_stale)
    except DataError:
        raise
    except Exception as error:  # a damaged archive can fail in zipfile, the XML parser or openpyxl
        raise damaged(where, "an xlsx workbook", error) from None
    return grids


def _column(letters: bytes) -> int:
    """Return 1 for A, and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _reach(xml: bytes) -> tuple[int, int]:
    """Return the last row and the last column that hold anything."""
    places = _FILLED.findall(xml)
    rows, columns = {row for _, row in places}, {letters for letters, _ in places}
    return max(map(int, rows), default=0), max(map(_column, columns), default=0)


def _grid(cells: pd.DataFrame, xml: bytes, is_stale: bool) -> Grid:
    merged = [
        Merged(int(top) - 1, _column(left) - 1, int(bottom), _column(right))
        for left, top, right, bottom in _MERGED.findall(xml)
    ]
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else []
    # A program that cannot calculate writes no value, or else 0 for all and asks Excel to do it.
    if is_stale and formulas and all(value in (b"0", b"") for *_, value in formulas):
        values = cells.to_numpy(dtype=object, copy=True)
        for _, letters, row, value in formulas:
            if value:
                values[int(row) - 1, _column(letters) - 1] = np.nan
        return Grid(pd.DataFrame(values, dtype=object), merged, len(formulas))
    # The value of a formula that gives text may be the empty text.
    absent = sum(not value and b't="str"' not in tag for tag, *_, value in formulas)
    return Grid(cells, merged, absent)
