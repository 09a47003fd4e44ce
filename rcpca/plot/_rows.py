"""Maps of the individuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rcpca._arguments import component_at, component_pair, whole
from rcpca._linalg import Array, ratio, strongest
from rcpca._memory import within_memory
from rcpca._text import show
from rcpca.data.align.outside import along
from rcpca.errors import DataError, SpecError
from rcpca.inference.bootstrap import Bootstrap, bootstrap_of
from rcpca.inference.rotate import Rotation
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.plot._points import by_or_classes, categories_in, draw_ellipse, draw_points
from rcpca.report.document import percent
from rcpca.result import Result, record_of
from rcpca.spec.terms import SUPER

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 24
# By the number of panels, where rows of four would leave too many places empty.
_PANELS_ACROSS = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}


@within_memory
def scores(
    result: Result | Rotation,
    components: tuple[int, int] | None = None,
    *,
    by: object = None,
    ellipses: bool = True,
    partial: bool = False,
    bootstrap: Bootstrap | None = None,
    block: str = "super",
    labels: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rows on two components, by default the first two; a lone one against row order.

    Parameters
    ----------
    result
        A fit, or a Rotation.
    components
        Which two, counted from 1.
    by
        A value for each row, as a Series matched by label or a sequence in order. Numbers with
        more than ten values give a colour scale, and anything else gives groups. By default, the
        classes of any response.
    ellipses
        Draw, for each group, the ellipse that would hold 95% of its rows if they were normal.
    partial
        Tie each row to its blocks' partial points, whose mean it is. With more than 40 rows, only
        the named rows get them.
    bootstrap
        A bootstrap of blocks, whose confidence regions are drawn.
    block
        Whose components to plot.
    labels
        How many of the outermost rows to name. By default all of up to 40 rows, and else 10.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.scores(result, by=wine.metadata["Label"])
    """
    rotation = None
    if isinstance(result, Rotation):
        if partial or bootstrap is not None or block != SUPER:
            raise SpecError("partial, bootstrap and block are for the fit: pass rotation.result.")
        rotation, result = result, result.result
    record = record_of(result, "plot.scores")
    b, rows = _style.block_position(record, block), record.rows.labels
    values = record.scores.consensus if b < 0 else record.scores.blocks[b]
    titles = [_style.component_label(record, h, b) for h in range(values.shape[1])]
    if rotation is not None:
        values, titles = rotation.scores.to_numpy(), [f"rotated {h}" for h in rotation.scores]
    lone = components is None and values.shape[1] == 1
    pair = [0] if lone else component_pair(components or (1, 2), values.shape[1])
    if (partial or bootstrap is not None) and (b >= 0 or lone):
        raise SpecError("partial points and regions need two components of the superblock.")
    are_few = len(rows) <= _style.FEW_ROWS
    if labels is None:
        labels = len(rows) if are_few else 10
    most = whole("labels", labels, 0)
    groups = by_or_classes(record, by)
    regions = None
    if bootstrap is not None:
        regions = bootstrap_of(bootstrap, result).regions((pair[0] + 1, pair[1] + 1))
    views = record.row_views.partial[:, :, pair] if partial else None
    points = values[:, pair]
    named = strongest(np.hypot.reduce(np.abs(ratio(points, points.std(axis=0))), axis=1), most)
    if lone:
        points = np.column_stack([points, np.arange(1, len(rows) + 1)])

    ax = _style.axes(ax, 7, 5.2)
    entries = draw_points(ax, points, groups, ellipses and not lone)
    detailed = list(range(len(rows))) if are_few else named
    if views is not None:
        _partial_points(ax, record, views[:, detailed], points[detailed])
        entries += _style.predictor_entries(record, ".")
    if regions is not None:
        for x, y, *shape in regions.to_numpy()[detailed]:
            draw_ellipse(ax, (x, y), shape, _style.INK, 0.03)
    _style.origin_lines(ax, horizontal=not lone)
    _style.legend(ax, entries, None if groups is None or partial else groups.name)
    _style.mark(ax, points[named], len(rows))
    _style.label_points(ax, points[named], list(rows[named]))
    ax.set_xlabel(titles[pair[0]], **_style.LITERAL)
    ax.set_ylabel("row" if lone else titles[pair[1]], **_style.LITERAL)
    ax.margins(0.08)
    if lone:
        ax.locator_params(axis="y", integer=True)
    ax.autoscale_view()
    return ax


