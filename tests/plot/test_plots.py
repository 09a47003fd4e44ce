import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from matplotlib.text import Text

import rcpca
from rcpca import plot
from tests.helpers import AWKWARD, awkward_data, simulate

SPEC = "super ~ . | m=4, scale=true, ncomp=2"

PLOTS = {
    "scores": lambda r, d, **k: plot.scores(
        r, by=r.scores["super"]["comp1"] > 0, partial=True, **k
    ),
    "correlation_circle": lambda r, d, **k: plot.correlation_circle(r, **k),
    "loadings": lambda r, d, **k: plot.loadings(r, bootstrap=rcpca.bootstrap(r, 3), **k),
    "contributions": lambda r, d, **k: plot.contributions(r, **k),
    "explained_variance": lambda r, d, **k: plot.explained_variance(r, **k),
    "convergence": lambda r, d, **k: plot.convergence(r, **k),
    "permutation": lambda r, d, **k: plot.permutation(rcpca.permutation_test(r, 9), 2, **k),
    "tuning": lambda r, d, **k: plot.tuning(
        rcpca.tune(SPEC, d, tau=[0.5, "auto"], m=[1, 2], cv=2), **k
    ),
    "control_chart": lambda r, d, **k: plot.control_chart(
        rcpca.diagnose(r, level=0.5), "t2", block=r.model.blocks[-2], **k
    ),
    "design": lambda r, d, **k: plot.design(r, 2, **k),
    "block_scores": lambda r, d, **k: plot.block_scores(r, by=r.scores["super"]["comp1"] > 0, **k),
    "predictions": lambda r, d, **k: plot.predictions(r, d, block=r.model.blocks[0], **k),
    "stability": lambda r, d, **k: plot.stability(
        rcpca.stability(rcpca.fit("super ~ S(., keep=2)", d), 3), **k
    ),
    "partial_axes": lambda r, d, **k: plot.partial_axes(r, **k),
    "blocks": lambda r, d, **k: plot.blocks(r, **k),
    "group_scores": lambda r, d, **k: plot.group_scores(
        r, panels=r.scores["super"]["comp1"] > 0, **k
    ),
    "overview": lambda r, d, **k: plot.overview(r, **k),
}


@pytest.fixture
def result(wine):
    return rcpca.fit(SPEC, wine)


def test_the_list_is_whole():
    elsewhere = {"biplot", "heatmap", "missing", "multigroup", "network", "roc", "sharing"}
    assert set(PLOTS) | elsewhere == set(plot.__all__)


@pytest.mark.parametrize("name", PLOTS)
def test_it_draws_where_it_is_told_and_leaves_the_rest_alone(name, wine, result, monkeypatch):
    monkeypatch.delattr(plt, "show")
    figure, ax = plt.subplots()
    style = dict(plt.rcParams)
    has_panels = name in ("overview", "group_scores")
    assert PLOTS[name](result, wine, ax=ax) is (figure if has_panels else ax)
    assert plt.get_fignums() == [figure.number]
    assert dict(plt.rcParams) == style


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("source", ["wine", "wide", "awkward"])
@pytest.mark.filterwarnings("ignore:The intervals of the weights")
@pytest.mark.slow
def test_no_name_overlaps_another_or_is_clipped(name, source, wine):
    data = {
        "wine": lambda: wine,
        "wide": lambda: simulate(50, (3000, 20)),
        "awkward": awkward_data,
    }[source]()
    figure = PLOTS[name](rcpca.fit(SPEC, data), data).figure
    figure.draw_without_rendering()
    for ax in figure.axes:
        boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        assert min(len(ax.texts), 40) / 2 <= len(boxes) <= 40
        whole = ax.get_tightbbox().padded(-1)
        assert figure.bbox.contains(*whole.min)
        assert figure.bbox.contains(*whole.max)


@pytest.mark.parametrize("name", sorted(set(PLOTS) - {"tuning", "stability"}))
@pytest.mark.parametrize("spec", ["rest ~ S(., keep=2); . ~~ 0.1*.", ". ~~ . | method=maxbet"])
def test_every_plot_serves_the_other_designs(name, spec, wine):
    figure = PLOTS[name](rcpca.fit(spec, wine, scale=True, ncomp=2), wine).figure
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert ax.has_data()
        boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_the_design_shows_each_links_correlation(wine):
    result = rcpca.fit("rest ~ S(taste, keep=2) + visual; taste ~~ 0.1*visual + taste", wine)
    texts = [text.get_text() for text in plot.design(result).texts]
    r = result.links["comp1"].tolist()
    assert texts[:3] == [f"{r[0]:.2f}", f"{r[1]:.2f}", f"{r[2]:.2f} (0.1)"]
    assert texts[3:5] == ["rest\nresponse", "taste\n2 of 9 variables\nlink with itself (1)"]


