import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import assert_mentions, read_workbook
from tests.helpers import table as numbers

SPEC = "super ~ A(rest) + B(visual) | m=4, tau_super=0, scale=true"
VISUAL = "visual = Visual.intensity:Surface.feeling"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch, wine):
    monkeypatch.chdir(tmp_path)
    wine["rest"].to_csv("rest.csv")
    wine["visual"].iloc[::-1].to_csv("looks.csv", sep=";", decimal=",")
    pd.concat([wine.metadata, *wine.values()], axis=1).to_csv("flat.tsv", sep="\t")
    with pd.ExcelWriter("book.xlsx") as book:
        for name, block in wine.items():
            block.to_excel(book, sheet_name=name)

    def command(*words):
        return main(words), *capsys.readouterr()

    return command


def blocks_table(text):
    """The table of blocks, without its residuals."""
    lines = str(text).split("Blocks, comp1\n")[1].split("\n\n")[0].split("\n")
    return [line.split()[:-1] for line in lines]


@pytest.mark.parametrize(
    "words",
    [
        [SPEC, "--dataset", "wine"],
        [SPEC, "rest.csv", "visual=looks.csv"],
        [SPEC, "rest.csv", "--id", "id", "visual=looks.csv"],
        [SPEC, "book.xlsx"],
        [SPEC.replace("rest", "rest = *.shaking").replace("visual", VISUAL), "flat.tsv"],
    ],
)
def test_every_way_in_gives_the_same_table(run, wine, words):
    status, out, err = run("fit", *words)
    assert status == 0
    assert blocks_table(out) == blocks_table(rcpca.fit(SPEC, wine).summary())
    assert ("row labels from column 'id'" in err) == ("--dataset" not in words)


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["super ~ A(rset)", "rest.csv"], "did you mean 'rest'?"),
        ([SPEC, "rset.csv"], "did you mean 'rest.csv'?"),
        ([SPEC, "~$book.xlsx"], "cannot open"),
        ([SPEC, "."], "cannot open"),
        ([SPEC], "no data"),
        (["rest.csv", "looks.csv"], "spec comes before"),
        ([SPEC, "--dataset", "vine"], "did you mean 'wine'?"),
        ([SPEC, "rest.csv", "--dataset", "wine"], "one or the other"),
        ([SPEC, "rest.csv", "rest=looks.csv"], "two tables are called 'rest'"),
        ([SPEC, "rest.csv", "--id", "ID"], "did you mean 'id'?"),
        ([SPEC, "rest.csv", "--encoding", "klingon"], "unknown encoding"),
        (["super ~ .", "rest.csv", "--no-id"], "identifier"),
    ],
)
def test_a_mistake_gives_status_2_and_a_message(run, words, says):
    status, out, err = run("fit", *words)
    assert (status, out) == (2, "")
    assert says in err


def test_warnings_and_certify(run):
    status, _, err = run("fit", SPEC + ", max_iter=1", "--dataset", "wine")
    assert status == 0
    assert err.startswith("warning: comp1 did not converge")
    assert " global " in run("fit", SPEC, "--dataset", "wine", "--certify")[1]


def test_catalog(run):
    listed, fitted = run("catalog")[1], run("catalog", "--dataset", "nutrimouse")[1]
    for text in (listed, fitted):
        assert all(name in text for name in rcpca.catalog().index)
        assert max(map(len, text.split("\n"))) <= 100
    assert_mentions(fitted, "gcca does not apply: block 'gene' has rank 39")
    assert run("catalog", "rest.csv", "--options", "scale=true")[1] != run("catalog", "rest.csv")[1]


def test_the_module_runs_on_an_ascii_console(run):
    command = [sys.executable, "-m", "rcpca", "fit", "super ~ .", "größe=rest.csv"]
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert (
        rb"gr\xf6\xdfe" in subprocess.run(command, capture_output=True, env=env, check=True).stdout
    )


@pytest.mark.filterwarnings("ignore::rcpca.DataWarning")
@pytest.mark.parametrize(
    ("one", "other", "says"),
    [
        ("x,y\n1.5,2\n,\n3,1\n4,4\n", "u,v\n1.5,2\n3,1\n,\n4,4\n", "may not line up"),
        ("mouse,y\n7,2\n31,1\n12,4\n", "mouse,v\n12,2\n7,1\n31,4\n", "--id"),
    ],
)
def test_files_without_labels_that_would_be_misaligned(run, tmp_path, one, other, says):
    (tmp_path / "a.csv").write_text(one)
    (tmp_path / "b.csv").write_text(other)
    status, _, err = run("fit", "super ~ .", "a.csv", "b.csv")
    assert status == 2
    assert says in err


