"""The contents of a stored fit: the tables of entries that write, read and validate it.

An `Entry` says how one value is stored. Each preprocessing step has its own table of entries,
`Step.stored`. The shapes count n rows, B blocks (B+1 with the superblock), H components,
J variables of which V are not constant, G groups and q covariates.
vignettes/technical/stored-format.md has more. Changing a key creates a new format; to rename only
the attribute, wrap its entry in `Attribute`.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rcpca._stored import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    TEXT,
    ArrayEntry,
    Attribute,
    ConvertedEntry,
    DictEntry,
    Entry,
    ListEntry,
    ObjectEntry,
    OptionalEntry,
    ScalarEntry,
    Sizes,
    resolve_attribute,
)
from rcpca.data.backends.source import StreamingSource
from rcpca.data.blocks import Blocks
from rcpca.data.rows import MissingCounts, RowContext, Rows
from rcpca.data.schema import Encoding, Schema
from rcpca.engine import (
    PartialScoreCovariances,
    PerBlock,
    PlattScaling,
    Projection,
    SelectionTie,
    Solution,
    SolverReport,
)
from rcpca.errors import DataError, SpecError
from rcpca.model.fitted import FittedModel
from rcpca.model.interpretation import GroupTables, PartialAxes, RowStatistics
from rcpca.model.prediction import Calibration
from rcpca.model.record import FitRecord
from rcpca.model.settings import build_settings
from rcpca.model.storing import format_1, format_2
from rcpca.model.storing.archive import ArchiveError, make_corruption_error
from rcpca.model.storing.labels import LABEL_ENTRY, IndexEntry
from rcpca.preprocess.pipeline import Pipeline, get_step_types
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, get_links, is_multilevel
from rcpca.spec.parser import parse


@dataclass(frozen=True)
class _PerBlockEntry(Entry):
    """A `PerBlock` of (rows, H) arrays. `sizes[slices_key]` is each block's slice of the rows."""

    slices_key: str

    def write(self, value: PerBlock) -> Any:
        return {"blocks": np.concatenate(value.blocks), "super": value.consensus}

    def read(self, stored: Any, sizes: Sizes) -> PerBlock:
        block_slices = sizes[self.slices_key]
        shape = {"rows": block_slices[-1].stop, "H": sizes["H"]}
        stacked = ArrayEntry("rows", "H").read(stored["blocks"], shape)
        consensus = ArrayEntry("rows", "H").read(stored["super"], shape)
        return PerBlock([stacked[block_slice] for block_slice in block_slices], consensus)


