"""plot.predictions and plot.roc."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score, roc_curve

import rcpca
from rcpca import plot
from tests import laws
from tests.helpers import simulate
from tests.plot.common import get_texts


def test_predicted_against_observed_for_training_and_new_rows(nutrimouse):
    result = rcpca.fit("diet ~ . | ncomp=2, scale=true", nutrimouse)
    table = pd.crosstab(nutrimouse.metadata["diet"], result.predict(nutrimouse)["diet"])
    table = table.reindex(columns=table.index, fill_value=0)
    for new in (None, nutrimouse):
        shown = [int(text.get_text()) for text in plot.predictions(result, new).texts]
        assert shown == table.to_numpy().ravel().tolist()
        ax = plot.predictions(result, new, block="lipid", variable="C16.0")
        expected = [t["C16.0"] for t in (nutrimouse["lipid"], result.predict(nutrimouse, "lipid"))]
        np.testing.assert_allclose(ax.collections[0].get_offsets().T, expected)
        assert ("training rows" in ax.get_title()) == (new is None)
    with pytest.raises(rcpca.DataError, match="lacks the observed"):
        plot.predictions(result, dict(nutrimouse))


def test_held_out_predictions_of_a_numeric_response():
    validation = rcpca.validate("X1 ~ .", simulate(sizes=(1, 4)), 3)
    ax = plot.predictions(validation)
    expected = np.hstack([validation.observed, validation.predictions])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
    assert f"RMSE {validation.scores.loc['rmse', 'estimate']:#.4g}" in ax.get_title()
    with pytest.raises(rcpca.SpecError, match=r"plot\.predictions\(validation\)"):
        plot.roc(validation)


def test_roc_curves_match_scikit_learn_and_the_auc_matches_the_validation():
    case = laws.Case("classes", laws.FEATURES["row_weights"])
    data, _ = case.split(case.make_data())
    validation = rcpca.validate(case.spec, data, 3, repeats=2)
    ax = plot.roc(validation)
    weights = data["row_weights"]
    for k, level in enumerate(validation.probabilities):
        truth = data["kind"] == level
        repeats = validation.probabilities[level].to_numpy()
        areas = []
        heights = []
        grid = np.linspace(0.013, 0.987, 40)
        for probabilities in np.split(repeats, 2):
            heights.append(
                np.interp(grid, *roc_curve(truth, probabilities, sample_weight=weights)[:2])
            )
            areas.append(roc_auc_score(truth, probabilities, sample_weight=weights))
        x, y = ax.lines[k].get_data()
        np.testing.assert_allclose(np.interp(grid, x, y), np.mean(heights, axis=0), atol=1e-12)
        assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(np.mean(areas))
        assert f"{level}: {np.mean(areas):.3f}" in get_texts(ax.get_legend().get_texts())
    assert ax.get_title().endswith(f"{validation.scores.loc['auc', 'estimate']:.3f}")
    n_correct = (validation.predictions["kind"] == validation.observed["kind"])[
        : laws.N_TRAINING
    ].sum()
    assert plot.predictions(validation).get_title().startswith(f"{n_correct} of 36 held-out rows")


@pytest.mark.parametrize("variable", ["first", "second"])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_roc_baseline_is_that_of_the_plotted_column(variable, is_mixed):
    data = simulate(20)
    age = data["X3"].iloc[:, 0]
    y = pd.DataFrame({"first": age + data["X2"].iloc[:, 0] > 0, "second": ["u", "v"] * 10})
    y = y.astype("category")
    if is_mixed:
        y.insert(0, "number", data["X2"].iloc[:, 1])
    blocks = {"y": y, "X1": data["X1"], "age": age}
    # With one row in each fold, the folds do not depend on the response's columns.
    spec = "y ~ X1 | adjust=age"
    title = plot.roc(rcpca.validate(spec, blocks, cv=20), variable=variable).get_title()
    alone = rcpca.validate(spec, blocks | {"y": y[variable]}, cv=20)
    assert title.endswith(f"alone: {alone.scores.loc['auc', 'guessing']:.3f}")


def test_the_title_says_when_r2_includes_the_covariates():
    data = simulate(30)
    age = pd.Series(np.arange(30.0), data["X1"].index)
    blocks = {"y": data["X2"].iloc[:, 0] + age, "X1": data["X1"], "age": age}
    result = rcpca.fit("y ~ X1 | adjust=age", blocks)
    errors = result.predict(blocks).iloc[:, 0] - blocks["y"]
    r2 = 1 - np.mean(errors**2) / blocks["y"].var(ddof=0)
    title = plot.predictions(result).get_title()
    assert "with what groups and covariates predict" in title
    assert title.endswith(f"R² {r2:.2f}")
    assert "covariates" not in plot.predictions(rcpca.fit("y ~ X1", blocks)).get_title()


def test_a_multilevel_design_is_plotted_within_subjects():
    data = simulate(30)
    subject = pd.Series(np.arange(30) // 5, data["X1"].index)
    y = data["X2"].iloc[:, 0] + 10 * subject
    blocks = {"y": y, "X1": data["X1"], "who": subject}
    validation = rcpca.validate("y ~ X1 | groups=who, subject=who", blocks, cv=3)
    ax = plot.predictions(validation)
    observed, predicted = np.transpose(ax.collections[0].get_offsets())
    np.testing.assert_allclose(observed, y - y.groupby(subject).transform("mean"))
    rmse, r2 = validation.scores["estimate"]
    assert np.sqrt(np.mean((observed - predicted) ** 2)) == pytest.approx(rmse)
    assert ax.get_title().endswith(f"within subjects: RMSE {rmse:.4g}, R² {r2:.2f}")

    result = rcpca.fit(validation.model, blocks)
    errors = result.predict(blocks).iloc[:, 0] - y
    r2 = 1 - np.sum(errors**2) / np.sum(observed**2)
    assert plot.predictions(result).get_title().endswith(f"R² {r2:.2f}")
