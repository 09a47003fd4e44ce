"""Reading xlsx, xls and ods workbooks.

calamine reads the cells. It does not report formulas that were never calculated, and it allocates
every cell up to the last one in use, so the XML of an xlsx or ods file is scanned for both first.
"""

import datetime
import html
import io
import posixpath
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from rcpca._extras import import_optional
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data.spellings import looks_numeric
from rcpca.errors import DataError
from rcpca.io.formats.detection import (
    DAMAGED_FILE_REMEDY,
    check_unpacked_size,
    normalize_member_name,
    translate_errors,
)
from rcpca.io.header import N_PREVIEW_ROWS, parse_header
from rcpca.io.options import ReadOptions
from rcpca.io.sheet import Row, Sheet, SheetLoaders, find_nonempty_cells

# A header and three rows.
_MIN_TABLE_ROWS = 4

_CALAMINE_BYTES_PER_CELL = 32

# A workbook with a password has the signature of an xls file, and so have old Office documents.
_XLS_REMEDY = "It may be protected, damaged, or another Office document. Save it with no password."

# The XML of an xlsx file is searched with regular expressions, since calamine accepts much that an
# XML parser refuses. A cell's groups are its column letters and its row number. A formula's are its
# cell's whole tag, those two, and the stored value.
_XLSX_TAG = rb"<(?:\w+:)?"
_XLSX_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*("[^"]*"|'[^']*')""")
_XLSX_CELL = _XLSX_TAG + rb"""c\s[^>]*?\br=["']([A-Z]{1,3})(\d+)["'][^>]*(?<!/)>"""
_XLSX_NONEMPTY_CELL = re.compile(_XLSX_CELL + rb"(?!\s*</)")
_XLSX_FORMULA = re.compile(
    rb"(" + _XLSX_CELL + rb")\s*" + _XLSX_TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*"
    rb"(?:" + _XLSX_TAG + rb"v\b[^>]*>([^<]*))?"
)
_XLSX_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_XLSX_TEXT_RESULT = re.compile(rb"""t=["']str["']""")

# The control characters that XML forbids.
_ILLEGAL_XML_BYTES = bytes(set(range(32)).difference(b"\t\n\r"))

_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_FORMULA = f"{_ODS_TABLE}formula"
_ODS_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_ODS_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
# Such as #DIV/0!, #NAME? and #N/A, in the language of the program that saved them.
_ODS_ERROR_CODE = re.compile(r"#\D.*[!?]|#\w/\w|#NV|Err ?: ?\d{3}")


class _CellRange(NamedTuple):
    """The rectangle ``cells[top:bottom, left:right]`` of a worksheet."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class _Worksheet:
    """One sheet of a workbook, as it was saved.

    Attributes
    ----------
    cells : all the cells from A1 on; "" for an empty one.
    merged : the ranges of merged cells.
    placeholders : the cells whose stored value is not real, such as 0 for a formula that failed.
    n_uncalculated : the number of formulas that have no stored result.
    """

    cells: pd.DataFrame = field(default_factory=pd.DataFrame)
    merged: list[_CellRange] = field(default_factory=list)
    placeholders: list[_CellRange] = field(default_factory=list)
    n_uncalculated: int = 0


def open_workbook(raw: bytes, origin: str, file_format: str) -> SheetLoaders:
    """Return a loader for each visible sheet that holds a table, or else for each non-empty one.

    The first of these sheets carries the notes and warnings about those that are skipped.
    """
    worksheets = _strip_sheet_names(_read_worksheets(raw, origin, file_format))
    nonempty = [name for name in worksheets if find_nonempty_cells(worksheets[name].cells).any()]
    tables = [name for name in nonempty if _has_table(worksheets[name].cells)] or nonempty
    skipped = []
    formula_messages = []
    for name, worksheet in worksheets.items():
        if name in tables:
            continue
        if worksheet.n_uncalculated:
            formula_messages.append(_describe_uncalculated(worksheet, _make_origin(name, origin)))
        if worksheet.n_uncalculated or name in nonempty:
            skipped.append(name)
    if not tables and formula_messages:
        raise DataError(formula_messages[0])
    if not tables:
        raise DataError(f"{origin} has only empty sheets.")

    def load(name: str, options: ReadOptions) -> Sheet:
        """Return one worksheet as a sheet."""
        sheet = _to_sheet(worksheets[name], _make_origin(name, origin), options)
        if name == tables[0]:
            sheet.warnings += [f"A sheet was skipped: {message}" for message in formula_messages]
            if skipped:
                sheet.notes.append(f"skipped {join_labels(skipped)}, which holds no table")
        return sheet

    return {name: partial(load, name) for name in tables}


def _strip_sheet_names(worksheets: dict[str, _Worksheet]) -> dict[str, _Worksheet]:
    """Strip the spaces around each sheet's name, unless two names would become the same."""
    stripped_names = [name.strip() for name in worksheets]
    renamed = {}
    for name, worksheet in worksheets.items():
        is_unique = stripped_names.count(name.strip()) == 1
        renamed[name.strip() if is_unique else name] = worksheet
    return renamed


