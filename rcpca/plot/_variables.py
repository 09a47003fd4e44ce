"""Plots of the variables' correlations with the components: circle, biplot and loadings."""

from __future__ import annotations

from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import (
    check_boolean,
    check_choice,
    check_integer,
    parse_component,
    parse_component_pair,
)
from rcpca._linalg import Array, Mask, find_largest_abs, make_slices
from rcpca._memory import reports_memory_error
from rcpca.errors import DataError, RcpcaWarning, SpecError, warn
from rcpca.inference.bootstrap import Bootstrap, check_bootstrap
from rcpca.inference.display_statistics import correlate_pair, correlate_supplementary
from rcpca.inference.original import get_original
from rcpca.inference.rotate import Rotation
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, get_predictor_mask, get_selected_mask
from rcpca.plot import _style
from rcpca.plot._scores import draw_points, get_scores, resolve_hue
from rcpca.plot._style import LITERAL_TEXT, LegendEntry
from rcpca.result import Result, get_record
from rcpca.spec.model import get_design_kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_BARS = 40
_DEFAULT_LINE_LABELS = 6

# In a biplot, a correlation of 1 is drawn at this many standard deviations of the scores.
_ARROW_SCALE = 2.5

# Two components count as correlated above this; a smaller correlation moves an angle by under 3
# degrees. With neither a superblock nor a response they are nearly always slightly correlated,
# whatever the options, and the warning uses the second tolerance.
_CORRELATION_TOL = 0.05
_LINKS_CORRELATION_TOL = 0.2

CORRELATED_COMPONENTS = "the components are correlated"

# What to do about correlated components, by the kind of design.
_REMEDIES = {
    "super": "deflation=own, global or loading gives uncorrelated components.",
    "response": "deflation=global gives uncorrelated components.",
    "links": "plot.loadings shows one component at a time.",
}


class Consensus(NamedTuple):
    """The consensus components of a fit or of a rotation, as the plots of variables need them.

    Attributes
    ----------
    scores : rows x components.
    loadings : non-constant variables x components.
    labels : each component's axis label.
    """

    record: FitRecord
    scores: Array
    loadings: Array
    labels: list[str]
    is_rotated: bool

    def find_selected(self, components: list[int]) -> Mask:
        """Return False for the variables that a sparse block leaves out of these components."""
        # A rotated component is a combination of all the fit's components.
        return get_selected_mask(self.record, slice(None) if self.is_rotated else components)

    def find_shown(self, components: list[int], selected: bool) -> Mask:
        """Return a mask of all variables or, if `selected`, of those that the components use."""
        if check_boolean("selected", selected):
            return self.find_selected(components)
        return np.ones(len(self.loadings), dtype=bool)


def get_consensus(result: Result | Rotation, caller: str) -> Consensus:
    """Return the consensus components of a fit or a rotation, and refuse any other argument."""
    if not isinstance(result, Rotation):
        record = get_record(result, caller)
        values, labels = get_scores(record, -1, None)
        return Consensus(record, values, record.solution.loadings.consensus, labels, False)
    rotation = get_original(result)
    record = get_record(rotation.result)
    values, labels = get_scores(record, -1, rotation)
    rotated_loadings = rotation.loadings.to_numpy()[record.pipeline.varying]
    return Consensus(record, values, rotated_loadings, labels, True)


