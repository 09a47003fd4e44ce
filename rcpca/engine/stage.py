"""The blocks and the superblock from which one component is taken, and Section 4's deflations."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, column_squares, norm, slices
from rcpca.engine.block import Block, Response
from rcpca.engine.implicit import (
    Complement,
    Matrix,
    explicit,
    minus_outer,
    side_by_side,
    squares_of,
)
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

    `stacked` is every block's P side by side. `superblock` is None while it is in Mode B and still
    the blocks side by side: it then drops out of the equations (25), whatever its rank.
    `variances` and `sizes` are those of its undeflated columns. `earlier` holds the orthonormal
    components that deflation=super has taken out of a superblock which is None.
    """

    blocks: list[Block]
    stacked: Matrix
    superblock: Block | None
    settings: Settings
    variances: Array
    sizes: Array
    earlier: Array | None = None

    @classmethod
    def first(cls, reduced: Reduced, settings: Settings) -> Self:
        """Return the undeflated data under the metrics of `settings`."""
        blocks, variances = [], []
        for b, (factor, tau) in enumerate(zip(reduced.factors, settings.taus, strict=True)):
            variances.append(squares_of(factor.matrix))
            blocks.append(Block.whiten(factor.matrix, tau, variances[b], factor.sizes))
            if tau == 0 and blocks[b].p.shape[1] >= reduced.n - 1:
                raise SaturatedBlockError(b)
        sizes = np.concatenate([factor.sizes for factor in reduced.factors])
        return cls.of(blocks, settings, np.concatenate(variances), sizes)

    @classmethod
    def of(
        cls,
        blocks: list[Block],
        settings: Settings,
        variances: Array,
        sizes: Array,
        stacked: Matrix | None = None,
    ) -> Self:
        """Return the stage whose superblock is these blocks side by side."""
        stacked = side_by_side([block.p for block in blocks]) if stacked is None else stacked
        superblock = None
        if settings.tau_super > 0:
            all_mode_a = all(block.root is None for block in blocks)
            x = stacked if all_mode_a else side_by_side([block.x for block in blocks])
            superblock = Block.whiten(x, settings.tau_super, variances, sizes)
        return cls(blocks, stacked, superblock, settings, variances, sizes)

    @property
    def used_up(self) -> bool:
        """Whether deflation has left nothing to take a component from."""
        if self.earlier is not None:
            squares = squares_of(self.stacked)
            left = squares - column_squares((self.stacked.T @ self.earlier).T)
            return bool((left <= 1e-13 * squares).all())  # the rest is the subtraction's rounding
        gone = self.superblock is not None and not self.superblock.size
        return gone or not any(block.size for block in self.blocks)

    def right_side(self, responses: list[Response]) -> tuple[Array, Array]:
        """Return the right side of (17) or (21), and the superblock weights that give it."""
        scheme = self.settings.scheme
        covariances = np.array([response.covariance for response in responses])
        scores = np.array([response.score for response in responses])
        lengths = covariances if scheme is None else np.sqrt(column_squares(scores.T))
        shares = coefficients(scheme, self.settings.m, covariances, lengths)
        total = shares @ scores
        if self.superblock is not None:
            weights, score, _ = self.superblock.respond(total, negligible=0)
        else:  # (26)
            weights = np.concatenate(
                [a * r.weights for a, r in zip(shares, responses, strict=True)]
            )
            score = self.beyond_earlier(total)
        length = norm(score) if scheme or self.superblock is None else 1.0
        return score / length, weights / length

    def component(self, v: Array, previous: Array) -> Component:
        """Return all that belongs to the iterate v of Algorithm 1, which came from `previous`."""
        superblock = self.superblock
        if superblock is None:  # the weights of (26) are those of the step to v
            score, weights = self.right_side(self.responses(self.beyond_earlier(previous)))
        else:
            score, weights = superblock.p @ v, v if superblock.root is None else superblock.root @ v
            if self.settings.scheme is not None:
                score, weights = score / norm(score), weights / norm(score)
        return Component(score, weights, self.normalised(self.responses(score)))

    def beyond_earlier(self, y: Array) -> Array:
        """Return the part of y that is uncorrelated with the `earlier` components."""
        return y if self.earlier is None else Complement(self.earlier) @ y

    def responses(self, y: Array) -> list[Response]:
        """Return each block's response to y."""
        return [block.respond(y) for block in self.blocks]

    def normalised(self, responses: list[Response]) -> list[Response]:
        """Return the responses as they are reported: under a scheme, with unit variance."""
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
        if strategy == "super" and self.superblock is not None:
            return replace(self, superblock=self.superblock.without_component(y))
        if strategy == "super":
            before = () if self.earlier is None else self.earlier.T
            return replace(self, earlier=np.column_stack([*before, y / norm(y)]))
        pairs = list(zip(self.blocks, component.blocks, strict=True))
        if strategy == "global" and (together := self._mode_a_without(y)) is not None:
            return together
        if strategy == "global":
            blocks = [block.without_component(y) for block in self.blocks]
        elif strategy == "loading":
            blocks = [block.without_loading(y) if r.covariance else block for block, r in pairs]
        else:
            blocks = [block.without_component(r.score) for block, r in pairs]
        if strategy != "own":
            return self.of(blocks, self.settings, self.variances, self.sizes)
        superblock = self.superblock
        if superblock is None:
            x = side_by_side([block.x for block in self.blocks])
            superblock = Block.whiten(x, 0.0, self.variances, self.sizes)
        stacked = side_by_side([block.p for block in blocks])
        return replace(
            self, blocks=blocks, stacked=stacked, superblock=superblock.without_component(y)
        )

    def _mode_a_without(self, y: Array) -> Self | None:
        """Deflate all the blocks on y in one step, if all are plain arrays in Mode A.

        They have no metric to renew, and with many blocks a copy of each would be most of the fit.
        """
        if not isinstance(self.stacked, np.ndarray) or any(b.root is not None for b in self.blocks):
            return None
        t = y / norm(y)
        stacked = explicit(minus_outer(self.stacked, t, t @ self.stacked))
        squares, places = column_squares(stacked), slices(block.p.shape[1] for block in self.blocks)
        blocks = []
        for block, place in zip(self.blocks, places, strict=True):
            view = stacked[:, place]
            blocks.append(block.holding(view, view, None, squares[place]))
            if not blocks[-1].size:
                view[:] = 0
        return self.of(blocks, self.settings, self.variances, self.sizes, stacked)
