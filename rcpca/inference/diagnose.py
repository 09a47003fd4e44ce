"""rcpca.diagnose: which rows are unusual, in which block, and in which variable."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from rcpca._arguments import choice, fraction
from rcpca._linalg import (
    Array,
    Mask,
    column_squares,
    columns_in,
    ratio,
    slices,
    strongest,
    whitening,
)
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, listing, text_of
from rcpca.engine import (
    Covariances,
    InMemory,
    Projection,
    RefitError,
    Regression,
    Settings,
    chunks,
    yields_of,
)
from rcpca.errors import DataError, DataWarning, warn_each
from rcpca.inference import parallel as running
from rcpca.inference.analysis import Analysis, text_table
from rcpca.inference.resampling import Fold, plan_of_rows, unit_in_words
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import TextTable, decimals, figure, whole_number
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported
from rcpca.spec.terms import SUPER


@dataclass(frozen=True)
class Monitor:
    """What the training rows say is normal. There is an entry for each block, then for super.

    Attributes
    ----------
    places : the columns that each entry reads.
    maps : from those columns to scores that are uncorrelated, with unit variance.
    regression : (H, J) from the superblock's such scores to the variables.
    noise : for each entry, a squared error that is only rounding.
    """

    places: list[slice]
    maps: list[Array]
    regression: Array
    noise: Array

    @classmethod
    def learn(cls, x: Array, blocks: Sequence[slice], projection: Projection) -> Self:
        """Learn from preprocessed training rows.

        A block's scores come from its own variables alone, even under global deflation, so that a
        fault shows in the block that has it.
        """
        n, places = len(x), [*blocks, slice(None)]
        directs = [*projection.direct.blocks, projection.direct.consensus]
        maps = [
            direct @ whitening(x[:, place] @ direct) * np.sqrt((n - 1) / n)
            for place, direct in zip(places, directs, strict=True)
        ]
        variances = column_squares(x) / n
        noise = 1e-16 * np.array([variances[place].sum() for place in places])
        return cls(places, maps, (x @ maps[-1]).T @ x / (n - 1), noise)

    @property
    def dimensions(self) -> Array:
        """The number of components behind each T2."""
        return np.array([np.count_nonzero(each.any(axis=0)) for each in self.maps], dtype=float)

    def mean_t2(self, n: int) -> Array:
        """Return the mean T2 of new normal rows, for fixed weights and n training rows."""
        k = self.dimensions
        return np.asarray(k * (n * n - 1) / (n * np.maximum(n - k - 2, 1)))

    def t2_parts(self, x: Array, entry: int) -> Array:
        """Return each variable's part of an entry's T2: rows x its columns."""
        own = x[:, self.places[entry]]
        return own * (own @ self.maps[entry] @ self.maps[entry].T)

    def spe_parts(self, x: Array, entry: int) -> Array:
        """Return each variable's squared error of prediction from the superblock scores."""
        place = self.places[entry]
        return (x[:, place] - x @ self.maps[-1] @ self.regression[:, place]) ** 2

    def statistics(self, x: Array) -> Array:
        """Return T2 and the squared error: 2 x rows x entries."""
        table = np.zeros((2, len(x), len(self.places)))
        for rows in chunks(*x.shape):
            errors = self.spe_parts(x[rows], -1)
            for entry, (place, each) in enumerate(zip(self.places, self.maps, strict=True)):
                table[0, rows, entry] = column_squares((x[rows, place] @ each).T)
                table[1, rows, entry] = errors[:, place].sum(axis=1)
        return table


def of_blocks(x: Array, blocks: Sequence[slice], given: Sequence[int]) -> Array:
    """Return the columns of the given blocks."""
    if len(given) == len(blocks):
        return x
    return x[:, columns_in([blocks[b] for b in given], x.shape[1])]


