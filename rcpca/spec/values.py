"""The kinds of value that an option takes: how each is read, described and written."""

import math
import numbers
import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from rcpca._text import series

Value: TypeAlias = bool | int | float | str | tuple[str, ...]
Tau: TypeAlias = float | str

_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


@dataclass(frozen=True)
class Kind:
    """A set of values. This base holds a few words; subclasses add numbers or booleans."""

    words: tuple[str, ...] = ()

    def read(self, raw: object) -> Value | None:
        """Return the value that a spec's text or a keyword stands for; None if not in the set."""
        return str(raw) if isinstance(raw, str) and raw in self.words else None

    def describe(self) -> str:
        """Return the set in words, to follow "must be"."""
        return series(self.words, "or")


@dataclass(frozen=True)
class Flag(Kind):
    """True or false, in the spellings of R and Python, and any `words`."""

    def read(self, raw: object) -> Value | None:
        if isinstance(raw, bool | np.bool_):
            return bool(raw)
        if isinstance(raw, str) and raw in ("true", "True", "TRUE", "false", "False", "FALSE"):
            return raw.lower() == "true"
        return super().read(raw)

    def describe(self) -> str:
        return series([*self.words, "true", "false"], "or")


@dataclass(frozen=True, kw_only=True)
class Number(Kind):
    """The numbers from `low` to `high`, or strictly between them, and any `words`."""

    low: float
    high: float = math.inf
    strict: bool = False

    def read(self, raw: object) -> Value | None:
        number = _as_float(raw)
        if number is None:
            return super().read(raw)
        inside = self.low < number < self.high if self.strict else self.low <= number <= self.high
        return number if inside else None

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
        return series([f"a number {limits}", *self.words], "or")


@dataclass(frozen=True, kw_only=True)
class Whole(Kind):
    """The whole numbers from `low` to `high`; 1e4 is one."""

    low: int
    high: float = math.inf

    def read(self, raw: object) -> Value | None:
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
class ByComponent(Kind):
    """A number of the kind `each`, or one for each component. Those stay text: "c(20, 10)"."""

    each: Kind

    def read(self, raw: object) -> Value | None:
        if not isinstance(raw, str) or not (call := re.fullmatch(r"c\(([^()]*)\)", raw)):
            return self.each.read(raw)
        read = [self.each.read(part.strip()) for part in call[1].split(",")]
        values = [value for value in read if value is not None]
        if len(values) < len(read):
            return None
        return values[0] if len(values) == 1 else f"c({', '.join(map(write, values))})"

    def describe(self) -> str:
        return f"{self.each.describe()}, or c(...) of one for each component"


@dataclass(frozen=True, kw_only=True)
class Names(Kind):
    """The name of a block or a column; if there may be `several`, a tuple of two or more."""

    several: bool = False

    def read(self, raw: object) -> Value | None:
        names = tuple(raw) if isinstance(raw, list | tuple) else (raw,)
        if not names or not all(isinstance(name, str) and name for name in names):
            return None
        if len(names) == 1:
            return str(names[0])
        return tuple(map(str, names)) if self.several and len(set(names)) == len(names) else None

    def describe(self) -> str:
        if self.several:
            return "the name of a block or a column, or several different ones joined by +"
        return "the name of a column, or of a block that is one column"


def quote(name: str) -> str:
    """Return a name as a spec must write it."""
    if name != "." and re.fullmatch(r"[\w.]+", name):
        return name
    return "`" + name.replace("`", "``") + "`"


def names_in(value: Value | None) -> tuple[str, ...]:
    """Return the names that a value of `Names` holds."""
    if value is None:
        return ()
    return value if isinstance(value, tuple) else (str(value),)


def by_component(value: Value) -> list[float]:
    """Return the numbers that a value of `ByComponent` holds. The last serves later components."""
    return [float(number) for number in _NUMBER.findall(write(value))]


def within_factor(name: str) -> str | None:
    """Return the name within a covariate "factor(NAME)"; else None.

    If the data has a column of that very name, as R may write one, the covariate is that column.
    """
    found = re.fullmatch(r"factor\((.+)\)", name, re.DOTALL)
    return found[1] if found else None


def write(value: Value) -> str:
    """Return the shortest spec text that reads back as `value`."""
    if isinstance(value, bool):
        return str(value).lower()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _as_float(raw: object) -> float | None:
    if isinstance(raw, bool) or not isinstance(raw, str | numbers.Real):
        return None
    if isinstance(raw, str) and not _NUMBER.fullmatch(raw):
        return None
    try:
        number = float(raw) + 0.0  # the sum turns -0.0 into 0.0
    except OverflowError:
        return None
    return number if math.isfinite(number) else None
