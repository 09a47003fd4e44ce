"""What every kind of block has in common: an ellipsoid that holds its columns."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

from rcpca._linalg import Array
from rcpca.engine.blocks.answer import Answering
from rcpca.engine.blocks.ellipsoid import Ellipsoid


class Block(Answering, Protocol):
    """A block of the data. Its allowed components lie within an ellipsoid, or are all of it.

    The ellipsoid holds the block's columns, so it is what gets deflated. It also gives the starts,
    and an upper bound on the criterion.
    """

    @property
    def ellipsoid(self) -> Ellipsoid: ...

    def best_covariances(self, a: Array) -> Array:
        """Return the covariance of the best answer to z, for each row a = P'z."""

    def within(self, ellipsoid: Ellipsoid) -> "Block":
        """Return the same kind of block, on what a deflation has left of its ellipsoid."""

    def for_next_component(self) -> "Block":
        """Return the block under the bound that it has in the next component."""


@dataclass(frozen=True)
class BlockKind:
    """What a model says of one block. A subclass can allow less than the whole ellipsoid."""

    tau: float

    # Whether the weights are bounded variable by variable, so that the block cannot be narrowed.
    is_sparse: ClassVar[bool] = False

    def block(self, ellipsoid: Ellipsoid) -> Block:
        """Return the block, given its columns under the metric of `tau`."""
        return ellipsoid
