"""rcpca.validate: estimate a model's performance on new rows by nested cross-validation."""

from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._arguments import check_boolean
from rcpca._memory import members_report_memory_error, reports_memory_error, require_memory
from rcpca._text import pluralize, quote_label
from rcpca.data.rows import RowContext
from rcpca.errors import ConvergenceWarning, SpecError, properties_raise_attribute_error, warn_each
from rcpca.inference.cross_validation import CrossValidation, check_cv_and_repeats, pool_folds
from rcpca.inference.held_out import CorrelationStatistics, HeldOutPredictions, PredictionStatistics
from rcpca.inference.nested import NestedCrossValidation
from rcpca.inference.original import keeps_original
from rcpca.inference.parallel import check_seed_and_n_jobs
from rcpca.inference.parameter_grid import TUNABLE_RANGES
from rcpca.inference.validation_summary import (
    describe_calibration_failures,
    list_prediction_caveats,
    list_weak_components,
    reports_by_block,
    summarize_correlations,
    summarize_predictions,
)
from rcpca.model.metrics import BlockCorrelation, PredictionMetric, RootMeanSquaredError
from rcpca.model.record import FitRecord
from rcpca.report.summary import Summary, SummaryMixin
from rcpca.spec.model import Model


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
    """Estimate how well a model will do on new rows, by nested cross-validation.

    Every step is repeated on each fold's training rows: the preprocessing, any tuning, the
    selection of variables, and the calibration of probabilities. So these are the scores to
    publish, unlike the best score of `tune`, which is optimistically biased. With a response they
    are scores of its predictions. Without one they are the correlations between the components of
    linked blocks, each computed from its own block's variables.

    Parameters
    ----------
    spec, data
        As for `fit`. A spec without a response needs two or more blocks.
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
        They are tuned within each fold, on `cv` inner folds but at most 10. That needs a response.
        Any other option takes one value, as for `fit`.

    Returns
    -------
    Validation
        The scores with their baselines, and each row's held-out prediction or the correlations.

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
    _check_held_out_values(validator, repeats)
    partitions = validator.split(cv, repeats, seed)
    validator = validator.compress_folds(partitions)
    nested = NestedCrossValidation(validator, partitions, simplest, seed, n_jobs)
    if isinstance(metric, BlockCorrelation):
        block_scores = pool_folds(partitions, nested.transform())
        return Validation(CorrelationStatistics(nested, metric, block_scores))
    assert isinstance(metric, PredictionMetric)
    statistics = PredictionStatistics(nested, metric, nested.run())
    warn_each(describe_calibration_failures(statistics), ConvergenceWarning)
    return Validation(statistics)


def _check_held_out_values(validator: CrossValidation, repeats: int) -> None:
    """Raise an error if there is nothing to predict, or no memory for the held-out values."""
    metric = validator.metric
    if isinstance(metric, PredictionMetric):
        n_values = metric.observed.size
    else:
        model = validator.grid.resolved_models[0]
        n_values = len(validator.strata) * len(model.blocks) * model.options.ncomp
    if not n_values:
        raise SpecError(
            f"the response {quote_label(validator.requested.response)} is a matrix between the "
            "rows, so it has no variables to predict. Use rcpca.permutation_test."
        )
    require_memory(
        4 * n_values * repeats,
        f"the predictions of {pluralize(repeats, 'repeat')}",
        "Use fewer repeats.",
    )


@members_report_memory_error
@properties_raise_attribute_error
@keeps_original
class Validation(SummaryMixin):
    """The scores of held-out rows, as `rcpca.validate` returns them.

    Without a response, the attributes about predictions are None.

    Attributes
    ----------
    scores : DataFrame
        The `balanced_accuracy`, `accuracy`, `auc` and `log_loss` of classes, or else `rmse` and
        `r2`: each one's `estimate`, its `std_error`, and in `guessing` the baseline, which is the
        score without the predictors. Without a response there is a row for each component, with
        the mean of its `correlations`. Rows count by their weights, and the repeats are averaged.
    correlations : DataFrame
        (Block, other) x components: the held-out correlation between two blocks' components, for
        the linked pairs, or for all pairs under a superblock. None with a response.
    by_response : DataFrame
        The `rmse` and `r2` of each numeric column of the response; None if it has none.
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
    {'estimate': 1.0, 'std_error': 0.04, 'guessing': 0.5}
    >>> rcpca.validate("gene ~~ lipid | scale=true", mice).correlations.index.tolist()
    [('gene', 'lipid')]
    """

    def __init__(self, statistics: PredictionStatistics | CorrelationStatistics) -> None:
        self._statistics = statistics
        nested = statistics.nested
        self.model = nested.validator.requested
        self.scores = statistics.scores
        self.correlations: pd.DataFrame | None = None
        self.by_response: pd.DataFrame | None = None
        self.predictions: pd.DataFrame | None = None
        self.observed: pd.DataFrame | None = None
        self.probabilities: pd.DataFrame | None = None
        self.confusion: pd.DataFrame | None = None
        if isinstance(statistics, CorrelationStatistics):
            self.correlations = statistics.correlations
            candidates = [0] * len(nested.folds)
        else:
            self._set_prediction_tables(statistics)
            candidates = statistics.candidates

        fold_index = pd.MultiIndex.from_product(
            [range(1, len(nested.partitions) + 1), range(1, len(nested.partitions[0]) + 1)],
            names=["repeat", "fold"],
        )
        self.chosen = nested.validator.grid.table.iloc[candidates].set_axis(fold_index)

    def _set_prediction_tables(self, statistics: PredictionStatistics) -> None:
        encoding, observed, predicted, _, labels = statistics.held_out
        rows = np.tile(np.arange(len(labels)), len(predicted))
        stacked = np.vstack(predicted)
        self.by_response = statistics.by_response
        self.predictions = encoding.decode_table(stacked, labels[rows])
        self.observed = encoding.decode_table(observed[rows], labels[rows])
        if encoding.categories:
            levels = statistics.metric.target.levels
            probabilities = stacked[:, encoding.is_indicator]
            self.probabilities = pd.DataFrame(probabilities, labels[rows], levels)
            self.confusion = statistics.label_confusion_matrices()

    @cached_property
    def by_block(self) -> pd.DataFrame | None:
        """Predictors x the first of `scores` with that block `alone`, and `without` it.

        These come from refits to the same folds, with the options that each fold selected. They
        are computed on first use. A report has them for up to 8 predictors, and a workbook also
        for more, once they have been computed.
        """
        if isinstance(self._statistics, CorrelationStatistics):
            return None
        return self._statistics.by_block.copy()

    def summary(self) -> Summary:
        """Return the report: the scores and baselines, the errors, and what each block adds."""
        if isinstance(self._statistics, CorrelationStatistics):
            return Summary(summarize_correlations(self._statistics))
        return Summary(summarize_predictions(self._statistics))


def list_caveats(validation: Validation) -> list[str]:
    """Return the notes of the summary that must accompany any statement of the main score."""
    if isinstance(validation._statistics, CorrelationStatistics):
        return list_weak_components(validation._statistics)
    return list(list_prediction_caveats(validation._statistics))


def get_reported_by_block(validation: Validation) -> pd.DataFrame | None:
    """Return `by_block`, or None if it would take many refits that the user has not asked for."""
    statistics = validation._statistics
    if isinstance(statistics, CorrelationStatistics):
        return None
    is_computed = "by_block" in vars(statistics)
    return statistics.by_block if is_computed or reports_by_block(statistics) else None


def get_nested(validation: Validation) -> NestedCrossValidation:
    """Return a validation's folds, with its data and its candidates."""
    return validation._statistics.nested


