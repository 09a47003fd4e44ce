"""The types of option values: how each is parsed, described in a message, and written as text."""

import math
import numbers
import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rcpca._text import join_words

Value: TypeAlias = bool | int | float | str | tuple[str, ...]
Tau: TypeAlias = float | str

_TRUE_SPELLINGS = ("true", "True", "TRUE", "T")
_FALSE_SPELLINGS = ("false", "False", "FALSE", "F")

_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


@dataclass(frozen=True)
class ValueType:
    """The allowed values of an option: a few `words`, to which subclasses add other values."""

    words: tuple[str, ...] = ()

    def parse(self, raw: object) -> Value | None:
        """Return the value of a spec's text or of a keyword argument; None if it is not allowed."""
        return str(raw) if isinstance(raw, str) and raw in self.words else None

    def describe(self) -> str:
        """Return the allowed values in words, to follow "must be"."""
        return join_words(self.words, "or")


@dataclass(frozen=True)
class BooleanType(ValueType):
    """True or false, in the spellings of R and Python, and any `words`."""

    def parse(self, raw: object) -> Value | None:
        if isinstance(raw, bool | np.bool_):
            return bool(raw)
        if isinstance(raw, str) and raw in (*_TRUE_SPELLINGS, *_FALSE_SPELLINGS):
            return raw in _TRUE_SPELLINGS
        return super().parse(raw)

    def describe(self) -> str:
        return join_words([*self.words, "true", "false"], "or")


@dataclass(frozen=True, kw_only=True)
class NumberType(ValueType):
    """The numbers from `low` to `high`, or strictly between them, and any `words`."""

    low: float
    high: float = math.inf
    strict: bool = False

    def parse(self, raw: object) -> Value | None:
        number = _as_float(raw)
        if number is None:
            return super().parse(raw)
        if self.strict:
            is_in_range = self.low < number < self.high
        else:
            is_in_range = self.low <= number <= self.high
        return number if is_in_range else None

    def describe(self) -> str:
        if self.low == -math.inf:
            return "a number"
        if self.strict and self.high == math.inf:
            limits = f"above {self.low:g}"
        elif self.strict:
            limits = f"above {self.low:g} and below {self.high:g}"
        elif self.high < math.inf:
            limits = f"from {self.low:g} to {self.high:g}"
        else:
            limits = f">= {self.low:g}"
        return join_words([f"a number {limits}", *self.words], "or")


@dataclass(frozen=True, kw_only=True)
class IntegerType(ValueType):
    """The integers from `low` to `high`, also when written like 1e4."""

    low: int
    high: float = math.inf

    def parse(self, raw: object) -> Value | None:
        number = _as_float(raw)
        if number is None or not number.is_integer() or not self.low <= number <= self.high:
            return None
        # A long seed has more digits than a float keeps.
        digits = str(raw).lstrip("+0")
        return int(digits) if digits.isdecimal() else int(number)

    def describe(self) -> str:
        if self.high < math.inf:
            return f"a whole number from {self.low} to {self.high:.0f}"
        return f"a whole number >= {self.low}"


@dataclass(frozen=True, kw_only=True)
class PerComponentType(ValueType):
    """One number of `item_type`, or one for each component, which stays text: "c(20, 10)"."""

    item_type: ValueType

    def parse(self, raw: object) -> Value | None:
        vector = re.fullmatch(r"c\(([^()]*)\)", raw) if isinstance(raw, str) else None
        if vector is None:
            return self.item_type.parse(raw)
        values = []
        for text in vector[1].split(","):
            value = self.item_type.parse(text.strip())
            if value is None:
                return None
            values.append(value)
        return values[0] if len(values) == 1 else f"c({', '.join(map(format_spec_value, values))})"

    def describe(self) -> str:
        return f"{self.item_type.describe()}, or c(...) of one for each component"


@dataclass(frozen=True, kw_only=True)
class NameType(ValueType):
    """The name of a block or a column. With `allow_several`, also a tuple of distinct names."""

    allow_several: bool = False

    def parse(self, raw: object) -> Value | None:
        names = tuple(raw) if isinstance(raw, list | tuple) else (raw,)
        if not names or not all(isinstance(name, str) and name for name in names):
            return None
        if len(names) == 1:
            return str(names[0])
        if self.allow_several and len(set(names)) == len(names):
            return tuple(map(str, names))
        return None

    def describe(self) -> str:
        if self.allow_several:
            return "the name of a block or a column, or several different ones joined by +"
        return "the name of a column, or of a block that is one column"


def quote_name(name: str) -> str:
    """Return a name as a spec must write it: in backticks if it has spaces or symbols."""
    if name != "." and re.fullmatch(r"[\w.]+", name):
        return name
    return "`" + name.replace("`", "``") + "`"


def as_name_tuple(value: Value | None) -> tuple[str, ...]:
    """Return the value of an option such as groups as a tuple of names; empty for None."""
    if value is None:
        return ()
    return value if isinstance(value, tuple) else (str(value),)


def parse_component_values(value: Value) -> list[float]:
    """Return the numbers in a value such as "c(20, 10)". The last holds for later components."""
    return [float(number) for number in _NUMBER.findall(format_spec_value(value))]


def unwrap_factor(name: str) -> str | None:
    """Return NAME for a covariate that is written "factor(NAME)", and otherwise None.

    If the data has a column of that very name, as R may write one, the covariate is that column.
    """
    match = re.fullmatch(r"factor\((.+)\)", name, re.DOTALL)
    return match[1] if match else None


def format_spec_value(value: Value) -> str:
    """Return the shortest spec text that reads back as `value`."""
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _as_float(raw: object) -> float | None:
    """Return a finite number, or its text, as a float; None for anything else."""
    if isinstance(raw, bool) or not isinstance(raw, str | numbers.Real):
        return None
    if isinstance(raw, str) and not _NUMBER.fullmatch(raw):
        return None
    try:
        number = float(raw) + 0.0  # the sum turns -0.0 into 0.0
    except OverflowError:
        return None
    return number if math.isfinite(number) else None
