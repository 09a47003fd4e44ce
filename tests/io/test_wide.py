"""Assigning the columns of a wide table to blocks."""

import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_same_table, table


@pytest.mark.parametrize(
    ("names", "grouping", "blocks"),
    [
        ("X Y X Y X Y", {"every": 2}, "block1 block1 block2 block2 block3 block3"),
        ("X1 Y1 X2 Y2 X3 Y3", {"every": 2}, "block1 block1 block2 block2 block3 block3"),
        ("X_Al Y_Al X_Bo Y_Bo X_Cy Y_Cy", {"every": 2}, "Al Al Bo Bo Cy Cy"),
        ("J1.a J1.b J1.c J2.a J2.b J2.c", {"every": 3}, "J1 J1 J1 J2 J2 J2"),
        ("a_x b_x a_y b_y_z c_x c_y", {"prefix": "_"}, "a b a b c c"),
        ("r1 r2 rna1 rna2 r3 p1", {"prefix": ["r", "rna", "p"]}, "r r rna rna r p"),
    ],
)
def test_blocks_of_columns(names, grouping, blocks):
    flat = table(10, 6).set_axis(names.split(), axis=1)
    expected = flat.set_axis(pd.MultiIndex.from_arrays([blocks.split(), names.split()]), axis=1)
    flat.to_csv("t.csv")
    assert_same_table(rcpca.from_wide(flat, **grouping), expected)
    assert_same_table(rcpca.read("t.csv", **grouping), expected)


def test_columns_in_no_block_are_reported():
    with pytest.warns(rcpca.DataWarning, match="'kind'"):
        assert rcpca.from_wide(table().assign(kind="red"), every=2).shape == (20, 4)
