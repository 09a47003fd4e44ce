"""The preprocessing pipeline, which every fit, fold, resample, new row and loaded file passes.

Its output is described in two ways. The *variables* are what result tables show, and the *columns*
are what the engine receives. The columns are the variables that vary (are not constant), except
that a kernel block's variables are replaced by its kernel columns. The *input columns* are those of
the user's tables, before one-hot encoding.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import zip_longest
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Indices, Mask, make_slices, slices_to_mask
from rcpca.data.blocks import Blocks
from rcpca.data.rows import RowContext, normalize_weights, weight_rows, weight_store
from rcpca.data.schema import Schema
from rcpca.engine import CACHED_CELLS, EngineData, PerBlock, iter_row_chunks
from rcpca.errors import DataError
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.factor_model import FactorModel
from rcpca.preprocess.imputation import Imputation
from rcpca.preprocess.kernels import Kernels, UncentredInputs
from rcpca.preprocess.missing_policy import MissingValuePolicy
from rcpca.preprocess.scaling import Scaling
from rcpca.preprocess.step import Step
from rcpca.preprocess.transform_step import TransformStep
from rcpca.preprocess.unmeasured import UnmeasuredMasker
from rcpca.spec.model import Model

# Every step, in the order of application. A pipeline has those that its model requires.
STEPS: list[type[Step]] = [
    TransformStep,
    MissingValuePolicy,
    UnmeasuredMasker,
    Imputation,
    FactorModel,
    UncentredInputs,
    Adjustment,
    Scaling,
    Kernels,
]

# A floor on the scale of a kernel column, whose square is still a positive float.
_MIN_KERNEL_STD = 1e-150

_FitMethod: TypeAlias = Callable[[Blocks, Model], tuple[Step, Blocks]]


def get_step_types(model: Model) -> list[type[Step]]:
    """Return the classes of the steps that a model requires, in the order of application."""
    return [step_type for step_type in STEPS if step_type.find_requesting_option(model)]


def find_step_dense_reason(model: Model) -> str | None:
    """Return the first feature of a model that needs the blocks as one dense array, if any."""
    for step_type in STEPS:
        if step_type.can_stream:
            continue
        if option := step_type.find_requesting_option(model):
            return option
    return None


@contextmanager
def _refuse_overflow() -> Iterator[None]:
    """Raise a DataError for an overflow, which would otherwise give a wrong number."""
    try:
        with np.errstate(over="raise"):
            yield
    except FloatingPointError as error:
        if "overflow" not in str(error):  # the user has asked NumPy to raise other errors
            raise
        raise DataError(
            "some values are too large or too small to preprocess: a result exceeds 1e308. Change "
            "their unit. If such a value codes a missing one, replace it with NaN."
        ) from None


class ColumnScales(NamedTuple):
    """Each column's standard deviation, and the magnitude that its rounding error scales with."""

    stds: Array
    magnitudes: Array


