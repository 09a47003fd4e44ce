"""The adjustment for groups and covariates, on data with missing values."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import rcpca
from rcpca.data.rows import RowContext
from rcpca.preprocess.adjustment import Adjustment
from tests.helpers import assert_same_scores, simulate


def simulate_batches(n=120, n_groups=12, missing_rate=0.2, seed=0):
    """Return two blocks with values missing at random, their batches, and two covariates."""
    rng = np.random.default_rng(seed)
    data = simulate(n, (8, 6), seed, strength=2)
    rows = data["X1"].index
    return {name: x.mask(rng.random(x.shape) < missing_rate) for name, x in data.items()} | {
        "batch": pd.Series(np.arange(n) % n_groups, rows).map("b{}".format),
        "age": pd.Series(rng.normal(size=n), rows, name="age"),
        "sex": pd.Series(rng.choice(["f", "m"], n), rows, name="sex"),
    }


def build_design(data):
    regressors = pd.concat([data["batch"].rename("batch"), data["age"], data["sex"]], axis=1)
    return pd.get_dummies(regressors).astype(float)


def test_each_variable_is_regressed_on_its_own_observed_rows():
    data = simulate_batches()
    x = data["X1"].to_numpy()
    design = build_design(data)
    x = np.where((data["sex"] == "m").to_numpy()[:, None] & (np.arange(8) == 3), np.nan, x)
    context = RowContext(
        pd.factorize(data["batch"])[0], design[["age", "sex_f", "sex_m"]].to_numpy()
    )
    adjusted = x.copy()
    Adjustment.fit_columns(x, context).adjust(adjusted, context)
    for j, column in enumerate(x.T):
        observed = ~np.isnan(column)
        rows = design.to_numpy()[observed]
        residuals = column[observed] - rows @ np.linalg.lstsq(rows, column[observed], rcond=None)[0]
        np.testing.assert_allclose(
            adjusted[observed, j], residuals + column[observed].mean(), atol=1e-10
        )


@pytest.mark.parametrize("options", ["groups=batch", "adjust=batch"])
@pytest.mark.parametrize("scale", [False, True])
def test_neither_batches_nor_covariates_leak_through_imputed_values(options, scale):
    data = simulate_batches()
    rng = np.random.default_rng(1)
    options += ", adjust=age + sex" if "groups" in options else " + age + sex"
    spec = f"super ~ X1 + X2 | {options}, ncomp=2, na=impute, scale={scale}"
    design = build_design(data).to_numpy()
    shifted = data | {
        b: data[b] + 20 * design @ rng.normal(size=(design.shape[1], data[b].shape[1]))
        for b in ("X1", "X2")
    }
    one = rcpca.fit(spec, data)
    other = rcpca.fit(spec, shifted)
    assert_same_scores(one, other, 1e-6)
    for measure in (
        lambda result: result.rv_adjusted,
        lambda result: result.observed_agreement,
        lambda result: rcpca.bootstrap(result, 20).contributions,
        lambda result: rcpca.permutation_test(result, 19).variables,
    ):
        assert_frame_equal(measure(one), measure(other), atol=1e-4)
    scores = (
        rcpca.tune(spec, dataset, ncomp=[1]).table["score"].item() for dataset in (data, shifted)
    )
    np.testing.assert_allclose(*scores, atol=1e-4)


def test_scaling_removes_the_units_of_training_and_new_batches():
    data = simulate_batches(n_groups=4)
    gains = data["batch"].map({"b0": 1, "b1": 10, "b2": 0.1, "b3": 300})
    shifted = data | {b: data[b].mul(gains, axis=0).add(gains, axis=0) for b in ("X1", "X2")}
    scores = []
    for dataset in (data, shifted):
        training = {name: x[data["batch"] != "b3"] for name, x in dataset.items()}
        result = rcpca.fit("super ~ X1 + X2 | groups=batch, scale=true, na=impute", training)
        with pytest.warns(rcpca.DataWarning, match="did not see the group 'b3'"):
            scores.append(result.transform(dataset))
    assert_same_scores(*scores, 1e-6)


def test_group_loadings_use_only_observed_cells():
    data = simulate_batches(n_groups=3)
    result = rcpca.fit("super ~ X1 + X2 | groups=batch, scale=true, na=impute", data)
    rows = data["batch"] == "b1"
    expected = data["X1"][rows].corrwith(result.scores["super"]["comp1"][rows])
    np.testing.assert_allclose(result.group_loadings["b1"].loc["X1", "comp1"], expected)
