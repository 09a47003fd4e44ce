"""The errors and warnings of rcpca."""

import inspect
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeVar

from rcpca._text import display_width, escape_controls

T = TypeVar("T")


@dataclass(frozen=True)
class Span:
    """The characters from `start` to `end` of a whole spec, which an error can underline."""

    spec_text: str
    start: int
    end: int

    def underline(self) -> str:
        """Return the line that holds the range, cut to fit a screen, with carets below."""
        before = re.split(r"[\r\n]", self.spec_text[: self.start])[-1]
        rest = re.split(r"[\r\n]", self.spec_text[self.start :], maxsplit=1)[0]
        length = min(self.end - self.start, 50)
        marked = rest[:length]
        after = rest[length:]
        if len(before + rest) > 94:
            room = 88 - len(marked)
            left = min(len(before), max(room - len(after), 2 * room // 3))
            right = room - left
            if left < len(before):
                before = "..." + before[-left:]
            if right < len(after):
                after = after[:right] + "..."
        before, marked, after = (
            escape_controls(s.replace("\t", " ")) for s in (before, marked, after)
        )
        return (
            f"  {before}{marked}{after}\n  "
            f"{' ' * display_width(before)}{'^' * max(display_width(marked), 1)}"
        )


class RcpcaError(Exception):
    """The base of every error that rcpca raises.

    A missing extra is also an ImportError, and a file that cannot be written an OSError.

    Examples
    --------
    >>> import rcpca
    >>> try:
    ...     rcpca.parse("super ~ . | m=0")
    ... except rcpca.RcpcaError as error:
    ...     print(str(error).splitlines()[0])
    m must be a number >= 1, not 0.
    """


class SpecError(RcpcaError, ValueError):
    """A spec, an option or an argument is wrong, or names what the data does not have.

    It is also a ValueError.

    Examples
    --------
    >>> import rcpca
    >>> try:
    ...     rcpca.parse("super ~ . | ncopm=2")
    ... except rcpca.SpecError as error:
    ...     print(str(error).splitlines()[0])
    unknown option 'ncopm'; did you mean 'ncomp'?
    """

    def __init__(self, message: str, span: Span | None = None) -> None:
        super().__init__(message if span is None else f"{message}\n{span.underline()}")
        self._message = message
        self._span = span


def get_message_and_span(error: RcpcaError) -> tuple[str, Span | None]:
    """Return an error's message without the underlined spec, and the span that it underlines."""
    if isinstance(error, SpecError):
        return error._message, error._span
    return str(error), None


class DataError(RcpcaError, ValueError):
    """The data cannot be analysed as it is. It is also a ValueError.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> try:
    ...     rcpca.fit("super ~ .", {"rest": wine["rest"][:2]})
    ... except rcpca.DataError as error:
    ...     print(str(error).splitlines()[0])
    the data has 2 rows, and a fit needs at least 3. Add rows.
    """


class MissingAttributeError(SpecError, AttributeError):
    """An attribute does not apply to the model."""


class DataAttributeError(DataError, AttributeError):
    """An attribute cannot be computed from the data at hand, as in a fit saved without it."""


def properties_raise_attribute_error(cls: type[T]) -> type[T]:
    """Make the errors of a class's public cached properties AttributeErrors too.

    Then `hasattr` and `inspect.getmembers` work on an instance that lacks some of them.
    """
    for name, member in vars(cls).items():
        if isinstance(member, cached_property) and not name.startswith("_"):
            member.func = _raises_attribute_error(member.func)
    return cls


def _raises_attribute_error(getter: Callable[[Any], T]) -> Callable[[Any], T]:
    @wraps(getter)
    def wrapper(instance: object) -> T:
        converted: AttributeError
        try:
            return getter(instance)
        except SpecError as error:
            converted = MissingAttributeError(*get_message_and_span(error))
        except DataError as error:
            converted = DataAttributeError(str(error))
        converted.name = None  # or Python would take the name for a misspelling and suggest another
        raise converted

    return wrapper


class RcpcaWarning(UserWarning):
    """The base of every warning that rcpca gives. On its own: a statistic would mislead.

    Examples
    --------
    >>> import rcpca
    >>> import warnings
    >>> wine = rcpca.datasets.load("wine")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", rcpca.RcpcaWarning)
    ...     result = rcpca.fit("super ~ . | m=3, max_iter=1", wine)
    """


class ConvergenceWarning(RcpcaWarning):
    """A fit stopped before it had converged, or some refits failed.

    Examples
    --------
    >>> import rcpca
    >>> import warnings
    >>> wine = rcpca.datasets.load("wine")
    >>> with warnings.catch_warnings(record=True) as seen:
    ...     warnings.simplefilter("always")
    ...     result = rcpca.fit("super ~ . | m=3, max_iter=1", wine)
    >>> seen[0].category.__name__
    'ConvergenceWarning'
    """


class DataWarning(RcpcaWarning):
    """The data was usable, but part of it was excluded or may not be what was meant.

    Examples
    --------
    >>> import rcpca
    >>> import warnings
    >>> wine = rcpca.datasets.load("wine")
    >>> with warnings.catch_warnings(record=True) as seen:
    ...     warnings.simplefilter("always")
    ...     result = rcpca.fit("super ~ .", {"rest": wine["rest"].assign(year=1990)})
    >>> print(seen[0].message)
    Constant columns get weight 0 and change no score: 'year' in block 'rest'.
    """


def warn(message: str, category: type[RcpcaWarning]) -> None:
    """Give a warning that points at the user's own line, however deep in rcpca it arises."""
    frame = inspect.currentframe()
    level = 1
    internal = ("rcpca", "functools", "contextlib")
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in internal:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)  # noqa: TID251


def warn_each(messages: Iterable[str], category: type[RcpcaWarning]) -> None:
    """Give a warning for each message, pointing at the user's own line."""
    for message in messages:
        warn(message, category)
