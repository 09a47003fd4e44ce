"""A Document as Markdown, HTML or LaTeX. Each escapes every string, so names stay text."""

import html
import re
from collections.abc import Sequence

from tabulate import tabulate

from rcpca._text import printable
from rcpca.report.document import Document, TextTable


def render_markdown(document: Document) -> str:
    """Return GitHub-flavoured Markdown."""
    parts = [f"## {_markdown(document.title)}"]
    parts += [f"> **Warning:** {_markdown(alert)}" for alert in document.alerts]
    parts.append("\n".join(f"- **{key}:** {_markdown(value)}" for key, value in document.facts))
    for table in document.tables:
        body = tabulate(
            [[_markdown(cell) for cell in row] for row in table.rows],
            [_markdown(header) for header in table.headers],
            tablefmt="pipe",
            disable_numparse=True,
            colalign=_sides(table) if table.rows else None,
        )
        parts += [f"**{_markdown(table.caption)}**", body]
    if document.notes:
        notes = (f"{k}. {_markdown(note)}" for k, note in enumerate(document.notes, 1))
        parts += ["**Notes**", "\n".join(notes)]
    return "\n\n".join(part for part in parts if part) + "\n"


def _markdown(text: str) -> str:
    text = html.escape(printable(text), quote=False)
    # An underscore inside a word is no emphasis. A backslash also stops an address being linked.
    return re.sub(r"[\\`*\[\]|~$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", r"\\\g<0>", text)


def render_html(document: Document) -> str:
    """Return a fragment with its own few styles, for a notebook or a page."""
    parts = [f"<h3>{escape_html(document.title)}</h3>"]
    parts += map(warning_html, document.alerts)
    if document.facts:
        facts = "".join(
            f'<tr style="vertical-align:top"><th scope="row" style="text-align:left">'
            f"{escape_html(key)}</th>"
            f'<td style="text-align:left">{escape_html(value)}</td></tr>\n'
            for key, value in document.facts
        )
        parts.append(f'<table class="facts">\n{facts}</table>')
    parts += map(table_html, document.tables)
    if document.notes:
        notes = "".join(f"<li>{escape_html(note)}</li>\n" for note in document.notes)
        parts.append(f"<h4>Notes</h4>\n<ol>\n{notes}</ol>")
    # The classes stop a notebook's MathJax from reading dollar signs as mathematics.
    return '<div class="rcpca tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def table_html(table: TextTable) -> str:
    """Return a table with its caption."""
    body = "".join(_html_row("td", row, table) for row in table.rows)
    return (
        '<table>\n<caption style="caption-side:top;text-align:left;font-weight:bold">'
        f"{escape_html(table.caption)}</caption>\n"
        f"<thead>{_html_row('th', table.headers, table)}</thead>\n<tbody>{body}</tbody></table>"
    )


def warning_html(text: str) -> str:
    """Return a paragraph that stands out."""
    return (
        '<p role="alert" style="border-left:4px solid #d55e00;padding-left:.6em">'
        f"<strong>Warning:</strong> {escape_html(text)}</p>"
    )


def escape_html(text: str) -> str:
    """Return text that is safe in an element or an attribute."""
    return html.escape(printable(text))


def _html_row(tag: str, cells: Sequence[str], table: TextTable) -> str:
    pairs = zip(cells, _sides(table), strict=True)
    row = "".join(f'<{tag} style="text-align:{s}">{escape_html(c)}</{tag}>' for c, s in pairs)
    return f"<tr>{row}</tr>\n"


def _greek() -> dict[str, str]:
    """pdfLaTeX has no Greek text, and names such as TNF-alpha are common; its mathematics has."""
    small = (
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
        "varsigma sigma tau upsilon phi chi psi omega"
    )
    capitals = (
        "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
    )
    return {
        chr(first + k): name if len(name) == 1 else rf"\ensuremath{{\{name}}}"
        for first, names in ((0x3B1, small), (0x391, capitals))
        for k, name in enumerate(names.split())
    }


_LATEX = str.maketrans(
    _greek()
    | {"≤": r"\ensuremath{\le}", "≥": r"\ensuremath{\ge}"}
    # pdfLaTeX stops at the typographer's spaces, and at marks that have no width.
    | dict.fromkeys([*map(chr, range(0x2000, 0x2009)), "\u205f"], "\\ ")
    | dict.fromkeys("\u2009\u200a\u202f", r"\,")
    | dict.fromkeys("\u200b\u200e\u200f\u2060", "{}")
    | {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[]*"}  # after \\ or \item they would be read as arguments
    | {
        "\\": r"\textbackslash{}",
        "~": r"\ensuremath{\sim}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "'": r"\textquotesingle{}",
    }
)


def render_latex(document: Document) -> str:
    """Return a fragment that needs no package."""
    parts = [rf"\subsection*{{{_latex(document.title)}}}"]
    parts += [rf"\noindent\textbf{{Warning:}} {_latex(alert)}" for alert in document.alerts]
    if document.facts:
        items = "".join(f"\\item[{key}] {_latex(value)}\n" for key, value in document.facts)
        parts.append(f"\\begin{{description}}\\raggedright\n{items}\\end{{description}}")
    parts += map(_latex_table, document.tables)
    if document.notes:
        items = "".join(f"\\item {_latex(note)}\n" for note in document.notes)
        parts.append(f"\\paragraph{{Notes}}\n\\begin{{enumerate}}\n{items}\\end{{enumerate}}")
    return "\n\n".join(parts) + "\n"


def _latex_table(table: TextTable) -> str:
    def line(cells: Sequence[str]) -> str:
        words = [_latex(cell) for cell in cells[: table.labels]]
        numbers = [re.sub(r"^-(?=\d)", "$-$", _latex(cell)) for cell in cells[table.labels :]]
        return " & ".join(words + numbers) + r" \\"

    columns = "".join(side[0] for side in _sides(table))
    return "\n".join(
        [
            r"\begin{center}\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\textbf{{{_latex(table.caption)}}}\\*[0.5ex]",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            line(table.headers),
            r"\hline",
            *map(line, table.rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{center}",
        ]
    )


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(_LATEX))


def _sides(table: TextTable) -> list[str]:
    return ["left" if j < table.labels else "right" for j in range(len(table.headers))]
