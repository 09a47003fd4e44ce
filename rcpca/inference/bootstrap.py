"""rcpca.bootstrap: how sure the weights, loadings, contributions and scores are."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import choice, component_pair, fraction, instance
from rcpca._linalg import Array, Positions, column_squares, ratio, slices
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import at_most, count, series, show
from rcpca.data.blocks import Blocks
from rcpca.engine import PerBlock, RefitError, Refitter, Settings
from rcpca.errors import RcpcaWarning, SpecError, warn, warn_each
from rcpca.inference import parallel as running
from rcpca.inference.analysis import Analysis, adjusted, by_component, check_is_of, text_table
from rcpca.inference.parallel import Failures
from rcpca.inference.resampling import (
    Plan,
    Series,
    check_groups,
    match,
    plan_of_blocks,
    plan_of_rows,
    unit_in_words,
)
from rcpca.model.record import FitRecord
from rcpca.model.samples import Sampler
from rcpca.model.variables import loadings_of
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import TextTable, decimals, figure, percent, probability
from rcpca.report.fit_tables import (
    MAX_BLOCKS,
    MAX_COMPONENTS,
    shown_blocks,
    shown_variables,
    variable_names,
)
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of
from rcpca.spec.model import check_supported


class Tally:
    """Running sums, and for each quantity only the two tails that its interval is read from."""

    def __init__(self, estimate: Array, draws: int, level: float) -> None:
        self.estimate = estimate
        self.tail_share = (1 - level) / 2
        self.tail = math.floor((draws + 1) * self.tail_share) + 1
        room = min(2 * self.tail + max(self.tail, 8), draws + 1)
        running.check_memory(draws, estimate.size * room)
        self.kept = np.empty((estimate.size, room))
        self.filled = self.count = 0
        self.sums, self.squares, self.crossings = np.zeros((3, *estimate.shape))

    def add(self, draw: Array) -> None:
        """Take one draw of all the quantities."""
        deviation = draw - self.estimate  # small, so the sums below do not cancel
        self.sums += deviation
        self.squares += deviation * deviation
        self.crossings += draw * self.estimate <= 0
        if self.filled == self.kept.shape[1]:
            self.kept.sort()
            self.kept[:, self.tail : 2 * self.tail] = self.kept[:, -self.tail :]
            self.filled = 2 * self.tail
        self.kept[:, self.filled] = draw.ravel()
        self.filled += 1
        self.count += 1

    @property
    def bias(self) -> Array:
        """The mean of the draws, less the estimate."""
        return np.asarray(self.sums / self.count)

    @property
    def errors(self) -> Array:
        """The standard errors."""
        variance = (self.squares - self.sums**2 / self.count) / (self.count - 1)
        return np.asarray(np.sqrt(variance.clip(0)))

    @property
    def crossed(self) -> Array:
        """The share of the draws that are 0, or on the other side of it from the estimate."""
        return np.asarray(self.crossings / self.count)

    def columns(self) -> dict[str, Array]:
        """Return the estimate, the standard error and the ends of the interval."""
        kept = self.kept[:, : self.filled]
        kept.sort()
        # The quantile p of N draws is the one at rank (N + 1) p, between neighbours if need be.
        rank, part = divmod(max((self.count + 1) * self.tail_share - 1, 0), 1)
        k, shape = int(rank), self.estimate.shape
        lower = ((1 - part) * kept[:, k] + part * kept[:, k + 1]).reshape(shape)
        upper = ((1 - part) * kept[:, -1 - k] + part * kept[:, -2 - k]).reshape(shape)
        return {"estimate": self.estimate, "std_error": self.errors, "lower": lower, "upper": upper}


class Draw(NamedTuple):
    """That array, and which of the draw's own components stands for each of the fit's."""

    values: Array
    order: Positions


def per_variable(weights: PerBlock, loadings: PerBlock) -> Array:
    """Return the four tables that have a row for each variable, as a stack."""
    return np.array(
        [a for each in (weights, loadings) for a in (np.concatenate(each.blocks), each.consensus)]
    )


@dataclass(frozen=True)
class RowDraws:
    """Draws rows with replacement; `target` has the fit's scores."""

    sampler: Sampler
    settings: Settings
    plan: Plan
    target: Array

    def __call__(self, _: int, rng: np.random.Generator) -> Draw | str:
        # Each distinct row goes in once, with a weight: quicker, and it keeps wide blocks regular.
        counts = np.bincount(self.plan.with_replacement(rng))
        rows = np.flatnonzero(counts)
        try:
            sample = self.sampler.take(rows, counts[rows])
            refit = sample.fit(self.settings)
        except RefitError as error:
            return str(error)
        order, signs = match(sample.like_its_rows(self.target), refit.consensus)
        weights, loadings = sample.pipeline.by_variable(refit.weights), sample.loadings(refit)
        tables = self.sampler.by_variable(sample, per_variable(weights, loadings))
        contributions = np.zeros((len(self.settings.kinds), len(order)))
        contributions[sample.live] = refit.contributions
        matched = [np.concatenate(tables)[:, order] * signs, contributions[:, order]]
        return Draw(np.concatenate(matched), order)


