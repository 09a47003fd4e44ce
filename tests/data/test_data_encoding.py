"""The option na, as it applies to rows with missing values."""

import numpy as np
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate


@pytest.fixture
def incomplete():
    data = simulate(strength=2)
    data["X1"].iloc[[0, 5], [0, 1]] = np.nan
    data["X3"] = data["X3"].drop("r7").assign(kind=[None, *["a", "b"] * 14])
    return data


def test_drop_is_equivalent_to_fitting_the_complete_rows(incomplete):
    incomplete["X3"].loc["r5", "kind"] = "only in a dropped row"
    result = rcpca.fit("super ~ . | na=drop, scale=true", incomplete)
    complete = {b: x.drop(["r0", "r5", "r7"], errors="ignore") for b, x in incomplete.items()}
    assert_same_scores(result, rcpca.fit("super ~ . | scale=true", complete))
    assert_mentions(
        result.summary(), "3 rows of 30 dropped", "11 missing values", "'r0', 'r5' and 'r7'"
    )
    with pytest.warns(rcpca.DataWarning, match="3 new rows"):
        assert_same_scores(result.transform(incomplete), result)


def test_empty_columns_empty_rows_and_too_few_complete_rows_are_rejected(incomplete):
    assert "has no value" in refusal(
        incomplete | {"X2": incomplete["X2"].assign(e=np.nan)}, na="drop"
    )
    assert "has no value" in refusal(incomplete | {"X2": incomplete["X2"] * np.nan}, na="impute")
    data = simulate(4, (2, 2))
    data["X1"].iloc[:2] = data["X2"].iloc[0] = np.nan
    assert_mentions(refusal(data, na="drop"), "left 2 rows of 4")
    assert_mentions(refusal(data, na="impute"), "'r0'", "nothing to impute")
