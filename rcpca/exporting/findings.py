"""The findings: the few sentences with which an HTML report opens."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, find_largest_abs
from rcpca._text import join_first, join_labels, join_words, pluralize, quote_label
from rcpca.exporting.study import Study, format_spec_mismatch
from rcpca.inference.bootstrap import Bootstrap
from rcpca.inference.cross_validation import MULTILEVEL_NOTE
from rcpca.inference.describe import Description
from rcpca.inference.display_statistics import is_scored_within_subjects
from rcpca.inference.multigroup import Multigroup
from rcpca.inference.permutation_test.dimensions import ALPHA
from rcpca.inference.permutation_test.result import PermutationTest, has_too_few_rows
from rcpca.inference.rotate import Rotation, describe_active_blocks
from rcpca.inference.stability import MIN_STABLE_FREQUENCY, Stability, is_stable
from rcpca.inference.tune import Tuning
from rcpca.inference.validate import (
    Validation,
    get_reported_by_block,
    has_different_spec,
    has_standardized_rmse,
    list_caveats,
)
from rcpca.model.record import FitRecord
from rcpca.model.signature import Signature, get_predictor_mask, get_selected_mask
from rcpca.report import fit_facts
from rcpca.report.document import format_decimal, format_number, format_p_value, format_percent
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.result import get_record
from rcpca.spec.model import get_transforms
from rcpca.spec.options import imputes_missing

# The length of a variable's name within a sentence. Tables give names in full.
MAX_NAME_LENGTH = 40

# How many items a finding lists.
_MAX_CONTRIBUTORS = 3  # blocks by their contribution, or variables by their loading
_MAX_LISTED_BLOCKS = 5
_MAX_CLASSES = 8
_MAX_ROTATED_COMPONENTS = 8


class _Association(NamedTuple):
    """A variable's association with a component. The name and the p-value are formatted."""

    variable: str
    component: str
    value: float
    p_text: str


def list_findings(study: Study) -> Iterator[str]:
    """Yield the findings on predictive performance, the data, the components and each analysis."""
    record = get_record(study.result)
    response = record.model.response
    if study.validation is not None:
        yield summarize_validation(study.validation)
        yield from summarize_block_importance(study.validation)
        if has_different_spec(study.validation, record):
            yield format_spec_mismatch(study.validation)
    elif response is not None and response not in record.schema.matrix_encodings:
        yield (
            "The model was not cross-validated, so this report cannot say how well it predicts new "
            "rows, or which blocks matter for that. Add --validate to the command, or pass "
            "validation=rcpca.validate(spec, data)."
        )

    yield _summarize_data(record)
    sparse_predictors = [
        b for b in record.fitted.predictor_blocks if b in record.settings.sparse_blocks
    ]
    if sparse_predictors:
        yield _summarize_selection(record, sparse_predictors)
    if study.rotation is not None and study.leads_with_rotation:
        yield from _summarize_rotated_components(study.rotation)
    else:
        for h in range(min(len(record.component_names), MAX_COMPONENTS)):
            yield " ".join(_summarize_component(record, h))
    if study.description is not None:
        yield from _summarize_associations(study.description, study.leads_with_rotation)

    if study.stability is not None:
        yield _summarize_stability(study.stability)
    if study.permutation is not None:
        yield _summarize_permutation_test(study.permutation)
    elif study.validation is None and record.chance_agreement_blocks:
        names = [record.model.blocks[b] for b in record.chance_agreement_blocks]
        yield (
            f"With so many variables, {join_labels(names)} could agree this well by chance. A "
            "permutation test would tell."
        )
    if study.bootstrap is not None and len(study.bootstrap.weights):
        yield _summarize_bootstrap(study.bootstrap, record.component_names[0])
    if study.tuning is not None:
        yield _summarize_tuning(study.tuning)


