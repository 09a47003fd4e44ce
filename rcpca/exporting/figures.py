"""The plots of an HTML report, as pictures."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rcpca import plot
from rcpca._text import count, listing
from rcpca.errors import RcpcaWarning, warn
from rcpca.exporting.study import Study
from rcpca.inference.multigroup.result import Multigroup
from rcpca.inference.network import pairs_in
from rcpca.inference.rotate import Rotation
from rcpca.inference.validate.result import Validation
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, in_use
from rcpca.plot._heatmap import heatmap_height
from rcpca.plot._missing import missing_height
from rcpca.plot._points import colouring_of
from rcpca.plot._sharing import sharing_size
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.page import Part, Picture
from rcpca.report.summary import Summarised
from rcpca.result import Result, record_of

# A caption, what draws the plot on given axes, and its height in inches.
Panel = tuple[str, Callable[..., Any], float]

# So that each has its name.
_MOST_IN_HEATMAP = 100

_CUTOFFS, _FEW_PAIRS = (0.7, 0.5), 5

# How matplotlib says that its font lacks a character, or a whole script.
_NO_GLYPH = re.compile(r"Glyph (\d+) .*missing from|Matplotlib currently does not support", re.S)


@contextmanager
def one_warning_each() -> Iterator[None]:
    """Hold back the warnings of many plots, and then give each once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    _warn_once_each(caught)


