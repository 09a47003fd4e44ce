"""The transforms that a spec can apply to a block, such as log(X), snv(X) or top(X, n=100).

There are four families: elementwise transforms, normalisations of compositions, corrections of
spectra (in `spectra.py`), and variable filters. `transform_step.py` runs them in the pipeline.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, safe_divide, to_dense
from rcpca._text import pluralize
from rcpca.data.backends.arrays import (
    compress_columns,
    compute_column_proportions,
    compute_means_and_stds,
    compute_row_sums,
    divide_rows,
    get_stored_values,
    iter_tile_slices,
    locate_first_value,
)
from rcpca.data.containers import is_equal_to_value
from rcpca.preprocess.spectra import SavitzkyGolay, ScatterCorrection, StandardNormalVariate
from rcpca.preprocess.transform_base import Transform, TransformDomainError, check_rows
from rcpca.spec.transforms import TransformCall

# The filters treat closer values as ties, since the order of the rows affects the last digits.
_PREVALENCE_TOL = 1e-12
_LOG_VARIANCE_DECIMALS = 10

_LOGARITHMS = {"log2": np.log2, "log10": np.log10}

_EXCLUDE_ROW = "Leave the row out; the command does that with --exclude."


# Elementwise transforms


class Logarithm(Transform):
    """The natural, binary or decimal logarithm of x + offset."""

    def transform(self, x: Any) -> Any:
        cells = get_stored_values(x)
        offset = self.call.get_argument("offset")
        if _nanmin(cells) + offset <= 0:
            raise self._make_domain_error(x, offset)
        if offset:
            cells += offset
        _LOGARITHMS.get(self.call.name, np.log)(cells, out=cells)
        return x

    def _make_domain_error(self, x: Any, offset: float) -> TransformDomainError:
        """Return the error for the first cell that has no logarithm."""
        name = self.call.name
        minimum = _nanmin(get_stored_values(x))
        row, column = locate_first_value(x, get_stored_values(x) + offset <= 0)
        problem = f"is {x[row, column]:g}, which has no logarithm"
        if offset:
            problem += f" with offset={offset:g}"
        if minimum == 0:
            remedy = (
                f"For counts, add an offset: {name}(X, offset=1). If 0 means not detected, put "
                "missing(..., value=0) around the block, and censored(...) around that."
            )
        else:
            remedy = (
                f"If the values are logarithms already, leave {name} out. Else give it an offset "
                f"above {-minimum:g}.{_suggest_missing_code(name, minimum)}"
            )
        return TransformDomainError(problem, remedy, row, column)


class SquareRoot(Transform):
    """The square root of each value."""

    def transform(self, x: Any) -> Any:
        _check_non_negative(x, self.call)
        np.sqrt(get_stored_values(x), out=get_stored_values(x))
        return x


class MissingValueCode(Transform):
    """Replaces a code such as -999 by NaN."""

    accepts_categories = True

    def transform(self, x: Any) -> Any:
        x[is_equal_to_value(x, self.call.get_argument("value"))] = np.nan
        return x


class LeftCensoring(Transform):
    """Imputes the detection limit, estimated by the training minimum of the variable or the block.

    Under limit=variable, a variable with no training value stays missing.
    """

    accepts_categories = True

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        minima = np.fmin.reduce(x, axis=0, where=sample_weight[:, None] > 0, initial=np.nan)
        if call.get_argument("limit") == "block":
            minima[:] = np.fmin.reduce(minima, initial=np.nan)
        return cls(call, np.asarray(minima))

    def transform(self, x: Any) -> Any:
        np.copyto(x, self.parameters, where=np.isnan(x))
        return x


# Compositions: these remove each row's total, such as its sequencing depth


class TotalSumScaling(Transform):
    """Scales each row to a fixed total. Values may be negative, as in a spectrum's baseline."""

    reads_whole_rows = True

    def transform(self, x: Any) -> Any:
        return _normalize_rows(x, self.call.get_argument("total"), self.call)


class CountsPerMillion(Transform):
    """Scales each row of non-negative values to a total of one million."""

    reads_whole_rows = True

    def transform(self, x: Any) -> Any:
        _check_non_negative(x, self.call)
        return _normalize_rows(x, 1e6, self.call)


class Hellinger(SquareRoot):
    """The square roots of each row's proportions."""

    reads_whole_rows = True

    def transform(self, x: Any) -> Any:
        _check_non_negative(x, self.call)
        return super().transform(_normalize_rows(x, 1, self.call))


class CentredLogRatio(Logarithm):
    """The logarithms, minus their mean over the row's observed cells."""

    reads_whole_rows = True

    def transform(self, x: Any) -> Any:
        x = super().transform(x)
        sums = x @ np.ones(x.shape[1])
        n_observed = np.full(len(x), x.shape[1])
        is_incomplete = np.isnan(sums)
        if is_incomplete.any():
            sums = compute_row_sums(x)
            n_observed[is_incomplete] = (~np.isnan(x)).sum(axis=1)[is_incomplete]
        x -= safe_divide(sums, n_observed)[:, None]
        return x


