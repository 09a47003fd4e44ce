"""A fit as the document of format 1. vignettes/storing.md describes it, and reader.py reads it.

Every key is written out here, so that renaming a field of the package cannot change the format.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rcpca._linalg import Array
from rcpca._version import __version__
from rcpca.data import streaming
from rcpca.data.recipe import Recipe
from rcpca.data.stores import Tiled
from rcpca.data.training import Rows, Training
from rcpca.engine import PerBlock, Search
from rcpca.errors import DataError
from rcpca.model.agreement import Agreement
from rcpca.model.labels import encode_index, encode_label
from rcpca.model.record import FitRecord


def document_of(record: FitRecord, with_data: bool) -> dict[str, Any]:
    """Return all that is stored of a fit. Only `data` has the values of its rows."""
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
    return {"among": known.among, "variables": known.variables, "confusions": record.confusions}


def _recipe(recipe: Recipe) -> dict[str, Any]:
    scaling, imputer = recipe.scaling, recipe.imputer
    blocks = [
        {
            "columns": encode_index(encoding.columns),
            "categories": [
                [j, list(map(encode_label, categories))]
                for j, categories in encoding.categories.items()
            ],
            "rounding": encoding.column_rounding,
            "origin": encoding.origin,
        }
        for encoding in recipe.encodings.values()
    ]
    return {
        "blocks": blocks,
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
        return {"prepared": x.dense(), "imputed": training.imputed}
    raws = [piece.raw for piece in x.pieces]  # as they came, so that sparse blocks stay sparse
    return {
        "raw": [
            {"values": raw.data, "columns": raw.indices, "starts": raw.indptr}
            if streaming.kind_of(raw) == "sparse"
            else raw
            for raw in raws
        ]
    }
