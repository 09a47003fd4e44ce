"""The options `groups` and `adjust`: what is taken from the variables before they are scaled.

The variables are regressed on the groups and the covariates together, so the slopes are those
within groups. Each keeps its overall mean, so that the scaling which follows is the usual one.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions, ratio
from rcpca.data.context import Context, group_means
from rcpca.engine import chunks, singular_basis

# What is left of a variable below this share of its magnitude is the regression's rounding. A
# covariate with as little left within groups is one of the groups, and adds nothing to them.
_EXPLAINED = 1e-11


@dataclass(frozen=True)
class Adjustment:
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

    @classmethod
    def learn(
        cls, x: Array, context: Context, shares: Array, scaled: Mask, indicators: Mask
    ) -> Self:
        """Learn from rows that have these shares, and leave them as they are."""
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

    def of_columns(self, columns: Mask) -> Self:
        """Return the adjustment of some of the variables."""
        names = (
            "means",
            "spreads",
            "slopes",
            "effects",
            "stretches",
            "pooled",
            "scaled",
            "indicators",
        )
        return replace(self, **{name: getattr(self, name)[..., columns] for name in names})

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

    def apply(self, x: Array, context: Context) -> None:
        """Adjust rows in place. Those of a group that was not seen are centred on their own."""
        codes, _ = _parts(context, len(x))
        new = np.flatnonzero(~self.is_seen(codes))
        own = self._on_their_own(x[new], context.take(new, new[:0])) if len(new) else None
        for rows in chunks(*x.shape):
            part, places = x[rows], np.arange(rows.start, rows.stop)
            part -= self.means
            part -= self.expected(context.take(places, places[:0]), len(part))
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
