"""The statistics of the permutation test, on the data and on draws from its null.

The fit's own criterion counts a block's own variance as agreement, so it cannot tell a shared
factor from a strong one in each block. These statistics are made of products between different
blocks alone. Each block is held as P', directions x rows, as `nulls` wants the rows last.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from rcpca._linalg import (
    DENSE_ORDER,
    Array,
    Mask,
    Positions,
    lanczos,
    lanczos_together,
    norm,
    ratio,
    slices,
    top_eigenpairs,
)
from rcpca.engine import singular_basis
from rcpca.inference.permutation_test.moves import Move
from rcpca.inference.permutation_test.nulls import Null
from rcpca.inference.permutation_test.others import leading_components, leading_without_each

# A block is held against this many of the leading directions of the others.
_DIRECTIONS = 10

# Up to this many directions, a block's product with itself is worth keeping for each draw.
_NARROW = 30

# A block starts with a norm above 0.7, and below this only rounding is left of it.
_USED_UP = 1e-8


def evened(x: Array, magnitudes: Array) -> Array:
    """Return P': each singular direction of x, at length sqrt(l / (l + mean l)) for eigenvalue l.

    The strong directions then count alike, so that one of them cannot drown another, and the weak
    ones count for little, so that noise cannot be blown up to match anything.
    """
    left, values, _ = singular_basis(x, magnitudes)
    eigenvalues = (values / values.max(initial=0)) ** 2
    mean = eigenvalues.sum() / max(len(eigenvalues), 1)
    return np.ascontiguousarray((left * np.sqrt(eigenvalues / (eigenvalues + mean))).T)


@dataclass(frozen=True)
class Dimension:
    """The test of one more shared dimension, on what the earlier ones have left of the blocks.

    The statistic is the top eigenvalue of the matrix of all P_b'P_k, with 0 where b = k, and
    wherever the two are not `linked`.
    """

    blocks: dict[int, Array]
    null: Null
    linked: Mask

    @property
    def has_a_link(self) -> bool:
        """Whether two linked blocks have anything left."""
        return bool(self._links.any())

    @property
    def statistic(self) -> float:
        return self._top[0]

    @property
    def cells(self) -> int:
        """About how many numbers one draw holds in memory."""
        order, n = self._places[-1].stop, len(self.null.plan.codes)
        return n * (order if order <= DENSE_ORDER else 4 * len(self.blocks))

    def following(self) -> Self:
        """Regress each block on its own part of this dimension, and take out their sum."""
        parts = self._parts(self._top[1])
        total = self.null.residual(np.sum(parts, axis=0))
        null, blocks = self.null.beyond(ratio(total, norm(total))), {}
        for (b, p), part in zip(self.blocks.items(), parts, strict=True):
            unit = ratio(part, norm(part))
            left = null.residual(p - np.outer(p @ unit, unit))
            if norm(left) > _USED_UP:
                blocks[b] = left
        return type(self)(blocks, null, self.linked)

    @property
    def links_every_pair(self) -> bool:
        return self._neighbours is None

    def undeflated(self) -> Iterator[tuple[float, Array]]:
        """Yield the matrix's eigenvalues from the top, each with the sum of the blocks' parts."""
        found = [self._top]
        while True:
            value, vector = found[-1]
            yield value, np.sum(self._parts(vector), axis=0)
            found.append(self._top_without(found))

    def draws(self, number: int, rng: np.random.Generator) -> Array:
        """Return the statistic of `number` draws from the null."""
        return self.statistics_of(self.moves(number, rng), number)

    def moves(self, number: int, rng: np.random.Generator) -> list[Move]:
        """Return `number` draws from the null for each block."""
        drawn_for: dict[int, Move] = {}
        for together in self._drawn_together:
            drawn_for |= dict.fromkeys(together, self.null.draw(together, number, rng))
        return [drawn_for[b] for b in self.blocks]

    def statistics_of(self, moves: list[Move], number: int) -> Array:
        """Return the statistic of each of those draws."""
        ways = (move.ways(p) for move, p in zip(moves, self._restored, strict=True))
        tops = [self._tops(each, number) for each in zip(*ways, strict=True)]
        return np.asarray(np.max(tops, axis=0))

    def _tops(self, moves: Sequence[Move], number: int) -> Array:
        null, order = self.null, self._places[-1].stop
        pieces = list(zip(self._restored, moves, self._places, strict=True))
        if order <= DENSE_ORDER:
            drawn = np.empty((number, order, len(null.plan.codes)))
            for p, move, place in pieces:
                drawn[:, place] = move.apply(p[None])
            # The residual's products are the draw's, less those of what is kept out.
            kept_out = null.coordinates(drawn)
            products = self._cross_products(drawn) - self._cross_products(kept_out)
            return np.asarray(np.linalg.eigvalsh(products)[:, -1], dtype=float)

        if self._neighbours is None and max(map(len, self._restored)) <= _NARROW:
            return lanczos_together(_of_narrow_blocks(pieces, null), number, order)

        def product(v: Array) -> Array:
            parts = [move.apply((v[:, b] @ p)[:, None])[:, 0] for p, move, b in pieces]
            others = map(null.residual, self._of_the_linked(parts))
            pairs = zip(pieces, others, strict=True)
            return np.hstack([move.undo(rest[:, None])[:, 0] @ p.T for (p, move, _), rest in pairs])

        return lanczos_together(product, number, order)

    @cached_property
    def _places(self) -> list[slice]:
        return slices(len(p) for p in self.blocks.values())

    @cached_property
    def _drawn_together(self) -> list[list[int]]:
        return _unlinked_sets(list(self.blocks), self.linked)

    @cached_property
    def _restored(self) -> list[Array]:
        return list(map(self.null.restored, self.blocks.values()))

    @cached_property
    def _top(self) -> tuple[float, Array]:
        return self._top_without([])

    def _top_without(self, found: list[tuple[float, Array]]) -> tuple[float, Array]:
        """Return the top eigenvalue and vector, once those that were `found` are set to 0."""
        blocks, order = list(self.blocks.values()), self._places[-1].stop
        if order <= DENSE_ORDER:
            known = sum(value * np.outer(vector, vector) for value, vector in found)
            values, vectors = top_eigenpairs(
                self._cross_products(np.concatenate(blocks)) - known, 1
            )
            return float(values[0]), vectors[:, 0]

        def product(v: Array) -> Array:
            pairs = zip(blocks, self._of_the_linked(self._parts(v)), strict=True)
            known = sum(value * (vector @ v) * vector for value, vector in found)
            return np.asarray(np.concatenate([p @ others for p, others in pairs]) - known)

        return lanczos(product, order, 1e-9)

    def _parts(self, vector: Array) -> list[Array]:
        pairs = zip(self.blocks.values(), self._places, strict=True)
        return [vector[place] @ p for p, place in pairs]

    @cached_property
    def _links(self) -> Mask:
        return self.linked[np.ix_(list(self.blocks), list(self.blocks))]

    @cached_property
    def _neighbours(self) -> list[Positions] | None:
        """The blocks that each is linked with; None if that is all the others."""
        return None if _is_every_pair(self._links) else list(map(np.flatnonzero, self._links))

    def _of_the_linked(self, parts: list[Array]) -> Iterator[Array]:
        """Yield for each block the sum of the parts of the blocks that it is linked with."""
        zero = np.zeros_like(parts[0])
        if self._neighbours is None:
            total = sum(parts, zero)
            return (total - part for part in parts)
        return (sum((parts[k] for k in linked), zero) for linked in self._neighbours)

    def _cross_products(self, stacked: Array) -> Array:
        widths = [len(p) for p in self.blocks.values()]
        products: Array = stacked @ stacked.swapaxes(-1, -2)
        products *= self._links.repeat(widths, axis=0).repeat(widths, axis=1)
        return products


def _of_narrow_blocks(
    pieces: list[tuple[Array, Move, slice]], null: Null
) -> Callable[[Array], Array]:
    """Return the product with the matrix of all pairs of blocks, less each block's with itself."""
    own = []
    for p, move, _ in pieces:
        moved = move.apply(p[None])
        kept_out = null.coordinates(moved)
        own.append(moved @ moved.swapaxes(1, 2) - kept_out @ kept_out.swapaxes(1, 2))

    def product(v: Array) -> Array:
        parts = (move.apply((v[:, b] @ p)[:, None])[:, 0] for p, move, b in pieces)
        total = null.residual(reduce(np.add, parts))[:, None]
        return np.hstack(
            [
                move.undo(total)[:, 0] @ p.T - (v[:, None, b] @ square)[:, 0]
                for (p, move, b), square in zip(pieces, own, strict=True)
            ]
        )

    return product


