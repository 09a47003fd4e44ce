"""A superblock in Mode B, which need not be factorised."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rcpca._linalg import Array, lengths, norm, ratio
from rcpca.engine.blocks.answer import Answer


@dataclass(frozen=True)
class FreeComponent:
    """Any component of variance 1 that is uncorrelated with the orthonormal columns `earlier`.

    That is problem (1). While a Mode B superblock is the blocks side by side, its best answer to a
    sum of their components is that sum (25), whatever its rank. Its weights then follow from theirs
    by (26), so its answers have none of their own.
    """

    earlier: Array | None = None

    @property
    def components(self) -> list[Array]:
        """The columns of `earlier`."""
        return [] if self.earlier is None else list(self.earlier.T)

    def best_answer(self, z: Array) -> Answer:
        """Return z, less the earlier components, at variance 1."""
        allowed = self.project(z)
        covariance = norm(allowed)
        return Answer(np.empty(0), allowed / (covariance or 1.0), covariance)

    def best_scores(self, zs: Array) -> Array:
        allowed = self.project(zs.T)
        return ratio(allowed, lengths(allowed)).T

    def project(self, z: Array) -> Array:
        """Return the part of a vector, or of each column, that is uncorrelated with `earlier`."""
        if self.earlier is not None:
            for _ in range(2):  # the second pass removes the first one's rounding
                z = z - self.earlier @ (self.earlier.T @ z)
        return z

    def without_component(self, y: Array) -> Self:
        """Return the components that are also uncorrelated with y."""
        return type(self)(np.column_stack([*self.components, y / norm(y)]))
