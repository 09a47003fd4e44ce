"""Plots of predictive performance: predicted against observed, confusion matrix and ROC curves."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import check_choice, check_instance
from rcpca._linalg import Array, find_largest_abs, safe_divide
from rcpca._memory import reports_memory_error
from rcpca._text import quote_label
from rcpca.data.rows import RowContext
from rcpca.data.schema import Encoding
from rcpca.errors import DataError, DataWarning, SpecError, warn_each
from rcpca.inference.display_statistics import (
    compute_baseline_auc,
    compute_macro_auc,
    compute_regression_metrics,
    compute_roc_curves,
    compute_weighted_accuracy,
    is_scored_within_subjects,
)
from rcpca.inference.original import get_original
from rcpca.inference.validate import Validation, get_held_out_predictions, get_row_context
from rcpca.model.prediction import resolve_target_block
from rcpca.model.record import FitRecord
from rcpca.model.scoring import centre_within_subjects
from rcpca.plot import _style
from rcpca.plot._style import LITERAL_TEXT, LegendEntry
from rcpca.report.document import format_number, format_percent
from rcpca.result import Result, get_record
from rcpca.spec.model import is_multilevel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PREDICTIONS_SIZE = (5.8, 5)

# A confusion matrix with more classes has no room for the counts in its cells.
_MAX_ANNOTATED_CLASSES = 15


class _PredictedRows(NamedTuple):
    """A block's observed and predicted variables, with the rows' weights and labels."""

    observed: Array
    predicted: Array
    weights: Array
    labels: pd.Index

    def select_scored(self, position: int) -> _PredictedRows:
        """Return the rows of positive weight in which the variable at `position` is observed."""
        is_scored = (self.weights > 0) & ~np.isnan(self.observed[:, position])
        return _PredictedRows(
            self.observed[is_scored],
            self.predicted[is_scored],
            self.weights[is_scored],
            self.labels[is_scored],
        )

    def centre(self, context: RowContext) -> _PredictedRows:
        """Return the changes within the subjects of a multilevel design."""
        return self._replace(
            observed=centre_within_subjects(self.observed, context),
            predicted=centre_within_subjects(self.predicted, context),
        )


@reports_memory_error
def predictions(
    result: Result | Validation,
    new_data: object = None,
    *,
    block: str | None = None,
    variable: object = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot predicted against observed values of one column; for classes, the confusion matrix.

    Training and held-out rows count by their row weights, and those of weight 0 are left out. In a
    multilevel design their numbers are shown as changes within subjects, which are what is scored.

    Parameters
    ----------
    result
        A fit; or a Validation, for its held-out predictions in the first repeat.
    new_data
        Rows to predict, including their observed values. By default the training rows are plotted,
        whose errors are optimistic.
    block
        The block to predict; by default the response.
    variable
        The column of that block; by default the first.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
    >>> ax = rcpca.plot.predictions(result)
    """
    if isinstance(result, Validation):
        get_held_out_predictions(result)  # raises if there is no response
        if new_data is not None or block not in (None, result.model.response):
            raise SpecError(
                "a validation has only the held-out predictions of its response. For new rows or "
                "another block, pass the fit."
            )
        return _plot_held_out_predictions(get_original(result), variable, ax)
    record = get_record(result, "plot.predictions")
    b = resolve_target_block(record.fitted, "plot.predictions", block)
    encoding = record.predictor.get_target(b).encoding
    names = [str(column) for column in encoding.columns]
    j = _get_column_index(names, variable)
    subset = "training rows" if new_data is None else "new rows"

    is_response = b not in record.fitted.predictor_blocks
    needs_weights = record.rows.weights is not None and record.training is not None
    if j in encoding.categories and is_response and new_data is None and not needs_weights:
        # The response's confusion matrices are stored with the fit, so they need no data.
        counts = record.confusion_matrices[list(encoding.categories).index(j)]
        return _plot_confusion_matrix(ax, counts, encoding.categories[j], names[j], subset)
    rows = _predict_block(record, b, new_data)
    if j not in encoding.categories and new_data is None and is_multilevel(record.model):
        rows = rows.centre(record.require_training("plotting").context)
        subset += ", within subjects"
    elif j not in encoding.categories and new_data is None and record.pipeline.dof_used > 1:
        # The summary's explained variance is of what groups and covariates leave, so it differs.
        subset += ",\nwith what groups and covariates predict"
    return _plot_column(ax, rows, encoding, j, names[j], subset)


