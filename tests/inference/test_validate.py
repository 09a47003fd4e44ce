"""rcpca.validate against fit, tune and scikit-learn by hand; and the threshold of stability."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn import metrics

import rcpca
from rcpca.cli import main
from rcpca.inference.resampling import Plan
from tests import laws
from tests.benchmarks.predictions import classes
from tests.helpers import assert_mentions


def study(n=48):
    data = classes(0, n, (0.5, 0.3, 0.2), (8, 6, 4), 1, signal=2)
    rng, rows = np.random.default_rng(1), pd.Index([f"r{i}" for i in range(n)])
    data["amount"] = data["A"][:, 0] + data["B"][:, 1] + rng.normal(size=n)
    data |= {"age": data["amount"] + rng.normal(size=n), "w": rng.integers(1, 4, n)}
    data |= {"site": np.arange(n) % 2, "who": np.arange(n) // 2}
    return {name: pd.DataFrame(x).set_axis(rows) for name, x in data.items()}


def rows_of(data, rows):
    return {name: x.iloc[rows] for name, x in data.items()}


def folds_of_classes(data, cv, seed=0):
    return Plan(2 - data["y"]["y"].to_numpy(int)).folds(cv, seed)


@pytest.mark.parametrize("options", ["row_weights=w, adjust=age", "na=impute, priors=equal"])
def test_classes_are_those_of_tune_fit_and_predict_without_each_fold(options):
    data, spec = study(), f"y ~ S(A) + B | scale=true, {options}"
    weights = data["w"][0] if "weights" in options else None
    if "impute" in options:
        data["B"].iloc[::9] = np.nan
    grid = {"keep": [1, 4], "ncomp": [1]}
    validation, parts = rcpca.validate(spec, data, 3, 1, 5, **grid), []
    for k, (training, test) in enumerate(folds_of_classes(data, 3, 5)):
        best = rcpca.tune(spec, rows_of(data, training), cv=3, seed=5, **grid).best
        assert validation.chosen.iloc[k].tolist() == [best.options.keep, best.options.ncomp]
        parts.append(rcpca.fit(best, rows_of(data, training)).predict_proba(rows_of(data, test)))
    chances, truth = pd.concat(parts).loc[data["y"].index], data["y"]["y"]
    assert_frame_equal(validation.probabilities, chances, atol=1e-3)
    chances, guess = validation.probabilities, validation.predictions["y"]
    assert guess.tolist() == chances.idxmax(axis=1).tolist()
    areas = [metrics.roc_auc_score(truth == k, chances[k], sample_weight=weights) for k in range(3)]
    expected = {
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, guess, sample_weight=weights),
        "accuracy": metrics.accuracy_score(truth, guess, sample_weight=weights),
        "auc": np.mean(areas),
        "log_loss": metrics.log_loss(truth, chances, sample_weight=weights),
    }
    assert validation.scores["estimate"].to_dict() == pytest.approx(expected)
    np.testing.assert_array_equal(validation.confusion, metrics.confusion_matrix(truth, guess))


def test_guessing_and_the_standard_error_of_an_area():
    data = classes(0, 60, (0.75, 0.25), (4, 4))
    validation = rcpca.validate("y ~ .", data)
    entropy = -(0.75 * np.log(0.75) + 0.25 * np.log(0.25))
    np.testing.assert_allclose(validation.scores["guessing"], [0.5, 0.75, 0.5, entropy])
    chances = validation.probabilities[1].to_numpy()
    wins = chances[45:, None] > chances[:45]
    delong = np.sqrt(wins.mean(axis=1).var() / 15 + wins.mean(axis=0).var() / 45)
    assert validation.scores.loc["auc", "std_error"] == pytest.approx(delong * 1.4**0.5, rel=0.02)
    equal = rcpca.validate("y ~ .", data, 2, priors="equal").scores["guessing"]
    np.testing.assert_allclose(equal, [0.5, 0.75, 0.5, np.log(2)])


def test_numbers_over_repeats_with_a_covariate_that_guessing_knows():
    data, spec = study(), "amount ~ A + B | adjust=age, ncomp=2"
    validation, y = rcpca.validate(spec, data, cv=3, repeats=2), data["amount"][0]
    assert list(validation.predictions.index) == 2 * list(y.index)
    assert (validation.probabilities, validation.confusion) == (None, None)
    scores = []
    for repeat, found in enumerate(validation.predictions[0].to_numpy().reshape(2, -1)):
        guess, age = np.empty(48), data["age"][0].to_numpy()
        for training, test in Plan(np.zeros(48, int)).folds(3, 0, repeat):
            expected = rcpca.fit(spec, rows_of(data, training)).predict(rows_of(data, test))
            np.testing.assert_allclose(found[test], expected[0], atol=1e-4)
            guess[test] = np.polyval(np.polyfit(age[training], y.iloc[training], 1), age[test])
        measures = metrics.root_mean_squared_error, metrics.r2_score
        scores.append([[measure(y, each) for each in (found, guess)] for measure in measures])
    np.testing.assert_allclose(validation.scores[["estimate", "guessing"]], np.mean(scores, axis=0))


def test_by_block_is_of_the_smaller_models():
    data = study()
    found = rcpca.validate("amount ~ A + 2*B; A ~~ C | ncomp=5", data, 3).by_block
    smaller = {
        "A": ("A | ncomp=5", "2*B + C | ncomp=5"),
        "B": ("B | ncomp=5", "A; A ~~ C | ncomp=5"),
        "C": ("C | ncomp=4", "A + 2*B | ncomp=5"),
    }
    for block, specs in smaller.items():
        expected = [rcpca.validate(f"amount ~ {s}", data, 3).scores.iloc[0, 0] for s in specs]
        np.testing.assert_allclose(found.loc[block, ["alone", "without"]], expected, rtol=1e-4)
    one = rcpca.validate("y ~ A", data, 2)
    assert one.by_block.loc["A"].tolist() == one.scores.iloc[0, [0, 2]].tolist()


@pytest.mark.slow
def test_groups_stay_together_and_workers_change_nothing():
    """Each row has three near copies, so without groups the folds know the answers."""
    data, rng = classes(0, 20, widths=(80,), shift=0), np.random.default_rng(0)
    data = {"y": data["y"].repeat(4).to_numpy() == 1, "A": data["A"].repeat(4, axis=0)}
    data["A"] += 0.1 * rng.normal(size=(80, 80))
    with pytest.warns(rcpca.DataWarning, match="Neighbouring rows are alike"):
        assert rcpca.validate("y ~ A", data, ncomp=3).scores.loc["auc", "estimate"] > 0.9
    one, two = (
        rcpca.validate("y ~ A", data, ncomp=[1, 3], groups=np.arange(80) // 4, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert one.scores.loc["auc", "estimate"] < 0.7
    assert_frame_equal(one.probabilities, two.probabilities, check_exact=True)
    assert_mentions(one, "in 20 groups", "do not show that the blocks predict")


def test_transforms_are_learnt_without_the_fold_and_the_response_is_scored_as_transformed():
    data = study()
    data["amount"] = np.exp(data["amount"])
    data["A"] = data["A"].mask(data["A"] > 2.5, 0)
    spec = "log(amount) ~ top(A, n=3) + snv(B) | scale=true"
    validation = rcpca.validate(spec, data, 3)
    np.testing.assert_allclose(validation.observed, np.log(data["amount"]))
    for training, test in Plan(np.zeros(48, int)).folds(3, 0):
        expected = rcpca.fit(spec, rows_of(data, training)).predict(rows_of(data, test))
        assert_frame_equal(validation.predictions.iloc[test], expected, atol=1e-4)
    alone = rcpca.validate(spec.replace(" + snv(B)", ""), data, 3).scores.iloc[0, 0]
    assert validation.by_block.loc["A", "alone"] == pytest.approx(alone)
    spec = "factor(site) ~ top(A, n=3) + snv(B) | scale=true"
    training, test = Plan(1 - np.arange(48) % 2).folds(2, 0)[0]
    expected = rcpca.fit(spec, rows_of(data, training)).predict_proba(rows_of(data, test))
    assert_frame_equal(rcpca.validate(spec, data, 2).probabilities.iloc[test], expected, atol=1e-4)


def test_several_columns_and_a_level_of_one_row(tmp_path):
    data = study()
    data["y"] = data["y"].assign(other=["lone"] + ["u", "v"] * 23 + ["u"])
    validation = rcpca.validate("y ~ A", data, 2)
    assert validation.confusion.loc["other", "other"].sum(axis=1).tolist() == [1, 24, 23]
    assert_mentions(validation, "lone", "all in one fold")
    data["y"]["amount"] = data["amount"][0]
    mixed = rcpca.validate("y ~ A", data, 2)
    assert (list(mixed.scores.index), mixed.probabilities.shape) == (["rmse", "r2"], (48, 6))
    sheets = pd.read_excel(rcpca.export(mixed, tmp_path / "v.xlsx"), None, engine="openpyxl")
    assert sheets["validation_confusion"].iloc[:, 1:].to_numpy().sum() == 96


@pytest.mark.parametrize(
    ("spec", "arguments", "says"),
    [
        ("super ~ A + B", {}, "this spec has none"),
        ("y ~ A", {"cv": 1}, "cv must be"),
        ("y ~ A", {"kepe": [1, 2]}, "did you mean 'keep'"),
        ("y ~ A", {"ncomp": 9}, "too few components"),
        ("y ~ A", {"ncomp": [9, 10]}, "in tuning on the rows that a fold leaves"),
    ],
)
def test_what_is_refused(spec, arguments, says):
    with pytest.raises(rcpca.RcpcaError, match=says):
        rcpca.validate(spec, study(), **arguments)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("name", laws.FEATURES)
@pytest.mark.parametrize("goal", ["number", "classes"])
def test_every_feature_can_be_validated(goal, name):
    for value in laws.FEATURES[name]:
        if case := laws.cases_of(goal, [value]):
            validation = rcpca.validate(case.spec, case.split(case.study())[0], 3, ncomp=[1, 2])
            assert np.isfinite(validation.scores).all(axis=None), case.spec
            assert np.isfinite(validation.by_block).all(axis=None), case.spec


def test_the_command_and_the_reports(tmp_path, capsys, nutrimouse):
    spec, out = "genotype ~ lipid | scale=true", tmp_path / "out.xlsx"
    flags = ["--dataset", "nutrimouse", "--ncomp", "1,3", "--cv", "3", "--seed", "2", "--simplest"]
    assert main(["validate", spec, *flags, "--out", str(out)]) == 0
    validation = rcpca.validate(spec, nutrimouse, 3, seed=2, ncomp=[1, 3], simplest=True)
    printed = capsys.readouterr().out
    assert printed.startswith(str(validation))
    assert_mentions(printed, "Candidates, best first", "Regularized Consensus PCA")
    sheets = pd.read_excel(out, None, index_col=0, engine="openpyxl")
    np.testing.assert_allclose(sheets["validation"], validation.scores)
    rows = sheets["validation_predictions"]
    assert rows["observed genotype"].to_dict() == nutrimouse.metadata["genotype"].to_dict()
    np.testing.assert_allclose(rows["probability of wt"], validation.probabilities["wt"])
    page = rcpca.export(validation, tmp_path / "alone.html").read_text(encoding="utf-8")
    assert f"balanced accuracy is {validation.scores.iloc[0, 0]:.1%}" in page
    with pytest.warns(rcpca.RcpcaWarning, match="scores are not of this fit"):
        rcpca.export(rcpca.fit("genotype ~ lipid", nutrimouse), out, validation=validation)
    with pytest.raises(rcpca.SpecError, match="another response"):
        rcpca.export(rcpca.fit("diet ~ lipid", nutrimouse), out, validation=validation)


def test_a_threshold_keeps_noise_from_being_stable():
    data = classes(3, 60, widths=(200,), shift=2, signal=3)
    result = rcpca.fit("y ~ S(A, keep=6) | scale=true", data)
    plain, shuffled = (rcpca.stability(result, 40, permutations=k) for k in (0, 4))
    assert_frame_equal(plain.frequencies, shuffled.frequencies)
    assert plain.threshold is None
    assert np.flatnonzero(shuffled.overall > shuffled.threshold).tolist() == [0, 1, 2]
    assert_mentions(plain, "can be stable", "permutations=19")
    assert_mentions(shuffled, f"{shuffled.threshold:.1%}, from 4 shuffles", "comp1 6 3 0")


def test_a_threshold_that_nothing_can_exceed_and_a_fit_without_a_response():
    data = classes(0, 30, widths=(5, 5))
    with pytest.warns(rcpca.RcpcaWarning, match="threshold is 100%"):
        found = rcpca.stability(rcpca.fit("y ~ S(A, keep=5)", data), 3, permutations=1)
    assert_mentions(found, "comp1 5 0 0")
    with pytest.raises(rcpca.SpecError, match="this fit has none"):
        rcpca.stability(rcpca.fit("S(A, keep=2) ~~ B", data), permutations=3)