def test_save_and_apply(run, wine):
    status, _, err = run("fit", SPEC + ", ncomp=2", "rest.csv", "visual=looks.csv", "--save", "f")
    assert (status, "not its data" in err) == (0, True)
    scores = rcpca.fit(SPEC, wine, ncomp=2).scores
    for data in (
        ["rest.csv", "visual=looks.csv"],
        ["flat.tsv"],
        ["book.xlsx"],
        ["--dataset", "wine"],
    ):
        assert run("apply", "f", *data, "--out", "s.csv", "--out", "s.xlsx")[:2] == (0, "")
        printed = io.StringIO(run("apply", "f", *data)[1])
        tables = [pd.read_csv(file, index_col=0) for file in ("s.csv", printed)]
        for table in (*tables, read_workbook("s.xlsx", "scores", index_col=0)):
            pd.testing.assert_frame_equal(table[["comp1", "comp2"]], scores["super"])
            np.testing.assert_allclose(table[["visual.comp1", "visual.comp2"]], scores["visual"])
    run("fit", SPEC, "--dataset", "wine", "--save", "f", "--save-data")
    assert rcpca.bootstrap(rcpca.load("f"), 2).n == 2


@pytest.mark.parametrize(
    "categories",
    [
        ["NA", "EU", "AS"],
        ["1", "2", "3"],
        ["1.1", "1.10", "02"],
        ["true", "false", "x"],
        [1, 2, 3],
        pd.cut([1, 2, 3], 3),
    ],
)
@pytest.mark.parametrize("rows", [1, 3, 21])
def test_apply_reads_a_file_knowing_the_fits_variables(run, wine, categories, rows):
    table = wine["rest"].reset_index(drop=True)
    table.insert(0, "g", pd.Categorical(list(categories) * 7))
    table.loc[20, "g"] = np.nan
    result = rcpca.fit("super ~ A(u = g) + A(v = * - g) | scale=true, na=impute", table)
    rcpca.save(result, "f")
    table[:rows].to_csv("new.csv", index=False)
    scores = pd.read_csv(io.StringIO(run("apply", "f", "new.csv")[1]))
    np.testing.assert_allclose(scores["u.comp1"], result.scores["u"]["comp1"][:rows])


def test_apply_takes_columns_without_names_by_position(run, wine):
    blocks = [wine["rest"].to_numpy(), wine["visual"].to_numpy()]
    result = rcpca.fit("super ~ .", blocks)
    rcpca.save(result, "f")
    for name, values in zip(["X1", "X2", "both"], [*blocks, np.hstack(blocks)], strict=True):
        np.savetxt(f"{name}.csv", values, delimiter=",")
    for files in (["X1.csv", "X2.csv"], ["both.csv"]):
        scores = pd.read_csv(io.StringIO(run("apply", "f", *files, "--header", "no")[1]))
        np.testing.assert_allclose(scores["comp1"], result.scores["super"]["comp1"])


def test_labels_stay_text_in_a_file_of_scores(run, wine):
    rows = wine["rest"][:3].set_axis(pd.Index(["=1+1", "@a", "b,c"], name="id"))
    rcpca.save(rcpca.fit("super ~ .", {"+x": wine["rest"]}), "f")
    rows.to_csv("new.csv")
    table = pd.read_csv(io.StringIO(run("apply", "f", "new.csv")[1]), index_col=0)
    assert (list(table.index), list(table)) == (["'=1+1", "'@a", "b,c"], ["comp1", "'+x.comp1"])


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["fit", SPEC, "book.xlsx", "--save", "book.xlsx"], "overwrite"),
        (["fit", SPEC, "book.xlsx", "--save", "a.txt", "--out", "a.txt"], "same file"),
        (["fit", SPEC, "book.xlsx", "--save-data"], "give that too"),
        (["apply", "f", "rest.csv", "visual=looks.csv", "--out", "looks.csv"], "overwrite"),
        (["apply", "f", "flat.tsv", "--out", "s.html"], ".csv, .tsv or .xlsx"),
        (["apply", "f"], "there is no data"),
        (["apply", "f", "rest.csv"], "lacks the block 'visual'"),
        (["apply", "f", "rest.csv", "looks.csv"], "visual=FILE"),
        (["apply", "rest.csv", "f"], "not a stored fit"),
    ],
)
def test_mistakes_with_stored_fits(run, wine, words, says):
    rcpca.save(rcpca.fit(SPEC, wine), "f")
    status, out, err = run(*words)
    assert (status, out) == (2, "")
    assert says in err


