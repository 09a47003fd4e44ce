"""The base class of preprocessing steps, which are fitted to rows and then transform any rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array
from rcpca._stored import ArrayEntry, Entry, resolve_attribute
from rcpca.data.blocks import Blocks
from rcpca.data.rows import RowContext
from rcpca.data.schema import Schema
from rcpca.spec.model import Model


@dataclass(frozen=True)
class Step(ABC):
    """A fitted preprocessing step, the counterpart of a scikit-learn transformer.

    A subclass is a frozen dataclass whose fields are the fitted parameters. It must define
    `find_requesting_option`, `fit` and `transform`.

    Attributes
    ----------
    name : identifies the step in a stored fit.
    stored : the key and the entry of each field in a stored fit. The shapes count J variables,
        G groups, q covariates and n training rows.
    can_stream : whether the step also works on blocks that stay in their source, such as a Dask
        array or a sparse matrix.
    needs_only_moments : whether the step is affine within each group, and its fit depends only on
        each group's total weight, means and cross-products of the variables and covariates. A fold
        of tall data is then fitted to a few rows that have those moments.
    """

    name: ClassVar[str]
    stored: ClassVar[Mapping[str, Entry]]
    can_stream: ClassVar[bool] = False
    needs_only_moments: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def find_requesting_option(cls, model: Model) -> str | None:
        """Return the feature of the model that requires this step, or None if there is none.

        The text is used in error messages, for example "na=impute".
        """

    @classmethod
    @abstractmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Return the fitted step and the transformed training rows, like `fit_transform`.

        The fit must respect the row weights, which also represent a bootstrap resample.
        """

    @abstractmethod
    def transform(self, blocks: Blocks) -> Blocks:
        """Return the transformed rows. The input's values may be overwritten."""

    def inverse_transform(self, values: Array, context: RowContext) -> Array:
        """Map values back to the input scale. By default predictions stay on the output scale."""
        return values

    @classmethod
    def is_reversible(cls, context: RowContext) -> bool:
        """Whether `inverse_transform` recovers training rows, so that no raw copy is needed."""
        return False

    def refit(self, blocks: Blocks, model: Model) -> tuple["Step", Blocks]:
        """Fit to a resample, keeping any choice that all resamples must share, such as a rank."""
        return self.fit(blocks, model)

    def fit_fold(self, blocks: Blocks, model: Model) -> tuple["Step", Blocks]:
        """Fit to a fold's training rows from scratch, so that no held-out row leaks into it."""
        return self.fit(blocks, model)

    def transform_schema(self, schema: Schema) -> Schema:
        """Return the schema of the output variables, given that of the input variables."""
        return schema

    def describe(self, schema: Schema, model: Model) -> Iterable[tuple[str, str]]:
        """Return (heading, phrase) pairs that describe the step in the summary."""
        return ()

    def get_notes(self, model: Model) -> Iterable[str]:
        """Return the summary's notes on how this step affects the interpretation of the fit."""
        return ()

    def check(self, blocks: Blocks, model: Model) -> Iterable[str]:
        """Return warnings about the step as fitted to the full data, or raise a DataError."""
        return ()

    def to_target_step(self, scale_groups: bool) -> Self:
        """Return the variant of the step for prediction targets.

        `scale_groups` says whether numeric targets keep their scaling within groups.
        """
        return self

    def select_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        """Restrict the step to some of the schema's blocks, by subsetting each array along J."""
        is_selected = schema.get_variable_mask(blocks)
        subsets = {
            name: np.compress(is_selected, getattr(self, name), axis=axis)
            for name, axis in self._find_variable_axes().items()
        }
        return replace(self, **subsets)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join steps that were fitted to consecutive variables of the same rows."""
        if len(parts) == 1:
            return parts[0]
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=axis)
            for name, axis in cls._find_variable_axes().items()
        }
        return replace(parts[0], **arrays)

    @classmethod
    def _find_variable_axes(cls) -> dict[str, int]:
        """Map the name of each array that has an axis of the J variables to that axis."""
        axes = {}
        for key, entry in cls.stored.items():
            attribute = resolve_attribute(key, entry)
            if isinstance(attribute.entry, ArrayEntry) and "J" in attribute.entry.shape:
                axes[attribute.name] = attribute.entry.shape.index("J")
        return axes

    @property
    def extra_dof_used(self) -> int:
        """The degrees of freedom that the step uses, not counting the one for the mean."""
        return 0

    @property
    def kernel_column_stds(self) -> Mapping[str, Array]:
        """For each block that the step replaces by kernel columns, their standard deviations."""
        return {}

    @property
    def blocks_storing_rows(self) -> Sequence[str]:
        """The names of the blocks for which the step stores the values of training rows."""
        return ()
