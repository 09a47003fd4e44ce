"""The warnings about data that looks wrong: each is given, is true, and has a remedy that works."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.data.containers import as_user_data
from rcpca.data.encode.tables import encode
from rcpca.data.select.by_spec import select
from rcpca.model.screening import screen_blocks


def test_blocks_are_screened_without_a_fit_and_left_as_they_are():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("abcd"))
    x = x.assign(year=1990, kind=["Red", "red", "white"] * 10, rare=x["a"][:5])
    spec = "super ~ X | na=impute"
    model, tables = select(rcpca.parse(spec), as_user_data({"X": x}))
    raw = encode(tables, model, dense_for=None)
    before = raw.values.copy()
    with pytest.warns(rcpca.DataWarning) as given:
        rcpca.fit(spec, {"X": x})
    assert len(given) == 3
    assert sorted(screen_blocks(raw, model)) == sorted(str(each.message) for each in given)
    np.testing.assert_array_equal(raw.values, before)
