"""What the engine asks of a block."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

from rcpca._linalg import Array

if TYPE_CHECKING:
    from rcpca.engine.blocks.ellipsoid import Ellipsoid

# A component is known to about 1e-10, so a share of a block below this is its error, not data.
NEGLIGIBLE = 1e-8


class Answer(NamedTuple):
    """A block's best answer to a vector; all zero where the block is orthogonal to that vector."""

    weights: Array
    score: Array
    covariance: float


class Answering(Protocol):
    """A set of allowed components. With y, it must also allow -y."""

    def best_answer(self, z: Array) -> Answer:
        """Return the allowed component that has the largest covariance with z."""

    def best_scores(self, zs: Array) -> Array:
        """Return the same for each row of zs, as rows, and without the weights."""


class Block(Answering, Protocol):
    """A block of the data. Its allowed components lie within an ellipsoid, or are all of it.

    The ellipsoid holds the block's columns, so it is what gets deflated. It also gives the starts,
    and an upper bound on the criterion.
    """

    @property
    def ellipsoid(self) -> "Ellipsoid": ...

    def within(self, ellipsoid: "Ellipsoid") -> "Block":
        """Return the same kind of block, on what a deflation has left of its ellipsoid."""
