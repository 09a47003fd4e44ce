"""Result.score, against scikit-learn's metrics and the standard error of a mean."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import rcpca
from tests.helpers import simulate


def make_rows(n=90):
    """Return training rows and new rows, with a number y and its classes."""
    data = simulate(n)
    y = data.pop("X3").iloc[:, 0].rename("y")
    data["y"] = y
    data["kind"] = pd.qcut(y, [0, 0.3, 1], ["a", "b"]).astype(str).rename("kind")
    data["w"] = pd.Series(np.arange(n) % 3 + 1.0, y.index)
    data["who"] = pd.Series(np.arange(n) // 3, y.index)
    return {b: x[:60] for b, x in data.items()}, {b: x[60:] for b, x in data.items()}


@pytest.mark.parametrize("options", [{}, {"row_weights": "w"}])
def test_numbers(options):
    train, new = make_rows()
    result = rcpca.fit("y ~ X1 + X2", train, **options)
    weights = new["w"] if options else None
    mean = np.average(train["y"], weights=train["w"] if options else None)
    scores = result.score(new | {"y": new["y"][::-1]})
    for column, predicted in (("estimate", result.predict(new)), ("guessing", np.full(30, mean))):
        mse = metrics.mean_squared_error(new["y"], predicted, sample_weight=weights)
        r2 = metrics.r2_score(new["y"], predicted, sample_weight=weights)
        np.testing.assert_allclose(scores[column], [np.sqrt(mse), r2])


@pytest.mark.parametrize("priors", ["observed", "equal"])
def test_classes_from_one_block_of_a_loaded_fit(priors, tmp_path):
    train, new = make_rows()
    result = rcpca.fit("kind ~ X1 + X2", train, priors=priors)
    new = {"X1": new["X1"], "kind": new["kind"]}
    scores = rcpca.load(rcpca.save(result, tmp_path / "fit")).score(new)
    predicted = result.predict(new)["kind"]
    probabilities = result.predict_proba(new)
    expected = [
        metrics.balanced_accuracy_score(new["kind"], predicted),
        metrics.accuracy_score(new["kind"], predicted),
        metrics.roc_auc_score(new["kind"], probabilities["b"]),
        metrics.log_loss(new["kind"], probabilities.to_numpy()),
    ]
    np.testing.assert_allclose(scores["estimate"], expected)
    np.testing.assert_allclose(scores["guessing"][:3], [0.5, (new["kind"] == "b").mean(), 0.5])
    assert scores.loc["accuracy", "std_error"] == pytest.approx((predicted == new["kind"]).sem())
    validated = rcpca.validate("kind ~ X1", train, cv=2).scores
    assert all(map(pd.Index.identical, scores.axes, validated.axes))


def test_the_standard_error_is_over_subjects():
    train, new = make_rows()
    result = rcpca.fit("kind ~ X1 + X2 | subject=who", train)
    is_right = result.predict(new)["kind"] == new["kind"]
    expected = is_right.groupby(new["who"]).mean().sem()
    assert result.score(new).loc["accuracy", "std_error"] == pytest.approx(expected)
    with pytest.raises(rcpca.DataError, match="subject=who has no value for the row 'r60'"):
        result.score(new | {"who": new["who"][1:]})
    del new["who"]
    with pytest.warns(rcpca.DataWarning, match="take its rows as independent"):
        assert result.score(new).loc["accuracy", "std_error"] == pytest.approx(is_right.sem())


def test_the_standard_error_of_a_series_allows_for_runs():
    train, new = make_rows()
    repeated = {b: x.iloc[np.arange(300) // 10].reset_index(drop=True) for b, x in new.items()}
    independent, series = (
        rcpca.fit("y ~ X1 + X2", train, series=flag).score(repeated).loc["rmse", "std_error"]
        for flag in (False, True)
    )
    assert series > 2 * independent


def test_only_changes_within_new_subjects_are_scored():
    train, new = make_rows()
    result = rcpca.fit("y ~ X1 + X2 | subject=who, groups=who", train)
    errors = result.predict(new)["y"] - new["y"]
    errors -= errors.groupby(new["who"]).transform("mean")
    assert result.score(new).loc["rmse", "estimate"] == pytest.approx(errors.std(ddof=0))


def test_the_baseline_uses_the_covariates():
    train, new = make_rows()
    baseline = np.polyval(np.polyfit(train["w"], train["y"], 1), new["w"])
    scores = rcpca.fit("y ~ X1 + X2 | adjust=w", train).score(new)
    assert scores.loc["r2", "guessing"] == pytest.approx(metrics.r2_score(new["y"], baseline))


def test_a_transformed_response_is_scored_on_the_scale_of_its_predictions():
    train, new = make_rows()
    expected = rcpca.fit("y ~ X1 + X2", train).score(new)
    result = rcpca.fit("log(y) ~ X1 + X2", train | {"y": np.exp(train["y"])})
    pd.testing.assert_frame_equal(result.score(new | {"y": np.exp(new["y"])}), expected)


def test_dask_input():
    train, new = ({b: rows[b].to_numpy() for b in ("y", "X1")} for rows in make_rows())
    result = rcpca.fit("y ~ X1", train)
    lazy = {name: da.from_array(values) for name, values in new.items()}
    pd.testing.assert_frame_equal(result.score(lazy), result.score(new))


def test_rows_without_a_response_are_left_out():
    train, new = make_rows()
    result = rcpca.fit("y ~ X1 + X2", train)
    with pytest.warns(rcpca.DataWarning, match="25 of 30 rows"):
        scores = result.score(new | {"y": new["y"][5:]})
    pd.testing.assert_frame_equal(scores, result.score({b: x[5:] for b, x in new.items()}))


def test_what_the_rows_do_not_define_is_nan():
    train, new = make_rows()
    one_class = {name: x[new["kind"] == "a"] for name, x in new.items()}
    estimates = rcpca.fit("kind ~ X1 + X2", train).score(one_class)["estimate"]
    assert list(estimates.index[estimates.isna()]) == ["auc"]
    scores = rcpca.fit("y ~ X1 + X2", train).score({name: x[:1] for name, x in new.items()})
    assert scores.isna().to_numpy().tolist() == [[False, True, False], [True, True, True]]


def test_there_must_be_a_response():
    train, new = make_rows()
    with pytest.raises(rcpca.SpecError, match="this fit has none"):
        rcpca.fit("super ~ X1 + X2", train).score(new)
    with pytest.raises(rcpca.DataError, match="no value of the response 'y'"):
        rcpca.fit("y ~ X1 + X2", train).score({"X1": new["X1"]})
