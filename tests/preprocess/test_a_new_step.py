"""The architecture's recipe, followed: a step that is only registered gets all the rest."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest

import rcpca
from rcpca._stored import Numbers
from rcpca.data.context import shares_of
from rcpca.preprocess import pipeline
from rcpca.preprocess.step import Step
from tests import laws
from tests.helpers import assert_mentions, assert_same_scores, simulate
from tests.test_laws import PREPARING


@dataclass(frozen=True)
class Capping(Step):
    """Caps each number at two standard deviations. It has no option, so a seed asks for it."""

    low: np.ndarray
    high: np.ndarray

    name = "capping"
    stored: ClassVar = {"low": Numbers("J"), "high": Numbers("J")}

    @classmethod
    def asked_by(cls, model):
        return "capping" if model.options.seed == 99 else None

    @classmethod
    def learn(cls, blocks, model):
        shares = shares_of(blocks.context.weights, len(blocks))
        means = shares @ blocks.values
        reach = 2 * np.sqrt(shares @ (blocks.values - means) ** 2)
        reach[blocks.schema.indicators] = np.inf
        step = cls(means - reach, means + reach)
        return step, step.apply(blocks)

    def apply(self, blocks):
        blocks.values.clip(self.low, self.high, out=blocks.values)
        return blocks

    def describe(self, schema, model):
        yield "Preprocessing", "capped"


@pytest.fixture(autouse=True)
def registered():
    pipeline.STEPS.insert(pipeline.STEPS.index(pipeline.Scaling), Capping)
    yield
    pipeline.STEPS.remove(Capping)


def capped(data):
    return {
        b: x.clip(x.mean() - 2 * x.std(ddof=0), x.mean() + 2 * x.std(ddof=0), axis=1)
        for b, x in data.items()
    }


def test_it_is_fitted_described_stored_and_learnt_again(tmp_path, monkeypatch):
    data = simulate(40)
    result = rcpca.fit("super ~ . | seed=99", data)
    assert_same_scores(result, rcpca.fit("super ~ .", capped(data)))
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
    assert_same_scores(loaded.transform(data), result.scores)
    assert_mentions(loaded.summary(), "capped, centred")

    learnt_from, learn = [], Capping.learn

    def spying(_, blocks, model):
        learnt_from.append(len(blocks))
        np.testing.assert_array_equal(blocks.values[:, :4], data["X1"].loc[blocks.labels])
        return learn(blocks, model)

    monkeypatch.setattr(Capping, "learn", classmethod(spying))
    rcpca.tune("super ~ . | seed=99", data, ncomp=[1], cv=2, n_jobs=1)
    assert learnt_from == [40, 20, 20]
    rcpca.bootstrap(loaded, 20, n_jobs=1)
    assert len(learnt_from) >= 3 + 20


@pytest.mark.parametrize("value", [v for v in PREPARING if "groups" not in str(v)], ids=str)
def test_it_obeys_the_laws_beside_other_features(value, tmp_path):
    laws.check_laws(laws.Case("consensus", [laws.Value(("seed=99",)), value]), tmp_path)
