import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from rcpca.inference.parallel import generator
from tests import paper
from tests.benchmarks import sharing
from tests.benchmarks.hard_data import SETTINGS, Setting
from tests.helpers import allow_dominant_rows, assert_mentions, simulate

MFA = "super ~ . | method=mfa"
SHAPES = [(30, (4, 3, 5)), (60, (90, 70, 40))]  # the second is past the dense eigensolver


def evened(x):
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    eigenvalues = values[values > 1e-9 * values[0]] ** 2
    return left[:, : len(eigenvalues)] * np.sqrt(eigenvalues / (eigenvalues + eigenvalues.mean()))


def top_of_cross_products(ps):
    """The top eigenvalue, and each block's part of the component that belongs to it."""
    values, vectors = np.linalg.eigh(np.block([[p.T @ q * (p is not q) for q in ps] for p in ps]))
    pieces = np.split(vectors[:, -1], np.cumsum([p.shape[1] for p in ps])[:-1])
    return values[-1], [p @ piece for p, piece in zip(ps, pieces, strict=True)]


def by_hand(blocks, number):
    """The statistics, and the shared dimensions."""
    ps, statistics, dimensions = list(map(evened, paper.preprocess(blocks))), [], []
    for _ in range(number):
        statistic, parts = top_of_cross_products(ps)
        statistics.append(statistic)
        dimensions.append(sum(parts))
        pairs = zip(ps, parts, strict=True)
        ps = [paper.residual_on(paper.residual_on(p, part), dimensions[-1]) for p, part in pairs]
    return statistics, np.transpose(dimensions)


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
@pytest.mark.parametrize("options", ["m=2", "m=4, tau=0.5, deflation=own", "scheme=centroid"])
def test_the_statistics_and_the_shares_whatever_the_model(n, sizes, options):
    data = simulate(n, sizes, strength=2)
    result = rcpca.fit(f"super ~ . | ncomp=3, {options}", data)
    test = rcpca.permutation_test(result, 99)
    statistics, dimensions = by_hand(data.values(), 3)
    np.testing.assert_allclose(test.statistics, statistics)
    assert test.n_shared == 2
    y, shared = result.scores["super"].to_numpy(), dimensions[:, :2]
    inside = shared @ np.linalg.lstsq(shared, y, rcond=None)[0]
    np.testing.assert_allclose(test.shared, inside.var(axis=0) / y.var(axis=0), atol=1e-6)
    counted = (1 + (test.null >= test.statistics).sum()) / 100
    np.testing.assert_allclose(test.pvalues, counted.cummax())


@pytest.mark.parametrize(("n", "sizes"), SHAPES)
@pytest.mark.parametrize("resample", ["flip", "shuffle"])
def test_the_null_is_that_of_flipped_or_shuffled_blocks(n, sizes, resample):
    data = simulate(n, sizes, strength=0.15)
    test = rcpca.permutation_test(rcpca.fit("super ~ .", data), 12, resample=resample, seed=3)
    rng, centring, drawn = generator(3, 0), np.eye(n) - 1 / n, []
    for p in map(evened, paper.preprocess(data.values())):
        if resample == "shuffle":
            drawn.append(p[np.argsort(rng.random((12, n)))])
            continue
        squares = np.sum(p**2, axis=1)
        uncentred = np.maximum(np.linalg.solve(centring**2, squares), squares)
        signs = 2 * rng.integers(2, size=(12, n, 1)) - 1
        drawn.append(centring @ (signs * np.sqrt(uncentred / squares)[:, None] * p))
    null = [top_of_cross_products(ps)[0] for ps in zip(*drawn, strict=True)]
    np.testing.assert_allclose(test.null["comp1"], null, rtol=2e-4)


@pytest.mark.parametrize("options", ["scale=true", "method=gcca", "scheme=factorial"])
def test_it_finds_two_dimensions_and_the_stranger(options):
    data = Setting(80, (5, 5, 5), shared=1.5).blocks(np.random.default_rng(0), 2, strangers=1)
    test = rcpca.permutation_test(rcpca.fit(f"super ~ . | ncomp=3, {options}", data), 39)
    assert (test.pvalues <= 0.05).tolist() == [True, True, False]
    assert (test.block_pvalues <= 0.05).tolist() == [True, True, True, False]
    assert_mentions(test.summary(), "2 dimensions", "at least 3", "X4", "0.025", "at least h")


def test_two_related_blocks_of_three_both_belong():
    data = Setting(sizes=(20, 20), specific=1.2).blocks(np.random.default_rng(0), 1, strangers=1)
    test = rcpca.permutation_test(rcpca.fit(MFA, data), 39)
    assert (test.block_pvalues <= 0.05).tolist() == [True, True, False]


def test_counting_goes_on_past_the_fits_components():
    result = rcpca.fit(MFA, Setting().blocks(np.random.default_rng(0), 3))
    test = rcpca.permutation_test(result, 39)
    assert (test.n_shared, list(test.pvalues.index), test.null.shape) == (3, ["comp1"], (39, 1))


def test_a_component_that_belongs_to_one_block_is_shown_up():
    rng = np.random.default_rng(0)
    data = Setting(200, shared=0.6).blocks(rng, 1)
    data[0] += 3 * np.outer(rng.normal(size=200), rng.choice([-1, 1], 20))
    test = rcpca.permutation_test(rcpca.fit("super ~ . | ncomp=2", data), 39)
    assert test.n_shared == 1
    assert test.shared["comp1"] < 0.1 < 0.8 < test.shared["comp2"]


