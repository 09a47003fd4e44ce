"""Algorithm 1 of the paper, step for step: block coordinate ascent.

Each block in turn is updated for its inner component, with the other blocks held fixed. The
criterion is convex in each block's component, so by Appendix 1 of the paper no update can lower it,
whatever the blocks' constraints and whatever the links.

In problem (2), let y = P v be the superblock's component, and Q_b = P_b'P. One step is:

    update each block          y_b = P_b Q_b v / |Q_b v|, so that cov(y_b, y) = |Q_b v|     (19)
    form the inner component   z = sum_b |Q_b v|^(m-1) y_b                                  (21)
    update the superblock      f(v) is proportional to P'z = sum_b |Q_b v|^(m-2) Q_b'Q_b v  (12)

If the superblock is in Mode B and concatenates the blocks, the last line just standardises z (26).

The paper stops at a small gain in the criterion. We stop once the components no longer change,
which is the stationary equation itself, and does not depend on the data's units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rcpca._linalg import Array, norm
from rcpca.engine.blocks import BlockUpdate, FeasibleSet
from rcpca.engine.deflation import Component, DeflatedBlocks
from rcpca.engine.design import Design
from rcpca.engine.rules import WeightingRule
from rcpca.engine.solvers.runs import Run, RunCollection, SolverResult
from rcpca.engine.solvers.star.solver import StarStarts
from rcpca.engine.solvers.starts import StartGenerator

# A scheme's residual below this is converging or is rounding error, and is not cycling.
_MIN_CYCLE_RESIDUAL = 1e-6
_MAX_PERIOD = 128
_MIN_OSCILLATION_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class Algorithm1Run(Run):
    """The end of one run of Algorithm 1.

    Attributes
    ----------
    updates : each block's last update, followed by that of any superblock.
    inner_weights, previous_updates : the inner weights and the block updates that made up the
        superblock's last inner component. Equation (26) gives its weights from them.
    """

    updates: list[BlockUpdate]
    inner_weights: Array
    previous_updates: list[BlockUpdate]


def ascend(
    blocks: Sequence[FeasibleSet],
    design: Design,
    rule: WeightingRule,
    start: Array,
    tol: float,
    max_iter: int,
) -> Algorithm1Run:
    """Iterate until the components converge or cycle, or for `max_iter` steps.

    `start` has a feasible component for each block, as rows. In problem (2) the last row is the
    superblock's. It is the only internal block, and all the others are its leaves.
    """
    updates = [BlockUpdate(np.empty(0), y, 0) for y in start]
    scores = start.copy()

    def update_leaves() -> None:
        for b, parent in design.leaf_parents.items():
            updates[b] = blocks[b].update(scores[parent])  # (19)
            scores[b] = updates[b].score

    update_leaves()
    covariances = [rule.compute_link_covariances(design, scores)]
    residuals = []
    cycle_detector = _CycleDetector()
    while True:
        previous_score = scores[-1].copy()
        residual = 0.0
        for b in design.internal_blocks:
            z, inner_weights = rule.compute_inner_component(design, scores, b)  # (21)
            previous_updates = updates[:-1]
            updates[b] = blocks[b].update(z)  # (12)
            change = norm(updates[b].score - scores[b]) / (norm(scores[b]) or 1.0)
            residual = max(residual, change)
            scores[b] = updates[b].score
        update_leaves()
        covariances.append(rule.compute_link_covariances(design, scores))
        residuals.append(residual)

        # Halving leaves a margin for the new scores, whose own residual is the one reported.
        converged = residual <= tol / 2
        # A criterion never decreases, so only a scheme can cycle.
        period = 0 if rule.has_criterion else cycle_detector.find_period(previous_score, residual)
        if converged or period or len(residuals) == max_iter:
            break
    return Algorithm1Run(
        consensus=scores[-1],
        criterion_roots=rule.compute_criterion_roots(np.transpose(covariances), design).tolist(),
        residuals=residuals,
        converged=converged,
        period=period,
        oscillating=not rule.has_criterion and _is_oscillating(residuals),
        updates=updates,
        inner_weights=inner_weights,
        previous_updates=previous_updates,
    )


def solve(deflated: DeflatedBlocks) -> SolverResult | None:
    """Run Algorithm 1 from the spectral start (Comment 1) and any random ones; keep the best."""
    if deflated.is_exhausted:
        return None
    settings = deflated.settings
    design = settings.design
    rule = settings.rule
    star_starts = None
    if design.hub is not None:
        star_starts = StarStarts.from_blocks(deflated)
        if star_starts is None:
            return None

    runs: RunCollection[Algorithm1Run] = RunCollection(settings)
    for start in _iter_starts(deflated, star_starts):
        run = ascend(
            deflated.nodes, design, rule, start, settings.tolerances.tol, settings.max_iter
        )
        if run.criterion_root != 0:
            runs.add([run], n_starts=1)
    if not runs.n_starts:
        return None

    best = runs.best
    bound = np.inf
    tied = False
    if star_starts is not None and not settings.sparse_blocks:
        tied = star_starts.tied
        if rule.has_criterion and settings.tolerances.needs_bound:
            star = star_starts.star
            y = best.updates[deflated.hub_position].score
            bound = star_starts.compute_best_bound(y / star.hub_scale) * star.covariance_scale
    component = make_component(deflated, best)
    return SolverResult(component, best.converged, lambda: runs.make_report(bound, tied))


def make_component(deflated: DeflatedBlocks, run: Algorithm1Run) -> Component:
    """Return the component at which a run ended."""
    if not deflated.settings.design.has_superblock:
        return deflated.make_component_from_blocks(run.updates)
    consensus = deflated.add_superblock_weights(
        run.updates[-1], run.inner_weights, run.previous_updates
    )
    normalize = deflated.settings.rule.normalize
    return Component(normalize(consensus), list(map(normalize, run.updates[:-1])))


def _iter_starts(deflated: DeflatedBlocks, star_starts: StarStarts | None) -> Iterator[Array]:
    """Yield the start of Comment 1 and then the random starts, each as blocks x rows."""
    settings = deflated.settings
    generator = StartGenerator(deflated)
    if star_starts is None:
        rng = np.random.default_rng(settings.seed)
        yield generator.make_spectral(settings.tolerances.strict_eigen_tol)[:, 0]
        for k in range(settings.n_random_starts):  # rotate through the three types of random start
            yield generator.make_random(3, rng)[:, k % 3]
        return
    star = star_starts.star
    for v in [star_starts.spectral, *star_starts.iter_random()]:
        y = star.apply_hub(v) * star.hub_scale
        start = np.tile(y, (len(deflated.nodes), 1))
        # Under a superblock the other rows do not matter: `ascend` first updates the leaves.
        if not settings.design.has_superblock:
            start = generator.make_feasible(start[:, None])[:, 0]
            if not settings.constraints[deflated.hub_position].is_sparse:
                start[deflated.hub_position] = y
        yield start


class _CycleDetector:
    """Brent's cycle detection: compare each iterate with a checkpoint that is kept ever longer."""

    def __init__(self) -> None:
        self.checkpoint: Array | None = None
        self.age = 0
        self.max_age = 1

    def find_period(self, y: Array, residual: float) -> int:
        """Take the next iterate, and return the length of the cycle that it closes, or 0."""
        self.age += 1
        # An oscillation that decays as slowly as this tolerance allows would need 1e8 steps.
        tol = 1e-8 * residual * norm(y)
        is_moving = residual > _MIN_CYCLE_RESIDUAL
        if is_moving and self.checkpoint is not None and norm(y - self.checkpoint) <= tol:
            return self.age
        if self.age == self.max_age:
            self.checkpoint = y
            self.age = 0
            self.max_age = min(2 * self.max_age, _MAX_PERIOD)
        return 0


def _is_oscillating(residuals: list[float]) -> bool:
    """Whether the residual goes up and down, and is hardly lower than in the second quarter."""
    if len(residuals) < _MIN_OSCILLATION_STEPS:
        return False
    _, second_quarter, _, last_quarter = np.array_split(residuals, 4)
    often_rises = np.mean(np.diff(last_quarter) > 0) > 0.1
    stays_high = last_quarter.max() > max(0.9 * second_quarter.max(), _MIN_CYCLE_RESIDUAL)
    return bool(often_rises and stays_high)
