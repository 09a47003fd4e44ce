"""The figures of an HTML report: which plots each section has, and at what size."""

import math
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rcpca import plot
from rcpca._text import pluralize
from rcpca._warnings import ignore_warnings
from rcpca.errors import RcpcaWarning
from rcpca.exporting.study import Study
from rcpca.exporting.svg import render_svg
from rcpca.inference.bootstrap import Bootstrap
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.network import find_correlated_pairs
from rcpca.inference.permutation_test.result import PermutationTest
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import Stability
from rcpca.inference.validate import Validation
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, get_predictor_mask
from rcpca.plot._blocks import compute_sharing_size
from rcpca.plot._missing import compute_missing_height
from rcpca.plot._scores import resolve_hue
from rcpca.plot._signature import compute_heatmap_height
from rcpca.plot._variables import CORRELATED_COMPONENTS, get_consensus
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.html import PageElement, PageFigure
from rcpca.report.summary import SummaryMixin
from rcpca.result import Result, get_record

# A function that draws on the axes that it gets as the keyword `ax`.
_PlotFunction = Callable[..., Any]

# The `caller` in "<caller> needs the data", if the section on the signature cannot be drawn.
SIGNATURE_CALLER = "this section of the report"

# In inches. Two figures of the first width stand side by side, and one of the second alone.
_HALF_WIDTH = 5.4
_FULL_WIDTH = 9.5

_MAX_HEATMAP_VARIABLES = 100  # so that every variable is labelled
_MAX_BARS = 30
_MAX_SELECTED_BARS = 60
_MAX_GROUP_PANELS = 12
_MAX_ROTATED_COMPONENTS = 6

# The network falls back on the lower cutoff if the default one leaves too few edges.
_DEFAULT_CUTOFF = 0.7
_FALLBACK_CUTOFF = 0.5
_MIN_EDGES = 5


# The figures that answer a report's question


def render_lead(study: Study) -> Iterator[PageFigure]:
    """Render the figures with which the page opens."""
    if study.result.model.response is not None:
        if study.validation is not None:
            yield next(render_validation(study.validation))
        yield _render_training_scores(study.result, None)
    elif study.rotation is not None:
        yield _render_sharing(study.rotation)
    else:
        yield from _render_consensus(study)


def _render_consensus(study: Study) -> Iterator[PageFigure]:
    """Render the scores, the correlation circle, and how the blocks take part."""
    record = get_record(study.result)
    yield _render("Scores", partial(plot.scores, study.result, by=study.by))
    yield from _render_circle(study.result)
    if not record.settings.design.has_superblock:
        yield _render_design(study.result)
    elif len(record.model.blocks) > 1:
        yield _render_contributions(study.result)
    if len(record.component_names) > 1:
        yield _render_explained_variance(study.result)


def _render_training_scores(result: Result, by: object) -> PageFigure:
    """Render the scores of a fit with a response, coloured by `by` or else by the response."""
    note = (
        "The components were fitted to the response, so they correlate with it even in pure noise. "
        "Only held-out rows show whether it can be predicted."
    )
    draw = partial(plot.scores, result, by=resolve_hue(get_record(result), by), labels=5)
    if by is not None:
        return _render("Scores", draw)
    return _render("Scores of the training rows", draw, note=note)


def render_validation(validation: Validation) -> Iterator[PageFigure]:
    """Render the ROC curves of any classes, and then the held-out predictions."""
    if validation.probabilities is not None:
        yield _render("ROC curves of the held-out rows", partial(plot.roc, validation))
    if validation.predictions is not None:
        yield _render("Predictions of the held-out rows", partial(plot.predictions, validation))


def _render_sharing(rotation: Rotation) -> PageFigure:
    width, height = compute_sharing_size(rotation)
    draw = partial(plot.sharing, rotation)
    return _render("Which blocks share which component", draw, width=width, height=height)


def render_rotation(study: Study, rotation: Rotation) -> Iterator[PageFigure]:
    """Render the rotated scores pair by pair, and the rotated loadings."""
    if not study.leads_with_rotation:
        yield _render_sharing(rotation)
    hue = resolve_hue(get_record(rotation.result), study.by)
    ncomp = rotation.active.shape[1]
    if ncomp == 1:
        yield _render("Scores on rotated comp1", partial(plot.scores, rotation, by=hue))
    else:
        for first in range(1, min(ncomp, _MAX_ROTATED_COMPONENTS) + 1, 2):
            h = min(first, ncomp - 1)  # from 1; an odd last component is paired with the previous
            draw = partial(plot.scores, rotation, (h, h + 1), by=hue)
            yield _render(f"Scores on rotated comp{h} and comp{h + 1}", draw)
    yield from render_loadings(rotation)


