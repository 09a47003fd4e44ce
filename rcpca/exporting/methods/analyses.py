"""The Methods section's sentences on tuning, validation, resampling and the other analyses."""

from collections.abc import Iterator, Sequence

from rcpca._text import join_labels, join_words, pluralize, quote_label
from rcpca.exporting.methods import references
from rcpca.exporting.methods.model import format_bound
from rcpca.exporting.methods.references import Bibliography
from rcpca.exporting.methods.wording import (
    MAX_NAMES,
    join_alternatives,
    join_clauses,
    name_adjustment,
)
from rcpca.inference.bootstrap import Bootstrap, get_bootstrap_design, uses_bootknife
from rcpca.inference.cross_validation import FoldDesign
from rcpca.inference.describe import Description
from rcpca.inference.display_statistics import is_scored_within_subjects
from rcpca.inference.parameter_grid import GridAxis
from rcpca.inference.permutation_test.dimensions import ALPHA
from rcpca.inference.permutation_test.result import (
    PermutationTest,
    get_permutation_design,
    get_permutation_outcome,
)
from rcpca.inference.rotate import Rotation
from rcpca.inference.stability import MIN_STABLE_FREQUENCY, Stability, get_stability_design
from rcpca.inference.tune import Tuning, get_tuning_design
from rcpca.inference.validate import (
    Validation,
    get_nested,
    get_reported_by_block,
    has_standardized_rmse,
)
from rcpca.model.record import FitRecord
from rcpca.model.settings import has_estimated_tau
from rcpca.spec.model import Model, get_design_kind, get_terms

_OPTION_NAMES = {
    "tau": "tau",
    "tau_super": "the superblock's tau",
    "m": "the power m",
    "keep": "the number of selected variables",
    "sparsity": "the sparsity s",
    "ncomp": "the number of components",
}
_SCORE_NAMES = {
    "balanced_accuracy": "the balanced accuracy (the mean of the classes' recalls)",
    "accuracy": "the accuracy",
    "auc": "the area under the ROC curve (one class against the rest, averaged over the classes)",
    "log_loss": "the log loss",
    "rmse": "the root mean squared error",
    "r2": "the coefficient of determination",
}
_TUNING_METRICS = {
    "balanced accuracy": (
        "the balanced accuracy (under equal priors, after Platt scaling of the pooled held-out "
        "predictions)"
    ),
    "RMSE": _SCORE_NAMES["rmse"],
    "correlation between blocks": "the mean correlation between the blocks' components",
}
_SIMPLEST = "the simplest candidate within one standard error of the best"


def describe_tuning(tuning: Tuning, record: FitRecord) -> Iterator[str]:
    """Yield sentences on a grid search, and on which of its candidates the fit is."""
    axes, design = get_tuning_design(tuning)
    yield (
        f"A grid search compared {pluralize(len(tuning.table), 'candidate')}, varying "
        f"{_describe_grid(axes)}, by {_TUNING_METRICS[tuning.metric]} in "
        f"{_describe_folds(design)}."
    )
    if _is_fit_of(record, tuning.best):
        yield "The reported model is the candidate with the best score."
    elif _is_fit_of(record, tuning.simplest):
        yield f"The reported model is {_SIMPLEST}."
    else:
        yield "The reported model is not the one that this search selected."


def _is_fit_of(record: FitRecord, model: Model) -> bool:
    """Return True if a fit has this spec, as it was requested or as it was resolved."""
    return str(model) in (str(record.requested_model), str(record.model))


def _describe_grid(axes: Sequence[GridAxis]) -> str:
    """Return a phrase such as "tau (0.1 or 1) and the number of components (1, 2 or 3)"."""
    phrases = []
    for option, block, values in axes:
        scope = "" if block is None else f" of {quote_label(block)}"
        alternatives = join_alternatives(map(format_bound, values))
        phrases.append(f"{_OPTION_NAMES[option]}{scope} ({alternatives})")
    return join_words(phrases)


def _describe_folds(design: FoldDesign) -> str:
    """Return a phrase such as "stratified 5-fold cross-validation, repeated 3 times (seed 0)"."""
    phrase = (
        f"{'stratified ' if design.is_stratified else ''}{design.n_folds:,}-fold cross-validation"
    )
    if design.cluster_noun:
        phrase += f" that held out whole {design.cluster_noun}s"
    elif design.is_series:
        phrase += " that held out runs of consecutive observations"
    if design.n_repeats > 1:
        phrase += f", repeated {design.n_repeats:,} times"
    return f"{phrase} (random seed {design.seed})"


