"""rcpca.network, and the values that it shares with the heat map."""

import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import rcpca
from rcpca import plot
from tests import laws
from tests.helpers import simulate

SPARSE = "diet ~ S(., keep=5) | scale=true, ncomp=2"


def network_to_dict(table):
    return {tuple(row[:4]): row[4] for row in table.itertuples(index=False)}


def select_pairs(correlations, cutoff=0.0):
    pairs = itertools.combinations(correlations.columns, 2)
    between_blocks = {(*a, *b): correlations.loc[a, b] for a, b in pairs if a[0] != b[0]}
    return {pair: r for pair, r in between_blocks.items() if abs(r) >= cutoff}


def test_the_network_has_the_selected_variables_and_no_class_indicator(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    selected = {b: nutrimouse[b][result.selected[b].index] for b in ("gene", "lipid")}
    table = rcpca.network(result, 0.5)
    assert list(table) == ["block", "variable", "other_block", "other_variable", "correlation"]
    assert network_to_dict(table) == pytest.approx(
        select_pairs(pd.concat(selected, axis=1).corr(), 0.5)
    )
    assert table["correlation"].abs().is_monotonic_decreasing
    assert len(table) > 3
    assert rcpca.network(result, 1).shape == (0, 5)


def test_without_selection_it_uses_fifty_variables_a_block_and_a_numeric_response(monkeypatch):
    monkeypatch.setattr("rcpca.engine.stores._TILE_CELLS", 400)
    data = simulate(sizes=(2, 70, 3))
    result = rcpca.fit("X1 ~ . | ncomp=2", data)
    strongest = result.loadings["super"].loc["X2"].abs().max(axis=1).nlargest(50).index
    data["X2"] = data["X2"].loc[:, data["X2"].columns.isin(strongest)]
    expected = select_pairs(pd.concat(data, axis=1).corr())
    assert network_to_dict(rcpca.network(result, 0)) == pytest.approx(expected)


def test_imputed_values_are_excluded_and_few_complete_rows_warn():
    data = {b: np.exp(x) for b, x in simulate(40, strength=2).items()}
    data["X1"].iloc[:9] = data["X2"].iloc[5:16, 0] = np.nan
    data["X3"].insert(1, "constant", 1.0)
    spec = "super ~ log(.) | na=impute"
    with pytest.warns(rcpca.DataWarning, match="constant"):
        result = rcpca.fit(spec, data)
    del data["X3"]["constant"]
    expected = select_pairs(np.log(pd.concat(data, axis=1)).corr())
    assert network_to_dict(rcpca.network(result, 0)) == pytest.approx(expected)
    assert plot.heatmap(result).images[0].get_array().mask.sum() == 9 * 4 + 11
    data["X2"].iloc[22:, 0] = np.nan
    with pytest.warns(rcpca.DataWarning, match="Nearly empty"):
        result = rcpca.fit(spec, data)
    with pytest.warns(rcpca.DataWarning, match="under 10 rows for 4 pairs"):
        rcpca.network(result, 0)


def test_correlations_are_weighted_and_adjusted_for_covariates():
    data = simulate()
    rng = np.random.default_rng(1)
    age = rng.normal(size=30)
    counts = rng.integers(0, 4, 30)
    data = {b: x + 5 * age[:, None] for b, x in data.items()}
    rows = data["X1"].index
    row_variables = {"age": pd.Series(age, rows), "w": pd.Series(counts, rows)}
    result = rcpca.fit("super ~ X1 + X2 + X3 | adjust=age, row_weights=w", data | row_variables)
    x = pd.concat(data, axis=1).loc[rows.repeat(counts)]
    design = np.vander(age.repeat(counts), 2)
    residuals = x - design @ np.linalg.lstsq(design, x, rcond=None)[0]
    assert network_to_dict(rcpca.network(result, 0)) == pytest.approx(
        select_pairs(residuals.corr())
    )


@pytest.mark.parametrize(
    "kind", ["sparse", pytest.param("dask", marks=pytest.mark.slow), "memmap", "loaded"]
)
def test_the_result_does_not_depend_on_the_container(kind, tmp_path):
    data = {b: x.to_numpy().clip(0) for b, x in simulate(sizes=(1, 6, 5)).items()}
    spec = "X1 ~ S(sqrt(X2), keep=2) + X3 | ncomp=2"
    in_memory = rcpca.fit(spec, data)
    np.save(tmp_path / "x.npy", data["X3"])
    other = {
        "sparse": lambda: rcpca.fit(spec, data | {"X2": csr_array(data["X2"])}),
        "dask": lambda: rcpca.fit(spec, {b: da.from_array(x, (20, -1)) for b, x in data.items()}),
        "memmap": lambda: rcpca.fit(spec, data | {"X3": np.load(tmp_path / "x.npy", "r")}),
        "loaded": lambda: rcpca.load(rcpca.save(in_memory, tmp_path / "fit.rcpca", data=True)),
    }[kind]()
    pd.testing.assert_frame_equal(rcpca.network(other, 0.2), rcpca.network(in_memory, 0.2))
    for actual, expected in zip(
        plot.heatmap(other).images, plot.heatmap(in_memory).images, strict=True
    ):
        np.testing.assert_allclose(actual.get_array(), expected.get_array(), atol=1e-9)


def list_feature_values():
    """Return every value of every feature, with the goals assigned to the features cyclically."""
    cases = []
    for name, goal in zip(laws.FEATURES, itertools.cycle(laws.GOALS)):
        for k, value in enumerate(laws.FEATURES[name]):
            cases.append(pytest.param(goal, value, id=f"{name}-{k}-{goal}"))
    return cases


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(("goal", "value"), list_feature_values())
def test_every_feature_supports_the_network_and_the_plots_of_a_stored_fit(goal, value, tmp_path):
    case = laws.Case(goal, [value])
    if not laws.is_supported(case):
        pytest.skip("this feature is not supported for this goal")
    result = rcpca.fit(case.spec, case.split(case.make_data())[0])
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
    pairs = network_to_dict(rcpca.network(result, 0))
    assert network_to_dict(rcpca.network(loaded, 0)) == pytest.approx(pairs), case.spec
    for draw in (plot.heatmap, plot.network, plot.biplot, plot.missing):
        assert draw(loaded).get_title(), case.spec
