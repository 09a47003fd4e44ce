"""Every remedy that a refusal offers is pasted, and must give the table that the files hold."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import allow_dominant_rows, assert_mentions, assert_same_table, table

pytestmark = allow_dominant_rows

A, B = table(12, 4, "a"), table(12, 3, "b")
ARM = pd.DataFrame({"arm": list("xxxyyxyxyyyx")}, A.index)
OTHERS = table(7, 2).add_prefix("x", axis=0)
CODES = [407, 112, 950, 231, 688, 519, 773, 304, 866, 145, 592, 720]
TUBES = [f"s{i}" for i in (14, 9, 17, 7, 12, 19, 8, 15, 11, 18, 10, 13)]


@pytest.fixture
def run(capsys):
    def command(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return command


def offered(message):
    """The words at the end of each offer."""
    offers = re.findall(r"(?:Tried, and|^Or,) this .*?: (--.*|\w+=.*)$", str(message), re.M)
    return [offer.partition("  # in place of")[0] for offer in offers]


def save(**tables):
    """Write the tables with their labels if they have any, and return the files' names."""
    for name, frame in tables.items():
        frame.to_csv(f"{name}.csv", index=not isinstance(frame.index, pd.RangeIndex))
    return " ".join(f"{name}.csv" for name in tables)


def book(**sheets):
    with pd.ExcelWriter("t.xlsx") as writer:
        for name, frame in sheets.items():
            frame.to_excel(
                writer, sheet_name=name, index=not isinstance(frame.index, pd.RangeIndex)
            )
    return "t.xlsx"


def coded(frame, name, codes=CODES):
    return frame.assign(**{name: codes}).reset_index(drop=True)


def headless():
    A.to_csv("a.csv", header=False)
    return f"a.csv {save(b=B)}"


def ambiguous_decimals():
    (A.abs() + 1).to_csv("a.csv", sep=";", float_format="%.3f")
    return "a.csv"


def numbered_features():
    a, b = (x.set_axis(list(range(x.shape[1])), axis=1).T.rename_axis("id") for x in (A, B))
    return f"{save(a=a, b=b.set_axis(list('ABCDEFGHIJKL'), axis=1))} --transpose"


def in_paths(pattern):
    return B.set_axis([pattern.format(s, 40 - i) for i, s in enumerate(B.index)])[::-1].T


def written(text, **options):
    """Write A as the options say, below or within a text."""
    Path("a.csv").write_text(text.format(A.to_csv(**options)))
    return f"a.csv {save(b=B)}"


def padded(frame, form):
    return frame.set_axis([form.format(k) for k in range(1, 13)])


