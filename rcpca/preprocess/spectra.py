"""The transforms of spectra, which remove each row's baseline and gain, or smooth it."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
import pandas as pd

from rcpca._linalg import (
    ROUNDING_TOL,
    Array,
    Indices,
    Mask,
    compute_binary_scale,
    safe_divide,
    safe_root_mean_square,
)
from rcpca._text import pluralize, quote_label
from rcpca.data.backends.arrays import (
    compute_column_proportions,
    compute_means_and_stds,
    iter_tile_slices,
)
from rcpca.preprocess.axis import find_jumps, is_irregular, parse_axis, sort_axis
from rcpca.preprocess.savgol import compute_noise_gain, filter_rows
from rcpca.preprocess.transform_base import Transform, TransformDomainError, check_rows
from rcpca.spec.transforms import TransformCall

# A filter that multiplies rounding errors by more than this leaves too few correct digits.
_MAX_NOISE_GAIN = 1e9

_EXCLUDE_BLANK = "If it is a blank, leave it out; the command does that with --exclude."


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
        stds = safe_root_mean_square(centred.T, (n_observed - 1).clip(1))
        is_flat = (stds <= ROUNDING_TOL * np.abs(means)) & (n_observed > 0)
        check_rows(is_flat, "does not vary, so snv cannot scale it", _EXCLUDE_BLANK)
        return safe_divide(x - means[:, None], stds[:, None])


class ScatterCorrection(_SpectralTransform):
    """The multiplicative scatter correction of Geladi, MacDougall and Martens (1985).

    Each row is regressed on the mean training spectrum, which `parameters` holds, and the fitted
    intercept and slope are removed.
    """

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        has_values = compute_column_proportions(x, sample_weight, np.isfinite) > 0
        means, _ = compute_means_and_stds(x, sample_weight)
        return cls(call, np.where(has_values, means, np.nan))

    def _transform_chunk(self, x: Array, missing: Mask) -> Array:
        ignored = missing | np.isnan(self.parameters)
        centred, means = _centre_rows(x, ignored)
        unit = compute_binary_scale(self.parameters)  # so that no product overflows or underflows
        reference, reference_means = _centre_rows(
            np.broadcast_to(self.parameters / unit, x.shape), ignored
        )
        cross_products = _dot_rows(centred, reference)
        tolerance = ROUNDING_TOL * np.abs(means) * np.abs(reference).sum(axis=1)
        check_rows(
            (np.abs(cross_products) <= tolerance) & ~missing.all(axis=1),
            "does not vary with the mean of the rows, so msc cannot scale it",
            _EXCLUDE_BLANK,
        )
        slopes = safe_divide(cross_products, _dot_rows(reference, reference))
        return (
            safe_divide(x - means[:, None], slopes[:, None] / unit)
            + unit * reference_means[:, None]
        )


class SavitzkyGolay(_SpectralTransform):
    """The filter of Savitzky and Golay (1964), along each segment of the axis that the labels give.

    The parameters are the columns' positions along the axis. They are consecutive within a segment,
    and skip one number between segments. A fit stored by release 0.3.0 or earlier has none: its
    weights belong to SciPy's filter along the columns as they stand, so it keeps that filter.
    """

    @classmethod
    def fit(cls, x: Any, sample_weight: Array, call: TransformCall, labels: pd.Index) -> Self:
        _check_savgol_arguments(call, len(labels))
        positions = np.arange(len(labels), dtype=float)
        axis = parse_axis(tuple(labels.tolist()))
        if axis is None:
            return cls(call, positions)
        order = sort_axis(axis)
        is_jump = find_jumps(axis[order])
        if is_irregular(is_jump):
            positions[order] = np.arange(len(order))
            warning = (
                "has irregular steps between the numbers that label its columns, and savgol treats "
                "them as equal. Interpolate the rows to an even grid first, or put top(...) and "
                "prevalent(...) outside savgol."
            )
            return cls(call, positions, warning)
        positions[order] = np.append(0, np.cumsum(1 + is_jump))
        window, _, _ = _get_savgol_arguments(call)
        return cls(
            call, positions, _describe_short_segments(_split_segments(positions), labels, window)
        )

    def describe(self) -> str:
        n_segments = len(_split_segments(self.parameters))
        return (
            f"{self.call} in {n_segments:,} separate segments" if n_segments > 1 else str(self.call)
        )

    @property
    def depends_on_rows(self) -> bool:
        return False  # the parameters come from the columns' labels

    def is_reused(self, in_fold: bool) -> bool:
        # In a fold, an earlier filter may have kept other columns.
        return not in_fold or not len(self.parameters)

    def _transform_chunk(self, x: Array, missing: Mask) -> Array:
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
            x[is_present] = self._filter(x[is_present])
        return x

    def _filter(self, x: Array) -> Array:
        """Return complete rows, filtered. x may be overwritten."""
        arguments = _get_savgol_arguments(self.call)
        if not len(self.parameters):
            from scipy.signal import savgol_filter  # slow to import

            return np.asarray(savgol_filter(x, *arguments))
        if np.array_equal(self.parameters, np.arange(x.shape[1])):
            return filter_rows(x, *arguments)
        for columns in _split_segments(self.parameters):
            x[:, columns] = filter_rows(x.take(columns, axis=1), *arguments)
        return x


def _split_segments(positions: Array) -> list[Indices]:
    """Return the columns of each run of consecutive positions, in the order of the positions."""
    order = np.argsort(positions)
    return np.split(order, np.flatnonzero(np.diff(positions[order]) > 1) + 1)


def _get_savgol_arguments(call: TransformCall) -> tuple[int, int, int]:
    """Return the window, the order of the polynomial and the order of the derivative."""
    window, order, deriv = (int(call.get_argument(name)) for name in ("window", "order", "deriv"))
    return window, order, deriv


def _check_savgol_arguments(call: TransformCall, n_variables: int) -> None:
    """Refuse a window that is wider than the block, or a derivative that is lost in rounding."""
    window, order, deriv = _get_savgol_arguments(call)
    if window > n_variables:
        raise TransformDomainError(
            f"has {pluralize(n_variables, 'variable')}, and savgol has window={window}",
            "Use a narrower window.",
        )
    if not compute_noise_gain(window, order, deriv) <= _MAX_NOISE_GAIN:
        raise TransformDomainError(
            f"would have mostly rounding error at its ends after {call}", "Use a lower order."
        )


def _describe_short_segments(segments: list[Indices], labels: pd.Index, window: int) -> str | None:
    """Return the warning about the segments that are shorter than the window, if there are any."""
    short_segments = [segment for segment in segments if len(segment) < window]
    if not short_segments:
        return None
    shortest = min(short_segments, key=len)
    return (
        f"has {pluralize(len(short_segments), 'segment')} with fewer columns than savgol's "
        f"window={window}, since the filter stops at each jump in the column labels. The shortest "
        f"starts at {quote_label(labels[shortest[0]])} and has "
        f"{pluralize(len(shortest), 'column')}. Such a segment is smoothed less, and a single "
        "column has a derivative of 0. Narrow the window, leave those columns out, or put top(...) "
        "and prevalent(...) outside savgol."
    )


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
