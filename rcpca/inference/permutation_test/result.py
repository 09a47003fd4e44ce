"""The labelled result of a permutation test, and its summary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array, find_largest_abs
from rcpca._memory import members_report_memory_error
from rcpca._text import label_to_text, pluralize
from rcpca.errors import RcpcaWarning, properties_raise_attribute_error, warn_each
from rcpca.inference.analysis import Analysis, Resampling, adjust_p_values, stack_components
from rcpca.inference.original import keeps_original
from rcpca.inference.permutation_test.dimensions import (
    ALPHA,
    MAX_DIMENSIONS,
    MAX_SMALL_SAMPLE_ROWS,
    DimensionCount,
)
from rcpca.inference.resampling import ResamplingPlan, describe_sampling_unit
from rcpca.model.record import make_component_names
from rcpca.model.summary_statistics import MAX_VARIANCE_RATIO, compute_max_variance_ratio
from rcpca.report.document import (
    TextTable,
    format_count,
    format_decimal,
    format_number,
    format_p_value,
    format_percent,
    table_from_columns,
)
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result
from rcpca.spec.model import get_scalings

# With two blocks, 1 in 2^(n_subjects - 1) sign flips reproduces the data. With fewer subjects than
# this, that proportion is above ALPHA.
_MIN_SUBJECTS = 6

# Sign flips lose power in a stratum of up to this many rows; or, with covariates, in data of up to
# three times as many.
_MAX_LOW_POWER_ROWS = 12


_FEW_ROWS_NOTE = (
    "With so few rows, sign flips have low power for a block, or for a dimension after the first. "
    'If the rows have equal variances, resample="shuffle" has more power for those.'
)


@dataclass(frozen=True)
class PermutationOutcome:
    """The unlabelled results of a permutation test.

    Attributes
    ----------
    dimensions : the tests for shared dimensions.
    block_pvalues : (n_blocks,)
    shared_variance : (n_components,) the proportion of variance in the shared dimensions.
    n_missed : the number of shared dimensions that the fit's components miss.
    correlations, variable_pvalues : (n_variables, n_components) for the variables that vary.
    autocorrelation : the AR(1) coefficient with which a series was filtered, or 0.
    """

    dimensions: DimensionCount
    block_pvalues: Array
    shared_variance: Array
    n_missed: int
    correlations: Array
    variable_pvalues: Array
    autocorrelation: float

    @property
    def statistics(self) -> Array:
        """The observed statistic of each dimension that was tested."""
        return np.array([outcome.statistic for outcome in self.dimensions.outcomes])

    @property
    def null_distributions(self) -> Array:
        """The statistics under the null hypothesis: (n_resamples, n_dimensions)."""
        return np.transpose([outcome.null_distribution for outcome in self.dimensions.outcomes])

    @property
    def pvalues(self) -> Array:
        """The p-value of each dimension that was tested."""
        return np.array([outcome.pvalue for outcome in self.dimensions.outcomes])


@members_report_memory_error
@properties_raise_attribute_error
@keeps_original
class PermutationTest(Analysis):
    """What `rcpca.permutation_test` returns.

    Attributes
    ----------
    pvalues : Series
        Row h tests for at least h shared dimensions. It is labelled like component h, but is not a
        test of that component: see `shared`.
    block_pvalues : Series
        For each block, the p-value for sharing anything with the other blocks.
    statistics : Series
        For each row of `pvalues`, the top eigenvalue of the cross-products between the blocks,
        after ridge whitening. It is NaN for a dimension that could not be tested.
    null : DataFrame
        Resamples x components: the null distribution of each of the `statistics`.
    n, n_failed : int
        The number of resamples, and of those that failed. None can fail, so `n_failed` is 0.
    result : Result
        The fit.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> test = rcpca.permutation_test(result, n=99)
    >>> test.shared.round(1).to_dict()
    {'comp1': 1.0, 'comp2': 1.0}
    """

    def __init__(
        self,
        result: Result,
        outcome: PermutationOutcome,
        resample: str,
        plan: ResamplingPlan,
        seed: int,
        dependence_warnings: Sequence[str],
    ) -> None:
        super().__init__(result)
        self._outcome = outcome
        self._resample = resample
        self._plan = plan
        self._seed = seed
        self._n_shared = int(np.sum(outcome.pvalues <= ALPHA))
        self.n = len(outcome.null_distributions)
        self.n_failed = 0
        self._power_warnings = list(self._check_power())
        self._warnings = [*dependence_warnings, *self._power_warnings]

        # More or fewer dimensions may have been tested than the fit has components.
        tested = make_component_names(len(outcome.pvalues))
        components = self._record.component_names
        pvalues = pd.Series(outcome.pvalues, tested, name="p_value")
        self.pvalues = pvalues.reindex(components, fill_value=1.0)
        statistics = pd.Series(outcome.statistics, tested, name="statistic")
        self.statistics = statistics.reindex(components)
        null_distributions = pd.DataFrame(outcome.null_distributions, columns=tested)
        self.null = null_distributions.reindex(columns=components)
        blocks = pd.Index(result.model.blocks, name="block")
        self.block_pvalues = pd.Series(outcome.block_pvalues, blocks, name="p_value")

    @property
    def n_shared(self) -> int:
        """The number of dimensions that the blocks share, at the 5% level.

        It may be above the fit's number of components. Counting stops at 20, or at that number if
        it is larger.
        """
        warn_each(self._power_warnings, RcpcaWarning)
        return self._n_shared

    @property
    def shared(self) -> pd.Series:
        """For each component of the fit, the proportion of its variance in shared dimensions."""
        warn_each(self._power_warnings, RcpcaWarning)
        proportions = self._outcome.shared_variance
        return pd.Series(proportions, self.pvalues.index, name="shared", copy=True)

    @cached_property
    def variables(self) -> pd.DataFrame:
        """Each variable's `correlation` with the other blocks' consensus, `p_value`, `p_adjusted`.

        It has a row for each (block, variable, component). The consensus comes from the same model
        without the variable's block. Without a superblock it is the consensus of the linked blocks:
        for a predictor, of the response. The entries are NaN where the other blocks have no such
        component. The adjustment is Benjamini and Hochberg's, over all variables and components.
        Under `series` the correlations are those of the AR(1) innovations.
        """
        pipeline = self._record.pipeline
        columns = {
            "correlation": pipeline.insert_constants(self._outcome.correlations),
            "p_value": pipeline.insert_constants(self._outcome.variable_pvalues, fill_value=1.0),
            "p_adjusted": pipeline.insert_constants(self._adjusted_pvalues, fill_value=1.0),
        }
        return stack_components(
            columns, self._record.schema.variable_index, list(self.pvalues.index)
        )

    def summary(self) -> Summary:
        """Return the report: the tests of the dimensions, the components and the blocks."""
        method, seed = get_permutation_design(self)
        shared = pluralize(self._n_shared, "dimension")
        if self._n_shared == max(MAX_DIMENSIONS, len(self.pvalues)):
            shared = f"at least {shared}"
        facts = {
            "Permutations": f"{self.n:,}, by {method}, seed {seed}",
            "Unit": describe_sampling_unit(self.result.model, self._record.rows),
            "Shared": f"{shared}, at the {ALPHA:.0%} level",
        }
        tables = [self._tabulate_dimensions(), self._tabulate_components(), self._tabulate_blocks()]
        notes = [*self._explain_method(), *self._list_caveats(), *self._explain_tables()]
        return self._make_summary("Permutation test", facts, tables, notes)

    @cached_property
    def _adjusted_pvalues(self) -> Array:
        """The variables' p-values, adjusted jointly over the variables and the components."""
        # Matching the components uses the block that is tested, but it only reorders them. A joint
        # adjustment does not depend on their order.
        pvalues = self._outcome.variable_pvalues
        return adjust_p_values(pvalues.reshape(-1, 1)).reshape(pvalues.shape)

    def _check_power(self) -> Iterator[str]:
        """Yield a warning if there are too few resamples or subjects to reach significance."""
        if 1 / (1 + self.n) > ALPHA:
            yield (
                f"With {pluralize(self.n, 'permutation')} no p-value can reach {ALPHA}, so "
                "n_shared and shared are 0 whatever the data. Use n=99 or more."
            )
        elif self._record.rows.subjects is not None and self._plan.n_units < _MIN_SUBJECTS:
            yield (
                f"{pluralize(self._plan.n_units, 'subject')} can be flipped in so few ways that "
                "the test may have no power, whatever the blocks share."
            )

    def _tabulate_dimensions(self) -> TextTable:
        """Return the table of every dimension that was tested, beside its null distribution."""
        outcome = self._outcome
        medians, critical_values = np.quantile(outcome.null_distributions, [0.5, 0.95], axis=0)
        columns = [
            ("shared", [f"at least {h + 1}" for h in range(len(medians))]),
            ("statistic", map(format_number, outcome.statistics)),
            ("null median", map(format_number, medians)),
            ("null 95%", map(format_number, critical_values)),
            ("p-value", map(format_p_value, outcome.pvalues)),
        ]
        return table_from_columns("Dimensions: how many do the blocks share?", columns)

    def _tabulate_components(self) -> TextTable:
        """Return the table of each component's shared variance and significant variables."""
        n_significant = np.sum(self._adjusted_pvalues <= ALPHA, axis=0)
        columns = [
            ("", self._record.component_names),
            ("in the shared dimensions", map(format_percent, self._outcome.shared_variance)),
            ("significant variables", map(format_count, n_significant)),
        ]
        return table_from_columns("Components of the fit: which are a consensus?", columns)

    def _tabulate_blocks(self) -> TextTable:
        """Return the table of each block's p-value and its strongest significant variable."""
        record = self._record
        pvalues = self._outcome.block_pvalues
        significant = np.where(self._adjusted_pvalues <= ALPHA, self._outcome.correlations, 0)
        rows = []
        for b in sorted(find_largest_abs(pvalues, MAX_BLOCKS)):
            correlations = significant[record.pipeline.varying_slices[b]]
            top_variable = ["", "", ""]
            if correlations.any():
                (flat_index,) = find_largest_abs(correlations.ravel(), 1)
                j, h = divmod(flat_index, correlations.shape[1])
                label = label_to_text(record.pipeline.get_varying_labels(b)[j])
                top_variable = [
                    label,
                    record.component_names[h],
                    format_decimal(correlations[j, h]),
                ]
            tally = f"{correlations.any(axis=1).sum():,} of {len(correlations):,}"
            rows.append([record.model.blocks[b], format_p_value(pvalues[b]), tally, *top_variable])
        headers = ["block", "p-value", "significant variables", "strongest", "on", "correlation"]
        return TextTable("Blocks: does each share anything with the others?", headers, rows)

    def _explain_method(self) -> Iterator[str]:
        """Yield the notes on what was tested, and how."""
        yield (
            "Row h of pvalues tests for at least h shared dimensions; it does not test component "
            "h. A component with little variance in the shared dimensions is specific to one "
            "block, or noise."
        )
        yield (
            "A variable is significant if it correlates with the consensus of the other blocks, at "
            f"a false discovery rate of {ALPHA:.0%}; .variables has them all."
        )
        yield (
            "p is (1 + k) / (1 + n), where k of the n permutations reach the observed statistic, "
            f"so it cannot be below {1 / (1 + self.n):.2g}. The blocks' p-values are not adjusted "
            "for multiple testing."
        )
        if self._outcome.autocorrelation:
            yield (
                "The series were prewhitened: the tests, the correlations and the shared variances "
                f"are those of the innovations x[t] - {self._outcome.autocorrelation:.2f} x[t-1]. "
                "A trend that is in several blocks can count as shared; to exclude it, name a "
                "column of the times in adjust."
            )
        elif self.result.model.options.series:
            yield (
                "The series were not prewhitened: they have no positive autocorrelation, or too "
                "few rows, or a common gain seems to multiply their rows. If they are slow, the "
                "test has little power."
            )
        if self._outcome.dimensions.is_small_sample:
            yield (
                f"Up to {MAX_SMALL_SAMPLE_ROWS} rows, the first p-value also uses a second "
                "statistic, which measures whether the same rows are similar in different blocks."
            )
        if self._outcome.dimensions.is_undeflated:
            yield (
                "Different blocks seem to share different dimensions. So the last ones were tested "
                "without deflation, each against the null distribution of the first."
            )
        if self.result.model.response is not None:
            yield (
                "With a response, shared means shared with it: the predictors and their variables "
                "are tested against the response alone, and their agreement with each other does "
                "not count. To score the predictions themselves, use rcpca.tune."
            )
        elif not self._record.settings.design.has_superblock:
            yield (
                "Each block is tested against the blocks linked with it, and its variables against "
                "their principal components. The links' weights play no part."
            )
        if len(self._plan.stratum_sizes) > 1:
            yield "Differences between the strata do not count as shared."
        if self.result.model.options.adjust is not None:
            yield "Variance that the covariates explain does not count as shared."

    def _list_caveats(self) -> Iterator[str]:
        """Yield the notes on what could make the conclusion unreliable."""
        if self._outcome.n_missed:
            yield (
                f"The components of the fit miss {pluralize(self._outcome.n_missed, 'dimension')} "
                "that the blocks share. Variables are tested only on the fitted components, so "
                "some that take part may not be found. Fit again with a larger ncomp."
            )
        if self._resample == "shuffle":
            yield (
                "Shuffling mistakes rows that are noisy in every block for agreement; "
                'resample="flip" does not.'
            )
        elif self._has_low_flip_power():
            yield _FEW_ROWS_NOTE
        if not self._power_warnings and self._is_count_borderline():
            yield (
                f"A p-value is within two Monte Carlo standard errors of {ALPHA}, so another seed "
                "could change the number of shared dimensions. Use more permutations."
            )
        variance_ratio = self._compute_variance_ratio()
        if variance_ratio > MAX_VARIANCE_RATIO:
            yield (
                f"Variances within a block differ by a factor of up to {variance_ratio:.3g}. "
                "Whatever the modes, the test gives the variables of low variance almost no "
                "weight: unless the variables share a unit, fit with scale=true."
            )

    def _explain_tables(self) -> Iterator[str]:
        """Yield the notes on entries of the tables that are absent or equal."""
        if self.statistics.isna().any():
            yield "Where deflation leaves fewer than two blocks, there is no test, and p is 1."
        n_blocks = len(self.block_pvalues)
        if n_blocks == 2:
            note = (
                "With two blocks, each shares something only if the other does, so both have the "
                "p-value of the first dimension."
            )
            if self._record.settings.design.has_superblock:
                note += " Each one's variables are tested against the other's principal components."
            yield note
        if n_blocks > MAX_BLOCKS:
            yield (
                f"The {MAX_BLOCKS} blocks with the largest p-values are shown; block_pvalues has "
                "all."
            )

    def _has_low_flip_power(self) -> bool:
        """Return True if signs were flipped, of so few rows that shuffling has more power."""
        plan = self._plan
        options = self.result.model.options
        if self._resample == "shuffle" or options.subject or options.series:
            return False
        if options.adjust and len(plan.strata) <= 3 * _MAX_LOW_POWER_ROWS:
            return True
        is_in_small_stratum = plan.stratum_sizes[plan.strata] <= _MAX_LOW_POWER_ROWS
        return bool(np.any(plan.has_independent_sign & is_in_small_stratum))

    def _is_count_borderline(self) -> bool:
        """Return True if a p-value that decides the count is within 2 standard errors of ALPHA."""
        pvalues = self._outcome.pvalues
        if self._n_shared >= len(pvalues):
            return False
        # The last p-value that is significant, and the first that is not.
        deciding = pvalues[max(self._n_shared - 1, 0) : self._n_shared + 1]
        standard_errors = np.sqrt(deciding * (1 - deciding) / self.n)
        return bool(np.any(np.abs(deciding - ALPHA) < 2 * standard_errors))

    def _compute_variance_ratio(self) -> float:
        """Return the largest ratio of two variances within any block that is not scaled."""
        pipeline = self._record.pipeline
        stds = pipeline.scaling.stds[pipeline.varying]
        blocks = zip(pipeline.varying_slices, get_scalings(self._record.model), strict=True)
        return compute_max_variance_ratio(
            stds[columns] for columns, (scale, _) in blocks if not scale
        )


def has_too_few_rows(test: PermutationTest) -> bool:
    """Return True if a test flipped the signs of so few rows that its power is low."""
    return test._has_low_flip_power()


def get_permutation_design(test: PermutationTest) -> Resampling:
    """Return how a test randomised the rows, and its seed."""
    if test.result.model.options.series:
        return Resampling("shifts in time", test._seed)
    method = "sign flips" if test._resample == "flip" else "shuffles"
    return Resampling(method + test._plan.strata_phrase, test._seed)


def get_permutation_outcome(test: PermutationTest) -> PermutationOutcome:
    """Return a test's unlabelled results, which also tell which variants of the test ran."""
    return test._outcome
