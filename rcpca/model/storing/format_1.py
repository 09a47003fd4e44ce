"""A document of format 1, which releases up to 0.2.0 wrote, as the same fit in format 2.

Nothing is checked here. What comes out is read and checked as any document is.
"""

from typing import Any

import numpy as np

from rcpca._linalg import Array
from rcpca.preprocess.kernels import Amounts
from rcpca.preprocess.scaling import magnitudes_of
from rcpca.spec.model import Model, kernels_of, scalings_of
from rcpca.spec.parser import parse
from rcpca.spec.values import names_in

Document = dict[str, Any]

_SAME_TABLES = ("covariances", "correlations", "contributions", "criterion", "converged", "ranks")


def as_format_2(old: Document) -> Document:
    """Return the document. The earliest files lack the keys of later features."""
    model = parse(old["spec"]["fitted"])
    recipe, tables = old["recipe"], old["tables"]
    kernels = dict(zip(kernels_of(model), recipe.get("kernels", []), strict=True))
    rows = {"groups": None, "weights": None, "subjects": None} | old["rows"]
    if rows["gaps"] is not None:
        rows["gaps"] = rows["gaps"] | {"rows": rows["gaps"]["labels"]}
    matrices = {name: each["matrix"] for name, each in kernels.items() if each["matrix"]}
    covariates = zip(names_in(model.options.adjust), recipe.get("covariates", []), strict=True)
    return {
        **{key: old[key] for key in ("spec", "taus", "gap")},
        "schema": {
            "encodings": _encodings(zip(model.blocks, recipe["blocks"], strict=True)),
            "matrices": _encodings(matrices.items()),
            "groups": recipe.get("groups"),
            "covariates": _encodings(covariates),
        },
        "steps": _steps(recipe, model, kernels, old["scores"].shape[1]),
        "projection": {"direct": old["projection"], "carried": old["projection"]["carried"]},
        "rows": rows,
        "solution": {
            **{key: tables[key] for key in _SAME_TABLES},
            "weights": old["weights"],
            "loadings": old["loadings"],
            "explained": tables["explained_variance"],
            "block_explained": tables["block_explained_variance"],
            "residuals": tables["stationary_residuals"],
            "searches": [
                each | {"optima": each["optima"].tolist(), "excess": float(each["excess"])}
                for each in old["searches"]
            ],
            "links": tables.get("links", tables["correlations"]),  # those of a star
            "ties": [
                dict(zip(("block", "component", "used", "unused"), tie, strict=True))
                for tie in tables.get("ties", [])
            ],
        },
        "measures": {
            "scores": old["scores"],
            **old["agreement"],
            **_prediction(old),
            **({"offsets": None} if recipe.get("adjustment") else {}),
            **_views(old),
        },
        "data": old["data"] and _data(old["data"], recipe, list(matrices)),
    }


def _encodings(named: Any) -> list[Any]:
    return [[name, each | {"column_rounding": each["rounding"]}] for name, each in named]


def _steps(recipe: Document, model: Model, kernels: Document, n: int) -> list[Any]:
    rounding, indicators, scaled = _by_variable(recipe["blocks"], model)
    steps: list[Any] = []
    adjustment = recipe.get("adjustment")
    if recipe["imputer"] is not None:
        steps.append(["unmeasured", _all_measured(adjustment, len(rounding))])
        steps.append(["imputation", recipe["imputer"] | {"adjustment": None}])
    if metrics := Amounts.of(model).metrics:
        steps.append(["amounts", {"metrics": list(metrics.items())}])
    before = None
    if adjustment is not None:
        scaled &= model.options.groups is not None
        steps.append(["adjustment", _adjustment(adjustment, scaled, indicators)])
        before = adjustment["spreads"]
    magnitudes = magnitudes_of(recipe["means"], recipe["spreads"], before, rounding)
    steps.append(["scaling", recipe | {"magnitudes": magnitudes * recipe["factors"]}])
    if kernels:
        terms = kernels_of(model)
        entries = [[name, _kernel(each, terms[name].kernel, n)] for name, each in kernels.items()]
        steps.append(["kernels", {"kernels": entries}])
    return steps


