import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import assert_mentions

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
        for table in (*tables, pd.read_excel("s.xlsx", "scores", index_col=0)):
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
        pd.read_excel("new.xlsx", "predictions", index_col=0),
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
