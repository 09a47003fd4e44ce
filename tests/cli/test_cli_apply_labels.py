"""rcpca apply recognises the names, row labels and categories of a fit in any file format."""

import csv
import io
import itertools

import numpy as np
import pandas as pd
import pytest

import rcpca
from rcpca.cli import main
from tests.helpers import (
    allow_dominant_rows,
    assert_mentions,
    read_workbook,
)

pytestmark = allow_dominant_rows


N = 12
DAYS = pd.date_range("2024-02-27", periods=N)
KEYS = [list("fedcba"), [2, 1]]


HEADERS = {
    "spaces": ["pH ", " fat  content", "Mass\xa0g"],
    "line breaks": ["fat\ncontent", "dry\r\nmatter", "a\tb"],
    "accents": ["cafe\u0301", "山田\u3000太郎", "zero\u200bwidth"],
    "dates": DAYS[:3],
    "times": pd.date_range("2024-01-01", periods=3, freq="500ms"),
    "floats": [1100.0, 1100.5, 1104.0],
    "long floats": [0.1 + 0.2, 1100 + 1 / 3, 2e-7 / 3],
    "short floats": pd.Index([1100.1, 1100.7, 1104.3], dtype="float32"),
    "integers": [7, 3, 20],
    "numbers as text": ["1.1", "1.10", "01"],
    "true and false": [True, False],
    "two levels": pd.MultiIndex.from_tuples([("p", "x"), ("p", "y"), ("q", "x")]),
    "two levels, all distinct": pd.MultiIndex.from_tuples([("p", 1), ("q", 2), ("r", 5)]),
    "two named levels": pd.MultiIndex.from_product([["p"], DAYS[:3]], names=["site", "day"]),
    "tuples": pd.Index([("p", 1), ("p", 2), ("q", 1)], tupleize_cols=False),
}
ROWS = {
    "names": pd.Index([f"s{i}" for i in range(N)], name="wine"),
    "integers": pd.Index(np.arange(N) ** 2 + 5, name="mouse"),
    "row numbers": pd.RangeIndex(N),
    "floats": pd.Index(np.arange(N) / 4),
    "dates": DAYS.rename("day"),
    "two keys": pd.MultiIndex.from_product(KEYS, names=["product", "session "]),
    "two keys without names": pd.MultiIndex.from_product([DAYS[:6], ["pm", "am"]]),
}
FORMATS = ["csv", "xlsx", "parquet"]


def random_frame(columns, rows=ROWS["names"], seed=0):
    values = np.random.default_rng(seed).normal(size=(len(rows), len(columns))).round(3)
    return pd.DataFrame(values, rows, columns)


def write_table(table, path):
    suffix = path.rpartition(".")[2]
    if suffix == "parquet" and table.columns.nlevels == 1:
        table = table.set_axis([str(name) for name in table.columns], axis=1)
    getattr(table, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))(path)
    return path


def apply_fit(result, *words):
    rcpca.save(result, "fit.rcpca")
    assert main(["apply", "fit.rcpca", *words, "--out", "out.csv"]) == 0
    return pd.read_csv("out.csv", dtype={"wine": str})


def assert_training_scores(result, table):
    np.testing.assert_allclose(table["comp1"], result.scores["super"]["comp1"], atol=1e-9)


def assert_labelled(table, rows):
    for k in range(rows.nlevels):
        level = rows.get_level_values(k)
        assert list(table.iloc[:, k].astype(level.dtype)) == list(level)


def factorial_cases(*factors):
    """Yield every combination. The quick tests take a third, which still has every pair."""
    for case in itertools.product(*map(enumerate, factors)):
        positions, values = zip(*case, strict=True)
        yield pytest.param(*values, marks=pytest.mark.slow if sum(positions) % 3 else ())


@pytest.mark.parametrize(
    ("header", "rows", "suffix"), list(factorial_cases(HEADERS, ROWS, FORMATS))
)
@pytest.mark.slow
def test_any_header_with_any_row_labels_in_any_format(header, rows, suffix):
    a = random_frame(HEADERS[header], ROWS[rows])
    b = random_frame(["u", "v"], ROWS[rows], seed=1)
    result = rcpca.fit("super ~ a + b", {"a": a, "b": b})
    # Neither the columns nor labelled rows can be matched by position, and the formats differ.
    b = b if rows == "row numbers" else b[::-1]
    table = apply_fit(result, write_table(a.iloc[:, ::-1], f"a.{suffix}"), write_table(b, "b.csv"))
    assert_training_scores(result, table)
    assert_labelled(table, ROWS[rows])


