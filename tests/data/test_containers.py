"""Every supported container gives the same fit, and unsupported ones are rejected."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse

import rcpca
from tests.helpers import assert_mentions, assert_same_scores, refusal, simulate

SPEC = "super ~ . | ncomp=2, scale=true"
CONVERSIONS = {
    "array": np.asarray,
    "fortran": np.asfortranarray,
    "nested list": lambda x: x.to_numpy().tolist(),
    "records": lambda x: x.to_records(index=False),
    "polars": lambda x: pl.DataFrame(x.to_dict("list")),
    "arrow": pa.Table.from_pandas,
    "csr": scipy.sparse.csr_matrix,
    "coo": scipy.sparse.coo_array,
    "dok": scipy.sparse.dok_array,
    "polars of 128 bits": lambda x: pl.DataFrame(x.to_dict("list")).cast(pl.Int128),
    "object": lambda x: x.astype(object),
    "digits as text": lambda x: x.astype(str),
    **{
        kind: lambda x, kind=kind: x.astype(kind)
        for kind in ["int8", "float32", "Int64", "Float32", "int32[pyarrow]", "Sparse[float]"]
    },
}


@pytest.fixture
def data():
    return {b: (10 * x).round() for b, x in simulate().items()}


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_every_container_gives_the_same_fit(data, kind):
    converted = {b: CONVERSIONS[kind](x) for b, x in data.items()}
    result = rcpca.fit(SPEC, converted)
    assert_same_scores(result, rcpca.fit(SPEC, data))
    assert_same_scores(result.transform(converted), result)


def test_whole_data_containers(data):
    expected = rcpca.fit(SPEC, data)
    assert rcpca.fit(SPEC, list(data.values())).model.blocks == ("X1", "X2", "X3")
    assert_same_scores(rcpca.fit(SPEC, pd.concat(data, axis=1)), expected)
    flat = pd.concat(data.values(), axis=1)
    spec = "super ~ A(X1 = v1_*) + A(X2 = v2_*) + A(X3 = v3_*) | ncomp=2, scale=true"
    for table in (flat, CONVERSIONS["polars"](flat), pa.Table.from_pandas(flat)):
        result = rcpca.fit(spec, table)
        assert_same_scores(result, expected)
        assert_same_scores(result.transform(table), expected)


def test_anndata_and_mudata(data):
    anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
    blocks = {b: anndata.AnnData(x) for b, x in data.items()}
    blocks["X2"] = blocks["X2"][::-1].copy()
    blocks["X3"].X = scipy.sparse.csr_matrix(blocks["X3"].X)
    with mudata.set_options(pull_on_update=False):
        multimodal = mudata.MuData(blocks)
    for container in (blocks, multimodal):
        result = rcpca.fit(SPEC, container)
        assert_same_scores(result, rcpca.fit(SPEC, data))
        assert list(result.weights["X3"].index) == list(data["X3"].columns)


@pytest.mark.parametrize("matrix", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_sliced_anndata_and_mudata(data, matrix):
    anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
    blocks = {b: anndata.AnnData(x) for b, x in data.items()}
    for block in blocks.values():
        block.X = matrix(block.X)
    mask = np.array([True, False, True, True])
    result = rcpca.fit(SPEC, blocks | {"X1": blocks["X1"][:, mask]})
    assert_same_scores(result, rcpca.fit(SPEC, data | {"X1": data["X1"].loc[:, mask]}))
    first_rows = result.transform({b: block[:3] for b, block in blocks.items()})
    assert_same_scores(first_rows, {b: y[:3] for b, y in result.scores.items()})
    with mudata.set_options(pull_on_update=False):
        multimodal = mudata.MuData(blocks)
        expected = rcpca.fit(SPEC, {b: x[:20] for b, x in data.items()})
        assert_same_scores(rcpca.fit(SPEC, multimodal[:20]), expected)
    assert_mentions(refusal([multimodal, data["X1"]]), "'X1' is a MuData", "whole data")


@pytest.mark.parametrize("na", ["error", "drop", "impute"])
def test_the_default_names_of_anndata_do_not_match_rows(data, na):
    anndata = pytest.importorskip("anndata")
    one, other = data["X1"].to_numpy(), data["X2"].to_numpy()
    message = refusal([anndata.AnnData(one[5:]), anndata.AnnData(other)], na=na)
    assert_mentions(message, "default index", "obs_names")
    assert "na=" not in message
    with pytest.warns(rcpca.DataWarning, match="matched by number"):
        sliced = rcpca.fit(SPEC, [anndata.AnnData(one)[5:], anndata.AnnData(other)], na="drop")
    assert_same_scores(sliced, rcpca.fit(SPEC, [one[5:], other[5:]]))


def test_an_arrow_dictionary_is_a_category(data):
    frame = data["X1"].assign(g=pd.Categorical(["1", "2", "7"] * 10))
    arrow = pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype).set_axis(frame.index)
    result = rcpca.fit(SPEC, data | {"X1": arrow})
    assert list(result.weights["X1"].index[-3:]) == ["g[1]", "g[2]", "g[7]"]
    assert_same_scores(result, rcpca.fit(SPEC, data | {"X1": frame}))


def test_arrow_booleans_with_a_missing_value(data):
    flags = (data["X1"] > 0).astype("bool[pyarrow]")
    flags.iloc[3, 1] = None
    complete = {b: x.drop("r3") for b, x in (data | {"X1": data["X1"] > 0}).items()}
    assert_same_scores(rcpca.fit(SPEC, data | {"X1": flags}, na="drop"), rcpca.fit(SPEC, complete))


def test_a_sparse_matrix_is_equivalent_to_its_toarray(data):
    once = scipy.sparse.csr_array(data["X1"].to_numpy() > 0)
    twice = scipy.sparse.csr_array(
        (once.data.repeat(2), once.indices.repeat(2), once.indptr * 2), once.shape
    )
    expected = rcpca.fit("super ~ .", [once.toarray(), data["X2"]])
    assert_same_scores(rcpca.fit("super ~ .", [twice, data["X2"]]), expected)
    spec, flat = "super ~ A(x = 0:1) + A(y = 2:3)", data["X1"].to_numpy()
    assert_same_scores(rcpca.fit(spec, scipy.sparse.dok_array(flat)), rcpca.fit(spec, flat))


def test_single_columns_and_booleans(data):
    flag = data["X2"]["v2_0"] > 0
    expected = rcpca.fit(SPEC, {"X1": data["X1"], "flag": flag.astype(float).to_frame()})
    for block in (flag, flag.astype("boolean"), flag.to_numpy(), pl.Series(flag.to_numpy())):
        assert_same_scores(rcpca.fit(SPEC, {"X1": data["X1"], "flag": block}), expected)


def test_labels_that_are_not_text_or_not_unique_to_a_block(data):
    labels = [[0, 1.5, ("a", 1), pd.Timestamp("2020-01-01")], [0, 1, 2], list("abcde")]
    relabelled = {
        b: x.set_axis(pd.Index(names, tupleize_cols=False), axis=1)
        for b, (x, names) in enumerate(zip(data.values(), labels, strict=True))
    }
    result = rcpca.fit(SPEC, relabelled)
    assert_same_scores(result, rcpca.fit(SPEC, data))
    assert list(result.weights["0"].index) == labels[0]
    assert result.weights["super"].index[4] == ("1", 0)
    assert_same_scores(
        result.transform({b: x.iloc[:, ::-1] for b, x in relabelled.items()}), result
    )
    assert_mentions(result.summary(top=4), "('a', 1)")


def test_the_callers_data_is_not_changed(data):
    data["X1"].iloc[0, 0] = np.nan
    data["X2"] = data["X2"].iloc[::-1].assign(kind=["a", "b "] * 15)
    before = {b: x.copy(deep=True) for b, x in data.items()}
    for na in ("drop", "impute"):
        rcpca.fit(SPEC, data, na=na, block_scale="lambda1")
    for name, block in data.items():
        pd.testing.assert_frame_equal(block, before[name])


@pytest.mark.parametrize(
    ("data", "parts"),
    [
        ({}, ["no blocks"]),
        ("wine.csv", ["rcpca.read"]),
        (None, ["NoneType", "mapping"]),
        ([[1, 2, 3], [4, 5, 6]], ["rows or blocks"]),
        ({"a": [[1, 2], [3]]}, ["'a'", "differ in length"]),
        ({"a": np.ones((4, 2, 2))}, ["'a'", "3 dimensions"]),
        ({"a": np.eye(4) * 1j}, ["'a'", "complex"]),
        ({"a": np.ma.masked_equal(np.eye(4), 1)}, ["'a'", "missing"]),
        ({"a": np.empty((5, 0))}, ["'a'", "empty"]),
        ({"a": np.eye(2)}, ["2 rows", "at least 3"]),
        ({"a": pd.DataFrame(np.eye(4), columns=list("xxyz"))}, ["more than one column called 'x'"]),
        ({"a": np.broadcast_to(1.0, (10**7, 10**6))}, ["10,000,000 rows", "GB"]),
    ],
)
def test_invalid_data_is_rejected(data, parts):
    assert_mentions(refusal(data), *parts)
