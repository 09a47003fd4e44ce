import numpy as np
import pytest

import rcpca
from tests import paper
from tests.helpers import allow_dominant_rows, assert_mentions, assert_same_scores, simulate

TRAP = "super ~ B(.) | m=4, tau_super=0, scale=true"


def first(result):
    return result.convergence.loc["comp1"]


def test_the_extra_starts_leave_the_papers_local_optimum(chickenk):
    plain, default = rcpca.fit(TRAP, chickenk, algorithm="paper"), rcpca.fit(TRAP, chickenk)
    assert plain.criterion["comp1"] == pytest.approx(1.096, abs=1e-3)
    assert default.criterion["comp1"] == pytest.approx(1.406, abs=1e-3)
    assert (first(plain)["starts"], first(default)["starts"]) == (1, 6)
    assert first(plain)["optimum"] == "best found"
    assert first(plain)["upper_bound"] >= default.criterion["comp1"]
    assert_mentions(default.summary(), "different local optima")


def test_certify_finds_and_proves_the_maximum(chickenk):
    local = rcpca.fit(TRAP, chickenk, algorithm="paper", ncomp=2, deflation="global")
    proved = rcpca.certify(local)
    assert proved.criterion["comp1"] == pytest.approx(1.406120544)
    assert proved.convergence["optimum"].tolist() == ["global", "global"]
    assert (proved.convergence["upper_bound"] / proved.criterion).between(1, 1 + 1e-4).all()
    assert_same_scores(proved.transform(chickenk), proved)
    assert local.criterion["comp1"] < 1.1


@allow_dominant_rows
def test_a_local_optimum_below_m_2_is_not_called_global():
    # With single variables and m = 1, the maximum is over signs, so it can be enumerated.
    signs = np.array([[1 if k >> j & 1 else -1 for j in range(7)] for k in range(64)]).T
    fell_short = 0
    for seed in range(40):
        data = simulate(9, [1] * 7, seed, strength=0)
        best = (np.hstack(paper.preprocess(data.values(), True)) @ signs).std(axis=0).max()
        result = rcpca.fit("super ~ B(.) | m=1, tau_super=0, algorithm=paper", data)
        fell_short += result.criterion["comp1"] < best * (1 - 1e-9)
        for each in (result, rcpca.certify(result)):
            assert first(each)["upper_bound"] >= best * (1 - 1e-12)
            if each.criterion["comp1"] < best * (1 - 1e-4):
                assert first(each)["optimum"] == "best found"
    assert fell_short > 0


@pytest.mark.parametrize("m", [1, 1.5, 2, 3, 6])
@pytest.mark.parametrize(("tau", "tau_super"), [(0, 0), (1, 0), (0.5, 1)])
def test_no_unit_vector_beats_a_bound(m, tau, tau_super):
    data = simulate(25, (2, 3, 2, 3), seed=3, strength=0.2)
    qs, _ = paper.q_matrices(paper.preprocess(data.values()), [tau] * 4, tau_super)
    v = np.random.default_rng(0).normal(size=(10, 300))
    v /= np.linalg.norm(v, axis=0)
    highest = paper.psi(qs, v, m).max()
    for _ in range(200):  # random vectors alone come nowhere near the top
        v = paper.step(qs, v, m)
        highest = max(highest, paper.psi(qs, v, m).max())
    result = rcpca.fit("super ~ .", data, m=m, tau=tau, tau_super=tau_super)
    proved = rcpca.certify(result)
    assert highest <= first(proved)["upper_bound"] * (1 + 1e-12)
    assert first(proved)["upper_bound"] <= first(result)["upper_bound"] * (1 + 1e-12)
    assert proved.criterion["comp1"] == pytest.approx(highest, rel=1e-6)
    assert m < 2 or first(proved)["optimum"] == "global"


@pytest.mark.parametrize("m", [1, 2])
def test_one_eigenvalue_proves_the_optimum(m, wine):
    result = rcpca.fit("super ~ . | scale=true", wine, m=m)
    assert first(result)[["optimum", "starts"]].tolist() == ["global", 1]
    assert first(result)["upper_bound"] == pytest.approx(result.criterion["comp1"], rel=1e-10)


def test_certify_with_six_blocks_and_past_its_budget():
    six = rcpca.certify(rcpca.fit(TRAP, simulate(40, [4] * 6, strength=0.3)))
    assert first(six)["optimum"] == "global"
    many = rcpca.certify(rcpca.fit(TRAP, simulate(40, [3] * 20, strength=0.3)))
    assert first(many)["optimum"] == "best found"
    assert many.criterion["comp1"] < first(many)["upper_bound"] < np.inf
    assert_mentions(many.summary(), "could not close the gap")


def test_random_starts_are_seeded(chickenk):
    results = [rcpca.fit(TRAP, chickenk, algorithm="paper", starts=12, seed=s) for s in (1, 1, 2)]
    assert first(results[0])["starts"] == 13
    assert results[0].criterion["comp1"] > 1.4
    assert results[0].history["comp1"][0] == results[1].history["comp1"][0]
    assert results[0].history["comp1"][0] != results[2].history["comp1"][0]


def test_a_solution_that_is_not_unique_is_noted():
    assert_mentions(rcpca.fit("super ~ B(X1) | tau_super=0", simulate()).summary(), "not unique")
    crowded = rcpca.fit("super ~ B(.) | tau_super=0", simulate(10, (6, 6)))
    assert_mentions(crowded.summary(), "correlate perfectly whatever the data")


def test_what_certify_refuses(wine):
    with pytest.raises(rcpca.SpecError, match="no criterion"):
        rcpca.certify(rcpca.fit("super ~ . | scheme=centroid", wine))
    with pytest.raises(rcpca.SpecError, match="gap must be"):
        rcpca.certify(rcpca.fit("super ~ .", wine), gap=0)
    with pytest.raises(rcpca.SpecError, match="result of rcpca.fit"):
        rcpca.certify("super ~ .")
