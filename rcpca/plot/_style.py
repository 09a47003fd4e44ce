"""What all plots have in common: creating axes, colours, legends and labels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, Final, NamedTuple

import numpy as np

from rcpca._arguments import check_choice
from rcpca._extras import import_optional
from rcpca._text import escape_controls, label_to_text, shorten, shorten_labels
from rcpca.model.record import FitRecord
from rcpca.report.document import format_percent
from rcpca.spec.terms import SUPER

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Okabe and Ito's palette for blocks, and Tol's muted one for groups: both are colour-blind safe.
_BLOCK_PALETTE = [
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
    "#000000",
]
_GROUP_PALETTE = [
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
BLACK = "#222222"
DARK_GREY = "#555555"
MID_GREY = "#777777"
GREY = "#BBBBBB"
LIGHT_GREY = "#DDDDDD"
DARK_RED = "#882255"

MARKERS = "os^Dv<>Ph*"
LINE_STYLES: Final = ("-", "--", "-.", ":")

# With more blocks than this their colours cannot be told apart, and plots are more compact.
MAX_DISTINCT_BLOCKS = 12
MAX_LEGEND_ENTRIES = 24

# Up to this many rows are all labelled by default.
MAX_LABELLED_ROWS = 40

# Text properties under which dollar signs and backslashes in a user's label are not markup.
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

# The keywords of `Axes.imshow` for a table of cells, with its first row at the top. They are all
# given, because a user's matplotlib settings could otherwise flip or blur the cells.
CELL_IMAGE: dict[str, Any] = {"origin": "upper", "aspect": "auto", "interpolation": "nearest"}


class LegendEntry(NamedTuple):
    """One line of a legend.

    `marker` is a matplotlib marker, or one of `LINE_STYLES` for a line. If `colour` is None, the
    marker is drawn as an outline.
    """

    label: object
    colour: Any
    marker: str


def prepare_axes(ax: Axes | None, width: float = 7.0, height: float = 4.6) -> Axes:
    """Return `ax`, or the axes of a new figure of this size in inches, with two spines hidden.

    A plot calls this after it has checked its arguments, so that an error leaves no empty figure,
    and before it imports from matplotlib, so that a missing extra is reported with its remedy.
    """
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def create_panel_grid(
    ax: Axes | None, size: tuple[float, float], n_rows: int, n_columns: int, **grid_options: Any
) -> tuple[Any, Any]:
    """Replace the axes by a grid of panels; return the figure (or subfigure) and the GridSpec."""
    ax = prepare_axes(ax, *size)
    figure: Any = ax.figure
    subplot = ax.get_subplotspec() or figure.add_gridspec()[0]
    grid = subplot.subgridspec(n_rows, n_columns, **grid_options)
    ax.remove()
    return figure, grid


def measure_axes(ax: Axes) -> tuple[float, float]:
    """Return the width and height, in inches, that are available to the axes and their labels."""
    width, height = np.divide(ax.figure.bbox.size, ax.figure.dpi)
    subplot = ax.get_subplotspec()
    if subplot is None:
        return width * ax.get_position().width, height * ax.get_position().height
    while True:
        grid: Any = subplot.get_gridspec()
        width_ratios = np.array(grid.get_width_ratios())
        height_ratios = np.array(grid.get_height_ratios())
        width *= width_ratios[subplot.colspan].sum() / width_ratios.sum()
        height *= height_ratios[subplot.rowspan].sum() / height_ratios.sum()
        outermost = subplot.get_topmost_subplotspec()
        if subplot == outermost:
            return width, height
        subplot = outermost


def get_block_index(record: FitRecord, block: str) -> int:
    """Check a block's name and return its position in the spec, or -1 for the superblock."""
    names = [*record.model.blocks, SUPER]
    if check_choice("block", block, names) == SUPER:
        return -1
    return names.index(block)


