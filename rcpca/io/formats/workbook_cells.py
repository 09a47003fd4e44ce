"""The cells of xlsx, xls and ods workbooks, which calamine reads.

What calamine does not tell of a sheet is looked up in its XML first.
"""

import datetime
import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from rcpca._extras import require
from rcpca._text import show
from rcpca.io.formats.unpacking import DAMAGED, check_size, opening

# A workbook with a password has the first bytes of an xls file, as have old Office documents.
_PROTECTED = "It may be protected, damaged, or another Office document. Save it with no password."

_TAG = rb"<(?:\w+:)?"
_CELL = _TAG + rb'c\s[^>]*?\br="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>'
_FILLED = re.compile(_CELL + rb"(?!\s*</)")
_FORMULA = re.compile(
    rb"(" + _CELL + rb")\s*" + _TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*"
    rb"(?:" + _TAG + rb"v\b[^>]*>([^<]*))?"
)
_ASKS_FOR_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"')

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
# Such as #DIV/0!, #NAME? and #N/A, in the language of the program that saved them.
_ERROR = re.compile(r"#\D.*[!?]|#\w/\w|#NV|Err ?: ?\d{3}")


class Span(NamedTuple):
    """A rectangle of cells. They count from 0, and the ends are outside."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class Grid:
    """A sheet's cells from A1 on, its merged ones, and those that store a value that is `false`."""

    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    merged: list[Span] = field(default_factory=list)
    false: list[Span] = field(default_factory=list)
    uncalculated: int = 0


def read_grids(raw: bytes, where: str, kind: str) -> dict[str, Grid]:
    """Return each sheet that is visible."""
    calamine = require("python_calamine", "excel", "Reading a workbook")
    grids = {}
    with opening(where, f"an {kind} workbook", _PROTECTED if kind == "xls" else DAMAGED):
        survey = {"xlsx": _survey_xlsx, "ods": _survey_ods}.get(kind)
        surveys = survey(zipfile.ZipFile(io.BytesIO(raw)), where) if survey else {}
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for about in book.sheets_metadata:
            is_visible = about.visible == calamine.SheetVisibleEnum.Visible
            if is_visible and about.typ == calamine.SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(about.name)
                grids[about.name] = _grid(sheet, surveys.get(about.name, Grid()), kind)
    return grids


def _grid(sheet: Any, survey: Grid, kind: str) -> Grid:
    rows = [[_cell(value, kind) for value in row] for row in sheet.to_python(skip_empty_area=False)]
    for top, left, bottom, right in survey.false:
        for row in rows[top:bottom]:
            row[left:right] = [""] * len(row[left:right])
    ranges = sheet.merged_cell_ranges or ()
    merged = [Span(top, left, i + 1, j + 1) for (top, left), (i, j) in ranges]
    return replace(survey, cells=pd.DataFrame(rows, dtype=object), merged=merged or survey.merged)


def _cell(value: Any, kind: str) -> Any:
    if isinstance(value, float):  # all numbers are, but a name such as 1100 is written as a whole
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, str):  # a line break that an earlier program read and saved undecoded
        return value.replace("_x000D_", "\r")
    if isinstance(value, bool):  # as in a text file, where True is not the number 1
        return str(value)
    if kind == "xlsx" and type(value) is datetime.date:  # so that midnight is like other times
        return datetime.datetime.combine(value, datetime.time())
    return value


def _survey_xlsx(archive: zipfile.ZipFile, where: str) -> dict[str, Grid]:
    book_part = next(part for _, kind, part in _links(archive, "") if kind == "officeDocument")
    parts = {key: part for key, _, part in _links(archive, book_part)}
    book = archive.read(book_part)
    is_stale = bool(_ASKS_FOR_CALCULATION.search(book))
    surveys = {}
    for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
        about = {name.rpartition("}")[2]: value for name, value in sheet.items()}
        if about.get("state", "visible") == "visible":
            xml = archive.read(parts[about["id"]])
            _check_area(*_reach(xml), about["name"], where)
            surveys[about["name"]] = _survey_formulas(xml, is_stale)
    return surveys


def _links(archive: zipfile.ZipFile, part: str) -> list[tuple[str, str, str]]:
    """Return the key, the kind and the name of each part that a part of an xlsx file refers to."""
    folder, name = posixpath.split(part)
    links = []
    for link in ElementTree.fromstring(archive.read(posixpath.join(folder, f"_rels/{name}.rels"))):
        target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")
        links.append((link.attrib["Id"], posixpath.basename(link.attrib["Type"]), target))
    return links


def _column(letters: bytes) -> int:
    """Return 1 for A, and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _reach(xml: bytes) -> tuple[int, int]:
    """Return the last row and the last column that hold anything."""
    places = _FILLED.findall(xml)
    rows, columns = {row for _, row in places}, {letters for letters, _ in places}
    return max(map(int, rows), default=0), max(map(_column, columns), default=0)


def _survey_formulas(xml: bytes, is_stale: bool) -> Grid:
    formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else []
    # A program that cannot calculate writes no value, or else 0 for all and asks Excel to do it.
    if is_stale and all(value in (b"0", b"") for *_, value in formulas):
        ends = [(int(row), _column(letters)) for _, letters, row, _ in formulas]
        return Grid(false=[Span(i - 1, j - 1, i, j) for i, j in ends], uncalculated=len(ends))
    # The value of a formula that gives text may be the empty text.
    absent = sum(not value and b't="str"' not in tag for tag, *_, value in formulas)
    return Grid(uncalculated=absent)


def _survey_ods(archive: zipfile.ZipFile, where: str) -> dict[str, Grid]:
    """This comes first, since calamine writes out each repeat of a row, however many there are."""
    surveys, survey = {}, Grid()
    row = last_row = last_column = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag == f"{_TABLE}table-row":
            column, height = 0, _number(element, "rows-repeated")
            for cell in element:
                width = _number(cell, "columns-repeated")
                down, across = _number(cell, "rows-spanned"), _number(cell, "columns-spanned")
                if down * across > 1:
                    survey.merged.append(Span(row, column, row + down, column + across))
                if _is_error(cell):
                    survey.false.append(Span(row, column, row + height, column + width))
                column += width
                has_value = _VALUE_TYPE in cell.attrib or len(cell) > 0
                if has_value or f"{_TABLE}formula" in cell.attrib:
                    survey.uncalculated += not has_value
                    last_row, last_column = row + height, max(last_column, column)
            row += height
            element.clear()
        elif element.tag == f"{_TABLE}table":
            name = element.get(f"{_TABLE}name", "")
            _check_area(last_row, last_column, name, where)
            surveys[name], survey = survey, Grid()
            row = last_row = last_column = 0
    return surveys


def _is_error(cell: ElementTree.Element) -> bool:
    """Whether a formula failed. Some programs store that as the number 0, and show the error."""
    if cell.get(_CALC_TYPE) == "error":
        return True
    is_typed_text = cell.get(_VALUE_TYPE) == "string" and f"{_TABLE}formula" not in cell.attrib
    if is_typed_text or not len(cell):
        return False
    return bool(_ERROR.fullmatch("".join(cell[-1].itertext()).strip()))


def _number(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _check_area(rows: int, columns: int, name: str, where: str) -> None:
    """Refuse a sheet whose last cell is so far out that the empty ones would fill the memory."""
    check_size(
        32 * rows * columns,  # what calamine takes for a cell
        f"sheet {show(name)} of {where}, which reaches row {rows:,} and column {columns:,},",
        "Delete any stray cell far from the table, or save the table as CSV.",
    )
