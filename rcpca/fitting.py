"""`fit` and `certify`. A fit parses the spec, then selects, encodes, preprocesses and solves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from rcpca._arguments import check_open_unit_interval
from rcpca._memory import reports_memory_error
from rcpca._text import pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserData, as_user_data
from rcpca.data.encoding import encode
from rcpca.data.long_format import find_long_format_hint
from rcpca.data.selection import (
    check_block_names,
    iter_data_names,
    select_tables,
    split_plus_separated_names,
)
from rcpca.engine import (
    EngineSettings,
    ResponseExhaustedError,
    SaturatedBlockError,
    TooManyComponentsError,
    has_upper_bound,
    solve,
)
from rcpca.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    RcpcaWarning,
    SpecError,
    warn,
    warn_each,
)
from rcpca.model.explained_variance import restrict_to_observed
from rcpca.model.fitted import FittedModel, map_solution_to_variables
from rcpca.model.record import FitRecord
from rcpca.model.screening import screen_fit, screen_raw
from rcpca.model.screening.counts import compute_library_sizes
from rcpca.model.settings import estimate_settings
from rcpca.preprocess.pipeline import Pipeline, find_step_dense_reason
from rcpca.report.fit_facts import describe_non_convergence
from rcpca.report.fit_notes import describe_spurious_components
from rcpca.result import Result, get_record
from rcpca.spec.model import (
    Model,
    check_supported,
    get_covariate_references,
    get_taus,
    get_terms,
    has_explicit_option,
    name_all_blocks,
    override_options,
    warn_if_tau_is_unused,
)
from rcpca.spec.options import document_options
from rcpca.spec.parser import add_backtick_hint, parse
from rcpca.spec.support import NO_HUB


@document_options
@reports_memory_error
def fit(spec: str | Model, data: object, **options: object) -> Result:
    """Find the components that several tables about the same individuals have in common.

    Each table, or block, gets a component: a weighted sum of its variables. The weights make the
    components of linked blocks covary as much as they can.

    Parameters
    ----------
    spec
        Such as ``"super ~ A(X1) + B(X2) | m=4, tau_super=0"``, or a Model from `parse`.
        ``"Y ~ S(., keep=20)"`` predicts Y from a few variables of each other block, and
        ``"X1 ~~ X2; X2 ~~ X3"`` links blocks with no direction.
    data
        A mapping of block names to tables, a list of tables, a DataFrame with two-level columns,
        or one flat table whose blocks the spec defines. Rows are individuals, and are matched by
        label. It is never changed.
    **options
        The options below. Each can stand in the spec, after ``|``; a keyword overrides that.
        As a keyword, ``tau={"X1": 0.3}`` sets the tau of those blocks in place of their modes.

    Returns
    -------
    Result
        The scores, weights, loadings and other tables. Print ``result.summary()`` first.

    Raises
    ------
    SpecError
        The spec or an option is wrong, or names what the data does not have.
    DataError
        The data cannot be analysed as it is.

    Warns
    -----
    ConvergenceWarning
        A component does not satisfy the stationary equations.
    DataWarning
        Part of the data, such as a constant column, was excluded; or something in it looks wrong,
        such as a column in two blocks, or a few rows that make a component.
    RcpcaWarning
        With two or more Mode B blocks, the default deflation makes the later components spurious;
        or the keyword `tau` is a single value, and every term has its own mode.

    References
    ----------
    Tenenhaus, M., Tenenhaus, A. and Groenen, P. J. F. Regularized Consensus PCA.

    Tenenhaus, A. and Tenenhaus, M. (2011). Regularized generalized canonical correlation
    analysis. Psychometrika 76, 257-284.

    Tenenhaus, A. et al. (2014). Variable selection for generalized canonical correlation
    analysis. Biostatistics 15, 569-583.

    Tenenhaus, A., Philippe, C. and Frouin, V. (2015). Kernel generalized canonical correlation
    analysis. Computational Statistics and Data Analysis 90, 114-131.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | scale=true, block_scale=inertia", wine, ncomp=2)
    >>> result.scores["super"].shape
    (21, 2)
    >>> result.contributions["comp1"].round(2).to_dict()
    {'rest': 0.15, 'visual': 0.4, 'shaken': 0.19, 'taste': 0.26}
    """
    with parse_inputs(spec, data, options) as (requested_model, user_data):
        model, tables = select_tables(requested_model, user_data)
    warn_if_tau_is_unused(requested_model, options)

    long_format_hint = find_long_format_hint(user_data)
    try:
        blocks = encode(tables, model, dense_reason=_find_dense_reason(model))
        blocks.rows.warnings.extend(screen_raw(blocks, model, tables.blocks))
        # Preprocessing overwrites the raw counts, so their row totals are computed first.
        library_sizes = compute_library_sizes(blocks, model)
        pipeline, training = Pipeline.fit(blocks, model)
        training.rows.warnings.extend(pipeline.check(training, model))
    except DataError as error:
        if long_format_hint is None:
            raise
        raise DataError(f"{error}\n{long_format_hint}") from None

    settings = estimate_settings(
        model, pipeline.varying_block_sizes, training.store, pipeline.column_slices
    )
    record = _solve_model(requested_model, model, pipeline, training, settings)

    warnings, notes = screen_fit(record, library_sizes)
    record.rows.warnings.extend(warnings)
    if long_format_hint is not None:
        record.rows.warnings.append(long_format_hint)
    warn_each(record.rows.warnings, DataWarning)
    record.rows.warnings.extend(notes)  # these appear only in the summary
    deflation_warning = describe_spurious_components(record)
    if deflation_warning and not has_explicit_option(requested_model, "deflation"):
        warn(deflation_warning, RcpcaWarning)
    _warn_if_not_converged(record)
    return Result(record)


@reports_memory_error
def certify(result: Result, gap: float = 1e-4) -> Result:
    """Try to certify that each component is the global maximum, or find a better one.

    Parameters
    ----------
    result
        A fit of a model with a criterion, and links that all involve one block: the superblock, a
        response or any other. If any block is sparse, that one block must be a response of rank 3
        or less. The fit is left as it is.
    gap
        The relative optimality gap: no solution has a criterion above this one's times ``1 + gap``.

    Returns
    -------
    Result
        Its `convergence` holds the certified `upper_bound` of each component, given the earlier
        ones. Where the budget ends before the gap is closed, `optimum` stays ``"best found"``.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | m=6, scale=true", wine)
    >>> rcpca.certify(result).convergence["optimum"].tolist()
    ['global']
    """
    record = get_record(result, "certify")
    if not (record.settings.sparse_blocks and record.settings.design.is_response_star):
        check_supported(record.model, "certify")
        if not has_upper_bound(record.settings):
            check_supported(record.model, "certify", NO_HUB)
    settings = replace(record.settings, gap=check_open_unit_interval("gap", gap))
    training = record.require_training("certify")
    training.check_unchanged("certify")
    certified = _solve_model(
        record.requested_model, record.model, record.pipeline, training, settings
    )
    # Whether a sparse fit has a bound depends on its response's rank, which only the solver knows.
    has_no_bound = all(
        report.optimality_gap == float("inf") for report in certified.solution.reports
    )
    if settings.sparse_blocks and has_no_bound:
        check_supported(record.model, "certify")
    _warn_if_not_converged(certified)
    return Result(certified)


@contextmanager
def parse_inputs(
    spec: str | Model, data: object, options: Mapping[str, object]
) -> Iterator[tuple[Model, UserData]]:
    """Yield the requested model, with the keyword options applied, and the user's data.

    A SpecError, here or in the ``with`` body, gains advice on names that need backticks.
    """
    if not isinstance(spec, Model | str):
        parse(spec)  # raises; the arguments may be swapped, so this error comes before the data's
    user_data = as_user_data(data)
    try:
        model = spec if isinstance(spec, Model) else parse(spec)
        yield _apply_keywords(model, options, user_data), user_data
    except SpecError as error:
        raise add_backtick_hint(error, iter_data_names(user_data)) from None


def _apply_keywords(model: Model, options: Mapping[str, object], user_data: UserData) -> Model:
    """Return the model with the keyword options. A tau by block may be for a block in the dot."""
    block_taus = options.get("tau")
    if not isinstance(block_taus, Mapping):
        model = override_options(model, options) if options else model
        return split_plus_separated_names(model, user_data)
    # The other options come first, since the dot leaves out a table that one of them names.
    others = {name: value for name, value in options.items() if name != "tau"}
    model = _apply_keywords(model, others, user_data)
    if not set(map(str, block_taus)) <= set(model.blocks):
        check_block_names(model, user_data)
        model = name_all_blocks(model, list(user_data.blocks))
    return model.update(tau=block_taus)


def _find_dense_reason(model: Model) -> str | None:
    """Return the first option or preprocessing step that needs the blocks as one dense array."""
    for tau in [model.options.tau_super, *get_taus(model)]:
        if isinstance(tau, str):
            return f"tau={tau}"
    if references := get_covariate_references(model):
        setting, _ = references[0]
        return setting.name
    return find_step_dense_reason(model)


def _solve_model(
    requested_model: Model,
    model: Model,
    pipeline: Pipeline,
    training: Blocks,
    settings: EngineSettings,
) -> FitRecord:
    """Run the engine on the preprocessed rows, and return the record of the fit.

    The engine's errors become DataErrors. If the response is exhausted before `ncomp` components,
    the model is solved again with fewer, and a warning is added to `training.rows`.
    """
    try:
        output = solve(pipeline.make_engine_input(training), settings)
    except SaturatedBlockError as error:
        cause = _describe_saturated_block(model.blocks[error.block], pipeline, training)
        remedy = _suggest_regularization(requested_model, model, error.block, training)
        raise DataError(f"{cause} {remedy}") from None
    except ResponseExhaustedError as error:
        training.rows.warnings.append(_describe_exhausted_response(error.max_ncomp, settings))
        model = override_options(model, {"ncomp": error.max_ncomp})
        settings = replace(settings, ncomp=error.max_ncomp)
        return _solve_model(requested_model, model, pipeline, training, settings)
    except TooManyComponentsError as error:
        raise _make_too_many_components_error(error.max_ncomp, settings) from None

    solution = output.solution
    projection = output.projection
    cache = {}
    if pipeline.has_kernels:
        solution, projection = map_solution_to_variables(solution, projection, pipeline, training)
    elif output.scores is not None and training.context.weights is None:
        # This saves `FitRecord.scores` from computing them. With row weights it must, because the
        # engine's scores are those of the weighted rows.
        cache["scores"] = output.scores
    record = FitRecord(
        requested_model,
        FittedModel(model, pipeline, projection),
        settings,
        solution,
        training.rows,
        training,
        cache,
        output.agreement,
        output.covariance_factor,
    )
    if training.source is not None:
        record.precompute(training.source)
    if training.missing is None:
        return record
    return replace(
        record,
        solution=restrict_to_observed(solution, record.fitted, training, record.scores),
        completed_explained_variance=solution.explained_variance,
    )


def _describe_saturated_block(name: str, pipeline: Pipeline, training: Blocks) -> str:
    """Return why a block whose rank equals the degrees of freedom cannot be in Mode B."""
    n_rows = len(training)
    dof = pipeline.count_residual_dof(n_rows, training.context.weights)
    rank = f"rank {dof:,} on {n_rows:,} rows"
    if training.context.has_adjustment:
        rank += ", which is all that the groups or covariates leave"
    return f"block {quote_label(name)} has {rank}, so in Mode B it fits any component perfectly."


def _suggest_regularization(
    requested_model: Model, model: Model, block: int, training: Blocks
) -> str:
    """Return a block's term with a tau above 0 or, where a method forbids that, the whole spec."""
    can_estimate = not (
        get_terms(model)[block].kernel
        or training.context.weights is not None
        or training.source is not None
    )
    regularized = model.update(tau={model.blocks[block]: "auto" if can_estimate else 0.1})
    method = requested_model.options.method
    if method is None:
        return f"Regularize it: {get_terms(regularized)[block]}."
    return (
        f"Regularize it, which method={method} does not allow. Drop the method, and fit: "
        f"{regularized}"
    )


def _make_too_many_components_error(max_ncomp: int, settings: EngineSettings) -> DataError:
    if max_ncomp == 0:
        return DataError(
            "the linked blocks are exactly uncorrelated, so there is no component to find. Check "
            "the blocks, or link others."
        )
    return DataError(
        f"the data holds at most {pluralize(max_ncomp, 'component')} under "
        f"deflation={settings.deflation}, not {settings.ncomp:,}. Use ncomp={max_ncomp} or fewer."
    )


def _describe_exhausted_response(max_ncomp: int, settings: EngineSettings) -> str:
    return (
        f"The response is used up after {pluralize(max_ncomp, 'component')}: nothing that is left "
        f"of the predictors covaries with it. So the fit has {max_ncomp:,}, and predicts as "
        f"{settings.ncomp:,} would. Use ncomp={max_ncomp} or fewer."
    )


def _warn_if_not_converged(record: FitRecord) -> None:
    if sentences := describe_non_convergence(record):
        warn(" ".join(sentences), ConvergenceWarning)
