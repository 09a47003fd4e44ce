"""Result.tidy has the numbers of the wide tables, under the right labels."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import simulate


@pytest.fixture(scope="module")
def result():
    data = simulate()
    data["X2"] = data["X2"].assign(kind=["a", "b"] * 15)
    return rcpca.fit("super ~ R(X1, tau=0.3) + X2 + B(X3) | m=3, ncomp=2", data)


def test_variables(result):
    table = result.tidy()
    assert table.index.equals(pd.RangeIndex(2 * 14))
    for block, variable, component, *values in table.itertuples(index=False):
        assert values == [
            result.weights[block].loc[variable, component],
            result.loadings[block].loc[variable, component],
            result.loadings["super"].loc[(block, variable), component],
        ]


def test_blocks(result):
    table = result.tidy("blocks").set_index(["block", "component"])
    expected = {
        "covariance": result.covariances,
        "correlation": result.correlations,
        "contribution": result.contributions,
        "explained_variance": result.explained_variance[:3],
        "residual": result.stationary_residuals[:3],
    }
    assert list(table) == ["tau", *expected]
    assert table["tau"].tolist() == [0.3, 0.3, 1, 1, 0, 0]
    for name, wide in expected.items():
        np.testing.assert_array_equal(table[name].unstack(), wide)


def test_components(result):
    explained = result.explained_variance.loc["super"].rename("explained_variance")
    convergence = result.convergence[["converged", "iterations", "optimum"]]
    expected = pd.concat([result.criterion, result.eigenvalues, explained, convergence], axis=1)
    expected = expected.rename_axis("component").reset_index()
    pd.testing.assert_frame_equal(result.tidy("components"), expected)


def test_rows_with_two_levels_of_labels():
    rows = pd.MultiIndex.from_product([["a", "b", "c"], range(10)])
    result = rcpca.fit("X1 ~ . | ncomp=2", {b: x.set_axis(rows) for b, x in simulate().items()})
    table = result.tidy("rows")
    assert (list(table), len(table)) == (["row", "block", "component", "score"], 30 * 4 * 2)
    for row, block, component, score in table.itertuples(index=False):
        assert score == result.scores[block].loc[row, component]


def test_what_does_not_apply_is_nan():
    result = rcpca.fit("X1 ~ K(X2) + X3", simulate())
    variables = result.tidy()
    assert variables["weight"].isna().equals(variables["block"] == "X2")
    assert result.tidy("blocks")["contribution"].isna().tolist() == [True, False, False]
    assert result.tidy("components")["eigenvalue"].isna().all()


@pytest.mark.parametrize("name", ["variables", "blocks", "components", "rows"])
def test_each_table_is_new(result, name):
    table = result.tidy(name)
    expected = table.copy()
    table.loc[:, table.select_dtypes(float).columns] = 0.0
    pd.testing.assert_frame_equal(result.tidy(name), expected)


def test_an_unknown_table_is_refused(result):
    with pytest.raises(rcpca.SpecError, match="variables, blocks, components or rows"):
        result.tidy("scores")
