"""Plots of a fit's signature (its selected or strongest variables): heat map and network."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import check_integer, check_proportion
from rcpca._linalg import Array, Indices
from rcpca._memory import reports_memory_error
from rcpca._text import pluralize
from rcpca.data.alignment import is_quantitative
from rcpca.inference.display_statistics import cluster_rows, cluster_variables
from rcpca.inference.network import find_correlated_pairs
from rcpca.model.signature import Signature
from rcpca.plot import _style
from rcpca.plot._scores import factorize_hue, resolve_hue
from rcpca.plot._style import LITERAL_TEXT, LegendEntry
from rcpca.plot._variables import check_has_variables
from rcpca.result import Result, get_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

# Clustering is quadratic in the number of rows, and a page cannot show more than this.
_MAX_HEATMAP_ROWS = 1000

# The heat map's colour scale saturates at this many standard deviations.
_MAX_Z_SCORE = 2.5

# The size of the labels, in points.
_FONT_SIZE = 7.5

# In inches: a line of text (also a side bar's thickness), a wide character, and a dendrogram.
_LINE_HEIGHT = 0.125
_CHARACTER_WIDTH = 0.064
_DENDROGRAM_HEIGHT = 0.5

# The network's edges have the colours at the two ends of the heat map's scale.
_POSITIVE_EDGE = LegendEntry("positive", "#B2182B", "-")
_NEGATIVE_EDGE = LegendEntry("negative", "#2166AC", "--")


class _SideBars(NamedTuple):
    """Annotation bars along a side of the heat map: bars x cells x RGBA, and each bar's label."""

    colours: Array
    labels: list[str]


