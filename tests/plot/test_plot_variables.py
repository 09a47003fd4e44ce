"""plot.correlation_circle, plot.loadings and plot.biplot."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca import plot
from tests.helpers import simulate
from tests.plot.common import SPARSE, get_texts


def test_the_correlation_circle(wine, result):
    ax = plot.correlation_circle(result, supplementary=wine.metadata[["Typical"]].iloc[::-1])
    np.testing.assert_allclose(
        ax.collections[1].get_offsets(), result.loadings["super"].loc["visual"]
    )
    expected = result.scores["super"].corrwith(wine.metadata["Typical"])
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[0], expected)
    with pytest.warns(rcpca.RcpcaWarning, match="correlated"):
        plot.correlation_circle(rcpca.fit("super ~ . | ncomp=2, deflation=block", wine))


def test_loadings_as_bars_and_as_spectra(result):
    replicates = rcpca.bootstrap(result, 20)
    ax = plot.loadings(result, 2, block="shaken", bootstrap=replicates)
    expected = result.loadings["shaken"]["comp2"].sort_values(ascending=False)
    assert get_texts(ax.get_yticklabels()) == list(expected.index)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], expected)
    limits = replicates.loadings.xs(("shaken", "comp2"), level=[0, 2])
    limits = limits.loc[expected.index, ["lower", "upper"]]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], limits)
    spectra = simulate(sizes=[60])["X1"].set_axis(range(1100, 1220, 2), axis=1)
    fitted = rcpca.fit("super ~ .", [spectra])
    x, y = plot.loadings(fitted).lines[0].get_data()
    np.testing.assert_allclose(pd.Series(y, x)[spectra.columns], fitted.loadings["super"]["comp1"])


def test_bars_are_sorted_within_blocks_and_leave_the_response_out(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    ax = plot.loadings(result)
    expected = []
    for block in ("gene", "lipid"):
        selected = result.weights[block].index[result.weights[block]["comp1"] != 0]
        loadings = result.loadings["super"].loc[block, "comp1"][selected]
        expected += list(loadings.sort_values(ascending=False).index)
    assert get_texts(ax.get_yticklabels()) == expected
    assert get_texts(ax.get_legend().get_texts()) == ["gene", "lipid"]
    lines = plot.loadings(result, kind="lines").lines
    np.testing.assert_allclose(lines[0].get_ydata(), result.loadings["super"].loc["gene", "comp1"])
    assert len(plot.loadings(result, block="diet").patches) == 5


def test_the_plots_of_variables_take_a_rotation(wine):
    result = rcpca.fit("super ~ S(., keep=2) | scale=true, ncomp=3", wine)
    rotation = rcpca.rotate(result)
    selected = result.selected["taste"].index
    r = pd.DataFrame({h: wine["taste"][selected].corrwith(y) for h, y in rotation.scores.items()})

    ax = plot.loadings(rotation, 2, block="taste")
    bars = dict(zip(get_texts(ax.get_yticklabels()), ax.patches, strict=True))
    assert {name: bar.get_width() for name, bar in bars.items()} == pytest.approx(dict(r["comp2"]))
    assert ax.get_xlabel() == "correlation with rotated comp2"

    typical = wine.metadata["Typical"]
    ax = plot.correlation_circle(rotation, (2, 3), supplementary=typical)
    np.testing.assert_allclose(ax.collections[3].get_offsets(), r[["comp2", "comp3"]])
    expected = rotation.scores.corrwith(typical)[["comp2", "comp3"]]
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[0], expected)

    points = plot.biplot(rotation).collections[0].get_offsets()
    np.testing.assert_allclose(points, rotation.scores[["comp1", "comp2"]])
    with pytest.raises(rcpca.SpecError, match=r"rotation\.result"):
        plot.loadings(rotation, bootstrap=rcpca.bootstrap(result, 3))


@pytest.mark.parametrize("draw", [plot.correlation_circle, plot.biplot])
def test_a_negligible_correlation_between_components_gets_no_warning(draw, nutrimouse):
    result = rcpca.fit("diet ~ S(., keep=4) | ncomp=2, scale=true, deflation=block", nutrimouse)
    assert 0.01 < abs(result.scores["super"].corr().iloc[0, 1]) < 0.05
    assert "Caution" not in draw(result).get_title()


def test_plots_of_a_sparse_fit_show_the_selected_variables(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    loadings = result.loadings["super"].loc["gene"]
    genes = result.selected["gene"]
    for selected, names in ((True, genes.index), (False, loadings.index)):
        dots = plot.correlation_circle(result, selected=selected).collections[1]
        np.testing.assert_allclose(dots.get_offsets(), loadings.loc[names])
    bars = get_texts(plot.loadings(result, 2, block="gene").get_yticklabels())
    assert set(bars) == set(genes.index[genes["comp2"] != 0])
    ax = plot.biplot(result, top=6)
    assert get_texts(ax.get_legend().get_texts()) == sorted(set(nutrimouse.metadata["diet"]))
    for text in ax.texts[:6]:
        variable, block = text.get_text().removesuffix(")").split(" (")
        assert variable in result.selected[block].index
        scores = result.scores["super"]
        r = scores.corrwith(nutrimouse[block][variable])
        np.testing.assert_allclose(text.xy, 2.5 * r * scores.std(ddof=0))
