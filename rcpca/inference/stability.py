"""rcpca.stability: stability selection, or how often subsamples select each variable of a fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from rcpca._arguments import check_integer
from rcpca._linalg import Array, Indices, Mask, find_largest_abs
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._text import label_to_text, pluralize
from rcpca.data.blocks import Blocks
from rcpca.data.limits import MIN_ROWS
from rcpca.data.rows import factorize_rows, renumber_codes
from rcpca.engine import EngineSettings, RefitError
from rcpca.errors import DataError, RcpcaWarning, SpecError, warn_each
from rcpca.inference.analysis import Analysis, Resampling
from rcpca.inference.original import keeps_original
from rcpca.inference.parallel import (
    MAX_RESAMPLES,
    FailureLog,
    check_n_resamples,
    check_seed_and_n_jobs,
    run_tasks,
)
from rcpca.inference.resampling import (
    ResamplingPlan,
    check_groups_can_be_resampled,
    cross_codes,
    describe_sampling_unit,
    make_row_plan,
    make_stratified_plan,
    match_components,
)
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.report.document import TextTable, format_count, format_decimal, format_percent
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result, get_record
from rcpca.spec.model import check_supported

# A variable is stable from this selection frequency, if it also exceeds any permutation threshold.
MIN_STABLE_FREQUENCY = 0.6

# The summary's table of variables has about this many rows, shared among the blocks.
_MAX_VARIABLE_ROWS = 18

_BATCH_SIZE = 10


@reports_memory_error
def stability(
    result: Result,
    n: int = 200,
    *,
    permutations: int = 0,
    strata: object = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> "Stability":
    """Refit on random subsamples of half the rows, and count how often each variable is selected.

    Centring, scaling and imputation are repeated on each subsample, and its components are matched
    to the fit's. Under the option `subject` a subsample has half of the subjects, and under
    `series` half of the runs of consecutive rows.

    Parameters
    ----------
    result
        A fit with a sparse block, S(...).
    n
        The number of subsamples, at most 1,000,000.
    permutations
        How often to repeat the analysis with the response permuted, within any groups, for a
        `threshold` that noise seldom exceeds. 19 give a level of 5%, and take 20 times as long.
    strata
        A stratum for each row, as a Series matched by label or a sequence in order. A subsample
        then has half of each stratum. By default they are the levels of a categorical response.
    seed, n_jobs
        The random seed, and joblib's number of workers. The results depend on the seed alone.

    Returns
    -------
    Stability
        Each variable's selection frequency: the proportion of the subsamples that selected it.

    Warns
    -----
    ConvergenceWarning
        Some refits failed, and are excluded.
    RcpcaWarning
        The threshold is 1, which no variable can exceed.

    References
    ----------
    Meinshausen, N. and Bühlmann, P. (2010). Stability selection. Journal of the Royal
    Statistical Society B 72, 417-473.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
    >>> stable = rcpca.stability(result, n=20)
    >>> stable.overall["gene"].idxmax()
    'PMDCI'
    """
    record = get_record(result, "stability")
    n = check_n_resamples(n, minimum=1)
    check_supported(record.model, "stability")
    seed, n_jobs = check_seed_and_n_jobs(seed, n_jobs)
    permutations = check_integer("permutations", permutations, 0)
    _check_request(record, n, permutations)

    sampler = record.make_sampler("stability")
    plan = _make_default_plan(record, sampler) if strata is None else make_row_plan(record, strata)
    null_plan = make_stratified_plan(record, sampler.raw.context.get_group_codes(len(record.rows)))
    response_rows = null_plan.permute_response(permutations, np.random.default_rng(seed))
    task = _SubsampleTask(sampler, record.settings, plan, record.scores.consensus, n, response_rows)
    outcomes = run_tasks(task, n * (permutations + 1), _BATCH_SIZE, seed, n_jobs, "subsamples")

    failures = FailureLog(n, "subsample")
    frequencies = _compute_frequencies(islice(outcomes, n), failures)
    failures.report(min_successes=1)

    is_selectable = record.schema.get_variable_mask(record.declared_sparse_blocks)[
        record.pipeline.varying
    ]
    null_failures = FailureLog(n * permutations, "permuted subsample")
    null_maxima = []
    for _ in range(permutations):
        null_frequencies = _compute_frequencies(islice(outcomes, n), null_failures)
        if null_frequencies.any():  # the last column is for selection by any component
            null_maxima.append(float(null_frequencies[is_selectable, -1].max()))
        else:  # all the refits failed, so the maximum is unknown: assume the worst
            null_maxima.append(1.0)
    next(outcomes, None)  # exhausting the generator closes the workers and the progress bar
    null_failures.report(min_successes=1)
    warn_each(_diagnose_threshold(null_maxima), RcpcaWarning)
    return Stability(
        result, frequencies, failures, Resampling(plan.strata_phrase, seed), null_maxima
    )


@members_report_memory_error
@keeps_original
class Stability(Analysis):
    """The selection frequencies of the variables of the blocks S(...), from `rcpca.stability`.

    Attributes
    ----------
    frequencies : DataFrame
        (Block, variable) x components: the proportion of subsamples that selected the variable.
    overall : Series
        The proportion that selected it for any component. Two components of nearly equal strength
        exchange variables, which lowers `frequencies` but not `overall`.
    threshold : float
        The largest `overall` frequency in any of the `permutations`; None without them. If the
        response is unrelated to the predictors, some variable exceeds it in at most 1 of
        `permutations` + 1 studies.
    n, n_failed : int
        The number of subsamples, and how many of them failed and are excluded.
    failures : dict
        The number of failed subsamples for each reason.
    result : Result
        The fit.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> result = rcpca.fit("genotype ~ S(., keep=3) | scale=true", mice)
    >>> rcpca.stability(result, n=20).frequencies.shape
    (141, 1)
    """

    def __init__(
        self,
        result: Result,
        frequencies: Array,
        failures: FailureLog,
        design: Resampling,
        null_maxima: list[float],
    ) -> None:
        super().__init__(result)
        self.threshold = max(null_maxima, default=None)
        self.n = failures.n_refits
        self.n_failed = failures.n_failed
        self.failures = dict(failures.reasons)
        self._warnings = failures.warnings + _diagnose_threshold(null_maxima)
        self._n_permutations = len(null_maxima)
        self._design = design

        record = self._record
        self._is_selectable = record.schema.get_variable_mask(record.declared_sparse_blocks)
        index = record.schema.variable_index[self._is_selectable].remove_unused_levels()
        values = record.pipeline.insert_constants(frequencies)[self._is_selectable]
        self.frequencies = pd.DataFrame(values[:, :-1], index, record.component_names)
        self.overall = pd.Series(values[:, -1], index, name="overall")

    def summary(self) -> Summary:
        """Return the report: how stable each block's selection is, and its top variables."""
        record = self._record
        strata, seed = self._design
        facts = {
            "Subsamples": f"{self.n:,}{strata}, seed {seed}; {self.n_failed:,} failed",
            "Unit": describe_sampling_unit(record.model, record.rows),
        }
        if self.threshold is not None:
            permutations = pluralize(self._n_permutations, "permutation")
            threshold = format_percent(self.threshold)
            facts["Threshold"] = f"{threshold}, from {permutations} of the response"
        blocks = record.declared_sparse_blocks[:MAX_BLOCKS]
        tables = [self._format_blocks(blocks)]
        tables += [self._format_variables(blocks, h) for h in range(len(self._shown_components))]
        return self._make_summary(
            "Stability of the selection", facts, tables, self._generate_notes()
        )

    def _find_rows(self, block: int) -> Mask:
        """Return which rows of `frequencies` are the non-constant variables of a block."""
        record = self._record
        is_in_block = record.schema.get_variable_mask([block]) & record.pipeline.varying
        return is_in_block[self._is_selectable]

    def _format_blocks(self, blocks: list[int]) -> TextTable:
        """Return the summary's table that counts the selected and the stable variables."""
        record = self._record
        rows = []
        for b in blocks:
            block_frequencies = self.frequencies.to_numpy()[self._find_rows(b)]
            for h, component in enumerate(self._shown_components):
                frequencies = block_frequencies[:, h]
                selected = record.solution.weights.blocks[b][:, h] != 0
                stable = is_stable(frequencies, self.threshold)
                rows.append(
                    [
                        record.model.blocks[b] if h == 0 else "",
                        component,
                        format_count(selected.sum()),
                        format_count((selected & stable).sum()),
                        format_count((~selected & stable).sum()),
                        format_percent(frequencies.mean()),
                    ]
                )
        headers = [
            "block",
            "component",
            "selected",
            "selected, stable",
            "unselected, stable",
            "baseline",
        ]
        return TextTable("The fit's selection", headers, rows, n_label_columns=2)

    def _format_variables(self, blocks: list[int], h: int) -> TextTable:
        """Return the summary's table of the variables most often selected for component h."""
        record = self._record
        n_per_block = max(_MAX_VARIABLE_ROWS // max(len(blocks), 3), 2)
        rows = []
        for b in blocks:
            in_block = self._find_rows(b)
            frequencies = self.frequencies.to_numpy()[in_block, h]
            overall = self.overall.to_numpy()[in_block]
            labels = record.pipeline.get_varying_labels(b)
            weights = record.solution.weights.blocks[b][:, h]
            for rank, j in enumerate(find_largest_abs(frequencies, n_per_block)):
                rows.append(
                    [
                        record.model.blocks[b] if rank == 0 else "",
                        label_to_text(labels[j]),
                        format_percent(frequencies[j]),
                        format_percent(overall[j]),
                        format_decimal(weights[j]),
                    ]
                )
        headers = ["block", "variable", "frequency", "in any component", "weight"]
        return TextTable(
            f"Most often selected, {record.component_names[h]}", headers, rows, n_label_columns=2
        )

    def _generate_notes(self) -> Iterator[str]:
        """Yield the summary's notes."""
        record = self._record
        rule = f"its selection frequency is {MIN_STABLE_FREQUENCY:.0%} or more"
        if self.threshold is not None:
            rule += ", and above the threshold"
        yield (
            f"A variable counts as stable if {rule}. Baseline is the frequency that each variable "
            "would have under random selection."
        )
        if self.threshold is not None:
            yield (
                "The threshold is the largest frequency of any variable in any permutation. Pure "
                f"noise exceeds it in at most 1 of {self._n_permutations + 1:,} studies."
            )
        else:
            remedy = "For a threshold that noise seldom exceeds, pass permutations=19."
            if record.model.response is None:
                remedy = "To test whether the blocks share anything, use rcpca.permutation_test."
            yield (
                "The subsamples overlap, so a noise variable that correlates by chance in these "
                f"rows can be stable. {remedy}"
            )
        yield "Highly correlated variables are selected in turn, so each can seem unstable."
        if (
            len(record.declared_sparse_blocks) > MAX_BLOCKS
            or self._shown_components != record.component_names
        ):
            yield "The first components and blocks are shown; frequencies has all."


def get_stability_design(analysis: Stability) -> tuple[Resampling, int]:
    """Return the strata and the seed of the subsamples, and the number of permutations."""
    return analysis._design, analysis._n_permutations


def is_stable(frequencies: Array, threshold: float | None) -> Mask:
    """Return which variables count as stable, given any permutation threshold."""
    return (frequencies >= MIN_STABLE_FREQUENCY) & (frequencies > (threshold or 0))


@dataclass(frozen=True)
class _SubsampleTask:
    """Refits to a subsample. Returns the mask of selected variables, or the reason for a failure.

    The mask has the shape (n_variables, n_components), with the components matched to the fit's
    consensus scores `reference`. The first `n_subsamples` indices use the observed response. Each
    further `n_subsamples` use the response as permuted by the next row of `response_rows`.
    """

    sampler: Sampler
    settings: EngineSettings
    plan: ResamplingPlan
    reference: Array
    n_subsamples: int
    response_rows: Indices

    def __call__(self, index: int, rng: np.random.Generator) -> Mask | str:
        sampler = self.sampler
        plan = self.plan
        if index >= self.n_subsamples:
            permutation = self.response_rows[index // self.n_subsamples - 1]
            sampler = replace(sampler, raw=_reorder_response(sampler.raw, permutation))
            # The strata, such as the classes, move with the response.
            plan = replace(plan, strata=renumber_codes(plan.strata[permutation]))
        rows = plan.subsample(rng)
        if len(rows) < MIN_ROWS:
            return "too few rows were drawn"
        try:
            sample = sampler.take_and_preprocess(rows)
            refit = sample.refit(self.settings)
        except RefitError as error:
            return str(error)
        order, _ = match_components(sample.take_centred_rows(self.reference), refit.consensus)
        weights = np.concatenate(sample.pipeline.to_variable_weights(refit.weights).blocks)
        return self.sampler.expand_to_all_variables(sample, weights[:, order]).astype(bool)


def _check_request(record: FitRecord, n: int, permutations: int) -> None:
    """Raise an error unless the fit allows `n` subsamples for each of `permutations` + 1 runs."""
    if permutations and record.model.response is None:
        raise SpecError(
            "permutations shuffle the response, and this fit has none. Leave them out, and run "
            "rcpca.permutation_test to test whether the blocks share anything."
        )
    n_refits = n * (permutations + 1)
    if n_refits > MAX_RESAMPLES:
        raise SpecError(
            f"n={n:,} and permutations={permutations:,} make {n_refits:,} refits, and the limit is "
            f"{MAX_RESAMPLES:,}. 19 permutations are usually enough."
        )
    if not record.declared_sparse_blocks:
        raise SpecError(
            "stability counts how often variables are selected, and this fit selects none. Write a "
            "block as S(X, keep=20), or use rcpca.bootstrap for the weights of this fit."
        )
    if len(record.rows) < 2 * MIN_ROWS:
        raise DataError(
            f"half of {pluralize(len(record.rows), 'row')} are too few to fit. It takes "
            f"{2 * MIN_ROWS} or more."
        )
    check_groups_can_be_resampled(record, "stability", min_size=4)


def _make_default_plan(record: FitRecord, sampler: Sampler) -> ResamplingPlan:
    """Return the plan stratified by the fit's groups, and by class if the response has classes."""
    response = record.model.response
    if response is None or not record.schema.encodings[response].is_categorical:
        return make_row_plan(record)
    indicators = sampler.raw.values[:, sampler.raw.schema.block_slices[0]].round()
    return make_stratified_plan(record, cross_codes(factorize_rows(indicators), record.rows.groups))


def _reorder_response(raw: Blocks, rows: Indices) -> Blocks:
    """Return a copy of the data in which row i has the response, block 0, of row `rows[i]`."""
    values = raw.values.copy()
    columns = raw.schema.block_slices[0]
    values[:, columns] = values[rows, columns]
    kernel_inputs = dict(raw.kernel_inputs)
    name = raw.schema.block_names[0]
    if name in kernel_inputs:
        kernel_inputs[name] = kernel_inputs[name][np.ix_(rows, rows)]
    missing = None if raw.missing is None else np.isnan(values)
    return replace(raw, values=values, missing=missing, kernel_inputs=kernel_inputs)


def _compute_frequencies(outcomes: Iterable[Mask | str], failures: FailureLog) -> Array:
    """Return the selection frequencies, of shape (n_variables, n_components + 1).

    The last column is for selection by any component. If every refit failed, return a scalar 0.
    """
    counts = np.zeros(())
    n_refits = 0
    for selected in failures.filter(outcomes):
        counts = counts + np.column_stack([selected, selected.any(axis=1)])
        n_refits += 1
    return counts / max(n_refits, 1)


def _diagnose_threshold(null_maxima: list[float]) -> list[str]:
    """Return a warning if the largest frequency under some permutation is 1."""
    if 1 not in null_maxima:
        return []
    return [
        "The threshold is 100%: with the response permuted, some variable was still selected in "
        "every subsample. So none can be called stable. Keep fewer variables, use scale=true, "
        "remove links between predictors, or raise n."
    ]
