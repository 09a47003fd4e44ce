"""rcpca.export: its formats, the workbook's sheets and its errors."""

import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.exporting.parsed_html import ParsedHtml
from tests.helpers import AWKWARD, assert_mentions, read_workbook, simulate


def test_the_workbook_has_every_table_and_no_formula(result, tmp_path):
    path = rcpca.export(result, tmp_path / "report.xlsx")
    cells = [cell for sheet in openpyxl.load_workbook(path) for row in sheet for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n", "b"}
    assert {cell.value for cell in cells} >= {*AWKWARD, "007", str(result.model)}
    expected = {
        "super_scores": result.scores["super"],
        "super_weights": result.weights["super"],
        "super_loadings": result.loadings["super"],
        **{
            name: pd.concat([getattr(result, name)[b] for b in AWKWARD])
            for name in ("scores", "weights", "loadings")
        },
        **{name: getattr(result, name) for name in ("contributions", "explained_variance", "rv")},
    }
    sheets = read_workbook(path, None)
    for name, table in expected.items():
        np.testing.assert_allclose(sheets[name].iloc[:, -table.shape[1] :], table, rtol=1e-14)
    assert sheets["convergence"]["optimum"].tolist() == ["global", "global"]


def test_the_workbook_starts_with_the_main_tables(nutrimouse, tmp_path):
    spec = "diet ~ S(., keep=3) | ncomp=2"
    result = rcpca.fit(spec, nutrimouse)
    path = rcpca.export(result, tmp_path / "r.xlsx", validation=rcpca.validate(spec, nutrimouse, 2))
    names = openpyxl.load_workbook(path).sheetnames
    assert names[:3] == ["summary", "selected", "validation"]
    assert names.index("validation_by_block") < names.index("contributions")
    assert names[-4:] == ["convergence", "stationary_residuals", "criterion_history", "methods"]
    rotation = rcpca.rotate(rcpca.fit("super ~ . | ncomp=2", nutrimouse))
    names = openpyxl.load_workbook(rcpca.export(rotation, path)).sheetnames
    assert all(name.startswith("rotated_") for name in names[1:5])


def test_a_long_table_continues_in_another_sheet(result, tmp_path, monkeypatch):
    monkeypatch.setattr("rcpca.report.workbook._MAX_ROWS", 31)
    sheets = read_workbook(rcpca.export(result, tmp_path / "report.xlsx"), None)
    assert (len(sheets["scores"]), len(sheets["scores (2)"])) == (30, 20)


def test_the_workbook_has_the_analyses_and_no_name_that_excel_reserves(study, tmp_path):
    result, analyses = study
    book = read_workbook(rcpca.export(result, tmp_path / "r.xlsx", **analyses), None)
    assert "history" not in map(str.lower, book)
    assert book["criterion_history"]["comp1"].dropna().iloc[-1] == pytest.approx(
        result.criterion.iloc[0]
    )
    for sheet, column, expected in [
        ("permutation", "p_value", analyses["permutation"].pvalues),
        ("bootstrap_scores", "lower", analyses["bootstrap"].scores["lower"]),
        ("tuning", "score", analyses["tuning"].table["score"]),
        ("by_levels", "mean", rcpca.describe(result, analyses["by"]).levels["mean"]),
    ]:
        assert book[sheet][column].tolist() == pytest.approx(expected.tolist())


@pytest.mark.slow
def test_reports_of_a_sparse_response_model_keep_levels_as_text(tmp_path):
    data = simulate()
    data["X1"] = pd.DataFrame({"=kind": AWKWARD * 6}, data["X1"].index)
    result = rcpca.fit("X1 ~ S(., keep=1) | ncomp=2", data)
    sheets = read_workbook(rcpca.export(result, tmp_path / "fit.xlsx"), None)
    np.testing.assert_allclose(sheets["coefficients"].iloc[:, 2:], result.coefficients)
    np.testing.assert_allclose(sheets["links"].iloc[:, 2:], result.links)
    assert sheets["network"]["correlation"].tolist() == pytest.approx(
        rcpca.network(result)["correlation"].tolist()
    )
    assert sheets["selected"]["variable"].tolist() == [
        *result.selected["X2"].index,
        *result.selected["X3"].index,
    ]
    assert sheets["training_confusion"].groupby("observed")[
        "rows"
    ].sum().to_dict() == dict.fromkeys(AWKWARD, 6)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    page = rcpca.export(loaded, tmp_path / "fit.html").read_text(encoding="utf-8")
    assert_mentions(page, "Predicted against observed", "Links and their", "as &lt;script&gt;")
    assert "<script>" not in page


@pytest.mark.parametrize(
    ("ending", "method"), [("md", "markdown"), ("tex", "latex"), ("txt", "text")]
)
def test_a_text_report_has_the_summary_of_each_analysis(study, tmp_path, ending, method):
    result, analyses = study
    text = rcpca.export(result, tmp_path / f"r.{ending}", **analyses).read_text(encoding="utf-8")
    for part in (analyses | {"by": rcpca.describe(result, analyses["by"])}).values():
        assert getattr(part.summary(), f"to_{method}")() in text


@pytest.mark.parametrize("broken", ["rcpca.plot.convergence", "os.replace"])
@pytest.mark.slow
def test_a_failed_export_leaves_the_old_file(result, tmp_path, monkeypatch, broken):
    def fail(*_, **__):
        raise OSError("disk full")

    path = tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(broken, fail)
    with pytest.raises(OSError, match="disk full"):
        rcpca.export(result, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["permutation", "bootstrap"])
def test_an_analysis_of_another_fit_is_refused(study, wine, tmp_path, name):
    with pytest.raises(rcpca.SpecError, match="another fit"):
        rcpca.export(rcpca.fit("super ~ .", wine), tmp_path / "r.txt", **{name: study[1][name]})


def test_the_command_writes_reports(tmp_path, monkeypatch, capsys, wine):
    monkeypatch.chdir(tmp_path)
    wine["rest"].to_excel("rest.xlsx")
    assert main(["fit", "super ~ .", "rest.xlsx", "--out", "a.md", "--out", "a.html"]) == 0
    assert "| rest " in (tmp_path / "a.md").read_text()
    assert "svg" in ParsedHtml((tmp_path / "a.html").read_text()).tags
    for out, message in [
        ("a.pdf", "ends in .html"),
        ("no/a.md", "no folder"),
        ("rest.xlsx", "overwrite"),
    ]:
        assert main(["fit", "super ~ .", "rest.xlsx", "--out", out]) == 2
        assert message in capsys.readouterr().err


def test_a_missing_extra_is_named_in_the_error():
    program = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "openpyxl", "dask"]))
from rcpca import *
import rcpca
result = fit("super ~ . | ncomp=2", datasets.load("wine"))
str(result.summary()), bootstrap(result, 2)
for use in (lambda: plot.scores(result), lambda: export(result, "a.xlsx"), lambda: rcpca.sklearn):
    try:
        use()
    except RcpcaError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert re.findall(r"with: pip install (\S+)", done.stdout) == [
        "matplotlib",
        "openpyxl",
        "scikit-learn",
    ]
