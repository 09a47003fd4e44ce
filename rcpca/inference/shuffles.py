"""The statistics of the permutation test, on the data as it is or with its rows shuffled."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rcpca._linalg import Array, column_squares, norm, ratio, slices, top_eigenpairs
from rcpca.engine.block import Block
from rcpca.engine.implicit import explicit
from rcpca.engine.search import best_run
from rcpca.engine.stage import Stage
from rcpca.inference.refit import RefitError, find, whitening


@dataclass(frozen=True)
class Residual:
    """The blocks that one component is taken from. For each, x is p @ its entry of `unwhitening`.

    Shuffling a block's rows leaves its metric as it is, so nothing is factorised again but a
    regularized superblock, and the cost does not depend on the number of variables.
    """

    stage: Stage
    unwhitening: list[Array | None]

    @classmethod
    def of(cls, stage: Stage, earlier: Array) -> Self:
        """Prepare a stage for shuffling, given the consensus of the earlier components."""
        if earlier.size:
            stage = replace(stage, blocks=_apart_from(earlier, stage.blocks))
        needs_x = stage.settings.tau_super > 0
        ps = [explicit(block.p) for block in stage.blocks]
        tops = [None if needs_x else top_eigenpairs(p.T @ p, 1)[1][:, 0] for p in ps]
        blocks = [replace(block, top=top) for block, top in zip(stage.blocks, tops, strict=True)]
        return cls(
            replace(stage, blocks=blocks),
            [
                np.asarray(np.linalg.lstsq(explicit(block.p), explicit(block.x), 1e-12)[0], float)
                if needs_x and block.root is not None
                else None
                for block in stage.blocks
            ],
        )

    def statistic(self, orders: list[Any]) -> float:
        """Return the criterion's m-th root, or under a scheme the sum of squared correlations."""
        stage = self.stage
        ps = [explicit(b.p) for b in stage.blocks]
        pairs = zip(ps, orders, strict=True)
        ps = [
            p if order is None else p.take(_restricted(order, len(p)), axis=0) for p, order in pairs
        ]
        if len(ps[0]) > max(2 * sum(p.shape[1] for p in ps), 500):
            ps = _shortened(ps)
        blocks: list[Block] = [
            replace(block, p=p, x=p if back is None else p @ back)
            for block, p, back in zip(stage.blocks, ps, self.unwhitening, strict=True)
        ]
        shuffled = Stage.of(blocks, stage.settings, stage.variances, stage.sizes)
        if stage.settings.scheme is not None:
            component = find(shuffled)
            return sum(r.covariance**2 for r in component.blocks) if component else 0.0
        if (found := best_run(shuffled)) is None:
            return 0.0
        if not found[1].converged:
            raise RefitError("the iteration did not converge")
        return found[1].level * found[0].unit


@dataclass(frozen=True)
class Shuffles:
    """Gives the statistic of each of `residuals`, then of each pair in `outsiders`.

    A pair is a whitened block, and the standardised consensus of all the other blocks. `classes`,
    if given, has a number for each block and row, and rows are shuffled only within a class.
    """

    residuals: list[Residual]
    outsiders: list[tuple[Array, Array]]
    classes: Array | None

    def __call__(self, _: int, rng: np.random.Generator | None) -> Array:
        blocks = self.residuals[0].stage.blocks
        orders: list[Any] = [None] * len(blocks)
        if rng is not None and self.classes is None:  # one block can stay as it is
            orders[1:] = [rng.permutation(blocks[0].p.shape[0]) for _ in blocks[1:]]
        elif rng is not None and self.classes is not None:
            orders = [_within(classes, rng) for classes in self.classes]
        statistics = []
        for residual in self.residuals:
            try:
                statistics.append(residual.statistic(orders))
            except RefitError:
                statistics.append(np.nan)
        for (p, others), order in zip(self.outsiders, orders, strict=False):
            order = orders[1] if order is None else order
            statistics.append(norm((others if order is None else others[order]).T @ p))
        return np.array(statistics)


def _within(classes: Array, rng: np.random.Generator) -> Any:
    order = np.empty(len(classes), dtype=int)
    order[np.argsort(classes, kind="stable")] = np.lexsort([rng.random(len(classes)), classes])
    return order


def _restricted(order: Any, n: int) -> Any:
    """Return the permutation of range(n) that follows `order`, stepping over the rows past n."""
    kept = order[:n].copy()
    while (past := kept >= n).any():
        kept[past] = order[kept[past]]
    return kept


def peel(stage: Stage, most: int) -> tuple[list[Stage], Array]:
    """Take up to `most` components; return the stage of each, and their standardised scores."""
    stages, scores = [], []
    component = None
    for _ in range(most):
        stage = stage.after(component) if component else stage
        if (component := find(stage)) is None:
            break
        stages.append(stage)
        scores.append(component.score)
    consensus = np.array(scores).T
    consensus = consensus @ whitening(consensus)
    return stages, ratio(consensus, np.sqrt(column_squares(consensus)))


def _apart_from(earlier: Array, blocks: list[Block]) -> list[Block]:
    """Return the blocks in a basis of what is orthogonal to the mean and the `earlier` columns.

    The residual blocks all lack those directions, which makes them a little alike. Shuffled blocks
    would not, so the rows are turned until the directions are whole rows, and those are dropped.
    """
    for y in earlier.T:
        blocks = [block.without_component(y) for block in blocks]
    gone = np.column_stack([np.ones(len(earlier)), earlier])
    while gone.size:
        mirror = gone[:, 0].copy()  # Householder's, which takes this column to the last row
        mirror[-1] += np.copysign(norm(mirror), mirror[-1])
        mirror *= np.sqrt(2) / norm(mirror)
        gone = _reflected(gone[:, 1:], mirror)
        blocks = [
            replace(b, x=_reflected(explicit(b.x), mirror), p=_reflected(explicit(b.p), mirror))
            for b in blocks
        ]
    return blocks


def _reflected(x: Array, mirror: Array) -> Array:
    return x[:-1] - np.outer(mirror[:-1], mirror @ x)


def _shortened(ps: list[Array]) -> list[Array]:
    """Return short blocks with the same cross-products; only their top eigenvalues matter here."""
    joined = np.concatenate(ps, axis=1)
    gram = joined.T @ joined
    lengths = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(ratio(gram, np.outer(lengths, lengths)))
    short = (vectors * np.sqrt(values.clip(0))).T * lengths
    return [short[:, part] for part in slices(p.shape[1] for p in ps)]
