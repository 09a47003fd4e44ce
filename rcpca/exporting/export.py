"""rcpca.export: a fit as a file."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rcpca._extras import require
from rcpca._text import series, show
from rcpca._version import __version__
from rcpca._writing import replacing, target_of
from rcpca.errors import SpecError
from rcpca.exporting.figures import figures
from rcpca.exporting.tables import tables_of
from rcpca.report.fit_tables import fit_document
from rcpca.report.page import page
from rcpca.report.workbook import workbook
from rcpca.result import Result, record_of

_MAKER = f"rcpca {__version__}"


def export(result: Result, path: str | os.PathLike[str], *, by: object = None) -> Path:
    """Write a report, in the format that the file's ending names, and return its path.

    ``.html`` is one self-contained page with the summary and the plots, and ``.xlsx`` a workbook of
    all the tables. ``.md``, ``.tex`` and ``.txt`` hold the summary. If it fails, an existing file
    is left as it was.

    Parameters
    ----------
    by
        For a page, what to colour the scores by, as in `rcpca.plot.scores`.
    """
    record_of(result, "export")
    target = check_target(path)
    writer = _WRITERS[Path(path).suffix.lower()]
    if by is not None and writer is not _page:
        raise SpecError("by colours a plot, and only an .html report has plots. Leave it out.")
    content = _page(result, by) if writer is _page else writer(result)
    with replacing(target) as file:
        file.write(content)
    return Path(path)


def check_target(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work is done, a report that could not be written."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in _WRITERS:
        raise SpecError(
            f"the name of a report ends in {series(list(_WRITERS), 'or')}, not {show(str(path))}."
        )
    writer = _WRITERS[Path(path).suffix.lower()]
    if writer is _page:
        require("matplotlib", "plot", "An HTML report")
    elif writer is _workbook:
        require("openpyxl", "excel", "Writing a workbook")
    return target_of(path)


def _page(result: Result, by: object = None) -> bytes:
    document = fit_document(record_of(result))
    return page(document, list(figures(result, by)), str(result.model), _MAKER).encode()


def _workbook(result: Result) -> bytes:
    document = fit_document(record_of(result))
    document = replace(document, facts=[*document.facts, ("Made by", _MAKER)])
    return workbook(document, str(result.model), tables_of(result))


_WRITERS: dict[str, Callable[[Result], bytes]] = {
    ".html": _page,
    ".xlsx": _workbook,
    ".md": lambda result: result.summary().to_markdown().encode(),
    ".tex": lambda result: result.summary().to_latex().encode(),
    ".txt": lambda result: (result.summary().to_text() + "\n").encode(),
}
