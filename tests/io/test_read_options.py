"""The keywords of `read` override what it infers, and are validated."""

from pathlib import Path

import pytest

import rcpca
from tests.helpers import table
from tests.io.table_files import write_text_file


def test_overrides():
    assert list(rcpca.read(write_text_file("a,b\n1,7\n2,5\n3,6\n"), id="b").index) == [7, 5, 6]
    assert list(rcpca.read(write_text_file("a,b\n1,7\n2,5\n3,6\n"), id=False).columns) == ["a", "b"]
    assert rcpca.read(write_text_file("1.5,7\n2.5,5\n"), header=False)["V1"].tolist() == [1.5, 2.5]
    assert rcpca.read(write_text_file("a;b\nx;1.200\ny;3\n"), decimal=",")["b"].tolist() == [
        1200,
        3,
    ]
    assert rcpca.read(write_text_file("a\n1,5\n7,5\n"), sep=";")["a"].tolist() == [1.5, 7.5]
    assert list(rcpca.read(write_text_file("ě\n1.5\n".encode("cp1250")), encoding="cp1250")) == [
        "ě"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "v9"}, "no column or row 'v9' to exclude"),
        ({"every": 3}, "do not make blocks of 3"),
        ({"every": 2, "prefix": "_"}, "one of them"),
        ({"prefix": "_"}, "has '_' in its name"),
        ({"prefix": ["v", "w"]}, "starts with 'w'"),
        ({"header_row": 99}, "row 99"),
        ({"header_row": 0}, "header_row must be"),
        ({"header_row": (2, 1)}, "the blocks, and below them"),
        ({"header_row": 1, "header": False}, "one of them"),
        ({"metadata": True}, "was excluded, so it has no metadata"),
    ],
)
def test_invalid_options(options, message):
    Path("t.csv").write_text(table().to_csv())
    with pytest.raises(rcpca.RcpcaError, match=message):
        rcpca.read("t.csv", **options)
