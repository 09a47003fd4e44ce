"""rcpca.bootstrap, against refits with rcpca.fit and against closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from rcpca.inference.parallel import spawn_rng
from rcpca.inference.resampling import ResamplingPlan
from tests.benchmarks import calibration, sharing
from tests.benchmarks.hard_data import Setting
from tests.helpers import (
    allow_copies,
    allow_dominant_rows,
    assert_mentions,
    simulate,
)


def refit_resamples(result, data, n_replicates, seed):
    """Yield rcpca.fit of each resample, with the order and signs that match it to the result."""
    n = len(data["X1"])
    reference = result.scores["super"].to_numpy()
    for index in range(n_replicates):
        rows = spawn_rng(seed, index).integers(n, size=n)
        fit = rcpca.fit(result.model, {b: x.iloc[rows] for b, x in data.items()})
        correlations = np.corrcoef(reference[rows].T, fit.scores["super"].T)[:2, 2:]
        order = [0, 1] if abs(correlations).trace() >= abs(correlations[::-1]).trace() else [1, 0]
        yield fit, order, np.sign(correlations[[0, 1], order])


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
def test_the_tables_equal_those_of_refitting_each_replicate(sizes, options, monkeypatch):
    data = simulate(40, sizes)
    data["X3"]["kind"] = ["a", "b", "b", "c"] * 10
    if "impute" in options:
        data["X1"].iloc[[1, 5, 9], 0] = np.nan
        monkeypatch.setattr("rcpca.preprocess.imputation._choose_rank", lambda *_: 2)
    result = rcpca.fit(f"super ~ . | ncomp=2, {options}", data)
    boot = rcpca.bootstrap(result, 30, level=0.8, seed=5)
    expected = {name: [] for name in ["weights", "loadings", "super_weights", "super_loadings"]}
    expected["contributions"] = []
    for fit, order, signs in refit_resamples(result, data, 30, 5):
        for name, tables in (("weights", fit.weights), ("loadings", fit.loadings)):
            expected[name].append(np.vstack([tables[b] for b in data])[:, order] * signs)
            expected[f"super_{name}"].append(tables["super"].to_numpy()[:, order] * signs)
        expected["contributions"].append(fit.contributions.to_numpy()[:, order])
    for name, replicates in expected.items():
        table = getattr(boot, name)
        flat = np.reshape(replicates, (30, -1))
        np.testing.assert_allclose(table["std_error"], flat.std(axis=0, ddof=1), atol=2e-4)
        ends = np.quantile(flat, [0.1, 0.9], axis=0, method="weibull")
        np.testing.assert_allclose(table[["lower", "upper"]].T, ends, atol=2e-4)
    assert boot.weights.loc[("X2", "v2_1", "comp2"), "estimate"] == result.weights["X2"].iloc[1, 1]


def test_ratios_and_adjusted_p_values(wine):
    boot = rcpca.bootstrap(rcpca.fit("super ~ . | ncomp=2", wine), 50)
    table = boot.weights.xs("comp2", level="component")
    np.testing.assert_allclose(table["ratio"], table["estimate"] / table["std_error"])
    assert (table["p_value"] >= 2 * stats.t(20).sf(abs(table["ratio"])) - 1e-12).all()
    assert (table["p_value"][table["lower"] * table["upper"] < 0] >= 0.04).all()
    first = boot.weights.xs(("visual", "comp1"), level=[0, 2])
    np.testing.assert_allclose(first["p_value"], 2 * stats.t(20).sf(abs(first["ratio"])))
    np.testing.assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p_value"]))
    assert_mentions(boot.summary(), "50 resamples of rows", "0 failed", "95% percentile", "raise n")


def test_a_column_or_block_may_be_constant_in_a_resample():
    data = simulate(20)
    data["X1"]["rare"] = [1.1] + [0.1] * 19
    data["X4"] = pd.Series([0.0] * 19 + [1], data["X1"].index)
    boot = rcpca.bootstrap(rcpca.fit("super ~ . | scale=true, tau=0.2", data), 60)
    assert boot.n_failed == 0
    assert np.isfinite(boot.weights.to_numpy()).all()
    assert boot.contributions.loc[("X4", "comp1"), "lower"] == 0


def test_failed_replicates_are_counted_and_reported():
    result = rcpca.fit("super ~ B(X1) + X2", simulate(14, (7, 3)))
    with pytest.warns(rcpca.ConvergenceWarning, match="too few distinct rows"):
        boot = rcpca.bootstrap(result, 40)
    distinct = [len(set(spawn_rng(0, index).integers(14, size=14))) for index in range(40)]
    assert boot.n_failed == sum(rows <= 8 for rows in distinct) > 0
    assert f"{boot.n_failed} of 40 replicates failed" in str(boot).split("\n")[2]
    with pytest.raises(rcpca.DataError, match="replicates failed"):
        rcpca.bootstrap(rcpca.fit("super ~ B(X1) + X2", simulate(30, (27, 3))), 10)


def test_strata_keep_the_groups_sizes():
    data = simulate(40, (3, 3))
    group = (data["X1"]["v1_0"] > 0.5).astype(int)
    # In Mode B a lone variable's weight is 1 over its standard deviation, which the strata fix.
    result = rcpca.fit("super ~ . | tau=0, tau_super=0", [group * 1.0, data["X1"]])
    free, fixed = (rcpca.bootstrap(result, 40, strata=s).weights for s in (None, group[::-1]))
    assert fixed["std_error"].iloc[0] < 1e-9 < 0.01 < free["std_error"].iloc[0]


def test_small_strata_do_not_shrink_the_standard_errors():
    result = rcpca.fit("super ~ . | scale=true", simulate(60))
    free, in_pairs = (rcpca.bootstrap(result, 200, strata=s) for s in (None, np.arange(60) // 2))
    errors = [boot.super_loadings["std_error"].mean() for boot in (free, in_pairs)]
    assert errors[1] == pytest.approx(errors[0], rel=0.15)


@allow_copies
def test_resampling_blocks_gives_intervals_and_regions_for_the_scores():
    data = simulate(12, [3] * 8, strength=2)
    result = rcpca.fit("super ~ . | ncomp=2, tau_super=0", data)
    boot = rcpca.bootstrap(result, 25, unit="blocks")
    reference = result.scores["super"].to_numpy()
    replicates = []
    for index in range(25):
        panel = [list(data.values())[b] for b in spawn_rng(0, index).integers(8, size=8)]
        scores = rcpca.fit("super ~ . | ncomp=2, tau_super=0", panel).scores["super"].to_numpy()
        scores = scores[:, np.abs(reference.T @ scores).argmax(axis=1)]
        replicates.append(scores * np.sign((scores * reference).sum(axis=0)))
    np.testing.assert_allclose(
        boot.scores["std_error"], np.std(replicates, 0, ddof=1).ravel(), atol=1e-5
    )
    regions = boot.regions()
    np.testing.assert_allclose(regions[["x", "y"]], reference)
    # Hotelling's region for the mean of 8 blocks. Its bootstrap variance is 7 / 8 of the unbiased.
    squared_radius = 2 * 7 / 6 * stats.f(2, 6).ppf(0.95) * 8 / 7
    for deviations, region in zip(
        np.swapaxes(replicates - reference, 0, 1), regions.itertuples(), strict=True
    ):
        values, axes = np.linalg.eigh(deviations.T @ deviations / 25)
        expected = 2 * np.sqrt(squared_radius * values)
        np.testing.assert_allclose([region.height, region.width], expected, rtol=1e-3)
        angle = np.radians(region.angle)
        assert abs(axes[:, 1] @ [np.cos(angle), np.sin(angle)]) == pytest.approx(1)
    assert (boot.loadings["std_error"] > 0).all()
    with pytest.raises(rcpca.SpecError, match='unit="blocks"'):
        rcpca.bootstrap(result, 5).regions()


@pytest.mark.parametrize(
    ("arguments", "message"),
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
def test_bad_arguments(wine, arguments, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.bootstrap(rcpca.fit("super ~ .", wine), **arguments)


@pytest.mark.slow
def test_memory_does_not_hold_every_replicate():
    result = rcpca.fit("super ~ .", simulate(10, (3000, 3)))
    tracemalloc.start()
    rcpca.bootstrap(result, 800)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * 4 * 3000 * 8 / 4


@allow_dominant_rows
@pytest.mark.slow
def test_intervals_and_regions_reach_their_nominal_coverage():
    spec = calibration.SPECS["Mode A"]
    assert calibration.simulate_rates(calibration.loading_coverage, spec, 15, n=99).mean() >= 0.9
    assert (
        0.85
        <= calibration.simulate_rates(calibration.region_coverage, spec, 25, n=59).mean()
        < 0.99
    )


def test_weights_biased_by_noise_get_a_warning():
    weights_covered, loadings_covered, warned = calibration.wide_weights(0)
    assert weights_covered < 0.5 < 0.9 < loadings_covered
    assert warned
    result = rcpca.fit("super ~ . | scale=true", sharing.wide_blocks(0)[0])
    with pytest.warns(rcpca.RcpcaWarning, match=r"'X1' \(comp1\) and 'X2' \(comp1\)"):
        boot = rcpca.bootstrap(result, 50)
    assert_mentions(boot, "WARNING: The intervals of the weights", "loadings", ".variables")
    everywhere = Setting(40, (200, 100), shared=1).blocks(np.random.default_rng(0), 1)
    assert "too near 0" not in str(rcpca.bootstrap(rcpca.fit("super ~ .", everywhere), 50))


@pytest.mark.parametrize(
    "spec", ["X1 ~ S(., keep=2)", ". ~~ . | method=sumcov", "super ~ 2*X1 + S(X3, keep=2)"]
)
@pytest.mark.filterwarnings("ignore:The intervals of the weights")
def test_a_replicate_is_a_fit_to_the_resampled_rows(spec):
    data = simulate(40, (4, 3, 50), strength=2)
    result = rcpca.fit(spec, data, scale=True)
    boot = rcpca.bootstrap(result, 2, seed=5)
    fits = []
    for k in range(2):
        rows = ResamplingPlan(np.zeros(40, int)).resample(spawn_rng(5, k))
        fits.append(rcpca.fit(spec, {b: x.to_numpy()[rows] for b, x in data.items()}, scale=True))
    contributions = np.array([fit.contributions["comp1"] for fit in fits])
    np.testing.assert_allclose(boot.contributions["lower"], contributions.min(axis=0), atol=1e-4)
    assert (
        boot.contributions.index.get_level_values(0).tolist() == result.contributions.index.tolist()
    )
    assert ("rcpca.stability" in str(boot)) == ("S(" in spec)


def test_resampling_blocks_needs_a_superblock():
    data = simulate(12, (20,) * 5)
    boot = rcpca.bootstrap(rcpca.fit("super ~ S(., keep=1) | tau_super=0", data), 9, unit="blocks")
    assert boot.weights[["lower", "upper"]].isin([-1, 0, 1]).all().all()
    with pytest.raises(rcpca.SpecError, match="needs 'super ~'"):
        rcpca.bootstrap(rcpca.fit("X1 ~ .", data), unit="blocks")


@allow_dominant_rows
@pytest.mark.filterwarnings("ignore:The intervals of the weights")
def test_swapped_components_get_a_warning():
    def run_bootstrap(second):
        rng = np.random.default_rng(0)
        factors = np.linalg.qr(rng.normal(size=(60, 2)))[0] * [15, 15 * second]
        data = {b: factors.repeat(3, axis=1) + rng.normal(size=(60, 6)) for b in "AB"}
        return rcpca.bootstrap(rcpca.fit("super ~ . | ncomp=2", data), 50)

    with pytest.warns(rcpca.RcpcaWarning, match="swap .* comp1 with comp2"):
        assert_mentions(run_bootstrap(1), "often swap")
    assert "often swap" not in str(run_bootstrap(0.4))


@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_hasattr_says_which_tables_a_bootstrap_has():
    result = rcpca.fit("super ~ .", simulate(sizes=(3,) * 10))
    for unit, present, absent in (
        ("rows", "super_weights", "scores"),
        ("blocks", "scores", "super_weights"),
    ):
        analysis = rcpca.bootstrap(result, n=20, unit=unit)
        assert hasattr(analysis, present)
        assert not hasattr(analysis, absent)
