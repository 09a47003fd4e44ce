"""The series matrices of the Gene Expression Omnibus."""

from pathlib import Path

import pytest

import rcpca
from tests.helpers import assert_same_table
from tests.io.table_files import GENES, GROUPS


def test_a_series_matrix_with_its_metadata():
    arms, ages = [f'"arm: {group}"' for group in GROUPS], [f'"age: {30 + i}"' for i in range(12)]
    arms[2], ages[2] = ages[2], '""'  # GEO shifts what follows a characteristic that is absent
    lines = ['!Series_title\t"A, b"', "", "\t".join(["!Sample_title", *"abcdefghijkl"])]
    lines += ["\t".join(["!Sample_characteristics_ch1", *cells]) for cells in (arms, ages)]
    expected = GENES.set_axis([str(7000 + 3 * j) for j in range(30)], axis=1)
    body = expected.T.to_csv(sep="\t", index_label="ID_REF")
    lines += ["!series_matrix_table_begin", f"{body}!series_matrix_table_end\n"]
    Path("t.txt").write_text("\n".join(lines))
    assert_same_table(rcpca.read("t.txt", transpose=True), expected)
    metadata = rcpca.read("t.txt", transpose=True, metadata=True)
    assert metadata["age"].tolist() == list(range(30, 42))
    assert metadata["arm"].dropna().tolist() == GROUPS[:2] + GROUPS[3:]
    with pytest.warns(rcpca.DataWarning, match="a sample in each column"):
        rcpca.read("t.txt")