@dataclass(frozen=True)
class BlockDraws:
    """Draws blocks with replacement, and finds their consensus.

    Every block of the fit then answers that consensus by (18), drawn or not, so each has weights,
    loadings and a contribution in every draw.
    """

    refitter: Refitter
    settings: Settings
    plan: Plan
    target: Array
    pipeline: Pipeline
    prepared: Blocks

    def __call__(self, _: int, rng: np.random.Generator) -> Draw | str:
        try:
            consensus = self.refitter.consensus_of(self.plan.with_replacement(rng), self.settings)
        except RefitError as error:
            return str(error)
        order, signs = match(self.target, consensus)
        consensus = consensus[:, order] * signs
        answers = self.refitter.answer(consensus, self.settings)
        if self.pipeline.stand_ins:
            loadings = loadings_of(self.pipeline, self.prepared, answers.scores)
        else:
            loadings = answers.loadings
        tables = np.concatenate(per_variable(self.pipeline.by_variable(answers.weights), loadings))
        return Draw(np.concatenate([tables, answers.contributions, consensus]), order)


# In simulations, the intervals of the large weights covered 90% or more while their bias was below
# this many standard errors, and as little as 0% above it.
_BIASED = 0.5

# From this many variables the cause is the block's width, and the bias gets a warning.
_WIDE = 20

# Two components are too close if more than this share of the draws swap them, and so many draws.
_SWAPPED, _FEWEST_SWAPS = 0.05, 5


def about_bias(record: FitRecord, bias: Array, errors: Array) -> tuple[list[str], list[str]]:
    """Return the warnings and the notes, given the bias and standard error of each block weight."""
    wide: list[str] = []
    narrow: list[str] = []
    for b, name in enumerate(record.model.blocks):
        if b in record.settings.sparse_blocks:
            continue
        place, w = record.pipeline.varying_places[b], record.solution.weights.blocks[b]
        squares = column_squares(w)
        shrinkage = ratio(-np.sum(w * bias[place], axis=0), squares)
        in_errors = shrinkage * ratio(
            np.sum(w**2 * ratio(np.abs(w), errors[place]), axis=0), squares
        )
        if len(biased := np.flatnonzero((in_errors > _BIASED) & (shrinkage > 1e-6))):
            components = series([record.components[h] for h in biased])
            (wide if len(w) >= _WIDE else narrow).append(f"{show(name)} ({components})")
    notes = _sentences(narrow)
    if record.settings.sparse_blocks:
        notes.append(
            "Each draw selects its own variables, so a sparse block's weights pile up at 0, and "
            "their intervals and p-values only describe the draws. To judge a selection, use "
            "rcpca.stability(result)."
        )
    return _sentences(wide), notes


