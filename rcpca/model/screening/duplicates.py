"""Screening for duplicate columns: one in two blocks, or a predictor that leaks the response.

Candidate pairs are found from a sample of rows or from their names, which avoids comparing all
pairs of columns. Each candidate is then tested on all the rows.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from rcpca._linalg import Array, Indices, Mask, norm_by_column, sum_of_squares
from rcpca._text import join_words, quote_label
from rcpca.data.schema import Schema
from rcpca.model.screening.inputs import (
    N_SAMPLE_ROWS,
    ColumnRef,
    PreprocessedInput,
    RawInput,
    get_label,
    locate_column,
    suggest_exclusion,
)
from rcpca.spec.model import Model

# The minimum correlation of an exact duplicate in any unit, of a near duplicate, and of a coarsely
# rounded copy of the response, which must also have its name.
_EXACT_CORRELATION = 1 - 1e-9
_NEAR_CORRELATION = 0.999
_ROUNDED_CORRELATION = 0.95

# The family-wise error rate over all the pairs of columns, by the Bonferroni correction.
_ALPHA = 1e-3

# Up to this many candidate pairs are cheap to test on all the rows.
_N_CHEAP_CANDIDATES = 10

# At most this many candidate pairs of each kind are tested.
_MAX_PAIRS = 50

# A response with more variables than this is not searched for among the predictors.
_MAX_RESPONSE_VARIABLES = 50

# Two fixed linear combinations of the sampled rows, irregular enough that no usual pattern cancels.
_PROJECTIONS = np.cos(np.outer([1, 2], np.arange(2 * N_SAMPLE_ROWS) ** 2))

# A column, and its duplicate in a later block. The response, if there is one, is the first block.
_ColumnPair = tuple[ColumnRef, ColumnRef]


def check_duplicate_columns(raw: RawInput) -> Iterator[str]:
    """Warn of a column that is also in another block: in any unit, or rounded under the same name.

    A predictor is also reported if it is nearly a column of the response, or codes its classes.
    """
    schema = raw.blocks.schema
    response = raw.model.response
    if raw.blocks.source is not None or np.count_nonzero(list(schema.block_sizes.values())) < 2:
        return
    n_variables = schema.block_slices[-1].stop
    duplicates = []
    for pair in islice(_iter_collinear_pairs(raw), _MAX_PAIRS):
        if _is_duplicate(raw, pair, _EXACT_CORRELATION, n_tests=n_variables**2 / 2):
            duplicates.append(pair)
    for pair in islice(_iter_same_name_pairs(raw), _MAX_PAIRS):
        threshold = _ROUNDED_CORRELATION if pair[0].block == response else _NEAR_CORRELATION
        if _is_duplicate(raw, pair, threshold, n_tests=1):
            duplicates.append(pair)
    if response is not None:
        n_tests = schema.block_sizes[response] * n_variables
        for pair in _iter_response_pairs(raw):
            if _is_duplicate(raw, pair, _NEAR_CORRELATION, n_tests):
                duplicates.append(pair)
    yield from _report_duplicates(duplicates, schema, raw.model)


def check_streamed_duplicates(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn of columns in different streamed blocks with the same mean, std and checksum.

    The checksum is a weighted sum that depends on the order of the rows. Only these moments of a
    streamed block are known without another pass over it.
    """
    source = preprocessed.blocks.source
    schema = preprocessed.blocks.schema
    if source is None:
        return
    means, stds, checksums = np.hstack([moments[:3] for moments in source.moments])
    # Counts that are nonzero in only a few rows can be equal by chance. Their mean / std is small.
    could_be_rare = (means > 0) & (means * np.sqrt(len(preprocessed.blocks)) < 3 * stds)
    candidates = np.flatnonzero((checksums != 0) & (stds > 0) & ~could_be_rare)
    order = candidates[np.argsort(checksums[candidates])]
    sorted_moments = np.array([means[order], stds[order], checksums[order]])
    equals_next = (np.abs(np.diff(sorted_moments)) < 1e-10 * stds[order[1:]]).all(axis=0)
    duplicates = list(islice(_iter_cross_block_pairs(schema, order, equals_next), _MAX_PAIRS))
    yield from _report_duplicates(duplicates, schema, preprocessed.model)


def _report_duplicates(pairs: list[_ColumnPair], schema: Schema, model: Model) -> Iterator[str]:
    """Yield one warning for the pairs that involve the response, and one for the others."""
    leaks = [pair for pair in pairs if pair[0].block == model.response]
    others = [pair for pair in pairs if pair[0].block != model.response]
    if leaks:
        remedy = suggest_exclusion((duplicate for _, duplicate in leaks), schema, model)
        yield (
            "The response is among its own predictors, or nearly so: "
            f"{_format_pairs(leaks, schema)}. Such leakage makes cross-validation optimistic. "
            f"Unless it is a separate measurement, {remedy}."
        )
    if others:
        remedy = suggest_exclusion((duplicate for _, duplicate in others), schema, model)
        yield (
            "Blocks that hold the same column agree by construction: "
            f"{_format_pairs(others, schema)}. To keep each once, {remedy}."
        )


