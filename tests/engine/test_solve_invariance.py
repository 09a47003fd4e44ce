"""Fits are invariant to the order of the data, and in Mode B to linear transformations of it."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcpca
from tests.helpers import DEFLATIONS, allow_dominant_rows, simulate, spec_for

pytestmark = allow_dominant_rows

seeds = st.integers(0, 10_000)


@given(
    seed=seeds,
    n=st.sampled_from([14, 50]),
    taus=st.tuples(st.sampled_from([0.3, 1]), *[st.sampled_from([0, 0.3, 1])] * 2),
    tau_super=st.sampled_from([0, 0.5, 1]),
    m=st.sampled_from([1, 2, 4]),
    deflation=st.sampled_from(DEFLATIONS),
)
def test_the_order_of_rows_columns_and_blocks_changes_nothing(
    seed, n, taus, tau_super, m, deflation
):
    data = simulate(n, (16, 3, 4), seed)
    rng = np.random.default_rng(seed)
    options = {"m": m, "tau_super": tau_super, "ncomp": 2, "deflation": deflation}
    result = rcpca.fit(spec_for(data, taus), data, **options)
    shuffled = {b: x.iloc[rng.permutation(n), rng.permutation(x.shape[1])] for b, x in data.items()}
    other = rcpca.fit(spec_for(list(data)[::-1], taus[::-1]), shuffled, **options)
    for name, scores in result.scores.items():
        np.testing.assert_allclose(other.scores[name].loc[scores.index], scores, atol=1e-7)
        weights = result.weights[name]
        np.testing.assert_allclose(other.weights[name].loc[weights.index], weights, atol=1e-7)


def assert_equal_up_to_sign(result, other, tolerance):
    signs = np.sign((result.scores["super"] * other.scores["super"]).sum())
    for name, scores in result.scores.items():
        np.testing.assert_allclose(other.scores[name] * signs, scores, atol=tolerance, rtol=0)


@given(seed=seeds, n=st.sampled_from([20, 200]), m=st.sampled_from([1, 2, 4]))
def test_mode_b_is_invariant_to_a_transformation_of_condition_1e8(seed, n, m):
    data = simulate(n, (5, 3, 4), seed)
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(5, 5)))[0] for _ in range(2))
    mixed = data | {"X1": data["X1"] @ (left * np.logspace(0, -8, 5) @ right)}
    spec = f"super ~ B(.) | tau_super=0, m={m}"
    assert_equal_up_to_sign(rcpca.fit(spec, data), rcpca.fit(spec, mixed), 1e-6)


@pytest.mark.parametrize("deflation", DEFLATIONS)
@pytest.mark.parametrize("n", [20, 60])
def test_mode_b_is_scale_invariant(deflation, n):
    data = simulate(n)
    data["X1"]["twice"] = 2 * data["X1"]["v1_1"]
    rescaled = data | {"X1": data["X1"] * [1e-9, 1, 1e9, 1e3, 1e-3]}
    spec = f"super ~ B(.) | tau_super=0, ncomp=3, deflation={deflation}"
    with warnings.catch_warnings(action="error"):
        assert_equal_up_to_sign(rcpca.fit(spec, data), rcpca.fit(spec, rescaled), 1e-7)