def render_loadings(
    result: Result | Rotation, bootstrap: Bootstrap | None = None
) -> Iterator[PageFigure]:
    """Render the loadings of each of the first components, with any bootstrap intervals."""
    consensus = get_consensus(result, "export")
    record = consensus.record
    prefix = "rotated " if consensus.is_rotated else ""
    suffix = "" if bootstrap is None else ", with confidence intervals"
    max_components = _MAX_ROTATED_COMPONENTS if consensus.is_rotated else MAX_COMPONENTS
    is_selection = set(record.fitted.predictor_blocks) <= set(record.settings.sparse_blocks)
    for h in range(min(len(consensus.labels), max_components)):
        n_variables = int(np.sum(consensus.find_selected([h]) & get_predictor_mask(record)))
        n_bars = min(n_variables, _MAX_SELECTED_BARS if is_selection else _MAX_BARS)
        if n_bars:
            draw = partial(
                plot.loadings, result, h + 1, bootstrap=bootstrap, kind="bars", top=n_bars
            )
            caption = f"Loadings on {prefix}{record.component_names[h]}{suffix}"
            yield _render(caption, draw, height=_compute_bar_height(n_bars))


def _compute_bar_height(n_bars: int) -> float:
    return max(0.8 + 0.15 * n_bars, 2.4)


def render_heatmap(study: Study, signature: Signature) -> PageFigure:
    """Render the heat map, or raise a DataError if the training data is not available."""
    record = signature.record
    note = "Red is above a variable's mean and blue below it. Similar rows are clustered together."
    if record.require_training(SIGNATURE_CALLER).context.has_adjustment:
        note += " The values are adjusted for the groups and covariates of the spec."
    if record.rows.missing_counts is not None and record.model.options.na != "drop":
        note += " Missing values are grey."
    by = study.by if resolve_hue(record, None) is None else None  # the response takes precedence
    draw = partial(plot.heatmap, study.result, by=by, top=_MAX_HEATMAP_VARIABLES)
    height = compute_heatmap_height(len(signature))
    return _render("Heat map", draw, width=_FULL_WIDTH, height=height, note=note)


def render_analyses(study: Study) -> Iterator[tuple[SummaryMixin, list[PageFigure]]]:
    """Yield each analysis whose section follows that of the fit, with its rendered plots."""
    if study.description is not None:
        # With a response, the scores at the top of the page are coloured by it instead.
        has_response = study.result.model.response is not None
        yield (
            study.description,
            [_render_training_scores(study.result, study.by)] if has_response else [],
        )
    if study.permutation is not None:
        yield study.permutation, []
    if study.bootstrap is not None:
        yield study.bootstrap, list(_render_bootstrap(study.result, study.bootstrap))
    if study.stability is not None:
        yield study.stability, list(_render_stability(study.stability))
    if study.tuning is not None:
        draw = partial(plot.tuning, study.tuning)
        yield study.tuning, [_render("Cross-validated scores of the candidates", draw, width=7.5)]


def _render_bootstrap(result: Result, analysis: Bootstrap) -> Iterator[PageFigure]:
    yield from render_loadings(result, analysis)
    if analysis.unit == "blocks" and len(get_record(result).component_names) > 1:
        draw = partial(plot.scores, result, bootstrap=analysis)
        yield _render("Scores with their confidence regions", draw)


def _render_stability(analysis: Stability) -> Iterator[PageFigure]:
    for h, name in enumerate(analysis.frequencies.columns[:MAX_COMPONENTS], 1):
        draw = partial(plot.stability, analysis, h, top=_MAX_BARS)
        n_selected = int(np.count_nonzero(analysis.frequencies[name]))
        height = _compute_bar_height(min(n_selected, _MAX_BARS))
        yield _render(f"Selection frequencies for {name}", draw, height=height)


def render_multigroup(analysis: Multigroup) -> Iterator[PageFigure]:
    """Render the loadings by group, for each of the first components."""
    n_variables = len(next(iter(analysis.loadings.values())))
    height = _compute_bar_height(min(n_variables, _MAX_BARS)) + 0.4
    for name in analysis.criterion.index[:MAX_COMPONENTS]:
        yield _render(
            f"Loadings on {name}", partial(plot.multigroup, analysis, name), height=height
        )


# The figures of the folded section


