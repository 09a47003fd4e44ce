import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LinearRegression
from sklearn.metrics import confusion_matrix, r2_score

import rcpca
from tests.helpers import (
    DEFLATIONS,
    allow_copies,
    assert_mentions,
    assert_same_scores,
    refusal,
    scaled_like,
    simulate,
)


def split(n=40, sizes=(3, 5, 30), classes=False):
    """Training and new rows, in units that differ. With `classes`, X1 is three levels."""
    data = {b: x * np.arange(1, x.shape[1] + 1) + 7 for b, x in simulate(n + 10, sizes).items()}
    if classes:
        data["X1"] = pd.qcut(data["X1"]["v1_0"], [0, 0.2, 0.6, 1], ["low", "mid", "high"]).to_frame(
            "kind"
        )
    return {b: x[:n] for b, x in data.items()}, {b: x[n:] for b, x in data.items()}


def joined(data, names=("X2", "X3")):
    return pd.concat({name: data[name] for name in names}, axis=1)


def only(data, *names):
    return {name: data[name] for name in names}


@pytest.mark.parametrize("shape", [(20, (3, 5, 30)), (100, (1, 5, 4))], ids=["wide", "tall"])
@pytest.mark.parametrize("scale", [False, True])
def test_mode_a_is_pls_regression_on_the_joined_predictors(shape, scale):
    train, new = split(*shape)
    result = rcpca.fit("X1 ~ . | ncomp=3", train, scale=scale)
    pls = PLSRegression(3, scale=scale, tol=1e-24, max_iter=5000).fit(
        joined(train).to_numpy(), train["X1"]
    )
    predicted = result.predict(only(new, "X2", "X3"))
    np.testing.assert_allclose(predicted, pls.predict(joined(new).to_numpy()), rtol=1e-7)
    assert predicted.index.equals(new["X1"].index)
    assert predicted.columns.equals(new["X1"].columns)
    np.testing.assert_allclose(result.coefficients, pls.coef_.T, atol=1e-8)
    assert_frame_equal(joined(new) @ result.coefficients + result.intercepts, predicted)
    explained = r2_score(train["X1"]["v1_0"], result.predict(train)["v1_0"])
    assert_mentions(result.summary(), "on the training rows", f"v1_0 {explained:.1%}", "optimistic")


def yielded(result, data, given):
    """What the given blocks yield, read off `transform` with the other blocks at their means."""
    if result.model.options.deflation in ("block", "own"):
        return np.hstack([result.transform(data)[b] for b in given])
    train, _ = split()
    others = [b for b in data if b not in (*given, result.model.response)]
    at_means = data | {b: data[b] * 0 + train[b].mean() for b in others}
    return result.transform(at_means)["super"].to_numpy()


@pytest.mark.parametrize(
    "spec",
    [
        *(f"super ~ B(X1) + X2 + R(X3, tau=0.5) | m=4, deflation={each}" for each in DEFLATIONS),
        "X1 ~ X2 + S(X3, keep=4)",
        "X1 ~ .; X2 ~~ X3 | deflation=block",
        ". ~~ .",
        ". ~~ . | method=maxbet",
    ],
)
@pytest.mark.parametrize("given", [["X2"], ["X2", "X3"]])
def test_what_is_wanted_is_regressed_on_what_the_given_blocks_yield(spec, given):
    train, new = split()
    result = rcpca.fit(spec, train, ncomp=2, scale=True)
    before, after = (yielded(result, rows, given) for rows in (train, new))
    expected = LinearRegression().fit(before, train["X1"]).predict(after)
    np.testing.assert_allclose(result.predict(only(new, *given), block="X1"), expected, rtol=1e-8)
    partial = result.transform(only(new, *given), partial=True)
    assert list(partial) == [*given, "super"]
    expected = LinearRegression().fit(before, result.scores["super"]).predict(after)
    np.testing.assert_allclose(partial["super"], expected, atol=1e-8)
    np.testing.assert_allclose(partial["X2"]["comp1"], result.transform(new)["X2"]["comp1"])
    assert_same_scores(result.transform(new, partial=True), result.transform(new))


@pytest.mark.parametrize("deflation", ["global", "block"])
def test_classes_are_those_of_a_discriminant_analysis(deflation):
    train, new = split(classes=True)
    result = rcpca.fit("X1 ~ S(., keep=3) | ncomp=2, scale=true", train, deflation=deflation)
    before, after = (yielded(result, rows, ["X2", "X3"]) for rows in (train, new))
    levels = ["low", "mid", "high"]
    peer = LinearDiscriminantAnalysis("lsqr").fit(before, train["X1"]["kind"])
    probabilities = result.predict_proba(new)
    assert list(probabilities.columns) == levels
    scaled = scaled_like(probabilities[peer.classes_], peer, after)
    np.testing.assert_allclose(probabilities[peer.classes_], scaled(after), atol=1e-9)
    assert result.predict(new)["kind"].tolist() == peer.classes_[scaled(after).argmax(1)].tolist()
    predicted = peer.classes_[scaled(before).argmax(axis=1)]
    counts = confusion_matrix(train["X1"]["kind"], predicted, labels=levels)
    rows = (f"{level} {' '.join(map(str, row))}" for level, row in zip(levels, counts, strict=True))
    assert_mentions(result.summary(), "Confusion matrix of kind, on the training rows", *rows)


