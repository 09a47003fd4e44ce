"""The Savitzky-Golay filter along an axis, against SciPy and against exact polynomials."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Legendre
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import savgol_filter

import rcpca
from rcpca.preprocess.spectra import SavitzkyGolay
from tests.helpers import assert_mentions, refusal

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for")

SPEC = "super ~ savgol(X, window=7, deriv=1)"
WAVENUMBERS = np.arange(10_000, 4000, -40)
TWO_BANDS = np.r_[900:940:2, 1400:1440:2]


def make_spectra(labels, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(20, len(labels))), columns=labels)


def filter_segments(x, starts):
    return np.hstack([savgol_filter(part, 7, 2, 1) for part in np.hsplit(np.asarray(x), starts)])


@pytest.mark.parametrize(
    ("labels", "starts"),
    [
        (TWO_BANDS, [20]),
        (TWO_BANDS[::-1], [20]),
        ([f"X{w}" for w in TWO_BANDS], [20]),
        ([f"band-{w},5 cm-1" for w in TWO_BANDS], [20]),
        ([f"{w / 100:.2f}" for w in np.r_[-10:10, 30:50]], [20]),
        (np.r_[400:420, 421:430, 500:520], [20, 29]),
        (np.r_[400:440:2, 450:600:10], [20]),
        (np.delete(1e7 / WAVENUMBERS, range(50, 60)), [50]),
        (1e7 / WAVENUMBERS, []),
        ((1e7 / WAVENUMBERS[::-1]).round(), []),
        (np.arange(400, 500, 1.3).round(), []),
        (np.arange(4, 5, 0.017).round(2), []),
        (np.geomspace(1, 1e4, 40), []),
        (list("qwertyuiopas"), []),
        ([f"a{j % 3}_{j}" for j in range(12)], []),
    ],
)
def test_each_segment_is_filtered_as_scipy_does(labels, starts):
    x = make_spectra(labels)
    result = rcpca.fit(SPEC, {"X": x})
    assert_allclose(result.completed["X"], filter_segments(x, starts), atol=1e-12)
    assert ("separate segments" in " ".join(str(result.summary()).split())) == bool(starts)


@pytest.mark.parametrize("order", ["shuffled", "as text"])
def test_columns_out_of_order_are_filtered_along_the_axis(order, tmp_path):
    x = make_spectra([str(w) for w in TWO_BANDS])
    new = make_spectra(x.columns, seed=1)
    mixed = (
        x.sample(frac=1, axis=1, random_state=0) if order == "shuffled" else x.sort_index(axis=1)
    )
    result = rcpca.fit(SPEC, {"X": mixed})
    assert list(result.completed["X"]) == list(mixed)
    assert_allclose(result.completed["X"][x.columns], filter_segments(x, [20]), atol=1e-12)
    plain = rcpca.fit("super ~ X", {"X": filter_segments(x, [20])})
    expected = plain.transform({"X": filter_segments(new, [20])})["super"]
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    assert_allclose(loaded.transform({"X": new})["super"].abs(), expected.abs(), atol=1e-9)


def test_a_selection_of_dask_columns_is_filtered_by_segment():
    x = make_spectra(range(40)).to_numpy()
    result = rcpca.fit("super ~ savgol(X = 0:14 + 25:39, window=7, deriv=1)", {"X": da.array(x)})
    plain = rcpca.fit("super ~ X", {"X": filter_segments(x[:, np.r_[:15, 25:40]], [15])})
    assert_allclose(result.scores["super"].compute(), plain.scores["super"], atol=1e-9)


def test_a_short_segment_gets_one_polynomial_and_a_warning():
    x = make_spectra(np.r_[900:940:2, 1400:1408:2])
    with pytest.warns(rcpca.DataWarning, match="1 segment .* starts at 1400 and has 4 columns"):
        filtered = rcpca.fit(SPEC, {"X": x}).completed["X"]
    polynomial = np.polyfit(range(4), x.iloc[0, 20:], 2)
    assert_allclose(filtered.iloc[0, 20:], np.polyval(np.polyder(polynomial), range(4)))


def test_an_irregular_axis_is_one_segment_with_a_warning():
    x = make_spectra(np.random.default_rng(0).exponential(size=40).cumsum())
    with pytest.warns(rcpca.DataWarning, match="irregular steps"):
        filtered = rcpca.fit(SPEC, {"X": x}).completed["X"]
    assert_allclose(filtered, filter_segments(x, []), atol=1e-12)


@pytest.mark.parametrize(
    ("window", "order", "deriv"),
    [(201, 7, 0), (201, 7, 2), (301, 20, 1), (101, 12, 4), (61, 60, 0), (1, 0, 0), (401, 9, 1)],
)
def test_a_polynomial_of_the_filters_order_is_exact(window, order, deriv):
    points = np.arange(401)
    coefficients = np.random.default_rng(0).normal(size=(10, order + 1))
    polynomials = [Legendre(row, domain=[0, 400]) for row in coefficients]
    x = np.array([polynomial(points) for polynomial in polynomials])
    expected = np.array([polynomial.deriv(deriv)(points) for polynomial in polynomials])
    spec = f"super ~ savgol(X, window={window}, order={order}, deriv={deriv})"
    filtered = rcpca.fit(spec, {"X": x}).completed["X"]
    assert_allclose(filtered, expected, atol=1e-8 * np.abs(expected).max())


def test_a_derivative_that_is_lost_in_rounding_is_refused():
    spec = "super ~ savgol(X, window=101, order=90, deriv=1)"
    assert_mentions(refusal({"X": make_spectra(range(120))}, spec), "rounding", "lower order")


@pytest.mark.filterwarnings("ignore:The intervals")
def test_a_fit_stored_without_positions_keeps_its_filter(tmp_path, monkeypatch):
    x = make_spectra(TWO_BANDS)
    data = {"X": x, "y": x[938] + x[1400]}
    fit = SavitzkyGolay.fit
    with monkeypatch.context() as patch:
        patch.setattr(SavitzkyGolay, "fit", lambda *a: replace(fit(*a), parameters=np.empty(0)))
        stored = rcpca.fit("y ~ savgol(X, window=7, deriv=1)", data)
    loaded = rcpca.load(rcpca.save(stored, tmp_path / "fit.rcpca", data=True))
    assert_array_equal(loaded.completed["X"], savgol_filter(x, 7, 2, 1))
    plain = rcpca.fit("y ~ X", data | {"X": loaded.completed["X"]})
    assert_allclose(loaded.predict({"X": x}), plain.predict({"X": loaded.completed["X"]}))
    assert_allclose(*(rcpca.bootstrap(result, 20).contributions for result in (loaded, plain)))
