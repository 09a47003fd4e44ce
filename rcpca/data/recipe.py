"""The recipe: what the preparation learnt from the training rows, to repeat it on any others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, slices
from rcpca.data.encode.context import ContextEncoding
from rcpca.data.schema import Encoding
from rcpca.data.steps import Steps
from rcpca.preprocess.kernels import KernelKind
from rcpca.preprocess.scaling import Scaler
from rcpca.spec.model import Model, scalings_of, terms_of


@dataclass(frozen=True, kw_only=True)
class Recipe(Steps):
    """The steps, and the labels of all that goes into them.

    Attributes
    ----------
    encodings : each block's variables. A block that is given as a matrix has none.
    matrices : the columns of each such block, which are the training rows.
    """

    encodings: dict[str, Encoding]
    matrices: Mapping[str, Encoding] = field(default_factory=dict)
    context: ContextEncoding = field(default_factory=ContextEncoding)

    @classmethod
    def of(
        cls,
        steps: Steps,
        encodings: dict[str, Encoding],
        matrices: Mapping[str, Encoding],
        context: ContextEncoding,
    ) -> Self:
        return cls(
            steps.scaling,
            steps.imputer,
            steps.adjustment,
            steps.kernels,
            encodings=encodings,
            matrices=matrices,
            context=context,
        )

    @property
    def inputs(self) -> dict[str, Encoding]:
        """The columns that each block must have in new data."""
        return self.encodings | dict(self.matrices)

    @property
    def indicators(self) -> Mask:
        """Which of all the variables are indicators."""
        return self.scaling.scaler.indicators

    @property
    def widths(self) -> dict[str, int]:
        """The number of variables in each block."""
        return {name: encoding.width for name, encoding in self.encodings.items()}

    @property
    def n_varying(self) -> int:
        """The number of variables that are not constant."""
        return int(self.varying.sum())

    @cached_property
    def has_weight(self) -> Mask:
        """Which of all the variables have weights: those that are in no kernel block."""
        return ~self.scaling.scaler.columns_of(list(self.kernels))

    @cached_property
    def variable_index(self) -> pd.MultiIndex:
        """The block and the label of each of all the variables."""
        labels = [encoding.variables for encoding in self.encodings.values()]
        first, *others = [each for each in labels if len(each)] or labels[:1]
        blocks = np.repeat(np.array(list(self.encodings), object), list(self.widths.values()))
        return pd.MultiIndex.from_arrays(
            [blocks, first.append(others)], names=["block", "variable"]
        )

    def of_blocks(self, blocks: Sequence[int]) -> Self:
        """Return the recipe of some of the blocks, which are given in order."""
        if len(blocks) == len(self.encodings):
            return self
        named = list(self.encodings.items())
        encodings = dict(named[b] for b in blocks)
        matrices = {name: each for name, each in self.matrices.items() if name in encodings}
        return replace(super().of_blocks(blocks), encodings=encodings, matrices=matrices)

    def varying_labels(self, block: int) -> pd.Index:
        """Return the labels of a block's variables that vary."""
        return list(self.encodings.values())[block].variables[self.varying[self.places[block]]]

    def with_constants(self, values: Array, block: int | None = None, fill: float = 0.0) -> Array:
        """Return `values` with a row of `fill` for each constant variable, of one block or all."""
        varying = self.varying[slice(None) if block is None else self.places[block]]
        full = np.full((len(varying), *values.shape[1:]), fill)
        full[varying] = values
        return full


def scaler_for(encodings: Mapping[str, Encoding], model: Model) -> Scaler:
    """Return the scaler of these blocks' variables. A kernel block is scaled after its kernel."""
    scales, block_scales = zip(*scalings_of(model), strict=True)
    pairs = zip(terms_of(model), block_scales, strict=True)
    return Scaler(
        slices(encoding.width for encoding in encodings.values()),
        np.concatenate([encoding.indicators for encoding in encodings.values()]),
        np.concatenate([encoding.rounding for encoding in encodings.values()]),
        scales,
        tuple("none" if term.kernel else block_scale for term, block_scale in pairs),
    )


def kernels_for(model: Model) -> dict[int, KernelKind]:
    """Return what each kernel block of a spelled-out model asks for, by its position."""
    return {
        b: KernelKind(
            term.kernel, term.option("gamma"), term.option("rank"), *scaling, model.options.seed
        )
        for b, (term, scaling) in enumerate(zip(terms_of(model), scalings_of(model), strict=True))
        if term.kernel
    }