def _get_column_index(names: list[str], variable: object) -> int:
    """Check the argument `variable` and return its position in `names`; by default 0."""
    if variable is None:
        return 0
    return names.index(check_choice("variable", str(variable), names))


def _predict_block(record: FitRecord, b: int, new_data: object) -> _PredictedRows:
    """Return block b's observed and predicted values.

    The rows are those of `new_data` or, if that is None, the training rows.
    """
    if new_data is None:
        training = record.require_training("plotting the training rows' predictions")
        training.check_unchanged("plotting")
        fitted_observed, fitted_predicted = record.get_observed_and_fitted(b, "plotting")
        rows = record.rows
        return _PredictedRows(fitted_observed, fitted_predicted, rows.sample_weight, rows.labels)
    tables = record.fitted.match_new_data(new_data, target=b)
    preprocessed = record.fitted.preprocess(tables.select_available_predictors())
    observed = record.fitted.read_observed(b, tables, preprocessed)
    if observed is None:
        raise DataError(
            f"the new data lacks the observed values of {quote_label(record.model.blocks[b])}. Add "
            "them, or use result.predict for the predictions alone."
        )
    warn_each(preprocessed.rows.warnings, DataWarning)
    weights = np.ones(len(observed))
    return _PredictedRows(observed, record.predict(b, preprocessed), weights, preprocessed.labels)


def _plot_held_out_predictions(validation: Validation, variable: object, ax: Axes | None) -> Axes:
    """Plot the cross-validated predictions of one column of the response, in the first repeat."""
    held_out = get_held_out_predictions(validation)
    encoding = held_out.encoding
    observed = held_out.observed
    predicted = held_out.predicted[0]
    j = _get_column_index([str(column) for column in encoding.columns], variable)
    name = encoding.get_display_names(str(validation.model.response))[j]
    subset = "held-out rows"
    if len(held_out.predicted) > 1:
        subset += " of repeat 1"
    rows = _PredictedRows(observed, predicted, held_out.sample_weight, held_out.labels)
    if j not in encoding.categories and is_scored_within_subjects(validation):
        rows = rows.centre(get_row_context(validation))
        subset += ", within subjects"
    return _plot_column(ax, rows, encoding, j, name, subset)


def _plot_column(
    ax: Axes | None, rows: _PredictedRows, encoding: Encoding, j: int, name: str, subset: str
) -> Axes:
    """Plot the predictions of column j, called `name`: as points, or as a confusion matrix.

    `subset` says in the title which rows these are, such as "training rows".
    """
    position = encoding.variable_slices[j].start
    observed, predicted, weights, labels = rows.select_scored(position)
    if not len(labels):
        raise DataError(f"the {subset} have no observed value of {quote_label(name)} to plot.")
    if j not in encoding.categories:
        points = np.column_stack([observed[:, position], predicted[:, position]])
        return _plot_scatter(ax, points, labels, name, subset, weights)
    counts = encoding.compute_confusion_matrix(observed, predicted, j)
    accuracy = None
    if np.ptp(weights):
        accuracy = compute_weighted_accuracy(
            encoding.decode_levels(observed, j), encoding.decode_levels(predicted, j), weights
        )
    return _plot_confusion_matrix(ax, counts, encoding.categories[j], name, subset, accuracy)


def _plot_scatter(
    ax: Axes | None, points: Array, row_labels: pd.Index, name: str, subset: str, weights: Array
) -> Axes:
    """Plot (observed, predicted) points of the variable `name`, and label the largest errors.

    `subset` says in the title which rows these are, such as "training rows".
    """
    observed, predicted = points.T
    ax = _style.prepare_axes(ax, *_PREDICTIONS_SIZE)
    style = _style.get_point_style(len(points))
    ax.scatter(observed, predicted, color=_style.BLACK, zorder=3, **style)
    margin = 0.06 * np.ptp(points) or 1.0
    limits = (points.min() - margin, points.max() + margin)
    _style.draw_line(ax, limits, limits, color=_style.GREY, linewidth=1)
    errors = predicted - observed
    labelled = find_largest_abs(safe_divide(errors, np.abs(errors).max()), 5)
    _style.highlight_points(ax, points[labelled], len(points))
    _style.label_points(ax, points[labelled], list(row_labels[labelled]))
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    _label_axes(ax, name)
    metrics = compute_regression_metrics(observed, predicted, weights)
    title = f"{len(points):,} {subset}: RMSE {format_number(metrics.rmse)}"
    if metrics.r2 is not None:
        title += f", R² {metrics.r2:z.2f}"
    ax.set_title(title, fontsize="medium")
    return ax