class MedianOfRatios(Transform):
    """Divides each row by its size factor, as defined by Anders and Huber (2010).

    The parameters are the logarithms of the variables' geometric means, and NaN for a variable
    that was not positive in every training row.
    """

    reads_whole_rows = True

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        _check_non_negative(x, call)
        rows = np.flatnonzero(sample_weight)
        n_positive = compute_column_proportions(x, np.sign(sample_weight), lambda cells: cells > 0)
        columns = np.flatnonzero(n_positive == len(rows))
        if not len(columns):
            raise TransformDomainError(
                "has no variable that is above 0 in every row, which median_ratio needs",
                "Use cpm(X) or clr(X, offset=1), or leave out the rows with the most zeros.",
            )
        log_means = np.full(x.shape[1], np.nan)
        for chunk in iter_tile_slices(len(columns), x.shape[0]):
            selected = columns[chunk]
            log_means[selected] = sample_weight[rows] @ np.log(to_dense(x[:, selected])[rows])
        return cls(call, log_means)

    def transform(self, x: Any) -> Any:
        _check_non_negative(x, self.call)
        columns = np.flatnonzero(~np.isnan(self.parameters))
        log_size_factors = np.empty(x.shape[0])
        for rows in iter_tile_slices(x.shape[0], len(columns)):
            with np.errstate(divide="ignore"):
                log_size_factors[rows] = _compute_finite_medians(
                    np.log(to_dense(x[rows][:, columns])) - self.parameters[columns]
                )
        check_rows(
            np.isnan(log_size_factors) & ~np.isnan(compute_row_sums(x)),
            "is above 0 in none of the variables that median_ratio uses",
            f"Use cpm(X). Or: {_EXCLUDE_ROW}",
        )
        divide_rows(x, np.exp(log_size_factors))
        return x


# Filters


class _VariableFilter(Transform):
    """A transform that drops variables. The parameters are 1 for those that it keeps, else 0."""

    def transform(self, x: Any) -> Any:
        return compress_columns(x, self.support)

    @property
    def support(self) -> Mask:
        return self.parameters > 0

    def describe(self) -> str:
        total = pluralize(len(self.support), "variable")
        return f"{self.call}, which keeps {self.support.sum():,} of {total}"

    def is_reused(self, in_fold: bool) -> bool:
        return not in_fold


class VarianceFilter(_VariableFilter):
    """Keeps the n variables of the largest variance. Ties go to the earlier variable."""

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        _, stds = compute_means_and_stds(x, sample_weight)
        with np.errstate(divide="ignore"):
            log_variances = (2 * np.log(stds)).round(_LOG_VARIANCE_DECIMALS)
        order = np.argsort(-log_variances, kind="stable")
        support = np.zeros(x.shape[1])
        support[order[: int(call.get_argument("n"))]] = 1
        return cls(call, support)


class PrevalenceFilter(_VariableFilter):
    """Keeps the variables that are observed and not 0 in at least a given proportion of rows."""

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        prevalence = compute_column_proportions(x, sample_weight, lambda cells: np.abs(cells) > 0)
        support = prevalence >= call.get_argument("share") - _PREVALENCE_TOL
        if not support.any():
            raise TransformDomainError(
                f"has no variable that {call} keeps: the most prevalent is in "
                f"{prevalence.max():.1%} of its rows",
                "Give a lower share.",
            )
        return cls(call, np.asarray(support, dtype=float))


# Every transform that spec/transforms.py declares, except factor: see `as_categorical`.
TRANSFORM_TYPES: Mapping[str, type[Transform]] = {
    "log": Logarithm,
    "log2": Logarithm,
    "log10": Logarithm,
    "sqrt": SquareRoot,
    "missing": MissingValueCode,
    "censored": LeftCensoring,
    "prop": TotalSumScaling,
    "cpm": CountsPerMillion,
    "hellinger": Hellinger,
    "clr": CentredLogRatio,
    "median_ratio": MedianOfRatios,
    "snv": StandardNormalVariate,
    "msc": ScatterCorrection,
    "savgol": SavitzkyGolay,
    "top": VarianceFilter,
    "prevalent": PrevalenceFilter,
}


def _check_non_negative(x: Any, call: TransformCall) -> None:
    """Raise a domain error for the first negative cell, if there is one."""
    minimum = _nanmin(get_stored_values(x))
    if minimum < 0:
        row, column = locate_first_value(x, get_stored_values(x) < 0)
        raise TransformDomainError(
            f"is {x[row, column]:g}, and {call.name} takes no negative values",
            f"Give it the untransformed values.{_suggest_missing_code(call.name, minimum)}",
            row,
            column,
        )


def _suggest_missing_code(transform_name: str, value: float) -> str:
    """Return the remedy for a missing-value code such as -999, if `value` could be one."""
    if float(f"{value:g}") != value:  # it has many digits, so it was measured or computed
        return ""
    return f" If that codes a missing value, write {transform_name}(missing(X, value={value:g}))."


def _nanmin(cells: Array) -> float:
    """Return the smallest value that is not NaN, or infinity if there is none."""
    return float(np.fmin.reduce(cells, axis=None, initial=np.inf))


def _normalize_rows(x: Any, total: float, call: TransformCall) -> Any:
    """Scale each row, in place, so that its observed cells sum to `total`."""
    sums = compute_row_sums(x)
    check_rows(sums <= 0, f"adds up to 0 or less, so {call.name} has no proportions", _EXCLUDE_ROW)
    check_rows(np.isinf(sums), "adds up to more than 1e308", "Change the block's unit.")
    divide_rows(x, sums / total)
    return x


def _compute_finite_medians(x: Array) -> Array:
    """Return each row's median over its finite cells, or NaN if it has none."""
    is_finite = np.isfinite(x)
    if is_finite.all():
        return np.asarray(np.median(x, axis=1))
    medians = np.full(len(x), np.nan)
    for i in np.flatnonzero(is_finite.any(axis=1)):
        medians[i] = np.median(x[i, is_finite[i]])
    return medians