def test_apply_writes_predictions_from_the_blocks_that_are_given(run, nutrimouse):
    diet = nutrimouse.metadata["diet"].replace("sun", "=sun")
    for name, table in {**nutrimouse, "diet": diet}.items():
        table.to_csv(f"{name}.csv")
    spec = "diet ~ S(., keep=5) | ncomp=3, scale=true"
    status, out, _ = run("fit", spec, "gene.csv", "lipid.csv", "diet.csv", "--save", "fit.rcpca")
    assert (status, "Confusion table of diet" in out) == (0, True)
    result, new = rcpca.fit(spec, {**nutrimouse, "diet": diet}), {"lipid": nutrimouse["lipid"]}
    status, out, err = run(
        "apply", "fit.rcpca", "lipid.csv", "--out", "new.xlsx", "--out", "new.csv"
    )
    assert_mentions(err, "predicting 'diet' from 'lipid'")
    predicted = result.predict(new)["diet"]
    assert "=sun" in predicted.tolist()
    book, text = (
        read_workbook("new.xlsx", "predictions", index_col=0),
        pd.read_csv("new.csv", index_col=0),
    )
    assert book["diet"].tolist() == predicted.tolist()
    assert text["diet"].tolist() == predicted.replace("=sun", "'=sun").tolist()
    np.testing.assert_allclose(text.filter(like="p.diet["), result.predict_proba(new), atol=1e-9)
    np.testing.assert_allclose(text.filter(regex="^comp"), result.transform(new, True)["super"])


def test_a_column_of_a_flat_file_or_of_the_metadata_as_the_response(run, wine):
    expected = blocks_table(rcpca.fit("Label ~ visual", wine).summary())
    assert blocks_table(run("fit", f"Label ~ ({VISUAL})", "flat.tsv")[1]) == expected
    assert blocks_table(run("fit", "Label ~ visual", "--dataset", "wine")[1]) == expected


def test_apply_predicts_a_block_or_scores_without_one(run, wine):
    run("fit", SPEC, "--dataset", "wine", "--save", "fit.rcpca")
    result, new = rcpca.fit(SPEC, wine), {"rest": wine["rest"]}
    assert_mentions(run("apply", "fit.rcpca", "rest.csv")[2], "add --partial")
    for words, expected in [
        (["--partial"], result.transform(new, partial=True)["super"]),
        (["--predict", "visual"], result.predict(new, "visual")),
    ]:
        table = pd.read_csv(
            io.StringIO(run("apply", "fit.rcpca", "rest.csv", *words)[1]), index_col=0
        )
        np.testing.assert_allclose(table[expected.columns], expected)


def summary_of(spec, data):
    return blocks_table(rcpca.fit(spec, data).summary())


def test_features_in_rows_with_a_row_of_classes(run):
    blocks = {name: numbers(12, 30, name) for name in "ab"}
    for name, block in blocks.items():
        block.assign(Label=["ctl", "trt"] * 6).T.to_csv(f"{name}.tsv.gz", sep="\t")
    assert_mentions(run("fit", "super ~ . | na=drop", "a.tsv.gz", "b.tsv.gz")[2], "--transpose")
    _, out, _ = run("fit", "super ~ .", "a.tsv.gz", "b.tsv.gz", "--transpose", "--by", "Label")
    assert blocks_table(out) == summary_of("super ~ .", blocks)
    assert "Confusion table of Label" in run("fit", "Label ~ .", "a.tsv.gz", "--transpose")[1]


@pytest.mark.parametrize("target", ["b.txt", "b"])
def test_a_flag_for_one_file_and_rows_by_position(run, target):
    a, b = numbers(), numbers(prefix="w")
    a.T.to_csv("a.txt")
    np.savetxt("b.txt", b, delimiter="\t")
    words = ["super ~ .", "a.txt", "--for", "a.txt", "--transpose", "b.txt"]
    words += ["--for", target, "--header", "no"]
    assert_mentions(run("fit", *words)[2], "--by-position")
    assert blocks_table(run("fit", *words, "--by-position")[1]) == summary_of(
        "super ~ .", {"a": a, "b": b}
    )


def test_a_flag_for_one_sheet(run, wine):
    _, out, _ = run("fit", SPEC, "book.xlsx", "--for", "visual", "--exclude", "Nuance")
    assert blocks_table(out) == summary_of(
        SPEC, {**wine, "visual": wine["visual"].drop(columns="Nuance")}
    )


def test_a_panel_from_a_long_file_two_header_rows_or_groups_of_columns(run):
    wide = pd.concat({judge: numbers(6, 2, seed=k) for k, judge in enumerate("ABCD")}, axis=1)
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
        assert (status, blocks_table(out)) == (0, summary_of("super ~ . | method=mfa", wide))
        assert ("averaged 2 replicates" in err) == ("--rows" in words)
        scores = pd.read_csv(io.StringIO(run("apply", "f", *words)[1]))
        np.testing.assert_allclose(scores["comp1"], rcpca.load("f").scores["super"]["comp1"])


