"""Inferring the type of each column, and rejecting what is not a variable."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import rcpca
from tests.helpers import (
    assert_mentions,
    assert_same_scores,
    refusal,
    simulate,
)


@pytest.fixture
def data():
    return simulate(24, (4, 3))


def add_column(data, values):
    return data | {"X2": data["X2"].assign(extra=values)}


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("scale", [False, True])
def test_categories_become_indicators(data, kind, scale):
    soil = pd.Series(["clay", "sand", " sand", "loam"] * 6, data["X2"].index, kind)
    result = rcpca.fit("super ~ .", add_column(data, soil), scale=scale)
    assert set(result.weights["X2"].index[3:]) == {"extra[clay]", "extra[loam]", "extra[sand]"}
    indicators = pd.get_dummies(soil.str.strip(), dtype=float)
    by_hand = {b: x / x.std(ddof=0) if scale else x for b, x in data.items()}
    by_hand["X2"] = by_hand["X2"].join(
        indicators / np.sqrt(indicators.mean()) if scale else indicators
    )
    assert_same_scores(result, rcpca.fit("super ~ .", by_hand))
    one_row = {b: x.iloc[[1]] for b, x in add_column(data, soil).items()}
    assert_same_scores(
        result.transform(one_row), {b: y.iloc[[1]] for b, y in result.scores.items()}
    )
    with pytest.raises(rcpca.DataError, match="'extra' has a level .* 'peat' in row 'r0'"):
        result.transform(add_column(data, "peat"))


@pytest.mark.parametrize(
    "levels", [["K", "Li", "Na"], ["1:10", "1:20", "1:50"], ["None", "a", "b"]]
)
def test_levels_that_resemble_missing_values_or_times(data, levels):
    weights = rcpca.fit("super ~ .", add_column(data, levels * 8)).weights["X2"]
    assert list(weights.index[3:]) == [f"extra[{level}]" for level in levels]


def test_float32_rounding_error_does_not_add_to_the_rank(data):
    proportions = data["X1"].abs().div(data["X1"].abs().sum(axis=1), axis=0)
    exact, single_precision = (
        rcpca.fit("super ~ . | method=cca", [data["X2"], x])
        for x in (proportions, proportions.astype("f4"))
    )
    assert_same_scores(single_precision, exact, 1e-5)


def test_declared_categories_may_be_numbers(data):
    dose = pd.Categorical([0, 10, 20] * 8, categories=[20, 10, 0, 99])
    result = rcpca.fit("super ~ B(.)", add_column(data, dose))
    assert list(result.weights["X2"].index[3:]) == ["extra[20]", "extra[10]", "extra[0]"]
    assert_same_scores(result.transform(add_column(data, [0, 10, 20] * 8)), result)


def test_levels_that_differ_only_in_case_give_a_warning(data):
    with pytest.warns(rcpca.DataWarning, match="'Yes' and 'yes' differ only in case"):
        rcpca.fit("super ~ .", add_column(data, ["Yes", "yes", "no"] * 8))


NUMBERS = [k / 7 for k in range(23)]


@pytest.mark.parametrize(
    ("values", "parts"),
    [
        ([*NUMBERS, np.nan], ["row 'r23'", "missing", "na=model"]),
        ([*NUMBERS, "n/a"], ["row 'r23'", "missing"]),
        ([*["a", "b"] * 11, "a", None], ["row 'r23'", "missing"]),
        ([*NUMBERS, -np.inf], ["row 'r23'", "infinite"]),
        ([*NUMBERS, "<LOD"], ["'<LOD' in row 'r23'"]),
        (pd.Categorical([*map(str, NUMBERS), "<LOD"]), ["'<LOD' in row 'r23'"]),
        (["1", "2", "n.d."] * 8, ["'n.d.' in row 'r2'"]),
        (["1,5", "2,5"] * 12, ["numbers written as text", "'1,5'"]),
        ([f"{k % 12} mg" for k in range(24)], ["numbers written as text", "'0 mg'"]),
        ([f"S{k}" for k in range(24)], ["identifier", "'S0'"]),
        ([f"{k:03}" for k in range(24)], ["identifier", "'000'"]),
        (pd.date_range("2020-01-01", periods=24), ["dates", "2020-01-01"]),
        (["2020-01-01", "2020-02-01"] * 12, ["dates", "'2020-01-01'"]),
        (["1/2/2020", "3/2/2020"] * 12, ["dates", "'1/2/2020'"]),
        (["01Jan2020", "02Feb2020"] * 12, ["dates"]),
        (["1,5E-03", "2,5E-03"] * 12, ["numbers written as text"]),
        (["<LOD", "n.d."] * 12, ["'<LOD' in row 'r0'"]),
        (pd.Categorical(["1", "2", "<LOD"] * 8), ["'<LOD' in row 'r2'"]),
        ([[k] for k in range(24)], ["lists"]),
    ],
)
def test_an_invalid_column_is_named_in_the_error(data, values, parts):
    assert_mentions(refusal(add_column(data, values)), "block 'X2', column 'extra'", *parts)


@pytest.mark.parametrize("name", ["id", "Sample_ID", "Unnamed: 0", "subject"])
def test_an_identifier_column_is_rejected(data, name):
    data["X2"][name] = range(1, 25)
    assert_mentions(refusal(data), repr(name), "identifier", "set_index")


@pytest.mark.filterwarnings("ignore:.*counts the rows")
def test_integers_with_an_ordinary_name_are_a_variable(data):
    data["X2"]["lipid"] = range(24)
    assert "lipid" in rcpca.fit("super ~ .", data).weights["X2"].index


def compute_distances(new, old, metric="euclidean"):
    return pd.DataFrame(cdist(new, old, metric), new.index, old.index)


def test_an_invalid_distance_matrix_is_rejected():
    x = simulate(8)["X1"]
    valid = compute_distances(x, x)
    spec = "super ~ K(D, kernel=distance)"
    assert_mentions(refusal({"D": valid.iloc[:, :5]}, spec), "square", "8 rows", "5 columns")
    assert_mentions(refusal({"D": valid + np.triu(valid)}, spec), "not symmetric")
    assert_mentions(refusal({"D": valid.rename(columns={"r2": "z"})}, spec), "two sides", "'z'")
    assert_mentions(refusal({"D": valid + 1}, spec), "from itself", "kernel=precomputed")
