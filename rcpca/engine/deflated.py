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
            all_mode_a = all(each.whitener is None for each in ellipsoids)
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

    def with_weights(self, consensus: Answer, multiples: Array, pulling: list[Answer]) -> Answer:
        """Return the superblock's answer to these multiples of the blocks' `pulling` answers.

        A free component has no weights of its own. It gets theirs, stacked: equation (26).
        """
        if isinstance(self.superblock, Ellipsoid):
            return consensus
        parts = [a * answer.weights for a, answer in zip(multiples, pulling, strict=True)]
        return consensus._replace(weights=np.concatenate(parts) / consensus.covariance)

    def component_of(self, consensus: Answer) -> Component:
        """Return the component that has this consensus, at the lengths that a result reports."""
        reported = self.settings.rule.reported
        consensus = reported(consensus)
        return Component(consensus, list(map(reported, self.answers_to(consensus.score))))

    def component_after(self, y: Array) -> Component:
        """Return the component that one step of Algorithm 1 makes of y, in the star."""
        answers = self.answers_to(y)
        scores = np.array([*(answer.score for answer in answers), y])
        z, multiples = self.settings.rule.pull(self.settings.design, scores, len(answers))
        return self.component_of(
            self.with_weights(self.superblock.best_answer(z), multiples, answers)
        )

    def residuals(self, scores: Array) -> Array:
        """Hold each row of scores against its best answer: in the star, (19) and then (17).

        Each residual is |left side - right side| / |left side|, and 0 for a zero component.
        """
        design, rule, linked = self.settings.design, self.settings.rule, self.linked
        scores = np.ascontiguousarray(scores)
        answered, rights = scores.copy(), np.empty_like(scores)
        for b, leader in design.leaders.items():
            answer = linked[b].best_answer(scores[leader])
            answered[b], rights[b] = answer.score, rule.reported(answer).score
        for b in design.inner:
            rights[b] = rule.reported(
                linked[b].best_answer(rule.pull(design, answered, b)[0])
            ).score
        return np.sqrt(ratio(column_squares((scores - rights).T), column_squares(scores.T)))
