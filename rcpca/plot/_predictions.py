"""Predicted against observed: points for a number, and a confusion table for a category."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rcpca._arguments import choice
from rcpca._linalg import Array, ratio, strongest
from rcpca._memory import within_memory
from rcpca._text import show
from rcpca.errors import DataError, DataWarning, SpecError, warn_each
from rcpca.inference.validate import Validation, held_out_of
from rcpca.model.prediction import block_to_predict
from rcpca.model.record import FitRecord
from rcpca.plot import _style
from rcpca.report.document import figure
from rcpca.result import Result, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED_LEVELS = 15


@within_memory
def predictions(
    result: Result | Validation,
    new_data: object = None,
    *,
    block: str | None = None,
    variable: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the predicted against the observed values of one column; for levels, as a table.

    Parameters
    ----------
    result
        A fit; or a Validation, for its held-out rows in the first repeat.
    new_data
        Rows to predict, with the observed values too. Without it the training rows are plotted,
        which flatter the model.
    block
        What to predict; by default the response.
    variable
        Which of its columns; by default the first.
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
    >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
    >>> ax = rcpca.plot.predictions(result)
    """
    if isinstance(result, Validation):
        if new_data is not None or block not in (None, result.model.response):
            raise SpecError(
                "a validation has the held-out predictions of its response. For new rows or "
                "another block, pass the fit."
            )
        return _of_held_out(result, variable, ax)
    record = record_of(result, "plot.predictions")
    b = block_to_predict(record.fitted, "plot.predictions", block)
    encoding = record.predictor.target(b).encoding
    names = [str(column) for column in encoding.columns]
    j = _column(names, variable)
    whose = "training rows" if new_data is None else "new rows"
    if j in encoding.categories:
        if new_data is None and b not in record.fitted.predictors:
            counts = record.confusions[list(encoding.categories).index(j)]
        else:
            counts = encoding.confusion(*_values(record, b, new_data)[:2], j)
        return _confusion(_style.axes(ax, 5.8, 5), counts, encoding.categories[j], names[j], whose)
    observed, expected, rows = _values(record, b, new_data)
    points = np.column_stack(
        [values[:, encoding.places[j].start] for values in (observed, expected)]
    )
    if not (known := ~np.isnan(points[:, 0])).any():
        raise DataError(f"the new rows have no observed value of {show(names[j])} to plot.")
    return _scatter(_style.axes(ax, 5.8, 5), points[known], rows[known], names[j], whose)


def _column(names: list[str], variable: object) -> int:
    return 0 if variable is None else names.index(choice("variable", str(variable), names))


def _of_held_out(validation: Validation, variable: object, ax: Axes | None) -> Axes:
    held_out = held_out_of(validation)
    encoding, both = held_out.encoding, (held_out.observed, held_out.expected[0])
    j = _column(list(map(str, encoding.columns)), variable)
    names = encoding.titles(str(validation.model.response))
    whose = "held-out rows" + (" of repeat 1" if len(held_out.expected) > 1 else "")
    ax = _style.axes(ax, 5.8, 5)
    if (levels := encoding.categories.get(j)) is not None:
        return _confusion(ax, encoding.confusion(*both, j), levels, names[j], whose)
    points = np.column_stack([values[:, encoding.places[j].start] for values in both])
    return _scatter(ax, points, held_out.labels, names[j], whose, held_out.shares)


def _values(record: FitRecord, b: int, new_data: object) -> tuple[Array, Array, pd.Index]:
    """Return a block's observed and expected variables, and the labels of their rows."""
    fitted, name = record.fitted, record.model.blocks[b]
    if new_data is None:
        training = record.training_for("plotting the training rows' predictions")
        training.unchanged("plotting")
        return *record.on_training_rows(b, "plotting"), record.rows.labels
    found = fitted.find(new_data, without=b)
    new = fitted.prepare(found.any_wanted())
    if (given := fitted.observed(b, found, new)) is None:
        raise DataError(
            f"the new data lacks the observed values of {show(name)}. Add them, or use "
            "result.predict for the predictions alone."
        )
    warn_each(new.rows.warnings, DataWarning)
    return given, record.expected(b, new), new.labels


def _scatter(
    ax: Axes, points: Array, rows: pd.Index, name: str, whose: str, shares: Array | None = None
) -> Axes:
    errors = points[:, 1] - points[:, 0]
    ax.scatter(*points.T, color=_style.INK, zorder=3, **_style.point_style(len(points)))
    margin = 0.06 * np.ptp(points) or 1.0
    ends = points.min() - margin, points.max() + margin
    ax.plot(ends, ends, color=_style.GREY, linewidth=1)
    worst = strongest(ratio(errors, np.abs(errors).max()), 5)
    _style.mark(ax, points[worst], len(points))
    _style.label_points(ax, points[worst], list(rows[worst]))
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    ax.set_xlabel(f"observed {_style.name(name)}", **_style.LITERAL)
    ax.set_ylabel(f"predicted {_style.name(name)}", **_style.LITERAL)
    square = np.average(errors**2, weights=shares)
    variance = np.cov(points[:, 0], aweights=shares, ddof=0)
    explained = f", R² {1 - square / variance:z.2f}" if variance else ""
    title = f"{len(points):,} {whose}: RMSE {figure(np.sqrt(square))}{explained}"
    ax.set_title(title, fontsize="medium")
    return ax


def _confusion(ax: Axes, counts: Array, levels: list[object], name: str, whose: str) -> Axes:
    """Shade each cell by its share of the observed level, so that a rare level shows as well."""
    shares = ratio(counts, counts.sum(axis=1, keepdims=True))
    ax.imshow(shares.T, cmap="Blues", vmin=0, vmax=1, origin="lower")
    if len(levels) <= _MOST_NUMBERED_LEVELS:
        for k, i in np.ndindex(counts.shape):
            ink = _style.INK if counts[k, i] else _style.GREY
            if shares[k, i] > 0.55:
                ink = "white"
            ax.text(k, i, f"{counts[k, i]:,.0f}", ha="center", va="center", color=ink)
    ticks, labels = range(len(levels)), _style.names(levels, 18)
    is_crowded = len(levels) * max(map(len, labels)) > 45
    ax.set_xticks(ticks, labels, rotation=90 if is_crowded else 0, **_style.LITERAL)
    ax.set_yticks(ticks, labels, **_style.LITERAL)
    ax.set_xlabel(f"observed {_style.name(name)}", **_style.LITERAL)
    ax.set_ylabel(f"predicted {_style.name(name)}", **_style.LITERAL)
    title = f"{counts.trace():,.0f} of {counts.sum():,.0f} {whose} right"
    ax.set_title(title, fontsize="medium")
    return ax
