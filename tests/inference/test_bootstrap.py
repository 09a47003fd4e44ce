import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from rcpca.inference.parallel import generator
from tests.benchmarks import calibration, sharing
from tests.benchmarks.hard_data import Setting
from tests.helpers import allow_copies, allow_dominant_rows, assert_mentions, simulate


def refits(result, data, draws, seed):
    """The bootstrap by hand: each draw goes through rcpca.fit, and is matched by brute force."""
    n, target = len(data["X1"]), result.scores["super"].to_numpy()
    for index in range(draws):
        rows = generator(seed, index).integers(n, size=n)
        fit = rcpca.fit(result.model, {b: x.iloc[rows] for b, x in data.items()})
        likeness = np.corrcoef(target[rows].T, fit.scores["super"].T)[:2, 2:]
        order = [0, 1] if abs(likeness).trace() >= abs(likeness[::-1]).trace() else [1, 0]
        yield fit, order, np.sign(likeness[[0, 1], order])


@pytest.mark.parametrize(
    ("sizes", "options"),
    [
        ((3, 3, 2), "m=4, tau_super=0, scale=true, block_scale=inertia"),
        ((60, 4, 3), "tau=0.5, deflation=own, scale=true, block_scale=lambda1"),
        ((4, 4, 3), "m=1, deflation=block, scale=true, na=impute"),
        ((4, 4, 3), "scheme=centroid"),
        ((4, 4, 3), "method=gcca"),
        ((4, 4, 3), "block_scale=inertia"),
    ],
)
@pytest.mark.filterwarnings("ignore:The intervals of the weights")
def test_it_equals_refitting_each_draw_by_hand(sizes, options, monkeypatch):
    data = simulate(40, sizes)
    data["X3"]["kind"] = ["a", "b", "b", "c"] * 10
    if "impute" in options:
        data["X1"].iloc[[1, 5, 9], 0] = np.nan
        monkeypatch.setattr("rcpca.preprocess.imputation._choose_rank", lambda *_: 2)
    result = rcpca.fit(f"super ~ . | ncomp=2, {options}", data)
    drawn = rcpca.bootstrap(result, 30, level=0.8, seed=5)
    expected = {name: [] for name in ["weights", "loadings", "super_weights", "super_loadings"]}
    expected["contributions"] = []
    for fit, order, signs in refits(result, data, 30, 5):
        for name, tables in (("weights", fit.weights), ("loadings", fit.loadings)):
            expected[name].append(np.vstack([tables[b] for b in data])[:, order] * signs)
            expected[f"super_{name}"].append(tables["super"].to_numpy()[:, order] * signs)
        expected["contributions"].append(fit.contributions.to_numpy()[:, order])
    for name, draws in expected.items():
        table, flat = getattr(drawn, name), np.reshape(draws, (30, -1))
        np.testing.assert_allclose(table["std_error"], flat.std(axis=0, ddof=1), atol=2e-4)
        ends = np.quantile(flat, [0.1, 0.9], axis=0, method="weibull")
        np.testing.assert_allclose(table[["lower", "upper"]].T, ends, atol=2e-4)
    assert drawn.weights.loc[("X2", "v2_1", "comp2"), "estimate"] == result.weights["X2"].iloc[1, 1]


def test_ratios_and_adjusted_p_values(wine):
    drawn = rcpca.bootstrap(rcpca.fit("super ~ . | ncomp=2", wine), 50)
    table = drawn.weights.xs("comp2", level="component")
    np.testing.assert_allclose(table["ratio"], table["estimate"] / table["std_error"])
    assert (table["p_value"] >= 2 * stats.t(20).sf(abs(table["ratio"])) - 1e-12).all()
    assert (table["p_value"][table["lower"] * table["upper"] < 0] >= 0.04).all()
    first = drawn.weights.xs(("visual", "comp1"), level=[0, 2])
    np.testing.assert_allclose(first["p_value"], 2 * stats.t(20).sf(abs(first["ratio"])))
    np.testing.assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p_value"]))
    assert_mentions(drawn.summary(), "50 draws of rows", "0 failed", "95% percentile", "raise n")


def test_a_column_or_block_that_turns_constant_is_harmless():
    data = simulate(20)
    data["X1"]["rare"] = [1.1] + [0.1] * 19
    data["X4"] = pd.Series([0.0] * 19 + [1], data["X1"].index)
    drawn = rcpca.bootstrap(rcpca.fit("super ~ . | scale=true, tau=0.2", data), 60)
    assert drawn.n_failed == 0
    assert np.isfinite(drawn.weights.to_numpy()).all()
    assert drawn.contributions.loc[("X4", "comp1"), "lower"] == 0


def test_failed_draws_are_counted_and_reported():
    result = rcpca.fit("super ~ B(X1) + X2", simulate(14, (7, 3)))
    with pytest.warns(rcpca.ConvergenceWarning, match="too few distinct rows"):
        drawn = rcpca.bootstrap(result, 40)
    distinct = [len(set(generator(0, index).integers(14, size=14))) for index in range(40)]
    assert drawn.n_failed == sum(rows <= 8 for rows in distinct) > 0
    assert f"{drawn.n_failed} of 40 draws failed" in str(drawn).split("\n")[2]
    with pytest.raises(rcpca.DataError, match="draws failed"):
        rcpca.bootstrap(rcpca.fit("super ~ B(X1) + X2", simulate(30, (27, 3))), 10)