@allow_copies
def test_perfect_separation_and_a_response_of_levels_and_numbers():
    train, new = split(classes=True)
    for rows in (train, new):
        rows["X2"] = rows["X2"].assign(label=rows["X1"]["kind"].cat.codes * 1.0)
    result = rcpca.fit("X1 ~ S(X2, keep=1) | scale=true", train)
    assert result.predict(new)["kind"].tolist() == new["X1"]["kind"].tolist()
    train["X1"] = train["X1"].assign(size=train["X2"]["v2_0"] * 3 + 1, flat=4.0)
    with pytest.warns(rcpca.DataWarning, match="Constant"):
        mixed = rcpca.fit("X1 ~ B(X2) | ncomp=3", train)
    expected = new["X1"].astype(str).assign(size=new["X2"]["v2_0"] * 3 + 1, flat=4.0)
    assert_frame_equal(mixed.predict(new), expected, check_dtype=False)
    with pytest.raises(rcpca.SpecError, match="one categorical column"):
        mixed.predict_proba(new)


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
@pytest.mark.parametrize("spec", ["X1 ~ .", "X1 ~ S(., keep=2); X2 ~~ X3 | deflation=block"])
@pytest.mark.filterwarnings("ignore:na=drop excluded")
def test_the_response_never_reaches_a_predictors_scores(spec, na):
    train, new = split()
    if na != "error":
        train["X2"] = train["X2"].mask(np.eye(40, 5, dtype=bool))
        new["X2"] = new["X2"].mask(np.eye(10, 5, dtype=bool))
    result = rcpca.fit(spec, train, ncomp=2, na=na)
    without = only(new, "X2", "X3")
    scores = result.transform(without)
    predicted = result.predict(without)
    assert list(scores) == ["X2", "X3", "super"]
    for response in (new["X1"], new["X1"] * -50, new["X1"].mask(new["X1"] > 7), new["X1"][:0:-1]):
        given = without | {"X1": response}
        assert_frame_equal(result.predict(given), predicted, check_exact=True)
        for block, table in scores.items():
            assert_frame_equal(result.transform(given)[block], table, check_exact=True)
    own = result.transform(without | {"X1": new["X1"][-2::-1]})["X1"]
    expected = (new["X1"] - train["X1"].loc[result.scores["X1"].index].mean()) @ result.weights[
        "X1"
    ]
    expected.iloc[-1] = np.nan
    assert_frame_equal(own, expected.loc[predicted.index])


def test_nor_does_it_impute_their_values_in_training_or_get_imputed():
    train, _ = split()
    train["X2"] = train["X2"].mask(np.eye(40, 5, dtype=bool))
    result = rcpca.fit("X1 ~ . | na=impute", train)
    assert_frame_equal(result.transform(only(train, "X2", "X3"))["super"], result.scores["super"])
    train["X1"] = train["X1"].mask(np.eye(40, 3, -9, dtype=bool))
    with pytest.warns(
        rcpca.DataWarning, match="excluded 3 rows with a missing value in the response.*'r9'"
    ):
        result = rcpca.fit("X1 ~ . | na=impute", train)
    kept = {b: x.drop(["r9", "r10", "r11"]) for b, x in train.items()}
    assert_same_scores(result, rcpca.fit("X1 ~ . | na=impute", kept))


def test_the_block_that_is_wanted_is_not_read_and_an_empty_one_is_absent():
    train, new = split()
    result = rcpca.fit("super ~ . | ncomp=2", train)
    expected = result.predict(only(new, "X2"), block="X3")
    flat = pd.concat([new["X1"] * np.nan, new["X2"], new["X3"] * 9], axis=1)
    for rows in (flat, new["X2"], new | {"X1": new["X1"] * np.nan}):
        assert_frame_equal(result.predict(rows, block="X3"), expected)
    np.testing.assert_allclose(result.predict(new["X2"].iloc[0], block="X3"), expected[:1])
    with pytest.warns(rcpca.DataWarning, match="lacks the block 'X1', and has 'x1'"):
        result.predict({"x1": new["X1"], "X2": new["X2"]}, block="X3")


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda r, new: r.predict(new), "block='X3'"),
        (lambda r, new: r.predict(new, block="x3"), "did you mean 'X3'?"),
        (lambda r, new: r.predict(only(new, "X3"), block="X3"), "needs one of 'X1' and 'X2'"),
        (lambda r, new: r.predict(new["X2"].iloc[:, 1:], block="X3"), "lacks the column 'v2_0'"),
        (lambda r, new: r.transform(only(new, "X2")), "partial=True"),
        (lambda r, new: r.coefficients, "only a fit with a response"),
    ],
)
def test_what_is_refused(call, says):
    train, new = split()
    with pytest.raises(rcpca.RcpcaError) as caught:
        call(rcpca.fit("super ~ .", train), new)
    assert_mentions(caught.value, says)