def _make_origin(name: str, workbook_origin: str) -> str:
    return f"sheet {quote_label(name)} of {workbook_origin}"


def _describe_uncalculated(worksheet: _Worksheet, origin: str) -> str:
    return (
        f"{origin} has {pluralize(worksheet.n_uncalculated, 'formula')} with no stored value. Open "
        "the workbook in Excel or LibreOffice, recalculate it, and save it."
    )


def _has_table(cells: pd.DataFrame) -> bool:
    """Return True if a worksheet could be a block of data, and is not just a few remarks."""
    nonempty = find_nonempty_cells(cells)
    if nonempty.any(axis=1).sum() < _MIN_TABLE_ROWS:
        return False
    if not all(isinstance(cell, str) for cell in cells.to_numpy()[nonempty]):
        return True
    # All is text. Categories repeat, and numbers may have been typed as text; remarks do neither.
    for j, (_, column) in enumerate(cells.items()):
        texts = column[nonempty[:, j]]
        if not texts.is_unique or sum(map(looks_numeric, texts)) > len(texts) / 2:
            return True
    return False


def _to_sheet(worksheet: _Worksheet, origin: str, options: ReadOptions) -> Sheet:
    """Locate a worksheet's header, and expand its merged cells."""
    cells = worksheet.cells.to_numpy(dtype=object, copy=True)
    preview = []
    for i, row in enumerate(cells[: options.n_leading_lines + N_PREVIEW_ROWS]):
        if i < options.skip:
            preview.append([""] * len(row))
        else:
            preview.append([str(cell).strip() for cell in row])
    try:
        sheet = parse_header(preview, origin, options)
    except DataError:
        if worksheet.n_uncalculated:  # the more likely cause
            raise DataError(_describe_uncalculated(worksheet, origin)) from None
        raise
    body_ranges = [merged for merged in worksheet.merged if merged.top >= sheet.body_start]
    n_expanded = _expand_merged_cells(cells, body_ranges)
    if n_expanded:
        sheet.notes.append(f"gave every cell of {pluralize(n_expanded, 'merged range')} its value")
    if options.transpose:  # a group's name is often merged across its individuals
        sheet.metadata_rows = [
            _expand_merged_row(row, preview.index(list(row)), worksheet.merged)
            for row in sheet.metadata_rows
        ]
    if worksheet.n_uncalculated:
        message = _describe_uncalculated(worksheet, origin)
        sheet.warnings.append(f"Some values are missing: {message}")
    line_numbers = range(sheet.body_start + 1, len(cells) + 1)
    sheet.set_body(pd.DataFrame(cells[sheet.body_start :], line_numbers, dtype=object))
    return sheet


def _expand_merged_cells(cells: np.ndarray, ranges: list[_CellRange]) -> int:
    """Copy each merged range's value to all its cells, in place. Return the number of ranges."""
    n_expanded = 0
    for top, left, bottom, right in ranges:
        if top >= len(cells) or left >= cells.shape[1] or cells[top, left] == "":
            continue
        value = cells[top, left]
        is_only_value_in_row = np.count_nonzero(cells[top] != "") == 1
        is_remark = isinstance(value, str) and is_only_value_in_row and right > left + 1
        if not is_remark:
            cells[top:bottom, left:right] = value
            n_expanded += 1
    return n_expanded


def _expand_merged_row(row: Row, i: int, ranges: list[_CellRange]) -> list[str]:
    """Return row i with the value of each merged range that starts in it copied across."""
    expanded = list(row)
    for top, left, _, right in ranges:
        if top == i and left < len(row):
            expanded[left:right] = [row[left]] * len(row[left:right])
    return expanded


# Reading the cells with calamine


