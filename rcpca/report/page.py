"""Documents and their pictures as one HTML page that needs no other file."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rcpca.report.document import Document
from rcpca.report.markup import escape_html, render_html, warning_html

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 64em; margin: 1.5em auto;
       padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.7em; margin: 0 0 .3em; }
h3 { font-size: 1.4em; margin: 2em 0 .5em; padding-top: .6em; border-top: 1px solid #bbb; }
nav a { margin-right: 1.2em; color: #0072b2; }
.findings { padding-left: 1.2em; }
.findings li { margin: .25em 0; }
.rcpca { overflow-x: auto; }
header figure { margin: 1em 0; }
header figcaption { display: none; }
h4 { font-size: 1.15em; }
table { border-collapse: collapse; margin: 1.4em 0; font-variant-numeric: tabular-nums; }
caption { padding-bottom: .3em; }
th, td { padding: .15em .9em .15em 0; }
th, td[style*=right] { white-space: nowrap; }
thead th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f5f5; }
.facts tr:nth-child(even) { background: none; }
figure { margin: 2em 0; break-inside: avoid; }
figcaption { font-weight: bold; margin-bottom: .4em; }
img { max-width: 100%; }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .7em; }
"""


class Picture(NamedTuple):
    """A caption, and a PNG at twice the size to show."""

    caption: str
    png: bytes


class Opening(NamedTuple):
    """What the reader sees first, besides the documents' own alerts."""

    warnings: Sequence[str]
    findings: Sequence[str]
    overview: Picture | None


def page(
    opening: Opening, sections: Sequence[tuple[Document, Sequence[Picture]]], spec: str, maker: str
) -> str:
    """Return the page. The first section is that of the fit, if there is one."""
    first = sections[0][0]
    warnings = "\n".join(map(warning_html, [*first.alerts, *opening.warnings]))
    findings = "".join(f"<li>{escape_html(finding)}</li>\n" for finding in opening.findings)
    title = "The fit" if opening.overview else "The details"
    documents = [replace(first, title=title, alerts=()), *(each for each, _ in sections[1:])]
    links = " ".join(
        f'<a href="#part{k}">{escape_html(document.title)}</a>'
        for k, document in enumerate(documents)
    )
    parts = "\n".join(
        "\n".join(
            [
                f'<section id="part{k}">',
                render_html(document),
                *map(_figure, pictures),
                "</section>",
            ]
        )
        for k, (document, (_, pictures)) in enumerate(zip(documents, sections, strict=True))
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape_html(first.title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<header>
<h1>{escape_html(first.title)}</h1>
{f"<nav>{links}</nav>" if len(documents) > 1 else ""}
{warnings}
<ul class="findings">
{findings}</ul>
{_figure(opening.overview) if opening.overview else ""}</header>
{parts}
<p>Made by {escape_html(maker)} from this spec:</p>
<pre>{escape_html(spec)}</pre>
</body>
</html>
"""


def _figure(picture: Picture) -> str:
    caption, png = escape_html(picture.caption), picture.png
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" '
        f'width="{int.from_bytes(png[16:20]) // 2}" '  # where a PNG's header has its width
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}"></figure>\n'
    )
