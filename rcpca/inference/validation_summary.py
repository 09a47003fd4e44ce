"""The summary of a validation, for a model with a response and for one without."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import pandas as pd

from rcpca._text import join_labels, join_words, label_to_text, pluralize
from rcpca.inference.cross_validation import MULTILEVEL_NOTE
from rcpca.inference.held_out import CorrelationStatistics, PredictionStatistics
from rcpca.inference.nested import NestedCrossValidation
from rcpca.model.metrics import METRIC_TYPES, make_validation_metrics
from rcpca.model.scoring import describe_pooled_r2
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
from rcpca.spec.values import format_spec_value

# With more predictors than this, reports do not compute `by_block`. It takes two cross-validations
# for each block.
_MAX_REPORTED_BLOCKS = 8

_MAX_SHOWN_CHOICES = 8
_MAX_SHOWN_COMPONENTS = 8
_MAX_SHOWN_ROWS = 15

# A summary says that centring removes signal if it removes this much of the response's variance.
_MIN_LOST_VARIANCE = 0.05

# Above this skewness of a response, a summary says that the standard errors are too small.
_MAX_SKEWNESS = 1

_SCOPE_NOTE = (
    "The scores are for new rows from the same population. They are optimistic if variables or "
    "specs were chosen on these rows beforehand, or if related rows fell into different folds."
)


def summarize_correlations(statistics: CorrelationStatistics) -> Document:
    """Return the summary of the held-out correlations between blocks."""
    validator = statistics.nested.validator
    rows = [
        [str(component), *map(format_decimal, values)]
        for component, values in statistics.scores.iterrows()
    ]
    headers = ["component", "estimate", "std error", "baseline"]
    tables = [TextTable("Mean correlation between blocks in the held-out rows", headers, rows)]
    if len(statistics.correlations) > 1:
        tables.append(_tabulate_pairs(statistics.correlations))
    notes = [
        *validator.warnings,
        "Each block's component is computed from its own variables, with the weights of the "
        "training rows. Each fold numbers its own components, so two of similar strength can "
        "change places between folds, and then have similar scores.",
        *list_weak_components(statistics),
    ]
    if validator.sampler.raw.missing is not None:
        notes.append(
            "Missing values of held-out rows are imputed by the training mean, and not from the "
            "other blocks. That lowers the correlations."
        )
    notes.append(_SCOPE_NOTE)
    return Document("Validation", [], _list_facts(statistics.nested), tables, notes)


def summarize_predictions(statistics: PredictionStatistics) -> Document:
    """Return the summary of the held-out predictions of a response."""
    nested = statistics.nested
    facts = _list_facts(nested)
    encoding = statistics.held_out.encoding
    tables = [tabulate_scores("Scores of the held-out rows", statistics.scores)]
    if statistics.by_response is not None and len(encoding.columns) > 1:
        tables.append(_tabulate_responses(statistics.by_response))
    row_description = "held-out rows"
    if len(nested.partitions) > 1:
        row_description += " of all the repeats"
    tables += tabulate_confusions(encoding, statistics.confusion_matrices, row_description)
    if len(statistics.metric.model.blocks) > 2 and reports_by_block(statistics):
        tables.append(_tabulate_blocks(statistics))
    n_candidates = len(nested.validator.grid.models)
    if n_candidates > 1:
        rule = "simplest within one standard error" if nested.use_simplest else "best"
        facts.append(("Tuning", f"in each fold, the {rule} of {n_candidates:,} candidates"))
        tables.append(_tabulate_choices(statistics))
    warnings = describe_calibration_failures(statistics)
    return Document("Validation", warnings, facts, tables, list(_generate_notes(statistics)))


def reports_by_block(statistics: PredictionStatistics) -> bool:
    """Return True if the predictors are few enough for a report to compute `by_block`."""
    return len(statistics.metric.model.blocks) - 1 <= _MAX_REPORTED_BLOCKS


def tabulate_scores(caption: str, scores: pd.DataFrame) -> TextTable:
    """Return the scores of a response, from `Validation.scores` or `Result.score`, as a table."""
    rows = []
    for key, values in zip(scores.index, scores.to_numpy(), strict=True):
        rows.append([METRIC_TYPES[key].name, *map(_get_formatter(key), values)])
    return TextTable(caption, ["score", "estimate", "std error", "baseline"], rows)


def describe_calibration_failures(statistics: PredictionStatistics) -> list[str]:
    """Return a warning on the folds with uncalibrated probabilities, or an empty list."""
    folds = statistics.fold_predictions
    reasons = [fold.calibration_failure for fold in folds if fold.calibration_failure]
    if not reasons:
        return []
    return [
        f"In {len(reasons):,} of {pluralize(len(folds), 'fold')} the probabilities are not "
        f"calibrated, since in a refit {reasons[0]}. Add rows, or fit a simpler model."
    ]


def list_weak_components(statistics: CorrelationStatistics) -> list[str]:
    """Return a note on the components whose correlation could be 0, or an empty list."""
    weak = statistics.scores.index[~statistics.exceeds_baseline]
    if weak.empty:
        return []
    return [
        f"The correlation of {join_words(list(weak))} is not two standard errors above 0, so these "
        f"rows do not show that the blocks share {'it' if len(weak) == 1 else 'them'}."
    ]


def list_prediction_caveats(statistics: PredictionStatistics) -> Iterator[str]:
    """Yield the notes without which the main score would mislead."""
    key = "auc" if "auc" in statistics.scores.index else "r2"
    if not statistics.exceeds_baseline[key]:
        yield (
            f"The {key.upper()} is not two standard errors above the baseline, so these rows do "
            "not show that the blocks predict the response."
        )
    if statistics.has_single_class_folds:
        yield (
            "Most folds hold out a single class, which is then rarer among their training rows. "
            "That biases the scores downwards, and without a strong signal far below the baseline. "
            "Use fewer folds, so that each has several classes."
        )
    yield from describe_pooled_r2(statistics.metric, statistics.by_response, statistics.scores)
    skewness = statistics.compute_max_skewness()
    if skewness > _MAX_SKEWNESS:
        yield (
            f"The response is skewed (skewness {skewness:.1f} in absolute value), so the RMSE and "
            "R2 depend on rare large errors, and their standard errors are too small. A transform "
            "of the response, such as log(...), may suit it better."
        )
    lost_variance = statistics.compute_variance_lost_to_centring()
    if lost_variance >= _MIN_LOST_VARIANCE:
        yield (
            "Each held-out group was centred on its own means, as a new group is by predict. The "
            f"groups differ in the response, by {lost_variance:.0%} of its variance, and centring "
            "removes that part of the signal. If the groups were measured alike, hold them out "
            "without the option groups in the spec."
        )


def _generate_notes(statistics: PredictionStatistics) -> Iterator[str]:
    """Yield the notes on the predictions of a response."""
    metrics = make_validation_metrics(statistics.metric)
    yield from statistics.nested.validator.warnings
    yield " ".join(f"The {metric.name} is {metric.definition}." for metric in metrics.values())
    if statistics.context.has_adjustment:
        yield (
            "The baseline predicts from the groups and the covariates alone, or is that of chance "
            "where they do worse."
        )
    if statistics.context.is_multilevel and "rmse" in metrics:
        yield MULTILEVEL_NOTE
    yield from list_prediction_caveats(statistics)
    if statistics.metric.has_imbalanced_classes:
        yield (
            "Rare classes are seldom predicted. To raise their recall, at the price of more "
            "false positives, use priors=equal."
        )
    unseen_levels = statistics.find_unseen_levels()
    if unseen_levels:
        yield (
            f"The rows of {join_labels(unseen_levels)} were all in one fold, so no fit could "
            "predict them. That inflates the log loss. Merge such levels, or exclude them."
        )
    if not reports_by_block(statistics):
        yield (
            "by_block has the first score with each block alone, and without it. It takes two "
            "cross-validations a block, so this report omits it. To have it in a workbook, read "
            "validation.by_block before the export."
        )
    yield _SCOPE_NOTE


def _list_facts(nested: NestedCrossValidation) -> list[tuple[str, str]]:
    validator = nested.validator
    return [
        ("Spec", abbreviate_spec(validator.requested)),
        ("Folds", validator.describe_folds(nested.partitions, nested.seed)),
        ("Unit", validator.describe_unit()),
    ]


def _tabulate_pairs(correlations: pd.DataFrame) -> TextTable:
    """Return the first rows and components of `correlations` as a table."""
    shown = correlations.iloc[:_MAX_SHOWN_ROWS, :_MAX_SHOWN_COMPONENTS]
    table = shown.map(format_decimal).reset_index()
    caption = format_caption("By pair of blocks", "first", len(shown), len(correlations))
    return TextTable(caption, list(table.columns), table.to_numpy().tolist(), n_label_columns=2)


def _tabulate_responses(by_response: pd.DataFrame) -> TextTable:
    """Return the first rows of `by_response` as a table."""
    shown = by_response.iloc[:_MAX_SHOWN_ROWS]
    columns: dict[str, Iterable[str]] = {
        "response": map(label_to_text, shown.index),
        "RMSE": map(format_number, shown["rmse"]),
        "R2": map(format_decimal, shown["r2"]),
    }
    caption = "Each numeric response, in its own units"
    caption = format_caption(caption, "first", len(shown), len(by_response))
    return table_from_columns(caption, columns.items())


def _tabulate_blocks(statistics: PredictionStatistics) -> TextTable:
    """Return `by_block` as a table."""
    by_block = statistics.by_block
    format_score = _get_formatter(statistics.scores.index[0])
    columns: dict[str, Iterable[str]] = {
        "block": map(label_to_text, by_block.index),
        "alone": map(format_score, by_block["alone"]),
        "without": map(format_score, by_block["without"]),
    }
    caption = f"The {statistics.metric.name} with each block alone, and without it"
    return table_from_columns(caption, columns.items())


def _tabulate_choices(statistics: PredictionStatistics) -> TextTable:
    """Return the table of how many folds selected each candidate."""
    grid = statistics.nested.validator.grid.table
    fold_counts = Counter(statistics.candidates)
    candidates = grid.to_dict("records")
    rows = [
        [*map(format_spec_value, candidates[k].values()), f"{n_folds:,}"]
        for k, n_folds in fold_counts.most_common(_MAX_SHOWN_CHOICES)
    ]
    caption = format_caption(
        "Candidates selected in the folds", "most frequent", len(rows), len(fold_counts)
    )
    return TextTable(caption, [*grid.columns, "folds"], rows, grid.shape[1])


def _get_formatter(key: str) -> Callable[[float], str]:
    """Return the number format for a row of `Validation.scores`. Only the RMSE has a unit."""
    return format_number if key == "rmse" else format_decimal
