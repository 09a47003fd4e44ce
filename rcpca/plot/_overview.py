"""The main plots on one page."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rcpca._memory import within_memory
from rcpca.plot import _style
from rcpca.plot._blocks import partial_axes
from rcpca.plot._design import design
from rcpca.plot._fit import contributions, convergence, explained_variance
from rcpca.plot._rows import scores
from rcpca.plot._variables import correlation_circle, loadings
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (13.0, 9.0)


@within_memory
def overview(result: Result, *, by: object = None, ax: Axes | None = None) -> Figure:
    """Draw the scores, the variables, the contributions and the explained variance.

    Parameters
    ----------
    result
        A fit.
    by
        As for `scores`.
    ax
        The four panels take its place in its figure.

    Returns
    -------
    Figure
        What it was drawn in.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> figure = rcpca.plot.overview(result, by=wine.metadata["Label"])
    """
    record = record_of(result, "plot.overview")
    figure, grid = _style.panels(ax, SIZE, 2, 2, height_ratios=[2.1, 1])
    rows, variables, shares, variance = (figure.add_subplot(grid[k]) for k in range(4))
    scores(result, by=by, ax=rows)
    contributions(result, ax=shares)
    has_variables = record.pipeline.n_varying > 0  # a matrix between the rows has none
    if len(record.components) > 1:
        explained_variance(result, ax=variance)
        if has_variables:
            correlation_circle(result, ax=variables)
        else:
            partial_axes(result, ax=variables)
    else:
        convergence(result, ax=variance)
        if has_variables:
            loadings(result, kind="bars", top=30, ax=variables)
        else:
            design(result, ax=variables)
    root: Figure = figure.figure
    return root
