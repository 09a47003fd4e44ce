"""rcpca.diagnose: which rows are outliers, in which block, and in which variable.

This is multivariate statistical process control. Each row gets Hotelling's T2, its squared
Mahalanobis distance within the components, and the squared prediction error (SPE, also called Q),
its squared distance from them. Each block has a control chart of both, and the superblock has the
last chart. An array of `statistics` has shape (2, n_rows, n_charts), with T2 first and SPE second.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from rcpca._arguments import check_choice, check_open_unit_interval
from rcpca._distributions import beta_ppf, binomial_sf, chi2_isf, f_ppf
from rcpca._linalg import (
    Array,
    Mask,
    find_largest_abs,
    make_slices,
    safe_divide,
    slices_to_mask,
    sum_of_squares,
    whitening_matrix,
)
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._text import join_labels, label_to_text, pluralize
from rcpca.data.blocks import Blocks
from rcpca.engine import (
    EngineSettings,
    InMemoryStore,
    PartialScoreCovariances,
    Projection,
    RefitError,
    ScoreRegression,
    get_partial_weights,
    iter_row_chunks,
)
from rcpca.errors import DataError, DataWarning, properties_raise_attribute_error, warn_each
from rcpca.inference import parallel
from rcpca.inference.analysis import Analysis
from rcpca.inference.original import keeps_original
from rcpca.inference.resampling import Fold, describe_sampling_unit, make_row_plan
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import (
    TextTable,
    format_count,
    format_decimal,
    format_number,
    table_from_columns,
)
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.report.table_dict import TableDict
from rcpca.result import Result, get_record
from rcpca.spec.model import check_supported
from rcpca.spec.terms import SUPER

# Positions along the first axis of an array of statistics or limits.
_T2 = 0
_SPE = 1

# A series has few folds: a short segment resembles its neighbours more than future rows will.
_N_FOLDS = 10
_N_SERIES_FOLDS = 3

# The level of the binomial test for too many reference rows above a limit.
_EXCEEDANCE_ALPHA = 0.01

_MAX_SUMMARY_ROWS = 10


@reports_memory_error
def diagnose(
    result: Result,
    new_data: object = None,
    level: float = 0.95,
    *,
    limits: str = "normal",
    seed: int = 0,
    n_jobs: int | None = None,
) -> "Diagnosis":
    """Give each row's T2 and squared prediction error, overall and by block, with control limits.

    Parameters
    ----------
    result
        A fit to rows that are taken to be in control, that is, free of faults.
    new_data
        Rows to assess, as for `Result.transform`; by default, the training rows. They may lack some
        blocks, and are then assessed on the others. A response is never assessed.
    level
        The proportion of in-control rows that should lie below each limit.
    limits
        ``"normal"`` derives the limits from normal theory. ``"empirical"`` takes quantiles of the
        training rows: it suits skewed data, but needs 1 / (1 - level) rows.
    seed, n_jobs
        A fit is closer to its training rows than to new ones, so the limits for new rows come from
        ten-fold cross-validation. The seed assigns the folds, and `n_jobs` is as in joblib. The
        rows of a subject stay in one fold, and a series is cut into three contiguous folds.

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
    record = get_record(result, "diagnose")
    level = check_open_unit_interval("level", level)
    is_empirical = check_choice("limits", limits, ["normal", "empirical"]) == "empirical"
    seed, n_jobs = parallel.check_seed_and_n_jobs(seed, n_jobs)
    check_supported(record.model, "diagnose")
    x = record.require_dense_training("diagnose").values
    dof = record.pipeline.count_residual_dof(len(x), None)
    fitted = record.fitted
    block_slices = record.pipeline.varying_slices
    new_blocks = None
    monitored = fitted.predictor_blocks
    if new_data is not None:
        new_blocks = fitted.preprocess(
            fitted.match_new_data(new_data).select_available_predictors(), dense_reason="diagnose"
        )
        monitored = list(record.pipeline.locate_blocks(new_blocks))
    monitor = ProcessMonitor.fit(x, block_slices, fitted.projection, record.settings, monitored)
    pipeline = record.pipeline.select_blocks(monitored)

    if new_blocks is None:
        x = _select_blocks(x, block_slices, monitored)
        labels = record.rows.labels
        statistics = monitor.compute_statistics(x)
        control = _compute_training_limits(monitor, statistics, dof, level, is_empirical)
        changed = None
    else:
        held_out, folds_text = _cross_validate(record, monitored, seed, n_jobs)
        text = f"{len(new_blocks):,} new; limits from {folds_text} of the fit's {len(x):,}"
        control = _compute_new_row_limits(monitor, held_out, dof + 1, level, is_empirical, text)
        x = new_blocks.values
        labels = new_blocks.labels
        warn_each(new_blocks.rows.warnings, DataWarning)
        changed = _find_changed_constants(pipeline, new_blocks)
        statistics = monitor.compute_statistics(x)
    warn_each(_list_warnings(control, pipeline, changed), DataWarning)
    return Diagnosis(result, pipeline, monitor, x, labels, statistics, control, changed)


