"""rcpca.compare: fit several methods to the same rows, and tabulate them side by side."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from rcpca._arguments import check_integer
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._statistics import weighted_correlations
from rcpca._text import join_labels, join_words, pluralize, quote_label, shorten
from rcpca.data.labels import check_level_order
from rcpca.errors import DataError, RcpcaError, SpecError, get_message_and_span
from rcpca.fitting import fit
from rcpca.inference.original import keeps_original
from rcpca.model.summary_statistics import find_dominant_block
from rcpca.report.document import (
    Document,
    TextTable,
    format_decimal,
    format_percent,
    format_residual,
    table_from_columns,
)
from rcpca.report.fit_facts import (
    abbreviate_spec,
    describe_method,
    describe_non_convergence,
    describe_unmixed_criterion,
    format_criterion,
)
from rcpca.report.summary import Summary, SummaryMixin
from rcpca.result import Result, get_record
from rcpca.spec.catalog import METHODS, RESPONSE_METHODS
from rcpca.spec.model import Model, check_tau_applies
from rcpca.spec.options import parse_keyword
from rcpca.spec.parser import parse
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote_name

_MAX_BLOCKS = 12

# The options that take a list of values: the paper's continuum of methods.
_CONTINUUM_OPTIONS = ("m", "tau", "tau_super")

# With more methods than this, those with identical components share a row of the correlations.
_MAX_SEPARATE_METHODS = 10

# Two components are identical if their absolute correlation is this close to 1.
_IDENTICAL_TOL = 1e-9


@reports_memory_error
def compare(
    methods: str | Model | Iterable[str | Model | Result] | Mapping[str, str | Model | Result],
    data: object = None,
    *,
    component: int = 1,
    response: str | None = None,
    **options: object,
) -> "Comparison":
    """Put methods side by side, or follow one spec along `m`, `tau` or `tau_super`.

    Parameters
    ----------
    methods
        Specs, Models, names from the catalog, or Results. A mapping also gives their labels.
        With a list of values among the options, it is a single spec.
    data
        What to fit the specs to, as for `fit`. Results need none.
    component
        Which component to compare.
    response
        The response, for names from the catalog that need one, such as ``"mbpls"``.
    **options
        Options for every spec that is fitted here, as for `fit`. One of `m`, `tau` and `tau_super`
        can be a list. The spec is then fitted with each value, in rows labelled ``m=1``, ...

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
    >>> comparison = rcpca.compare("super ~ . | tau_super=0, scale=true", wine, m=[1, 2, 4])
    >>> comparison.contributions["taste"].round(2).to_dict()
    {'m=1': 0.32, 'm=2': 0.39, 'm=4': 0.53}
    """
    component = check_integer("component", component, 1)
    results: dict[str, Result] = {}
    errors: dict[str, RcpcaError] = {}
    varied = _find_varied_option(options)
    spec = None
    row_options: dict[str, dict[str, object]] = {}
    if varied is None:
        labelled = _label_methods(methods, response)
    else:
        model = _parse_single_spec(methods, response, varied)
        spec = abbreviate_spec(model)
        row_options = _label_values(model, varied, options.pop(varied))
        labelled = dict.fromkeys(row_options, model)
    for label, method in labelled.items():
        if isinstance(method, SpecError):
            errors[label] = method
        elif isinstance(method, Model):
            if data is None:
                raise DataError(
                    f"{quote_label(label)} is not fitted yet. Pass the data: compare([...], data)."
                )
            defaults = {"ncomp": component} if method.options.ncomp < component else {}
            keywords = defaults | options | row_options.get(label, {})
            try:
                results[label] = fit(method, data, **keywords)
            except RcpcaError as error:
                errors[label] = error
        elif method.model.options.ncomp < component:
            available = pluralize(method.model.options.ncomp, "component")
            raise SpecError(
                f"{quote_label(label)} has {available}. Refit it with ncomp={component}."
            )
        else:
            results[label] = method
    if not results and not errors:
        raise SpecError("there is nothing to compare; pass some specs.")
    if not results:
        raise next(iter(errors.values()))
    failures = {
        label: get_message_and_span(error)[0].replace("\n", " ") for label, error in errors.items()
    }
    return Comparison(results, failures, component, spec)


@members_report_memory_error
@keeps_original
class Comparison(SummaryMixin):
    """Methods side by side, as `rcpca.compare` returns them. Print it to see the table.

    Attributes
    ----------
    table : DataFrame
        A row for each method: `criterion`, `explained_variance` of the superblock, the largest
        stationary `residual`, `converged` and `optimum`.
    contributions : DataFrame
        Methods x blocks; NaN where a method does not use the block.
    correlations : DataFrame
        Methods x methods, between their superblock components, under the row weights of the
        first method.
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
        self,
        results: dict[str, Result],
        failures: dict[str, str],
        component: int,
        spec: str | None = None,
    ) -> None:
        self.results = results
        self.failures = failures
        self._spec = spec  # what all the rows share, if they differ in one option
        self._component_index = component - 1
        self._records = {label: get_record(result) for label, result in results.items()}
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
        contributions = [result.contributions[name].to_dict() for result in results.values()]
        self.contributions = pd.DataFrame(contributions, index)
        scores = {
            label: pd.Series(record.scores.consensus[:, self._component_index], record.rows.labels)
            for label, record in self._records.items()
        }
        aligned = _align_rows(scores)
        first = next(iter(self._records.values()))
        correlations = weighted_correlations(aligned, aligned, first.rows.sample_weight)
        self.correlations = pd.DataFrame(correlations, index, index)

    def summary(self) -> Summary:
        """Return the comparison as a report."""
        first = next(iter(self._records.values()))
        facts = [
            ("Rows", f"n = {len(first.rows):,}"),
            ("Component", first.component_names[self._component_index]),
        ]
        if self._spec is not None:
            facts.insert(0, ("Spec", self._spec))
        warnings = []
        for label, record in self._records.items():
            messages = describe_non_convergence(record)
            if messages:
                warnings.append(f"{label}: {messages[0]}")
        tables = [self._tabulate_methods()]
        if len(self.results) > 2:  # the first table has the only correlation of two methods
            tables.append(self._tabulate_correlations())
        notes = list(self._generate_notes())
        return Summary(Document("Comparison of methods", warnings, facts, tables, notes))

    def _tabulate_methods(self) -> TextTable:
        """Return the summary's table that has one row for each method."""
        h = self._component_index
        columns: list[tuple[str, Iterable[str]]] = [
            ("method", self.table.index),
            ("criterion", [format_criterion(record, h) for record in self._records.values()]),
            ("explained", map(format_percent, self.table["explained_variance"])),
            ("residual", map(format_residual, self.table["residual"])),
            ("cor first", map(format_decimal, self.correlations.iloc[:, 0])),
        ]
        for block in self.contributions.columns[:_MAX_BLOCKS]:
            columns.append((block, map(format_percent, self.contributions[block])))
        caption = "Methods: the correlation with the first one, then each block's contribution"
        return table_from_columns(caption, columns)

    def _tabulate_correlations(self) -> TextTable:
        """Return the lower triangle of the correlations between the methods' components."""
        labels = list(self.results)
        correlations = self.correlations.to_numpy()
        # For each method, the method whose row stands for it.
        representatives = list(range(len(labels)))
        if len(labels) > _MAX_SEPARATE_METHODS:
            is_identical = np.abs(correlations) > 1 - _IDENTICAL_TOL
            representatives = np.argmax(is_identical, axis=1).tolist()
        shown = sorted(set(representatives))
        rows = []
        for number, k in enumerate(shown, 1):
            label = f"{number:>2} {labels[k]}"
            n_duplicates = representatives.count(k) - 1
            if n_duplicates:
                label += f" (+{n_duplicates})"
            cells = [format_decimal(correlations[k, j]) for j in shown[:-1] if j <= k]
            blanks = [""] * (len(shown) - 1 - len(cells))
            rows.append([label, *cells, *blanks])
        caption = "Correlations between superblock components"
        if len(shown) < len(labels):
            caption += "; (+k) counts other methods with the same one"
        return TextTable(caption, ["method", *map(str, range(1, len(shown)))], rows)

    def _generate_notes(self) -> Iterator[str]:
        """Yield the summary's notes."""
        for label, record in self._records.items():
            if self._spec is not None:
                if method := describe_method(record):
                    yield f"{label} gives {method}."
            elif label != record.requested_model.options.method:
                yield f"{label} is {abbreviate_spec(record.model)}"
            if unmixed := describe_unmixed_criterion(record):
                yield unmixed
            if (b := find_dominant_block(record)) is not None and self._component_index == 0:
                block = quote_label(record.model.blocks[b])
                yield f"{label} finds no consensus, but the own factor of {block}."
        for label, reason in self.failures.items():
            yield f"{label} does not apply: {reason}"
        if self._has_different_row_weights():
            yield (
                "The methods weight the rows differently. The correlations use the weights of "
                f"{next(iter(self.results))}."
            )
        if self.contributions.shape[1] > _MAX_BLOCKS:
            yield (
                f"The first {_MAX_BLOCKS} of {self.contributions.shape[1]:,} blocks are shown; "
                ".contributions has them all."
            )
        yield (
            "Criteria have different units under different m, modes or scaling: do not rank by "
            "them."
        )

    def _has_different_row_weights(self) -> bool:
        """Return True if some method weights the rows otherwise than the first does."""
        weights = {
            label: pd.Series(record.rows.sample_weight, record.rows.labels)
            for label, record in self._records.items()
        }
        aligned = _align_rows(weights)
        return not np.allclose(aligned, aligned[:, :1], atol=0)


