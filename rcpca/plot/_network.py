"""The correlated variables of different blocks, around a circle."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rcpca._arguments import share, whole
from rcpca._linalg import Array, Positions
from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.inference.network import pairs_in
from rcpca.model.signature import Signature
from rcpca.plot import _style
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The ends of the heat map's scale, and a kind of line each.
_SIGNS = {"positive": ("#B2182B", "-"), "negative": ("#2166AC", "--")}

# The names' size in points, and the inches that a character takes of it, at most.
_FONT, _CHARACTER = 7.5, 0.064


@within_memory
def network(result: Result, cutoff: float = 0.7, *, top: int = 200, ax: Axes | None = None) -> Axes:
    """Plot the pairs of `rcpca.network` as lines across a circle, with an arc for each block.

    Only variables that are in a pair are shown. Where not all can be named, those with the most
    pairs are.

    Parameters
    ----------
    result, cutoff
        As for `rcpca.network`.
    top
        The most pairs to draw, of the strongest.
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
    >>> ax = rcpca.plot.network(result, cutoff=0.6)
    """
    record = record_of(result, "plot.network")
    signature, most = Signature.of(record, with_response=True), whole("top", top, 1)
    cutoff = share("cutoff", cutoff)
    ends, correlations = pairs_in(signature, cutoff, "plot.network")
    title = f"{count(len(ends), 'pair')} with a correlation of {cutoff:g} or more in size"

    ax = _style.axes(ax, 9, 7.8)
    ax.set_title(f"The strongest {most:,} of {title}" if len(ends) > most else title, size="medium")
    ax.set_axis_off()
    if not len(ends):
        advice, weaker = "Try a lower cutoff.", pairs_in(signature, cutoff / 2, "plot.network")
        if len(weaker.correlations):
            advice += f" The strongest correlation is {weaker.correlations[0]:.2f}."
        ax.text(0.5, 0.5, advice, ha="center", transform=ax.transAxes)
        return ax
    shown, places, degrees = np.unique(ends[:most].ravel(), return_inverse=True, return_counts=True)
    variables = Signature(record, signature.positions[shown])
    blocks, labels = variables.blocks, variables.names(28)
    angles = _angles(blocks)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    _chords(ax, points[places.reshape(-1, 2)], correlations[:most])
    entries = _arcs(ax, record.model.blocks, blocks, angles)
    _style.legend(ax, [*entries, *((sign, *line) for sign, line in _SIGNS.items())])

    width, height = _style.inches(ax)
    half = max(min(width - 1.5, height - 0.3), 1) / 2
    radius = max(half - 0.15 - _CHARACTER * max(map(len, labels)), 0.4 * half)
    ax.set(xlim=(-half / radius, half / radius), ylim=(-half / radius, half / radius), aspect=1)
    for j in _style.spaced(angles, np.argsort(-degrees, kind="stable"), _FONT / 72 / radius):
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
            fontsize=_FONT,
            **_style.LITERAL,
        )
    return ax


def _angles(blocks: Positions) -> Array:
    """Return each variable's angle, clockwise from the top, with a gap between the blocks."""
    ranks = np.unique(blocks, return_inverse=True)[1]
    gap = max(len(blocks) / 10 / (ranks[-1] + 1), 1)
    places = np.arange(len(blocks)) + 0.5 + gap * (ranks + 0.5)
    return np.asarray(2 * np.pi * places / (len(blocks) + gap * (ranks[-1] + 1)))


def _chords(ax: Axes, ends: Array, correlations: Array) -> None:
    """Draw pairs x 2 x 2 ends as curves that bend towards the centre, the strongest on top."""
    from matplotlib.collections import LineCollection

    t = np.linspace(0, 1, 25)[:, None]
    curves = (1 - t) ** 2 * ends[:, :1] + t**2 * ends[:, 1:]
    crowding = np.log10(len(ends))
    width, alpha = np.interp(crowding, [1, 3], [2, 0.6]), np.interp(crowding, [1, 3], [0.85, 0.35])
    for sign, own in (("positive", correlations >= 0), ("negative", correlations < 0)):
        colour, line = _SIGNS[sign]
        widths = width * (0.2 + 0.8 * correlations[own] ** 2)
        style: dict[str, Any] = {"colors": colour, "linestyles": line, "alpha": alpha}
        ax.add_collection(LineCollection(list(curves[own]), linewidths=widths, **style))


def _arcs(ax: Axes, names: tuple[str, ...], blocks: Positions, angles: Array) -> list[_style.Entry]:
    """Draw each block's variables, with a marker of its own, and return the legend's entries."""
    colours = _style.block_colours(len(names))
    entries: list[_style.Entry] = []
    size, beyond = np.interp(len(blocks), [40, 300], [30, 4]), np.diff(angles).min() / 4
    for k, b in enumerate(np.unique(blocks)):
        own, marker = angles[blocks == b], _style.MARKERS[k % len(_style.MARKERS)]
        turn = np.linspace(own[0] - beyond, own[-1] + beyond, 100)
        band: dict[str, Any] = {"linewidth": 10, "alpha": 0.25, "solid_capstyle": "butt"}
        ax.plot(np.sin(turn), np.cos(turn), color=colours[b], **band)
        ax.scatter(np.sin(own), np.cos(own), size, [colours[b]], marker=marker, zorder=3)
        entries.append((names[b], colours[b], marker))
    return entries if len(entries) <= _style.MOST_IN_LEGEND else []
