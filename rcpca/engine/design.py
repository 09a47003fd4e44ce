"""A design: which blocks are linked. The criterion has a term for each link."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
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
    """The links between blocks, which are known by their positions."""

    links: tuple[Link, ...]

    @staticmethod
    @cache
    def star(blocks: int) -> "Design":
        """Return problem (2): each of so many blocks linked with a superblock, which comes last."""
        return Design(tuple(Link(b, blocks) for b in range(blocks)))

    @cached_property
    def is_star(self) -> bool:
        return self == Design.star(len(self.neighbours) - 1)

    def for_blocks(self, blocks: Sequence[int]) -> "Design":
        """Return the links among some blocks, which may repeat, and the superblock after them."""
        if self.is_star:
            return Design.star(len(blocks))
        places = list(enumerate([*blocks, len(self.neighbours) - 1]))
        return Design(
            tuple(
                Link(i, j, link.weight)
                for link in self.links
                for (i, one), (j, other) in product(places, places)
                if (one, other) == (link.one, link.other) and (one != other or i == j)
            )
        )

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

    def asks_to_agree(self, blocks: int) -> Mask:
        """Return which two of the first so many blocks are linked, or linked through a later one.

        The later ones, such as the superblock, are made of these. So only these can be held against
        each other on new rows.
        """
        linked = np.zeros((len(self.neighbours),) * 2)
        linked[*self.ends] = linked[*self.ends[::-1]] = 1
        through = linked[:blocks, blocks:] @ linked[blocks:, :blocks]
        return (linked[:blocks, :blocks] + through > 0) & ~np.eye(blocks, dtype=bool)
