"""fit and certify: parse, select, encode, prepare, solve, label."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from rcpca._arguments import fraction
from rcpca._memory import within_memory
from rcpca._text import count, show
from rcpca.data.blocks import Blocks
from rcpca.data.containers import UserData, as_user_data
from rcpca.data.encode.tables import encode
from rcpca.data.select.by_spec import names_in, select, with_sums_read
from rcpca.data.select.long_tables import long_hint
from rcpca.engine import (
    ResponseUsedUpError,
    SaturatedBlockError,
    Settings,
    TooManyComponentsError,
    has_bounds,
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
from rcpca.model.fitted import FittedModel
from rcpca.model.record import FitRecord
from rcpca.model.screening import screen_fit, screen_raw
from rcpca.model.screening.depth import totals_of_counts
from rcpca.model.settings import settings_for
from rcpca.model.variables import by_variable
from rcpca.preprocess.pipeline import Pipeline, needs_memory
from rcpca.report.fit_facts import alerts
from rcpca.report.fit_notes import invented_components
from rcpca.result import Result, record_of
from rcpca.spec.help import lists_options
from rcpca.spec.model import (
    Model,
    check_supported,
    gives,
    named_beside,
    override,
    taus_of,
    terms_of,
)
from rcpca.spec.parser import parse
from rcpca.spec.support import NO_HUB
from rcpca.spec.syntax import with_backtick_hint
from rcpca.spec.values import quote


@lists_options
@within_memory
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
        Part of the data, such as a constant column, was set aside; or something in it looks wrong,
        such as a column in two blocks, or a few rows that make a component.
    RcpcaWarning
        The default deflation meets two or more Mode B blocks, and invents later components.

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
    with reading_spec(spec, data, options) as (asked, user_data):
        model, tables = select(asked, user_data)
    hint = long_hint(user_data)
    try:
        blocks = encode(tables, model, dense_for=_needing_memory(model))
        blocks.rows.warnings.extend(screen_raw(blocks, model, tables.blocks))
        totals = totals_of_counts(blocks, model)
        pipeline, training = Pipeline.learn(blocks, model)
        training.rows.warnings.extend(pipeline.check(training, model))
    except DataError as error:
        if hint is None:
            raise
        raise DataError(f"{error}\n{hint}") from None
    settings = settings_for(model, pipeline.varying_widths, training.store, pipeline.column_places)
    record = _solved_record(asked, model, pipeline, training, settings)
    warnings, notes = screen_fit(record, totals)
    record.rows.warnings.extend(warnings)
    if hint is not None:
        record.rows.warnings.append(hint)
    warn_each(record.rows.warnings, DataWarning)
    record.rows.warnings.extend(notes)  # which the summary shows after them
    if (invented := invented_components(record)) and not gives(asked, "deflation"):
        warn(invented, RcpcaWarning)
    return _result(record)


@within_memory
def certify(result: Result, gap: float = 1e-4) -> Result:
    """Try to prove that each component is the global maximum, or find a better one.

    Parameters
    ----------
    result
        A fit of a model with a criterion, and links that all meet in one block: the superblock, a
        response or any other. With sparse blocks that must be a response of rank 3 or less. The
        fit is left as it is.
    gap
        The proof is that no solution has a criterion above this one's times ``1 + gap``.

    Returns
    -------
    Result
        Its `convergence` holds the proved `upper_bound` of each component, given the earlier ones.
        Where the budget ends before the gap is closed, `optimum` stays ``"best found"``.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | m=6, scale=true", wine)
    >>> rcpca.certify(result).convergence["optimum"].tolist()
    ['global']
    """
    record = record_of(result, "certify")
    if not (record.settings.sparse_blocks and record.settings.design.is_star_of_response):
        check_supported(record.model, "certify")
        if not has_bounds(record.settings):
            check_supported(record.model, "certify", NO_HUB)
    settings = replace(record.settings, gap=fraction("gap", gap))
    training = record.training_for("certify")
    training.unchanged("certify")
    certified = _solved_record(record.asked, record.model, record.pipeline, training, settings)
    # Whether a sparse fit has a bound depends on its response's rank, which only the solver knows.
    if settings.sparse_blocks and all(
        s.excess == float("inf") for s in certified.solution.searches
    ):
        check_supported(record.model, "certify")
    return _result(certified)


@contextmanager
def reading_spec(
    spec: str | Model, data: object, options: Mapping[str, object]
) -> Iterator[tuple[Model, UserData]]:
    """Give the model as asked and the data. A SpecError within gets advice on backticks."""
    user_data = as_user_data(data) if isinstance(spec, str | Model) else None
    try:
        asked = spec if isinstance(spec, Model) else parse(spec)
        asked = override(asked, options) if options else asked
        user_data = user_data or as_user_data(data)
        yield with_sums_read(asked, user_data), user_data
    except SpecError as error:
        raise with_backtick_hint(error, names_in(user_data) if user_data else ()) from None


def _needing_memory(model: Model) -> str | None:
    """Return the first thing in a model that needs the blocks as one array."""
    taus = [model.options.tau_super, *taus_of(model)]
    needs = [f"tau={tau}" for tau in taus if isinstance(tau, str)]
    needs += [setting.name for setting, _ in named_beside(model)]
    return needs[0] if needs else needs_memory(model)


def _solved_record(
    asked: Model, model: Model, pipeline: Pipeline, training: Blocks, settings: Settings
) -> FitRecord:
    try:
        solved = solve(pipeline.for_engine(training), settings)
    except SaturatedBlockError as error:
        raise _saturated(model, error.block, pipeline, training) from None
    except ResponseUsedUpError as error:
        training.rows.warnings.append(_used_up(error.most, settings))
        model = override(model, {"ncomp": error.most})
        settings = replace(settings, ncomp=error.most)
        return _solved_record(asked, model, pipeline, training, settings)
    except TooManyComponentsError as error:
        raise _too_many(error.most, settings) from None
    solution, projection = solved.solution, solved.projection
    known = {}
    if pipeline.stand_ins:
        solution, projection = by_variable(solution, projection, pipeline, training)
    elif solved.scores is not None and training.context.weights is None:
        known["scores"] = solved.scores
    fitted, rows = FittedModel(model, pipeline, projection), training.rows
    record = FitRecord(
        asked, fitted, settings, solution, rows, training, known, solved.blocks, solved.factor_rows
    )
    if training.source is not None:
        record.keep_apart_from(training.source)
    return record


def _saturated(model: Model, b: int, pipeline: Pipeline, training: Blocks) -> DataError:
    name = model.blocks[b]
    n, weights = len(training), training.context.weights
    rank = f"rank {pipeline.freedom(n, weights):,} on {n:,} rows"
    if training.context.adjusts:
        rank += ", which is all that the groups or covariates leave"
    if terms_of(model)[b].kernel:
        term = f"K({quote(name)}, tau=0.1)"
    else:
        term = f"R({quote(name)}, tau={'auto' if weights is None else '0.1'})"
    return DataError(
        f"block {show(name)} has {rank}, so in Mode B it fits any component perfectly. Regularize "
        f"it: {term}."
    )


def _too_many(most: int, settings: Settings) -> DataError:
    if not most:
        return DataError(
            "the linked blocks are exactly uncorrelated, so there is no component to find. Check "
            "the blocks, or link others."
        )
    return DataError(
        f"the data holds at most {count(most, 'component')} under deflation={settings.deflation}, "
        f"not {settings.ncomp:,}. Use ncomp={most} or fewer."
    )


def _used_up(most: int, settings: Settings) -> str:
    return (
        f"The response is used up after {count(most, 'component')}: nothing that is left of the "
        f"predictors covaries with it. So the fit has {most:,}, and predicts as {settings.ncomp:,} "
        f"would. Use ncomp={most} or fewer."
    )


def _result(record: FitRecord) -> Result:
    if sentences := alerts(record):
        warn(" ".join(sentences), ConvergenceWarning)
    return Result(record)
