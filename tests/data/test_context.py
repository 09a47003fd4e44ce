"""Groups, covariates and row weights, each against the same thing done by hand beforehand."""

import dask.array
import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate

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


def each(data, change):
    return {name: change(x) for name, x in data.items()}


def residuals(x):
    design = pd.get_dummies(CLINICAL, dtype=float).to_numpy()
    return x - design @ np.linalg.lstsq(design, x, rcond=None)[0]


@pytest.mark.parametrize("spec", SPECS)
def test_whole_weights_are_repeated_rows(spec):
    data, counts = simulate(N), np.arange(N) % 4
    weighted = rcpca.fit(spec, data | {"w": pd.Series(counts, ROWS)}, row_weights="w", ncomp=2)
    places = np.repeat(np.arange(N), counts)
    repeated = rcpca.fit(spec, each(data, lambda x: x.iloc[places].reset_index(drop=True)), ncomp=2)
    for name, theirs in repeated.transform(data).items():
        np.testing.assert_allclose(weighted.scores[name].abs(), theirs.abs(), atol=1e-7)
    for table in ("criterion", "explained_variance", "rv"):
        np.testing.assert_allclose(getattr(weighted, table), getattr(repeated, table), atol=1e-7)


@pytest.mark.parametrize("spec", SPECS)
def test_groups_are_centring_and_scaling_beforehand(spec):
    data = simulate(N)
    grouped = rcpca.fit(spec, data | {"batch": BATCH[::-1]}, groups="batch", ncomp=2)

    def within(x):
        groups = x.groupby(BATCH)
        spread = groups.transform("std", ddof=0) if grouped.model.options.scale else 1
        return (x - groups.transform("mean")) / spread

    assert_same_scores(grouped, rcpca.fit(spec, each(data, within), ncomp=2), 1e-7)
    some = each(data | {"batch": BATCH}, lambda x: x[:2])
    assert_same_scores(grouped.transform(some), each(grouped.scores, lambda y: y[:2]))


@pytest.mark.parametrize("spec", SPECS)
def test_adjusting_is_fitting_the_residuals(spec):
    data = simulate(N)
    adjusted = rcpca.fit(spec, data | {"clinical": CLINICAL}, adjust="clinical", ncomp=2)
    assert_same_scores(adjusted, rcpca.fit(spec, each(data, residuals), ncomp=2), 1e-7)
    some = each(data | {"clinical": CLINICAL}, lambda x: x[:2])
    assert_same_scores(adjusted.transform(some), each(adjusted.scores, lambda y: y[:2]))


def test_the_tables_of_each_group():
    data = simulate(N)
    result = rcpca.fit("super ~ . | groups=batch, ncomp=2", data | {"batch": BATCH})
    x, y = pd.concat(data, axis=1)[BATCH == "b"], result.scores["super"][BATCH == "b"]
    np.testing.assert_allclose(result.group_loadings["b"]["comp2"], x.corrwith(y["comp2"]))
    x = (x - x.mean()).to_numpy()
    explained = ((y.to_numpy() @ np.linalg.lstsq(y, x, rcond=None)[0]) ** 2).sum() / (x**2).sum()
    assert result.group_explained_variance.loc["b"].sum() == pytest.approx(explained)


def test_a_new_group_is_centred_on_its_own_if_it_has_enough_rows():
    data = simulate(N)
    result = rcpca.fit("super ~ . | groups=batch, scale=true", data | {"batch": BATCH})
    new = each(data, lambda x: 3 * x[BATCH == "a"] + 7) | {"batch": BATCH[BATCH == "a"] + "2"}
    with pytest.warns(rcpca.DataWarning, match="a2"):
        assert_same_scores(result.transform(new), each(result.scores, lambda y: y[BATCH == "a"]))
    with pytest.raises(rcpca.DataError, match="takes 5"):
        result.transform(each(new, lambda x: x[:4]))


@pytest.mark.parametrize("option", ["groups", "adjust"])
@pytest.mark.slow
def test_a_shared_nuisance_is_not_significant_once_it_is_named(option):
    nuisance = BATCH if option == "groups" else CLINICAL["age"]
    effect = 3 * (BATCH.map({"a": -1, "b": 0, "c": 1}) if option == "groups" else nuisance)
    found = np.zeros(2)
    for seed in range(20):
        data = each(simulate(N, seed=seed, strength=0), lambda x: x.add(effect, axis=0))
        named = rcpca.fit("super ~ .", data | {"z": nuisance}, **{option: "z"})
        fits = rcpca.fit("super ~ .", data), named
        found += [rcpca.permutation_test(fit, 39).n_shared > 0 for fit in fits]
    assert found[0] == 20
    assert found[1] <= 3


