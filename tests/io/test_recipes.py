"""The omics containers that are refused, each with the code that converts it."""

from pathlib import Path

import pytest

import rcpca
from tests.helpers import assert_mentions

CONTAINERS = Path(__file__).parents[1] / "fixtures" / "r" / "containers"


def get_refusal(path):
    with pytest.raises(rcpca.DataError) as caught:
        rcpca.read(path)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "code"),
    [("SummarizedExperiment", "assay(x)"), ("ExpressionSet", "exprs(x)"), ("DGEList", "x$counts")],
)
def test_a_bioconductor_container(name, code):
    assert_mentions(get_refusal(CONTAINERS / f"{name}.rds"), f"of class {name}", code, "saveRDS(")


def test_a_container_beside_a_table_is_skipped_with_a_warning():
    with pytest.warns(rcpca.DataWarning, match="'experiment' is of class SummarizedExperiment"):
        assert rcpca.read(CONTAINERS / "workspace.rda")["arm"].tolist() == list("uvvu")


@pytest.mark.parametrize(
    ("prefix", "features", "suffix", "advice"),
    [
        ("", "features", ".gz", "Convert it in Python: scanpy.read_10x_mtx('run').write_h5ad("),
        ("GSM1_", "genes", "", "Convert it in Python: scanpy.read_10x_mtx('run', prefix='GSM1_')"),
        ("", "features", "", "Compress its three files"),
        ("", "genes", ".gz", "Unpack its three files"),
    ],
)
def test_a_10x_folder_or_its_matrix(prefix, features, suffix, advice):
    Path("run").mkdir()
    for name in ("matrix.mtx", "barcodes.tsv", f"{features}.tsv"):
        Path("run", f"{prefix}{name}{suffix}").touch()
    assert advice in get_refusal("run")
    assert advice in get_refusal(f"run/{prefix}matrix.mtx{suffix}")


@pytest.mark.parametrize("group", ["matrix", "GRCh38"])
def test_a_10x_hdf5_file(group):
    h5py = pytest.importorskip("h5py")
    with h5py.File("run.h5", "w") as file:
        file[f"{group}/barcodes"] = [b"AAC-1"]
    assert "scanpy.read_10x_h5('run.h5').write_h5ad(" in get_refusal("run.h5")
