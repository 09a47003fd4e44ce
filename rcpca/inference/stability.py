"""rcpca.stability: how often other samples would select each variable of a sparse fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, text_of
from rcpca.data.limits import LEAST_ROWS
from rcpca.engine import RefitError, Settings
from rcpca.errors import DataError, SpecError
from rcpca.inference.analysis import Analysis
from rcpca.inference.resampling import running
from rcpca.inference.resampling.failures import Failures
from rcpca.inference.resampling.matching import match
from rcpca.inference.resampling.plan import Plan, check_groups, crossed
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.report.document import TextTable, decimals, percent, whole_number
from rcpca.report.fit_tables import MAX_BLOCKS, strongest
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of

# The summary and the plot call a variable stable from this frequency.
STABLE = 0.6

_VARIABLE_ROWS = 18


@members_within_memory
class Stability(Analysis):
    """What `rcpca.stability` returns. Its tables have the variables of the blocks S(...).

    Attributes
    ----------
    frequencies : DataFrame
        (Block, variable) x components: the share of the half-samples that selected the variable.
    overall : Series
        The share that selected it for any component. Two components of nearly equal strength trade
        variables, which lowers `frequencies` and not this.
    n, n_failed : int
        The half-samples, and how many of them failed and are left out.
    failures : dict
        How many failed for each reason.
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

    def __init__(self, result: Result, shares: Array, failures: Failures, draws: str) -> None:
        super().__init__(result)
        self.n, self.n_failed = failures.n, failures.reasons.total()
        self.failures, self._alerts = dict(failures.reasons), failures.alerts
        self._shares, self._draws = shares, draws
        record, pipeline = self._record, self._record.pipeline
        wanted = pipeline.schema.variables_in(record.sparse_terms)
        index = pipeline.schema.variable_index[wanted].remove_unused_levels()
        full = pipeline.with_constants(shares)[wanted]
        self.frequencies = pd.DataFrame(full[:, :-1], index, record.components)
        self.overall = pd.Series(full[:, -1], index, name="overall")

    def summary(self) -> Summary:
        """Return the report: how stable each block's selection is, and its steadiest variables."""
        record, blocks = self._record, self._record.sparse_terms[:MAX_BLOCKS]
        components = range(len(self._shown_components))
        facts = {"Half-samples": f"{self._draws}; {self.n_failed:,} failed"}
        tables = [self._blocks(blocks), *(self._variables(blocks, h) for h in components)]
        notes = [
            f"A variable counts as stable if at least {STABLE:.0%} of the half-samples select it. "
            "Chance is the frequency that each would have if they were picked at random.",
            "Half-samples overlap, so a variable that agrees by luck in these rows can be stable "
            "too. That the blocks share anything at all is for rcpca.permutation_test or "
            "rcpca.tune to show.",
            "Variables that are nearly alike share their selections, so each can seem unstable.",
        ]
        if len(blocks) < len(record.sparse_terms) or len(components) < len(record.components):
            notes.append("The first components and blocks are shown; frequencies has all.")
        return self._summary("Stability of the selection", facts, tables, notes)

    def _blocks(self, blocks: list[int]) -> TextTable:
        record, rows = self._record, []
        for b in blocks:
            for h, component in enumerate(self._shown_components):
                shares = self._shares[record.pipeline.varying_places[b], h]
                used, stable = record.solution.weights.blocks[b][:, h] != 0, shares >= STABLE
                counts = map(whole_number, np.sum([used, used & stable, ~used & stable], axis=1))
                name = "" if h else record.model.blocks[b]
                rows.append([name, component, *counts, percent(shares.mean())])
        headers = ["block", "component", "selected", "of them stable", "others stable", "chance"]
        return TextTable("The fit's selection", headers, rows, labels=2)

    def _variables(self, blocks: list[int], h: int) -> TextTable:
        record, rows = self._record, []
        for b in blocks:
            shares, labels = (
                self._shares[record.pipeline.varying_places[b]],
                record.pipeline.varying_labels(b),
            )
            top = strongest(shares[:, h], max(_VARIABLE_ROWS // max(len(blocks), 3), 2))
            rows += [
                [
                    "" if rank else record.model.blocks[b],
                    text_of(labels[j]),
                    percent(shares[j, h]),
                    percent(shares[j, -1]),
                    decimals(record.solution.weights.blocks[b][j, h]),
                ]
                for rank, j in enumerate(top)
            ]
        headers = ["block", "variable", "frequency", "in any component", "weight"]
        return TextTable(f"Most often selected, {record.components[h]}", headers, rows, labels=2)


@within_memory
def stability(
    result: Result, n: int = 200, *, strata: object = None, seed: int = 0, n_jobs: int | None = None
) -> Stability:
    """Refit on random halves of the rows, and count how often each variable is selected.

    Each half is centred, scaled and imputed afresh. Its components are matched to the fit's.

    Parameters
    ----------
    result
        A fit with a sparse block, S(...).
    n
        The number of half-samples, at most 1,000,000.
    strata
        A group for each row, as a Series matched by label or a sequence in order. A half-sample
        then has half of each group. By default they are the levels of a categorical response.
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.

    Returns
    -------
    Stability
        For each variable, the share of the halves that selected it.

    Warns
    -----
    ConvergenceWarning
        Some refits failed, and are left out.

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
    record, n = record_of(result, "stability"), running.draws(n, 1)
    seed, n_jobs = running.check(seed, n_jobs)
    if not record.sparse_terms:
        raise SpecError(
            "stability counts how often variables are selected, and this fit selects none. Write a "
            "block as S(X, keep=20), or use rcpca.bootstrap for the weights of this fit."
        )
    if len(record.rows) < 2 * LEAST_ROWS:
        raise DataError(
            f"half of {count(len(record.rows), 'row')} are too few to fit. It takes "
            f"{2 * LEAST_ROWS} or more."
        )
    check_groups(record.rows, "stability", least=4)
    sampler = Sampler.of(record, "stability")
    plan = _by_class(record, sampler) if strata is None else Plan.of(record.rows, strata)
    task = _HalfSamples(sampler, record.settings, plan, record.scores.consensus)
    counts = np.zeros((record.pipeline.n_varying, record.settings.ncomp + 1))
    failures = Failures(n, "half-sample")
    for used in failures.left_out_of(running.run(task, n, 10, seed, n_jobs, "half-samples")):
        counts += np.column_stack([used, used.any(axis=1)])
    failures.report(least=1)
    shares = counts / (n - failures.reasons.total())
    return Stability(result, shares, failures, f"{n:,}{plan.in_words}, seed {seed}")


@dataclass(frozen=True)
class _HalfSamples:
    """Refits half of the rows, and gives the variables that each component uses."""

    sampler: Sampler
    settings: Settings
    plan: Plan
    target: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Mask | str:
        if len(rows := self.plan.half(rng)) < LEAST_ROWS:
            return "too few rows were drawn"
        try:
            sample = self.sampler.take(rows)
            refit = sample.fit(self.settings)
        except RefitError as error:
            return str(error)
        order = match(sample.like_its_rows(self.target), refit.consensus)[0]
        weights = np.concatenate(sample.pipeline.by_variable(refit.weights).blocks)
        return self.sampler.by_variable(sample, weights[:, order]).astype(bool)


def _by_class(record: FitRecord, sampler: Sampler) -> Plan:
    response = record.model.response
    if response is None or not record.schema.encodings[response].is_categorical:
        return Plan.of(record.rows)
    levels = sampler.raw.values[:, record.schema.places[0]].round()
    return Plan(
        crossed(np.unique(levels, axis=0, return_inverse=True)[1].ravel(), record.rows.groups)
    )
