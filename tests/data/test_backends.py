"""Streamed input, which is not copied into one dense array: Dask, memmaps and sparse matrices."""

import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
import scipy.sparse

import rcpca
from tests.helpers import (
    DEFLATIONS,
    allow_dominant_rows,
    assert_mentions,
    assert_same_scores,
    refusal,
    simulate,
)

SHAPES = {"tall": (300, (6, 4, 5)), "wide": (20, (90, 40, 5))}
SPEC = "super ~ R(X1, tau=0.4) + A(X2) + B(X3) | m=3, ncomp=2, scale=true, block_scale=lambda1"


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr("rcpca.engine.stores._TILE_CELLS", 500)


@pytest.fixture
def convert(request, tmp_path):
    def memmap(x):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, np.asarray(x))
        return np.load(path, mmap_mode="r")

    return {
        "memmap": memmap,
        "sparse": lambda x: scipy.sparse.csc_array(np.asarray(x)),
        "dask array": lambda x: da.from_array(np.asarray(x), chunks=(len(x) // 3, 25)),
        "dask frame": lambda x: dd.from_pandas(x, npartitions=3, sort=False),
    }[request.param]


def parametrize_backends(*names):
    names = names or ["memmap", "sparse", "dask array", "dask frame"]
    return pytest.mark.parametrize("convert", names, indirect=True)


def assert_same_fit(result, expected, tolerance=1e-8):
    assert_same_scores(dask.compute(result.scores)[0], expected, tolerance)
    assert_same_scores(result.weights, expected.weights, tolerance)
    assert_same_scores(result.loadings, expected.loadings, tolerance)
    np.testing.assert_allclose(
        result.explained_variance, expected.explained_variance, atol=tolerance
    )


@parametrize_backends()
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_degenerate", [False, True])
@pytest.mark.filterwarnings("ignore:Constant columns")
def test_the_fit_equals_that_of_the_data_in_memory(convert, shape, is_degenerate, small_tiles):
    data = simulate(*SHAPES[shape])
    if (
        is_degenerate
    ):  # a constant, a copied column and a copied row, so that every Gram matrix is singular
        data["X1"] = data["X1"].assign(v1_1=5.0, v1_2=data["X1"]["v1_0"] + 1e3)
        data["X1"].iloc[1] = data["X1"].iloc[0]
    converted = {b: convert(x) for b, x in data.items()}
    result, expected = rcpca.fit(SPEC, converted), rcpca.fit(SPEC, data)
    assert_same_fit(result, expected)
    assert_same_scores(dask.compute(expected.transform(converted))[0], expected, 1e-8)


@parametrize_backends("memmap", "dask array")
def test_mode_b_is_accurate_at_condition_number_1e8(convert, small_tiles):
    data, rng = simulate(*SHAPES["tall"]), np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
    mixed = data | {"X1": convert(data["X1"] @ (left * np.logspace(0, -8, 6) @ right))}
    spec = "super ~ B(.) | tau_super=0"
    scores = dask.compute(rcpca.fit(spec, mixed).scores["super"])[0]
    np.testing.assert_allclose(abs(scores), abs(rcpca.fit(spec, data).scores["super"]), atol=1e-6)


def test_scores_of_dask_input_are_lazy_and_keep_their_labels():
    data = simulate(*SHAPES["tall"])
    flat = dd.from_pandas(data["X1"].join(data["X2"]), npartitions=3, sort=False)
    result = rcpca.fit("super ~ A(a = v1_*) + B(b = v2_*)", flat)

    def fail_on_compute(*_, **__):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=fail_on_compute):
        scores = result.scores["super"]
        assert_mentions(result.summary(), "n = 300")
    assert isinstance(scores, dd.DataFrame)
    assert list(scores.compute().index) == list(data["X1"].index)


@pytest.mark.parametrize(
    ("change", "options", "feature"),
    [
        (lambda x: x, {"na": "impute"}, "na=impute"),
        (lambda x: x, {"na": "drop"}, "na=drop"),
        (lambda x: x, {"tau": "auto"}, "tau=auto"),
        (lambda x: x.assign(kind="a"), {}, "column 'kind'"),
        (lambda x: x.iloc[::-1], {}, "Matching rows"),
    ],
)
def test_features_unsupported_on_dask_are_named_in_the_error(change, options, feature):
    data = simulate()
    data["X2"] = dd.from_pandas(change(data["X2"]), npartitions=2, sort=False)
    assert_mentions(refusal(data, **options), feature, "not supported on Dask input")


def test_dask_arrays_with_sparse_or_masked_chunks_are_rejected():
    x = da.from_array(simulate()["X1"].to_numpy(), chunks=(9, -1))
    assert "csr_matrix" in refusal([x.map_blocks(scipy.sparse.csr_matrix)])
    assert "MaskedArray" in refusal([da.ma.masked_greater(x, 2)])


@parametrize_backends()
def test_a_missing_value_is_located_in_the_error(convert):
    data = simulate()
    data["X2"].iloc[17, 1] = np.nan
    message = refusal(data | {"X2": convert(data["X2"])})
    assert "column 1, row 17" in message or "column 'v2_1', row 'r17'" in message
    with pytest.raises(rcpca.DataError, match="row '?r?17"):
        dask.compute(rcpca.fit("super ~ X2", simulate()).transform({"X2": convert(data["X2"])}))


@parametrize_backends("memmap", "sparse")
@pytest.mark.parametrize("options", ["na=drop", "na=impute", "na=drop, tau=auto"])
def test_options_that_need_a_dense_copy_work_if_it_fits_in_memory(convert, options):
    data = simulate()
    data["X2"].iloc[17, 1] = np.nan
    spec = f"super ~ . | {options}"
    assert_same_fit(rcpca.fit(spec, data | {"X2": convert(data["X2"])}), rcpca.fit(spec, data))


def make_sparse_blocks(n, widths, density):
    rng = np.random.default_rng(0)
    blocks = [scipy.sparse.random(n, width, density, "csr", random_state=rng) for width in widths]
    row_scales = scipy.sparse.diags(rng.lognormal(size=n))
    return [row_scales @ block for block in blocks]


@pytest.mark.parametrize("deflation", DEFLATIONS)
@pytest.mark.parametrize("options", ["m=2", "m=4, tau_super=0", "m=1, tau_super=0.5"])
@allow_dominant_rows
@pytest.mark.slow
def test_sparse_blocks_with_many_rows_and_many_columns(deflation, options):
    blocks = [*make_sparse_blocks(260, (300, 170), 0.1), simulate(260, [3])["X1"]]
    spec = (
        f"super ~ X1 + X2 + B(X3) | {options}, ncomp=3, deflation={deflation}, block_scale=lambda1"
    )
    dense = [block.toarray() for block in blocks[:2]] + blocks[2:]
    assert_same_fit(rcpca.fit(spec, blocks), rcpca.fit(spec, dense), 1e-7)


@pytest.mark.parametrize("deflation", DEFLATIONS)
def test_implicit_deflation_can_exhaust_a_block(deflation, monkeypatch):
    data = simulate(14, (2, 5, 4))
    spec = f"super ~ . | m=3, ncomp=4, deflation={deflation}"
    expected = rcpca.fit(spec, data)
    monkeypatch.setattr("rcpca.engine.reduction._LARGE_CELLS", 0)
    assert_same_fit(rcpca.fit(spec, data), expected)


def measure_peak_memory(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@allow_dominant_rows
def test_sparse_blocks_are_never_made_dense():
    blocks = make_sparse_blocks(6000, (3000, 2000), 0.005)
    peak = measure_peak_memory(lambda: rcpca.fit("super ~ . | ncomp=2, scale=true", blocks).scores)
    assert peak < 6000 * 5000 * 8 / 20


@parametrize_backends("memmap")
@pytest.mark.parametrize("shape", [(40_000, 100), (100, 40_000)])
def test_a_memmap_is_read_a_tile_at_a_time(convert, shape, monkeypatch):
    monkeypatch.setattr("rcpca.engine.stores._TILE_CELLS", 100_000)
    block = convert(np.random.default_rng(0).normal(size=shape))
    assert measure_peak_memory(lambda: rcpca.fit("super ~ .", [block]).scores) < block.nbytes / 3


def test_a_result_is_unaffected_by_later_changes_to_its_file_or_matrix(tmp_path):
    data = [x.to_numpy() for x in simulate(60).values()]
    file = np.memmap(tmp_path / "x", np.float64, "w+", shape=data[0].shape)
    file[:] = data[0]
    matrix = scipy.sparse.csr_array(data[1])
    result = rcpca.fit("super ~ .", [file, matrix, data[2]])
    file[:], matrix.data[:] = 0, 0
    assert_same_fit(result, rcpca.fit("super ~ .", data))
