"""The upgrade of a document from format 1, which releases up to 0.2.0 wrote, to format 2.

Nothing is validated here: the result is read and checked like any document of format 2. The
earliest files lack the keys of later features, which therefore have defaults.
"""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.preprocess.kernels import find_uncentred_metrics
from rcpca.preprocess.scaling import compute_magnitudes
from rcpca.spec.model import Model, get_kernel_terms, get_scalings
from rcpca.spec.parser import parse
from rcpca.spec.values import as_name_tuple

_Node: TypeAlias = dict[str, Any]

_UNCHANGED_TABLES = (
    "covariances",
    "correlations",
    "contributions",
    "criterion",
    "converged",
    "ranks",
)
_TIE_KEYS = ("block", "component", "used", "unused")


def upgrade_document(old: _Node) -> _Node:
    """Convert a document from format 1 to format 2."""
    model = parse(old["spec"]["fitted"])
    recipe = old["recipe"]  # all the preprocessing, in one dict
    kernels = dict(zip(get_kernel_terms(model), recipe.get("kernels", []), strict=True))
    matrices = {name: kernel["matrix"] for name, kernel in kernels.items() if kernel["matrix"]}
    covariates = zip(as_name_tuple(model.options.adjust), recipe.get("covariates", []), strict=True)

    rows = {"groups": None, "weights": None, "subjects": None} | old["rows"]
    if rows["gaps"] is not None:
        rows["gaps"] = rows["gaps"] | {"rows": rows["gaps"]["labels"]}

    measures = {"scores": old["scores"], **old["agreement"], **_upgrade_prediction(old)}
    if recipe.get("adjustment"):
        measures["offsets"] = None
    measures |= _upgrade_views(old)

    data = old["data"]
    if data:
        data = _upgrade_data(data, recipe, list(matrices))
    return {
        "written_by": old["written_by"],
        "spec": old["spec"],
        "taus": old["taus"],
        "gap": old["gap"],
        "schema": {
            "encodings": _upgrade_encodings(zip(model.blocks, recipe["blocks"], strict=True)),
            "matrices": _upgrade_encodings(matrices.items()),
            "groups": recipe.get("groups"),
            "covariates": _upgrade_encodings(covariates),
        },
        "steps": _upgrade_steps(recipe, model, kernels, n_rows=old["scores"].shape[1]),
        "projection": {"direct": old["projection"], "carried": old["projection"]["carried"]},
        "rows": rows,
        "solution": _upgrade_solution(old),
        "measures": measures,
        "data": data,
    }


def _upgrade_encodings(encodings: Iterable[tuple[str, _Node]]) -> list[Any]:
    return [[name, old | {"column_rounding": old["rounding"]}] for name, old in encodings]


def _upgrade_steps(recipe: _Node, model: Model, kernels: _Node, n_rows: int) -> list[Any]:
    """Split the recipe into a [name, fields] pair for each preprocessing step."""
    rounding, is_indicator, is_scaled = _expand_to_variables(recipe["blocks"], model)
    adjustment = recipe.get("adjustment")
    steps: list[Any] = []
    if recipe["imputer"] is not None:
        steps.append(["unmeasured", _make_unmeasured_step(adjustment, len(rounding))])
        steps.append(["imputation", recipe["imputer"] | {"adjustment": None}])
    if metrics := find_uncentred_metrics(model):
        steps.append(["amounts", {"metrics": list(metrics.items())}])
    unadjusted_stds = None
    if adjustment is not None:
        is_scaled &= model.options.groups is not None
        steps.append(["adjustment", _upgrade_adjustment(adjustment, is_scaled, is_indicator)])
        unadjusted_stds = adjustment["spreads"]
    magnitudes = compute_magnitudes(recipe["means"], recipe["spreads"], unadjusted_stds, rounding)
    steps.append(["scaling", recipe | {"magnitudes": magnitudes * recipe["factors"]}])
    if kernels:
        terms = get_kernel_terms(model)
        maps = [
            [name, _upgrade_kernel(old, terms[name].kernel, n_rows)]
            for name, old in kernels.items()
        ]
        steps.append(["kernels", {"kernels": maps}])
    return steps


def _expand_to_variables(blocks: list[_Node], model: Model) -> tuple[Array, Mask, Mask]:
    """Return each variable's rounding error, and masks of the indicators and scaled variables."""
    rounding = []
    is_indicator = []
    is_scaled = []
    for block, (scale, _) in zip(blocks, get_scalings(model), strict=True):
        n_variables = np.ones(len(block["rounding"]), np.intp)  # for each of the user's columns
        is_categorical = block["rounding"] < 0
        for j, levels in block["categories"]:
            n_variables[j] = len(levels)
            is_categorical[j] = True
        rounding.append(block["rounding"].repeat(n_variables))
        is_indicator.append(is_categorical.repeat(n_variables))
        is_scaled.append(np.full(n_variables.sum(), scale))
    return np.concatenate(rounding), np.concatenate(is_indicator), np.concatenate(is_scaled)


