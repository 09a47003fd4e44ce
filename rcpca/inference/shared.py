"""The statistics of the permutation test, on the data and on draws from its null.

The fit's own criterion counts a block's own variance as agreement, so it cannot tell a shared
factor from a strong one in each block. These statistics are made of products between different
blocks alone. Each block is held as P', directions x rows, as `nulls` wants the rows last.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rcpca._linalg import (
    DENSE_ORDER,
    Array,
    Mask,
    lanczos,
    lanczos_together,
    norm,
    ratio,
    short_gram,
    slices,
    top_eigenpairs,
)
from rcpca.engine import singular_basis
from rcpca.inference.nulls import Flips, Null, Shuffles

# A block is held against this many of the leading directions of the others.
_DIRECTIONS = 10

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
        pairs = zip(self.blocks.values(), self._places, strict=True)
        parts = [self._top[1][place] @ p for p, place in pairs]
        total = self.null.residual(np.sum(parts, axis=0))
        null, blocks = self.null.beyond(ratio(total, norm(total))), {}
        for (b, p), part in zip(self.blocks.items(), parts, strict=True):
            unit = ratio(part, norm(part))
            left = null.residual(p - np.outer(p @ unit, unit))
            if norm(left) > _USED_UP:
                blocks[b] = left
        return type(self)(blocks, null, self.linked)

    def draws(self, number: int, rng: np.random.Generator) -> Array:
        """Return the statistic of `number` draws from the null."""
        null, order = self.null, self._places[-1].stop
        drawn_for: dict[int, Flips | Shuffles] = {}
        for together in _unlinked_sets(list(self.blocks), self.linked):
            drawn_for |= dict.fromkeys(together, null.draw(together, number, rng))
        moves = [drawn_for[b] for b in self.blocks]
        pieces = list(zip(self._restored, moves, self._places, strict=True))
        if order <= DENSE_ORDER:
            drawn = np.empty((number, order, len(null.plan.codes)))
            for p, move, place in pieces:
                drawn[:, place] = move.apply(p[None])
            # The residual's products are the draw's, less those of what is kept out.
            kept_out = null.coordinates(drawn)
            products = self._cross_products(drawn) - self._cross_products(kept_out)
            return np.asarray(np.linalg.eigvalsh(products)[:, -1], dtype=float)

        def product(v: Array) -> Array:
            parts = np.array([move.apply((v[:, b] @ p)[:, None])[:, 0] for p, move, b in pieces])
            others = null.residual(self._of_the_linked(parts))[:, :, None]
            pairs = zip(pieces, others, strict=True)
            return np.hstack([move.undo(rest)[:, 0] @ p.T for (p, move, _), rest in pairs])

        return lanczos_together(product, number, order)

    @cached_property
    def _places(self) -> list[slice]:
        return slices(len(p) for p in self.blocks.values())

    @cached_property
    def _restored(self) -> list[Array]:
        return list(map(self.null.restored, self.blocks.values()))

    @cached_property
    def _top(self) -> tuple[float, Array]:
        blocks, order = list(self.blocks.values()), self._places[-1].stop
        if order <= DENSE_ORDER:
            values, vectors = top_eigenpairs(self._cross_products(np.concatenate(blocks)), 1)
            return float(values[0]), vectors[:, 0]

        def product(v: Array) -> Array:
            parts = np.array([v[place] @ p for p, place in zip(blocks, self._places, strict=True)])
            pairs = zip(blocks, self._of_the_linked(parts), strict=True)
            return np.concatenate([p @ others for p, others in pairs])

        return lanczos(product, order, 1e-9)

    @cached_property
    def _links(self) -> Mask:
        return self.linked[np.ix_(list(self.blocks), list(self.blocks))]

    def _of_the_linked(self, parts: Array) -> Array:
        """Return for each block the sum of the parts of the blocks that it is linked with."""
        if _is_every_pair(self._links):
            return np.asarray(parts.sum(axis=0) - parts)
        return np.tensordot(self._links * 1.0, parts, 1)

    def _cross_products(self, stacked: Array) -> Array:
        widths = [len(p) for p in self.blocks.values()]
        products: Array = stacked @ stacked.swapaxes(-1, -2)
        products *= self._links.repeat(widths, axis=0).repeat(widths, axis=1)
        return products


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
        left.remove(b := next((b for b in left if reached[b]), left[0]))
        reached |= linked[b]
        if (fitting := next((each for each in sets if not linked[b, each].any()), None)) is None:
            sets.append([b])
        else:
            fitting.append(b)
    return sets


@dataclass(frozen=True)
class Membership:
    """The test of each block against the others.

    The statistic is the top singular value of P_b' times the leading principal components of the
    blocks linked with it, side by side. Only block b is flipped or shuffled, so the others may be
    related.
    """

    blocks: list[Array]
    restored: list[Array]
    others: list[Array]
    null: Null

    @classmethod
    def of(cls, blocks: list[Array], null: Null, linked: Mask) -> Self:
        if _is_every_pair(linked):
            others = list(_leading_without_each(blocks))
        else:
            others = [_leading([blocks[k] for k in np.flatnonzero(row)]) for row in linked]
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
            moved = self.null.draw([b], number, rng).undo(others[None])
            table[:, b] = _top_singular_value(moved @ p.T)
        return table


def _leading_without_each(blocks: list[Array]) -> Iterator[Array]:
    stacked = np.concatenate(blocks)
    is_tall = len(stacked) <= stacked.shape[1]
    gram = stacked @ stacked.T if is_tall else stacked.T @ stacked
    for p, place in zip(blocks, slices(map(len, blocks)), strict=True):
        if is_tall:
            kept = np.delete(np.arange(len(stacked)), place)
            vectors = top_eigenpairs(gram[np.ix_(kept, kept)], _DIRECTIONS)[1]
            yield vectors.T @ stacked[kept]
        else:
            values, vectors = top_eigenpairs(gram - p.T @ p, _DIRECTIONS)
            yield (vectors * np.sqrt(values.clip(0))).T


def _leading(blocks: list[Array]) -> Array:
    stacked = np.concatenate(blocks)
    values, vectors = top_eigenpairs(short_gram(stacked), _DIRECTIONS)
    if len(vectors) == stacked.shape[1]:
        return np.asarray((vectors * np.sqrt(values.clip(0))).T)
    return vectors.T @ stacked


def _top_singular_value(a: Array) -> Array:
    return np.asarray(np.sqrt(np.linalg.eigvalsh(a @ a.swapaxes(-1, -2))[..., -1].clip(0)))
