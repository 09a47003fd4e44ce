"""The figures of an HTML report: which plots each section has, rendered as PNG images."""

import io
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from rcpca import plot
from rcpca._text import join_labels, pluralize
from rcpca._warnings import ignore_warnings
from rcpca.errors import RcpcaWarning, warn
from rcpca.exporting.study import Study
from rcpca.inference.bootstrap import Bootstrap
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.network import find_correlated_pairs
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.validate import Validation
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, get_selected_mask
from rcpca.plot._blocks import compute_sharing_size
from rcpca.plot._missing import compute_missing_height
from rcpca.plot._scores import resolve_hue
from rcpca.plot._signature import compute_heatmap_height
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.html import PageElement, PageFigure
from rcpca.report.summary import SummaryMixin
from rcpca.result import Result, get_record

# A function that draws on the axes that it gets as the keyword `ax`.
_PlotFunction = Callable[..., Any]

# The `caller` in "<caller> needs the data", if the section on the signature cannot be drawn.
SIGNATURE_CALLER = "this section of the report"

_MAX_HEATMAP_VARIABLES = 100  # so that every variable is labelled
_MAX_BARS = 30
_MAX_GROUP_PANELS = 12
_MAX_ROTATED_COMPONENTS = 6

# The network falls back on the lower cutoff if the default one leaves too few edges.
_DEFAULT_CUTOFF = 0.7
_FALLBACK_CUTOFF = 0.5
_MIN_EDGES = 5

# matplotlib's warnings that its font lacks a character, or a whole script.
_MISSING_GLYPH = re.compile(
    r"Glyph (\d+) .*missing from|Matplotlib currently does not support", re.S
)


@contextmanager
def deduplicate_warnings() -> Iterator[None]:
    """Let each distinct warning of many plots through only once.

    All warnings about characters that the font lacks are replaced by a single one at the end.
    """
    seen: set[str] = set()
    characters: list[str] = []

    def is_redundant(message: str) -> bool:
        is_repeated = message in seen
        seen.add(message)
        match = _MISSING_GLYPH.match(message)
        if match and match[1]:
            characters.append(chr(int(match[1])))
        return is_repeated or match is not None

    with ignore_warnings(condition=is_redundant):
        yield
    characters = list(dict.fromkeys(characters))
    if characters:
        warn(
            f"The plots' font lacks {pluralize(len(characters), 'character')} of your names "
            f"({join_labels(characters, 3)}), and shows a box for each; the text and tables have "
            "them. Set matplotlib's font.family to a font that has them, for example in a file "
            "matplotlibrc in this folder.",
            RcpcaWarning,
        )


def render_overview(study: Study) -> PageFigure:
    """Render the overview, with which the report of a fit without a response opens."""
    draw = partial(plot.overview, study.result, by=study.by)
    with ignore_warnings(RcpcaWarning):  # its panels appear again, and warn then
        return _render("Overview", draw, width=11, height=7.2)


def render_response(study: Study) -> PageFigure:
    """Render the scores coloured by the response, next to any held-out predictions."""
    response = resolve_hue(get_record(study.result), None)

    def draw_scores(ax: Any) -> None:
        plot.scores(study.result, by=response, labels=5, ax=ax)
        ax.set_title("Scores of the training rows", fontsize="medium")

    note = (
        "The components were fitted to the response, so they correlate with it even in pure noise. "
        "Only held-out rows show whether it can be predicted."
    )
    if study.validation is None:
        return _render("Scores", draw_scores, height=5.2, note=note)
    draw = _combine_plots(_list_validation_plots(study.validation)[0], draw_scores)
    return _render("Held-out rows, and the scores", draw, width=11, height=4.2, note=note)


def render_validation(validation: Validation) -> PageFigure:
    """Render the held-out predictions and, for classes, the ROC curves."""
    plots = _list_validation_plots(validation)
    return _render("Held-out rows", _combine_plots(*plots), width=5.5 * len(plots), height=4.4)


def _list_validation_plots(validation: Validation) -> list[_PlotFunction]:
    """Return the plots of a validation, the most informative first."""
    draw_predictions = partial(plot.predictions, validation)
    if validation.probabilities is None:
        return [draw_predictions]
    return [partial(plot.roc, validation), draw_predictions]


