"""rcpca.validate: estimate predictive performance by nested cross-validation."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from rcpca._arguments import check_boolean
from rcpca._linalg import Array, Indices
from rcpca._memory import members_report_memory_error, reports_memory_error, require_memory
from rcpca._text import join_labels, label_to_text, pluralize, quote_label
from rcpca.data.rows import RowContext
from rcpca.data.schema import Encoding
from rcpca.engine import RefitError
from rcpca.errors import (
    ConvergenceWarning,
    DataError,
    SpecError,
    properties_raise_attribute_error,
    warn,
    warn_each,
)
from rcpca.inference.cross_validation import (
    MULTILEVEL_NOTE,
    CrossValidation,
    Partition,
    check_cv_and_repeats,
    flatten_folds,
    pool_folds,
    prepare_fold,
)
from rcpca.inference.original import keeps_original
from rcpca.inference.parallel import check_seed_and_n_jobs, run_tasks
from rcpca.inference.parameter_grid import TUNABLE_RANGES
from rcpca.inference.resampling import Fold
from rcpca.inference.tune import choose_candidates, score_candidates
from rcpca.model.calibration import Calibration
from rcpca.model.metrics import (
    METRIC_TYPES,
    PredictionMetric,
    RootMeanSquaredError,
    make_validation_metrics,
)
from rcpca.model.prediction import Temperature
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.model.scoring import ScoreRow, make_score_table, predict_constant
from rcpca.report.document import (
    Document,
    TextTable,
    format_caption,
    format_decimal,
    format_number,
    table_from_columns,
)
from rcpca.report.fit_facts import abbreviate_spec
from rcpca.report.fit_tables import tabulate_confusions
from rcpca.report.summary import Summary, SummaryMixin
from rcpca.spec.model import Model, restrict_predictors
from rcpca.spec.values import format_spec_value

# Without this cap, leave-one-out validation of n rows would take n^2 refits.
_MAX_INNER_FOLDS = 10

# With more predictors than this the summary omits `by_block`, which takes refits.
_MAX_SHOWN_BLOCKS = 8

_MAX_SHOWN_CHOICES = 8


@reports_memory_error
def validate(
    spec: str | Model,
    data: object,
    cv: int = 5,
    repeats: int = 1,
    seed: int = 0,
    *,
    groups: object = None,
    simplest: bool = False,
    n_jobs: int | None = None,
    **candidates: object,
) -> "Validation":
    """Estimate how well a response will be predicted in new rows, by nested cross-validation.

    Every step is repeated on each fold's training rows: the preprocessing, any tuning, the
    selection of variables, and the calibration of probabilities. So these are the scores to
    publish, unlike the best score of `tune`, which is optimistically biased.

    Parameters
    ----------
    spec, data
        As for `fit`. The spec must have a response.
    cv, repeats
        The number of folds, and how often the rows are split into them. Folds are stratified as
        in `tune`.
    seed, n_jobs
        The random seed that splits the rows, and joblib's number of workers. The results depend on
        the seed alone.
    groups
        Rows that must be held out together, as for `tune`; in the inner folds too.
    simplest
        Whether each fold's tuning takes its `simplest` candidate, in place of its `best`.
    **candidates
        Values to try for `tau`, `m`, `tau_super`, `keep`, `sparsity` or `ncomp`, as for `tune`.
        They are tuned within each fold, on `cv` inner folds but at most 10. Any other option
        takes one value, as for `fit`.

    Returns
    -------
    Validation
        The scores with their baselines, and each row's held-out prediction.

    Warns
    -----
    ConvergenceWarning
        The probabilities of some fold could not be calibrated.

    References
    ----------
    Varma, S. and Simon, R. (2006). Bias in error estimation when using cross-validation for model
    selection. BMC Bioinformatics 7, 91.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> validation = rcpca.validate("genotype ~ . | scale=true", mice, cv=3, ncomp=[1, 2])
    >>> validation.scores.index.tolist()
    ['balanced_accuracy', 'accuracy', 'auc', 'log_loss']
    """
    seed, n_jobs = check_seed_and_n_jobs(seed, n_jobs)
    cv, repeats = check_cv_and_repeats(cv, repeats)
    simplest = check_boolean("simplest", simplest)
    tunable = {option: candidates.get(option) for option in TUNABLE_RANGES}
    options = {option: value for option, value in candidates.items() if option not in tunable}
    validator = CrossValidation.from_arguments("validate", spec, data, tunable, options, groups)
    metric = validator.metric
    if not isinstance(metric, PredictionMetric) or not metric.observed.size:
        raise SpecError(
            f"the response {quote_label(validator.requested.response)} is a matrix between the "
            "rows, so it has no variables to predict. Use rcpca.permutation_test."
        )
    require_memory(
        4 * metric.observed.size * repeats,
        f"the predictions of {pluralize(repeats, 'repeat')}",
        "Use fewer repeats.",
    )
    partitions = validator.split(cv, repeats, seed)
    nested = NestedCrossValidation(validator, partitions, simplest, seed, n_jobs)
    fold_predictions = nested.run()
    warn_each(_describe_calibration_failures(fold_predictions), ConvergenceWarning)
    return Validation(nested, metric, fold_predictions)


class FoldPrediction(NamedTuple):
    """The predictions for the held-out rows of one outer fold.

    Attributes
    ----------
    candidate : the position in the grid of the model that was fitted.
    predicted : the encoded response, with probabilities for the levels.
    baseline : the prediction of the response without any predictor block.
    calibration_failure : why the probabilities could not be calibrated, or None.
    """

    candidate: int
    predicted: Array
    baseline: Array
    calibration_failure: str | None


@dataclass(frozen=True)
class NestedCrossValidation:
    """Tunes, fits and calibrates on each outer fold's training rows, and predicts the others.

    `partitions` has the outer folds. With `use_simplest`, each fold's tuning selects by the
    one-standard-error rule, and otherwise by the best score.
    """

    validator: CrossValidation
    partitions: list[Partition]
    use_simplest: bool
    seed: int
    n_jobs: int | None

    @cached_property
    def folds(self) -> list[Fold]:
        """The outer folds of all the repeats."""
        return flatten_folds(self.partitions)

    def run(self) -> list[FoldPrediction]:
        """Return the predictions of each outer fold. Raises a DataError if any fit fails."""
        return list(run_tasks(self._run_fold, len(self.folds), 1, self.seed, self.n_jobs, "folds"))

    def run_subsets(
        self, subsets: Sequence[Sequence[int]], candidates: Sequence[int]
    ) -> list[list[Array | str]]:
        """Refit each fold's candidate to each subset of the predictor blocks, without retuning.

        Returns, for each subset and each fold, the predictions or the reason for a failure.
        """
        n_folds = len(self.folds)
        task = partial(self._run_subset, subsets, candidates)
        n_refits = len(subsets) * n_folds
        outcomes = list(run_tasks(task, n_refits, 1, self.seed, self.n_jobs, "refits"))
        return [outcomes[start : start + n_folds] for start in range(0, n_refits, n_folds)]

    def _run_fold(self, index: int, _: np.random.Generator) -> FoldPrediction:
        fold = self.folds[index]
        try:
            return self._fit_predict(fold, self._tune(fold.training))
        except RefitError as error:
            raise DataError(
                f"the fit failed in some fold: {error}. Try a tau above 0, fewer components, or "
                "other folds."
            ) from None

    def _run_subset(
        self,
        subsets: Sequence[Sequence[int]],
        candidates: Sequence[int],
        index: int,
        _: np.random.Generator,
    ) -> Array | str:
        subset_index, k = divmod(index, len(self.folds))
        subset = subsets[subset_index]
        try:
            return self._fit_predict(self.folds[k], candidates[k], subset).predicted
        except RefitError as error:
            return str(error)

    def _tune(self, rows: Indices) -> int:
        """Return the candidate that an inner cross-validation of these training rows selects."""
        validator = self.validator
        if len(validator.grid.models) == 1:
            return 0
        units = rows if validator.clusters is None else np.unique(validator.clusters[rows])
        n_folds = max(2, min(len(self.partitions[0]), len(units), _MAX_INNER_FOLDS))
        try:
            inner = validator.split(n_folds, 1, self.seed, rows)
            scores = score_candidates(validator, inner, map(validator.predict_fold, inner[0]))
        except DataError as error:
            raise DataError(f"in tuning on the training rows of a fold, {error}") from None
        choices = choose_candidates(validator, scores)
        return choices.simplest if self.use_simplest else choices.best

    def _fit_predict(
        self, fold: Fold, candidate: int, subset: Sequence[int] | None = None
    ) -> FoldPrediction:
        """Fit and calibrate a candidate on a fold's training rows, and predict the held-out rows.

        With a `subset` of the predictor blocks, ncomp is lowered to what those blocks allow.
        Raises a RefitError if the fit fails.
        """
        sampler = self.validator.sampler
        block_sizes = self.validator.block_sizes
        model = self.validator.grid.resolved_models[candidate]
        if subset is not None:
            blocks = [0, *subset]
            model = restrict_predictors(model, subset)
            block_sizes = [block_sizes[b] for b in blocks]
            raw = sampler.raw.select_blocks(blocks)
            sampler = Sampler(
                raw, model, sampler.pipeline.select_blocks(blocks), for_cross_validation=True
            )
        sample, held_out = prepare_fold(sampler, fold)
        refit = sample.fit_from_scratch(model, block_sizes, allow_low_rank=subset is not None)
        predictor = sample.build_predictor(model, refit)
        new = sample.preprocess(held_out, predictor.fitted.predictor_blocks)
        temperatures: list[Temperature] = []
        calibration_failure = None
        if predictor.get_target(0).encoding.categories:
            calibration = Calibration(
                predictor, 0, sample.preprocessed, sampler, fold.training, block_sizes
            )
            try:
                temperatures = calibration.fit_temperatures(new_rows=new)
            except (RefitError, DataError) as error:
                calibration_failure = str(error).removesuffix(".")
        predicted = predictor.predict(0, new, temperatures)
        return FoldPrediction(
            candidate, predicted, predictor.predict_baseline(0, new), calibration_failure
        )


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


@members_report_memory_error
@properties_raise_attribute_error
@keeps_original
class Validation(SummaryMixin):
    """Held-out predictions and their scores, as `rcpca.validate` returns them.

    Attributes
    ----------
    scores : DataFrame
        The `balanced_accuracy`, `accuracy`, `auc` and `log_loss` of classes, or else `rmse` and
        `r2`: each one's `estimate`, its `std_error`, and in `guessing` the baseline, which is the
        score without the predictors. Rows count by their weights, and the repeats are averaged.
    predictions : DataFrame
        Rows x the response's columns, under the rows' labels; one repeat after the other.
    observed : DataFrame
        The response in the same rows.
    probabilities : DataFrame
        The same rows x levels; None if the response has no categories.
    confusion : DataFrame
        The confusion matrix, observed x predicted level; None without categories. With several
        categorical columns, the levels here and in `probabilities` are (column, level).
    chosen : DataFrame
        (Repeat, fold) x the options that were tuned: the values selected on its training rows.
    model : Model
        The spec with its options, before any tuning.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> validation = rcpca.validate("genotype ~ S(., keep=3) | scale=true", mice)
    >>> validation.scores.loc["auc"].round(2).to_dict()
    {'estimate': 1.0, 'std_error': 0.0, 'guessing': 0.5}
    """

    def __init__(
        self,
        nested: NestedCrossValidation,
        primary_metric: PredictionMetric,
        fold_predictions: list[FoldPrediction],
    ) -> None:
        validator = nested.validator
        partitions = nested.partitions
        self._nested = nested
        self._validator = validator
        self._primary_metric = primary_metric
        self._metrics = make_validation_metrics(primary_metric)
        self._fold_predictions = fold_predictions
        self.model = validator.requested

        predicted = pool_folds(partitions, [fold.predicted for fold in fold_predictions])
        self.scores = self._compute_scores(predicted)

        raw = validator.sampler.raw
        encoding = primary_metric.target.encoding
        self._held_out = HeldOutPredictions(
            encoding, primary_metric.observed, predicted, raw.rows.sample_weight, raw.labels
        )
        rows = np.tile(np.arange(len(raw)), len(partitions))
        labels = raw.labels[rows]
        observed = primary_metric.observed[rows]
        stacked = np.vstack(predicted)
        self.predictions = encoding.decode_table(stacked, labels)
        self.observed = encoding.decode_table(observed, labels)

        is_scored = raw.rows.sample_weight[rows] > 0
        self._confusions = [
            encoding.compute_confusion_matrix(observed[is_scored], stacked[is_scored], j)
            for j in encoding.categories
        ]
        self.probabilities: pd.DataFrame | None = None
        self.confusion: pd.DataFrame | None = None
        if encoding.categories:
            levels = primary_metric.target.levels
            probabilities = stacked[:, encoding.is_indicator]
            self.probabilities = pd.DataFrame(probabilities, labels.copy(), levels)
            self.confusion = _label_confusions(self._confusions, levels)

        fold_index = pd.MultiIndex.from_product(
            [range(1, len(partitions) + 1), range(1, len(partitions[0]) + 1)],
            names=["repeat", "fold"],
        )
        self.chosen = validator.grid.table.iloc[self._candidates].set_axis(fold_index)

    @property
    def _candidates(self) -> list[int]:
        """The candidate that each outer fold selected."""
        return [fold.candidate for fold in self._fold_predictions]

    def _compute_scores(self, predicted: list[Array]) -> pd.DataFrame:
        """Return the table `scores`, from each repeat's held-out predictions."""
        partitions = self._nested.partitions
        baseline_predictions = self._predict_baseline()
        rows = {}
        for key, metric in self._metrics.items():
            baseline = self._validator.score(metric, partitions, baseline_predictions)
            score = self._validator.score(metric, partitions, predicted)
            rows[key] = ScoreRow(score.value, score.std_error, baseline.value)
        return make_score_table(rows)

    def _predict_baseline(self) -> list[Array]:
        """Return the predictions that use no predictor block, in the form of `pool_folds`.

        Without groups or covariates every row gets the mean response or the priors, in any fold.
        """
        raw = self._validator.sampler.raw
        if raw.context.has_adjustment:
            baselines = [fold.baseline for fold in self._fold_predictions]
            return pool_folds(self._nested.partitions, baselines)
        metric = self._primary_metric
        return [predict_constant(metric, raw.rows.sample_weight @ metric.observed, len(raw))]

    @cached_property
    def by_block(self) -> pd.DataFrame:
        """Predictors x the first of `scores` with that block `alone`, and `without` it.

        These come from refits to the same folds, with the options that each fold selected. They
        are computed on first use.
        """
        return self._by_block.copy()

    @cached_property
    def _by_block(self) -> pd.DataFrame:
        """The table behind `by_block`, so that its refits are made only once."""
        names = self._primary_metric.model.blocks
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
        metric = self._primary_metric
        partitions = self._nested.partitions
        refits = self._nested.run_subsets(subsets, self._candidates)
        scores = {}
        for subset, outcomes in zip(subsets, refits, strict=True):
            reasons = [outcome for outcome in outcomes if isinstance(outcome, str)]
            if reasons:
                blocks = join_labels([metric.model.blocks[b] for b in subset])
                warn(f"There is no score for {blocks}: in a fold {reasons[0]}.", ConvergenceWarning)
                scores[subset] = np.nan
            else:
                predicted = pool_folds(partitions, list(map(np.asarray, outcomes)))
                scores[subset] = self._validator.score(metric, partitions, predicted).value
        return scores

    def summary(self) -> Summary:
        """Return the report: the scores and baselines, the errors, and what each block adds."""
        nested = self._nested
        facts = [
            ("Spec", abbreviate_spec(self.model)),
            ("Folds", self._validator.describe_folds(nested.partitions, nested.seed)),
            ("Unit", self._validator.describe_unit()),
        ]
        row_description = "held-out rows"
        if len(nested.partitions) > 1:
            row_description += " of all the repeats"
        tables = [
            tabulate_scores("Scores of the held-out rows", self.scores),
            *tabulate_confusions(self._held_out.encoding, self._confusions, row_description),
        ]
        if 1 < self._n_predictors <= _MAX_SHOWN_BLOCKS:
            tables.append(self._format_blocks())
        n_candidates = len(self._validator.grid.models)
        if n_candidates > 1:
            rule = "simplest within one standard error" if nested.use_simplest else "best"
            facts.append(("Tuning", f"in each fold, the {rule} of {n_candidates:,} candidates"))
            tables.append(self._format_choices())
        warnings = _describe_calibration_failures(self._fold_predictions)
        return Summary(
            Document("Validation", warnings, facts, tables, list(self._generate_notes()))
        )

    @property
    def _n_predictors(self) -> int:
        return len(self._primary_metric.model.blocks) - 1

    def _format_blocks(self) -> TextTable:
        """Return `by_block` as a table of the summary."""
        format_score = _get_formatter(self.scores.index[0])
        columns: dict[str, Iterable[str]] = {
            "block": map(label_to_text, self.by_block.index),
            "alone": map(format_score, self.by_block["alone"]),
            "without": map(format_score, self.by_block["without"]),
        }
        caption = f"The {self._primary_metric.name} with each block alone, and without it"
        return table_from_columns(caption, columns.items())

    def _format_choices(self) -> TextTable:
        """Return the summary's table of how many folds selected each candidate."""
        fold_counts = Counter(self._candidates)
        candidates = self._validator.grid.table.to_dict("records")
        rows = [
            [*map(format_spec_value, candidates[k].values()), f"{n_folds:,}"]
            for k, n_folds in fold_counts.most_common(_MAX_SHOWN_CHOICES)
        ]
        caption = format_caption(
            "Candidates selected in the folds", "most frequent", len(rows), len(fold_counts)
        )
        return TextTable(caption, [*self.chosen.columns, "folds"], rows, self.chosen.shape[1])

    def _generate_notes(self) -> Iterator[str]:
        """Yield the summary's notes."""
        context = self._validator.sampler.raw.context
        yield from self._validator.warnings
        yield " ".join(f"The {m.name} is {m.definition}." for m in self._metrics.values())
        if context.has_adjustment:
            yield "The baseline predicts from the groups and the covariates alone."
        if context.is_multilevel and "rmse" in self._metrics:
            yield MULTILEVEL_NOTE
        yield from describe_weak_performance(self)
        if self._primary_metric.has_imbalanced_classes:
            yield (
                "Rare classes are seldom predicted. To raise their recall, at the price of more "
                "false positives, use priors=equal."
            )
        unseen_levels = self._find_unseen_levels()
        if unseen_levels:
            yield (
                f"The rows of {join_labels(unseen_levels)} were all in one fold, so no fit could "
                "predict them. That inflates the log loss. Merge such levels, or exclude them."
            )
        if self._n_predictors > _MAX_SHOWN_BLOCKS:
            yield "by_block has the first score with each block alone, and without it."
        yield (
            "The scores are for new rows from the same population. They are optimistic if "
            "variables or specs were chosen on these rows beforehand, or if related rows fell into "
            "different folds."
        )

    def _find_unseen_levels(self) -> list[object]:
        """Return the levels of the response that are absent from some fold's training rows."""
        target = self._primary_metric.target
        has_level = self._primary_metric.observed[:, target.encoding.is_indicator] > 0
        if not has_level.size:
            return []
        is_unseen = [~has_level[fold.training].any(axis=0) for fold in self._nested.folds]
        return list(target.levels[np.any(is_unseen, axis=0)])


