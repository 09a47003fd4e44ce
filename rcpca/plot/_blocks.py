"""Plots of the blocks as wholes: their own principal axes, and where they lie on the components."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rcpca._arguments import component_pair, whole
from rcpca._linalg import strongest
from rcpca._memory import within_memory
from rcpca.plot import _style
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 24


@within_memory
def partial_axes(
    result: Result, components: tuple[int, int] = (1, 2), *, axes: int = 2, ax: Axes | None = None
) -> Axes:
    """Plot the correlations of each block's first `axes` principal components with two components.

    An arrow near the circle is an axis of that block which the consensus has taken up.

    Parameters
    ----------
    result
        A fit.
    components
        Which two, counted from 1.
    axes
        How many of each block's own principal components to draw.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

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
    record = record_of(result, "plot.partial_axes")
    pair = component_pair(components, len(record.components))
    correlations = record.block_axes.correlations[:, : whole("axes", axes, 1)][:, :, pair]
    which = np.argwhere(~np.isnan(correlations[:, :, 0]))
    points, names = correlations[*which.T], record.model.blocks
    palette = _style.block_colours(len(names))
    ax = _style.axes(ax, 7.2, 5.8)
    _style.circle(ax)
    crowding = min(1, 12 / len(names)) ** 0.5
    for (b, k), (x, y) in zip(which, points, strict=True):
        width, line = (2.0, "-") if k == 0 else (1.0, "--")
        ax.plot([0, x], [0, y], color=palette[b], linewidth=width * crowding, linestyle=line)
    colours = [palette[b] for b, _ in which]
    ax.scatter(points[:, 0], points[:, 1], 16, colours, zorder=3)
    named = strongest(np.hypot(*points.T), _MOST_NAMES)
    short = _style.names(names, 20)
    labels = [f"{short[which[k, 0]]} {which[k, 1] + 1}" for k in named]
    _style.label_points(ax, points[named], labels, [colours[k] for k in named])
    _style.legend(ax, _style.block_entries(record, "o"))
    _style.label_components(ax, record, pair)
    return ax


@within_memory
def blocks(result: Result, components: tuple[int, int] = (1, 2), *, ax: Axes | None = None) -> Axes:
    """Plot each block by how much of it two components explain, as MFA shows its groups.

    That variance is over the block's largest eigenvalue, which makes it Escofier and Pages' Lg: 1
    where the component is the block's own first axis, and 0 where it has nothing to do with it.

    Parameters
    ----------
    result
        A fit.
    components
        Which two, counted from 1.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        What it was drawn on.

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
    record = record_of(result, "plot.blocks")
    pair = component_pair(components, len(record.components))
    points = record.solution.explained[:-1, pair] / record.block_axes.shares[:, :1]
    names = record.model.blocks
    colours = _style.block_colours(len(names))
    ax = _style.axes(ax, 5.8, 5.4)
    size = 70 if len(names) <= 12 else 20
    ax.scatter(points[:, 0], points[:, 1], size, colours, marker="^", zorder=3, clip_on=False)
    named = strongest(np.hypot(*(points - points.mean(axis=0)).T), _MOST_NAMES)
    _style.label_points(ax, points[named], [names[b] for b in named], [colours[b] for b in named])
    ticks = np.linspace(0, 1, 6)
    ax.set(xlim=(0, 1.15), ylim=(0, 1.15), aspect="equal", xticks=ticks, yticks=ticks)
    ax.set_xlabel(f"Lg with {_style.component_label(record, pair[0])}")
    ax.set_ylabel(f"Lg with {_style.component_label(record, pair[1])}")
    return ax
