"""The floor under the standard errors of validate and Result.score."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.benchmarks import coverage
from tests.helpers import assert_mentions


def make_separated_classes(n_cases=6, n_controls=14):
    is_case = np.arange(n_cases + n_controls) < n_cases
    x = np.random.default_rng(0).normal(size=(len(is_case), 3)) + 10 * is_case[:, None]
    return {"x": x, "y": is_case}


def compute_agresti_coull(n):
    """The standard error of n successes in n trials."""
    proportion = (n + 2) / (n + 4)
    return np.sqrt(proportion * (1 - proportion) / (n + 4))


def test_perfect_scores_have_agresti_and_coulls_standard_error_but_not_in_tune():
    data = make_separated_classes()
    balanced = compute_agresti_coull(4 / (1 / 6 + 1 / 14))
    expected = np.array([balanced, compute_agresti_coull(20), balanced])
    held_out = rcpca.validate("y ~ x", data).scores
    new = rcpca.fit("y ~ x", data).score(data)
    for scores, inflation in ((held_out, 1.4), (new, 1)):
        np.testing.assert_allclose(scores["estimate"][:3], 1)
        np.testing.assert_allclose(scores["std_error"][:3], expected * inflation**0.5)
        assert scores.loc["log_loss", "std_error"] > 0.1
    assert rcpca.tune("y ~ x", data, ncomp=[1]).table["std_error"][0] == 0


@pytest.mark.filterwarnings("ignore:Adjacent rows")
def test_copies_of_a_subject_and_rows_of_weight_0_do_not_lower_the_floor():
    data = make_separated_classes()
    expected = rcpca.validate("y ~ x", data).scores["std_error"][:3]
    copies = {name: values.repeat(3, axis=0) for name, values in data.items()}
    copies["x"] = copies["x"] + 0.5 * np.random.default_rng(1).normal(size=(60, 3))
    for option, values in (
        ("subject", np.arange(60) // 3),
        ("row_weights", np.arange(60) % 3 // 2),
    ):
        scores = rcpca.validate(f"y ~ x | {option}=v", copies | {"v": values}).scores
        np.testing.assert_allclose(scores["std_error"][:3], expected)


def test_the_standard_error_of_the_auc_allows_for_what_pooling_the_folds_loses():
    """Within a study the classes are separated, but centring misplaces the studies."""
    is_case = np.concatenate([np.arange(20) < n for n in (18, 2, 18, 2)])
    x = np.random.default_rng(0).normal(size=(80, 3)) + 4 * is_case[:, None]
    data = {"x": x, "y": is_case, "study": np.arange(80) // 20}
    validation = rcpca.validate("y ~ x | groups=study", data, 4, groups="study")
    estimate, std_error, _ = validation.scores.loc["auc"]
    assert estimate < 0.9
    assert std_error == pytest.approx(1.5 * (1 - estimate))


def test_the_summary_distrusts_the_standard_errors_of_a_skewed_response():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(60, 3)), "y": pd.Series(rng.lognormal(size=60))}
    assert_mentions(rcpca.validate("y ~ x", data), f"skewness {data['y'].skew() * 0.975:.1f}")
    assert "skewed" not in str(rcpca.validate("log(y) ~ x", data))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize("kind", ["classes", "numbers", "correlations"])
def test_two_standard_errors_cover_the_performance_of_a_fit_to_20_rows(kind):
    setting = coverage.SETTINGS["20 rows, wide, strong"]
    studies = [coverage.run_study(seed, setting, kind) for seed in range(40)]
    is_covered = [coverage.covers(validation.scores, truth) for validation, _, truth in studies]
    assert np.mean(is_covered, axis=0).min() >= 0.88
