"""Each transform against something independent, and what it does with gaps and bad values."""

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

pytestmark = pytest.mark.filterwarnings("ignore:Row .* holds")

FROM_R = json.loads((FIXTURES / "transforms.json").read_text())


def counts(n=30, width=12, seed=0):
    rng, data = np.random.default_rng(seed), simulate(n, (width, 4), seed, strength=0.5)
    rates = np.exp(data["X1"] / 2 + np.linspace(-2, 5, width))
    return {"X": rates.map(rng.poisson).astype(float), "Y": data["X2"]}


def completed(call, x, **options):
    return rcpca.fit(f"super ~ {call}", {"X": x}, **options).completed["X"]


@pytest.mark.parametrize("call", sorted(FROM_R.keys() - {"counts"}))
def test_against_vegan_pls_and_deseq2(call):
    np.testing.assert_allclose(completed(call, np.array(FROM_R["counts"])), FROM_R[call], 1e-9)


def by_row(x, function):
    return x.apply(function, axis=1)


BY_HAND = {
    "log(X, offset=1)": np.log1p,
    "log2(X, offset=0.5)": lambda x: np.log2(x + 0.5),
    "log10(X, offset=2)": lambda x: np.log10(x + 2),
    "sqrt(X)": np.sqrt,
    "prop(X, total=100)": lambda x: by_row(x, lambda r: 100 * r / r.sum()),
    "cpm(X)": lambda x: by_row(x, lambda r: 1e6 * r / r.sum()),
    "hellinger(X)": lambda x: by_row(x, lambda r: np.sqrt(r / r.sum())),
    "clr(X, offset=1)": lambda x: by_row(np.log1p(x), lambda r: r - r.mean()),
    "snv(X)": lambda x: by_row(x, lambda r: (r - r.mean()) / r.std()),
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
    monkeypatch.setattr("rcpca.data.encode.tables._CACHED", 0)
    data = counts()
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
def test_a_gap_stays_a_gap_and_a_row_goes_by_the_cells_that_it_has(call):
    data = counts()
    data["X"].iloc[[2, 5, 5], [11, 3, 10]] = np.nan
    data["X"] = data["X"].drop("r7")
    result = rcpca.fit(f"super ~ Y + {call} | na=impute", data)
    plain = rcpca.fit("super ~ Y + X | na=impute", data | {"X": BY_HAND[call](data["X"])})
    assert_same_scores(result, plain)
    assert_frame_equal(result.completed["X"], plain.completed["X"])
    facts = (
        re.search(r"Missing values:.*?\n\S", str(r.summary()), re.S)[0] for r in (result, plain)
    )
    assert len({" ".join(each.split()[:-1]) for each in facts}) == 1


@pytest.mark.parametrize("arguments", [(11, 2, 0), (5, 3, 1), (7, 2, 2)])
def test_savgol_is_scipy_s(arguments):
    x = counts()["X"]
    call = "savgol(X, window={}, order={}, deriv={})".format(*arguments)
    np.testing.assert_allclose(completed(call, x), savgol_filter(x, *arguments), atol=1e-10)


def test_msc_and_median_ratio_hold_new_rows_against_the_training_rows():
    x, new = counts()["X"], counts(seed=1)["X"][:3].copy()
    new.iloc[0, -1] = 0
    lines = [np.polyfit(x.mean(), row, 1) for row in new.to_numpy()]
    always = x.columns[(x > 0).all()]
    ratios = np.log(new[always].where(new > 0)) - np.log(x[always]).mean()
    for call, by_hand in {
        "msc(X)": np.array(
            [(row - b) / a for row, (a, b) in zip(new.to_numpy(), lines, strict=True)]
        ),
        "median_ratio(X)": new.div(np.exp(ratios.median(axis=1)), axis=0).to_numpy(),
    }.items():
        result = rcpca.fit(f"super ~ {call}", {"X": x})
        plain = rcpca.fit("super ~ X", result.completed)
        assert_same_scores(result.transform({"X": new}), plain.transform({"X": by_hand}))


def test_msc_regresses_a_row_over_the_cells_that_it_has():
    x = counts()["X"]
    x.iloc[0, 4] = np.nan
    row = x.iloc[0].dropna()
    slope, intercept = np.polyfit(x.mean()[row.index], row, 1)
    found = completed("msc(X)", x, na="impute").iloc[0]
    np.testing.assert_allclose(found[row.index], (row - intercept) / slope)


def test_censored_fills_from_the_training_rows_and_leaves_an_absent_row_absent():
    data = counts()
    data["X"] = data["X"].iloc[:, 3:]
    data["X"].iloc[3] = 0
    lacking = data | {"X": data["X"].drop("r7")}
    detected = lacking["X"].where(lambda x: x > 0)
    by_hand = np.log(detected.fillna(detected.min()))
    for na in ("drop", "impute"):
        result = rcpca.fit(f"super ~ Y + log(censored(missing(X, value=0))) | na={na}", lacking)
        assert_same_scores(result, rcpca.fit(f"super ~ Y + X | na={na}", data | {"X": by_hand}))
    result = rcpca.fit("super ~ log(censored(X))", {"X": detected.drop("r3")})
    new = detected.iloc[[0]].assign(v1_11=np.nan)
    assert_same_scores(
        result.transform({"X": new}), result.transform({"X": new.fillna(detected.min())})
    )


def test_na_acts_on_the_gaps_that_the_transforms_leave():
    data = counts() | {"site": pd.Series(["a"] * 2 + ["b", "c"] * 14, counts()["X"].index)}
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
        found = result.transform(data | {"site": data["site"].replace("a", "b")})
    assert_same_scores(found, result)


def test_a_gap_that_a_transform_makes_in_a_response_is_never_imputed():
    data = counts()
    data["Y"].iloc[4, 0] = -9
    with pytest.warns(rcpca.DataWarning, match="gap in the response.*'r4'"):
        result = rcpca.fit("missing(Y, value=-9) ~ X | na=impute", data)
    assert_same_scores(result, rcpca.fit("Y ~ X", {b: x.drop("r4") for b, x in data.items()}))


def test_missing_knows_a_32_bit_code_and_leaves_categories_alone():
    x = counts()["Y"].astype(np.float32).assign(kind=["a", "b", "c"] * 10)
    x.iloc[3, 0] = np.float32(-99.9)
    assert_frame_equal(completed("missing(X, value=-99.9)", x, na="drop"), x.drop("r3"), False)


def test_factor_serves_a_block_a_response_and_a_covariate():
    data, rng = counts(), np.random.default_rng(0)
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


def test_a_code_for_a_gap_is_no_level_in_new_rows_either():
    data = counts()
    data["P"] = pd.DataFrame({"p": [1, 2, 9] * 10}, data["X"].index)
    result = rcpca.fit("super ~ factor(missing(P, value=9)) + Y | na=impute", data)
    assert list(result.weights["P"].index) == ["p[1]", "p[2]"]
    assert_same_scores(result.transform(data), result)


def test_a_covariate_that_is_called_like_a_call_means_what_it_did():
    data = counts()
    data["factor(age)"] = data["age"] = pd.Series(np.arange(30.0) % 7, data["X"].index)
    for spec, options in (("| adjust=`factor(age)`", {}), ("", {"adjust": "factor(age)"})):
        result = rcpca.fit(f"super ~ X + Y {spec}", data, **options)
        assert_same_scores(result, rcpca.fit("super ~ X + Y | adjust=age", data))


@pytest.mark.parametrize("options", ["", ", groups=site"])
def test_pareto_divides_by_the_root_of_the_standard_deviation(options):
    data = counts()
    site = pd.Series(np.arange(30) % 2 if options else 0, data["X"].index)
    centred = {b: x - x.groupby(site).transform("mean") for b, x in data.items()}
    by_hand = centred | {"X": centred["X"] / centred["X"].std(ddof=0) ** 0.5}
    result = rcpca.fit(f"super ~ A(X, scale=pareto) + Y | ncomp=2{options}", data | {"site": site})
    assert_same_scores(result, rcpca.fit("super ~ . | ncomp=2", by_hand))
    assert_mentions(result.summary(), "'X' Pareto scaled")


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
        ("hellinger(X)", -1, ["row 'r2' is -1", "hellinger takes nothing below 0"]),
        ("median_ratio(X)", -1, ["row 'r2' is -1"]),
        ("prop(X)", -1e9, ["row 'r2' adds up to 0 or less"]),
        ("savgol(X, window=3)", np.nan, ["column 'v1_11', row 'r2' is missing", "whole of a row"]),
        ("savgol(X)", 1, ["has 3 variables", "window=11"]),
    ],
)
def test_a_value_that_cannot_be_taken_is_named_with_a_remedy(call, cell, words, monkeypatch):
    monkeypatch.setattr("rcpca.data.backends.arrays._TILE_CELLS", 6)
    x = counts()["X"].iloc[:, -3:]
    x.iloc[2, -1] = cell
    message = refusal({"X": x}, f"super ~ {call} | na=impute")
    assert_mentions(message, "block 'X'", *words)
    for remedy in re.findall(r"(?:\w+\()+X\b[^.;]*\)", message):
        rcpca.fit(f"super ~ {remedy} | na=impute", {"X": x})


def test_rows_and_blocks_that_cannot_be_taken():
    data = counts()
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
    assert "row 'r4', which no transform fills" in refusal({"X": flat}, "super ~ censored(X)")
    result = rcpca.fit("super ~ median_ratio(X)", data)
    with pytest.raises(rcpca.DataError, match="row 'r0' is above 0 in none.* a new fit"):
        result.transform({"X": 0 * flat[:1]})
