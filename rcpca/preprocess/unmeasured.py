"""The step for variables that are entirely missing in the training rows, or in a group of them.

The fit has no mean or scale for such a variable there, so a value in a new row cannot be
standardised, and is treated as missing.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array, Mask
from rcpca._stored import ArrayEntry, Attribute, Entry
from rcpca._text import join_labels, pluralize
from rcpca.data.blocks import Blocks
from rcpca.data.rows import RowContext, compute_group_means
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model
from rcpca.spec.options import imputes_missing


@dataclass(frozen=True)
class UnmeasuredMasker(Step):
    """Masks the values of new rows where the training rows had no observed value.

    Attributes
    ----------
    is_empty : (J,) whether a variable is missing in every training row.
    is_empty_in_group : (G, J) whether it is missing in every training row of a group.
    is_empty_in_level : (q, J) whether it is missing in every training row in which a covariate,
        typically the indicator of a level, is not 0.
    """

    is_empty: Mask
    is_empty_in_group: Mask
    is_empty_in_level: Mask

    name = "unmeasured"
    stored: ClassVar[Mapping[str, Entry]] = {
        "anywhere": Attribute("is_empty", ArrayEntry("J", kinds="b")),
        "in_groups": Attribute("is_empty_in_group", ArrayEntry("G", "J", kinds="b")),
        "in_levels": Attribute("is_empty_in_level", ArrayEntry("q", "J", kinds="b")),
    }

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return f"na={model.options.na}" if imputes_missing(model.options.na) else None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Find the empty variables. A group or level without rows, as in a fold, has none."""
        n_rows = len(blocks)
        missing = np.isnan(blocks.values).astype(float)

        n_groups = len(blocks.schema.group_labels or [None])
        codes = blocks.context.get_group_codes(n_rows)
        group_sizes = np.bincount(codes, minlength=n_groups)[:, None]
        n_missing = compute_group_means(missing, codes, np.ones(n_rows), n_groups) * group_sizes
        # The margin of 0.5 allows for the rounding of a count that is computed from a mean.
        is_empty_in_group = (group_sizes > 0) & (n_missing > group_sizes - 0.5)

        has_level = blocks.context.get_covariates(n_rows) != 0
        n_observed = has_level.T @ (1 - missing)
        is_empty_in_level = has_level.any(axis=0)[:, None] & (n_observed == 0)
        return cls(np.asarray(missing.all(axis=0)), is_empty_in_group, is_empty_in_level), blocks

    def transform(self, blocks: Blocks) -> Blocks:
        """Set the unmeasured cells to NaN, and add a warning if any of them had a value."""
        if not (self.is_empty_in_group.any() or self.is_empty_in_level.any()):
            return blocks
        n_rows = len(blocks)
        # The codes of new groups are clipped to the extra last row.
        group_masks = np.vstack([self.is_empty_in_group, self.is_empty[None]])
        is_masked = group_masks.take(blocks.context.get_group_codes(n_rows), axis=0, mode="clip")
        has_level = blocks.context.get_covariates(n_rows) != 0
        is_masked |= self.is_empty | (has_level @ self.is_empty_in_level.astype(float) > 0)
        is_masked &= ~np.isnan(blocks.values)
        if not is_masked.any():
            return blocks

        blocks.values[is_masked] = np.nan
        n_masked_rows = int(is_masked.any(axis=1).sum())
        variables = blocks.schema.format_variables(np.asarray(is_masked.any(axis=0)))
        warning = (
            f"In {pluralize(n_masked_rows, 'new row')}, {variables} counts as missing: it was "
            "never observed in comparable training rows. To use it, fit again with such rows "
            "included."
        )
        rows = replace(blocks.rows, warnings=[*blocks.rows.warnings, warning])
        return replace(blocks, missing=np.isnan(blocks.values), rows=rows)

    def inverse_transform(self, values: Array, context: RowContext) -> Array:
        return np.where(self.is_empty, np.nan, values) if self.is_empty.any() else values

    def check(self, blocks: Blocks, model: Model) -> Iterator[str]:
        """Warn of the variables that are empty overall, and of those empty in some groups."""
        schema = blocks.schema
        if self.is_empty.any():
            yield (
                "Columns with no observed value are excluded: "
                f"{schema.format_variables(self.is_empty)}."
            )
        is_empty_in_group = self.is_empty_in_group & ~self.is_empty
        if schema.group_labels is not None and is_empty_in_group.any():
            groups = [schema.group_labels[g] for g in np.flatnonzero(is_empty_in_group.any(axis=1))]
            variables = schema.format_variables(np.asarray(is_empty_in_group.any(axis=0)))
            yield (
                f"The group {join_labels(groups)} has no value of {variables}. Those cells are "
                "imputed from the other variables, and the tables by group exclude them. Compare "
                "with a fit without these groups or variables."
            )
