"""Booleans are read in the same way from every format, and are classes in a fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import table
from tests.io.table_files import to_sheet_rows, write_xls

pytestmark = pytest.mark.filterwarnings("ignore:The last rows")


def make_text_writer(change, **options):
    def save(frame):
        Path("t.csv").write_text(change(frame.to_csv(**options)))
        return "t.csv"

    return save


def make_pandas_writer(name, writer):
    def save(frame):
        getattr(frame, writer)(name)
        return name

    return save


WRITERS = {
    "plain": make_text_writer(str),
    "capitals": make_text_writer(
        lambda text: text.replace("True", "TRUE").replace("False", "FALSE")
    ),
    "footnote": make_text_writer(lambda text: text + "\nSource: lab\n"),
    "semicolons": make_text_writer(lambda text: text + "\nSource: lab\n", sep=";", decimal=","),
    "spaces": make_text_writer(str, sep=" ", na_rep="NA"),
    "dashes": make_text_writer(str, na_rep="-"),
    "xlsx": make_pandas_writer("t.xlsx", "to_excel"),
    "ods": make_pandas_writer("t.ods", "to_excel"),
    "xls": lambda frame: write_xls(
        {"t": to_sheet_rows(frame.astype(object).where(frame.notna(), ""))}
    ),
    "parquet": make_pandas_writer("t.parquet", "to_parquet"),
}


def make_patients(missing_rows=()):
    frame = table(30)
    sick = (frame["v0"] > 0).astype(object).mask(frame.index.isin(missing_rows))
    return frame.assign(sick=sick if missing_rows else sick.astype(bool))


@pytest.mark.parametrize("missing_rows", [(), ("s0", "s7")])
@pytest.mark.parametrize("file_format", WRITERS)
def test_booleans_in_every_format(file_format, missing_rows):
    frame = make_patients(missing_rows)
    actual = rcpca.read(WRITERS[file_format](frame))
    pd.testing.assert_series_equal(
        actual["sick"], frame["sick"].astype("boolean" if missing_rows else bool), check_index=False
    )
    result = rcpca.fit("sick ~ A(p=v0+v1) + A(q=v2+v3) | na=drop", actual)
    assert list(result.predict_proba(actual).columns) == [False, True]


def test_booleans_with_missing_values_are_classes_in_memory_too():
    frame = make_patients(["s3"])
    result = rcpca.fit("sick ~ A(p=v0+v1) + A(q=v2+v3) | na=drop", frame)
    assert list(result.predict_proba(frame).columns) == [False, True]


@pytest.mark.parametrize("file_format", ["plain", "xlsx"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_row_of_booleans_in_a_transposed_table(file_format, order):
    frame = make_patients().iloc[:, ::order]
    path = WRITERS[file_format](frame.T)
    metadata = rcpca.read(
        path, transpose=True, exclude="sick" if order > 0 else None, metadata=True
    )
    assert metadata["sick"].dtype == bool
    assert metadata["sick"].tolist() == frame["sick"].tolist()


@pytest.mark.parametrize("file_format", ["plain", "xlsx", "ods"])
def test_booleans_among_numbers_are_one_and_zero(file_format):
    path = WRITERS[file_format](
        table(5).assign(k=pd.array([True, False, 1, 0, None], dtype=object))
    )
    actual = rcpca.read(path)["k"]
    assert actual.dtype == float
    np.testing.assert_array_equal(actual, [1, 0, 1, 0, np.nan])


def test_booleans_keep_their_type_if_a_sheet_lacks_rows():
    with pd.ExcelWriter("t.xlsx") as book:
        table(30).to_excel(book, sheet_name="a")
        make_patients()[:28].to_excel(book, sheet_name="b")
    assert rcpca.read("t.xlsx")["b", "sick"].dtype == "boolean"


@pytest.mark.parametrize("file_format", ["capitals", "xlsx"])
def test_the_command_predicts_booleans_as_classes(file_format, capsys):
    path = WRITERS[file_format](make_patients(["s3"]))
    assert main(["fit", "sick ~ A(p=v0+v1) + A(q=v2+v3) | na=drop", path, "--save", "f.rcpca"]) == 0
    capsys.readouterr()
    assert main(["apply", "f.rcpca", path]) == 0
    assert ",True" in capsys.readouterr().out


@pytest.mark.parametrize("sep", [";", "\t"])
@pytest.mark.parametrize(("decimal", "dose"), [(",", [1200, 2500, 3000]), (".", [1.2, 2.5, 3])])
def test_metadata_is_read_with_the_given_decimal_mark(sep, decimal, dose):
    cells = pd.DataFrame({"x": ["1", "5", "4"], "dose": ["1.200", "2.500", "3.000"]}, list("abc"))
    cells.to_csv("t.txt", sep=sep)
    assert rcpca.read("t.txt", decimal=decimal)["dose"].tolist() == dose
    for keywords in ({"exclude": "dose"}, {"only": "x"}):
        metadata = rcpca.read("t.txt", decimal=decimal, metadata=True, **keywords)
        assert metadata["dose"].tolist() == dose

    cells.T.iloc[[1, 0]].assign(d=["4.000", "2"]).to_csv("t.txt", sep=sep)
    names, doses, values = Path("t.txt").read_text().splitlines()
    Path("t.txt").write_text("\n".join([doses, names, values, values.replace("x", "y")]))
    metadata = rcpca.read("t.txt", decimal=decimal, transpose=True, header_row=2, metadata=True)
    assert metadata["dose"].tolist()[:3] == dose


def test_metadata_takes_the_decimal_mark_that_the_variables_imply():
    Path("t.txt").write_text("id\tx\tdose\tph\na\t1,5\t1.200\t7.1\n\nb\t2,5\t2.500\t6.900\n")
    metadata = rcpca.read("t.txt", exclude=["dose", "ph"], metadata=True)
    assert metadata.to_dict("list") == {"dose": [1200, 2500], "ph": [7.1, 6.9]}
