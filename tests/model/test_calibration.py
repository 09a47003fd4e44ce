"""Calibrated probabilities, the option priors, and vip."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal
from sklearn.datasets import load_iris
from sklearn.metrics import log_loss

import rcpca
from rcpca.model.samples import Sample
from rcpca.sklearn import RCPCAClassifier
from tests.benchmarks.predictions import WIDE, classes
from tests.helpers import allow_dominant_rows, assert_mentions


def stored(result, folder):
    return rcpca.load(rcpca.save(result, folder / "fit.rcpca"))


@pytest.mark.parametrize("ncomp", [3, 10])
def test_wide_data_beats_a_coin_and_noise_comes_close(ncomp):
    for shift, most in ((0.6, 0.65), (0, 0.75)):
        train, new = (classes(seed, n, shift=shift) for seed, n in ((0, 60), (1, 400)))
        probabilities = rcpca.fit("y ~ . | scale=true", train, ncomp=ncomp).predict_proba(new)
        assert log_loss(new["y"], probabilities) < most


@pytest.mark.parametrize("more", [0, 6], ids=["few blocks", "many blocks"])
def test_each_set_of_blocks_has_its_own_calibration_also_when_stored(more, tmp_path):
    def make_data(seed, n):
        noise = np.random.default_rng(seed + 9).normal(size=(2 + more, n, 150))
        return classes(seed, n, widths=(20,), shift=1.2) | {f"N{k}": x for k, x in enumerate(noise)}

    result = rcpca.fit("y ~ . | scale=true, ncomp=2", make_data(0, 50))
    new = make_data(1, 300)
    loaded = stored(result, tmp_path)
    for blocks, most in ((["A"], 0.3), (["N0"], 0.75), (["N0", "N1"], 0.75), (["A", "N1"], 0.45)):
        given = {name: new[name] for name in blocks}
        assert_frame_equal(loaded.predict_proba(given), result.predict_proba(given))
        assert log_loss(new["y"], loaded.predict_proba(given)) < most


def test_a_block_of_classes_is_calibrated_without_being_the_response(tmp_path):
    train = classes(0, 40, shift=0)
    new = classes(1, 300, shift=0)
    loaded = stored(rcpca.fit("y ~~ A + B | scale=true", train), tmp_path)
    assert log_loss(new["y"], loaded.predict_proba(new, block="y")) < 0.8


def test_copies_of_rows_names_of_classes_and_rows_without_weight_change_nothing():
    train = classes(0, 45, proportions=(0.5, 0.3, 0.2))
    new = classes(1, 5)
    expected = rcpca.fit("y ~ . | ncomp=2", train).predict_proba(new)
    twice = {name: np.concatenate([x, x[::-1]]) for name, x in train.items() if name != "y"}
    twice["y"] = pd.Series(np.r_[train["y"], train["y"][::-1]]).map({0: "z", 1: "a", 2: "m"})
    found = rcpca.fit("y ~ . | ncomp=2", twice).predict_proba(new)
    np.testing.assert_allclose(found[["z", "a", "m"]], expected, atol=1e-8)
    twice["A"][45:] += 1
    found = rcpca.fit(
        "y ~ A + B | ncomp=2, row_weights=w", twice | {"w": np.r_[[0.3] * 45, [0] * 45]}
    )
    np.testing.assert_allclose(found.predict_proba(new)[["z", "a", "m"]], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("probabilities", "kind"),
    [([0.1, 0.9], float), ([0, 0, 0, 0, 1], float), ([0, 1, 0, 1, 1, 0] * 2, "category")],
    ids=["mixed", "a score", "a category"],
)
def test_rows_that_are_equal_by_chance_are_not_held_out_together(probabilities, kind):
    level = np.arange(300) % len(probabilities)
    y = pd.Series(np.random.default_rng(0).random(300) < np.array(probabilities)[level], name="y")
    x = pd.DataFrame({"x": level}).astype(kind)
    found = rcpca.fit("y ~ X", {"y": y, "X": x}).predict_proba({"X": x[: len(probabilities)]})
    assert np.mean(np.abs(found[True] - probabilities)) < 0.1


@pytest.mark.filterwarnings("ignore:The response is among its own predictors")
def test_classes_of_one_distinct_row_each_cannot_be_calibrated():
    x = classes(0, 6, widths=(20,))["A"].repeat(3, axis=0)
    y = np.repeat(list("abcdef"), 3)
    with pytest.warns(rcpca.ConvergenceWarning, match="not calibrated"):
        found = rcpca.fit("y ~ A | ncomp=3", {"y": pd.Series(y), "A": x}).predict({"A": x})
    assert found.iloc[:, 0].tolist() == y.tolist()


@pytest.mark.parametrize("kind", ["Dask", "sparse", "memmap"])
def test_data_that_stays_as_it_came_is_calibrated_alike(kind, tmp_path):
    train = classes(0, 60, widths=(12, 10), shift=0.3)
    new = classes(1, 5, widths=(12, 10))
    expected = rcpca.fit("y ~ . | scale=true, ncomp=2", train).predict_proba(new)
    on_disk = np.memmap(tmp_path / "a", float, "w+", shape=(60, 12))
    on_disk[:] = train["A"]
    train["A"] = {
        "Dask": da.from_array(train["A"], (30, 12)),
        "sparse": scipy.sparse.csr_array(train["A"]),
        "memmap": on_disk,
    }[kind]
    result = rcpca.fit("y ~ . | scale=true, ncomp=2", train)
    on_disk[:] = 0
    assert_frame_equal(result.predict_proba(new), expected)


def test_folds_that_fail_leave_it_uncalibrated_and_can_be_saved(tmp_path):
    train = classes(0, 20, proportions=(0.95, 0.05), widths=(3, 3))
    with pytest.warns(rcpca.ConvergenceWarning, match="not calibrated.*did not vary"):
        loaded = stored(rcpca.fit("y ~ .", train), tmp_path)
    assert_mentions(loaded.summary(), "are not calibrated")
    t = loaded.scores["super"]["comp1"]
    case = train["y"] == 1
    means = t[~case].mean(), t[case].mean()
    odds = (t - np.mean(means)) * np.diff(means) / np.var(t - np.where(case, *means[::-1]))
    np.testing.assert_allclose(loaded.predict_proba(train)[1], 1 / (1 + 19 * np.exp(-odds)))


def test_more_components_than_a_fold_holds_are_calibrated():
    train = classes(0, 12, widths=(200,), shift=0)
    new = classes(1, 200, widths=(200,), shift=0)
    probabilities = rcpca.fit("y ~~ A | ncomp=1", train).predict_proba(new, block="y")
    assert log_loss(new["y"], probabilities) < 1
    probabilities = rcpca.fit("super ~ y + A | ncomp=11", train).predict_proba(new, block="y")
    assert log_loss(new["y"], probabilities) < 1


def test_equal_priors_divide_by_the_proportions_and_find_rare_cases(tmp_path):
    train, new = (classes(seed, 200, (0.9, 0.1), (5, 5), 0.5) for seed in (0, 1))
    observed = rcpca.fit("y ~ .", train)
    equal = stored(rcpca.fit("y ~ . | priors=equal", train), tmp_path)
    odds = observed.predict_proba(new) / [0.9, 0.1]
    assert_frame_equal(equal.predict_proba(new), odds.div(odds.sum(axis=1), axis=0))
    found = [(each.predict(new).iloc[180:, 0] == 1).sum() for each in (observed, equal)]
    assert found[0] + 4 < found[1]
    estimator = RCPCAClassifier(priors="equal").fit(np.c_[train["A"], train["B"]], train["y"])
    probabilities = estimator.predict_proba(np.c_[new["A"], new["B"]])
    np.testing.assert_allclose(probabilities, equal.predict_proba(new), rtol=0.2, atol=0.02)
    assert_mentions(rcpca.tune("y ~ .", train, ncomp=[1]), "priors=equal")


def study_with_rare_cases(seed, n):
    data = classes(seed, n, **WIDE)
    rng = np.random.default_rng([seed, 1])
    is_case = data["y"].to_numpy(int)
    return data | {
        "age": pd.Series(is_case + rng.normal(size=n), name="age"),
        "site": pd.Series(np.where(rng.random(n) < 0.4 + 0.2 * is_case, "north", "south")),
        "w": pd.Series(rng.uniform(0.5, 2, n)),
        "who": pd.Series(np.arange(n) // 2),
    }


@pytest.mark.parametrize(
    "option", ["na=error", "adjust=age", "groups=site", "row_weights=w", "subject=who"]
)
@allow_dominant_rows
def test_equal_priors_find_a_rare_class_in_wide_data(option):
    new = study_with_rare_cases(99, 400)
    recalls = []
    for seed in range(4):
        spec = f"y ~ A + B | scale=true, ncomp=2, priors=equal, {option}"
        predicted = rcpca.fit(spec, study_with_rare_cases(seed, 60)).predict(new)["y"]
        recalls.append((predicted == new["y"]).groupby(new["y"], observed=True).mean())
    assert np.mean(recalls, axis=0).min() > 0.8


@pytest.mark.parametrize("priors", ["observed", "equal"])
def test_tune_does_not_hold_a_rare_class_against_a_candidate(priors):
    train = classes(0, 60, **WIDE)
    tuning = rcpca.tune("y ~ S(.) | scale=true", train, keep=[1, 300], priors=priors)
    assert tuning.best.options.keep == 300
    assert tuning.table["score"].max() > 0.8


def test_a_distant_class_does_not_blur_two_that_overlap():
    x, y = load_iris(return_X_y=True, as_frame=True)
    result = rcpca.fit("y ~ X | ncomp=3, scale=true", {"y": y[::2].astype("category"), "X": x[::2]})
    assert log_loss(y[1::2], result.predict_proba({"X": x[1::2]})) < 0.11


def test_each_categorical_column_has_its_own_intercepts():
    def make_data(seed, n):
        data = classes(seed, n, **WIDE)
        coin = np.random.default_rng(seed).choice(list("abc"), n)
        return data | {"y": pd.DataFrame({"coin": coin, "case": data["y"]})}

    result = rcpca.fit("y ~ . | scale=true, ncomp=3, priors=equal", make_data(0, 60))
    new = make_data(1, 400)
    assert (result.predict(new)["case"][new["y"]["case"] == 1] == 1).mean() > 0.8


def test_a_sorting_task_takes_five_refits_and_is_stored_for_any_assessors(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    piles = {f"a{k}": pd.DataFrame({"pile": rng.permutation(list("abcd") * 4)}) for k in range(8)}
    refits = []
    refit = Sample.fit_from_scratch
    monkeypatch.setattr(
        Sample, "fit_from_scratch", lambda *args, **kw: refits.append(1) or refit(*args, **kw)
    )
    result = rcpca.fit("super ~ . | method=mfa, ncomp=2", piles)
    loaded = stored(result, tmp_path)
    assert len(refits) == 5
    for names in (list(piles), ["a1"], ["a2", "a5", "a7"]):
        given = {name: piles[name] for name in names}
        probabilities = loaded.predict_proba(given, block="a3")
        assert_frame_equal(probabilities, result.predict_proba(given, block="a3"))
        assert probabilities.max(axis=None) < 0.6  # the piles are random


def test_shared_folds_keep_the_rows_that_are_equal_by_chance():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=600)
    answers = np.where(rng.random((3, 600)) < 0.7, truth, rng.integers(3, size=(3, 600)))
    data = {name: pd.Series(pd.Categorical(x)) for name, x in zip("abc", answers, strict=True)}
    result = rcpca.fit("super ~ . | ncomp=2", data)
    for name, observed in data.items():
        assert log_loss(observed, result.predict_proba(data, block=name)) < 0.85  # chance is 1.1


def test_a_categorical_predictor_does_not_change_the_folds_of_the_response():
    train = classes(0, 40, widths=(30,)) | {"sex": pd.Series(list("fmmf") * 10, name="sex")}
    result = rcpca.fit("y ~ A + sex", train)
    as_numbers = train | {"sex": pd.get_dummies(train["sex"], dtype=float)}
    expected = rcpca.fit("y ~ A + sex", as_numbers).predict_proba(as_numbers)
    assert_frame_equal(result.predict_proba(train), expected)


@pytest.mark.parametrize("na", ["impute", "model"])
def test_the_refits_need_no_imputation_model_and_still_calibrate(na, monkeypatch):
    def make_data(seed, n):
        data = classes(seed, n, (0.8, 0.2), (100, 60), shift=1.2)
        data["A"][np.random.default_rng(seed).random((n, 100)) < 0.2] = np.nan
        data["B"][::5] = np.nan
        return data

    result = rcpca.fit("y ~ top(A, n=80) + B | ncomp=2, scale=true", make_data(0, 60), na=na)
    monkeypatch.setattr("rcpca.preprocess.imputation._fit_shrunk_pca", None)
    monkeypatch.setattr("rcpca.preprocess.factor_model.fit_group_factors", None)
    new = make_data(1, 400)
    assert log_loss(new["y"], result.predict_proba(new)) < 0.3  # the baseline is 0.5
