"""The transforms that keep some of the variables. Each learns a 1 for those, and else a 0."""

from typing import Any

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca.data.backends.arrays import keep_columns, means_and_variances, shares_where
from rcpca.preprocess.transforms.transform import Transform, UnfitValueError
from rcpca.spec.transforms import Call

# Shares and variances that differ by less than this are equal: the rest is the order of the rows.
_DIGITS = 12


class _Filter(Transform):
    def apply(self, x: Any) -> Any:
        return keep_columns(x, self.kept)

    @property
    def kept(self) -> Mask:
        return self.learnt > 0


class Top(_Filter):
    """Of variables with equal variance, the earlier are kept."""

    @classmethod
    def learn(cls, x: Any, shares: Array, call: Call) -> Array:
        _, variances = means_and_variances(x, shares)
        with np.errstate(divide="ignore"):
            sizes = np.log(variances.clip(0)).round(_DIGITS - 2)
        kept = np.zeros(x.shape[1])
        kept[np.argsort(-sizes, kind="stable")[: int(call.argument("n"))]] = 1
        return kept


class Prevalent(_Filter):
    @classmethod
    def learn(cls, x: Any, shares: Array, call: Call) -> Array:
        found = shares_where(x, shares, lambda cells: np.abs(cells) > 0)
        kept = found >= call.argument("share") - 10.0**-_DIGITS
        if not kept.any():
            raise UnfitValueError(
                f"has no variable that {call} keeps: the most prevalent is in "
                f"{found.max():.1%} of its rows",
                "Give a lower share.",
            )
        return np.asarray(kept, dtype=float)
