"""The transforms that take out each row's size, such as the depth to which it was sequenced."""

from typing import Any

import numpy as np

from rcpca._linalg import Array, dense, ratio
from rcpca.data.backends.arrays import divide_rows, row_sums, shares_where, tiles
from rcpca.preprocess.transforms.cells import Log, Sqrt, refuse_negative
from rcpca.preprocess.transforms.transform import Transform, UnfitValueError, refuse_rows
from rcpca.spec.transforms import Call

_LEAVE_OUT = "Leave the row out; the command does that with --exclude."


class Prop(Transform):
    """A few values may be below 0, as they are around the baseline of a spectrum."""

    reads_whole_rows = True

    def apply(self, x: Any) -> Any:
        return _with_sums(x, self.call.argument("total"), self.call)


class Cpm(Transform):
    reads_whole_rows = True

    def apply(self, x: Any) -> Any:
        refuse_negative(x, self.call)
        return _with_sums(x, 1e6, self.call)


class Hellinger(Sqrt):
    reads_whole_rows = True

    def apply(self, x: Any) -> Any:
        refuse_negative(x, self.call)
        return super().apply(_with_sums(x, 1, self.call))


class Clr(Log):
    reads_whole_rows = True

    def apply(self, x: Any) -> Any:
        x = super().apply(x)
        sums = x @ np.ones(x.shape[1])
        sizes = np.full(len(x), x.shape[1])
        if (with_gaps := np.isnan(sums)).any():
            sums, sizes[with_gaps] = row_sums(x), (~np.isnan(x)).sum(axis=1)[with_gaps]
        x -= ratio(sums, sizes)[:, None]
        return x


class MedianRatio(Transform):
    """The size factors of Anders and Huber (2010). It learns the log of each geometric mean.

    That is NaN for a variable that was not above 0 in every training row.
    """

    reads_whole_rows = True

    @classmethod
    def learn(cls, x: Any, shares: Array, call: Call) -> Array:
        refuse_negative(x, call)
        rows = np.flatnonzero(shares)
        positive = shares_where(x, np.sign(shares), lambda cells: cells > 0)
        if not len(columns := np.flatnonzero(positive == len(rows))):
            raise UnfitValueError(
                "has no variable that is above 0 in every row, which median_ratio needs",
                "Use cpm(X) or clr(X, offset=1), or leave out the emptiest rows.",
            )
        means = np.full(x.shape[1], np.nan)
        for part in tiles(len(columns), x.shape[0]):
            means[columns[part]] = shares[rows] @ np.log(dense(x[:, columns[part]])[rows])
        return means

    def apply(self, x: Any) -> Any:
        refuse_negative(x, self.call)
        columns, medians = np.flatnonzero(~np.isnan(self.learnt)), np.empty(x.shape[0])
        for rows in tiles(len(medians), len(columns)):
            with np.errstate(divide="ignore"):
                medians[rows] = _finite_medians(
                    np.log(dense(x[rows][:, columns])) - self.learnt[columns]
                )
        refuse_rows(
            np.isnan(medians) & ~np.isnan(row_sums(x)),
            "is above 0 in none of the variables by which median_ratio goes",
            f"Use cpm(X). Or: {_LEAVE_OUT}",
        )
        divide_rows(x, np.exp(medians))
        return x


def _with_sums(x: Any, total: float, call: Call) -> Any:
    sums = row_sums(x)
    refuse_rows(sums <= 0, f"adds up to 0 or less, so {call.name} has no proportions", _LEAVE_OUT)
    divide_rows(x, sums / total)
    return x


def _finite_medians(x: Array) -> Array:
    """Return each row's median over its finite cells; NaN if it has none."""
    finite = np.isfinite(x)
    if finite.all():
        return np.asarray(np.median(x, axis=1))
    return np.array(
        [np.median(row[f]) if f.any() else np.nan for row, f in zip(x, finite, strict=True)]
    )
