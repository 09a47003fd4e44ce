"""Taking the components in turn, in reduced coordinates, and carrying their weights back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rcpca._linalg import Array, ratio, slices
from rcpca.engine.factors import singular_basis
from rcpca.engine.implicit import explicit, too_large
from rcpca.engine.projection import PerBlock, Projection, undeflate
from rcpca.engine.reduction import Reduced
from rcpca.engine.settings import Settings, TooManyComponentsError
from rcpca.engine.stage import Component, Stage

# Stages are kept for the residuals up to this many cells in all; later ones are made again.
_KEPT_CELLS = 16_000_000


@dataclass(frozen=True)
class Extraction:
    """The components of reduced data, and the first few stages that they came from."""

    reduced: Reduced
    components: list[Component]
    stages: list[Stage]

    @property
    def settings(self) -> Settings:
        return self.stages[0].settings

    @property
    def scores(self) -> PerBlock:
        """The reduced scores."""
        blocks = np.array([[response.score for response in c.blocks] for c in self.components])
        return PerBlock(
            list(blocks.transpose(1, 2, 0)), np.array([c.score for c in self.components]).T
        )

    def agreement(self, scores: PerBlock) -> tuple[Array, Array, Array]:
        """Return the covariances, the correlations and the contributions: blocks x components."""
        covariances = np.array([[r.covariance for r in c.blocks] for c in self.components]).T
        stack = np.array([*scores.blocks, scores.superblock])
        lengths = np.sqrt(np.add.reduce(stack * stack, axis=1))
        correlations = np.minimum(ratio(covariances, lengths[:-1] * lengths[-1]), 1)
        if self.settings.scheme is None:
            shares = ratio(covariances, covariances.max(axis=0)) ** self.settings.m
        else:
            shares = correlations**2
        return covariances, correlations, ratio(shares, shares.sum(axis=0))  # (22)

    def weights(self) -> PerBlock:
        """Return the variables' weights."""
        return self._expand(self._small_weights())[0]

    def carry_back(self, scores: PerBlock) -> tuple[PerBlock, Projection]:
        """Return the variables' weights, and the map from rows to scores."""
        small, matrices = self._small_weights(), [factor.matrix for factor in self.reduced.factors]
        folded = undeflate(matrices, self._parts, small, scores, self.settings.deflation)
        weights, direct = self._expand(small, folded.direct)
        return weights, Projection(direct, folded.carried)

    @cached_property
    def _parts(self) -> list[slice]:
        return slices(factor.matrix.shape[1] for factor in self.reduced.factors)

    def _small_weights(self) -> PerBlock:
        responses = zip(*(component.blocks for component in self.components), strict=True)
        return PerBlock(
            [np.array([response.weights for response in block]).T for block in responses],
            np.array([component.weights for component in self.components]).T,
        )

    def _expand(self, *sets: PerBlock) -> list[PerBlock]:
        """Carry sets of reduced weights to the variables, in one pass over each wide block."""
        small = np.concatenate(
            [a for each in sets for a in (np.concatenate(each.blocks), each.superblock)], axis=1
        )
        pieces = [
            f.expand(small[part]) for f, part in zip(self.reduced.factors, self._parts, strict=True)
        ]
        full, places = np.concatenate(pieces), slices(len(piece) for piece in pieces)
        arrays = [full[:, columns] for columns in slices([len(self.components)] * 2 * len(sets))]
        pairs = zip(arrays[::2], arrays[1::2], strict=True)
        return [PerBlock([own[b] for b in places], whole) for own, whole in pairs]


def extract(
    reduced: Reduced, settings: Settings, find: Callable[[Stage], Component | None]
) -> Extraction:
    """Take `settings.ncomp` components, each by `find`, which gives None if there is none."""
    stage = Stage.first(reduced, settings)
    limit = min(reduced.n - 1, stage.sizes.size)
    if settings.ncomp > limit:
        raise TooManyComponentsError(_most_components(reduced, settings.deflation, limit))
    arrays = [block.p for block in stage.blocks if isinstance(block.p, np.ndarray)]
    room = _KEPT_CELLS // (1 + sum(array.size for array in arrays))
    components: list[Component] = []
    stages = [stage]
    for h in range(settings.ncomp):
        if components:
            stage = stage.after(components[-1])
            stages += [stage] * (h < room)
        if (component := find(stage)) is None:
            raise TooManyComponentsError(h)
        components.append(component)
    return Extraction(reduced, components, stages)


def _most_components(reduced: Reduced, deflation: str, limit: int) -> int:
    """Count by rank: a component takes one from the superblock, or one from every block."""
    if too_large([factor.matrix for factor in reduced.factors]):
        return limit
    pairs: Sequence[tuple[Array, Array]] = [(explicit(f.matrix), f.sizes) for f in reduced.factors]
    if deflation in ("global", "super"):
        pairs = [(np.hstack([x for x, _ in pairs]), np.hstack([sizes for _, sizes in pairs]))]
    return max(len(singular_basis(x, sizes).values) for x, sizes in pairs)