def has_different_spec(validation: Validation, record: FitRecord) -> bool:
    """Return True if a fit's spec is not among the candidates that were validated."""
    grid = validation._statistics.nested.validator.grid
    validated = map(str, grid.models + grid.resolved_models)
    return {str(record.requested_model), str(record.model)}.isdisjoint(validated)


def get_held_out_predictions(validation: Validation) -> HeldOutPredictions:
    """Return a validation's predictions as arrays, or raise a SpecError if it has no response."""
    return _require_predictions(validation).held_out


def get_baseline_predictions(validation: Validation) -> HeldOutPredictions:
    """Return the held-out predictions from the groups and covariates alone."""
    statistics = _require_predictions(validation)
    return statistics.held_out._replace(predicted=statistics.pool_baselines())


def get_row_context(validation: Validation) -> RowContext:
    """Return the groups, covariates and weights of a validation's rows."""
    return validation._statistics.nested.validator.sampler.raw.context


def has_standardized_rmse(validation: Validation) -> bool:
    """Return True if a validation has an RMSE, and it is in standard deviations."""
    metric = validation._statistics.metric
    return isinstance(metric, RootMeanSquaredError) and metric.is_standardized


def _require_predictions(validation: Validation) -> PredictionStatistics:
    if isinstance(validation._statistics, CorrelationStatistics):
        raise SpecError(
            "this validation is of a model without a response, so it has no predictions to plot. "
            "Print it, or read its correlations."
        )
    return validation._statistics
