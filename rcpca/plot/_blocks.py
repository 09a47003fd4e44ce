"""Plots of how whole blocks relate to the components and to each other."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._arguments import check_instance, check_integer, parse_component, parse_component_pair
from rcpca._linalg import Array, Mask, find_largest_abs
from rcpca._memory import reports_memory_error
from rcpca._text import pluralize
from rcpca.engine import Design
from rcpca.inference.display_statistics import compute_lg
from rcpca.inference.original import get_original
from rcpca.inference.rotate import Rotation
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.plot._style import LITERAL_TEXT
from rcpca.result import Result, get_record
from rcpca.spec.model import get_terms
from rcpca.spec.terms import SUPER
from rcpca.spec.values import format_spec_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINT_LABELS = 24
_MAX_LINK_LABELS = 21

# A design with more nodes than this has points in place of text boxes.
_MAX_NODE_BOXES = 16

# In inches: the smallest cell that has room for a number, and the height of a tick label.
_MIN_CELL_SIZE = np.array([0.4, 0.17])
_TICK_LABEL_HEIGHT = 0.14


@reports_memory_error
def partial_axes(
    result: Result, components: tuple[int, int] = (1, 2), *, axes: int = 2, ax: Axes | None = None
) -> Axes:
    """Plot the correlations of each block's first `axes` principal components with two components.

    A principal component near the circle is well represented by the two consensus components.

    Parameters
    ----------
    result
        A fit.
    components
        The two consensus components, counted from 1.
    axes
        How many of each block's principal components to draw.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    References
    ----------
    Escofier, B. and Pagès, J. (1994). Multiple factor analysis (AFMULT package). Computational
    Statistics and Data Analysis 18, 121-140.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.partial_axes(result)
    """
    record = get_record(result, "plot.partial_axes")
    pair = parse_component_pair(components, len(record.component_names))
    correlations = record.partial_axes.correlations[:, : check_integer("axes", axes, 1)][:, :, pair]
    # A block of low rank has NaN for the principal components that it lacks.
    block_indices, axis_indices = np.nonzero(~np.isnan(correlations[:, :, 0]))
    points = correlations[block_indices, axis_indices]
    block_colours = _style.get_block_colours(record)
    colours = [block_colours[b] for b in block_indices]

    ax = _style.prepare_axes(ax, 7.2, 5.8)
    _style.draw_unit_circle(ax)
    width_scale = min(1, _style.MAX_DISTINCT_BLOCKS / len(block_colours)) ** 0.5
    for (x, y), k, colour in zip(points, axis_indices, colours, strict=True):
        if k == 0:
            _style.draw_line(
                ax, [0, x], [0, y], color=colour, linewidth=2 * width_scale, linestyle="-"
            )
        else:
            _style.draw_line(
                ax, [0, x], [0, y], color=colour, linewidth=width_scale, linestyle="--"
            )
    ax.scatter(points[:, 0], points[:, 1], 16, colours, marker="o", zorder=3)
    labelled = find_largest_abs(np.hypot(*points.T), _MAX_POINT_LABELS)
    names = _style.format_labels(record.model.blocks, 20)
    labels = [f"{names[block_indices[i]]} {axis_indices[i] + 1}" for i in labelled]
    _style.label_points(ax, points[labelled], labels, [colours[i] for i in labelled])
    _style.add_legend(ax, _style.make_block_entries(record, "o"))
    _style.label_component_axes(ax, record, pair)
    return ax


@reports_memory_error
def blocks(result: Result, components: tuple[int, int] = (1, 2), *, ax: Axes | None = None) -> Axes:
    """Plot each block's Lg coefficients with two components, as MFA plots its groups of variables.

    Escofier and Pagès' Lg is the variance of a block that a component explains, over the block's
    largest eigenvalue. It is 1 if the component is the block's first principal component, and 0 if
    it is uncorrelated with the block.

    Parameters
    ----------
    result
        A fit.
    components
        The two components, counted from 1.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    References
    ----------
    Escofier, B. and Pagès, J. (1994). Multiple factor analysis (AFMULT package). Computational
    Statistics and Data Analysis 18, 121-140.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.blocks(result)
    """
    record = get_record(result, "plot.blocks")
    pair = parse_component_pair(components, len(record.component_names))
    points = compute_lg(record, pair)
    names = record.model.blocks
    colours = _style.get_block_colours(record)

    ax = _style.prepare_axes(ax, 5.8, 5.4)
    size = 70 if len(names) <= _style.MAX_DISTINCT_BLOCKS else 20
    ax.scatter(points[:, 0], points[:, 1], size, colours, marker="^", zorder=3, clip_on=False)
    deviations = points - points.mean(axis=0)
    labelled = find_largest_abs(np.hypot(*deviations.T), _MAX_POINT_LABELS)
    labels = [names[b] for b in labelled]
    _style.label_points(ax, points[labelled], labels, [colours[b] for b in labelled])
    ticks = np.linspace(0, 1, 6)
    ax.set(xlim=(0, 1.15), ylim=(0, 1.15), aspect="equal", xticks=ticks, yticks=ticks)
    ax.set_xlabel(f"Lg with {_style.format_component_label(record, pair[0])}", **LITERAL_TEXT)
    ax.set_ylabel(f"Lg with {_style.format_component_label(record, pair[1])}", **LITERAL_TEXT)
    return ax


@reports_memory_error
def design(result: Result, component: int = 1, *, ax: Axes | None = None) -> Axes:
    """Plot the design as a graph, with the correlation of one component across each link.

    A link with a stronger correlation is wider, and one with a negative correlation is dashed. A
    link's weight follows in parentheses unless it is 1. At most the 21 strongest links are
    labelled.

    Parameters
    ----------
    result
        A fit.
    component
        The component, counted from 1.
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
    >>> ax = rcpca.plot.design(rcpca.fit("shaken ~~ rest + taste | scale=true", wine))
    """
    record = get_record(result, "plot.design")
    h = parse_component(component, len(record.component_names))
    positions = _compute_node_positions(record.settings.design)

    ax = _style.prepare_axes(ax, 7, 5.2)
    _draw_links(ax, record.settings.design, positions, record.solution.link_correlations[:, h])
    _draw_nodes(ax, record, positions, h)
    margins = np.array([0.45, 0.25])
    left, bottom = positions.min(axis=0) - margins
    right, top = positions.max(axis=0) + margins
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_title(f"Correlations across the links, {record.component_names[h]}", fontsize="medium")
    ax.set_axis_off()
    return ax


def _compute_node_positions(graph: Design) -> Array:
    """Return a circular layout, nodes x 2.

    The superblock or the response goes in the middle if no link would cross it there: if the design
    is a star, or if the number of outer nodes is odd, so that no two are opposite.
    """
    n_nodes = len(graph.neighbours)
    outer = list(range(n_nodes))
    is_middle_free = graph.hub is not None or n_nodes % 2 == 0
    if graph.superblock_or_response is not None and n_nodes > 3 and is_middle_free:
        outer.remove(graph.superblock_or_response)
    # Two nodes lie side by side; more start at the top.
    first_angle = np.pi if len(outer) == 2 else np.pi / 2
    angles = first_angle - 2 * np.pi * np.arange(len(outer)) / len(outer)
    positions = np.zeros((n_nodes, 2))
    positions[outer] = np.column_stack([1.25 * np.cos(angles), np.sin(angles)])
    return positions


def _draw_links(ax: Axes, graph: Design, positions: Array, correlations: Array) -> None:
    """Draw the links between different blocks, and label the strongest with their correlation."""
    joins_two_blocks = graph.endpoints[0] != graph.endpoints[1]
    labelled = set(find_largest_abs(correlations * joins_two_blocks, _MAX_LINK_LABELS))
    width_scale = min(1.0, (_MAX_LINK_LABELS / len(correlations)) ** 0.5)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
    for k, ((source, target, weight), r) in enumerate(zip(graph.links, correlations, strict=True)):
        if source == target:
            continue  # a self-link is mentioned in the block's box
        path = np.linspace(positions[source], positions[target], 41)
        style: dict[str, Any] = {"color": _style.MID_GREY}
        if r < 0:
            style = {"color": _style.DARK_RED, "linestyle": "--"}
        _style.draw_line(
            ax, *path.T, linewidth=width_scale * (0.5 + 4 * r * r), alpha=0.8, zorder=1, **style
        )
        if k not in labelled:
            continue
        text = f"{r:.2f}"
        if weight != 1:
            text += f" ({format_spec_value(weight)})"
        x, y = path[20]  # the midpoint
        # Labels of links that cross in the middle would overlap, so they go a third of the way.
        if np.hypot(x, y) < 0.45 and graph.hub is None and graph.n_blocks > 3:
            x, y = path[13]
        ax.text(x, y, text, ha="center", va="center", fontsize=8, bbox=box, zorder=2)


def _draw_nodes(ax: Axes, record: FitRecord, positions: Array, h: int) -> None:
    """Draw each block, and any superblock, as a text box or, if they are many, as a point."""
    names = record.model.blocks
    n_nodes = len(positions)
    colours = [*_style.get_block_colours(record), _style.BLACK][:n_nodes]
    if n_nodes > _MAX_NODE_BOXES:
        ax.scatter(positions[:, 0], positions[:, 1], 25, colours, zorder=3)
        _style.label_points(ax, positions, [*names, SUPER][:n_nodes], colours)
        return
    links = record.settings.design.links
    self_link_weights = {link.first: link.weight for link in links if link.first == link.second}
    labels = _style.format_labels(names, 18)
    font_size = 9 if n_nodes <= 8 else 7
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": font_size, **LITERAL_TEXT}
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "linewidth": 2}
    for b, ((x, y), colour) in enumerate(zip(positions, colours, strict=True)):
        text = f"{labels[b]}\n{_describe_block(record, b, h)}" if b < len(names) else SUPER
        if b in self_link_weights:
            text += f"\nlink with itself ({format_spec_value(self_link_weights[b])})"
        ax.text(x, y, text, bbox=box | {"edgecolor": colour}, zorder=3, **style)


def _describe_block(record: FitRecord, b: int, h: int) -> str:
    """Return block b's kernel, its role as response, or how many variables component h uses."""
    name = record.model.blocks[b]
    if kernel := get_terms(record.model)[b].kernel:
        return f"{kernel} kernel"
    if name == record.model.response:
        return "response"
    variables = pluralize(record.schema.block_sizes[name], "variable")
    if b in record.declared_sparse_blocks:
        n_selected = np.count_nonzero(record.solution.weights.blocks[b][:, h])
        return f"{n_selected:,} of {variables}"
    return variables