def monitor_of(
    x: Array, blocks: Sequence[slice], projection: Projection, settings: Settings, given: list[int]
) -> Monitor:
    """Learn what is normal for the `given` blocks alone, with the consensus that they predict."""
    if given == settings.design.predictors:
        projection = projection.of_blocks(given, blocks)
    else:
        yields = yields_of(projection, blocks, settings.deflation)
        known = Covariances.of(InMemory(x), blocks, yields, projection.direct.consensus)
        projection = Regression.on(given, yields, known, settings.deflation).projection(
            projection, given, blocks
        )
    places = slices(blocks[b].stop - blocks[b].start for b in given)
    return Monitor.learn(of_blocks(x, blocks, given), places, projection)


@dataclass(frozen=True)
class HeldOut:
    """Refits without one fold, and gives that fold's statistics on the `given` blocks, or None."""

    sampler: Sampler
    settings: Settings
    folds: list[Fold]
    given: list[int]

    def __call__(self, fold: int, _: np.random.Generator) -> Array | None:
        rows, held_out = self.folds[fold]
        try:
            sample = self.sampler.take(rows)
            projection = sample.fit(self.settings).projection
        except RefitError:
            return None
        if len(sample.live) < len(self.settings.kinds):
            return None
        blocks = sample.data.blocks
        monitor = monitor_of(sample.data.x.dense(), blocks, projection, self.settings, self.given)
        new = self.sampler.held_out(held_out, sample).of_blocks(self.given)
        table = monitor.statistics(sample.pipeline.of_blocks(self.given).apply(new).values)
        # T2 as a multiple of its mean for fixed weights, which shows what choosing them adds.
        table[0] = ratio(table[0], monitor.mean_t2(sample.pipeline.freedom(len(rows), None) + 1))
        return table


@dataclass(frozen=True)
class Limits:
    """Control limits, and the statistics of the `reference` rows that they come from.

    `values` is 2 x entries, and `reference` 2 x rows x entries. Those rows are `held_out`, or else
    the very rows that are judged.
    """

    values: Array
    level: float
    empirical: bool
    reference: Array
    held_out: bool
    description: str

    def alerts(self) -> list[str]:
        n = self.reference.shape[1]
        if not self.empirical or not _is_beyond(n, self.level):
            return []
        return [
            f"An empirical {100 * self.level:g}% limit needs {self.level / (1 - self.level):,.0f} "
            f"rows, and there are {n:,}. It is extrapolated from the largest of them, and is "
            "rough. Fit more rows, or lower the level."
        ]

    def notes(self, independent: bool) -> Iterator[str]:
        """Yield what the limits promise, for rows that were taken as `independent` or not."""
        from scipy.special import bdtrc  # slow to import

        above = self.reference > self.values[:, None]
        n, chance = above.shape[1], 1 - self.level
        combined = (
            f"A row is flagged if it is above either limit, so false alarms add up: to about "
            f"{100 * (1 - self.level**2):.3g}% of normal rows in one column of flagged, and up to "
            f"{100 * (1 - self.level**self.values.size):.3g}% in any of its {above.shape[2]}."
        )
        if self.held_out:
            overall, anywhere = above[:, :, -1].any(axis=0).sum(), above.any(axis=(0, 2)).sum()
            combined += (
                f" Of the {n:,} held-out rows, {overall:,} would be flagged in super and "
                f"{anywhere:,} in any column."
            )
        yield combined
        most = int(above[:, :, -1].sum(axis=1).max())
        if self.empirical:
            whose = (
                "held-out rows" if self.held_out else "these same rows, so some always lie above"
            )
            taken = " They take the rows as independent." if independent else ""
            yield f"The limits are quantiles of {whose}.{taken}"
        elif most and bdtrc(most - 1, n, chance) < 0.01:
            yield (
                f"{most:,} of the fit's own {n:,} rows lie above an overall limit, where normal "
                f"data would give {n * chance:.1f}. Unless those rows are faulty, the data is "
                'skewed or heavy-tailed, and these limits flag too many: use limits="empirical".'
            )
        else:
            taken = "independent and roughly normal" if independent else "roughly normal"
            yield (
                f"The limits take the rows as {taken}. On skewed data a high "
                'limit flags many times its share: use limits="empirical" there.'
            )


