"""A Result's labels, pickles and independence of its data."""

import pickle

import numpy as np

import rcpca
from tests.helpers import assert_same_scores, simulate

SPEC = "super ~ A(rest) + A(shaken) + B(visual) | m=4, tau_super=0, scale=true"


def test_labels_and_pickles(wine):
    result = rcpca.fit(SPEC, wine, ncomp=2)
    assert list(result.scores) == ["rest", "shaken", "visual", "super"]
    assert result.scores["super"].index.equals(wine["rest"].index)
    assert list(result.scores["super"].columns) == ["comp1", "comp2"]
    assert result.weights["super"].index[5] == ("shaken", "Odor.Intensity")
    copy = pickle.loads(pickle.dumps(result))
    assert copy.model == result.model
    assert_same_scores(copy.transform(wine), result)


def test_a_result_shares_nothing_with_its_data_or_its_tables():
    data = {b: x.to_numpy(copy=True) for b, x in simulate(10, (30, 3)).items()}
    before = {b: x.copy() for b, x in data.items()}
    result, twin = (rcpca.fit("super ~ . | scale=true, ncomp=2", d) for d in (data, before))
    np.testing.assert_array_equal(data["X1"], before["X1"])
    data["X1"][:] = 0
    result.weights["X1"].iloc[:] = 0
    assert_same_scores(result, twin)
    assert_same_scores(result.transform(before), twin)
    assert str(result.summary()) == str(twin.summary())