def describe_validation(validation: Validation, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on the folds of a validation, any tuning within them, and its scores."""
    nested = get_nested(validation)
    validator = nested.validator
    design = validator.get_design(nested.partitions, nested.seed)
    model = validator.grid.resolved_models[0]
    goal = "Agreement between blocks" if model.response is None else "Predictive performance"
    steps = ["preprocessing", "the fit"]
    if any(term.sparse for term in get_terms(model)):
        steps.insert(1, "variable selection")
    if validation.probabilities is not None:
        steps.append("calibration")
    yield (
        f"{goal} was estimated by {_describe_folds(design)}, with {join_words(steps)} redone on "
        "each training set."
    )
    if len(validator.grid.models) > 1:
        counts = sorted(nested.count_inner_folds(fold.training) for fold in nested.folds)
        choice = _SIMPLEST if nested.use_simplest else "the best candidate"
        yield (
            f"The cross-validation was nested {bibliography.cite(references.VARMA_SIMON)}: on each "
            f"training set, {join_alternatives(map(str, counts))} inner folds chose {choice} by "
            f"{_TUNING_METRICS[validator.metric.name]}, varying "
            f"{_describe_grid(validator.grid.axes)}."
        )
    pooling = "the held-out observations of all folds together"
    if design.n_repeats > 1:
        pooling += ", and averaged over the repeats"
    if model.response is None:
        yield f"The correlations between the blocks' components were computed on {pooling}."
    else:
        yield from _describe_scores(validation, pooling)
    units = "runs of consecutive observations" if design.is_series else "observations"
    if design.cluster_noun:
        units = f"{design.cluster_noun}s"
    yield (
        f"Standard errors were those of sampling the {units}, not the variation between folds. "
        "They were estimated by the infinitesimal jackknife, inflated to allow for the overlap of "
        "the training sets, and given a lower bound for small samples. "
        f"{_describe_floors(validation)}"
    )
    by_block = get_reported_by_block(validation)
    if by_block is not None and len(by_block) > 1:
        yield (
            "The importance of each block was assessed on the same folds, by refitting the model "
            "with that block alone and without it."
        )


def _describe_floors(validation: Validation) -> str:
    """Return a sentence on the floors that `compute_min_std_error` puts under these scores."""
    if validation.model.response is None:
        floors = "the standard error of a mean correlation under normal theory"
    elif "rmse" in validation.scores.index:
        floors = "7 / (n + 20) of the root mean squared error, and twice that proportion of 1 - R2"
    else:
        floors = (
            "Agresti and Coull's standard error of a proportion, or log(n + 1) / n for the log loss"
        )
    return f"For an effective sample size n, that bound was {floors}."


def _describe_scores(validation: Validation, pooling: str) -> Iterator[str]:
    """Yield sentences on the scores of a response's predictions."""
    scores = [_SCORE_NAMES[key] for key in validation.scores.index]
    if has_standardized_rmse(validation):
        scores[0] += " (in standard deviations)"
    yield f"The scores were {join_words(scores)}. They were computed on {pooling}."
    if is_scored_within_subjects(validation):
        yield "Only changes within subjects were scored."
    baseline = "a constant prediction"
    if adjustment := name_adjustment(validation.model):
        baseline = f"the better of {baseline} and one from {adjustment} alone"
    yield f"The baseline of each score was {baseline}."


def describe_permutation_test(test: PermutationTest, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on the tests of the shared dimensions, the blocks and the variables."""
    model = test.result.model
    scheme, seed = get_permutation_design(test)
    sharing = (
        "the blocks share" if model.response is None else "the predictors share with the response"
    )
    unit = "subjects" if model.options.subject else "observations"
    yield (
        f"The number of dimensions that {sharing} was tested sequentially at the {ALPHA:.0%} "
        f"level, against {test.n:,} randomisations of the blocks' {unit} by {scheme} (random seed "
        f"{seed}). The main statistic was the largest eigenvalue of the cross-products between the "
        "ridge-whitened blocks."
    )
    outcome = get_permutation_outcome(test)
    if outcome.dimensions.is_small_sample:
        yield (
            "For the first dimension it was combined with a second statistic, the sum of the inner "
            "products between the blocks' U-centred Gram matrices."
        )
    if outcome.dimensions.is_undeflated:
        yield "The last dimensions were tested against the null distribution of the first."
    if len(model.blocks) > 2:  # two blocks both have the p-value of the first dimension
        yield (
            "Each block was tested by the same kind of randomisation, without adjustment for "
            "multiple testing."
        )
    variable = "variable"
    reference = "the principal components of the blocks that were compared with its own"
    if model.response is not None:
        variable = "predictor variable"
        reference = "the response"
    elif get_design_kind(model) == "super" and len(model.blocks) > 2:
        reference = "the consensus of the other blocks"
    yield (
        f"Each {variable} had a parametric test of the correlation of its normal scores with "
        f"{reference}, at a false discovery rate of {ALPHA:.0%} "
        f"{bibliography.cite(references.BENJAMINI_HOCHBERG)}."
    )
    if outcome.autocorrelation:
        yield (
            "All these tests used the series' AR(1) innovations, "
            f"x[t] - {outcome.autocorrelation:.2f} x[t-1]."
        )


def describe_bootstrap(analysis: Bootstrap, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on the bootstrap's resamples, intervals and tests."""
    units, seed = get_bootstrap_design(analysis)
    yield (
        f"Standard errors and {100 * analysis.level:g}% percentile intervals were obtained by the "
        f"bootstrap {bibliography.cite(references.EFRON)}, from {analysis.n:,} resamples of "
        f"{units.replace('rows', 'observations')} (random seed {seed}"
        f"{_describe_failures(analysis.n_failed)}), whose components were matched to those of the "
        "fit in order and sign."
    )
    if uses_bootknife(analysis):
        yield "Each resample was drawn after omitting one unit of each stratum (the bootknife)."
    if has_estimated_tau(analysis.result.model):
        yield "The refits kept tau at its estimate from all the data."
    if analysis.unit == "rows":
        yield (
            "The intervals of the weights and contributions were corrected for the bias that "
            "sampling noise causes, so they need not contain the estimate."
        )
    if len(analysis.weights):
        yield (
            "The p-value of a weight was that of a t test with its bootstrap standard error or, if "
            "larger, twice the proportion of the resamples that lacked its sign. The p-values were "
            "adjusted within each component for the false discovery rate "
            f"{bibliography.cite(references.BENJAMINI_HOCHBERG)}."
        )


def _describe_failures(n_failed: int) -> str:
    return f"; {n_failed:,} failed and were excluded" if n_failed else ""


def describe_stability(analysis: Stability, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on stability selection, and on its rule for a stable variable."""
    (strata, seed), n_permutations = get_stability_design(analysis)
    options = analysis.result.model.options
    units = "subjects" if options.subject else "observations"
    if options.series:
        units += ", in consecutive runs"
    yield (
        f"The selection was assessed by stability selection "
        f"{bibliography.cite(references.MEINSHAUSEN_BUHLMANN)}, with refits to {analysis.n:,} "
        f"subsamples of half the {units}{strata} (random seed {seed}"
        f"{_describe_failures(analysis.n_failed)})."
    )
    conditions = [f"at least {MIN_STABLE_FREQUENCY:.0%}"]
    if n_permutations:
        permutations = pluralize(n_permutations, "permutation")
        conditions.append(f"above the largest frequency in {permutations} of the response")
    yield f"A variable counted as stable if its selection frequency was {join_clauses(conditions)}."


def describe_rotation(rotation: Rotation, bibliography: Bibliography) -> Iterator[str]:
    """Yield sentences on the rotation's criterion, and on when a component is active in a block."""
    if rotation.active.shape[1] > 1:
        yield (
            "The consensus components were rotated within their span, so that each is concentrated "
            "in few blocks. The rotation minimised the sum over blocks and components of "
            "log(E + 1/n), where E is the proportion of the block's variance that the component "
            "explains and n is the number of observations, by the algorithm of common principal "
            f"components {bibliography.cite(references.FLURY_GAUTSCHI)}."
        )
    yield (
        "A component counted as active in a block if it explained significantly more of the "
        "block's variance than it would of an unrelated block's, by an approximate test that "
        "allows for its having been fitted to that block."
    )


def describe_associations(description: Description) -> Iterator[str]:
    """Yield a sentence for each kind of supplementary variable."""
    measures = (
        (description.categories, "the correlation ratio (eta squared)"),
        (description.numbers, "Pearson's correlation"),
    )
    for table, measure in measures:
        if len(table):
            variables = join_labels(table.index.unique(0), MAX_NAMES)
            yield f"The association of {variables} with each component was measured by {measure}."
