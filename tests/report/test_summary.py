"""The content and the size of a fit's summary."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import rcpca
from rcpca.report.summary import get_document
from tests.exporting.parsed_html import ParsedHtml
from tests.helpers import AWKWARD, assert_mentions, awkward_data, simulate

SPEC = "super ~ A(rest) + A(shaken) + B(visual) | m=4, tau_super=0, scale=true"


def test_the_block_table_has_the_results_numbers(wine):
    result = rcpca.fit(SPEC, wine)
    row = next(line for line in str(result.summary()).split("\n") if line.startswith("shaken"))
    assert row.split()[:7] == [
        "shaken",
        "10",
        "A",
        f"{result.covariances.loc['shaken', 'comp1']:.3f}",
        f"{result.correlations.loc['shaken', 'comp1']:.3f}",
        f"{result.contributions.loc['shaken', 'comp1']:.1%}",
        f"{result.explained_variance.loc['shaken', 'comp1']:.1%}",
    ]
    strongest = result.loadings["super"]["comp1"]["shaken"].abs().idxmax()
    assert_mentions(result.summary(), SPEC, "n = 21", "unit variance", f"shaken {strongest}")
    assert len(str(result).split("\n")) <= 6


def test_a_mode_b_superblock_shows_no_superblock_weights(wine):
    assert "super weight" not in str(rcpca.fit(SPEC, wine).summary())
    assert "super weight" in str(rcpca.fit(SPEC, wine, tau_super=1).summary())


@pytest.mark.parametrize(
    ("spec", "method"),
    [
        (". | m=4, tau_super=0", "Hierarchical PCA"),
        ("B(.) | m=1, tau_super=0", "SUMCOR"),
        ("rest", "Principal component analysis"),
        ("B(rest) + B(visual) | tau_super=0", "Canonical correlation analysis"),
        (". | method=mfa", "Multiple factor analysis"),
        (
            ". | method=mfa, scale=false",
            "Multiple factor analysis (method=mfa; Table 1, row 5), but with scale=false",
        ),
        (
            ". | method=mcia, block_scale=lambda1",
            "Multiple co-inertia analysis (method=mcia; Table 1, row 6; Table 3, row 1), but "
            "with block_scale=lambda1",
        ),
        (". | method=mcoa, deflation=global, ncomp=2", "for comp1 alone, Multiple co-inertia"),
        (
            "2*rest + taste | method=hpca",
            "Hierarchical PCA (method=hpca), but with weights on the blocks",
        ),
        (". | method=table1.5", "Consensus PCA (method=cpca; Table 1, row 5)"),
        (". | method=maxvar", "MAXVAR"),
        (". | m=3, tau=0.5", "the general model"),
    ],
)
def test_the_known_method_is_named(wine, spec, method):
    assert_mentions(rcpca.fit(f"super ~ {spec}", wine).summary(), f"Method: {method}")


def get_cells(summary, caption):
    """Return the headers and the rows of the table whose caption starts like this."""
    (table,) = (
        table for table in get_document(summary).tables if table.caption.startswith(caption)
    )
    return list(table.headers), table.rows


@pytest.mark.parametrize(
    ("spec", "headings"),
    [
        (SPEC, ["Problem", "Stationary equation"]),
        ("super ~ . | scheme=centroid", ["Stationary equation", "Data"]),
        ("taste ~ S(., keep=2)", ["Problem", "Data"]),
    ],
)
def test_the_summary_opens_with_the_model(wine, spec, headings):
    result = rcpca.fit(spec, wine)
    facts = dict(get_document(result.summary()).facts)
    assert list(facts)[:4] == ["Spec", "Method", *headings]
    assert facts.get("Problem") == result.model.problem
    assert facts.get("Stationary equation", "").startswith(result.model.stationary_equation or "")


def test_the_eigenvalues_of_an_mfa(wine):
    summary = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine).summary()
    headers, rows = get_cells(summary, "Components")
    assert [row[headers.index("eigenvalue")] for row in rows] == ["3.462", "1.367"]  # FactoMineR


@pytest.mark.parametrize(
    ("spec", "extra"),
    [
        ("super ~ . | scale=true", set()),
        ("super ~ . | m=6, scale=true", {"starts", "upper bound"}),
        (". ~~ . | method=sumcor", {"starts"}),
    ],
)
def test_starts_and_bounds_appear_only_without_a_certificate(wine, spec, extra):
    headers, _ = get_cells(rcpca.fit(spec, wine).summary(), "Components")
    assert set(headers) & {"starts", "upper bound"} == extra


def make_response(n_classes, n_columns=1):
    labels = [f"c{k:02}" for k in range(n_classes)] * 4
    return pd.DataFrame({f"y{j}": np.roll(labels, j) for j in range(n_columns)})


@pytest.mark.parametrize(
    ("response", "words"),
    [
        (make_response(35), "the first 30 of 35"),
        (make_response(9), "totals only, since 9 classes"),
        (make_response(7, 4), "categorical column 3 of 4"),
        (pd.DataFrame(np.random.default_rng(1).normal(size=(40, 17))), "the first 15 of 17"),
    ],
)
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_a_shortened_table_says_so(response, words):
    x = np.random.default_rng(0).normal(size=(len(response), 4))
    assert_mentions(rcpca.fit("y ~ x", {"y": response, "x": x}).summary(), words)


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_a_class_without_rows_has_no_recall():
    y = pd.Series(list("uvw") * 8)
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 3)))
    x.loc[y == "w", 0] = -1
    result = rcpca.fit("y ~ missing(x, value=-1) | na=drop", {"x": x, "y": y})
    _, rows = get_cells(result.summary(), "Confusion")
    assert all(row[-1] == "-" for row in rows if row[-2] == "0")


def test_failure_to_converge_comes_first(wine):
    with pytest.warns(rcpca.ConvergenceWarning):
        result = rcpca.fit(SPEC, wine, max_iter=1)
    assert "did not converge" in str(result.summary()).split("\n")[2]
    assert "NOT CONVERGED" in str(result)


@pytest.mark.parametrize(
    ("options", "noted"),
    [({}, True), ({"scale": True}, False), ({"tau": 0, "tau_super": 0}, False), ({"tau": 0}, True)],
)
def test_unequal_variances_are_noted_where_they_matter(chickenk, options, noted):
    notes = " ".join(rcpca.fit("super ~ .", chickenk, **options).summary().notes)
    assert ("use scale=true" in notes) == noted


@pytest.mark.parametrize("sizes", [[20_000, 3], [3] * 100])
def test_the_summary_of_a_large_fit_stays_short(sizes):
    result = rcpca.fit("super ~ . | m=4", simulate(20, sizes))
    lines = str(result.summary()).split("\n")
    assert len(lines) < 65
    assert max(map(len, lines)) <= 100
    assert len(str(result).split("\n")) <= 7


def test_the_summary_can_be_made_longer():
    result = rcpca.fit("super ~ . | ncomp=4", simulate(20, [5] * 14))
    text = str(result.summary(top=5, max_blocks=14, max_components=4))
    assert all(text.count(f"v{b}_4 ") == 4 for b in range(1, 15))


@pytest.fixture
def result():
    return rcpca.fit("super ~ . | ncomp=2", awkward_data())


def test_names_are_escaped_in_html_and_markdown(result):
    summary = result.summary(top=5)
    markdown = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for html in (summary.to_html(), markdown.render(summary.to_markdown())):
        page = ParsedHtml(html)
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


def test_results_display_as_html_in_a_notebook(result):
    for displayed in (
        result,
        result.summary(),
        rcpca.diagnose(result),
        rcpca.compare([result, result]),
    ):
        assert "table" in ParsedHtml(displayed._repr_html_()).tags
