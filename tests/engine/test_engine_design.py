"""Responses and links, against the definitions in plain NumPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcpca
from rcpca.engine import Design, Link
from tests import paper
from tests.helpers import (
    allow_copies,
    assert_mentions,
    assert_same_scores,
    column,
    refusal,
    simulate,
)


def compute_inner_components(links, scores, m, signed):
    """Return each block's inner component. A link with itself counts twice."""
    zs = np.zeros_like(scores)
    for one, other, weight in links:
        cov = np.mean(scores[one] * scores[other])
        inner_weight = weight if signed else weight * np.sign(cov) * abs(cov) ** (m - 1)
        zs[one] += inner_weight * scores[other]
        zs[other] += inner_weight * scores[one]
    return zs


@st.composite
def designs(draw):
    """A spec on X1 to X4, its links and its modes. A response is X1."""
    response = draw(st.booleans())
    pairs = [(0, b) if response else (b - 1, b) for b in (1, 2, 3)]
    others = [
        p for p in itertools.combinations_with_replacement(range(response, 4), 2) if p not in pairs
    ]
    pairs += draw(st.lists(st.sampled_from(others), unique=True, max_size=3))
    links = [(*pair, draw(st.sampled_from([1, 1, 0.1, 3]))) for pair in pairs]
    taus = [draw(st.sampled_from([0, 0.4, 1])) for _ in range(4)]
    terms = [f"R(X{b + 1}, tau={tau})" for b, tau in enumerate(taus)]
    formulas = [f"{terms[a]} ~~ {weight}*{terms[b]}" for a, b, weight in links]
    if response:
        formulas[:3] = [f"{terms[0]} ~ " + " + ".join(f"{w}*{terms[b]}" for _, b, w in links[:3])]
    m, signed = draw(st.sampled_from([(1, True), (1, False), (1.5, False), (2, False), (4, False)]))
    deflation = draw(st.sampled_from(["block", "global" if response else "loading"]))
    algorithm = draw(st.sampled_from(["auto", "auto", "paper"]))
    options = f"m={m}, signed={signed}, deflation={deflation}, algorithm={algorithm}, ncomp=2"
    return f"{'; '.join(formulas)} | {options}", links, taus


@given(designs(), st.sampled_from([14, 50]), st.integers(0, 10**6))
def test_every_table_follows_from_the_definitions(design, n, seed):
    spec, links, taus = design
    data = simulate(n, (3, 4, 3, 5), seed)
    result = rcpca.fit(spec, data)
    options = result.model.options
    blocks = paper.preprocess(data.values())
    first_predictor = int(result.model.response is not None)
    for h, name in enumerate(["comp1", "comp2"]):
        scores = np.array([column(result.scores[b], h) for b in data])
        zs = compute_inner_components(links, scores, options.m, options.signed)
        y = column(result.scores["super"], h)
        for x, tau, z, score in zip(blocks, taus, zs, scores, strict=True):
            assert paper.distance(score, paper.right_side_19(x, tau, z)) < 1e-8
        consensus = zs[0] if first_predictor else np.linalg.svd(scores.T)[0][:, 0]
        assert paper.angle(y, consensus) < 1e-8
        assert y.std() == pytest.approx(1)
        assert options.signed or (scores @ y).min() > 0
        assert (scores @ y).sum() > 0

        covariances = np.array([np.mean(scores[a] * scores[b]) for a, b, _ in links])
        sizes = covariances if options.signed else np.abs(covariances) ** options.m
        terms = [weight for *_, weight in links] * sizes
        contributions = np.zeros(4)
        assert result.criterion[name] == pytest.approx(terms.sum())
        assert np.diff(result.history[name]).min() >= -1e-13 * terms.sum()
        for (a, b, _), term in zip(links, terms / terms.sum(), strict=True):
            np.add.at(contributions, [b, b] if a < first_predictor else [a, b], term / 2)
        np.testing.assert_allclose(
            result.contributions[name], contributions[first_predictor:], atol=1e-9
        )
        correlations = [np.corrcoef(scores[a], scores[b])[0, 1] for a, b, _ in links]
        np.testing.assert_allclose(result.links[name], correlations, atol=1e-9)

        for b in range(first_predictor, 4):
            if options.deflation == "loading":
                blocks[b] = paper.residual_on(blocks[b].T, blocks[b].T @ zs[b]).T
            else:
                blocks[b] = paper.residual_on(
                    blocks[b], y if options.deflation == "global" else scores[b]
                )
    assert result.stationary_residuals.max().max() < 1e-9
    assert_same_scores(result.transform(data), result, 1e-8)


@pytest.mark.parametrize("spec", [". ~~ .", "X1 ~ .; X2 ~~ X3"])
@pytest.mark.parametrize("max_iter", [1, 2])
def test_an_unconverged_fit_reports_its_true_residual(spec, max_iter):
    data = simulate(strength=0.3)
    with pytest.warns(rcpca.ConvergenceWarning, match=f"max_iter={max_iter}"):
        result = rcpca.fit(spec, data, max_iter=max_iter)
    scores = np.array([column(result.scores[b]) for b in data])
    zs = compute_inner_components([(0, 1, 1), (0, 2, 1), (1, 2, 1)], scores, 2, False)
    triples = zip(paper.preprocess(data.values()), zs, scores, strict=True)
    expected = [paper.distance(score, paper.right_side_19(x, 1, z)) for x, z, score in triples]
    np.testing.assert_allclose(column(result.stationary_residuals)[:3], expected, atol=1e-12)
    assert max(expected) > 1e-6
    assert result.convergence["iterations"].max() == max_iter


