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

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.blocks import Answer, Answering
from rcpca.engine.deflated import Component, DeflatedBlocks
from rcpca.engine.design import Design
from rcpca.engine.rules import Rule
from rcpca.engine.solvers.cycles import CycleWatch, is_oscillating
from rcpca.engine.solvers.runs import Found, Run, Runs
from rcpca.engine.solvers.star.starts import StarStarts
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

    `start` has an allowed component for each block, as rows. In the star the last is that of the
    superblock, which is the only inner block and the leader of all the others.
    """
    answers, scores = [Answer(np.empty(0), y, 0) for y in start], start.copy()

    def follow() -> None:
        for b, leader in design.leaders.items():  # with one link, z is just the leader's component
            answers[b] = blocks[b].best_answer(scores[leader])
            scores[b] = answers[b].score

    follow()
    covariances, residuals, cycle = [rule.link_covariances(design, scores)], [], CycleWatch()
    while True:
        before, movement = scores[-1].copy(), 0.0
        for b in design.inner:
            z, multiples = rule.pull(design, scores, b)
            pulling = answers[:-1]
            answers[b] = blocks[b].best_answer(z)
            movement = max(movement, norm(answers[b].score - scores[b]) / (norm(scores[b]) or 1.0))
            scores[b] = answers[b].score
        follow()
        covariances.append(rule.link_covariances(design, scores))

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
    settings = deflated.settings
    design, rule, accuracy = settings.design, settings.rule, settings.accuracy
    in_a_star = None if design.hub is None else StarStarts.of(deflated)
    if deflated.used_up or (design.hub is not None and in_a_star is None):
        return None
    runs: Runs[PlainRun] = Runs(settings)
    for start in _starts(deflated, in_a_star):
        run = ascend(deflated.linked, design, rule, start, accuracy.tol, settings.max_iter)
        if run.criterion_root != 0:
            runs.add([run], starts=1)
    if not runs.starts:
        return None

    best, bound, tied = runs.best, np.inf, False
    if in_a_star and not settings.sparse_blocks:
        star, tied = in_a_star.star, in_a_star.tied
        if rule.has_criterion and accuracy.with_bound:
            y = best.answers[deflated.hub_position].score
            bound = in_a_star.any_bound_near(y / star.superblock_unit) * star.unit
    return Found(component_of(deflated, best), best.converged, lambda: runs.report(bound, tied))


def component_of(deflated: DeflatedBlocks, run: PlainRun) -> Component:
    """Return the component at which a run ended."""
    if not deflated.settings.design.has_superblock:
        return deflated.component_from(run.answers)
    consensus = deflated.with_weights(run.answers[-1], run.multiples, run.pulling)
    reported = deflated.settings.rule.reported
    return Component(reported(consensus), list(map(reported, run.answers[:-1])))


def _starts(deflated: DeflatedBlocks, in_a_star: StarStarts | None) -> Iterator[Array]:
    settings, starts = deflated.settings, Starts(deflated)
    if in_a_star is None:
        rng = np.random.default_rng(settings.seed)
        yield starts.spectral(settings.accuracy.start_tol)[:, 0]
        yield from (starts.at_random(3, rng)[:, k % 3] for k in range(settings.starts))
        return
    star = in_a_star.star
    for v in [in_a_star.first, *in_a_star.random()]:
        y = star.consensus(v) * star.superblock_unit
        start = np.tile(y, (len(deflated.linked), 1))
        # Under a superblock, `ascend` lets the blocks follow.
        if not settings.design.has_superblock:
            start = starts.answers_to(start[:, None])[:, 0]
            if not settings.kinds[deflated.hub_position].is_sparse:
                start[deflated.hub_position] = y
        yield start
