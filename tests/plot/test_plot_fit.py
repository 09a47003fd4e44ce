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
