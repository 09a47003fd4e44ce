"""Validation of the arguments of public functions.

Each function returns the value, or raises a SpecError worded like those for a spec's options.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

from rcpca._text import count, did_you_mean, listing, series, show
from rcpca.errors import SpecError
from rcpca.spec.values import Flag, Kind, Number, Whole

T = TypeVar("T")


def whole(name: str, value: object, minimum: int) -> int:
    """Return an integer that is at least `minimum`."""
    return int(_parse_argument(name, value, Whole(low=minimum)))


def fraction(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    return float(_parse_argument(name, value, Number(low=0, high=1, strict=True)))


def share(name: str, value: object) -> float:
    """Return a number from 0 to 1."""
    return float(_parse_argument(name, value, Number(low=0, high=1)))


def flag(name: str, value: object) -> bool:
    """Return True or False."""
    return bool(_parse_argument(name, value, Flag()))


def choice(name: str, value: object, words: Sequence[str]) -> str:
    """Return one of `words`."""
    if not isinstance(value, str) or value not in words:
        allowed = series(words, "or") if len(words) <= 8 else f"one of {listing(words)}"
        raise SpecError(
            f"{name} must be {allowed}, not {show(value)}{did_you_mean(str(value), words)}"
        )
    return value


def component_at(value: object, ncomp: int) -> int:
    """Return the index of a component given as 1 or as "comp1"."""
    if isinstance(value, str):
        value = value.removeprefix("comp")
    number = whole("component", value, 1)
    if number > ncomp:
        raise SpecError(f"the fit has {count(ncomp, 'component')}. Refit it with ncomp={number}.")
    return number - 1


def component_pair(value: object, ncomp: int) -> list[int]:
    """Return the indices of two different components."""
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise SpecError(
            f"components must be two different ones, such as (1, 2), not {show(value)}."
        )
    return [component_at(component, ncomp) for component in value]


def instance(value: object, expected_type: type[T], caller: str, producer: str) -> T:
    """Return the argument of `caller`, which must be what the function `producer` returns."""
    if not isinstance(value, expected_type):
        raise SpecError(
            f"{caller} takes the result of rcpca.{producer}(...), not {type(value).__name__}."
        )
    return value


def _parse_argument(name: str, value: object, value_type: Kind) -> Any:
    parsed = value_type.read(value)
    if parsed is None:
        raise SpecError(f"{name} must be {value_type.describe()}, not {show(value)}.")
    return parsed
