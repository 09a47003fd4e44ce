"""rcpca.permutation_test: is there a consensus beyond chance, and does each block belong to it?"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from rcpca._linalg import Array, slices
from rcpca._text import count
from rcpca.data.imputation import learn_imputer
from rcpca.engine.implicit import explicit
from rcpca.engine.reduction import reduce
from rcpca.engine.settings import SaturatedBlockError
from rcpca.engine.stage import Stage
from rcpca.errors import ConvergenceWarning, DataError
from rcpca.fitting import record_of
from rcpca.inference import running
from rcpca.inference.refit import RefitError, Sampler, for_resampling, training_rows
from rcpca.inference.shuffles import Residual, Shuffles, peel
from rcpca.report import fit_facts
from rcpca.report.document import Document, Table, figure, probability
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.record import FitRecord
from rcpca.report.summary import Summarised, Summary
from rcpca.result import Result

# The criterion's error is about the square of this. The data and its shuffles are solved alike, so
# the test is exact whatever it is.
_TOLERANCE = 1e-3


class PermutationTest(Summarised):
    """What `rcpca.permutation_test` returns.

    Attributes
    ----------
    pvalues : Series
        For each component: do the blocks agree more than unrelated blocks would?
    block_pvalues : Series
        For each block: does it agree with the consensus of the other blocks?
    statistics : Series
        For each component, the m-th root of the criterion; under a scheme, the sum of squared
        correlations.
    null : DataFrame
        The same for each permutation; NaN where it did not converge.
    n, n_failed : int
        The permutations made, and those that did not converge. They count against significance.
    result : Result
        The fit.
    """

    def __init__(
        self, result: Result, observed: Array, null: Array, tested: int, seed: int
    ) -> None:
        components, blocks = result._record.components, pd.Index(result.model.blocks, name="block")
        self.result, self.n, self._seed = result, len(null), seed
        self.n_failed = int(np.isnan(null).any(axis=1).sum())
        p = (1 + np.sum(~(null < observed * (1 - 1e-7)), axis=0)) / (1 + len(null))
        self.pvalues = pd.Series(p[:tested], components[:tested], name="p_value").reindex(
            components, fill_value=1.0
        )
        self.block_pvalues = pd.Series(
            p[tested:] if len(p) > tested else p[0], blocks, name="p_value"
        )
        self.statistics = pd.Series(
            observed[:tested], components[:tested], name="statistic"
        ).reindex(components)
        self.null = pd.DataFrame(null[:, :tested], columns=components[:tested]).reindex(
            columns=components
        )

    def summary(self) -> Summary:
        """Return the report."""
        facts = [
            ("Spec", fit_facts.brief_spec(self.result.model)),
            ("Permutations", f"{self.n:,}, seed {self._seed}; {self.n_failed:,} failed"),
        ]
        middle, high = self.null.quantile([0.5, 0.95]).to_numpy()
        columns = zip(self.pvalues.index, self.statistics, middle, high, self.pvalues, strict=True)
        rows = [[name, *map(figure, numbers), probability(p)] for name, *numbers, p in columns]
        headers = ["", "statistic", "null median", "null 95%", "p-value"]
        doubtful = self.block_pvalues.nlargest(MAX_BLOCKS).index
        blocks = [[str(b), probability(p)] for b, p in self.block_pvalues.items() if b in doubtful]
        tables = [
            Table(
                "Components: is there a consensus beyond chance?",
                headers,
                rows,
            ),
            Table(
                "Blocks: does it agree with the consensus of the others?",
                ["block", "p-value"],
                blocks,
            ),
        ]
        notes = [
            f"p is (1 + k) / (1 + n), where k of the n permutations did as well as the data, so it "
            f"cannot be below {1 / (1 + self.n):.2g}. The p-values are not adjusted for "
            "their number."
        ]
        if len(self.pvalues) > 1:
            notes.append(
                "A later component is tested on what each block has left after its own earlier "
                "components. Read down the table, and stop at the first that is not significant."
            )
        if self.statistics.isna().any():
            notes.append(
                "Where fewer than two blocks have anything left, there is no test, and p is 1."
            )
        if len(self.block_pvalues) == 2:
            notes.append(
                "Two blocks belong together or not at all, so both have the p-value of comp1."
            )
        if len(self.block_pvalues) > MAX_BLOCKS:
            notes.append(f"The {MAX_BLOCKS} most doubtful blocks are shown; block_pvalues has all.")
        return Summary(Document("Permutation test", self._alerts, facts, tables, notes))

    @property
    def _alerts(self) -> list[str]:
        return [
            f"{self.n_failed:,} of {count(self.n, 'permutation')} did not converge. They were "
            "counted as doing as well as the data, so the p-values are too large."
        ] * bool(self.n_failed)


def permutation_test(
    result: Result, n: int = 999, *, seed: int = 0, n_jobs: int | None = None
) -> PermutationTest:
    """Test the consensus by shuffling the rows of each block, apart from the others.

    Parameters
    ----------
    result
        A fit of two or more blocks.
    n
        The number of permutations.
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.
    """
    record = record_of(result, "permutation_test")
    n = running.draws(n, 1)
    seed, n_jobs = running.check(seed, n_jobs)
    if len(record.model.blocks) < 2:
        raise DataError(
            "one block has nothing to agree with. Fit two or more blocks, and test that."
        )
    try:
        shuffles = _shuffles(record)
    except (RefitError, SaturatedBlockError):
        raise DataError(
            "the test needs fits of the data, and of the data less each block, and one of them "
            "failed. Raise max_iter, regularize, or use a criterion in place of a scheme."
        ) from None
    with running.one_thread():
        observed = shuffles(0, None)
    null = np.array(list(running.run(shuffles, n, 25, seed, n_jobs, "permutations")))
    test = PermutationTest(result, observed, null, len(shuffles.residuals), seed)
    for alert in test._alerts:
        warnings.warn(alert, ConvergenceWarning, stacklevel=2)
    return test


def _shuffles(record: FitRecord) -> Shuffles:
    x, classes = training_rows(record, "permutation_test"), None
    if record.prepared.imputed is not None:
        # Cells predicted from the other blocks would agree with them by construction.
        sampler = Sampler.of(record, x)
        # Filled rows also vary less, so rows change places only with others as incomplete.
        gaps = np.isnan(sampler.x)
        classes = np.floor([4 * gaps[:, block].mean(axis=1) for block in sampler.scaler.blocks])
        for block in sampler.scaler.blocks:
            learn_imputer(sampler.x[:, block]).fill(sampler.x[:, block])
        data = replace(sampler, impute=False).take(np.arange(len(sampler.x))).data
    else:
        data = record.data_in(x)
    settings = replace(for_resampling(record.settings), deflation="block")
    reduced = reduce(data, shorten=False)
    first = Stage.first(reduced, settings)
    rough = for_resampling(settings, _TOLERANCE)
    stages, consensus = peel(first, min(settings.ncomp, reduced.n - 2))
    residuals = [
        Residual.of(
            replace(stage, settings=rough), consensus[:, :h][:, consensus[:, :h].any(axis=0)]
        )
        for h, stage in enumerate(stages)
        if sum(block.size > 0 for block in stage.blocks) > 1
    ]
    outsiders = []
    places = slices(factor.matrix.shape[1] for factor in reduced.factors)
    for b, place in enumerate(places if len(places) > 2 else ()):
        others = first.blocks[:b] + first.blocks[b + 1 :]
        stage = Stage.of(
            others, rough, np.delete(first.variances, place), np.delete(first.sizes, place)
        )
        outsiders.append((explicit(first.blocks[b].p), peel(stage, settings.ncomp)[1]))
    return Shuffles(residuals, outsiders, classes)
