"""Reading the parts of a stored fit. A wrong part raises a ValueError or a TypeError."""

from typing import Any, TypeVar

import pandas as pd

from rcpca.model.storing.labels import decode_index

T = TypeVar("T")


def array(value: Any, *shape: int | None, kinds: str = "f") -> Any:
    """Return an array that has this shape, where None is any length."""
    lengths = zip(value.shape, shape, strict=True)
    if value.dtype.kind not in kinds or any(want not in (None, has) for has, want in lengths):
        raise ValueError(value.shape)
    return value.astype(float, copy=False) if kinds == "f" else value


def index(entry: dict[str, Any], length: int) -> pd.Index:
    labels = decode_index(entry)
    if len(labels) != length:
        raise ValueError(len(labels))
    return labels


def items(value: Any, length: int | None = None) -> list[Any]:
    if length not in (None, len(scalar(value, list))):
        raise ValueError(length)
    return list(value)


def scalar(value: Any, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError(value)
    return value


def optional(value: Any, kind: type[T]) -> T | None:
    return None if value is None else scalar(value, kind)


def below(value: Any, end: int) -> int:
    if not 0 <= scalar(value, int) < end:
        raise ValueError(value)
    return int(value)
