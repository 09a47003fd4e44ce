"""Documents and their pictures as one HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from rcpca.report.document import Document, TextTable
from rcpca.report.markup import escape_html, render_html, table_html, warning_html

_STYLE = """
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


class Picture(NamedTuple):
    """A caption, a PNG at twice the size to show, and any words on how to read it."""

    caption: str
    png: bytes
    note: str = ""


class Folded(NamedTuple):
    """A long table, of which only the caption shows until it is clicked."""

    table: TextTable


# Text is a paragraph.
Part: TypeAlias = str | TextTable | Folded | Picture


class Opening(NamedTuple):
    """What the reader sees first."""

    title: str
    warnings: Sequence[str]
    findings: Sequence[str]
    parts: Sequence[Part]


class Section(NamedTuple):
    """A document, and what follows it."""

    document: Document
    parts: Sequence[Part]


def page(opening: Opening, sections: Sequence[Section], spec: str, maker: str) -> str:
    """Return the page."""
    warnings = "\n".join(map(warning_html, opening.warnings))
    findings = "".join(f"<li>{escape_html(finding)}</li>\n" for finding in opening.findings)
    links = " ".join(
        f'<a href="#part{k}">{escape_html(document.title)}</a>'
        for k, (document, _) in enumerate(sections)
    )
    body = "\n".join(
        "\n".join(
            [f'<section id="part{k}">', render_html(document), *map(_part, parts), "</section>"]
        )
        for k, (document, parts) in enumerate(sections)
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape_html(opening.title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<header>
<h1>{escape_html(opening.title)}</h1>
{f"<nav>{links}</nav>" if len(sections) > 1 else ""}
{warnings}
<ul class="findings">
{findings}</ul>
{"".join(map(_part, opening.parts))}</header>
{body}
<p>Made by {escape_html(maker)} from this spec:</p>
<pre>{escape_html(spec)}</pre>
</body>
</html>
"""


def _part(part: Part) -> str:
    if isinstance(part, Picture):
        return _figure(part)
    if isinstance(part, Folded):
        caption = f"<summary>{escape_html(part.table.caption)}</summary>"
        return f"<details>{caption}\n{_part(part.table)}</details>\n"
    if isinstance(part, TextTable):
        return f'<div class="rcpca">{table_html(part)}</div>\n'
    return f"<p>{escape_html(part)}</p>\n"


def _figure(picture: Picture) -> str:
    caption, png = escape_html(picture.caption), picture.png
    note = f"<p>{escape_html(picture.note)}</p>" if picture.note else ""
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" '
        f'width="{int.from_bytes(png[16:20]) // 2}" '  # where a PNG's header has its width
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}">{note}</figure>\n'
    )
