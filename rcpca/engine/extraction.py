"""Extracting the components one after another, and expanding their weights to the variables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Indices, make_slices, safe_divide
from rcpca.engine.blocks import SparseBlock
from rcpca.engine.deflation import Component, DeflatedBlocks, iter_components
from rcpca.engine.factorization import compute_compact_svd
from rcpca.engine.implicit import is_too_large_to_densify, take_columns
from rcpca.engine.projection import PerBlock, Projection, make_projection
from rcpca.engine.reduction import ReducedData
from rcpca.engine.settings import EngineSettings, ResponseExhaustedError, TooManyComponentsError
from rcpca.engine.solvers import SolverResult, choose_solver

# Deflated blocks are cached for the residuals, up to this many cells in all. Later deflations are
# recomputed.
_MAX_CACHED_CELLS = 16_000_000


class SelectionTie(NamedTuple):
    """Two variables of a sparse block that tied in a component, of which the first was selected."""

    block: int
    component: int
    selected: int
    rejected: int


@dataclass(frozen=True)
class Extraction:
    """The components of reduced data, and the tables that follow from them.

    `cached_blocks` has the deflated blocks that each of the first few components was extracted
    from. The first entry is the undeflated data.
    """

    reduced: ReducedData
    components: list[Component]
    cached_blocks: list[DeflatedBlocks]

    @property
    def settings(self) -> EngineSettings:
        return self.cached_blocks[0].settings

    @cached_property
    def scores(self) -> PerBlock:
        """The scores on the rows of the reduced data, where a dot product is a covariance."""
        *blocks, consensus = self._score_stack.transpose(1, 2, 0)
        return PerBlock(blocks, consensus)

    @cached_property
    def covariances(self) -> PerBlock:
        """The covariances of the undeflated reduced columns with the `scores`."""
        products = self.reduced.rmatmat_by_block(self.scores.pair_with_consensus())
        return PerBlock.from_paired(products, self.reduced.block_slices)

    def correlate_with_consensus(self) -> tuple[Array, Array]:
        """Return the covariances and correlations with the consensus: blocks x components."""
        blocks = np.arange(self.settings.design.n_blocks)
        return self._correlate(blocks, np.full_like(blocks, -1))

    @cached_property
    def link_statistics(self) -> tuple[Array, Array]:
        """The covariances and the correlations of the linked components: links x components."""
        return self._correlate(*self.settings.design.endpoints)

    def compute_contributions(self) -> Array:
        """Return the contributions (22) to the criterion: blocks x components. A response has 0."""
        design = self.settings.design
        covariances, correlations = self.link_statistics
        link_terms = self.settings.rule.compute_link_terms(covariances, correlations, design)
        terms = design.sum_by_block(link_terms)
        return safe_divide(terms, terms.sum(axis=0))

    def compute_residuals(self, scores: PerBlock) -> Array:
        """Return the residuals of the stationary equations: (blocks and consensus) x components."""
        by_component = scores.stack().transpose(2, 0, 1)
        pairs = zip(self._iter_deflated(), by_component, strict=True)
        return np.array([deflated.compute_residuals(ys) for deflated, ys in pairs]).T

    def find_ties(self) -> list[SelectionTie]:
        """Return where a sparse block chose between two variables by their order alone."""
        if not self.settings.sparse_blocks:
            return []
        ties = []
        for h, deflated in enumerate(self._iter_deflated()):
            zs = deflated.compute_inner_components(self.components[h].scores)
            for b, (block, z) in enumerate(zip(deflated.blocks, zs, strict=True)):
                variables = block.find_tie(z) if isinstance(block, SparseBlock) else None
                if variables is not None:
                    ties.append(SelectionTie(b, h, *variables))
        return ties

    def compute_weights(self) -> PerBlock:
        """Return the weights of the original variables."""
        return self._expand(self._collect_reduced_weights())[0]

    def compute_weights_and_projection(self) -> tuple[PerBlock, Projection]:
        """Return the weights of the original variables, and the map from rows to scores."""
        reduced_weights = self._collect_reduced_weights()
        projection = make_projection(reduced_weights, self.scores, self.covariances, self.settings)
        weights, undeflated_weights = self._expand(reduced_weights, projection.weights)
        return weights, Projection(undeflated_weights, projection.consensus_slopes)

    @cached_property
    def _score_stack(self) -> Array:
        """The scores as components x (blocks and consensus) x rows."""
        return np.array([component.scores for component in self.components])

    def _correlate(self, first: Indices, second: Indices) -> tuple[Array, Array]:
        """Return the covariances and correlations of pairs of blocks: pairs x components."""
        stack = self._score_stack
        stds = np.sqrt(np.einsum("hbi,hbi->bh", stack, stack))
        if (second == second[0]).all():  # a star needs no product of every pair
            covariances = (stack @ stack[:, second[0], :, None])[:, first, 0].T
        else:
            covariances = (stack @ stack.swapaxes(1, 2))[:, first, second].T
        return covariances, safe_divide(covariances, stds[first] * stds[second]).clip(-1, 1)

    def _iter_deflated(self) -> Iterator[DeflatedBlocks]:
        """Yield each component's deflated blocks, repeating the deflations that are not cached."""

        def replay(component: Component, _: DeflatedBlocks) -> Component:
            return component

        yield from self.cached_blocks[:-1]
        remaining = self.components[len(self.cached_blocks) - 1 :]
        finders = (partial(replay, component) for component in remaining)
        for deflated, _ in iter_components(self.cached_blocks[-1], finders):
            yield deflated

    def _collect_reduced_weights(self) -> PerBlock:
        """Return the components' weights, in reduced coordinates."""
        block_weights = []
        for updates in zip(*(component.blocks for component in self.components), strict=True):
            block_weights.append(np.array([update.weights for update in updates]).T)
        consensus = np.array([component.consensus.weights for component in self.components]).T
        return PerBlock(block_weights, consensus)

    def _expand(self, *weight_sets: PerBlock) -> list[PerBlock]:
        """Map sets of reduced weights to the variables, in one pass over each wide block."""
        matrices = []
        for weights in weight_sets:
            matrices += [np.concatenate(weights.blocks), weights.consensus]
        reduced_weights = np.concatenate(matrices, axis=1)
        pairs = zip(self.reduced.factors, self.reduced.block_slices, strict=True)
        parts = [factor.expand(reduced_weights[rows]) for factor, rows in pairs]
        expanded = np.concatenate(parts)

        block_slices = make_slices(len(part) for part in parts)
        ncomp = len(self.components)
        expanded_sets = []
        for start in range(0, 2 * ncomp * len(weight_sets), 2 * ncomp):
            block_weights = expanded[:, start : start + ncomp]
            consensus = expanded[:, start + ncomp : start + 2 * ncomp]
            expanded_sets.append(PerBlock([block_weights[b] for b in block_slices], consensus))
        return expanded_sets