def render_diagnostics(study: Study) -> Iterator[PageFigure]:
    """Render the plots of the unrotated fit that are not shown above, and those that check it."""
    result = study.result
    record = get_record(result)
    n_blocks = len(record.model.blocks)
    n_groups = len(record.schema.group_labels or ())
    hue = resolve_hue(record, study.by)

    if record.model.response is not None:
        yield from _render_response_diagnostics(result)
    elif study.rotation is not None:
        yield from _render_consensus(study)
    elif not record.settings.design.has_superblock:
        yield _render_contributions(result)
    if not record.settings.design.has_superblock:
        yield _render("Block against block, comp1", partial(plot.block_scores, result, by=hue))
    has_mfa_plots = record.settings.design.has_superblock and record.has_mfa_statistics
    if has_mfa_plots and len(record.component_names) > 1 and n_blocks > 1:
        yield _render("Lg coefficients of the blocks", partial(plot.blocks, result))
        yield _render("Partial axes", partial(plot.partial_axes, result))
    if study.permutation is not None:
        yield from _render_permutation_test(study.permutation)
    yield _render("Convergence", partial(plot.convergence, result), height=3.2)
    if record.rows.missing_counts is not None:
        height = compute_missing_height(n_blocks)
        yield _render("Missing values", partial(plot.missing, result), width=7.5, height=height)
    if 1 < n_groups <= _MAX_GROUP_PANELS:
        draw = partial(plot.group_scores, result, by=hue)
        height = 2.6 * math.ceil(n_groups / 3) + 0.4
        yield _render("Scores in each group", draw, width=7.5, height=height)


def _render_response_diagnostics(result: Result) -> Iterator[PageFigure]:
    record = get_record(result)
    if _can_plot_predictions(record):
        draw = partial(plot.predictions, result)
        yield _render("Predicted against observed, on the training rows", draw)
    yield from _render_circle(result)
    yield _render_design(result)
    if len(record.fitted.predictor_blocks) > 1:
        note = (
            "These are proportions of the criterion on the training rows. They depend on the "
            "blocks' sizes and scaling, and do not measure importance for prediction."
        )
        yield _render_contributions(result, note)
    yield _render_explained_variance(result)


def _can_plot_predictions(record: FitRecord) -> bool:
    """Return True if the training predictions of the response's first column are available."""
    response = record.model.response
    if response is None or response in record.schema.matrix_encodings:
        return False
    # A confusion matrix is stored with the fit, so a categorical column needs no data.
    return record.training is not None or 0 in record.schema.encodings[response].categories


def render_network(result: Result) -> Iterator[PageElement]:
    """Yield the network, a sentence if it has no edges, or nothing if there is only one block."""
    signature = Signature.from_record(get_record(result), with_response=True)
    if len(set(signature.blocks)) < 2:
        return
    strengths = np.abs(
        find_correlated_pairs(signature, _FALLBACK_CUTOFF, "the report").correlations
    )
    if not len(strengths):
        yield (
            "No two variables of the signature from different blocks have an absolute correlation "
            f"of {_FALLBACK_CUTOFF} or more."
        )
        return
    has_enough_edges = np.sum(strengths >= _DEFAULT_CUTOFF) >= _MIN_EDGES
    draw = partial(plot.network, result, _DEFAULT_CUTOFF if has_enough_edges else _FALLBACK_CUTOFF)
    note = "A line joins two variables of different blocks that correlate positively or negatively."
    if result.model.response is not None:
        note += " Two that both depend on the response will correlate for that reason alone."
    yield _render("Network", draw, width=_FULL_WIDTH, height=7.8, note=note)


def _render_permutation_test(test: PermutationTest) -> Iterator[PageFigure]:
    for h, is_tested in enumerate(test.null.notna().any()[:MAX_COMPONENTS], 1):
        if is_tested:
            caption = f"Do the blocks share at least {pluralize(h, 'dimension')}?"
            yield _render(caption, partial(plot.permutation, test, h), height=3.2)


# Figures that lead some reports, and are folded in others


def _render_circle(result: Result) -> list[PageFigure]:
    """Render the correlation circle, if the fit has two components and some variables."""
    record = get_record(result)
    if len(record.component_names) < 2 or not record.pipeline.n_varying:
        return []
    # If the components are correlated, the figure's title says so to the reader.
    with ignore_warnings(RcpcaWarning, lambda message: CORRELATED_COMPONENTS in message):
        return [_render("Correlation circle", partial(plot.correlation_circle, result), height=3.7)]


def _render_design(result: Result) -> PageFigure:
    return _render("Links and their correlations, comp1", partial(plot.design, result))


def _render_contributions(result: Result, note: str = "") -> PageFigure:
    height = min(2.4 + 0.3 * result.model.options.ncomp, 8)
    draw = partial(plot.contributions, result)
    return _render("Contributions of the blocks", draw, height=height, note=note)


def _render_explained_variance(result: Result) -> PageFigure:
    return _render("Explained variance", partial(plot.explained_variance, result), height=3.0)


def _render(
    caption: str,
    draw: _PlotFunction,
    *,
    width: float = _HALF_WIDTH,
    height: float = 4.2,
    note: str = "",
) -> PageFigure:
    """Draw a plot in a new figure of this size in inches. A page has each caption only once."""
    from matplotlib.figure import Figure  # not pyplot, which would open or keep the figures

    figure = Figure((width, height), layout="constrained")
    draw(ax=figure.add_subplot())
    svg = render_svg(figure, id_prefix=f"f{zlib.crc32(caption.encode()):x}")
    return PageFigure(caption, svg, note, is_wide=width > _HALF_WIDTH)
