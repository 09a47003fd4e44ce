import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import rcpca
from rcpca.sklearn import RCPCA
from rcpca.spec.options import NAMES
from tests.helpers import simulate


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@parametrize_with_checks([RCPCA(), RCPCA(m=4, tau_super=0, na="impute")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_every_option_is_a_parameter():
    assert set(RCPCA().get_params()) == {"spec", "block_sizes", *NAMES}


def test_each_way_to_give_the_blocks():
    data = simulate(sizes=(4, 3))
    data["X2"]["kind"] = ["a", "b"] * 15
    flat, spec = pd.concat(data.values(), axis=1), "super ~ B(X1) + X2 | m=3"
    expected = rcpca.fit(spec, data, ncomp=2, tau=0.5).scores["super"]
    for estimator, x in [
        (RCPCA(spec, block_sizes=[4, 4]), flat),
        (
            RCPCA(rcpca.parse(spec), block_sizes={"X1": 4, "X2": 5}),
            pd.get_dummies(flat).to_numpy(float),
        ),
        (RCPCA(spec), pd.concat(data, axis=1)),
        (RCPCA("super ~ B(a = v1_*) + (b = v2_0:kind) | m=3"), flat),
    ]:
        fitted = clone(estimator).set_params(ncomp=2, tau=0.5).fit(x)
        np.testing.assert_allclose(
            pickle.loads(pickle.dumps(fitted)).transform(x[:5]), expected[:5]
        )
    labelled = fitted.set_output(transform="pandas").transform(flat)
    pd.testing.assert_frame_equal(labelled, expected, check_column_type=False)


@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_frames_and_arrays_match_by_position():
    frame = pd.concat(simulate(sizes=(4, 3)), axis=1)
    for estimator, x, new in [
        (RCPCA(), frame, frame.to_numpy()),
        (RCPCA(block_sizes=[4, 3]), frame.to_numpy(), frame),
    ]:
        np.testing.assert_allclose(estimator.fit(x).transform(new), estimator.transform(x))
    with pytest.raises(rcpca.DataError, match="block_sizes"):
        RCPCA().fit(simulate())


def test_grid_search_in_a_pipeline(nutrimouse):
    pipeline = make_pipeline(RCPCA(scale=True), LogisticRegression())
    grid = {
        "rcpca__m": [1, 4],
        "rcpca__tau": [0.5, 1],
        "rcpca__tau_super": [0],
        "rcpca__ncomp": [1, 3],
    }
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise")
    search.fit(pd.concat(nutrimouse, axis=1), nutrimouse.metadata["genotype"])
    assert search.best_score_ > 0.9
    assert search.best_estimator_[0].result_.tau["gene"] == search.best_params_["rcpca__tau"]


def test_the_score_is_the_agreement_on_new_rows():
    x = pd.concat(simulate(60, (4, 3)).values(), axis=1).to_numpy()
    fitted = RCPCA(block_sizes=[4, 3]).fit(x[:40])
    one, other, _ = (y["comp1"] for y in fitted.result_.transform(np.hsplit(x[40:], [4])).values())
    assert fitted.score(x[40:]) == pytest.approx(
        one @ other / np.sqrt((one @ one) * (other @ other))
    )


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"block_sizes": [2, 2]}, "add up to 4"),
        ({"na": "drop"}, "every row"),
        ({"spec": "super ~ A(.)", "tau": 0.5}, "every term here has one"),
    ],
)
def test_what_it_refuses(options, says):
    with pytest.raises(rcpca.RcpcaError, match=says):
        RCPCA(**options).fit(np.eye(5))
