"""Parquet files keep the types of their columns."""

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

import rcpca
from tests.helpers import assert_same_table, table
from tests.io.table_files import read_bytes, to_bytes


def test_parquet_keeps_its_types_and_takes_the_options():
    frame = table().assign(code=pd.Categorical(["1", "2"] * 10))
    for saved in (frame, frame.reset_index(names="sample")):
        actual = read_bytes(to_bytes(saved.to_parquet))
        assert_same_table(actual, frame)
        assert actual["code"].dtype == "category"
    assert_same_table(read_bytes(to_bytes(table().T.to_parquet), transpose=True), table())
    with pytest.raises(rcpca.DataError, match="do not apply"):
        read_bytes(to_bytes(frame.to_parquet), skip=1)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("levels", [[1, 2, 30], [0.5, 1.5, 2.5], [False, True], ["c", "a", "b"]])
def test_parquet_keeps_categories_of_any_type(levels, ordered):
    stage = pd.Categorical([None, *(levels[::-1] * 10)[:19]], levels, ordered)
    frame = table().assign(stage=stage)
    pd.testing.assert_frame_equal(read_bytes(to_bytes(frame.to_parquet)), frame)
    two_levels = pd.concat({"a": frame, "b": table()}, axis=1)
    assert read_bytes(to_bytes(two_levels.to_parquet))["a", "stage"].dtype == stage.dtype
    without_pandas = pyarrow.table({"stage": stage, "x": table()["v0"].to_numpy()})
    content = to_bytes(lambda file: pyarrow.parquet.write_table(without_pandas, file))
    assert read_bytes(content)["stage"].dtype == stage.dtype


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("frame", [table()[:0], table()[:0].reset_index(), pd.DataFrame()])
def test_parquet_without_rows(frame, transpose):
    with pytest.raises(rcpca.DataError, match="no rows"):
        read_bytes(to_bytes(frame.to_parquet), transpose=transpose)


def test_a_far_date_in_the_time_format_of_spark():
    ends = np.array(["2020-01-01", "9999-12-31"], "datetime64[us]")
    frame = pd.DataFrame({"a": [0.5, 1.5], "end": ends})
    frame.to_parquet("t.parquet", use_deprecated_int96_timestamps=True)
    np.testing.assert_array_equal(rcpca.read("t.parquet")["end"], ends)