@reports_memory_error
def sharing(rotation: Rotation, *, ax: Axes | None = None) -> Axes:
    """Plot the proportion of each block's variance that each rotated component explains.

    A cell is shaded only if the component is active in the block.

    Parameters
    ----------
    rotation
        The result of `rcpca.rotate`.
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
    >>> ax = rcpca.plot.sharing(rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine)))
    """
    rotation = get_original(check_instance(rotation, Rotation, "plot.sharing", "rotate"))
    table = rotation.explained_variance
    explained = table.to_numpy()
    is_active = rotation.active.to_numpy()
    n_blocks, ncomp = explained.shape

    ax = _style.prepare_axes(ax, *compute_sharing_size(rotation))
    from matplotlib import colormaps, colors, ticker

    # The scale starts at a clear blue, so that the weakest active cell differs from a blank one.
    blues = colors.ListedColormap(colormaps["Blues"](np.linspace(0.25, 1, 200)))
    cells = np.ma.masked_where(~is_active, explained)
    vmax = explained.max() or 1
    image = ax.imshow(cells, blues, vmin=0, vmax=vmax, **_style.CELL_IMAGE)
    ax.figure.colorbar(image, ax=ax, format=ticker.PercentFormatter(1), label="explained variance")
    grid_size = np.subtract(_style.measure_axes(ax), (2.2, 1.1)).clip(0.5)  # without the margins
    cell_size = grid_size / (ncomp, n_blocks)
    if (cell_size >= _MIN_CELL_SIZE).all():
        _annotate_cells(ax, explained, is_active, vmax)
    x_step, y_step = np.ceil(_TICK_LABEL_HEIGHT / cell_size).astype(int)
    label_angle = 0 if cell_size[0] > 0.55 else 90
    ax.set_xticks(range(0, ncomp, x_step), table.columns[::x_step], rotation=label_angle)
    block_labels = _style.format_labels(table.index)
    ax.set_yticks(range(0, n_blocks, y_step), block_labels[::y_step], **LITERAL_TEXT)
    ax.tick_params(length=0, labelsize="small")
    ax.spines[:].set_visible(False)
    ax.set_title("Rotated components, shaded where active", fontsize="medium")
    return ax


def compute_sharing_size(rotation: Rotation) -> tuple[float, float]:
    """Return the width and height, in inches, of the figure of `sharing`."""
    n_blocks, ncomp = rotation.active.shape
    return min(3.8 + 0.62 * ncomp, 12), min(2 + 0.32 * n_blocks, 12)


def _annotate_cells(ax: Axes, explained: Array, is_active: Mask, vmax: float) -> None:
    """Write the explained variance in each cell, and separate the cells by white lines."""
    n_blocks, ncomp = explained.shape
    for b, h in np.ndindex(n_blocks, ncomp):
        value = explained[b, h]
        text = f"{value:.1%}" if value < 0.095 else f"{value:.0%}"
        if not is_active[b, h]:
            colour = _style.MID_GREY
        elif value > 0.5 * vmax:
            colour = "white"
        else:
            colour = _style.BLACK
        ax.text(h, b, text, ha="center", va="center", color=colour, fontsize=8.5, **LITERAL_TEXT)
    ax.hlines(np.arange(1, n_blocks) - 0.5, -0.5, ncomp - 0.5, "white")
    ax.vlines(np.arange(1, ncomp) - 0.5, -0.5, n_blocks - 0.5, "white")
