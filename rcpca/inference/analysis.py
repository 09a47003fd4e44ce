"""What the analyses of a fit have in common: their summaries, and tables by component."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from rcpca._linalg import Array
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summarised, Summary
from rcpca.result import Result, record_of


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
