"""The options `groups` and `adjust`: what is taken from the variables before they are scaled.

The variables are regressed on the groups and the covariates together, so the slopes are those
within groups. Each keeps its overall mean, so that the scaling which follows is the usual one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask, ratio
from rcpca._stored import WHOLE, Entry, Numbers
from rcpca._text import count, listing, show
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context
from rcpca.data.limits import LEAST_ROWS
from rcpca.data.schema import Schema
from rcpca.engine import chunks
from rcpca.errors import DataError
from rcpca.preprocess.effects import EXPLAINED, Averages, slopes_within_groups
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, is_multilevel, scalings_of
from rcpca.spec.values import names_in


@dataclass(frozen=True)
class Adjustment(Step):
    """What was learnt of G groups, q covariates and J variables. Without groups, G is 1.

    Attributes
    ----------
    means, spreads : (J,) before the adjustment.
    covariate_means, slopes : (q,) and (q, J).
    seen : (G,) the groups that had any weight.
    effects : (G, J) each group's mean less the overall one, at the mean of the covariates.
    units : (G, J) what the slopes are multiplied by in each group. That is 1 but for the numbers of
        a scaled response, which each group may have measured in a unit of its own.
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
    units: Array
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
        "units": Numbers("G", "J"),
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
        step = cls.of_variables(blocks.values, blocks, model)
        if blocks.gaps is not None:  # a filled cell never sets a group's spread
            observed = cls.of_variables(blocks.with_gaps_reopened(), blocks, model)
            step = replace(step, stretches=observed.stretches, pooled=observed.pooled)
        return step, step.apply(blocks)

    def apply(self, blocks: Blocks) -> Blocks:
        step = self.with_new_groups(blocks.values, blocks.context)
        if step is not self and blocks.gaps is not None:
            observed = self.with_new_groups(blocks.with_gaps_reopened(), blocks.context)
            step = replace(step, stretches=observed.stretches)
        step.adjust(blocks.values, blocks.context)
        return replace(blocks, spreads_before=self.spreads)

    def undo(self, values: Array, context: Context) -> Array:
        codes = context.codes(len(values))
        step = self._for_so_many(int(codes.max(initial=0)) + 1)
        residuals = ratio(values - self.means, step.stretches[codes])
        return residuals + step.expected(context, len(values)) + self.means

    def for_targets(self, with_spreads: bool) -> Self:
        """A level's probability is no matter of units, so indicators are never stretched."""
        unstretched = self.scaled & self.indicators if with_spreads else self.scaled
        if not unstretched.any():
            return self
        stretches = np.where(unstretched, self.pooled > 0, self.stretches)
        return replace(self, stretches=stretches, scaled=self.scaled & ~unstretched)

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        if schema.groups is not None:
            names = " and ".join(map(show, names_in(model.options.groups)))
            noun = "subject" if model.options.groups == model.options.subject else "group"
            yield "Rows", f"{count(len(schema.groups), noun)} by {names}"
        if schema.covariates:
            yield "Rows", f"adjusted for {listing(names_in(model.options.adjust))}"

    def notes(self, model: Model) -> Iterator[str]:
        if is_multilevel(model):
            yield (
                "This is a multilevel analysis, of what changes within subjects. A new subject "
                "needs two rows, and a number predicted for it lacks its own level."
            )
        yield "Variances and correlations are of what the groups or covariates leave."
        if len(self.slopes) and self.scaled.any():
            yield (
                "A covariate has one slope for all the groups, which are scaled afterwards. If "
                "its slope differs between them, part of it stays in the components. "
                "rcpca.describe shows how much."
            )

    def check(self, blocks: Blocks, model: Model) -> list[str]:
        context, n = blocks.context, len(blocks)
        if context.is_multilevel and model.response is not None:
            self._check_response_changes(blocks.schema, model)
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
    def of_variables(cls, x: Array, blocks: Blocks, model: Model) -> Self:
        """Learn from x, which has the blocks' rows and variables."""
        schema, context = blocks.schema, blocks.context
        # Subjects share one spread: scaled on its own, every pair would become +1 and -1.
        by_group = context.groups is not None and not context.is_multilevel
        scaled = schema.by_variable([scale is True and by_group for scale, _ in scalings_of(model)])
        of_response = schema.by_variable([name == model.response for name in schema.names])
        in_own_units = scaled & of_response & ~schema.indicators
        return cls._of(x, context, scaled, schema.indicators, in_own_units)

    @classmethod
    def of_columns(cls, x: Array, context: Context) -> Self:
        """Learn from any columns, of which none is to be scaled."""
        none = np.zeros(x.shape[1], dtype=bool)
        return cls._of(x, context, none, none, none)

    @classmethod
    def _of(
        cls, x: Array, context: Context, scaled: Mask, indicators: Mask, in_own_units: Mask
    ) -> Self:
        """Learn from the cells of x that are not NaN, and leave it as it is."""
        averages, covariates = Averages.of(x, context), context.covariates_of(len(x))
        codes, seen = averages.codes, np.bincount(averages.codes, averages.shares) > 0
        means, covariate_means = averages.overall(x), averages.shares @ covariates
        left = x - means
        spreads, effects = averages.spreads(left), averages.by_group(left)
        level_shares, floor = effects + means, _rounding(means, spreads)
        left -= effects[codes]

        units = np.ones_like(effects)
        slopes, rank = np.zeros((0, x.shape[1])), 0
        if context.covariates is not None:
            if in_own_units.any():
                within = averages.spreads(left)
                own = averages.relative_spreads(left, within)
                own[own * within <= floor] = 0
                units = np.where(in_own_units & seen[:, None], own, 1.0)
            slopes, rank = slopes_within_groups(ratio(left, units[codes]), covariates, averages)
            left -= (covariates - covariate_means) @ slopes * units[codes]
            shifts = averages.by_group(left)
            left -= shifts[codes]
            effects += shifts
        pooled = averages.spreads(left)
        learnt = cls(
            means=means,
            spreads=spreads,
            covariate_means=covariate_means,
            slopes=slopes,
            seen=seen,
            effects=effects,
            units=units,
            stretches=np.empty(0),
            pooled=np.where(pooled > floor, pooled, 0.0),
            scaled=scaled,
            indicators=indicators,
            used=int(seen.sum()) + rank,
        )
        stretches = learnt._stretches(left, averages, level_shares)
        stretches[~seen] = learnt.pooled > 0
        return replace(learnt, stretches=stretches)

    def with_new_groups(self, x: Array, context: Context) -> Self:
        """Return the step for these rows, in which a group that was not seen goes by its own.

        One with too few rows for that is taken for an average group.
        """
        codes = context.codes(len(x))
        step = self._for_so_many(int(codes.max(initial=0)) + 1)
        new = ~step.seen & (np.bincount(codes, minlength=len(step.seen)) >= context.least_new_group)
        if not len(rows := np.flatnonzero(new[codes])):
            return step
        x, context = x[rows], context.take(rows)
        if not context.is_multilevel:  # a held-out subject's changes are scored with their weights
            context = replace(context, weights=None)
        averages = replace(Averages.of(x, context), groups=len(new))
        left = x - self.means - step.expected(context, len(x))
        effects = averages.by_group(left)
        stretches = self._stretches(left - effects[codes[rows]], averages, averages.by_group(x))
        return replace(
            step,
            seen=step.seen | new,
            effects=np.where(new[:, None], effects, step.effects),
            stretches=np.where(new[:, None], stretches, step.stretches),
        )

    def adjust(self, x: Array, context: Context) -> None:
        """Adjust rows in place. The step must be `with_new_groups` of theirs."""
        codes = context.codes(len(x))
        for rows in chunks(*x.shape):
            part = x[rows]
            part -= self.means
            part -= self.expected(context.take(rows), len(part))
            part *= self.stretches[codes[rows]]
            part += self.means

    def expected(self, context: Context, n: int) -> Array:
        """Return by how much each row's group and covariates move it from the overall means."""
        codes = context.codes(n)
        if context.covariates is None:
            return self.effects[codes]
        by_covariates = (context.covariates - self.covariate_means) @ self.slopes
        return np.asarray(self.effects[codes] + by_covariates * self.units[codes])

    def _check_response_changes(self, schema: Schema, model: Model) -> None:
        place = schema.places[0]
        if self.spreads[place].any() and not self.pooled[place].any():
            raise DataError(
                f"the response {show(model.response)} is constant within subjects, so a "
                "multilevel analysis leaves nothing of it. Take "
                f"{show(model.options.subject)} out of groups, and keep it as the subject."
            )

    def _for_so_many(self, groups: int) -> Self:
        """Return the step with at least so many groups. Those that it lacks are average ones."""
        if (more := groups - len(self.seen)) <= 0:
            return self
        ones = np.ones((more, len(self.means)))
        return replace(
            self,
            seen=np.append(self.seen, np.zeros(more, dtype=bool)),
            effects=np.vstack([self.effects, np.zeros_like(ones)]),
            units=np.vstack([self.units, ones]),
            stretches=np.vstack([self.stretches, np.where(self.pooled > 0, ones, 0)]),
        )

    def _stretches(self, left: Array, averages: Averages, level_shares: Array) -> Array:
        stretches = np.tile((self.pooled > 0).astype(float), (averages.groups, 1))
        if not self.scaled.any():
            return stretches
        own = averages.relative_spreads(left, self.pooled)
        varies = own * self.pooled > _rounding(self.means, self.spreads)
        by_share = np.sqrt(ratio(level_shares, self.means).clip(0))
        even = ratio(varies.astype(float), np.where(self.indicators, by_share, own))
        return np.where(self.scaled & ~averages.have_no_spread(), even, stretches)


def _rounding(means: Array, spreads: Array) -> Array:
    """Return the spread up to which what is left of each variable is only rounding."""
    return np.asarray(EXPLAINED * np.hypot(means / 100, spreads))
