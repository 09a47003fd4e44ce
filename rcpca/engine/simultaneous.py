"""Extracting all the components at once, without deflation: cluster 7 of the paper's conclusion.

Each block has a matrix of components Y_b = P_b V_b, with orthonormal columns in V_b. With
C = Y_b'Y_k, a link's term is the trace of C for m = 1, and the sum of its squares for m = 2 (Hanafi
and Kiers, 2006). Algorithm 1 maximises either, from many starts.

The trace is invariant to a common rotation of all the blocks, and the sum of squares to a separate
rotation of each. So the solution is rotated until the blocks match, and then to the principal axes
of their sum.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from rcpca._linalg import Array, norm, norm_by_column, safe_divide
from rcpca.engine.blocks import NEGLIGIBLE, BlockUpdate
from rcpca.engine.deflation import Component, DeflatedBlocks
from rcpca.engine.design import Design, Link
from rcpca.engine.extraction import Extraction
from rcpca.engine.implicit import Matrix
from rcpca.engine.projection import PerBlock
from rcpca.engine.reduction import ReducedData
from rcpca.engine.rules import HorstCriterion, PowerCriterion
from rcpca.engine.settings import EngineSettings, TooManyComponentsError
from rcpca.engine.solvers.algorithm1 import Algorithm1Run, ascend
from rcpca.engine.solvers.runs import TIE_TOL, RunCollection, SolverResult

_N_STARTS = 24

# A coarse ascent ends when a step changes it by less than this, or after so many steps.
_COARSE_TOL = 1e-4
_MAX_COARSE_STEPS = 60

# So many of the best coarse ascents are refined, if their criterion roots differ by this fraction.
_MAX_FINALISTS = 4
_MIN_SEPARATION = 1e-6

# Rounding alone changes a polar factor by nearly this much.
_MIN_TOL = 1e-13


@dataclass(frozen=True)
class _StiefelBlock:
    """The components Y = P V with V'V = I (a Stiefel manifold), which are the X W with W'MW = I.

    Y and V are stored flat. The inner product of two blocks' scores is then the trace of Y_b'Y_k,
    and to Algorithm 1 this is a block like any other.
    """

    p: Matrix
    ncomp: int

    def update(self, z: Array) -> BlockUpdate:
        """Return the V that maximises the trace of V'P'Z: the polar factor of P'Z."""
        left, singular_values, right = np.linalg.svd(
            self.p.T @ z.reshape(-1, self.ncomp), full_matrices=False
        )
        v = left @ right
        return BlockUpdate(v.ravel(), (self.p @ v).ravel(), float(singular_values.sum()))

    def update_scores(self, zs: Array) -> Array:
        return np.array([self.update(z).score for z in zs])


@dataclass(frozen=True)
class _FrobeniusCriterion(PowerCriterion):
    """The criterion for m = 2: the sum over links of the squared Frobenius norm of Y_b'Y_k."""

    ncomp: int

    def compute_inner_component(
        self, design: Design, scores: Array, block: int
    ) -> tuple[Array, Array]:
        """Return the flat Z = sum_k weight_k Y_k Y_k'Y_b, and the inner weight matrices in it."""
        neighbours, link_weights = design.neighbours[block]
        ys = scores.reshape(len(scores), -1, self.ncomp)
        inner_weights = link_weights[:, None, None] * (ys[neighbours].swapaxes(1, 2) @ ys[block])
        return (ys[neighbours] @ inner_weights).sum(axis=0).ravel(), inner_weights

    def compute_link_covariances(self, design: Design, scores: Array) -> Array:
        """Return the Frobenius norm of Y_b'Y_k for each link."""
        ys = scores.reshape(len(scores), -1, self.ncomp)
        return np.asarray(np.linalg.norm(_compute_cross_covariances(design, ys), axis=(1, 2)))


class _SimultaneousExtraction(Extraction):
    """Components that were all extracted from the undeflated blocks, under one joint criterion."""

    def compute_contributions(self) -> Array:
        terms = self.settings.design.sum_by_block(self.compute_link_terms())
        return safe_divide(terms, terms.sum(axis=0))

    def compute_link_terms(self) -> Array:
        """Split the criterion by link and by component, up to a factor: links x components."""
        design = self.settings.design
        ys = np.array(self.scores.blocks) / _compute_scale(self.cached_blocks[0])
        c = _compute_cross_covariances(design, ys)
        if self.settings.rule.is_signed:
            terms = c.diagonal(axis1=1, axis2=2)
        else:
            terms = (np.sum(c**2, axis=1) + np.sum(c**2, axis=2)) / 2
        return np.asarray(design.weights[:, None] * terms)

    def compute_residuals(self, scores: PerBlock) -> Array:
        """Compare each block's scores with its update, and the consensus with the blocks' sum."""
        undeflated = self.cached_blocks[0]
        settings = _adapt_rule(self.settings)
        left_sides = scores.stack() / _compute_scale(undeflated)
        flat_scores = left_sides[:-1].reshape(len(left_sides) - 1, -1)
        right_sides = []
        for b, block in enumerate(_make_stiefel_blocks(undeflated)):
            z, _ = settings.rule.compute_inner_component(settings.design, flat_scores, b)
            right_sides.append(block.update(z).score)
        right_sides.append(flat_scores.sum(axis=0))
        errors = left_sides - np.reshape(right_sides, left_sides.shape)
        return safe_divide(np.linalg.norm(errors, axis=1), np.linalg.norm(left_sides, axis=1))