@dataclass(frozen=True)
class ProcessMonitor:
    """The model of in-control rows, from which T2 and SPE are computed.

    Attributes
    ----------
    chart_slices : the columns of each chart.
    score_maps : for each chart, the map from its columns to uncorrelated scores of variance 1.
    loadings : (n_components, n_columns) the regression of the variables on the last chart's scores.
    spe_tolerances : (n_charts,) the SPE up to which a row's residual is only rounding error.
    """

    chart_slices: list[slice]
    score_maps: list[Array]
    loadings: Array
    spe_tolerances: Array

    @classmethod
    def fit(
        cls,
        x: Array,
        block_slices: Sequence[slice],
        projection: Projection,
        settings: EngineSettings,
        monitored: list[int],
    ) -> Self:
        """Fit the charts of the `monitored` blocks to preprocessed training rows of all blocks.

        If some predictors are not monitored, the consensus is predicted from the others. A block's
        scores come from its variables alone, even under global deflation, so that a fault shows in
        the block that has it.
        """
        if monitored == settings.design.predictors:
            projection = projection.select_blocks(monitored, block_slices)
        else:
            block_maps = get_partial_weights(projection, block_slices, settings.deflation)
            consensus_map = projection.weights.consensus
            covariances = PartialScoreCovariances.from_rows(
                InMemoryStore(x), block_slices, block_maps, consensus_map
            )
            regression = ScoreRegression.fit(monitored, block_maps, covariances, settings.deflation)
            projection = regression.make_projection(projection, monitored, block_slices)
        x = _select_blocks(x, block_slices, monitored)
        n = len(x)
        block_sizes = [block_slices[b].stop - block_slices[b].start for b in monitored]
        chart_slices = [*make_slices(block_sizes), slice(None)]
        chart_weights = [*projection.weights.blocks, projection.weights.consensus]
        score_maps = [
            weights @ whitening_matrix(x[:, columns] @ weights) * np.sqrt((n - 1) / n)
            for columns, weights in zip(chart_slices, chart_weights, strict=True)
        ]
        loadings = (x @ score_maps[-1]).T @ x / (n - 1)
        variances = sum_of_squares(x) / n
        spe_tolerances = 1e-16 * np.array([variances[columns].sum() for columns in chart_slices])
        return cls(chart_slices, score_maps, loadings, spe_tolerances)

    @property
    def ranks(self) -> Array:
        """The number of non-zero components in each chart's T2."""
        return np.array([np.count_nonzero(m.any(axis=0)) for m in self.score_maps], dtype=float)

    def compute_expected_t2(self, n: int) -> Array:
        """Return each chart's mean T2 for a new Gaussian row, given fixed weights and n rows."""
        k = self.ranks
        return np.asarray(k * (n * n - 1) / (n * np.maximum(n - k - 2, 1)))

    def compute_t2_contributions(self, x: Array, chart: int) -> Array:
        """Return each variable's contribution to a chart's T2: (n_rows, its n_columns)."""
        values = x[:, self.chart_slices[chart]]
        return values * (values @ self.score_maps[chart] @ self.score_maps[chart].T)

    def compute_spe_contributions(self, x: Array, chart: int) -> Array:
        """Return the squared residuals of a chart's variables on the superblock scores."""
        columns = self.chart_slices[chart]
        return (x[:, columns] - x @ self.score_maps[-1] @ self.loadings[:, columns]) ** 2

    def compute_statistics(self, x: Array) -> Array:
        """Return T2 and SPE of preprocessed rows: (2, n_rows, n_charts)."""
        statistics = np.zeros((2, len(x), len(self.chart_slices)))
        for rows in iter_row_chunks(*x.shape):
            squared_errors = self.compute_spe_contributions(x[rows], -1)
            for chart, columns in enumerate(self.chart_slices):
                scores = x[rows, columns] @ self.score_maps[chart]
                statistics[_T2, rows, chart] = sum_of_squares(scores.T)
                statistics[_SPE, rows, chart] = squared_errors[:, columns].sum(axis=1)
        return statistics


