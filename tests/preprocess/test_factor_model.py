"""na=model, against the model that made the data. tests/laws.py crosses it with the rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcpca
from rcpca.preprocess import group_factors
from rcpca.sklearn import RCPCARegressor
from tests.benchmarks.factors import nearly_empty_noise
from tests.helpers import assert_mentions, simulate

SPEC = "super ~ . | na=model, scale=true"


def filled(result):
    return np.hstack(list(result.completed.values()))


def with_gaps(n=40):
    rng = np.random.default_rng(0)
    return {name: x.mask(rng.random(x.shape) < 0.15) for name, x in simulate(n, (8, 6, 5)).items()}


def test_it_finds_the_rank_and_fills_nearly_as_the_true_model_would():
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(size=(24, 3)), rng.uniform(0.3, 2, 24)
    loadings[:12, 2] = 0
    x = 5 + rng.normal(size=(400, 3)) @ loadings.T + noise * rng.normal(size=(400, 24))
    gaps, covariance = rng.random(x.shape) < 0.2, loadings @ loadings.T + np.diag(noise**2)
    best = x.copy()
    for row, gap in zip(best, gaps, strict=True):
        slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
        row[gap] = 5 + (row[~gap] - 5) @ slopes
    blocks = np.hsplit(np.where(gaps, np.nan, x), 2)
    result = rcpca.fit(SPEC, blocks)
    assert_mentions(result.summary(), "filled by a model of 3 factors")
    assert_allclose(filled(result)[~gaps], x[~gaps])
    simpler = rcpca.fit(SPEC, blocks, na="impute")
    ours, theirs, least = (np.sum((y - x) ** 2) for y in (filled(result), filled(simpler), best))
    assert ours < 1.03 * least < theirs


def test_noise_is_filled_with_its_means():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((200, 12)) < 0.1, np.nan, rng.normal(size=(200, 12)))
    means = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
    assert_allclose(filled(rcpca.fit(SPEC, np.hsplit(x, 2))), means, atol=0.2)


def test_filled_shares_still_add_up_to_one():
    data = simulate(40)
    shares = np.exp(data["X1"]).div(np.exp(data["X1"]).sum(axis=1), axis=0)
    result = rcpca.fit(SPEC, data | {"X1": shares[4:]})
    assert_allclose(result.completed["X1"].sum(axis=1), 1)


@pytest.mark.filterwarnings("ignore:Nearly empty")
def test_nearly_empty_noise_stays_out_of_a_signature():
    assert nearly_empty_noise(5, "impute", 0) > 2
    assert [nearly_empty_noise(5, "model", seed) for seed in range(3)] == [0, 0, 0]


def test_a_response_has_no_say_in_the_fills():
    data, y = with_gaps(), simulate(40, (8, 6, 5))["X1"].iloc[:, 0] ** 3
    result = rcpca.fit("y ~ . | na=model", data | {"y": y})
    for name, alone in rcpca.fit(SPEC, data).completed.items():
        assert_allclose(result.completed[name], alone)


def test_each_fold_learns_the_model_without_its_rows():
    data, y = with_gaps(), pd.Series(np.arange(40.0), with_gaps()["X1"].index)
    spec, folds = "y ~ . | na=model", np.arange(40) % 2
    found = rcpca.validate(spec, data | {"y": y}, cv=2, groups=folds, repeats=1).predictions
    for k in (0, 1):
        result = rcpca.fit(spec, {b: x[folds != k] for b, x in (data | {"y": y}).items()})
        expected = result.predict({b: x[folds == k] for b, x in data.items()})
        assert_allclose(found.to_numpy()[folds == k], expected, atol=1e-8)


def test_draws_tests_and_estimators_take_it():
    data = with_gaps()
    result = rcpca.fit(SPEC, data, ncomp=2)
    assert rcpca.bootstrap(result, 10).n_failed == 0
    assert rcpca.permutation_test(result, 39).n_shared == 2
    x, y = np.hstack(list(data.values())), simulate(40, (8, 6, 5))["X1"].sum(axis=1)
    expected = rcpca.fit("y ~ x | na=model", {"x": x, "y": y.to_numpy()}).predict({"x": x})
    found = RCPCARegressor(na="model", ncomp=1).fit(x, y.to_numpy()).predict(x)
    assert_allclose(found, expected.iloc[:, 0])


def test_it_says_when_it_has_not_settled(monkeypatch):
    monkeypatch.setattr(group_factors, "_MOST_STEPS", 1)
    with pytest.warns(rcpca.DataWarning, match="still changing"):
        rcpca.fit(SPEC, with_gaps())
