"""The plots of an HTML report, as pictures."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rcpca import plot
from rcpca._text import count, listing
from rcpca.errors import RcpcaWarning, warn
from rcpca.exporting.study import Study
from rcpca.inference.bootstrap import Bootstrap
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.network import pairs_in
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.validate import Validation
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
        return _drawn("Overview", partial(plot.overview, study.result, by=study.by), 7.2, 11)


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
        return _drawn("Scores", scores, 5.2, note=note)
    both = _side_by_side(_held_out_plots(study.validation)[0], scores)
    return _drawn("Held-out rows, and the scores", both, 4.2, 11, note)


def of_validation(validation: Validation) -> Picture:
    """Return how the held-out rows were predicted."""
    plots = _held_out_plots(validation)
    return _drawn("Held-out rows", _side_by_side(*plots), 4.4, 5.5 * len(plots))


def of_rotation(rotation: Rotation, by: object) -> list[Picture]:
    """Return which blocks share what, and the rotated scores two components at a time."""
    width, height = sharing_size(rotation)
    colouring = colouring_of(record_of(rotation.result), by)
    caption = "Which blocks share which component"
    pictures = [_drawn(caption, partial(plot.sharing, rotation), height, width)]
    if (ncomp := rotation.active.shape[1]) > 1:
        for first in range(1, min(ncomp, 6) + 1, 2):
            h = min(first, ncomp - 1)  # an odd last one goes with the one before it
            draw = partial(plot.scores, rotation, (h, h + 1), by=colouring)
            pictures.append(_drawn(f"Scores on rotated comp{h} and comp{h + 1}", draw, 5.2))
    return pictures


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
    yield _drawn("Heat map", draw, heatmap_height(len(signature)), 9.5, note)
    yield from _network(study.result)


def of_variables(result: Result) -> Iterator[Picture]:
    """Yield the circle, and the loadings."""
    record = record_of(result)
    if len(record.components) > 1 and record.pipeline.n_varying:
        yield _drawn("Correlations of the variables", partial(plot.correlation_circle, result), 5.8)
    yield from _loadings(result)


def of_fit(study: Study, with_variables: bool) -> Iterator[Picture]:
    """Yield the plots that go with the summary of a fit."""
    record = record_of(study.result)
    ncomp, blocks = len(record.components), len(record.model.blocks)

    def drawn(caption: str, draw: Callable[..., Any], height: float, **keywords: object) -> Picture:
        return _drawn(caption, partial(draw, study.result, **keywords), height)

    if record.model.response is None or study.by is not None:  # or else the page opened with them
        yield drawn("Scores", plot.scores, 5.2, by=study.by)
    by = colouring_of(record, study.by)
    if record.rows.gaps is not None:
        yield drawn("Missing values", plot.missing, missing_height(blocks))
    if 1 < (groups := len(record.schema.groups or ())) <= 12:
        height = 2.6 * math.ceil(groups / 3) + 0.4
        yield drawn("Scores in each group", plot.group_scores, height, by=by)
    if _has_predictions(record):
        yield drawn("Predicted against observed, on the training rows", plot.predictions, 5)
    if not record.settings.design.has_superblock:
        yield drawn("Links and their correlations, comp1", plot.design, 5)
        yield drawn("Block against block, comp1", plot.block_scores, 5, by=by)
    if ncomp > 1 and blocks > 1 and record.has_views:
        yield drawn("The blocks", plot.blocks, 5.4)
        yield drawn("The blocks' own axes", plot.partial_axes, 5.8)
    if with_variables:
        yield from of_variables(study.result)
    yield drawn("Contributions", plot.contributions, min(2.4 + 0.3 * ncomp, 8))
    yield drawn("Explained variance", plot.explained_variance, 3.6)
    yield drawn("Convergence", plot.convergence, 3.2)


def of_analyses(study: Study) -> Iterator[tuple[Summarised, list[Picture]]]:
    """Yield the analyses that follow the fit, each with its plots."""
    if study.description is not None:
        yield study.description, []
    if study.permutation is not None:
        yield study.permutation, list(_of_test(study.permutation))
    if study.bootstrap is not None:
        yield study.bootstrap, list(_of_bootstrap(study.result, study.bootstrap))
    if study.stability is not None:
        yield study.stability, list(_of_stability(study.stability))
    if study.tuning is not None:
        draw = partial(plot.tuning, study.tuning)
        yield study.tuning, [_drawn("The candidates on held-out rows", draw, 4.2)]


def of_multigroup(multigroup: Multigroup) -> list[Picture]:
    """Return the loadings by group, for each of the first components."""
    variables = len(next(iter(multigroup.loadings.values())))
    height = max(1.2 + 0.2 * min(variables, 30), 3)
    return [
        _drawn(f"Loadings on {name}", partial(plot.multigroup, multigroup, name), height)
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
        parts = figure.subfigures(1, len(plots), squeeze=False)[0]
        for each, part in zip(plots, parts, strict=True):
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
    yield _drawn("Network", draw, 7.8, 9.5, note)


def _drawn(
    caption: str, draw: Callable[..., Any], height: float, width: float = 7.5, note: str = ""
) -> Picture:
    """Return the picture, in inches, of what `draw` puts on given axes."""
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    figure, buffer = Figure((width, height), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
    return Picture(caption, buffer.getvalue(), note)


def _loadings(result: Result, bootstrap: Bootstrap | None = None) -> Iterator[Picture]:
    record = record_of(result)
    intervals = "" if bootstrap is None else ", with intervals"
    for h, name in enumerate(record.components[:MAX_COMPONENTS]):
        if bars := min(int(in_use(record, [h]).sum()), 30):
            draw = partial(plot.loadings, result, h + 1, bootstrap=bootstrap, kind="bars", top=bars)
            yield _drawn(f"Loadings on {name}{intervals}", draw, max(1.2 + 0.19 * bars, 3))


def _of_stability(stability: Stability) -> Iterator[Picture]:
    for h, name in enumerate(stability.frequencies.columns[:MAX_COMPONENTS], 1):
        draw = partial(plot.stability, stability, h, top=30)
        yield _drawn(f"How often selected for {name}", draw, 6.5)


def _of_test(test: PermutationTest) -> Iterator[Picture]:
    for h, is_tested in enumerate(test.null.notna().any()[:MAX_COMPONENTS], 1):
        if is_tested:
            draw = partial(plot.permutation, test, h)
            yield _drawn(f"Do the blocks share at least {h}?", draw, 3.4)


def _of_bootstrap(result: Result, bootstrap: Bootstrap) -> Iterator[Picture]:
    if bootstrap.unit == "blocks" and len(record_of(result).components) > 1:
        draw = partial(plot.scores, result, bootstrap=bootstrap)
        yield _drawn("Scores with their confidence regions", draw, 5.2)
    yield from _loadings(result, bootstrap)


def _has_predictions(record: FitRecord) -> bool:
    """Whether the response's first column can be plotted. Its confusion table needs no data."""
    response = record.model.response
    if response is None or response in record.schema.matrices:
        return False
    return record.training is not None or 0 in record.schema.encodings[response].categories