@pytest.mark.parametrize("option", ["groups", "adjust"])
def test_the_nuisance_is_removed_again_in_every_draw_and_fold(option):
    spec, data = f"X3 ~ X1 + X2 | {option}=batch", simulate(N) | {"batch": BATCH}
    shifted = data | {"X1": data["X1"].add(BATCH.map({"a": 50, "b": 0, "c": -9}), axis=0)}
    draws = [rcpca.bootstrap(rcpca.fit(spec, d), 8).weights for d in (data, shifted)]
    pd.testing.assert_frame_equal(*draws, atol=1e-7)
    folds = [rcpca.tune(spec, d, ncomp=[1, 2], cv=3).table for d in (data, shifted)]
    pd.testing.assert_frame_equal(*folds, atol=1e-7)


@pytest.mark.parametrize(
    ("option", "values", "words"),
    [
        ("groups", BATCH.mask(ROWS == "r4", "lone"), ["'lone'", "fewer than two rows"]),
        ("groups", BATCH.mask(ROWS == "r4"), ["no value", "'r4'"]),
        ("row_weights", pd.Series(1.0, ROWS).mask(ROWS == "r4", -2), ["-2", "'r4'", "negative"]),
        ("row_weights", pd.Series(1.0, ROWS).mask(ROWS == "r4"), ["'r4'"]),
        ("row_weights", CLINICAL, ["one column"]),
        ("adjust", simulate(N, [N])["X1"], ["covariates use up", "36 rows"]),
    ],
)
def test_bad_values_are_named(option, values, words):
    assert_mentions(refusal(simulate(N) | {"z": values}, **{option: "z"}), *words)


@pytest.mark.parametrize("options", ["groups=z", "adjust=z", "row_weights=z"])
def test_dask_is_refused_by_name(options):
    data = each(simulate(N), lambda x: dask.array.from_array(x.to_numpy(), (12, -1)))
    data["z"] = np.arange(N) % 3 + 1.0
    with pytest.raises(rcpca.RcpcaError, match=f"{options.split('=')[0]}.*Dask"):
        rcpca.fit(f"super ~ . | {options}", data)


@pytest.mark.parametrize("options", [{"na": "impute"}, {"tau": "auto"}])
def test_what_weights_do_not_go_with(options):
    message = refusal(simulate(), "super ~ . | row_weights=w", rcpca.SpecError, **options)
    assert_mentions(message, "not supported with row_weights")


def test_a_name_may_be_a_column_of_the_metadata_or_of_a_flat_table(wine):
    from_metadata = rcpca.fit("super ~ visual + taste | groups=Label", wine)
    flat = wine["visual"].join(wine["taste"]).join(wine.metadata["Label"])
    spec = (
        "super ~ (visual = Visual.intensity:Surface.feeling) + (taste = Attack.intensity:Harmony)"
    )
    assert_same_scores(rcpca.fit(spec, flat, groups="Label"), from_metadata)


def test_each_term_has_its_own_scaling():
    data = simulate()
    spec = (
        "super ~ A(X1, scale=false) + (X2, block_scale=none) + X3 | scale=true, block_scale=inertia"
    )
    by_hand = each(data, lambda x: x / x.std(ddof=0)) | {"X1": data["X1"]}
    for name in ("X1", "X3"):
        by_hand[name] = by_hand[name] / by_hand[name].var(ddof=0).sum() ** 0.5
    assert_same_scores(rcpca.fit(spec, data), rcpca.fit("super ~ .", by_hand))


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ K(., kernel=braycurtis, rank=9, tau=0.5) | groups=`a b`, row_weights=w",
        "Y ~ K(X, gamma=0.25, scale=true) + (Z, block_scale=inertia) | adjust=age + sex",
    ],
)
def test_a_spec_comes_back_from_its_text(spec):
    model = rcpca.parse(spec)
    assert rcpca.parse(str(model)) == model
    assert_mentions(model, *spec.partition("| ")[2].split(", "))


@pytest.mark.parametrize("function", [rcpca.bootstrap, rcpca.stability])
def test_pairs_are_too_small_to_draw_within(function):
    data = simulate(N) | {"pair": pd.Series(np.arange(N) // 2, ROWS)}
    with pytest.raises(rcpca.DataError, match="36 of the 36 rows.*differences"):
        function(rcpca.fit("super ~ S(., keep=2) | groups=pair", data), 5)


@pytest.mark.parametrize("scale", [False, True])
def test_the_summary_says_where_scaling_changes_the_meaning(scale):
    data = each(simulate(N), abs) | {"batch": BATCH, "clinical": CLINICAL}
    spec = "super ~ K(X1, kernel=braycurtis) + X2 | groups=batch, adjust=clinical"
    notes = " ".join(rcpca.fit(spec, data, scale=scale).summary().notes)
    assert ("one slope" in notes) == ("K(..., scale=false)" in notes) == scale