def _select_blocks(x: Array, block_slices: Sequence[slice], block_numbers: Sequence[int]) -> Array:
    """Return the columns of x that belong to the given blocks."""
    if len(block_numbers) == len(block_slices):
        return x
    return x[:, slices_to_mask([block_slices[b] for b in block_numbers], x.shape[1])]


def _cross_validate(
    record: FitRecord, monitored: list[int], seed: int, n_jobs: int | None
) -> tuple[Array, str]:
    """Return the training rows' out-of-fold statistics, and a phrase that counts the folds.

    In place of T2 they have its inflation: T2 divided by its expected value for fixed weights.
    """
    plan = make_row_plan(record)
    n_folds = _N_SERIES_FOLDS if record.model.options.series else min(_N_FOLDS, plan.n_units)
    folds = plan.split(n_folds, seed)
    task = _MonitorFoldTask(record.make_sampler("diagnose"), record.settings, folds, monitored)
    outcomes = parallel.run_tasks(task, len(folds), 1, seed, n_jobs, "limits")
    statistics = [outcome for outcome in outcomes if outcome is not None]
    if len(statistics) < len(folds) / 2:
        raise DataError(
            "the limits for new rows come from refits with some of the rows held out, and "
            "most of those failed. Fit more rows, take fewer components, or regularize."
        )
    text = f"{len(statistics)} held-out folds"
    if len(statistics) < len(folds):
        text += f" ({len(folds) - len(statistics)} more failed)"
    return np.concatenate(statistics, axis=1), text


@dataclass(frozen=True)
class _MonitorFoldTask:
    """Refits without one fold, and returns that fold's statistics, or None if the refit fails."""

    sampler: Sampler
    settings: EngineSettings
    folds: list[Fold]
    monitored: list[int]

    def __call__(self, index: int, _: np.random.Generator) -> Array | None:
        training_rows, held_out_rows = self.folds[index]
        try:
            sample = self.sampler.take_and_preprocess(training_rows)
            projection = sample.refit(self.settings).projection
        except RefitError:
            return None
        n_blocks = len(self.settings.constraints)
        if len(sample.varying_blocks) < n_blocks:  # a block is constant in these rows
            return None
        monitor = ProcessMonitor.fit(
            sample.engine_input.x.to_dense(),
            sample.engine_input.block_slices,
            projection,
            self.settings,
            self.monitored,
        )
        held_out = self.sampler.take_held_out_rows(held_out_rows, sample).select_blocks(
            self.monitored
        )
        x = sample.pipeline.select_blocks(self.monitored).transform(held_out).values
        statistics = monitor.compute_statistics(x)
        dof = sample.pipeline.count_residual_dof(len(training_rows), None)
        # Relative to its mean for fixed weights, T2 shows the inflation from estimating them.
        statistics[_T2] = safe_divide(statistics[_T2], monitor.compute_expected_t2(dof + 1))
        return statistics


