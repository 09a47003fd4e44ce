"""Validation of the arguments of public functions.

Each function returns the value, or raises a SpecError worded like those for a spec's options.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

from rcpca._text import did_you_mean, join_labels, join_words, pluralize, quote_label
from rcpca.errors import SpecError
from rcpca.spec.values import BooleanType, IntegerType, NumberType, ValueType

T = TypeVar("T")


def check_integer(name: str, value: object, minimum: int) -> int:
    """Return an integer that is at least `minimum`."""
    return int(_parse_argument(name, value, IntegerType(low=minimum)))


def check_open_unit_interval(name: str, value: object) -> float:
    """Return a number strictly between 0 and 1."""
    return float(_parse_argument(name, value, NumberType(low=0, high=1, strict=True)))


def check_proportion(name: str, value: object) -> float:
    """Return a number from 0 to 1."""
    return float(_parse_argument(name, value, NumberType(low=0, high=1)))


def check_boolean(name: str, value: object) -> bool:
    """Return True or False."""
    return bool(_parse_argument(name, value, BooleanType()))


def check_choice(name: str, value: object, words: Sequence[str]) -> str:
    """Return one of `words`."""
    if not isinstance(value, str) or value not in words:
        allowed = join_words(words, "or") if len(words) <= 8 else f"one of {join_labels(words)}"
        ending = did_you_mean(str(value), words, list_choices=False)
        raise SpecError(f"{name} must be {allowed}, not {quote_label(value)}{ending}")
    return value


def parse_component(value: object, ncomp: int) -> int:
    """Return the index of a component given as 1 or as "comp1"."""
    if isinstance(value, str):
        value = value.removeprefix("comp")
    number = check_integer("component", value, 1)
    if number > ncomp:
        raise SpecError(
            f"the fit has {pluralize(ncomp, 'component')}. Refit it with ncomp={number}."
        )
    return number - 1


def parse_component_pair(value: object, ncomp: int) -> list[int]:
    """Return the indices of two different components."""
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise SpecError(
            f"components must be two different ones, such as (1, 2), not {quote_label(value)}."
        )
    return [parse_component(component, ncomp) for component in value]


def check_instance(value: object, expected_type: type[T], caller: str, producer: str) -> T:
    """Return the argument of `caller`, which must be what the function `producer` returns."""
    if not isinstance(value, expected_type):
        raise SpecError(
            f"{caller} takes the result of rcpca.{producer}(...), not {type(value).__name__}."
        )
    return value


def _parse_argument(name: str, value: object, value_type: ValueType) -> Any:
    parsed = value_type.parse(value)
    if parsed is None:
        raise SpecError(f"{name} must be {value_type.describe()}, not {quote_label(value)}.")
    return parsed
