"""Algorithm 1, step for step: each block in turn gives its best answer to the others.

The criterion is convex in each block's component, so by Appendix 1 of the paper no such update can
lower it, whatever the blocks' sets and whatever the links.

In the star, with y = P v for the superblock, one step is equation (12):

    each block answers y       y_b = P_b Q_b v / |Q_b v|, whose covariance is |Q_b v|       (19)
    their components pull      z = sum_b |Q_b v|^(m-2) |Q_b v| y_b                          (21)
    the superblock answers z   f(v) ~ P'z = sum_b |Q_b v|^(m-2) Q_b'Q_b v                   (12)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, lengths
from rcpca.engine.blocks import Answering
from rcpca.engine.deflated import DeflatedBlocks
from rcpca.engine.design import Design
from rcpca.engine.rules import Rule
from rcpca.engine.solvers.cycles import CycleWatch, is_oscillating
from rcpca.engine.solvers.runs import Found, Run, Runs
from rcpca.engine.solvers.starts import Starts


@dataclass(frozen=True, kw_only=True)
class PlainRun(Run):
    """`scores` has each block's component as a row, and `previous` the same one step before."""

    scores: Array
    previous: Array


def ascend(
    blocks: Sequence[Answering], design: Design, rule: Rule, start: Array, tol: float, max_iter: int
) -> PlainRun:
    """Iterate until the components stay as they are, or cycle, or `max_iter` is up.

    `start` is a component of the last block, and the others begin at their answers to it.
    """
    scores = np.tile(start, (len(blocks), 1))

    def follow() -> float:
        """Let each block that has one link answer its leader, and return Psi^(1/m)."""
        for b, leader in design.leaders.items():
            scores[b] = blocks[b].best_answer(scores[leader]).score
        covariances = np.einsum("ij,ij->i", *scores[design.ends])
        return rule.criterion_root(covariances, design.weights)

    for b in design.inner[:-1]:
        scores[b] = blocks[b].best_answer(start).score
    criterion_roots, residuals, cycle = [follow()], [], CycleWatch()
    while True:
        previous = scores.copy()
        for b in design.inner:
            scores[b] = blocks[b].best_answer(rule.pull(design, scores, b)[0]).score
        criterion_roots.append(follow())

        before = previous[design.inner].T
        residuals.append(float(np.max(lengths(scores[design.inner].T - before) / lengths(before))))
        # The margin is for the new scores, whose own residual is the one that gets reported.
        converged = residuals[-1] <= tol / 2
        period = 0 if rule.has_criterion else cycle.period(before, residuals[-1])
        if converged or period or len(residuals) == max_iter:
            return PlainRun(
                consensus=scores[-1],
                criterion_roots=criterion_roots,
                residuals=residuals,
                converged=converged,
                period=period,
                oscillating=not rule.has_criterion and is_oscillating(residuals),
                scores=scores,
                previous=previous,
            )


def solve(deflated: DeflatedBlocks) -> Found | None:
    """Ascend from the start of Comment 1, and from any random starts, and keep the best."""
    if (starts := Starts.of(deflated)) is None:
        return None
    settings, star = deflated.settings, starts.star
    runs: Runs[PlainRun] = Runs(settings)
    for v in [starts.first, *starts.random()]:
        run = ascend(
            deflated.linked,
            settings.design,
            settings.rule,
            star.consensus(v) * star.superblock_unit,
            settings.accuracy.tol,
            settings.max_iter,
        )
        runs.add([run], starts=1)
    best, bound = runs.best, np.nan
    if settings.rule.has_criterion and settings.accuracy.with_bound:
        bound = starts.bound_near(best.consensus / star.superblock_unit) * star.unit
    component = deflated.component_after(best.previous[-1])
    return Found(component, best.converged, lambda: runs.report(bound, starts.tied))
