"""The screening of nearly empty variables."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions


def test_the_warning_lists_nearly_empty_variables_and_which_were_selected():
    rng = np.random.default_rng(1)
    sign = np.repeat([-1.0, 1.0], 30)[:, None]
    x = pd.DataFrame(rng.normal(size=(60, 60)) + 0.8 * sign * (np.arange(60) < 10)).add_prefix("x")
    for j in range(40, 60):
        x.iloc[rng.permutation(60)[5:], j] = np.nan
    data = {"X": x, "c": pd.Series(np.where(sign[:, 0] > 0, "case", "control"))}
    spec = "c ~ S(X, keep=10) | scale=true, na=impute"
    with pytest.warns(rcpca.DataWarning, match="Nearly empty") as caught:
        result = rcpca.fit(spec, data)
    named, _, selected = str(caught.pop(rcpca.DataWarning).message).partition("The fit selected")
    assert_mentions(named, "at most 5 of 60 values", "'x40', 'x41'", "10 more")
    noise = [name for name in result.selected["X"].index if x[name].count() == 5]
    assert noise
    assert [name for name in x if f"'{name}'" in selected] == noise
    with pytest.warns(rcpca.DataWarning, match="Nearly empty"):
        rcpca.tune(spec, data, ncomp=[1], cv=2)