def _read_worksheets(raw: bytes, origin: str, file_format: str) -> dict[str, _Worksheet]:
    """Return the visible worksheets by name."""
    calamine = import_optional("python_calamine", "excel", "Reading a workbook")
    remedy = _XLS_REMEDY if file_format == "xls" else DAMAGED_FILE_REMEDY
    worksheets = {}
    with translate_errors(origin, f"an {file_format} workbook", remedy):
        scans = {}
        if file_format == "xlsx":
            scans = _scan_xlsx(zipfile.ZipFile(io.BytesIO(raw)), origin)
        elif file_format == "ods":
            scans = _scan_ods(zipfile.ZipFile(io.BytesIO(raw)), origin)
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for info in workbook.sheets_metadata:
            is_visible = info.visible == calamine.SheetVisibleEnum.Visible
            if is_visible and info.typ == calamine.SheetTypeEnum.WorkSheet:
                calamine_sheet = workbook.get_sheet_by_name(
                    info.name, load_merged_cells=file_format != "ods"
                )
                scan = scans.get(info.name, _Worksheet())
                worksheets[info.name] = _read_cells(calamine_sheet, scan, file_format)
    return worksheets


def _read_cells(calamine_sheet: Any, scan: _Worksheet, file_format: str) -> _Worksheet:
    """Complete the scan of a worksheet with its cells, of which the placeholders are emptied."""
    rows = []
    for row in calamine_sheet.to_python(skip_empty_area=False):
        rows.append([_convert_cell(value, file_format) for value in row])
    for top, left, bottom, right in scan.placeholders:
        for row in rows[top:bottom]:
            row[left:right] = [""] * len(row[left:right])
    merged = scan.merged
    if file_format != "ods":  # calamine does not read the merged ranges of an ods file
        merged = [
            _CellRange(top, left, last_row + 1, last_column + 1)
            for (top, left), (last_row, last_column) in calamine_sheet.merged_cell_ranges
        ]
    return replace(scan, cells=pd.DataFrame(rows, dtype=object), merged=merged)


def _convert_cell(value: Any, file_format: str) -> Any:
    """Convert a value from calamine so that it is parsed as it would be in a text file."""
    if isinstance(value, float):  # every number is one, but a name such as 1100 must not get ".0"
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, str):  # a line break that another program saved without unescaping it
        return value.replace("_x000D_", "\r")
    if isinstance(value, bool):  # as text, so that True is not equal to the number 1
        return str(value)
    if file_format == "xlsx" and type(value) is datetime.date:  # midnight, like any other time
        return datetime.datetime.combine(value, datetime.time())
    return value


def _check_sheet_size(n_rows: int, n_columns: int, name: str, origin: str) -> None:
    """Raise a DataError if a sheet's last cell is so far out that it would exhaust the memory."""
    check_unpacked_size(
        _CALAMINE_BYTES_PER_CELL * n_rows * n_columns,
        f"{_make_origin(name, origin)}, which reaches row {n_rows:,} and column {n_columns:,},",
        "Delete any stray cell far from the table, or save the table as CSV.",
    )


# Scanning the XML of an xlsx file


def _scan_xlsx(archive: zipfile.ZipFile, origin: str) -> dict[str, _Worksheet]:
    """Check the size of each visible sheet, and return it with its formulas but no cells."""
    members = {normalize_member_name(member.filename): member for member in archive.infolist()}

    def read_part(name: str) -> bytes:
        return archive.read(members.get(name, name))

    workbook_part = next(
        link.target for link in _read_relationships(read_part, "") if link.type == "officeDocument"
    )
    links = {link.id: link for link in _read_relationships(read_part, workbook_part)}
    workbook_xml = read_part(workbook_part)
    needs_recalculation = bool(_XLSX_RECALCULATE.search(workbook_xml))
    scans = {}
    for sheet in _find_elements(workbook_xml, b"sheet"):
        link = links.get(sheet.get("id", ""))
        if link and link.type != "chartsheet" and sheet.get("state", "visible") == "visible":
            name = sheet.get("name", "")
            xml = read_part(link.target)
            n_rows, n_columns = _measure_xlsx_sheet(xml)
            _check_sheet_size(n_rows, n_columns, name, origin)
            scans[name] = _scan_xlsx_formulas(xml, needs_recalculation)
    return scans


class _Relationship(NamedTuple):
    """A reference from one part of an xlsx archive to another, whose name is `target`."""

    id: str
    type: str
    target: str


def _read_relationships(read_part: Callable[[str], bytes], part: str) -> list[_Relationship]:
    """Return the relationships of a part of an xlsx archive; for "", those of the archive."""
    folder, name = posixpath.split(part)
    xml = read_part(posixpath.join(folder, f"_rels/{name}.rels"))
    relationships = []
    for link in _find_elements(xml, b"Relationship"):
        relative_target = normalize_member_name(link.get("Target", ""))
        target = posixpath.normpath(posixpath.join(folder, relative_target)).lstrip("/")
        link_type = posixpath.basename(link.get("Type", ""))
        relationships.append(_Relationship(link.get("Id", ""), link_type, target))
    return relationships


