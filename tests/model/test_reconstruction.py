"""Result.inverse_transform, against least squares in NumPy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rcpca
from tests.helpers import DEFLATIONS, assert_same_table, simulate


def regress(block, scores):
    design = np.c_[np.ones(len(scores)), scores]
    return design @ np.linalg.lstsq(design, block, rcond=None)[0]


@pytest.mark.parametrize(
    "spec",
    [
        *(f"super ~ . | m=3, tau_super=0.5, deflation={name}" for name in DEFLATIONS),
        "X1 ~ S(X2, keep=2) + B(X3) | deflation=block",
        ". ~~ . | deflation=simultaneous",
    ],
)
@pytest.mark.parametrize("n_used", [1, 2, 3])
def test_it_is_the_regression_on_the_first_components(spec, n_used):
    data = {name: 10 * block + 3 for name, block in simulate().items()}
    result = rcpca.fit(spec, data, ncomp=3, scale=True, block_scale="inertia")
    scores = result.scores["super"].iloc[:, :n_used]
    blocks = result.inverse_transform(None if n_used == 3 else scores)
    assert list(blocks) == list(data)
    for name, block in data.items():
        expected = pd.DataFrame(regress(block, scores), block.index, block.columns)
        assert_same_table(blocks[name], expected)


@pytest.mark.filterwarnings("ignore:Constant columns")
def test_all_the_components_give_back_new_rows_with_their_levels_and_constants():
    data = simulate(sizes=(2, 2))
    data["X1"] = data["X1"].abs()
    data["X2"] = data["X2"].assign(kind=["a", "b", "c"] * 10, year=1990.0)
    result = rcpca.fit("super ~ log(X1) + X2 | ncomp=6", {b: x[:24] for b, x in data.items()})
    new = {name: block[24:] for name, block in data.items()}
    blocks = result.inverse_transform(result.transform(new))
    assert_same_table(blocks["X1"], np.log(new["X1"]))
    pd.testing.assert_frame_equal(blocks["X2"], new["X2"], check_dtype=False)


@pytest.mark.parametrize("convert", [da.from_array, scipy.sparse.csr_array])
def test_streamed_input(convert):
    data = {name: block.to_numpy() for name, block in simulate().items()}
    expected = rcpca.fit("super ~ . | ncomp=2", data).inverse_transform()["X2"]
    result = rcpca.fit("super ~ . | ncomp=2", {name: convert(x) for name, x in data.items()})
    for scores in (None, result.scores):
        assert_same_table(result.inverse_transform(scores)["X2"], expected)


def test_named_components_are_matched_by_name():
    result = rcpca.fit("super ~ . | ncomp=2", simulate())
    scores = result.scores["super"]
    for given, same in ((scores[["comp2", "comp1"]], scores), (scores["comp1"], scores[["comp1"]])):
        expected = result.inverse_transform(same.to_numpy())["X1"]
        np.testing.assert_allclose(result.inverse_transform(given)["X1"], expected)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ([[1, 2, 3]], "3 columns, and the fit has 2 components"),
        (pd.DataFrame({"comp2": [1.0]}), "those of the first components"),
        ([1.0, 2.0], "one dimension"),
        (pd.Series({"comp1": 1.0, "comp2": 2.0}), "one dimension"),
        ([[1, 2], [np.nan, 2]], "missing or infinite in the row 1"),
        ([["a", 2]], "not all numbers"),
        ({"X1": [[1, 2]]}, "lack the consensus"),
    ],
)
def test_unusable_scores_are_refused(scores, message):
    with pytest.raises(rcpca.DataError, match=message):
        rcpca.fit("super ~ . | ncomp=2", simulate()).inverse_transform(scores)
