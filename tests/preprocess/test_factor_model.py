"""na=model, against the generating model. tests/laws.py crosses it with the other features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rcpca
from rcpca.preprocess import group_factors
from rcpca.sklearn import RCPCARegressor
from tests.benchmarks import factors
from tests.benchmarks.factors import nearly_empty_noise
from tests.helpers import assert_mentions, simulate

SPEC = "super ~ . | na=model, scale=true"


def stack_completed(result):
    return np.hstack(list(result.completed.values()))


def simulate_incomplete(n=40):
    rng = np.random.default_rng(0)
    return {name: x.mask(rng.random(x.shape) < 0.15) for name, x in simulate(n, (8, 6, 5)).items()}


def test_the_rank_is_recovered_and_the_error_is_near_that_of_the_true_model():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(24, 3))
    noise = rng.uniform(0.3, 2, 24)
    loadings[:12, 2] = 0
    x = 5 + rng.normal(size=(400, 3)) @ loadings.T + noise * rng.normal(size=(400, 24))
    missing = rng.random(x.shape) < 0.2
    covariance = loadings @ loadings.T + np.diag(noise**2)
    oracle = x.copy()
    for row, row_missing in zip(oracle, missing, strict=True):
        slopes = np.linalg.solve(
            covariance[~row_missing][:, ~row_missing], covariance[~row_missing][:, row_missing]
        )
        row[row_missing] = 5 + (row[~row_missing] - 5) @ slopes
    blocks = np.hsplit(np.where(missing, np.nan, x), 2)
    result = rcpca.fit(SPEC, blocks)
    assert_mentions(result.summary(), "imputed by a model of 3 factors")
    assert_allclose(stack_completed(result)[~missing], x[~missing])
    pca_result = rcpca.fit(SPEC, blocks, na="impute")
    model_error = np.sum((stack_completed(result) - x) ** 2)
    pca_error = np.sum((stack_completed(pca_result) - x) ** 2)
    oracle_error = np.sum((oracle - x) ** 2)
    assert model_error < 1.03 * oracle_error < pca_error


def test_noise_is_imputed_by_its_means():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((200, 12)) < 0.1, np.nan, rng.normal(size=(200, 12)))
    means = np.where(np.isnan(x), np.nanmean(x, axis=0), x)
    assert_allclose(stack_completed(rcpca.fit(SPEC, np.hsplit(x, 2))), means, atol=0.2)


def test_imputed_proportions_still_sum_to_one():
    data = simulate(40)
    proportions = np.exp(data["X1"]).div(np.exp(data["X1"]).sum(axis=1), axis=0)
    result = rcpca.fit(SPEC, data | {"X1": proportions[4:]})
    assert_allclose(result.completed["X1"].sum(axis=1), 1)


@pytest.mark.filterwarnings("ignore:Nearly empty")
def test_nearly_empty_noise_stays_out_of_a_signature():
    assert nearly_empty_noise(5, "impute", 0) > 2
    assert [nearly_empty_noise(5, "model", seed) for seed in range(3)] == [0, 0, 0]


def test_a_response_does_not_affect_the_imputed_values():
    data = simulate_incomplete()
    y = simulate(40, (8, 6, 5))["X1"].iloc[:, 0] ** 3
    result = rcpca.fit("y ~ . | na=model", data | {"y": y})
    for name, expected in rcpca.fit(SPEC, data).completed.items():
        assert_allclose(result.completed[name], expected)


def test_each_fold_fits_the_model_without_its_held_out_rows():
    data = simulate_incomplete()
    y = pd.Series(np.arange(40.0), data["X1"].index)
    spec = "y ~ . | na=model"
    folds = np.arange(40) % 2
    predicted = rcpca.validate(spec, data | {"y": y}, cv=2, groups=folds, repeats=1).predictions
    for k in (0, 1):
        result = rcpca.fit(spec, {b: x[folds != k] for b, x in (data | {"y": y}).items()})
        expected = result.predict({b: x[folds == k] for b, x in data.items()})
        assert_allclose(predicted.to_numpy()[folds == k], expected, atol=1e-8)


def test_bootstrap_permutation_test_and_estimators_support_the_model():
    data = simulate_incomplete()
    result = rcpca.fit(SPEC, data, ncomp=2)
    assert rcpca.bootstrap(result, 10).n_failed == 0
    assert rcpca.permutation_test(result, 39).n_shared == 2
    x = np.hstack(list(data.values()))
    y = simulate(40, (8, 6, 5))["X1"].sum(axis=1)
    expected = rcpca.fit("y ~ x | na=model", {"x": x, "y": y.to_numpy()}).predict({"x": x})
    predicted = RCPCARegressor(na="model", ncomp=1).fit(x, y.to_numpy()).predict(x)
    assert_allclose(predicted, expected.iloc[:, 0])


def test_non_convergence_gives_a_warning(monkeypatch):
    monkeypatch.setattr(group_factors, "_MAX_ITER", 1)
    with pytest.warns(rcpca.DataWarning, match="did not converge"):
        rcpca.fit(SPEC, simulate_incomplete())


@pytest.mark.parametrize("rank", [0, 1, 7])
def test_the_bordering_method_inverts_each_matrix(rank):
    x = np.random.default_rng(0).normal(size=(20, 9, rank))
    matrices = x.swapaxes(1, 2) @ x
    inverses = matrices.T.copy()
    group_factors.invert_in_place(inverses)
    assert_allclose(inverses.T, np.linalg.inv(matrices), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("missing", "released"), [("cells", 0.1537), ("blocks", 0.2950)])
def test_known_factors_are_imputed_as_accurately_as_in_release_0_3_0(missing, released):
    studies = [factors.study(missing, seed) for seed in range(10)]
    errors = [factors.measures(study, factors.rotated(study.blocks))[2] for study in studies]
    assert np.mean(errors) < 1.03 * released


@pytest.mark.filterwarnings("ignore:Nearly empty")
def test_rows_with_more_observed_cells_do_not_become_factors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 1)) * rng.normal(size=3000) + rng.normal(size=(40, 3000))
    x[rng.random(x.shape) < np.linspace(0, 0.9, 40)[:, None]] = np.nan
    assert_mentions(rcpca.fit(SPEC, [x]).summary(), "imputed by a model of 1 factor,")
