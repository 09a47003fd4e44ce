"""The certified global maximum of a sparse fit whose response has a low rank."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.engine import EngineData, InMemoryStore, Refitter
from rcpca.model.settings import build_settings
from tests import paper
from tests.helpers import assert_mentions, simulate


def make_data(rank, seed, classes=False, block_sizes=(6, 5)):
    data = simulate(24, (*block_sizes, rank), seed, strength=[0, 0.5, 1][seed % 3])
    y = data.pop("X3")
    if classes:
        y = pd.qcut(y.sum(axis=1), rank + 1, list("abcde"[: rank + 1]))
    return {"y": y, **data}


@pytest.mark.parametrize("classes", [False, True])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_solution_and_its_bound_match_an_exhaustive_search(rank, classes):
    for seed in range(8):
        data = make_data(rank, seed, classes)
        y = pd.get_dummies(data["y"]).to_numpy(float) if classes else data["y"]
        y, *blocks = paper.preprocess([y, data["X1"], data["X2"]])
        basis = np.linalg.svd(y, full_matrices=False)[0][:, :rank]
        one, other = (x.T @ basis / np.sqrt(len(x)) for x in blocks)
        best = max(
            np.linalg.norm(np.vstack([one[list(a)], np.sqrt(3) * other[list(b)]]), 2) ** 2
            for a, b in product(combinations(range(6), 2), combinations(range(5), 1))
        )
        result = rcpca.fit("B(y) ~ S(X1, keep=2) + 3*S(X2, keep=1)", data)
        convergence = result.convergence.loc["comp1"]
        assert result.criterion["comp1"] == pytest.approx(best, rel=1e-11)
        assert best * (1 - 1e-12) <= convergence["upper_bound"] <= best * (1 + 1e-9)
        assert (convergence["optimum"], convergence["starts"]) == ("global", 1)


@pytest.mark.parametrize("options", ["m=1", "m=1, signed=true", "m=4, deflation=block", "m=40"])
@pytest.mark.parametrize("rank", [2, 3])
def test_the_multistart_solver_does_no_better(rank, options, monkeypatch):
    data = make_data(rank, rank, block_sizes=(30, 20)) | {"X3": simulate(24, [3], 9)["X1"]}
    spec = f"y ~ S(X1, keep=3) + S(X2, sparsity=0.4) + 0.5*R(X3, tau=0.5) | ncomp=2, {options}"
    certified = rcpca.fit(spec, data)
    monkeypatch.setattr("rcpca.engine.solvers.multistart.find_best_direction", lambda _: None)
    searched = rcpca.fit(spec, data, starts=200)
    assert set(searched.convergence["optimum"]) == {"best found"}
    assert set(certified.convergence["optimum"]) == {"global"}
    np.testing.assert_allclose(certified.criterion, searched.criterion, rtol=1e-9)
    assert certified.stationary_residuals.max().max() < 1e-10


@pytest.mark.parametrize(
    ("spec", "rank"),
    [("y ~ S(., keep=2)", 4), ("S(y, keep=1) ~ .", 2), ("y ~ S(., keep=2); X1 ~~ X2", 2)],
)
def test_other_models_use_multistart_and_are_not_certified(spec, rank):
    result = rcpca.fit(spec, make_data(rank, 1))
    convergence = result.convergence.loc["comp1"]
    assert (convergence["optimum"], convergence["upper_bound"]) == ("best found", np.inf)
    with pytest.raises(rcpca.SpecError, match="four classes"):
        rcpca.certify(result)


def test_certify_finds_the_maximum_that_algorithm_1_missed():
    data = make_data(3, 0)
    plain, default = (rcpca.fit("y ~ S(., keep=1)", data, algorithm=a) for a in ("paper", "auto"))
    assert plain.criterion["comp1"] < 0.999 * default.criterion["comp1"]
    certified = rcpca.certify(plain)
    assert certified.convergence["optimum"].tolist() == ["global"]
    np.testing.assert_allclose(certified.criterion, default.criterion)


def test_further_starts_are_still_taken():
    result = rcpca.fit("y ~ S(., keep=2) | starts=7", make_data(2, 0))
    assert result.convergence.loc["comp1", ["starts", "optimum"]].tolist() == [8, "global"]


def test_tied_maxima_are_reported_and_a_flat_criterion_terminates():
    y = np.array(list(product([-1.0, 1.0], repeat=3)) * 2)
    tied = rcpca.fit("y ~ S(X, keep=1)", {"y": y, "X": y * [1, 1, 0.5]})
    assert tied.criterion["comp1"] == pytest.approx(1)
    assert_mentions(tied.summary(), "not unique")
    flat = rcpca.fit("y ~ S(X, keep=3)", {"y": y, "X": np.c_[y, y.prod(axis=1)]})
    assert flat.criterion["comp1"] == pytest.approx(1)
    assert flat.convergence.loc["comp1", "optimum"] == "best found"
    assert 1 < flat.convergence.loc["comp1", "upper_bound"] < 1.01


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_units_change_nothing(unit):
    data = make_data(2, 1)
    scaled = rcpca.fit("y ~ S(., keep=2) | ncomp=2", {b: x * unit for b, x in data.items()})
    expected = rcpca.fit("y ~ S(., keep=2) | ncomp=2", data)
    np.testing.assert_allclose(scaled.weights["X1"], expected.weights["X1"], atol=1e-9)
    assert set(scaled.convergence["optimum"]) == {"global"}


def test_refits_that_share_their_work_agree_with_fits():
    data = make_data(2, 1)
    x = np.hstack(paper.preprocess(data.values()))
    block_slices = [slice(0, 2), slice(2, 8), slice(8, 13)]
    refitter = Refitter(
        EngineData(InMemoryStore(x), block_slices, x.std(axis=0), x.std(axis=0)),
        sparse_blocks=[1, 2],
    )
    for spec in [
        "y ~ S(., keep=2)",
        "y ~ S(., keep=c(1, 3)) | m=4",
        "y ~ S(X1, keep=9) + 4*S(X2, sparsity=0.6)",
        "B(y) ~ S(X1, keep=2) + 4*S(X2, sparsity=0.6)",
    ]:
        result = rcpca.fit(spec, data, ncomp=2)
        settings = build_settings(result.model, result.tau.iloc[:3].tolist(), 0.0, [2, 6, 5])
        for name, weights in zip(data, refitter.fit(settings).weights.blocks, strict=True):
            np.testing.assert_allclose(np.abs(weights), result.weights[name].abs(), atol=1e-4)
