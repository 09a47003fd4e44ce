"""Distances that estimate something from the rows, or that rounding can spoil."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import rcpca
from tests.helpers import allow_copies, assert_same_scores, simulate


def by_matrix(data, distances):
    rows = data["X1"].index
    matrix = pd.DataFrame(squareform(distances), rows, rows)
    return rcpca.fit("super ~ K(X1, kernel=distance) + X2 | ncomp=2", data | {"X1": matrix})


def assert_same_consensus(one, other):
    ours, theirs = one.scores["super"].to_numpy(), other.scores["super"].to_numpy()
    np.testing.assert_allclose(ours * np.sign(ours[0]), theirs * np.sign(theirs[0]), atol=1e-7)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean"])
def test_a_standardised_distance_is_scipy_s_in_any_units(metric):
    data = simulate(30, (3, 4))
    spec = f"super ~ K(X1, kernel={metric}) + X2 | ncomp=2"
    found = rcpca.fit(spec, data | {"X1": data["X1"] * [1e-9, 1, 1e7]})
    assert_same_consensus(found, by_matrix(data, pdist(data["X1"], metric)))


def test_mahalanobis_is_free_of_units_with_more_variables_than_rows_too():
    data = simulate(12, (20, 4))
    spec, units = "super ~ K(X1, kernel=mahalanobis) + X2", 10.0 ** np.arange(-10, 10)
    new, found = simulate(5, (20, 4), seed=1), []
    for unit in (1, units):
        result = rcpca.fit(spec, data | {"X1": data["X1"] * unit})
        found.append(result.transform(new | {"X1": new["X1"] * unit}))
    assert_same_scores(*found)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean"])
@pytest.mark.filterwarnings("ignore:Row 'r1' holds")
def test_a_column_that_is_constant_among_the_landmarks_goes_by_all_the_rows(metric, monkeypatch):
    monkeypatch.setattr("rcpca.preprocess.coordinates._LEAST_LANDMARKS", 10)
    data = simulate(200, (3, 4))
    data["X1"]["rare"] = (np.arange(200) == 1) * 1.0
    exact = rcpca.fit(f"super ~ K(X1, kernel={metric}) + X2", data).correlations
    for seed in range(3):
        found = rcpca.fit(f"super ~ K(X1, kernel={metric}, rank=4) + X2 | seed={seed}", data)
        np.testing.assert_allclose(found.correlations, exact, atol=0.01)


def test_rows_of_the_same_proportions_are_at_jensen_shannon_distance_0():
    for seed in range(10):
        data = simulate(20, (4, 3), seed)
        x = np.random.default_rng(seed).poisson(3, (20, 4)) + 1.0
        x[1:4] = x[0] * [[3], [7], [0.1]]
        data["X1"][:] = x
        found = rcpca.fit("super ~ K(X1, kernel=jensenshannon) + X2 | ncomp=2", data)
        assert_same_consensus(found, by_matrix(data, np.nan_to_num(pdist(x, "jensenshannon"))))


@allow_copies
def test_a_fill_below_0_is_no_amount():
    t = np.linspace(-2, 6, 30)
    amounts = pd.DataFrame({"a": t.clip(0), "b": 7 - t, "c": 3 + t})
    amounts.iloc[0, 0] = np.nan
    data = {"X1": amounts, "X2": pd.DataFrame({"t": t, "u": t + np.cos(9 * t) / 9})}
    result = rcpca.fit("super ~ K(X1, kernel=jensenshannon) + X2 | na=impute", data)
    assert result.correlations.min(axis=None) > 0.9