def extract_simultaneously(
    reduced: ReducedData, undeflated: DeflatedBlocks, callback: Callable[[SolverResult], None]
) -> Extraction:
    """Solve for all the components at once, and pass a solver result for each to `callback`."""
    settings = undeflated.settings
    ncomp = settings.ncomp
    blocks = _make_stiefel_blocks(undeflated)
    max_ncomp = _count_shared_dimensions(blocks, settings.design, min(ncomp, reduced.dof))
    if max_ncomp < ncomp:
        raise TooManyComponentsError(max_ncomp)
    runs = _run_multistart(blocks, _adapt_rule(settings), _compute_scale(undeflated) ** 2)

    # Rotate the blocks to match each other, and then to the principal axes of their sum.
    ys = np.array([update.score.reshape(-1, ncomp) for update in runs.best.updates])
    rotations = _match_blocks(ys, settings)
    _, singular_values, axes = np.linalg.svd((ys @ rotations).sum(axis=0), full_matrices=False)
    pairs = zip(runs.best.updates, rotations @ axes.T, strict=True)
    vs = [update.weights.reshape(-1, ncomp) @ rotation for update, rotation in pairs]
    ellipsoids = [block.ellipsoid for block in undeflated.blocks]
    components = []
    for h in range(ncomp):
        updates = [block.make_update(v[:, h]) for block, v in zip(ellipsoids, vs, strict=True)]
        components.append(_make_component(updates))
    extraction = _SimultaneousExtraction(reduced, components, [undeflated])

    # Each component reports the one joint search, with its own fraction of the criterion.
    report = runs.make_report(np.inf, tied=False)
    terms = extraction.compute_link_terms().sum(axis=0)
    for component, fraction, value in zip(
        components, terms / terms.sum(), singular_values, strict=True
    ):
        multiplicity = np.sum(np.abs(singular_values - value) <= TIE_TOL * value)
        tied = bool(report.tied or multiplicity > 1)
        make_report = partial(replace, report, history=report.history * fraction, tied=tied)
        callback(SolverResult(component, report.converged, make_report))
    return extraction


def _compute_scale(undeflated: DeflatedBlocks) -> float:
    """Return the divisor that keeps the blocks' fourth powers within floating-point range."""
    return max(block.ellipsoid.norm for block in undeflated.blocks)


def _make_stiefel_blocks(undeflated: DeflatedBlocks) -> list[_StiefelBlock]:
    """Return the rescaled blocks, each constrained to `ncomp` orthonormal weight vectors."""
    scale = _compute_scale(undeflated)
    ncomp = undeflated.settings.ncomp
    return [_StiefelBlock(block.ellipsoid.p * (1 / scale), ncomp) for block in undeflated.blocks]


def _adapt_rule(settings: EngineSettings) -> EngineSettings:
    """Return the settings with the rule for flat scores. A trace is already Horst's criterion."""
    if settings.rule.is_signed:
        return settings
    return replace(settings, rule=_FrobeniusCriterion(2, settings.ncomp))


def _compute_cross_covariances(design: Design, ys: Array) -> Array:
    """Return C = Y_b'Y_k for each link, given scores as blocks x rows x components."""
    first, second = design.endpoints
    return np.asarray(ys[first].swapaxes(1, 2) @ ys[second])


def _count_shared_dimensions(blocks: Sequence[_StiefelBlock], design: Design, limit: int) -> int:
    """Count, up to `limit`, the dimensions in which every block covaries with its neighbours.

    Random components have, almost surely, as many such dimensions as the blocks themselves.
    """
    rng = np.random.default_rng(0)
    bases = []
    for block in blocks:
        y = block.p @ rng.normal(size=(block.p.shape[1], limit))
        left, singular_values, _ = np.linalg.svd(y, full_matrices=False)
        bases.append(left[:, singular_values > NEGLIGIBLE * singular_values[0]])
    ranks = []
    for basis, neighbours in zip(bases, design.neighbours, strict=True):
        cosines = basis.T @ np.hstack([bases[k] for k in neighbours.blocks])
        ranks.append(int(np.linalg.matrix_rank(cosines, tol=NEGLIGIBLE)))
    return min(ranks)


