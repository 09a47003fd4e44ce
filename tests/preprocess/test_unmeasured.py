"""Variables that are missing in all the training rows, or in a whole group or covariate level."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import rcpca
from tests.helpers import assert_same_scores, simulate
from tests.preprocess.test_adjustment import simulate_batches


@pytest.fixture
def missing_block_fit():
    """A fit in which X2 is noise, and is missing in the batch b2."""
    data = simulate_batches(n_groups=3, missing_rate=0)
    noise = simulate(120, (8, 8), seed=5, strength=0)["X2"]
    data["X2"] = noise[data["batch"] != "b2"]
    with pytest.warns(rcpca.DataWarning, match="group 'b2' has no value of block 'X2'"):
        result = rcpca.fit("super ~ X1 + X2 | groups=batch, scale=true, ncomp=2, na=impute", data)
    return result, data, noise


def test_a_block_is_not_rescaled_in_a_batch_where_it_is_missing(missing_block_fit):
    result, data, _ = missing_block_fit
    stds = result.scores["X2"]["comp1"].groupby(data["batch"]).std()
    assert stds["b2"] < stds["b0"] / 4
    assert result.explained_variance.loc["X2", "comp1"] < 0.03


def test_tables_by_group_exclude_unmeasured_variables(missing_block_fit):
    result, data, _ = missing_block_fit
    rows = data["batch"] == "b2"
    assert result.group_loadings["b2"].loc["X2"].isna().all(axis=None)
    assert result.group_loadings["b0"].notna().all(axis=None)
    squares = data["X1"][rows].corrwith(result.scores["super"]["comp1"][rows]) ** 2
    np.testing.assert_allclose(result.group_explained_variance.loc["b2", "comp1"], squares.mean())


def test_a_new_value_counts_as_missing_if_unmeasured_in_its_batch(missing_block_fit):
    result, data, noise = missing_block_fit
    with pytest.warns(rcpca.DataWarning, match="In 40 new rows, block 'X2' counts as missing"):
        scores = result.transform(
            data | {"X2": noise + 50 * (data["batch"] == "b2").to_numpy()[:, None]}
        )
    assert_same_scores(scores, result.scores)


def test_a_new_value_counts_as_missing_if_unmeasured_in_its_covariate_level():
    data = simulate_batches(missing_rate=0)
    masked = data["X1"].assign(v1_0=data["X1"]["v1_0"].mask(data["sex"] == "m"))
    result = rcpca.fit("super ~ X1 + X2 | adjust=sex, na=impute", data | {"X1": masked})
    with pytest.warns(rcpca.DataWarning, match="'v1_0' in block 'X1' counts as missing"):
        assert_same_scores(result.transform(data), result.scores)


@pytest.mark.parametrize("empty", [np.nan, None, pd.Categorical([None] * 120, ["a", "b"])])
@pytest.mark.parametrize("options", ["scale=true", "adjust=age", "groups=batch, scale=true"])
def test_an_empty_variable_is_excluded(empty, options):
    data = simulate_batches() | {"y": simulate(120, (1,), strength=2)["X1"]}
    spec = f"y ~ X1 + X2 | na=impute, ncomp=2, {options}"
    with pytest.warns(
        rcpca.DataWarning, match="no observed value are excluded: 'e.*' in block 'X1'"
    ):
        result = rcpca.fit(spec, data | {"X1": data["X1"].assign(e=empty)})
    plain = rcpca.fit(spec, data)
    with pytest.warns(rcpca.DataWarning, match="'e.*' in block 'X1' counts as missing"):
        predictions = result.predict(
            data | {"X1": data["X1"].assign(e=1e6 if empty is np.nan else "text")}
        )
    assert_frame_equal(predictions, plain.predict(data))
    others = {name: x for name, x in data.items() if name != "X1"}
    predicted = result.predict(others, block="X1")["e"]
    assert predicted.isna().all() if empty is np.nan else predicted.eq("(no value)").all()
    if "groups" not in options:
        np.testing.assert_allclose(result.intercepts, plain.intercepts)
