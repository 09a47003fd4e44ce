"""rcpca.export: a fit as a file."""

import contextlib
import io
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcpca import plot
from rcpca._extras import require
from rcpca._text import series, show
from rcpca._version import __version__
from rcpca.errors import DataError, RcpcaError, SpecError
from rcpca.fitting import record_of
from rcpca.report.page import page
from rcpca.report.workbook import workbook
from rcpca.result import Result

_MAKER = f"rcpca {__version__}"
_BY_BLOCK = (
    "contributions",
    "covariances",
    "correlations",
    "undeflated_correlations",
    "explained_variance",
    "block_explained_variance",
    "stationary_residuals",
)


class _WriteError(RcpcaError, OSError):
    """A report cannot be written where it was asked for."""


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
    _replace(target, _page(result, by) if writer is _page else writer(result))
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
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not os.path.isdir(target.parent):
        raise _WriteError(
            f"there is no folder {show(str(target.parent))}. Make it, or choose another."
        )
    return target


def _replace(target: Path, content: bytes) -> None:
    """Write beside the target and then rename, so that no one ever sees half a file."""
    temporary = target.with_name(f".rcpca-{uuid.uuid4().hex}")
    try:
        temporary.write_bytes(content)
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise _WriteError(
            f"cannot write {show(str(target))}: {error.strerror or error}. Close it if it is open, "
            "or choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _page(result: Result, by: object = None) -> bytes:
    figures = list(_figures(result, by))
    return page(result.summary()._document, figures, str(result.model), _MAKER).encode()


def _figures(result: Result, by: object) -> Iterator[tuple[str, bytes]]:
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    ncomp, bars = result.model.options.ncomp, min(result._record.prepared.x.shape[1], 30)
    panels: list[tuple[str, Callable[..., Any], float]] = [
        ("Scores", partial(plot.scores, by=by), 5.2)
    ]
    if ncomp > 1:
        panels.append(("Correlations of the variables", plot.correlation_circle, 5.8))
    for h in range(1, min(ncomp, 3) + 1):
        draw = partial(plot.loadings, component=h, kind="bars", top=bars)
        panels.append((f"Loadings on comp{h}", draw, max(1.2 + 0.19 * bars, 3)))
    panels += [
        ("Contributions", plot.contributions, min(2.4 + 0.3 * ncomp, 8)),
        ("Explained variance", plot.explained_variance, 3.6),
        ("Convergence", plot.convergence, 3.2),
    ]
    for caption, drawer, height in panels:
        figure, buffer = Figure((7.5, height), layout="constrained"), io.BytesIO()
        drawer(result, ax=figure.add_subplot())
        figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
        yield caption, buffer.getvalue()


def _workbook(result: Result) -> bytes:
    record = result._record
    scores = zip(
        result._block_index, [*record.scores.blocks, record.scores.superblock], strict=True
    )
    rows = record.prepared.rows.to_flat_index()
    frames = {name: pd.DataFrame(values, rows, record.components) for name, values in scores}
    overall = pd.concat([result.criterion, result.convergence], axis=1)
    tables = {"convergence": overall.rename_axis("component")}
    tables |= {name: getattr(result, name) for name in _BY_BLOCK}
    tables["tau"] = result.tau.to_frame()
    with contextlib.suppress(DataError):  # very large sparse blocks have none
        tables["rv"] = result.rv
        tables["rv_adjusted"] = result.rv_adjusted
    if record.prepared.observed is not None:
        tables["observed_agreement"] = result.observed_agreement
    tables["super_scores"] = frames.pop("super").rename_axis("row")
    tables["scores"] = pd.concat(frames, names=["block", "row"])
    for name, values in (
        ("weights", record.solution.weights),
        ("loadings", record.solution.loadings),
    ):
        for title, array in (
            (name, np.concatenate(values.blocks)),
            (f"super_{name}", values.superblock),
        ):
            tables[title] = result._frame(
                record.prepared.recipe.with_constants(array), result._variable_index
            )
    history = {name: pd.Series(values) for name, values in result.history.items()}
    tables["history"] = pd.DataFrame(history).rename_axis("step")
    document = result.summary()._document
    document = replace(document, facts=[*document.facts, ("Made by", _MAKER)])
    return workbook(document, str(result.model), tables)


_WRITERS: dict[str, Callable[[Result], bytes]] = {
    ".html": _page,
    ".xlsx": _workbook,
    ".md": lambda result: result.summary().to_markdown().encode(),
    ".tex": lambda result: result.summary().to_latex().encode(),
    ".txt": lambda result: (result.summary().to_text() + "\n").encode(),
}
