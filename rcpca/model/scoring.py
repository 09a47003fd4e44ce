"""The table of a fit's scores on new rows, and the parts of it that cross-validation shares."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.containers import SelectedTables
from rcpca.data.covariates import align_covariates, encode_covariates
from rcpca.data.new_data import NewData
from rcpca.data.rows import RowContext, normalize_weights, renumber_codes
from rcpca.data.selection import find_column
from rcpca.errors import DataError, DataWarning, SpecError, warn, warn_each
from rcpca.model.fitted import FittedModel
from rcpca.model.metrics import (
    Evaluation,
    Metric,
    PredictionMetric,
    RootMeanSquaredError,
    average_evaluations,
    choose_prediction_metric,
    make_validation_metrics,
)
from rcpca.model.prediction import Target, resolve_target_block
from rcpca.model.record import FitRecord
from rcpca.model.time_series import choose_run_length
from rcpca.preprocess.adjustment import GroupAverager


class ScoreRow(NamedTuple):
    """A row of a table of scores. `guessing` is the baseline."""

    estimate: float
    std_error: float
    guessing: float


def make_score_table(rows: Mapping[str, ScoreRow]) -> pd.DataFrame:
    """Return the table of `Validation.scores` and `Result.score`, from each metric's row."""
    index = pd.Index(list(rows), name="score")
    return pd.DataFrame(list(rows.values()), index, list(ScoreRow._fields))


def evaluate_predictions(
    metric: Metric, repeats: Iterable[Array], context: RowContext
) -> Evaluation:
    """Return a metric's mean over repeated predictions of the rows that `context` describes."""
    repeats = list(repeats)
    sample_weight = normalize_weights(context.weights, len(repeats[0]))
    if context.is_multilevel and isinstance(metric, RootMeanSquaredError):
        # A new subject's mean cannot be predicted, so only the changes are scored.
        metric = replace(metric, observed=centre_within_subjects(metric.observed, context))
        repeats = [centre_within_subjects(repeat, context) for repeat in repeats]
    return average_evaluations([metric.evaluate(repeat, sample_weight) for repeat in repeats])


def compute_std_error(influence: Array, clusters: Indices | None, is_series: bool) -> float:
    """Return a score's standard error from each row's influence; NaN for one independent unit.

    The influence is first summed within any clusters, or within runs of a time series.
    """
    n_rows = len(influence)
    if np.isnan(influence).any():
        return np.nan
    if clusters is not None:
        influence = np.asarray(np.bincount(renumber_codes(clusters), influence), float)
    elif is_series:
        n_runs = n_rows // choose_run_length(influence[:, None])
        runs = np.arange(n_rows) * n_runs // n_rows
        influence = np.asarray(np.bincount(runs, influence), float)
    if len(influence) < 2:
        return np.nan
    return float(np.sqrt(influence.var(ddof=1) * len(influence))) / n_rows


def predict_constant(metric: PredictionMetric, means: Array, n_rows: int) -> Array:
    """Return the baseline without groups or covariates: the response's `means`, or the priors."""
    baseline = means.copy()
    if metric.model.options.priors == "equal":
        encoding = metric.target.encoding
        for j in encoding.categories:
            levels = encoding.variable_slices[j]
            # The small term breaks the tie in favour of the most frequent class.
            uniform = np.sign(baseline[levels]) + 1e-12 * baseline[levels]
            baseline[levels] = uniform / uniform.sum()
    return np.tile(baseline, (n_rows, 1))


def score_new_data(record: FitRecord, data: object) -> pd.DataFrame:
    """Return the table of scores of a user's new data, or raise if it lacks the response."""
    fitted = record.fitted
    if fitted.model.response is None:
        raise SpecError(
            "score is for the predictions of a response, and this fit has none. Put what is to be "
            "predicted on the left of '~', or use transform for the components of new rows."
        )
    new_data = fitted.match_new_data(data, target=resolve_target_block(fitted, "score", None))
    tables = new_data.select_available_predictors()
    new_rows = fitted.preprocess(tables)
    warn_each(new_rows.rows.warnings, DataWarning)
    scores = score_predictions(record, new_data, tables, new_rows, record.predict(0, new_rows))
    if scores is None:
        raise DataError(
            f"the new data has no value of the response {quote_label(fitted.model.response)}. "
            "Add it under the name that it had in the fit, or use predict."
        )
    return scores


