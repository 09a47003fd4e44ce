"""Ignore warnings in the current thread only.

`warnings.catch_warnings` saves and restores the filters of the whole process. So it also silences
other threads, and two threads whose blocks overlap restore each other's filters for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass(eq=False)
class _ThreadMatcher:
    """Takes the place of a warning filter's regular expression, and matches in one thread only."""

    thread: int | None
    condition: Callable[[str], bool] | None

    # The regular expression for code that copies the filters to a worker process, as scikit-learn
    # does. It matches nothing.
    pattern = "(?!)"

    def match(self, message: str) -> bool:
        if threading.get_ident() != self.thread:
            return False
        return self.condition is None or self.condition(message)


@contextlib.contextmanager
def ignore_warnings(
    category: type[Warning] = Warning, condition: Callable[[str], bool] | None = None
) -> Iterator[None]:
    """Ignore this thread's warnings of a category, or only those whose text meets `condition`."""
    matcher = _ThreadMatcher(threading.get_ident(), condition)
    entry = ("ignore", matcher, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have copied the filters, or reset them, in the meantime.
        matcher.thread = None
        matcher.condition = None
        with contextlib.suppress(ValueError):
            filters.remove(entry)
