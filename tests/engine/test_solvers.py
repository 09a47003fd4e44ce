"""The fast solver and the plain one against each other."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcpca
from rcpca.engine import Data, InMemory
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.reduction import reduce
from rcpca.engine.solvers import plain, solver_for
from rcpca.engine.solvers.star import solver as star_solver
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
    return engine_settings(
        rcpca.parse(f"super ~ {terms} | {options}"), taus, tau_super, [9] * len(taus)
    )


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
    quick, slow = star_solver.solve(deflated), plain.solve(deflated)
    ours, theirs = quick.report(), slow.report()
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
    ours, theirs = (solver(deflated).report() for solver in (star_solver.solve, plain.solve))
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
    [("m=4", star_solver.solve), ("algorithm=paper", plain.solve), ("scheme=wold", plain.solve)],
)
def test_which_solver_runs(options, solver):
    assert solver_for(settings_of(options, [1.0] * 3)) is solver


def test_under_a_scheme_the_summary_and_the_table_agree_on_the_optimum(wine):
    result = rcpca.fit("super ~ . | scheme=centroid", wine)
    assert result.convergence.loc["comp1", "optimum"] == "best found"
    assert_mentions(result.summary(), "1 best found -")
