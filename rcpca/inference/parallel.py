"""Running many refits in parallel: random streams, workers, the progress bar and failed refits."""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np

from rcpca._arguments import check_integer
from rcpca._memory import require_memory
from rcpca._text import join_words, pluralize
from rcpca.errors import ConvergenceWarning, DataError, SpecError, warn

T = TypeVar("T")

# A task computes one resample, from its index and its own random generator.
Task = Callable[[int, np.random.Generator], T]

MAX_RESAMPLES = 1_000_000

# The progress bar appears only after this many seconds.
_PROGRESS_DELAY = 2.0

# Batches are dispatched this many at a time for each worker, so that results do not pile up.
_BATCHES_PER_WORKER = 3

_BLAS_LOCK = threading.Lock()


def check_n_resamples(n: object, minimum: int) -> int:
    """Return the argument `n`, a number of resamples or permutations, after checking its range."""
    n_resamples = check_integer("n", n, minimum)
    if n_resamples > MAX_RESAMPLES:
        raise SpecError(
            f"n must be at most {MAX_RESAMPLES:,}, not {n_resamples:,}. A few thousand are usually "
            "enough."
        )
    return n_resamples


def check_memory(n_resamples: int, n_floats: int) -> None:
    """Raise a DataError if the `n_floats` values stored for the resamples do not fit in memory."""
    require_memory(n_floats, f"n={n_resamples:,} resamples of this fit", "Use a smaller n.")


def check_seed_and_n_jobs(seed: object, n_jobs: object) -> tuple[int, int | None]:
    """Return the arguments `seed` and `n_jobs` of a resampling function, after checking them."""
    if n_jobs is None:
        return check_integer("seed", seed, 0), None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise SpecError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return check_integer("seed", seed, 0), int(n_jobs)


def run_tasks(
    task: Task[T], n_tasks: int, batch_size: int, seed: int, n_jobs: int | None, description: str
) -> Iterator[T]:
    """Yield ``task(i, rng)`` for i in range(n_tasks), in order, computed in batches by joblib.

    Each i has its own random stream, and BLAS is limited to one thread, so the results do not
    depend on the number of workers. `description` labels the progress bar.
    """
    from joblib import Parallel, delayed, effective_n_jobs  # slow to import
    from tqdm import tqdm

    starts = range(0, n_tasks, batch_size)
    batches = [range(start, min(start + batch_size, n_tasks)) for start in starts]
    n_workers = min(effective_n_jobs(n_jobs), len(batches))
    n_dispatched = 1 if n_workers == 1 else _BATCHES_PER_WORKER * n_workers
    is_interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    progress = tqdm(
        total=n_tasks,
        desc=description,
        disable=not is_interactive,
        delay=_PROGRESS_DELAY,
        leave=False,
    )
    with progress, limit_blas_threads(), Parallel(n_workers, batch_size=1) as pool:
        for start in range(0, len(batches), n_dispatched):
            dispatched = batches[start : start + n_dispatched]
            for results in pool(delayed(_run_batch)(task, batch, seed) for batch in dispatched):
                progress.update(len(results))
                yield from results


def _run_batch(task: Task[T], indices: range, seed: int) -> list[T]:
    with limit_blas_threads():
        return [task(index, spawn_rng(seed, index)) for index in indices]


def spawn_rng(seed: int, index: int) -> np.random.Generator:
    """Return the independent random generator of the resample with this index."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))


def limit_blas_threads() -> Any:
    """Return a context manager in which BLAS uses one thread.

    A library that already uses one thread is skipped. Another Python thread may have set that
    limit, and it must not be restored here after that thread has lifted it.
    """
    with _BLAS_LOCK:
        blas = _get_threadpool_controller().select(user_api="blas")
        threaded = [library["filepath"] for library in blas.info() if library["num_threads"] != 1]
        return blas.select(filepath=threaded).limit(limits=1)


@cache
def _get_threadpool_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class FailureLog:
    """Counts the failed refits among `n_refits` by reason, and reports them.

    A task signals a failure by returning its reason as a string. `noun` is what messages call one
    refit, such as "replicate".
    """

    def __init__(self, n_refits: int, noun: str) -> None:
        self.n_refits = n_refits
        self.noun = noun
        self.reasons: Counter[str] = Counter()

    def filter(self, outcomes: Iterable[T | str]) -> Iterator[T]:
        """Yield the successful outcomes, and count the failures."""
        for outcome in outcomes:
            if isinstance(outcome, str):
                self.reasons[outcome] += 1
            else:
                yield outcome

    @property
    def n_failed(self) -> int:
        """The number of failures so far."""
        return self.reasons.total()

    @property
    def warnings(self) -> list[str]:
        """One sentence that describes the failures, or an empty list if there were none."""
        if not self.reasons:
            return []
        reasons = join_words([f"in {n:,} {reason}" for reason, n in self.reasons.items()])
        total = pluralize(self.n_refits, self.noun)
        return [f"{self.n_failed:,} of {total} failed and are excluded: {reasons}."]

    def report(self, min_successes: int) -> None:
        """Warn of any failures, or raise a DataError if they leave too few successful refits."""
        for message in self.warnings:
            if self.n_refits - self.n_failed < min_successes:
                raise DataError(
                    f"{message} Regularize with R(X, tau=auto), take fewer components, or raise "
                    "max_iter."
                )
            warn(message, ConvergenceWarning)
