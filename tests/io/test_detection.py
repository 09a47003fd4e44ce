"""Identifying a file's format, and unpacking it within the size limit."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import rcpca
from tests.helpers import assert_mentions, assert_same_table, table
from tests.io.table_files import read_bytes, to_bytes

TSV = table().to_csv(sep="\t").encode()


def zip_compress(content, *names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["folder/t.tsv", "__MACOSX/._t.tsv"]:
            archive.writestr(name, content)
    return buffer.getvalue()


COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zip_compress]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed_text(compress):
    assert_same_table(read_bytes(compress(TSV)), table())
    with pytest.raises(rcpca.DataError, match="damaged or truncated"):
        read_bytes(compress(TSV)[:-30])


@pytest.mark.parametrize(
    "content",
    [
        *(compress(TSV * 40) for compress in COMPRESSORS),
        to_bytes(pd.DataFrame(np.zeros((5000, 2))).rename(columns=str).to_parquet),
    ],
    ids=range(5),
)
def test_content_over_the_size_limit_is_refused(content, monkeypatch):
    monkeypatch.setattr("rcpca.io.formats.detection._MAX_UNPACKED_BYTES", 20_000)
    with pytest.raises(rcpca.DataError, match="more than the limit"):
        read_bytes(content)


@pytest.mark.parametrize("size", [1_500_000_000, 2**32 - 1])
def test_the_last_bytes_of_a_truncated_gzip_file_are_not_its_size(size):
    compressed = gzip.compress(np.random.default_rng(0).bytes(3_000_000), 0)
    with pytest.raises(rcpca.DataError, match="damaged or truncated"):
        read_bytes(compressed[:2_500_000] + size.to_bytes(4, "little"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7 \xe2\xe3", "a PDF document"),
        (b"\x89PNG\r\n\x1a\n\0\0", "a picture"),
        (to_bytes(lambda f: scipy.io.savemat(f, {"x": np.eye(3)})), "a MATLAB file"),
        (to_bytes(lambda f: np.save(f, np.eye(3))), "a NumPy array"),
        (to_bytes(lambda f: np.savez(f, np.eye(3))), "NumPy arrays"),
        (to_bytes(table().to_stata), "a Stata file"),
        (to_bytes(table().reset_index().to_feather), "a Feather file"),
        (pickle.dumps(table()), "a Python pickle"),
        (zip_compress(TSV, "a.csv", "b.csv"), "zip archive of 'a.csv' and 'b.csv'"),
        (zip_compress(TSV, "[Content_Types].xml", "word/document.xml"), "Word"),
        (np.random.default_rng(0).bytes(5000), "not a text file"),
        (np.arange(900.0).tobytes(), "not a text file"),
        (np.arange(900, dtype=np.int16).tobytes(), "not a text file"),
    ],
    ids=range(13),
)
def test_an_unsupported_binary_format_is_identified(content, message):
    with pytest.raises(rcpca.DataError, match=message) as caught:
        read_bytes(content)
    assert "encoding" not in str(caught.value)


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
        read_bytes(start)
    assert_mentions(caught.value, f".[{extra}]")
