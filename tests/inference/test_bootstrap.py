"""rcpca.bootstrap, against refits with rcpca.fit and against closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from rcpca.inference.parallel import spawn_rng
from rcpca.inference.resampling import ResamplingPlan
from tests.benchmarks import calibration, intervals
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
        limits = table[["lower", "upper"]].to_numpy().T
        if name.endswith("loadings"):
            np.testing.assert_allclose(limits, ends, atol=2e-4)
        elif name.endswith("weights"):  # the correction moves a limit away from 0, on its own side
            assert (limits * np.sign(ends) >= np.abs(ends) - 2e-4).all()
        else:
            assert (limits[0] <= ends[0] + 2e-4).all()
            assert (limits[1] >= ends[1] - 2e-4).all()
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
    assert_mentions(boot, "For 2 variables, so few rows differ")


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


def refit_wide_resamples(spec):
    """Return a fit to wide data, its bootstrap, and the same replicates from rcpca.fit."""
    blocks = intervals.WIDE.sample(np.random.default_rng(0))
    result = rcpca.fit(spec, blocks)
    resamples = (spawn_rng(0, index).integers(40, size=40) for index in range(39))
    fits = [rcpca.fit(spec, {b: x[rows] for b, x in blocks.items()}) for rows in resamples]
    return result, rcpca.bootstrap(result, 39), fits


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
def test_the_limits_of_wide_weights_are_divided_by_their_shrinkage():
    result, boot, fits = refit_wide_resamples(intervals.MODE_A)
    for block in "AB":
        estimate = result.weights[block]["comp1"].to_numpy()
        replicates = np.array([fit.weights[block]["comp1"] for fit in fits])
        cosines = replicates @ estimate
        replicates *= np.sign(cosines)[:, None]
        shrinkage = np.sqrt(2 * np.median(np.abs(cosines)) ** 2 - 1)
        expected = np.array([replicates.min(axis=0), replicates.max(axis=0)]) / shrinkage
        assert shrinkage < 0.95
        limits = boot.weights.loc[block, ["lower", "upper"]].T
        np.testing.assert_allclose(limits, expected, atol=2e-3)
    assert_mentions(boot, "corrected for bias", "need not contain its estimate")


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@pytest.mark.parametrize("m", [1, 2, 4])
def test_the_limits_of_contributions_reach_those_without_the_noise(m):
    result, boot, fits = refit_wide_resamples(f"{intervals.MODE_A}, m={m}")

    def compute_strengths(fit):
        y = fit.scores["super"]["comp1"]
        return np.array([np.mean(fit.scores[b]["comp1"] * y) ** 2 / np.mean(y**2) for b in "ABC"])

    strengths = np.array([compute_strengths(fit) for fit in fits])
    bias = strengths.mean(axis=0) - compute_strengths(result)
    terms = np.vstack([strengths, (strengths - 2 * bias).clip(0)]) ** (m / 2)
    contributions = terms / terms.sum(axis=1, keepdims=True)
    expected = [contributions.min(axis=0), contributions.max(axis=0)]
    np.testing.assert_allclose(boot.contributions[["lower", "upper"]].T, expected, atol=2e-4)


@pytest.mark.parametrize("tau", [0, 0.5, 1])
def test_a_lone_variable_and_a_lone_predictor_keep_their_exact_values(tau):
    data = simulate(60, (1, 4), strength=2)
    boot = rcpca.bootstrap(rcpca.fit("X2 ~ X1", data, scale=True, tau=tau), 39)
    for table in (boot.weights.loc["X1"], boot.contributions):
        np.testing.assert_allclose(table[["estimate", "lower", "upper"]].abs(), 1)


def test_mode_b_intervals_do_not_depend_on_the_units():
    data = simulate(40, (4, 3))
    units = np.array([1e-4, 1, 1, 1e3])
    spec = "super ~ B(.) | tau_super=0"
    plain, rescaled = (
        rcpca.bootstrap(rcpca.fit(spec, blocks), 39).weights.loc["X1"]
        for blocks in (data, data | {"X1": data["X1"] * units})
    )
    widths = [table["upper"] - table["lower"] for table in (plain, rescaled)]
    np.testing.assert_allclose(widths[0], widths[1] * units, rtol=1e-3)


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@pytest.mark.parametrize(
    ("model", "data", "phrase"),
    [
        ("Mode A", "Very wide", "weights of 'A' (comp1) are mostly noise"),
        ("`tau=0.5`", "Wide", "contributions are not reliable"),
    ],
)
def test_the_summary_names_a_table_whose_intervals_may_not_cover(model, data, phrase):
    def summarize(name):
        blocks = intervals.POPULATIONS[name].sample(np.random.default_rng(0))
        boot = rcpca.bootstrap(rcpca.fit(intervals.MODELS[model], blocks), 39)
        return " ".join(boot.summary().notes)

    assert phrase in summarize(data)
    assert phrase not in summarize("Narrow")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("model", ["Mode A", "A response", "`method=mfa`", "`m=4`"])
def test_the_intervals_of_wide_weights_and_contributions_cover(model):
    trial = intervals.make_trial(model, "Wide")
    *coverages, width, _, _ = np.mean([trial(seed) for seed in range(30)], axis=0)
    assert min(coverages) >= 0.9
    assert width < 0.35


@allow_copies
def test_regions_within_strata_are_not_corrected_twice():
    result = rcpca.fit("super ~ . | ncomp=2, tau_super=0", simulate(12, [3] * 8, strength=2))
    boot = rcpca.bootstrap(result, 200, unit="blocks", strata=[0, 1] * 4)
    regions = boot.regions()
    # The bootknife's variance is unbiased, and two strata of 8 blocks leave 6 degrees of freedom.
    squared_radius = 2 * 6 / 5 * stats.f(2, 5).ppf(0.95)
    total_variance = (regions["width"] ** 2 + regions["height"] ** 2) / 4 / squared_radius
    # A region is about the fit's scores, so it also has the replicates' small bias.
    ratios = total_variance / (boot.scores["std_error"] ** 2).groupby(level=0).sum()
    assert ratios.min() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "spec", ["X1 ~ S(., keep=2)", ". ~~ . | method=sumcov", "super ~ 2*X1 + S(X3, keep=2)"]
)
def test_a_replicate_is_a_fit_to_the_resampled_rows(spec):
    data = simulate(40, (4, 3, 50), strength=2)
    result = rcpca.fit(spec, data, scale=True)
    boot = rcpca.bootstrap(result, 2, seed=5)
    fits = []
    for k in range(2):
        rows = ResamplingPlan(np.zeros(40, int)).resample(spawn_rng(5, k))
        fits.append(rcpca.fit(spec, {b: x.to_numpy()[rows] for b, x in data.items()}, scale=True))
    contributions = np.array([fit.contributions["comp1"] for fit in fits])
    expected = contributions.std(axis=0, ddof=1)
    np.testing.assert_allclose(boot.contributions["std_error"], expected, atol=1e-4)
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
