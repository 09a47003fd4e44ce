"""Blocks under an l0 or an l1 bound: their thresholding, and the fits that use them."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import rcpca
from rcpca.engine import L0Bound, L1Bound
from tests import paper
from tests.helpers import assert_mentions, assert_same_scores, column, refusal, simulate

entries = st.integers(-4, 4).map(float) | st.floats(-1, 1).map(lambda x: round(x, 6))


@given(st.lists(entries, min_size=2, max_size=9).filter(any), st.floats(0, 1), st.integers(-9, 9))
def test_the_soft_threshold_reaches_the_dual_bound(values, fraction, exponent):
    """By duality the largest a'w is the minimum of t * bound + |max(|a| - t, 0)| over t."""
    a = np.array(values)
    bound = 1 + fraction * (np.sqrt(len(values)) - 1)
    w = L1Bound(1.0, bound).threshold(a[None] * 10.0**exponent)[0]
    assert np.linalg.norm(w) <= 1 + 1e-12
    assert np.abs(w).sum() <= bound * (1 + 1e-12)

    def dual(t):
        return t * bound + np.linalg.norm(np.maximum(np.abs(a) - t, 0))

    minimum = minimize_scalar(dual, bounds=(0, np.abs(a).max()), options={"xatol": 1e-12}).fun
    assert a @ w == pytest.approx(min(minimum, dual(0), dual(np.abs(a).max())), rel=1e-7)


def test_the_hard_threshold_works_by_row_and_gives_a_tie_to_the_first():
    a = np.array([[1.0, -3, 2, 2 + 1e-15], [4, 0, 0, 0], [0, 0, 0, 0]])
    expected = [np.array([0, -3, 2, 0]) / np.sqrt(13), [1, 0, 0, 0], [0, 0, 0, 0]]
    np.testing.assert_allclose(L0Bound(1.0, 2).threshold(a), expected)


@pytest.mark.parametrize("design", ["super ~ {}", "X1 ~ {}", "{} ~~ ."])
@pytest.mark.parametrize("bound", ["sparsity=1", "keep=50", "keep=51"])
def test_a_bound_that_excludes_nothing_is_mode_a(design, bound):
    data = simulate(20, (4, 50, 5))
    result = rcpca.fit(design.format(f"S(., {bound})"), data, ncomp=2, m=3)
    assert_same_scores(result, rcpca.fit(design.format("A(.)"), data, ncomp=2, m=3))
    assert_mentions(result.summary(), "excludes no variable")


@pytest.mark.parametrize("design", ["super ~ {}", "X1 ~ {}", "{} ~~ ."])
def test_a_slack_bound_is_mode_a_in_the_multistart_solver_too(design):
    data = simulate(20, (4, 50, 5))
    result = rcpca.fit(design.format("S(., sparsity=0.99999)"), data, ncomp=2)
    assert_same_scores(result, rcpca.fit(design.format("A(.)"), data, ncomp=2), 1e-8)


@pytest.mark.parametrize("shape", [(15, (40, 30)), (90, (8, 6))], ids=["wide", "tall"])
@pytest.mark.parametrize("deflation", ["global", "block", "own", "super"])
@pytest.mark.parametrize("tau_super", [0, 0.5, 1])
def test_weights_obey_their_bounds_and_give_the_scores(shape, deflation, tau_super):
    data = simulate(*shape)
    spec = f"super ~ S(X1, keep=3) + S(X2, sparsity=0.5) | ncomp=3, deflation={deflation}"
    result = rcpca.fit(spec, data, tau_super=tau_super)
    blocks = paper.preprocess(data.values())
    superblock = np.hstack(blocks)
    for h in range(3):
        y = column(result.scores["super"], h)
        scores = [column(result.scores[b], h) for b in data]
        one, other = (column(result.weights[b], h) for b in data)
        largest = np.argsort(-np.abs(blocks[0].T @ y))[:3]
        assert set(np.flatnonzero(one)) == set(largest)
        assert np.abs(other).sum() == pytest.approx(0.5 * np.sqrt(len(other)))
        for x, w, score in zip(blocks, (one, other), scores, strict=True):
            assert np.linalg.norm(w) == pytest.approx(1)
            assert paper.distance(score, x @ w) < 1e-9
        blocks, superblock = paper.deflate(blocks, superblock, deflation, y, scores)
    assert result.stationary_residuals.max().max() < 1e-10
    assert set(result.convergence["optimum"]) == {"best found"}
    assert_same_scores(result.transform(data), result)
    used = result.weights["X1"].ne(0).any(axis=1)
    assert result.selected["X1"].equals(result.weights["X1"][used])


