"""Second header rows, transposed tables and groups of columns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_mentions, assert_same_table, table

NM = np.arange(1000, 1400, 10)
SPECTRA = (table(20, 40) / 10 + 0.5).round(4).set_axis(list(map(str, NM)), axis=1)
PANEL = pd.concat({"j1": table(seed=1), "j2": table(seed=2)}, axis=1)
GENES = table(12, 30, "gene")
GROUPS = ["ctl", "trt"] * 6


def saved(rows, name="t.csv"):
    width = max(map(len, rows))
    frame = pd.DataFrame([[*row, *[""] * (width - len(row))] for row in rows], dtype=object)
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(name, header=False, index=False)
    return name


def lines_of(frame):
    return [[label, *values] for label, values in zip(frame.index, frame.to_numpy(), strict=True)]


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("lead", ["Wavenumber", "", "x"])
@pytest.mark.parametrize("header", [None, True])
def test_a_second_axis_is_no_sample(name, lead, header):
    axis = (1e7 / NM).round(2)
    saved([["Wavelength", *NM], [lead, *axis], *lines_of(SPECTRA)], name)
    with pytest.warns(rcpca.DataWarning, match="second axis.*header_row=2"):
        assert_same_table(rcpca.read(name, header=header), SPECTRA)
    np.testing.assert_allclose(rcpca.read(name, header_row=2).columns.astype(float), axis)


def test_a_first_individual_that_runs_in_order_is_kept():
    rng = np.random.default_rng(0)
    growth = table(10, 12).abs().add(0.1).cumsum(axis=1).round(3)
    ranks = growth * 0 + np.array([np.arange(1, 13), *(rng.permutation(12) + 1 for _ in range(9))])
    for frame in (growth, ranks):
        frame.to_csv("t.csv")
        assert_same_table(rcpca.read("t.csv"), frame)
    growth.iloc[0] *= 1000
    growth.to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", header_row=1), growth)


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize(
    "frame",
    [
        PANEL,
        PANEL.rename_axis("product"),
        PANEL.rename_axis(index="product", columns=["judge", "attribute"]),
        pd.concat({"rna": table(p=3, prefix="g"), "fat": table(p=1, prefix="f")}, axis=1),
        pd.concat({"nir": SPECTRA.iloc[:, :5], "mir": SPECTRA.iloc[:, 3:9]}, axis=1),
    ],
)
def test_two_header_rows_as_pandas_writes_them(writer, frame):
    name = "t.xlsx" if writer == "to_excel" else "t"
    getattr(frame, writer)(name)
    assert_same_table(rcpca.read(name), frame)


@pytest.mark.parametrize(
    "top",
    [
        [["", "j1", "", "", "", "j2", "", "", ""], ["product", *PANEL["j1"], *PANEL["j2"]]],
        [["product", *["j1"] * 4, *["j2"] * 4], ["", *PANEL["j1"], *PANEL["j2"]]],
        [["Panel 7"], [], ["judge", *["j1"] * 4, *["j2"] * 4], ["id", *PANEL["j1"], *PANEL["j2"]]],
    ],
)
def test_two_header_rows_as_panel_software_writes_them(top):
    frame = rcpca.read(saved([*top, *lines_of(PANEL)]))
    assert_same_table(frame, PANEL)
    assert "names 2 blocks" in frame.attrs["notes"][0]


def test_the_header_rows_can_be_named():
    one_each = pd.concat({"p": table(p=1), "q": table(p=1, prefix="w")}, axis=1)
    saved([["a", "b", "c"], ["", "p", "q"], ["id", "v0", "w0"], *lines_of(one_each)])
    assert_same_table(rcpca.read("t.csv", header_row=(2, 3)), one_each)
    assert_same_table(rcpca.read("t.csv", header_row=3), one_each.droplevel(0, axis=1))


def test_a_title_of_two_cells_names_no_blocks():
    saved([["Study", "2020", "", "lab", ""], ["id", *table()], *lines_of(table())])
    assert_same_table(rcpca.read("t.csv"), table())


def test_a_row_of_units_is_noted():
    saved([list(table()), ["mg/L", "%", "", "°C"], *table().to_numpy()])
    frame = rcpca.read("t.csv")
    np.testing.assert_allclose(frame, table())
    assert "row of units ('mg/L', '%' and '°C')" in frame.attrs["notes"][0]


def test_excluded_columns_become_the_metadata():
    table().assign(note=[f"n{i}" for i in range(20)], qc_a=1.5, qc_b="1,200").to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", exclude=["note", "qc_*"]), table())
    about = rcpca.read("t.csv", exclude=["note", "qc_*"], metadata=True)
    assert (list(about), about.loc["s3", "note"]) == (["note", "qc_a", "qc_b"], "n3")


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("place", [0, 30])
def test_features_in_rows_with_annotations_and_descriptions(name, place):
    rows = [
        [gene, f"chr{k % 3}", 900 + 7 * k, *values]
        for k, (gene, *values) in enumerate(lines_of(GENES.T))
    ]
    rows[place:place] = [["Label", "", "", *GROUPS], ["Batch", "", "", *[1, 2, 3] * 4]]
    saved([["Geneid", "Chr", "Length", *GENES.index], *rows], name)
    frame = rcpca.read(name, transpose=True)
    assert_same_table(frame, GENES)
    assert set(frame.dtypes) == {np.dtype(float)}
    assert_mentions(frame.attrs["notes"][0], "'Chr' and 'Length'", "'Label' and 'Batch'")
    about = rcpca.read(name, transpose=True, metadata=True)
    assert (about["Label"].tolist(), about["Batch"].tolist()) == (GROUPS, [1, 2, 3] * 4)


@pytest.mark.parametrize("header_row", [None, 1])
def test_sample_names_above_a_header_of_groups(header_row):
    rows = [[gene, "lipid", f"H{gene}", *values] for gene, *values in lines_of(GENES.T)]
    saved([["", "", "ID", *GENES.index], ["Name", "Pathway", "Group", *GROUPS], *rows], "t.xlsx")
    assert_same_table(rcpca.read("t.xlsx", transpose=True, header_row=header_row), GENES)
    about = rcpca.read("t.xlsx", transpose=True, header_row=header_row, metadata=True)
    assert about["Group"].tolist() == GROUPS
    with pytest.raises(rcpca.DataError, match="transpose=True"):
        rcpca.read("t.xlsx")


def test_transposed_spectra_are_named_by_their_axis():
    SPECTRA.T.set_axis(NM + 0.5).to_csv("t.csv", index_label="wavelength")
    frame = rcpca.read("t.csv", transpose=True)
    assert_same_table(frame, SPECTRA.set_axis([f"{nm}.5" for nm in NM], axis=1))


def test_a_transposed_table_loses_the_rows_and_columns_that_are_excluded():
    GENES.assign(age=np.arange(12.0)).T.assign(score=1.5).to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", transpose=True, exclude=["age", "score"]), GENES)


def test_repeated_features_are_numbered():
    GENES.T.rename({"gene1": "gene0"}).to_csv("t.csv", index_label="symbol")
    frame = rcpca.read("t.csv", transpose=True)
    assert_same_table(frame, GENES.rename(columns={"gene0": "gene0.1", "gene1": "gene0.2"}))
    assert "share the name 'gene0'" in frame.attrs["notes"][0]
    np.testing.assert_allclose(rcpca.read("t.csv", transpose=True, id=False), GENES)


def test_a_stray_word_in_a_transposed_table_is_named_by_the_fit():
    turned = GENES.T.astype(object)
    turned.loc["gene3", "s2"] = "<LOD"
    turned.to_csv("t.csv")
    with pytest.raises(rcpca.DataError, match="gene3.*<LOD"):
        rcpca.fit("super ~ .", {"a": rcpca.read("t.csv", transpose=True)})


@pytest.mark.parametrize(
    ("names", "how", "blocks"),
    [
        ("X Y X Y X Y", {"every": 2}, "block1 block1 block2 block2 block3 block3"),
        ("X1 Y1 X2 Y2 X3 Y3", {"every": 2}, "block1 block1 block2 block2 block3 block3"),
        ("X_Al Y_Al X_Bo Y_Bo X_Cy Y_Cy", {"every": 2}, "Al Al Bo Bo Cy Cy"),
        ("J1.a J1.b J1.c J2.a J2.b J2.c", {"every": 3}, "J1 J1 J1 J2 J2 J2"),
        ("a_x b_x a_y b_y_z c_x c_y", {"prefix": "_"}, "a b a b c c"),
        ("r1 r2 rna1 rna2 r3 p1", {"prefix": ["r", "rna", "p"]}, "r r rna rna r p"),
    ],
)
def test_blocks_of_columns(names, how, blocks):
    flat = table(10, 6).set_axis(names.split(), axis=1)
    expected = flat.set_axis(pd.MultiIndex.from_arrays([blocks.split(), names.split()]), axis=1)
    flat.to_csv("t.csv")
    assert_same_table(rcpca.from_wide(flat, **how), expected)
    assert_same_table(rcpca.read("t.csv", **how), expected)


def test_columns_in_no_block_are_named():
    with pytest.warns(rcpca.DataWarning, match="'kind'"):
        assert rcpca.from_wide(table().assign(kind="red"), every=2).shape == (20, 4)


def test_sheets_by_position():
    with pd.ExcelWriter("t.xlsx") as book:
        table().to_excel(book, sheet_name="a")
        table(prefix="w").to_excel(book, sheet_name="b", index=False)
        table()[::-1].to_excel(book, sheet_name="c")
    expected = pd.concat({"a": table(), "b": table(prefix="w")}, axis=1)
    assert_same_table(rcpca.read("t.xlsx", sheet=["a", "b"], by_position=True), expected)
    with pytest.raises(rcpca.DataError, match="by_position=True"):
        rcpca.read("t.xlsx", sheet=["a", "b"])
    with pytest.raises(rcpca.DataError, match="same row labels in another order"):
        rcpca.read("t.xlsx", by_position=True)


@pytest.mark.parametrize(
    ("options", "says"),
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
        ({"metadata": True}, "nothing was set aside"),
    ],
)
def test_mistaken_options(options, says):
    Path("t.csv").write_text(table().to_csv())
    with pytest.raises(rcpca.RcpcaError, match=says):
        rcpca.read("t.csv", **options)


@pytest.mark.parametrize(
    "second", [["id", *NM], ["mz", *np.random.default_rng(0).permutation(NM)], ["x", *NM]]
)
def test_a_second_header_among_numbers_of_its_own_size(second):
    counts = (table(20, 40).abs() * 2000).round()
    saved(
        [
            ["", "protein", *counts],
            [second[0], "", *second[1:]],
            *lines_of(counts.assign(p=1.5)[["p", *counts]]),
        ]
    )
    with pytest.warns(rcpca.DataWarning, match="second axis"):
        np.testing.assert_allclose(rcpca.read("t.csv")[list(counts)], counts)


@pytest.mark.parametrize(
    "first", [["RT", 1, 2, 3, 4], ["s", "n/d", "n/d", "n/d", "n/d"], ["std", 1, 2, 3, 4]]
)
def test_an_odd_first_individual_is_kept(first):
    saved([["id", *table()], first, *lines_of(table())])
    assert len(rcpca.read("t.csv")) == 21


def test_a_line_that_names_the_operator_names_no_blocks():
    saved([["", "Operator:", "Bob", "", ""], ["id", *table()], *lines_of(table())])
    assert_same_table(rcpca.read("t.csv"), table())


def test_unknown_annotations_are_pointed_out_and_the_individuals_can_be_chosen():
    expected = GENES.rename(lambda name: f"LFQ {name}")
    expected.T.assign(Peptides=7, Score=1.5)[["Peptides", "Score", *expected.index]].to_csv("t.csv")
    with pytest.warns(rcpca.DataWarning, match="'Peptides' and 'Score' became individuals"):
        rcpca.read("t.csv", transpose=True)
    assert_same_table(rcpca.read("t.csv", transpose=True, only="LFQ *"), expected)
    assert list(rcpca.read("t.csv", only="Score")) == ["Score"]


def test_an_individual_may_have_the_name_of_an_annotation():
    expected = GENES.rename({"s4": "pos", "s5": "MW"})
    expected.T.to_csv("t.csv")
    assert_same_table(rcpca.read("t.csv", transpose=True), expected)


def test_a_row_can_be_excluded_by_its_label():
    table().to_csv("t.csv")
    assert_same_table(
        rcpca.read("t.csv", exclude=["s8", "v1"]), table().drop("s8").drop(columns="v1")
    )


def test_numbered_names_do_not_take_one_that_is_there():
    table().set_axis(["g", "g.1", "g", "h"], axis=1).to_csv("t.csv")
    assert list(rcpca.read("t.csv")) == ["g.2", "g.1", "g.3", "h"]
    table().set_axis(["tea", "", "", "price"], axis=1).to_csv("t.csv")
    assert list(rcpca.read("t.csv", number_names=True)) == ["tea.1", "tea.2", "tea.3", "price"]


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_three_header_rows_of_a_survey(name):
    codes = [f'{{"ImportId":"{column}"}}' for column in ("id", *table())]
    wording = ["Response ID", "How sweet,\nand why?", "How sour?", "How firm?", "How dry?"]
    saved([["ResponseId", *table()], wording, codes, *lines_of(table())], name)
    assert_same_table(rcpca.read(name), table())


@pytest.mark.parametrize("labelled", [True, False])
def test_distances_without_a_header(labelled):
    points = table(8, 3)
    d = np.linalg.norm(points.to_numpy()[:, None] - points.to_numpy(), axis=2)
    text = pd.DataFrame(d, points.index).to_csv(sep="\t", header=False, index=labelled)
    Path("d.dist").write_text(f"8\n{text}")
    found = rcpca.fit("super ~ K(d, kernel=distance)", {"d": rcpca.read("d.dist", header=False)})
    expected = rcpca.fit("super ~ .", {"d": points})
    assert (
        abs(np.corrcoef(found.scores["d"]["comp1"], expected.scores["d"]["comp1"])[0, 1]) > 0.9999
    )


def test_a_series_matrix_with_its_descriptions():
    arms, ages = [f'"arm: {group}"' for group in GROUPS], [f'"age: {30 + i}"' for i in range(12)]
    arms[2], ages[2] = ages[2], '""'  # GEO shifts what follows a characteristic that is absent
    lines = ['!Series_title\t"A, b"', "", "\t".join(["!Sample_title", *"abcdefghijkl"])]
    lines += ["\t".join(["!Sample_characteristics_ch1", *cells]) for cells in (arms, ages)]
    expected = GENES.set_axis([str(7000 + 3 * j) for j in range(30)], axis=1)
    body = expected.T.to_csv(sep="\t", index_label="ID_REF")
    lines += ["!series_matrix_table_begin", f"{body}!series_matrix_table_end\n"]
    Path("t.txt").write_text("\n".join(lines))
    assert_same_table(rcpca.read("t.txt", transpose=True), expected)
    about = rcpca.read("t.txt", transpose=True, metadata=True)
    assert about["age"].tolist() == list(range(30, 42))
    assert about["arm"].dropna().tolist() == GROUPS[:2] + GROUPS[3:]
    with pytest.warns(rcpca.DataWarning, match="a sample in each column"):
        rcpca.read("t.txt")


@pytest.mark.parametrize("groups", [GROUPS, list("abcdefghijkl")])
def test_descriptions_in_two_corners(groups):
    rows = [["", "", "", "SAMPLE", *GENES.index], ["", "", "", "DAY", *[1, 5, 9] * 4]]
    rows += [["COMPOUND", "ORDER", "LIBRARY", "Group", *groups]]
    rows += [[g, 7 * k % 31, 200, "", *x] for k, (g, *x) in enumerate(lines_of(GENES.T))]
    np.testing.assert_allclose(rcpca.read(saved(rows, "t.xlsx"), transpose=True), GENES)


def test_limits_below_a_plate_with_a_repeated_control():
    plate = table(30).rename({"s28": "control", "s29": "control"})
    saved([["Assay", *plate], *lines_of(plate), [], ["LOD", *[0.1] * 4], ["MAD", *[0.2] * 4]])
    with pytest.warns(rcpca.DataWarning, match="'LOD' and 'MAD'"):
        assert_same_table(rcpca.read("t.csv"), plate)


def test_flagged_features_are_pointed_out_and_can_be_left_out():
    GENES.T.assign(Reverse=["+"] * 3 + [""] * 27).to_csv("t.csv")
    with pytest.warns(rcpca.DataWarning, match=r"3 features.*'Reverse=\+'"):
        rcpca.read("t.csv", transpose=True)
    assert_same_table(rcpca.read("t.csv", transpose=True, exclude="Reverse=+"), GENES.iloc[:, 3:])


def test_labels_are_cut_by_a_pattern():
    table().rename(lambda s: "blank" if s == "s0" else f"D:\\raw\\{s}_pos.d").to_csv("t.csv")
    found = rcpca.read("t.csv", label_pattern=r"raw.(\w+)_")
    assert_same_table(found, table().rename({"s0": "blank"}))
    for pattern, says in [
        ("pos", "does not tell apart"),
        ("neg", "no row label"),
        ("(", "regular"),
    ]:
        with pytest.raises(rcpca.RcpcaError, match=says):
            rcpca.read("t.csv", label_pattern=pattern)


def test_biom_is_named():
    Path("t.biom").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(600))
    with pytest.raises(rcpca.DataError, match="biom convert"):
        rcpca.read("t.biom")
