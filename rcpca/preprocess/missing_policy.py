"""The option `na`, for missing values that are known only after a block's transforms.

`data/encoding.py` applies it to all other missing values. It must do so before the levels, groups
and streamed blocks are settled, which is before any transform can be fitted.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import (
    Mask,
)
from rcpca._stored import (
    TEXT,
    Entry,
    OptionalEntry,
)
from rcpca._text import join_labels, quote_label
from rcpca.data import limits
from rcpca.data.blocks import Blocks
from rcpca.data.covariates import check_group_sizes
from rcpca.data.encoding import (
    check_no_empty_rows,
    format_dropped_rows_warning,
    format_missing_value_error,
    format_unimputable_warning,
)
from rcpca.data.rows import MissingCounts
from rcpca.errors import DataError
from rcpca.preprocess.imputation import Imputation
from rcpca.preprocess.step import Step
from rcpca.spec.model import Model, find_deferred_missing_blocks
from rcpca.spec.options import imputes_missing


@dataclass(frozen=True)
class MissingValuePolicy(Step):
    """Applies the option `na` after transforms that create, impute or filter out missing values.

    The step refuses the missing values that remain, drops their rows, or counts them for the
    imputation that follows. In a model without such transforms, `encode` does this.
    """

    na: str
    response: str | None

    name = "remaining gaps"
    stored: ClassVar[Mapping[str, Entry]] = {"na": TEXT, "response": OptionalEntry(TEXT)}
    can_stream = True
    needs_only_moments = True  # it leaves complete rows unchanged, and no others are compressed

    @classmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        return "a transform" if find_deferred_missing_blocks(model) else None

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Apply the policy to the training rows, and check that enough rows and groups remain."""
        step = cls(model.options.na, model.response)
        remaining = step._apply_policy(blocks)
        if len(remaining) < len(blocks):
            limits.check_min_rows(remaining.rows, step._count_unimputable_rows(blocks))
            remaining = remaining.prune_schema(remaining.rows.is_retained[blocks.rows.is_retained])
            check_group_sizes(model, remaining.context, remaining.schema.group_labels or [])
        return step, remaining

    def refit(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        """Keep all rows of a sample. Mean-impute missing values that the full fit did not have."""
        if imputes_missing(self.na) or blocks.missing is None:
            return self, blocks
        step = Imputation.fit_means(blocks, model)
        return step, step.transform(blocks)

    def fit_fold(self, blocks: Blocks, model: Model) -> tuple[Step, Blocks]:
        return self.refit(blocks, model)

    def transform(self, blocks: Blocks) -> Blocks:
        """Apply the policy to new rows. A sample of the training rows is left unchanged."""
        if blocks.row_positions is not None:
            return blocks
        remaining = self._apply_policy(blocks)
        if self.na == "drop" and len(remaining) < len(blocks):
            dropped = blocks.labels[~remaining.rows.is_retained[blocks.rows.is_retained]]
            remaining.rows.warnings.append(format_dropped_rows_warning(dropped))
        return remaining

    def _find_missing_responses(self, blocks: Blocks) -> Mask:
        """Return a mask of the rows that have a missing value in the response."""
        if blocks.missing is None or self.response != blocks.schema.block_names[0]:
            return np.zeros(len(blocks), dtype=bool)
        return _any_per_row(blocks.missing[:, blocks.schema.block_slices[0]])

    def _count_unimputable_rows(self, blocks: Blocks) -> int:
        """Return the number of rows that are known to be dropped under any `na`."""
        n_unimputable = int(self._find_missing_responses(blocks).sum())
        if imputes_missing(self.na):  # then `encode` has dropped only such rows
            n_unimputable += len(blocks.rows.all_labels) - len(blocks)
        return n_unimputable

    def _apply_policy(self, blocks: Blocks) -> Blocks:
        """Refuse the missing values, drop their rows, or prepare them for imputation."""
        missing = blocks.missing
        if missing is None:
            return blocks
        if imputes_missing(self.na):
            return self._prepare_imputation(blocks, missing)
        if missing.any():
            if self.na == "error":
                raise _make_missing_value_error(blocks, missing)
            rows = replace(
                blocks.rows,
                missing_counts=_count_missing(blocks, missing, blocks.rows.missing_counts),
            )
            blocks = replace(blocks, rows=rows).drop_rows(_any_per_row(missing))
        return replace(blocks, missing=None)

    def _prepare_imputation(self, blocks: Blocks, missing: Mask) -> Blocks:
        """Drop the rows with a missing response, and recount the missing cells of the others."""
        schema = blocks.schema
        previous_counts = blocks.rows.missing_counts
        lacks_response = self._find_missing_responses(blocks)
        if lacks_response.any():
            warning = format_unimputable_warning(
                self.na, "in the response", blocks.labels[lacks_response]
            )
            blocks = blocks.drop_rows(lacks_response)
            missing = missing[~lacks_response]
            blocks.rows.warnings.append(warning)
        if not missing.any():
            return replace(
                blocks,
                rows=replace(blocks.rows, missing_counts=None, observed_blocks=None),
                missing=None,
            )
        if not schema.matrix_encodings:
            check_no_empty_rows(blocks.labels[~_any_per_row(~missing)])
        n_absent_rows = 0 if previous_counts is None else previous_counts.n_absent_rows
        counts = _count_missing(
            blocks, missing, MissingCounts({}, n_absent_rows, blocks.labels[:0])
        )
        rows = replace(
            blocks.rows, missing_counts=counts, observed_blocks=schema.find_observed_blocks(missing)
        )
        return replace(blocks, rows=rows)


def _any_per_row(mask: Mask) -> Mask:
    return np.asarray(mask.any(axis=1))


def _count_missing(blocks: Blocks, missing: Mask, previous: MissingCounts | None) -> MissingCounts:
    """Count each block's missing cells and list their rows, in addition to `previous`."""
    if previous is None:
        previous = MissingCounts({}, 0, blocks.labels[:0])
    schema = blocks.schema
    cell_counts = {}
    for name, block_slice in zip(schema.block_names, schema.block_slices, strict=True):
        # All the indicators of a categorical column are one cell, so only the first is counted.
        first_variables = [column.start for column in schema.encodings[name].variable_slices]
        n_cells = int(missing[:, block_slice][:, first_variables].sum())
        n_cells += previous.n_missing_by_block.get(name, 0)
        if n_cells:
            cell_counts[name] = n_cells
    incomplete_rows = previous.incomplete_rows.append(blocks.labels[_any_per_row(missing)])
    return MissingCounts(cell_counts, previous.n_absent_rows, incomplete_rows)


def _make_missing_value_error(blocks: Blocks, missing: Mask) -> DataError:
    """Return the error of na=error, for the first block that has a missing value."""
    schema = blocks.schema
    b = next(
        b for b, block_slice in enumerate(schema.block_slices) if missing[:, block_slice].any()
    )
    name = schema.block_names[b]
    block_missing = missing[:, schema.block_slices[b]]
    columns = schema.encodings[name].variable_labels
    empty_columns = columns[np.flatnonzero(block_missing.all(axis=0))]
    if len(blocks) > 1 and len(empty_columns):
        return DataError(
            f"after its transforms, block {quote_label(name)} has no value in the column "
            f"{join_labels(empty_columns)}. Exclude such columns, with prevalent(...) inside the "
            "other calls."
        )
    problem = format_missing_value_error(name, blocks.labels, columns, block_missing)
    return DataError(f"after its transforms, {problem}")
