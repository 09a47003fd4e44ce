import re
import warnings

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_table, table

CSV = (
    "wine,Acidité,price,soil\nCôte "
    "1,3.125,1200.5,clay\nw2,-0.5,NA,sand\nw3,2,950,clay\nw4,1e-3,12,sand\n"
)
TABLE = pd.DataFrame(
    {
        "Acidité": [3.125, -0.5, 2, 0.001],
        "price": [1200.5, np.nan, 950, 12],
        "soil": ["clay", "sand"] * 2,
    },
    index=["Côte 1", "w2", "w3", "w4"],
)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")

SAVED = {
    "utf-8": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 with tabs": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "windows code page": CSV.encode("cp1252"),
    "old line ends": CSV.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200,5", "1.200,5"),
    "thousands spaces": EUROPEAN.replace("1200,5", "1\xa0200,5"),
    "thousands commas": CSV.replace("1200.5", '"1,200.5"'),
    "full-width digits": CSV.replace("1200.5", "\uff11\uff12\uff10\uff10\uff0e\uff15"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Tasting of 2020, panel A\n\n" + CSV,
    "padded title": "Tasting;;;\nDate;1.2.2020;;\n;;;\n" + EUROPEAN,
    "comments": "# exported\n# by the lab\n" + CSV,
    "empty rows": CSV.replace("\nw3", "\n\n,,,\nw3") + "\n\n",
    "stray spaces": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "empty margin": "," + CSV.replace("\n", "\n,"),
    "decomposed accents": CSV.replace("é", "e\u0301").replace("ô", "o\u0302"),
    "R, empty first name": CSV.replace("wine", '""'),
    "R, absent first name": CSV.replace("wine,", ""),
    "R, spaces": CSV.replace("wine,", "").replace("Côte 1", '"Côte 1"').replace(",", " "),
    "units": CSV.replace("\nCôte", "\n,g/l,EUR,\nCôte"),
    "units with a label": CSV.replace("\nCôte", "\nUnit,grams,euros,\nCôte"),
    "whole lines in quotes": "".join(f'"{line}"\n' for line in CSV.splitlines()),
    "quotes within quotes": "".join(
        '"' + line.replace("clay", '""clay""') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "counter before labels": "".join(
        f"{k or ''},{line}\n" for k, line in enumerate(CSV.splitlines())
    ),
    **{f"missing as {na!r}": CSV.replace("NA", na) for na in ["", "n/a", "#N/A", "NaN", ".", "-"]},
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def assert_is_the_table(frame):
    pd.testing.assert_frame_equal(frame, TABLE, check_names=False, check_dtype=False)
    assert frame["price"].dtype == float


@pytest.mark.parametrize("kind", SAVED)
def test_text_files_as_people_save_them(save, kind):
    assert_is_the_table(rcpca.read(save(SAVED[kind])))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Кислотность", "Плотность вина"]),
        ("cp1250", ["Kwasowość", "Gęstość moszczu", "Zawartość żelaza"]),
        ("cp1252", ["Größe", "Température °C", "Año"]),
        ("cp932", ["酸度の測定", "ワインの密度"]),
    ],
)
def test_code_pages_are_detected_and_the_guess_is_stated(save, encoding, names):
    text = pd.DataFrame(np.eye(4)[:, : len(names)], list("abcd"), names).to_csv()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The encoding .* is a weak guess")
        frame = rcpca.read(save(text.encode(encoding)))
    assert list(frame.columns) == names
    assert f"read as {encoding}" in frame.attrs["notes"][0]


@pytest.mark.parametrize("last", ["Total,4.6,2162.5,", "\nSource: the panel"])
def test_what_follows_the_table_is_left_out_aloud(save, last):
    with pytest.warns(rcpca.DataWarning, match="left out"):
        assert_is_the_table(rcpca.read(save(CSV + last)))


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("x,y\n1.5,2\n2.5,1\n0.5,7\n", None),
        ("x,y\n5,2\n9,1\n7,7\n", None),
        ("x,y\n1.5,2\n<LOD,1\n0.5,7\n", None),
        ("mouse,y\n1,2\n2,1\n3,7\n", [1, 2, 3]),
        ("x,ID\n1.5,17\n2.5,4\n0.5,9\n", [17, 4, 9]),
        ("id,y\n17.0,2\n4.0,1\n9.0,7\n", [17, 4, 9]),
        ("sample,x,run_id\na,2,3\nb,1,1\nc,7,2\n", ["a", "b", "c"]),
        ("No,Wine,x\n1,a,3\n2,b,1\n3,c,2\n", ["a", "b", "c"]),
        ("mouse,y\n101,2\n102,1\n103,7\n", [101, 102, 103]),
        ("code,y\n007,2\n010,1\n011,7\n", ["007", "010", "011"]),
        ("country,y\nNA,2\nFR,1\nDE,7\n", ["NA", "FR", "DE"]),
        ("sample,1100,1102\na,1,2\nb,2,1\nc,4,4\n", ["a", "b", "c"]),
    ],
)
def test_finding_the_row_labels(save, text, labels):
    frame = rcpca.read(save(text))
    assert list(frame.index) == (labels or [0, 1, 2])
    assert ("row labels from" in frame.attrs["notes"][0]) == bool(labels)


