"""rcpca.describe: what the components have to do with variables that took no part in the fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import choice
from rcpca._linalg import Array, ratio
from rcpca._memory import members_within_memory, within_memory
from rcpca._text import series, show, text_of
from rcpca.data.align.outside import along
from rcpca.data.containers import UserTable, as_table, library_of
from rcpca.data.context import group_means, shares_of
from rcpca.data.encode.columns import read_cells
from rcpca.data.rows import Rows
from rcpca.errors import DataError, SpecError
from rcpca.inference.analysis import Analysis, by_component, independent_rows, text_table
from rcpca.inference.rotate import Rotation
from rcpca.model.record import FitRecord
from rcpca.report.document import TextTable, cut_caption, decimals, figure, probability
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summary
from rcpca.result import Result, record_of

_SHOWN = 20


@members_within_memory
class Description(Analysis):
    """What `rcpca.describe` returns. Each table also has the `rows` used, and a `p_value`.

    Attributes
    ----------
    numbers : DataFrame
        By (variable, component): the `correlation`.
    categories : DataFrame
        By (variable, component): the `correlation_ratio`, eta squared, which is the share of the
        component's variance that lies between the levels.
    levels : DataFrame
        By (variable, level, component): the `mean` score of the level's rows, and its `v_test`, the
        number of standard errors by which that differs from the mean of all.
    result : Result
        The fit.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> numbers = rcpca.describe(result, wine.metadata).numbers
    >>> numbers.loc["Typical", "correlation"].round(2).to_dict()
    {'comp1': 0.77, 'comp2': -0.47}
    """

    def __init__(
        self,
        result: Result,
        numbers: pd.DataFrame,
        categories: pd.DataFrame,
        levels: pd.DataFrame,
        rotated: list[str] | None = None,
    ) -> None:
        """`rotated` names the components, if they are a Rotation's."""
        super().__init__(result)
        self._components = rotated or self._record.components
        self._facts = {"Components": "rotated"} if rotated else {}
        self.numbers, self.categories, self.levels = numbers, categories, levels

    def summary(self) -> Summary:
        """Return the report: the variables that go most with the first components."""
        record = self._record
        tables = [
            self._strongest("Numbers: correlation", self.numbers, "correlation"),
            self._strongest("Categories: correlation ratio", self.categories, "correlation_ratio"),
            self._strongest("Levels: mean score", self.levels, "mean"),
        ]
        notes = [
            "The p-values are not adjusted for their number. They hold only for variables that "
            "took no part in the fit."
        ]
        known = pd.concat([self.numbers["rows"], self.categories["rows"]])
        used = known.groupby(level=0, sort=False).max()
        if len(fewer := used[used < len(record.rows)]):
            counts = [f"{show(name)} has {rows:,}" for name, rows in fewer.iloc[:_SHOWN].items()]
            notes.append(f"Not known in all {len(record.rows):,} rows: {series(counts)}.")
        if record.rows.weights is not None:
            notes.append(
                "Weighted rows count as their effective number, (sum of w)^2 / sum of w^2."
            )
        if record.rows.subjects is not None:
            notes.append("The p-values count subjects, which is cautious for what changes in them.")
        elif record.model.options.series:
            notes.append(
                "The rows count as n (1 - r) / (1 + r), where r is the scores' largest correlation "
                "with those of the next row. That is cautious for a variable that changes quickly."
            )
        if record.pipeline.freedom_used > 1:
            notes.append(
                "The groups or covariates were taken out of the components but not out of these "
                "variables, so the p-values are on the large side."
            )
        return self._summary("Supplementary variables", self._facts, tables, notes)

    def _strongest(self, caption: str, table: pd.DataFrame, measure: str) -> TextTable:
        ncomp, components = len(self._components), self._components[:MAX_COMPONENTS]
        values = table[measure].to_numpy().reshape(-1, ncomp)
        p = table["p_value"].to_numpy().reshape(-1, ncomp)[:, : len(components)]
        shown = np.sort(np.argsort(np.nan_to_num(p, nan=2).min(axis=1), kind="stable")[:_SHOWN])
        caption = cut_caption(caption, "strongest", len(shown), len(values))
        index = table.index[shown * ncomp]
        number = figure if measure == "mean" else decimals
        names = [str(name) for name in index.names[:-1]]
        columns = [(name, map(text_of, index.get_level_values(name))) for name in names]
        for h, component in enumerate(components):
            columns.append((component, map(number, values[shown, h])))
            columns.append(("p", map(probability, p[shown, h])))
        return text_table(caption, columns, labels=len(names))


