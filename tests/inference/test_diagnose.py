"""rcpca.diagnose, against the definitions of T2 and SPE and their nominal false alarm rates."""

import re

import numpy as np
import pytest
from scipy import stats

import rcpca
from tests import paper
from tests.benchmarks import calibration, designs
from tests.helpers import DEFLATIONS, allow_dominant_rows, assert_mentions, simulate


def compute_squared_mahalanobis(scores):
    return np.sum(scores @ np.linalg.inv(np.cov(scores.T)) * scores, axis=1)


@pytest.mark.parametrize("deflation", DEFLATIONS)
def test_the_statistics_and_their_contributions(deflation):
    data = simulate()
    result = rcpca.fit("super ~ . | ncomp=2, tau=0.5, m=3, scale=true", data, deflation=deflation)
    diagnosis = rcpca.diagnose(result)
    y = result.scores["super"].to_numpy()
    np.testing.assert_allclose(diagnosis.t2["super"], compute_squared_mahalanobis(y))
    for name, x in zip(data, paper.preprocess(data.values(), scale=True), strict=True):
        errors = x - y @ np.linalg.lstsq(y, x, rcond=None)[0]
        np.testing.assert_allclose(diagnosis.spe_contributions[name], errors**2, atol=1e-12)
        np.testing.assert_allclose(
            diagnosis.t2[name], compute_squared_mahalanobis(x @ result.weights[name].to_numpy())
        )
    for name in [*data, "super"]:
        np.testing.assert_allclose(diagnosis.t2_contributions[name].sum(axis=1), diagnosis.t2[name])
        np.testing.assert_allclose(
            diagnosis.spe_contributions[name].sum(axis=1), diagnosis.spe[name]
        )
    np.testing.assert_allclose(diagnosis.spe[list(data)].sum(axis=1), diagnosis.spe["super"])
    assert diagnosis.limits.loc["t2", "super"] == pytest.approx(
        29**2 / 30 * stats.beta(1, 13.5).ppf(0.95)
    )
    np.testing.assert_allclose(rcpca.diagnose(result, data).t2, diagnosis.t2)


def test_the_t2_limit_of_new_rows_is_the_phase_two_limit_times_the_held_out_inflation():
    """Ten rows make the folds leave-one-out, and at full rank T2 does not depend on the weights."""
    n = 10
    k = 2
    data = simulate(n, (1, 1))
    x = np.hstack(list(data.values()))
    held_out_t2 = []
    for i in range(n):
        training = np.delete(x, i, axis=0)
        deviation = x[i] - training.mean(axis=0)
        held_out_t2.append(deviation @ np.linalg.solve(np.cov(training.T), deviation))

    def get_t2_distribution(n_training):
        scale = (n_training + 1) / n_training * k * (n_training - 1) / (n_training - k)
        return stats.f(k, n_training - k, scale=scale)

    inflation = np.mean(held_out_t2) / get_t2_distribution(n - 1).mean()
    limits = rcpca.diagnose(rcpca.fit("super ~ .", data, ncomp=k), data).limits
    assert limits.loc["t2", "super"] == pytest.approx(inflation * get_t2_distribution(n).ppf(0.95))


def test_a_fault_is_traced_to_its_block_and_variable():
    data = simulate(101, strength=2)
    new = {b: x.iloc[100:].copy() for b, x in data.items()}
    new["X3"]["v3_2"] += 12
    result = rcpca.fit("super ~ . | ncomp=2", {b: x.iloc[:100] for b, x in data.items()})
    diagnosis = rcpca.diagnose(result, new, level=0.99)
    assert diagnosis.flagged.loc["r100", ["X3", "super"]].all()
    assert diagnosis.spe_contributions["super"].loc["r100"].idxmax() == ("X3", "v3_2")
    assert_mentions(diagnosis, "r100 SPE X3 v3_2", "99% control limits")


def test_a_change_in_a_constant_variable_is_a_fault():
    data = simulate()
    data["X2"]["valve"] = 0.0
    with pytest.warns(rcpca.DataWarning, match="Constant"):
        result = rcpca.fit("super ~ .", data)
    before = rcpca.diagnose(result, data, 0.9999).flagged
    data["X2"].loc["r3", "valve"] = 0.01
    with pytest.warns(rcpca.DataWarning, match="'valve'.* in 1 new row"):
        after = rcpca.diagnose(result, data, 0.9999).flagged
    changed = (after != before).stack()
    assert list(changed.index[changed]) == [("r3", "X2"), ("r3", "super")]


