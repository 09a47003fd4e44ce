"""The training data once it is prepared: what is known of its rows, and their values."""

from dataclasses import dataclass, field

import pandas as pd

from rcpca._linalg import Array, Mask, Positions
from rcpca.data import limits, streaming
from rcpca.data.context import Context, shares_of, weighted
from rcpca.data.encode.gaps import Gaps
from rcpca.data.recipe import Recipe
from rcpca.engine import Data, InMemory, Store


@dataclass(frozen=True)
class Rows:
    """What is known of the training rows, apart from their values.

    Attributes
    ----------
    labelled : whether the data had labels. If not, `labels` only number the rows.
    observed : rows x blocks: whether more than half of a block's cells in a row were given. None if
        that is so everywhere.
    warnings : what the preparation had to say.
    label_warning : what to tell whoever asks for a table with these labels.
    groups, weights : each row's number of its group, and its weight, in a model that has them.
    """

    labels: pd.Index
    labelled: bool
    gaps: Gaps | None
    observed: Mask | None
    warnings: list[str]
    label_warning: str | None
    groups: Positions | None = None
    weights: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def shares(self) -> Array:
        """Each row's share of every mean."""
        return shares_of(self.weights, len(self))


@dataclass(frozen=True)
class Training:
    """The engine's columns, without any weights. What is in memory is our own copy.

    Attributes
    ----------
    imputed : the cells, among all the variables, that were filled in. None if none were.
    watch : is there if `x` is read from outside whenever it is needed.
    original : the encoded variables, with NaN for gaps, where a draw could not be prepared afresh
        from `x`: with a kernel, groups, covariates or weights.
    """

    x: Store
    imputed: Mask | None = None
    watch: streaming.Watch | None = None
    original: Array | None = None
    context: Context = field(default_factory=Context)

    def for_engine(self, recipe: Recipe, function: str | None = None) -> Data:
        """Return the columns with any weights worked in. For a `function`, they are one array."""
        x = self.x if function is None else InMemory(self.in_memory(function, recipe))
        return recipe.for_engine(x, self.context.weights)

    def weighted(self, function: str) -> Store:
        """Return `x` with any weights worked in, if it is still what was fitted."""
        x, weights = self.unchanged(function), self.context.weights
        return x if weights is None else InMemory(weighted(x.dense(), weights))

    def variables(self, recipe: Recipe) -> Array:
        """Return the prepared variables in memory, which must not be written to."""
        if self.original is None or not recipe.kernels:
            return self.x.dense()
        return recipe.variables_of(self.original.copy(), self.context)

    def unchanged(self, function: str) -> Store:
        """Return `x` for a function that reads it again, if it is still what was fitted."""
        if self.watch is not None:
            self.watch.check_unchanged(function)
        return self.x

    def in_memory(self, function: str, recipe: Recipe) -> Array:
        """Return `x` as one array, which must not be written to."""
        if self.x.is_lazy:
            raise streaming.unsupported(function)
        if not isinstance(self.x, InMemory):
            purpose = f"{function} on sparse or memmap input"
            limits.check_copy(self.x.shape[0], recipe.widths, purpose)
        return self.unchanged(function).dense()
