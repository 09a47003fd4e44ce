"""Centring, and the `scale` and `block_scale` options."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import ROUNDING, Array, Mask, column_squares, largest_eigenvalue, ratio


@dataclass(frozen=True)
class Scaling:
    """What was subtracted from each variable and what it was multiplied by; 0 for a constant.

    The mean is in two parts, since one float cannot hold a mean of 1e9 to the digits of a spread
    of 1. `spreads` are the standard deviations before scaling.
    """

    means: Array
    remainders: Array
    spreads: Array
    factors: Array

    @property
    def varying(self) -> Mask:
        """Which variables are not constant."""
        return self.factors > 0

    @property
    def sizes(self) -> Array:
        """The scaled size to which each variable's rounding error is in proportion."""
        # The cap keeps a variable that counts as varying from being lost in a judgement of rank.
        return np.minimum(np.hypot(self.means, self.spreads), 1e9 * self.spreads) * self.factors

    def apply(self, x: Array) -> None:
        """Centre and scale new rows, in place."""
        x -= self.means
        x -= self.remainders
        x *= self.factors


def standardise(
    x: Array, blocks: Sequence[slice], indicators: Mask, scale: bool, block_scale: str
) -> Scaling:
    """Centre and scale x in place, and return what was done. Constant columns become 0."""
    n = len(x)
    share = np.full(n, 1 / n)
    means = share @ x
    x -= means
    spreads = _spreads(x)
    remainders = np.zeros_like(means)
    if np.any(np.abs(means) > 100 * spreads):
        remainders = share @ x
        x -= remainders
        spreads = _spreads(x)
    spreads[spreads <= ROUNDING * np.abs(means)] = 0
    factors = scale_factors(means, spreads, indicators, scale)
    if block_scale != "none":
        for block in blocks:
            factors[block] = ratio(
                factors[block], _root_of_squares(spreads[block] * factors[block])
            )
    if np.any(factors != 1):
        x *= factors
    if block_scale == "lambda1":
        for block in blocks:
            root = np.sqrt(largest_eigenvalue(x[:, block]) / n) if factors[block].any() else 1.0
            x[:, block] /= root
            factors[block] /= root
    return Scaling(means, remainders, spreads, factors)


def scale_factors(means: Array, spreads: Array, indicators: Mask, scale: bool) -> Array:
    """Return each variable's multiplier. An indicator's is by its level's share, as in MFA."""
    varying = (spreads > 0).astype(float)
    if not scale:
        return varying
    return ratio(varying, np.where(indicators, np.sqrt(np.abs(means)), spreads))


def _spreads(x: Array) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        spreads = np.sqrt(column_squares(x) / len(x))
    extreme = np.flatnonzero((spreads < 1e-140) | (spreads > 1e140))
    if len(extreme):  # their squares left the range of floats
        columns = x[:, extreme]
        peaks = np.abs(columns).max(axis=0)
        spreads[extreme] = peaks * np.sqrt(column_squares(ratio(columns, peaks)) / len(x))
    return spreads


def _root_of_squares(values: Array) -> float:
    return float(np.hypot.reduce(values))
