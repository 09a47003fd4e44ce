"""The options `groups` and `adjust`: what is taken from the variables before they are scaled.

The variables are regressed on the groups and the covariates together, so the slopes are those
within groups. Each keeps its overall mean, so that the scaling which follows is the usual one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca._stored import WHOLE, Entry, Numbers
from rcpca._text import count, listing, show
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context, group_means, shares_of
from rcpca.data.limits import LEAST_ROWS
from rcpca.data.schema import Schema
from rcpca.engine import chunks, singular_basis
from rcpca.errors import DataError
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, scalings_of
from rcpca.spec.values import names_in

# What is left of a variable below this share of its magnitude is the regression's rounding. A
# covariate with as little left within groups is one of the groups, and adds nothing to them.
_EXPLAINED = 1e-11


@dataclass(frozen=True)
class Adjustment(Step):
    """What was learnt of G groups, q covariates and J variables. Without groups, G is 1.

    Attributes
    ----------
    means, spreads : (J,) before the adjustment.
    covariate_means, slopes : (q,) and (q, J).
    seen : (G,) the groups that had any weight.
    effects : (G, J) each group's mean less the overall one, at the mean of the covariates.
    stretches : (G, J) what a group's residuals are multiplied by. That gives every group the
        spread `pooled` where a variable is `scaled`. It is 0 where nothing is left.
    indicators : (J,) these go by the root of their level's share, and not by their spread.
    used : the degrees of freedom that this takes, the mean included.
    """

    means: Array
    spreads: Array
    covariate_means: Array
    slopes: Array
    seen: Mask
    effects: Array
    stretches: Array
    pooled: Array
    scaled: Mask
    indicators: Mask
    used: int

    name = "adjustment"
    stored: ClassVar[Mapping[str, Entry]] = {
        "means": Numbers("J"),
        "spreads": Numbers("J"),
        "covariate_means": Numbers("q"),
        "slopes": Numbers("q", "J"),
        "seen": Numbers("G", kinds="b"),
        "effects": Numbers("G", "J"),
        "stretches": Numbers("G", "J"),
        "pooled": Numbers("J"),
        "scaled": Numbers("J", kinds="b"),
        "indicators": Numbers("J", kinds="b"),
        "used": WHOLE,
    }

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return next((name for name in ("groups", "adjust") if getattr(model.options, name)), None)

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        scaled = blocks.schema.by_variable([scale for scale, _ in scalings_of(model)])
        step = cls.of(blocks.values, blocks.context, scaled, blocks.schema.indicators)
        return step, step.apply(blocks)

    def apply(self, blocks: Blocks) -> Blocks:
        self.adjust(blocks.values, blocks.context)
        return replace(blocks, spreads_before=self.spreads)

    def undo(self, values: Array, context: Context) -> Array:
        return values + self.expected(context, len(values))

    def for_targets(self, with_spreads: bool) -> Self:
        unstretched = np.broadcast_to(self.pooled > 0, self.stretches.shape).astype(float)
        return replace(self, stretches=unstretched)

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        if schema.groups is not None:
            yield "Rows", f"{count(len(schema.groups), 'group')} by {show(model.options.groups)}"
        if schema.covariates:
            yield "Rows", f"adjusted for {listing(names_in(model.options.adjust))}"

    def notes(self, model: Model) -> Iterator[str]:
        yield "Variances and correlations are of what the groups or covariates leave."
        if len(self.slopes) and self.scaled.any():
            yield (
                "A covariate has one slope for all the groups, which are scaled afterwards. If "
                "its slope differs between them, part of it stays in the components. "
                "rcpca.describe shows how much."
            )

    def check(self, blocks: Blocks, model: Model) -> list[str]:
        context, n = blocks.context, len(blocks)
        counted = n if context.weights is None else int(np.count_nonzero(context.weights))
        if counted - self.used >= LEAST_ROWS - 1:
            return []
        rows = f"{counted:,} rows" + (" with a weight above 0" if counted < n else "")
        named = [("groups", context.groups), ("covariates", context.covariates)]
        causes = " and the ".join(name for name, values in named if values is not None)
        raise DataError(
            f"the {causes} use up {self.used:,} degrees of freedom of the {rows}, and a fit needs "
            f"{LEAST_ROWS - 1} more. Use fewer covariates, merge some levels, or add rows."
        )

    @property
    def freedom_used(self) -> int:
        return self.used - 1

    @classmethod
    def of(
        cls, x: Array, context: Context, scaled: Mask | None = None, indicators: Mask | None = None
    ) -> Self:
        """Learn from any columns, and leave them as they are."""
        none = np.zeros(x.shape[1], dtype=bool)
        scaled = none if scaled is None else scaled
        indicators = none if indicators is None else indicators
        shares = shares_of(context.weights, len(x))
        codes, covariates = _parts(context, len(x))
        seen, roots = np.bincount(codes, shares) > 0, np.sqrt(shares)[:, None]
        means, covariate_means = shares @ x, shares @ covariates
        left, covariates = x - means, covariates - covariate_means
        spreads = _spreads(left, shares)
        effects, offsets = (group_means(a, codes, shares, len(seen)) for a in (left, covariates))
        level_shares = effects + means
        left -= effects[codes]
        slopes, rank = np.zeros((covariates.shape[1], x.shape[1])), 0
        sizes = _spreads(covariates, shares)
        if (varying := sizes > _EXPLAINED * np.abs(covariate_means)).any():
            within = (covariates - offsets[codes])[:, varying] / sizes[varying]
            magnitudes = 100 * np.hypot(covariate_means[varying] / sizes[varying], 1)
            u, values, v = singular_basis(within * roots, magnitudes)
            standard = v / values @ ((u * roots).T @ left)
            left -= within @ standard
            slopes[varying], rank = standard / sizes[varying, None], len(values)
        pooled, floor = _spreads(left, shares), _EXPLAINED * np.hypot(means / 100, spreads)
        scaled = scaled & (context.groups is not None)
        learnt = cls(
            means,
            spreads,
            covariate_means,
            slopes,
            seen,
            effects - offsets @ slopes,
            np.empty(0),
            np.where(pooled > floor, pooled, 0.0),
            scaled,
            indicators,
            int(seen.sum()) + rank,
        )
        return replace(learnt, stretches=learnt._stretches(left, codes, shares, level_shares))

    def expected(self, context: Context, n: int) -> Array:
        """Return by how much each row's group and covariates move it from the overall means."""
        codes, covariates = _parts(context, n)
        effects = np.where(
            self.is_seen(codes)[:, None], self.effects.take(codes, 0, mode="clip"), 0
        )
        return np.asarray(effects + (covariates - self.covariate_means) @ self.slopes)

    def is_seen(self, codes: Positions) -> Mask:
        """Return which rows are of a group that was learnt from."""
        return np.append(self.seen, False).take(codes, mode="clip")

    def adjust(self, x: Array, context: Context) -> None:
        """Adjust rows in place. Those of a group that was not seen are centred on their own."""
        codes, _ = _parts(context, len(x))
        new = np.flatnonzero(~self.is_seen(codes))
        own = self._on_their_own(x[new], context.take(new)) if len(new) else None
        for rows in chunks(*x.shape):
            part = x[rows]
            part -= self.means
            part -= self.expected(context.take(rows), len(part))
            part *= self.stretches.take(codes[rows], 0, mode="clip")
            part += self.means
        if own is not None:
            x[new] = own

    def _on_their_own(self, x: Array, context: Context) -> Array:
        codes = np.unique(_parts(context, len(x))[0], return_inverse=True)[1]
        groups, shares = codes.max() + 1, np.ones(len(x))
        left = x - self.means - self.expected(context, len(x))
        left -= group_means(left, codes, shares, groups)[codes]
        stretches = self._stretches(left, codes, shares, group_means(x, codes, shares, groups))
        return np.asarray(left * stretches[codes] + self.means)

    def _stretches(
        self, left: Array, codes: Positions, shares: Array, level_shares: Array
    ) -> Array:
        stretches = np.tile((self.pooled > 0) * 1.0, (len(level_shares), 1))
        if self.scaled.any():
            own = np.sqrt(group_means(ratio(left, self.pooled) ** 2, codes, shares, len(stretches)))
            varies = own * self.pooled > _EXPLAINED * np.hypot(self.means / 100, self.spreads)
            by_share = np.sqrt(ratio(level_shares, self.means).clip(0))
            even = ratio(varies * 1.0, np.where(self.indicators, by_share, own))
            stretches = np.where(self.scaled, even, stretches)
        return stretches


def _parts(context: Context, n: int) -> tuple[Positions, Array]:
    codes = np.zeros(n, np.intp) if context.groups is None else context.groups
    return codes, np.empty((n, 0)) if context.covariates is None else context.covariates


def _spreads(x: Array, shares: Array) -> Array:
    peaks = np.abs(x).max(axis=0, initial=0)  # so that the squares stay within range
    return np.asarray(peaks * np.sqrt(shares @ ratio(x, peaks) ** 2))
