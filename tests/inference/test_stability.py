"""rcpca.stability: selection frequencies, and the permutation threshold."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import rcpca
from rcpca.inference.parallel import spawn_rng
from rcpca.inference.resampling import ResamplingPlan
from tests.benchmarks.predictions import classes
from tests.helpers import assert_mentions
from tests.simulated import (
    CLASSES,
    make_supervised_data,
)


def test_frequencies_equal_those_of_refitting_each_subsample():
    data = make_supervised_data(signal=0.7)
    spec = "y ~ S(X1, keep=3) + X2 | scale=true"
    stability = rcpca.stability(rcpca.fit(spec, data), 12, seed=3)
    subsamples = [ResamplingPlan(np.zeros(60, int)).subsample(spawn_rng(3, k)) for k in range(12)]
    assert {len(set(rows)) for rows in subsamples} == {30}
    fits = (rcpca.fit(spec, {b: x.iloc[rows] for b, x in data.items()}) for rows in subsamples)
    expected = np.mean([fit.weights["X1"] != 0 for fit in fits], axis=0)
    np.testing.assert_allclose(stability.frequencies, expected)
    assert stability.frequencies.index.tolist() == [("X1", j) for j in range(20)]
    assert stability.frequencies.index.names == ["block", "variable"]


def test_related_variables_are_stable_and_components_are_matched():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(80, 2))
    blocks = [np.hstack([factors.repeat(3, axis=1), np.zeros((80, 30))]) for _ in range(2)]
    blocks = [1.5 * x + rng.normal(size=x.shape) for x in blocks]
    result = rcpca.fit("S(., keep=3) ~~ . | ncomp=2", blocks)
    stability = rcpca.stability(result, 30)
    selected = result.weights["X1"] != 0
    assert stability.frequencies.loc["X1"][selected].min().min() > 0.8
    assert stability.frequencies.loc["X1"][~selected].max().max() < 0.2
    assert_frame_equal(stability.frequencies, rcpca.stability(result, 30, n_jobs=2).frequencies)
    assert_mentions(stability, "X1 comp1 3 3 0 8.3%")


def test_subsamples_are_stratified_by_class_and_a_dense_fit_is_refused():
    data = make_supervised_data(response=CLASSES)
    assert_mentions(rcpca.stability(rcpca.fit("y ~ S(., keep=2)", data), 2), "within 3 strata")
    with pytest.raises(rcpca.SpecError, match="selects none"):
        rcpca.stability(rcpca.fit("y ~ .", data))


def test_a_threshold_keeps_noise_from_being_stable():
    data = classes(3, 60, widths=(200,), shift=2, signal=3)
    result = rcpca.fit("y ~ S(A, keep=6) | scale=true", data)
    plain, permuted = (rcpca.stability(result, 40, permutations=k) for k in (0, 4))
    assert_frame_equal(plain.frequencies, permuted.frequencies)
    assert plain.threshold is None
    assert np.flatnonzero(permuted.overall > permuted.threshold).tolist() == [0, 1, 2]
    assert_mentions(plain, "can be stable", "permutations=19")
    assert_mentions(permuted, f"{permuted.threshold:.1%}, from 4 permutations", "comp1 6 3 0")


def test_a_threshold_that_nothing_can_exceed_and_a_fit_without_a_response():
    data = classes(0, 30, widths=(5, 5))
    with pytest.warns(rcpca.RcpcaWarning, match="threshold is 100%"):
        stability = rcpca.stability(rcpca.fit("y ~ S(A, keep=5)", data), 3, permutations=1)
    assert_mentions(stability, "comp1 5 0 0")
    with pytest.raises(rcpca.SpecError, match="this fit has none"):
        rcpca.stability(rcpca.fit("S(A, keep=2) ~~ B", data), permutations=3)
