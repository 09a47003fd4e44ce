"""Metrics on held-out rows: correlation between blocks, and regression and classification scores.

In each fold a metric makes predictions for the held-out rows, and it is evaluated once on the
predictions pooled over the folds. Evaluation also gives each row's empirical influence on the
score, from which the standard error follows (the infinitesimal jackknife).

Throughout, `sample_weight` has a weight for each row and sums to 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, Indices, Mask, safe_divide, whitening_matrix
from rcpca.data.blocks import Blocks
from rcpca.engine import PerBlock, PlattScaling, Refit, RefitError, Store
from rcpca.errors import DataWarning, warn_each
from rcpca.model.inner_folds import MAX_SCORED_ROWS
from rcpca.model.prediction import Predictor, Target
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sample
from rcpca.preprocess.imputation import Imputation
from rcpca.spec.model import Model, get_scalings

# Classes are imbalanced if the largest is more than this many times the size of the smallest.
_MAX_CLASS_RATIO = 1.5

# The log loss clips probabilities from below at this value, as scikit-learn does.
_MIN_PROBABILITY = float(np.finfo(float).eps)


class Evaluation(NamedTuple):
    """The value of a metric, and each row's empirical influence on it."""

    value: float
    influence: Array


class Metric(ABC):
    """A way to score held-out rows. `sign` is 1 if greater is better, and -1 for a loss."""

    name: ClassVar[str]
    sign: ClassVar[int] = 1

    @property
    @abstractmethod
    def definition(self) -> str:
        """The metric in words, to complete the sentence "The score is ..." in a summary."""

    @abstractmethod
    def preprocess(self, held_out: Blocks, sample: Sample) -> Blocks:
        """Transform raw held-out rows by the training `sample`'s pipeline, without leakage."""

    @abstractmethod
    def predict(
        self, sample: Sample, refit: Refit, ncomps: Sequence[int], new: Blocks
    ) -> list[Array]:
        """Return what is scored for the preprocessed rows `new`, with the rows on the first axis.

        There is an array for each number in `ncomps`, from that many of the refit's components.
        """

    def calibrate(self, pooled: Array, sample_weight: Array) -> Array:
        """Convert the output of `predict`, pooled over the folds, to what `evaluate` scores."""
        return pooled

    @abstractmethod
    def evaluate(self, predictions: Array, sample_weight: Array) -> Evaluation:
        """Score the predictions of all the folds together."""

    def take(self, rows: Indices) -> Self:
        """Return the metric for evaluating a subset of the rows."""
        return self

    @property
    def has_imbalanced_classes(self) -> bool:
        """Whether the class priors of the predictions strongly favour some classes."""
        return False

    def compute_variance_inflation(self, n_folds: int) -> float:
        """Return the factor by which the score's variance exceeds that for independent rows.

        Each row is a training row for all the other folds. On pure noise each pair of rows enters
        the score twice, once in either role, which gives a factor of 2. With many folds the refits
        are more alike still, and the factor is about sqrt(n_folds). With a strong signal the
        weights depend less on any one row, and the factor is conservative.
        """
        return max(2, float(np.sqrt(n_folds)))


