"""The blocks and the superblock that one component is taken from, and their equations."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, column_squares, norm, ratio, top_eigenpairs
from rcpca.engine.blocks import Answer, Answering, Block, Ellipsoid, FreeComponent, Together
from rcpca.engine.implicit import Matrix, side_by_side, squares_of
from rcpca.engine.reduction import Reduced
from rcpca.engine.settings import SaturatedBlockError, Settings


class Component(NamedTuple):
    """One component: the consensus, which is any superblock's answer, and each block's."""

    consensus: Answer
    blocks: list[Answer]

    @property
    def scores(self) -> Array:
        """A row for each block's component, and a last one for the consensus."""
        return np.array([answer.score for answer in (*self.blocks, self.consensus)])


@dataclass(frozen=True)
class DeflatedBlocks:
    """The reduced data, as deflated so far.

    Attributes
    ----------
    superblock : it takes no part in a design that does not link it.
    stacked : every block's P, side by side.
    variances, magnitudes : those of the superblock's columns, before any deflation.
    """

    blocks: list[Block]
    superblock: Ellipsoid | FreeComponent
    stacked: Matrix
    settings: Settings
    variances: Array
    magnitudes: Array
    _cross: list[Array] = field(default_factory=list)

    @classmethod
    def first(cls, reduced: Reduced, settings: Settings) -> Self:
        """Return the undeflated data under the metrics of `settings`."""
        matrices = (
            [f.matrix for f in reduced.factors] if reduced.joined is None else [reduced.joined]
        )
        blocks, variances = [], np.concatenate(list(map(squares_of, matrices)))
        for b, (factor, kind) in enumerate(zip(reduced.factors, settings.kinds, strict=True)):
            own = variances[reduced.places[b]]
            ellipsoid = Ellipsoid.whiten(factor.matrix, kind.tau, own, factor.magnitudes)
            if kind.tau == 0 and ellipsoid.p.shape[1] >= reduced.freedom:
                raise SaturatedBlockError(b)
            blocks.append(kind.block(ellipsoid))
        magnitudes = np.concatenate([factor.magnitudes for factor in reduced.factors])
        stacked = reduced.joined if set(settings.taus) == {1} else None
        return cls.joined(blocks, settings, variances, magnitudes, stacked)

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

    def under(self, settings: Settings) -> Self:
        """Return the undeflated data for other settings with the same taus and the same links.

        The two share the blocks' metrics and their covariances with a response.
        """
        pairs = zip(settings.kinds, self.blocks, strict=True)
        blocks = [kind.block(block.ellipsoid) for kind, block in pairs]
        return replace(self, blocks=blocks, settings=settings)

    def for_next_component(self) -> Self:
        """Return what a deflation has left, under the bounds of the next component."""
        return replace(self, blocks=[b.for_next_component() for b in self.blocks], _cross=[])

    def with_the_response(self) -> list[Array]:
        """Return Y'P_b for each block that is linked with the response, or 0 if that is negligible.

        Y has a column for each of the response's `axes`.
        """
        if not self._cross:
            response = self.blocks[self.hub_position].ellipsoid
            y = response.p @ response.axes
            for b in self.settings.design.neighbours[self.hub_position].blocks:
                block = self.blocks[b].ellipsoid
                c = np.ascontiguousarray((block.p.T @ y).T)
                self._cross.append(c * (norm(c) > block.floor * block.norm * response.norm))
        return self._cross

    @property
    def linked(self) -> Sequence[Answering]:
        """Everything that the design links, in its order."""
        if self.settings.design.has_superblock:
            return [*self.blocks, self.superblock]
        return self.blocks

    @property
    def hub_position(self) -> int:
        """Where the centre of a star is in `linked`."""
        hub = self.settings.design.hub
        if hub is None:
            raise ValueError("the design is no star")
        return hub

    @property
    def hub(self) -> Ellipsoid | FreeComponent:
        """The centre of a star: the superblock, or the ellipsoid of the block in its place."""
        if self.settings.design.has_superblock:
            return self.superblock
        return self.blocks[self.hub_position].ellipsoid

    @property
    def used_up(self) -> bool:
        """Whether deflation has left nothing to take a component from."""
        left, design = [block.ellipsoid.norm > 0 for block in self.blocks], self.settings.design
        if not design.has_superblock:
            return not any(left[one] and left[other] for one, other, _ in design.links)
        if not any(left):
            return True
        if isinstance(self.superblock, Ellipsoid):
            return not self.superblock.norm
        if self.superblock.earlier is None:
            return False
        squares = squares_of(self.stacked)
        rest = squares - column_squares((self.stacked.T @ self.superblock.earlier).T)
        return bool((rest <= 1e-13 * squares).all())  # the rest is the subtraction's rounding

    def answers_to(self, y: Array) -> list[Answer]:
        """Return each block's best answer to a consensus: (18) and (19)."""
        if (together := self._together) is None:
            return [block.best_answer(y) for block in self.blocks]
        return together.best_answers(y)

    @cached_property
    def _together(self) -> Together | None:
        return Together.of(self.blocks, self.stacked)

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

    def component_from(self, answers: list[Answer]) -> Component:
        """Return the component that has the blocks' answers, in a design without a superblock."""
        scores = np.array([answer.score for answer in answers])
        shares = self._shares_in_consensus(scores)
        weights = np.concatenate([s * a.weights for s, a in zip(shares, answers, strict=True)])
        consensus = Answer(weights + 0.0, shares @ scores, np.nan)
        if not self.settings.rule.signed:  # the criterion leaves each block's sign free
            answers = [
                Answer(0.0 - a.weights, -a.score, a.covariance) if covariance < 0 else a
                for a, covariance in zip(answers, scores @ consensus.score, strict=True)
            ]
        return Component(consensus, answers)

    def _shares_in_consensus(self, scores: Array) -> Array:
        """Return the multiple of each block's component in a consensus without a superblock.

        It has variance 1. With a response it is the vector z that the response answers. With links
        alone it is the first principal component of the blocks', and only describes them.
        """
        design, response = self.settings.design, self.settings.design.response
        if response is None:
            shares = top_eigenpairs(scores @ scores.T, 1)[1][:, 0]
            if shares.sum() < 0:  # it runs with the blocks, on the whole
                shares = -shares
        else:
            shares = np.zeros(design.blocks)
            _, multiples = self.settings.rule.pull(design, scores, response)
            shares[design.neighbours[response].blocks] = multiples
        return ratio(shares, norm(shares @ scores))

    def pulls(self, scores: Array) -> list[Array]:
        """Return the vector z that each block answers. `scores` ends with the consensus."""
        design, rule = self.settings.design, self.settings.rule
        if design.has_superblock:
            return [scores[-1]] * design.blocks
        return [rule.pull(design, scores, b)[0] for b in range(design.blocks)]

    def residuals(self, scores: Array) -> Array:
        """Hold each row of scores against its best answer, and the last against its definition.

        With a superblock these are (19) and (17). Each residual is |left side - right side| over
        |left side|, and 0 for a zero component.
        """
        design, rule = self.settings.design, self.settings.rule
        scores = np.ascontiguousarray(scores)
        if design.has_superblock:
            answers = self.answers_to(scores[-1])
            answered = np.array([*(answer.score for answer in answers), scores[-1]])
            z = rule.pull(design, answered, design.blocks)[0]
            consensus = rule.reported(self.superblock.best_answer(z)).score
        else:
            pairs = zip(self.blocks, self.pulls(scores), strict=True)
            answers = [block.best_answer(z) for block, z in pairs]
            consensus = self._shares_in_consensus(scores[:-1]) @ scores[:-1]
            consensus *= np.sign(consensus @ scores[-1])
        rights = np.array([*(rule.reported(answer).score for answer in answers), consensus])
        return np.sqrt(ratio(column_squares((scores - rights).T), column_squares(scores.T)))
