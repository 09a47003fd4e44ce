"""Plots of the variables: the circle of correlations, and the loadings of one component."""

from __future__ import annotations

from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcpca._arguments import choice, component_at, component_pair, flag, whole
from rcpca._linalg import Array, strongest
from rcpca._memory import within_memory
from rcpca._text import show
from rcpca.errors import DataError, RcpcaWarning, warn
from rcpca.inference.bootstrap import Bootstrap, bootstrap_of
from rcpca.inference.describe import supplementary_variables
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, in_use
from rcpca.plot import _style
from rcpca.result import Result, record_of
from rcpca.spec.model import kind_of_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_VARIABLES = 40
_REMEDIES = {
    "super": "deflation=own, global or loading gives uncorrelated ones.",
    "response": "deflation=global gives uncorrelated ones.",
    "links": "plot.loadings shows one component at a time.",
}


@within_memory
def correlation_circle(
    result: Result,
    components: tuple[int, int] = (1, 2),
    *,
    supplementary: object = None,
    labels: int = 12,
    selected: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot each variable's correlations with two superblock components, coloured by block.

    It warns if the components are correlated, since variables can then lie outside the circle.

    Parameters
    ----------
    result
        A fit.
    components
        Which two, counted from 1.
    supplementary
        Numeric variables from outside the fit: a DataFrame or a Series, matched by label.
    labels
        How many of the variables nearest the circle to name; with a response, along each axis.
    selected
        Whether a sparse block shows only the variables that these components use.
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
    >>> ax = rcpca.plot.correlation_circle(result, labels=6)
    """
    record = record_of(result, "plot.correlation_circle")
    pair = component_pair(components, len(record.components))
    check_has_variables(record.pipeline.n_varying)
    points = record.solution.loadings.consensus[:, pair]
    shown = in_use(record, pair) | (not flag("selected", selected))
    most = whole("labels", labels, 0)
    if record.model.response is None:
        nearest = strongest(np.hypot(*points[shown].T), most)
    else:  # its later components are weak, and their variables would all go unnamed
        nearest = most_telling(points[shown], most)
    named = np.flatnonzero(shown)[nearest].tolist()
    extra = {} if supplementary is None else _correlations(result, supplementary, pair)
    ax = _style.axes(ax, 7.2, 5.8)
    warn_if_correlated(ax, record, pair, "circle")
    _style.circle(ax)
    blocks = record.pipeline.varying_places
    for place, colour in zip(blocks, _style.block_colours(len(blocks)), strict=True):
        own = points[place][shown[place]]
        # A small block is drawn larger and on top, so that a large one does not hide it.
        style = _style.point_style(round(np.sqrt(len(own) * shown.sum())) or 1)
        ax.scatter(*own.T, color=colour, zorder=2 + 1 / (1 + len(own)), **style)
    colours, variables = _colours_and_names(record, named)
    for (x, y), colour in zip(points[named], colours, strict=True):
        ax.plot([0, x], [0, y], color=colour, linewidth=0.6, alpha=0.6)
    _style.mark(ax, points[named], int(shown.sum()), colours)
    entries = _style.block_entries(record, "o")
    if extra:
        ax.scatter(*np.transpose(list(extra.values())), color=_style.INK, marker="x", zorder=3)
        entries.append(("supplementary", _style.INK, "x"))
    colours = [_style.INK] * len(extra) + colours
    _style.label_points(ax, [*extra.values(), *points[named]], [*extra, *variables], colours)
    _style.legend(ax, entries)
    _style.label_components(ax, record, pair)
    return ax


@within_memory
def loadings(
    result: Result,
    component: int = 1,
    *,
    block: str = "super",
    bootstrap: Bootstrap | None = None,
    kind: str = "auto",
    top: int | None = None,
    selected: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot the variables' correlations with one component.

    Parameters
    ----------
    result
        A fit.
    component
        Which one, counted from 1.
    block
        ``"super"`` for all variables with the superblock's component, or a block's with its own.
    bootstrap
        A bootstrap of this fit, whose intervals are drawn.
    kind
        ``"bars"``, or ``"lines"`` for spectra; ``"auto"`` takes bars for up to 40 variables.
    top
        How many of the strongest variables get a bar (40), or a name on the lines (6).
    selected
        Whether those of a sparse block are only among the ones that this component uses.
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
    >>> ax = rcpca.plot.loadings(result, component=2, top=10)
    """
    record = record_of(result, "plot.loadings")
    h, b = component_at(component, len(record.components)), _style.block_position(record, block)
    place = slice(0, record.pipeline.n_varying) if b < 0 else record.pipeline.varying_places[b]
    check_has_variables(place.stop - place.start)
    found = record.solution.loadings
    values = (found.consensus if b < 0 else found.blocks[b])[:, h]
    ends = None
    if bootstrap is not None:
        drawn = bootstrap_of(bootstrap, result)
        table = (drawn.super_loadings if b < 0 else drawn.loadings)[h :: len(record.components)]
        ends = table[["lower", "upper"]].to_numpy()[record.pipeline.varying][place].T
    kind = choice("kind", kind, ["auto", "bars", "lines"])
    shown = np.flatnonzero(in_use(record, [h])[place] | (not flag("selected", selected)))
    is_a_list = len(shown) <= _FEW_VARIABLES or len(shown) < len(values)  # few, or a selection
    as_bars = kind == "bars" or (kind == "auto" and is_a_list)
    if top is None:
        top = _FEW_VARIABLES if as_bars else 6
    chosen = shown[strongest(values[shown], whole("top", top, 1))].tolist()
    if as_bars:
        chosen = sorted(chosen)
    colours, names = _colours_and_names(record, [place.start + j for j in chosen])
    title = f"correlation with {_style.component_label(record, h, b)}"
    if as_bars:
        ax = _style.axes(ax, 7, max(1.2 + 0.19 * len(chosen), 2.5))
        ax.barh(range(len(chosen)), values[chosen], color=colours)
        if ends is not None:
            ax.hlines(range(len(chosen)), *ends[:, chosen], color=_style.INK, linewidth=0.9)
        ax.set_yticks(range(len(chosen)), names, fontsize=8, **_style.LITERAL)
        ax.set(xlim=(-1.03, 1.03), xticks=[-1, -0.5, 0, 0.5, 1], ylim=(len(chosen) - 0.4, -0.6))
        ax.set_xlabel(title, **_style.LITERAL)
        if len(chosen) < len(shown):
            which = "variables" if len(shown) == len(values) else "in use"
            ax.set_ylabel(f"the {len(chosen)} strongest of {len(shown):,} {which}")
        elif len(shown) < len(values):
            ax.set_ylabel(f"the {len(shown)} in use, of {len(values):,}")
    else:
        ax = _style.axes(ax, 8.5, 4.2)
        x = _lines(ax, record, b, values, ends)
        named = np.column_stack([x, values])[chosen]
        _style.mark(ax, named, len(values), colours)
        _style.label_points(ax, named, names, colours)
        ax.set_ylabel(title, **_style.LITERAL)
        ax.set_ylim(-1.15, 1.15)
    _style.origin_lines(ax, horizontal=not as_bars, vertical=as_bars)
    _style.legend(ax, _style.block_entries(record) if b < 0 else [])
    return ax


def _lines(ax: Axes, record: FitRecord, b: int, values: Array, ends: Array | None) -> Array:
    pipeline = record.pipeline
    x = np.arange(1.0, len(values) + 1)
    ax.set_xlabel("variable number")
    if b >= 0 or len(pipeline.varying_places) == 1:  # labels such as wavelengths make a better axis
        numbers = pd.to_numeric(pd.Series(pipeline.varying_labels(b).map(str)), errors="coerce")
        if numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing:
            x = numbers.to_numpy(dtype=float)
            ax.set_xlabel("variable")
    colours = _style.block_colours(len(pipeline.varying_places))
    parts = list(zip(pipeline.varying_places, colours, strict=True))
    if b >= 0:
        parts = [(slice(0, len(values)), colours[b])]
    size = 1.6 * np.sqrt(_style.point_style(len(values))["s"])
    for part, colour in parts:
        # Thousands of unrelated variables would make a line a solid band, so they become dots.
        rough = len(x[part]) > 400 and np.abs(np.diff(values[part])).mean() > values[part].std() / 2
        (line,) = ax.plot(x[part], values[part], color=colour, linewidth=1)
        if rough:
            line.set(linestyle="", marker=".", markersize=size, alpha=0.4, markeredgewidth=0)
        if ends is not None:
            band: dict[str, Any] = {"alpha": 0.2, "linewidth": 0, "rasterized": bool(rough)}
            ax.fill_between(x[part], *ends[:, part], color=colour, **band)
    return x


def most_telling(points: Array, number: int) -> list[int]:
    """Return the points furthest out along each axis in turn, so that no axis takes them all."""
    turns = zip(*(strongest(axis, number) for axis in points.T), strict=True)
    return list(dict.fromkeys(chain.from_iterable(turns)))[:number]


def warn_if_correlated(ax: Axes, record: FitRecord, pair: list[int], plot: str) -> None:
    """Say in the title, and in a warning, that the axes are not at right angles."""
    if abs(between := _style.correlation(record.scores.consensus[:, pair], record.rows)) > 0.01:
        text = f"the components are correlated (r = {between:.2f})"
        ax.set_title(f"{ax.get_title()}\nCaution: {text}".strip(), fontsize="small")
        # Links alone nearly always give a slight correlation, and no option takes it away.
        if (kind := kind_of_design(record.model)) != "links" or abs(between) > 0.2:
            warn(
                f"In this {plot} {text}, so angles mislead and variables can lie outside it. "
                + _REMEDIES[kind],
                RcpcaWarning,
            )


def _colours_and_names(record: FitRecord, positions: list[int]) -> tuple[list[Any], list[str]]:
    colours = _style.block_colours(len(record.model.blocks))
    chosen = Signature(record, np.array(positions, np.intp))
    return [colours[b] for b in chosen.blocks], chosen.names()


def check_has_variables(number: int) -> None:
    if not number:
        raise DataError(
            "a block that is given as a matrix between the rows has no variables to plot. Relate "
            "the components to others with rcpca.describe."
        )


def _correlations(result: Result, variables: object, pair: list[int]) -> dict[object, Array]:
    rows, found = record_of(result).rows, {}
    scores = record_of(result).scores.consensus[:, pair]
    for label, (values, levels) in supplementary_variables(variables, rows).items():
        known = ~np.isnan(values)
        if len(np.unique(values[known])) < 2 or levels not in (None, [False, True]):
            raise DataError(
                f"the supplementary variable {show(label)} is not numeric, or does not vary. Leave "
                "it out."
            )
        found[label] = np.array(
            [_style.correlation(np.column_stack([values, y]), rows) for y in scores.T]
        )
    return found
