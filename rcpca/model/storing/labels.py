"""Lossless serialisation of row, column and category labels to JSON values and arrays."""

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
from rcpca._text import quote_label
from rcpca.errors import DataError

# The dtypes that may be restored for an index whose labels are stored one by one.
_ALLOWED_DTYPES = re.compile(
    r"object|str|string(\[\w+\])?|boolean|U?Int\d+|Float\d+|complex\d+"
    r"|[\w\[\](), =/+:-]+\[pyarrow\]"
)


@dataclass(frozen=True)
class IndexEntry(Entry):
    """A pandas index. `length` names the size that it must have, if any."""

    length: str | None = None

    def write(self, value: pd.Index) -> Any:
        return _encode_index(value)

    def read(self, stored: Any, sizes: Sizes) -> pd.Index:
        index = _decode_index(stored)
        check_length(len(index), self.length, sizes)
        return index


class _LabelEntry(Entry):
    """A single label."""

    def write(self, value: Any) -> Any:
        return _encode_label(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return _decode_label(stored)


LABEL_ENTRY = _LabelEntry()


def _encode_index(index: pd.Index) -> dict[str, Any]:
    """Encode an index as a dict of JSON values and arrays."""
    if isinstance(index, pd.MultiIndex):
        levels = [_encode_index(level) for level in index.levels]
        codes = [np.asarray(level_codes) for level_codes in index.codes]
        return {"kind": "multi", "levels": levels, "codes": codes}
    return _encode_values(index) | {"name": _encode_label(index.name)}


def _decode_index(entry: dict[str, Any]) -> pd.Index:
    """Invert `_encode_index`."""
    if entry["kind"] == "multi":
        levels: Any = [_decode_index(level) for level in entry["levels"]]
        return pd.MultiIndex(levels, entry["codes"], names=[level.name for level in levels])
    index: pd.Index = _decode_values(entry)
    return index.rename(_decode_label(entry["name"]))


def _encode_values(index: Any) -> dict[str, Any]:
    """Encode the labels of a single-level index, without its name."""
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        return {
            "kind": "categories",
            "categories": _encode_index(index.categories),
            "codes": np.asarray(index.codes),
            "ordered": bool(index.ordered),
        }
    if isinstance(index, pd.IntervalIndex):
        left = _encode_index(index.left)
        right = _encode_index(index.right)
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
    labels = [_encode_label(label) for label in index]
    return {"kind": "labels", "dtype": _encode_dtype(index.dtype), "values": labels}


def _encode_dtype(dtype: Any) -> str:
    """Return a name from which pandas restores the dtype, or "object" if it is not allowed."""
    name: str = dtype.name
    if isinstance(dtype, pd.ArrowDtype):
        if name.startswith("string["):  # pandas would parse string[pyarrow] as a StringDtype
            name = name.replace("string[", "utf8[")
    elif name == "string":
        name = f"string[{dtype.storage}]"
    return name if _ALLOWED_DTYPES.fullmatch(name) else "object"


def _decode_values(entry: dict[str, Any]) -> Any:
    """Invert `_encode_values`."""
    kind = entry["kind"]
    if kind == "range":
        return pd.RangeIndex(*entry["range"])
    if kind == "numbers":
        return pd.Index(entry["values"])
    if kind == "categories":
        categories = _decode_index(entry["categories"])
        return pd.Index(pd.Categorical.from_codes(entry["codes"], categories, entry["ordered"]))
    if kind == "intervals":
        left = _decode_index(entry["left"])
        right = _decode_index(entry["right"])
        return pd.IntervalIndex.from_arrays(left, right, entry["closed"])
    if kind == "periods":
        return pd.Index(pd.arrays.PeriodArray(entry["values"], pd.PeriodDtype(entry["freq"])))
    if kind == "labels":
        return _build_index([_decode_label(value) for value in entry["values"]], entry["dtype"])
    time_type = {"times": "datetime64", "durations": "timedelta64"}[kind]
    index: Any = pd.Index(entry["values"].astype(np.int64).view(f"{time_type}[{entry['unit']}]"))
    if entry.get("zone") is not None:
        index = index.tz_localize("UTC").tz_convert(_decode_zone(entry["zone"]))
    if entry["freq"]:
        # A frequency with custom holidays cannot be restored. The labels are unaffected.
        with contextlib.suppress(ValueError):
            index = type(index)(index, freq=entry["freq"])
    return pd.Index(index)


def _build_index(labels: list[object], dtype: str) -> pd.Index:
    """Return an index of this dtype, or of objects if the installed libraries lack the dtype."""
    if not _ALLOWED_DTYPES.fullmatch(dtype):
        raise ValueError(dtype)
    objects = pd.Index(labels, dtype=object, tupleize_cols=False)
    if dtype == "str" and pd.api.types.pandas_dtype(dtype).kind == "U":  # pandas 2 has no such type
        return objects
    try:
        return objects.astype(pd.api.types.pandas_dtype(dtype))
    except (ImportError, NameError, NotImplementedError):  # an unavailable Arrow type
        return objects


def _encode_zone(zone: datetime.tzinfo | None) -> str | float | None:
    """Return a time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None:
        raise DataError(
            f"the time zone {quote_label(zone)} of some labels has no name, so it cannot be "
            "stored. Give them a named one, as in tz_convert('Europe/Paris'), and fit again."
        )
    return offset.total_seconds()


def _decode_zone(zone: str | float | None) -> Any:
    """Invert `_encode_zone`, giving a value that `tz_convert` accepts."""
    if isinstance(zone, str) and zone.startswith("dateutil/"):  # pandas would open it as a path
        raise ValueError(zone)
    if zone is None or isinstance(zone, str):
        return zone
    return datetime.timezone(datetime.timedelta(seconds=zone))


def _encode_time(time: datetime.datetime) -> list[Any]:
    """Return [ISO text, time zone]. The text is in UTC if there is a time zone."""
    text = time.isoformat() if time.tzinfo is None else time.astimezone(datetime.UTC).isoformat()
    return [text, _encode_zone(time.tzinfo)]


def _decode_timestamp(text: str, zone: Any, unit: Any) -> pd.Timestamp:
    time = pd.Timestamp(text).as_unit(unit)
    return time if zone is None else time.tz_convert(_decode_zone(zone))


def _decode_datetime(text: str, zone: Any) -> datetime.datetime:
    time = datetime.datetime.fromisoformat(text)
    return time if zone is None else _decode_timestamp(text, zone, "us").to_pydatetime()


class _LabelCodec(NamedTuple):
    """Converts labels of a type that JSON lacks to a list of JSON values, and back."""

    label_type: type
    encode: Callable[[Any], list[Any]]
    decode: Callable[..., object]


_CODECS = {
    "NA": _LabelCodec(type(pd.NA), lambda _: [], lambda: pd.NA),
    "NaT": _LabelCodec(type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "float": _LabelCodec(float, lambda x: [repr(x)], float),
    "complex": _LabelCodec(complex, lambda x: [repr(x)], complex),
    "decimal": _LabelCodec(decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "fraction": _LabelCodec(
        fractions.Fraction, lambda x: [*x.as_integer_ratio()], fractions.Fraction
    ),
    "bytes": _LabelCodec(bytes, lambda x: [x.hex()], bytes.fromhex),
    "uuid": _LabelCodec(uuid.UUID, lambda x: [str(x)], uuid.UUID),
    "timestamp": _LabelCodec(pd.Timestamp, lambda x: [*_encode_time(x), x.unit], _decode_timestamp),
    "datetime": _LabelCodec(datetime.datetime, _encode_time, _decode_datetime),
    "date": _LabelCodec(datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": _LabelCodec(datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": _LabelCodec(
        pd.Timedelta,
        lambda x: [int(x.asm8.view("i8")), x.unit],
        lambda ticks, unit: pd.Timedelta(np.timedelta64(ticks, unit)),
    ),
    "timedelta": _LabelCodec(
        datetime.timedelta, lambda x: [x.days, x.seconds, x.microseconds], datetime.timedelta
    ),
    "datetime64": _LabelCodec(np.datetime64, lambda x: [str(x)], np.datetime64),
    "period": _LabelCodec(
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": _LabelCodec(
        pd.Interval,
        lambda x: [_encode_label(x.left), _encode_label(x.right), x.closed],
        lambda left, right, closed: pd.Interval(_decode_label(left), _decode_label(right), closed),
    ),
    "tuple": _LabelCodec(
        tuple,
        lambda x: list(map(_encode_label, x)),
        lambda *parts: tuple(map(_decode_label, parts)),
    ),
}


def _encode_label(label: Any) -> Any:
    """Return a str, int, bool or None unchanged, and any other label as [type name, *parts]."""
    if isinstance(label, np.generic) and label.dtype.kind in "biufcUS":
        label = label.item()
    if label is None or type(label) in (str, int, bool):
        return label
    for name, codec in _CODECS.items():
        if type(label) is codec.label_type:
            return [name, *codec.encode(label)]
    raise DataError(
        f"the label {quote_label(label)} is of the type {type(label).__name__}, which cannot be "
        "stored. Convert such labels to text, as with index.map(str), and fit again."
    )


def _decode_label(entry: Any) -> Any:
    """Invert `_encode_label`."""
    if isinstance(entry, list):
        return _CODECS[entry[0]].decode(*entry[1:])
    if entry is not None and type(entry) not in (str, int, bool):
        raise TypeError(entry)
    return entry
