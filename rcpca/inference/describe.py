"""rcpca.describe: relating the components to supplementary variables, which were not fitted."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from rcpca._arguments import check_choice
from rcpca._distributions import beta_cdf
from rcpca._linalg import Array, safe_divide
from rcpca._memory import members_report_memory_error, reports_memory_error
from rcpca._statistics import standardize_columns, weighted_correlations
from rcpca._text import join_first, label_to_text, quote_label
from rcpca.data.alignment import align_variable
from rcpca.data.containers import UserTable, as_table, get_library
from rcpca.data.conversion import convert_table
from rcpca.data.rows import Rows, compute_group_means, normalize_weights
from rcpca.errors import DataError, SpecError
from rcpca.inference.analysis import Analysis, compute_effective_size, stack_components
from rcpca.inference.original import get_original, keeps_original
from rcpca.inference.rotate import Rotation
from rcpca.model.record import FitRecord
from rcpca.report.document import (
    TextTable,
    format_caption,
    format_decimal,
    format_number,
    format_p_value,
    table_from_columns,
)
from rcpca.report.fit_tables import MAX_COMPONENTS
from rcpca.report.summary import Summary
from rcpca.result import Result, get_record

_MAX_SUMMARY_ROWS = 20


@members_report_memory_error
@keeps_original
class Description(Analysis):
    """What `rcpca.describe` returns. Each table also has the `rows` used, and a `p_value`.

    Attributes
    ----------
    numbers : DataFrame
        By (variable, component): the `correlation`.
    categories : DataFrame
        By (variable, component): the `correlation_ratio`, eta squared, which is the proportion of
        the component's variance that lies between the levels.
    levels : DataFrame
        By (variable, level, component): the `mean` score of the level's rows, and its `v_test`, the
        number of standard errors by which that differs from the overall mean.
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
        rotated_components: list[str] | None = None,
    ) -> None:
        """`rotated_components` names the components, if they are those of a Rotation."""
        super().__init__(result)
        self._components = rotated_components or self._record.component_names
        self._facts = {"Components": "rotated"} if rotated_components else {}
        self.numbers = numbers
        self.categories = categories
        self.levels = levels

    def summary(self) -> Summary:
        """Return the report: the variables most strongly associated with the first components."""
        tables = [
            self._tabulate("Numbers: correlation", self.numbers, "correlation"),
            self._tabulate("Categories: correlation ratio", self.categories, "correlation_ratio"),
            self._tabulate("Levels: mean score", self.levels, "mean"),
        ]
        return self._make_summary(
            "Supplementary variables", self._facts, tables, self._generate_notes()
        )

    def _generate_notes(self) -> Iterator[str]:
        """Yield the notes of the summary."""
        record = self._record
        yield (
            "The p-values are not adjusted for multiple testing. They are valid only for variables "
            "that took no part in the fit."
        )
        n_observed = pd.concat([self.numbers["rows"], self.categories["rows"]])
        n_observed = n_observed.groupby(level=0, sort=False).max()
        incomplete = n_observed[n_observed < len(record.rows)]
        if len(incomplete):
            counts = [f"{quote_label(name)} has {n_rows:,}" for name, n_rows in incomplete.items()]
            listed = join_first(counts, _MAX_SUMMARY_ROWS, "variable")
            yield f"Not observed in all {len(record.rows):,} rows: {listed}."
        if len(self._components) > MAX_COMPONENTS:
            yield f"The first {MAX_COMPONENTS} of {len(self._components):,} components are shown."
        if record.rows.weights is not None:
            yield "With row weights, the effective sample size is (sum of w)^2 / sum of w^2."
        if record.rows.subjects is not None:
            yield (
                "The p-values count subjects, which is conservative for a variable that changes "
                "within subjects."
            )
        elif record.model.options.series:
            yield (
                "The effective sample size is n (1 - r) / (1 + r), where r is the largest lag-1 "
                "autocorrelation of the scores. That is conservative for a variable that changes "
                "quickly."
            )
        if record.pipeline.dof_used > 1:
            yield (
                "The components are adjusted for the groups or covariates but these variables are "
                "not, so the p-values are conservative."
            )

    def _tabulate(self, caption: str, table: pd.DataFrame, measure: str) -> TextTable:
        """Return a summary table of the column `measure`, for the most significant variables."""
        ncomp = len(self._components)
        components = self._components[:MAX_COMPONENTS]
        values = table[measure].to_numpy().reshape(-1, ncomp)
        pvalues = table["p_value"].to_numpy().reshape(-1, ncomp)[:, : len(components)]
        min_pvalues = np.nan_to_num(pvalues, nan=2).min(axis=1)  # NaN sorts last
        shown = np.sort(np.argsort(min_pvalues, kind="stable")[:_MAX_SUMMARY_ROWS])
        caption = format_caption(caption, "strongest", len(shown), len(values))
        index = table.index[shown * ncomp]
        formatter = format_number if measure == "mean" else format_decimal
        label_names = [str(name) for name in index.names[:-1]]
        columns = [(name, map(label_to_text, index.get_level_values(name))) for name in label_names]
        for h, component in enumerate(components):
            columns.append((component, map(formatter, values[shown, h])))
            columns.append(("p", map(format_p_value, pvalues[shown, h])))
        return table_from_columns(caption, columns, n_label_columns=len(label_names))


