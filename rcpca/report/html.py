"""Rendering as HTML: a fragment for a notebook, or a self-contained page with figures.

Every string is escaped, so that the names in the data are never read as markup.
"""

import base64
import html
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from rcpca._text import escape_controls
from rcpca.report.document import Document, TextTable

# The bytes of a PNG file that hold the image's width in pixels.
_PNG_WIDTH_BYTES = slice(16, 20)

_PAGE_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 64em; margin: 1.5em auto;
       padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; margin: 0 0 .3em; }
h3 { font-size: 1.4em; margin: 2em 0 .5em; padding-top: .6em; border-top: 1px solid #bbb; }
nav a { margin-right: 1.2em; color: #0072b2; }
.findings { padding-left: 1.2em; }
.findings li { margin: .25em 0; }
.rcpca { overflow-x: auto; }
header table { margin: .4em 0; }
header figure { margin: 1em 0; }
header figcaption { display: none; }
h4 { font-size: 1.15em; }
table { border-collapse: collapse; margin: 1.4em 0; font-variant-numeric: tabular-nums; }
caption { padding-bottom: .3em; min-width: 20em; }
td { overflow-wrap: break-word; max-width: 30em; }
.facts td { overflow-wrap: anywhere; max-width: none; }
th, td { padding: .15em .9em .15em 0; }
th, td[style*=right] { white-space: nowrap; }
thead th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f5f5; }
.facts tr:nth-child(even) { background: none; }
figure { margin: 2em 0; break-inside: avoid; }
figcaption { font-weight: bold; margin-bottom: .4em; }
figure p { margin: .3em 0; color: #555; font-size: .93em; }
summary { cursor: pointer; font-weight: bold; color: #0072b2; }
details caption { display: none; }
@media screen { details .rcpca { max-height: 32em; } }
details table { margin: 0; }
details thead th { position: sticky; top: 0; background: white; }
img { max-width: 100%; }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .7em; }
"""


class PageFigure(NamedTuple):
    """A figure: its caption, a PNG at twice the displayed size, and any note on how to read it."""

    caption: str
    png: bytes
    note: str = ""


class CollapsedTable(NamedTuple):
    """A long table that shows only its caption until it is clicked."""

    table: TextTable


# A string is a paragraph.
PageElement: TypeAlias = str | TextTable | CollapsedTable | PageFigure


class PageHeader(NamedTuple):
    """The top of a page: the title, the warnings, the main findings, and the leading elements."""

    title: str
    warnings: Sequence[str]
    findings: Sequence[str]
    elements: Sequence[PageElement]


class PageSection(NamedTuple):
    """A section of a page: a document, followed by further elements."""

    document: Document
    elements: Sequence[PageElement]


def render_html(document: Document) -> str:
    """Return an HTML fragment with inline styles, for a notebook or a page."""
    parts = [f"<h3>{_escape(document.title)}</h3>"]
    parts += map(_render_warning, document.warnings)
    if document.facts:
        facts = "".join(
            f'<tr style="vertical-align:top"><th scope="row" style="text-align:left">'
            f"{_escape(heading)}</th>"
            f'<td style="text-align:left">{_escape(text)}</td></tr>\n'
            for heading, text in document.facts
        )
        parts.append(f'<table class="facts">\n{facts}</table>')
    parts += map(_render_table, document.tables)
    if document.notes:
        parts.append(f"<h4>Notes</h4>\n<ol>\n{_render_items(document.notes)}</ol>")
    # The classes stop a notebook's MathJax from reading dollar signs as mathematics.
    return '<div class="rcpca tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def render_page(
    header: PageHeader, sections: Sequence[PageSection], spec: str, generator: str
) -> str:
    """Return a complete HTML page. Its footer names the program `generator` and gives the spec."""
    links = []
    body = []
    for k, (document, elements) in enumerate(sections):
        links.append(f'<a href="#part{k}">{_escape(document.title)}</a>')
        body += [f'<section id="part{k}">', render_html(document)]
        body += [*map(_render_element, elements), "</section>"]
    navigation = f"<nav>{' '.join(links)}</nav>" if len(sections) > 1 else ""
    warnings = "\n".join(map(_render_warning, header.warnings))
    header_elements = "".join(map(_render_element, header.elements))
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
{navigation}
{warnings}
<ul class="findings">
{_render_items(header.findings)}</ul>
{header_elements}</header>
{content}
<p>Made by {_escape(generator)} from this spec:</p>
<pre>{_escape(spec)}</pre>
</body>
</html>
"""


def _render_element(element: PageElement) -> str:
    """Return the HTML of a figure, a collapsed table, a table or a paragraph."""
    if isinstance(element, PageFigure):
        return _render_figure(element)
    if isinstance(element, CollapsedTable):
        caption = f"<summary>{_escape(element.table.caption)}</summary>"
        return f"<details>{caption}\n{_render_element(element.table)}</details>\n"
    if isinstance(element, TextTable):
        return f'<div class="rcpca">{_render_table(element)}</div>\n'
    return f"<p>{_escape(element)}</p>\n"


def _render_figure(figure: PageFigure) -> str:
    """Return a figure with its image embedded, at half its width in pixels."""
    caption = _escape(figure.caption)
    width = int.from_bytes(figure.png[_PNG_WIDTH_BYTES]) // 2
    note = f"<p>{_escape(figure.note)}</p>" if figure.note else ""
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" width="{width}" '
        f'src="data:image/png;base64,{base64.b64encode(figure.png).decode()}">{note}</figure>\n'
    )


def _render_table(table: TextTable) -> str:
    """Return a table with its caption."""
    alignments = table.alignments
    head = _render_row("th", table.headers, alignments)
    body = "".join(_render_row("td", row, alignments) for row in table.rows)
    return (
        '<table>\n<caption style="caption-side:top;text-align:left;font-weight:bold">'
        f"{_escape(table.caption)}</caption>\n<thead>{head}</thead>\n<tbody>{body}</tbody></table>"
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
