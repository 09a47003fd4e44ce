"""A design: which blocks are linked. The criterion has a term for each link."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rcpca._linalg import Array, Mask


class Link(NamedTuple):
    """The term weight * |cov(y_one, y_other)|^m. A block may be linked with itself."""

    one: int
    other: int
    weight: float = 1.0


class Neighbours(NamedTuple):
    """The blocks that one block is linked with, and the links' weights."""

    blocks: NDArray[np.intp]
    weights: Array


@dataclass(frozen=True)
class Design:
    """The links between so many `blocks` of the data, which are known by their positions.

    A superblock comes after them all, and is linked with each. A design has a superblock, or a
    `response`, or neither. In a link with either, that is the `other` block.
    """

    links: tuple[Link, ...]
    blocks: int
    response: int | None = None

    @staticmethod
    @cache
    def star(blocks: int) -> "Design":
        """Return problem (2): each of so many blocks linked with the superblock."""
        return Design(tuple(Link(b, blocks) for b in range(blocks)), blocks)

    @cached_property
    def has_superblock(self) -> bool:
        return self.links[0].other == self.blocks

    @cached_property
    def centre(self) -> int | None:
        """The superblock or the response, if there is one."""
        return self.blocks if self.has_superblock else self.response

    @cached_property
    def hub(self) -> int | None:
        """The block that every link ties to another one, if the design is such a star."""
        first = self.links[0]
        candidates = [first.other, first.one] if self.centre is None else [self.centre]
        hubs = (b for b in candidates if ((self.ends == b).sum(axis=0) == 1).all())
        return next(hubs, None)

    @property
    def is_star_of_response(self) -> bool:
        """Whether there is a response, and no link but between it and a predictor."""
        return self.response is not None and self.hub == self.response

    @cached_property
    def predictors(self) -> list[int]:
        """All the blocks of the data but a response. These are what the consensus is made of."""
        return [b for b in range(self.blocks) if b != self.response]

    def for_blocks(self, blocks: Sequence[int]) -> "Design":
        """Return the links among some blocks. Under a superblock, they may repeat."""
        if self.has_superblock:
            links = (Link(k, len(blocks), self.links[b].weight) for k, b in enumerate(blocks))
            return Design(tuple(links), len(blocks))
        places = {b: k for k, b in enumerate(blocks)}
        links = (
            Link(places[one], places[other], weight)
            for one, other, weight in self.links
            if one in places and other in places
        )
        response = None if self.response is None else places.get(self.response)
        return Design(tuple(links), len(blocks), response)

    def holds_together(self, blocks: Sequence[int]) -> bool:
        """Whether these blocks alone make a design of the same kind, all joined by its links."""
        if self.has_superblock or len(blocks) == self.blocks:
            return True
        kept = self.for_blocks(blocks)
        if not kept.links or (kept.response is None) != (self.response is None):
            return False
        reached = np.arange(len(blocks)) == 0
        for _ in blocks:
            reached[kept.ends[:, reached[kept.ends].any(axis=0)]] = True
        return bool(reached.all())

    @cached_property
    def neighbours(self) -> list[Neighbours]:
        """For each block. Its link with itself is there twice, as it is in the gradient."""
        ends: list[list[tuple[int, float]]] = [[] for _ in range(self.ends.max() + 1)]
        for one, other, weight in self.links:
            ends[one].append((other, weight))
            ends[other].append((one, weight))
        return [
            Neighbours(np.array([b for b, _ in each]), np.array([weight for _, weight in each]))
            for each in ends
        ]

    @cached_property
    def leaders(self) -> dict[int, int]:
        """For each block whose only link is with a later block, that block.

        Such a block just follows: its best answer is to the leader's component.
        """
        return {
            b: int(linked[0])
            for b, (linked, _) in enumerate(self.neighbours)
            if len(linked) == 1 and linked[0] > b
        }

    @cached_property
    def inner(self) -> list[int]:
        """The blocks that have no leader."""
        return [b for b in range(len(self.neighbours)) if b not in self.leaders]

    @cached_property
    def ends(self) -> NDArray[np.intp]:
        """The two blocks of each link: 2 x links."""
        return np.array([(link.one, link.other) for link in self.links]).T

    @cached_property
    def weights(self) -> Array:
        """The weight of each link."""
        return np.array([link.weight for link in self.links])

    def by_block(self, terms: Array) -> Array:
        """Share out a row for each link among the blocks of the data, half to each end.

        A block gets all of its link with the superblock or the response.
        """
        if self.has_superblock:
            return terms
        one, other = self.ends
        shared = np.zeros((self.blocks, *terms.shape[1:]))
        for ends in (one, np.where(other == self.response, one, other)):
            np.add.at(shared, ends, terms / 2)
        return shared

    @cached_property
    def asks_to_agree(self) -> Mask:
        """Which two different blocks of the data can be held against each other on new rows.

        Under a superblock, any two. With a response, it and each predictor. Else those linked.
        """
        pairs = np.full((self.blocks, self.blocks), self.has_superblock)
        if self.response is not None:
            pairs[self.response] = pairs[:, self.response] = True
        elif not self.has_superblock:
            pairs[*self.ends] = pairs[*self.ends[::-1]] = True
        np.fill_diagonal(pairs, False)
        return pairs
