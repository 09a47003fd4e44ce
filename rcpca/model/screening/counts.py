"""Screening blocks of counts: for unequal sequencing depth, and for summaries among the genes."""

from collections.abc import Iterator

import numpy as np

from rcpca._linalg import Array
from rcpca._text import escape_controls, join_labels, join_words, quote_label
from rcpca.data.blocks import Blocks
from rcpca.model.record import FitRecord
from rcpca.model.screening import trends
from rcpca.model.screening.inputs import (
    N_SAMPLE_ROWS,
    ColumnRef,
    PreprocessedInput,
    RawInput,
    get_label,
    suggest_exclusion,
)
from rcpca.spec.model import Model, get_kernel_terms, get_terms
from rcpca.spec.values import quote_name

# The counts of unassigned reads that programs write among the genes.
_HTSEQ_SUMMARIES = (
    "no_feature",
    "ambiguous",
    "too_low_aQual",
    "not_aligned",
    "alignment_not_unique",
)
_SUMMARY_NAMES = frozenset(
    [
        *_HTSEQ_SUMMARIES,  # as older versions of HTSeq write them
        *(f"__{name}" for name in _HTSEQ_SUMMARIES),
        *(f"X__{name}" for name in _HTSEQ_SUMMARIES),  # after R's make.names
        *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),  # STAR
    ]
)

# A library is shallow or deep if its total differs from the median by at least this factor.
_MIN_DEPTH_RATIO = 1.5

# Every float above this is an integer, whether or not it is a count.
_MAX_COUNT = 2.0**52

# If there are many blocks of counts, the first few are representative.
_MAX_COUNT_BLOCKS = 4

# The minimum proportion of variables that increase with the total. One dominant variable makes the
# first component follow the total too, but does not pass this.
_MIN_INCREASING_PROPORTION = 0.85

_KERNELS_IGNORING_TOTALS = ("correlation", "cosine", "dice", "jaccard", "jensenshannon")


def check_summary_columns(raw: RawInput) -> Iterator[str]:
    """Warn of the counts of unassigned reads that HTSeq and STAR write among the genes."""
    schema = raw.blocks.schema
    for block in schema.block_names:
        columns = [ColumnRef(block, j) for j in find_summary_columns(raw, block)]
        if not columns:
            continue
        labels = join_labels((get_label(schema, column) for column in columns), 10)
        verb = "counts" if len(columns) == 1 else "count"
        yield (
            f"In block {quote_label(block)}, {labels} {verb} the reads that HTSeq or STAR assigned "
            "to no gene. Such counts can dominate a component, and they enter the row totals that "
            f"cpm divides by. To leave them out, {suggest_exclusion(columns, schema, raw.model)}."
        )


def find_summary_columns(raw: RawInput, block: str) -> list[int]:
    """Return the positions of a block's columns that are named as counts of unassigned reads."""
    labels = raw.blocks.schema.encodings[block].columns
    if labels.dtype.kind != "O":
        return []
    names = labels.tolist()
    if _SUMMARY_NAMES.intersection(names) <= {"ambiguous"}:  # alone, that is an ordinary word
        return []
    return [j for j, name in enumerate(names) if name in _SUMMARY_NAMES]


def explain_outliers_by_depth(record: FitRecord, outliers: list[int]) -> str | None:
    """Return advice for outlying rows if all are shallow or deep libraries in a block of counts."""
    raw = record.pipeline.recover_raw(record.require_training("screening"))
    for name, term, columns in zip(
        record.model.blocks, get_terms(record.model), raw.schema.block_slices, strict=True
    ):
        x = raw.values[:, columns]
        if x.shape[1] < trends.MIN_COLUMNS or not np.nanmax(np.abs(x)) < _MAX_COUNT:
            continue
        x = x.round(5)  # undoing the scaling leaves rounding errors
        totals = np.nansum(x, axis=1)
        median = np.median(totals)
        if not _is_count_data(x) or median <= 0 or np.isnan(x[outliers]).all(axis=1).any():
            continue
        ratios = totals[outliers] / median
        is_shallow = ratios <= 1 / _MIN_DEPTH_RATIO
        is_normalized = any(call.declaration.normalizes_rows for call in term.calls)
        if not np.all(is_shallow if is_normalized else is_shallow | (ratios >= _MIN_DEPTH_RATIO)):
            continue
        subject = "that row's total is" if len(outliers) == 1 else "those rows' totals are"
        multiples = join_words([f"{ratio:.2g}" for ratio in np.unique(ratios)[:10]])
        finding = (
            f"Block {quote_label(name)} looks like counts, and {subject} {multiples} times the "
            "median."
        )
        if is_normalized:
            return (
                f"{finding} At a low sequencing depth, counts stay noisy after they are "
                "normalised. Compare a fit without such rows."
            )
        # In a shallow library, cpm puts a count of 1 far above a count of 0.
        normalization = "median_ratio" if (x > 0).all(axis=0).any() else "cpm"
        return (
            f"{finding} If that only reflects sequencing depth or sampling effort, "
            f"{_suggest_normalization(name, normalization)}. If a row is a blank or a total, leave "
            "it out."
        )
    return None


