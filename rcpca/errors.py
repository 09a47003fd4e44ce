"""The errors and warnings of rcpca."""

import re
from dataclasses import dataclass

from rcpca._text import printable, width


@dataclass(frozen=True)
class Span:
    """A stretch of a spec, which an error can point at."""

    text: str
    start: int
    end: int

    def underlined(self) -> str:
        """Return the line that holds the stretch, cut to fit a screen, with carets below."""
        before = re.split(r"[\r\n]", self.text[: self.start])[-1]
        rest = re.split(r"[\r\n]", self.text[self.start :], maxsplit=1)[0]
        length = min(self.end - self.start, 50)
        fault, after = rest[:length], rest[length:]
        if len(before + rest) > 94:
            room = 88 - len(fault)
            left = min(len(before), max(room - len(after), 2 * room // 3))
            before = "..." + before[-left:] if left < len(before) else before
            after = after[: room - left] + "..." if room - left < len(after) else after
        before, fault, after = (printable(s.replace("\t", " ")) for s in (before, fault, after))
        return f"  {before}{fault}{after}\n  {' ' * width(before)}{'^' * max(width(fault), 1)}"


class RcpcaError(Exception):
    """The base of every error that rcpca raises."""


class SpecError(RcpcaError, ValueError):
    """A spec or an option is wrong, or names something that the data does not have."""

    def __init__(self, message: str, span: Span | None = None) -> None:
        super().__init__(message if span is None else f"{message}\n{span.underlined()}")
        self._message = message
        self._span = span


def parts_of(error: RcpcaError) -> tuple[str, Span | None]:
    """Return an error's words without the spec that it underlines, and where in that it points."""
    return (error._message, error._span) if isinstance(error, SpecError) else (str(error), None)


class DataError(RcpcaError, ValueError):
    """The data cannot be analysed as it is."""


class RcpcaWarning(UserWarning):
    """The base of every warning that rcpca gives."""


class ConvergenceWarning(RcpcaWarning):
    """The returned solution does not satisfy the stationary equations."""


class DataWarning(RcpcaWarning):
    """The data was usable, but part of it was set aside or may not be what was meant."""
