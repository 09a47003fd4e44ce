"""rcpca inspect."""

import numpy as np
import pandas as pd

from tests.helpers import (
    allow_dominant_rows,
    assert_mentions,
    table,
)
from tests.io.example_files import (
    ARM,
    A,
    B,
    parse_offers,
    write_csvs,
    write_workbook,
)

pytestmark = allow_dominant_rows


def test_inspect_shows_what_was_read_and_its_command_runs(run_line):
    incomplete = B.assign(soil=ARM["arm"].replace("x", "X").where(A["a0"] > 0, "x"))[1:].copy()
    incomplete.iloc[2, 0] = np.nan
    distances = pd.DataFrame(np.abs(A[["a0"]].to_numpy() - A["a0"].to_numpy()), A.index, A.index)
    files = write_csvs(a=A.assign(batch=1), b=incomplete, d=distances)
    status, out, _ = run_line(f"inspect {files} --exclude batch")
    assert status == 0
    assert_mentions(out, "b 11 4 3 1 0 1 1", "11 of 12 are in every table", "'batch', for --by")
    assert_mentions(out, f"s0 {A.iloc[0, 0]:g} {A.iloc[0, 1]:g}", "differ only in case")
    assert_mentions(out, "K(d, kernel=distance)", "na=model")
    assert run_line(out.splitlines()[-1].removeprefix("rcpca "))[0] == 0


def test_inspect_shows_the_blocks_even_if_their_rows_do_not_match(run_line):
    status, out, err = run_line(f"inspect {write_csvs(a=A, b=B.T)}")
    assert (status, "Top left of 'b'" in out, parse_offers(err)[0]) == (
        2,
        True,
        "--for b.csv --transpose",
    )


def test_inspect_does_not_advise_imputing_unrelated_tables(run_line):
    sheets = write_workbook(a=A.reset_index(drop=True), b=table(30, 2).reset_index(drop=True))
    status, _, err = run_line(f"inspect {sheets}")
    assert (status, parse_offers(err)) == (2, ["--sheet b"])


def test_inspect_drops_the_rows_that_distances_lack(run_line):
    distances = pd.DataFrame(np.abs(A[["a0"]].to_numpy() - A["a0"].to_numpy()), A.index, A.index)
    status, out, _ = run_line(f"inspect {write_csvs(b=B[:-1], d=distances.iloc[2:, 2:])}")
    assert (status, "na=drop" in out) == (0, True)
    status, out, _ = run_line(out.splitlines()[-1].removeprefix("rcpca "))
    assert (status, "9 rows" in out) == (0, True)


def test_repeated_controls_are_to_be_excluded(run_line):
    controls = table(4, 4, "a").set_axis(["POS", "NEG"] * 2)
    files = write_csvs(a=pd.concat([A, controls]), b=B)
    status, _, err = run_line(f"inspect {files}")
    assert (status, "long table" in err, "exclude='POS'" in err) == (2, False, True)
    assert parse_offers(err) == ["--for a.csv --exclude POS --exclude NEG"]
    status, out, _ = run_line(f"inspect {files} {parse_offers(err)[0]}")
    assert (status, "matched all 12 rows" in out) == (0, True)
