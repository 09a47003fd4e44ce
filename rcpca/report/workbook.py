"""Labelled tables as an Excel workbook, in which every name is text and never a formula."""

import contextlib
import importlib
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from rcpca._extras import require
from rcpca._text import printable, text_of
from rcpca._writing import WriteError
from rcpca.report.document import Document

# Excel's own limits.
_MOST_ROWS = 1_048_576
_MOST_CHARACTERS = 32_767


def workbook(
    document: Document,
    spec: str,
    tables: Mapping[str, pd.DataFrame],
    others: Sequence[Document] = (),
) -> bytes:
    """Return a sheet with the documents' words and the whole spec, then one for each table."""
    about = [
        *(("Warning", alert) for alert in document.alerts),
        *(("Spec", spec[k : k + 30_000]) for k in range(0, len(spec), 30_000)),
        *(fact for fact in document.facts if fact[0] != "Spec"),
        *((f"Note {k}", note) for k, note in enumerate(document.notes, 1)),
    ]
    for other in others:
        about += [("", ""), (other.title, ""), *(("Warning", alert) for alert in other.alerts)]
        about += [fact for fact in other.facts if fact[0] != "Spec"]
        about += [(f"Note {k}", note) for k, note in enumerate(other.notes, 1)]
    buffer = io.BytesIO()
    with _new_book() as book:
        _add(book, "summary", [document.title], about, [28, 120])
        for name, table in tables.items():
            flat = table.reset_index(allow_duplicates=True)
            widths = [30] * table.index.nlevels + [13] * table.shape[1]
            rows: Iterator[Any] = flat.itertuples(index=False, name=None)
            for part in range(math.ceil(len(flat) / (_MOST_ROWS - 1))):
                title = f"{name} ({part + 1})" if part else name
                _add(book, title, list(flat.columns), islice(rows, _MOST_ROWS - 1), widths)
        book.save(buffer)
    return buffer.getvalue()


@contextlib.contextmanager
def _new_book() -> Iterator[Any]:
    """Yield a workbook that keeps each sheet in a temporary file, which the disk may not hold."""
    openpyxl = require("openpyxl", "excel", "Writing a workbook")
    failures: tuple[type[Exception], ...] = (OSError,)
    if openpyxl.LXML:  # it then writes through lxml, which has an error of its own
        failures += (importlib.import_module("lxml.etree").SerialisationError,)
    book = openpyxl.Workbook(write_only=True)
    try:
        yield book
    except failures as error:
        # A sheet has two streams. One that is left open fails again, aloud, when it is collected.
        for _ in range(2):
            with contextlib.suppress(Exception):
                book.worksheets[-1].close()
        raise WriteError(
            f"cannot build the workbook in the folder for temporary files: {error}. Make room "
            "there, or name another folder in the environment variable TMPDIR."
        ) from None


def _add(
    book: Any,
    title: str,
    header: Sequence[object],
    rows: Iterable[Sequence[object]],
    widths: list[int],
) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for j, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(j)].width = width

    def text(value: object) -> Any:
        # Excel reads _x000A_ as an escape, unless its first underscore is itself escaped.
        written = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", printable(text_of(value)))
        cell = WriteOnlyCell(sheet, written[:_MOST_CHARACTERS])
        cell.data_type = "s"
        if written.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # so that it stays text when it is edited
        return cell

    def content(value: object) -> Any:
        if isinstance(value, float) and not math.isinf(value):
            return None if math.isnan(value) else value
        if isinstance(value, bool | np.bool_):
            return bool(value)
        is_exact = isinstance(value, int | np.integer) and abs(int(value)) < 10**15
        return value if is_exact else text(value)

    top = [text(name) for name in header]
    for cell in top:
        cell.font = Font(bold=True)
    sheet.append(top)
    for row in rows:
        sheet.append([content(value) for value in row])
    sheet.close()