@pytest.mark.parametrize("header", [name for name in HEADERS if name != "tuples"])
@pytest.mark.slow
def test_a_fit_of_one_format_takes_the_others(header):
    files = [write_table(random_frame(HEADERS[header], DAYS), f"a.{suffix}") for suffix in FORMATS]
    flags = ["--header-row", "1,2"] if "levels" in header else []
    for file in files:
        file_flags = [] if file.endswith("parquet") else flags
        assert main(["fit", "super ~ .", file, *file_flags, "--save", "stored.rcpca"]) == 0
        result = rcpca.load("stored.rcpca")
        for other in files:
            assert_training_scores(result, apply_fit(result, other))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("blocks", [["pH ", "Mass\xa0g"], DAYS[:2], [1.0, 2.5]])
def test_odd_names_of_blocks(blocks, suffix):
    wide = random_frame(pd.MultiIndex.from_product([blocks, ["x", "y"]]))
    result = rcpca.fit("super ~ .", wide)
    assert_training_scores(result, apply_fit(result, write_table(wide, f"wide.{suffix}")))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("rows", ROWS)
def test_a_precomputed_distance_matrix(rows, suffix):
    x = random_frame(["p", "q"], ROWS[rows])
    b = random_frame(["u", "v"], ROWS[rows], seed=1)
    distances = np.linalg.norm(x.to_numpy()[:, None] - x.to_numpy(), axis=2)
    matrix = pd.DataFrame(distances, x.index, x.index)
    result = rcpca.fit("super ~ K(a, kernel=distance) + b", {"a": matrix, "b": b})
    files = write_table(matrix.iloc[:, ::-1], f"a.{suffix}"), write_table(b, f"b.{suffix}")
    assert_training_scores(result, apply_fit(result, *files))


LEVELS = {
    "spaces": ["a\xa0b", "a b"],
    "numbers as text": ["01", "1"],
    "words for a missing value": ["NA", "None"],
    "integers": [1, 2],
    "floats": [1.0, 0.1 + 0.2],
    "dates": DAYS[:2],
    "true and false": [True, False],
    "intervals": pd.interval_range(0, 2).astype(str),
}


ROLES = [
    "super ~ (a = x + `lot `) + (b = y + z)",
    "super ~ (a = x) + (b = y + z) | groups=`lot `",
    "super ~ (a = x) + (b = y + z) | adjust=`lot `",
    "`lot ` ~ (a = x) + (b = y + z)",
]