def test_a_spec_that_names_a_file_with_two_header_rows_gets_it_whole(run, wine):
    pd.concat({"p": wine["rest"].iloc[:, :2], "q": wine["rest"].iloc[:, 2:]}, axis=1).to_csv(
        "rest.csv"
    )
    assert blocks_table(run("fit", SPEC, "rest.csv", "visual=looks.csv")[1]) == summary_of(
        SPEC, wine
    )


@pytest.mark.parametrize(
    "files",
    [
        ["--dataset", "wine"],
        ["book.xlsx", "--metadata", "about.csv"],
        ["book.xlsx", "--sheet", "rest", "--sheet", "visual", "--metadata", "about.csv"],
        ["rest=labelled.csv", "visual=looks.csv"],
    ],
)
def test_from_files_to_a_report(run, wine, files):
    wine.metadata[::-1].to_csv("about.csv")
    wine["rest"].join(wine.metadata["Label"]).to_csv("labelled.csv")
    flags = ["--permutations", "39", "--bootstrap", "20", "--by", "Label", "--seed", "3"]
    status, out, _ = run("fit", SPEC, *files, *flags, "--out", "r.txt")
    result = rcpca.fit(SPEC, wine)
    assert status == 0
    for part in (
        rcpca.describe(result, wine.metadata["Label"]),
        rcpca.permutation_test(result, 39, seed=3),
        rcpca.bootstrap(result, 20, seed=3),
    ):
        assert str(part) in out
    assert Path("r.txt").read_text(encoding="utf-8") == out


def test_tune(run, nutrimouse):
    spec = "diet ~ S(.) | scale=true"
    flags = [
        "--keep",
        "gene=2,5",
        "--keep",
        "lipid=3",
        "--ncomp",
        "1,2",
        "--cv",
        "3",
        "--seed",
        "1",
    ]
    status, out, _ = run(
        "tune", spec, "--dataset", "nutrimouse", *flags, "--save", "f", "--out", "r.md"
    )
    tuning = rcpca.tune(
        spec, nutrimouse, keep={"gene": [2, 5], "lipid": [3]}, ncomp=[1, 2], cv=3, seed=1
    )
    assert (status, out.startswith(str(tuning))) == (0, True)
    assert rcpca.load("f").model == rcpca.fit(tuning.best, nutrimouse).model
    assert tuning.summary().to_markdown() in Path("r.md").read_text(encoding="utf-8")


def test_tune_holds_out_groups_and_can_fit_the_simplest(run, wine):
    wine["rest"].assign(cellar=np.arange(21) % 7).to_csv("rest.csv")
    words = ["super ~ .", "rest.csv", "looks.csv", "--tau", "0.5,0.9,1", "--groups", "cellar"]
    out = run("tune", *words, "--simplest", "--save", "f")[1]
    blocks = {"rest": wine["rest"], "looks": wine["visual"]}
    tuning = rcpca.tune("super ~ .", blocks, tau=[0.5, 0.9, 1], groups=np.arange(21) % 7)
    assert out.startswith(str(tuning))
    assert rcpca.load("f").model == rcpca.fit(tuning.simplest, blocks).model


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["fit", "--by", "Nuances"], "did you mean 'Nuance'"),
        (["fit", "--for", "boko.xlsx", "--transpose"], "did you mean 'book.xlsx'"),
        (["fit", "--transpose", "--for", "rest"], "Put its flags after it"),
        (["fit", "--exclude", "Nuances"], "no column or row 'Nuances' to exclude"),
        (["fit", "--rows", "id"], "--blocks"),
        (["fit", "--unit", "blocks"], "give that too"),
        (["fit", "--seed", "1"], "--seed is for"),
        (["fit", "--permutations", "0"], "--permutations must be"),
        (["fit", "--header-row", "x"], "header_row must be"),
        (["fit", "--metadata", "book.xlsx"], "--sheet"),
        (["tune"], "nothing to tune"),
        (["tune", "--m", "1,x"], "m must be"),
    ],
)
def test_mistaken_flags(run, words, says):
    status, out, err = run(words[0], SPEC, "book.xlsx", *words[1:])
    assert (status, out) == (2, "")
    assert says in err


def test_the_starts_of_the_first_flags_still_stand_for_them(run):
    assert run("fit", "super ~ .", "rest.csv", "--se=,", "--head", "yes", "--e", "utf-8")[0] == 0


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
    assert blocks_table(out) == summary_of("super ~ .", wine)
    assert "has no row for" in err


def test_the_permutations_can_be_shuffles(run, wine):
    out = run("fit", SPEC, "--dataset", "wine", "--permutations", "39", "--resample", "shuffle")[1]
    assert str(rcpca.permutation_test(rcpca.fit(SPEC, wine), 39, resample="shuffle")) in out