@dataclass
class BlockCorrelation(Metric):
    """The metric without a response: the mean correlation between linked blocks' components.

    `pairs` is a symmetric (n_blocks, n_blocks) mask of the pairs to average over. The mean is also
    over `n_components` components, and one that a candidate lacks counts as 0.
    """

    pairs: Mask
    n_components: int
    name = "correlation between blocks"

    @property
    def definition(self) -> str:
        return "the mean correlation between the components of two linked blocks"

    def preprocess(self, held_out: Blocks, sample: Sample) -> Blocks:
        # A value imputed from the other blocks would correlate with them, so impute the mean.
        return sample.pipeline.replace_imputation(Imputation.to_mean_imputation).transform(held_out)

    def predict(
        self, sample: Sample, refit: Refit, ncomps: Sequence[int], new: Blocks
    ) -> list[Array]:
        """Return the block scores, of shape (n_rows, ncomp, n_blocks)."""
        scores = _compute_block_scores(
            sample.engine_input.x, new.store, sample.engine_input.block_slices, refit.weights
        )
        padded = np.zeros((max(ncomps), len(self.pairs), len(new)))
        padded[: len(scores), sample.varying_blocks] = scores
        return [padded[:ncomp].transpose(2, 0, 1) for ncomp in ncomps]

    def evaluate(self, predictions: Array, sample_weight: Array) -> Evaluation:
        weighted_scores = predictions.transpose(1, 2, 0) * np.sqrt(sample_weight)
        value, influence = _evaluate_mean_correlation(weighted_scores, self.pairs)
        proportion = len(weighted_scores) / self.n_components
        return Evaluation(value * proportion, influence * proportion)

    def correlate(self, predictions: Array, sample_weight: Array) -> Array:
        """Return the correlations that `evaluate` averages: (n_components, n_blocks, n_blocks)."""
        z = _standardize_scores(predictions.transpose(1, 2, 0) * np.sqrt(sample_weight))
        return np.asarray(z @ z.swapaxes(1, 2) / len(predictions)).clip(-1, 1)


def score_block_correlation(record: FitRecord, new_data: object) -> float:
    """Return the `BlockCorrelation` of a fit on new rows; NaN if the fit has one block."""
    fitted = replace(
        record.fitted, pipeline=record.pipeline.replace_imputation(Imputation.to_mean_imputation)
    )
    new = fitted.preprocess(
        fitted.match_new_data(new_data).select_all_predictors(), allow_unseen=True
    )
    warn_each(new.rows.warnings, DataWarning)
    training = record.require_training("score").get_weighted_store("score")
    scores = _compute_block_scores(
        training, new.store, record.pipeline.column_slices, fitted.projection.weights
    )
    pairs = record.settings.design.comparable_pairs
    return _evaluate_mean_correlation(scores, pairs).value if pairs.any() else np.nan


def _compute_block_scores(
    training: Store, new: Store, block_slices: Sequence[slice], weights: PerBlock
) -> Array:
    """Return the block scores of new rows, of shape (n_components, n_blocks, n_rows).

    Each block's scores use only its own variables, and are whitened as on the training rows. Under
    global deflation the usual block scores would contain parts of the other blocks.
    """
    blocks = list(zip(block_slices, weights.blocks, strict=True))
    training_scores = training.compute(
        [training.select_block(columns).matmat(w) for columns, w in blocks]
    )
    products = [
        new.select_block(columns).matmat(w @ whitening_matrix(scores))
        for (columns, w), scores in zip(blocks, training_scores, strict=True)
    ]
    return np.array(new.compute(products)).transpose(2, 0, 1)


def _standardize_scores(scores: Array) -> Array:
    """Scale scores to a mean square of 1 along their last axis, without centring them."""
    return safe_divide(scores, np.sqrt(np.mean(scores**2, axis=-1, keepdims=True)))


def _evaluate_mean_correlation(scores: Array, pairs: Mask) -> Evaluation:
    """Average the uncentred correlations of `pairs` of blocks over the pairs and the components.

    `scores` has the shape (n_components, n_blocks, n_rows).
    """
    n_rows = scores.shape[2]
    total = 0.0
    influence = np.zeros(n_rows)
    for component in scores:
        z = _standardize_scores(np.ascontiguousarray(component))
        correlations = z @ z.T / n_rows * pairs
        total += correlations.sum()
        # The influence of a row on one correlation r is z_a z_b - r (z_a^2 + z_b^2) / 2.
        influence += np.einsum("bi,bi->i", z, (pairs - np.diag(correlations.sum(axis=1))) @ z)
    n_terms = len(scores) * pairs.sum()
    return Evaluation(float(total / n_terms), influence / n_terms)


