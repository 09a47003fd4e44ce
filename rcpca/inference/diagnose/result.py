"""The labelled outcome of a diagnosis."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, ratio, strongest
from rcpca._memory import members_within_memory
from rcpca._text import count, listing, text_of
from rcpca.inference.analysis import Analysis, text_table
from rcpca.inference.diagnose.control_limits import (
    Limits,
)
from rcpca.inference.diagnose.monitor import Monitor
from rcpca.inference.resampling.units import unit_in_words
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import TextTable, decimals, figure, whole_number
from rcpca.report.fit_tables import MAX_BLOCKS
from rcpca.report.summary import Summary
from rcpca.result import Result
from rcpca.spec.terms import SUPER

_SHOWN_ROWS = 10


@members_within_memory
class Diagnosis(Analysis):
    """What `rcpca.diagnose` returns. Its tables have a column for each block and for ``"super"``.

    A response has none, and nor has a block that the new rows lack.

    Attributes
    ----------
    t2 : DataFrame
        Hotelling's T2 of each row: how far out it lies along the components.
    spe : DataFrame
        The squared prediction error: how far it lies from them. The blocks' add up to the total.
    limits : DataFrame
        The control limits, in the rows ``"t2"`` and ``"spe"``.
    flagged : DataFrame
        Whether a row is above either limit, or changes a variable that was constant in the fit.
    level : float
        That of each limit.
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
        monitor: Monitor,
        x: Array,
        rows: pd.Index,
        statistics: Array,
        limits: Limits,
        moved: Mask | None,
    ) -> None:
        super().__init__(result)
        self.level, self._pipeline = limits.level, pipeline
        self._alerts = [*limits.alerts(), *about_constants(pipeline, moved)]
        self._monitor, self._x, self._statistics, self._basis = monitor, x, statistics, limits
        columns = pd.Index([*pipeline.schema.encodings, SUPER], name="block")
        self.t2, self.spe = (pd.DataFrame(each, rows, columns, copy=True) for each in statistics)
        self.limits = pd.DataFrame(limits.values, ["t2", "spe"], columns, copy=True)
        self.flagged = (self.t2 > limits.values[0]) | (self.spe > limits.values[1])
        if moved is not None and moved.any():
            constants = self._pipeline.schema.variable_index[~self._pipeline.varying]
            for (block, _), changed in zip(constants, moved.T, strict=True):
                self.flagged.loc[changed, [block, SUPER]] = True

    @cached_property
    def t2_contributions(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x variables, adding up to `t2`; some below 0."""
        return self._contributions(self._monitor.t2_parts)

    @cached_property
    def spe_contributions(self) -> dict[str, pd.DataFrame]:
        """For each block and ``"super"``, rows x variables, adding up to `spe`."""
        return self._contributions(self._monitor.spe_parts)

    def summary(self) -> Summary:
        """Return the report: the limits, and the worst rows traced to a block and a variable."""
        names, n = list(self.limits.columns), len(self.t2)
        above = (self._statistics > self._basis.values[:, None]).sum(axis=1)
        shown = [*sorted(strongest(above[:, :-1].sum(axis=0), MAX_BLOCKS)), len(names) - 1]
        limits = self._basis.values[:, shown]
        columns = [
            ("block", [names[b] for b in shown]),
            ("T2 limit", map(figure, limits[0])),
            ("rows above", map(whole_number, above[0, shown])),
            ("SPE limit", map(figure, limits[1])),
            ("rows above", map(whole_number, above[1, shown])),
        ]
        tables = [text_table(f"{100 * self.level:g}% control limits", columns), self._worst_rows()]
        model, facts = self.result.model, {"Rows": self._basis.description}
        if self._basis.held_out and (model.options.subject or model.options.series):
            facts["Unit"] = unit_in_words(model, self._record.rows)
        notes = [
            f"By chance alone, about {n * (1 - self.level):.1f} of {count(n, 'row')} lie "
            "above each limit.",
            *self._basis.notes(independent="Unit" not in facts),
            "T2 is high for a row that follows the usual pattern to an unusual degree, and SPE for "
            "one that breaks the pattern.",
        ]
        if absent := [b for b in model.blocks if b not in names and b != model.response]:
            notes.append(
                f"The rows lack {listing(absent)}, so they are judged by the other blocks, against "
                "limits for those alone."
            )
        return self._summary("Diagnosis of rows", facts, tables, notes)

    def _worst_rows(self) -> TextTable:
        excess = ratio(self._statistics[:, :, -1], self._basis.values[:, -1:])
        worst = strongest(excess.max(axis=0), _SHOWN_ROWS)
        rows = [self._trace(i, excess[:, i]) for i in worst if excess[:, i].max() > 1]
        headers = ["row", "statistic", "block", "variable", "times the limit"]
        caption = "Rows furthest above an overall limit, and the main cause"
        return TextTable(caption, headers, rows, labels=4)

    def _trace(self, i: int, excess: Array) -> list[str]:
        s = int(excess.argmax())
        name, parts_of = ("SPE", self._monitor.spe_parts) if s else ("T2", self._monitor.t2_parts)
        b = int(ratio(self._statistics[s, i, :-1], self._basis.values[s, :-1]).argmax())
        variable = self._pipeline.varying_labels(b)[int(parts_of(self._x[i : i + 1], b).argmax())]
        row, block = text_of(self.t2.index[i]), self.t2.columns[b]
        return [row, name, block, text_of(variable), decimals(excess[s], 1)]

    def _contributions(self, parts: Callable[[Array, int], Array]) -> dict[str, pd.DataFrame]:
        pipeline, rows = self._pipeline, self.t2.index
        frames = {
            name: pd.DataFrame(
                pipeline.with_constants(parts(self._x, b).T, b).T, rows, encoding.variables
            )
            for b, (name, encoding) in enumerate(pipeline.schema.encodings.items())
        }
        whole = pipeline.with_constants(parts(self._x, -1).T).T
        return frames | {SUPER: pd.DataFrame(whole, rows, self._pipeline.schema.variable_index)}


def about_constants(pipeline: Pipeline, moved: Mask | None) -> list[str]:
    """A variable that never varied has no scale to judge it by, so any change is a fault."""
    if moved is None or not moved.any():
        return []
    constants = pipeline.schema.variable_index[~pipeline.varying]
    return [
        f"{listing(constants[np.flatnonzero(moved.any(axis=0))])} was constant in the fit, and has "
        f"another value in {count(int(moved.any(axis=1).sum()), 'new row')}. T2 and SPE cannot "
        "weigh that, so those rows are flagged whatever they say."
    ]
