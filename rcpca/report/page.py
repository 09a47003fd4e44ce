"""A Document and its figures as one HTML page that needs no other file."""

import base64
from collections.abc import Sequence

from rcpca.report.document import Document
from rcpca.report.markup import escape_html, render_html

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 60em; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere; }
h3 { font-size: 1.6em; margin-bottom: .5em; }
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


def page(document: Document, figures: Sequence[tuple[str, bytes]], spec: str, maker: str) -> str:
    """Return the page. Each figure is a caption and a PNG at twice the size to show."""
    pictures = "\n".join(
        f'<figure><figcaption>{escape_html(caption)}</figcaption><img alt="{escape_html(caption)}" '
        f'width="{int.from_bytes(png[16:20]) // 2}" '  # where a PNG's header has its width
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}"></figure>'
        for caption, png in figures
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape_html(document.title)}</title>
<style>{_STYLE}</style>
</head>
<body>
{render_html(document)}
{pictures}
<p>Made by {escape_html(maker)} from this spec:</p>
<pre>{escape_html(spec)}</pre>
</body>
</html>
"""