@dataclass
class PredictionMetric(Metric):
    """A metric of the predictions of the response, which is block 0.

    `observed` is the encoded response, of shape (n_rows, n_variables), with an indicator for each
    level of a categorical column. Predictions have the same shape, with probabilities for levels.
    """

    target: Target
    observed: Array
    model: Model

    def preprocess(self, held_out: Blocks, sample: Sample) -> Blocks:
        return sample.pipeline.transform_blocks(held_out, range(1, len(self.model.blocks)))

    def predict(
        self, sample: Sample, refit: Refit, ncomps: Sequence[int], new: Blocks
    ) -> list[Array]:
        predictor = sample.build_predictor(self.model, refit, ncomp=max(ncomps))
        partial_scores = predictor.compute_partial_scores(new)
        return [
            self._predict_rows(predictor.truncate(ncomp), new, partial_scores) for ncomp in ncomps
        ]

    def _predict_rows(self, predictor: Predictor, new: Blocks, partial_scores: Array) -> Array:
        """Return what is scored of one candidate."""
        # The probabilities of any classes beside the numbers are not calibrated, which would take
        # five more refits.
        return predictor.predict(0, new, (), partial_scores)

    def take(self, rows: Indices) -> Self:
        return replace(self, observed=self.observed[rows])

    @property
    def has_imbalanced_classes(self) -> bool:
        """Whether the priors are the observed class proportions, and those differ widely."""
        if self.model.options.priors != "observed":
            return False
        encoding = self.target.encoding
        proportions = [
            self.target.scaling.means[encoding.variable_slices[j]] for j in encoding.categories
        ]
        return any(p.max() > _MAX_CLASS_RATIO * p.min() for p in proportions)

    def compute_variance_inflation(self, n_folds: int) -> float:
        """Return the factor by which the score's variance exceeds that for independent rows.

        It does not depend on the folds, since each row's own error dominates the variance.
        It was calibrated by simulation: see vignettes/technical/calibration.md.
        """
        return 1.4


class RootMeanSquaredError(PredictionMetric):
    """The RMSE. The variables of a response that the fit scales are standardised first."""

    name = "RMSE"
    sign = -1

    @property
    def definition(self) -> str:
        units = "standard deviations" if self.is_standardized else "its own units"
        return f"the root mean square error of the predicted response, in {units}"

    def evaluate(self, predictions: Array, sample_weight: Array) -> Evaluation:
        return evaluate_rmse(self._compute_squared_errors(predictions), sample_weight)

    def _compute_squared_errors(self, predictions: Array) -> Array:
        """Return each row's squared error, averaged over the non-constant response variables."""
        scaling = self.target.scaling
        errors = predictions - self.observed
        if self.is_standardized:
            errors = safe_divide(errors, scaling.stds)
        return np.asarray(np.mean(errors[:, scaling.varying] ** 2, axis=1))

    @property
    def is_standardized(self) -> bool:
        """Whether errors are in standard deviations: several variables, scaled or categorical."""
        encoding = self.target.encoding
        scale, _ = get_scalings(self.model)[0]
        return encoding.n_variables > 1 and (scale is True or bool(encoding.categories))


class RSquared(RootMeanSquaredError):
    """The coefficient of determination, from the same squared errors as the RMSE."""

    name = "R2"
    sign = 1

    @property
    def definition(self) -> str:
        return "1 minus the mean square error divided by the variance of the response"

    def evaluate(self, predictions: Array, sample_weight: Array) -> Evaluation:
        counted = self.observed[sample_weight > 0][:, self.target.scaling.varying]
        if (counted == counted[0]).all():
            return _make_undefined(len(predictions))
        squared_errors = self._compute_squared_errors(predictions)
        squared_deviations = self._compute_squared_errors(sample_weight @ self.observed)
        return evaluate_r2(squared_errors, squared_deviations, sample_weight)


class ClassificationMetric(PredictionMetric):
    """A metric of one categorical column, averaged over the response's non-constant columns."""

    @abstractmethod
    def evaluate_column(
        self, probabilities: Array, y_true: Indices, sample_weight: Array
    ) -> Evaluation:
        """Score one column, from its (n_rows, n_classes) probabilities and its class codes."""

    def evaluate(self, predictions: Array, sample_weight: Array) -> Evaluation:
        encoding = self.target.encoding
        evaluations = []
        for j in encoding.categories:
            levels = encoding.variable_slices[j]
            if self.target.scaling.varying[levels].any():
                y_true = encoding.decode_levels(self.observed, j)
                evaluation = self.evaluate_column(predictions[:, levels], y_true, sample_weight)
                evaluations.append(evaluation)
        return average_evaluations(evaluations)