def test_overrides(save):
    assert list(rcpca.read(save("a,b\n1,7\n2,5\n3,6\n"), id="b").index) == [7, 5, 6]
    assert list(rcpca.read(save("a,b\n1,7\n2,5\n3,6\n"), id=False).columns) == ["a", "b"]
    assert rcpca.read(save("1.5,7\n2.5,5\n"), header=False)["V1"].tolist() == [1.5, 2.5]
    assert rcpca.read(save("a;b\nx;1.200\ny;3\n"), decimal=",")["b"].tolist() == [1200, 3]
    assert rcpca.read(save("a\n1,5\n7,5\n"), sep=";")["a"].tolist() == [1.5, 7.5]
    assert list(rcpca.read(save("ě\n1.5\n".encode("cp1250")), encoding="cp1250")) == ["ě"]


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("", ["empty"]),
        ("a,b\n", ["no rows"]),
        (CSV.replace("3.125", "3,125"), ["line 2", "5 cells"]),
        (CSV.replace("2,950", "950"), ["line 4", "3 cells"]),
        (re.sub("Acidité|price", "soil", CSV), ["more than one column called 'soil'"]),
        (CSV.replace("wine", "id").replace("\nw2", "\n"), ["line 3", "no row label"]),
        ('"id"\n"a"\n"b"\n', ["no other column", "quotes"]),
        ("1.5,7\n2.5,5\n3.1,2\n", ["names or data", "header"]),
        ("a;b\nx;1.200\ny;3\n", ["decimals or thousands", "'1.200'"]),
        ("a;b\nx;1.25\ny;3,5\n", ["mixes decimal points and commas"]),
        ("a\n1,5\n7,5\n", ["one column with decimal commas"]),
        (CSV.encode().replace(b"w3", b"w\xff"), ["except for a byte in line 4"]),
        (b"PK\x03\x04 not a workbook", ["xlsx"]),
        (b"\xd0\xcf\x11\xe0", ["protected, damaged"]),
        (CSV.replace("w3", "w\0"), ["line 4 has a zero byte"]),
        ("id\tx\ty\na\t1\t2\nb\t1\t2\t3\nc\t1\t2\t3\t4\nd\t1\n", ["cells where the table has"]),
    ],
)
def test_what_is_unclear_is_refused(save, content, parts):
    with pytest.raises(rcpca.DataError) as caught:
        rcpca.read(save(content))
    assert_mentions(caught.value, "table.csv", *parts)


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame(["Exported on Monday"]).to_excel(book, sheet_name="Read me", index=False)
        TABLE.to_excel(book, sheet_name="chemistry", startrow=2, startcol=1)
        book.sheets["chemistry"]["B1"] = "Tasting of 2020"
        as_text = TABLE[["Acidité"]].iloc[::-1].map(lambda v: str(v).replace(".", ","))
        as_text.to_excel(book, sheet_name="panel")
    frame = rcpca.read(path)
    assert_is_the_table(frame["chemistry"])
    assert_is_the_table(rcpca.read(path, sheet="chemistry"))
    assert frame["panel", "Acidité"].tolist() == TABLE["Acidité"].tolist()
    assert "passed over 'Read me'" in frame.attrs["notes"][0]
    assert rcpca.fit("super ~ . | na=drop", frame).model.blocks == ("chemistry", "panel")
    with pytest.raises(rcpca.DataError, match="did you mean 'panel'"):
        rcpca.read(path, sheet="Panel")


@pytest.mark.parametrize(
    "title",
    [
        "Instrument,NIR\nOperator,Bob\n\n",
        "Study 12,,2024-03-01\n",
        "Wine data, 2020, lab B\n",
        "Lab A,X,Y\n",
    ],
)
def test_titles_nearly_as_wide_as_the_table(save, title):
    frame = rcpca.read(save(title + "id,x,y\na,1,2\nb,2,1\nc,4,4\n"))
    assert list(frame.columns) == ["x", "y"]
    assert "above the header" in frame.attrs["notes"][0]


def test_skip_overrules_the_search_for_the_header(save):
    assert list(rcpca.read(save("p,q,r\nk,x,y\na,1,2\nb,2,1\n"), skip=1).columns) == ["x", "y"]


