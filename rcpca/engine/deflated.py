"""The blocks and the superblock that one component is taken from, and their equations."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, column_squares, ratio
from rcpca.engine.blocks import Answer, Answering, Block, Ellipsoid, FreeComponent
from rcpca.engine.implicit import Matrix, side_by_side, squares_of
from rcpca.engine.reduction import Reduced
from rcpca.engine.settings import SaturatedBlockError, Settings


class Component(NamedTuple):
    """One component: the consensus, which is the superblock's answer, and each block's."""

    consensus: Answer
    blocks: list[Answer]


@dataclass(frozen=True)
class DeflatedBlocks:
    """The reduced data, as deflated so far.

    Attributes
    ----------
    stacked : every block's P, side by side.
    variances, magnitudes : those of the superblock's columns, before any deflation.
    """

    blocks: list[Block]
    superblock: Ellipsoid | FreeComponent
    stacked: Matrix
    settings: Settings
    variances: Array
    magnitudes: Array

    @classmethod
    def first(cls, reduced: Reduced, settings: Settings) -> Self:
        """Return the undeflated data under the metrics of `settings`."""
        blocks, variances = [], []
        for b, (factor, kind) in enumerate(zip(reduced.factors, settings.kinds, strict=True)):
            variances.append(squares_of(factor.matrix))
            ellipsoid = Ellipsoid.whiten(factor.matrix, kind.tau, variances[b], factor.magnitudes)
            if kind.tau == 0 and ellipsoid.p.shape[1] >= reduced.n - 1:
                raise SaturatedBlockError(b)
            blocks.append(kind.block(ellipsoid))
        magnitudes = np.concatenate([factor.magnitudes for factor in reduced.factors])
        return cls.joined(blocks, settings, np.concatenate(variances), magnitudes)

    @classmethod
    def joined(
        cls,
        blocks: list[Block],
        settings: Settings,
        variances: Array,
        magnitudes: Array,
        stacked: Matrix | None = None,
    ) -> Self:
        """Return the blocks under a superblock that is they themselves, side by side."""
        ellipsoids = [block.ellipsoid for block in blocks]
        stacked = side_by_side([each.p for each in ellipsoids]) if stacked is None else stacked
        superblock: Ellipsoid | FreeComponent = FreeComponent()
        if settings.tau_super > 0:
            all_mode_a = all(each.root is None for each in ellipsoids)
            x = stacked if all_mode_a else side_by_side([each.x for each in ellipsoids])
            superblock = Ellipsoid.whiten(x, settings.tau_super, variances, magnitudes, floor=0.0)
        return cls(blocks, superblock, stacked, settings, variances, magnitudes)

    @property
    def linked(self) -> list[Answering]:
        """Everything that the design links, in its order."""
        return [*self.blocks, self.superblock]

    @property
    def used_up(self) -> bool:
        """Whether deflation has left nothing to take a component from."""
        if not any(block.ellipsoid.norm for block in self.blocks):
            return True
        if isinstance(self.superblock, Ellipsoid):
            return not self.superblock.norm
        if self.superblock.earlier is None:
            return False
        squares = squares_of(self.stacked)
        left = squares - column_squares((self.stacked.T @ self.superblock.earlier).T)
        return bool((left <= 1e-13 * squares).all())  # the rest is the subtraction's rounding

    def answers_to(self, y: Array) -> list[Answer]:
        """Return each block's best answer to a consensus: (18) and (19)."""
        return [block.best_answer(y) for block in self.blocks]

    def consensus_after(self, y: Array, answers: list[Answer]) -> Answer:
        """Return the right side of (17) for y, given the blocks' `answers` to y."""
        scores = np.array([*(answer.score for answer in answers), y])
        z, multiples = self.settings.rule.pull(self.settings.design, scores, len(answers))
        consensus = self.superblock.best_answer(z)
        if isinstance(self.superblock, Ellipsoid):
            return consensus
        stacked = np.concatenate(
            [a * answer.weights for a, answer in zip(multiples, answers, strict=True)]
        )
        return consensus._replace(weights=stacked / consensus.covariance)  # (26)

    def component_of(self, consensus: Answer) -> Component:
        """Return the component that has this consensus, at the lengths that a result reports."""
        reported = self.settings.rule.reported
        consensus = reported(consensus)
        return Component(consensus, list(map(reported, self.answers_to(consensus.score))))

    def component_after(self, y: Array) -> Component:
        """Return the component that one step of Algorithm 1 makes of the consensus y."""
        return self.component_of(self.consensus_after(y, self.answers_to(y)))

    def residuals(self, scores: Array) -> Array:
        """Put scores into (19) for each block, and into (17) for the superblock, which comes last.

        Each residual is |left side - right side| / |left side|, and 0 for a zero component.
        """
        y = scores[-1].copy()
        answers = self.answers_to(y)
        answers.append(self.consensus_after(y, answers))
        rights = [self.settings.rule.reported(answer).score for answer in answers]
        return np.sqrt(ratio(column_squares((scores - rights).T), column_squares(scores.T)))
