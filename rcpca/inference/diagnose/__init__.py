"""rcpca.diagnose: which rows are unusual, in which block, and in which variable."""

import numpy as np

from rcpca._arguments import choice, fraction
from rcpca._linalg import Array
from rcpca._memory import within_memory
from rcpca.errors import DataError, DataWarning, warn_each
from rcpca.inference.diagnose.control_limits import (
    Limits,
    empirical_limits,
    new_row_limits,
    training_limits,
)
from rcpca.inference.diagnose.monitor import HeldOut, monitor_of, of_blocks
from rcpca.inference.diagnose.result import Diagnosis, about_constants
from rcpca.inference.resampling import running
from rcpca.inference.resampling.units import plan_of_rows
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported

_FOLDS = 10

# A short stretch of a slow series is much like the rows beside it, which later rows will not be.
_STRETCHES = 3


@within_memory
def diagnose(
    result: Result,
    new_data: object = None,
    level: float = 0.95,
    *,
    limits: str = "normal",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Diagnosis:
    """Give each row's T2 and squared prediction error, overall and by block, with control limits.

    Parameters
    ----------
    result
        A fit of rows that are taken as normal.
    new_data
        Rows to judge, as for `Result.transform`. Without it, the training rows are judged. They
        may lack some blocks, and are then judged by the others. A response is never judged.
    level
        The share of normal rows that should lie below each limit.
    limits
        ``"normal"`` takes the limits from distributions that hold for normal data. ``"empirical"``
        takes quantiles of the fit's rows: for skewed data, but it needs 1 / (1 - level) rows.
    seed, n_jobs
        A fit is closer to its own rows than to new ones, so the limits for new rows come from ten
        refits with rows held out. The seed splits the rows, and `n_jobs` is joblib's. Subjects are
        held out whole, and a series in three stretches.

    Returns
    -------
    Diagnosis
        Both statistics for each row, their limits, and the rows above them.

    References
    ----------
    Nomikos, P. and MacGregor, J. F. (1995). Multivariate SPC charts for monitoring batch
    processes. Technometrics 37, 41-59.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> flagged = rcpca.diagnose(result).flagged["super"]
    >>> flagged.index[flagged].tolist()
    ['1VAU', '3EL', '2ING', 'T1', 'T2']
    """
    record = record_of(result, "diagnose")
    level = fraction("level", level)
    empirical = choice("limits", limits, ["normal", "empirical"]) == "empirical"
    seed, n_jobs = running.check(seed, n_jobs)
    check_supported(record.model, "diagnose")
    x = record.in_memory("diagnose").values
    freedom = record.pipeline.freedom(len(x), None)
    fitted, places = record.fitted, record.pipeline.varying_places
    new, given = None, fitted.predictors
    if new_data is not None:
        new = fitted.prepare(fitted.find(new_data).any_wanted(), dense_for="diagnose")
        given = list(record.pipeline.places_in(new))
    monitor = monitor_of(x, places, fitted.projection, record.settings, given)
    pipeline = record.pipeline.of_blocks(given)
    moved = None
    if new is None:
        x = of_blocks(x, places, given)
        rows, statistics = record.rows.labels, monitor.statistics(x)
        if empirical:
            values = empirical_limits(monitor, statistics, level)
        else:
            values = training_limits(monitor, statistics, level, freedom)
        description = f"the {len(x):,} of the fit"
        basis = Limits(values, level, empirical, statistics, False, description)
    else:
        held_out, description = _held_out(record, x, given, seed, n_jobs)
        reference = np.array([held_out[0] * monitor.mean_t2(freedom + 1), held_out[1]])
        if empirical:
            values = empirical_limits(monitor, reference, level)
        else:
            values = new_row_limits(monitor, held_out, freedom + 1, level)
        description = f"{len(new):,} new; {description}"
        basis = Limits(values, level, empirical, reference, True, description)
        x, rows = new.values, new.labels
        warn_each(new.rows.warnings, DataWarning)
        if not new.context.adjusts:
            moved = pipeline.scaling.moved(pipeline.transformed(pipeline.raw(new)))
        if moved is not None and new.gaps is not None:
            moved &= ~new.gaps[:, ~pipeline.varying]
        statistics = monitor.statistics(x)
    warn_each([*basis.alerts(), *about_constants(pipeline, moved)], DataWarning)
    return Diagnosis(result, pipeline, monitor, x, rows, statistics, basis, moved)


def _held_out(
    record: FitRecord, x: Array, given: list[int], seed: int, n_jobs: int | None
) -> tuple[Array, str]:
    """Return the statistics of the training rows under refits without them, and words for that."""
    plan = plan_of_rows(record)
    parts = plan.folds(_STRETCHES if record.model.options.series else min(_FOLDS, plan.units), seed)
    task = HeldOut(Sampler.of(record, "diagnose"), record.settings, parts, given)
    tables = [t for t in running.run(task, len(parts), 1, seed, n_jobs, "limits") if t is not None]
    if len(tables) < len(parts) / 2:
        raise DataError(
            "the limits for new rows come from refits with some of the rows held out, and "
            "most of those failed. Fit more rows, take fewer components, or regularize."
        )
    failed = f" ({len(parts) - len(tables)} more failed)" if len(tables) < len(parts) else ""
    description = f"limits from {len(tables)} held-out folds{failed} of the fit's {len(x):,}"
    return np.concatenate(tables, axis=1), description