def _suggest_normalization(name: str, normalization: str = "cpm") -> str:
    """Return the clause that names the transforms which remove a block's sequencing depth."""
    block = escape_controls(quote_name(name))
    return f"write clr({block}, offset=1) or log2({normalization}({block}), offset=1)"


def compute_library_sizes(raw: Blocks, model: Model) -> dict[str, Array]:
    """Return the totals of a sample of rows, for each block of counts that is not normalised."""
    totals = {}
    kernels = get_kernel_terms(model)
    for name, term, columns in zip(
        model.blocks, get_terms(model), raw.schema.block_slices, strict=True
    ):
        x = raw.values[:, columns]
        if len(x) < trends.MIN_ROWS or x.shape[1] < trends.MIN_COLUMNS or not _is_count_data(x):
            continue
        if name in kernels and kernels[name].kernel in _KERNELS_IGNORING_TOTALS:
            continue
        if any(call.declaration.normalizes_rows for call in term.calls):
            continue
        sample = x[trends.sample_rows(len(x))]
        sums = sample.sum(axis=1)
        totals[name] = np.nansum(sample, axis=1) if np.isnan(sums).any() else sums
        if len(totals) == _MAX_COUNT_BLOCKS:
            break
    return totals


def check_sequencing_depth(preprocessed: PreprocessedInput) -> Iterator[str]:
    """Warn if the first principal component of a preprocessed block of counts is its row total."""
    raw = preprocessed.blocks.raw
    count_totals = preprocessed.count_totals
    if count_totals and raw is not None and raw.rows.is_dropped is not None:
        # Rows can be dropped after the transforms, and so after the totals were computed.
        count_totals = compute_library_sizes(raw, preprocessed.model)
    for name, totals in count_totals.items():
        x = trends.sample_block(preprocessed, name, trends.sample_rows(len(preprocessed.blocks)))
        if x is None or totals.min() == totals.max():
            continue
        if np.mean(trends.rank(totals) @ x > 0) < _MIN_INCREASING_PROPORTION:
            continue
        correlation = trends.correlate_ranks(totals, trends.compute_first_component(x))
        if correlation >= trends.MIN_CORRELATION:
            yield (
                f"Block {quote_label(name)} looks like counts, and its first principal component "
                f"follows the row totals, with a rank correlation of {correlation:.2f}. If those "
                f"only reflect sequencing depth or sampling effort, {_suggest_normalization(name)}."
            )


def _is_count_data(x: Array) -> bool:
    """Return True if a block has non-negative integers whose column means differ widely.

    Ratings are such integers too, but they end at 100 and have similar means.
    """
    if (x[0, : trends.MIN_COLUMNS] % 1 > 0).any():
        return False
    row_step = max(len(x) // N_SAMPLE_ROWS, 1)
    column_step = x.shape[1] // trends.MAX_VARIABLES + 1
    sample = np.nan_to_num(x[::row_step, ::column_step])
    if sample.min() < 0 or (sample % 1).any():
        return False
    if not 10 < sample.max() < _MAX_COUNT:
        return False
    low_mean, high_mean = np.quantile(sample.mean(axis=0), [0.1, 0.9])
    could_be_ratings = sample.max() <= 100
    min_ratio = 10 if could_be_ratings else 2
    return bool(high_mean > min_ratio * low_mean)