@dataclass(frozen=True)
class Pipeline:
    """A sequence of fitted steps, and the layout of the variables and columns that they produce.

    `encoded_schema` describes the variables that enter the first step, and `schema` those that
    leave the last. They differ if a transform, such as prevalent(X), removes variables.
    """

    encoded_schema: Schema
    steps: Sequence[Step]

    # Fitting and transforming

    @classmethod
    def fit(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Return the fitted pipeline and the preprocessed blocks. The input may be overwritten."""
        step_types = get_step_types(model)
        is_reversible = all(step_type.is_reversible(blocks.context) for step_type in step_types)
        fit_methods = [step_type.fit for step_type in step_types]
        return cls._fit_steps(fit_methods, blocks, model, is_reversible)

    def refit(
        self, blocks: Blocks, model: Model, for_cross_validation: bool
    ) -> tuple[Self, Blocks]:
        """Fit the steps to a sample of the training rows, and return them and the sample.

        A resample keeps the original fit's choices, such as its variables. A fold makes its own.
        """
        fit_methods = [step.fit_fold if for_cross_validation else step.refit for step in self.steps]
        return self._fit_steps(fit_methods, blocks, model, self._is_reversible(blocks))

    @classmethod
    def _fit_steps(
        cls, fit_methods: Sequence[_FitMethod], blocks: Blocks, model: Model, is_reversible: bool
    ) -> tuple[Self, Blocks]:
        """Fit each step to the output of the previous one."""
        if not is_reversible:
            blocks = blocks.preserve_raw()
        steps = []
        with _refuse_overflow():
            for fit_step in fit_methods:
                step, blocks = fit_step(blocks, model)
                steps.append(step)
        encoded_schema = blocks.schema if blocks.raw is None else blocks.raw.schema
        return cls(encoded_schema, steps), blocks

    def transform(self, blocks: Blocks) -> Blocks:
        """Preprocess any rows as the training rows were. The input may be overwritten."""
        with _refuse_overflow():
            for step in self.steps:
                blocks = step.transform(blocks)
        return blocks

    def transform_training(self, raw: Blocks) -> Blocks:
        """Preprocess the training rows again, so that `recover_raw` can be applied to them."""
        return self.transform(raw if self._is_reversible(raw) else raw.preserve_raw())

    def transform_blocks(self, raw: Blocks, blocks: Sequence[int]) -> Blocks:
        """Preprocess a copy of some blocks, so that no step can see the rows' other blocks."""
        return self.select_blocks(blocks).transform(raw.select_blocks(blocks))

    def inverse_transform(self, variables: Array, context: RowContext) -> Array:
        """Map preprocessed variables back to their units, and restore the constant variables."""
        for step in reversed(self.steps):
            variables = step.inverse_transform(variables, context)
        return variables

    def check(self, preprocessed: Blocks, model: Model) -> Iterator[str]:
        """Yield each step's warnings about the training rows, or raise a DataError."""
        for step in self.steps:
            yield from step.check(preprocessed, model)

    def recover_raw(self, preprocessed: Blocks) -> Blocks:
        """Return preprocessed training rows as they were encoded. Treat them as read-only."""
        if preprocessed.raw is not None:
            return replace(preprocessed.raw, rows=preprocessed.rows)
        if preprocessed.source is not None:
            return replace(preprocessed, engine_columns=None, varying=None)
        values = self._recover_rows(preprocessed, np.arange(len(preprocessed)))
        return Blocks(values, preprocessed.schema, preprocessed.rows, preprocessed.context)

    def recover_raw_lazily(self, preprocessed: Blocks) -> Blocks:
        """Return raw training rows to `take` subsets from, without a second copy of all of them."""
        if preprocessed.raw is not None or preprocessed.source is not None:
            return self.recover_raw(preprocessed)
        return Blocks(
            np.empty((len(preprocessed), 0)),
            preprocessed.schema,
            preprocessed.rows,
            preprocessed.context,
            read_rows=partial(self._recover_rows, preprocessed),
        )

    def _recover_rows(self, preprocessed: Blocks, rows: Indices) -> Array:
        """Return the raw variables of some preprocessed rows, inverting a few rows at a time."""
        values = np.empty((len(rows), len(self.varying)))
        context = replace(preprocessed.context, subjects=None)  # which are slow to subset
        for chunk in iter_row_chunks(*values.shape, max_cells=CACHED_CELLS):
            positions = rows[chunk]
            values[chunk] = self.inverse_transform(
                preprocessed.values[positions], context.take(positions)
            )
        # Rounding would leave an absent level with a tiny value that differs between the groups.
        indicators = np.flatnonzero(self.schema.is_indicator)
        values[:, indicators] = values[:, indicators] > 0.5
        return values

    def apply_transforms(self, raw: Blocks) -> Blocks:
        """Return a copy of raw rows with only the spec's transforms, such as log(X), applied.

        A response is predicted on this scale.
        """
        copy = replace(raw, raw=None).preserve_raw()
        return self._select_steps(TransformStep).transform(copy)

    def impute(self, raw: Blocks) -> Blocks:
        """Return a copy of raw rows after the spec's transforms, with missing values imputed."""
        return self._select_steps(Imputation).transform(self.apply_transforms(raw))

    def make_engine_input(self, preprocessed: Blocks) -> EngineData:
        """Return the engine's input: the weighted columns of each block that has any."""
        n_rows = len(preprocessed)
        weights = preprocessed.context.weights
        intercept = None
        if weights is not None:
            intercept = np.sqrt(normalize_weights(weights, n_rows))
        nonempty_slices = [block for block in self.column_slices if block.stop > block.start]
        stds, magnitudes = self.column_scales
        return EngineData(
            weight_store(preprocessed.store, weights),
            nonempty_slices,
            stds,
            magnitudes,
            intercept,
            self.count_residual_dof(n_rows, weights),
        )

    # Derived pipelines

    def select_blocks(self, blocks: Sequence[int]) -> Self:
        """Restrict the pipeline to the blocks at these positions, which must be increasing."""
        if len(blocks) == len(self.schema.block_names):
            return self
        steps = [step.select_blocks(self.schema, blocks) for step in self.steps]
        return type(self)(self.encoded_schema.select_blocks(blocks), steps)

    def _select_steps(self, step_type: type[Step]) -> Self:
        return replace(self, steps=[step for step in self.steps if isinstance(step, step_type)])

    @property
    def post_transform_pipeline(self) -> Self:
        """The remaining pipeline, for rows to which the spec's transforms are already applied."""
        steps = [step for step in self.steps if not isinstance(step, TransformStep)]
        return type(self)(self.schema, steps)

    def replace_imputation(self, convert: Callable[[Imputation], Step]) -> Self:
        """Return the pipeline with any imputation step replaced by `convert(step)`."""
        steps = [convert(step) if isinstance(step, Imputation) else step for step in self.steps]
        return replace(self, steps=steps)

    def to_target_pipeline(self, scale_groups: bool = True) -> Self:
        """Return the pipeline for prediction targets, whose inverse gives the predictions.

        It has no kernel step. `scale_groups` says whether numeric targets keep their scaling
        within groups.
        """
        steps = [
            step.to_target_step(scale_groups) for step in self.steps if not step.kernel_column_stds
        ]
        return replace(self, steps=steps)

    def get_target_pipeline(self, block: int, scale_groups: bool) -> "Pipeline":
        """Return one block's target pipeline. It is cached, as a fold's candidates all need it."""
        key = (block, scale_groups)
        if key not in self._target_pipelines:
            block_pipeline = self.select_blocks([block])
            self._target_pipelines[key] = block_pipeline.to_target_pipeline(scale_groups)
        return self._target_pipelines[key]

    @cached_property
    def _target_pipelines(self) -> dict[tuple[int, bool], "Pipeline"]:
        return {}

    def compute_targets(self, training: Blocks) -> Array | None:
        """Return the weighted prediction targets, or None if they equal the engine's columns."""
        pipeline = self.to_target_pipeline()
        if all(variant is step for variant, step in zip_longest(pipeline.steps, self.steps)):
            return None
        raw = self.recover_raw(training)
        targets = pipeline.transform(raw if training.raw is None else raw.preserve_raw())
        return weight_rows(targets.values, training.context.weights)

    # Properties of the steps

    @cached_property
    def scaling(self) -> Scaling:
        """The centring and scaling step, which every pipeline has."""
        return next(step for step in self.steps if isinstance(step, Scaling))

    def _is_reversible(self, training: Blocks) -> bool:
        return all(step.is_reversible(training.context) for step in self.steps)

    @property
    def needs_only_moments(self) -> bool:
        """Whether every step's fit depends only on each group's means and cross-products."""
        return all(step.needs_only_moments for step in self.steps)

    @property
    def has_fixed_transforms(self) -> bool:
        """Whether the spec has transforms, and they would be the same if fitted to other rows."""
        return any(
            isinstance(step, TransformStep) and not step.depends_on_rows for step in self.steps
        )

    @property
    def required_input_columns(self) -> dict[str, Mask]:
        """A mask of the input columns that new rows must have, for blocks that need only some."""
        for step in self.steps:
            if isinstance(step, TransformStep):
                return step.find_required_columns(self.encoded_schema)
        return {}

    @cached_property
    def kernel_column_stds(self) -> Mapping[str, Array]:
        """For each kernel block, the standard deviations of its kernel columns."""
        stds: dict[str, Array] = {}
        for step in self.steps:
            stds.update(step.kernel_column_stds)
        return stds

    @property
    def has_kernels(self) -> bool:
        """Whether any block is a kernel block, whose variables the engine does not see."""
        return bool(self.kernel_column_stds)

    @property
    def blocks_storing_rows(self) -> list[str]:
        """The names of the blocks for which a step stores the values of training rows."""
        names: list[str] = []
        for step in self.steps:
            names.extend(step.blocks_storing_rows)
        return names

    @property
    def dof_used(self) -> int:
        """The degrees of freedom used by preprocessing, including one for the mean."""
        return 1 + sum(step.extra_dof_used for step in self.steps)

    def count_residual_dof(self, n_rows: int, weights: Array | None) -> int:
        """Return the degrees of freedom left by preprocessing. Rows of weight 0 do not count."""
        if weights is not None:
            n_rows = int(np.count_nonzero(weights))
        return n_rows - self.dof_used

    # The variables

    @cached_property
    def schema(self) -> Schema:
        """The schema of the output variables, including the constant ones."""
        schema = self.encoded_schema
        for step in self.steps:
            schema = step.transform_schema(schema)
        return schema

    @property
    def varying(self) -> Mask:
        """A mask of the variables that are not constant. Preprocessed arrays omit the others."""
        return self.scaling.varying

    @property
    def n_varying(self) -> int:
        """The number of variables that are not constant."""
        return int(self.varying_slices[-1].stop)

    @cached_property
    def varying_slices(self) -> list[slice]:
        """Each block's slice of the variables that are not constant."""
        return self.schema.get_subset_slices(self.varying)

    @property
    def varying_block_sizes(self) -> list[int]:
        """The number of variables in each block that are not constant."""
        return [block.stop - block.start for block in self.varying_slices]

    @property
    def varying_stds(self) -> Array:
        """The standard deviation, after scaling, of each variable that is not constant."""
        return (self.scaling.stds * self.scaling.factors)[self.varying]

    @cached_property
    def is_non_kernel(self) -> Mask:
        """A mask of the variables outside kernel blocks. Only these have component weights."""
        return self.schema.expand_block_flags(
            [name not in self.kernel_column_stds for name in self.schema.block_names]
        )

    def get_varying_labels(self, block: int) -> pd.Index:
        """Return the labels of a block's variables that are not constant."""
        encoding = self.schema.encodings[self.schema.block_names[block]]
        return encoding.variable_labels[self.varying[self.schema.block_slices[block]]]

    def insert_constants(
        self, values: Array, block: int | None = None, fill_value: float = 0.0
    ) -> Array:
        """Insert a row of `fill_value` for each constant variable, of one block or of all.

        `values` has a row for each variable that is not constant.
        """
        varying = self.varying if block is None else self.varying[self.schema.block_slices[block]]
        expanded = np.full((len(varying), *values.shape[1:]), fill_value)
        expanded[varying] = values
        return expanded

    # The engine's columns

    @cached_property
    def column_block_sizes(self) -> list[int]:
        """The number of the engine's columns in each block."""
        block_sizes = dict(zip(self.schema.block_names, self.varying_block_sizes, strict=True))
        block_sizes |= {name: len(stds) for name, stds in self.kernel_column_stds.items()}
        return list(block_sizes.values())

    @cached_property
    def column_slices(self) -> list[slice]:
        """Each block's slice of the engine's columns."""
        if not self.has_kernels:
            return self.varying_slices
        return make_slices(self.column_block_sizes)

    @property
    def column_scales(self) -> ColumnScales:
        """The standard deviation and the magnitude of each of the engine's columns."""
        variable_stds = self.varying_stds
        variable_magnitudes = self.scaling.magnitudes[self.varying]
        if not self.has_kernels:
            return ColumnScales(variable_stds, variable_magnitudes)
        n_columns = self.column_slices[-1].stop
        stds = np.empty(n_columns)
        magnitudes = np.empty(n_columns)
        is_non_kernel = self.is_non_kernel[self.varying]
        stds[self._is_variable_column] = variable_stds[is_non_kernel]
        magnitudes[self._is_variable_column] = variable_magnitudes[is_non_kernel]
        for name, block_slice in zip(self.schema.block_names, self.column_slices, strict=True):
            if name in self.kernel_column_stds:
                stds[block_slice] = self.kernel_column_stds[name].clip(_MIN_KERNEL_STD)
                magnitudes[block_slice] = self.kernel_column_stds[name].max(initial=_MIN_KERNEL_STD)
        return ColumnScales(stds, magnitudes)

    def locate_blocks(self, preprocessed: Blocks) -> dict[int, slice]:
        """Map the position of each block that `preprocessed` has to its columns there."""
        block_sizes = {
            b: self.column_block_sizes[b]
            for b, name in enumerate(self.schema.block_names)
            if name in preprocessed.schema.encodings
        }
        return dict(zip(block_sizes, make_slices(block_sizes.values()), strict=True))

    def to_variable_weights(self, weights: PerBlock) -> PerBlock:
        """Convert weights by column to weights by varying variable, with 0 in kernel blocks."""
        if not self.has_kernels:
            return weights
        shape = (self.n_varying, weights.consensus.shape[1])
        block_weights = np.zeros(shape)
        consensus_weights = np.zeros(shape)
        is_non_kernel = self.is_non_kernel[self.varying]
        block_weights[is_non_kernel] = np.concatenate(weights.blocks)[self._is_variable_column]
        consensus_weights[is_non_kernel] = weights.consensus[self._is_variable_column]
        return PerBlock([block_weights[block] for block in self.varying_slices], consensus_weights)

    @cached_property
    def _is_variable_column(self) -> Mask:
        """A mask of the engine's columns that are variables, and not kernel columns."""
        named_slices = zip(self.schema.block_names, self.column_slices, strict=True)
        block_slices = [
            block for name, block in named_slices if name not in self.kernel_column_stds
        ]
        return slices_to_mask(block_slices, self.column_slices[-1].stop)