class BalancedAccuracy(ClassificationMetric):
    """The mean over the classes of their recall."""

    name = "balanced accuracy"

    @property
    def definition(self) -> str:
        return "the proportion of each class that is classified correctly, averaged over classes"

    def _predict_rows(self, predictor: Predictor, new: Blocks, partial_scores: Array) -> Array:
        """Return the terms of the discriminant analysis, which `calibrate` takes."""
        return predictor.predict_terms(0, new, partial_scores)

    def calibrate(self, pooled: Array, sample_weight: Array) -> Array:
        """Return calibrated log-likelihoods, whose largest is the class under equal priors.

        That rule maximises the balanced accuracy. A fit is calibrated in inner folds, which would
        take five more refits in each fold. Here the folds themselves serve for that.
        """
        encoding = self.target.encoding
        rows = np.flatnonzero(sample_weight)
        if len(rows) > MAX_SCORED_ROWS:
            rows = np.random.default_rng(0).choice(rows, MAX_SCORED_ROWS, replace=False)
        weights = sample_weight[rows]
        counts = weights * weights.sum() / (weights @ weights)  # they sum to the effective size
        log_likelihoods = np.empty(self.observed.shape)
        for j in encoding.categories:
            levels = encoding.variable_slices[j]
            terms = pooled[:, :, levels]
            classes = encoding.decode_levels(self.observed[rows], j)
            try:
                scaling = PlattScaling.fit(terms[rows], classes, counts)
            except RefitError:  # no row can be classified correctly, whatever the scaling
                scaling = PlattScaling(1.0, 1.0, np.zeros(terms.shape[2]))
            log_likelihoods[:, levels] = scaling.transform(terms)
        return log_likelihoods

    def evaluate_column(
        self, probabilities: Array, y_true: Indices, sample_weight: Array
    ) -> Evaluation:
        is_correct = probabilities.argmax(axis=1) == y_true
        class_weight = np.bincount(y_true, sample_weight)
        recalls = safe_divide(np.bincount(y_true, sample_weight * is_correct), class_weight)
        n_classes = np.count_nonzero(class_weight)
        weight_in_class = safe_divide(sample_weight, class_weight[y_true])
        influence = (is_correct - recalls[y_true]) * weight_in_class * len(y_true) / n_classes
        return Evaluation(float(recalls.sum() / n_classes), influence)


class OverallAccuracy(ClassificationMetric):
    """The proportion of correct classifications."""

    name = "accuracy"

    @property
    def definition(self) -> str:
        return "the proportion of all rows that are classified correctly"

    def evaluate_column(
        self, probabilities: Array, y_true: Indices, sample_weight: Array
    ) -> Evaluation:
        is_correct = probabilities.argmax(axis=1) == y_true
        return _evaluate_mean(is_correct.astype(float), sample_weight)


class LogLoss(ClassificationMetric):
    """The cross-entropy of the predicted probabilities."""

    name = "log loss"
    sign = -1

    @property
    def definition(self) -> str:
        return "the mean negative log probability of the observed class; lower is better"

    def evaluate_column(
        self, probabilities: Array, y_true: Indices, sample_weight: Array
    ) -> Evaluation:
        likelihoods = probabilities[np.arange(len(y_true)), y_true].clip(_MIN_PROBABILITY)
        return _evaluate_mean(-np.log(likelihoods), sample_weight)


class RocAuc(ClassificationMetric):
    """The area under the ROC curve, one class against the rest, averaged over the classes."""

    name = "AUC"

    @property
    def definition(self) -> str:
        return (
            "the probability that a row of a class is ranked above a row of another class, "
            "averaged over classes"
        )

    def evaluate_column(
        self, probabilities: Array, y_true: Indices, sample_weight: Array
    ) -> Evaluation:
        classes = np.flatnonzero(np.bincount(y_true, sample_weight))
        if len(classes) < 2:
            return _make_undefined(len(y_true))
        return average_evaluations(
            [evaluate_auc(probabilities[:, k], y_true == k, sample_weight) for k in classes]
        )


