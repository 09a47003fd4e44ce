"""What a stored fit holds: the tables that write it, read it and check it.

Each step has its own table, `stored`. The letters are n rows, B blocks (B+1 with the superblock), H
components, J variables of which V vary, G groups and q covariates. vignettes/storing.md has more.
A key that is renamed here is a new format.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rcpca._stored import (
    FLAG,
    FLOAT,
    TEXT,
    WHOLE,
    Converted,
    Each,
    Entry,
    Keyed,
    Maybe,
    Numbers,
    Part,
    Scalar,
    Sizes,
)
from rcpca._version import __version__
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context
from rcpca.data.rows import Gaps, Rows
from rcpca.data.schema import Encoding, Schema
from rcpca.engine import Covariances, PerBlock, Projection, Search, Solution, Tie
from rcpca.errors import DataError, SpecError
from rcpca.model.fitted import FittedModel
from rcpca.model.prediction import Offsets, Temperature
from rcpca.model.record import FitRecord
from rcpca.model.settings import engine_settings
from rcpca.model.storing import format_1
from rcpca.model.storing.archive import ArchiveError, damaged
from rcpca.model.storing.data import data_of, training_in
from rcpca.model.storing.labels import LABEL, Labels
from rcpca.model.views import BlockAxes, GroupTables, RowViews
from rcpca.preprocess.pipeline import STEPS, Pipeline
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, links_of
from rcpca.spec.parser import parse


@dataclass(frozen=True)
class _ByBlock(Entry):
    """A PerBlock with a row for each variable that varies, or for each of the engine's columns."""

    places: str

    def write(self, value: PerBlock) -> Any:
        return {"blocks": np.concatenate(value.blocks), "super": value.consensus}

    def read(self, stored: Any, sizes: Sizes) -> PerBlock:
        places = sizes[self.places]
        shape = {"rows": places[-1].stop, "H": sizes["H"]}
        own, whole = (Numbers("rows", "H").read(stored[key], shape) for key in ("blocks", "super"))
        return PerBlock([own[place] for place in places], whole)


