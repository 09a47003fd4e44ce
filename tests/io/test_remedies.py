"""The remedies that an error offers. Each is pasted, and must give the tables of the files."""

import contextlib
import os
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.cli.helpers import run_python
from tests.helpers import (
    allow_dominant_rows,
    table,
)
from tests.io.example_files import (
    ARM,
    CODES,
    UNRELATED,
    A,
    B,
    parse_offers,
    write_csvs,
    write_workbook,
)

pytestmark = allow_dominant_rows


@pytest.fixture
def run_line(capsys):
    """A function that runs a command line, and returns its status, stdout and stderr."""

    def run_command(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run_command


def add_id_column(frame, name, codes=CODES):
    return frame.assign(**{name: codes}).reset_index(drop=True)


def write_without_header():
    A.to_csv("a.csv", header=False)
    return f"a.csv {write_csvs(b=B)}"


def write_ambiguous_decimals():
    (A.abs() + 1).to_csv("a.csv", sep=";", float_format="%.3f")
    return "a.csv"


def write_numbered_features():
    a, b = (x.set_axis(list(range(x.shape[1])), axis=1).T.rename_axis("id") for x in (A, B))
    return f"{write_csvs(a=a, b=b.set_axis(list('ABCDEFGHIJKL'), axis=1))} --transpose"


def embed_labels(pattern):
    return B.set_axis([pattern.format(s, 40 - i) for i, s in enumerate(B.index)])[::-1].T


def write_within_text(text, **options):
    """Write A as the options say, below or within a text."""
    Path("a.csv").write_text(text.format(A.to_csv(**options)))
    return f"a.csv {write_csvs(b=B)}"


def number_rows(frame, form):
    return frame.set_axis([form.format(k) for k in range(1, 13)])


# How the files are written, the first remedy, and the blocks that it must give.
CASES = {
    "both transposed": (lambda: write_csvs(a=A.T, b=B.T), "--transpose"),
    "one transposed": (lambda: write_csvs(a=A, b=B.T), "--for b.csv --transpose"),
    "transposed wrongly": (
        lambda: f"{write_csvs(a=A.T, b=B)} --transpose",
        "--for b.csv --no-transpose",
    ),
    "after a --for": (
        lambda: f"{write_csvs(a=A.T, b=B.T)} --for a --sep ,",
        "--for a.csv --transpose --for b.csv --transpose",
    ),
    "beside metadata": (
        lambda: f"{write_csvs(a=A.join(B).T)} --metadata {write_csvs(m=ARM)} --by arm",
        "--transpose",
    ),
    "a row for --by": (lambda: f"{write_csvs(a=A.join(B).join(ARM).T)} --by arm", "--transpose"),
    "no header": (write_without_header, "--for a.csv --header no"),
    "a numeric id": (
        lambda: write_csvs(
            a=A.set_axis(CODES).rename_axis("id"), b=add_id_column(B, "mouse")[::-1]
        ),
        "--for b.csv --id mouse",
    ),
    "two numeric ids": (
        lambda: write_csvs(a=add_id_column(A, "animal"), b=add_id_column(B, "mouse")[::-1]),
        "--for a.csv --id animal --for b.csv --id mouse",
    ),
    "paths": (
        lambda: f"{write_csvs(a=A.T, b=embed_labels('D:/raw/{}_slot{}.d'))} --transpose",
        r"--for b.csv --label-pattern 's\d+'",
    ),
    "transposed paths": (
        lambda: write_csvs(a=A, b=embed_labels("LFQ {}")),
        r"--for b.csv --transpose --label-pattern 's\d+'",
    ),
    "other labels": (
        lambda: write_csvs(a=A, b=B.rename("run {}".format).rename(str.title)),
        "--by-position",
    ),
    "numbered features": (write_numbered_features, "--by-position"),
    "a transposed sheet": (lambda: write_workbook(a=A, b=B.T), "--for b --transpose"),
    "a sheet of others": (
        lambda: write_workbook(a=A, b=B, c=UNRELATED),
        "--sheet a --sheet b",
    ),
    "remarks": (
        lambda: write_csvs(a=A.assign(note=[f"n {c}" for c in CODES]), b=B),
        "--for a.csv --exclude note",
    ),
    "a grid": (
        lambda: write_csvs(a=A.set_axis(["q", "", "", "r"], axis=1), b=B),
        "--for a.csv --number-names",
    ),
    "names that are numbers": (
        lambda: write_within_text("{}", header=["7", "2", "9", "4"], index_label="1"),
        "--for a.csv --header yes",
    ),
    "a title as wide as the table": (
        lambda: write_within_text("plate,x,x,x,x\nsample,x,x,x,x\n{}"),
        "--for a.csv --header-row 3",
    ),
    "a wrong separator": (
        lambda: f"{write_within_text('{}')} --for a --sep ';'",
        "--for a.csv --sep ,",
    ),
    "pairs of columns": (
        lambda: write_csvs(a=A.set_axis(list("xyxy"), axis=1), b=B),
        "--for a.csv --every 2",
    ),
    "padded numbers": (
        lambda: write_csvs(a=number_rows(A, "Pr {}"), b=number_rows(B, "Pr {:02}")[::-1]),
        r"--label-pattern '0*(\d+)\D*$'",
    ),
    "metadata among sheets": (
        lambda: (
            f"{write_csvs(a=A, b=B)} --by arm --metadata {write_workbook(others=UNRELATED, m=ARM)}"
        ),
        "--for t.xlsx --sheet m",
    ),
}


def fit_first_component(*blocks):
    return rcpca.fit("super ~ .", list(blocks)).scores["super"]["comp1"].abs().to_numpy()


@pytest.mark.parametrize("case", CASES)
def test_every_remedy_works_when_it_is_pasted(run_line, case):
    write, expected = CASES[case]
    line = f'fit "super ~ ." --save f {write()}'
    status, _, err = run_line(line)
    first, *others = parse_offers(err)
    assert (status, first) == (2, expected)
    for words in (*others, first):
        assert run_line(f"{line} {words}")[0] == 0
    scores = rcpca.load("f").scores["super"]["comp1"].abs()
    np.testing.assert_allclose(scores, fit_first_component(A, B))


def test_two_readings_are_both_offered_and_position_comes_with_its_risk(run_line):
    line = f'fit "super ~ ." {write_ambiguous_decimals()}'
    assert parse_offers(run_line(line)[2]) == ["--decimal .", "--decimal ,"]
    assert [run_line(f"{line} --decimal {mark}")[0] for mark in ".,"] == [0, 0]
    assert "wrong unless" in run_line(f'fit "super ~ ." {CASES["other labels"][0]()}')[2]


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (lambda: write_without_header().split()[0], "header=False"),
        (lambda: write_workbook(a=A, b=B.set_axis(CODES)), "sheet=['a']"),
        (lambda: write_workbook(a=A.T, b=B.T), "transpose=True"),
        (
            lambda: write_workbook(
                a=A.set_axis(CODES).rename_axis("id"), b=add_id_column(B, "mouse")[::-1]
            ),
            "id=['mouse', 'id']",
        ),
    ],
)
def test_read_offers_keywords_and_not_flags(write, expected):
    path = write()
    with pytest.raises(rcpca.DataError) as caught:
        rcpca.read(path)
    assert parse_offers(caught.value)[0] == expected
    assert "--" not in str(caught.value)
    for words in parse_offers(caught.value):
        frame = eval(f"read(path, {words})", {"read": rcpca.read, "path": path})
        if words == expected:
            np.testing.assert_allclose(frame.iloc[:, :4], A)


