"""Draws whose refit has no answer: they are counted by reason, left out, and reported."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rcpca._text import count, series
from rcpca.errors import ConvergenceWarning, DataError, warn

T = TypeVar("T")


class Failures:
    """Those among n draws. `noun` is what the user knows one of the draws as."""

    def __init__(self, n: int, noun: str) -> None:
        self.n, self.noun = n, noun
        self.reasons: Counter[str] = Counter()

    def left_out_of(self, outcomes: Iterable[T | str]) -> Iterator[T]:
        """Yield the outcomes that are no text. A text is the reason for a failure."""
        for outcome in outcomes:
            if isinstance(outcome, str):
                self.reasons[outcome] += 1
            else:
                yield outcome

    @property
    def alerts(self) -> list[str]:
        """A sentence on them, if there are any."""
        if not self.reasons:
            return []
        why = series([f"in {times:,} {reason}" for reason, times in self.reasons.items()])
        failed = f"{self.reasons.total():,} of {count(self.n, self.noun)}"
        return [f"{failed} failed and are left out: {why}."]

    def report(self, least: int) -> None:
        """Warn of any, or raise a DataError if they leave fewer than `least` draws."""
        for alert in self.alerts:
            if self.n - self.reasons.total() < least:
                raise DataError(
                    f"{alert} Regularize with R(X, tau=auto), take fewer components, or raise "
                    "max_iter."
                )
            warn(alert, ConvergenceWarning)