def _format_pairs(pairs: list[_ColumnPair], schema: Schema) -> str:
    """List the first few pairs, as in "'x' in 'b' duplicates 'y' in 'a'"."""

    def format_column(column: ColumnRef) -> str:
        return f"{quote_label(get_label(schema, column))} in {quote_label(column.block)}"

    clauses = []
    for original, duplicate in sorted(set(pairs)):
        is_categorical = original.position in schema.encodings[original.block].categories
        verb = "codes" if is_categorical else "duplicates"
        clauses.append(f"{format_column(duplicate)} {verb} {format_column(original)}")
    if len(clauses) > 3:
        clauses = [*clauses[:3], "so on"]
    return join_words(clauses)


# Finding candidate pairs


def _iter_collinear_pairs(raw: RawInput) -> Iterator[_ColumnPair]:
    """Yield the pairs of columns that are equal in the sampled rows, up to location and scale.

    For such columns the ratio of any two contrasts of the rows is equal, so sorting by one such
    ratio makes them adjacent.
    """
    sample = raw.sample
    if raw.blocks.rows.missing_counts is not None:  # impute each column's maximum
        sample = np.where(np.isnan(sample), np.fmax.reduce(sample), sample)
    numerators, denominators = _PROJECTIONS[:, : len(sample)] @ (sample - sample[0])
    angles = np.arctan(numerators / denominators)
    sorted_angles = np.sort(angles)
    is_near_next = sorted_angles[1:] - sorted_angles[:-1] < 1e-3 / len(angles)
    if not is_near_next.any():
        return
    order = np.argsort(angles)
    left = _standardize(sample[:, order[:-1][is_near_next]])
    right = _standardize(sample[:, order[1:][is_near_next]])
    is_collinear = np.abs(np.sum(left * right, axis=0)) > 1 - 1e-6
    # In so few rows, binary ratings and sparse counts are often equal without being duplicates.
    n_distinct = 1 + np.count_nonzero(np.diff(np.sort(left, axis=0), axis=0), axis=0)
    min_distinct = 3 if is_collinear.sum() <= _N_CHEAP_CANDIDATES else 6
    equals_next = is_near_next.copy()
    equals_next[is_near_next] = is_collinear & (n_distinct >= min_distinct)
    yield from _iter_cross_block_pairs(raw.blocks.schema, order, equals_next)


def _iter_cross_block_pairs(
    schema: Schema, order: Indices, equals_next: Mask
) -> Iterator[_ColumnPair]:
    """Pair the first of each run of equal variables with each of the others in a later block.

    `order` lists variables so that equal ones are adjacent, and `equals_next` says which of them
    equal their successor there.
    """
    if not equals_next.any():
        return
    run_starts = np.flatnonzero(np.concatenate([[True], ~equals_next]))
    run_lengths = np.diff(run_starts, append=len(order))
    originals = np.repeat(np.minimum.reduceat(order, run_starts), run_lengths)
    block_indices = np.repeat(np.arange(len(schema.block_names)), list(schema.block_sizes.values()))
    crosses = block_indices[originals] != block_indices[order]
    for original, duplicate in sorted(zip(originals[crosses], order[crosses], strict=True)):
        yield locate_column(schema, original), locate_column(schema, duplicate)


def _iter_same_name_pairs(raw: RawInput) -> Iterator[_ColumnPair]:
    """Yield the pairs of columns with the same name in two blocks.

    Blocks that share most of their names are skipped: they are raters, or two instruments.
    """
    first_block: dict[str, str] = {}  # the first block that has each name
    for block, positions in raw.column_names.items():
        shared_names = [name for name in positions if name in first_block]
        for name in shared_names:
            earlier_block = first_block[name]
            earlier_positions = raw.column_names[earlier_block]
            if len(shared_names) <= max(len(positions), len(earlier_positions)) / 2:
                original = ColumnRef(earlier_block, earlier_positions[name])
                yield original, ColumnRef(block, positions[name])
        new_names = [name for name in positions if name not in first_block]
        first_block.update(dict.fromkeys(new_names, block))


def _iter_response_pairs(raw: RawInput) -> Iterator[_ColumnPair]:
    """Pair each column of the response with the predictors that track it in a sample of rows."""
    schema = raw.blocks.schema
    values = raw.blocks.values
    response = schema.block_names[0]
    n_responses = schema.block_slices[0].stop
    if n_responses > _MAX_RESPONSE_VARIABLES:
        return
    # With the rows at the extremes of the response, the sample has a row of every class.
    y = values[:, :n_responses]
    extreme_rows = {*y.argmin(axis=0).tolist(), *y.argmax(axis=0).tolist()}
    sample = np.concatenate([raw.sample, values[sorted(extreme_rows)]])
    if np.isnan(sample).any():
        sample = _impute_nearest_response(sample, n_responses)
    predictors = _standardize(sample[:, n_responses:])
    for j, columns in enumerate(schema.encodings[response].variable_slices):
        correlations = _compute_multiple_correlations(_standardize(sample[:, columns]), predictors)
        high = np.flatnonzero(correlations > 0.995)
        highest = high[np.argsort(-correlations[high], kind="stable")[:_N_CHEAP_CANDIDATES]]
        candidates = [locate_column(schema, n_responses + k) for k in highest]
        yield from _filter_response_pairs(raw, ColumnRef(response, j), candidates)


