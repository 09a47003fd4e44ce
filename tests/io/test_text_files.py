"""Delimited text files: separators, number formats and irregular lines."""

import re
import warnings

import numpy as np
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_table, table
from tests.io.table_files import WINE_CSV, assert_equals_wine_table, write_text_file

EUROPEAN_CSV = WINE_CSV.replace(",", ";").replace(".", ",")
TEXT_VARIANTS = {
    "utf-8": WINE_CSV.encode(),
    "byte-order mark": WINE_CSV.encode("utf-8-sig"),
    "utf-16 with tabs": WINE_CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": WINE_CSV.encode("utf-16-le"),
    "windows code page": WINE_CSV.encode("cp1252"),
    "old line ends": WINE_CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN_CSV,
    "thousands points": EUROPEAN_CSV.replace("1200,5", "1.200,5"),
    "thousands spaces": EUROPEAN_CSV.replace("1200,5", "1\xa0200,5"),
    "thousands commas": WINE_CSV.replace("1200.5", '"1,200.5"'),
    "full-width digits": WINE_CSV.replace("1200.5", "\uff11\uff12\uff10\uff10\uff0e\uff15"),
    "declared separator": "sep=;\n" + EUROPEAN_CSV,
    "title": "Tasting of 2020, panel A\n\n" + WINE_CSV,
    "padded title": "Tasting;;;\nDate;1.2.2020;;\n;;;\n" + EUROPEAN_CSV,
    "comments": "# exported\n# by the lab\n" + WINE_CSV,
    "empty rows": WINE_CSV.replace("\nw3", "\n\n,,,\nw3") + "\n\n",
    "stray spaces": WINE_CSV.replace(",", " , "),
    "trailing separators": WINE_CSV.replace("\n", ",\n"),
    "empty margin": "," + WINE_CSV.replace("\n", "\n,"),
    "decomposed accents": WINE_CSV.replace("é", "e\u0301").replace("ô", "o\u0302"),
    "R, empty first name": WINE_CSV.replace("wine", '""'),
    "R, absent first name": WINE_CSV.replace("wine,", ""),
    "R, spaces": WINE_CSV.replace("wine,", "").replace("Côte 1", '"Côte 1"').replace(",", " "),
    "units": WINE_CSV.replace("\nCôte", "\n,g/l,EUR,\nCôte"),
    "units with a label": WINE_CSV.replace("\nCôte", "\nUnit,grams,euros,\nCôte"),
    "whole lines in quotes": "".join(f'"{line}"\n' for line in WINE_CSV.splitlines()),
    "quotes within quotes": "".join(
        '"' + line.replace("clay", '""clay""') + '"\n' for line in EUROPEAN_CSV.splitlines()
    ),
    "counter before labels": "".join(
        f"{k or ''},{line}\n" for k, line in enumerate(WINE_CSV.splitlines())
    ),
    **{
        f"missing as {na!r}": WINE_CSV.replace("NA", na)
        for na in ["", "n/a", "#N/A", "NaN", ".", "-"]
    },
}


@pytest.mark.parametrize("variant", TEXT_VARIANTS)
def test_common_variants_of_a_text_file(variant):
    assert_equals_wine_table(rcpca.read(write_text_file(TEXT_VARIANTS[variant])))


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("", ["empty"]),
        ("a,b\n", ["no rows"]),
        (WINE_CSV.replace("3.125", "3,125"), ["line 2", "5 cells"]),
        (WINE_CSV.replace("2,950", "950"), ["line 4", "3 cells"]),
        (re.sub("Acidité|price", "soil", WINE_CSV), ["more than one column called 'soil'"]),
        (WINE_CSV.replace("wine", "id").replace("\nw2", "\n"), ["line 3", "no row label"]),
        ('"id"\n"a"\n"b"\n', ["no other column", "quotes"]),
        ("1.5,7\n2.5,5\n3.1,2\n", ["names or data", "header"]),
        ("a;b\nx;1.200\ny;3\n", ["decimals or thousands", "'1.200'"]),
        ("a;b\nx;1.25\ny;3,5\n", ["mixes decimal points and commas"]),
        ("a\n1,5\n7,5\n", ["one column with decimal commas"]),
        (WINE_CSV.encode().replace(b"w3", b"w\xff"), ["except for a byte in line 4"]),
        (b"PK\x03\x04 not a workbook", ["xlsx"]),
        (b"\xd0\xcf\x11\xe0", ["protected, damaged"]),
        (WINE_CSV.replace("w3", "w\0"), ["line 4 has a zero byte"]),
        ("id\tx\ty\na\t1\t2\nb\t1\t2\t3\nc\t1\t2\t3\t4\nd\t1\n", ["cells where the table has"]),
    ],
)
def test_ambiguous_or_malformed_files_are_refused(content, parts):
    with pytest.raises(rcpca.DataError) as caught:
        rcpca.read(write_text_file(content))
    assert_mentions(caught.value, "table.csv", *parts)