def extract_sequentially(
    reduced: ReducedData, undeflated: DeflatedBlocks, callback: Callable[[SolverResult], None]
) -> Extraction:
    """Solve and deflate for each component, and pass each solver result to `callback`."""
    settings = undeflated.settings
    max_rank = min(reduced.dof, undeflated.magnitudes.size)
    # Ranks determine how many components a superblock has. In other designs, the solver finds out.
    if settings.ncomp > max_rank and settings.design.has_superblock:
        raise TooManyComponentsError(_count_available_components(reduced, settings, max_rank))
    whitened = (block.ellipsoid.p for block in undeflated.blocks)
    n_cells = sum(p.size for p in whitened if isinstance(p, np.ndarray))
    max_cached = max(_MAX_CACHED_CELLS // (1 + n_cells), 1)
    solver = choose_solver(settings)
    cached_blocks: list[DeflatedBlocks] = []
    components: list[Component] = []

    def find_component(deflated: DeflatedBlocks) -> Component:
        result = solver(deflated) if len(components) < max_rank else None
        if result is not None:
            callback(result)
            return result.component
        if (
            settings.design.response is not None
            and components
            and settings.ncomp <= max_rank
            and settings.ncomp == _count_available_components(reduced, settings, settings.ncomp)
        ):
            raise ResponseExhaustedError(len(components))
        raise TooManyComponentsError(len(components))

    # A huge ncomp would overflow `repeat`. One attempt beyond the rank raises the error.
    n_attempts = min(settings.ncomp, max_rank + 1)
    for deflated, component in iter_components(undeflated, repeat(find_component, n_attempts)):
        if len(cached_blocks) < max_cached:
            cached_blocks.append(deflated)
        components.append(component)
    return Extraction(reduced, components, cached_blocks)


def _count_available_components(
    reduced: ReducedData, settings: EngineSettings, max_rank: int
) -> int:
    """Return how many components the ranks of the predictors allow, up to `max_rank`.

    A deflation lowers by one the rank of all the predictors together, or that of each separately.
    """
    factors = [factor for b, factor in enumerate(reduced.factors) if b != settings.design.response]
    if is_too_large_to_densify([factor.matrix for factor in factors]):
        return max_rank
    # The rank of a few columns is cheap, and it often reaches `max_rank`.
    n_columns = sum(factor.matrix.shape[1] for factor in factors)
    for step in sorted({max(n_columns // (4 * max_rank), 1), 1}, reverse=True):
        matrices = [
            take_columns(factor.matrix, np.arange(0, len(factor.magnitudes), step))
            for factor in factors
        ]
        magnitudes = [factor.magnitudes[::step] for factor in factors]
        if settings.deflation in ("global", "super"):
            matrices = [np.hstack(matrices)]
            magnitudes = [np.hstack(magnitudes)]
        rank = max(len(svd.values) for svd in map(compute_compact_svd, matrices, magnitudes))
        if rank >= max_rank:
            return max_rank
    return rank
