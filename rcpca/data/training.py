"""The training data once it is prepared: what is known of its rows, and their values."""

from dataclasses import dataclass

import pandas as pd

from rcpca._linalg import Array, Mask
from rcpca.data import limits, streaming
from rcpca.data.gathering import Gaps
from rcpca.data.recipe import Recipe
from rcpca.engine import InMemory, Store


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
    """

    labels: pd.Index
    labelled: bool
    gaps: Gaps | None
    observed: Mask | None
    warnings: list[str]
    label_warning: str | None

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Training:
    """The preprocessed superblock. What is in memory is our own copy.

    Attributes
    ----------
    imputed : the cells, among all the variables, that were filled in. None if none were.
    watch : is there if `x` is read from outside whenever it is needed.
    """

    x: Store
    imputed: Mask | None = None
    watch: streaming.Watch | None = None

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
