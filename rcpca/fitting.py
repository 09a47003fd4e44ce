"""fit and certify: parse, prepare, solve, label."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

from rcpca._arguments import fraction, instance
from rcpca._text import count, show
from rcpca.data.binding import bind, names_in
from rcpca.data.containers import Table, as_source
from rcpca.data.prepare import Prepared, prepare
from rcpca.data.stores import Store, Tiled
from rcpca.engine import shrinkage
from rcpca.engine.reduction import Data
from rcpca.engine.settings import SaturatedBlockError, Settings, TooManyComponentsError
from rcpca.engine.solve import solve
from rcpca.errors import ConvergenceWarning, DataError, DataWarning, RcpcaWarning, SpecError
from rcpca.report.fit_facts import alerts
from rcpca.report.fit_notes import invented_components
from rcpca.report.record import FitRecord
from rcpca.result import Result
from rcpca.spec.model import Model, gives, override
from rcpca.spec.parser import parse
from rcpca.spec.syntax import with_backtick_hint
from rcpca.spec.terms import SUPER, quote
from rcpca.spec.values import Tau


def fit(spec: str | Model, data: object, **options: object) -> Result:
    """Fit a Regularized Consensus PCA model.

    Parameters
    ----------
    spec
        Such as ``"super ~ A(X1) + B(X2) | m=4, tau_super=0"``, or a Model from `parse`.
    data
        A mapping of block names to tables, a list of tables, a DataFrame with two-level columns,
        or one flat table whose blocks the spec defines. Rows are individuals, and are matched by
        label. It is never changed.
    **options
        Options of the spec, which override the spec's own: ``ncomp=3``.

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
        Part of the data, such as a constant column, was set aside.
    RcpcaWarning
        The default deflation meets two or more Mode B blocks, and invents later components.
    """
    asked, model, tables = resolve(spec, data, options)
    prepared = prepare(tables, model)
    settings = settings_for(model, prepared.x, prepared.recipe.blocks, range(len(tables)))
    record = _solve(asked, model, prepared, settings)
    for message in record.prepared.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    if (invented := invented_components(record)) and not gives(asked, "deflation"):
        warnings.warn(invented, RcpcaWarning, stacklevel=2)
    return _result(record)


def certify(result: Result, gap: float = 1e-4) -> Result:
    """Try to prove that each component is the global maximum, or find a better one.

    Parameters
    ----------
    result
        A fit of a model with a criterion. It is left as it is.
    gap
        The proof is that no solution has a criterion above this one's times ``1 + gap``.

    Returns
    -------
    Result
        Its `convergence` holds the proved `upper_bound` of each component, given the earlier ones.
        Where the budget ends before the gap is closed, `optimum` stays ``"best found"``.
    """
    record = record_of(result, "certify")
    if record.settings.scheme is not None:
        raise SpecError(
            f"scheme={record.settings.scheme} has no criterion, so there is no optimum to certify. "
            "Fit a model with m in place of the scheme."
        )
    settings = replace(record.settings, gap=fraction("gap", gap))
    record.prepared.unchanged("certify")
    return _result(_solve(record.asked, record.model, record.prepared, settings))


def record_of(result: object, function: str) -> FitRecord:
    """Return the record behind a function's first argument, which must be a Result."""
    return instance(result, Result, function, "fit")._record


def resolve(
    spec: str | Model, data: object, options: Mapping[str, object]
) -> tuple[Model, Model, dict[str, Table]]:
    """Return the model as asked, the model spelled out on the data, and its blocks' tables."""
    source = as_source(data) if isinstance(spec, str | Model) else None
    try:
        asked = spec if isinstance(spec, Model) else parse(spec)
        asked = override(asked, options) if options else asked
        return asked, *bind(asked, source or as_source(data))
    except SpecError as error:
        raise with_backtick_hint(error, names_in(source) if source else ()) from None


def settings_for(model: Model, x: Store, places: Sequence[slice], live: Sequence[int]) -> Settings:
    """Return the engine's settings for the blocks `live`, at `places` in x; estimate any tau."""
    options, names, terms = model.options, model.blocks, model._terms
    blocks = zip(live, places, strict=True)
    return Settings(
        taus=tuple(_tau(names[b], terms[b].tau or 0.0, x.block(place)) for b, place in blocks),
        tau_super=_tau(SUPER, options.tau_super, x),
        m=options.m,
        scheme=options.scheme,
        ncomp=options.ncomp,
        deflation=options.deflation,
        plain=options.algorithm == "paper",
        starts=options.starts,
        seed=options.seed,
        tol=options.tol,
        max_iter=options.max_iter,
    )


def _tau(name: str, tau: Tau, x: Store) -> float:
    if not isinstance(tau, str):
        return tau
    if tau == "auto":
        return shrinkage.schafer_strimmer(x.dense())
    estimate, complement = shrinkage.ledoit_wolf(x.dense())
    if 0 < complement < 1e-12:
        raise DataError(
            f"the units of {show(name)} are so large that the tau of ledoit_wolf rounds to 1. "
            "Use scale=true or block_scale=inertia."
        )
    return estimate


def _solve(asked: Model, model: Model, prepared: Prepared, settings: Settings) -> FitRecord:
    try:
        solution = solve(
            Data.scaled(prepared.x, prepared.recipe.blocks, prepared.recipe.scaling), settings
        )
    except SaturatedBlockError as error:
        name, n = model.blocks[error.block], len(prepared.rows)
        raise DataError(
            f"block {show(name)} has rank {n - 1:,} on {n:,} rows, so in Mode B it fits any "
            f"component perfectly. Regularize it: R({quote(name)}, tau=auto)."
        ) from None
    except TooManyComponentsError as error:
        raise DataError(
            f"the data holds at most {count(error.most, 'component')} under "
            f"deflation={settings.deflation}, not {settings.ncomp:,}. "
            f"Use ncomp={error.most} or fewer."
        ) from None
    if solution.scores is None and isinstance(prepared.x, Tiled):  # a file may change later
        solution = replace(
            solution, scores=solution.projection.scores(prepared.x, prepared.recipe.blocks)
        )
    return FitRecord(asked, model, prepared, settings, solution)


def _result(record: FitRecord) -> Result:
    if sentences := alerts(record):
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=3)
    return Result(record)
