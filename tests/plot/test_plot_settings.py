"""A user's matplotlib settings do not change what a plot says."""

import matplotlib
import numpy as np
import pytest
from cycler import cycler
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import rcpca
from rcpca import plot

SETTINGS = {
    "image.origin": "lower",
    "image.interpolation": "bilinear",
    "image.cmap": "gray",
    "scatter.marker": "D",
    "lines.marker": "x",
    "axes.prop_cycle": cycler(color=["red"], linestyle=["--"]),
}

PLOTS = {
    "heatmap": plot.heatmap,
    "missing": plot.missing,
    "predictions": plot.predictions,
    "biplot": plot.biplot,
    "correlation_circle": plot.correlation_circle,
    "partial_axes": plot.partial_axes,
    "blocks": plot.blocks,
    "design": plot.design,
    "network": plot.network,
    "loadings": lambda result, ax: plot.loadings(result, kind="lines", ax=ax),
    "sharing": lambda result, ax: plot.sharing(rcpca.rotate(result), ax=ax),
    "control_chart": lambda result, ax: plot.control_chart(rcpca.diagnose(result), ax=ax),
}

pytestmark = pytest.mark.filterwarnings("ignore::rcpca.RcpcaWarning")


@pytest.fixture(scope="module")
def result():
    mice = dict(rcpca.datasets.load("nutrimouse").items())
    mice["diet"] = rcpca.datasets.load("nutrimouse").metadata["diet"]
    mice["lipid"].iloc[:9, :3] = np.nan
    return rcpca.fit("diet ~ gene + lipid | scale=true, ncomp=2, na=impute", mice)


def render(name, result):
    canvas = FigureCanvasAgg(Figure((7, 5), dpi=50))
    PLOTS[name](result, ax=canvas.figure.subplots())
    canvas.draw()
    return np.array(canvas.buffer_rgba())


@pytest.mark.parametrize("name", PLOTS)
def test_the_orientation_markers_and_dashes_are_fixed(name, result):
    with matplotlib.rc_context(SETTINGS):
        image = render(name, result)
    assert not (image != render(name, result)).sum()


@pytest.mark.parametrize("name", PLOTS)
def test_a_percent_sign_never_starts_a_latex_comment(name, result):
    figure = Figure()
    with matplotlib.rc_context({"text.usetex": True}):
        PLOTS[name](result, ax=figure.subplots())
    texts = [text.get_text() for text in figure.findobj(Text) if text.get_usetex()]
    assert not [text for text in texts if "%" in text.replace(r"\%", "")]
