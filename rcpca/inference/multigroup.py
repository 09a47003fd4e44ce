"""rcpca.multigroup: whether the same variables load alike in several groups of rows."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Positions, dense, norm, strongest
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import count, listing, series, show, text_of
from rcpca.data.align.outside import along
from rcpca.data.backends.kinds import refuse_if_lazy
from rcpca.data.blocks import Blocks
from rcpca.data.containers import Tables, UserTable, as_user_data
from rcpca.data.encode.context import numbered_groups
from rcpca.data.encode.tables import encode
from rcpca.data.limits import LEAST_ROWS
from rcpca.data.select.by_spec import column_called
from rcpca.engine import Group, GroupComponent, TooManyComponentsError, singular_basis, solve_groups
from rcpca.errors import ConvergenceWarning, DataError, DataWarning, SpecError, warn, warn_each
from rcpca.inference.analysis import text_table
from rcpca.model.record import component_names
from rcpca.model.settings import engine_settings
from rcpca.preprocess.pipeline import Pipeline
from rcpca.report.document import Document, TextTable, cut_caption, decimals, figure, percent, tiny
from rcpca.report.fit_facts import brief_spec
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summarised, Summary
from rcpca.spec.model import (
    Model,
    check_supported,
    excluded_from,
    gives,
    kind_of_design,
    links_of,
    override,
    scalings_of,
    spell_out,
    tau_super_of,
    taus_of,
    terms_of,
)
from rcpca.spec.parser import parse
from rcpca.spec.syntax import suggest
from rcpca.spec.terms import SUPER
from rcpca.spec.values import quote

# The model by which the table is read and a group is scaled: as one block.
_ONE_BLOCK = "super ~ table | na=drop"


class Grouped(NamedTuple):
    """The spelled-out model, and for each of its groups the label, the rows and their positions."""

    model: Model
    labels: list[Hashable]
    groups: list[Group]
    positions: list[Positions]
    rows: pd.Index
    variables: pd.Index
    warnings: list[str]


def read_groups(asked: Model, data: object, by: object) -> Grouped:
    """Return the groups of a table. Those that the spec does not name are left out."""
    table, by = _table_and_grouping(data, by)
    blocks = encode(Tables({"table": table}, {}), parse(_ONE_BLOCK), dense_for="multigroup")
    rows = blocks.rows
    if np.ndim(np.asarray(by, dtype=object)) == 1 and not isinstance(by, pd.Series):
        by = pd.Series(by, rows.given) if len(by) == len(rows.given) else by
    grouping = along(by, rows, "by")
    warnings = list(rows.warnings)
    if gaps := [*(() if rows.gaps is None else rows.gaps.rows), *grouping.index[grouping.isna()]]:
        if asked.options.na != "drop":
            raise DataError(
                f"a value or the group is missing in the row {listing(gaps)}. Fill it in, or use "
                "na=drop to leave such rows out."
            )
        warnings.append(f"na=drop left out {count(len(gaps), 'row')}: {listing(gaps)}.")

    known = np.flatnonzero(grouping.notna())
    codes, labels = numbered_groups(grouping.iloc[known], [])
    names = [text_of(label) for label in labels]
    model = _spelled_out(asked, names)
    numbers = [names.index(name) for name in model.blocks]
    positions = [known[codes == g] for g in numbers]
    groups = [_prepared(blocks, own, model, g) for g, own in enumerate(positions)]
    variables = blocks.schema.encodings["table"].variables
    in_order = [labels[g] for g in numbers]
    return Grouped(model, in_order, groups, positions, rows.labels, variables, warnings)


def _table_and_grouping(data: object, by: object) -> tuple[UserTable, Any]:
    """Return the variables, and the values of `by`. A column that has those is no variable."""
    user_data = as_user_data(data)
    tables = [table for name, table in user_data.tables.items() if name != str(by)]
    if len(tables) != 1:
        raise DataError(
            f"multigroup takes one table, and the data has the blocks {listing(user_data.blocks)}. "
            "Pass one of them, or join them with pandas.concat."
        )
    (table,) = tables
    refuse_if_lazy(table.values, "multigroup")
    if isinstance(name := by, str):
        column = (
            user_data.table(name) if name in user_data.blocks else column_called(name, user_data)
        )
        if column is None:
            raise SpecError(
                f"by names {show(name)}, which is no column of the table"
                f"{suggest(name, table.names)} Name a column, or pass a value for each row."
            )
        by = _values_of(column)
    elif isinstance(by, pd.DataFrame):
        by = by.squeeze(axis=1)
    if not isinstance(by, pd.Series) or str(by.name) not in table.names:
        return table, by
    # Classes that were cut from a variable have its name too, and it stays.
    place = table.names.index(str(by.name))
    if not set(_values_of(table.take([place])).dropna()) <= set(by.dropna()):
        return table, by
    if len(table.names) == 1:
        raise DataError(f"the table has no column but {show(by.name)}. Add the variables.")
    return table.take([j for j in range(len(table.names)) if j != place]), by


def _values_of(column: UserTable) -> Any:
    frame = pd.DataFrame(dense(column.values))
    return frame.set_axis(column.rows).set_axis(column.names, axis=1).squeeze(axis=1)


def _spelled_out(asked: Model, names: list[str]) -> Model:
    if len(names) < 2:
        raise DataError(
            f"by has {count(len(names), 'group')}, and multigroup needs two or more. For the "
            "components of one table, use rcpca.fit with method=pca."
        )
    if SUPER in names or len(set(names)) < len(names):
        twice = next(name for name in names if [SUPER, *names].count(name) > 1)
        raise DataError(f"{show(twice)} cannot name a group, since it is taken. Rename the group.")
    for name in (*(term.name for term in terms_of(asked) if term.name), *excluded_from(asked)):
        if name.text not in names:
            raise SpecError(
                f"unknown group {show(name.text)}{suggest(name.text, names)} The spec's blocks are "
                f"the groups: {listing(names, 8)}.",
                name.span,
            )
    return spell_out(asked, names)


def _prepared(blocks: Blocks, rows: Positions, model: Model, g: int) -> Group:
    name, ncomp = model.blocks[g], model.options.ncomp
    if len(rows) < LEAST_ROWS:
        raise DataError(
            f"the group {show(name)} has {count(len(rows), 'row')}, and needs at least "
            f"{LEAST_ROWS}. Merge it with another, or leave it out: . - {quote(name)}"
        )
    scale, block_scale = scalings_of(model)[g]
    one_block = override(parse(_ONE_BLOCK), {"scale": scale, "block_scale": block_scale})
    pipeline, prepared = Pipeline.learn(blocks.take(rows, rows), one_block)
    if not pipeline.varying.all():
        variables = blocks.schema.encodings["table"].variables[~pipeline.varying]
        raise DataError(
            f"the variable {listing(variables)} is constant in the group {show(name)}, so it "
            "cannot load there. Drop its column, or leave the group out or merge it with another."
        )
    list(pipeline.check(prepared, one_block))  # which refuses extreme units
    group = Group(prepared.values, pipeline.column_sizes[1])
    if (rank := len(singular_basis(group.x / np.sqrt(len(rows)), group.magnitudes).values)) < ncomp:
        raise DataError(
            f"the group {show(name)}, with {count(len(rows), 'row')} and "
            f"{count(group.x.shape[1], 'variable')}, holds at most {count(rank, 'component')}, not "
            f"{ncomp:,}. Use ncomp={rank} or fewer."
        )
    return group


_MOST_ROWS, _MOST_VARIABLES, _MOST_COLUMNS = 20, 10, 6


@members_within_memory
class Multigroup(Summarised):
    """What `rcpca.multigroup` returns. Groups keep their labels; a supergroup is ``"super"``.

    Attributes
    ----------
    model : Model
        The spec, with the groups spelled out.
    weights : dict
        For each group, variables x components. They act on the prepared, deflated group.
    loadings : dict
        Like `weights`: R w, the covariance of each prepared variable with the group's component.
    scores : dict
        For each group, its rows x components. The supergroup has the rows of all.
    cosines : DataFrame
        Links x components: between two groups' loadings. At 1 they are in proportion.
    criterion : Series
        For each component, the sum over the links of weight x |l_g'l_k|^m.
    explained_variance : DataFrame
        Groups x components: the share of a group's variance that its own component adds.
    stationary_residuals : DataFrame
        Groups x components: how far each loading is from the best answer to the others.

    Examples
    --------
    >>> import rcpca
    >>> mice = rcpca.datasets.load("nutrimouse")
    >>> groups = rcpca.multigroup("super ~ .", mice["lipid"], mice.metadata["genotype"])
    >>> list(groups.loadings)
    ['ppar', 'wt', 'super']
    """

    def __init__(self, grouped: Grouped, components: Sequence[GroupComponent]) -> None:
        self.model, self._warnings, self._components = grouped.model, grouped.warnings, components
        names = component_names(len(components))

        def table(columns: Iterable[Array], index: pd.Index) -> pd.DataFrame:
            return pd.DataFrame(np.column_stack(list(columns)), index.copy(), names)

        labels, positions = list(grouped.labels), list(grouped.positions)
        if kind_of_design(self.model) == "super":
            labels.append(SUPER)
            positions.append(np.concatenate(positions))
        self.weights: dict[Hashable, pd.DataFrame] = {}
        self.loadings: dict[Hashable, pd.DataFrame] = {}
        self.scores: dict[Hashable, pd.DataFrame] = {}
        for g, (label, rows) in enumerate(zip(labels, positions, strict=True)):
            self.weights[label] = table((c.weights[g] for c in components), grouped.variables)
            self.loadings[label] = table((c.loadings[g] for c in components), grouped.variables)
            scores = table((c.scores[g] for c in components), grouped.rows[rows])
            self.scores[label] = scores.iloc[np.argsort(rows)]

        label_of = dict(zip([*self.model.blocks, SUPER], labels, strict=False))
        pairs = [(label_of[link.one], label_of[link.other]) for link in links_of(self.model)]
        links = pd.MultiIndex.from_tuples(pairs, names=["group", "other"])
        groups = pd.Index(labels, name="group", tupleize_cols=False)
        self.cosines = table((c.cosines for c in components), links)
        self.criterion = pd.Series([c.criterion for c in components], names, name="criterion")
        self.stationary_residuals = table((c.residuals for c in components), groups)
        explained = (_explained(grouped, c) for c in components)
        self.explained_variance = table(explained, groups[: len(grouped.groups)])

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
        groups, shown = self.explained_variance.index, self.criterion.index[:MAX_COMPONENTS]
        sizes = [len(self.scores[g]) for g in groups]
        variables = self.loadings[groups[0]].index
        warnings = alerts(self.model, self._components)
        state = "NOT CONVERGED" if warnings else "converged"
        worst = tiny(self.stationary_residuals.to_numpy().max())
        data = f"{count(len(variables), 'variable')} in {count(len(groups), 'group')}"
        facts = [
            ("Spec", brief_spec(self.model)),
            ("Data", f"n = {count(sum(sizes), 'row')}, {data}"),
            ("Criterion", series([f"{figure(self.criterion[h])} for {h}" for h in shown])),
            ("Convergence", f"{state}; largest stationary residual {worst}"),
        ]
        least_alike = np.sort(np.argsort(self.cosines["comp1"].to_numpy())[:_MOST_ROWS])
        explained = self.explained_variance[shown].map(percent)
        explained.insert(0, "rows", [f"{size:,}" for size in sizes])
        cosines = self.cosines[shown].iloc[least_alike].map(decimals)
        tables = [
            _table("Cosines between the loadings", cosines, len(self.cosines), "least alike"),
            _table("Variance explained", explained[:_MOST_ROWS], len(groups), "first"),
            *map(self._loadings_table, shown),
        ]
        notes = list(self._notes())
        return Summary(Document("Multigroup analysis", warnings, facts, tables, notes, [variables]))

    def _loadings_table(self, component: str) -> TextTable:
        table = loadings_by_group(self, component)
        top = table.iloc[strongest_variables(table, _MOST_VARIABLES), :_MOST_COLUMNS]
        number: Callable[[float], str] = decimals if self.model.options.scale is True else figure
        caption = f"Loadings on {component}"
        if table.shape[1] > _MOST_COLUMNS:
            caption += f" in the first {_MOST_COLUMNS} groups"
        return _table(caption, top.map(number), len(table), "strongest")

    def _notes(self) -> Iterator[str]:
        yield from self._warnings
        pairs = zip(self.criterion.index, self._components, strict=True)
        searches = {name: component.search for name, component in pairs}
        if tied := [name for name, search in searches.items() if search.tied]:
            yield f"The solution is not unique for {series(tied)}: another has the same criterion."
        if not all(search.proved for search in searches.values()):
            yield "This is the best of the starts, with no proof. The option starts adds more."
        yield (
            "A loading is a variable's covariance with its group's component. The weights are "
            "chosen to make the loadings alike, so cosines are high even by chance, most of all "
            "with few variables or a small tau. Read them with the variance explained."
        )


def loadings_by_group(multigroup: Multigroup, component: str) -> pd.DataFrame:
    """Return variables x groups: the loadings on one component."""
    tables = list(multigroup.loadings.values())
    groups = pd.Index([text_of(group) for group in multigroup.loadings])
    values = np.column_stack([table[component] for table in tables])
    return pd.DataFrame(values, tables[0].index.to_flat_index().rename("variable"), groups)


def strongest_variables(by_group: pd.DataFrame, number: int) -> list[int]:
    """Return the positions of the variables that load most in any group."""
    sizes = np.abs(by_group.to_numpy()).max(axis=1)
    return strongest(sizes / sizes.max(), number)


def alerts(model: Model, components: Sequence[GroupComponent]) -> list[str]:
    """Return a sentence for each component that did not converge."""
    return [
        f"{name} did not converge: it stopped at max_iter={model.options.max_iter} with a "
        f"stationary residual of {tiny(component.residuals.max())}, so its numbers are not a "
        "solution. Raise max_iter, or tol."
        for name, component in zip(component_names(len(components)), components, strict=True)
        if not component.search.converged and component.residuals.max() > model.options.tol
    ]


def _explained(grouped: Grouped, component: GroupComponent) -> Array:
    """A regression on y explains |X'y|^2 / y'y of the sum of squares."""
    pairs = zip(grouped.groups, component.scores, strict=False)
    return np.array([np.sum((y @ x / (norm(y) or 1.0) / norm(x)) ** 2) for (x, _), y in pairs])


def _table(caption: str, cells: pd.DataFrame, rows: int, which: str) -> TextTable:
    """Lay out formatted cells, which may be only some of so many `rows`."""
    caption = cut_caption(caption, which, len(cells), rows)
    levels = [cells.index.get_level_values(k) for k in range(cells.index.nlevels)]
    labels = [(str(level.name), [text_of(label) for label in level]) for level in levels]
    numbers = [(str(name), list(column)) for name, column in cells.items()]
    return text_table(caption, [*labels, *numbers], len(labels))


@within_memory
def multigroup(spec: str | Model, table: object, by: object, **options: object) -> Multigroup:
    """Find components on which the same variables load alike in several groups of rows.

    A group with the covariance matrix R has the loading l = R w, under
    w'(tau I + (1 - tau) R)w = 1. The weights maximise the sum over the links of |l_g'l_k|^m. Each
    group is centred and scaled on its own, once, and deflated on its own component.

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
    asked = override(spec if isinstance(spec, Model) else parse(spec), options)
    if asked.options.deflation == "global" and not gives(asked, "deflation"):
        asked = override(asked, {"deflation": "block"})
    check_supported(asked, "multigroup")
    grouped = read_groups(asked, table, by)
    model, widths = grouped.model, [len(grouped.variables)] * len(grouped.groups)
    taus = [float(tau) for tau in taus_of(model)]
    settings = engine_settings(model, taus, float(tau_super_of(model)), widths)
    try:
        components = list(solve_groups(grouped.groups, settings))
    except TooManyComponentsError as error:
        remedy = f"Use ncomp={error.most} or fewer." if error.most else "Link other groups."
        raise DataError(
            f"the linked groups share {count(error.most, 'component')}: any other loadings of "
            f"theirs are exactly orthogonal. {remedy}"
        ) from None
    warn_each(grouped.warnings, DataWarning)
    if sentences := alerts(model, components):
        warn(" ".join(sentences), ConvergenceWarning)
    return Multigroup(grouped, components)
