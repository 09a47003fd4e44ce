"""The recipe: what the preparation learnt from the training rows, to repeat it on any others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcpca._linalg import Array, Mask, slices
from rcpca.data.encoding import Encoding
from rcpca.data.imputation import Imputer
from rcpca.data.scaling import Scaler, Scaling
from rcpca.engine import Data, Store
from rcpca.spec.options import Options


@dataclass(frozen=True)
class Recipe:
    """What was learnt from the training rows. Constant variables are left out of the array."""

    encodings: dict[str, Encoding]
    scaling: Scaling
    imputer: Imputer | None

    @property
    def places(self) -> Sequence[slice]:
        """Where each block lies among all the variables."""
        return self.scaling.scaler.blocks

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each block lies among the variables that vary."""
        varying = self.scaling.varying
        return slices(int(varying[place].sum()) for place in self.places)

    @property
    def indicators(self) -> Mask:
        """Which of all the variables are indicators."""
        return self.scaling.scaler.indicators

    @property
    def widths(self) -> dict[str, int]:
        """The number of variables in each block."""
        return {name: encoding.width for name, encoding in self.encodings.items()}

    @property
    def varying(self) -> Mask:
        """Which of all the variables are not constant."""
        return self.scaling.varying

    @property
    def n_varying(self) -> int:
        """The number of variables that are not constant."""
        return int(self.varying.sum())

    @cached_property
    def variable_index(self) -> pd.MultiIndex:
        """The block and the label of each of all the variables."""
        first, *others = (encoding.variables for encoding in self.encodings.values())
        blocks = np.repeat(np.array(list(self.encodings), object), list(self.widths.values()))
        return pd.MultiIndex.from_arrays(
            [blocks, first.append(others)], names=["block", "variable"]
        )

    def of_blocks(self, blocks: Sequence[int]) -> "Recipe":
        """Return the recipe of some of the blocks, which are given in order."""
        if len(blocks) == len(self.encodings):
            return self
        encodings = list(self.encodings.items())
        imputer = self.imputer and self.imputer.of_columns(self.scaling.scaler.columns_of(blocks))
        return Recipe(dict(encodings[b] for b in blocks), self.scaling.of_blocks(blocks), imputer)

    @property
    def varying_widths(self) -> list[int]:
        """The number of variables in each block that are not constant."""
        return [place.stop - place.start for place in self.blocks]

    def for_engine(self, x: Store) -> Data:
        """Return prepared rows as the engine takes them."""
        return self.scaling.for_engine(x, self.blocks)

    def varying_labels(self, block: int) -> pd.Index:
        """Return the labels of a block's variables that vary."""
        return list(self.encodings.values())[block].variables[
            self.scaling.varying[self.places[block]]
        ]

    def with_constants(self, values: Array, block: int | None = None, fill: float = 0.0) -> Array:
        """Return `values` with a row of `fill` for each constant variable, of one block or all."""
        varying = self.scaling.varying[slice(None) if block is None else self.places[block]]
        full = np.full((len(varying), *values.shape[1:]), fill)
        full[varying] = values
        return full


def scaler_for(encodings: Mapping[str, Encoding], options: Options) -> Scaler:
    """Return the scaler of these blocks' variables."""
    return Scaler(
        slices(encoding.width for encoding in encodings.values()),
        np.concatenate([encoding.indicators for encoding in encodings.values()]),
        np.concatenate([encoding.rounding for encoding in encodings.values()]),
        options.scale,
        options.block_scale,
    )
