"""The labels of rows and columns in a stored fit."""

import datetime
import decimal
import fractions
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_index_equal

import rcpca
from tests.helpers import simulate

pytestmark = pytest.mark.filterwarnings("ignore:Constant columns")


NUMBERS = np.arange(6)
DAYS = pd.date_range("2024-03-29 02:30", periods=6, freq="2D")
OFFSET = datetime.timezone(datetime.timedelta(hours=5, minutes=30))

SCALARS = [
    *("text", "\ud800", 10**30, 1.5, -np.inf, 2j, b"\xff", True, None, ("a", (1, 2.5))),
    *(decimal.Decimal("1.10"), fractions.Fraction(1, 3), uuid.UUID(int=5), pd.NA, pd.NaT),
    *(datetime.date(1, 2, 3), datetime.time(4, 5), datetime.datetime(2020, 1, 2, 3, tzinfo=OFFSET)),
    *(datetime.timedelta(1, 2, 3), pd.Timedelta(1), pd.Period("2020Q1"), pd.Interval(0, 1.5)),
    *(pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Tokyo"), np.datetime64("2021-05")),
]

INDEXES = {
    "range": pd.RangeIndex(10, -2, -2, name=("a", 1)),
    **{
        t: pd.Index(NUMBERS, dtype=t) for t in ["int16", "uint64", "float32", "Int64", "complex128"]
    },
    "booleans": pd.Index([True, False] * 3),
    "floats": pd.Index([np.nan, np.inf, -0.0, 0.1, 1e-320, 1e308]),
    "scripts": pd.Index(["é", "样本", "נ", "😀", "", '\n\0"\\'], name="名"),
    **{
        f"text as {t}": pd.Index([*"abcde", None], dtype=t)
        for t in [object, "string", "string[pyarrow]"]
    },
    "arrow text": pd.Index(list("abcdef"), dtype=pd.ArrowDtype(pa.string())),
    "arrow numbers": pd.Index([1, 2, 3, 4, 5, None], dtype="int32[pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "days": DAYS,
    "seconds": DAYS.as_unit("s").insert(0, pd.NaT)[:6],
    "zoned": pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Paris"),
    "offset": DAYS.tz_localize(OFFSET),
    "utc": DAYS.tz_localize("UTC"),
    "dates": pd.Index(DAYS.date),
    "durations": pd.timedelta_range("1h", periods=6, freq="90min"),
    "periods": pd.period_range("2020-01", periods=6, freq="M"),
    "intervals": pd.interval_range(0.0, 3.0, 6, closed="left"),
    "categories": pd.CategoricalIndex(list("bcafed"), list("zfedcba"), ordered=True, name=3),
    "binned": pd.CategoricalIndex(pd.cut(NUMBERS, 6)),
    "levels": pd.MultiIndex.from_arrays(
        [pd.Categorical(list("aabbcc")), DAYS, [1, 2, None, 4, 5, 6]], names=["g", None, 0]
    ),
    **{
        f"objects {k}": pd.Index(SCALARS[k : k + 6], dtype=object, tupleize_cols=False)
        for k in range(0, len(SCALARS), 6)
    },
}


@pytest.mark.parametrize("kind", INDEXES)
def test_labels_survive_a_round_trip(kind, tmp_path):
    index = INDEXES[kind]
    square = simulate(6, [6])["X1"].set_axis(index)
    result = rcpca.fit("super ~ .", [square.set_axis(index, axis=1) if index.is_unique else square])
    loaded = rcpca.load(rcpca.save(result, tmp_path / "fit.rcpca"))
    actual = loaded.scores["super"].index
    assert_index_equal(actual, index, exact=True)
    assert [(type(x), repr(x)) for x in actual] == [(type(x), repr(x)) for x in index]
    assert getattr(actual, "freq", None) == getattr(index, "freq", None)
    assert repr(loaded.weights["X1"].index) == repr(result.weights["X1"].index)
    assert loaded.summary().to_text() == result.summary().to_text()


def test_a_label_that_cannot_be_stored_is_named_and_nothing_is_lost(tmp_path):
    block = simulate(3, [2])["X1"].set_axis([frozenset([k]) for k in range(3)])
    path = tmp_path / "fit"
    path.write_text("earlier")
    with pytest.raises(rcpca.DataError, match="frozenset, which cannot be stored"):
        rcpca.save(rcpca.fit("super ~ .", [block]), path)
    assert path.read_text() == "earlier"
