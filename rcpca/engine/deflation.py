"""The problem for one component, and the deflations of Section 4 that lead to the next problem.

`DeflatedBlocks` holds the blocks and the superblock as deflated so far. A solver finds a
`Component` in them, and `iter_components` alternates between solving and deflating.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rcpca._linalg import Array, make_slices, norm, safe_divide, sum_of_squares, top_eigenpairs
from rcpca.engine.blocks import (
    NEGLIGIBLE,
    AuxiliaryVariable,
    Block,
    BlockUpdate,
    Ellipsoid,
    EllipsoidBatch,
    FeasibleSet,
)
from rcpca.engine.implicit import (
    Matrix,
    concatenate_columns,
    project_on,
    subtract_outer,
    sum_column_squares,
    to_array,
)
from rcpca.engine.reduction import ReducedData
from rcpca.engine.settings import EngineSettings, SaturatedBlockError


class Component(NamedTuple):
    """The weights and scores of one component, for the consensus and for each block.

    The *consensus* is the component that represents all the blocks: the superblock's, if there is
    a superblock.
    """

    consensus: BlockUpdate
    blocks: list[BlockUpdate]

    @property
    def scores(self) -> Array:
        """A row for each block's scores, and a last row for the consensus."""
        return np.array([update.score for update in (*self.blocks, self.consensus)])


