"""The transforms that a spec can apply to a block, such as log(X), snv(X) or top(X, n=100).

There are four families: elementwise transforms, normalisations of compositions, corrections of
spectra, and variable filters. `transform_step.py` runs them in the pipeline.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from rcpca._linalg import ROUNDING_TOL, Array, Mask, safe_divide, to_dense
from rcpca._text import pluralize
from rcpca.data.backends.arrays import (
    compress_columns,
    compute_column_proportions,
    compute_means_and_variances,
    compute_row_sums,
    divide_rows,
    get_stored_values,
    iter_tile_slices,
    locate_first_value,
)
from rcpca.data.containers import is_equal_to_value
from rcpca.spec.transforms import TransformCall

# The filters treat closer values as ties, since the order of the rows affects the last digits.
_PREVALENCE_TOL = 1e-12
_LOG_VARIANCE_DECIMALS = 10

_LOGARITHMS = {"log2": np.log2, "log10": np.log10}

_EXCLUDE_ROW = "Leave the row out; the command does that with --exclude."
_EXCLUDE_BLANK = "If it is a blank, leave it out; the command does that with --exclude."


class TransformDomainError(Exception):
    """A cell, a row or a whole block is outside the domain of a transform.

    In the final message, `problem` follows the location, as in "block 'A', row 3 is negative".
    In `remedy`, X is a placeholder for the block.
    """

    def __init__(
        self, problem: str, remedy: str, row: int | None = None, column: int | None = None
    ) -> None:
        self.problem = problem
        self.remedy = remedy
        self.row = row
        self.column = column


@dataclass(frozen=True)
class Transform(ABC):
    """One call of a spec, fitted to one block's training rows.

    Its input is an array with NaN for missing values. It may also be a sparse matrix, if
    `spec/transforms.py` declares that the transform preserves zeros.

    Attributes
    ----------
    parameters : one fitted number per input variable, or empty if there is nothing to fit.
    reads_whole_rows : whether a variable's result depends on the other variables.
    accepts_categories : whether the block may have categorical columns, which stay unchanged.
    """

    call: TransformCall
    parameters: Array

    reads_whole_rows: ClassVar[bool] = False
    accepts_categories: ClassVar[bool] = False

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall) -> Self:
        """Fit the transform without modifying x. `sample_weight` sums to 1."""
        return cls(call, np.empty(0))

    @abstractmethod
    def transform(self, x: Any) -> Any:
        """Return the transformed rows. x may be overwritten."""

    @property
    def support(self) -> Mask | None:
        """The mask of the variables that a filter keeps, or None if this is not a filter."""
        return None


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
    """Imputes each variable's training minimum. A variable with no training value stays missing."""

    accepts_categories = True

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall) -> Self:
        minima = np.fmin.reduce(x, axis=0, where=sample_weight[:, None] > 0, initial=np.nan)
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
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall) -> Self:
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
        _check_rows(
            np.isnan(log_size_factors) & ~np.isnan(compute_row_sums(x)),
            "is above 0 in none of the variables that median_ratio uses",
            f"Use cpm(X). Or: {_EXCLUDE_ROW}",
        )
        divide_rows(x, np.exp(log_size_factors))
        return x


# Spectra: these remove each row's baseline and gain, or smooth it


class _SpectralTransform(Transform):
    """A transform of each row as a whole, which processes a chunk of rows at a time."""

    reads_whole_rows = True

    def transform(self, x: Any) -> Any:
        for rows in iter_tile_slices(*x.shape):
            chunk = np.ascontiguousarray(x[rows])
            try:
                x[rows] = self._transform_chunk(chunk, np.isnan(chunk))
            except TransformDomainError as error:
                if error.row is not None:
                    error.row += rows.start
                raise
        return x

    @abstractmethod
    def _transform_chunk(self, x: Array, missing: Mask) -> Array:
        """Return one chunk of rows, transformed."""


class StandardNormalVariate(_SpectralTransform):
    """Standardises each row, as in Barnes, Dhanoa and Lister (1989)."""

    def _transform_chunk(self, x: Array, missing: Mask) -> Array:
        centred, means = _centre_rows(x, missing)
        n_observed = x.shape[1] - np.count_nonzero(missing, axis=1)
        stds = np.sqrt(safe_divide(_dot_rows(centred, centred), (n_observed - 1).clip(0)))
        is_flat = (stds <= ROUNDING_TOL * np.abs(means)) & (n_observed > 0)
        _check_rows(is_flat, "does not vary, so snv cannot scale it", _EXCLUDE_BLANK)
        return safe_divide(x - means[:, None], stds[:, None])