def get_block_colours(record: FitRecord) -> list[Any]:
    """Return a colour for each block, in the order of the spec."""
    return _choose_colours(_BLOCK_PALETTE, len(record.model.blocks))


def get_group_colours(n_groups: int) -> list[Any]:
    """Return a colour for each group of rows, or for any other series that are not blocks."""
    return _choose_colours(_GROUP_PALETTE, n_groups)


def _choose_colours(palette: list[str], n_colours: int) -> list[Any]:
    """Return the start of the palette or, if the palette is too short, samples of viridis."""
    if n_colours <= len(palette):
        return palette[:n_colours]
    viridis = import_optional("matplotlib", "plot", "Plotting").colormaps["viridis"]
    # A step of the golden ratio keeps consecutive colours far apart.
    return [viridis(0.92 * (k * 0.618 % 1)) for k in range(n_colours)]


def get_point_style(n_points: int, marker: str = "o") -> dict[str, Any]:
    """Return the keywords of `Axes.scatter` with which this many points stay legible."""
    size = np.interp(np.log10(n_points), [1.7, 3, 5.3], [30, 8, 1])
    alpha = np.interp(np.log10(n_points), [2, 5.3], [0.95, 0.12])
    return {
        "s": size,
        "marker": marker,
        "alpha": alpha,
        "linewidths": 0,
        "rasterized": n_points > 5000,
    }


def draw_line(ax: Axes, x: Any, y: Any, **style: Any) -> Line2D:
    """Draw a line that is solid and has no markers unless `style` says otherwise.

    Dashes and markers have a meaning in these plots, so they never come from the user's settings.
    """
    style = {"linestyle": "-", "marker": "", **style}
    (line,) = ax.plot(x, y, **style)
    return line


def draw_origin_lines(ax: Axes, horizontal: bool = True, vertical: bool = True) -> None:
    """Draw the reference lines y = 0 and x = 0."""
    if horizontal:
        ax.axhline(0, color=GREY, linewidth=0.7, marker="", zorder=0)
    if vertical:
        ax.axvline(0, color=GREY, linewidth=0.7, marker="", zorder=0)


def draw_unit_circle(ax: Axes) -> None:
    """Draw the frame of a correlation circle, with room for labels on its right."""
    angles = np.linspace(0, 2 * np.pi, 200)
    draw_line(ax, np.cos(angles), np.sin(angles), color=GREY, linewidth=1)
    draw_origin_lines(ax)
    ax.set(xlim=(-1.25, 1.6), ylim=(-1.12, 1.12), aspect="equal")
    ax.set(xticks=[-1, -0.5, 0, 0.5, 1], yticks=[-1, -0.5, 0, 0.5, 1])


def make_group_entries(labels: Sequence[object]) -> list[LegendEntry]:
    """Return a legend entry for each group, with a colour and a marker that differ by group."""
    return list(map(LegendEntry, labels, get_group_colours(len(labels)), cycle(MARKERS)))


def make_block_entries(record: FitRecord, marker: str = "s") -> list[LegendEntry]:
    """Return a legend entry for each block, or none if the blocks are too many to tell apart."""
    names = record.model.blocks
    if len(names) > MAX_DISTINCT_BLOCKS:
        return []
    pairs = zip(names, get_block_colours(record), strict=True)
    return [LegendEntry(name, colour, marker) for name, colour in pairs]


def make_predictor_entries(record: FitRecord, marker: str = "s") -> list[LegendEntry]:
    """Return the legend entries of all blocks except the response."""
    entries = make_block_entries(record, marker)
    return [entry for entry in entries if entry.label != record.model.response]


