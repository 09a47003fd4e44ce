"""A new step, written as the architecture page says, is stored, described and refitted."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import rcpca
from rcpca._stored import ArrayEntry
from rcpca.data.rows import normalize_weights
from rcpca.preprocess import pipeline
from rcpca.preprocess.step import Step
from tests import laws
from tests.helpers import assert_mentions, assert_same_scores, simulate
from tests.test_laws import PREPARING


@dataclass(frozen=True)
class Capping(Step):
    """Caps each number at two standard deviations. It has no option, so a seed triggers it."""

    low: np.ndarray
    high: np.ndarray

    name = "capping"
    stored: ClassVar = {"low": ArrayEntry("J"), "high": ArrayEntry("J")}

    @classmethod
    def find_requesting_option(cls, model):
        return "capping" if model.options.seed == 99 else None

    @classmethod
    def fit(cls, blocks, model):
        sample_weight = normalize_weights(blocks.context.weights, len(blocks))
        means = sample_weight @ blocks.values
        half_width = 2 * np.sqrt(sample_weight @ (blocks.values - means) ** 2)
        half_width[blocks.schema.is_indicator] = np.inf
        step = cls(means - half_width, means + half_width)
        return step, step.transform(blocks)

    def transform(self, blocks):
        blocks.values.clip(self.low, self.high, out=blocks.values)
        return blocks

    def describe(self, schema, model):
        yield "Preprocessing", "capped"


@pytest.fixture(autouse=True)
def register_step():
    pipeline.STEPS.insert(pipeline.STEPS.index(pipeline.Scaling), Capping)
    yield
    pipeline.STEPS.remove(Capping)


def cap_by_hand(data):
    return {
        b: x.clip(x.mean() - 2 * x.std(ddof=0), x.mean() + 2 * x.std(ddof=0), axis=1)
        for b, x in data.items()
    }


def test_a_new_step_is_fitted_described_stored_and_refitted(tmp_path, monkeypatch):
    data = simulate(40)
    result = rcpca.fit("super ~ . | seed=99", data)
    assert_same_scores(result, rcpca.fit("super ~ .", cap_by_hand(data)))
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
    assert_same_scores(loaded.transform(data), result.scores)
    assert_mentions(loaded.summary(), "capped, centred")

    sample_sizes = []
    original_fit = Capping.fit

    def spy(_, blocks, model):
        sample_sizes.append(len(blocks))
        np.testing.assert_array_equal(blocks.values[:, :4], data["X1"].loc[blocks.labels])
        return original_fit(blocks, model)

    monkeypatch.setattr(Capping, "fit", classmethod(spy))
    rcpca.tune("super ~ . | seed=99", data, ncomp=[1], cv=2, n_jobs=1)
    assert sample_sizes == [40, 20, 20]
    rcpca.bootstrap(loaded, 20, n_jobs=1)
    assert len(sample_sizes) >= 3 + 20


@pytest.mark.parametrize("value", [v for v in PREPARING if "groups" not in str(v)], ids=str)
def test_a_new_step_obeys_the_laws_with_other_features(value, tmp_path):
    case = laws.Case("consensus", [laws.FeatureValue(("seed=99",)), value])
    laws.check_laws(case, tmp_path, is_linear=False)
