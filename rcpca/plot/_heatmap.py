"""The clustered heat map of a fit's signature."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._linalg import Array, Positions
from rcpca._memory import within_memory
from rcpca.data.align.outside import is_quantity
from rcpca.model.signature import Signature
from rcpca.plot import _style
from rcpca.plot._points import colouring_of, groups_in
from rcpca.plot._variables import check_has_variables
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Clustering takes the square of the rows, and a page cannot show more.
_MOST_ROWS = 1000

# The colours end at this many standard deviations.
_LIMIT = 2.5

# In inches: a line of names, and the depth of a tree.
_LINE, _TREE = 0.125, 0.5


class _Tree(NamedTuple):
    """The order of the leaves, and each join as four points (place, depth); the root's is 1."""

    order: Positions
    joins: Array


class _Bars(NamedTuple):
    """The colours of bars x cells, and each bar's name."""

    colours: Array
    names: list[str]


def heatmap_height(variables: int) -> float:
    """Return the inches in which up to a hundred variables all have their names."""
    return 3.4 + 1.06 * _LINE * float(np.clip(variables, 12, 100))


@within_memory
def heatmap(result: Result, *, by: object = None, top: int = 500, ax: Axes | None = None) -> Axes:
    """Plot the variables that `rcpca.network` takes from the predictors against the rows.

    Both are clustered by Ward's method. The values are those that were fitted, in standard
    deviations, and a gap is grey. Of over 1,000 rows, a random 1,000 are shown. Where not every
    variable can be named, the strongest are.

    Parameters
    ----------
    result
        A fit, with its data.
    by
        As for `scores`, for the bars above. By default, any response.
    top
        The most variables to show: those that correlate most with a component.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=5) | scale=true", mice)
    >>> ax = rcpca.plot.heatmap(result)
    """
    record = record_of(result, "plot.heatmap")
    every = Signature.of(record)
    check_has_variables(len(every))
    signature = every.strongest(whole("top", top, 1))
    values, colouring = signature.values("plot.heatmap"), colouring_of(record, by)
    rows = np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_ROWS])
    across, down = _tree(values[rows]), _tree(values[rows].T)
    rows = rows[across.order]
    n, k = len(rows), len(signature)
    groups = None if colouring is None or is_quantity(colouring) else groups_in(colouring)

    ax = _style.axes(ax, 9, heatmap_height(k))
    image = _show(ax, values[np.ix_(rows, down.order)].T, (0, n, k, 0))
    image.set(cmap=image.cmap.with_extremes(bad="#999999"), clim=(-_LIMIT, _LIMIT))
    scale: dict[str, Any] = {"location": "bottom", "shrink": 0.5, "aspect": 25, "fraction": 0.04}
    ax.figure.colorbar(image, ax=ax, extend="both", pad=0.02, label="standard deviations", **scale)
    above = _Bars(np.empty((0, n, 4)), [])
    if groups is not None:
        categories, codes = groups
        above = _bars(codes[rows], categories, _style.group_colours(len(categories)))
    elif colouring is not None:
        above = _shades(ax, colouring, rows)
    beside = _block_bars(signature, down.order)

    # Bars and trees lie above and to the right of the cells, and are measured in those.
    width, height = _style.inches(ax)
    bar_x = _LINE * n / max(width - 2 - _TREE - _LINE * len(beside.names), 1)
    bar_y = _LINE * k / max(height - 1.1 - _TREE - _LINE * len(above.names), 1)
    xs = n + bar_x * (0.4 + np.arange(len(beside.names) + 1))
    ys = -bar_y * (0.4 + np.arange(len(above.names) + 1))[::-1]
    _show(ax, beside.colours.transpose(1, 0, 2), (xs[0], xs[-1], k, 0))
    if above.names:
        _show(ax, above.colours, (0, n, ys[-1], ys[0]))
    depth = _TREE / _LINE
    _draw(ax, across.joins * [1, -depth * bar_y] + [0, ys[0]])
    _draw(ax, down.joins[..., ::-1] * [depth * bar_x, 1] + [xs[-1], 0])
    ax.set(xlim=(0, xs[-1] + 1.05 * depth * bar_x), ylim=(k, ys[0] - 1.05 * depth * bar_y))

    places = np.argsort(down.order) + 0.5
    named = _style.spaced(places, signature.ranking, 0.85 * bar_y)
    labels = Signature(record, signature.positions[named]).names(36)
    text: dict[str, Any] = {"fontsize": 7.5, **_style.LITERAL}
    ax.set_yticks([*places[named], *ys[:-1] + bar_y / 2], [*labels, *above.names], **text)
    row_names = _style.names(record.rows.labels[rows], 14) if bar_x < 1.2 else []
    ticks = [*np.arange(len(row_names)) + 0.5, *xs[:-1] + bar_x / 2]
    ax.set_xticks(ticks, [*row_names, *beside.names], rotation=90, **text)
    ax.tick_params(length=2)
    ax.spines[:].set_visible(False)
    title = f"{_some(k, len(every))} variables in {_some(n, len(values))} rows"
    if len(named) < k:
        title += f"; {len(named):,} strong ones are named"
    ax.set_title(title, fontsize="medium")
    return ax


