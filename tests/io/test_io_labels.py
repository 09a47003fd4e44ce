"""Finding the column of row labels, and shortening the labels by a pattern."""

import pytest

import rcpca
from tests.helpers import assert_same_table, table
from tests.io.table_files import read_bytes, to_bytes, write_text_file


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("x,y\n1.5,2\n2.5,1\n0.5,7\n", None),
        ("x,y\n5,2\n9,1\n7,7\n", None),
        ("x,y\n1.5,2\n<LOD,1\n0.5,7\n", None),
        ("mouse,y\n1,2\n2,1\n3,7\n", [1, 2, 3]),
        ("x,ID\n1.5,17\n2.5,4\n0.5,9\n", [17, 4, 9]),
        ("id,y\n17.0,2\n4.0,1\n9.0,7\n", [17, 4, 9]),
        ("sample,x,run_id\na,2,3\nb,1,1\nc,7,2\n", ["a", "b", "c"]),
        ("No,Wine,x\n1,a,3\n2,b,1\n3,c,2\n", ["a", "b", "c"]),
        ("mouse,y\n101,2\n102,1\n103,7\n", [101, 102, 103]),
        ("code,y\n007,2\n010,1\n011,7\n", ["007", "010", "011"]),
        ("country,y\nNA,2\nFR,1\nDE,7\n", ["NA", "FR", "DE"]),
        ("sample,1100,1102\na,1,2\nb,2,1\nc,4,4\n", ["a", "b", "c"]),
    ],
)
def test_finding_the_row_labels(text, labels):
    frame = rcpca.read(write_text_file(text))
    assert list(frame.index) == (labels or [0, 1, 2])
    assert ("row labels from" in frame.attrs["notes"][0]) == bool(labels)


def test_a_shuffled_default_index_is_not_taken_for_labels():
    shuffled = table().reset_index(names="id").sample(frac=1, random_state=0)
    assert_same_table(read_bytes(to_bytes(shuffled.to_parquet)).loc[table().index], table())


def test_labels_are_shortened_by_a_pattern():
    table().rename(lambda s: "blank" if s == "s0" else f"D:\\raw\\{s}_pos.d").to_csv("t.csv")
    actual = rcpca.read("t.csv", label_pattern=r"raw.(\w+)_")
    assert_same_table(actual, table().rename({"s0": "blank"}))
    for pattern, message in [
        ("pos", "does not distinguish"),
        ("neg", "no row label"),
        ("(", "regular"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=message):
            rcpca.read("t.csv", label_pattern=pattern)
