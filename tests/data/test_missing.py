import numpy as np
import pytest

import rcpca
from tests.benchmarks.imputation import errors
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate


@pytest.fixture
def holed():
    data = simulate(strength=2)
    data["X1"].iloc[[0, 5], [0, 1]] = np.nan
    data["X3"] = data["X3"].drop("r7").assign(kind=[None, *["a", "b"] * 14])
    return data


def test_drop_is_the_fit_of_the_complete_rows(holed):
    holed["X3"].loc["r5", "kind"] = "only in a dropped row"
    result = rcpca.fit("super ~ . | na=drop, scale=true", holed)
    complete = {b: x.drop(["r0", "r5", "r7"], errors="ignore") for b, x in holed.items()}
    assert_same_scores(result, rcpca.fit("super ~ . | scale=true", complete))
    assert_mentions(
        result.summary(), "3 rows of 30 dropped", "11 missing cells", "'r0', 'r5' and 'r7'"
    )
    with pytest.warns(rcpca.DataWarning, match="3 new rows"):
        assert_same_scores(result.transform(holed), result)


def test_impute_keeps_every_row_and_works_on_new_ones(holed):
    result = rcpca.fit("super ~ . | na=impute, scale=true, ncomp=2", holed)
    assert len(result.scores["super"]) == 30
    assert_mentions(result.summary(), "11 cells", "imputed", "1 row absent from a block")
    assert_same_scores(result.transform(holed), result)
    for row in ("r0", "r7"):
        alone = result.transform({b: x.reindex([row]) for b, x in holed.items()})
        assert_same_scores(alone, {b: y.loc[[row]] for b, y in result.scores.items()})
    assert_same_scores(result.transform({b: x[x.index == "r7"] for b, x in holed.items()}), alone)


def test_imputation_recovers_a_table_of_low_rank():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 12)) * np.logspace(-3, 3, 12) + 50
    holed = np.where(rng.random(x.shape) < 0.1, np.nan, x)
    holed[3, :4] = np.nan
    spec = "super ~ . | scale=true, ncomp=2, na=impute"
    complete = rcpca.fit(spec, np.hsplit(x, 3))
    assert_same_scores(rcpca.fit(spec, np.hsplit(holed, 3)), complete, 1e-3)
    assert_same_scores(complete.transform(np.hsplit(holed, 3)), complete, 1e-6)


def test_imputation_does_not_depend_on_the_order_of_the_rows(holed):
    result = rcpca.fit("super ~ . | na=impute", holed)
    backwards = rcpca.fit("super ~ . | na=impute", {b: x.iloc[::-1] for b, x in holed.items()})
    assert_same_scores({b: y.iloc[::-1] for b, y in backwards.scores.items()}, result)


@pytest.mark.parametrize("name", rcpca.datasets.names())
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Rows 'T1' and 'T2' hold")
def test_imputation_beats_column_means(name):
    modelled, imputed, means = errors(name, repeats=30).mean(axis=0)
    assert max(modelled, imputed) < means


def test_too_little_to_go_on(holed):
    assert "has no value" in refusal(holed | {"X2": holed["X2"].assign(e=np.nan)}, na="drop")
    assert "has no value" in refusal(holed | {"X2": holed["X2"] * np.nan}, na="impute")
    data = simulate(4, (2, 2))
    data["X1"].iloc[:2] = data["X2"].iloc[0] = np.nan
    assert_mentions(refusal(data, na="drop"), "left 2 rows of 4")
    assert_mentions(refusal(data, na="impute"), "'r0'", "nothing to impute")
