"""rcpca.tune, against fit, transform and predict on each fold."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score

import rcpca
from rcpca.engine import PlattScaling
from rcpca.inference.resampling import ResamplingPlan
from tests.benchmarks import calibration
from tests.benchmarks.hard_data import Setting
from tests.helpers import allow_dominant_rows, assert_mentions, simulate
from tests.simulated import (
    CLASSES,
    make_supervised_data,
)


@pytest.mark.parametrize("options", ["ncomp=1", "ncomp=2, deflation=block"])
@allow_dominant_rows
def test_the_score_is_that_of_fit_and_transform_by_hand(options):
    data = simulate(30, (40, 3, 4))
    spec = f"super ~ X1 + X2 + B(X3) | scale=true, block_scale=inertia, {options}"
    tuning = rcpca.tune(spec, data, tau=[0.2, "auto"], m=[1, 4], cv=3, seed=2)
    for row in tuning.table.itertuples():
        pooled = []
        for _, test in ResamplingPlan(np.zeros(30, int)).split(3, 2):
            result = rcpca.fit(
                spec, {b: x.drop(x.index[test]) for b, x in data.items()}, tau=row.tau, m=row.m
            )
            new = result.transform({b: x.iloc[test] for b, x in data.items()})
            pooled.append([new[b] / result.scores[b].std(ddof=0) for b in data])
        z = np.concatenate(pooled, axis=1)
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        expected = np.mean([(z[a] * z[b]).sum(axis=0) for a, b in [(0, 1), (0, 2), (1, 2)]])
        assert row.score == pytest.approx(expected, abs=1e-4)
    best = tuning.table.loc[tuning.table["rank"] == 1].iloc[0]
    assert (tuning.best.options.tau, tuning.best.options.m) == (best["tau"], best["m"])
    assert_mentions(tuning, "3 folds of 30 rows", f"{best['score']:.3f}")


def test_overfitting_loses_and_noise_scores_nothing():
    tuning = rcpca.tune("super ~ . | tau_super=0", simulate(40, (20, 20), strength=0.7), tau=[0, 1])
    assert tuning.best.options.tau == 1
    noise = simulate(200, strength=0)
    noise["X1"].iloc[:60] = noise["X2"].iloc[140:] = np.nan
    spec = "super ~ . | ncomp=3, na=impute, tau_super=0"
    assert rcpca.tune(spec, noise, tau=[0, 1]).table["score"].abs().max() < 0.1


def test_blocks_of_a_flat_table_and_a_candidate_that_fails():
    flat = pd.concat(simulate(15, (12, 3)).values(), axis=1)
    with pytest.warns(rcpca.ConvergenceWarning, match="1 candidate failed"):
        tuning = rcpca.tune("super ~ (a = v1_*) + A(b = v2_*)", flat, tau=[0, 0.5])
    assert tuning.table["score"].isna().tolist() == [True, False]
    assert rcpca.fit(tuning.best, flat).tau.tolist() == [0.5, 1, 1]


@pytest.mark.parametrize(
    ("spec", "arguments", "message"),
    [
        (".", {}, "nothing to tune"),
        (".", {"tau": []}, "empty"),
        (".", {"tau": [2]}, "from 0 to 1"),
        ("A(.)", {"tau": [0.5]}, "every term here has one"),
        (". | method=hpca", {"m": [2, 4]}, "contradicts"),
        ("X1", {"m": [2]}, "one block"),
        (".", {"m": [2], "cv": 31}, "too few"),
    ],
)
def test_what_tune_refuses(spec, arguments, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.tune(f"super ~ {spec}", simulate(), **arguments)


@pytest.mark.parametrize(("n_shared", "specific"), [(0, 1), (1, 0)])
@pytest.mark.slow
def test_the_standard_error_matches_the_standard_deviation_of_the_score(n_shared, specific):
    setting = Setting(40, (20, 20), specific=specific)
    scores, errors = np.transpose([calibration.tuned(s, setting, n_shared) for s in range(100)])
    assert 0.85 < errors.mean() / scores.std() < 1.35


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ([0.01, 0.1, 0.5], "The best tau, 0.5, is at the edge of the grid, so a larger"),
        ([0.01, 0.1, 1], None),
        ([0.5], None),
    ],
)
def test_a_best_value_at_the_edge_of_the_grid(grid, message):
    tuning = rcpca.tune("super ~ . | tau_super=0", simulate(40, (20, 20), strength=0.7), tau=grid)
    assert tuning.best.options.tau == grid[-1]
    notes = " ".join(tuning.summary().notes)
    if message is None:
        assert "edge" not in notes
    else:
        assert message in notes


def cross_val_predict(model, data, folds):
    """The held-out predictions of every row, from rcpca.fit on each fold."""
    parts = []
    for training, test in folds:
        result = rcpca.fit(model, {b: x.iloc[training] for b, x in data.items()})
        parts.append(result.predict({b: x.iloc[test] for b, x in data.items() if b != "y"}))
    return pd.concat(parts).sort_index()


@pytest.mark.parametrize("options", ["deflation=global", "deflation=block, na=impute"])
def test_rmse_is_that_of_fit_and_predict_by_hand(options):
    data = make_supervised_data()
    spec = f"y ~ S(X1) + X2 | scale=true, block_scale=inertia, {options}"
    if "impute" in options:
        data["X1"] = data["X1"].mask(np.eye(60, 20, dtype=bool))
    tuning = rcpca.tune(spec, data, keep=[2, 6], ncomp=[1, 3], cv=3, repeats=2, seed=4)
    for row in tuning.table.itertuples():
        model = f"{spec}, keep={row.keep}, ncomp={row.ncomp}"
        splits = (ResamplingPlan(np.zeros(60, int)).split(3, 4, repeat) for repeat in range(2))
        errors = [
            np.sqrt(np.mean((cross_val_predict(model, data, s) - data["y"]) ** 2)) for s in splits
        ]
        assert row.score == pytest.approx(np.mean(errors), rel=1e-4)
        assert errors[0] != errors[1]
    best = tuning.table.loc[tuning.table["score"].idxmin()]
    assert (tuning.metric, best["rank"], best["keep"]) == ("RMSE", 1, tuning.best.options.keep)
    assert_mentions(tuning, "3 folds of 60 rows, 2 times", "root mean square error")


def test_balanced_accuracy_is_that_of_stratified_folds_by_hand():
    data = make_supervised_data(response=CLASSES, signal=0.8)
    codes = data["y"][0].cat.codes.to_numpy()
    folds = ResamplingPlan(2 - codes.astype(int)).split(3, 0)
    assert {tuple(np.bincount(codes[test])) for _, test in folds} == {(3, 6, 11)}
    tuning = rcpca.tune("y ~ S(.) | scale=true", data, sparsity=[0.4], cv=3)
    terms = np.empty((60, 2, 3))  # of a discriminant analysis of one standardised component
    for train, test in folds:
        result = rcpca.fit(tuning.best, {name: x.iloc[train] for name, x in data.items()})
        t = result.transform(data)["super"]["comp1"].to_numpy()
        t = t / t[train].std()
        means = pd.Series(t[train]).groupby(codes[train]).mean().to_numpy()
        terms[test, 0] = np.outer(t[test], means)
        terms[test, 1] = -(means**2) / 2
    predicted = PlattScaling.fit(terms, codes, np.ones(60)).transform(terms).argmax(axis=1)
    expected = balanced_accuracy_score(codes, predicted)
    assert (tuning.metric, tuning.table["score"].item()) == (
        "balanced accuracy",
        pytest.approx(expected),
    )


@pytest.mark.slow
def test_permuted_labels_score_at_chance_though_the_fit_is_perfect():
    wide = Setting(40, (300, 200))
    scores = []
    for seed in range(12):
        data = make_supervised_data(seed, CLASSES, 1.5, wide)
        data["y"] = data["y"].sample(frac=1, random_state=seed).reset_index(drop=True)
        scores += rcpca.tune("y ~ S(.) | ncomp=2", data, keep=[20]).table["score"].tolist()
    assert np.mean(scores) == pytest.approx(1 / 3, abs=0.06)
    # The calibration finds no signal, so it is the components that separate the training rows.
    components = rcpca.fit("y ~ S(.) | ncomp=2, keep=20", data).scores["super"]
    y = data["y"][0]
    assert LinearDiscriminantAnalysis().fit(components, y).score(components, y) > 0.85


@pytest.mark.filterwarnings("ignore:.*'who' counts the rows")
def test_groups_are_held_out_together():
    """Each individual is there four times, so without groups the held-out rows leak."""
    data = {
        b: x.loc[x.index.repeat(4)].reset_index(drop=True)
        for b, x in make_supervised_data(1, CLASSES, 0, Setting(20, (80,))).items()
    }
    individuals = pd.Series(np.arange(80) // 4, name="who")
    arguments = {"tau": [1], "ncomp": 6}
    with pytest.warns(rcpca.DataWarning, match="Adjacent rows are correlated"):
        assert rcpca.tune("y ~ X1", data, **arguments).table["score"].item() > 0.9
    tuning = rcpca.tune("y ~ X1", data, groups=individuals, **arguments)
    assert tuning.table["score"].item() < 0.55
    assert_mentions(tuning, "in 20 groups")
    for groups in ("who", individuals.tolist(), individuals[::-1]):
        again = rcpca.tune("y ~ X1", data | {"who": individuals}, groups=groups, **arguments)
        assert_frame_equal(again.table, tuning.table)
    dotted = rcpca.tune("y ~ .", data | {"who": individuals}, groups="who", **arguments)
    assert_frame_equal(dotted.table, tuning.table)
    assert str(dotted.best).startswith("y ~ . - who")
    with pytest.raises(rcpca.SpecError, match="also in the block 'X1'"):
        rcpca.tune(
            "y ~ .", data | {"X1": data["X1"].assign(who=individuals)}, groups="who", ncomp=[1]
        )
    for fold in ResamplingPlan(np.arange(80) // 40).split(5, 0, groups=individuals.to_numpy()):
        assert not set(individuals[fold.training]) & set(individuals[fold.held_out])
        assert np.bincount(fold.held_out // 40).tolist() == [8, 8]


def test_values_by_block_and_the_simplest_model():
    data = make_supervised_data()
    spec = "y ~ S(X1) + S(X2, keep=1) | scale=true"
    tuning = rcpca.tune(
        spec, data, keep={"X1": [1, 4, 5, 6, 20]}, sparsity={"X2": [0.5]}, ncomp=[2, 1]
    )
    table = tuning.table
    assert list(table.columns[:4]) == ["keep[X1]", "sparsity[X2]", "ncomp", "score"]
    best = table.loc[table["score"].idxmin()]
    close = table[table["score"] <= best["score"] + best["std_error"]]
    simplest = close.sort_values(["ncomp", "keep[X1]"]).iloc[0]
    assert simplest.name != best.name
    for model, row in ((tuning.best, best), (tuning.simplest, simplest)):
        terms = f"S(X1, keep={row['keep[X1]']}) + S(X2, sparsity=0.5)"
        assert model == rcpca.parse(f"A(y) ~ {terms} | ncomp={row['ncomp']}, scale=true")
    assert_mentions(tuning, f"Simplest: {tuning.simplest}")
    by_block = rcpca.tune("y ~ X1 + X2", data, tau={"X1": [0.2], "X2": [0.2], "y": [0.2]}).table
    assert (
        by_block["score"].item() == rcpca.tune("y ~ X1 + X2", data, tau=[0.2]).table["score"].item()
    )


def test_without_a_response_ncomp_stops_at_what_is_shared():
    tuning = rcpca.tune(". ~~ .", simulate(150, (8, 8, 8), strength=1.5), ncomp=[1, 2, 3, 4])
    assert tuning.simplest.options.ncomp == 2


@pytest.mark.parametrize(
    ("spec", "arguments", "message"),
    [
        ("y ~ .", {"keep": [2]}, "this spec has none"),
        ("y ~ S(.)", {"keep": [0]}, "whole number >= 1"),
        ("y ~ S(.)", {"sparsity": [0.5, 0.1]}, "at least 1/sqrt"),
        ("y ~ S(.)", {"keep": [2], "sparsity": [0.5]}, "tune one"),
        ("y ~ S(.)", {"keep": {"x1": [2]}}, "did you mean 'X1'"),
        ("y ~ S(.)", {"keep": {"X1": [2]}}, "how sparse"),
        ("y ~ .", {"keep": {"X1": [2]}}, r"write it as S\(X1\)"),
        ("y ~ . | method=mbpls", {"tau": {"X1": [0.5]}}, "contradicts"),
        ("y ~ .", {"ncomp": {"X1": [2]}}, "same for all blocks"),
        ("y ~ .", {"ncomp": [1], "repeats": 0}, "repeats must be"),
        ("y ~ .", {"ncomp": [1], "groups": [0, 1] * 30}, "2 groups cannot fill"),
        ("y ~ .", {"ncomp": [1], "groups": "who"}, "no block or column"),
    ],
)
def test_what_tune_refuses_with_a_response(spec, arguments, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.tune(spec, make_supervised_data(), **arguments)