def test_the_summary_says_when_the_consensus_is_not_sparse():
    dense, sparse = (rcpca.fit("super ~ S(., keep=2)", simulate(), tau_super=t) for t in (1, 0))
    assert_mentions(dense.summary(), "still uses every variable", "tau_super=0", "2 of 5 keep=2")
    assert "every variable" not in str(sparse.summary())
    assert (len(dense.selected["super"]), len(sparse.selected["super"])) == (12, 6)


@pytest.mark.parametrize("n", [12, 80])
def test_duplicate_columns(n):
    data = simulate(n)
    strongest = 5 * data["X1"]["v1_0"] + data["X2"]["v2_0"]
    data["X2"] = data["X2"].assign(one=strongest, two=-strongest, three=strongest)
    first = rcpca.fit("X1 ~ S(X2, keep=1)", data)
    assert list(first.selected["X2"].index) == ["one"]
    assert_mentions(first.summary(), "'one' and 'two' tie", "The first was selected")
    assert " tie " not in str(rcpca.fit("X1 ~ S(X2, keep=3)", data).summary())
    shared = rcpca.fit(f"X1 ~ S(X2, sparsity={1.5 / np.sqrt(6)})", data)
    np.testing.assert_allclose(shared.weights["X2"].abs()["comp1"], [0, 0, 0, 0.5, 0.5, 0.5])
    assert shared.stationary_residuals.max().max() < 1e-10


def test_the_smallest_sparsity_selects_one_variable():
    data = simulate()
    result = rcpca.fit(f"X1 ~ S(X3, sparsity={1 / np.sqrt(5)})", data)
    assert_same_scores(result, rcpca.fit("X1 ~ S(X3, keep=1)", data))


@pytest.mark.parametrize("shape", [(30, (400, 5)), (200, (300, 200)), (300, (20, 5))])
def test_scipy_sparse_blocks_give_what_dense_ones_do(shape):
    blocks = [x.to_numpy() * (x.to_numpy() > 1) for x in simulate(*shape).values()]
    spec = "S(X1, keep=4) ~~ S(X2, sparsity=0.6) | ncomp=2, scale=true"
    result = rcpca.fit(spec, list(map(scipy.sparse.csr_array, blocks)))
    assert_same_scores(result, rcpca.fit(spec, blocks), 1e-8)


def test_a_wide_scipy_sparse_block_is_never_made_dense(monkeypatch):
    x = scipy.sparse.csr_array(simulate(60, [3000])["X1"].clip(0))
    monkeypatch.setattr("rcpca.data.backends.tiled.ScaledBlock.read", None)
    assert len(rcpca.fit("super ~ S(X1, keep=5) | tau_super=0", [x]).selected["X1"]) == 5


def test_dask_input_is_accepted_when_tall_and_otherwise_refused_by_name():
    blocks = [x.to_numpy() for x in simulate(60).values()]
    lazy = [da.from_array(x, chunks=(20, -1)) for x in blocks]
    result, expected = (rcpca.fit("X1 ~ S(., keep=2) | ncomp=2", data) for data in (lazy, blocks))
    assert_same_scores({b: s.compute() for b, s in result.scores.items()}, expected)
    np.testing.assert_allclose(result.predict(lazy), expected.predict(blocks))
    assert_mentions(refusal([x[:20] for x in lazy], "X1 ~ S(., keep=2)"), "S(...)", "on Dask input")


def test_certify_refuses_a_sparse_block_by_name():
    with pytest.raises(rcpca.SpecError, match=r"S\(...\), such as 'X2'"):
        rcpca.certify(rcpca.fit("super ~ X1 + S(X2, keep=1)", simulate()))
