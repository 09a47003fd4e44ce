"""Workbooks in the formats xlsx, xls and ods."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from odf import opendocument, text
from odf import table as ods

import rcpca
from tests.helpers import assert_same_table, table
from tests.io.table_files import (
    WINE_TABLE,
    assert_equals_wine_table,
    iter_cells,
    to_sheet_rows,
    write_xls,
)

A = table(8, 3)
B = table(8, 3, "w")


def write_xlsx(sheets, merged=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for top, left, bottom, right in merged:
            sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save("book.xlsx")
    return "book.xlsx"


def write_ods(sheets, merged=(), repeats=1):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        sheet = ods.Table(name=name)
        lines = [ods.TableRow(numberrowsrepeated=repeats) for _ in rows]
        for i, j, value, last in iter_cells(rows, merged):
            if last is None:
                lines[i].addElement(ods.CoveredTableCell())
                continue
            span = {"numberrowsspanned": last[0] - i + 1, "numbercolumnsspanned": last[1] - j + 1}
            if str(value).startswith("="):
                cell = ods.TableCell(formula=f"of:{value}")
            else:
                kind = (
                    {"valuetype": "string"}
                    if isinstance(value, str)
                    else {"valuetype": "float", "value": value}
                )
                cell = ods.TableCell(**kind, **span)
                cell.addElement(text.P(text=str(value)))
            lines[i].addElement(cell)
        for line in lines:
            sheet.addElement(line)
        book.spreadsheet.addElement(sheet)
    book.save("book.ods")
    return "book.ods"


every_format = pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods])


def write_row_number_formulas(calculated):
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate(to_sheet_rows(A)):
            sheet.write_row(i, 0, row)
            sheet.write(i, 4, "=ROW() - 2" if i else "k", None, *[i - 1] * (calculated and i > 0))


def rewrite_parts(path, *changes):
    """Replace some text in the parts of a workbook, and in their names."""
    with zipfile.ZipFile(path) as archive:
        parts = [(name, archive.read(name).decode()) for name in archive.namelist()]
    for old, new in changes:
        assert any(old in content for _, content in parts)
        parts = [(name.replace(old, new), content.replace(old, new)) for name, content in parts]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts:
            archive.writestr(name, content)
    return path


def test_a_workbook_with_remarks_a_title_and_numbers_as_text(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame(["Exported on Monday"]).to_excel(book, sheet_name="Read me", index=False)
        WINE_TABLE.to_excel(book, sheet_name="chemistry", startrow=2, startcol=1)
        book.sheets["chemistry"]["B1"] = "Tasting of 2020"
        text_frame = WINE_TABLE[["Acidité"]].iloc[::-1].map(lambda v: str(v).replace(".", ","))
        text_frame.to_excel(book, sheet_name="panel")
    frame = rcpca.read(path)
    assert_equals_wine_table(frame["chemistry"])
    assert_equals_wine_table(rcpca.read(path, sheet="chemistry"))
    assert frame["panel", "Acidité"].tolist() == WINE_TABLE["Acidité"].tolist()
    assert "skipped 'Read me'" in frame.attrs["notes"][0]
    assert rcpca.fit("super ~ . | na=drop", frame).model.blocks == ("chemistry", "panel")
    with pytest.raises(rcpca.DataError, match="did you mean 'panel'"):
        rcpca.read(path, sheet="Panel")


@every_format
def test_sheets_whose_names_differ_by_a_space_are_both_kept(write):
    frame = rcpca.read(
        write({"A": to_sheet_rows(A), "A ": to_sheet_rows(B), " C": to_sheet_rows(A)})
    )
    assert_same_table(frame, pd.concat({"A": A, "A ": B, "C": A}, axis=1))


@every_format
def test_merged_cells_all_have_the_value(write):
    expected = A.assign(v0=[10] * 4 + [20] * 4)
    rows = [["A title", "", "", ""], *to_sheet_rows(expected)]
    frame = rcpca.read(write({"A": rows}, [(0, 0, 0, 3), (2, 1, 5, 1), (6, 1, 9, 1)]))
    assert_same_table(frame, expected)
    assert "2 merged ranges" in frame.attrs["notes"][0]


@every_format
def test_groups_merged_across_a_transposed_table(write):
    rows = [["Group", *["ctl"] * 4, *["trt"] * 4], *to_sheet_rows(table(8, 5).T)]
    path = write({"A": rows}, [(0, 1, 0, 4), (0, 5, 0, 8)])
    assert rcpca.read(path, transpose=True, metadata=True)["Group"].tolist() == rows[0][1:]


@every_format
def test_integers_as_names_and_labels(write):
    numbered = A.set_axis(range(101, 109)).set_axis([1100, 1102, 1104], axis=1)
    assert_same_table(
        rcpca.read(write({"A": to_sheet_rows(numbered)})), numbered.rename(columns=str)
    )


@pytest.mark.parametrize("write", [write_xlsx, write_ods])
def test_uncalculated_formulas_are_reported(write):
    formulas = [[f"=A!{c}{i}" for c in "ABC"] for i in range(1, 10)]
    with pytest.warns(rcpca.DataWarning, match="sheet 'C' .* 27 formulas with no stored value"):
        assert_same_table(rcpca.read(write({"A": to_sheet_rows(A), "C": formulas})), A)
    with pytest.raises(rcpca.DataError, match="no stored value"):
        rcpca.read(write({"C": formulas}))
    with pytest.warns(rcpca.DataWarning, match="8 formulas"):
        assert rcpca.read(write({"A": to_sheet_rows(A.assign(sum="=1+1"))}))["sum"].isna().all()


def test_a_calculated_zero_is_a_value():
    write_row_number_formulas(calculated=True)
    assert rcpca.read("book.xlsx")["k"].tolist() == list(range(8))


def test_a_placeholder_zero_is_a_missing_value():
    write_row_number_formulas(calculated=False)
    with pytest.warns(rcpca.DataWarning, match="8 formulas"):
        assert rcpca.read("book.xlsx")["k"].isna().all()


def test_a_small_file_with_billions_of_cells_is_refused():
    book = openpyxl.load_workbook(write_xlsx({"A": to_sheet_rows(A)}))
    book["A"]["XFD1048576"] = 1
    book.save("book.xlsx")
    for path in ("book.xlsx", write_ods({"A": to_sheet_rows(A)}, repeats=10**8)):
        with pytest.raises(rcpca.DataError, match="stray cell"):
            rcpca.read(path)


@pytest.mark.parametrize("kind", ["float", "string"])
@pytest.mark.parametrize("displayed", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "Err:502"])
def test_error_cells_of_ods_are_missing(displayed, kind):
    book = opendocument.load(write_ods({"A": to_sheet_rows(A)}))
    row = book.getElementsByType(ods.TableRow)[2]
    for cell in row.childNodes[1:3]:
        row.removeChild(cell)
    failed = ods.TableCell(formula="of:=1/0", valuetype=kind, numbercolumnsrepeated=2)
    if kind == "float":
        failed.setAttribute("value", 0)
    failed.addElement(text.P(text=displayed))
    row.insertBefore(failed, row.lastChild)
    book.save("book.ods")
    expected = A.copy()
    expected.iloc[1, :2] = np.nan
    assert_same_table(rcpca.read("book.ods"), expected)


def test_a_number_in_too_narrow_a_column_is_not_an_error():
    path = rewrite_parts(write_ods({"A": to_sheet_rows(A.assign(k=0.0))}), (">0.0<", ">###<"))
    assert_same_table(rcpca.read(path), A.assign(k=0))


@pytest.mark.parametrize("displayed", ["#DIV/0!", "#NAME?", "#SPILL!"])
def test_error_cells_of_xlsx_are_missing(displayed):
    path = rewrite_parts(
        write_xlsx({"A": to_sheet_rows(A.assign(k=["#REF!", *[2.5] * 7]))}), ("#REF!", displayed)
    )
    assert_same_table(rcpca.read(path), A.assign(k=[np.nan, *[2.5] * 7]))


@pytest.mark.parametrize("inline", [False, True])
def test_escaped_characters_in_xlsx(inline):
    with xlsxwriter.Workbook("book.xlsx", {"constant_memory": inline}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "fat\r\ncontent", "a_x000D_b", "soil"])
        for i in range(1, 5):
            sheet.write_row(i, 0, [f"s{i}\r", "1.5\r", i / 3, "clay\r\n"])
    frame = rcpca.read("book.xlsx")
    assert frame.loc["s3"].to_dict() == {"fat content": 1.5, "a b": 1, "soil": "clay"}


def test_dates_hidden_sheets_and_charts_in_xlsx():
    days = [datetime.datetime(2024, 3, k) for k in range(1, 9)]
    times = [day + datetime.timedelta(hours=k) for k, day in enumerate(days)]
    rows = to_sheet_rows(A.set_axis(days).assign(at=times))
    book = openpyxl.load_workbook(write_xlsx({"A": rows, "B": to_sheet_rows(B)}))
    book["B"].sheet_state = "hidden"
    book["B"]["XFD1048576"] = 1
    book.create_chartsheet("C").add_chart(openpyxl.chart.BarChart())
    book.save("book.xlsx")
    frame = rcpca.read("book.xlsx")
    assert list(frame.index) == [f"2024-03-0{k}" for k in range(1, 9)]
    assert frame["at"].dtype.kind == "M"
    assert frame["at"].tolist() == times


def test_an_xlsx_file_whose_parts_have_other_names():
    changes = ("workbook.xml", "workbook2.xml"), ("sheet1.xml", "first.xml")
    assert_same_table(rcpca.read(rewrite_parts(write_xlsx({"A": to_sheet_rows(A)}), *changes)), A)


def test_a_truncated_sheet_is_refused():
    path = write_xlsx({"A": to_sheet_rows(A)})
    with zipfile.ZipFile(path) as archive:
        xml = archive.read("xl/worksheets/sheet1.xml").decode()
    with pytest.raises(rcpca.DataError, match="truncated"):
        rcpca.read(rewrite_parts(path, (xml[xml.index('<row r="7"') :], "")))


def write_formula_workbook():
    """Write A, with a formula that was never calculated in place of its last value."""
    rows = [list(row) for row in to_sheet_rows(A)]
    rows[-1][-1] = "=1+1"
    return write_xlsx({"R&D": rows})


def assert_formula_is_found(path):
    expected = A.copy()
    expected.iloc[-1, -1] = np.nan
    with pytest.warns(rcpca.DataWarning, match="1 formula with no stored value"):
        assert_same_table(rcpca.read(path), expected)


@pytest.mark.parametrize(
    "rename",
    [
        lambda name: name.replace("/", "\\"),
        str.upper,
        str.lower,
        lambda name: name.replace("[Content_Types]", "other"),
    ],
)
def test_the_parts_of_a_workbook_under_other_spellings(rename):
    with zipfile.ZipFile(write_formula_workbook()) as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(rename(name), old.read(name))
    assert_formula_is_found("t.xlsx")


@pytest.mark.parametrize(
    "change",
    [
        ('Target="/xl/worksheets/sheet1', 'Target="worksheets\\Sheet1'),
        ('Target="styles.xml"', ""),
        ("<workbook ", '\n<?xml version="1.0" encoding="utf-16"?><workbook '),
        ("</workbook>", "</workbook>\0"),
        ("<calcPr ", '<calcPr x:note="a & b" '),
        ('"', "'"),
    ],
)
def test_xml_that_only_a_lenient_parser_accepts(change):
    assert_formula_is_found(rewrite_parts(write_formula_workbook(), change))


def test_a_workbook_after_a_byte_order_mark_and_empty_lines():
    path = Path(write_formula_workbook())
    path.write_bytes(b"\xef\xbb\xbf\r\n" + path.read_bytes())
    assert_formula_is_found(path)


def test_an_ods_file_with_a_control_character():
    A.to_excel("t.ods")
    assert_same_table(rcpca.read(rewrite_parts("t.ods", ("<office:body>", "<office:body>\v"))), A)
