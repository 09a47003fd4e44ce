"""What all the plots share: their axes, colours, legends and the handling of names."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from rcpca._arguments import choice
from rcpca._extras import require
from rcpca._shortening import short_names
from rcpca._text import printable, shorten, text_of
from rcpca.data.rows import Rows
from rcpca.model.record import FitRecord
from rcpca.report.document import percent
from rcpca.spec.terms import SUPER

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours for blocks, and Tol's muted ones for groups: both are colour-blind safe.
_BLOCK_COLOURS = [
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
    "#000000",
]
_GROUP_COLOURS = [
    "#332288",
    "#CC6677",
    "#44AA99",
    "#999933",
    "#882255",
    "#88CCEE",
    "#117733",
    "#DDCC77",
    "#AA4499",
]
MARKERS = "os^Dv<>Ph*"
LINES: Final = ("-", "--", "-.", ":")
INK, GREY = "#222222", "#BBBBBB"
MOST_IN_LEGEND = 12

# Up to this many rows are all named.
FEW_ROWS = 40

# A name is shown as it is written, whatever dollar signs or backslashes it has.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


# A line of a legend: its label, colour and marker.
Entry = tuple[object, Any, str]


def axes(ax: Axes | None, width: float = 7.0, height: float = 4.6) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(
    ax: Axes | None, size: tuple[float, float], *shape: int, **ratios: Any
) -> tuple[Any, Any]:
    """Return a figure, and a grid of this shape that takes the place of its axes."""
    ax = axes(ax, *size)
    figure: Any = ax.figure
    grid = (ax.get_subplotspec() or figure.add_gridspec()[0]).subgridspec(*shape, **ratios)
    ax.remove()
    return figure, grid


def inches(ax: Axes) -> tuple[float, float]:
    """Return the width and height that the axes have to share with their labels."""
    width, height = np.divide(ax.figure.bbox.size, ax.figure.dpi)
    if (place := ax.get_subplotspec()) is None:
        return width * ax.get_position().width, height * ax.get_position().height
    while True:
        grid: Any = place.get_gridspec()
        across, down = np.array(grid.get_width_ratios()), np.array(grid.get_height_ratios())
        width *= across[place.colspan].sum() / across.sum()
        height *= down[place.rowspan].sum() / down.sum()
        if place == (outer := place.get_topmost_subplotspec()):
            return width, height
        place = outer


def spaced(places: Any, ranking: Iterable[int], gap: float) -> list[int]:
    """Return which places can be named, by their `ranking`, with at least `gap` between two."""
    named: list[int] = []
    for j in ranking:
        if (np.abs(places[named] - places[j]) >= gap).all():
            named.append(int(j))
    return named


def block_colours(number: int) -> list[Any]:
    """Return a colour for each block, in the spec's order."""
    return _colours(_BLOCK_COLOURS, number)


def group_colours(number: int) -> list[Any]:
    """Return a colour for each group of rows, or each line that is not a block's."""
    return _colours(_GROUP_COLOURS, number)


def group_entries(labels: Sequence[object]) -> list[Entry]:
    """Return each one's entry in a legend, with its colour and a marker."""
    return list(zip(labels, group_colours(len(labels)), cycle(MARKERS)))


def _colours(palette: list[str], number: int) -> list[Any]:
    if number <= len(palette):
        return palette[:number]
    colormaps = require("matplotlib", "plot", "Plotting").colormaps
    # A step of the golden ratio keeps neighbours apart.
    return [colormaps["viridis"](0.92 * (k * 0.618 % 1)) for k in range(number)]


def name(label: object, limit: int = 30) -> str:
    """Return a label as a plot shows it."""
    return shorten(printable(text_of(label)), limit)


def names(labels: Iterable[object], limit: int = 30, peers: Iterable[object] = ()) -> list[str]:
    """Return labels as a plot shows them: distinct from each other and from any `peers`."""
    return short_names(labels, limit, peers)


def block_position(record: FitRecord, block: str) -> int:
    """Return where a block is in the spec, and -1 for the superblock."""
    names = [*record.model.blocks, SUPER]
    return -1 if choice("block", block, names) == SUPER else names.index(block)


def component_label(record: FitRecord, h: int, block: int = -1) -> str:
    """Return a component's name with the variance that it explains."""
    solution = record.solution
    if block < 0:
        return f"{record.components[h]} ({percent(solution.explained[-1, h])} of variance)"
    whose = names(record.model.blocks, 20)[block]
    return f"{record.components[h]} of {whose} ({percent(solution.block_explained[block, h])})"