@reports_memory_error
def heatmap(result: Result, *, by: object = None, top: int = 500, ax: Axes | None = None) -> Axes:
    """Plot a clustered heat map of the predictor variables that `rcpca.network` uses.

    The variables and the rows are both clustered by Ward's method. The values are the preprocessed
    ones, standardised, and a missing value is grey. Of over 1,000 rows, a random 1,000 are shown.
    Rows of weight 0 are left out, and the others count by their weights in clustering the
    variables. If not every variable can be labelled, the strongest are.

    Parameters
    ----------
    result
        A fit, with its data.
    by
        As for `scores`; it is shown in bars above the map. By default, the response, if there is
        one.
    top
        The maximum number of variables to show: those that correlate most with a component.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=5) | scale=true", mice)
    >>> ax = rcpca.plot.heatmap(result)
    """
    record = get_record(result, "plot.heatmap")
    full_signature = Signature.from_record(record)
    check_has_variables(len(full_signature))
    signature = full_signature.take_top(check_integer("top", top, 1))
    included = np.flatnonzero(record.rows.sample_weight)
    sample_weight = record.rows.sample_weight[included]
    values = signature.get_standardized_values("plot.heatmap")[included]
    hue = resolve_hue(record, by)
    if hue is not None:
        hue = hue.iloc[included]
    sample = np.sort(np.random.default_rng(0).permutation(len(values))[:_MAX_HEATMAP_ROWS])
    row_linkage, row_order = cluster_rows(values[sample])
    variable_linkage, variable_order = cluster_variables(values[sample], sample_weight[sample])
    rows = sample[row_order]
    n_rows = len(rows)
    n_variables = len(signature)
    grouping = None
    if hue is not None and not is_quantitative(hue):
        grouping = factorize_hue(hue)

    # The rows of the data run along x, and the variables down y. A cell is 1 x 1.
    ax = _style.prepare_axes(ax, 9, compute_heatmap_height(n_variables))
    _draw_values(ax, values[np.ix_(rows, variable_order)].T)
    if grouping is not None:
        groups, codes = grouping
        top_bars = _make_indicator_bars(codes[rows], groups, _style.get_group_colours(len(groups)))
    elif hue is not None:
        top_bars = _make_numeric_bar(ax, hue, rows)
    else:
        top_bars = _SideBars(np.empty((0, n_rows, 4)), [])
    right_bars = _make_block_bars(signature, variable_order)

    # The bars and the dendrograms lie above and to the right of the cells, in the same axes, so
    # their sizes are converted from inches to cells.
    width, height = _style.measure_axes(ax)
    map_width = max(width - 2 - _DENDROGRAM_HEIGHT - _LINE_HEIGHT * len(right_bars.labels), 1)
    map_height = max(height - 1.1 - _DENDROGRAM_HEIGHT - _LINE_HEIGHT * len(top_bars.labels), 1)
    bar_width = _LINE_HEIGHT * n_rows / map_width
    bar_height = _LINE_HEIGHT * n_variables / map_height
    x_edges = n_rows + bar_width * (0.4 + np.arange(len(right_bars.labels) + 1))
    y_edges = -bar_height * (0.4 + np.arange(len(top_bars.labels) + 1))[::-1]
    right_extent = (x_edges[0], x_edges[-1], n_variables, 0)
    _draw_image(ax, right_bars.colours.transpose(1, 0, 2), right_extent)
    if top_bars.labels:
        _draw_image(ax, top_bars.colours, (0, n_rows, y_edges[-1], y_edges[0]))

    tree_width = _DENDROGRAM_HEIGHT / _LINE_HEIGHT * bar_width
    tree_height = _DENDROGRAM_HEIGHT / _LINE_HEIGHT * bar_height
    row_tree = _compute_dendrogram_lines(row_linkage, row_order)
    variable_tree = _compute_dendrogram_lines(variable_linkage, variable_order)
    _draw_dendrogram(ax, row_tree * [1, -tree_height] + [0, y_edges[0]])
    _draw_dendrogram(ax, variable_tree[..., ::-1] * [tree_width, 1] + [x_edges[-1], 0])
    ax.set_xlim(0, x_edges[-1] + 1.05 * tree_width)
    ax.set_ylim(n_variables, y_edges[0] - 1.05 * tree_height)

    text_style: dict[str, Any] = {"fontsize": _FONT_SIZE, **LITERAL_TEXT}
    variable_y = np.argsort(variable_order) + 0.5
    labelled = _style.select_spaced_labels(variable_y, signature.ranking, 0.85 * bar_height)
    variable_labels = Signature(record, signature.indices[labelled]).shorten_labels(36)
    y_ticks = np.append(variable_y[labelled], y_edges[:-1] + bar_height / 2)
    ax.set_yticks(y_ticks, variable_labels + top_bars.labels, **text_style)
    row_labels = []
    if bar_width < 1.2:  # a line of text is not much wider than a cell
        row_labels = _style.format_labels(record.rows.labels[included[rows]], 14)
    x_ticks = np.append(np.arange(len(row_labels)) + 0.5, x_edges[:-1] + bar_width / 2)
    ax.set_xticks(x_ticks, row_labels + right_bars.labels, rotation=90, **text_style)
    ax.tick_params(length=2)
    ax.spines[:].set_visible(False)
    title = (
        f"{_format_subset_size(n_variables, len(full_signature))} variables in "
        f"{_format_subset_size(n_rows, len(values))} rows"
    )
    if len(labelled) < n_variables:
        title += f"; {len(labelled):,} strong ones are labelled"
    ax.set_title(title, fontsize="medium")
    return ax


def compute_heatmap_height(n_variables: int) -> float:
    """Return the height, in inches, at which up to 100 variables can all be labelled."""
    return 3.4 + 1.06 * _LINE_HEIGHT * float(np.clip(n_variables, 12, 100))


def _format_subset_size(n_shown: int, n_total: int) -> str:
    return f"{n_shown:,}" if n_shown == n_total else f"{n_shown:,} of {n_total:,}"


def _draw_image(ax: Axes, cells: Array, extent: tuple[float, float, float, float]) -> AxesImage:
    return ax.imshow(cells, "RdBu_r", extent=extent, **_style.CELL_IMAGE)


def _draw_values(ax: Axes, z_scores: Array) -> None:
    """Draw the cells of the heat map, variables x rows, with their colour scale below."""
    n_variables, n_rows = z_scores.shape
    image = _draw_image(ax, z_scores, (0, n_rows, n_variables, 0))
    image.set(cmap=image.cmap.with_extremes(bad="#999999"), clim=(-_MAX_Z_SCORE, _MAX_Z_SCORE))
    layout: dict[str, Any] = {"location": "bottom", "shrink": 0.5, "aspect": 25, "fraction": 0.04}
    label = "standard deviations" + ("; grey is missing" if np.isnan(z_scores).any() else "")
    ax.figure.colorbar(image, ax=ax, extend="both", pad=0.02, label=label, **layout)


