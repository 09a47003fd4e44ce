"""The design: the weighted graph of links between blocks. The criterion has a term for each link.

A design is a *star* if one block, the *hub*, is at one end of every link. The paper's problem (2)
is the star whose hub is the superblock.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Mask


class Link(NamedTuple):
    """The term weight * |cov(y_first, y_second)|^m. A block may be linked with itself."""

    first: int
    second: int
    weight: float = 1.0


class Neighbours(NamedTuple):
    """The blocks that one block is linked with, and the weights of those links."""

    blocks: NDArray[np.intp]
    weights: Array


@dataclass(frozen=True)
class Design:
    """The links between `n_blocks` blocks of the data, which are identified by their positions.

    A superblock has the position `n_blocks`, and is linked with every block. A design has a
    superblock, or a `response`, or neither. In a link with either of them, it is `Link.second`.
    """

    links: tuple[Link, ...]
    n_blocks: int
    response: int | None = None

    @staticmethod
    @cache
    def star(n_blocks: int) -> "Design":
        """Return the design of problem (2): every block is linked with the superblock."""
        return Design(tuple(Link(b, n_blocks) for b in range(n_blocks)), n_blocks)

    @cached_property
    def has_superblock(self) -> bool:
        return self.links[0].second == self.n_blocks

    @cached_property
    def superblock_or_response(self) -> int | None:
        """The position of the superblock or of the response, if there is one."""
        return self.n_blocks if self.has_superblock else self.response

    @cached_property
    def hub(self) -> int | None:
        """The block that is at exactly one end of every link; None if the design is not a star."""
        link = self.links[0]
        candidates = (
            [link.second, link.first]
            if self.superblock_or_response is None
            else [self.superblock_or_response]
        )
        for b in candidates:
            n_ends_by_link = (self.endpoints == b).sum(axis=0)
            if (n_ends_by_link == 1).all():
                return b
        return None

    @property
    def is_response_star(self) -> bool:
        """Whether there is a response, and every link is between it and a predictor."""
        return self.response is not None and self.hub == self.response

    @cached_property
    def predictors(self) -> list[int]:
        """All the blocks of the data except a response. The consensus is made of these."""
        return [b for b in range(self.n_blocks) if b != self.response]

    @cached_property
    def endpoints(self) -> NDArray[np.intp]:
        """The two blocks of each link: 2 x links."""
        return np.array([(link.first, link.second) for link in self.links]).T

    @cached_property
    def weights(self) -> Array:
        """The weight of each link."""
        return np.array([link.weight for link in self.links])

    @cached_property
    def neighbours(self) -> list[Neighbours]:
        """The adjacency list. A block's link with itself appears twice, as in the gradient."""
        n_nodes = self.endpoints.max() + 1
        adjacent: list[list[int]] = [[] for _ in range(n_nodes)]
        weights: list[list[float]] = [[] for _ in range(n_nodes)]
        for first, second, weight in self.links:
            adjacent[first].append(second)
            weights[first].append(weight)
            adjacent[second].append(first)
            weights[second].append(weight)
        return [Neighbours(np.array(adjacent[b]), np.array(weights[b])) for b in range(n_nodes)]

    @cached_property
    def leaf_parents(self) -> dict[int, int]:
        """A map from each leaf to its parent. A leaf has one link, to a later block: its parent.

        A leaf's inner component is simply its parent's component.
        """
        return {
            b: int(adjacent[0])
            for b, (adjacent, _) in enumerate(self.neighbours)
            if len(adjacent) == 1 and adjacent[0] > b
        }

    @cached_property
    def internal_blocks(self) -> list[int]:
        """The blocks that are not leaves. In problem (2), that is the superblock alone."""
        return [b for b in range(len(self.neighbours)) if b not in self.leaf_parents]

    @cached_property
    def comparable_pairs(self) -> Mask:
        """Which pairs of distinct blocks should agree on new rows: blocks x blocks.

        Under a superblock, every pair. With a response, the response and each predictor. Otherwise,
        the linked pairs.
        """
        pairs = np.full((self.n_blocks, self.n_blocks), self.has_superblock)
        if self.response is not None:
            pairs[self.response] = pairs[:, self.response] = True
        elif not self.has_superblock:
            first, second = self.endpoints
            pairs[first, second] = pairs[second, first] = True
        np.fill_diagonal(pairs, False)
        return pairs

    def select_blocks(self, subset: Sequence[int]) -> "Design":
        """Return the design induced on a subset of blocks. Under a superblock, they may repeat."""
        if self.has_superblock:
            links = (Link(k, len(subset), self.links[b].weight) for k, b in enumerate(subset))
            return Design(tuple(links), len(subset))
        positions = {b: k for k, b in enumerate(subset)}
        links = (
            Link(positions[first], positions[second], weight)
            for first, second, weight in self.links
            if first in positions and second in positions
        )
        response = None if self.response is None else positions.get(self.response)
        return Design(tuple(links), len(subset), response)

    def is_connected(self, subset: Sequence[int]) -> bool:
        """Whether the design induced on a subset of blocks is connected, and keeps any response."""
        if self.has_superblock or len(subset) == self.n_blocks:
            return True
        induced = self.select_blocks(subset)
        has_lost_response = self.response is not None and induced.response is None
        if not induced.links or has_lost_response:
            return False
        is_reached = np.arange(len(subset)) == 0  # breadth-first search from the first block
        for _ in subset:
            is_link_reached = is_reached[induced.endpoints].any(axis=0)
            is_reached[induced.endpoints[:, is_link_reached]] = True
        return bool(is_reached.all())

    def sum_by_block(self, terms: Array) -> Array:
        """Convert one row per link to one row per block, by giving half of a link to each end.

        A block gets the whole of its link with the superblock or the response.
        """
        if self.has_superblock:
            return terms
        first, second = self.endpoints
        totals = np.zeros((self.n_blocks, *terms.shape[1:]))
        np.add.at(totals, first, terms / 2)
        np.add.at(totals, np.where(second == self.response, first, second), terms / 2)
        return totals
