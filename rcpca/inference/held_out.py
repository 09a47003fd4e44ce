"""The statistics of `validate`, from the held-out predictions or block scores of every fold."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from rcpca._linalg import Array, safe_divide
from rcpca._statistics import standardize_columns
from rcpca._text import join_labels
from rcpca.data.rows import RowContext
from rcpca.data.schema import Encoding
from rcpca.errors import ConvergenceWarning, warn
from rcpca.inference.cross_validation import pool_folds
from rcpca.inference.nested import FoldPrediction, NestedCrossValidation
from rcpca.model.metrics import BlockCorrelation, PredictionMetric, make_validation_metrics
from rcpca.model.record import make_component_names
from rcpca.model.scoring import Scorer, ScoreRow, make_score_table
from rcpca.preprocess.group_averager import GroupAverager

# The AUC's standard error is at least this many times what it loses by pooling the folds. The
# factor was set by simulation: see vignettes/technical/calibration.md.
_POOLING_FACTOR = 1.5


class HeldOutPredictions(NamedTuple):
    """The arrays behind a Validation's tables, for plots and reports.

    Attributes
    ----------
    encoding : how the response's columns are encoded as variables.
    observed : the encoded response, of shape (n_rows, n_variables).
    predicted : for each repeat, the held-out predictions in that shape.
    sample_weight : the rows' weights, which sum to 1.
    labels : the rows' labels.
    """

    encoding: Encoding
    observed: Array
    predicted: list[Array]
    sample_weight: Array
    labels: pd.Index


@dataclass(frozen=True)
class CorrelationStatistics:
    """The held-out correlations between the blocks of a model without a response.

    Each fold orders and orients its components by its own training rows. Matching them to a fit to
    all the rows would let the held-out rows choose. No matching of signs is needed either: the
    blocks of a component are oriented together, so a change of sign leaves their products as they
    are, and the correlations are computed from those products, without centring.

    `block_scores` has an array of rows x components x blocks for each repeat.
    """

    nested: NestedCrossValidation
    metric: BlockCorrelation
    block_scores: list[Array]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Each component's mean correlation over the pairs, with its standard error."""
        scorer = _make_scorer(self.nested)
        metric = replace(self.metric, n_components=1)
        rows = {}
        for h, name in enumerate(make_component_names(self.metric.n_components)):
            repeats = [repeat[:, [h]] for repeat in self.block_scores]
            rows[name] = ScoreRow(*scorer.score(metric, repeats), guessing=0.0)
        return make_score_table(rows).rename_axis("component")

    @property
    def exceeds_baseline(self) -> "pd.Series[bool]":
        """Whether each component's correlation is more than two standard errors above 0."""
        return _exceeds_baseline(self.scores)

    @cached_property
    def correlations(self) -> pd.DataFrame:
        """(Block, other) x components, averaged over the repeats."""
        raw = self.nested.validator.sampler.raw
        first, second = np.nonzero(np.triu(self.metric.pairs))
        by_repeat = [
            self.metric.correlate(repeat, raw.rows.sample_weight)[:, first, second]
            for repeat in self.block_scores
        ]
        names = pd.Index(raw.schema.block_names)
        index = pd.MultiIndex.from_arrays([names[first], names[second]], names=["block", "other"])
        components = make_component_names(self.metric.n_components)
        return pd.DataFrame(np.mean(by_repeat, axis=0).T, index, components)