def overview(study: Study) -> Picture:
    """Return the picture with which the page of a consensus opens."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RcpcaWarning)  # its panels come again, and warn then
        return _drawn(("Overview", partial(plot.overview, study.result, by=study.by), 7.2), 11)


def of_response(study: Study) -> Picture:
    """Return how any held-out rows were predicted, and the scores coloured by the response."""
    record = record_of(study.result)
    response = colouring_of(record, None)

    def scores(ax: Any) -> None:
        plot.scores(study.result, by=response, labels=5, ax=ax)
        ax.set_title("The training rows on the components", fontsize="medium")

    note = (
        "The components were fitted to the response, so they follow it even in noise. Only "
        "held-out rows show whether it can be predicted."
    )
    if study.validation is None:
        return _drawn(("Scores", scores, 5.2), note=note)
    both = _side_by_side(_held_out_plots(study.validation)[0], scores)
    return _drawn(("Held-out rows, and the scores", both, 4.2), 11, note)


def of_validation(validation: Validation) -> Picture:
    """Return how the held-out rows were predicted."""
    plots = _held_out_plots(validation)
    return _drawn(("Held-out rows", _side_by_side(*plots), 4.4), 5.5 * len(plots))


def of_rotation(rotation: Rotation, by: object) -> list[Picture]:
    """Return which blocks share what, and the rotated scores two components at a time."""
    (width, height), ncomp = sharing_size(rotation), rotation.active.shape[1]
    shares = "Which blocks share which component", partial(plot.sharing, rotation), height
    colouring = colouring_of(record_of(rotation.result), by)
    pairs = [(min(h, ncomp - 1), min(h + 1, ncomp)) for h in range(1, min(ncomp, 6) + 1, 2)]
    return [
        _drawn(shares, width),
        *(
            _drawn(
                (
                    f"Scores on rotated comp{h} and comp{k}",
                    partial(plot.scores, rotation, (h, k), by=colouring),
                    5.2,
                )
            )
            for h, k in (pairs if ncomp > 1 else [])
        ),
    ]


def of_values(study: Study, signature: Signature) -> Iterator[Part]:
    """Yield the plots of a signature that take the data."""
    record = signature.record
    note = "Red is above a variable's mean and blue below it. Similar rows stand together."
    if record.training_for("this part of the page").context.adjusts:
        note += " The groups and covariates of the spec have been taken out."
    if record.rows.gaps is not None and record.model.options.na != "drop":
        note += " Grey is a gap."
    by = study.by if colouring_of(record, None) is None else None
    draw = partial(plot.heatmap, study.result, by=by, top=_MOST_IN_HEATMAP)
    yield _drawn(("Heat map", draw, heatmap_height(len(signature))), 9.5, note)
    yield from _network(study.result)


def of_variables(study: Study) -> list[Picture]:
    """Return the circle, and the loadings."""
    return _drawn_for(study.result, _of_variables(record_of(study.result)))


def of_fit(study: Study, with_variables: bool) -> list[Picture]:
    """Return the plots that go with the summary of a fit."""
    return _drawn_for(study.result, _of_fit(record_of(study.result), study.by, with_variables))


def of_analyses(study: Study) -> Iterator[tuple[Summarised, list[Picture]]]:
    """Yield the analyses that follow the fit, each with its plots."""
    if study.description is not None:
        yield study.description, []
    if (test := study.permutation) is not None:
        tested = [h for h, null in enumerate(test.null.notna().any()[:MAX_COMPONENTS], 1) if null]
        panels = [
            (f"Do the blocks share at least {h}?", partial(plot.permutation, test, h), 3.4)
            for h in tested
        ]
        yield test, list(map(_drawn, panels))
    if study.bootstrap is not None:
        yield study.bootstrap, list(map(_drawn, _of_bootstrap(study, study.bootstrap.unit)))
    if (tuning := study.tuning) is not None:
        yield (
            tuning,
            [_drawn(("The candidates on held-out rows", partial(plot.tuning, tuning), 4.2))],
        )


def of_multigroup(multigroup: Multigroup) -> list[Picture]:
    """Return the loadings by group, for each of the first components."""
    variables = len(next(iter(multigroup.loadings.values())))
    height = max(1.2 + 0.2 * min(variables, 30), 3)
    return [
        _drawn((f"Loadings on {name}", partial(plot.multigroup, multigroup, name), height))
        for name in multigroup.criterion.index[:MAX_COMPONENTS]
    ]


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


def _held_out_plots(validation: Validation) -> list[Callable[..., Any]]:
    table = partial(plot.predictions, validation)
    return [table] if validation.probabilities is None else [partial(plot.roc, validation), table]


def _side_by_side(*plots: Callable[..., Any]) -> Callable[..., None]:
    def draw(ax: Any) -> None:
        figure = ax.figure
        ax.remove()
        for each, part in zip(
            plots, figure.subfigures(1, len(plots), squeeze=False)[0], strict=True
        ):
            each(ax=part.add_subplot())

    return draw


def _network(result: Result) -> Iterator[Part]:
    """Yield the network, at the lower cutoff if the usual one leaves few pairs."""
    signature = Signature.of(record_of(result), with_response=True)
    if len(set(signature.blocks)) < 2:
        return
    usual, lower = _CUTOFFS
    sizes = np.abs(pairs_in(signature, lower, "the page").correlations)
    if not len(sizes):
        yield f"No two of these variables, of different blocks, correlate by {lower} or more."
        return
    draw = partial(plot.network, result, usual if np.sum(sizes >= usual) >= _FEW_PAIRS else lower)
    note = (
        "A line joins two variables of different blocks that rise and fall together, or oppositely."
    )
    if result.model.response is not None:
        note += " Two that both follow the response will correlate for that reason alone."
    yield _drawn(("Network", draw, 7.8), 9.5, note)


def _drawn(panel: Panel, width: float = 7.5, note: str = "") -> Picture:
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    caption, draw, height = panel
    figure, buffer = Figure((width, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
    return Picture(caption, buffer.getvalue(), note)


def _drawn_for(result: Result, panels: Iterable[Panel]) -> list[Picture]:
    return [_drawn((caption, partial(draw, result), height)) for caption, draw, height in panels]


def _loadings(record: FitRecord) -> Iterator[Panel]:
    for h, name in enumerate(record.components[:MAX_COMPONENTS]):
        if bars := min(int(in_use(record, [h]).sum()), 30):
            draw = partial(plot.loadings, component=h + 1, kind="bars", top=bars)
            yield f"Loadings on {name}", draw, max(1.2 + 0.19 * bars, 3)


def _of_variables(record: FitRecord) -> Iterator[Panel]:
    if len(record.components) > 1 and record.pipeline.n_varying:
        yield "Correlations of the variables", plot.correlation_circle, 5.8
    yield from _loadings(record)


def _of_bootstrap(study: Study, unit: str) -> Iterator[Panel]:
    result, record = study.result, record_of(study.result)
    if unit == "blocks" and len(record.components) > 1:
        regions = partial(plot.scores, result, bootstrap=study.bootstrap)
        yield "Scores with their confidence regions", regions, 5.2
    for caption, draw, height in _loadings(record):
        yield f"{caption}, with intervals", partial(draw, result, bootstrap=study.bootstrap), height


def _of_fit(record: FitRecord, by: object, with_variables: bool) -> list[Panel]:
    """Return the panels of a fit. Each has yet to be given the result."""
    ncomp = len(record.components)
    panels: list[Panel] = []
    if record.model.response is None or by is not None:  # or else the page opened with them
        panels.append(("Scores", partial(plot.scores, by=by), 5.2))
    by = colouring_of(record, by)
    if record.rows.gaps is not None:
        panels.append(("Missing values", plot.missing, missing_height(len(record.model.blocks))))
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
    return [
        *panels,
        *(_of_variables(record) if with_variables else ()),
        ("Contributions", plot.contributions, min(2.4 + 0.3 * ncomp, 8)),
        ("Explained variance", plot.explained_variance, 3.6),
        ("Convergence", plot.convergence, 3.2),
    ]


def _starts_with_levels(record: FitRecord) -> bool:
    """Whether the response's first column has a confusion table, which is kept without the data."""
    return 0 in record.schema.encodings[record.model.blocks[0]].categories