def test_strata_keep_the_groups_sizes():
    data = simulate(40, (3, 3))
    group = (data["X1"]["v1_0"] > 0.5).astype(int)
    # In Mode B a lone variable's weight is 1 over its spread, which the groups' sizes fix.
    result = rcpca.fit("super ~ . | tau=0, tau_super=0", [group * 1.0, data["X1"]])
    free, fixed = (rcpca.bootstrap(result, 40, strata=s).weights for s in (None, group[::-1]))
    assert fixed["std_error"].iloc[0] < 1e-9 < 0.01 < free["std_error"].iloc[0]


def test_small_strata_do_not_shrink_the_errors():
    result = rcpca.fit("super ~ . | scale=true", simulate(60))
    free, paired = (rcpca.bootstrap(result, 200, strata=s) for s in (None, np.arange(60) // 2))
    errors = [drawn.super_loadings["std_error"].mean() for drawn in (free, paired)]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


@allow_copies
def test_draws_of_blocks():
    data = simulate(12, [3] * 8, strength=2)
    result = rcpca.fit("super ~ . | ncomp=2, tau_super=0", data)
    drawn = rcpca.bootstrap(result, 25, unit="blocks")
    target, draws = result.scores["super"].to_numpy(), []
    for index in range(25):
        panel = [list(data.values())[b] for b in generator(0, index).integers(8, size=8)]
        scores = rcpca.fit("super ~ . | ncomp=2, tau_super=0", panel).scores["super"].to_numpy()
        scores = scores[:, np.abs(target.T @ scores).argmax(axis=1)]
        draws.append(scores * np.sign((scores * target).sum(axis=0)))
    np.testing.assert_allclose(
        drawn.scores["std_error"], np.std(draws, 0, ddof=1).ravel(), atol=1e-5
    )
    regions = drawn.regions()
    np.testing.assert_allclose(regions[["x", "y"]], target)
    # Hotelling's region for the mean of 8 blocks. The draws' variance is 7 / 8 of the unbiased one.
    reach = 2 * 7 / 6 * stats.f(2, 6).ppf(0.95) * 8 / 7
    for moves, region in zip(np.swapaxes(draws - target, 0, 1), regions.itertuples(), strict=True):
        values, axes = np.linalg.eigh(moves.T @ moves / 25)
        expected = 2 * np.sqrt(reach * values)
        np.testing.assert_allclose([region.height, region.width], expected, rtol=1e-3)
        turn = np.radians(region.angle)
        assert abs(axes[:, 1] @ [np.cos(turn), np.sin(turn)]) == pytest.approx(1)
    assert (drawn.loadings["std_error"] > 0).all()
    with pytest.raises(rcpca.SpecError, match='unit="blocks"'):
        rcpca.bootstrap(result, 5).regions()


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        ({"n": 1}, "n must be"),
        ({"level": 95}, "level must be"),
        ({"unit": "row"}, "rows or blocks"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"seed": -1}, "seed must be"),
        ({"strata": "Soil"}, "not its name"),
        ({"strata": [1, 2]}, "has 2 values"),
        ({"strata": pd.Series([1] * 21)}, "lacks '2EL'"),
        ({"strata": [None] + [1] * 20}, "no value for '2EL'"),
        ({"strata": range(21)}, "one member"),
    ],
)
def test_bad_arguments(wine, arguments, says):
    with pytest.raises(rcpca.RcpcaError, match=says):
        rcpca.bootstrap(rcpca.fit("super ~ .", wine), **arguments)


@pytest.mark.slow
def test_memory_does_not_hold_every_draw():
    result = rcpca.fit("super ~ .", simulate(10, (3000, 3)))
    tracemalloc.start()
    rcpca.bootstrap(result, 800)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * 4 * 3000 * 8 / 4


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_shown_on_a_terminal_alone(wine, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("rcpca.inference.parallel._PATIENCE", 0)
    rcpca.bootstrap(rcpca.fit("super ~ .", wine), 5)
    assert ("bootstrap" in screen.getvalue()) == terminal


@allow_dominant_rows
@pytest.mark.slow
def test_intervals_cover():
    spec = calibration.SPECS["Mode A"]
    assert calibration.shares(calibration.loading_coverage, spec, 15, n=99).mean() >= 0.9
    assert 0.85 <= calibration.shares(calibration.region_coverage, spec, 25, n=59).mean() < 0.99


def test_weights_that_noise_has_shrunk_come_with_a_warning():
    weights_covered, loadings_covered, warned = calibration.wide_weights(0)
    assert weights_covered < 0.5 < 0.9 < loadings_covered
    assert warned
    result = rcpca.fit("super ~ . | scale=true", sharing.wide_blocks(0)[0])
    with pytest.warns(rcpca.RcpcaWarning, match=r"'X1' \(comp1\) and 'X2' \(comp1\)"):
        drawn = rcpca.bootstrap(result, 50)
    assert_mentions(drawn, "WARNING: The intervals of the weights", "loadings", ".variables")
    everywhere = Setting(40, (200, 100), shared=1).blocks(np.random.default_rng(0), 1)
    assert "too near 0" not in str(rcpca.bootstrap(rcpca.fit("super ~ .", everywhere), 50))