def evaluate_rmse(squared_errors: Array, sample_weight: Array) -> Evaluation:
    """Return the root mean squared error, from each row's squared error."""
    rmse = float(np.sqrt(sample_weight @ squared_errors))
    linearized = safe_divide(squared_errors - rmse**2, 2 * rmse)
    return Evaluation(rmse, linearized * sample_weight * len(sample_weight))


def evaluate_r2(
    squared_errors: Array, squared_deviations: Array, sample_weight: Array
) -> Evaluation:
    """Return R², from each row's squared error and its squared deviation from the mean."""
    variance = sample_weight @ squared_deviations
    unexplained = float(sample_weight @ squared_errors / variance)
    # The delta method for a ratio of two means.
    linearized = (unexplained * squared_deviations - squared_errors) / variance
    return Evaluation(1 - unexplained, _evaluate_mean(linearized, sample_weight).influence)


def evaluate_auc(y_score: Array, is_positive: Mask, sample_weight: Array) -> Evaluation:
    """Return the binary AUC, as the Mann-Whitney statistic, with DeLong's influence values."""
    _, ranks = np.unique(y_score, return_inverse=True)
    positive_weight = safe_divide(sample_weight * is_positive, float(sample_weight @ is_positive))
    negative_weight = safe_divide(sample_weight * ~is_positive, float(sample_weight @ ~is_positive))

    def compute_placements(weight: Array) -> Array:
        """Return the total weight that is ranked below each row, counting ties as half."""
        weight_at_rank = np.bincount(ranks, weight)
        return np.asarray((weight_at_rank.cumsum() - weight_at_rank / 2)[ranks])

    negatives_below = compute_placements(negative_weight)
    positives_above = 1 - compute_placements(positive_weight)
    auc = float(positive_weight @ negatives_below)
    influence = positive_weight * (negatives_below - auc)
    influence += negative_weight * (positives_above - auc)
    return Evaluation(auc, len(sample_weight) * influence)


def _evaluate_mean(values: Array, sample_weight: Array) -> Evaluation:
    """Return the weighted mean of one value for each row, with its influence values."""
    mean = float(sample_weight @ values)
    return Evaluation(mean, (values - mean) * sample_weight * len(sample_weight))


def _make_undefined(n_rows: int) -> Evaluation:
    """Return the evaluation of a metric that needs the response to vary, where it does not."""
    return Evaluation(np.nan, np.full(n_rows, np.nan))


def average_evaluations(evaluations: Sequence[Evaluation]) -> Evaluation:
    """Return the mean of several evaluations of the same rows."""
    values, influences = zip(*evaluations, strict=True)
    return Evaluation(float(np.mean(values)), np.mean(influences, axis=0))


def choose_prediction_metric(target: Target, observed: Array, model: Model) -> PredictionMetric:
    """Return the metric for tuning: balanced accuracy if the response is categorical, or RMSE."""
    if target.encoding.is_categorical:
        return BalancedAccuracy(target, observed, model)
    return RootMeanSquaredError(target, observed, model)


# The metrics of a table of scores, by their labels there. The first of a kind is used for tuning.
_CLASSIFICATION_METRICS: Mapping[str, type[PredictionMetric]] = {
    "balanced_accuracy": BalancedAccuracy,
    "accuracy": OverallAccuracy,
    "auc": RocAuc,
    "log_loss": LogLoss,
}
_REGRESSION_METRICS: Mapping[str, type[PredictionMetric]] = {
    "rmse": RootMeanSquaredError,
    "r2": RSquared,
}
METRIC_TYPES = {**_CLASSIFICATION_METRICS, **_REGRESSION_METRICS}


def make_validation_metrics(primary: PredictionMetric) -> dict[str, PredictionMetric]:
    """Return the metric for tuning and its companions, keyed as in `Validation.scores`."""
    is_classification = isinstance(primary, BalancedAccuracy)
    metric_types = _CLASSIFICATION_METRICS if is_classification else _REGRESSION_METRICS
    return {
        key: metric_type(primary.target, primary.observed, primary.model)
        for key, metric_type in metric_types.items()
    }