def _find_elements(xml: bytes, tag: bytes) -> list[dict[str, str]]:
    """Return the attributes of each element with this tag. All namespaces are ignored."""
    without_comments = re.sub(rb"(?s)<!--.*?-->", b"", xml)
    pattern = _XLSX_TAG + tag + rb"""\s((?:"[^"]*"|'[^']*'|[^>])*+)>"""
    elements = []
    for text in re.findall(pattern, without_comments):
        attributes = _XLSX_ATTRIBUTE.findall(text.decode(errors="replace"))
        elements.append({name: html.unescape(quoted[1:-1]) for name, quoted in attributes})
    return elements


def _measure_xlsx_sheet(xml: bytes) -> tuple[int, int]:
    """Return the numbers of the last row and the last column that have a non-empty cell."""
    references = _XLSX_NONEMPTY_CELL.findall(xml)
    rows = {row for _, row in references}
    columns = {letters for letters, _ in references}
    return max(map(int, rows), default=0), max(map(_parse_column_letters, columns), default=0)


def _parse_column_letters(letters: bytes) -> int:
    """Return a column's number: 1 for A, and 27 for AA."""
    return sum((letter - ord("A") + 1) * 26**k for k, letter in enumerate(reversed(letters)))


def _scan_xlsx_formulas(xml: bytes, needs_recalculation: bool) -> _Worksheet:
    """Find the formulas of an xlsx sheet that have no real result."""
    has_formulas = re.search(rb"[<:]f[ >/]", xml)
    formulas = _XLSX_FORMULA.findall(xml) if has_formulas else []
    # A program that cannot calculate stores either no result, or 0 and a request to recalculate.
    if needs_recalculation and all(value in (b"0", b"") for *_, value in formulas):
        placeholders = []
        for _, letters, row, _ in formulas:
            bottom = int(row)
            right = _parse_column_letters(letters)
            placeholders.append(_CellRange(bottom - 1, right - 1, bottom, right))
        return _Worksheet(placeholders=placeholders, n_uncalculated=len(placeholders))
    # The result of a formula that gives text may really be empty.
    n_uncalculated = sum(
        1 for tag, *_, value in formulas if not value and not _XLSX_TEXT_RESULT.search(tag)
    )
    return _Worksheet(n_uncalculated=n_uncalculated)


# Scanning the XML of an ods file


def _scan_ods(archive: zipfile.ZipFile, origin: str) -> dict[str, _Worksheet]:
    """Check the size of each sheet, and return it with its merged ranges and formulas but no cells.

    An ods file stores a run of equal rows or cells once, and calamine would expand any such run.
    """
    scans = {}
    scan = _Worksheet()
    row = last_row = last_column = 0
    xml = archive.read("content.xml").translate(None, _ILLEGAL_XML_BYTES).lstrip()
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag == f"{_ODS_TABLE}table-row":
            next_row = row + _get_ods_count(element, "rows-repeated")
            column = 0
            for cell in element:
                next_column = column + _get_ods_count(cell, "columns-repeated")
                row_span = _get_ods_count(cell, "rows-spanned")
                column_span = _get_ods_count(cell, "columns-spanned")
                if row_span * column_span > 1:
                    scan.merged.append(
                        _CellRange(row, column, row + row_span, column + column_span)
                    )
                if _is_ods_error(cell):
                    scan.placeholders.append(_CellRange(row, column, next_row, next_column))
                has_value = _ODS_VALUE_TYPE in cell.attrib or len(cell) > 0
                if has_value or _ODS_FORMULA in cell.attrib:
                    last_row = next_row
                    last_column = max(last_column, next_column)
                    if not has_value:
                        scan.n_uncalculated += 1
                column = next_column
            row = next_row
            element.clear()
        elif element.tag == f"{_ODS_TABLE}table":  # the end of a sheet
            name = element.get(f"{_ODS_TABLE}name", "")
            _check_sheet_size(last_row, last_column, name, origin)
            scans[name] = scan
            scan = _Worksheet()
            row = last_row = last_column = 0
    return scans


def _is_ods_error(cell: ElementTree.Element) -> bool:
    """Return True if a cell's formula failed. Some programs store 0, and only display the error."""
    if cell.get(_ODS_CALC_TYPE) == "error":
        return True
    is_literal_text = cell.get(_ODS_VALUE_TYPE) == "string" and _ODS_FORMULA not in cell.attrib
    if is_literal_text or not len(cell):
        return False
    displayed = "".join(cell[-1].itertext()).strip()
    return bool(_ODS_ERROR_CODE.fullmatch(displayed))


def _get_ods_count(element: ElementTree.Element, attribute: str) -> int:
    return int(element.get(f"{_ODS_TABLE}number-{attribute}", 1))
