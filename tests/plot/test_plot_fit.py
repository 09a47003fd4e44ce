"""The plots that summarise a fit."""

import numpy as np

import rcpca
from rcpca import plot


def test_convergence(wine, result):
    history = result.history["comp1"]
    np.testing.assert_allclose(plot.convergence(result).lines[0].get_ydata(), history / history[-1])
    residuals = (
        plot.convergence(rcpca.fit("super ~ . | scheme=centroid", wine)).lines[0].get_ydata()
    )
    assert residuals[0] > 1e-3 > 1e-10 > residuals[-1]


def test_contributions_of_a_comparison(wine, result):
    comparison = rcpca.compare("super ~ . | scale=true", wine, m=[1, 2, 4])
    ax = plot.contributions(comparison)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["m=1", "m=2", "m=4"]
    widths = [[bar.get_width() for bar in bars] for bars in ax.containers]
    np.testing.assert_allclose(widths, comparison.contributions.T)
    in_a_fit = plot.contributions(result).containers[2][0]
    assert ax.containers[2][0].get_facecolor() == in_a_fit.get_facecolor()


def test_contributions_of_methods_with_different_blocks(wine):
    comparison = rcpca.compare({"$a": "super ~ rest + visual", "b": "taste ~ shaken"}, wine)
    ax = plot.contributions(comparison)
    ax.figure.canvas.draw()
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["rest", "visual", "shaken"]
    np.testing.assert_allclose(sum(bars[1].get_width() for bars in ax.containers), 1)
