"""A step is learnt from rows, and then repeats itself on any rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from rcpca._linalg import Array
from rcpca._stored import Entry, Numbers, resolve_attribute
from rcpca.data.blocks import Blocks
from rcpca.data.context import Context
from rcpca.data.schema import Schema
from rcpca.spec.model import Model


@dataclass(frozen=True)
class Step(ABC):
    """A subclass is a frozen dataclass of what was learnt. It needs the first four methods.

    Attributes
    ----------
    name : in a stored fit.
    stored : how each field is stored. In its shape, J is the variables, G the groups, q the
        covariates and n the training rows.
    streams : whether it also works on blocks that stay in their source.
    is_reversible : whether `undo` gives the rows back, so that a fit need not keep them twice.
    """

    name: ClassVar[str]
    stored: ClassVar[Mapping[str, Entry]]
    streams: ClassVar[bool] = False
    is_reversible: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def asked_by(cls, model: Model) -> str | None:
        """Return what in a model asks for this step, as an error would name it; else None."""

    @classmethod
    @abstractmethod
    def learn(cls, blocks: Blocks, model: Model) -> tuple[Self, Blocks]:
        """Return the step, and what `apply` makes of the same rows. They count by their weights."""

    @abstractmethod
    def apply(self, blocks: Blocks) -> Blocks:
        """Return any rows after this step. Their values may be written over."""

    @abstractmethod
    def describe(self, schema: Schema, model: Model) -> Iterable[tuple[str, str]]:
        """Return a few words for the summary, each after the heading of its line."""

    def notes(self, model: Model) -> Iterable[str]:
        """Return what a reader of the summary must know of this step."""
        return ()

    def check(self, blocks: Blocks, model: Model) -> Iterable[str]:
        """Return warnings about what it learnt from all the data, or raise a DataError."""
        return ()

    def learn_again(self, blocks: Blocks, model: Model) -> tuple["Step", Blocks]:
        """Learn from a draw of the rows, keeping any choice that all draws must share."""
        return self.learn(blocks, model)

    def learn_in_fold(self, blocks: Blocks, model: Model) -> tuple["Step", Blocks]:
        """Learn from some of the rows afresh, so that nothing of the others can help them."""
        return self.learn(blocks, model)

    def schema_after(self, schema: Schema) -> Schema:
        """Return the variables that come out, from those that go in."""
        return schema

    def undo(self, values: Array, context: Context) -> Array:
        """Return values as they were before this step. By default they are predicted as after."""
        return values

    def for_targets(self, with_spreads: bool) -> Self:
        """Return the step as it acts on variables that are to be predicted."""
        return self

    def of_blocks(self, schema: Schema, blocks: Sequence[int]) -> Self:
        """Return the step of some of the schema's blocks: each array is cut along its J."""
        kept, cut = schema.variables_in(blocks), {}
        for key, entry in self.stored.items():
            attribute = resolve_attribute(key, entry)
            if isinstance(attribute.entry, Numbers) and "J" in attribute.entry.shape:
                axis = attribute.entry.shape.index("J")
                cut[attribute.name] = np.compress(kept, getattr(self, attribute.name), axis=axis)
        return replace(self, **cut)

    @property
    def freedom_used(self) -> int:
        """The degrees of freedom that it takes from the rows, besides the mean's."""
        return 0

    @property
    def stand_ins(self) -> Mapping[str, Array]:
        """The spreads of any columns that it gives the engine in place of a block's variables."""
        return {}

    @property
    def holding_rows(self) -> Sequence[str]:
        """The blocks of whose training rows it keeps the values."""
        return ()