def tabulate_scores(caption: str, scores: pd.DataFrame) -> TextTable:
    """Return `Validation.scores` or `Result.score` as a table of a report."""
    rows = []
    for key, values in zip(scores.index, scores.to_numpy(), strict=True):
        rows.append([METRIC_TYPES[key].name, *map(_get_formatter(key), values)])
    return TextTable(caption, ["score", "estimate", "std error", "baseline"], rows)


def describe_weak_performance(validation: Validation) -> list[str]:
    """Return a note if the AUC or R2 is not two standard errors above its baseline."""
    key = "auc" if "auc" in validation.scores.index else "r2"
    estimate, std_error, baseline = validation.scores.loc[key].to_numpy()
    if estimate - baseline > 2 * std_error:
        return []
    return [
        f"The {key.upper()} is not two standard errors above the baseline, so these rows do not "
        "show that the blocks predict the response."
    ]


def has_different_spec(validation: Validation, record: FitRecord) -> bool:
    """Return True if a fit's spec is not among the candidates that were validated."""
    grid = validation._validator.grid
    validated = map(str, grid.models + grid.resolved_models)
    return {str(record.requested_model), str(record.model)}.isdisjoint(validated)


def get_held_out_predictions(validation: Validation) -> HeldOutPredictions:
    """Return a validation's predictions as arrays."""
    return validation._held_out


