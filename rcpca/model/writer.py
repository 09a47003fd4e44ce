"""A fit as the document of format 1. vignettes/storing.md describes it, and reader.py reads it.

Every key is written out here, so that renaming a field of the package cannot change the format.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcpca._linalg import Array
from rcpca._version import __version__
from rcpca.data import streaming
from rcpca.data.backends.tiled import Tiled
from rcpca.data.recipe import Recipe
from rcpca.data.schema import Encoding
from rcpca.data.training import Rows, Training
from rcpca.engine import PerBlock, Search
from rcpca.errors import DataError
from rcpca.model.agreement import Agreement
from rcpca.model.record import FitRecord
from rcpca.model.stored_steps import adjustment_entry, kernel_entry
from rcpca.model.storing.labels import encode_index, encode_label


def document_of(record: FitRecord, with_data: bool) -> dict[str, Any]:
    """Return all that is stored of a fit. Only `data` and a kernel have the values of rows."""
    settings, solution, projection = record.settings, record.solution, record.fitted.projection
    data = _data(record.training_for("saving with data=True")) if with_data else None
    return {
        "written_by": __version__,
        "spec": {"asked": str(record.asked), "fitted": str(record.model)},
        "taus": np.array([*settings.taus, settings.tau_super], dtype=float),
        "gap": settings.gap,
        "recipe": _recipe(record.recipe),
        "projection": _by_variable(projection.direct) | {"carried": np.array(projection.carried)},
        "rows": _rows(record.rows),
        "scores": np.array([*record.scores.blocks, record.scores.consensus]),
        "weights": _by_variable(solution.weights),
        "loadings": _by_variable(solution.loadings),
        "tables": {
            "covariances": solution.covariances,
            "correlations": solution.correlations,
            "contributions": solution.contributions,
            "criterion": solution.criterion,
            "explained_variance": solution.explained,
            "block_explained_variance": solution.block_explained,
            "stationary_residuals": solution.residuals,
            "converged": solution.converged,
            "ranks": solution.ranks,
            "links": solution.links,
            "ties": [list(tie) for tie in solution.ties],
        },
        "prediction": _prediction(record),
        "views": _views(record),
        "agreement": _agreement(record.agreement),
        "searches": [_search(search) for search in solution.searches],
        "data": data,
    }


def _by_variable(values: PerBlock) -> dict[str, Array]:
    return {"blocks": np.concatenate(values.blocks), "super": values.consensus}


def _prediction(record: FitRecord) -> dict[str, Any] | None:
    try:
        known = record.predictor.known
    except DataError:  # the data is gone, or has changed, and nothing has asked for them yet
        return None
    return {
        "among": known.among,
        "variables": known.variables,
        "consensus": known.consensus,
        "confusions": record.confusions,
    }


def _views(record: FitRecord) -> dict[str, Any] | None:
    try:
        rows, axes = record.row_views, record.block_axes
    except DataError:  # as for the covariances
        return None
    views = {
        "partial_scores": rows.partial,
        "row_cos2": rows.cos2,
        "axis_shares": axes.shares,
        "partial_axes": axes.correlations,
    }
    if record.rows.groups is None:
        return views
    groups = record.group_tables
    return views | {"group_loadings": groups.loadings, "group_explained_variance": groups.explained}


def _encoding(encoding: Encoding) -> dict[str, Any]:
    return {
        "columns": encode_index(encoding.columns),
        "categories": [
            [j, list(map(encode_label, levels))] for j, levels in encoding.categories.items()
        ],
        "rounding": encoding.column_rounding,
        "origin": encoding.origin,
    }


def _recipe(recipe: Recipe) -> dict[str, Any]:
    scaling, imputer = recipe.scaling, recipe.imputer
    names, groups = list(recipe.encodings), recipe.context.groups
    kernels = [
        kernel_entry(kernel)
        | {"matrix": _encoding(recipe.matrices[names[b]]) if kernel.kind.is_given else None}
        for b, kernel in recipe.kernels.items()
    ]
    return {
        "blocks": list(map(_encoding, recipe.encodings.values())),
        "groups": None if groups is None else list(map(encode_label, groups)),
        "covariates": list(map(_encoding, recipe.context.covariates.values())),
        "adjustment": adjustment_entry(recipe.adjustment),
        "kernels": kernels,
        "means": scaling.means,
        "remainders": scaling.remainders,
        "spreads": scaling.spreads,
        "factors": scaling.factors,
        "imputer": imputer
        and {
            "means": imputer.means,
            "spreads": imputer.spreads,
            "factors": imputer.factors,
            "noise": imputer.noise,
            "converged": imputer.converged,
        },
    }


def _rows(rows: Rows) -> dict[str, Any]:
    gaps = rows.gaps
    return {
        "labels": encode_index(rows.labels),
        "labelled": rows.labelled,
        "gaps": gaps
        and {
            "cells": list(gaps.cells.items()),
            "absent_rows": gaps.absent_rows,
            "labels": encode_index(gaps.rows),
        },
        "observed": rows.observed,
        "warnings": rows.warnings,
        "label_warning": rows.label_warning,
        "groups": rows.groups,
        "weights": rows.weights,
    }


def _agreement(agreement: Agreement) -> dict[str, Any]:
    def table_or_reason(measure: Callable[[], Array]) -> Array | str:
        try:
            return measure()
        except DataError as error:
            return str(error)

    return {
        "undeflated_correlations": agreement.undeflated_correlations,
        "explained_by_shape": agreement.explained_by_shape,
        "rv": table_or_reason(agreement.rv),
        "rv_adjusted": table_or_reason(agreement.rv_adjusted),
        "own_scores": agreement.own_scores,
    }


def _search(search: Search) -> dict[str, Any]:
    return {
        "history": search.history,
        "progress": search.progress,
        "residuals": search.residuals,
        "optima": np.array(search.optima, dtype=float),
        "excess": np.array(search.excess),  # an array, as JSON has no infinity
        "starts": search.starts,
        "period": search.period,
        "converged": bool(search.converged),
        "oscillating": bool(search.oscillating),
        "proved": bool(search.proved),
        "tied": bool(search.tied),
    }


def _data(training: Training) -> dict[str, Any]:
    if training.x.is_lazy:
        raise streaming.unsupported("Saving with data=True")
    x = training.unchanged("saving with data=True")
    if not isinstance(x, Tiled):
        return {
            "prepared": x.dense(),
            "imputed": training.imputed,
            "original": training.original,
            "covariates": training.context.covariates,
            "matrices": list(training.context.matrices.values()),
        }
    raws = [piece.raw for piece in x.pieces]  # as they came, so that sparse blocks stay sparse
    return {
        "raw": [
            {"values": raw.data, "columns": raw.indices, "starts": raw.indptr}
            if streaming.kind_of(raw) == "sparse"
            else raw
            for raw in raws
        ]
    }
