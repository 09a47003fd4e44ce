"""na=impute beside groups and covariates, and variables that have few values or none."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import rcpca
from rcpca.data.context import Context
from rcpca.preprocess.adjustment import Adjustment
from tests.helpers import assert_mentions, assert_same_scores, simulate


def batches(n=120, groups=12, share=0.2, seed=0):
    """Two blocks with scattered gaps, their batches, and a number and a category beside them."""
    rng, data = np.random.default_rng(seed), simulate(n, (8, 6), seed, strength=2)
    rows = data["X1"].index
    return {name: x.mask(rng.random(x.shape) < share) for name, x in data.items()} | {
        "batch": pd.Series(np.arange(n) % groups, rows).map("b{}".format),
        "age": pd.Series(rng.normal(size=n), rows, name="age"),
        "sex": pd.Series(rng.choice(["f", "m"], n), rows, name="sex"),
    }


def design_of(data):
    beside = pd.concat([data["batch"].rename("batch"), data["age"], data["sex"]], axis=1)
    return pd.get_dummies(beside).astype(float)


def test_each_variable_is_regressed_on_its_own_observed_rows():
    data = batches()
    x, design = data["X1"].to_numpy(), design_of(data)
    x = np.where((data["sex"] == "m").to_numpy()[:, None] & (np.arange(8) == 3), np.nan, x)
    context = Context(pd.factorize(data["batch"])[0], design[["age", "sex_f", "sex_m"]].to_numpy())
    adjustment, left = Adjustment.of_columns(x, context), x.copy()
    adjustment.adjust(left, context)
    for j, column in enumerate(x.T):
        rows = design.to_numpy()[seen := ~np.isnan(column)]
        residuals = column[seen] - rows @ np.linalg.lstsq(rows, column[seen], rcond=None)[0]
        np.testing.assert_allclose(left[seen, j], residuals + column[seen].mean(), atol=1e-10)


@pytest.mark.parametrize("options", ["groups=batch", "adjust=batch"])
@pytest.mark.parametrize("scale", [False, True])
def test_neither_batches_nor_covariates_leak_through_the_gaps(options, scale):
    data, rng = batches(), np.random.default_rng(1)
    options += ", adjust=age + sex" if "groups" in options else " + age + sex"
    spec = f"super ~ X1 + X2 | {options}, ncomp=2, na=impute, scale={scale}"
    design = design_of(data).to_numpy()
    moved = data | {
        b: data[b] + 20 * design @ rng.normal(size=(design.shape[1], data[b].shape[1]))
        for b in ("X1", "X2")
    }
    one, other = rcpca.fit(spec, data), rcpca.fit(spec, moved)
    assert_same_scores(one, other, 1e-6)
    for measure in (
        lambda result: result.rv_adjusted,
        lambda result: result.observed_agreement,
        lambda result: rcpca.bootstrap(result, 20).contributions,
        lambda result: rcpca.permutation_test(result, 19).variables,
    ):
        assert_frame_equal(measure(one), measure(other), atol=1e-4)
    scores = (rcpca.tune(spec, each, ncomp=[1]).table["score"].item() for each in (data, moved))
    np.testing.assert_allclose(*scores, atol=1e-4)


def test_a_batch_in_another_unit_changes_nothing_under_scale_nor_does_a_new_one():
    data = batches(groups=4)
    gains = data["batch"].map({"b0": 1, "b1": 10, "b2": 0.1, "b3": 300})
    moved = data | {b: data[b].mul(gains, axis=0).add(gains, axis=0) for b in ("X1", "X2")}
    found = []
    for each in (data, moved):
        training = {name: x[data["batch"] != "b3"] for name, x in each.items()}
        result = rcpca.fit("super ~ X1 + X2 | groups=batch, scale=true, na=impute", training)
        with pytest.warns(rcpca.DataWarning, match="did not see the group 'b3'"):
            found.append(result.transform(each))
    assert_same_scores(*found, 1e-6)


@pytest.fixture
def lacking():
    """X2 is noise, and the batch b2 lacks it."""
    data = batches(groups=3, share=0)
    noise = simulate(120, (8, 8), seed=5, strength=0)["X2"]
    data["X2"] = noise[data["batch"] != "b2"]
    with pytest.warns(rcpca.DataWarning, match="group 'b2' has no value of block 'X2'"):
        result = rcpca.fit("super ~ X1 + X2 | groups=batch, scale=true, ncomp=2, na=impute", data)
    return result, data, noise


def test_a_block_that_a_batch_lacks_is_not_stretched_there(lacking):
    result, data, _ = lacking
    own = result.scores["X2"]["comp1"].groupby(data["batch"]).std()
    assert own["b2"] < own["b0"] / 4
    assert result.explained_variance.loc["X2", "comp1"] < 0.03


def test_tables_by_group_leave_out_what_was_not_measured(lacking):
    result, data, _ = lacking
    rows = data["batch"] == "b2"
    assert result.group_loadings["b2"].loc["X2"].isna().all(axis=None)
    assert result.group_loadings["b0"].notna().all(axis=None)
    squares = data["X1"][rows].corrwith(result.scores["super"]["comp1"][rows]) ** 2
    np.testing.assert_allclose(result.group_explained_variance.loc["b2", "comp1"], squares.mean())


def test_a_group_s_loadings_are_of_its_observed_cells():
    data = batches(groups=3)
    result = rcpca.fit("super ~ X1 + X2 | groups=batch, scale=true, na=impute", data)
    rows = data["batch"] == "b1"
    expected = data["X1"][rows].corrwith(result.scores["super"]["comp1"][rows])
    np.testing.assert_allclose(result.group_loadings["b1"].loc["X1", "comp1"], expected)


def test_a_new_value_in_a_batch_that_never_had_one_counts_as_a_gap(lacking):
    result, data, noise = lacking
    with pytest.warns(rcpca.DataWarning, match="In 40 new rows, block 'X2' counts as missing"):
        found = result.transform(
            data | {"X2": noise + 50 * (data["batch"] == "b2").to_numpy()[:, None]}
        )
    assert_same_scores(found, result.scores)


def test_so_does_one_in_a_level_of_a_covariate():
    data = batches(share=0)
    hidden = data["X1"].assign(v1_0=data["X1"]["v1_0"].mask(data["sex"] == "m"))
    result = rcpca.fit("super ~ X1 + X2 | adjust=sex, na=impute", data | {"X1": hidden})
    with pytest.warns(rcpca.DataWarning, match="'v1_0' in block 'X1' counts as missing"):
        assert_same_scores(result.transform(data), result.scores)


@pytest.mark.parametrize("empty", [np.nan, None, pd.Categorical([None] * 120, ["a", "b"])])
@pytest.mark.parametrize("options", ["scale=true", "adjust=age", "groups=batch, scale=true"])
def test_a_variable_with_no_value_is_set_aside(empty, options):
    data = batches() | {"y": simulate(120, (1,), strength=2)["X1"]}
    spec = f"y ~ X1 + X2 | na=impute, ncomp=2, {options}"
    with pytest.warns(rcpca.DataWarning, match="no value are set aside: 'e.*' in block 'X1'"):
        result = rcpca.fit(spec, data | {"X1": data["X1"].assign(e=empty)})
    plain = rcpca.fit(spec, data)
    with pytest.warns(rcpca.DataWarning, match="'e.*' in block 'X1' counts as missing"):
        found = result.predict(
            data | {"X1": data["X1"].assign(e=1e6 if empty is np.nan else "text")}
        )
    assert_frame_equal(found, plain.predict(data))
    others = {name: x for name, x in data.items() if name != "X1"}
    predicted = result.predict(others, block="X1")["e"]
    assert predicted.isna().all() if empty is np.nan else predicted.eq("(no value)").all()
    if "groups" not in options:
        np.testing.assert_allclose(result.intercepts, plain.intercepts)


def test_nearly_empty_variables_are_named_and_those_that_were_selected_again():
    rng, sign = np.random.default_rng(1), np.repeat([-1.0, 1.0], 30)[:, None]
    x = pd.DataFrame(rng.normal(size=(60, 60)) + 0.8 * sign * (np.arange(60) < 10)).add_prefix("x")
    for j in range(40, 60):
        x.iloc[rng.permutation(60)[5:], j] = np.nan
    data = {"X": x, "c": pd.Series(np.where(sign[:, 0] > 0, "case", "control"))}
    spec = "c ~ S(X, keep=10) | scale=true, na=impute"
    with pytest.warns(rcpca.DataWarning, match="Nearly empty") as caught:
        result = rcpca.fit(spec, data)
    named, _, selected = str(caught.pop(rcpca.DataWarning).message).partition("The fit selected")
    assert_mentions(named, "at most 5 of 60 values", "'x40', 'x41'", "10 more")
    noise = [name for name in result.selected["X"].index if x[name].count() == 5]
    assert noise
    assert [name for name in x if f"'{name}'" in selected] == noise
    with pytest.warns(rcpca.DataWarning, match="Nearly empty"):
        rcpca.tune(spec, data, ncomp=[1], cv=2)
