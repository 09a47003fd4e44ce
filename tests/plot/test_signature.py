"""rcpca.network, and the plots of a signature, of a validation and of the gaps."""

import itertools

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy.cluster import hierarchy
from scipy.sparse import csr_array
from sklearn.metrics import roc_auc_score, roc_curve

import rcpca
from rcpca import plot
from tests import laws
from tests.helpers import AWKWARD, awkward_data, simulate

SPARSE = "diet ~ S(., keep=5) | scale=true, ncomp=2"


def pairs_of(table):
    return {tuple(row[:4]): row[4] for row in table.itertuples(index=False)}


def pairs_in(correlations, cutoff=0.0):
    pairs = itertools.combinations(correlations.columns, 2)
    found = {(*a, *b): correlations.loc[a, b] for a, b in pairs if a[0] != b[0]}
    return {pair: r for pair, r in found.items() if abs(r) >= cutoff}


def texts(labels):
    return [label.get_text() for label in labels]


def test_the_network_has_the_selected_variables_and_no_level(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    selected = {b: nutrimouse[b][result.selected[b].index] for b in ("gene", "lipid")}
    table = rcpca.network(result, 0.5)
    assert list(table) == ["block", "variable", "other_block", "other_variable", "correlation"]
    assert pairs_of(table) == pytest.approx(pairs_in(pd.concat(selected, axis=1).corr(), 0.5))
    assert table["correlation"].abs().is_monotonic_decreasing
    assert len(table) > 3
    assert rcpca.network(result, 1).shape == (0, 5)


def test_without_selection_it_takes_fifty_of_a_block_and_a_response_s_numbers(monkeypatch):
    monkeypatch.setattr("rcpca.engine.stores._TILE_CELLS", 400)
    result = rcpca.fit("X1 ~ . | ncomp=2", data := simulate(sizes=(2, 70, 3)))
    strongest = result.loadings["super"].loc["X2"].abs().max(axis=1).nlargest(50).index
    data["X2"] = data["X2"].loc[:, data["X2"].columns.isin(strongest)]
    expected = pairs_in(pd.concat(data, axis=1).corr())
    assert pairs_of(rcpca.network(result, 0)) == pytest.approx(expected)


def test_no_filled_cell_counts_and_few_rows_are_told():
    data = {b: np.exp(x) for b, x in simulate(40, strength=2).items()}
    data["X1"].iloc[:9] = data["X2"].iloc[5:16, 0] = np.nan
    data["X3"].insert(1, "constant", 1.0)
    spec = "super ~ log(.) | na=impute"
    with pytest.warns(rcpca.DataWarning, match="constant"):
        result = rcpca.fit(spec, data)
    del data["X3"]["constant"]
    expected = pairs_in(np.log(pd.concat(data, axis=1)).corr())
    assert pairs_of(rcpca.network(result, 0)) == pytest.approx(expected)
    assert plot.heatmap(result).images[0].get_array().mask.sum() == 9 * 4 + 11
    data["X2"].iloc[22:, 0] = np.nan
    with pytest.warns(rcpca.DataWarning, match="Nearly empty"):
        result = rcpca.fit(spec, data)
    with pytest.warns(rcpca.DataWarning, match="under 10 rows for 4 pairs"):
        rcpca.network(result, 0)


def test_weights_count_and_a_covariate_joins_nothing():
    data, rng = simulate(), np.random.default_rng(1)
    age, counts = rng.normal(size=30), rng.integers(0, 4, 30)
    data = {b: x + 5 * age[:, None] for b, x in data.items()}
    rows = data["X1"].index
    beside = {"age": pd.Series(age, rows), "w": pd.Series(counts, rows)}
    result = rcpca.fit("super ~ X1 + X2 + X3 | adjust=age, row_weights=w", data | beside)
    x, design = pd.concat(data, axis=1).loc[rows.repeat(counts)], np.vander(age.repeat(counts), 2)
    left = x - design @ np.linalg.lstsq(design, x, rcond=None)[0]
    assert pairs_of(rcpca.network(result, 0)) == pytest.approx(pairs_in(left.corr()))


@pytest.mark.parametrize(
    "kind", ["sparse", pytest.param("dask", marks=pytest.mark.slow), "memmap", "loaded"]
)
def test_the_container_changes_nothing(kind, tmp_path):
    data = {b: x.to_numpy().clip(0) for b, x in simulate(sizes=(1, 6, 5)).items()}
    spec = "X1 ~ S(sqrt(X2), keep=2) + X3 | ncomp=2"
    plain = rcpca.fit(spec, data)
    np.save(tmp_path / "x.npy", data["X3"])
    other = {
        "sparse": lambda: rcpca.fit(spec, data | {"X2": csr_array(data["X2"])}),
        "dask": lambda: rcpca.fit(spec, {b: da.from_array(x, (20, -1)) for b, x in data.items()}),
        "memmap": lambda: rcpca.fit(spec, data | {"X3": np.load(tmp_path / "x.npy", "r")}),
        "loaded": lambda: rcpca.load(rcpca.save(plain, tmp_path / "fit.rcpca", data=True)),
    }[kind]()
    pd.testing.assert_frame_equal(rcpca.network(other, 0.2), rcpca.network(plain, 0.2))
    for ours, theirs in zip(plot.heatmap(other).images, plot.heatmap(plain).images, strict=True):
        np.testing.assert_allclose(ours.get_array(), theirs.get_array(), atol=1e-9)


def test_the_heat_map_s_cells_bars_and_names_belong_together(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    ax = plot.heatmap(result)
    cells, blocks, classes = (image.get_array() for image in ax.images)
    down = [
        name for _, name in sorted(zip(ax.get_yticks(), texts(ax.get_yticklabels()), strict=True))
    ]
    levels, variables, rows = down[:5], down[5:], texts(ax.get_xticklabels())[:40]
    x = pd.concat([nutrimouse[b][result.selected[b].index] for b in ("gene", "lipid")], axis=1)
    x = (x - x.mean()) / x.std(ddof=0)
    np.testing.assert_allclose(cells, x.loc[rows, variables].T, atol=1e-9)
    assert rows == list(x.index[hierarchy.leaves_list(hierarchy.linkage(x, "ward"))])
    marked = classes[..., :3].sum(axis=2).argmin(axis=0)
    assert [levels[k] for k in marked] == list(nutrimouse.metadata["diet"][rows])
    in_lipid = blocks[..., :3].sum(axis=2).argmin(axis=1)
    assert list(in_lipid) == [name in nutrimouse["lipid"] for name in variables]


def test_each_line_of_the_network_joins_its_pair(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    ax, table = plot.network(result, 0.5), rcpca.network(result, 0.5)
    at = {tuple(np.round(text.xy, 6)): text.get_text() for text in ax.texts}
    for lines, sign in zip(ax.collections[:2], (1, -1), strict=True):
        drawn = [tuple(at[tuple(p.round(6))] for p in s[[0, -1]]) for s in lines.get_segments()]
        own = table[sign * table["correlation"] > 0]
        assert drawn == list(zip(own["variable"], own["other_variable"], strict=True))
    assert plot.network(result, 1).get_title().startswith("0 pairs")


def test_a_sparse_fit_s_plots_show_what_it_selected(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    loadings, genes = result.loadings["super"].loc["gene"], result.selected["gene"]
    for selected, names in ((True, genes.index), (False, loadings.index)):
        dots = plot.correlation_circle(result, selected=selected).collections[1]
        np.testing.assert_allclose(dots.get_offsets(), loadings.loc[names])
    bars = texts(plot.loadings(result, 2, block="gene").get_yticklabels())
    assert bars == list(genes.index[genes["comp2"] != 0])
    ax = plot.biplot(result, top=6)
    assert texts(ax.get_legend().get_texts()) == sorted(set(nutrimouse.metadata["diet"]))
    for text in ax.texts[:6]:
        variable, block = text.get_text().removesuffix(")").split(" (")
        assert variable in result.selected[block].index
        scores = result.scores["super"]
        r = scores.corrwith(nutrimouse[block][variable])
        np.testing.assert_allclose(text.xy, 2.5 * r * scores.std(ddof=0))


def test_the_curves_are_scikit_learn_s_and_their_mean_area_the_validation_s():
    case = laws.Case("classes", laws.FEATURES["row_weights"])
    data, _ = case.split(case.study())
    validation = rcpca.validate(case.spec, data, 3, repeats=2)
    ax, weights = plot.roc(validation), data["row_weights"]
    for k, level in enumerate(validation.probabilities):
        truth, repeats = data["kind"] == level, validation.probabilities[level].to_numpy()
        areas, heights, at = [], [], np.linspace(0.013, 0.987, 40)
        for chances in np.split(repeats, 2):
            heights.append(np.interp(at, *roc_curve(truth, chances, sample_weight=weights)[:2]))
            areas.append(roc_auc_score(truth, chances, sample_weight=weights))
        x, y = ax.lines[k].get_data()
        np.testing.assert_allclose(np.interp(at, x, y), np.mean(heights, axis=0), atol=1e-12)
        assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(np.mean(areas))
        assert f"{level}: {np.mean(areas):.3f}" in texts(ax.get_legend().get_texts())
    assert ax.get_title().endswith(f"{validation.scores.loc['auc', 'estimate']:.3f}")
    right = (validation.predictions["kind"] == validation.observed["kind"])[: laws.N].sum()
    assert plot.predictions(validation).get_title().startswith(f"{right} of 36 held-out rows")


def test_a_number_s_held_out_rows():
    validation = rcpca.validate("X1 ~ .", simulate(sizes=(1, 4)), 3)
    ax = plot.predictions(validation)
    both = np.hstack([validation.observed, validation.predictions])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), both)
    assert f"RMSE {validation.scores.loc['rmse', 'estimate']:#.4g}" in ax.get_title()
    with pytest.raises(rcpca.SpecError, match=r"plot\.predictions\(validation\)"):
        plot.roc(validation)


def test_the_gaps_lie_under_their_rows(tmp_path):
    data = simulate(strength=2)
    data["X2"], data["X3"].iloc[7, 2] = data["X2"].drop(["r3", "r4"]), np.nan
    result = rcpca.fit("super ~ . | na=impute", data)

    def dark(ax):
        rows = texts(ax.get_xticklabels())
        cells = [np.argwhere(image.get_array()[..., :3].max(axis=2) < 0.2) for image in ax.images]
        return [{(int(j), rows[i]) for j, i in each} for each in cells]

    ax = plot.missing(result)
    assert dark(ax) == [set(), set(itertools.product(range(3), ["r3", "r4"])), {(2, "r7")}]
    assert ax.get_title().startswith("28 of 30 fitted rows")
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    assert dark(plot.missing(loaded)) == [set(), {(0, "r3"), (0, "r4")}, set()]
    dropped = plot.missing(rcpca.fit("super ~ . | na=drop", data))
    assert set(texts(dropped.get_xticklabels())[27:]) == {"r3", "r4", "r7"}


def test_what_cannot_be_drawn_is_refused_and_leaves_no_figure(nutrimouse, tmp_path):
    result = rcpca.fit(SPARSE, nutrimouse)
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    for call, says in [
        *(
            (lambda f=f: f(loaded), "data=True")
            for f in (rcpca.network, plot.network, plot.heatmap)
        ),
        (lambda: plot.network(rcpca.fit("diet ~ lipid", nutrimouse)), "no two such blocks"),
        (lambda: rcpca.network(result, 70), "cutoff must be"),
        (lambda: plot.roc(result), "rcpca.validate"),
        (lambda: plot.biplot(rcpca.fit("diet ~ lipid", nutrimouse)), "ncomp=2"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=says):
            call()
    assert not plt.get_fignums()
    assert plot.biplot(loaded).has_data()


def lineages():
    start = "k__Bacteria;p__Firmicutes;c__Clostridia;o__Clostridiales;f__Lachnospiraceae;g__"
    return {b: x.add_prefix(start + "Genus ") for b, x in simulate(60, (250, 250)).items()}


@pytest.mark.parametrize("name", ["heatmap", "network", "biplot", "missing"])
@pytest.mark.parametrize(
    ("make", "spec"),
    [
        (awkward_data, "super ~ ."),
        pytest.param(lineages, "super ~ S(., keep=250)", marks=pytest.mark.slow),
    ],
)
def test_names_stay_text_apart_and_inside_the_given_axes_figure(name, make, spec):
    result, (figure, ax) = rcpca.fit(spec, make(), ncomp=2), plt.subplots(layout="constrained")
    assert getattr(plot, name)(result, ax=ax) is ax
    assert plt.get_fignums() == [figure.number]
    figure.draw_without_rendering()
    whole = ax.get_tightbbox().padded(-1)
    assert figure.bbox.contains(*whole.min)
    assert figure.bbox.contains(*whole.max)
    shown = [t for t in (*ax.texts, *ax.get_yticklabels()) if t.get_visible()]
    if make is awkward_data:
        assert any(AWKWARD[3] in text.get_text() for text in shown)
    elif name != "missing":
        assert any(text.get_text().startswith("...g__Genus v") for text in shown)
    if name != "network":  # whose names are slanted, so that their boxes say nothing
        named = ax.texts if name == "biplot" else shown
        boxes = [Text.get_window_extent(t).padded(-1) for t in named if t.get_visible()]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")
@pytest.mark.parametrize(("name", "goal"), list(zip(laws.FEATURES, itertools.cycle(laws.GOALS))))
def test_every_feature_has_them(goal, name, tmp_path):
    for value in laws.FEATURES[name]:
        if case := laws.cases_of(goal, [value]):
            result = rcpca.fit(case.spec, case.split(case.study())[0])
            loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
            pairs = pairs_of(rcpca.network(result, 0))
            assert pairs_of(rcpca.network(loaded, 0)) == pytest.approx(pairs), case.spec
            for draw in (plot.heatmap, plot.network, plot.biplot, plot.missing):
                assert draw(loaded).get_title(), case.spec
            plt.close("all")