def _impute_nearest_response(sample: Array, n_responses: int) -> Array:
    """Impute each missing value from the row with the nearest response that has that value.

    This hot-deck imputation tries the four nearest rows, counting the row itself.
    """
    y = sample[:, :n_responses]
    neighbors = np.argsort(np.abs(y[:, None] - y).sum(axis=2), axis=1)
    imputed = sample.copy()
    for donors in neighbors.T[:4]:
        imputed = np.where(np.isnan(imputed), sample[donors], imputed)
    return imputed


def _filter_response_pairs(
    raw: RawInput, response: ColumnRef, candidates: list[ColumnRef]
) -> Iterator[_ColumnPair]:
    """Pair the response with each candidate, or only with exact duplicates if many track it.

    Many predictors that track the response, as the wavelengths of a peak do, are measurements.
    """
    correlations = {}
    for candidate in candidates:
        y, x = _get_complete_cases(raw, response, candidate)
        correlations[candidate] = _compute_correlation(y, x)
    n_high = sum(correlation > 0.99 for correlation in correlations.values())
    for candidate, correlation in correlations.items():
        if n_high <= 3 or correlation > _EXACT_CORRELATION:
            yield response, candidate


# Testing a pair


def _is_duplicate(raw: RawInput, pair: _ColumnPair, threshold: float, n_tests: float) -> bool:
    """Return True if two columns' correlation reaches the threshold, and is significant.

    `n_tests` is the number of pairs from which this one was selected.
    """
    x, y = _get_complete_cases(raw, *pair)
    n = len(x)
    if n < 4:
        return False
    correlation = _compute_correlation(x, y)
    if correlation < threshold:
        return False
    # One outlier in both columns can produce the correlation, so it must also hold without it.
    outlier = np.abs(y - y.mean(axis=0)).sum(axis=1).argmax()
    keep = np.arange(n) != outlier
    correlation = min(correlation, _compute_correlation(x[keep], y[keep]))
    # For the n - 1 remaining rows, normal theory gives a p-value near (1 - r^2)^((n - 3) / 2).
    # No permutation p-value is below the probability of the observed order, which ties increase.
    log_p_normal = (n - 3) / 2 * math.log(max(1 - correlation * correlation, 1e-300))
    log_p_order = max(_compute_log_order_probability(x), _compute_log_order_probability(y))
    is_significant = max(log_p_normal, log_p_order) < math.log(_ALPHA / n_tests)
    return correlation >= threshold and is_significant


def _compute_log_order_probability(x: Array) -> float:
    """Return the log probability that a random permutation of its rows leaves a column as it is."""
    codes = x @ np.arange(1, x.shape[1] + 1)  # one number for each value, or for each level
    _, counts = np.unique(codes, return_counts=True)
    return sum(math.lgamma(k + 1) for k in counts[counts > 1]) - math.lgamma(len(x) + 1)


def _get_complete_cases(raw: RawInput, first: ColumnRef, second: ColumnRef) -> tuple[Array, Array]:
    """Return the variables of two columns, in the rows where both are observed."""
    x = raw.get_values(first)
    y = raw.get_values(second)
    is_complete = ~np.isnan(x[:, 0] + y[:, 0])
    return x[is_complete], y[is_complete]


def _compute_correlation(x: Array, y: Array) -> float:
    """Return the absolute correlation of two columns, each given as rows x variables.

    With a categorical column, it is the smallest multiple correlation between that column's
    indicators and a variable of the other. It is 0 for a constant column.
    """
    if len(x) < 3:
        return 0.0
    if x.shape[1] == 1:
        x, y = y, x
    correlations = _compute_multiple_correlations(_standardize(x), _standardize(y))
    return float(np.nan_to_num(correlations).min())


def _compute_multiple_correlations(x: Array, y: Array) -> Array:
    """Return the multiple correlation of each column of y with x. Both are standardised."""
    if x.shape[1] > 1:
        basis, singular_values, _ = np.linalg.svd(np.nan_to_num(x), full_matrices=False)
        x = basis[:, singular_values > 1e-6]
    return norm_by_column(x.T @ y)


def _standardize(x: Array) -> Array:
    """Centre each column and scale it to unit norm. A constant column becomes NaN."""
    x = x - x[0]  # so that a constant is exactly 0
    x -= x.mean(axis=0)
    standardized: Array = x / np.sqrt(sum_of_squares(x))
    return standardized