def _some(shown: int, total: int) -> str:
    return f"{shown:,}" if shown == total else f"{shown:,} of {total:,}"


def _tree(values: Array) -> _Tree:
    """Cluster the rows of an array. A gap counts as the mean."""
    from scipy.cluster import hierarchy  # slow to import

    if len(values) < 2:
        return _Tree(np.arange(len(values)), np.empty((0, 4, 2)))
    links = hierarchy.linkage(np.nan_to_num(values), "ward")
    order = hierarchy.leaves_list(links).astype(np.intp)
    nodes, joins = [(place + 0.5, 0.0) for place in np.argsort(order)], []
    for one, other, distance, _ in links:
        left, right, depth = nodes[int(one)], nodes[int(other)], distance / (links[-1, 2] or 1)
        joins.append([left, (left[0], depth), (right[0], depth), right])
        nodes.append(((left[0] + right[0]) / 2, depth))
    return _Tree(order, np.array(joins))


def _bars(codes: Positions, labels: list[Any], colours: list[Any]) -> _Bars:
    """Give each group a bar of its own, so that it can be told without its colour."""
    from matplotlib.colors import to_rgba_array

    inside = codes == np.arange(len(labels))[:, None]
    cells = np.where(inside[..., None], to_rgba_array(colours)[:, None], to_rgba_array("#F4F4F4"))
    return _Bars(cells, _style.names(labels, 20))


def _block_bars(signature: Signature, order: Positions) -> _Bars:
    from matplotlib.colors import to_rgba_array

    names, blocks = signature.record.model.blocks, signature.blocks[order]
    colours = _style.block_colours(len(names))
    shown, codes = np.unique(blocks, return_inverse=True)
    if len(shown) > _style.MOST_IN_LEGEND:
        return _Bars(to_rgba_array(colours)[None, blocks], ["block"])
    return _bars(codes, [names[b] for b in shown], [colours[b] for b in shown])


def _shades(ax: Axes, colouring: pd.Series, rows: Positions) -> _Bars:
    """Return the one bar of a number, and draw its scale."""
    from matplotlib.cm import ScalarMappable

    numbers = colouring.to_numpy(dtype=float, na_value=np.nan)
    shades, name = ScalarMappable(cmap="viridis"), _style.name(colouring.name or "by", 20)
    shades.set_clim(np.nanmin(numbers), np.nanmax(numbers))
    scale = ax.figure.colorbar(shades, ax=ax, shrink=0.25, aspect=12, anchor=(0, 1), pad=0.02)
    scale.set_label(name, **_style.LITERAL)
    return _Bars(np.asarray(shades.to_rgba(numbers[None, rows])), [name])


def _show(ax: Axes, cells: Array, extent: tuple[float, float, float, float]) -> Any:
    return ax.imshow(cells, "RdBu_r", extent=extent, aspect="auto", interpolation="nearest")


def _draw(ax: Axes, joins: Array) -> None:
    from matplotlib.collections import LineCollection

    ax.add_collection(LineCollection(list(joins), colors="#555555", linewidths=0.5))