# How the files are written, the first remedy, and the blocks that it must give.
CASES = {
    "both turned": (lambda: save(a=A.T, b=B.T), "--transpose"),
    "one turned": (lambda: save(a=A, b=B.T), "--for b.csv --transpose"),
    "turned wrongly": (lambda: f"{save(a=A.T, b=B)} --transpose", "--for b.csv --no-transpose"),
    "after a --for": (
        lambda: f"{save(a=A.T, b=B.T)} --for a --sep ,",
        "--for a.csv --transpose --for b.csv --transpose",
    ),
    "beside metadata": (
        lambda: f"{save(a=A.join(B).T)} --metadata {save(m=ARM)} --by arm",
        "--transpose",
    ),
    "a row for --by": (lambda: f"{save(a=A.join(B).join(ARM).T)} --by arm", "--transpose"),
    "no header": (headless, "--for a.csv --header no"),
    "a numeric id": (
        lambda: save(a=A.set_axis(CODES).rename_axis("id"), b=coded(B, "mouse")[::-1]),
        "--for b.csv --id mouse",
    ),
    "two numeric ids": (
        lambda: save(a=coded(A, "animal"), b=coded(B, "mouse")[::-1]),
        "--for a.csv --id animal --for b.csv --id mouse",
    ),
    "paths": (
        lambda: f"{save(a=A.T, b=in_paths('D:/raw/{}_slot{}.d'))} --transpose",
        r"--for b.csv --label-pattern 's\d+'",
    ),
    "turned paths": (
        lambda: save(a=A, b=in_paths("LFQ {}")),
        r"--for b.csv --transpose --label-pattern 's\d+'",
    ),
    "other labels": (
        lambda: save(a=A, b=B.rename("run {}".format).rename(str.title)),
        "--by-position",
    ),
    "numbered features": (numbered_features, "--by-position"),
    "a turned sheet": (lambda: book(a=A, b=B.T), "--for b --transpose"),
    "a sheet of others": (
        lambda: book(a=A, b=B, c=OTHERS),
        "--sheet a --sheet b",
    ),
    "remarks": (
        lambda: save(a=A.assign(note=[f"n {c}" for c in CODES]), b=B),
        "--for a.csv --exclude note",
    ),
    "a grid": (
        lambda: save(a=A.set_axis(["q", "", "", "r"], axis=1), b=B),
        "--for a.csv --number-names",
    ),
    "names that are numbers": (
        lambda: written("{}", header=["7", "2", "9", "4"], index_label="1"),
        "--for a.csv --header yes",
    ),
    "a title as wide as the table": (
        lambda: written("plate,x,x,x,x\nsample,x,x,x,x\n{}"),
        "--for a.csv --header-row 3",
    ),
    "a wrong separator": (lambda: f"{written('{}')} --for a --sep ';'", "--for a.csv --sep ,"),
    "pairs of columns": (
        lambda: save(a=A.set_axis(list("xyxy"), axis=1), b=B),
        "--for a.csv --every 2",
    ),
    "padded numbers": (
        lambda: save(a=padded(A, "Pr {}"), b=padded(B, "Pr {:02}")[::-1]),
        r"--label-pattern '0*(\d+)\D*$'",
    ),
    "metadata among sheets": (
        lambda: f"{save(a=A, b=B)} --by arm --metadata {book(others=OTHERS, m=ARM)}",
        "--for t.xlsx --sheet m",
    ),
}


def first_component(*blocks):
    return rcpca.fit("super ~ .", list(blocks)).scores["super"]["comp1"].abs().to_numpy()


@pytest.mark.parametrize("case", CASES)
def test_every_remedy_works_when_it_is_pasted(run, case):
    write, expected = CASES[case]
    line = f'fit "super ~ ." --save f {write()}'
    status, _, err = run(line)
    first, *others = offered(err)
    assert (status, first) == (2, expected)
    for words in (*others, first):
        assert run(f"{line} {words}")[0] == 0
    found = rcpca.load("f").scores["super"]["comp1"].abs()
    np.testing.assert_allclose(found, first_component(A, B))


def test_two_readings_are_both_offered_and_position_comes_with_its_risk(run):
    line = f'fit "super ~ ." {ambiguous_decimals()}'
    assert offered(run(line)[2]) == ["--decimal .", "--decimal ,"]
    assert [run(f"{line} --decimal {mark}")[0] for mark in ".,"] == [0, 0]
    assert "wrong unless" in run(f'fit "super ~ ." {CASES["other labels"][0]()}')[2]


@pytest.mark.parametrize(
    ("write", "expected"),
    [
        (lambda: headless().split()[0], "header=False"),
        (lambda: book(a=A, b=B.set_axis(CODES)), "sheet=['a']"),
        (lambda: book(a=A.T, b=B.T), "transpose=True"),
        (
            lambda: book(a=A.set_axis(CODES).rename_axis("id"), b=coded(B, "mouse")[::-1]),
            "id=['mouse', 'id']",
        ),
    ],
)
def test_python_gets_keywords(write, expected):
    path = write()
    with pytest.raises(rcpca.DataError) as caught:
        rcpca.read(path)
    assert offered(caught.value)[0] == expected
    assert "--" not in str(caught.value)
    for words in offered(caught.value):
        frame = eval(f"read(path, {words})", {"read": rcpca.read, "path": path})
        if words == expected:
            np.testing.assert_allclose(frame.iloc[:, :4], A)


