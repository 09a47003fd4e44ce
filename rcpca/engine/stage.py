"""The blocks and the superblock from which one component is taken, and Section 4's deflations."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, column_squares, norm
from rcpca.engine.block import Block, Response
from rcpca.engine.reduction import Reduced
from rcpca.engine.schemes import coefficients
from rcpca.engine.settings import SaturatedBlockError, Settings


class Component(NamedTuple):
    """A superblock component, its weights, and each block's response to it."""

    score: Array
    weights: Array
    blocks: list[Response]


@dataclass(frozen=True)
class Stage:
    """The data as deflated so far.

    `superblock` is None while it is in Mode B and still the blocks side by side: it then drops
    out of the equations (25), whatever its rank. `variances` and `sizes` are those of its
    undeflated columns.
    """

    blocks: list[Block]
    superblock: Block | None
    settings: Settings
    variances: Array
    sizes: Array

    @classmethod
    def first(cls, reduced: Reduced, settings: Settings) -> Self:
        """Return the undeflated data under the metrics of `settings`."""
        blocks, variances = [], []
        for b, (factor, tau) in enumerate(zip(reduced.factors, settings.taus, strict=True)):
            variances.append(column_squares(factor.matrix))
            blocks.append(Block.whiten(factor.matrix, tau, variances[b], factor.sizes))
            if tau == 0 and blocks[b].p.shape[1] >= reduced.n - 1:
                raise SaturatedBlockError(b)
        sizes = np.concatenate([factor.sizes for factor in reduced.factors])
        return cls(blocks, None, settings, np.concatenate(variances), sizes)._side_by_side(blocks)

    def right_side(self, y: Array) -> tuple[Array, Array]:
        """Return the right side of (17) or (21) at y, and the superblock weights that give it."""
        responses = [block.respond(y) for block in self.blocks]
        covariances = np.array([response.covariance for response in responses])
        scores = np.column_stack([response.score for response in responses])
        lengths = np.sqrt(column_squares(scores))
        shares = coefficients(self.settings.scheme, self.settings.m, covariances, lengths)
        total = scores @ shares
        if self.superblock is not None:
            weights, score, _ = self.superblock.respond(total, negligible=0)
            return score, weights
        stacked = np.concatenate([a * r.weights for a, r in zip(shares, responses, strict=True)])
        return total / norm(total), stacked / norm(total)  # (26)

    def component(self, y: Array) -> Component:
        """Take one step from y, and return all that belongs to the component it reaches."""
        score, weights = self.right_side(y)
        if self.settings.scheme is not None:
            score, weights = score / norm(score), weights / norm(score)
        return Component(score, weights, self.responses(score))

    def responses(self, y: Array) -> list[Response]:
        """Return each block's response to y. A scheme gives them unit variance."""
        responses = [block.respond(y) for block in self.blocks]
        if self.settings.scheme is None:
            return responses
        lengths = [norm(response.score) or 1.0 for response in responses]
        return [
            Response(r.weights / length, r.score / length, r.covariance / length)
            for r, length in zip(responses, lengths, strict=True)
        ]

    def after(self, component: Component) -> Self:
        """Return the stage for the next component."""
        y, strategy = component.score, self.settings.deflation
        pairs = list(zip(self.blocks, component.blocks, strict=True))
        if strategy == "global":
            blocks = [block.without_component(y) for block in self.blocks]
        elif strategy == "loading":
            blocks = [block.without_loading(y) if r.covariance else block for block, r in pairs]
        else:
            blocks = [block.without_component(r.score) for block, r in pairs]
        if strategy != "own":
            return self._side_by_side(blocks)
        superblock = self.superblock or self._joined(self.blocks)
        return replace(self, blocks=blocks, superblock=superblock.without_component(y))

    def _side_by_side(self, blocks: list[Block]) -> Self:
        superblock = self._joined(blocks) if self.settings.tau_super > 0 else None
        return replace(self, blocks=blocks, superblock=superblock)

    def _joined(self, blocks: list[Block]) -> Block:
        x = np.hstack([block.x for block in blocks])
        return Block.whiten(x, self.settings.tau_super, self.variances, self.sizes)
