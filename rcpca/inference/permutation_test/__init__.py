"""rcpca.permutation_test: how many dimensions are shared, by which blocks and which variables?

This module prepares the blocks and runs the three kinds of test. The others are:

- `null_model`: the null hypothesis, and the randomizations of the rows that simulate it.
- `statistics`: the statistics for a shared dimension and for a block.
- `dimensions`: the sequence of tests that counts the shared dimensions.
- `variables`: the parametric test of each variable.
- `result`: the labelled result and its summary.
"""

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
from rcpca.inference.permutation_test.dimensions import (
    MAX_DIMENSIONS,
    NullSampler,
    compute_pvalues,
    count_dimensions,
)
from rcpca.inference.permutation_test.null_model import NullModel
from rcpca.inference.permutation_test.result import PermutationOutcome, PermutationTest
from rcpca.inference.permutation_test.statistics import BlockTest, DimensionTest, ridge_whiten
from rcpca.inference.permutation_test.variables import compute_variable_tests
from rcpca.inference.resampling import Plan, plan_of_rows
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.model.screening.dependence import dependent_rows
from rcpca.preprocess.imputation import Imputation
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported

# For shuffling, rows are binned by their proportion of missing values, in steps of 1 / this.
_N_MISSING_BINS = 4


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
    Only linked blocks are tested against each other. With a response the question is what it shares
    with the predictors, so their agreement with each other does not count. Under the option
    `subject` the rows of a subject are flipped together, and under `series` the blocks are shifted
    in time.

    Parameters
    ----------
    result
        A fit of two or more blocks.
    n
        The number of resamples under the null hypothesis, at most 1,000,000.
    strata
        A group for each row, such as its batch, as a Series matched by label or a sequence in
        order. Only agreement within these strata, and within the fit's groups, then counts.
    resample
        ``"flip"`` changes the signs of each block's rows at random. ``"shuffle"`` reorders them,
        which assumes exchangeable rows: it mistakes rows that are noisy in every block for
        agreement.
    seed, n_jobs
        The results depend on the seed alone. `n_jobs` is the number of workers, as in joblib.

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
    n = running.draws(n, 1)
    resample = choice("resample", resample, ["flip", "shuffle"])
    seed, n_jobs = running.check(seed, n_jobs)
    n_blocks = len(record.model.blocks)
    if n_blocks < 2:
        raise DataError(
            "one block has nothing to agree with. Fit two or more blocks, and test that."
        )
    plan = plan_of_rows(record, strata)
    ncomp = record.settings.ncomp
    running.check_memory(n, n * (max(ncomp, MAX_DIMENSIONS) + n_blocks))
    check_supported(record.model, f'resample="{resample}"')
    _check_memory(record)

    training = record.in_memory("permutation_test")
    dependence_warnings = list(dependent_rows(training, record.model, record.pipeline, plan.codes))
    warn_each(dependence_warnings, DataWarning)
    data, x, observed = _impute_blockwise(record, training)
    refitter = Refitter(data, keep_rows=True)
    adjacency = record.settings.design.asks_to_agree
    null_model = _build_null_model(record, resample, plan, observed)
    sampler = NullSampler(n, seed, n_jobs)

    with running.one_thread():
        whitened = _whiten_blocks(refitter, null_model, record.model.blocks)
        first_test = DimensionTest(dict(enumerate(whitened)), null_model, adjacency)
        preprocessed = [values for values, _ in refitter.blocks()]
        label_block = _find_label_block(record)
        dimensions = count_dimensions(first_test, preprocessed, label_block, ncomp, sampler)

        if n_blocks == 2:  # each shares something if and only if there is a shared dimension
            block_pvalues = np.full(2, dimensions.outcomes[0].pvalue)
        else:
            block_test = BlockTest.from_blocks(whitened, null_model, adjacency)
            block_pvalues = compute_pvalues(
                block_test.statistics, sampler.sample(block_test, "blocks")
            )

        correlations, variable_pvalues = compute_variable_tests(
            record, data, x, observed, refitter, plan
        )

    shared_variance = _compute_shared_variance(record, dimensions.shared_basis)
    outcome = PermutationOutcome(
        dimensions, block_pvalues, shared_variance, correlations, variable_pvalues
    )
    return PermutationTest(result, outcome, resample, plan, seed, dependence_warnings)


