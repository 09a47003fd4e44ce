"""Algorithm 1, step for step: each block in turn gives its best answer to the others.

The criterion is convex in each block's component, so by Appendix 1 of the paper no such update can
lower it, whatever the blocks' sets and whatever the links.

In the star, let y = P v be the superblock's component, and Q_b = P_b'P. One step is equation (12):

    each block answers y       y_b = P_b Q_b v / |Q_b v|, whose covariance is |Q_b v|       (19)
    their components pull      z = sum_b |Q_b v|^(m-2) |Q_b v| y_b                          (21)
    the superblock answers z   f(v) ~ P'z = sum_b |Q_b v|^(m-2) Q_b'Q_b v                   (12)

The paper stops at a small gain in the criterion. We stop once the components no longer move, which
is the stationary equation itself, and does not depend on the data's units.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.blocks import Answer, Answering
from rcpca.engine.deflated import Component, DeflatedBlocks
from rcpca.engine.design import Design
from rcpca.engine.rules import Rule
from rcpca.engine.solvers.cycles import CycleWatch, is_oscillating
from rcpca.engine.solvers.runs import Found, Run, Runs
from rcpca.engine.solvers.starts import Starts


@dataclass(frozen=True, kw_only=True)
class PlainRun(Run):
    """Each block's last answer, and the `multiples` of the `pulling` answers behind the last's."""

    answers: list[Answer]
    multiples: Array
    pulling: list[Answer]


def ascend(
    blocks: Sequence[Answering], design: Design, rule: Rule, start: Array, tol: float, max_iter: int
) -> PlainRun:
    """Iterate until the components stay as they are, or cycle, or `max_iter` is up.

    `start` is a component of the last block. In the star that is the superblock, which is the only
    inner block and the leader of all the others.
    """
    answers = [*(block.best_answer(start) for block in blocks[:-1]), Answer(np.empty(0), start, 0)]
    scores = np.array([answer.score for answer in answers])
    covariances, residuals, cycle = [_link_covariances(design, scores)], [], CycleWatch()
    while True:
        before, movement = scores[-1].copy(), 0.0
        for b in design.inner:
            z, multiples = rule.pull(design, scores, b)
            pulling = answers[:-1]
            answers[b] = blocks[b].best_answer(z)
            movement = max(movement, norm(answers[b].score - scores[b]) / (norm(scores[b]) or 1.0))
            scores[b] = answers[b].score
        for b, leader in design.leaders.items():  # with one link, z is just the leader's component
            answers[b] = blocks[b].best_answer(scores[leader])
            scores[b] = answers[b].score
        covariances.append(_link_covariances(design, scores))

        residuals.append(movement)
        # The margin is for the new scores, whose own residual is the one that gets reported.
        converged = movement <= tol / 2
        period = 0 if rule.has_criterion else cycle.period(before, movement)
        if converged or period or len(residuals) == max_iter:
            return PlainRun(
                consensus=scores[-1],
                criterion_roots=rule.criterion_roots(np.transpose(covariances), design).tolist(),
                residuals=residuals,
                converged=converged,
                period=period,
                oscillating=not rule.has_criterion and is_oscillating(residuals),
                answers=answers,
                multiples=multiples,
                pulling=pulling,
            )


def solve(deflated: DeflatedBlocks) -> Found | None:
    """Ascend from the start of Comment 1, and from any random starts, and keep the best."""
    if (starts := Starts.of(deflated)) is None:
        return None
    settings, star = deflated.settings, starts.star
    design, rule, accuracy = settings.design, settings.rule, settings.accuracy
    runs: Runs[PlainRun] = Runs(settings)
    for v in [starts.first, *starts.random()]:
        y = star.consensus(v) * star.superblock_unit
        run = ascend(deflated.linked, design, rule, y, accuracy.tol, settings.max_iter)
        runs.add([run], starts=1)

    best, bound = runs.best, np.inf
    if design.is_star and rule.has_criterion and accuracy.with_bound:
        bound = starts.bound_near(best.consensus / star.superblock_unit) * star.unit
    consensus = deflated.with_weights(best.answers[-1], best.multiples, best.pulling)
    component = Component(rule.reported(consensus), list(map(rule.reported, best.answers[:-1])))
    return Found(component, best.converged, lambda: runs.report(bound, starts.tied))


def _link_covariances(design: Design, scores: Array) -> Array:
    covariances: Array = np.einsum("ij,ij->i", *scores.take(design.ends, axis=0))
    return covariances