def about_swaps(record: FitRecord, places: Array) -> list[str]:
    """Return any warning, given how often each of the fit's components came in each place.

    Matching puts swapped components back, which hides the doubt about which is which.
    """
    names, draws = record.components, places[0].sum()
    pairs = []
    for h in range(len(names) - 1):
        swaps = places[h, h + 1 :].sum()
        if swaps > _SWAPPED * draws and swaps >= _FEWEST_SWAPS:
            rival = h + 1 + int(places[h, h + 1 :].argmax())
            pairs.append(f"{names[h]} with {names[rival]} ({swaps / draws:.0%})")
    if not pairs:
        return []
    return [
        f"The draws often swap components of nearly equal strength: {at_most(pairs, 3, 'pair')}. "
        "Another sample could mix them, so their intervals are too narrow. Read such components "
        "together, as one plane."
    ]


def _sentences(named: list[str]) -> list[str]:
    if not named:
        return []
    return [
        f"The intervals of the weights lie too near 0 for {at_most(named, 3, 'block')}, and "
        "cover less than they claim: noise in the other variables shrinks the large weights. Read "
        "the loadings instead, and find the variables that matter with "
        "rcpca.permutation_test(result).variables."
    ]


_WEIGHTS, _SUPER_WEIGHTS, _LOADINGS, _SUPER_LOADINGS, _CONTRIBUTIONS, _SCORES = range(6)


class Remarks(NamedTuple):
    """How the draws were made, from how many independent units, and what must be said of them."""

    draws: str
    units: int
    alerts: list[str]
    notes: list[str]


