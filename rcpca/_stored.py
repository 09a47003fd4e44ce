"""Declarative serialisation: each Entry writes one kind of value, and validates it on reading.

Shapes are declared with symbols, such as "B" for the number of blocks, whose values are in the dict
`sizes`. A symbol that is not there yet is bound to the first length read, and must have that length
throughout its `ObjectEntry`. An invalid value raises a ValueError or a TypeError.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Sizes: TypeAlias = dict[str, Any]

_DTYPES = {"f": np.float64, "i": np.intp}


class Entry(ABC):
    """How one value is stored."""

    @abstractmethod
    def write(self, value: Any) -> Any:
        """Return the value as JSON's dicts, lists and scalars, and NumPy arrays."""

    @abstractmethod
    def read(self, stored: Any, sizes: Sizes) -> Any:
        """Return the value that `write` was given."""


def check_length(length: int, size: str | None, sizes: Sizes) -> None:
    """Raise a ValueError unless a length equals the symbol `size`. None allows any length."""
    if size is not None and sizes.setdefault(size, length) != length:
        raise ValueError(size)


class ArrayEntry(Entry):
    """An array of this shape, whose dtype is of one of NumPy's `kinds`.

    If it holds indices, `below` is the symbol of their exclusive upper bound.
    """

    def __init__(
        self, *shape: str | None, kinds: str = "f", finite: bool = False, below: str | None = None
    ) -> None:
        self.shape = shape
        self.kinds = kinds
        self.finite = finite
        self.below = below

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
        return stored.astype(_DTYPES.get(self.kinds, stored.dtype), copy=False)


@dataclass(frozen=True)
class ScalarEntry(Entry):
    """Text, a boolean, an integer or a float. JSON has no infinity, so that is text."""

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


TEXT = ScalarEntry(str)
BOOLEAN = ScalarEntry(bool)
INTEGER = ScalarEntry(int)
FLOAT = ScalarEntry(float)


@dataclass(frozen=True)
class OptionalEntry(Entry):
    """None, or a value that `entry` stores."""

    entry: Entry

    def write(self, value: Any) -> Any:
        return None if value is None else self.entry.write(value)

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return None if stored is None else self.entry.read(stored, sizes)


@dataclass(frozen=True)
class ListEntry(Entry):
    """A list of values that `entry` stores. `length` is the symbol of its length, if fixed."""

    entry: Entry
    length: str | None = None

    def write(self, value: Any) -> Any:
        return [self.entry.write(item) for item in value]

    def read(self, stored: Any, sizes: Sizes) -> Any:
        if not isinstance(stored, list):
            raise TypeError(stored)
        check_length(len(stored), self.length, sizes)
        return [self.entry.read(item, sizes) for item in stored]


@dataclass(frozen=True)
class DictEntry(Entry):
    """A dict, stored as a list of pairs because its keys are users' text, or not text at all."""

    entry: Entry
    key: Entry = TEXT

    def write(self, value: Any) -> Any:
        return [[self.key.write(key), self.entry.write(item)] for key, item in value.items()]

    def read(self, stored: Any, sizes: Sizes) -> Any:
        if not isinstance(stored, list):
            raise TypeError(stored)
        return {self.key.read(key, sizes): self.entry.read(item, sizes) for key, item in stored}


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
class ObjectEntry(Entry):
    """An object, with an entry for each attribute. `factory` rebuilds it from keyword arguments.

    `size_aliases` maps symbols within the object to symbols of the enclosing `sizes`.
    """

    factory: Callable[..., Any]
    entries: Mapping[str, Entry]
    size_aliases: Mapping[str, str] = field(default_factory=dict)

    def write(self, value: Any) -> Any:
        stored = {}
        for key, entry in self.entries.items():
            attribute = resolve_attribute(key, entry)
            stored[key] = entry.write(getattr(value, attribute.name))
        return stored

    def read(self, stored: Any, sizes: Sizes) -> Any:
        inner_sizes = sizes | {inner: sizes[outer] for inner, outer in self.size_aliases.items()}
        arguments = {}
        for key, entry in self.entries.items():
            attribute = resolve_attribute(key, entry)
            arguments[attribute.name] = entry.read(stored[key], inner_sizes)
        return self.factory(**arguments)


@dataclass(frozen=True)
class ConvertedEntry(Entry):
    """A value that `encode` converts to one that `entry` stores, and `decode` converts back."""

    entry: Entry
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]

    def write(self, value: Any) -> Any:
        return self.entry.write(self.encode(value))

    def read(self, stored: Any, sizes: Sizes) -> Any:
        return self.decode(self.entry.read(stored, sizes))