@dataclass(frozen=True)
class DeflatedBlocks:
    """The reduced data, as deflated so far, with the equations that a component must satisfy.

    Attributes
    ----------
    superblock : an auxiliary variable if it is in Mode B and concatenates the blocks, as in (25).
        It is unused in a design without a superblock.
    p : the concatenation of every block's P = X M^(-1/2). It is not the superblock's P_(B+1).
    variances, magnitudes : of the superblock's columns, before any deflation.
    """

    blocks: list[Block]
    superblock: Ellipsoid | AuxiliaryVariable
    p: Matrix
    settings: EngineSettings
    variances: Array
    magnitudes: Array
    _response_covariances: list[Array] = field(default_factory=list)

    @classmethod
    def from_reduced(cls, reduced: ReducedData, settings: EngineSettings) -> Self:
        """Whiten the undeflated blocks under the shrinkage constants of `settings`."""
        if reduced.concatenated is None:
            matrices = [factor.matrix for factor in reduced.factors]
        else:
            matrices = [reduced.concatenated]
        variances = np.concatenate([sum_column_squares(matrix) for matrix in matrices])
        blocks = []
        for b, (factor, constraint) in enumerate(
            zip(reduced.factors, settings.constraints, strict=True)
        ):
            block_variances = variances[reduced.block_slices[b]]
            ellipsoid = Ellipsoid.whiten(
                factor.matrix, constraint.tau, block_variances, factor.magnitudes
            )
            if constraint.tau == 0 and ellipsoid.p.shape[1] >= reduced.dof:
                raise SaturatedBlockError(b)
            blocks.append(constraint.make_block(ellipsoid))
        magnitudes = np.concatenate([factor.magnitudes for factor in reduced.factors])
        p = reduced.concatenated if set(settings.taus) == {1} else None  # in Mode A, P is X
        return cls.from_blocks(blocks, settings, variances, magnitudes, p)

    @classmethod
    def from_blocks(
        cls,
        blocks: list[Block],
        settings: EngineSettings,
        variances: Array,
        magnitudes: Array,
        p: Matrix | None = None,
    ) -> Self:
        """Return the blocks with their concatenation as the superblock. Passing p saves a copy."""
        ellipsoids = [block.ellipsoid for block in blocks]
        if p is None:
            p = concatenate_columns([ellipsoid.p for ellipsoid in ellipsoids])
        superblock: Ellipsoid | AuxiliaryVariable = AuxiliaryVariable()
        if settings.tau_super > 0:
            if all(ellipsoid.whitener is None for ellipsoid in ellipsoids):  # in Mode A, P is X
                x = p
            else:
                x = concatenate_columns([ellipsoid.x for ellipsoid in ellipsoids])
            superblock = Ellipsoid.whiten(
                x, settings.tau_super, variances, magnitudes, zero_tol=0.0
            )
        return cls(blocks, superblock, p, settings, variances, magnitudes)

    def replace_settings(self, settings: EngineSettings) -> Self:
        """Return undeflated blocks under other settings that have the same taus and links.

        The whitened blocks and their covariances with a response are shared, not recomputed.
        """
        pairs = zip(settings.constraints, self.blocks, strict=True)
        blocks = [constraint.make_block(block.ellipsoid) for constraint, block in pairs]
        return replace(self, blocks=blocks, settings=settings)

    def advance_constraints(self) -> Self:
        """Return freshly deflated blocks under the sparsity constraints of the next component."""
        blocks = [block.advance_constraint() for block in self.blocks]
        return replace(self, blocks=blocks, _response_covariances=[])

    @property
    def nodes(self) -> Sequence[FeasibleSet]:
        """The nodes of the design, in its order: the blocks, and then any superblock."""
        if self.settings.design.has_superblock:
            return [*self.blocks, self.superblock]
        return self.blocks

    @property
    def hub_position(self) -> int:
        """The position in `nodes` of the hub, the centre of a star design."""
        hub = self.settings.design.hub
        if hub is None:
            raise ValueError("the design is not a star")
        return hub

    @property
    def hub(self) -> Ellipsoid | AuxiliaryVariable:
        """The centre of a star design: the superblock, or else the central block's ellipsoid."""
        if self.settings.design.has_superblock:
            return self.superblock
        return self.blocks[self.hub_position].ellipsoid

    @property
    def is_exhausted(self) -> bool:
        """Whether deflation has left nothing to extract a component from."""
        design = self.settings.design
        is_nonzero = [block.ellipsoid.norm > 0 for block in self.blocks]
        if not design.has_superblock:
            return not any(is_nonzero[b] and is_nonzero[k] for b, k, _ in design.links)
        if not any(is_nonzero):
            return True
        if isinstance(self.superblock, Ellipsoid):
            return not self.superblock.norm
        if self.superblock.earlier_basis is None:
            return False
        squares = sum_column_squares(self.p)
        unexplained = squares - sum_of_squares((self.p.T @ self.superblock.earlier_basis).T)
        return bool((unexplained <= 1e-13 * squares).all())  # the subtraction's rounding error

    def project_on_response(self) -> Self:
        """Return the same problem with a row for each column of the response.

        If every link is with the response, the criterion depends on a predictor only through its
        projection on the response's columns: through X'Y. No block may be sparse.
        """
        basis = self.blocks[self.hub_position].ellipsoid.column_basis
        blocks: list[Block] = [block.ellipsoid.project_on(basis) for block in self.blocks]
        return self.from_blocks(blocks, self.settings, self.variances, self.magnitudes)

    def compute_response_covariances(self) -> list[Array]:
        """Return Y'P_b for each block that is linked with the response, or 0 if that is negligible.

        Y is the whitened response, in the coordinates of its `row_basis`. The result is cached.
        """
        if not self._response_covariances:
            response = self.blocks[self.hub_position].ellipsoid
            basis = response.column_basis
            y = project_on(response.p, basis) @ response.row_basis
            for b in self.settings.design.neighbours[self.hub_position].blocks:
                block = self.blocks[b].ellipsoid
                covariances = y.T @ project_on(block.p, basis)
                if norm(covariances) <= block.zero_tol * block.norm * response.norm:
                    covariances *= 0.0
                self._response_covariances.append(covariances)
        return self._response_covariances

    def update_blocks(self, y: Array) -> list[BlockUpdate]:
        """Return each block's update for the consensus y: equations (18) and (19)."""
        if self._batch is None:
            return [block.update(y) for block in self.blocks]
        return self._batch.update(y)

    @cached_property
    def _batch(self) -> EllipsoidBatch | None:
        return EllipsoidBatch.from_blocks(self.blocks, self.p)

    def add_superblock_weights(
        self, consensus: BlockUpdate, inner_weights: Array, updates: list[BlockUpdate]
    ) -> BlockUpdate:
        """Give weights to the superblock's update if it is an auxiliary variable, which has none.

        By (26) they are the stacked weights of the block `updates` that made up its inner
        component, each times its inner weight.
        """
        if isinstance(self.superblock, Ellipsoid):
            return consensus
        pairs = zip(inner_weights, updates, strict=True)
        parts = [inner_weight * update.weights for inner_weight, update in pairs]
        return consensus._replace(weights=np.concatenate(parts) / consensus.covariance)

    def make_component_from_consensus(self, consensus: BlockUpdate) -> Component:
        """Return the component that has this consensus, on the scale that a result reports."""
        normalize = self.settings.rule.normalize
        consensus = normalize(consensus)
        return Component(consensus, list(map(normalize, self.update_blocks(consensus.score))))

    def make_component_by_step(self, y: Array) -> Component:
        """Return the component after one step (12) from the superblock component y."""
        updates = self.update_blocks(y)
        scores = np.array([*(update.score for update in updates), y])
        z, inner_weights = self.settings.rule.compute_inner_component(
            self.settings.design, scores, len(updates)
        )
        consensus = self.add_superblock_weights(self.superblock.update(z), inner_weights, updates)
        return self.make_component_from_consensus(consensus)

    def make_component_from_blocks(self, updates: list[BlockUpdate]) -> Component:
        """Return the component that has these block updates, in a design without a superblock."""
        scores = np.array([update.score for update in updates])
        coefficients = self._compute_consensus_coefficients(scores)
        parts = [c * update.weights for c, update in zip(coefficients, updates, strict=True)]
        # Adding to 0.0, or subtracting from it, avoids negative zeros.
        consensus = BlockUpdate(np.concatenate(parts) + 0.0, coefficients @ scores, np.nan)
        if not self.settings.rule.is_signed:
            # The criterion leaves each block's sign free, so it is aligned with the consensus.
            updates = list(updates)
            for b, covariance in enumerate(scores @ consensus.score):
                if covariance < 0:
                    update = updates[b]
                    updates[b] = BlockUpdate(0.0 - update.weights, -update.score, update.covariance)
        return Component(consensus, updates)

    def _compute_consensus_coefficients(self, scores: Array) -> Array:
        """Return the coefficient of each block's component in a consensus without a superblock.

        The consensus has variance 1. With a response it is the response's inner component.
        Otherwise it is the first principal component of the block components, and only describes
        them.
        """
        design = self.settings.design
        if design.response is None:
            coefficients = top_eigenpairs(scores @ scores.T, 1)[1][:, 0]
            if coefficients.sum() < 0:  # make it agree in sign with the blocks, on the whole
                coefficients = -coefficients
        else:
            rule = self.settings.rule
            _, inner_weights = rule.compute_inner_component(design, scores, design.response)
            coefficients = np.zeros(design.n_blocks)
            coefficients[design.neighbours[design.response].blocks] = inner_weights
        return safe_divide(coefficients, norm(coefficients @ scores))

    def compute_inner_components(self, scores: Array) -> list[Array]:
        """Return each block's inner component. The last row of `scores` is the consensus."""
        design = self.settings.design
        if design.has_superblock:
            return [scores[-1]] * design.n_blocks
        rule = self.settings.rule
        return [rule.compute_inner_component(design, scores, b)[0] for b in range(design.n_blocks)]

    def compute_residuals(self, scores: Array) -> Array:
        """Return the relative residual of the stationary equation for each row of `scores`.

        A block's row is compared with its update (19). The last row, the consensus, is compared
        with (17), or without a superblock with its definition. Each residual is
        |left side - right side| / |left side|, and 0 for a zero component.
        """
        design = self.settings.design
        rule = self.settings.rule
        scores = np.ascontiguousarray(scores)
        if design.has_superblock:
            updates = self.update_blocks(scores[-1])
            updated = np.array([*(update.score for update in updates), scores[-1]])
            z, _ = rule.compute_inner_component(design, updated, design.n_blocks)
            consensus = rule.normalize(self.superblock.update(z)).score
        else:
            pairs = zip(self.blocks, self.compute_inner_components(scores), strict=True)
            updates = [block.update(z) for block, z in pairs]
            consensus = self._compute_consensus_coefficients(scores[:-1]) @ scores[:-1]
            consensus *= np.sign(consensus @ scores[-1])
        right_sides = np.array([*(rule.normalize(update).score for update in updates), consensus])
        return np.sqrt(
            safe_divide(sum_of_squares((scores - right_sides).T), sum_of_squares(scores.T))
        )