def score_predictions(
    record: FitRecord, new_data: NewData, tables: SelectedTables, new_rows: Blocks, predicted: Array
) -> pd.DataFrame | None:
    """Return the table of scores of the `predicted` response; None if `new_data` lacks it.

    `new_rows` are the preprocessed predictors, from the `tables` that were selected in `new_data`.
    """
    fitted = record.fitted
    observed = fitted.read_observed(0, new_data, new_rows)
    if observed is None:
        return None
    target = Target(fitted.pipeline.select_blocks([0]))
    known = _find_known_rows(observed[:, target.scaling.varying])
    context = _read_context(fitted, new_data, tables, new_rows, known)
    primary = choose_prediction_metric(target, observed[known], fitted.model)
    if context.has_adjustment:
        baseline = record.predictor.predict_baseline(0, new_rows)[known]
    else:
        baseline = predict_constant(primary, target.means, len(known))

    rows = {}
    for key, metric in make_validation_metrics(primary).items():
        estimate, influence = evaluate_predictions(metric, [predicted[known]], context)
        # Unlike the folds of a cross-validation, new rows train no fit, so nothing is inflated.
        std_error = compute_std_error(influence, context.subjects, fitted.model.options.series)
        baseline_score = evaluate_predictions(metric, [baseline], context).value
        rows[key] = ScoreRow(estimate, std_error, baseline_score)
    return make_score_table(rows)


def _find_known_rows(observed: Array) -> Indices:
    """Return the rows whose response is complete, and warn of the others."""
    known = np.flatnonzero(~np.isnan(observed).any(axis=1))
    if not len(known):
        raise DataError(
            "no new row has both the predictors and the whole response. Give the response the "
            "row labels of the predictors, and supply its missing values."
        )
    if len(known) < len(observed):
        warn(
            f"The scores are of {len(known):,} of {pluralize(len(observed), 'row')}, because the "
            "response is missing in the others.",
            DataWarning,
        )
    return known


def _read_context(
    fitted: FittedModel, new_data: NewData, tables: SelectedTables, new_rows: Blocks, known: Indices
) -> RowContext:
    """Return the context of the `known` rows, with any weights and subjects that the data has."""
    covariate_tables = dict(tables.covariate_tables)
    user_data = new_data.user_data
    options = fitted.model.options
    for option, name in (("row_weights", options.row_weights), ("subject", options.subject)):
        if name is None:
            continue
        is_block = name in user_data.blocks
        table = user_data.get_table(name) if is_block else find_column(name, user_data)
        if table is not None:
            covariate_tables[option, name] = table
        elif option == "subject":
            warn(
                f"The new data lacks {quote_label(name)}, so the standard errors take its rows as "
                "independent. If a subject has several rows, add it.",
                DataWarning,
            )
    schema = fitted.pipeline.encoded_schema
    frames = align_covariates(covariate_tables, new_rows.rows, new_rows.schema.block_names[0])
    frames = {key: frame.iloc[known] for key, frame in frames.items()}
    for (option, name), frame in frames.items():
        is_missing = frame.isna().any(axis=1)
        if option == "subject" and is_missing.any():
            raise DataError(
                f"subject={name} has no value for the row {join_labels(frame.index[is_missing])}. "
                "Supply it, or leave such rows out."
            )
    context = encode_covariates(frames, covariate_tables, fitted.model, schema).context
    if context.weights is not None and not context.weights.any():
        raise DataError("every new row has the weight 0. Give some a weight above 0.")
    return context


def centre_within_subjects(values: Array, context: RowContext) -> Array:
    """Subtract from each row of a multilevel design the mean of its subject."""
    averages = GroupAverager.from_data(values, context)
    return values - averages.compute_group_means(values)[averages.codes]