def _make_indicator_bars(codes: Indices, groups: list[Any], colours: list[Any]) -> _SideBars:
    """Return one bar for each group, so that the groups can be told apart without colour."""
    from matplotlib.colors import to_rgba_array

    is_member = codes == np.arange(len(groups))[:, None]
    background = to_rgba_array("#F4F4F4")
    cells = np.where(is_member[..., None], to_rgba_array(colours)[:, None], background)
    return _SideBars(cells, _style.format_labels(groups, 20))


def _make_block_bars(signature: Signature, order: Indices) -> _SideBars:
    """Return the bars that show each variable's block; a single bar if the blocks are many."""
    from matplotlib.colors import to_rgba_array

    names = signature.record.model.blocks
    colours = _style.get_block_colours(signature.record)
    blocks = signature.blocks[order]
    shown, codes = np.unique(blocks, return_inverse=True)
    if len(shown) > _style.MAX_DISTINCT_BLOCKS:
        return _SideBars(to_rgba_array(colours)[None, blocks], ["block"])
    return _make_indicator_bars(codes, [names[b] for b in shown], [colours[b] for b in shown])


def _make_numeric_bar(ax: Axes, hue: pd.Series, rows: Indices) -> _SideBars:
    """Return the bar that shows a numeric variable in some rows, and add its colour scale."""
    from matplotlib.cm import ScalarMappable

    values = hue.to_numpy(dtype=float, na_value=np.nan)
    label = _style.format_label(hue.name or "by", 20)
    mappable = ScalarMappable(cmap="viridis")
    mappable.set_clim(np.nanmin(values), np.nanmax(values))
    scale = ax.figure.colorbar(mappable, ax=ax, shrink=0.25, aspect=12, anchor=(0, 1), pad=0.02)
    scale.set_label(label, **LITERAL_TEXT)
    return _SideBars(np.asarray(mappable.to_rgba(values[None, rows])), [label])


def _compute_dendrogram_lines(linkage: Array, leaf_order: Indices) -> Array:
    """Return each merge of a linkage as four (position, height) vertices. The root has height 1.

    SciPy's `dendrogram` is recursive, so a deep tree of 1,000 leaves could overflow the stack.
    """
    if not len(linkage):
        return np.empty((0, 4, 2))
    root_distance = linkage[-1, 2] or 1
    nodes = [(position + 0.5, 0.0) for position in np.argsort(leaf_order)]
    lines = []
    for left_child, right_child, distance, _ in linkage:
        left = nodes[int(left_child)]
        right = nodes[int(right_child)]
        height = distance / root_distance
        lines.append([left, (left[0], height), (right[0], height), right])
        nodes.append(((left[0] + right[0]) / 2, height))
    return np.array(lines)


def _draw_dendrogram(ax: Axes, lines: Array) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(lines), colors=_style.DARK_GREY, linewidths=0.5))


@reports_memory_error
def network(result: Result, cutoff: float = 0.7, *, top: int = 200, ax: Axes | None = None) -> Axes:
    """Plot the pairs of `rcpca.network` as a chord diagram, with an arc for each block.

    Only variables that are in a pair are shown. If not all can be labelled, those in the most
    pairs are.

    Parameters
    ----------
    result, cutoff
        As for `rcpca.network`.
    top
        The maximum number of pairs to draw: those with the strongest correlations.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=5) | scale=true", mice)
    >>> ax = rcpca.plot.network(result, cutoff=0.6)
    """
    record = get_record(result, "plot.network")
    signature = Signature.from_record(record, with_response=True)
    max_edges = check_integer("top", top, 1)
    cutoff = check_proportion("cutoff", cutoff)
    edges, correlations = find_correlated_pairs(signature, cutoff, "plot.network")
    title = f"{pluralize(len(edges), 'pair')} with an absolute correlation of {cutoff:g} or more"
    if len(edges) > max_edges:
        title = f"The strongest {max_edges:,} of {title}"

    ax = _style.prepare_axes(ax, 9, 7.8)
    ax.set_title(title, fontsize="medium")
    ax.set_axis_off()
    if not len(edges):
        advice = "Try a lower cutoff."
        weaker = find_correlated_pairs(signature, cutoff / 2, "plot.network").correlations
        if len(weaker):
            advice += f" The strongest correlation is {weaker[0]:.2f}."
        ax.text(0.5, 0.5, advice, ha="center", transform=ax.transAxes)
        return ax

    endpoints = edges[:max_edges].ravel()
    shown, node_indices, degrees = np.unique(endpoints, return_inverse=True, return_counts=True)
    nodes = Signature(record, signature.indices[shown])
    angles = _compute_node_angles(nodes.blocks)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    _draw_chords(ax, points[node_indices.reshape(-1, 2)], correlations[:max_edges])
    entries = _draw_block_arcs(ax, nodes, angles)
    _style.add_legend(ax, [*entries, _POSITIVE_EDGE, _NEGATIVE_EDGE])
    _label_nodes(ax, nodes.shorten_labels(28), points, angles, degrees)
    return ax


