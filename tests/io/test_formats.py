import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse

import rcpca
from tests.helpers import assert_mentions, assert_same_table, table

R = Path(__file__).parents[1] / "fixtures" / "r"
MATRIX = pd.DataFrame({"a": [1.5, 2, 3, np.nan], "b": [5, 6, 7, 9]}, ["s1", "s2", "s3", "s4"])
TEXT = table().to_csv(sep="\t").encode()


def zipped(content, *names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["folder/t.tsv", "__MACOSX/._t.tsv"]:
            archive.writestr(name, content)
    return buffer.getvalue()


def written(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def read(content, **options):
    Path("file").write_bytes(content)
    return rcpca.read("file", **options)


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@pytest.mark.parametrize("pack", PACKERS)
def test_compressed_text(pack):
    assert_same_table(read(pack(TEXT)), table())
    with pytest.raises(rcpca.DataError, match="damaged or cut short"):
        read(pack(TEXT)[:-30])


@pytest.mark.parametrize(
    "content",
    [
        *(pack(TEXT * 40) for pack in PACKERS),
        written(pd.DataFrame(np.zeros((5000, 2))).rename(columns=str).to_parquet),
    ],
    ids=range(5),
)
def test_what_would_unpack_past_the_limit_is_refused(content, monkeypatch):
    monkeypatch.setattr("rcpca.io.formats.unpacking.UNPACKED_LIMIT", 20_000)
    with pytest.raises(rcpca.DataError, match="more than the limit"):
        read(content)


@pytest.mark.parametrize("size", [1_500_000_000, 2**32 - 1])
def test_the_last_bytes_of_a_cut_gzip_file_are_no_size(size):
    packed = gzip.compress(np.random.default_rng(0).bytes(3_000_000), 0)
    with pytest.raises(rcpca.DataError, match="damaged or cut short"):
        read(packed[:2_500_000] + size.to_bytes(4, "little"))


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (b"%PDF-1.7 \xe2\xe3", "a PDF document"),
        (b"\x89PNG\r\n\x1a\n\0\0", "a picture"),
        (written(lambda f: scipy.io.savemat(f, {"x": np.eye(3)})), "a MATLAB file"),
        (written(lambda f: np.save(f, np.eye(3))), "a NumPy array"),
        (written(lambda f: np.savez(f, np.eye(3))), "NumPy arrays"),
        (written(table().to_stata), "a Stata file"),
        (written(table().reset_index().to_feather), "a Feather file"),
        (pickle.dumps(table()), "a Python pickle"),
        (zipped(TEXT, "a.csv", "b.csv"), "zip archive of 'a.csv' and 'b.csv'"),
        (zipped(TEXT, "[Content_Types].xml", "word/document.xml"), "Word"),
        (np.random.default_rng(0).bytes(5000), "not a text file"),
        (np.arange(900.0).tobytes(), "not a text file"),
        (np.arange(900, dtype=np.int16).tobytes(), "not a text file"),
    ],
    ids=range(13),
)
def test_another_binary_file_is_named_for_what_it_is(content, says):
    with pytest.raises(rcpca.DataError, match=says) as caught:
        read(content)
    assert "encoding" not in str(caught.value)


def test_parquet_keeps_its_types_and_takes_the_options():
    frame = table().assign(code=pd.Categorical(["1", "2"] * 10))
    for saved in (frame, frame.reset_index(names="sample")):
        found = read(written(saved.to_parquet))
        assert_same_table(found, frame)
        assert found["code"].dtype == "category"
    assert_same_table(read(written(table().T.to_parquet), transpose=True), table())
    with pytest.raises(rcpca.DataError, match="do not apply"):
        read(written(frame.to_parquet), skip=1)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("levels", [[1, 2, 30], [0.5, 1.5, 2.5], [False, True], ["c", "a", "b"]])
def test_parquet_keeps_categories_of_any_type(levels, ordered):
    stage = pd.Categorical([None, *(levels[::-1] * 10)[:19]], levels, ordered)
    frame = table().assign(stage=stage)
    pd.testing.assert_frame_equal(read(written(frame.to_parquet)), frame)
    two_levels = pd.concat({"a": frame, "b": table()}, axis=1)
    assert read(written(two_levels.to_parquet))["a", "stage"].dtype == stage.dtype
    without_pandas = pyarrow.table({"stage": stage, "x": table()["v0"].to_numpy()})
    content = written(lambda file: pyarrow.parquet.write_table(without_pandas, file))
    assert read(content)["stage"].dtype == stage.dtype


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("frame", [table()[:0], table()[:0].reset_index(), pd.DataFrame()])
def test_parquet_without_rows(frame, transpose):
    with pytest.raises(rcpca.DataError, match="no rows"):
        read(written(frame.to_parquet), transpose=transpose)