@dataclass(frozen=True)
class ControlLimits:
    """Upper control limits, with the statistics from which they were estimated.

    Attributes
    ----------
    values : (2, n_charts)
    reference : (2, n_rows, n_charts) the statistics of the training rows.
    is_held_out : whether those are out-of-fold. If not, they are the ones being assessed.
    description : the summary's line on the rows.
    """

    values: Array
    level: float
    is_empirical: bool
    reference: Array
    is_held_out: bool
    description: str

    def describe_false_alarms(self) -> str:
        """Return the summary's note on the false alarm rate of all the limits together."""
        _, n, n_charts = self.reference.shape
        note = (
            f"A row is flagged if it is above either limit, so false alarms add up: to about "
            f"{100 * (1 - self.level**2):.3g}% of normal rows in one column of flagged, and up to "
            f"{100 * (1 - self.level**self.values.size):.3g}% in any of its {n_charts}."
        )
        if self.is_held_out:
            exceeds = self.reference > self.values[:, None]
            note += (
                f" Of the {n:,} held-out rows, {exceeds[:, :, -1].any(axis=0).sum():,} would be "
                f"flagged in super and {exceeds.any(axis=(0, 2)).sum():,} in any column."
            )
        return note

    def describe_assumptions(self, assumes_independence: bool) -> str:
        """Return the summary's note on what the limits assume, or on signs that it is untrue."""
        if self.is_empirical:
            rows = "held-out rows" if self.is_held_out else "these rows, so some always lie above"
            note = f"The limits are quantiles of {rows}."
            return f"{note} They assume independent rows." if assumes_independence else note

        n = self.reference.shape[1]
        alpha = 1 - self.level
        exceeds_overall = self.reference[:, :, -1] > self.values[:, -1:]
        n_exceeding = int(exceeds_overall.sum(axis=1).max())
        if n_exceeding and binomial_sf(n_exceeding - 1, n, alpha) < _EXCEEDANCE_ALPHA:
            return (
                f"{n_exceeding:,} of the {n:,} training rows lie above an overall limit, where "
                f"normal data would give {n * alpha:.1f}. Unless those rows are faulty, the data "
                'is skewed or heavy-tailed, and these limits flag too many: use limits="empirical".'
            )
        assumption = "independent and roughly normal" if assumes_independence else "roughly normal"
        return (
            f"The limits assume that the rows are {assumption}. On skewed data a high limit has "
            'many times its nominal false alarm rate: use limits="empirical" there.'
        )


def _compute_training_limits(
    monitor: ProcessMonitor, statistics: Array, dof: int, level: float, is_empirical: bool
) -> ControlLimits:
    """Return the Phase I limits, for the training rows. Under normality T2 is a scaled beta."""
    n = statistics.shape[1]
    if is_empirical:
        values = _compute_empirical_quantiles(statistics, level)
    else:
        k = monitor.ranks
        # If the components use all the degrees of freedom, every row has the largest possible T2.
        quantiles = np.where(k < dof, beta_ppf(level, k / 2, np.maximum(dof - k, 1) / 2), 1 + 1e-9)
        t2_limits = (n - 1) * dof / n * quantiles
        values = np.array([t2_limits, _compute_spe_limits(statistics[_SPE], level)])
    values[_SPE] += monitor.spe_tolerances
    return ControlLimits(values, level, is_empirical, statistics, False, f"the {n:,} of the fit")


def _compute_new_row_limits(
    monitor: ProcessMonitor, held_out: Array, n: int, level: float, is_empirical: bool, text: str
) -> ControlLimits:
    """Return the Phase II limits, for new rows, from the statistics of `_cross_validate`.

    n is the training rows' degrees of freedom plus 1. Under normality and for fixed weights, T2 is
    k (n + 1)(n - 1) / (n (n - k)) times F(k, n - k). That limit is multiplied by the mean inflation
    of T2 in the held-out rows. `text` becomes the limits' description.
    """
    t2_inflation, spe = held_out
    reference = np.array([t2_inflation * monitor.compute_expected_t2(n), spe])
    if is_empirical:
        values = _compute_empirical_quantiles(reference, level)
    else:
        k = monitor.ranks
        t2_limits = k * (n * n - 1) / (n * (n - k)) * f_ppf(level, k, n - k)
        values = np.array([t2_limits * t2_inflation.mean(axis=0), _compute_spe_limits(spe, level)])
    values[_SPE] += monitor.spe_tolerances
    return ControlLimits(values, level, is_empirical, reference, True, text)


