"""The rows and the strongest variables in one map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._arguments import component_pair, whole
from rcpca._memory import within_memory
from rcpca.model.signature import Signature, in_use, of_predictors
from rcpca.plot import _style
from rcpca.plot._points import colouring_of, draw_points
from rcpca.plot._variables import check_has_variables, most_telling, warn_if_correlated
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A correlation of 1 reaches this many standard deviations of the scores.
_REACH = 2.5


@within_memory
def biplot(
    result: Result,
    components: tuple[int, int] = (1, 2),
    *,
    by: object = None,
    top: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Plot the rows' scores, and as arrows the strongest variables' correlations with those.

    A row that lies the way an arrow points tends to be high in that variable. Of a sparse block
    only selected variables are drawn. It warns if the components are correlated.

    Parameters
    ----------
    result
        A fit.
    components
        Which two, counted from 1.
    by
        As for `scores`. By default, any response.
    top
        How many arrows to draw. The two components take turns to choose them.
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
    >>> ax = rcpca.plot.biplot(result, by=wine.metadata["Label"])
    """
    record = record_of(result, "plot.biplot")
    pair = component_pair(components, len(record.components))
    candidates = np.flatnonzero(in_use(record, pair) & of_predictors(record))
    check_has_variables(len(candidates))
    points, loadings = record.scores.consensus[:, pair], record.solution.loadings.consensus[:, pair]
    chosen = candidates[most_telling(loadings[candidates], whole("top", top, 1))]
    reach = _REACH * np.sqrt(record.rows.shares @ points**2)
    tips, colouring = loadings[chosen] * reach, colouring_of(record, by)
    variables = Signature(record, chosen)
    blocks, labels = variables.blocks, variables.names()
    palette, drawn = _style.block_colours(len(record.model.blocks)), set(blocks.tolist())
    colours = [palette[b] for b in blocks]
    entries = [entry for b, entry in enumerate(_style.block_entries(record, "-")) if b in drawn]
    if colouring is not None:  # a block's colour could be taken for a group's
        colours, entries = ["#555555"] * len(chosen), []
        if len(record.fitted.predictors) > 1:
            names = _style.names(record.model.blocks, 12)
            labels = [f"{label} ({names[b]})" for label, b in zip(labels, blocks, strict=True)]

    ax = _style.axes(ax, 8, 6)
    ax.set_title("Arrows are correlations, and the dotted line is 1", fontsize="small")
    warn_if_correlated(ax, record, pair, "biplot")
    entries += draw_points(ax, points, colouring, ellipses=False)
    for dots in ax.collections:  # so that the arrows and their names stand out
        dots.set_alpha(0.7 * _style.point_style(len(points))["alpha"])
    turn = np.linspace(0, 2 * np.pi, 200)
    ax.plot(reach[0] * np.cos(turn), reach[1] * np.sin(turn), ":", color=_style.GREY)
    to_scale: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
    ax.quiver(*np.zeros_like(tips).T, *tips.T, color=colours, width=0.0025, zorder=3.8, **to_scale)
    # Names keep clear of points where they can, and so of these unseen ones along the arrows.
    shafts = np.vstack([tips * step for step in np.linspace(0.3, 0.95, 14)])
    ax.scatter(shafts[:, 0], shafts[:, 1], s=0)
    rows = _style.names(record.rows.labels) if len(points) <= _style.FEW_ROWS else []
    named = np.vstack([tips, points[: len(rows)]])
    _style.label_points(ax, named, labels + rows, colours + [_style.GREY] * len(rows), limit=45)
    for note in list(ax.texts)[len(ax.texts) - len(rows) :]:
        note.set(color="#666666", fontstyle="italic")
    _style.origin_lines(ax)
    _style.legend(ax, entries, None if colouring is None else colouring.name)
    _style.label_components(ax, record, pair)
    ax.margins(0.2, 0.06)
    ax.autoscale_view()
    return ax