def summarize_validation(validation: Validation) -> str:
    """Return the main cross-validated score, with its standard error and its baseline."""
    estimate, std_error, baseline = validation.scores.iloc[0]
    if validation.correlations is not None:
        finding = (
            f"On held-out rows the blocks' components have a mean correlation of "
            f"{format_decimal(estimate)} in comp1, with a standard error of "
            f"{format_decimal(std_error)}."
        )
        return " ".join([finding, *list_caveats(validation)])
    is_regression = "rmse" in validation.scores.index
    metric = "RMSE" if is_regression else "balanced accuracy"
    format_score = format_number if is_regression else format_percent
    unit = " standard deviations" if has_standardized_rmse(validation) else ""
    baseline_name = "The baseline"
    if validation.model.options.groups or validation.model.options.adjust:
        baseline_name += ", from the groups or covariates alone,"
    finding = (
        f"On held-out rows the {metric} is {format_score(estimate)}{unit}, with a standard error "
        f"of {format_score(std_error)}. {baseline_name} is {format_score(baseline)}."
    )
    if is_scored_within_subjects(validation):
        finding += f" {MULTILEVEL_NOTE}"
    return " ".join([finding, *list_caveats(validation)])


def summarize_block_importance(validation: Validation) -> list[str]:
    """Return a finding on the scores with each predictor alone and without it, if there are any."""
    by_block = get_reported_by_block(validation)
    if by_block is None or len(by_block) < 2:
        return []
    is_regression = "rmse" in validation.scores.index
    format_score = format_number if is_regression else format_percent

    def list_scores(column: str, preposition: str, ascending: bool) -> str:
        scores = by_block[column].dropna().sort_values(ascending=ascending, kind="stable")
        parts = [f"{format_score(v)} {preposition} {quote_label(b)}" for b, v in scores.items()]
        return join_first(parts, _MAX_LISTED_BLOCKS, "block") or "unavailable"

    # Both lists start with the most important block.
    metric = "RMSE" if is_regression else "balanced accuracy"
    finding = (
        f"From one block alone, the {metric} is {list_scores('alone', 'with', is_regression)}."
    )
    if len(by_block) > 2:  # of two blocks, one alone is the model without the other
        finding += (
            f" From all but one, it is {list_scores('without', 'without', not is_regression)}."
        )
    return [finding]


def summarize_multigroup(analysis: Multigroup) -> str:
    """Return which two groups have the least similar loadings on the first component."""
    cosines = analysis.cosines["comp1"]
    k = int(np.argmin(cosines.to_numpy()))
    return (
        f"On comp1 the loadings of {join_labels(cosines.index[k])} are the least similar, with a "
        f"cosine of {format_decimal(cosines.iloc[k])}."
    )


def _summarize_data(record: FitRecord) -> str:
    """Return the size of the data and, for a response, its class sizes and transforms."""
    response = record.model.response
    schema = record.schema
    if response is None or schema.matrix_encodings:
        size = fit_facts.describe_size(record).removeprefix("n = ")
        return f"The data has {size.replace('rows, ', 'rows and ')}."
    n_variables = sum(schema.block_sizes.values()) - schema.block_sizes[response]
    n_rows = int(np.count_nonzero(record.rows.sample_weight))
    finding = (
        f"{quote_label(response)} is predicted from {pluralize(n_variables, 'variable')} of "
        f"{join_labels(record.model.blocks[1:])}, in {pluralize(n_rows, 'row')}"
    )
    if n_rows < len(record.rows):
        finding += " of positive weight"
    confusions = record.confusion_matrices
    has_few_classes = len(confusions) == 1 and len(confusions[0]) <= _MAX_CLASSES
    # A stored fit's confusion matrix may count rows of weight 0 too.
    if has_few_classes and (n_rows == len(record.rows) or confusions[0].sum() == n_rows):
        (classes,) = schema.encodings[response].categories.values()
        sizes = confusions[0].sum(axis=1)
        parts = [
            f"{size:,.0f} of {quote_label(name)}" for size, name in zip(sizes, classes, strict=True)
        ]
        finding += f": {join_words(parts)}"
    if transforms := get_transforms(record.model).get(response):
        transform_names = [transform.name for transform in transforms]
        finding += f". It is predicted, and scored, after {join_words(transform_names)}"
    return f"{finding}."


