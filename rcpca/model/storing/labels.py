"""Labels of rows, columns and categories as JSON and arrays, and back as they were."""

import contextlib
import datetime
import decimal
import fractions
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._stored import Entry, Sizes, check_length
from rcpca._text import show
from rcpca.errors import DataError

# The types, besides NumPy's own numbers and times, that an index of single labels may have.
_DTYPES = re.compile(
    r"object|str|string(\[\w+\])?|boolean|U?Int\d+|Float\d+|complex\d+"
    r"|[\w\[\](), =/+:-]+\[pyarrow\]"
)


@dataclass(frozen=True)
class Labels(Entry):
    """An index of this length."""

    length: str | None = None

    def write(self, value: pd.Index) -> Any:
        return encode_index(value)

    def read(self, stored: Any, sizes: Sizes) -> pd.Index:
        index = decode_index(stored)
        check_length(len(index), self.length, sizes)
        return index


class _Label(Entry):
    def write(self, value: Any) -> Any:
        return encode_label(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return decode_label(stored)


LABEL = _Label()


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Return an index as a dict of JSON's values and arrays."""
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(level) for level in index.levels]
        return {"kind": "multi", "levels": levels, "codes": [np.asarray(c) for c in index.codes]}
    return _encode_values(index) | {"name": encode_label(index.name)}


def decode_index(entry: dict[str, Any]) -> pd.Index:
    """Return the index that `encode_index` was given."""
    if entry["kind"] == "multi":
        levels: Any = [decode_index(level) for level in entry["levels"]]
        return pd.MultiIndex(levels, entry["codes"], names=[level.name for level in levels])
    index: pd.Index = _decode_values(entry)
    return index.rename(decode_label(entry["name"]))


