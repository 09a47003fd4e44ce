"""The steps in their order. A fit, a fold, a draw, new rows and a loaded file all go through here.

The steps give the *variables*, which tables show, and the *columns*, which the engine takes. They
are the same unless a step puts other columns in the place of a block, as a kernel does.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, columns_in, slices
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context, shares_of, weighted
from rcpca.data.schema import Schema
from rcpca.engine import Data, InMemory, PerBlock, Store
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.factor_model import FactorModel
from rcpca.preprocess.imputation import Imputation
from rcpca.preprocess.kernels import Amounts, Kernels
from rcpca.preprocess.remaining_gaps import RemainingGaps
from rcpca.preprocess.scaling import Scaling
from rcpca.preprocess.step import Step
from rcpca.preprocess.transforms.step import Transforms
from rcpca.preprocess.unmeasured import Unmeasured
from rcpca.spec.model import Model

# Every step, in the order in which they act. A model gets those that it asks for.
STEPS: list[type[Step]] = [
    Transforms,
    RemainingGaps,
    Unmeasured,
    Imputation,
    FactorModel,
    Amounts,
    Adjustment,
    Scaling,
    Kernels,
]


_Learner: TypeAlias = Callable[[Blocks, Model], tuple[Step, Blocks]]


def needs_memory(model: Model) -> str | None:
    """Return the first thing in a model whose step needs the blocks as one array."""
    return next(filter(None, (kind.asked_by(model) for kind in STEPS if not kind.streams)), None)


@dataclass(frozen=True)
class Pipeline:
    """What was learnt from some rows, and where that leaves the blocks' variables.

    `encoded` is the schema of the rows that it takes, and `schema` that of the variables which its
    filters keep.
    """

    encoded: Schema
    steps: Sequence[Step]

    @classmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Return the pipeline of a model, and the prepared blocks. Their values are used up."""
        kinds = [kind for kind in STEPS if kind.asked_by(model)]
        is_reversible = all(kind.is_reversible for kind in kinds)
        return cls._learn([kind.learn for kind in kinds], blocks, model, is_reversible)

    def learn_again(self, blocks: Blocks, model: Model, in_fold: bool) -> tuple[Self, Blocks]:
        """Return the same for some of its own rows: a fold, or a draw, which keeps its choices."""
        learners = [step.learn_in_fold if in_fold else step.learn_again for step in self.steps]
        return self._learn(learners, blocks, model, self.is_reversible)

    @classmethod
    def _learn(
        cls, learners: Sequence[_Learner], blocks: Blocks, model: Model, is_reversible: bool
    ) -> tuple[Self, Blocks]:
        if not is_reversible:
            blocks = blocks.keeping_raw()
        steps = []
        for learn in learners:
            step, blocks = learn(blocks, model)
            steps.append(step)
        return cls((blocks if blocks.raw is None else blocks.raw).schema, steps), blocks

    @cached_property
    def schema(self) -> Schema:
        schema = self.encoded
        for step in self.steps:
            schema = step.schema_after(schema)
        return schema

    def apply(self, blocks: Blocks) -> Blocks:
        """Return any rows, prepared as the training rows were. Their values are used up."""
        for step in self.steps:
            blocks = step.apply(blocks)
        return blocks

    def undo(self, variables: Array, context: Context) -> Array:
        """Return prepared variables in their own units, with every constant one at its value."""
        for step in reversed(self.steps):
            variables = step.undo(variables, context)
        return variables

    def raw(self, prepared: Blocks) -> Blocks:
        """Return training rows as they were encoded, not to be written to."""
        if prepared.raw is not None:
            return replace(prepared.raw, rows=prepared.rows)
        if prepared.source is not None:
            return replace(prepared, columns=None, varying=None)
        values = self.undo(prepared.values, prepared.context)
        return Blocks(values, prepared.schema, prepared.rows, prepared.context)

    def transformed(self, raw: Blocks) -> Blocks:
        """Return a copy of some rows after the transforms alone, as a response is predicted."""
        return self._of_kinds(Transforms).apply(replace(raw, raw=None).keeping_raw())

    def completed(self, raw: Blocks) -> Blocks:
        """Return the same with any gaps filled."""
        return self._of_kinds(Imputation).apply(self.transformed(raw))

    @property
    def after_transforms(self) -> Self:
        """The pipeline of rows that are `transformed` already."""
        return type(self)(self.schema, [s for s in self.steps if not isinstance(s, Transforms)])

    @property
    def needed(self) -> dict[str, Mask]:
        """The columns that new rows must have, for each block that can do without some."""
        steps = (step for step in self.steps if isinstance(step, Transforms))
        return {name: each for step in steps for name, each in step.needed(self.encoded).items()}

    def check(self, prepared: Blocks, model: Model) -> Iterator[str]:
        """Yield the warnings about the training rows, or refuse them."""
        for step in self.steps:
            yield from step.check(prepared, model)

    def of_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the pipeline of some of the blocks, which are given in order."""
        if len(blocks) == len(self.schema.names):
            return self
        steps = [step.of_blocks(self.schema, blocks) for step in self.steps]
        return type(self)(self.encoded.of_blocks(blocks), steps)

    def for_targets(self, with_spreads: bool = True) -> Self:
        """Return the pipeline of the variables as they are predicted, which `undo` takes back."""
        steps = [step.for_targets(with_spreads) for step in self.steps if not step.stand_ins]
        return replace(self, steps=steps)

    def of_target(self, block: int, with_spreads: bool) -> "Pipeline":
        """Return the same of one block. All the candidates of a fold ask for it, so it is kept."""
        if (key := (block, with_spreads)) not in self._of_targets:
            self._of_targets[key] = self.of_blocks([block]).for_targets(with_spreads)
        return self._of_targets[key]

    @cached_property
    def _of_targets(self) -> dict[tuple[int, bool], "Pipeline"]:
        return {}

    def targets(self, training: Blocks) -> Array | None:
        """Return those targets with any weights worked in; None if they are just the columns."""
        pipeline = self.for_targets()
        if all(step is own for step, own in zip_longest(pipeline.steps, self.steps)):
            return None
        targets = pipeline.apply(self.raw(training).keeping_raw())
        return weighted(targets.values, training.context.weights)

    def filling_gaps(self, how: Callable[[Imputation], Step]) -> Self:
        """Return the pipeline with another way to fill any gaps."""
        return replace(self, steps=[how(s) if isinstance(s, Imputation) else s for s in self.steps])

    @cached_property
    def scaling(self) -> Scaling:
        """The step that every model has."""
        return next(step for step in self.steps if isinstance(step, Scaling))

    @property
    def is_reversible(self) -> bool:
        """Whether the columns are just the variables, each shifted and scaled."""
        return all(step.is_reversible for step in self.steps)

    @cached_property
    def stand_ins(self) -> Mapping[str, Array]:
        """For each block whose variables the engine does not see, the spreads of what it sees."""
        return {name: each for step in self.steps for name, each in step.stand_ins.items()}

    @property
    def holding_rows(self) -> list[str]:
        """The blocks whose training rows can be read off the steps."""
        return [name for step in self.steps for name in step.holding_rows]

    @property
    def freedom_used(self) -> int:
        """The degrees of freedom that the mean and the steps take."""
        return 1 + sum(step.freedom_used for step in self.steps)

    def freedom(self, n: int, weights: Array | None) -> int:
        """Return the dimensions that n rows have left. One of weight 0 does not count."""
        return (n if weights is None else int(np.count_nonzero(weights))) - self.freedom_used

    @property
    def varying(self) -> Mask:
        """Which of all the variables are not constant. The others are left out of every array."""
        return self.scaling.varying

    @property
    def n_varying(self) -> int:
        """The number of variables that are not constant."""
        return int(self.varying_places[-1].stop)

    @cached_property
    def varying_places(self) -> list[slice]:
        """Where each block lies among the variables that vary."""
        return self.schema.places_among(self.varying)

    @property
    def varying_widths(self) -> list[int]:
        """The number of variables in each block that are not constant."""
        return [place.stop - place.start for place in self.varying_places]

    @property
    def varying_spreads(self) -> Array:
        """The standard deviation of each variable that is not constant, once it is scaled."""
        return (self.scaling.spreads * self.scaling.factors)[self.varying]

    @cached_property
    def column_widths(self) -> list[int]:
        """The number of the engine's columns in each block."""
        widths = dict(zip(self.schema.names, self.varying_widths, strict=True))
        widths |= {name: len(spreads) for name, spreads in self.stand_ins.items()}
        return list(widths.values())

    @cached_property
    def column_places(self) -> list[slice]:
        """Where each block lies among the engine's columns."""
        return slices(self.column_widths) if self.stand_ins else self.varying_places

    def places_in(self, prepared: Blocks) -> dict[int, slice]:
        """Return where each block that some rows have lies among their columns, by its position."""
        pairs = enumerate(zip(self.schema.names, self.column_widths, strict=True))
        widths = {b: width for b, (name, width) in pairs if name in prepared.schema.encodings}
        return dict(zip(widths, slices(widths.values()), strict=True))

    @cached_property
    def has_weight(self) -> Mask:
        """Which of all the variables have weights, since the engine sees them as they are."""
        return self.schema.by_variable([name not in self.stand_ins for name in self.schema.names])

    def varying_labels(self, block: int) -> pd.Index:
        """Return the labels of a block's variables that vary."""
        encoding = self.schema.encodings[self.schema.names[block]]
        return encoding.variables[self.varying[self.schema.places[block]]]

    def with_constants(self, values: Array, block: int | None = None, fill: float = 0.0) -> Array:
        """Return `values` with a row of `fill` for each constant variable, of one block or all."""
        varying = self.varying if block is None else self.varying[self.schema.places[block]]
        full = np.full((len(varying), *values.shape[1:]), fill)
        full[varying] = values
        return full

    def by_variable(self, weights: PerBlock) -> PerBlock:
        """Return the columns' weights by varying variable, with 0 for one that has none."""
        if not self.stand_ins:
            return weights
        own, consensus = np.zeros((2, self.n_varying, weights.consensus.shape[1]))
        seen = self.has_weight[self.varying]
        own[seen] = np.concatenate(weights.blocks)[self._are_variables]
        consensus[seen] = weights.consensus[self._are_variables]
        return PerBlock([own[place] for place in self.varying_places], consensus)

    def columns_of(self, variables: Mask) -> Mask:
        """Return which columns come from some varying variables. A stand-in comes from any."""
        parts = [variables[place] for place in self.varying_places]
        for b, name in enumerate(self.schema.names):
            if name in self.stand_ins:
                parts[b] = np.full(len(self.stand_ins[name]), parts[b].any() or not len(parts[b]))
        return np.concatenate(parts)

    @property
    def column_sizes(self) -> tuple[Array, Array]:
        """Each column's spread, and the magnitude that its rounding is in proportion to."""
        spreads, magnitudes = self.varying_spreads, self.scaling.magnitudes[self.varying]
        if not self.stand_ins:
            return spreads, magnitudes
        sizes = np.empty((2, self.column_places[-1].stop))
        sizes[:, self._are_variables] = np.compress(
            self.has_weight[self.varying], [spreads, magnitudes], axis=1
        )
        for name, place in zip(self.schema.names, self.column_places, strict=True):
            if name in self.stand_ins:
                sizes[0, place] = self.stand_ins[name].clip(1e-150)
                sizes[1, place] = self.stand_ins[name].max(initial=1e-150)
        return sizes[0], sizes[1]

    def for_engine(self, prepared: Blocks) -> Data:
        """Return the columns of the blocks that have any, with the rows' weights worked in."""
        x: Store = prepared.store
        n, weights = len(prepared), prepared.context.weights
        constant = None
        if weights is not None:
            x, constant = InMemory(weighted(x.dense(), weights)), np.sqrt(shares_of(weights, n))
        live = [place for place in self.column_places if place.stop > place.start]
        return Data(x, live, *self.column_sizes, constant, self.freedom(n, weights))

    def _of_kinds(self, kind: type[Step]) -> Self:
        return replace(self, steps=[step for step in self.steps if isinstance(step, kind)])

    @cached_property
    def _are_variables(self) -> Mask:
        """Which of the engine's columns are variables."""
        pairs = zip(self.schema.names, self.column_places, strict=True)
        places = [place for name, place in pairs if name not in self.stand_ins]
        return columns_in(places, self.column_places[-1].stop)
