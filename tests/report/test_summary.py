"""The content and the size of a fit's summary."""

import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

import rcpca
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
    assert_mentions(result.summary(), SPEC, "n = 21", "unit variance", f"shaken {strongest}", "[1]")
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
        (". | method=mfa, scale=false", "Consensus PCA"),
        (". | method=maxvar", "MAXVAR"),
        (". | m=3, tau=0.5", "the general model"),
    ],
)
def test_the_known_method_is_named(wine, spec, method):
    assert_mentions(rcpca.fit(f"super ~ {spec}", wine).summary(), f"Method: {method}")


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
