"""Taking the components in turn, in reduced coordinates, and carrying their weights back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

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

    def carry_back(self, scores: PerBlock) -> tuple[PerBlock, Projection]:
        """Return the variables' weights and the map to scores, in one pass over each wide block."""
        factors, ncomp = self.reduced.factors, len(self.components)
        parts = slices(factor.matrix.shape[1] for factor in factors)
        responses = zip(*(component.blocks for component in self.components), strict=True)
        weights = PerBlock(
            [np.array([response.weights for response in block]).T for block in responses],
            np.array([component.weights for component in self.components]).T,
        )
        matrices = [factor.matrix for factor in factors]
        folded = undeflate(matrices, parts, weights, scores, self.settings.deflation)
        sets = (weights, folded.direct)
        small = np.hstack(
            [a for each in sets for a in (np.concatenate(each.blocks), each.superblock)]
        )
        pieces = [factor.expand(small[part]) for factor, part in zip(factors, parts, strict=True)]
        full, places = np.concatenate(pieces), slices(len(piece) for piece in pieces)
        own, whole, direct, direct_whole = (full[:, c] for c in slices([ncomp] * 4))
        projection = Projection(PerBlock([direct[b] for b in places], direct_whole), folded.carried)
        return PerBlock([own[b] for b in places], whole), projection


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
    if deflation == "global":
        pairs = [(np.hstack([x for x, _ in pairs]), np.hstack([sizes for _, sizes in pairs]))]
    return max(len(singular_basis(x, sizes).values) for x, sizes in pairs)
