"""Multigroup analysis (Tenenhaus and Tenenhaus, 2014), as the engine's problem on other matrices.

A group with the covariance matrix R has the loading l = R w, under w'Mw = 1. That is P v with
|v| = 1, for P = R M^(-1/2): a component of a Mode A block whose rows are the variables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rcpca._linalg import Array, lengths, norm, ratio
from rcpca.engine import measures
from rcpca.engine.blocks import BlockKind
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.extraction import extract
from rcpca.engine.factors import singular_basis
from rcpca.engine.reduction import Factor, Reduced
from rcpca.engine.settings import Settings, TooManyComponentsError
from rcpca.engine.solvers import Found, Search


class Group(NamedTuple):
    """A group's centred rows, and its columns' magnitudes as in `Data`."""

    x: Array
    magnitudes: Array


class GroupComponent(NamedTuple):
    """One component. Each array but `cosines`, which is by link, has an entry for each group.

    A supergroup comes last. Its rows are those of all the groups, one group after the other.
    """

    weights: Array
    loadings: Array
    scores: list[Array]
    cosines: Array
    criterion: float
    residuals: Array
    search: Search


def solve_groups(groups: Sequence[Group], settings: Settings) -> Iterator[GroupComponent]:
    """Yield each component, after which every group is deflated on its own scores."""
    for h in range(settings.ncomp):
        try:
            component = _component(groups, settings)
        except TooManyComponentsError:
            raise TooManyComponentsError(h) from None
        yield component
        groups = [
            Group(x - np.outer(y, ratio(y @ x, y @ y)), magnitudes)
            for (x, magnitudes), y in zip(groups, component.scores, strict=False)
        ]


def _component(groups: Sequence[Group], settings: Settings) -> GroupComponent:
    roots = [Group(x / np.sqrt(len(x)), magnitudes) for x, magnitudes in groups]  # R = x'x
    taus, design = list(settings.taus), settings.design
    if design.has_superblock:  # with the mean of the R, and then a block like the others
        stacked = np.vstack([root.x for root in roots]) / np.sqrt(len(roots))
        roots.append(Group(stacked, np.max([root.magnitudes for root in roots], axis=0)))
        taus.append(settings.tau_super)
        design = replace(design, blocks=len(roots))
    ps, whiteners = zip(*map(_whitened, roots, taus), strict=True)

    unit, width = max(map(norm, ps)), len(ps[0])  # P is in the data's units squared
    reduced = Reduced(width, [Factor(p / unit, lengths(p) / unit) for p in ps], None, width)
    kinds = (BlockKind(1.0),) * len(ps)
    as_blocks = replace(settings, kinds=kinds, design=design, tau_super=0.0, ncomp=1)
    found: list[Found] = []
    extraction = extract(reduced, DeflatedBlocks.first(reduced, as_blocks), found.append)
    answers, search = found[0].component.blocks, found[0].report()

    loadings = np.array([answer.score for answer in answers]) * unit
    lead = loadings[-1] if settings.design.has_superblock else found[0].component.consensus.score
    signs = np.full(len(ps), measures.signs(lead[:, None] / norm(lead)))
    if not settings.rule.signed:
        signs[loadings @ lead < 0] *= -1
    weights = signs[:, None] * [m @ a.weights for m, a in zip(whiteners, answers, strict=True)]
    scores = [group.x @ w for group, w in zip(groups, weights, strict=False)]
    if settings.design.has_superblock:
        scores.append(np.concatenate([group.x @ weights[-1] for group in groups]))
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        criterion = np.exp(np.log(search.history[-1]) + 2 * settings.rule.m * np.log(unit))
    return GroupComponent(
        weights=weights,
        loadings=signs[:, None] * loadings,
        scores=scores,
        cosines=extraction.across_links[1][:, 0] * signs[design.ends].prod(axis=0),
        criterion=float(criterion),
        residuals=extraction.residuals(extraction.scores)[:-1, 0],
        search=search,
    )


def _whitened(root: Group, tau: float) -> tuple[Array, Array]:
    """Return P and M^(-1/2) on the span of the group's rows, so that R is never formed."""
    _, values, right = singular_basis(root.x, root.magnitudes)
    whitener = right / np.sqrt(tau + (1 - tau) * values**2)
    return whitener * values**2, whitener
