"""Predictions beside groups, covariates and absent blocks, against plain NumPy and peers."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import KFold, cross_val_score

import rcpca
from rcpca.cli import main
from rcpca.sklearn import RCPCAClassifier, RCPCARegressor
from tests.helpers import assert_mentions, refusal, scaled_like, simulate


def study(n=90, seed=0):
    """The outcome depends on the blocks, on age, and on the site."""
    rng = np.random.default_rng(seed)
    data = simulate(n, (6, 5), seed)
    rows = data["X1"].index
    site = np.arange(n) % 3
    age = rng.normal(size=n)
    y = data["X1"]["v1_0"] + data["X2"]["v2_1"] + 2 * age + site + rng.normal(size=n)
    return data | {
        "y": y.rename("y"),
        "kind": pd.qcut(y, [0, 0.2, 0.6, 1], ["a", "b", "c"]).rename("kind"),
        "site": pd.Series(np.array(list("pqr"))[site], rows, name="site"),
        "age": pd.Series(age, rows, name="age"),
    }


def rows_of(data, rows):
    return {name: x.iloc[rows] for name, x in data.items()}


@pytest.mark.parametrize(
    ("options", "beside"),
    [
        ("adjust=age, scale=true", ["age"]),
        ("groups=site, scale=true", ["site"]),
        ("adjust=site", ["site"]),
    ],
)
def test_classes_come_from_a_discriminant_analysis_that_has_the_covariates(options, beside):
    data = study(120)
    result = rcpca.fit(f"kind ~ X1 + X2 | ncomp=2, {options}", rows_of(data, slice(90)))
    more = pd.get_dummies(pd.concat([data[name] for name in beside], axis=1), drop_first=True)
    x = np.c_[result.transform(data)["super"], more.astype(float)]
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(x[:90], data["kind"][:90])
    scaled = scaled_like(result.predict_proba(data), peer, x)
    np.testing.assert_allclose(result.predict_proba(data), scaled(x), atol=1e-9)
    right = (peer.classes_[scaled(x[:90]).argmax(axis=1)] == data["kind"][:90]).mean()
    assert_mentions(result.summary(), f"90 {right:.1%}")


def test_a_balanced_design_adds_nothing_to_the_classes():
    data = study()
    data["kind"] = pd.Series(np.arange(90) // 3 % 2, data["y"].index).astype("category")
    centred = {b: data[b] - data[b].groupby(data["site"]).transform("mean") for b in ("X1", "X2")}
    found = rcpca.fit("kind ~ X1 + X2 | groups=site", data).predict_proba(data)
    assert_frame_equal(found, rcpca.fit("kind ~ X1 + X2", data | centred).predict_proba(centred))


def test_tune_scores_classes_with_their_covariates():
    data = study(200)
    data["kind"] = (data["age"] > 0).rename("kind")
    assert rcpca.tune("kind ~ X1 + X2 | adjust=age", data, ncomp=[1]).table["score"].item() > 0.9


def on_three_scales():
    data = study()
    gains = data["site"].map({"p": 1, "q": 3, "r": 9})
    return data | {"y": (data["y"] * gains + 10 * gains).rename("y")}


def test_a_number_is_predicted_in_its_own_group_s_units(tmp_path):
    data = on_three_scales()
    site = data["site"]
    y = data["y"]

    def standard(table):
        return table.groupby(site).transform(lambda v: (v - v.mean()) / v.std(ddof=0))

    x = standard(pd.concat([data["X1"], data["X2"]], axis=1))
    expected = PLSRegression(2, scale=False).fit(x, standard(y)).predict(x)
    by_site = y.groupby(site)
    expected = expected * by_site.transform("std", ddof=0) + by_site.transform("mean")
    result = rcpca.fit("y ~ X1 + X2 | groups=site, scale=true, ncomp=2", data)
    np.testing.assert_allclose(result.predict(data)["y"], expected)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    assert_mentions(loaded.summary(), f" {np.sqrt(np.mean((expected - y) ** 2)):.4g} ")


def test_so_is_any_block_and_so_is_a_response_beside_a_covariate():
    data = study()
    scaled = on_three_scales()
    gains = data["site"].map({"p": 1, "q": 3, "r": 9})
    for spec in ("super ~ X1 + y | groups=site", "y ~ X1 | groups=site, adjust=age"):
        plain, found = (
            rcpca.fit(spec, each, scale=True).predict(each, block="y")["y"]
            for each in (data, scaled)
        )
        np.testing.assert_allclose(found, plain * gains + 10 * gains)


@pytest.fixture
def with_absent_rows():
    data = study()
    new = rows_of({b: data[b].copy() for b in ("X1", "X2")}, slice(6))
    new["X2"].iloc[[0, 3]] = new["X1"].iloc[1] = new["X1"].iloc[3, 0] = np.nan
    return rcpca.fit("kind ~ X1 + X2 | scale=true, ncomp=2, na=impute", data), new, data


def test_a_row_that_lacks_a_block_is_predicted_from_those_that_it_has(with_absent_rows):
    result, new, _ = with_absent_rows
    probabilities = result.predict_proba(new)
    scores = result.transform(new, partial=True)
    for rows, block in (([0, 3], "X1"), ([1], "X2")):
        alone = {block: new[block].iloc[rows]}
        assert_frame_equal(probabilities.iloc[rows], result.predict_proba(alone))
        for name, table in result.transform(alone, partial=True).items():
            assert_frame_equal(scores[name].iloc[rows], table)
    assert scores["X2"].isna().all(axis=1).tolist() == [True, False, False, True, False, False]


def test_so_it_is_by_the_command_and_by_an_estimator(with_absent_rows, tmp_path):
    result, new, data = with_absent_rows
    flat = pd.concat(new.values(), axis=1)
    expected = result.predict_proba(new)
    flat.to_csv(tmp_path / "new.csv", index_label="id")
    files = [rcpca.save(result, tmp_path / "fit.rcpca"), tmp_path / "new.csv"]
    assert main(["apply", *map(str, files), "--out", str(tmp_path / "out.csv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").filter(like="p.kind"), expected)
    estimator = RCPCAClassifier(block_sizes=[6, 5], scale=True, na="impute")
    estimator.fit(pd.concat([data["X1"], data["X2"]], axis=1), data["kind"])
    np.testing.assert_allclose(estimator.predict_proba(flat), expected)


def wide():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24, 6000))
    new = rng.normal(size=(5, 6000))
    return {"X": x, "y": x[:, :3].sum(axis=1) + rng.normal(size=24)}, new


@pytest.mark.parametrize("options", ["m=2", "m=1", "algorithm=paper", "deflation=block"])
def test_a_response_that_is_used_up_is_predicted_as_by_pls(options, tmp_path):
    data, new = wide()
    with pytest.warns(rcpca.DataWarning, match="used up after .* predicts as 15 would"):
        result = rcpca.fit(f"y ~ X | scale=true, ncomp=15, {options}", data)
    assert result.model.options.ncomp == result.scores["super"].shape[1] < 15
    expected = PLSRegression(result.model.options.ncomp).fit(data["X"], data["y"]).predict(new)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    np.testing.assert_allclose(loaded.predict({"X": new}).iloc[:, 0], expected, atol=1e-6)
    np.testing.assert_allclose(result.predict(data).iloc[:, 0], data["y"], atol=1e-6)


def test_tune_scores_such_candidates_and_what_it_chooses_can_be_fitted():
    data, _ = wide()
    tuning = rcpca.tune("y ~ X | scale=true", data, ncomp=[14, 15])
    assert tuning.table["score"].notna().all()
    with pytest.warns(rcpca.DataWarning, match="used up"):
        rcpca.fit(tuning.best, data)


def test_more_components_than_the_predictors_hold_are_still_refused():
    data = study()
    data["X1"] = data["X1"].iloc[:, :2].assign(total=data["X1"].iloc[:, :2].sum(axis=1))
    assert "at most 2 components" in refusal(data, "y ~ X1 | ncomp=3")


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"adjust": "site"}, "counts as none of the known levels"),
        ({"groups": "site"}, "counts as an average group"),
        ({"na": "impute"}, "no observed value are excluded|counts as missing|Nearly empty"),
    ],
)
def test_a_fold_with_a_new_level_or_an_empty_variable_gets_a_score(options, warning):
    data = study()
    x = data["X1"].assign(site=["rare"] * 2 + ["n", "s"] * 44)
    if "na" in options:
        x.iloc[2:, 4] = np.nan
    model = RCPCARegressor("y ~ (X = v1_*)", ncomp=2, **options)
    with pytest.warns(rcpca.DataWarning, match=warning):
        scores = cross_val_score(model, x, 3 * x["v1_0"] + x["v1_1"], cv=KFold(3))
    assert scores.min() > 0.7


def test_outside_an_estimator_a_covariate_s_new_level_is_refused():
    data = study()
    with pytest.raises(rcpca.DataError, match="'elsewhere'"):
        rcpca.fit("y ~ X1 | adjust=site", data).predict(
            data | {"site": data["site"] * 0 + "elsewhere"}
        )
