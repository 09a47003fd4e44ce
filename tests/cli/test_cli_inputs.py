"""How every subcommand turns its files into blocks and metadata, and matches their rows."""

import io

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.cli.helpers import SPEC, fit_blocks_table, parse_blocks_table
from tests.helpers import (
    allow_dominant_rows,
    assert_mentions,
    assert_same_table,
    table,
)
from tests.io.example_files import (
    ARM,
    TUBES,
    A,
    B,
    parse_offers,
    write_csvs,
    write_workbook,
)
from tests.simulated import make_repeated_measures


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        ("x,y\n1.5,2\n,\n3,1\n4,4\n", "u,v\n1.5,2\n3,1\n,\n4,4\n", "may not line up"),
        ("mouse,y\n7,2\n31,1\n12,4\n", "mouse,v\n12,2\n7,1\n31,4\n", "--id"),
    ],
)
def test_files_without_labels_that_would_be_misaligned(run, tmp_path, one, other, message):
    (tmp_path / "a.csv").write_text(one)
    (tmp_path / "b.csv").write_text(other)
    status, _, err = run("fit", "super ~ .", "a.csv", "b.csv")
    assert status == 2
    assert message in err


def test_features_in_rows_with_a_row_of_classes(run):
    blocks = {name: table(12, 30, name) for name in "ab"}
    for name, block in blocks.items():
        block.assign(Label=["ctl", "trt"] * 6).T.to_csv(f"{name}.tsv.gz", sep="\t")
    assert_mentions(run("fit", "super ~ . | na=drop", "a.tsv.gz", "b.tsv.gz")[2], "--transpose")
    _, out, _ = run("fit", "super ~ .", "a.tsv.gz", "b.tsv.gz", "--transpose", "--by", "Label")
    assert parse_blocks_table(out) == fit_blocks_table("super ~ .", blocks)
    assert "Confusion matrix of Label" in run("fit", "Label ~ .", "a.tsv.gz", "--transpose")[1]


@pytest.mark.parametrize("target", ["b.txt", "b"])
def test_a_flag_for_one_file_and_rows_by_position(run, target):
    a = table()
    b = table(prefix="w")
    a.T.to_csv("a.txt")
    np.savetxt("b.txt", b, delimiter="\t")
    words = ["super ~ .", "a.txt", "--for", "a.txt", "--transpose", "b.txt"]
    words += ["--for", target, "--header", "no"]
    assert_mentions(run("fit", *words)[2], "--by-position")
    assert parse_blocks_table(run("fit", *words, "--by-position")[1]) == fit_blocks_table(
        "super ~ .", {"a": a, "b": b}
    )


def test_a_flag_for_one_sheet(run, wine):
    _, out, _ = run("fit", SPEC, "book.xlsx", "--for", "visual", "--exclude", "Nuance")
    assert parse_blocks_table(out) == fit_blocks_table(
        SPEC, {**wine, "visual": wine["visual"].drop(columns="Nuance")}
    )


def test_a_panel_from_a_long_file_two_header_rows_or_groups_of_columns(run):
    wide = pd.concat({judge: table(6, 2, seed=k) for k, judge in enumerate("ABCD")}, axis=1)
    long = pd.concat(
        {(j, rep): wide[j] + rep - 1.5 for j in "ABCD" for rep in (1, 2)},
        names=["judge", "rep", "product"],
    )
    long.to_csv("long.csv")
    wide.to_csv("two.csv")
    wide.set_axis([f"{judge}_{name}" for judge, name in wide], axis=1).to_csv("nap.csv")
    assert_mentions(run("fit", "super ~ .", "long.csv")[2], "--rows 'product' --blocks 'judge'")
    for words in (
        ["long.csv", "--rows", "product", "--blocks", "judge"],
        ["two.csv"],
        ["two.csv", "--header-row", "1,2"],
        ["nap.csv", "--every", "2"],
        ["nap.csv", "--prefix", "_"],
    ):
        status, out, err = run("fit", "super ~ . | method=mfa", *words, "--save", "f")
        assert (status, parse_blocks_table(out)) == (
            0,
            fit_blocks_table("super ~ . | method=mfa", wide),
        )
        assert ("averaged 2 replicates" in err) == ("--rows" in words)
        scores = pd.read_csv(io.StringIO(run("apply", "f", *words)[1]))
        np.testing.assert_allclose(scores["comp1"], rcpca.load("f").scores["super"]["comp1"])


def test_a_file_with_two_header_rows_is_one_block_if_the_spec_names_it(run, wine):
    pd.concat({"p": wine["rest"].iloc[:, :2], "q": wine["rest"].iloc[:, 2:]}, axis=1).to_csv(
        "rest.csv"
    )
    assert parse_blocks_table(
        run("fit", SPEC, "rest.csv", "visual=looks.csv")[1]
    ) == fit_blocks_table(SPEC, wine)


def test_by_position_never_overrules_labels_that_match(run, wine):
    wine["taste"].set_axis([f"t{i}" for i in range(21)]).to_csv("own.csv")
    wine.metadata[::-1].to_csv("about.csv")
    assert (
        "another order"
        in run("fit", "super ~ .", "own.csv", "rest.csv", "looks.csv", "--by-position")[2]
    )
    flags = ["--by-position", "--metadata", "about.csv", "--by", "Label"]
    result = rcpca.fit("super ~ .", {"own": wine["taste"], "rest": wine["rest"]})
    out = run("fit", "super ~ .", "own.csv", "rest.csv", *flags)[1]
    assert str(rcpca.describe(result, wine.metadata["Label"])) in out
    assert "cannot be matched" in run("fit", "super ~ .", "own.csv", *flags[1:])[2]


