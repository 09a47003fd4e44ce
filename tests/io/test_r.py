"""R's types, and the vectors stored with its tables. fixtures/r/*.R write the files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcpca
from tests.helpers import assert_same_table

R_FIXTURES = Path(__file__).parents[1] / "fixtures" / "r"
MATRIX = pd.DataFrame({"a": [1.5, 2, 3, np.nan], "b": [5, 6, 7, 9]}, ["s1", "s2", "s3", "s4"])


def read_type_case(name):
    return rcpca.read(R_FIXTURES / "types.rds", sheet=name)


def read_vector_case(case, **options):
    return rcpca.read(R_FIXTURES / "vectors" / f"{case}.rds", **options)


def test_an_r_matrix():
    assert_same_table(rcpca.read(R_FIXTURES / "matrix.rds"), MATRIX)
    assert_same_table(rcpca.read(R_FIXTURES / "matrix.rds", transpose=True), MATRIX.T)
    assert_same_table(rcpca.read(R_FIXTURES / "workspace.rda", sheet="m"), MATRIX)


@pytest.mark.parametrize(("name", "sheet"), [("frame.rds", None), ("workspace.rda", "d")])
def test_an_r_data_frame(name, sheet):
    frame = rcpca.read(R_FIXTURES / name, sheet=sheet)
    expected = [[1.5, 1], [np.nan] * 2, [3, 3], [4, 9]]
    assert_same_table(frame[["x", "k"]], pd.DataFrame(expected, MATRIX.index, list("xk")))
    assert frame["l"].tolist() == [True, pd.NA, False, True]
    assert frame["g"].cat.codes.tolist() == [1, 0, -1, 1]
    assert frame["t"].dropna().to_dict() == {"s1": "é", "s2": "b", "s4": "b"}
    assert frame["day"].iloc[3] == pd.Timestamp("2020-01-04")


def test_r_tables_without_row_names():
    assert rcpca.read(R_FIXTURES / "tibble.rds")["a"].to_dict() == {
        "s1": 2,
        "s2": 3,
        "s3": 5,
        "s4": 8,
    }
    np.testing.assert_array_equal(rcpca.read(R_FIXTURES / "spectra.rds"), MATRIX)
    assert rcpca.read(R_FIXTURES / "spectra.rds", metadata=True)["octane"].tolist() == [
        1.5,
        2.5,
        3.5,
        4.5,
    ]


def test_an_r_list_is_blocks():
    frame = rcpca.read(R_FIXTURES / "list.rds")
    assert_same_table(frame["rna"], MATRIX)
    np.testing.assert_array_equal(frame["clinic", "x"], [1.5, np.nan, 3, 4])
    assert rcpca.read(R_FIXTURES / "list.rds", metadata=True)["class"].tolist() == list("pqpq")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("twice.rds", "more than one column called 'a'"),
        ("sparse.rds", "no data frame or matrix"),
        ("sequence.rds", "more than the limit"),
    ],
)
def test_r_files_that_are_refused(name, message):
    with pytest.raises(rcpca.DataError, match=message):
        rcpca.read(R_FIXTURES / name)


def test_a_model_is_skipped_and_a_vector_needs_a_consistent_row_order():
    with pytest.warns(rcpca.DataWarning, match="different orders, so 'class' was skipped"):
        frame = rcpca.read(R_FIXTURES / "muddle.rda")
    assert list(frame.columns.unique(0)) == ["m", "backwards"]
    assert "skipped 'model'" in frame.attrs["notes"][0]


def test_an_r_dist_is_a_square_table():
    b = MATRIX["b"].to_numpy()
    expected = pd.DataFrame(np.abs(b[:, None] - b), MATRIX.index, MATRIX.index)
    assert_same_table(rcpca.read(R_FIXTURES / "dist.rds"), expected)


@pytest.mark.parametrize(
    ("case", "sheet"),
    [
        *((case, "X") for case in ["tapply", "by_text", "by_whole_id", "row_names", "row_numbers"]),
        *((case, "X") for case in ["fewer_rows", "other_names", "unnamed", "named", "spectra"]),
        *((case, "Z") for case in ["unnamed", "named", "apart", "spectra"]),
    ],
)
def test_a_vector_is_aligned_with_its_rows(case, sheet):
    frame = read_vector_case(case, sheet=sheet)
    metadata = read_vector_case(case, sheet=sheet, metadata=True)
    assert list(metadata) == ["y"]
    assert metadata.index.equals(frame.index)
    np.testing.assert_allclose(metadata["y"], 10 * frame.iloc[:, 0] ** 2)


@pytest.mark.parametrize("sheet", [None, "X"])
@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("id_columns", "different orders, so 'y' was skipped"),
        ("id_and_matrix", "different orders, so 'y' was skipped"),
        ("numbered", "different orders, so 'y' was skipped"),
        ("repeated", "repeat, so it was skipped"),
    ],
)
def test_a_vector_that_could_be_misaligned_is_skipped(case, message, sheet):
    with (
        pytest.warns(rcpca.DataWarning, match=message) as caught,
        pytest.raises(rcpca.DataError, match="no metadata"),
    ):
        read_vector_case(case, sheet=sheet, metadata=True)
    assert len(caught) == 1


def test_ambiguous_names_warn():
    with pytest.warns(rcpca.DataWarning, match="taken for labels"):
        y = read_vector_case("id_or_number", metadata=True)["y"]
    assert y.to_dict() == {k: 10 * k for k in range(1, 13)}
    with pytest.warns(rcpca.DataWarning, match="matched by position"):
        assert read_vector_case("bare_matrix", metadata=True)["y"].tolist()[:3] == [10, 100, 110]


@pytest.mark.parametrize("name", ["logical", "logical_matrix"])
def test_logicals(name):
    expected = {"full": [True, False, False], "gap": pd.array([True, None, False]), "none": np.nan}
    pd.testing.assert_frame_equal(read_type_case(name), pd.DataFrame(expected))


def test_the_missing_value_codes_of_spss():
    frame = read_type_case("spss")
    expected = [[1, np.nan, 3, np.nan], [1, np.nan, np.nan, np.nan], [0, np.nan, 3, np.nan]]
    np.testing.assert_array_equal(frame[["code", "range", "both"]].T, expected)
    assert frame["text"].isna().tolist() == [False, True, False, False]


def test_times_are_in_their_time_zone():
    assert list(read_type_case("days").index) == ["2024-03-01", "2024-03-02", "2024-03-03"]
    # The clocks went back that night.
    hours = ["01:00:00+02:00", "02:00:00+02:00", "02:00:00+01:00"]
    assert list(read_type_case("hours").index) == [f"2024-10-27 {hour}" for hour in hours]


def test_numbers_as_names_are_written_as_r_prints_them():
    frame = read_type_case("names")
    assert list(frame.index) == ["99999", "100000", "100001"]
    assert list(frame.columns) == ["0.3", "1e+05", "0.333333333333333", "2"]
    assert read_type_case("deferred")["whole"].dropna().to_dict() == {0: "100000", 2: "100000"}


def test_decreasing_sequences():
    frame = read_type_case("falling")
    assert list(frame.index) == [9, 8, 7, 6]
    np.testing.assert_array_equal(frame[["rank", "below", "big"]], [4, 1, 3e9] - np.c_[:4])


def test_an_ordered_factor():
    assert read_type_case("ordered")["dose"].dtype == pd.CategoricalDtype(
        ["low", "high"], ordered=True
    )


@pytest.mark.parametrize("name", ["no_rows", "no_rows_matrix"])
def test_a_table_without_rows_is_refused(name):
    with pytest.raises(rcpca.DataError, match="no rows"):
        read_type_case(name)


def read_series_case(case, **options):
    return rcpca.read(R_FIXTURES / "series" / f"{case}.rds", **options)


@pytest.mark.parametrize(
    ("case", "first_shared_time"),
    [
        *((case, "2003") for case in ["yearly", "counted", "year_column"]),
        ("monthly", "2002.0"),
        ("zoo_months", "2001.16666667"),
        *((case, "2020-02-28 00:00:00") for case in ["xts_days", "zoo_days"]),
        *((case, "2020-02-26 02:00:00+00:00") for case in ["xts_zones", "zoo_zones"]),
    ],
)
def test_time_series_are_matched_by_time(case, first_shared_time):
    shared = read_series_case(case).dropna()
    assert str(shared.index[0]) == first_shared_time
    np.testing.assert_allclose(shared["A", "a"], np.sqrt(np.arange(3, 9)))
    np.testing.assert_allclose(shared["B", "c"], np.sqrt(np.arange(3, 9)))


def test_a_vector_that_is_a_time_series_is_matched_by_time():
    y = read_series_case("series_and_vector", metadata=True)["y"]
    assert y.dropna().to_dict() == {2003: 30, 2004: 40, 2005: 50}


def test_a_time_series_beside_a_table_without_times_is_matched_by_position():
    frame = read_series_case("series_and_frame")
    assert_same_table(frame["A"], frame["B"])
    y = read_series_case("frame_and_vector", metadata=True)["y"]
    assert y.to_dict() == {"a": 10, "b": 20, "c": 30, "d": 40, "e": 50}


@pytest.mark.parametrize(("case", "step"), [("surv_column", -1), ("surv_and_spectra", 1)])
def test_a_surv_column_is_metadata(case, step):
    k = np.arange(1, 6)[::step]
    np.testing.assert_allclose(read_series_case(case)[["a", "b"]], np.c_[np.sqrt(k), np.cos(k)])
    outcome = read_series_case(case, metadata=True).to_dict("list")
    assert outcome == {"os.time": list(k + 4), "os.status": [1, 0, 1, 1, 0][::step]}


def test_metadata_by_position_survives_the_exclusion_of_rows_by_value():
    outcome = read_series_case("surv_column", metadata=True, exclude="id=d")
    assert outcome["os.time"].to_dict() == {"e": 9, "c": 7, "b": 6, "a": 5}


def test_dates_beyond_the_range_of_nanoseconds():
    frame = read_series_case("far_dates")
    days = np.array(["1500-06-01", "9999-12-31", "NaT", "NaT"], "datetime64[s]")
    np.testing.assert_array_equal(frame["day"], days)
    times = ["1600-01-01T12:00", "9999-12-31T23:59", "NaT", "2020-01-01T08:30"]
    np.testing.assert_array_equal(frame["time"], np.array(times, "datetime64[s]"))
    assert frame["local"].notna().tolist() == [True, True, False, False]
