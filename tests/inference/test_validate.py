"""rcpca.validate, against fit, tune and scikit-learn's metrics on each fold."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn import metrics

import rcpca
from rcpca.cli import main
from rcpca.inference.resampling import ResamplingPlan
from tests import laws
from tests.benchmarks.predictions import classes
from tests.helpers import assert_mentions


def make_study(n=48):
    """Blocks A, B and C, the responses y (classes) and amount, and columns on the rows."""
    data = classes(0, n, (0.5, 0.3, 0.2), (8, 6, 4), 1, signal=2)
    rng = np.random.default_rng(1)
    rows = pd.Index([f"r{i}" for i in range(n)])
    data["amount"] = data["A"][:, 0] + data["B"][:, 1] + rng.normal(size=n)
    data |= {"age": data["amount"] + rng.normal(size=n), "w": rng.integers(1, 4, n)}
    data |= {"site": np.arange(n) % 2, "who": np.arange(n) // 2}
    return {name: pd.DataFrame(x).set_axis(rows) for name, x in data.items()}


def take_rows(data, rows):
    return {name: x.iloc[rows] for name, x in data.items()}


def make_stratified_folds(data, cv, seed=0):
    return ResamplingPlan(2 - data["y"]["y"].to_numpy(int)).split(cv, seed)


@pytest.mark.parametrize("options", ["row_weights=w, adjust=age", "na=impute, priors=equal"])
def test_classification_equals_tune_fit_and_predict_in_each_fold(options):
    data = make_study()
    spec = f"y ~ S(A) + B | scale=true, {options}"
    weights = data["w"][0] if "weights" in options else None
    if "impute" in options:
        data["B"].iloc[::9] = np.nan
    grid = {"keep": [1, 4], "ncomp": [1]}
    validation = rcpca.validate(spec, data, 3, 1, 5, **grid)
    parts = []
    for k, (training, test) in enumerate(make_stratified_folds(data, 3, 5)):
        best = rcpca.tune(spec, take_rows(data, training), cv=3, seed=5, **grid).best
        assert validation.chosen.iloc[k].tolist() == [best.options.keep, best.options.ncomp]
        parts.append(
            rcpca.fit(best, take_rows(data, training)).predict_proba(take_rows(data, test))
        )
    probabilities = pd.concat(parts).loc[data["y"].index]
    y_true = data["y"]["y"]
    assert_frame_equal(validation.probabilities, probabilities, atol=1e-3)
    probabilities = validation.probabilities
    y_pred = validation.predictions["y"]
    assert y_pred.tolist() == probabilities.idxmax(axis=1).tolist()
    areas = [
        metrics.roc_auc_score(y_true == k, probabilities[k], sample_weight=weights)
        for k in range(3)
    ]
    expected = {
        "balanced_accuracy": metrics.balanced_accuracy_score(y_true, y_pred, sample_weight=weights),
        "accuracy": metrics.accuracy_score(y_true, y_pred, sample_weight=weights),
        "auc": np.mean(areas),
        "log_loss": metrics.log_loss(y_true, probabilities, sample_weight=weights),
    }
    assert validation.scores["estimate"].to_dict() == pytest.approx(expected)
    np.testing.assert_array_equal(validation.confusion, metrics.confusion_matrix(y_true, y_pred))


def test_the_baselines_and_delongs_standard_error_of_the_auc():
    data = classes(0, 60, (0.75, 0.25), (4, 4))
    validation = rcpca.validate("y ~ .", data)
    entropy = -(0.75 * np.log(0.75) + 0.25 * np.log(0.25))
    np.testing.assert_allclose(validation.scores["guessing"], [0.5, 0.75, 0.5, entropy])
    probabilities = validation.probabilities[1].to_numpy()
    wins = probabilities[45:, None] > probabilities[:45]
    delong = np.sqrt(wins.mean(axis=1).var() / 15 + wins.mean(axis=0).var() / 45)
    assert validation.scores.loc["auc", "std_error"] == pytest.approx(delong * 1.4**0.5, rel=0.02)
    equal = rcpca.validate("y ~ .", data, 2, priors="equal").scores["guessing"]
    np.testing.assert_allclose(equal, [0.5, 0.75, 0.5, np.log(2)])


def test_repeated_regression_scores_with_a_covariate_in_the_baseline():
    data = make_study()
    spec = "amount ~ A + B | adjust=age, ncomp=2"
    validation = rcpca.validate(spec, data, cv=3, repeats=2)
    y = data["amount"][0]
    assert list(validation.predictions.index) == 2 * list(y.index)
    assert (validation.probabilities, validation.confusion) == (None, None)
    scores = []
    for repeat, predicted in enumerate(validation.predictions[0].to_numpy().reshape(2, -1)):
        baseline = np.empty(48)
        age = data["age"][0].to_numpy()
        for training, test in ResamplingPlan(np.zeros(48, int)).split(3, 0, repeat):
            expected = rcpca.fit(spec, take_rows(data, training)).predict(take_rows(data, test))
            np.testing.assert_allclose(predicted[test], expected[0], atol=1e-4)
            baseline[test] = np.polyval(np.polyfit(age[training], y.iloc[training], 1), age[test])
        measures = metrics.root_mean_squared_error, metrics.r2_score
        scores.append(
            [[measure(y, each) for each in (predicted, baseline)] for measure in measures]
        )
    np.testing.assert_allclose(validation.scores[["estimate", "guessing"]], np.mean(scores, axis=0))


def test_by_block_is_of_the_smaller_models():
    data = make_study()
    by_block = rcpca.validate("amount ~ A + 2*B; A ~~ C | ncomp=5", data, 3).by_block
    smaller = {
        "A": ("A | ncomp=5", "2*B + C | ncomp=5"),
        "B": ("B | ncomp=5", "A; A ~~ C | ncomp=5"),
        "C": ("C | ncomp=4", "A + 2*B | ncomp=5"),
    }
    for block, specs in smaller.items():
        expected = [rcpca.validate(f"amount ~ {s}", data, 3).scores.iloc[0, 0] for s in specs]
        np.testing.assert_allclose(by_block.loc[block, ["alone", "without"]], expected, rtol=1e-4)
    one = rcpca.validate("y ~ A", data, 2)
    assert one.by_block.loc["A"].tolist() == one.scores.iloc[0, [0, 2]].tolist()


@pytest.mark.slow
def test_groups_stay_together_and_workers_change_nothing():
    """Each row has three near copies, so without groups the held-out rows leak."""
    data = classes(0, 20, widths=(80,), shift=0)
    rng = np.random.default_rng(0)
    data = {"y": data["y"].repeat(4).to_numpy() == 1, "A": data["A"].repeat(4, axis=0)}
    data["A"] += 0.1 * rng.normal(size=(80, 80))
    with pytest.warns(rcpca.DataWarning, match="Adjacent rows are correlated"):
        assert rcpca.validate("y ~ A", data, ncomp=3).scores.loc["auc", "estimate"] > 0.9
    one, two = (
        rcpca.validate("y ~ A", data, ncomp=[1, 3], groups=np.arange(80) // 4, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert one.scores.loc["auc", "estimate"] < 0.7
    assert_frame_equal(one.probabilities, two.probabilities, check_exact=True)
    assert_mentions(one, "in 20 groups", "do not show that the blocks predict")


def test_transforms_are_fitted_in_each_fold_and_the_response_is_scored_as_transformed():
    data = make_study()
    data["amount"] = np.exp(data["amount"])
    data["A"] = data["A"].mask(data["A"] > 2.5, 0)
    spec = "log(amount) ~ top(A, n=3) + snv(B) | scale=true"
    validation = rcpca.validate(spec, data, 3)
    np.testing.assert_allclose(validation.observed, np.log(data["amount"]))
    for training, test in ResamplingPlan(np.zeros(48, int)).split(3, 0):
        expected = rcpca.fit(spec, take_rows(data, training)).predict(take_rows(data, test))
        assert_frame_equal(validation.predictions.iloc[test], expected, atol=1e-4)
    alone = rcpca.validate(spec.replace(" + snv(B)", ""), data, 3).scores.iloc[0, 0]
    assert validation.by_block.loc["A", "alone"] == pytest.approx(alone)
    spec = "factor(site) ~ top(A, n=3) + snv(B) | scale=true"
    training, test = ResamplingPlan(1 - np.arange(48) % 2).split(2, 0)[0]
    expected = rcpca.fit(spec, take_rows(data, training)).predict_proba(take_rows(data, test))
    assert_frame_equal(rcpca.validate(spec, data, 2).probabilities.iloc[test], expected, atol=1e-4)


def test_several_columns_and_a_level_of_one_row(tmp_path):
    data = make_study()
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
    ("spec", "arguments", "message"),
    [
        ("super ~ A", {}, "one block has nothing"),
        ("super ~ A + B", {"tau": [0.5, 1], "m": [2]}, "cannot tune tau without a response"),
        ("A ~~ B", {"ncomp": 9}, "too few components"),
        ("y ~ A", {"cv": 1}, "cv must be"),
        ("y ~ A", {"kepe": [1, 2]}, "did you mean 'keep'"),
        ("y ~ A", {"ncomp": 9}, "too few components"),
        ("y ~ A", {"ncomp": [9, 10]}, "in tuning on the training rows of a fold"),
    ],
)
def test_what_validate_refuses(spec, arguments, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.validate(spec, make_study(), **arguments)


def test_the_command_and_the_reports(tmp_path, capsys, nutrimouse):
    spec = "genotype ~ lipid | scale=true"
    out = tmp_path / "out.xlsx"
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


def test_correlations_are_those_of_each_folds_singular_vectors_whatever_their_signs():
    data = make_study()
    a, b = (data[name].to_numpy() for name in "AB")
    expected = []
    for repeat in range(2):
        scores = np.empty((2, 48))
        for training, test in ResamplingPlan(np.zeros(48, int)).split(3, 0, repeat):
            x, z = a - a[training].mean(axis=0), b - b[training].mean(axis=0)
            u, _, vt = np.linalg.svd(x[training].T @ z[training])
            components = np.array([x @ u[:, 0], z @ vt[0]])
            scores[:, test] = components[:, test] / components[:, training].std(axis=1)[:, None]
        expected.append(scores[0] @ scores[1] / np.linalg.norm(scores, axis=1).prod())
    validation = rcpca.validate("A ~~ B | ncomp=2", data, 3, 2)
    assert validation.correlations.loc[("A", "B"), "comp1"] == pytest.approx(np.mean(expected))
    flipped = rcpca.validate("A ~~ B | ncomp=2", data | {"B": -data["B"]}, 3, 2)
    assert_frame_equal(flipped.correlations, validation.correlations)


@pytest.mark.parametrize(
    ("spec", "pairs"),
    [("super ~ A + B + C", ["AB", "AC", "BC"]), ("A ~~ B; B ~~ C", ["AB", "BC"])],
)
def test_scores_without_a_response_average_the_pairs_as_tune_does(spec, pairs):
    data = make_study()
    validation = rcpca.validate(spec, data, 3, ncomp=2, row_weights="w")
    correlations = validation.correlations
    assert correlations.index.names == ["block", "other"]
    assert list(map("".join, correlations.index)) == pairs
    assert validation.scores["estimate"].to_dict() == pytest.approx(correlations.mean().to_dict())
    tuning = rcpca.tune(spec, data, cv=3, ncomp=[2], row_weights="w")
    assert validation.scores["estimate"].mean() == pytest.approx(tuning.table["score"][0])
    for name in ("predictions", "observed", "probabilities", "confusion", "by_block"):
        assert getattr(validation, name) is None
    assert validation.by_response is None


def test_wide_noise_agrees_in_the_sample_and_not_in_held_out_rows():
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=(40, 300)) for name in "AB"}
    scores = rcpca.fit("super ~ .", data).scores
    assert scores["A"]["comp1"].corr(scores["B"]["comp1"]) > 0.9
    validation = rcpca.validate("super ~ .", data)
    assert abs(validation.scores.loc["comp1", "estimate"]) < 0.4
    assert_mentions(validation, "do not show that the blocks share it")


def test_correlations_in_reports_and_plots(tmp_path):
    data = make_study()
    spec = "super ~ A + B + C | ncomp=2"
    validation = rcpca.validate(spec, data, 3)
    value = f"{validation.correlations.iloc[1, 1]:.3f}".lstrip("-")
    for extension in ("html", "md", "tex", "txt"):
        path = rcpca.export(validation, tmp_path / f"alone.{extension}")
        assert value in path.read_text(encoding="utf-8")
    result = rcpca.fit(spec, data)
    page = rcpca.export(result, tmp_path / "fit.html", validation=validation)
    assert_mentions(page.read_text(encoding="utf-8"), value, "have a mean correlation of")
    book = rcpca.export(result, tmp_path / "fit.xlsx", validation=validation)
    sheet = pd.read_excel(book, "validation_correlations", index_col=[0, 1], engine="openpyxl")
    assert_frame_equal(sheet, validation.correlations)
    for plot in (rcpca.plot.predictions, rcpca.plot.roc):
        with pytest.raises(rcpca.SpecError, match="without a response"):
            plot(validation)


def test_each_response_has_its_own_scores_and_the_pooled_r2_is_pointed_out():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 4))
    y = pd.DataFrame({"fat": 100 * (x[:, 0] + x[:, 1]), "salt": rng.normal(size=60)})
    data = {"x": x, "y": y, "w": rng.integers(1, 4, 60)}
    spec = "y ~ x | ncomp=3, row_weights=w"
    validation = rcpca.validate(spec, data, repeats=2)
    repeats = validation.predictions.to_numpy().reshape(2, 60, 2)
    for key, measure in (("rmse", metrics.root_mean_squared_error), ("r2", metrics.r2_score)):
        options = {"sample_weight": data["w"], "multioutput": "raw_values"}
        expected = np.mean([measure(y, repeat, **options) for repeat in repeats], axis=0)
        np.testing.assert_allclose(validation.by_response.loc[["fat", "salt"], key], expected)
    assert_mentions(validation, "Each numeric response", "pools the responses", "for 'salt'")
    with pytest.warns(rcpca.DataWarning, match="pools the responses.*'salt'"):
        rcpca.fit(spec, data).score(data)
    assert "pools" not in str(rcpca.validate(spec, data, scale=True))
    assert rcpca.validate("y ~ A", make_study(), 2).by_response is None


def test_one_response_within_subjects_has_the_same_scores_by_response():
    validation = rcpca.validate("amount ~ A | groups=who, subject=who", make_study(), 3)
    np.testing.assert_allclose(validation.by_response.iloc[0], validation.scores["estimate"])


def test_a_workbook_of_many_blocks_makes_no_refits_unasked(tmp_path):
    rng = np.random.default_rng(0)
    data = {name: rng.normal(size=(20, 1)) for name in "yabcdefghi"}
    validation = rcpca.validate("y ~ .", data, 2)

    def read_sheets():
        path = rcpca.export(validation, tmp_path / "v.xlsx")
        return pd.read_excel(path, None, index_col=0, engine="openpyxl")

    assert "validation_by_block" not in read_sheets()
    by_block = validation.by_block
    assert_frame_equal(read_sheets()["validation_by_block"], by_block)


def make_unequal_studies(effect, cases=(16, 4, 18, 2)):
    """Four studies of 20 rows, with these numbers of cases, and a number that follows the class."""
    rng = np.random.default_rng(0)
    is_case = np.concatenate([np.arange(20) < n for n in cases])
    return {
        "X": rng.normal(size=(80, 6)) + effect * is_case[:, None],
        "y": is_case,
        "amount": is_case + 0.1 * rng.normal(size=80),
        "study": pd.Series(np.repeat(list("uvwx"), 20)),
    }


@pytest.mark.parametrize("response", ["y", "amount"])
def test_held_out_studies_have_no_baseline_below_chance(response):
    data = make_unequal_studies(effect=0)
    spec = f"{response} ~ X | scale=true"
    validation = rcpca.validate(f"{spec}, groups=study", data, 4, groups="study")
    chance = rcpca.validate(spec, data, 4, groups="study").scores["guessing"]
    np.testing.assert_allclose(validation.scores["guessing"], chance)
    assert_mentions(validation, "do not show that the blocks predict")
    if response == "y":
        assert rcpca.plot.roc(validation).get_title().endswith("0.500")


@pytest.mark.parametrize("response", ["y", "amount"])
def test_the_summary_says_when_centring_a_held_out_study_removes_signal(response):
    spec = f"{response} ~ X | groups=study"
    data = make_unequal_studies(effect=4)
    y = pd.Series(data[response], dtype=float)
    between = y.groupby(data["study"]).transform("mean").var() / y.var()
    validation = rcpca.validate(spec, data, 4, groups="study")
    assert_mentions(validation, "centred on its own means", f"by {between:.0%} of its variance")
    assert "centred" not in str(rcpca.validate(spec, data, 4))
    balanced = make_unequal_studies(effect=4, cases=(10, 10, 10, 10))
    assert "centred" not in str(rcpca.validate(spec, balanced, 4, groups="study"))
    remedy = rcpca.validate(f"{response} ~ X", data, 4, groups="study")
    assert remedy.scores["estimate"].iloc[1] > 0.9


def test_the_summary_says_that_folds_of_one_class_bias_the_scores():
    data = take_rows(make_study(), slice(12))
    data["y"] = data["site"].map(lambda code: "ab"[code])
    assert_mentions(rcpca.validate("y ~ A", data, cv=12), "hold out a single class", "fewer folds")
    assert "single class" not in str(rcpca.validate("y ~ A", data, cv=3))
    assert "single class" not in str(rcpca.validate("amount ~ A", data, cv=12))


@pytest.mark.filterwarnings("ignore:The response is among its own predictors")
def test_an_exact_prediction_has_a_standard_error_of_rounding_size():
    x = np.tile([1.0, -1.0], 10)
    data = {"x": x, "y": 2 * x}
    std_errors = rcpca.fit("y ~ x", data).score(data)["std_error"]
    assert std_errors.between(0, 1e-14, inclusive="neither").all()


def test_huge_row_weights_do_not_overflow():
    data = make_study()
    huge = data | {"w": 5e307 * data["w"]}
    spec = "y ~ A + B | row_weights=w"
    assert_frame_equal(rcpca.validate(spec, huge, 3).scores, rcpca.validate(spec, data, 3).scores)
    actual, expected = (rcpca.bootstrap(rcpca.fit(spec, each), 40) for each in (huge, data))
    assert_frame_equal(actual.contributions, expected.contributions)


def list_feature_cases(goals):
    """One parameter set for each value of each feature, without those that the spec refuses."""
    parameters = []
    for goal, values in itertools.product(goals, laws.FEATURES.values()):
        for value in values:
            case = laws.Case(goal, [value])
            if laws.is_supported(case):
                parameters.append(pytest.param(case, id=case.spec))
    return parameters


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("case", list_feature_cases(["number", "classes"]))
def test_every_feature_can_be_validated(case):
    validation = rcpca.validate(case.spec, case.split(case.make_data())[0], 3, ncomp=[1, 2])
    assert np.isfinite(validation.scores).all(axis=None)
    assert np.isfinite(validation.by_block).all(axis=None)
    assert (validation.scores["std_error"] > 0).all()
    if case.response == "y":
        np.testing.assert_allclose(validation.by_response.iloc[0], validation.scores["estimate"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("case", list_feature_cases(["consensus", "links"]))
def test_every_feature_has_cross_validated_correlations(case):
    data = case.split(case.make_data())[0]
    if case.options.get("deflation") == "simultaneous":
        with pytest.raises(rcpca.SpecError, match="simultaneous"):
            rcpca.validate(case.spec, data, 3)
        return
    validation = rcpca.validate(case.spec, data, 3)
    assert np.isfinite(validation.scores).all(axis=None)
    assert (validation.scores["std_error"] > 0).all()
    np.testing.assert_allclose(validation.correlations.mean(), validation.scores["estimate"])
    assert_mentions(validation, "By pair of blocks")