@dataclass(frozen=True)
class PredictionStatistics:
    """The scores of a response's held-out predictions. `metric` is the one that tuning uses."""

    nested: NestedCrossValidation
    metric: PredictionMetric
    fold_predictions: list[FoldPrediction]

    @property
    def context(self) -> RowContext:
        """The groups, covariates and weights of the rows."""
        return self.nested.validator.sampler.raw.context

    @property
    def candidates(self) -> list[int]:
        """The candidate that each outer fold selected."""
        return [fold.candidate for fold in self.fold_predictions]

    @cached_property
    def held_out(self) -> HeldOutPredictions:
        """The predictions of each repeat, in the order of the rows."""
        raw = self.nested.validator.sampler.raw
        by_fold = [fold.predicted for fold in self.fold_predictions]
        return HeldOutPredictions(
            self.metric.target.encoding,
            self.metric.observed,
            pool_folds(self.nested.partitions, by_fold),
            raw.rows.sample_weight,
            raw.labels,
        )

    def pool_baselines(self) -> list[Array]:
        """Return each repeat's held-out predictions from the groups and covariates alone."""
        return pool_folds(self.nested.partitions, [fold.baseline for fold in self.fold_predictions])

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The table of every metric, with its standard error and its baseline."""
        scores = self._pooled_scores.copy()
        if "auc" in scores.index:
            floor = _POOLING_FACTOR * (self._compute_within_fold_auc() - scores["estimate"]["auc"])
            if floor > scores["std_error"]["auc"]:
                scores.loc["auc", "std_error"] = floor
        return scores

    @property
    def exceeds_baseline(self) -> "pd.Series[bool]":
        """Whether each score is more than two standard errors above its baseline.

        What the AUC loses by pooling is left out of its standard error, as that can only lower it.
        """
        return _exceeds_baseline(self._pooled_scores)

    def _compute_within_fold_auc(self) -> float:
        """Return the mean of the AUCs of single folds; NaN if no fold has two classes.

        Each fold calibrates its probabilities on a scale of its own. With few rows the scales
        differ, and the AUC of the pooled rows falls below that of any one fit.
        """
        metric = make_validation_metrics(self.metric)["auc"]
        aucs = []
        for fold, prediction in zip(self.nested.folds, self.fold_predictions, strict=True):
            weights = self.held_out.sample_weight[fold.held_out]
            if weights.any():
                fold_metric = metric.take(fold.held_out)
                aucs.append(fold_metric.evaluate(prediction.predicted, weights / weights.sum())[0])
        return float(pd.Series(aucs).mean())

    @cached_property
    def _pooled_scores(self) -> pd.DataFrame:
        """The scores of the predictions pooled over the folds.

        The constant baseline is the mean of all the rows. That of a fold's training rows moves away
        from its held-out rows, and so scores below chance.
        """
        means = self.held_out.sample_weight @ self.metric.observed
        baselines = self.pool_baselines() if self.context.has_adjustment else None
        scorer = _make_scorer(self.nested)
        return scorer.score_response(self.metric, self.held_out.predicted, means, baselines)

    @cached_property
    def by_response(self) -> pd.DataFrame | None:
        """The RMSE and R2 of each numeric column of the response; None if there is none."""
        return _make_scorer(self.nested).score_numeric_columns(self.metric, self.held_out.predicted)

    @cached_property
    def confusion_matrices(self) -> list[Array]:
        """Each categorical column's counts over all the repeats, without rows of weight 0."""
        encoding, observed, predicted, sample_weight, _ = self.held_out
        is_scored = sample_weight > 0
        all_observed = np.tile(observed[is_scored], (len(predicted), 1))
        all_predicted = np.vstack([repeat[is_scored] for repeat in predicted])
        return [
            encoding.compute_confusion_matrix(all_observed, all_predicted, j)
            for j in encoding.categories
        ]

    def label_confusion_matrices(self) -> pd.DataFrame:
        """Return the confusion matrices of the categorical columns as one block-diagonal table."""
        levels = self.metric.target.levels
        counts = block_diag(*self.confusion_matrices).astype(int)
        if levels.nlevels > 1:
            return pd.DataFrame(counts, levels, levels)
        return pd.DataFrame(counts, levels.rename("observed"), levels.rename("predicted"))

    @cached_property
    def by_block(self) -> pd.DataFrame:
        """The first score with each predictor block alone, and without it. This takes refits."""
        names = self.metric.model.blocks
        predictors = tuple(range(1, len(names)))
        subset_pairs = []
        for b in predictors:
            others = tuple(other for other in predictors if other != b)
            subset_pairs.append(((b,), others))
        primary = self.scores.iloc[0]
        scores = {predictors: primary["estimate"], (): primary["guessing"]}
        distinct = dict.fromkeys(chain.from_iterable(subset_pairs))
        scores |= self._score_subsets([subset for subset in distinct if subset not in scores])
        rows = [[scores[alone], scores[without]] for alone, without in subset_pairs]
        return pd.DataFrame(rows, pd.Index(names[1:], name="block"), ["alone", "without"])

    def _score_subsets(self, subsets: list[tuple[int, ...]]) -> dict[tuple[int, ...], float]:
        """Return the primary score of each subset of the predictors; NaN if a refit fails."""
        if not subsets:
            return {}
        scorer = _make_scorer(self.nested)
        refits = self.nested.run_subsets(subsets, self.candidates)
        scores = {}
        for subset, outcomes in zip(subsets, refits, strict=True):
            reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
            if reasons:
                blocks = join_labels([self.metric.model.blocks[b] for b in subset])
                warn(f"There is no score for {blocks}: in a fold {reasons[0]}.", ConvergenceWarning)
                scores[subset] = np.nan
            else:
                predicted = pool_folds(self.nested.partitions, list(map(np.asarray, outcomes)))
                scores[subset] = scorer.score(self.metric, predicted).value
        return scores

    def compute_max_skewness(self) -> float:
        """Return the largest absolute skewness of a numeric column of the response, or 0."""
        target = self.metric.target
        observed = self.metric.observed[:, target.scaling.varying & ~target.encoding.is_indicator]
        sample_weight = self.held_out.sample_weight
        skewness = sample_weight @ standardize_columns(observed, sample_weight) ** 3
        return float(np.abs(skewness).max(initial=0))

    @property
    def has_single_class_folds(self) -> bool:
        """Whether most folds hold out only one class of a categorical response."""
        if not self.metric.target.encoding.is_categorical:
            return False
        observed = self.metric.observed
        is_single = [
            not np.ptp(observed[fold.held_out], axis=0).any() for fold in self.nested.folds
        ]
        return bool(np.mean(is_single) > 0.5)

    def find_unseen_levels(self) -> list[object]:
        """Return the levels of the response that are absent from some fold's training rows."""
        target = self.metric.target
        has_level = self.metric.observed[:, target.encoding.is_indicator] > 0
        if not has_level.size:
            return []
        is_unseen = [~has_level[fold.training].any(axis=0) for fold in self.nested.folds]
        return list(target.levels[np.any(is_unseen, axis=0)])

    def compute_variance_lost_to_centring(self) -> float:
        """Return the proportion of the response's variance that lies between held-out groups.

        A group without training rows is centred on its own means, which removes that part of the
        signal from its predictors. The result is the largest over the response's variables. It is 0
        in a multilevel design, which is meant to remove the subjects' means.
        """
        groups = self.context.groups
        if groups is None or self.context.is_multilevel:
            return 0.0
        observed = self.metric.observed[:, self.metric.target.scaling.varying]
        sample_weight = self.held_out.sample_weight
        is_unseen = np.zeros(len(groups), bool)
        for training, held_out in self.nested.folds:
            seen = groups[training][sample_weight[training] > 0]
            is_unseen[held_out] |= ~np.isin(groups[held_out], seen)
        centred = observed - sample_weight @ observed
        group_means = GroupAverager.from_data(centred, self.context).compute_group_means(centred)
        between = (sample_weight * is_unseen) @ group_means[groups] ** 2
        return float(safe_divide(between, sample_weight @ centred**2).max())


def _exceeds_baseline(scores: pd.DataFrame) -> "pd.Series[bool]":
    return scores["estimate"] - scores["guessing"] > 2 * scores["std_error"]


def _make_scorer(nested: NestedCrossValidation) -> Scorer:
    validator = nested.validator
    return Scorer(
        validator.sampler.raw.context,
        validator.clusters,
        validator.requested.options.series,
        n_folds=len(nested.partitions[0]),
    )