def _find_varied_option(options: Mapping[str, object]) -> str | None:
    """Return the one of `m`, `tau` and `tau_super` that is given a list of values, if any is."""
    varied = [
        name
        for name in _CONTINUUM_OPTIONS
        if is_list_like(options.get(name)) and not isinstance(options[name], Mapping)
    ]
    if len(varied) > 1:
        raise SpecError(
            f"compare varies one option at a time, and {join_words(varied)} each have a list. "
            "Keep one list, and give the rest a single value."
        )
    return varied[0] if varied else None


def _parse_single_spec(methods: object, response: str | None, varied: str) -> Model:
    """Return the one model that is fitted with each value of the option `varied`."""
    if isinstance(methods, str | Model | Result):
        methods = [methods]
    models = list(_label_methods(methods, response).values())
    if len(models) != 1 or isinstance(models[0], Result):
        raise SpecError(
            f"a list for {varied} goes with one spec and its data, as in "
            f'compare("super ~ .", data, {varied}=[...]).'
        )
    if isinstance(models[0], SpecError):
        raise models[0]
    return models[0]


def _label_values(model: Model, option: str, values: Any) -> dict[str, dict[str, object]]:
    """Validate each value of an option, and return it as a keyword under a label such as "m=2"."""
    keywords: dict[str, dict[str, object]] = {}
    for position, value in enumerate(values, 1):
        if option == "tau" and isinstance(value, Mapping):  # by block, which `fit` validates
            label = f"tau={dict(value)}"
        else:
            if option == "tau":
                check_tau_applies(model)
            parsed = parse_keyword(option, value).value
            # Twelve digits hide the rounding errors of a grid such as np.linspace(0, 1, 11).
            label = f"{option}={parsed:.12g}" if isinstance(parsed, float) else f"{option}={parsed}"
        if label in keywords:
            label += f" ({position})"
        keywords[label] = {option: value}
    if not keywords:
        raise SpecError(f"the list for {option} is empty. Give it some values.")
    return keywords