@dataclass(frozen=True)
class _OrErrorMessage(Entry):
    """A value of type `entry`, or the message of the error that prevented its computation."""

    entry: Entry

    def write(self, value: Any) -> Any:
        return value if isinstance(value, str) else self.entry.write(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return stored if isinstance(stored, str) else self.entry.read(stored, sizes)


_ENCODING = ObjectEntry(
    Encoding,
    {
        "columns": IndexEntry("columns"),
        "categories": DictEntry(ListEntry(LABEL_ENTRY), key=ScalarEntry(int, below="columns")),
        "column_rounding": ArrayEntry("columns"),
        "origin": OptionalEntry(TEXT),
    },
)
_SCHEMA = ObjectEntry(
    Schema,
    {
        "encodings": DictEntry(_ENCODING),
        "matrices": Attribute(
            "matrix_encodings", DictEntry(replace(_ENCODING, size_aliases={"columns": "n"}))
        ),
        "groups": Attribute("group_labels", OptionalEntry(ListEntry(LABEL_ENTRY))),
        "covariates": Attribute("covariate_encodings", DictEntry(_ENCODING)),
    },
)
_ROWS = ObjectEntry(
    Rows,
    {
        "labels": IndexEntry("n"),
        "labelled": Attribute("has_labels", BOOLEAN),
        "gaps": Attribute(
            "missing_counts",
            OptionalEntry(
                ObjectEntry(
                    MissingCounts,
                    {
                        "cells": Attribute("n_missing_by_block", DictEntry(INTEGER)),
                        "absent_rows": Attribute("n_absent_rows", INTEGER),
                        "rows": Attribute("incomplete_rows", IndexEntry()),
                    },
                )
            ),
        ),
        "observed": Attribute("observed_blocks", OptionalEntry(ArrayEntry("n", "B", kinds="b"))),
        "warnings": ListEntry(TEXT),
        "label_warning": OptionalEntry(TEXT),
        "groups": OptionalEntry(ArrayEntry("n", kinds="i", below="G")),
        "weights": OptionalEntry(ArrayEntry("n", finite=True)),
        "subjects": OptionalEntry(ArrayEntry("n", kinds="i", below="n")),
    },
)
_PROJECTION = ObjectEntry(
    Projection,
    {
        "direct": Attribute("weights", _PerBlockEntry("column slices")),
        "carried": Attribute(
            "consensus_slopes", ConvertedEntry(ArrayEntry("B", "H", "H"), np.array, list)
        ),
    },
)
_SOLVER_REPORT = ObjectEntry(
    SolverReport,
    {
        "history": ArrayEntry("steps"),
        "progress": Attribute("relative_history", ArrayEntry("steps")),
        "residuals": ArrayEntry(None),
        "optima": Attribute("local_maxima", ConvertedEntry(ListEntry(FLOAT), list, tuple)),
        "excess": Attribute("optimality_gap", FLOAT),
        "starts": Attribute("n_starts", INTEGER),
        "period": INTEGER,
        "converged": BOOLEAN,
        "oscillating": BOOLEAN,
        "proved": Attribute("certified", BOOLEAN),
        "tied": BOOLEAN,
    },
)
_TIE = ObjectEntry(
    SelectionTie,
    {
        "block": ScalarEntry(int, "B"),
        "component": ScalarEntry(int, "H"),
        "used": Attribute("selected", INTEGER),
        "unused": Attribute("rejected", INTEGER),
    },
)
_SOLUTION = ObjectEntry(
    Solution,
    {
        "weights": _PerBlockEntry("varying slices"),
        "loadings": _PerBlockEntry("varying slices"),
        "covariances": ArrayEntry("B", "H"),
        "correlations": ArrayEntry("B", "H"),
        "contributions": ArrayEntry("B", "H"),
        "criterion": ArrayEntry("H"),
        "explained": Attribute("explained_variance", ArrayEntry("B+1", "H")),
        "block_explained": Attribute("block_explained_variance", ArrayEntry("B", "H")),
        "residuals": ArrayEntry("B+1", "H"),
        "converged": ArrayEntry("H", kinds="b"),
        "searches": Attribute("reports", ListEntry(_SOLVER_REPORT, "H")),
        "ranks": ListEntry(OptionalEntry(INTEGER), "B"),
        "links": Attribute("link_correlations", ArrayEntry("links", "H")),
        "ties": ListEntry(_TIE),
    },
)
_PLATT_SCALING = ObjectEntry(
    PlattScaling,
    {
        "slope": FLOAT,
        "shrinkage": FLOAT,
        "intercepts": ConvertedEntry(ListEntry(FLOAT), list, np.array),
    },
)
_CALIBRATION = ObjectEntry(
    Calibration,
    {
        "block": ScalarEntry(int, "B"),
        "subset": ConvertedEntry(ListEntry(ScalarEntry(int, "B")), list, tuple),
        "scalings": ListEntry(_PLATT_SCALING),
    },
)
_COMPLETED_EXPLAINED = OptionalEntry(ArrayEntry("B+1", "H"))

# The statistics that need the training data. `FitRecord` caches them, and the file stores them
# under the key "measures".
_CACHED_STATISTICS: Mapping[str, Entry] = {
    "scores": ConvertedEntry(
        ArrayEntry("B+1", "n", "H"),
        lambda scores: np.array([*scores.blocks, scores.consensus]),
        lambda stack: PerBlock(list(stack[:-1]), stack[-1]),
    ),
    "covariances": Attribute(
        "prediction_covariances",
        _OrErrorMessage(
            ObjectEntry(
                PartialScoreCovariances,
                {
                    "among": Attribute("partial_scores", ArrayEntry("BH", "BH", finite=True)),
                    "variables": ArrayEntry("V", "BH", finite=True),
                    "consensus": ArrayEntry("H", "BH"),
                },
            )
        ),
    ),
    "offsets": Attribute(
        "offset_covariances",
        OptionalEntry(ListEntry(DictEntry(ArrayEntry(None, None), key=INTEGER), "B")),
    ),
    "calibrations": ListEntry(_CALIBRATION),
    "response_explained": Attribute("response_r2", ArrayEntry("response")),
    "confusions": Attribute("confusion_matrices", ListEntry(ArrayEntry(None, None))),
    "row_views": Attribute(
        "row_statistics",
        _OrErrorMessage(
            ObjectEntry(
                RowStatistics,
                {
                    "partial": Attribute("partial_scores", ArrayEntry("predictors", "n", "H")),
                    "cos2": ArrayEntry("n", "H"),
                },
            )
        ),
    ),
    "block_axes": Attribute(
        "partial_axes",
        _OrErrorMessage(
            ObjectEntry(
                PartialAxes,
                {
                    "shares": Attribute("explained_variance", ArrayEntry("B", "H")),
                    "correlations": ArrayEntry("B", "H", "H"),
                },
            )
        ),
    ),
    "block_shares": Attribute(
        "explained_variance_matrices", _OrErrorMessage(ArrayEntry("B", "H", "H", finite=True))
    ),
    "response_covariances": _OrErrorMessage(OptionalEntry(ArrayEntry("V", "H", finite=True))),
    "group_tables": _OrErrorMessage(
        ObjectEntry(
            GroupTables,
            {
                "loadings": ArrayEntry("G", "V", "H"),
                "explained": Attribute("explained_variance", ArrayEntry("G", "H")),
            },
        )
    ),
    "undeflated_correlations": ArrayEntry("B", "H"),
    "explained_by_shape": Attribute("chance_agreement_blocks", ListEntry(ScalarEntry(int, "B"))),
    "own_scores": Attribute("within_block_scores", OptionalEntry(ArrayEntry("B", "n", "H"))),
    "rv": _OrErrorMessage(ArrayEntry("B+1", "B+1")),
    "rv_adjusted": _OrErrorMessage(ArrayEntry("B+1", "B+1")),
}

# The training rows. They are stored as encoded, and preprocessed again on loading.
_VALUES = ArrayEntry("n", "J")
_COVARIATES = OptionalEntry(ArrayEntry("n", "q"))
_MATRICES = DictEntry(ArrayEntry("n", "n"))


def serialize_record(record: FitRecord, include_data: bool) -> dict[str, Any]:
    """Return a fit as a document for `write_archive`.

    The values of training rows appear only under "data", and as a kernel's landmarks.
    """
    data = _write_training_rows(record) if include_data else None
    measures = _write_cached_statistics(record)
    settings = record.settings
    steps = [
        [step.name, _make_step_entry(type(step)).write(step)] for step in record.pipeline.steps
    ]
    return {
        "written_by": record.version,
        "spec": {"asked": str(record.requested_model), "fitted": str(record.model)},
        "taus": np.array([*settings.taus, settings.tau_super], dtype=float),
        "gap": settings.gap,
        "schema": _SCHEMA.write(record.pipeline.encoded_schema),
        "steps": steps,
        "projection": _PROJECTION.write(record.fitted.projection),
        "rows": _ROWS.write(record.rows),
        "solution": _SOLUTION.write(record.solution),
        "completed_explained": _COMPLETED_EXPLAINED.write(record.completed_explained_variance),
        "measures": measures,
        "data": data,
    }


def deserialize_record(document: Any, format_version: int) -> FitRecord:
    """Return the fit in a document from `read_archive`, or raise an ArchiveError."""
    try:
        with np.errstate(all="ignore"):
            if format_version == 1:
                document = format_1.upgrade_document(document)
            if format_version <= 2:
                document = format_2.upgrade_document(document)
            return _read_record(document)
    except SpecError as error:
        raise ArchiveError(
            f"holds a spec that this version cannot read, so it may be from a newer rcpca. "
            f"Upgrade rcpca.\n{error}"
        ) from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise make_corruption_error("its parts are inconsistent") from None


def _make_step_entry(step_type: type[Step]) -> ObjectEntry:
    return ObjectEntry(step_type, step_type.stored)


def _write_cached_statistics(record: FitRecord) -> dict[str, Any]:
    """Compute and write each statistic, or where its entry allows, the error that it raises."""
    measures = {}
    for key, entry in _CACHED_STATISTICS.items():
        attribute = resolve_attribute(key, entry)
        try:
            measures[key] = entry.write(getattr(record, attribute.name))
        except DataError as error:  # for example, the data is unavailable or has changed
            if not isinstance(attribute.entry, _OrErrorMessage):
                raise
            measures[key] = str(error)
    return measures


def _write_training_rows(record: FitRecord) -> dict[str, Any]:
    """Write the training rows. Streamed blocks are serialised by their `StreamingSource`."""
    training = record.require_training("saving with data=True")
    if training.source is not None:
        training.source.check_storable()
        raw = training if training.raw is None else training.raw
        return {"blocks": (raw.source or training.source).serialize()}
    raw = record.pipeline.recover_raw(training)
    return {
        "values": _VALUES.write(raw.values),
        "covariates": _COVARIATES.write(raw.context.covariates),
        "matrices": _MATRICES.write(raw.kernel_inputs),
    }


def _read_record(document: dict[str, Any]) -> FitRecord:
    """Read a document of the current format. Each part adds to the sizes that validate the next."""
    requested = parse(document["spec"]["asked"])
    model = parse(document["spec"]["fitted"])
    n_blocks = len(model.blocks)
    n_components = model.options.ncomp
    sizes: Sizes = {
        "n": document["measures"]["scores"].shape[1],
        "B": n_blocks,
        "B+1": n_blocks + 1,
        "H": n_components,
        "BH": n_blocks * n_components,
        "links": len(get_links(model)),
    }

    schema = _SCHEMA.read(document["schema"], sizes)
    sizes["G"] = len(schema.group_labels or [None])
    sizes["q"] = _count_covariates(schema)

    pipeline = Pipeline(schema, _read_steps(document["steps"], model, schema, sizes))
    sizes["V"] = pipeline.n_varying
    sizes["varying slices"] = pipeline.varying_slices
    sizes["column slices"] = pipeline.column_slices

    fitted = FittedModel(model, pipeline, _PROJECTION.read(document["projection"], sizes))
    sizes["predictors"] = len(fitted.predictor_blocks)
    sizes["response"] = (
        0 if model.response is None else pipeline.schema.block_sizes[model.blocks[0]]
    )

    *taus, tau_super = ArrayEntry("B+1").read(document["taus"], sizes).tolist()
    settings = build_settings(model, taus, tau_super, pipeline.varying_block_sizes)
    settings = replace(settings, gap=OptionalEntry(FLOAT).read(document["gap"], sizes))
    rows = _ROWS.read(document["rows"], sizes)
    solution = _SOLUTION.read(document["solution"], sizes)
    measures = _read_cached_statistics(document["measures"], sizes)
    version = TEXT.read(document["written_by"], sizes)
    completed = _COMPLETED_EXPLAINED.read(document["completed_explained"], sizes)
    record = FitRecord(
        requested,
        fitted,
        settings,
        solution,
        rows,
        None,
        measures,
        completed_explained_variance=completed,
        version=version,
    )
    _check_consistency(record)
    if document["data"] is None:
        return record
    return replace(record, training=_read_training_rows(document["data"], fitted, rows, sizes))


def _count_covariates(schema: Schema) -> int:
    return sum(encoding.n_variables for encoding in schema.covariate_encodings.values())


def _read_steps(stored: Sequence[Any], model: Model, schema: Schema, sizes: Sizes) -> list[Step]:
    """Read the [name, fields] pairs, which must be exactly the steps that the model requires."""
    step_types = get_step_types(model)
    if [name for name, _ in stored] != [step_type.name for step_type in step_types]:
        raise ValueError("the steps are not those of the model")
    steps = []
    for step_type, (_, fields) in zip(step_types, stored, strict=True):
        step: Step = _make_step_entry(step_type).read(
            fields, sizes | {"J": schema.block_slices[-1].stop}
        )
        schema = step.transform_schema(schema)
        steps.append(step)
    return steps


def _read_cached_statistics(stored: dict[str, Any], sizes: Sizes) -> dict[str, Any]:
    """Return the stored statistics by attribute name, as the record's cache.

    A statistic that an older file lacks is computed on demand if the file has its data.
    """
    measures = {}
    for key, value in stored.items():
        attribute = resolve_attribute(key, _CACHED_STATISTICS[key])
        measures[attribute.name] = attribute.read(value, sizes)
    return measures


def _read_training_rows(
    stored: dict[str, Any], fitted: FittedModel, rows: Rows, sizes: Sizes
) -> Blocks:
    """Read the encoded training rows, and preprocess them."""
    pipeline = fitted.pipeline
    schema = pipeline.encoded_schema
    if "blocks" in stored:
        source = StreamingSource.deserialize(stored["blocks"], schema, len(rows))
        blocks = Blocks(np.empty((len(rows), 0)), schema, rows, RowContext(), source=source)
    else:
        values = _VALUES.read(stored["values"], sizes | {"J": schema.block_slices[-1].stop})
        matrices = _MATRICES.read(stored["matrices"], sizes)
        covariates = _COVARIATES.read(stored["covariates"], sizes)
        context = RowContext(
            rows.groups, covariates, rows.weights, rows.subjects, is_multilevel(fitted.model)
        )
        missing = np.isnan(values)
        blocks = Blocks(values, schema, rows, context, missing if missing.any() else None, matrices)
    return pipeline.transform_training(blocks)


def _check_consistency(record: FitRecord) -> None:
    """Raise a ValueError if parts that each have a valid shape contradict each other."""
    if tuple(record.schema.block_names) != record.model.blocks:
        raise ValueError("the blocks are not those of the model")
    _check_rows(record)
    _check_classification(record)
    _check_solution(record)
    _check_pipeline(record.pipeline, len(record.rows))


def _check_rows(record: FitRecord) -> None:
    """Check the rows' groups, subjects, weights and missing counts against the model."""
    options = record.model.options
    rows = record.rows
    groups = record.schema.group_labels
    conditions = [
        (rows.groups is None) == (groups is None) == (options.groups is None),
        rows.groups is None or len(np.unique(rows.groups)) == len(groups or []),
        (rows.subjects is None) == (options.subject is None),
        rows.subjects is None or np.bincount(rows.subjects).all(),
        (rows.weights is None) == (options.row_weights is None),
        rows.weights is None or (rows.weights.min() >= 0 and rows.weights.any()),
        rows.missing_counts is None
        or len(rows.missing_counts.incomplete_rows)
        <= sum(rows.missing_counts.n_missing_by_block.values()),
    ]
    if not all(conditions):
        raise ValueError("the rows do not match the model")


def _check_classification(record: FitRecord) -> None:
    """Check the confusion matrices, offsets and calibrations against the categorical columns."""
    schema = record.schema
    response = record.model.response
    expected_shapes = _get_class_table_shapes(schema.encodings[response]) if response else {}
    if [table.shape for table in record.confusion_matrices] != list(expected_shapes.values()):
        raise ValueError("the confusion matrices do not match the response")
    for offsets, encoding in zip(
        record.offset_covariances or [], schema.encodings.values(), strict=False
    ):
        shapes = {j: table.shape for j, table in offsets.items()}
        if shapes and shapes != _get_class_table_shapes(encoding):
            raise ValueError("the offsets do not match their block")
        # A column with no value has one placeholder level, whose mean and offsets are NaN.
        if any(len(table) > 1 and not np.isfinite(table).all() for table in offsets.values()):
            raise ValueError("the offsets are not finite")
    for calibration in record.calibrations:
        encoding = schema.encodings[schema.block_names[calibration.block]]
        for scaling, levels in zip(calibration.scalings, encoding.categories.values(), strict=True):
            if len(scaling.intercepts) != len(levels) or not np.isfinite(scaling.intercepts).all():
                raise ValueError("the intercepts do not match their classes")
            if not (0 < scaling.slope < np.inf and 0 <= scaling.shrinkage <= 1):
                raise ValueError("a calibration is out of range")


def _get_class_table_shapes(encoding: Encoding) -> dict[int, tuple[int, int]]:
    """Return the shape of a (levels, levels) table for each categorical column."""
    return {j: (len(levels), len(levels)) for j, levels in encoding.categories.items()}


def _check_solution(record: FitRecord) -> None:
    """Check the lengths of the iteration histories, and the positions of tied variables."""
    for report in record.solution.reports:
        if len(report.residuals) != len(report.history) - 1:
            raise ValueError("the residuals do not match the history")
    block_sizes = record.pipeline.varying_block_sizes
    for tie in record.solution.ties:
        n_variables = block_sizes[tie.block]
        if not (0 <= tie.selected < n_variables and 0 <= tie.rejected < n_variables):
            raise ValueError("a tied variable is out of range")


def _check_pipeline(pipeline: Pipeline, n_training_rows: int) -> None:
    """Transform one dummy row, to check that each step accepts the output of the previous one."""
    schema = pipeline.encoded_schema
    n_covariates = _count_covariates(schema)
    groups = np.zeros(1, np.intp) if schema.group_labels else None
    covariates = np.ones((1, n_covariates)) if n_covariates else None
    matrices = {name: np.ones((1, n_training_rows)) for name in schema.matrix_encodings}
    values = np.ones((1, schema.block_slices[-1].stop))
    rows = Rows(pd.RangeIndex(1), False)
    with contextlib.suppress(DataError):  # a distance may be undefined for the dummy row
        pipeline.transform(
            Blocks(values, schema, rows, RowContext(groups, covariates), None, matrices)
        )
