"""From draws to p-values, and to the number of dimensions that the blocks share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array
from rcpca.inference import parallel as running
from rcpca.inference.permutation_test import few_rows
from rcpca.inference.permutation_test.few_rows import FewRows
from rcpca.inference.permutation_test.statistics import Dimension, Membership

ALPHA = 0.05

# Counting stops here, unless the fit has more components.
MOST_DIMENSIONS = 20

# Two sets of dimensions are the same if no cosine between their spans is below this.
_SAME_SPAN = 0.95

# Draws are made together, up to this many and up to this many cells of drawn blocks.
_BATCH = 25
_BATCH_CELLS = 4_000_000


@dataclass(frozen=True)
class _Batches:
    draws: Callable[[int, np.random.Generator], Array]
    n: int
    batch: int

    def __call__(self, index: int, rng: np.random.Generator) -> Array:
        return self.draws(min(self.batch, self.n - index * self.batch), rng)


@dataclass(frozen=True)
class Drawing:
    """Makes n draws of a statistic, a batch at a time."""

    n: int
    seed: int
    n_jobs: int | None

    def of(self, test: Dimension | FewRows | Membership, what: str) -> Array:
        batch = int(np.clip(_BATCH_CELLS // test.cells, 1, _BATCH))
        task, batches = _Batches(test.draws, self.n, batch), math.ceil(self.n / batch)
        return np.concatenate(list(running.run(task, batches, 1, self.seed, self.n_jobs, what)))


def pvalues_of(observed: Array | float, drawn: Array) -> Array:
    """Count the data as one of the draws. A draw that ties with it, up to rounding, counts too."""
    return np.asarray((1 + np.sum(drawn >= observed * (1 - 1e-7), axis=0)) / (1 + len(drawn)))


class Tested(NamedTuple):
    """The test of one dimension: its statistic, that of each draw, and its p-value."""

    statistic: float
    drawn: Array
    pvalue: float


class Count(NamedTuple):
    """Every dimension that was tested, and an orthonormal basis of the significant ones, as rows.

    `among_few_rows` says whether the first had both statistics, and `undeflated` whether the
    eigenvalues of the first dimension's matrix gave the count.
    """

    tests: list[Tested]
    shared: Array
    among_few_rows: bool
    undeflated: bool


def count_dimensions(
    first: Dimension, blocks: Sequence[Array], still: int | None, ncomp: int, drawing: Drawing
) -> Count:
    """Test a dimension for each component, and further ones until one is not significant.

    `blocks` are as they were preprocessed, and `still` is as in `FewRows`.
    """
    null, are_few = first.null, few_rows.suits(first.null)
    room = len(null.plan.codes) - len(null.plan.counts) - len(null.found) - 1
    most = min(max(ncomp, MOST_DIMENSIONS), max(room, 1))
    if are_few:
        tests = [_among_few_rows(FewRows.of(first, blocks, still), drawing)]
    else:
        tests = [_test(first, drawing, [])]
    dimension, found = first, null.found
    while True:
        dimension = dimension.following()
        found = dimension.null.found if tests[-1].pvalue <= ALPHA else found
        if _is_enough(tests, ncomp, most) or not dimension.has_a_link:
            break
        tests.append(_test(dimension, drawing, tests))
    count = Count(tests, found[len(null.found) :], are_few, False)
    # In a chain one factor gives two large eigenvalues. Two blocks have no factor that some lack.
    if len(count.shared) and first.links_every_pair and len(blocks) > 2:
        return _without_deflation(first, count, ncomp, most)
    return count


def _is_enough(tests: list[Tested], ncomp: int, most: int) -> bool:
    return len(tests) >= most or (len(tests) >= ncomp and tests[-1].pvalue > ALPHA)


def _after(earlier: list[Tested], statistic: float, drawn: Array) -> Tested:
    """At least h + 1 dimensions means at least h, so its p-value cannot be the smaller."""
    least = earlier[-1].pvalue if earlier else 0.0
    return Tested(statistic, drawn, max(float(pvalues_of(statistic, drawn)), least))


def _test(dimension: Dimension, drawing: Drawing, earlier: list[Tested]) -> Tested:
    drawn = drawing.of(dimension, f"dimension {len(earlier) + 1}")
    return _after(earlier, dimension.statistic, drawn)


def _among_few_rows(both: FewRows, drawing: Drawing) -> Tested:
    drawn = drawing.of(both, "dimension 1")
    pvalue = few_rows.joint_pvalue(both.statistics, drawn)
    return Tested(both.dimension.statistic, drawn[:, 0], pvalue)


def _without_deflation(first: Dimension, count: Count, ncomp: int, most: int) -> Count:
    """Count the eigenvalues that beat the null's largest instead, if that gives more.

    Where two factors are shared by different blocks, the top eigenvector mixes them, and to deflate
    every block on its part of that removes both.
    """
    tests, drawn = count.tests[: len(count.shared)], count.tests[0].drawn
    eigenpairs = first.undeflated()
    values, directions = map(list, zip(*islice(eigenpairs, len(tests)), strict=True))
    while not _is_enough(tests, ncomp, most):
        value, direction = next(eigenpairs)
        tests.append(_after(tests, value, drawn))
        if tests[-1].pvalue <= ALPHA:
            directions.append(direction)
        elif len(directions) == len(count.shared):
            break
    shared = np.linalg.qr(np.transpose(directions))[0].T
    if len(shared) > len(count.shared):
        return Count(tests, shared, count.among_few_rows, True)
    # What deflation leaves of such a factor can still be counted, but no longer points to it.
    is_apart = np.linalg.svd(shared @ count.shared.T, compute_uv=False).min() < _SAME_SPAN
    if is_apart and pvalues_of(values[-1], drawn) <= ALPHA:
        return count._replace(shared=shared)
    return count
