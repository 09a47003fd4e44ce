"""Checks of the arguments of public functions, worded like those of a spec's options."""

from collections.abc import Sequence
from typing import Any, TypeVar

from rcpca._text import count, did_you_mean, listing, series, show
from rcpca.errors import SpecError
from rcpca.spec.values import Flag, Kind, Number, Whole

T = TypeVar("T")


def whole(name: str, value: object, least: int) -> int:
    """Return a whole number that is at least `least`."""
    return int(_read(name, value, Whole(low=least)))


def fraction(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    return float(_read(name, value, Number(low=0, high=1, strict=True)))


def share(name: str, value: object) -> float:
    """Return a number from 0 to 1."""
    return float(_read(name, value, Number(low=0, high=1)))


def flag(name: str, value: object) -> bool:
    """Return True or False."""
    return bool(_read(name, value, Flag()))


def choice(name: str, value: object, words: Sequence[str]) -> str:
    """Return one of `words`."""
    if not isinstance(value, str) or value not in words:
        allowed = series(words, "or") if len(words) <= 8 else f"one of {listing(words)}"
        raise SpecError(
            f"{name} must be {allowed}, not {show(value)}{did_you_mean(str(value), words)}"
        )
    return value


def component_at(value: object, ncomp: int) -> int:
    """Return the position of a component given as 1 or as "comp1"."""
    number = whole("component", value.removeprefix("comp") if isinstance(value, str) else value, 1)
    if number > ncomp:
        raise SpecError(f"the fit has {count(ncomp, 'component')}. Refit it with ncomp={number}.")
    return number - 1


def component_pair(value: object, ncomp: int) -> list[int]:
    """Return the positions of two different components."""
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise SpecError(
            f"components must be two different ones, such as (1, 2), not {show(value)}."
        )
    return [component_at(each, ncomp) for each in value]


def instance(value: object, kind: type[T], function: str, maker: str) -> T:
    """Return a function's argument, which must be what `maker` returns."""
    if not isinstance(value, kind):
        raise SpecError(
            f"{function} takes the result of rcpca.{maker}(...), not {type(value).__name__}."
        )
    return value


def _read(name: str, value: object, kind: Kind) -> Any:
    read = kind.read(value)
    if read is None:
        raise SpecError(f"{name} must be {kind.describe()}, not {show(value)}.")
    return read
