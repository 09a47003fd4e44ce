"""The engine's entry point, `solve`, and the tables of a fit: loadings and explained variance.

`solve` reduces the data, extracts the components, and expands their weights to the variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, Mask, normalize_columns, safe_divide
from rcpca.engine.agreement import ReducedAgreement
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.extraction import Extraction, SelectionTie, extract_sequentially
from rcpca.engine.factorization import compute_orthonormalizer
from rcpca.engine.projection import PerBlock, Projection
from rcpca.engine.reduction import EngineData, ReducedData, reduce_data
from rcpca.engine.settings import EngineSettings
from rcpca.engine.simultaneous import extract_simultaneously
from rcpca.engine.solvers import SolverReport
from rcpca.engine.stores import InMemoryStore, Store

# With nearly collinear columns, rounding can leave this residual whatever the tolerance.
_ROUNDING_RESIDUAL = 1e-6

# Correlations closer than this tie for the sign rule, since rounding could order them either way.
_SIGN_TIE_TOL = 1e-8


@dataclass(frozen=True)
class Solution:
    """A fit, as arrays with a column per component. It holds nothing about individual rows.

    Attributes
    ----------
    weights, loadings : of each variable. A loading is its correlation with a component.
    covariances, correlations : of each block's component with the consensus.
    contributions : each block's fraction of the criterion, equation (22).
    criterion : the value of (2) for each component.
    explained_variance : the proportion of each block's variance that the consensus explains, with
        a last row for the superblock.
    block_explained_variance : the proportion that the block's own component explains.
    residuals : of each block's stationary equation, with a last row for the superblock.
    converged : whether each component's `residuals` are within the tolerance, or rounding error.
    reports : the solver's report on each component.
    ranks : the rank of each Mode B block, and None for the other blocks.
    link_correlations : the correlation between the two components of each link.
    ties : where a sparse block chose between variables by their order alone.
    """

    weights: PerBlock
    loadings: PerBlock
    covariances: Array
    correlations: Array
    contributions: Array
    criterion: Array
    explained_variance: Array
    block_explained_variance: Array
    residuals: Array
    converged: Mask
    reports: list[SolverReport]
    ranks: list[int | None]
    link_correlations: Array
    ties: list[SelectionTie]


class EngineResult(NamedTuple):
    """A solution, its map from rows to scores, and the arrays that depend on the training rows.

    If tall data had its rows compressed, `scores` is None, and `covariance_factor` is the J x J
    matrix R whose R'R is the data's covariance matrix.
    """

    solution: Solution
    projection: Projection
    scores: PerBlock | None
    agreement: ReducedAgreement
    covariance_factor: Array | None


def solve(data: EngineData, settings: EngineSettings) -> EngineResult:
    """Fit the model that `settings` describe to the data."""
    reports: list[SolverReport] = []
    reduced = reduce_data(data, settings)
    undeflated = DeflatedBlocks.from_reduced(reduced, settings)
    extract = extract_simultaneously if settings.is_simultaneous else extract_sequentially
    extraction = extract(reduced, undeflated, lambda result: reports.append(result.make_report()))
    weights, projection = extraction.compute_weights_and_projection()
    scores = _compute_scores(data, reduced, projection)
    loadings = compute_extracted_loadings(data, extraction)
    signs = choose_signs(loadings.consensus)

    # Convergence is judged on the scores that the returned weights give.
    residuals = extraction.compute_residuals(scores)
    max_residuals = residuals.max(axis=0)
    solver_converged = np.array([report.converged for report in reports])
    is_limited_by_rounding = solver_converged & (max_residuals <= _ROUNDING_RESIDUAL)

    block_variances = np.add.reduceat(
        data.stds**2, [columns.start for columns in data.block_slices]
    )
    explained, block_explained = _compute_explained_variance(extraction, block_variances)
    covariances, correlations = extraction.correlate_with_consensus()
    _, link_correlations = extraction.link_statistics
    ellipsoids = [block.ellipsoid for block in undeflated.blocks]
    ranks = [ellipsoid.p.shape[1] if ellipsoid.tau == 0 else None for ellipsoid in ellipsoids]
    solution = Solution(
        weights=weights.scale(signs),
        loadings=loadings.scale(signs),
        covariances=covariances,
        correlations=correlations,
        contributions=extraction.compute_contributions(),
        criterion=np.array([report.history[-1] for report in reports]),
        explained_variance=explained,
        block_explained_variance=block_explained,
        residuals=residuals,
        converged=(max_residuals <= settings.tolerances.tol) | is_limited_by_rounding,
        reports=reports,
        ranks=ranks,
        link_correlations=link_correlations,
        ties=extraction.find_ties(),
    )
    n = reduced.n_rows
    agreement = _make_agreement(reduced, undeflated, extraction.scores.consensus)
    if reduced.skipped_compression:
        compress = partial(_make_compressed_agreement, data, settings, projection, scores.consensus)
        agreement = replace(agreement, compress=compress)
    return EngineResult(
        solution,
        projection.flip_signs(signs),
        scores.scale(signs * np.sqrt(n)) if reduced.covariance_factor is None else None,
        agreement,
        reduced.covariance_factor,
    )


def _make_agreement(
    reduced: ReducedData, undeflated: DeflatedBlocks, consensus: Array
) -> ReducedAgreement:
    factors = [factor.matrix for factor in reduced.factors]
    return ReducedAgreement(reduced.n_rows, factors, undeflated.blocks, consensus)


def _make_compressed_agreement(
    data: EngineData, settings: EngineSettings, projection: Projection, consensus: Array
) -> ReducedAgreement:
    """Compress the data of a fit that skipped the compression, and return its agreement."""
    reduced = reduce_data(data, settings, may_skip_compression=False)
    if reduced.covariance_factor is not None:
        consensus = reduced.covariance_factor @ projection.weights.consensus
    return _make_agreement(reduced, DeflatedBlocks.from_reduced(reduced, settings), consensus)


def _compute_scores(data: EngineData, reduced: ReducedData, projection: Projection) -> PerBlock:
    """Return the scores that a projection gives, divided by sqrt(n).

    For tall data, the rows of `reduced.covariance_factor` take the place of the individuals.
    """
    if reduced.covariance_factor is not None:
        return projection.transform(InMemoryStore(reduced.covariance_factor), data.block_slices)
    return projection.transform(data.x, data.block_slices).scale(reduced.n_rows**-0.5)


def compute_extracted_loadings(data: EngineData, extraction: Extraction) -> PerBlock:
    """Return the loadings of the components. The data is read only if columns were compressed."""
    scores = extraction.scores
    if extraction.reduced.block_slices != list(data.block_slices):
        x_norms = data.stds * np.sqrt(data.x.shape[0])
        return compute_loadings(data.x, data.block_slices, x_norms, scores)

    covariances = extraction.covariances
    paired_scores = scores.pair_with_consensus()
    score_stds = np.sqrt(np.einsum("bih,bih->bh", paired_scores, paired_scores))
    block_sizes = [len(block) for block in covariances.blocks]
    paired = np.hstack([np.concatenate(covariances.blocks), covariances.consensus])
    correlations = safe_divide(paired / data.stds[:, None], score_stds.repeat(block_sizes, axis=0))
    return PerBlock.from_paired(correlations.clip(-1, 1), data.block_slices)


def compute_loadings(
    x: Store, block_slices: Sequence[slice], x_norms: Array, scores: PerBlock
) -> PerBlock:
    """Return each column's correlations with its block's components and with the consensus.

    `x_norms` are the norms of the columns of x. A zero component has correlations of 0.
    """
    products = x.rmatmat_by_block(block_slices, normalize_columns(scores.pair_with_consensus()))
    return PerBlock.from_paired((products / x_norms[:, None]).clip(-1, 1), block_slices)


def choose_signs(correlations: Array) -> Array:
    """Return the signs that make each component's strongest variable correlate positively."""
    strengths = np.abs(correlations)
    strongest = np.argmax(strengths >= strengths.max(axis=0) - _SIGN_TIE_TOL, axis=0)
    return np.where(correlations[strongest, np.arange(len(strongest))] < 0, -1.0, 1.0)