@reports_memory_error
def correlation_circle(
    result: Result | Rotation,
    components: tuple[int, int] = (1, 2),
    *,
    supplementary: object = None,
    labels: int = 12,
    selected: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot each variable's correlations with two superblock components, coloured by block.

    It warns if the components are correlated, since variables can then lie outside the circle.

    Parameters
    ----------
    result
        A fit, or a Rotation.
    components
        The two components, counted from 1.
    supplementary
        Numeric variables that are not in the fit: a DataFrame or a Series, matched by label.
    labels
        How many variables to label: those nearest the circle or, in a fit with a response, those
        furthest along each axis.
    selected
        Whether a sparse block shows only the variables that these components select.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.correlation_circle(result, labels=6)
    """
    consensus = get_consensus(result, "plot.correlation_circle")
    record = consensus.record
    pair = parse_component_pair(components, len(consensus.labels))
    check_has_variables(record.pipeline.n_varying)
    points = consensus.loadings[:, pair]
    is_shown = consensus.find_shown(pair, selected)
    n_shown = int(is_shown.sum())
    n_labels = check_integer("labels", labels, 0)
    if record.model.response is None:
        outermost = find_largest_abs(np.hypot(*points[is_shown].T), n_labels)
    else:  # the later components are weak, so by distance none of their variables would be labelled
        outermost = _select_axis_extremes(points[is_shown], n_labels)
    labelled = np.flatnonzero(is_shown)[outermost].tolist()
    supplementary_points: dict[object, Array] = {}
    if supplementary is not None:
        supplementary_points = correlate_supplementary(
            record, supplementary, consensus.scores[:, pair]
        )

    ax = _style.prepare_axes(ax, 7.2, 5.8)
    _warn_if_correlated(ax, consensus, pair, "correlation circle")
    _style.draw_unit_circle(ax)
    block_slices = record.pipeline.varying_slices
    for block_slice, colour in zip(block_slices, _style.get_block_colours(record), strict=True):
        block_points = points[block_slice][is_shown[block_slice]]
        # A small block is drawn larger and on top, so that a large one does not hide it.
        n_for_style = round(np.sqrt(len(block_points) * n_shown))
        style = _style.get_point_style(max(n_for_style, 1))
        ax.scatter(*block_points.T, color=colour, zorder=2 + 1 / (1 + len(block_points)), **style)
    colours, names = _get_colours_and_names(record, labelled)
    for (x, y), colour in zip(points[labelled], colours, strict=True):
        _style.draw_line(ax, [0, x], [0, y], color=colour, linewidth=0.6, alpha=0.6)
    _style.highlight_points(ax, points[labelled], n_shown, colours)
    entries = _style.make_block_entries(record, "o")
    if supplementary_points:
        coordinates = np.transpose(list(supplementary_points.values()))
        ax.scatter(*coordinates, color=_style.BLACK, marker="x", zorder=3)
        entries.append(LegendEntry("supplementary", _style.BLACK, "x"))
    colours = [_style.BLACK] * len(supplementary_points) + colours
    anchors = [*supplementary_points.values(), *points[labelled]]
    _style.label_points(ax, anchors, [*supplementary_points, *names], colours)
    _style.add_legend(ax, entries)
    _label_axes(ax, consensus, pair)
    return ax


@reports_memory_error
def biplot(
    result: Result | Rotation,
    components: tuple[int, int] = (1, 2),
    *,
    by: object = None,
    top: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rows' scores, with arrows for the variables that correlate most with them.

    A row that lies in the direction of an arrow tends to be high in that variable. Of a sparse
    block only selected variables are drawn. It warns if the components are correlated.

    Parameters
    ----------
    result
        A fit, or a Rotation.
    components
        The two components, counted from 1.
    by
        As for `scores`. By default, the response, if there is one.
    top
        How many arrows to draw. They are chosen from the two components alternately.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.biplot(result, by=wine.metadata["Label"])
    """
    consensus = get_consensus(result, "plot.biplot")
    record = consensus.record
    pair = parse_component_pair(components, len(consensus.labels))
    candidates = np.flatnonzero(consensus.find_selected(pair) & get_predictor_mask(record))
    check_has_variables(len(candidates))
    points = consensus.scores[:, pair]
    all_loadings = consensus.loadings[:, pair]
    shown = candidates[
        _select_axis_extremes(all_loadings[candidates], check_integer("top", top, 1))
    ]
    radii = _ARROW_SCALE * np.sqrt(record.rows.sample_weight @ points**2)
    tips = all_loadings[shown] * radii
    hue = resolve_hue(record, by)
    colours, labels, entries = _style_arrows(Signature(record, shown), has_hue=hue is not None)

    ax = _style.prepare_axes(ax, 8, 6)
    ax.set_title("Arrows are correlations; the dotted line marks r = 1", fontsize="small")
    _warn_if_correlated(ax, consensus, pair, "biplot")
    entries += draw_points(ax, points, hue)
    for collection in ax.collections:  # faded, so that the arrows and their labels stand out
        collection.set_alpha(0.7 * _style.get_point_style(len(points))["alpha"])
    angles = np.linspace(0, 2 * np.pi, 200)
    _style.draw_line(
        ax, radii[0] * np.cos(angles), radii[1] * np.sin(angles), linestyle=":", color=_style.GREY
    )
    _draw_arrows(ax, tips, colours)

    row_labels = []
    if len(points) <= _style.MAX_LABELLED_ROWS:
        row_labels = _style.format_labels(record.rows.labels)
    n_rows = len(row_labels)
    anchors = np.vstack([tips, points[:n_rows]])
    colours += [_style.GREY] * n_rows
    _style.label_points(ax, anchors, labels + row_labels, colours, max_length=45)
    for row_label in list(ax.texts)[len(ax.texts) - n_rows :]:
        row_label.set(color="#666666", fontstyle="italic")
    _style.draw_origin_lines(ax)
    _style.add_legend(ax, entries, None if hue is None else hue.name)
    _label_axes(ax, consensus, pair)
    ax.margins(0.2, 0.06)
    ax.autoscale_view()
    return ax


def _style_arrows(
    variables: Signature, has_hue: bool
) -> tuple[list[Any], list[str], list[LegendEntry]]:
    """Return the colours and the labels of a biplot's arrows, and the blocks' legend entries."""
    record = variables.record
    blocks = variables.blocks
    labels = variables.shorten_labels()
    if not has_hue:
        block_colours = _style.get_block_colours(record)
        all_entries = _style.make_block_entries(record, "-")
        entries = [entry for b, entry in enumerate(all_entries) if b in blocks]
        return [block_colours[b] for b in blocks], labels, entries
    # A block's colour could be mistaken for a group's, so the label names the block instead.
    if len(record.fitted.predictor_blocks) > 1:
        names = _style.format_labels(record.model.blocks, 12)
        labels = [f"{label} ({names[b]})" for label, b in zip(labels, blocks, strict=True)]
    return [_style.DARK_GREY] * len(labels), labels, []


def _draw_arrows(ax: Axes, tips: Array, colours: list[Any]) -> None:
    """Draw arrows from the origin to `tips`, in data coordinates."""
    data_units: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    tails = np.zeros_like(tips)
    ax.quiver(*tails.T, *tips.T, color=colours, width=0.0025, zorder=3.8, **data_units)
    # Labels avoid scatter points where they can, so invisible points keep them off the shafts.
    shafts = np.vstack([tips * fraction for fraction in np.linspace(0.3, 0.95, 14)])
    ax.scatter(shafts[:, 0], shafts[:, 1], s=0)


@reports_memory_error
def loadings(
    result: Result | Rotation,
    component: int = 1,
    *,
    block: str = "super",
    bootstrap: Bootstrap | None = None,
    kind: str = "auto",
    top: int | None = None,
    selected: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot the variables' correlations with one component.

    Bars are grouped by block, and sorted by value within each. A response is left out, unless
    `block` names it.

    Parameters
    ----------
    result
        A fit, or a Rotation.
    component
        The component, counted from 1.
    block
        ``"super"`` for all variables with the superblock's component, or a block's name for its
        variables with its own component. For a Rotation, always with the rotated component.
    bootstrap
        A bootstrap of this fit, whose confidence intervals are drawn.
    kind
        ``"bars"``, or ``"lines"`` for spectra; ``"auto"`` uses bars for up to 40 variables, and
        for a sparse selection.
    top
        How many of the strongest variables get a bar (by default 40), or a label on the lines (6).
    selected
        Whether, in a sparse block, only the variables that this component selects get a bar or a
        label.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.loadings(result, component=2, top=10)
    """
    consensus = get_consensus(result, "plot.loadings")
    record = consensus.record
    h = parse_component(component, len(consensus.labels))
    b = _style.get_block_index(record, block)
    blocks = record.fitted.predictor_blocks if b < 0 else [b]
    block_slices = record.pipeline.varying_slices
    variables = slice(block_slices[blocks[0]].start, block_slices[blocks[-1]].stop)
    check_has_variables(variables.stop - variables.start)
    values = consensus.loadings[variables, h]
    axis_label = f"correlation with {consensus.labels[h]}"
    if b >= 0 and not consensus.is_rotated:
        values = record.solution.loadings.blocks[b][:, h]
        axis_label = f"correlation with {_style.format_component_label(record, h, b)}"
    intervals = None
    if bootstrap is not None:
        if isinstance(result, Rotation):
            raise SpecError("bootstrap applies only to the unrotated fit: pass rotation.result.")
        bootstrap = check_bootstrap(bootstrap, result)
        table = bootstrap.super_loadings if b < 0 else bootstrap.loadings
        limits = table[h :: len(record.component_names)][["lower", "upper"]].to_numpy()
        intervals = limits[record.pipeline.varying][variables].T

    kind = check_choice("kind", kind, ["auto", "bars", "lines"])
    candidates = np.flatnonzero(consensus.find_shown([h], selected)[variables])
    if kind == "auto":
        is_selection = len(candidates) < len(values)
        kind = "bars" if is_selection or len(candidates) <= _DEFAULT_BARS else "lines"
    if top is None:
        top = _DEFAULT_BARS if kind == "bars" else _DEFAULT_LINE_LABELS
    labelled = candidates[find_largest_abs(values[candidates], check_integer("top", top, 1))]
    if kind == "bars":
        block_of_bar = Signature(record, variables.start + labelled).blocks
        labelled = labelled[np.lexsort((-values[labelled], block_of_bar))]
    colours, names = _get_colours_and_names(record, (variables.start + labelled).tolist())

    if kind == "bars":
        n_bars = len(labelled)
        ax = _style.prepare_axes(ax, 7, max(1.2 + 0.19 * n_bars, 2.5))
        ax.barh(range(n_bars), values[labelled], color=colours)
        if intervals is not None:
            ax.hlines(range(n_bars), *intervals[:, labelled], color=_style.BLACK, linewidth=0.9)
        ax.set_yticks(range(n_bars), names, fontsize=8, **LITERAL_TEXT)
        ax.set(xlim=(-1.03, 1.03), xticks=[-1, -0.5, 0, 0.5, 1], ylim=(n_bars - 0.4, -0.6))
        ax.set_xlabel(axis_label, **LITERAL_TEXT)
        _label_bar_count(ax, n_bars, len(candidates), len(values))
        _style.draw_origin_lines(ax, horizontal=False)
    else:
        ax = _style.prepare_axes(ax, 8.5, 4.2)
        x = _draw_loading_lines(ax, record, blocks, values, intervals)
        anchors = np.column_stack([x, values])[labelled]
        _style.highlight_points(ax, anchors, len(values), colours)
        _style.label_points(ax, anchors, names, colours)
        ax.set_ylabel(axis_label, **LITERAL_TEXT)
        ax.set_ylim(-1.15, 1.15)
        _style.draw_origin_lines(ax, vertical=False)
    if b < 0:
        _style.add_legend(ax, _style.make_predictor_entries(record))
    return ax


def _label_bar_count(ax: Axes, n_bars: int, n_candidates: int, n_variables: int) -> None:
    """Say on the y axis how many variables have a bar, unless all do."""
    if n_bars < n_candidates:
        noun = "variables" if n_candidates == n_variables else "selected"
        ax.set_ylabel(f"the {n_bars} strongest of {n_candidates:,} {noun}")
    elif n_candidates < n_variables:
        ax.set_ylabel(f"the {n_candidates} selected, of {n_variables:,}")


def _draw_loading_lines(
    ax: Axes, record: FitRecord, blocks: list[int], values: Array, intervals: Array | None
) -> Array:
    """Draw the loadings of consecutive blocks as lines, and return their x coordinates.

    `intervals` are the lower and upper confidence limits, 2 x variables.
    """
    pipeline = record.pipeline
    x = np.arange(1.0, len(values) + 1)
    ax.set_xlabel("variable number")
    if len(blocks) == 1:  # labels such as wavelengths make a better axis
        labels = pipeline.get_varying_labels(blocks[0])
        numbers = pd.to_numeric(pd.Series(labels.map(str)), errors="coerce")
        if numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing:
            x = numbers.to_numpy(dtype=float)
            ax.set_xlabel("variable")
    colours = _style.get_block_colours(record)
    segments = make_slices(pipeline.varying_block_sizes[b] for b in blocks)
    marker_size = 1.6 * np.sqrt(_style.get_point_style(len(values))["s"])
    for segment, b in zip(segments, blocks, strict=True):
        colour = colours[b]
        y = values[segment]
        # Thousands of unrelated variables would make a line a solid band, so they become dots.
        is_jagged = len(y) > 400 and np.abs(np.diff(y)).mean() > y.std() / 2
        line = _style.draw_line(ax, x[segment], y, color=colour, linewidth=1)
        if is_jagged:
            line.set(linestyle="", marker=".", markersize=marker_size, alpha=0.4, markeredgewidth=0)
        if intervals is not None:
            band: dict[str, Any] = {"alpha": 0.2, "linewidth": 0, "rasterized": bool(is_jagged)}
            ax.fill_between(x[segment], *intervals[:, segment], color=colour, **band)
    return x


def check_has_variables(n_variables: int) -> None:
    """Raise a DataError if there are no variables to plot."""
    if not n_variables:
        raise DataError(
            "a block that is given as a matrix between the rows has no variables to plot. Relate "
            "the components to other variables with rcpca.describe."
        )


def _label_axes(ax: Axes, consensus: Consensus, pair: list[int]) -> None:
    ax.set_xlabel(consensus.labels[pair[0]], **LITERAL_TEXT)
    ax.set_ylabel(consensus.labels[pair[1]], **LITERAL_TEXT)


def _select_axis_extremes(points: Array, n_points: int) -> list[int]:
    """Select the most extreme points of each axis alternately, so that no axis supplies all."""
    rankings = [find_largest_abs(coordinates, n_points) for coordinates in points.T]
    interleaved = chain.from_iterable(zip(*rankings, strict=True))
    return list(dict.fromkeys(interleaved))[:n_points]


def _get_colours_and_names(record: FitRecord, positions: list[int]) -> tuple[list[Any], list[str]]:
    """Return the block colour and the shortened name of the variable at each position."""
    block_colours = _style.get_block_colours(record)
    variables = Signature(record, np.array(positions, np.intp))
    return [block_colours[b] for b in variables.blocks], variables.shorten_labels()


def _warn_if_correlated(ax: Axes, consensus: Consensus, pair: list[int], plot_name: str) -> None:
    """If the two components are not orthogonal, say so in the title and in a warning."""
    record = consensus.record
    r = correlate_pair(consensus.scores[:, pair], record.rows.sample_weight)
    if abs(r) > _CORRELATION_TOL:
        text = f"{CORRELATED_COMPONENTS} (r = {r:.2f})"
        ax.set_title(f"{ax.get_title()}\nCaution: {text}".strip(), fontsize="small")
        kind = get_design_kind(record.model)
        if kind != "links" or abs(r) > _LINKS_CORRELATION_TOL:
            warn(
                f"In this {plot_name} {text}, so angles are misleading and variables can lie "
                f"outside the unit circle. {_REMEDIES[kind]}",
                RcpcaWarning,
            )