def iter_components(
    deflated: DeflatedBlocks, finders: Iterable[Callable[[DeflatedBlocks], Component]]
) -> Iterator[tuple[DeflatedBlocks, Component]]:
    """Yield the blocks, deflated on all earlier components, with the next component in them.

    `finders` has one function for each component, which returns it given the deflated blocks.
    """
    component = None
    for find_component in finders:
        if component is not None:
            deflate = _STRATEGIES[deflated.settings.deflation]
            deflated = deflate(deflated, component).advance_constraints()
        component = find_component(deflated)
        yield deflated, component


def _deflate_on_consensus(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Strategy (a): deflate each block on the consensus, the paper's global component."""
    y = component.consensus.score
    is_mode_a = all(block.ellipsoid.whitener is None for block in deflated.blocks)
    has_response = deflated.settings.design.response is not None
    if is_mode_a and isinstance(deflated.p, np.ndarray) and not has_response:
        return _deflate_mode_a_batch(deflated, deflated.p, y)
    return _rebuild_superblock(deflated, _deflate_predictors(deflated, [y] * len(deflated.blocks)))


def _deflate_on_block_components(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Strategy (b): deflate each block on its own component."""
    ys = [update.score for update in component.blocks]
    return _rebuild_superblock(deflated, _deflate_predictors(deflated, ys))


def _deflate_on_loadings(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Strategy (c): deflate each block on its own loading."""
    zs = deflated.compute_inner_components(component.scores)
    blocks = list(deflated.blocks)
    for b, (update, z) in enumerate(zip(component.blocks, zs, strict=True)):
        if update.covariance:
            blocks[b] = blocks[b].replace_ellipsoid(blocks[b].ellipsoid.deflate_loading(z))
    return _rebuild_superblock(deflated, blocks)


def _deflate_on_own_components(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """For deflation=own: deflate each block, and the superblock too, on its own component.

    The superblock is then no longer the concatenation of the blocks, so (25) no longer holds.
    """
    superblock = deflated.superblock
    if isinstance(superblock, AuxiliaryVariable):
        x = concatenate_columns([block.ellipsoid.x for block in deflated.blocks])
        superblock = Ellipsoid.whiten(x, 0.0, deflated.variances, deflated.magnitudes, zero_tol=0.0)
    blocks = _deflate_predictors(deflated, [update.score for update in component.blocks])
    return replace(
        deflated,
        blocks=blocks,
        p=concatenate_columns([block.ellipsoid.p for block in blocks]),
        superblock=superblock.deflate(component.consensus.score),
    )


def _deflate_superblock_only(deflated: DeflatedBlocks, component: Component) -> DeflatedBlocks:
    """Carroll's strategy: deflate the superblock on its component, and leave the blocks alone."""
    return replace(deflated, superblock=deflated.superblock.deflate(component.consensus.score))


_STRATEGIES = {
    "global": _deflate_on_consensus,
    "block": _deflate_on_block_components,
    "loading": _deflate_on_loadings,
    "own": _deflate_on_own_components,
    "super": _deflate_superblock_only,
}


def _deflate_predictors(deflated: DeflatedBlocks, ys: list[Array]) -> list[Block]:
    """Return the blocks with each block b deflated on ys[b]. A response is never deflated."""
    blocks = list(deflated.blocks)
    for b in deflated.settings.design.predictors:
        blocks[b] = blocks[b].replace_ellipsoid(blocks[b].ellipsoid.deflate(ys[b]))
    return blocks


def _rebuild_superblock(
    deflated: DeflatedBlocks, blocks: list[Block], p: Array | None = None
) -> DeflatedBlocks:
    """Return the newly deflated `blocks`, with their concatenation as the superblock."""
    return DeflatedBlocks.from_blocks(
        blocks, deflated.settings, deflated.variances, deflated.magnitudes, p
    )


def _deflate_mode_a_batch(deflated: DeflatedBlocks, p: Array, y: Array) -> DeflatedBlocks:
    """Deflate dense Mode A blocks on y, in one rank-one update of their concatenation p.

    They have no whitener to update, and with many blocks a copy of each would dominate the fit.
    """
    t = y / norm(y)
    p = to_array(subtract_outer(p, t, t @ p))
    ellipsoids = [block.ellipsoid for block in deflated.blocks]
    block_slices = make_slices(ellipsoid.p.shape[1] for ellipsoid in ellipsoids)
    offsets = [columns.start for columns in block_slices]
    squares = sum_of_squares(p)
    initial_squares = np.concatenate([ellipsoid.initial_squares for ellipsoid in ellipsoids])
    is_nonzero = np.logical_or.reduceat(squares > NEGLIGIBLE**2 * initial_squares, offsets)
    norms = np.sqrt(np.add.reduceat(squares, offsets))
    norms[~is_nonzero] = 0
    blocks = []
    for block, old, columns, block_norm in zip(
        deflated.blocks, ellipsoids, block_slices, norms.tolist(), strict=True
    ):
        view = p[:, columns]
        if not block_norm:
            view[:] = 0
        new = Ellipsoid(view, view, None, 1, old.initial_squares, block_norm, old.zero_tol)
        blocks.append(block.replace_ellipsoid(new))
    return _rebuild_superblock(deflated, blocks, p)