def _compute_empirical_quantiles(statistics: Array, level: float) -> Array:
    """Return distribution-free quantiles of the statistics: (2, n_charts).

    A new row exceeds the k-th largest of n with probability k / (n + 1). Beyond the largest, the
    tail is extrapolated as a power law, by the Hill estimator on the top tenth of the rows.
    """
    n = statistics.shape[1]
    quantiles = np.quantile(statistics, level, axis=1, method="weibull")
    if _needs_extrapolation(n, level):
        k = min(max(n // 10, 2), n - 1)
        tail = np.sort(statistics, axis=1)[:, -k - 1 :]
        tail_index = np.log(safe_divide(tail[:, 1:], tail[:, :1]).clip(1)).mean(axis=1)
        extrapolated = tail[:, 0] * ((k + 1) / ((n + 1) * (1 - level))) ** tail_index
        quantiles = np.maximum(quantiles, extrapolated)
    return np.asarray(quantiles)


def _needs_extrapolation(n: int, level: float) -> bool:
    """Return True if the quantile at `level` lies beyond the largest of n values."""
    return (n + 1) * (1 - level) < 1 - 1e-9


def _compute_spe_limits(spe: Array, level: float) -> Array:
    """Return SPE limits by Box's approximation: a scaled chi-square, by moment matching."""
    mean = spe.mean(axis=0)
    dof = 2 / safe_divide(spe, mean).var(axis=0, ddof=1).clip(1e-12)
    return np.asarray(mean * chi2_isf(1 - level, dof) / dof)


def _find_changed_constants(pipeline: Pipeline, new_blocks: Blocks) -> Mask | None:
    """Return (n_rows, n_constants): where new rows change a variable that was constant in the fit.

    Such a variable has no scale to measure the change by, so any change is a fault. Return None if
    nothing changes, or if the rows are adjusted for groups or covariates.
    """
    if new_blocks.context.has_adjustment:
        return None
    changed = pipeline.scaling.find_changed_constants(
        pipeline.apply_transforms(pipeline.recover_raw(new_blocks))
    )
    if new_blocks.missing is not None:
        changed &= ~new_blocks.missing[:, ~pipeline.varying]
    return changed if changed.any() else None


def _list_warnings(limits: ControlLimits, pipeline: Pipeline, changed: Mask | None) -> list[str]:
    """Return the warnings on extrapolated limits, and on constants that new rows have `changed`."""
    warnings = []
    level = limits.level
    n = limits.reference.shape[1]
    if limits.is_empirical and _needs_extrapolation(n, level):
        warnings.append(
            f"An empirical {100 * level:g}% limit needs {level / (1 - level):,.0f} rows, and there "
            f"are {n:,}. It is extrapolated from the largest of them, and is imprecise. Fit more "
            "rows, or lower the level."
        )
    if changed is not None:
        constants = pipeline.schema.variable_index[~pipeline.varying]
        warnings.append(
            f"{join_labels(constants[np.flatnonzero(changed.any(axis=0))])} was constant in the "
            "fit, and has another value in "
            f"{pluralize(int(changed.any(axis=1).sum()), 'new row')}. T2 and SPE cannot measure "
            "that, so those rows are flagged regardless of them."
        )
    return warnings


@members_report_memory_error
@properties_raise_attribute_error
@keeps_original
class Diagnosis(Analysis):
    """What `rcpca.diagnose` returns. Its tables have a column for each block and for ``"super"``.

    A response has no column, and nor has a block that the new rows lack.

    Attributes
    ----------
    t2 : DataFrame
        Hotelling's T2 of each row: its squared Mahalanobis distance within the components.
    spe : DataFrame
        The squared prediction error: each row's squared distance from the components. The blocks'
        errors add up to the total.
    limits : DataFrame
        The control limits, in the rows ``"t2"`` and ``"spe"``.
    flagged : DataFrame
        Whether a row is above either limit, or changes a variable that was constant in the fit.
    level : float
        The level of each limit.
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
        monitor: ProcessMonitor,
        x: Array,
        row_labels: pd.Index,
        statistics: Array,
        limits: ControlLimits,
        changed_constants: Mask | None,
    ) -> None:
        super().__init__(result)
        self._pipeline = pipeline
        self._monitor = monitor
        self._x = x
        self._statistics = statistics
        self._limits = limits
        self._warnings = _list_warnings(limits, pipeline, changed_constants)
        charts = pd.Index([*pipeline.schema.encodings, SUPER], name="block")
        self.level = limits.level
        self.t2 = pd.DataFrame(statistics[_T2], row_labels, charts, copy=True)
        self.spe = pd.DataFrame(statistics[_SPE], row_labels, charts, copy=True)
        self.limits = pd.DataFrame(limits.values, ["t2", "spe"], charts, copy=True)
        self.flagged = (self.t2 > limits.values[_T2]) | (self.spe > limits.values[_SPE])
        if changed_constants is not None:
            constants = pipeline.schema.variable_index[~pipeline.varying]
            for (block, _), is_changed in zip(constants, changed_constants.T, strict=True):
                self.flagged.loc[is_changed, [block, SUPER]] = True

    @cached_property
    def t2_contributions(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x variables, adding up to `t2`; some below 0."""
        return self._label_charts(self._monitor.compute_t2_contributions)

    @cached_property
    def spe_contributions(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x variables, adding up to `spe`."""
        return self._label_charts(self._monitor.compute_spe_contributions)

    def summary(self) -> Summary:
        """Return the report: the limits, and the worst rows traced to a block and a variable."""
        model = self.result.model
        facts = {"Rows": self._limits.description}
        if self._limits.is_held_out and (model.options.subject or model.options.series):
            facts["Unit"] = describe_sampling_unit(model, self._record.rows)
        n = len(self.t2)
        notes = [
            f"By chance alone, about {n * (1 - self.level):.1f} of {pluralize(n, 'row')} lie "
            "above each limit.",
            self._limits.describe_false_alarms(),
            self._limits.describe_assumptions(assumes_independence="Unit" not in facts),
            "T2 is high for a row that follows the usual pattern to an unusual degree, and SPE for "
            "one that breaks the pattern.",
        ]
        absent = [b for b in model.blocks if b not in self.limits.columns and b != model.response]
        if absent:
            notes.append(
                f"The rows lack {join_labels(absent)}, so they are assessed on the other blocks, "
                "against limits for those alone."
            )
        tables = [self._tabulate_limits(), self._tabulate_outliers()]
        return self._make_summary("Diagnosis of rows", facts, tables, notes)

    def _tabulate_limits(self) -> TextTable:
        """Return the table of limits, for the blocks with the most alarms and the superblock."""
        names = list(self.limits.columns)
        limits = self._limits.values
        n_alarms = (self._statistics > limits[:, None]).sum(axis=1)
        shown = [
            *sorted(find_largest_abs(n_alarms[:, :-1].sum(axis=0), MAX_BLOCKS)),
            len(names) - 1,
        ]
        columns = [
            ("block", [names[chart] for chart in shown]),
            ("T2 limit", map(format_number, limits[_T2, shown])),
            ("rows above", map(format_count, n_alarms[_T2, shown])),
            ("SPE limit", map(format_number, limits[_SPE, shown])),
            ("rows above", map(format_count, n_alarms[_SPE, shown])),
        ]
        caption = f"{100 * self.level:g}% control limits"
        if len(shown) < len(names):
            caption += f" (the {len(shown) - 1} of {len(names) - 1:,} blocks with the most alarms)"
        return table_from_columns(caption, columns)

    def _tabulate_outliers(self) -> TextTable:
        """Return the table of the rows that exceed a superblock limit by the largest factor."""
        ratios = safe_divide(self._statistics[:, :, -1], self._limits.values[:, -1:])
        worst = find_largest_abs(ratios.max(axis=0), _MAX_SUMMARY_ROWS)
        rows = [self._trace_fault(i, ratios[:, i]) for i in worst if ratios[:, i].max() > 1]
        headers = ["row", "statistic", "block", "variable", "times the limit"]
        caption = "Rows furthest above an overall limit, and the main cause"
        return TextTable(caption, headers, rows, n_label_columns=4)

    def _trace_fault(self, i: int, ratios: Array) -> list[str]:
        """Return the cells for row i, whose overall T2 and SPE are `ratios` times their limits."""
        worse = int(ratios.argmax())
        b = int(
            safe_divide(self._statistics[worse, i, :-1], self._limits.values[worse, :-1]).argmax()
        )
        row = self._x[i : i + 1]
        if worse == _T2:
            name = "T2"
            contributions = self._monitor.compute_t2_contributions(row, b)
        else:
            name = "SPE"
            contributions = self._monitor.compute_spe_contributions(row, b)
        variable = label_to_text(self._pipeline.get_varying_labels(b)[int(contributions.argmax())])
        label = label_to_text(self.t2.index[i])
        return [label, name, self.t2.columns[b], variable, format_decimal(ratios[worse], 1)]

    def _label_charts(self, compute: Callable[[Array, int], Array]) -> dict[str, pd.DataFrame]:
        """Return `compute(x, chart)` as a table for each chart, with 0 for constant variables."""
        pipeline = self._pipeline
        tables = {}
        for b, (name, encoding) in enumerate(pipeline.schema.encodings.items()):
            values = pipeline.insert_constants(compute(self._x, b).T, b).T
            tables[name] = pd.DataFrame(values, self.t2.index, encoding.variable_labels)
        values = pipeline.insert_constants(compute(self._x, -1).T).T
        tables[SUPER] = pd.DataFrame(values, self.t2.index, pipeline.schema.variable_index)
        return TableDict(tables)