def _label_confusions(confusions: list[Array], levels: pd.Index) -> pd.DataFrame:
    """Return the confusion matrices of the categorical columns as one block-diagonal table."""
    counts = block_diag(*confusions).astype(int)
    if levels.nlevels > 1:
        return pd.DataFrame(counts, levels, levels)
    return pd.DataFrame(counts, levels.rename("observed"), levels.rename("predicted"))


def _get_formatter(key: str) -> Callable[[float], str]:
    """Return the number format for a row of `Validation.scores`. Only the RMSE has a unit."""
    return format_number if key == "rmse" else format_decimal


def _describe_calibration_failures(fold_predictions: list[FoldPrediction]) -> list[str]:
    """Return a warning on the folds with uncalibrated probabilities, or an empty list."""
    reasons = [fold.calibration_failure for fold in fold_predictions if fold.calibration_failure]
    if not reasons:
        return []
    return [
        f"In {len(reasons):,} of {pluralize(len(fold_predictions), 'fold')} the probabilities are "
        f"not calibrated, since in a refit {reasons[0]}. Add rows, or fit a simpler model."
    ]


def get_baseline_predictions(validation: Validation) -> HeldOutPredictions:
    """Return the held-out predictions that use no predictor block."""
    return get_held_out_predictions(validation)._replace(predicted=validation._predict_baseline())


def get_row_context(validation: Validation) -> RowContext:
    """Return the groups, covariates and weights of a validation's rows."""
    return validation._validator.sampler.raw.context


def has_standardized_rmse(validation: Validation) -> bool:
    """Return True if a validation has an RMSE, and it is in standard deviations."""
    metric = validation._primary_metric
    return isinstance(metric, RootMeanSquaredError) and metric.is_standardized