def _check_memory(record: FitRecord) -> None:
    """Raise a DataError if the test's dense copies of the data would not fit in memory.

    It holds three copies of the blocks, each reduced to at most n columns, and needs workspace for
    the widest block at its full size.
    """
    source = record.training_for("permutation_test").source
    if source is not None:
        source.check_copy("permutation_test")
    n_rows = len(record.rows)
    block_sizes = record.pipeline.varying_widths
    n_columns = 3 * sum(min(size, n_rows) for size in block_sizes) + 5 * max(block_sizes)
    if source is not None:
        n_columns += sum(block_sizes)
    require_memory(
        n_rows * n_columns,
        f"the dense copies of {count(n_rows, 'row')} by {count(sum(block_sizes), 'variable')} that "
        "permutation_test takes",
        "Test a fit of fewer rows or variables.",
    )


def _impute_blockwise(record: FitRecord, training: Blocks) -> tuple[Data, Array, Mask]:
    """Preprocess the training data, imputing each missing value from its own block only.

    Imputing across blocks would create agreement between them. Return the engine's columns, the
    varying variables, and the mask of the variables' observed values.
    """
    pipeline = record.pipeline
    if training.gaps is None:
        x = training.variables
        return pipeline.for_engine(training), x, np.broadcast_to(True, x.shape)
    blockwise_pipeline = pipeline.filling_gaps(Imputation.within_blocks)
    sampler = Sampler(pipeline.raw(training), record.model, blockwise_pipeline)
    sample = sampler.take(np.arange(len(training)))
    x = sampler.by_variable(sample, sample.prepared.variables.T).T
    return sample.data, x, ~training.gaps[:, pipeline.varying]


def _build_null_model(record: FitRecord, resample: str, plan: Plan, observed: Mask) -> NullModel:
    """Return the null model for the first dimension, with any covariates as nuisance directions."""
    n_rows = len(record.rows)
    context = record.training_for("permutation_test").context
    missing_classes = _classify_missingness(observed, record.pipeline.varying_places)
    null_model = NullModel(resample, plan, missing_classes, np.empty((0, n_rows)))

    directions = np.empty((n_rows, 0))
    if context.covariates is not None:
        directions = context.covariates - record.rows.shares @ context.covariates
    if context.weights is not None:
        # Each row is multiplied by the root of its weight, so the strata indicators must be too.
        indicators = np.eye(len(plan.counts))[plan.codes]
        directions = np.hstack([directions, indicators])
    if not directions.size:
        return null_model
    directions = weighted(directions, context.weights)
    # The factor raises the rank tolerance, to drop directions that the strata already span.
    magnitudes = 1e4 * np.sqrt(column_squares(directions)).clip(1e-300)
    residuals = null_model.residualize(directions.T).T
    return replace(null_model, nuisance=singular_basis(residuals, magnitudes).left.T)


def _classify_missingness(observed: Mask, block_slices: list[slice]) -> Array | None:
    """Bin the rows by their proportion of missing values: (n_blocks, n_rows), or None if complete.

    Imputed rows vary less, so a row is exchangeable only with rows that are about as incomplete.
    """
    if observed.all():
        return None
    classes = []
    for columns in block_slices:
        n_columns = max(columns.stop - columns.start, 1)
        missing_proportions = (~observed[:, columns]).sum(axis=1) / n_columns
        classes.append(np.floor(_N_MISSING_BINS * missing_proportions))
    return np.array(classes)


def _whiten_blocks(
    refitter: Refitter, null_model: NullModel, block_names: tuple[str, ...]
) -> list[Array]:
    """Return each block residualized and ridge-whitened: (n_directions, n_rows)."""
    blocks = []
    for name, (x, magnitudes) in zip(block_names, refitter.blocks(), strict=True):
        whitened = ridge_whiten(null_model.residualize(x.T).T, magnitudes)
        if not len(whitened):
            raise DataError(
                f"block {show(name)} does not vary within the strata, so it cannot agree with "
                "anything there. Leave the block out of the fit, or use other strata."
            )
        blocks.append(whitened)
    return blocks


def _find_label_block(record: FitRecord) -> int | None:
    """Return the number of a block that may hold class labels, or None.

    It is the response, even a numeric one, which may code classes; or the first categorical block.
    """
    if record.model.response is not None:
        return 0
    for b, encoding in enumerate(record.schema.encodings.values()):
        if encoding.is_categorical:
            return b
    return None


def _compute_shared_variance(record: FitRecord, shared_basis: Array) -> Array:
    """Return the proportion of each component's variance that lies in the shared dimensions."""
    scores = weighted(record.scores.consensus, record.rows.weights)
    return ratio(column_squares(shared_basis @ scores), column_squares(scores)).clip(0, 1)