def test_a_numeric_identifier_is_left_out_or_made_the_labels(run):
    line = f'fit "super ~ ." {save(a=coded(A, "sample"))}'
    remedies = offered(run(line)[2])
    assert remedies == ["--exclude sample", "--id sample"]
    assert [run(f"{line} {words}")[0] for words in remedies] == [0, 0]


@pytest.mark.parametrize(
    "text", ["gene,a,b,c,d\n", "gene,a,b,c,d\n,-,-,-,-\n" + A.round(2).to_csv(header=False)]
)
def test_names_are_not_offered_as_data_nor_measurements_as_names(run, text):
    Path("t.csv").write_text(text)
    status, _, err = run('fit "super ~ ." t.csv --transpose')
    assert status == 2
    assert not any("--header no" in words or "--id" in words for words in offered(err))


def test_apply_tries_them_too(run):
    run(f'fit "super ~ ." {save(a=A, b=B)} --save f')
    assert offered(run(f"apply f {save(a=A, b=B.T)}")[2]) == ["--for b.csv --transpose"]


@pytest.mark.parametrize("line", [2, 60_000])
def test_a_fault_that_no_flag_mends_gets_no_remedy(run, line):
    lines = ["id,x,y", *(f"s{i},{i % 11}.5,{i % 7}" for i in range(line + 10))]
    lines[line - 1] += ",3"
    Path("t.csv").write_text("\n".join(lines))
    err = run('fit "super ~ ." t.csv')[2]
    assert (f"line {line} " in err, offered(err)) == (True, [])


def test_trials_read_only_the_start_of_large_files(run, monkeypatch):
    monkeypatch.setattr("rcpca.io.remedies.attempt._BYTES", 3000)
    sizes, read_csv = [], pd.read_csv

    def counting(*arguments, **options):
        frame = read_csv(*arguments, **options)
        sizes.append(len(frame))
        return frame

    monkeypatch.setattr(pd, "read_csv", counting)
    err = run(f'fit "super ~ ." {save(a=table(12, 900, "a").T, b=table(12, 900, "b").T[::-1])}')[2]
    assert offered(err) == ["--transpose"]
    assert sizes[:2] == [900, 900]
    assert max(sizes[2:]) < 50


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
def test_rows_are_not_matched_on_chance_labels(run, line, tubes):
    info = ARM.rename_axis("Sample").reset_index().assign(TubeID=tubes)
    info.insert(0, "Study", "x")
    book(info=info, a=A.rename_axis("Sample"), b=B.rename_axis("Sample"))
    status, _, err = run(f"fit {line}")
    assert status == 2
    assert offered(err)[0].startswith("--for info --id Sample")


def test_few_shared_labels_need_to_be_meant(run):
    save(a=A, m=ARM.set_axis(TUBES).rename_axis("tube"), b=B.set_axis(TUBES))
    for flags in ('"super ~ ." a.csv --metadata m.csv', '"super ~ a" a.csv m.csv'):
        status, _, err = run(f"fit {flags} --by arm")
        assert (status, "they share 5 labels" in err) == (2, True)
        status, out, err = run(f"fit {flags} --by arm --for m.csv --id tube")
        assert (status, "matched 5 rows" in err) == (0, True)
        assert_mentions(out, "Not known in all 12 rows: 'arm' has 5")
    status, _, err = run('fit "super ~ . | na=impute" a.csv b.csv')
    assert (status, "they share 5 labels" in err) == (0, True)


