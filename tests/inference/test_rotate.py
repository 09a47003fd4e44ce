"""rcpca.rotate, against its definition in plain NumPy and against known factors."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize
from sklearn.preprocessing import scale

import rcpca
from rcpca.cli import main
from tests.benchmarks import factors
from tests.helpers import assert_mentions, awkward_data, read_workbook, simulate

MFA = "super ~ . | method=mfa, ncomp=3"


def compute_explained_variance(blocks, scores):
    """The proportion of each centred block's sum of squares along each column of scores."""
    unit = scores / np.linalg.norm(scores, axis=0)
    return np.array([((x.T @ unit) ** 2).sum(axis=0) / (x**2).sum() for x in blocks])


def simulate_factors(n=120):
    """One factor in all three blocks, one in A and B, and one in C, with loadings that overlap."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 3))
    block_factors = {"A": [0, 1], "B": [0, 1], "C": [0, 2]}
    signal = {b: z[:, used] @ rng.normal(0.7, 1, (2, 30)) for b, used in block_factors.items()}
    return z, {b: x + rng.normal(size=x.shape) for b, x in signal.items()}


@pytest.mark.parametrize(
    "spec",
    [
        "super ~ .",
        "super ~ . | m=4, tau_super=0, deflation=block",
        "super ~ S(X1, keep=c(2, 3, 2)) + X2 + X3",
        "super ~ K(X1, kernel=linear) + X2 + X3",
        ". ~~ . | deflation=loading",
        ". ~~ . | deflation=simultaneous",
        "X1 ~ X2 + X3",
    ],
)
def test_the_tables_follow_the_definition_and_no_rotation_is_better(spec):
    data = simulate(sizes=(6, 4, 5))
    result = rcpca.fit(spec, data, ncomp=3)
    rotation = rcpca.rotate(result)
    blocks = [(x - x.mean()).to_numpy() for x in data.values()]
    y = rotation.scores.to_numpy()
    fitted = result.scores["super"].to_numpy()
    assert_allclose(y.T @ y / 30, np.eye(3), atol=1e-9)
    assert_allclose(fitted @ np.linalg.lstsq(fitted, y, rcond=None)[0], y, atol=1e-9)
    assert_allclose(rotation.explained_variance, compute_explained_variance(blocks, y), atol=1e-9)
    assert_allclose(rotation.loadings, np.corrcoef(np.hstack([*blocks, y]).T)[:-3, -3:], atol=1e-9)
    assert (compute_explained_variance(blocks, y)[rotation.active] > 2 / 30).all()
    assert rotation.explained_variance.sum().is_monotonic_decreasing
    assert_allclose(rotation.transform(data), y, atol=1e-9)

    def criterion(angles):
        skew = np.cross(np.eye(3), angles)
        return np.log(compute_explained_variance(blocks, y @ expm(skew)) + 1 / 30).sum()

    starts = np.random.default_rng(0).normal(size=(3, 3))
    assert criterion(np.zeros(3)) < min(minimize(criterion, s).fun for s in starts) + 1e-8


def test_mixed_factors_are_separated_and_the_summary_names_their_blocks():
    z, data = simulate_factors()
    result = rcpca.fit(MFA, data)
    rotation = rcpca.rotate(result)

    def compute_worst_match(scores):
        return np.abs(np.corrcoef(z.T, scores.T)[:3, 3:]).max(axis=1).min()

    assert (
        compute_worst_match(rotation.scores)
        > 0.97
        > 0.95
        > compute_worst_match(result.scores["super"])
    )
    assert_mentions(rotation, "shared by all 3 blocks", "shared by A and B", "in C alone")


def test_the_order_of_rows_and_blocks_and_the_container_change_nothing():
    data = {name: x.to_numpy() for name, x in simulate(sizes=(6, 4, 5)).items()}
    expected = rcpca.rotate(rcpca.fit("super ~ . | ncomp=3", data)).scores.to_numpy()
    other = {name: scipy.sparse.csr_array(data[name][::-1]) for name in reversed(data)}
    actual = rcpca.rotate(rcpca.fit("super ~ . | ncomp=3", other)).scores.to_numpy()
    assert_allclose(actual[::-1], expected, atol=1e-6)


def test_one_component_is_only_scaled():
    result = rcpca.fit("super ~ .", simulate())
    rotation = rcpca.rotate(result)
    y = result.scores["super"]
    assert_allclose(rotation.scores.abs(), (y / y.std(ddof=0)).abs())
    assert_mentions(rotation, "One component cannot be rotated")


def test_a_block_is_active_only_where_that_is_significant():
    """A correlation of 0.2 with one variable is not significant in 120 rows, but is in 1,200."""
    for n, phrase in ((120, "in A alone"), (1200, "shared by A and lone")):
        z, noise = np.linalg.qr(scale(np.random.default_rng(0).normal(size=(n, 2))))[0].T
        data = {"A": 100 * np.outer(z, np.arange(1, 9)), "lone": 0.2 * z + 0.96**0.5 * noise}
        rotation = rcpca.rotate(rcpca.fit("super ~ .", data))
        assert_allclose(rotation.explained_variance["comp1"], [1, 0.04], atol=1e-5)
        assert rotation.active["comp1"].tolist() == [True, n == 1200]
        assert_mentions(rotation, phrase)


def test_imputed_rows_and_rows_of_tiny_weight_add_no_significance():
    z, data = simulate_factors(600)
    lone = 0.25 * z[:, :1] + np.random.default_rng(1).normal(size=(600, 1))
    data = {"A": data["A"], "lone": lone}
    is_kept = np.arange(600) < 60
    assert_mentions(rcpca.rotate(rcpca.fit("super ~ . | ncomp=2", data)), "shared by A and lone")
    weighted = rcpca.fit("super ~ . | ncomp=2, row_weights=w", data | {"w": is_kept + 1e-6})
    data["lone"][~is_kept] = np.nan
    with pytest.warns(rcpca.DataWarning):
        imputed = rcpca.fit("super ~ . | ncomp=2, na=impute", data)
    for result in (weighted, imputed):
        assert not rcpca.rotate(result).active.loc["lone"].any()


@pytest.mark.parametrize("ncomp", [3, 5])
@pytest.mark.parametrize("width", [3, 10, 50])
def test_a_noise_block_is_seldom_active_even_in_spare_components(width, ncomp):
    outcomes = np.array([factors.noise_block(seed, 100, width, ncomp) for seed in range(20)])
    assert outcomes[:, 0].mean() <= 0.1
    assert outcomes[:, 1].mean() > 0.95


@pytest.mark.parametrize(
    ("options", "n_studies", "limit"),
    [("method=gcca", 60, 0.04), ("method=sumcor", 10, 0.1), ("scheme=factorial", 10, 0.1)],
)
def test_narrow_noise_is_seldom_active_under_criteria_that_favour_it(options, n_studies, limit):
    tables = []
    for seed in range(n_studies):
        rng = np.random.default_rng([5, seed])
        z = rng.normal(size=(100, 3))
        data = [z @ rng.normal(size=(3, w)) + rng.normal(size=(100, w)) for w in (20, 15)]
        data.append(rng.normal(size=(100, 3)))
        result = rcpca.fit(f"super ~ . | {options}, tau_super=0, ncomp=3", data)
        tables.append(rcpca.rotate(result).active.to_numpy())
    active = np.array(tables)
    assert active[:, 2].any(axis=1).mean() <= limit
    assert active[:, :2].mean() > 0.7


def test_the_summary_warns_of_schemes_under_which_noise_is_often_active():
    data = simulate_factors()[1]
    spec = "super ~ . | ncomp=2, tau_super=0"
    assert_mentions(rcpca.rotate(rcpca.fit(spec, data, scheme="centroid")), "is often active")
    assert "often" not in str(rcpca.rotate(rcpca.fit(spec, data)))


def test_a_block_that_dominates_a_shared_component_by_its_units_is_active():
    z, data = simulate_factors()
    data = {"A": data["A"], "age": 1000 * z[:, 0]}
    assert rcpca.rotate(rcpca.fit("super ~ .", data)).active.all(axis=None)
    assert rcpca.rotate(rcpca.fit("age ~ A", data)).active.all(axis=None)


def test_a_loaded_fit_without_its_data_has_the_same_active_blocks(tmp_path):
    result = rcpca.fit(MFA, simulate_factors()[1])
    rcpca.save(result, tmp_path / "fit.rcpca", data=False)
    loaded = rcpca.load(tmp_path / "fit.rcpca")
    assert rcpca.rotate(loaded).active.equals(rcpca.rotate(result).active)


def test_the_rows_of_one_subject_count_once():
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(8, 5)).repeat(20, axis=0) + rng.normal(size=(160, 5)) for _ in "ab")
    data = {"A": a, "B": b, "who": np.arange(160) // 20}
    assert "shared by" in str(rcpca.rotate(rcpca.fit("super ~ A + B | ncomp=2", data)))
    assert "shared by" not in str(rcpca.rotate(rcpca.fit("super ~ . | ncomp=2, subject=who", data)))


def test_what_is_not_a_fit_is_refused():
    with pytest.raises(rcpca.RcpcaError, match="rotate"):
        rcpca.rotate(simulate())


def test_a_rotation_is_exported_with_its_fit(tmp_path):
    rotation = rcpca.rotate(rcpca.fit("super ~ . | ncomp=2", awkward_data()))
    assert str(rotation) in rcpca.export(rotation, tmp_path / "r.txt").read_text()
    sheets = read_workbook(rcpca.export(rotation, tmp_path / "r.xlsx"), sheet_name=None)
    for name in ("scores", "loadings", "explained_variance", "active"):
        assert_allclose(sheets[f"rotated_{name}"][["comp1", "comp2"]], getattr(rotation, name))
    assert "super_scores" in sheets


def test_the_command_prints_the_rotation(capsys, wine):
    assert main(["fit", MFA, "--dataset", "wine", "--rotate"]) == 0
    assert str(rcpca.rotate(rcpca.fit(MFA, wine))) in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("missing", "correlation", "error"),
    [("none", 0.93, 0), ("cells", 0.925, 0.163), ("blocks", 0.895, 0.311)],
)
def test_simulated_factors_are_recovered_in_their_blocks(missing, correlation, error):
    """The errors are 5% above mofapy2's."""
    studies = [factors.study(missing, seed) for seed in range(10)]
    measures = np.mean([factors.measures(s, factors.rotated(s.blocks)) for s in studies], axis=0)
    assert measures[0] > correlation
    assert measures[1] >= 0.95
    assert missing == "none" or measures[2] < error
