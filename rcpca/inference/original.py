"""Keep an analysis's own tables apart from those that it hands out.

A user may edit `validation.scores` in place, and then sees the edit there. Summaries, plots and
exports must still show what was computed, so they read `get_original(validation)`.
"""

import copy
from collections.abc import Callable
from functools import cached_property, wraps
from types import FunctionType
from typing import Any, TypeVar

import pandas as pd

T = TypeVar("T")


def get_original(analysis: T) -> T:
    """Return an analysis as it was computed, or any other object as it is."""
    return getattr(analysis, "_original_analysis", analysis)


def keeps_original(cls: type[T]) -> type[T]:
    """Make each instance keep a private twin, and hand out copies of the twin's tables.

    Public methods and properties are evaluated on the twin, so each must return a new table.
    """
    members: dict[str, Any] = dict(vars(cls))
    for name, member in members.items():
        if name == "__init__":
            setattr(cls, name, _add_twin(member))
        elif name.startswith("_"):
            continue
        elif isinstance(member, cached_property):
            member.func = _delegate(member.func)
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, property(_delegate(member.fget)))
        elif isinstance(member, FunctionType):
            setattr(cls, name, _delegate(member))
    return cls


def _add_twin(initialize: Callable[..., None]) -> Callable[..., None]:
    """Return an `__init__` that leaves its tables to a twin, and gives the instance copies."""

    @wraps(initialize)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> None:
        initialize(self, *args, **kwargs)
        original = copy.copy(self)
        for name, value in vars(original).items():
            if not name.startswith("_"):
                setattr(self, name, _copy_tables(value))
        self._original_analysis = original

    return wrapper


def _delegate(method: Callable[..., T]) -> Callable[..., T]:
    """Return a method that runs on the instance's twin."""

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> T:
        return method(get_original(self), *args, **kwargs)

    return wrapper


def _copy_tables(value: Any) -> Any:
    """Return a copy of a table or of a dict of tables, and any other value as it is."""
    if isinstance(value, dict):
        return type(value)({key: _copy_tables(item) for key, item in value.items()})
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.copy()
    return value
