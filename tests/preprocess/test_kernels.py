"""Kernel metrics that have fitted parameters, or are sensitive to rounding error."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.decomposition import KernelPCA

import rcpca
from tests.helpers import (
    allow_copies,
    allow_dominant_rows,
    assert_mentions,
    assert_same_scores,
    refusal,
    simulate,
)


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
    monkeypatch.setattr("rcpca.preprocess.kernel_map._MIN_LANDMARKS", 10)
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


def compute_distances(new, old, metric="euclidean"):
    return pd.DataFrame(cdist(new, old, metric), new.index, old.index)


def slice_rows(data, row_slice):
    return {name: x[row_slice] for name, x in data.items()}


def assert_same_up_to_signs(actual, expected, tolerance=1e-7):
    actual, expected = np.asarray(actual), np.asarray(expected)
    signs = np.sign((actual * expected).sum(axis=0))
    np.testing.assert_allclose(
        actual * signs, expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ {} + X2 + X3 | m=4, scale=true, block_scale=lambda1",
        "super ~ {} + X2 | tau=0.3, tau_super=0, deflation=block",
        "X3 ~ {} + X2",
        "{} ~~ X2; X2 ~~ X3",
    ],
)
def test_a_linear_kernel_is_equivalent_to_no_kernel(spec):
    data = simulate(40)
    train, new = slice_rows(data, slice(30)), slice_rows(data, slice(30, None))
    kernel, no_kernel = (
        rcpca.fit(spec.format(t), train, ncomp=2) for t in ("K(X1, kernel=linear)", "X1")
    )
    for name in no_kernel.scores:
        both = [
            pd.concat([fit.scores[name], fit.transform(new)[name]]) for fit in (kernel, no_kernel)
        ]
        assert_same_up_to_signs(*both)
    assert_same_up_to_signs(kernel.loadings["X1"], no_kernel.loadings["X1"])
    assert kernel.weights["X1"].empty


@pytest.mark.parametrize("gamma", [None, 0.3])
def test_one_block_is_kernel_pca(gamma):
    x = simulate(50)["X1"]
    term = "K(X)" if gamma is None else f"K(X, gamma={gamma})"
    result = rcpca.fit(f"super ~ {term} | ncomp=3", {"X": x[:40]})
    gamma = gamma or 1 / np.median(pdist(x[:40], "sqeuclidean"))
    expected = KernelPCA(3, kernel="rbf", gamma=gamma).fit(x[:40]).transform(x)
    actual = pd.concat([result.scores["super"], result.transform({"X": x[40:]})["super"]])
    assert_same_up_to_signs(actual, expected)


@pytest.mark.parametrize("kernel", ["precomputed", "distance"])
def test_a_precomputed_matrix_is_matched_by_label_in_new_rows_and_resamples(kernel):
    data = simulate(40)
    train, new = slice_rows(data, slice(30)), slice_rows(data, slice(30, None))
    x = data["X1"]
    matrix = x @ x[:30].T if kernel == "precomputed" else compute_distances(x, x[:30])
    matrix = matrix.iloc[:, ::-1]
    spec = "super ~ K(X1, kernel={}) + X2 | ncomp=2"
    precomputed = rcpca.fit(spec.format(kernel), train | {"X1": matrix[:30][::-1]})
    linear = rcpca.fit(spec.format("linear"), train)
    assert_same_up_to_signs(precomputed.scores["super"].loc[x.index[:30]], linear.scores["super"])
    new_scores = precomputed.transform(new | {"X1": matrix[30:]})["super"]
    assert_same_up_to_signs(new_scores, linear.transform(new)["super"])

    in_order = train | {"X1": matrix[:30]}
    bootstraps = [
        rcpca.bootstrap(fit, 8) for fit in (rcpca.fit(precomputed.model, in_order), linear)
    ]
    pd.testing.assert_frame_equal(*(bootstrap.contributions for bootstrap in bootstraps), atol=1e-7)
    folds = [
        rcpca.tune(spec.format(name), blocks, tau=[0.5, 1], cv=3).table
        for name, blocks in [(kernel, in_order), ("linear", train)]
    ]
    pd.testing.assert_frame_equal(*folds, atol=1e-7)


def test_a_metric_gives_principal_coordinates_and_reports_negative_eigenvalues():
    x = simulate(25)["X1"].abs()
    result = rcpca.fit("super ~ K(X, kernel=braycurtis) | ncomp=2", {"X": x})
    centring = np.eye(25) - 1 / 25
    values, vectors = np.linalg.eigh(-centring @ cdist(x, x, "braycurtis") ** 2 @ centring / 2)
    assert_same_up_to_signs(result.scores["super"], (vectors * abs(values) ** 0.5)[:, :-3:-1])
    assert_mentions(result.summary(), "negative")


def test_many_rows_need_a_low_rank_kernel_which_approximates_the_exact_one():
    assert_mentions(refusal({"X": simulate(5001)["X1"]}, "super ~ K(X)"), "5,000", "rank=500")
    data = simulate(1200)
    exact, low_rank = (
        rcpca.fit(f"super ~ K(X1, gamma=0.05{rank}) + X2 | block_scale=lambda1, ncomp=2", data)
        for rank in ("", ", rank=60")
    )
    assert_same_up_to_signs(low_rank.scores["super"], exact.scores["super"], 0.01)
    assert_same_scores(low_rank.transform(data), low_rank)


def test_features_unsupported_with_kernels_are_named_in_the_error(tmp_path):
    data = simulate()
    assert_mentions(refusal(data, "super ~ K(X1, tau=auto)", rcpca.SpecError), "kernel block")
    result = rcpca.fit("X3 ~ K(X1) + X2", data)
    for call in (lambda: result.coefficients, lambda: rcpca.diagnose(result)):
        with pytest.raises(rcpca.RcpcaError, match="kernel"):
            call()
    with pytest.warns(rcpca.DataWarning, match="kernel"):
        rcpca.save(result, tmp_path / "fit.rcpca")


@allow_dominant_rows
def test_distances_that_are_fitted_as_variables_give_a_warning(wine):
    taste = wine["taste"]
    distances = pd.DataFrame(cdist(taste, taste), taste.index, taste.index)
    with pytest.warns(rcpca.DataWarning, match=r"K\(D, kernel=distance\)"):
        rcpca.fit("super ~ .", {"rest": wine["rest"], "D": distances})
