"""Data and settings at the limits of floating-point arithmetic."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import rcpca
from tests import paper
from tests.helpers import assert_mentions, assert_same_scores, column, refusal, simulate


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("m", [1, 4, 200])
def test_extreme_units_and_powers(unit, m):
    data = simulate()
    result = rcpca.fit("super ~ . | ncomp=2", data, m=m)
    scaled = rcpca.fit("super ~ . | ncomp=2", {b: x * unit for b, x in data.items()}, m=m)
    assert_same_scores({b: y / unit for b, y in scaled.scores.items()}, result)
    np.testing.assert_allclose(scaled.contributions, result.contributions, atol=1e-9)
    if m == 200:
        exponent = np.floor(np.log10(result.criterion["comp1"]) + 400 * np.log10(unit))
        assert_mentions(scaled.summary(), f"e{exponent:+.0f}", "beyond the range")


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_whose_squares_leave_the_range_need_scaling(unit):
    data = simulate()
    scaled = {b: x * unit for b, x in data.items()}
    assert_mentions(refusal(scaled), "'X1'", "scale=true")
    assert_same_scores(*(rcpca.fit("super ~ . | scale=true", d) for d in (scaled, data)))


@pytest.mark.parametrize(("n", "copies"), [(40, 2), (12, 2), (12, 20)])
def test_a_rank_deficient_mode_b_block_has_minimum_norm_weights(n, copies):
    data = simulate(n)
    x = data["X1"].to_numpy()
    padded = np.hstack([x, x @ np.random.default_rng(0).normal(size=(4, copies))])
    spec = "super ~ B(X1) + A(X2) | m=3, tau_super=0, ncomp=2, deflation=block"
    result = rcpca.fit(spec, data | {"X1": padded})
    plain = rcpca.fit(spec, data)
    for h in range(2):
        assert paper.angle(column(result.scores["X1"], h), column(plain.scores["X1"], h)) < 1e-9
    minimum_norm = np.linalg.pinv(padded - padded.mean(axis=0), rcond=1e-10) @ column(
        result.scores["X1"]
    )
    np.testing.assert_allclose(column(result.weights["X1"]), minimum_norm, atol=1e-10)
    assert_mentions(result.summary(), "rank 4 of")


def test_a_large_mean_does_not_inflate_the_rank():
    data = simulate()
    data["X1"]["sum"] = data["X1"].sum(axis=1)
    spec = "super ~ B(.) | tau_super=0"
    shifted = rcpca.fit(spec, {b: x + 1e9 for b, x in data.items()})
    assert_same_scores(shifted, rcpca.fit(spec, data), 1e-6)


@pytest.mark.parametrize("n_columns", [11, 12, 40])
def test_a_mode_b_block_of_full_row_rank_is_refused(n_columns):
    message = refusal(simulate(12, (3, n_columns)), "super ~ B(.)")
    assert_mentions(message, "'X2'", "rank 11", "R(X2, tau=auto)")


def test_a_wide_block_keeps_its_small_components():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10, 40)) * np.r_[1e7, np.ones(39)]
    left, values, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    scores = rcpca.fit("super ~ . | ncomp=3", [x]).scores["super"]
    np.testing.assert_allclose(abs(scores.to_numpy()[:, 1:]), abs(left * values)[:, 1:3], atol=1e-6)


def test_uncorrelated_blocks():
    design = scipy.linalg.hadamard(8)[:, 1:].astype(float)
    data = {"a": design[:, :2] * [3, 1], "b": design[:, 2:4] * [2, 1]}
    result = rcpca.fit("super ~ . | tau_super=0", data)
    assert result.contributions["comp1"].tolist() == [1, 0]
    assert not result.scores["b"].to_numpy().any()
    assert_mentions(result.summary(), "zero component", "'b' (comp1)")
    # With m = 1 the paper's start is stuck on block a, and the maximum is the hypotenuse.
    mixed = rcpca.fit("super ~ . | tau_super=0, m=1", data)
    assert mixed.criterion["comp1"] == pytest.approx(np.hypot(3, 2))


@pytest.mark.parametrize("spec", ["A(.) | m=4", "B(.) | m=3, tau_super=0", "R(., tau=0.5) | m=1"])
def test_data_that_has_many_rows_and_many_columns(spec):
    data = simulate(700, (270, 30, 20), strength=0.3)
    result = rcpca.fit(f"super ~ {spec}", data)
    blocks = paper.preprocess(data.values())
    y = column(result.scores["super"])
    *taus, tau_super = result.tau
    right = paper.right_side_17(
        blocks, np.hstack(blocks), taus, tau_super, result.model.options.m, y
    )
    assert paper.distance(y, right) < 1e-9


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize(("n", "sizes"), [(200, [20_000, 5_000, 500]), (200_000, [50, 50, 50])])
@pytest.mark.slow
def test_wide_and_tall_data_fit_in_little_memory(n, sizes):
    program = f"""
import re, numpy as np, rcpca
rng = np.random.default_rng(0)
factor = rng.normal(size=({n}, 1))
data = [factor + rng.normal(size=({n}, size)) for size in {sizes}]
str(rcpca.fit("super ~ . | m=4, tau=auto, tau_super=0, ncomp=2", data).summary())
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert int(done.stdout) < 1_000_000  # kilobytes