def _match_blocks(ys: Array, settings: EngineSettings) -> Array:
    """Return a rotation for each block: for m = 2, by generalised Procrustes analysis of ys."""
    n_blocks, _, ncomp = ys.shape
    if settings.rule.is_signed or n_blocks == 1:
        return np.array([np.eye(ncomp)] * n_blocks)
    all_pairs = tuple(Link(*pair) for pair in combinations(range(n_blocks), 2))
    procrustes = replace(settings, design=Design(all_pairs, n_blocks), rule=HorstCriterion())
    runs = _run_multistart([_StiefelBlock(y, ncomp) for y in ys], procrustes)
    return np.array([update.weights.reshape(ncomp, ncomp) for update in runs.best.updates])


def _make_component(updates: list[BlockUpdate]) -> Component:
    """Return the component whose consensus is the sum of these block components."""
    weights = np.concatenate([update.weights for update in updates])
    total = np.sum([update.score for update in updates], axis=0)
    return Component(BlockUpdate(weights, total, np.nan), updates)


def _run_multistart(
    blocks: Sequence[_StiefelBlock], settings: EngineSettings, covariance_scale: float = 1.0
) -> RunCollection[Algorithm1Run]:
    """Ascend to a coarse tolerance from every start, and refine the best few."""
    n_starts = _N_STARTS + settings.n_random_starts
    max_steps = max(min(_MAX_COARSE_STEPS, settings.max_iter - 1), 1)
    finalists: list[Algorithm1Run] = []
    for start in _iter_starts(blocks, n_starts, np.random.default_rng(settings.seed)):
        run = ascend(blocks, settings.design, settings.rule, start, _COARSE_TOL, max_steps)
        finalists = _select_finalists([*finalists, run])
    runs: RunCollection[Algorithm1Run] = RunCollection(settings, covariance_scale)
    runs.add((_refine(blocks, settings, run) for run in finalists), n_starts)
    return runs


def _iter_starts(
    blocks: Sequence[_StiefelBlock], n_starts: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield random starts of two types, alternately.

    All the blocks are updated for random components of one block, or each for random components of
    its own.
    """
    for k in range(n_starts):
        targets = [block.p @ rng.normal(size=(block.p.shape[1], block.ncomp)) for block in blocks]
        if k % 2 == 0:
            source = k // 2 % len(blocks)
            targets = [targets[source]] * len(blocks)
        yield np.array([block.update(z).score for block, z in zip(blocks, targets, strict=True)])


def _select_finalists(runs: list[Algorithm1Run]) -> list[Algorithm1Run]:
    """Return the best few runs that have distinct values of the criterion."""
    best, *others = sorted(runs, key=lambda run: -run.criterion_root)
    finalists = [best]
    for run in others:
        if run.criterion_root < finalists[-1].criterion_root * (1 - _MIN_SEPARATION):
            finalists.append(run)
    return finalists[:_MAX_FINALISTS]


def _refine(
    blocks: Sequence[_StiefelBlock], settings: EngineSettings, coarse: Algorithm1Run
) -> Algorithm1Run:
    """Continue a coarse run to the full tolerance."""
    max_steps = settings.max_iter - len(coarse.residuals)
    if not max_steps:
        return replace(coarse, converged=False)
    scores = np.array([update.score for update in coarse.updates])
    ncomp = blocks[0].ncomp
    if not settings.rule.is_signed:
        # Each block may be rotated freely. On the singular vectors of Y'Z, the rounding error of a
        # strong component does not contaminate the weak ones.
        for b, y in enumerate(scores.reshape(len(scores), -1, ncomp)):
            z, _ = settings.rule.compute_inner_component(settings.design, scores, b)
            _, _, right = np.linalg.svd(y.T @ z.reshape(y.shape))
            scores[b] = (y @ right.T).ravel()
    # The ascent tests a block's components jointly, and the weakest must satisfy `tol` too. The
    # matrix norm of order -2 is the smallest singular value.
    weakest = min(np.linalg.norm(y.reshape(-1, ncomp), -2) / norm(y) for y in scores)
    tol = max(settings.tolerances.tol * float(weakest), _MIN_TOL)
    run = ascend(blocks, settings.design, settings.rule, scores, tol, max_steps)
    row_norms = norm_by_column(run.consensus.reshape(-1, ncomp).T)  # these ignore a rotation
    return replace(
        run,
        consensus=row_norms,
        criterion_roots=coarse.criterion_roots + run.criterion_roots[1:],
        residuals=coarse.residuals + run.residuals,
    )
