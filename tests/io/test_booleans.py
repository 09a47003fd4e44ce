"""True and False are the same in every format, and classes in a fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import table
from tests.io.test_workbooks import as_xls, rows_of

pytestmark = pytest.mark.filterwarnings("ignore:The last rows")


def as_text(change, **options):
    def save(frame):
        Path("t.csv").write_text(change(frame.to_csv(**options)))
        return "t.csv"

    return save


def by_pandas(name, writer):
    def save(frame):
        getattr(frame, writer)(name)
        return name

    return save


SAVERS = {
    "plain": as_text(str),
    "capitals": as_text(lambda text: text.replace("True", "TRUE").replace("False", "FALSE")),
    "footnote": as_text(lambda text: text + "\nSource: lab\n"),
    "semicolons": as_text(lambda text: text + "\nSource: lab\n", sep=";", decimal=","),
    "spaces": as_text(str, sep=" ", na_rep="NA"),
    "dashes": as_text(str, na_rep="-"),
    "xlsx": by_pandas("t.xlsx", "to_excel"),
    "ods": by_pandas("t.ods", "to_excel"),
    "xls": lambda frame: as_xls({"t": rows_of(frame.astype(object).where(frame.notna(), ""))}),
    "parquet": by_pandas("t.parquet", "to_parquet"),
}


def patients(gaps=()):
    frame = table(30)
    sick = (frame["v0"] > 0).astype(object).mask(frame.index.isin(gaps))
    return frame.assign(sick=sick if gaps else sick.astype(bool))


@pytest.mark.parametrize("gaps", [(), ("s0", "s7")])
@pytest.mark.parametrize("kind", SAVERS)
def test_true_and_false_in_every_format(kind, gaps):
    frame = patients(gaps)
    found = rcpca.read(SAVERS[kind](frame))
    pd.testing.assert_series_equal(
        found["sick"], frame["sick"].astype("boolean" if gaps else bool), check_index=False
    )
    result = rcpca.fit("sick ~ A(p=v0+v1) + A(q=v2+v3) | na=drop", found)
    assert list(result.predict_proba(found).columns) == [False, True]


def test_true_and_false_with_gaps_are_classes_in_memory_too():
    frame = patients(["s3"])
    result = rcpca.fit("sick ~ A(p=v0+v1) + A(q=v2+v3) | na=drop", frame)
    assert list(result.predict_proba(frame).columns) == [False, True]


@pytest.mark.parametrize("kind", ["plain", "xlsx"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_row_of_true_and_false_in_a_transposed_table(kind, order):
    frame = patients().iloc[:, ::order]
    path = SAVERS[kind](frame.T)
    about = rcpca.read(path, transpose=True, exclude="sick" if order > 0 else None, metadata=True)
    assert about["sick"].dtype == bool
    assert about["sick"].tolist() == frame["sick"].tolist()


@pytest.mark.parametrize("kind", ["plain", "xlsx", "ods"])
def test_among_numbers_they_are_one_and_zero(kind):
    path = SAVERS[kind](table(5).assign(k=pd.array([True, False, 1, 0, None], dtype=object)))
    found = rcpca.read(path)["k"]
    assert found.dtype == float
    np.testing.assert_array_equal(found, [1, 0, 1, 0, np.nan])


def test_rows_that_a_sheet_lacks_leave_them_true_and_false():
    with pd.ExcelWriter("t.xlsx") as book:
        table(30).to_excel(book, sheet_name="a")
        patients()[:28].to_excel(book, sheet_name="b")
    assert rcpca.read("t.xlsx")["b", "sick"].dtype == "boolean"


@pytest.mark.parametrize("kind", ["capitals", "xlsx"])
def test_the_command_predicts_them_as_classes(kind, capsys):
    path = SAVERS[kind](patients(["s3"]))
    assert main(["fit", "sick ~ A(p=v0+v1) + A(q=v2+v3) | na=drop", path, "--save", "f.rcpca"]) == 0
    capsys.readouterr()
    assert main(["apply", "f.rcpca", path]) == 0
    assert ",True" in capsys.readouterr().out
