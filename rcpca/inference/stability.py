"""rcpca.stability: how often other samples would select each variable of a sparse fit."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._linalg import Array, Mask, Positions, strongest
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, text_of
from rcpca.data.blocks import Blocks
from rcpca.data.context import numbered_rows, renumbered
from rcpca.data.limits import LEAST_ROWS
from rcpca.engine import RefitError, Settings
from rcpca.errors import DataError, RcpcaWarning, SpecError, warn_each
from rcpca.inference import parallel as running
from rcpca.inference.analysis import Analysis
from rcpca.inference.parallel import Failures
from rcpca.inference.resampling import (
    Plan,
    check_groups,
    crossed,
    match,
    plan_of_rows,
    plan_within,
    unit_in_words,
)
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.report.document import TextTable, decimals, percent, whole_number
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported

# The summary and the plot call a variable stable from this frequency, if it beats any threshold.
STABLE = 0.6

_VARIABLE_ROWS = 18


def are_stable(frequencies: Array, threshold: float | None) -> Mask:
    """Return which variables count as stable."""
    return (frequencies >= STABLE) & (frequencies > (threshold or 0))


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
    threshold : float
        The largest `overall` frequency in any of the `permutations`; None without them. If the
        response is unrelated to the predictors, some variable exceeds it in at most 1 of
        `permutations` + 1 studies.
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

    def __init__(
        self, result: Result, shares: Array, failures: Failures, draws: str, peaks: list[float]
    ) -> None:
        super().__init__(result)
        self.threshold, self._permutations = max(peaks, default=None), len(peaks)
        self.n, self.n_failed = failures.n, failures.reasons.total()
        self.failures, self._alerts = dict(failures.reasons), failures.alerts + _too_high(peaks)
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
        facts["Unit"] = unit_in_words(record.model, record.rows)
        tables = [self._blocks(blocks), *(self._variables(blocks, h) for h in components)]
        stable = f"A variable counts as stable if {STABLE:.0%} or more of the halves select it"
        if self.threshold is not None:
            shuffles = count(self._permutations, "shuffle")
            facts["Threshold"] = f"{percent(self.threshold)}, from {shuffles} of the response"
            stable += ", and more than the threshold"
            noise = (
                "The threshold is the largest frequency of any variable in any shuffle. Pure noise "
                f"exceeds it in at most 1 of {self._permutations + 1:,} studies."
            )
        else:
            noise = "The halves overlap, so noise that agrees by luck in these rows can be stable. "
            if record.model.response is None:
                noise += "That the blocks share anything is for rcpca.permutation_test to show."
            else:
                noise += "For a threshold that noise seldom exceeds, pass permutations=19."
        notes = [
            f"{stable}. Chance is the frequency that each would have if all were picked at random.",
            noise,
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
                used = record.solution.weights.blocks[b][:, h] != 0
                stable = are_stable(shares, self.threshold)
                counts = map(whole_number, np.sum([used, used & stable, ~used & stable], axis=1))
                name = "" if h else record.model.blocks[b]
                rows.append([name, component, *counts, percent(shares.mean())])
        headers = ["block", "component", "selected", "of them stable", "others stable", "chance"]
        return TextTable("The fit's selection", headers, rows, labels=2)

    def _variables(self, blocks: list[int], h: int) -> TextTable:
        record, rows = self._record, []
        for b in blocks:
            shares = self._shares[record.pipeline.varying_places[b]]
            labels, weights = record.pipeline.varying_labels(b), record.solution.weights.blocks[b]
            top = strongest(shares[:, h], max(_VARIABLE_ROWS // max(len(blocks), 3), 2))
            for rank, j in enumerate(top):
                name = "" if rank else record.model.blocks[b]
                frequencies = percent(shares[j, h]), percent(shares[j, -1])
                rows.append([name, text_of(labels[j]), *frequencies, decimals(weights[j, h])])
        headers = ["block", "variable", "frequency", "in any component", "weight"]
        return TextTable(f"Most often selected, {record.components[h]}", headers, rows, labels=2)


@within_memory
def stability(
    result: Result,
    n: int = 200,
    *,
    permutations: int = 0,
    strata: object = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Stability:
    """Refit on random halves of the rows, and count how often each variable is selected.

    Each half is centred, scaled and imputed afresh. Its components are matched to the fit's. Under
    the option `subject` it has half of the subjects, and under `series` half of the runs of rows.

    Parameters
    ----------
    result
        A fit with a sparse block, S(...).
    n
        The number of half-samples, at most 1,000,000.
    permutations
        How often to do it all again with the response shuffled, within any groups, for a
        `threshold` that noise seldom exceeds. 19 give a level of 5%, and take 20 times as long.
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
    record, n = record_of(result, "stability"), running.draws(n, 1)
    check_supported(record.model, "stability")
    seed, n_jobs = running.check(seed, n_jobs)
    if (permutations := whole("permutations", permutations, 0)) and record.model.response is None:
        raise SpecError(
            "permutations shuffle the response, and this fit has none. Leave them out, and run "
            "rcpca.permutation_test to learn whether the blocks share anything."
        )
    if n * (permutations + 1) > running.MOST_DRAWS:
        raise SpecError(
            f"n={n:,} and permutations={permutations:,} make {n * (permutations + 1):,} refits, "
            f"and the limit is {running.MOST_DRAWS:,}. 19 permutations are usually enough."
        )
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
    check_groups(record, "stability", least=4)
    sampler = Sampler.of(record, "stability")
    plan = _by_class(record, sampler) if strata is None else plan_of_rows(record, strata)
    shuffles = plan_within(record, sampler.raw.context.codes(len(record.rows)))
    orders = shuffles.donors(permutations, np.random.default_rng(seed))
    task = _HalfSamples(sampler, record.settings, plan, record.scores.consensus, n, orders)
    outcomes = running.run(task, n * (permutations + 1), 10, seed, n_jobs, "half-samples")
    failures = Failures(n, "half-sample")
    shares = _frequencies(islice(outcomes, n), failures)
    failures.report(least=1)
    in_sparse_terms = record.schema.variables_in(record.sparse_terms)[record.pipeline.varying]
    peaks, shuffled = [], Failures(n * permutations, "shuffled half-sample")
    for _ in range(permutations):
        null = _frequencies(islice(outcomes, n), shuffled)
        # A shuffle whose refits all failed could have given anything.
        peaks.append(float(null[in_sparse_terms, -1].max()) if null.any() else 1.0)
    next(outcomes, None)  # which closes the workers and the progress bar
    shuffled.report(least=1)
    warn_each(_too_high(peaks), RcpcaWarning)
    return Stability(result, shares, failures, f"{n:,}{plan.in_words}, seed {seed}", peaks)