def test_an_r_matrix():
    assert_same_table(rcpca.read(R / "matrix.rds"), MATRIX)
    assert_same_table(rcpca.read(R / "matrix.rds", transpose=True), MATRIX.T)
    assert_same_table(rcpca.read(R / "workspace.rda", sheet="m"), MATRIX)


@pytest.mark.parametrize(("name", "sheet"), [("frame.rds", None), ("workspace.rda", "d")])
def test_an_r_data_frame(name, sheet):
    frame = rcpca.read(R / name, sheet=sheet)
    expected = [[1.5, 1], [np.nan] * 2, [3, 3], [4, 9]]
    assert_same_table(frame[["x", "k"]], pd.DataFrame(expected, MATRIX.index, list("xk")))
    assert frame["l"].tolist() == [True, pd.NA, False, True]
    assert frame["g"].cat.codes.tolist() == [1, 0, -1, 1]
    assert frame["t"].dropna().to_dict() == {"s1": "é", "s2": "b", "s4": "b"}
    assert frame["day"].iloc[3] == pd.Timestamp("2020-01-04")


def test_r_tables_without_row_names():
    assert rcpca.read(R / "tibble.rds")["a"].to_dict() == {"s1": 2, "s2": 3, "s3": 5, "s4": 8}
    np.testing.assert_array_equal(rcpca.read(R / "spectra.rds"), MATRIX)
    assert rcpca.read(R / "spectra.rds", metadata=True)["octane"].tolist() == [1.5, 2.5, 3.5, 4.5]


def test_an_r_list_is_blocks():
    frame = rcpca.read(R / "list.rds")
    assert_same_table(frame["rna"], MATRIX)
    np.testing.assert_array_equal(frame["clinic", "x"], [1.5, np.nan, 3, 4])
    assert rcpca.read(R / "list.rds", metadata=True)["class"].tolist() == list("pqpq")


@pytest.mark.parametrize(
    ("name", "says"),
    [
        ("twice.rds", "more than one column called 'a'"),
        ("sparse.rds", "no data frame or matrix"),
        ("sequence.rds", "more than the limit"),
    ],
)
def test_r_files_that_are_refused(name, says):
    with pytest.raises(rcpca.DataError, match=says):
        rcpca.read(R / name)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_h5ad_and_h5mu():
    anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
    rna, fat = anndata.AnnData(table()), anndata.AnnData(table(prefix="f")[::-1])
    rna.X, rna.obs["group"] = scipy.sparse.csr_matrix(rna.X), ["a", "b"] * 10
    rna.write_h5ad("rna.h5ad")
    mudata.MuData({"rna": rna, "fat": fat}).write_h5mu("both.h5mu")
    assert_same_table(rcpca.read("rna.h5ad"), table())
    both = pd.concat({"rna": table(), "fat": table(prefix="f")}, axis=1)
    assert_same_table(rcpca.read("both.h5mu")[["rna", "fat"]].loc[both.index], both)
    for name in ("rna.h5ad", "both.h5mu"):
        assert rcpca.read(name, metadata=True)["group"][both.index].tolist() == ["a", "b"] * 10
    anndata.AnnData(scipy.sparse.csr_matrix((20_000, 20_000))).write_h5ad("large.h5ad")
    with pytest.raises(rcpca.DataError, match="keeps it sparse"):
        rcpca.read("large.h5ad")


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"\x89HDF\r\n", "anndata", "omics"),
        (b"RDX3\n", "rdata", "r"),
        (b"PAR1\x15", "pyarrow.parquet", "parquet"),
        (b"\xd0\xcf\x11\xe0", "python_calamine", "excel"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(start, module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError) as caught:
        read(start)
    assert_mentions(caught.value, f".[{extra}]")


def test_a_model_is_no_table_and_a_vector_needs_one_order_of_rows():
    with pytest.warns(rcpca.DataWarning, match="different orders, so 'class' was left out"):
        frame = rcpca.read(R / "muddle.rda")
    assert list(frame.columns.unique(0)) == ["m", "backwards"]
    assert "passed over 'model'" in frame.attrs["notes"][0]


def test_row_numbers_that_a_sort_left_are_no_labels():
    shuffled = table().reset_index(names="id").sample(frac=1, random_state=0)
    assert_same_table(read(written(shuffled.to_parquet)).loc[table().index], table())


def test_an_r_dist_is_a_square_table():
    b = MATRIX["b"].to_numpy()
    expected = pd.DataFrame(np.abs(b[:, None] - b), MATRIX.index, MATRIX.index)
    assert_same_table(rcpca.read(R / "dist.rds"), expected)
