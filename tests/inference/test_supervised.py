"""Tuning, stability, the permutation test, the bootstrap and diagnosis, on the newer designs."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.metrics import balanced_accuracy_score

import rcpca
from rcpca.inference import parallel as running
from rcpca.inference.resampling import Plan
from tests.benchmarks import supervised
from tests.benchmarks.hard_data import Setting
from tests.helpers import assert_mentions, simulate

CLASSES = "three unequal classes"


def labelled(seed=0, response="a number", signal=1.5, setting=None):
    data = supervised.problem(seed, setting or Setting(sizes=(20, 12)), response, signal)
    return {name: pd.DataFrame(x) for name, x in data.items()}


def held_out(model, data, folds):
    parts = []
    for training, test in folds:
        result = rcpca.fit(model, {b: x.iloc[training] for b, x in data.items()})
        parts.append(result.predict({b: x.iloc[test] for b, x in data.items() if b != "y"}))
    return pd.concat(parts).sort_index()


@pytest.mark.parametrize("options", ["deflation=global", "deflation=block, na=impute"])
def test_rmse_is_that_of_fit_and_predict_by_hand(options):
    data, spec = labelled(), f"y ~ S(X1) + X2 | scale=true, block_scale=inertia, {options}"
    if "impute" in options:
        data["X1"] = data["X1"].mask(np.eye(60, 20, dtype=bool))
    tuning = rcpca.tune(spec, data, keep=[2, 6], ncomp=[1, 3], cv=3, repeats=2, seed=4)
    for row in tuning.table.itertuples():
        model = f"{spec}, keep={row.keep}, ncomp={row.ncomp}"
        splits = (Plan(np.zeros(60, int)).folds(3, 4, repeat) for repeat in range(2))
        errors = [np.sqrt(np.mean((held_out(model, data, s) - data["y"]) ** 2)) for s in splits]
        assert row.score == pytest.approx(np.mean(errors), rel=1e-4)
        assert errors[0] != errors[1]
    best = tuning.table.loc[tuning.table["score"].idxmin()]
    assert (tuning.metric, best["rank"], best["keep"]) == ("RMSE", 1, tuning.best.options.keep)
    assert_mentions(tuning, "3 folds of 60 rows, 2 times", "root mean square error")


def test_balanced_accuracy_is_that_of_stratified_folds_by_hand():
    data = labelled(response=CLASSES, signal=0.8)
    codes = data["y"][0].cat.codes.to_numpy()
    folds = Plan(2 - codes.astype(int)).folds(3, 0)
    assert {tuple(np.bincount(codes[test])) for _, test in folds} == {(3, 6, 11)}
    tuning = rcpca.tune("y ~ S(.) | scale=true", data, sparsity=[0.4], cv=3, priors="equal")
    predicted = held_out(tuning.best, data, folds)
    expected = balanced_accuracy_score(data["y"][0].astype(str), predicted[0])
    assert (tuning.metric, tuning.table["score"].item()) == (
        "balanced accuracy",
        pytest.approx(expected),
    )


@pytest.mark.slow
def test_permuted_labels_score_at_chance_though_the_fit_is_perfect():
    wide, scores = Setting(40, (300, 200)), []
    for seed in range(12):
        data = labelled(seed, CLASSES, 1.5, wide)
        data["y"] = data["y"].sample(frac=1, random_state=seed).reset_index(drop=True)
        scores += rcpca.tune("y ~ S(.) | ncomp=2", data, keep=[20]).table["score"].tolist()
    assert np.mean(scores) == pytest.approx(1 / 3, abs=0.06)
    # Calibration finds no evidence here, so under observed priors the commonest class would win.
    result = rcpca.fit("y ~ S(.) | ncomp=2, keep=20, priors=equal", data)
    assert np.mean(result.predict(data) == data["y"]) > 0.85


@pytest.mark.filterwarnings("ignore:.*'who' counts the rows")
def test_groups_are_held_out_together():
    """Each individual is there four times, so without groups the folds know the answers."""
    data = {
        b: x.loc[x.index.repeat(4)].reset_index(drop=True)
        for b, x in labelled(1, CLASSES, 0, Setting(20, (80,))).items()
    }
    individuals = pd.Series(np.arange(80) // 4, name="who")
    arguments = {"tau": [1], "ncomp": 6}
    with pytest.warns(rcpca.DataWarning, match="Neighbouring rows are alike"):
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
    for fold in Plan(np.arange(80) // 40).folds(5, 0, groups=individuals.to_numpy()):
        assert not set(individuals[fold.training]) & set(individuals[fold.held_out])
        assert np.bincount(fold.held_out // 40).tolist() == [8, 8]


def test_values_by_block_and_the_simplest_model():
    data, spec = labelled(), "y ~ S(X1) + S(X2, keep=1) | scale=true"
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
    ("spec", "arguments", "says"),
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
def test_what_tune_refuses(spec, arguments, says):
    with pytest.raises(rcpca.RcpcaError, match=says):
        rcpca.tune(spec, labelled(), **arguments)


def test_frequencies_are_those_of_half_samples_by_hand():
    data, spec = labelled(signal=0.7), "y ~ S(X1, keep=3) + X2 | scale=true"
    found = rcpca.stability(rcpca.fit(spec, data), 12, seed=3)
    halves = [Plan(np.zeros(60, int)).half(running.generator(3, k)) for k in range(12)]
    assert {len(set(rows)) for rows in halves} == {30}
    fits = (rcpca.fit(spec, {b: x.iloc[rows] for b, x in data.items()}) for rows in halves)
    expected = np.mean([each.weights["X1"] != 0 for each in fits], axis=0)
    np.testing.assert_allclose(found.frequencies, expected)
    assert found.frequencies.index.tolist() == [("X1", j) for j in range(20)]
    assert found.frequencies.index.names == ["block", "variable"]


def test_related_variables_are_stable_and_components_are_matched():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(80, 2))
    blocks = [np.hstack([factors.repeat(3, axis=1), np.zeros((80, 30))]) for _ in range(2)]
    blocks = [1.5 * x + rng.normal(size=x.shape) for x in blocks]
    result = rcpca.fit("S(., keep=3) ~~ . | ncomp=2", blocks)
    found = rcpca.stability(result, 30)
    used = result.weights["X1"] != 0
    assert found.frequencies.loc["X1"][used].min().min() > 0.8
    assert found.frequencies.loc["X1"][~used].max().max() < 0.2
    assert_frame_equal(found.frequencies, rcpca.stability(result, 30, n_jobs=2).frequencies)
    assert_mentions(found, "X1 comp1 3 3 0 8.3%")


def test_half_samples_keep_every_class_and_a_dense_fit_is_refused():
    data = labelled(response=CLASSES)
    assert_mentions(rcpca.stability(rcpca.fit("y ~ S(., keep=2)", data), 2), "within 3 strata")
    with pytest.raises(rcpca.SpecError, match="selects none"):
        rcpca.stability(rcpca.fit("y ~ .", data))


@pytest.mark.parametrize("response", ["a number", CLASSES, "a chain"])
@pytest.mark.slow
def test_the_predictors_own_agreement_is_no_evidence(response):
    setting = Setting(40, (10, 10, 10), shared=1.5)
    first, _, variables = np.mean(
        [supervised.permuted(s, setting, response, 0) for s in range(60)], axis=0
    )
    assert first < 0.14
    assert variables < 0.1
    assert supervised.permuted(0, setting, response, 2)[0]


def test_a_predictor_that_agrees_only_with_other_predictors_is_not_significant():
    data = labelled(3, signal=2, setting=Setting(80, (10, 10), shared=1.5))
    data["X2"] = data["X2"].iloc[:, 5:]
    test = rcpca.permutation_test(rcpca.fit("y ~ .; X1 ~~ X2", data), 199)
    assert (test.block_pvalues < 0.05).tolist() == [True, True, False]
    assert test.variables.index[test.variables["p_adjusted"] < 0.01].tolist()[-5:] == [
        ("X1", j, "comp1") for j in range(5)
    ]
    assert_mentions(test, "1 dimension", "against the response alone")


@pytest.mark.parametrize(
    "spec", ["X1 ~ S(., keep=2)", ". ~~ . | method=sumcov", "super ~ 2*X1 + S(X3, keep=2)"]
)
@pytest.mark.filterwarnings("ignore:The intervals of the weights")
def test_a_bootstrap_draw_is_a_fit_of_the_drawn_rows(spec):
    data = simulate(40, (4, 3, 50), strength=2)
    result = rcpca.fit(spec, data, scale=True)
    drawn = rcpca.bootstrap(result, 2, seed=5)
    fits = []
    for k in range(2):
        rows = Plan(np.zeros(40, int)).with_replacement(running.generator(5, k))
        fits.append(rcpca.fit(spec, {b: x.to_numpy()[rows] for b, x in data.items()}, scale=True))
    shares = np.array([each.contributions["comp1"] for each in fits])
    np.testing.assert_allclose(drawn.contributions["lower"], shares.min(axis=0), atol=1e-4)
    assert (
        drawn.contributions.index.get_level_values(0).tolist()
        == result.contributions.index.tolist()
    )
    assert ("rcpca.stability" in str(drawn)) == ("S(" in spec)


def test_blocks_are_drawn_only_under_a_superblock():
    data = simulate(12, (20,) * 5)
    drawn = rcpca.bootstrap(rcpca.fit("super ~ S(., keep=1) | tau_super=0", data), 9, unit="blocks")
    assert drawn.weights[["lower", "upper"]].isin([-1, 0, 1]).all().all()
    with pytest.raises(rcpca.SpecError, match="needs 'super ~'"):
        rcpca.bootstrap(rcpca.fit("X1 ~ .", data), unit="blocks")


@pytest.mark.parametrize("spec", ["super ~ .", "X3 ~ .", ". ~~ ."])
def test_rows_that_lack_a_block_are_judged_by_the_others(spec):
    data = simulate(1500, (5, 5, 5, 5))
    train, new = ({b: x[part] for b, x in data.items()} for part in (slice(200), slice(200, None)))
    new = {"X1": new["X1"], "X4": new["X4"].copy()}
    new["X4"].iloc[0, 2] += 15
    diagnosis = rcpca.diagnose(rcpca.fit(spec, train, ncomp=2), new)
    assert list(diagnosis.t2.columns) == list(diagnosis.spe_contributions) == ["X1", "X4", "super"]
    for statistic in ("t2", "spe"):
        above = getattr(diagnosis, statistic) > diagnosis.limits.loc[statistic]
        assert above.mean().between(0.02, 0.09).all()
    assert diagnosis.spe_contributions["super"].iloc[0].idxmax() == ("X4", "v4_2")
    assert_mentions(diagnosis, "The rows lack 'X2'", "r200 SPE X4 v4_2")
    assert rcpca.plot.control_chart(diagnosis, block="X4").get_ylim()[1] > diagnosis.spe["X4"].max()
