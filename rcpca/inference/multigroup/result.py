"""The tables and the summary of a multigroup analysis."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from rcpca._linalg import Array, norm, strongest
from rcpca._memory import members_within_memory
from rcpca._text import count, series, text_of
from rcpca.engine import GroupComponent
from rcpca.inference.analysis import text_table
from rcpca.inference.multigroup.groups import Grouped
from rcpca.model.record import component_names
from rcpca.report.document import Document, TextTable, cut_caption, decimals, figure, percent, tiny
from rcpca.report.fit_facts import brief_spec
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summarised, Summary
from rcpca.spec.model import Model, kind_of_design, links_of
from rcpca.spec.terms import SUPER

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
