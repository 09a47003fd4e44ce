"""Multigroup analysis (Tenenhaus and Tenenhaus, 2014), recast as the engine's multiblock problem.

A group with the covariance matrix R has the loading l = R w, under w'Mw = 1. That is P v with
|v| = 1, for P = R M^(-1/2): a component of a Mode A block whose rows are the variables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, norm, norm_by_column, safe_divide
from rcpca.engine.blocks import BlockConstraint
from rcpca.engine.deflation import DeflatedBlocks
from rcpca.engine.extraction import extract_sequentially
from rcpca.engine.factorization import compute_compact_svd
from rcpca.engine.reduction import BlockFactor, ReducedData
from rcpca.engine.settings import EngineSettings, TooManyComponentsError
from rcpca.engine.solution import choose_signs
from rcpca.engine.solvers import SolverReport, SolverResult


class GroupData(NamedTuple):
    """A group's centred rows, and the column magnitudes that determine its rounding errors."""

    x: Array
    magnitudes: Array


class GroupComponent(NamedTuple):
    """One multigroup component. Each array has an entry per group, but `cosines` has one per link.

    A supergroup comes last. Its rows are those of all the groups, one group after the other.
    """

    weights: Array
    loadings: Array
    scores: list[Array]
    cosines: Array
    criterion: float
    residuals: Array
    report: SolverReport


def solve_groups(groups: Sequence[GroupData], settings: EngineSettings) -> Iterator[GroupComponent]:
    """Yield each component, after which every group is deflated on its own scores."""
    for h in range(settings.ncomp):
        try:
            component = _solve_component(groups, settings)
        except TooManyComponentsError:
            raise TooManyComponentsError(h) from None
        yield component
        groups = [
            GroupData(x - np.outer(y, safe_divide(y @ x, y @ y)), magnitudes)
            for (x, magnitudes), y in zip(groups, component.scores, strict=False)
        ]


def _solve_component(groups: Sequence[GroupData], settings: EngineSettings) -> GroupComponent:
    """Return the first component of the groups as they are given."""
    scaled = [GroupData(x / np.sqrt(len(x)), magnitudes) for x, magnitudes in groups]  # R = x'x
    taus = list(settings.taus)
    design = settings.design
    has_supergroup = design.has_superblock
    if has_supergroup:  # its R is the mean of the groups' R, and it is a block like the others
        stacked = np.vstack([group.x for group in scaled]) / np.sqrt(len(scaled))
        scaled.append(GroupData(stacked, np.max([group.magnitudes for group in scaled], axis=0)))
        taus.append(settings.tau_super)
        design = replace(design, n_blocks=len(scaled))
    ps, whiteners = zip(*map(_whiten_group, scaled, taus), strict=True)

    scale = max(map(norm, ps))  # P is in the data's units squared, and could overflow
    n_variables = len(ps[0])
    factors = [BlockFactor(p / scale, norm_by_column(p) / scale) for p in ps]
    reduced = ReducedData(
        n_rows=n_variables, factors=factors, covariance_factor=None, dof=n_variables
    )
    constraints = (BlockConstraint(tau=1.0),) * len(ps)
    block_settings = replace(
        settings, constraints=constraints, design=design, tau_super=0.0, ncomp=1
    )
    results: list[SolverResult] = []
    undeflated = DeflatedBlocks.from_reduced(reduced, block_settings)
    extraction = extract_sequentially(reduced, undeflated, results.append)
    consensus, updates = results[0].component
    report = results[0].make_report()

    loadings = np.array([update.score for update in updates]) * scale
    reference = loadings[-1] if has_supergroup else consensus.score
    signs = np.full(len(ps), choose_signs(reference[:, None] / norm(reference)))
    if not settings.rule.is_signed:
        signs[loadings @ reference < 0] *= -1
    pairs = zip(whiteners, updates, strict=True)
    weights = signs[:, None] * [whitener @ update.weights for whitener, update in pairs]
    scores = [group.x @ w for group, w in zip(groups, weights, strict=False)]
    if has_supergroup:
        scores.append(np.concatenate([group.x @ weights[-1] for group in groups]))
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        criterion = np.exp(np.log(report.history[-1]) + 2 * settings.rule.m * np.log(scale))
    _, link_cosines = extraction.link_statistics
    return GroupComponent(
        weights=weights,
        loadings=signs[:, None] * loadings,
        scores=scores,
        cosines=link_cosines[:, 0] * signs[design.endpoints].prod(axis=0),
        criterion=float(criterion),
        residuals=extraction.compute_residuals(extraction.scores)[:-1, 0],
        report=report,
    )


def _whiten_group(group: GroupData, tau: float) -> tuple[Array, Array]:
    """Return P and M^(-1/2) on the span of the group's rows, without forming R = x'x."""
    _, singular_values, right = compute_compact_svd(group.x, group.magnitudes)
    whitener = right / np.sqrt(tau + (1 - tau) * singular_values**2)
    return whitener * singular_values**2, whitener
