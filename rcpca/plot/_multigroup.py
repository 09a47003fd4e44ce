"""The loadings of a multigroup analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rcpca._arguments import component_at, instance, whole
from rcpca._memory import within_memory
from rcpca.inference.multigroup import Multigroup, loadings_by_group, strongest_variables
from rcpca.plot import _style
from rcpca.spec.terms import SUPER

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@within_memory
def multigroup(
    result: Multigroup, component: int | str = 1, *, top: int = 30, ax: Axes | None = None
) -> Axes:
    """Plot each variable's loading in each group. Where they load alike, the marks lie together.

    Parameters
    ----------
    result
        What `rcpca.multigroup` returned.
    component
        Which one, counted from 1.
    top
        The most variables to show: those that load most in any group.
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
    >>> groups = rcpca.multigroup(". ~~ . | scale=true", mice["lipid"], mice.metadata["genotype"])
    >>> ax = rcpca.plot.multigroup(groups)
    """
    components = instance(result, Multigroup, "plot.multigroup", "multigroup").criterion.index
    name = components[component_at(component, len(components))]
    table = loadings_by_group(result, name)
    shown = table.iloc[strongest_variables(table, whole("top", top, 1))]
    shown = shown.iloc[np.argsort(shown.to_numpy().mean(axis=1))]
    values, heights = shown.to_numpy(), np.arange(len(shown))

    ax = _style.axes(ax, 7.0, min(max(1.2 + 0.22 * len(shown), 3), 40))
    ax.hlines(heights, values.min(axis=1), values.max(axis=1), _style.GREY, linewidth=1, zorder=1)
    entries = []
    for g, (group, colour, marker) in enumerate(_style.group_entries(list(shown.columns))):
        if group == SUPER:
            colour, marker = _style.INK, "x"
        ax.scatter(values[:, g], heights, 28, [colour], marker=marker, alpha=0.85)
        entries.append((group, colour, marker))
    labels = _style.names(shown.index, peers=table.index)
    ax.set_yticks(heights, labels, fontsize="small", **_style.LITERAL)
    ax.set(xlabel=f"loading on {name}", ylim=(-0.7, len(shown) - 0.3))
    if len(shown) < len(table):
        ax.set_title(f"The strongest {len(shown):,} of {len(table):,} variables", fontsize="small")
    _style.origin_lines(ax, horizontal=False)
    _style.legend(ax, entries)
    return ax