def add_legend(
    ax: Axes, entries: Sequence[LegendEntry], title: object = None, max_length: int = 20
) -> None:
    """Add a legend to the right of the axes, unless it would be empty or too long."""
    if not 0 < len(entries) <= MAX_LEGEND_ENTRIES:
        return
    has_lines = any(entry.marker in LINE_STYLES for entry in entries)
    # The labels are set afterwards, because `Axes.legend` drops one that starts with "_".
    legend = ax.legend(
        [_make_legend_handle(entry) for entry in entries],
        ["-"] * len(entries),
        title=None if title is None else format_label(title, 20),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        handletextpad=0.5 if has_lines else 0.2,
        alignment="left",
    )
    labels = format_labels([entry.label for entry in entries], max_length)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL_TEXT)
    legend.get_title().set(fontsize="small", **LITERAL_TEXT)


def _make_legend_handle(entry: LegendEntry) -> Line2D:
    """Return the proxy artist that represents an entry in a legend."""
    from matplotlib.lines import Line2D

    handle = Line2D([], [], color=BLACK if entry.colour is None else entry.colour)
    handle.set(fillstyle="none" if entry.colour is None else "full")
    if entry.marker in LINE_STYLES:
        handle.set(marker="", linestyle=entry.marker)
    else:
        handle.set(marker=entry.marker, linestyle="")
    return handle


def format_label(label: object, max_length: int = 30) -> str:
    """Return a label as printable text of limited length."""
    return shorten(escape_controls(label_to_text(label)), max_length)


def format_labels(
    labels: Iterable[object], max_length: int = 30, peers: Iterable[object] = ()
) -> list[str]:
    """Shorten labels so that they stay distinct from each other and from any `peers`."""
    return shorten_labels(labels, max_length, peers)


def format_component_label(record: FitRecord, h: int, b: int = -1) -> str:
    """Return the name and the explained variance of component h of block b (-1: the superblock)."""
    component = record.component_names[h]
    if b < 0:
        return (
            f"{component} ({format_percent(record.solution.explained_variance[-1, h])} of variance)"
        )
    block = format_labels(record.model.blocks, 20)[b]
    return (
        f"{component} of {block} ({format_percent(record.solution.block_explained_variance[b, h])})"
    )


def label_component_axes(ax: Axes, record: FitRecord, pair: Sequence[int]) -> None:
    """Label the x and y axes with two components of the superblock."""
    ax.set_xlabel(format_component_label(record, pair[0]), **LITERAL_TEXT)
    ax.set_ylabel(format_component_label(record, pair[1]), **LITERAL_TEXT)


def select_spaced_labels(positions: Any, ranking: Iterable[int], min_distance: float) -> list[int]:
    """Select indices greedily, in the order of `ranking`, whose positions are far enough apart."""
    selected: list[int] = []
    for j in ranking:
        if (np.abs(positions[selected] - positions[j]) >= min_distance).all():
            selected.append(int(j))
    return selected


def highlight_points(ax: Axes, points: Any, n_total: int, colours: Any = BLACK) -> None:
    """Redraw the labelled points at full opacity, if among `n_total` they would be too faint."""
    if n_total > 1000 and len(points):
        ax.scatter(points[:, 0], points[:, 1], 9, colours, linewidths=0, zorder=3.6)


def label_points(
    ax: Axes,
    points: Any,
    labels: Sequence[object],
    colours: Any = None,
    above: bool = False,
    max_length: int = 30,
) -> None:
    """Label points, which come in order of priority. A label that has no room is hidden.

    `colours` are those of the leader lines. With `above`, a label must lie above its point.
    """
    from rcpca.plot._label_placement import LabelPlacer

    if colours is None:
        colours = [BLACK] * len(labels)
    leader_line = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 2}
    texts = format_labels(labels, max_length)
    annotations = [
        ax.annotate(
            text,
            tuple(point),
            (4, 0),
            textcoords="offset points",
            fontsize=7.5,
            arrowprops=leader_line | {"color": colour},
            color=BLACK,
            zorder=5,
            in_layout=False,
            **LITERAL_TEXT,
        )
        for point, text, colour in zip(points, texts, colours, strict=True)
    ]
    if annotations:
        ax.add_artist(LabelPlacer(annotations, above))