@dataclass(frozen=True)
class _OrReason(Entry):
    """Such an entry, or the text of the error that stood in its way."""

    entry: Entry

    def write(self, value: Any) -> Any:
        return value if isinstance(value, str) else self.entry.write(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return stored if isinstance(stored, str) else self.entry.read(stored, sizes)


_ENCODING = Part(
    Encoding,
    {
        "columns": Labels("columns"),
        "categories": Keyed(Each(LABEL), key=Scalar(int, below="columns")),
        "column_rounding": Numbers("columns"),
        "origin": Maybe(TEXT),
    },
)
_SCHEMA = Part(
    Schema,
    {
        "encodings": Keyed(_ENCODING),
        "matrices": Keyed(replace(_ENCODING, meaning={"columns": "n"})),
        "groups": Maybe(Each(LABEL)),
        "covariates": Keyed(_ENCODING),
    },
)
_ROWS = Part(
    Rows,
    {
        "labels": Labels("n"),
        "labelled": FLAG,
        "gaps": Maybe(Part(Gaps, {"cells": Keyed(WHOLE), "absent_rows": WHOLE, "rows": Labels()})),
        "observed": Maybe(Numbers("n", "B", kinds="b")),
        "warnings": Each(TEXT),
        "label_warning": Maybe(TEXT),
        "groups": Maybe(Numbers("n", kinds="i", below="G")),
        "weights": Maybe(Numbers("n", finite=True)),
        "subjects": Maybe(Numbers("n", kinds="i", below="n")),
    },
)
_PROJECTION = Part(
    Projection,
    {
        "direct": _ByBlock("column places"),
        "carried": Converted(Numbers("B", "H", "H"), np.array, list),
    },
)
_SEARCH = Part(
    Search,
    {
        "history": Numbers("steps"),
        "progress": Numbers("steps"),
        "residuals": Numbers(None),
        "optima": Converted(Each(FLOAT), list, tuple),
        "excess": FLOAT,
        "starts": WHOLE,
        "period": WHOLE,
        "converged": FLAG,
        "oscillating": FLAG,
        "proved": FLAG,
        "tied": FLAG,
    },
)
_TIE = Part(
    Tie,
    {"block": Scalar(int, "B"), "component": Scalar(int, "H"), "used": WHOLE, "unused": WHOLE},
)
_SOLUTION = Part(
    Solution,
    {
        "weights": _ByBlock("varying places"),
        "loadings": _ByBlock("varying places"),
        "covariances": Numbers("B", "H"),
        "correlations": Numbers("B", "H"),
        "contributions": Numbers("B", "H"),
        "criterion": Numbers("H"),
        "explained": Numbers("B+1", "H"),
        "block_explained": Numbers("B", "H"),
        "residuals": Numbers("B+1", "H"),
        "converged": Numbers("H", kinds="b"),
        "searches": Each(_SEARCH, "H"),
        "ranks": Each(Maybe(WHOLE), "B"),
        "links": Numbers("links", "H"),
        "ties": Each(_TIE),
    },
)

# What takes the data to work out, by its name in FitRecord.
_MEASURES: Mapping[str, Entry] = {
    "scores": Converted(
        Numbers("B+1", "n", "H"),
        lambda scores: np.array([*scores.blocks, scores.consensus]),
        lambda stack: PerBlock(list(stack[:-1]), stack[-1]),
    ),
    "covariances": _OrReason(
        Part(
            Covariances,
            {
                "among": Numbers("BH", "BH", finite=True),
                "variables": Numbers("V", "BH", finite=True),
                "consensus": Numbers("H", "BH"),
            },
        )
    ),
    "offsets": Maybe(Each(Keyed(Numbers(None, None, finite=True), key=WHOLE), "B")),
    "temperatures": Each(
        Part(
            Temperature,
            {
                "block": Scalar(int, "B"),
                "given": Converted(Each(Scalar(int, "B")), list, tuple),
                "values": Converted(Each(FLOAT), list, np.array),
            },
        )
    ),
    "response_explained": Numbers("response"),
    "confusions": Each(Numbers(None, None)),
    "row_views": _OrReason(
        Part(RowViews, {"partial": Numbers("predictors", "n", "H"), "cos2": Numbers("n", "H")})
    ),
    "block_axes": _OrReason(
        Part(BlockAxes, {"shares": Numbers("B", "H"), "correlations": Numbers("B", "H", "H")})
    ),
    "block_shares": _OrReason(Numbers("B", "H", "H", finite=True)),
    "group_tables": _OrReason(
        Part(GroupTables, {"loadings": Numbers("G", "V", "H"), "explained": Numbers("G", "H")})
    ),
    "undeflated_correlations": Numbers("B", "H"),
    "explained_by_shape": Each(Scalar(int, "B")),
    "own_scores": Maybe(Numbers("B", "n", "H")),
    "rv": _OrReason(Numbers("B+1", "B+1")),
    "rv_adjusted": _OrReason(Numbers("B+1", "B+1")),
}


def document_of(record: FitRecord, with_data: bool) -> dict[str, Any]:
    """Return all that is stored of a fit. Only `data` and a kernel have the values of rows."""
    data = data_of(record) if with_data else None
    settings, measures = record.settings, {}
    for name, entry in _MEASURES.items():
        try:
            measures[name] = entry.write(getattr(record, name))
        except DataError as error:  # such as data that is gone, or has changed
            if not isinstance(entry, _OrReason):
                raise
            measures[name] = str(error)
    return {
        "written_by": __version__,
        "spec": {"asked": str(record.asked), "fitted": str(record.model)},
        "taus": np.array([*settings.taus, settings.tau_super], dtype=float),
        "gap": settings.gap,
        "schema": _SCHEMA.write(record.pipeline.encoded),
        "steps": [[step.name, _part(type(step)).write(step)] for step in record.pipeline.steps],
        "projection": _PROJECTION.write(record.fitted.projection),
        "rows": _ROWS.write(record.rows),
        "solution": _SOLUTION.write(record.solution),
        "measures": measures,
        "data": data,
    }


def record_in(document: Any, number: int) -> FitRecord:
    """Return the fit in a document of the format of this number, or raise an ArchiveError."""
    try:
        with np.errstate(all="ignore"):
            return _record(format_1.as_format_2(document) if number == 1 else document)
    except SpecError as error:
        raise ArchiveError(
            f"holds a spec that this version cannot read, so it may be from a newer rcpca. "
            f"Upgrade rcpca.\n{error}"
        ) from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError):
        raise damaged("its parts do not fit together") from None


