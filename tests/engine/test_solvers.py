"""The star solver against Algorithm 1, and the choice of solver."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcpca
from rcpca.engine import EngineData, InMemoryStore
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.reduction import reduce_data
from rcpca.engine.solvers import algorithm1, choose_solver
from rcpca.engine.solvers.star import solver as star_solver
from rcpca.model.settings import build_settings
from tests import paper
from tests.helpers import DEFLATIONS, assert_same_scores, simulate

TAUS = st.sampled_from([0.0, 0.3, 1.0])


def make_engine_data(blocks):
    x = np.hstack(blocks)
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    block_slices = [slice(*pair) for pair in itertools.pairwise(edges)]
    return EngineData(InMemoryStore(x), block_slices, x.std(axis=0), x.std(axis=0))


def make_settings(options, taus, tau_super=1.0):
    terms = " + ".join(f"X{b}" for b in range(len(taus)))
    return build_settings(
        rcpca.parse(f"super ~ {terms} | {options}"), taus, tau_super, [9] * len(taus)
    )


def make_undeflated_blocks(blocks, settings):
    return DeflatedBlocks.from_reduced(
        reduce_data(make_engine_data(blocks), compress_rows=False), settings
    )


@st.composite
def problems(draw):
    n = draw(st.sampled_from([12, 40]))
    block_sizes = draw(st.lists(st.integers(1, 16), min_size=2, max_size=5))
    taus = [draw(TAUS) if size < n / 2 else 0.3 for size in block_sizes]
    blocks = paper.preprocess(simulate(n, block_sizes, draw(st.integers(0, 10**6))).values())
    m = draw(st.sampled_from([1, 1.5, 2, 3, 6]))
    return make_undeflated_blocks(blocks, make_settings(f"m={m}", taus, draw(TAUS)))


@given(problems())
def test_the_star_solver_does_at_least_as_well_as_algorithm_1(deflated):
    star_result = star_solver.solve(deflated)
    paper_result = algorithm1.solve(deflated)
    star_report = star_result.make_report()
    paper_report = paper_result.make_report()
    assert star_report.history[-1] >= paper_report.history[-1] * (1 - 1e-9)
    # The bound of Algorithm 1 holds for the star solver's solution too.
    assert star_report.history[-1] <= paper_report.history[-1] * (
        1 + paper_report.optimality_gap
    ) * (1 + 1e-8)
    assert np.diff(paper_report.history).min() >= -1e-12 * paper_report.history[-1]
    if (
        paper_result.converged
        and not star_report.tied
        and star_report.history[-1] <= paper_report.history[-1] * (1 + 1e-9)
    ):
        for one, other in zip(
            [star_result.component.consensus, *star_result.component.blocks],
            [paper_result.component.consensus, *paper_result.component.blocks],
            strict=True,
        ):
            assert paper.angle(one.score, other.score) < 1e-6
            assert paper.angle(one.weights, other.weights) < 1e-6


@given(problems().filter(lambda deflated: deflated.settings.rule.m <= 2))
def test_without_acceleration_both_solvers_take_the_same_steps(deflated):
    deflated = replace(deflated, settings=replace(deflated.settings, use_algorithm1=True))
    star_report, paper_report = (
        solver(deflated).make_report() for solver in (star_solver.solve, algorithm1.solve)
    )
    if star_report.n_starts == 1:
        np.testing.assert_allclose(star_report.history[:20], paper_report.history[:20], rtol=1e-10)
    else:  # the bound sent the star solver to further starts
        assert not paper_report.certified


@pytest.mark.parametrize("deflation", DEFLATIONS)
@pytest.mark.parametrize("tau_super", [0, 0.5, 1])
def test_both_solvers_agree_under_every_deflation(deflation, tau_super):
    spec = f"super ~ B(X1) + R(X2, tau=0.3) + X3 | m=1.5, ncomp=3, deflation={deflation}"
    fits = (
        rcpca.fit(spec, simulate(), tau_super=tau_super, algorithm=a) for a in ("auto", "paper")
    )
    assert_same_scores(*fits, 1e-7)


@pytest.mark.parametrize(
    ("options", "solver"),
    [
        ("m=4", star_solver.solve),
        ("algorithm=paper", algorithm1.solve),
        ("scheme=wold", algorithm1.solve),
    ],
)
def test_which_solver_runs(options, solver):
    assert choose_solver(make_settings(options, [1.0] * 3)) is solver
