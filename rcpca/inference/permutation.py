"""rcpca.permutation_test: how many dimensions are shared, by which blocks and which variables?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rcpca._arguments import choice
from rcpca._linalg import Array, Mask, column_squares, ratio
from rcpca._text import show
from rcpca.data import limits
from rcpca.data.imputation import fill_within_blocks
from rcpca.engine import Data, InMemory, Refitter
from rcpca.errors import DataError
from rcpca.inference import running, variables
from rcpca.inference.nulls import Null
from rcpca.inference.plan import Plan
from rcpca.inference.samples import Sampler, training_rows
from rcpca.inference.shared import Dimension, Membership, evened
from rcpca.inference.significance import ALPHA, MOST_DIMENSIONS, Findings, PermutationTest
from rcpca.model.record import FitRecord
from rcpca.result import Result, record_of

# Draws are made together, up to this many and up to this many cells of drawn blocks.
_BATCH = 25
_BATCH_CELLS = 4_000_000


def permutation_test(
    result: Result,
    n: int = 999,
    *,
    strata: object = None,
    resample: str = "flip",
    seed: int = 0,
    n_jobs: int | None = None,
) -> PermutationTest:
    """Test how many dimensions the blocks share, and which blocks and variables take part.

    The dimensions are those of the preprocessed blocks, whatever the fit's modes, m and deflation.
    Only linked blocks are held against each other. With a response the question is what it shares
    with the predictors, so their agreement with each other does not count.

    Parameters
    ----------
    result
        A fit of two or more blocks.
    n
        The number of draws from the null, at most 1,000,000.
    strata
        A group for each row, such as its batch, as a Series matched by label or a sequence in
        order. Only agreement within the groups then counts.
    resample
        ``"flip"`` changes the signs of each block's rows at random. ``"shuffle"`` reorders them,
        which takes rows that are noisy in every block for agreement.
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.
    """
    record = record_of(result, "permutation_test")
    n, resample = running.draws(n, 1), choice("resample", resample, ["flip", "shuffle"])
    seed, n_jobs = running.check(seed, n_jobs)
    if len(record.model.blocks) < 2:
        raise DataError(
            "one block has nothing to agree with. Fit two or more blocks, and test that."
        )
    plan, ncomp = Plan.of(record.rows, strata), record.settings.ncomp
    limits.check_draws(n, n * (max(ncomp, MOST_DIMENSIONS) + len(record.model.blocks)))
    data, given = _without_borrowed_cells(record)
    refitter, linked = Refitter(data, keep_rows=True), record.settings.design.asks_to_agree
    classes = None
    if not given.all():
        # Filled rows vary less, so rows change places only with others that are as incomplete.
        classes = np.floor([4 * (~given[:, block]).mean(axis=1) for block in data.blocks])
    null = Null(resample, plan, classes, np.empty((0, len(record.rows))))

    with running.one_thread():
        blocks = _evened_blocks(refitter, null, record.model.blocks)
        drawing = _Drawing(n, seed, n_jobs)
        statistics, drawn, pvalues, found = _test_dimensions(
            Dimension(dict(enumerate(blocks)), null, linked), ncomp, drawing
        )
        block_pvalues = np.full(2, pvalues[0])  # two blocks belong together or not at all
        if len(blocks) > 2:
            membership = Membership.of(blocks, null, linked)
            block_pvalues = _pvalues(membership.statistics, drawing.of(membership, "blocks"))
        correlations, variable_pvalues = _test_variables(record, data, given, refitter, plan)

    scores = record.scores.consensus
    shared = ratio(column_squares(found @ scores), column_squares(scores)).clip(0, 1)
    findings = Findings(
        statistics, drawn, pvalues, block_pvalues, shared, correlations, variable_pvalues
    )
    return PermutationTest(result, findings, resample, plan, seed)


@dataclass(frozen=True)
class _Batches:
    draws: Callable[[int, np.random.Generator], Array]
    n: int
    batch: int

    def __call__(self, index: int, rng: np.random.Generator) -> Array:
        return self.draws(min(self.batch, self.n - index * self.batch), rng)


@dataclass(frozen=True)
class _Drawing:
    """Makes n draws of a statistic, a batch at a time."""

    n: int
    seed: int
    n_jobs: int | None

    def of(self, test: Dimension | Membership, what: str) -> Array:
        batch = int(np.clip(_BATCH_CELLS // test.cells, 1, _BATCH))
        task, batches = _Batches(test.draws, self.n, batch), math.ceil(self.n / batch)
        return np.concatenate(list(running.run(task, batches, 1, self.seed, self.n_jobs, what)))


def _without_borrowed_cells(record: FitRecord) -> tuple[Data, Mask]:
    """Return the fit's data with any gap filled from its own block alone, and the cells given."""
    x = training_rows(record, "permutation_test")
    if record.training_for("permutation_test").imputed is None:
        return record.recipe.for_engine(InMemory(x)), np.broadcast_to(True, x.shape)
    sampler = Sampler.of(record, x)
    given = ~np.isnan(sampler.x)
    fill_within_blocks(sampler.x, sampler.scaler.blocks)
    return replace(sampler, impute=False).take(np.arange(len(x))).data, given


def _evened_blocks(refitter: Refitter, null: Null, names: tuple[str, ...]) -> list[Array]:
    blocks = []
    for name, (x, magnitudes) in zip(names, refitter.blocks(), strict=True):
        blocks.append(evened(null.residual(x.T).T, magnitudes))
        if not len(blocks[-1]):
            raise DataError(
                f"block {show(name)} does not vary within the strata, so it cannot agree with "
                "anything there. Leave the block out of the fit, or use other strata."
            )
    return blocks


def _test_dimensions(
    dimension: Dimension, ncomp: int, drawing: _Drawing
) -> tuple[Array, Array, Array, Array]:
    """Test a dimension for each component, and further ones until one is not significant.

    Return their statistics, null draws and p-values, and the significant dimensions themselves.
    """
    statistics, drawn, pvalues = [], [], [0.0]
    found, plan = dimension.null.found, dimension.null.plan
    room = len(plan.codes) - len(plan.counts) - 1
    for h in range(min(max(ncomp, MOST_DIMENSIONS), max(room, 1))):
        if not dimension.has_a_link or (h >= ncomp and pvalues[-1] > ALPHA):
            break
        statistics.append(dimension.statistic)
        drawn.append(drawing.of(dimension, f"dimension {h + 1}"))
        # At least h + 1 dimensions means at least h, so its p-value cannot be the smaller.
        pvalues.append(max(float(_pvalues(statistics[-1], drawn[-1])), pvalues[-1]))
        dimension = dimension.following()
        found = dimension.null.found if pvalues[-1] <= ALPHA else found
    return np.array(statistics), np.transpose(drawn), np.array(pvalues[1:]), found


def _test_variables(
    record: FitRecord, data: Data, given: Mask, refitter: Refitter, plan: Plan
) -> tuple[Array, Array]:
    x, found = data.x.dense(), []
    yardsticks = variables.yardsticks(record, data, refitter, plan)
    for place, yardstick in zip(data.blocks, yardsticks, strict=True):
        found.append(variables.correlate(x[:, place], given[:, place], yardstick, plan))
    correlations, pvalues = map(np.concatenate, zip(*found, strict=True))
    return correlations, pvalues


def _pvalues(observed: Array | float, drawn: Array) -> Array:
    """Count the data as one of the draws. A draw that ties with it, up to rounding, counts too."""
    return np.asarray((1 + np.sum(drawn >= observed * (1 - 1e-7), axis=0)) / (1 + len(drawn)))