def _plot_confusion_matrix(
    ax: Axes | None,
    counts: Array,
    classes: list[object],
    name: str,
    subset: str,
    weighted_accuracy: float | None = None,
) -> Axes:
    """Plot observed x predicted counts of the variable `name`, with the observed class on x.

    The shading is normalised within each observed class, so that a rare class is visible too.
    `subset` says in the title which rows these are, such as "training rows".
    """
    ax = _style.prepare_axes(ax, *_PREDICTIONS_SIZE)
    shading = safe_divide(counts, counts.sum(axis=1, keepdims=True))
    ax.imshow(shading.T, cmap="Blues", vmin=0, vmax=1, origin="lower", interpolation="nearest")
    if len(classes) <= _MAX_ANNOTATED_CLASSES:
        for x, y in np.ndindex(counts.shape):
            if shading[x, y] > 0.55:
                colour = "white"
            elif counts[x, y]:
                colour = _style.BLACK
            else:
                colour = _style.GREY
            ax.text(x, y, f"{counts[x, y]:,.0f}", ha="center", va="center", color=colour)
    ticks = range(len(classes))
    labels = _style.format_labels(classes, 18)
    is_crowded = len(classes) * max(map(len, labels)) > 45
    ax.set_xticks(ticks, labels, rotation=90 if is_crowded else 0, **LITERAL_TEXT)
    ax.set_yticks(ticks, labels, **LITERAL_TEXT)
    _label_axes(ax, name)
    title = f"{counts.trace():,.0f} of {counts.sum():,.0f} {subset} correct"
    if weighted_accuracy is not None:
        title += f"\nweighted accuracy {format_percent(weighted_accuracy)}"
    ax.set_title(title, fontsize="medium", **LITERAL_TEXT)
    return ax


def _label_axes(ax: Axes, name: str) -> None:
    ax.set_xlabel(f"observed {_style.format_label(name)}", **LITERAL_TEXT)
    ax.set_ylabel(f"predicted {_style.format_label(name)}", **LITERAL_TEXT)


@reports_memory_error
def roc(validation: Validation, *, variable: object = None, ax: Axes | None = None) -> Axes:
    """Plot each class's one-vs-rest ROC curve on the held-out rows, with its AUC.

    The curves of several repeats are averaged. Rows are weighted by their row weights.

    Parameters
    ----------
    validation
        The result of `rcpca.validate` for a categorical response.
    variable
        One of the response's categorical columns; by default the first.
    ax
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    Axes
        The axes with the plot.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> ax = rcpca.plot.roc(rcpca.validate("diet ~ gene | scale=true, ncomp=4", mice, cv=3))
    """
    validation = get_original(check_instance(validation, Validation, "plot.roc", "validate"))
    held_out = get_held_out_predictions(validation)
    encoding = held_out.encoding
    columns = {str(encoding.columns[j]): j for j in encoding.categories}
    if not columns:
        raise SpecError(
            "a ROC curve needs a categorical response, and this one is numeric. Use "
            "plot.predictions(validation); if its numbers are class codes, fit it as factor(...)."
        )
    names = list(columns)
    j = columns[names[_get_column_index(names, variable)]]
    curves = compute_roc_curves(held_out, j)
    labels = _style.format_labels(encoding.categories[j], 20)
    colours = _style.get_group_colours(len(labels))

    ax = _style.prepare_axes(ax, 6.8, 4.8)
    entries = []
    for (k, curve), line_style in zip(curves.items(), cycle(_style.LINE_STYLES)):
        x, y, _ = curve
        _style.draw_line(ax, x, y, color=colours[k], linestyle=line_style, linewidth=1.8)
        entries.append(LegendEntry(f"{labels[k]}: {curve.auc:.3f}", colours[k], line_style))
    _style.draw_line(ax, [0, 1], [0, 1], color=_style.GREY, linewidth=1, zorder=0)
    entries.append(LegendEntry("chance: 0.500", _style.GREY, "-"))
    _style.add_legend(ax, entries, title="AUC", max_length=30)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set(xlabel="1 - specificity", ylabel="sensitivity")
    name = _style.format_label(encoding.get_display_names(str(validation.model.response))[j], 20)
    title = f"{name}, held-out rows: AUC {compute_macro_auc(curves):.3f}"
    if validation.model.options.groups or validation.model.options.adjust:
        baseline = compute_baseline_auc(validation, j)
        title += f"\nbaseline, from the groups or covariates alone: {baseline:.3f}"
    ax.set_title(title, fontsize="medium", **LITERAL_TEXT)
    return ax