@reports_memory_error
def describe(result: Result | Rotation, table: object, *, block: str = "super") -> Description:
    """Relate the components to supplementary variables, which took no part in the fit.

    Parameters
    ----------
    result
        A fit, or a Rotation. The fit's row weights count.
    table
        A DataFrame, a Series or a mapping of names to values, matched with the fit's rows by label,
        or else by position. Text, categories and booleans are categorical, and all else numeric.
        Each variable is taken on the rows in which it is observed.
    block
        The block whose components to describe.

    Returns
    -------
    Description
        A correlation for each numeric variable, and a correlation ratio for each categorical one.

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
        result = get_original(result)
        if block != "super":
            raise SpecError("only the consensus is rotated. For a block, pass rotation.result.")
        rotation = result
        result = rotation.result
    record = get_record(result, "describe")
    block_names = list(record.block_index)
    b = block_names.index(check_choice("block", block, block_names))
    if rotation is None:
        scores = [*record.scores.blocks, record.scores.consensus][b]
        components = record.component_names
    else:
        scores = rotation.scores.to_numpy()
        components = list(rotation.scores.columns)

    numbers = {}
    categories = {}
    levels = {}
    for name, variable in read_supplementary_variables(table, record.rows).items():
        cases = _CompleteCases.select(variable.values, scores, record)
        if variable.levels is None:
            numbers[(name,)] = cases.describe_numeric()
            continue
        categories[(name,)], level_results = cases.describe_categorical(len(variable.levels))
        for level, level_result in zip(variable.levels, level_results, strict=True):
            levels[name, level] = level_result
    return Description(
        result,
        _build_frame(numbers, ["variable"], ["correlation"], components),
        _build_frame(categories, ["variable"], ["correlation_ratio"], components),
        _build_frame(levels, ["variable", "level"], ["mean", "v_test"], components),
        None if rotation is None else components,
    )


class SupplementaryVariable(NamedTuple):
    """A variable's values in the fit's rows, NaN where missing.

    A categorical variable has `levels`, and its values are positions in that list.
    """

    values: Array
    levels: list[object] | None


def read_supplementary_variables(table: Any, rows: Rows) -> dict[object, SupplementaryVariable]:
    """Return the variables of a user's table by name, aligned with the rows of a fit."""
    variables = {}
    for name, column in _to_columns(table).items():
        description = f"the supplementary variable {quote_label(name)}"
        values = align_variable(column, rows, description).infer_objects()
        if values.dtype.kind == "b":
            values = values.astype(object).astype("category")
        frame = values.to_frame()
        user_table = UserTable(frame, frame.index, pd.Index([name], tupleize_cols=False))
        cells = convert_table("supplementary", user_table)
        numbers = np.array(cells.values[:, 0], dtype=float)
        if np.isinf(numbers).any():
            raise DataError(
                f"{description} has an infinite value. Replace it with a number or NaN."
            )
        variables[name] = SupplementaryVariable(numbers, cells.categories.get(0))
    if not variables:
        raise DataError("the table has no variable. Pass a DataFrame with the fit's rows.")
    return variables


def _to_columns(table: Any) -> Mapping[Any, Any]:
    """Return a table, a mapping or a single column as a mapping from names to columns."""
    library = get_library(table)
    if library in ("polars", "pyarrow") or getattr(table, "ndim", 1) == 2:
        user_table = as_table(table.compute() if library == "dask" else table, "the table")
        frame = pd.DataFrame(user_table.values).set_axis(user_table.columns, axis=1)
        if frame.columns.has_duplicates:
            raise DataError("the table has two columns of one name. Give each its own.")
        if user_table.has_row_labels:
            return dict(frame.items())
        # Without an index, the columns are matched by position.
        return {name: column.array for name, column in frame.items()}
    if isinstance(table, Mapping):
        return table
    return {getattr(table, "name", None) or "supplementary": table}


