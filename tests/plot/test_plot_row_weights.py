"""Plots of a fit with row weights."""

import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy
from sklearn.metrics import accuracy_score, r2_score

import rcpca
from rcpca import plot
from tests.helpers import simulate
from tests.plot.common import get_texts

WEIGHTS = np.array([0, 1, 2, 5, 1] * 8)


def make_data(response):
    data = simulate(40)
    y = data.pop("X3").iloc[:, 0]
    data["X1"].iloc[WEIGHTS == 0] *= 3
    if response == "classes":
        y = (y > 0).map({True: "high", False: "low"})
    return data | {"y": y, "w": pd.Series(WEIGHTS, y.index)}


def fit(data):
    return rcpca.fit("y ~ X1 + X2 | row_weights=w, ncomp=2", data)


def test_the_regression_scores_are_weighted():
    data = make_data("number")
    result = fit(data)
    predicted = result.predict(data).iloc[:, 0]
    rmse = np.sqrt(np.average((predicted - data["y"]) ** 2, weights=WEIGHTS))
    r2 = r2_score(data["y"], predicted, sample_weight=WEIGHTS)
    ax = plot.predictions(result)
    assert ax.get_title() == f"32 training rows: RMSE {rmse:.4g}, R² {r2:.2f}"
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], data["y"][WEIGHTS > 0])


@pytest.mark.parametrize("is_held_out", [False, True])
def test_the_confusion_matrix_has_the_weighted_accuracy(is_held_out):
    data = make_data("classes")
    if is_held_out:
        subject = rcpca.validate("y ~ X1 + X2 | row_weights=w", data, cv=3)
        predicted = subject.predictions.iloc[:, 0]
    else:
        subject = fit(data)
        predicted = subject.predict(data).iloc[:, 0]
    accuracy = accuracy_score(data["y"], predicted, sample_weight=WEIGHTS)
    title = plot.predictions(subject).get_title()
    assert title.startswith(f"{(predicted == data['y'])[WEIGHTS > 0].sum()} of 32 ")
    assert title.endswith(f"weighted accuracy {accuracy:.1%}")


def test_the_ellipses_have_the_weighted_moments():
    data = make_data("classes")
    result = fit(data)
    for level, ellipse in zip(["high", "low"], plot.scores(result).patches, strict=True):
        in_class = data["y"] == level
        points = result.scores["super"][in_class].to_numpy()
        p = WEIGHTS[in_class] / WEIGHTS[in_class].sum()
        centred = points - p @ points
        variances = np.linalg.eigvalsh(centred.T * p @ centred / (1 - p @ p))
        np.testing.assert_allclose(ellipse.center, p @ points)
        lengths = sorted([ellipse.width, ellipse.height])
        np.testing.assert_allclose(lengths, 2 * np.sqrt(5.991465 * variances), rtol=1e-6)


def test_the_heat_map_clusters_the_variables_as_for_repeated_rows():
    data = make_data("classes")
    ax = plot.heatmap(fit(data))
    repeated = pd.concat([data["X1"], data["X2"]], axis=1).iloc[np.arange(40).repeat(WEIGHTS)]
    z = (repeated - repeated.mean()) / repeated.std(ddof=0)
    order = hierarchy.leaves_list(hierarchy.linkage(z.T, "ward"))
    rows = get_texts(ax.get_xticklabels())[:32]
    assert set(rows) == set(repeated.index)
    np.testing.assert_allclose(
        ax.images[0].get_array(), z.drop_duplicates().loc[rows].T.iloc[order]
    )


def test_a_supplementary_variable_that_varies_only_without_weight_is_constant():
    data = make_data("number")
    supplementary = pd.DataFrame({"z": 1.0 * (data["w"] == 0)})
    with pytest.raises(rcpca.DataError, match="is constant"):
        plot.correlation_circle(fit(data), supplementary=supplementary)
