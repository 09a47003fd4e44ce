"""The steps from encoded rows to the engine's columns, as they are learnt and as they are repeated.

    impute -> take out groups and covariates -> centre and scale -> kernel -> scale the block

What comes before the kernel gives the *variables*, and the whole gives the *columns*. They are the
same unless a block is a kernel. Row weights enter every mean and variance on the way.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from rcpca._linalg import Array, Mask, Positions, columns_in, slices
from rcpca.data.context import Context, shares_of, weighted
from rcpca.engine import Data, InMemory, PerBlock, Store
from rcpca.preprocess.adjustment import Adjustment
from rcpca.preprocess.imputation import Imputer, learn_imputer
from rcpca.preprocess.kernels import Kernel, KernelKind, UndefinedDistanceError
from rcpca.preprocess.scaling import Scaler, Scaling


@dataclass(frozen=True)
class Steps:
    """What was learnt from some rows. Constant variables are left out of every array."""

    scaling: Scaling
    imputer: Imputer | None = None
    adjustment: Adjustment | None = None
    kernels: Mapping[int, Kernel] = field(default_factory=dict)

    @property
    def places(self) -> Sequence[slice]:
        """Where each block lies among all the variables."""
        return self.scaling.scaler.blocks

    @property
    def varying(self) -> Mask:
        """Which of all the variables are not constant."""
        return self.scaling.varying

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each block lies among the variables that vary."""
        if self.varying.all():
            return list(self.places)
        return slices(int(self.varying[place].sum()) for place in self.places)

    @property
    def varying_widths(self) -> list[int]:
        """The number of variables in each block that are not constant."""
        return [place.stop - place.start for place in self.blocks]

    @cached_property
    def columns(self) -> list[slice]:
        """Where each block lies among the engine's columns."""
        if not self.kernels:
            return self.blocks
        return slices(
            self.kernels[b].width if b in self.kernels else width
            for b, width in enumerate(self.varying_widths)
        )

    @property
    def only_scales(self) -> bool:
        """Whether the columns are just the variables, each shifted and scaled."""
        return self.adjustment is None and not self.kernels

    def of_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the steps of some of the blocks, which are given in order."""
        columns = self.scaling.scaler.columns_of(blocks)
        return replace(
            self,
            scaling=self.scaling.of_blocks(blocks),
            imputer=self.imputer and self.imputer.of_columns(columns),
            adjustment=self.adjustment and self.adjustment.of_columns(columns),
            kernels={k: self.kernels[b] for k, b in enumerate(blocks) if b in self.kernels},
        )

    def apply(self, x: Array, context: Context) -> Array:
        """Return the columns of any rows. x is written to."""
        if self.imputer is not None:
            self.imputer.fill(x)
        inputs = _as_they_are(x, self.places, {b: k.kind for b, k in self.kernels.items()}, context)
        variables = self._adjusted_and_scaled(x, context)
        if not self.kernels:
            return variables
        columns = self.with_room_for_kernels(variables)
        for b, kernel in self.kernels.items():
            with _in_block(b):
                kernel.write(
                    inputs.get(b, variables[:, self.blocks[b]]),
                    columns[:, self.columns[b]],
                    context,
                )
        return columns

    def variables_of(self, x: Array, context: Context) -> Array:
        """Return the prepared variables of any rows. x is written to."""
        if self.imputer is not None:
            self.imputer.fill(x)
        return self._adjusted_and_scaled(x, context)

    def _adjusted_and_scaled(self, x: Array, context: Context) -> Array:
        if self.adjustment is not None:
            self.adjustment.apply(x, context)
        return self.scaling.apply(x)

    def targets_of(self, x: Array, context: Context) -> Array:
        """Return the variables as they are predicted. x is written to.

        A number is what the groups and covariates leave of it, scaled alike in every group. A level
        stays its 0/1 indicator, since that is what a discriminant analysis needs.
        """
        if self.imputer is not None:
            self.imputer.fill(x)
        x -= self.offsets(context, len(x))
        return self.scaling.apply(x)

    def offsets(self, context: Context, n: int) -> Array | float:
        """Return what the rows' groups and covariates add to the prediction of each number."""
        if self.adjustment is None:
            return 0.0
        return np.where(self.scaling.scaler.indicators, 0.0, self.adjustment.expected(context, n))

    def with_room_for_kernels(self, variables: Array) -> Array:
        """Return a new array of all the columns, those of kernel blocks yet to be written."""
        columns = np.empty((len(variables), self.columns[-1].stop))
        for b, (source, place) in enumerate(zip(self.blocks, self.columns, strict=True)):
            if b not in self.kernels:
                columns[:, place] = variables[:, source]
        return columns

    def by_variable(self, weights: PerBlock) -> PerBlock:
        """Return the columns' weights by variable. Those of a kernel block have none, and get 0."""
        if not self.kernels:
            return weights
        own, consensus = np.zeros((2, self.blocks[-1].stop, weights.consensus.shape[1]))
        plain = [b for b in range(len(self.blocks)) if b not in self.kernels]
        sources = columns_in([self.columns[b] for b in plain], self.columns[-1].stop)
        places = columns_in([self.blocks[b] for b in plain], len(own))
        own[places] = np.concatenate(weights.blocks)[sources]
        consensus[places] = weights.consensus[sources]
        return PerBlock([own[place] for place in self.blocks], consensus)

    def for_engine(self, x: Store, masses: Array | None = None) -> Data:
        """Return columns as the engine takes them, with any `masses` of the rows worked in."""
        scaling, n, constant = self.scaling, x.shape[0], None
        spreads, magnitudes = (scaling.spreads * scaling.factors)[self.varying], scaling.magnitudes
        if self.adjustment is not None:  # rounding goes by what a variable was before
            before = np.minimum(self.adjustment.spreads, 1e9 * scaling.spreads) * scaling.factors
            magnitudes = np.maximum(magnitudes, before)
        magnitudes = magnitudes[self.varying]
        if self.kernels:
            spreads, magnitudes = self.with_room_for_kernels(np.array([spreads, magnitudes]))
            for b, kernel in self.kernels.items():
                spreads[self.columns[b]] = kernel.spreads.clip(1e-150)
                magnitudes[self.columns[b]] = kernel.spreads.max(initial=1e-150)
        if masses is not None:
            x, constant = InMemory(weighted(x.dense(), masses)), np.sqrt(shares_of(masses, n))
        live = [place for place in self.columns if place.stop > place.start]
        return Data(x, live, spreads, magnitudes, constant, self.freedom(n, masses))

    @property
    def freedom_used(self) -> int:
        """The degrees of freedom that the mean and any groups and covariates take."""
        return 1 if self.adjustment is None else self.adjustment.used

    def freedom(self, n: int, masses: Array | None) -> int:
        """Return the dimensions that n rows have left, once they are centred and adjusted."""
        counted = n if masses is None else int(np.count_nonzero(masses))
        return counted - self.freedom_used


