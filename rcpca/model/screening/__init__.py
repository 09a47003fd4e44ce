"""Data screening: checks for likely mistakes in the data, whose warnings each give a remedy.

The checks are grouped by subject:

- columns.py: columns of the wrong type, and bookkeeping columns such as row numbers.
- counts.py: sequencing depth, and counts of unassigned reads among the genes.
- duplicates.py: a column that is in two blocks, or is both a predictor and the response.
- missing.py: unmatched row labels, zeros that mean "missing", and too few observed values.
- rows.py: outliers, and dependence between rows.
- trends.py: what the checks of sequencing depth and of the detection rate share.

A check is a function that yields warnings, and is in one of the three lists below. It must be
cheap, so most look at a few rows first, and none reads streamed blocks (Dask, sparse or memmap).
`check_row_independence` is in no list: the analyses that assume independent rows call it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserTable
from rcpca.model.record import FitRecord
from rcpca.model.screening import columns, counts, duplicates, missing, rows
from rcpca.model.screening.inputs import PreprocessedInput, RawInput, ScreeningMessage
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model

_Input = TypeVar("_Input")
_Message = TypeVar("_Message")

# Checks of the encoded blocks, before preprocessing.
_RAW_CHECKS: list[Callable[[RawInput], Iterator[str]]] = [
    missing.check_zero_padded_labels,
    columns.check_category_case,
    columns.check_distance_matrices,
    missing.check_zeros_as_missing,
    counts.check_summary_columns,
    columns.check_bookkeeping_columns,
    duplicates.check_duplicate_columns,
]

# Checks of the blocks after preprocessing.
_PREPROCESSED_CHECKS: list[Callable[[PreprocessedInput], Iterator[str]]] = [
    columns.check_constant_kernel_columns,
    columns.check_streamed_counters,
    duplicates.check_streamed_duplicates,
    counts.check_sequencing_depth,
    missing.check_detection_rate,
    missing.check_dropped_rows,
    missing.check_nearly_empty_columns,
]

# Checks of a finished fit.
_FIT_CHECKS: list[Callable[[FitRecord], Iterator[ScreeningMessage]]] = [
    columns.check_integer_codes,
    missing.check_block_overlap,
    rows.check_outliers,
]


def screen_blocks(raw: Blocks, model: Model, tables: Mapping[str, UserTable]) -> list[str]:
    """Return every warning about encoded blocks that needs no fit, without modifying the blocks.

    If the model's preprocessing refuses the blocks, this raises the same DataError as a fit.
    `tables` are the user's tables that were encoded. Only they can reveal a distance matrix that
    was taken for variables.
    """
    pipeline, preprocessed = Pipeline.fit(raw.preserve_raw(), model)
    return screen_raw_and_preprocessed(raw, preprocessed, model, pipeline, tables)


def screen_raw_and_preprocessed(
    raw: Blocks,
    preprocessed: Blocks,
    model: Model,
    pipeline: Pipeline,
    tables: Mapping[str, UserTable],
) -> list[str]:
    """Return every warning that needs no fit, given the blocks before and after the pipeline."""
    messages = [
        *preprocessed.rows.warnings,
        *screen_raw(raw, model, tables),
        *pipeline.check(preprocessed, model),
    ]
    preprocessed_input = PreprocessedInput(
        preprocessed, model, pipeline, counts.compute_library_sizes(raw, model)
    )
    return messages + _run_checks(_PREPROCESSED_CHECKS, preprocessed_input)


def screen_raw(raw: Blocks, model: Model, tables: Mapping[str, UserTable]) -> list[str]:
    """Return the warnings about encoded blocks. Call it before a pipeline overwrites the values."""
    # A constant column or a missing value gives NaN, which exceeds no threshold.
    with np.errstate(all="ignore"):
        return _run_checks(_RAW_CHECKS, RawInput(raw, model, tables))


def screen_fit(
    record: FitRecord, library_sizes: Mapping[str, Array]
) -> tuple[list[str], list[str]]:
    """Return the warnings about a fit and its preprocessed blocks, and the summary's notes.

    `library_sizes` is the result of `compute_library_sizes` on the raw blocks.
    """
    preprocessed = record.require_training("screening")
    selected = _find_selected_variables(record)
    weights = record.fitted.projection.weights.consensus
    preprocessed_input = PreprocessedInput(
        preprocessed, record.model, record.pipeline, library_sizes, selected, weights
    )
    warnings = _run_checks(_PREPROCESSED_CHECKS, preprocessed_input)
    notes = []
    for message in _run_checks(_FIT_CHECKS, record):
        if message.is_warning:
            warnings.append(message.text)
        else:
            notes.append(message.text)
    return warnings, notes


def _run_checks(
    checks: Iterable[Callable[[_Input], Iterator[_Message]]], check_input: _Input
) -> list[_Message]:
    """Return the messages of all the checks, in order."""
    messages: list[_Message] = []
    for check in checks:
        messages.extend(check(check_input))
    return messages


def _find_selected_variables(record: FitRecord) -> Mask | None:
    """Return the variables that sparse blocks selected; None if there is no missing value."""
    if record.rows.missing_counts is None or not record.declared_sparse_blocks:
        return None
    has_weight = record.block_weights.any(axis=1)
    return np.asarray(has_weight & record.schema.get_variable_mask(record.declared_sparse_blocks))
