"""Groups and covariates, against the same adjustment made by hand before the fit."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_same_scores, simulate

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
