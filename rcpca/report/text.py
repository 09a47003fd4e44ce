"""A Document as plain text that fits 100 columns."""

from collections.abc import Callable, Sequence
from functools import cache

from tabulate import tabulate

from rcpca._shortening import shorten_apart
from rcpca._text import printable, shorten, text_of, width
from rcpca.report.document import Document, TextTable

WIDTH = 100
_GAP = 2
_LEAST_LABEL = 14


def render_text(document: Document, encode: Callable[[str], str] = str) -> str:
    """Return the text. `encode` is applied before the layout, so that its escapes fit too."""

    def clean(text: str) -> str:
        return encode(printable(text))

    title = shorten(clean(document.title), WIDTH)
    parts = [f"{title}\n{'=' * width(title)}"]
    parts += [wrap(clean(alert), "WARNING: ") + "\n" for alert in document.alerts]
    indent = max((len(key) for key, _ in document.facts), default=0) + 2
    parts += [wrap(clean(value), f"{key}:".ljust(indent)) for key, value in document.facts]

    @cache
    def peers() -> list[str]:
        shown = [cell for t in document.tables for row in t.rows for cell in row[: t.labels]]
        others = (text_of(name) for names in document.peers for name in names)
        return [clean(text) for text in (*shown, *others) if len(text) > _LEAST_LABEL // 2]

    for table in document.tables:
        parts += ["", wrap(clean(table.caption)), _table(table, clean, peers)]
    if document.notes:
        parts += ["", "Notes"]
        parts += [wrap(clean(note), f"[{k}] ") for k, note in enumerate(document.notes, 1)]
    return "\n".join(parts)


def wrap(text: str, lead: str = "") -> str:
    """Fill lines by their width on a terminal, where some characters take two columns."""
    room, lines = WIDTH - len(lead), [""]
    for word in text.split(" "):
        if lines[-1] and width(lines[-1]) + 1 + width(word) <= room:
            lines[-1] += " " + word
            continue
        if lines[-1]:
            lines.append("")
        for character in word:
            if width(lines[-1] + character) > room:
                lines.append("")
            lines[-1] += character
    return lead + f"\n{' ' * len(lead)}".join(line.rstrip() for line in lines)


def _table(table: TextTable, clean: Callable[[str], str], peers: Callable[[], list[str]]) -> str:
    """Shorten the labels until the table fits; failing that, continue its columns below."""
    headers = shorten_apart([clean(header) for header in table.headers], 30)
    rows = [[clean(cell) for cell in row] for row in table.rows]
    natural = [max(width(row[j]) for row in (headers, *rows)) for j in range(len(headers))]
    widths, labels = natural.copy(), range(table.labels)

    def fits(columns: Sequence[int]) -> bool:
        return sum(widths[j] + _GAP for j in columns) - _GAP <= WIDTH

    widths[: table.labels] = [min(natural[j], WIDTH) for j in labels]
    while not fits(range(len(widths))) and max(widths[: table.labels]) > _LEAST_LABEL:
        widths[max(labels, key=lambda j: widths[j])] -= 1
    if not fits(range(len(widths))):  # it is split anyway, so the labels can have room
        widths[: table.labels] = [min(natural[j], 48 // table.labels) for j in labels]
    for j in (j for j in labels if widths[j] < natural[j]):
        short = shorten_apart([row[j] for row in rows], widths[j], peers())
        for row, cell in zip(rows, short, strict=True):
            row[j] = cell
    groups = [list(labels)]
    for j in range(table.labels, len(widths)):
        if not fits([*groups[-1], j]):
            groups.append(list(labels))
        groups[-1].append(j)
    # The header goes in as a row, since tabulate would pad it and cost two columns each time.
    top = [headers, ["-" * size for size in widths]]
    pieces: list[str] = []
    for group in groups:
        body = [row for row in rows if not pieces or any(row[j] for j in group[table.labels :])]
        cells = [[shorten(row[j], widths[j]) for j in group] for row in top + body]
        sides = ["left" if j in labels else "right" for j in group]
        pieces.append(tabulate(cells, tablefmt="plain", disable_numparse=True, colalign=sides))
    return "\n".join(line.rstrip() for line in "\n\n".join(pieces).split("\n"))
