"""Plots that summarise a fit: contributions, explained variance, convergence and an overview."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._linalg import Array, find_largest_abs
from rcpca._memory import reports_memory_error
from rcpca.inference.compare import Comparison
from rcpca.plot import _style
from rcpca.plot._blocks import design, partial_axes
from rcpca.plot._scores import scores
from rcpca.plot._style import LegendEntry
from rcpca.plot._variables import correlation_circle, loadings
from rcpca.report.document import format_percent
from rcpca.result import Result, get_record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A narrower segment of a stacked bar has no room for its percentage.
_MIN_ANNOTATED_WIDTH = 0.09
_MAX_ANNOTATED_BARS = 10

# The weights of red, green and blue in a colour's perceived brightness.
_LUMA_WEIGHTS = (0.3, 0.59, 0.11)


@reports_memory_error
def contributions(result: Result | Comparison, *, ax: Axes | None = None) -> Axes:
    """Plot each block's contribution to the criterion, as a stacked bar for each component.

    Parameters
    ----------
    result
        A fit; or what `rcpca.compare` returns, which gets a bar for each method.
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
    >>> ax = rcpca.plot.contributions(result)
    >>> ax = rcpca.plot.contributions(rcpca.compare("super ~ . | scale=true", wine, m=[1, 2, 4]))
    """
    if isinstance(result, Comparison):
        return _draw_comparison(result, ax)
    record = get_record(result, "plot.contributions")
    widths = record.solution.contributions
    ncomp = widths.shape[1]
    colours = _style.get_block_colours(record)
    entries = _style.make_predictor_entries(record)
    ax = _draw_stacked_bars(ax, widths, record.model.blocks, colours, entries)
    ticks = range(0, ncomp, math.ceil(ncomp / 20))
    explained = record.solution.explained_variance[-1]
    ax.set_yticks(
        ticks, [f"{record.component_names[h]} ({format_percent(explained[h])})" for h in ticks]
    )
    return ax


def _draw_comparison(comparison: Comparison, ax: Axes | None) -> Axes:
    """Draw the blocks' contributions as a stacked bar for each method."""
    table = comparison.contributions.fillna(0.0)
    records = [get_record(result) for result in comparison.results.values()]
    widest = max(records, key=lambda record: len(record.model.blocks))
    if set(table.columns) <= set(widest.model.blocks):  # then the blocks keep that fit's colours
        blocks = list(widest.model.blocks)
        colours = _style.get_block_colours(widest)
    else:
        blocks = list(table.columns)
        colours = _style.get_group_colours(len(blocks))
    widths = table.reindex(columns=blocks, fill_value=0.0).to_numpy().T
    entries = []
    if len(blocks) <= _style.MAX_DISTINCT_BLOCKS:
        for b in np.flatnonzero(widths.any(axis=1)):
            entries.append(LegendEntry(blocks[b], colours[b], "s"))
    ax = _draw_stacked_bars(ax, widths, blocks, colours, entries)
    ax.set_yticks(range(len(table)), _style.format_labels(list(table.index)), **_style.LITERAL_TEXT)
    return ax


def _draw_stacked_bars(
    ax: Axes | None,
    widths: Array,
    blocks: Sequence[str],
    colours: Sequence[Any],
    entries: Sequence[LegendEntry],
) -> Axes:
    """Draw contributions, blocks x bars. Without legend entries, label the largest segments."""
    lefts = widths.cumsum(axis=0) - widths
    centres = lefts + widths / 2
    n_bars = widths.shape[1]

    ax = _style.prepare_axes(ax, 7.5, min(1.4 + 0.5 * n_bars, 10))
    from matplotlib.ticker import PercentFormatter

    for b, colour in enumerate(colours):
        ax.barh(
            range(n_bars), widths[b], 0.7, lefts[b], color=colour, edgecolor="white", linewidth=0.4
        )
        if entries and n_bars <= _MAX_ANNOTATED_BARS:
            _annotate_segments(ax, widths[b], centres[b], colour)
    ax.set(
        # Under signed=true a contribution can be negative.
        xlim=(min(lefts.min(), 0), max((lefts + widths).max(), 1)),
        ylim=(n_bars - 0.5, -0.5 if entries else -0.8),
        xlabel="contribution to the criterion",
    )
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    if entries:
        _style.add_legend(ax, entries)
    else:
        _label_largest_segments(ax, widths, centres, blocks)
    return ax


def _annotate_segments(ax: Axes, widths: Array, centres: Array, colour: Any) -> None:
    """Write one block's percentages on its segments, in a colour that contrasts with theirs."""
    from matplotlib.colors import to_rgb

    is_dark = np.dot(to_rgb(colour), _LUMA_WEIGHTS) < 0.45
    text_colour = "white" if is_dark else "black"
    for h in np.flatnonzero(widths > _MIN_ANNOTATED_WIDTH).tolist():
        text = f"{widths[h]:.0%}"
        ax.text(
            centres[h],
            h,
            text,
            ha="center",
            va="center",
            color=text_colour,
            fontsize=8,
            **_style.LITERAL_TEXT,
        )


