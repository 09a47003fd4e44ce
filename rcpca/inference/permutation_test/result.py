"""The labelled outcome of a permutation test."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array, strongest
from rcpca._memory import members_within_memory
from rcpca._text import count, text_of
from rcpca.errors import RcpcaWarning, warn_each
from rcpca.inference.analysis import Analysis, adjusted, by_component, text_table
from rcpca.inference.permutation_test.counting import ALPHA, MOST_DIMENSIONS, Count
from rcpca.inference.permutation_test.few_rows import MOST_ROWS
from rcpca.inference.resampling import Plan, unit_in_words
from rcpca.model.record import component_names
from rcpca.report.document import (
    TextTable,
    decimals,
    figure,
    percent,
    probability,
    whole_number,
)
from rcpca.report.fit_notes import widest_ratio
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result
from rcpca.spec.model import scalings_of

# Of two blocks, 1 flip in 2^(subjects - 1) leaves them as they are.
_TOO_FEW_SUBJECTS = 5

# In the data, or in a stratum.
_FEW_ROWS = 12
FEW_ROWS_NOTE = (
    "Among so few rows, sign flips can miss a block, or a dimension after the first. If the rows "
    'are equally noisy, resample="shuffle" has more power for those.'
)


@dataclass(frozen=True)
class Findings:
    """The numbers of a test. `correlations` and `variable_pvalues` are for variables that vary."""

    count: Count
    block_pvalues: Array
    shared: Array
    correlations: Array
    variable_pvalues: Array

    @property
    def statistics(self) -> Array:
        return np.array([each.statistic for each in self.count.tests])

    @property
    def null(self) -> Array:
        return np.transpose([each.drawn for each in self.count.tests])

    @property
    def pvalues(self) -> Array:
        return np.array([each.pvalue for each in self.count.tests])


@members_within_memory
class PermutationTest(Analysis):
    """What `rcpca.permutation_test` returns.

    Attributes
    ----------
    pvalues : Series
        Row h tests for at least h shared dimensions. It is labelled like component h, but is no
        test of that component: see `shared`.
    block_pvalues : Series
        For each block: does it share anything with the other blocks?
    statistics : Series
        For each row of `pvalues`, the top eigenvalue of the products between different blocks.
    null : DataFrame
        The same for each draw from the null.
    n, n_failed : int
        The draws made, and those that failed. None can, so `n_failed` is 0.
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
        findings: Findings,
        resample: str,
        plan: Plan,
        seed: int,
        doubts: Sequence[str],
    ) -> None:
        super().__init__(result)
        components, blocks = self._record.components, pd.Index(result.model.blocks, name="block")
        self.n, self.n_failed = len(findings.null), 0
        self._too_few: list[str] = []
        if 1 / (1 + self.n) > ALPHA:
            self._too_few.append(
                f"With {count(self.n, 'permutation')} no p-value can reach {ALPHA}, so n_shared "
                "and shared are 0 whatever the data. Use n=99 or more."
            )
        elif self._record.rows.subjects is not None and plan.units <= _TOO_FEW_SUBJECTS:
            self._too_few.append(
                f"{count(plan.units, 'subject')} can be flipped in so few ways that the test may "
                "find nothing, whatever the blocks share."
            )
        self._alerts = [*doubts, *self._too_few]
        self._findings, self._resample, self._plan, self._seed = findings, resample, plan, seed
        self._n_shared = int(np.sum(findings.pvalues <= ALPHA))
        tested = component_names(len(findings.pvalues))
        pvalues = pd.Series(findings.pvalues, tested, name="p_value")
        self.pvalues = pvalues.reindex(components, fill_value=1.0)
        statistics = pd.Series(findings.statistics, tested, name="statistic")
        self.statistics = statistics.reindex(components)
        self.null = pd.DataFrame(findings.null, columns=tested).reindex(columns=components)
        self.block_pvalues = pd.Series(findings.block_pvalues, blocks, name="p_value")

    @property
    def n_shared(self) -> int:
        """The number of dimensions that the blocks share, at the 5% level.

        It may be above the fit's number of components. Counting stops at 20, or at that number if
        it is larger.
        """
        self._warn_if_too_few()
        return self._n_shared

    @property
    def shared(self) -> pd.Series:
        """For each component of the fit, the share of its variance in the shared dimensions."""
        self._warn_if_too_few()
        return pd.Series(self._findings.shared, self.pvalues.index, name="shared", copy=True)

    @cached_property
    def variables(self) -> pd.DataFrame:
        """Each variable's `correlation` with the other blocks' consensus, `p_value`, `p_adjusted`.

        It has a row for each (block, variable, component). The consensus comes from the same model
        without the variable's block, and is NaN where the other blocks hold no such component.
        Without a superblock it is of the linked blocks: for a predictor, of the response. The
        adjustment is Benjamini and Hochberg's, over all the variables and components.
        """
        pipeline = self._record.pipeline
        columns = {
            "correlation": pipeline.with_constants(self._findings.correlations),
            "p_value": pipeline.with_constants(self._findings.variable_pvalues, fill=1.0),
            "p_adjusted": pipeline.with_constants(self._adjusted, fill=1.0),
        }
        return by_component(columns, self._record.schema.variable_index, list(self.pvalues.index))

    def summary(self) -> Summary:
        """Return the report."""
        moves = "sign flips" if self._resample == "flip" else "shuffles"
        within = self._plan.in_words
        if self.result.model.options.series:
            moves, within = "shifts in time", ""
        found = count(self._n_shared, "dimension")
        if self._n_shared == max(MOST_DIMENSIONS, len(self.pvalues)):
            found = f"at least {found}"
        facts = {
            "Permutations": f"{self.n:,}, by {moves}{within}, seed {self._seed}",
            "Unit": unit_in_words(self.result.model, self._record.rows),
            "Shared": f"{found}, at the {ALPHA:.0%} level",
        }
        tables = [self._dimensions(), self._components(), self._blocks()]
        return self._summary("Permutation test", facts, tables, self._notes())

    @cached_property
    def _adjusted(self) -> Array:
        # Matching the components looks at the block that is tested, but it only reorders them. An
        # adjustment over all of them does not depend on their order.
        pvalues = self._findings.variable_pvalues
        return adjusted(pvalues.reshape(-1, 1)).reshape(pvalues.shape)

    def _warn_if_too_few(self) -> None:
        warn_each(self._too_few, RcpcaWarning)

    def _dimensions(self) -> TextTable:
        findings = self._findings
        middle, high = np.quantile(findings.null, [0.5, 0.95], axis=0)
        columns = [
            ("shared", [f"at least {h + 1}" for h in range(len(middle))]),
            ("statistic", map(figure, findings.statistics)),
            ("null median", map(figure, middle)),
            ("null 95%", map(figure, high)),
            ("p-value", map(probability, findings.pvalues)),
        ]
        return text_table("Dimensions: how many do the blocks share?", columns)

    def _components(self) -> TextTable:
        columns = [
            ("", self._record.components),
            ("in the shared dimensions", map(percent, self._findings.shared)),
            ("significant variables", map(whole_number, np.sum(self._adjusted <= ALPHA, axis=0))),
        ]
        return text_table("Components of the fit: which are a consensus?", columns)

    def _blocks(self) -> TextTable:
        record, pipeline = self._record, self._record.pipeline
        pvalues = self._findings.block_pvalues
        correlations = np.where(self._adjusted <= ALPHA, self._findings.correlations, 0)
        rows = []
        for b in sorted(strongest(pvalues, MAX_BLOCKS)):
            own, best = correlations[pipeline.varying_places[b]], ["", "", ""]
            if own.any():
                j, h = divmod(strongest(own.ravel(), 1)[0], own.shape[1])
                variable = text_of(pipeline.varying_labels(b)[j])
                best = [variable, record.components[h], decimals(own[j, h])]
            significant = f"{own.any(axis=1).sum():,} of {len(own):,}"
            rows.append([record.model.blocks[b], probability(pvalues[b]), significant, *best])
        headers = ["block", "p-value", "significant variables", "strongest", "on", "correlation"]
        return TextTable("Blocks: does each share anything with the others?", headers, rows)

    def _variance_ratio(self) -> float:
        pipeline = self._record.pipeline
        spreads = pipeline.scaling.spreads[pipeline.varying]
        pairs = zip(pipeline.varying_places, scalings_of(self._record.model), strict=True)
        return widest_ratio(spreads[place] for place, (scale, _) in pairs if not scale)

    def _would_shuffling_help(self) -> bool:
        plan, options = self._plan, self.result.model.options
        if options.subject or options.series:
            return False
        if options.adjust and len(plan.codes) <= 3 * _FEW_ROWS:
            return True
        return bool(np.any(plan.flipped_alone & (plan.counts[plan.codes] <= _FEW_ROWS)))

    def _notes(self) -> list[str]:
        notes = [
            "Row h of pvalues tests for at least h shared dimensions; it does not test component "
            "h. A component with little in the shared dimensions is one block's own, or noise.",
            "A variable is significant if it correlates with the consensus of the other blocks, at "
            f"a false discovery rate of {ALPHA:.0%}; the table variables has them all.",
            "p is (1 + k) / (1 + n), where k of the n permutations did as well as the data, so it "
            f"cannot be below {1 / (1 + self.n):.2g}. The blocks' p-values are not adjusted for "
            "their number.",
        ]
        if self._findings.count.among_few_rows:
            notes.append(
                f"Up to {MOST_ROWS} rows, the first p-value also weighs a second statistic, of "
                "whether the blocks find the same rows alike."
            )
        if self._findings.count.undeflated:
            notes.append(
                "Different blocks seem to share different dimensions. So the last ones were tested "
                "without taking out the earlier, each against the null of the first."
            )
        if self.result.model.response is not None:
            notes.append(
                "With a response, shared means shared with it: the predictors and their variables "
                "are held against the response alone, and their agreement with each other does not "
                "count. To score the predictions themselves, use rcpca.tune."
            )
        elif not self._record.settings.design.has_superblock:
            notes.append(
                "Each block is held against the blocks linked with it, and its variables against "
                "their principal components. The links' weights play no part."
            )
        if len(self._plan.counts) > 1:
            notes.append("What differs between the strata does not count as shared.")
        if self.result.model.options.adjust is not None:
            notes.append("What the covariates explain does not count as shared.")
        if self._resample == "shuffle":
            notes.append(
                'Shuffling takes rows that are noisy in every block for agreement; resample="flip" '
                "does not."
            )
        elif self._would_shuffling_help():
            notes.append(FEW_ROWS_NOTE)
        error = np.sqrt(ALPHA * (1 - ALPHA) / self.n)
        if not self._too_few and self._n_shared < len(found := self._findings.pvalues):
            deciding = found[max(self._n_shared - 1, 0) : self._n_shared + 1]
            if np.any(np.abs(deciding - ALPHA) < 2 * error):
                notes.append(
                    f"A p-value is so near {ALPHA} that another seed could change the number of "
                    "shared dimensions. More permutations would settle it."
                )
        if (apart := self._variance_ratio()) > 100:
            notes.append(
                f"Variances within a block are up to {apart:.3g} times apart. Whatever the modes, "
                "the test all but ignores the small ones: unless the variables share a unit, fit "
                "with scale=true."
            )
        if self.statistics.isna().any():
            notes.append(
                "Where fewer than two blocks have anything left, there is no test, and p is 1."
            )
        if len(self.block_pvalues) == 2:
            notes.append(
                "Two blocks belong together or not at all, so both have the p-value of the first "
                "dimension."
            )
            if self._record.settings.design.has_superblock:
                notes[-1] += (
                    " Each one's variables are held against the other's principal components."
                )
        if len(self.block_pvalues) > MAX_BLOCKS:
            notes.append(f"The {MAX_BLOCKS} most doubtful blocks are shown; block_pvalues has all.")
        return notes
