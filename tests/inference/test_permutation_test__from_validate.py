"""The permutation test with a response, with subjects, with a series, and with few rows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from rcpca.inference.permutation_test import variables
from rcpca.inference.permutation_test.dimensions import UCentring, compute_min_p_pvalue
from rcpca.inference.permutation_test.null_model import CircularShifts, NullModel
from rcpca.inference.resampling import ResamplingPlan, SubjectPlan
from tests.benchmarks import designs, supervised
from tests.benchmarks.designs import DEPENDENT, FEW
from tests.benchmarks.hard_data import Setting
from tests.helpers import (
    allow_dominant_rows,
    assert_mentions,
)

pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


CLASSES = "three unequal classes"


def make_supervised_data(seed=0, response="a number", signal=1.5, setting=None):
    data = supervised.problem(seed, setting or Setting(sizes=(20, 12)), response, signal)
    return {name: pd.DataFrame(x) for name, x in data.items()}


@pytest.mark.parametrize("response", ["a number", CLASSES, "a chain"])
@pytest.mark.slow
def test_agreement_among_predictors_does_not_inflate_the_type_i_error(response):
    setting = Setting(40, (10, 10, 10), shared=1.5)
    first, _, variables = np.mean(
        [supervised.permuted(s, setting, response, 0) for s in range(60)], axis=0
    )
    assert first < 0.14
    assert variables < 0.1
    assert supervised.permuted(0, setting, response, 2)[0]


def test_a_predictor_that_agrees_only_with_other_predictors_is_not_significant():
    data = make_supervised_data(3, signal=2, setting=Setting(80, (10, 10), shared=1.5))
    data["X2"] = data["X2"].iloc[:, 5:]
    test = rcpca.permutation_test(rcpca.fit("y ~ .; X1 ~~ X2", data), 199)
    assert (test.block_pvalues < 0.05).tolist() == [True, True, False]
    assert test.variables.index[test.variables["p_adjusted"] < 0.01].tolist()[-5:] == [
        ("X1", j, "comp1") for j in range(5)
    ]
    assert_mentions(test, "1 dimension", "against the response alone")


def test_the_leverage_of_a_subject_is_its_proportion_of_the_rows():
    who = np.arange(4).repeat([1, 2, 3, 6])
    null = NullModel("flip", SubjectPlan(np.zeros(12, int), who), None, np.empty((0, 12)))
    p = np.random.default_rng(0).normal(size=(2, 4))[:, who]
    np.testing.assert_allclose(
        null.correct_leverage(p), p / np.sqrt(1 - np.bincount(who)[who] / 12)
    )


def test_the_p_value_of_a_variable_is_jackknifed_over_subjects():
    who = np.arange(8).repeat([2, 2, 3, 3, 4, 4, 6, 12])
    levels = np.random.default_rng(0).normal(size=(8, 2))
    x, y = (levels + [1, 0] * levels[:, ::-1])[who].T
    found = variables.compute_correlation_tests(
        x[:, None],
        np.ones((36, 1), bool),
        variables.ReferenceScores(y[:, None]),
        variables.RowStructure(SubjectPlan(np.zeros(36, int), who), np.ones(36), 0),
    )[1]
    x, y = (stats.norm.ppf(stats.rankdata(v) / 37) for v in (x, y))
    slope, *others = (np.polyfit(y[who != k], x[who != k], 1)[0] for k in range(-1, 8))
    shares = np.bincount(who, (y - y.mean()) ** 2)
    t = slope / np.linalg.norm(others - slope)
    freedom = shares.sum() ** 2 / (shares @ shares)
    assert found.item() == pytest.approx(2 * stats.t.sf(abs(t), min(freedom, 6)))


def test_a_shift_keeps_neighbours_together_and_is_undone_by_its_transpose():
    rng = np.random.default_rng(0)
    shifts = CircularShifts.sample(5, 9, rng)
    (x, y) = rng.normal(size=(2, 1, 1, 9))
    assert np.abs(np.diff(shifts.apply(np.arange(9.0)[None, None]))).max() == 1
    np.testing.assert_allclose(
        (shifts.apply(x) * y).sum(-1), (x * shifts.apply_transpose(y)).sum(-1)
    )


def test_the_second_statistic_has_the_u_centring_of_szekely_and_rizzo():
    x = np.random.default_rng(0).normal(size=(9, 4))
    g = x @ x.T * (1 - np.eye(9))
    u = (g - (g.sum(0) + g.sum(1)[:, None]) / 7 + g.sum() / (8 * 7)) * (1 - np.eye(9))
    centring = UCentring(
        NullModel("flip", ResamplingPlan(np.zeros(9, int)), None, np.empty((0, 9)))
    )
    np.testing.assert_allclose(centring((x @ x.T)[None])[0], u / np.linalg.norm(u), atol=1e-12)


def test_the_joint_p_value_of_two_statistics_is_uniform():
    table = np.random.default_rng(0).normal(size=(40, 2))
    pvalues = [
        compute_min_p_pvalue(row, np.delete(table, k, axis=0)) for k, row in enumerate(table)
    ]
    np.testing.assert_allclose(np.sort(pvalues), np.arange(1, 41) / 40)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@pytest.mark.parametrize(
    ("spec", "rows"), [("y ~ A", 1), ("super ~ A + y", 1), ("y ~ A | subject=who", 5)]
)
def test_three_against_three_keeps_the_type_i_error(spec, rows):
    who = np.arange(6).repeat(rows)
    found = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(len(who), 100)) + rng.normal(size=(6, 100))[who]
        data = {"A": x, "who": who, "y": np.where(who < 3, "control", "treated")}
        found += rcpca.permutation_test(rcpca.fit(spec, data), 99, seed=seed).n_shared
    assert found / 300 < 0.075


def test_twelve_rows_show_a_shared_factor():
    assert sum(designs.dimensions_found(seed, FEW["12 x (20, 20)"], 1) for seed in range(10)) >= 7


@pytest.mark.parametrize("seed", [0, 4])  # deflation leaves a trace of the second, or nothing
def test_factors_that_different_blocks_share_are_both_found(seed):
    data = designs.partly_shared(np.random.default_rng(seed), 500, ["AB", "CD"])
    test = rcpca.permutation_test(rcpca.fit("super ~ . | method=mfa, ncomp=3", data), 39)
    assert test.n_shared == (test.pvalues <= 0.05).sum() == 2
    assert test.shared.round(1).tolist() == [1, 1, 0]


def test_a_chain_s_one_factor_is_counted_once():
    data = designs.partly_shared(np.random.default_rng(0), 200, ["ABCDE"])
    chain = rcpca.fit("A ~~ B; B ~~ C; C ~~ D; D ~~ E | scale=true", data)
    assert rcpca.permutation_test(chain, 39).n_shared == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("design", [*DEPENDENT.values(), *FEW.values()][::2])
def test_unrelated_blocks_seldom_share_a_dimension(design):
    found = partial(designs.dimensions_found, design=design, n_shared=0)
    assert np.mean([found(seed) > 0 for seed in range(150)]) < 0.1
