"""A dict whose values are made when they are first asked for."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

V = TypeVar("V")

_UNMADE: Any = object()


def _with_all_made(name: str) -> Callable[..., Any]:
    """Return dict's method of this name, for one that reads the values without asking for them."""

    def method(self: "LazyDict[Any]", *arguments: Any) -> Any:
        for each in (self, *arguments):
            for key in each if isinstance(each, LazyDict) else ():
                each[key]
        return getattr(dict, name)(self, *arguments)

    return method


class LazyDict(dict[str, V]):
    """With a hundred blocks, to make every block's table would be a fifth of a fit."""

    _make: Callable[[str], V]

    @classmethod
    def of(cls, keys: Iterable[str], make: Callable[[str], V]) -> Self:
        """Return the dict of ``make(key)`` for each key. The constructor stays that of dict."""
        lazy = cls(dict.fromkeys(keys, _UNMADE))
        lazy._make = make
        return lazy

    def __getitem__(self, key: str) -> V:
        if (value := super().__getitem__(key)) is _UNMADE:
            value = self[key] = self._make(key)
        return value

    def __iter__(self) -> Iterator[str]:
        # Where this is overridden, dict(x), {**x}, copy and | all go through __getitem__.
        return super().__iter__()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def get(self, key: str, default: Any = None, /) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    items = _with_all_made("items")
    values = _with_all_made("values")
    pop = _with_all_made("pop")
    popitem = _with_all_made("popitem")
    setdefault = _with_all_made("setdefault")
    __eq__ = _with_all_made("__eq__")
    __ne__ = _with_all_made("__ne__")
    __repr__ = _with_all_made("__repr__")
