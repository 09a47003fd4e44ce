"""The star solver's starts, acceleration and upper bounds, and `rcpca.certify`."""

import numpy as np
import pytest

import rcpca
from tests import paper
from tests.helpers import allow_dominant_rows, assert_mentions, assert_same_scores, simulate

MULTIMODAL_SPEC = "super ~ B(.) | m=4, tau_super=0, scale=true"


def get_convergence(result):
    return result.convergence.loc["comp1"]


def test_the_extra_starts_escape_the_local_maximum_of_algorithm_1(chickenk):
    plain = rcpca.fit(MULTIMODAL_SPEC, chickenk, algorithm="paper")
    default = rcpca.fit(MULTIMODAL_SPEC, chickenk)
    assert plain.criterion["comp1"] == pytest.approx(1.096, abs=1e-3)
    assert default.criterion["comp1"] == pytest.approx(1.406, abs=1e-3)
    assert (get_convergence(plain)["starts"], get_convergence(default)["starts"]) == (1, 6)
    assert get_convergence(plain)["optimum"] == "best found"
    assert get_convergence(plain)["upper_bound"] >= default.criterion["comp1"]
    assert_mentions(default.summary(), "different local maxima")


def test_certify_finds_and_certifies_the_maximum(chickenk):
    local = rcpca.fit(MULTIMODAL_SPEC, chickenk, algorithm="paper", ncomp=2, deflation="global")
    certified = rcpca.certify(local)
    assert certified.criterion["comp1"] == pytest.approx(1.406120544)
    assert certified.convergence["optimum"].tolist() == ["global", "global"]
    assert (certified.convergence["upper_bound"] / certified.criterion).between(1, 1 + 1e-4).all()
    assert_same_scores(certified.transform(chickenk), certified)
    assert local.criterion["comp1"] < 1.1


@allow_dominant_rows
def test_a_local_maximum_below_m_2_is_not_called_global():
    # With single variables and m = 1, the maximum is over signs, so it can be enumerated.
    bits = np.arange(64) >> np.arange(7)[:, None] & 1
    signs = 2 * bits - 1
    n_local_maxima = 0
    for seed in range(40):
        data = simulate(9, [1] * 7, seed, strength=0)
        best = (np.hstack(paper.preprocess(data.values(), True)) @ signs).std(axis=0).max()
        result = rcpca.fit("super ~ B(.) | m=1, tau_super=0, algorithm=paper", data)
        n_local_maxima += result.criterion["comp1"] < best * (1 - 1e-9)
        for fit in (result, rcpca.certify(result)):
            assert get_convergence(fit)["upper_bound"] >= best * (1 - 1e-12)
            if fit.criterion["comp1"] < best * (1 - 1e-4):
                assert get_convergence(fit)["optimum"] == "best found"
    assert n_local_maxima > 0


@pytest.mark.parametrize("m", [1, 1.5, 2, 3, 6])
@pytest.mark.parametrize(("tau", "tau_super"), [(0, 0), (1, 0), (0.5, 1)])
def test_no_unit_vector_beats_a_bound(m, tau, tau_super):
    data = simulate(25, (2, 3, 2, 3), seed=3, strength=0.2)
    qs, _ = paper.q_matrices(paper.preprocess(data.values()), [tau] * 4, tau_super)
    v = np.random.default_rng(0).normal(size=(10, 300))
    v /= np.linalg.norm(v, axis=0)
    highest = paper.psi(qs, v, m).max()
    for _ in range(200):  # random vectors alone come nowhere near the maximum
        v = paper.step(qs, v, m)
        highest = max(highest, paper.psi(qs, v, m).max())
    result = rcpca.fit("super ~ .", data, m=m, tau=tau, tau_super=tau_super)
    certified = rcpca.certify(result)
    assert highest <= get_convergence(certified)["upper_bound"] * (1 + 1e-12)
    assert get_convergence(certified)["upper_bound"] <= get_convergence(result)["upper_bound"] * (
        1 + 1e-12
    )
    assert certified.criterion["comp1"] == pytest.approx(highest, rel=1e-6)
    assert m < 2 or get_convergence(certified)["optimum"] == "global"


@pytest.mark.parametrize("m", [1, 2])
def test_one_eigenvalue_certifies_the_maximum(m, wine):
    result = rcpca.fit("super ~ . | scale=true", wine, m=m)
    assert get_convergence(result)[["optimum", "starts"]].tolist() == ["global", 1]
    assert get_convergence(result)["upper_bound"] == pytest.approx(
        result.criterion["comp1"], rel=1e-10
    )


def test_certify_with_six_blocks_and_past_its_budget():
    six = rcpca.certify(rcpca.fit(MULTIMODAL_SPEC, simulate(40, [4] * 6, strength=0.3)))
    assert get_convergence(six)["optimum"] == "global"
    many = rcpca.certify(rcpca.fit(MULTIMODAL_SPEC, simulate(40, [3] * 20, strength=0.3)))
    assert get_convergence(many)["optimum"] == "best found"
    assert many.criterion["comp1"] < get_convergence(many)["upper_bound"] < np.inf
    assert_mentions(many.summary(), "could not close the gap")


def test_random_starts_are_seeded(chickenk):
    results = [
        rcpca.fit(MULTIMODAL_SPEC, chickenk, algorithm="paper", starts=12, seed=s)
        for s in (1, 1, 2)
    ]
    assert get_convergence(results[0])["starts"] == 13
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


def test_acceleration_is_monotone_and_saves_steps(chickenk):
    spec = "super ~ B(.) | m=1, tau_super=0"
    plain = rcpca.fit(spec, chickenk, algorithm="paper")
    accelerated = rcpca.fit(spec, chickenk)
    assert_same_scores(accelerated, plain, 1e-7)
    assert len(accelerated.history["comp1"]) < len(plain.history["comp1"]) / 4
    assert np.diff(accelerated.history["comp1"]).min() > -1e-14
