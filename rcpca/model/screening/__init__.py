"""What looks wrong in the data. Each warning names the rows or columns, and a remedy.

A check is a function that yields warnings, and is in one of the three lists. It must be cheap, so
most look at a few rows first, and none reads blocks that stay in their source. The check in
`dependence.py` is for the analyses that take the rows as independent, which call it themselves.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserTable
from rcpca.model.record import FitRecord
from rcpca.model.screening import bookkeeping, columns, copies, depth, far_rows, gaps
from rcpca.model.screening.depth import totals_of_counts
from rcpca.model.screening.evidence import Finding, Prepared, Raw
from rcpca.preprocess.pipeline import Pipeline
from rcpca.spec.model import Model

# Of the blocks as they were given.
OF_RAW: list[Callable[[Raw], Iterator[str]]] = [
    gaps.padded_labels,
    columns.look_alike_categories,
    columns.distances_as_variables,
    columns.zeros_for_gaps,
    bookkeeping.unlike_the_rest,
    copies.column_twice,
]

# Of the blocks as the model sees them.
OF_PREPARED: list[Callable[[Prepared], Iterator[str]]] = [
    columns.constant_in_a_kernel,
    bookkeeping.counting_in_a_source,
    copies.column_twice_in_a_source,
    depth.component_of_depth,
    gaps.most_rows_dropped,
    gaps.nearly_empty,
]

OF_FIT: list[Callable[[FitRecord], Iterator[Finding]]] = [
    columns.codes_as_quantities,
    gaps.few_observed,
    far_rows.rows_that_make_a_component,
]


def screen_blocks(raw: Blocks, model: Model, tables: Mapping[str, UserTable]) -> list[str]:
    """Return every warning about encoded blocks that needs no fit. They are left as they are.

    Blocks that the model's steps refuse raise the DataError that they would in a fit. Distances
    that were taken as variables are found only in the `tables` from which the blocks came.
    """
    pipeline, prepared = Pipeline.learn(raw.keeping_raw(), model)
    return screen_both(raw, prepared, model, pipeline, tables)


def screen_both(
    raw: Blocks, prepared: Blocks, model: Model, pipeline: Pipeline, tables: Mapping[str, UserTable]
) -> list[str]:
    """Return the same, for a caller that has prepared the blocks and kept the raw ones."""
    return [
        *prepared.rows.warnings,
        *screen_raw(raw, model, tables),
        *pipeline.check(prepared, model),
        *_screen_prepared(Prepared(prepared, model, pipeline, totals_of_counts(raw, model))),
    ]


def screen_raw(raw: Blocks, model: Model, tables: Mapping[str, UserTable]) -> list[str]:
    """Return the warnings about encoded blocks, before a pipeline uses up their values."""
    evidence = Raw(raw, model, tables)
    with np.errstate(all="ignore"):  # a constant column or a gap gives NaN, which passes no test
        return [warning for check in OF_RAW for warning in check(evidence)]


def _screen_prepared(evidence: Prepared) -> list[str]:
    return [warning for check in OF_PREPARED for warning in check(evidence)]


def screen_fit(record: FitRecord, totals: Mapping[str, Array]) -> tuple[list[str], list[str]]:
    """Return the warnings about a fit and its prepared blocks, and the notes for its summary."""
    prepared = record.training_for("screening")
    evidence = Prepared(prepared, record.model, record.pipeline, totals, _selected(record))
    warnings = _screen_prepared(evidence)
    findings = [finding for check in OF_FIT for finding in check(record)]
    warnings += [finding.text for finding in findings if finding.warns]
    return warnings, [finding.text for finding in findings if not finding.warns]


def _selected(record: FitRecord) -> Mask | None:
    """Return which variables a sparse block has selected, in a fit that has filled any gap."""
    if record.rows.gaps is None or not record.sparse_terms:
        return None
    weights = record.block_weights
    return np.asarray(weights.any(axis=1) & record.schema.variables_in(record.sparse_terms))