def _record(document: dict[str, Any]) -> FitRecord:
    asked, model = parse(document["spec"]["asked"]), parse(document["spec"]["fitted"])
    blocks, ncomp = len(model.blocks), model.options.ncomp
    sizes: Sizes = {"B": blocks, "B+1": blocks + 1, "H": ncomp, "BH": blocks * ncomp}
    sizes |= {"n": document["measures"]["scores"].shape[1], "links": len(links_of(model))}
    schema = _SCHEMA.read(document["schema"], sizes)
    sizes["G"] = len(schema.groups or [None])
    sizes["q"] = sum(each.width for each in schema.covariates.values())
    pipeline = Pipeline(schema, _steps(document["steps"], model, schema, sizes))
    schema = pipeline.schema
    sizes["V"], sizes["varying places"] = pipeline.n_varying, pipeline.varying_places
    sizes["column places"] = pipeline.column_places
    fitted = FittedModel(model, pipeline, _PROJECTION.read(document["projection"], sizes))
    sizes["predictors"] = len(fitted.predictors)
    sizes["response"] = 0 if model.response is None else schema.widths[model.response]

    *taus, tau_super = Numbers("B+1").read(document["taus"], sizes).tolist()
    settings = engine_settings(model, taus, tau_super, pipeline.varying_widths)
    settings = replace(settings, gap=Maybe(FLOAT).read(document["gap"], sizes))
    rows = _ROWS.read(document["rows"], sizes)
    solution = _SOLUTION.read(document["solution"], sizes)
    # A measure that an older file lacks is worked out if the file has its data.
    known = {name: _MEASURES[name].read(each, sizes) for name, each in document["measures"].items()}
    known.setdefault("temperatures", [])  # but this one, lest the fit's probabilities change
    record = FitRecord(asked, fitted, settings, solution, rows, None, known)
    _check_across(record)
    if document["data"] is None:
        return record
    return replace(record, training=training_in(document["data"], fitted, rows, sizes))


def _part(kind: type[Step]) -> Part:
    return Part(kind, kind.stored)


def _steps(stored: Sequence[Any], model: Model, schema: Schema, sizes: Sizes) -> list[Step]:
    kinds = [kind for kind in STEPS if kind.asked_by(model)]
    if [name for name, _ in stored] != [kind.name for kind in kinds]:
        raise ValueError("the steps are not those of the model")
    steps = []
    for kind, (_, each) in zip(kinds, stored, strict=True):
        steps.append(_part(kind).read(each, sizes | {"J": schema.places[-1].stop}))
        schema = steps[-1].schema_after(schema)
    return steps


def _check_across(record: FitRecord) -> None:
    """Raise a ValueError where parts that each have the right shape disagree."""
    model, schema, rows = record.model, record.schema, record.rows
    levels = schema.encodings[model.response].categories.values() if model.response else []
    widths, n_groups = record.pipeline.varying_widths, len(schema.groups or [])
    agreements = [
        tuple(schema.names) == model.blocks,
        (rows.groups is None) == (schema.groups is None) == (model.options.groups is None),
        rows.groups is None or len(np.unique(rows.groups)) == n_groups,
        (rows.subjects is None) == (model.options.subject is None),
        rows.subjects is None or bool(np.bincount(rows.subjects).all()),
        (rows.weights is None) == (model.options.row_weights is None),
        rows.weights is None or (rows.weights.min() >= 0 and rows.weights.any()),
        rows.gaps is None or len(rows.gaps.rows) <= sum(rows.gaps.cells.values()),
        [table.shape for table in record.confusions] == [(len(each),) * 2 for each in levels],
        all(map(_are_of_its_levels, record.offsets or [], schema.encodings.values())),
        all(_fits_its_block(each, schema) for each in record.temperatures),
        all(len(s.residuals) == len(s.history) - 1 for s in record.solution.searches),
        all(0 <= j < widths[t.block] for t in record.solution.ties for j in (t.used, t.unused)),
    ]
    if not all(agreements):
        raise ValueError(agreements.index(False))
    _try_a_row(record.pipeline, len(rows))


def _are_of_its_levels(offsets: Offsets, encoding: Encoding) -> bool:
    shapes = {j: (len(levels),) * 2 for j, levels in encoding.categories.items()}
    return not offsets or {j: table.shape for j, table in offsets.items()} == shapes


def _fits_its_block(temperature: Temperature, schema: Schema) -> bool:
    values, encoding = temperature.values, schema.encodings[schema.names[temperature.block]]
    return len(values) == len(encoding.categories) and all(0 < value < np.inf for value in values)


def _try_a_row(pipeline: Pipeline, n: int) -> None:
    """Each step must take what the one before it gives."""
    schema = pipeline.encoded
    q = sum(each.width for each in schema.covariates.values())
    context = Context(
        np.zeros(1, np.intp) if schema.groups else None, np.ones((1, q)) if q else None
    )
    matrices = {name: np.ones((1, n)) for name in schema.matrices}
    values = np.ones((1, schema.places[-1].stop))
    with contextlib.suppress(DataError):  # a distance may be undefined for this row
        pipeline.apply(
            Blocks(values, schema, Rows(pd.RangeIndex(1), False), context, None, matrices)
        )