def _frequencies(outcomes: Iterable[Mask | str], failures: Failures) -> Array:
    """Return variables x components, and last any component; just 0 if every refit failed."""
    counts, refits = np.zeros(()), 0
    for used in failures.left_out_of(outcomes):
        counts, refits = counts + np.column_stack([used, used.any(axis=1)]), refits + 1
    return counts / max(refits, 1)


def _too_high(peaks: list[float]) -> list[str]:
    if 1 not in peaks:
        return []
    return [
        "The threshold is 100%: with the response shuffled, every half-sample still selected some "
        "variable. So none can be called stable. Keep fewer variables, use scale=true, take out "
        "links between predictors, or raise n."
    ]


@dataclass(frozen=True)
class _HalfSamples:
    """Refits half of the rows, and gives the variables that each component uses.

    The first n draws are of the data. Each n after those have the response in the next of `orders`.
    """

    sampler: Sampler
    settings: Settings
    plan: Plan
    target: Array
    n: int
    orders: Positions

    def __call__(self, draw: int, rng: np.random.Generator) -> Mask | str:
        sampler, plan = self.sampler, self.plan
        if draw >= self.n:  # the strata, such as the classes, go with the response
            shuffle = self.orders[draw // self.n - 1]
            sampler = replace(sampler, raw=_with_response_of(sampler.raw, shuffle))
            plan = replace(plan, codes=renumbered(plan.codes[shuffle]))
        if len(rows := plan.half(rng)) < LEAST_ROWS:
            return "too few rows were drawn"
        try:
            sample = sampler.take(rows)
            refit = sample.fit(self.settings)
        except RefitError as error:
            return str(error)
        order = match(sample.like_its_rows(self.target), refit.consensus)[0]
        weights = np.concatenate(sample.pipeline.by_variable(refit.weights).blocks)
        return self.sampler.by_variable(sample, weights[:, order]).astype(bool)


def _with_response_of(raw: Blocks, rows: Positions) -> Blocks:
    values, apart = raw.values.copy(), dict(raw.apart)
    place, name = raw.schema.places[0], raw.schema.names[0]
    values[:, place] = values[rows, place]
    if name in apart:
        apart[name] = apart[name][np.ix_(rows, rows)]
    gaps = None if raw.gaps is None else np.isnan(values)
    return replace(raw, values=values, gaps=gaps, apart=apart)


def _by_class(record: FitRecord, sampler: Sampler) -> Plan:
    response = record.model.response
    if response is None or not record.schema.encodings[response].is_categorical:
        return plan_of_rows(record)
    levels = sampler.raw.values[:, sampler.raw.schema.places[0]].round()
    return plan_within(record, crossed(numbered_rows(levels), record.rows.groups))
