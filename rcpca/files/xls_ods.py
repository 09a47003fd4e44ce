"""Excel's older format and OpenDocument spreadsheets, which python-calamine reads."""

import io
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from rcpca._extras import require
from rcpca.errors import DataError
from rcpca.files.formats import damaged
from rcpca.files.grid import Grid, Merged, check_area

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


def read_xls_or_ods(raw: bytes, where: str, is_ods: bool) -> dict[str, Grid]:
    """Return each sheet that is visible."""
    calamine = require("python_calamine", "excel", "Reading an .xls or .ods workbook")
    grids = {}
    try:
        surveyed = dict(_survey_ods(raw, where)) if is_ods else {}
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for about in book.sheets_metadata:
            if about.visible != calamine.SheetVisibleEnum.Visible:
                continue
            sheet = book.get_sheet_by_name(about.name)
            rows = sheet.to_python(skip_empty_area=False)
            cells = pd.DataFrame([list(map(_cell, row)) for row in rows], dtype=object)
            ranges = sheet.merged_cell_ranges or ()
            merged = [Merged(top, left, i + 1, j + 1) for (top, left), (i, j) in ranges]
            grids[about.name] = Grid(cells, *surveyed.get(about.name, (merged, 0)))
    except DataError:
        raise
    except Exception as error:
        if is_ods:
            raise damaged(where, "an OpenDocument spreadsheet", error) from None
        raise DataError(
            f"{where} is a protected or damaged Excel workbook, or another Office document. "
            "Save it as xlsx without a password, or as CSV."
        ) from None
    return grids


def _cell(value: Any) -> Any:
    """These formats have no whole numbers, but a label or a name such as 1100 is written as one."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


def _survey_ods(raw: bytes, where: str) -> Iterator[tuple[str, tuple[list[Merged], int]]]:
    """Yield each sheet's name with its merged cells and its count of formulas without a value.

    calamine tells neither, and writes out each repeat of a row, however many there are.
    """
    merged, uncalculated, row, last_row, last_column = list[Merged](), 0, 0, 0, 0
    with zipfile.ZipFile(io.BytesIO(raw)) as archive, archive.open("content.xml") as content:
        for _, element in ElementTree.iterparse(content):
            if element.tag == f"{_TABLE}table-row":
                column, height = 0, _number(element, "rows-repeated")
                for cell in element:
                    width = _number(cell, "columns-repeated")
                    down, across = _number(cell, "rows-spanned"), _number(cell, "columns-spanned")
                    if down * across > 1:
                        merged.append(Merged(row, column, row + down, column + across))
                    column += width
                    has_value = f"{_OFFICE}value-type" in cell.attrib
                    has_formula = f"{_TABLE}formula" in cell.attrib
                    uncalculated += has_formula and not has_value and not len(cell)
                    if has_value or has_formula or len(cell):
                        last_row, last_column = row + height, max(last_column, column)
                row += height
                element.clear()
            elif element.tag == f"{_TABLE}table":
                name = element.get(f"{_TABLE}name", "")
                check_area(last_row, last_column, name, where)
                yield name, (merged, uncalculated)
                merged, uncalculated, row, last_row, last_column = [], 0, 0, 0, 0


def _number(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
