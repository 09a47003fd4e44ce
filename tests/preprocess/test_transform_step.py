"""Transforms in new rows, folds, resamples, files, the CLI, estimators, Dask and sparse input."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal
from sklearn.model_selection import KFold, cross_val_predict

import rcpca
from rcpca.cli import main
from rcpca.inference.parallel import spawn_rng
from rcpca.inference.resampling import ResamplingPlan
from rcpca.preprocess.transforms import TRANSFORM_TYPES
from rcpca.sklearn import RCPCARegressor
from rcpca.spec.transforms import TRANSFORMS
from tests.helpers import assert_mentions, assert_same_scores, refusal
from tests.preprocess.test_transforms import simulate_counts

pytestmark = pytest.mark.filterwarnings("ignore:Row .* accounts for", "ignore:Constant columns")


def test_every_declared_transform_is_implemented():
    assert {*TRANSFORM_TYPES, "factor"} == set(TRANSFORMS)


def test_the_summary_lists_the_transforms_and_what_a_filter_kept():
    result = rcpca.fit("Y ~ S(top(log(X, offset=1), n=5), keep=2)", simulate_counts())
    assert_mentions(
        result.summary(),
        "Transforms: 'X' by log(offset=1), then top(n=5), which keeps 5 of 12 variables",
        "9 variables in 2 blocks",
        "Coefficients are those of the transformed variables",
    )
    assert result.coefficients.attrs["transformed"] == {"X": ["log(offset=1)", "top(n=5)"]}


def test_new_rows_may_lack_filtered_columns_unless_an_inner_transform_reads_them():
    data = simulate_counts()
    result = rcpca.fit("Y ~ clr(top(log(X, offset=1), n=4), offset=1)", data)
    kept = list(result.weights["X"].index)
    expected = result.predict(data)
    assert_frame_equal(result.predict({"X": data["X"][kept[::-1]]}), expected)
    corrupted = data["X"].assign(**dict.fromkeys(data["X"].columns.difference(kept), -5.0))
    assert_frame_equal(result.predict({"X": corrupted}), expected)
    with pytest.raises(rcpca.DataError, match=f"lacks the column '{kept[0]}'"):
        result.predict({"X": data["X"][kept[1:]]})
    result = rcpca.fit("Y ~ top(cpm(X), n=4)", data)
    with pytest.raises(rcpca.DataError, match="lacks the column"):
        result.predict({"X": data["X"][result.weights["X"].index]})


def test_a_response_is_predicted_and_scored_as_transformed():
    data = simulate_counts()
    result = rcpca.fit("top(log(X, offset=1), n=3) ~ Y | ncomp=2", data)
    by_hand = data | {"X": result.completed["X"]}
    plain = rcpca.fit("X ~ Y | ncomp=2", by_hand)
    assert_frame_equal(result.predict(data), plain.predict(data))
    assert_same_scores(result.transform(data), plain)
    points = (
        rcpca.plot.predictions(r, d).collections[0] for r, d in ((result, data), (plain, by_hand))
    )
    np.testing.assert_allclose(*(scatter.get_offsets() for scatter in points))
    scores = (
        rcpca.tune(r.model, d, ncomp=[1]).table for r, d in ((result, data), (plain, by_hand))
    )
    assert_frame_equal(*scores)


@pytest.mark.parametrize("call", ["top(X, n=3)", "msc(X)", "censored(missing(X, value=0))"])
def test_a_fold_fits_the_transforms_to_its_training_rows_only(call):
    data = simulate_counts(40, 30)
    data["X"] = data["X"].iloc[:, 10:].pipe(lambda x: x / x.std())
    data["X"] *= np.random.default_rng(0).uniform(0.5, 1, (40, 20))
    data["y"] = data.pop("Y").iloc[:, 0]
    errors = []
    for training, held_out in ResamplingPlan(np.zeros(40, np.intp)).split(4, 0, 0, None):
        fit = rcpca.fit(f"y ~ {call}", {b: x.iloc[training] for b, x in data.items()})
        errors += list(
            fit.predict({"X": data["X"].iloc[held_out]}).iloc[:, 0] - data["y"].iloc[held_out]
        )
    actual = rcpca.tune(f"y ~ {call}", data, ncomp=[1], cv=4).table["score"].item()
    np.testing.assert_allclose(actual, np.sqrt(np.mean(np.square(errors))))
    np.testing.assert_allclose(rcpca.validate(f"y ~ {call}", data, cv=4).scores.iloc[0, 0], actual)
    leaky = rcpca.fit(f"y ~ {call}", data).completed
    assert abs(rcpca.tune("y ~ X", leaky, ncomp=[1], cv=4).table["score"].item() - actual) > 1e-6


@pytest.mark.parametrize("na", ["error", "drop"])
def test_a_fold_that_keeps_an_incomplete_variable_still_gets_a_score(na):
    data = simulate_counts()
    data["X"] = data["X"].iloc[:, -6:].copy()
    data["X"].iloc[0, 0] = np.nan
    tuning = rcpca.tune(f"Y ~ prevalent(X, share=1) | na={na}", data, ncomp=[1])
    assert tuning.table["score"].notna().all()


def test_a_resample_keeps_the_selected_variables_and_refits_the_other_transforms():
    data = simulate_counts()
    data["X"] = data["X"] / data["X"].std() + np.arange(12)
    result = rcpca.fit("super ~ msc(top(X, n=6)) + Y", data)
    kept = data["X"][result.weights["X"].index]
    replicates = []
    for k in range(20):
        rows = spawn_rng(0, k).integers(30, size=30)
        resample = {"X": kept.to_numpy()[rows], "Y": data["Y"].to_numpy()[rows]}
        replicates.append(rcpca.fit("super ~ msc(X) + Y", resample).contributions["comp1"])
    actual = rcpca.bootstrap(result, 20).contributions["std_error"]
    np.testing.assert_allclose(actual, np.std(replicates, axis=0, ddof=1), atol=1e-4)


@pytest.mark.parametrize("na", ["drop", "impute"])
@pytest.mark.slow
def test_inference_and_export_use_the_transformed_variables(na, tmp_path):
    data = simulate_counts(40)
    data["X"].iloc[3, -1] = np.nan
    spec = f"Y ~ S(sqrt({{}}), keep=3) | na={na}, scale=true"
    result = rcpca.fit(spec.format("prevalent(X, share=0.9)"), data)
    result = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
    narrow = data | {"X": np.sqrt(data["X"][result.weights["X"].index])}
    plain = rcpca.fit(spec.replace("sqrt({})", "X"), narrow)
    new = {name: x[10:20] for name, x in data.items()}
    for analyse in (
        lambda r, _: rcpca.bootstrap(r, 20).loadings,
        lambda r, _: rcpca.stability(r, 10).frequencies,
        lambda r, _: rcpca.permutation_test(r, 19).variables,
        lambda r, d: rcpca.diagnose(r, {"X": d["X"].iloc[-10:]}).spe,
        lambda r, _: r.rv_adjusted,
    ):
        assert_frame_equal(
            analyse(result, new), analyse(plain, {"X": narrow["X"][10:20]}), atol=1e-6
        )
    rcpca.export(result, tmp_path / "report.html")
    assert "prevalent(share=0.9)" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_transforms_work_in_the_commands_fit_and_apply(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = simulate_counts()
    data["kind"] = pd.DataFrame({"kind": [1, 2] * 15}, data["X"].index)
    for name in ("X", "kind"):
        data[name].to_csv(f"{name}.csv", index_label="id")
    spec = "factor(kind) ~ clr(prevalent(X, share=0.6), offset=1)"
    assert main(["fit", spec, "X.csv", "kind.csv", "--save", "fit.rcpca"]) == 0
    result = rcpca.fit(spec, data)
    data["X"][result.weights["X"].index].to_csv("new.csv", index_label="id")
    assert main(["apply", "fit.rcpca", "X=new.csv", "--out", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").filter(like="p."), result.predict_proba(data))


def test_transforms_work_in_an_estimator():
    data = simulate_counts()
    x = data["X"].to_numpy()
    y = data["Y"].iloc[:, 0]
    folds = KFold(3)
    actual = cross_val_predict(
        RCPCARegressor("y ~ log(., offset=1)", scale="pareto"), x, y, cv=folds
    )
    expected = cross_val_predict(RCPCARegressor(scale="pareto"), np.log1p(x), y, cv=folds)
    np.testing.assert_allclose(actual, expected)


@pytest.mark.filterwarnings("ignore:na=model excluded 1 row")
def test_a_regressor_scores_its_response_as_transformed():
    x = simulate_counts()["X"].to_numpy()
    y = simulate_counts()["Y"].to_numpy() ** 2 + 1.0
    weights = np.arange(len(x))
    for response in y[:, 0], y:
        score = RCPCARegressor("log(y) ~ .").fit(x, response).score(x, response, weights)
        by_hand = RCPCARegressor().fit(x, np.log(response)).score(x, np.log(response), weights)
        assert score == pytest.approx(by_hand)
    coded = np.append(-9, y[1:, 0])
    score = RCPCARegressor("missing(y, value=-9) ~ . | na=model").fit(x, coded).score(x, coded)
    assert score == pytest.approx(RCPCARegressor().fit(x[1:], coded[1:]).score(x[1:], coded[1:]))
    with pytest.raises(rcpca.SpecError, match="Use RCPCAClassifier"):
        RCPCARegressor("factor(y) ~ .").fit(x, np.arange(len(x)) % 2)


LAZY = ["log2(X, offset=1)", "hellinger(X)", "clr(cpm(X), offset=1)", "snv(savgol(X, window=5))"]


@pytest.mark.parametrize("call", LAZY)
@pytest.mark.parametrize("chunks", [(7, 12), (30, 5)])
def test_row_wise_transforms_stay_lazy_on_dask(call, chunks):
    data = {name: x.to_numpy() for name, x in simulate_counts().items()}
    lazy = data | {"X": da.from_array(data["X"], chunks)}
    result, plain = (
        rcpca.fit(f"super ~ {call} + snv(Y) | ncomp=2", blocks) for blocks in (lazy, data)
    )
    for scores in (result.scores, result.transform(lazy), plain.transform(lazy)):
        assert_same_scores({name: y.compute() for name, y in scores.items()}, plain)


def test_an_invalid_value_in_dask_input_is_named():
    x = simulate_counts()["X"].iloc[:, -3:].to_numpy(copy=True)
    x[17, 1] = 0
    message = refusal({"X": da.from_array(x, (7, 3))}, "super ~ log(X)")
    assert_mentions(message, "block 'X', column 1, row 17 is 0", "offset=1")


SPARSE = ["log(X, offset=1)", "top(sqrt(cpm(X)), n=7)", "median_ratio(prevalent(X, share=0.5))"]


@pytest.mark.parametrize("call", SPARSE)
def test_sparse_and_memmap_input_match_dense_input(call, tmp_path):
    data = {name: x.to_numpy() for name, x in simulate_counts().items()}
    np.save(tmp_path / "x.npy", data["X"])
    spec = f"super ~ {call} + snv(Y) | ncomp=2"
    plain = rcpca.fit(spec, data)
    for x in (scipy.sparse.csc_array(data["X"].astype(int)), np.load(tmp_path / "x.npy", "r")):
        result = rcpca.fit(spec, data | {"X": x})
        loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca", data=True))
        assert_same_scores(result, plain)
        assert_same_scores(loaded.transform(data | {"X": x}), plain)
        assert_frame_equal(loaded.completed["X"], plain.completed["X"])
        assert_frame_equal(*(rcpca.bootstrap(r, 20).contributions for r in (loaded, plain)))


def measure_peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_zero_preserving_transforms_keep_a_sparse_block_sparse():
    n = 4000
    rng = np.random.default_rng(0)
    coordinates = np.arange(n).repeat(8), rng.integers(n, size=8 * n)
    data = {"X": scipy.sparse.csr_array((rng.integers(1, 9, 8 * n), coordinates), (n, n))}
    data["y"] = pd.Series(rng.choice(["a", "b"], n))
    spec = "y ~ top(log(prop(prevalent(X, share=0.001), total=50), offset=1), n=3000)"
    rcpca.fit("y ~ X", data)  # so that no import simulate_counts
    assert (
        measure_peak_memory(lambda: rcpca.fit(spec, data).predict(data)) < 8 * n * n / 2
    )  # of a dense copy


def test_a_chain_holds_two_copies_of_its_block():
    x = np.random.default_rng(0).random((100, 20_000))
    spec = "super ~ top(snv(savgol(msc(clr(median_ratio(prevalent(X)))))), n=15000)"
    rcpca.fit(spec, {"X": x[:, :50]})
    plain = measure_peak_memory(lambda: rcpca.fit("super ~ X", {"X": x}))
    assert measure_peak_memory(lambda: rcpca.fit(spec, {"X": x})) < plain + 1.2 * x.nbytes
