"""Rendering a Document as plain text, Markdown or LaTeX.

Every string is escaped, so that the names in the data are never read as markup.
"""

import html
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache

from tabulate import tabulate

from rcpca._text import display_width, escape_controls, label_to_text, shorten, shorten_distinctly
from rcpca.report.document import Document, TextTable

# Widths in terminal columns, for plain text.
_LINE_WIDTH = 100
_COLUMN_SPACING = 2
_MAX_HEADER_WIDTH = 30
_MIN_LABEL_WIDTH = 14
# The total width of the label columns in a table that has to be split.
_SPLIT_LABELS_WIDTH = 48


def render_text(document: Document, encode: Callable[[str], str] = str) -> str:
    """Return plain text, at most 100 columns wide.

    `encode` is applied to each string before the layout, so that any escapes it adds also fit.
    """

    def escape(text: str) -> str:
        return encode(escape_controls(text))

    @cache  # and lazy, because most tables shorten no label
    def get_all_labels() -> list[str]:
        labels = _collect_labels(document)
        return [escape(label) for label in labels if len(label) > _MIN_LABEL_WIDTH // 2]

    title = shorten(escape(document.title), _LINE_WIDTH)
    parts = [f"{title}\n{'=' * display_width(title)}"]
    for warning in document.warnings:
        parts.append(wrap_text(escape(warning), "WARNING: ") + "\n")
    indent = max((len(heading) for heading, _ in document.facts), default=0) + len(": ")
    for heading, text in document.facts:
        parts.append(wrap_text(escape(text), f"{heading}:".ljust(indent)))
    for table in document.tables:
        caption = wrap_text(escape(table.caption))
        parts += ["", caption, _render_text_table(table, escape, get_all_labels)]
    if document.notes:
        parts += ["", "Notes"]
        parts += [wrap_text(escape(note), f"[{k}] ") for k, note in enumerate(document.notes, 1)]
    for paragraph in document.paragraphs:
        parts += ["", wrap_text(escape(paragraph))]
    if document.listing:
        parts += ["", wrap_text(escape(document.listing), "    ")]
    if document.references:
        parts += ["", "References"]
        parts += [wrap_text(escape(reference), "- ") for reference in document.references]
    return "\n".join(parts)


def _collect_labels(document: Document) -> list[str]:
    """Return the labels in a document's tables, followed by its `related_labels`."""
    labels: list[str] = []
    for table in document.tables:
        for row in table.rows:
            labels += row[: table.n_label_columns]
    for related in document.related_labels:
        labels += map(label_to_text, related)
    return labels


def wrap_text(text: str, prefix: str = "") -> str:
    """Wrap text to 100 columns, with `prefix` on the first line and an equal indent below it.

    Unlike textwrap, it measures terminal width, in which some characters take two columns.
    """
    max_width = _LINE_WIDTH - len(prefix)
    lines = [""]
    for word in text.split(" "):
        if lines[-1] and display_width(lines[-1]) + 1 + display_width(word) <= max_width:
            lines[-1] += " " + word
            continue
        if lines[-1]:
            lines.append("")
        for character in word:  # a word may be longer than a line
            if display_width(lines[-1] + character) > max_width:
                lines.append("")
            lines[-1] += character
    return prefix + f"\n{' ' * len(prefix)}".join(line.rstrip() for line in lines)


def _render_text_table(
    table: TextTable, escape: Callable[[str], str], get_all_labels: Callable[[], list[str]]
) -> str:
    """Lay out a table. Its labels are shortened to fit; failing that, it is split into panels."""
    n_labels = table.n_label_columns
    headers = shorten_distinctly([escape(header) for header in table.headers], _MAX_HEADER_WIDTH)
    rows = [list(map(escape, row)) for row in table.rows]
    full_widths = [max(map(display_width, column)) for column in zip(headers, *rows, strict=True)]
    widths = _choose_widths(full_widths, n_labels)
    for j in range(n_labels):
        if widths[j] < full_widths[j]:
            shortened = shorten_distinctly([row[j] for row in rows], widths[j], get_all_labels())
            for row, label in zip(rows, shortened, strict=True):
                row[j] = label

    # The header goes in as a row, since tabulate would pad each header by two columns.
    header_rows = [headers, ["-" * column_width for column_width in widths]]
    panels: list[str] = []
    for columns in _split_columns(widths, n_labels):
        cells = [_select_cells(row, columns, widths) for row in header_rows]
        for row in rows:
            has_numbers = any(row[j] for j in columns[n_labels:])
            if has_numbers or not panels:  # only the first panel shows rows that are blank in it
                cells.append(_select_cells(row, columns, widths))
        alignments = table.alignments[: len(columns)]
        panels.append(tabulate(cells, tablefmt="plain", disable_numparse=True, colalign=alignments))
    return "\n".join(line.rstrip() for line in "\n\n".join(panels).split("\n"))


def _select_cells(row: list[str], columns: list[int], widths: list[int]) -> list[str]:
    return [shorten(row[j], widths[j]) for j in columns]


def _choose_widths(full_widths: list[int], n_labels: int) -> list[int]:
    """Return the column widths, after narrowing the widest label columns to fit a line."""
    number_widths = full_widths[n_labels:]
    label_widths = [min(full, _LINE_WIDTH) for full in full_widths[:n_labels]]
    while not _fits_line(label_widths + number_widths) and max(label_widths) > _MIN_LABEL_WIDTH:
        widest = label_widths.index(max(label_widths))
        label_widths[widest] -= 1
    if not _fits_line(label_widths + number_widths):
        # The table will be split anyway, so its labels can be wider.
        limit = _SPLIT_LABELS_WIDTH // n_labels
        label_widths = [min(full, limit) for full in full_widths[:n_labels]]
    return label_widths + number_widths


def _split_columns(widths: list[int], n_labels: int) -> list[list[int]]:
    """Return the columns of each panel. Every panel fits a line, and repeats the label columns."""
    panels = [list(range(n_labels))]
    for j in range(n_labels, len(widths)):
        if not _fits_line(widths[k] for k in [*panels[-1], j]):
            panels.append(list(range(n_labels)))
        panels[-1].append(j)
    return panels


def _fits_line(widths: Iterable[int]) -> bool:
    return sum(w + _COLUMN_SPACING for w in widths) - _COLUMN_SPACING <= _LINE_WIDTH


_MARKDOWN_SPECIAL = re.compile(
    r"[\\`*\[\]|~$#@]"
    r"|(?<![^\W_])_|_(?![^\W_])"  # an underscore marks emphasis, except inside a word
    r"|:(?=//)|(?<=www)\."  # an address would become a link
)


def render_markdown(document: Document) -> str:
    """Return GitHub-flavoured Markdown."""
    parts = [f"## {_escape_markdown(document.title)}"]
    parts += [f"> **Warning:** {_escape_markdown(warning)}" for warning in document.warnings]
    if document.facts:
        facts = [f"- **{heading}:** {_escape_markdown(text)}" for heading, text in document.facts]
        parts.append("\n".join(facts))
    for table in document.tables:
        parts.append(f"**{_escape_markdown(table.caption)}**")
        parts.append(
            tabulate(
                [list(map(_escape_markdown, row)) for row in table.rows],
                list(map(_escape_markdown, table.headers)),
                tablefmt="pipe",
                disable_numparse=True,
                colalign=table.alignments if table.rows else None,
            )
        )
    if document.notes:
        notes = [f"{k}. {_escape_markdown(note)}" for k, note in enumerate(document.notes, 1)]
        parts += ["**Notes**", "\n".join(notes)]
    parts += map(_escape_markdown, document.paragraphs)
    if document.listing:
        parts.append(f"> {_escape_markdown(document.listing)}")
    if document.references:
        references = [f"- {_escape_markdown(reference)}" for reference in document.references]
        parts += ["**References**", "\n".join(references)]
    return "\n\n".join(parts) + "\n"


def _escape_markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", html.escape(escape_controls(text), quote=False))


def _make_greek_escapes() -> dict[str, str]:
    """Map Greek letters, common in names such as TNF-alpha, to math mode: pdfLaTeX needs that."""
    lower_case = (
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
        "varsigma sigma tau upsilon phi chi psi omega"
    )
    upper_case = (
        "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
    )
    escapes = {}
    for alpha, names in ((0x3B1, lower_case), (0x391, upper_case)):
        for code_point, name in enumerate(names.split(), alpha):
            is_latin = len(name) == 1  # LaTeX has no command for a letter that looks Latin
            escapes[chr(code_point)] = name if is_latin else rf"\ensuremath{{\{name}}}"
    return escapes


_LATEX_ESCAPES = str.maketrans(
    _make_greek_escapes()
    | {"≤": r"\ensuremath{\le}", "≥": r"\ensuremath{\ge}"}
    # pdfLaTeX fails on typographic spaces and on zero-width characters.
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
    """Return a LaTeX fragment that needs no package."""
    parts = [rf"\subsection*{{{_escape_latex(document.title)}}}"]
    for warning in document.warnings:
        parts.append(rf"\noindent\textbf{{Warning:}} {_escape_latex(warning)}")
    if document.facts:
        items = "".join(
            f"\\item[{heading}] {_escape_latex(text)}\n" for heading, text in document.facts
        )
        parts.append(f"\\begin{{description}}\\raggedright\n{items}\\end{{description}}")
    parts += map(_render_latex_table, document.tables)
    if document.notes:
        items = "".join(f"\\item {_escape_latex(note)}\n" for note in document.notes)
        parts.append(f"\\paragraph{{Notes}}\n\\begin{{enumerate}}\n{items}\\end{{enumerate}}")
    parts += map(_escape_latex, document.paragraphs)
    if document.listing:
        listing = _escape_latex(document.listing)
        parts.append(f"\\begin{{quote}}\\raggedright\\ttfamily\n{listing}\n\\end{{quote}}")
    if document.references:
        items = "".join(f"\\item {_escape_latex(work)}\n" for work in document.references)
        parts.append(f"\\paragraph{{References}}\n\\begin{{itemize}}\n{items}\\end{{itemize}}")
    return "\n\n".join(parts) + "\n"


def _render_latex_table(table: TextTable) -> str:
    """Return a centred tabular under its caption. Negative numbers get a true minus sign."""

    def render_row(cells: Sequence[str]) -> str:
        escaped = list(map(_escape_latex, cells))
        numbers = [re.sub(r"^-(?=\d)", "$-$", cell) for cell in escaped[table.n_label_columns :]]
        return " & ".join(escaped[: table.n_label_columns] + numbers) + r" \\"

    column_spec = "".join(alignment[0] for alignment in table.alignments)
    return "\n".join(
        [
            r"\begin{center}\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\textbf{{{_escape_latex(table.caption)}}}\\*[0.5ex]",
            rf"\begin{{tabular}}{{{column_spec}}}",
            r"\hline",
            render_row(table.headers),
            r"\hline",
            *map(render_row, table.rows),
            r"\hline",
            r"\end{tabular}",
            r"\end{center}",
        ]
    )


def _escape_latex(text: str) -> str:
    """Escape special characters, and separate hyphens that would merge into a dash."""
    return re.sub("-(?=-)", "-{}", escape_controls(text).translate(_LATEX_ESCAPES))
