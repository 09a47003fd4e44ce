"""The deflation strategies of Section 4, against explicit deflation in plain NumPy."""

import numpy as np
import pytest

import rcpca
from tests import paper
from tests.helpers import (
    DEFLATIONS,
    allow_copies,
    assert_mentions,
    column,
    refusal,
    simulate,
    spec_for,
)

every_strategy = pytest.mark.parametrize("strategy", DEFLATIONS)


def largest_correlation(scores):
    return np.abs(np.corrcoef(scores.T) - np.eye(scores.shape[1])).max()


def distance_from_span(scores, x):
    return paper.distance(scores.to_numpy(), x @ np.linalg.lstsq(x, scores, rcond=1e-10)[0])


@every_strategy
@pytest.mark.parametrize("tau", [0, 0.4, 1])
@pytest.mark.parametrize("tau_super", [0, 0.6, 1])
def test_the_properties_of_section_4(strategy, tau, tau_super):
    data = simulate()
    result = rcpca.fit(
        "super ~ . | m=3, ncomp=3", data, tau=tau, tau_super=tau_super, deflation=strategy
    )

    def assert_zero_only_if(measure, is_expected):
        assert measure < 1e-9 if is_expected else measure > 1e-4

    # In Mode B, X'y is X'y_b up to a factor, so block and loading deflation are the same.
    assert_zero_only_if(
        largest_correlation(result.scores["super"]), strategy != "block" or tau == 0
    )
    for name, x in zip(data, paper.preprocess(data.values()), strict=True):
        assert_zero_only_if(distance_from_span(result.scores[name], x), strategy != "global")
        uncorrelated = strategy in ("block", "own") or (strategy == "loading" and tau == 0)
        assert_zero_only_if(largest_correlation(result.scores[name]), uncorrelated)


@every_strategy
@pytest.mark.parametrize(("n", "sizes"), [(40, (5, 4, 4)), (14, (20, 4, 6))])
@pytest.mark.parametrize(("m", "tau_super"), [(1, 0), (2, 0.5), (4, 1), (4, 0)])
def test_each_component_solves_the_deflated_problem(strategy, n, sizes, m, tau_super):
    data = simulate(n, sizes)
    taus = (0.3, 0, 1)
    options = {"m": m, "tau_super": tau_super, "ncomp": 3, "deflation": strategy}
    result = rcpca.fit(spec_for(data, taus), data, **options)
    blocks = paper.preprocess(data.values())
    superblock = np.hstack(blocks)
    for h in range(3):
        y = column(result.scores["super"], h)
        w = column(result.weights["super"], h)
        assert (
            paper.distance(y, paper.right_side_17(blocks, superblock, taus, tau_super, m, y)) < 1e-8
        )
        assert paper.distance(y, superblock @ w) < 1e-9
        if tau_super > 0 or (strategy == "own" and h > 0):
            assert paper.distance(w, np.linalg.pinv(superblock, rcond=1e-10) @ y) < 1e-8
        scores = [column(result.scores[name], h) for name in data]
        for name, x, tau, score in zip(data, blocks, taus, scores, strict=True):
            assert paper.distance(score, paper.right_side_19(x, tau, y)) < 1e-8
            minimum_norm = np.linalg.pinv(x, rcond=1e-10) @ score
            assert paper.distance(column(result.weights[name], h), minimum_norm) < 1e-8
        blocks, superblock = paper.deflate(blocks, superblock, strategy, y, scores)


@every_strategy
@pytest.mark.parametrize("tau", [0, 0.5, 1])
def test_a_block_of_one_variable_does_not_stop_the_fit(strategy, tau):
    result = rcpca.fit(
        "super ~ . | ncomp=3", simulate(sizes=(1, 4, 5)), tau=tau, deflation=strategy
    )
    assert result.convergence["converged"].all()
    np.testing.assert_allclose(result.contributions.sum(), 1)
    if strategy not in ("global", "super"):
        assert not result.scores["X1"].to_numpy()[:, 1:].any()
        assert result.contributions.loc["X1"].tolist()[1:] == [0, 0]
        assert_mentions(result.summary(), "zero component", "'X1' (comp2 and comp3)")


@allow_copies
def test_mode_b_does_not_amplify_the_remainder_of_a_deflated_direction():
    data = simulate(sizes=(3, 3))
    data["X2"]["shared"] = data["X1"]["v1_0"]
    result = rcpca.fit("super ~ B(.) | m=1, tau_super=0, ncomp=2, deflation=global", data)
    shared = paper.preprocess(data.values())[0][:, 0]
    assert paper.angle(column(result.scores["super"]), shared) < 1e-9
    residuals = [
        paper.residual_on(x, shared)[:, keep]
        for x, keep in zip(paper.preprocess(data.values()), ([1, 2], [0, 1, 2]), strict=True)
    ]
    expected = rcpca.fit("super ~ B(.) | m=1, tau_super=0", residuals).criterion["comp1"]
    assert result.criterion["comp2"] == pytest.approx(expected)


