"""Checks of the arguments of public functions, worded like those of a spec's options."""

from collections.abc import Sequence

from rcpca._text import show
from rcpca.errors import SpecError
from rcpca.spec.values import Kind, Number, Value, Whole


def whole(name: str, value: object, least: int) -> int:
    """Return a whole number that is at least `least`."""
    return int(_read(name, value, Whole(low=least)))


def fraction(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    return float(_read(name, value, Number(low=0, high=1, strict=True)))


def choice(name: str, value: object, words: Sequence[str]) -> str:
    """Return one of `words`."""
    return str(_read(name, value, Kind(tuple(words))))


def _read(name: str, value: object, kind: Kind) -> Value:
    read = kind.read(value)
    if read is None:
        raise SpecError(f"{name} must be {kind.describe()}, not {show(value)}.")
    return read