def _summarize_selection(record: FitRecord, sparse_predictors: list[int]) -> str:
    """Return how many variables the sparse predictors select: by block, or in total if many."""
    is_selected = get_selected_mask(record)
    block_slices = record.pipeline.varying_slices
    names = [record.model.blocks[b] for b in sparse_predictors]
    n_selected = [int(is_selected[block_slices[b]].sum()) for b in sparse_predictors]
    block_sizes = [record.schema.block_sizes[name] for name in names]
    if len(names) > _MAX_LISTED_BLOCKS:
        return (
            f"The signature has {sum(n_selected):,} of the {sum(block_sizes):,} variables of "
            f"{len(names):,} blocks."
        )
    parts = [
        f"{n:,} of {size:,} in {quote_label(name)}"
        for n, size, name in zip(n_selected, block_sizes, names, strict=True)
    ]
    return f"The signature is the selected variables: {join_words(parts)}."


def _summarize_rotated_components(rotation: Rotation) -> Iterator[str]:
    """Yield, for each of the first rotated components, its blocks and its largest loadings."""
    record = get_record(rotation.result)
    loadings = rotation.loadings.to_numpy()[record.pipeline.varying]
    for h, name in enumerate(rotation.active.columns[:_MAX_ROTATED_COMPONENTS]):
        is_active = np.repeat(rotation.active[name].to_numpy(), record.pipeline.varying_block_sizes)
        sentences = [f"Rotated {name} is {describe_active_blocks(rotation, name)}."]
        sentences += _summarize_loadings(record, loadings[:, h], is_active)
        yield " ".join(sentences)


def _summarize_component(record: FitRecord, h: int) -> Iterator[str]:
    """Yield sentences on component h: its explained variance, contributions and loadings."""
    solution = record.solution
    variance = "the variance" if record.model.response is None else "the predictors' variance"
    yield (
        f"{record.component_names[h]} explains "
        f"{format_percent(solution.explained_variance[-1, h])} of {variance}."
    )
    # With a response, the contributions could be mistaken for the blocks' predictive importance.
    blocks = record.model.blocks
    if record.model.response is None and len(blocks) > 1:
        contributions = solution.contributions[:, h]
        parts = [
            f"{quote_label(blocks[b])} ({format_percent(contributions[b])})"
            for b in find_largest_abs(contributions, _MAX_CONTRIBUTORS)
        ]
        if len(blocks) > _MAX_CONTRIBUTORS:
            yield f"The largest contributions are from {join_words(parts)}."
        else:
            yield f"The contributions are from {join_words(parts)}."
    loadings = solution.loadings.consensus[:, h]
    if record.model.response is not None:
        yield from _summarize_response_loadings(record, loadings[record.pipeline.varying_slices[0]])
    yield from _summarize_loadings(
        record, loadings, get_selected_mask(record, [h]) & get_predictor_mask(record)
    )


def _summarize_response_loadings(record: FitRecord, loadings: Array) -> Iterator[str]:
    """Yield a sentence on how a component relates to the response, from the response's loadings."""
    response = record.model.blocks[0]
    encoding = record.schema.encodings[response]
    labels = record.pipeline.get_varying_labels(0)
    if (
        encoding.is_categorical
        and len(encoding.columns) == 1
        and len(labels) == encoding.n_variables
    ):
        classes = encoding.categories[0]
        highest = classes[loadings.argmax()]
        lowest = classes[loadings.argmin()]
        yield f"It is high in {quote_label(highest)} and low in {quote_label(lowest)}."
    elif len(loadings):
        (j,) = find_largest_abs(loadings, 1)
        name = encoding.get_display_names(response)[0] if encoding.n_variables == 1 else labels[j]
        yield f"Its correlation with {quote_label(name)} is {format_decimal(loadings[j], 2)}."


def _summarize_loadings(record: FitRecord, loadings: Array, candidates: Mask) -> Iterator[str]:
    """Yield a sentence on the candidate variables with the largest loadings, if there are any."""
    positions = np.flatnonzero(candidates)[
        find_largest_abs(loadings[candidates], _MAX_CONTRIBUTORS)
    ]
    variables = Signature(record, positions)
    names = variables.shorten_labels(MAX_NAME_LENGTH)
    parts = [
        f"{name} of {quote_label(record.model.blocks[b])} ({format_decimal(r, 2)})"
        for name, b, r in zip(names, variables.blocks, loadings[positions], strict=True)
    ]
    if not parts:
        return
    counts = record.rows.missing_counts
    is_imputed = (
        counts is not None
        and imputes_missing(record.model.options.na)
        and any(record.model.blocks[b] in counts.n_missing_by_block for b in variables.blocks)
    )
    ending = ", counting any imputed values, which inflate a correlation" if is_imputed else ""
    yield f"It correlates most with {join_words(parts)}{ending}."