def _compute_node_angles(blocks: Indices) -> Array:
    """Return each variable's angle, clockwise from the top, with a space between the blocks."""
    _, codes = np.unique(blocks, return_inverse=True)
    n_nodes = len(blocks)
    n_blocks = codes[-1] + 1
    spacing = max(n_nodes / 10 / n_blocks, 1)
    positions = np.arange(n_nodes) + 0.5 + spacing * (codes + 0.5)
    return np.asarray(2 * np.pi * positions / (n_nodes + spacing * n_blocks))


def _draw_chords(ax: Axes, endpoints: Array, correlations: Array) -> None:
    """Draw edges x 2 x 2 endpoints as quadratic Bézier curves that bend towards the centre."""
    from matplotlib.collections import LineCollection

    t = np.linspace(0, 1, 25)[:, None]
    curves = (1 - t) ** 2 * endpoints[:, :1] + t**2 * endpoints[:, 1:]
    # The more edges there are, the thinner and fainter they are drawn.
    max_width = np.interp(np.log10(len(curves)), [1, 3], [2, 0.6])
    alpha = np.interp(np.log10(len(curves)), [1, 3], [0.85, 0.35])
    for entry, mask in ((_POSITIVE_EDGE, correlations >= 0), (_NEGATIVE_EDGE, correlations < 0)):
        widths = max_width * (0.2 + 0.8 * correlations[mask] ** 2)
        style: dict[str, Any] = {"colors": entry.colour, "linestyles": entry.marker, "alpha": alpha}
        ax.add_collection(LineCollection(list(curves[mask]), linewidths=widths, **style))


def _draw_block_arcs(ax: Axes, nodes: Signature, angles: Array) -> list[LegendEntry]:
    """Draw each block's variables on an arc, and return the blocks' legend entries."""
    blocks = nodes.blocks
    colours = _style.get_block_colours(nodes.record)
    marker_size = np.interp(len(blocks), [40, 300], [30, 4])
    overhang = np.diff(angles).min() / 4
    band: dict[str, Any] = {"linewidth": 10, "alpha": 0.25, "solid_capstyle": "butt"}
    entries = []
    for k, b in enumerate(np.unique(blocks)):
        block_angles = angles[blocks == b]
        marker = _style.MARKERS[k % len(_style.MARKERS)]
        arc = np.linspace(block_angles[0] - overhang, block_angles[-1] + overhang, 100)
        _style.draw_line(ax, np.sin(arc), np.cos(arc), color=colours[b], **band)
        x = np.sin(block_angles)
        y = np.cos(block_angles)
        ax.scatter(x, y, marker_size, [colours[b]], marker=marker, zorder=3)
        entries.append(LegendEntry(nodes.record.model.blocks[b], colours[b], marker))
    return entries if len(entries) <= _style.MAX_DISTINCT_BLOCKS else []


def _label_nodes(
    ax: Axes, labels: list[str], points: Array, angles: Array, degrees: Indices
) -> None:
    """Shrink the circle to make room for radial labels, and label the nodes of highest degree."""
    width, height = _style.measure_axes(ax)
    outer_radius = max(min(width - 1.5, height - 0.3), 1) / 2  # in inches, with the labels
    label_length = _CHARACTER_WIDTH * max(map(len, labels))
    radius = max(outer_radius - 0.15 - label_length, 0.4 * outer_radius)
    limit = outer_radius / radius
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect=1)
    ranking = np.argsort(-degrees, kind="stable")
    min_angle = _FONT_SIZE / 72 / radius
    for j in _style.select_spaced_labels(angles, ranking, min_angle):
        is_right = angles[j] < np.pi
        ax.annotate(
            labels[j],
            tuple(points[j]),
            tuple(7 * points[j]),
            textcoords="offset points",
            rotation=(90 if is_right else 270) - np.degrees(angles[j]),
            rotation_mode="anchor",
            ha="left" if is_right else "right",
            va="center",
            fontsize=_FONT_SIZE,
            **LITERAL_TEXT,
        )
