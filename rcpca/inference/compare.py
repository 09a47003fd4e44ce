"""Several methods on the same rows, side by side."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from rcpca._arguments import whole
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, listing, series, shorten, show
from rcpca.data.numbering import check_levels
from rcpca.errors import DataError, RcpcaError, SpecError, parts_of
from rcpca.fitting import fit
from rcpca.report import fit_facts
from rcpca.report.document import Document, TextTable, decimals, percent, tiny
from rcpca.report.summary import Summarised, Summary
from rcpca.result import Result, record_of
from rcpca.spec.catalog import METHODS, OF_RESPONSE
from rcpca.spec.model import Model
from rcpca.spec.parser import parse
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote

_MOST_BLOCKS = 12

# Past this many methods, those with the same component share a row of the correlations.
_FEW_METHODS = 10


@members_within_memory
class Comparison(Summarised):
    """Methods side by side, as `rcpca.compare` returns them. Print it to see the table.

    Attributes
    ----------
    table : DataFrame
        A row for each method: `criterion`, `explained_variance` of the superblock, the largest
        stationary `residual`, `converged` and `optimum`.
    contributions : DataFrame
        Methods x blocks; NaN where a method does not use the block.
    correlations : DataFrame
        Methods x methods, between their superblock components.
    results : dict
        The Result of each method.
    failures : dict
        For each method that could not apply to the data, the reason.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> comparison = rcpca.compare(["cpca", "gcca"], wine, scale=True)
    >>> comparison.correlations["cpca"].round(2).to_dict()
    {'cpca': 1.0, 'gcca': 0.99}
    """

    def __init__(
        self, results: dict[str, Result], failures: dict[str, str], component: int
    ) -> None:
        self.results, self.failures, self._h = results, failures, component - 1
        self._records = {label: record_of(result) for label, result in results.items()}
        name = f"comp{component}"
        index = pd.Index(list(results), name="method")
        rows = [
            {
                "criterion": result.criterion[name],
                "explained_variance": result.explained_variance.loc[SUPER, name],
                "residual": result.stationary_residuals[name].max(),
                "converged": result.convergence.loc[name, "converged"],
                "optimum": result.convergence.loc[name, "optimum"],
            }
            for result in results.values()
        ]
        self.table = pd.DataFrame(rows, index)
        shares = [result.contributions[name].to_dict() for result in results.values()]
        self.contributions = pd.DataFrame(shares, index)
        scores = _on_the_same_rows(
            {
                label: pd.Series(record.scores.consensus[:, self._h], record.rows.labels)
                for label, record in self._records.items()
            }
        )
        self.correlations = pd.DataFrame(np.atleast_2d(np.corrcoef(scores)), index, index)

    def summary(self) -> Summary:
        """Return the comparison as a report."""
        records = self._records
        first = next(iter(records.values()))
        facts = [
            ("Rows", f"n = {len(first.rows):,}"),
            ("Component", first.components[self._h]),
        ]
        alerts = [f"{k}: {alert}" for k, r in records.items() for alert in fit_facts.alerts(r)[:1]]
        notes = [
            f"{label} is {fit_facts.brief_spec(record.model)}"
            for label, record in records.items()
            if label != record.asked.options.method
        ]
        notes += [f"{label} does not apply: {reason}" for label, reason in self.failures.items()]
        if self.contributions.shape[1] > _MOST_BLOCKS:
            notes.append(f"The first {_MOST_BLOCKS} blocks are shown; .contributions has them all.")
        notes.append(
            "Criteria have different units under different m, modes or scaling: do not "
            "rank by them."
        )
        tables = [self._methods(), *self._agreement()]
        return Summary(Document("Comparison of methods", alerts, facts, tables, notes))

    def _methods(self) -> TextTable:
        shares = self.contributions.iloc[:, :_MOST_BLOCKS]
        rows = [
            [
                label,
                fit_facts.criterion(record, self._h),
                percent(self.table["explained_variance"].iloc[k]),
                tiny(self.table["residual"].iloc[k]),
                decimals(self.correlations.to_numpy()[k, 0]),
                *map(percent, shares.iloc[k]),
            ]
            for k, (label, record) in enumerate(self._records.items())
        ]
        headers = ["method", "criterion", "explained", "residual", "cor first", *shares.columns]
        caption = "Methods: the correlation with the first one, then each block's contribution"
        return TextTable(caption, headers, rows)

    def _agreement(self) -> list[TextTable]:
        labels, matrix = list(self.results), self.correlations.to_numpy()
        if len(labels) < 3:
            return []
        twin = list(range(len(labels)))
        if len(labels) > _FEW_METHODS:
            twin = np.argmax(np.abs(matrix) > 1 - 1e-9, axis=1).tolist()
        kept = sorted(set(twin))
        rows = []
        for place, k in enumerate(kept):
            label = f"{place + 1:>2} {labels[k]}"
            if others := twin.count(k) - 1:
                label += f" (+{others})"
            rows.append([label, *(decimals(matrix[k, j]) if j <= k else "" for j in kept[:-1])])
        caption = "Correlations between superblock components"
        if len(kept) < len(labels):
            caption += "; (+k) counts other methods with the same one"
        return [TextTable(caption, ["method", *map(str, range(1, len(kept)))], rows)]


@within_memory
def compare(
    methods: Iterable[str | Model | Result] | Mapping[str, str | Model | Result],
    data: object = None,
    *,
    component: int = 1,
    response: str | None = None,
    **options: object,
) -> Comparison:
    """Put methods side by side.

    Parameters
    ----------
    methods
        Specs, Models, names from the catalog, or Results. A mapping also gives their labels.
    data
        What to fit the specs to, as for `fit`. Results need none.
    component
        Which component to compare.
    response
        The response of those names from the catalog that need one, such as ``"mbpls"``.
    **options
        Options for every spec that is fitted here, as for `fit`.

    Returns
    -------
    Comparison
        A method that cannot apply to the data is listed with the reason, unless none can.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> comparison = rcpca.compare(["cpca", "hpca"], wine, scale=True)
    >>> comparison.contributions["taste"].round(2).to_dict()
    {'cpca': 0.39, 'hpca': 0.53}
    """
    component = whole("component", component, 1)
    results: dict[str, Result] = {}
    errors: dict[str, RcpcaError] = {}
    for label, method in _labelled(methods, response).items():
        if isinstance(method, SpecError):
            errors[label] = method
        elif isinstance(method, Model):
            if data is None:
                raise DataError(
                    f"{show(label)} is not fitted yet. Pass the data: compare([...], data)."
                )
            enough = {"ncomp": component} if method.options.ncomp < component else {}
            try:
                results[label] = fit(method, data, **(enough | options))
            except RcpcaError as error:
                errors[label] = error
        elif method.model.options.ncomp < component:
            has = count(method.model.options.ncomp, "component")
            raise SpecError(f"{show(label)} has {has}. Refit it with ncomp={component}.")
        else:
            results[label] = method
    if not results and not errors:
        raise SpecError("there is nothing to compare; pass some specs.")
    if not results:
        raise next(iter(errors.values()))
    reasons = {k: parts_of(e)[0].replace("\n", " ") for k, e in errors.items()}
    return Comparison(results, reasons, component)


def _labelled(methods: object, response: str | None) -> dict[str, Model | Result | SpecError]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        raise SpecError("compare takes a list of specs or results, as in compare([a, b], data).")
    pairs = list(methods.items() if isinstance(methods, Mapping) else ((None, m) for m in methods))
    if response is not None and not any(isinstance(m, str) and m in OF_RESPONSE for _, m in pairs):
        raise SpecError(
            f"response is for the names {series(list(OF_RESPONSE))}, and none is among the "
            "methods. Leave it out."
        )
    labelled: dict[str, Model | Result | SpecError] = {}
    method: Model | Result | SpecError
    for position, (key, given) in enumerate(pairs, 1):
        if isinstance(given, str) and "~" not in given:
            method = _from_the_catalog(given, response)
        elif isinstance(given, Model | Result):
            method = given
        else:
            method = parse(given)
        model = record_of(method).asked if isinstance(method, Result) else method
        name = model.options.method if isinstance(model, Model) else given
        label = str(name) if name in METHODS else f"model {position}"
        if key is not None:
            label = str(key)
        if label in labelled:
            label += f" ({position})"
        labelled[label] = method
    return labelled


def _from_the_catalog(name: str, response: str | None) -> Model | SpecError:
    design = METHODS[name].design if name in METHODS else "super"
    if design != "response":
        return parse(f"{'super ~ .' if design == 'super' else '. ~~ .'} | method={name}")
    if response is None:
        return SpecError(
            f"method={name} needs a response. Name it with response=, or --response in the command."
        )
    return parse(f"{quote(str(response))} ~ . | method={name}")


def _on_the_same_rows(scores: dict[str, pd.Series]) -> np.ndarray:
    (lead, first), *_ = scores.items()
    check_levels({show(label): column.index for label, column in scores.items()})
    aligned = []
    for label, column in scores.items():
        if not column.index.equals(first.index):
            odd = column.index.symmetric_difference(first.index, sort=False)
            if len(odd) or column.index.has_duplicates or first.index.has_duplicates:
                which = f" ({shorten(listing(odd), 80)})" if len(odd) else ""
                raise DataError(
                    f"{show(lead)} and {show(label)} were fitted to different rows{which}, so "
                    "their components cannot be compared. Fit them to the same rows."
                )
            column = column.reindex(first.index)
        aligned.append(column.to_numpy())
    return np.array(aligned)