def _summarize_associations(description: Description, is_rotated: bool) -> Iterator[str]:
    """Yield the strongest association with a component, for each kind of variable."""
    prefix = "rotated " if is_rotated else ""
    if association := _find_strongest_association(description.categories, "correlation_ratio"):
        variable, component, value, p_text = association
        yield (
            f"{variable} accounts for {format_percent(value)} of the variance of "
            f"{prefix}{component} ({p_text})."
        )
    if association := _find_strongest_association(description.numbers, "correlation"):
        variable, component, value, p_text = association
        yield (
            f"{variable} has a correlation of {format_decimal(value, 2)} with "
            f"{prefix}{component} ({p_text})."
        )


def _find_strongest_association(table: pd.DataFrame, measure: str) -> _Association | None:
    """Return the row of a Description's table with the largest absolute measure, if any has one."""
    if not table[measure].notna().any():
        return None
    k = int(np.nanargmax(table[measure].abs().to_numpy()))
    variable, component = table.index[k]
    p_value = format_p_value(table["p_value"].iloc[k])
    p_text = f"p{p_value}" if p_value.startswith("<") else f"p={p_value}"
    return _Association(quote_label(variable), component, table[measure].iloc[k], p_text)


def _summarize_stability(analysis: Stability) -> str:
    """Return how many of the variables that the fit selects are stable."""
    record = get_record(analysis.result)
    weights = record.block_weights[record.schema.get_variable_mask(record.declared_sparse_blocks)]
    frequencies = np.asarray(analysis.overall, float)[weights.any(axis=1)]
    n_stable = is_stable(frequencies, analysis.threshold).sum()
    finding = (
        f"Of {pluralize(len(frequencies), 'selected variable')}, {n_stable:,} had a selection "
        f"frequency of {MIN_STABLE_FREQUENCY:.0%} or more in {analysis.n:,} subsamples of half the "
        "rows"
    )
    if analysis.threshold is None:
        return f"{finding}."
    return f"{finding}, and higher than any variable had with the response permuted."


def _summarize_permutation_test(test: PermutationTest) -> str:
    """Return how many dimensions the blocks share, and which blocks may take no part."""
    min_p_value = 1 / (1 + test.n)
    if min_p_value > ALPHA:
        return (
            f"With {pluralize(test.n, 'permutation')}, the test cannot tell what the blocks share."
        )
    finding = (
        f"The blocks share {pluralize(test.n_shared, 'dimension')}, by {test.n:,} permutations at "
        f"the {ALPHA:.0%} level."
    )
    if not test.n_shared:
        if has_too_few_rows(test):
            finding += " With so few rows the test has low power: see its notes."
        return finding
    shared = test.shared.iloc[:MAX_COMPONENTS]
    parts = [f"{format_percent(proportion)} of {name}" for name, proportion in shared.items()]
    finding += (
        f" The shared dimensions account for {join_words(parts)}; the rest of a component is "
        "specific to one block, or noise."
    )
    not_significant = test.block_pvalues.index[test.block_pvalues > ALPHA]
    if len(not_significant):
        finding += f" There is no evidence that {join_labels(not_significant)} takes part."
    return finding


def _summarize_bootstrap(analysis: Bootstrap, component: str) -> str:
    """Return how many weights of a component differ significantly from 0."""
    table = analysis.weights
    p_adjusted = table["p_adjusted"][table.index.get_level_values(-1) == component]
    n_significant = int((p_adjusted <= ALPHA).sum())
    return (
        f"In {analysis.n:,} bootstrap replicates, {n_significant:,} of "
        f"{pluralize(len(p_adjusted), 'weight')} of {component} differ from 0, at a false "
        f"discovery rate of {ALPHA:.0%}. That presumes that the component is real."
    )


def _summarize_tuning(tuning: Tuning) -> str:
    """Return the best candidate and its cross-validated score."""
    best = tuning.table.sort_values("rank").iloc[0]
    return (
        f"Of {pluralize(len(tuning.table), 'candidate')}, {fit_facts.abbreviate_spec(tuning.best)} "
        f"scored best on held-out rows: {tuning.metric} {format_number(best['score'])}."
    )
