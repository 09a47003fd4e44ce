"""rcpca.multigroup: whether the same variables have similar loadings in several groups of rows.

This module splits a table into groups, preprocesses each, and labels the results. The optimization
is the engine's `solve_groups`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, find_largest_abs, norm, to_dense
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._text import join_labels, join_words, label_to_text, pluralize, quote_label
from rcpca.data.alignment import align_variable
from rcpca.data.blocks import Blocks
from rcpca.data.containers import SelectedTables, UserTable, as_user_data
from rcpca.data.covariates import factorize_groups
from rcpca.data.encoding import encode
from rcpca.data.limits import MIN_ROWS, check_not_lazy
from rcpca.data.selection import find_column
from rcpca.engine import (
    GroupComponent,
    GroupData,
    TooManyComponentsError,
    compute_compact_svd,
    solve_groups,
)
from rcpca.errors import ConvergenceWarning, DataError, DataWarning, SpecError, warn, warn_each
from rcpca.inference.original import keeps_original
from rcpca.model.record import make_component_names
from rcpca.model.settings import build_settings
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import (
    Document,
    TextTable,
    format_caption,
    format_decimal,
    format_number,
    format_percent,
    format_residual,
    table_from_columns,
)
from rcpca.report.fit_facts import abbreviate_spec
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summary, SummaryMixin
from rcpca.report.table_dict import TableDict
from rcpca.spec.model import (
    Model,
    check_supported,
    get_design_kind,
    get_excluded_blocks,
    get_links,
    get_scalings,
    get_tau_super,
    get_taus,
    get_terms,
    has_explicit_option,
    override_options,
    resolve_model,
)
from rcpca.spec.parser import parse, suggest_name
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote_name

# The table is encoded, and each group is preprocessed, as the single block of this model.
_SINGLE_BLOCK_SPEC = "super ~ table | na=drop"

# Limits on the size of the summary's tables.
_MAX_SUMMARY_ROWS = 20
_MAX_SUMMARY_VARIABLES = 10
_MAX_SUMMARY_GROUPS = 6


@reports_memory_error
def multigroup(spec: str | Model, table: object, by: object, **options: object) -> "Multigroup":
    """Find components whose loadings on the same variables are similar in several groups of rows.

    A group with the covariance matrix R has the loading l = R w, under
    w'(tau I + (1 - tau) R)w = 1. The weights maximise the sum over the links of |l_g'l_k|^m. Each
    group is centred and scaled separately, once, and deflated on its own component.

    Parameters
    ----------
    spec
        A spec whose blocks are the groups, such as ``". ~~ . | tau=0.3, scale=true, ncomp=2"``. In
        ``"super ~ ."`` the supergroup has the mean of the groups' R, whatever their sizes.
    table
        One table of the variables, with the rows of all the groups.
    by
        The name of the column that has the groups, or a value for each row.
    **options
        Options of the spec, as for `fit`.

    Returns
    -------
    Multigroup
        Each group's weights, loadings and scores, and the cosines between the loadings.

    Raises
    ------
    DataError
        A group has fewer than three rows, or too few for `ncomp`; or a variable is constant in one.

    References
    ----------
    Tenenhaus, A. and Tenenhaus, M. (2014). Regularized generalized canonical correlation analysis
    for multiblock or multigroup data analysis. European Journal of Operational Research 238,
    391-403.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> groups = rcpca.multigroup(". ~~ . | scale=true", mice["lipid"], mice.metadata["genotype"])
    >>> groups.cosines["comp1"].round(2).to_dict()
    {('ppar', 'wt'): 0.92}
    """
    requested = (spec if isinstance(spec, Model) else parse(spec)).update(**options)
    is_default_deflation = not has_explicit_option(requested, "deflation")
    if is_default_deflation and requested.options.deflation in ("global", "super"):
        requested = override_options(requested, {"deflation": "block"})
    check_supported(requested, "multigroup")
    grouped = _split_table(requested, table, by)
    model = grouped.model
    block_sizes = [len(grouped.variables)] * len(grouped.groups)
    taus = [float(tau) for tau in get_taus(model)]
    settings = build_settings(model, taus, float(get_tau_super(model)), block_sizes)
    try:
        components = list(solve_groups(grouped.groups, settings))
    except TooManyComponentsError as error:
        remedy = (
            f"Use ncomp={error.max_ncomp} or fewer." if error.max_ncomp else "Link other groups."
        )
        raise DataError(
            f"the linked groups share {pluralize(error.max_ncomp, 'component')}: any other "
            f"loadings of theirs are exactly orthogonal. {remedy}"
        ) from None
    warn_each(grouped.warnings, DataWarning)
    convergence_warnings = _list_convergence_warnings(model, components)
    if convergence_warnings:
        warn(" ".join(convergence_warnings), ConvergenceWarning)
    return Multigroup(grouped, components)


class GroupedTable(NamedTuple):
    """A table that has been split into groups, in the order of the model's blocks.

    Attributes
    ----------
    model : the resolved model, whose blocks are the groups.
    group_labels : each group's value of `by`.
    groups : each group's preprocessed rows.
    positions : the positions of each group's rows in `row_labels`.
    """

    model: Model
    group_labels: list[Hashable]
    groups: list[GroupData]
    positions: list[Indices]
    row_labels: pd.Index
    variables: pd.Index
    warnings: list[str]


def _split_table(requested: Model, data: object, by: object) -> GroupedTable:
    """Split a table into preprocessed groups. Groups that the spec does not name are excluded."""
    table, by = _separate_grouping(data, by)
    blocks = encode(
        SelectedTables({"table": table}, {}), parse(_SINGLE_BLOCK_SPEC), dense_reason="multigroup"
    )
    rows = blocks.rows
    is_unlabelled = np.ndim(np.asarray(by, dtype=object)) == 1 and not isinstance(by, pd.Series)
    if is_unlabelled and len(by) == len(rows.all_labels):
        # Label the values, so that they still match if incomplete rows have been dropped.
        by = pd.Series(by, rows.all_labels)
    grouping = align_variable(by, rows, "by")

    warnings = list(rows.warnings)
    incomplete_rows = (
        [] if rows.missing_counts is None else list(rows.missing_counts.incomplete_rows)
    )
    incomplete_rows.extend(grouping.index[grouping.isna()])
    if incomplete_rows:
        if requested.options.na != "drop":
            raise DataError(
                f"a value or the group is missing in the row {join_labels(incomplete_rows)}. "
                "Supply it, or use na=drop to exclude such rows."
            )
        warnings.append(
            f"na=drop excluded {pluralize(len(incomplete_rows), 'row')}: "
            f"{join_labels(incomplete_rows)}."
        )

    grouped_rows = np.flatnonzero(grouping.notna())
    codes, labels = factorize_groups(grouping.iloc[grouped_rows], [])
    names = [label_to_text(label) for label in labels]
    model = _resolve_model(requested, names)
    model_codes = [names.index(name) for name in model.blocks]
    positions = [grouped_rows[codes == code] for code in model_codes]
    groups = [_preprocess_group(blocks, members, model, g) for g, members in enumerate(positions)]
    return GroupedTable(
        model=model,
        group_labels=[labels[code] for code in model_codes],
        groups=groups,
        positions=positions,
        row_labels=rows.labels,
        variables=blocks.schema.encodings["table"].variable_labels,
        warnings=warnings,
    )


def _separate_grouping(data: object, by: object) -> tuple[UserTable, Any]:
    """Return the table of variables, without any column of the groups, and the values of `by`."""
    user_data = as_user_data(data)
    tables = [table for name, table in user_data.tables.items() if name != str(by)]
    if len(tables) != 1:
        raise DataError(
            "multigroup takes one table, and the data has the blocks "
            f"{join_labels(user_data.blocks)}. Pass one of them, or join them with pandas.concat."
        )
    (table,) = tables
    check_not_lazy(table.values, "multigroup")
    if isinstance(by, str):
        column = user_data.get_table(by) if by in user_data.blocks else find_column(by, user_data)
        if column is None:
            raise SpecError(
                f"by names {quote_label(by)}, which is not a column of the table"
                f"{suggest_name(by, table.column_names)} Name a column, or pass a value for each "
                "row."
            )
        by = _to_series(column)
    elif isinstance(by, pd.DataFrame):
        by = by.squeeze(axis=1)
    if not isinstance(by, pd.Series) or str(by.name) not in table.column_names:
        return table, by

    # Classes made by binning a variable inherit its name. Their values differ, and it is kept.
    position = table.column_names.index(str(by.name))
    column_values = set(_to_series(table.take_columns([position])).dropna())
    if not column_values <= set(by.dropna()):
        return table, by
    if len(table.column_names) == 1:
        raise DataError(f"the table has no column but {quote_label(by.name)}. Add the variables.")
    return table.take_columns([j for j in range(len(table.column_names)) if j != position]), by


def _to_series(column: UserTable) -> Any:
    """Return a table of one column as a Series, and a wider one as a DataFrame."""
    frame = pd.DataFrame(to_dense(column.values))
    return frame.set_axis(column.rows).set_axis(column.column_names, axis=1).squeeze(axis=1)


def _resolve_model(requested: Model, group_names: list[str]) -> Model:
    """Check the names of the groups, and return the model with the groups as its blocks."""
    if len(group_names) < 2:
        raise DataError(
            f"by has {pluralize(len(group_names), 'group')}, and multigroup needs two or more. For "
            "the components of one table, use rcpca.fit with method=pca."
        )
    if SUPER in group_names or len(set(group_names)) < len(group_names):
        all_names = [SUPER, *group_names]
        duplicate = next(name for name in group_names if all_names.count(name) > 1)
        raise DataError(
            f"{quote_label(duplicate)} cannot name a group, since it is taken. Rename the group."
        )
    term_names = [term.name for term in get_terms(requested) if term.name]
    for name in [*term_names, *get_excluded_blocks(requested)]:
        if name.text not in group_names:
            suggestion = suggest_name(name.text, group_names, list_choices=False)
            raise SpecError(
                f"unknown group {quote_label(name.text)}{suggestion} "
                f"The spec's blocks are the groups: {join_labels(group_names, 8)}.",
                name.span,
            )
    return resolve_model(requested, group_names)


def _preprocess_group(blocks: Blocks, rows: Indices, model: Model, g: int) -> GroupData:
    """Centre and scale the `rows` of group g, and check that they have enough components."""
    name = model.blocks[g]
    if len(rows) < MIN_ROWS:
        raise DataError(
            f"the group {quote_label(name)} has {pluralize(len(rows), 'row')}, and needs at least "
            f"{MIN_ROWS}. Merge it with another, or exclude it: . - {quote_name(name)}"
        )
    scale, block_scale = get_scalings(model)[g]
    group_model = override_options(
        parse(_SINGLE_BLOCK_SPEC), {"scale": scale, "block_scale": block_scale}
    )
    pipeline, preprocessed = Pipeline.fit(blocks.take(rows, rows), group_model)
    if not pipeline.varying.all():
        constants = blocks.schema.encodings["table"].variable_labels[~pipeline.varying]
        raise DataError(
            f"the variable {join_labels(constants)} is constant in the group {quote_label(name)}, "
            "so it has no loading there. Drop its column, or exclude the group or merge it with "
            "another."
        )
    list(pipeline.check(preprocessed, group_model))  # raises an error for extreme units
    _, magnitudes = pipeline.column_scales
    x = preprocessed.values
    rank = len(compute_compact_svd(x / np.sqrt(len(rows)), magnitudes).values)
    if rank < model.options.ncomp:
        raise DataError(
            f"the group {quote_label(name)}, with {pluralize(len(rows), 'row')} and "
            f"{pluralize(x.shape[1], 'variable')}, has at most {pluralize(rank, 'component')}, not "
            f"{model.options.ncomp:,}. Use ncomp={rank} or fewer."
        )
    return GroupData(x, magnitudes)


@members_report_memory_error
@keeps_original
class Multigroup(SummaryMixin):
    """What `rcpca.multigroup` returns. Groups keep their labels; a supergroup is ``"super"``.

    Attributes
    ----------
    model : Model
        The spec, resolved so that it names each group.
    weights : dict
        For each group, variables x components. They act on the preprocessed, deflated group.
    loadings : dict
        For each group, variables x components: R w, the covariance of each preprocessed variable
        with the group's component.
    scores : dict
        For each group, its rows x components. The supergroup has the rows of all.
    cosines : DataFrame
        Links x components: the cosine between two groups' loadings. At 1 they are proportional.
    criterion : Series
        For each component, the sum over the links of weight x |l_g'l_k|^m.
    explained_variance : DataFrame
        Groups x components: the proportion of a group's variance that its component explains.
    stationary_residuals : DataFrame
        Groups x components: the residual of the stationary equation for each group's loadings.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> groups = rcpca.multigroup("super ~ .", mice["lipid"], mice.metadata["genotype"])
    >>> list(groups.loadings)
    ['ppar', 'wt', 'super']
    """

    def __init__(self, grouped: GroupedTable, components: Sequence[GroupComponent]) -> None:
        self.model = grouped.model
        self._warnings = grouped.warnings
        self._components = components
        names = make_component_names(len(components))

        def to_frame(columns: Iterable[Array], index: pd.Index) -> pd.DataFrame:
            return pd.DataFrame(np.column_stack(list(columns)), index.copy(), names)

        labels = list(grouped.group_labels)
        positions = list(grouped.positions)
        if get_design_kind(self.model) == "super":
            labels.append(SUPER)
            positions.append(np.concatenate(positions))
        self.weights: dict[Hashable, pd.DataFrame] = TableDict()
        self.loadings: dict[Hashable, pd.DataFrame] = TableDict()
        self.scores: dict[Hashable, pd.DataFrame] = TableDict()
        for g, (label, rows) in enumerate(zip(labels, positions, strict=True)):
            self.weights[label] = to_frame((c.weights[g] for c in components), grouped.variables)
            self.loadings[label] = to_frame((c.loadings[g] for c in components), grouped.variables)
            scores = to_frame((c.scores[g] for c in components), grouped.row_labels[rows])
            self.scores[label] = scores.iloc[np.argsort(rows)]

        labels_by_name = dict(zip([*self.model.blocks, SUPER], labels, strict=False))
        pairs = [
            (labels_by_name[link.first], labels_by_name[link.second])
            for link in get_links(self.model)
        ]
        links = pd.MultiIndex.from_tuples(pairs, names=["group", "other"])
        groups = pd.Index(labels, name="group", tupleize_cols=False)
        self.cosines = to_frame((c.cosines for c in components), links)
        self.criterion = pd.Series([c.criterion for c in components], names, name="criterion")
        self.stationary_residuals = to_frame((c.residuals for c in components), groups)
        explained = (_compute_explained_variance(grouped.groups, c) for c in components)
        self.explained_variance = to_frame(explained, groups[: len(grouped.groups)])

    def summary(self) -> Summary:
        """Return the report.

        Returns
        -------
        Summary
            The cosines, the variance explained, and the strongest loadings in each group.

        Examples
        --------
        >>> import rcpca
        >>> mice = rcpca.datasets.load("nutrimouse")
        >>> groups = rcpca.multigroup(". ~~ .", mice["lipid"], mice.metadata["genotype"])
        >>> print(groups.summary().to_text().splitlines()[0])
        Multigroup analysis
        """
        groups = self.explained_variance.index
        shown = self.criterion.index[:MAX_COMPONENTS]
        group_sizes = [len(self.scores[group]) for group in groups]
        variables = self.loadings[groups[0]].index

        warnings = _list_convergence_warnings(self.model, self._components)
        status = "NOT CONVERGED" if warnings else "converged"
        max_residual = format_residual(self.stationary_residuals.to_numpy().max())
        shape = f"{pluralize(len(variables), 'variable')} in {pluralize(len(groups), 'group')}"
        facts = [
            ("Spec", abbreviate_spec(self.model)),
            ("Data", f"n = {pluralize(sum(group_sizes), 'row')}, {shape}"),
            (
                "Criterion",
                join_words([f"{format_number(self.criterion[name])} for {name}" for name in shown]),
            ),
            ("Convergence", f"{status}; largest stationary residual {max_residual}"),
        ]

        least_similar = np.sort(np.argsort(self.cosines["comp1"].to_numpy())[:_MAX_SUMMARY_ROWS])
        cosines = self.cosines[shown].iloc[least_similar].map(format_decimal)
        explained = self.explained_variance[shown].map(format_percent)
        explained.insert(0, "rows", [f"{size:,}" for size in group_sizes])
        explained = explained.head(_MAX_SUMMARY_ROWS)
        tables = [
            _tabulate("Cosines between the loadings", cosines, len(self.cosines), "least similar"),
            _tabulate("Variance explained", explained, len(groups), "first"),
            *map(self._tabulate_loadings, shown),
        ]
        notes = list(self._generate_notes())
        return Summary(Document("Multigroup analysis", warnings, facts, tables, notes, [variables]))

    def _tabulate_loadings(self, component: str) -> TextTable:
        """Return the table of the largest loadings on one component."""
        loadings = collect_loadings(self, component)
        top = loadings.iloc[
            find_top_variables(loadings, _MAX_SUMMARY_VARIABLES), :_MAX_SUMMARY_GROUPS
        ]
        is_scaled = self.model.options.scale is True
        formatter: Callable[[float], str] = format_decimal if is_scaled else format_number
        caption = f"Loadings on {component}"
        if loadings.shape[1] > _MAX_SUMMARY_GROUPS:
            caption += f" in the first {_MAX_SUMMARY_GROUPS} groups"
        return _tabulate(caption, top.map(formatter), len(loadings), "strongest")

    def _generate_notes(self) -> Iterator[str]:
        """Yield the notes of the summary."""
        yield from self._warnings
        if len(self._components) > MAX_COMPONENTS:
            yield f"The first {MAX_COMPONENTS} of {len(self._components):,} components are shown."
        components = zip(self.criterion.index, self._components, strict=True)
        tied = [name for name, component in components if component.report.tied]
        if tied:
            yield (
                f"The solution is not unique for {join_words(tied)}: another has the same "
                "criterion."
            )
        if not all(component.report.certified for component in self._components):
            yield (
                "This is the best of the starts, and is not certified as the global maximum. To "
                "try more, raise the option starts."
            )
        yield (
            "A loading is a variable's covariance with its group's component. The weights are "
            "chosen to make the loadings similar, so cosines are high even by chance, most of all "
            "with few variables or a small tau. Read them with the variance explained."
        )


def collect_loadings(analysis: Multigroup, component: str) -> pd.DataFrame:
    """Return the loadings on one component, as a table of variables x groups."""
    tables = list(analysis.loadings.values())
    groups = pd.Index([label_to_text(group) for group in analysis.loadings])
    values = np.column_stack([table[component] for table in tables])
    return pd.DataFrame(values, tables[0].index.to_flat_index().rename("variable"), groups)


def find_top_variables(loadings: pd.DataFrame, n_variables: int) -> list[int]:
    """Return the positions of the variables with the largest absolute loading in any group."""
    max_loadings = np.abs(loadings.to_numpy()).max(axis=1)
    return find_largest_abs(max_loadings / max_loadings.max(), n_variables)


def _list_convergence_warnings(model: Model, components: Sequence[GroupComponent]) -> list[str]:
    """Return a sentence for each component that did not converge."""
    return [
        f"{name} did not converge: it stopped at max_iter={model.options.max_iter} with a "
        f"stationary residual of {format_residual(component.residuals.max())}, so its numbers are "
        "not a solution. Raise max_iter, or tol."
        for name, component in zip(make_component_names(len(components)), components, strict=True)
        if not component.report.converged and component.residuals.max() > model.options.tol
    ]


def _compute_explained_variance(groups: list[GroupData], component: GroupComponent) -> Array:
    """Return for each group X, with scores y, the proportion |X'y|^2 / (|y|^2 |X|^2)."""
    proportions = []
    for (x, _), y in zip(groups, component.scores, strict=False):  # a supergroup has no entry
        scores_norm = norm(y) or 1.0
        proportions.append(np.sum((y @ x / scores_norm / norm(x)) ** 2))
    return np.array(proportions)


def _tabulate(caption: str, cells: pd.DataFrame, n_total_rows: int, selection: str) -> TextTable:
    """Return a summary table of formatted cells.

    If they are fewer than `n_total_rows`, the caption names the `selection`, such as "first".
    """
    caption = format_caption(caption, selection, len(cells), n_total_rows)
    label_columns = []
    for k in range(cells.index.nlevels):
        level = cells.index.get_level_values(k)
        label_columns.append((str(level.name), [label_to_text(label) for label in level]))
    value_columns = [(str(name), list(column)) for name, column in cells.items()]
    return table_from_columns(caption, [*label_columns, *value_columns], len(label_columns))
