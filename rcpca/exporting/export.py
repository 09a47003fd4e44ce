"""rcpca.export: a fit as a file."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rcpca._extras import require
from rcpca._memory import within_memory
from rcpca._text import series, show
from rcpca._version import __version__
from rcpca._writing import replacing, target_of
from rcpca.errors import SpecError
from rcpca.exporting.pages import page_of
from rcpca.exporting.study import Study
from rcpca.exporting.tables import multigroup_tables, tables_of, validation_tables
from rcpca.inference.bootstrap import Bootstrap
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.tune import Tuning
from rcpca.inference.validate import Validation
from rcpca.report.summary import Summary, document_of
from rcpca.report.workbook import workbook
from rcpca.result import Result, record_of

Subject = Study | Validation | Multigroup

_MAKER = f"rcpca {__version__}"


@within_memory
def export(
    result: Result | Rotation | Validation | Multigroup,
    path: str | os.PathLike[str],
    *,
    by: object = None,
    permutation: PermutationTest | None = None,
    bootstrap: Bootstrap | None = None,
    tuning: Tuning | None = None,
    validation: Validation | None = None,
    stability: Stability | None = None,
) -> Path:
    """Write a report, in the format that the file's ending names, and return its path.

    ``.html`` is one self-contained page with the findings, the plots and the summary, and ``.xlsx``
    a workbook of all the tables. ``.md``, ``.tex`` and ``.txt`` hold the summary. If it fails, an
    existing file is left as it was.

    Parameters
    ----------
    result
        A fit; a Rotation, which is reported with its fit; or a Validation or a Multigroup, for a
        report of that alone.
    path
        The file's name.
    by
        A value for each row, as in `rcpca.plot.scores`. It colours the scores, and the report says
        how it goes with each component.
    permutation, bootstrap, stability, tuning, validation
        What `permutation_test`, `bootstrap` and `stability` returned for this fit, and what `tune`
        and `validate` returned. Their tables and plots are added.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> rcpca.export(result, "report.md", by=wine.metadata["Soil"]).name
    'report.md'
    """
    analyses = by, permutation, bootstrap, tuning, validation, stability
    if isinstance(result, Validation | Multigroup):
        if any(each is not None for each in analyses):
            raise SpecError(
                "a report with other analyses starts from the fit: export(result, path, "
                "validation=validation, ...)."
            )
        check_target(path)
        return write_report(result, path)
    rotation = None
    if isinstance(result, Rotation):
        rotation, result = result, result.result
    record_of(result, "export")
    check_target(path)
    return write_report(Study.of(result, *analyses, rotation), path)


def write_report(subject: Subject, path: str | os.PathLike[str]) -> Path:
    """Write a report to a path that `check_target` has passed."""
    content = _WRITERS[Path(path).suffix.lower()](subject)
    with replacing(target_of(path)) as file:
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


def _summaries(subject: Subject) -> list[Summary]:
    return subject.summaries() if isinstance(subject, Study) else [subject.summary()]


def _page(subject: Subject) -> bytes:
    return page_of(subject, _MAKER).encode()


def _workbook(subject: Subject) -> bytes:
    first, *others = map(document_of, _summaries(subject))
    first = replace(first, facts=[*first.facts, ("Made by", _MAKER)])
    if isinstance(subject, Validation):
        return workbook(first, str(subject.model), validation_tables(subject))
    if isinstance(subject, Multigroup):
        return workbook(first, str(subject.model), multigroup_tables(subject))
    return workbook(first, str(subject.result.model), tables_of(subject), others)


_WRITERS: dict[str, Callable[[Subject], bytes]] = {
    ".html": _page,
    ".xlsx": _workbook,
    ".md": lambda subject: "\n".join(s.to_markdown() for s in _summaries(subject)).encode(),
    ".tex": lambda subject: "\n".join(s.to_latex() for s in _summaries(subject)).encode(),
    ".txt": lambda subject: "\n".join(s.to_text() + "\n" for s in _summaries(subject)).encode(),
}
