"""Rendering as HTML: a fragment for a notebook, or a self-contained page with figures.

Every string is escaped, so that the names in the data are never read as markup.
"""

import html
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple, TypeAlias

from rcpca._text import escape_controls
from rcpca.report.document import Document, TextTable

_PAGE_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 64em; margin: 1.5em auto;
       padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; line-height: 1.2; margin: 0 0 .3em; }
h3 { font-size: 1.4em; margin: 1.6em 0 .5em; padding-top: .6em; border-top: 1px solid #bbb; }
h4 { font-size: 1.15em; margin-bottom: .4em; }
h3, h4, caption, summary { break-after: avoid; }
nav a { margin-right: 1em; color: #0072b2; display: inline-block; }
ul, ol { padding-left: 1.4em; }
li { margin: .25em 0; }
.scrolls { overflow-x: auto; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
caption { padding-bottom: .3em; min-width: 20em; }
td { overflow-wrap: break-word; max-width: 30em; }
.facts td { overflow-wrap: anywhere; max-width: none; }
th, td { padding: .15em .9em .15em 0; }
th, td[style*=right] { white-space: nowrap; }
thead th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f5f5; }
.facts tr:nth-child(even) { background: none; }
.figures { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 1.5em;
           margin: 1.5em 0; }
figure { margin: 0; break-inside: avoid; }
figure.wide { grid-column: 1 / -1; }
figure svg { max-width: 100%; height: auto; }
figcaption { font-weight: bold; margin-bottom: .4em; }
figure p { margin: .3em 0; color: #555; font-size: .93em; }
summary { cursor: pointer; font-weight: bold; color: #0072b2; }
section > details.section > summary { margin-top: 2.2em; padding-top: .8em;
                                      border-top: 1px solid #bbb; }
summary h3 { display: inline; border: none; }
details.table { margin: .6em 0; }
details.table caption { display: none; }
details.table table { margin: 0; }
details.table thead th { position: sticky; top: 0; background: white; }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .7em; }
@media screen { details.table .scrolls { max-height: 32em; } }
@media screen and (max-width: 44em) {
  .figures { grid-template-columns: minmax(0, 1fr); }
  table:not(.facts) { font-size: .85em; }
  .facts th, .facts td { display: block; padding: 0 0 .15em; }
}
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; }
  nav, details:not([open]) { display: none; }
  .scrolls { overflow-x: visible; }
  figure svg { max-height: 22cm; }
  :not(details) > .scrolls > table { break-inside: avoid; }
}
"""


class PageFigure(NamedTuple):
    """A figure: its caption, its <svg> element, and any note on how to read it.

    Two figures stand side by side, unless one `is_wide`.
    """

    caption: str
    svg: str
    note: str = ""
    is_wide: bool = False


class CollapsedTable(NamedTuple):
    """A long table that folds to its caption. It is printed only while it `is_open`."""

    table: TextTable
    is_open: bool = False


# A string is a paragraph.
PageElement: TypeAlias = str | TextTable | CollapsedTable | PageFigure


class PageHeader(NamedTuple):
    """The top of a page: the title, the warnings, the main findings, and the leading elements."""

    title: str
    warnings: Sequence[str]
    findings: Sequence[str]
    elements: Sequence[PageElement]


class PageSection(NamedTuple):
    """A section of a page: a document and further elements. A folded one shows only its title."""

    document: Document
    elements: Sequence[PageElement] = ()
    is_folded: bool = False


def render_html(document: Document) -> str:
    """Return an HTML fragment with inline styles, for a notebook or a page."""
    parts = [f"<h3>{_escape(document.title)}</h3>", *_render_document(document)]
    # The classes stop a notebook's MathJax from reading dollar signs as mathematics.
    return '<div class="rcpca tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _render_document(document: Document, elements: Sequence[PageElement] = ()) -> list[str]:
    """Return the parts of a document below its title, with any `elements` above its tables."""
    parts = list(map(_render_warning, document.warnings))
    if document.facts:
        facts = "".join(
            f'<tr style="vertical-align:top"><th scope="row" style="text-align:left">'
            f"{_escape(heading)}</th>"
            f'<td style="text-align:left">{_escape(text)}</td></tr>\n'
            for heading, text in document.facts
        )
        parts.append(f'<table class="facts">\n{facts}</table>')
    if elements:
        parts.append(_render_elements(elements))
    parts += map(_render_table, document.tables)
    if document.notes:
        parts.append(f"<h4>Notes</h4>\n<ol>\n{_render_items(document.notes)}</ol>")
    parts += [f"<p>{_escape(paragraph)}</p>" for paragraph in document.paragraphs]
    if document.listing:
        parts.append(f"<pre>{_escape(document.listing)}</pre>")
    if document.references:
        parts.append(f"<h4>References</h4>\n<ul>\n{_render_items(document.references)}</ul>")
    return parts


def render_page(header: PageHeader, sections: Sequence[PageSection]) -> str:
    """Return a complete HTML page, which needs no other file and has no script."""
    links = []
    body = []
    for k, section in enumerate(sections):
        links.append(f'<a href="#part{k}">{_escape(section.document.title)}</a>')
        body.append(f'<section id="part{k}">\n{_render_section(section)}</section>')
    warnings = "\n".join(map(_render_warning, header.warnings))
    content = "\n".join(body)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_escape(header.title)}</title>
<style>{_PAGE_STYLE}</style>
</head>
<body>
<header>
<h1>{_escape(header.title)}</h1>
<nav>{" ".join(links)}</nav>
{warnings}
<ul class="findings">
{_render_items(header.findings)}</ul>
{_render_elements(header.elements)}</header>
{content}
</body>
</html>
"""


def _render_section(section: PageSection) -> str:
    heading = f"<h3>{_escape(section.document.title)}</h3>"
    content = "\n".join(_render_document(section.document, section.elements))
    if section.is_folded:
        return f'<details class="section"><summary>{heading}</summary>\n{content}</details>'
    return f"{heading}\n{content}"


def _render_elements(elements: Sequence[PageElement]) -> str:
    """Return the HTML of some elements, with each run of figures in a grid."""
    parts = []
    for is_figure, run in groupby(elements, lambda element: isinstance(element, PageFigure)):
        markup = "".join(map(_render_element, run))
        parts.append(f'<div class="figures">\n{markup}</div>\n' if is_figure else markup)
    return "".join(parts)


def _render_element(element: PageElement) -> str:
    """Return the HTML of a figure, a collapsed table, a table or a paragraph."""
    if isinstance(element, PageFigure):
        return _render_figure(element)
    if isinstance(element, CollapsedTable):
        caption = f"<summary>{_escape(element.table.caption)}</summary>"
        opening = f'<details class="table"{" open" if element.is_open else ""}>'
        return f"{opening}{caption}\n{_render_table(element.table)}</details>\n"
    if isinstance(element, TextTable):
        return _render_table(element)
    return f"<p>{_escape(element)}</p>\n"


def _render_figure(figure: PageFigure) -> str:
    caption = _escape(figure.caption)
    attribute = ' class="wide"' if figure.is_wide else ""
    note = f"<p>{_escape(figure.note)}</p>" if figure.note else ""
    return (
        f"<figure{attribute}><figcaption>{caption}</figcaption>"
        f'<div class="scrolls" role="img" aria-label="{caption}">{figure.svg}</div>'
        f"{note}</figure>\n"
    )


def _render_table(table: TextTable) -> str:
    """Return a table with its caption."""
    alignments = table.alignments
    head = _render_row("th", table.headers, alignments)
    body = "".join(_render_row("td", row, alignments) for row in table.rows)
    return (
        '<div class="scrolls"><table>\n'
        '<caption style="caption-side:top;text-align:left;font-weight:bold">'
        f"{_escape(table.caption)}</caption>\n<thead>{head}</thead>\n<tbody>{body}</tbody>"
        "</table></div>"
    )


def _render_row(tag: str, cells: Sequence[str], alignments: Sequence[str]) -> str:
    row = "".join(
        f'<{tag} style="text-align:{alignment}">{_escape(cell)}</{tag}>'
        for cell, alignment in zip(cells, alignments, strict=True)
    )
    return f"<tr>{row}</tr>\n"


def _render_items(items: Sequence[str]) -> str:
    return "".join(f"<li>{_escape(item)}</li>\n" for item in items)


def _render_warning(text: str) -> str:
    return (
        '<p role="alert" style="border-left:4px solid #d55e00;padding-left:.6em">'
        f"<strong>Warning:</strong> {_escape(text)}</p>"
    )


def _escape(text: str) -> str:
    """Return text that is safe in an element or an attribute."""
    return html.escape(escape_controls(text))
