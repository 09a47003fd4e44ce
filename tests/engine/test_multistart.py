"""The multistart solver, against exhaustive search and against updates from all the columns."""

import numpy as np
import pytest

import rcpca
from tests.benchmarks import optima
from tests.helpers import simulate


@pytest.mark.parametrize("spec", optima.TINY)
def test_keep_matches_an_exhaustive_search_of_supports(spec):
    for seed in range(1000, 1012):
        data, blocks = optima.tiny_problem(seed)
        criterion = rcpca.fit(spec, data, scale=True).criterion["comp1"]
        assert criterion == pytest.approx(optima.best_over_supports(spec, blocks), rel=1e-9), seed


def test_several_starts_beat_one_and_more_are_counted():
    data = simulate(40, (5,) * 6, seed=7, strength=0)
    fits = [
        rcpca.fit(". ~~ . | method=sabscor", data, **options)
        for options in ({"algorithm": "paper"}, {}, {"starts": 200})
    ]
    one, default, many = (result.criterion.item() for result in fits)
    assert one < default * (1 - 1e-4)
    assert default == pytest.approx(many)
    starts = [result.convergence["starts"].item() for result in fits]
    assert (starts[0], starts[2] - starts[1]) == (1, 200)


@pytest.mark.parametrize("bound", ["keep=12", "sparsity=0.06"])
@pytest.mark.parametrize("strength", [0, 0.6])
def test_an_active_set_gives_the_same_weights_as_all_the_columns(bound, strength, monkeypatch):
    spec = f"S(., {bound}) ~~ . | ncomp=2"
    data = simulate(40, (7000, 1500, 300), 1, strength)
    with_active_set = rcpca.fit(spec, data)
    monkeypatch.setattr("rcpca.engine.blocks.SparseBlock.is_wide", False)
    for name, weights in rcpca.fit(spec, data).weights.items():
        np.testing.assert_allclose(with_active_set.weights[name], weights, atol=1e-7)
