"""How well held-out rows are told apart, at every threshold."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from rcpca._arguments import choice, instance
from rcpca._linalg import Array, Mask
from rcpca._memory import within_memory
from rcpca.errors import SpecError
from rcpca.inference.validate import Validation, held_out_of
from rcpca.plot import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@within_memory
def roc(validation: Validation, *, variable: object = None, ax: Axes | None = None) -> Axes:
    """Plot the ROC curve of each level against the rest, on held-out rows, with its area.

    The curves of several repeats are averaged. Rows count by their weights.

    Parameters
    ----------
    validation
        What `rcpca.validate` returned for a response of classes.
    variable
        Which of the response's categorical columns; by default the first.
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
    >>> ax = rcpca.plot.roc(rcpca.validate("diet ~ gene | scale=true, ncomp=4", mice, cv=3))
    """
    held_out = held_out_of(instance(validation, Validation, "plot.roc", "validate"))
    encoding, shares = held_out.encoding, held_out.shares
    if not (columns := {str(encoding.columns[j]): j for j in encoding.categories}):
        raise SpecError(
            "a ROC curve is for classes, and this response is a number. Use "
            "plot.predictions(validation); if its numbers stand for classes, fit it as factor(...)."
        )
    names = list(columns)
    j = columns[names[0] if variable is None else choice("variable", str(variable), names)]
    levels, truth = encoding.categories[j], encoding.classes(held_out.observed, j)
    chances = [expected[:, encoding.places[j]] for expected in held_out.expected]
    labels, colours = _style.names(levels, 20), _style.group_colours(len(levels))

    ax = _style.axes(ax, 6.8, 4.8)
    entries, areas = [], []
    for k, line in zip(np.flatnonzero(np.bincount(truth, shares)), cycle(_style.LINES)):
        x, y = _mean_curve([_curve(each[:, k], truth == k, shares) for each in chances])
        ax.plot(x, y, color=colours[k], linestyle=line, linewidth=1.8)
        areas.append(np.diff(x) @ (y[1:] + y[:-1]) / 2)
        entries.append((f"{labels[k]}: {areas[-1]:.3f}", colours[k], line))
    ax.plot([0, 1], [0, 1], color=_style.GREY, linewidth=1, zorder=0)
    if len(entries) < 2 * _style.MOST_IN_LEGEND:
        _style.legend(ax, [*entries, ("a coin: 0.500", _style.GREY, "-")], "area (AUC)", 30)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set(xlabel="1 - specificity", ylabel="sensitivity")
    name = encoding.titles(str(validation.model.response))[j]
    title = f"{_style.name(name, 20)}, held-out rows: AUC {np.mean(areas):.3f}"
    if validation.model.options.groups or validation.model.options.adjust:
        alone = float(validation.scores["guessing"]["auc"])
        title += f"\nfrom the groups or covariates alone: {alone:.3f}"
    ax.set_title(title, fontsize="medium", **_style.LITERAL)
    return ax


def _curve(chances: Array, inside: Mask, shares: Array) -> tuple[Array, Array]:
    """Return the shares of the other rows, and of those inside, that lie above each threshold."""
    ranks = np.unique(-chances, return_inverse=True)[1]
    x, y = (np.append(0, np.bincount(ranks, shares * side).cumsum()) for side in (~inside, inside))
    return x / x[-1], y / y[-1]


def _mean_curve(curves: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return their mean height, both below and above each step, so that it has their mean area."""
    places = np.unique(np.concatenate([x for x, _ in curves]))
    below = np.mean([np.interp(-places, -x[::-1], y[::-1]) for x, y in curves], axis=0)
    above = np.mean([np.interp(places, x, y) for x, y in curves], axis=0)
    return places.repeat(2), np.column_stack([below, above]).ravel()
