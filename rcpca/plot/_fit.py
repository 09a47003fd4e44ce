"""Plots of a fit as a whole."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rcpca._linalg import strongest
from rcpca._memory import within_memory
from rcpca.plot import _style
from rcpca.report.document import percent
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@within_memory
def contributions(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot each block's share of the criterion, as a divided bar for each component.

    Parameters
    ----------
    result
        A fit.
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
    >>> ax = rcpca.plot.contributions(result)
    """
    record = record_of(result, "plot.contributions")
    shares, blocks = record.solution.contributions, record.model.blocks
    ncomp, lefts = shares.shape[1], shares.cumsum(axis=0) - shares
    ax = _style.axes(ax, 7.5, min(1.4 + 0.5 * ncomp, 10))
    from matplotlib.colors import to_rgb
    from matplotlib.ticker import PercentFormatter

    entries = _style.predictor_entries(record)
    for share, left, colour in zip(shares, lefts, _style.block_colours(len(blocks)), strict=True):
        ax.barh(range(ncomp), share, 0.7, left, color=colour, edgecolor="white", linewidth=0.4)
        if not entries or ncomp > 10:
            continue
        ink = "white" if np.dot(to_rgb(colour), [0.3, 0.59, 0.11]) < 0.45 else "black"
        for h in np.flatnonzero(share > 0.09).tolist():
            middle = left[h] + share[h] / 2
            ax.text(middle, h, f"{share[h]:.0%}", ha="center", va="center", color=ink, fontsize=8)
    ticks = range(0, ncomp, 1 + (ncomp - 1) // 20)
    names = [f"{record.components[h]} ({percent(record.solution.explained[-1, h])})" for h in ticks]
    ax.set_yticks(ticks, names)
    ax.set(
        # Under signed=true a block can take away from the criterion.
        xlim=(min(lefts.min(), 0), max((lefts + shares).max(), 1)),
        ylim=(ncomp - 0.5, -0.5 if entries else -0.8),
        xlabel="contribution to the criterion",
    )
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    _style.legend(ax, entries)
    if not entries:
        named = [(b, h) for h in range(min(ncomp, 5)) for b in strongest(shares[:, h], 3)]
        points = [(lefts[b, h] + shares[b, h] / 2, h - 0.33) for b, h in named]
        _style.label_points(ax, points, [blocks[b] for b, _ in named], above=True)
    return ax


@within_memory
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
        What it was drawn on.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ax = rcpca.plot.explained_variance(result)
    """
    record = record_of(result, "plot.explained_variance")
    *blocks, overall = record.solution.explained
    ax = _style.axes(ax, 6.5, 4)
    from matplotlib.ticker import PercentFormatter

    x = np.arange(1, len(overall) + 1)
    ax.bar(x, overall, 0.7, color="#DDDDDD")
    offsets = np.linspace(-0.3, 0.3, len(blocks) + 2)[1:-1]
    colours = _style.block_colours(len(blocks))
    for share, offset, colour in zip(blocks, offsets, colours, strict=True):
        ax.plot(x + offset, share, "o", color=colour, markersize=6 if len(blocks) <= 12 else 2.5)
    ticks = x[:: 1 + (len(x) - 1) // 6]
    ax.set_xticks(ticks, [f"{record.components[h - 1]}\n{percent(overall[h - 1])}" for h in ticks])
    ax.set(ylabel="variance explained", ylim=(0, None), xlim=(0.3, len(x) + 0.7))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    together = "all blocks" if record.model.response is None else "all predictors"
    _style.legend(ax, [*_style.block_entries(record, "o"), (together, "#DDDDDD", "s")])
    return ax


@within_memory
def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the criterion at each step as a share of the last; under a scheme, the residual.

    Parameters
    ----------
    result
        A fit.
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
    >>> ax = rcpca.plot.convergence(result)
    """
    record = record_of(result, "plot.convergence")
    searches, by_residual = record.solution.searches, record.model.options.scheme is not None
    ax = _style.axes(ax, 6.5, 4)
    from matplotlib.ticker import MaxNLocator

    states = ["" if converged else " (stopped)" for converged in record.solution.converged]
    entries = _style.group_entries([name + states[h] for h, name in enumerate(record.components)])
    for search, (_, colour, marker) in zip(searches, entries, strict=True):
        path = search.residuals.clip(1e-17) if by_residual else search.progress
        ax.plot(path, color=colour, marker=marker if len(path) < 60 else "", markersize=4)
    if by_residual:
        ax.set(yscale="log", ylabel="stationary residual")
    else:
        shortfall = max(1 - min(search.progress.min() for search in searches), 0.01)
        ax.set_ylabel("criterion over its final value")
        ax.set_ylim(1 - 1.08 * shortfall, 1 + 0.08 * shortfall)
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_xlabel("iteration")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _style.legend(ax, entries)
    return ax
