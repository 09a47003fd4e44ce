"""Each transform against an independent reference, and on missing and invalid values."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.signal import savgol_filter

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate
from tests.stored_fits import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for")

FROM_R = json.loads((FIXTURES / "transforms.json").read_text())


def simulate_counts(n=30, n_columns=12, seed=0):
    rng = np.random.default_rng(seed)
    data = simulate(n, (n_columns, 4), seed, strength=0.5)
    rates = np.exp(data["X1"] / 2 + np.linspace(-2, 5, n_columns))
    return {"X": rates.map(rng.poisson).astype(float), "Y": data["X2"]}


def transform_block(call, x, **options):
    return rcpca.fit(f"super ~ {call}", {"X": x}, **options).completed["X"]


@pytest.mark.parametrize("call", sorted(FROM_R.keys() - {"counts"}))
def test_against_vegan_pls_and_deseq2(call):
    np.testing.assert_allclose(
        transform_block(call, np.array(FROM_R["counts"])), FROM_R[call], 1e-9
    )


BY_HAND = {
    "log(X, offset=1)": np.log1p,
    "log2(X, offset=0.5)": lambda x: np.log2(x + 0.5),
    "log10(X, offset=2)": lambda x: np.log10(x + 2),
    "sqrt(X)": np.sqrt,
    "prop(X, total=100)": lambda x: x.apply(lambda r: 100 * r / r.sum(), axis=1),
    "cpm(X)": lambda x: x.apply(lambda r: 1e6 * r / r.sum(), axis=1),
    "hellinger(X)": lambda x: x.apply(lambda r: np.sqrt(r / r.sum()), axis=1),
    "clr(X, offset=1)": lambda x: np.log1p(x).apply(lambda r: r - r.mean(), axis=1),
    "snv(X)": lambda x: x.apply(lambda r: (r - r.mean()) / r.std(), axis=1),
    "top(X, n=5)": lambda x: x.loc[:, x.var(ddof=0).rank(ascending=False) <= 5],
    "top(X, n=99)": lambda x: x,
    "prevalent(X, share=0.7)": lambda x: x.loc[:, (x.dropna(how="all") > 0).mean() >= 0.7],
    "top(log2(cpm(X), offset=1), n=4)": lambda x: BY_HAND["top(X, n=5)"](
        np.log2(BY_HAND["cpm(X)"](x) + 1)
    ).pipe(lambda x: x.drop(columns=x.var(ddof=0).idxmin())),
}


@pytest.mark.parametrize("call", BY_HAND)
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_fit_is_that_of_the_block_transformed_by_hand(call, order, monkeypatch):
    monkeypatch.setattr("rcpca.data.backends.arrays._TILE_CELLS", 100)
    monkeypatch.setattr("rcpca.data.encoding._MAX_CACHED_SIZE", 0)
    data = simulate_counts()
    x = np.array(data["X"], order=order)
    data["X"] = pd.DataFrame(x, data["X"].index, data["X"].columns, copy=False)
    before = x.copy()
    result = rcpca.fit(f"super ~ {call} + Y | ncomp=2, scale=true", data)
    plain = rcpca.fit("super ~ . | ncomp=2, scale=true", data | {"X": BY_HAND[call](data["X"])})
    assert_same_scores(result, plain)
    assert_frame_equal(result.weights["super"], plain.weights["super"])
    assert_frame_equal(result.completed["Y"], data["Y"])
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("call", BY_HAND)
def test_missing_values_stay_missing_and_rows_use_their_observed_cells(call):
    data = simulate_counts()
    data["X"].iloc[[2, 5, 5], [11, 3, 10]] = np.nan
    data["X"] = data["X"].drop("r7")
    result = rcpca.fit(f"super ~ Y + {call} | na=impute", data)
    plain = rcpca.fit("super ~ Y + X | na=impute", data | {"X": BY_HAND[call](data["X"])})
    assert_same_scores(result, plain)
    assert_frame_equal(result.completed["X"], plain.completed["X"])
    facts = (
        re.search(r"Missing values:.*?\n\S", str(r.summary()), re.S)[0] for r in (result, plain)
    )
    assert len({" ".join(fact.split()[:-1]) for fact in facts}) == 1


@pytest.mark.parametrize("arguments", [(11, 2, 0), (5, 3, 1), (7, 2, 2)])
def test_savgol_matches_scipy(arguments):
    x = simulate_counts()["X"]
    call = "savgol(X, window={}, order={}, deriv={})".format(*arguments)
    np.testing.assert_allclose(transform_block(call, x), savgol_filter(x, *arguments), atol=1e-10)


def test_msc_and_median_ratio_use_the_training_reference_for_new_rows():
    x = simulate_counts()["X"]
    new = simulate_counts(seed=1)["X"][:3].copy()
    new.iloc[0, -1] = 0
    lines = [np.polyfit(x.mean(), row, 1) for row in new.to_numpy()]
    positive_columns = x.columns[(x > 0).all()]
    ratios = np.log(new[positive_columns].where(new > 0)) - np.log(x[positive_columns]).mean()
    for call, by_hand in {
        "msc(X)": np.array(
            [(row - b) / a for row, (a, b) in zip(new.to_numpy(), lines, strict=True)]
        ),
        "median_ratio(X)": new.div(np.exp(ratios.median(axis=1)), axis=0).to_numpy(),
    }.items():
        result = rcpca.fit(f"super ~ {call}", {"X": x})
        plain = rcpca.fit("super ~ X", result.completed)
        assert_same_scores(result.transform({"X": new}), plain.transform({"X": by_hand}))


def test_msc_regresses_a_row_over_its_observed_cells():
    x = simulate_counts()["X"]
    x.iloc[0, 4] = np.nan
    row = x.iloc[0].dropna()
    slope, intercept = np.polyfit(x.mean()[row.index], row, 1)
    corrected = transform_block("msc(X)", x, na="impute").iloc[0]
    np.testing.assert_allclose(corrected[row.index], (row - intercept) / slope)


def test_censored_with_the_limit_of_the_block_imputes_its_smallest_training_value(tmp_path):
    x = 2 ** (simulate(20)["X1"] + [20, 22, 24, 27])
    x.iloc[::2, 3] = np.nan
    limit = x.min().min()
    result = rcpca.fit("super ~ log2(censored(X, limit=block))", {"X": x})
    np.testing.assert_allclose(result.completed["X"], np.log2(x.fillna(limit)))
    assert_mentions(result.summary(), "censored(limit=block)")

    new = x[:4] / 1000  # which must not lower the limit
    rcpca.save(result, tmp_path / "fit.rcpca")
    loaded = rcpca.load(tmp_path / "fit.rcpca")
    assert_same_scores(loaded.transform({"X": new}), result.transform({"X": new.fillna(limit)}))
    assert_mentions(loaded.summary(), "censored(limit=block)")

    by_variable = rcpca.fit("super ~ censored(X, limit=variable)", {"X": x})
    np.testing.assert_allclose(by_variable.completed["X"], x.fillna(x.min()))
    with pytest.raises(rcpca.SpecError, match="variable or block"):
        rcpca.parse("super ~ censored(X, limit=0.5)")


def test_censored_imputes_the_training_minimum_except_in_absent_rows():
    data = simulate_counts()
    data["X"] = data["X"].iloc[:, 3:]
    data["X"].iloc[3] = 0
    incomplete = data | {"X": data["X"].drop("r7")}
    detected = incomplete["X"].where(lambda x: x > 0)
    by_hand = np.log(detected.fillna(detected.min()))
    for na in ("drop", "impute"):
        result = rcpca.fit(f"super ~ Y + log(censored(missing(X, value=0))) | na={na}", incomplete)
        assert_same_scores(result, rcpca.fit(f"super ~ Y + X | na={na}", data | {"X": by_hand}))
    result = rcpca.fit("super ~ log(censored(X))", {"X": detected.drop("r3")})
    new = detected.iloc[[0]].assign(v1_11=np.nan)
    assert_same_scores(
        result.transform({"X": new}), result.transform({"X": new.fillna(detected.min())})
    )


def test_missing_recognises_a_float32_code_and_ignores_categories():
    x = simulate_counts()["Y"].astype(np.float32).assign(kind=["a", "b", "c"] * 10)
    x.iloc[3, 0] = np.float32(-99.9)
    assert_frame_equal(
        transform_block("missing(X, value=-99.9)", x, na="drop"), x.drop("r3"), False
    )


def test_factor_works_on_a_block_a_response_and_a_covariate():
    data = simulate_counts()
    rng = np.random.default_rng(0)
    codes = pd.DataFrame(rng.integers(1, 4, (30, 3)), data["X"].index, ["p", "y", "site"])
    data |= {"P": codes[["p"]].astype(float), "y": codes["y"], "site": codes["site"]}
    declared = data | {"P": codes[["p"]].astype("category")}
    declared |= {name: data[name].astype("category") for name in ("y", "site")}
    result = rcpca.fit("factor(y) ~ factor(P) + Y | adjust=factor(site)", data)
    plain = rcpca.fit("y ~ P + Y | adjust=site", declared)
    assert_frame_equal(result.coefficients, plain.coefficients)
    assert_frame_equal(result.predict_proba(data), plain.predict_proba(declared))
    assert rcpca.fit("factor(y) ~ . - X", data, adjust="factor(site)").model.blocks == (
        "y",
        "Y",
        "P",
    )


def test_a_missing_value_code_is_not_a_level_in_training_or_new_rows():
    data = simulate_counts()
    data["P"] = pd.DataFrame({"p": [1, 2, 9] * 10}, data["X"].index)
    result = rcpca.fit("super ~ factor(missing(P, value=9)) + Y | na=impute", data)
    assert list(result.weights["P"].index) == ["p[1]", "p[2]"]
    assert_same_scores(result.transform(data), result)


def test_a_covariate_whose_name_looks_like_a_call_is_taken_literally():
    data = simulate_counts()
    data["factor(age)"] = data["age"] = pd.Series(np.arange(30.0) % 7, data["X"].index)
    for spec, options in (("| adjust=`factor(age)`", {}), ("", {"adjust": "factor(age)"})):
        result = rcpca.fit(f"super ~ X + Y {spec}", data, **options)
        assert_same_scores(result, rcpca.fit("super ~ X + Y | adjust=age", data))


@pytest.mark.parametrize(
    ("call", "cell", "words"),
    [
        (
            "log(X)",
            0,
            ["column 'v1_11', row 'r2' is 0", "log(X, offset=1)", "missing(..., value=0)"],
        ),
        ("clr(cpm(X))", 0, ["after cpm, block 'X'", "clr(cpm(X), offset=1)"]),
        ("log2(X, offset=1)", -9, ["is -9", "with offset=1", "log2(missing(X, value=-9))"]),
        ("sqrt(X)", -9, ["column 'v1_11', row 'r2' is -9", "sqrt(missing(X, value=-9))"]),
        ("hellinger(X)", -1, ["row 'r2' is -1", "hellinger takes no negative values"]),
        ("median_ratio(X)", -1, ["row 'r2' is -1"]),
        ("prop(X)", -1e9, ["row 'r2' adds up to 0 or less"]),
        (
            "savgol(X, window=3)",
            np.nan,
            ["column 'v1_11', row 'r2' is missing", "needs complete rows"],
        ),
        ("savgol(X)", 1, ["has 3 variables", "window=11"]),
    ],
)
def test_an_invalid_value_is_named_with_a_remedy_that_works(call, cell, words, monkeypatch):
    monkeypatch.setattr("rcpca.data.backends.arrays._TILE_CELLS", 6)
    x = simulate_counts()["X"].iloc[:, -3:]
    x.iloc[2, -1] = cell
    message = refusal({"X": x}, f"super ~ {call} | na=impute")
    assert_mentions(message, "block 'X'", *words)
    for remedy in re.findall(r"(?:\w+\()+X\b[^.;]*\)", message):
        rcpca.fit(f"super ~ {remedy} | na=impute", {"X": x})


def test_invalid_rows_and_blocks_are_refused():
    data = simulate_counts()
    flat = data["X"].copy()
    flat.iloc[4] = 0.3
    for call in ("snv", "msc"):
        assert "row 'r4' does not vary" in refusal({"X": flat}, f"super ~ {call}(X)")
    assert "no variable that is above 0" in refusal({"X": 1 - np.eye(5)}, "super ~ median_ratio(X)")
    assert "in 20.0% of its rows" in refusal({"X": np.eye(5)}, "super ~ prevalent(X, share=0.5)")
    message = refusal({"X": flat.assign(kind=["a", "b"] * 15)}, "super ~ sqrt(X)")
    assert_mentions(message, "sqrt takes numbers", "sqrt(X = * - kind)")
    assert "no value in the column 'e'" in refusal(
        {"X": flat.assign(e=np.nan)}, "super ~ censored(X)"
    )
    assert "missing(" not in refusal(data, "super ~ sqrt(snv(X))")
    flat.iloc[4] = np.nan
    assert "row 'r4', which no transform imputes" in refusal({"X": flat}, "super ~ censored(X)")
    result = rcpca.fit("super ~ median_ratio(X)", data)
    with pytest.raises(rcpca.DataError, match="row 'r0' is above 0 in none.* a new fit"):
        result.transform({"X": 0 * flat[:1]})