def test_rounding_raises_no_alarm_when_the_residuals_are_zero():
    data = simulate(40, (1, 2))
    result = rcpca.fit("super ~ . | ncomp=3", data)
    for diagnosis in (rcpca.diagnose(result), rcpca.diagnose(result, data)):
        assert (diagnosis.spe <= diagnosis.limits.loc["spe"]).all().all()
        assert np.isfinite(diagnosis.limits.to_numpy()).all()


@pytest.mark.parametrize("statistic", ["t2", "spe"])
@pytest.mark.parametrize(("mode", "sizes"), [("Mode B", (4, 5, 6)), ("Mode A", (300, 100, 20))])
@pytest.mark.slow
def test_limits_have_the_nominal_false_alarm_rate_on_new_rows(statistic, mode, sizes):
    spec = calibration.SPECS[mode]
    flagged = calibration.simulate_rates(
        calibration.false_alarms, spec, 10, statistic=statistic, sizes=sizes
    )
    assert 0.03 < flagged.mean() < 0.075


@pytest.mark.filterwarnings("ignore:An empirical", "ignore:Rows .* of the variance")
@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.slow
def test_empirical_limits_hold_on_skewed_rows(n):
    def compute_alarm_rates(limits):
        return np.mean([calibration.skewed_alarms(seed, n, limits) for seed in range(8)], axis=0)

    normal = compute_alarm_rates("normal")
    empirical = compute_alarm_rates("empirical")
    assert normal[2] > 0.01
    np.testing.assert_allclose(empirical[:2], [0.05, 0.01], rtol=0.5)
    assert empirical[2] < 0.004


def test_empirical_limits_are_quantiles_and_warn_when_extrapolated():
    result = rcpca.fit("super ~ .", simulate(99))
    diagnosis = rcpca.diagnose(result, limits="empirical")
    np.testing.assert_allclose(diagnosis.limits.loc["t2"], np.sort(diagnosis.t2, axis=0)[94])
    rcpca.diagnose(result, level=0.99, limits="empirical")
    with pytest.warns(rcpca.DataWarning, match="needs 999 rows, and there are 99"):
        rcpca.diagnose(result, level=0.999, limits="empirical")
    with pytest.raises(rcpca.SpecError, match="normal or empirical"):
        rcpca.diagnose(result, limits="exact")


@allow_dominant_rows
def test_the_summary_states_the_combined_rate_and_notices_skew():
    rows = calibration.population(np.random.default_rng(0), 1)
    diagnosis = rcpca.diagnose(rcpca.fit("super ~ . | ncomp=2", rows(1000)), rows(5000))
    assert_mentions(diagnosis, "about 9.75% of normal rows", "up to 33.7% in any of its 4")
    counts = re.search(
        r"rows, (\d+) would .* and (\d+) in any", " ".join(diagnosis.summary().notes)
    )
    flagged = [diagnosis.flagged["super"].mean(), diagnosis.flagged.any(axis=1).mean()]
    np.testing.assert_allclose(np.array(counts.groups(), float) / 1000, flagged, rtol=0.2)
    skewed = rcpca.fit("super ~ . | ncomp=2", [np.exp(x) for x in rows(1000)])
    assert_mentions(rcpca.diagnose(skewed, level=0.999), "these limits flag too many")
    assert "flag too many" not in " ".join(diagnosis.summary().notes)


@pytest.mark.parametrize("spec", ["super ~ .", "X3 ~ .", ". ~~ ."])
def test_rows_that_lack_a_block_are_judged_by_the_others(spec):
    data = simulate(1500, (5, 5, 5, 5))
    train, new = ({b: x[part] for b, x in data.items()} for part in (slice(200), slice(200, None)))
    new = {"X1": new["X1"], "X4": new["X4"].copy()}
    new["X4"].iloc[0, 2] += 15
    diagnosis = rcpca.diagnose(rcpca.fit(spec, train, ncomp=2), new)
    assert list(diagnosis.t2.columns) == list(diagnosis.spe_contributions) == ["X1", "X4", "super"]
    for statistic in ("t2", "spe"):
        above = getattr(diagnosis, statistic) > diagnosis.limits.loc[statistic]
        assert above.mean().between(0.02, 0.09).all()
    assert diagnosis.spe_contributions["super"].iloc[0].idxmax() == ("X4", "v4_2")
    assert_mentions(diagnosis, "The rows lack 'X2'", "r200 SPE X4 v4_2")
    assert rcpca.plot.control_chart(diagnosis, block="X4").get_ylim()[1] > diagnosis.spe["X4"].max()


@allow_dominant_rows
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
def test_limits_from_contiguous_folds_raise_fewer_false_alarms():
    contiguous, shuffled = np.mean([designs.alarms(seed, 0.9) for seed in range(15)], axis=0)
    assert contiguous < 0.05 < shuffled
