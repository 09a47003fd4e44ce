"""What holds for all plots: the use of `ax`, legible labels, colours and errors."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.text import Text

import rcpca
from rcpca import plot
from tests.helpers import AWKWARD, awkward_data, simulate
from tests.plot.common import SPARSE, SPEC, get_legend_labels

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


def test_every_public_plot_is_covered():
    tested_elsewhere = {"biplot", "heatmap", "missing", "multigroup", "network", "roc", "sharing"}
    assert set(PLOTS) | tested_elsewhere == set(plot.__all__)


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_uses_the_given_axes_and_changes_no_global_state(name, wine, result, monkeypatch):
    monkeypatch.delattr(plt, "show")
    figure, ax = plt.subplots()
    style = dict(plt.rcParams)
    has_panels = name in ("overview", "group_scores")
    assert PLOTS[name](result, wine, ax=ax) is (figure if has_panels else ax)
    assert plt.get_fignums() == [figure.number]
    assert dict(plt.rcParams) == style


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("source", ["wine", "wide", "awkward"])
@pytest.mark.slow
def test_no_label_overlaps_another_or_is_clipped(name, source, wine):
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
        tight_box = ax.get_tightbbox().padded(-1)
        assert figure.bbox.contains(*tight_box.min)
        assert figure.bbox.contains(*tight_box.max)


@pytest.mark.parametrize("name", sorted(set(PLOTS) - {"tuning", "stability"}))
@pytest.mark.parametrize("spec", ["rest ~ S(., keep=2); . ~~ 0.1*.", ". ~~ . | method=maxbet"])
def test_every_plot_supports_designs_without_a_superblock(name, spec, wine):
    figure = PLOTS[name](rcpca.fit(spec, wine, scale=True, ncomp=2), wine).figure
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert ax.has_data()
        boxes = [Text.get_window_extent(text) for text in ax.texts if text.get_visible()]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def simulate_lineages():
    start = "k__Bacteria;p__Firmicutes;c__Clostridia;o__Clostridiales;f__Lachnospiraceae;g__"
    return {b: x.add_prefix(start + "Genus ") for b, x in simulate(60, (250, 250)).items()}


@pytest.mark.parametrize("name", ["heatmap", "network", "biplot", "missing"])
@pytest.mark.parametrize(
    ("make", "spec"),
    [
        (awkward_data, "super ~ ."),
        pytest.param(simulate_lineages, "super ~ S(., keep=250)", marks=pytest.mark.slow),
    ],
)
def test_labels_are_literal_separate_and_inside_the_given_figure(name, make, spec):
    result = rcpca.fit(spec, make(), ncomp=2)
    figure, ax = plt.subplots(layout="constrained")
    assert getattr(plot, name)(result, ax=ax) is ax
    assert plt.get_fignums() == [figure.number]
    figure.draw_without_rendering()
    tight_box = ax.get_tightbbox().padded(-1)
    assert figure.bbox.contains(*tight_box.min)
    assert figure.bbox.contains(*tight_box.max)
    shown = [t for t in (*ax.texts, *ax.get_yticklabels()) if t.get_visible()]
    if make is awkward_data:
        assert any(AWKWARD[3] in text.get_text() for text in shown)
    elif name != "missing":
        assert any(text.get_text().startswith("...g__Genus v") for text in shown)
    if name != "network":  # whose names are slanted, so that their boxes say nothing
        labels = ax.texts if name == "biplot" else shown
        boxes = [Text.get_window_extent(t).padded(-1) for t in labels if t.get_visible()]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_block_has_the_same_colour_and_values_in_every_plot(result):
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


def test_plots_of_a_classifier_need_no_arguments(nutrimouse):
    spec = "diet ~ S(., keep=20) | scale=true, ncomp=2, adjust=genotype"
    result = rcpca.fit(spec, nutrimouse)
    assert get_legend_labels(rcpca.plot.scores(result)) == ["coc", "fish", "lin", "ref", "sun"]
    assert len(rcpca.plot.loadings(result).patches) == 40
    validation = rcpca.validate(spec, nutrimouse, cv=2)
    baseline = validation.scores.loc["auc", "guessing"]
    assert rcpca.plot.roc(validation).get_title().endswith(f"alone: {baseline:.3f}")


@pytest.mark.parametrize(
    ("draw", "message"),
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
def test_an_invalid_argument_leaves_no_empty_figure(wine, result, draw, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        draw(result, wine)
    assert not plt.get_fignums()


def test_an_unsuitable_fit_is_refused_and_leaves_no_figure(nutrimouse, tmp_path):
    result = rcpca.fit(SPARSE, nutrimouse)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    for call, message in [
        *(
            (lambda f=f: f(loaded), "data=True")
            for f in (rcpca.network, plot.network, plot.heatmap)
        ),
        (lambda: plot.network(rcpca.fit("diet ~ lipid", nutrimouse)), "no two such blocks"),
        (lambda: rcpca.network(result, 70), "cutoff must be"),
        (lambda: plot.roc(result), "rcpca.validate"),
        (lambda: plot.biplot(rcpca.fit("diet ~ lipid", nutrimouse)), "ncomp=2"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=message):
            call()
    assert not plt.get_fignums()
    assert plot.biplot(loaded).has_data()


def test_the_control_chart_labels_the_same_rows_in_any_unit():
    for unit in (1e-12, 1, 1e12):
        data = {name: table * unit for name, table in simulate().items()}
        new = data | {"X1": data["X1"].copy()}
        new["X1"].iloc[20] += np.array([20, -20, 20, 20]) * unit
        ax = plot.control_chart(rcpca.diagnose(rcpca.fit("super ~ .", data), new))
        assert ax.texts[0].get_text() == "r20"
