import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate


@pytest.fixture
def data():
    return simulate(24, (4, 3))


def with_column(data, values):
    return data | {"X2": data["X2"].assign(extra=values)}


NOISE = np.random.default_rng(0).normal(size=24)
CONSTANTS = [
    *(0, 5, "same"),
    np.tile([0.1, 0.3 - 0.2, 1.1 - 1], 8),
    (NOISE + 0.1) - NOISE - 0.1,
    (1000 * NOISE + 0.1) - 1000 * NOISE,
    np.tile(np.float32([1, 0.99999994]), 12),
]


@pytest.mark.parametrize("values", CONSTANTS)
@pytest.mark.parametrize(
    "options",
    [
        "scale=true, block_scale=inertia",
        "tau=0, deflation=global",
        "tau=auto, tau_super=ledoit_wolf",
    ],
)
def test_a_constant_column_changes_nothing(data, values, options):
    spec = f"super ~ . | ncomp=2, {options}"
    with pytest.warns(rcpca.DataWarning, match="'extra"):
        result = rcpca.fit(spec, with_column(data, values))
    assert_same_scores(result, rcpca.fit(spec, data))
    assert result.weights["X2"].iloc[-1].tolist() == [0, 0]
    assert result.weights["super"].iloc[-1].tolist() == [0, 0]
    assert_mentions(result.summary(), "Constant columns")
    assert_same_scores(result.transform(with_column(data, values)), result)


def test_a_block_of_constants_is_refused(data):
    assert_mentions(refusal(data | {"X2": data["X2"] * 0 + 0.1}), "'X2'", "only constant")


def test_a_large_mean_costs_only_the_inputs_rounding():
    shifted = {b: x + 1e9 for b, x in simulate(5000).items()}
    exact = {b: x - 1e9 for b, x in shifted.items()}
    results = [rcpca.fit("super ~ . | scale=true, ncomp=2", d) for d in (shifted, exact)]
    assert_same_scores(*results, 1e-12)
    assert_same_scores(results[0].transform(shifted), results[1], 1e-12)


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("scale", [False, True])
def test_categories_become_indicators(data, kind, scale):
    soil = pd.Series(["clay", "sand", " sand", "loam"] * 6, data["X2"].index, kind)
    result = rcpca.fit("super ~ .", with_column(data, soil), scale=scale)
    assert set(result.weights["X2"].index[3:]) == {"extra[clay]", "extra[loam]", "extra[sand]"}
    indicators = pd.get_dummies(soil.str.strip(), dtype=float)
    by_hand = {b: x / x.std(ddof=0) if scale else x for b, x in data.items()}
    by_hand["X2"] = by_hand["X2"].join(
        indicators / np.sqrt(indicators.mean()) if scale else indicators
    )
    assert_same_scores(result, rcpca.fit("super ~ .", by_hand))
    one = {b: x.iloc[[1]] for b, x in with_column(data, soil).items()}
    assert_same_scores(result.transform(one), {b: y.iloc[[1]] for b, y in result.scores.items()})
    with pytest.raises(rcpca.DataError, match="'extra' has a level .* 'peat' in row 'r0'"):
        result.transform(with_column(data, "peat"))


@pytest.mark.parametrize(
    "levels", [["K", "Li", "Na"], ["1:10", "1:20", "1:50"], ["None", "a", "b"]]
)
def test_levels_that_only_look_like_something_else(data, levels):
    weights = rcpca.fit("super ~ .", with_column(data, levels * 8)).weights["X2"]
    assert list(weights.index[3:]) == [f"extra[{level}]" for level in levels]


def test_the_rounding_of_float32_is_no_dimension(data):
    shares = data["X1"].abs().div(data["X1"].abs().sum(axis=1), axis=0)
    exact, short = (
        rcpca.fit("super ~ . | method=cca", [data["X2"], x]) for x in (shares, shares.astype("f4"))
    )
    assert_same_scores(short, exact, 1e-5)


def test_declared_categories_may_be_numbers(data):
    dose = pd.Categorical([0, 10, 20] * 8, categories=[20, 10, 0, 99])
    result = rcpca.fit("super ~ B(.)", with_column(data, dose))
    assert list(result.weights["X2"].index[3:]) == ["extra[20]", "extra[10]", "extra[0]"]
    assert_same_scores(result.transform(with_column(data, [0, 10, 20] * 8)), result)


def test_levels_that_differ_only_in_case_are_pointed_out(data):
    with pytest.warns(rcpca.DataWarning, match="'Yes' and 'yes' differ only in case"):
        rcpca.fit("super ~ .", with_column(data, ["Yes", "yes", "no"] * 8))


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
def test_what_is_no_variable_is_named(data, values, parts):
    assert_mentions(refusal(with_column(data, values)), "block 'X2', column 'extra'", *parts)


@pytest.mark.parametrize("name", ["id", "Sample_ID", "Unnamed: 0", "subject"])
def test_a_column_that_numbers_the_rows_is_refused(data, name):
    data["X2"][name] = range(1, 25)
    assert_mentions(refusal(data), repr(name), "identifier", "set_index")


@pytest.mark.filterwarnings("ignore:.*counts the rows")
def test_whole_numbers_with_an_ordinary_name_are_a_variable(data):
    data["X2"]["lipid"] = range(24)
    assert "lipid" in rcpca.fit("super ~ .", data).weights["X2"].index
