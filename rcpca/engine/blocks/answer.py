"""The best answer to a vector, which is all that a solver asks of a block or a superblock."""

from typing import NamedTuple, Protocol

from rcpca._linalg import Array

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
