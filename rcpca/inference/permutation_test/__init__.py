"""rcpca.permutation_test: how many dimensions are shared, by which blocks and which variables?

This module prepares the blocks and runs the three kinds of test. The other modules are:

- `prewhitening`: the observations that are tested, which for a series are its innovations.
- `null_model`: the null hypothesis, and the randomizations of the rows that simulate it.
- `statistics`: the statistics for a shared dimension and for a block.
- `dimensions`: the sequence of tests that counts the shared dimensions.
- `variables`: the parametric test of each variable.
- `result`: the labelled result and its summary.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rcpca._arguments import check_choice
from rcpca._linalg import Array, Mask, safe_divide, sum_of_squares
from rcpca._memory import reports_memory_error, require_memory
from rcpca._text import pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.rows import weight_rows
from rcpca.engine import EngineData, Refitter
from rcpca.errors import DataError, DataWarning, warn_each
from rcpca.inference import parallel
from rcpca.inference.permutation_test.dimensions import (
    MAX_DIMENSIONS,
    NullSampler,
    compute_pvalues,
    count_dimensions,
)
from rcpca.inference.permutation_test.null_model import NullModel
from rcpca.inference.permutation_test.prewhitening import (
    Innovations,
    Observations,
    compute_column_basis,
    make_observations,
    unweight_rows,
)
from rcpca.inference.permutation_test.result import PermutationOutcome, PermutationTest
from rcpca.inference.permutation_test.statistics import BlockTest, DimensionTest, ridge_whiten
from rcpca.inference.permutation_test.variables import compute_variable_tests
from rcpca.inference.resampling import make_row_plan
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.model.screening.rows import check_row_independence
from rcpca.preprocess.imputation import Imputation
from rcpca.result import Result, get_record
from rcpca.spec.model import check_supported

# For shuffling, rows are binned by their proportion of missing values, in steps of 1 / this.
_N_MISSING_BINS = 4

# The fit has a shared dimension if its components explain at least this proportion of it.
_MIN_EXPLAINED_PROPORTION = 0.5


@reports_memory_error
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
    Under a superblock all pairs of blocks are tested against each other, and otherwise only the
    linked pairs. With a response the question is what it shares with the predictors, so their
    agreement with each other does not count. Under the option `subject` the rows of a subject are
    flipped together. Under `series` the blocks are replaced by their AR(1) innovations, which are
    shifted in time.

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
        The rows may be dependent, and the spec has neither `subject` nor `series`.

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
    record = get_record(result, "permutation_test")
    check_supported(record.model, "permutation_test")
    n = parallel.check_n_resamples(n, 1)
    resample = check_choice("resample", resample, ["flip", "shuffle"])
    seed, n_jobs = parallel.check_seed_and_n_jobs(seed, n_jobs)
    n_blocks = len(record.model.blocks)
    if n_blocks < 2:
        raise DataError(
            "one block has nothing to agree with. Fit two or more blocks, and test that."
        )
    plan = make_row_plan(record, strata)
    ncomp = record.settings.ncomp
    parallel.check_memory(n, n * (max(ncomp, MAX_DIMENSIONS) + n_blocks))
    check_supported(record.model, f'resample="{resample}"')
    _check_memory(record)

    training = record.require_dense_training("permutation_test")
    dependence_warnings = list(
        check_row_independence(training, record.model, record.pipeline, plan.strata)
    )
    warn_each(dependence_warnings, DataWarning)
    data, x, observed = _impute_blockwise(record, training)
    observed_columns = _find_observed_columns(record, observed)
    observations = make_observations(record, plan, data, observed_columns)
    consensus = record.scores.consensus
    if isinstance(observations, Innovations) and not observed.all():
        x = observations.forecast_missing(x, observed)
        data = observations.forecast_missing_columns(data, observed_columns)
        if not record.pipeline.has_kernels:  # whose columns differ from those of the fit
            scores = data.x.matmat(record.fitted.projection.weights.consensus)
            consensus = unweight_rows(scores, record.rows.weights)
    # This also reduces each block to at most n_rows columns with the same Gram matrix.
    refitter = Refitter(data, compress_rows=False)
    adjacency = record.settings.design.comparable_pairs
    null_model = _build_null_model(record, resample, observations, observed)
    null_sampler = NullSampler(n, seed, n_jobs)

    with parallel.limit_blas_threads():
        factors, magnitudes = zip(*refitter.get_factors_and_magnitudes(), strict=True)
        blocks = [observations.transform_weighted(factor) for factor in factors]
        whitened = _whiten_blocks(blocks, magnitudes, null_model, record.model.blocks)
        first_test = DimensionTest(dict(enumerate(whitened)), null_model, adjacency)
        fixed_block = _find_class_block(record)
        dimensions = count_dimensions(first_test, blocks, fixed_block, ncomp, null_sampler)

        if n_blocks == 2:  # each shares something if and only if there is a shared dimension
            block_pvalues = np.full(2, dimensions.outcomes[0].pvalue)
        else:
            block_test = BlockTest.from_blocks(whitened, null_model, adjacency)
            block_pvalues = compute_pvalues(
                block_test.statistics, null_sampler.sample(block_test, "blocks")
            )

        correlations, variable_pvalues = compute_variable_tests(
            record, data, x, observed, refitter, observations
        )

    scores = weight_rows(observations.transform(consensus), observations.weights)
    outcome = PermutationOutcome(
        dimensions=dimensions,
        block_pvalues=block_pvalues,
        shared_variance=_compute_shared_variance(scores, dimensions.shared_basis),
        n_missed=_count_missed_dimensions(scores, dimensions.shared_basis),
        correlations=correlations,
        variable_pvalues=variable_pvalues,
        autocorrelation=observations.autocorrelation,
    )
    return PermutationTest(result, outcome, resample, plan, seed, dependence_warnings)


def _check_memory(record: FitRecord) -> None:
    """Raise a DataError if the test's dense copies of the data would not fit in memory.

    It holds three copies of the blocks, each reduced to at most n columns, and needs workspace for
    the widest block at its full size.
    """
    source = record.require_training("permutation_test").source
    if source is not None:
        source.check_dense_copy("permutation_test")
    n_rows = len(record.rows)
    block_sizes = record.pipeline.varying_block_sizes
    n_columns = 3 * sum(min(size, n_rows) for size in block_sizes) + 5 * max(block_sizes)
    if source is not None:
        n_columns += sum(block_sizes)
    require_memory(
        n_rows * n_columns,
        f"the dense copies of {pluralize(n_rows, 'row')} by "
        f"{pluralize(sum(block_sizes), 'variable')} that permutation_test takes",
        "Test a fit of fewer rows or variables.",
    )


def _impute_blockwise(record: FitRecord, training: Blocks) -> tuple[EngineData, Array, Mask]:
    """Preprocess the training data, imputing each missing value from its own block only.

    Imputing across blocks would create agreement between them. Return the input for refitting, the
    non-constant variables (n_rows, n_variables), and the mask of their observed values. The first
    two hold the same columns, except in a kernel block.
    """
    pipeline = record.pipeline
    if training.missing is None:
        x = training.dense_values
        return pipeline.make_engine_input(training), x, np.broadcast_to(True, x.shape)
    blockwise_pipeline = pipeline.replace_imputation(Imputation.to_blockwise_imputation)
    sampler = Sampler(pipeline.recover_raw(training), record.model, blockwise_pipeline)
    sample = sampler.take_and_preprocess(np.arange(len(training)))
    x = sampler.expand_to_all_variables(sample, sample.preprocessed.dense_values.T).T
    return sample.engine_input, x, ~training.missing[:, pipeline.varying]


def _find_observed_columns(record: FitRecord, observed: Mask) -> Mask:
    """Convert the mask of observed values from the variables to the engine's columns.

    A kernel's columns count as observed in the rows that have the block.
    """
    pipeline = record.pipeline
    has_block = record.rows.observed_blocks
    if not pipeline.has_kernels:
        return observed
    masks = []
    for b, name in enumerate(pipeline.schema.block_names):
        mask = observed[:, pipeline.varying_slices[b]]
        if name in pipeline.kernel_column_stds:
            mask = np.ones((len(observed), pipeline.column_block_sizes[b]), dtype=bool)
            if has_block is not None:
                mask &= has_block[:, [b]]
        masks.append(mask)
    return np.hstack(masks)


def _build_null_model(
    record: FitRecord, resample: str, observations: Observations, observed: Mask
) -> NullModel:
    """Return the null model for the first dimension, with any covariates as nuisance directions."""
    plan = observations.plan
    bins = _bin_by_missingness(observed, record.pipeline.varying_slices)
    no_nuisance = np.empty((0, len(observations.rows)))
    null_model = NullModel(resample, plan, bins, no_nuisance, isinstance(observations, Innovations))

    directions = observations.covariates
    if observations.weights is not None:
        # Each row is multiplied by the root of its weight, so the strata indicators must be too.
        indicators = np.eye(len(plan.stratum_sizes))[plan.strata]
        directions = np.hstack([directions, indicators])
    if not directions.size:
        return null_model
    directions = weight_rows(directions, observations.weights)
    residuals = null_model.residualize(directions.T).T
    return replace(null_model, nuisance=compute_column_basis(residuals, directions).T)


def _bin_by_missingness(observed: Mask, block_slices: list[slice]) -> Array | None:
    """Bin the rows by their proportion of missing values: (n_blocks, n_rows), or None if complete.

    Imputed rows vary less, so a row is exchangeable only with rows that are about as incomplete.
    """
    if observed.all():
        return None
    bins = []
    for columns in block_slices:
        n_columns = max(columns.stop - columns.start, 1)
        missing_proportions = (~observed[:, columns]).sum(axis=1) / n_columns
        bins.append(np.floor(_N_MISSING_BINS * missing_proportions))
    return np.array(bins)


def _whiten_blocks(
    blocks: Sequence[Array],
    magnitudes: Sequence[Array],
    null_model: NullModel,
    block_names: tuple[str, ...],
) -> list[Array]:
    """Return each block residualized and ridge-whitened: (n_directions, n_rows)."""
    whitened_blocks = []
    for name, x, column_magnitudes in zip(block_names, blocks, magnitudes, strict=True):
        whitened = ridge_whiten(null_model.residualize(x.T).T, column_magnitudes)
        if not len(whitened):
            raise DataError(
                f"block {quote_label(name)} does not vary within the strata, so it cannot agree "
                "with anything there. Leave the block out of the fit, or use other strata."
            )
        whitened_blocks.append(whitened)
    return whitened_blocks


def _find_class_block(record: FitRecord) -> int | None:
    """Return the index of a block that may hold class labels, or None.

    It is the response, even a numeric one, which may code classes; or the first categorical block.
    """
    if record.model.response is not None:
        return 0
    for b, encoding in enumerate(record.schema.encodings.values()):
        if encoding.is_categorical:
            return b
    return None


def _compute_shared_variance(scores: Array, shared_basis: Array) -> Array:
    """Return the proportion of each component's variance that lies in the shared dimensions."""
    return safe_divide(sum_of_squares(shared_basis @ scores), sum_of_squares(scores)).clip(0, 1)


def _count_missed_dimensions(scores: Array, shared_basis: Array) -> int:
    """Return how many shared dimensions lie mostly outside the span of the components' scores."""
    if not len(shared_basis):
        return 0
    # These are the cosines of the principal angles between the two subspaces.
    cosines = np.linalg.svd(shared_basis @ compute_column_basis(scores), compute_uv=False)
    return len(shared_basis) - int(np.sum(cosines**2 >= _MIN_EXPLAINED_PROPORTION))
