"""The base class for analyses of a fit, and the statistics and tables that several of them use."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca._statistics import compute_kish_size
from rcpca.data.rows import normalize_weights
from rcpca.errors import SpecError
from rcpca.model.record import FitRecord
from rcpca.model.time_series import compute_autocorrelation
from rcpca.report.document import Document, TextTable
from rcpca.report.fit_facts import abbreviate_spec
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summary, SummaryMixin
from rcpca.result import Result, get_record
from rcpca.spec.model import is_multilevel


class Resampling(NamedTuple):
    """How an analysis resampled the data: a phrase such as "rows within 2 strata", and the seed."""

    scheme: str
    seed: int


class Analysis(SummaryMixin):
    """Base class for an analysis of the fit `result`, such as a bootstrap."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self._record = get_record(result)
        self._warnings: list[str] = []
        self._shown_components = self._record.component_names[:MAX_COMPONENTS]

    def _make_summary(
        self,
        title: str,
        facts: Mapping[str, str],
        tables: Iterable[TextTable],
        notes: Iterable[str],
        related_labels: Sequence[Iterable[object]] = (),
    ) -> Summary:
        """Return a Summary that opens with the warnings and the fit's spec, omitting empty tables.

        The arguments are the fields of a `Document`.
        """
        all_facts = [("Spec", abbreviate_spec(self._record.model)), *facts.items()]
        non_empty = [table for table in tables if table.rows]
        document = Document(
            title, self._warnings, all_facts, non_empty, list(notes), related_labels
        )
        return Summary(document)


def check_same_fit(analysis: Analysis, result: Result, noun: str, function: str) -> None:
    """Raise a SpecError unless `analysis` was computed from the fit `result`.

    The message calls the analysis `noun`, and recommends calling `function` to recompute it.
    """
    if not get_record(analysis.result).is_same_fit(get_record(result)):
        raise SpecError(f"this {noun} is of another fit. Pass {function}(result).")


def compute_effective_size(record: FitRecord, scores: Array, observed: Mask) -> tuple[float, int]:
    """Return the effective sample size of the `observed` rows, and the degrees of freedom used.

    The size is Kish's, of the rows' weights or of the subjects' total weights. For a time series it
    is multiplied by (1 - r) / (1 + r), as for the mean of an AR(1) process, where r is the lag-1
    autocorrelation of `scores`. The degrees of freedom are those used by preprocessing.
    """
    weights = record.rows.weights
    subjects = record.rows.subjects
    dof_used = record.pipeline.dof_used
    sample_weight = normalize_weights(
        None if weights is None else weights[observed], int(observed.sum())
    )
    if subjects is not None:
        subject_weight = np.bincount(subjects[observed], sample_weight)
        if is_multilevel(record.model):
            # Centring within a subject does not reduce the number of independent subjects.
            dof_used -= len(record.schema.group_labels or ())
        return compute_kish_size(np.asarray(subject_weight, float)), dof_used
    size = compute_kish_size(sample_weight)
    if record.model.options.series:
        r = compute_autocorrelation(scores[observed])
        size *= (1 - r) / (1 + r)
    return size, dof_used


def stack_components(
    columns: Mapping[str, Array], index: pd.Index, components: list[str]
) -> pd.DataFrame:
    """Return a long table with one row for each label of `index` and each component.

    Each array in `columns` has the shape (len(index), n_components), and becomes one column.
    """
    levels = [index.get_level_values(k).repeat(len(components)) for k in range(index.nlevels)]
    levels.append(pd.Index(components * len(index), name="component"))
    flattened = {name: values.flatten() for name, values in columns.items()}
    return pd.DataFrame(flattened, pd.MultiIndex.from_arrays(levels))


def adjust_p_values(p_values: Array) -> Array:
    """Apply the Benjamini-Hochberg adjustment to each column. A NaN does not count as a test."""
    from scipy.stats import false_discovery_control  # slow to import

    p_adjusted = p_values.copy()
    for column in p_adjusted.T:
        tested = ~np.isnan(column)
        if tested.any():
            column[tested] = false_discovery_control(column[tested])
    return p_adjusted
