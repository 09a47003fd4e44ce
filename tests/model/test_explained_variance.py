"""The explained variance of a fit with imputed values, against its definition in plain pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import rcpca
from tests.helpers import assert_mentions, simulate
from tests.stored_fits import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::rcpca.DataWarning")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    blocks = simulate(60, (8, 6, 5), strength=2)
    blocks["X1"] = blocks["X1"].mask(rng.random((60, 8)) < 0.3)
    blocks["X2"].iloc[:15] = np.nan
    return blocks


def sum_squares(x, completed, scores, power):
    """The TSS, and the RSS after each component, of the observed cells over their std^power."""
    sums = []
    for h in range(scores.shape[1] + 1):
        design = np.column_stack([np.ones(len(x)), scores.iloc[:, :h]])
        residuals = x - design @ np.linalg.lstsq(design, completed, rcond=None)[0]
        sums.append((((residuals - residuals.mean()) / x.std(ddof=0) ** power) ** 2).sum().sum())
    return np.array(sums)


@pytest.mark.parametrize("na", ["model", "impute"])
@pytest.mark.parametrize(("scale", "power"), [("false", 0), ("pareto", 0.5), ("true", 1)])
def test_it_is_one_minus_rss_over_tss_of_the_observed_cells(data, na, scale, power):
    result = rcpca.fit(f"super ~ . | ncomp=2, na={na}, scale={scale}", data)
    pooled = 0
    for name, x in data.items():
        sums = sum_squares(x, result.completed[name], result.scores["super"], power)
        assert_allclose(result.explained_variance.loc[name], -np.diff(sums) / sums[0])
        pooled += sums
        own = sum_squares(x, result.completed[name], result.scores[name], power)
        assert_allclose(result.block_explained_variance.loc[name], -np.diff(own) / own[0])
    assert_allclose(result.explained_variance.loc["super"], -np.diff(pooled) / pooled[0])


@pytest.mark.parametrize("options", ["method=mfa", "scale=false"])
def test_values_missing_at_random_leave_it_as_it_was(options):
    """Half of B follows the factor closely and half is noise, so the variables' weights matter."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(200, 1))
    a = factor + rng.normal(size=(200, 30))
    b = factor * np.repeat([3, 0], 20) + rng.normal(size=(200, 40))
    incomplete = np.where(rng.random(b.shape) < 0.7, np.nan, b)
    spec = f"super ~ . | {options}, ncomp=2, na=model"
    whole, imputed = (rcpca.fit(spec, {"A": a, "B": x}) for x in (b, incomplete))
    for view in (lambda fit: fit, rcpca.rotate):
        expected = view(whole).explained_variance.loc["B", "comp1"]
        assert view(imputed).explained_variance.loc["B", "comp1"] == pytest.approx(
            expected, abs=0.03
        )


@pytest.mark.parametrize("spec", ["super ~ .", "super ~ X1 + K(X2) + X3", "X3 ~ X1 + X2"])
def test_a_rotation_and_a_stored_fit_have_the_same_totals(data, spec, tmp_path):
    result = rcpca.fit(spec, data, ncomp=3, na="model", scale=True)
    rotation = rcpca.rotate(result)
    assert_allclose(
        rotation.explained_variance.sum(axis=1), result.explained_variance[:-1].sum(axis=1)
    )
    rcpca.save(result, tmp_path / "fit.rcpca")
    loaded = rcpca.load(tmp_path / "fit.rcpca")
    assert_frame_equal(loaded.explained_variance, result.explained_variance)
    assert_frame_equal(rcpca.rotate(loaded).explained_variance, rotation.explained_variance)
    for report in (loaded.summary(), rotation.summary()):
        assert_mentions(report, "Explained variances are over the observed values")


def test_a_group_that_lacks_many_values_is_not_better_explained():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) + rng.normal(size=(400, 40))
    x[:200][rng.random((200, 40)) < 0.6] = np.nan
    site = pd.Series(np.repeat(["sparse", "full"], 200))
    result = rcpca.fit("super ~ X | groups=site, na=model", {"X": pd.DataFrame(x), "site": site})
    assert_allclose(result.group_explained_variance["comp1"], 0.52, atol=0.06)


@pytest.mark.parametrize("proportion", [0.4, 0.7])
def test_scattered_missing_values_do_not_make_a_block_of_noise_active(proportion):
    rng = np.random.default_rng(0)
    noise = np.where(rng.random((100, 100)) < proportion, np.nan, rng.normal(size=(100, 100)))
    blocks = [x.to_numpy() for x in simulate(100, (40, 40)).values()]
    result = rcpca.fit("super ~ . | method=mfa, ncomp=3, na=model", [*blocks, noise])
    assert rcpca.rotate(result).active.any(axis=1).tolist() == [True, True, False]


def test_a_report_says_which_numbers_count_imputed_values(data, tmp_path):
    result = rcpca.fit("super ~ X1 + X2 | na=model", data)
    rcpca.export(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert_mentions(page, "counting any imputed values", "computed over the observed values")


def test_a_fit_of_an_earlier_release_says_that_it_counts_imputed_values():
    loaded = rcpca.load(FIXTURES / "release-0.3.0" / "factor-model.rcpca")
    for report in (loaded.summary(), rcpca.rotate(loaded).summary()):
        assert_mentions(report, "explained variances count the imputed values")
