"""Kernel metrics that have fitted parameters, or are sensitive to rounding error."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import rcpca
from tests.helpers import allow_copies, assert_same_scores, simulate


def fit_precomputed(data, distances):
    rows = data["X1"].index
    matrix = pd.DataFrame(squareform(distances), rows, rows)
    return rcpca.fit("super ~ K(X1, kernel=distance) + X2 | ncomp=2", data | {"X1": matrix})


def assert_same_consensus(one, other):
    a = one.scores["super"].to_numpy()
    b = other.scores["super"].to_numpy()
    np.testing.assert_allclose(a * np.sign(a[0]), b * np.sign(b[0]), atol=1e-7)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean"])
def test_a_standardised_distance_matches_scipy_in_any_units(metric):
    data = simulate(30, (3, 4))
    spec = f"super ~ K(X1, kernel={metric}) + X2 | ncomp=2"
    result = rcpca.fit(spec, data | {"X1": data["X1"] * [1e-9, 1, 1e7]})
    assert_same_consensus(result, fit_precomputed(data, pdist(data["X1"], metric)))


def test_mahalanobis_is_scale_invariant_with_more_variables_than_rows():
    data = simulate(12, (20, 4))
    spec = "super ~ K(X1, kernel=mahalanobis) + X2"
    units = 10.0 ** np.arange(-10, 10)
    new = simulate(5, (20, 4), seed=1)
    scores = []
    for unit in (1, units):
        result = rcpca.fit(spec, data | {"X1": data["X1"] * unit})
        scores.append(result.transform(new | {"X1": new["X1"] * unit}))
    assert_same_scores(*scores)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean"])
@pytest.mark.filterwarnings("ignore:Row 'r1' accounts for")
def test_whitening_uses_all_rows_if_a_column_is_constant_among_the_landmarks(metric, monkeypatch):
    monkeypatch.setattr("rcpca.preprocess.kernels._MIN_LANDMARKS", 10)
    data = simulate(200, (3, 4))
    data["X1"]["rare"] = (np.arange(200) == 1) * 1.0
    exact = rcpca.fit(f"super ~ K(X1, kernel={metric}) + X2", data).correlations
    for seed in range(3):
        result = rcpca.fit(f"super ~ K(X1, kernel={metric}, rank=4) + X2 | seed={seed}", data)
        np.testing.assert_allclose(result.correlations, exact, atol=0.01)


def test_rows_of_the_same_proportions_are_at_jensen_shannon_distance_0():
    for seed in range(10):
        data = simulate(20, (4, 3), seed)
        x = np.random.default_rng(seed).poisson(3, (20, 4)) + 1.0
        x[1:4] = x[0] * [[3], [7], [0.1]]
        data["X1"][:] = x
        result = rcpca.fit("super ~ K(X1, kernel=jensenshannon) + X2 | ncomp=2", data)
        assert_same_consensus(
            result, fit_precomputed(data, np.nan_to_num(pdist(x, "jensenshannon")))
        )


@allow_copies
def test_jensen_shannon_accepts_a_negative_imputed_value():
    t = np.linspace(-2, 6, 30)
    abundances = pd.DataFrame({"a": t.clip(0), "b": 7 - t, "c": 3 + t})
    abundances.iloc[0, 0] = np.nan
    data = {"X1": abundances, "X2": pd.DataFrame({"t": t, "u": t + np.cos(9 * t) / 9})}
    result = rcpca.fit("super ~ K(X1, kernel=jensenshannon) + X2 | na=impute", data)
    assert result.correlations.min(axis=None) > 0.9
