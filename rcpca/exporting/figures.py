"""The plots of an HTML report, as pictures."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from rcpca import plot
from rcpca._text import count, listing
from rcpca.errors import RcpcaWarning, warn
from rcpca.exporting.study import Study
from rcpca.inference.multigroup.result import Multigroup
from rcpca.model.record import FitRecord
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.page import Picture
from rcpca.result import record_of

# A caption, what draws the plot on given axes, and its height in inches.
Panel = tuple[str, Callable[..., Any], float]


# How matplotlib says that its font lacks a character, or a whole script.
_NO_GLYPH = re.compile(r"Glyph (\d+) .*missing from|Matplotlib currently does not support", re.S)


def pictures(study: Study) -> tuple[Picture, list[list[Picture]]]:
    """Return the picture with which the page opens, and those for each of the study's summaries."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RcpcaWarning)  # its panels come again, and warn then
            first = _drawn(("Overview", partial(plot.overview, study.result, by=study.by), 7.2), 11)
        others = list(_by_summary(study))
    _warn_once_each(caught)
    return first, others


def multigroup_pictures(multigroup: Multigroup) -> list[Picture]:
    """Return the loadings by group, for each of the first components."""
    variables = len(next(iter(multigroup.loadings.values())))
    height = max(1.2 + 0.2 * min(variables, 30), 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        drawn = [
            _drawn((f"Loadings on {name}", partial(plot.multigroup, multigroup, name), height))
            for name in multigroup.criterion.index[:MAX_COMPONENTS]
        ]
    _warn_once_each(caught)
    return drawn


def _warn_once_each(caught: list[warnings.WarningMessage]) -> None:
    """Pass on the plots' warnings, with one in place of all those about a missing character."""
    lacking: dict[str, None] = {}
    for message, each in {str(each.message): each for each in caught}.items():
        if not (match := _NO_GLYPH.match(message)):
            warnings.warn_explicit(message, each.category, each.filename, each.lineno)
        elif match[1]:
            lacking[chr(int(match[1]))] = None
    if lacking:
        warn(
            f"The plots' font lacks {count(len(lacking), 'character')} of your names "
            f"({listing(lacking, 3)}), and shows a box for each; the text and tables have them. "
            "Name a font that has them in matplotlib's setting font.family, as in a file "
            "matplotlibrc in this folder.",
            RcpcaWarning,
        )


def _by_summary(study: Study) -> Iterator[list[Picture]]:
    record = record_of(study.result)
    yield [
        _drawn((caption, partial(draw, study.result), height))
        for caption, draw, height in _of_fit(record, study.by)
    ]
    if study.description is not None:
        yield []
    if study.rotation is not None:
        yield []
    if (test := study.permutation) is not None:
        tested = [h for h, null in enumerate(test.null.notna().any()[:MAX_COMPONENTS], 1) if null]
        yield [
            _drawn((f"Do the blocks share at least {h}?", partial(plot.permutation, test, h), 3.4))
            for h in tested
        ]
    if study.bootstrap is not None:
        yield list(map(_drawn, _of_bootstrap(study, study.bootstrap.unit)))
    if study.tuning is not None:
        yield [_drawn(("The candidates on held-out rows", partial(plot.tuning, study.tuning), 4.2))]
    if study.validation is not None:
        yield []


def _drawn(panel: Panel, width: float = 7.5) -> Picture:
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    caption, draw, height = panel
    figure, buffer = Figure((width, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
    return Picture(caption, buffer.getvalue())


def _loadings(record: FitRecord) -> Iterator[Panel]:
    if not (bars := min(record.pipeline.n_varying, 30)):
        return
    for h in range(1, min(len(record.components), MAX_COMPONENTS) + 1):
        draw = partial(plot.loadings, component=h, kind="bars", top=bars)
        yield f"Loadings on comp{h}", draw, max(1.2 + 0.19 * bars, 3)


def _of_bootstrap(study: Study, unit: str) -> Iterator[Panel]:
    result, record = study.result, record_of(study.result)
    if unit == "blocks" and len(record.components) > 1:
        regions = partial(plot.scores, result, bootstrap=study.bootstrap)
        yield "Scores with their confidence regions", regions, 5.2
    for caption, draw, height in _loadings(record):
        yield f"{caption}, with intervals", partial(draw, result, bootstrap=study.bootstrap), height


def _of_fit(record: FitRecord, by: object) -> list[Panel]:
    """Return the panels of a fit. Each has yet to be given the result."""
    ncomp = len(record.components)
    panels: list[Panel] = [("Scores", partial(plot.scores, by=by), 5.2)]
    groups = len(record.schema.groups or ())
    if 1 < groups <= 12:
        down = math.ceil(groups / 3)
        panels.append(("Scores in each group", partial(plot.group_scores, by=by), 2.6 * down + 0.4))
    if record.model.response not in (None, *record.schema.matrices) and (
        record.training or _starts_with_levels(record)
    ):
        panels.append(("Predicted against observed, on the training rows", plot.predictions, 5))
    if not record.settings.design.has_superblock:
        panels.append(("Links and their correlations, comp1", plot.design, 5))
        panels.append(("Block against block, comp1", partial(plot.block_scores, by=by), 5))
    if ncomp > 1 and len(record.model.blocks) > 1 and record.has_views:
        panels.append(("The blocks", plot.blocks, 5.4))
        panels.append(("The blocks' own axes", plot.partial_axes, 5.8))
    if ncomp > 1 and record.pipeline.n_varying:
        panels.append(("Correlations of the variables", plot.correlation_circle, 5.8))
    return [
        *panels,
        *_loadings(record),
        ("Contributions", plot.contributions, min(2.4 + 0.3 * ncomp, 8)),
        ("Explained variance", plot.explained_variance, 3.6),
        ("Convergence", plot.convergence, 3.2),
    ]


def _starts_with_levels(record: FitRecord) -> bool:
    """Whether the response's first column has a confusion table, which is kept without the data."""
    return 0 in record.schema.encodings[record.model.blocks[0]].categories
