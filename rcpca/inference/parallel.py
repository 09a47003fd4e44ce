"""Running many refits: seeds, workers and the progress bar."""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np

from rcpca._arguments import whole
from rcpca._memory import require_memory
from rcpca._text import count, series
from rcpca.errors import ConvergenceWarning, DataError, SpecError, warn

T = TypeVar("T")
Task = Callable[[int, np.random.Generator], T]

MOST_DRAWS = 1_000_000

# The seconds after which work counts as long, and gets a progress bar.
_PATIENCE = 2.0

_LIMITING = threading.Lock()


def draws(n: object, least: int) -> int:
    """Check a number of draws or permutations."""
    number = whole("n", n, least)
    if number > MOST_DRAWS:
        raise SpecError(
            f"n must be at most {MOST_DRAWS:,}, not {number:,}. A few thousand are usually enough."
        )
    return number


def check_memory(n: int, numbers: int) -> None:
    """Refuse so many draws that the memory cannot hold the `numbers` which are kept of them."""
    require_memory(numbers, f"n={n:,} draws of this fit", "Use a smaller n.")


def check(seed: object, n_jobs: object) -> tuple[int, int | None]:
    """Check the two arguments that every resampling function takes."""
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or not n_jobs
    ):
        raise SpecError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return whole("seed", seed, 0), None if n_jobs is None else int(n_jobs)


def run(
    task: Task[T], number: int, batch: int, seed: int, n_jobs: int | None, what: str
) -> Iterator[T]:
    """Yield task(i, generator) for i in range(number), in order, `batch` of them to a job.

    Each i has its own stream of random numbers, and BLAS keeps to one thread, so the numbers do
    not depend on which worker made them. Jobs go out a few at a time, so results do not pile up.
    """
    from joblib import Parallel, delayed, effective_n_jobs  # slow to import
    from tqdm import tqdm

    batches = [range(start, min(start + batch, number)) for start in range(0, number, batch)]
    workers = min(effective_n_jobs(n_jobs), len(batches))
    together = 1 if workers == 1 else 3 * workers
    shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    progress = tqdm(total=number, desc=what, disable=not shown, delay=_PATIENCE, leave=False)
    with progress, one_thread(), Parallel(workers, batch_size=1) as parallel:
        for start in range(0, len(batches), together):
            jobs = (delayed(_batch)(task, each, seed) for each in batches[start : start + together])
            for results in parallel(jobs):
                progress.update(len(results))
                yield from results


def generator(seed: int, index: int) -> np.random.Generator:
    """Return the stream of random numbers of one draw."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def one_thread() -> Any:
    """Return a context in which BLAS uses one thread.

    A library that is on one already is left alone. That may be another thread's limit, which must
    not be put back after that thread has lifted it.
    """
    with _LIMITING:
        blas = _controller().select(user_api="blas")
        parallel = [each["filepath"] for each in blas.info() if each["num_threads"] != 1]
        return blas.select(filepath=parallel).limit(limits=1)


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _batch(task: Task[T], indices: range, seed: int) -> list[T]:
    with one_thread():
        return [task(index, generator(seed, index)) for index in indices]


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