def render_rotation(rotation: Rotation, by: object) -> list[PageFigure]:
    """Render which blocks share which component, and then the rotated scores pair by pair."""
    width, height = compute_sharing_size(rotation)
    hue = resolve_hue(get_record(rotation.result), by)
    draw: _PlotFunction = partial(plot.sharing, rotation)
    figures = [_render("Which blocks share which component", draw, width=width, height=height)]
    ncomp = rotation.active.shape[1]
    if ncomp == 1:
        return figures
    for first in range(1, min(ncomp, _MAX_ROTATED_COMPONENTS) + 1, 2):
        h = min(first, ncomp - 1)  # from 1; an odd last component is paired with the one before it
        draw = partial(plot.scores, rotation, (h, h + 1), by=hue)
        figures.append(_render(f"Scores on rotated comp{h} and comp{h + 1}", draw, height=5.2))
    return figures


def render_signature(study: Study, signature: Signature) -> Iterator[PageElement]:
    """Render the heat map and the network, which need the training data."""
    record = signature.record
    note = "Red is above a variable's mean and blue below it. Similar rows are clustered together."
    if record.require_training(SIGNATURE_CALLER).context.has_adjustment:
        note += " The values are adjusted for the groups and covariates of the spec."
    if record.rows.missing_counts is not None and record.model.options.na != "drop":
        note += " Missing values are grey."
    by = study.by if resolve_hue(record, None) is None else None  # the response takes precedence
    draw = partial(plot.heatmap, study.result, by=by, top=_MAX_HEATMAP_VARIABLES)
    height = compute_heatmap_height(len(signature))
    yield _render("Heat map", draw, width=9.5, height=height, note=note)
    yield from _render_network(study.result)


def _render_network(result: Result) -> Iterator[PageElement]:
    """Yield the network, a sentence if it has no edges, or nothing if there is only one block."""
    signature = Signature.from_record(get_record(result), with_response=True)
    if len(set(signature.blocks)) < 2:
        return
    strengths = np.abs(
        find_correlated_pairs(signature, _FALLBACK_CUTOFF, "the report").correlations
    )
    if not len(strengths):
        yield (
            "No two of these variables from different blocks have an absolute correlation of "
            f"{_FALLBACK_CUTOFF} or more."
        )
        return
    has_enough_edges = np.sum(strengths >= _DEFAULT_CUTOFF) >= _MIN_EDGES
    draw = partial(plot.network, result, _DEFAULT_CUTOFF if has_enough_edges else _FALLBACK_CUTOFF)
    note = "A line joins two variables of different blocks that correlate positively or negatively."
    if result.model.response is not None:
        note += " Two that both depend on the response will correlate for that reason alone."
    yield _render("Network", draw, width=9.5, height=7.8, note=note)


def render_variables(result: Result) -> Iterator[PageFigure]:
    """Render the correlation circle and the loadings."""
    record = get_record(result)
    if len(record.component_names) > 1 and record.pipeline.n_varying:
        yield _render("Correlation circle", partial(plot.correlation_circle, result), height=5.8)
    yield from _render_loadings(result)


def _render_loadings(result: Result, bootstrap: Bootstrap | None = None) -> Iterator[PageFigure]:
    """Render the loadings of each of the first components, with any bootstrap intervals."""
    record = get_record(result)
    suffix = "" if bootstrap is None else ", with confidence intervals"
    for h, name in enumerate(record.component_names[:MAX_COMPONENTS]):
        n_bars = min(int(get_selected_mask(record, [h]).sum()), _MAX_BARS)
        if not n_bars:
            continue
        draw = partial(plot.loadings, result, h + 1, bootstrap=bootstrap, kind="bars", top=n_bars)
        yield _render(f"Loadings on {name}{suffix}", draw, height=max(1.2 + 0.19 * n_bars, 3))


