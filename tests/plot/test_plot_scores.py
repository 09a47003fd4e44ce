"""plot.scores and plot.block_scores."""

import numpy as np

import rcpca
from rcpca import plot
from tests.helpers import AWKWARD, awkward_data
from tests.plot.common import SPEC


def test_every_point_is_labelled_where_there_is_room(wine, result):
    ax = plot.scores(result)
    ax.figure.draw_without_rendering()
    shown = {text.get_text(): text.xy for text in ax.texts if text.get_visible()}
    np.testing.assert_allclose([shown[row] for row in wine["rest"].index], result.scores["super"])


def test_labels_are_not_interpreted_as_markup():
    data = awkward_data()
    data["_hidden"] = data["a|b"] ** 2
    ax = plot.scores(rcpca.fit(SPEC, data), partial=True)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*AWKWARD, "_hidden"]
    assert {text.get_text() for text in ax.texts} == set(data["a|b"].index)


def test_scores_by_group(wine, result):
    label = wine.metadata["Label"]
    ax = plot.scores(result, (2, 1), by=label[::-1])
    chinon = result.scores["super"].loc[label == "Chinon", ["comp2", "comp1"]].to_numpy()
    np.testing.assert_allclose(ax.collections[1].get_offsets(), chinon)
    assert ax.get_xlabel() == f"comp2 ({result.explained_variance.iloc[-1, 1]:.1%} of variance)"
    edge = ax.patches[1].get_patch_transform().transform([[1, 0], [0.6, 0.8]]) - chinon.mean(axis=0)
    distances = np.sum(edge @ np.linalg.inv(np.cov(chinon.T)) * edge, axis=1)
    np.testing.assert_allclose(distances, 5.991, rtol=1e-3)
    assert not plot.scores(result, by=label, ellipses=False).patches
    assert len(plot.scores(result, by=wine.metadata["Typical"]).figure.axes) == 2


def test_the_consensus_is_the_mean_of_the_partial_points(result):
    collections = plot.scores(result, partial=True).collections
    partial = np.mean([collection.get_offsets() for collection in collections[2::2]], axis=0)
    np.testing.assert_allclose(partial, result.scores["super"])


def test_confidence_regions_block_scores_and_a_single_component(wine, result):
    replicates = rcpca.bootstrap(result, 20, unit="blocks")
    widths = [patch.width for patch in plot.scores(result, bootstrap=replicates).patches]
    np.testing.assert_allclose(widths, replicates.regions()["width"])
    points = plot.scores(result, block="taste").collections[0].get_offsets()
    np.testing.assert_allclose(points, result.scores["taste"])
    assert len(plot.overview(rcpca.fit("super ~ .", wine)).axes) == 4


def test_block_scores_plots_one_block_against_another(nutrimouse):
    result = rcpca.fit("diet ~ . | ncomp=2, scale=true", nutrimouse)
    points = plot.block_scores(result, component=2, by=["all"] * 40).collections[0].get_offsets()
    np.testing.assert_allclose(points.T, [result.scores[b]["comp2"] for b in ("gene", "lipid")])