class _CompleteCases(NamedTuple):
    """One supplementary variable and the scores, on the rows in which the variable is observed.

    Attributes
    ----------
    standard_scores : the scores standardised on these rows.
    sample_weight : sums to 1.
    effective_size : the effective sample size.
    dof : the effective sample size, less the degrees of freedom used by preprocessing.
    """

    values: Array
    scores: Array
    standard_scores: Array
    sample_weight: Array
    effective_size: float
    dof: float

    @classmethod
    def select(cls, values: Array, scores: Array, record: FitRecord) -> Self:
        """Keep the rows that have a value and a positive weight."""
        weights = record.rows.weights
        is_complete = ~np.isnan(values)
        if weights is not None:
            is_complete &= weights > 0
            weights = weights[is_complete]
        values = values[is_complete]
        complete_scores = scores[is_complete]
        if not len(values):
            return cls(values, complete_scores, complete_scores, np.empty(0), 0.0, 0.0)
        sample_weight = normalize_weights(weights, len(values))
        effective_size, dof_used = compute_effective_size(record, scores, is_complete)
        standard_scores = standardize_columns(complete_scores, sample_weight)
        dof = effective_size - dof_used
        return cls(values, complete_scores, standard_scores, sample_weight, effective_size, dof)

    def describe_numeric(self) -> list[Array]:
        """Return [correlation, p-value, rows], each by component; NaN for a constant variable."""
        r = correlate_with_scores(self.values, self.scores, self.sample_weight)
        return [r, self._compute_pvalues(r * r, 1), np.full(len(r), len(self.values))]

    def describe_categorical(self, n_levels: int) -> tuple[list[Array], list[list[Array]]]:
        """Return a one-way analysis of variance of each component.

        The variable gets [eta squared, p-value, rows]. Each level gets [mean, v-test, p-value,
        rows]. Each of those is an array by component.
        """
        codes = self.values.astype(np.intp)
        ncomp = self.scores.shape[1]
        proportions = np.bincount(codes, self.sample_weight, n_levels)
        counts = np.bincount(codes, minlength=n_levels)
        standard_means = compute_group_means(
            self.standard_scores, codes, self.sample_weight, n_levels
        )
        means = compute_group_means(self.scores, codes, self.sample_weight, n_levels)
        eta_squared = (proportions @ standard_means**2).clip(0, 1)
        # The point-biserial correlation of each level's indicator with each component.
        r = standard_means * np.sqrt(safe_divide(proportions, (1 - proportions).clip(0)))[:, None]

        r[counts == 0] = np.nan
        means[counts == 0] = np.nan
        n_observed_levels = int(np.count_nonzero(counts))
        if n_observed_levels < 2:
            eta_squared[:] = np.nan
            r[:] = np.nan

        pvalues = self._compute_pvalues(eta_squared, max(n_observed_levels - 1, 1))
        variable_result = [eta_squared, pvalues, np.full(ncomp, len(codes))]
        v_tests = r * np.sqrt(max(self.effective_size - 1, 0))
        level_results = [
            [means[k], v_tests[k], self._compute_pvalues(r[k] ** 2, 1), np.full(ncomp, counts[k])]
            for k in range(n_levels)
        ]
        return variable_result, level_results

    def _compute_pvalues(self, r_squared: Array, model_dof: int) -> Array:
        """Return the p-values of the F test; NaN if no residual degrees of freedom are left.

        Under the null hypothesis, 1 - R^2 has a beta distribution.
        """
        if self.dof <= model_dof:
            return np.full(len(r_squared), np.nan)
        return beta_cdf((1 - r_squared).clip(0), (self.dof - model_dof) / 2, model_dof / 2)


def correlate_with_scores(values: Array, scores: Array, sample_weight: Array) -> Array:
    """Return a variable's correlation with each component, over its non-missing rows.

    It is NaN if the variable is constant, and otherwise 0 for a constant component.
    """
    standard_values = standardize_columns(values[:, None], sample_weight)
    if not np.nan_to_num(standard_values).any():
        return np.full(scores.shape[1], np.nan)
    standard_scores = standardize_columns(scores, sample_weight)
    r = weighted_correlations(standard_values, standard_scores, sample_weight)
    return np.nan_to_num(r.ravel())


def _build_frame(
    results: Mapping[Any, list[Array]],
    index_names: list[str],
    measures: list[str],
    components: list[str],
) -> pd.DataFrame:
    """Return a table with a row for each key of `results` and each component.

    A key is a tuple with a label for each of `index_names`. Its value has an array by component for
    each of the `measures`, then for the p-value and for the number of rows.
    """
    column_names = [*measures, "p_value", "rows"]
    shape = (len(results), len(column_names), len(components))
    values = np.array(list(results.values())).reshape(shape)
    index_levels = []
    for k in range(len(index_names)):
        labels = [key[k] for key in results]
        index_levels.append(pd.Index(labels, dtype=object, tupleize_cols=False))
    index = pd.MultiIndex.from_arrays(index_levels, names=index_names)
    columns = dict(zip(column_names, values.swapaxes(0, 1), strict=True))
    return stack_components(columns, index, components).astype({"rows": int})
