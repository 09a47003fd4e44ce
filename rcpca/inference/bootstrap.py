"""rcpca.bootstrap: how sure the weights, loadings, contributions and scores are."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from rcpca._arguments import choice, fraction
from rcpca._text import count, series
from rcpca.engine.reduction import reduce
from rcpca.engine.stage import Stage
from rcpca.errors import ConvergenceWarning, DataError, RcpcaWarning
from rcpca.fitting import record_of
from rcpca.inference import running
from rcpca.inference.draws import BlockDraws, RowDraws, per_variable
from rcpca.inference.intervals import Bootstrap
from rcpca.inference.refit import Sampler, for_resampling, training_rows
from rcpca.inference.strata import Strata
from rcpca.inference.tally import Tally
from rcpca.report.record import FitRecord
from rcpca.result import Result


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

    Each draw of rows is centred, scaled and imputed afresh, and keeps the fit's tau. Its
    components are matched to the fit's in order and sign.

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
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.

    Warns
    -----
    ConvergenceWarning
        Some draws failed, and are left out.
    RcpcaWarning
        A block is so wide that the intervals of its weights cannot be trusted.
    """
    record = record_of(result, "bootstrap")
    n, level = running.draws(n, 2), fraction("level", level)
    unit = choice("unit", unit, ["rows", "blocks"])
    seed, n_jobs = running.check(seed, n_jobs)
    labels = record.prepared.rows if unit == "rows" else pd.Index(record.model.blocks)
    groups = Strata.of(strata, labels, unit).members
    draws = _row_draws(record, groups) if unit == "rows" else _block_draws(record, groups)

    solution, scores = record.solution, record.scores.superblock
    tables = per_variable(solution.weights, solution.loadings).reshape(-1, scores.shape[1])
    estimate = np.concatenate([tables, solution.contributions, *[scores] * (unit == "blocks")])
    tally, reasons = Tally(estimate, n, level), []
    products = np.zeros((len(scores) * (unit == "blocks"), scores.shape[1], scores.shape[1]))
    batch = int(np.clip(2_000_000 // estimate.size, 1, 25))
    for draw in running.run(draws, n, batch, seed, n_jobs, "bootstrap"):
        if isinstance(draw, str):
            reasons.append(draw)
            continue
        tally.add(draw)
        if unit == "blocks":
            moves = draw[-len(scores) :] - scores
            products += moves[:, :, None] * moves[:, None]

    failures = dict(Counter(reasons))
    why = series([f"in {times:,} {reason}" for reason, times in failures.items()])
    if tally.count < 2:
        raise DataError(
            f"{len(reasons):,} of {count(n, 'draw')} failed: {why}. Regularize with "
            "R(X, tau=auto), take fewer components, or raise max_iter."
        )
    alert = f"{len(reasons):,} of {count(n, 'draw')} failed and are left out: {why}." if why else ""
    if alert:
        warnings.warn(alert, ConvergenceWarning, stacklevel=2)
    design = f"{count(n, 'draw')} of {unit}" + f" within {len(groups):,} strata" * (len(groups) > 1)
    drawn = Bootstrap(
        result,
        tally,
        products / tally.count,
        n,
        level,
        unit,
        failures,
        f"{design}, seed {seed}",
        alert,
    )
    for message in drawn._about_bias(wide=True):
        warnings.warn(message, RcpcaWarning, stacklevel=2)
    return drawn


def _row_draws(record: FitRecord, groups: list[Any]) -> RowDraws:
    sampler = Sampler.of(record, training_rows(record, "bootstrap"))
    return RowDraws(sampler, for_resampling(record.settings), groups, record.scores.superblock)


def _block_draws(record: FitRecord, groups: list[Any]) -> BlockDraws:
    data = record.data_in(training_rows(record, "bootstrap"))
    reduced = reduce(data, shorten=False)
    first = Stage.first(reduced, for_resampling(record.settings))
    return BlockDraws(data, reduced, first, groups, record.scores.superblock)