def test_a_numeric_identifier_is_left_out_or_made_the_labels(run_line):
    line = f'fit "super ~ ." {write_csvs(a=add_id_column(A, "sample"))}'
    remedies = parse_offers(run_line(line)[2])
    assert remedies == ["--exclude sample", "--id sample"]
    assert [run_line(f"{line} {words}")[0] for words in remedies] == [0, 0]


@pytest.mark.parametrize(
    "text", ["gene,a,b,c,d\n", "gene,a,b,c,d\n,-,-,-,-\n" + A.round(2).to_csv(header=False)]
)
def test_names_are_not_offered_as_data_nor_measurements_as_names(run_line, text):
    Path("t.csv").write_text(text)
    status, _, err = run_line('fit "super ~ ." t.csv --transpose')
    assert status == 2
    assert not any("--header no" in words or "--id" in words for words in parse_offers(err))


def test_apply_offers_remedies_too(run_line):
    run_line(f'fit "super ~ ." {write_csvs(a=A, b=B)} --save f')
    assert parse_offers(run_line(f"apply f {write_csvs(a=A, b=B.T)}")[2]) == [
        "--for b.csv --transpose"
    ]


@pytest.mark.parametrize("line", [2, 60_000])
def test_an_error_that_no_flag_avoids_gets_no_remedy(run_line, line):
    lines = ["id,x,y", *(f"s{i},{i % 11}.5,{i % 7}" for i in range(line + 10))]
    lines[line - 1] += ",3"
    Path("t.csv").write_text("\n".join(lines))
    err = run_line('fit "super ~ ." t.csv')[2]
    assert (f"line {line} " in err, parse_offers(err)) == (True, [])


