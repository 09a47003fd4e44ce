"""The fits that are stored in tests/fixtures/, and all that a user can read off a fit.

python -m tests.stored_fits FOLDER writes each fit that has no file there, and what that fit gave.
It never writes over a file: those are what users have, and every later release must open them.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import rcpca
from tests.helpers import simulate

FIXTURES = Path(__file__).parent / "fixtures"
FOLDER = FIXTURES / "format-1"

TABLES = [
    *("contributions", "covariances", "correlations", "criterion", "explained_variance"),
    *("block_explained_variance", "stationary_residuals", "convergence", "tau", "rv"),
    *("rv_adjusted", "undeflated_correlations", "observed_agreement", "links"),
]
VIEWS = ["partial_axes", "row_contributions", "row_cos2"]


def rounded(n=12, sizes=(3, 2, 3)):
    return {name: x.round(2) for name, x in simulate(n, sizes).items()}


def with_missing_values_and_categories():
    data = rounded(24)
    data["X1"].iloc[2, 1] = np.nan
    data["X2"] = data["X2"].drop("r5").assign(flat=1.0)
    data["X3"]["kind"] = pd.Categorical([2, 1, 3] * 8, [3, 2, 1], ordered=True)
    data["X3"]["цвет"] = ["红", "é"] * 12
    return data


def with_dates_and_levels():
    days = pd.date_range("2024-03-30", periods=6, tz="Europe/Paris", unit="s")
    rows = pd.MultiIndex.from_product([days, [7, 8]], names=["day", None])
    columns = [[1100, 1102, 1104], [0.5, ("a", 1)], ["=1+1", pd.Timestamp("2020-01-01"), None]]
    return {
        name: x.set_axis(rows).set_axis(pd.Index(labels, tupleize_cols=False), axis=1)
        for (name, x), labels in zip(rounded().items(), columns, strict=True)
    }


def with_classes_and_a_duplicate():
    data = rounded()
    data["X2"] = data["X2"].assign(big=9 * data["X1"]["v1_0"], again=9 * data["X1"]["v1_0"])
    data["X1"] = data["X1"][["v1_0"]].assign(kind=["=a", "b", "c"] * 4)
    return data


def with_distances_and_context():
    data = rounded()
    x = data["X3"].to_numpy()
    rows = data["X3"].index
    return data | {
        "X3": pd.DataFrame(np.abs(x[:, None] - x).sum(axis=2), rows, rows),
        "site": pd.Series(["north", "=south"] * 6, rows),
        "clinical": pd.DataFrame({"age": np.arange(12) ** 2, "sex": list("ffm") * 4}, rows),
        "w": pd.Series([1, 2, 0.5] * 4, rows),
    }


_BESIDE = "groups=site, adjust=clinical, row_weights=w, scale=true, ncomp=2"

# The spec, a maker of the data, and whether the data is stored too.
FITS = {
    "mfa": ("super ~ . | method=mfa, ncomp=2", lambda: rounded(sizes=(15, 2, 3)), False),
    "gcca": ("super ~ . | method=gcca, ncomp=2", rounded, False),
    "scheme": ("super ~ . | scheme=centroid, ncomp=2, deflation=own", rounded, False),
    "flat": (
        "super ~ R(a = v1_*, tau=auto) + B(`b c` = v2_0:v3_0) | m=4, ncomp=2, deflation=loading",
        lambda: pd.concat(rounded().values(), axis=1),
        False,
    ),
    "labels": ("super ~ . | ncomp=2, deflation=block", with_dates_and_levels, False),
    "dropped": ("super ~ . | na=drop, scale=true", with_missing_values_and_categories, False),
    "imputed-with-data": (
        "super ~ . | na=impute, ncomp=2",
        with_missing_values_and_categories,
        True,
    ),
    "sparse-with-data": (
        "super ~ . | m=1, ncomp=2",
        lambda: [scipy.sparse.csr_array(rounded()["X1"].clip(0)), rounded()["X2"].to_numpy()],
        True,
    ),
    "response": (
        "X1 ~ S(X2, keep=1) + S(X3, sparsity=0.7); X2 ~~ 0.1*X3 | ncomp=2",
        with_classes_and_a_duplicate,
        False,
    ),
    "links": (". ~~ . | method=maxbet, ncomp=2", rounded, False),
    "selected": ("super ~ 2*S(X1, keep=2) + X2 | tau_super=0, ncomp=2", rounded, False),
    "kernels": ("X3 ~ K(X1) + K(X2, kernel=cityblock, rank=3) | ncomp=2", rounded, False),
    "context": (f"super ~ X1 + A(X2, scale=false) | {_BESIDE}", with_distances_and_context, False),
    "distances-with-data": (
        f"super ~ K(X1) + X2 + K(X3, kernel=distance, block_scale=lambda1) | {_BESIDE}",
        with_distances_and_context,
        True,
    ),
}


def study(missing=False):
    """Two blocks, amounts, a number and classes, in two sites, with a covariate and weights."""
    data = rounded(24, (3, 3, 4))
    rng = np.random.default_rng(1)
    rows = data["X1"].index
    first = data["X1"]["v1_0"]
    data["X3"] = np.exp(data["X3"] / 3).round(2)
    data |= {
        "y": (first + rng.normal(size=24).round(2)).rename("y"),
        "kind": pd.Series(np.where(first > first.median(), "high", "low"), rows, name="kind"),
        "site": pd.Series(["north", "south"] * 12, rows),
        "age": pd.Series(rng.integers(20, 70, 24), rows, name="age"),
        "w": pd.Series([1, 2, 0.5] * 8, rows),
    }
    if missing:
        data["X1"].iloc[[2, 7], 1] = np.nan
        data["X2"] = data["X2"].drop("r5")
    return data


def study_with_missing_values():
    return study(missing=True)


def study_of_subjects():
    data = study()
    return data | {"who": pd.Series(np.arange(24) // 4, data["y"].index)}


def study_with_a_rare_class():
    data = study(missing=True)
    is_rare = data["y"].rank() > 19
    return data | {"kind": is_rare.map({True: "rare", False: "common"}).rename("kind")}


def study_with_detection_limits():
    data = study(missing=True)
    return data | {"X3": data["X3"].mask(data["X3"] < 0.7)}


def spectra_with_a_jump():
    data = rounded(sizes=(12, 3, 3))
    wavelengths = [*range(1000, 1012, 2), *range(1400, 1412, 2)]
    return data | {"X1": data["X1"].set_axis(wavelengths, axis=1)}


def study_with_an_empty_category():
    data = study()
    data["X2"]["remark"] = pd.Series(None, data["y"].index, dtype="string")
    return data


_SCALED = "scale=true, ncomp=2"

# Like FITS, of models whose steps meet.
STUDIES = {
    "number": (f"y ~ X1 + X2 | {_SCALED}, block_scale=lambda1", study, True),
    "classes": (f"kind ~ S(X1, keep=2) + X2 | {_SCALED}", study, True),
    "number-adjust": (f"y ~ X1 + X2 | {_SCALED}, adjust=age, row_weights=w", study, False),
    "number-groups": ("y ~ X1 + X2 | groups=site, adjust=age, ncomp=2", study, False),
    "number-groups-scaled": (f"y ~ X1 + X2 | {_SCALED}, groups=site", study, False),
    "classes-adjust": (f"kind ~ X1 + X2 | {_SCALED}, adjust=age", study, False),
    "classes-groups": (f"kind ~ X1 + X2 | {_SCALED}, groups=site", study, True),
    "classes-gaps": (f"kind ~ X1 + X2 | {_SCALED}, na=impute", study_with_missing_values, False),
    "gaps-groups": (
        f"super ~ X1 + X2 | {_SCALED}, na=impute, groups=site",
        study_with_missing_values,
        True,
    ),
    "gaps-kernel": (f"super ~ K(X1) + X2 | {_SCALED}, na=impute", study_with_missing_values, True),
    "amounts": (f"y ~ X1 + K(X3, kernel=braycurtis) | {_SCALED}, adjust=age", study, True),
    "metrics": (
        "super ~ K(X1, kernel=mahalanobis) + K(X2, kernel=seuclidean) + K(X3, kernel=linear) "
        "| ncomp=2, block_scale=inertia",
        study,
        False,
    ),
}


# Like those, of what came after 0.2.0.
LATER = {
    "transforms": (
        "factor(kind) ~ S(clr(top(median_ratio(X3), n=3)), keep=2) + censored(X1) + prevalent(X2) "
        "| scale=pareto, na=drop, adjust=factor(w), ncomp=2",
        study_with_missing_values,
        True,
    ),
    "factor-model": (
        f"y ~ X1 + X2 | {_SCALED}, na=model, groups=site",
        study_with_missing_values,
        False,
    ),
    "multilevel": (
        f"kind ~ S(X1, keep=c(2, 1)) + X2 | {_SCALED}, subject=who, groups=who, priors=equal",
        study_of_subjects,
        True,
    ),
    "series": (f"y ~ X1 + X2 | {_SCALED}, series=true, groups=site + kind", study, False),
    "empty-category": (
        f"super ~ X1 + X2 | {_SCALED}, na=model, groups=site, adjust=age",
        study_with_an_empty_category,
        False,
    ),
    "simultaneous": (". ~~ . | method=maxbet, deflation=simultaneous, ncomp=2", rounded, False),
    "rare-class": (
        f"kind ~ X1 + X2 | {_SCALED}, na=impute, priors=equal",
        study_with_a_rare_class,
        False,
    ),
    "detection-limit": (
        f"super ~ X1 + X2 + log2(censored(X3, limit=block)) | {_SCALED}, na=model",
        study_with_detection_limits,
        False,
    ),
    "segments": ("super ~ savgol(X1, window=5, deriv=1) + X2", spectra_with_a_jump, False),
}
EVERY = FITS | STUDIES | LATER


def tables_of(result, new_data, predicts=True, has_views=True):
    tables = {name: getattr(result, name) for name in TABLES}
    is_linear = "K(" not in str(result.model) and not result.model.options.groups
    if result.model.response is not None and is_linear:
        tables |= {"coefficients": result.coefficients, "intercepts": result.intercepts}
    if predicts:
        tables["predict"] = result.predict(new_data, block=result.model.blocks[0])
    if result.model.response == "kind":
        tables["predict_proba"] = result.predict_proba(new_data)
    names = ("scores", "weights", "selected", "loadings")
    mappings = {name: getattr(result, name) for name in names}
    if has_views:
        tables |= {name: getattr(result, name) for name in VIEWS}
        mappings["partial_scores"] = result.partial_scores
    if result.model.options.groups:
        tables["group_explained_variance"] = result.group_explained_variance
        mappings["group_loadings"] = result.group_loadings
    mappings["transform"] = result.transform(new_data)
    mappings["history"] = {name: pd.Series(values) for name, values in result.history.items()}
    for name, mapping in mappings.items():
        tables |= {f"{name} {key}": table for key, table in mapping.items()}
    return {name: pd.DataFrame(table) for name, table in tables.items()}


def as_json(table):
    """Labels and values, in a form that does not depend on the version of pandas."""
    labels = [[str(label) for label in axis.to_flat_index()] for axis in table.axes]
    numbers = table.select_dtypes(["number", "bool"]).to_numpy(float).ravel().tolist()
    return {"labels": labels, "numbers": [None if np.isnan(x) else x for x in numbers]}


def store(folder, fits):
    folder.mkdir(exist_ok=True)
    for name, (spec, make, with_data) in fits.items():
        if not (folder / f"{name}.rcpca").exists():
            result = rcpca.fit(spec, make())
            rcpca.save(result, folder / f"{name}.rcpca", data=with_data)
            tables = {key: as_json(table) for key, table in tables_of(result, make()).items()}
            expected = {"model": str(result.model), "tables": tables}
            (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rcpca.DataWarning)
    store(FIXTURES / sys.argv[1], EVERY)