def test_a_first_row_without_numbers_is_not_taken_for_the_header(save):
    frame = rcpca.read(save("sex weight\nm1 F NA\nm2 M 21.5\nm3 F 20\nm4 M 25\n"))
    assert (list(frame.columns), len(frame)) == (["sex", "weight"], 4)


@pytest.mark.parametrize(
    ("text", "says", "rows"),
    [
        ("id,x\na,1\nb,2\nMax,4\nMean,2\nSEM,1\nMax,4\n", "'Mean', 'SEM' and 'Max'", 3),
        ("id,x\na,1\nTotal,2\nc,4\n", "kept as an individual", 3),
        ("x,y\n1.5,1\n,\n2.5,4\n", "rows below shift", 2),
        ("id;x;y\na;3,25;1.018\nb;3,1;1.002\n", "read as thousands", 2),
    ],
)
def test_doubtful_readings_warn(save, text, says, rows):
    with pytest.warns(rcpca.DataWarning, match=says):
        assert len(rcpca.read(save(text))) == rows


@pytest.mark.parametrize("names", [["酸度", "密度"], ["温度", "压力", "流量"], ["含量", "水分"]])
def test_a_few_chinese_words_are_never_misread_in_silence(save, names):
    path = save(
        pd.DataFrame(np.eye(4)[:, : len(names)], list("abcd"), names).to_csv().encode("gbk")
    )
    with pytest.warns(rcpca.DataWarning, match="weak guess") as caught:
        rcpca.read(path)
    assert_mentions(caught[0].message, names[0], "gb18030", "--encoding")
    assert list(rcpca.read(path, encoding="gb18030")) == names


@pytest.mark.parametrize("seed", range(40))
def test_the_quick_way_through_a_regular_file_reads_what_the_careful_way_does(
    save, monkeypatch, seed
):
    rng = np.random.default_rng(seed)
    separator, mark = [(",", "."), (";", ","), ("\t", ","), ("\t", "."), (";", ".")][seed % 5]
    odd = ["NA", "", "n.d.", "NaN", "1e3", "-", "7", "1,200", "1.200", "TRUE"]
    lines = [separator.join(["id", *"abcd"])]
    for i in range(30):
        cells = [f"{value:.2f}".replace(".", mark) for value in rng.normal(size=3)]
        cells = [rng.choice(odd) if rng.random() < 0.03 else cell for cell in cells]
        cells = [f"s{i}" if i != 7 else "NA", *cells, rng.choice(["x", "NA", "y, z", "null"])]
        lines.append(separator.join(f'"{c}"' if separator in c else c for c in cells))
    path = save("\n".join(lines))

    def outcome():
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                found = rcpca.read(path).astype(object).map(str).to_dict()
            except rcpca.DataError as error:
                found = str(error)
        return found, [str(each.message) for each in seen]

    quick = outcome()
    monkeypatch.setattr("rcpca.io.formats.text.read_regular", lambda *_: None)
    assert quick == outcome()


@pytest.mark.parametrize("line", ["s250,1.5", "s250,1.5,2,3", '"s,250",1.5'])
def test_a_line_of_another_length_far_down_is_refused(save, line):
    lines = [f"s{i},{i}.5,{i % 7}" for i in range(300)]
    lines[250] = line
    with pytest.raises(rcpca.DataError, match="line 252"):
        rcpca.read(save("\n".join(["id,x,y", *lines])))


@pytest.mark.parametrize("labels", ["id", None, False])
@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("rows", [[0], [2], [250], [299], range(300)], ids=str)
@pytest.mark.slow
def test_an_empty_cell_between_spaces_shifts_no_value(save, rows, column, labels):
    frame = table(300, 3)
    frame.iloc[list(rows), column] = np.nan
    options = {"sep": " ", "index": labels is not False, "index_label": labels}
    with pytest.raises(rcpca.DataError, match="missing value as NA"):
        rcpca.read(save(frame.to_csv(**options)))
    found = rcpca.read(save(frame.to_csv(na_rep="NA", **options)))
    np.testing.assert_array_equal(found, frame)


@pytest.mark.parametrize(
    "text", ['"a" "b"\n"s1"  2.5\n"s2"  4.5\n', "a b c\n1.5 2 3\n4.5 5 6\n  9.5\n"]
)
def test_other_empty_cells_between_spaces(save, text):
    with pytest.raises(rcpca.DataError, match="missing value as NA"):
        rcpca.read(save(text))


def test_columns_that_are_aligned_with_spaces(save):
    frame = table(12, 3).mul([1, 100, 1]).round(3)
    frame.iloc[4, 2] = np.nan
    assert_same_table(rcpca.read(save(frame.to_string())), frame)
