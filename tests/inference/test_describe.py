"""rcpca.describe, against exact permutation distributions and SciPy's tests."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcpca
from tests.helpers import assert_mentions, simulate

LEVELS = np.array(list("aaabbbbccccc"))


@pytest.fixture
def result():
    return rcpca.fit("super ~ . | ncomp=2", simulate(len(LEVELS)))


@pytest.mark.parametrize("component", ["comp1", "comp2"])
@pytest.mark.parametrize("level", ["a", "b", "c"])
def test_the_v_test_is_the_z_score_of_a_level_mean_among_all_subsets(result, level, component):
    scores = result.scores["super"][component].to_numpy()
    level_scores = scores[level == LEVELS]
    subset_means = np.mean(list(itertools.combinations(scores, len(level_scores))), axis=1)
    expected = (level_scores.mean() - subset_means.mean()) / subset_means.std()
    levels = rcpca.describe(result, {"kind": LEVELS}).levels
    assert levels.loc[("kind", level, component), "v_test"] == pytest.approx(expected)


def test_the_p_values_are_those_of_pearson_and_of_the_analysis_of_variance(result):
    scores = result.scores["super"]["comp1"]
    dose = np.arange(len(LEVELS)) ** 2.0
    table = pd.DataFrame({"kind": LEVELS, "dose": dose}, scores.index)
    description = rcpca.describe(result, table)

    pearson = stats.pearsonr(dose, scores)
    row = description.numbers.loc[("dose", "comp1")]
    assert row["correlation"] == pytest.approx(pearson.statistic)
    assert row["p_value"] == pytest.approx(pearson.pvalue)
    anova = stats.f_oneway(*(group for _, group in scores.groupby(LEVELS)))
    assert description.categories.loc[("kind", "comp1"), "p_value"] == pytest.approx(anova.pvalue)


def test_a_rotation_is_described_by_its_rotated_components(wine):
    rotation = rcpca.rotate(rcpca.fit("super ~ . | method=mfa, ncomp=3", wine))
    described = rcpca.describe(rotation, wine.metadata["Typical"])
    expected = rotation.scores.corrwith(wine.metadata["Typical"])
    np.testing.assert_allclose(described.numbers["correlation"], expected)
    assert_mentions(described, "rotated")
