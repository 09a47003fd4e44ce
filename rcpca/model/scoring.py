"""The table of a fit's scores on new rows, and the parts of it that cross-validation shares."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, safe_divide
from rcpca._text import join_labels, pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.containers import SelectedTables
from rcpca.data.covariates import align_covariates, encode_covariates
from rcpca.data.new_data import NewData
from rcpca.data.rows import RowContext, normalize_weights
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
from rcpca.model.standard_errors import compute_min_std_error, compute_std_error
from rcpca.preprocess.group_averager import GroupAverager

# A pooled R2 is pointed out if it differs by more than this from the mean of the responses' own.
_MAX_POOLING_EFFECT = 0.1


class ScoreEstimate(NamedTuple):
    """A score, averaged over any repeats, and its standard error."""

    value: float
    std_error: float


class ScoreRow(NamedTuple):
    """A row of a table of scores. `guessing` is the baseline."""

    estimate: float
    std_error: float
    guessing: float


def make_score_table(rows: Mapping[str, ScoreRow]) -> pd.DataFrame:
    """Return the table of `Validation.scores` and `Result.score`, from each metric's row."""
    index = pd.Index(list(rows), name="score")
    return pd.DataFrame(list(rows.values()), index, list(ScoreRow._fields))


@dataclass(frozen=True)
class Scorer:
    """Scores repeated predictions of the same rows, which are new or were held out.

    Attributes
    ----------
    context : the groups, covariates and weights of the rows.
    clusters : each row's group or subject code, if only those are independent.
    is_series : whether the rows are a time series.
    n_folds : the number of folds that held the rows out; None for new rows.
    """

    context: RowContext
    clusters: Indices | None
    is_series: bool
    n_folds: int | None = None

    def score_by_influence(self, metric: Metric, repeats: Iterable[Array]) -> ScoreEstimate:
        """Return a score, with the standard error that follows from the rows' influence values.

        The variance between folds would understate the standard error, and so would the variance
        between repeats, since all use the same rows.
        """
        value, influence = evaluate_predictions(metric, repeats, self.context)
        std_error = compute_std_error(influence, self.clusters, self.is_series)
        return ScoreEstimate(value, self._compute_inflation(metric) * std_error)

    def score(self, metric: Metric, repeats: list[Array]) -> ScoreEstimate:
        """Return a score and the standard error that is reported with it, which has a floor."""
        value, std_error = self.score_by_influence(metric, repeats)
        sample_weight = normalize_weights(self.context.weights, len(repeats[0]))
        floor = compute_min_std_error(metric, value, sample_weight, self.clusters)
        floor *= self._compute_inflation(metric)
        return ScoreEstimate(value, float(np.maximum(std_error, floor)))  # a NaN stays NaN

    def score_response(
        self,
        primary: PredictionMetric,
        repeats: list[Array],
        means: Array,
        baselines: list[Array] | None,
    ) -> pd.DataFrame:
        """Return the table of all the metrics that accompany `primary`.

        The baseline is the score of chance, which predicts the response's `means` for every row.
        If the `baselines` that groups and covariates predict do better, it is their score. They can
        do far worse: the other studies' class proportions mislead about a study that is held out.
        """
        references = [[predict_constant(primary, means, len(primary.observed))]]
        if baselines is not None:
            references.append(baselines)
        rows = {}
        for key, metric in make_validation_metrics(primary).items():
            values = [evaluate_predictions(metric, each, self.context).value for each in references]
            baseline = max(values) if metric.sign > 0 else min(values)
            rows[key] = ScoreRow(*self.score(metric, repeats), baseline)
        return make_score_table(rows)

    def score_numeric_columns(
        self, metric: PredictionMetric, repeats: list[Array]
    ) -> pd.DataFrame | None:
        """Return the RMSE and R2 of each numeric column of the response; None if it has none."""
        encoding = metric.target.encoding
        is_numeric = ~encoding.is_indicator
        if not is_numeric.any():
            return None
        arrays = [values[:, is_numeric] for values in (metric.observed, *repeats)]
        if self.context.is_multilevel:
            arrays = [centre_within_subjects(values, self.context) for values in arrays]
        observed, *predicted = arrays
        sample_weight = normalize_weights(self.context.weights, len(observed))
        mean_squares = sample_weight @ (np.array(predicted) - observed) ** 2
        variances = sample_weight @ (observed - sample_weight @ observed) ** 2
        r2 = 1 - safe_divide(mean_squares.mean(axis=0), variances)
        r2[np.ptp(observed[sample_weight > 0], axis=0) == 0] = np.nan
        index = encoding.variable_labels[is_numeric].to_flat_index().rename("response")
        return pd.DataFrame({"rmse": np.sqrt(mean_squares).mean(axis=0), "r2": r2}, index)

    def _compute_inflation(self, metric: Metric) -> float:
        """Return the factor by which the folds' dependence raises a standard error."""
        if self.n_folds is None:
            return 1.0
        return float(np.sqrt(metric.compute_variance_inflation(self.n_folds)))


def describe_pooled_r2(
    metric: PredictionMetric, by_response: pd.DataFrame | None, scores: pd.DataFrame
) -> list[str]:
    """Return a note if the pooled R2 in `scores` misrepresents the responses, or an empty list."""
    is_pooled_in_units = isinstance(metric, RootMeanSquaredError) and not metric.is_standardized
    if by_response is None or not is_pooled_in_units:
        return []
    r2 = by_response["r2"]
    pooled = scores["estimate"]["r2"]
    if not abs(pooled - r2.mean()) > _MAX_POOLING_EFFECT:
        return []
    return [
        f"The R2 of {pooled:z.3f} pools the responses, and those of large variance dominate it. "
        f"Their own range from {r2.min():z.3f} for {quote_label(r2.idxmin())} to {r2.max():z.3f} "
        f"for {quote_label(r2.idxmax())}. Under scale=true they count equally."
    ]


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
    baselines = None
    if context.has_adjustment:
        baselines = [record.predictor.predict_baseline(0, new_rows)[known]]
    scorer = Scorer(context, context.subjects, fitted.model.options.series)
    repeats = [predicted[known]]
    scores = scorer.score_response(primary, repeats, target.means, baselines)
    by_response = scorer.score_numeric_columns(primary, repeats)
    warn_each(describe_pooled_r2(primary, by_response, scores), DataWarning)
    return scores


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
