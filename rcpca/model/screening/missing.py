"""Screening for problems with missing values: hidden ones, avoidable ones, and too many."""

from collections.abc import Iterator

import numpy as np

from rcpca._distributions import t_sf
from rcpca._linalg import Array, Indices
from rcpca._text import escape_controls, join_labels, pluralize, quote_label
from rcpca.data.containers import UserTable
from rcpca.data.labels import strip_leading_zeros
from rcpca.model.record import FitRecord, make_component_names
from rcpca.model.screening import trends
from rcpca.model.screening.inputs import (
    N_SAMPLE_ROWS,
    PreprocessedInput,
    RawInput,
    ScreeningMessage,
)
from rcpca.preprocess.transform_step import TransformStep
from rcpca.spec.model import get_terms
from rcpca.spec.values import quote_name

# An instrument's intensities start above this, and counts do not. A narrower block of such large
# values may be amounts of money.
_MIN_INTENSITY = 1000
_MIN_INTENSITY_COLUMNS = 15

# Zeros are reported as possible missing values only if they are at least this common.
_MIN_ZERO_PROPORTION = 0.02

# Two blocks should be observed together in half of the rows, and in at least this many.
_MIN_OVERLAP_ROWS = 10

# With a smaller proportion observed, a noise variable is selected several times too often.
_MIN_OBSERVED_PROPORTION = 1 / 3

# The rows' proportions of missing values must span this much to be compared with a component. A few
# markers that one class lacks follow that class too, and are no fault.
_MIN_PROPORTION_RANGE = 0.05

# The level of the test of each such correlation, which matters only with few rows.
_ALPHA = 0.001


def check_zero_padded_labels(raw: RawInput) -> Iterator[str]:
    """Warn of rows that some block lacks, and whose labels differ only in leading zeros."""
    missing = raw.blocks.rows.missing_counts
    if missing is None or missing.n_absent_rows < 2:
        return
    variants: dict[object, list[object]] = {}
    for label in missing.incomplete_rows.unique().tolist():
        variants.setdefault(strip_leading_zeros(label), []).append(label)
    labelled_tables = [table for table in raw.tables.values() if table.has_row_labels]
    pairs = []
    for labels in variants.values():
        # If one table has all the variants, they are different individuals.
        if len(labels) > 1 and not any(_has_rows(table, labels) for table in labelled_tables):
            pairs.append(labels[:2])
    if pairs:
        others = f", like {pluralize(len(pairs) - 1, 'other pair')}" if len(pairs) > 1 else ""
        yield (
            f"The row labels {join_labels(pairs[0])} differ only in leading zeros{others}, and "
            "were treated as different individuals. If they are the same, use one spelling."
        )


def _has_rows(table: UserTable, labels: list[object]) -> bool:
    return all(label in table.rows for label in labels)


def check_zeros_as_missing(raw: RawInput) -> Iterator[str]:
    """Warn of an untransformed block of intensities, or of their logarithms, that has zeros."""
    schema = raw.blocks.schema
    for name, term, columns in zip(
        schema.block_names, get_terms(raw.model), schema.block_slices, strict=True
    ):
        x = raw.sample[:, columns]
        if term.calls or x.shape[1] < _MIN_INTENSITY_COLUMNS or not (x[:, :500] == 0).any():
            continue
        nonzero = x[(x != 0) & ~np.isnan(x)]
        if len(nonzero) < 4 * N_SAMPLE_ROWS or np.mean(x == 0) < _MIN_ZERO_PROPORTION:
            continue
        # Logarithms lie in a narrow range far from 0, and unlike ratings have many distinct values.
        are_logarithms = nonzero.min() > nonzero.max() / 3 and len(np.unique(nonzero[:99])) > 30
        if nonzero.min() >= _MIN_INTENSITY or are_logarithms:
            call = f"missing({escape_controls(quote_name(name))}, value=0)"
            yield (
                f"Block {quote_label(name)} has zeros far below all its other values, and they "
                "were treated as measurements. If 0 means below the detection limit, write "
                f"censored({call}); if it means not measured, {call} with na=model."
            )


