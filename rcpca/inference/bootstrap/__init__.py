"""rcpca.bootstrap: how sure the weights, loadings, contributions and scores are."""

from collections.abc import Iterator

import numpy as np

from rcpca._arguments import choice, fraction
from rcpca._memory import within_memory
from rcpca._text import count
from rcpca.engine import Refitter
from rcpca.errors import RcpcaWarning, warn_each
from rcpca.inference.bootstrap.bias import about_bias, about_swaps
from rcpca.inference.bootstrap.draws import BlockDraws, Draw, RowDraws, per_variable
from rcpca.inference.bootstrap.result import Bootstrap, Remarks
from rcpca.inference.bootstrap.tally import Tally
from rcpca.inference.resampling import running
from rcpca.inference.resampling.failures import Failures
from rcpca.inference.resampling.series import Series
from rcpca.inference.resampling.units import check_groups, plan_of_blocks, plan_of_rows
from rcpca.model.samples import Sampler
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported


@within_memory
def bootstrap(
    result: Result,
    n: int = 1000,
    level: float = 0.95,
    *,
    strata: object = None,
    unit: str = "rows",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Resample with replacement, and give standard errors and percentile intervals.

    Each draw of rows stays within the fit's groups, is prepared afresh, and keeps the fit's tau.
    Its components are matched to the fit's in order and sign. Under the option `subject` it takes
    whole subjects, and under `series` runs of rows.

    Parameters
    ----------
    result
        A fit.
    n, level
        The number of draws, at most 1,000,000, and the level of the intervals.
    strata
        A group for each unit, as a Series matched by label or a sequence in order. Draws are
        then made within the groups.
    unit
        ``"rows"``, or ``"blocks"`` to resample the blocks, such as the assessors of a panel.
        That needs ``super ~``.
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.

    Returns
    -------
    Bootstrap
        An interval for every weight, loading and contribution.

    Warns
    -----
    ConvergenceWarning
        Some draws failed, and are left out.
    RcpcaWarning
        A block is so wide that the intervals of its weights cannot be trusted, or two components
        are so close that the draws often swap them.

    References
    ----------
    Efron, B. (1979). Bootstrap methods: another look at the jackknife. Annals of Statistics 7,
    1-26.

    Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate. Journal of the
    Royal Statistical Society B 57, 289-300.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> drawn = rcpca.bootstrap(result, n=100)
    >>> drawn.super_loadings.loc["visual", "Nuance", "comp1"].round(1).to_dict()
    {'estimate': 0.9, 'std_error': 0.1, 'lower': 0.5, 'upper': 0.9}
    """
    record = record_of(result, "bootstrap")
    check_supported(record.model, "bootstrap")
    n, level = running.draws(n, 2), fraction("level", level)
    unit = choice("unit", unit, ["rows", "blocks"])
    seed, n_jobs = running.check(seed, n_jobs)
    check_supported(record.model, f'unit="{unit}"')
    plan = plan_of_rows(record, strata) if unit == "rows" else plan_of_blocks(record.model, strata)
    solution, scores = record.solution, record.scores.consensus
    draws: RowDraws | BlockDraws
    if unit == "rows":
        check_groups(record, "bootstrap", least=3)
        draws = RowDraws(Sampler.of(record, "bootstrap"), record.settings, plan, scores)
        moving = scores[:0]  # no row has scores in every draw
    else:
        prepared, sparse = record.in_memory("bootstrap"), record.settings.sparse_blocks
        refitter = Refitter(record.pipeline.for_engine(prepared), keep_rows=True, sparse=sparse)
        draws = BlockDraws(refitter, record.settings, plan, scores, record.pipeline, prepared)
        moving = scores

    tables = per_variable(solution.weights, solution.loadings).reshape(-1, scores.shape[1])
    estimate = np.concatenate([tables, solution.contributions, moving])
    tally, failures = Tally(estimate, n, level), Failures(n, "draw")
    products = np.zeros((len(moving), scores.shape[1], scores.shape[1]))
    batch = int(np.clip(2_000_000 // estimate.size, 1, 25))
    outcomes: Iterator[Draw | str] = running.run(draws, n, batch, seed, n_jobs, "bootstrap")
    places = np.zeros((scores.shape[1],) * 2)
    for draw, order in failures.left_out_of(outcomes):
        tally.add(draw)
        places[np.arange(len(order)), order] += 1
        if unit == "blocks":
            moves = draw[-len(scores) :] - scores
            products += moves[:, :, None] * moves[:, None]
    failures.report(least=2)

    alerts, notes = about_bias(record, tally.bias, tally.errors) if unit == "rows" else ([], [])
    alerts += about_swaps(record, places)
    warn_each(alerts, RcpcaWarning)
    drawn = "subjects" if unit == "rows" and record.rows.subjects is not None else unit
    if isinstance(plan, Series):
        drawn = f"runs of {count(plan.run, 'row')}"
    words = f"{count(n, 'draw')} of {drawn}{plan.in_words}, seed {seed}"
    remarks = Remarks(words, plan.units, alerts, notes)
    return Bootstrap(result, tally, products / tally.count, level, unit, failures, remarks)
