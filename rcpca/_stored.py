"""The kinds of entry in a stored fit. Each writes a value, reads it back, and checks it on the way.

A shape is given by letters. One that the `sizes` do not have yet takes the length that it first
meets, and must have that length throughout its `Part`. A wrong entry raises a ValueError or a
TypeError.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Sizes: TypeAlias = dict[str, Any]


class Entry(ABC):
    """How one value is stored."""

    @abstractmethod
    def write(self, value: Any) -> Any:
        """Return the value as JSON's dicts, lists and scalars, and NumPy arrays."""

    @abstractmethod
    def read(self, stored: Any, sizes: Sizes) -> Any:
        """Return the value that `write` was given."""


def check_length(length: int, size: str | None, sizes: Sizes) -> None:
    """Hold a length against the size that it must have. None stands for any."""
    if size is not None and sizes.setdefault(size, length) != length:
        raise ValueError(size)


class Numbers(Entry):
    """An array of this shape: of floats, or of other `kinds` of NumPy's. Positions are `below`."""

    def __init__(
        self, *shape: str | None, kinds: str = "f", finite: bool = False, below: str | None = None
    ) -> None:
        self.shape, self.kinds, self.finite, self.below = shape, kinds, finite, below

    def write(self, value: Any) -> Any:
        return np.asarray(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        if not isinstance(stored, np.ndarray) or stored.dtype.kind not in self.kinds:
            raise TypeError(self.kinds)
        for length, size in zip(stored.shape, self.shape, strict=True):
            check_length(length, size, sizes)
        if self.finite and not np.isfinite(stored).all():
            raise ValueError("not finite")
        if self.below is not None and not ((stored >= 0) & (stored < sizes[self.below])).all():
            raise ValueError(self.below)
        return stored.astype(_TYPES.get(self.kinds, stored.dtype), copy=False)


_TYPES = {"f": np.float64, "i": np.intp}


@dataclass(frozen=True)
class Scalar(Entry):
    """Text, a boolean, a whole number, or a float. JSON has no infinity, so that is text."""

    kind: type
    below: str | None = None

    def write(self, value: Any) -> Any:
        if self.kind is float and not math.isfinite(value):
            return str(value)
        return self.kind(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        if self.kind is float and stored in ("inf", "-inf", "nan"):
            return float(stored)
        if type(stored) is not self.kind:
            raise TypeError(stored)
        if self.below is not None and stored not in range(sizes[self.below]):
            raise ValueError(stored)
        return stored


TEXT, FLAG, WHOLE, FLOAT = Scalar(str), Scalar(bool), Scalar(int), Scalar(float)


@dataclass(frozen=True)
class Maybe(Entry):
    """None, or such an entry."""

    entry: Entry

    def write(self, value: Any) -> Any:
        return None if value is None else self.entry.write(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return None if stored is None else self.entry.read(stored, sizes)


@dataclass(frozen=True)
class Each(Entry):
    """A list of such entries."""

    entry: Entry
    length: str | None = None

    def write(self, value: Any) -> Any:
        return [self.entry.write(each) for each in value]

    def read(self, stored: Any, sizes: Sizes) -> Any:
        if not isinstance(stored, list):
            raise TypeError(stored)
        check_length(len(stored), self.length, sizes)
        return [self.entry.read(each, sizes) for each in stored]


@dataclass(frozen=True)
class Keyed(Entry):
    """A dict, as a list of pairs: its keys are users' text, or no text at all."""

    entry: Entry
    key: Entry = TEXT

    def write(self, value: Any) -> Any:
        return [[self.key.write(key), self.entry.write(each)] for key, each in value.items()]

    def read(self, stored: Any, sizes: Sizes) -> Any:
        if not isinstance(stored, list):
            raise TypeError(stored)
        return {self.key.read(key, sizes): self.entry.read(each, sizes) for key, each in stored}


@dataclass(frozen=True)
class Attribute(Entry):
    """An entry whose attribute has another name than its key, which the file format fixes."""

    name: str
    entry: Entry

    def write(self, value: Any) -> Any:
        return self.entry.write(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return self.entry.read(stored, sizes)


def resolve_attribute(key: str, entry: Entry) -> Attribute:
    """Return the attribute that is stored under a key. By default it has the key's name."""
    return entry if isinstance(entry, Attribute) else Attribute(key, entry)


@dataclass(frozen=True)
class Part(Entry):
    """An object that `make` takes back by keyword, with an entry for each attribute.

    `meaning` says which of the sizes around it each of some letters stands for within it.
    """

    make: Callable[..., Any]
    entries: Mapping[str, Entry]
    meaning: Mapping[str, str] = field(default_factory=dict)

    def write(self, value: Any) -> Any:
        stored = {}
        for key, entry in self.entries.items():
            attribute = resolve_attribute(key, entry)
            stored[key] = entry.write(getattr(value, attribute.name))
        return stored

    def read(self, stored: Any, sizes: Sizes) -> Any:
        own = sizes | {letter: sizes[other] for letter, other in self.meaning.items()}
        arguments = {}
        for key, entry in self.entries.items():
            attribute = resolve_attribute(key, entry)
            arguments[attribute.name] = entry.read(stored[key], own)
        return self.make(**arguments)


@dataclass(frozen=True)
class Converted(Entry):
    """A value that two functions turn into such an entry's, and back."""

    entry: Entry
    forth: Callable[[Any], Any]
    back: Callable[[Any], Any]

    def write(self, value: Any) -> Any:
        return self.entry.write(self.forth(value))

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return self.back(self.entry.read(stored, sizes))