@within_memory
def describe(result: Result | Rotation, table: object, *, block: str = "super") -> Description:
    """Relate the components to supplementary variables, which took no part in the fit.

    Parameters
    ----------
    result
        A fit, or a Rotation. The fit's row weights count.
    table
        A DataFrame, a Series or a mapping of names to values, matched with the fit's rows by label,
        or else by position. Text, categories and booleans are levels, and all else numbers. Each
        variable is taken on the rows that have it.
    block
        Whose components to describe.

    Returns
    -------
    Description
        A correlation for each number, and for each category the variance between its levels.

    References
    ----------
    Lê, S., Josse, J. and Husson, F. (2008). FactoMineR: an R package for multivariate analysis.
    Journal of Statistical Software 25(1).

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> ratios = rcpca.describe(result, wine.metadata).categories["correlation_ratio"]
    >>> ratios["Soil"].round(2).to_dict()
    {'comp1': 0.33, 'comp2': 0.83}
    """
    rotation = None
    if isinstance(result, Rotation):
        if block != "super":
            raise SpecError("only the consensus is rotated. For a block, pass rotation.result.")
        rotation, result = result, result.result
    record = record_of(result, "describe")
    b = list(record.block_index).index(choice("block", block, list(record.block_index)))
    scores = [*record.scores.blocks, record.scores.consensus][b]
    components = record.components
    if rotation is not None:
        scores, components = rotation.scores.to_numpy(), list(rotation.scores.columns)
    numbers, categories = {}, {}
    levels: dict[tuple[object, object], list[Array]] = {}
    for name, column in supplementary_variables(table, record.rows).items():
        known = _Known.of(column.values, scores, record)
        if column.levels is None:
            numbers[name,] = known.correlation()
            continue
        categories[name,], by_level = known.between(len(column.levels))
        levels |= {(name, level): each for level, each in zip(column.levels, by_level, strict=True)}
    return Description(
        result,
        _frame(numbers, ["variable"], ["correlation"], components),
        _frame(categories, ["variable"], ["correlation_ratio"], components),
        _frame(levels, ["variable", "level"], ["mean", "v_test"], components),
        None if rotation is None else components,
    )


class Supplementary(NamedTuple):
    """A variable in the fit's rows, NaN where it is missing. With `levels`, positions in those."""

    values: Array
    levels: list[object] | None


def supplementary_variables(table: Any, rows: Rows) -> dict[object, Supplementary]:
    """Read variables from outside a fit, in the order of its rows."""
    if library_of(table) in ("polars", "pyarrow") or getattr(table, "ndim", 1) == 2:
        given = as_table(table.compute() if library_of(table) == "dask" else table, "the table")
        frame = pd.DataFrame(given.values).set_axis(given.columns, axis=1)
        if frame.columns.has_duplicates:
            raise DataError("the table has two columns of one name. Give each its own.")
        table = {name: c if given.has_rows else c.array for name, c in frame.items()}
    elif not isinstance(table, Mapping):
        table = {getattr(table, "name", None) or "supplementary": table}
    found = {}
    for name, column in table.items():
        what = f"the supplementary variable {show(name)}"
        values = along(column, rows, what).infer_objects()
        if values.dtype.kind == "b":
            values = values.astype(object).astype("category")
        frame = values.to_frame()
        cells = read_cells(
            "supplementary", UserTable(frame, frame.index, pd.Index([name], tupleize_cols=False))
        )
        numbers = np.array(cells.values[:, 0], dtype=float)
        if np.isinf(numbers).any():
            raise DataError(f"{what} has an infinite value. Replace it with a number or NaN.")
        found[name] = Supplementary(numbers, cells.categories.get(0))
    if not found:
        raise DataError("the table has no variable. Pass a DataFrame with the fit's rows.")
    return found


