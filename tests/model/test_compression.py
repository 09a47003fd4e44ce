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