def test_sheets_of_explanations_and_of_traits_are_passed_over(run):
    notes = [["A survey", None], ["Sources:", None], [None, None]]
    for names in (A, B):
        notes += [["Code", "Variable"], *([n, f"what {n} means"] for n in names), [None, None]]
    book(
        traits=table(4, 2).set_axis(A.columns),
        a=A,
        b=B,
        notes=pd.DataFrame(notes, columns=["Title", ""]),
    )
    status, _, err = run('fit "super ~ ." t.xlsx --save f')
    assert (status, rcpca.load("f").model.blocks) == (0, ("a", "b"))
    assert_mentions(err, "'traits', which describes the columns of 'a'", "'notes', which holds")
    assert run('fit "super ~ traits" t.xlsx')[0] == 0
    with pytest.warns(rcpca.DataWarning, match="Passed over"):
        assert_same_table(rcpca.read("t.xlsx"), pd.concat({"a": A, "b": B}, axis=1))


def test_a_blocks_name_does_not_depend_on_the_order_of_the_files(run):
    save(one=pd.concat({"p": A, "q": B}, axis=1), two=pd.concat({"p": B, "r": A}, axis=1), r=B)
    for files in ("one.csv two.csv r.csv", "r.csv two.csv one.csv"):
        assert "as 'one.p'" in run(f'fit "super ~ ." {files} --save f')[2]
        assert set(rcpca.load("f").model.blocks) == {"one.p", "q", "two.p", "two.r", "r"}


def test_a_repeated_flag_is_never_dropped(run):
    about = ARM.assign(age=np.array(CODES) / 10)
    line = f'fit "super ~ ." {save(a=A)} --metadata {save(m=about)}'
    expected = rcpca.describe(rcpca.fit("super ~ .", {"a": A}), about)
    assert str(expected) in run(f"{line} --by arm --by age --out r.txt")[1]
    for flags in ("--save f --save g", "--skip 1 --skip 2", "--transpose --no-transpose"):
        with pytest.raises(SystemExit):
            run(f"{line} {flags}")


def test_by_follows_repeated_labels_past_a_dropped_row(run):
    form = A.join(ARM).rename({"s11": "s0"}).rename_axis("id")
    form.iloc[3, 1] = np.nan
    out = run(f'fit "super ~ (x = a0:a3) | na=drop" {save(form=form)} --by arm')[1]
    result = rcpca.fit("super ~ .", {"x": A.drop("s3")})
    assert str(rcpca.describe(result, ARM)).split("Categories")[1] in out


def test_inspect_shows_what_was_read_and_its_command_runs(run):
    gappy = B.assign(soil=ARM["arm"].replace("x", "X").where(A["a0"] > 0, "x"))[1:].copy()
    gappy.iloc[2, 0] = np.nan
    distances = pd.DataFrame(np.abs(A[["a0"]].to_numpy() - A["a0"].to_numpy()), A.index, A.index)
    files = save(a=A.assign(batch=1), b=gappy, d=distances)
    status, out, _ = run(f"inspect {files} --exclude batch")
    assert status == 0
    assert_mentions(out, "b 11 4 3 1 0 1 1", "matched 11 rows", "'batch', for --by")
    assert_mentions(out, f"s0 {A.iloc[0, 0]:g} {A.iloc[0, 1]:g}", "differ only in case")
    assert_mentions(out, "K(d, kernel=distance)", "na=model")
    assert run(out.splitlines()[-1].removeprefix("rcpca "))[0] == 0


def test_inspect_shows_the_blocks_also_if_they_do_not_meet(run):
    status, out, err = run(f"inspect {save(a=A, b=B.T)}")
    assert (status, "Top left of 'b'" in out, offered(err)[0]) == (
        2,
        True,
        "--for b.csv --transpose",
    )


def test_labels_that_count_from_0_meet_in_any_order(run):
    a, m = (x.set_axis(list(range(12))).rename_axis("id") for x in (A, ARM))
    status, _, err = run(f'fit "super ~ ." {save(a=a)} --metadata {save(m=m[::-1])} --by arm')
    assert (status, "matched 12 rows" in err) == (0, True)


def test_inspect_advises_no_filling_of_unrelated_tables(run):
    sheets = book(a=A.reset_index(drop=True), b=table(30, 2).reset_index(drop=True))
    status, _, err = run(f"inspect {sheets}")
    assert (status, offered(err)) == (2, ["--sheet b"])
