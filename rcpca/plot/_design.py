"""The design as a graph: the blocks, their links, and the correlation across each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._arguments import component_at
from rcpca._linalg import Array, strongest
from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.engine import Design
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.result import Result, record_of
from rcpca.spec.model import terms_of
from rcpca.spec.terms import SUPER
from rcpca.spec.values import write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 21
_MOST_BOXES = 16
_NEGATIVE = "#882255"


@within_memory
def design(result: Result, component: int = 1, *, ax: Axes | None = None) -> Axes:
    """Plot the blocks and their links, with the correlation of one component across each link.

    A stronger link is wider, and a negative one dashed. A weight other than 1 is in parentheses.
    Of more than 21 links, the strongest get their number.

    Parameters
    ----------
    result
        A fit.
    component
        Which one, counted from 1.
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
    >>> ax = rcpca.plot.design(rcpca.fit("shaken ~~ rest + taste | scale=true", wine))
    """
    record = record_of(result, "plot.design")
    h, links = component_at(component, len(record.components)), record.settings.design
    correlations, places = record.solution.links[:, h], _places(links)
    ax = _style.axes(ax, 7, 5.2)
    between = links.ends[0] != links.ends[1]
    numbered = set(strongest(correlations * between, _MOST_LABELS))
    crowding = min(1.0, (_MOST_LABELS / len(correlations)) ** 0.5)
    for k, ((one, other, weight), r) in enumerate(zip(links.links, correlations, strict=True)):
        if one == other:
            continue  # the block's box says so
        path = np.linspace(places[one], places[other], 41)
        style: dict[str, Any] = (
            {"color": "#777777"} if r >= 0 else {"color": _NEGATIVE, "linestyle": "--"}
        )
        ax.plot(*path.T, linewidth=crowding * (0.5 + 4 * r * r), alpha=0.8, zorder=1, **style)
        if k in numbered:
            text = f"{r:.2f}" + (f" ({write(weight)})" if weight != 1 else "")
            # Links that cross in the middle would hide each other's numbers there.
            crosses = np.hypot(*path[20]) < 0.45 and links.hub is None
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
            x, y = path[13 if crosses and links.blocks > 3 else 20]
            ax.text(x, y, text, ha="center", va="center", fontsize=8, bbox=box, zorder=2)
    _draw_blocks(ax, record, places, h)
    margins = np.array([0.45, 0.25])
    low, high = places.min(axis=0) - margins, places.max(axis=0) + margins
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_title(f"Correlations across the links, {record.components[h]}", fontsize="medium")
    ax.set_axis_off()
    return ax


def _places(links: Design) -> Array:
    """Put the blocks on a circle, around any superblock or response that no link would cross."""
    nodes = len(links.neighbours)
    in_the_middle = (
        links.centre is not None and nodes > 3 and (links.hub is not None or nodes % 2 == 0)
    )
    around = [b for b in range(nodes) if b != links.centre or not in_the_middle]
    first = np.pi if len(around) == 2 else np.pi / 2  # two lie side by side; more start at the top
    angles = first - 2 * np.pi * np.arange(len(around)) / len(around)
    places = np.zeros((nodes, 2))
    places[around] = np.column_stack([1.25 * np.cos(angles), np.sin(angles)])
    return places


def _draw_blocks(ax: Axes, record: FitRecord, places: Array, h: int) -> None:
    names = record.model.blocks
    colours = [*_style.block_colours(len(names)), _style.INK][: len(places)]
    if len(places) > _MOST_BOXES:
        ax.scatter(places[:, 0], places[:, 1], 25, colours, zorder=3)
        _style.label_points(ax, places, [*names, SUPER][: len(places)], colours)
        return
    links = record.settings.design.links
    with_itself = {link.one: link.weight for link in links if link.one == link.other}
    size = 9 if len(places) <= 8 else 7
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": size, **_style.LITERAL}
    for b, ((x, y), colour) in enumerate(zip(places, colours, strict=True)):
        text = SUPER
        if b < len(names):
            text = f"{_style.names(names, 18)[b]}\n{_what_it_holds(record, b, h)}"
        if b in with_itself:
            text += f"\nlink with itself ({write(with_itself[b])})"
        box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": colour}
        ax.text(x, y, text, bbox=box | {"linewidth": 2}, zorder=3, **style)


def _what_it_holds(record: FitRecord, b: int, h: int) -> str:
    name = record.model.blocks[b]
    if kernel := terms_of(record.model)[b].kernel:
        return f"{kernel} kernel"
    if name == record.model.response:
        return "response"
    variables = count(record.schema.widths[name], "variable")
    if b in record.sparse_terms:
        return f"{np.count_nonzero(record.solution.weights.blocks[b][:, h]):,} of {variables}"
    return variables