def test_block_against_block_and_predicted_against_observed(nutrimouse):
    result = rcpca.fit("diet ~ . | ncomp=2, scale=true", nutrimouse)
    points = plot.block_scores(result, component=2, by=["all"] * 40).collections[0].get_offsets()
    np.testing.assert_allclose(points.T, [result.scores[b]["comp2"] for b in ("gene", "lipid")])
    table = pd.crosstab(nutrimouse.metadata["diet"], result.predict(nutrimouse)["diet"])
    table = table.reindex(columns=table.index, fill_value=0)
    for new in (None, nutrimouse):
        shown = [int(text.get_text()) for text in plot.predictions(result, new).texts]
        assert shown == table.to_numpy().ravel().tolist()
        ax = plot.predictions(result, new, block="lipid", variable="C16.0")
        both = [t["C16.0"] for t in (nutrimouse["lipid"], result.predict(nutrimouse, "lipid"))]
        np.testing.assert_allclose(ax.collections[0].get_offsets().T, both)
        assert ("training rows" in ax.get_title()) == (new is None)
    with pytest.raises(rcpca.DataError, match="lacks the observed"):
        plot.predictions(result, dict(nutrimouse))


def test_every_point_is_named_where_there_is_room(wine, result):
    ax = plot.scores(result)
    ax.figure.draw_without_rendering()
    shown = {text.get_text(): text.xy for text in ax.texts if text.get_visible()}
    np.testing.assert_allclose([shown[row] for row in wine["rest"].index], result.scores["super"])


def test_names_stay_text():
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
    partial = np.mean([each.get_offsets() for each in collections[2::2]], axis=0)
    np.testing.assert_allclose(partial, result.scores["super"])


def test_regions_one_block_and_one_component(wine, result):
    drawn = rcpca.bootstrap(result, 20, unit="blocks")
    widths = [patch.width for patch in plot.scores(result, bootstrap=drawn).patches]
    np.testing.assert_allclose(widths, drawn.regions()["width"])
    own = plot.scores(result, block="taste").collections[0].get_offsets()
    np.testing.assert_allclose(own, result.scores["taste"])
    assert len(plot.overview(rcpca.fit("super ~ .", wine)).axes) == 4


def test_the_circle(wine, result):
    ax = plot.correlation_circle(result, supplementary=wine.metadata[["Typical"]].iloc[::-1])
    np.testing.assert_allclose(
        ax.collections[1].get_offsets(), result.loadings["super"].loc["visual"]
    )
    expected = result.scores["super"].corrwith(wine.metadata["Typical"])
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[0], expected)
    with pytest.warns(rcpca.RcpcaWarning, match="correlated"):
        plot.correlation_circle(rcpca.fit(SPEC, wine, deflation="block"))


def test_loadings_as_bars_and_as_spectra(result):
    drawn = rcpca.bootstrap(result, 20)
    ax = plot.loadings(result, 2, block="shaken", bootstrap=drawn)
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], result.loadings["shaken"]["comp2"]
    )
    ends = drawn.loadings.xs(("shaken", "comp2"), level=[0, 2])[["lower", "upper"]]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], ends)
    spectra = simulate(sizes=[60])["X1"].set_axis(range(1100, 1220, 2), axis=1)
    fitted = rcpca.fit("super ~ .", [spectra])
    x, y = plot.loadings(fitted).lines[0].get_data()
    np.testing.assert_allclose(pd.Series(y, x)[spectra.columns], fitted.loadings["super"]["comp1"])


def test_a_block_keeps_its_colour_and_its_numbers(result):
    bar = plot.contributions(result).containers[2][0]
    dots = plot.explained_variance(result).lines[2]
    colours = [
        bar.get_facecolor(),
        dots.get_color(),
        plot.loadings(result, block="shaken").patches[0].get_facecolor(),
        plot.correlation_circle(result).collections[2].get_facecolor()[0][:3],
    ]
    assert len({to_rgba(colour) for colour in colours}) == 1
    assert bar.get_width() == pytest.approx(result.contributions.loc["shaken", "comp1"])
    np.testing.assert_allclose(dots.get_ydata(), result.explained_variance.loc["shaken"])


def test_convergence(wine, result):
    history = result.history["comp1"]
    np.testing.assert_allclose(plot.convergence(result).lines[0].get_ydata(), history / history[-1])
    residuals = (
        plot.convergence(rcpca.fit("super ~ . | scheme=centroid", wine)).lines[0].get_ydata()
    )
    assert residuals[0] > 1e-3 > 1e-10 > residuals[-1]


@pytest.mark.parametrize(
    ("draw", "says"),
    [
        (lambda r, d: plot.scores(r, (1, 3)), "ncomp=3"),
        (lambda r, d: plot.scores(r, by="Soil"), "not its name"),
        (lambda r, d: plot.loadings(r, block="tast"), "did you mean 'taste'"),
        (
            lambda r, d: plot.correlation_circle(r, supplementary=d.metadata),
            "'Label' is not numeric",
        ),
        (lambda r, d: plot.permutation(r), "result of rcpca.permutation_test"),
        (
            lambda r, d: plot.loadings(r, bootstrap=rcpca.bootstrap(rcpca.fit("super ~ .", d), 2)),
            "another fit",
        ),
    ],
)
def test_mistakes_leave_no_empty_figure(wine, result, draw, says):
    with pytest.raises(rcpca.RcpcaError, match=says):
        draw(result, wine)
    assert not plt.get_fignums()
