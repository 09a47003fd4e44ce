"""Escaping in the HTML, Markdown and LaTeX forms of a summary."""

import re
import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

import rcpca
from tests.exporting.parsed_html import ParsedHtml
from tests.helpers import AWKWARD, awkward_data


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
