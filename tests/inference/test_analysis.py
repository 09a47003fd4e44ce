"""The statistics that several analyses share."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import rcpca
from rcpca.inference.analysis import compute_effective_size
from rcpca.result import get_record
from tests.helpers import simulate


def test_the_effective_size_of_a_series_is_that_of_an_ar1_mean():
    n_rows = 200
    rng = np.random.default_rng(0)
    factor = lfilter([1], [1, -0.7], rng.normal(size=n_rows))
    data = {name: factor[:, None] + 0.3 * rng.normal(size=(n_rows, 3)) for name in "AB"}
    result = rcpca.fit("super ~ A + B | series=true", data)
    scores = result.scores["super"].to_numpy()
    size, _ = compute_effective_size(get_record(result), scores, np.ones(n_rows, bool))

    y = scores[:, 0] - scores[:, 0].mean()
    r = (y[1:] @ y[:-1]) / (y @ y)
    assert 0.5 < r < 0.8
    # The variance of the mean is inflated by the sum of the autocorrelations r^|k| at all lags k.
    inflation = np.sum(r ** np.abs(np.arange(-500, 501)))
    assert size == pytest.approx(n_rows / inflation)


def test_a_summary_says_what_it_leaves_out():
    data = simulate(60, sizes=(8,) * 30)
    result = rcpca.fit("super ~ . | ncomp=6", data)
    incomplete = pd.concat(data.values(), axis=1).iloc[:, :40].copy()
    incomplete.iloc[0] = np.nan
    notes = " ".join(rcpca.describe(result, incomplete).summary().notes)
    assert "more variables" in notes
    assert "of 6 components are shown" in notes
    groups = rcpca.multigroup(". ~~ . | ncomp=6", data["X1"], ["a", "b"] * 30)
    assert "of 6 components are shown" in " ".join(groups.summary().notes)
    assert "of 30 blocks with the most alarms" in str(rcpca.diagnose(result))
