"""The series matrices of the Gene Expression Omnibus."""

from pathlib import Path

import pandas as pd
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


PROBES = pd.DataFrame(
    {"p1_at": [1.5, 2.5, 3.5], "p2_at": [4.25, 5.25, 6.25], "p3_at": [7.75, 8.75, 9.75]},
    ["GSM1", "GSM2", "GSM3"],
)


def make_series_matrix(*sample_lines):
    """Return the text of a series matrix. Each line is given as "field|cell|cell|cell"."""
    lines = ['!Series_title\t"Leaves"']
    for line in sample_lines:
        field, *cells = line.split("|")
        lines.append("\t".join([f"!Sample_{field}", *(f'"{cell}"' for cell in cells)]))
    body = PROBES.T.to_csv(sep="\t", index_label="ID_REF", lineterminator="\n")
    return "\n".join([*lines, "!series_matrix_table_begin", f"{body}!series_matrix_table_end\n"])


def read_metadata(*sample_lines):
    Path("t.txt").write_text(make_series_matrix(*sample_lines))
    metadata = rcpca.read("t.txt", transpose=True, metadata=True)
    return {name: "".join(column.fillna("_")) for name, column in metadata.items()}


def test_a_characteristic_keeps_its_name_beside_a_field_of_that_name():
    lines = ["type|a|a|a", "characteristics_ch1|type: b|type: c|type: b"]
    lines += ["characteristics_ch1|label: d||label: e", "label|f|f|f"]
    expected = {"Sample_type": "aaa", "type": "bcb", "label": "d_e", "Sample_label": "fff"}
    assert read_metadata(*lines) == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["description|a||b", "description|c|d|e"], {"description": "a_b", "description.1": "cde"}),
        (
            ["characteristics_ch1|k: a|b|k: c", "characteristics_ch1|d|e|g"],
            {"k": "a_c", "characteristics_ch1": "dbg", "characteristics_ch1.1": "_e_"},
        ),
        (["characteristics_ch1|k: a|k: b|k: c"] * 2, {"k": "abc", "k.1": "abc"}),
        (
            ["characteristics_ch1|k: a|k: b|", "characteristics_ch2|k: c|k: d|k: e"],
            {"k": "ab_", "k.1": "cde"},
        ),
        (["characteristics_ch1|k: a||k: c", "characteristics_ch2||k: b|"], {"k": "abc"}),
    ],
)
def test_no_value_of_a_repeated_line_is_lost(lines, expected):
    assert read_metadata(*lines) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\t" * 120 + "\n"])
def test_a_series_matrix_that_an_editor_saved(encoding, line_end):
    text = make_series_matrix("characteristics_ch1|site: Orléans|site: Lyon|site: Nîmes")
    Path("t.txt").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert_same_table(rcpca.read("t.txt", transpose=True), PROBES)
    sites = rcpca.read("t.txt", transpose=True, metadata=True)["site"]
    assert sites.tolist() == ["Orléans", "Lyon", "Nîmes"]


@pytest.mark.parametrize(
    ("cut", "n_probes"), [("_end", 3), ("!series", 3), ("5\n!", 2), ("8.7", 2)]
)
def test_a_truncated_table_keeps_its_complete_lines_with_a_warning(cut, n_probes):
    Path("t.txt").write_text(make_series_matrix().rpartition(cut)[0])
    with pytest.warns(rcpca.DataWarning, match="seems truncated"):
        assert_same_table(rcpca.read("t.txt", transpose=True), PROBES.iloc[:, :n_probes])


@pytest.mark.parametrize("cut", ["aves", "_begin", "ID_REF", "GSM3", "p1_at"])
def test_a_file_that_ends_before_its_first_probe_is_refused(cut):
    Path("t.txt").write_text(make_series_matrix("title|a|b|c").partition(cut)[0])
    with pytest.raises(rcpca.DataError, match="truncated"):
        rcpca.read("t.txt", transpose=True)
