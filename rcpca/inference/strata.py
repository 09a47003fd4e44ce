"""Groups of rows, or of blocks, within which resampling stays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rcpca._linalg import Array
from rcpca.data.groups import along
from rcpca.errors import DataError


@dataclass(frozen=True)
class Strata:
    """The number of each member's stratum, from 0 up."""

    codes: NDArray[np.intp]

    @classmethod
    def of(cls, strata: object, labels: pd.Index, unit: str = "rows") -> Self:
        """Read the argument `strata`; None puts all the `labels` in one."""
        codes = np.zeros(len(labels), dtype=np.intp)
        if strata is not None:
            codes = pd.factorize(along(strata, labels, "strata", unit, complete=True))[0]
        if codes.max() + 1 == len(labels):
            cause = "there is one block" if len(labels) == 1 else "each stratum has one member"
            raise DataError(
                f"{cause}, so every draw would be the same. Resample larger groups of {unit}."
            )
        return cls(codes)

    @cached_property
    def counts(self) -> NDArray[np.intp]:
        """The number of members in each stratum."""
        return np.bincount(self.codes)

    @cached_property
    def members(self) -> list[NDArray[np.intp]]:
        """The positions of each stratum's members."""
        return np.split(self._order, self.counts.cumsum()[:-1])

    def sums(self, x: Array) -> Array:
        """Add up each stratum's members, along the last axis of x."""
        if len(self.counts) == 1:
            return np.asarray(x.sum(axis=-1, keepdims=True))
        return np.add.reduceat(x[..., self._order], self.counts.cumsum() - self.counts, axis=-1)

    def means(self, x: Array) -> Array:
        """Return each member's stratum's mean, in a form that can be subtracted from x."""
        means = self.sums(x) / self.counts
        return means if len(self.counts) == 1 else means[..., self.codes]

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(self.codes, kind="stable")
