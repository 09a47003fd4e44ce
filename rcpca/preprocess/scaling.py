"""Centring, and the options `scale` and `block_scale`. They are one step, to save passes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import (
    DENSE_ORDER,
    ROUNDING,
    Array,
    Mask,
    column_squares,
    lanczos,
    largest_eigenvalue,
    ratio,
    top_eigenpairs,
)
from rcpca._stored import Entry, Numbers
from rcpca._text import listing, show
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context, shares_of, weighted
from rcpca.data.schema import Encoding, Schema
from rcpca.engine import Store
from rcpca.errors import DataError
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, is_multilevel, kernels_of, scalings_of, terms_of

# Covariances are squared twice on the way, and must stay within the range of floats.
LEAST_SPREAD, MOST_SPREAD = 1e-60, 1e60

# Only a spread below this can be what cancellation left of a constant.
_CANCELLED = 1e-12

_BLOCK_SCALES = {"inertia": "total variance 1", "lambda1": "a largest eigenvalue of 1"}


@dataclass(frozen=True)
class Scaling(Step):
    """What is subtracted from each variable and what it is multiplied by; 0 for a constant.

    The mean is in two parts, since one float cannot hold a mean of 1e9 to the digits of a spread
    of 1. `spreads` are the standard deviations before scaling. After it, a variable's rounding
    error is about `ROUNDING` of its magnitude.
    """

    means: Array
    remainders: Array
    spreads: Array
    factors: Array
    magnitudes: Array

    name = "scaling"
    stored: ClassVar[Mapping[str, Entry]] = dict.fromkeys(
        ("means", "remainders", "spreads", "factors", "magnitudes"), Numbers("J")
    )
    streams = True
    is_reversible = True

    @classmethod
    def asked_by(cls, model: Model) -> str:
        return "centring"

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        schema, source, x = blocks.schema, blocks.source, blocks.values
        if source is None:
            means, remainders, spreads = _centre(x, blocks.context.weights)
        else:
            means, spreads = source.means_and_spreads()
            remainders = np.zeros_like(means)
        spreads = np.where(spreads > schema.rounding * np.abs(means), spreads, 0.0)
        factors, by_eigenvalue = _factors(means, spreads, schema, model)
        if source is None and np.any(factors != 1):
            x *= factors
        for b in by_eigenvalue:
            place = schema.places[b]
            if source is None:
                own = weighted(x[:, place], blocks.context.weights)
                root = np.sqrt(largest_eigenvalue(own) / len(x))
                x[:, place] /= root
            else:
                root = np.sqrt(_largest_variance(source.store(means, factors, only=b)))
            factors[place] /= root
        sizes = magnitudes_of(means, spreads, blocks.spreads_before, schema.rounding)
        step = cls(means, remainders, spreads, factors, sizes * factors)
        return step, step._without_constants(blocks)

    def apply(self, blocks: Blocks) -> Blocks:
        if blocks.source is None:
            x = blocks.values
            x -= self.means
            x -= self.remainders
            x *= self.factors
        return self._without_constants(blocks)

    def undo(self, values: Array, context: Context) -> Array:
        if self.varying.all():
            full = values / self.factors
        else:
            full = np.zeros((len(values), len(self.means)))
            full[:, self.varying] = values / self.factors[self.varying]
        if self.remainders.any():
            full += self.remainders
        full += self.means
        return full

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        scalings = dict(zip(schema.names, scalings_of(model), strict=True))
        within = " within groups" if model.options.groups else ""
        centred = "centred within subjects" if is_multilevel(model) else f"centred{within}"
        yield "Preprocessing", centred
        with_variables = [name for name in scalings if name not in schema.matrices]
        scaled = [name for name in with_variables if scalings[name][0] is True]
        pareto = [name for name in with_variables if scalings[name][0] == "pareto"]
        for chosen, words in (
            (scaled, "scaled to unit variance" + ("" if is_multilevel(model) else within)),
            (pareto, "Pareto scaled"),
        ):
            if chosen:
                which = "" if chosen == with_variables else f"{listing(chosen)} "
                yield "Preprocessing", f"{which}{words}"
        if not scaled and not pareto:
            yield "Preprocessing", "variables not scaled"
        if any(schema.encodings[name].categories for name in scaled):
            yield "Preprocessing", "indicators divided by the root of their level's share"
        for how, words in _BLOCK_SCALES.items():
            if chosen := [name for name, (_, own) in scalings.items() if own == how]:
                which = "each block" if len(chosen) == len(scalings) else listing(chosen)
                yield "Preprocessing", f"{which} scaled to {words}"

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        """Refuse a block that does not vary or has extreme units; name the constant columns."""
        spreads = self.spreads * self.factors
        extreme = self.varying & ~((spreads > LEAST_SPREAD) & (spreads < MOST_SPREAD))
        if self.varying.all() and not extreme.any():
            return
        schema, kernels = blocks.schema, kernels_of(model)
        adjusted = once_adjusted(blocks.context)
        for (name, encoding), place in zip(schema.encodings.items(), schema.places, strict=True):
            varying = self.varying[place]
            if name in kernels and (varying.any() or not encoding.width):
                continue  # the engine sees other columns, which have a check of their own
            if extreme[place].any():
                raise DataError(
                    f"block {show(name)}, column {listing(encoding.variables[extreme[place]])} has "
                    f"a standard deviation outside {LEAST_SPREAD:g} to {MOST_SPREAD:g}. Change its "
                    "unit, or use scale=true."
                )
            if not varying.any():
                raise _constant_block(name, encoding, name == model.response, adjusted)
        constant = ~self.varying & schema.by_variable([b not in kernels for b in schema.names])
        if blocks.gaps is not None:  # the imputation names those that have no value
            constant &= ~blocks.gaps.all(axis=0)
        if constant.any():
            named = schema.listing(constant) + (f",{adjusted}" if adjusted else "")
            yield f"Constant columns get weight 0 and change no score: {named}."

    @cached_property
    def varying(self) -> Mask:
        """Which variables are not constant."""
        return self.factors > 0

    def moved(self, raw: Blocks) -> Mask:
        """Return, for new rows and each constant variable, whether it has another value now."""
        constant = ~self.varying
        allowed = 100 * (raw.schema.rounding * np.abs(self.means) + _CANCELLED)[constant]
        return np.abs(raw.values[:, constant] - self.means[constant]) > allowed

    def _without_constants(self, blocks: Blocks) -> Blocks:
        """A source is centred and scaled as it is read. Other values are so by now."""
        if blocks.source is not None:
            columns = blocks.source.store(self.means + self.remainders, self.factors)
            return replace(blocks, columns=columns, varying=self.varying)
        x = blocks.values if self.varying.all() else blocks.values.compress(self.varying, axis=1)
        return replace(blocks, values=x, varying=self.varying)


def magnitudes_of(means: Array, spreads: Array, before: Array | None, rounding: Array) -> Array:
    """Return the magnitudes before scaling. Rounding goes by any larger spreads from `before`."""
    magnitudes = np.hypot(means, spreads) * (rounding / ROUNDING)
    if before is not None:
        magnitudes = np.maximum(magnitudes, before)
    # The cap keeps a variable that counts as varying from being lost in a judgement of rank.
    return np.minimum(magnitudes, 1e9 * spreads)


def once_adjusted(context: Context) -> str:
    """Return the words that go with "is constant", in a model with groups or covariates."""
    return " once the groups or covariates are taken out" if context.adjusts else ""


def _centre(x: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """Centre x in place, and return the two parts of the means, and the spreads."""
    shares = shares_of(weights, len(x))
    means = shares @ x
    x -= means
    spreads, remainders = _spreads(x, weights), np.zeros_like(means)
    if (np.abs(means) > 100 * spreads).any():
        remainders = shares @ x
        x -= remainders
        spreads = _spreads(x, weights)
    if len(suspects := np.flatnonzero((spreads > 0) & (spreads < _CANCELLED))):
        spreads[suspects[_is_cancellation(x[np.ix_(shares > 0, suspects)])]] = 0
    return means, remainders, spreads


def _factors(means: Array, spreads: Array, schema: Schema, model: Model) -> tuple[Array, list[int]]:
    """Return the factors, and the blocks still to be divided by the root of their eigenvalue."""
    scales, block_scales = map(list, zip(*scalings_of(model), strict=True))
    for b, term in enumerate(terms_of(model)):
        if term.kernel:  # its block is scaled after the kernel
            block_scales[b] = "none"
    factors = (spreads > 0).astype(float)
    if any(scales):  # an indicator goes by its level's share, as in MFA
        sizes = np.where(schema.indicators, np.sqrt(np.abs(means)), spreads)
        if "pareto" in scales:
            sizes = np.where(schema.by_variable([s == "pareto" for s in scales]), sizes**0.5, sizes)
        factors = ratio(factors, np.where(schema.by_variable(list(map(bool, scales))), sizes, 1.0))
    if set(block_scales) != {"none"} and len(factors):
        widths = np.array(list(schema.widths.values()))
        totals = np.hypot.reduceat(spreads * factors, (widths.cumsum() - widths)[widths > 0])
        totals[(np.array(block_scales) == "none")[widths > 0]] = 1
        factors = ratio(factors, np.repeat(totals, widths[widths > 0]))
    wanted = (b for b, how in enumerate(block_scales) if how == "lambda1")
    return factors, [b for b in wanted if factors[schema.places[b]].any()]


def _spreads(x: Array, weights: Array | None) -> Array:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        spreads = np.sqrt(_mean_squares(x, weights))
    extreme = np.flatnonzero(~((spreads >= 1e-140) & (spreads <= 1e140)))
    if len(extreme):  # their squares left the range of floats
        columns = weighted(x[:, extreme], weights)
        peaks = np.abs(columns).max(axis=0)
        spreads[extreme] = peaks * np.sqrt(_mean_squares(ratio(columns, peaks), None))
    return spreads


def _mean_squares(x: Array, weights: Array | None) -> Array:
    if weights is None:
        return column_squares(x) / len(x)
    return np.asarray(np.einsum("i,ij,ij->j", shares_of(weights, len(x)), x, x))


def _largest_variance(x: Store) -> float:
    n, width = x.shape
    if x.sparse() is not None and min(n, width) > DENSE_ORDER:
        return lanczos(lambda v: x.transposed_times(x.times(v[:, None]))[:, 0], width)[0] / n
    return float(top_eigenpairs(x.gram(across=n < width), 1)[0][0]) / n


def _constant_block(name: str, encoding: Encoding, is_response: bool, adjusted: str) -> DataError:
    if not is_response:
        return DataError(
            f"block {show(name)} has only constant columns ({listing(encoding.variables)})"
            f"{adjusted}, so it has no component. Leave it out of the spec."
        )
    levels = [level for each in encoding.categories.values() for level in each]
    fault = f"has the one level {show(levels[0])}" if len(levels) == 1 else "does not vary"
    return DataError(
        f"the response {show(name)} {fault}{adjusted}, so there is nothing to predict. Add rows in "
        "which it differs, or choose another response."
    )


def _is_cancellation(x: Array) -> Mask:
    """Tell the leftovers of a subtraction, such as (a + 0.1) - a - 0.1, from data in tiny units.

    Leftovers are a few last bits of larger numbers, so they lie on a coarse binary grid.
    """
    moves = x - x[0]
    moves = np.ldexp(moves, 20 - np.frexp(np.abs(moves).max(axis=0))[1])
    return np.asarray(np.all(np.abs(moves - moves.round()) < 1e-6, axis=0))
