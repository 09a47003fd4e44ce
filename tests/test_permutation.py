import numpy as np
import pytest

import rcpca
from rcpca.inference.running import generator
from tests.benchmarks import calibration
from tests.helpers import assert_mentions, simulate


@pytest.mark.parametrize(("n", "sizes"), [(20, (40, 3, 4)), (600, (3, 3, 4))])
@pytest.mark.parametrize(
    "spec", [". | m=4, tau_super=0", "R(X1, tau=0.3) + B(X2) + X3 | m=1, tau_super=0.5", "."]
)
def test_the_null_is_that_of_refitting_shuffled_blocks(n, sizes, spec):
    data = [x.to_numpy() for x in simulate(n, sizes, strength=0.15).values()]
    result = rcpca.fit(f"super ~ {spec}", data)
    test, root = rcpca.permutation_test(result, 12, seed=3), 1 / result.model.options.m
    null = []
    for index in range(12):
        rng = generator(3, index)
        shuffled = [data[0], *(x[rng.permutation(n)] for x in data[1:])]
        null.append(rcpca.fit(result.model, shuffled).criterion["comp1"] ** root)
    np.testing.assert_allclose(test.null["comp1"], null, rtol=1e-3)
    assert test.statistics["comp1"] == pytest.approx(result.criterion["comp1"] ** root, rel=1e-3)
    assert (
        test.pvalues["comp1"] == (1 + np.sum(test.null["comp1"] >= test.statistics["comp1"])) / 13
    )


@pytest.mark.parametrize("options", ["scale=true", "tau=0, tau_super=0", "scheme=factorial"])
def test_it_finds_two_components_and_the_stranger(options):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(80, 2)) * [2, 1.3]
    data = [
        factors @ np.linalg.qr(rng.normal(size=(5, 2)))[0].T * 2 + rng.normal(size=(80, 5))
        for _ in range(3)
    ]
    result = rcpca.fit(f"super ~ . | ncomp=3, {options}", [*data, rng.normal(size=(80, 4))])
    test = rcpca.permutation_test(result, 39)
    assert (test.pvalues <= 0.05).tolist() == [True, True, False]
    assert (test.block_pvalues <= 0.05).tolist() == [True, True, True, False]
    assert_mentions(test.summary(), "comp3", "X4", "0.025")


def test_two_blocks_one_block_and_nothing_left():
    result = rcpca.fit("super ~ . | ncomp=2", simulate(sizes=(1, 4), strength=3))
    test = rcpca.permutation_test(result, 19)
    assert test.pvalues.tolist() == [0.05, 1]
    assert test.block_pvalues.tolist() == [0.05, 0.05]
    assert_mentions(test, "there is no test")
    with pytest.raises(rcpca.DataError, match="one block"):
        rcpca.permutation_test(rcpca.fit("super ~ X1", simulate()))


@pytest.mark.parametrize("others", [slice(20), slice(28, None)], ids=["same rows", "other rows"])
def test_imputation_does_not_pass_for_agreement(others):
    rejected = []
    for seed in range(150):
        data = [x.to_numpy(copy=True) for x in simulate(40, (4, 4, 4), seed, strength=0).values()]
        data[1][:20] = data[2][others] = np.nan
        test = rcpca.permutation_test(rcpca.fit("super ~ . | na=impute", data), 19, seed=seed)
        rejected.append([*(test.pvalues <= 0.05), *(test.block_pvalues <= 0.05)])
    assert np.mean(rejected) < 0.09


def test_permutations_that_fail_count_against_significance():
    result = rcpca.fit(
        "super ~ . | scheme=centroid, tau_super=0, max_iter=5, tol=1e-4", simulate(strength=3)
    )
    with pytest.warns(rcpca.ConvergenceWarning, match="did not converge"):
        test = rcpca.permutation_test(result, 19)
    assert test.pvalues["comp1"] == (1 + test.n_failed) / 20 > 0.05


@pytest.mark.parametrize("mode", ["Mode A", "Mode B"])
@pytest.mark.parametrize(
    "study", ["unrelated_blocks", "spurious_second_component", "unrelated_fourth_block"]
)
def test_false_rejections_are_rare(study, mode):
    rejected = calibration.shares(getattr(calibration, study), calibration.SPECS[mode], 80, n=19)
    assert 1 <= rejected.sum() <= 9  # 4 are expected, and 98% of fair runs fall in this range