def _make_unmeasured_step(adjustment: _Node | None, n_variables: int) -> _Node:
    """Return the fields of an `UnmeasuredMasker` step that masks nothing."""
    n_groups = 1 if adjustment is None else len(adjustment["effects"])
    n_covariates = 0 if adjustment is None else len(adjustment["slopes"])
    return {
        "anywhere": np.zeros(n_variables, dtype=bool),
        "in_groups": np.zeros((n_groups, n_variables), dtype=bool),
        "in_levels": np.zeros((n_covariates, n_variables), dtype=bool),
    }


def _upgrade_adjustment(old: _Node, is_scaled: Mask, is_indicator: Mask) -> _Node:
    return old | {
        "seen": np.ones(len(old["effects"]), dtype=bool),
        "units": np.ones_like(old["effects"]),
        "scaled": is_scaled,
        "indicators": is_indicator,
    }


def _upgrade_kernel(old: _Node, kernel: str, n_rows: int) -> _Node:
    """Return the fields of a `KernelMap`."""
    new = old | {"name": kernel, "is_sampled": len(old["positions"]) < n_rows, "whitener": None}
    # Format 1 estimated the variances of these two metrics from the unweighted landmarks.
    if kernel == "seuclidean":
        new["units"] = old["units"] / np.sqrt(old["landmarks"].var(axis=0, ddof=1).clip(1e-300))
        new["landmarks"] = old["landmarks"] * new["units"] / old["units"]
    elif kernel == "mahalanobis":
        eigenvalues, eigenvectors = np.linalg.eigh(np.atleast_2d(np.cov(old["landmarks"].T)))
        is_retained = eigenvalues > 1e-12 * eigenvalues[-1]
        new["whitener"] = eigenvectors[:, is_retained] / np.sqrt(eigenvalues[is_retained])
    if not len(old["positions"]):  # without landmarks, the columns are the variables
        new["landmarks"] = new["axes"] = np.empty((0, len(old["units"])))
    if old["adjustment"] is not None:
        all_false = np.zeros(len(old["means"]), dtype=bool)
        new["adjustment"] = _upgrade_adjustment(old["adjustment"], all_false, all_false)
    return new


def _upgrade_solution(old: _Node) -> _Node:
    """Collect the fields of the engine's `Solution`."""
    tables = old["tables"]
    searches = [
        search | {"optima": search["optima"].tolist(), "excess": float(search["excess"])}
        for search in old["searches"]
    ]
    return {
        **{key: tables[key] for key in _UNCHANGED_TABLES},
        "weights": old["weights"],
        "loadings": old["loadings"],
        "explained": tables["explained_variance"],
        "block_explained": tables["block_explained_variance"],
        "residuals": tables["stationary_residuals"],
        "searches": searches,
        "links": tables.get("links", tables["correlations"]),  # in a star design they are equal
        "ties": [dict(zip(_TIE_KEYS, tie, strict=True)) for tie in tables.get("ties", [])],
    }


def _upgrade_prediction(old: _Node) -> _Node:
    """Return the measures that prediction needs, if the file has them."""
    prediction = old.get("prediction")
    if prediction is None:
        return {}
    if "consensus" not in prediction:
        prediction["consensus"] = old["projection"]["super"].T @ prediction["variables"]
    return {"covariances": prediction, "confusions": prediction["confusions"]}


def _upgrade_views(old: _Node) -> _Node:
    """Return the measures for the rows, the blocks' axes and the groups, if the file has them."""
    views = old.get("views")
    if views is None:
        return {}
    measures = {
        "row_views": {"partial": views["partial_scores"], "cos2": views["row_cos2"]},
        "block_axes": {"shares": views["axis_shares"], "correlations": views["partial_axes"]},
    }
    if "group_loadings" in views:
        measures["group_tables"] = {
            "loadings": views["group_loadings"],
            "explained": views["group_explained_variance"],
        }
    return measures


def _upgrade_data(old: _Node, recipe: _Node, matrix_names: list[str]) -> _Node:
    """Return the training rows as they were encoded."""
    if "raw" in old:
        return {"blocks": old["raw"]}
    values = old.get("original")
    if values is None:  # only the scaled rows were stored, so invert the scaling
        varying = recipe["factors"] > 0
        values = np.zeros((len(old["prepared"]), len(varying)))
        values[:, varying] = old["prepared"] / recipe["factors"][varying]
        values = values + recipe["remainders"] + recipe["means"]
        if old["imputed"] is not None:
            values[old["imputed"]] = np.nan
    matrices = list(zip(matrix_names, old.get("matrices", []), strict=True))
    return {"values": values, "covariates": old.get("covariates"), "matrices": matrices}
