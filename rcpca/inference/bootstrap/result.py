"""The labelled result of a bootstrap, and its summary."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from rcpca._arguments import (
    check_instance,
    parse_component_pair,
)
from rcpca._distributions import t_sf
from rcpca._linalg import Array, safe_divide
from rcpca._memory import members_report_memory_error
from rcpca.errors import RcpcaWarning, SpecError, properties_raise_attribute_error, warn
from rcpca.inference import parallel, resampling
from rcpca.inference.analysis import (
    Analysis,
    Resampling,
    adjust_p_values,
    check_same_fit,
    stack_components,
)
from rcpca.inference.bootstrap.replicates import make_layout
from rcpca.inference.original import get_original, keeps_original
from rcpca.report.document import (
    TextTable,
    format_decimal,
    format_number,
    format_p_value,
    format_percent,
    table_from_columns,
)
from rcpca.report.fit_tables import (
    MAX_BLOCKS,
    MAX_COMPONENTS,
    get_variable_labels,
    select_top_blocks,
    select_top_variables,
)
from rcpca.report.summary import Summary
from rcpca.result import Result


class BootstrapOutcome(NamedTuple):
    """The unlabelled results of a bootstrap.

    Attributes
    ----------
    columns : "estimate", "std_error", "lower" and "upper", each in the layout of a replicate.
    sign_change_rate : in that layout, the proportion of replicates without the estimate's sign.
    score_covariances : (n_rows, n_components, n_components) about the fit's scores, not the
        replicates' mean. It has no rows unless blocks were resampled.
    plan, design : how the replicates were drawn.
    warnings, notes : what the summary says of the reliability of the intervals.
    """

    columns: dict[str, Array]
    sign_change_rate: Array
    score_covariances: Array
    plan: resampling.ResamplingPlan
    design: Resampling
    warnings: list[str]
    notes: list[str]


@members_report_memory_error
@properties_raise_attribute_error
@keeps_original
class Bootstrap(Analysis):
    """Standard errors and confidence intervals, as `rcpca.bootstrap` returns them.

    Each table has the columns `estimate`, `std_error`, `lower` and `upper`, and a row for each
    (block, variable, component), or (block, component) for the contributions. `std_error` is the
    standard deviation of the replicates. When rows are resampled, the intervals of the weights and
    contributions are corrected for bias, and need not contain the estimate, which is not corrected.

    Attributes
    ----------
    result : Result
        The fit.
    n, n_failed : int
        The number of replicates, and how many of them failed and are excluded.
    failures : dict
        The number of failed replicates for each reason.
    level, unit
        The arguments of `rcpca.bootstrap`.

    Examples
    --------
    >>> import rcpca
    >>> wine = rcpca.datasets.load("wine")
    >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
    >>> list(rcpca.bootstrap(result, n=20).contributions)
    ['estimate', 'std_error', 'lower', 'upper']
    """

    def __init__(
        self,
        result: Result,
        outcome: BootstrapOutcome,
        level: float,
        unit: str,
        failures: parallel.FailureLog,
    ) -> None:
        super().__init__(result)
        self.n = failures.n_refits
        self.level = level
        self.unit = unit
        self.failures = dict(failures.reasons)
        self.n_failed = failures.n_failed
        self._warnings = failures.warnings + outcome.warnings
        self._outcome = outcome

        self._statistics: dict[str, dict[str, Array]] = {}
        self._sign_change_rates: dict[str, Array] = {}
        for quantity, rows in make_layout(self._record, len(outcome.score_covariances)).items():
            self._statistics[quantity] = {name: v[rows] for name, v in outcome.columns.items()}
            self._sign_change_rates[quantity] = outcome.sign_change_rate[rows]

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The blocks' weights, with `ratio` (estimate / std_error), `p_value` and `p_adjusted`.

        The p-value is the larger of two: that of the ratio under Student's t, and twice the
        proportion of replicates with the opposite sign. `p_adjusted` is the Benjamini-Hochberg
        adjustment over the variables of all the blocks, for each component. The correction for bias
        multiplies the limits by a positive number, so it does not change whether they include 0.
        """
        return self._tabulate_weights("weights")

    @cached_property
    def super_weights(self) -> pd.DataFrame:
        """The superblock's weights, with the columns of `weights`. Needs ``unit="rows"``."""
        if self.unit != "rows":
            raise SpecError("a bootstrap of blocks has no superblock weights; use super_loadings.")
        return self._tabulate_weights("super_weights")

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """Each variable's correlation with its block's component.

        A variable that is constant in a replicate has the loading 0 there.
        """
        return self._tabulate_variables(self._statistics["loadings"])

    @cached_property
    def super_loadings(self) -> pd.DataFrame:
        """Each variable's correlation with the superblock's component."""
        return self._tabulate_variables(self._statistics["super_loadings"])

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """Each block's proportion of the criterion."""
        record = self._record
        predictors = record.fitted.predictor_blocks
        columns = {name: v[predictors] for name, v in self._statistics["contributions"].items()}
        return stack_components(columns, record.block_index[predictors], record.component_names)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The superblock scores, by (row, component). Needs ``unit="blocks"``."""
        self._check_has_scores()
        record = self._record
        return stack_components(
            self._statistics["scores"], record.rows.labels, record.component_names
        )

    def regions(self, components: tuple[int, int] = (1, 2)) -> pd.DataFrame:
        """Return each row's confidence ellipse in the plane of two components.

        The columns are the centre `x` and `y`, the full `width` and `height`, and the `angle` in
        degrees, as matplotlib's Ellipse takes them. Needs ``unit="blocks"``.

        Parameters
        ----------
        components
            The two components, counted from 1.

        Returns
        -------
        DataFrame
            One row for each row of the fit.

        Examples
        --------
        >>> import rcpca
        >>> wine = rcpca.datasets.load("wine")
        >>> result = rcpca.fit("super ~ . | method=mfa, ncomp=2", wine)
        >>> list(rcpca.bootstrap(result, n=20, unit="blocks").regions())
        ['x', 'y', 'width', 'height', 'angle']
        """
        self._check_has_scores()
        pair = parse_component_pair(components, len(self._record.component_names))
        # Hotelling's T^2 quantile, 2 dof / (dof - 1) F(2, dof - 1), in closed form.
        n_blocks = len(self.result.model.blocks)
        n_strata = len(self._outcome.plan.stratum_sizes)
        dof = n_blocks - n_strata
        squared_radius = dof * ((1 - self.level) ** (-2 / max(dof - 1, 1)) - 1)
        if n_strata == 1:  # the variance has the divisor B; with strata the bootknife corrects it
            squared_radius *= n_blocks / dof
        if dof < 3:
            message = f"With {n_blocks} blocks{self._outcome.plan.strata_phrase} the regions are"
            warn(f"{message} too wide to mean much; a panel needs more.", RcpcaWarning)
        covariances = self._outcome.score_covariances[:, pair][:, :, pair]
        width, height, angle = compute_ellipses(covariances, squared_radius)
        x, y = self._statistics["scores"]["estimate"][:, pair].T
        columns = {"x": x, "y": y, "width": width, "height": height, "angle": angle}
        return pd.DataFrame(columns, self._record.rows.labels)

    def summary(self) -> Summary:
        """Return the report: the contributions, and the strongest variables of each block."""
        record = self._record
        units, seed = self._outcome.design
        facts = {
            "Replicates": f"{self.n:,} resamples of {units}, seed {seed}; {self.n_failed:,} failed",
            "Intervals": f"{100 * self.level:g}% percentile",
        }
        if self.unit == "rows":
            facts["Intervals"] += ", corrected for bias in the weights and contributions"
            facts["Unit"] = resampling.describe_sampling_unit(record.model, record.rows)
        weights = self._test_weights("weights")
        tables = []
        for h in range(len(self._shown_components)):
            blocks = select_top_blocks(record, h, MAX_BLOCKS)
            tables.append(self._format_contributions(h, blocks))
            tables.append(self._format_variables(h, blocks, weights))
        labels = get_variable_labels(record)
        return self._make_summary("Bootstrap", facts, tables, self._generate_notes(), labels)

    def _format_contributions(self, h: int, blocks: list[int]) -> TextTable:
        """Return the summary's table of the contributions of `blocks` to component h."""
        component = self._record.component_names[h]
        names = {self.result.model.blocks[b] for b in blocks}
        table = self.contributions
        rows = []
        for (block, row_component), values in zip(table.index, table.to_numpy(), strict=True):
            if row_component == component and block in names:
                rows.append([block, *map(format_percent, values)])
        headers = ["block", "contribution", "std error", "lower", "upper"]
        return TextTable(f"Contributions, {component}", headers, rows)

    def _format_variables(
        self, h: int, blocks: list[int], weights: Mapping[str, Array]
    ) -> TextTable:
        """Return the summary's table of the strongest variables of `blocks` on component h.

        It reads the arrays, since labelling every variable to show a few is slow on wide data.
        """
        pipeline = self._record.pipeline
        loadings = self._statistics["super_loadings"]
        variables = select_top_variables(self._record, h, blocks)
        rows = [variable.position for variable in variables]
        has_weight = pipeline.is_non_kernel[pipeline.varying][rows]
        estimates = np.where(has_weight, weights["estimate"][rows, h], np.nan)
        ratios = np.where(has_weight, weights["ratio"][rows, h], np.nan)
        columns: dict[str, Iterable[str]] = {
            "block": [variable.block for variable in variables],
            "variable": [variable.label for variable in variables],
            "weight": map(format_number, estimates + 0.0),  # + 0.0 avoids printing -0
            "ratio": [format_decimal(value, 1) for value in ratios],
            "adjusted p": map(format_p_value, weights["p_adjusted"][rows, h]),
            "cor super": map(format_decimal, loadings["estimate"][rows, h]),
            "lower": map(format_decimal, loadings["lower"][rows, h]),
            "upper": map(format_decimal, loadings["upper"][rows, h]),
        }
        caption = f"Strongest variables, {self._record.component_names[h]}"
        return table_from_columns(caption, columns.items(), n_label_columns=2)

    def _generate_notes(self) -> Iterator[str]:
        """Yield the summary's notes."""
        record = self._record
        yield (
            "Ratio is the weight divided by its standard error. Its p-value is at least twice the "
            "proportion of replicates with the opposite sign. It is adjusted for the false "
            "discovery rate over all the variables, and presumes that the component is real."
        )
        yield (
            "For a variable, lower and upper are the interval of its loading, cor super. The "
            "intervals of the weights are in the table weights, and in an exported workbook."
        )
        if self.unit == "rows":
            yield (
                "Noise shrinks the large weights, and inflates the contributions of wide blocks. "
                "The intervals are corrected for that bias and the estimates are not, so an "
                "interval need not contain its estimate."
            )
        yield (
            "Each replicate's components were matched to the fit's in order and sign. Components "
            "of nearly equal strength mix, and matching hides part of that, so their intervals are "
            "too narrow. The last can also mix with one that was not fitted, so fit one more than "
            "you interpret."
        )
        n_in_tails = (self.n - self.n_failed + 1) * (1 - self.level)
        if n_in_tails < 10:
            yield "Fewer than five replicates lie beyond each end of an interval: raise n."
        yield from self._outcome.notes
        if self.unit == "blocks":
            yield "regions() gives each row's confidence ellipse, and scores its intervals."
        if len(record.component_names) > MAX_COMPONENTS or len(record.model.blocks) > MAX_BLOCKS:
            yield "The first components and the main blocks are shown; the tables have all."

    def _test_weights(self, quantity: str) -> dict[str, Array]:
        """Return the columns of "weights" or "super_weights", with tests against a weight of 0."""
        columns = self._statistics[quantity]
        estimate = columns["estimate"]
        std_error = columns["std_error"]
        # A weight may be the same in every replicate, as for a block's only variable.
        is_constant = (std_error <= 1e-12 * np.abs(estimate)) & (estimate != 0)
        t = np.where(is_constant, np.copysign(np.inf, estimate), safe_divide(estimate, std_error))
        t_tail = t_sf(np.abs(t), self._outcome.plan.n_units - 1)
        # The weights of a weakly linked block change sign together, which the ratio understates.
        p_values = np.minimum(2 * np.maximum(t_tail, self._sign_change_rates[quantity]), 1)
        pipeline = self._record.pipeline
        p_values[~pipeline.is_non_kernel[pipeline.varying]] = np.nan  # not counted as tests
        return {**columns, "ratio": t, "p_value": p_values, "p_adjusted": adjust_p_values(p_values)}

    def _tabulate_weights(self, quantity: str) -> pd.DataFrame:
        """Return the table of "weights" or "super_weights", without the variables of kernels."""
        has_weight = self._record.pipeline.is_non_kernel.repeat(len(self._record.component_names))
        table = self._tabulate_variables(self._test_weights(quantity))
        return table.iloc[np.flatnonzero(has_weight)]

    def _tabulate_variables(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """Return a table by (block, variable, component). A constant variable has 0, and p = 1."""
        record = self._record
        padded = {}
        for name, values in columns.items():
            padding = 1.0 if name.startswith("p_") else 0.0
            padded[name] = record.pipeline.insert_constants(values, fill_value=padding)
        return stack_components(padded, record.schema.variable_index, record.component_names)

    def _check_has_scores(self) -> None:
        if self.unit != "blocks":
            raise SpecError(
                "only a bootstrap of blocks has intervals for the scores: use "
                'bootstrap(result, unit="blocks").'
            )


def get_bootstrap_design(analysis: Bootstrap) -> Resampling:
    """Return what a bootstrap resampled, and its seed."""
    return analysis._outcome.design


def uses_bootknife(analysis: Bootstrap) -> bool:
    """Return True if each replicate of a bootstrap first omitted one unit of each stratum."""
    return analysis._outcome.plan.uses_bootknife


def check_bootstrap(argument: object, result: Result) -> Bootstrap:
    """Return the argument ``bootstrap=``, after checking that it is a Bootstrap of `result`."""
    checked = check_instance(argument, Bootstrap, "bootstrap=", "bootstrap")
    check_same_fit(checked, result, "bootstrap", "rcpca.bootstrap")
    return get_original(checked)


def compute_ellipses(covariances: Array, squared_radius: float) -> tuple[Array, Array, Array]:
    """Return the widths, heights and angles in degrees of the ellipses of 2 x 2 covariances.

    Each ellipse is the contour at which the squared Mahalanobis distance is `squared_radius`.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    height, width = 2 * np.sqrt(squared_radius * eigenvalues.clip(0)).T
    angle = np.degrees(np.arctan2(eigenvectors[:, 1, 1], eigenvectors[:, 0, 1])) % 180
    return width, height, angle
