"""Taking the components in turn, in reduced coordinates, and carrying their weights back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from rcpca._linalg import Array, ratio, slices
from rcpca.engine.blocks import SparseBlock
from rcpca.engine.deflated import Component, DeflatedBlocks
from rcpca.engine.deflation import in_turn
from rcpca.engine.factors import singular_basis
from rcpca.engine.implicit import explicit, too_large
from rcpca.engine.projection import PerBlock, Projection, undeflate
from rcpca.engine.reduction import Reduced
from rcpca.engine.settings import ResponseUsedUpError, Settings, TooManyComponentsError
from rcpca.engine.solvers import Found, solver_for

# Deflated blocks are kept for the residuals up to this many cells in all. Later ones are redone.
_KEPT_CELLS = 16_000_000


class Tie(NamedTuple):
    """In a component of a sparse block, two variables did as well, and only the first is used."""

    block: int
    component: int
    used: int
    unused: int


@dataclass(frozen=True)
class Extraction:
    """The components of reduced data. `kept` has what the first few of them were taken from."""

    reduced: Reduced
    components: list[Component]
    kept: list[DeflatedBlocks]

    @property
    def settings(self) -> Settings:
        return self.kept[0].settings

    @cached_property
    def scores(self) -> PerBlock:
        """The reduced scores."""
        *blocks, consensus = self._stack.transpose(1, 2, 0)
        return PerBlock(blocks, consensus)

    def with_the_consensus(self) -> tuple[Array, Array]:
        """Return each block's covariances and correlations with it: blocks x components."""
        blocks = np.arange(self.settings.design.blocks)
        return self._between(blocks, np.full_like(blocks, -1))

    @cached_property
    def across_links(self) -> tuple[Array, Array]:
        """The covariances and the correlations: links x components."""
        return self._between(*self.settings.design.ends)

    def contributions(self) -> Array:
        """Return each block's share of the criterion: blocks x components. A response has 0."""
        design = self.settings.design
        terms = design.by_block(self.settings.rule.terms(*self.across_links, design))
        return ratio(terms, terms.sum(axis=0))

    def residuals(self, scores: PerBlock) -> Array:
        """Return the stationary residuals of the given scores: blocks and super x components."""
        by_component = scores.stacked().transpose(2, 0, 1)
        pairs = zip(self._deflated(), by_component, strict=True)
        return np.array([deflated.residuals(each) for deflated, each in pairs]).T

    def ties(self) -> Iterator[Tie]:
        """Yield where a sparse block chose between two variables by their order alone."""
        if not self.settings.sparse_blocks:
            return
        for h, (deflated, each) in enumerate(zip(self._deflated(), self.components, strict=True)):
            pairs = zip(deflated.blocks, deflated.pulls(each.scores), strict=True)
            for b, (block, z) in enumerate(pairs):
                if isinstance(block, SparseBlock) and (variables := block.tie(z)):
                    yield Tie(b, h, *variables)

    def weights(self) -> PerBlock:
        """Return the variables' weights."""
        return self._expand(self._reduced_weights())[0]

    def carry_back(self) -> tuple[PerBlock, Projection]:
        """Return the variables' weights, and the map from rows to scores."""
        small = self._reduced_weights()
        folded = undeflate(self.reduced, small, self.scores, self.settings)
        weights, direct = self._expand(small, folded.direct)
        return weights, Projection(direct, folded.carried)

    @cached_property
    def _stack(self) -> Array:
        """Components x (blocks and consensus) x rows."""
        return np.array([component.scores for component in self.components])

    def _between(self, one: Any, other: Any) -> tuple[Array, Array]:
        stack = self._stack
        lengths = np.sqrt(np.einsum("hbi,hbi->bh", stack, stack))
        if (other == other[0]).all():
            covariances = (stack @ stack[:, other[0], :, None])[:, one, 0].T
        else:
            covariances = (stack @ stack.swapaxes(1, 2))[:, one, other].T
        return covariances, ratio(covariances, lengths[one] * lengths[other]).clip(-1, 1)

    def _deflated(self) -> Iterator[DeflatedBlocks]:
        """Yield what each component was taken from, deflating again past the last that was kept."""

        def known(component: Component, _: DeflatedBlocks) -> Component:
            return component

        yield from self.kept[:-1]
        finders = (partial(known, each) for each in self.components[len(self.kept) - 1 :])
        yield from (deflated for deflated, _ in in_turn(self.kept[-1], finders))

    def _reduced_weights(self) -> PerBlock:
        by_block = zip(*(component.blocks for component in self.components), strict=True)
        return PerBlock(
            [np.array([answer.weights for answer in answers]).T for answers in by_block],
            np.array([component.consensus.weights for component in self.components]).T,
        )

    def _expand(self, *sets: PerBlock) -> list[PerBlock]:
        """Carry sets of reduced weights to the variables, in one pass over each wide block."""
        small = np.concatenate(
            [a for each in sets for a in (np.concatenate(each.blocks), each.consensus)], axis=1
        )
        pieces = [
            f.expand(small[part])
            for f, part in zip(self.reduced.factors, self.reduced.places, strict=True)
        ]
        full, places = np.concatenate(pieces), slices(len(piece) for piece in pieces)
        arrays = [full[:, columns] for columns in slices([len(self.components)] * 2 * len(sets))]
        pairs = zip(arrays[::2], arrays[1::2], strict=True)
        return [PerBlock([own[b] for b in places], whole) for own, whole in pairs]


def extract(reduced: Reduced, first: DeflatedBlocks, see: Callable[[Found], None]) -> Extraction:
    """Solve for each component in turn, and let `see` have what the solver found."""
    settings = first.settings
    limit = min(reduced.freedom, first.magnitudes.size)
    # Ranks tell how many components a superblock has. In other designs, the search finds out.
    if settings.ncomp > limit and settings.design.has_superblock:
        raise TooManyComponentsError(_most_components(reduced, settings, limit))
    whitened = (block.ellipsoid.p for block in first.blocks)
    room = _KEPT_CELLS // (1 + sum(p.size for p in whitened if isinstance(p, np.ndarray)))
    solver = solver_for(settings)
    kept: list[DeflatedBlocks] = []
    components: list[Component] = []

    def find(deflated: DeflatedBlocks) -> Component:
        if len(components) < limit and (found := solver(deflated)) is not None:
            see(found)
            return found.component
        has_predicted = settings.design.response is not None and components
        if has_predicted and settings.ncomp <= _most_components(reduced, settings, limit):
            raise ResponseUsedUpError(len(components))
        raise TooManyComponentsError(len(components))

    # In the turn after the limit `find` raises its error. A huge ncomp would overflow `repeat`.
    turns = min(settings.ncomp, limit + 1)
    for deflated, component in in_turn(first, repeat(find, turns)):
        if len(kept) < max(room, 1):
            kept.append(deflated)
        components.append(component)
    return Extraction(reduced, components, kept)


def _most_components(reduced: Reduced, settings: Settings, limit: int) -> int:
    """Count by rank: a component takes one from all the predictors together, or one from each."""
    factors = [f for b, f in enumerate(reduced.factors) if b != settings.design.response]
    if too_large([factor.matrix for factor in factors]):
        return limit
    pairs: Sequence[tuple[Array, Array]] = [(explicit(f.matrix), f.magnitudes) for f in factors]
    if settings.deflation in ("global", "super"):
        pairs = [
            (np.hstack([x for x, _ in pairs]), np.hstack([magnitudes for _, magnitudes in pairs]))
        ]
    return min(max(len(singular_basis(x, magnitudes).values) for x, magnitudes in pairs), limit)