def training_limits(monitor: Monitor, statistics: Array, level: float, freedom: int) -> Array:
    """Return the limits for the fit's own rows, which have so many degrees of `freedom` left."""
    from scipy.special import betaincinv  # slow to import

    n, k = statistics.shape[1], monitor.dimensions
    beta = np.where(k < freedom, betaincinv(k / 2, np.maximum(freedom - k, 1) / 2, level), 1 + 1e-9)
    return np.array([(n - 1) * freedom / n * beta, _box(statistics[1], level) + monitor.noise])


def new_row_limits(monitor: Monitor, held_out: Array, n: int, level: float) -> Array:
    """Return the limits for new rows: an F quantile for T2, scaled by what held-out rows gave."""
    from scipy.special import fdtri  # slow to import

    k = monitor.dimensions
    t2 = k * (n * n - 1) / (n * (n - k)) * fdtri(k, n - k, level) * held_out[0].mean(axis=0)
    return np.array([t2, _box(held_out[1], level) + monitor.noise])


def empirical_limits(monitor: Monitor, reference: Array, level: float) -> Array:
    """Return the quantiles of the statistics of `reference` rows, whatever their distribution.

    A further row exceeds the k-th largest of n with chance k / (n + 1). Beyond the largest, the
    tail is continued as a power law, by Hill's estimate from the top tenth of the rows.
    """
    n = reference.shape[1]
    limits = np.quantile(reference, level, axis=1, method="weibull")
    if _is_beyond(n, level):
        k = min(max(n // 10, 2), n - 1)
        top = np.sort(reference, axis=1)[:, -k - 1 :]
        power = np.log(ratio(top[:, 1:], top[:, :1]).clip(1)).mean(axis=1)
        limits = np.maximum(limits, top[:, 0] * ((k + 1) / ((n + 1) * (1 - level))) ** power)
    limits[1] += monitor.noise
    return np.asarray(limits)


def _is_beyond(n: int, level: float) -> bool:
    """Whether a quantile lies beyond the largest of n rows."""
    return (n + 1) * (1 - level) < 1 - 1e-9


def _box(errors: Array, level: float) -> Array:
    """Return the quantile of the scaled chi-square that has the errors' mean and variance."""
    from scipy.special import chdtri  # slow to import

    mean = errors.mean(axis=0)
    freedom = 2 / ratio(errors, mean).var(axis=0, ddof=1).clip(1e-12)
    return np.asarray(mean * chdtri(freedom, 1 - level) / freedom)


_SHOWN_ROWS = 10


@members_within_memory
class Diagnosis(Analysis):
    """What `rcpca.diagnose` returns. Its tables have a column for each block and for ``"super"``.

    A response has none, and nor has a block that the new rows lack.

    Attributes
    ----------
    t2 : DataFrame
        Hotelling's T2 of each row: how far out it lies along the components.
    spe : DataFrame
        The squared prediction error: how far it lies from them. The blocks' add up to the total.
    limits : DataFrame
        The control limits, in the rows ``"t2"`` and ``"spe"``.
    flagged : DataFrame
        Whether a row is above either limit, or changes a variable that was constant in the fit.
    level : float
        That of each limit.
    result : Result
        The fit.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> rcpca.diagnose(result).t2["super"].idxmax()
    'T2'
    """

    def __init__(
        self,
        result: Result,
        pipeline: Pipeline,
        monitor: Monitor,
        x: Array,
        rows: pd.Index,
        statistics: Array,
        limits: Limits,
        moved: Mask | None,
    ) -> None:
        super().__init__(result)
        self.level, self._pipeline = limits.level, pipeline
        self._alerts = [*limits.alerts(), *about_constants(pipeline, moved)]
        self._monitor, self._x, self._statistics, self._basis = monitor, x, statistics, limits
        columns = pd.Index([*pipeline.schema.encodings, SUPER], name="block")
        self.t2, self.spe = (pd.DataFrame(each, rows, columns, copy=True) for each in statistics)
        self.limits = pd.DataFrame(limits.values, ["t2", "spe"], columns, copy=True)
        self.flagged = (self.t2 > limits.values[0]) | (self.spe > limits.values[1])
        if moved is not None and moved.any():
            constants = self._pipeline.schema.variable_index[~self._pipeline.varying]
            for (block, _), changed in zip(constants, moved.T, strict=True):
                self.flagged.loc[changed, [block, SUPER]] = True

    @cached_property
    def t2_contributions(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x variables, adding up to `t2`; some below 0."""
        return self._contributions(self._monitor.t2_parts)

    @cached_property
    def spe_contributions(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x variables, adding up to `spe`."""
        return self._contributions(self._monitor.spe_parts)

    def summary(self) -> Summary:
        """Return the report: the limits, and the worst rows traced to a block and a variable."""
        names, n = list(self.limits.columns), len(self.t2)
        above = (self._statistics > self._basis.values[:, None]).sum(axis=1)
        shown = [*sorted(strongest(above[:, :-1].sum(axis=0), MAX_BLOCKS)), len(names) - 1]
        limits = self._basis.values[:, shown]
        columns = [
            ("block", [names[b] for b in shown]),
            ("T2 limit", map(figure, limits[0])),
            ("rows above", map(whole_number, above[0, shown])),
            ("SPE limit", map(figure, limits[1])),
            ("rows above", map(whole_number, above[1, shown])),
        ]
        tables = [text_table(f"{100 * self.level:g}% control limits", columns), self._worst_rows()]
        model, facts = self.result.model, {"Rows": self._basis.description}
        if self._basis.held_out and (model.options.subject or model.options.series):
            facts["Unit"] = unit_in_words(model, self._record.rows)
        notes = [
            f"By chance alone, about {n * (1 - self.level):.1f} of {count(n, 'row')} lie "
            "above each limit.",
            *self._basis.notes(independent="Unit" not in facts),
            "T2 is high for a row that follows the usual pattern to an unusual degree, and SPE for "
            "one that breaks the pattern.",
        ]
        if absent := [b for b in model.blocks if b not in names and b != model.response]:
            notes.append(
                f"The rows lack {listing(absent)}, so they are judged by the other blocks, against "
                "limits for those alone."
            )
        return self._summary("Diagnosis of rows", facts, tables, notes)

    def _worst_rows(self) -> TextTable:
        excess = ratio(self._statistics[:, :, -1], self._basis.values[:, -1:])
        worst = strongest(excess.max(axis=0), _SHOWN_ROWS)
        rows = [self._trace(i, excess[:, i]) for i in worst if excess[:, i].max() > 1]
        headers = ["row", "statistic", "block", "variable", "times the limit"]
        caption = "Rows furthest above an overall limit, and the main cause"
        return TextTable(caption, headers, rows, labels=4)

    def _trace(self, i: int, excess: Array) -> list[str]:
        s = int(excess.argmax())
        name, parts_of = ("SPE", self._monitor.spe_parts) if s else ("T2", self._monitor.t2_parts)
        b = int(ratio(self._statistics[s, i, :-1], self._basis.values[s, :-1]).argmax())
        variable = self._pipeline.varying_labels(b)[int(parts_of(self._x[i : i + 1], b).argmax())]
        row, block = text_of(self.t2.index[i]), self.t2.columns[b]
        return [row, name, block, text_of(variable), decimals(excess[s], 1)]

    def _contributions(self, parts: Callable[[Array, int], Array]) -> dict[str, pd.DataFrame]:
        pipeline, rows = self._pipeline, self.t2.index
        frames = {
            name: pd.DataFrame(
                pipeline.with_constants(parts(self._x, b).T, b).T, rows, encoding.variables
            )
            for b, (name, encoding) in enumerate(pipeline.schema.encodings.items())
        }
        whole = pipeline.with_constants(parts(self._x, -1).T).T
        return frames | {SUPER: pd.DataFrame(whole, rows, self._pipeline.schema.variable_index)}


def about_constants(pipeline: Pipeline, moved: Mask | None) -> list[str]:
    """A variable that never varied has no scale to judge it by, so any change is a fault."""
    if moved is None or not moved.any():
        return []
    constants = pipeline.schema.variable_index[~pipeline.varying]
    return [
        f"{listing(constants[np.flatnonzero(moved.any(axis=0))])} was constant in the fit, and has "
        f"another value in {count(int(moved.any(axis=1).sum()), 'new row')}. T2 and SPE cannot "
        "weigh that, so those rows are flagged whatever they say."
    ]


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
