"""The files of AnnData and MuData."""

from pathlib import Path

import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import rcpca
from tests.helpers import assert_same_table, table


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_h5ad_and_h5mu():
    anndata = pytest.importorskip("anndata")
    mudata = pytest.importorskip("mudata")
    rna = anndata.AnnData(table())
    fat = anndata.AnnData(table(prefix="f")[::-1])
    rna.X = scipy.sparse.csr_matrix(rna.X)
    rna.obs["group"] = ["a", "b"] * 10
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


def test_biom_is_identified():
    Path("t.biom").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(600))
    with pytest.raises(rcpca.DataError, match="biom convert"):
        rcpca.read("t.biom")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_columns_of_a_mudata_come_before_those_of_a_modality():
    anndata = pytest.importorskip("anndata")
    mudata = pytest.importorskip("mudata")
    data = mudata.MuData({name: anndata.AnnData(table(prefix=name)) for name in ("rna", "fat")})
    data["fat"].obs["batch"] = list("pq" * 10)
    data.obs["batch"] = list("rrss" * 5)
    data.obs["cd4:cd8"] = range(20)
    data.write_h5mu("t.h5mu")
    assert rcpca.read("t.h5mu", metadata=True).to_dict("list") == {
        "batch": list("rrss" * 5),
        "cd4:cd8": list(range(20)),
        "fat:batch": list("pq" * 10),
    }
