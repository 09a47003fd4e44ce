"""Maps of the individuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcpca._arguments import component_at, component_pair, whole
from rcpca._linalg import Array, ratio
from rcpca._text import show
from rcpca.data.groups import along
from rcpca.engine import Store
from rcpca.errors import DataError, SpecError
from rcpca.inference.intervals import Bootstrap, bootstrap_of, ellipses_of
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.report.fit_tables import strongest
from rcpca.result import Result, record_of
from rcpca.spec.terms import SUPER

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_ROWS = 40


def scores(
    result: Result,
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
    by
        A value for each row, as a Series matched by label or a sequence in order. Numbers with
        more than ten values give a colour scale, and anything else gives groups.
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
    """
    record = record_of(result, "plot.scores")
    b, rows = _style.block_position(record, block), record.rows.labels
    values = record.scores.consensus if b < 0 else record.scores.blocks[b]
    lone = components is None and values.shape[1] == 1
    pair = [0] if lone else list(component_pair(components or (1, 2), values.shape[1]))
    if (partial or bootstrap is not None) and (b >= 0 or lone):
        raise SpecError("partial points and regions need two components of the superblock.")
    most = (
        (len(rows) if len(rows) <= _FEW_ROWS else 10)
        if labels is None
        else whole("labels", labels, 0)
    )
    groups = None if by is None else along(by, record.rows, "by")
    regions = (
        None
        if bootstrap is None
        else bootstrap_of(bootstrap, result).regions((pair[0] + 1, pair[1] + 1))
    )
    store = None
    if partial:
        store = record.training_for("plotting partial points").unchanged("plotting partial points")
    points = values[:, pair]
    named = strongest(np.hypot.reduce(np.abs(ratio(points, points.std(axis=0))), axis=1), most)
    if lone:
        points = np.column_stack([points, np.arange(1, len(rows) + 1)])

    ax = _style.axes(ax, 7, 5.2)
    entries = _points(ax, points, groups, ellipses and not lone)
    if store is not None:
        tied = list(range(len(rows))) if len(rows) <= _FEW_ROWS else named
        _partial_points(ax, record, store, pair, tied)
        entries += _style.block_entries(record, ".")[record.model.response is not None :]
    if regions is not None:
        for x, y, *shape in regions.to_numpy()[slice(None) if len(rows) <= _FEW_ROWS else named]:
            _ellipse(ax, (x, y), shape, _style.INK, 0.03)
    _style.origin_lines(ax, horizontal=not lone)
    _style.legend(ax, entries, None if groups is None or partial else groups.name)
    _style.mark(ax, points[named], len(rows))
    _style.label_points(ax, points[named], list(rows[named]))
    ax.set_xlabel(_style.component_label(record, pair[0], b), **_style.LITERAL)
    ax.set_ylabel("row" if lone else _style.component_label(record, pair[1], b), **_style.LITERAL)
    ax.margins(0.08)
    if lone:
        ax.locator_params(axis="y", integer=True)
    ax.autoscale_view()
    return ax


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
    blocks
        Two names, of which one may be ``"super"``. By default, the first two that are no response.
    by, ellipses
        As for `scores`.
    labels
        How many rows to name, of those on which the two blocks disagree most.
    """
    record = record_of(result, "plot.block_scores")
    h, names = component_at(component, len(record.components)), record.model.blocks
    if blocks is None:
        first, second, *_ = [
            *(names[b] for b in record.fitted.predictors),
            record.model.response or SUPER,
        ]
        blocks = first, second
    if not isinstance(blocks, list | tuple) or len(blocks) != 2 or blocks[0] == blocks[1]:
        raise SpecError(f"blocks must be two different names, not {show(blocks)}.")
    pair = [_style.block_position(record, block) for block in blocks]
    scores = [*record.scores.blocks, record.scores.consensus]
    points = np.column_stack([scores[b][:, h] for b in pair])
    standard = ratio(points, points.std(axis=0))
    r = float(np.mean(standard[:, 0] * standard[:, 1]))
    named = strongest(standard @ [1, -1 if r >= 0 else 1], whole("labels", labels, 0))
    groups = None if by is None else along(by, record.rows, "by")

    ax = _style.axes(ax, 6.5, 5)
    entries = _points(ax, points, groups, ellipses)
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


def _points(
    ax: Axes, points: Array, groups: pd.Series | None, ellipses: bool
) -> list[tuple[object, Any, str]]:
    """Draw rows, coloured by any groups, and return the entries of their legend."""
    style: dict[str, Any] = _style.point_style(len(points)) | {"zorder": 3}
    if groups is None:
        ax.scatter(*points.T, color=_style.INK, **style)
        return []
    if groups.dtype.kind in "iuf" and groups.nunique() > 10:
        numbers = groups.to_numpy(dtype=float, na_value=np.nan)
        ax.scatter(*points[np.isnan(numbers)].T, color=_style.GREY, **style)
        dots = ax.scatter(points[:, 0], points[:, 1], c=numbers, cmap="viridis", **style)
        bar = ax.figure.colorbar(dots, ax=ax)
        bar.set_label("" if groups.name is None else _style.name(groups.name), **_style.LITERAL)
        if bar.solids is not None:
            bar.solids.set_alpha(1)
        return []
    grouped = groups.astype("category").cat.remove_unused_categories()
    categories, codes = grouped.cat.categories, grouped.cat.codes.to_numpy()
    if len(categories) > 2 * _style.MOST_IN_LEGEND:
        raise DataError(f"by has {len(categories):,} groups, too many to tell apart. Merge some.")
    entries = [
        (category, colour, _style.MARKERS[k % len(_style.MARKERS)])
        for k, (category, colour) in enumerate(
            zip(categories, _style.group_colours(len(categories)), strict=True)
        )
    ]
    for code, (_, colour, marker) in enumerate(entries):
        own = points[codes == code]
        ax.scatter(*own.T, color=colour, marker=marker, **style)
        if ellipses and len(own) > 2:
            shape = ellipses_of(np.cov(own.T)[None], -2 * np.log(0.05))
            _ellipse(ax, own.mean(axis=0), [each[0] for each in shape], colour, 0.07)
    if (codes < 0).any():
        ax.scatter(*points[codes < 0].T, color=_style.GREY, **style)
        entries.append(("missing", _style.GREY, "o"))
    return entries


def _ellipse(ax: Axes, centre: Any, shape: Any, colour: Any, shade: float) -> None:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Ellipse

    width, height, angle = shape
    style = {
        "facecolor": to_rgba(colour, shade),
        "edgecolor": to_rgba(colour, 0.7),
        "linewidth": 0.8,
    }
    ax.add_patch(Ellipse(centre, width, height, angle=angle, zorder=3.5, **style))


def _partial_points(
    ax: Axes, record: FitRecord, store: Store, pair: list[int], rows: list[int]
) -> None:
    """Each block's term of the superblock score, times the number of blocks, as in MFA."""
    from matplotlib.collections import LineCollection

    blocks = record.recipe.blocks
    direct = record.fitted.projection.direct.consensus[:, pair]
    centres = record.scores.consensus[rows][:, pair]
    terms = store.compute([store.block(place).times(direct[place])[rows] for place in blocks])
    for b in record.fitted.predictors:
        ends, colour = (
            len(record.fitted.predictors) * terms[b],
            _style.block_colours(len(blocks))[b],
        )
        segments = list(np.stack([centres, ends], axis=1))
        ax.add_collection(LineCollection(segments, colors=[colour], linewidths=0.7, alpha=0.7))
        ax.scatter(ends[:, 0], ends[:, 1], color=colour, s=10, linewidths=0, zorder=2)