@every_strategy
@pytest.mark.parametrize("tau", [0, 1])
def test_explained_variance_up_to_the_last_component(strategy, tau):
    data = simulate(sizes=(3, 2, 4))
    max_ncomp = 9 if strategy in ("global", "super") else 4
    options = {"tau": tau, "deflation": strategy}
    result = rcpca.fit("super ~ .", data, ncomp=max_ncomp, **options)
    assert result.explained_variance.sum(axis=1).max() <= 1
    assert result.block_explained_variance.sum(axis=1).max() <= 1
    x = paper.preprocess(data.values())[0]
    scores = result.scores["super"].to_numpy()[:, :2]
    fitted = scores @ np.linalg.lstsq(scores, x, rcond=None)[0]
    two = result.explained_variance.loc["X1"].iloc[:2].sum()
    assert two == pytest.approx(np.sum(fitted**2) / np.sum(x**2))
    for too_many in (max_ncomp + 1, 1000):
        assert f"at most {max_ncomp} components" in refusal(data, ncomp=too_many, **options)


@pytest.mark.parametrize("name", ["gcca", "maxvar", "maxvar-b", "table1.8", "table3.2"])
@pytest.mark.parametrize(("n", "sizes"), [(200, (5, 5, 5)), (14, (6, 7, 5))])
def test_carrolls_components_are_the_eigenvectors_of_the_summed_projectors(name, n, sizes):
    data = simulate(n, sizes, strength=0.3)
    result = rcpca.fit(f"super ~ . | method={name}, ncomp=7", data)
    total = sum(paper.smoother(x, 0) / n for x in paper.preprocess(data.values()))
    values, vectors = np.linalg.eigh(total)
    np.testing.assert_allclose(result.criterion, values[:-8:-1])
    for h in range(7):
        assert paper.angle(column(result.scores["super"], h), vectors[:, -1 - h]) < 1e-8
    assert (result.convergence["optimum"] == "global").all()
    np.testing.assert_allclose(result.correlations, result.undeflated_correlations)
    # Equation (26) holds on new rows too, even where the superblock has more columns than rows.
    new = result.transform(simulate(5, sizes, seed=1))
    weighted = sum(new[b] * result.covariances.loc[b] for b in data) / result.criterion
    np.testing.assert_allclose(new["super"], weighted, atol=1e-8)


@pytest.mark.parametrize("options", ["method=sumcor", "m=4, tau=0, tau_super=0, deflation=super"])
def test_no_random_start_beats_a_later_component_under_super(options):
    data = simulate(strength=0.5)
    result = rcpca.certify(rcpca.fit(f"super ~ . | ncomp=3, {options}", data))
    blocks = paper.preprocess(data.values())
    m = result.model.options.m
    earlier = result.scores["super"].to_numpy()[:, :2] / np.sqrt(30)
    qs = [np.linalg.qr(x)[0].T @ (np.eye(30) - earlier @ earlier.T) for x in blocks]
    v = np.random.default_rng(0).normal(size=(30, 40))
    for _ in range(1000):
        v = paper.step(qs, v, m)
    assert result.criterion["comp3"] == pytest.approx(paper.psi(qs, v, m).max(), rel=1e-6)


@pytest.mark.parametrize("options", ["tau_super=0", "tau_super=1", "tau_super=0, tau=0"])
def test_super_stops_at_the_rank_of_the_superblock(options):
    data = simulate(sizes=(3, 3))
    data["X3"] = data["X1"] + data["X2"].to_numpy()
    spec = f"super ~ . | deflation=super, {options}"
    assert rcpca.fit(spec, data, ncomp=6).convergence["converged"].all()
    assert "at most 6 components" in refusal(data, spec, ncomp=7)


def test_global_deflation_of_mode_b_blocks_warns_unless_requested():
    data = simulate()
    spec = "super ~ B(X1) + B(X2) + X3 | tau_super=0"
    with pytest.warns(rcpca.RcpcaWarning, match="deflation=super"):
        default = rcpca.fit(spec, data, ncomp=2)
    explicit = rcpca.fit(spec, data, ncomp=2, deflation="global")
    np.testing.assert_array_equal(default.criterion, explicit.criterion)
    assert_mentions(explicit.summary(), "pure noise")
    for quiet in (rcpca.fit(spec, data), rcpca.fit("super ~ B(X1) + . | ncomp=2", data)):
        assert "pure noise" not in " ".join(quiet.summary().notes)
    old = rcpca.fit("super ~ . | method=gcca, ncomp=2, deflation=global", data)
    assert_mentions(old.summary(), "for comp1 alone, Generalized canonical")