def _by_variable(blocks: list[Document], model: Model) -> tuple[Array, Any, Any]:
    """Return each variable's rounding, whether it is an indicator, and whether it is scaled."""
    rounding, indicators, scaled = [], [], []
    for block, (scale, _) in zip(blocks, scalings_of(model), strict=True):
        widths, are_levels = np.ones(len(block["rounding"]), np.intp), block["rounding"] < 0
        for j, levels in block["categories"]:
            widths[j], are_levels[j] = len(levels), True
        rounding.append(block["rounding"].repeat(widths))
        indicators.append(are_levels.repeat(widths))
        scaled.append(np.full(widths.sum(), scale))
    return np.concatenate(rounding), np.concatenate(indicators), np.concatenate(scaled)


def _all_measured(adjustment: Document | None, width: int) -> Document:
    groups = 1 if adjustment is None else len(adjustment["effects"])
    covariates = 0 if adjustment is None else len(adjustment["slopes"])
    return {
        "anywhere": np.zeros(width, dtype=bool),
        "in_groups": np.zeros((groups, width), dtype=bool),
        "in_levels": np.zeros((covariates, width), dtype=bool),
    }


def _adjustment(old: Document, scaled: Any, indicators: Any) -> Document:
    seen, units = np.ones(len(old["effects"]), dtype=bool), np.ones_like(old["effects"])
    return old | {"seen": seen, "units": units, "scaled": scaled, "indicators": indicators}


def _kernel(old: Document, name: str, n: int) -> Document:
    new = old | {"name": name, "is_sampled": len(old["positions"]) < n}
    new["whitener"] = None
    if name == "seuclidean":  # these two went by the landmarks, as they were
        new["units"] = old["units"] / np.sqrt(old["landmarks"].var(axis=0, ddof=1).clip(1e-300))
        new["landmarks"] = old["landmarks"] * new["units"] / old["units"]
    elif name == "mahalanobis":
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(old["landmarks"].T)))
        kept = variances > 1e-12 * variances[-1]
        new["whitener"] = axes[:, kept] / np.sqrt(variances[kept])
    if not len(old["positions"]):  # the variables themselves
        new["landmarks"] = new["axes"] = np.empty((0, len(old["units"])))
    if old["adjustment"] is not None:
        none = np.zeros(len(old["means"]), dtype=bool)
        new["adjustment"] = _adjustment(old["adjustment"], none, none)
    return new


def _prediction(old: Document) -> Document:
    if (prediction := old.get("prediction")) is None:
        return {}
    if "consensus" not in prediction:
        prediction["consensus"] = old["projection"]["super"].T @ prediction["variables"]
    return {"covariances": prediction, "confusions": prediction["confusions"]}


def _views(old: Document) -> Document:
    if (views := old.get("views")) is None:
        return {}
    measures = {
        "row_views": {"partial": views["partial_scores"], "cos2": views["row_cos2"]},
        "block_axes": {"shares": views["axis_shares"], "correlations": views["partial_axes"]},
    }
    if "group_loadings" in views:
        loadings, explained = views["group_loadings"], views["group_explained_variance"]
        measures["group_tables"] = {"loadings": loadings, "explained": explained}
    return measures


def _data(old: Document, recipe: Document, matrices: list[str]) -> Document:
    if "raw" in old:
        return {"blocks": old["raw"]}
    if (values := old.get("original")) is None:  # the rows were only scaled, which is undone
        varying = recipe["factors"] > 0
        values = np.zeros((len(old["prepared"]), len(varying)))
        values[:, varying] = old["prepared"] / recipe["factors"][varying]
        values = values + recipe["remainders"] + recipe["means"]
        if old["imputed"] is not None:
            values[old["imputed"]] = np.nan
    given = list(zip(matrices, old.get("matrices", []), strict=True))
    return {"values": values, "covariates": old.get("covariates"), "matrices": given}
