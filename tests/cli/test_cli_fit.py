"""rcpca fit: its analyses, its output files, and mistakes in its flags."""

from pathlib import Path

import numpy as np
import pytest

import rcpca
from tests.cli.helpers import SPEC, VISUAL_TERM, parse_blocks_table, run_python
from tests.helpers import (
    allow_dominant_rows,
)
from tests.io.example_files import (
    ARM,
    CODES,
    A,
    write_csvs,
)


@pytest.mark.parametrize(
    "words",
    [
        [SPEC, "--dataset", "wine"],
        [SPEC, "rest.csv", "visual=looks.csv"],
        [SPEC, "rest.csv", "--id", "id", "visual=looks.csv"],
        [SPEC, "book.xlsx"],
        [SPEC.replace("rest", "rest = *.shaking").replace("visual", VISUAL_TERM), "flat.tsv"],
    ],
)
def test_every_form_of_input_gives_the_same_table(run, wine, words):
    status, out, err = run("fit", *words)
    assert status == 0
    assert parse_blocks_table(out) == parse_blocks_table(rcpca.fit(SPEC, wine).summary())
    assert ("row labels from column 'id'" in err) == ("--dataset" not in words)


@pytest.mark.parametrize(
    ("words", "message"),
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
def test_a_mistake_gives_status_2_and_a_message(run, words, message):
    status, out, err = run("fit", *words)
    assert (status, out) == (2, "")
    assert message in err


def test_warnings_and_certify(run):
    status, _, err = run("fit", SPEC + ", max_iter=1", "--dataset", "wine")
    assert status == 0
    assert err.startswith("warning: comp1 did not converge")
    assert " global\n" in run("fit", SPEC, "--dataset", "wine", "--certify")[1]


def test_the_module_runs_on_an_ascii_console(run):
    out = run_python("-m", "rcpca", "fit", "super ~ .", "größe=rest.csv", PYTHONIOENCODING="ascii")
    assert rb"gr\xf6\xdfe" in out


def test_a_column_of_a_flat_file_or_of_the_metadata_as_the_response(run, wine):
    expected = parse_blocks_table(rcpca.fit("Label ~ visual", wine).summary())
    assert parse_blocks_table(run("fit", f"Label ~ ({VISUAL_TERM})", "flat.tsv")[1]) == expected
    assert parse_blocks_table(run("fit", "Label ~ visual", "--dataset", "wine")[1]) == expected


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
    assert Path("r.txt").read_text(encoding="utf-8").startswith(f"{out}\nMethods\n")


@pytest.mark.parametrize(
    ("words", "message"),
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
def test_mistaken_flags(run, words, message):
    status, out, err = run(words[0], SPEC, "book.xlsx", *words[1:])
    assert (status, out) == (2, "")
    assert message in err


def test_short_abbreviations_of_flags_are_accepted(run):
    assert run("fit", "super ~ .", "rest.csv", "--se=,", "--head", "yes", "--e", "utf-8")[0] == 0


def test_the_permutations_can_be_shuffles(run, wine):
    out = run("fit", SPEC, "--dataset", "wine", "--permutations", "39", "--resample", "shuffle")[1]
    assert str(rcpca.permutation_test(rcpca.fit(SPEC, wine), 39, resample="shuffle")) in out


@allow_dominant_rows
def test_a_repeated_flag_is_never_dropped(run_line):
    metadata = ARM.assign(age=np.array(CODES) / 10)
    line = f'fit "super ~ ." {write_csvs(a=A)} --metadata {write_csvs(m=metadata)}'
    expected = rcpca.describe(rcpca.fit("super ~ .", {"a": A}), metadata)
    assert str(expected) in run_line(f"{line} --by arm --by age --out r.txt")[1]
    for flags in ("--save f --save g", "--skip 1 --skip 2", "--transpose --no-transpose"):
        with pytest.raises(SystemExit):
            run_line(f"{line} {flags}")


@allow_dominant_rows
def test_by_follows_repeated_labels_past_a_dropped_row(run_line):
    form = A.join(ARM).rename({"s11": "s0"}).rename_axis("id")
    form.iloc[3, 1] = np.nan
    out = run_line(f'fit "super ~ (x = a0:a3) | na=drop" {write_csvs(form=form)} --by arm')[1]
    result = rcpca.fit("super ~ .", {"x": A.drop("s3")})
    assert str(rcpca.describe(result, ARM)).split("Categories")[1] in out
