"""rcpca apply: it takes what `fit` took, in any format, and gives the scores of the fit."""

import io

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.cli.helpers import SPEC
from tests.helpers import (
    assert_mentions,
    read_workbook,
)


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
def test_a_file_is_read_with_the_categories_of_the_fit(run, wine, categories, rows):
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
    ("words", "message"),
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
def test_mistakes_with_stored_fits(run, wine, words, message):
    rcpca.save(rcpca.fit(SPEC, wine), "f")
    status, out, err = run(*words)
    assert (status, out) == (2, "")
    assert message in err


def test_apply_writes_predictions_from_the_blocks_that_are_given(run, nutrimouse):
    diet = nutrimouse.metadata["diet"].replace("sun", "=sun")
    for name, table in {**nutrimouse, "diet": diet}.items():
        table.to_csv(f"{name}.csv")
    spec = "diet ~ S(., keep=5) | ncomp=3, scale=true"
    status, out, _ = run("fit", spec, "gene.csv", "lipid.csv", "diet.csv", "--save", "fit.rcpca")
    assert (status, "Confusion matrix of diet" in out) == (0, True)
    result = rcpca.fit(spec, {**nutrimouse, "diet": diet})
    new = {"lipid": nutrimouse["lipid"]}
    status, out, err = run(
        "apply", "fit.rcpca", "lipid.csv", "--out", "new.xlsx", "--out", "new.csv"
    )
    assert_mentions(err, "predicting 'diet' from 'lipid'")
    predicted = result.predict(new)["diet"]
    assert "=sun" in predicted.tolist()
    book = read_workbook("new.xlsx", "predictions", index_col=0)
    text = pd.read_csv("new.csv", index_col=0)
    assert book["diet"].tolist() == predicted.tolist()
    assert text["diet"].tolist() == predicted.replace("=sun", "'=sun").tolist()
    np.testing.assert_allclose(text.filter(like="p.diet["), result.predict_proba(new), atol=1e-9)
    np.testing.assert_allclose(text.filter(regex="^comp"), result.transform(new, True)["super"])


def test_apply_predicts_a_block_or_scores_without_one(run, wine):
    run("fit", SPEC, "--dataset", "wine", "--save", "fit.rcpca")
    result = rcpca.fit(SPEC, wine)
    new = {"rest": wine["rest"]}
    assert_mentions(run("apply", "fit.rcpca", "rest.csv")[2], "add --partial")
    for words, expected in [
        (["--partial"], result.transform(new, partial=True)["super"]),
        (["--predict", "visual"], result.predict(new, "visual")),
    ]:
        table = pd.read_csv(
            io.StringIO(run("apply", "fit.rcpca", "rest.csv", *words)[1]), index_col=0
        )
        np.testing.assert_allclose(table[expected.columns], expected)


def test_a_given_response_scores_the_predictions(run, wine):
    result = rcpca.fit("Label ~ rest", wine)
    rcpca.save(result, "f")
    status, out, err = run("apply", "f", "flat.tsv")
    expected = [f"{value:.3f}" for value in result.score(wine).loc["auc"]]
    assert (status, len(out.splitlines())) == (0, 22)
    assert_mentions(err, " ".join(["AUC", *expected]))
    _, plain_out, err = run("apply", "f", "rest.csv")
    assert (plain_out, "AUC" in err) == (out, False)

    wine.metadata.assign(Label="Anjou").to_csv("other.csv")
    status, other_out, err = run("apply", "f", "rest.csv", "--metadata", "other.csv")
    assert (status, other_out) == (0, out)
    assert_mentions(err, "not scored", "Anjou")
