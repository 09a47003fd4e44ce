"""R's types, and the vectors beside its tables. fixtures/r/make_cases.R has the objects."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca

R = Path(__file__).parents[1] / "fixtures" / "r"


def typed(name):
    return rcpca.read(R / "types.rds", sheet=name)


def read(case, **options):
    return rcpca.read(R / "vectors" / f"{case}.rds", **options)


@pytest.mark.parametrize(
    ("case", "sheet"),
    [
        *((case, "X") for case in ["tapply", "by_text", "by_whole_id", "row_names", "row_numbers"]),
        *((case, "X") for case in ["fewer_rows", "other_names", "unnamed", "named", "spectra"]),
        *((case, "Z") for case in ["unnamed", "named", "apart", "spectra"]),
    ],
)
def test_a_vector_is_paired_with_its_own_rows(case, sheet):
    table, about = read(case, sheet=sheet), read(case, sheet=sheet, metadata=True)
    assert list(about) == ["y"]
    assert about.index.equals(table.index)
    np.testing.assert_allclose(about["y"], 10 * table.iloc[:, 0] ** 2)


@pytest.mark.parametrize("sheet", [None, "X"])
@pytest.mark.parametrize(
    ("case", "says"),
    [
        ("id_columns", "different orders, so 'y' was left out"),
        ("id_and_matrix", "different orders, so 'y' was left out"),
        ("numbered", "different orders, so 'y' was left out"),
        ("repeated", "repeat, so it was left out"),
    ],
)
def test_a_vector_that_could_be_paired_wrongly_is_left_out(case, says, sheet):
    with (
        pytest.warns(rcpca.DataWarning, match=says) as caught,
        pytest.raises(rcpca.DataError, match="no metadata"),
    ):
        read(case, sheet=sheet, metadata=True)
    assert len(caught) == 1


def test_names_that_can_be_read_two_ways_are_pointed_out():
    with pytest.warns(rcpca.DataWarning, match="taken for labels"):
        y = read("id_or_number", metadata=True)["y"]
    assert y.to_dict() == {k: 10 * k for k in range(1, 13)}
    with pytest.warns(rcpca.DataWarning, match="goes by position"):
        assert read("bare_matrix", metadata=True)["y"].tolist()[:3] == [10, 100, 110]


@pytest.mark.parametrize("name", ["logical", "logical_matrix"])
def test_logicals(name):
    expected = {"full": [True, False, False], "gap": pd.array([True, None, False]), "none": np.nan}
    pd.testing.assert_frame_equal(typed(name), pd.DataFrame(expected))


def test_the_missing_codes_of_spss():
    frame = typed("spss")
    expected = [[1, np.nan, 3, np.nan], [1, np.nan, np.nan, np.nan], [0, np.nan, 3, np.nan]]
    np.testing.assert_array_equal(frame[["code", "range", "both"]].T, expected)
    assert frame["text"].isna().tolist() == [False, True, False, False]


def test_times_are_those_of_their_zone():
    assert list(typed("days").index) == ["2024-03-01", "2024-03-02", "2024-03-03"]
    # The clocks went back that night.
    hours = ["01:00:00+02:00", "02:00:00+02:00", "02:00:00+01:00"]
    assert list(typed("hours").index) == [f"2024-10-27 {hour}" for hour in hours]


def test_numbers_as_names_are_written_as_r_prints_them():
    frame = typed("names")
    assert list(frame.index) == ["99999", "100000", "100001"]
    assert list(frame.columns) == ["0.3", "1e+05", "0.333333333333333", "2"]
    assert typed("deferred")["whole"].dropna().to_dict() == {0: "100000", 2: "100000"}


def test_sequences_that_fall():
    frame = typed("falling")
    assert list(frame.index) == [9, 8, 7, 6]
    np.testing.assert_array_equal(frame[["rank", "below", "big"]], [4, 1, 3e9] - np.c_[:4])


def test_an_ordered_factor():
    assert typed("ordered")["dose"].dtype == pd.CategoricalDtype(["low", "high"], ordered=True)


@pytest.mark.parametrize("name", ["no_rows", "no_rows_matrix"])
def test_a_table_without_rows_is_refused(name):
    with pytest.raises(rcpca.DataError, match="no rows"):
        typed(name)