def test_the_metadata_may_be_a_sheet_beside_the_blocks(run, wine):
    with pd.ExcelWriter("book.xlsx", engine="openpyxl", mode="a") as book:
        wine.metadata[:15].to_excel(book, sheet_name="about")
    flags = ["--metadata", "book.xlsx", "--by", "Soil", "--for", "metadata", "--sheet", "about"]
    _, out, err = run("fit", "super ~ . - about", "book.xlsx", *flags)
    assert parse_blocks_table(out) == fit_blocks_table("super ~ .", wine)
    assert "has no row for" in err


@allow_dominant_rows
@pytest.mark.parametrize(
    "line",
    [
        '"super ~ a + b" t.xlsx --by arm',
        '"arm ~ a + b | na=drop" t.xlsx',
        '"super ~ a + b | adjust=arm, na=drop" t.xlsx',
        '"super ~ . | na=impute" t.xlsx',
    ],
)
@pytest.mark.parametrize("tubes", [TUBES, A.index[::-1]])
def test_rows_are_not_matched_on_chance_labels(run_line, line, tubes):
    info = ARM.rename_axis("Sample").reset_index().assign(TubeID=tubes)
    info.insert(0, "Study", "x")
    write_workbook(info=info, a=A.rename_axis("Sample"), b=B.rename_axis("Sample"))
    status, _, err = run_line(f"fit {line}")
    assert status == 2
    assert parse_offers(err)[0].startswith("--for info --id Sample")


@allow_dominant_rows
def test_a_low_overlap_needs_an_explicit_id_or_na(run_line):
    write_csvs(a=A, m=ARM.set_axis(TUBES).rename_axis("tube"), b=B.set_axis(TUBES))
    for flags in ('"super ~ ." a.csv --metadata m.csv', '"super ~ a" a.csv m.csv'):
        status, _, err = run_line(f"fit {flags} --by arm")
        assert (status, "they share 5 labels" in err) == (2, True)
        status, out, err = run_line(f"fit {flags} --by arm --for m.csv --id tube")
        assert (status, "by label: 5 of 19 are in every table" in err) == (0, True)
        assert_mentions(out, "Not observed in all 12 rows: 'arm' has 5")
    status, _, err = run_line('fit "super ~ . | na=impute" a.csv b.csv')
    assert (status, "they share 5 labels" in err) == (0, True)


@allow_dominant_rows
def test_sheets_of_explanations_and_of_traits_are_skipped(run_line):
    notes = [["A survey", None], ["Sources:", None], [None, None]]
    for names in (A, B):
        notes += [["Code", "Variable"], *([n, f"what {n} means"] for n in names), [None, None]]
    write_workbook(
        traits=table(4, 2).set_axis(A.columns),
        a=A,
        b=B,
        notes=pd.DataFrame(notes, columns=["Title", ""]),
    )
    status, _, err = run_line('fit "super ~ ." t.xlsx --save f')
    assert (status, rcpca.load("f").model.blocks) == (0, ("a", "b"))
    assert_mentions(err, "'traits', which describes the columns of 'a'", "'notes', which holds")
    assert run_line('fit "super ~ traits" t.xlsx')[0] == 0
    with pytest.warns(rcpca.DataWarning, match="Skipped the sheet"):
        assert_same_table(rcpca.read("t.xlsx"), pd.concat({"a": A, "b": B}, axis=1))


@allow_dominant_rows
def test_a_blocks_name_does_not_depend_on_the_order_of_the_files(run_line):
    write_csvs(
        one=pd.concat({"p": A, "q": B}, axis=1), two=pd.concat({"p": B, "r": A}, axis=1), r=B
    )
    for files in ("one.csv two.csv r.csv", "r.csv two.csv one.csv"):
        assert "as 'one.p'" in run_line(f'fit "super ~ ." {files} --save f')[2]
        assert set(rcpca.load("f").model.blocks) == {"one.p", "q", "two.p", "two.r", "r"}


@allow_dominant_rows
def test_labels_that_count_from_0_match_in_any_order(run_line):
    a, m = (x.set_axis(list(range(12))).rename_axis("id") for x in (A, ARM))
    status, _, err = run_line(
        f'fit "super ~ ." {write_csvs(a=a)} --metadata {write_csvs(m=m[::-1])} --by arm'
    )
    assert (status, "by label: 12 of " in err) == (0, True)


pytestmark = [allow_dominant_rows, pytest.mark.filterwarnings("ignore:The intervals of the weig")]


def test_the_command_finds_subjects_in_the_metadata(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = make_repeated_measures()
    rows = [f"r{i}" for i in range(60)]
    for name in "AB":
        pd.DataFrame(data[name], rows).add_prefix(name).to_csv(f"{name}.csv")
    pd.DataFrame({"who": data["who"]}, rows).to_csv("m.csv")
    flags = ["A.csv", "B.csv", "--metadata", "m.csv", "--ncomp", "1", "--permutations", "39"]
    assert main(["tune", "super ~ . | subject=who", *flags]) == 0
    assert capsys.readouterr().out.count("20 whole subjects") == 2
    assert main(["tune", "super ~ .", *flags, "--groups", "who"]) == 0
    assert_mentions(capsys.readouterr().err, "write subject=who in the spec")
