"""rcpca.permutation_test, against its definition in plain NumPy and in simulations."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import rcpca
from rcpca.engine import Refitter
from rcpca.inference.parallel import spawn_rng
from rcpca.inference.permutation_test import statistics, variables
from rcpca.inference.permutation_test.dimensions import UCentring, compute_min_p_pvalue
from rcpca.inference.permutation_test.null_model import CircularShifts, NullModel
from rcpca.inference.resampling import ResamplingPlan, SubjectPlan
from tests import paper
from tests.benchmarks import designs, sharing, supervised
from tests.benchmarks.designs import DEPENDENT, FEW
from tests.benchmarks.hard_data import SETTINGS, Setting
from tests.helpers import allow_dominant_rows, assert_mentions, simulate
from tests.simulated import make_supervised_data

MFA = "super ~ . | method=mfa"
SHAPES = [(30, (4, 3, 5)), (60, (90, 70, 40))]  # the second is past the dense eigensolver


def ridge_whiten(x):
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    eigenvalues = values[values > 1e-9 * values[0]] ** 2
    return left[:, : len(eigenvalues)] * np.sqrt(eigenvalues / (eigenvalues + eigenvalues.mean()))


def compute_top_eigenvalue(whitened):
    """The top eigenvalue of the cross-product matrix, and the block scores of its eigenvector."""
    matrix = np.hstack(whitened).T @ np.hstack(whitened)
    sizes = [p.shape[1] for p in whitened]
    block_numbers = np.arange(len(whitened)).repeat(sizes)
    matrix[block_numbers[:, None] == block_numbers] = 0
    values, vectors = np.linalg.eigh(matrix)
    weights = np.split(vectors[:, -1], np.cumsum(sizes)[:-1])
    return values[-1], [p @ w for p, w in zip(whitened, weights, strict=True)]


def compute_dimensions(blocks, n_dimensions):
    """The statistic of each dimension, and the shared dimensions as columns."""
    whitened = [ridge_whiten(x) for x in paper.preprocess(blocks)]
    eigenvalues = []
    dimensions = []
    for _ in range(n_dimensions):
        eigenvalue, block_scores = compute_top_eigenvalue(whitened)
        eigenvalues.append(eigenvalue)
        dimensions.append(sum(block_scores))
        whitened = [
            paper.residual_on(paper.residual_on(p, scores), dimensions[-1])
            for p, scores in zip(whitened, block_scores, strict=True)
        ]
    return eigenvalues, np.transpose(dimensions)


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
@pytest.mark.parametrize("options", ["m=2", "m=4, tau=0.5, deflation=own", "scheme=centroid"])
def test_statistics_and_shared_variance_follow_the_definition_for_any_model(n, sizes, options):
    data = simulate(n, sizes, strength=2)
    result = rcpca.fit(f"super ~ . | ncomp=3, {options}", data)
    test = rcpca.permutation_test(result, 99)
    eigenvalues, dimensions = compute_dimensions(data.values(), 3)
    assert_allclose(test.statistics, eigenvalues)
    assert test.n_shared == 2
    y = result.scores["super"].to_numpy()
    shared = dimensions[:, :2]
    projected = shared @ np.linalg.lstsq(shared, y, rcond=None)[0]
    assert_allclose(test.shared, projected.var(axis=0) / y.var(axis=0), atol=1e-6)
    pvalues = (1 + (test.null >= test.statistics).sum()) / 100
    assert_allclose(test.pvalues, pvalues.cummax())


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
@pytest.mark.parametrize("resample", ["flip", "shuffle"])
def test_the_null_is_that_of_flipped_or_shuffled_blocks(n, sizes, resample):
    data = simulate(n, sizes, strength=0.15)
    test = rcpca.permutation_test(rcpca.fit("super ~ .", data), 12, resample=resample, seed=3)
    rng = spawn_rng(3, 0)
    centring = np.eye(n) - 1 / n
    resampled = []
    for p in map(ridge_whiten, paper.preprocess(data.values())):
        if resample == "shuffle":
            resampled.append(p[np.argsort(rng.random((12, n)))])
            continue
        squares = np.sum(p**2, axis=1)
        uncentred = np.maximum(np.linalg.solve(centring**2, squares), squares)
        signs = 2 * rng.integers(2, size=(12, n, 1)) - 1
        resampled.append(centring @ (signs * np.sqrt(uncentred / squares)[:, None] * p))
    null = [compute_top_eigenvalue(ps)[0] for ps in zip(*resampled, strict=True)]
    assert_allclose(test.null["comp1"], null, rtol=2e-4)


@pytest.mark.parametrize("options", ["scale=true", "method=gcca", "scheme=factorial"])
def test_it_detects_two_dimensions_and_the_unrelated_block(options):
    data = Setting(80, (5, 5, 5), shared=1.5).blocks(np.random.default_rng(0), 2, n_unrelated=1)
    test = rcpca.permutation_test(rcpca.fit(f"super ~ . | ncomp=3, {options}", data), 39)
    assert (test.pvalues <= 0.05).tolist() == [True, True, False]
    assert (test.block_pvalues <= 0.05).tolist() == [True, True, True, False]
    assert_mentions(test.summary(), "2 dimensions", "at least 3", "X4", "0.025", "at least h")


def test_two_related_blocks_of_three_are_both_significant():
    data = Setting(sizes=(20, 20), specific=1.2).blocks(np.random.default_rng(0), 1, n_unrelated=1)
    test = rcpca.permutation_test(rcpca.fit(MFA, data), 39)
    assert (test.block_pvalues <= 0.05).tolist() == [True, True, False]


def test_counting_goes_on_past_the_fits_components():
    result = rcpca.fit(MFA, Setting().blocks(np.random.default_rng(0), 3))
    test = rcpca.permutation_test(result, 39)
    assert (test.n_shared, list(test.pvalues.index), test.null.shape) == (3, ["comp1"], (39, 1))


def test_a_block_specific_component_has_little_shared_variance():
    rng = np.random.default_rng(0)
    data = Setting(200, shared=0.6).blocks(rng, 1)
    data[0] += 3 * np.outer(rng.normal(size=200), rng.choice([-1, 1], 20))
    test = rcpca.permutation_test(rcpca.fit("super ~ . | ncomp=2", data), 39)
    assert test.n_shared == 1
    assert test.shared["comp1"] < 0.1 < 0.8 < test.shared["comp2"]


def test_two_blocks_one_block_and_a_block_exhausted_by_deflation():
    result = rcpca.fit("super ~ . | ncomp=2", simulate(sizes=(1, 4), strength=3))
    test = rcpca.permutation_test(result, 19)
    assert test.pvalues.tolist() == [0.05, 1]
    assert test.block_pvalues.tolist() == [0.05, 0.05]
    assert test.variables.loc["X2", "p_value"].isna().tolist() == [False, True] * 4
    assert_mentions(test, "there is no test")
    with pytest.raises(rcpca.DataError, match="one block"):
        rcpca.permutation_test(rcpca.fit("super ~ X1", simulate()))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.filterwarnings("ignore:Adjacent rows are correlated")
def test_a_note_on_units_that_mode_b_ignores_and_the_test_does_not(chickenk, scale):
    test = rcpca.permutation_test(rcpca.fit("super ~ . | method=gcca", chickenk, scale=scale), 19)
    assert ("with scale=true" in " ".join(test.summary().notes)) != scale


def test_too_few_permutations_give_a_warning():
    test = rcpca.permutation_test(rcpca.fit("super ~ .", simulate(strength=3)), 9)
    with pytest.warns(rcpca.RcpcaWarning, match="no p-value can reach"):
        assert test.n_shared == 0
    assert "WARNING: With 9 permutations" in str(test)


def test_variables_against_the_fit_of_the_other_blocks():
    data = simulate(40, strength=1.5)
    data["X1"]["flat"] = 1.0
    with pytest.warns(rcpca.DataWarning, match="Constant"):
        result = rcpca.fit(MFA, data, ncomp=2)
    table = rcpca.permutation_test(result, 19).variables
    assert table.loc[("X1", "flat", "comp1")].tolist() == [0, 1, 1]
    others = rcpca.fit(MFA, {b: data[b] for b in ("X2", "X3")}, ncomp=2).scores["super"]
    others *= np.sign(others.corrwith(result.scores["super"]))
    for variable, component in itertools.product(data["X1"].columns[:-1], others):
        x = data["X1"][variable]
        y = others[component]
        row = table.loc["X1", variable, component]
        assert row["correlation"] == pytest.approx(x.corr(y), abs=1e-5)
        unadjusted = stats.pearsonr(*(stats.norm.ppf(v.rank() / 41) for v in (x, y)))
        t = stats.t(38).isf([row["p_value"] / 2, unadjusted.pvalue / 2])
        assert 0.75 < t[0] / t[1] < 1 + 1e-6
    tested = table.drop("flat", level="variable")
    assert_allclose(tested["p_adjusted"], stats.false_discovery_control(tested["p_value"]))


def test_variable_p_values_allow_for_rows_that_are_noisy_in_every_block():
    """The t statistic of the normal scores is divided by a pooled sandwich factor."""
    n = 120
    rng = np.random.default_rng(0)
    row_stds = np.where(np.arange(n) % 2, 2.0, 0.5)[:, None]
    x = row_stds * rng.normal(size=(n, 6))
    y = row_stds * rng.normal(size=(n, 1))
    test = rcpca.permutation_test(rcpca.fit("super ~ .", {"X": x, "Y": y}), 19)

    x = stats.norm.ppf(stats.rankdata(x, axis=0) / (n + 1))
    y = stats.norm.ppf(stats.rankdata(y) / (n + 1))
    regressions = [stats.linregress(y, column) for column in x.T]
    slopes = np.array([regression.slope for regression in regressions])
    t = slopes / [regression.stderr for regression in regressions]
    leverage = y**2 / (y @ y)
    row_variances = np.mean((x - np.outer(y, slopes)) ** 2, axis=1) / (1 - leverage)
    inflation = np.average(row_variances, weights=y**2) / row_variances.mean()
    assert inflation > 1.3
    expected = 2 * stats.t(n - 2).sf(np.abs(t) / np.sqrt(inflation))
    assert_allclose(test.variables.loc["X", "p_value"], expected)


def test_variables_have_power_on_wide_blocks():
    power, false_discovery_rate = np.mean(
        [sharing.wide_variables(seed) for seed in range(10)], axis=0
    )
    assert power > 0.95
    assert false_discovery_rate < 0.08


@pytest.mark.parametrize("resample", ["flip", "shuffle"])
@pytest.mark.parametrize("batches", [4, 15, 30])
@pytest.mark.slow
def test_strata_keep_a_batch_effect_from_counting(resample, batches):
    setting = Setting(batches=batches)
    strata = pd.Series(setting.strata)

    def compute_rejection_rates(n_shared, seed):
        result = rcpca.fit(MFA, setting.blocks(np.random.default_rng(seed), n_shared))
        test = rcpca.permutation_test(result, 19, strata=strata, resample=resample, seed=seed)
        assert_mentions(test, f"within {batches} strata")
        pvalues = (test.pvalues, test.block_pvalues, test.variables["p_value"])
        return [(p <= 0.05).mean() for p in pvalues]

    assert np.mean([compute_rejection_rates(0, seed) for seed in range(30)], axis=0).max() < 0.14
    assert min(compute_rejection_rates(1, 0)) > 0.7


def test_sign_flips_keep_their_power_in_small_strata_and_few_rows_get_a_note():
    blocks = Setting(40, (200,) * 3, shared=0.3).blocks(np.random.default_rng(0), 1)
    test = rcpca.permutation_test(rcpca.fit(MFA, blocks), 99, strata=np.arange(40) // 4)
    assert test.n_shared == 1
    assert "so few rows" not in " ".join(test.summary().notes)
    few = rcpca.permutation_test(rcpca.fit(MFA, [x[:8] for x in blocks]), 19)
    assert_mentions(few, "so few rows", "shuffle")


def test_without_strata_batches_are_shared_dimensions():
    result = rcpca.fit(MFA, Setting(batches=4).blocks(np.random.default_rng(0), 0))
    assert rcpca.permutation_test(result, 99).n_shared == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resample": "flips"}, "flip or shuffle"),
        ({"strata": range(30)}, "one member"),
        ({"strata": [0, 1] * 15}, "'X3' does not vary within the strata"),
    ],
)
def test_bad_arguments(arguments, message):
    data = simulate(sizes=(3, 3))
    data["X3"] = pd.Series([0.1, 7.3] * 15, data["X1"].index)
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.permutation_test(rcpca.fit("super ~ .", data), **arguments)


@pytest.mark.filterwarnings("ignore:Blocks .* are both observed in only")
@pytest.mark.parametrize("resample", ["flip", "shuffle"])
@pytest.mark.parametrize("others", [slice(20), slice(28, None)], ids=["same rows", "other rows"])
@pytest.mark.slow
def test_imputation_does_not_inflate_the_type_i_error(others, resample):
    rejected = []
    for seed in range(80):
        data = [x.to_numpy(copy=True) for x in simulate(40, (4, 4, 4), seed, strength=0).values()]
        data[1][:20] = data[2][others] = np.nan
        result = rcpca.fit("super ~ . | na=impute", data)
        test = rcpca.permutation_test(result, 19, resample=resample, seed=seed)
        by_variable = (test.variables["p_value"] <= 0.05).mean()
        rejected.append([*(test.pvalues <= 0.05), *(test.block_pvalues <= 0.05), by_variable])
    assert np.mean(rejected) < 0.09


@pytest.mark.parametrize("name", ["Rows of unequal noise, 0.5", "Own factors stronger, 1.2"])
@allow_dominant_rows
@pytest.mark.slow
def test_level_and_power_hold_on_hard_data(name):
    rates = np.mean([sharing.trial(SETTINGS[name], seed, 19) for seed in range(60)], axis=0)
    assert rates[:5].max() < 0.14  # 3 of 60 are expected, and 99.7% of fair runs have 8 or fewer
    assert rates[5:].min() > 0.85


def test_shuffling_mistakes_noisy_rows_for_agreement():
    data = Setting(row_scale_std=0.5).blocks(np.random.default_rng(0), 0)
    flipped, shuffled = (
        rcpca.permutation_test(rcpca.fit(MFA, data), 39, resample=r) for r in ("flip", "shuffle")
    )
    assert flipped.n_shared == 0 < shuffled.n_shared
    assert_mentions(shuffled, "noisy in every block")


def test_notes_on_low_power_and_on_a_borderline_p_value(wine):
    adjusted = rcpca.fit("super ~ . | method=mfa, adjust=Label", wine)
    assert 'resample="shuffle"' in " ".join(rcpca.permutation_test(adjusted, 19).summary().notes)
    result = rcpca.fit("super ~ . | method=mfa", wine)
    for n, is_close in ((19, True), (999, False)):
        notes = " ".join(rcpca.permutation_test(result, n).summary().notes)
        assert ("another seed" in notes) == is_close


# With many blocks, the test takes shortcuts that must not change any number.


def make_random_blocks(n_rows, block_sizes):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=n_rows)
    return [factor + rng.normal(size=(size, n_rows)) for size in block_sizes]


def make_repeated_eigenvalues():
    """The third eigenvalue has multiplicity five, and the Lanczos method finds it once."""
    values = np.concatenate([[9, 8, 7, 7, 7, 7, 7], np.linspace(6, 1, 193)])
    return np.split(np.diag(np.sqrt(values)), 50)


@pytest.mark.parametrize(
    "blocks",
    [
        make_random_blocks(300, [10] * 20),
        make_random_blocks(160, [10] * 20),
        make_random_blocks(200, [150, 120, 3]),
        make_random_blocks(30, [1, 2, 3]),
        make_random_blocks(200, [4]) * 50,
        make_repeated_eigenvalues(),
    ],
)
def test_leave_one_out_components_match_an_svd(blocks):
    for b, actual in enumerate(statistics.compute_leave_one_out_components(blocks, 10)):
        _, values, right = np.linalg.svd(np.vstack(blocks[:b] + blocks[b + 1 :]), False)
        expected = values[:10, None] * right[:10]
        assert_allclose(actual.T @ actual, expected.T @ expected, atol=1e-8 * values[0] ** 2)


def test_no_block_has_a_large_decomposition_or_a_refit_of_its_own(monkeypatch):
    result = rcpca.fit("super ~ . | ncomp=2", simulate(200, [5] * 40))
    orders = []
    eigh = np.linalg.eigh

    def record_order(a):
        orders.append(len(a))
        return eigh(a)

    monkeypatch.setattr(np.linalg, "eigh", record_order)
    monkeypatch.delattr(Refitter, "fit_consensus")
    rcpca.permutation_test(result, 3)
    assert sum(order > 150 for order in orders) == 2


@pytest.mark.parametrize("resample", ["flip", "shuffle"])
@pytest.mark.parametrize(
    ("options", "unit"),
    [({}, 1), ({}, 1e8), ({"tau_super": 0, "deflation": "super"}, 1), ({"groups": "z"}, 1)],
)
def test_the_shortcuts_match_the_general_computation(monkeypatch, resample, options, unit):
    data = simulate(40, [12] * 14)
    data["X3"] *= unit
    if "groups" in options:
        data["z"] = np.arange(40) % 2
    result = rcpca.fit("super ~ . | ncomp=2", data, **options)
    fast = rcpca.permutation_test(result, 5, resample=resample)
    monkeypatch.setattr(variables, "_MAX_REFIT_BLOCKS", 100)
    monkeypatch.setattr(statistics, "_MAX_NARROW_DIRECTIONS", 0)
    general = rcpca.permutation_test(result, 5, resample=resample)
    assert_frame_equal(fast.null, general.null, rtol=1e-7)
    assert_frame_equal(fast.variables, general.variables, atol=1e-5)


pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


CLASSES = "three unequal classes"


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


@pytest.mark.parametrize(("ncomp", "is_missed"), [(2, True), (5, False)])
def test_a_shared_dimension_that_the_fit_misses_gets_advice(ncomp, is_missed):
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(200, 1)) * (np.arange(30) < 10)
    own = rng.normal(size=(2, 200, 2)) @ rng.normal(size=(2, 2, 30))
    blocks = list(shared + own + rng.normal(size=(2, 200, 30)))
    test = rcpca.permutation_test(rcpca.fit("super ~ .", blocks, ncomp=ncomp), 39)
    assert test.n_shared == 1
    assert any("larger ncomp" in note for note in test.summary().notes) == is_missed


def test_the_smallest_p_value_of_99_permutations_is_not_borderline(wine):
    result = rcpca.fit(MFA, wine, ncomp=2)
    clear, borderline = (rcpca.permutation_test(result, n) for n in (99, 19))
    assert clear.pvalues.min() == 0.01
    assert "another seed" not in " ".join(clear.summary().notes)
    assert "another seed" in " ".join(borderline.summary().notes)


def test_sorted_rows_are_not_declared_dependent():
    from sklearn.datasets import load_iris

    x = load_iris().data
    with pytest.warns(rcpca.DataWarning, match="harmless if independent rows were only sorted"):
        rcpca.permutation_test(rcpca.fit("super ~ .", [x[:, [0]], x[:, [2]]]), 19)