def test_two_blocks_one_block_and_nothing_left():
    result = rcpca.fit("super ~ . | ncomp=2", simulate(sizes=(1, 4), strength=3))
    test = rcpca.permutation_test(result, 19)
    assert test.pvalues.tolist() == [0.05, 1]
    assert test.block_pvalues.tolist() == [0.05, 0.05]
    assert test.variables.loc["X2", "p_value"].isna().tolist() == [False, True] * 4
    assert_mentions(test, "there is no test")
    with pytest.raises(rcpca.DataError, match="one block"):
        rcpca.permutation_test(rcpca.fit("super ~ X1", simulate()))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.filterwarnings("ignore:Neighbouring rows are alike")
def test_a_note_on_units_that_mode_b_ignores_and_the_test_does_not(chickenk, scale):
    test = rcpca.permutation_test(rcpca.fit("super ~ . | method=gcca", chickenk, scale=scale), 19)
    assert ("with scale=true" in " ".join(test.summary().notes)) != scale


def test_too_few_permutations_to_count_with():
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
        x, y, row = data["X1"][variable], others[component], table.loc["X1", variable, component]
        assert row["correlation"] == pytest.approx(x.corr(y), abs=1e-5)
        plain = stats.pearsonr(*(stats.norm.ppf(v.rank() / 41) for v in (x, y)))
        t = stats.t(38).isf([row["p_value"] / 2, plain.pvalue / 2])
        assert 0.75 < t[0] / t[1] < 1 + 1e-6
    tested = table.drop("flat", level="variable")
    np.testing.assert_allclose(
        tested["p_adjusted"], stats.false_discovery_control(tested["p_value"])
    )


def test_variables_have_power_on_wide_blocks():
    power, false = np.mean([sharing.wide_variables(seed) for seed in range(10)], axis=0)
    assert power > 0.95
    assert false < 0.08


@pytest.mark.parametrize("resample", ["flip", "shuffle"])
@pytest.mark.parametrize("batches", [4, 15, 30])
@pytest.mark.slow
def test_strata_keep_a_batch_effect_from_counting(resample, batches):
    setting = Setting(batches=batches)
    strata = pd.Series(setting.strata)

    def found(n_shared, seed):
        result = rcpca.fit(MFA, setting.blocks(np.random.default_rng(seed), n_shared))
        test = rcpca.permutation_test(result, 19, strata=strata, resample=resample, seed=seed)
        assert_mentions(test, f"within {batches} strata")
        pvalues = (test.pvalues, test.block_pvalues, test.variables["p_value"])
        return [(each <= 0.05).mean() for each in pvalues]

    assert np.mean([found(0, seed) for seed in range(30)], axis=0).max() < 0.14
    assert min(found(1, 0)) > 0.7


def test_small_strata_leave_the_flips_their_power_and_few_rows_get_a_note():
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
    ("arguments", "says"),
    [
        ({"resample": "flips"}, "flip or shuffle"),
        ({"strata": range(30)}, "one member"),
        ({"strata": [0, 1] * 15}, "'X3' does not vary within the strata"),
    ],
)
def test_bad_arguments(arguments, says):
    data = simulate(sizes=(3, 3))
    data["X3"] = pd.Series([0.1, 7.3] * 15, data["X1"].index)
    with pytest.raises(rcpca.RcpcaError, match=says):
        rcpca.permutation_test(rcpca.fit("super ~ .", data), **arguments)


@pytest.mark.filterwarnings("ignore:Blocks .* are both observed in only")
@pytest.mark.parametrize("resample", ["flip", "shuffle"])
@pytest.mark.parametrize("others", [slice(20), slice(28, None)], ids=["same rows", "other rows"])
@pytest.mark.slow
def test_imputation_does_not_pass_for_agreement(others, resample):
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
def test_hard_data_does_not_mislead(name):
    rates = np.mean([sharing.trial(SETTINGS[name], seed, 19) for seed in range(60)], axis=0)
    assert rates[:5].max() < 0.14  # 3 of 60 are expected, and 99.7% of fair runs have 8 or fewer
    assert rates[5:].min() > 0.85


def test_shuffling_takes_noisy_rows_for_agreement():
    data = Setting(row_spread=0.5).blocks(np.random.default_rng(0), 0)
    flipped, shuffled = (
        rcpca.permutation_test(rcpca.fit(MFA, data), 39, resample=r) for r in ("flip", "shuffle")
    )
    assert flipped.n_shared == 0 < shuffled.n_shared
    assert_mentions(shuffled, "noisy in every block")


def test_notes_on_a_verdict_that_could_go_either_way(wine):
    adjusted = rcpca.fit("super ~ . | method=mfa, adjust=Label", wine)
    assert 'resample="shuffle"' in " ".join(rcpca.permutation_test(adjusted, 19).summary().notes)
    result = rcpca.fit("super ~ . | method=mfa", wine)
    for n, is_close in ((19, True), (999, False)):
        notes = " ".join(rcpca.permutation_test(result, n).summary().notes)
        assert ("another seed" in notes) == is_close
