"""plot.correlation_circle, plot.loadings and plot.biplot."""

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca import plot
from tests.helpers import simulate
from tests.plot.common import SPARSE, SPEC, get_texts


def test_the_correlation_circle(wine, result):
    ax = plot.correlation_circle(result, supplementary=wine.metadata[["Typical"]].iloc[::-1])
    np.testing.assert_allclose(
        ax.collections[1].get_offsets(), result.loadings["super"].loc["visual"]
    )
    expected = result.scores["super"].corrwith(wine.metadata["Typical"])
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[0], expected)
    with pytest.warns(rcpca.RcpcaWarning, match="correlated"):
        plot.correlation_circle(rcpca.fit(SPEC, wine, deflation="block"))


def test_loadings_as_bars_and_as_spectra(result):
    replicates = rcpca.bootstrap(result, 20)
    ax = plot.loadings(result, 2, block="shaken", bootstrap=replicates)
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], result.loadings["shaken"]["comp2"]
    )
    limits = replicates.loadings.xs(("shaken", "comp2"), level=[0, 2])[["lower", "upper"]]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], limits)
    spectra = simulate(sizes=[60])["X1"].set_axis(range(1100, 1220, 2), axis=1)
    fitted = rcpca.fit("super ~ .", [spectra])
    x, y = plot.loadings(fitted).lines[0].get_data()
    np.testing.assert_allclose(pd.Series(y, x)[spectra.columns], fitted.loadings["super"]["comp1"])


def test_plots_of_a_sparse_fit_show_the_selected_variables(nutrimouse):
    result = rcpca.fit(SPARSE, nutrimouse)
    loadings = result.loadings["super"].loc["gene"]
    genes = result.selected["gene"]
    for selected, names in ((True, genes.index), (False, loadings.index)):
        dots = plot.correlation_circle(result, selected=selected).collections[1]
        np.testing.assert_allclose(dots.get_offsets(), loadings.loc[names])
    bars = get_texts(plot.loadings(result, 2, block="gene").get_yticklabels())
    assert bars == list(genes.index[genes["comp2"] != 0])
    ax = plot.biplot(result, top=6)
    assert get_texts(ax.get_legend().get_texts()) == sorted(set(nutrimouse.metadata["diet"]))
    for text in ax.texts[:6]:
        variable, block = text.get_text().removesuffix(")").split(" (")
        assert variable in result.selected[block].index
        scores = result.scores["super"]
        r = scores.corrwith(nutrimouse[block][variable])
        np.testing.assert_allclose(text.xy, 2.5 * r * scores.std(ddof=0))