def render_fit(study: Study, include_variables: bool) -> Iterator[PageFigure]:
    """Render the plots that accompany the summary of a fit."""
    record = get_record(study.result)
    ncomp = len(record.component_names)
    n_blocks = len(record.model.blocks)
    n_groups = len(record.schema.group_labels or ())

    def render(
        caption: str, function: _PlotFunction, height: float, **options: object
    ) -> PageFigure:
        return _render(caption, partial(function, study.result, **options), height=height)

    # With a response, the page's header already shows the scores coloured by it.
    if record.model.response is None or study.by is not None:
        yield render("Scores", plot.scores, 5.2, by=study.by)
    hue = resolve_hue(record, study.by)
    if record.rows.missing_counts is not None:
        yield render("Missing values", plot.missing, compute_missing_height(n_blocks))
    if 1 < n_groups <= _MAX_GROUP_PANELS:
        height = 2.6 * math.ceil(n_groups / 3) + 0.4
        yield render("Scores in each group", plot.group_scores, height, by=hue)
    if _can_plot_predictions(record):
        yield render("Predicted against observed, on the training rows", plot.predictions, 5)
    if not record.settings.design.has_superblock:
        yield render("Links and their correlations, comp1", plot.design, 5)
        yield render("Block against block, comp1", plot.block_scores, 5, by=hue)
    if ncomp > 1 and n_blocks > 1 and record.has_mfa_statistics:
        yield render("Lg coefficients of the blocks", plot.blocks, 5.4)
        yield render("Partial axes", plot.partial_axes, 5.8)
    if include_variables:
        yield from render_variables(study.result)
    yield render("Contributions", plot.contributions, min(2.4 + 0.3 * ncomp, 8))
    yield render("Explained variance", plot.explained_variance, 3.6)
    yield render("Convergence", plot.convergence, 3.2)


def _can_plot_predictions(record: FitRecord) -> bool:
    """Return True if the training predictions of the response's first column are available."""
    response = record.model.response
    if response is None or response in record.schema.matrix_encodings:
        return False
    # A confusion matrix is stored with the fit, so a categorical column needs no data.
    return record.training is not None or 0 in record.schema.encodings[response].categories


def render_analyses(study: Study) -> Iterator[tuple[SummaryMixin, list[PageFigure]]]:
    """Yield each analysis whose section follows that of the fit, with its rendered plots."""
    if study.description is not None:
        yield study.description, []
    if study.permutation is not None:
        yield study.permutation, list(_render_permutation_test(study.permutation))
    if study.bootstrap is not None:
        yield study.bootstrap, list(_render_bootstrap(study.result, study.bootstrap))
    if study.stability is not None:
        yield study.stability, list(_render_stability(study.stability))
    if study.tuning is not None:
        draw = partial(plot.tuning, study.tuning)
        yield study.tuning, [_render("Cross-validated scores of the candidates", draw, height=4.2)]


def _render_permutation_test(test: PermutationTest) -> Iterator[PageFigure]:
    for h, is_tested in enumerate(test.null.notna().any()[:MAX_COMPONENTS], 1):
        if is_tested:
            caption = f"Do the blocks share at least {pluralize(h, 'dimension')}?"
            yield _render(caption, partial(plot.permutation, test, h), height=3.4)


def _render_bootstrap(result: Result, analysis: Bootstrap) -> Iterator[PageFigure]:
    if analysis.unit == "blocks" and len(get_record(result).component_names) > 1:
        draw = partial(plot.scores, result, bootstrap=analysis)
        yield _render("Scores with their confidence regions", draw, height=5.2)
    yield from _render_loadings(result, analysis)


def _render_stability(analysis: Stability) -> Iterator[PageFigure]:
    for h, name in enumerate(analysis.frequencies.columns[:MAX_COMPONENTS], 1):
        draw = partial(plot.stability, analysis, h, top=_MAX_BARS)
        yield _render(f"Selection frequencies for {name}", draw, height=6.5)


def render_multigroup(analysis: Multigroup) -> list[PageFigure]:
    """Render the loadings by group, for each of the first components."""
    n_variables = len(next(iter(analysis.loadings.values())))
    height = max(1.2 + 0.2 * min(n_variables, _MAX_BARS), 3)
    return [
        _render(f"Loadings on {name}", partial(plot.multigroup, analysis, name), height=height)
        for name in analysis.criterion.index[:MAX_COMPONENTS]
    ]


def _combine_plots(*plots: _PlotFunction) -> _PlotFunction:
    """Return a plot function that draws several plots side by side."""

    def draw(ax: Any) -> None:
        figure = ax.figure
        ax.remove()
        subfigures = figure.subfigures(1, len(plots), squeeze=False)[0]
        for draw_one, subfigure in zip(plots, subfigures, strict=True):
            draw_one(ax=subfigure.add_subplot())

    return draw


def _render(
    caption: str, draw: _PlotFunction, *, height: float, width: float = 7.5, note: str = ""
) -> PageFigure:
    """Draw a plot in a new figure of this size in inches, and return it as a PNG image."""
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    figure = Figure((width, height), layout="constrained")
    draw(ax=figure.add_subplot())
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=200, metadata={"Software": None})
    return PageFigure(caption, buffer.getvalue(), note)