def _is_every_pair(linked: Mask) -> bool:
    return bool(linked.sum() == len(linked) * (len(linked) - 1))


def _unlinked_sets(blocks: list[int], linked: Mask) -> list[list[int]]:
    """Put the blocks into a few sets, each without a link inside it, to be drawn together.

    The null says nothing of blocks that are not linked, such as two predictors. Drawn apart they
    would lose their agreement, and the data would beat the draws by that alone.
    """
    if _is_every_pair(linked):
        return [[b] for b in blocks]
    sets: list[list[int]] = []
    left, reached = list(blocks), np.zeros(len(linked), dtype=bool)
    while left:  # going along the links needs only two sets wherever two will do
        b = next((b for b in left if reached[b]), left[0])
        left.remove(b)
        reached |= linked[b]
        for each in sets:
            if not linked[b, each].any():
                each.append(b)
                break
        else:
            sets.append([b])
    return sets


@dataclass(frozen=True)
class Membership:
    """The test of each block against the others.

    The statistic is the top singular value of P_b' times the leading principal components of the
    blocks linked with it, side by side. Only block b is moved, so the others may be
    related.
    """

    blocks: list[Array]
    restored: list[Array]
    others: list[Array]
    null: Null

    @classmethod
    def of(cls, blocks: list[Array], null: Null, linked: Mask) -> Self:
        if _is_every_pair(linked):
            others = list(leading_without_each(blocks, _DIRECTIONS))
        else:
            others = [
                leading_components([blocks[k] for k in np.flatnonzero(row)], _DIRECTIONS)
                for row in linked
            ]
        return cls(blocks, list(map(null.restored, blocks)), others, null)

    @property
    def cells(self) -> int:
        """About how many numbers one draw holds in memory."""
        return max(others.size for others in self.others)

    @property
    def statistics(self) -> Array:
        pairs = zip(self.blocks, self.others, strict=True)
        return np.array([_top_singular_value(others @ p.T) for p, others in pairs])

    def draws(self, number: int, rng: np.random.Generator) -> Array:
        """Return the statistics of `number` draws from the null: draws x blocks."""
        table = np.empty((number, len(self.blocks)))
        for b, (p, others) in enumerate(zip(self.restored, self.others, strict=True)):
            # Undoing the draw on the few components is the same as applying it to the block.
            moved = (way.undo(others[None]) for way in self.null.draw([b], number, rng).ways(p))
            table[:, b] = np.max([_top_singular_value(each @ p.T) for each in moved], axis=0)
        return table


def _top_singular_value(a: Array) -> Array:
    return np.asarray(np.sqrt(np.linalg.eigvalsh(a @ a.swapaxes(-1, -2))[..., -1].clip(0)))
