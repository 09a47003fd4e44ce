"""rcpca.permutation_test: how many dimensions are shared, by which blocks and which variables?"""

from dataclasses import replace

import numpy as np

from rcpca._arguments import choice
from rcpca._linalg import Array, Mask, column_squares, ratio
from rcpca._memory import require_memory, within_memory
from rcpca._text import count, show
from rcpca.data.blocks import Blocks
from rcpca.data.context import weighted
from rcpca.engine import Data, Refitter, singular_basis
from rcpca.errors import DataError, DataWarning, warn_each
from rcpca.inference import parallel as running
from rcpca.inference.permutation_test import variables
from rcpca.inference.permutation_test.counting import (
    MOST_DIMENSIONS,
    Drawing,
    count_dimensions,
    pvalues_of,
)
from rcpca.inference.permutation_test.nulls import Null
from rcpca.inference.permutation_test.result import Findings, PermutationTest
from rcpca.inference.permutation_test.statistics import Dimension, Membership, evened
from rcpca.inference.resampling import Plan, plan_of_rows
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.model.screening.dependence import dependent_rows
from rcpca.preprocess.imputation import Imputation
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported


@within_memory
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
    with the predictors, so their agreement with each other does not count. Under the option
    `subject` whole subjects are flipped, and under `series` the blocks are shifted in time.

    Parameters
    ----------
    result
        A fit of two or more blocks.
    n
        The number of draws from the null, at most 1,000,000.
    strata
        A group for each row, such as its batch, as a Series matched by label or a sequence in
        order. Only agreement within the groups then counts, as it does within the fit's own.
    resample
        ``"flip"`` changes the signs of each block's rows at random. ``"shuffle"`` reorders them,
        which takes rows that are noisy in every block for agreement.
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.

    Returns
    -------
    PermutationTest
        Its `n_shared` counts the shared dimensions, and `shared` says which components lie in them.

    Warns
    -----
    DataWarning
        The rows look dependent, and the spec has neither `subject` nor `series`.

    References
    ----------
    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. Journal of the
    Royal Statistical Society B 57, 289-300.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> rcpca.permutation_test(result, n=99).n_shared
    2
    """
    record = record_of(result, "permutation_test")
    check_supported(record.model, "permutation_test")
    n, resample = running.draws(n, 1), choice("resample", resample, ["flip", "shuffle"])
    seed, n_jobs = running.check(seed, n_jobs)
    if len(record.model.blocks) < 2:
        raise DataError(
            "one block has nothing to agree with. Fit two or more blocks, and test that."
        )
    plan, ncomp = plan_of_rows(record, strata), record.settings.ncomp
    running.check_memory(n, n * (max(ncomp, MOST_DIMENSIONS) + len(record.model.blocks)))
    check_supported(record.model, f'resample="{resample}"')
    _check_memory(record)
    training = record.in_memory("permutation_test")
    doubts = list(dependent_rows(training, record.model, record.pipeline, plan.codes))
    warn_each(doubts, DataWarning)
    data, x, given = _without_borrowed_cells(record, training)
    refitter, linked = Refitter(data, keep_rows=True), record.settings.design.asks_to_agree
    classes = None
    if not given.all():
        # Filled rows vary less, so rows change places only with others that are as incomplete.
        gaps = (
            (~given[:, place]).sum(axis=1) / max(place.stop - place.start, 1)
            for place in record.pipeline.varying_places
        )
        classes = np.floor([4 * share for share in gaps])
    null = _null(record, resample, plan, classes)

    with running.one_thread():
        blocks = _evened_blocks(refitter, null, record.model.blocks)
        drawing, first = Drawing(n, seed, n_jobs), Dimension(dict(enumerate(blocks)), null, linked)
        prepared = [x for x, _ in refitter.blocks()]
        counted = count_dimensions(first, prepared, _block_of_classes(record), ncomp, drawing)
        # Two blocks belong together or not at all.
        block_pvalues = np.full(2, counted.tests[0].pvalue)
        if len(blocks) > 2:
            membership = Membership.of(blocks, null, linked)
            block_pvalues = pvalues_of(membership.statistics, drawing.of(membership, "blocks"))
        correlations, variable_pvalues = _test_variables(record, data, x, given, refitter, plan)

    scores = weighted(record.scores.consensus, record.rows.weights)
    shared = ratio(column_squares(counted.shared @ scores), column_squares(scores)).clip(0, 1)
    findings = Findings(counted, block_pvalues, shared, correlations, variable_pvalues)
    return PermutationTest(result, findings, resample, plan, seed, doubts)


def _block_of_classes(record: FitRecord) -> int | None:
    """Return the response, whose numbers may be codes of classes; or else a block of categories."""
    if record.model.response is not None:
        return 0
    encodings = enumerate(record.schema.encodings.values())
    return next((b for b, encoding in encodings if encoding.is_categorical), None)


def _check_memory(record: FitRecord) -> None:
    """The test holds the blocks three times over, narrowed, and works on the widest as it is."""
    if (source := record.training_for("permutation_test").source) is not None:
        source.check_copy("permutation_test")
    n, widths = len(record.rows), record.pipeline.varying_widths
    columns = 3 * sum(min(width, n) for width in widths) + 5 * max(widths)
    if source is not None:
        columns += sum(widths)
    require_memory(
        n * columns,
        f"the dense copies of {count(n, 'row')} by {count(sum(widths), 'variable')} that "
        "permutation_test takes",
        "Test a fit of fewer rows or variables.",
    )


def _without_borrowed_cells(record: FitRecord, training: Blocks) -> tuple[Data, Array, Mask]:
    """Return the columns and the variables, and which cells of those were given.

    Any gap is filled from its own block alone.
    """
    pipeline = record.pipeline
    if training.gaps is None:
        x = training.variables
        return pipeline.for_engine(training), x, np.broadcast_to(True, x.shape)
    within_blocks = pipeline.filling_gaps(Imputation.within_blocks)
    sampler = Sampler(pipeline.raw(training), record.model, within_blocks)
    sample = sampler.take(np.arange(len(training)))
    x = sampler.by_variable(sample, sample.prepared.variables.T).T
    return sample.data, x, ~training.gaps[:, pipeline.varying]


def _null(record: FitRecord, resample: str, plan: Plan, classes: Array | None) -> Null:
    """Return the null, which keeps the covariates out of every draw as it does the strata's means.

    Weighted rows are each times the root of their weight, and so are those means.
    """
    n, context = len(record.rows), record.training_for("permutation_test").context
    null, directions = Null(resample, plan, classes, np.empty((0, n))), np.empty((n, 0))
    if context.covariates is not None:
        directions = context.covariates - record.rows.shares @ context.covariates
    if context.weights is not None:
        directions = np.hstack([directions, np.eye(len(plan.counts))[plan.codes]])
    if not directions.size:
        return null
    directions = weighted(directions, context.weights)
    magnitudes = 1e4 * np.sqrt(column_squares(directions)).clip(1e-300)
    return replace(null, found=singular_basis(null.residual(directions.T).T, magnitudes).left.T)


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


def _test_variables(
    record: FitRecord, data: Data, x: Array, given: Mask, refitter: Refitter, plan: Plan
) -> tuple[Array, Array]:
    yardsticks, found = variables.yardsticks(record, data, refitter, plan), []
    covariates = record.pipeline.freedom_used - len(record.schema.groups or [None])
    rows = variables.RowModel(plan, record.rows.shares * len(x), covariates)
    for place, yardstick in zip(record.pipeline.varying_places, yardsticks, strict=True):
        found.append(variables.correlate(x[:, place], given[:, place], yardstick, rows))
    correlations, pvalues = map(np.concatenate, zip(*found, strict=True))
    return correlations, pvalues