@pytest.mark.parametrize("spec", ["B(X1) ~~ B(X2)", "X1 ~~ X2 | method=cca"])
def test_one_link_between_mode_b_blocks_is_canonical_correlation(spec):
    data = simulate(sizes=(4, 3))
    one, other = (np.linalg.qr(x)[0] for x in paper.preprocess(data.values()))
    result = rcpca.fit(spec, data, ncomp=3)
    np.testing.assert_allclose(result.links.loc["X1", "X2"], np.linalg.svd(one.T @ other)[1])
    assert set(result.convergence["optimum"]) == {"global"}


@pytest.mark.parametrize("m", [1, 2, 4])
@allow_copies
def test_a_link_of_weight_two_is_the_block_twice(m):
    data = simulate()
    weighted = rcpca.fit("super ~ 2*X1 + B(X2) | tau_super=0, ncomp=2", data, m=m)
    twice = rcpca.fit(
        "super ~ X1 + B(X2) + X3 | tau_super=0, ncomp=2", data | {"X3": data["X1"]}, m=m
    )
    np.testing.assert_allclose(weighted.scores["super"], twice.scores["super"], atol=1e-8)
    np.testing.assert_allclose(weighted.criterion, twice.criterion)
    np.testing.assert_allclose(weighted.contributions.loc["X1"], 2 * twice.contributions.loc["X1"])
    assert (weighted.convergence["upper_bound"] >= weighted.criterion * (1 - 1e-12)).all()


def test_signs_count_only_under_signed():
    """Three variables with a negative product of correlations cannot all agree."""
    x = np.random.default_rng(0).normal(size=(50, 3))
    x -= x.mean(axis=1, keepdims=True)
    covariances = np.abs(np.cov(x.T, ddof=0)[np.triu_indices(3, 1)])
    unsigned, signed = (rcpca.fit(". ~~ . | m=1", list(x.T), signed=flag) for flag in (False, True))
    assert unsigned.criterion["comp1"] == pytest.approx(covariances.sum())
    assert signed.criterion["comp1"] == pytest.approx(covariances.sum() - 2 * covariances.min())


def test_global_is_reported_only_with_a_certificate(chickenk):
    star = "mortality ~ B(.) | scale=true"
    assert rcpca.fit(star, chickenk).convergence["optimum"].item() == "global"
    result = rcpca.fit(star, chickenk, m=6)
    certified = rcpca.certify(result)
    assert (result.convergence["optimum"].item(), certified.convergence["optimum"].item()) == (
        "best found",
        "global",
    )
    assert certified.criterion.item() >= rcpca.fit(
        star, chickenk, m=6, starts=30
    ).criterion.item() * (1 - 1e-9)
    linked = rcpca.fit("mortality ~ .; farm ~~ flock | scale=true", chickenk)
    assert linked.convergence[["optimum", "upper_bound"]].iloc[0].tolist() == ["best found", np.inf]
    assert "certify" not in str(linked.summary())
    with pytest.raises(rcpca.SpecError, match="'~~' links"):
        rcpca.certify(linked)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
@pytest.mark.parametrize("spec", [". ~~ . | m=8", "X1 ~ S(., sparsity=0.7); X2 ~~ X3"])
def test_units_do_not_matter(spec, unit):
    data = simulate()
    result = rcpca.fit(spec, {name: x * unit for name, x in data.items()})
    np.testing.assert_allclose(
        result.scores["super"], rcpca.fit(spec, data).scores["super"], atol=1e-8
    )


def test_an_exhausted_block_gets_zeros_until_no_link_is_left():
    data = simulate(sizes=(1, 2, 4))
    result = rcpca.fit(". ~~ . | ncomp=2", data)
    assert result.contributions["comp2"].tolist() == pytest.approx([0, 0.5, 0.5])
    assert_mentions(result.summary(), "zero component", "'X1' (comp2)")
    for ncomp in (3, 10**9):
        assert_mentions(refusal(data, ". ~~ .", ncomp=ncomp), "at most 2 components")
    assert_mentions(refusal(data, "X1 ~ X2 | ncomp=3"), "at most 2 components")
    orthogonal = [
        np.array([1.0, -1, 1, -1]),
        np.array([1.0, 1, -1, -1]),
        np.array([1.0, -1, -1, 1]),
    ]
    for spec in ("X1 ~ .", ". ~~ .", ". ~~ . | algorithm=paper"):
        assert_mentions(refusal(orthogonal, spec), "exactly uncorrelated")


def test_the_design_induced_on_a_subset_of_blocks():
    chain = Design((Link(0, 1), Link(1, 2), Link(2, 2), Link(2, 3)), 4)
    assert np.argwhere(np.triu(chain.comparable_pairs)).tolist() == [[0, 1], [1, 2], [2, 3]]
    assert [chain.is_connected(subset) for subset in ([1, 2, 3], [0, 2, 3], [0])] == [
        True,
        False,
        False,
    ]
    response = Design((Link(1, 0), Link(2, 0), Link(1, 2)), 3, response=0)
    assert [response.is_connected(subset) for subset in ([0, 2], [1, 2])] == [True, False]
    assert response.select_blocks([0, 2]) == Design((Link(1, 0),), 2, response=0)
