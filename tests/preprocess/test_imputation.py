"""The option `na`, for the values that are missing after the transforms."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal
from tests.preprocess.test_transforms import simulate_counts

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for")


def test_na_applies_to_the_values_that_are_missing_after_the_transforms():
    data = simulate_counts() | {
        "site": pd.Series(["a"] * 2 + ["b", "c"] * 14, simulate_counts()["X"].index)
    }
    data["X"].iloc[::2, 0] = np.nan
    data["X"].iloc[:2, -1] = -9
    call = "prevalent(missing(X, value=-9), share=0.8)"
    by_hand = data["X"].mask(data["X"] == -9).pipe(lambda x: x.loc[:, (x > 0).mean() >= 0.8])
    message = refusal(data, f"super ~ {call} + Y")
    assert_mentions(message, "after its transforms", "'v1_11', row 'r0' is missing", "censored(X)")
    result = rcpca.fit(f"super ~ {call} + Y | na=drop, groups=site", data)
    plain = rcpca.fit("super ~ X + Y | na=drop, groups=site", data | {"X": by_hand})
    assert_same_scores(result, plain)
    assert_frame_equal(result.group_explained_variance, plain.group_explained_variance)
    assert_mentions(result.summary(), "2 rows of 30 dropped, for 2 missing cells (2 in X)")
    with pytest.warns(rcpca.DataWarning, match="left out 2 new rows: 'r0' and 'r1'"):
        scores = result.transform(data | {"site": data["site"].replace("a", "b")})
    assert_same_scores(scores, result)


def test_a_missing_value_code_in_a_response_is_never_imputed():
    data = simulate_counts()
    data["Y"].iloc[4, 0] = -9
    with pytest.warns(rcpca.DataWarning, match="missing value in the response.*'r4'"):
        result = rcpca.fit("missing(Y, value=-9) ~ X | na=impute", data)
    assert_same_scores(result, rcpca.fit("Y ~ X", {b: x.drop("r4") for b, x in data.items()}))
