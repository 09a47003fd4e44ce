"""What the analyses of a fit have in common: their summaries, and tables by component."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca.data.context import shares_of
from rcpca.errors import SpecError
from rcpca.inference.resampling import persistence
from rcpca.model.record import FitRecord
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summarised, Summary
from rcpca.result import Result, record_of
from rcpca.spec.model import is_multilevel


class Analysis(Summarised):
    """An analysis of the fit `result`, which shows itself as its summary."""

    def __init__(self, result: Result) -> None:
        self.result, self._record = result, record_of(result)
        self._alerts: list[str] = []
        self._shown_components = self._record.components[:MAX_COMPONENTS]

    def _summary(
        self,
        title: str,
        facts: Mapping[str, str],
        tables: Iterable[TextTable],
        notes: Iterable[str],
        peers: Sequence[Iterable[object]] = (),
    ) -> Summary:
        """Return the alerts, the fit's spec, the facts, the tables that have rows and the notes."""
        all_facts = [("Spec", fit_facts.brief_spec(self._record.model)), *facts.items()]
        filled = [table for table in tables if table.rows]
        return Summary(Document(title, self._alerts, all_facts, filled, list(notes), peers))


def check_is_of(analysis: Analysis, result: Result, what: str, function: str) -> None:
    """Refuse an analysis of another fit. `function` is the one that makes it."""
    if not record_of(analysis.result).is_same_fit(record_of(result)):
        raise SpecError(f"this {what} is of another fit. Pass {function}(result).")


def independent_rows(record: FitRecord, scores: Array, known: Mask) -> tuple[float, int]:
    """Return how many independent rows the known ones are worth, and the freedom used of that."""
    weights, subjects = record.rows.weights, record.rows.subjects
    used = record.pipeline.freedom_used
    shares = shares_of(None if weights is None else weights[known], int(known.sum()))
    effective = 1 / float(shares @ shares)
    if subjects is not None:
        effective = 1 / float(np.sum(np.bincount(subjects[known], shares) ** 2))
        if is_multilevel(record.model):  # a subject's own mean is not taken from that count
            used -= len(record.schema.groups or ())
    elif record.model.options.series:
        r = persistence(scores[known])
        effective *= (1 - r) / (1 + r)
    return effective, used


def text_table(
    caption: str, columns: Iterable[tuple[str, Iterable[str]]], labels: int = 1
) -> TextTable:
    """Return a table of a summary, from each column's header and cells."""
    headers, cells = zip(*columns, strict=True)
    return TextTable(caption, headers, list(zip(*cells, strict=True)), labels)


def by_component(
    columns: Mapping[str, Array], index: pd.Index, components: list[str]
) -> pd.DataFrame:
    """Return arrays of `index` x components as one table, with a row for each of their cells."""
    arrays = [index.get_level_values(k).repeat(len(components)) for k in range(index.nlevels)]
    arrays.append(pd.Index(components * len(index), name="component"))
    flat = {name: values.flatten() for name, values in columns.items()}
    return pd.DataFrame(flat, pd.MultiIndex.from_arrays(arrays))


def adjusted(pvalues: Array) -> Array:
    """Adjust each column of p-values by Benjamini and Hochberg's rule. NaN is no test."""
    from scipy.stats import false_discovery_control  # slow to import

    table = pvalues.copy()
    for column in table.T:
        if (tested := ~np.isnan(column)).any():
            column[tested] = false_discovery_control(column[tested])
    return table