def _label_methods(methods: object, response: str | None) -> dict[str, Model | Result | SpecError]:
    """Parse the argument `methods`, and give each a unique label.

    A catalog method that lacks its response gets a SpecError as its value, to be reported later.
    """
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        raise SpecError(
            "compare takes a list of specs or results, as in compare([a, b], data), or one spec "
            "and a list for m, tau or tau_super, as in compare(spec, data, m=[1, 2, 4])."
        )
    if isinstance(methods, Mapping):
        items = list(methods.items())
    else:
        items = [(None, item) for item in methods]
    needs_response = any(isinstance(item, str) and item in RESPONSE_METHODS for _, item in items)
    if response is not None and not needs_response:
        raise SpecError(
            f"response is for the names {join_words(list(RESPONSE_METHODS))}, and none is among "
            "the methods. Leave it out."
        )
    labelled: dict[str, Model | Result | SpecError] = {}
    method: Model | Result | SpecError
    for position, (key, item) in enumerate(items, 1):
        if isinstance(item, str) and "~" not in item:
            method = _parse_catalog_name(item, response)
        elif isinstance(item, Model | Result):
            method = item
        else:
            method = parse(item)
        model = get_record(method).requested_model if isinstance(method, Result) else method
        name = model.options.method if isinstance(model, Model) else item
        label = str(name) if name in METHODS else f"model {position}"
        if key is not None:
            label = str(key)
        if label in labelled:
            label += f" ({position})"
        labelled[label] = method
    return labelled


def _parse_catalog_name(name: str, response: str | None) -> Model | SpecError:
    """Return a catalog method's model of all the blocks, or an error if it lacks a response."""
    design = METHODS[name].design if name in METHODS else "super"
    if design == "super":
        return parse(f"super ~ . | method={name}")
    if design != "response":
        return parse(f". ~~ . | method={name}")
    if response is None:
        return SpecError(
            f"method={name} needs a response. Name it with response=, or --response in the command."
        )
    return parse(f"{quote_name(str(response))} ~ . | method={name}")


def _align_rows(columns: dict[str, pd.Series]) -> np.ndarray:
    """Return each method's column in the first method's row order: (n_rows, n_methods)."""
    first_label, first = next(iter(columns.items()))
    check_level_order({quote_label(label): column.index for label, column in columns.items()})
    aligned = []
    for label, column in columns.items():
        if not column.index.equals(first.index):
            unmatched = column.index.symmetric_difference(first.index, sort=False)
            if len(unmatched) or column.index.has_duplicates or first.index.has_duplicates:
                examples = f" ({shorten(join_labels(unmatched), 80)})" if len(unmatched) else ""
                raise DataError(
                    f"{quote_label(first_label)} and {quote_label(label)} were fitted to different "
                    f"rows{examples}, so their components cannot be compared. Fit them to the same "
                    "rows."
                )
            column = column.reindex(first.index)
        aligned.append(column.to_numpy())
    return np.column_stack(aligned)
