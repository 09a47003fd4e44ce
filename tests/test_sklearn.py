"""The scikit-learn estimators."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import rcpca
from rcpca.sklearn import RCPCA, RCPCAClassifier, RCPCARegressor
from rcpca.spec.options import OPTION_NAMES
from tests.helpers import allow_copies, allow_dominant_rows, simulate
from tests.simulated import make_paired_data


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@parametrize_with_checks(
    [
        RCPCA(),
        RCPCA(m=4, tau_super=0, na="impute"),
        RCPCA("super ~ . | na=impute"),
        RCPCARegressor(),
        RCPCARegressor("y ~ S(.)", keep=2),
        RCPCAClassifier(),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_every_option_is_a_parameter():
    assert set(RCPCA().get_params()) == {"spec", "block_sizes", *OPTION_NAMES}
    for predictor in (RCPCARegressor(), RCPCAClassifier()):
        assert set(RCPCA().get_params()) - set(predictor.get_params()) == {"scheme", "tau_super"}


def test_each_way_to_give_the_blocks():
    data = simulate(sizes=(4, 3))
    data["X2"]["kind"] = ["a", "b"] * 15
    flat = pd.concat(data.values(), axis=1)
    spec = "super ~ B(X1) + X2 | m=3"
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


@pytest.mark.parametrize(
    "convert", [pa.Table.from_pandas, pl.from_pandas, lambda x: dd.from_pandas(x, npartitions=2)]
)
def test_the_frames_of_other_libraries(convert):
    frame = pd.concat(simulate(sizes=(4, 3)).values(), axis=1).reset_index(drop=True)
    on_pandas = RCPCA(block_sizes=[4, 3])
    on_other = RCPCA(block_sizes=[4, 3])
    np.testing.assert_allclose(
        on_other.fit_transform(convert(frame)), on_pandas.fit_transform(frame)
    )
    assert on_other.score(convert(frame)) == pytest.approx(on_pandas.score(frame))


def test_a_dask_frame_whose_rows_have_no_fixed_order_is_refused():
    frame = simulate()["X1"].assign(key=np.arange(30) % 3)
    with pytest.raises(rcpca.DataError, match="by position"):
        RCPCA().fit(dd.from_pandas(frame, npartitions=3).shuffle("key"))


@pytest.mark.parametrize("dtype", ["category", object])
def test_a_level_that_a_fold_did_not_see_counts_as_none_of_the_others(dtype):
    x = simulate(60, [4])["X1"]
    x["g"] = pd.Series(["rare", "y"] + ["x", "y"] * 29, x.index, dtype)
    indicators = pd.get_dummies(x).drop(columns="g_rare").astype(float)
    fitted = RCPCA(block_sizes=[3, 2]).fit(x[10:])
    expected = RCPCA(block_sizes=[3, 3]).fit(indicators[10:])
    with pytest.warns(rcpca.DataWarning, match="'rare' in row 'r0'"):
        scores = fitted.transform(x[:10])
    with pytest.warns(rcpca.DataWarning, match="'rare' in row 'r0'"):
        score = fitted.score(x[:10])
    np.testing.assert_allclose(scores, expected.transform(indicators[:10]))
    assert score == pytest.approx(expected.score(indicators[:10]))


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
    ("options", "message"),
    [
        ({"block_sizes": [2, 2]}, "add up to 4"),
        ({"na": "drop"}, "every row"),
        ({"spec": "super ~ A(.)", "tau": 0.5}, "every term here has one"),
    ],
)
def test_invalid_parameters_are_refused(options, message):
    with pytest.raises(rcpca.RcpcaError, match=message):
        RCPCA(**options).fit(np.eye(5))


def test_the_supervised_estimators_give_what_fit_gives_and_pair_y_by_position():
    data = simulate()
    y = data["X1"]
    flat = pd.concat([data["X2"], data["X3"]], axis=1)
    expected = rcpca.fit("X1 ~ S(., keep=2) | ncomp=2", data).predict(data)
    for estimator in (
        RCPCARegressor("y ~ S(.)", block_sizes=[3, 5], keep=2, ncomp=2),
        RCPCARegressor("Y ~ S(a = v2_*, keep=2) + S(b = v3_*, keep=2) | ncomp=2"),
    ):
        fitted = estimator.fit(flat, y.set_axis(y.index[::-1]))
        np.testing.assert_allclose(fitted.predict(flat), expected)
    classes = np.array(["b", "c", "a"])[pd.qcut(y["v1_0"], 3, labels=False)]
    classifier = RCPCAClassifier(block_sizes=[3, 5]).fit(flat.to_numpy(), classes)
    expected = rcpca.fit("X1 ~ . | ncomp=2", data | {"X1": classes}).predict_proba(data)
    np.testing.assert_allclose(classifier.predict_proba(flat.to_numpy()), expected)
    assert classifier.predict(flat.to_numpy()).tolist() == expected.idxmax(axis=1).tolist()
    search = GridSearchCV(RCPCAClassifier("y ~ S(.)"), {"keep": [1, 4]}, cv=2).fit(flat, classes)
    assert len(search.best_estimator_.result_.selected["X1"]) <= 2 * search.best_params_["keep"]


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (RCPCA("y ~ ."), "Use RCPCARegressor"),
        (RCPCARegressor("super ~ ."), "starts with a name for y"),
        (RCPCARegressor("X1 ~ ."), "another name"),
    ],
)
def test_a_spec_for_another_estimator(estimator, message):
    with pytest.raises(rcpca.SpecError, match=message):
        estimator.fit(simulate()["X1"], np.arange(30.0))


def test_the_classifiers_default_ncomp_is_limited_by_the_rank():
    x = simulate()["X1"].to_numpy()[:, [0, 0]]
    assert RCPCAClassifier().fit(x, [0, 1, 2] * 10).result_.model.options.ncomp == 1
    with pytest.raises(rcpca.DataError, match="at most 1 component"):
        RCPCAClassifier(ncomp=2).fit(x, [0, 1, 2] * 10)


@pytest.mark.parametrize(
    ("estimator", "reason"),
    [
        (RCPCA(method="mfa"), "method=mfa"),
        (RCPCA("super ~ . | block_scale=inertia"), "block_scale=inertia"),
        (RCPCA("super ~ A(., block_scale=lambda1)"), "block_scale=lambda1"),
        (RCPCA("super ~ B(.)"), "tau=0"),
        (RCPCA(m=4), "m=4"),
        (RCPCARegressor(method="mbpls"), "method=mbpls"),
        (RCPCAClassifier(block_scale="inertia"), "block_scale=inertia"),
    ],
)
def test_a_multiblock_model_warns_when_a_scaler_has_dropped_the_blocks(estimator, reason):
    table = pd.concat(simulate(sizes=(4, 3)), axis=1)
    y = [0, 1] * 15
    with pytest.warns(rcpca.DataWarning, match=f"one block, though {reason} is meant"):
        make_pipeline(StandardScaler(), clone(estimator)).fit(table, y)
    for sizes in ([4, 3], [7]):
        with_sizes = clone(estimator).set_params(block_sizes=sizes)
        make_pipeline(StandardScaler(), with_sizes).fit(table, y)
        assert [name for name in with_sizes.result_.model.blocks if name != "y"] == ["X1", "X2"][
            : len(sizes)
        ]


def test_a_model_that_suits_one_block_gives_no_warning():
    x = simulate()["X1"]
    for estimator in [
        RCPCA(method="pca"),
        RCPCA("super ~ X1 | block_scale=inertia"),
        RCPCARegressor(method="pls"),
        RCPCARegressor("y ~ B(.)"),
    ]:
        assert estimator.fit(x, np.arange(30)).result_.model.blocks[-1] == "X1"


pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


def test_an_estimator_takes_its_subjects_from_a_column():
    data = make_paired_data()
    x = data["A"].add_prefix("a").assign(who=data["who"])
    estimator = RCPCAClassifier("y ~ (X1 = * - who)", subject="who", groups="who")
    assert estimator.fit(x[:16], data["y"][:16]).score(x[16:], data["y"][16:]) == 1


def test_inverse_transform_is_that_of_pca():
    X = pd.concat(simulate().values(), axis=1).to_numpy()
    peer = PCA(2).fit(X)
    ours = RCPCA(block_sizes=[4, 3, 5], ncomp=2).fit(X)
    np.testing.assert_allclose(
        ours.inverse_transform(ours.transform(X)), peer.inverse_transform(peer.transform(X))
    )


@pytest.mark.parametrize(
    ("spec", "layout", "unused"),
    [
        ("super ~ X3 + X1", "sizes", [2, 3]),
        ("super ~ X3 + X1", "two levels", [2, 3]),
        ("super ~ (a = v3_1 + v1_0) + (b = v2_1 + v1_0)", "flat", [1, 2, 4]),
    ],
)
@allow_copies
def test_inverse_transform_has_the_columns_of_the_input(spec, layout, unused):
    data = simulate(sizes=(2, 2, 2))
    X = pd.concat(data.values(), axis=1)
    if layout == "two levels":
        X = pd.concat({b: x.set_axis(["u", "v"], axis=1) for b, x in data.items()}, axis=1)
    sizes = [2, 2, 2] if layout == "sizes" else None
    transformer = RCPCA(spec, block_sizes=sizes, ncomp=6 - len(unused)).fit(X)
    expected = X.to_numpy(copy=True)
    expected[:, unused] = np.nan
    np.testing.assert_allclose(transformer.inverse_transform(transformer.transform(X)), expected)
