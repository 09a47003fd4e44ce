"""The best answers of many ellipsoids to one vector, as a panel of a hundred assessors needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rcpca._linalg import Array, norm, ratio, slices, times_by_block
from rcpca.engine.blocks.answer import Answer
from rcpca.engine.blocks.ellipsoid import Ellipsoid
from rcpca.engine.blocks.kinds import Block
from rcpca.engine.implicit import Matrix

# Fewer blocks are quicker one by one.
_MANY = 8


@dataclass(frozen=True)
class Together:
    """Ellipsoids, and their P side by side."""

    blocks: list[Ellipsoid]
    p: Array

    @classmethod
    def of(cls, blocks: Sequence[Block], stacked: Matrix) -> Self | None:
        """Return the blocks together, or None unless they are many ellipsoids in one array."""
        ellipsoids = [block for block in blocks if isinstance(block, Ellipsoid)]
        if len(ellipsoids) < max(len(blocks), _MANY) or not isinstance(stacked, np.ndarray):
            return None
        return cls(ellipsoids, stacked) if all(block.p.shape[1] for block in ellipsoids) else None

    def best_answers(self, z: Array) -> list[Answer]:
        """Return what `Ellipsoid.best_answer` does, for every block."""
        widths = [block.p.shape[1] for block in self.blocks]
        places, v = slices(widths), self.p.T @ z
        covariances = np.sqrt(np.add.reduceat(v * v, [place.start for place in places]))
        covariances[covariances <= np.array([b.floor * b.norm for b in self.blocks]) * norm(z)] = 0
        v = ratio(v, covariances.repeat(widths)) + 0.0
        scores = times_by_block(self.p, places, v[:, None])[..., 0]
        each = zip(self.blocks, places, scores, covariances.tolist(), strict=True)
        return [
            Answer(v[place] if block.whitener is None else block.whitener @ v[place], y, covariance)
            for block, place, y, covariance in each
        ]