class ScatterCorrection(_SpectralTransform):
    """The multiplicative scatter correction of Geladi, MacDougall and Martens (1985).

    Each row is regressed on the mean training spectrum, which `parameters` holds, and the fitted
    intercept and slope are removed.
    """

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall) -> Self:
        has_values = compute_column_proportions(x, sample_weight, np.isfinite) > 0
        means, _ = compute_means_and_variances(x, sample_weight)
        return cls(call, np.where(has_values, means, np.nan))

    def _transform_chunk(self, x: Array, missing: Mask) -> Array:
        ignored = missing | np.isnan(self.parameters)
        centred, means = _centre_rows(x, ignored)
        reference, reference_means = _centre_rows(
            np.broadcast_to(self.parameters, x.shape), ignored
        )
        cross_products = _dot_rows(centred, reference)
        tolerance = ROUNDING_TOL * np.abs(means) * np.abs(reference).sum(axis=1)
        _check_rows(
            (np.abs(cross_products) <= tolerance) & ~missing.all(axis=1),
            "does not vary with the mean of the rows, so msc cannot scale it",
            _EXCLUDE_BLANK,
        )
        slopes = safe_divide(cross_products, _dot_rows(reference, reference))
        return safe_divide(x - means[:, None], slopes[:, None]) + reference_means[:, None]


class SavitzkyGolay(_SpectralTransform):
    """The filter of Savitzky and Golay (1964). Each end uses the polynomial of its last window."""

    def _transform_chunk(self, x: Array, missing: Mask) -> Array:
        from scipy.signal import savgol_filter  # slow to import

        window = int(self.call.get_argument("window"))
        order = int(self.call.get_argument("order"))
        deriv = int(self.call.get_argument("deriv"))
        if window > x.shape[1]:
            raise TransformDomainError(
                f"has {pluralize(x.shape[1], 'variable')}, and savgol has window={window}",
                "Use a narrower window.",
            )
        is_present = ~np.asarray(missing.all(axis=1))
        missing_in_present_rows = missing & is_present[:, None]
        if missing_in_present_rows.any():
            row, column = divmod(int(missing_in_present_rows.argmax()), x.shape[1])
            raise TransformDomainError(
                "is missing, and savgol needs complete rows",
                "Impute it first, or leave out that row or that column.",
                row,
                column,
            )
        if is_present.any():
            x[is_present] = savgol_filter(x[is_present], window, order, deriv)
        return x


# Filters


class _VariableFilter(Transform):
    """A transform that drops variables. The parameters are 1 for those that it keeps, else 0."""

    def transform(self, x: Any) -> Any:
        return compress_columns(x, self.support)

    @property
    def support(self) -> Mask:
        return self.parameters > 0


class VarianceFilter(_VariableFilter):
    """Keeps the n variables of the largest variance. Ties go to the earlier variable."""

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall) -> Self:
        _, variances = compute_means_and_variances(x, sample_weight)
        with np.errstate(divide="ignore"):
            log_variances = np.log(variances.clip(0)).round(_LOG_VARIANCE_DECIMALS)
        order = np.argsort(-log_variances, kind="stable")
        support = np.zeros(x.shape[1])
        support[order[: int(call.get_argument("n"))]] = 1
        return cls(call, support)


class PrevalenceFilter(_VariableFilter):
    """Keeps the variables that are observed and not 0 in at least a given proportion of rows."""

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall) -> Self:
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


def _check_rows(is_invalid: Mask, problem: str, remedy: str) -> None:
    """Raise a domain error for the first invalid row, if there is one."""
    if is_invalid.any():
        raise TransformDomainError(problem, remedy, int(is_invalid.argmax()))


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
    _check_rows(sums <= 0, f"adds up to 0 or less, so {call.name} has no proportions", _EXCLUDE_ROW)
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


def _centre_rows(x: Array, missing: Mask) -> tuple[Array, Array]:
    """Return the rows centred over their observed cells, with 0 elsewhere, and the row means."""
    if not missing.any():
        means = x.mean(axis=1)
        return x - means[:, None], means
    n_observed = x.shape[1] - np.count_nonzero(missing, axis=1)
    means = safe_divide(np.where(missing, 0, x).sum(axis=1), n_observed)
    return np.where(missing, 0, x - means[:, None]), means


def _dot_rows(a: Array, b: Array) -> Array:
    """Return the inner product of each row of a with the same row of b."""
    return np.asarray(np.einsum("ij,ij->i", a, b))