def label_components(ax: Axes, record: FitRecord, pair: Sequence[int]) -> None:
    """Name the axes after two components of the consensus."""
    ax.set_xlabel(component_label(record, pair[0]))
    ax.set_ylabel(component_label(record, pair[1]))


def legend(ax: Axes, entries: Sequence[Entry], title: object = None, limit: int = 20) -> None:
    """Put entries beside the axes, or nothing if they are too many.

    A marker without a colour is an outline, and one of `LINES` is that line.
    """
    from matplotlib.lines import Line2D

    if not 0 < len(entries) <= 2 * MOST_IN_LEGEND:
        return
    handles = [
        Line2D(
            [],
            [],
            color=INK if colour is None else colour,
            marker="" if marker in LINES else marker,
            linestyle=next((line for line in LINES if line == marker), ""),
            fillstyle="none" if colour is None else "full",
        )
        for _, colour, marker in entries
    ]
    # The names go in afterwards: here, one that starts with _ would be dropped.
    box = ax.legend(
        handles,
        ["-"] * len(entries),
        title=None if title is None else name(title, 20),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handletextpad=0.5 if any(entry[2] in LINES for entry in entries) else 0.2,
        alignment="left",
    )
    for text, label in zip(box.get_texts(), names((e[0] for e in entries), limit), strict=True):
        text.set(text=label, **LITERAL)
    box.get_title().set(fontsize="small", **LITERAL)


def block_entries(record: FitRecord, marker: str = "s") -> list[Entry]:
    """Return the blocks' entries in a legend; none if they are too many to tell apart."""
    blocks = record.model.blocks
    pairs = zip(blocks, block_colours(len(blocks)), strict=True)
    return [(b, colour, marker) for b, colour in pairs] if len(blocks) <= MOST_IN_LEGEND else []


def predictor_entries(record: FitRecord, marker: str = "s") -> list[Entry]:
    """Return the same, less any response."""
    return [entry for entry in block_entries(record, marker) if entry[0] != record.model.response]


def point_style(number: int) -> dict[str, Any]:
    """Return the size and opacity at which so many points stay legible."""
    size = np.interp(np.log10(number), [1.7, 3, 5.3], [30, 8, 1])
    alpha = np.interp(np.log10(number), [2, 5.3], [0.95, 0.12])
    return {"s": size, "alpha": alpha, "linewidths": 0, "rasterized": number > 5000}


def mark(ax: Axes, points: Any, total: int, colours: Any = INK) -> None:
    """Draw the named points again where, among so many, they would be too faint to see."""
    if total > 1000 and len(points):
        ax.scatter(points[:, 0], points[:, 1], 9, colours, linewidths=0, zorder=3.6)


def origin_lines(ax: Axes, horizontal: bool = True, vertical: bool = True) -> None:
    """Draw the lines through 0."""
    if horizontal:
        ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
    if vertical:
        ax.axvline(0, color=GREY, linewidth=0.7, zorder=0)


def correlation(points: Any, rows: Rows) -> float:
    """Return the correlation of two columns, with the rows' weights and without any gap."""
    known = ~np.isnan(points).any(axis=1)
    (one, between), (_, other) = np.cov(points[known].T, aweights=rows.shares[known], ddof=0)
    return float(between / (np.sqrt(one) * np.sqrt(other) or 1.0))


def circle(ax: Axes) -> None:
    """Draw the circle of correlations, with room for names on its right."""
    turn = np.linspace(0, 2 * np.pi, 200)
    ax.plot(np.cos(turn), np.sin(turn), color=GREY, linewidth=1)
    origin_lines(ax)
    ax.set(xlim=(-1.25, 1.6), ylim=(-1.12, 1.12), aspect="equal")
    ax.set(xticks=[-1, -0.5, 0, 0.5, 1], yticks=[-1, -0.5, 0, 0.5, 1])


def label_points(
    ax: Axes,
    points: Any,
    labels: Sequence[object],
    colours: Any = None,
    above: bool = False,
    limit: int = 30,
) -> None:
    """Name points, the most important first. A name for which there is no room is left out.

    With `above`, a name may only stand above its point.
    """
    from rcpca.plot._labels import Placer

    colours = [INK] * len(labels) if colours is None else colours
    line = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 2}
    notes = [
        ax.annotate(
            label,
            tuple(point),
            (4, 0),
            textcoords="offset points",
            fontsize=7.5,
            arrowprops=line | {"color": colour},
            color=INK,
            zorder=5,
            in_layout=False,
            **LITERAL,
        )
        for point, label, colour in zip(points, names(labels, limit), colours, strict=True)
    ]
    if notes:
        ax.add_artist(Placer(notes, above))
