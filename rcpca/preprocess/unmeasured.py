"""Variables that had no value at all in the training rows, or none in some group of them.

Nothing says what is usual there, so a new row's value cannot be judged, and counts as a gap.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._stored import Entry, Numbers
from rcpca._text import count, listing
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context, group_means
from rcpca.data.schema import Schema
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model
from rcpca.spec.options import fills_gaps


@dataclass(frozen=True)
class Unmeasured(Step):
    """Which variables had no value: `anywhere`, in each group, and in each covariate's level."""

    anywhere: Mask
    in_groups: Mask
    in_levels: Mask

    name = "unmeasured"
    stored: ClassVar[Mapping[str, Entry]] = {
        "anywhere": Numbers("J", kinds="b"),
        "in_groups": Numbers("G", "J", kinds="b"),
        "in_levels": Numbers("q", "J", kinds="b"),
    }

    @classmethod
    def asked_by(cls, model: Model) -> str | None:
        return f"na={model.options.na}" if fills_gaps(model.options.na) else None

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        n, groups = len(blocks), len(blocks.schema.groups or [None])
        codes, levels = blocks.context.codes(n), blocks.context.covariates_of(n) != 0
        gaps = np.isnan(blocks.values).astype(float)
        # A group or a level that has no rows, as in a fold, lacks nothing.
        sizes = np.bincount(codes, minlength=groups)[:, None]
        lacking = group_means(gaps, codes, np.ones(n), groups) * sizes
        in_groups = (sizes > 0) & (lacking > sizes - 0.5)
        in_levels = levels.any(axis=0)[:, None] & (levels.T @ (1 - gaps) == 0)
        return cls(np.asarray(gaps.all(axis=0)), in_groups, in_levels), blocks

    def apply(self, blocks: Blocks) -> Blocks:
        if not (self.in_groups.any() or self.in_levels.any()):
            return blocks
        n, context = len(blocks), blocks.context
        of_a_new_group = self.anywhere[None]
        unknown = np.vstack([self.in_groups, of_a_new_group]).take(context.codes(n), 0, mode="clip")
        levels = context.covariates_of(n) != 0
        unknown |= self.anywhere | (levels @ self.in_levels.astype(float) > 0)
        unknown &= ~np.isnan(blocks.values)
        if not unknown.any():
            return blocks
        blocks.values[unknown] = np.nan
        variables = np.asarray(unknown.any(axis=0))
        warning = (
            f"In {count(int(unknown.any(axis=1).sum()), 'new row')}, "
            f"{blocks.schema.listing(variables)} counts as missing: the fit saw no value "
            "of it in rows like those. To use it, fit again with such rows."
        )
        rows = replace(blocks.rows, warnings=[*blocks.rows.warnings, warning])
        return replace(blocks, gaps=np.isnan(blocks.values), rows=rows)

    def undo(self, values: Array, context: Context) -> Array:
        return np.where(self.anywhere, np.nan, values) if self.anywhere.any() else values

    def describe(self, schema: Schema, model: Model) -> Iterator[tuple[str, str]]:
        return iter(())

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        schema, in_groups = blocks.schema, self.in_groups & ~self.anywhere
        if self.anywhere.any():
            yield f"Columns with no value are set aside: {schema.listing(self.anywhere)}."
        if schema.groups is not None and in_groups.any():
            lacking = [schema.groups[g] for g in np.flatnonzero(in_groups.any(axis=1))]
            variables = np.asarray(in_groups.any(axis=0))
            yield (
                f"The group {listing(lacking)} has no value of "
                f"{schema.listing(variables)}. Those cells are predicted from the "
                "other variables, and the tables by group leave them out. See what a fit without "
                "such groups or variables gives."
            )
