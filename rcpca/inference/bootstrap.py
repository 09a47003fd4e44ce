"""rcpca.bootstrap: standard errors and percentile intervals of weights, loadings and scores.

Each bootstrap replicate is one array with a column for each component, matched to the fit's. Its
rows stack the quantities in `_QUANTITIES`: four that have a row for each non-constant variable,
then the contributions of the blocks, and then, only if blocks are resampled, the superblock scores.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import (
    check_choice,
    check_instance,
    check_open_unit_interval,
    parse_component_pair,
)
from rcpca._distributions import t_sf
from rcpca._linalg import Array, Indices, make_slices, safe_divide, sum_of_squares
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._text import join_first, join_words, pluralize, quote_label
from rcpca.data.blocks import Blocks
from rcpca.engine import EngineSettings, PerBlock, RefitError, Refitter
from rcpca.errors import RcpcaWarning, SpecError, properties_raise_attribute_error, warn, warn_each
from rcpca.inference import parallel, resampling
from rcpca.inference.analysis import (
    Analysis,
    Resampling,
    adjust_p_values,
    check_same_fit,
    stack_components,
)
from rcpca.inference.original import get_original, keeps_original
from rcpca.model.fitted import compute_variable_loadings
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import (
    TextTable,
    format_decimal,
    format_number,
    format_p_value,
    format_percent,
    table_from_columns,
)
from rcpca.report.fit_tables import (
    MAX_BLOCKS,
    MAX_COMPONENTS,
    get_variable_labels,
    select_top_blocks,
    select_top_variables,
)
from rcpca.report.summary import Summary
from rcpca.result import Result, get_record
from rcpca.spec.model import check_supported

_QUANTITIES = ("weights", "super_weights", "loadings", "super_loadings", "contributions", "scores")

# A worker returns at most this many replicates at once, and about this many values.
_MAX_BATCH_SIZE = 25
_MAX_BATCH_VALUES = 2_000_000

# In simulations, the intervals of the large weights had 90% coverage or more while their bias was
# below this many standard errors, and as little as 0% above it.
_MAX_STANDARDIZED_BIAS = 0.5

# A relative shrinkage of the weights below this is rounding error.
_SHRINKAGE_TOL = 1e-6

# From this many variables the bias is due to the block's size, and gets a warning and not a note.
_MIN_WIDE_BLOCK_SIZE = 20

# Two components get a warning if they swap in more than this proportion of the replicates, and in
# at least this many.
_MAX_SWAP_RATE = 0.05
_MIN_SWAPS = 5


@reports_memory_error
def bootstrap(
    result: Result,
    n: int = 1000,
    level: float = 0.95,
    *,
    strata: object = None,
    unit: str = "rows",
    seed: int = 0,
    n_jobs: int | None = None,
) -> "Bootstrap":
    """Resample with replacement, and give standard errors and percentile intervals.

    Rows are resampled within the fit's groups. Each replicate repeats the preprocessing and keeps
    the fit's tau, and its components are matched to the fit's in order and sign. Under the option
    `subject` whole subjects are resampled (a cluster bootstrap), and under `series` runs of
    consecutive rows (a circular block bootstrap). With subjects or several strata, but not under
    `series`, each replicate first omits one random unit of each stratum (Hesterberg's bootknife),
    which corrects the downward bias of the variance in small strata.

    Parameters
    ----------
    result
        A fit.
    n, level
        The number of replicates, at most 1,000,000, and the confidence level of the intervals.
    strata
        A stratum for each row, or for each block if blocks are resampled, as a Series matched by
        label or a sequence in order. Resampling is then within the strata.
    unit
        ``"rows"``, or ``"blocks"`` to resample the blocks, such as the assessors of a panel.
        That needs ``super ~``.
    seed, n_jobs
        The random seed, and joblib's number of workers. The results depend on the seed alone.

    Returns
    -------
    Bootstrap
        An interval for every weight, loading and contribution.

    Warns
    -----
    ConvergenceWarning
        Some replicates failed, and are excluded.
    RcpcaWarning
        A block has so many variables that the intervals of its weights are biased, or two
        components are so close that the replicates often swap them.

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
    >>> boot = rcpca.bootstrap(result, n=100)
    >>> boot.super_loadings.loc["visual", "Nuance", "comp1"].round(1).to_dict()
    {'estimate': 0.9, 'std_error': 0.1, 'lower': 0.5, 'upper': 0.9}
    """
    record = get_record(result, "bootstrap")
    check_supported(record.model, "bootstrap")
    n = parallel.check_n_resamples(n, minimum=2)
    level = check_open_unit_interval("level", level)
    unit = check_choice("unit", unit, ["rows", "blocks"])
    seed, n_jobs = parallel.check_seed_and_n_jobs(seed, n_jobs)
    check_supported(record.model, f'unit="{unit}"')
    task = _make_task(record, unit, strata)

    solution = record.solution
    consensus = record.scores.consensus
    n_components = consensus.shape[1]
    # When rows are resampled no row is in every replicate, so the scores get no intervals.
    scores = consensus if unit == "blocks" else np.empty((0, n_components))
    by_variable = np.concatenate(_stack_weights_and_loadings(solution.weights, solution.loadings))
    estimate = np.concatenate([by_variable, solution.contributions, scores])
    layout = _make_layout(record, len(scores))

    accumulator = ReplicateAccumulator(estimate, n, level)
    failures = parallel.FailureLog(n, "replicate")
    score_products = np.zeros((len(scores), n_components, n_components))
    match_counts = np.zeros((n_components, n_components))
    batch_size = int(np.clip(_MAX_BATCH_VALUES // estimate.size, 1, _MAX_BATCH_SIZE))
    outcomes: Iterator[Replicate | str]  # a string is the reason why a refit failed
    outcomes = parallel.run_tasks(task, n, batch_size, seed, n_jobs, "bootstrap")
    for values, order in failures.filter(outcomes):
        accumulator.add(values)
        match_counts[np.arange(len(order)), order] += 1
        if unit == "blocks":
            deviations = values[layout["scores"]] - scores
            score_products += deviations[:, :, None] * deviations[:, None]
    failures.report(min_successes=2)

    warnings: list[str] = []
    notes: list[str] = []
    if unit == "rows":
        warnings, notes = _diagnose_bias(
            record, accumulator.bias[layout["weights"]], accumulator.std_error[layout["weights"]]
        )
    warnings += _diagnose_swaps(record, match_counts)
    warn_each(warnings, RcpcaWarning)
    design = Resampling(_describe_units(task.plan, record, unit), seed)
    details = BootstrapDetails(design, task.plan.n_units, warnings, notes)
    score_covariances = score_products / accumulator.n_replicates
    return Bootstrap(result, accumulator, score_covariances, level, unit, failures, details)


def _make_layout(record: FitRecord, n_score_rows: int) -> dict[str, slice]:
    """Return the rows that each of `_QUANTITIES` has in the one array of a replicate."""
    sizes = dict.fromkeys(_QUANTITIES, record.pipeline.n_varying)
    sizes["contributions"] = len(record.model.blocks)
    sizes["scores"] = n_score_rows
    return dict(zip(sizes, make_slices(sizes.values()), strict=True))


class BootstrapDetails(NamedTuple):
    """A description of the resampling, its number of independent units, and its diagnostics."""

    design: Resampling
    n_units: int
    warnings: list[str]
    notes: list[str]


@members_report_memory_error
@properties_raise_attribute_error
@keeps_original
class Bootstrap(Analysis):
    """Standard errors and percentile intervals, as `rcpca.bootstrap` returns them.

    Each table has the columns `estimate`, `std_error`, `lower` and `upper`, and a row for each
    (block, variable, component), or (block, component) for the contributions.

    Attributes
    ----------
    result : Result
        The fit.
    n, n_failed : int
        The number of replicates, and how many of them failed and are excluded.
    failures : dict
        The number of failed replicates for each reason.
    level, unit
        The arguments of `rcpca.bootstrap`.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> list(rcpca.bootstrap(result, n=20).contributions)
    ['estimate', 'std_error', 'lower', 'upper']
    """

    def __init__(
        self,
        result: Result,
        accumulator: "ReplicateAccumulator",
        score_covariances: Array,
        level: float,
        unit: str,
        failures: parallel.FailureLog,
        details: BootstrapDetails,
    ) -> None:
        super().__init__(result)
        self.n = failures.n_refits
        self.level = level
        self.unit = unit
        self.failures = dict(failures.reasons)
        self.n_failed = failures.n_failed
        self._warnings = failures.warnings + details.warnings
        # (n_rows, n_components, n_components), about the fit's scores, not the replicates' mean.
        self._score_covariances = score_covariances
        self._details = details

        columns = accumulator.summarize()
        sign_change_rate = accumulator.sign_change_rate
        self._statistics: dict[str, dict[str, Array]] = {}
        self._sign_change_rates: dict[str, Array] = {}
        for quantity, rows in _make_layout(self._record, len(score_covariances)).items():
            self._statistics[quantity] = {name: values[rows] for name, values in columns.items()}
            self._sign_change_rates[quantity] = sign_change_rate[rows]

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The blocks' weights, with `ratio` (estimate / std_error), `p_value` and `p_adjusted`.

        The p-value is the larger of two: that of the ratio under Student's t, and twice the
        proportion of replicates with the opposite sign. `p_adjusted` is the Benjamini-Hochberg
        adjustment over the variables of all the blocks, for each component. On wide blocks the
        intervals are biased towards 0, and the bootstrap warns of it.
        """
        return self._tabulate_weights("weights")

    @cached_property
    def super_weights(self) -> pd.DataFrame:
        """The superblock's weights, with the columns of `weights`. Needs ``unit="rows"``."""
        if self.unit != "rows":
            raise SpecError("a bootstrap of blocks has no superblock weights; use super_loadings.")
        return self._tabulate_weights("super_weights")

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """Each variable's correlation with its block's component.

        A variable that is constant in a replicate has the loading 0 there.
        """
        return self._tabulate_variables(self._statistics["loadings"])

    @cached_property
    def super_loadings(self) -> pd.DataFrame:
        """Each variable's correlation with the superblock's component."""
        return self._tabulate_variables(self._statistics["super_loadings"])

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each block's proportion of the criterion."""
        record = self._record
        predictors = record.fitted.predictor_blocks
        columns = {name: v[predictors] for name, v in self._statistics["contributions"].items()}
        return stack_components(columns, record.block_index[predictors], record.component_names)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The superblock scores, by (row, component). Needs ``unit="blocks"``."""
        self._check_has_scores()
        record = self._record
        return stack_components(
            self._statistics["scores"], record.rows.labels, record.component_names
        )

    def regions(self, components: tuple[int, int] = (1, 2)) -> pd.DataFrame:
        """Return each row's confidence ellipse in the plane of two components.

        The columns are the centre `x` and `y`, the full `width` and `height`, and the `angle` in
        degrees, as matplotlib's Ellipse takes them. Needs ``unit="blocks"``.

        Parameters
        ----------
        components
            The two components, counted from 1.

        Returns
        -------
        DataFrame
            One row for each row of the fit.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> list(rcpca.bootstrap(result, n=20, unit="blocks").regions())
        ['x', 'y', 'width', 'height', 'angle']
        """
        self._check_has_scores()
        pair = parse_component_pair(components, len(self._record.component_names))
        # Hotelling's T^2 quantile for the mean of B blocks, 2 (B - 1) / (B - 2) F(2, B - 2), in
        # closed form. It is multiplied by B / (B - 1), as a bootstrap variance has the divisor B.
        n_blocks = len(self.result.model.blocks)
        squared_radius = n_blocks * ((1 - self.level) ** (-2 / max(n_blocks - 2, 1)) - 1)
        if n_blocks < 4:
            message = f"With {n_blocks} blocks the regions are too wide to mean much"
            warn(f"{message}; a panel needs more.", RcpcaWarning)
        covariances = self._score_covariances[:, pair][:, :, pair]
        width, height, angle = compute_ellipses(covariances, squared_radius)
        x, y = self._statistics["scores"]["estimate"][:, pair].T
        columns = {"x": x, "y": y, "width": width, "height": height, "angle": angle}
        return pd.DataFrame(columns, self._record.rows.labels)

    def summary(self) -> Summary:
        """Return the report: the contributions, and the strongest variables of each block."""
        record = self._record
        units, seed = self._details.design
        facts = {
            "Replicates": f"{self.n:,} resamples of {units}, seed {seed}; {self.n_failed:,} failed",
            "Intervals": f"{100 * self.level:g}% percentile",
        }
        if self.unit == "rows":
            facts["Unit"] = resampling.describe_sampling_unit(record.model, record.rows)
        weights = self._test_weights("weights")
        tables = []
        for h in range(len(self._shown_components)):
            blocks = select_top_blocks(record, h, MAX_BLOCKS)
            tables.append(self._format_contributions(h, blocks))
            tables.append(self._format_variables(h, blocks, weights))
        labels = get_variable_labels(record)
        return self._make_summary("Bootstrap", facts, tables, self._generate_notes(), labels)

    def _format_contributions(self, h: int, blocks: list[int]) -> TextTable:
        """Return the summary's table of the contributions of `blocks` to component h."""
        component = self._record.component_names[h]
        names = {self.result.model.blocks[b] for b in blocks}
        table = self.contributions
        rows = []
        for (block, row_component), values in zip(table.index, table.to_numpy(), strict=True):
            if row_component == component and block in names:
                rows.append([block, *map(format_percent, values)])
        headers = ["block", "contribution", "std error", "lower", "upper"]
        return TextTable(f"Contributions, {component}", headers, rows)

    def _format_variables(
        self, h: int, blocks: list[int], weights: Mapping[str, Array]
    ) -> TextTable:
        """Return the summary's table of the strongest variables of `blocks` on component h.

        It reads the arrays, since labelling every variable to show a few is slow on wide data.
        """
        pipeline = self._record.pipeline
        loadings = self._statistics["super_loadings"]
        variables = select_top_variables(self._record, h, blocks)
        rows = [variable.position for variable in variables]
        has_weight = pipeline.is_non_kernel[pipeline.varying][rows]
        estimates = np.where(has_weight, weights["estimate"][rows, h], np.nan)
        ratios = np.where(has_weight, weights["ratio"][rows, h], np.nan)
        columns: dict[str, Iterable[str]] = {
            "block": [variable.block for variable in variables],
            "variable": [variable.label for variable in variables],
            "weight": map(format_number, estimates + 0.0),  # + 0.0 avoids printing -0
            "ratio": [format_decimal(value, 1) for value in ratios],
            "adjusted p": map(format_p_value, weights["p_adjusted"][rows, h]),
            "cor super": map(format_decimal, loadings["estimate"][rows, h]),
            "lower": map(format_decimal, loadings["lower"][rows, h]),
            "upper": map(format_decimal, loadings["upper"][rows, h]),
        }
        caption = f"Strongest variables, {self._record.component_names[h]}"
        return table_from_columns(caption, columns.items(), n_label_columns=2)

    def _generate_notes(self) -> Iterator[str]:
        """Yield the summary's notes."""
        record = self._record
        yield (
            "Ratio is the weight divided by its standard error. Its p-value is adjusted for the "
            "false discovery rate over all the variables, and presumes that the component is real."
        )
        yield (
            "For a variable, lower and upper are the interval of its loading, cor super. The "
            "intervals of the weights are in the table weights, and in an exported workbook."
        )
        yield (
            "Each replicate's components were matched to the fit's in order and sign. Components "
            "of nearly equal strength mix, and matching hides part of that, so their intervals are "
            "too narrow. The last can also mix with one that was not fitted, so fit one more than "
            "you interpret."
        )
        n_in_tails = (self.n - self.n_failed + 1) * (1 - self.level)
        if n_in_tails < 10:
            yield "Fewer than five replicates lie beyond each end of an interval: raise n."
        yield from self._details.notes
        if self.unit == "blocks":
            yield "regions() gives each row's confidence ellipse, and scores its intervals."
        if len(record.component_names) > MAX_COMPONENTS or len(record.model.blocks) > MAX_BLOCKS:
            yield "The first components and the main blocks are shown; the tables have all."

    def _test_weights(self, quantity: str) -> dict[str, Array]:
        """Return the columns of "weights" or "super_weights", with tests against a weight of 0."""
        columns = self._statistics[quantity]
        estimate = columns["estimate"]
        std_error = columns["std_error"]
        # A weight may be the same in every replicate, as for a block's only variable.
        is_constant = (std_error <= 1e-12 * np.abs(estimate)) & (estimate != 0)
        t = np.where(is_constant, np.copysign(np.inf, estimate), safe_divide(estimate, std_error))
        t_tail = t_sf(np.abs(t), self._details.n_units - 1)
        # The weights of a weakly linked block change sign together, which the ratio understates.
        p_values = np.minimum(2 * np.maximum(t_tail, self._sign_change_rates[quantity]), 1)
        pipeline = self._record.pipeline
        p_values[~pipeline.is_non_kernel[pipeline.varying]] = np.nan  # not counted as tests
        return {**columns, "ratio": t, "p_value": p_values, "p_adjusted": adjust_p_values(p_values)}

    def _tabulate_weights(self, quantity: str) -> pd.DataFrame:
        """Return the table of "weights" or "super_weights", without the variables of kernels."""
        has_weight = self._record.pipeline.is_non_kernel.repeat(len(self._record.component_names))
        table = self._tabulate_variables(self._test_weights(quantity))
        return table.iloc[np.flatnonzero(has_weight)]

    def _tabulate_variables(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Return a table by (block, variable, component). A constant variable has 0, and p = 1."""
        record = self._record
        padded = {}
        for name, values in columns.items():
            padding = 1.0 if name.startswith("p_") else 0.0
            padded[name] = record.pipeline.insert_constants(values, fill_value=padding)
        return stack_components(padded, record.schema.variable_index, record.component_names)

    def _check_has_scores(self) -> None:
        if self.unit != "blocks":
            raise SpecError(
                "only a bootstrap of blocks has intervals for the scores: use "
                'bootstrap(result, unit="blocks").'
            )


def get_bootstrap_design(analysis: Bootstrap) -> Resampling:
    """Return what a bootstrap resampled, and its seed."""
    return analysis._details.design


def check_bootstrap(argument: object, result: Result) -> Bootstrap:
    """Return the argument ``bootstrap=``, after checking that it is a Bootstrap of `result`."""
    checked = check_instance(argument, Bootstrap, "bootstrap=", "bootstrap")
    check_same_fit(checked, result, "bootstrap", "rcpca.bootstrap")
    return get_original(checked)


def compute_ellipses(covariances: Array, squared_radius: float) -> tuple[Array, Array, Array]:
    """Return the widths, heights and angles in degrees of the ellipses of 2 x 2 covariances.

    Each ellipse is the contour at which the squared Mahalanobis distance is `squared_radius`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    height, width = 2 * np.sqrt(squared_radius * eigenvalues.clip(0)).T
    angle = np.degrees(np.arctan2(eigenvectors[:, 1, 1], eigenvectors[:, 0, 1])) % 180
    return width, height, angle


class Replicate(NamedTuple):
    """One bootstrap replicate. Its component `order[h]` was matched to the fit's component h."""

    values: Array
    order: Indices


@dataclass(frozen=True)
class _RowReplicateTask:
    """Refits to resampled rows. Returns a Replicate, or the reason why the refit failed.

    `reference` has the fit's consensus scores, to which the components are matched.
    """

    sampler: Sampler
    settings: EngineSettings
    plan: resampling.ResamplingPlan
    reference: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Replicate | str:
        # Each distinct row enters once, weighted by its multiplicity. That is faster, and keeps
        # the rows of a wide block linearly independent.
        multiplicity = np.bincount(self.plan.resample(rng))
        rows = np.flatnonzero(multiplicity)
        try:
            sample = self.sampler.take_and_preprocess(rows, multiplicity[rows])
            refit = sample.refit(self.settings)
        except RefitError as error:
            return str(error)
        reference = sample.take_centred_rows(self.reference)
        order, signs = resampling.match_components(reference, refit.consensus)
        weights = sample.pipeline.to_variable_weights(refit.weights)
        loadings = sample.compute_loadings(refit)
        by_variable = self.sampler.expand_to_all_variables(
            sample, _stack_weights_and_loadings(weights, loadings)
        )
        contributions = np.zeros((len(self.settings.constraints), len(order)))
        contributions[sample.varying_blocks] = refit.contributions
        matched = [np.concatenate(by_variable)[:, order] * signs, contributions[:, order]]
        return Replicate(np.concatenate(matched), order)


@dataclass(frozen=True)
class _BlockReplicateTask:
    """Fits the consensus of resampled blocks. Returns a Replicate, or the reason for a failure.

    Every block of the fit, sampled or not, is then updated against that consensus by (18) and (19),
    so each has weights, loadings and a contribution in every replicate. `reference` has the fit's
    consensus scores, to which the components are matched.
    """

    refitter: Refitter
    settings: EngineSettings
    plan: resampling.ResamplingPlan
    reference: Array
    pipeline: Pipeline
    preprocessed: Blocks

    def __call__(self, _: int, rng: np.random.Generator) -> Replicate | str:
        blocks = self.plan.resample(rng).tolist()
        try:
            consensus = self.refitter.fit_consensus(blocks, self.settings)
        except RefitError as error:
            return str(error)
        order, signs = resampling.match_components(self.reference, consensus)
        consensus = consensus[:, order] * signs
        updates = self.refitter.update_blocks(consensus, self.settings)
        if self.pipeline.has_kernels:  # the engine's loadings are then those of kernel columns
            loadings = compute_variable_loadings(self.pipeline, self.preprocessed, updates.scores)
        else:
            loadings = updates.loadings
        weights = self.pipeline.to_variable_weights(updates.weights)
        by_variable = np.concatenate(_stack_weights_and_loadings(weights, loadings))
        return Replicate(np.concatenate([by_variable, updates.contributions, consensus]), order)


def _make_task(
    record: FitRecord, unit: str, strata: object
) -> _RowReplicateTask | _BlockReplicateTask:
    """Return the callable that computes one replicate, by resampling "rows" or "blocks"."""
    settings = record.settings
    if unit == "rows":
        plan = resampling.make_row_plan(record, strata)
        reference = record.scores.consensus
        resampling.check_groups_can_be_resampled(record, "bootstrap", min_size=3)
        return _RowReplicateTask(record.make_sampler("bootstrap"), settings, plan, reference)
    plan = resampling.make_block_plan(record.model, strata)
    reference = record.scores.consensus
    preprocessed = record.require_dense_training("bootstrap")
    data = record.pipeline.make_engine_input(preprocessed)
    refitter = Refitter(data, compress_rows=False, sparse_blocks=settings.sparse_blocks)
    return _BlockReplicateTask(refitter, settings, plan, reference, record.pipeline, preprocessed)


def _stack_weights_and_loadings(weights: PerBlock, loadings: PerBlock) -> Array:
    """Stack the block weights, superblock weights, block loadings and superblock loadings.

    The result has the shape (4, n_variables, n_components).
    """
    block_weights = np.concatenate(weights.blocks)
    block_loadings = np.concatenate(loadings.blocks)
    return np.array([block_weights, weights.consensus, block_loadings, loadings.consensus])


def _describe_units(plan: resampling.ResamplingPlan, record: FitRecord, unit: str) -> str:
    """Return what was resampled, such as "subjects within 2 strata"."""
    if isinstance(plan, resampling.TimeSeriesPlan):
        unit = f"runs of {pluralize(plan.run_length, 'row')}"
    elif unit == "rows" and record.rows.subjects is not None:
        unit = "subjects"
    return unit + plan.strata_phrase


class ReplicateAccumulator:
    """Computes standard errors and percentile intervals online, without storing every replicate.

    It keeps running sums, and for each element of `estimate` only the smallest and the largest
    replicates, from which the ends of the interval are read.
    """

    def __init__(self, estimate: Array, max_replicates: int, level: float) -> None:
        self.estimate = estimate
        self.n_replicates = 0
        self._sums = np.zeros(estimate.shape)
        self._sums_of_squares = np.zeros(estimate.shape)
        self._sign_changes = np.zeros(estimate.shape)
        self._tail_probability = (1 - level) / 2
        self._tail_size = math.floor((max_replicates + 1) * self._tail_probability) + 1
        # The buffer holds both tails, and the replicates added since it was last trimmed.
        capacity = min(2 * self._tail_size + max(self._tail_size, 8), max_replicates + 1)
        parallel.check_memory(max_replicates, estimate.size * capacity)
        self._buffer = np.empty((estimate.size, capacity))
        self._n_buffered = 0

    def add(self, replicate: Array) -> None:
        """Add one replicate, which has the shape of `estimate`."""
        deviation = replicate - self.estimate  # small, which avoids cancellation in the variance
        self._sums += deviation
        self._sums_of_squares += deviation * deviation
        self._sign_changes += replicate * self.estimate <= 0
        if self._n_buffered == self._buffer.shape[1]:  # full: discard all but the two tails
            size = self._tail_size
            self._buffer.sort()
            self._buffer[:, size : 2 * size] = self._buffer[:, -size:]
            self._n_buffered = 2 * size
        self._buffer[:, self._n_buffered] = replicate.ravel()
        self._n_buffered += 1
        self.n_replicates += 1

    @property
    def bias(self) -> Array:
        """The mean of the replicates minus the estimate."""
        return np.asarray(self._sums / self.n_replicates)

    @property
    def std_error(self) -> Array:
        """The standard deviation of the replicates."""
        n = self.n_replicates
        variance = (self._sums_of_squares - self._sums**2 / n) / (n - 1)
        return np.asarray(np.sqrt(variance.clip(0)))

    @property
    def sign_change_rate(self) -> Array:
        """The proportion of the replicates that are 0 or opposite in sign to the estimate."""
        return np.asarray(self._sign_changes / self.n_replicates)

    def summarize(self) -> dict[str, Array]:
        """Return the arrays "estimate", "std_error", "lower" and "upper"."""
        tails = self._buffer[:, : self._n_buffered]
        tails.sort()
        # The p-quantile of N replicates is at rank (N + 1) p, interpolated between neighbours.
        position = max((self.n_replicates + 1) * self._tail_probability - 1, 0)  # counted from 0
        k = int(position)
        fraction = position - k
        estimate = self.estimate
        lower = ((1 - fraction) * tails[:, k] + fraction * tails[:, k + 1]).reshape(estimate.shape)
        tails = tails[:, ::-1]  # the upper end has the same rank, counted from the top
        upper = ((1 - fraction) * tails[:, k] + fraction * tails[:, k + 1]).reshape(estimate.shape)
        return {"estimate": estimate, "std_error": self.std_error, "lower": lower, "upper": upper}


def _diagnose_bias(record: FitRecord, bias: Array, std_error: Array) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes on blocks whose weights have biased intervals.

    A weight vector has a fixed length, of which noise takes a part. That shrinks the large weights
    in the fit, and again in each replicate, so a percentile interval has the bias twice. `bias` and
    `std_error` are those of the block weights.
    """
    wide_blocks: list[str] = []
    narrow_blocks: list[str] = []
    for b, name in enumerate(record.model.blocks):
        if b in record.settings.sparse_blocks:
            continue
        rows = record.pipeline.varying_slices[b]
        w = record.solution.weights.blocks[b]
        squared_norms = sum_of_squares(w)
        shrinkage = safe_divide(-np.sum(w * bias[rows], axis=0), squared_norms)
        # The typical |w| / std_error of the large weights: its mean, weighted by w^2.
        mean_t = safe_divide(
            np.sum(w**2 * safe_divide(np.abs(w), std_error[rows]), axis=0), squared_norms
        )
        standardized_bias = shrinkage * mean_t  # in standard errors
        is_biased = (standardized_bias > _MAX_STANDARDIZED_BIAS) & (shrinkage > _SHRINKAGE_TOL)
        if is_biased.any():
            components = join_words([record.component_names[h] for h in np.flatnonzero(is_biased)])
            biased_blocks = wide_blocks if len(w) >= _MIN_WIDE_BLOCK_SIZE else narrow_blocks
            biased_blocks.append(f"{quote_label(name)} ({components})")
    notes = _describe_bias(narrow_blocks)
    if record.settings.sparse_blocks:
        notes.append(
            "Each replicate selects its own variables, so a sparse block's weights have a point "
            "mass at 0, and their intervals and p-values only describe the replicates. To assess "
            "a selection, use rcpca.stability(result)."
        )
    return _describe_bias(wide_blocks), notes


def _describe_bias(blocks: list[str]) -> list[str]:
    """Return one message on the biased intervals of these blocks, or none if there is no block."""
    if not blocks:
        return []
    return [
        f"The intervals of the weights lie too near 0 for {join_first(blocks, 3, 'block')}, and "
        "their coverage is below the nominal level: noise in the other variables biases the large "
        "weights towards 0. Read the loadings instead, and find the variables that matter with "
        "rcpca.permutation_test(result).variables."
    ]


def _diagnose_swaps(record: FitRecord, match_counts: Array) -> list[str]:
    """Return a warning if the replicates often change the order of the components.

    Matching restores the order, which hides the uncertainty about it. `match_counts[h, k]` is the
    number of replicates whose component k was matched to the fit's component h.
    """
    names = record.component_names
    n_replicates = match_counts[0].sum()
    pairs = []
    for h in range(len(names) - 1):
        later = match_counts[h, h + 1 :]
        n_swaps = later.sum()
        if n_swaps > _MAX_SWAP_RATE * n_replicates and n_swaps >= _MIN_SWAPS:
            other = h + 1 + int(later.argmax())
            pairs.append(f"{names[h]} with {names[other]} ({n_swaps / n_replicates:.0%})")
    if not pairs:
        return []
    return [
        "The replicates often swap components of nearly equal strength: "
        f"{join_first(pairs, 3, 'pair')}. Another sample could mix them, so their intervals are "
        "too narrow. Interpret such components together, as one plane."
    ]