def test_each_way_to_give_a_response(nutrimouse):
    diet = nutrimouse.metadata["diet"]
    expected = rcpca.fit("diet ~ .", {"diet": diet, **nutrimouse})
    flat = pd.concat([*nutrimouse.values(), diet], axis=1)
    for spec, data in [
        ("diet ~ .", nutrimouse),
        ("diet ~ . - about", {**nutrimouse, "about": nutrimouse.metadata[::-1].sort_index()}),
        ("diet ~ (gene = X36b4:mHMGCoAS) + (lipid = C14.0:C22.6n.3)", flat),
    ]:
        result = rcpca.fit(spec, data)
        assert_frame_equal(result.scores["super"].loc[diet.index], expected.scores["super"])
        assert_frame_equal(result.predict(data), expected.predict(nutrimouse))
    assert list(expected.transform(nutrimouse)) == ["diet", "gene", "lipid", "super"]


def test_a_response_that_cannot_be_predicted_or_would_predict_itself(nutrimouse):
    diet = nutrimouse.metadata["diet"]
    lipid = nutrimouse["lipid"]
    assert_mentions(
        refusal({"y": diet.map(lambda _: "sun"), "X": lipid}, "y ~ X"), "one level 'sun'"
    )
    assert_mentions(refusal({"y": lipid["C14.0"] * 0, "X": lipid}, "y ~ X"), "does not vary")
    for spec, data in [
        ("C14.0 ~ (X = *)", lipid),
        ("C14.0 ~ .", nutrimouse),
        ("y ~ X", {"y": lipid["C14.0"][::-1], "X": lipid}),
    ]:
        assert_mentions(refusal(data, spec, rcpca.SpecError), "predict itself", "- C14.0)")


def test_blocks_without_names_are_never_taken_for_each_other():
    y, a, b = (x.to_numpy() for x in simulate(sizes=(3, 3, 3)).values())
    result = rcpca.fit("X1 ~ .", [y, a, b])
    expected = result.predict({"X2": a, "X3": b})
    for new in ([a, b], [y, a, b], np.hstack([a, b])):
        assert_frame_equal(result.predict(new), expected)
    np.testing.assert_allclose(result.predict(np.append(a[0], b[0])), expected[:1])
    chain = rcpca.fit("X1 ~~ X3; X2 ~~ X3", [y, a, b])
    for call, says in [
        (lambda: result.predict([b]), "cannot say which blocks it lacks"),
        (lambda: result.predict(np.hstack([a, b, y])), "9 columns without names"),
        (lambda: chain.transform(np.hstack([y, a, b])), "makes unambiguous"),
    ]:
        with pytest.raises(rcpca.DataError, match=says):
            call()


def test_a_flat_table_with_misnamed_columns_or_with_the_responses_names():
    train, new = split()
    result = rcpca.fit("X1 ~ .", train)
    with pytest.warns(rcpca.DataWarning, match="lacks the block 'X2', and has 'V2_0'"):
        result.predict(pd.concat([new["X2"].rename(columns=str.upper), new["X3"]], axis=1))
    result = rcpca.fit("after ~ before", {"before": train["X2"], "after": train["X2"] ** 2})
    assert_frame_equal(result.predict(new["X2"]), result.predict({"before": new["X2"]}))
    assert list(result.transform(new["X2"])) == ["before", "super"]


def test_a_response_that_cannot_be_read_stops_no_scores():
    train, new = split(classes=True)
    new["X1"] = new["X1"].astype(str).replace("mid", "unknown")
    with pytest.warns(rcpca.DataWarning, match="gets no scores.*'unknown'"):
        assert list(rcpca.fit("X1 ~ .", train).transform(new)) == ["X2", "X3", "super"]


def test_true_and_false_are_classes_and_0_and_1_get_a_note():
    train, new = split()
    high = train["X1"]["v1_0"] > 7
    expected = rcpca.fit("X1 ~ .", train | {"X1": high.map({True: "y", False: "n"})})
    for response in (high, high.to_numpy(), high.astype("boolean")):
        result = rcpca.fit("X1 ~ .", train | {"X1": response})
        assert (
            result.predict(new).iloc[:, 0].tolist()
            == (expected.predict(new)["v1_0"] == "y").tolist()
        )
        assert result.transform(train | {"X1": response})["X1"].notna().all().all()
    assert_mentions(rcpca.fit("X1 ~ .", train | {"X1": high * 1}).summary(), "looks like 0 and 1")
    assert "0 and 1" not in str(rcpca.fit("X1 ~ .", train | {"X1": high / 2}).summary())