@pytest.mark.parametrize(
    ("text", "message", "rows"),
    [
        ("id,x\na,1\nb,2\nMax,4\nMean,2\nSEM,1\nMax,4\n", "'Mean', 'SEM' and 'Max'", 3),
        ("id,x\na,1\nTotal,2\nc,4\n", "kept as an individual", 3),
        ("x,y\n1.5,1\n,\n2.5,4\n", "rows below shift", 2),
        ("id;x;y\na;3,25;1.018\nb;3,1;1.002\n", "read as thousands", 2),
    ],
)
def test_uncertain_readings_warn(text, message, rows):
    with pytest.warns(rcpca.DataWarning, match=message):
        assert len(rcpca.read(write_text_file(text))) == rows


@pytest.mark.parametrize("seed", range(40))
def test_the_regular_and_irregular_parsers_agree(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    separator, mark = [(",", "."), (";", ","), ("\t", ","), ("\t", "."), (";", ".")][seed % 5]
    unusual = ["NA", "", "n.d.", "NaN", "1e3", "-", "7", "1,200", "1.200", "TRUE"]
    lines = [separator.join(["id", *"abcd"])]
    for i in range(30):
        cells = [f"{value:.2f}".replace(".", mark) for value in rng.normal(size=3)]
        cells = [rng.choice(unusual) if rng.random() < 0.03 else cell for cell in cells]
        cells = [f"s{i}" if i != 7 else "NA", *cells, rng.choice(["x", "NA", "y, z", "null"])]
        lines.append(separator.join(f'"{c}"' if separator in c else c for c in cells))
    path = write_text_file("\n".join(lines))

    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                actual = rcpca.read(path).astype(object).map(str).to_dict()
            except rcpca.DataError as error:
                actual = str(error)
        return actual, [str(item.message) for item in caught]

    regular = outcome()
    monkeypatch.setattr("rcpca.io.formats.text._parse_regular_body", lambda *_: None)
    assert regular == outcome()


@pytest.mark.parametrize("line", ["s250,1.5", "s250,1.5,2,3", '"s,250",1.5'])
def test_a_line_of_another_length_below_the_preview_is_refused(line):
    lines = [f"s{i},{i}.5,{i % 7}" for i in range(300)]
    lines[250] = line
    with pytest.raises(rcpca.DataError, match="line 252"):
        rcpca.read(write_text_file("\n".join(["id,x,y", *lines])))


@pytest.mark.parametrize("labels", ["id", None, False])
@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("rows", [[0], [2], [250], [299], range(300)], ids=str)
@pytest.mark.slow
def test_an_empty_cell_between_spaces_shifts_no_value(rows, column, labels):
    frame = table(300, 3)
    frame.iloc[list(rows), column] = np.nan
    options = {"sep": " ", "index": labels is not False, "index_label": labels}
    with pytest.raises(rcpca.DataError, match="missing value as NA"):
        rcpca.read(write_text_file(frame.to_csv(**options)))
    actual = rcpca.read(write_text_file(frame.to_csv(na_rep="NA", **options)))
    np.testing.assert_array_equal(actual, frame)


@pytest.mark.parametrize(
    "text", ['"a" "b"\n"s1"  2.5\n"s2"  4.5\n', "a b c\n1.5 2 3\n4.5 5 6\n  9.5\n"]
)
def test_other_empty_cells_between_spaces(text):
    with pytest.raises(rcpca.DataError, match="missing value as NA"):
        rcpca.read(write_text_file(text))


def test_columns_that_are_aligned_with_spaces():
    frame = table(12, 3).mul([1, 100, 1]).round(3)
    frame.iloc[4, 2] = np.nan
    assert_same_table(rcpca.read(write_text_file(frame.to_string())), frame)
