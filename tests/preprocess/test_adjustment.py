"""The adjustment for groups and covariates, on data with missing values."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import rcpca
from rcpca.data.rows import RowContext
from rcpca.preprocess.adjustment import Adjustment
from tests.helpers import allow_dominant_rows, assert_same_scores, simulate
from tests.simulated import make_paired_data, make_repeated_measures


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
    Adjustment.fit_unscaled(x, context).adjust(adjusted, context)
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


SPECS = [
    "super ~ . | method=mfa",
    "super ~ . | m=4, tau=0.4, tau_super=0, scale=true, deflation=block",
    "super ~ K(X1) + S(X2, keep=2) + B(X3) | block_scale=inertia",
    "X3 ~ X1 + X2 | scale=true",
    ". ~~ . | method=maxbet",
]
N = 36
ROWS = simulate(N)["X1"].index
BATCH = pd.Series(list("abc") * 12, ROWS)
CLINICAL = pd.DataFrame({"age": np.arange(N) ** 0.5, "sex": list("ffm" * 4 + "fm" * 12)}, ROWS)


def map_blocks(data, change):
    return {name: change(x) for name, x in data.items()}


def compute_residuals(x):
    design = pd.get_dummies(CLINICAL, dtype=float).to_numpy()
    return x - design @ np.linalg.lstsq(design, x, rcond=None)[0]


@pytest.mark.parametrize("spec", SPECS)
def test_groups_are_equivalent_to_standardising_within_groups(spec):
    data = simulate(N)
    grouped = rcpca.fit(spec, data | {"batch": BATCH[::-1]}, groups="batch", ncomp=2)

    def within(x):
        groups = x.groupby(BATCH)
        std = groups.transform("std", ddof=0) if grouped.model.options.scale else 1
        return (x - groups.transform("mean")) / std

    assert_same_scores(grouped, rcpca.fit(spec, map_blocks(data, within), ncomp=2), 1e-7)
    first_rows = map_blocks(data | {"batch": BATCH}, lambda x: x[:2])
    assert_same_scores(grouped.transform(first_rows), map_blocks(grouped.scores, lambda y: y[:2]))


@pytest.mark.parametrize("spec", SPECS)
def test_adjusting_is_equivalent_to_fitting_the_residuals(spec):
    data = simulate(N)
    adjusted = rcpca.fit(spec, data | {"clinical": CLINICAL}, adjust="clinical", ncomp=2)
    assert_same_scores(
        adjusted, rcpca.fit(spec, map_blocks(data, compute_residuals), ncomp=2), 1e-7
    )
    first_rows = map_blocks(data | {"clinical": CLINICAL}, lambda x: x[:2])
    assert_same_scores(adjusted.transform(first_rows), map_blocks(adjusted.scores, lambda y: y[:2]))


def test_group_loadings_and_explained_variance():
    data = simulate(N)
    result = rcpca.fit("super ~ . | groups=batch, ncomp=2", data | {"batch": BATCH})
    x, y = pd.concat(data, axis=1)[BATCH == "b"], result.scores["super"][BATCH == "b"]
    np.testing.assert_allclose(result.group_loadings["b"]["comp2"], x.corrwith(y["comp2"]))
    x = (x - x.mean()).to_numpy()
    explained = ((y.to_numpy() @ np.linalg.lstsq(y, x, rcond=None)[0]) ** 2).sum() / (x**2).sum()
    assert result.group_explained_variance.loc["b"].sum() == pytest.approx(explained)


@pytest.mark.parametrize("option", ["groups", "adjust"])
@pytest.mark.slow
def test_a_shared_confounder_is_not_significant_after_adjustment(option):
    confounder = BATCH if option == "groups" else CLINICAL["age"]
    effect = 3 * (BATCH.map({"a": -1, "b": 0, "c": 1}) if option == "groups" else confounder)
    n_rejections = np.zeros(2)
    for seed in range(20):
        data = map_blocks(simulate(N, seed=seed, strength=0), lambda x: x.add(effect, axis=0))
        adjusted = rcpca.fit("super ~ .", data | {"z": confounder}, **{option: "z"})
        fits = rcpca.fit("super ~ .", data), adjusted
        n_rejections += [rcpca.permutation_test(fit, 39).n_shared > 0 for fit in fits]
    assert n_rejections[0] == 20
    assert n_rejections[1] <= 3


@pytest.mark.parametrize("option", ["groups", "adjust"])
def test_the_adjustment_is_refitted_in_every_replicate_and_fold(option):
    spec, data = f"X3 ~ X1 + X2 | {option}=batch", simulate(N) | {"batch": BATCH}
    shifted = data | {"X1": data["X1"].add(BATCH.map({"a": 50, "b": 0, "c": -9}), axis=0)}
    bootstraps = [rcpca.bootstrap(rcpca.fit(spec, d), 8).weights for d in (data, shifted)]
    pd.testing.assert_frame_equal(*bootstraps, atol=1e-7)
    folds = [rcpca.tune(spec, d, ncomp=[1, 2], cv=3).table for d in (data, shifted)]
    pd.testing.assert_frame_equal(*folds, atol=1e-7)


@pytest.mark.parametrize("scale", [False, True])
def test_the_summary_says_where_scaling_changes_the_meaning(scale):
    data = map_blocks(simulate(N), abs) | {"batch": BATCH, "clinical": CLINICAL}
    spec = "super ~ K(X1, kernel=braycurtis) + X2 | groups=batch, adjust=clinical"
    notes = " ".join(rcpca.fit(spec, data, scale=scale).summary().notes)
    assert ("one slope" in notes) == ("K(..., scale=false)" in notes) == scale


pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


MULTILEVEL = "subject=who, groups=who"


def test_a_multilevel_analysis_is_a_fit_to_the_changes_on_one_pooled_scale():
    data = make_paired_data()
    changes = {b: data[b] - data[b].groupby(data["who"]).transform("mean") for b in "AB"}
    result = rcpca.fit(f"super ~ A + B | scale=true, ncomp=2, {MULTILEVEL}", data)
    by_hand = rcpca.fit("super ~ A + B | scale=true, ncomp=2", changes)
    assert_same_scores(result, by_hand)
    new = {name: x[-2:] for name, x in make_paired_data(13).items()}
    assert_same_scores(
        result.transform(new), by_hand.transform({b: new[b] - new[b].mean() for b in "AB"})
    )
    with pytest.raises(rcpca.DataError, match="That takes 2 rows, and there is 1"):
        result.transform({name: x[-1:] for name, x in new.items()})


def test_groups_of_several_columns_are_their_combinations():
    data = make_repeated_measures(1)
    data |= {"site": pd.Series(["n", "s"] * 30), "batch": pd.Series(np.arange(60) // 20)}
    data["both"] = data["site"] + data["batch"].astype(str)
    actual, expected = (
        rcpca.fit(f"super ~ A + B | scale=true, groups={g}", data) for g in ("site + batch", "both")
    )
    assert_same_scores(actual, expected)
    assert actual.group_explained_variance.index.names == ["site", "batch"]
    new = {name: x[:3] for name, x in data.items()}
    assert_same_scores(actual.transform(new), expected.transform(new))


def test_a_keyword_may_join_names_as_a_spec_does():
    data = make_repeated_measures(1)
    data |= {"site": pd.Series(["n", "s"] * 30), "batch": pd.Series(np.arange(60) // 20)}
    for option, text in [("groups", "site + batch"), ("adjust", "site+factor(batch)")]:
        written = rcpca.fit(f"super ~ A + B | {option}={text}", data)
        assert rcpca.fit("super ~ A + B", data, **{option: text}).model == written.model
    one_name = rcpca.fit("super ~ A + B", data | {"site+batch": data["site"]}, groups="site+batch")
    assert one_name.model.options.groups == "site+batch"


def test_a_level_that_a_group_lacks_is_not_scaled_by_rounding_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(90, 4))
    site = np.arange(90) % 3
    age = rng.normal(size=90)
    kind = np.array(list("abc"))[np.digitize(x[:, 0] + age, [-0.5, 0.5])]
    kind[(site == 0) & (kind == "c")] = "b"
    columns = {"kind": kind, "site": site.astype(str), "age": age}
    weights = []
    for _ in range(20):
        order = rng.permutation(90)
        data = {name: pd.Series(values[order]) for name, values in columns.items()}
        result = rcpca.fit("kind ~ A | groups=site, adjust=age, scale=true", data | {"A": x[order]})
        weights.append(result.weights["A"].to_numpy())
    assert np.ptp(weights, axis=0).max() < 1e-8
    assert weights[0][0, 0] > 0.9
