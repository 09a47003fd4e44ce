"""The permutation test of a time series, which tests its AR(1) innovations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rcpca
from tests.benchmarks.designs import SERIES, Series, series_errors, series_power
from tests.helpers import assert_mentions
from tests.inference.test_permutation_test import compute_top_eigenvalue, ridge_whiten

pytestmark = pytest.mark.filterwarnings("ignore::rcpca.DataWarning")

SPEC = "super ~ A + B | scale=true, series=true"


def make_data(**changes):
    return Series(**changes).data(np.random.default_rng(1), related=True)


def run_test(data, options=""):
    return rcpca.permutation_test(rcpca.fit(SPEC + options, data), 39)


def regress_out(x, design):
    design = np.column_stack([np.ones(len(x)), design])
    return x - design @ np.linalg.lstsq(design, x, rcond=None)[0]


@pytest.mark.parametrize("adjusted", [False, True])
def test_the_statistic_is_that_of_the_innovations(adjusted):
    data = make_data(extra="covariate" if adjusted else "")
    c = data["c"][:, None] if adjusted else np.empty((100, 0))
    blocks = [regress_out(data[name], c) for name in "AB"]
    blocks = [x / x.std(axis=0) for x in blocks]
    slope = min(np.sum(x[1:] * x[:-1]) / np.sum(x[:-1] ** 2) for x in blocks)
    phi = slope + (1 + 3 * slope) / 100
    a, b = (regress_out(x[1:] - phi * x[:-1], c[1:] - phi * c[:-1]) for x in blocks)
    test = run_test(data, ", adjust=c" * adjusted)
    expected, _ = compute_top_eigenvalue([ridge_whiten(a), ridge_whiten(b)])
    assert test.statistics["comp1"] == pytest.approx(expected)
    reference = b @ np.linalg.svd(blocks[1])[2][0]
    correlations = np.corrcoef(reference, a.T)[0, 1:]
    assert_allclose(abs(test.variables.loc["A", "correlation"]), abs(correlations), atol=1e-3)
    assert_mentions(test, f"x[t] - {phi:.2f} x[t-1]")


def test_a_row_of_weight_zero_is_skipped():
    data = make_data() | {"w": (np.arange(100) % 7 > 0) * 1.0}
    kept = {name: x[data["w"] > 0] for name, x in data.items()}
    weighted, dropped = run_test(data, ", row_weights=w"), run_test(kept)
    assert_allclose(weighted.null, dropped.null)
    assert_allclose(weighted.variables, dropped.variables, atol=1e-4)


def test_the_levels_of_strata_change_nothing():
    data = make_data()
    strata = np.random.default_rng(0).integers(3, size=100)
    shifted = {name: data[name] + 5.0 * strata[:, None] for name in "AB"}
    fits = (rcpca.fit("super ~ A + B | series=true", blocks) for blocks in (data, shifted))
    plain, moved = (rcpca.permutation_test(fit, 39, strata=strata) for fit in fits)
    assert_allclose(plain.null, moved.null)


def test_a_common_gain_turns_the_filter_off():
    assert_mentions(run_test(make_data(extra="gains")), "not prewhitened")


def test_blocks_that_are_measured_at_different_rates_are_tested():
    data = make_data(n=200, loading=1)
    data["A"][::2] = np.nan
    assert run_test(data, ", na=impute").n_shared == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["AR(1), 0.9", "Random walks", "Outages of both blocks"])
def test_a_slow_factor_is_found(name):
    found, variables, _ = np.mean([series_power(seed, SERIES[name]) for seed in range(30)], axis=0)
    assert found >= 0.8
    assert variables >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Random walks", "A covariate", "Outages of both blocks", "A random gain for each row"]
)
def test_unrelated_series_keep_the_type_i_error(name):
    errors = np.mean([series_errors(seed, SERIES[name]) for seed in range(120)], axis=0)
    assert errors.max() < 0.075
