"""The two solvers against each other, and the plain one on other links and other kinds of block."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcpca
from rcpca.engine import BlockKind, Data, InMemory, solve
from rcpca.engine.blocks import Answer, Ellipsoid
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.design import Design, Link
from rcpca.engine.reduction import reduce
from rcpca.engine.rules import Power
from rcpca.engine.solvers import fast, plain, solver_for
from rcpca.model.settings import engine_settings
from tests import paper
from tests.helpers import DEFLATIONS, assert_mentions, assert_same_scores, simulate

TAUS = st.sampled_from([0.0, 0.3, 1.0])


def engine_data(blocks):
    x = np.hstack(blocks)
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    places = [slice(*pair) for pair in itertools.pairwise(edges)]
    return Data(InMemory(x), places, x.std(axis=0), x.std(axis=0))


def settings_of(options, taus, tau_super=1.0):
    terms = " + ".join(f"X{b}" for b in range(len(taus)))
    return engine_settings(rcpca.parse(f"super ~ {terms} | {options}"), taus, tau_super)


def undeflated(blocks, settings):
    return DeflatedBlocks.first(reduce(engine_data(blocks), shorten=False), settings)


@st.composite
def problems(draw):
    n, widths = (
        draw(st.sampled_from([12, 40])),
        draw(st.lists(st.integers(1, 16), min_size=2, max_size=5)),
    )
    taus = [draw(TAUS) if width < n / 2 else 0.3 for width in widths]
    blocks = paper.preprocess(simulate(n, widths, draw(st.integers(0, 10**6))).values())
    m = draw(st.sampled_from([1, 1.5, 2, 3, 6]))
    return undeflated(blocks, settings_of(f"m={m}", taus, draw(TAUS)))


@given(problems())
def test_the_fast_solver_does_at_least_as_well_as_the_plain_one(deflated):
    quick, slow = fast.solve(deflated), plain.solve(deflated)
    ours, theirs = quick.search(), slow.search()
    assert ours.history[-1] >= theirs.history[-1] * (1 - 1e-9)
    # Each one's bound holds for the other's solution too.
    assert ours.history[-1] <= theirs.history[-1] * (1 + theirs.excess) * (1 + 1e-8)
    assert np.diff(theirs.history).min() >= -1e-12 * theirs.history[-1]
    if slow.converged and not ours.tied and ours.history[-1] <= theirs.history[-1] * (1 + 1e-9):
        for one, other in zip(
            [quick.component.consensus, *quick.component.blocks],
            [slow.component.consensus, *slow.component.blocks],
            strict=True,
        ):
            assert paper.angle(one.score, other.score) < 1e-6
            assert paper.angle(one.weights, other.weights) < 1e-6


@given(problems().filter(lambda deflated: deflated.settings.rule.m <= 2))
def test_without_acceleration_the_two_take_the_same_steps(deflated):
    deflated = replace(deflated, settings=replace(deflated.settings, plain=True))
    ours, theirs = (solver(deflated).search() for solver in (fast.solve, plain.solve))
    if ours.starts == 1:
        np.testing.assert_allclose(ours.history[:20], theirs.history[:20], rtol=1e-10)
    else:  # the bound sent the fast one to further starts
        assert not theirs.proved


@pytest.mark.parametrize("deflation", DEFLATIONS)
@pytest.mark.parametrize("tau_super", [0, 0.5, 1])
def test_they_agree_through_every_deflation(deflation, tau_super):
    spec = f"super ~ B(X1) + R(X2, tau=0.3) + X3 | m=1.5, ncomp=3, deflation={deflation}"
    fits = (
        rcpca.fit(spec, simulate(), tau_super=tau_super, algorithm=a) for a in ("auto", "paper")
    )
    assert_same_scores(*fits, 1e-7)


@pytest.mark.parametrize(
    ("options", "solver"),
    [("m=4", fast.solve), ("algorithm=paper", plain.solve), ("scheme=wold", plain.solve)],
)
def test_which_solver_runs(options, solver):
    blocks = paper.preprocess(simulate().values())
    assert solver_for(undeflated(blocks, settings_of(options, [1.0] * 3))) is solver


def test_under_a_scheme_the_summary_and_the_table_agree_on_the_optimum(wine):
    result = rcpca.fit("super ~ . | scheme=centroid", wine)
    assert result.convergence.loc["comp1", "optimum"] == "best found"
    assert_mentions(result.summary(), "1 best found -")


def ascent(blocks, tau, links, m):
    ellipsoids = undeflated(blocks, settings_of("m=2", [tau] * len(blocks))).blocks
    start = ellipsoids[-1].best_answer(blocks[0][:, 0]).score
    return plain.ascend(ellipsoids, Design(tuple(links)), Power(m), start, 1e-12, 10_000)


def test_one_link_between_mode_b_blocks_is_canonical_correlation():
    blocks = paper.preprocess(simulate(sizes=(4, 3)).values())
    one, other = (np.linalg.qr(x)[0] for x in blocks)
    expected = np.linalg.svd(one.T @ other)[1][0]
    assert ascent(blocks, 0.0, [Link(0, 1)], 1).criterion_root == pytest.approx(expected)


def test_all_pairs_with_each_block_itself_end_where_no_block_can_do_better():
    blocks = paper.preprocess(simulate().values())
    links = [Link(0, 1), Link(0, 2, 0.1), Link(1, 2, 2), Link(1, 1, 0.5)]
    run = ascent(blocks, 1.0, links, 3)
    assert run.converged
    assert np.diff(run.criterion_roots).min() > -1e-14

    def criterion(ws):
        ys = [x @ w / np.linalg.norm(w) for x, w in zip(blocks, ws, strict=True)]
        return sum(weight * abs(ys[a] @ ys[b] / 30) ** 3 for a, b, weight in links)

    pairs = zip(blocks, (answer.score * np.sqrt(30) for answer in run.answers), strict=True)
    best, rng = [np.linalg.lstsq(x, y, rcond=None)[0] for x, y in pairs], np.random.default_rng(0)
    assert criterion(best) == pytest.approx(run.criterion_root**3)
    nearby = (criterion([w + 1e-4 * rng.normal(size=len(w)) for w in best]) for _ in range(50))
    assert max(nearby) < criterion(best)


@pytest.mark.parametrize("tau_super", [0.0, 1.0])
def test_a_link_beside_the_star_goes_through_the_whole_engine(tau_super):
    blocks = paper.preprocess(simulate().values())
    data, design = engine_data(blocks), Design((*Design.star(3).links, Link(0, 1, 2.0)))
    solved = solve(data, replace(settings_of("ncomp=2", [1.0] * 3, tau_super), design=design))
    scores = solved.projection.scores(data.x, data.blocks)
    ys = np.array([*scores.blocks, scores.consensus])
    terms = [weight * np.mean(ys[a] * ys[b], axis=0) ** 2 for a, b, weight in design.links]
    np.testing.assert_allclose(solved.solution.criterion, np.sum(terms, axis=0))
    assert solved.solution.residuals.max() < 1e-9
    assert not any(search.proved for search in solved.solution.searches)
    assert design.for_blocks([1, 1, 0]).links[-2:] == (Link(2, 0, 2.0), Link(2, 1, 2.0))


def test_which_blocks_a_design_asks_to_agree():
    assert Design.star(3).asks_to_agree(3).tolist() == (~np.eye(3, dtype=bool)).tolist()
    chain = Design((Link(0, 1), Link(1, 2), Link(2, 2)))
    assert np.argwhere(chain.asks_to_agree(3)).tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]


@dataclass(frozen=True)
class OneVariable:
    """The kind of block that vignettes/architecture.md walks through."""

    ellipsoid: Ellipsoid

    def best_answer(self, z):
        a = self.ellipsoid.x.T @ z
        weights = np.sign(a) * (np.arange(len(a)) == np.abs(a).argmax())
        return Answer(weights, self.ellipsoid.x @ weights, weights @ a)

    def within(self, ellipsoid):
        return OneVariable(ellipsoid)


class OneVariableKind(BlockKind):
    def block(self, ellipsoid):
        return OneVariable(ellipsoid)


def test_a_new_kind_of_block_needs_only_its_best_answer():
    blocks = paper.preprocess(simulate(40, (4, 3, 3)).values())
    settings = settings_of("m=1, ncomp=2, starts=30", [1.0] * 3, tau_super=0.0)
    solved = solve(engine_data(blocks), replace(settings, kinds=(OneVariableKind(1.0),) * 3))
    solution, scores = (
        solved.solution,
        solved.projection.scores(InMemory(np.hstack(blocks)), engine_data(blocks).blocks),
    )
    for h in range(2):
        choices = itertools.product(*(np.hstack([x, -x]).T for x in blocks))
        assert solution.criterion[h] == pytest.approx(max(np.std(sum(c)) for c in choices))
        blocks = [paper.residual_on(x, scores.consensus[:, h]) for x in blocks]
    assert all((np.count_nonzero(w, axis=0) == 1).all() for w in solution.weights.blocks)
    assert solution.residuals.max() < 1e-10
    undeflated_first = solved.blocks.undeflated_correlations()[:, 0]
    np.testing.assert_allclose(undeflated_first, solution.correlations[:, 0])
    assert not any(search.proved for search in solution.searches)
