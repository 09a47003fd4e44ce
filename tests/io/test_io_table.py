"""Parsing a sheet: excluded rows and columns, duplicate names and symmetric tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_same_table, table


def test_excluded_columns_become_the_metadata():
    table().assign(note=[f"n{i}" for i in range(20)], qc_a=1.5, qc_b="1,200").to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", exclude=["note", "qc_*"]), table())
    metadata = rcpca.read("t.csv", exclude=["note", "qc_*"], metadata=True)
    assert (list(metadata), metadata.loc["s3", "note"]) == (["note", "qc_a", "qc_b"], "n3")


def test_a_row_can_be_excluded_by_its_label():
    table().to_csv("t.csv")
    assert_same_table(
        rcpca.read("t.csv", exclude=["s8", "v1"]), table().drop("s8").drop(columns="v1")
    )


def test_numbered_names_avoid_existing_names():
    table().set_axis(["g", "g.1", "g", "h"], axis=1).to_csv("t.csv")
    assert list(rcpca.read("t.csv")) == ["g.2", "g.1", "g.3", "h"]
    table().set_axis(["tea", "", "", "price"], axis=1).to_csv("t.csv")
    assert list(rcpca.read("t.csv", number_names=True)) == ["tea.1", "tea.2", "tea.3", "price"]


@pytest.mark.parametrize("labelled", [True, False])
def test_distances_without_a_header(labelled):
    points = table(8, 3)
    d = np.linalg.norm(points.to_numpy()[:, None] - points.to_numpy(), axis=2)
    text = pd.DataFrame(d, points.index).to_csv(sep="\t", header=False, index=labelled)
    Path("d.dist").write_text(f"8\n{text}")
    actual = rcpca.fit("super ~ K(d, kernel=distance)", {"d": rcpca.read("d.dist", header=False)})
    expected = rcpca.fit("super ~ .", {"d": points})
    assert (
        abs(np.corrcoef(actual.scores["d"]["comp1"], expected.scores["d"]["comp1"])[0, 1]) > 0.9999
    )