@members_within_memory
class Bootstrap(Analysis):
    """What `rcpca.bootstrap` returns.

    Each table has the columns `estimate`, `std_error`, `lower` and `upper`, and a row for each
    (block, variable, component), or (block, component) for the contributions.

    Attributes
    ----------
    result : Result
        The fit.
    n, n_failed : int
        The draws made, and how many of them failed and are left out.
    failures : dict
        How many failed for each reason.
    level, unit
        As they were asked for.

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
        tally: Tally,
        moments: Array,
        level: float,
        unit: str,
        failures: Failures,
        remarks: Remarks,
    ) -> None:
        super().__init__(result)
        self.n, self.level, self.unit = failures.n, level, unit
        self.failures, self.n_failed = dict(failures.reasons), failures.reasons.total()
        self._alerts = failures.alerts + remarks.alerts
        self._moments, self._remarks = moments, remarks
        heights = [self._record.pipeline.n_varying] * 4 + [len(result.model.blocks), len(moments)]
        columns, crossed = tally.columns(), tally.crossed
        self._crossed = [crossed[part] for part in slices(heights)]
        self._parts = [{name: c[part] for name, c in columns.items()} for part in slices(heights)]

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The blocks' weights, with `ratio` (estimate over error), `p_value` and `p_adjusted`.

        A p-value is the larger of that of the ratio under Student's t, and twice the share of draws
        with the other sign. They are adjusted by Benjamini and Hochberg's rule, over the variables
        of all the blocks, for each component. On wide blocks the intervals lie too near 0, and the
        bootstrap warns of it.
        """
        return self._of_weights(_WEIGHTS)

    @cached_property
    def super_weights(self) -> pd.DataFrame:
        """The same for the superblock's weights. Only draws of rows have them."""
        if self.unit != "rows":
            raise SpecError("draws of blocks have no superblock weights; use super_loadings.")
        return self._of_weights(_SUPER_WEIGHTS)

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """Each variable's correlation with its block's component."""
        return self._by_variable(self._parts[_LOADINGS])

    @cached_property
    def super_loadings(self) -> pd.DataFrame:
        """Each variable's correlation with the superblock's component."""
        return self._by_variable(self._parts[_SUPER_LOADINGS])

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each block's share of the criterion."""
        predictors = self._record.fitted.predictors
        columns = {name: values[predictors] for name, values in self._parts[_CONTRIBUTIONS].items()}
        return self._table(columns, self._record.block_index[predictors])

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The superblock scores, by (row, component). Only draws of blocks have them."""
        self._need_blocks()
        return self._table(self._parts[_SCORES], self._record.rows.labels)

    def regions(self, components: tuple[int, int] = (1, 2)) -> pd.DataFrame:
        """Return each row's confidence ellipse in the plane of two components.

        The columns are the centre `x` and `y`, the full `width` and `height`, and the `angle` in
        degrees, as matplotlib's Ellipse takes them. Only draws of blocks have them.

        Parameters
        ----------
        components
            Which two, counted from 1.

        Returns
        -------
        DataFrame
            A row for each of the fit's.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> list(rcpca.bootstrap(result, n=20, unit="blocks").regions())
        ['x', 'y', 'width', 'height', 'angle']
        """
        self._need_blocks()
        pair = component_pair(components, len(self._record.components))
        # Hotelling's region for the mean of B blocks, whose bootstrap variance divides by B.
        blocks = len(self.result.model.blocks)
        reach = blocks * ((1 - self.level) ** (-2 / max(blocks - 2, 1)) - 1)
        if blocks < 4:
            message = (
                f"With {blocks} blocks the regions are too wide to mean much; a panel needs more."
            )
            warn(message, RcpcaWarning)
        width, height, angle = ellipses_of(self._moments[:, pair][:, :, pair], reach)
        x, y = self._parts[_SCORES]["estimate"][:, pair].T
        columns = {"x": x, "y": y, "width": width, "height": height, "angle": angle}
        return pd.DataFrame(columns, self._record.rows.labels)

    def summary(self) -> Summary:
        """Return the report: the contributions, and the strongest variables of each block."""
        record = self._record
        facts = {
            "Draws": f"{self._remarks.draws}; {self.n_failed:,} failed",
            "Intervals": f"{100 * self.level:g}% percentile",
        }
        if self.unit == "rows":
            facts["Unit"] = unit_in_words(record.model, record.rows)
        tables, weights = [], self._tested(_WEIGHTS)
        for h in range(len(self._shown_components)):
            shown = shown_blocks(record, h, MAX_BLOCKS)
            tables += [self._blocks_table(h, shown), self._variables_table(h, shown, weights)]
        notes = [
            "Ratio is the weight over its standard error. Its p-value is adjusted for the false "
            "discovery rate over all the variables, and presumes that the component is real.",
            "Beside a variable, lower and upper are the interval of cor super, its loading. Those "
            "of the weights are in the table weights, and in an exported workbook.",
            "Each draw's components were matched to the fit's in order and sign. Components of "
            "nearly equal strength mix from draw to draw, which widens their intervals. The last "
            "can also mix with one that was not fitted, so fit one more than you mean to read.",
        ]
        if (self.n - self.n_failed + 1) * (1 - self.level) < 10:
            notes.append("Fewer than five draws lie beyond each end of an interval: raise n.")
        notes += self._remarks.notes
        if self.unit == "blocks":
            notes.append("regions() gives each row's confidence ellipse, and scores its intervals.")
        if len(record.components) > MAX_COMPONENTS or len(record.model.blocks) > MAX_BLOCKS:
            notes.append("The first components and the main blocks are shown; the tables have all.")
        return self._summary("Bootstrap", facts, tables, notes, variable_names(record))

    def _blocks_table(self, h: int, shown: list[int]) -> TextTable:
        columns = self._parts[_CONTRIBUTIONS].values()
        rows = [
            [self.result.model.blocks[b], *(percent(c[b, h]) for c in columns)]
            for b in shown
            if b in self._record.fitted.predictors
        ]
        headers = ["block", "contribution", "std error", "lower", "upper"]
        return TextTable(f"Contributions, {self._record.components[h]}", headers, rows)

    def _variables_table(self, h: int, shown: list[int], weights: Mapping[str, Array]) -> TextTable:
        loadings, pipeline = self._parts[_SUPER_LOADINGS], self._record.pipeline
        strongest = list(shown_variables(self._record, h, shown))
        js = [j for _, _, j in strongest]
        lacking = np.where(pipeline.has_weight[pipeline.varying][js], 0.0, np.nan)
        columns: dict[str, Iterable[str]] = {
            "block": (block for block, _, _ in strongest),
            "variable": (variable for _, variable, _ in strongest),
            "weight": map(figure, weights["estimate"][js, h] + lacking),
            "ratio": (decimals(each, 1) for each in weights["ratio"][js, h] + lacking),
            "adjusted p": map(probability, weights["p_adjusted"][js, h]),
            "cor super": map(decimals, loadings["estimate"][js, h]),
            "lower": map(decimals, loadings["lower"][js, h]),
            "upper": map(decimals, loadings["upper"][js, h]),
        }
        caption = f"Strongest variables, {self._record.components[h]}"
        return text_table(caption, columns.items(), labels=2)

    def _tested(self, part: int) -> dict[str, Array]:
        from scipy.special import stdtr  # slow to import

        columns = self._parts[part]
        estimate, error = columns["estimate"], columns["std_error"]
        # A weight may never move, as for a block's only variable.
        fixed = (error <= 1e-12 * np.abs(estimate)) & (estimate != 0)
        ratios = np.where(fixed, np.copysign(np.inf, estimate), ratio(estimate, error))
        units = self._remarks.units
        # The weights of a weakly tied block flip sign as a whole, which the ratio understates.
        p = np.minimum(2 * np.maximum(stdtr(units - 1, -np.abs(ratios)), self._crossed[part]), 1)
        pipeline = self._record.pipeline
        p[~pipeline.has_weight[pipeline.varying]] = np.nan  # which the adjustment does not count
        return {**columns, "ratio": ratios, "p_value": p, "p_adjusted": adjusted(p)}

    def _of_weights(self, part: int) -> pd.DataFrame:
        wanted = self._record.pipeline.has_weight.repeat(len(self._record.components))
        return self._by_variable(self._tested(part)).iloc[np.flatnonzero(wanted)]

    def _by_variable(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        pipeline = self._record.pipeline
        full = {
            name: pipeline.with_constants(values, fill=1.0 if name.startswith("p_") else 0.0)
            for name, values in columns.items()
        }
        return self._table(full, self._record.schema.variable_index)

    def _table(self, columns: Mapping[str, Array], index: pd.Index) -> pd.DataFrame:
        return by_component(columns, index, self._record.components)

    def _need_blocks(self) -> None:
        if self.unit != "blocks":
            raise SpecError(
                'only draws of blocks move the scores: use bootstrap(result, unit="blocks").'
            )


def bootstrap_of(drawn: object, result: Result) -> Bootstrap:
    """Return a plot's argument, which must be a bootstrap of the fit that is plotted."""
    checked = instance(drawn, Bootstrap, "bootstrap=", "bootstrap")
    check_is_of(checked, result, "bootstrap", "rcpca.bootstrap")
    return checked


