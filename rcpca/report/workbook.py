"""Rendering as an Excel workbook, in which every name is stored as text and never as a formula."""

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

from rcpca._extras import import_optional
from rcpca._text import escape_controls, label_to_text
from rcpca._writing import WriteError
from rcpca.report.document import Document

# Excel's limits: the rows of a sheet, the characters of a cell, and the 15 digits of a number.
_MAX_ROWS = 1_048_576
_MAX_CHARACTERS = 32_767
_MAX_EXACT_INTEGER = 10**15 - 1

# A long spec is written in pieces of this length, each of which fits a cell.
_SPEC_PIECE_LENGTH = 30_000

# Column widths, in characters.
_SUMMARY_WIDTHS = (28, 120)
_METHODS_WIDTHS = (130,)
_LABEL_WIDTH = 30
_VALUE_WIDTH = 13


def render_workbook(
    document: Document,
    spec: str,
    tables: Mapping[str, pd.DataFrame],
    other_documents: Sequence[Document] = (),
    methods: Document | None = None,
) -> bytes:
    """Return an .xlsx file with a sheet "summary", one for each of the `tables`, and any `methods`.

    The summary has the unabbreviated `spec`, and the warnings, facts and notes of each document. A
    table that is too long for one sheet continues on further ones.
    """
    summary_rows = _make_summary_rows(document, spec)
    for other in other_documents:
        summary_rows += [("", ""), (other.title, ""), *_make_summary_rows(other)]
    rows_per_sheet = _MAX_ROWS - 1  # below the header
    buffer = io.BytesIO()
    with _open_workbook() as book:
        _add_sheet(book, "summary", [document.title], summary_rows, _SUMMARY_WIDTHS)
        for name, table in tables.items():
            flat = table.reset_index(allow_duplicates=True)
            widths = [_LABEL_WIDTH] * table.index.nlevels + [_VALUE_WIDTH] * table.shape[1]
            rows: Iterator[Any] = flat.itertuples(index=False, name=None)
            for part in range(math.ceil(len(flat) / rows_per_sheet)):
                title = f"{name} ({part + 1})" if part else name
                _add_sheet(book, title, list(flat.columns), islice(rows, rows_per_sheet), widths)
        if methods is not None:
            text = [*methods.paragraphs, methods.listing, "References", *methods.references]
            _add_sheet(book, "methods", [methods.title], zip(text), _METHODS_WIDTHS, wrap=True)
        book.save(buffer)
    return buffer.getvalue()


def _make_summary_rows(document: Document, spec: str = "") -> list[tuple[str, str]]:
    """Return a document's (heading, text) rows, with `spec` in place of its abbreviated spec."""
    rows = [("Warning", warning) for warning in document.warnings]
    for start in range(0, len(spec), _SPEC_PIECE_LENGTH):
        rows.append(("Spec", spec[start : start + _SPEC_PIECE_LENGTH]))
    rows += [(heading, text) for heading, text in document.facts if heading != "Spec"]
    rows += [(f"Note {k}", note) for k, note in enumerate(document.notes, 1)]
    return rows


@contextlib.contextmanager
def _open_workbook() -> Iterator[Any]:
    """Yield a write-only workbook, and raise a WriteError if its temporary files cannot be written.

    openpyxl streams each sheet of such a workbook to a temporary file, for which the disk may lack
    room.
    """
    openpyxl = import_optional("openpyxl", "excel", "Writing a workbook")
    write_errors: tuple[type[Exception], ...] = (OSError,)
    if openpyxl.LXML:  # it then writes through lxml, which raises its own exception
        write_errors += (importlib.import_module("lxml.etree").SerializationError,)
    book = openpyxl.Workbook(write_only=True)
    try:
        yield book
    except write_errors as error:
        # A sheet has two streams. One that is left open prints an error at garbage collection.
        for _ in range(2):
            with contextlib.suppress(Exception):
                book.worksheets[-1].close()
        raise WriteError(
            f"cannot build the workbook in the folder for temporary files: {error}. Make room "
            "there, or name another folder in the environment variable TMPDIR."
        ) from None


def _add_sheet(
    book: Any,
    title: str,
    header: Sequence[object],
    rows: Iterable[Sequence[object]],
    widths: Sequence[int],
    wrap: bool = False,
) -> None:
    """Write a sheet with a bold, frozen header row. With `wrap`, long text takes several lines."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for j, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(j)].width = width

    def make_text_cell(value: object) -> Any:
        """Return a cell that Excel treats as text, whatever it contains."""
        # Excel reads _x000A_ as an escape, unless its first underscore is itself escaped.
        text = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", escape_controls(label_to_text(value)))
        cell = WriteOnlyCell(sheet, text[:_MAX_CHARACTERS])
        cell.data_type = "s"
        if text.startswith(("=", "+", "-", "@")):
            cell.quotePrefix = True  # so that it stays text when it is edited
        if wrap:
            cell.alignment = Alignment(wrap_text=True, vertical="top")
        return cell

    def make_cell(value: object) -> Any:
        """Return a number or boolean that Excel can hold exactly, None for NaN, or else text."""
        if isinstance(value, float) and not math.isinf(value):
            return None if math.isnan(value) else value
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, int | np.integer) and abs(int(value)) <= _MAX_EXACT_INTEGER:
            return value
        return make_text_cell(value)

    header_cells = [make_text_cell(name) for name in header]
    for cell in header_cells:
        cell.font = Font(bold=True)
    sheet.append(header_cells)
    for row in rows:
        sheet.append([make_cell(value) for value in row])
    sheet.close()