def _compute_explained_variance(
    extraction: Extraction, block_variances: Array
) -> tuple[Array, Array]:
    """Return the proportion of each block's variance that a component explains beyond earlier ones.

    The first table is for the consensus, with a last row for the predictors together. The second
    is for each block's own components.
    """
    predictors = extraction.settings.design.predictors
    covariances = extraction.covariances
    *block_maps, consensus_map = compute_orthonormalizer(extraction.scores.stack())
    offsets = [columns.start for columns in extraction.reduced.block_slices]
    by_block_component = np.add.reduceat(
        np.concatenate(list(map(np.matmul, covariances.blocks, block_maps))) ** 2, offsets
    )
    by_consensus = np.add.reduceat((covariances.consensus @ consensus_map) ** 2, offsets)
    by_consensus = np.vstack([by_consensus, by_consensus[predictors].sum(axis=0)])
    totals = np.append(block_variances, block_variances[predictors].sum())
    return (
        _to_proportions(by_consensus, totals),
        _to_proportions(by_block_component, block_variances),
    )


def _to_proportions(variances: Array, totals: Array) -> Array:
    """Divide each row of `variances` by its total."""
    proportions = variances / totals[:, None]
    sums = proportions.sum(axis=1, keepdims=True)
    # With every component extracted, rounding can carry the sum just past 1.
    return proportions / np.where(np.abs(sums - 1) < 1e-12, sums * (1 + 1e-15), 1.0)
