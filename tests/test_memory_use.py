"""A large fit holds one copy of its data, and gives what a fit with further copies would give."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rcpca
from rcpca.preprocess.adjustment import Adjustment
from rcpca.result import get_record

pytestmark = pytest.mark.filterwarnings("ignore::rcpca.DataWarning")

SHAPES = {"square": (700, 400), "tall": (6000, 8), "wide": (90, 1500)}


def simulate(n, size, order="C"):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n, 3)) * [1, 0.7, 0.4]
    data = {}
    for name in "AB":
        x = factors @ rng.normal(size=(3, size)) + rng.normal(5, 1, (n, size))
        data[name] = np.asarray(x, order=order)
    y = factors.sum(axis=1) + rng.normal(size=n)
    site = np.arange(n) % 3
    kind = np.where(y > 0, "high", "low")
    kind[(y > 1) & (site > 0)] = "top"  # a class that one site lacks
    columns = {"y": y, "kind": kind, "site": site.astype(str), "age": factors[:, 0] + site}
    return data | columns | {"w": np.arange(n) % 4}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("option", "limit"), [("row_weights=w", 1.5), ("groups=site", 1.5), ("adjust=age", 2.5)]
)
def test_the_peak_memory_of_a_fit(option, limit, order):
    data = simulate(1500, 600, order)
    data["A"][:, 3] = 7
    spec = f"kind ~ A + B | scale=true, ncomp=2, {option}"
    rcpca.fit(spec, simulate(30, 4))  # imports modules
    tracemalloc.start()
    rcpca.fit(spec, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit * (data["A"].nbytes + data["B"].nbytes)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spec", ["y ~ A + B", "super ~ A + R(B, tau=0.5)", "y ~ S(A, keep=4) + B"])
def test_weights_that_are_not_multiplied_in_act_like_repeated_rows(spec, shape):
    data = simulate(*SHAPES[shape])
    repeated = {name: x.repeat(data["w"], axis=0) for name, x in data.items()}
    result = rcpca.fit(spec, data, ncomp=2, row_weights="w")
    expected = rcpca.fit(spec, repeated, ncomp=2)
    assert_allclose(result.rv, expected.rv, atol=1e-8)
    assert_allclose(result.explained_variance, expected.explained_variance, atol=1e-8)
    assert_allclose(result.loadings["A"], expected.loadings["A"], atol=1e-8)
    assert_allclose(result.predict(data, block="B"), expected.predict(data, block="B"), atol=1e-7)
    assert result.stationary_residuals.max(axis=None) < 1e-8


@pytest.mark.parametrize("order", "CF")
def test_constant_columns_of_a_large_block_change_no_score(order):
    data = simulate(700, 400, order)
    padded = np.asarray(np.insert(data["A"], [0, 5, 5, 399], 2.5, axis=1), order=order)
    expected = rcpca.fit("y ~ A + B", data, ncomp=2)
    result = rcpca.fit("y ~ A + B", data | {"A": padded}, ncomp=2)
    assert_allclose(result.scores["super"], expected.scores["super"], atol=1e-10)


def test_variables_that_are_adjusted_in_chunks_have_the_least_squares_residuals():
    data = simulate(700, 400)
    design = np.column_stack([pd.get_dummies(data["site"]).to_numpy(float), data["age"]])
    residuals = {}
    for name in "AB":
        residuals[name] = data[name] - design @ np.linalg.lstsq(design, data[name], rcond=None)[0]
    expected = rcpca.fit("super ~ A + B", residuals, ncomp=2)
    result = rcpca.fit("super ~ A + B | groups=site, adjust=age", data, ncomp=2)
    assert_allclose(result.scores["super"], expected.scores["super"], atol=1e-8)


@pytest.mark.parametrize("option", ["groups=site", "groups=site, row_weights=w", "adjust=age"])
def test_refits_of_recovered_rows_equal_those_of_a_raw_copy(option, monkeypatch):
    data = simulate(120, 6)
    data["A"][:, 0] = np.arange(120) == 5  # constant in a fold, and in most groups
    data["A"][:, 1] = np.arange(120) % 3  # constant within the groups
    data["A"][:, 2] = np.isin(np.arange(120), [4, 5])  # in one group, only where the weight is 0
    data["kind"][7] = "rare"

    def compute():
        result = rcpca.fit(f"kind ~ A + B | scale=true, ncomp=2, {option}", data)
        boot = rcpca.bootstrap(result, 20)
        return result.predict_proba(data), result.completed["A"], boot.weights

    tables = compute()
    monkeypatch.setattr(Adjustment, "is_reversible", classmethod(lambda *_: False))
    for table, expected in zip(tables, compute(), strict=True):
        pd.testing.assert_frame_equal(table, expected, rtol=0, atol=1e-8)


def test_recovered_indicators_are_exact():
    data = simulate(120, 6)
    record = get_record(rcpca.fit("kind ~ A + B | scale=true, groups=site", data))
    assert record.training.raw is None
    raw = record.pipeline.recover_raw(record.training).values
    assert_array_equal(raw[:, :3], pd.get_dummies(data["kind"]))


@pytest.mark.parametrize("option", ["m=2", "row_weights=w", "groups=site"])
def test_a_fit_neither_changes_its_input_nor_reads_it_again(option):
    data = simulate(700, 400)
    original = {name: x.copy() for name, x in data.items()}
    result = rcpca.fit(f"y ~ A + B | {option}", data)
    for name, x in original.items():
        assert_array_equal(data[name], x)
    for name in ("A", "B", "y", "w"):
        data[name][:] = 1
    expected = rcpca.fit(f"y ~ A + B | {option}", original)
    for fit in (pickle.loads(pickle.dumps(result)), result):
        assert_allclose(fit.rv, expected.rv, atol=1e-12)
        assert_allclose(fit.predict(original), expected.predict(original), atol=1e-10)