def _label_largest_segments(ax: Axes, widths: Array, centres: Array, names: Sequence[str]) -> None:
    """Label the three largest blocks of the first five bars, in place of a legend."""
    points = []
    labels = []
    for h in range(min(widths.shape[1], 5)):
        for b in find_largest_abs(widths[:, h], 3):
            points.append((centres[b, h], h - 0.33))
            labels.append(names[b])
    _style.label_points(ax, points, labels, above=True)


@reports_memory_error
def explained_variance(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the variance that each superblock component explains: overall, and in each block.

    Parameters
    ----------
    result
        A fit.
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
    >>> ax = rcpca.plot.explained_variance(result)
    """
    record = get_record(result, "plot.explained_variance")
    *by_block, overall = record.solution.explained_variance
    ncomp = len(overall)

    ax = _style.prepare_axes(ax, 6.5, 4)
    from matplotlib.ticker import PercentFormatter

    x = np.arange(1, ncomp + 1)
    ax.bar(x, overall, 0.7, color=_style.LIGHT_GREY)
    offsets = np.linspace(-0.3, 0.3, len(by_block) + 2)[1:-1]
    colours = _style.get_block_colours(record)
    marker_size = 6 if len(by_block) <= _style.MAX_DISTINCT_BLOCKS else 2.5
    for explained, offset, colour in zip(by_block, offsets, colours, strict=True):
        ax.plot(x + offset, explained, "o", color=colour, markersize=marker_size)
    ticks = np.arange(0, ncomp, math.ceil(ncomp / 6))
    ax.set_xticks(
        x[ticks], [f"{record.component_names[h]}\n{format_percent(overall[h])}" for h in ticks]
    )
    ax.set(ylabel="variance explained", ylim=(0, None), xlim=(0.3, ncomp + 0.7))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    entries = _style.make_block_entries(record, "o")
    overall_label = "all blocks" if record.model.response is None else "all predictors"
    entries.append(LegendEntry(overall_label, _style.LIGHT_GREY, "s"))
    _style.add_legend(ax, entries)
    return ax


@reports_memory_error
def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the criterion at each iteration, relative to its final value.

    Under the option `scheme`, the stationary residual is plotted instead.

    Parameters
    ----------
    result
        A fit.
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
    >>> ax = rcpca.plot.convergence(result)
    """
    record = get_record(result, "plot.convergence")
    has_scheme = record.model.options.scheme is not None
    if has_scheme:  # a residual of 0 has no place on a logarithmic axis
        histories = [report.residuals.clip(1e-17) for report in record.solution.reports]
    else:
        histories = [report.relative_history for report in record.solution.reports]
    labels = []
    for name, converged in zip(record.component_names, record.solution.converged, strict=True):
        labels.append(name if converged else f"{name} (not converged)")

    ax = _style.prepare_axes(ax, 6.5, 4)
    from matplotlib.ticker import MaxNLocator

    entries = _style.make_group_entries(labels)
    for history, entry in zip(histories, entries, strict=True):
        marker = entry.marker if len(history) < 60 else ""
        ax.plot(history, color=entry.colour, marker=marker, markersize=4)
    if has_scheme:
        ax.set(yscale="log", ylabel="stationary residual")
    else:
        lowest = min(history.min() for history in histories)
        y_range = max(1 - lowest, 0.01)
        ax.set_ylabel("criterion relative to its final value")
        ax.set_ylim(1 - 1.08 * y_range, 1 + 0.08 * y_range)
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlabel("iteration")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _style.add_legend(ax, entries, max_length=24)
    return ax


@reports_memory_error
def overview(result: Result, *, by: object = None, ax: Axes | None = None) -> Figure:
    """Plot the scores, the variables, the contributions and the explained variance together.

    Parameters
    ----------
    result
        A fit.
    by
        As for `scores`.
    ax
        Axes that the four panels replace in their figure; by default, a new figure is created.

    Returns
    -------
    Figure
        The figure with the panels.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> figure = rcpca.plot.overview(result, by=wine.metadata["Label"])
    """
    record = get_record(result, "plot.overview")
    figure, grid = _style.create_panel_grid(ax, (13.0, 9.0), 2, 2, height_ratios=[2.1, 1])
    top_left, top_right, bottom_left, bottom_right = (figure.add_subplot(grid[k]) for k in range(4))
    scores(result, by=by, ax=top_left)
    contributions(result, ax=bottom_left)
    has_variables = record.pipeline.n_varying > 0  # a kernel or distance matrix has none
    if len(record.component_names) > 1:
        explained_variance(result, ax=bottom_right)
        if has_variables:
            correlation_circle(result, ax=top_right)
        else:
            partial_axes(result, ax=top_right)
    else:
        convergence(result, ax=bottom_right)
        if has_variables:
            loadings(result, kind="bars", top=30, ax=top_right)
        else:
            design(result, ax=top_right)
    root_figure: Figure = figure.figure
    return root_figure