def ellipses_of(covariances: Array, reach: float) -> tuple[Array, Array, Array]:
    """Return the widths, heights and angles of the ellipses at a squared Mahalanobis distance."""
    values, axes = np.linalg.eigh(covariances)
    height, width = 2 * np.sqrt(reach * values.clip(0)).T
    return width, height, np.degrees(np.arctan2(axes[:, 1, 1], axes[:, 0, 1])) % 180


@within_memory
def bootstrap(
    result: Result,
    n: int = 1000,
    level: float = 0.95,
    *,
    strata: object = None,
    unit: str = "rows",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Resample with replacement, and give standard errors and percentile intervals.

    Each draw of rows stays within the fit's groups, is prepared afresh, and keeps the fit's tau.
    Its components are matched to the fit's in order and sign. Under the option `subject` it takes
    whole subjects, and under `series` runs of rows.

    Parameters
    ----------
    result
        A fit.
    n, level
        The number of draws, at most 1,000,000, and the level of the intervals.
    strata
        A group for each unit, as a Series matched by label or a sequence in order. Draws are
        then made within the groups.
    unit
        ``"rows"``, or ``"blocks"`` to resample the blocks, such as the assessors of a panel.
        That needs ``super ~``.
    seed, n_jobs
        The numbers depend on the seed alone. `n_jobs` is joblib's.

    Returns
    -------
    Bootstrap
        An interval for every weight, loading and contribution.

    Warns
    -----
    ConvergenceWarning
        Some draws failed, and are left out.
    RcpcaWarning
        A block is so wide that the intervals of its weights cannot be trusted, or two components
        are so close that the draws often swap them.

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
    >>> drawn = rcpca.bootstrap(result, n=100)
    >>> drawn.super_loadings.loc["visual", "Nuance", "comp1"].round(1).to_dict()
    {'estimate': 0.9, 'std_error': 0.1, 'lower': 0.5, 'upper': 0.9}
    """
    record = record_of(result, "bootstrap")
    check_supported(record.model, "bootstrap")
    n, level = running.draws(n, 2), fraction("level", level)
    unit = choice("unit", unit, ["rows", "blocks"])
    seed, n_jobs = running.check(seed, n_jobs)
    check_supported(record.model, f'unit="{unit}"')
    plan = plan_of_rows(record, strata) if unit == "rows" else plan_of_blocks(record.model, strata)
    solution, scores = record.solution, record.scores.consensus
    draws: RowDraws | BlockDraws
    if unit == "rows":
        check_groups(record, "bootstrap", least=3)
        draws = RowDraws(Sampler.of(record, "bootstrap"), record.settings, plan, scores)
        moving = scores[:0]  # no row has scores in every draw
    else:
        prepared, sparse = record.in_memory("bootstrap"), record.settings.sparse_blocks
        refitter = Refitter(record.pipeline.for_engine(prepared), keep_rows=True, sparse=sparse)
        draws = BlockDraws(refitter, record.settings, plan, scores, record.pipeline, prepared)
        moving = scores

    tables = per_variable(solution.weights, solution.loadings).reshape(-1, scores.shape[1])
    estimate = np.concatenate([tables, solution.contributions, moving])
    tally, failures = Tally(estimate, n, level), Failures(n, "draw")
    products = np.zeros((len(moving), scores.shape[1], scores.shape[1]))
    batch = int(np.clip(2_000_000 // estimate.size, 1, 25))
    outcomes: Iterator[Draw | str] = running.run(draws, n, batch, seed, n_jobs, "bootstrap")
    places = np.zeros((scores.shape[1],) * 2)
    for draw, order in failures.left_out_of(outcomes):
        tally.add(draw)
        places[np.arange(len(order)), order] += 1
        if unit == "blocks":
            moves = draw[-len(scores) :] - scores
            products += moves[:, :, None] * moves[:, None]
    failures.report(least=2)

    alerts, notes = about_bias(record, tally.bias, tally.errors) if unit == "rows" else ([], [])
    alerts += about_swaps(record, places)
    warn_each(alerts, RcpcaWarning)
    drawn = "subjects" if unit == "rows" and record.rows.subjects is not None else unit
    if isinstance(plan, Series):
        drawn = f"runs of {count(plan.run, 'row')}"
    words = f"{count(n, 'draw')} of {drawn}{plan.in_words}, seed {seed}"
    remarks = Remarks(words, plan.units, alerts, notes)
    return Bootstrap(result, tally, products / tally.count, level, unit, failures, remarks)