@pytest.mark.parametrize(
    ("spec", "levels", "suffix"), list(factorial_cases(ROLES, LEVELS, FORMATS))
)
def test_levels_in_every_role(spec, levels, suffix):
    flat = random_frame(["x", "y", "z"])
    flat["lot "] = pd.Categorical(list(LEVELS[levels]) * (N // 2))
    result = rcpca.fit(spec, flat)
    table = apply_fit(result, write_table(flat[:2], f"flat.{suffix}"))
    np.testing.assert_allclose(table["comp1"], result.transform(flat[:2])["super"]["comp1"])


@pytest.mark.parametrize("option", ["groups", "adjust"])
def test_levels_in_a_file_of_their_own(option):
    a = random_frame(["x", "y"])
    lot = pd.DataFrame({"code": pd.Categorical(["01", "02"] * (N // 2))}, a.index)
    result = rcpca.fit(f"super ~ a | {option}=lot", {"a": a, "lot": lot})
    assert_training_scores(
        result, apply_fit(result, write_table(a, "a.csv"), write_table(lot, "lot.csv"))
    )


@pytest.mark.parametrize("rows", ["names", "dates", "two keys", "two keys without names"])
@pytest.mark.parametrize("header", ["spaces", "dates", "two levels"])
def test_every_output_has_the_labels_and_the_predictions(header, rows, capsys):
    data = {
        "y": random_frame(HEADERS[header], ROWS[rows]),
        "a": random_frame(["u", "v"], ROWS[rows], 1),
    }
    result = rcpca.fit("y ~ a", data)
    file = write_table(data["a"], "a.csv")
    tables = [apply_fit(result, file, "--out", "out.tsv", "--out", "out.xlsx")]
    tables += [pd.read_csv("out.tsv", sep="\t"), read_workbook("out.xlsx", "predictions")]
    assert main(["apply", "fit.rcpca", file]) == 0
    tables.append(pd.read_csv(io.StringIO(capsys.readouterr().out)))
    for table in tables:
        assert_labelled(table, ROWS[rows])
        np.testing.assert_allclose(table.iloc[:, ROWS[rows].nlevels : -2], result.predict(data))


def test_a_long_file_with_two_keys():
    keys = pd.MultiIndex.from_product([*KEYS, ["J", "K"]], names=["product", "session", "judge"])
    flags = ["--rows", "product", "--rows", "session", "--blocks", "judge"]
    file = write_table(random_frame(["sweet", "sour"], keys), "long.csv")
    assert main(["fit", "super ~ .", file, *flags, "--save", "stored.rcpca"]) == 0
    result = rcpca.load("stored.rcpca")
    table = apply_fit(result, file, *flags)
    assert_training_scores(result, table)
    assert list(table)[:2] == ["product", "session"]


@pytest.mark.parametrize(
    ("fitted", "id_column"), [("wine", "wine"), (None, "id"), ("no", "Sample")]
)
def test_an_extra_text_column_is_not_taken_for_the_row_labels(fitted, id_column):
    a = random_frame(["x", "y"]).rename_axis(fitted)
    new = a[:2].rename_axis(id_column).reset_index().assign(operator=["ann", "bo"])
    new.iloc[:, ::-1].to_csv("a.csv", index=False)
    assert apply_fit(rcpca.fit("super ~ .", {"a": a}), "a.csv")[id_column].tolist() == ["s0", "s1"]


@pytest.mark.parametrize(("suffix", "separator"), [("csv", ","), ("tsv", "\t")])
def test_a_line_break_in_a_label_stays_in_its_cell(suffix, separator):
    a = random_frame(["x", "y"]).rename(index={"s3": "s\r3", "s4": "s\n4", "s5": "s\t5"})
    result = rcpca.fit("super ~ .", {"a": a})
    apply_fit(result, write_table(a, "a.parquet"), "--out", f"stored.{suffix}")
    with open(f"stored.{suffix}", newline="") as file:
        assert [row[0] for row in csv.reader(file, delimiter=separator)] == ["wine", *a.index]


def test_a_terminal_gets_no_control_character(capsys, monkeypatch):
    a = random_frame(["x", "y"]).rename(index={"s3": "\x1b[2J"})
    rcpca.save(rcpca.fit("super ~ .", {"a": a}), "fit.rcpca")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert main(["apply", "fit.rcpca", write_table(a, "a.parquet")]) == 0
    assert "\n\\x1b[2J," in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fitted", "new_columns"),
    [
        (["1.1", "x"], ["1.10", "x"]),
        (["1", "x"], ["01", "x"]),
        (["Co", "x"], ["CO", "x"]),
        ([1100.12345, "x"], [1100.12346, "x"]),
        (["pH ", " pH"], ["pH", "x"]),
        (["pH ", "pH"], ["pH", "x"]),
        (["pH ", "x"], ["pH", " pH", "x"]),
        (DAYS[:2], DAYS[:2] + pd.Timedelta("1h")),
        (HEADERS["two levels"][:2], pd.MultiIndex.from_tuples([("q", "x"), ("q", "y")])),
    ],
)
def test_another_column_is_never_taken_for_one_of_the_fit(fitted, new_columns, capsys):
    result = rcpca.fit("super ~ .", {"a": random_frame(fitted)})
    rcpca.save(result, "fit.rcpca")
    assert (
        main(["apply", "fit.rcpca", f"a={write_table(random_frame(new_columns), 'a.parquet')}"])
        == 2
    )
    assert_mentions(capsys.readouterr().err, "lacks the column")
    with pytest.raises(rcpca.DataError, match="lacks the column"):
        result.transform({"a": random_frame(new_columns)})


def test_no_block_takes_the_column_of_another_from_a_flat_table():
    result = rcpca.fit(
        "super ~ .", {"a": random_frame(["pH ", "x"]), "b": random_frame(["pH", "y"], seed=1)}
    )
    with pytest.raises(rcpca.DataError, match="lacks the column 'pH '"):
        result.transform(random_frame(["pH", "x", "y"]))


def test_a_file_without_a_header_is_not_given_one(capsys):
    rcpca.save(rcpca.fit("super ~ .", {"a": random_frame([7, 3, 20])}), "fit.rcpca")
    np.savetxt("a.csv", [[3, 9, 1], [5, 2, 8], [1, 6, 2]], delimiter=",", fmt="%d")
    assert main(["apply", "fit.rcpca", "a.csv"]) == 2
    assert_mentions(capsys.readouterr().err, "starts with numbers")


def test_transform_takes_what_read_gives():
    a = random_frame(HEADERS["spaces"])
    result = rcpca.fit("super ~ .", {"a": a})
    assert_training_scores(
        result, result.transform({"a": rcpca.read(write_table(a, "a.csv"))})["super"]
    )