@dataclass(frozen=True)
class Preparer:
    """What is to be learnt, and how.

    Attributes
    ----------
    rank : of the imputation; None to choose it.
    response_width : so many first variables are a response, and take no part in the imputation.
    """

    scaler: Scaler
    impute: bool
    rank: int | None = None
    response_width: int = 0
    kernels: Mapping[int, KernelKind] = field(default_factory=dict)

    def complete(self, x: Array, counts: Positions | None = None) -> Imputer | None:
        """Fill the gaps in place, if that is asked for."""
        if not self.impute:
            return None
        imputer = learn_imputer(
            x if counts is None else x.repeat(counts, axis=0), self.rank, self.response_width
        )
        imputer.fill(x)
        return imputer

    def learn(
        self, x: Array, context: Context, counts: Positions | None = None
    ) -> tuple[Steps, Array]:
        """Return the steps and columns of rows that stand `counts` times. x is written to."""
        scaler, masses, adjustment = self.scaler, context.masses(counts), None
        imputer, shares = self.complete(x, counts), shares_of(masses, len(x))
        inputs = _as_they_are(x, scaler.blocks, self.kernels, context)
        if context.adjusts:
            adjustment = Adjustment.learn(x, context, shares, scaler.scaled, scaler.indicators)
            adjustment.apply(x, context)
        if masses is None:
            scaling = scaler.standardise(x)
            variables = scaling.without_constants(x)
        else:
            scaling = scaler.standardise(x.copy(), shares)
            variables = scaling.apply(x)
        steps = Steps(scaling, imputer, adjustment)
        if not self.kernels:
            return steps, variables
        values, kernels = (
            {b: inputs.get(b, variables[:, steps.blocks[b]]) for b in self.kernels},
            {},
        )
        for b, kind in self.kernels.items():
            with _in_block(b):
                kernels[b] = Kernel.learn(kind, values[b], masses)
        steps = replace(steps, kernels=dict(kernels))
        columns = steps.with_room_for_kernels(variables)
        for b, kernel in kernels.items():
            with _in_block(b):
                kernels[b] = kernel.settled(
                    values[b], columns[:, steps.columns[b]], context, masses
                )
        return replace(steps, kernels=kernels), columns


def _as_they_are(
    x: Array, places: Sequence[slice], kinds: Mapping[int, KernelKind], context: Context
) -> dict[int, Array]:
    """Return what each kernel works on that does not take the prepared variables."""
    return {
        b: context.matrices[b] if kind.is_given else x[:, places[b]].copy()
        for b, kind in kinds.items()
        if not kind.takes_prepared
    }


@contextmanager
def _in_block(b: int) -> Iterator[None]:
    try:
        yield
    except UndefinedDistanceError as error:
        error.block = b
        raise