def check_detection_rate(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn if a component follows the rows' proportion of missing or censored values in a block.

    The components are those of the fit, if there is one, and the block's first principal component.
    """
    blocks = preprocessed.blocks
    for name, term in zip(preprocessed.model.blocks, get_terms(preprocessed.model), strict=True):
        is_censored = any(call.name == "censored" for call in term.calls)
        if blocks.missing is None and not is_censored:
            continue
        rows = trends.sample_rows(len(blocks))
        proportions = _compute_missing_proportions(preprocessed, name, rows, is_censored)
        # A row without any value of the block has no detection rate.
        rows = rows[proportions < 1]
        proportions = proportions[proportions < 1]
        if len(rows) < trends.MIN_ROWS or np.ptp(proportions) < _MIN_PROPORTION_RANGE:
            continue
        for component, scores in _iter_components(preprocessed, name, rows):
            # Ranks find a gradual trend, and the values themselves a few failed runs.
            r = max(
                trends.correlate_ranks(proportions, scores),
                abs(np.corrcoef(proportions, scores)[0, 1]),
            )
            if r >= trends.MIN_CORRELATION and _is_significant(r, len(rows)):
                yield (
                    f"In block {quote_label(name)}, the rows' proportion of "
                    f"{'censored' if is_censored else 'missing'} values runs from "
                    f"{proportions.min():.0%} to {proportions.max():.0%}, and {component} follows "
                    f"it, with a correlation of {r:.2f}. That component may only reflect how much "
                    "each run detected. Compare a fit without the least complete rows, or of the "
                    "variables that nearly all rows have, which "
                    f"prevalent({escape_controls(quote_name(name))}, share=0.95) selects."
                )
                break


def _compute_missing_proportions(
    preprocessed: PreprocessedInput, name: str, rows: Indices, is_censored: bool
) -> Array:
    """Return some rows' proportions of imputed cells, among the variables that a block keeps."""
    blocks = preprocessed.blocks
    block = blocks.schema.block_slices[blocks.schema.block_names.index(name)]
    counts = np.zeros(len(rows))
    if blocks.missing is not None:
        counts += blocks.missing[rows, block].sum(axis=1)
    if is_censored and blocks.raw is not None:
        step = next(s for s in preprocessed.pipeline.steps if isinstance(s, TransformStep))
        counts += step.find_censored_cells(blocks.raw.take(rows, rows), name).sum(axis=1)
    return counts / max(block.stop - block.start, 1)


def _iter_components(
    preprocessed: PreprocessedInput, name: str, rows: Indices
) -> Iterator[tuple[str, Array]]:
    """Yield the name of each component that is screened for a block, and its scores in `rows`."""
    x = trends.sample_block(preprocessed, name, rows)
    if x is None:
        return
    components = {}
    if preprocessed.consensus_weights is not None:
        scores = preprocessed.blocks.store.to_dense()[rows] @ preprocessed.consensus_weights
        components = dict(zip(make_component_names(scores.shape[1]), scores.T, strict=True))
    components["the block's first principal component"] = trends.compute_first_component(x)
    yield from ((label, y) for label, y in components.items() if np.ptp(y) > 0)


def _is_significant(r: float, n: int) -> bool:
    """Return True if the t test of a correlation between n pairs rejects independence."""
    return r >= 1 or bool(2 * t_sf(np.array(r * np.sqrt((n - 2) / (1 - r**2))), n - 2) < _ALPHA)


def check_dropped_rows(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn if na=drop removed over half of the rows, and name the least complete block."""
    schema = preprocessed.blocks.schema
    missing = preprocessed.blocks.rows.missing_counts
    if preprocessed.model.options.na != "drop" or missing is None:
        return
    n_dropped = len(missing.incomplete_rows)
    n_rows = len(preprocessed.blocks.rows.all_labels)
    if 2 * n_dropped <= n_rows:
        return
    n_missing_per_column = {
        name: n_missing / max(len(schema.encodings[name].columns), 1)
        for name, n_missing in missing.n_missing_by_block.items()
    }
    worst_block = max(n_missing_per_column, key=n_missing_per_column.__getitem__)
    if 2 * missing.n_absent_rows > n_dropped:
        remedy = "Check that the blocks use the same labels for the same individuals"
    else:
        remedy = "Exclude its least complete columns"
    if worst_block != preprocessed.model.response and worst_block not in schema.matrix_encodings:
        remedy += ", or use na=model to keep the rows"
    yield (
        f"na=drop excluded {n_dropped:,} of {n_rows:,} rows: "
        f"{join_labels(missing.incomplete_rows)}. Block {quote_label(worst_block)} has the highest "
        f"proportion of missing values. {remedy}."
    )


def check_block_overlap(record: FitRecord) -> Iterator[ScreeningMessage]:
    """Warn of the two blocks with the fewest observed rows in common, if those are too few."""
    observed = record.rows.observed_blocks
    if observed is None:
        return
    n = len(observed)
    overlap = observed.T.astype(float) @ observed
    np.fill_diagonal(overlap, np.inf)
    a, b = np.unravel_index(overlap.argmin(), overlap.shape)
    min_overlap = min(max(n / 2, _MIN_OVERLAP_ROWS), n)
    if overlap[a, b] < min_overlap:
        names = record.schema.block_names
        yield ScreeningMessage(
            f"Blocks {quote_label(names[a])} and {quote_label(names[b])} are both observed in only "
            f"{overlap[a, b]:,.0f} of {n:,} rows. The other rows are imputed from those few, which "
            "can make unrelated blocks agree closely. Read result.observed_agreement, and run "
            "rcpca.permutation_test, which does not count imputed values as agreement."
        )


def check_nearly_empty_columns(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn of the variables that are mostly imputed, in the rows where their block is observed.

    A few values fit some linear combination of the other variables by chance, and the imputed
    values then follow that combination.
    """
    blocks = preprocessed.blocks
    schema = blocks.schema
    if blocks.missing is None:
        return
    observed = ~blocks.missing
    n_observed = observed.sum(axis=0)
    n_rows_by_block = [observed[:, columns].any(axis=1).sum() for columns in schema.block_slices]
    n_rows = np.repeat(n_rows_by_block, list(schema.block_sizes.values()))
    is_nearly_empty = (n_observed > 0) & (n_observed < _MIN_OBSERVED_PROPORTION * n_rows)

    # Excluding the columns is no remedy where they are the block, as in single-cell methylation.
    is_sparse_block = [
        2 * is_nearly_empty[columns].sum() > columns.stop - columns.start >= trends.MIN_COLUMNS
        for columns in schema.block_slices
    ]
    if any(is_sparse_block):
        in_sparse_block = schema.expand_block_flags(is_sparse_block)
        names = [
            name for name, flag in zip(schema.block_names, is_sparse_block, strict=True) if flag
        ]
        max_observed = n_observed[is_nearly_empty & in_sparse_block].max()
        yield (
            f"Nearly empty columns, with at most {max_observed:,} of {len(blocks):,} values, make "
            f"up most of {join_labels(names)}. Their weights and loadings rest mainly on imputed "
            "values, which can make noise look like a marker. Check any variable that you "
            "interpret against its observed values."
        )
        is_nearly_empty &= ~in_sparse_block
    if not is_nearly_empty.any():
        return
    message = (
        f"Nearly empty columns, with at most {n_observed[is_nearly_empty].max():,} of "
        f"{len(blocks):,} values: {schema.format_variables(is_nearly_empty, 10)}. They are mostly "
        "imputed from the other variables, which can make noise look like a marker."
    )
    if preprocessed.selected is not None:
        is_selected = is_nearly_empty & preprocessed.selected
        if is_selected.any():
            message += f" The fit selected {schema.format_variables(is_selected, 10)}."
    message += " Exclude them, and fit again."
    if preprocessed.model.options.na == "impute":
        message += " Or use na=model, which imputes such columns more cautiously."
    yield message
