import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from sklearn.decomposition import KernelPCA

import rcpca
from tests.helpers import (
    allow_dominant_rows,
    assert_mentions,
    assert_same_scores,
    refusal,
    simulate,
)


def distances(new, old, metric="euclidean"):
    return pd.DataFrame(cdist(new, old, metric), new.index, old.index)


def rows(data, part):
    return {name: x[part] for name, x in data.items()}


def assert_same_up_to_signs(ours, theirs, tolerance=1e-7):
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    signs = np.sign((ours * theirs).sum(axis=0))
    np.testing.assert_allclose(ours * signs, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ {} + X2 + X3 | m=4, scale=true, block_scale=lambda1",
        "super ~ {} + X2 | tau=0.3, tau_super=0, deflation=block",
        "X3 ~ {} + X2",
        "{} ~~ X2; X2 ~~ X3",
    ],
)
def test_a_linear_kernel_is_the_plain_block(spec):
    data = simulate(40)
    train, new = rows(data, slice(30)), rows(data, slice(30, None))
    kernel, plain = (
        rcpca.fit(spec.format(t), train, ncomp=2) for t in ("K(X1, kernel=linear)", "X1")
    )
    for name in plain.scores:
        both = [pd.concat([fit.scores[name], fit.transform(new)[name]]) for fit in (kernel, plain)]
        assert_same_up_to_signs(*both)
    assert_same_up_to_signs(kernel.loadings["X1"], plain.loadings["X1"])
    assert kernel.weights["X1"].empty


@pytest.mark.parametrize("gamma", [None, 0.3])
def test_one_block_is_kernel_pca(gamma):
    x = simulate(50)["X1"]
    term = "K(X)" if gamma is None else f"K(X, gamma={gamma})"
    result = rcpca.fit(f"super ~ {term} | ncomp=3", {"X": x[:40]})
    gamma = gamma or 1 / np.median(pdist(x[:40], "sqeuclidean"))
    theirs = KernelPCA(3, kernel="rbf", gamma=gamma).fit(x[:40]).transform(x)
    ours = pd.concat([result.scores["super"], result.transform({"X": x[40:]})["super"]])
    assert_same_up_to_signs(ours, theirs)


@pytest.mark.parametrize("kernel", ["precomputed", "distance"])
def test_a_given_matrix_goes_by_its_labels_in_new_rows_and_in_draws(kernel):
    data = simulate(40)
    train, new = rows(data, slice(30)), rows(data, slice(30, None))
    x = data["X1"]
    matrix = x @ x[:30].T if kernel == "precomputed" else distances(x, x[:30])
    matrix = matrix.iloc[:, ::-1]
    spec = "super ~ K(X1, kernel={}) + X2 | ncomp=2"
    given = rcpca.fit(spec.format(kernel), train | {"X1": matrix[:30][::-1]})
    linear = rcpca.fit(spec.format("linear"), train)
    assert_same_up_to_signs(given.scores["super"].loc[x.index[:30]], linear.scores["super"])
    moved = given.transform(new | {"X1": matrix[30:]})["super"]
    assert_same_up_to_signs(moved, linear.transform(new)["super"])

    in_order = train | {"X1": matrix[:30]}
    draws = [rcpca.bootstrap(fit, 8) for fit in (rcpca.fit(given.model, in_order), linear)]
    pd.testing.assert_frame_equal(*(each.contributions for each in draws), atol=1e-7)
    folds = [
        rcpca.tune(spec.format(name), blocks, tau=[0.5, 1], cv=3).table
        for name, blocks in [(kernel, in_order), ("linear", train)]
    ]
    pd.testing.assert_frame_equal(*folds, atol=1e-7)


def test_a_metric_is_its_principal_coordinates_and_the_negative_part_is_reported():
    x = simulate(25)["X1"].abs()
    result = rcpca.fit("super ~ K(X, kernel=braycurtis) | ncomp=2", {"X": x})
    centring = np.eye(25) - 1 / 25
    values, vectors = np.linalg.eigh(-centring @ cdist(x, x, "braycurtis") ** 2 @ centring / 2)
    assert_same_up_to_signs(result.scores["super"], (vectors * abs(values) ** 0.5)[:, :-3:-1])
    assert_mentions(result.summary(), "negative")


def test_a_matrix_that_is_none_is_refused():
    x = simulate(8)["X1"]
    good = distances(x, x)
    spec = "super ~ K(D, kernel=distance)"
    assert_mentions(refusal({"D": good.iloc[:, :5]}, spec), "square", "8 rows", "5 columns")
    assert_mentions(refusal({"D": good + np.triu(good)}, spec), "not symmetric")
    assert_mentions(refusal({"D": good.rename(columns={"r2": "z"})}, spec), "two sides", "'z'")
    assert_mentions(refusal({"D": good + 1}, spec), "from itself", "kernel=precomputed")


def test_many_rows_need_a_rank_and_that_is_close_to_the_exact_kernel():
    assert_mentions(refusal({"X": simulate(5001)["X1"]}, "super ~ K(X)"), "5,000", "rank=500")
    data = simulate(1200)
    exact, low = (
        rcpca.fit(f"super ~ K(X1, gamma=0.05{rank}) + X2 | block_scale=lambda1, ncomp=2", data)
        for rank in ("", ", rank=60")
    )
    assert_same_up_to_signs(low.scores["super"], exact.scores["super"], 0.01)
    assert_same_scores(low.transform(data), low)


def test_what_a_kernel_cannot_do_is_refused_by_name(tmp_path):
    data = simulate()
    assert_mentions(refusal(data, "super ~ K(X1, tau=auto)", rcpca.SpecError), "kernel block")
    result = rcpca.fit("X3 ~ K(X1) + X2", data)
    for act in (lambda: result.coefficients, lambda: rcpca.diagnose(result)):
        with pytest.raises(rcpca.RcpcaError, match="kernel"):
            act()
    with pytest.warns(rcpca.DataWarning, match="kernel"):
        rcpca.save(result, tmp_path / "fit.rcpca")


@allow_dominant_rows
def test_distances_that_are_fitted_as_variables_are_pointed_out(wine):
    taste = wine["taste"]
    between = pd.DataFrame(cdist(taste, taste), taste.index, taste.index)
    with pytest.warns(rcpca.DataWarning, match=r"K\(D, kernel=distance\)"):
        rcpca.fit("super ~ .", {"rest": wine["rest"], "D": between})
