"""The labelled outcome of a bootstrap."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import component_pair, instance
from rcpca._linalg import Array, ratio, slices
from rcpca._memory import members_within_memory
from rcpca.errors import RcpcaWarning, SpecError, warn
from rcpca.inference.analysis import Analysis, adjusted, by_component, check_is_of, text_table
from rcpca.inference.bootstrap.tally import Tally
from rcpca.inference.resampling.failures import Failures
from rcpca.inference.resampling.units import unit_in_words
from rcpca.report.document import (
    TextTable,
    decimals,
    figure,
    percent,
    probability,
)
from rcpca.report.fit_tables import (
    MAX_BLOCKS,
    MAX_COMPONENTS,
    shown_blocks,
    shown_variables,
    variable_names,
)
from rcpca.report.summary import Summary
from rcpca.result import Result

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