@within_memory
def block_scores(
    result: Result,
    blocks: tuple[str, str] | None = None,
    component: int = 1,
    *,
    by: object = None,
    ellipses: bool = True,
    labels: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """Plot one block's component against another's, with their correlation.

    Parameters
    ----------
    result
        A fit.
    blocks
        Two names, of which one may be ``"super"``. By default, the first two that are no response.
    component
        Which one, counted from 1.
    by, ellipses
        As for `scores`.
    labels
        How many rows to name, of those on which the two blocks disagree most.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.block_scores(result, ("rest", "taste"))
    """
    record = record_of(result, "plot.block_scores")
    h, names = component_at(component, len(record.components)), record.model.blocks
    if blocks is None:
        candidates = [*(names[b] for b in record.fitted.predictors), record.model.response or SUPER]
        blocks = candidates[0], candidates[1]
    if not isinstance(blocks, list | tuple) or len(blocks) != 2 or blocks[0] == blocks[1]:
        raise SpecError(f"blocks must be two different names, not {show(blocks)}.")
    pair = [_style.block_position(record, block) for block in blocks]
    scores = [*record.scores.blocks, record.scores.consensus]
    points = np.column_stack([scores[b][:, h] for b in pair])
    standard = ratio(points, points.std(axis=0))
    r = _style.correlation(points, record.rows)
    named = strongest(standard @ [1, -1 if r >= 0 else 1], whole("labels", labels, 0))
    groups = by_or_classes(record, by)

    ax = _style.axes(ax, 6.5, 5)
    entries = draw_points(ax, points, groups, ellipses)
    _style.origin_lines(ax)
    _style.legend(ax, entries, None if groups is None else groups.name)
    _style.mark(ax, points[named], len(points))
    _style.label_points(ax, points[named], list(record.rows.labels[named]))
    ax.set_xlabel(_style.component_label(record, h, pair[0]), **_style.LITERAL)
    ax.set_ylabel(_style.component_label(record, h, pair[1]), **_style.LITERAL)
    ax.set_title(f"r = {r:.2f}, on the training rows", fontsize="medium")
    ax.margins(0.08)
    ax.autoscale_view()
    return ax


@within_memory
def group_scores(
    result: Result,
    components: tuple[int, int] | None = None,
    *,
    by: object = None,
    panels: object = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the rows in a panel for each group, on the same axes and over all the rows in grey.

    Parameters
    ----------
    result
        A fit.
    components, by
        As for `scores`.
    panels
        A group for each row, given as `by` is. By default, those of the option `groups`.
    ax
        The panels take its place in its figure.

    Returns
    -------
    Figure
        What it was drawn in.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> figure = rcpca.plot.group_scores(result, panels=wine.metadata["Label"])
    """
    record = record_of(result, "plot.group_scores")
    values, rows, labels = record.scores.consensus, record.rows, record.schema.groups
    lone = components is None and values.shape[1] == 1
    pair = [0] if lone else component_pair(components or (1, 2), values.shape[1])
    points = np.column_stack([values, np.arange(1, len(rows) + 1)]) if lone else values[:, pair]
    codes, explained = rows.groups, None
    if panels is not None:
        labels, codes = categories_in(along(panels, rows, "panels", complete=True))
    elif codes is not None:
        explained = record.group_tables.explained[:, pair]
    if codes is None or labels is None:
        raise SpecError("this fit has no groups. Add groups=NAME to its spec, or pass panels=.")
    if len(labels) > _MOST_PANELS:
        raise DataError(
            f"{len(labels):,} groups are too many for a panel each; the limit is {_MOST_PANELS}. "
            "Pass fewer as panels=, or colour them with plot.scores(by=)."
        )
    colouring = None if by is None else along(by, rows, "by")
    across = _PANELS_ACROSS.get(len(labels), 4)
    down = math.ceil(len(labels) / across)
    figure, grid = _style.panels(ax, (3.3 * across + 1.2, 3 * down + 0.3), down, across)
    first = None
    for g, label in enumerate(_style.names(labels, 24)):
        panel = _style.axes(figure.add_subplot(grid[g], sharex=first, sharey=first))
        first = first or panel
        panel.scatter(*points[codes != g].T, color="#E2E2E2", **_style.point_style(len(points)))
        entries = draw_points(panel, points, colouring, False, codes == g, bar=g == across - 1)
        _style.origin_lines(panel, horizontal=not lone)
        title = f"{label}, n = {np.sum(codes == g):,}"
        if explained is not None:
            title += "\nexplains " + " and ".join(map(percent, explained[g]))
        panel.set_title(title, fontsize="medium", **_style.LITERAL)
        if g + across >= len(labels):
            panel.set_xlabel(record.components[pair[0]])
        if g % across == 0:
            panel.set_ylabel("row" if lone else record.components[pair[1]])
        if g == across - 1:
            _style.legend(panel, entries, None if colouring is None else colouring.name)
    root: Figure = figure.figure
    return root


def _partial_points(ax: Axes, record: FitRecord, views: Array, centres: Array) -> None:
    from matplotlib.collections import LineCollection

    colours = _style.block_colours(len(record.model.blocks))
    for ends, colour in zip(views, (colours[b] for b in record.fitted.predictors), strict=True):
        segments = list(np.stack([centres, ends], axis=1))
        ax.add_collection(LineCollection(segments, colors=[colour], linewidths=0.7, alpha=0.7))
        ax.scatter(ends[:, 0], ends[:, 1], color=colour, s=10, linewidths=0, zorder=2)
