"""Centring, and the `scale` and `block_scale` options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rcpca._linalg import (
    ROUNDING,
    Array,
    Mask,
    column_squares,
    columns_in,
    largest_eigenvalue,
    ratio,
    slices,
)

# Only a spread below this can be what cancellation left of a constant.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Scaling:
    """What was subtracted from each variable and what it was multiplied by; 0 for a constant.

    The mean is in two parts, since one float cannot hold a mean of 1e9 to the digits of a spread
    of 1. `spreads` are the standard deviations before scaling, and `scaler` is what found all this.
    """

    means: Array
    remainders: Array
    spreads: Array
    factors: Array
    scaler: "Scaler"

    @cached_property
    def varying(self) -> Mask:
        """Which variables are not constant."""
        return self.factors > 0

    @property
    def magnitudes(self) -> Array:
        """Each variable's magnitude after scaling. Its rounding error is about `ROUNDING` of it."""
        magnitudes = np.hypot(self.means, self.spreads) * (self.scaler.rounding / ROUNDING)
        # The cap keeps a variable that counts as varying from being lost in a judgement of rank.
        return np.minimum(magnitudes, 1e9 * self.spreads) * self.factors

    def of_blocks(self, blocks: Sequence[int]) -> "Scaling":
        """Return the scaling of some of the blocks, which are given in order."""
        scaler, columns = self.scaler, self.scaler.columns_of(blocks)
        places = slices(scaler.blocks[b].stop - scaler.blocks[b].start for b in blocks)
        scaler = replace(
            scaler,
            blocks=places,
            indicators=scaler.indicators[columns],
            rounding=scaler.rounding[columns],
            scales=[scaler.scales[b] for b in blocks],
            block_scales=[scaler.block_scales[b] for b in blocks],
        )
        parts = (self.means, self.remainders, self.spreads, self.factors)
        means, remainders, spreads, factors = (part[columns] for part in parts)
        return Scaling(means, remainders, spreads, factors, scaler)

    def restore(self, x: Array) -> Array:
        """Return scaled rows in their own units, with every constant variable at its value."""
        full = np.zeros((len(x), len(self.means)))
        full[:, self.varying] = x / self.factors[self.varying]
        return full + self.remainders + self.means

    def moved(self, x: Array) -> Mask:
        """Return, for new rows and each constant variable, whether it has another value now."""
        constant = ~self.varying
        allowed = 100 * (self.scaler.rounding * np.abs(self.means) + _CANCELLED)[constant]
        return np.abs(x[:, constant] - self.means[constant]) > allowed

    def without_constants(self, x: Array) -> Array:
        """Return the columns of x that varied in training."""
        return x if self.varying.all() else x.compress(self.varying, axis=1)

    def apply(self, x: Array) -> Array:
        """Centre and scale any rows in place, and return their columns that varied."""
        x -= self.means
        x -= self.remainders
        x *= self.factors
        return self.without_constants(x)


@dataclass(frozen=True)
class Scaler:
    """How to scale: each block's options, and what they need to know about the variables."""

    blocks: Sequence[slice]
    indicators: Mask
    rounding: Array
    scales: Sequence[bool]
    block_scales: Sequence[str]

    @cached_property
    def scaled(self) -> Mask:
        """Which variables get unit variance."""
        return np.repeat(self.scales, [block.stop - block.start for block in self.blocks])

    def by_eigenvalue(self, scaling: Scaling) -> list[int]:
        """Return the blocks that are yet to be divided by the root of their largest eigenvalue."""
        wanted = (b for b, how in enumerate(self.block_scales) if how == "lambda1")
        return [b for b in wanted if scaling.factors[self.blocks[b]].any()]

    def columns_of(self, blocks: Sequence[int]) -> Mask:
        """Return which variables belong to some blocks."""
        return columns_in([self.blocks[b] for b in blocks], len(self.indicators))

    def standardise(self, x: Array, shares: Array | None = None) -> Scaling:
        """Centre and scale x in place, and return what was done. Constant columns become 0.

        Rows may have unequal `shares`. Each is then also multiplied by the root of its share over
        the average one, so that plain sums of squares are the weighted ones.
        """
        n = len(x)
        means = (np.full(n, 1 / n) if shares is None else shares) @ x
        x -= means
        roots = np.ones(n) if shares is None else np.sqrt(shares * n)
        if shares is not None:
            x *= roots[:, None]
        spreads = _spreads(x)
        remainders = np.zeros_like(means)
        if (np.abs(means) > 100 * spreads).any():
            remainders = roots @ x / n
            x -= remainders if shares is None else np.outer(roots, remainders)
            spreads = _spreads(x)
        if len(suspects := np.flatnonzero((spreads > 0) & (spreads < _CANCELLED))):
            spreads[
                suspects[_is_cancellation(x[roots > 0][:, suspects] / roots[roots > 0, None])]
            ] = 0
        scaling = self.from_moments(means, remainders, spreads)
        if np.any(scaling.factors != 1):
            x *= scaling.factors
        for block in (self.blocks[b] for b in self.by_eigenvalue(scaling)):
            root = np.sqrt(largest_eigenvalue(x[:, block]) / n)
            x[:, block] /= root
            scaling.factors[block] /= root
        return scaling

    def from_moments(self, means: Array, remainders: Array, spreads: Array) -> Scaling:
        """Return the scaling; under lambda1, all but the division by each block's eigenvalue."""
        spreads = np.where(spreads > self.rounding * np.abs(means), spreads, 0.0)
        factors = (spreads > 0).astype(float)
        if any(self.scales):  # an indicator goes by its level's share, as in MFA
            sizes = np.where(self.indicators, np.sqrt(np.abs(means)), spreads)
            factors = ratio(factors, np.where(self.scaled, sizes, 1.0))
        if set(self.block_scales) != {"none"} and len(factors):
            widths = np.array([block.stop - block.start for block in self.blocks])
            totals = np.hypot.reduceat(spreads * factors, (widths.cumsum() - widths)[widths > 0])
            totals[(np.array(self.block_scales) == "none")[widths > 0]] = 1
            factors = ratio(factors, np.repeat(totals, widths[widths > 0]))
        return Scaling(means, remainders, spreads, factors, self)


def _spreads(x: Array) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        spreads = np.sqrt(column_squares(x) / len(x))
    extreme = np.flatnonzero((spreads < 1e-140) | (spreads > 1e140))
    if len(extreme):  # their squares left the range of floats
        columns = x[:, extreme]
        peaks = np.abs(columns).max(axis=0)
        spreads[extreme] = peaks * np.sqrt(column_squares(ratio(columns, peaks)) / len(x))
    return spreads


def _is_cancellation(x: Array) -> Mask:
    """Tell the leftovers of a subtraction, such as (a + 0.1) - a - 0.1, from data in tiny units.

    Leftovers are a few last bits of larger numbers, so they lie on a coarse binary grid.
    """
    steps = x - x[0]
    steps = np.ldexp(steps, 20 - np.frexp(np.abs(steps).max(axis=0))[1])
    return np.asarray(np.all(np.abs(steps - steps.round()) < 1e-6, axis=0))
