import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import rcpca
from rcpca.cli import main
from tests.helpers import AWKWARD, assert_mentions, awkward_data, read_workbook, simulate


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def result():
    return rcpca.fit("super ~ . | ncomp=2", awkward_data())


def test_names_stay_text_in_html_and_markdown(result):
    summary = result.summary(top=5)
    markdown = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for html in (summary.to_html(), markdown.render(summary.to_markdown())):
        page = Page(html)
        assert not page.tags & {"script", "em", "code", "s", "a"}
        assert all(page.texts.count(name) == 2 * (1 + 1 + 5) for name in AWKWARD)
        assert any(str(result.model) in text for text in page.texts)
    assert "$x" not in summary.to_markdown().replace(r"\$", "")


def test_latex_is_escaped(result):
    latex = result.summary().to_latex()
    for escaped in (r"\textless{}script", r"a\textbar{}b", r"50\%\_x", r"\$x\textasciicircum{}\$"):
        assert escaped in latex
    assert not re.search(r"(?<!\\)[%_#^]", latex)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(result, tmp_path):
    body = result.summary().to_latex() + rcpca.diagnose(result, level=0.1).summary().to_latex()
    body += rcpca.fit("super ~ .", {"TNF-\u03b1 Δ é": awkward_data()["a|b"]}).summary().to_latex()
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "a"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_everything_shows_as_html_in_a_notebook(result):
    for each in (result, result.summary(), rcpca.diagnose(result), rcpca.compare([result, result])):
        assert "table" in Page(each._repr_html_()).tags


def test_the_page_is_self_contained(result, tmp_path):
    page = Page(rcpca.export(result, tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags
    assert len(page.sources) == 10
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in page.sources)
    assert str(result.model) in page.texts
    assert any(f"rcpca {rcpca.__version__}" in text for text in page.texts)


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


def test_a_long_table_goes_on_in_another_sheet(result, tmp_path, monkeypatch):
    monkeypatch.setattr("rcpca.report.workbook._MOST_ROWS", 31)
    sheets = read_workbook(rcpca.export(result, tmp_path / "report.xlsx"), None)
    assert (len(sheets["scores"]), len(sheets["scores (2)"])) == (30, 20)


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


def test_the_command(tmp_path, monkeypatch, capsys, wine):
    monkeypatch.chdir(tmp_path)
    wine["rest"].to_excel("rest.xlsx")
    assert main(["fit", "super ~ .", "rest.xlsx", "--out", "a.md", "--out", "a.html"]) == 0
    assert "| rest " in (tmp_path / "a.md").read_text()
    assert "img" in Page((tmp_path / "a.html").read_text()).tags
    for out, says in [
        ("a.pdf", "ends in .html"),
        ("no/a.md", "no folder"),
        ("rest.xlsx", "overwrite"),
    ]:
        assert main(["fit", "super ~ .", "rest.xlsx", "--out", out]) == 2
        assert says in capsys.readouterr().err


def test_without_the_extras():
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


@pytest.fixture
def study(wine):
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    return result, {
        "by": wine.metadata["Label"],
        "permutation": rcpca.permutation_test(result, 39),
        "bootstrap": rcpca.bootstrap(result, 20, unit="blocks"),
        "tuning": rcpca.tune("super ~ .", wine, tau=[0.5, 1]),
    }


@pytest.mark.parametrize(("resample", "is_said"), [("flip", True), ("shuffle", False)])
@pytest.mark.slow
def test_the_findings_doubt_flips_among_few_rows(resample, is_said, tmp_path):
    result = rcpca.fit("super ~ .", list(np.random.default_rng(0).normal(size=(2, 10, 3))))
    test = rcpca.permutation_test(result, 39, resample=resample)
    assert test.n_shared == 0
    html = rcpca.export(result, tmp_path / "r.html", permutation=test).read_text(encoding="utf-8")
    assert ("the test can miss some" in html) == is_said


@pytest.mark.slow
def test_the_page_opens_on_the_findings_and_the_overview(study, tmp_path):
    result, analyses = study
    html = rcpca.export(result, tmp_path / "r.html", **analyses).read_text(encoding="utf-8")
    opening = Page(html[: html.index("<table")])
    assert opening.sources[-1].startswith("data:image/png")
    ratios = rcpca.describe(result, analyses["by"]).categories["correlation_ratio"]
    for finding in (
        f"comp1 explains {result.explained_variance.loc['super', 'comp1']:.1%}",
        f"'Label' accounts for {ratios.max():.1%}",
        f"The blocks share {analyses['permutation'].n_shared} dimension",
    ):
        assert any(finding in text for text in opening.texts)
    for caption in ("Do the blocks share", "confidence regions", "with intervals", "candidates"):
        assert re.search(f'<img alt="[^"]*{caption}', html)


@pytest.mark.parametrize(
    ("ending", "method"), [("md", "markdown"), ("tex", "latex"), ("txt", "text")]
)
def test_a_text_report_has_the_summary_of_each_analysis(study, tmp_path, ending, method):
    result, analyses = study
    text = rcpca.export(result, tmp_path / f"r.{ending}", **analyses).read_text(encoding="utf-8")
    for part in (analyses | {"by": rcpca.describe(result, analyses["by"])}).values():
        assert getattr(part.summary(), f"to_{method}")() in text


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


@pytest.mark.parametrize("name", ["permutation", "bootstrap"])
def test_an_analysis_of_another_fit_is_refused(study, wine, tmp_path, name):
    with pytest.raises(rcpca.SpecError, match="another fit"):
        rcpca.export(rcpca.fit("super ~ .", wine), tmp_path / "r.txt", **{name: study[1][name]})