def _encode_values(index: Any) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories, codes = encode_index(index.categories), np.asarray(index.codes)
        ordered = bool(index.ordered)
        return {"kind": "categories", "categories": categories, "codes": codes, "ordered": ordered}
    if isinstance(index, pd.IntervalIndex):
        left, right = encode_index(index.left), encode_index(index.right)
        return {"kind": "intervals", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "values": index.array.view("i8"), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        ticks = {"values": index.array.view("i8"), "unit": index.unit, "freq": index.freqstr}
        if isinstance(index, pd.TimedeltaIndex):
            return {"kind": "durations"} | ticks
        return {"kind": "times", "zone": _encode_zone(index.tz)} | ticks
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        return {"kind": "numbers", "values": index.to_numpy()}
    dtype = index.dtype.name
    if isinstance(index.dtype, pd.ArrowDtype):  # pandas reads string[pyarrow] as another type
        dtype = dtype.replace("string[", "utf8[") if dtype.startswith("string[") else dtype
    elif dtype == "string":
        dtype = f"string[{index.dtype.storage}]"
    dtype = dtype if _DTYPES.fullmatch(dtype) else "object"
    return {"kind": "labels", "dtype": dtype, "values": [encode_label(label) for label in index]}


def _decode_values(entry: dict[str, Any]) -> Any:
    kind = entry["kind"]
    if kind == "range":
        return pd.RangeIndex(*entry["range"])
    if kind == "numbers":
        return pd.Index(entry["values"])
    if kind == "categories":
        categories = decode_index(entry["categories"])
        return pd.Index(pd.Categorical.from_codes(entry["codes"], categories, entry["ordered"]))
    if kind == "intervals":
        left, right = decode_index(entry["left"]), decode_index(entry["right"])
        return pd.IntervalIndex.from_arrays(left, right, entry["closed"])
    if kind == "periods":
        return pd.Index(pd.arrays.PeriodArray(entry["values"], pd.PeriodDtype(entry["freq"])))
    if kind == "labels":
        return _of_labels([decode_label(value) for value in entry["values"]], entry["dtype"])
    ticks = {"times": "datetime64", "durations": "timedelta64"}[kind]
    index: Any = pd.Index(entry["values"].astype(np.int64).view(f"{ticks}[{entry['unit']}]"))
    if entry.get("zone") is not None:
        index = index.tz_localize("UTC").tz_convert(_decode_zone(entry["zone"]))
    if entry["freq"]:  # one with holidays of its own is lost, and the labels stay the same
        with contextlib.suppress(ValueError):
            index = type(index)(index, freq=entry["freq"])
    return pd.Index(index)


def _of_labels(labels: list[object], dtype: str) -> pd.Index:
    if not _DTYPES.fullmatch(dtype):
        raise ValueError(dtype)
    objects = pd.Index(labels, dtype=object, tupleize_cols=False)
    if dtype == "str" and pd.api.types.pandas_dtype(dtype).kind == "U":  # pandas 2 has no such type
        return objects
    try:
        return objects.astype(pd.api.types.pandas_dtype(dtype))
    except (ImportError, NameError, NotImplementedError):  # an Arrow type that cannot be had here
        return objects


def _encode_zone(zone: datetime.tzinfo | None) -> str | float | None:
    """Return a time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise DataError(
            f"the time zone {show(zone)} of some labels has no name to be stored by. Give them a "
            "named one, as in tz_convert('Europe/Paris'), and fit again."
        )
    return offset.total_seconds()


def _decode_zone(zone: str | float | None) -> Any:
    if isinstance(zone, str) and zone.startswith("dateutil/"):  # pandas would open it as a path
        raise ValueError(zone)
    if zone is None or isinstance(zone, str):
        return zone
    return datetime.timezone(datetime.timedelta(seconds=zone))


def _encode_time(time: datetime.datetime) -> list[Any]:
    text = time.isoformat() if time.tzinfo is None else time.astimezone(datetime.UTC).isoformat()
    return [text, _encode_zone(time.tzinfo)]


def _decode_timestamp(text: str, zone: Any, unit: Any) -> pd.Timestamp:
    time = pd.Timestamp(text).as_unit(unit)
    return time if zone is None else time.tz_convert(_decode_zone(zone))


def _decode_datetime(text: str, zone: Any) -> datetime.datetime:
    time = datetime.datetime.fromisoformat(text)
    return time if zone is None else _decode_timestamp(text, zone, "us").to_pydatetime()


class _Scalar(NamedTuple):
    """A type of label that JSON lacks, and how one becomes a list of JSON's values and back."""

    kind: type
    encode: Callable[[Any], list[Any]]
    decode: Callable[..., object]


_SCALARS = {
    "NA": _Scalar(type(pd.NA), lambda _: [], lambda: pd.NA),
    "NaT": _Scalar(type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "float": _Scalar(float, lambda x: [repr(x)], float),
    "complex": _Scalar(complex, lambda x: [repr(x)], complex),
    "decimal": _Scalar(decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "fraction": _Scalar(fractions.Fraction, lambda x: [*x.as_integer_ratio()], fractions.Fraction),
    "bytes": _Scalar(bytes, lambda x: [x.hex()], bytes.fromhex),
    "uuid": _Scalar(uuid.UUID, lambda x: [str(x)], uuid.UUID),
    "timestamp": _Scalar(pd.Timestamp, lambda x: [*_encode_time(x), x.unit], _decode_timestamp),
    "datetime": _Scalar(datetime.datetime, _encode_time, _decode_datetime),
    "date": _Scalar(datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": _Scalar(datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": _Scalar(
        pd.Timedelta,
        lambda x: [int(x.asm8.view("i8")), x.unit],
        lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    ),
    "timedelta": _Scalar(
        datetime.timedelta, lambda x: [x.days, x.seconds, x.microseconds], datetime.timedelta
    ),
    "datetime64": _Scalar(np.datetime64, lambda x: [str(x)], np.datetime64),
    "period": _Scalar(
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": _Scalar(
        pd.Interval,
        lambda x: [encode_label(x.left), encode_label(x.right), x.closed],
        lambda left, right, closed: pd.Interval(decode_label(left), decode_label(right), closed),
    ),
    "tuple": _Scalar(
        tuple, lambda x: list(map(encode_label, x)), lambda *parts: tuple(map(decode_label, parts))
    ),
}


def encode_label(label: Any) -> Any:
    """Return text, a whole number, a boolean or None as it is, and else [type, parts...]."""
    if isinstance(label, np.generic) and label.dtype.kind in "biufcUS":
        label = label.item()
    if label is None or type(label) in (str, int, bool):
        return label
    for name, scalar in _SCALARS.items():
        if type(label) is scalar.kind:
            return [name, *scalar.encode(label)]
    raise DataError(
        f"the label {show(label)} is of the type {type(label).__name__}, which cannot be stored. "
        "Turn such labels into text, as with index.map(str), and fit again."
    )


def decode_label(entry: Any) -> Any:
    """Return the label that `encode_label` was given."""
    if isinstance(entry, list):
        return _SCALARS[entry[0]].decode(*entry[1:])
    if entry is not None and type(entry) not in (str, int, bool):
        raise TypeError(entry)
    return entry
