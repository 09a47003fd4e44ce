"""A block that gives several components at once."""

from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array
from rcpca.engine.blocks.answer import Answer
from rcpca.engine.implicit import Matrix


@dataclass(frozen=True)
class Frame:
    """The components Y = P V with V'V = I, which are those X W with W'MW = I.

    Y and V are kept flat. The inner product of two blocks' scores is then the trace of Y_b'Y_k,
    and to a solver this is a block like any other.
    """

    p: Matrix
    ncomp: int

    def best_answer(self, z: Array) -> Answer:
        """Return the V that maximises the trace of V'P'Z: the polar factor of P'Z."""
        left, values, right = np.linalg.svd(
            self.p.T @ z.reshape(-1, self.ncomp), full_matrices=False
        )
        v = left @ right
        return Answer(v.ravel(), (self.p @ v).ravel(), float(values.sum()))

    def best_scores(self, zs: Array) -> Array:
        return np.array([self.best_answer(z).score for z in zs])