def test_trials_read_only_the_start_of_large_files(run_line, monkeypatch):
    monkeypatch.setattr("rcpca.io.remedies.trial._MAX_BYTES", 3000)
    sizes = []
    read_csv = pd.read_csv

    def counting(*arguments, **options):
        frame = read_csv(*arguments, **options)
        sizes.append(len(frame))
        return frame

    monkeypatch.setattr(pd, "read_csv", counting)
    err = run_line(
        f'fit "super ~ ." {write_csvs(a=table(12, 900, "a").T, b=table(12, 900, "b").T[::-1])}'
    )[2]
    assert parse_offers(err) == ["--transpose"]
    assert sizes[:2] == [900, 900]
    assert max(sizes[2:]) < 50


def test_a_successful_read_does_not_import_the_search():
    write_csvs(a=A, b=B, m=ARM)
    write_workbook(a=A, b=B[::-1])
    program = """
import contextlib, io, shlex, sys
import rcpca
from rcpca.cli import main

def print_search_modules():
    print(sum("remedies" in name for name in sys.modules))

rcpca.read("a.csv")
rcpca.read("t.xlsx")
for line in [
    "inspect t.xlsx",
    "fit 'super ~ .' a.csv b.csv --metadata m.csv --by arm --save f",
    "tune 'super ~ .' t.xlsx --tau 0.5,1 --cv 2",
    "validate 'a ~ b' t.xlsx --cv 2",
    "apply f t.xlsx",
    "catalog a.csv b.csv",
]:
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(shlex.split(line)) == 0
print_search_modules()
assert main(["fit", "super ~ .", "a.csv", "--sep", ";"]) == 2
print_search_modules()
"""
    n_after_success, n_after_failure = map(int, run_python("-c", program).split())
    assert n_after_success == 0
    assert n_after_failure > 0


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs a path for a pipe")
def test_a_pipe_gets_remedies_although_it_can_be_read_only_once(run_line):
    @contextlib.contextmanager
    def open_pipe():
        reader, writer = os.pipe()
        os.write(writer, A.to_csv(header=False).encode())
        os.close(writer)
        try:
            yield f"/dev/fd/{reader}"
        finally:
            os.close(reader)

    with open_pipe() as path, pytest.raises(rcpca.DataError) as caught:
        rcpca.read(path)
    assert parse_offers(caught.value)[0] == "header=False"
    with open_pipe() as path:
        assert parse_offers(run_line(f'fit "super ~ ." {path}')[2])[0] == "--header no"


def test_the_search_repeats_no_warning_and_no_note(run_line):
    notes = pd.DataFrame({"Title": ["A survey", "of mice", "made in", "spring"]})
    path = write_workbook(a=A, b=B.T, notes=notes.assign(n=["one", "two", "three", 4]))
    with pytest.warns(rcpca.DataWarning) as warned, pytest.raises(rcpca.DataError, match="Tried"):
        rcpca.read(path)
    assert [str(warning.message) for warning in warned] == [
        "Skipped the sheet 'notes', which holds explanations."
    ]
    err = run_line(f'fit "super ~ ." {path}')[2]
    assert parse_offers(err)[0] == "--for b --transpose"
    assert err.count("Skipped the sheet 'notes'") == 1
    assert err.count("read sheet 'a'") == 1


def test_large_files_are_released_before_the_fit(run_line, monkeypatch):
    line = f'fit "super ~ ." {write_csvs(a=add_id_column(A, "sample"))}'
    assert parse_offers(run_line(line)[2])
    monkeypatch.setattr("rcpca.cli.inputs._MAX_RETAINED_CELLS", 10)
    status, _, err = run_line(line)
    assert status == 2
    assert not parse_offers(err)
