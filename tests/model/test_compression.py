"""Compressed folds have the moments of their rows, and change no result of a cross-validation."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.inference.cross_validation import CrossValidation
from rcpca.model import compression
from rcpca.model.compression import compress_rows
from rcpca.result import get_record

N = 1500


@pytest.fixture(autouse=True)
def compress_small_data(monkeypatch):
    monkeypatch.setattr(compression, "_MIN_VALUES", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rcpca.DataWarning)
        yield


def make_data(difficulty=None):
    rng = np.random.default_rng(0)
    site = rng.integers(3, size=N)
    age = rng.normal(50, 10, N)
    factors = rng.normal(size=(N, 3)) + 0.3 * site[:, None] + 0.02 * age[:, None]
    a, b = (factors @ rng.normal(size=(3, p)) + rng.normal(size=(N, p)) for p in (8, 5))
    y = factors @ [1, 0.6, 0.3] + rng.normal(size=N)
    kind = np.array(list("abc"))[np.searchsorted(np.quantile(y, [0.3, 0.7]), y)]
    weights = rng.integers(0, 4, N).astype(float)
    if difficulty == "collinear spectra":
        peaks = np.exp(-(np.subtract.outer([2, 3, 5], np.arange(8)) ** 2) / 8)
        a = 10 + factors @ peaks + 1e-5 * rng.normal(size=(N, 8))
    elif difficulty == "dependent columns":
        a[:, 7] = a[:, 0] - 2 * a[:, 1]
    elif difficulty == "large means":
        a += 5e4
    elif difficulty == "huge means":
        a += 1e12
    elif difficulty == "mixed units":
        a *= np.logspace(-8, 12, 8)
    elif difficulty == "extreme units":
        a[:, :2] *= [1e-200, 1e200]
    elif difficulty == "cancellation error":
        a[:, 0] = (a[:, 1] + 0.1) - a[:, 1] - 0.1
    elif difficulty == "constant but for one row":
        a[:, 0] = 0.1
        a[7, 0] = 3
    elif difficulty == "outlier":
        a[0] *= 1e4
    elif difficulty == "class of one row":
        kind[7] = "d"
    elif difficulty == "class absent from a group":
        kind[(site == 0) & (kind == "c")] = "b"
    elif difficulty == "small group":
        site[:30] = 3
    elif difficulty == "huge weights":
        weights *= 1e300
    columns = {"y": y, "kind": kind, "site": site.astype(str), "age": age, "w": weights}
    return {"A": a, "B": b} | {name: pd.Series(x, name=name) for name, x in columns.items()}


def make_sampler(spec, data, **candidates):
    """Return a sampler with five compressed folds, and those folds."""
    candidates = {"ncomp": [1, 2], **candidates}
    validator = CrossValidation.from_arguments("tune", spec, data, candidates, {}, None)
    partitions = validator.split(5, 1, 0)
    return validator.compress_folds(partitions).sampler, partitions[0]


def run_both_ways(monkeypatch, function):
    compressed = function()
    monkeypatch.setattr(compression, "_MIN_VALUES", math.inf)
    return compressed, function()


def test_compressed_rows_have_the_weighted_means_and_covariances():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 6)) + 7
    x[:, 2] = 0.1
    weights = rng.random(200)
    rows = compress_rows(x.copy(), weights)
    assert rows.shape == (7, 6)
    assert (rows[:, 2] == 0.1).all()
    np.testing.assert_allclose(rows.mean(axis=0), np.average(x, axis=0, weights=weights), 1e-14)
    expected = np.cov(x.T, aweights=weights, bias=True)
    np.testing.assert_allclose(np.cov(rows.T, bias=True), expected, atol=1e-13)


def test_weights_that_have_decayed_to_almost_nothing_do_not_underflow():
    x = np.random.default_rng(0).normal(size=(200, 3)) * 1e-9
    rows = compress_rows(x.copy(), np.full(200, 1e-310))
    np.testing.assert_allclose(np.cov(rows.T, bias=True), np.cov(x.T, bias=True), 1e-12)


@pytest.mark.parametrize(
    ("spec", "n_rows"),
    [
        ("y ~ A + B", 4 * 15),
        ("y ~ S(A, keep=3) + B | block_scale=lambda1, row_weights=w", 4 * 15),
        ("super ~ A + B | groups=site, adjust=age, scale=true", 4 * 3 * 15),
        ("y ~ snv(savgol(A, window=5)) + B", 4 * 15),
        ("y ~ msc(A) + B", 1200),
        ("y ~ top(A, n=3) + B", 1200),
        ("y ~ R(A, tau=auto) + B", 1200),
        ("y ~ A + B | na=impute", 1200),
    ],
)
def test_only_what_needs_no_more_than_moments_is_compressed(spec, n_rows):
    sampler, folds = make_sampler(spec, make_data())
    assert len(sampler.take_and_preprocess(folds[0].training).preprocessed) == n_rows


def test_one_candidate_that_estimates_tau_keeps_the_rows():
    sampler, folds = make_sampler("y ~ A + B", make_data(), tau=[1, "auto"])
    assert len(sampler.take_and_preprocess(folds[0].training).preprocessed) == 1200


def test_no_row_outside_a_sample_leaks_into_it():
    data = make_data()
    sampler, folds = make_sampler("y ~ A + B", data)
    rows = folds[0].training[1:]  # which leaves one compressed fold incomplete
    data["A"][np.delete(np.arange(N), rows)] *= -50
    changed, _ = make_sampler("y ~ A + B", data)
    sample = sampler.take_and_preprocess(rows)
    assert len(sample.preprocessed) == 3 * 15 + 299
    np.testing.assert_array_equal(
        changed.take_and_preprocess(rows).preprocessed.values, sample.preprocessed.values
    )
    np.testing.assert_allclose(sample.pipeline.scaling.stds[1:9], data["A"][rows].std(axis=0))


DIFFICULTIES = [
    "collinear spectra",
    "dependent columns",
    "large means",
    "huge means",
    "mixed units",
    "extreme units",
    "cancellation error",
    "constant but for one row",
    "outlier",
    "class of one row",
    "class absent from a group",
    "small group",
    "huge weights",
]


@pytest.mark.parametrize("difficulty", DIFFICULTIES)
@pytest.mark.parametrize(
    "spec",
    [
        "y ~ A + B | scale=true",
        "super ~ B(A) + R(B, tau=0.3) | scale=true, row_weights=w",
        "kind ~ S(A, keep=4) + B | scale=true, groups=site, adjust=age, block_scale=lambda1",
    ],
)
def test_tuning_is_unchanged_on_difficult_data(spec, difficulty, monkeypatch):
    data = make_data(difficulty)
    tables = run_both_ways(monkeypatch, lambda: rcpca.tune(spec, data, ncomp=[1, 4], cv=3).table)
    pd.testing.assert_frame_equal(*tables, rtol=1e-8, atol=0)


@pytest.mark.parametrize("difficulty", DIFFICULTIES)
def test_validation_is_unchanged_on_difficult_data(difficulty, monkeypatch):
    data = make_data(difficulty)
    spec = "kind ~ A + B | scale=true, groups=site, adjust=age, row_weights=w, ncomp=3"
    tables = run_both_ways(monkeypatch, lambda: rcpca.validate(spec, data, cv=2).probabilities)
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=1e-8)


def test_rows_that_are_recovered_lazily_are_the_raw_rows():
    x = np.random.default_rng(0).normal(5, 2, size=(N, 100))
    x[:, 3] = 7
    record = get_record(rcpca.fit("super ~ . | scale=true", {"A": x[:, :60], "B": x[:, 60:]}))
    rows = np.arange(1, N)
    raw = record.pipeline.recover_raw_lazily(record.training)
    assert raw.values.size == 0
    np.testing.assert_allclose(raw.take(rows, rows).values, x[rows], atol=1e-13)


@pytest.mark.parametrize("term", ["A", "snv(A)"])
def test_calibrated_probabilities_are_unchanged(term, monkeypatch):
    data = make_data()
    data["A"][:40] = data["A"][40:80]  # duplicates of another class stay in every inner refit
    data["B"][:40] = data["B"][40:80]
    n_calls = []
    monkeypatch.setattr(
        compression, "compress_rows", lambda *args: n_calls.append(1) or compress_rows(*args)
    )
    spec = f"kind ~ {term} + B | scale=true, row_weights=w, ncomp=2"
    tables = run_both_ways(monkeypatch, lambda: rcpca.fit(spec, data).predict_proba(data))
    assert len(n_calls) == 5
    pd.testing.assert_frame_equal(*tables, rtol=0, atol=1e-8)


@pytest.mark.parametrize("spec", ["y ~ A + B | adjust=age", "kind ~ A + B | series=true"])
def test_nested_tuning_repeats_and_subsets_of_blocks_are_unchanged(spec, monkeypatch):
    def validate():
        validation = rcpca.validate(spec, make_data(), cv=3, repeats=2, ncomp=[1, 3])
        return pd.concat([validation.scores, validation.by_block, validation.chosen])

    pd.testing.assert_frame_equal(*run_both_ways(monkeypatch, validate), rtol=1e-8, atol=0)


@pytest.mark.parametrize("deflation", ["global", "block"])
def test_candidates_that_share_a_refit_score_as_their_own_fits_do(deflation):
    data = make_data()
    spec = f"y ~ snv(A) + B | scale=true, deflation={deflation}"
    _, folds = make_sampler(spec, data)
    scores = rcpca.tune(spec, data, ncomp=[3, 1, 2]).table["score"]
    for score, ncomp in zip(scores, [3, 1, 2], strict=True):
        errors = []
        for fold in folds:
            training, new = ({k: np.asarray(data[k])[rows] for k in "yAB"} for rows in fold)
            predicted = rcpca.fit(spec, training, ncomp=ncomp).predict(new)
            errors.append(predicted.to_numpy().ravel() - new["y"])
        assert score == pytest.approx(np.sqrt(np.mean(np.concatenate(errors) ** 2)), rel=1e-8)


def test_thousands_of_mode_a_predictors_are_not_worth_a_gram_matrix(monkeypatch):
    monkeypatch.setattr(compression, "GRAM_COLUMNS_PER_PASS", 0.01)
    assert not make_sampler("y ~ A + B", make_data())[0].cells
    assert make_sampler("y ~ B(A) + B", make_data())[0].cells


def test_the_compressed_rows_of_many_repeats_do_not_outgrow_the_data():
    candidates = {"ncomp": [1, 2]}
    validator = CrossValidation.from_arguments(
        "tune", "y ~ A + B", make_data(), candidates, {}, None
    )
    cells = validator.compress_folds(validator.split(5, 40, 0)).sampler.cells
    assert N / 2 < sum(len(cell.values) for cell in cells) <= N


@pytest.mark.slow
def test_the_number_of_jobs_changes_nothing(monkeypatch):
    monkeypatch.undo()  # the workers have the usual limits
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6000, 30))
    data = {"A": x, "kind": pd.Series(np.where(x[:, 0] > rng.normal(size=6000), "a", "b"))}
    tables = [rcpca.validate("kind ~ A", data, n_jobs=n_jobs).probabilities for n_jobs in (1, 2)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