class _Known(NamedTuple):
    """The rows in which one variable is known. `scores` have mean 0 and variance 1 on them."""

    values: Array
    scores: Array
    raw_scores: Array
    shares: Array
    effective: float
    freedom: float

    @classmethod
    def of(cls, values: Array, scores: Array, record: FitRecord) -> "_Known":
        weights = record.rows.weights
        known = ~np.isnan(values) if weights is None else ~np.isnan(values) & (weights > 0)
        if not known.any():
            return cls(values[known], scores[known], scores[known], values[known], 0.0, 0.0)
        shares = shares_of(None if weights is None else weights[known], int(known.sum()))
        effective, used = independent_rows(record, scores, known)
        standard = _standard(scores[known], shares)
        return cls(values[known], standard, scores[known], shares, effective, effective - used)

    def correlation(self) -> list[Array]:
        """Return the correlations, their p-values and the rows; NaN if the values do not vary."""
        standard = _standard(self.values[:, None], self.shares)[:, 0]
        r = (self.shares * standard @ self.scores).clip(-1, 1)
        if not standard.any():
            r[:] = np.nan
        return [r, self._p_value(r * r, 1), np.full(len(r), len(standard))]

    def between(self, levels: int) -> tuple[list[Array], list[list[Array]]]:
        """Return what `correlation` does for the whole category, and for each of its levels."""
        codes, ncomp = self.values.astype(np.intp), self.scores.shape[1]
        shares = np.bincount(codes, self.shares, levels)
        counts = np.bincount(codes, minlength=levels)
        standard = group_means(self.scores, codes, self.shares, levels)
        means = group_means(self.raw_scores, codes, self.shares, levels)
        present = int(np.count_nonzero(counts))
        eta = (shares @ standard**2).clip(0, 1)
        if present < 2:
            eta[:] = np.nan
        whole = [eta, self._p_value(eta, max(present - 1, 1)), np.full(ncomp, len(codes))]
        # Each level's indicator correlates so with the component.
        r = standard * np.sqrt(ratio(shares, (1 - shares).clip(0)))[:, None]
        r[(counts == 0) | (present < 2)] = means[counts == 0] = np.nan
        v_tests = r * np.sqrt(max(self.effective - 1, 0))
        return whole, [
            [means[k], v_tests[k], self._p_value(r[k] ** 2, 1), np.full(ncomp, counts[k])]
            for k in range(levels)
        ]

    def _p_value(self, explained: Array, dimensions: int) -> Array:
        """Return that of the F test, for a share of variance that so many dimensions explain."""
        from scipy.special import betainc  # slow to import

        if self.freedom <= dimensions:
            return np.full(len(explained), np.nan)
        return np.asarray(
            betainc((self.freedom - dimensions) / 2, dimensions / 2, (1 - explained).clip(0))
        )


def _standard(x: Array, shares: Array) -> Array:
    centred = x - shares @ x
    peaks = np.abs(centred).max(axis=0, initial=0)
    varies = peaks > 1e-13 * np.abs(x).max(axis=0, initial=0)
    centred = ratio(centred, np.where(varies, peaks, 0))
    return ratio(centred, np.sqrt(shares @ centred**2))


def _frame(
    found: Mapping[Any, list[Array]], labels: list[str], measures: list[str], components: list[str]
) -> pd.DataFrame:
    names = [*measures, "p_value", "rows"]
    stack = np.array(list(found.values())).reshape(len(found), len(names), len(components))
    parts = [
        pd.Index([key[k] for key in found], dtype=object, tupleize_cols=False)
        for k in range(len(labels))
    ]
    index = pd.MultiIndex.from_arrays(parts, names=labels)
    table = by_component(dict(zip(names, stack.swapaxes(0, 1), strict=True)), index, components)
    return table.astype({"rows": int})
