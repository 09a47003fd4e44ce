"""The transforms of spectra, which take out each row's baseline and gain, or smooth it."""

from abc import abstractmethod
from typing import Any

import numpy as np

from rcpca._linalg import ROUNDING, Array, Mask, ratio
from rcpca._text import count
from rcpca.data.backends.arrays import means_and_variances, shares_where, tiles
from rcpca.preprocess.transforms.transform import Transform, UnfitValueError, refuse_rows
from rcpca.spec.transforms import Call

_LEAVE_OUT = "If it is a blank, leave it out; the command does that with --exclude."


class _AlongRows(Transform):
    """It works on a few rows at a time."""

    reads_whole_rows = True

    def apply(self, x: Any) -> Any:
        for rows in tiles(*x.shape):
            tile = np.ascontiguousarray(x[rows])
            try:
                x[rows] = self.of_rows(tile, np.isnan(tile))
            except UnfitValueError as error:
                if error.row is not None:
                    error.row += rows.start
                raise
        return x

    @abstractmethod
    def of_rows(self, x: Array, gaps: Mask) -> Array:
        """Return the transformed rows."""


class Snv(_AlongRows):
    """The standard normal variate of Barnes, Dhanoa and Lister (1989)."""

    def of_rows(self, x: Array, gaps: Mask) -> Array:
        centred, means = _centred(x, gaps)
        sizes = x.shape[1] - np.count_nonzero(gaps, axis=1)
        spreads = np.sqrt(ratio(_products(centred, centred), (sizes - 1).clip(0)))
        is_flat = spreads <= ROUNDING * np.abs(means)
        refuse_rows(is_flat & (sizes > 0), "does not vary, so snv cannot scale it", _LEAVE_OUT)
        return ratio(x - means[:, None], spreads[:, None])


class Msc(_AlongRows):
    """The multiplicative scatter correction of Geladi, MacDougall and Martens (1985)."""

    @classmethod
    def learn(cls, x: Any, shares: Array, call: Call) -> Array:
        has_values = shares_where(x, shares, np.isfinite) > 0
        return np.where(has_values, means_and_variances(x, shares)[0], np.nan)

    def of_rows(self, x: Array, gaps: Mask) -> Array:
        unused = gaps | np.isnan(self.learnt)
        centred, means = _centred(x, unused)
        reference, levels = _centred(np.broadcast_to(self.learnt, x.shape), unused)
        products = _products(centred, reference)
        refuse_rows(
            (np.abs(products) <= ROUNDING * np.abs(means) * np.abs(reference).sum(axis=1))
            & ~gaps.all(axis=1),
            "does not vary with the mean of the rows, so msc cannot scale it",
            _LEAVE_OUT,
        )
        slopes = ratio(products, _products(reference, reference))
        return ratio(x - means[:, None], slopes[:, None]) + levels[:, None]


class Savgol(_AlongRows):
    """The filter of Savitzky and Golay (1964). At each end it uses the last window's curve."""

    def of_rows(self, x: Array, gaps: Mask) -> Array:
        from scipy.signal import savgol_filter  # slow to import

        window, order, deriv = (int(self.call.argument(a)) for a in ("window", "order", "deriv"))
        if window > x.shape[1]:
            raise UnfitValueError(
                f"has {count(x.shape[1], 'variable')}, and savgol has window={window}",
                "Use a narrower window.",
            )
        present = ~np.asarray(gaps.all(axis=1))
        if (holes := gaps & present[:, None]).any():
            raise UnfitValueError(
                "is missing, and savgol needs the whole of a row",
                "Fill it in, or leave out that row or that column.",
                *divmod(int(holes.argmax()), x.shape[1]),
            )
        if present.any():
            x[present] = savgol_filter(x[present], window, order, deriv)
        return x


def _centred(x: Array, gaps: Mask) -> tuple[Array, Array]:
    """Return the rows less their means over the cells that they have, 0 in a gap; and the means."""
    if not gaps.any():
        means = x.mean(axis=1)
        return x - means[:, None], means
    means = ratio(np.where(gaps, 0, x).sum(axis=1), x.shape[1] - np.count_nonzero(gaps, axis=1))
    return np.where(gaps, 0, x - means[:, None]), means


def _products(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", one, other))
